"""Whole batches of bootstrap replicates of a univariate INGARCH model, without the GIL."""

cimport cython
from libc.math cimport NAN, isnan
from libc.string cimport memcpy

from countmodels._cext.families.family cimport Family
from countmodels._cext.ingarch.recursion cimport Dynamics, SeriesLikelihood, LagStructure
from countmodels._cext.ingarch.multistart cimport LocalMaximum, MultiStart, MultiStartSearch
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport bit_generator

import numpy as np


# The outcomes of a replicate.
cpdef enum:
    OVERFLOW
    # The counts were drawn, but the general search must refit them.
    DRAWN
    REFITTED

# A smaller predicted increase leaves an error far below the bootstrap's Monte Carlo error.
cdef double INCREASE_TOLERANCE = 1e-5


@cython.final
cdef class Replicates:
    """Immutable, so threads share it. Replicates are missing where `counts` and its `z` are.

    `likelihood` makes a `SeriesLikelihood` on such arrays. The pre-sample value is the average of
    the first
    `start_length` observed values of z, or stationary if that is 0. `past_z` and `past_nu` are the
    state after the first `hold_back` rows. Refits begin at `start`, and then run a multistart.
    """

    cdef tuple arguments
    cdef Dynamics dynamics
    cdef type family
    cdef object likelihood
    cdef MultiStart rivals
    cdef const double[::1] params, start, counts, z, offset, past_z, past_nu, nodes
    cdef const double[:, ::1] exog
    cdef Py_ssize_t start_length, hold_back

    def __init__(self, *arguments):
        self.arguments = arguments
        (self.dynamics, self.family, self.likelihood, self.params, self.counts, self.z, self.exog,
         self.offset, self.past_z, self.past_nu, self.start_length, self.hold_back, self.start,
         self.rivals, self.nodes) = arguments
        self.dynamics.require_matching(self.params, self.family(), self.past_z, self.past_nu,
                                       self.exog, self.offset, self.counts)
        if len(self.z) != len(self.counts) or len(self.start) != len(self.params):
            raise ValueError("the arrays do not match the model")

    def __reduce__(self):
        return Replicates, self.arguments

    cdef bint draw(self, bitgen_t* bitgen, Family family, double* counts, double* z,
                   double[:, ::1] path) noexcept nogil:
        """`path` has rows for z, nu and the means. Returns False on overflow."""
        cdef LagStructure* s = &self.dynamics.structure
        cdef Py_ssize_t t, hold_back = self.hold_back, length = self.counts.shape[0]
        for t in range(s.depth):
            path[0, t], path[1, t] = self.past_z[t], self.past_nu[t]
        if not self.dynamics.simulate_path(
            family, &self.params[0], bitgen, &self.exog[hold_back, 0] if s.n_exog else NULL,
            &self.offset[hold_back], NULL, length - hold_back, &path[0, s.depth], &path[1, s.depth],
            counts + hold_back, &path[2, 0]
        ):
            return False
        for t in range(hold_back, length):
            z[t] = path[0, s.depth + t - hold_back]
            if isnan(self.counts[t]):
                counts[t] = z[t] = NAN
        return True

    cdef double compute_presample(self, const double* z) noexcept nogil:
        cdef Py_ssize_t t, count = 0
        cdef double total = 0
        for t in range(self.counts.shape[0]):
            if count == self.start_length:
                break
            if not isnan(z[t]):
                total = total + z[t]
                count = count + 1
        return total / count if count else NAN

    cdef bint has_variation(self, const double* counts) noexcept nogil:
        cdef Py_ssize_t t
        cdef double first_count = NAN
        for t in range(self.hold_back, self.counts.shape[0]):
            if isnan(first_count):
                first_count = counts[t]
            elif counts[t] != first_count and not isnan(counts[t]):
                return True
        return False

    cdef bint refit(self, MultiStartSearch search, double* params) noexcept nogil:
        cdef LocalMaximum best = LocalMaximum(params, 0, False, 0)
        memcpy(params, &self.start[0], self.start.shape[0] * sizeof(double))
        best.converged = search.solver.estimate(params, &best.value, INCREASE_TOLERANCE)
        if not search.is_unimodal(&best):
            search.find_global_maximum(&best)
        return best.converged

    def run(self, rngs):
        """For each generator: the outcome, counts, estimates and any Laplace residuals.

        The generators must not be shared, since their locks are not acquired.
        """
        cdef Py_ssize_t k, m = len(rngs), n = self.params.shape[0], length = self.counts.shape[0]
        cdef Py_ssize_t hold_back = self.hold_back, n_nodes = self.nodes.shape[0]
        cdef Py_ssize_t width = n - self.family().n_shapes
        cdef double[::1] counts = np.array(self.counts), z = np.array(self.z)
        cdef double[:, ::1] path = np.empty((3, length + self.past_z.shape[0]))
        cdef double[:, ::1] samples = np.empty((m, length)), estimates = np.empty((m, n))
        cdef double[:, ::1] residuals = np.empty((m, n_nodes))
        cdef unsigned char[::1] outcomes = np.full(m, OVERFLOW, np.uint8)
        cdef size_t[::1] streams = np.array([<size_t> bit_generator(rng) for rng in rngs], np.uintp)
        cdef Family family = self.family()
        cdef SeriesLikelihood likelihood = self.likelihood(counts.base, z.base,
                                                           self.compute_presample(&z[0]))
        cdef MultiStartSearch search = MultiStartSearch(self.rivals, likelihood)
        with nogil:
            for k in range(m):
                if not self.draw(<bitgen_t*> streams[k], family, &counts[0], &z[0], path):
                    continue
                memcpy(&samples[k, 0], &counts[0], length * sizeof(double))
                likelihood.reload_counts(self.compute_presample(&z[0]))
                outcomes[k] = DRAWN
                if self.has_variation(&counts[0]) and self.refit(search, &estimates[k, 0]):
                    outcomes[k] = REFITTED
                if outcomes[k] == REFITTED and n_nodes:
                    likelihood.compute_loglike(&estimates[k, 0])
                    family.set_shapes(&estimates[k, 0] + width)
                    family.sum_laplace_residuals(&counts[hold_back], likelihood.get_fitted_means(),
                                                 length
                                                 - hold_back,
                                                 &self.nodes[0], n_nodes, &residuals[k, 0])
        return outcomes.base, samples.base, estimates.base, residuals.base
