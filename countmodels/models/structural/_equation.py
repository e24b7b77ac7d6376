"""The parameters of the unobserved components model, and the filter that they define."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._cext.structural.filter import Filter
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates, Panel, offset_to_trials
from countmodels.data.calendar._holidays import HolidayCalendar
from countmodels.estimation._parameter_space import (
    ParameterBlock,
    ParameterSpace,
    Role,
    validate_parameter_count,
)
from countmodels.models.structural._events import EventKeys, list_event_keys, list_holiday_keys
from countmodels.models.structural._seasons import (
    SeasonBlock,
    build_profiles,
    build_season_blocks,
    build_trading_day_block,
)
from countmodels.models.structural._transitions import StepTransitions
from countmodels.process._protocols import State

# The first states. The slope adds to the level, or as momentum to the transient.
LEVEL, SLOPE, TRANSIENT, SLOW_TRANSIENT = range(4)
DYNAMIC_SIZE = 4
_SLOPE_DAMPING = 0.98
_MOMENTUM_DAMPING = 0.8
_SLOW_AUTOCORRELATION = 0.93
# With `seasonal_variance`, what the transients and the noise add to a count's variance is in
# proportion to its seasonal factor.
_SEASON_EXPONENT = 0.5
MAX_AUTOCORRELATION = 0.995
# The initial probabilities of a moderate outlier, an extreme one and an unexplained zero, and the
# number of periods over which they adapt.
_OUTLIER_RATES = (0.03, 0.004, 0.002)
_OUTLIER_MEMORY = 300
# A moderate outlier adds this many times the variance of the innovations, and an extreme one a
# further constant.
_OUTLIER_FACTOR = 9
_EXTREME_VARIANCE = 0.5
# The gain of the log scale, its decay for periods of at most a day and for longer ones, and the
# gain of each season's own scale.
_SCALE_GAIN = 0.05
_SCALE_DECAYS = (0.98, 0.9)
_SEASON_SCALE_GAIN = 0.05
# Consecutive outliers are a level shift after this many days, and at least this many periods.
_SHIFT_DAYS = 5
_MIN_SHIFT_PERIODS = 4
# The probability that such a shift is permanent, and not a slow transient.
_SHIFT_PERMANENCE = 0.5
# The variance of one occurrence of an event, relative to its squared mean.
_EVENT_VARIATION = 0.02
# The sizes of the kernel's `Memory` and `Event`.
_MEMORY_SIZE = 11
_EVENT_SIZE = 5
NO_SELECTIONS = np.empty((0, 1))


@dataclass(frozen=True)
class Structure:
    """Which components the model has."""

    trend: bool
    autoregressive: bool
    seasonal: bool
    robust: bool
    holidays: HolidayCalendar | None
    momentum: bool
    seasonal_variance: bool
    trading_days: bool


class FilterInputs(NamedTuple):
    """The kernel's data for consecutive periods from `first_row`.

    `observations` holds each count's lower and upper limit and its trials. `design` has a column
    for each coefficient, and `regressors` is that with the covariates centred.
    """

    first_row: int
    observations: Array
    offset: Array
    design: Array
    regressors: Array
    loadings: Array
    profile_indices: Array
    event_keys: Array
    key_probabilities: Array

    def select_first(self, period_count: int) -> FilterInputs:
        return self._replace(
            **{name: getattr(self, name)[:period_count] for name in self._fields[1:-1]}
        )


class PeriodRecords(NamedTuple):
    """The fields of the kernel's `PeriodRecord`, each with one value per period."""

    dense_variance: Array
    scale: Array
    score: Array
    curvature: Array
    outlier_probability: Array
    profile_effect: Array
    calendar_effect: Array
    closure_probability: Array
    level_shift: Array
    irregular_loading: Array


class StructuralEquation:
    """The coefficients come first in `space`, then the `variances`, then any step's window."""

    def __init__(self, panel: Panel, structure: Structure) -> None:
        self.structure = structure
        self.has_trials = panel.has_trials
        self._time = panel.time
        self.period_days = panel.time.period_days
        self._seasonal_days = self.period_days if structure.seasonal else None
        self.has_drift = structure.trend and "trend()" not in panel.design.terms
        self.transitions = StepTransitions(panel)
        index = panel.time.index[:1]
        days = self._seasonal_days
        self._blocks = self._build_blocks(index)
        self._profiles = build_profiles(index, days) if days else []
        key_sets = self._list_event_keys(index)
        self._prior_events = np.zeros((1 + sum(keys.size for keys in key_sets), _EVENT_SIZE))
        priors = np.reshape([keys.prior for keys in key_sets], (-1, 2))
        self._prior_events[1:, [0, 2]] = priors.repeat([keys.size for keys in key_sets], axis=0)
        scale_names = sorted({block.scale_name for block in self._blocks}, reverse=True)
        self.variance_names = [
            *["level.sd"] * structure.trend,
            *["slope.sd"] * (structure.trend and not structure.momentum),
            *["momentum.sd"] * structure.momentum,
            *["transient.sd", "transient.ar", "slow_transient.sd"] * structure.autoregressive,
            *scale_names,
            *["seasonal.drift"] * any(block.drift_weight for block in self._blocks),
            "noise.sd",
        ]
        names = panel.design.names
        self.coefficients = slice(1 + len(names) + self.has_drift)
        self.variances = slice(
            self.coefficients.stop, self.coefficients.stop + len(self.variance_names)
        )
        self.windows = slice(self.variances.stop, None)
        validate_parameter_count(self.variances.stop)
        upper = [MAX_AUTOCORRELATION if ".ar" in name else np.inf for name in self.variance_names]
        self.space = ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"]),
            ParameterBlock(Role.COVARIATE, names),
            ParameterBlock(Role.OTHER, ["drift"] * self.has_drift),
            ParameterBlock(Role.OTHER, self.variance_names, 0, upper),
            ParameterBlock(Role.OTHER, self.transitions.names, 0),
        )
        season_size = sum(len(block.weights) for block in self._blocks)
        # The kernel takes the states four at a time, so unused ones may follow.
        self._padding = -season_size % DYNAMIC_SIZE
        self.state_size = DYNAMIC_SIZE + season_size + self._padding
        # Each state's prior variance per unit of each squared parameter, and its drift weight.
        self._prior_weights = np.zeros((self.state_size, len(self.variance_names)))
        self._drift_weights = np.zeros(self.state_size)
        start = DYNAMIC_SIZE
        for block in self._blocks:
            span = slice(start, start := start + len(block.weights))
            self._prior_weights[span, self.variance_names.index(block.scale_name)] = block.weights
            self._drift_weights[span] = block.drift_weight * block.weights

    def _build_blocks(self, index: pd.Index) -> list[SeasonBlock]:
        days = self._seasonal_days
        blocks = build_season_blocks(index, days, self.structure.momentum) if days else []
        return [*blocks, build_trading_day_block(index)] if self.structure.trading_days else blocks

    def _list_event_keys(self, index: pd.Index) -> list[EventKeys]:
        days = self._seasonal_days
        key_sets = list_event_keys(index, days) if days and self.structure.robust else []
        if (calendar := self.structure.holidays) is not None:
            key_sets += list_holiday_keys(index, self._time, calendar)
        return key_sets

    def get_variances(self, params: Array) -> dict[str, float]:
        """Return the variance parameters by name. Those of absent components are zero."""
        values = dict.fromkeys(
            ("level.sd", "slope.sd", "transient.sd", "transient.ar", "slow_transient.sd"), 0.0
        ) | {"momentum.sd": 0.0, "seasonal.drift": 0.0}
        return values | dict(zip(self.variance_names, params[self.variances].tolist(), strict=True))

    def build_inputs(
        self,
        covariates: Covariates,
        first_row: int,
        centre: Array,
        limits: tuple[Array, Array] | None = None,
    ) -> FilterInputs:
        """Build the kernel's inputs. Without the counts' `limits`, all counts are missing."""
        period_count = len(covariates)
        validate_element_count(
            period_count * self.state_size, "The state's loadings", "Use fewer or longer periods."
        )
        index = covariates.index
        days = self._seasonal_days
        offset = covariates.offset[:, 0]
        observations = np.full((period_count, 3), np.nan)
        if limits is not None:
            observations[:, :2] = np.hstack(limits)
        observations[:, 2] = offset_to_trials(offset) if self.has_trials else np.inf
        design = np.ones((period_count, self.coefficients.stop))
        design[:, 1 : 1 + len(centre)] = covariates.exog[:, 0]
        if self.has_drift:
            design[:, -1] = np.arange(first_row, first_row + period_count)
        regressors = design.copy()
        regressors[:, 1 : 1 + len(centre)] -= centre
        blocks = self._build_blocks(index)
        dynamic_loadings = np.zeros((period_count, DYNAMIC_SIZE))
        dynamic_loadings[:, [LEVEL, TRANSIENT, SLOW_TRANSIENT]] = 1
        profiles = build_profiles(index, days) if days else []
        profile_indices = np.empty((period_count, len(profiles)), np.int32)
        start = 0
        for column, profile in enumerate(profiles):
            profile_indices[:, column] = start + profile.indices
            start += profile.size
        key_sets = self._list_event_keys(index)
        event_keys = np.empty((period_count, len(key_sets)), np.int32)
        # Key 0 stands for no event.
        start = 1
        for column, keys in enumerate(key_sets):
            event_keys[:, column] = np.where(keys.indices < 0, 0, start + keys.indices)
            start += keys.size
        return FilterInputs(
            first_row,
            observations,
            np.where(np.isnan(offset), np.nan, 0) if self.has_trials else offset,
            design,
            regressors,
            np.hstack(
                [
                    dynamic_loadings,
                    *(block.loadings for block in blocks),
                    np.zeros((period_count, self._padding)),
                ]
            ),
            profile_indices,
            event_keys,
            np.reshape([(keys.recurrence, keys.reliability) for keys in key_sets], (-1, 2)),
        )

    def build_transition(self, params: Array) -> tuple[Array, Array]:
        """Return the transition matrix of the first states, and all innovation variances."""
        values = self.get_variances(params)
        transition = np.diag([1, _SLOPE_DAMPING, values["transient.ar"], _SLOW_AUTOCORRELATION])
        transition[TRANSIENT if self.structure.momentum else LEVEL, SLOPE] = 1
        if self.structure.momentum:
            transition[SLOPE, SLOPE] = _MOMENTUM_DAMPING
        variances = self._drift_weights * values["seasonal.drift"] ** 2
        slope_name = "momentum.sd" if self.structure.momentum else "slope.sd"
        variances[:DYNAMIC_SIZE] = [
            values[name] ** 2
            for name in ("level.sd", slope_name, "transient.sd", "slow_transient.sd")
        ]
        return transition, variances

    def build_prior_state(self, params: Array) -> State:
        """Return the state before the first period. The intercept holds the initial level."""
        values = self.get_variances(params)
        cov = np.diag(self._prior_weights @ params[self.variances] ** 2)
        transition, variances = self.build_transition(params)
        for index in (SLOPE, TRANSIENT, SLOW_TRANSIENT):
            cov[index, index] = variances[index] / (1 - transition[index, index] ** 2)
        if self.structure.momentum:
            ar = values["transient.ar"]
            covariance = _MOMENTUM_DAMPING * cov[SLOPE, SLOPE] / (1 - ar * _MOMENTUM_DAMPING)
            cov[SLOPE, TRANSIENT] = cov[TRANSIENT, SLOPE] = covariance
            cov[TRANSIENT, TRANSIENT] += (cov[SLOPE, SLOPE] + 2 * ar * covariance) / (1 - ar**2)
        profiles = np.array(
            [
                [
                    0,
                    profile.weight * values[profile.scale_name] ** 2,
                    profile.drift_weight * values["seasonal.drift"] ** 2,
                ]
                for profile in self._profiles
            ]
        ).reshape(-1, 3)
        memory = np.zeros(_MEMORY_SIZE)
        memory[1:4] = _OUTLIER_RATES if self.structure.robust else 0
        return {
            "mean": np.zeros(self.state_size),
            "cov": cov,
            "jacobian": np.zeros((self.coefficients.stop, self.state_size)),
            "profiles": profiles.repeat([profile.size for profile in self._profiles], axis=0),
            "events": self._prior_events.copy(),
            "memory": memory,
        }

    @property
    def shift_length(self) -> float:
        if not self.structure.trend:
            return np.inf
        return max(_SHIFT_DAYS / (self.period_days or np.inf), _MIN_SHIFT_PERIODS)

    def build_filter(self, params: Array, inputs: FilterInputs, state: State) -> Filter:
        """Build the kernel, which updates `state` in place."""
        transition, variances = self.build_transition(params)
        noise_variance = params[self.variances.stop - 1] ** 2
        is_robust = self.structure.robust
        settings = [
            noise_variance,
            _OUTLIER_FACTOR * (noise_variance + variances[LEVEL] + variances[TRANSIENT]),
            _EXTREME_VARIANCE,
            _SCALE_GAIN * is_robust,
            _SCALE_DECAYS[(self.period_days or np.inf) > 1],
            _SEASON_SCALE_GAIN * is_robust,
            _OUTLIER_MEMORY if is_robust else np.inf,
            self.shift_length,
            _EVENT_VARIATION,
            _SHIFT_PERMANENCE if self.structure.autoregressive else 1,
            _SEASON_EXPONENT * self.structure.seasonal_variance,
        ]
        added_noise = np.zeros(len(inputs.offset))
        if (windows := params[self.windows]).any():
            design = self.transitions.apply(windows, inputs.design, inputs.first_row)
            regressors = inputs.regressors + (design - inputs.design)
            inputs = inputs._replace(design=design, regressors=regressors)
            added_noise = self.transitions.compute_shape_variance(design, params)
        offset = inputs.offset + inputs.design @ params[self.coefficients]
        return Filter(inputs, offset, added_noise, transition, variances, np.array(settings), state)
