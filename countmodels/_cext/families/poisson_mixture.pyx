"""The mixture of two Poisson distributions.

The shapes are w, the weight of the lower component, and the relative gap c. The higher mean is
1 / (1 - w c) times the overall mean, and the lower mean is 1 - c times the higher.
"""

cimport cython
from libc.math cimport exp, floor, fmax, fmin, log, log1p, sqrt
from libc.string cimport memset

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.families.laplace cimport add_transforms
from countmodels._cext.numerics.samplers cimport bitgen_t, random_standard_uniform
from countmodels._cext.numerics.sampling cimport draw_gamma_poisson
from countmodels._cext.numerics.derivatives cimport add_outer
from countmodels._cext.numerics.special cimport poisson_logpmf

# Caps the log of a ratio of probabilities, so that the squared derivatives stay finite.
cdef double MAX_LOG_RATIO = 150


cdef struct ComponentRatios:
    # Each component's probability of a count, over the mixture's.
    double low, high
    # The first two derivatives of `low`'s numerator in the gap, over the same denominator.
    double derivative, curvature


@cython.final
cdef class PoissonMixture(Family):
    # `ratio` is the lower mean over the higher, and `scale` the higher over the overall one.
    cdef double ratio, log_ratio, scale, log_scale, log_weight, log_high_weight

    def __cinit__(self):
        self.n_shapes = 2

    cdef void set_shapes(self, const double* shapes) noexcept nogil:
        self.shapes[0], self.shapes[1] = shapes[0], shapes[1]
        self.log_weight = log(shapes[0])
        self.log_high_weight = log1p(-shapes[0])
        self.ratio = 1 - shapes[1]
        self.log_ratio = log1p(-shapes[1])
        self.scale = 1 / (1 - shapes[0] * shapes[1])
        self.log_scale = log(self.scale)

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef double rate = mean * self.scale, log_rate = log_mean + self.log_scale
        cdef double low, high = poisson_logpmf(self.log_factorial, y, rate, log_rate)
        if self.shapes[0] * self.shapes[1] == 0:
            return high
        high += self.log_high_weight
        low = self.log_weight + poisson_logpmf(self.log_factorial, y, rate * self.ratio,
                                               log_rate + self.log_ratio)
        if low < high:
            return high + log1p(exp(low - high))
        return low + log1p(exp(high - low)) if low > high else low + log(2)

    cdef ComponentRatios compute_ratios(self, double y, double rate) noexcept nogil:
        cdef ComponentRatios out
        cdef double w = self.shapes[0], lower = rate * self.ratio, squared, inverse
        cdef double log_odds = self.shapes[1] * rate + (y * self.log_ratio if y > 0 else 0)
        cdef double odds = exp(fmin(log_odds, MAX_LOG_RATIO))
        out.high = 1 / (w * odds + 1 - w)
        out.low = odds * out.high
        if self.ratio > 0:
            # Each form of (y - lower)^2 - y cancels where the other does not.
            squared = y * (y - 1) - lower * (2 * y - lower) if lower < 1 else (y - lower) ** 2 - y
            out.derivative = out.low * (lower - y) / self.ratio
            out.curvature = out.low * squared / (self.ratio * self.ratio)
        elif y == 0:
            out.derivative, out.curvature = out.low * rate, out.low * rate * rate
        else:
            # At a lower mean of 0, only the counts 1 and 2 have nonzero derivatives.
            inverse = exp(fmin(rate, MAX_LOG_RATIO)) / (1 - w)
            out.derivative = -inverse if y == 1 else 0
            out.curvature = -2 * rate * inverse if y == 1 else 2 * inverse if y == 2 else 0
        return out

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        """Differentiate at a fixed higher mean, then apply the chain rule through its log."""
        cdef double w = self.shapes[0], rate = mean * self.scale, lower = rate * self.ratio
        cdef double low_residual = y - lower, high_residual = y - rate
        cdef double[2] d_log_rate = [self.shapes[1] * self.scale, w * self.scale]
        cdef ComponentRatios ratios = self.compute_ratios(y, rate)
        cdef double low = w * ratios.low, high = (1 - w) * ratios.high
        cdef int i, j
        out.mean = low * low_residual + high * high_residual
        out.shape[0], out.shape[1] = ratios.low - ratios.high, w * ratios.derivative
        out.mean_mean = low * lower + high * rate - low * high * (rate - lower) ** 2
        out.mean_shape[0] = -ratios.low * ratios.high * (rate - lower)
        out.mean_shape[1] = -out.shape[1] * high * (rate - lower) - low * rate
        out.shape_shape[0][0] = out.shape[0] * out.shape[0]
        out.shape_shape[1][0] = -ratios.derivative * ratios.high
        out.shape_shape[1][1] = out.shape[1] * out.shape[1] - w * ratios.curvature
        for i in range(2):
            for j in range(i + 1):
                out.shape_shape[i][j] += (
                    d_log_rate[i] * out.mean_shape[j] + d_log_rate[j] * out.mean_shape[i]
                    + d_log_rate[i] * d_log_rate[j] * out.mean_mean
                    - out.mean * (d_log_rate[i] * d_log_rate[i] if i == j else self.scale
                                  * self.scale))
        for i in range(2):
            out.shape[i] += d_log_rate[i] * out.mean
            out.mean_shape[i] += d_log_rate[i] * out.mean_mean

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        memset(out, 0, sizeof(Derivatives))
        self.add_information(self.shapes[0], mean * self.scale * self.ratio, mean, exact, out)
        self.add_information(1 - self.shapes[0], mean * self.scale, mean, exact, out)

    cdef void add_information(self, double weight, double rate, double mean, bint exact,
                              Derivatives* out) noexcept nogil:
        """Add one component's part. Terms are smooth, so the stride grows with the variance."""
        cdef double std = sqrt(rate), log_rate = log(rate), probability
        cdef double radius = 9 * std + 16 if exact else 3 * std + 3
        cdef double stride = fmax(floor(std / 6 if exact else std), 1)
        cdef double y = fmax(floor(rate - radius), 0)
        cdef Derivatives derivatives
        cdef int _
        for _ in range(300):
            probability = exp(poisson_logpmf(self.log_factorial, y, rate, log_rate))
            self.compute_derivatives(y, mean, &derivatives)
            add_outer(weight * probability * stride, &derivatives, out)
            y += stride
            if y > rate + radius:
                break

    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil:
        cdef double w = self.shapes[0]
        memset(out, 0, n_nodes * sizeof(double))
        add_transforms(counts, counts, n, nodes, n_nodes, False, 1, 0, 1, out)
        add_transforms(means, counts, n, nodes, n_nodes, True, self.scale * self.ratio, 0, -w, out)
        add_transforms(means, counts, n, nodes, n_nodes, True, self.scale, 0, w - 1, out)

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        cdef double reduction = shapes[0] * shapes[1]
        if reduction > 0 and random_standard_uniform(bitgen) < shapes[0]:
            mean *= 1 - shapes[1]
        return draw_gamma_poisson(bitgen, 0, mean / (1 - reduction))
