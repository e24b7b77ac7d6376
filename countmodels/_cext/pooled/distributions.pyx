"""The distributions of many series' counts around their smoothed means: likelihoods and paths."""

import numpy as np

from libc.math cimport exp, isnan, lgamma, log, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from countmodels._cext.numerics.clones cimport cloned
from countmodels._cext.pooled.katz cimport (
    Tables,
    fill_tables,
    dispersion_index,
    draw_katz,
    katz_pmf,
    fast_max,
    fast_min,
)
from countmodels._cext.numerics.samplers cimport (
    bitgen_t,
    random_standard_exponential,
    random_standard_normal,
)

cdef Tables TABLES
fill_tables(&TABLES)


cdef inline double raise_to_half_power(double ratio, Py_ssize_t twice_power) noexcept nogil:
    """The ratio to the power 0, 1/2 or 1."""
    return 1 if twice_power == 0 else sqrt(ratio) if twice_power == 1 else ratio


def score_distributions(
    const double[:, ::1] counts, const double[:, ::1] means, const double[::1] dispersion,
    const double[::1] size, const double[::1] multipliers, const Py_ssize_t[:, ::1] pairs,
    const double[::1] weight, double discount, Py_ssize_t max_terms, Py_ssize_t batch_size,
    double[:, :, ::1] scores
):
    """Add to `scores` the discounted log-likelihoods of the last `max_terms` counts with means.

    `scores` is (series, powers, mixtures). `pairs` indexes each mixture's two dispersion
    `multipliers`. Every `batch_size` counts share one logarithm and one discount.
    """
    cdef Py_ssize_t powers = scores.shape[1], mixture_count = scores.shape[2]
    cdef Py_ssize_t i, t, p, k, start, remaining
    cdef double[:, ::1] products = np.ones((powers, mixture_count))
    cdef double[:, ::1] pmfs = np.empty((powers, multipliers.shape[0]))
    cdef double count, mean, log_factorial, ratio, scaled, batch_discount, pmf_floor
    with nogil:
        for i in range(counts.shape[0]):
            start = counts.shape[1]
            remaining = 0
            batch_discount = 1
            while start > 0 and remaining < max_terms:
                start -= 1
                remaining += not isnan(means[i, start])
            for t in range(start, counts.shape[1]):
                count = counts[i, t]
                mean = means[i, t]
                if isnan(mean):
                    continue
                # The floor keeps a single count from giving a mixture zero likelihood.
                log_factorial = lgamma(count + 1)
                pmf_floor = 1e-12 / (1 + mean)
                for p in range(powers):
                    ratio = raise_to_half_power(mean / size[i], p)
                    for k in range(multipliers.shape[0]):
                        scaled = dispersion[i] * multipliers[k]
                        if p and scaled <= 1:
                            pmfs[p, k] = pmfs[0, k]
                        else:
                            pmfs[p, k] = katz_pmf(&TABLES, count, mean, dispersion_index(scaled,
                                                                                         ratio),
                                                  log_factorial)
                    for k in range(mixture_count):
                        products[p, k] *= (pmf_floor + weight[k] * pmfs[p, pairs[1, k]]
                                           + (1 - weight[k]) * pmfs[p, pairs[0, k]])
                remaining -= 1
                batch_discount *= discount
                if remaining % batch_size == 0:
                    for p in range(powers):
                        for k in range(mixture_count):
                            scores[i, p, k] = batch_discount * scores[i, p, k] + log(products[p, k])
                            products[p, k] = 1
                    batch_discount = 1


cdef inline uint64_t next_uint64(void* state) noexcept nogil:
    """SplitMix64. Each series has a stream, and NumPy's are slow to start by the thousand."""
    cdef uint64_t* counter = <uint64_t*> state
    counter[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t word = (counter[0] ^ (counter[0] >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef uint32_t next_uint32(void* state) noexcept nogil:
    return next_uint64(state) >> 32


cdef inline double next_double(void* state) noexcept nogil:
    return <long long> (next_uint64(state) >> 11) * (1.0 / 9007199254740992.0)


cdef enum:
    # The paths that move together, so that their arithmetic is vectorised.
    BATCH_SIZE = 128

cdef struct Paths:
    # Each one's smoother, as in `smoothing`.
    double level[BATCH_SIZE]
    double trend[BATCH_SIZE]
    double transient[BATCH_SIZE]
    double evidence[BATCH_SIZE]
    double smoothing[BATCH_SIZE]
    double trend_gain[BATCH_SIZE]
    double damping[BATCH_SIZE]
    double surge[BATCH_SIZE]
    double decay[BATCH_SIZE]
    # Its mixture: two dispersions, the second one's weight, and twice the power of the mean.
    double narrow[BATCH_SIZE]
    double wide[BATCH_SIZE]
    double share[BATCH_SIZE]
    double halves[BATCH_SIZE]
    # The current period. `count` is first a normal score, and `drift` is added to the season.
    double drift[BATCH_SIZE]
    double factor[BATCH_SIZE]
    double mean[BATCH_SIZE]
    double relative[BATCH_SIZE]
    double index[BATCH_SIZE]
    double count[BATCH_SIZE]
    int size


cdef struct Origin:
    double dispersion
    # The mean at which that holds.
    double size
    # The limits of the rate, and the typical factor.
    double least
    double most
    double typical
    double seen
    # Missing periods to pass through first.
    double gap
    # How fast the seasonal factors drift.
    double drift
    # The probability per period of a random level shift, and the standard deviation of its log.
    double hazard
    double jump


cdef cloned predict(Paths* paths, Origin origin, double effect, double season, double effect_var,
                    uint64_t* stream) noexcept nogil:
    """Set the means and indexes. `effect_var` is the relative variance of `effect`."""
    cdef double value, ratio, root, scale = 1 / origin.size
    cdef int p
    for p in range(paths.size):
        paths.index[p] = next_double(stream)
    for p in range(paths.size):
        value = fast_max(season + paths.drift[p], 0.01 * season)
        paths.factor[p] = effect * value
        value *= fast_max(paths.level[p] + paths.trend[p] + paths.transient[p], origin.least)
        paths.mean[p] = effect * fast_min(value, origin.most)
        ratio = paths.mean[p] * scale
        root = sqrt(ratio)
        ratio = root if paths.halves[p] < 2 else ratio
        paths.relative[p] = ratio = 1 if paths.halves[p] < 1 else ratio
        value = paths.narrow[p]
        root = paths.wide[p]
        value = root if paths.index[p] < paths.share[p] else value
        paths.index[p] = dispersion_index(value, ratio) + effect_var * paths.mean[p]


cdef cloned update(Paths* paths, Origin origin, double effect) noexcept nogil:
    """Update the smoothers' states as if the simulated counts had been observed."""
    cdef double error, fraction, gain, change, factor, mean, scale = 1 / effect
    cdef int p
    for p in range(paths.size):
        factor = paths.factor[p]
        mean = paths.mean[p]
        # Rounding a fractional mean is no innovation, and would make a deterministic series drift.
        fraction = fast_min(mean, 1e9) - <int> fast_min(mean, 1e9)
        error = mean * paths.index[p]
        error = (paths.count[p] - mean) * sqrt(error / fast_max(fraction * (1 - fraction), error))
        paths.evidence[p] = (1 - paths.smoothing[p]) * paths.evidence[p] + factor
        gain = 1 / fast_max(paths.evidence[p], 0.5 * origin.typical)
        paths.drift[p] += origin.drift * fast_min(
            error / mean * (1 - factor * gain) * factor * scale, 2)
        error += mean - factor * (paths.level[p] + paths.trend[p] + paths.transient[p])
        change = error * gain
        paths.level[p] = fast_max(paths.level[p] + paths.trend[p] + change, 0)
        paths.trend[p] = paths.damping[p] * fast_max(paths.trend[p] + paths.trend_gain[p] * change,
                                                     -paths.level[p])
        paths.transient[p] = paths.decay[p] * (
            paths.transient[p] + paths.surge[p] * (error - factor * change)
            * 2 / (factor + fast_max(factor, origin.typical)))


cdef void jump(Paths* paths, Origin origin, bitgen_t* bitgen) noexcept nogil:
    """Change a few paths' levels, by factors whose mean is 1."""
    cdef double position = random_standard_exponential(bitgen) / origin.hazard, score
    while position < paths.size:
        score = random_standard_normal(bitgen)
        paths.level[<int> position] *= exp(origin.jump * (score - origin.jump / 2))
        position += random_standard_exponential(bitgen) / origin.hazard


cdef void advance(Paths* paths, Origin origin, double effect, double season, double effect_var,
                  bitgen_t* bitgen) noexcept nogil:
    cdef int p
    if not effect * season * origin.least > 1e-200:
        for p in range(paths.size):
            paths.mean[p] = paths.count[p] = 0
        return
    jump(paths, origin, bitgen)
    predict(paths, origin, effect, season, effect_var, <uint64_t*> bitgen.state)
    draw_katz(&TABLES, bitgen, paths.mean, paths.index, paths.count, paths.size)
    update(paths, origin, effect)


cdef double sum_probabilities(Paths* paths, double effect_var, double count) noexcept nogil:
    """Return the probability of `count` in the period just drawn, summed over the paths."""
    cdef double log_factorial = lgamma(count + 1), total = 0, mean, narrow, wide
    cdef int p
    for p in range(paths.size):
        mean = paths.mean[p]
        if mean == 0:
            total += count == 0
            continue
        narrow = dispersion_index(paths.narrow[p], paths.relative[p]) + effect_var * mean
        wide = dispersion_index(paths.wide[p], paths.relative[p]) + effect_var * mean
        total += (1 - paths.share[p]) * katz_pmf(&TABLES, count, mean, narrow, log_factorial)
        total += paths.share[p] * katz_pmf(&TABLES, count, mean, wide, log_factorial)
    return total


cdef void sample_systematic(const double* weights, Py_ssize_t size,
                            Py_ssize_t[::1] indices) noexcept nogil:
    """Select indices at evenly spaced points of the cumulative weights."""
    cdef Py_ssize_t k = 0, p, count = indices.shape[0]
    cdef double cumulative = weights[0]
    for p in range(count):
        while cumulative * count < p + 0.5 and k + 1 < size:
            k += 1
            cumulative += weights[k]
        indices[p] = k


def simulate(double[:, :, ::1] draws, const double[:, :, ::1] factors,
             const Py_ssize_t[::1] previous, const double[:, ::1] origins,
             const double[:, :, ::1] states, const double[:, ::1] grid,
             const double[:, ::1] weights, const double[:, ::1] mixtures,
             const double[:, ::1] mixture_weights, const Py_ssize_t[::1] order,
             const uint64_t[::1] seeds, const double[:, ::1] observed):
    """Turn normal scores, as (series, steps, paths), into counts.

    `factors` is (series, steps, 3): effect, season and the effect's relative variance. `previous`
    is the last step with the same season index, or -1. `order` permutes the mixtures against the
    smoothers. Returns the means and the probabilities of `observed` counts, averaged over paths.
    """
    cdef Py_ssize_t steps = draws.shape[1], count = draws.shape[2], i, h, k, group, start, _
    result = np.zeros((draws.shape[0], steps)), np.zeros((draws.shape[0], steps))
    cdef double[:, ::1] means = result[0], probabilities = result[1]
    # The last row stays zero, for season indices that no step has had.
    cdef double[:, ::1] drifts = np.zeros((steps + 1, BATCH_SIZE))
    cdef Py_ssize_t[::1] smoothers = np.empty(count, np.intp), mixture_indices = np.empty(count,
                                                                                          np.intp)
    cdef Paths paths
    cdef Origin origin
    cdef uint64_t counter, stream
    cdef bitgen_t bitgen
    cdef double total
    cdef size_t width
    cdef int p
    bitgen.state, bitgen.next_double, bitgen.next_uint32 = &stream, next_double, next_uint32
    bitgen.next_uint64 = bitgen.next_raw = next_uint64
    with nogil:
        for i in range(draws.shape[0]):
            origin, counter = (<const Origin*> &origins[i, 0])[0], seeds[i]
            sample_systematic(&weights[i, 0], weights.shape[1], smoothers)
            sample_systematic(&mixture_weights[i, 0], mixture_weights.shape[1], mixture_indices)
            for group in range((count + BATCH_SIZE - 1) // BATCH_SIZE):
                start, stream = group * BATCH_SIZE, next_uint64(&counter)
                paths.size = min(BATCH_SIZE, count - start)
                width = paths.size * sizeof(double)
                for p in range(paths.size):
                    k = smoothers[start + p]
                    paths.level[p], paths.trend[p] = states[i, 0, k], states[i, 1, k]
                    paths.transient[p], paths.evidence[p] = states[i, 2, k], states[i, 3, k]
                    paths.smoothing[p], paths.damping[p] = grid[0, k], grid[3, k]
                    paths.trend_gain[p] = fast_max(grid[1, k], grid[2, k] / (origin.seen + 4))
                    paths.surge[p], paths.decay[p] = grid[4, k], grid[5, k]
                    k = mixture_indices[order[start + p]]
                    paths.narrow[p] = origin.dispersion * mixtures[0, k]
                    paths.wide[p] = origin.dispersion * mixtures[1, k]
                    paths.share[p], paths.halves[p] = mixtures[2, k], mixtures[3, k]
                for _ in range(<Py_ssize_t> origin.gap):
                    for p in range(paths.size):
                        paths.count[p], paths.drift[p] = random_standard_normal(&bitgen), 0
                    advance(&paths, origin, origin.typical, 1, 0, &bitgen)
                for h in range(steps):
                    memcpy(paths.count, &draws[i, h, start], width)
                    k = previous[h] if previous[h] >= 0 else steps
                    memcpy(paths.drift, &drifts[k, 0], width)
                    advance(&paths, origin, factors[i, h, 0], factors[i, h, 1], factors[i, h, 2],
                            &bitgen)
                    memcpy(&draws[i, h, start], paths.count, width)
                    memcpy(&drifts[h, 0], paths.drift, width)
                    total = 0
                    for p in range(paths.size):
                        total += paths.mean[p]
                    means[i, h] += total / count
                    if not isnan(observed[i, h]):
                        probabilities[i, h] += sum_probabilities(&paths, factors[i, h, 2],
                                                                 observed[i, h]) / count
    return result
