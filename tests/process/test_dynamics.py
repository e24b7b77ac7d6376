"""Stationarity, against polynomials whose roots are known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from countmodels.process._dynamics import LinearDynamics


@given(st.integers(0, 999), st.integers(2, 5), st.floats(-7, -0.3), st.booleans())
def test_stationarity_is_exact_near_unit_circle(seed, size, log_gap, is_inside):
    """(I - A L)(I - B L^12) has the roots of its factors."""
    lag1_factor, lag12_factor = np.random.default_rng(seed).normal(size=(2, size, size))
    radius = 1 - 10**log_gap if is_inside else 1 + 10**log_gap
    lag1_factor *= radius / np.abs(np.linalg.eigvals(lag1_factor)).max()
    lag12_factor *= 0.5 / np.abs(np.linalg.eigvals(lag12_factor)).max()
    obs = {1: lag1_factor, 12: lag12_factor, 13: -lag1_factor @ lag12_factor}
    assert LinearDynamics(size, obs, {}, exact=False).is_stationary == is_inside
