# The standard normal distribution on an interval, accurate at small widths and in the far tails.

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, fabs, fmax, fmin, log, log1p
from scipy.special.cython_special cimport ndtri, ndtri_exp


cdef struct Moments:
    # `third` and `fourth` are cumulants.
    double log_mass, mean, var, third, fourth


cdef inline double log_density(double x) noexcept nogil:
    return -0.5 * x * x - 0.91893853320467274178


cdef inline double upper_tail(double x) noexcept nogil:
    return 0.5 * erfc(x * M_SQRT1_2)


cdef inline void set_cumulants(double* sums, double origin, double unit,
                               Moments* out) noexcept nogil:
    """From the integrals of u^0 to u^4, where x = origin + unit * u."""
    cdef double scale = 1 / sums[0]
    cdef double m = sums[1] * scale, m2 = sums[2] * scale, m3 = sums[3] * scale
    cdef double var = m2 - m * m, square = unit * unit
    out.mean = origin + unit * m
    out.var = square * var
    out.third = square * unit * (m3 - m * (3 * var + m * m))
    out.fourth = square * square * (
        sums[4] * scale - m * (4 * m3 - m * (6 * m2 - 3 * m * m)) - 3 * var * var)


cdef inline void add_taylor(double centre, double half_width, double* sums) noexcept nogil:
    """Half the integrals of u^k exp(-centre h u - (h u)^2 / 2) over (-1, 1), h = half_width."""
    cdef double linear = -centre * half_width, quadratic = half_width * half_width
    cdef double even = 1, odd = linear
    cdef double weight0 = 1, weight2 = 1. / 3, weight4
    cdef int n = 0
    sums[0] = sums[1] = sums[2] = sums[3] = sums[4] = 0
    while fabs(even) + fabs(odd) > 1e-15:
        weight4 = 1. / (n + 5)
        sums[0] += even * weight0
        sums[2] += even * weight2
        sums[4] += even * weight4
        sums[1] += odd * weight2
        sums[3] += odd * weight4
        n += 2
        even = (linear * odd - quadratic * even) * (1. / n)
        odd = (linear * even - quadratic * odd) * weight2
        weight0 = weight2
        weight2 = weight4


cdef inline void tail_moments(double a, double width, Moments* out) noexcept nogil:
    """Sum piecewise Taylor series outward from a, since the closed forms cancel there."""
    cdef double half_width = 0.5 * fmin(width, 36 / a), centre, weight
    cdef int k, j, segment, n_segments = 1 + <int> (half_width * a / 1.5)
    cdef double[5] local
    cdef double[5] sums
    half_width /= n_segments
    sums[0] = sums[1] = sums[2] = sums[3] = sums[4] = 0
    for segment in range(n_segments):
        centre = 2 * segment + 1
        weight = exp(-centre * half_width * (a + 0.5 * centre * half_width))
        add_taylor(a + centre * half_width, half_width, local)
        for k in range(1, 5):
            for j in range(4, k - 1, -1):
                local[j] += centre * local[j - 1]
        for k in range(5):
            sums[k] += weight * local[k]
    out.log_mass = log_density(a) + log(2 * half_width * sums[0])
    set_cumulants(sums, a, half_width, out)


cdef inline void interval_moments(double a, double b, double width, Moments* out) noexcept nogil:
    """`width` is b - a, which the caller may know more precisely than by subtraction."""
    cdef double[5] sums
    cdef double pdf_a, pdf_b
    cdef bint is_reflected = a + b < 0
    if is_reflected:
        a, b = -b, -a
    if width * (1 + b) < 1.5:
        add_taylor(0.5 * (a + b), 0.5 * width, sums)
        out.log_mass = log_density(0.5 * (a + b)) + log(width * sums[0])
        set_cumulants(sums, 0.5 * (a + b), 0.5 * width, out)
    elif a > 12:
        tail_moments(a, width, out)
    else:
        a = fmax(a, -40)
        b = fmin(b, 40)
        pdf_a = exp(log_density(a))
        pdf_b = exp(log_density(b)) if b < 20 else 0
        sums[0] = upper_tail(a) - (upper_tail(b) if b < 20 else 0)
        sums[1] = pdf_a - pdf_b
        sums[2] = sums[0] + a * pdf_a - b * pdf_b
        sums[3] = 2 * sums[1] + a * a * pdf_a - b * b * pdf_b
        sums[4] = 3 * sums[2] + a * a * a * pdf_a - b * b * b * pdf_b
        out.log_mass = log(sums[0])
        set_cumulants(sums, 0, 1, out)
    if is_reflected:
        out.mean, out.third = -out.mean, -out.third


cdef inline double draw_truncated_normal(double a, double b, double width, double u,
                                         double* log_mass) noexcept nogil:
    """The u-quantile within the interval."""
    cdef double sign = 1, tail_mass, mass, x
    cdef Moments moments
    if a + b < 0:
        a, b, u, sign = -b, -a, 1 - u, -1
    if a < 25 and width > 1e-5:
        tail_mass = upper_tail(b) if b < 38 else 0
        mass = upper_tail(a) - tail_mass
        log_mass[0] = log(mass)
        return -sign * ndtri(tail_mass + (1 - u) * mass)
    interval_moments(a, b, width, &moments)
    log_mass[0] = moments.log_mass
    if width <= 1e-5:
        return sign * (a + u * width)
    mass = moments.log_mass
    interval_moments(a, INFINITY, INFINITY, &moments)
    x = -ndtri_exp(moments.log_mass + log1p(-u * exp(mass - moments.log_mass)))
    return sign * fmin(fmax(x, a), b)
