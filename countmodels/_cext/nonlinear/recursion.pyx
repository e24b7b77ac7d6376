"""The nonlinear INGARCH recursion: its likelihood, derivatives and simulation.

The conditional mean is a baseline, exp(x'beta + offset), times the level that a `Mean` gives.
Parameters are ordered as the mean's own, covariates, shapes. A missing count is NaN, and its level
is imputed for its z = y / baseline.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, isfinite, isnan
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.nonlinear.mean cimport Mean
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport bit_generator, is_in_count_range
from countmodels._cext.optimizers.solver cimport Objective

import numpy as np


@cython.final
cdef class Likelihood(Objective):
    """The likelihood of one series, with its workspace; each thread needs its own.

    `counts` feed the recursion, and `terms` are those of them that add a term. Before the sample,
    z and the level are the average of z in the first `head` rows.
    """

    cdef Mean mean
    cdef Family family
    cdef const double[::1] counts, terms, switches, offset
    cdef const double[:, ::1] exog
    cdef Py_ssize_t length, head, width, max_chunk_length
    cdef double[::1] baseline, means, row
    cdef double[:, ::1] inputs, gradients
    # These have the rows before the sample too.
    cdef double[::1] z, level
    cdef double[:, ::1] d_z, d_level

    def __init__(self, Mean mean not None, Family family not None, const double[::1] counts,
                 const double[::1] terms, const double[::1] switches, const double[:, ::1] exog,
                 const double[::1] offset, Py_ssize_t head):
        cdef Py_ssize_t length = counts.shape[0]
        if not (0 < head <= length == terms.shape[0] == switches.shape[0] == exog.shape[0]
                == offset.shape[0]):
            raise ValueError("the arrays do not match the model")
        self.mean = mean
        self.family = family
        self.length = length
        self.head = head
        self.counts = counts
        self.terms = terms
        self.switches = switches
        self.exog = exog
        self.offset = offset
        self.width = mean.size + exog.shape[1]
        self.size = self.width + family.n_shapes
        self.max_chunk_length = np.asarray(mean.lags)[mean.n_obs:].min(initial=length)
        self.baseline, self.means = np.zeros((2, length))
        self.z, self.level = np.zeros((2, mean.depth + length))
        self.d_z, self.d_level = np.zeros((2, mean.depth + length, self.width))
        self.inputs = np.zeros((length, mean.n_inputs))
        self.gradients = np.zeros((length, mean.size + mean.n_inputs))
        self.row = np.zeros(self.width)

    cdef void normalize_counts(self, const double* params) noexcept nogil:
        """Set the baseline, the z of known counts, and the rows before the sample."""
        cdef Py_ssize_t t, k, observed_count = 0, max_lag = self.mean.depth
        cdef double predictor, total = 0
        for t in range(self.length):
            predictor = self.offset[t]
            for k in range(self.exog.shape[1]):
                predictor += params[self.mean.size + k] * self.exog[t, k]
            self.baseline[t] = exp(predictor) if predictor != 0 else 1
            self.z[max_lag + t] = self.counts[t] / self.baseline[t] if self.counts[t] != 0 else 0
            if t < self.head and not isnan(self.counts[t]):
                total = total + self.z[max_lag + t]
                observed_count = observed_count + 1
        for t in range(max_lag):
            self.z[t] = self.level[t] = total / observed_count

    cdef bint filter(self, const double* params) noexcept nogil:
        """Evaluate the mean in chunks of rows that do not depend on one another's levels."""
        cdef Py_ssize_t t, i, lag, start = 0, stop, max_lag = self.mean.depth
        self.normalize_counts(params)
        while start < self.length:
            stop = start + 1
            while (stop < min(self.length, start + self.max_chunk_length)
                   and not isnan(self.counts[stop - 1])):
                stop += 1
            for t in range(start, stop):
                for i in range(self.mean.n_inputs):
                    lag = max_lag + t - self.mean.lags[i]
                    self.inputs[t, i] = self.z[lag] if i < self.mean.n_obs else self.level[lag]
            self.mean.compute_levels(
                params, &self.inputs[start, 0], &self.switches[start], stop - start,
                &self.level[max_lag + start]
            )
            for t in range(start, stop):
                self.means[t] = self.baseline[t] * self.level[max_lag + t]
                if not 0 <= self.level[max_lag + t] < INFINITY:
                    self.means[t] = NAN
                    return False
                if isnan(self.counts[t]):
                    self.z[max_lag + t] = self.level[max_lag + t]
            start = stop
        return True

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t
        cdef double total = 0
        if not self.filter(params):
            return -INFINITY
        self.family.set_shapes(params + self.width)
        for t in range(self.length):
            if not isnan(self.terms[t]):
                total += self.family.checked_logpmf(self.terms[t], self.means[t])
        return total if isfinite(total) else -INFINITY

    cdef void differentiate_counts(self) noexcept nogil:
        """The derivatives of what `normalize_counts` sets."""
        cdef Py_ssize_t t, k, column, observed_count, max_lag = self.mean.depth
        cdef double total
        for k in range(self.exog.shape[1]):
            column = self.mean.size + k
            total = 0
            observed_count = 0
            for t in range(self.length):
                self.d_z[max_lag + t, column] = -self.z[max_lag + t] * self.exog[t, k]
                if t < self.head and not isnan(self.counts[t]):
                    total = total + self.d_z[max_lag + t, column]
                    observed_count = observed_count + 1
            for t in range(max_lag):
                self.d_z[t, column] = self.d_level[t, column] = total / observed_count

    cdef void differentiate(self, const double* params) noexcept nogil:
        """Fill the Jacobians of z and the level."""
        cdef Py_ssize_t t, i, j, lag, own = self.mean.size, max_lag = self.mean.depth
        cdef const double* source
        cdef double* row
        cdef double derivative
        self.differentiate_counts()
        self.mean.compute_gradients(params, &self.inputs[0, 0], &self.switches[0], self.length,
                                    &self.gradients[0, 0])
        for t in range(self.length):
            row = &self.d_level[max_lag + t, 0]
            for j in range(self.width):
                row[j] = self.gradients[t, j] if j < own else 0
            for i in range(self.mean.n_inputs):
                lag = max_lag + t - self.mean.lags[i]
                derivative = self.gradients[t, own + i]
                source = &self.d_z[lag, 0] if i < self.mean.n_obs else &self.d_level[lag, 0]
                for j in range(self.width):
                    row[j] += derivative * source[j]
            if isnan(self.counts[t]):
                memcpy(&self.d_z[max_lag + t, 0], row, self.width * sizeof(double))

    cdef bint set_row(self, Py_ssize_t t) noexcept nogil:
        """Put the log mean's derivatives in `row`, unless the mean is zero."""
        cdef Py_ssize_t j, index = self.mean.depth + t
        cdef double inverse = 1 / self.level[index]
        if not self.means[t] > 0:
            return False
        for j in range(self.width):
            self.row[j] = self.d_level[index, j] * inverse
        for j in range(self.exog.shape[1]):
            self.row[self.mean.size + j] += self.exog[t, j]
        return True

    cdef void add_score(self, const Derivatives* derivatives, double* score) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.width):
            score[j] += derivatives.mean * self.row[j]
        for j in range(self.family.n_shapes):
            score[self.width + j] += derivatives.shape[j]

    cdef void add_information(
        self, const Derivatives* derivatives, double* information
    ) noexcept nogil:
        """Add one period's information to the lower triangle."""
        cdef Py_ssize_t i, j
        cdef double* matrix_row
        cdef double weight
        for i in range(self.size):
            matrix_row = information + i * self.size
            if i < self.width:
                weight = derivatives.mean_mean * self.row[i]
            else:
                weight = derivatives.mean_shape[i - self.width]
            for j in range(min(i + 1, self.width)):
                matrix_row[j] += weight * self.row[j]
            for j in range(self.width, i + 1):
                matrix_row[j] += derivatives.shape_shape[i - self.width][j - self.width]

    cdef void sum_terms(self, double* score, bint exact, double* information) noexcept nogil:
        """Without a `score`, the information is the expected one."""
        cdef Py_ssize_t t, i, j
        cdef Derivatives derivatives
        memset(&derivatives, 0, sizeof(derivatives))
        memset(information, 0, self.size * self.size * sizeof(double))
        for t in range(self.length):
            if isnan(self.terms[t]) or not self.set_row(t):
                continue
            if score == NULL:
                self.family.compute_expected_information(self.means[t], exact, &derivatives)
            else:
                self.family.compute_derivatives(self.terms[t], self.means[t], &derivatives)
                self.add_score(&derivatives, score)
            self.add_information(&derivatives, information)
        for i in range(self.size):
            for j in range(i):
                information[j * self.size + i] = information[i * self.size + j]

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        """Use the Gauss-Newton information, which omits the log mean's second derivatives."""
        self.differentiate(params)
        memset(score, 0, self.size * sizeof(double))
        self.sum_terms(score, False, information)

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        self.sum_terms(NULL, False, information)

    def expected_information(self, const double[::1] params):
        cdef double[:, ::1] information = np.empty((self.size, self.size))
        self.validate_finite(params)
        with nogil:
            self.differentiate(&params[0])
            self.sum_terms(NULL, True, &information[0, 0])
        return information.base

    def by_period(self, const double[::1] params):
        """The scores, and the derivatives of the log means."""
        cdef double[:, ::1] scores = np.zeros((self.length, self.size))
        cdef double[:, ::1] jacobian = np.zeros((self.length, self.width))
        cdef Py_ssize_t t
        cdef Derivatives derivatives
        self.validate_finite(params)
        with nogil:
            self.differentiate(&params[0])
            for t in range(self.length):
                if self.set_row(t):
                    memcpy(&jacobian[t, 0], &self.row[0], self.width * sizeof(double))
                    if not isnan(self.terms[t]):
                        self.family.compute_derivatives(self.terms[t], self.means[t], &derivatives)
                        self.add_score(&derivatives, &scores[t, 0])
        return scores.base, jacobian.base

    def paths(self, const double[::1] params):
        """The means, and z and the level with their pre-sample rows.

        The first mean that is not valid is NaN, and nothing after it has a meaning.
        """
        if params.shape[0] != self.size:
            raise ValueError("the parameters do not match the model")
        with nogil:
            self.filter(&params[0])
        return np.array(self.means), np.array(self.z), np.array(self.level)


# Each count is drawn from a short stream of its own (SplitMix64), seeded from the caller's. However
# many numbers a sampler uses, simulations of nearby scenarios share random numbers, so their
# differences are precise.

cdef uint64_t next_uint64(void* state) noexcept nogil:
    cdef uint64_t* counter = <uint64_t*> state
    counter[0] += 0x9e3779b97f4a7c15ULL
    cdef uint64_t mixed = (counter[0] ^ (counter[0] >> 30)) * 0xbf58476d1ce4e5b9ULL
    mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111ebULL
    return mixed ^ (mixed >> 31)


cdef uint32_t next_uint32(void* state) noexcept nogil:
    return next_uint64(state) >> 32


cdef double next_double(void* state) noexcept nogil:
    return (next_uint64(state) >> 11) / 9007199254740992.0


cdef double draw_from_substream(Family family, bitgen_t* bitgen, const double* shapes,
                                double mean) noexcept nogil:
    cdef uint64_t counter = bitgen.next_uint64(bitgen.state)
    cdef bitgen_t own
    own.state, own.next_uint64, own.next_raw = &counter, next_uint64, next_uint64
    own.next_uint32, own.next_double = next_uint32, next_double
    return family.draw(&own, shapes, mean)


@cython.final
cdef class Simulation:
    """All paths advance together, so that a mean written in Python takes them in one call."""

    cdef Mean mean
    cdef Family family
    cdef const double[::1] params
    cdef Py_ssize_t delay, paths
    # The last `depth` periods of each path. Period t is in row t % depth.
    cdef double[:, ::1] z, level, switch
    cdef double[:, ::1] inputs

    def __init__(self, Mean mean not None, Family family not None, const double[::1] params,
                 Py_ssize_t delay, past, Py_ssize_t paths):
        """`params` are the mean's own and the shapes. `past` is (3, depth): z, level, switch."""
        if (params.shape[0] != mean.size + family.n_shapes or past.shape != (3, mean.depth)
                or not 0 < delay <= mean.depth or paths < 1):
            raise ValueError("the arrays do not match the model")
        self.mean = mean
        self.family = family
        self.params = params
        self.delay = delay
        self.paths = paths
        self.z, self.level, self.switch = np.repeat(past[:, :, None], paths, axis=2)
        self.inputs = np.empty((paths, mean.n_inputs))

    cdef bint simulate_period(
        self, Py_ssize_t t, double baseline, double fixed_count, bitgen_t* bitgen, double* counts,
        double* means
    ) noexcept nogil:
        cdef Py_ssize_t path, i, row, max_lag = self.mean.depth, current = t % max_lag
        cdef const double* source
        for i in range(self.mean.n_inputs):
            row = (t + max_lag - self.mean.lags[i]) % max_lag
            source = &self.z[row, 0] if i < self.mean.n_obs else &self.level[row, 0]
            for path in range(self.paths):
                self.inputs[path, i] = source[path]
        self.mean.compute_levels(&self.params[0], &self.inputs[0, 0],
                                 &self.switch[(t + max_lag - self.delay) % max_lag, 0], self.paths,
                                 &self.level[current, 0])
        for path in range(self.paths):
            means[path] = baseline * self.level[current, path]
            if not (self.level[current, path] >= 0 and is_in_count_range(means[path])):
                return False
            if not isnan(fixed_count):
                counts[path] = fixed_count
            elif bitgen == NULL:
                counts[path] = means[path]
            else:
                counts[path] = draw_from_substream(self.family, bitgen, &self.params[0]
                                                   + self.mean.size,
                                                   means[path])
            if counts[path] < 0:
                return False
            if baseline > 0:
                self.z[current, path], self.switch[current, path] = (
                    counts[path] / baseline, counts[path])
            else:
                self.z[current, path] = self.level[current, path]
                self.switch[current, path] = self.switch[(t + max_lag - 1) % max_lag, path]
        return True

    def run(self, const double[::1] baseline, const double[::1] fixed_counts, rng):
        """Counts and their conditional means, each (steps, paths).

        Counts are drawn where `fixed_counts` is NaN; without `rng`, each is its mean. Raises
        OverflowError on explosion, and ValueError at a level that is negative or undefined.
        """
        cdef Py_ssize_t t, steps = baseline.shape[0]
        cdef double[:, ::1] counts = np.empty((steps, self.paths)), means = np.empty_like(counts)
        cdef bitgen_t* bitgen = NULL if rng is None else bit_generator(rng)
        cdef bint valid = True
        if fixed_counts.shape[0] != steps:
            raise ValueError("the arrays do not match")
        if rng is not None:
            rng.bit_generator.lock.acquire()
        with nogil:
            for t in range(steps):
                valid = valid and self.simulate_period(t, baseline[t], fixed_counts[t], bitgen,
                                                       &counts[t, 0], &means[t, 0])
        if rng is not None:
            rng.bit_generator.lock.release()
        if not valid:
            raise OverflowError if (np.asarray(self.level) >= 0).all() else ValueError
        return counts.base, means.base
