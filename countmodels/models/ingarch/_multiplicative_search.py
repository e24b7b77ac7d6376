"""Global maximization of the multiplicative likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.estimation._maximize import (
    FitOptions,
    Solution,
    maximize,
    maximize_newton,
)
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._equation import INGARCHEquation
from countmodels.models.ingarch._likelihood import INGARCHLikelihood, SolverObjective
from countmodels.models.ingarch._mixture import fit_mixture
from countmodels.models.ingarch._multistart import build_multistart, improve_solution

# Sums of the obs and the mean coefficients: moderate dynamics, a slow level, and a fast one.
_START_LAG_SUMS = ((0.3, 0.3), (0.07, 0.9), (0.85, 0.1))
# The stopping rule of the static regression that gives the starting baseline.
_STATIC_MAXITER = 30
_STATIC_TOLERANCE = 1e-2


def find_global_maximum(
    likelihood: INGARCHLikelihood,
    family: type[Family],
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    """Maximize the likelihood under `family`, from `start` alone if it is given."""
    equation = likelihood.equation
    search = partial(_maximize_over_lags, likelihood, family, options)
    if family is PoissonMixture:
        best = fit_mixture(likelihood, search, options, space, start)
    else:
        best = search(space, start)
    return replace(best, params=reset_unidentified_mean_lags(equation, space, best.params))


def reset_unidentified_mean_lags(
    equation: INGARCHEquation, space: ParameterSpace, params: Array
) -> Array:
    """Set the mean lags to their lower bounds where all obs lags are 0. `params` may be 2-D."""
    params = params.copy()
    has_obs_effect = params[..., equation.obs].any(axis=-1, keepdims=True)
    mean_lag_coefficients = params[..., equation.mean]
    mean_lag_coefficients[:] = np.where(
        has_obs_effect, mean_lag_coefficients, space.lower[equation.mean]
    )
    return params


def _maximize_over_lags(
    likelihood: INGARCHLikelihood,
    family: type[Family],
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    objective = likelihood.build_solver_objective(family)
    if start is not None:
        return maximize(objective, space, start, options)
    regression = _fit_static_regression(likelihood, family, objective, space)
    first_start, *other_starts = build_starts(likelihood.equation, space, regression)
    best = maximize(objective, space, first_start, options)
    if not other_starts:
        return best
    return improve_solution(
        best,
        objective,
        build_multistart(space, options.maxiter, other_starts, likelihood.equation.lags),
    )


def _fit_static_regression(
    likelihood: INGARCHLikelihood,
    family: type[Family],
    objective: SolverObjective,
    space: ParameterSpace,
) -> Array:
    """Return an approximate fit without dynamics, or its start if no lag is free."""
    equation = likelihood.equation
    sample = likelihood.sample
    counts = sample.approximate_counts[sample.likelihood_mask]
    mean = counts.sum() / len(counts)
    params = np.zeros(len(space))
    params[0] = np.log(mean) - sample.compute_mean_offset()[0]
    params[equation.shapes.start :] = family.estimate_start_shapes(counts, mean)
    params = space.validate_params(space.make_feasible(params))
    if not space.free_mask[equation.lags].any():
        return params
    static_space = space.fix_params(equation.lags, params[equation.lags])
    return maximize_newton(
        objective, static_space, params, _STATIC_MAXITER, _STATIC_TOLERANCE
    ).params


def build_starts(equation: INGARCHEquation, space: ParameterSpace, params: Array) -> list[Array]:
    """Return starts with the baseline and shapes of `params`, and several lag coefficients."""
    if not space.free_mask[equation.lags].any():
        return [params]
    params = params.copy()
    starts = []
    for lag_sums in _START_LAG_SUMS if equation.mean_lags else _START_LAG_SUMS[::2]:
        for lags, lag_sum in zip((equation.obs, equation.mean), lag_sums, strict=True):
            params[lags] = lag_sum / max(lags.stop - lags.start, 1)
        starts.append(space.make_feasible(params))
    return starts
