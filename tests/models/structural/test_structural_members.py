"""The members of `UnobservedComponents` and its results, on each kind of data."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import countmodels as cm
import countmodels.formula.api as cmf

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.SmallSampleWarning")

HORIZON = 4
EFFECT = 0.3
CALENDARS = {
    "quarterly": ("QS", 40),
    "annual": ("YS", 30),
    "weekly": ("W-MON", 70),
    "business_day": ("B", 60),
    "hourly": ("h", 100),
    "quarter_hourly": ("15min", 200),
}
OPTIONS = {
    "exposure": {"exposure": "size"},
    "trials": {"trials": "size"},
    "censored": {"censored": "limit"},
    "missing": {"missing": "skip"},
    "no_trend": {"trend": False},
}
MONTHLY_CASES = ["plain", *OPTIONS]
CASES = [*MONTHLY_CASES, "undated", "sparse", *CALENDARS]
ALL_CASES = pytest.mark.parametrize("case", CASES)
SAMPLING_CASES = pytest.mark.parametrize("case", ["exposure", "trials", "censored", "missing"])


@cache
def build_data(case):
    """Return the sample and `HORIZON` further periods. The hours cross a change of the clocks."""
    frequency, length = CALENDARS.get(case, ("MS", 48))
    length += HORIZON
    rng = np.random.default_rng(CASES.index(case))
    time_zone = "Europe/Berlin" if case == "hourly" else None
    dates = pd.date_range("2021-10-29", periods=length, freq=frequency, tz=time_zone)
    data = pd.DataFrame(
        {"x": rng.normal(size=length), "size": rng.integers(80, 120, length), "limit": np.nan},
        None if case == "undated" else dates,
    )
    factors = np.exp(EFFECT * data["x"] + rng.normal(0, 0.05, length))
    means = (0.25 if case == "sparse" else 30) * factors
    if case == "exposure":
        data.loc[dates[[10, -2]], "size"] = 0
        means *= data["size"] / 100
    counts = (
        rng.binomial(data["size"], factors / (2 + factors))
        if case == "trials"
        else (rng.poisson(means))
    )
    data["y"] = counts.astype(float)
    if case == "missing":
        data.loc[dates[[5, 6, 20]], "y"] = np.nan
    if case == "censored":
        data.loc[dates[:30][counts[:30] >= 38], ["y", "limit"]] = [38, np.inf]
        data.loc[dates[:30][counts[:30] <= 22], ["y", "limit"]] = [0, 22]
    return data


def build_model(case, rows=slice(-HORIZON), formula="y ~ x"):
    return cmf.unobserved_components(formula, build_data(case)[rows], **OPTIONS.get(case, {}))


@cache
def fit_case(case):
    return build_model(case).fit()


def get_future(case):
    return build_data(case)[-HORIZON:]


def forecast_case(results, case, **options):
    return results.get_forecast(HORIZON, get_future(case).drop(columns="y"), **options)


@ALL_CASES
def test_fit_recovers_effect(case):
    results = fit_case(case)
    assert results.converged
    assert abs(results.params["x"] - EFFECT) < 4 * results.bse["x"]
    ratio, lower, upper = results.rate_ratios().loc["x"]
    assert lower < ratio < upper
    if case != "trials":
        assert ratio == pytest.approx(np.exp(results.params["x"]))
        means = results.get_smoothed_components()["mean"]
        expected = results.params["x"] * means[means > 0].mean()
        assert results.get_margeff().margeff["x"] == pytest.approx(
            expected, rel=np.expm1(3 * results.params["noise.sd"] ** 2) + 0.01
        )
    else:
        assert np.isfinite(results.get_margeff().margeff["x"])


@ALL_CASES
def test_summary_formats(case):
    summary = fit_case(case).summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "noise.sd" in text
        assert " nan" not in text


def test_variance_parameter_intervals_lie_in_parameter_space():
    intervals = fit_case("plain").conf_int().loc["level.sd":]
    assert (intervals.to_numpy() >= 0).all()
    assert intervals.loc["transient.ar"].max() <= 1


@ALL_CASES
def test_forecast_paths_match_analytic_distribution(case):
    path_count = 4000
    forecast = forecast_case(fit_case(case), case, repetitions=path_count)
    assert forecast.summary_frame().index.equals(get_future(case).index)
    paths = np.asarray(forecast.paths).reshape(HORIZON, path_count).T
    # The Dvoretzky-Kiefer-Wolfowitz bound at a level of 1e-5.
    bound = np.sqrt(np.log(2 / 1e-5) / (2 * path_count))
    for count in np.quantile(paths, [0.05, 0.3, 0.5, 0.7, 0.95], method="lower"):
        actual = np.ravel(forecast.cdf(int(count)))
        assert_allclose(actual, (paths <= count).mean(axis=0), rtol=0, atol=bound)


@ALL_CASES
def test_in_sample_members_are_consistent(case):
    results = fit_case(case)
    model = results.model
    assert model.loglike(results.params) == pytest.approx(results.llf)
    assert model.filter(results.params).llf == pytest.approx(results.llf)
    assert_allclose(results.get_prediction().predicted_mean, results.fittedvalues)
    assert results.pit().mean() == pytest.approx(1)
    scores = results.scores()
    assert np.isfinite(scores["log"])
    assert scores["log"] == pytest.approx(-results.llf / results.nobs)
    assert 0 <= results.test_serial_correlation().pvalue <= 1


@ALL_CASES
def test_components_multiply_to_mean(case):
    results = fit_case(case)
    table = results.components().query("mean > 0")
    assert_allclose(table[["baseline", "season", "level"]].prod(axis=1), table["mean"])
    smoothed = results.get_smoothed_components()
    assert np.isfinite(smoothed.drop(columns="observed")).all(axis=None)
    for name in ("level", "season", "transient", "covariates"):
        assert smoothed[name].between(smoothed[f"{name}_lower"], smoothed[f"{name}_upper"]).all()
    assert (results.outliers["probability"] > 0.5).all()


@ALL_CASES
def test_simulate_is_reproducible_and_bounded(case):
    paths = fit_case(case).simulate(repetitions=20, rng=0)
    assert_array_equal(paths, fit_case(case).simulate(repetitions=20, rng=0))
    sizes = build_data(case)["size"][:-HORIZON]
    assert len(paths) == len(sizes)
    if case == "trials":
        assert paths.le(sizes, axis=0).all(axis=None)
    if case == "exposure":
        assert not paths[sizes == 0].any(axis=None)


@ALL_CASES
def test_append_and_apply_equal_filtering(case):
    results = fit_case(case)
    future = get_future(case)
    expected = build_model(case, slice(None)).filter(results.params)
    options = {"exog": future[:1].drop(columns="y").reset_index(drop=True)}
    for actual in (results.append(future[:1]).append(future[1:]), results.apply(build_data(case))):
        assert actual.llf == pytest.approx(expected.llf)
        assert_allclose(
            actual.get_forecast(1, parameter_uncertainty=False, **options).summary_frame(),
            expected.get_forecast(1, parameter_uncertainty=False, **options).summary_frame(),
        )


@ALL_CASES
def test_serialization_preserves_forecast(case, tmp_path):
    results = fit_case(case)
    results.save(tmp_path / "full")
    results.save(tmp_path / "reduced", remove_data=True)
    expected = forecast_case(results, case).summary_frame()
    copies = [pickle.loads(pickle.dumps(results)), *map(cm.load, sorted(tmp_path.iterdir()))]
    for actual in copies:
        assert_allclose(actual.bse, results.bse)
        assert_allclose(forecast_case(actual, case).summary_frame(), expected)


@pytest.mark.parametrize("case", ["plain", "trials", "censored"])
def test_derivatives_match_finite_differences(case):
    results = fit_case(case)
    model = results.model
    params = results.params.to_numpy()
    scales = results.bse.to_numpy()
    expected = approx_fprime(params, model.loglike, 1e-4 * scales, centered=True)
    assert_allclose(model.score(params) * scales, expected * scales, 1e-2, 1e-2)
    # The second difference must exceed the quadrature error, about 1e-4 for a censored count.
    step = 0.5 * scales[1] * np.eye(len(params))[1]
    values = [model.loglike(params + sign * step) for sign in (-1, 0, 1)]
    curvature = np.diff(values, 2).item() / step[1] ** 2
    assert model.hessian(params)[1, 1] == pytest.approx(curvature, rel=0.02)


@SAMPLING_CASES
def test_constrained_fit_and_comparison(case):
    results = fit_case(case)
    restricted = results.model.fit_constrained({"x": 0})
    assert restricted.params["x"] == 0
    with pytest.warns(cm.SpecificationWarning, match="approximate"):
        lr_test = results.compare_lr_test(restricted)
    assert lr_test.df == 1
    assert lr_test.pvalue < 0.01
    table = cm.compare({"full": results, "restricted": restricted})
    assert table["aic"].idxmin() == "full"


@pytest.mark.parametrize("case", [*MONTHLY_CASES, "undated", "hourly"])
def test_impact_and_backtest(case):
    results = fit_case(case)
    total = cm.impact(results, -6, repetitions=320).total
    assert total["observed"] == build_data(case)["y"][-HORIZON - 6 : -HORIZON].sum()
    # Four Poisson standard deviations of a total of about 180, and as much for the forecast.
    assert abs(total["relative"]) < 4 * np.sqrt(2 / 180)
    backtest = cm.backtest(results.model, -3, refit_every=None)
    assert len(backtest.forecasts) == 3
    assert not len(backtest.failures)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        *[(case, "plot_components") for case in ("exposure", "undated", "hourly")],
        ("censored", "plot_diagnostics"),
        ("trials", "plot_rootogram"),
        ("missing", "plot_acf"),
        ("plain", "plot_pacf"),
    ],
)
def test_plot_has_data(case, method):
    figure = getattr(fit_case(case), method)().figure
    assert figure.axes[0].has_data()
    assert forecast_case(fit_case(case), case).plot().figure.axes[0].has_data()


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("trials", "test_gof"),
        ("exposure", "test_change"),
        ("censored", "test_gof"),
        ("missing", "test_change"),
    ],
)
def test_bootstrap_test_has_no_failures(case, method):
    result = getattr(fit_case(case), method)(19, rng=0)
    assert 1 / 20 <= result.pvalue <= 1
    assert not result.failures


def test_bootstrap_standard_error_matches_analytic():
    results = fit_case("annual")
    bootstrap = results.bootstrap(19, rng=0)
    assert not bootstrap.failures
    lower, upper = np.sqrt(stats.chi2.interval(0.999, 18)) / np.sqrt(18)
    assert lower < bootstrap.bse["x"] / results.bse["x"] < upper


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    "counts",
    [[4, 7, 5], [0, 0, 2, 0, 0], [6] * 6, [310, 280, 0, 330, 295, 301, 340, 322, 290, 315]],
)
def test_short_series(counts, dated):
    index = pd.date_range("2024-03-01", periods=len(counts)) if dated else None
    results = cm.UnobservedComponents(pd.Series(counts, index, name="y")).fit()
    frame = results.get_forecast(3).summary_frame()
    assert np.isfinite(frame).all(axis=None)
    assert (frame["lower"] <= np.median(counts)).all()
    assert (frame["upper"] >= np.median(counts)).all()
    assert frame["mean"].between(np.mean(counts) / 3, 3 * max(counts)).all()
    assert "noise.sd" in str(results.summary())
    assert np.isfinite(results.get_smoothed_components()).all(axis=None)


def test_simulate_from_has_lognormal_moments():
    options = {"trend": False, "autoregressive": False, "robust": False}
    params = {"Intercept": 2, "noise.sd": 0.3}
    counts = cm.UnobservedComponents.simulate_from(params, 20_000, rng=0, **options)
    assert counts.mean() == pytest.approx(np.exp(2 + 0.3**2 / 2), abs=4 * counts.sem())


def test_simulate_from_starts_at_intercept():
    names = cm.UnobservedComponents([3, 5, 4, 8]).param_names
    params = dict.fromkeys(names, 0) | {"Intercept": 5, "drift": 0.01}
    paths = cm.UnobservedComponents.simulate_from(params, 50, repetitions=400, rng=0, robust=False)
    expected = np.exp(5 + 0.01 * np.arange(50))
    assert_allclose(paths.mean(axis=1), expected, 4 / np.sqrt(400 * expected[0]))


def test_no_trend_omits_trend_parameters():
    assert not {"drift", "level.sd", "slope.sd"} & set(fit_case("no_trend").params.index)
    assert fit_case("no_trend").is_stationary
    assert not fit_case("plain").is_stationary


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        *[
            ([3, 5, 4, 8], {name: "yes"}, name)
            for name in ("trend", "autoregressive", "seasonal", "robust", "hold_back")
        ],
        ([3, 5, 4, 8], {"holidays": "US"}, "holidays requires dates"),
        ([3, 5, 4, 8], {"holidays": "Atlantis"}, "Atlantis"),
        ([3, 5, 4, 8], {"trials": 6}, "trials"),
        ([3, 5, 4, 8], {"exposure": [1, 0, 1, 1]}, "exposure"),
        ([3, 5, 4, 8], {"hold_back": 4}, None),
        ([3, -5, 4, 8], {}, "-5"),
        ([3, 5.5, 4, 8], {}, "5.5"),
        ([3, np.nan, 4, 8], {}, "missing"),
        ([0] * 20, {}, None),
        ([], {}, None),
        ([[3, 5], [4, 8], [1, 2]], {}, "series"),
    ],
)
def test_invalid_input_raises(counts, options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.UnobservedComponents(counts, **options).fit()


@pytest.mark.parametrize(
    ("name", "value"), [("noise.sd", -0.1), ("transient.ar", 1.5), ("x", np.nan)]
)
def test_invalid_parameter_raises(name, value):
    results = fit_case("plain")
    with pytest.raises(cm.InputError):
        results.model.filter(results.params.to_dict() | {name: value})


@pytest.mark.parametrize("alpha", [0, 1.5, "0.05"])
def test_smoothed_components_reject_invalid_alpha(alpha):
    with pytest.raises(cm.InputError, match="alpha"):
        fit_case("plain").get_smoothed_components(alpha)
