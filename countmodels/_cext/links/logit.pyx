"""The logit link, for a count of successes. Its offset is the log of the trials."""

cimport cython
from libc.math cimport exp, log

from countmodels._cext.families.family cimport Derivatives, to_trials
from countmodels._cext.links.link cimport Link


@cython.final
cdef class Logit(Link):
    cdef double compute_mean(self, double predictor, double offset) noexcept nogil:
        return to_trials(offset) / (1 + exp(-predictor))

    cdef double compute_feedback(self, double count, double offset) noexcept nogil:
        return log((count + 0.5) / (to_trials(offset) - count + 0.5))

    cdef void to_means(self, double* values, const double* offset, Py_ssize_t n,
                       double* log_means) noexcept nogil:
        """A bounded family takes the logit in place of the log mean."""
        cdef Py_ssize_t t
        for t in range(n):
            log_means[t] = values[t]
            values[t] = self.compute_mean(values[t], offset[t])

    cdef void apply_chain_rule(
        self, const double* means, Py_ssize_t n, Derivatives* out
    ) noexcept nogil:
        """A bounded family's derivatives are in the logit already."""
