"""The latent Gaussian model against R's gcmr, SciPy's rectangle probabilities, and its marginal
distributions.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tsa.arima_process import arma_acf

import countmodels as cm
import real_series
import reference
from helpers import counts, differentiate_numerically, raises_input_error

ORDERS = {
    "ar": ([0.9], []),
    "negative": ([-0.7], []),
    "ma": ([], [0.6]),
    "arma": ([0.5, 0.2], [0.4]),
}
parametrize_orders = pytest.mark.parametrize(("ar", "ma"), ORDERS.values(), ids=ORDERS)


@pytest.mark.parametrize("fit", reference.cases(lambda: real_series.fits("latent_gaussian")))
@pytest.mark.filterwarnings("ignore::countmodels.SpecificationWarning")
def test_fit_matches_reference_on_real_series(fit):
    model = cm.LatentARMA(**real_series.arguments(fit), family=fit["family"], order=fit["order"])
    reference_loglike = model.loglike(fit["params"])
    assert reference_loglike == pytest.approx(fit["llf"], abs=0.01)
    results = model.fit(cov_type="nonrobust")
    expected_bse = np.array(list(fit["peer_bse"].values()))
    assert results.llf > max(reference_loglike, fit["llf"]) - 1e-6
    assert (np.abs(results.params - list(fit["params"].values())) < 0.15 * expected_bse).all()
    assert_allclose(results.bse, expected_bse, rtol=0.1)


def compute_autocorrelations(ar, ma, length):
    return arma_acf([1, *-np.array(ar)], [1, *ma], length)


@parametrize_orders
def test_likelihood_equals_rectangle_probability(ar, ma):
    y = np.array([0, 0, 2, np.nan, 1, 3])
    upper = np.array([0, 1, 2, np.nan, 1, np.inf])
    model = cm.LatentARMA(y, censored=upper, order=(len(ar), len(ma)), missing="skip")
    observed_mask = ~np.isnan(y)
    low, high = special.ndtri(stats.poisson.cdf([y[observed_mask] - 1, upper[observed_mask]], 1))
    corr = linalg.toeplitz(compute_autocorrelations(ar, ma, 6))[
        np.ix_(observed_mask, observed_mask)
    ]
    latent = stats.multivariate_normal(cov=corr, seed=0)
    latent.abseps, latent.maxpts = 1e-9, 200_000
    probability = latent.cdf(np.minimum(high, 9), lower_limit=np.maximum(low, -9))
    assert model.loglike([0, *ar, *ma]) == pytest.approx(np.log(probability), abs=5e-3)


def integrate_ar1_loglike(y, mean, ar):
    """Return the AR(1) log-likelihood, by the midpoint rule within each interval."""
    edges = np.clip(special.ndtri(stats.poisson.cdf([y - 1, y], mean)), -7, 7).T
    loglike = 0
    previous_points = None
    weights = None
    for low, high in edges:
        points = low + (high - low) * (np.arange(400) + 0.5) / 400
        if previous_points is None:
            density = stats.norm.pdf(points)
        else:
            density = (
                stats.norm.pdf(points[:, None], ar * previous_points, np.sqrt(1 - ar**2)) @ weights
            )
        loglike += np.log(density.mean() * (high - low))
        previous_points = points
        weights = density / density.sum()
    return loglike


@pytest.mark.slow
@pytest.mark.parametrize("ar", [0.9, 0.97])
def test_loglike_matches_quadrature_for_sparse_correlated_counts(ar):
    y = cm.LatentARMA.simulate_from([np.log(0.3), ar], 250, rng=0).to_numpy()
    expected = integrate_ar1_loglike(y, 0.3, ar)
    assert cm.LatentARMA(y).loglike([np.log(0.3), ar]) == pytest.approx(expected, abs=0.01)
    # With a second lag of zero, guided sampling estimates the same log-likelihood.
    sampled = cm.LatentARMA(y, order=(2, 0), draws=20_000).loglike([np.log(0.3), ar, 0])
    assert sampled == pytest.approx(expected, abs=0.05)


@parametrize_orders
@pytest.mark.parametrize("scale", [1, 40])
def test_derivatives_match_finite_differences(ar, ma, scale):
    y = scale * counts(60)
    x = np.cos(np.arange(60))
    model = cm.LatentARMA(y, x, order=(len(ar), len(ma)), family="negbin", draws=100)
    params = np.array([np.log(6 * scale), 0.1, 0.2, *ar, *ma])
    score = differentiate_numerically(model.loglike, params)
    hessian = differentiate_numerically(model.score, params, 1e-3)
    assert_allclose(model.score(params), score, rtol=1e-4, atol=1e-4)
    assert_allclose(model.hessian(params), hessian, atol=2e-3 * np.abs(hessian).max())


def test_fit_without_dependence_matches_glm():
    y = np.random.default_rng(0).poisson(3, 90)
    x = np.cos(np.arange(90))
    actual = cm.LatentARMA(y, x, order=(0, 0)).fit(cov_type="nonrobust")
    expected = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit()
    assert_allclose(
        [*actual.params, *actual.bse, actual.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-4,
    )


@parametrize_orders
@pytest.mark.parametrize("repetitions", [50, 500])
def test_simulate_preserves_marginal_and_latent_correlation(ar, ma, repetitions):
    model = cm.LatentARMA(counts(40_000 // repetitions), order=(len(ar), len(ma)), family="negbin")
    paths = model.filter([np.log(30), 0.1, *ar, *ma]).simulate(repetitions=repetitions, rng=0)
    marginal = stats.nbinom(10, 0.25)
    scores = special.ndtri((marginal.cdf(paths) + marginal.cdf(paths - 1)) / 2)
    assert_allclose([scores.mean(), scores.std()], [0, 1], atol=0.07)
    actual = [(scores[lag:] * scores[:-lag]).mean() / scores.var() for lag in (1, 2)]
    assert_allclose(actual, compute_autocorrelations(ar, ma, 3)[1:], atol=0.03)


@pytest.mark.parametrize("family", ["poisson", "genpoisson"])
@given(level=st.floats(-2, 6), ar=st.floats(-0.95, 0.95), last=st.floats(0, 2))
def test_one_step_pmf_equals_likelihood_ratio(family, level, ar, last):
    mean = np.exp(level)
    y = np.rint([mean, mean + last * np.sqrt(mean)])
    params = [level, *[0.2][: family != "poisson"], ar]
    results = cm.LatentARMA(y, family=family).filter(params)
    forecast = results.get_forecast(1).summary_frame().iloc[0]
    support = np.arange(int(forecast["mean"] + 12 * forecast["std"]) + 12)
    probabilities = results.get_forecast(1).pmf(support).to_numpy().ravel()
    extended_model = cm.LatentARMA([*y, forecast["median"]], family=family)
    ratio = extended_model.loglike(params) - results.llf
    assert np.log(probabilities[int(forecast["median"])]) == pytest.approx(ratio, abs=1e-6)
    std = np.sqrt(probabilities @ (support - probabilities @ support) ** 2)
    assert_allclose(forecast[["mean", "std"]], [probabilities @ support, std], rtol=1e-3, atol=1e-6)


def test_forecast_converges_to_marginal_distribution():
    results = cm.LatentARMA(counts(50)).filter([np.log(4), -0.6])
    final_row = results.get_forecast(40).summary_frame().iloc[-1]
    assert_allclose(final_row, [4, 2, 4, final_row["mode"], 1, 8], rtol=1e-6)


def test_fit_recovers_negative_autocorrelation_and_marginal_ratio():
    x = np.random.default_rng(1).normal(size=500)
    y = cm.LatentARMA.simulate_from([1, 0.3, -0.6], 500, exog=x, rng=0)
    results = cm.LatentARMA(y, x).fit()
    assert (np.abs(results.params - [1, 0.3, -0.6]) < 3 * results.bse).all()
    assert results.rate_ratios()["ratio"].item() == pytest.approx(np.exp(results.params["x1"]))
    assert cm.select_order(results.model, max_lag=1).options == {"order": (1, 0)}


def test_latent_arma_rejects_invalid_options():
    with raises_input_error("such as (1, 0)"):
        cm.LatentARMA(counts(), order=1)
    with pytest.raises(cm.InputError, match="at most"):
        cm.LatentARMA(counts(), order=(61, 0))
    with pytest.raises(cm.InputError, match="draws"):
        cm.LatentARMA(counts(), draws=1)
    with pytest.raises(cm.InputError, match="not stationary"):
        cm.LatentARMA(counts(), order=(2, 0)).filter([1, 0.7, 0.7])
