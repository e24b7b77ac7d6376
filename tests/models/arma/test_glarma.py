"""GLARMA against R's glarma, a recursion in NumPy, and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import countmodels as cm
import real_series
import reference
from helpers import counts, differentiate_numerically

X = np.cos(np.arange(90))
SHAPES = {"poisson": [], "negbin": [0.2], "negbin1": [0.5], "binomial": [], "betabinomial": [0.05]}


@pytest.mark.parametrize("fit", reference.cases(lambda: real_series.fits("glarma")))
@pytest.mark.filterwarnings("ignore::countmodels.SpecificationWarning")
def test_fit_matches_reference_on_real_series(fit):
    options = {name: fit[name] for name in ("family", "residuals", "ar_lags", "ma_lags")}
    model = cm.GLARMA(**real_series.arguments(fit), **options)
    assert model.loglike(fit["params"]) == pytest.approx(fit["llf"], abs=1e-6)
    results = model.fit(cov_type="nonrobust")
    names = list(fit["params"])
    assert results.llf > fit["llf"] - 1e-6
    assert_allclose(results.params[names], list(fit["params"].values()), atol=1e-4)
    assert_allclose(results.bse[names], list(fit["bse"].values()), rtol=1e-3)


def build_distribution(family, predictor):
    mean = np.exp(predictor)
    p = special.expit(predictor)
    return {
        "poisson": lambda: stats.poisson(mean),
        "negbin": lambda: stats.nbinom(5, 5 / (5 + mean)),
        "negbin1": lambda: stats.nbinom(mean / 0.5, 1 / 1.5),
        "binomial": lambda: stats.binom(25, p),
        "betabinomial": lambda: stats.betabinom(25, 19 * p, 19 * (1 - p)),
    }[family]()


def compute_reference_distributions(y, family, residuals, intercept):
    """Return each period's conditional distribution, with a covariate coefficient of 0.2, ar.L1 =
    0.1 and ma.L3 = -0.05.
    """
    filtered = [0] * 3
    errors = [0] * 3
    distributions = []
    for count, x in zip(y, X, strict=True):
        filtered.append(0.1 * (filtered[-1] + errors[-1]) - 0.05 * errors[-3])
        distributions.append(build_distribution(family, intercept + 0.2 * x + filtered[-1]))
        scale = distributions[-1].std() if residuals == "pearson" else distributions[-1].var()
        errors.append(np.nan_to_num((count - distributions[-1].mean()) / scale))
    return distributions


@pytest.mark.parametrize("residuals", ["pearson", "score"])
@pytest.mark.parametrize("family", SHAPES)
def test_loglike_and_derivatives_match_reference_recursion(family, residuals):
    y = np.where(np.arange(90) == 40, np.nan, counts(90))
    intercept, options = (-1, {"trials": 25}) if "binomial" in family else (1.8, {})
    params = np.array([intercept, 0.2, 0.1, -0.05, *SHAPES[family]])
    options |= {"family": family, "residuals": residuals, "ar_lags": 1, "ma_lags": [3]}
    *distributions, next_distribution = compute_reference_distributions(
        y, family, residuals, intercept
    )
    model = cm.GLARMA(y[:-1], X[:-1], missing="skip", **options)
    expected_loglikeobs = np.nan_to_num(
        [distribution.logpmf(count) for distribution, count in zip(distributions, y, strict=False)]
    )
    assert_allclose(model.loglikeobs(params), expected_loglikeobs, rtol=1e-10)
    assert model.loglike(params) == pytest.approx(expected_loglikeobs.sum(), rel=1e-11)
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), 1e-6, 1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), 1e-6, 1e-5
    )
    forecast = model.filter(params).get_forecast(1, X[-1:]).summary_frame().iloc[0]
    assert_allclose(
        forecast[["mean", "std", "upper"]],
        [next_distribution.mean(), next_distribution.std(), next_distribution.ppf(0.975)],
    )


def test_fit_without_lags_matches_glm():
    y = np.random.default_rng(0).poisson(6, 90)
    exposure = 1 + X**2 / 4
    actual = cm.GLARMA(y, X, ma_lags=0, exposure=exposure).fit(cov_type="nonrobust")
    expected = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), exposure=exposure).fit()
    assert_allclose(
        [*actual.params, *actual.bse, actual.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-5,
    )


@given(st.floats(-50, 50), st.floats(-50, 50))
def test_loglike_is_not_nan_on_overflow(ar, ma):
    assert cm.GLARMA(counts(90), ar_lags=1).loglike([1.8, ar, ma]) < 0


def test_rate_ratio_equals_exponentiated_coefficient():
    y = cm.GLARMA.simulate_from([1.5, 0.3, 0.2], 90, exog=X, rng=0)
    results = cm.GLARMA(y, X).fit()
    expected = np.exp([results.params["x1"], *results.conf_int().loc["x1"]])
    assert_allclose(results.rate_ratios().loc["x1", ["ratio", "lower", "upper"]], expected, 1e-5)


@pytest.mark.parametrize("model_class", [cm.GLARMA, cm.LatentARMA])
def test_fit_warns_on_cancelling_arma_terms(model_class):
    options = {"ar_lags": 1} if model_class is cm.GLARMA else {"order": (1, 1)}
    with pytest.warns(cm.IdentificationWarning, match="cancel"):
        model_class(np.random.default_rng(0).poisson(5, 200), **options).fit()


def test_select_order_searches_ar_and_ma_lags():
    y = cm.GLARMA.simulate_from([1.5, 0.25], 600, ar_lags=[4], ma_lags=0, rng=0)
    selection = cm.select_order(cm.GLARMA(y), max_lag=1, seasonal=4)
    assert (len(selection.table), selection.options) == (8, {"ar_lags": (4,), "ma_lags": ()})


def test_glarma_rejects_invalid_options():
    with pytest.raises(cm.InputError, match="'pearson'"):
        cm.GLARMA(counts(), residuals="deviance")
    with pytest.raises(cm.InputError, match="'negbin'"):
        cm.GLARMA(counts(), family="zip")
    with pytest.raises(cm.InputError, match="Lag 30"):
        cm.GLARMA(counts(20), ma_lags=[30]).fit()
    with pytest.raises(cm.InputError, match="one series"):
        cm.GLARMA(np.column_stack([counts(), counts()]))
