"""OWL-QN (Andrew and Gao, 2007) with bounds, for models too large for a Hessian.

It handles an L1 penalty one orthant at a time. Unlike SciPy's L-BFGS-B, it backtracks from points
where the likelihood is zero.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._lbfgs import SecantPair, compute_lbfgs_direction
from countmodels.estimation.optimizers._line_search import TrialPoint, find_armijo_point

_MAX_SECANT_PAIRS = 25
_STEP_SIZES = 0.3 ** np.arange(20)
# A secant pair is used if its curvature exceeds this multiple of its squared gradient change.
_MIN_RELATIVE_CURVATURE = 1e-10
# The maximum length of a steepest-ascent step, in standard errors.
_MAX_GRADIENT_STEP = 10
# The predicted increase is at least that of a quadratic model with this curvature.
_MAX_MODEL_CURVATURE = 10
# The tolerance is this much tighter after a large increase, and looser if the line search fails.
_TOLERANCE_FACTOR = 100


class L1PenalizedObjective(Protocol):
    def loglike(self, params: Array) -> float: ...

    def score_and_l1_weights(self, params: Array) -> tuple[Array, Array]:
        """Return the gradient of the smooth part, and each parameter's L1 penalty weight."""


def _compute_direction(
    gradient: Array, secant_pairs: Iterable[SecantPair], free_mask: Array
) -> Array:
    """Return the L-BFGS direction over `free_mask`, or steepest ascent if no pair is valid."""
    restricted_pairs = (pair.restrict_to(free_mask) for pair in secant_pairs)
    valid_pairs = [
        pair
        for pair in restricted_pairs
        if pair.curvature
        > _MIN_RELATIVE_CURVATURE * (pair.gradient_change @ pair.gradient_change)
        > 0
    ]
    if not valid_pairs:
        return gradient / max(np.abs(gradient).max() / _MAX_GRADIENT_STEP, 1)
    _, gradient_change, curvature = valid_pairs[-1]
    initial_scale = curvature / (gradient_change @ gradient_change)
    return compute_lbfgs_direction(gradient, valid_pairs, lambda vector: vector * initial_scale)


def _iter_trial_points(
    point: Array, direction: Array, gradient: Array, scale: Array, bounds: tuple[Array, Array]
) -> Iterator[TrialPoint]:
    """Yield the steps along `direction` that still ascend after projection onto `bounds`.

    `direction` and `gradient` are in units of `scale`.
    """
    for step_size in _STEP_SIZES:
        trial = np.clip(point + step_size * direction * scale, *bounds)
        linear_increase = gradient @ ((trial - point) / scale)
        if linear_increase > 0:
            yield TrialPoint(trial, linear_increase)


def maximize_owlqn(
    objective: L1PenalizedObjective,
    space: ParameterSpace,
    start: Array,
    scale: Array,
    maxiter: int,
    tolerance: float,
) -> Solution:
    """Maximize until the actual and predicted increases are within `tolerance`.

    `scale` holds approximate standard errors.
    """
    point = start
    value = objective.loglike(start)
    if not np.isfinite(value):
        return Solution(point, value, False, 0)
    secant_pairs: deque[SecantPair] = deque(maxlen=_MAX_SECANT_PAIRS)
    score, l1_weights = objective.score_and_l1_weights(point)
    last_increase = np.inf
    for iteration in range(maxiter):
        orthant = np.where(
            point != 0, np.sign(point), np.sign(score) * (np.abs(score) > l1_weights)
        )
        low = np.where((l1_weights > 0) & (orthant >= 0), np.maximum(space.lower, 0), space.lower)
        high = np.where((l1_weights > 0) & (orthant <= 0), np.minimum(space.upper, 0), space.upper)
        gradient = (score - l1_weights * orthant) * scale
        free_mask = ~(((point <= low) & (gradient <= 0)) | ((point >= high) & (gradient >= 0)))
        gradient = gradient * free_mask
        direction = _compute_direction(gradient, secant_pairs, free_mask)
        predicted_increase = max(direction @ gradient, gradient @ gradient / _MAX_MODEL_CURVATURE)
        if predicted_increase < tolerance and (
            last_increase < tolerance or predicted_increase < tolerance / _TOLERANCE_FACTOR
        ):
            return Solution(point, value, True, iteration)
        trial_points = _iter_trial_points(point, direction, gradient, scale, (low, high))
        accepted = find_armijo_point(objective.loglike, value, trial_points)
        if accepted is None:
            if not secant_pairs:
                converged = bool(predicted_increase < _TOLERANCE_FACTOR * tolerance)
                return Solution(point, value, converged, iteration)
            secant_pairs.clear()
            continue
        trial, trial_value = accepted
        previous_score = score
        score, l1_weights = objective.score_and_l1_weights(trial)
        secant_pairs.append(
            SecantPair.from_differences((trial - point) / scale, (previous_score - score) * scale)
        )
        last_increase = trial_value - value
        point = trial
        value = trial_value
    return Solution(point, value, False, maxiter)
