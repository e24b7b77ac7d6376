"""Lists of lags, and leads, equal shifted columns in fits, forecasts and new data."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf

pytestmark = pytest.mark.filterwarnings(
    "ignore::countmodels.SpecificationWarning", "ignore::countmodels.IdentificationWarning"
)

FORMULA = "y ~ lag(x, [-2, 0, 1])"
SHIFTED_FORMULA = "y ~ lead2 + x + lag1"
STATIC_OPTIONS = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
DYNAMIC_OPTIONS = {"link": "log", "family": "poisson", "time": "day"}


def simulate_panel(unit_count, period_count=130):
    """Return a long frame with the shifted columns of x, which are 0 where unknown."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(period_count, unit_count))
    lead2 = np.pad(x[2:], ((0, 2), (0, 0)))
    lag1 = np.pad(x[:-1], ((1, 0), (0, 0)))
    level = np.sin(np.arange(period_count) / 4)[:, None] / 1.5
    y = rng.poisson(np.exp(1.5 + level + 0.5 * lead2 + 0.3 * x + 0.4 * lag1))
    index = pd.MultiIndex.from_product(
        [pd.date_range("2020-01-01", periods=period_count), range(unit_count)],
        names=["day", "unit"],
    )
    columns = {"y": y, "x": x, "lead2": lead2, "lag1": lag1}
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).reset_index()


SERIES = simulate_panel(1)
PANEL = simulate_panel(3)


def filter_shifted(frame, results):
    """Return the model of explicit columns at the parameters of `results`."""
    model = cmf.ingarch(SHIFTED_FORMULA, frame, hold_back=1, **DYNAMIC_OPTIONS)
    return model.filter(results.params.to_numpy())


@pytest.fixture(scope="module")
def results():
    return cmf.ingarch(FORMULA, SERIES[:100], **DYNAMIC_OPTIONS).fit()


@pytest.mark.parametrize(
    "lags", ["[-2, 0, 1]", "(-2, 0, 1)", "k=[-2, 0, 1]", "selected_lags", "np.r_[-2, 0, 1]"]
)
def test_lag_list_matches_glm_of_shifted_columns(lags):
    selected_lags = [-2, 0, 1]  # noqa: F841
    actual = cmf.ingarch(f"y ~ lag(x, {lags})", SERIES, **STATIC_OPTIONS).fit()
    expected = smf.glm(SHIFTED_FORMULA, SERIES[1:-2], family=sm.families.Poisson()).fit()
    assert list(actual.params.index) == ["Intercept", "lag(x, -2)", "lag(x, 0)", "lag(x, 1)"]
    assert actual.nobs == expected.nobs
    assert_allclose(actual.params, expected.params, atol=1e-6)
    assert actual.llf == pytest.approx(expected.llf)


def test_lag_list_is_one_term_and_names_nested_columns():
    frame = SERIES.assign(flag=SERIES["x"] > 0.5)
    formula = "y ~ np.sqrt(lag(x, range(2))) + lag(flag, [1, 2]):trend()"
    fitted = cmf.ingarch(formula, frame, **STATIC_OPTIONS).fit()
    assert list(fitted.params.index[1:]) == [
        "np.sqrt(lag(x, 0))",
        "np.sqrt(lag(x, 1))",
        "lag(flag, 1):trend()",
        "lag(flag, 2):trend()",
    ]
    assert fitted.wald_test_terms().table.loc["np.sqrt(lag(x, range(2)))", "df_constraint"] == 2


@pytest.mark.parametrize("is_ragged", [False, True])
def test_lags_stay_within_each_series(is_ragged):
    frame = PANEL
    if is_ragged:
        period = frame.index // 3
        frame = frame[~((frame.unit == 1) & (period < 10) | (frame.unit == 2) & (period > 110))]
    grouped = frame.groupby("unit")["x"]
    shifted = frame.assign(lead2=grouped.shift(-2), lag1=grouped.shift(1))
    expected = smf.glm(f"{SHIFTED_FORMULA} + C(unit)", shifted, family=sm.families.Poisson()).fit()
    shuffled = frame.sample(frac=1, random_state=0)
    options = STATIC_OPTIONS | {"time": "day", "modes": ["unit"], "copula": "independent"}
    actual = cmf.tensor_ingarch(FORMULA, shuffled, missing="skip", **options).fit()
    assert_allclose(
        actual.params.filter(like="lag("), expected.params[["lead2", "x", "lag1"]], atol=1e-5
    )


def test_forecast_with_leads_uses_last_counts(results):
    expected = filter_shifted(SERIES[:100], results)
    future = SERIES[100:107].drop(columns="y")
    forecast = results.get_forecast(5, future, parameter_uncertainty=False)
    expected_means = expected.forecast(5, future)
    assert forecast.predicted_mean.index.equals(expected_means.index)
    assert_allclose(forecast.predicted_mean, expected_means)
    assert_allclose(results.forecast(future), expected_means)
    assert_allclose(results.forecast(5, future["x"].to_numpy()), expected_means)
    assert_allclose(pickle.loads(pickle.dumps(forecast)).predicted_mean, expected_means)
    assert_allclose(results.predict(96, 103, exog=future), expected.predict(96, 103, exog=future))
    simulation = {"anchor": "end", "exog": future, "repetitions": 5, "rng": 0}
    assert_allclose(results.simulate(3, **simulation), expected.simulate(3, **simulation))


def test_forecast_with_leads_names_missing_periods(results):
    with pytest.raises(cm.InputError, match=r"'x' are required for 7 periods"):
        results.forecast(5, SERIES[100:105])


def test_lead_of_time_term_needs_no_future_data():
    fitted = cmf.ingarch("y ~ lag(fourier(25, 1), -3)", SERIES[:100], **STATIC_OPTIONS).fit()
    angles = 2 * np.pi * np.arange(103, 108) / 25
    expected = np.exp(np.c_[np.ones(5), np.sin(angles), np.cos(angles)] @ fitted.params)
    assert_allclose(fitted.forecast(5), expected)


def test_append_restores_counts_that_lacked_leads(results):
    actual = results.append(SERIES[100:110]).append(SERIES[110:111])
    expected = filter_shifted(SERIES[:109], results)
    assert actual.nobs == 108
    assert_allclose(actual.fittedvalues[90:108], expected.fittedvalues[90:])


@pytest.mark.filterwarnings("ignore::countmodels.WorkflowWarning")
def test_backtest_with_leads_scores_every_target():
    model = cmf.ingarch(FORMULA, SERIES, **DYNAMIC_OPTIONS)
    backtest = cm.backtest(model, start=100, horizon=1, refit_every=5)
    fitted = cmf.ingarch(FORMULA, SERIES[:105], **DYNAMIC_OPTIONS).fit()
    expected = filter_shifted(SERIES, fitted).fittedvalues[SERIES["day"][105:110]]
    forecasts = backtest.forecasts.loc[1]
    assert_allclose(forecasts["mean"][5:10], expected, rtol=1e-4)
    assert_allclose(forecasts["observed"][:-2], SERIES["y"][100:-2])


def test_impact_with_leads_matches_forecast(results):
    impact = cm.impact(cmf.ingarch(FORMULA, SERIES, **DYNAMIC_OPTIONS), 100, end=104)
    expected = results.forecast(5, SERIES[100:]).sum()
    assert impact.total["expected"] == pytest.approx(expected, rel=0.01)


def test_counterfactual_removes_every_lag():
    fitted = cmf.ingarch(FORMULA, SERIES, **STATIC_OPTIONS).fit()
    total = fitted.counterfactual("lag(x, [-2, 0, 1])").total
    assert total["observed"] == SERIES["y"][1:-2].sum()
    assert total["expected"] == pytest.approx(127 * np.exp(fitted.params["Intercept"]), rel=1e-5)


@pytest.mark.parametrize(
    "lags", ["[-1, 2]", "range(-1, 2)", "np.arange(2)", "list(range(2))", "selected_lags"]
)
def test_saved_lags_load_without_trust(lags):
    selected_lags = range(-1, 1)  # noqa: F841
    expected = cmf.ingarch(f"y ~ lag(x, {lags})", SERIES[:100], **DYNAMIC_OPTIONS).fit()
    expected.save(stream := io.BytesIO())
    actual = cm.load(io.BytesIO(stream.getvalue()))
    assert_allclose(actual.forecast(3, SERIES[100:]), expected.forecast(3, SERIES[100:]))


@pytest.mark.parametrize(
    ("build", "frame", "options"),
    [
        (cmf.ingarch, SERIES, {"link": "multiplicative"}),
        (cmf.inar, SERIES, {}),
        (cmf.glarma, SERIES, {}),
        (cmf.latent_arma, SERIES, {}),
        (cmf.unobserved_components, SERIES, {"seasonal": False}),
        (cmf.binary_ar, SERIES.assign(y=SERIES["y"] > 8), {}),
        (cmf.tensor_ingarch, PANEL, {"modes": ["unit"], "link": "log"}),
        (cmf.panel_poisson, PANEL, {"entity": "unit", "time_effects": False}),
        (cmf.pooled_level, PANEL, {"by": "unit"}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_model_forecast_responds_to_lead(build, frame, options):
    """The lead is the only term that a change in x four periods ahead has reached at step 2."""
    past = frame[frame["day"] < "2020-04-25"]
    fitted = build(FORMULA, past, time="day", **options).fit()
    changed = frame.assign(x=frame["x"] + (frame["day"] == "2020-04-28"))
    base_means, changed_means = (
        np.reshape(fitted.forecast(2, future), (2, -1)) for future in (frame, changed)
    )
    assert_allclose(changed_means[0], base_means[0])
    assert (changed_means[1] > 1.1 * base_means[1]).all()


def test_pooled_append_restores_counts_that_lacked_leads():
    def fit_pooled(period_count):
        return cmf.pooled_level(FORMULA, PANEL[: 3 * period_count], time="day", by="unit").fit()

    appended = fit_pooled(100).append(PANEL[300:303]).append(PANEL[303:306])
    assert_allclose(appended.forecast(2, PANEL), fit_pooled(102).forecast(2, PANEL), rtol=0.02)


def test_monitor_rejects_leads(results):
    with pytest.raises(cm.InputError, match="negative lag"):
        results.monitor(10)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, [])", "list or range"),
        ("lag(x, [1, 1.5])", "list or range"),
        ("lag(x, range(10 ** 12))", "list or range"),
        ("lag(x, x)", "list or range"),
        ("lag(x, [1, 1])", "repeats a lag"),
        ("lag(x, 1) + lag(x, [1, 2])", r"'lag\(x, 1\)' twice"),
        ("lag(season(7), [1, 2])", "numeric or boolean"),
        ("lag(x, -130)", "only 130"),
    ],
)
def test_invalid_lags_are_rejected(term, message):
    with pytest.raises(cm.InputError, match=message):
        cmf.ingarch(f"y ~ {term}", SERIES, **STATIC_OPTIONS)
