"""The likelihood of a recursion whose feedback z depends on the parameters.

    nu[t] = the internal covariates' effects + sum of coefficient * (z or nu or both)[t - lag]
    eta[t] = compute_predictor(the external covariates' effects, nu[t])
    z[t] = compute_feedback(E[transform_count(y[t]) | its interval], eta[t], nu[t], the shapes)

This applies to GLARMA's residuals, and wherever a count is censored. Parameters are ordered
intercept, covariates, lags, shapes. The Jacobians go forward in time, and one backward pass gives
the weights of every second derivative.
"""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport INFINITY, isfinite, isnan
from libc.string cimport memset

from countmodels._cext.numerics.dense cimport add_scaled
from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.ingarch.recursion cimport sum_triangles, subtract_cross
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.derivatives cimport add_derivatives
from countmodels._cext.optimizers.solver cimport Objective
from countmodels._cext.families.summation cimport Summation

import numpy as np


cdef class Likelihood(Objective):
    """The likelihood of an INGARCH model, unless subclassed. Each thread needs its own instance.

    A count lies between `counts` and `upper`. `external` starts with the intercept, and each of
    `terms` is a `LagTerm`'s fields. The first rows lack covariates, and have `early_z` as their z.
    """

    def __init__(self, Family family not None, Link link not None, const double[::1] counts,
                 const double[::1] upper, const double[:, ::1] exog, const double[::1] offset,
                 external, terms, double presample, const double[::1] early_z,
                 Py_ssize_t hold_back):
        cdef Py_ssize_t k
        self.family = family
        self.link = link
        self.summation = Summation()
        self.counts = counts
        self.upper = upper
        self.exog = exog
        self.offset = offset
        self.length = counts.shape[0]
        self.first = early_z.shape[0]
        self.hold_back = hold_back
        self.external = bytes(external)
        self.n_exog = exog.shape[1]
        self.n_terms = len(terms)
        if not (self.length == upper.shape[0] == exog.shape[0] == offset.shape[0]
                and len(external) == 1 + self.n_exog and self.first <= hold_back < self.length
                and all(term[0] > 0 for term in terms)):
            raise ValueError("the arrays do not match the model")
        self.width = 1 + self.n_exog + self.n_terms
        self.size = self.width + family.n_shapes
        self.terms = <LagTerm*> PyMem_RawCalloc(self.n_terms + 1, sizeof(LagTerm))
        self.periods = <PeriodDerivatives*> PyMem_RawCalloc(self.length, sizeof(PeriodDerivatives))
        if self.terms == NULL or self.periods == NULL:
            raise MemoryError
        for k in range(self.n_terms):
            self.terms[k].lag, self.terms[k].z_weight, self.terms[k].nu_weight = terms[k]
            self.depth = max(self.depth, self.terms[k].lag)
        self.z, self.nu, self.eta = np.full((3, self.depth + self.length), presample)
        self.d_z, self.d_nu, self.d_eta = np.zeros((3, self.depth + self.length, self.size))
        for k in range(self.first):
            self.z[self.depth + k] = presample if isnan(early_z[k]) else early_z[k]

    def __dealloc__(self):
        PyMem_RawFree(self.terms)
        PyMem_RawFree(self.periods)

    # Model-specific methods. Each writes its derivatives to `period`, unless that is NULL.

    cdef double compute_predictor(self, double external, double nu,
                                  PeriodDerivatives* period) noexcept nogil:
        if period != NULL:
            period.eta_by_nu = 1
        return external + nu

    cdef double transform_count(self, double count, double offset) noexcept nogil:
        return self.link.compute_feedback(count, offset)

    cdef double compute_feedback(self, double response, double mean, double nu,
                                 PeriodDerivatives* period) noexcept nogil:
        """Return z. On entry `period.z` holds the derivatives of `response`."""
        return response

    cdef double impute_feedback(
        self, double eta, double nu, PeriodDerivatives* period
    ) noexcept nogil:
        """Return z where the count is missing."""
        if period != NULL:
            period.z.mean = 1
        return eta

    cdef void add_curvature(self, Py_ssize_t t, double* information) noexcept nogil:
        """Any second derivatives of eta or z that involve nu."""
        pass

    cdef double process_observation(self, Py_ssize_t t, PeriodDerivatives* period) noexcept nogil:
        """Set z, and return the log-probability of the count or its censoring interval."""
        cdef Py_ssize_t i, row = self.depth + t
        cdef double mean = self.eta[row], count = self.counts[t], log_mean, term, response
        self.link.to_means(&mean, &self.offset[t], 1, &log_mean)
        self.family.set_offset(self.offset[t])
        if self.upper[t] > count:
            self.summation.tabulate(self.family, count, self.upper[t], mean, log_mean)
            for i in range(self.summation.size):
                self.summation.values[i] = self.transform_count(
                    self.summation.points[i], self.offset[t]
                )
            term = self.summation.log_mass
            response = self.summation.compute_expectation(self.summation.values)
            if period != NULL:
                self.summation.compute_derivatives(self.family, mean, self.summation.values,
                                                   &period.term,
                                                   &period.z)
                self.link.apply_chain_rule(&mean, 1, &period.z)
        else:
            term = self.family.logpmf(count, mean, log_mean)
            response = self.transform_count(count, self.offset[t])
            if period != NULL:
                self.family.compute_derivatives(count, mean, &period.term)
        if period != NULL:
            self.link.apply_chain_rule(&mean, 1, &period.term)
            if t < self.hold_back:
                memset(&period.term, 0, sizeof(Derivatives))
        self.z[row] = self.compute_feedback(response, mean, self.nu[row], period)
        return term if t >= self.hold_back else 0

    cdef double run_recursion(self, const double* params, bint differentiate) noexcept nogil:
        cdef Py_ssize_t t, k, row
        cdef double effect, internal, external, total = 0
        cdef const LagTerm* term
        cdef PeriodDerivatives* period = NULL
        self.family.set_shapes(params + self.width)
        if differentiate:
            memset(self.periods, 0, self.length * sizeof(PeriodDerivatives))
        for t in range(self.first, self.length):
            row = self.depth + t
            period = self.periods + t if differentiate else NULL
            internal = external = 0
            for k in range(1 + self.n_exog):
                effect = params[k] * self.exog[t, k - 1] if k else params[0]
                if self.external[k]:
                    external += effect
                else:
                    internal += effect
            for k in range(self.n_terms):
                term = self.terms + k
                internal += params[1 + self.n_exog + k] * (
                    term.z_weight * self.z[row - term.lag] + term.nu_weight *
                    self.nu[row - term.lag]
                )
            self.nu[row], self.eta[row] = (
                internal, self.compute_predictor(external, internal, period)
            )
            if isnan(self.counts[t]):
                self.z[row] = self.impute_feedback(self.eta[row], internal, period)
            else:
                total += self.process_observation(t, period)
        return total

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef double total = self.run_recursion(params, False)
        return total if isfinite(total) else -INFINITY

    cdef void differentiate(self, const double* params) noexcept nogil:
        """Fill `periods` and the Jacobians."""
        cdef Py_ssize_t t, j, k, row, size = self.size, lags = 1 + self.n_exog
        cdef const LagTerm* term
        cdef const PeriodDerivatives* period
        cdef double* d_nu
        cdef double* d_eta
        cdef double* d_z
        self.run_recursion(params, True)
        for t in range(self.first, self.length):
            row = self.depth + t
            period = self.periods + t
            d_nu, d_eta, d_z = &self.d_nu[row, 0], &self.d_eta[row, 0], &self.d_z[row, 0]
            for j in range(size):
                d_nu[j] = d_eta[j] = 0
            for j in range(lags):
                (d_eta if self.external[j] else d_nu)[j] = self.exog[t, j - 1] if j else 1
            for k in range(self.n_terms):
                term = self.terms + k
                d_nu[lags + k] += (term.z_weight * self.z[row - term.lag]
                                   + term.nu_weight * self.nu[row - term.lag])
                if term.z_weight:
                    add_scaled(d_nu, params[lags + k], d_z - term.lag * size, size)
                if term.nu_weight:
                    add_scaled(d_nu, params[lags + k], d_nu - term.lag * size, size)
            for j in range(size):
                d_eta[j] += period.eta_by_nu * d_nu[j]
                d_z[j] = period.z.mean * d_eta[j] + period.z_by_nu * d_nu[j]
            for j in range(size - self.width):
                d_z[self.width + j] += period.z.shape[j]

    cdef void add_row(self, Py_ssize_t t, const Derivatives* term,
                      double* information) noexcept nogil:
        """Add second derivatives in eta and the shapes. The triangles are added up afterwards."""
        cdef Py_ssize_t i, j, size = self.size, width = self.width
        cdef const double* row = &self.d_eta[self.depth + t, 0]
        for i in range(size):
            add_scaled(information + i * size, term.mean_mean * row[i], row, i + 1)
        for i in range(size - width):
            subtract_cross(information, size, width + i, -term.mean_shape[i], row, size)
            for j in range(i + 1):
                information[(width + i) * size + width + j] += term.shape_shape[i][j]

    cdef void add_score(self, Py_ssize_t t, double* score) noexcept nogil:
        cdef Py_ssize_t j
        add_scaled(score, self.periods[t].term.mean, &self.d_eta[self.depth + t, 0], self.size)
        for j in range(self.size - self.width):
            score[self.width + j] += self.periods[t].term.shape[j]

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        cdef Py_ssize_t t, k, lagged_t, size = self.size, lags = 1 + self.n_exog
        cdef const LagTerm* term
        cdef PeriodDerivatives* period
        cdef Derivatives weights
        self.differentiate(params)
        memset(score, 0, size * sizeof(double))
        memset(information, 0, size * size * sizeof(double))
        for t in range(self.length - 1, self.first - 1, -1):
            period = self.periods + t
            period.eta_adjoint = period.term.mean + period.z_adjoint * period.z.mean
            period.nu_adjoint += (
                period.eta_adjoint * period.eta_by_nu + period.z_adjoint * period.z_by_nu
            )
            weights = period.term
            add_derivatives(period.z_adjoint, &period.z, &weights)
            self.add_score(t, score)
            self.add_row(t, &weights, information)
            self.add_curvature(t, information)
            for k in range(self.n_terms):
                term = self.terms + k
                lagged_t = t - self.terms[k].lag
                if lagged_t < 0:
                    continue
                if term.z_weight:
                    self.periods[lagged_t].z_adjoint += params[lags + k] * period.nu_adjoint
                    subtract_cross(information, size, lags + k, period.nu_adjoint,
                                   &self.d_z[self.depth + lagged_t, 0], size)
                if term.nu_weight:
                    self.periods[lagged_t].nu_adjoint += params[lags + k] * period.nu_adjoint
                    subtract_cross(information, size, lags + k, period.nu_adjoint,
                                   &self.d_nu[self.depth + lagged_t, 0], size)
        sum_triangles(information, size)

    cdef void sum_expected_information(self, bint exact, double* information) noexcept nogil:
        """Call after `differentiate`. Every count is treated as uncensored."""
        cdef Py_ssize_t t
        cdef double mean
        cdef Derivatives term
        memset(&term, 0, sizeof(term))
        memset(information, 0, self.size * self.size * sizeof(double))
        for t in range(self.hold_back, self.length):
            if not isnan(self.counts[t]):
                mean = self.link.compute_mean(self.eta[self.depth + t], self.offset[t])
                self.family.set_offset(self.offset[t])
                self.family.compute_expected_information(mean, exact, &term)
                self.link.apply_chain_rule(&mean, 1, &term)
                self.add_row(t, &term, information)
        sum_triangles(information, self.size)

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        self.sum_expected_information(False, information)

    def compute_information_and_opg(self, const double[::1] params):
        """The negative Hessian, and the sum of the scores' outer products."""
        information = self.score_and_information(params)[1]
        scores = self.get_current_scores()
        return information, scores.T @ scores

    def get_current_scores(self):
        cdef double[:, ::1] scores = np.zeros((self.length, self.size))
        cdef Py_ssize_t t
        for t in range(self.hold_back, self.length):
            self.add_score(t, &scores[t, 0])
        return scores.base

    def jacobian(self, const double[::1] params):
        """The derivatives of eta in all but the shapes, one row per period."""
        self.validate_finite(params)
        with nogil:
            self.differentiate(&params[0])
        return np.array(self.d_eta[self.depth:, :self.width])

    def score_obs(self, const double[::1] params):
        self.jacobian(params)
        return self.get_current_scores()

    def expected_information(self, const double[::1] params):
        cdef double[:, ::1] information = np.empty((self.size, self.size))
        self.jacobian(params)
        with nogil:
            self.sum_expected_information(True, &information[0, 0])
        return information.base

    def paths(self, const double[::1] params):
        """eta, and z and nu with their pre-sample rows."""
        self.loglike(params)
        return np.array(self.eta[self.depth:]), np.array(self.z), np.array(self.nu)
