"""Cumulative and lag-specific ratios, and the single effect of a spline, against a GLM."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from helpers import ignore_package_warnings

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.SpecificationWarning")

STATIC_OPTIONS = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
TERM = "crossbasis(x, 6, 3, 3)"


def simulate_frame(length=400, seed=0):
    """Return counts whose log mean has 0.1 x at lag 0 and 0.05 x**2 at lag 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, length)
    frame = pd.DataFrame(
        {"x": x, "z": rng.normal(size=length), "group": ["a", "b"] * (length // 2)}
    )
    return frame.assign(y=rng.poisson(np.exp(3 + 0.1 * x + 0.05 * np.roll(x, 2) ** 2)))


def simulate_panel(unit_count):
    frame = simulate_frame(100 * unit_count)
    return frame.assign(unit=frame.index // 100, t=frame.index % 100)


FRAME = simulate_frame()
PANEL = simulate_panel(4)
LAG_BASIS = patsy.cr(np.arange(7.0), knots=[np.exp((np.log(6) - 1) / 2)])


def fit_static(terms, frame=FRAME):
    return cmf.ingarch(f"y ~ {terms}", frame, **STATIC_OPTIONS).fit(cov_type="nonrobust")


def evaluate_exposure_basis(values):
    lower, *knots, upper = np.quantile(FRAME["x"], [0, 1 / 3, 2 / 3, 1])
    return patsy.cr(np.array(values), knots=knots, lower_bound=lower, upper_bound=upper)[:, 1:]


def build_glm_design(x):
    basis = evaluate_exposure_basis(x)
    return sm.add_constant(sum(np.kron(basis[6 - k : len(x) - k], LAG_BASIS[k]) for k in range(7)))


def compute_glm_ratios(glm, contrasts):
    test = glm.t_test(np.pad(np.atleast_2d(contrasts), ((0, 0), (1, 0))))
    return np.exp(np.column_stack([test.effect, test.conf_int(0.1)]))


@pytest.fixture(scope="module")
def results():
    return fit_static(TERM)


@pytest.fixture(scope="module")
def glm():
    return sm.GLM(FRAME["y"][6:], build_glm_design(FRAME["x"]), sm.families.Poisson()).fit()


def test_crossbasis_ratios_match_glm(results, glm):
    response = results.get_exposure_response("x", [-1, 3], reference=0.5, alpha=0.1)
    for value in (-1, 3):
        difference = np.subtract(*evaluate_exposure_basis([value, 0.5]))
        contrasts = np.kron(difference, LAG_BASIS)
        assert_allclose(response.by_lag.loc[value], compute_glm_ratios(glm, contrasts), rtol=1e-4)
        expected = compute_glm_ratios(glm, contrasts.sum(axis=0))
        assert_allclose(response.cumulative.loc[[value]], expected, rtol=1e-4)
    assert response.by_lag.index.names == ["x", "lag"]
    assert f"{response.cumulative.loc[3, 'ratio']:.4f}" in str(response.summary())


@pytest.mark.parametrize(
    ("controls", "options"), [("cr(trend(), 98) + season(7)", STATIC_OPTIONS), ("1", {})]
)
def test_chicago_cold_effect_is_near_dlnm(controls, options):
    days = reference.table("data/surveillance/chicago_mortality.csv.gz")
    formula = f"death ~ {controls} + crossbasis(temp, 21, 4, 4)"
    with ignore_package_warnings():
        fitted = cmf.ingarch(formula, days, time="date", **options).fit()
    actual = fitted.get_exposure_response("temp", -15, reference=20).cumulative["ratio"].item()
    assert actual == pytest.approx(1.24, abs=0.01 if options else 0.03)


def test_crossbasis_has_one_rate_ratio_and_marginal_effect(results, glm):
    step = 1e-6
    x = FRAME["x"].to_numpy()
    derivatives = (build_glm_design(x + step) - build_glm_design(x))[:, 1:] / step
    actual = results.rate_ratios(0.1)
    assert list(actual.index) == [TERM]
    assert_allclose(actual, compute_glm_ratios(glm, derivatives.mean(axis=0)), rtol=2e-3)
    log_slopes = derivatives @ glm.params[1:]
    margeff = results.get_margeff().margeff
    assert margeff.to_dict() == {TERM: pytest.approx((glm.mu * log_slopes).mean(), rel=1e-3)}
    log_elasticity = glm.predict(build_glm_design(x * (1 + step)), which="linear") - np.log(glm.mu)
    elasticity = results.get_margeff(method="eyex").margeff[TERM]
    assert elasticity == pytest.approx(log_elasticity.mean() / step, rel=1e-3)


@pytest.mark.parametrize(("at", "value"), [("mean", FRAME["x"].mean()), ("zero", 0)])
def test_spline_marginal_effect_at_point_is_slope_of_curve(results, at, value):
    ratio = results.get_exposure_response("x", value + 1e-4, value).cumulative["ratio"].item()
    actual = results.get_margeff(at, "eydx").margeff[TERM]
    assert actual == pytest.approx(np.log(ratio) / 1e-4, rel=1e-3)


def test_linear_spline_has_effects_of_plain_column():
    """A B-spline of degree 1 without knots is its variable, rescaled."""
    frame = FRAME.assign(x=FRAME["x"].round())
    actual = fit_static("bs(x, df=1, degree=1) * group + cr(trend(), 3)", frame)
    expected = fit_static("x * group + cr(trend(), 3)", frame)
    actual_ratios, expected_ratios = (fit.rate_ratios()[1:] for fit in (actual, expected))
    name = "bs(x, df=1, degree=1)"
    assert list(actual_ratios.index) == [name, f"{name}:group[T.b]"]
    assert_allclose(actual_ratios, expected_ratios, rtol=1e-4)
    actual_effects, expected_effects = (fit.get_margeff().margeff for fit in (actual, expected))
    assert_allclose(actual_effects, expected_effects[["group[T.b]", "x"]], rtol=1e-3)


def test_spline_of_time_alone_has_no_rate_ratio():
    with pytest.raises(cm.InputError, match="splines of time"):
        fit_static("cr(trend(), 3)").rate_ratios()


def test_lag_list_ratios_are_exponentials_of_coefficients():
    fitted = fit_static("lag(flag, [-2, 0, 1]) + z", FRAME.assign(flag=FRAME["x"] > 1))
    coefficients = fitted.params.filter(like="flag").to_numpy()
    response = fitted.get_exposure_response("flag")
    assert response.by_lag.index.tolist() == [(1, -2), (1, -1), (1, 0), (1, 1)]
    assert_allclose(np.log(response.by_lag["ratio"]), np.insert(coefficients, 1, 0), atol=1e-9)
    assert_allclose(np.log(response.cumulative["ratio"]), coefficients.sum())


def test_panel_cumulative_interval_matches_t_test():
    fitted = cmf.panel_poisson(
        "y ~ lag(x, [0, 1])", simulate_panel(6), entity="unit", time="t"
    ).fit()
    actual = fitted.get_exposure_response("x", 1, 0).cumulative[["lower", "upper"]]
    assert_allclose(np.log(actual), fitted.t_test(np.ones((1, 2))).conf_int())


def test_interactions_are_evaluated_at_given_values():
    terms = "x * group + I(x ** 2) + x:z"
    glm = smf.glm(f"y ~ {terms}", FRAME, family=sm.families.Poisson()).fit()
    means = glm.predict(pd.DataFrame({"x": [2, 0], "group": "b", "z": FRAME["z"].mean()}))
    response = fit_static(terms).get_exposure_response("x", 2, 0, at={"group": "b"})
    assert response.cumulative["ratio"].item() == pytest.approx(means[0] / means[1], rel=1e-5)


def test_ratios_include_feedback():
    """With the mean 2 + 3 x + 0.5 y[t-1], a pulse adds 3, 1.5, ... to the level 4."""
    frame = FRAME.assign(x=FRAME["x"].abs())
    options = {"link": "identity", "family": "poisson", "mean_lags": 0}
    with ignore_package_warnings():
        fitted = cmf.ingarch("y ~ lag(x, [0, 2])", frame, **options).filter([2, 3, 0, 0.5])
        response = fitted.get_exposure_response("x", 1, 0)
    assert_allclose(response.by_lag["ratio"], [7 / 4, 5.5 / 4, 4.75 / 4], rtol=1e-6)
    assert response.cumulative["ratio"].item() == pytest.approx(10 / 4)


@pytest.mark.parametrize(
    "fit_model",
    [
        lambda formula: cmf.ingarch(formula, FRAME).fit(),
        lambda formula: cm.auto_fit(formula, FRAME),
        lambda formula: cm.auto_fit(formula, simulate_panel(30), time="t", by="unit"),
        lambda formula: cmf.tensor_ingarch(formula, PANEL, time="t", modes=["unit"]).fit(),
        lambda formula: cmf.endemic_epidemic(formula, PANEL, time="t", modes=["unit"]).fit(),
        lambda formula: cmf.panel_poisson(
            formula, simulate_panel(30), entity="unit", time="t"
        ).fit(),
    ],
    ids=["ingarch", "auto_fit", "pooled", "tensor", "endemic_epidemic", "panel_poisson"],
)
def test_models_recover_cumulative_ratio(fit_model):
    """The true log ratio of 2 against 0 is 0.4, and the true mean derivative 0.2."""
    with ignore_package_warnings():
        fitted = fit_model("y ~ crossbasis(x, 2, 3, 3)")
        cumulative = fitted.get_exposure_response("x", 2, 0).cumulative
        ratios = fitted.rate_ratios()
        assert "crossbasis" in str(fitted.summary())
    z = stats.norm.ppf(0.975)
    for table, expected in ((cumulative, 0.4), (ratios, 0.2)):
        standard_errors = np.log(table["upper"] / table["ratio"]) / z
        assert len(table) <= 4
        assert (standard_errors < 0.1).all()
        assert (np.abs(np.log(table["ratio"]) - expected) < 3 * standard_errors).all()


def test_series_with_own_coefficients_have_own_rows():
    options = STATIC_OPTIONS | {"time": "t", "modes": ["unit"], "copula": "independent"}
    with ignore_package_warnings():
        fitted = cmf.tensor_ingarch("y ~ x", PANEL, exog_effects={"x": "cell"}, **options).fit()
    response = fitted.get_exposure_response("x", 1, 0)
    assert_allclose(np.log(response.cumulative["ratio"]), fitted.params.filter(like="x["))
    assert response.plot(series=2).axes[0].lines[1].get_ydata() == response.cumulative.iloc[2, 0]
    with pytest.raises(cm.InputError, match="series must be one of"):
        response.plot()


def test_plot_draws_both_tables(results):
    response = results.get_exposure_response("x")
    assert response.reference == FRAME["x"].median()
    cumulative_ax, lag_ax = response.plot().axes
    assert_allclose(cumulative_ax.lines[1].get_ydata(), response.cumulative["ratio"])
    assert_allclose(lag_ax.lines[-1].get_ydata(), response.by_lag["ratio"][-7:])
    with pytest.raises(cm.InputError, match="among those"):
        response.plot(99)


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("x", {"covariate": "z"}, "numeric column"),
        ("x + group", {"covariate": "group"}, "numeric column"),
        ("x", {"values": ["high"]}, "values must be"),
        ("x", {"reference": [0, 1]}, "reference must be"),
        ("x", {"at": {"z": 0}}, "there are none"),
        ("x * group", {}, "Select its level"),
        ("x * group", {"at": {"group": "c"}}, "Cannot evaluate"),
        ("x * step(100)", {}, "time term"),
        ("np.log(x + 9)", {"values": -10}, "not finite"),
        ("I(x - x.mean())", {"values": 3}, "whole column"),
    ],
)
def test_invalid_response_is_rejected(terms, arguments, message):
    with pytest.raises(cm.InputError, match=message):
        fit_static(terms).get_exposure_response(**{"covariate": "x"} | arguments)
