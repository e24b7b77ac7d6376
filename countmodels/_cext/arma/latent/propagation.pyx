"""Expectation propagation for the probability that an ARMA process stays within its intervals.

Each interval has a Gaussian site approximation. A Kalman smoother gives each value's cavity
distribution, and its site is updated to match the mean and variance of the truncated cavity.
"""

cimport cython
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport NAN, fabs, fmax, fmin, isnan, log, sqrt
from libc.string cimport memcpy, memset

from countmodels._cext.numerics.dense cimport dot
from countmodels._cext.arma.latent.arma cimport ARMA, apply_transpose, apply_congruence
from countmodels._cext.numerics.normal cimport Moments, interval_moments

import numpy as np


cdef double log_site_expectation(const Site* site, double mean, double var) noexcept nogil:
    """Return the log of the site's expectation under N(`mean`, `var`)."""
    cdef double deviation = mean - site.centre, var_ratio = 1 + site.precision * var
    return ((site.linear_coefficient * (2 * deviation + var * site.linear_coefficient)
             - site.precision * deviation
             * deviation) / var_ratio
            - log(var_ratio)) / 2


@cython.final
cdef class ExpectationPropagation:
    """Its owner sets the intervals and the ARMA. Each run starts from the last one's sites."""

    def __init__(self, ARMA arma not None, Py_ssize_t length, double tolerance):
        self.arma = arma
        self.length = length
        self.tolerance = tolerance
        self.sites = <Site*> PyMem_RawCalloc(length + 1, sizeof(Site))
        if self.sites == NULL:
            raise MemoryError
        self.columns = np.empty((length, arma.size))
        self.vectors = np.empty((4, arma.size))
        self.matrix = np.empty((arma.size, arma.size))

    def __dealloc__(self):
        PyMem_RawFree(self.sites)

    cdef double run_filter_pass(self, bint with_value) noexcept nogil:
        """The Kalman filter. Its value is the log of the expectation of all the sites."""
        cdef Py_ssize_t t, i, j, r = self.arma.size
        cdef double* state = &self.vectors[0, 0]
        cdef double* cov = &self.matrix[0, 0]
        cdef double* column
        cdef Site* site
        cdef double shrinkage, innovation, total = 0
        memset(state, 0, r * sizeof(double))
        memcpy(cov, &self.arma.stationary[0, 0], r * r * sizeof(double))
        for t in range(self.length):
            site, column = self.sites + t, &self.columns[t, 0]
            site.ahead, shrinkage = state[0], 1 / (1 + site.precision * cov[0])
            if with_value:
                total += log_site_expectation(site, state[0], cov[0])
            innovation = (
                shrinkage * (site.linear_coefficient - site.precision * (state[0] - site.centre))
            )
            for i in range(r):
                column[i] = cov[i]
            for i in range(r):
                state[i] += column[i] * innovation
                for j in range(r):
                    cov[i * r + j] -= column[i] * column[j] * site.precision * shrinkage
            self.arma.advance(state)
            self.arma.advance_cov(cov)
        return total

    cdef void run_smoother_pass(self) noexcept nogil:
        """The smoother, for the cavities. The formulas avoid cancellation at any precision."""
        cdef Py_ssize_t t, i, r = self.arma.size
        cdef double* gradient = &self.vectors[0, 0]
        cdef double* gain = &self.vectors[1, 0]
        cdef double* column = &self.vectors[2, 0]
        cdef double* curvature = &self.matrix[0, 0]
        cdef Site* site
        cdef double var, shrinkage, innovation, future_gradient, future_curvature
        memset(gradient, 0, r * sizeof(double))
        memset(curvature, 0, r * r * sizeof(double))
        for t in range(self.length - 1, -1, -1):
            site = self.sites + t
            var = self.columns[t, 0]
            future_curvature = 0
            for i in range(r):
                gain[i] = self.columns[t, i]
            self.arma.advance(gain)
            shrinkage = 1 / (1 + site.precision * var)
            future_gradient = dot(gain, gradient, r)
            for i in range(r):
                future_curvature += gain[i] * dot(curvature + i * r, gain, r)
                column[i] = self.arma.ar[i] - gain[i] * site.precision * shrinkage
            innovation = (
                shrinkage * (site.linear_coefficient - site.precision * (site.ahead - site.centre))
            )
            site.cavity_var = (
                (var - shrinkage * future_curvature) / (1 + site.precision * shrinkage
                                                        * future_curvature)
            )
            site.cavity_mean = (site.ahead + var * innovation + shrinkage * future_gradient
                                + site.cavity_var * (site.precision * shrinkage * future_gradient
                                                     - innovation))
            apply_transpose(column, gradient, r)
            apply_congruence(column, curvature, &self.vectors[3, 0], r)
            gradient[0] += innovation
            curvature[0] += site.precision * shrinkage

    cdef double update_sites(self, double step) noexcept nogil:
        """Update every site with damping factor `step`. Return the largest undamped change."""
        cdef Py_ssize_t t
        cdef Site* site
        cdef Moments moments
        cdef double sd, mean, var, precision, linear_coefficient, change, max_change = 0
        for t in range(self.length):
            site = self.sites + t
            if not site.known:
                continue
            sd = sqrt(site.cavity_var)
            interval_moments((site.lower - site.cavity_mean) / sd,
                             (site.upper - site.cavity_mean) / sd, site.width / sd, &moments)
            site.log_mass = moments.log_mass
            mean = site.cavity_mean + sd * moments.mean
            var = site.cavity_var * moments.var
            # With the centre at the new mean, no term is large however narrow the interval is.
            site.linear_coefficient -= site.precision * (mean - site.centre)
            site.centre = mean
            precision = fmax(1 / var - 1 / site.cavity_var, 0) - site.precision
            linear_coefficient = (
                (mean - site.cavity_mean) / site.cavity_var - site.linear_coefficient
            )
            change = (fabs(precision) * var / site.cavity_var + fabs(linear_coefficient) / sd) * var
            if isnan(change):
                return NAN
            max_change = fmax(max_change, change)
            site.precision += step * precision
            site.linear_coefficient += step * linear_coefficient
        return max_change

    cdef double run_to_convergence(self) noexcept nogil:
        """Return the log-probability, or NaN. Updates are damped if full steps overshoot."""
        cdef Py_ssize_t t
        cdef Site* site
        cdef double change, previous_change = NAN, step = 1, total
        cdef int sweep
        for t in range(0 if self.is_warm else self.length):
            self.sites[t].precision = self.sites[t].linear_coefficient = self.sites[t].centre = 0
        for sweep in range(400):
            self.run_filter_pass(False)
            self.run_smoother_pass()
            change = self.update_sites(step)
            if not change > self.tolerance or (previous_change <= change < 1e-7 and step < 1):
                break
            if change > 0.5 * previous_change and sweep > 1:
                step = fmin(step, 0.7 if change < previous_change or step == 1
                            else fmax(0.8 * step, 0.2))
            previous_change = change
        self.is_warm = change < 1e-4
        if not self.is_warm:
            return NAN
        total = self.run_filter_pass(True)
        for t in range(self.length):
            site = self.sites + t
            if site.known:
                total += site.log_mass - log_site_expectation(site, site.cavity_mean,
                                                              site.cavity_var)
        return total
