"""The steady-state filter as a linear recursion in past counts and past predictions."""

from dataclasses import dataclass
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.models.structural._equation import (
    DYNAMIC_SIZE,
    SLOPE,
    StructuralEquation,
)
from countmodels.process._dynamics import LinearDynamics

# The Riccati equation is iterated this many times, by which its gain has converged.
_RICCATI_ITERATIONS = 1000
# The number of the dynamic variances that Ljung and Box's test allows for.
_EFFECTIVE_PARAMETER_COUNT = 2


@dataclass(frozen=True)
class SteadyStateDynamics(LinearDynamics):
    has_trend: bool = False

    @property
    @override
    def is_stationary(self) -> bool:
        return not self.has_trend

    @property
    @override
    def param_count(self) -> int:
        return min(_EFFECTIVE_PARAMETER_COUNT, len(self.obs))


def build_steady_state_dynamics(
    equation: StructuralEquation, params: Array, count_variance: float
) -> SteadyStateDynamics:
    """`count_variance` is the sampling variance of a typical count on the predictor's scale."""
    transition, variances = equation.build_transition(params)
    loading = (np.arange(DYNAMIC_SIZE) != SLOPE).astype(float)
    structure = equation.structure
    has_slope = structure.trend or structure.momentum
    used = np.flatnonzero([structure.trend, has_slope, *[structure.autoregressive] * 2])
    if not len(used):
        return SteadyStateDynamics(1, {}, {}, exact=False)
    transition = transition[np.ix_(used, used)]
    loading = loading[used]
    noise_variance = count_variance + equation.get_variances(params)["noise.sd"] ** 2
    cov = innovation_cov = np.diag(variances[used])
    for _ in range(_RICCATI_ITERATIONS):
        gain = transition @ cov @ loading / (loading @ cov @ loading + noise_variance)
        feedback = transition - np.outer(gain, loading)
        cov = feedback @ cov @ transition.T + innovation_cov
    denominator = np.poly(feedback).real[1:]
    numerator = denominator - np.poly(transition)[1:]
    obs, mean = (
        {lag: np.full((1, 1), value) for lag, value in enumerate(values, 1)}
        for values in (numerator, -denominator)
    )
    return SteadyStateDynamics(1, obs, mean, exact=False, has_trend=structure.trend)
