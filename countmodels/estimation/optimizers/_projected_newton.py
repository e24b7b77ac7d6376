"""Newton's method under bounds alone, for models with too many parameters for the compiled one.

Many bounds may become active in one step, and the linear algebra is LAPACK's.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Objective, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._line_search import (
    BOUND_OVERSHOOT,
    TrialPoint,
    find_armijo_point,
)

# Pairs of (expected-information weight, ridge), tried until the matrix is positive definite.
_HESSIAN_REGULARIZATIONS = [(0, 0), (0.1, 0), (0.4, 0), (1, 1e-11), (1, 1e-8), (1, 1e-4), (1, 1)]
_ROUNDING_TOLERANCE = 1e-5
# After a failed line search, the step is recomputed from this entry of the list on.
_RETRY_REGULARIZATION_INDEX = len(_HESSIAN_REGULARIZATIONS) - 2
_STEP_SIZES = 0.5 ** np.r_[0:4, 4:40:2]
_QP_STEP_SIZES = 0.5 ** np.arange(30)
_MAX_QP_ITERATIONS = 15
_MIN_CHOLESKY_PIVOT = 1e-7
# `slack` applies only once the predicted increase is below this multiple of it.
_SLACK_FACTOR = 10


class ScoringObjective(Objective, Protocol):
    def expected_information(self, params: Array) -> Array: ...


def _solve_box_qp(
    information: Array, factor: Array, score: Array, low: Array, high: Array
) -> tuple[Array, float]:
    """Maximize a concave quadratic by projected Newton. Return the step and the increase."""
    step = np.zeros(len(score))
    increase = 0.0
    free_mask = np.ones(len(score), bool)
    residual = score
    for _ in range(_MAX_QP_ITERATIONS):
        direction = np.zeros(len(score))
        direction[free_mask] = lapack.dpotrs(factor, residual[free_mask])[0]
        for step_size in _QP_STEP_SIZES:
            trial = np.clip(step + step_size * direction, low, high)
            curvature_product = information @ trial
            trial_increase = float(trial @ (score - curvature_product / 2))
            if trial_increase > increase:
                break
        else:
            break
        is_full_step = step_size == 1 and np.array_equal(trial, step + direction)
        step = trial
        increase = trial_increase
        residual = score - curvature_product
        previous_free_mask = free_mask
        free_mask = ~((step <= low) & (residual <= 0)) & ~((step >= high) & (residual >= 0))
        if not free_mask.any() or (is_full_step and np.array_equal(free_mask, previous_free_mask)):
            break
        factor = lapack.dpotrf(information[np.ix_(free_mask, free_mask)])[0]
    return step, increase


def _compute_step(
    objective: ScoringObjective,
    space: ParameterSpace,
    point: Array,
    fixed_mask: Array,
    regularization_index: int,
) -> tuple[Array, float, float]:
    """Return the step, its predicted increase, and the directional derivative along it."""
    score, observed = objective.score_and_information(point)
    active_bounds = ((point <= space.lower) & (score <= 0)) | (
        (point >= space.upper) & (score >= 0)
    )
    free_indices = np.flatnonzero(space.free_mask & ~fixed_mask & ~active_bounds)
    step = np.zeros(len(point))
    block = np.ix_(free_indices, free_indices)
    expected = None
    if len(free_indices) == 0:
        return step, 0, 0
    for expected_weight, ridge in _HESSIAN_REGULARIZATIONS[regularization_index:]:
        information = observed[block]
        if expected_weight:
            expected = (
                objective.expected_information(point)[block] if expected is None else expected
            )
            information = expected_weight * expected + (1 - expected_weight) * np.nan_to_num(
                information
            )
        diagonal = np.abs(information.diagonal())
        scale = 1 / np.sqrt(np.where(diagonal > 1e-300, diagonal, 1))
        information = information * scale * scale[:, None] + ridge * np.eye(len(free_indices))
        factor, failed = lapack.dpotrf(information)
        if not failed and factor.diagonal().min() > _MIN_CHOLESKY_PIVOT:
            step_bounds = [
                (bound - point)[free_indices] / scale for bound in (space.lower, space.upper)
            ]
            scaled_step, predicted_increase = _solve_box_qp(
                information, factor, score[free_indices] * scale, *step_bounds
            )
            at_bound = (scaled_step == step_bounds[0]) | (scaled_step == step_bounds[1])
            step[free_indices] = scaled_step * scale * np.where(at_bound, BOUND_OVERSHOOT, 1)
            return step, predicted_increase, float(score @ step)
    return step, np.nan, np.nan


def maximize_projected_newton(
    objective: ScoringObjective,
    space: ParameterSpace,
    start: Array,
    maxiter: int,
    tolerance: float = 1e-8,
    held: Callable[[Array], Array] | None = None,
    slack: float = 0.0,
) -> Solution:
    """Maximize `objective` within the bounds of `space`.

    `held` returns the mask of parameters to fix at a point. A step may lower the value by `slack`.
    """
    point = start
    value = objective.loglike(start)
    regularization_index = 0
    if not np.isfinite(value):
        return Solution(point, value, False, 0)
    for iteration in range(maxiter + 1):
        fixed_mask = np.zeros(len(point), bool) if held is None else held(point)
        step, predicted_increase, directional_derivative = _compute_step(
            objective, space, point, fixed_mask, regularization_index
        )
        if predicted_increase < tolerance or iteration == maxiter or np.isnan(predicted_increase):
            break
        allowed_decrease = slack if predicted_increase < _SLACK_FACTOR * slack else 0
        trial_points = (
            TrialPoint(
                np.clip(point + step_size * step, space.lower, space.upper),
                step_size * directional_derivative,
            )
            for step_size in _STEP_SIZES
        )
        accepted = find_armijo_point(
            objective.loglike, value, trial_points, allowed_decrease=allowed_decrease
        )
        if accepted is not None:
            point, value = accepted
            regularization_index = 0
        elif predicted_increase < _ROUNDING_TOLERANCE or regularization_index:
            return Solution(point, value, bool(predicted_increase < _ROUNDING_TOLERANCE), iteration)
        else:
            regularization_index = _RETRY_REGULARIZATION_INDEX
    return Solution(point, value, bool(predicted_increase < tolerance), iteration)
