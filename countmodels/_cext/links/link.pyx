"""The base class of the link kernels."""

from libc.math cimport NAN


cdef class Link:
    """A stateless, thread-safe link. Methods that a subclass does not override return NaN."""

    def __cinit__(self):
        if type(self) is Link:
            raise TypeError("Link is not itself a link")

    def __reduce__(self):
        return type(self), ()

    cdef double compute_mean(self, double predictor, double offset) noexcept nogil:
        return NAN

    cdef double compute_feedback(self, double count, double offset) noexcept nogil:
        """z: the count on the scale on which it drives later predictors."""
        return NAN

    cdef double compute_mean_derivative(self, double mean) noexcept nogil:
        """The mean's derivative in the predictor."""
        return NAN

    cdef double compute_curvature(self, double mean) noexcept nogil:
        """The mean's second derivative in the predictor, divided by its first."""
        return NAN

    cdef void to_means(self, double* values, const double* offset, Py_ssize_t n,
                       double* log_means) noexcept nogil:
        """Replace predictors by their means."""
        values[0] = log_means[0] = NAN

    cdef void apply_chain_rule(
        self, const double* means, Py_ssize_t n, Derivatives* out
    ) noexcept nogil:
        """Turn derivatives in the log mean into those in the predictor."""
        out.mean = out.mean_mean = NAN
