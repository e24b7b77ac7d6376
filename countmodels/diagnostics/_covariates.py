"""A goodness-of-fit statistic that is sensitive to covariates (Hudecová, 2024, Remark 3.1).

The generating function's residuals have mean zero given the covariates z only if they are
uncorrelated with every exp(i v'z). Integrating the squared correlation over v leaves a quadratic
form of the residuals in a kernel of z.
"""

import numpy as np
from scipy import stats

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks, validate_element_count
from countmodels.diagnostics._pgf import build_quadrature, compute_series_weights
from countmodels.estimation._moments import compute_column_means
from countmodels.process._protocols import CountProcess
from countmodels.process._sample import Sample

# The kernel's root stops at this many columns, or when the residual diagonal is below this.
_MAX_KERNEL_RANK = 200
_TOLERANCE = 1e-7
_DEFAULT_WEIGHT_FACTOR = 3


def _compute_standardized_ranks(values: Array) -> Array:
    """Return standardized ranks of the nonconstant columns. Nonfinite values get the mean rank."""
    ranks = stats.rankdata(np.where(np.isfinite(values), values, np.nan), axis=0, nan_policy="omit")
    centred = np.nan_to_num(ranks - compute_column_means(ranks))
    std = centred.std(axis=0)
    return centred[:, std > 0] / std[std > 0]


def _factor_kernel(points: Array) -> Array:
    """Return R such that R R' approximates the kernel matrix, by pivoted Cholesky.

    The matrix is never formed. Half of the kernel is additive in the covariates, so that many
    cannot mask a misspecification in one. The other half is joint, and detects interactions.
    """
    if not points.shape[1]:
        return np.ones((len(points), 1))
    root = np.zeros((len(points), _MAX_KERNEL_RANK))
    residual_diagonal = np.ones(len(points))
    for column in range(_MAX_KERNEL_RANK):
        pivot = residual_diagonal.argmax()
        if residual_diagonal[pivot] < _TOLERANCE:
            return root[:, :column].copy()
        half_squared_distances = (points - points[pivot]) ** 2 / 2
        kernel = (
            np.exp(-half_squared_distances).mean(axis=1)
            + np.exp(-half_squared_distances.mean(axis=1))
        ) / 2
        root[:, column] = (kernel - root @ root[pivot]) / np.sqrt(residual_diagonal[pivot])
        residual_diagonal -= root[:, column] ** 2
    return root


class CovariateStatistics:
    """Gives each series' statistic. `weight` is one number, or by default three times each mean."""

    def __init__(self, sample: Sample, weight: float | None) -> None:
        covariates = sample.panel.covariates
        counts = sample.counts
        self._rows = np.flatnonzero(sample.likelihood_mask.any(axis=1))
        exog = covariates.exog[self._rows]
        offset = covariates.offset[self._rows]
        is_shared = exog.shape[1] == 1 and (offset == offset[:, :1]).all()
        points = [
            _compute_standardized_ranks(np.column_stack([exog[:, k % exog.shape[1]], offset[:, k]]))
            for k in range(1 if is_shared else counts.shape[1])
        ]
        if not any(series_points.size for series_points in points):
            raise InputError(
                "statistic='covariates' needs a model with a covariate, an offset or an exposure "
                "that varies. Use the default statistic."
            )
        element_count = len(points) * len(exog) * _MAX_KERNEL_RANK
        validate_element_count(
            element_count, "The kernel of the covariates", "Use the default statistic."
        )
        self._roots = [_factor_kernel(series_points) for series_points in points]
        means = np.nan_to_num(compute_column_means(counts))
        powers = _DEFAULT_WEIGHT_FACTOR * means if weight is None else np.full(len(means), weight)
        self._nodes, _ = build_quadrature(2 * np.nanmax(counts) + np.ptp(powers), powers.min())
        self._weights = compute_series_weights(self._nodes, powers) / np.maximum(
            sample.likelihood_mask.sum(axis=0), 1
        )

    def __call__(self, process: CountProcess, params: Array) -> Array:
        distribution = process.build_distribution(params)[self._rows]
        observed = process.sample.observed[self._rows]
        counts = observed.counts
        squares = np.empty(self._weights.shape)
        for chunk in iter_chunks(len(self._nodes), 4 * counts.size):
            residuals = observed.laplace_residuals(distribution, self._nodes[chunk])
            for series_index in range(counts.shape[1]):
                root = self._roots[series_index % len(self._roots)]
                sums = np.ascontiguousarray(residuals[:, :, series_index]) @ root
                squares[chunk, series_index] = (sums**2).sum(axis=1)
        return (self._weights * squares).sum(axis=0)
