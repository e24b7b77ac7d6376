"""Any estimator under linear equality restrictions, by sequential quadratic programming.

Each step moves the parameters that the restrictions involve. The model's own search then finds the
others, so its starting values, bounds and treatment of thresholds all apply.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, cast, override, runtime_checkable

import numpy as np
from scipy import optimize

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.estimation._constraints import to_restriction_arrays
from countmodels.estimation._covariance import Covariance, compute_matrix_root
from countmodels.estimation._estimator import Estimator, HasNewtonStep, NewtonStep
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.estimation._sandwich import HasSandwichParts, SandwichParts

# The search ends at a step of this many standard errors. If it stalls, the second limit applies.
_STEP_TOLERANCE = 1e-8
_STALLED_STEP_TOLERANCE = 1e-3
_STEP_SIZES = 0.5 ** np.arange(12)
_MIN_RESIDUAL_NORM = 1e-7
_BOUND_TOLERANCE = 1e-10
# With few mean lags, searches also start from fits in which the first has each of these values.
_START_MEAN_LAGS = (0, 0.85)
_MAX_MULTISTART_MEAN_LAGS = 2
# A direction with less than this fraction of the parameter's variance is rounding error.
_MIN_VARIANCE_RATIO = 1e-12


@runtime_checkable
class HasInverseJacobian(Protocol):
    """An `Estimator` whose equations' Jacobian is not the curvature of its Newton step."""

    def compute_inverse_jacobian(self, params: Array, space: ParameterSpace) -> Array:
        """Return the change in each estimate (row) for a unit change in each score (column)."""


def _solve_least_distance(matrix: Array, limits: Array) -> Array | None:
    """Return the shortest z with ``matrix @ z <= limits`` (Lawson and Hanson), if there is one."""
    if (limits >= 0).all():
        return np.zeros(matrix.shape[1])
    system = -np.vstack([matrix.T, limits])
    system /= np.maximum(np.linalg.norm(system, axis=0), 1e-300)
    target = np.eye(len(system))[-1]
    weights, residual_norm = optimize.nnls(system, target)
    residual = system @ weights - target
    return -residual[:-1] / residual[-1] if residual_norm > _MIN_RESIDUAL_NORM else None


@dataclass(frozen=True)
class RestrictedEstimator(Estimator):
    """`base_estimator` subject to `options.restrictions`."""

    base_estimator: Estimator
    options: FitOptions

    def __post_init__(self) -> None:
        if not isinstance(self.base_estimator, HasNewtonStep | HasSandwichParts):
            raise InputError(
                f"estimator={self.options.estimator!r} has no scores, which a constraint on "
                "several parameters needs. Fix single parameters, or combine the covariates."
            )

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return to_restriction_arrays(
            self.options.restrictions, self.base_estimator.get_search_space().names
        )

    @property
    def _restricted_mask(self) -> Array:
        return self._arrays[0].any(axis=0)

    @override
    def get_search_space(self) -> ParameterSpace:
        return replace(self.base_estimator.get_search_space(), equality_matrix=self._arrays[0])

    @override
    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return self.base_estimator.get_boundary_mask(params, space)

    @override
    def count_free_params(self, params: Array, space: ParameterSpace) -> int:
        return self.base_estimator.count_free_params(params, space) - len(self._arrays[1])

    def _compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        estimator = self.base_estimator
        space = replace(space, equality_matrix=None)
        if isinstance(estimator, HasNewtonStep):
            return estimator.compute_newton_step(params, space)
        parts = cast(HasSandwichParts, estimator).compute_sandwich_parts(params, space, False)
        step = np.nan_to_num(parts.bread) @ parts.scores.sum(axis=0)
        return NewtonStep(step, estimator.compute_covariance(params, space, "nonrobust", 0).matrix)

    def _compute_gain(self, inverse_information: Array) -> Array:
        """Return G such that subtracting ``G @ (R @ params - q)`` costs the least likelihood."""
        matrix = self._arrays[0]
        cross_covariance = inverse_information @ matrix.T
        covariance = matrix @ cross_covariance
        scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        return (
            cross_covariance / scale @ np.linalg.pinv(covariance / scale / scale[:, None]) / scale
        )

    def _solve_quadratic_model(
        self, params: Array, space: ParameterSpace, newton: NewtonStep
    ) -> Array | None:
        """Return the maximum of the local quadratic model under all constraints, if feasible."""
        matrix, values = self._arrays
        metric = np.nan_to_num(newton.inverse_information)
        gain = self._compute_gain(metric)
        target = params + newton.step
        target -= gain @ (matrix @ target - values)
        restricted_metric = metric - gain @ matrix @ metric
        root = compute_matrix_root(restricted_metric)
        root = root[:, (root**2 > _MIN_VARIANCE_RATIO * metric.diagonal()[:, None]).any(axis=0)]
        root -= gain @ (matrix @ root)
        rows = np.vstack([-root, root, space.constraint_matrix @ root])
        limits = np.r_[
            target - space.lower,
            space.upper - target,
            space.constraint_upper - space.constraint_matrix @ target,
        ]
        row_scales = np.linalg.norm(
            np.vstack([root, root, np.abs(space.constraint_matrix) @ np.abs(root)]), axis=1
        )
        movable_mask = np.linalg.norm(rows, axis=1) > _BOUND_TOLERANCE * row_scales
        if (limits[~movable_mask] < -_BOUND_TOLERANCE).any():
            return None
        selected_mask = movable_mask & np.isfinite(limits)
        distance = _solve_least_distance(rows[selected_mask], limits[selected_mask])
        if distance is None:
            return None
        target += root @ distance
        for bound in (space.lower, space.upper):
            target = np.where(np.abs(target - bound) < _BOUND_TOLERANCE, bound, target)
        return np.clip(target, space.lower, space.upper)

    def _find_feasible_point(self, params: Array, space: ParameterSpace) -> Array:
        """Project `params` onto the constraints. Parameters without a variance may move too."""
        metric = self._compute_newton_step(params, space).inverse_information
        unknown_mask = np.isnan(metric.diagonal()) & space.free_mask
        metric = np.nan_to_num(metric) + np.diag(unknown_mask * np.maximum(params**2, 1) / 100)
        point = self._solve_quadratic_model(params, space, NewtonStep(0 * params, metric))
        if point is None or not np.allclose(self._arrays[0] @ point, self._arrays[1], atol=1e-6):
            raise InputError(
                f"No valid parameters satisfy {self._describe()}: it conflicts with their bounds "
                "or with stationarity. Change the constraints."
            )
        return point

    def _maximize_others(self, point: Array, space: ParameterSpace, is_warm: bool) -> Solution:
        fixed_space = space.fix_params(self._restricted_mask, point[self._restricted_mask])
        start = fixed_space.make_feasible(point) if is_warm else None
        return self.base_estimator.estimate(fixed_space, start)

    def _plan_step(self, params: Array, space: ParameterSpace) -> tuple[Array, float]:
        """Return the next point, and its distance in standard errors of restricted parameters."""
        newton = self._compute_newton_step(params, space)
        variances = newton.inverse_information.diagonal()
        invalid_mask = self._restricted_mask & ~(variances > 0)
        if (invalid_mask := invalid_mask & ~space.get_boundary_mask(params)).any():
            raise InputError(
                f"The constraints involve {format_names(np.array(space.names)[invalid_mask])}, for "
                "which this fit has no standard error. Constrain such a parameter only to a value."
            )
        target = self._solve_quadratic_model(params, space, newton)
        if target is None:
            return params, np.inf
        mask = self._restricted_mask & (variances > 0)
        return target, (np.abs(target - params)[mask] / np.sqrt(variances[mask])).max(initial=0)

    def _iter_mean_lag_starts(self, space: ParameterSpace) -> Iterator[Array]:
        """Yield estimates at other dynamics, since feedback gives several local maxima."""
        indices = np.flatnonzero(space.select(Role.MEAN_LAG) & space.free_mask)
        for value in _START_MEAN_LAGS if 0 < len(indices) <= _MAX_MULTISTART_MEAN_LAGS else ():
            fixed_space = space.fix_params(indices, value * (indices == indices[0]))
            solution = self.base_estimator.estimate(fixed_space, None)
            if np.isfinite(solution.value):
                yield solution.params

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        space = replace(space, equality_matrix=None)
        if start is not None:
            return self._search(start, space, is_warm=True)
        best = self._search(self.base_estimator.estimate(space, None).params, space, is_warm=False)
        for params in self._iter_mean_lag_starts(space):
            with suppress(InputError):
                solution = self._search(params, space, is_warm=True)
                best = solution if solution.is_better_than(best) else best
        return best

    def _search(self, start: Array, space: ParameterSpace, is_warm: bool) -> Solution:
        """Search from near `start`. Unless `is_warm`, the other parameters start as usual."""
        solution = self._maximize_others(self._find_feasible_point(start, space), space, is_warm)
        if not np.isfinite(solution.value):
            return solution
        target, distance = self._plan_step(solution.params, space)
        iterations = 0
        while _STEP_TOLERANCE < distance < np.inf and iterations < self.options.maxiter:
            iterations += 1
            for step_size in _STEP_SIZES[: 1 if distance < _STALLED_STEP_TOLERANCE else None]:
                point = solution.params + step_size * (target - solution.params)
                trial = self._maximize_others(point, space, is_warm=True)
                if not np.isfinite(trial.value):
                    continue
                trial_target, trial_distance = self._plan_step(trial.params, space)
                # Not every estimator maximizes `value`, so a much shorter next step also counts.
                is_higher = trial.value > solution.value and distance >= _STALLED_STEP_TOLERANCE
                if is_higher or trial_distance < (1 - step_size / 4) * distance:
                    break
            else:
                break
            solution = trial
            target = trial_target
            distance = trial_distance
        converged = bool(solution.converged and distance < _STALLED_STEP_TOLERANCE)
        return replace(solution, converged=converged, iterations=solution.iterations + iterations)

    def _describe(self) -> str:
        return ", ".join(restriction.describe() for restriction in self.options.restrictions)

    def _project(self, params: Array, space: ParameterSpace, values: Array) -> Array:
        """Map errors of unrestricted estimates, the columns of `values`, to restricted ones."""
        if isinstance(self.base_estimator, HasInverseJacobian):
            metric = self.base_estimator.compute_inverse_jacobian(params, space)
        else:
            metric = self._compute_newton_step(params, space).inverse_information
        return values - self._compute_gain(np.nan_to_num(metric)) @ (self._arrays[0] @ values)

    def _add_note(self, notes: list[str]) -> list[str]:
        return [f"The estimates are constrained to satisfy {self._describe()}.", *notes]

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        covariance = self.base_estimator.compute_covariance(params, space, cov_type, counts)
        projection = self._project(params, space, np.eye(len(params)))
        matrix = projection @ np.nan_to_num(covariance.matrix) @ projection.T
        matrix = np.where(np.isnan(covariance.matrix), np.nan, (matrix + matrix.T) / 2)
        return replace(covariance, matrix=matrix, notes=self._add_note(covariance.notes))

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        estimator = cast(HasSandwichParts, self.base_estimator)
        parts = estimator.compute_sandwich_parts(params, space, by_series)
        bread = self._project(params, space, np.nan_to_num(parts.bread))
        bread[np.isnan(parts.bread).any(axis=1)] = np.nan
        return replace(parts, bread=bread, notes=self._add_note(parts.notes))


def apply_restrictions(estimator: Estimator, options: FitOptions) -> Estimator:
    """Return `estimator`, subject to any linear restrictions in `options`."""
    return RestrictedEstimator(estimator, options) if options.restrictions else estimator
