"""Paths of a matrix INAR, and the Hermite expansion of its innovations."""

from libc.math cimport M_PI, exp, fmax, log, log1p, sqrt
from scipy.special.cython_special cimport ndtri

from countmodels._cext.numerics.dense cimport dot
from countmodels._cext.numerics.samplers cimport bitgen_t, random_standard_gamma
from countmodels._cext.numerics.sampling cimport (
    bit_generator, count_quantile, is_in_count_range, draw_poisson,
)
from countmodels._cext.numerics.special cimport is_overdispersed

import numpy as np


cdef inline double draw_count(bitgen_t* bitgen, double mean, double innovation_mean,
                              double dispersion,
                              const double* score) noexcept nogil:
    """Draw survivors plus an innovation, with total mean `mean`. Return -1 on overflow."""
    cdef double innovation = 0
    if not is_in_count_range(mean):
        return -1
    if score != NULL:
        innovation = count_quantile(score[0], dispersion, innovation_mean)
        mean = fmax(mean - innovation_mean, 0)
    elif is_overdispersed(dispersion):
        mean = (
            fmax(mean - innovation_mean, 0) + innovation_mean * dispersion
            * random_standard_gamma(bitgen, 1 / dispersion)
        )
    if not (innovation >= 0 and is_in_count_range(mean)):
        return -1
    return innovation + draw_poisson(bitgen, mean)


def simulate(const double[:, :, ::1] effects, const Py_ssize_t[::1] lags,
             const double[:, ::1] past, const double[:, ::1] innovation_means,
             const double[::1] dispersion,
             double[:, :, ::1] counts, bint has_scores, rng):
    """Fill `counts`, which is (paths, steps, series), and return their conditional means.

    `effects` has a matrix for each lag, `past` ends with the last period, and `innovation_means`
    is (steps, series). With `has_scores`, `counts` holds the copula's normal scores on entry.
    Raises OverflowError on explosion.
    """
    cdef Py_ssize_t path, t, i, k, steps = innovation_means.shape[0]
    cdef Py_ssize_t n = innovation_means.shape[1], max_lag = past.shape[0]
    cdef double[:, :, ::1] means = np.empty((counts.shape[0], steps, n))
    cdef const double* source
    cdef double* mean
    cdef double* count
    cdef bitgen_t* bitgen = bit_generator(rng)
    cdef bint overflowed = False
    if not (n == effects.shape[1] == effects.shape[2] == past.shape[1] == dispersion.shape[0]
            == counts.shape[2] and counts.shape[1] == steps and effects.shape[0] == lags.shape[0]
            and 0 < np.min(lags) <= np.max(lags) <= max_lag):
        raise ValueError("the arrays do not match the model")
    with rng.bit_generator.lock, nogil:
        for path in range(counts.shape[0]):
            for t in range(steps):
                if overflowed:
                    break
                mean, count = &means[path, t, 0], &counts[path, t, 0]
                for i in range(n):
                    mean[i] = innovation_means[t, i]
                for k in range(lags.shape[0]):
                    if lags[k] <= t:
                        source = &counts[path, t - lags[k], 0]
                    else:
                        source = &past[max_lag + t - lags[k], 0]
                    for i in range(n):
                        mean[i] += dot(&effects[k, i, 0], source, n)
                for i in range(n):
                    count[i] = draw_count(bitgen, mean[i], innovation_means[t, i], dispersion[i],
                                          count + i if has_scores else NULL)
                    overflowed |= count[i] < 0
    if overflowed:
        raise OverflowError
    return means.base


def compute_hermite_coefficients(const double[::1] means, const double[::1] dispersions,
                                 Py_ssize_t term_count):
    """(means, term_count): a negative binomial count's coefficients on the orthonormal Hermite
    polynomials of its normal score, from the first degree on. They are zero where the mean is.

    The count is a sum of steps in the score, and each step's coefficients have a closed form.
    """
    cdef Py_ssize_t i, k
    cdef double[:, ::1] out = np.zeros((means.shape[0], term_count))
    cdef double[::1] roots = np.sqrt(np.arange(term_count + 1.0))
    cdef double[::1] inverses = 1 / np.sqrt(np.arange(1.0, term_count + 1))
    cdef double a, mean, count, log_mass, cumulative, score, current, previous
    if means.shape[0] != dispersions.shape[0]:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(means.shape[0]):
            mean = means[i]
            a = dispersions[i]
            count = 0
            if not mean > 0:
                continue
            log_mass = -log1p(a * mean) / a if is_overdispersed(a) else -mean
            cumulative = exp(log_mass)
            while cumulative < 1 - 1e-11 and (count < mean or log_mass > -36):
                if cumulative > 1e-14:
                    score = ndtri(cumulative)
                    current = exp(-score * score / 2) / sqrt(2 * M_PI)
                    previous = 0
                    for k in range(term_count):
                        out[i, k] += current * inverses[k]
                        previous, current = current, score * current - roots[k] * previous
                        current *= inverses[k]
                log_mass += log(mean * (1 + a * count) / ((1 + a * mean) * (count + 1)))
                cumulative += exp(log_mass)
                count += 1
    return out.base
