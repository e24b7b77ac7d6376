"""The variants that each series chooses among: smoothers, seasonal drifts and distributions.

Saved states refer to these by index, so a change here needs a new storage format.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array

Floats = tuple[float, ...]

# A trend's smoothing weight, its early weight (divided by the number of counts), and its damping.
_NO_TREND = (0, 0, 1)
_SLOW_TREND = (0.01, 1.5, 0.998)
_DAMPED_TREND = (0.1, 1, 0.95)
_FAST_TREND = (0.4, 1, 0.85)
_FASTEST_TREND = (0.8, 1, 0.85)
# The proportion of an error that becomes a transient, and its decay factor per period.
_NO_TRANSIENT = [(0, 0)]
_BASIC_TRANSIENTS = [(0.25, 0.7), (0.85, 0.85)]
_ALL_TRANSIENTS = [*_BASIC_TRANSIENTS, (0.06, 0.98), (0.1, 0.9), (0.5, 0.9)]


def _build_smoother_grid() -> Array:
    """Return a column for each smoother.

    The rows are the level's weight, the trend's weight, early weight and damping, the transient's
    weight and decay, whether the update is robust to outliers, and the prior probability.
    """
    kinds: list[tuple[Floats, Floats, Sequence[Floats], bool, int]] = [
        ((0, 0.01, 0.03, 0.08, 0.2, 0.4, 0.7, 1), _NO_TREND, _NO_TRANSIENT, False, 2),
        ((0, 0.01, 0.03, 0.08, 0.2), _NO_TREND, _ALL_TRANSIENTS, False, 1),
        ((0.01, 0.08, 0.2, 0.4, 0.7, 1), _SLOW_TREND, _NO_TRANSIENT, False, 2),
        ((0.01, 0.08), _SLOW_TREND, _BASIC_TRANSIENTS, False, 1),
        ((0.08, 0.2, 0.4, 0.7, 1), _DAMPED_TREND, _NO_TRANSIENT, False, 1),
        ((0.4, 0.7, 1), _FAST_TREND, _NO_TRANSIENT, False, 1),
        ((1,), _FASTEST_TREND, _NO_TRANSIENT, False, 1),
        ((0, 0.03, 0.08, 0.2, 0.7), _NO_TREND, _NO_TRANSIENT, True, 1),
        ((0, 0.03, 0.08), _NO_TREND, _BASIC_TRANSIENTS, True, 1),
        ((0.08,), _SLOW_TREND, _NO_TRANSIENT, True, 1),
    ]
    columns = [
        (smoothing, *trend, *transient, is_guarded, weight)
        for smoothings, trend, transients, is_guarded, weight in kinds
        for smoothing in smoothings
        for transient in transients
    ]
    grid = np.array(columns, float).T.copy()
    grid[-1] /= grid[-1].sum()
    return grid


SMOOTHERS = _build_smoother_grid()
# A drift leaves at least this proportion of a seasonal factor.
_MIN_DRIFTED_PROPORTION = 0.01
# The rows are the rate, whether a change must be seen twice, and the prior.
DRIFTS = np.array(
    [[0, 0.05, 0.15, 0.35, 0.5, 1], [0, 0, 0, 0, 1, 1], np.array([8, 4, 2, 1, 1, 1]) / 17]
)


def apply_drift(factors: Array, drift: Array | float) -> Array:
    """Add `drift` to the seasonal `factors`, keeping them positive."""
    return np.maximum(factors + drift, _MIN_DRIFTED_PROPORTION * factors)


class DistributionGrid(NamedTuple):
    """Each distribution mixes a narrow and a wide multiple of the series' estimated dispersion.

    The grid is (powers, tails, dispersions), flattened. `multiplier_indices` has the two
    components' indices in `multipliers`.
    """

    multipliers: Array
    multiplier_indices: Array
    wide_weights: Array

    @property
    def table(self) -> Array:
        """The rows are the two multipliers, the wide component's weight, and twice the power."""
        rows = np.tile([*self.multipliers[self.multiplier_indices], self.wide_weights], len(POWERS))
        return np.vstack([rows, np.repeat(2 * np.array(POWERS), len(self.wide_weights))])


# The excess of the index of dispersion over 1 grows as these powers of the mean.
POWERS = (0.0, 0.5, 1.0)
# The wide component's weight, and its dispersion ratio as a power of sqrt(2).
TAILS = {"light": (0, 0), "heavy": (0.1, 6), "outliers": (0.02, 14)}
_DISPERSION_EXPONENTS = (-8, -6, -4, -3, -2, -1, 0, 1, 2, 4)
DISTRIBUTION_GRID_SHAPE = (len(POWERS), len(TAILS), len(_DISPERSION_EXPONENTS))


def _build_distribution_grid() -> DistributionGrid:
    narrow = np.tile(_DISPERSION_EXPONENTS, len(TAILS))
    wide_weight, exponent_offset = np.repeat(
        list(TAILS.values()), len(_DISPERSION_EXPONENTS), axis=0
    ).T
    # Wide components are rounded to powers of 2, so that their probabilities can be reused.
    wide = np.where(
        narrow + exponent_offset > 2,
        (narrow + exponent_offset + 1) // 2 * 2,
        narrow + exponent_offset,
    )
    exponents, multiplier_indices = np.unique(np.r_[narrow, wide], return_inverse=True)
    return DistributionGrid(
        2 ** (exponents / 2), multiplier_indices.reshape(2, -1).astype(np.intp), wide_weight.copy()
    )


DISTRIBUTION_GRID = _build_distribution_grid()
DISTRIBUTION_PARAM_NAMES = [
    *(f"variance_power[{1 + power:g}]" for power in POWERS),
    *(f"tail[{name}]" for name in TAILS),
    *(f"dispersion[{2 ** (k / 2):.2g}]" for k in _DISPERSION_EXPONENTS),
]
