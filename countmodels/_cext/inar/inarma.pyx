"""The Poisson INARMA(1, 1) filter, and simulation of any order.

Each count is its innovation plus a carry, a o y[t-1] + b o e[t-1], whose distribution is the
filter's whole state. The carry is the sum of two independent parts. One descends from the
last known count, and is a finite table. The other descends from the innovations since then, which
leave single units and pairs in Poisson numbers: a Hermite variable. Nothing is truncated.
"""

cimport cython
from libc.math cimport INFINITY, exp, fmax, isnan, lgamma, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from countmodels._cext.numerics.samplers cimport binomial_t, bitgen_t, random_binomial
from countmodels._cext.numerics.sampling cimport bit_generator, draw_poisson, is_in_count_range
from countmodels._cext.optimizers.solver cimport Objective

import numpy as np

# A scaled probability below this has lost digits to underflow.
cdef double MIN_SCALED_PROBABILITY = 1e-290


cdef struct Dual:
    # A value, and its derivatives in the innovations' mean and the two coefficients.
    double value, rate, obs, ma


cdef inline Dual to_dual(double value) noexcept nogil:
    return Dual(value, 0, 0, 0)


cdef inline Dual add(Dual x, Dual y) noexcept nogil:
    return Dual(x.value + y.value, x.rate + y.rate, x.obs + y.obs, x.ma + y.ma)


cdef inline Dual scale(Dual x, double factor) noexcept nogil:
    return Dual(x.value * factor, x.rate * factor, x.obs * factor, x.ma * factor)


cdef inline Dual subtract(Dual x, Dual y) noexcept nogil:
    return add(x, scale(y, -1))


cdef inline Dual multiply(Dual x, Dual y) noexcept nogil:
    cdef Dual product = add(scale(x, y.value), scale(y, x.value))
    product.value = x.value * y.value
    return product


cdef inline Dual divide(Dual x, Dual y) noexcept nogil:
    cdef double ratio = x.value / y.value
    cdef Dual quotient = scale(subtract(x, scale(y, ratio)), 1 / y.value)
    quotient.value = ratio
    return quotient


cdef inline Py_ssize_t add_bernoulli(Dual* table, Py_ssize_t degree, Py_ssize_t max_degree,
                                     Dual probability) noexcept nogil:
    """Convolve a pmf on 0 to `degree` with Bernoulli(`probability`). Return the new degree."""
    cdef Py_ssize_t k
    cdef double difference, complement = 1 - probability.value
    if degree < max_degree:
        degree += 1
        table[degree] = to_dual(0)
    for k in range(degree, 0, -1):
        difference = table[k - 1].value - table[k].value
        table[k] = add(scale(table[k], complement), scale(table[k - 1], probability.value))
        table[k].obs += difference * probability.obs
        table[k].ma += difference * probability.ma
    table[0] = multiply(table[0], subtract(to_dual(1), probability))
    return degree


cdef Py_ssize_t thin(const Dual* pmf, Py_ssize_t pmf_degree, Py_ssize_t max_degree,
                     Dual probability,
                     Dual* out) noexcept nogil:
    """Compute the thinned pmf up to `max_degree`, by Horner's rule on its generating function."""
    cdef Py_ssize_t k, degree = 0
    out[0] = pmf[pmf_degree]
    for k in range(pmf_degree - 1, -1, -1):
        degree = add_bernoulli(out, degree, max_degree, probability)
        out[0] = add(out[0], pmf[k])
    return degree


cdef double hermite(Dual mean, Dual pairs, Py_ssize_t max_count, Dual* out) noexcept nogil:
    """Write the probabilities of 0 to `max_count`, divided by a factor whose log is returned."""
    cdef Py_ssize_t j, k
    cdef Dual singles = subtract(mean, scale(pairs, 2)), total = add(singles, pairs)
    cdef double log_scale = -total.value, factor
    out[0] = Dual(1, -total.rate, -total.obs, -total.ma)
    for k in range(1, max_count + 1):
        out[k] = multiply(singles, out[k - 1])
        if k > 1:
            out[k] = add(out[k], scale(multiply(pairs, out[k - 2]), 2))
        out[k] = scale(out[k], 1.0 / k)
        if out[k].value > 1e50:
            factor = out[k].value
            log_scale += log(factor)
            for j in range(k + 1):
                out[j] = scale(out[j], 1 / factor)
    return log_scale


@cython.final
cdef class Filter(Objective):
    """The likelihood of one series, with its workspace. A missing count is NaN."""

    cdef const double[::1] counts
    cdef Py_ssize_t hold_back, capacity, top
    cdef double[:, :, ::1] memory
    cdef double[::1] log_factorial
    # Each period's log-probability and conditional mean, as rows of `Dual`.
    cdef double[:, ::1] terms, means
    cdef Dual* table
    cdef Dual* scratch
    cdef Dual* innovation
    cdef Dual rate, obs, ma, table_mean, hermite_mean, pairs

    def __init__(self, const double[::1] counts, Py_ssize_t hold_back, Py_ssize_t width=1):
        """`width` is that of any table that `carries` will start from."""
        cdef Py_ssize_t k
        self.counts = counts
        self.hold_back = hold_back
        self.size = 3
        if np.fmin.reduce(counts, initial=0) < 0:
            raise ValueError("the counts cannot be negative")
        self.capacity = max(2 * int(np.fmax.reduce(counts, initial=0)) + 1, width)
        self.memory = np.zeros((3, self.capacity, 4))
        self.table, self.scratch = <Dual*> &self.memory[0, 0, 0], <Dual*> &self.memory[1, 0, 0]
        self.innovation = <Dual*> &self.memory[2, 0, 0]
        self.terms, self.means = np.zeros((2, counts.shape[0], 4))
        self.log_factorial = np.empty(self.capacity)
        for k in range(self.capacity):
            self.log_factorial[k] = lgamma(k + 1)

    cdef void initialize_state(self, const double* params) noexcept nogil:
        """Initialize at the stationary distribution, in which the whole carry is Hermite."""
        cdef Dual one = to_dual(1)
        self.rate = Dual(params[0], 1, 0, 0)
        self.obs = Dual(params[1], 0, 1, 0)
        self.ma = Dual(params[2], 0, 0, 1)
        self.table[0], self.top, self.table_mean = one, 0, to_dual(0)
        self.hermite_mean = divide(multiply(self.rate, add(self.obs, self.ma)), subtract(one,
                                                                                         self.obs))
        self.pairs = divide(multiply(self.rate, multiply(self.obs, self.ma)),
                            subtract(one, multiply(self.obs, self.obs)))

    cdef void advance_missing(self) noexcept nogil:
        """Advance through a period whose count is missing."""
        thin(self.table, self.top, self.top, self.obs, self.scratch)
        memcpy(self.table, self.scratch, (self.top + 1) * sizeof(Dual))
        self.table_mean = multiply(self.obs, self.table_mean)
        self.hermite_mean = add(multiply(self.obs, add(self.hermite_mean, self.rate)),
                                multiply(self.ma, self.rate))
        self.pairs = multiply(self.obs, add(multiply(self.obs, self.pairs), multiply(self.ma,
                                                                                     self.rate)))

    cdef double convolve_hermite(self, Py_ssize_t count) noexcept nogil:
        """Convolve the table with the Hermite part up to `count`. Return the log scale."""
        cdef Py_ssize_t j, k
        cdef Dual total
        cdef double log_scale = hermite(self.hermite_mean, self.pairs, count, self.scratch)
        for k in range(count, -1, -1):
            total = to_dual(0)
            for j in range(min(k, self.top) + 1):
                total = add(total, multiply(self.table[j], self.scratch[k - j]))
            self.table[k] = total
        self.top = count
        return log_scale

    cdef Dual process_observation(self, Py_ssize_t count, bint after_missing,
                                  Py_ssize_t max_carry) noexcept nogil:
        """The count's log-probability. The next carry is tabulated up to `max_carry`."""
        cdef Py_ssize_t k, min_innovation
        cdef Dual total = to_dual(0), expected = to_dual(0), weight
        cdef double log_scale = self.convolve_hermite(count) if after_missing else 0
        cdef double max_log_weight = -INFINITY, log_rate = log(self.rate.value)
        # Scaling by the likeliest possible innovation keeps an outlier from underflow.
        min_innovation = max(count - self.top, 0)
        for k in range(min_innovation, count + 1):
            max_log_weight = fmax(max_log_weight, k * log_rate - self.log_factorial[k])
        memset(self.innovation, 0, min_innovation * sizeof(Dual))
        for k in range(min_innovation, count + 1):
            weight = to_dual(exp(k * log_rate - self.log_factorial[k] - max_log_weight))
            weight.rate = weight.value * (k / self.rate.value - 1)
            self.innovation[k] = multiply(weight, self.table[count - k])
            total = add(total, self.innovation[k])
        if not total.value > MIN_SCALED_PROBABILITY:
            return to_dual(-INFINITY)
        for k in range(min_innovation, count + 1):
            self.innovation[k] = divide(self.innovation[k], total)
            expected = add(expected, scale(self.innovation[k], k))
        self.top = thin(self.innovation, count, max_carry, self.ma, self.table)
        for _ in range(count):
            self.top = add_bernoulli(self.table, self.top, max_carry, self.obs)
        self.table_mean = add(scale(self.obs, count), multiply(self.ma, expected))
        self.hermite_mean = self.pairs = to_dual(0)
        log_scale += max_log_weight - self.rate.value + log(total.value)
        total = scale(total, 1 / total.value)
        total.value = log_scale
        return total

    cdef bint advance(self, Py_ssize_t t, Py_ssize_t max_carry) noexcept nogil:
        cdef Dual* term = <Dual*> &self.terms[t, 0]
        (<Dual*> &self.means[t, 0])[0] = add(self.rate, add(self.table_mean, self.hermite_mean))
        if isnan(self.counts[t]):
            self.advance_missing()
            return True
        term[0] = self.process_observation(
            <Py_ssize_t> self.counts[t], t == 0 or isnan(self.counts[t - 1]), max_carry
        )
        if term.value == -INFINITY:
            return False
        if t < self.hold_back:
            term[0] = to_dual(0)
        return True

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t, max_carry, length = self.counts.shape[0]
        cdef double total = 0
        if not (params[0] > 0 and params[1] < 1):
            return -INFINITY
        self.initialize_state(params)
        for t in range(length):
            # A carry cannot exceed the next count.
            max_carry = self.capacity - 1
            if t + 1 < length and not isnan(self.counts[t + 1]):
                max_carry = <Py_ssize_t> self.counts[t + 1]
            if not self.advance(t, max_carry):
                return -INFINITY
            total += self.terms[t, 0]
        return total

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        """The information is the sum of the scores' outer products."""
        cdef Py_ssize_t t, i, j
        memset(score, 0, 3 * sizeof(double))
        memset(information, 0, 9 * sizeof(double))
        for t in range(self.counts.shape[0]):
            for i in range(3):
                score[i] += self.terms[t, 1 + i]
                for j in range(3):
                    information[3 * i + j] += self.terms[t, 1 + i] * self.terms[t, 1 + j]

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        cdef double[3] score
        self.compute_score_and_information(params, score, information)

    def by_period(self, const double[::1] params):
        """The terms and the conditional means. Each has its three derivatives in later columns."""
        self.validate_finite(params)
        return np.array(self.terms), np.array(self.means)

    def carries(self, const double[::1] params, const double[::1] table=None,
                const double[::1] hermite=None):
        """The carry into each period, and out of the last.

        It gives their tables, and each Hermite part's mean and mean number of pairs. The first
        carry is the one given, or else the stationary one.
        """
        cdef Py_ssize_t t, k, length = self.counts.shape[0]
        cdef double[:, ::1] tables = np.zeros((length + 1, self.capacity))
        cdef double[:, ::1] hermites = np.empty((length + 1, 2))
        cdef bint finite = True
        if params.shape[0] != 3 or (table is not None and not (
                0 < table.shape[0] <= self.capacity and hermite is not None and len(hermite) == 2)):
            raise ValueError(f"params must have length 3, table 1 to {self.capacity}, hermite 2")
        self.initialize_state(&params[0])
        if table is not None:
            self.top = table.shape[0] - 1
            for k in range(table.shape[0]):
                self.table[k] = to_dual(table[k])
            self.hermite_mean = to_dual(hermite[0])
            self.pairs = to_dual(hermite[1])
        with nogil:
            for t in range(length + 1):
                for k in range(self.top + 1):
                    tables[t, k] = self.table[k].value
                hermites[t, 0], hermites[t, 1] = self.hermite_mean.value, self.pairs.value
                if t < length and not self.advance(t, self.capacity - 1):
                    finite = False
                    break
        if not finite:
            raise ValueError("the likelihood is zero or undefined at these parameters")
        return tables.base, hermites.base


def simulate(const double[::1] params, const Py_ssize_t[::1] lags, Py_ssize_t n_obs,
             const double[::1] carries, Py_ssize_t steps, rng):
    """Counts as (paths, steps), from each path's first carry. Raises OverflowError on explosion.

    The first `n_obs` of the `lags` thin counts, and the others thin innovations.
    """
    cdef Py_ssize_t path, t, i
    if steps < 1 or params.shape[0] != 1 + lags.shape[0] or np.min(lags, initial=1) < 1:
        raise ValueError("steps and lags must be positive, and len(params) = 1 + len(lags)")
    cdef double[:, ::1] counts = np.zeros((carries.shape[0], steps))
    cdef bitgen_t* bitgen = bit_generator(rng)
    cdef binomial_t workspace
    cdef double innovation
    cdef bint finite = is_in_count_range(params[0])
    memset(&workspace, 0, sizeof(workspace))
    with rng.bit_generator.lock, nogil:
        for path in range(carries.shape[0]):
            counts[path, 0] = carries[path]
            for t in range(steps if finite else 0):
                innovation = draw_poisson(bitgen, params[0])
                counts[path, t] += innovation
                if not is_in_count_range(counts[path, t]):
                    finite = False
                    break
                for i in range(lags.shape[0]):
                    if t + lags[i] < steps:
                        counts[path, t + lags[i]] += random_binomial(
                            bitgen, params[1 + i],
                            <int64_t> (counts[path, t] if i < n_obs else innovation), &workspace)
    if not finite:
        raise OverflowError
    return counts.base
