"""The frequency of time labels: inferred from them, and used to continue them."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from countmodels._utils._typing import Array, Data, Label
from countmodels.data.calendar._clock import (
    DAY,
    HOUR,
    SECOND,
    as_timestamps,
    localize_times,
    to_local_microseconds,
)
from countmodels.data.calendar._working import WorkingWeek, build_business_week, find_working_week

# A number of periods, a pandas offset, or the open periods of a week.
type Frequency = int | pd.DateOffset | WorkingWeek

_MAX_CYCLE_LENGTH = 13
_MIN_CYCLE_REPEATS = 3
_MIN_CYCLE_AGREEMENT = 0.9
# A grid may have this many periods per label, plus the margin.
_MAX_PERIODS_PER_LABEL = 100
_GRID_MARGIN = 10_000
# Only a longer spacing is tested as a monthly frequency.
_MAX_SUBMONTHLY_DAYS = 20
_TICKS = [
    (offsets.Hour, HOUR),
    (offsets.Minute, 60 * SECOND),
    (offsets.Second, SECOND),
    (offsets.Milli, 1000),
    (offsets.Micro, 1),
]


def generate_labels(
    start: Data, step: Frequency, count: int, name: Label, direction: int = 1
) -> pd.Index:
    if isinstance(step, WorkingWeek):
        return step.generate_labels(start, count, direction).rename(name)
    step = step if direction > 0 else -step
    if isinstance(start, pd.Timestamp):
        if start.tz is None or (
            isinstance(step, offsets.Tick) and not isinstance(step, offsets.Day)
        ):
            return pd.date_range(start, periods=count, freq=step, name=name)
        # Calendar frequencies follow local time.
        local_start = as_timestamps(to_local_microseconds(pd.DatetimeIndex([start]))).as_unit(
            start.unit
        )[0]
        return localize_times(
            pd.date_range(local_start, periods=count, freq=step, name=name), start.tz
        )
    if isinstance(start, pd.Period):
        ordinals = start.ordinal + step * np.arange(count)
        return pd.Index(pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(start.freq)), name=name)
    return pd.RangeIndex(start, start + step * count, step, name=name)


def build_period_grid(unique_values: pd.Index, step: Frequency) -> pd.Index | None:
    """Return the periods that span the sorted labels; None if nearly all would be absent."""
    count = len(unique_values)
    max_count = _MAX_PERIODS_PER_LABEL * len(unique_values) + _GRID_MARGIN
    while count <= 2 * max_count:
        try:
            grid = generate_labels(unique_values[0], step, count, unique_values.name)
        except ValueError, OverflowError, NotImplementedError:
            break
        if len(grid) and grid[-1] >= unique_values[-1]:
            grid = grid[: grid.searchsorted(unique_values[-1], side="right")]
            return grid if isinstance(grid, pd.RangeIndex) else grid.astype(unique_values.dtype)
        count *= 2
    return None


def _compute_present_proportion(unique_values: pd.Index, step: Frequency) -> float:
    grid = build_period_grid(unique_values, step)
    return (
        0 if grid is None or not unique_values.isin(grid).all() else len(unique_values) / len(grid)
    )


def compute_regularity(labels: pd.Index) -> float:
    """Return the proportion of their calendar's periods that `labels` fill; 0 if none fits."""
    unique_values = labels.unique().sort_values()
    return _compute_present_proportion(unique_values, infer_frequency(unique_values))


def _find_mode(values: Array) -> int:
    unique_values, frequency = np.unique(values, return_counts=True)
    return int(unique_values[frequency.argmax()])


def find_cycle(differences: Array) -> Array | None:
    """Return the next cycle of unequal `differences`, if 90% follow one over three cycles."""
    for length in range(1, min(_MAX_CYCLE_LENGTH, len(differences) // _MIN_CYCLE_REPEATS) + 1):
        phases = np.arange(-len(differences), 0) % length
        cycle = np.array([_find_mode(differences[phases == phase]) for phase in range(length)])
        if np.mean(differences == cycle[phases]) >= _MIN_CYCLE_AGREEMENT:
            return cycle if length > 1 else None
    return None


def _infer_spacing(ordinals: Array, consecutive: bool) -> int:
    differences = np.diff(np.asarray(ordinals))
    if len(differences) == 0:
        return 1
    return _find_mode(differences) if consecutive else int(differences.min())


def _infer_monthly_frequency(
    local_times: pd.DatetimeIndex, consecutive: bool
) -> pd.DateOffset | None:
    months = _infer_spacing(local_times.year * 12 + local_times.month, consecutive)
    if months == 0:
        return None
    if local_times.is_month_start.all():
        return offsets.MonthBegin(months)
    if local_times.is_month_end.all():
        return offsets.MonthEnd(months)
    day = int(local_times.day.max())
    if (local_times.day == np.minimum(day, local_times.days_in_month)).all():
        return pd.DateOffset(months=months, day=day)
    for anchor in (offsets.BMonthBegin, offsets.BMonthEnd):
        if all(anchor().is_on_offset(timestamp) for timestamp in local_times):
            return anchor(months)
    return None


def _infer_timestamp_frequency(
    timestamps: pd.DatetimeIndex, local_times: Array, consecutive: bool
) -> pd.DateOffset:
    days, time_of_day = np.divmod(local_times, DAY)
    if (time_of_day == time_of_day[0]).all() and np.diff(days).all():
        spacing = _infer_spacing(days, consecutive)
        monthly = (
            _infer_monthly_frequency(as_timestamps(local_times), consecutive)
            if spacing > _MAX_SUBMONTHLY_DAYS
            else None
        )
        if monthly is not None:
            return monthly
        # 1970 began on a Thursday.
        if spacing == 1 and ((days + 3) % 7).max() < 5 and days[-1] - days[0] > 6:
            return offsets.BDay()
        return offsets.Day(spacing)
    elapsed = timestamps.as_unit("us").asi8
    step = max(_find_mode(np.diff(elapsed)), 1)
    if (np.diff(elapsed) % step).any() and not (np.diff(local_times) % step).any():
        return pd.DateOffset(seconds=step / 1e6)
    step = max(_infer_spacing(elapsed, consecutive), 1)
    return next(tick(step // length) for tick, length in _TICKS if step % length == 0)


def _is_evenly_spaced(values: Array) -> bool:
    differences = np.diff(values)
    return bool((differences == differences[:1]).all())


def infer_frequency(
    unique_values: pd.Index, consecutive: bool = False, has_fill_value: bool = False
) -> Frequency:
    """Infer the frequency of sorted labels.

    With `has_fill_value`, closed periods count as absent ones to fill, if no others are absent.
    """
    if isinstance(unique_values, pd.DatetimeIndex):
        local_times = to_local_microseconds(unique_values)
        simple_step = _infer_timestamp_frequency(unique_values, local_times, consecutive)
        if (
            _is_evenly_spaced(local_times)
            or _is_evenly_spaced(unique_values.asi8)
            or np.diff(local_times).min() >= 7 * DAY
        ):
            return simple_step
    else:
        ordinals = np.asarray(getattr(unique_values, "asi8", unique_values))
        simple_step = _infer_spacing(ordinals, consecutive)
        unit = getattr(unique_values, "freq", None)
        if not isinstance(unit, offsets.Day | offsets.Tick) or _is_evenly_spaced(ordinals):
            return simple_step
        local_times = to_local_microseconds(unique_values)
    week = find_working_week(local_times, consecutive)
    if week is None or (
        isinstance(simple_step, offsets.BDay) and week == build_business_week(local_times[0] % DAY)
    ):
        return simple_step
    fills_closed_periods = (
        has_fill_value and not consecutive and _compute_present_proportion(unique_values, week) == 1
    )
    return (
        simple_step
        if fills_closed_periods and _compute_present_proportion(unique_values, simple_step)
        else week
    )
