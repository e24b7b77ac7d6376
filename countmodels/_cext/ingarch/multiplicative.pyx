"""The multiplicative recursion: the mean is a log-linear baseline m times a level l.

    r[t] = (y[t] + k l[t]) / (m[t] + k)
    l[t] = 1 - sum of lag coefficients + sum obs.Li r[t-i] + sum mean.Lj l[t-j]

It replaces the INGARCH recursion, with r as `z`, l as `nu` and log(m l) as `eta` under
the log link. Before the sample r = l = 1, and where a count is missing r = l.
"""

cimport cython
from libc.math cimport INFINITY, exp, fmax, isnan, log

from countmodels._cext.ingarch cimport recursion as ingarch
from countmodels._cext.families.family cimport Family
from countmodels._cext.ingarch.recursion cimport LagStructure, subtract_cross
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport is_in_count_range

import numpy as np

from countmodels._cext.links.log import Log


cdef inline double log_baseline(const LagStructure* s, const double* params,
                                const double* x) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = params[0]
    for i in range(s.n_exog):
        total += params[1 + i] * x[i]
    return total


cdef inline double next_level(const LagStructure* s, const double* params, const double* r,
                              const double* level) noexcept nogil:
    """`r` and `level` point at this row."""
    cdef Py_ssize_t i
    cdef double slack = 1, total = 0
    params += 1 + s.n_exog
    for i in range(s.n_obs):
        slack -= params[i]
        total += params[i] * r[-s.obs_lags[i]]
    params += s.n_obs
    for i in range(s.n_mean):
        slack -= params[i]
        total += params[i] * level[-s.mean_lags[i]]
    # A sum of 1 may round to more than 1.
    return fmax(slack, 0) + total


@cython.final
cdef class Dynamics(ingarch.Dynamics):
    """`pseudocount` is k."""

    cdef readonly double pseudocount
    cdef tuple arguments

    def __init__(self, obs_lags, mean_lags, Py_ssize_t n_exog, double pseudocount):
        super().__init__(obs_lags, mean_lags, [True] * n_exog, Log())
        self.pseudocount = pseudocount
        self.arguments = obs_lags, mean_lags, n_exog, pseudocount

    def __reduce__(self):
        return Dynamics, self.arguments

    cdef bint simulate_path(
        self, Family family, const double* params, bitgen_t* bitgen, const double* x,
        const double* offset, const double* observed, Py_ssize_t steps, double* z, double* nu,
        double* counts, double* means
    ) noexcept nogil:
        cdef const LagStructure* s = &self.structure
        cdef Py_ssize_t t
        cdef double baseline, k = self.pseudocount
        cdef const double* shapes = params + 1 + s.n_exog + s.n_obs + s.n_mean
        for t in range(steps):
            baseline = exp(log_baseline(s, params, x + t * s.n_exog) + offset[t])
            nu[t] = next_level(s, params, z + t, nu + t)
            means[t] = baseline * nu[t]
            if not is_in_count_range(means[t]):
                return False
            if observed != NULL and not isnan(observed[t]):
                counts[t] = observed[t]
            else:
                counts[t] = means[t] if bitgen == NULL else family.draw(bitgen, shapes, means[t])
            if counts[t] < 0:
                return False
            z[t] = (counts[t] + k * nu[t]) / (baseline + k) if baseline + k > 0 else nu[t]
        return True


@cython.final
cdef class Likelihood(ingarch.Likelihood):
    """Rows before `first` lack covariates, and leave the level at 1."""

    cdef double pseudocount
    # m / (m + k), which is the weight of y / m in r; zero where the count is missing.
    cdef double[::1] weights
    # The Jacobians of r and of l, with their pre-sample rows.
    cdef double[:, ::1] d_r, d_level

    def __init__(self, Dynamics dynamics not None, Family family not None, const double[::1] counts,
                 const double[:, ::1] exog, const double[::1] offset, Py_ssize_t first,
                 Py_ssize_t hold_back):
        super().__init__(dynamics, family, counts, counts, exog, offset, 1, first, hold_back)
        self.pseudocount = dynamics.pseudocount
        self.weights = np.zeros(self.length)
        self.d_r, self.d_level = np.zeros((2, self.length + self.s.depth, self.width))

    cdef void reload_counts(self, double presample) noexcept nogil:
        """The counts are read in each pass."""

    cdef bint filter(self, const double* params) noexcept nogil:
        cdef LagStructure* s = self.s
        cdef Py_ssize_t t
        cdef double log_m, baseline, k = self.pseudocount
        for t in range(-s.depth, self.first):
            self.z[t] = self.nu[t] = 1
            self.mean[t] = params[0]
        for t in range(self.first, self.length):
            log_m = log_baseline(s, params, self.x + t * s.n_exog)
            self.nu[t] = self.z[t] = next_level(s, params, self.z + t, self.nu + t)
            self.mean[t] = log_m
            self.weights[t] = 0
            if s.depth == 0:
                continue
            self.mean[t] += log(self.nu[t]) if self.nu[t] > 0 else -INFINITY
            baseline = exp(log_m + self.offset[t])
            if not isnan(self.counts[t]) and baseline + k > 0:
                self.weights[t] = baseline / (baseline + k)
                self.z[t] = (self.counts[t] + k * self.nu[t]) / (baseline + k)
        return True

    cdef void differentiate(self, const double* params) noexcept nogil:
        cdef LagStructure* s = self.s
        cdef Py_ssize_t t, i, j, lag, width = self.width
        cdef Py_ssize_t obs = 1 + s.n_exog, mean = obs + s.n_obs
        cdef double inverse, weight
        cdef const double* x
        cdef double* d_level
        cdef double* d_r
        cdef double* d_eta
        for t in range(self.first, self.length):
            d_level, d_r = &self.d_level[t + s.depth, 0], &self.d_r[t + s.depth, 0]
            d_eta = self.d_eta + t * width
            x = self.x + t * s.n_exog
            for j in range(obs):
                d_level[j] = 0
            for i in range(s.n_obs):
                d_level[obs + i] = self.z[t - s.obs_lags[i]] - 1
            for i in range(s.n_mean):
                d_level[mean + i] = self.nu[t - s.mean_lags[i]] - 1
            for i in range(s.n_obs):
                lag = s.obs_lags[i] * width
                for j in range(width):
                    d_level[j] += params[obs + i] * d_r[j - lag]
            for i in range(s.n_mean):
                lag = s.mean_lags[i] * width
                for j in range(width):
                    d_level[j] += params[mean + i] * d_level[j - lag]
            inverse = 1 / self.nu[t] if self.nu[t] > 0 else 0
            weight = self.weights[t]
            for j in range(width):
                d_eta[j] = d_level[j] * inverse
                d_r[j] = (1 - weight) * d_level[j]
            weight *= self.z[t]
            d_eta[0] += 1
            d_r[0] -= weight
            for j in range(s.n_exog):
                d_eta[1 + j] += x[j]
                d_r[1 + j] -= weight * x[j]

    cdef void subtract_curvature(self, const double* params, double* information) noexcept nogil:
        """A backward pass converts `adjoint` from derivatives in eta to derivatives in l."""
        cdef LagStructure* s = self.s
        cdef Py_ssize_t t, i, j, lag, width = self.width, size = self.size
        cdef Py_ssize_t obs = 1 + s.n_exog, mean = obs + s.n_obs
        cdef double direct, r_adjoint, total, scaled
        cdef const double* x
        cdef const double* d_level
        cdef const double* d_r
        if s.depth == 0:
            return
        for t in range(self.length - 1, self.first - 1, -1):
            d_level, d_r = &self.d_level[t + s.depth, 0], &self.d_r[t + s.depth, 0]
            x = self.x + t * s.n_exog
            direct = self.adjoint[t] / self.nu[t] if self.nu[t] > 0 else 0
            r_adjoint = 0
            total = direct
            for i in range(s.n_obs):
                lag = t + s.obs_lags[i]
                r_adjoint += params[obs + i] * self.adjoint[lag] if lag < self.length else 0
            for i in range(s.n_mean):
                lag = t + s.mean_lags[i]
                total += params[mean + i] * self.adjoint[lag] if lag < self.length else 0
            total += (1 - self.weights[t]) * r_adjoint
            self.adjoint[t] = total
            for i in range(s.n_obs):
                subtract_cross(information, size, obs + i, total, d_r - s.obs_lags[i] * width,
                               width)
            for i in range(s.n_mean):
                subtract_cross(information, size, mean + i, total,
                               d_level - s.mean_lags[i] * width, width)
            # The curvature of log(l).
            for i in range(width if direct != 0 else 0):
                scaled = direct * (d_level[i] / self.nu[t])
                for j in range(i + 1):
                    information[i * size + j] += scaled * d_level[j]
            # The curvature of r in the baseline: -weight (dr x' + x dr' + r x x'), with x[0] = 1.
            r_adjoint *= self.weights[t]
            for i in range(obs):
                scaled = r_adjoint * x[i - 1] if i else r_adjoint
                if scaled == 0:
                    continue
                subtract_cross(information, size, i, -scaled, d_r, width)
                information[i * size] += scaled * self.z[t]
                for j in range(i):
                    information[i * size + 1 + j] += scaled * self.z[t] * x[j]
