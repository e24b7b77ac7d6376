"""Weighted least squares on entity and time effects, for rows that are sorted by entity.

The rows of entity i are `starts[i]` to `starts[i + 1]`. The effect on a row of period t is
``intercepts[i] + slopes[i] * t + period_effects[t]``.
"""

import numpy as np

from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int32_t, int64_t

# An entity has no slope if the weighted variance of its periods is below this.
cdef double MIN_PERIOD_VARIANCE = 1e-20
# The conjugate gradient method ends in one step per period, apart from rounding errors.
cdef Py_ssize_t MAX_STEPS_PER_PERIOD = 10


cdef class EffectsSolver:
    """Eliminates the entity effects, and solves the Schur complement by conjugate gradients."""

    cdef const double[::1] weights
    cdef const int64_t[::1] starts
    cdef const int32_t[::1] periods
    cdef Py_ssize_t entity_count, period_count
    cdef bint has_time_effects, has_trends
    cdef double[::1] inverse_entity_weights, inverse_period_weights
    # With trends, each entity's weighted mean period, and the inverse sum of squares around it.
    cdef double[::1] centers, inverse_squares

    def __init__(self, const double[::1] weights, const int64_t[::1] starts,
                 const int32_t[::1] periods, Py_ssize_t period_count, bint has_time_effects,
                 bint has_trends):
        self.weights = weights
        self.starts = starts
        self.periods = periods
        self.entity_count = starts.shape[0] - 1
        self.period_count = period_count
        self.has_time_effects = has_time_effects
        self.has_trends = has_trends
        self.inverse_entity_weights = np.zeros(self.entity_count)
        self.inverse_period_weights = np.zeros(period_count)
        self.centers = np.zeros(self.entity_count if has_trends else 0)
        self.inverse_squares = np.zeros(self.entity_count if has_trends else 0)
        with nogil:
            self.sum_weights()

    cdef void sum_weights(self) noexcept nogil:
        cdef Py_ssize_t i, row, t
        cdef double total, moment, squares, deviation
        for i in range(self.entity_count):
            total = 0
            moment = 0
            for row in range(self.starts[i], self.starts[i + 1]):
                total += self.weights[row]
                moment += self.weights[row] * self.periods[row]
                self.inverse_period_weights[self.periods[row]] += self.weights[row]
            if not total > 0:
                continue
            self.inverse_entity_weights[i] = 1 / total
            if self.has_trends:
                self.centers[i] = moment / total
                squares = 0
                for row in range(self.starts[i], self.starts[i + 1]):
                    deviation = self.periods[row] - self.centers[i]
                    squares += self.weights[row] * deviation * deviation
                if squares > MIN_PERIOD_VARIANCE * total:
                    self.inverse_squares[i] = 1 / squares
        for t in range(self.period_count):
            if self.inverse_period_weights[t] > 0:
                self.inverse_period_weights[t] = 1 / self.inverse_period_weights[t]

    cdef void eliminate_entities(self, const double* weighted_values, const double* period_effects,
                                 double* period_sums, double* intercepts,
                                 double* slopes) noexcept nogil:
        """Regress the values minus `period_effects` on each entity's own effects.

        Write the weighted residuals' sum by period to `period_sums`, and the coefficients to
        `intercepts` and `slopes`. Null `weighted_values` are zeros.
        """
        cdef const double* weights = &self.weights[0]
        cdef const int32_t* periods = &self.periods[0]
        cdef Py_ssize_t i, row, t, start, stop
        cdef double total, moment, value, intercept, slope = 0, center = 0
        for t in range(self.period_count):
            period_sums[t] = 0
        for i in range(self.entity_count):
            start = self.starts[i]
            stop = self.starts[i + 1]
            total = 0
            moment = 0
            if self.has_trends:
                center = self.centers[i]
            for row in range(start, stop):
                t = periods[row]
                value = -weights[row] * period_effects[t]
                if weighted_values:
                    value += weighted_values[row]
                total += value
                moment += value * (t - center)
                period_sums[t] += value
            if self.has_trends:
                slope = moment * self.inverse_squares[i]
                slopes[i] = slope
            intercept = total * self.inverse_entity_weights[i] - slope * center
            intercepts[i] = intercept
            for row in range(start, stop):
                t = periods[row]
                period_sums[t] -= weights[row] * (intercept + slope * t)

    cdef double compute_preconditioned_norm(self, const double* residual) noexcept nogil:
        cdef Py_ssize_t t
        cdef double total = 0
        for t in range(self.period_count):
            total += residual[t] * residual[t] * self.inverse_period_weights[t]
        return total

    def solve(self, const double[::1] weighted_values, double tolerance):
        """Return the intercepts, slopes and period effects of values, given times the weights.

        `tolerance` bounds the weighted sum of the squared mean residuals of the periods.
        """
        intercept_array = np.zeros(self.entity_count)
        slope_array = np.zeros(self.entity_count)
        period_array = np.zeros(self.period_count)
        cdef double[::1] intercepts = intercept_array, slopes = slope_array
        cdef double[::1] solution = period_array
        cdef double[:, ::1] workspace = np.zeros((3, self.period_count))
        cdef double* residual = &workspace[0, 0]
        cdef double* direction = &workspace[1, 0]
        cdef double* negative_product = &workspace[2, 0]
        cdef double norm, previous_norm = INFINITY, curvature, step_size
        cdef Py_ssize_t t, step_count = 0
        with nogil:
            self.eliminate_entities(&weighted_values[0], &solution[0], residual, &intercepts[0],
                                    &slopes[0])
            norm = self.compute_preconditioned_norm(residual) if self.has_time_effects else 0
            while norm > tolerance and step_count < MAX_STEPS_PER_PERIOD * self.period_count:
                for t in range(self.period_count):
                    direction[t] *= norm / previous_norm
                    direction[t] += residual[t] * self.inverse_period_weights[t]
                self.eliminate_entities(NULL, direction, negative_product, &intercepts[0],
                                        &slopes[0])
                step_count += 1
                curvature = 0
                for t in range(self.period_count):
                    curvature -= direction[t] * negative_product[t]
                if not curvature > 0:
                    break
                step_size = norm / curvature
                for t in range(self.period_count):
                    solution[t] += step_size * direction[t]
                    residual[t] += step_size * negative_product[t]
                previous_norm = norm
                norm = self.compute_preconditioned_norm(residual)
            if step_count:
                self.eliminate_entities(&weighted_values[0], &solution[0], residual,
                                        &intercepts[0], &slopes[0])
        return intercept_array, slope_array, period_array


def add_effects(double[::1] values, double scale, const int64_t[::1] starts,
                const int32_t[::1] periods, const double[::1] intercepts, const double[::1] slopes,
                const double[::1] period_effects):
    """Add `scale` times each row's effect to `values`, in place."""
    cdef Py_ssize_t i, row, t
    with nogil:
        for i in range(starts.shape[0] - 1):
            for row in range(starts[i], starts[i + 1]):
                t = periods[row]
                values[row] += scale * (intercepts[i] + slopes[i] * t + period_effects[t])


def profile_intercepts(double[::1] log_means, double[::1] means, const double[::1] counts,
                       const int64_t[::1] starts):
    """Shift each entity's `log_means` in place so that its `means` sum to its `counts`.

    Return the sum of ``counts * log_means``, which is the profile log-likelihood up to a constant.
    """
    cdef Py_ssize_t i, row
    cdef double largest, count_sum, mean_sum, ratio, shift, entity_loglike, loglike = 0
    with nogil:
        for i in range(starts.shape[0] - 1):
            largest = -INFINITY
            count_sum = 0
            for row in range(starts[i], starts[i + 1]):
                largest = log_means[row] if log_means[row] > largest else largest
                count_sum += counts[row]
            if count_sum == 0:
                continue
            mean_sum = 0
            for row in range(starts[i], starts[i + 1]):
                means[row] = exp(log_means[row] - largest)
                mean_sum += means[row]
            ratio = count_sum / mean_sum
            shift = log(ratio) - largest
            entity_loglike = 0
            for row in range(starts[i], starts[i + 1]):
                means[row] *= ratio
                log_means[row] += shift
                entity_loglike += counts[row] * log_means[row]
            loglike += entity_loglike
    return loglike
