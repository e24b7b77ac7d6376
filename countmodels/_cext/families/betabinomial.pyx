"""The beta-binomial family, with variance n p (1 - p) (1 + (n - 1) dispersion).

With theta = dispersion / (1 - dispersion), its successes and failures are negative binomial counts
with dispersions theta / p and theta / (1 - p), given that they sum to n.
"""

cimport cython
from libc.math cimport fmax, fmin, isnan, log, log1p

from countmodels._cext.families.bounded cimport (
    Probabilities,
    binomial_logpmf,
    success_probability,
    to_probabilities,
    log_binomial_variance,
)
from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.numerics.rising cimport negbin_logpmf, rising_derivatives
from countmodels._cext.numerics.samplers cimport bitgen_t, random_beta
from countmodels._cext.numerics.sampling cimport draw_binomial
from countmodels._cext.numerics.special cimport is_overdispersed
from countmodels._cext.families.summation cimport SummedFamily

# Beyond this the log-probability is linear in the logit, and the dispersions could overflow.
cdef double MAX_LOGIT = 138, MIN_PROBABILITY = 1e-60


@cython.final
cdef class BetaBinomial(SummedFamily):
    cdef double theta
    # The terms of the sum of successes and failures, cached for the most recent trials.
    cdef double cached_trials, log_trials, whole, d_total, d2_total

    def __cinit__(self):
        self.n_shapes = 1
        self.is_bounded = True
        self.cached_trials = -1

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        if shapes[0] != self.shapes[0]:
            self.cached_trials = -1
        self.shapes[0], self.theta = shapes[0], shapes[0] / (1 - shapes[0])

    cdef inline void update_total_terms(self) noexcept nogil:
        cdef double n = self.trials
        if n != self.cached_trials:
            self.cached_trials = n
            self.log_trials = log(n)
            self.whole = negbin_logpmf(self.log_factorial, n, n, self.log_trials, self.theta)
            rising_derivatives(n, self.theta, &self.d_total, &self.d2_total)

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double n = self.trials, logit = fmin(fmax(log_mean, -MAX_LOGIT), MAX_LOGIT)
        cdef double extrapolation = 0
        cdef Probabilities c
        if not is_overdispersed(self.theta) or isnan(log_mean):
            return binomial_logpmf(self.log_factorial, y, n, log_mean)
        if log_mean < logit and y > 0:
            extrapolation = log_mean - logit
        elif log_mean > logit and y < n:
            extrapolation = logit - log_mean
        self.update_total_terms()
        c = to_probabilities(logit)
        return (negbin_logpmf(self.log_factorial, y, n * c.p, self.log_trials + c.log_p,
                              self.theta / c.p)
                + negbin_logpmf(self.log_factorial, n - y, n * c.q, self.log_trials + c.log_q,
                                self.theta / c.q)
                - self.whole + extrapolation)

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        cdef double n = self.trials, p = fmax(success_probability(mean, n), MIN_PROBABILITY)
        cdef double q = fmax(1 - p, MIN_PROBABILITY), a = self.theta / p, b = self.theta / q
        cdef double d_a, d2_a, d_b, d2_b, d_theta
        # The derivative of theta in the dispersion is its square.
        cdef double root = 1 + self.theta, rate = root * root
        self.update_total_terms()
        rising_derivatives(y, a, &d_a, &d2_a)
        rising_derivatives(n - y, b, &d_b, &d2_b)
        d_theta = d_a / p + d_b / q - self.d_total
        out.mean = y - mean - a * q * d_a + b * p * d_b
        out.mean_mean = (mean * q - a * q * (a * q * d2_a + d_a)
                         - b * p * (b * p * d2_b + d_b))
        out.shape[0] = d_theta * rate
        out.mean_shape[0] = rate * (q / p * (d_a + a * d2_a)
                                    - p / q * (d_b + b * d2_b))
        out.shape_shape[0][0] = -rate * (
            rate * (d2_a / (p * p) + d2_b / (q * q) - self.d2_total)
            + 2 * root * d_theta)

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        cdef double others = self.trials - 1, q = 1 / (1 + others * self.shapes[0])
        out.mean = out.shape[0] = out.mean_shape[0] = 0
        out.mean_mean = mean * (1 - success_probability(mean, self.trials)) * q
        out.shape_shape[0][0] = self.trials * others * q * q / 2
        if exact:
            self.sum_information(mean, out)

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        cdef double others = self.trials - 1
        if out != NULL:
            out.shape[0] = others / (1 + others * self.shapes[0])
            out.mean_shape[0] = 0
            out.shape_shape[0][0] = out.shape[0] * out.shape[0]
        return log_binomial_variance(mean, self.trials, out) + log1p(others * self.shapes[0])

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        cdef double p = success_probability(mean, self.trials), size
        if is_overdispersed(shapes[0]) and 0 < p < 1:
            size = 1 / shapes[0] - 1
            p = random_beta(bitgen, p * size, (1 - p) * size)
        return draw_binomial(bitgen, self.trials, p)
