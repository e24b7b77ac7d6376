"""A regression with moving-average errors and a GARCH variance, and its Gaussian quasi-likelihood.

    y[t] = x[t]'b + sum ma[j] e[t - lags[j]] + e[t]
    h[t] = omega + sum alpha[i] e[t - 1 - i]^2 + sum beta[i] h[t - 1 - i]

The parameters are in that order. Where y is NaN, e and e^2 take their expectations, 0 and h.
Before the sample, e is 0, and e^2 and h are the backcast.
"""

from libc.math cimport INFINITY, M_PI, fabs, fmax, isfinite, isnan, log, sqrt
from libc.string cimport memcpy, memset

from countmodels._cext.numerics.dense cimport dot
from countmodels._cext.optimizers.solver cimport Objective

import numpy as np


cdef class ArmaGarch(Objective):
    """The quasi-likelihood. It caches the last pass, so it is not thread-safe."""

    cdef const double[::1] y
    cdef const double[:, ::1] x
    cdef const Py_ssize_t[::1] lags
    cdef Py_ssize_t n, p, q, ma, omega, first
    # By period, after `first` rows for the start: e, e^2, h, and their gradients.
    cdef double[::1] e, square, h, moved, perturbed_score
    cdef double[:, ::1] de, dsquare, dh, terms

    def __init__(self, const double[::1] y, const double[:, ::1] x, lags, Py_ssize_t p,
                 Py_ssize_t q, double backcast):
        if x.shape[0] != y.shape[0] or x.shape[1] == 0 or min(lags, default=1) < 1:
            raise ValueError("the regressors or the lags do not fit the series")
        if p < 1 or q < 0:
            raise ValueError("p must be positive, and q cannot be negative")
        self.y = y
        self.x = x
        self.lags = np.array(lags, np.intp)
        self.n = y.shape[0]
        self.p = p
        self.q = q
        self.first = max(p, q, max(lags, default=0))
        self.ma = x.shape[1]
        self.omega = x.shape[1] + len(lags)
        self.size = self.omega + 1 + p + q
        rows = self.first + self.n
        self.e = np.zeros(rows)
        self.square, self.h = np.full((2, rows), backcast)
        self.de, self.dsquare, self.dh = np.zeros((3, rows, self.size))
        self.moved, self.perturbed_score = np.zeros((2, self.size))
        self.terms = np.zeros((self.n, self.size))

    cdef inline double compute_moving_average(
        self, const double* params, const double* e
    ) noexcept nogil:
        """The moving average at the period that `e` points to."""
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.lags.shape[0]):
            total += params[self.ma + j] * e[-self.lags[j]]
        return total

    cdef inline double compute_variance(self, const double* params, const double* square,
                                        const double* h) noexcept nogil:
        cdef double total = params[self.omega]
        cdef Py_ssize_t i
        for i in range(1, self.p + 1):
            total += params[self.omega + i] * square[-i]
        for i in range(1, self.q + 1):
            total += params[self.omega + self.p + i] * h[-i]
        return total

    cdef void run_recursion(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t, row
        for t in range(self.n):
            row = self.first + t
            self.h[row] = self.compute_variance(params, &self.square[row], &self.h[row])
            if isnan(self.y[t]):
                self.e[row], self.square[row] = 0, self.h[row]
            else:
                self.e[row] = (self.y[t] - dot(&self.x[t, 0], params, self.ma)
                               - self.compute_moving_average(params, &self.e[row]))
                self.square[row] = self.e[row] * self.e[row]

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t t, row
        self.run_recursion(params)
        for t in range(self.n):
            row = self.first + t
            if not isnan(self.y[t]):
                total -= (log(2 * M_PI * self.h[row]) + self.square[row] / self.h[row]) / 2
        return total if isfinite(total) else -INFINITY

    cdef void differentiate_variance(self, const double* params, Py_ssize_t row) noexcept nogil:
        cdef double* dh = &self.dh[row, 0]
        cdef Py_ssize_t i, k, alpha = self.omega, beta = self.omega + self.p
        memset(dh, 0, self.size * sizeof(double))
        dh[self.omega] = 1
        for i in range(1, self.p + 1):
            dh[alpha + i] += self.square[row - i]
            for k in range(self.size):
                dh[k] += params[alpha + i] * self.dsquare[row - i, k]
        for i in range(1, self.q + 1):
            dh[beta + i] += self.h[row - i]
            for k in range(self.size):
                dh[k] += params[beta + i] * self.dh[row - i, k]

    cdef void differentiate_error(self, const double* params, Py_ssize_t row) noexcept nogil:
        cdef double* de = &self.de[row, 0]
        cdef Py_ssize_t j, k
        for k in range(self.ma):
            de[k] = -self.x[row - self.first, k]
        for j in range(self.lags.shape[0]):
            de[self.ma + j] = -self.e[row - self.lags[j]]
        for j in range(self.lags.shape[0]):
            for k in range(self.omega):
                de[k] -= params[self.ma + j] * self.de[row - self.lags[j], k]

    cdef void compute_score(self, const double* params, double* score) noexcept nogil:
        cdef Py_ssize_t t, row, k
        cdef double dl_de, dl_dh
        self.run_recursion(params)
        memset(score, 0, self.size * sizeof(double))
        for t in range(self.n):
            row = self.first + t
            self.differentiate_variance(params, row)
            if isnan(self.y[t]):
                memcpy(&self.dsquare[row, 0], &self.dh[row, 0], self.size * sizeof(double))
                continue
            self.differentiate_error(params, row)
            dl_de = -self.e[row] / self.h[row]
            dl_dh = (self.square[row] / self.h[row] - 1) / (2 * self.h[row])
            for k in range(self.size):
                self.dsquare[row, k] = 2 * self.e[row] * self.de[row, k]
                self.terms[t, k] = dl_de * self.de[row, k] + dl_dh * self.dh[row, k]
                score[k] += self.terms[t, k]

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        """The information comes from forward differences of the exact score."""
        cdef Py_ssize_t j, k, size = self.size
        cdef double step
        self.compute_score(params, score)
        for j in range(size):
            memcpy(&self.moved[0], params, size * sizeof(double))
            step = 1e-7 * fmax(fabs(params[j]), 0.01)
            self.moved[j] += step
            self.compute_score(&self.moved[0], &self.perturbed_score[0])
            for k in range(j, size):
                information[j * size + k] = (score[k] - self.perturbed_score[k]) / step
                information[k * size + j] = information[j * size + k]

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        cdef Py_ssize_t t, row, j, k, size = self.size
        cdef double weight
        self.compute_score(params, &self.perturbed_score[0])
        memset(information, 0, size * size * sizeof(double))
        for t in range(self.n):
            row = self.first + t
            if isnan(self.y[t]):
                continue
            weight = 1 / self.h[row]
            for j in range(size):
                for k in range(size):
                    information[j * size + k] += weight * (
                        self.de[row, j] * self.de[row, k]
                        + weight * self.dh[row, j] * self.dh[row, k] / 2)

    def score_obs(self, const double[::1] params):
        self.loglike(params)
        with nogil:
            self.compute_score(&params[0], &self.perturbed_score[0])
        return np.array(self.terms)

    def filter(self, const double[::1] params):
        """Each period's error and variance."""
        self.loglike(params)
        return np.array(self.e[self.first:]), np.array(self.h[self.first:])

    def simulate(self, const double[::1] params, const double[:, ::1] innovations, Py_ssize_t t):
        """The moving averages and standard deviations along paths that start at period `t`.

        They are (2, paths, periods), and `innovations` is (paths, periods).
        """
        if not 0 <= t <= self.n:
            raise ValueError(f"period {t} is outside the sample")
        cdef Py_ssize_t path, step, row, steps = innovations.shape[1]
        cdef double[:, :, ::1] out = np.empty((2, innovations.shape[0], steps))
        cdef double[::1] e, square, h
        e, square, h = np.empty((3, self.first + steps))
        self.loglike(params)
        with nogil:
            for row in range(self.first):
                e[row], square[row], h[row] = self.e[t + row], self.square[t + row], self.h[t + row]
            for path in range(innovations.shape[0]):
                for step in range(steps):
                    row = self.first + step
                    h[row] = self.compute_variance(&params[0], &square[row], &h[row])
                    out[0, path, step] = self.compute_moving_average(&params[0], &e[row])
                    out[1, path, step] = sqrt(h[row])
                    e[row] = out[1, path, step] * innovations[path, step]
                    square[row] = e[row] * e[row]
        return out.base
