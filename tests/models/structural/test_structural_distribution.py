"""`NormalPredictorMixture` against adaptive quadrature of SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from countmodels.models.structural._distribution import NormalPredictorMixture

# The kernel documents a relative error of 1e-4 for Laplace's method. Quadrature and tail panels
# add their own.
RELATIVE_TOLERANCE = 1e-3
TRIALS = pytest.mark.parametrize("trials", [np.inf, 1, 30, 1e6])
LOCATIONS = st.floats(0, 1)
STDS = st.sampled_from([0.003, 0.03, 0.2, 0.7, 1.5])
SCORES = st.floats(-4, 4)


def build_conditional(predictors, trials):
    """Return a SciPy distribution and its shape parameters."""
    if np.isinf(trials):
        return stats.poisson, (np.exp(predictors),)
    return stats.binom, (trials, special.expit(predictors))


def build_mixture(components, trials):
    return NormalPredictorMixture(np.array([components], float), np.array([float(trials)]))


def build_components(location, std, trials):
    """Return a regular component, an outlier and a zero. Poisson medians are 0.02 to 9e6."""
    mean = -4 + location * (20 if np.isinf(trials) else 8)
    return [(0.9, mean, std**2), (0.08, mean + 0.3, std**2 + 0.2), (0.02, -np.inf, 0)]


def integrate_mixture(function, components, trials, count=1):
    """Integrate `function(distribution, shapes)`, with a finer grid where the mean is `count`."""
    failures = trials - count + 0.5
    centre = np.log((count + 0.5) / (1 if np.isinf(trials) else failures))
    width = np.sqrt(1 / (count + 0.5) + 1 / failures)
    grid = np.linspace(-12, 12, 49)
    total = 0
    for weight, mean, variance in components:
        if mean == -np.inf:
            total += weight * function(*build_conditional(mean, trials))
            continue
        std = np.sqrt(variance)
        edges = np.unique(np.r_[grid, np.clip((centre + width * grid - mean) / std, -12, 12)])

        def evaluate_panels(nodes, edges=edges, mean=mean, std=std):
            scores = edges[:-1, None] + np.diff(edges)[:, None] * nodes
            values = function(*build_conditional(mean + std * scores, trials))
            return np.diff(edges) @ (values * np.exp(-(scores**2) / 2)) / np.sqrt(2 * np.pi)

        total += weight * integrate.fixed_quad(evaluate_panels, 0, 1, n=6)[0]
    return total


def integrate_probability(method, count, components, trials):
    if count < 0:
        return float(method == "sf")
    return integrate_mixture(
        lambda family, shapes: getattr(family, method)(count, *shapes), components, trials, count
    )


def select_count(components, trials, score):
    """Return a count about `score` standard deviations from the first component's median."""
    _, mean, variance = components[0]
    family, shapes = build_conditional(mean + 0.7 * score * np.sqrt(variance), trials)
    mean, variance = family.stats(*shapes)
    return float(np.clip(np.round(mean + 0.7 * score * np.sqrt(variance)), 0, trials))


@TRIALS
@settings(max_examples=15)
@given(location=LOCATIONS, std=STDS, score=SCORES)
def test_probabilities_match_quadrature(trials, location, std, score):
    components = build_components(location, std, trials)
    count = select_count(components, trials, score)
    mixture = build_mixture(components, trials)
    for method in ("pmf", "cdf", "sf"):
        actual = getattr(mixture, method)(np.array([count])).item()
        expected = integrate_probability(method, count, components, trials)
        assert actual == pytest.approx(expected, rel=RELATIVE_TOLERANCE, abs=1e-14), method


@pytest.mark.parametrize("trials", [np.inf, 1000])
@settings(max_examples=15)
@given(location=LOCATIONS, std=STDS, score=SCORES, width=st.sampled_from([1, 7, 8, 9, 500]))
def test_interval_probability_matches_quadrature(trials, location, std, score, width):
    components = build_components(location, std, trials)
    low = select_count(components, trials, score)
    high = min(low + width, trials)
    method = "cdf" if score < 0 else "sf"
    upper, lower = (integrate_probability(method, k, components, trials) for k in (high, low - 1))
    actual = build_mixture(components, trials).interval_logprob(np.array([low]), np.array([high]))
    assert np.exp(actual.item()) == pytest.approx(
        abs(upper - lower), rel=RELATIVE_TOLERANCE, abs=1e-14
    )


@pytest.mark.parametrize(("mean", "std"), [(1e3, 0.3), (1e5, 0.3), (np.exp(16), 0.03), (1e9, 0.1)])
def test_narrow_interval_of_large_counts_equals_sum_of_pmf(mean, std):
    mixture = build_mixture([(1, np.log(mean), std**2)], np.inf)
    counts = np.round(mean) + np.arange(9)
    expected = sum(mixture.pmf(np.array([count])).item() for count in counts)
    actual = np.exp(mixture.interval_logprob(counts[:1], counts[-1:]).item())
    assert_allclose(actual, expected, RELATIVE_TOLERANCE)


@pytest.mark.parametrize("trials", [np.inf, 30])
@settings(max_examples=15)
@given(location=LOCATIONS, std=STDS, level=st.sampled_from([1e-4, 0.025, 0.5, 0.9, 0.9999]))
def test_quantile_inverts_reference_cdf(trials, location, std, level):
    components = build_components(location, std, trials)
    quantile = build_mixture(components, trials).quantile(level).item()
    tolerance = RELATIVE_TOLERANCE * min(level, 1 - level)
    assert integrate_probability("cdf", quantile, components, trials) >= level - tolerance
    assert integrate_probability("cdf", quantile - 1, components, trials) < level + tolerance


@TRIALS
@pytest.mark.parametrize(("location", "std"), [(0, 1.5), (0.3, 0.2), (0.6, 0.7), (1, 0.003)])
def test_moments_and_laplace_transform_match_quadrature(trials, location, std):
    components = build_components(location, std, trials)
    mixture = build_mixture(components, trials)

    def compute_mean(family, shapes):
        return shapes[0] if family is stats.poisson else trials * shapes[1]

    mean = integrate_mixture(compute_mean, components, trials)

    def compute_squared_error(family, shapes):
        means = compute_mean(family, shapes)
        return means * (1 - means / trials) + (means - mean) ** 2

    variance = integrate_mixture(compute_squared_error, components, trials)
    assert_allclose([mixture.mean.item(), mixture.var.item()], [mean, variance], RELATIVE_TOLERANCE)
    for argument in np.array([0, 0.3, 2]) / mean:

        def compute_transform(family, shapes, argument=argument):
            if family is stats.poisson:
                return np.exp(shapes[0] * np.expm1(-argument))
            return (1 + shapes[1] * np.expm1(-argument)) ** trials

        expected = integrate_mixture(compute_transform, components, trials)
        assert_allclose(mixture.laplace_transform(argument), expected, RELATIVE_TOLERANCE)


@pytest.mark.parametrize("trials", [np.inf, 12])
def test_zero_variance_is_conditional_distribution(trials):
    mixture = build_mixture([(1, 0.8, 0)], trials)
    family, shapes = build_conditional(0.8, trials)
    for method in ("pmf", "cdf", "sf"):
        actual = [getattr(mixture, method)(np.array([k])).item() for k in np.arange(-1.0, 15)]
        expected = getattr(family, method)(np.arange(-1, 15), *shapes)
        assert_allclose(actual, expected, RELATIVE_TOLERANCE, err_msg=method)
