"""Estimators, optimisers, constraints and covariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import counts, overdispersed


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "nm", "powell", "cg", "ncg"])
def test_optimizers_reach_same_maximum_without_output(method, capsys):
    model = cm.INGARCH(counts(300))
    assert model.fit(method=method).llf == pytest.approx(model.fit().llf, abs=1e-7)
    assert capsys.readouterr() == ("", "")


def test_covariances_match_definitions():
    model = cm.INGARCH(counts(300), link="log")
    params = model.fit().params
    scores = model.score_obs(params)
    bread = np.linalg.inv(-model.hessian(params))
    expected = {
        "nonrobust": bread,
        "fisher": np.linalg.inv(model.information(params)),
        "opg": np.linalg.inv(scores.T @ scores),
        "robust": bread @ scores.T @ scores @ bread,
    }
    for cov_type, matrix in expected.items():
        assert_allclose(model.fit(cov_type=cov_type).cov_params(), matrix, rtol=1e-7)


@pytest.mark.parametrize(("family", "shape"), [("negbin", 0.3), ("zip", 0.2)])
@overdispersed
def test_qml_has_poisson_coefficients_and_unit_pearson_variance(family, shape):
    y = cm.INGARCH.simulate_from([2, 0.3, 0.3, shape], 500, family=family, rng=0)
    results = cm.INGARCH(y, family=family).fit(estimator="qml")
    poisson = cm.INGARCH(y, family="poisson").fit()
    assert_allclose(results.params[:3], poisson.params)
    assert_allclose(results.bse[:3], poisson.bse)
    assert (results.resid_pearson**2).sum() == pytest.approx(500 - 3)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ml", "qml"])
@pytest.mark.parametrize("cov_type", ["robust", "nonrobust", "fisher", "opg"])
def test_bse_matches_empirical_std(estimator, cov_type):
    truth = [2, 0.4, 0.25]
    options = {"family": "negbin", "mean_lags": 0}
    series = cm.INGARCH.simulate_from(truth, 1000, repetitions=300, rng=0, **options)
    fits = [
        cm.INGARCH(y, **options).fit(estimator=estimator, cov_type=cov_type)
        for y in series.to_numpy().T
    ]
    empirical_std = np.std([fit.params for fit in fits], axis=0)
    assert_allclose(np.mean([fit.bse for fit in fits], axis=0), empirical_std, rtol=0.15)


def test_coefficient_fixed_at_zero_matches_nested_model():
    constrained = cm.INGARCH(counts()).fit_constrained({"mean.L1": 0})
    nested = cm.INGARCH(counts(), mean_lags=0).fit()
    assert_allclose([constrained.llf, constrained.aic], [nested.llf, nested.aic])
    assert_allclose(constrained.bse, [*nested.bse, np.nan], rtol=1e-6)
    assert "fixed" in str(constrained.summary())


def test_constrained_fit_has_zero_score_for_free_params():
    model = cm.INGARCH(counts(), link="log")
    results = model.fit_constrained({"obs.L1": 0.2})
    assert results.params["obs.L1"] == 0.2
    assert_allclose(model.score(results.params)[[0, 2]], 0, atol=1e-6)


@pytest.mark.parametrize(
    "constraints", [{"obs.L1": -0.1}, {"obs.L2": 0}, {"obs.L1": 0.6, "mean.L1": 0.6}]
)
def test_fit_constrained_rejects_infeasible_constraints(constraints):
    with pytest.raises(cm.InputError, match=r"obs\.L"):
        cm.INGARCH(counts()).fit_constrained(constraints)


@overdispersed
def test_estimates_reach_exact_zero_and_are_tested_one_sided():
    y = np.tile([1, 9, 3, 8, 2, 7], 20)
    results = cm.INGARCH(y, mean_lags=0, family="poisson").fit()
    assert results.params["obs.L1"] == 0
    assert results.params["Intercept"] == pytest.approx(y.mean())
    assert results.on_boundary.tolist() == [False, True]
    assert results.pvalues["obs.L1"] == 0.5


def test_constant_column_is_treated_as_intercept():
    x = np.random.default_rng(0).uniform(size=120)
    with_constant = cm.INGARCH(counts(), np.c_[np.ones(120), x], link="log").fit()
    without_constant = cm.INGARCH(counts(), x, link="log").fit()
    assert_allclose(with_constant.params, without_constant.params)
    assert_allclose(with_constant.forecast(1, [[1, 0.5]]), without_constant.forecast(1, [[0.5]]))


@overdispersed
def test_exposure_scaling_changes_only_intercept():
    exposure = np.random.default_rng(0).uniform(1, 2, 120)
    original, rescaled = (
        cm.INGARCH(counts(), link="log", exposure=exposure * k).fit() for k in (1, 1000)
    )
    assert original.llf == pytest.approx(rescaled.llf)
    assert_allclose(original.params[1:], rescaled.params[1:], atol=1e-6)
    assert_allclose(
        original.forecast(3, exposure=2), rescaled.forecast(3, exposure=2000), rtol=1e-6
    )


def test_zero_count_at_zero_exposure_is_skipped():
    y = counts().astype(float)
    exposure = np.ones(120)
    y[50] = exposure[50] = 0
    zero_exposure_results = cm.INGARCH(y, link="log", exposure=exposure).fit()
    y[50] = np.nan
    assert zero_exposure_results.llf == pytest.approx(
        cm.INGARCH(y, link="log", missing="skip").fit().llf
    )
    assert (zero_exposure_results.nobs, zero_exposure_results.fittedvalues[50]) == (119, 0)
