"""Rectangle probabilities against R's mvtnorm, high-precision integrals and plain simulation."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import countmodels as cm
import reference
from copula_studies import (
    build_tensor_correlation,
    compute_genz_logprob,
    simulate_poisson_rectangles,
)
from countmodels._cext.copula import rectangle as kernel
from countmodels.copula import rectangle_logprob


@pytest.mark.parametrize(
    "case", reference.cases(lambda: reference.peers()["mvtnorm 1.1-3"]["rectangles"])
)
def test_rectangle_logprob_matches_mvtnorm(case):
    corr = build_tensor_correlation(case["modes"], case["r"])
    actual = rectangle_logprob(case["lower"], case["upper"], corr)
    assert actual == pytest.approx(case["logprob"], abs=1e-4)


@given(
    start=st.floats(-60, 60) | st.just(3e4),
    width=st.floats(-9, 2).map(lambda x: 10**x) | st.just(np.inf),
)
def test_truncated_normal_moments_match_mpmath(start, width):
    with mp.workdps(90):
        a = mp.mpf(start)
        b = mp.mpf(min(start + width, 1e9))
        mass = mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)
        mean = (mp.npdf(a) - mp.npdf(b)) / mass
        var = 1 + (a * mp.npdf(a) - b * mp.npdf(b)) / mass - mean**2
        expected = [float(mp.log(mass)), float(mean), float(var)]
    actual = kernel.compute_truncated_moments(np.array([start]), np.array([start + width])).ravel()
    assert_allclose(actual[:2], expected[:2], rtol=1e-11, atol=1e-12)
    assert actual[2] == pytest.approx(expected[2], rel=1e-7, abs=0)


@pytest.mark.parametrize("r", [-0.999, -0.6, 0, 0.3, 0.9999])
def test_bivariate_orthant_matches_closed_form(r):
    actual = rectangle_logprob(0, [np.inf, np.inf], [[1, r], [r, 1]])
    assert actual == pytest.approx(np.log(0.25 + np.arcsin(r) / (2 * np.pi)), abs=1e-8)


@pytest.mark.parametrize("dimension", [1, 3, 25, 400])
def test_equicorrelated_orthant_matches_closed_form(dimension):
    actual = rectangle_logprob(
        -np.inf, np.zeros(dimension), build_tensor_correlation([dimension], [0.5])
    )
    assert actual == pytest.approx(-np.log(dimension + 1), abs=1e-8)


@pytest.mark.parametrize("r", [(0.9, 0.8, 0.6), (-0.4, -0.4, -0.3), (0.1, -0.2, 0.3)])
def test_trivariate_orthant_matches_closed_form(r):
    corr = [[1, r[0], r[1]], [r[0], 1, r[2]], [r[1], r[2], 1]]
    expected = np.log(1 / 8 + np.arcsin(r).sum() / (4 * np.pi))
    assert rectangle_logprob([0, 0, 0], np.inf, corr) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("modes", "r"), [([2, 2], [0.9, 0.9]), ([4], [0.9]), ([3, 3], [0.9, 0.5]), ([5, 5], [0.3, 0.5])]
)
def test_sparse_count_rectangles_match_separation_of_variables(modes, r):
    corr = build_tensor_correlation(modes, r)
    lower, upper = simulate_poisson_rectangles(corr, 0.3, 8, np.random.default_rng(0))
    expected = [compute_genz_logprob(*box, corr, 15) for box in zip(lower, upper, strict=True)]
    assert np.sqrt(np.mean((rectangle_logprob(lower, upper, corr) - expected) ** 2)) < 1e-2


@pytest.mark.parametrize(
    ("modes", "r"), [([2], [-0.5]), ([2, 2], [0.5, 0.3]), ([20, 20], [0.5, 0.3])]
)
@pytest.mark.parametrize("centre", [0.5, 30, -30])
def test_small_rectangle_equals_density_times_volume(modes, r, centre):
    corr = build_tensor_correlation(modes, r)
    x = np.full(len(corr), centre)
    half_width = 2.0**-20
    log_density = -(x @ np.linalg.solve(corr, x) + np.linalg.slogdet(2 * np.pi * corr)[1]) / 2
    expected = log_density + len(x) * np.log(2 * half_width)
    assert rectangle_logprob(x - half_width, x + half_width, corr) == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize("modes", [[2, 2], [20, 20]])
def test_tail_rectangle_satisfies_slepian_bounds(modes):
    corr = build_tensor_correlation(modes, [0.5, 0.3])
    actual = rectangle_logprob(30, np.inf, corr)
    # Slepian's inequality: the probability rises with every correlation.
    low, high = (
        rectangle_logprob(30, np.inf, build_tensor_correlation([len(corr)], [r]))
        for r in (0.15, 0.5)
    )
    assert np.isfinite(low)
    assert low < actual < high < special.log_ndtr(-30)


def test_batch_is_deterministic_and_preserves_shape():
    corr = build_tensor_correlation([2, 2], [0.9, 0.9])
    lower, upper = simulate_poisson_rectangles(corr, 0.3, 6, np.random.default_rng(0))
    actual = rectangle_logprob(lower.reshape(2, 3, 4), upper.reshape(2, 3, 4), corr)
    expected = [rectangle_logprob(*box, corr) for box in zip(lower, upper, strict=True)]
    assert_array_equal(actual, np.reshape(expected, (2, 3)))


def test_unbounded_and_empty_intervals():
    corr = build_tensor_correlation([2, 2], [0.5, 0.3])
    assert rectangle_logprob(-np.inf, np.inf, corr) == 0
    assert rectangle_logprob(-np.inf, [0, np.inf, np.inf, np.inf], corr) == pytest.approx(
        np.log(0.5)
    )
    assert rectangle_logprob(0, [1, 1, 0, 1], corr) == -np.inf


@pytest.mark.parametrize(
    ("lower", "upper", "corr"),
    [
        ([0, 0], [1, -1], np.eye(2)),
        ([0, np.nan], [1, 1], np.eye(2)),
        ([0, 0, 0], [1, 1, 1], np.eye(2)),
        ([0, 0], [1, 1], 2 * np.eye(2)),
        ([0, 0], [1, 1], np.ones((2, 2))),
        ([0, 0], [1, 1], [[1, 0.5], [0.2, 1]]),
    ],
)
def test_invalid_rectangle_raises(lower, upper, corr):
    with pytest.raises(cm.InputError):
        rectangle_logprob(lower, upper, corr)
