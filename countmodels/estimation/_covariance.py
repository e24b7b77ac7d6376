"""Covariance matrices from information matrices, with their notes and warnings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from countmodels._cext.optimizers import covariance as kernel
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names

COV_TYPES = ("adjusted", "robust", "nonrobust", "fisher", "opg")
SANDWICH_COV_TYPES = ("adjusted", "robust")
ZERO_LIKELIHOOD_MESSAGE = (
    "The likelihood is zero at these parameters, so standard errors are undefined."
)

# On the correlation scale, a direction with less curvature than this is not identified.
_SINGULARITY_TOLERANCE = 1e-13
_MIN_INFORMATIVE_RATIO = 1e-4
# Parameters outside `preferred_mask` are scaled by this, so that they are pivoted last.
_NONPREFERRED_SCALE = 0.01
_RANK_TOLERANCE = 1e3 * _SINGULARITY_TOLERANCE
# A larger matrix that holds only the fill value is a broadcast view.
_MAX_ALLOCATED_FILL_SIZE = 1000
# A sandwich variance below this fraction of the typical ratio to the bread is reported.
_SHRINKAGE_RATIO = 0.1
_F_CORRECTION_COEFFICIENT = 1.4
_MARCHENKO_PASTUR_FACTOR = 1.5
_MIN_SAMPLING_STD_RATIO = 1e-3


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, with NaN for parameters that have no standard error.

    `warnings` are issued when it is first used. `df` has each parameter's degrees of freedom for
    Student's t, in place of `df_resid`. `use_t` is the default of the results' `use_t`.
    """

    matrix: Array
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    df: Array | None = None
    use_t: bool = False


def invert_positive_definite(matrix: Array) -> Array | None:
    """Return the inverse, or None unless `matrix` is numerically positive definite."""
    if len(matrix) == 0:
        return matrix
    is_safe, inverted, _ = invert_batch(np.asarray(matrix, float)[None])
    return inverted[0] if is_safe[0] else None


def invert_batch(matrices: Array, mask: Array | None = None) -> tuple[Array, Array, Array]:
    """Invert `matrices` over `mask`. Return success flags, the inverses and the log-pivots."""
    return kernel.invert_matrices(matrices, mask, 1 / _SINGULARITY_TOLERANCE)


def select_identified(matrix: Array, preferred_mask: Array) -> Array:
    """Return a mask of identified parameters by pivoted Cholesky, favouring `preferred_mask`."""
    diagonal = np.nan_to_num(matrix.diagonal(), posinf=0)
    usable_indices = np.flatnonzero(diagonal > 0)
    scale = np.where(preferred_mask[usable_indices], 1, _NONPREFERRED_SCALE) / np.sqrt(
        diagonal[usable_indices]
    )
    scaled = np.nan_to_num(matrix[np.ix_(usable_indices, usable_indices)] * scale * scale[:, None])
    identified_mask = np.zeros(len(matrix), bool)
    if len(usable_indices):
        _, pivots, rank, _ = lapack.dpstrf(scaled, tol=_RANK_TOLERANCE)
        identified_mask[usable_indices[pivots[:rank] - 1]] = True
    return identified_mask


def embed_submatrix(block: Array, mask: Array, fill: float = np.nan) -> Array:
    if len(block) == len(mask):
        return block
    if len(mask) > _MAX_ALLOCATED_FILL_SIZE and not mask.any():
        return np.broadcast_to(fill, (len(mask),) * 2)
    matrix = np.full((len(mask), len(mask)), fill)
    matrix[np.ix_(mask, mask)] = block
    return matrix


def get_submatrix(matrix: Array, mask: Array) -> Array:
    return matrix if np.count_nonzero(mask) == len(mask) else matrix[np.ix_(mask, mask)]


def invert_information(
    information: Array,
    get_expected_information: Callable[[], Array],
    names: Sequence[str],
    free_mask: Array,
    on_boundary: Array,
) -> Covariance:
    """Invert `information` over the free parameters.

    An estimate on a bound is not a stationary point, so the observed information need not be
    positive definite. The expected information then replaces it.
    """
    block = invert_positive_definite(get_submatrix(information, free_mask))
    if block is not None:
        return Covariance(embed_submatrix(block, free_mask))
    information = get_expected_information()
    notes = [
        "The observed information is not positive definite, so standard errors use the expected "
        "information."
    ]
    block = invert_positive_definite(get_submatrix(information, free_mask))
    if block is not None:
        return Covariance(embed_submatrix(block, free_mask), notes)
    identified_mask = free_mask.copy()
    identified_mask[free_mask] = select_identified(
        get_submatrix(information, free_mask), ~on_boundary[free_mask]
    )
    block = invert_positive_definite(get_submatrix(information, identified_mask))
    if block is None:
        identified_mask[:] = False
        block = np.empty((0, 0))
    warning = (
        "The data does not identify "
        f"{format_names(np.array(names)[free_mask & ~identified_mask], 6)}: they have no standard "
        "errors, and the other standard errors treat them as known. Use a smaller model."
    )
    return Covariance(embed_submatrix(block, identified_mask), notes, [warning])


def check_sandwich_shrinkage(
    robust_variances: Array, nonrobust_variances: Array, names: Sequence[str]
) -> list[str]:
    """Compare the sandwich's variances with those of its bread."""
    valid_indices = (nonrobust_variances > 0).nonzero()[0]
    ratio = robust_variances[valid_indices] / nonrobust_variances[valid_indices]
    if not len(ratio) or ratio.min() > _SHRINKAGE_RATIO * ratio.max():
        return []
    shrunk_names = np.array(names)[valid_indices][
        ratio < _SHRINKAGE_RATIO * min(np.median(ratio), 1)
    ]
    warning = (
        f"The robust standard errors of {format_names(shrunk_names, 6)} are implausibly small, as "
        "happens when a term is estimated from very few periods. Use the default cov_type, "
        "'nonrobust' or bootstrap()."
    )
    return [warning] if len(shrunk_names) else []


def compute_matrix_root(matrix: Array) -> Array:
    """Return R with R R' equal to the covariance `matrix`, at any scale. NaN counts as zero."""
    matrix = np.nan_to_num(matrix)
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0))
    divisors = np.where(scale > 0, scale, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / divisors / divisors[:, None])
    return scale[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


def compute_restricted_part(covs: Array, equality_matrix: Array) -> Array:
    """Return the part of each of `covs` that is explained by `equality_matrix @ params`."""
    cross_covs = equality_matrix @ covs
    return cross_covs.mT @ np.linalg.pinv(cross_covs @ equality_matrix.T) @ cross_covs


def _compute_variance_ratios(bread: Array, meat: Array) -> tuple[Array, Array]:
    """Return the sandwich's eigenvalues relative to `bread`, and eigenvectors that factor it."""
    if bread.size and np.isfinite(meat).all():
        ratios, directions, failed = lapack.dsygvd(meat, bread, itype=3)
        if not failed:
            return ratios, directions
    root = compute_matrix_root(bread)
    ratios, directions = np.linalg.eigh(root.T @ meat @ root)
    return ratios, root @ directions


def compute_sandwich_adjustment(
    bread: Array,
    meat: Array,
    observation_count: int,
    series_count: int = 1,
    average: Callable[[Array], float] = np.mean,
) -> Array:
    """Return S such that adding S S' corrects the sandwich estimator in small samples.

    The sandwich has high sampling variance, so joint tests over-reject. Each of its generalized
    eigenvalues relative to `bread` is raised towards their average, with a degrees-of-freedom
    correction. Above 1, it is raised only as far as sampling error could explain.
    """
    valid_mask = bread.diagonal() > 0
    ratios, directions = _compute_variance_ratios(
        get_submatrix(bread, valid_mask), get_submatrix(meat, valid_mask)
    )
    # A term estimated from one period, or only from zeros, has no informative residuals.
    informative_mask = ratios > _MIN_INFORMATIVE_RATIO * ratios.max(initial=0)
    param_count = len(ratios)
    df_resid = max(observation_count - len(ratios), 1)
    # The last factor is near that by which an F test's critical value exceeds a chi-squared one.
    df_correction = (
        observation_count
        / df_resid
        * (1 + _F_CORRECTION_COEFFICIENT * math.sqrt(param_count) / df_resid)
    )
    floor = df_correction * (average(ratios[informative_mask]) if informative_mask.any() else 1)
    # The Marchenko-Pastur lower limit of a sample ratio, relative to its true value.
    min_sampling_ratio = (
        max(
            1
            - _MARCHENKO_PASTUR_FACTOR * math.sqrt(param_count * series_count / observation_count),
            _MIN_SAMPLING_STD_RATIO,
        )
        ** 2
    )
    floors = np.where(
        informative_mask,
        np.minimum(floor, np.maximum(ratios / min_sampling_ratio, df_correction)),
        floor,
    )
    adjustment = np.zeros((len(bread), param_count))
    adjustment[valid_mask] = directions * np.sqrt(np.maximum(floors - ratios, 0))
    return adjustment


def compute_sandwich(
    bread: Covariance,
    meat: Array,
    names: Sequence[str],
    cov_type: str,
    observation_count: int,
    series_count: int = 1,
) -> Covariance:
    valid_mask = ~np.isnan(bread.matrix.diagonal())
    bread_block = get_submatrix(bread.matrix, valid_mask)
    block = bread_block @ get_submatrix(meat, valid_mask) @ bread_block
    matrix = embed_submatrix((block + block.T) / 2, valid_mask)
    if cov_type == "adjusted":
        adjustment = compute_sandwich_adjustment(
            bread.matrix, meat, observation_count, series_count
        )
        return Covariance(matrix + adjustment @ adjustment.T, bread.notes, bread.warnings)
    warnings = check_sandwich_shrinkage(matrix.diagonal(), bread.matrix.diagonal(), names)
    return Covariance(matrix, bread.notes, bread.warnings + warnings)
