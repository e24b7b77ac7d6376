"""Maximization of the marginal likelihood, by Newton's method unless it is too expensive."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from countmodels._cext.ingarch.multistart import MIN_EFFECT_Z
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import get_submatrix, invert_positive_definite
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._augmented_lagrangian import (
    AugmentedLagrangian,
    maximize_constrained,
)
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.multivariate_ingarch._equation import MAX_DECAY_RATE
from countmodels.models.multivariate_ingarch._gradient_search import GradientSearch
from countmodels.models.multivariate_ingarch._levels import RowSumConstraint
from countmodels.models.multivariate_ingarch._margins import MarginalLikelihood
from countmodels.models.multivariate_ingarch._penalty import ElasticNetCost

# The sums of the obs and the mean coefficients at the first start, and at further ones.
START_LAG_SUMS = (0.3, 0.4)
_FURTHER_START_LAG_SUMS = ((0.1, 0), (0.05, 0.9))
_NEWTON_TOLERANCE = 1e-8
# The stopping rule of an auxiliary fit.
_AUXILIARY_MAXITER = 30
_AUXILIARY_TOLERANCE = 1e-2
# The tolerance of the gradient search if Newton's method follows it, and if not.
_INITIAL_GRADIENT_TOLERANCE = 1e-3
_FINAL_GRADIENT_TOLERANCE = 1e-5
# The augmented Lagrangian's initial penalty parameter, and the ratio of the square root of the
# objective's tolerance to the constraints' tolerance.
_PENALTY_PER_PERIOD = 1000.0
_CONSTRAINT_TOLERANCE_RATIO = 1000


@dataclass(frozen=True)
class _ConstrainedLikelihood:
    """The likelihood, less the augmented Lagrangian penalty on lag sums above 1."""

    margins: MarginalLikelihood
    row_sums: RowSumConstraint
    lagrangian: AugmentedLagrangian

    def loglike(self, raw: Array) -> float:
        return self.margins.loglike(raw) - self.lagrangian.compute_penalty(raw)

    def _compute_constraint_hessian(self, raw: Array, observed: bool) -> Array | float:
        multiplier_estimate = self.lagrangian.estimate_multipliers(raw)
        if not multiplier_estimate.any():
            return 0.0
        penalty_weights = np.where(multiplier_estimate > 0, self.lagrangian.penalty_parameter, 0)
        return self.row_sums.hessian(
            raw, multiplier_estimate if observed else 0 * multiplier_estimate, penalty_weights
        )

    def score_and_information(self, raw: Array) -> tuple[Array, Array]:
        score, information = self.margins.score_and_information(raw)
        constraint_hessian = self._compute_constraint_hessian(raw, True)
        return score - self.lagrangian.gradient(raw), information + constraint_hessian

    def expected_information(self, raw: Array) -> Array:
        return self.margins.expected_information(raw) + self._compute_constraint_hessian(raw, False)


def maximize_by_newton(
    margins: MarginalLikelihood,
    space: ParameterSpace,
    start: Array,
    maxiter: int,
    tolerance: float = _NEWTON_TOLERANCE,
    multipliers: Array | None = None,
) -> Solution:
    def get_fixed_mask(raw: Array) -> Array:
        return margins.equation.find_pivots(raw, space) | margins.find_inactive_mean_lags(raw)

    row_sums = margins.row_sum_constraint
    if row_sums is None:
        return maximize_projected_newton(margins, space, start, maxiter, tolerance, get_fixed_mask)

    def solve(lagrangian: AugmentedLagrangian, start: Array) -> Solution:
        objective = _ConstrainedLikelihood(margins, row_sums, lagrangian)
        return maximize_projected_newton(
            objective, space, start, maxiter, tolerance, get_fixed_mask
        )

    multipliers = np.zeros(margins.equation.series_count) if multipliers is None else multipliers
    initial_lagrangian = AugmentedLagrangian(
        row_sums, multipliers, _PENALTY_PER_PERIOD * len(margins.counts)
    )
    solution, _ = maximize_constrained(
        solve, initial_lagrangian, start, np.sqrt(tolerance) / _CONSTRAINT_TOLERANCE_RATIO
    )
    raw = row_sums.rescale_to_limit(solution.params, space.free_mask)
    return replace(solution, params=raw, value=margins.loglike(raw))


def maximize_marginal_likelihood(
    margins: MarginalLikelihood, space: ParameterSpace, start: Array, options: FitOptions
) -> Solution:
    equation = margins.equation
    multipliers = None
    if margins.has_expensive_hessian and options.maxiter and np.isfinite(margins.loglike(start)):
        search = GradientSearch(margins, space, start, options.maxiter)
        is_exact = margins.evaluate(start)[0].is_exact
        tolerance = _INITIAL_GRADIENT_TOLERANCE if is_exact else _FINAL_GRADIENT_TOLERANCE
        solution = search.maximize(space, start, ElasticNetCost(equation), tolerance)
        if not is_exact:
            return solution
        start = solution.params
        multipliers = search.multipliers
    solution = maximize(
        margins, space, start, options, partial(maximize_by_newton, multipliers=multipliers)
    )
    if not solution.converged and equation.compute_decay_rate(solution.params) > MAX_DECAY_RATE:
        restricted_space = space.fix_params(equation.mean_span, solution.params[equation.mean_span])
        solution = replace(
            maximize_by_newton(margins, restricted_space, solution.params, _AUXILIARY_MAXITER),
            converged=False,
        )
    return solution


def fit_scalar_effects(margins: MarginalLikelihood, space: ParameterSpace) -> Array:
    """Fit scalar effects, from several starts if weak dynamics allow several local maxima."""

    def fit_from(obs: float, mean: float) -> Solution:
        return maximize_by_newton(
            margins,
            space,
            space.make_feasible(margins.build_start(obs, mean)),
            _AUXILIARY_MAXITER,
            _AUXILIARY_TOLERANCE,
        )

    best = fit_from(*START_LAG_SUMS)
    equation = margins.equation
    if not (equation.obs and equation.mean):
        return best.params
    interior_mask = space.free_mask & ~space.get_boundary_mask(best.params)
    covariance = invert_positive_definite(
        get_submatrix(margins.expected_information(best.params), interior_mask)
    )
    position = equation.obs[0].span.start
    if covariance is not None and interior_mask[position]:
        variance = covariance.diagonal()[interior_mask[:position].sum()]
        if best.params[position] ** 2 > MIN_EFFECT_Z**2 * variance:
            return best.params
    for lag_sums in _FURTHER_START_LAG_SUMS:
        candidate = fit_from(*lag_sums)
        best = candidate if candidate.value > best.value else best
    return best.params
