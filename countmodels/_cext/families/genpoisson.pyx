"""The generalised Poisson family, with variance mean * (1 + dispersion)^2.

The count is the total progeny of a branching process with mean / (1 + dispersion) ancestors on
average, and Poisson offspring with mean dispersion / (1 + dispersion).
"""

cimport cython
from libc.math cimport exp, expm1, fabs, log, log1p

from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.families.laplace cimport compound_residuals
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport draw_poisson, is_in_count_range
from countmodels._cext.numerics.derivatives cimport log_scaled_mean
from countmodels._cext.numerics.special cimport poisson_logpmf
from countmodels._cext.families.summation cimport SummedFamily


cpdef double laplace_exponent(double dispersion, double node) noexcept nogil:
    """Minus the log of E exp(-node Y), for each unit of the mean.

    One ancestor's progeny has the transform exp(-x), where x = node + offspring (1 - exp(-x)).
    """
    cdef double offspring = dispersion / (1 + dispersion), x = node + offspring, step
    cdef int _
    for _ in range(200):
        step = (x - node + offspring * expm1(-x)) / (1 - offspring * exp(-x))
        x -= step
        if not fabs(step) > 1e-13 * x:
            break
    return -expm1(-x) / (1 + dispersion)


@cython.final
cdef class GeneralizedPoisson(SummedFamily):
    cdef double log_scale

    def __cinit__(self):
        self.n_shapes = 1

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        self.shapes[0], self.log_scale = shapes[0], log1p(shapes[0])

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double d = self.shapes[0], total = mean + d * y, log_total
        if y == 0 or total == 0:
            return poisson_logpmf(self.log_factorial, y, mean / (1 + d), log_mean)
        log_total = log(total)
        return log_mean - log_total + poisson_logpmf(self.log_factorial, y, total / (1 + d),
                                                     log_total - self.log_scale)

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        cdef double d = self.shapes[0], q = 1 / (1 + d)
        cdef double inverse = 1 / (mean + d * y) if y > 1 else 0, pairs = y * (y - 1) * inverse
        out.mean = (y > 0) + (y - 1) * mean * inverse - mean * q
        out.mean_mean = mean * (q - d * pairs * inverse)
        out.shape[0] = pairs - q * (y + (y - mean) * q)
        out.mean_shape[0] = mean * (pairs * inverse - q * q)
        out.shape_shape[0][0] = y * pairs * inverse - q * q * (y + 2 * (y - mean) * q)

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        """Reparameterize Consul and Shoukri's information in the ancestor and offspring means."""
        cdef double d = self.shapes[0], q = 1 / (1 + d), ratio = mean / (mean + 2 * d)
        ratio = ratio if mean > 0 else 0
        out.mean = out.shape[0] = 0
        out.mean_mean = mean * q * (1 - d * q * ratio)
        out.mean_shape[0] = -2 * d * q * q * ratio
        out.shape_shape[0][0] = 2 * q * q * ratio

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        return log_scaled_mean(mean, self.shapes[0], 2, out)

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        compound_residuals(exponent_callback, self.shapes[0], counts, means, n, nodes, n_nodes, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        cdef double generation = draw_poisson(bitgen, mean / (1 + shapes[0])), total = generation
        while generation > 0 and shapes[0] > 0:
            generation = draw_poisson(bitgen, generation * shapes[0] / (1 + shapes[0]))
            total += generation
            if not is_in_count_range(total):
                return -1
        return total


cdef double exponent_callback(double dispersion, double node) noexcept nogil:
    """Wrap the cpdef function, whose C signature differs from the callback type."""
    return laplace_exponent(dispersion, node)
