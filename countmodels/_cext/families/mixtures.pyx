"""Mixtures within one family: pmf tables, and propagation through a first-order recursion."""

cimport cython
from libc.math cimport INFINITY, ceil, exp, fabs, fmax, fmin, log1p, sqrt
from libc.string cimport memcpy, memset

from countmodels._cext.families.family cimport Family

import numpy as np

from countmodels._cext.families.negbin import NegativeBinomial
from countmodels._cext.families.poisson import Poisson


cdef enum:
    # Past these numbers of counts, bins, and (component, count) pairs, simulation is faster.
    MAX_COUNTS = 2048
    MAX_BINS = 96
    MAX_PAIRS = 50000
    MIN_BINS = 16
    # Below a mean of 1, the probabilities of the smallest counts change fastest with the mean.
    MIN_SPARSE_BINS = 24

# The maximum width of a bin, in standard deviations of the next count.
cdef double MAX_BIN_WIDTH = 1.25


cdef struct CountRange:
    Py_ssize_t start, stop


@cython.final
cdef class WeightedPmf:
    """Writes one component's weighted probabilities to `row`, down to a threshold."""

    cdef Family family
    cdef bint has_ratios
    cdef double dispersion, least
    cdef double[::1] row, up, down

    def __cinit__(self, Family family not None, Py_ssize_t width, double threshold):
        if family.is_bounded or width < 1:
            raise ValueError("the family must have no trials, and the row a length")
        self.family = family
        self.least = threshold
        self.has_ratios = type(family) in (Poisson, NegativeBinomial)
        self.row, self.up, self.down = np.empty((3, width))

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        cdef Py_ssize_t k
        if self.family.n_shapes:
            self.family.set_shapes(shapes)
            self.dispersion = shapes[0]
        for k in range(self.row.shape[0]):
            self.up[k] = (1 + self.dispersion * k) / (k + 1)
            self.down[k] = 1 / self.up[k]

    cdef CountRange fill_pmf(self, double mean, double weight) noexcept nogil:
        if self.has_ratios:
            return self.fill_by_recurrence(mean, weight)
        return self.fill_directly(mean, weight)

    cdef CountRange fill_by_recurrence(self, double mean, double weight) noexcept nogil:
        """Apply the negative binomial pmf recurrence, outward from the mode."""
        cdef Py_ssize_t width = self.row.shape[0]
        cdef Py_ssize_t mode = <Py_ssize_t> fmin(mean * (1 - fmin(self.dispersion, 1)), width - 1)
        cdef Py_ssize_t start = mode, stop = mode + 1
        cdef double ratio = mean / (1 + self.dispersion * mean), threshold = self.least
        cdef double term = weight * exp(self.family.checked_logpmf(mode, mean))
        cdef double* row = &self.row[0]
        row[mode] = term
        while stop < width and term > threshold:
            term *= ratio * self.up[stop - 1]
            row[stop], stop = term, stop + 1
        term = row[mode]
        ratio = 1 / ratio if mode else 0
        while start and term > threshold:
            start -= 1
            term *= ratio * self.down[start]
            row[start] = term
        return CountRange(start, stop)

    cdef CountRange fill_directly(self, double mean, double weight) noexcept nogil:
        cdef Py_ssize_t k = 0
        cdef double remaining = weight, log_mean = self.family.to_log_mean(mean)
        while k < self.row.shape[0] and (k == 0 or remaining > fmax(self.least, 1e-13 * weight)):
            self.row[k] = weight * exp(self.family.logpmf(k, mean,
                                                          log_mean)) if mean > 0 else weight
            remaining = remaining - self.row[k]
            k = k + 1
        return CountRange(0, k)


def tabulate(Family family not None, const double[:, ::1] shapes, const double[:, :, :] means,
             const double[:, :] weights, Py_ssize_t width):
    """(periods, series, counts below `width`), from finite means as (components, periods, series).

    `shapes` has a row for each series, and `weights` a column for each period.
    """
    cdef Py_ssize_t series, period, c, k
    cdef WeightedPmf terms = WeightedPmf(family, width, 1e-17)
    cdef CountRange support
    if (means.shape[0] != weights.shape[0] or means.shape[1] != weights.shape[1]
            or means.shape[2] != shapes.shape[0] or shapes.shape[1] != family.n_shapes):
        raise ValueError("the arrays do not match")
    cdef double[:, :, ::1] table = np.zeros((means.shape[1], means.shape[2], width))
    with nogil:
        for series in range(means.shape[2]):
            terms.set_shapes(&shapes[series, 0] if family.n_shapes else NULL)
            for period in range(means.shape[1]):
                for c in range(means.shape[0]):
                    support = terms.fill_pmf(means[c, period, series], weights[c, period])
                    for k in range(support.start, support.stop):
                        table[period, series, k] += terms.row[k]
    return table.base


@cython.final
cdef class QuadratureFilter:
    """The distribution of nu as weighted nodes, propagated through every non-negligible count.

    The outcomes are then binned. Each bin becomes the two nodes that preserve its mass
    and three moments, as in Gaussian quadrature, so the error is of fourth order in its width.
    """

    cdef WeightedPmf terms
    cdef bint is_log
    cdef Py_ssize_t size
    cdef double[2 * MAX_BINS] values, weights
    cdef CountRange[2 * MAX_BINS] runs
    # The concatenated probabilities; and each count's z, of which the first `known` are set.
    cdef double[::1] pairs, z
    cdef Py_ssize_t known
    cdef double[MAX_BINS] centres
    cdef double[MAX_BINS][4] moments

    cdef inline double compute_mean(self, double nu, double scale, double shift) noexcept nogil:
        return scale * (exp(nu + shift) if self.is_log else nu + shift) if scale else 0

    cdef inline double to_bin_scale(self, double nu) noexcept nogil:
        """Transform nu to the scale on which bins have equal widths."""
        return nu if self.is_log else sqrt(fmax(nu, 0))

    cdef double min_count_std(self, double low, double high, double scale) noexcept nogil:
        """A count's minimum std on the bin scale. Other families may have Poisson components."""
        cdef double dispersion = self.terms.dispersion if self.terms.has_ratios else 0
        if self.is_log:
            return sqrt(exp(-high) / scale + dispersion)
        return sqrt(1 / scale + dispersion * fmax(low, 0)) / 2

    cdef bint draw(self, const double* means) noexcept nogil:
        cdef Py_ssize_t c, length, pair_count = 0
        for c in range(self.size):
            self.runs[c] = self.terms.fill_pmf(means[c], self.weights[c])
            length = self.runs[c].stop - self.runs[c].start
            if self.runs[c].stop == MAX_COUNTS or pair_count + length > MAX_PAIRS:
                return False
            memcpy(&self.pairs[pair_count], &self.terms.row[self.runs[c].start], length
                   * sizeof(double))
            pair_count += length
            while self.known < self.runs[c].stop:
                self.z[self.known] = log1p(self.known) if self.is_log else self.known
                self.known += 1
        return True

    cdef bint advance(self, double base, double carry, double gain, double scale) noexcept nogil:
        """Call after `draw`. `scale` is the maximum over all periods."""
        cdef Py_ssize_t c, k, index, bin_count
        cdef double nu, first, last, spread, x, term, low = INFINITY, high = -INFINITY
        cdef const double* pair = &self.pairs[0]
        for c in range(self.size):
            self.values[c] = base + carry * self.values[c]
            first = self.values[c] + gain * self.z[self.runs[c].start]
            last = self.values[c] + gain * self.z[self.runs[c].stop - 1]
            low = fmin(low, fmin(first, last))
            high = fmax(high, fmax(first, last))
        first = self.to_bin_scale(low)
        last = self.to_bin_scale(high)
        spread = (last - first) / (MAX_BIN_WIDTH * self.min_count_std(low, high, scale))
        if not spread < MAX_BINS:
            return False
        bin_count = MIN_SPARSE_BINS if not self.is_log and low * scale < 1 else MIN_BINS
        bin_count = <Py_ssize_t> fmax(ceil(spread), bin_count)
        spread = fmax(last - first, 1e-12) / bin_count
        for index in range(bin_count):
            x = first + (index + 0.5) * spread
            self.centres[index] = x if self.is_log else x * x
        memset(self.moments, 0, bin_count * sizeof(self.moments[0]))
        spread = 1 / spread
        for c in range(self.size):
            for k in range(self.runs[c].start, self.runs[c].stop):
                nu = self.values[c] + gain * self.z[k]
                term = pair[0]
                pair = pair + 1
                index = max(
                    min(<Py_ssize_t> ((self.to_bin_scale(nu) - first) * spread), bin_count - 1), 0
                )
                x = nu - self.centres[index]
                self.moments[index][0] += term
                self.moments[index][1] += term * x
                self.moments[index][2] += term * x * x
                self.moments[index][3] += term * x * x * x
        return self.merge_bins(bin_count, low, high)

    cdef bint merge_bins(self, Py_ssize_t bin_count, double low, double high) noexcept nogil:
        """False if any probability was lost."""
        cdef Py_ssize_t index
        cdef double mass, mean, square, variance, skew, root, total = 0
        for index in range(bin_count):
            total += self.moments[index][0]
        self.size = 0
        for index in range(bin_count):
            mass = self.moments[index][0]
            if not mass > 1e-200:
                continue
            mean = self.moments[index][1] / mass
            square = self.moments[index][2] / mass
            variance = square - mean * mean
            if not variance > 1e-9 * square + 1e-100:
                self.add_component(self.centres[index] + mean, mass / total, low, high)
                continue
            skew = (self.moments[index][3] / mass - mean * (square + 2 * variance)) / variance / 2
            root = sqrt(variance + skew * skew)
            mean = self.centres[index] + mean + skew
            self.add_component(mean - root, mass / total * (1 + skew / root) / 2, low, high)
            self.add_component(mean + root, mass / total * (1 - skew / root) / 2, low, high)
        return fabs(total - 1) < 1e-7

    cdef inline void add_component(
        self, double value, double weight, double low, double high
    ) noexcept nogil:
        self.values[self.size] = fmin(fmax(value, low), high)
        self.weights[self.size] = weight
        self.size += 1


def propagate(Family family not None, const double[::1] shapes, bint is_log, double initial_nu,
              const double[::1] scales, const double[::1] shifts, const double[::1] bases,
              const double[::1] carries, const double[::1] gains):
    """Each conditional mean's distribution: values and weights, as (components, periods).

    nu starts at `initial_nu`. The mean is scale * (nu + shift), and the next nu is base + carry *
    nu +
    gain * count. With `is_log` they have exp(nu + shift) and log(1 + count) instead. Returns None
    if the counts spread too widely.
    """
    cdef Py_ssize_t t, c, max_size = 1, steps = scales.shape[0]
    cdef QuadratureFilter chain = QuadratureFilter()
    cdef double max_scale = 0
    cdef bint is_narrow = True
    if not (len(shapes) == family.n_shapes
            and steps == len(shifts) == len(bases) == len(carries) == len(gains)):
        raise ValueError("the arrays do not match")
    cdef double[:, ::1] means = np.zeros((steps, 2 * MAX_BINS))
    cdef double[:, ::1] weights = np.zeros((steps, 2 * MAX_BINS))
    chain.terms, chain.is_log = WeightedPmf(family, MAX_COUNTS, 1e-12), is_log
    chain.pairs, chain.z = np.empty(MAX_PAIRS), np.empty(MAX_COUNTS)
    with nogil:
        chain.terms.set_shapes(&shapes[0] if family.n_shapes else NULL)
        chain.add_component(initial_nu, 1, initial_nu, initial_nu)
        for t in range(1, steps):
            max_scale = fmax(max_scale, scales[t] * (exp(shifts[t]) if is_log else 1))
        for t in range(steps):
            max_size = max(max_size, chain.size)
            for c in range(chain.size):
                means[t, c] = chain.compute_mean(chain.values[c], scales[t], shifts[t])
                weights[t, c] = chain.weights[c]
                is_narrow &= 0 <= means[t, c] < MAX_COUNTS
            if is_narrow and t + 1 < steps:
                is_narrow = chain.draw(&means[t, 0]) and chain.advance(
                    bases[t], carries[t], gains[t], max_scale)
            if not is_narrow:
                break
    return (means.base.T[:max_size], weights.base.T[:max_size]) if is_narrow else None
