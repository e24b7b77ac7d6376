# Functions shared by the families with a number of trials.

from libc.math cimport exp, fabs, fmax, log, log1p

from countmodels._cext.families.family cimport Derivatives
from countmodels._cext.numerics.special cimport poisson_logpmf


cdef struct Probabilities:
    # The probabilities of success (p) and failure (q).
    double p, q, log_p, log_q


cdef inline Probabilities to_probabilities(double logit) noexcept nogil:
    cdef double odds = exp(-fabs(logit)), larger = 1 / (1 + odds), log_larger = -log1p(odds)
    if logit > 0:
        return Probabilities(larger, odds * larger, log_larger, log_larger - logit)
    return Probabilities(odds * larger, larger, log_larger + logit, log_larger)


cdef inline double binomial_logpmf(const double* log_factorial, double y, double trials,
                                   double logit) noexcept nogil:
    """Evaluate as two Poisson counts conditional on their sum, which avoids cancellation."""
    cdef Probabilities c = to_probabilities(logit)
    cdef double log_trials
    if y == 0:
        return trials * c.log_q
    if y == trials:
        return trials * c.log_p
    log_trials = log(trials)
    return (poisson_logpmf(log_factorial, y, trials * c.p, log_trials + c.log_p)
            + poisson_logpmf(log_factorial, trials - y, trials * c.q, log_trials + c.log_q)
            - poisson_logpmf(log_factorial, trials, trials, log_trials))


cdef inline double success_probability(double mean, double trials) noexcept nogil:
    return mean / fmax(trials, 1)


cdef inline double log_binomial_variance(double mean, double trials,
                                         Derivatives* out) noexcept nogil:
    cdef double p = success_probability(mean, trials)
    if out != NULL:
        out.mean, out.mean_mean = 1 - 2 * p, 2 * p * (1 - p)
    return log(mean * (1 - p))
