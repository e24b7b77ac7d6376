# The negative binomial with dispersion a, through the sum of log(1 + a j) over j < y.

from libc.math cimport ceil, fmax, log, log1p

from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.numerics.special cimport (
    TABLE_SIZE,
    log1p_remainder,
    log1p_remainder_derivative,
    is_overdispersed,
    poisson_logpmf,
    fast_log1p,
    stirling_error,
)


cdef enum:
    # The series is exact to 1e-14 once x + 1 / a reaches this.
    SERIES_START = 16


cdef inline double bernoulli_terms(double aq) noexcept nogil:
    cdef double square = aq * aq
    return aq * (1. / 12 - square * (1. / 360 - square * (1. / 1260 - square / 1680)))


cdef inline void rising_series(double x, double a, double* out) noexcept nogil:
    """The Euler-Maclaurin antiderivative of log(1 + a x); uniformly accurate down to a = 0."""
    cdef double u = a * x, log1p_u = fast_log1p(u), q = 1 / (1 + u), aq = a * q, square = aq * aq
    cdef double remainder = log1p_remainder(u, log1p_u)
    cdef double derivative = 1. / 12 - square * (1. / 120 - square * (1. / 252 - square / 240))
    cdef double curvature = -aq * (1. / 60 - square * (1. / 63 - square / 40))
    out[0] = x * (log1p_u - u * remainder) - log1p_u / 2 + bernoulli_terms(aq)
    out[1] = x * x * remainder - x * q / 2 + q * q * derivative
    out[2] = (x * x * x * log1p_remainder_derivative(u, remainder) + x * x * q * q / 2
              + q * q * q * (q * curvature - 2 * x * derivative))


cdef inline double large_count_logpmf(double y, double mean, double log_mean, double a,
                                      double log1p_v,
                                      double offset) noexcept nogil:
    """`log1p_v` is log(1 + a mean), and `offset` is the true sum minus `rising_series`.

    As for the Poisson, the large terms are grouped into logarithms of ratios near one.
    """
    cdef double u = a * y, v = a * mean, deviation = (mean - y) / (y * (1 + v)), aq = a / (1 + u)
    return (y * (log1p(deviation) if deviation > -0.5 else log_mean - log(y) + log1p(u) - log1p_v)
            - (log1p(aq * (mean - y)) if v > 0.5 * u else log1p_v - log1p(u)) / a
            - log1p(u) / 2 + bernoulli_terms(aq) + offset - stirling_error(y))


cdef inline int count_direct_terms(double y, double a) noexcept nogil:
    """How many terms are added one by one. The series supplies the rest."""
    return <int> (y if y < 2 * SERIES_START else fmax(ceil(SERIES_START - 1 / a), 0))


cdef inline double rising_log(int terms, double a) noexcept nogil:
    cdef int j
    cdef double product = 1, total = 0
    for j in range(1, terms):
        product *= 1 + a * j
        if product > 1e100:
            total = total + log(product)
            product = 1
    return total + log(product)


cdef inline void rising_derivatives(double y, double a, double* d_rising,
                                    double* d2_rising) noexcept nogil:
    """The sum's two derivatives in a."""
    cdef int j, terms = count_direct_terms(y, a)
    cdef double ratio, total = 0, squares = 0
    cdef double[3] start, end
    for j in range(1, terms):
        ratio = j / (1 + a * j)
        total += ratio
        squares -= ratio * ratio
    if terms < y:
        rising_series(terms, a, start)
        rising_series(y, a, end)
        total = total + end[1] - start[1]
        squares = squares + end[2] - start[2]
    d_rising[0] = total
    d2_rising[0] = squares


cdef inline double negbin_logpmf(const double* log_factorial, double y, double mean,
                                 double log_mean, double a) noexcept nogil:
    """Evaluate without a table, for a dispersion that changes from count to count."""
    cdef int terms
    cdef double log1p_v, rising
    cdef double[3] series
    if not is_overdispersed(a):
        return poisson_logpmf(log_factorial, y, mean, log_mean)
    log1p_v = fast_log1p(a * mean)
    terms = count_direct_terms(y, a)
    if y == 0:
        return -log1p_v / a
    rising = rising_log(terms, a)
    if terms < y:
        rising_series(terms, a, series)
        rising -= series[0]
        if y >= TABLE_SIZE:
            return large_count_logpmf(y, mean, log_mean, a, log1p_v, rising)
        rising_series(y, a, series)
        rising += series[0]
    return rising + y * (log_mean - log1p_v) - log1p_v / a - log_factorial[<int> y]


cdef inline void negbin_derivatives(double y, double mean, double a, double d_rising,
                                    double d2_rising,
                                    Derivatives* out) noexcept nogil:
    """`d_rising` and `d2_rising` are the derivatives of the sum."""
    cdef double v = a * mean, q = 1 / (1 + v), weight = mean * q
    cdef double remainder = log1p_remainder(v, fast_log1p(v))
    out.mean = (y - mean) * q
    out.mean_mean = weight * q * (1 + a * y)
    out.mean_shape[0] = out.mean * weight
    out.shape[0] = d_rising - y * weight + mean * mean * (q - remainder)
    out.shape_shape[0][0] = (-d2_rising + (mean - y) * weight * weight
                             + mean * mean * mean * log1p_remainder_derivative(v, remainder))
