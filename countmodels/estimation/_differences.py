"""Finite-difference derivatives."""

from collections.abc import Callable

import numpy as np

from countmodels._cext.optimizers.differences import FiniteDifferenceObjective
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array
from countmodels.estimation._parameter_space import ParameterSpace

_RELATIVE_STEP = 1e-5
_MIN_PARAMETER_SCALE = 0.01


def compute_central_difference(
    function: Callable[[Array], Array], point: Array, value: Array, low: Array, high: Array
) -> Array:
    """Return a central difference, or a one-sided one from `value` where an end gives NaN."""
    values = []
    steps = []
    for end in (low, high):
        end_value = function(end)
        values.append(np.where(np.isnan(end_value), value, end_value))
        # The endpoints differ from the point in one row only.
        steps.append(np.where(np.isnan(end_value), 0, (end - point).sum(axis=0)))
    return (values[1] - values[0]) / np.maximum(steps[1] - steps[0], 1e-300)


def compute_numerical_derivatives(
    function: Callable[[Array], Array], params: Array, space: ParameterSpace
) -> list[Array]:
    """Return the derivative of `function` in each parameter, evaluated within the bounds."""
    value = function(params)
    steps = np.diag(_RELATIVE_STEP * np.maximum(np.abs(params), _MIN_PARAMETER_SCALE))
    lows = np.maximum(params - steps, space.lower)
    highs = np.minimum(params + steps, space.upper)
    return [
        compute_central_difference(function, params, value, *endpoints)
        for endpoints in zip(lows, highs, strict=True)
    ]


def compute_numerical_hessian(objective: Objective, params: Array, space: ParameterSpace) -> Array:
    """Return the Hessian from central differences of a kernel's score."""
    sides = [
        FiniteDifferenceObjective(objective, space.lower, space.upper, direction)
        for direction in (1, -1)
    ]
    return -np.mean([side.score_and_information(params)[1] for side in sides], axis=0)
