"""Centred local levels of many series, covariates net of them, and seasonal factors that drift."""

import numpy as np

from libc.math cimport exp, pow
from libc.string cimport memset

from countmodels._cext.pooled.katz cimport fast_max, fast_min
from countmodels._cext.pooled.robust cimport (
    clip_error, compute_error_limit, approximate_log_ratio, huber_loss,
)

cdef double EPSILON = 1e-12
cdef double DISCOUNT = 0.98
# A season's errors are correlated with its neighbours', through the level.
cdef double TEMPERING = 0.6


cdef inline double window_sum(const double* sums, Py_ssize_t t, Py_ssize_t window) noexcept nogil:
    """An even window takes one more term, and halves the outer two."""
    cdef Py_ssize_t half = window // 2
    if window % 2:
        return sums[t + half + 1] - sums[t - half]
    return 0.5 * (sums[t + half + 1] - sums[t - half] + sums[t + half] - sums[t - half + 1])


cdef inline double compute_growth_rate(double inner, double outer,
                                       Py_ssize_t periods) noexcept nogil:
    if not (inner > 0 and outer > 0):
        return 1
    return pow(fast_min(fast_max(outer / inner, 0.5), 1.5), 1.0 / periods)


cdef void fill_local_means(const double* values, const double* weights, Py_ssize_t length,
                           Py_ssize_t window, bint extrapolate, double* sums,
                           double* means) noexcept nogil:
    """Set one series' `means`, which must be zero. `sums` has room for 2 * (length + 1) values."""
    cdef Py_ssize_t half = window // 2, first = length, last = -1, t, span
    cdef double numerator = 0, denominator = 0, start_growth = 1, end_growth = 1
    cdef double* weight_sums = sums + length + 1
    sums[0] = weight_sums[0] = 0
    for t in range(length):
        if weights[t] > 0:
            first = min(first, t)
            last = t
            numerator += values[t]
            denominator += weights[t]
        sums[t + 1] = numerator
        weight_sums[t + 1] = denominator
    if last - first < 2 * half:
        for t in range(first, last + 1):
            means[t] = numerator / denominator
        return
    for t in range(first + half, last - half + 1):
        denominator = window_sum(weight_sums, t, window)
        if denominator > 0:
            means[t] = window_sum(sums, t, window) / denominator
    span = min(window, last - first - 2 * half)
    if extrapolate and 2 * span >= half > 0:
        start_growth = compute_growth_rate(means[first + half + span], means[first + half], span)
        end_growth = compute_growth_rate(means[last - half - span], means[last - half], span)
    for t in range(half):
        means[first + half - t - 1] = start_growth * means[first + half - t]
        means[last - half + t + 1] = end_growth * means[last - half + t]


def compute_local_means(const double[:, ::1] values, const double[:, ::1] weights,
                        Py_ssize_t window,
                        bint extrapolate):
    """The ratio of their sums over a centred window, within each series' span of weights.

    The ends take the nearest whole window, and may `extrapolate` its growth.
    """
    cdef Py_ssize_t length = values.shape[1], i
    result = np.zeros((values.shape[0], length))
    cdef double[:, ::1] means = result
    cdef double[::1] sums = np.empty(2 * (length + 1))
    with nogil:
        for i in range(values.shape[0] if length else 0):
            fill_local_means(&values[i, 0], &weights[i, 0], length, window, extrapolate, &sums[0],
                             &means[i, 0])
    return result


cdef void fill_seasonal_ratios(const double* values, const double* weights,
                               const Py_ssize_t[::1] season_indices, Py_ssize_t season_count,
                               double pseudo_count, double* ratios) noexcept nogil:
    """Set each season's ratio of sums. `ratios` has room for 2 * season_count values."""
    cdef Py_ssize_t t, season
    memset(ratios, 0, 2 * season_count * sizeof(double))
    for t in range(season_indices.shape[0]):
        ratios[season_indices[t]] += values[t]
        ratios[season_count + season_indices[t]] += weights[t]
    for season in range(season_count):
        ratios[season] = (ratios[season] + pseudo_count) / (
            ratios[season_count + season] + pseudo_count + EPSILON
        )


def profile_regression(const double[:, ::1] counts, const double[:, ::1] baseline,
                       const double[:, :, ::1] exog, Py_ssize_t window,
                       const Py_ssize_t[::1] season_indices, double[:, ::1] seasons,
                       double pseudo_count):
    """Return the means, and `exog` net of its local and seasonal means under those weights.

    A mean is the `baseline` times a local level and a seasonal factor. `seasons`, of shape (series,
    seasons), has the factors of the previous iteration, and is updated in place. Without a cycle
    it has one column, which stays 1, and `season_indices` is 0.
    """
    cdef Py_ssize_t length = counts.shape[1], season_count = seasons.shape[1], i, k, t
    mean_array = np.zeros((counts.shape[0], length))
    column_array = np.zeros((counts.shape[0], exog.shape[1], length))
    cdef double[:, ::1] means = mean_array
    cdef double[:, :, ::1] columns = column_array
    cdef double[::1] sums = np.empty(2 * (length + 1)), products = np.empty(length)
    cdef double[::1] ratios = np.empty(2 * season_count)
    cdef double* mean
    cdef double* column
    with nogil:
        for i in range(counts.shape[0]):
            mean = &means[i, 0]
            for t in range(length):
                products[t] = baseline[i, t] * seasons[i, season_indices[t]]
            fill_local_means(&counts[i, 0], &products[0], length, window, False, &sums[0], mean)
            for t in range(length):
                mean[t] *= baseline[i, t]
            if season_count > 1:
                fill_seasonal_ratios(&counts[i, 0], mean, season_indices, season_count,
                                     pseudo_count, &ratios[0])
                for t in range(season_count):
                    seasons[i, t] = ratios[t]
                for t in range(length):
                    mean[t] *= ratios[season_indices[t]]
            for k in range(exog.shape[1]):
                column = &columns[i, k, 0]
                for t in range(length):
                    products[t] = exog[i, k, t] * mean[t]
                fill_local_means(&products[0], mean, length, window, False, &sums[0], column)
                for t in range(length):
                    column[t] = exog[i, k, t] - column[t]
                    products[t] = column[t] * mean[t]
                if season_count > 1:
                    fill_seasonal_ratios(&products[0], mean, season_indices, season_count, 0,
                                         &ratios[0])
                    for t in range(length):
                        column[t] -= ratios[season_indices[t]]
    return mean_array, column_array


cdef struct RunningSums:
    # Discounted sums: of squared errors and means; the number of losses, and their clipped sum.
    double squares
    double means
    double scored
    double spread
    double seen


cdef inline double sum_weighted(const double* weights, const double* drifts,
                                Py_ssize_t variant_count) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(variant_count):
        total += weights[k] * drifts[k]
    return total


cdef void compute_log_weights(const double* loss, const RunningSums* running,
                              Py_ssize_t variant_count,
                              double* out) noexcept nogil:
    cdef double min_loss = loss[0]
    cdef Py_ssize_t k
    for k in range(variant_count):
        min_loss = fast_min(min_loss, loss[k])
    for k in range(variant_count):
        out[k] = -TEMPERING * approximate_log_ratio(loss[k] - min_loss, running.scored,
                                                    running.spread)


cdef void update_drifts(const double* grid, Py_ssize_t variant_count, double* drifts, double* loss,
                        double* weights, RunningSums* running, double count, double level,
                        double season) noexcept nogil:
    """Update a season's `drifts` with `count`. The entry after them is its previous deviation."""
    cdef double deviation = count / level - season, previous = drifts[variant_count]
    cdef double total = 0, target
    cdef double error = level * (deviation - sum_weighted(weights, drifts, variant_count))
    cdef double mean = fast_max(count - error, 0.1 * level)
    cdef double index = fast_max(running.squares / running.means, 1e-3)
    cdef double limit = compute_error_limit(2, mean, index), precision = 1 / (mean * index)
    cdef double reliability = fast_min(1, level / index)
    cdef Py_ssize_t k
    error = clip_error(error, limit)
    running.squares = DISCOUNT * running.squares + error * error
    running.means = DISCOUNT * running.means + mean
    running.scored = DISCOUNT * running.scored + 1
    running.spread = DISCOUNT * running.spread + precision * error * error
    running.seen += 1
    for k in range(variant_count):
        loss[k] = DISCOUNT * loss[k] + precision * huber_loss(level * (deviation - drifts[k]),
                                                              limit)
        target = drifts[k] + clip_error(deviation - drifts[k], 2 * limit / level)
        if grid[variant_count + k]:
            # The median of three, so a change must be seen twice.
            target = fast_max(fast_min(deviation, previous), fast_min(fast_max(deviation, previous),
                                                                      drifts[k]))
        drifts[k] += grid[k] * reliability * clip_error(target - drifts[k], 2)
    drifts[variant_count] = deviation
    if running.seen < 24 or <long long> running.seen % 4 == 0:
        compute_log_weights(loss, running, variant_count, weights)
        for k in range(variant_count):
            weights[k] = grid[2 * variant_count + k] * exp(weights[k])
            total += weights[k]
        for k in range(variant_count):
            weights[k] /= total


def filter_seasons(const double[:, ::1] counts, const double[:, ::1] levels,
                   const double[:, ::1] seasons, const Py_ssize_t[::1] season_indices,
                   Py_ssize_t start,
                   Py_ssize_t delay, const double[:, ::1] grid, double[:, :, ::1] drifts,
                   double[:, :, ::1] states, double[:, ::1] running):
    """The seasonal factors from period `start` on, with their drifts. Updates the states.

    A count is used only after the `delay` that its centred level needs.
    """
    result = np.empty((counts.shape[0], counts.shape[1] - start))
    cdef double[:, ::1] factors = result
    cdef Py_ssize_t variant_count = grid.shape[1], i, t, u
    cdef double drift
    with nogil:
        for i in range(counts.shape[0]):
            for t in range(start, counts.shape[1]):
                drift = sum_weighted(&states[i, 1, 0], &drifts[i, season_indices[t], 0],
                                     variant_count)
                factors[i, t - start] = fast_max(seasons[i, t] + drift, 0.01 * seasons[i, t])
                u = t - delay
                if u >= 0 and levels[i, u] > 0:
                    update_drifts(
                        &grid[0, 0], variant_count, &drifts[i, season_indices[u], 0],
                        &states[i, 0, 0], &states[i, 1, 0], <RunningSums*> &running[i, 0],
                        counts[i, u], levels[i, u], seasons[i, u]
                    )
    return result


def compute_drift_loglikes(const double[:, :, ::1] states, const double[:, ::1] running):
    result = np.empty((states.shape[0], states.shape[2]))
    cdef double[:, ::1] loglikes = result
    cdef Py_ssize_t i
    for i in range(states.shape[0]):
        compute_log_weights(&states[i, 0, 0], <const RunningSums*> &running[i, 0], states.shape[2],
                            &loglikes[i, 0])
    return result
