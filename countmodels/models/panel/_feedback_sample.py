"""The data and the estimates of the linear feedback model, which its estimators share.

The model is ``E(y[i,t] | past) = sum(rho[k] y[i,t-k]) + exp(x[i,t]'beta + alpha[i] + gamma[t])``.
The second term, which includes any offset, is the arrival rate. Grids are (periods, entities).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from countmodels._utils._exceptions import InputError, warn
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.estimation._covariance import select_identified

# A column is absorbed if the effects leave less than this proportion of its sum of squares.
_ABSORPTION_TOLERANCE = 1e-12
_DISPERSION_GRID_SIZE = 25
# The leave-one-out matrices are shrunk by this factor, so that a leverage of 1 stays invertible.
_LEVERAGE_SHRINKAGE = 0.99


@dataclass(frozen=True)
class FeedbackSample:
    """A panel on a (periods, entities) grid, with zeros in the rows that are absent.

    `exog` is (periods, entities, covariates). `cluster_codes` has one code for each entity.
    """

    counts: Array
    exog: Array
    offset: Array
    observed_mask: Array
    lags: tuple[int, ...]
    exog_names: tuple[str, ...]
    cluster_codes: Array

    @classmethod
    def from_rows(
        cls,
        counts: Array,
        exog: Array,
        entity_codes: Array,
        period_codes: Array,
        *,
        lags: Sequence[int],
        exog_names: Sequence[str],
        offset: Array | None = None,
        cluster_codes: Array | None = None,
    ) -> FeedbackSample:
        """Arrange unique rows on the grid. Consecutive `period_codes` are consecutive periods.

        `cluster_codes`, one for each row, must be constant within an entity.
        """
        shape = (period_codes.max() + 1, entity_codes.max() + 1)

        def to_grid(values: Array, dtype: type = float) -> Array:
            grid: Array = np.zeros(shape + values.shape[1:], dtype)
            grid[period_codes, entity_codes] = values
            return grid

        entity_clusters = np.arange(shape[1])
        if cluster_codes is not None:
            entity_clusters[:] = 0
            entity_clusters[entity_codes] = cluster_codes
            if (entity_clusters[entity_codes] != cluster_codes).any():
                raise InputError(
                    "With obs_lags, each entity must lie in one cluster, but the groups vary "
                    "within an entity. Cluster by entity, or by a group of entities."
                )
        return cls(
            counts=to_grid(counts),
            exog=to_grid(exog),
            offset=np.zeros(shape) if offset is None else to_grid(offset),
            observed_mask=to_grid(np.ones(len(counts)), bool),
            lags=tuple(lags),
            exog_names=tuple(exog_names),
            cluster_codes=entity_clusters,
        )

    @property
    def lag_names(self) -> tuple[str, ...]:
        return tuple(f"obs.L{lag}" for lag in self.lags)

    @cached_property
    def lagged_counts(self) -> Array:
        """The counts at each lag, of shape (periods, entities, lags)."""
        lagged_counts = np.zeros((*self.counts.shape, len(self.lags)))
        for index, lag in enumerate(self.lags):
            lagged_counts[..., index] = shift_periods(self.counts, lag)
        return lagged_counts

    @cached_property
    def complete_mask(self) -> Array:
        """The rows whose own count and lagged counts are all observed."""
        masks = [shift_periods(self.observed_mask, lag) for lag in (0, *self.lags)]
        complete_mask: Array = np.all(masks, axis=0)
        return complete_mask

    def sum_clusters(self, values: Array) -> Array:
        """Sum `values`, whose first axis is the entity, within each cluster."""
        entity_indices = np.arange(len(values))
        membership = sparse.csr_array((np.ones(len(values)), (self.cluster_codes, entity_indices)))
        sums: Array = membership @ values.reshape(len(values), -1)
        return sums.reshape(-1, *values.shape[1:])

    def count_clusters(self, row_mask: Array) -> int:
        return len(np.unique(self.cluster_codes[row_mask.any(axis=0)]))


@dataclass(frozen=True)
class FeedbackFit:
    """The estimates of a linear feedback model.

    `params` has the covariates, then the lags. `df` has the degrees of freedom of each parameter's
    t distribution. The arrival rate is ``entity_factors[i] * time_factors[t] * exp(x'beta +
    offset)``. `fitted_means` is a grid, with NaN outside the rows that were used, and the
    conditional variance is ``mean + dispersion * mean**2``. `entity_factor_shapes` are the shapes
    of gamma distributions that describe the uncertainty of `entity_factors`. A factor that the
    rows used do not determine is NaN.
    """

    names: tuple[str, ...]
    params: Array
    cov: Array
    df: Array
    entity_factors: Array
    entity_factor_shapes: Array
    time_factors: Array
    fitted_means: Array
    dispersion: float
    nobs: int
    cluster_count: int
    converged: bool
    warnings: tuple[tuple[str, type[Warning]], ...]
    instrument_count: int = 0
    hansen_statistic: float = np.nan
    hansen_df: int = 0
    hansen_pvalue: float = np.nan
    first_stage_f: float = np.nan

    def emit_warnings(self) -> None:
        for message, category in self.warnings:
            warn(message, category)


def shift_periods(grid: Array, lag: int) -> Array:
    """Return `grid` as it was `lag` periods earlier, with zeros before the first period."""
    shifted = np.zeros_like(grid)
    shifted[lag:] = grid[: max(len(grid) - lag, 0)]
    return shifted


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Divide elementwise, with a result of 0 where `denominator` is 0."""
    quotient: Array = numerator / np.where(denominator == 0, np.inf, denominator)
    return quotient


def invert_scaled(matrix: Array) -> Array:
    """Return the pseudo-inverse of a covariance, independently of the units of its variables."""
    scale = divide_or_zero(np.ones(len(matrix)), np.sqrt(matrix.diagonal()))
    scales = np.outer(scale, scale)
    inverse: Array = np.linalg.pinv(matrix * scales, hermitian=True, rtol=1e-13) * scales
    return inverse


def estimate_dispersion(residuals: Array, means: Array) -> float:
    """Return d in ``var(residuals) = c (means + d means**2)``, by Gaussian pseudo-likelihood."""
    squares = residuals**2 / means
    grid = np.geomspace(1e-2 / means.max(), 1e2, _DISPERSION_GRID_SIZE)
    losses = [
        np.log1p(value * means).mean() + np.log(np.mean(squares / (1 + value * means)) + 1e-300)
        for value in grid
    ]
    return float(grid[np.argmin(losses)])


def estimate_conditional_dispersion(counts: Array, means: Array, df_ratio: float) -> float:
    """Return d in ``var(counts) = means + d means**2``, by the method of moments.

    `df_ratio` is the ratio of the residual degrees of freedom to the number of rows.
    """
    excess = (counts - means) ** 2 / df_ratio - means
    weights = 1 / (1 + means) ** 2
    return float(max(weights @ excess / (weights @ means**2), 0))


def validate_identified(columns: Array, raw_squares: Array, names: Sequence[str]) -> None:
    """Raise InputError if the `columns` that remain after the effects are collinear or zero.

    `columns` is (rows, terms), and `raw_squares` has each term's sum of squares before the effects.
    """
    gram = columns.T @ columns
    varying_mask = gram.diagonal() > _ABSORPTION_TOLERANCE * raw_squares
    identified_mask = select_identified(gram * np.outer(varying_mask, varying_mask), varying_mask)
    if not identified_mask.all():
        unidentified = [name for name, flag in zip(names, identified_mask, strict=True) if not flag]
        raise InputError(
            f"{format_names(unidentified)} cannot be estimated: in the rows that have all their "
            "lagged counts, the fixed effects and the other terms explain all the variation. Drop "
            "the term, or use fewer obs_lags."
        )


def apply_jackknife(influences: Array, leverages: Array) -> Array:
    """Return the one-step change in the estimates when each cluster is left out.

    `influences` is (clusters, params). `leverages`, of shape (clusters, params, params), has each
    cluster's part of the Jacobian of the estimating equations, scaled to sum to the identity.
    """
    remaining = np.eye(influences.shape[1]) - _LEVERAGE_SHRINKAGE * leverages
    changes: Array = np.linalg.solve(remaining, influences[..., None])[..., 0]
    return changes


def compute_effective_df(cluster_variances: Array) -> Array:
    """Return Satterthwaite's degrees of freedom from each cluster's (clusters, params) variance."""
    effective_counts = cluster_variances.sum(axis=0) ** 2 / (cluster_variances**2).sum(axis=0)
    df: Array = np.maximum(effective_counts - 1, 1)
    return df
