"""Grids of error spectra in the cosine basis, and the posterior summaries that average over them.

The discrete cosine transform nearly diagonalizes the covariance of an ARMA(1, 1) process, and does
so exactly for a random walk. Its first coefficient is the mean, which an intercept absorbs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._typing import Array

_TAIL_PROBABILITY = 0.025
CRITICAL_VALUE = -float(special.ndtri(_TAIL_PROBABILITY))
# The prior probability of white noise, and of a variance ratio of exactly 1.
_NULL_PROBABILITY = 0.5
_RATIO_PRIOR_DF = 3
# Corner frequencies, in radians per period, fall by this factor from the first.
_MAX_CORNER = 4
_CORNER_FACTOR = 2.2
_CORNER_PRIOR_POWER = 0.45
# Amplitudes are relative to white noise, and rise by this factor.
_MIN_AMPLITUDE = 0.6
_MAX_AMPLITUDE = 5e4
_AMPLITUDE_FACTOR = 2.4
_BISECTION_STEPS = 16


class SpectrumGrid(NamedTuple):
    """Spectra `amplitudes[:, None] * shapes` to add to white noise. The first amplitude is 0.

    `shapes` is (grid points, frequencies), and is 1 at the lowest positive frequency.
    """

    amplitudes: Array
    shapes: Array
    log_prior: Array


def build_spectrum_grid(
    period_count: int, extra_amplitudes: tuple[float, ...] = ()
) -> SpectrumGrid:
    """Return AR(1) spectra, from nearly white noise to a random walk."""
    lowest_frequency = np.pi / period_count
    squared_gains = 4 * np.sin(lowest_frequency * np.maximum(np.arange(period_count), 1) / 2) ** 2
    corner_count = math.ceil(math.log(_MAX_CORNER / lowest_frequency, _CORNER_FACTOR))
    corners = np.append(_MAX_CORNER / _CORNER_FACTOR ** np.arange(corner_count), 0)[:, None]
    shapes = (corners**2 + squared_gains[0]) / (corners**2 + squared_gains)
    amplitudes = np.r_[
        extra_amplitudes,
        np.exp(np.arange(*np.log([_MIN_AMPLITUDE, _MAX_AMPLITUDE, _AMPLITUDE_FACTOR]))),
    ]
    # Between a uniform prior on the AR coefficient and one on the log of its memory.
    weights = np.repeat(np.maximum(corners, corners[-2]) ** _CORNER_PRIOR_POWER, len(amplitudes))
    return SpectrumGrid(
        np.append(0, np.tile(amplitudes, len(shapes))),
        np.vstack([shapes[:1], np.repeat(shapes, len(amplitudes), axis=0)]),
        np.log(np.append(_NULL_PROBABILITY, (1 - _NULL_PROBABILITY) * weights / weights.sum())),
    )


def compute_t_inflation(df: Array | float) -> Array:
    """Return the factor in a variance that turns a normal 95% interval into Student's."""
    return (special.stdtrit(df, _TAIL_PROBABILITY) / CRITICAL_VALUE) ** 2


def compute_log_scale_evidence(squares: Array, df: Array | float, prior_df: Array | float) -> Array:
    """Integrate `scale**(-df / 2) * exp(-squares / (2 * scale))` over an inverse chi-squared."""
    return (
        special.gammaln((prior_df + df) / 2)
        - special.gammaln(prior_df / 2)
        + prior_df / 2 * np.log(prior_df / 2)
        - (prior_df + df) / 2 * np.log((prior_df + squares) / 2)
    )


def shrink_variance_ratio(ratio: Array, df: Array | float) -> Array:
    """Shrink a variance `ratio` with `df` degrees of freedom, under a prior with a mass at 1."""
    squares = ratio * df
    log_odds = compute_log_scale_evidence(squares, df, _RATIO_PRIOR_DF) + squares / 2
    probability = special.expit(log_odds - special.logit(_NULL_PROBABILITY))
    return 1 + probability * ((_RATIO_PRIOR_DF + squares) / (_RATIO_PRIOR_DF + df) - 1)


def compute_equivalent_variances(
    weights: Array, variances: Array, means: Array | float = 0
) -> Array:
    """Return the variances of centered normals with the same 95% intervals as normal mixtures.

    `variances` and `means` are (components, coefficients). An interval is symmetric about zero.
    """
    stds = np.sqrt(np.maximum(variances, 1e-300))
    # By Chebyshev's inequality, the half-width is at most this.
    upper = np.sqrt(weights @ (stds**2 + means**2) / (2 * _TAIL_PROBABILITY))
    lower = np.zeros(len(upper))
    for _ in range(_BISECTION_STEPS):
        middle = (lower + upper) / 2
        tails = special.ndtr((means - middle) / stds) + special.ndtr((-means - middle) / stds)
        is_narrow = weights @ tails > 2 * _TAIL_PROBABILITY
        lower = np.where(is_narrow, middle, lower)
        upper = np.where(is_narrow, upper, middle)
    return (upper / CRITICAL_VALUE) ** 2
