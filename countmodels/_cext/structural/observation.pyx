"""Probabilities of Poisson-lognormal and binomial-logit-normal counts, and of their mixtures."""

import numpy as np

from libc.math cimport (
    INFINITY,
    NAN,
    exp,
    fabs,
    floor,
    fmax,
    fmin,
    isnan,
    lgamma,
    log,
    log1p,
    sqrt,
)
from scipy.special.cython_special cimport ndtri

from countmodels._cext.numerics.special cimport TABLE_SIZE, stirling_error


cdef enum:
    HERMITE_SIZE = 12
    LEGENDRE_SIZE = 6
    MAX_NEWTON_STEPS = 200
    MAX_PANELS = 40
    # An interval with at most this many counts is summed directly.
    MAX_SUMMED_COUNTS = 8


# Below this size, the second-order Laplace correction has a relative error under 1e-4.
cdef double MAX_LAPLACE_CORRECTION = 0.03
# A tail integral ends where its log integrand has fallen by this much.
cdef double TAIL_LOG_RANGE = 13
# An interval is narrow below this many standard deviations of the count.
cdef double NARROW_WIDTH = 0.2
cdef double MAX_COUNT = 2.0 ** 53

cdef double[HERMITE_SIZE] hermite_nodes, hermite_log_weights
cdef double[LEGENDRE_SIZE] legendre_nodes, legendre_weights
cdef double[TABLE_SIZE] stirling_errors


cdef void tabulate_constants():
    nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_SIZE)
    for i in range(HERMITE_SIZE):
        hermite_nodes[i] = nodes[i]
        hermite_log_weights[i] = log(weights[i] / weights.sum()) + nodes[i] ** 2 / 2
    nodes, weights = np.polynomial.legendre.leggauss(LEGENDRE_SIZE)
    for i in range(LEGENDRE_SIZE):
        legendre_nodes[i] = (nodes[i] + 1) / 2
        legendre_weights[i] = weights[i] / 2
    for i in range(TABLE_SIZE):
        stirling_errors[i] = lgamma(i + 1) - i * log(fmax(i, 1)) + i


tabulate_constants()


cdef struct Expansion:
    # The conditional log-probability, its derivative, and its next three derivatives negated.
    double logprob
    double score
    double second
    double third
    double fourth


cdef inline double get_stirling_error(double y) noexcept nogil:
    return stirling_errors[<int> y] if y < TABLE_SIZE else stirling_error(y)


cdef Count prepare_count(double value, double trials) noexcept nogil:
    cdef Count count = Count(value, trials, 0, -get_stirling_error(value))
    if trials < INFINITY:
        count.saturated_logprob += get_stirling_error(trials) - get_stirling_error(trials - value)
    if 0 < value < trials:
        count.saturated_predictor = log(value / (trials - value) if trials < INFINITY else value)
    return count


cdef inline Expansion expand_poisson(const Count* count, double predictor) noexcept nogil:
    cdef double y = count.value, shift = predictor - count.saturated_predictor
    cdef double mean = fmax(y, 1) * exp(shift)
    return Expansion(count.saturated_logprob + y * shift + (y - mean), y - mean, mean, mean, mean)


cdef inline Expansion expand_binomial(const Count* count, double predictor) noexcept nogil:
    cdef double y = count.value, n = count.trials, odds = exp(-fabs(predictor))
    cdef double larger = 1 / (1 + odds), log_larger = -log1p(odds)
    cdef double p = larger if predictor > 0 else odds * larger
    cdef double q = odds * larger if predictor > 0 else larger
    cdef double logprob = count.saturated_logprob, variance = n * p * q
    if y > 0:
        logprob += y * (log_larger + fmin(predictor, 0) - log(y / n))
    if y < n:
        logprob += (n - y) * (log_larger - fmax(predictor, 0) - log1p(-y / n))
    return Expansion(logprob, y * q - (n - y) * p, variance, variance * (q - p),
                     variance * (1 - 6 * p * q))


cdef inline Expansion expand(const Count* count, double predictor) noexcept nogil:
    if count.trials < INFINITY:
        return expand_binomial(count, predictor)
    return expand_poisson(count, predictor)


cdef Marginal integrate_by_quadrature(const Count* count, double mean, double variance,
                                      double mode, double std, double log_peak) noexcept nogil:
    """Apply adaptive Gauss-Hermite quadrature. `log_peak` is the log integrand at the `mode`."""
    cdef double mass = 0, first_moment = 0, second_moment = 0, node, deviation, weight
    cdef int i
    for i in range(HERMITE_SIZE):
        node = std * hermite_nodes[i]
        deviation = mode + node - mean
        weight = exp(hermite_log_weights[i] + expand(count, mode + node).logprob
                     - deviation * deviation / (2 * variance) - log_peak)
        mass += weight
        first_moment += weight * node
        second_moment += weight * node * node
    first_moment /= mass
    second_moment = second_moment / mass - first_moment * first_moment
    return Marginal(log_peak + log(mass * std / sqrt(variance)),
                    (mode + first_moment - mean) / variance,
                    (variance - second_moment) / (variance * variance))


cdef Marginal integrate_count(const Count* count, double mean, double variance) noexcept nogil:
    """Integrate over a normal predictor, by Laplace's method or by quadrature at the mode."""
    cdef double y = count.value, precision = y * (1 - y / count.trials) if y > 0 else 0
    cdef double mode = (mean + variance * precision * count.saturated_predictor) / (
        1 + variance * precision)
    cdef double shrinkage = 1, step = 0, score, log_peak, posterior_variance, skew, kurtosis
    cdef Expansion e
    cdef int _
    if precision == 0 and variance > 0:
        # The mode lies below the mean by Lambert's W, so this start is within a few steps.
        step = log1p(variance * fabs(expand(count, mean).score))
        mode += step if y > 0 else -step
    for _ in range(MAX_NEWTON_STEPS):
        e = expand(count, mode)
        shrinkage = 1 / (1 + variance * e.second)
        step = (variance * e.score - (mode - mean)) * shrinkage
        if not step * step * (1 + e.second) > 1e-7:
            break
        mode += fmax(fmin(step, 1), -1)
    mode += step
    score = (e.score + e.second * (mode - step - mean)) * shrinkage
    log_peak = e.logprob + step * (e.score - step * e.second / 2) - variance * score * score / 2
    e.second += step * e.third
    shrinkage = 1 / (1 + variance * e.second)
    posterior_variance = variance * shrinkage
    if e.second * posterior_variance ** 2 * (1 + posterior_variance) > MAX_LAPLACE_CORRECTION:
        return integrate_by_quadrature(count, mean, variance, mode, sqrt(posterior_variance),
                                       log_peak)
    skew = e.third * posterior_variance
    kurtosis = e.fourth * posterior_variance
    return Marginal(
        log_peak + log(shrinkage) / 2 + posterior_variance * (5 * skew * skew / 3 - kurtosis) / 8,
        score - skew * shrinkage / 2,
        shrinkage * (e.second + shrinkage * (kurtosis / 2 - skew * skew)),
    )


cdef struct Threshold:
    # The log-probabilities of counts up to k and above k.
    double log_cdf
    double log_sf
    # Minus the cdf's derivative in the predictor's mean, which is a log-concave density.
    Marginal density


cdef Threshold integrate_tail(double k, double trials, double mean,
                              double variance) noexcept nogil:
    """Integrate the density away from its mode, by Gauss-Legendre panels of growing depth."""
    cdef Threshold result = Threshold(0, -INFINITY, Marginal(-INFINITY, 0, 0))
    if k < 0:
        return Threshold(-INFINITY, 0, result.density)
    if k >= trials:
        return result
    cdef Count count = prepare_count(k + 1, trials + 1)
    cdef Marginal start = integrate_count(&count, mean, variance), edge = start
    cdef double direction = -1 if start.score > 0 else 1, total = 0, depth, width, log_tail
    cdef int panel, i
    for panel in range(MAX_PANELS):
        depth = fmin(2 + 2.5 * panel, 7)
        width = 2 * depth / (fabs(edge.score) + sqrt(
            edge.score * edge.score + 2 * depth * fmax(edge.information, 0)))
        for i in range(LEGENDRE_SIZE):
            total += width * legendre_weights[i] * exp(integrate_count(
                &count, mean + direction * width * legendre_nodes[i], variance
            ).logprob - start.logprob)
        mean += direction * width
        edge = integrate_count(&count, mean, variance)
        if not start.logprob - edge.logprob < TAIL_LOG_RANGE:
            break
    total += exp(edge.logprob - start.logprob) / fabs(edge.score)
    start.logprob += log((k + 1) * (1 - (k + 1) / (trials + 1)))
    log_tail = fmin(start.logprob + log(total), 0)
    if direction > 0:
        return Threshold(log_tail, log1p(-exp(log_tail)), start)
    return Threshold(log1p(-exp(log_tail)), log_tail, start)


cdef Marginal sum_counts(double low, double high, double trials, double mean,
                         double variance) noexcept nogil:
    """Sum a few counts directly, and more by Gauss-Legendre quadrature."""
    cdef Marginal[MAX_SUMMED_COUNTS] terms
    cdef double log_scale = -INFINITY, mass = 0, score = 0, curvature = 0, weight
    cdef double width = high - low + 1
    cdef bint is_direct = width <= MAX_SUMMED_COUNTS
    cdef int size = <int> width if is_direct else LEGENDRE_SIZE, i
    cdef Count count
    for i in range(size):
        count = prepare_count(low + (i if is_direct else width * legendre_nodes[i] - 0.5), trials)
        terms[i] = integrate_count(&count, mean, variance)
        if not is_direct:
            terms[i].logprob += log(width * legendre_weights[i])
        log_scale = fmax(log_scale, terms[i].logprob)
    if size == 1:
        return terms[0]
    for i in range(size):
        weight = exp(terms[i].logprob - log_scale)
        mass += weight
        score += weight * terms[i].score
        curvature += weight * (terms[i].score ** 2 - terms[i].information)
    score /= mass
    return Marginal(log_scale + log(mass), score, score * score - curvature / mass)


cdef Marginal integrate_interval(double low, double high, double trials, double mean,
                                 double variance) noexcept nogil:
    """Integrate the probability of low <= count <= high. A `mean` of -inf is a certain zero."""
    low = fmax(low, 0)
    high = fmin(high, trials)
    if high < low or mean == -INFINITY:
        return Marginal(0 if low == 0 <= high else -INFINITY, 0, 0)
    # The difference of two tails would lose the probability of a narrow interval.
    cdef double margin = fmin(low, trials - high)
    if high - low < MAX_SUMMED_COUNTS or (
            margin > TABLE_SIZE
            and high - low < NARROW_WIDTH * sqrt(margin * (1 + margin * variance))):
        return sum_counts(low, high, trials, mean, variance)
    cdef Threshold below = integrate_tail(low - 1, trials, mean, variance)
    cdef Threshold above = integrate_tail(high, trials, mean, variance)
    cdef double logprob, inflow, outflow, score
    if above.log_cdf < below.log_sf:
        logprob = above.log_cdf + log1p(-exp(fmin(below.log_cdf - above.log_cdf, -1e-12)))
    else:
        logprob = below.log_sf + log1p(-exp(fmin(above.log_sf - below.log_sf, -1e-12)))
    inflow = exp(below.density.logprob - logprob)
    outflow = exp(above.density.logprob - logprob)
    score = inflow - outflow
    return Marginal(logprob, score,
                    score * score - inflow * below.density.score + outflow * above.density.score)


cdef double integrate_mixture(const double[:, :, ::1] components, Py_ssize_t row, double low,
                              double high, double trials) noexcept nogil:
    cdef double log_scale = -INFINITY, total = 0, logprob
    cdef Py_ssize_t k
    for k in range(components.shape[1]):
        if components[row, k, 0] > 0:
            logprob = integrate_interval(low, high, trials, components[row, k, 1],
                                         components[row, k, 2]).logprob
            if logprob > log_scale:
                total *= exp(log_scale - logprob)
                log_scale = logprob
            if logprob > -INFINITY:
                total += components[row, k, 0] * exp(logprob - log_scale)
    return fmin(log_scale + log(total), 0)


def compute_interval_logprob(const double[:, :, ::1] components, const double[::1] trials,
                             const double[:, ::1] low, const double[:, ::1] high):
    """Return log P(low <= count <= high), with shape (values, periods).

    `components` is (periods, components, 3): the weight, and the predictor's mean and variance.
    """
    result = np.empty((low.shape[0], low.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, row
    with nogil:
        for i in range(low.shape[0]):
            for row in range(low.shape[1]):
                if isnan(low[i, row] + fmin(high[i, row], 0) + components[row, 0, 1]):
                    out[i, row] = NAN
                else:
                    out[i, row] = integrate_mixture(components, row, low[i, row], high[i, row],
                                                    trials[row])
    return result


cdef double search_quantile(const double[:, :, ::1] components, Py_ssize_t row, double trials,
                            double probability, double count, double rate) noexcept nogil:
    """Search from `count` by the secant method, in log(count + 1) against the normal score.

    `rate` is the first derivative of the one in the other. A bracket safeguards each step.
    """
    cdef double low = -1, high = fmin(trials, MAX_COUNT), target = ndtri(probability)
    cdef double previous_position = NAN, previous_score = NAN, position, score, secant, proposal
    cdef int iteration = 0
    while high - low > 1:
        count = fmax(fmin(count, high - 1), low + 1)
        if probability < 0.5:
            score = ndtri(exp(integrate_mixture(components, row, 0, count, trials)))
        else:
            score = -ndtri(exp(integrate_mixture(components, row, count + 1, INFINITY, trials)))
        if score >= target:
            high = count
        else:
            low = count
        position = log1p(count)
        secant = (position - previous_position) / (score - previous_score)
        rate = secant if 0 < secant < INFINITY else rate
        previous_position = position
        previous_score = score
        proposal = exp(position + fmax(fmin(rate * (target - score), 3), -3)) - 1
        iteration += 1
        if not low <= proposal <= high or (iteration > 8 and iteration % 2):
            proposal = sqrt((low + 2) * (fmin(high, 20 * (low + 2)) + 2)) - 2
        count = floor(proposal)
    return high


def compute_quantiles(const double[:, :, ::1] components, const double[::1] trials,
                      double probability, const double[::1] start, const double[::1] log_std):
    """Return each period's smallest count with cdf >= `probability`, searching from `start`."""
    result = np.full(trials.shape[0], np.nan)
    cdef double[::1] out = result
    cdef Py_ssize_t row
    with nogil:
        for row in range(trials.shape[0]):
            if not isnan(components[row, 0, 1]):
                out[row] = search_quantile(components, row, trials[row], probability, start[row],
                                           log_std[row])
    return result
