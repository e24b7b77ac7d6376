"""Accuracy at large counts, and size limits that raise before any computation."""

from itertools import pairwise

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, differentiate_numerically


def build_constant_model(mean, **options):
    return cm.INGARCH(np.full(9, mean), mean_lags=0, **options)


@pytest.mark.parametrize("mean", [9e9, 2e10, 1e13, 9e14])
def test_poisson_draws_are_normal_at_large_mean(mean):
    draws = cm.INGARCH.simulate_from([mean, 0], 50_000, mean_lags=0, rng=1) - int(mean)
    assert stats.kstest(draws / np.sqrt(mean), "norm").pvalue > 1e-3


@pytest.mark.parametrize("mean", [2e5, 3e6, 1e8])
@pytest.mark.parametrize("score", [3.9, 4.1, 5, 6])
def test_poisson_upper_tail_is_accurate_at_large_mean(mean, score):
    k = int(mean + score * mean**0.5)
    with mpmath.workdps(30):
        first_term = mpmath.exp((k + 1) * mpmath.log(mean) - mean - mpmath.loggamma(k + 2))
    ratios = mean / np.arange(k + 2, k + 10 * mean**0.5)
    tail = float(first_term) * (1 + ratios.cumprod().sum())
    forecast = build_constant_model(mean).filter([mean, 0]).get_forecast(1)
    assert 1 - forecast.cdf(k).item() == pytest.approx(tail, rel=1e-6)
    assert forecast.quantile(1 - tail * 1.00001).item() == k


@pytest.mark.parametrize(
    ("family", "shapes"), [("negbin", [0.05]), ("poisson", []), ("zinb", [0.2, 0.1])]
)
def test_pmf_table_matches_pointwise_pmf(family, shapes):
    mean = 4e5 if family == "poisson" else 4000
    forecast = (
        build_constant_model(mean, family=family).filter([mean / 2, 0.5, *shapes]).get_forecast(3)
    )
    table = forecast.pmf()
    selected_counts = [
        0,
        255,
        256,
        *range(int(mean) - 3000, int(mean) + 3000, 97),
        table.shape[1] - 1,
    ]
    assert_allclose(table[selected_counts], forecast.pmf(selected_counts), rtol=1e-7, atol=1e-18)
    assert_allclose(table.sum(axis=1), 1, atol=1e-8)


def test_long_forecast_quantiles_match_with_fewer_path_groups():
    results = build_constant_model(500, family="negbin").filter([150, 0.7, 0.01])
    long, short = (results.get_forecast(steps).quantile([0.05, 0.95]) for steps in (3000, 60))
    assert_allclose(long[30:].mean(), short[30:].mean(), rtol=0.004)


def compute_reference_pair_loglike(params, pair, innovation):
    total = 0
    for previous, current in pairwise(pair):
        innovations = np.meshgrid(*(np.arange(k + 1) for k in current), indexing="ij", sparse=True)
        survivor_pmfs = [
            stats.binom.pmf(current[j] - innovations[j], previous[j], params[2 + j])
            for j in range(2)
        ]
        if innovation == "poisson":
            shocks = np.arange(current.min() + 1)
            idiosyncratic_pmfs = [
                stats.poisson.pmf(innovations[j].reshape(-1, 1) - shocks, params[j] - params[4])
                for j in range(2)
            ]
            joint = (
                idiosyncratic_pmfs[0]
                * stats.poisson.pmf(shocks, params[4])
                @ idiosyncratic_pmfs[1].T
            )
        else:
            mean = params[0] + params[1]
            size = 1 / params[4]
            joint = stats.nbinom.pmf(innovations[0] + innovations[1], size, size / (size + mean))
            joint = joint * stats.binom.pmf(
                innovations[0], innovations[0] + innovations[1], params[0] / mean
            )
        total += np.log((joint * survivor_pmfs[0] * survivor_pmfs[1]).sum())
    return total


@pytest.mark.parametrize(
    ("innovation", "shape"), [("poisson", 60), ("poisson", 0.5), ("negbin", 0.01)]
)
def test_bivariate_inar_loglike_matches_full_sum_at_large_counts(innovation, shape):
    params = np.array([220, 160, 0.5, 0.6, shape])
    pair = cm.BivariateINAR.simulate_from(params, 5, series=2, innovation=innovation, rng=0)
    pair = pair.to_numpy() + np.outer([0, 0, 1, 0, 0], [90, -80])
    model = cm.BivariateINAR(pair, innovation=innovation)
    assert model.loglike(params) == pytest.approx(
        compute_reference_pair_loglike(params, pair, innovation), abs=1e-8
    )
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), rtol=1e-5, atol=1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), rtol=1e-4, atol=1e-5
    )


@pytest.mark.slow
def test_size_limits_raise():
    results = cm.INGARCH(counts()).fit()
    frame = pd.DataFrame({"y": 1, "k": np.arange(20_000)})
    for call in [
        lambda: results.bootstrap(10**9),
        lambda: results.test_gof(10**9),
        lambda: results.pit(10**9),
        lambda: results.acf(10**9),
        lambda: cm.select_order(results.model, max_lag=10**6),
        lambda: cmf.ingarch("y ~ C(k)", frame),
        lambda: cmf.ingarch("y ~ k", frame.astype({"k": "category"})),
        lambda: cmf.ingarch("y ~ season(10**6)", frame),
        lambda: cmf.ingarch("y ~ fourier(10**9, 10**8)", frame),
    ]:
        with pytest.raises(cm.InputError, match=r"must (be|have) at most|exceeds the limit"):
            call()
