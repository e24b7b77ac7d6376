"""Armijo backtracking along a path of trial points."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from countmodels._utils._typing import Array

# A step to a bound is multiplied by this, so that clipping puts the trial point exactly on it.
BOUND_OVERSHOOT = 1 + 1e-12


class TrialPoint(NamedTuple):
    """A feasible point, and the increase of the objective that its gradient predicts there."""

    point: Array
    linear_increase: float


def find_armijo_point(
    loglike: Callable[[Array], float],
    value: float,
    trial_points: Iterable[TrialPoint],
    armijo_coefficient: float = 1e-4,
    allowed_decrease: float = 0,
) -> tuple[Array, float] | None:
    """Return the first trial point with sufficient increase and its value, or None if none has.

    The Armijo condition is ``loglike(point) > value + armijo_coefficient * linear_increase``,
    relaxed by `allowed_decrease`. A value of NaN or -inf fails it. `trial_points` are ordered by
    decreasing step size, and are consumed lazily.
    """
    for point, linear_increase in trial_points:
        trial_value = loglike(point)
        if trial_value > value + armijo_coefficient * linear_increase - allowed_decrease:
            return point, trial_value
    return None
