"""The base class of the family kernels, with the array loops built on its scalar methods."""

from libc.math cimport INFINITY, NAN, fmax, isnan, log
from libc.string cimport memset

from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.special cimport TABLE_SIZE

import numpy as np

cdef double[TABLE_SIZE] LOG_FACTORIAL
for count in range(1, TABLE_SIZE):
    LOG_FACTORIAL[count] = LOG_FACTORIAL[count - 1] + log(count)


cdef class Family:
    """A distribution with a mean and `n_shapes` shapes. It caches tables, so is not thread-safe.

    Methods that a subclass does not override return NaN, or a count of -1.
    """

    def __cinit__(self):
        if type(self) is Family:
            raise TypeError("Family is not itself a family")
        self.log_factorial = LOG_FACTORIAL
        self.trials = INFINITY

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_shapes):
            self.shapes[k] = shapes[k]

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        return NAN

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        out.mean = out.mean_mean = NAN

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        """Expectations of the negated second derivatives. Solvers do not need `exact`."""
        out.mean_mean = NAN

    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil:
        """Also write the derivatives to `out`, unless NULL. Only GLARMA residuals need this."""
        return NAN

    cdef double approximate_mode(self, double mean) noexcept nogil:
        """Return a point near the mode, from which sums over counts proceed outward."""
        return mean

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        """At each node s, sum exp(-s y) minus its expectation over the observed counts."""
        cdef Py_ssize_t node_index
        for node_index in range(n_nodes):
            out[node_index] = NAN

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        """One count, or -1 on overflow."""
        return -1

    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil:
        """The count at a normal score, or -1 on overflow. Copulas and `LatentARMA` need it."""
        return -1

    cdef void set_offset(self, double offset) noexcept nogil:
        if self.is_bounded:
            self.trials = to_trials(offset)

    cdef double to_log_mean(self, double mean) noexcept nogil:
        """The log of the mean, or a bounded family's logit."""
        if not self.is_bounded:
            return log(mean)
        # A mean that equals the trials was rounded up to them.
        return log(mean / fmax(self.trials - mean, 1e-17 * self.trials + 1e-300))

    cdef double checked_logpmf(self, double y, double mean) noexcept nogil:
        if y < 0 or mean < 0 or (mean == 0 and y > 0) or y > self.trials:
            return -INFINITY
        return self.logpmf(y, mean, self.to_log_mean(mean))

    cdef double add_logpmfs(self, double total, const double* counts, const double* means,
                            const double* log_means, const double* offset,
                            Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(n):
            if not isnan(counts[t]):
                if self.is_bounded:
                    self.trials = to_trials(offset[t])
                total += self.logpmf(counts[t], means[t], log_means[t])
        return total

    cdef void fill_derivatives(self, const double* counts, const double* means,
                               const double* offset,
                               Py_ssize_t n, Derivatives* out) noexcept nogil:
        """Where a count is missing, its entry of `out` is undefined."""
        cdef Py_ssize_t t
        for t in range(n):
            if not isnan(counts[t]):
                if self.is_bounded:
                    self.trials = to_trials(offset[t])
                self.compute_derivatives(counts[t], means[t], out + t)

    def tabulate_logpmf(self, const double[:, ::1] shapes, const double[:, ::1] counts,
                        const double[:, ::1] means, const double[:, ::1] trials=None,
                        const double[:, ::1] logits=None):
        """`shapes` has a row for each series, and the other arrays a column.

        `logits` preserve the precision that a mean loses near zero or near `trials`.
        """
        cdef Py_ssize_t t, i
        cdef double[:, ::1] out = np.empty((counts.shape[0], counts.shape[1]))
        cdef bint has_logits = logits is not None
        validate_dimensions(self, shapes, counts, means, trials)
        if has_logits:
            validate_dimensions(self, shapes, counts, logits, trials)
        with nogil:
            for i in range(counts.shape[1]):
                if self.n_shapes:
                    self.set_shapes(&shapes[i, 0])
                for t in range(counts.shape[0]):
                    if self.is_bounded:
                        self.trials = trials[t, i]
                    if isnan(counts[t, i] + means[t, i]):
                        out[t, i] = NAN
                    elif has_logits and 0 <= counts[t, i] <= self.trials:
                        out[t, i] = self.logpmf(counts[t, i], means[t, i], logits[t, i])
                    else:
                        out[t, i] = self.checked_logpmf(counts[t, i], means[t, i])
        return out.base

    def tabulate_derivatives(self, Link link not None, const double[:, ::1] shapes,
                             const double[:, ::1] counts, const double[:, ::1] means, bint expected,
                             bint exact, const double[:, ::1] trials=None):
        """The fields of `Derivatives`, as (fields, rows, series).

        The first derivatives in the predictor and in each shape precede the lower triangle of
        the negated second derivatives, row by row. A family without shapes is padded to one.
        """
        cdef Py_ssize_t t, i, k, j, index, n = max(self.n_shapes, 1)
        cdef double[:, :, ::1] out = np.zeros(
            ((n + 1) * (n + 4) // 2, counts.shape[0], counts.shape[1]))
        cdef Derivatives derivatives
        validate_dimensions(self, shapes, counts, means, trials)
        memset(&derivatives, 0, sizeof(derivatives))
        with nogil:
            for i in range(counts.shape[1]):
                if self.n_shapes:
                    self.set_shapes(&shapes[i, 0])
                for t in range(counts.shape[0]):
                    if isnan(counts[t, i]):
                        continue
                    if self.is_bounded:
                        self.trials = trials[t, i]
                    if expected:
                        self.compute_expected_information(means[t, i], exact, &derivatives)
                    else:
                        self.compute_derivatives(counts[t, i], means[t, i], &derivatives)
                    link.apply_chain_rule(&means[t, i], 1, &derivatives)
                    out[0, t, i], out[n + 1, t,
                                      i], index = derivatives.mean, derivatives.mean_mean, n + 2
                    for k in range(n):
                        out[1 + k, t, i], out[index, t,
                                              i] = derivatives.shape[k], derivatives.mean_shape[k]
                        for j in range(k + 1):
                            out[index + 1 + j, t, i] = derivatives.shape_shape[k][j]
                        index += k + 2
        return out.base

    def tabulate_laplace_residuals(self, const double[:, ::1] shapes, const double[::1, :] counts,
                                   const double[::1, :] means, const double[::1] nodes):
        """`sum_laplace_residuals`, as (nodes, series)."""
        cdef Py_ssize_t i
        cdef double[:, ::1] residuals = np.empty((counts.shape[1], nodes.shape[0]))
        validate_dimensions(self, shapes, counts, means, None)
        if counts.shape[0] == 0 or nodes.shape[0] == 0:
            raise ValueError("the arrays are empty")
        with nogil:
            for i in range(counts.shape[1]):
                if self.n_shapes:
                    self.set_shapes(&shapes[i, 0])
                self.sum_laplace_residuals(&counts[0, i], &means[0, i], counts.shape[0], &nodes[0],
                                           nodes.shape[0], &residuals[i, 0])
        return np.ascontiguousarray(residuals.base.T)


cdef validate_dimensions(Family family, const double[:, :] shapes, const double[:, :] counts,
                         const double[:, :] means, const double[:, :] trials):
    if not (counts.shape[0] == means.shape[0] and shapes.shape[1] == family.n_shapes
            and shapes.shape[0] == counts.shape[1] == means.shape[1]):
        raise ValueError("the arrays do not match")
    if family.is_bounded and (trials is None or trials.shape[0] != counts.shape[0]
                              or trials.shape[1] != counts.shape[1]):
        raise ValueError("a bounded family needs the trials of each count")
