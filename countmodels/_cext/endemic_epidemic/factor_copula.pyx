"""Rectangles under one equal correlation, with their derivatives, in time linear in the series.

Each normal value is sqrt(r) times a common factor, plus noise. The factor is integrated out.
"""

from libc.math cimport INFINITY, exp, fabs, fmin, log, sqrt

from countmodels._cext.numerics.normal cimport Moments, interval_moments, log_density

import numpy as np


cdef struct Integrand:
    # At one value of the factor: the log integrand, the sums of the noises' means and of their
    # squares, and the proportion of their variance that the intervals remove.
    double height, total, squares, removed


cdef Integrand evaluate_integrand(const double* lower, const double* upper, Py_ssize_t n, double r,
                                  double factor, double* densities) noexcept nogil:
    """`densities`, unless null, gets those of the noises at the lower and then the upper limits."""
    cdef Integrand out = Integrand(log_density(factor), 0, 0, 0)
    cdef double shift = sqrt(r) * factor, scale = 1 / sqrt(1 - r), a, b
    cdef Moments noise
    cdef Py_ssize_t i
    for i in range(n):
        a = (lower[i] - shift) * scale
        b = (upper[i] - shift) * scale
        if a == -INFINITY and b == INFINITY:
            noise = Moments(0, 0, 1, 0, 0)
        else:
            interval_moments(a, b, (upper[i] - lower[i]) * scale, &noise)
        out.height += noise.log_mass
        out.total += noise.mean
        out.squares += noise.mean * noise.mean
        out.removed += 1 - noise.var
        if densities != NULL:
            densities[i] = -scale * exp(log_density(a) - noise.log_mass)
            densities[n + i] = scale * exp(log_density(b) - noise.log_mass)
    return out


cdef Integrand find_mode(const double* lower, const double* upper, Py_ssize_t n, double r,
                         double* mode) noexcept nogil:
    """Newton's method within a bracket. The log integrand is concave."""
    cdef double low = -INFINITY, high = INFINITY, odds = r / (1 - r), derivative, curvature
    cdef Integrand current
    cdef int _
    mode[0] = 0
    for _ in range(100):
        current = evaluate_integrand(lower, upper, n, r, mode[0], NULL)
        derivative = sqrt(odds) * current.total - mode[0]
        curvature = 1 + odds * current.removed
        if not fabs(derivative) > 0.5 * sqrt(curvature):
            break
        low, high = (mode[0], high) if derivative > 0 else (low, mode[0])
        mode[0] += derivative / curvature
        if not low < mode[0] < high:
            mode[0] = 0.5 * (low + high)
    return current


def evaluate_rectangles(const double[:, ::1] lower, const double[:, ::1] upper, double r,
                        bint with_limits):
    """Return each row's log-probability and derivatives in r and, if `with_limits`, its limits."""
    cdef Py_ssize_t t, i, node, rows = lower.shape[0], n = lower.shape[1]
    cdef double[::1] log_probs = np.empty(rows), d_r = np.zeros(rows), work = np.empty(2 * n)
    cdef double[:, ::1] d_limits = np.zeros((rows, 2 * n if with_limits else 0))
    cdef double odds = r / (1 - r), mode, max_curvature, spacing, weight, total
    cdef Integrand at_mode, current
    cdef int side
    if not (upper.shape[0] == rows and upper.shape[1] == n > 0 and 0 <= r < 1):
        raise ValueError("the arrays do not match, or r is out of range")
    with nogil:
        for t in range(rows):
            at_mode = find_mode(&lower[t, 0], &upper[t, 0], n, r, &mode)
            # Trapezoidal rule, spaced for the larger curvature possible away from the mode.
            max_curvature = fmin(n, at_mode.removed + 4 * sqrt(fabs(at_mode.removed)) + 2)
            spacing = 0.9 / sqrt(1 + odds * max_curvature)
            total = 0
            for side in range(-1, 2, 2):
                node = side < 0
                weight = 1
                while weight > 1e-10:
                    current = evaluate_integrand(&lower[t, 0], &upper[t, 0], n, r,
                                                 mode + side * node * spacing,
                                                 &work[0] if with_limits else NULL)
                    weight = exp(current.height - at_mode.height)
                    total = total + weight
                    node = node + 1
                    d_r[t] += weight * (current.total * current.total - current.squares)
                    for i in range(d_limits.shape[1]):
                        d_limits[t, i] += weight * work[i]
            log_probs[t] = at_mode.height + log(total * spacing)
            d_r[t] /= 2 * total * (1 - r)
            for i in range(d_limits.shape[1]):
                d_limits[t, i] /= total
    return log_probs.base, d_r.base, np.reshape(d_limits, (rows, 2, n * with_limits)).swapaxes(0, 1)
