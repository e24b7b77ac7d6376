"""The means of a nonlinear INGARCH recursion.

A `Mean` makes the level from its inputs, which are the lagged z = y / baseline and then the lagged
levels, and from the switch, a lagged count.
"""

cimport cython
from libc.math cimport NAN, exp, log1p
from libc.string cimport memcpy, memset

import numpy as np


cdef class Mean:
    """A subclass overrides `compute_level` and `compute_gradient`, or their multi-row versions."""

    def __init__(self, obs_lags, mean_lags, Py_ssize_t depth, Py_ssize_t size):
        if not obs_lags or not all(0 < lag <= depth for lag in (*obs_lags, *mean_lags)):
            raise ValueError(
                f"obs_lags must be non-empty and every lag in [1, {depth}], got {obs_lags} and "
                f"mean_lags={mean_lags}")
        self.lags = np.array([*obs_lags, *mean_lags], dtype=np.intp)
        self.n_obs, self.n_inputs = len(obs_lags), len(self.lags)
        self.depth = depth
        self.size = size

    cdef double compute_level(self, const double* params, const double* inputs,
                              double switch) noexcept nogil:
        return NAN

    cdef void compute_gradient(self, const double* params, const double* inputs, double switch,
                               double* out) noexcept nogil:
        """Write the gradient in the parameters and then the inputs. `out` starts at zero."""
        out[0] = NAN

    cdef void compute_levels(
        self, const double* params, const double* inputs, const double* switches, Py_ssize_t rows,
        double* out
    ) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(rows):
            out[t] = self.compute_level(params, inputs + t * self.n_inputs, switches[t])

    cdef void compute_gradients(
        self, const double* params, const double* inputs, const double* switches, Py_ssize_t rows,
        double* out
    ) noexcept nogil:
        cdef Py_ssize_t t, width = self.size + self.n_inputs
        memset(out, 0, rows * width * sizeof(double))
        for t in range(rows):
            self.compute_gradient(params, inputs + t * self.n_inputs, switches[t], out + t * width)


@cython.final
cdef class Threshold(Mean):
    """Two linear regimes. The high one applies if switch > threshold.

    `params` holds each regime's intercept and lag coefficients, low first, and then the threshold.
    """

    cdef inline Py_ssize_t get_regime_start(
        self, const double* params, double switch
    ) noexcept nogil:
        """Return the index of the active regime's first parameter."""
        return 1 + self.n_inputs if switch > params[self.size - 1] else 0

    cdef double compute_level(self, const double* params, const double* inputs,
                              double switch) noexcept nogil:
        cdef Py_ssize_t i, start = self.get_regime_start(params, switch)
        cdef double total = params[start]
        for i in range(self.n_inputs):
            total += params[start + 1 + i] * inputs[i]
        return total

    cdef void compute_gradient(self, const double* params, const double* inputs, double switch,
                               double* out) noexcept nogil:
        cdef Py_ssize_t i, start = self.get_regime_start(params, switch)
        out[start] = 1
        for i in range(self.n_inputs):
            out[start + 1 + i], out[self.size + i] = inputs[i], params[start + 1 + i]


@cython.final
cdef class Exponential(Mean):
    """Weights the low coefficients by w = exp(-(switch / scale)^2), and the high ones by 1 - w.

    `params` holds the intercept, the low and high coefficients of z, those of the levels, and the
    scale.
    """

    cdef double compute_level(self, const double* params, const double* inputs,
                              double switch) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* high = params + 1 + self.n_obs
        cdef double ratio = switch / params[self.size - 1], weight = exp(-ratio * ratio)
        cdef double total = params[0]
        for i in range(self.n_obs):
            total += (weight * params[1 + i] + (1 - weight) * high[i]) * inputs[i]
        for i in range(self.n_obs, self.n_inputs):
            total += high[i] * inputs[i]
        return total

    cdef void compute_gradient(self, const double* params, const double* inputs, double switch,
                               double* out) noexcept nogil:
        cdef Py_ssize_t i, high = 1 + self.n_obs, last = self.size - 1
        cdef double ratio = switch / params[last], weight = exp(-ratio * ratio)
        cdef double rate = 2 * weight * ratio * ratio / params[last]
        out[0] = 1
        for i in range(self.n_obs):
            out[1 + i], out[high + i] = weight * inputs[i], (1 - weight) * inputs[i]
            out[last] += rate * (params[1 + i] - params[high + i]) * inputs[i]
            out[self.size + i] = weight * params[1 + i] + (1 - weight) * params[high + i]
        for i in range(self.n_obs, self.n_inputs):
            out[high + i], out[self.size + i] = inputs[i], params[high + i]


@cython.final
cdef class PowerDecay(Mean):
    """intercept * (1 + switch)^-exponent + coefficients @ inputs, with `params` in the order
    intercept, coefficients, exponent.
    """

    cdef double compute_level(self, const double* params, const double* inputs,
                              double switch) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = params[0]
        if params[self.size - 1] != 0:
            total *= exp(-params[self.size - 1] * log1p(switch))
        for i in range(self.n_inputs):
            total += params[1 + i] * inputs[i]
        return total

    cdef void compute_gradient(self, const double* params, const double* inputs, double switch,
                               double* out) noexcept nogil:
        cdef Py_ssize_t i
        cdef double log1p_switch = log1p(switch)
        out[0] = exp(-params[self.size - 1] * log1p_switch)
        out[self.size - 1] = -params[0] * log1p_switch * out[0]
        for i in range(self.n_inputs):
            out[1 + i], out[self.size + i] = inputs[i], params[1 + i]


@cython.final
cdef class Callback(Mean):
    """Python functions of the inputs, as (inputs, rows), and the parameters.

    An exception cannot pass through the solver. It is kept in `error`, and all later values fail.
    """

    cdef object level_function, gradient_function
    cdef readonly object error

    def __init__(self, obs_lags, mean_lags, depth, size, level_function, gradient_function):
        Mean.__init__(self, obs_lags, mean_lags, depth, size)
        self.level_function = level_function
        self.gradient_function = gradient_function

    cdef int call_function(self, function, const double* params, const double* inputs,
                           Py_ssize_t rows,
                           Py_ssize_t size, double* out) except -1:
        cdef Py_ssize_t t, i
        params_copy = np.empty(self.size)
        lagged = np.empty((self.n_inputs, rows))
        cdef double[::1] params_view = params_copy
        cdef double[:, ::1] lagged_view = lagged
        memcpy(&params_view[0], params, self.size * sizeof(double))
        for t in range(rows):
            for i in range(self.n_inputs):
                lagged_view[i, t] = inputs[t * self.n_inputs + i]
        cdef const double[::1] result = function(lagged, params_copy).ravel()
        if result.shape[0] != size:
            raise ValueError(f"function returned {result.shape[0]} values, expected {size}")
        memcpy(out, &result[0], size * sizeof(double))
        return 0

    cdef void run_callback(self, bint for_gradients, const double* params, const double* inputs,
                           Py_ssize_t rows, double* out) noexcept with gil:
        cdef Py_ssize_t k, size = rows * (self.size + self.n_inputs) if for_gradients else rows
        if self.error is None:
            try:
                self.call_function(self.gradient_function if for_gradients
                                   else self.level_function, params, inputs,
                                   rows, size, out)
                return
            except BaseException as error:
                self.error = error
        for k in range(size):
            out[k] = NAN

    cdef void compute_levels(
        self, const double* params, const double* inputs, const double* switches, Py_ssize_t rows,
        double* out
    ) noexcept nogil:
        self.run_callback(False, params, inputs, rows, out)

    cdef void compute_gradients(
        self, const double* params, const double* inputs, const double* switches, Py_ssize_t rows,
        double* out
    ) noexcept nogil:
        self.run_callback(True, params, inputs, rows, out)
