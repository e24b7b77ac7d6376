"""The recursion of a binary series with an autoregressive predictor.

    nu[t] = Intercept + x[t]'eta + sum obs.Li z[t-i] + sum mean.Lj nu[t-j]

z is the value, or its probability where missing. The `Term` maps nu + offset to a probability.
"""

cimport cython
from libc.math cimport INFINITY, exp, isfinite, isnan
from libc.string cimport memset

from countmodels._cext.optimizers.regression cimport Term
from countmodels._cext.optimizers.solver cimport Objective

import numpy as np


cdef struct TaylorExpansion:
    # A function of the predictor, with its first two derivatives.
    double value, derivative, curvature


cdef inline TaylorExpansion evaluate_logprob(Term term, double y, double predictor) noexcept nogil:
    cdef TaylorExpansion out
    out.value = term.evaluate(&y, &predictor, &out.derivative, &out.curvature)
    return out


cdef inline TaylorExpansion evaluate_probability(Term term, double predictor) noexcept nogil:
    cdef TaylorExpansion logprob = evaluate_logprob(term, 1, predictor)
    cdef double p = exp(logprob.value)
    return TaylorExpansion(
        p, p * logprob.derivative, p * (logprob.curvature + logprob.derivative ** 2)
    )


@cython.final
cdef class Likelihood(Objective):
    """It has a workspace, so each thread needs its own.

    `counts` is NaN where a period adds no term, and `history` where its value is missing. Before
    the sample z is `past_value`, and before row `first` nu is `past_predictor`.
    """

    cdef Term term
    cdef const Py_ssize_t[::1] obs_lags, mean_lags
    cdef const double[::1] counts, history, offset
    cdef const double[:, ::1] exog
    cdef Py_ssize_t first, length, depth, obs, mean
    # These have `depth` rows before the sample. `d_z` is zero where the value is observed.
    cdef double[::1] z, nu
    cdef double[:, ::1] d_z, d_nu
    # The log-likelihood's total derivative in each nu. It has `depth` rows after the sample.
    cdef double[::1] adjoint

    def __init__(self, Term term not None, const Py_ssize_t[::1] obs_lags,
                 const Py_ssize_t[::1] mean_lags, const double[::1] counts,
                 const double[::1] history, const double[:, ::1] exog, const double[::1] offset,
                 Py_ssize_t first, double past_value, double past_predictor):
        lags = list(obs_lags) + list(mean_lags)
        self.length = counts.shape[0]
        self.depth = max(lags, default=0)
        if not (self.length == history.shape[0] == exog.shape[0] == offset.shape[0]
                and 0 <= first < self.length and min(lags, default=1) > 0):
            raise ValueError("the arrays do not match the model")
        self.term = term
        self.obs_lags = obs_lags
        self.mean_lags = mean_lags
        self.first = first
        self.counts = counts
        self.history = history
        self.exog = exog
        self.offset = offset
        self.obs = 1 + exog.shape[1]
        self.mean = self.obs + obs_lags.shape[0]
        self.size = self.mean + mean_lags.shape[0]
        rows = self.depth + self.length
        self.z = np.nan_to_num(np.append(np.full(self.depth, np.nan), history), nan=past_value)
        self.nu = np.full(rows, past_predictor)
        self.adjoint = np.zeros(rows)
        self.d_z, self.d_nu = np.zeros((2, rows, self.size))

    cdef inline double compute_predictor(self, Py_ssize_t t) noexcept nogil:
        return self.nu[self.depth + t] + self.offset[t]

    cdef void filter(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t, i, row
        cdef double total
        for t in range(self.first, self.length):
            row = self.depth + t
            total = params[0]
            for i in range(self.exog.shape[1]):
                total += params[1 + i] * self.exog[t, i]
            for i in range(self.obs_lags.shape[0]):
                total += params[self.obs + i] * self.z[row - self.obs_lags[i]]
            for i in range(self.mean_lags.shape[0]):
                total += params[self.mean + i] * self.nu[row - self.mean_lags[i]]
            self.nu[row] = total
            if isnan(self.history[t]):
                self.z[row] = evaluate_probability(self.term, self.compute_predictor(t)).value

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t
        cdef double predictor, total = 0
        self.filter(params)
        for t in range(self.first, self.length):
            if not isnan(self.counts[t]):
                predictor = self.compute_predictor(t)
                total += self.term.evaluate(&self.counts[t], &predictor, NULL, NULL)
        return total if isfinite(total) else -INFINITY

    cdef void differentiate(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t, i, j, row
        cdef double derivative
        cdef double* gradient
        for t in range(self.first, self.length):
            row = self.depth + t
            gradient = &self.d_nu[row, 0]
            gradient[0] = 1
            for i in range(self.exog.shape[1]):
                gradient[1 + i] = self.exog[t, i]
            for i in range(self.obs_lags.shape[0]):
                gradient[self.obs + i] = self.z[row - self.obs_lags[i]]
            for i in range(self.mean_lags.shape[0]):
                gradient[self.mean + i] = self.nu[row - self.mean_lags[i]]
            for j in range(self.size):
                for i in range(self.obs_lags.shape[0]):
                    gradient[j] += params[self.obs + i] * self.d_z[row - self.obs_lags[i], j]
                for i in range(self.mean_lags.shape[0]):
                    gradient[j] += params[self.mean + i] * self.d_nu[row - self.mean_lags[i], j]
            if isnan(self.history[t]):
                derivative = evaluate_probability(self.term, self.compute_predictor(t)).derivative
                for j in range(self.size):
                    self.d_z[row, j] = derivative * gradient[j]

    cdef inline void add_outer(self, double weight, Py_ssize_t t, double* matrix) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef const double* gradient = &self.d_nu[self.depth + t, 0]
        for i in range(self.size):
            for j in range(self.size):
                matrix[i * self.size + j] += weight * (gradient[i] * gradient[j])

    cdef inline void add_cross(self, double weight, Py_ssize_t i, const double* row,
                               double* matrix) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            matrix[i * self.size + j] += weight * row[j]
            matrix[j * self.size + i] += weight * row[j]

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        """One backward pass gives the part of the Hessian that comes from the recursion."""
        cdef Py_ssize_t t, i, row
        cdef double z_adjoint
        cdef TaylorExpansion term, imputed
        self.differentiate(params)
        memset(score, 0, self.size * sizeof(double))
        memset(information, 0, self.size * self.size * sizeof(double))
        for t in range(self.length - 1, self.first - 1, -1):
            row = self.depth + t
            term = TaylorExpansion(0, 0, 0)
            if not isnan(self.counts[t]):
                term = evaluate_logprob(self.term, self.counts[t], self.compute_predictor(t))
                for i in range(self.size):
                    score[i] += term.derivative * self.d_nu[row, i]
            elif isnan(self.history[t]):
                imputed = evaluate_probability(self.term, self.compute_predictor(t))
                z_adjoint = 0
                for i in range(self.obs_lags.shape[0]):
                    z_adjoint += params[self.obs + i] * self.adjoint[t + self.obs_lags[i]]
                term = TaylorExpansion(
                    0, z_adjoint * imputed.derivative, z_adjoint * imputed.curvature
                )
            for i in range(self.mean_lags.shape[0]):
                term.derivative += params[self.mean + i] * self.adjoint[t + self.mean_lags[i]]
            self.adjoint[t] = term.derivative
            self.add_outer(-term.curvature, t, information)
            for i in range(self.obs_lags.shape[0]):
                self.add_cross(-term.derivative, self.obs + i, &self.d_z[row - self.obs_lags[i], 0],
                               information)
            for i in range(self.mean_lags.shape[0]):
                self.add_cross(
                    -term.derivative, self.mean + i, &self.d_nu[row - self.mean_lags[i], 0],
                    information
                )

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        """Without the recursion's curvature. Each term is concave in its predictor."""
        cdef Py_ssize_t t
        memset(information, 0, self.size * self.size * sizeof(double))
        for t in range(self.first, self.length):
            if not isnan(self.counts[t]):
                self.add_outer(-evaluate_logprob(self.term, self.counts[t],
                                                 self.compute_predictor(t)).curvature,
                               t, information)

    def predictors(self, const double[::1] params):
        """nu, after its `depth` rows from before the sample."""
        if params.shape[0] != self.size:
            raise ValueError(f"expected {self.size} parameters, got {params.shape[0]}")
        with nogil:
            self.filter(&params[0])
        return np.array(self.nu)

    def jacobian(self, const double[::1] params):
        """The derivatives of nu, one row per period."""
        self.predictors(params)
        with nogil:
            self.differentiate(&params[0])
        return np.array(self.d_nu[self.depth:])

    def terms(self, const double[::1] params):
        """Each period's log-likelihood, and its derivative in nu."""
        cdef double[:, ::1] out = np.zeros((2, self.length))
        cdef Py_ssize_t t
        cdef TaylorExpansion term
        self.predictors(params)
        with nogil:
            for t in range(self.first, self.length):
                if not isnan(self.counts[t]):
                    term = evaluate_logprob(self.term, self.counts[t], self.compute_predictor(t))
                    out[0, t], out[1, t] = term.value, term.derivative
        return out.base[0], out.base[1]


def simulate(const Py_ssize_t[::1] obs_lags, const double[::1] obs, const Py_ssize_t[::1] mean_lags,
             const double[::1] mean, const double[::1] exog_predictor, const double[:, ::1] noise):
    """Values and nu, each (paths, steps). A value is 1 if nu plus its `noise` is positive.

    `exog_predictor` is the part of each nu that is known at the start, and `noise` includes any
    offset.
    """
    cdef Py_ssize_t path, t, i
    cdef double total
    cdef double[:, :, ::1] out = np.empty((2, noise.shape[0], noise.shape[1]))
    if not (obs_lags.shape[0] == obs.shape[0] and mean_lags.shape[0] == mean.shape[0]
            and exog_predictor.shape[0] == noise.shape[1]
            and min(list(obs_lags) + list(mean_lags), default=1) > 0):
        raise ValueError("the arrays do not match the model")
    with nogil:
        for path in range(noise.shape[0]):
            for t in range(noise.shape[1]):
                total = exog_predictor[t]
                for i in range(obs.shape[0]):
                    if obs_lags[i] <= t:
                        total += obs[i] * out[0, path, t - obs_lags[i]]
                for i in range(mean.shape[0]):
                    if mean_lags[i] <= t:
                        total += mean[i] * out[1, path, t - mean_lags[i]]
                out[0, path, t] = total + noise[path, t] > 0
                out[1, path, t] = total
    return out.base[0], out.base[1]


def forecast_probabilities(
    Term term not None, const double[::1] obs, const double[::1] mean,
    const double[::1] exog_predictor, const double[::1] offset, int history_length
):
    """The probabilities of 0 and 1 in each period, as (2, steps), by path enumeration.

    Paths whose last `history_length` values agree are merged into their average, so the first
    `history_length` + 1 periods are exact. `obs` and `mean` have an entry for every lag from 1 on.
    """
    cdef Py_ssize_t depth = obs.shape[0], steps = exog_predictor.shape[0]
    if not (0 < depth == mean.shape[0] and steps == offset.shape[0] and 0 <= history_length <= 20):
        raise ValueError("the arrays do not match the model")
    cdef Py_ssize_t t, path, j, max_paths = 1 << history_length, count = 1
    # For each path: its probability, then that times its contribution to each future nu.
    cdef double[:, :, ::1] tables = np.zeros((2, max_paths, depth + 2))
    cdef double[:, ::1] out = np.zeros((2, steps))
    cdef double nu, predictor, value, probability
    cdef double* source
    cdef double* target
    cdef int y
    tables[0, 0, 0] = 1
    with nogil:
        for t in range(steps):
            memset(&tables[1 - t % 2, 0, 0], 0, min(2 * count, max_paths) * (depth + 2)
                   * sizeof(double))
            for path in range(count):
                source = &tables[t % 2, path, 0]
                if source[0] < 1e-290:
                    continue
                nu = exog_predictor[t] + source[1] / source[0]
                predictor = nu + offset[t]
                for y in range(2):
                    value, target = y, &tables[1 - t % 2, (2 * path + y) % max_paths, 0]
                    probability = exp(term.evaluate(&value, &predictor, NULL, NULL))
                    out[y, t] += probability * source[0]
                    target[0] += probability * source[0]
                    for j in range(depth):
                        target[1 + j] += probability * (source[2 + j] + source[0]
                                                        * (obs[j] * y + mean[j] * nu))
            count = min(2 * count, max_paths)
    return out.base
