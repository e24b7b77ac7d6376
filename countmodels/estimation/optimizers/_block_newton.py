"""Newton's method for a few shared parameters and a few parameters per unit.

No term involves two units, so the information is a block arrowhead matrix: a dense shared block, a
border and small diagonal blocks. The Schur complement makes the cost linear in the units.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._lbfgs import SecantPair, compute_lbfgs_direction
from countmodels.estimation.optimizers._line_search import (
    BOUND_OVERSHOOT,
    TrialPoint,
    find_armijo_point,
)

_MAX_SECANT_PAIRS = 8
_DAMPING = 0.25
# Secant pairs correct the information only once the predicted increase is below this.
_SECANT_THRESHOLD = 10
# After a step below this fraction of `max_step`, the information is reused.
_SHORT_STEP_FRACTION = 0.15
_ROUNDING_TOLERANCE = 1e-4
# A secant pair is used if the free parameters account for this fraction of its curvature.
_MIN_CURVATURE_FRACTION = 0.1
_STEP_SIZES = 0.4 ** np.arange(20)
_ARMIJO_COEFFICIENT = 0.1
# A step is the last if its predicted increase is below this multiple of the tolerance.
_FINAL_STEP_FACTOR = 10
# The information is recomputed at least once in this many iterations.
_INFORMATION_REFRESH_INTERVAL = 8
_MAX_ACTIVE_SET_ITERATIONS = 5
_RELATIVE_RIDGE = 1e-11
_MIN_CURVATURE = 1e-200


class BlockArrowheadMatrix(NamedTuple):
    """A block arrowhead matrix. `shared` and `own`, (units, k), are parameter indices.

    `border` is (units, k, shared), and `blocks` is (units, k, k).
    """

    shared_indices: Array
    unit_indices: Array
    shared_block: Array
    border: Array
    blocks: Array

    def diagonal(self) -> Array:
        values = np.empty(self.shared_indices.size + self.unit_indices.size)
        values[self.shared_indices] = self.shared_block.diagonal()
        values[self.unit_indices] = self.blocks.diagonal(0, 1, 2)
        return values

    def multiply_vector(self, vector: Array) -> Array:
        shared_values = vector[self.shared_indices]
        unit_values = vector[self.unit_indices]
        result = np.empty(len(vector))
        result[self.shared_indices] = self.shared_block @ shared_values + np.tensordot(
            unit_values, self.border, 2
        )
        result[self.unit_indices] = self.border @ shared_values + np.einsum(
            "ijk,ik->ij", self.blocks, unit_values
        )
        return result

    def restrict_to(self, mask: Array, ridge: Array | float = 0) -> BlockArrowheadMatrix:
        """Add `ridge`, and replace the rows and columns outside `mask` by the identity's."""
        shared_mask = mask[self.shared_indices]
        unit_mask = mask[self.unit_indices]
        diagonal_shift = np.where(mask, ridge, 1)
        shared_block = self.shared_block * np.outer(shared_mask, shared_mask) + np.diag(
            diagonal_shift[self.shared_indices]
        )
        blocks = self.blocks * unit_mask[:, None] * unit_mask[..., None]
        blocks += diagonal_shift[self.unit_indices][..., None] * np.eye(self.unit_indices.shape[1])
        return self._replace(
            shared_block=shared_block,
            border=self.border * unit_mask[..., None] * shared_mask,
            blocks=blocks,
        )

    def compute_schur_complement(self) -> tuple[Array, Array, Array]:
        """Return the blocks' inverses, their products with the border, and the Schur complement."""
        inverses = (
            1 / self.blocks if self.unit_indices.shape[1] == 1 else np.linalg.inv(self.blocks)
        )
        loadings = np.einsum("ijk,ikl->ijl", inverses, self.border)
        return (
            inverses,
            loadings,
            self.shared_block - np.tensordot(self.border, loadings, ((0, 1), (0, 1))),
        )

    def build_solver(self) -> Callable[[Array], Array]:
        inverses, loadings, schur_complement = self.compute_schur_complement()
        inverse = np.linalg.inv(schur_complement)

        def solve(vector: Array) -> Array:
            unit_values = vector[self.unit_indices]
            result = np.empty(len(vector))
            result[self.shared_indices] = inverse @ (
                vector[self.shared_indices] - np.tensordot(unit_values, loadings, 2)
            )
            result[self.unit_indices] = (
                np.einsum("ijk,ik->ij", inverses, unit_values)
                - loadings @ result[self.shared_indices]
            )
            return result

        return solve


class BlockObjective(Protocol):
    def loglike(self, params: Array) -> float: ...

    def score(self, params: Array) -> Array: ...

    def score_and_block_information(self, params: Array) -> tuple[Array, BlockArrowheadMatrix]:
        """Return the gradient, and a positive semi-definite approximate negative Hessian."""


def _restrict_secant_pairs(
    secant_pairs: Iterable[SecantPair], free_mask: Array
) -> list[SecantPair]:
    """Restrict `secant_pairs` to `free_mask`, dropping those that lose most of their curvature."""
    return [
        restricted
        for pair in secant_pairs
        if (restricted := pair.restrict_to(free_mask)).curvature
        > _MIN_CURVATURE_FRACTION * pair.curvature
        > 0
    ]


def _compute_step(
    score: Array,
    information: BlockArrowheadMatrix,
    low: Array,
    high: Array,
    max_step: Array,
    secant_pairs: Iterable[SecantPair],
) -> Array:
    """Return a step within `low` and `high`, fixing shared parameters that reach a bound."""
    diagonal = information.diagonal()
    step = np.zeros(len(score))
    free_mask = (
        ~((low >= 0) & (score <= 0)) & ~((high <= 0) & (score >= 0)) & (diagonal > _MIN_CURVATURE)
    )
    # This ridge vanishes at a maximum. Where a rate falls to zero it is the missing curvature.
    ridge = _DAMPING * np.abs(score) / max_step + _RELATIVE_RIDGE * diagonal
    for _ in range(_MAX_ACTIVE_SET_ITERATIONS):
        solve = information.restrict_to(free_mask, ridge).build_solver()
        gradient = (score - information.multiply_vector(step)) * free_mask
        valid_pairs = _restrict_secant_pairs(secant_pairs, free_mask)
        step = step + compute_lbfgs_direction(gradient, valid_pairs, solve)
        clipped_mask = (step < low) | (step > high)
        step = np.clip(step, low, high)
        if not clipped_mask[information.shared_indices].any():
            break
        free_mask &= ~clipped_mask
        planned_step = step
        step = np.where(free_mask, 0, step)
    else:
        step = planned_step
    if score @ step > 0:
        return step
    return np.clip(score / np.maximum(diagonal + ridge, _MIN_CURVATURE), low, high)


def _iter_trial_points(
    point: Array, step: Array, linear_increase: float, space: ParameterSpace, log_indices: Array
) -> Iterator[TrialPoint]:
    """Yield two points per step size: linear in exp(`point[log_indices]`), then in `point`."""
    for step_size, transformed_indices in product(_STEP_SIZES, (log_indices, log_indices[:0])):
        displacement = step_size * step
        displacement[transformed_indices] = np.log1p(displacement[transformed_indices])
        trial = np.clip(point + displacement, space.lower, space.upper)
        yield TrialPoint(trial, step_size * linear_increase)


def maximize_block_newton(
    objective: BlockObjective,
    space: ParameterSpace,
    start: Array,
    max_step: Array,
    log_indices: Array,
    maxiter: int,
    tolerance: float = 1e-7,
) -> Solution:
    """Maximize `objective`, changing no parameter by more than its `max_step` per iteration.

    A step is first tried linearly in the exponentials of the log-scale parameters. If the data
    identify a sum of rates far better than its terms, the likelihood ridge is linear only in those.
    """
    point = start
    value = objective.loglike(start)
    if not np.isfinite(value):
        return Solution(point, value, False, 0)
    secant_pairs: deque[SecantPair] = deque(maxlen=_MAX_SECANT_PAIRS)
    score, information = objective.score_and_block_information(point)
    for iteration in range(maxiter + 1):
        low = np.maximum(space.lower - point, -max_step)
        high = np.minimum(space.upper - point, max_step)
        low[log_indices] = np.expm1(low[log_indices])
        high[log_indices] = np.expm1(high[log_indices])
        step = _compute_step(score, information, low, high, max_step, secant_pairs)
        linear_increase = float(score @ step)
        predicted_increase = linear_increase / 2
        if not predicted_increase >= tolerance or iteration == maxiter:
            break
        step *= BOUND_OVERSHOOT
        trial_points = _iter_trial_points(point, step, linear_increase, space, log_indices)
        accepted = find_armijo_point(objective.loglike, value, trial_points, _ARMIJO_COEFFICIENT)
        if accepted is None:
            if not secant_pairs:
                return Solution(point, value, predicted_increase < _ROUNDING_TOLERANCE, iteration)
            secant_pairs.clear()
            continue
        trial, trial_value = accepted
        if predicted_increase < _FINAL_STEP_FACTOR * tolerance:
            return Solution(trial, trial_value, True, iteration + 1)
        previous_score = score
        if (
            (np.abs(trial - point) < _SHORT_STEP_FRACTION * max_step).all()
            and predicted_increase < _SECANT_THRESHOLD
            and iteration % _INFORMATION_REFRESH_INTERVAL
        ):
            score = objective.score(trial)
        else:
            score, information = objective.score_and_block_information(trial)
        if predicted_increase < _SECANT_THRESHOLD:
            secant_pairs.append(SecantPair.from_differences(trial - point, previous_score - score))
        point = trial
        value = trial_value
    return Solution(point, value, predicted_increase < tolerance, iteration)
