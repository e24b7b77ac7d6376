"""The augmented Lagrangian method for smooth inequalities, around a bound-constrained solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Solution

_MAX_OUTER_ITERATIONS = 25
_PENALTY_GROWTH = 5
_MAX_PENALTY_FACTOR = 1e5
# The penalty grows unless an iteration reduces the constraint violation by this factor.
_MIN_ERROR_REDUCTION = 10


class InequalityConstraints(Protocol):
    def compute_violations(self, params: Array) -> Array:
        """Return the constraint values, scaled to about 1. They are feasible if not positive."""

    def gradient(self, params: Array, weights: Array) -> Array:
        """Return the gradient of the constraints' sum, weighted by `weights`."""


@dataclass(frozen=True)
class AugmentedLagrangian:
    """The constraint penalty at given `multipliers`, to be subtracted from the objective."""

    limits: InequalityConstraints
    multipliers: Array
    penalty_parameter: float

    def estimate_multipliers(self, params: Array) -> Array:
        """Return the penalty's derivative in each constraint: the next multiplier estimate."""
        return np.maximum(
            self.multipliers + self.penalty_parameter * self.limits.compute_violations(params), 0
        )

    def compute_penalty(self, params: Array) -> float:
        return float(
            (self.estimate_multipliers(params) ** 2 - self.multipliers**2).sum()
            / 2
            / self.penalty_parameter
        )

    def gradient(self, params: Array) -> Array:
        multiplier_estimate = self.estimate_multipliers(params)
        return (
            self.limits.gradient(params, multiplier_estimate)
            if multiplier_estimate.any()
            else np.zeros(len(params))
        )


def maximize_constrained(
    solve: Callable[[AugmentedLagrangian, Array], Solution],
    lagrangian: AugmentedLagrangian,
    start: Array,
    tolerance: float,
) -> tuple[Solution, AugmentedLagrangian]:
    """Return a solution that satisfies the constraints within tolerance, and its Lagrangian."""
    iterations = 0
    previous_error = np.inf
    max_penalty = _MAX_PENALTY_FACTOR * lagrangian.penalty_parameter
    for _ in range(_MAX_OUTER_ITERATIONS):
        solution = solve(lagrangian, start)
        start = solution.params
        iterations = iterations + solution.iterations
        multiplier_estimate = lagrangian.estimate_multipliers(start)
        error = (
            np.abs(multiplier_estimate - lagrangian.multipliers).max()
            / lagrangian.penalty_parameter
        )
        penalty_parameter = lagrangian.penalty_parameter * (
            _PENALTY_GROWTH if error > max(previous_error / _MIN_ERROR_REDUCTION, tolerance) else 1
        )
        lagrangian = AugmentedLagrangian(
            lagrangian.limits, multiplier_estimate, min(penalty_parameter, max_penalty)
        )
        previous_error = error
        if error < tolerance or not solution.converged:
            break
    converged = solution.converged and bool(error < tolerance)
    return replace(solution, converged=converged, iterations=iterations), lagrangian
