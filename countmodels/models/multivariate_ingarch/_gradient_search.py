"""First-order optimization of the marginal likelihood, which needs no Hessian."""

from dataclasses import dataclass, replace

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._augmented_lagrangian import (
    AugmentedLagrangian,
    maximize_constrained,
)
from countmodels.estimation.optimizers._owlqn import maximize_owlqn
from countmodels.models.multivariate_ingarch._margins import MarginalLikelihood
from countmodels.models.multivariate_ingarch._penalty import ElasticNetCost

# Each parameter's information is the variance of its score in this many simulated samples.
_PROBE_COUNT = 24
# The coordinates are recomputed after this many iterations.
_RESTART_INTERVAL = 100
# This many gradient steps count as one iteration of `maxiter`.
_STEPS_PER_ITERATION = 10
# An intercept is centered if its distance to its bound exceeds this fraction of its series' mean.
_MIN_BOUND_DISTANCE_FRACTION = 0.1
_MIN_LAG_INFORMATION = 10
# The augmented Lagrangian's initial penalty parameter, and the ratio of the square root of the
# objective's tolerance to the constraints' tolerance.
_PENALTY_PER_PERIOD = 30.0
_CONSTRAINT_TOLERANCE_RATIO = 100
_MIN_STEPS_PER_RESTART = _RESTART_INTERVAL // 10


class CenteredCoordinates:
    """Inputs are centered at their means, which decorrelates the intercepts from the rest.

    An intercept that is fixed, or near its bound, is not transformed.
    """

    def __init__(self, margins: MarginalLikelihood, space: ParameterSpace, raw: Array) -> None:
        filter_pass, distribution = margins.evaluate(raw)
        self._intercept_span = margins.equation.intercept.span
        inputs = filter_pass.predictor_inputs
        self._averages = {term: x.mean(axis=0)[None] for term, x in list(inputs.items())[1:]}
        distance_to_bound = (raw - space.lower)[self._intercept_span]
        self._centered_mask = space.free_mask[self._intercept_span] & (
            distance_to_bound
            > _MIN_BOUND_DISTANCE_FRACTION * np.nan_to_num(distribution.mean).mean(axis=0)
        )
        derivatives = margins.compute_derivatives(raw, expected=True)
        rng = np.random.default_rng(0)
        score_std = np.sqrt(margins.get_curvature(derivatives, 0, 0))
        self.information = np.zeros(len(raw))
        for _ in range(_PROBE_COUNT):
            signs = 2 * rng.integers(2, size=score_std.shape, dtype=np.int8) - 1
            score = self.pull_back(raw, filter_pass.gradient(score_std * signs))
            self.information[: len(score)] += score**2 / _PROBE_COUNT
        shape_information = [
            margins.get_curvature(derivatives, k + 1, k + 1).sum(axis=0)
            for k in range(len(distribution.shapes))
        ]
        self.information[margins.equation.size :] = np.ravel(shape_information)
        # The information of a factor vanishes with the other factors, but its values stay below 1.
        lag_span = margins.equation.lag_span
        self.information[lag_span] = np.maximum(self.information[lag_span], _MIN_LAG_INFORMATION)
        self.information[~(self.information > 0)] = 1

    def _shift_intercepts(self, values: Array, sign: int) -> Array:
        shift = sum(term.apply(values, x)[0] for term, x in self._averages.items())
        shifted_values = values.copy()
        shifted_values[self._intercept_span] += sign * shift * self._centered_mask
        return shifted_values

    def from_raw(self, raw: Array) -> Array:
        return self._shift_intercepts(raw, 1)

    def to_raw(self, point: Array) -> Array:
        return self._shift_intercepts(point, -1)

    def pull_back(self, raw: Array, score: Array) -> Array:
        intercept_score = (score[self._intercept_span] * self._centered_mask)[None]
        score = score.copy()
        for term, average in self._averages.items():
            score[term.span] -= term.gradient(raw, average, intercept_score)
        return score


@dataclass(frozen=True)
class _PenalizedObjective:
    margins: MarginalLikelihood
    space: ParameterSpace
    coordinates: CenteredCoordinates
    cost: ElasticNetCost
    lagrangian: AugmentedLagrangian | None

    def loglike(self, point: Array) -> float:
        raw = self.coordinates.to_raw(point)
        if (raw < self.space.lower).any():
            return -np.inf
        value = self.margins.loglike(raw) - self.cost.evaluate(raw)
        return value - self.lagrangian.compute_penalty(raw) if self.lagrangian else value

    def score_and_l1_weights(self, point: Array) -> tuple[Array, Array]:
        raw = self.coordinates.to_raw(point)
        score = self.margins.score(raw) - self.cost.curvature(raw) * raw
        if self.lagrangian:
            score -= self.lagrangian.gradient(raw)
        return self.coordinates.pull_back(raw, score), self.cost.compute_l1_weights(raw)


class GradientSearch:
    """A quasi-Newton solver that reuses its coordinates and multipliers across similar fits."""

    def __init__(
        self, margins: MarginalLikelihood, space: ParameterSpace, start: Array, maxiter: int
    ) -> None:
        self.margins = margins
        self._maxiter = maxiter
        self.coordinates = CenteredCoordinates(margins, space, start)
        self.multipliers = np.zeros(margins.equation.series_count)

    def maximize(
        self, space: ParameterSpace, start: Array, cost: ElasticNetCost, tolerance: float
    ) -> Solution:
        """Maximize the log-likelihood less `cost`, which is the solution's `value`."""
        equation = self.margins.equation
        if equation.get_fixed_nonzero_mask(space)[equation.series_count : equation.size].any():
            pivot_mask = equation.find_pivots(start, space)
            space = space.fix_params(pivot_mask, start[pivot_mask])
        row_sums = self.margins.row_sum_constraint
        if row_sums is None:
            return self._solve(space, start, cost, tolerance, None)

        def solve(lagrangian: AugmentedLagrangian, start: Array) -> Solution:
            return self._solve(space, start, cost, tolerance, lagrangian)

        initial_lagrangian = AugmentedLagrangian(
            row_sums, self.multipliers, _PENALTY_PER_PERIOD * len(self.margins.counts)
        )
        solution, final_lagrangian = maximize_constrained(
            solve, initial_lagrangian, start, np.sqrt(tolerance) / _CONSTRAINT_TOLERANCE_RATIO
        )
        self.multipliers = final_lagrangian.multipliers
        raw = row_sums.rescale_to_limit(solution.params, space.free_mask)
        return replace(solution, params=raw, value=self.margins.loglike(raw) - cost.evaluate(raw))

    def _solve(
        self,
        space: ParameterSpace,
        raw: Array,
        cost: ElasticNetCost,
        tolerance: float,
        lagrangian: AugmentedLagrangian | None,
    ) -> Solution:
        """Run OWL-QN from `raw`, recomputing the coordinates at each restart."""
        max_step_count = _STEPS_PER_ITERATION * self._maxiter
        step_count = 0
        while True:
            coordinates = self.coordinates
            max_steps = min(_RESTART_INTERVAL, max_step_count - step_count)
            scale = (coordinates.information + cost.curvature(raw)) ** -0.5
            objective = _PenalizedObjective(self.margins, space, coordinates, cost, lagrangian)
            solution = maximize_owlqn(
                objective, space, coordinates.from_raw(raw), scale, max_steps, tolerance
            )
            raw = coordinates.to_raw(solution.params)
            step_count = step_count + max(solution.iterations, _MIN_STEPS_PER_RESTART)
            if (
                solution.converged
                or step_count >= max_step_count
                or not np.isfinite(solution.value)
            ):
                return replace(solution, params=raw, iterations=step_count // _STEPS_PER_ITERATION)
            self.coordinates = CenteredCoordinates(self.margins, space, raw)
