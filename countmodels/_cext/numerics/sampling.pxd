# Draws from the count families, on NumPy's C samplers.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport M_SQRT1_2, erfc, exp, floor, fmax, log1p, sqrt
from scipy.special.cython_special cimport betainc, ndtri, pdtr

from countmodels._cext.numerics.samplers cimport (
    binomial_t,
    bitgen_t,
    random_binomial,
    random_poisson,
    random_standard_gamma,
    random_standard_normal,
    random_standard_uniform,
)
from countmodels._cext.numerics.special cimport is_overdispersed


cdef inline bitgen_t* bit_generator(object rng) except NULL:
    """The caller must hold `rng.bit_generator.lock` while it draws."""
    return <bitgen_t*> PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")


cdef inline bint is_in_count_range(double mean) noexcept nogil:
    """Beyond 1e15, float64 no longer represents every integer that could be drawn."""
    return 0 <= mean <= 1e15


cdef inline double draw_poisson(bitgen_t* bitgen, double mean) noexcept nogil:
    """NumPy's acceptance test loses precision at large means, where Cornish-Fisher is exact."""
    cdef double z
    if mean < 1e10:
        return random_poisson(bitgen, mean)
    z = random_standard_normal(bitgen)
    return floor(mean + (sqrt(mean) * z + (z * z - 1) / 6 + 0.5))


cdef inline double draw_gamma_poisson(bitgen_t* bitgen, double dispersion,
                                      double mean) noexcept nogil:
    """One negative binomial count, or -1 on overflow."""
    if is_overdispersed(dispersion):
        mean *= dispersion * random_standard_gamma(bitgen, 1 / dispersion)
    return draw_poisson(bitgen, mean) if is_in_count_range(mean) else -1


cdef inline double draw_zero_inflated(bitgen_t* bitgen, double dispersion, double inflation,
                                      double mean) noexcept nogil:
    if inflation > 0 and random_standard_uniform(bitgen) < inflation:
        return 0
    return draw_gamma_poisson(bitgen, dispersion, mean / (1 - inflation))


cdef inline double draw_binomial(bitgen_t* bitgen, double trials,
                                 double probability) noexcept nogil:
    cdef binomial_t memo
    memo.has_binomial = 0
    return random_binomial(bitgen, probability, <long long> trials, &memo)


cdef inline double count_cdf(double k, double dispersion, double mean) noexcept nogil:
    if k < 0:
        return 0
    if dispersion * mean < 1e-7:
        return pdtr(k, mean)
    return betainc(1 / dispersion, k + 1, 1 / (1 + dispersion * mean))


cdef inline double count_quantile(double score, double dispersion, double mean) noexcept nogil:
    """The negative binomial count at a normal score, or -1 on overflow."""
    cdef double u = 0.5 * erfc(-score * M_SQRT1_2), odds = dispersion * mean
    cdef double k = 0, term, ratio = mean / (1 + odds), low, high, step
    if mean < 500 and odds < 500:
        term = exp(-log1p(odds) / dispersion if is_overdispersed(dispersion) else -mean)
        while u > term and (term > 1e-18 or k < mean):
            u -= term
            term *= ratio * (1 + dispersion * k) / (k + 1)
            k += 1
        return k
    # Bracket from the Wilson-Hilferty approximation, then bisect.
    term = (1 + odds) / (9 * mean)
    low = high = floor(mean * fmax(1 - term + score * sqrt(term), 0) ** 3)
    step = 1 + floor(odds / 16)
    while count_cdf(high, dispersion, mean) < u and is_in_count_range(high):
        low = high
        high = high + step
        step = 2 * step
    if low == high:
        low -= step
        while low >= 0 and count_cdf(low, dispersion, mean) >= u:
            low, high, step = low - 2 * step, low, 2 * step
    while high - low > 1:
        k = floor(0.5 * (low + high))
        if k >= 0 and count_cdf(k, dispersion, mean) >= u:
            high = k
        else:
            low = k
    return high if is_in_count_range(high) else -1


cdef inline double inflated_quantile(double score, double dispersion, double inflation,
                                     double mean) noexcept nogil:
    cdef double tail_mass = 0.5 * erfc(score * M_SQRT1_2) / (1 - inflation)
    return 0 if tail_mass >= 1 else count_quantile(-ndtri(tail_mass), dispersion, mean
                                                   / (1 - inflation))


cdef inline bint draw_multiplicative(bitgen_t* bitgen, double delta, const double* means,
                                     double* counts) noexcept nogil:
    """Draw from Cui and Zhu's bivariate Poisson. Return False if its pmf can be negative."""
    cdef double laplace0 = exp(-0.6321205588285577 * means[0])
    cdef double laplace1 = exp(-0.6321205588285577 * means[1]), tilt, factor
    if (-delta * fmax(laplace0 * laplace1, (1 - laplace0) * (1 - laplace1)) > 1 + 1e-9
            or delta * fmax(laplace0 * (1 - laplace1), laplace1 * (1 - laplace0)) > 1 + 1e-9):
        return False
    counts[0] = draw_poisson(bitgen, means[0])
    tilt = delta * (exp(-counts[0]) - laplace0)
    if 0 <= tilt * laplace1 <= 1:
        # The conditional distribution is a mixture, since a tilted Poisson is again Poisson.
        factor = exp(-1.0) if random_standard_uniform(bitgen) < tilt * laplace1 else 1
        counts[1] = draw_poisson(bitgen, factor * means[1])
        return True
    factor = 1 + fmax(tilt * (1 - laplace1), -tilt * laplace1)
    while True:
        counts[1] = draw_poisson(bitgen, means[1])
        if factor * random_standard_uniform(bitgen) <= 1 + tilt * (exp(-counts[1]) - laplace1):
            return True


cdef inline bint draw_common_shock(bitgen_t* bitgen, double shock, const double* means,
                                   double* counts) noexcept nogil:
    """False if the shock's mean exceeds either of the others."""
    cdef double shared
    cdef int i
    if shock > means[0] * (1 + 1e-9) or shock > means[1] * (1 + 1e-9):
        return False
    shared = draw_poisson(bitgen, shock)
    for i in range(2):
        counts[i] = shared + draw_poisson(bitgen, fmax(means[i] - shock, 0))
    return True
