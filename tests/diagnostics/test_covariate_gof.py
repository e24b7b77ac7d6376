"""The goodness-of-fit test with covariates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import countmodels as cm
from helpers import counts, ignore_package_warnings, raises_input_error

QUICK = {"replications": 19, "statistic": "covariates", "rng": 0}
STATIC = {"obs_lags": 0, "mean_lags": 0, "link": "log"}


@pytest.mark.parametrize("weight", [None, 0])
def test_covariate_statistic_equals_double_sum(weight):
    y = counts(60)
    x = np.random.default_rng(0).normal(size=(60, 2))
    results = cm.INGARCH(y, x, link="log", mean_lags=0).fit()
    ranks = stats.zscore(stats.rankdata(x, axis=0))
    squares = (ranks[:, None] - ranks) ** 2
    kernel = np.exp(-squares / 2).sum(axis=2) / 4 + np.exp(-squares.sum(axis=2) / 4) / 2
    means = results.fittedvalues.to_numpy()
    power = 3 * y.mean() if weight is None else weight

    def integrand(u):
        residuals = u**y - np.exp(means * (u - 1))
        return residuals @ kernel @ residuals / 60 * u**power

    actual = results.test_gof(weight=weight, **QUICK).statistic
    assert actual == pytest.approx(integrate.quad(integrand, 0, 1, epsabs=1e-12)[0], rel=1e-4)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_covariate_statistic_depends_only_on_ranks(seed):
    y = counts(40, seed)
    x = np.random.default_rng(seed).normal(size=40)
    expected, actual = (
        cm.INGARCH(y, covariate, **STATIC).filter([1.8, 0]).test_gof(1, statistic="covariates")
        for covariate in (x, -np.exp(x))
    )
    assert expected.statistic == pytest.approx(actual.statistic, rel=1e-6)


def test_gof_detects_misspecified_exposure_power():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 3, 200)
    y = rng.poisson(4 * exposure**0.5).astype(float)
    y[5] = exposure[5] = np.nan
    with ignore_package_warnings():
        results = cm.INGARCH(y, exposure=exposure, missing="skip", **STATIC).fit()
    assert results.test_gof(**QUICK).pvalue == 0.05


def test_gof_detects_omitted_square_in_binary_series():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 300)
    results = cm.BinaryAR(rng.logistic(size=300) < x**2 - 1, x).fit()
    assert results.test_gof(**QUICK).pvalue == 0.05


def test_gof_tests_each_series_against_its_covariate():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (150, 3, 1))
    y = rng.poisson(np.exp(1 + 0.3 * x[..., 0] + [0, 0.25, 0] * x[..., 0] ** 2)).astype(float)
    y[:40, 0] = np.nan
    options = {"link": "log", "obs_effects": "none", "mean_effects": "none", "missing": "skip"}
    with ignore_package_warnings():
        test = cm.TensorINGARCH(y, x, **options).fit().test_gof(**QUICK)
    assert test.pvalue == 0.05
    assert (test.table["pvalue"] <= 0.05).tolist() == [False, True, False]


def test_model_without_covariates_raises():
    with raises_input_error("covariate", "default statistic"):
        cm.INGARCH(counts()).fit().test_gof(**QUICK)
