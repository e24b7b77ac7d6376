"""The univariate INGARCH recursion: likelihood, derivatives and simulation.

Parameters are ordered intercept, covariates, observation lags, mean lags, shapes. `eta` is the
predictor without the offset, and `nu` is the part of it that feeds back: all but the external
covariates. A missing count is NaN, and its `z` is imputed by `eta`.
"""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport INFINITY, isfinite, isnan
from libc.string cimport memset

from countmodels._cext.families.family cimport MAX_SHAPES, Family, Derivatives
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport bit_generator, is_in_count_range
from countmodels._cext.optimizers.solver cimport Objective

import numpy as np


cdef class Dynamics:
    """The lags, covariate roles and link of a model. Immutable, so threads share it."""

    def __init__(self, obs_lags, mean_lags, external, Link link not None):
        cdef LagStructure* s = &self.structure
        # The last entry keeps the buffer from being empty.
        self.table = np.array([*obs_lags, *mean_lags, *external, 0], dtype=np.intp)
        s.n_obs = len(obs_lags)
        s.n_mean = len(mean_lags)
        s.n_exog = len(external)
        s.depth = max(list(obs_lags) + list(mean_lags), default=0)
        s.obs_lags = &self.table[0]
        s.mean_lags = s.obs_lags + s.n_obs
        s.external = s.mean_lags + s.n_mean
        self.link = link

    def __reduce__(self):
        cdef LagStructure* s = &self.structure
        lags, mean, external = np.split(np.asarray(self.table)[:len(self.table) - 1],
                                        [s.n_obs, s.n_obs + s.n_mean])
        return Dynamics, (lags.tolist(), mean.tolist(), external.tolist(), self.link)

    cdef require_matching(self, const double[::1] params, Family family, const double[::1] past_z,
                          const double[::1] past_nu, const double[:, ::1] exog,
                          const double[::1] offset, const double[::1] observed):
        cdef LagStructure* s = &self.structure
        cdef Py_ssize_t steps = offset.shape[0]
        if (params.shape[0] != 1 + s.n_exog + s.n_obs + s.n_mean + family.n_shapes or steps == 0
                or past_z.shape[0] != s.depth or past_nu.shape[0] != s.depth
                or exog.shape[0] != steps or exog.shape[1] != s.n_exog
                or (observed is not None and observed.shape[0] != steps)):
            raise ValueError("the arrays do not match the model")

    def simulate(self, const double[::1] params, Family family not None, const double[::1] past_z,
                 const double[::1] past_nu, const double[:, ::1] exog,
                 const double[::1] offset, const double[::1] observed, Py_ssize_t paths, rng):
        """Simulate counts and conditional means, each (paths, steps), from `past_z` and `past_nu`.

        Counts are drawn where `observed` is None or NaN; without `rng`, each is its mean. Raises
        OverflowError if a mean is too large to draw from.
        """
        cdef LagStructure* s = &self.structure
        cdef Py_ssize_t path, steps = offset.shape[0]
        self.require_matching(params, family, past_z, past_nu, exog, offset, observed)
        cdef double[:, ::1] counts = np.empty((paths, steps)), means = np.empty((paths, steps))
        cdef double[::1] z = np.concatenate([past_z, np.empty(steps)])
        cdef double[::1] nu = np.concatenate([past_nu, np.empty(steps)])
        cdef const double* x = &exog[0, 0] if s.n_exog else NULL
        cdef const double* observed_data = NULL if observed is None else &observed[0]
        cdef bitgen_t* bitgen = NULL
        cdef bint is_finite = True
        if rng is not None:
            bitgen = bit_generator(rng)
            rng.bit_generator.lock.acquire()
        with nogil:
            for path in range(paths):
                is_finite = is_finite and self.simulate_path(
                    family, &params[0], bitgen, x, &offset[0], observed_data, steps, &z[s.depth],
                    &nu[s.depth], &counts[path, 0], &means[path, 0])
        if rng is not None:
            rng.bit_generator.lock.release()
        if not is_finite:
            raise OverflowError
        return counts.base, means.base

    cdef bint simulate_path(
        self, Family family, const double* params, bitgen_t* bitgen, const double* x,
        const double* offset, const double* observed, Py_ssize_t steps, double* z, double* nu,
        double* counts, double* means
    ) noexcept nogil:
        cdef const LagStructure* s = &self.structure
        cdef Py_ssize_t t
        cdef double eta
        cdef const double* shapes = params + 1 + s.n_exog + s.n_obs + s.n_mean
        for t in range(steps):
            eta = predict(s, params, x + t * s.n_exog, z + t, nu + t)
            means[t] = self.link.compute_mean(eta, offset[t])
            if not is_in_count_range(means[t]):
                return False
            if observed != NULL and not isnan(observed[t]):
                counts[t] = observed[t]
            else:
                family.set_offset(offset[t])
                counts[t] = means[t] if bitgen == NULL else family.draw(bitgen, shapes, means[t])
            if counts[t] < 0:
                return False
            z[t] = (
                self.link.compute_feedback(counts[t], offset[t]) if offset[t] > -INFINITY else eta
            )
        return True


cdef inline double predict(const LagStructure* s, const double* params, const double* x,
                           const double* z, double* nu) noexcept nogil:
    """Set nu[0] from the rows before it and return eta. `x`, `z` and `nu` point at this row."""
    cdef Py_ssize_t i
    cdef double internal = params[0], external = 0
    params += 1
    for i in range(s.n_exog):
        if s.external[i]:
            external += params[i] * x[i]
        else:
            internal += params[i] * x[i]
    params += s.n_exog
    for i in range(s.n_obs):
        internal += params[i] * z[-s.obs_lags[i]]
    params += s.n_obs
    for i in range(s.n_mean):
        internal += params[i] * nu[-s.mean_lags[i]]
    nu[0] = internal
    return internal + external


cdef class SeriesLikelihood(Objective):
    """The scalar or SIMD likelihood of one series, as used by multistart and the bootstrap."""

    cdef void reload_counts(self, double presample) noexcept nogil:
        """Reload the counts and their z after the caller has modified them in place."""

    cdef const double* get_fitted_means(self) noexcept nogil:
        """Return the means of the last `compute_loglike` call, from row `hold_back`."""
        return NULL

    cdef void allow_approximation(self) except *:
        """Allocate the workspace for `approximate`."""

    cdef bint approximate(self, const double* params) noexcept nogil:
        """Expand each term to second order in the predictor about `params`; NULL resets this.

        Return whether the expansion is active. The total is then quadratic at fixed mean lags.
        """
        return False


cdef class Likelihood(SeriesLikelihood):
    """The likelihood of one series, with its workspace; each thread needs its own.

    Rows before `first` lack covariates and take the pre-sample value as nu. Rows before
    `hold_back` add no term. A NaN `presample` selects the stationary start.
    """

    def __init__(self, Dynamics dynamics not None, Family family not None, const double[::1] counts,
                 const double[::1] observed_z, const double[:, ::1] exog,
                 const double[::1] offset, double presample, Py_ssize_t first,
                 Py_ssize_t hold_back):
        cdef LagStructure* s = &dynamics.structure
        cdef Py_ssize_t i, jacobian_count, length = counts.shape[0], rows = length + s.depth
        if not (length == observed_z.shape[0] == exog.shape[0] == offset.shape[0]
                and exog.shape[1] == s.n_exog and 0 <= first <= hold_back < length):
            raise ValueError("the arrays do not match the model")
        self.dynamics = dynamics
        self.s = s
        self.link = dynamics.link
        self.family = family
        self.counts = counts
        self.observed_z = observed_z
        self.exog = exog
        self.offset = offset
        self.x = &exog[0, 0] if s.n_exog else NULL
        self.length = length
        self.first = first
        self.hold_back = hold_back
        self.width = 1 + s.n_exog + s.n_obs + s.n_mean
        self.size = self.width + family.n_shapes
        for i in range(s.n_exog):
            self.has_external |= s.external[i] != 0
        jacobian_count = 2 if self.has_external else 1
        self.memory = <double*> PyMem_RawCalloc(rows * (4 + self.width * jacobian_count),
                                                sizeof(double))
        if self.memory == NULL:
            raise MemoryError
        self.z = self.memory + s.depth
        self.nu = self.z + rows
        self.adjoint = self.nu + rows
        self.mean = self.adjoint + rows
        self.d_eta = self.memory + 4 * rows + s.depth * self.width
        self.d_nu = self.d_eta + rows * self.width if self.has_external else self.d_eta
        self.reload_counts(presample)

    def __dealloc__(self):
        PyMem_RawFree(self.memory)

    cdef void reload_counts(self, double presample) noexcept nogil:
        cdef Py_ssize_t t
        cdef bint has_missing = False
        for t in range(self.length):
            self.z[t] = self.observed_z[t]
            has_missing |= isnan(self.observed_z[t]) or isnan(self.counts[t])
        self.has_gaps = has_missing
        self.presample = presample
        self.first_order = (self.s.depth == self.s.n_obs == 1 and self.s.n_exog == 0
                            and not has_missing
                            and not isnan(self.presample))

    cdef const double* get_fitted_means(self) noexcept nogil:
        return self.mean + self.hold_back

    cdef inline bint is_imputed(self, Py_ssize_t t) noexcept nogil:
        """Return whether z[t] is the predictor itself, and so depends on the parameters."""
        return t < 0 or isnan(self.observed_z[t])

    cdef inline double compute_stationarity_margin(self, const double* params) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 1
        for i in range(1 + self.s.n_exog, self.width):
            total -= params[i]
        return total

    cdef bint filter(self, const double* params) noexcept nogil:
        """Run the recursion, leaving eta in `mean`."""
        cdef LagStructure s = self.s[0]
        cdef Py_ssize_t t
        cdef double mean_coefficient, start = self.presample
        if isnan(start):
            if self.compute_stationarity_margin(params) <= 0:
                return False
            start = params[0] / self.compute_stationarity_margin(params)
        for t in range(-s.depth, self.first):
            self.nu[t] = self.mean[t] = start
            if self.is_imputed(t):
                self.z[t] = start
        if self.first_order:
            mean_coefficient = params[2] if s.n_mean else 0
            for t in range(self.first, self.length):
                start = params[0] + params[1] * self.z[t - 1] + mean_coefficient * start
                self.nu[t] = self.mean[t] = start
            return True
        for t in range(self.first, self.length):
            self.mean[t] = predict(&s, params, self.x + t * s.n_exog, self.z + t, self.nu + t)
            if self.has_gaps and self.is_imputed(t):
                self.z[t] = self.mean[t]
        return True

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef Py_ssize_t block_size, t = self.hold_back
        cdef double total = 0
        cdef double[BLOCK_SIZE] log_means
        if not self.filter(params):
            return -INFINITY
        self.family.set_shapes(params + self.width)
        while t < self.length:
            block_size = min(<Py_ssize_t> BLOCK_SIZE, self.length - t)
            self.link.to_means(self.mean + t, &self.offset[t], block_size, log_means)
            total = self.family.add_logpmfs(total, &self.counts[t], self.mean + t, log_means,
                                            &self.offset[t], block_size)
            t += block_size
        return total if isfinite(total) else -INFINITY

    cdef void differentiate_start(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t, i, width = self.width
        cdef double slack = self.compute_stationarity_margin(params)
        for t in range(-self.s.depth, self.first):
            self.d_eta[t * width] = self.d_nu[t * width] = 1 / slack
            for i in range(1 + self.s.n_exog, width):
                self.d_eta[t * width + i] = self.d_nu[t * width + i] = params[0] / slack / slack

    cdef void differentiate(self, const double* params) noexcept nogil:
        """Fill the Jacobians of nu and eta."""
        cdef LagStructure s = self.s[0]
        cdef Py_ssize_t t, i, j, lag, width = self.width
        cdef Py_ssize_t obs_start = 1 + s.n_exog
        cdef Py_ssize_t mean_start = obs_start + s.n_obs
        cdef const double* x
        cdef double* row
        if isnan(self.presample):
            self.differentiate_start(params)
        for t in range(self.first, self.length):
            row = self.d_nu + t * width
            x = self.x + t * s.n_exog
            row[0] = 1
            for i in range(s.n_exog):
                row[1 + i] = 0 if s.external[i] else x[i]
            for i in range(s.n_obs):
                row[obs_start + i] = self.z[t - s.obs_lags[i]]
            for i in range(s.n_mean):
                row[mean_start + i] = self.nu[t - s.mean_lags[i]]
            for i in range(s.n_mean):
                lag = s.mean_lags[i] * width
                for j in range(width):
                    row[j] += params[mean_start + i] * row[j - lag]
            if self.has_gaps or t < s.depth:
                for i in range(s.n_obs):
                    lag = t - s.obs_lags[i]
                    if self.is_imputed(lag):
                        for j in range(width):
                            row[j] += params[obs_start + i] * self.d_eta[lag * width + j]
            if self.has_external:
                for j in range(width):
                    self.d_eta[t * width + j] = row[j]
                for i in range(s.n_exog):
                    self.d_eta[t * width + 1 + i] += x[i] if s.external[i] else 0

    cdef inline const Derivatives* compute_derivatives(self, Py_ssize_t t) noexcept nogil:
        """Return row t's derivatives in eta and the shapes. Call for every row, in order."""
        cdef Py_ssize_t block_size, index = <size_t> (t - self.hold_back) % BLOCK_SIZE
        if index == 0:
            block_size = min(<Py_ssize_t> BLOCK_SIZE, self.length - t)
            self.family.fill_derivatives(&self.counts[t], self.mean + t, &self.offset[t],
                                         block_size, self.block)
            self.link.apply_chain_rule(self.mean + t, block_size, self.block)
        return &self.block[index]

    cdef inline void add_row(self, Py_ssize_t t, const Derivatives* term,
                             double* information) noexcept nogil:
        """Add row t's contribution to the lower triangle."""
        cdef Py_ssize_t i, j, width = self.width, size = self.size
        cdef const double* row = self.d_eta + t * width
        cdef double weighted
        for i in range(width):
            weighted = term.mean_mean * row[i]
            for j in range(i + 1):
                information[i * size + j] += weighted * row[j]
        for i in range(size - width):
            for j in range(width):
                information[(width + i) * size + j] += term.mean_shape[i] * row[j]
            for j in range(i + 1):
                information[(width + i) * size + width + j] += term.shape_shape[i][j]

    cdef void subtract_curvature(self, const double* params, double* information) noexcept nogil:
        """Subtract the sum of adjoint[t] times the Hessian of eta[t], by one backward pass.

        On entry `adjoint` holds the derivatives in eta. Only lags have second derivatives.
        """
        cdef LagStructure s = self.s[0]
        cdef Py_ssize_t t, i, j, lag, width = self.width, size = self.size
        cdef Py_ssize_t obs_start = 1 + s.n_exog
        cdef Py_ssize_t mean_start = obs_start + s.n_obs
        cdef double weight, slack, presample_adjoint = 0
        # `sum_triangles` runs afterwards, so cross terms may be added to either triangle.
        for t in range(self.length - 1, self.first - 1, -1):
            weight = self.adjoint[t]
            for i in range(s.n_mean):
                lag = t - s.mean_lags[i]
                self.adjoint[lag] += params[mean_start + i] * weight
                subtract_cross(information, size, mean_start + i, weight,
                               self.d_nu + lag * width, width)
            if self.has_gaps or t < s.depth:
                for i in range(s.n_obs):
                    lag = t - s.obs_lags[i]
                    if self.is_imputed(lag):
                        self.adjoint[lag] += params[obs_start + i] * weight
                        subtract_cross(information, size, obs_start + i, weight,
                                       self.d_eta + lag * width, width)
        if isnan(self.presample):
            for t in range(-s.depth, self.first):
                presample_adjoint += self.adjoint[t]
            slack = self.compute_stationarity_margin(params)
            for i in range(obs_start, width):
                information[i * size] -= presample_adjoint / (slack * slack)
                for j in range(obs_start, i + 1):
                    information[i * size + j] -= (
                        2 * presample_adjoint * params[0] / (slack * slack * slack))

    cdef void compute_first_order_derivatives(self, const double* params, double* score,
                                              double* information, double* outer) noexcept nogil:
        """Fast path for first-order models, whose Jacobian and Hessian fit in registers."""
        cdef Py_ssize_t t, i, j, shape_count = self.family.n_shapes
        cdef double mean_coefficient = params[2] if self.s.n_mean else 0
        cdef double[3] d_nu = [0, 0, 0], d2_nu = [0, 0, 0]
        # Sums have a slot for the mean lag, whether or not the model has one.
        cdef Py_ssize_t[3 + MAX_SHAPES] indices
        cdef double[3 + MAX_SHAPES] row_score, total
        cdef double[3 + MAX_SHAPES][3 + MAX_SHAPES] curvature, outer_sums
        cdef const Derivatives* term
        for i in range(self.size):
            indices[i] = i if i < 2 or self.s.n_mean else i + 1
        memset(total, 0, sizeof(total))
        memset(curvature, 0, sizeof(curvature))
        memset(outer_sums, 0, sizeof(outer_sums))
        for t in range(self.first, self.length):
            for i in range(3):
                d2_nu[i] = mean_coefficient * d2_nu[i] + (2 if i == 2 else 1) * d_nu[i]
            d_nu[0] = mean_coefficient * d_nu[0] + 1
            d_nu[1] = mean_coefficient * d_nu[1] + self.z[t - 1]
            d_nu[2] = mean_coefficient * d_nu[2] + self.nu[t - 1]
            if t < self.hold_back:
                continue
            term = self.compute_derivatives(t)
            for i in range(3):
                row_score[i] = term.mean * d_nu[i]
                total[i] += row_score[i]
                curvature[2][i] -= term.mean * d2_nu[i]
                for j in range(i + 1):
                    curvature[i][j] += term.mean_mean * d_nu[i] * d_nu[j]
            for i in range(shape_count):
                row_score[3 + i] = term.shape[i]
                total[3 + i] += row_score[3 + i]
                for j in range(3):
                    curvature[3 + i][j] += term.mean_shape[i] * d_nu[j]
                for j in range(i + 1):
                    curvature[3 + i][3 + j] += term.shape_shape[i][j]
            if outer != NULL:
                for i in range(3 + shape_count):
                    for j in range(i + 1):
                        outer_sums[i][j] += row_score[i] * row_score[j]
        for i in range(self.size):
            score[i] = total[indices[i]]
            for j in range(self.size):
                information[i * self.size + j] = curvature[indices[max(i, j)]][indices[min(i, j)]]
                if outer != NULL:
                    outer[i * self.size + j] = outer_sums[indices[max(i, j)]][indices[min(i, j)]]

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        if self.first_order:
            self.compute_first_order_derivatives(params, score, information, NULL)
        else:
            self.compute_general_derivatives(params, score, information)

    cdef void compute_general_derivatives(self, const double* params, double* score,
                                          double* information) noexcept nogil:
        cdef Py_ssize_t t, j, width = self.width
        cdef const Derivatives* term
        self.differentiate(params)
        memset(score, 0, self.size * sizeof(double))
        memset(information, 0, self.size * self.size * sizeof(double))
        memset(self.adjoint - self.s.depth, 0, (self.length + self.s.depth) * sizeof(double))
        for t in range(self.hold_back, self.length):
            term = self.compute_derivatives(t)
            if not isnan(self.counts[t]):
                self.adjoint[t] = term.mean
                for j in range(width):
                    score[j] += term.mean * self.d_eta[t * width + j]
                for j in range(self.size - width):
                    score[width + j] += term.shape[j]
                self.add_row(t, term, information)
        self.subtract_curvature(params, information)
        sum_triangles(information, self.size)

    cdef void sum_expected_information(self, bint exact, double* information) noexcept nogil:
        cdef Py_ssize_t t
        cdef Derivatives term
        memset(&term, 0, sizeof(term))
        memset(information, 0, self.size * self.size * sizeof(double))
        for t in range(self.hold_back, self.length):
            if not isnan(self.counts[t]):
                self.family.set_offset(self.offset[t])
                self.family.compute_expected_information(self.mean[t], exact, &term)
                self.link.apply_chain_rule(self.mean + t, 1, &term)
                self.add_row(t, &term, information)
        sum_triangles(information, self.size)

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        if self.first_order:
            self.differentiate(params)
        self.sum_expected_information(False, information)

    def compute_information_and_opg(self, const double[::1] params):
        """Return the negative Hessian, and the sum of the scores' outer products."""
        if not self.first_order:
            scores = self.score_obs(params)
            return self.score_and_information(params)[1], scores.T @ scores
        cdef double[:, :, ::1] matrices = np.empty((2, self.size, self.size))
        cdef double[3 + MAX_SHAPES] score
        self.validate_finite(params)
        with nogil:
            self.compute_first_order_derivatives(
                &params[0], score, &matrices[0, 0, 0], &matrices[1, 0, 0]
            )
        return matrices.base[0], matrices.base[1]

    def expected_information(self, const double[::1] params):
        cdef double[:, ::1] information = np.empty((self.size, self.size))
        self.validate_finite(params)
        with nogil:
            self.differentiate(&params[0])
            self.sum_expected_information(True, &information[0, 0])
        return information.base

    def score_obs(self, const double[::1] params):
        cdef double[:, ::1] scores = np.zeros((self.length, self.size))
        cdef Py_ssize_t t, j
        cdef const Derivatives* term
        self.validate_finite(params)
        with nogil:
            self.differentiate(&params[0])
            for t in range(self.hold_back, self.length):
                term = self.compute_derivatives(t)
                if not isnan(self.counts[t]):
                    for j in range(self.width):
                        scores[t, j] = term.mean * self.d_eta[t * self.width + j]
                    for j in range(self.size - self.width):
                        scores[t, self.width + j] = term.shape[j]
        return scores.base

    def jacobian(self, const double[::1] params):
        """Return the derivatives of eta, one row per period."""
        self.validate_finite(params)
        self.differentiate(&params[0])
        return np.array(<double[:self.length, :self.width]> self.d_eta)

    def paths(self, const double[::1] params):
        """Return eta, and z and nu with their pre-sample rows."""
        cdef Py_ssize_t rows = self.length + self.s.depth
        if params.shape[0] != self.size or not self.filter(&params[0]):
            raise ValueError("the recursion cannot start from these parameters")
        return (np.array(<double[:self.length]> self.mean),
                np.array(<double[:rows]> (self.z - self.s.depth)),
                np.array(<double[:rows]> (self.nu - self.s.depth)))
