"""The distribution of each latent value given earlier intervals, by Gauss-Legendre quadrature.

The state is a Gaussian mixture with one covariance, and a component for each node in the last
interval. Given the last value, the rest of the state is taken as normal, with its exact mean and
its average covariance. An AR(1) has a scalar state, so its filter is exact.
"""

from libc.math cimport INFINITY, M_PI, cos, exp, fabs, fmax, fmin, log, sqrt

from countmodels._cext.numerics.dense cimport add_scaled
from countmodels._cext.arma.latent.arma cimport ARMA

import numpy as np


cdef enum:
    MAX_NODES = 96

# Row n holds the rule with n nodes, on (0, 1).
cdef double[MAX_NODES + 1][MAX_NODES] NODES, WEIGHTS
# An open interval is truncated this many standard deviations out.
cdef double TRUNCATION_SDS = 7.5


cdef void compute_quadrature_rule(int n) noexcept nogil:
    """The roots of Legendre's polynomial, by Newton's method."""
    cdef int i, k, _
    cdef double x, value, previous, derivative
    for i in range(n):
        x = -cos(M_PI * (i + 0.75) / (n + 0.5))
        for _ in range(5):
            value = 1
            previous = 0
            for k in range(n):
                value, previous = ((2 * k + 1) * x * value - k * previous) / (k + 1), value
            derivative = n * (x * value - previous) / (x * x - 1)
            x -= value / derivative
        NODES[n][i], WEIGHTS[n][i] = (1 + x) / 2, 1 / ((1 - x * x) * derivative * derivative)


cdef bint HAS_RULES = False


cdef class Filter:
    cdef ARMA arma
    cdef Py_ssize_t count
    cdef double[::1] weights, centres, earlier, gain
    cdef double[:, ::1] means, rests, cov, joint

    def __init__(self, ARMA arma, weights, means, cov):
        global HAS_RULES
        for n in range(1, 1 if HAS_RULES else MAX_NODES + 1):
            compute_quadrature_rule(n)
        HAS_RULES = True
        self.arma = arma
        self.count = len(weights)
        self.cov = np.array(cov)
        self.weights, self.centres, self.earlier = np.zeros((3, MAX_NODES))
        self.means, self.rests = np.zeros((2, MAX_NODES, arma.size))
        self.gain = np.empty(arma.size)
        self.joint = np.empty((MAX_NODES, MAX_NODES))
        np.asarray(self.weights)[:self.count] = weights
        np.asarray(self.means)[:self.count] = means

    cdef Py_ssize_t choose_nodes(self, double* lower, double upper, double* width) noexcept nogil:
        """Truncate the interval to the effective support, and return the number of nodes."""
        cdef Py_ssize_t k
        cdef double mean = 0, var = self.cov[0, 0], distance, radius, scale
        for k in range(self.count):
            mean += self.weights[k] * self.means[k, 0]
        for k in range(self.count):
            var += self.weights[k] * (self.means[k, 0] - mean) ** 2
        distance = fmax(fmax(lower[0] - mean, mean - upper), 0)
        radius = sqrt(distance * distance + TRUNCATION_SDS * TRUNCATION_SDS * var)
        if lower[0] < mean - radius or upper > mean + radius:
            lower[0] = fmax(lower[0], mean - radius)
            width[0] = fmin(upper, mean + radius) - lower[0]
        scale = fmin(self.arma.loading[0], 4 * self.cov[0, 0] / distance)
        return <Py_ssize_t> fmin(2 * width[0] / scale + 5.5, MAX_NODES)

    cdef double update(self, double lower, double upper, double width) noexcept nogil:
        """Condition on an interval, and return its log-probability."""
        cdef Py_ssize_t i, j, k, r = self.arma.size, n = self.choose_nodes(&lower, upper, &width)
        cdef double var = self.cov[0, 0], max_term = -INFINITY, total = 0, term, z
        for i in range(r):
            self.gain[i] = self.cov[0, i] / var
        for k in range(self.count):
            self.centres[k], self.earlier[k], term = self.means[k, 0], 0, log(self.weights[k])
            for i in range(r):
                self.rests[k, i] = self.means[k, i] - self.gain[i] * self.centres[k]
            for j in range(n):
                z = lower + width * NODES[n][j] - self.centres[k]
                self.joint[j, k] = term - z * z * (0.5 / var)
                max_term = fmax(max_term, self.joint[j, k])
        for j in range(n):
            self.weights[j] = 0
            for i in range(r):
                self.means[j, i] = 0
            for k in range(self.count):
                # Such terms are negligible, but each node's weight must stay positive.
                term = self.joint[j, k] - max_term
                term = WEIGHTS[n][j] * (exp(term) if term > -230 else 1e-100)
                self.weights[j] += term
                self.earlier[k] += term
                for i in range(1, r):
                    self.means[j, i] += term * self.rests[k, i]
            total += self.weights[j]
        for i in range(r):
            add_scaled(&self.cov[i, 0], -self.gain[i] * var, &self.gain[0], r)
            for k in range(self.count):
                add_scaled(&self.cov[i, 0], self.earlier[k] / total * self.rests[k, i],
                           &self.rests[k, 0], r)
        for j in range(n):
            for i in range(r):
                self.means[j, i] /= self.weights[j]
            self.weights[j] /= total
            for i in range(r):
                add_scaled(&self.cov[i, 0], -self.weights[j] * self.means[j, i], &self.means[j, 0],
                           r)
            add_scaled(&self.means[j, 0], lower + width * NODES[n][j], &self.gain[0], r)
        self.count = n
        return max_term + log(total * width / sqrt(2 * M_PI * var))

    cdef void advance(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            self.arma.advance(&self.means[k, 0])
        self.arma.advance_cov(&self.cov[0, 0])


def run_filter(ARMA arma not None, const double[::1] coefficients, const double[:, ::1] limits,
               weights,
               means, cov, bint store_mixtures):
    """Filter from a state through `limits`, whose rows are lower limits, upper limits and widths.

    Returns each interval's log-probability; the weights, means and standard deviation of the
    components of each predictive mixture, if `store_mixtures`; and the final state.
    """
    cdef Py_ssize_t t, k, max_components = 1, length = limits.shape[1], r = arma.size
    if not (arma.matrices(coefficients) and limits.shape[0] == 3 and 0 < len(weights) <= MAX_NODES
            and means.shape == (len(weights), r) and cov.shape == (r, r)):
        raise ValueError("the arrays do not match a stationary model")
    cdef Filter state = Filter(arma, weights, means, cov)
    cdef double[::1] terms = np.zeros(length), stds = np.zeros(length)
    cdef double[:, :, ::1] mixtures = np.zeros((MAX_NODES, 2, length if store_mixtures else 0))
    with nogil:
        for t in range(length):
            stds[t], max_components = sqrt(state.cov[0, 0]), max(max_components, state.count)
            for k in range(state.count if store_mixtures else 0):
                mixtures[k, 0, t], mixtures[k, 1, t] = state.weights[k], state.means[k, 0]
            if not limits[2, t] > 0:
                terms[t] = -INFINITY
            elif fmin(fabs(limits[0, t]), fabs(limits[1, t])) < INFINITY:
                terms[t] = state.update(limits[0, t], limits[1, t], limits[2, t])
            state.advance()
    used_mixtures = mixtures.base[:max_components].copy()
    last = np.array(state.weights[:state.count]), np.array(state.means[:state.count])
    return terms.base, (used_mixtures[:, 0], used_mixtures[:, 1], stds.base), (*last,
                                                                               np.array(state.cov))
