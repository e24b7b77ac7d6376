"""The seasonal states of a calendar, and their loadings in each period.

The states depend on the frequency alone, so a sample can grow without changing them. Saved fits
hold them by position: a change here needs a new storage format.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.data.calendar._clock import DAY, HOUR, WEEK, to_local_microseconds
from countmodels.data.calendar._cycles import YEAR, get_day_of_year

# The number of annual harmonics for daily and weekly data, and for shorter periods.
_HARMONIC_COUNT = 12
_SUBDAILY_HARMONIC_COUNT = 4
# Harmonic k has a prior variance proportional to k^-2, plus this floor for monthly data.
_MONTHLY_VARIANCE_FLOOR = 0.05
# The power of 1 / k where the transient has momentum, and so takes up peaks whose timing varies.
_SMOOTH_DECAY = 4
# Knots of the year-end profile, in days from 1 January.
_DAILY_YEAR_END_KNOTS = np.arange(-16.0, 9, 3)
_WEEKLY_YEAR_END_KNOTS = np.arange(-21.0, 22, 7)
# Relative prior variances: of the weekend's own daily profile, of one period of the week, and of
# one day of the month.
_WEEKEND_VARIANCE = 0.25
_PROFILE_VARIANCE = 0.01
_DAY_OF_MONTH_VARIANCE = 0.01
_MAX_SUBMONTHLY_DAYS = 28.5
_MAX_ANNUAL_DAYS = 200
_MAX_MONTHLY_DAYS = 32
# The trading-day states: Monday to Friday together, then Monday, Friday and Saturday alone.
_TRADING_DAY_MASKS = ("1111100", "1000000", "0000100", "0000010")
_TRADING_DAY_VARIANCES = np.array([1, 0.3, 0.3, 0.3])


class SeasonBlock(NamedTuple):
    """States with `loadings` of shape (periods, states).

    Their prior variances are `weights` times the square of the parameter `scale_name`. They drift
    with variances of `drift_weight` times `weights` times the square of "seasonal.drift".
    """

    loadings: Array
    weights: Array
    scale_name: str
    drift_weight: float


class Profile(NamedTuple):
    """`size` effects that are filtered independently, of which each period has one."""

    indices: Array
    size: int
    weight: float
    scale_name: str
    drift_weight: float


def _build_linear_basis(values: Array, knots: Array) -> Array:
    """Return a triangular basis function for each of the evenly spaced `knots`."""
    return np.maximum(1 - np.abs(values[:, None] - knots) / (knots[1] - knots[0]), 0)


def _build_harmonics(
    phase: Array, count: int, *, decay: float = 2, floor: float = 0, drift_weight: float = 0
) -> SeasonBlock:
    orders = np.repeat(np.arange(1, count // 2 + 2), 2)[:count]
    angles = 2 * np.pi * np.outer(phase, orders) - np.arange(count) % 2 * np.pi / 2
    weights = 1 / orders**decay + floor
    return SeasonBlock(np.cos(angles), 2 * weights / weights.sum(), "annual.sd", drift_weight)


def _build_short_cycle(basis: Array, weight: float = 1) -> SeasonBlock:
    """Centre a `basis` whose rows sum to 0 or 1, so that the level holds the cycle's mean."""
    loadings = basis - basis.mean(axis=1, keepdims=True)
    return SeasonBlock(loadings, np.full(basis.shape[1], weight), "seasonal.sd", 1)


def is_weekly(period_days: float | None) -> bool:
    """Return whether the period is longer than a day and shorter than a month."""
    return 1 < (period_days or 0) <= _MAX_SUBMONTHLY_DAYS


def is_monthly(period_days: float | None) -> bool:
    return _MAX_SUBMONTHLY_DAYS < (period_days or 0) < _MAX_MONTHLY_DAYS


def get_weekdays(local_times: Array) -> Array:
    """Return the weekdays, from 0 for Monday. 1970 began on a Thursday."""
    return (local_times // DAY + 3) % 7


def get_seasons(index: pd.Index, period_days: float) -> tuple[Array, int]:
    """Return each date's period in its week, or else its week or month, and the number of those."""
    if period_days > _MAX_SUBMONTHLY_DAYS:
        return np.asarray(index.month) - 1, 12
    if period_days > 1:
        return (get_day_of_year(index, 366) - 1) // 7, 53
    size = round(7 / period_days)
    return (to_local_microseconds(index) + 3 * DAY) % WEEK * size // WEEK, size


def _build_subdaily_blocks(local_times: Array, period_days: float) -> list[SeasonBlock]:
    knot_count = int(np.clip(round(1 / period_days), 2, DAY // HOUR))
    position = local_times % DAY * knot_count / DAY
    basis = _build_linear_basis(position, np.arange(knot_count + 1.0))
    basis[:, 0] += basis[:, -1]
    basis = basis[:, :-1]
    weekdays = get_weekdays(local_times)
    return [
        _build_short_cycle(basis),
        _build_short_cycle(basis * (weekdays >= 5)[:, None], _WEEKEND_VARIANCE),
        _build_short_cycle(np.eye(7)[weekdays], _WEEKEND_VARIANCE),
    ]


def build_season_blocks(
    index: pd.Index, period_days: float, has_momentum: bool
) -> list[SeasonBlock]:
    """Return the daily, weekly and annual states for the dates in `index`."""
    if period_days > _MAX_ANNUAL_DAYS:
        return []
    if period_days > _MAX_SUBMONTHLY_DAYS:
        count = round(YEAR / DAY / period_days) - 1
        phase = np.asarray(index.month) / 12
        return [_build_harmonics(phase, count + 1, floor=_MONTHLY_VARIANCE_FLOOR, drift_weight=1)]
    local_times = to_local_microseconds(index)
    phase = local_times % YEAR / YEAR
    if period_days < 1:
        annual = _build_harmonics(phase, 2 * _SUBDAILY_HARMONIC_COUNT)
        return [*_build_subdaily_blocks(local_times, period_days), annual]
    is_daily = period_days == 1
    count = 2 * min(_HARMONIC_COUNT, int(YEAR / DAY / period_days / 2))
    knots = _DAILY_YEAR_END_KNOTS if is_daily else _WEEKLY_YEAR_END_KNOTS
    new_year = (local_times + YEAR // 2).astype("datetime64[us]").astype("datetime64[Y]")
    days = (local_times - new_year.astype("datetime64[us]").astype(np.int64)) / DAY
    year_end = _build_linear_basis(days, knots)[:, 1:-1]
    blocks = [
        _build_harmonics(phase, count, decay=_SMOOTH_DECAY)
        if has_momentum
        else _build_harmonics(phase, count, drift_weight=0 if is_daily else 1),
        SeasonBlock(year_end, np.ones(len(knots) - 2), "year_end.sd", 0),
    ]
    if is_daily:
        blocks.insert(0, _build_short_cycle(np.eye(7)[get_weekdays(local_times)]))
    return blocks


def build_trading_day_block(index: pd.Index) -> SeasonBlock:
    """Return the effects of having more of some weekdays than a month of that length averages."""
    months = (np.asarray(index.year) - 1970) * 12 + np.asarray(index.month) - 1
    starts, stops = ((months + k).astype("datetime64[M]").astype("datetime64[D]") for k in (0, 1))
    loadings = [
        np.busday_count(starts, stops, mask) - (stops - starts).astype(int) * mask.count("1") / 7
        for mask in _TRADING_DAY_MASKS
    ]
    return SeasonBlock(np.column_stack(loadings), _TRADING_DAY_VARIANCES, "trading_day.sd", 0)


def build_profiles(index: pd.Index, period_days: float) -> list[Profile]:
    """Return the effects that are too many for the joint state.

    The first has one for each season. It takes over any outlier that keeps recurring there.
    """
    indices, size = get_seasons(index, period_days)
    if period_days > 1:
        return [Profile(indices, size, 0, "noise.sd", 0)]
    if period_days == 1:
        return [
            Profile(indices, size, 0, "noise.sd", 0),
            Profile(np.asarray(index.day) - 1, 31, _DAY_OF_MONTH_VARIANCE, "noise.sd", 0),
        ]
    profiles = [Profile(indices, size, _PROFILE_VARIANCE, "seasonal.sd", size / 4)]
    if period_days * DAY < HOUR and size % 7 == 0:
        day_size = size // 7
        profiles.append(Profile(indices % day_size, day_size, _PROFILE_VARIANCE, "seasonal.sd", 0))
    return profiles
