"""The endemic-epidemic recursion: its means, their derivatives, and its simulation.

A state is (4, series): the smoothed counts of each series and of its neighbours, and the
discounted sums of its observed and expected counts. Rates are (3, periods, series): the
background, and the factors of the first two rows of the state.
"""

cimport cython
from libc.math cimport isnan, pow
from libc.string cimport memcpy

from countmodels._cext.numerics.dense cimport add_scaled
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport (
    bit_generator,
    count_quantile,
    draw_gamma_poisson,
    is_in_count_range,
)

from contextlib import nullcontext

import numpy as np


cdef enum:
    # The rows of a state.
    OWN, NEIGHBORS, OBSERVED, EXPECTED


cdef struct Dynamics:
    double own_memory, neighbors_memory, shrinkage, discount
    bint adapts


cdef enum:
    # What a derivative is taken in, after 0 to 2 for a coefficient in each of the rates.
    OWN_MEMORY = 3
    NEIGHBORS_MEMORY = 4
    DECAY = 5
    LOG_SHRINKAGE = 6
    DISCOUNT = 7


@cython.final
cdef class TransmissionWeights:
    """Weights by source, as compressed rows or, without `targets`, dense ones.

    The second row of `values`, if there is one, holds their derivatives in the decay.
    """

    cdef readonly Py_ssize_t size
    cdef bint is_dense
    cdef const Py_ssize_t[::1] starts
    cdef const Py_ssize_t[::1] targets
    cdef const double[:, ::1] values

    def __init__(self, const Py_ssize_t[::1] starts, targets, const double[:, ::1] values):
        self.size = starts.shape[0] - 1
        self.starts = starts
        self.values = values
        self.is_dense = targets is None
        if not self.is_dense:
            self.targets = targets
        if starts[self.size] != values.shape[1]:
            raise ValueError("the arrays do not match")

    cdef void add_outflow(self, int value_row, Py_ssize_t source, double amount,
                          double* out) noexcept nogil:
        cdef Py_ssize_t k
        if self.is_dense:
            add_scaled(out, amount, &self.values[value_row, self.starts[source]], self.size)
            return
        for k in range(self.starts[source], self.starts[source + 1]):
            out[self.targets[k]] += amount * self.values[value_row, k]


cdef inline double compute_level(Dynamics* dynamics, double observed,
                                 double expected) noexcept nogil:
    return (dynamics.shrinkage + observed) / (dynamics.shrinkage
                                              + expected) if dynamics.adapts else 1


@cython.final
cdef class Derivatives:
    """The derivatives of a state in some parameters, each of which has a row in the tables.

    `terms` holds what it is, its column of `exog` (-1 for none) and the only series that it acts on
    (-1 for all). `units` holds that column's centre, and a factor for the derivative.
    """

    cdef const Py_ssize_t[:, ::1] terms
    cdef const double[:, ::1] units
    cdef const double[:, :, ::1] exog
    cdef const double[:, ::1] inflow
    cdef double[:, :, ::1] state

    def __init__(self, const Py_ssize_t[:, ::1] terms, const double[:, ::1] units,
                 const double[:, :, ::1] exog, const double[:, ::1] inflow):
        """`inflow` is the derivative in the decay of that of the filter."""
        cdef Py_ssize_t p
        self.terms = terms
        self.units = units
        self.exog = exog
        self.inflow = inflow
        self.state = np.zeros((terms.shape[0], 4, inflow.shape[1]))
        for p in range(terms.shape[0]):
            if terms[p, 0] == DECAY:
                np.asarray(self.state)[p, 1] = np.asarray(inflow)[0] * units[p, 1]


@cython.final
cdef class Filter:
    """Runs through a sample, a block of periods at a time. A missing count is taken as its mean.

    `counts` and `inflow`, the weighted sums of the known counts, begin one period before the rates.
    `spread` is needed only if a count is missing.
    """

    cdef const double[:, :, :] rates
    cdef const double[:, ::1] counts
    cdef const double[:, ::1] inflow
    cdef Dynamics how
    cdef TransmissionWeights spread
    cdef Derivatives derivatives
    cdef Py_ssize_t row, size
    cdef double[:, ::1] now
    # A period's three parts, their sum, its level, and what the derivatives are divided by.
    cdef double[:, ::1] work

    def __init__(self, const double[:, :, :] rates, const double[:, ::1] counts,
                 const double[:, ::1] inflow, Dynamics dynamics, TransmissionWeights weights,
                 Derivatives derivatives):
        self.rates = rates
        self.counts = counts
        self.inflow = inflow
        self.how = dynamics
        self.spread = weights
        self.derivatives = derivatives
        self.size = counts.shape[1]
        if not (rates.shape[0] == 3 and rates.shape[1] + 1 == counts.shape[0] == inflow.shape[0]
                and rates.shape[2] == inflow.shape[1] == self.size):
            raise ValueError("the arrays do not match")
        self.now = np.vstack([counts[0], inflow[0], np.zeros((2, self.size))])
        self.work = np.empty((8, self.size))

    @property
    def state(self):
        return np.array(self.now)

    def advance(self, double[:, ::1] means, double[:, :, ::1] jacobian=None,
                double[:, :, ::1] parts=None):
        """Fill the next periods' means; the Jacobian of their logs; components and levels."""
        cdef Py_ssize_t t, k, i
        cdef bint has_jacobian = jacobian is not None, has_components = parts is not None
        if (self.row + means.shape[0] > self.rates.shape[1]
                or has_jacobian == (self.derivatives is None)):
            raise ValueError("the arrays do not match")
        with nogil:
            for t in range(means.shape[0]):
                self.set_means(&means[t, 0])
                if has_components:
                    for i in range(self.size):
                        parts[3, t, i] = self.work[4, i]
                        for k in range(3):
                            parts[k, t, i] = self.work[k, i] * self.work[4, i]
                if has_jacobian:
                    for k in range(self.derivatives.terms.shape[0]):
                        self.differentiate(k, &means[t, 0], &jacobian[k, t, 0])
                self.update_state(&means[t, 0])
                self.row += 1

    cdef void set_means(self, double* means) noexcept nogil:
        cdef Py_ssize_t i, t = self.row
        for i in range(self.size):
            self.work[0, i] = self.rates[0, t, i]
            self.work[1, i] = self.rates[1, t, i] * self.now[OWN, i]
            self.work[2, i] = self.rates[2, t, i] * self.now[NEIGHBORS, i]
            self.work[3, i] = self.work[0, i] + self.work[1, i] + self.work[2, i]
            self.work[4, i] = compute_level(&self.how, self.now[OBSERVED, i], self.now[EXPECTED, i])
            means[i] = self.work[3, i] * self.work[4, i]
        if self.derivatives is not None:
            for i in range(self.size):
                self.work[5, i] = 1 / self.work[3, i] if self.work[3, i] > 1e-300 else 0
                self.work[6, i] = 1 / (self.how.shrinkage + self.now[OBSERVED, i])
                self.work[7, i] = 1 / (self.how.shrinkage + self.now[EXPECTED, i])

    cdef void differentiate_sum(self, Py_ssize_t p, double* out) noexcept nogil:
        """The derivative of the sum of the three parts."""
        cdef Py_ssize_t i, t = self.row, n = self.size, kind = self.derivatives.terms[p, 0]
        cdef Py_ssize_t column = self.derivatives.terms[p, 1]
        cdef Py_ssize_t series = self.derivatives.terms[p, 2], stride
        cdef double centre = self.derivatives.units[p, 0], factor = self.derivatives.units[p, 1]
        cdef double* d_state = &self.derivatives.state[p, OWN, 0]
        cdef const double* x
        if kind > 2 or series >= 0:
            for i in range(n):
                out[i] = 0
            if series >= 0:
                out[series] = self.work[kind, series]
        elif column < 0:
            memcpy(out, &self.work[kind, 0], n * sizeof(double))
        else:
            x = &self.derivatives.exog[t, 0, column]
            stride = self.derivatives.exog.shape[2] if self.derivatives.exog.shape[1] > 1 else 0
            for i in range(n):
                out[i] = self.work[kind, i] * (x[i * stride] - centre) * factor
        if self.affects_lagged_counts(kind):
            for i in range(n):
                out[i] += self.rates[1, t, i] * d_state[i] + self.rates[2, t, i] * d_state[n + i]

    cdef inline bint affects_lagged_counts(self, Py_ssize_t kind) noexcept nogil:
        """Other parameters reach the smoothed counts only through those that are missing."""
        return OWN_MEMORY <= kind <= DECAY or self.spread is not None

    cdef void differentiate(self, Py_ssize_t p, const double* means, double* out) noexcept nogil:
        """Write the derivative of the log means in parameter `p`, and advance its state."""
        cdef Py_ssize_t i, n = self.size, kind = self.derivatives.terms[p, 0]
        cdef double factor = self.derivatives.units[p, 1], discount = self.how.discount, total, y
        cdef double* observed = &self.derivatives.state[p, OBSERVED, 0]
        cdef double* expected = observed + n
        cdef const double* counts = &self.counts[self.row + 1, 0]
        cdef const double* inverse_sum = &self.work[5, 0]
        cdef const double* inverse_observed = inverse_sum + n
        cdef const double* inverse_expected = inverse_observed + n
        self.differentiate_sum(p, out)
        if self.how.adapts:
            for i in range(n):
                total = out[i]
                out[i] = total * inverse_sum[i] - expected[i] * inverse_expected[i]
                expected[i] = discount * (expected[i] + (0 if isnan(counts[i]) else total))
        else:
            for i in range(n):
                out[i] *= inverse_sum[i]
        if kind == LOG_SHRINKAGE:
            for i in range(n):
                out[i] += factor * self.how.shrinkage * (inverse_observed[i] - inverse_expected[i])
        elif kind == DISCOUNT:
            for i in range(n):
                out[i] += observed[i] * inverse_observed[i]
                y = total = 0
                if not isnan(counts[i]):
                    y = counts[i]
                    total = self.work[3, i]
                observed[i] = discount * observed[i] + factor * (self.now[OBSERVED, i] + y)
                expected[i] += factor * (self.now[EXPECTED, i] + total)
        if self.affects_lagged_counts(kind):
            self.update_state_derivative(p, means, out)

    cdef void update_state_derivative(self, Py_ssize_t p, const double* means,
                                      const double* d_log_means) noexcept nogil:
        cdef Py_ssize_t i, n = self.size, t = self.row + 1, kind = self.derivatives.terms[p, 0]
        cdef double factor = self.derivatives.units[p, 1]
        cdef double new_weight = 1 - self.how.neighbors_memory
        cdef double* d_own = &self.derivatives.state[p, OWN, 0]
        cdef double* d_neighbors = d_own + n
        cdef const double* counts = &self.counts[t, 0]
        for i in range(n):
            d_own[i] *= self.how.own_memory
            d_neighbors[i] *= self.how.neighbors_memory
            if kind == OWN_MEMORY:
                d_own[i] += factor * (
                    self.now[OWN, i] - (means[i] if isnan(counts[i]) else counts[i]))
            elif kind == NEIGHBORS_MEMORY:
                d_neighbors[i] += factor * (self.now[NEIGHBORS, i] - self.inflow[t, i])
            elif kind == DECAY:
                d_neighbors[i] += factor * new_weight * self.derivatives.inflow[t, i]
        for i in range(n if self.spread is not None else 0):
            if isnan(counts[i]):
                d_own[i] += (1 - self.how.own_memory) * means[i] * d_log_means[i]
                self.spread.add_outflow(0, i, means[i] * (
                    new_weight * d_log_means[i] - (factor if kind == NEIGHBORS_MEMORY else 0)),
                    d_neighbors)
                if kind == DECAY:
                    self.spread.add_outflow(1, i, factor * new_weight * means[i], d_neighbors)

    cdef void update_state(self, const double* means) noexcept nogil:
        cdef Py_ssize_t i, t = self.row + 1
        cdef double y, new_weight = 1 - self.how.neighbors_memory
        cdef double* neighbors = &self.now[NEIGHBORS, 0]
        for i in range(self.size):
            neighbors[i] = self.how.neighbors_memory * neighbors[i] + new_weight * self.inflow[t, i]
        for i in range(self.size):
            y = self.counts[t, i]
            if isnan(y):
                y = means[i]
                if self.spread is not None:
                    self.spread.add_outflow(0, i, new_weight * y, neighbors)
            else:
                self.now[OBSERVED, i] += y
                self.now[EXPECTED, i] += self.work[3, i]
            self.now[OWN, i] = (
                self.how.own_memory * self.now[OWN, i] + (1 - self.how.own_memory) * y)
            self.now[OBSERVED, i] *= self.how.discount
            self.now[EXPECTED, i] *= self.how.discount


def simulate(const double[:, :, :] rates, const double[:, ::1] fixed_counts,
             const double[:, ::1] state,
             Dynamics dynamics, TransmissionWeights weights not None, const double[::1] dispersions,
             double power,
             double[:, :, ::1] counts, bint has_scores, rng):
    """Fill `counts`, (paths, periods, series), and return their means.

    Counts are drawn except where the first periods have `fixed_counts`; at the normal scores in
    `counts` if it `has_scores`. Without a generator each is its mean.
    """
    cdef Py_ssize_t path, t, i, n = state.shape[1]
    cdef double[:, :, ::1] means = np.empty_like(counts)
    cdef double[:, ::1] current = np.empty((4, n))
    cdef double[::1] sums = np.empty(n)
    cdef bitgen_t* bitgen = NULL if rng is None else bit_generator(rng)
    cdef double y, mean, dispersion
    cdef bint failed = False
    if not (rates.shape[0] == 3 and rates.shape[1] == counts.shape[1] and state.shape[0] == 4
            and n == rates.shape[2] == counts.shape[2] == fixed_counts.shape[1]
            == dispersions.shape[0]
            and n == weights.size):
        raise ValueError("the arrays do not match")
    with nullcontext() if rng is None else rng.bit_generator.lock, nogil:
        for path in range(counts.shape[0]):
            current[:, :] = state
            for t in range(counts.shape[1]):
                for i in range(n):
                    sums[i] = (rates[0, t, i] + rates[1, t, i] * current[OWN, i]
                               + rates[2, t, i] * current[NEIGHBORS, i])
                    current[NEIGHBORS, i] *= dynamics.neighbors_memory
                for i in range(n):
                    y = mean = sums[i] * compute_level(&dynamics, current[OBSERVED, i],
                                                       current[EXPECTED, i])
                    if t < fixed_counts.shape[0] and not isnan(fixed_counts[t, i]):
                        y = fixed_counts[t, i]
                    elif not is_in_count_range(mean):
                        y = -1
                    elif bitgen != NULL and mean > 1e-80:
                        dispersion = dispersions[i] * (1 if power == 2 else pow(mean, power - 2))
                        y = (count_quantile(counts[path, t, i], dispersion, mean) if has_scores
                             else draw_gamma_poisson(bitgen, dispersion, mean))
                    elif bitgen != NULL:
                        y = 0
                    failed |= y < 0
                    counts[path, t, i] = y
                    means[path, t, i] = mean
                    current[OWN, i] = (
                        dynamics.own_memory * current[OWN, i] + (1 - dynamics.own_memory) * y)
                    current[OBSERVED, i] = dynamics.discount * (current[OBSERVED, i] + y)
                    current[EXPECTED, i] = dynamics.discount * (current[EXPECTED, i] + sums[i])
                    if y > 0:
                        weights.add_outflow(0, i, (1 - dynamics.neighbors_memory) * y,
                                            &current[NEIGHBORS, 0])
                if failed:
                    break
            if failed:
                break
    if failed:
        raise OverflowError
    return means.base
