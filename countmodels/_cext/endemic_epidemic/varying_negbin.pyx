"""The negative binomial distribution with one dispersion per count, which rules out tables."""

from libc.math cimport INFINITY, NAN, fmax, isnan, log

from countmodels._cext.numerics.rising cimport large_count_logpmf, rising_series
from countmodels._cext.numerics.special cimport log1p_remainder, fast_log1p

import numpy as np


cdef enum:
    # Past this count a series continues the sums, to about 1e-10.
    MAX_DIRECT_COUNT = 24


cdef inline double logpmf(double y, double mean, double log_mean, double a,
                          double* d_log_dispersion) noexcept nogil:
    """Return the log-probability, and write its derivative in log a to `d_log_dispersion`."""
    cdef double v = a * mean, log1p_v = fast_log1p(v), q = 1 / (1 + v)
    cdef double product = 1, factorial = 1, rising = 0, derivative = 0, value
    cdef double[3] start
    cdef double[3] end
    cdef int k
    for k in range(1, <int> y if y < MAX_DIRECT_COUNT else MAX_DIRECT_COUNT):
        derivative += k / (1 + a * k)
        product *= 1 + a * k
        factorial *= k + 1
        if product > 1e150:
            rising = rising + log(product)
            product = 1
    if y <= MAX_DIRECT_COUNT:
        value = (y * (log_mean - log1p_v) if y > 0 else 0) - log1p_v / a
        if y > 1:
            value += rising + log(product / factorial)
    else:
        rising_series(MAX_DIRECT_COUNT, a, start)
        rising_series(y, a, end)
        value = large_count_logpmf(y, mean, log_mean, a, log1p_v, rising + log(product) - start[0])
        derivative += end[1] - start[1]
    d_log_dispersion[0] = (
        a * (derivative - y * mean * q + mean * mean * (q - log1p_remainder(v, log1p_v)))
    )
    return value


def compute_terms(const double[::1] counts, const double[::1] means, const double[::1] log_means,
                  const double[::1] dispersions, double missing_value=NAN):
    """Return (2, counts): log-probabilities and log-dispersion scores, or `missing_value`."""
    cdef Py_ssize_t k, n = counts.shape[0]
    cdef double[:, ::1] out = np.empty((2, n))
    if not n == means.shape[0] == log_means.shape[0] == dispersions.shape[0]:
        raise ValueError("the arrays do not match")
    with nogil:
        for k in range(n):
            if isnan(counts[k]):
                out[0, k] = out[1, k] = missing_value
            elif counts[k] < 0 or means[k] < 0 or (means[k] == 0 and counts[k] > 0):
                out[0, k] = -INFINITY
                out[1, k] = 0
            else:
                # At this floor the distribution is Poisson to machine precision.
                out[0, k] = logpmf(counts[k], means[k], log_means[k], fmax(dispersions[k], 1e-30),
                                   &out[1, k])
    return out.base
