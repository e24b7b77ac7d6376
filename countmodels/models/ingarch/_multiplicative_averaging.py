"""Standard errors of the baseline's coefficients that allow for uncertain dynamics.

The variance of a low-frequency term, such as a step, grows with the persistence of the level. Short
series underestimate that persistence, and lag selection often drops it. So the coefficients' mean
squared error is averaged over the dynamics, weighted by a prior and the likelihood with the
coefficients integrated out (Laplace's method, as in REML).

Dynamics are a `mean_lag_sum`, and an `obs_fraction`, obs / (1 - mean_lag_sum).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, override

import numpy as np

from countmodels._cext.optimizers import solver
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import (
    Covariance,
    compute_matrix_root,
    compute_restricted_part,
    invert_batch,
    select_identified,
)
from countmodels.estimation._estimator import Estimator, MaximumLikelihood, NewtonStep
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._sandwich import SandwichParts
from countmodels.models.ingarch._multiplicative_equation import (
    MultiplicativeEquation,
    MultiplicativeLikelihood,
)
from countmodels.models.ingarch._quasi import QuasiLikelihood
from countmodels.process._checks import get_vanishing_mask

# The prior of each mean-lag sum, given that there are dynamics. The obs fraction is uniform.
_MEAN_LAG_SUMS = np.array([0, 0.3, 0.55, 0.75, 0.88, 0.96])
_MEAN_LAG_PRIORS = np.array([0.4, 0.25, 0.18, 0.1, 0.05, 0.02])
_STATIC_PRIOR = 0.5
_NODE_COUNT = 6
# Dynamics this far below the best log-likelihood have no weight.
_MAX_LOGLIKE_DEFICIT = 7
# A search ends with the first step whose predicted increase is below this.
_PROFILE_TOLERANCE = 1e-3
_PROFILE_MAXITER = 20
# The solver takes an equality as two inequalities with this margin.
_EQUALITY_TOLERANCE = 1e-9
_START_OBS_FRACTION_RANGE = (0.1, 0.95)
_MAX_MEAN_LAG_SUM = 0.999
_MIN_CURVATURE = 1e-12
_MAX_CURVATURE = 1e12
# The nodes span these numbers of standard errors below and above the best obs fraction.
_STANDARD_ERRORS_BELOW = 3
_STANDARD_ERRORS_ABOVE = 4


class _QuadratureNodes(NamedTuple):
    """The best baseline and shapes at several dynamics. `covs` are for the baseline only."""

    params: Array
    log_weights: Array
    covs: Array


class _LagProfile:
    """The profile likelihood along the fitted lags, or along lag 1 if none was fitted."""

    def __init__(
        self,
        likelihood: MultiplicativeLikelihood,
        params: Array,
        space: ParameterSpace,
        free_mask: Array,
    ) -> None:
        equation = likelihood.equation
        sample = likelihood.sample
        obs_lags, obs = _normalize_lags(equation.obs_lags, params[equation.obs])
        mean_lags, mean = _normalize_lags(equation.mean_lags, params[equation.mean])
        if (obs_lags, mean_lags) != (equation.obs_lags, equation.mean_lags):
            profile_equation = MultiplicativeEquation(
                sample, equation.family, obs_lags, mean_lags, equation.mean_recursion
            )
            likelihood = MultiplicativeLikelihood(profile_equation, sample)
        self._equation = likelihood.equation
        self._objective = likelihood.build_solver_objective()
        self._obs = obs
        self._mean = mean
        self._free_indices = free_mask.nonzero()[0]
        self.start = np.concatenate(
            [params[: equation.exog.stop], obs, mean, params[equation.shapes]]
        )
        lag_mask = np.zeros(len(obs) + len(mean), bool)
        fixed_mask = np.concatenate([~free_mask, lag_mask, ~space.free_mask[equation.shapes]])
        self._space = self._equation.space.fix_params(fixed_mask, self.start[fixed_mask])
        self._equality_matrix = None
        if space.equality_matrix is not None:
            rows = space.equality_matrix[:, : len(free_mask)]
            self._equality_matrix = rows[:, free_mask]
            rows = np.pad(rows, [(0, 0), (0, len(self.start) - len(free_mask))])
            for row in (*rows, *-rows):
                limit = row @ self.start + _EQUALITY_TOLERANCE
                self._space = self._space.with_constraints(row[None], limit)

    def _maximize_locally(
        self, starts: Array, mean_lag_sums: Array, obs_fractions: Array | float, fixed_lags: slice
    ) -> tuple[Array, Array, Array]:
        """Maximize from these dynamics with `fixed_lags`; return estimates, values, information."""
        equation = self._equation
        points = np.empty((len(mean_lag_sums), len(self.start)))
        points[:] = starts
        points[:, equation.obs] = (obs_fractions * (1 - mean_lag_sums))[:, None] * self._obs
        points[:, equation.mean] = mean_lag_sums[:, None] * self._mean
        fixed_indices = np.arange(fixed_lags.start, fixed_lags.stop, dtype=np.intp)
        maxima = solver.profile_likelihood(
            self._objective,
            points,
            fixed_indices,
            *self._space.arrays,
            _PROFILE_MAXITER,
            _PROFILE_TOLERANCE,
        )
        return points, *maxima

    def evaluate_nodes(
        self, starts: Array, mean_lag_sums: Array, obs_fractions: Array, priors: Array
    ) -> _QuadratureNodes:
        lags = self._equation.lags
        space = self._space
        free_indices = self._free_indices
        points, values, information = self._maximize_locally(
            starts, mean_lag_sums, obs_fractions, lags
        )
        interior_mask = (space.lower < points) & (points < space.upper)
        interior_mask[:, lags] = False
        is_invertible, covs, log_pivots = invert_batch(information, interior_mask)
        log_weights = values - log_pivots[:, free_indices].sum(axis=1) / 2 + np.log(priors)
        valid_mask = is_invertible & np.isfinite(values)
        covs = covs[valid_mask][:, free_indices[:, None], free_indices]
        log_weights = log_weights[valid_mask]
        if (matrix := self._equality_matrix) is not None:
            log_weights -= np.linalg.slogdet(matrix @ covs @ matrix.T)[1] / 2
            covs -= compute_restricted_part(covs, matrix)
        return _QuadratureNodes(points[valid_mask], log_weights, covs)

    def find_obs_fraction_ranges(self, mean_lag_sums: Array) -> tuple[Array, Array, Array, Array]:
        """Return each mean-lag sum's best fit, its value, and the obs fraction's likely bounds."""
        obs = self._equation.obs
        fixed_lags = self._equation.mean
        start = self.start
        obs_fraction = 0.0
        maxima = []
        for mean_lag_sum in mean_lag_sums[:, None]:
            maxima.append(
                self._maximize_locally(
                    start,
                    mean_lag_sum,
                    np.clip(obs_fraction, *_START_OBS_FRACTION_RANGE),
                    fixed_lags,
                )
            )
            start = maxima[-1][0][0]
            obs_fraction = start[obs].sum() / (1 - mean_lag_sum[0])
        points, values, information = map(np.concatenate, zip(*maxima, strict=True))
        curvatures = self._obs @ information[:, obs, obs] @ self._obs
        curvatures = np.minimum(np.fmax(curvatures, _MIN_CURVATURE), _MAX_CURVATURE)
        standard_errors = curvatures**-0.5 / (1 - mean_lag_sums)
        obs_fractions = points[:, obs].sum(axis=1) / (1 - mean_lag_sums)
        low = np.maximum(obs_fractions - _STANDARD_ERRORS_BELOW * standard_errors, 0)
        high = np.minimum(obs_fractions + _STANDARD_ERRORS_ABOVE * standard_errors, 1)
        return points, values, low, high


def _normalize_lags(lags: tuple[int, ...], values: Array) -> tuple[tuple[int, ...], Array]:
    if not values.any():
        return (1,), np.ones(1)
    return tuple(np.array(lags)[values > 0].tolist()), values[values > 0] / values.sum()


def _build_nodes(profile: _LagProfile, fitted_mean_lag_sum: float) -> _QuadratureNodes:
    """Build the nodes. The fitted sum replaces the nearest, in case the likelihood is narrow."""
    mean_lag_sums = _MEAN_LAG_SUMS.copy()
    mean_lag_sums[np.abs(mean_lag_sums - fitted_mean_lag_sum).argmin()] = min(
        fitted_mean_lag_sum, _MAX_MEAN_LAG_SUM
    )
    points, values, low, high = profile.find_obs_fraction_ranges(mean_lag_sums)
    rows = (values > values.max() - _MAX_LOGLIKE_DEFICIT).nonzero()[0].repeat(_NODE_COUNT)
    widths = ((high - low) / _NODE_COUNT)[rows]
    obs_fractions = low[rows] + widths * (np.arange(len(rows)) % _NODE_COUNT + 0.5)
    priors = (1 - _STATIC_PRIOR) * _MEAN_LAG_PRIORS[rows] * widths
    starts = np.vstack([profile.start, points[rows]])
    dynamics = np.append(0, mean_lag_sums[rows]), np.append(0, obs_fractions)
    return profile.evaluate_nodes(starts, *dynamics, np.append(_STATIC_PRIOR, priors))


def _compute_covariance_map(model_cov: Array, averaged_cov: Array) -> Array:
    """Return the minimal linear map that takes `model_cov` to `averaged_cov`."""
    root = compute_matrix_root(model_cov)
    whitening = np.linalg.inv(root)
    eigenvalues, eigenvectors = np.linalg.eigh(whitening @ averaged_cov @ whitening.T)
    return root @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T @ whitening


@dataclass(frozen=True)
class AveragingEstimator(Estimator):
    """Wraps `base_estimator`, and adds the "averaged" covariance type."""

    base_estimator: MaximumLikelihood | QuasiLikelihood
    likelihood: MultiplicativeLikelihood

    @override
    def get_search_space(self) -> ParameterSpace:
        return self.base_estimator.get_search_space()

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        return self.base_estimator.estimate(space, start)

    def _fix_inactive_mean_lags(self, params: Array, space: ParameterSpace) -> ParameterSpace:
        """If all obs lags are 0, the mean lags have no effect and no standard error."""
        equation = self.likelihood.equation
        if params[equation.obs].any():
            return space
        return space.fix_params(equation.mean, params[equation.mean])

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        space = self._fix_inactive_mean_lags(params, space)
        return self.base_estimator.compute_sandwich_parts(params, space, by_series)

    def compute_inverse_jacobian(self, params: Array, space: ParameterSpace) -> Array:
        space = self._fix_inactive_mean_lags(params, space)
        if isinstance(self.base_estimator, QuasiLikelihood):
            return self.base_estimator.compute_inverse_jacobian(params, space)
        return self.base_estimator.compute_newton_step(params, space).inverse_information

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        space = self._fix_inactive_mean_lags(params, space)
        return self.base_estimator.compute_newton_step(params, space)

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        equation = self.likelihood.equation
        is_averaged = cov_type == "averaged" and bool(space.free_mask[equation.lags].all())
        if space.equality_matrix is not None:
            is_averaged &= not space.equality_matrix[:, equation.exog.stop :].any()
        space = self._fix_inactive_mean_lags(params, space)
        if not is_averaged:
            base_cov_type = "adjusted" if cov_type == "averaged" else cov_type
            return self.base_estimator.compute_covariance(params, space, base_cov_type, counts)
        adjusted_cov, model_cov = self.base_estimator.compute_adjusted_and_nonrobust(
            params, space, counts
        )
        return replace(
            adjusted_cov,
            matrix=self._average_covariance(adjusted_cov.matrix, model_cov.matrix, params, space),
        )

    def _find_finite_terms(self, params: Array, free_mask: Array) -> tuple[Array, Array]:
        """Return the mask of free coefficients, less one for each direction of divergence.

        Also return the matrix that adds the others to them, giving sums with finite estimates.
        """
        sample = self.likelihood.sample
        combinations = np.eye(len(params))
        zero_mean_mask = sample.counts[:, 0] == 0
        if zero_mean_mask.any():
            means = self.likelihood.distribution(params).mean
            zero_mean_mask &= get_vanishing_mask(sample, means)[:, 0]
        if not zero_mean_mask.any():
            return free_mask, combinations[np.flatnonzero(free_mask)]
        exog = sample.panel.covariates.exog[sample.likelihood_mask[:, 0] & ~zero_mean_mask, 0]
        design = np.column_stack([np.ones(len(exog)), exog]) * free_mask
        identified_mask = select_identified(design.T @ design, free_mask)
        combinations = combinations[np.flatnonzero(identified_mask)]
        combinations[:, : len(identified_mask)] = np.linalg.lstsq(
            design[:, identified_mask], design, None
        )[0].round(12)
        return identified_mask, combinations

    def _average_covariance(
        self, adjusted_cov: Array, model_cov: Array, params: Array, space: ParameterSpace
    ) -> Array:
        """Transform `adjusted_cov` by the map that takes `model_cov` to its average."""
        equation = self.likelihood.equation
        free_mask, combinations = self._find_finite_terms(
            params, model_cov.diagonal()[: equation.exog.stop] > 0
        )
        if not len(free_indices := free_mask.nonzero()[0]):
            return adjusted_cov
        profile = _LagProfile(self.likelihood, params, space, free_mask)
        nodes = _build_nodes(profile, params[equation.mean].sum())
        if not len(nodes.params):
            return adjusted_cov
        weights = np.exp(nodes.log_weights - nodes.log_weights.max())
        deviations = nodes.params[:, free_indices] - params[free_indices]
        averaged_cov = (
            nodes.covs.T @ weights + deviations.T * weights @ deviations
        ) / weights.sum()
        fitted_cov = combinations @ np.nan_to_num(model_cov) @ combinations.T
        if space.equality_matrix is not None:
            # The map then leaves the restricted directions unchanged.
            averaged_cov += compute_restricted_part(
                fitted_cov, space.equality_matrix[:, free_indices]
            )
        change = _compute_covariance_map(fitted_cov, averaged_cov) - np.eye(len(free_indices))
        transform = np.eye(len(params))
        transform[free_indices] += change @ combinations
        return np.where(
            np.isnan(adjusted_cov), np.nan, transform @ np.nan_to_num(adjusted_cov) @ transform.T
        )
