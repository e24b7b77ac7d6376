"""Second derivatives from differences of an analytic score."""

cimport cython
from libc.math cimport fabs, fmax, fmin, isfinite, sqrt
from libc.string cimport memcpy

from countmodels._cext.optimizers.solver cimport Objective

import numpy as np

# A step is this fraction of a standard error, so it suits parameters of any scale.
cdef double RELATIVE_STEP = 1e-4


@cython.final
cdef class FiniteDifferenceObjective(Objective):
    """An objective whose own information only approximates the negative Hessian.

    Steps go in `direction`, 1 or -1, unless that violates a bound.
    """

    cdef Objective inner
    cdef const double[::1] lower, upper
    cdef double[::1] point, moved
    cdef double[:, ::1] unused
    cdef double direction

    def __init__(self, Objective inner not None, const double[::1] lower, const double[::1] upper,
                 double direction=1):
        if not lower.shape[0] == upper.shape[0] == inner.size:
            raise ValueError("the bounds must match the objective's size")
        self.inner = inner
        self.size = inner.size
        self.direction = direction
        self.lower = lower
        self.upper = upper
        self.point, self.moved = np.empty((2, self.size))
        self.unused = np.empty((self.size, self.size))

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        return self.inner.compute_loglike(params)

    cdef bint compute_perturbed_score(
        self, const double* params, Py_ssize_t k, double step
    ) noexcept nogil:
        """Write the score at the perturbed point to `moved`. Return False if it is infeasible."""
        memcpy(&self.point[0], params, self.size * sizeof(double))
        self.point[k] += step
        if self.point[k] > self.upper[k] if step > 0 else self.point[k] < self.lower[k]:
            return False
        if not isfinite(self.inner.compute_loglike(&self.point[0])):
            return False
        self.inner.compute_score_and_information(&self.point[0], &self.moved[0], &self.unused[0, 0])
        return True

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.size
        cdef double step
        self.inner.compute_score_and_information(params, score, information)
        for i in range(n):
            # A threshold has zero derivative, and must not be moved across a count.
            if information[i * n + i] == 0:
                continue
            step = self.direction * RELATIVE_STEP * fmin(1 / sqrt(fabs(information[i * n + i])),
                                                         fmax(fabs(params[i]), 1))
            if not self.compute_perturbed_score(params, i, step):
                step = -step
                if not self.compute_perturbed_score(params, i, step):
                    continue
            for j in range(n):
                information[i * n + j] = (score[j] - self.moved[j]) / step
        for i in range(n):
            for j in range(i):
                information[i * n + j] = (information[i * n + j] + information[j * n + i]) / 2
                information[j * n + i] = information[i * n + j]

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        self.inner.compute_loglike(params)
        self.inner.compute_score_and_information(params, &self.moved[0], information)
        self.inner.compute_fallback_information(params, information)
