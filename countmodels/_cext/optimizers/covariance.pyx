"""Inverses of information matrices, with conditioning checked on the correlation scale."""

from libc.math cimport isfinite, log, sqrt

from countmodels._cext.numerics.lapack cimport factorize, invert_factored

import numpy as np


cdef bint invert_scaled(const double[:, :] matrix, const Py_ssize_t* indices, int n,
                        double max_inflation,
                        double* scales, double* work, double* log_pivots) noexcept nogil:
    """Write to `work` the lower triangle of the scaled inverse of the submatrix at `indices`."""
    cdef Py_ssize_t i, j
    for i in range(n):
        scales[i] = sqrt(matrix[indices[i], indices[i]])
        for j in range(i + 1):
            work[i * n + j] = matrix[indices[i], indices[j]] / (scales[i] * scales[j])
            if not (isfinite(work[i * n + j]) and isfinite(matrix[indices[j], indices[i]])):
                return False
    if n == 0:
        return True
    if not factorize(work, n):
        return False
    for i in range(n):
        log_pivots[indices[i]] = 2 * log(work[i * n + i] * scales[i])
    if not invert_factored(work, n):
        return False
    for i in range(n):
        if not work[i * n + i] < max_inflation:
            return False
    return True


def invert_matrices(const double[:, :, :] matrices, selected_mask, double max_inflation):
    """Invert each matrix over the rows and columns in `selected_mask`, or over all if that is None.

    Returns which were positive definite, with variance inflation below `max_inflation`; the
    inverses, zero elsewhere; and log pivots, whose partial sums are leading log-determinants.
    """
    cdef Py_ssize_t k, i, j, n, count = matrices.shape[0], size = matrices.shape[1]
    cdef const unsigned char[:, :] mask = selected_mask
    cdef bint selects_all = selected_mask is None
    if matrices.shape[2] != size or size == 0 or not (selects_all
                                                      or selected_mask.shape == (count, size)):
        raise ValueError("the arrays do not match")
    cdef unsigned char[::1] is_invertible = np.empty(count, bool)
    cdef double[:, :, ::1] result = np.zeros((count, size, size))
    cdef double[:, ::1] log_pivots = np.zeros((count, size))
    cdef double[::1] work = np.empty(size * (size + 1))
    cdef Py_ssize_t[::1] indices = np.empty(size, np.intp)
    cdef double* scales = &work[size * size]
    with nogil:
        for k in range(count):
            n = 0
            for i in range(size):
                if selects_all or mask[k, i]:
                    indices[n] = i
                    n += 1
            is_invertible[k] = invert_scaled(matrices[k], &indices[0], n, max_inflation, scales,
                                             &work[0],
                                             &log_pivots[k, 0])
            for i in range(n if is_invertible[k] else 0):
                for j in range(i + 1):
                    result[k, indices[i], indices[j]] = result[k, indices[j], indices[i]] = (
                        work[i * n + j] / (scales[i] * scales[j]))
    return is_invertible.base, result.base, log_pivots.base
