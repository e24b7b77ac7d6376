"""The joint distribution of two Poisson counts with a common shock."""

from libc.math cimport INFINITY, floor, fmin, log, sqrt

from countmodels._cext.families.family cimport Family

import numpy as np

from countmodels._cext.families.poisson import Poisson


def common_shock_logpmf(const double[:, ::1] counts, const double[:, ::1] means, double shock):
    """The pair (X1 + S, X2 + S) of Poisson counts, where X has the means `means` and S `shock`."""
    cdef Py_ssize_t t
    cdef double[::1] out = np.empty(counts.shape[0])
    cdef Family poisson = Poisson()
    if not (counts.shape[0] == means.shape[0] and counts.shape[1] == means.shape[1] == 2):
        raise ValueError("the arrays do not match")
    with nogil:
        for t in range(counts.shape[0]):
            out[t] = sum_over_shocks(poisson, counts[t, 0], counts[t, 1], means[t, 0], means[t, 1],
                                     shock)
    return out.base


cdef double sum_over_shocks(Family poisson, double a, double b, double mean_a, double mean_b,
                            double shock) noexcept nogil:
    """Sum outward from the modal shock, until the terms are negligible."""
    cdef double max_shock = fmin(a, b), odds, mode, k, term, total = 1
    if max_shock < 0:
        return -INFINITY
    odds = mean_a * mean_b / shock if shock > 0 else INFINITY
    # The smaller root of (a - k)(b - k) = odds k.
    mode = 0 if max_shock == 0 or shock <= 0 else fmin(max_shock, floor(0.5 + 2 * a * b / (
        a + b + odds + sqrt((a - b) ** 2 + odds * (odds + 2 * (a + b))))))
    k = mode
    term = 1
    while k < max_shock and term > 1e-17:
        term *= (a - k) * (b - k) / (odds * (k + 1))
        total = total + term
        k = k + 1
    k = mode
    term = 1
    while k > 0 and term > 1e-17:
        term *= odds * k / ((a - k + 1) * (b - k + 1))
        total = total + term
        k = k - 1
    return (log(total) + poisson.checked_logpmf(mode, shock) + poisson.checked_logpmf(a - mode,
                                                                                      mean_a)
            + poisson.checked_logpmf(b - mode, mean_b))
