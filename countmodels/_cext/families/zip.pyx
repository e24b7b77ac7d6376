"""The zero-inflated Poisson family, whose mean includes the extra zeros."""

cimport cython
from libc.math cimport exp, fmin, log, log1p

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.families.laplace cimport gamma_poisson_residuals
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport draw_zero_inflated, inflated_quantile
from countmodels._cext.numerics.special cimport poisson_logpmf


cdef inline double zero_logprob(double inflation, double rate) noexcept nogil:
    if inflation == 0:
        return -rate
    return log(inflation + (1 - inflation) * exp(-rate))


@cython.final
cdef class ZeroInflatedPoisson(Family):
    def __cinit__(self):
        self.n_shapes = 1

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double inflation = self.shapes[0], rate = mean / (1 - inflation), log_weight
        if y == 0:
            return zero_logprob(inflation, rate)
        log_weight = log1p(-inflation)
        return log_weight + poisson_logpmf(self.log_factorial, y, rate, log_mean - log_weight)

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        cdef double k = 1 / (1 - self.shapes[0]), rate = mean * k, log_zero, ratio
        if y > 0:
            out.mean = y - rate
            out.mean_mean = rate
            out.shape[0] = (out.mean - 1) * k
            out.mean_shape[0] = rate * k
            out.shape_shape[0][0] = (1 + rate - out.mean) * k * k
            return
        log_zero = zero_logprob(self.shapes[0], rate)
        ratio = exp(-rate - log_zero)
        out.mean = -mean * ratio
        # The cap keeps the square finite when a zero is almost impossible without inflation.
        out.shape[0] = exp(fmin(-log_zero, 300)) - ratio * (1 + rate)
        out.mean_mean = out.mean * (out.mean - 1 + rate)
        out.mean_shape[0] = out.mean * out.shape[0] - rate * rate * ratio
        out.shape_shape[0][0] = out.shape[0] * out.shape[0] - rate * rate * ratio * k

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        cdef double k = 1 / (1 - self.shapes[0]), rate = mean * k
        cdef double p_zero = exp(zero_logprob(self.shapes[0], rate))
        self.compute_derivatives(0, mean, out)
        out.mean = out.shape[0] = 0
        out.mean_mean = p_zero * out.mean_mean + (1 - p_zero) * rate
        out.mean_shape[0] = p_zero * out.mean_shape[0] + (1 - p_zero) * rate * k
        out.shape_shape[0][0] = (p_zero * out.shape_shape[0][0]
                                 + k * k * ((1 - p_zero) * (1 + 2 * rate) - mean))

    cdef double approximate_mode(self, double mean) noexcept nogil:
        return mean / (1 - self.shapes[0])

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        gamma_poisson_residuals(0, self.shapes[0], counts, means, n, nodes, n_nodes, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        return draw_zero_inflated(bitgen, 0, shapes[0], mean)

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        return inflated_quantile(score, 0, shapes[0], mean)
