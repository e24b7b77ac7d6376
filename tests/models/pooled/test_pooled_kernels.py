"""The kernels against SciPy and reference loops."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from countmodels._cext.pooled import distributions, profiles, smoothing
from countmodels.models.pooled import _distributions
from countmodels.models.pooled._grid import SMOOTHERS


def compute_reference_katz_pmf(counts, mean, index):
    if index > 1:
        return stats.nbinom.pmf(counts, mean / (index - 1), 1 / index)
    trials = np.floor(mean / (1 - index))
    remainder_probability = mean - trials * (1 - index)
    distribution = stats.binom(trials, 1 - index)
    return (1 - remainder_probability) * distribution.pmf(
        counts
    ) + remainder_probability * distribution.pmf(counts - 1)


def compute_kernel_pmf(counts, mean, index):
    ones = np.ones(len(counts))
    scores = np.zeros((len(counts), 1, 1))
    distribution_args = np.ones(1), np.zeros((2, 1), np.intp), np.zeros(1)
    distributions.score_distributions(
        counts[:, None],
        mean * ones[:, None],
        index * ones,
        ones,
        *distribution_args,
        1,
        1,
        1,
        scores,
    )
    return np.exp(scores.ravel()) - 1e-12 / (1 + mean)


@given(st.floats(-3, 5), st.floats(-2.5, 2).filter(lambda k: abs(k) > 1e-3))
def test_katz_pmf_and_cdf_match_scipy(log_mean, log_index):
    mean = 10**log_mean
    index = 10**log_index
    counts = np.unique(np.round(mean + np.sqrt(mean * index) * np.linspace(-4, 6, 40)).clip(0))
    assert_allclose(
        compute_kernel_pmf(counts, mean, index),
        compute_reference_katz_pmf(counts, mean, index),
        1e-6,
        1e-14,
    )
    katz_params = np.full(len(counts), mean), np.full(len(counts), index)
    cdf_increments = _distributions._compute_katz_cdf(
        counts, *katz_params
    ) - _distributions._compute_katz_cdf(counts - 1, *katz_params)
    assert_allclose(cdf_increments, compute_reference_katz_pmf(counts, mean, index), atol=1e-9)


def simulate_paths(mean, index, scores, steps=1, smoothing=0.0):
    """Return paths and means for one smoother and one distribution, with no change points."""
    grid = np.array([[smoothing], [0], [0], [1], [0], [0]], float)
    states = np.array([[[mean], [0], [0], [1 / smoothing if smoothing else 1e18]]], float)
    origin = np.array([[index, mean, 1e-9, 1e18, 1, 100, 0, 0, 1e-18, 0]])
    draws = scores.reshape(1, steps, -1).copy()
    one = np.ones((1, 1))
    factors = np.tile([1.0, 1, 0], (1, steps, 1))
    order = np.arange(draws.shape[2], dtype=np.intp)
    means, _ = distributions.simulate(
        draws, factors, np.full(steps, -1, np.intp), origin, states, grid, one,
        np.array([[1.0], [1], [0], [0]]), one, order, np.ones(1, np.uint64),
        np.full((1, steps), np.nan),
    )  # fmt: skip
    return draws[0], means[0]


@pytest.mark.parametrize("mean", [0.02, 0.7, 7, 11.8, 25, 45, 600.4, 1e6])
@pytest.mark.parametrize("index", [0.004, 0.3, 0.8, 1.01, 2.2, 8, 90])
def test_draws_match_compute_katz_cdf(mean, index):
    size = 40_000
    counts = simulate_paths(mean, index, stats.norm.ppf((np.arange(size) + 0.5) / size))[0][0]
    values, frequencies = np.unique(counts, return_counts=True)
    katz_params = np.full(len(values), float(mean)), np.full(len(values), index)
    assert (
        np.abs(
            frequencies.cumsum() / size - _distributions._compute_katz_cdf(values, *katz_params)
        ).max()
        < 0.008
    )
    assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt((mean * index + 0.25) / size))
    assert counts[size // 2 :].mean() > counts[: size // 2].mean()


def test_local_level_path_variance_matches_closed_form():
    scores = np.random.default_rng(0).standard_normal((10, 20_000))
    paths, means = simulate_paths(1000, 4, scores, 10, smoothing=0.4)
    assert_allclose(paths.var(axis=1), 4000 * (1 + 0.4**2 * np.arange(10)), rtol=0.04)
    assert_allclose(means, 1000, rtol=0.002)


def run_reference_smoother(
    counts, factors, smoothing, trend_smoothing, early, damping, surge, decay
):
    level = counts[0] / factors[0]
    trend = 0
    transient = 0
    evidence = factors[0]
    means = [np.nan]
    for t in range(1, len(counts)):
        mean_factor = factors[: t + 1].mean()
        initial_gain = early / (t + 4)
        means.append(factors[t] * (level + trend + transient))
        error = counts[t] - means[-1]
        evidence = factors[t] + evidence * (1 - max(smoothing, 1.5 * initial_gain))
        change = error / max(evidence, mean_factor / 2)
        level = level + trend + change
        trend = damping * (trend + max(trend_smoothing, initial_gain) * change)
        remaining_error = (
            (error - factors[t] * change) * 2 / (factors[t] + max(factors[t], mean_factor))
        )
        transient = decay * (transient + surge * remaining_error)
    return means


def run_kernel_smoother(counts, factors, prior):
    grid = np.vstack([SMOOTHERS[:-1], prior])
    states = np.zeros((1, 6, 64))
    running = np.zeros((1, len(smoothing.RUNNING)))
    states[0, -1] = prior
    for name, value in {"squares": 300, "means": 300, "mean_squares": 30_000}.items():
        running[0, smoothing.RUNNING.index(name)] = value
    return smoothing.smooth(counts[None], factors[None], grid, states, running)[0], states[0]


def test_smoothers_match_reference_recursion():
    rng = np.random.default_rng(0)
    factors = rng.uniform(0.6, 1.6, 60)
    counts = rng.poisson(factors * (100 + np.arange(60))).astype(float)
    means, states = run_kernel_smoother(counts, factors, SMOOTHERS[-1])
    smoother_indices = np.flatnonzero(SMOOTHERS[6] == 0)
    extended_inputs = np.append(counts, 0), np.append(factors, 1)
    expected = np.array(
        [run_reference_smoother(*extended_inputs, *SMOOTHERS[:6, k]) for k in smoother_indices]
    )
    assert_allclose(states[:3, smoother_indices].sum(axis=0), expected[:, -1], rtol=1e-10)
    # The mixture mean is at most the largest component, and the trend smoothers dominate.
    assert (means[1:] <= expected[:, 1:-1].max(axis=0) + 1e-9).all()
    assert states[5] @ (SMOOTHERS[1] > 0) > 0.9


def test_smoother_bank_of_wrong_size_raises():
    with pytest.raises(ValueError, match="bank of smoothers"):
        smoothing.compute_forecast_inputs(
            SMOOTHERS[:, :8].copy(), np.zeros((1, 6, 8)), np.zeros((1, 27))
        )


@given(st.integers(2, 14), st.integers(0, 5), st.integers(0, 1000))
def test_local_means_are_centred_ratios(window, late, seed):
    values, weights = np.random.default_rng(seed).uniform(0.5, 2, (2, 40))
    weights[:late], half_window = 0, window // 2
    kernel = np.ones(window) if window % 2 else np.r_[0.5, np.ones(window - 1), 0.5]
    inner = np.convolve(values[late:], kernel, "valid") / np.convolve(
        weights[late:], kernel, "valid"
    )
    actual = profiles.compute_local_means(values[None], weights[None], window, False)[0]
    assert_allclose(actual, np.r_[np.zeros(late), np.pad(inner, half_window, "edge")])


def test_local_means_extrapolate_steady_growth():
    values = 1.01 ** np.arange(60.0)[None]
    assert_allclose(
        profiles.compute_local_means(values, np.ones((1, 60)), 12, True), values, rtol=1e-3
    )
