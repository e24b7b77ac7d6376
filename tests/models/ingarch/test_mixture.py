"""The two-component Poisson mixture against direct summation, the EM algorithm and its limiting
cases.
"""

from operator import methodcaller

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import countmodels as cm
import family_studies
import reference
from countmodels.distributions.families import FAMILIES
from helpers import (
    call_with_simd_build,
    capture_warning_categories,
    counts,
    differentiate_numerically,
    ignore_package_warnings,
    raises_input_error,
)

MIXTURE = {"family": "poisson_mixture"}
STATIC = MIXTURE | {"obs_lags": 0, "mean_lags": 0}
LINKS = ["identity", "log", "multiplicative"]
Y = cm.INGARCH.simulate_from([3, 0.4, 0.3, 0.6, 0.6], 300, rng=0, **MIXTURE)


@given(st.sampled_from(LINKS), st.floats(0.02, 0.9), st.floats(0.02, 0.95))
def test_loglike_and_derivatives_match_reference(link, weight, gap):
    y = Y[:40].where(Y.index[:40] != 20)
    x = np.linspace(0, 1, 40)
    params = np.array([1, 0.5, 0.3, 0.2, weight, gap])
    model = cm.INGARCH(y, x, link=link, missing="skip", **MIXTURE)
    means = cm.INGARCH(y, x, link=link, missing="skip").filter(params[:4]).fittedvalues
    high = means / (weight * (1 - gap) + 1 - weight)
    pmf = weight * stats.poisson.pmf(y, high * (1 - gap)) + (1 - weight) * stats.poisson.pmf(
        y, high
    )
    assert_allclose(model.loglikeobs(params), np.nan_to_num(np.log(pmf)), rtol=1e-10)
    for exact, function in [(model.score_obs, model.loglikeobs), (model.hessian, model.score)]:
        expected = differentiate_numerically(function, params)
        assert_allclose(exact(params), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("shapes", [(0.3, 1), (0, 0.4), (0.4, 0)])
def test_derivatives_at_bound_equal_interior_limits(shapes):
    model = cm.INGARCH(np.arange(9), **STATIC)
    interior_shapes = np.clip(shapes, 1e-11, 1 - 1e-11)
    for function in (model.score_obs, model.hessian):
        assert_allclose(
            function([3, *shapes]), function([3, *interior_shapes]), rtol=1e-6, atol=1e-6
        )


@pytest.mark.parametrize("params", [[0.3, 0.7, 0.9], [6, 0.4, 0.6], [3000, 0.2, 0.06]])
def test_expected_information_matches_direct_summation(params):
    model = cm.INGARCH(np.arange(4000), **STATIC)
    scores = model.score_obs(params)
    expected = scores.T * np.exp(model.loglikeobs(params)) @ scores
    assert_allclose(model.information(params) / 4000, expected, rtol=1e-6)


@pytest.mark.parametrize("mean", [3e4, 9e5, 2e6])
@pytest.mark.parametrize(("weight", "distance"), [(0.5, 2), (0.49, 3), (0.3, 1), (0.52, 60)])
def test_mode_and_scores_match_summation_at_large_means(mean, weight, distance):
    distribution = FAMILIES["poisson_mixture"](np.array([[mean]]), weight, distance / np.sqrt(mean))
    support = mean + np.arange(-70_000, 70_000)
    pmf = distribution.pmf(support[:, None, None]).ravel()
    cdf = pmf.cumsum()
    assert_allclose(distribution.pmf(distribution.mode()), pmf.max(), rtol=1e-11)
    assert_allclose(distribution.sum_squared_pmf(), pmf @ pmf, rtol=1e-8)
    assert_allclose(distribution.gini_mean_difference(), 2 * cdf @ (1 - cdf), rtol=1e-6)


def fit_mixture_by_em(y):
    """Return the maximum log-likelihood, the lower component's weight and the two means, by EM
    started at every split of `y`.
    """
    values, frequencies = np.unique(y, return_counts=True)
    responsibilities = np.clip(values < values[1:, None], 0.01, 0.99)
    for _ in range(3000):
        weighted_frequencies = np.array([responsibilities, 1 - responsibilities]) * frequencies
        weights = weighted_frequencies.sum(axis=2) / len(y)
        means = weighted_frequencies @ values / weighted_frequencies.sum(axis=2)
        terms = np.log(weights)[..., None] + special.xlogy(values, means[..., None])
        terms -= means[..., None] + special.gammaln(values + 1)
        responsibilities = special.expit(terms[0] - terms[1])
    llf = np.logaddexp(*terms) @ frequencies
    return llf.max(), weights[0, llf.argmax()], *means[:, llf.argmax()]


def simulate_three_components():
    return np.random.default_rng(0).poisson(np.repeat([5, 40, 150], [40, 56, 4]))


def make_series_loader(name):
    return lambda: reference.table(f"data/{name}.csv")["count"].to_numpy()


@pytest.mark.parametrize(
    "series",
    [simulate_three_components, make_series_loader("earthquakes"), make_series_loader("us_polio")],
)
def test_fit_without_lags_matches_multistart_em(series):
    llf, weight, low, high = fit_mixture_by_em(series())
    with ignore_package_warnings():
        results = cm.INGARCH(series(), **STATIC).fit()
    assert results.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose(results.params, [series().mean(), weight, 1 - low / high], rtol=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_underdispersed_counts_reach_poisson_bound_with_warning(link):
    y = counts(300) // 3 + 6
    with pytest.warns(cm.IdentificationWarning, match="is a single Poisson distribution"):
        results = cm.INGARCH(y, link=link, mean_lags=0, **MIXTURE).fit()
    poisson = cm.INGARCH(y, link=link, mean_lags=0).fit()
    assert results.params.iloc[-2:].tolist() == [0, 0]
    assert results.llf == pytest.approx(poisson.llf, abs=1e-8)
    assert_allclose(results.bse[:-2], poisson.bse, rtol=1e-3)
    forecast = methodcaller("get_forecast", 3, parameter_uncertainty=False)
    # Only the scalar kernels draw both families from the same random numbers.
    tables = call_with_simd_build("scalar", lambda: [forecast(k).pmf() for k in (results, poisson)])
    assert_allclose(*tables, atol=1e-6)


def test_single_outlier_warns_of_unidentified_shapes():
    y = counts(200)
    y[100] = 40
    with pytest.warns(cm.IdentificationWarning, match="very few counts"):
        assert cm.INGARCH(y, **MIXTURE).fit().params["mixture.weight"] > 0.98


def test_fit_rejects_maximum_with_empty_upper_component():
    """From this start the likelihood has a higher maximum, at means twice the counts."""
    y = cm.INGARCH.simulate_from([0.5, 0.3, 0.3, 0.3], 100, family="negbin", rng=49)
    with ignore_package_warnings():
        results = cm.INGARCH(y, link="multiplicative", **MIXTURE).fit([3, 0.5, 0.1, 0.999, 0.999])
    assert results.fittedvalues.mean() == pytest.approx(y.mean(), rel=0.1)


def test_fit_warns_when_negbin_fits_better():
    y = cm.INGARCH.simulate_from([30, 0.4, 0.3, 0.2], 200, family="negbin", rng=0)
    with pytest.warns(cm.SpecificationWarning, match="family='negbin'"):
        cm.INGARCH(y, **MIXTURE).fit()


def test_fit_converges_under_separation():
    closed_mask = np.arange(300) % 7 == 0
    with capture_warning_categories() as categories:
        assert (
            cm.INGARCH(Y * ~closed_mask, 1.0 * closed_mask, link="log", **MIXTURE).fit().converged
        )
    assert cm.SeparationWarning in categories


def test_unit_mixture_gap_matches_zip():
    y = cm.INGARCH.simulate_from([3, 0.3, 0.4, 0.2], 400, family="zip", rng=0)
    actual = cm.INGARCH(y, **MIXTURE).fit_constrained({"mixture.gap": 1})
    expected = cm.INGARCH(y, family="zip").fit()
    assert_allclose(actual.params[:-1], expected.params, rtol=1e-4)
    assert_allclose(actual.bse[:-1], expected.bse, rtol=1e-3)


def test_fit_converges_from_start_at_poisson_bound():
    model = cm.INGARCH(Y, **MIXTURE)
    assert model.fit([3, 0.4, 0.3, 0, 0]).llf == pytest.approx(model.fit().llf)


def test_auto_fit_uses_mixture_only_on_request():
    results = cm.auto_fit("y ~ 1", {"y": Y}, **MIXTURE)
    assert set(results.selection["family"]) == {"poisson_mixture"}
    assert_allclose(results.params[-2:], 0.6, atol=0.1)
    assert "poisson_mixture" not in set(cm.auto_fit("y ~ 1", {"y": Y}).selection["family"])


def test_mixture_rejects_invalid_input():
    model = cm.INGARCH(Y, **MIXTURE)
    with pytest.raises(cm.InputError, match="estimator='ml'"):
        model.fit(estimator="qml")
    with raises_input_error("mixture.gap"):
        model.filter([3, 0.4, 0.3, 0.5, 1.2])


def test_fit_reaches_multistart_optimum():
    assert family_studies.mixture_optimum(1, 1).min(axis=None) == 100
