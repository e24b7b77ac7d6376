"""A user-defined mean function."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import override

import numpy as np

from countmodels._cext.nonlinear import mean as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._differences import (
    compute_central_difference,
    compute_numerical_derivatives,
)
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.nonlinear._inarch_process import LARGE_COUNT
from countmodels.models.nonlinear._means import NonlinearMean

MeanFunction = Callable[[Array, Array, Array], Array]
_SIGNATURE_MESSAGE = (
    "mean= must be a function (obs, means, params) that returns one value for each period, where "
    "obs[0] and means[0] hold the first of obs_lags and mean_lags for many periods at once."
)
_PROBE_VALUES = np.array([0.0, 1, 2, 3, 5, 10, 30, 100, 7, 0.5, 1000])
# Finite-difference steps are relative to the input, or to this minimum.
_RELATIVE_STEP = 1e-5
_MIN_STEP_SCALE = 0.01
# The relative difference allowed between batched and single evaluations of the function.
_BATCH_TOLERANCE = 1e-9


class FunctionMean(NonlinearMean):
    """A user's function. Inputs are (lags, rows): the counts, and then the levels."""

    def __init__(
        self,
        obs_lags: tuple[int, ...],
        mean_lags: tuple[int, ...],
        function: MeanFunction,
        space: ParameterSpace,
        default_start: Array,
    ) -> None:
        super().__init__(obs_lags, mean_lags, 1)
        self.function = function
        self.space = space
        self.default_start = default_start
        self.name = getattr(function, "__name__", "a function")
        self._input_count = len(obs_lags) + len(mean_lags)
        self._validate_function()

    def _build_probe_inputs(self) -> Array:
        return np.array([np.roll(_PROBE_VALUES, lag) + lag for lag in range(self._input_count)])

    def evaluate_probes(self, params: Array) -> Array:
        """Evaluate the function at fixed inputs, as a fingerprint that identifies it."""
        with np.errstate(all="ignore"):
            return self._compute_levels(self._build_probe_inputs(), params.copy())

    def _validate_function(self) -> None:
        """Validate the function. One that confuses the two axes would silently give wrong means."""
        try:
            # Some compiled functions have no signature to read.
            with suppress(ValueError):
                inspect.signature(self.function).bind(None, None, None)
            batch_values = self.evaluate_probes(self.default_start)
            with np.errstate(all="ignore"):
                single_values = [
                    self._compute_levels(x[:, None], self.default_start.copy())
                    for x in self._build_probe_inputs().T
                ]
        except InputError:
            raise
        except (TypeError, IndexError, ValueError) as error:
            raise InputError(f"{_SIGNATURE_MESSAGE} At start_params it failed: {error}") from error
        if not np.allclose(
            batch_values, np.concatenate(single_values), _BATCH_TOLERANCE, 0, equal_nan=True
        ):
            raise InputError(
                f"{_SIGNATURE_MESSAGE} Its value for one period depends on other periods."
            )

    def _compute_levels(self, inputs: Array, params: Array) -> Array:
        split = len(self.obs_lags)
        rows = inputs.shape[1]
        values = np.asarray(self.function(inputs[:split], inputs[split:], params), float)
        if values.shape == (rows,):
            return values
        if values.shape not in ((), (1, rows)):
            raise InputError(
                f"{_SIGNATURE_MESSAGE} For {rows} periods it returned shape {values.shape}."
            )
        return np.full(rows, values.ravel())

    def _compute_valid_levels(self, inputs: Array, params: Array) -> Array:
        values = self._compute_levels(inputs.copy(), params.copy())
        return np.where((values >= 0) & (values < np.inf), values, np.nan)

    def _compute_input_derivatives(self, inputs: Array, params: Array) -> list[Array]:
        function = partial(self._compute_valid_levels, params=params)
        value = function(inputs)
        steps = _RELATIVE_STEP * np.maximum(inputs, _MIN_STEP_SCALE)
        perturbations = (steps * unit_vector[:, None] for unit_vector in np.eye(len(inputs)))
        return [
            compute_central_difference(
                function, inputs, value, np.maximum(inputs - perturbation, 0), inputs + perturbation
            )
            for perturbation in perturbations
        ]

    def _compute_gradients(self, inputs: Array, params: Array) -> Array:
        param_derivatives = compute_numerical_derivatives(
            partial(self._compute_valid_levels, inputs), params, self.space
        )
        return np.column_stack(param_derivatives + self._compute_input_derivatives(inputs, params))

    @contextmanager
    @override
    def open_kernel(self) -> Iterator[kernel.Mean]:
        shape = self.obs_lags, self.mean_lags, self.max_lag, len(self.space)
        callback = kernel.Callback(*shape, self._compute_levels, self._compute_gradients)
        try:
            with np.errstate(all="ignore"):
                yield callback
        finally:
            if callback.error is not None:
                raise callback.error

    @override
    def compute_asymptotic_coefficients(self, params: Array) -> Array:
        """Return the derivatives, scaled to sum to the level's growth rate as in a linear mean."""
        large_inputs = np.full((self._input_count, 1), LARGE_COUNT)
        with np.errstate(all="ignore"):
            growth = max(
                np.nan_to_num(self._compute_levels(large_inputs.copy(), params.copy())[0]), 0
            )
            derivatives = np.abs(
                np.nan_to_num(np.ravel(self._compute_input_derivatives(large_inputs, params)))
            )
        weights = (
            derivatives / derivatives.sum() if derivatives.any() else np.eye(len(derivatives))[0]
        )
        return weights * (growth / LARGE_COUNT)

    @override
    def get_burn_in_level(self, params: Array) -> float:
        with np.errstate(all="ignore"):
            return float(
                np.fmax(self._compute_valid_levels(np.ones((self._input_count, 1)), params)[0], 1)
            )

    @override
    def compute_level_derivative(self, jacobian: Array, baseline: Array) -> Array:
        return baseline
