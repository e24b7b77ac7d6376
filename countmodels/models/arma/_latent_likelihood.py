"""The likelihood of the latent model, a Gaussian rectangle probability, and its maximization.

Expectation propagation (EP) approximates it and its score. The correction is computed by quadrature
for an AR(1), and otherwise by guided sampling on fixed points, so that it is smooth.
"""

from dataclasses import replace
from functools import partial
from typing import override

import numpy as np
from scipy import special

from countmodels._cext.arma.latent import guided
from countmodels._cext.arma.latent import likelihood as kernel
from countmodels._cext.optimizers.differences import FiniteDifferenceObjective
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import (
    ZERO_LIKELIHOOD_MESSAGE,
    get_submatrix,
    invert_positive_definite,
)
from countmodels.estimation._differences import (
    compute_numerical_derivatives,
    compute_numerical_hessian,
)
from countmodels.estimation._estimator import Likelihood
from countmodels.estimation._maximize import FitOptions, Solution, maximize, maximize_newton
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.models.arma._latent_equation import LatentEquation
from countmodels.process._family_validation import compute_static_start
from countmodels.process._sample import Sample

# Searches start from these first AR and MA coefficients if a model has both, since they can cancel.
_MIXED_STARTS = ((0.6, -0.3), (0.95, -0.85), (-0.5, 0.5))
# EP stops at a change of this size. The error of its gradient is about that, and that of its value
# about the square. Searches that only compare local maxima stop sooner, at this predicted increase.
_EP_TOLERANCE = 1e-10
_INITIAL_EP_TOLERANCE = 1e-7
_INITIAL_SEARCH_TOLERANCE = 0.01
# The correction's gradient needs only this fraction of the draws (common random numbers).
_SEARCH_DRAW_FRACTION = 0.1
# A smaller correction or increase cannot move an estimate by a hundredth of its standard error.
_MIN_CORRECTION = 0.005
_MIN_INCREASE = 5e-5
_MAX_CORRECTED_STEPS = 8
# A step's remaining increase is about a hundredth of its own, so refinement stops below this.
_STOPPING_INCREASE = 100 * _MIN_INCREASE
_STEP_SIZES = (1, 0.3, 0.1)
# The finite-difference step for the correction's gradient, in conditional standard errors.
_RELATIVE_STEP = 1e-4
# The fit without lags is only a start or a null model, so it stops early.
_STATIC_MAX_ITERATIONS = 30
_STATIC_TOLERANCE = 1e-2
# The normal scores that give the first lag's starting value are clipped at this size.
_MAX_START_SCORE = 5


def _round_to_float32(start: Array) -> Array:
    """Round `start`, or the standard errors' fifth digit would depend on the CPU and NumPy."""
    return start.astype(np.float32).astype(float)


class LatentLikelihood(Likelihood):
    def __init__(self, equation: LatentEquation, sample: Sample, draws: int) -> None:
        self.equation = equation
        self.sample = sample
        self.space = equation.space
        self.draws = draws

    def build_objective(self, tolerance: float = _EP_TOLERANCE) -> kernel.Likelihood:
        """Build a new EP kernel. Each has a workspace, so callers cannot share one."""
        equation = self.equation
        sample = self.sample
        covariates = self.sample.panel.covariates
        return kernel.Likelihood(
            equation.build_kernel(),
            equation.family.kernel(),
            equation.link.kernel,
            sample.counts[:, 0],
            sample.observed.upper_limits[:, 0],
            covariates.exog[:, 0],
            covariates.offset[:, 0],
            tolerance,
        )

    def _compute_terms(self, objective: kernel.Likelihood, params: Array) -> Array:
        """Return the filter's log-likelihood terms; NaN if the AR part is not stationary."""
        if self.equation.build_kernel().matrices(params[self.equation.lags]) is None:
            return np.full(len(self.sample.counts), np.nan)
        return self.equation.run_filter(params, {}, objective.limits(params))[0]

    def _compute_value_and_correction(
        self, objective: kernel.Likelihood, draws: int, params: Array
    ) -> Array:
        """Return EP's log-likelihood and its correction."""
        value = objective.loglike(params)
        p, q = self.equation.order
        if not (np.isfinite(value) and p + q):
            return np.array([value, 0 if np.isfinite(value) else np.nan])
        if (p, q) == (1, 0):
            return np.array([value, self._compute_terms(objective, params).sum() - value])
        return np.array([value, guided.compute_log_correction(objective.propagation, draws)])

    @override
    def loglike(self, params: Array) -> float:
        return float(
            np.nansum(
                self._compute_value_and_correction(self.build_objective(), self.draws, params)
            )
        )

    def _distribute_remainder(self, terms: Array, total: Array | float) -> Array:
        """Add `total - sum(terms)` evenly to `terms`. The filter is exact only for an AR(1)."""
        likelihood_mask = self.sample.likelihood_mask[:, 0]
        if np.isfinite(total).all():
            terms[likelihood_mask] += (total - terms.sum(axis=0)) / likelihood_mask.sum()
        return terms

    @override
    def loglikeobs(self, params: Array) -> Array:
        self.equation.compute_matrices(params)
        return self._distribute_remainder(
            self._compute_terms(self.build_objective(), params), self.loglike(params)
        )

    @override
    def score(self, params: Array) -> Array:
        objective = self.build_objective()
        score = objective.score_and_information(params)[0]
        evaluate = partial(self._compute_value_and_correction, objective, self.draws)
        return score + np.ravel(
            compute_numerical_derivatives(lambda point: evaluate(point)[1:], params, self.space)
        )

    def _compute_filter_scores(self, objective: kernel.Likelihood, params: Array) -> Array:
        return np.transpose(
            compute_numerical_derivatives(
                partial(self._compute_terms, objective), params, self.space
            )
        )

    @override
    def score_obs(self, params: Array) -> Array:
        total = self.score(params)
        return self._distribute_remainder(
            self._compute_filter_scores(self.build_objective(), params), total
        )

    @override
    def hessian(self, params: Array) -> Array:
        """Return the Hessian of the EP approximation."""
        return compute_numerical_hessian(self.build_objective(), params, self.space)

    @override
    def fallback_information(self, params: Array) -> Array:
        scores = self._compute_filter_scores(self.build_objective(), params)
        return scores.T @ scores

    @override
    def compute_information_and_opg(self, params: Array) -> tuple[Array, Array]:
        if not np.isfinite(self.build_objective().loglike(params)):
            raise InputError(ZERO_LIKELIHOOD_MESSAGE)
        return -self.hessian(params), self.fallback_information(params)

    def fit_independent(self, space: ParameterSpace) -> Solution:
        """Fit the regression, with the free lags fixed at zero."""
        equation = self.equation
        start = np.zeros(len(space))
        start[0], start[equation.shapes] = compute_static_start(
            self.sample, equation.family, equation.link
        )
        fixed_space = space.fix_params(space.free_mask & space.select(Role.ARMA_LAG), 0)
        return maximize_newton(
            self.build_objective(),
            fixed_space,
            fixed_space.make_feasible(start),
            _STATIC_MAX_ITERATIONS,
            _STATIC_TOLERANCE,
        )

    def _compute_start_params(self, space: ParameterSpace, maxiter: int) -> Array:
        """Start from the regression; with AR and MA lags, from the best of several searches."""
        equation = self.equation
        static_params = self.fit_independent(space).params
        if not (any(equation.order) and space.free_mask[equation.lags].all()):
            return static_params
        if not all(equation.order):
            midpoints = special.ndtr(self.build_objective().limits(static_params)[:2]).mean(axis=0)
            scores = np.nan_to_num(
                np.clip(special.ndtri(midpoints), -_MAX_START_SCORE, _MAX_START_SCORE)
            )
            static_params[equation.lags.start] = scores[1:] @ scores[:-1] / (scores @ scores + 1)
            return space.make_feasible(_round_to_float32(static_params))
        starts = np.tile(_round_to_float32(static_params), (len(_MIXED_STARTS), 1))
        starts[:, [equation.ar.start, equation.ma.start]] = _MIXED_STARTS
        approximate_objective = FiniteDifferenceObjective(
            self.build_objective(_INITIAL_EP_TOLERANCE), space.lower, space.upper
        )
        solutions = [
            maximize_newton(
                approximate_objective,
                space,
                space.make_feasible(start),
                maxiter,
                _INITIAL_SEARCH_TOLERANCE,
            )
            for start in starts
        ]
        return max(solutions, key=lambda solution: solution.value).params

    def search_maximum(
        self, options: FitOptions, space: ParameterSpace, start: Array | None
    ) -> Solution:
        ep_objective = self.build_objective()
        objective = FiniteDifferenceObjective(ep_objective, space.lower, space.upper)
        start = self._compute_start_params(space, options.maxiter) if start is None else start
        best = maximize(objective, space, start, options)
        if space.free_mask[self.equation.ma].all():
            best = replace(best, params=self.equation.make_invertible(best.params))
        return (
            self._refine_solution(ep_objective, objective, space, best) if best.converged else best
        )

    def _refine_solution(
        self,
        ep_objective: kernel.Likelihood,
        objective: FiniteDifferenceObjective,
        space: ParameterSpace,
        ep_solution: Solution,
    ) -> Solution:
        """Take Newton steps, with EP's Hessian, from EP's maximum to the corrected one."""
        evaluate = partial(
            self._compute_value_and_correction,
            ep_objective,
            max(int(_SEARCH_DRAW_FRACTION * self.draws), 1),
        )
        params = ep_solution.params
        iterations = ep_solution.iterations
        values = evaluate(params)
        free_mask = space.free_mask & ~space.get_boundary_mask(params)
        for _ in range(_MAX_CORRECTED_STEPS if abs(values[1]) > _MIN_CORRECTION else 0):
            score, information = objective.score_and_information(params)
            if (cov := invert_positive_definite(get_submatrix(information, free_mask))) is None:
                break
            for k in np.flatnonzero(free_mask):
                perturbed = params.copy()
                perturbed[k] += min(
                    _RELATIVE_STEP / np.sqrt(information[k, k]), space.upper[k] - params[k]
                )
                score[k] += np.nan_to_num(
                    (evaluate(perturbed)[1] - values[1]) / (perturbed - params)[k]
                )
            direction = np.zeros(len(params))
            direction[free_mask] = cov @ score[free_mask]
            for step_size in _STEP_SIZES:
                point = space.make_feasible(params + step_size * direction)
                if (new_values := evaluate(point)).sum() > values.sum():
                    break
            else:
                break
            increase = (new_values - values).sum()
            params = point
            values = new_values
            iterations = iterations + 1
            free_mask &= ~space.get_boundary_mask(params)
            if increase < _STOPPING_INCREASE:
                break
        return Solution(params, float(values.sum()), True, iterations)
