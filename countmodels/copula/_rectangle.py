"""Probabilities of rectangles under a multivariate normal distribution."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.stats import qmc

from countmodels._cext.copula import rectangle as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data

MAX_POINTS = 8192
MAX_DIMENSION = 2500
# Below this Cholesky pivot, the quadrature grid and the site variances are inaccurate.
_MIN_PIVOT = 1e-4
_CORRELATION_TOLERANCE = 1e-9


@lru_cache(maxsize=4)
def generate_sobol_points(dimension: int, count: int) -> Array:
    if count == 0 or dimension < 3:
        return np.empty((0, dimension), np.uint32)
    return (qmc.Sobol(dimension, scramble=False).random(count) * 2.0**32).astype(np.uint32, "C")


def is_definite(corr: Array) -> bool:
    factor, failed = lapack.dpotrf(corr)
    return not failed and factor.diagonal().min() > _MIN_PIVOT


def evaluate_rectangles(
    lower: Array,
    upper: Array,
    corr: Array,
    salts: Array,
    with_derivatives: bool = False,
    points: int = MAX_POINTS,
    sampled: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """Return the kernel's three arrays and the mask of rows to sample, which `sampled` can fix."""
    selects_rows = sampled is None
    sampled_mask = np.zeros(len(lower), np.uint8) if sampled is None else sampled
    no_points = generate_sobol_points(len(corr), 0)
    outputs = kernel.evaluate_rectangles(
        lower, upper, corr, no_points, salts, sampled_mask, selects_rows, with_derivatives
    )
    rows = np.flatnonzero(sampled_mask)
    if len(rows) and points:
        # A second call, so that most calls never generate the points.
        sampled_outputs = kernel.evaluate_rectangles(
            lower[rows],
            upper[rows],
            corr,
            generate_sobol_points(len(corr), points),
            salts[rows],
            sampled_mask[rows],
            False,
            with_derivatives,
        )
        for output, sampled_output in zip(
            outputs[: 3 if with_derivatives else 1], sampled_outputs, strict=False
        ):
            output[rows] = sampled_output
    return (*outputs, sampled_mask)


def _validate_correlation(corr: Data) -> Array:
    matrix = np.array(corr, dtype=float)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] <= MAX_DIMENSION:
        raise InputError(
            f"corr must be a square matrix of 1 to {MAX_DIMENSION:,} rows, got shape "
            f"{matrix.shape}."
        )
    is_symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=_CORRELATION_TOLERANCE)
    if not (
        is_symmetric and np.allclose(matrix.diagonal(), 1, rtol=0, atol=_CORRELATION_TOLERANCE)
    ):
        raise InputError(
            "corr must be finite and symmetric, with ones on its diagonal. For a covariance "
            "matrix, divide it and the limits by the standard deviations."
        )
    matrix = np.ascontiguousarray((matrix + matrix.T) / 2)
    np.fill_diagonal(matrix, 1)
    if not is_definite(matrix):
        raise InputError("corr is not positive definite. Drop the linearly dependent coordinates.")
    return matrix


def rectangle_logprob(lower: Data, upper: Data, corr: Data) -> Array | float:
    """The log of P(lower < Z <= upper), for a standard normal vector Z with given correlations.

    Parameters
    ----------
    lower, upper : array_like, shape (..., d)
        The limits, which may be infinite. They are broadcast against each other.
    corr : array_like, shape (d, d)
        A positive definite correlation matrix.

    Returns
    -------
    float or ndarray, shape (...)
        One value for each rectangle; ``-inf`` only if an interval is empty.

    Notes
    -----
    Two dimensions, and equal non-negative correlations, use quadrature. Otherwise the method is
    expectation propagation with a cumulant correction, followed by quasi-Monte Carlo where that
    correction is large. The result is deterministic, and does not depend on the rest of the batch.

    Examples
    --------
    >>> import numpy as np
    >>> quadrant = cm.copula.rectangle_logprob([0, 0], [np.inf, np.inf], [[1, 0.5], [0.5, 1]])
    >>> print(f"{np.exp(quadrant):.4f}")
    0.3333
    """
    matrix = _validate_correlation(corr)
    try:
        low, high, _ = np.broadcast_arrays(np.asarray(lower, float), upper, matrix[0])
    except ValueError:
        raise InputError(
            f"lower and upper must be numbers, with {len(matrix)} along their last axis."
        ) from None
    if low.shape[-1] != len(matrix) or not (low <= high).all():
        raise InputError(
            f"lower and upper must have {len(matrix)} limits for each rectangle, without NaN, "
            "and with lower <= upper."
        )
    rows = [np.array(limits, float, order="C").reshape(-1, len(matrix)) for limits in (low, high)]
    logprobs = evaluate_rectangles(rows[0], rows[1], matrix, np.zeros(len(rows[0]), np.intp))[0]
    return np.minimum(logprobs, 0).reshape(low.shape[:-1])[()]
