"""Importance sampling correction to the log-probability from expectation propagation.

Each path draws Z[t] within its interval, conditional on the earlier draws and the later Gaussian
sites. Its weight is the product of each interval's probability over its site's expectation.
"""

from libc.math cimport INFINITY, exp, fmax, log, sqrt
from libc.stdint cimport uint64_t

from countmodels._cext.numerics.dense cimport add_scaled, dot
from countmodels._cext.arma.latent.arma cimport ARMA, apply_transpose, apply_congruence
from countmodels._cext.arma.latent.propagation cimport (
    ExpectationPropagation, Site, log_site_expectation,
)
from countmodels._cext.numerics.normal cimport draw_truncated_normal

import numpy as np


cdef enum:
    # Weights degenerate over a long series. So each block of this many periods is conditioned on
    # the previous block's weights alone; dependence on earlier blocks is negligible.
    BLOCK_LENGTH = 200


cdef inline double next_uniform(uint64_t* state) noexcept nogil:
    """SplitMix64. The points are always the same, so the likelihood is smooth."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t bits = (state[0] ^ (state[0] >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return (((bits ^ (bits >> 31)) >> 24) + 0.5) / 1099511627776.0


cdef double log_mean_exp(const double* first, const double* second, Py_ssize_t n) noexcept nogil:
    """Return log(mean(exp(first + second)))."""
    cdef Py_ssize_t i
    cdef double max_term = -INFINITY, total = 0
    for i in range(n):
        max_term = fmax(max_term, first[i] + second[i])
    for i in range(n):
        total += exp(first[i] + second[i] - max_term)
    return max_term + log(total / n)


cdef class Proposal:
    """With x the state's mean given the earlier Z, the next such mean is T (x + gain (Z - x[0])).

    Given those and the later sites, Z has mean `levels + state_weights . x` and the `variances`.
    """

    cdef double[:, ::1] gains, state_weights
    cdef double[::1] levels, variances

    def __init__(self, ExpectationPropagation propagation):
        cdef ARMA arma = propagation.arma
        cdef Py_ssize_t t, i, j, r = arma.size, length = propagation.length
        cdef double[:, ::1] matrix = np.array(arma.stationary), vectors = np.zeros((4, r))
        cdef double* linear = &vectors[0, 0]
        cdef double* next_gain = &vectors[1, 0]
        cdef double* column = &vectors[2, 0]
        cdef double* cross
        cdef const Site* site
        cdef double prior_precision, precision, intercept, total_precision
        self.gains, self.state_weights = np.empty((2, length, r))
        self.levels, self.variances = np.empty((2, length))
        with nogil:
            for t in range(length):
                self.variances[t] = matrix[0, 0]
                for i in range(r):
                    self.gains[t, i] = matrix[0, i] / self.variances[t]
                for i in range(r):
                    for j in range(r):
                        matrix[i, j] -= self.gains[t, i] * self.gains[t, j] * self.variances[t]
                arma.advance_cov(&matrix[0, 0])
            # Going back, the later sites are exp(linear . x - x' matrix x / 2) in the next x.
            matrix[:, :] = 0
            for t in range(length - 1, -1, -1):
                site, cross, prior_precision = (
                    propagation.sites + t, &self.state_weights[t, 0], 1 / self.variances[t]
                )
                for i in range(r):
                    next_gain[i] = self.gains[t, i]
                arma.advance(next_gain)
                for i in range(r):
                    column[i], cross[i] = arma.ar[i] - next_gain[i], -dot(&matrix[i, 0],
                                                                          next_gain, r)
                precision = prior_precision - dot(cross, next_gain, r)
                intercept = dot(next_gain, linear, r)
                apply_transpose(column, cross, r)
                apply_transpose(column, linear, r)
                apply_congruence(column, &matrix[0, 0], &vectors[3, 0], r)
                cross[0] += prior_precision
                matrix[0, 0] += prior_precision
                total_precision = precision + site.precision
                add_scaled(
                    linear,
                    (intercept + site.linear_coefficient + site.precision * site.centre)
                    / total_precision,
                    cross, r
                )
                for i in range(r):
                    add_scaled(&matrix[i, 0], -cross[i] / total_precision, cross, r)
                for i in range(r):
                    cross[i] /= precision
                self.levels[t], self.variances[t] = intercept / precision, 1 / precision


def compute_log_correction(ExpectationPropagation propagation not None, Py_ssize_t draws):
    """Return the correction to add to the log-probability from the last run of `propagation`."""
    if draws < 1:
        raise ValueError("there must be a draw")
    cdef ARMA arma = propagation.arma
    cdef Proposal proposal = Proposal(propagation)
    cdef Py_ssize_t t, i, j, r = arma.size
    cdef double[:, ::1] states = np.zeros((draws, r))
    cdef double[::1] strata = np.arange(draws, dtype=float), previous_weights, weights, zeros
    cdef const Site* site
    cdef uint64_t rng_state = 0
    cdef double sd, shift, log_normalizer, mean, z, log_mass, total = 0
    previous_weights, weights, zeros = np.zeros((3, draws))
    with nogil:
        for t in range(propagation.length):
            site, sd, shift = (
                propagation.sites + t, sqrt(proposal.variances[t]), next_uniform(&rng_state)
            )
            log_normalizer = site.log_mass - log_site_expectation(site, site.cavity_mean,
                                                                  site.cavity_var)
            for i in range(draws):
                # Each period has one point in each stratum, in a new order.
                j = i + <Py_ssize_t> (next_uniform(&rng_state) * (draws - i))
                strata[i], strata[j] = strata[j], strata[i]
                mean = proposal.levels[t] + dot(&proposal.state_weights[t, 0], &states[i, 0], r)
                z = mean + sd * draw_truncated_normal((site.lower - mean) / sd, (site.upper
                                                                                 - mean) / sd,
                                                      site.width / sd, (strata[i] + shift) / draws,
                                                      &log_mass)
                if site.known:
                    weights[i] += log_mass - log_site_expectation(
                        site, mean, proposal.variances[t]
                    ) - log_normalizer
                add_scaled(&states[i, 0], z - states[i, 0], &proposal.gains[t, 0], r)
                arma.advance(&states[i, 0])
            if (t + 1) % BLOCK_LENGTH == 0 or t + 1 == propagation.length:
                total += (log_mean_exp(&previous_weights[0], &weights[0], draws)
                          - log_mean_exp(&previous_weights[0], &zeros[0], draws))
                for i in range(draws):
                    previous_weights[i] = weights[i]
                    weights[i] = 0
    return total
