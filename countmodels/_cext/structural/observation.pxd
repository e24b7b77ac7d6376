# A Poisson or binomial count whose log mean or logit is normal.


cdef struct Count:
    double value
    # Infinite for a Poisson count.
    double trials
    # The predictor that maximises the likelihood (0 if it is infinite), and the log-probability
    # there.
    double saturated_predictor
    double saturated_logprob


cdef struct Marginal:
    # The log-probability, and its first and negated second derivatives in the predictor's mean.
    double logprob
    double score
    double information


cdef Count prepare_count(double value, double trials) noexcept nogil
cdef Marginal integrate_count(const Count* count, double mean, double variance) noexcept nogil
cdef Marginal integrate_interval(double low, double high, double trials, double mean,
                                 double variance) noexcept nogil
