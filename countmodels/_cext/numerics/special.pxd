# Numerically stable logarithms, for the kernels of families and innovations.

from libc.math cimport M_PI, log, log1p


cdef enum:
    # Counts below this use tables; larger ones use asymptotic series, exact to about 1e-13.
    TABLE_SIZE = 64


cdef inline bint is_overdispersed(double dispersion) noexcept nogil:
    """Below 1e-30 the pmf is Poisson to machine precision, and division may overflow."""
    return dispersion > 1e-30


cdef inline double fast_log1p(double u) noexcept nogil:
    """log costs a third of log1p, and away from zero it loses less than one digit."""
    return log(1 + u) if u > 0.125 else log1p(u)


cdef inline double log1p_remainder(double u, double log1p_u) noexcept nogil:
    """(u - log(1 + u)) / u^2."""
    if -0.02 < u < 0.02:
        return 0.5 - u * (1. / 3 - u * (0.25 - u * (0.2 - u * (1. / 6 - u * (
            1. / 7 - u * (0.125 - u / 9))))))
    return (u - log1p_u) / (u * u)


cdef inline double log1p_remainder_derivative(double u, double remainder) noexcept nogil:
    if u < 0.02:
        return -1. / 3 + u * (0.5 - u * (0.6 - u * (2. / 3 - u * (5. / 7 - u * (
            0.75 - u * 7 / 9)))))
    return (1 / (1 + u) - 2 * remainder) / u


cdef inline double stirling_error(double y) noexcept nogil:
    """log(y!) - y log(y) + y, for y beyond the table."""
    cdef double r = 1 / y
    return 0.5 * log(2 * M_PI * y) + r * (1. / 12 - r * r * (1. / 360 - r * r / 1260))


cdef inline double poisson_logpmf(const double* log_factorial, double y, double mean,
                                  double log_mean) noexcept nogil:
    cdef double deviation
    if y < TABLE_SIZE:
        return (y * log_mean if y > 0 else 0) - mean - log_factorial[<int> y]
    # The deviance form: y log(mean) and log(y!) would cancel to a few digits.
    deviation = (mean - y) / y
    return y * ((log1p(deviation) if deviation > -0.5 else log_mean - log(y))
                - deviation) - stirling_error(y)
