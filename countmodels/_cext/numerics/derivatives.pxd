# Arithmetic on the derivatives of a family, which has at most two shapes.

from libc.math cimport log, log1p

from countmodels._cext.families.family cimport Derivatives


cdef inline void add_outer(double weight, const Derivatives* term, Derivatives* out) noexcept nogil:
    """Add a multiple of the outer product of the first derivatives to the second ones."""
    cdef int i, j
    out.mean_mean += weight * term.mean * term.mean
    for i in range(2):
        out.mean_shape[i] += weight * term.mean * term.shape[i]
        for j in range(i + 1):
            out.shape_shape[i][j] += weight * term.shape[i] * term.shape[j]


cdef inline void add_symmetric(double weight, const Derivatives* left, const Derivatives* right,
                               Derivatives* out) noexcept nogil:
    """Add weight * (left right' + right left'), of first derivatives, to the second ones."""
    cdef int i, j
    out.mean_mean += 2 * weight * left.mean * right.mean
    for i in range(2):
        out.mean_shape[i] += weight * (left.mean * right.shape[i] + right.mean * left.shape[i])
        for j in range(i + 1):
            out.shape_shape[i][j] += weight * (left.shape[i] * right.shape[j]
                                               + right.shape[i] * left.shape[j])


cdef inline void add_derivatives(double weight, const Derivatives* term,
                                 Derivatives* out) noexcept nogil:
    cdef int i, j
    out.mean += weight * term.mean
    out.mean_mean += weight * term.mean_mean
    for i in range(2):
        out.shape[i] += weight * term.shape[i]
        out.mean_shape[i] += weight * term.mean_shape[i]
        for j in range(i + 1):
            out.shape_shape[i][j] += weight * term.shape_shape[i][j]


cdef inline double log_scaled_mean(double mean, double dispersion, double power,
                                   Derivatives* out) noexcept nogil:
    """`Family.compute_log_variance` where the variance is mean * (1 + dispersion)^power."""
    if out != NULL:
        out.mean, out.mean_mean, out.mean_shape[0] = 1, 0, 0
        out.shape[0] = power / (1 + dispersion)
        out.shape_shape[0][0] = out.shape[0] / (1 + dispersion)
    return log(mean) + power * log1p(dispersion)
