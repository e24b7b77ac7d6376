"""Tests of hypotheses, the bootstrap and residual checks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import countmodels as cm
from countmodels.core._specification import get_specification
from helpers import counts, ignore_package_warnings, overdispersed
from registry import every_case


def test_restrictions_parse_by_name():
    results = cm.INGARCH(counts(300)).fit()
    row = np.array([0, 1, 1])
    z = (row @ results.params - 0.5) / np.sqrt(row @ results.cov_params() @ row)
    assert results.t_test("obs.L1 + mean.L1 = 0.5").tvalue.item() == pytest.approx(z)
    assert results.wald_test("obs.L1 + mean.L1 = 0.5").statistic == pytest.approx(z**2)


def test_causality_equals_wald_test_of_covariates():
    results = cm.INGARCH(counts(), np.random.default_rng(0).normal(size=(120, 2)), link="log").fit()
    assert results.test_causality().pvalue == pytest.approx(results.wald_test("x1, x2").pvalue)
    assert results.test_causality(causing="x2").pvalue == pytest.approx(results.pvalues["x2"])


def test_ljung_box_equals_statsmodels():
    results = cm.INGARCH(counts()).fit()
    actual = results.test_serial_correlation(8)
    expected = acorr_ljungbox(results.resid_pearson, [8], model_df=2).iloc[0]
    assert_allclose([actual.statistic, actual.pvalue], expected)


def test_pit_equals_limit_of_randomized_histogram():
    results = cm.INGARCH(counts(), mean_lags=0).filter([4, 0.1])
    means = results.fittedvalues.to_numpy()
    uniform_grid = np.linspace(0, 1, 4001)[:, None]
    points = stats.poisson.cdf(counts() - 1, means) + uniform_grid * stats.poisson.pmf(
        counts(), means
    )
    assert_allclose(results.pit(), np.histogram(points, 10, (0, 1), density=True)[0], atol=1e-3)


@pytest.mark.parametrize("weight", [0, 1, 5])
@pytest.mark.parametrize("scale", [1, 200, 200_000])
def test_gof_statistic_equals_adaptive_integration(scale, weight):
    params = [2 * scale, 0.4, 0.3]
    y = cm.INGARCH.simulate_from(params, 80, rng=0).to_numpy()
    results = cm.INGARCH(y).filter(params)
    means = results.fittedvalues.to_numpy()

    def integrand(log_s):
        s = np.exp(log_s)
        residual = np.mean(np.exp(-s * y) - np.exp(means * np.expm1(-s)))
        return 80 * residual**2 * s * np.exp(-(1 + weight) * s)

    expected = integrate.quad(integrand, -25, 4, epsabs=0, epsrel=1e-7, limit=200)[0]
    assert results.test_gof(1, weight=weight, rng=0).statistic == pytest.approx(expected, rel=1e-5)


@overdispersed
def test_gof_rejects_misspecified_family():
    y = cm.INGARCH.simulate_from([1.2, 0.4, 0.3, 0.6], 400, family="negbin", rng=0)
    test = cm.INGARCH(y, family="poisson").fit().test_gof(99, rng=0)
    assert test.pvalue == 0.01
    assert "0.01" in str(test.summary())
    assert "p = 0.01" in test.plot().axes[0].get_title()


def test_bootstrap_standard_errors_match_asymptotic():
    results = cm.INGARCH(counts(1500)).fit(cov_type="fisher")
    bootstrap = results.bootstrap(400, rng=0)
    assert_allclose(bootstrap.bse, results.bse, rtol=0.15)
    assert_allclose(bootstrap.conf_int(), results.conf_int(), rtol=0.15, atol=0.02)
    assert "400 replicates" in str(bootstrap.summary())
    assert len(bootstrap.plot().axes) == 3


@pytest.mark.filterwarnings("ignore::countmodels.SmallSampleWarning")
def test_failed_refits_are_counted_and_reported():
    with ignore_package_warnings():
        results = cm.INGARCH([0] * 20 + [1] + [0] * 20, mean_lags=0).fit()
    with pytest.warns(cm.ResamplingWarning, match="no positive count"):
        bootstrap = results.bootstrap(100, rng=0)
    # A replicate is all zeros with probability near 1 / e.
    assert 20 < bootstrap.failures < 55
    assert bootstrap.failures + len(bootstrap.params) == 100


def test_warning_is_emitted_without_caller_module_name():
    with pytest.warns(cm.ConvergenceWarning):
        exec("model.fit(maxiter=1)", {"model": cm.INGARCH(counts(300))})


@every_case
def test_adjusted_bse_approaches_robust_bse_in_long_series(case):
    model = case.model(max(1000, 60 * len(case.params)))
    for estimator in get_specification(model).process.estimators:
        try:
            with ignore_package_warnings():
                adjusted, robust = (
                    model.fit(estimator=estimator, cov_type=cov_type).bse
                    for cov_type in ("adjusted", "robust")
                )
        except cm.InputError:
            assert estimator != "ml"
            continue
        assert (adjusted / robust).dropna().between(1 - 1e-9, 1.25).all()


def test_pulse_standard_error_matches_single_count():
    y = np.random.default_rng(0).poisson(50, 300)
    results = cm.INGARCH(y, np.arange(300) == 99, obs_lags=0, mean_lags=0, link="log").fit()
    assert results.bse.iloc[1] == pytest.approx(y[99] ** -0.5, rel=0.1)
