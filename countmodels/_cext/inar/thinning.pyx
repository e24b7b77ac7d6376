"""Transition probabilities of thinning models, with their derivatives; and simulation."""

cimport cython
from libc.math cimport INFINITY, NAN, exp, fmax, fmin, isfinite, isnan, log1p
from libc.string cimport memcpy, memset
from scipy.special.cython_special cimport gammaln

from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.inar.jets cimport (
    convolve_smooth,
    jet_width,
    to_log_derivatives,
    log_zero,
    nearly_zero,
    compute_power_ratios,
    safe_log,
    sum_products,
    tie_variables,
)
from countmodels._cext.inar.operators cimport (
    BINOMIAL_THINNING,
    MODIFIED_THINNING,
    NEGBIN_THINNING,
    POISSON_THINNING,
    RANDOM_THINNING,
    Operator,
    RisingFactorialTable,
    get_rising_sums,
    draw_thinned,
    fill_thinned_jets,
)
from countmodels._cext.optimizers.regression cimport Term
from countmodels._cext.numerics.samplers cimport (
    binomial_t,
    bitgen_t,
    random_standard_gamma,
    random_standard_uniform,
)
from countmodels._cext.numerics.sampling cimport (
    bit_generator,
    draw_gamma_poisson,
    draw_poisson,
    draw_zero_inflated,
    is_in_count_range,
)
from countmodels._cext.numerics.special cimport (
    log1p_remainder, log1p_remainder_derivative, is_overdispersed,
)

import numpy as np

from countmodels._cext.families.zip import ZeroInflatedPoisson


cdef enum:
    POISSON
    NEGBIN
    ZIP
    GEOMETRIC
    NONPARAMETRIC
    COMMON_SHOCK
    SHARED_GAMMA

THINNINGS = {"binomial": BINOMIAL_THINNING, "poisson": POISSON_THINNING, "negbin": NEGBIN_THINNING,
             "modified_negbin": MODIFIED_THINNING, "random_negbin": RANDOM_THINNING}
INNOVATIONS = {"poisson": POISSON, "negbin": NEGBIN, "zip": ZIP, "geometric": GEOMETRIC,
               "nonparametric": NONPARAMETRIC, "common_shock": COMMON_SHOCK,
               "shared_gamma": SHARED_GAMMA}


cdef class Transition(Term):
    """The workspace for counts up to `largest`. Data starts with the counts that are explained."""

    cdef Py_ssize_t largest, room
    cdef int innovation
    cdef double* log_factorial
    cdef Operator* operators
    cdef RisingFactorialTable rising_table
    cdef list arrays

    cdef double* allocate_buffer(self, Py_ssize_t count) except NULL:
        cdef double[::1] array = np.zeros(count + 1)
        self.arrays.append(array)
        return &array[0]

    cdef allocate_workspace(self, str thinning, double shape, str innovation,
                            Py_ssize_t operator_count, Py_ssize_t max_count):
        cdef Py_ssize_t i, k
        cdef int code = THINNINGS[thinning]
        self.innovation = INNOVATIONS[innovation]
        self.largest = max_count
        self.room = max_count + 1
        self.arrays = []
        self.log_factorial = self.allocate_buffer(2 * self.room)
        for k in range(2 * self.room):
            self.log_factorial[k] = gammaln(k + 1)
        self.rising_table.sums = self.allocate_buffer(6 * self.room)
        self.operators = <Operator*> self.allocate_buffer(operator_count
                                                          * sizeof(Operator) // sizeof(double))
        for i in range(operator_count):
            self.operators[i].code, self.operators[i].shape = code, shape
            self.operators[i].log_factorial = self.log_factorial
            for k in range(3 if code == RANDOM_THINNING else 0):
                self.operators[i].tables[k].sums = self.allocate_buffer(6 * self.room + 3)

    cdef bint fits_workspace(self, const double* data) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_data):
            if not 0 <= data[i] <= self.largest:
                return False
        return True

    cdef void fill_negbin_jets(self, double mean, double dispersion, Py_ssize_t n, bint powers,
                               bint decay, Py_ssize_t count, double* out) noexcept nogil:
        """Jets in the first n of the mean and the dispersion.

        The pmf is mean^k / k!, the `powers`, times the `decay`. Either may be left out.
        """
        cdef Py_ssize_t k
        cdef const double* sums = get_rising_sums(&self.rising_table, 1, dispersion, True, count
                                                  - 1)
        cdef double odds = dispersion * mean, log1p_odds = log1p(odds), q = 1 / (1 + odds)
        cdef double remainder = log1p_remainder(odds, log1p_odds), log_mean, derivative
        cdef double base = -log1p_odds / dispersion if is_overdispersed(dispersion) else -mean
        cdef double base_derivative = mean * mean * (q - remainder)
        cdef double base_curvature = -mean * mean * mean * (
            q * q + log1p_remainder_derivative(odds, remainder))
        mean = fmax(mean, nearly_zero()) if n else mean
        log_mean = safe_log(mean)
        for k in range(count):
            out[0] = k * log_mean - self.log_factorial[k] if powers else 0
            if decay:
                out[0] += sums[3 * k] - k * log1p_odds + base
            if n:
                derivative = -(k * dispersion + 1) * q if decay else 0
                compute_power_ratios(k if powers else 0, 1 / mean, derivative, -derivative
                                     * dispersion * q,
                                     out + 1, out + 1 + n)
            if n == 2:
                out[2] = sums[3 * k + 1] - k * mean * q + base_derivative
                out[4] = out[1] * out[2] - (k - mean) * q * q
                out[5] = out[2] * out[2] + sums[3 * k + 2] + k * (mean * q) ** 2 + base_curvature
            out += jet_width(n)


cdef void fill_family_jets(Family family, double mean, double shape, Py_ssize_t n, Py_ssize_t count,
                           double* out) noexcept nogil:
    """Jets in the mean and the one shape of any family; or, if n is 0, logs alone."""
    cdef Py_ssize_t k
    cdef Derivatives s
    if n:
        mean = fmax(mean, nearly_zero())
        shape = fmax(shape, nearly_zero())
    cdef double log_mean = safe_log(mean)
    family.set_shapes(&shape)
    for k in range(count):
        out[0] = family.logpmf(k, mean, log_mean)
        if n:
            family.compute_derivatives(k, mean, &s)
            out[1], out[2] = s.mean / mean, s.shape[0]
            out[3] = (s.mean * (s.mean - 1) - s.mean_mean) / (mean * mean)
            out[4] = (s.mean * s.shape[0] - s.mean_shape[0]) / mean
            out[5] = s.shape[0] * s.shape[0] - s.shape_shape[0][0]
        out += jet_width(n)


cdef inline Py_ssize_t count_jet_variables(const double* gradient) noexcept nogil:
    """d: the number of variables that each input adds to a jet."""
    return 0 if gradient == NULL else 1


cdef inline double restore_infinity(double log_probability) noexcept nogil:
    return log_probability if log_probability > log_zero() / 2 else -INFINITY


@cython.final
cdef class UnivariateTransition(Transition):
    """A count that is the sum of its thinned lags and an innovation.

    The data is the count and its lags. The inputs are a coefficient for each lag, and then the
    innovation's mean and any shape; or, if it is nonparametric, the probabilities of 1 to
    `support`.
    """

    cdef Py_ssize_t lags, own, cached_count, cached_variables
    cdef Family family
    cdef double[2] cached_inputs
    cdef double* partial
    cdef double* spare
    cdef double* thinned
    cdef double* new
    cdef double* result

    def __init__(self, str thinning, double shape, str innovation, Py_ssize_t lags,
                 Py_ssize_t largest, Py_ssize_t support=0):
        self.allocate_workspace(thinning, shape, innovation, lags, largest)
        self.own = {POISSON: 1, GEOMETRIC: 1, NEGBIN: 2, ZIP: 2, NONPARAMETRIC: 0}[self.innovation]
        self.family = ZeroInflatedPoisson() if self.innovation == ZIP else None
        self.lags, self.n_data, self.n_inputs = lags, 1 + lags, lags + (self.own or support)
        self.partial = self.allocate_buffer(self.room * jet_width(lags))
        self.spare = self.allocate_buffer(self.room * jet_width(lags))
        self.thinned = self.allocate_buffer(3 * self.room)
        self.new = self.allocate_buffer(6 * self.room)
        self.result = self.allocate_buffer(jet_width(lags + 2))

    cdef void fill_innovation(self, const double* inputs, Py_ssize_t n,
                              Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, support = self.n_inputs - self.lags
        cdef double shape, p_zero = 1, min_probability = nearly_zero() if n >= 0 else 0
        if self.innovation == NONPARAMETRIC:
            for k in range(support):
                p_zero -= inputs[k]
            self.new[0] = safe_log(fmax(p_zero, min_probability))
            for k in range(1, count):
                self.new[k] = safe_log(fmax(inputs[k - 1], min_probability) if k <= support else 0)
            return
        # Rows without covariates share one distribution.
        if self.own == 2:
            shape = inputs[1]
        else:
            shape = 1 if self.innovation == GEOMETRIC else 0
        if self.cached_inputs[0] == inputs[0] and self.cached_inputs[1] == shape:
            if self.cached_variables == n and self.cached_count >= count:
                return
            count = min(count + count // 4, self.room)
        self.cached_inputs[0] = inputs[0]
        self.cached_inputs[1] = shape
        self.cached_variables = n
        self.cached_count = count
        if self.innovation == ZIP:
            fill_family_jets(self.family, inputs[0], shape, max(n, 0), count, self.new)
        else:
            self.fill_negbin_jets(inputs[0], shape, max(n, 0), True, True, count, self.new)

    cdef double evaluate(self, const double* data, const double* inputs, double* gradient,
                         double* hessian) noexcept nogil:
        cdef Py_ssize_t d = count_jet_variables(gradient)
        cdef Py_ssize_t i, s, y = <Py_ssize_t> data[0], variable_count = d * self.own
        if self.own and not 0 <= inputs[self.lags] < INFINITY:
            return -INFINITY
        self.partial[0] = 0
        for i in range(self.lags):
            fill_thinned_jets(&self.operators[i], <Py_ssize_t> data[1 + i], inputs[i], y + 1, d,
                              self.thinned if i else self.partial)
            if i:
                for s in range(y + 1):
                    sum_products(self.partial, d * i, self.thinned + s * jet_width(d), d, -1,
                                 s + 1, self.spare + s * jet_width(d * (i + 1)))
                self.partial, self.spare = self.spare, self.partial
        self.fill_innovation(inputs + self.lags, variable_count if d else -1, y + 1)
        sum_products(self.partial, d * self.lags, self.new + y * jet_width(variable_count),
                     variable_count, -1,
                     y + 1 if self.lags else 1, self.result)
        if d:
            to_log_derivatives(self.result, self.lags + variable_count, gradient, hessian,
                               self.n_inputs)
            if self.innovation == NONPARAMETRIC:
                self.differentiate_probabilities(y, gradient, hessian)
        return restore_infinity(self.result[0])

    cdef void differentiate_probabilities(self, Py_ssize_t y, double* gradient,
                                          double* hessian) noexcept nogil:
        """The likelihood is linear in each innovation probability; P(0) is 1 minus their sum."""
        cdef Py_ssize_t i, j, k, n = self.n_inputs, width = jet_width(self.lags)
        cdef const double* jet_at_y = self.partial + y * width
        cdef const double* jet_at_k
        cdef double ratio_k, ratio_y = exp(jet_at_y[0]
                                           - self.result[0]) if self.lags or y == 0 else 0
        for i in range(self.lags, n):
            k = y - (i - self.lags + 1)
            jet_at_k = self.partial + max(k, 0) * width
            ratio_k = exp(jet_at_k[0] - self.result[0]) if k == 0 or (k > 0 and self.lags) else 0
            gradient[i] = ratio_k - ratio_y
            for j in range(i + 1):
                hessian[i * n + j] = -gradient[i] * gradient[j]
                if j < self.lags:
                    hessian[i * n + j] += ratio_k * jet_at_k[1 + j] - ratio_y * jet_at_y[1 + j]
                hessian[j * n + i] = hessian[i * n + j]

    def parts(self, const double[:, ::1] previous, const double[:, ::1] inputs,
              const double[::1] shared, Py_ssize_t count):
        """Log-probabilities of 0 to `count` - 1, as (thinned lags and innovation, rows, count)."""
        cdef Py_ssize_t t, i, row_input_count = inputs.shape[1]
        cdef double[:, :, ::1] out = np.empty((self.lags + 1, inputs.shape[0], count))
        cdef double[::1] all_inputs = np.concatenate([np.empty(row_input_count), shared, [NAN]])
        lagged_counts = np.asarray(previous)
        if not (previous.shape[0] == inputs.shape[0] and previous.shape[1] == self.lags
                and all_inputs.shape[0] == self.n_inputs + 1 and 0 < count <= self.room
                and ((lagged_counts >= 0) & (lagged_counts <= self.largest)).all()):
            raise ValueError("the arrays do not match the term")
        with nogil:
            for t in range(inputs.shape[0]):
                for i in range(row_input_count):
                    all_inputs[i] = inputs[t, i]
                for i in range(self.lags):
                    fill_thinned_jets(&self.operators[i], <Py_ssize_t> previous[t, i],
                                      all_inputs[i],
                                      count,
                                      False, &out[i, t, 0])
                self.fill_innovation(&all_inputs[self.lags], -1, count)
                memcpy(&out[self.lags, t, 0], self.new, count * sizeof(double))
        return out.base


@cython.final
cdef class BivariateTransition(Transition):
    """Two counts, each its thinned lag plus one of two dependent innovations.

    The data is both counts and both lags. The inputs are the first coefficient and innovation
    mean, the second ones, a slot for the kernel's own use, and the covariance or dispersion.
    """

    cdef double* thinned
    cdef double* new
    cdef double* sides[2]
    cdef double* joined
    cdef double* result

    def __init__(self, str thinning, double shape, str innovation, Py_ssize_t largest):
        self.allocate_workspace(thinning, shape, innovation, 2, largest)
        if self.innovation not in (COMMON_SHOCK, SHARED_GAMMA):
            raise KeyError(innovation)
        self.n_data = 4
        self.n_inputs = 6
        self.thinned = self.allocate_buffer(6 * self.room)
        self.new = self.allocate_buffer(12 * self.room)
        self.sides[0] = self.allocate_buffer(6 * self.room)
        self.sides[1] = self.allocate_buffer(6 * self.room)
        self.joined = self.allocate_buffer(30 * self.room)
        self.result = self.allocate_buffer(28)

    cdef void sum_common_shock(self, Py_ssize_t* y, const double* data, const double* inputs,
                               Py_ssize_t d) noexcept nogil:
        """Sum over the shock. Each side is its survivors plus its own Poisson count."""
        cdef Py_ssize_t j, s, max_shock = min(y[0], y[1])
        cdef Py_ssize_t width1 = jet_width(d), width2 = jet_width(2 * d)
        cdef Py_ssize_t stride = 3 * self.room
        cdef double max_log = log_zero()
        self.fill_negbin_jets(inputs[5], 0, d, True, True, max_shock + 1, self.new)
        for j in range(2):
            fill_thinned_jets(&self.operators[j], <Py_ssize_t> data[2 + j], inputs[2 * j], y[j]
                              + 1, d,
                              self.thinned + j * stride)
            self.fill_negbin_jets(fmax(inputs[2 * j + 1] - inputs[5], 0), 0, d, True, True, y[j]
                                  + 1,
                                  self.new + (j + 1) * stride)
        for s in range(max_shock + 1):
            # No term exceeds the probability of its shock, which decreases from here on.
            if s > inputs[5] + 10 and self.new[s * width1] < max_log - 50:
                max_shock = s - 1
                break
            for j in range(2):
                convolve_smooth(self.thinned + j * stride,
                                self.new + (j + 1) * stride + (y[j] - s) * width1, d, y[j] - s + 1,
                                self.sides[j] + s * width2)
            sum_products(self.sides[0] + s * width2, 2 * d, self.sides[1] + s * width2, 2 * d, 1, 1,
                         self.joined + s * jet_width(4 * d))
            max_log = fmax(max_log, self.new[s * width1] + self.joined[s * jet_width(4 * d)])
        sum_products(self.joined, 4 * d, self.new, d, 1, max_shock + 1, self.result)

    cdef void sum_shared_gamma(self, Py_ssize_t* y, const double* data, const double* inputs,
                               Py_ssize_t d) noexcept nogil:
        """Sum over the innovations' total, which is negative binomial."""
        cdef Py_ssize_t j, z, low, width1 = jet_width(d), width2 = jet_width(2 * d)
        for j in range(2):
            fill_thinned_jets(&self.operators[j], <Py_ssize_t> data[2 + j], inputs[2 * j], y[j]
                              + 1, d,
                              self.thinned)
            self.fill_negbin_jets(inputs[2 * j + 1], inputs[5], d, True, False, y[j] + 1, self.new)
            for z in range(y[j] + 1):
                sum_products(self.thinned + (y[j] - z) * width1, d, self.new + z * width1, d, 1, 1,
                             self.sides[j] + z * width2)
        for z in range(y[0] + y[1] + 1):
            low = max(z - y[1], 0)
            convolve_smooth(self.sides[0] + low * width2, self.sides[1] + (z - low) * width2, 2 * d,
                            min(z, y[0]) - low + 1, self.joined + z * jet_width(4 * d))
        self.fill_negbin_jets(inputs[1] + inputs[3], inputs[5], 2 * d, False, True, y[0] + y[1] + 1,
                              self.new)
        sum_products(self.joined, 4 * d, self.new, 2 * d, 1, y[0] + y[1] + 1, self.result)

    cdef double evaluate(self, const double* data, const double* inputs, double* gradient,
                         double* hessian) noexcept nogil:
        cdef bint has_shock = self.innovation == COMMON_SHOCK
        cdef Py_ssize_t j, d = count_jet_variables(gradient)
        cdef double min_mean = inputs[5] * (1 - 1e-9) if has_shock else 0
        cdef Py_ssize_t[2] y = [<Py_ssize_t> data[0], <Py_ssize_t> data[1]]
        if d:
            memset(gradient, 0, 6 * sizeof(double))
            memset(hessian, 0, 36 * sizeof(double))
        if not (isfinite(inputs[1] + inputs[3]) and fmin(inputs[1], inputs[3]) >= min_mean):
            return -INFINITY
        if has_shock:
            self.sum_common_shock(y, data, inputs, d)
        else:
            self.sum_shared_gamma(y, data, inputs, d)
        if d:
            to_log_derivatives(self.result, 5 if has_shock else 6, gradient, hessian, 6)
            for j in range(1, 4, 2):
                if has_shock:
                    tie_variables(gradient, hessian, 6, j, 4, -1)
                else:
                    tie_variables(gradient, hessian, 6, 4, j, 1)
            if has_shock:
                tie_variables(gradient, hessian, 6, 4, 5, 1)
        return restore_infinity(self.result[0])


cdef double draw_innovation(bitgen_t* bitgen, int code, double mean, double common,
                            const double* shapes, Py_ssize_t n_shapes) noexcept nogil:
    """`common` is the period's shock or gamma factor. Returns -1 on overflow."""
    cdef Py_ssize_t k
    cdef double u
    if code == NONPARAMETRIC:
        u = random_standard_uniform(bitgen)
        for k in range(n_shapes):
            u -= shapes[k]
            if u < 0:
                return k + 1
        return 0
    if not is_in_count_range(mean):
        return -1
    if code == COMMON_SHOCK:
        return common + draw_poisson(bitgen, fmax(mean - shapes[0], 0))
    if code == SHARED_GAMMA:
        return draw_gamma_poisson(bitgen, 0, common * mean)
    if code == GEOMETRIC:
        return draw_gamma_poisson(bitgen, 1, mean)
    if code == NEGBIN:
        return draw_gamma_poisson(bitgen, shapes[0], mean)
    if code == ZIP:
        return draw_zero_inflated(bitgen, 0, shapes[0], mean)
    return draw_gamma_poisson(bitgen, 0, mean) if code == POISSON else -1


def simulate(str thinning, double shape, str innovation, const Py_ssize_t[::1] lags,
             const double[:, :, ::1] coefficients, const double[:, ::1] means,
             const double[:, ::1] shapes, double[:, :, ::1] counts, rng,
             const double[:, ::1] feedback=None, const double[::1] caps=None,
             Py_ssize_t switch_series=-1, double threshold=INFINITY):
    """Fill `counts`, which is (paths, past and new periods, series), after its past.

    `coefficients` is (regimes, series, lags), and `means` of the innovations (periods, series);
    where one is NaN, the count is zero. `shapes` has a row for each series. With `feedback`, the
    means are scaled by exp(feedback @ last counts), each count clipped to its cap; and the second
    regime holds while `switch_series`, or the largest, is above the threshold.
    """
    cdef Py_ssize_t path, t, i, j, regime = 0, n = counts.shape[2], steps = means.shape[0]
    cdef Py_ssize_t max_lag = counts.shape[1] - steps
    cdef int code = THINNINGS[thinning], innovation_code = INNOVATIONS[innovation]
    cdef double mean, survivors, total, switch_value, common = 1
    cdef double* current
    cdef bint switching = feedback is not None, failed = False
    cdef binomial_t cache
    cdef bitgen_t* bitgen = bit_generator(rng)
    if not (n == coefficients.shape[1] == means.shape[1] == shapes.shape[0] > switch_series
            and coefficients.shape[0] == (2 if switching else 1)
            and coefficients.shape[2] == lags.shape[0]
            and max_lag >= max(lags, default=1 if switching else 0)
            and (not switching or n == feedback.shape[0] == feedback.shape[1] == caps.shape[0])):
        raise ValueError("the arrays do not match the model")
    cache.has_binomial = 0
    with rng.bit_generator.lock, nogil:
        for path in range(counts.shape[0]):
            for t in range(0 if failed else steps):
                current = &counts[path, max_lag + t, 0]
                if switching:
                    switch_value = 0
                    for i in range(n):
                        switch_value = (
                            fmax(switch_value, current[i - n] if switch_series in (i, -1) else 0)
                        )
                    regime = 1 if switch_value > threshold else 0
                if innovation_code == COMMON_SHOCK:
                    common = draw_poisson(bitgen, shapes[0, 0])
                elif innovation_code == SHARED_GAMMA and is_overdispersed(shapes[0, 0]):
                    common = shapes[0, 0] * random_standard_gamma(bitgen, 1 / shapes[0, 0])
                for i in range(n):
                    mean = means[t, i]
                    current[i] = 0
                    if isnan(mean):
                        continue
                    if switching:
                        total = 0
                        for j in range(n):
                            total += feedback[i, j] * fmin(current[j - n], caps[j])
                        mean *= exp(total)
                    total = draw_innovation(bitgen, innovation_code, mean, common,
                                            &shapes[i, 0] if shapes.shape[1] else NULL,
                                            shapes.shape[1])
                    failed |= total < 0
                    for j in range(lags.shape[0]):
                        survivors = draw_thinned(bitgen, &cache, code, shape, current[i - lags[j]
                                                                                      * n],
                                                 coefficients[regime, i, j])
                        total += survivors
                        failed |= survivors < 0 or not is_in_count_range(total)
                    current[i] = 0 if failed else total
    if failed:
        raise OverflowError
