"""A Poisson count of mean s, plus a negative binomial one of mean d and dispersion a.

With c = d / (1 + a d) and q = a c, the probabilities follow a recursion in which nothing cancels:

    (k + 1) p[k+1] = s p[k] + c h[k],    h[k] = p[k] + q h[k-1].

It runs on scaled values, since p[0] may underflow. Each row of `params` is (s, d, a).
"""

from libc.math cimport INFINITY, NAN, exp, fmax, fmin, isnan, log, log1p

from countmodels._cext.numerics.special cimport log1p_remainder, log1p_remainder_derivative

import numpy as np


cdef struct Recurrence:
    # The probability of `count` is p * exp(log_scale), and `scale` is that exponential.
    double s, c, q, mean, count, p, h, log_scale, scale


cdef inline Recurrence start_recurrence(const double* params) noexcept nogil:
    cdef Recurrence state
    cdef double d = params[1], odds = params[1] * params[2]
    state.s, state.c, state.q, state.mean = (
        params[0], d / (1 + odds), odds / (1 + odds), params[0] + d
    )
    state.count, state.p, state.h = 0, 1, 1
    state.log_scale = -state.s - (d * log1p(odds) / odds if odds > 0 else d)
    state.scale = exp(state.log_scale)
    return state


cdef inline double advance(Recurrence* state) noexcept nogil:
    """Go to the next count. Returns the factor by which the values were rescaled."""
    cdef double factor = 1
    state.count += 1
    state.p = (state.s * state.p + state.c * state.h) * (1 / state.count)
    state.h = state.p + state.q * state.h
    if state.h > 1e100 or 0 < state.h < 1e-100:
        factor = 1 / state.h
        state.log_scale += log(state.h)
        state.p, state.h, state.scale = state.p * factor, 1, exp(state.log_scale)
    return factor


cdef inline bint is_tail_negligible(const Recurrence* state) noexcept nogil:
    """Whether the counts beyond this one have negligible probability."""
    return state.count > state.mean and state.h * state.scale < 1e-18


cdef inline bint has_nan(const double* params) noexcept nogil:
    return isnan(params[0] + params[1] + params[2])


cdef inline Py_ssize_t find_max_count(const double* counts, Py_ssize_t n) noexcept nogil:
    cdef double max_count = 0
    cdef Py_ssize_t j
    for j in range(n):
        max_count = fmax(max_count, counts[j])
    return <Py_ssize_t> max_count


cdef Py_ssize_t get_table_size(const double[:, ::1] params, const double[:, ::1] counts) except -1:
    """The length of a table that holds every count."""
    cdef double max_count = np.nanmax(counts, initial=0)
    if params.shape[1] != 3 or params.shape[0] != counts.shape[0] or not max_count < 1e9:
        raise ValueError("the arrays do not match")
    return <Py_ssize_t> max_count + 1


def logpmf(const double[:, ::1] params, const double[:, ::1] counts):
    """Return the log-probabilities of each row of `counts` under that row of `params`."""
    cdef Py_ssize_t i, j, k, width = counts.shape[1]
    cdef double[:, ::1] table = np.empty((get_table_size(params, counts), 2))
    cdef double[:, ::1] out = np.full((counts.shape[0], width), NAN)
    cdef Recurrence state
    with nogil:
        for i in range(params.shape[0] if width else 0):
            if has_nan(&params[i, 0]):
                continue
            state = start_recurrence(&params[i, 0])
            for k in range(find_max_count(&counts[i, 0], width) + 1):
                table[k, 0], table[k, 1] = state.p, state.log_scale
                advance(&state)
            for j in range(width):
                if counts[i, j] >= 0:
                    k = <Py_ssize_t> counts[i, j]
                    out[i, j] = log(table[k, 0]) + table[k, 1]
                elif counts[i, j] < 0:
                    out[i, j] = -INFINITY
    return out.base


def cdf(const double[:, ::1] params, const double[:, ::1] counts, bint summed):
    """Return the CDF at each row of `counts`; if `summed`, its cumulative sum up to each count."""
    cdef Py_ssize_t i, j, k, max_count, width = counts.shape[1]
    cdef double[::1] table = np.empty(get_table_size(params, counts))
    cdef double[:, ::1] out = np.full((counts.shape[0], width), NAN)
    cdef double cumulative, total
    cdef Recurrence state
    with nogil:
        for i in range(params.shape[0] if width else 0):
            if has_nan(&params[i, 0]):
                continue
            state, cumulative, total = start_recurrence(&params[i, 0]), 0, 0
            max_count = find_max_count(&counts[i, 0], width)
            for k in range(max_count + 1):
                cumulative += state.p * state.scale
                total += cumulative
                table[k] = total if summed else cumulative
                if is_tail_negligible(&state):
                    max_count = k
                    break
                advance(&state)
            for j in range(width):
                if counts[i, j] >= max_count + 1:
                    out[i, j] = table[max_count] + counts[i, j] - max_count if summed else 1
                elif counts[i, j] >= 0:
                    total = table[<Py_ssize_t> counts[i, j]]
                    out[i, j] = total if summed else fmin(total, 1)
                elif counts[i, j] < 0:
                    out[i, j] = 0
    return out.base


def compute_pair_sums(const double[:, ::1] params):
    """Return (2, rows): P(Y = Y') and E|Y - Y'|, for an independent copy Y'."""
    cdef Py_ssize_t i
    cdef double[:, ::1] out = np.full((2, params.shape[0]), NAN)
    cdef double mass, cumulative, squares, sf_squares
    cdef Recurrence state
    if params.shape[1] != 3:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(params.shape[0]):
            if has_nan(&params[i, 0]):
                continue
            state, cumulative, squares, sf_squares = start_recurrence(&params[i, 0]), 0, 0, 0
            while not is_tail_negligible(&state):
                mass = state.p * state.scale
                cumulative += mass
                squares += mass * mass
                sf_squares += (1 - cumulative) * (1 - cumulative)
                advance(&state)
            out[0, i], out[1, i] = squares, 2 * (state.mean - sf_squares)
    return out.base


cdef struct Jet:
    # Derivatives in c and q.
    double c, q, cc, cq, qq


cdef inline void rescale(Jet* jet, double factor) noexcept nogil:
    jet[0] = Jet(jet.c * factor, jet.q * factor, jet.cc * factor, jet.cq * factor, jet.qq * factor)


cdef void compute_ratios(const double* params, double count, double* first,
                         double* second) noexcept nogil:
    """The derivatives of p[count] / p[0] in (s, c, q), over its value. `second` is 3 x 3.

    A derivative in s is the same quantity at the count before.
    """
    cdef Jet p = Jet(0, 0, 0, 0, 0), h = p, previous = p
    cdef double inverse, factor, p_lag1 = 0, p_lag2 = 0
    cdef Recurrence state = start_recurrence(params)
    cdef double s = state.s, c = state.c, q = state.q
    while state.count < count:
        p_lag2 = p_lag1
        p_lag1 = state.p
        previous = p
        p = Jet(s * p.c + c * h.c + state.h, s * p.q + c * h.q, s * p.cc + c * h.cc + 2 * h.c,
                s * p.cq + c * h.cq + h.q, s * p.qq + c * h.qq)
        rescale(&p, 1 / (state.count + 1))
        h = Jet(p.c + q * h.c, p.q + q * h.q + state.h, p.cc + q * h.cc, p.cq + q * h.cq + h.c,
                p.qq + q * h.qq + 2 * h.q)
        factor = advance(&state)
        if factor != 1:
            rescale(&p, factor)
            rescale(&h, factor)
            rescale(&previous, factor)
            p_lag1 = p_lag1 * factor
            p_lag2 = p_lag2 * factor
    inverse = 1 / state.p
    rescale(&p, inverse)
    first[0], first[1], first[2] = p_lag1 * inverse, p.c, p.q
    second[0], second[4], second[8] = p_lag2 * inverse, p.cc, p.qq
    second[1] = second[3] = previous.c * inverse
    second[2] = second[6] = previous.q * inverse
    second[5] = second[7] = p.cq


cdef void differentiate(const double* params, double count, double* score,
                        double* information) noexcept nogil:
    cdef double[3] first
    cdef double[9] second
    cdef double d = params[1], a = params[2], odds = a * d, g = 1 / (1 + odds), c = d * g
    cdef double remainder = log1p_remainder(odds, log1p(odds))
    # The derivatives of (s, c, q), by row, in (s, d, a).
    cdef double[9] jacobian = [1, 0, 0, 0, g * g, -c * c, 0, a * g * g, c * g]
    cdef int i, j, k, m
    compute_ratios(params, count, first, second)
    for i in range(3):
        for k in range(3):
            score[i] += first[k] * jacobian[3 * k + i]
            for j in range(3):
                for m in range(3):
                    information[3 * i + j] -= ((second[3 * k + m] - first[k] * first[m])
                                               * jacobian[3 * k + i] * jacobian[3 * m + j])
    # What remains is log p[0], and the curvature of c and q.
    score[0] -= 1
    score[1] -= g
    score[2] += d * d * (g - remainder)
    information[4] += a * g * g * (2 * g * (first[1] + a * first[2]) - 1)
    information[5] += g * g * (2 * c * first[1] - (1 - odds) * g * first[2] - d)
    information[7] = information[5]
    information[8] += (2 * c * c * (g * first[2] - c * first[1])
                       + d * d * d * (g * g + log1p_remainder_derivative(odds, remainder)))


def compute_derivatives(const double[:, ::1] params, const double[::1] counts):
    """The score (rows, 3) and observed information (rows, 3, 3); zero without a count."""
    cdef Py_ssize_t i
    cdef double[:, ::1] score = np.zeros((params.shape[0], 3))
    cdef double[:, :, ::1] information = np.zeros((params.shape[0], 3, 3))
    if params.shape[1] != 3 or params.shape[0] != counts.shape[0]:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(params.shape[0]):
            if not isnan(counts[i]):
                differentiate(&params[i, 0], counts[i], &score[i, 0], &information[i, 0, 0])
    return score.base, information.base
