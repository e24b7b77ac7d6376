"""Statistics computed by summation over count intervals, for a table of distributions."""

cimport cython
from libc.math cimport INFINITY, NAN, exp, fabs, floor, fmax, fmin, isnan

from countmodels._cext.families.family cimport Family, Derivatives, validate_dimensions
from countmodels._cext.families.summation cimport Summation

import numpy as np


cdef enum:
    LOG_MASS
    MEAN
    LOG_MASS_DERIVATIVE
    # Counts below this share a histogram in a sum of transforms.
    HISTOGRAM_SIZE = 256

STATISTICS = {"log_mass": LOG_MASS, "mean": MEAN, "log_mass_slope": LOG_MASS_DERIVATIVE}


@cython.final
cdef class DistributionTable:
    """`shapes` has a row for each series. All other arrays are (rows, series)."""

    cdef Family family
    cdef Summation summation
    cdef const double[:, ::1] shapes, means, trials
    cdef Py_ssize_t rows, series

    def __init__(self, Family family not None, const double[:, ::1] shapes,
                 const double[:, ::1] means, const double[:, ::1] trials):
        validate_dimensions(family, shapes, means, means, trials)
        self.family = family
        self.summation = Summation()
        self.shapes = shapes
        self.means = means
        self.trials = trials
        self.rows = means.shape[0]
        self.series = means.shape[1]

    cdef validate_params(self, const double[:, :] values):
        validate_dimensions(self.family, self.shapes, values, self.means, self.trials)

    cdef double select_element(self, Py_ssize_t t, Py_ssize_t i) noexcept nogil:
        """Configure the family for element (t, i) and return its mean. Visit rows in order."""
        if t == 0 and self.family.n_shapes:
            self.family.set_shapes(&self.shapes[i, 0])
        if self.family.is_bounded:
            self.family.trials = self.trials[t, i]
        return self.means[t, i]

    cdef void tabulate(self, Py_ssize_t t, Py_ssize_t i, double low, double high) noexcept nogil:
        cdef double mean = self.select_element(t, i)
        self.summation.tabulate(self.family, low, high, mean, self.family.to_log_mean(mean))

    def compute_interval_statistic(self, const double[:, ::1] low, const double[:, ::1] high,
                                   str statistic):
        """Each interval's log-probability, its derivative in the log mean, or truncated mean."""
        cdef Py_ssize_t t, i
        cdef int kind = STATISTICS[statistic]
        cdef double[:, ::1] out = np.empty((self.rows, self.series))
        cdef Derivatives derivatives
        self.validate_params(low)
        self.validate_params(high)
        with nogil:
            for i in range(self.series):
                for t in range(self.rows):
                    self.tabulate(t, i, low[t, i], high[t, i])
                    if kind == LOG_MASS:
                        out[t, i] = self.summation.log_mass
                    elif kind == MEAN:
                        out[t, i] = self.summation.compute_expectation(self.summation.points)
                    else:
                        self.summation.compute_derivatives(self.family, self.means[t, i], NULL,
                                                           &derivatives,
                                                           NULL)
                        out[t, i] = derivatives.mean
        return out.base

    def compute_tails(self, const double[:, :, ::1] counts, bint upper):
        """P(Y <= k), or P(Y > k), for integers k that are nondecreasing along the first axis.

        Each tail adds a short interval to the previous one, so a table costs about one sum.
        """
        cdef Py_ssize_t t, i, step, j, n = counts.shape[0]
        cdef double[:, :, ::1] out = np.empty((n, self.rows, self.series))
        cdef double k, previous, total
        self.validate_params(counts[0])
        with nogil:
            for i in range(self.series):
                for t in range(self.rows):
                    previous = INFINITY if upper else -1
                    total = 0
                    for step in range(n):
                        j = n - 1 - step if upper else step
                        k = counts[j, t, i]
                        self.tabulate(t, i, (k if upper else previous) + 1, previous if upper
                                      else k)
                        previous = k
                        total = total + exp(self.summation.log_mass)
                        out[j, t, i] = 1 if total > 1 else total
        return out.base

    def laplace_transform(self, const double[:, ::1] low, const double[:, ::1] high,
                          const double[::1] nodes):
        """(nodes, rows, series): the expectation of exp(-node y) within each interval."""
        cdef Py_ssize_t t, i, j, k
        cdef double[:, :, ::1] out = np.empty((nodes.shape[0], self.rows, self.series))
        cdef double[:, ::1] powers = np.exp(-np.outer(nodes, np.arange(HISTOGRAM_SIZE)))
        cdef Summation sums = self.summation
        self.validate_params(low)
        self.validate_params(high)
        with nogil:
            for i in range(self.series):
                for t in range(self.rows):
                    self.tabulate(t, i, low[t, i], high[t, i])
                    for j in range(nodes.shape[0]):
                        for k in range(sums.size):
                            sums.values[k] = (powers[j, <int> sums.points[k]]
                                              if is_in_histogram(sums.points[k])
                                              else exp(-nodes[j] * sums.points[k]))
                        out[j, t, i] = sums.compute_expectation(sums.values)
        return out.base

    def sum_laplace_transforms(self, const double[::1] nodes):
        """(nodes, series): the sums of E exp(-node y) over the rows whose mean is not NaN."""
        cdef Py_ssize_t t, i, j, k
        cdef double[:, ::1] histogram = np.zeros((HISTOGRAM_SIZE, self.series))
        cdef double[:, ::1] out = np.zeros((nodes.shape[0], self.series))
        cdef Summation sums = self.summation
        with nogil:
            for i in range(self.series):
                for t in range(self.rows):
                    self.tabulate(t, i, 0, INFINITY)
                    for k in range(sums.size):
                        if is_in_histogram(sums.points[k]):
                            histogram[<int> sums.points[k], i] += sums.probabilities[k]
                            continue
                        for j in range(nodes.shape[0]):
                            if nodes[j] * sums.points[k] < 40:
                                out[j, i] += sums.probabilities[k] * exp(-nodes[j] * sums.points[k])
        return out.base + np.exp(-np.outer(nodes, np.arange(HISTOGRAM_SIZE))) @ histogram.base

    def quantiles(self, const double[:, ::1] scores):
        """The counts at normal scores: -1 on overflow, and NaN where the mean or score is."""
        cdef Py_ssize_t t, i
        cdef double mean
        cdef double[:, ::1] out = np.empty((self.rows, self.series))
        self.validate_params(scores)
        with nogil:
            for i in range(self.series):
                for t in range(self.rows):
                    mean = self.select_element(t, i)
                    if isnan(mean + scores[t, i]):
                        out[t, i] = NAN
                    elif fabs(scores[t, i]) < 6 and mean <= 1e15:
                        out[t, i] = self.family.quantile(scores[t, i], self.family.shapes, mean)
                    else:
                        # `Family.quantile` is faster, but inaccurate in the far tails.
                        out[t, i] = self.summation.quantile(self.family, scores[t, i], mean)
        return out.base

    def spreads(self):
        """(2, rows, series): P(Y = Y') and E|Y - Y'|, for an independent copy Y'."""
        cdef Py_ssize_t t, i
        cdef double[:, :, ::1] out = np.empty((2, self.rows, self.series))
        with nogil:
            for i in range(self.series):
                for t in range(self.rows):
                    self.tabulate(t, i, 0, INFINITY)
                    self.sum_dispersion_measures(
                        self.summation, self.means[t, i], &out[0, t, i], &out[1, t, i]
                    )
        return out.base

    cdef void sum_dispersion_measures(self, Summation sums, double mean, double* squared_pmf_sum,
                                      double* gini) noexcept nogil:
        """Both sums need the cdf at every count. Steps widen 1000 counts from either end."""
        cdef Py_ssize_t i
        cdef double log_mean = self.family.to_log_mean(mean), low = INFINITY, high = 0
        cdef double k, width, probability, mass, cdf = 0
        squared_pmf_sum[0] = gini[0] = 0 if sums.size else NAN
        for i in range(sums.size):
            low = fmin(low, floor(sums.points[i]))
            high = fmax(high, sums.points[i])
        k = low
        while k <= high:
            width = 1 + floor(fmin(fmin(k - low, self.family.trials - k) / 1000, high / 1e4))
            probability = exp(self.family.logpmf(k + (width - 1) / 2, mean, log_mean))
            mass = width * probability
            squared_pmf_sum[0] += mass * probability
            gini[0] += mass * (2 * (k + (width - 1) / 2 - mean) * (2 * cdf + mass - 1)
                               + probability * (width * width - 1) / 3)
            cdf = cdf + mass
            k = k + width


cdef inline bint is_in_histogram(double y) noexcept nogil:
    return y < HISTOGRAM_SIZE and y == floor(y)
