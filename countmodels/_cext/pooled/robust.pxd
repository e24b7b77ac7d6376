# Losses for one-step errors in counts that a holiday or a stray order cannot dominate.

from libc.math cimport sqrt

from countmodels._cext.pooled.katz cimport fast_max, fast_min


cdef inline double clip_error(double error, double limit) noexcept nogil:
    return fast_min(fast_max(error, -limit), limit)


cdef inline double huber_loss(double error, double limit) noexcept nogil:
    cdef double clipped_error = clip_error(error, limit)
    return clipped_error * (2 * error - clipped_error)


cdef inline double compute_error_limit(double deviations, double mean, double index) noexcept nogil:
    """The second term allows for skewness, or a sparse series' every sale would be an outlier."""
    return deviations * sqrt(mean * index) + 2 * index


cdef inline double approximate_log_ratio(double excess, double count,
                                         double loss_sum) noexcept nogil:
    """Approximate count / 2 * log(1 + excess / loss_sum) for a loss `excess` above the minimum.

    That is the log-likelihood ratio, with the scale of the errors profiled out.
    """
    cdef double ratio = excess / (loss_sum + 1e-9)
    return count * ratio / (2 + fast_min(ratio, 2))
