"""The identity link."""

cimport cython
from libc.math cimport log

from countmodels._cext.families.family cimport MAX_SHAPES, Derivatives
from countmodels._cext.links.link cimport Link


@cython.final
cdef class Identity(Link):
    cdef double compute_mean(self, double predictor, double offset) noexcept nogil:
        return predictor

    cdef double compute_feedback(self, double count, double offset) noexcept nogil:
        return count

    cdef double compute_mean_derivative(self, double mean) noexcept nogil:
        return 1

    cdef double compute_curvature(self, double mean) noexcept nogil:
        return 0

    cdef void to_means(self, double* values, const double* offset, Py_ssize_t n,
                       double* log_means) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(n):
            log_means[t] = log(values[t])

    cdef void apply_chain_rule(
        self, const double* means, Py_ssize_t n, Derivatives* out
    ) noexcept nogil:
        cdef Py_ssize_t t, k
        cdef double inverse
        for t in range(n):
            inverse = 1 / means[t]
            out[t].mean_mean = (out[t].mean_mean + out[t].mean) * inverse * inverse
            out[t].mean *= inverse
            for k in range(MAX_SHAPES):
                out[t].mean_shape[k] *= inverse
