"""The interface of a nonlinear mean, and the built-in means."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, override

import numpy as np

from countmodels._cext.nonlinear import mean as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions.links._link import MIN_POSITIVE_INTERCEPT
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
)

# An estimated threshold leaves at least this proportion of the periods in each regime.
_MIN_REGIME_PROPORTION = 0.15
_EXPONENTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_SCALE_GRID_SIZE = 7
# The smallest candidate scale is half this quantile of the positive switching counts.
_MIN_SCALE_QUANTILE = 0.05


class NonlinearMean(ABC):
    """The level as a function of lagged counts and levels. `space` holds its own parameters.

    The count at lag `delay` is the switching variable, on which a built-in mean's coefficients
    depend.
    """

    name: str
    space: ParameterSpace

    def __init__(self, obs_lags: tuple[int, ...], mean_lags: tuple[int, ...], delay: int) -> None:
        self.obs_lags = obs_lags
        self.mean_lags = mean_lags
        self.delay = delay
        self.max_lag = max(*obs_lags, *mean_lags, delay)

    @abstractmethod
    @contextmanager
    def open_kernel(self) -> Iterator[kernel.Mean]:
        """Yield the kernel, which is valid only within the `with` block."""

    @abstractmethod
    def compute_asymptotic_coefficients(self, params: Array) -> Array:
        """Return the derivatives in the lagged counts and levels when all are very large."""

    @abstractmethod
    def get_burn_in_level(self, params: Array) -> float:
        """Return a level from which a burn-in with the asymptotic coefficients can start."""

    @abstractmethod
    def compute_level_derivative(self, jacobian: Array, baseline: Array) -> Array:
        """Return the mean's derivative in a shift of the level, from its parameter `jacobian`."""

    def validate(self, params: Array) -> None:
        self.space.validate_params(params)


class BuiltInMean(NonlinearMean):
    """A mean that is linear given the switching variable, whose effect the last parameter sets."""

    kernel_class: ClassVar[type[kernel.Mean]]
    # The nominal chi-squared p-value at which the test against a linear mean has a size of 5%.
    # It is smaller where a search over the last parameter inflates the likelihood ratio.
    linearity_pvalue_threshold: ClassVar[float]
    # The positions of the intercepts, and of the coefficients at large counts.
    intercept_indices: list[int]
    asymptotic_slice: slice

    def __init__(self, obs_lags: tuple[int, ...], mean_lags: tuple[int, ...], delay: int) -> None:
        super().__init__(obs_lags, mean_lags, delay)
        self.obs_names = [f"obs.L{lag}" for lag in obs_lags]
        self.mean_names = [f"mean.L{lag}" for lag in mean_lags]
        self.space = self._build_space().with_sum_below_one(self.asymptotic_slice, 1)

    @abstractmethod
    def _build_space(self) -> ParameterSpace:
        """Build the parameter space, and set the indices of the intercepts and coefficients."""

    @abstractmethod
    def build_candidates(self, switches: Array) -> Array:
        """Return the ordered grid of the last parameter. The search stays within its range."""

    @abstractmethod
    def from_linear(self, linear: Array, nonlinear_param: float, switches: Array) -> Array:
        """Return the parameters nearest to `linear`, an intercept and lag coefficients."""

    @contextmanager
    @override
    def open_kernel(self) -> Iterator[kernel.Mean]:
        yield self.kernel_class(self.obs_lags, self.mean_lags, self.max_lag, len(self.space))

    @override
    def compute_asymptotic_coefficients(self, params: Array) -> Array:
        return params[self.asymptotic_slice]

    @override
    def get_burn_in_level(self, params: Array) -> float:
        return float(params[self.intercept_indices[-1]])

    @override
    def compute_level_derivative(self, jacobian: Array, baseline: Array) -> Array:
        return jacobian[:, self.intercept_indices].sum(axis=1)

    @override
    def validate(self, params: Array) -> None:
        lower = np.where(self.space.lower > 0, 1e-300, 0)
        self.space.as_box(lower, lower + np.inf).validate_params(params)


def _add_regime_suffix(names: list[str], regime: str) -> list[str]:
    return [f"{name}.{regime}" for name in names]


class ThresholdMean(BuiltInMean):
    name = "threshold"
    kernel_class = kernel.Threshold
    linearity_pvalue_threshold = 0.003

    def _build_lag_blocks(self, upper: float, regime: str) -> list[ParameterBlock]:
        return [
            ParameterBlock(Role.OBS_LAG, _add_regime_suffix(self.obs_names, regime), 0, upper),
            ParameterBlock(Role.MEAN_LAG, _add_regime_suffix(self.mean_names, regime), 0, upper),
        ]

    @override
    def _build_space(self) -> ParameterSpace:
        lags = self.obs_names + self.mean_names
        high = 1 + len(lags)
        self.intercept_indices = [0, high]
        self.asymptotic_slice = slice(high + 1, 2 * high)
        space = ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept.low"], MIN_POSITIVE_INTERCEPT),
            *self._build_lag_blocks(np.inf, "low"),
            ParameterBlock(Role.INTERCEPT, ["Intercept.high"], MIN_POSITIVE_INTERCEPT),
            *self._build_lag_blocks(1 - STATIONARITY_MARGIN, "high"),
            ParameterBlock(Role.OTHER, ["threshold"], 0),
        )
        if not self.mean_lags:
            return space
        return space.with_sum_below_one(slice(high - len(self.mean_lags), high), 1)

    @override
    def build_candidates(self, switches: Array) -> Array:
        values = np.unique(np.floor(switches))
        low_proportion = np.searchsorted(np.sort(switches), values, "right") / len(switches)
        values = values[np.minimum(low_proportion, 1 - low_proportion) >= _MIN_REGIME_PROPORTION]
        if len(values) == 0:
            raise InputError(
                f"No threshold leaves {_MIN_REGIME_PROPORTION:.0%} of the periods in each regime. "
                "Pass threshold=, or use INGARCH."
            )
        return values

    @override
    def from_linear(self, linear: Array, nonlinear_param: float, switches: Array) -> Array:
        return np.r_[linear, linear, nonlinear_param]


class ExponentialMean(BuiltInMean):
    name = "exponential"
    kernel_class = kernel.Exponential
    linearity_pvalue_threshold = 0.02

    @override
    def _build_space(self) -> ParameterSpace:
        high = 1 + len(self.obs_lags)
        self.intercept_indices = [0]
        self.asymptotic_slice = slice(high, 2 * high - 1 + len(self.mean_lags))
        return ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"], MIN_POSITIVE_INTERCEPT),
            ParameterBlock(Role.OBS_LAG, _add_regime_suffix(self.obs_names, "low"), 0),
            ParameterBlock(
                Role.OBS_LAG, _add_regime_suffix(self.obs_names, "high"), 0, 1 - STATIONARITY_MARGIN
            ),
            ParameterBlock(
                Role.MEAN_LAG,
                self.mean_names,
                0,
                1 - STATIONARITY_MARGIN,
            ),
            ParameterBlock(Role.OTHER, ["scale"], MIN_POSITIVE_INTERCEPT),
        )

    @override
    def build_candidates(self, switches: Array) -> Array:
        """Return scales in the range of the counts; outside it only one coefficient has effect."""
        min_switch = (
            np.quantile(switches[switches > 0], _MIN_SCALE_QUANTILE) if switches.any() else 1.0
        )
        return np.geomspace(min_switch / 2, max(switches.max(), min_switch), _SCALE_GRID_SIZE)

    @override
    def from_linear(self, linear: Array, nonlinear_param: float, switches: Array) -> Array:
        return np.r_[linear[: self.asymptotic_slice.start], linear[1:], nonlinear_param]


class PowerDecayMean(BuiltInMean):
    name = "power_decay"
    kernel_class = kernel.PowerDecay
    linearity_pvalue_threshold = 0.1

    @override
    def _build_space(self) -> ParameterSpace:
        lags = self.obs_names + self.mean_names
        self.intercept_indices = [0]
        self.asymptotic_slice = slice(1, 1 + len(lags))
        return ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"], MIN_POSITIVE_INTERCEPT),
            ParameterBlock(Role.OBS_LAG, self.obs_names, 0, 1 - STATIONARITY_MARGIN),
            ParameterBlock(Role.MEAN_LAG, self.mean_names, 0, 1 - STATIONARITY_MARGIN),
            ParameterBlock(Role.OTHER, ["exponent"], 0),
        )

    @override
    def build_candidates(self, switches: Array) -> Array:
        return np.array(_EXPONENTS)

    @override
    def from_linear(self, linear: Array, nonlinear_param: float, switches: Array) -> Array:
        return np.r_[
            linear[0] / np.mean((1 + switches) ** -nonlinear_param), linear[1:], nonlinear_param
        ]


BUILT_IN_MEANS: dict[str, type[BuiltInMean]] = {
    kind.name: kind for kind in (ThresholdMean, ExponentialMean, PowerDecayMean)
}
