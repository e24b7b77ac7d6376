"""The log link."""

cimport cython
from libc.math cimport exp, log1p

from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.links.link cimport Link


@cython.final
cdef class Log(Link):
    cdef double compute_mean(self, double predictor, double offset) noexcept nogil:
        return exp(predictor + offset)

    cdef double compute_feedback(self, double count, double offset) noexcept nogil:
        return log1p(count) - offset

    cdef double compute_mean_derivative(self, double mean) noexcept nogil:
        return mean

    cdef double compute_curvature(self, double mean) noexcept nogil:
        return 1

    cdef void to_means(self, double* values, const double* offset, Py_ssize_t n,
                       double* log_means) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(n):
            log_means[t] = values[t] + offset[t]
            values[t] = exp(log_means[t])

    cdef void apply_chain_rule(
        self, const double* means, Py_ssize_t n, Derivatives* out
    ) noexcept nogil:
        """The predictor is the log mean already."""
