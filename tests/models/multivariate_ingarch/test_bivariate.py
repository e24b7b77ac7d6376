import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import countmodels as cm
from countmodels.models.multivariate_ingarch._pair_process import PAIRS
from helpers import differentiate_numerically, ignore_package_warnings

C = 1 - np.exp(-1)
GRID = np.indices((30, 30)).reshape(2, -1).T.astype(float)
DIAGONAL = {"obs_effects": "diagonal"}
DEPENDENT = [("multiplicative", -0.8), ("common_shock", 0.3), ("gaussian", -0.7)]


def compute_joint_pmf(joint, means, value):
    tiled = np.tile(means, (len(GRID), 1))
    dependence = PAIRS[joint].compute_log_dependence(GRID, tiled, value)[0]
    return np.exp(stats.poisson.logpmf(GRID, tiled).sum(axis=1) + dependence)


def find_max_dependence(model, coefficients):
    low = 0
    high = 1e4
    for _ in range(36):
        try:
            model.filter([*coefficients, (low + high) / 2])
            low = (low + high) / 2
        except cm.InputError:
            high = (low + high) / 2
    return low


@given(
    joint=st.sampled_from(["multiplicative", "common_shock", "gaussian"]),
    intercepts=st.lists(st.floats(0.01, 1), min_size=2, max_size=2),
    effects=st.lists(st.floats(0, 0.24), min_size=8, max_size=8),
    position=st.sampled_from([0, 1]) | st.floats(0, 1),
    history=st.lists(st.integers(0, 8), min_size=4, max_size=4) | st.just([0] * 4),
)
def test_every_reachable_pmf_is_valid(joint, intercepts, effects, position, history):
    counts = np.r_[np.full((10, 2), 9), np.zeros((40, 2)), np.reshape(history, (2, 2))]
    model = cm.BivariateINGARCH(
        counts, joint=joint, family="poisson", link="identity", mean_effects="full"
    )
    min_dependence = {"multiplicative": -1, "common_shock": 0, "gaussian": -0.99}[joint]
    max_dependence = (
        0.99 if joint == "gaussian" else find_max_dependence(model, intercepts + effects)
    )
    value = min_dependence + position * (max_dependence - min_dependence)
    means = model.filter([*intercepts, *effects, value]).forecast().to_numpy()[0]
    table = compute_joint_pmf(joint, means, value)
    if joint == "multiplicative":
        assert (1 + value * (np.exp(-GRID) - np.exp(-C * means)).prod(axis=1)).min() > -1e-8
    assert table.sum() == pytest.approx(1, abs=1e-7)
    assert_allclose(
        table.reshape(30, 30).sum(axis=0), stats.poisson.pmf(range(30), means[1]), atol=1e-7
    )


def test_joint_pmfs_match_definitions():
    means = np.array([1.5, 2.5])
    y = np.array([2, 4])
    grid_index = 30 * y[0] + y[1]
    marginal_product = stats.poisson.pmf(y, means).prod()
    factor = 1 + 0.7 * (np.exp(-y) - np.exp(-C * means)).prod()
    assert compute_joint_pmf("multiplicative", means, 0.7)[grid_index] == pytest.approx(
        marginal_product * factor
    )
    shocks = sum(stats.poisson.pmf([k, *(y - k)], [0.7, *(means - 0.7)]).prod() for k in range(3))
    assert compute_joint_pmf("common_shock", means, 0.7)[grid_index] == pytest.approx(shocks)
    lower, upper = special.ndtri(stats.poisson.cdf([y - 1, y], means))
    normal = stats.multivariate_normal(cov=[[1, -0.7], [-0.7, 1]])
    assert compute_joint_pmf("gaussian", means, -0.7)[grid_index] == pytest.approx(
        normal.cdf(upper, lower_limit=lower)
    )


@pytest.mark.parametrize(("joint", "value"), [*DEPENDENT, ("multiplicative", 1.5)])
def test_draws_and_laplace_transform_match_pmf(joint, value):
    means = np.array([0.7, 1.2])
    options = {"obs_effects": "none", "mean_effects": "none"}
    table = compute_joint_pmf(joint, means, value)
    nodes = np.array([0.1, 2.0])
    draws = cm.BivariateINGARCH.simulate_from(
        [*means, value], 200_000, series=2, joint=joint, rng=0, **options
    )
    assert_allclose(np.bincount(draws @ [30, 1], minlength=900) / 200_000, table, atol=3e-3)
    first_terms, second_terms = np.exp(-GRID.T[:, :, None] * nodes)
    expected = first_terms.T @ (table[:, None] * second_terms)
    assert_allclose(PAIRS[joint].laplace_transform(means[None], value, nodes), expected, atol=1e-6)


@pytest.mark.parametrize(("joint", "value"), DEPENDENT)
def test_derivatives_with_full_mean_effects_covariates_and_missing_values(joint, value):
    rng = np.random.default_rng(0)
    counts = rng.poisson(2, (50, 2)).astype(float)
    counts[[20, 30, 30], [0, 0, 1]] = np.nan
    model = cm.BivariateINGARCH(
        counts, rng.uniform(size=50), joint=joint, mean_effects="full", missing="skip"
    )
    params = np.r_[0.6, 0.7, rng.uniform(0.05, 0.25, 10), value]
    assert_allclose(
        model.score_obs(params), differentiate_numerically(model.loglikeobs, params), atol=1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), rtol=1e-4, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("joint", "value"), DEPENDENT)
def test_expected_information_approximates_observed(joint, value):
    params = [0.8, 0.9, 0.3, 0.4, 0.2, 0.1, value]
    options = {"joint": joint, **DIAGONAL}
    model = cm.BivariateINGARCH(
        cm.BivariateINGARCH.simulate_from(params, 20_000, series=2, rng=0, **options), **options
    )
    expected = model.information(params)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(-model.hessian(params) / scale, expected / scale, atol=0.08)


def simulate_correlated_pair(r, seed=0, obs=0.3):
    params = [0.5, 0.6, obs, obs, 0.3, 0.2, r]
    return cm.BivariateINGARCH.simulate_from(
        params, 400, series=2, joint="gaussian", rng=seed, **DIAGONAL
    )


@pytest.mark.parametrize(("joint", "r"), [("multiplicative", -0.8), ("common_shock", -0.5)])
def test_lower_bound_warning_suggests_copula(joint, r):
    with pytest.warns(cm.BoundaryWarning, match="joint='gaussian'"):
        results = cm.BivariateINGARCH(simulate_correlated_pair(r), joint=joint, **DIAGONAL).fit()
    assert results.params.iloc[-1] == (-1 if joint == "multiplicative" else 0)
    assert results.on_boundary.iloc[-1]


@pytest.mark.parametrize("joint", ["multiplicative", "common_shock"])
@pytest.mark.parametrize("seed", range(3))
def test_fit_at_nonlinear_upper_bound_is_constrained_maximum(joint, seed):
    model = cm.BivariateINGARCH(
        simulate_correlated_pair(0.97, seed, 0.3 if joint == "multiplicative" else 0.6),
        joint=joint,
        **DIAGONAL,
    )
    with pytest.warns(cm.BoundaryWarning, match="joint='gaussian'"):
        results = model.fit()
    assert results.converged
    start = model.endog[:10].mean(axis=0)

    def compute_loss(p):
        p = np.abs(p)
        min_mean = min((p[:2] / (1 - p[4:])).min(), (p[:2] + (p[2:4] + p[4:]) * start).min())
        return -model.loglike([*p, np.exp(C * min_mean) if joint == "multiplicative" else min_mean])

    assert compute_loss(results.params[:-1].to_numpy()) == pytest.approx(-results.llf, abs=1e-4)
    solution = optimize.minimize(
        compute_loss, results.params[:-1], method="Nelder-Mead", options={"maxfev": 300}
    )
    assert -solution.fun < results.llf + 1e-3
    assert results.simulate(2000, rng=0).shape == (2000, 2)


def test_observed_delta_bounds_allow_negative_probabilities():
    counts = simulate_correlated_pair(-0.8)
    with pytest.warns(cm.InvalidLawWarning, match="negative probabilities"):
        results = cm.BivariateINGARCH(counts, delta_bounds="observed", **DIAGONAL).fit()
    published_bound = 1 / (1 - np.exp(-C * results.fittedvalues)).prod(axis=1).max()
    assert -published_bound * (1 + 1e-9) <= results.params["delta"] < -1
    with ignore_package_warnings():
        assert results.llf > cm.BivariateINGARCH(counts, **DIAGONAL).fit().llf
    assert np.isfinite(results.forecast(3)).all(axis=None)
    with pytest.raises(cm.InputError, match="cannot be simulated"):
        results.simulate()


def test_delta_reaches_bound_at_large_means():
    counts = cm.BivariateINGARCH.simulate_from(
        [60, 70, 0.3, 0.3, 0.3, 0.2, 0.6], 300, series=2, joint="gaussian", rng=0, **DIAGONAL
    )
    with pytest.warns(cm.BoundaryWarning, match="joint='gaussian'"):
        cm.BivariateINGARCH(counts, **DIAGONAL).fit()


def test_independent_joint_matches_univariate_fits():
    counts = simulate_correlated_pair(0.3)
    pair = cm.BivariateINGARCH(counts, joint="independent", **DIAGONAL).fit()
    assert pair.llf == pytest.approx(sum(cm.INGARCH(counts[k]).fit().llf for k in counts))


def test_gof_detects_omitted_dependence():
    results = cm.BivariateINGARCH(
        simulate_correlated_pair(-0.6), joint="independent", **DIAGONAL
    ).fit()
    assert results.test_gof(39, rng=0).pvalue == 1 / 40


def test_stability_matches_theorem_1():
    results = cm.BivariateINGARCH(simulate_correlated_pair(0)).filter(
        [1, 1, 0.2, 0.1, 0.3, 0.2, 0.4, 0.3, 0]
    )
    radius = np.abs(np.linalg.eigvals([[0.6, 0.1], [0.3, 0.5]])).max()
    assert_allclose(results.stability, [radius, 0.4, 0.9])
