"""Forecast distributions computed by recursion without simulation, and tabulated ones."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import countmodels as cm
from countmodels.diagnostics._calibration import compute_ranked_probability_score
from countmodels.distributions._distribution import Mixture
from countmodels.distributions._tabulated import TableCachedDistribution
from countmodels.distributions.families import FAMILIES
from helpers import counts

SHAPES = {"poisson": [], "negbin": [0.1], "zinb": [0.05, 0.2], "negbin1": [0.5]}
SUPPORT = np.arange(90.0)


def enumerate_forecast_pmf(link, family, params, initial_nu, x, exposure, external):
    """Return each step's pmf by summing over all sequences of earlier counts."""
    (intercept, effect, obs, mean) = params[:4]
    tables = []
    internal_effect, external_effect = (0, effect) if external else (effect, 0)
    nu = np.array([initial_nu])
    weights = np.ones(1)
    for t, size in enumerate(exposure):
        baseline = np.exp(intercept + effect * x[t]) * size
        eta = nu + external_effect * x[t]
        means = {"identity": eta, "log": np.exp(eta) * size, "multiplicative": nu * baseline}[link]
        joint = weights[:, None] * FAMILIES[family](means[:, None], *params[4:]).pmf(SUPPORT)
        tables.append(joint.sum(axis=0))
        if t + 1 == len(exposure):
            return np.array(tables)
        previous_nu = nu[:, None]
        if link == "multiplicative":
            next_nu = (
                1
                + obs * ((SUPPORT + 0.5 * previous_nu) / (baseline + 0.5) - 1)
                + mean * (previous_nu - 1)
            )
        else:
            z = SUPPORT
            if link == "log":
                z = np.log((1 + SUPPORT) / size) if size else eta[:, None] + 0 * SUPPORT
            next_nu = intercept + internal_effect * x[t + 1] + obs * z + mean * previous_nu
        nu = next_nu[joint > 1e-14]
        weights = joint[joint > 1e-14]


@given(
    st.sampled_from(["identity", "log", "multiplicative"]),
    st.sampled_from(list(SHAPES)),
    st.floats(0.01, 0.5),
    st.floats(0, 0.4),
    st.booleans(),
    st.lists(st.sampled_from([1, 1, 0.5, 0]), min_size=3, max_size=3),
)
@example("identity", "zinb", 0.5, 0.25, False, [1, 1, 1])
def test_first_order_pmf_matches_enumeration(link, family, obs, mean, external, sizes):
    x = np.cos(np.arange(34)) ** 2
    exposure = np.array([1.0, *sizes])
    options = {"link": link, "family": family}
    future = {}
    if link == "identity":
        exposure[:] = 1
    else:
        options["exposure"] = np.ones(30)
        future["exposure"] = exposure
    options |= {"pseudocount": 0.5} if link == "multiplicative" else {"external": ["x1"] * external}
    params = [0.3, 0.2, obs, -mean if link == "log" and external else mean, *SHAPES[family]]
    results = cm.INGARCH(counts(30) // 3, x[:30], **options).filter(params)
    forecast = results.get_forecast(4, x[30:], repetitions=1, **future)
    first_mean = forecast.predicted_mean.iloc[0]
    external_effect = 0.2 * x[30] * external
    initial_nu = {
        "identity": first_mean - external_effect,
        "log": np.log(first_mean) - external_effect,
    }
    initial_nu = initial_nu.get(link, first_mean / np.exp(0.3 + 0.2 * x[30]))
    expected = enumerate_forecast_pmf(link, family, params, initial_nu, x[30:], exposure, external)
    # The Monte Carlo error of 10,000 paths is about 1e-3.
    assert_allclose(forecast.pmf(range(90)), expected, atol=2e-5)
    assert_allclose(forecast.predicted_mean, expected @ SUPPORT, rtol=1e-5)


@pytest.mark.parametrize("link", ["identity", "multiplicative"])
@pytest.mark.parametrize(("obs", "mean"), [(0.3, 0.45), (0.05, 0.94), (0.7, 0)])
def test_long_horizon_pmf_preserves_variance(link, obs, mean):
    intercept = 5 * (1 - obs - mean) if link == "identity" else np.log(5)
    results = cm.INGARCH(counts(), link=link, family="negbin").filter([intercept, obs, mean, 0.02])
    forecast = results.get_forecast(200, repetitions=1)
    table = forecast.pmf()
    k = table.columns.to_numpy()
    assert_allclose(table @ k, forecast.predicted_mean, rtol=1e-7)
    assert_allclose(table @ k**2 - (table @ k) ** 2, forecast.var_pred_mean, rtol=1e-5)


def test_only_wide_distributions_are_simulated():
    for scale, is_simulated in ((1, False), (10_000, True)):
        results = cm.INGARCH(scale * counts()).filter([2 * scale, 0.4, 0.3])
        typical_counts = [int(results.forecast(3).iloc[2])]
        one, other = (results.get_forecast(3, rng=k).pmf(typical_counts) for k in (0, 1))
        assert one.equals(other) != is_simulated


@given(
    st.sampled_from([name for name, family in FAMILIES.items() if not family.is_bounded]),
    st.sampled_from([0.01, 1, 20, 3000]),
    st.integers(0, 100),
)
def test_tabulated_distribution_matches_mixture(name, size, seed):
    rng = np.random.default_rng(seed)
    family = FAMILIES[name]
    size = min(size, 20) if name == "cmp" else size
    means = size * rng.uniform(0.8, 1.2, (5, 3, 2))
    weights = rng.dirichlet(np.ones(5))
    means[:, 0, 0] = 0
    components = family(means, *rng.uniform(0.05, 0.5, (len(family.shape_upper_bounds), 2)))
    exact = Mixture(components, weights)
    table = TableCachedDistribution(exact, [(components, weights)])
    for q in (1e-9, 0.025, 0.5, 0.975, 1 - 1e-9):
        assert_array_equal(table.quantile(q), exact.quantile(q))
    assert (exact.logpmf(table.mode()) >= exact.logpmf(exact.mode()) - 1e-9).all()
    if size <= 20:
        observed = rng.poisson(means[0]).astype(float)
        k = np.arange(3000.0)[:, None, None]
        expected = ((exact.cdf(k + 0 * observed) - (k >= observed)) ** 2).sum(axis=0)
        assert_allclose(compute_ranked_probability_score(table, observed), expected, atol=1e-7)
