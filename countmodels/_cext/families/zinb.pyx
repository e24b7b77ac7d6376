"""The zero-inflated negative binomial family, whose mean includes the extra zeros.

The shapes are the dispersion and the inflation. The base component is the negative binomial.
"""

cimport cython
from libc.math cimport exp, expm1, fmin, log, log1p

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.families.laplace cimport gamma_poisson_residuals
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport draw_zero_inflated, inflated_quantile
from countmodels._cext.numerics.derivatives cimport add_outer

from countmodels._cext.families.negbin import NegativeBinomial


cdef inline void add_inflation(double k, Derivatives* s) noexcept nogil:
    """Add derivatives in the inflation w. The base mean is k = 1 / (1 - w) times the mean."""
    s.shape[1] = (s.mean - 1) * k
    s.mean_shape[1] = s.mean_mean * k
    s.shape_shape[1][0] = s.mean_shape[0] * k
    s.shape_shape[1][1] = (1 + s.mean_mean - s.mean) * k * k


cdef inline void scale_curvature(double factor, Derivatives* s) noexcept nogil:
    cdef int i, j
    s.mean_mean *= factor
    for i in range(2):
        s.mean_shape[i] *= factor
        for j in range(i + 1):
            s.shape_shape[i][j] *= factor


@cython.final
cdef class ZeroInflatedNegativeBinomial(Family):
    cdef Family count
    cdef double kept, log_base_weight

    def __cinit__(self):
        self.n_shapes = 2
        self.count = NegativeBinomial()

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        self.shapes[0], self.shapes[1] = shapes[0], shapes[1]
        self.kept = 1 - shapes[1]
        self.log_base_weight = log1p(-shapes[1])
        self.count.set_shapes(shapes)

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double base_logpmf = self.count.logpmf(y, mean / self.kept, log_mean
                                                    - self.log_base_weight)
        if y > 0 or self.shapes[1] == 0:
            return self.log_base_weight + base_logpmf
        if base_logpmf > -0.5:
            return log1p(self.kept * expm1(base_logpmf))
        return log(self.shapes[1] + self.kept * exp(base_logpmf))

    cdef void differentiate_base(self, double y, double mean, Derivatives* out) noexcept nogil:
        self.count.compute_derivatives(y, mean / self.kept, out)
        add_inflation(1 / self.kept, out)

    cdef double differentiate_zero(self, double mean, Derivatives* base,
                                   Derivatives* out) noexcept nogil:
        """Differentiate a base zero and any zero. Return the proportion of base zeros."""
        cdef double log_zero = self.logpmf(0, mean, 0)
        cdef double proportion = self.kept * exp(self.count.logpmf(0, mean / self.kept, 0)
                                                 - log_zero)
        self.differentiate_base(0, mean, base)
        out[0] = base[0]
        out.mean, out.shape[0] = proportion * base.mean, proportion * base.shape[0]
        # The cap keeps the square finite when a zero is almost impossible without inflation.
        out.shape[1] = proportion * base.shape[1] + exp(fmin(-log_zero, 300))
        scale_curvature(proportion, out)
        add_outer(-proportion, base, out)
        add_outer(1, out, out)
        return proportion

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        cdef Derivatives base
        if y > 0:
            self.differentiate_base(y, mean, out)
        else:
            self.differentiate_zero(mean, &base, out)

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        """The base counts' information, minus the missing information on a zero's component."""
        cdef Derivatives base, zero
        cdef double proportion = self.differentiate_zero(mean, &base, &zero)
        cdef double p_zero = exp(self.logpmf(0, mean, 0))
        # Always exact: the difference could otherwise be indefinite.
        self.count.compute_expected_information(mean / self.kept, True, out)
        add_inflation(1 / self.kept, out)
        scale_curvature(self.kept, out)
        add_outer(-p_zero * proportion, &base, out)
        add_outer(p_zero, &zero, out)
        out.shape[0] = out.shape[1] = 0

    cdef double approximate_mode(self, double mean) noexcept nogil:
        return mean / self.kept

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        gamma_poisson_residuals(self.shapes[0], self.shapes[1], counts, means, n, nodes, n_nodes,
                                out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        return draw_zero_inflated(bitgen, shapes[0], shapes[1], mean)

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        return inflated_quantile(score, shapes[0], shapes[1], mean)
