"""The Conway-Maxwell-Poisson family, set by its mean (Huang, 2017).

With D(y) the Poisson log-probability at the same mean,

    log P(y) = shape D(y) + tilt (y - mean) - log_norm,

where the tilt is solved to give that mean. In this form no large terms cancel. The solution
is smooth in the log of the mean, so it is interpolated from a few solutions for each shape.
"""

cimport cython
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport (
    INFINITY,
    M_PI,
    NAN,
    cos,
    exp,
    expm1,
    fabs,
    floor,
    fmax,
    fmin,
    log,
    log1p,
    sqrt,
)
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from countmodels._cext.families.family cimport Family, Derivatives, validate_dimensions
from countmodels._cext.numerics.samplers cimport (
    bitgen_t,
    random_standard_exponential,
    random_standard_uniform,
)
from countmodels._cext.numerics.sampling cimport is_in_count_range
from countmodels._cext.numerics.special cimport poisson_logpmf
from countmodels._cext.families.summation cimport Summation, SummedFamily

import numpy as np


# The fields of a solution. R, the shape's score, is the residual of D(Y) regressed on Y.
cdef enum:
    TILT
    LOG_NORM
    VARIANCE
    THIRD_MOMENT
    D_MEAN
    D_COEFFICIENT
    R_VARIANCE
    R_BY_SQUARE  # E R (Y - mean)^2
    R_SQUARE_BY_Y  # E R^2 (Y - mean)
    FIELD_COUNT


cdef enum:
    DEGREE = 12
    CACHE_SIZE = 1024


cdef struct Segment:
    # Chebyshev coefficients on an interval of log means. A large shape makes the fields step-like.
    bint is_smooth
    double[DEGREE][FIELD_COUNT] coefficients


cdef double SEGMENT_WIDTH = 0.5
# Below this mean the distribution equals its limit.
cdef double MIN_MEAN = 1e-60
cdef double[DEGREE][DEGREE] COSINES
for order in range(DEGREE):
    for node in range(DEGREE):
        COSINES[order][node] = cos(M_PI * order * (node + 0.5) / DEGREE)


@cython.final
cdef class TiltedFamily(Family):
    """The unnormalised, exponentially tilted distribution."""

    cdef double tilt

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        return (self.shapes[0] * poisson_logpmf(self.log_factorial, y, mean, log_mean)
                + self.tilt * (y - mean))

    cdef double approximate_mode(self, double mean) noexcept nogil:
        """The mode."""
        return mean * exp(self.tilt / self.shapes[0]) if self.shapes[0] > 0 else 0


cdef void update_tilt(Summation sums, double step, double mean) noexcept nogil:
    """A small change in the tilt needs no new points."""
    cdef Py_ssize_t i
    cdef double change, total = 0
    for i in range(sums.size):
        change = sums.probabilities[i] * expm1(step * (sums.points[i] - mean))
        sums.probabilities[i] += change
        total += change
    sums.log_mass += log1p(total)
    for i in range(sums.size):
        sums.probabilities[i] /= 1 + total


cdef void solve_tilt(TiltedFamily family, Summation sums, double mean,
                     double log_mean) noexcept nogil:
    """Newton's method. By Jensen's inequality the tilt lies between 0 and `bound`."""
    cdef double shape = family.shapes[0], bound = (shape - 1) * log1p(1 / mean)
    cdef double low = fmin(bound, 0), high = fmax(bound, 0)
    cdef double mean_error, square, y, step, scaled_step = INFINITY
    cdef Py_ssize_t i
    cdef int _
    family.tilt = bound * (mean * shape + 2) / (2 * mean * shape + 2)
    for _ in range(300):
        if scaled_step > 0.05:
            sums.tabulate(family, 0, INFINITY, mean, log_mean)
        else:
            update_tilt(sums, step, mean)
        if scaled_step < 1e-9 or not sums.size:
            return
        mean_error = square = 0
        for i in range(sums.size):
            y = sums.points[i] - mean
            mean_error += sums.probabilities[i] * y
            square += sums.probabilities[i] * y * y
        low, high = (low, family.tilt) if mean_error > 0 else (family.tilt, high)
        step = -log1p(mean_error / mean) * (mean + mean_error) / (square - mean_error * mean_error)
        if not low <= family.tilt + step <= high:
            step = (low + high) / 2 - family.tilt
        family.tilt, scaled_step = family.tilt + step, fabs(step) * fmax(sqrt(square), 1)


cdef void solve_moments(TiltedFamily family, Summation sums, double mean, double log_mean,
                        double* out) noexcept nogil:
    cdef Py_ssize_t i
    cdef double y, weight, residual
    solve_tilt(family, sums, mean, log_mean)
    memset(out, 0, FIELD_COUNT * sizeof(double))
    for i in range(sums.size):
        sums.values[i] = poisson_logpmf(family.log_factorial, sums.points[i], mean, log_mean)
    out[TILT], out[LOG_NORM], out[D_MEAN] = (
        family.tilt, sums.log_mass, sums.compute_expectation(sums.values)
    )
    for i in range(sums.size):
        y = sums.points[i] - mean
        weight = sums.probabilities[i]
        out[VARIANCE] += weight * y * y
        out[THIRD_MOMENT] += weight * y * y * y
        out[D_COEFFICIENT] += weight * y * (sums.values[i] - out[D_MEAN])
    out[D_COEFFICIENT] /= out[VARIANCE]
    for i in range(sums.size):
        y = sums.points[i] - mean
        weight = sums.probabilities[i]
        residual = sums.values[i] - out[D_MEAN] - out[D_COEFFICIENT] * y
        out[R_VARIANCE] += weight * residual * residual
        out[R_BY_SQUARE] += weight * residual * y * y
        out[R_SQUARE_BY_Y] += weight * residual * residual * y


@cython.final
cdef class ConwayMaxwellPoisson(SummedFamily):
    cdef TiltedFamily tilted
    # A separate workspace, since solutions are computed during sums over this family's counts.
    cdef Summation sums
    # A hash table of segments, by shape and segment key. A key of 0 denotes an empty slot.
    cdef Segment* cells
    cdef double[CACHE_SIZE] segment_shapes
    cdef int[CACHE_SIZE] segment_keys
    cdef int filled
    # The most recent solution.
    cdef double[FIELD_COUNT] found
    cdef double cached_mean, cached_log_mean, cached_shape

    def __cinit__(self):
        self.n_shapes = 1
        self.tilted = TiltedFamily()
        self.sums = Summation()
        self.cached_mean = NAN
        self.cells = <Segment*> PyMem_RawMalloc(CACHE_SIZE * sizeof(Segment))
        if self.cells == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_RawFree(self.cells)

    cdef void fill_segment(self, Segment* segment, double segment_index) noexcept nogil:
        cdef int order, node, field
        cdef double log_mean
        cdef double[FIELD_COUNT] solution
        memset(segment, 0, sizeof(Segment))
        for node in range(DEGREE):
            log_mean = (segment_index + (1 + COSINES[1][node]) / 2) * SEGMENT_WIDTH
            solve_moments(self.tilted, self.sums, exp(log_mean), log_mean, solution)
            for order in range(DEGREE):
                for field in range(FIELD_COUNT):
                    segment.coefficients[order][field] += (
                        solution[field] * COSINES[order][node] * (2. if order else 1.) / DEGREE)
        segment.is_smooth = True
        for order in range(DEGREE - 2, DEGREE):
            segment.is_smooth &= (
                fabs(segment.coefficients[order][LOG_NORM]) < 2e-11 * fmin(exp(log_mean), 1)
                and fabs(segment.coefficients[order][VARIANCE]) < 1e-9 * solution[VARIANCE])

    cdef const Segment* get_segment(self, double segment_index) noexcept nogil:
        cdef int key = <int> segment_index + 1000
        cdef uint64_t slot
        memcpy(&slot, self.shapes, 8)
        if 4 * self.filled > 3 * CACHE_SIZE:
            memset(self.segment_keys, 0, sizeof(self.segment_keys))
            self.filled = 0
        slot = ((slot >> 20) % 1000003 + key) % CACHE_SIZE
        while self.segment_keys[slot]:
            if self.segment_keys[slot] == key and self.segment_shapes[slot] == self.shapes[0]:
                return self.cells + slot
            slot = (slot + 1) % CACHE_SIZE
        self.segment_keys[slot], self.segment_shapes[slot] = key, self.shapes[0]
        self.filled += 1
        self.fill_segment(self.cells + slot, segment_index)
        return self.cells + slot

    cdef const double* interpolate_solution(self, double mean) noexcept nogil:
        cdef double position, x, term = 1, previous_term
        cdef const Segment* segment
        cdef int order, field
        if mean == self.cached_mean and self.shapes[0] == self.cached_shape:
            return self.found
        self.cached_mean = mean
        self.cached_log_mean = log(mean)
        self.cached_shape = self.tilted.shapes[0] = self.shapes[0]
        memset(self.found, 0, sizeof(self.found))
        if not (0 < mean <= 1e15 and self.shapes[0] >= 0):
            self.found[LOG_NORM] = self.found[VARIANCE] = NAN
            return self.found
        position = self.cached_log_mean / SEGMENT_WIDTH
        segment = self.get_segment(floor(position))
        x = 2 * (position - floor(position)) - 1
        if not segment.is_smooth:
            solve_moments(self.tilted, self.sums, mean, self.cached_log_mean, self.found)
            return self.found
        previous_term = x
        for order in range(DEGREE):
            for field in range(FIELD_COUNT):
                self.found[field] += term * segment.coefficients[order][field]
            term, previous_term = 2 * x * term - previous_term, term
        return self.found

    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil:
        cdef const double* fields
        if mean < MIN_MEAN:
            return -mean if y == 0 else y * log_mean + self.shapes[0] * (
                poisson_logpmf(self.log_factorial, y, 1, 0) + 1)
        fields = self.interpolate_solution(mean)
        return (self.shapes[0] * poisson_logpmf(self.log_factorial, y, mean, log_mean)
                + fields[TILT] * (y - mean) - fields[LOG_NORM])

    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil:
        mean = fmax(mean, MIN_MEAN)
        cdef const double* fields = self.interpolate_solution(mean)
        cdef double ratio = mean / fields[VARIANCE], scaled = (y - mean) / fields[VARIANCE]
        out.mean = mean * scaled
        out.mean_mean = mean * ratio + out.mean * (ratio * fields[THIRD_MOMENT] / fields[VARIANCE]
                                                   - 1)
        out.shape[0] = (poisson_logpmf(self.log_factorial, y, mean, self.cached_log_mean)
                        - fields[D_MEAN] - fields[D_COEFFICIENT] * (y - mean))
        out.mean_shape[0] = ratio * scaled * fields[R_BY_SQUARE]
        out.shape_shape[0][0] = fields[R_VARIANCE] + scaled * fields[R_SQUARE_BY_Y]

    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil:
        cdef const double* fields = self.interpolate_solution(fmax(mean, MIN_MEAN))
        out.mean = out.shape[0] = out.mean_shape[0] = 0
        out.mean_mean, out.shape_shape[0][0] = mean * mean / fields[VARIANCE], fields[R_VARIANCE]

    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil:
        """Sample by Devroye's (1987) rejection method for log-concave distributions."""
        cdef double log_mean = log(mean), mode, log_max_pmf, max_pmf, flat_width, distance, y
        if mean < MIN_MEAN:
            return 0
        self.shapes[0] = shapes[0]
        self.tilted.tilt = self.interpolate_solution(mean)[TILT]
        mode = floor(self.tilted.approximate_mode(mean))
        log_max_pmf = self.logpmf(mode, mean, log_mean)
        max_pmf = exp(log_max_pmf)
        flat_width = 1 + max_pmf / 2
        while max_pmf > 0:
            distance = random_standard_uniform(bitgen) * (1 + flat_width)
            if distance > flat_width:
                distance = flat_width + random_standard_exponential(bitgen)
            y = floor(distance / max_pmf + 0.5)
            y = mode + y if random_standard_uniform(bitgen) < 0.5 else mode - y
            if y >= 0 and (fmin(flat_width - distance, 0) - random_standard_exponential(bitgen)
                           <= self.logpmf(y, mean, log_mean) - log_max_pmf):
                return y if is_in_count_range(y) else -1
        return -1

    def tabulate_variance(self, const double[:, ::1] shapes, const double[:, ::1] means):
        cdef Py_ssize_t t, i
        cdef double[:, ::1] out = np.array(means)
        validate_dimensions(self, shapes, means, means, None)
        with nogil:
            for i in range(means.shape[1]):
                self.shapes[0] = shapes[i, 0]
                for t in range(means.shape[0]):
                    if means[t, i] >= MIN_MEAN:
                        out[t, i] = self.interpolate_solution(means[t, i])[VARIANCE]
        return out.base
