"""The negative binomial family with variance mean * (1 + dispersion).

It is the NB2 distribution with dispersion / mean as its dispersion, called `a` here.
"""

cimport cython
from libc.math cimport expm1, fmax, log1p

from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.families.laplace cimport compound_residuals
from countmodels._cext.numerics.rising cimport negbin_logpmf, negbin_derivatives, rising_derivatives
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport count_quantile, draw_gamma_poisson
from countmodels._cext.numerics.derivatives cimport log_scaled_mean
from countmodels._cext.numerics.special cimport is_overdispersed
from countmodels._cext.families.summation cimport SummedFamily

# Below this mean the distribution equals its limit, and powers of `a` could overflow.
cdef double MIN_MEAN = 1e-60


cdef double laplace_exponent(double dispersion, double node) noexcept nogil:
    cdef double complement = -expm1(-node)
    return log1p(dispersion
                 * complement) / dispersion if is_overdispersed(dispersion) else complement


@cython.final
cdef class NegativeBinomial1(SummedFamily):
    def __cinit__(self):
        self.n_shapes = 1

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double a = self.shapes[0] / fmax(mean, MIN_MEAN)
        return negbin_logpmf(self.log_factorial, y, mean, log_mean, a)

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        cdef double inverse = 1 / fmax(mean, MIN_MEAN), a = self.shapes[0] * inverse
        cdef double d_rising, d2_rising, d_a, mixed, curvature
        rising_derivatives(y, a, &d_rising, &d2_rising)
        negbin_derivatives(y, fmax(mean, MIN_MEAN), a, d_rising, d2_rising, out)
        d_a = out.shape[0]
        mixed = out.mean_shape[0]
        curvature = out.shape_shape[0][0]
        out.mean -= a * d_a
        out.mean_mean += a * (a * curvature - 2 * mixed - d_a)
        out.shape[0] = d_a * inverse
        out.mean_shape[0] = (mixed - a * curvature + d_a) * inverse
        out.shape_shape[0][0] = curvature * inverse * inverse

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        cdef double q = 1 / (1 + self.shapes[0])
        out.mean = out.shape[0] = out.mean_shape[0] = 0
        out.mean_mean, out.shape_shape[0][0] = mean * q, q * q / 2
        if exact:
            self.sum_information(mean, out)

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        return log_scaled_mean(mean, self.shapes[0], 1, out)

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        compound_residuals(laplace_exponent, self.shapes[0], counts, means, n, nodes, n_nodes, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        return draw_gamma_poisson(bitgen, shapes[0] / fmax(mean, MIN_MEAN), mean)

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        return count_quantile(score, shapes[0] / fmax(mean, MIN_MEAN), mean)
