"""The zero-inflated negative binomial family against statsmodels and its limiting cases."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import counts, differentiate_numerically


def test_zinb_without_lags_matches_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.poisson(np.exp(1.5 + 0.4 * x) * rng.gamma(3, 1 / 3, 400)) * rng.binomial(1, 0.7, 400)
    results = cm.INGARCH(y, x, obs_lags=0, mean_lags=0, link="log", family="zinb").fit()
    reference_model = sm.ZeroInflatedNegativeBinomialP(y, sm.add_constant(x))
    expected = reference_model.fit(disp=False, gtol=1e-8, maxiter=200)
    assert results.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(results.fittedvalues, expected.predict(), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "fixed_shape"), [("negbin", "inflation"), ("zip", "dispersion")]
)
def test_shape_fixed_at_zero_matches_nested_family(family, fixed_shape):
    y = cm.INGARCH.simulate_from([2, 0.3, 0.4, 0.2], 400, family=family, rng=0)
    model = cm.INGARCH(y, family="zinb")
    actual = model.fit_constrained({fixed_shape: 0}, cov_type="fisher")
    expected = cm.INGARCH(y, family=family).fit(cov_type="fisher")
    assert_allclose(actual.params.drop(fixed_shape), expected.params, rtol=1e-4)
    assert_allclose(actual.bse.drop(fixed_shape), expected.bse, rtol=1e-4)
    assert actual.llf == pytest.approx(expected.llf, abs=1e-7)
    assert model.fit().llf >= actual.llf - 1e-7


def test_expected_information_matches_direct_summation():
    params = np.array([4.0, 0.7, 0.25])
    support = np.arange(400)
    model = cm.INGARCH(support, obs_lags=0, mean_lags=0, family="zinb")
    scores = differentiate_numerically(model.loglikeobs, params)
    expected = scores.T * np.exp(model.loglikeobs(params)) @ scores
    assert_allclose(model.information(params) / len(support), expected, rtol=1e-6)


def test_shapes_are_zero_for_underdispersed_counts():
    y = counts(300) // 3 + 6
    results = cm.INGARCH(y, family="zinb").fit()
    poisson = cm.INGARCH(y).fit()
    assert results.params.iloc[-2:].tolist() == [0, 0]
    assert_allclose(results.bse[:-2], poisson.bse, rtol=1e-4)


def test_zinb_rejects_qml():
    with pytest.raises(cm.InputError, match="estimator='ml'"):
        cm.INGARCH(counts(100), family="zinb").fit(estimator="qml")
