"""Likelihoods whose terms depend on the parameters through a few linear predictors.

A `Term` is the log-probability of one row of data, as a function of its inputs. In a
`Regression`, each parameter belongs to one input, which is its offset plus the sum of its
parameters times their regressors, or the mean that the link makes of that.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, fabs, isfinite, isnan, log1p
from libc.string cimport memcpy, memset
from scipy.special.cython_special cimport log_ndtr

from countmodels._cext.links.link cimport Link
from countmodels._cext.optimizers.solver cimport Objective

import numpy as np


cdef class Term:
    """A row's log-probability. It may keep a workspace, so it is not thread-safe."""

    cdef bint fits_workspace(self, const double* data) noexcept nogil:
        """Whether the row fits the workspace."""
        return True

    cdef double evaluate(self, const double* data, const double* inputs, double* gradient,
                         double* hessian) noexcept nogil:
        """Return the value and write, unless `gradient` is NULL, both derivatives in the inputs."""
        return -INFINITY

    def logpmf(self, const double[:, ::1] data, const double[:, ::1] inputs,
               const double[::1] shared):
        """Each row's inputs are followed by the `shared` ones. A NaN gives NaN."""
        cdef Py_ssize_t t, i, row_input_count = inputs.shape[1]
        cdef double[::1] out = np.empty(data.shape[0])
        cdef double[::1] all_inputs = np.concatenate([np.empty(row_input_count), shared])
        cdef double total
        if not (data.shape[0] == inputs.shape[0] and data.shape[1] == self.n_data
                and all_inputs.shape[0] == self.n_inputs and row_input_count > 0):
            raise ValueError("the arrays do not match the term")
        with nogil:
            for t in range(data.shape[0]):
                memcpy(&all_inputs[0], &inputs[t, 0], row_input_count * sizeof(double))
                total = 0
                for i in range(self.n_data):
                    total += data[t, i]
                for i in range(row_input_count):
                    total += all_inputs[i]
                if isnan(total) or not self.fits_workspace(&data[t, 0]):
                    out[t] = NAN
                else:
                    out[t] = self.evaluate(&data[t, 0], &all_inputs[0], NULL, NULL)
        return out.base


@cython.final
cdef class Logit(Term):
    """The data is 0 or 1, and the input is the logit of its probability."""

    def __init__(self):
        self.n_data = self.n_inputs = 1

    cdef double evaluate(self, const double* data, const double* inputs, double* gradient,
                         double* hessian) noexcept nogil:
        cdef double sign = 2 * data[0] - 1, x = sign * inputs[0]
        cdef double value = (x if x < 0 else 0) - log1p(exp(-fabs(x))), derivative
        if gradient != NULL:
            derivative = exp(value - x)
            gradient[0], hessian[0] = sign * derivative, -derivative * exp(value)
        return value


@cython.final
cdef class Probit(Term):
    def __init__(self):
        self.n_data = self.n_inputs = 1

    cdef double evaluate(self, const double* data, const double* inputs, double* gradient,
                         double* hessian) noexcept nogil:
        cdef double sign = 2 * data[0] - 1, x = sign * inputs[0], value = log_ndtr(x), derivative
        if gradient != NULL:
            derivative = exp(-0.5 * x * x - 0.9189385332046727 - value)
            gradient[0], hessian[0] = sign * derivative, -derivative * (x + derivative)
        return value


@cython.final
cdef class Regression(Objective):
    """`weights` count how often each row occurs. `linked` flags the inputs that are means."""

    cdef Term term
    cdef Link link
    cdef const double[:, ::1] data, regressors, offset
    cdef const double[::1] weights
    cdef const Py_ssize_t[::1] owners, linked
    cdef double[::1] inputs, gradient, d_inputs, row_score
    cdef double[:, ::1] hessian

    def __init__(self, Term term, const double[:, ::1] data, const double[::1] weights,
                 const double[:, ::1] regressors, owners, const double[:, ::1] offset,
                 Link link not None, linked):
        cdef Py_ssize_t t, n = term.n_inputs
        self.term = term
        self.link = link
        self.data = data
        self.weights = weights
        self.regressors = regressors
        self.offset = offset
        self.size = regressors.shape[1]
        self.owners = np.asarray(owners, np.intp)
        self.linked = np.asarray(linked, np.intp)
        if not (data.shape[0] == weights.shape[0] == regressors.shape[0] == offset.shape[0]
                and data.shape[1] == term.n_data and self.owners.shape[0] == self.size
                and offset.shape[1] == self.linked.shape[0] == n
                and 0 <= min(self.owners) and max(self.owners) < n):
            raise ValueError("the arrays do not match the term")
        for t in range(data.shape[0]):
            if not term.fits_workspace(&data[t, 0]):
                raise ValueError("a row of data is out of the term's range")
        self.inputs = np.empty(n)
        self.gradient = np.empty(n)
        self.hessian = np.empty((n, n))
        self.d_inputs, self.row_score = np.empty(self.size), np.empty(self.size)

    cdef double evaluate_row(
        self, Py_ssize_t t, const double* params, bint differentiate
    ) noexcept nogil:
        """Write the inputs' derivatives to `d_inputs`, and the row's to `row_score`."""
        cdef Py_ssize_t i, input_index
        cdef double value
        memcpy(&self.inputs[0], &self.offset[t, 0], self.term.n_inputs * sizeof(double))
        for i in range(self.size):
            self.inputs[self.owners[i]] += self.regressors[t, i] * params[i]
        for i in range(self.term.n_inputs):
            if self.linked[i]:
                self.inputs[i] = self.link.compute_mean(self.inputs[i], 0)
        if not differentiate:
            return self.term.evaluate(&self.data[t, 0], &self.inputs[0], NULL, NULL)
        value = self.term.evaluate(&self.data[t, 0], &self.inputs[0], &self.gradient[0],
                                   &self.hessian[0, 0])
        for i in range(self.size):
            input_index = self.owners[i]
            self.d_inputs[i] = self.regressors[t, i]
            if self.linked[input_index]:
                self.d_inputs[i] *= self.link.compute_mean_derivative(self.inputs[input_index])
            self.row_score[i] = self.d_inputs[i] * self.gradient[input_index]
        return value

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t
        cdef double total = 0
        for t in range(self.data.shape[0]):
            total += self.weights[t] * self.evaluate_row(t, params, False)
        return total if isfinite(total) else -INFINITY

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        cdef Py_ssize_t t, i, j, input_index, n = self.size
        cdef double curvature, link_curvature
        memset(score, 0, n * sizeof(double))
        memset(information, 0, n * n * sizeof(double))
        for t in range(self.data.shape[0]):
            self.evaluate_row(t, params, True)
            for i in range(n):
                score[i] += self.weights[t] * self.row_score[i]
                input_index = self.owners[i]
                link_curvature = (
                    self.link.compute_curvature(self.inputs[input_index])
                    if self.linked[input_index] else 0
                )
                for j in range(i + 1):
                    curvature = (self.hessian[input_index, self.owners[j]] * self.d_inputs[i]
                                 * self.d_inputs[j])
                    if link_curvature != 0 and self.owners[j] == input_index:
                        curvature += link_curvature * self.row_score[i] * self.regressors[t, j]
                    information[i * n + j] -= self.weights[t] * curvature
        symmetrize_lower(information, n)

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        cdef Py_ssize_t t, i, j, n = self.size
        memset(information, 0, n * n * sizeof(double))
        for t in range(self.data.shape[0]):
            self.evaluate_row(t, params, True)
            for i in range(n):
                for j in range(i + 1):
                    information[i * n + j] += (self.weights[t] * self.row_score[i]
                                               * self.row_score[j])
        symmetrize_lower(information, n)

    def rows(self, const double[::1] params, bint differentiate):
        """Return each row's unweighted term, or its gradient if `differentiate`."""
        cdef Py_ssize_t t, n = self.size if differentiate else 1
        cdef double[:, ::1] out = np.empty((self.data.shape[0], n))
        if params.shape[0] != self.size:
            raise ValueError(f"expected {self.size} parameters, got {params.shape[0]}")
        with nogil:
            for t in range(self.data.shape[0]):
                out[t, 0] = self.evaluate_row(t, &params[0], differentiate)
                if differentiate:
                    memcpy(&out[t, 0], &self.row_score[0], n * sizeof(double))
        return out.base


cdef void symmetrize_lower(double* matrix, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            matrix[j * n + i] = matrix[i * n + j]


def simulate_binary(const Py_ssize_t[::1] lags, const double[::1] coefficients,
                    const double[:, ::1] latent_values, double[:, ::1] counts):
    """Fill `counts`, which is (paths, past and new periods), after its past.

    A count is 1 if its latent value (predictor plus noise) is positive once the lags are added.
    """
    cdef Py_ssize_t path, t, i, max_lag = counts.shape[1] - latent_values.shape[1]
    cdef double total
    if not (counts.shape[0] == latent_values.shape[0] and lags.shape[0] == coefficients.shape[0]
            and max_lag >= max(lags, default=0)):
        raise ValueError("the arrays do not match the model")
    with nogil:
        for path in range(counts.shape[0]):
            for t in range(max_lag, counts.shape[1]):
                total = latent_values[path, t - max_lag]
                for i in range(lags.shape[0]):
                    total += coefficients[i] * counts[path, t - lags[i]]
                counts[path, t] = total > 0
