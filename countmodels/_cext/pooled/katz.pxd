# The Katz family, by mean and index of dispersion (variance / mean). It is negative binomial
# above 1 and binomial below. A fractional trial has that fraction of the success probability.

from libc.math cimport M_PI, M_SQRT1_2, erfc, exp, fabs, floor, lgamma, log, log1p, pow, sqrt

from countmodels._cext.numerics.samplers cimport bitgen_t, random_standard_gamma
from countmodels._cext.numerics.sampling cimport draw_poisson


cdef enum:
    FACTORIAL_COUNT = 1024
    KNOT_COUNT = 2048

cdef struct Tables:
    double log_factorials[FACTORIAL_COUNT]
    double reciprocals[FACTORIAL_COUNT]
    # The normal distribution function from -4 to 4.
    double normal[KNOT_COUNT + 1]


cdef inline void fill_tables(Tables* tables) noexcept nogil:
    cdef int k
    for k in range(FACTORIAL_COUNT):
        tables.log_factorials[k], tables.reciprocals[k] = lgamma(k + 1), 1.0 / max(k, 1)
    for k in range(KNOT_COUNT + 1):
        tables.normal[k] = 0.5 * erfc((4 - 8.0 * k / KNOT_COUNT) * M_SQRT1_2)


cdef inline double fast_max(double a, double b) noexcept nogil:
    """Unlike fmax, this is one instruction, and loops over it are vectorised."""
    return a if a > b else b


cdef inline double fast_min(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double dispersion_index(double dispersion, double relative) noexcept nogil:
    """The index where any excess over Poisson's is `relative` times that of `dispersion`."""
    return fast_min(dispersion, 1) + fast_max(dispersion - 1, 0) * relative


cdef inline double log_rising(double start, double terms) noexcept nogil:
    """Return the log rising factorial, by Stirling's series where log-gammas would cancel."""
    cdef double end = start + terms
    if start < 1e4:
        return lgamma(end) - lgamma(start)
    return ((start - 0.5) * log1p(terms / start) + terms * (log(end) - 1)
            + (1 / end - 1 / start) / 12)


cdef inline double binomial_pmf(const Tables* tables, double y, double mean, double q,
                                double log_factorial) noexcept nogil:
    cdef double p = 1 - q, trials = floor(mean / p), p_last = mean - p * trials, log_pmf
    if y > trials:
        return p_last * pow(p, trials) if y == trials + 1 else 0
    log_pmf = (trials - y) * log(q) - log_factorial
    if trials < FACTORIAL_COUNT:
        log_pmf += tables.log_factorials[<int> trials] - tables.log_factorials[<int> (trials - y)]
    else:
        log_pmf += log_rising(trials - y + 1, y)
    if y == 0:
        return exp(log_pmf) * (1 - p_last)
    return exp(log_pmf + y * log(p)) * (1 - p_last + p_last * y * q / ((trials - y + 1) * p))


cdef inline double katz_pmf(const Tables* tables, double y, double mean, double index,
                            double log_factorial) noexcept nogil:
    cdef double overdispersion = fast_max(index - 1,
                                          1e-4), size = mean / overdispersion, product = 1, ratio
    cdef int k
    if mean > 1e11:
        # The logarithms below would lose their digits.
        return exp(-0.5 * (y - mean) ** 2 / (mean * index)) / sqrt(2 * M_PI * mean * index)
    if index < 1 - 1e-4:
        return binomial_pmf(tables, y, mean, index, log_factorial)
    if y > 16 or mean > 1e4:
        return exp(log_rising(size, y) - log_factorial + y * log(overdispersion)
                   - (y + size) * log1p(overdispersion))
    ratio = 1 / (1 + overdispersion)
    for k in range(<int> y):
        product *= (mean + k * overdispersion) * ratio
    return product * exp(-size * log(1 + overdispersion) - log_factorial)


cdef inline double normal_cdf(const Tables* tables, double score) noexcept nogil:
    """Interpolate the standard normal CDF, with absolute error below 5e-7."""
    if not fabs(score) < 3.999:
        return 0.5 * erfc(-score * M_SQRT1_2)
    cdef double position = (score + 4) * (KNOT_COUNT / 8.0)
    cdef int k = <int> position
    return tables.normal[k] + (position - k) * (tables.normal[k + 1] - tables.normal[k])


cdef inline double invert_cdf(const Tables* tables, double u, double term, double start,
                              double step) noexcept nogil:
    """The quantile of a pmf with P(0) = term, and P(k + 1) / P(k) = (start + step k) / (k + 1)."""
    cdef int k = 0
    while u > term and (term > 1e-14 or start > k + 1):
        u -= term
        k += 1
        term *= start * (tables.reciprocals[k] if k < FACTORIAL_COUNT else 1.0 / k)
        start += step
    return k


cdef inline double wilson_hilferty_quantile(double score, double mean, double index) noexcept nogil:
    """Wilson and Hilferty's cube, with three moments. Rounding adds a twelfth to the variance."""
    cdef double deviation = sqrt(mean * index - 1.0 / 12)
    cdef double sixth = (2 * index - 1) / (6 * deviation), shifted = score - sixth
    cdef double step = sixth * shifted
    return fast_max(floor(mean + deviation * shifted * (1 + step + step * step / 3) + 0.5), 0)


cdef inline double draw_binomial(double score, double u, double mean,
                                 double q) noexcept nogil:
    """`u` is the probability below the score. The rarer of successes and failures is counted."""
    cdef double p = 1 - q, trials = floor(mean / p), p_last = mean - p * trials
    cdef double odds, term, previous_term = 0, k = 0, p_min = fast_min(p, q)
    if trials * p * q > 12:
        return fast_min(wilson_hilferty_quantile(score, mean, q), trials + 1)
    if p > q:
        u = 1 - u
        p_last = 1 - p_last
    odds = p_min / (1 - p_min)
    term = exp(trials * log(1 - p_min))
    while k <= trials and u > (1 - p_last) * term + p_last * previous_term and (term > 1e-14
                                                                                or k < 40):
        u -= (1 - p_last) * term + p_last * previous_term
        previous_term = term
        term = term * odds * (trials - k) / (k + 1)
        k = k + 1
    return trials + 1 - k if p > q else k


cdef inline double draw_gamma(bitgen_t* bitgen, double score, double shape) noexcept nogil:
    """Marsaglia and Tsang's method, whose first proposal, nearly always taken, is at `score`."""
    cdef double boost = 1, centre, cube
    if shape < 1:
        boost = pow(bitgen.next_double(bitgen.state), 1 / shape)
        shape += 1
    centre = shape - 1.0 / 3
    cube = 1 + score / sqrt(9 * centre)
    cube = cube * cube * cube
    if cube > 0 and log(bitgen.next_double(bitgen.state)) < (
        0.5 * score * score + centre * (1 - cube + log(cube))
    ):
        return boost * centre * cube
    return boost * random_standard_gamma(bitgen, shape)


cdef inline void draw_katz(const Tables* tables, bitgen_t* bitgen, const double* means,
                           const double* indexes, double* values, int size) noexcept nogil:
    """Turn at most 128 standard normal scores into counts that rise with them.

    Most counts of a sparse series are zeros, which need only a bound. The others are partitioned
    without branches, since those could not be predicted.
    """
    cdef int small[128]
    cdef int other[128]
    cdef double uniforms[128]
    cdef double p_zero[128]
    cdef double scores[128]
    cdef double mean, index, excess, score
    cdef int p, k, small_count = 0, other_count = 0, may_be_positive, is_other
    for p in range(size):
        mean = means[p]
        index = indexes[p]
        scores[p] = values[p]
        uniforms[p] = normal_cdf(tables, scores[p])
        values[p] = 0
        # P(count > 0) is at most mean / sqrt(index), and at most the mean.
        may_be_positive = (1 - uniforms[p]) * (1 - uniforms[p]) * fast_max(index, 1) <= mean * mean
        is_other = (index < 1 - 1e-4) | (mean > 30) | ((mean > 12) & (mean > 5 * index))
        small[small_count] = other[other_count] = p
        small_count += may_be_positive & (1 - is_other)
        other_count += may_be_positive & is_other
    for k in range(small_count):
        p = small[k]
        excess = fast_max(indexes[p] - 1, 1e-4)
        p_zero[k] = -means[p] / excess * log(1 + excess)
    for k in range(small_count):
        p_zero[k] = exp(p_zero[k])
    for k in range(small_count):
        p = small[k]
        excess = fast_max(indexes[p] - 1, 1e-4)
        score = 1 / (1 + excess)
        values[p] = invert_cdf(tables, uniforms[p], p_zero[k], means[p] * score, excess * score)
    for k in range(other_count):
        p = other[k]
        mean = means[p]
        excess = fast_max(indexes[p] - 1, 1e-4)
        if indexes[p] < 1 - 1e-4:
            values[p] = draw_binomial(scores[p], uniforms[p], mean, indexes[p])
        elif mean > 5 * indexes[p]:
            values[p] = wilson_hilferty_quantile(scores[p], mean, indexes[p])
        else:
            values[p] = draw_poisson(bitgen, excess * draw_gamma(bitgen, scores[p], mean / excess))
