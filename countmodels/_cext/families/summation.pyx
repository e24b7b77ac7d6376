"""Sums over an interval of counts under any family, at a cost nearly independent of its variance.

A sum works outward from near the mode until the terms are negligible. Where the log of the
probability is smooth, a block of counts is replaced by the five points of Gauss's rule for equally
spaced values, which is exact for polynomials of degree 9. Sums are accurate to about 1e-12.
"""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport (
    INFINITY,
    M_SQRT1_2,
    NAN,
    erfc,
    exp,
    fabs,
    floor,
    fmax,
    fmin,
    isnan,
    log,
    log1p,
    sqrt,
)
from libc.string cimport memset
from scipy.special.cython_special cimport log_ndtr

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.numerics.sampling cimport is_in_count_range
from countmodels._cext.numerics.derivatives cimport add_outer, add_derivatives, add_symmetric
from countmodels._cext.numerics.special cimport TABLE_SIZE

# Terms this far below the largest, in logs, are left out.
cdef double LOG_CUTOFF = 40
# A shorter block saves nothing.
cdef double MIN_BLOCK_SIZE = 8


cdef inline void compute_gauss_rule(double size, double* offsets, double* weights) noexcept nogil:
    """Offsets from the middle of `size` counts: the roots of a discrete Chebyshev polynomial."""
    cdef double square = size * size
    cdef double moment2 = (square - 1) / 12, moment4 = moment2 * (3 * square - 7) / 20
    cdef double midpoint = 5 * (square - 7) / 36
    cdef double radius = sqrt(midpoint * midpoint - (15 * square * square - 230 * square + 407)
                              / 1008)
    cdef double inner = midpoint - radius, outer = midpoint + radius
    offsets[2], offsets[3], offsets[4] = 0, sqrt(inner), sqrt(outer)
    offsets[0], offsets[1] = -offsets[4], -offsets[3]
    weights[1] = weights[3] = size * (moment2 * outer - moment4) / (4 * radius * inner)
    weights[0] = weights[4] = size * (moment4 - moment2 * inner) / (4 * radius * outer)
    weights[2] = size - 2 * (weights[0] + weights[1])


cdef class Summation:
    """A workspace, so each thread needs its own. `values` is for the caller to fill."""

    def __cinit__(self):
        self.points = <double*> PyMem_RawMalloc(3 * MAX_POINTS * sizeof(double))
        if self.points == NULL:
            raise MemoryError
        self.probabilities = self.points + MAX_POINTS
        self.values = self.probabilities + MAX_POINTS

    def __dealloc__(self):
        PyMem_RawFree(self.points)

    cdef double add_point(self, Family family, double y, double log_weight, double mean,
                          double log_mean) noexcept nogil:
        """Until the interval is complete, `probabilities` holds logs."""
        cdef double logprob = family.logpmf(y, mean, log_mean)
        self.points[self.size], self.probabilities[self.size] = y, logprob + log_weight
        self.size += 1
        if logprob > self.best:
            self.best = logprob
        return logprob

    cdef double add_points(self, Family family, double start, double end, double direction,
                           double mean,
                           double log_mean) noexcept nogil:
        """Add the counts from `start` towards `end`. Returns the first that is left out."""
        cdef double k = start, block = 1, derivative = 0, curvature = 0
        cdef double distance, tolerance, y, change
        cdef double logprob = 0, previous_y = NAN, step = NAN
        cdef double[5] offsets, weights
        cdef int j, points, total_points = 0
        while direction * (end - k) >= 0:
            if self.size > MAX_POINTS - 7:
                self.best = NAN
                break
            points = 1 if block == 1 else 5
            if points > 1:
                compute_gauss_rule(block, offsets, weights)
            for j in range(points):
                y = k if points == 1 else k + direction * ((block - 1) / 2 + offsets[j])
                change = self.add_point(family, y, 0 if points == 1 else log(weights[j]), mean,
                                        log_mean) - logprob
                curvature = 2 * (change / fabs(y - previous_y)
                                 - derivative) / (step + fabs(y - previous_y))
                logprob = logprob + change
                step = fabs(y - previous_y)
                previous_y = y
                derivative = change / step
            k = k + direction * block
            total_points = total_points + points
            block = 1
            if total_points < 3:
                continue
            if not (derivative > 0 or logprob > self.best - LOG_CUTOFF):
                break
            # Tables end at TABLE_SIZE, and the pmf is not smooth near either end of its support.
            distance = fmin(k, family.trials - k)
            if distance >= 2 * TABLE_SIZE:
                tolerance = 1 + fmin(self.best - logprob, LOG_CUTOFF) / 6
                block = fmin(tolerance / fmax(fabs(derivative), 2 * sqrt(fabs(curvature))),
                             distance / 4)
                block = floor(fmin(fmin(block, direction * (end - k) + 1), 300 * step))
                block = block if block >= MIN_BLOCK_SIZE else 1
        return k

    cdef void tabulate(self, Family family, double low, double high, double mean,
                       double log_mean) noexcept nogil:
        """The counts from `low` to `high`, at the family's shapes and trials."""
        cdef Py_ssize_t i, argmax = 0
        cdef double start = floor(family.approximate_mode(mean)), remainder = 0, largest
        self.size = 0
        self.best = -INFINITY
        self.log_mass = -INFINITY
        if not (is_in_count_range(mean) and is_in_count_range(start)) or isnan(low + high):
            self.log_mass = NAN
            return
        low = fmax(low, 0)
        high = fmin(high, family.trials)
        if low > high:
            return
        start = fmin(fmax(start, low), high)
        self.add_points(family, start, high, 1, mean, log_mean)
        if self.add_points(family, start - 1, low, -1, mean, log_mean) >= 0 and low == 0:
            # Extra zeros may lie beyond a run of negligible counts.
            self.add_point(family, 0, 0, mean, log_mean)
        if not self.best > -INFINITY:
            self.size, self.log_mass = 0, self.best
            return
        for i in range(self.size):
            argmax = i if self.probabilities[i] > self.probabilities[argmax] else argmax
        largest = self.probabilities[argmax]
        for i in range(self.size):
            self.probabilities[i] = exp(self.probabilities[i] - largest)
            remainder += 0 if i == argmax else self.probabilities[i]
        self.log_mass = largest + log1p(remainder)
        remainder = 1 / (1 + remainder)
        for i in range(self.size):
            self.probabilities[i] *= remainder

    cdef double compute_expectation(self, const double* values) noexcept nogil:
        """The expectation within the interval, of a value at each point."""
        cdef Py_ssize_t i
        cdef double total = 0 if self.size else NAN
        for i in range(self.size):
            total += self.probabilities[i] * values[i]
        return total

    cdef void compute_derivatives(self, Family family, double mean, const double* values,
                                  Derivatives* d_mass,
                                  Derivatives* d_average) noexcept nogil:
        """The derivatives of `log_mass`; and, unless `values` is NULL, those of their average."""
        cdef Py_ssize_t i
        cdef double centre = 0 if values == NULL else self.compute_expectation(values)
        cdef Derivatives term
        memset(&term, 0, sizeof(Derivatives))
        d_mass[0] = term
        if values != NULL:
            d_average[0] = term
        for i in range(self.size):
            if self.probabilities[i] == 0:
                continue
            family.compute_derivatives(self.points[i], mean, &term)
            add_derivatives(self.probabilities[i], &term, d_mass)
            add_outer(-self.probabilities[i], &term, d_mass)
            if values != NULL:
                add_derivatives(self.probabilities[i] * (values[i] - centre), &term, d_average)
                add_outer(-self.probabilities[i] * (values[i] - centre), &term, d_average)
        add_outer(1, d_mass, d_mass)
        if values != NULL:
            add_symmetric(1, d_mass, d_average, d_average)

    cdef double quantile(self, Family family, double score, double mean) noexcept nogil:
        """The count at a normal score, or -1 on overflow, by Newton's method on the nearer tail."""
        cdef double log_mean = family.to_log_mean(mean), low = -1, high = family.trials
        cdef double k = 0, remaining = 0.5 * erfc(-score * M_SQRT1_2), target, tail, error, step
        cdef bint is_upper = score > 0
        if mean < 40 and fabs(score) < 5:
            while k < 400:
                remaining -= exp(family.logpmf(k, mean, log_mean))
                if remaining <= 0 or k >= high:
                    return k
                k += 1
        target = log_ndtr(-fabs(score))
        k = fmin(floor(family.approximate_mode(mean)), high - 1)
        while high - low > 1:
            self.tabulate(family, k + 1 if is_upper else 0, INFINITY if is_upper else k, mean,
                          log_mean)
            tail = self.log_mass
            if isnan(tail) or not is_in_count_range(k):
                return -1
            error = tail - target if is_upper else target - tail
            low, high = (k, high) if error > 0 else (low, k)
            step = error * exp(tail - family.logpmf(k + is_upper, mean, log_mean))
            k += floor(fmin(step, 10 * k + 10)) + (error > 0)
            if not low < k < high:
                k = floor((low + high) / 2) if high < INFINITY else 2 * low + 2
        return high


cdef class SummedFamily(Family):
    """A family that lacks closed forms for its quantiles or its information."""

    def __cinit__(self):
        self.summation = Summation()

    cdef void sum_information(self, double mean, Derivatives* out) noexcept nogil:
        cdef Py_ssize_t i
        cdef Derivatives term
        memset(&term, 0, sizeof(Derivatives))
        out[0] = term
        self.summation.tabulate(self, 0, INFINITY, mean, self.to_log_mean(mean))
        for i in range(self.summation.size):
            if self.summation.probabilities[i] > 0:
                self.compute_derivatives(self.summation.points[i], mean, &term)
                add_outer(self.summation.probabilities[i], &term, out)

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        self.set_shapes(shapes)
        return self.summation.quantile(self, score, mean)
