"""The binomial family."""

cimport cython

from countmodels._cext.families.bounded cimport (
    binomial_logpmf, success_probability, log_binomial_variance,
)
from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport draw_binomial
from countmodels._cext.families.summation cimport SummedFamily


@cython.final
cdef class Binomial(SummedFamily):
    def __cinit__(self):
        self.is_bounded = True

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        return binomial_logpmf(self.log_factorial, y, self.trials, log_mean)

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        out.mean, out.mean_mean = y - mean, mean * (1 - success_probability(mean, self.trials))

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        self.compute_derivatives(mean, mean, out)

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        return log_binomial_variance(mean, self.trials, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        return draw_binomial(bitgen, self.trials, success_probability(mean, self.trials))
