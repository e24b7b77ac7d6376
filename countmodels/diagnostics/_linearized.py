"""One scoring step in place of a refit. It needs only the conditional distribution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess

# The relative step of a difference, and a relative change that is only rounding.
_RELATIVE_STEP = 1e-6
_ROUNDING_TOLERANCE = 1e-14
# On the correlation scale. It drops the directions that differences cannot resolve.
_RIDGE = 1e-9
_MIN_PARAMETER_SCALE = 0.1
_MAX_RELATIVE_MEAN_CHANGE = 10 * _RELATIVE_STEP


def compute_pearson_residuals(
    distribution: ConditionalDistribution, counts: Array, variance_floors: Array | float
) -> tuple[Array, Array]:
    """Return Pearson residuals and their scale factors, as (series, periods); zero if missing.

    `variance_floors` are added to the variances.
    """
    with np.errstate(all="ignore"):
        scales = 1 / np.sqrt(distribution.var + variance_floors)
        residuals = (counts - distribution.mean) * scales
    finite_mask = np.isfinite(residuals)
    return np.where(finite_mask, residuals, 0).T, np.where(finite_mask, scales, 0).T


@dataclass(frozen=True)
class FiniteDifferencePlan:
    """A finite-difference plan for the means. Parameters of disjoint series share a pass.

    `perturbations` is (passes, parameters). `owners` is (series, passes): the index in
    `param_indices` of the parameter that affects a series in a pass, or one past the last if none
    does.
    """

    param_indices: Array
    perturbations: Array
    owners: Array

    @classmethod
    def from_fit(cls, fit: Fit[CountProcess]) -> FiniteDifferencePlan:
        """Build the plan. Estimates of exactly zero, on a bound or from a lasso, are not varied."""
        process = fit.process
        params = fit.params
        means = process.build_distribution(params).mean
        param_indices: list[int] = []
        perturbations: list[Array] = []
        owners: list[Array] = []
        for param_index in np.flatnonzero(fit.space.free_mask & (params != 0)).tolist():
            perturbation = np.zeros(len(params))
            step = _RELATIVE_STEP * max(abs(params[param_index]), _MIN_PARAMETER_SCALE)
            perturbation[param_index] = (
                -step if params[param_index] + step > fit.space.upper[param_index] else step
            )
            change = np.abs(process.build_distribution(params + perturbation).mean - means)
            affected_mask = (change > _ROUNDING_TOLERANCE * means).any(axis=0)
            if not affected_mask.any():
                continue
            # A covariate in large units needs a smaller step.
            perturbation *= min(_MAX_RELATIVE_MEAN_CHANGE / np.nanmax(change / (1 + means)), 1)
            compatible_passes = (
                k for k, pass_owners in enumerate(owners) if (pass_owners[affected_mask] < 0).all()
            )
            if (pass_index := next(compatible_passes, len(perturbations))) == len(perturbations):
                validate_element_count(
                    (pass_index + 1) * means.size,
                    "The Jacobian of the means",
                    "Use simpler effects.",
                )
                perturbations.append(np.zeros(len(params)))
                owners.append(np.full(len(affected_mask), -1))
            perturbations[pass_index] += perturbation
            owners[pass_index][affected_mask] = len(param_indices)
            param_indices.append(param_index)
        owner_table = np.array(owners, int).reshape(-1, means.shape[1]).T
        return cls(
            np.array(param_indices, int),
            np.array(perturbations),
            np.where(owner_table < 0, len(param_indices), owner_table),
        )


class LinearizedRegression:
    """The regression of a process's Pearson residuals on the Jacobian of its means.

    It is fitted to the first `training_length` periods. Arrays are (series, periods), and the
    Jacobian has an axis of passes between those. Each series in `rescaled_mask` gets one more
    regressor, in a last pass: a factor of its mean.
    """

    def __init__(
        self,
        process: CountProcess,
        params: Array,
        differences: FiniteDifferencePlan,
        variance_floors: Array | float,
        training_length: int,
        rescaled_mask: Array | None = None,
    ) -> None:
        distribution = process.build_distribution(params)
        owners = differences.owners
        param_count = len(differences.param_indices)
        self._owners = owners
        self._size = param_count + 1
        self._training_length = training_length
        self._pearson, self.scales = compute_pearson_residuals(
            distribution, process.sample.observed.impute_censored(distribution), variance_floors
        )
        self.means = distribution.mean.T
        steps = np.append(
            differences.perturbations.sum(axis=0)[differences.param_indices] if param_count else [],
            np.inf,
        )
        self.jacobian = np.empty((*owners.shape, len(distribution.mean)))
        with np.errstate(invalid="ignore"):
            for pass_index, perturbation in enumerate(differences.perturbations):
                change = process.build_distribution(params + perturbation).mean.T - self.means
                self.jacobian[:, pass_index] = (
                    change * self.scales / steps[owners[:, pass_index, None]]
                )
        self.jacobian[~np.isfinite(self.jacobian)] = 0
        if rescaled_mask is not None and rescaled_mask.any():
            factors = np.nan_to_num(self.means, posinf=0) * self.scales * rescaled_mask[:, None]
            self.jacobian = np.concatenate([self.jacobian, factors[:, None]], axis=1)
            self._owners = np.c_[owners, param_count + rescaled_mask * rescaled_mask.cumsum()]
            self._size += int(rescaled_mask.sum())

    @cached_property
    def _inverse_gram(self) -> Array:
        """The inverse of the Jacobian's Gram matrix."""
        jacobian = self.jacobian[:, :, : self._training_length]
        owners = self._owners
        size = self._size
        flat_indices = (owners[:, :, None] * size + owners[:, None, :]).ravel()
        blocks = (jacobian @ jacobian.swapaxes(1, 2)).ravel()
        gram = np.bincount(flat_indices, blocks, size**2).reshape(size, size)
        norms = np.sqrt(gram.diagonal())
        scales = np.where(norms > 1e-100, norms, np.inf)
        scaled = gram / scales / scales[:, None] + _RIDGE * np.eye(size)
        root, _ = linalg.lapack.dtrtri(linalg.cholesky(scaled, lower=True), lower=True)
        return root.T @ root / scales / scales[:, None]

    @cached_property
    def residuals(self) -> Array:
        """The residuals that a refit would leave, to first order, in every period."""
        training_rows = slice(self._training_length)
        by_series = self.jacobian[:, :, training_rows] @ self._pearson[:, training_rows, None]
        step = self._inverse_gram @ np.bincount(self._owners.ravel(), by_series.ravel(), self._size)
        return self._pearson - (step[self._owners][:, None, :] @ self.jacobian)[:, 0]

    def _compute_quadratic_form(self, vectors: Array) -> Array:
        blocks = self._inverse_gram[self._owners[:, :, None], self._owners[:, None, :]]
        return (blocks @ vectors * vectors).sum(axis=1)

    def compute_explained_variance(self, weights: Array) -> Array:
        """Return the reduction, due to estimation, in the variance of each weighted running sum."""
        return self._compute_quadratic_form(np.cumsum(self.jacobian * weights[:, None, :], axis=2))

    @property
    def df_resid(self) -> Array:
        """Each series' residual degrees of freedom."""
        return np.rint(
            (self.scales > 0).sum(axis=1) - self._compute_quadratic_form(self.jacobian).sum(axis=1)
        )
