"""A stationary ARMA process of variance 1, in Harvey's state-space form.

    x[t+1] = T x[t] + loading * noise,   Z[t] = x[t][0]

T has the AR coefficients as its first column, and ones above its diagonal.
"""

cimport cython
from libc.math cimport fabs, sqrt

from countmodels._cext.numerics.dense cimport dot

import numpy as np


@cython.final
cdef class ARMA:
    """The state-space matrices and their workspace. Not thread-safe."""

    def __init__(self, Py_ssize_t p, Py_ssize_t q):
        if p < 0 or q < 0:
            raise ValueError("the orders cannot be negative")
        self.p = p
        self.q = q
        self.size = max(p, q + 1)
        self.ar, self.loading, self.work = np.zeros((3, self.size))
        self.stationary = np.zeros((self.size, self.size))
        self.powers = np.zeros((2, self.size, self.size))

    cdef bint set_coefficients(self, const double* coefficients) noexcept nogil:
        """Set the AR and then the MA coefficients. Return False unless they are stationary.

        The state's covariance is the sum of T^k Q T'^k, and each iteration doubles its terms.
        """
        cdef Py_ssize_t i, j, k, r = self.size
        cdef double total, scale
        cdef int _
        for i in range(r):
            self.ar[i] = coefficients[i] if i < self.p else 0
            self.loading[i] = 1 if i == 0 else coefficients[self.p + i - 1] if i <= self.q else 0
        for i in range(r):
            for j in range(r):
                self.stationary[i, j] = self.loading[i] * self.loading[j]
                self.powers[0, i, j] = self.ar[i] if j == 0 else j == i + 1
        for _ in range(24):
            for i in range(r):
                for j in range(r):
                    self.powers[1, i, j] = dot(&self.powers[0, i, 0], &self.stationary[j, 0], r)
            for i in range(r):
                for j in range(r):
                    self.stationary[i, j] += dot(&self.powers[1, i, 0], &self.powers[0, j, 0], r)
            for i in range(r):
                for j in range(r):
                    self.powers[1, i, j] = self.powers[0, j, i]
            total = 0
            for i in range(r):
                for k in range(r):
                    self.work[k] = self.powers[0, i, k]
                for j in range(r):
                    self.powers[0, i, j] = dot(&self.work[0], &self.powers[1, j, 0], r)
                    total += fabs(self.powers[0, i, j])
            if not 1e-9 < total < 1e50:
                break
        if not total <= 1e-9:
            return False
        scale = 1 / self.stationary[0, 0]
        for i in range(r):
            self.loading[i] *= sqrt(scale)
            for j in range(r):
                self.stationary[i, j] *= scale
        return True

    cdef void advance(self, double* state) noexcept nogil:
        """Multiply by T."""
        cdef Py_ssize_t i, last = self.size - 1
        cdef double head = state[0]
        for i in range(last):
            state[i] = self.ar[i] * head + state[i + 1]
        state[last] = self.ar[last] * head

    cdef void advance_cov(self, double* cov) noexcept nogil:
        """Replace the state covariance `cov` by that of the next period."""
        cdef Py_ssize_t i, j, r = self.size
        cdef double first_var = cov[0], value
        cdef double* cross_cov = &self.work[0]
        for i in range(r):
            cross_cov[i] = cov[i + 1] if i + 1 < r else 0
        for i in range(r):
            for j in range(r):
                value = (self.ar[i] * (self.ar[j] * first_var + cross_cov[j]) + self.ar[j]
                         * cross_cov[i]
                         + self.loading[i] * self.loading[j])
                cov[i * r + j] = value + (cov[(i + 1) * r + j + 1] if max(i, j) + 1 < r else 0)

    def matrices(self, const double[::1] coefficients):
        """T's first column, the loading and the state's covariance; None unless stationary."""
        if coefficients.shape[0] != self.p + self.q:
            raise ValueError("the coefficients do not match the orders")
        if not self.set_coefficients(&coefficients[0] if self.p + self.q else NULL):
            return None
        return np.array(self.ar), np.array(self.loading), np.array(self.stationary)
