"""Global maximization of a nonlinear INGARCH likelihood.

Every built-in mean nests the linear one. So the search starts from the linear fit, scans the
profile of the one parameter that makes the mean nonlinear, and finishes from the best point.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from countmodels._cext.optimizers.differences import FiniteDifferenceObjective
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array
from countmodels.estimation._maximize import FitOptions, Solution, maximize, maximize_newton
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.nonlinear._likelihood import NonlinearEquation, NonlinearLikelihood
from countmodels.models.nonlinear._means import BuiltInMean, PowerDecayMean, ThresholdMean

# The sums of the obs and the mean coefficients at which a linear fit starts.
_LINEAR_STARTS = ((0.3, 0.3), (0.05, 0.9))
_MAX_CANDIDATES = 50
# The iterations and the tolerance at each point of a profile.
_PROFILE_MAXITER = 25
_PROFILE_TOLERANCE = 1e-3
# At most this many profile points are refined, if within this log-likelihood of the best.
_MAX_FINALISTS = 3
_MAX_LOGLIKE_DEFICIT = 0.5


def _select_best(solutions: list[Solution]) -> Solution:
    return reduce(
        lambda best, candidate: candidate if candidate.is_better_than(best) else best, solutions
    )


def maximize_locally(
    objective: Objective, space: ParameterSpace, start: Array, options: FitOptions
) -> Solution:
    """Take cheap Gauss-Newton steps, then Newton steps, since the former can converge slowly."""
    initial = maximize_newton(
        objective,
        space,
        start,
        min(_PROFILE_MAXITER, options.maxiter // 2),
        _PROFILE_TOLERANCE,
    )
    remaining_options = replace(options, maxiter=options.maxiter - initial.iterations)
    solution = maximize(
        FiniteDifferenceObjective(objective, space.lower, space.upper),
        space,
        initial.params,
        remaining_options,
    )
    return replace(solution, iterations=initial.iterations + solution.iterations)


def build_covariate_and_shape_starts(likelihood: NonlinearLikelihood) -> Array:
    """Return starting values for the covariates' coefficients and the shapes."""
    sample = likelihood.sample
    counts = sample.counts[sample.likelihood_mask]
    shapes = likelihood.equation.family.estimate_start_shapes(counts, counts.mean())
    return np.r_[np.zeros(len(sample.panel.design.names)), shapes]


def build_linear_model(
    likelihood: NonlinearLikelihood, space: ParameterSpace
) -> tuple[NonlinearLikelihood, ParameterSpace]:
    """Return a power decay with exponent 0, with the fixed covariates and shapes of `space`."""
    sample = likelihood.sample
    mean = likelihood.equation.mean
    linear = PowerDecayMean(mean.obs_lags, mean.mean_lags, mean.delay)
    equation = NonlinearEquation(linear, likelihood.equation.family, sample.panel.design.names)
    remaining_space = space.get_trailing_subspace(len(mean.space))
    size = len(linear.space)
    fixed_indices = np.flatnonzero(~remaining_space.free_mask)
    linear_space = equation.space.fix_params(
        size + fixed_indices, remaining_space.lower[fixed_indices]
    ).fix_params([size - 1], 0)
    return NonlinearLikelihood(equation, sample), linear_space


def _build_linear_start(likelihood: NonlinearLikelihood, obs_sum: float, mean_sum: float) -> Array:
    """Return an intercept and lag coefficients with these sums that give the average count."""
    sample = likelihood.sample
    mean = likelihood.equation.mean
    likelihood_mask = likelihood.sample.likelihood_mask[:, 0]
    level = sample.counts[likelihood_mask].sum() / np.exp(sample.design[1][likelihood_mask]).sum()
    lags = [obs_sum / len(mean.obs_lags)] * len(mean.obs_lags)
    lags += [mean_sum / len(mean.mean_lags) for _ in mean.mean_lags]
    return np.r_[level * (1 - sum(lags)), lags]


def fit_linear(
    likelihood: NonlinearLikelihood, space: ParameterSpace, start: Array | None = None
) -> Solution:
    """Fit a model from `build_linear_model`."""
    lag_sums = _LINEAR_STARTS[: 2 if likelihood.equation.mean.mean_lags else 1]
    starts = [
        np.r_[_build_linear_start(likelihood, *k), 0, build_covariate_and_shape_starts(likelihood)]
        for k in lag_sums
    ]
    with likelihood.open_objective() as objective:
        feasible_starts = map(space.make_feasible, starts if start is None else [start])
        return _select_best(
            [
                maximize_locally(objective, space, point, FitOptions("ml"))
                for point in feasible_starts
            ]
        )


def get_candidates(likelihood: NonlinearLikelihood, mean: BuiltInMean) -> Array:
    return mean.build_candidates(likelihood.switches[likelihood.sample.likelihood_mask[:, 0]])


def restrict_to_candidates(
    likelihood: NonlinearLikelihood, mean: BuiltInMean, space: ParameterSpace
) -> ParameterSpace:
    """Return `space` with the mean's last parameter bounded by its candidate values."""
    nonlinear_index = len(mean.space) - 1
    lower = space.lower.copy()
    upper = space.upper.copy()
    if space.free_mask[nonlinear_index]:
        lower[nonlinear_index], upper[nonlinear_index] = get_candidates(likelihood, mean)[[0, -1]]
    return replace(space, lower=lower, upper=upper)


def find_global_maximum(
    likelihood: NonlinearLikelihood,
    mean: BuiltInMean,
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    """Maximize from `start` alone if it is given, except that every threshold is tried.

    `space` comes from `restrict_to_candidates`.
    """
    nonlinear_index = len(mean.space) - 1
    switches = likelihood.switches[likelihood.sample.likelihood_mask[:, 0]]
    candidates = (
        get_candidates(likelihood, mean)
        if space.free_mask[nonlinear_index]
        else space.lower[[nonlinear_index]]
    )
    is_step = isinstance(mean, ThresholdMean)
    linear = (
        fit_linear(*build_linear_model(likelihood, space)).params if start is None else np.empty(0)
    )
    term_count = 1 + len(mean.obs_lags) + len(mean.mean_lags)
    linear_starts = [linear[:term_count]]
    if mean.mean_lags:
        # Where regimes cancel, the linear fit may put all the weight on past means.
        linear_starts.append(_build_linear_start(likelihood, *_LINEAR_STARTS[0]))

    def build_starts(value: float) -> list[Array]:
        if start is not None:
            return [start]
        return [
            np.r_[mean.from_linear(k, value, switches), linear[term_count + 1 :]]
            for k in linear_starts
        ]

    with likelihood.open_objective() as objective:
        if start is not None and not is_step:
            return maximize_locally(objective, space, space.make_feasible(start), options)
        solutions: dict[float, Solution] = {}
        while True:
            # Many thresholds are searched on ever finer grids.
            stride = math.ceil(len(candidates) / _MAX_CANDIDATES)
            for value in candidates[::stride]:
                fixed_space = space.fix_params([nonlinear_index], value)
                profile_maxiter = min(_PROFILE_MAXITER, options.maxiter)
                solutions[value] = solutions.get(value) or max(
                    (
                        maximize_newton(
                            objective,
                            fixed_space,
                            fixed_space.make_feasible(point),
                            profile_maxiter,
                            _PROFILE_TOLERANCE,
                        )
                        for point in build_starts(value)
                    ),
                    key=lambda solution: solution.value,
                )
            ranked = sorted(solutions, key=lambda value: -solutions[value].value)
            if stride == 1:
                break
            best_index = np.searchsorted(candidates, ranked[0])
            candidates = candidates[max(best_index - stride, 0) : best_index + stride + 1]
        best_values = [
            value
            for value in ranked[:_MAX_FINALISTS]
            if solutions[value].value >= solutions[ranked[0]].value - _MAX_LOGLIKE_DEFICIT
        ]
        spaces = [
            space.fix_params([nonlinear_index], value) if is_step else space
            for value in best_values
        ]
        finalists = zip(spaces, best_values, strict=True)
        return _select_best(
            [
                maximize_locally(objective, final_space, solutions[value].params, options)
                for final_space, value in finalists
            ]
        )
