"""A count regression with a Gaussian ARMA copula: its likelihood by expectation propagation.

Parameters are ordered intercept, covariates, shapes, AR and MA coefficients. The score is exact for
that approximation. The information is only that of independent counts, for
`FiniteDifferenceObjective`.
"""

cimport cython
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport INFINITY, NAN, exp, expm1, fabs, fmax, fmin, isfinite, isnan, log, log1p
from libc.string cimport memcmp, memcpy, memset
from scipy.special.cython_special cimport ndtri_exp

from countmodels._cext.numerics.dense cimport add_scaled, dot
from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.ingarch.recursion cimport sum_triangles
from countmodels._cext.arma.latent.arma cimport ARMA
from countmodels._cext.arma.latent.propagation cimport ExpectationPropagation, Site
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.normal cimport log_density
from countmodels._cext.numerics.derivatives cimport add_outer, add_derivatives
from countmodels._cext.optimizers.solver cimport Objective
from countmodels._cext.families.summation cimport Summation

import numpy as np

cdef double STEP = 1e-5
cdef double MAX_COMPLEMENT_COUNT = 20, MIN_COMPLEMENT = 1e-3
# In standard deviations. A log-probability is then right to about its cube.
cdef double MAX_TAYLOR_SHIFT = 1e-4


cdef struct LogMass:
    # A log-probability, with its derivatives.
    double log_value
    Derivatives derivatives


cdef struct Marginal:
    # The count's range and the nearer tail beyond it, as they were last summed, at `eta`.
    LogMass own, tail
    double eta
    bint is_above
    # The predictor has moved by this since then.
    double shift, mean


cdef inline double extrapolate_log_mass(const LogMass* mass, double shift) noexcept nogil:
    return mass.log_value + shift * (mass.derivatives.mean - shift * mass.derivatives.mean_mean / 2)


cdef inline void add_extrapolated_gradient(double weight, const LogMass* mass, double shift,
                                           double* out) noexcept nogil:
    """Add the weighted gradient in the predictor and the shapes, at `shift`, to `out`."""
    out[0] += weight * (mass.derivatives.mean - shift * mass.derivatives.mean_mean)
    out[1] += weight * (mass.derivatives.shape[0] - shift * mass.derivatives.mean_shape[0])
    out[2] += weight * (mass.derivatives.shape[1] - shift * mass.derivatives.mean_shape[1])


@cython.final
cdef class Likelihood(Objective):
    """A count lies between `counts` and `upper`. It is a workspace: each thread needs its own."""

    cdef readonly ExpectationPropagation propagation
    cdef ARMA arma
    cdef Family family
    cdef Link link
    cdef Summation summation
    cdef const double[::1] counts, upper, offset
    cdef const double[:, ::1] exog
    cdef Py_ssize_t length, width, n_margins
    cdef Marginal* margins
    # The parameters at which the marginals were last computed, and a perturbation buffer.
    cdef double[::1] last, moved
    cdef bint is_valid

    def __init__(self, ARMA arma not None, Family family not None, Link link not None,
                 const double[::1] counts, const double[::1] upper, const double[:, ::1] exog,
                 const double[::1] offset, double tolerance):
        if not counts.shape[0] == upper.shape[0] == exog.shape[0] == offset.shape[0]:
            raise ValueError("the arrays do not match the model")
        self.arma = arma
        self.family = family
        self.link = link
        self.summation = Summation()
        self.counts = counts
        self.upper = upper
        self.exog = exog
        self.offset = offset
        self.length = counts.shape[0]
        self.width = 1 + exog.shape[1]
        self.n_margins = self.width + family.n_shapes
        self.size = self.n_margins + arma.p + arma.q
        self.propagation = ExpectationPropagation(arma, self.length, tolerance)
        self.last, self.moved = np.full((2, self.size + 1), np.nan)
        self.margins = <Marginal*> PyMem_RawCalloc(self.length + 1, sizeof(Marginal))
        if self.margins == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_RawFree(self.margins)

    cdef void sum_interval(self, double low, double high, double mean, double log_mean,
                           LogMass* out) noexcept nogil:
        """Compute the log-probability of the counts from `low` to `high`, with derivatives."""
        if low == high and low <= self.family.trials:
            memset(&out.derivatives, 0, sizeof(Derivatives))
            out.log_value = self.family.logpmf(low, mean, log_mean)
            self.family.compute_derivatives(low, mean, &out.derivatives)
        else:
            self.summation.tabulate(self.family, low, high, mean, log_mean)
            self.summation.compute_derivatives(self.family, mean, NULL, &out.derivatives, NULL)
            out.log_value = self.summation.log_mass

    cdef void sum_upper_tail(self, double count, double mean, double log_mean,
                             LogMass* out) noexcept nogil:
        """Compute log P(Y > count), from the cheaper lower sum unless its complement cancels."""
        cdef LogMass below
        cdef double odds
        if count < fmin(MAX_COMPLEMENT_COUNT, self.family.trials):
            self.sum_interval(0, count, mean, log_mean, &below)
            if -expm1(below.log_value) > MIN_COMPLEMENT:
                memset(&out.derivatives, 0, sizeof(Derivatives))
                out.log_value, odds = log(-expm1(below.log_value)), 1 / expm1(-below.log_value)
                add_derivatives(-odds, &below.derivatives, &out.derivatives)
                add_outer(odds * (1 + odds), &below.derivatives, &out.derivatives)
                return
        if count < self.family.trials:
            self.sum_interval(count + 1, INFINITY, mean, log_mean, out)
        else:
            self.sum_interval(1, 0, mean, log_mean, out)

    cdef void set_marginal(self, Py_ssize_t t, const double* params,
                           bint same_shapes) noexcept nogil:
        """Update period `t`. Finite-difference steps use a Taylor expansion of the cached sums."""
        cdef Marginal* m = self.margins + t
        cdef double low = self.counts[t], high = self.upper[t], log_mean, curvature
        cdef double eta = params[0] + (dot(params + 1, &self.exog[t, 0], self.width - 1)
                                       if self.width > 1 else 0)
        m.mean, m.shift = eta, eta - m.eta
        self.link.to_means(&m.mean, &self.offset[t], 1, &log_mean)
        curvature = 1 + fabs(m.own.derivatives.mean_mean) + fabs(m.tail.derivatives.mean_mean)
        if same_shapes and m.shift * m.shift * curvature < MAX_TAYLOR_SHIFT * MAX_TAYLOR_SHIFT:
            return
        self.family.set_offset(self.offset[t])
        m.eta, m.shift = eta, 0
        m.is_above = high >= self.family.trials or (low > 0 and low + high > 2 * m.mean)
        self.sum_interval(low, high, m.mean, log_mean, &m.own)
        if m.is_above:
            self.sum_upper_tail(high, m.mean, log_mean, &m.tail)
        else:
            self.sum_interval(0, low - 1, m.mean, log_mean, &m.tail)

    cdef void set_interval(self, const Marginal* m, Site* site) noexcept nogil:
        cdef double log_mass = extrapolate_log_mass(&m.own, m.shift)
        cdef double tail = extrapolate_log_mass(&m.tail, m.shift), width
        cdef double near = ndtri_exp(tail)
        cdef double far = ndtri_exp(fmin(fmax(log_mass, tail) + log1p(exp(-fabs(log_mass
                                                                                - tail))), 0))
        # The difference of the limits would lose the digits of a narrow interval.
        width = exp(log_mass - log_density(near))
        if width * (1 + fabs(near)) < 1e-4:
            width *= 1 + width * (near / 2 + width * (1 + 2 * near * near) / 6)
        else:
            width = far - near
        site.width = width if isfinite(log_mass) else NAN
        site.lower, site.upper = (-far, -near) if m.is_above else (near, far)
        site.known = near > -INFINITY or far < INFINITY

    cdef bint set_intervals(self, const double* params) noexcept nogil:
        """False if any count has no probability."""
        cdef Py_ssize_t t
        cdef Site* site
        cdef bint same_shapes = self.is_valid and memcmp(
            params + self.width, &self.last[self.width], self.family.n_shapes * sizeof(double)) == 0
        if memcmp(params, &self.last[0], self.n_margins * sizeof(double)) == 0:
            return self.is_valid
        memcpy(&self.last[0], params, self.n_margins * sizeof(double))
        self.family.set_shapes(params + self.width)
        self.is_valid = True
        for t in range(self.length):
            site = self.propagation.sites + t
            site.known, site.lower, site.upper, site.width = False, -INFINITY, INFINITY, INFINITY
            if not isnan(self.counts[t]):
                self.set_marginal(t, params, same_shapes)
                self.set_interval(self.margins + t, site)
                self.is_valid &= site.width > 0
            if not site.known:
                site.precision = site.linear_coefficient = 0
        return self.is_valid

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef double total
        if not (self.arma.set_coefficients(params + self.n_margins) and self.set_intervals(params)):
            return -INFINITY
        total = self.propagation.run_to_convergence()
        return total if isfinite(total) else -INFINITY

    cdef double compute_log_tilt(self, const Site* site, double z) noexcept nogil:
        """The cavity's density over the standard one, over the interval's probability."""
        if not isfinite(z):
            return -INFINITY
        return ((z * z - (z - site.cavity_mean) ** 2 / site.cavity_var - log(site.cavity_var)) / 2
                - site.log_mass)

    cdef double evaluate_perturbed(self, Py_ssize_t k, double step) noexcept nogil:
        """Return the sites' log-expectation after a step in an ARMA coefficient, or NaN."""
        cdef double original = self.moved[k], value = NAN
        self.moved[k] += step
        if self.arma.set_coefficients(&self.moved[self.n_margins]):
            value = self.propagation.run_filter_pass(True)
        self.moved[k] = original
        return value

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        """The sites are at a stationary point, so they are treated as constants."""
        cdef Py_ssize_t t, k
        cdef const Site* site
        cdef const Marginal* m
        cdef double near, far, tail, log_mass, step
        cdef double[3] gradient
        memset(score, 0, self.size * sizeof(double))
        for t in range(self.length):
            site = self.propagation.sites + t
            m = self.margins + t
            if not site.known:
                continue
            near = self.compute_log_tilt(site, site.upper if m.is_above else site.lower)
            far = self.compute_log_tilt(site, site.lower if m.is_above else site.upper)
            tail, log_mass = extrapolate_log_mass(&m.tail, m.shift), extrapolate_log_mass(&m.own,
                                                                                          m.shift)
            gradient[0] = gradient[1] = gradient[2] = 0
            add_extrapolated_gradient(exp(far + tail) - exp(near + tail), &m.tail, m.shift,
                                      gradient)
            add_extrapolated_gradient(exp(far + log_mass), &m.own, m.shift, gradient)
            score[0] += gradient[0]
            if self.width > 1:
                add_scaled(score + 1, gradient[0], &self.exog[t, 0], self.width - 1)
            add_scaled(score + self.width, 1, gradient + 1, self.family.n_shapes)
        memcpy(&self.moved[0], params, self.size * sizeof(double))
        for k in range(self.n_margins, self.size):
            # The scale of the likelihood's curvature is set by the innovation's variance.
            self.arma.set_coefficients(params + self.n_margins)
            step = STEP * fmin(30 * self.arma.loading[0] ** 2, 1)
            score[k] = NAN
            while isnan(score[k]) and step > 1e-12:
                score[k] = (
                    (self.evaluate_perturbed(k, step) - self.evaluate_perturbed(k, -step))
                    / (2 * step)
                )
                step /= 10
        self.arma.set_coefficients(params + self.n_margins)
        self.compute_fallback_information(params, information)

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        cdef Py_ssize_t t, i, j, n = self.size, width = self.width
        cdef double* row = &self.moved[0]
        cdef Derivatives expected
        memset(&expected, 0, sizeof(Derivatives))
        memset(information, 0, n * n * sizeof(double))
        for t in range(self.length):
            if not self.propagation.sites[t].known:
                continue
            self.family.set_offset(self.offset[t])
            self.family.compute_expected_information(self.margins[t].mean, False, &expected)
            for i in range(width):
                row[i] = self.exog[t, i - 1] if i else 1
                add_scaled(information + i * n, expected.mean_mean * row[i], row, i + 1)
            for i in range(self.family.n_shapes):
                add_scaled(information + (width + i) * n, expected.mean_shape[i], row, width)
                for j in range(i + 1):
                    information[(width + i) * n + width + j] += expected.shape_shape[i][j]
            for i in range(self.n_margins, n):
                information[i * n + i] += 1 / self.arma.loading[0] ** 2
        sum_triangles(information, n)

    def limits(self, const double[::1] params):
        """The lower and upper limits of the latent values, and the widths, as three rows."""
        cdef double[:, ::1] out = np.empty((3, self.length))
        cdef Py_ssize_t t
        cdef const Site* site
        if params.shape[0] != self.size:
            raise ValueError(f"expected {self.size} parameters, got {params.shape[0]}")
        with nogil:
            self.set_intervals(&params[0])
            for t in range(self.length):
                site = self.propagation.sites + t
                out[0, t], out[1, t], out[2, t] = site.lower, site.upper, site.width
        return out.base
