"""Finite estimates for a term that selects only zeros, or only counts at their upper limit.

The likelihood then increases monotonically along one direction `d`, scaled to change the linear
predictor of the least affected periods by 1. The estimate maximizes ``loglike(params - t d) + t /
2`` over `t`. For a Poisson dummy that is Firth's estimate, at which those periods expect half an
event in all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._maximize import Separation, Solution
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.process._protocols import CountProcess

# A term is tested only if it changes the linear predictor by more than this.
_MIN_DIVERGENT_EFFECT = 8
# The likelihood is flat along a direction if a step of this length does not lower it.
_PROBE_STEP = 5
_FLAT_TOLERANCE = 1e-6
_PENALTY_SLOPE = 0.5
# Periodic zeros are structural, as on a closed day, if their log-likelihood ratio exceeds this.
_MIN_STRUCTURAL_EVIDENCE = 10
_MAX_PERIOD = 400
_CURVATURE_STEP = 0.05
# At a divergent estimate, one unit back lowers the log-likelihood by less than this.
_MAX_UNIT_STEP_DECREASE = 0.01


class _Candidate(NamedTuple):
    """A `direction` in which `pivot` may diverge. Going back by `max_step` removes its effect."""

    pivot: int
    direction: Array
    max_step: float
    is_periodic: bool


def _is_periodic(period_mask: Array) -> bool:
    periods = range(2, min(len(period_mask) // 2, _MAX_PERIOD) + 1)
    return any((period_mask[lag:] == period_mask[:-lag]).all() for lag in periods)


def _iter_candidates(
    process: CountProcess, params: Array, unbounded_mask: Array
) -> Iterator[_Candidate]:
    """Yield directions that leave the periods at one extreme of a covariate unchanged."""
    panel = process.sample.panel
    exog = panel.covariates.exog
    intercept_mask = process.space.select(Role.INTERCEPT)
    for term, columns in panel.design.terms.items():
        is_seasonal = "season(" in term
        indices = [process.get_covariate_indices(column) for column in columns]
        if len(columns) > 1 and all(len(param_indices) == 1 for param_indices in indices):
            levels = np.ravel(indices)
            if params[levels].min() > _MIN_DIVERGENT_EFFECT and unbounded_mask[levels].all():
                # The reference level of a factor has only zeros.
                direction = np.isin(np.arange(len(params)), levels) - intercept_mask.astype(float)
                reference_mask = ~exog[:, :, columns].any(axis=(1, 2))
                is_periodic = is_seasonal or _is_periodic(reference_mask)
                yield _Candidate(levels[0], direction, params[levels].mean(), is_periodic)
                continue
        for column, param_indices in zip(columns, indices, strict=True):
            values = exog[:, :, column]
            effects = np.abs(params[param_indices]) * np.ptp(values) * unbounded_mask[param_indices]
            for pivot in np.compress(effects > _MIN_DIVERGENT_EFFECT, param_indices).tolist():
                for anchor in (values.min(), values.max()):
                    if anchor and len(param_indices) > 1:
                        continue
                    distances = np.abs(values - anchor)
                    unit = distances[distances > 0].min()
                    direction = (np.arange(len(params)) == pivot) - anchor * intercept_mask
                    direction *= np.sign(params[pivot]) / unit
                    is_periodic = is_seasonal or _is_periodic(distances.any(axis=1))
                    yield _Candidate(pivot, direction, abs(params[pivot]) * unit, is_periodic)


def penalize_separation(
    process: CountProcess, space: ParameterSpace, solution: Solution
) -> Solution:
    """Return `solution` with a finite estimate in each direction along which it diverges."""
    params = solution.params
    exog = process.sample.panel.covariates.exog
    if not exog.size or np.abs(params).max() * np.ptp(exog) <= _MIN_DIVERGENT_EFFECT:
        return solution
    unbounded_mask = (space.lower == -np.inf) & (space.upper == np.inf)
    loglike = process.build_likelihood().loglike
    pivots: list[int] = []
    deviations = []
    for pivot, direction, max_step, is_periodic in _iter_candidates(
        process, params, unbounded_mask
    ):
        if pivot in pivots or not unbounded_mask[direction != 0].all():
            continue

        def compute_profile(
            step: float, start: Array = params, direction: Array = direction
        ) -> float:
            with np.errstate(all="ignore"):
                return loglike(start - step * direction)

        limit = compute_profile(0)
        if not (
            compute_profile(-_PROBE_STEP) >= limit - _FLAT_TOLERANCE
            and compute_profile(1) > limit - _MAX_UNIT_STEP_DECREASE
        ):
            continue
        if is_periodic and limit - compute_profile(max_step) > _MIN_STRUCTURAL_EVIDENCE:
            continue
        step = optimize.minimize_scalar(
            lambda step: -compute_profile(step) - _PENALTY_SLOPE * step, bounds=(0, max_step)
        ).x
        sides = compute_profile(step - _CURVATURE_STEP) + compute_profile(step + _CURVATURE_STEP)
        curvature = (2 * compute_profile(step) - sides) / _CURVATURE_STEP**2
        if curvature > 0:
            params = params - step * direction
            pivots.append(pivot)
            deviations.append(direction / np.sqrt(curvature))
    if not pivots:
        return solution
    return replace(
        solution, params=params, separation=Separation(np.array(pivots), np.array(deviations))
    )


def describe_separation(space: ParameterSpace, separation: Separation) -> str:
    return (
        f"{format_names(np.array(space.names)[separation.pivots], 6)} selects only zeros, or only "
        "counts at their upper limit, so its maximum likelihood estimate is not finite. The "
        "estimate and its standard error are penalized, as in Firth's method. Report the limit of "
        "its interval that is nearer to no effect."
    )


def add_separation_variance(covariance: Covariance, separation: Separation) -> Covariance:
    """Complete a `covariance` that was computed with the pivots of `separation` fixed."""
    matrix = covariance.matrix.copy()
    known_mask = ~np.isnan(matrix.diagonal())
    known_mask[separation.pivots] = True
    matrix = np.nan_to_num(matrix) + separation.deviations.T @ separation.deviations
    return replace(covariance, matrix=np.where(np.outer(known_mask, known_mask), matrix, np.nan))
