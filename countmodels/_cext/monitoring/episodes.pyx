"""The probability that each series is in an outbreak, under a two-state hidden Markov model."""

import numpy as np


def compute_outbreak_probabilities(const double[:, ::1] ratios, const double[::1] initial,
                                   double p_entry, double p_stay,
                                   bint smoothed):
    """`ratios` are each count's likelihood in an outbreak over that outside one.

    `initial` holds the previous period's probabilities. They are filtered unless `smoothed`.
    """
    cdef Py_ssize_t t, i, period_count = ratios.shape[0], n = ratios.shape[1]
    cdef double[:, ::1] out = np.empty((period_count, n))
    cdef double predicted
    if initial.shape[0] != n:
        raise ValueError("the arrays do not match")
    with nogil:
        for t in range(period_count):
            for i in range(n):
                predicted = p_entry + (p_stay - p_entry) * (out[t - 1, i] if t else initial[i])
                out[t, i] = predicted * ratios[t, i] / (predicted * ratios[t, i] + 1 - predicted)
        for t in range(period_count - 2 if smoothed else -1, -1, -1):
            for i in range(n):
                predicted = p_entry + (p_stay - p_entry) * out[t, i]
                out[t, i] *= (p_stay * out[t + 1, i] / predicted
                              + (1 - p_stay) * (1 - out[t + 1, i]) / (1 - predicted))
    return out.base
