"""The Poisson family."""

cimport cython
from libc.math cimport isnan, log

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.families.laplace cimport gamma_poisson_residuals
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport count_quantile, draw_gamma_poisson
from countmodels._cext.numerics.special cimport poisson_logpmf


@cython.final
cdef class Poisson(Family):
    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        return poisson_logpmf(self.log_factorial, y, mean, log_mean)

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        out.mean, out.mean_mean = y - mean, mean

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        out.mean, out.mean_mean = 0, mean

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        if out != NULL:
            out.mean, out.mean_mean = 1, 0
        return log(mean)

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        gamma_poisson_residuals(0, 0, counts, means, n, nodes, n_nodes, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        return draw_gamma_poisson(bitgen, 0, mean)

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        return count_quantile(score, 0, mean)

    # A term costs less than a virtual call, so these loops are specialized.

    cdef double add_logpmfs(self, double total, const double* counts, const double* means,
                            const double* log_means, const double* offset,
                            Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(n):
            if not isnan(counts[t]):
                total += poisson_logpmf(self.log_factorial, counts[t], means[t], log_means[t])
        return total

    cdef void fill_derivatives(self, const double* counts, const double* means,
                               const double* offset,
                               Py_ssize_t n, Derivatives* out) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(n):
            out[t].mean, out[t].mean_mean = counts[t] - means[t], means[t]
