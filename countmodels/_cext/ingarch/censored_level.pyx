"""The multiplicative likelihood where counts may be censored.

Here nu is the level l minus 1, and z is r - 1. With y the expected count in its interval, and
k the pseudocount, r = l R and R = (y + k l) / (mean + k l).
"""

cimport cython
from libc.math cimport fmax, isnan, log

from countmodels._cext.ingarch cimport feedback
from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.ingarch.feedback cimport PeriodDerivatives
from countmodels._cext.ingarch.recursion cimport subtract_cross

import numpy as np


cdef inline double to_level(double nu) noexcept nogil:
    """Clip the level, which may round to zero when the lag coefficients sum to 1."""
    return fmax(1 + nu, 1e-100)


@cython.final
cdef class Likelihood(feedback.Likelihood):
    cdef double pseudocount

    def __init__(self, double pseudocount, *arguments):
        super().__init__(*arguments)
        self.pseudocount = pseudocount

    cdef double compute_predictor(self, double external, double nu,
                                  PeriodDerivatives* period) noexcept nogil:
        if period != NULL:
            period.eta_by_nu = 1 / to_level(nu)
        return external + log(to_level(nu))

    cdef double transform_count(self, double count, double offset) noexcept nogil:
        return count

    cdef double impute_feedback(
        self, double eta, double nu, PeriodDerivatives* period
    ) noexcept nogil:
        if period != NULL:
            period.z_by_nu = 1
        return nu

    cdef double compute_feedback(self, double response, double mean, double nu,
                                 PeriodDerivatives* period) noexcept nogil:
        cdef double level = to_level(nu), prior_count = self.pseudocount * level
        cdef double ratio = (response + prior_count) / (mean + prior_count)
        cdef double scale = level / (mean + prior_count)
        cdef double weight = mean / (mean + prior_count)
        cdef Derivatives* z
        cdef int i, j
        if period != NULL:
            z, period.z_by_nu = &period.z, ratio + (1 - weight) * (1 - ratio)
            z.mean = scale * (z.mean - ratio * mean)
            z.mean_mean = scale * z.mean_mean + weight * (2 * z.mean + level * ratio)
            for i in range(2):
                z.shape[i] *= scale
                z.mean_shape[i] = scale * z.mean_shape[i] + weight * z.shape[i]
                for j in range(i + 1):
                    z.shape_shape[i][j] *= scale
        return level * ratio - 1

    cdef void add_curvature(self, Py_ssize_t t, double* information) noexcept nogil:
        cdef const PeriodDerivatives* period = self.periods + t
        cdef Py_ssize_t i, row = self.depth + t, size = self.size
        cdef double level = to_level(self.nu[row]), ratio = (1 + self.z[row]) / level
        cdef double mean = self.link.compute_mean(self.eta[row], self.offset[t])
        cdef double proportion = mean / (mean + self.pseudocount * level), weight
        # Half the coefficient of d_nu d_nu', and the coefficient of d_eta d_nu'.
        cdef double nu_weight = -period.eta_adjoint / (2 * level * level), cross_weight = 0
        if not isnan(self.counts[t]):
            nu_weight += period.z_adjoint * proportion * (1 - proportion) * (1 - ratio) / level
            cross_weight = period.z_adjoint * proportion * (period.z.mean / level - (1 - proportion)
                                                            * (1 - ratio))
        for i in range(size):
            weight = nu_weight * self.d_nu[row, i] + cross_weight * self.d_eta[row, i]
            if i >= self.width and cross_weight != 0:
                weight += period.z_adjoint * proportion * period.z.shape[i - self.width] / level
            subtract_cross(information, size, i, weight, &self.d_nu[row, 0], size)

    def paths(self, params):
        eta, z, nu = super().paths(params)
        return eta, np.maximum(1 + z, 0), np.maximum(1 + nu, 0)
