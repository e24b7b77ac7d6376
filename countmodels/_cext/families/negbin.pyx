"""The negative binomial family, with variance mean + dispersion * mean^2."""

cimport cython
from libc.math cimport exp, expm1, fmin, log, log1p

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.families.laplace cimport gamma_poisson_residuals
from countmodels._cext.numerics.rising cimport large_count_logpmf, negbin_derivatives, rising_series
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport count_quantile, draw_gamma_poisson
from countmodels._cext.numerics.special cimport (
    TABLE_SIZE, is_overdispersed, poisson_logpmf, fast_log1p,
)


cdef inline double dispersion_information(double a, double mean) noexcept nogil:
    """Fisher information of the dispersion, from the Laplace integral of the trigamma function.

    The trapezoid rule in log(t) costs the same for every mean; a sum over counts would not.
    """
    cdef double t = 45 * a, total = 0, complement
    # The integrand is of the order of t, so the cap loses nothing. It ends the loop at any mean.
    cdef double min_t = 1e-5 * fmin(a, 1 / (1 + fmin(mean, 1e15)))
    while t > min_t:
        complement = -expm1(-t)
        total += t * exp(-t / a) * (
            expm1(-mean * t) - t / complement * expm1(-log1p(a * mean * complement) / a))
        t *= exp(-0.3)
    return 0.3 * total / (a * a * a * a)


@cython.final
cdef class NegativeBinomial(Family):
    # rising[y] = sum of log(1 + dispersion * j) over j < y, and its two derivatives.
    cdef double[TABLE_SIZE + 1][3] rising
    # The constants to add to `rising_series` so that it continues the table.
    cdef double[3] rising_offset

    def __cinit__(self):
        self.n_shapes = 1

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        cdef int j
        cdef double ratio, a = shapes[0]
        self.shapes[0] = a
        for j in range(TABLE_SIZE):
            ratio = j / (1 + a * j)
            self.rising[j + 1][0] = self.rising[j][0] + fast_log1p(a * j)
            self.rising[j + 1][1] = self.rising[j][1] + ratio
            self.rising[j + 1][2] = self.rising[j][2] - ratio * ratio
        rising_series(TABLE_SIZE, a, self.rising_offset)
        for j in range(3):
            self.rising_offset[j] = self.rising[<int> TABLE_SIZE][j] - self.rising_offset[j]

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double a = self.shapes[0], v = a * mean, log1p_v
        if not is_overdispersed(a):
            return poisson_logpmf(self.log_factorial, y, mean, log_mean)
        log1p_v = fast_log1p(v)
        if y < TABLE_SIZE:
            return (self.rising[<int> y][0] + (y * (log_mean - log1p_v) if y > 0 else 0)
                    - log1p_v / a - self.log_factorial[<int> y])
        return large_count_logpmf(y, mean, log_mean, a, log1p_v, self.rising_offset[0])

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        cdef double a = self.shapes[0], d_rising, d2_rising
        cdef double[3] series
        if y <= TABLE_SIZE:
            d_rising, d2_rising = self.rising[<int> y][1], self.rising[<int> y][2]
        else:
            rising_series(y, a, series)
            d_rising = series[1] + self.rising_offset[1]
            d2_rising = series[2] + self.rising_offset[2]
        negbin_derivatives(y, mean, a, d_rising, d2_rising, out)

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        cdef double a = self.shapes[0]
        out.mean = out.mean_shape[0] = 0
        out.mean_mean = mean / (1 + a * mean)
        # Below 1e-4 the integral cancels, and this form has a relative error of 1e-4.
        out.shape_shape[0][0] = out.mean_mean * out.mean_mean / 2
        if exact and a > 1e-4:
            out.shape_shape[0][0] = dispersion_information(a, mean)

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        cdef double v = self.shapes[0] * mean, q = 1 / (1 + v)
        if out != NULL:
            out.mean, out.mean_mean = 1 + v * q, -v * q * q
            out.shape[0], out.mean_shape[0] = mean * q, -mean * q * q
            out.shape_shape[0][0] = mean * q * mean * q
        return log(mean * (1 + v))

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        gamma_poisson_residuals(self.shapes[0], 0, counts, means, n, nodes, n_nodes, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        return draw_gamma_poisson(bitgen, shapes[0], mean)

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        return count_quantile(score, shapes[0], mean)
