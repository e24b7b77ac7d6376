"""Log-probabilities of rectangles under a multivariate normal distribution with unit variances.

Each method also gives the `gradient` g and the `information` J, the negative Hessian, of log P in
the mean. The derivative in the correlation matrix is then (g g' - J) / 2.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, fabs, fmax, log, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

from countmodels._cext.numerics.dense cimport add_scaled, dot, invert, multiply
from countmodels._cext.numerics.normal cimport Moments, draw_truncated_normal, interval_moments

import numpy as np

# Expectation propagation needs no sampling if the terms of its correction total less than this.
# The error that remains is then under a tenth of that total.
cdef double MAX_EP_CORRECTION = 0.02
cdef double SAMPLING_TOLERANCE = 1e-3
# The fraction of a later site's precision that the proposal uses. All of it would give the
# proposal lighter tails than the target where an interval is open.
cdef double LOOKAHEAD_WEIGHT = 0.4


@cython.final
cdef class Rectangle:
    """The workspace for one rectangle, reduced to its `d` bounded coordinates."""

    cdef Py_ssize_t d
    cdef bint with_derivatives
    cdef object memory
    cdef Py_ssize_t[::1] source
    cdef Moments* tilted
    cdef double* lower
    cdef double* upper
    cdef double* gradient
    cdef double* site_mean
    cdef double* site_var
    cdef double* cavity_mean
    cdef double* cavity_var
    cdef double* first
    cdef double* second
    cdef double* third
    cdef double* corr
    cdef double* information
    cdef double* work
    cdef double* second_work

    def __init__(self, Py_ssize_t n, bint with_derivatives):
        cdef double[::1] memory = np.zeros(15 * n + 4 * n * n)
        self.memory = memory
        self.with_derivatives = with_derivatives
        self.source = np.zeros(n, np.intp)
        self.tilted = <Moments*> &memory[0]
        self.lower = &memory[5 * n]
        self.upper = self.lower + n
        self.gradient = self.upper + n
        self.site_mean = self.gradient + n
        self.site_var = self.site_mean + n
        self.cavity_mean = self.site_var + n
        self.cavity_var = self.cavity_mean + n
        self.first = self.cavity_var + n
        self.second = self.first + n
        self.third = self.second + n
        self.corr = self.third + n
        self.information = self.corr + n * n
        self.work = self.information + n * n
        self.second_work = self.work + n * n

    cdef bint load_bounds(self, const double* lower, const double* upper, const double* corr,
                          Py_ssize_t n) noexcept nogil:
        """Keep the bounded coordinates, the least likely first. False if an interval is empty."""
        cdef Py_ssize_t i, j, d = 0
        cdef Moments moments
        for i in range(n):
            if not lower[i] < upper[i]:
                return False
            if lower[i] > -INFINITY or upper[i] < INFINITY:
                interval_moments(lower[i], upper[i], upper[i] - lower[i], &moments)
                j = d
                while j > 0 and self.tilted[j - 1].log_mass > moments.log_mass:
                    self.tilted[j], self.source[j] = self.tilted[j - 1], self.source[j - 1]
                    j -= 1
                self.tilted[j] = moments
                self.source[j] = i
                d += 1
        self.d = d
        for i in range(d):
            self.lower[i], self.upper[i] = lower[self.source[i]], upper[self.source[i]]
            for j in range(d):
                self.corr[i * d + j] = corr[self.source[i] * n + self.source[j]]
        return True

    cdef inline void set_tilted_moments(self, Py_ssize_t i, double mean, double std) noexcept nogil:
        cdef double scale = 1 / std
        interval_moments((self.lower[i] - mean) * scale, (self.upper[i] - mean) * scale,
                         (self.upper[i] - self.lower[i]) * scale, &self.tilted[i])

    # Quadrature, for x[i] = loading[i] * factor + spread * noise[i]. Loadings are in `first`.

    cdef bint has_one_factor(self) noexcept nogil:
        """Whether all correlations are equal and not negative, or there is only one."""
        cdef Py_ssize_t i, j, d = self.d
        cdef double common = self.corr[1] if d > 1 else 0
        for i in range(d):
            self.first[i] = sqrt(fabs(common))
            for j in range(i):
                if self.corr[i * d + j] != common:
                    return False
        if d == 2 and common < 0:
            self.first[1] = -self.first[1]
        return common >= 0 or d == 2

    cdef double log_integrand(self, double factor, double std) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = -0.5 * factor * factor
        for i in range(self.d):
            self.set_tilted_moments(i, self.first[i] * factor, std)
            total += self.tilted[i].log_mass
        return total

    cdef double find_factor_mode(self, double std, double spacing) noexcept nogil:
        """Newton's method within a bracket. The log-integrand's curvature is at least 1."""
        cdef Py_ssize_t i, _
        cdef double factor = 0, low = -INFINITY, high = INFINITY, derivative, curvature, ratio
        for _ in range(100):
            self.log_integrand(factor, std)
            derivative = -factor
            curvature = 1
            for i in range(self.d):
                ratio = self.first[i] / std
                derivative += ratio * self.tilted[i].mean
                curvature += ratio * ratio * (1 - self.tilted[i].var)
            if derivative > 0:
                low = factor
            else:
                high = factor
            factor += derivative / curvature
            if fabs(derivative) < sqrt(curvature) or high - low < spacing:
                break
            if not low < factor < high:
                factor = 0.5 * (low + high)
        return factor

    cdef double integrate_factor(self) noexcept nogil:
        """Apply the trapezoidal rule outward from the mode, spaced for the maximum curvature."""
        cdef Py_ssize_t i, node, d = self.d
        cdef double std = sqrt(1 - self.first[0] * self.first[0])
        cdef double spacing = 0.9 / sqrt(1 + d * (self.first[0] / std) ** 2)
        cdef double mode = self.find_factor_mode(std, spacing), weight, total = 0
        cdef double log_max = self.log_integrand(mode, std)
        cdef int side
        self.clear_sums()
        for side in range(-1, 2, 2):
            node = side < 0
            weight = 1
            while weight > 1e-11:
                weight = exp(self.log_integrand(mode + side * node * spacing, std) - log_max)
                total += weight
                node += 1
                if self.with_derivatives:
                    for i in range(d):
                        self.second[i] = self.tilted[i].mean / std
                        self.information[i * d + i] += weight * (1 - self.tilted[i].var) / std ** 2
                    self.add_to_sums(weight, self.second)
        self.finish_sums(total)
        return log_max + log(total * spacing) - 0.91893853320467274178

    cdef void clear_sums(self) noexcept nogil:
        memset(self.gradient, 0, self.d * sizeof(double))
        memset(self.information, 0, self.d * self.d * sizeof(double))

    cdef inline void add_to_sums(self, double weight, const double* gradient) noexcept nogil:
        cdef Py_ssize_t i
        add_scaled(self.gradient, weight, gradient, self.d)
        for i in range(self.d):
            add_scaled(self.information + i * self.d, -weight * gradient[i], gradient, i + 1)

    cdef void finish_sums(self, double total) noexcept nogil:
        cdef Py_ssize_t i, j, d = self.d
        for i in range(d if self.with_derivatives else 0):
            self.gradient[i] /= total
            for j in range(i + 1):
                self.information[i * d + j] = (
                    self.information[i * d + j] / total + self.gradient[i] * self.gradient[j]
                )
                self.information[j * d + i] = self.information[i * d + j]

    # Expectation propagation. Each interval acts as a noisy observation, its site, and
    # `information` is the inverse of the correlation matrix plus the sites' variances.

    cdef inline void fit_site(self, Py_ssize_t i) noexcept nogil:
        cdef double shrinkage = fmax(1 - self.tilted[i].var, 1e-8)
        self.site_var[i] = self.cavity_var[i] * self.tilted[i].var / shrinkage
        self.site_mean[i] = (
            self.cavity_mean[i] + sqrt(self.cavity_var[i]) * self.tilted[i].mean / shrinkage)

    cdef inline double update_cavity(self, Py_ssize_t i) noexcept nogil:
        """Compute the cavity distribution of x[i]; return its site's squared moment mismatch."""
        cdef double total_var = 1 / self.information[i * self.d + i], std
        self.gradient[i] = dot(self.information + i * self.d, self.site_mean, self.d)
        self.cavity_var[i] = fmax(total_var - self.site_var[i], 1e-14)
        self.cavity_mean[i] = self.site_mean[i] - self.gradient[i] * total_var
        std = sqrt(self.cavity_var[i])
        self.set_tilted_moments(i, self.cavity_mean[i], std)
        return ((self.tilted[i].mean - self.gradient[i] * std) ** 2
                + (self.tilted[i].var - self.site_var[i] / total_var) ** 2)

    cdef void update_sites(self) noexcept nogil:
        """Update the sites sequentially: slower than in parallel, but it does not oscillate."""
        cdef Py_ssize_t i, j, d = self.d
        cdef double previous_var, change
        for i in range(d):
            self.update_cavity(i)
            previous_var = self.site_var[i]
            self.fit_site(i)
            change = ((self.site_var[i] - previous_var) * (self.cavity_var[i] + previous_var)
                      / (self.cavity_var[i] + self.site_var[i]))
            memcpy(self.first, self.information + i * d, d * sizeof(double))
            for j in range(d):
                add_scaled(self.information + j * d, -change * self.first[j], self.first, d)

    cdef double run_expectation_propagation(self) noexcept nogil:
        cdef Py_ssize_t i, iteration, d = self.d
        cdef double log_det, total, residual, previous = 4
        cdef bint is_sequential = False
        for i in range(d):
            self.cavity_mean[i] = 0
            self.cavity_var[i] = 1
            self.fit_site(i)
        for iteration in range(60):
            memcpy(self.information, self.corr, d * d * sizeof(double))
            for i in range(d):
                self.information[i * d + i] += self.site_var[i]
            log_det = invert(self.information, d)
            residual = 0
            for i in range(d):
                residual += self.update_cavity(i)
            if not residual > (1e-13 if self.with_derivatives else 1e-8) or iteration == 59:
                break
            is_sequential |= residual > 0.1 * previous
            previous = residual
            if is_sequential:
                self.update_sites()
            else:
                for i in range(d):
                    self.fit_site(i)
        total = -0.5 * (log_det + dot(self.gradient, self.site_mean, d))
        for i in range(d):
            total += self.tilted[i].log_mass + 0.5 * (
                self.gradient[i] ** 2 / self.information[i * d + i]
                - log(self.information[i * d + i]))
        return total

    cdef double compute_correction(self, double* magnitude) noexcept nogil:
        """The leading terms of the cumulant expansion of Opper, Paquet and Winther (2013)."""
        cdef Py_ssize_t i, j, d = self.d
        cdef double total = 0, var, scale, correlation, skew, kurtosis
        magnitude[0] = 0
        for i in range(d):
            var = fmax(self.tilted[i].var, 1e-60)
            self.first[i] = self.site_var[i] / sqrt(self.cavity_var[i] * var)
            self.second[i] = self.tilted[i].third / (var * sqrt(var))
            self.third[i] = self.tilted[i].fourth / (var * var)
            self.work[i * d + i] = 0
            for j in range(i):
                scale = self.first[i] * self.first[j]
                correlation = -scale * self.information[i * d + j]
                skew = self.second[i] * self.second[j] * correlation * correlation * (1. / 6)
                kurtosis = (
                    self.third[i] * self.third[j] * correlation * correlation * correlation
                    * (1. / 24)
                )
                total += correlation * (skew + kurtosis)
                magnitude[0] += fabs(correlation * skew) + fabs(correlation * kurtosis)
                self.work[i * d + j] = self.work[j * d + i] = scale * (3 * skew + 4 * kurtosis)
        if self.with_derivatives and magnitude[0] > 1e-8:
            multiply(self.information, self.work, self.second_work, d)
            multiply(self.second_work, self.information, self.work, d)
            add_scaled(self.information, -1, self.work, d * d)
        return total

    # Quasi-Monte Carlo. Coordinates are drawn in turn within their intervals, conditional on
    # the earlier draws and the later sites, so that the weights are nearly constant.

    cdef double prepare_proposal(self) noexcept nogil:
        """Set x[i]'s mean to third[i] - work[i] . x and its precision to work[i, i].

        Leaves the precision matrix in `second_work`, and returns the weights' constant.
        """
        cdef Py_ssize_t i, j, d = self.d
        cdef double precision, multiplier, linear_term, constant
        cdef double* row
        memcpy(self.second_work, self.corr, d * d * sizeof(double))
        constant = -0.5 * invert(self.second_work, d)
        memcpy(self.work, self.second_work, d * d * sizeof(double))
        memset(self.third, 0, d * sizeof(double))
        for i in range(d - 1, -1, -1):
            row = self.work + i * d
            precision = 1 / fmax(self.site_var[i], 1e-30)
            if self.upper[i] - self.lower[i] == INFINITY:
                precision *= LOOKAHEAD_WEIGHT
            linear_term = self.cavity_mean[i] + sqrt(self.cavity_var[i]) * self.tilted[i].mean
            linear_term = precision * linear_term + self.tilted[i].mean / sqrt(self.cavity_var[i])
            for j in range(i):
                multiplier = row[j] / (row[i] + precision)
                add_scaled(self.work + j * d, -multiplier, row, j + 1)
                self.third[j] -= multiplier * (self.third[i] + linear_term)
            for j in range(i):
                row[j] /= row[i]
            self.third[i] /= row[i]
            constant -= 0.5 * log(row[i])
            row[i] = sqrt(row[i])
        return constant

    cdef double draw(self, const uint32_t* point, uint64_t seed) noexcept nogil:
        """Put x in `first` and the precision times x in `second`; return the log weight."""
        cdef Py_ssize_t i, d = self.d
        cdef double mean, scale, noise, log_mass, total = 0
        cdef uint32_t shift
        for i in range(d):
            seed = seed * 6364136223846793005ULL + 1442695040888963407ULL
            shift = ((seed ^ (seed >> 29)) * 0xBF58476D1CE4E5B9ULL) >> 32
            mean = self.third[i] - dot(self.work + i * d, self.first, i)
            scale = self.work[i * d + i]
            noise = draw_truncated_normal(
                (self.lower[i] - mean) * scale, (self.upper[i] - mean) * scale,
                (self.upper[i] - self.lower[i]) * scale,
                ((point[i] ^ shift) + 0.5) / 4294967296.0, &log_mass)
            self.first[i] = mean + noise / scale
            total += log_mass + 0.5 * noise * noise
        for i in range(d):
            self.second[i] = dot(self.second_work + i * d, self.first, d)
        return total - 0.5 * dot(self.first, self.second, d)

    cdef double integrate_by_sampling(self, double ep_estimate, const uint32_t[:, ::1] points,
                                      uint64_t seed) noexcept nogil:
        """Double the number of points until the estimate converges or `points` is exhausted."""
        cdef Py_ssize_t count = 0, checkpoint = 64
        cdef double constant = self.prepare_proposal() - ep_estimate, weight, total = 0
        cdef double estimate = 0, change = INFINITY, previous_change
        self.clear_sums()
        while count < points.shape[0]:
            weight = exp(self.draw(&points[count, 0], seed) + constant)
            total += weight
            count += 1
            if self.with_derivatives:
                self.add_to_sums(weight, self.second)
            if count == checkpoint:
                previous_change = change
                change = fabs(total / count - estimate)
                estimate = total / count
                checkpoint = 2 * count
                if count >= 512 and fmax(change, 0.5 * previous_change) < SAMPLING_TOLERANCE:
                    break
        self.finish_sums(total)
        add_scaled(self.information, 1, self.second_work, self.d * self.d)
        return ep_estimate + log(total / count)


def evaluate_rectangles(const double[:, ::1] lower, const double[:, ::1] upper,
                        const double[:, ::1] corr,
                        const uint32_t[:, ::1] points, const Py_ssize_t[::1] seeds,
                        unsigned char[::1] sampled, bint select_rows, bint differentiate):
    """Return log P for each row, with its gradient and negative Hessian if `differentiate`.

    `sampled` flags the rows that need quasi-Monte Carlo; with `select_rows` it is filled in here.
    The Sobol `points` are shifted by each row's seed; if there are no points, no row is sampled.
    """
    cdef Py_ssize_t row, i, j, rows = lower.shape[0], n = corr.shape[0]
    if not (n == corr.shape[1] == lower.shape[1] == upper.shape[1] == points.shape[1] > 0
            and rows == upper.shape[0] == seeds.shape[0] == sampled.shape[0]):
        raise ValueError("the arrays do not match")
    cdef Rectangle rectangle = Rectangle(n, differentiate)
    cdef double[::1] log_probs = np.zeros(rows)
    cdef double[:, ::1] gradients = np.zeros((rows * differentiate, n))
    cdef double[:, :, ::1] curvatures = np.zeros((rows * differentiate, n, n))
    cdef double magnitude = NAN
    with nogil:
        for row in range(rows):
            if not rectangle.load_bounds(&lower[row, 0], &upper[row, 0], &corr[0, 0], n):
                log_probs[row] = -INFINITY
                continue
            if rectangle.d == 0:
                continue
            if rectangle.has_one_factor():
                log_probs[row] = rectangle.integrate_factor()
            else:
                log_probs[row] = rectangle.run_expectation_propagation()
                log_probs[row] += rectangle.compute_correction(&magnitude)
                if select_rows:
                    sampled[row] = magnitude > MAX_EP_CORRECTION
                if sampled[row] and points.shape[0]:
                    log_probs[row] = rectangle.integrate_by_sampling(
                        log_probs[row], points, seeds[row]
                    )
            for i in range(rectangle.d if differentiate else 0):
                gradients[row, rectangle.source[i]] = rectangle.gradient[i]
                for j in range(rectangle.d):
                    curvatures[row, rectangle.source[i],
                               rectangle.source[j]] = rectangle.information[i * rectangle.d + j]
    return log_probs.base, gradients.base, curvatures.base


def compute_truncated_moments(const double[::1] lower, const double[::1] upper):
    """The log-probability, mean and variance of a standard normal within each interval."""
    cdef Py_ssize_t i
    cdef double[:, ::1] out = np.empty((3, lower.shape[0]))
    cdef Moments result
    if upper.shape[0] != lower.shape[0]:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(lower.shape[0]):
            interval_moments(lower[i], upper[i], upper[i] - lower[i], &result)
            out[0, i], out[1, i], out[2, i] = result.log_mass, result.mean, result.var
    return out.base
