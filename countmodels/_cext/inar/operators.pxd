# The thinning operators: the distribution of the survivors of a count x, with mean coefficient a.

from libc.math cimport fmax, log, log1p

from countmodels._cext.inar.jets cimport log_zero, nearly_zero, compute_power_ratios, safe_log
from countmodels._cext.numerics.samplers cimport (
    binomial_t, bitgen_t, random_binomial, random_standard_gamma,
)
from countmodels._cext.numerics.sampling cimport draw_poisson, is_in_count_range


cdef enum:
    BINOMIAL_THINNING
    POISSON_THINNING
    NEGBIN_THINNING
    MODIFIED_THINNING
    RANDOM_THINNING


cdef struct RisingFactorialTable:
    # sums[3 k] is the sum over j < k of log(base + step j); its two derivatives follow it.
    double base
    double step
    Py_ssize_t filled
    double* sums


cdef inline const double* get_rising_sums(RisingFactorialTable* table, double base, double step,
                                          bint wrt_step,
                                          Py_ssize_t max_index) noexcept nogil:
    """Return the cached sums up to `max_index`, differentiated in the base or the step."""
    cdef Py_ssize_t j
    cdef double derivative
    cdef double* sums = table.sums
    cdef long double total
    if table.base != base or table.step != step or table.filled == 0:
        table.base, table.step, table.filled = base, step, 1
        sums[0] = sums[1] = sums[2] = 0
    total = sums[3 * table.filled - 3]
    for j in range(table.filled - 1, max_index):
        derivative = (j if wrt_step else 1) / (base + step * j)
        total += log1p(step * j) if base == 1 else log(base + step * j)
        sums[3 * j + 3] = <double> total
        sums[3 * j + 4] = sums[3 * j + 1] + derivative
        sums[3 * j + 5] = sums[3 * j + 2] - derivative * derivative
        table.filled = j + 2
    return sums


cdef struct Operator:
    int code
    double shape
    const double* log_factorial
    RisingFactorialTable[3] tables


cdef inline double count_units(int code, double x) noexcept nogil:
    """The modified operators thin one unit more than the count."""
    return x + 1 if code == MODIFIED_THINNING or code == RANDOM_THINNING else x


cdef inline void fill_thinned_jets(Operator* operator, Py_ssize_t x, double a, Py_ssize_t count,
                                   bint differentiate, double* out) noexcept nogil:
    """Jets in `a`, or logs alone, for 0 to `count` - 1 survivors."""
    cdef const double* factorial = operator.log_factorial
    cdef Py_ssize_t k, width = 3 if differentiate else 1
    cdef Py_ssize_t n = <Py_ssize_t> count_units(operator.code, x), max_survivors = count - 1
    cdef double log_a, log_base, inverse_base, derivative, curvature = 0
    if differentiate:
        a = fmax(a, nearly_zero())
    if operator.code == RANDOM_THINNING:
        fill_beta_negbin_jets(operator, n, a, count, differentiate, out)
        return
    log_a = safe_log(a)
    log_base = log1p(a)
    inverse_base = 1 / (1 + a)
    if operator.code == BINOMIAL_THINNING:
        inverse_base = fmax(1 - a, nearly_zero() if differentiate else 0)
        log_base = log1p(-a) if a < 0.5 else safe_log(inverse_base)
        inverse_base = 1 / inverse_base
    elif operator.code == POISSON_THINNING and n > 0:
        log_a += log(n)
    if n == 0 or operator.code == BINOMIAL_THINNING:
        max_survivors = min(max_survivors, n)
    for k in range(max_survivors + 1):
        if n == 0:
            out[0] = derivative = 0
        elif operator.code == BINOMIAL_THINNING:
            out[0] = factorial[n] - factorial[n - k] + (n - k) * log_base
            derivative = -(n - k) * inverse_base
            curvature = derivative * inverse_base
        elif operator.code == POISSON_THINNING:
            out[0], derivative = -a * n, -n
        else:
            out[0] = factorial[n + k - 1] - factorial[n - 1] - (n + k) * log_base
            derivative = -(n + k) * inverse_base
            curvature = -derivative * inverse_base
        out[0] += k * log_a - factorial[k]
        if differentiate:
            compute_power_ratios(k, 1 / a, derivative, curvature, out + 1, out + 2)
        out += width
    for k in range(count - max_survivors - 1):
        out[k * width] = log_zero()


cdef inline void fill_beta_negbin_jets(Operator* operator, Py_ssize_t n, double a, Py_ssize_t count,
                                       bint differentiate, double* out) noexcept nogil:
    """The coefficient is beta prime with parameters a * shape and shape + 1."""
    cdef const double* factorial = operator.log_factorial
    cdef Py_ssize_t k, is_positive
    cdef double shape = operator.shape, m = a * shape, log_m = safe_log(m)
    cdef const double* numerator_sums = get_rising_sums(&operator.tables[0], m + 1, 1, False, count)
    cdef const double* denominator_sums = get_rising_sums(&operator.tables[1], m + shape + 1, 1,
                                                          False, n + count)
    cdef double constant = (get_rising_sums(&operator.tables[2], shape + 1, 1, False, n)[3 * n]
                            - factorial[n - 1])
    cdef const double* numerator
    cdef const double* denominator
    for k in range(count):
        is_positive = min(k, 1)
        numerator = numerator_sums + 3 * (k - is_positive)
        denominator = denominator_sums + 3 * (n + k)
        out[0] = (constant + factorial[n + k - 1] - factorial[k] + numerator[0] - denominator[0]
                  + is_positive * log_m)
        if differentiate:
            compute_power_ratios(is_positive, 1 / a, shape * (numerator[1] - denominator[1]),
                                 shape * shape * (numerator[2] - denominator[2]), out + 1, out + 2)
        out += 3 if differentiate else 1


cdef inline double draw_thinned(bitgen_t* bitgen, binomial_t* cache, int code, double shape,
                                double x, double a) noexcept nogil:
    """The survivors, or -1 on overflow."""
    cdef double n = count_units(code, x)
    if n == 0 or a == 0:
        return 0
    if code == BINOMIAL_THINNING:
        return random_binomial(bitgen, a, <long long> n, cache)
    if code == RANDOM_THINNING:
        a = random_standard_gamma(bitgen, a * shape)
        a /= random_standard_gamma(bitgen, shape + 1)
    if code != POISSON_THINNING:
        n = random_standard_gamma(bitgen, n)
    return draw_poisson(bitgen, a * n) if is_in_count_range(a * n) else -1
