"""The phase of periods within the day, the week and the year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._clock import DAY, HOUR, WEEK, to_local_microseconds
from countmodels.data.calendar._weeks import get_week_numbers

YEAR = 365.2425 * DAY
# A period within this relative tolerance of a year, such as 52 weeks, represents the year.
_YEAR_TOLERANCE = 0.005
# Such a period is kept as it is written, until the sample drifts by this fraction of a year.
_MAX_DRIFT = 0.05
# The relative tolerance on the period lengths in `_CALENDAR_FIELDS`.
_PERIOD_LENGTH_TOLERANCE = 0.05
_MAX_SUBMONTHLY_DAYS = 29
_CALENDAR_FIELDS = {
    12: (30.5, "month"),
    4: (91.5, "quarter"),
    7: (1, "day_of_week"),
    24: (1 / 24, "hour"),
}


class Phase(NamedTuple):
    """The time since the origin and the length of the cycle, in one unit."""

    elapsed: Array
    period: float


def _is_open_period_count(origin: TimeAxis, period: float) -> bool:
    """Return whether `period` is the number of open periods in a week, or in every open day."""
    week = origin.working_week
    return week is not None and (
        period == len(week.slots) or set(week.periods_per_day) - {0} == {period}
    )


def get_calendar_season(time: TimeAxis, period: int, use_working_week: bool) -> Array | None:
    """Return the month, quarter, ISO weekday or hour, if `period` is that cycle for these labels.

    With `use_working_week`, 7 and 24 also serve for any working week whose periods are that short.
    """
    if time.period_days is None or period not in _CALENDAR_FIELDS:
        return None
    days, field = _CALENDAR_FIELDS[period]
    is_named = abs(time.period_days / days - 1) <= _PERIOD_LENGTH_TOLERANCE
    if use_working_week and period in (7, 24) and (week := time.working_week) is not None:
        is_named = (period == 7 or not week.is_daily) and not _is_open_period_count(time, period)
    if not is_named:
        return None
    return time.weekdays if period == 7 else np.asarray(getattr(time.index, field))


def get_day_of_year(labels: pd.Index, period: int) -> Array:
    """Return the day of the year of each label.

    With `period` 365, 29 February shares the previous day's number. With 366, non-leap years skip
    its number.
    """
    day = np.asarray(labels.day_of_year)
    is_leap = np.asarray(labels.is_leap_year)
    if period == 365:
        return np.where(is_leap & (day > 59), day - 1, day)
    return np.where(~is_leap & (day > 59), day + 1, day)


def get_index_in_year(time: TimeAxis, origin: TimeAxis, period: int) -> Array | None:
    """Return the week or day of the year relative to `origin`. `period` 52 maps week 53 to 52."""
    if period in (52, 53) and origin.period_days == 7:
        indices = [
            get_week_numbers(k, origin.week_system)[1] for k in (time.index, origin.index[:1])
        ]
    elif period in (365, 366) and origin.period_days == 1:
        indices = [get_day_of_year(k, period) for k in (time.index, origin.index[:1])]
    else:
        return None
    return (np.minimum(indices[0], period) - np.minimum(indices[1], period)) % period


def _compute_monthly_phase(
    labels: pd.Index, origin_label: pd.Index, days: float, period: float
) -> Phase | None:
    months = round(days * 12 * DAY / YEAR)
    if period * months != 12:
        return None
    ordinals = [np.asarray(index.year * 12 + index.month) for index in (labels, origin_label)]
    return Phase((ordinals[0] - ordinals[1]) / months, period)


def _compute_yearly_phase(
    elapsed: Array, period: float, unit: float, origin: TimeAxis
) -> Phase | None:
    relative_error = abs(period * unit / YEAR - 1)
    if relative_error > _YEAR_TOLERANCE:
        return None
    years = np.ptp(to_local_microseconds(origin.index[[0, -1]])) / YEAR
    return Phase(elapsed, YEAR / unit if years * relative_error > _MAX_DRIFT else period)


def compute_phase(time: TimeAxis, origin: TimeAxis, period: float) -> Phase | None:
    """Return the calendar phase, if `period` represents a day, a week or a year.

    On evenly spaced periods, `elapsed` is the number of rows since the origin.
    """
    if origin.period_days is None or not origin.period_days > 0:
        return None
    if origin.period_days > _MAX_SUBMONTHLY_DAYS:
        return _compute_monthly_phase(time.index, origin.index[:1], origin.period_days, period)
    local_times = to_local_microseconds(time.index)
    start = to_local_microseconds(origin.index[:1])
    week = origin.working_week
    units = [round(origin.period_days * DAY)]
    if week is not None:
        open_period_counts = week.to_ordinals(local_times) - week.to_ordinals(start)
        if _is_open_period_count(origin, period):
            return Phase(open_period_counts, period)
        if yearly_phase := _compute_yearly_phase(
            open_period_counts, period, WEEK / len(week.slots), origin
        ):
            return yearly_phase
        units += [DAY] if week.is_daily else [HOUR, DAY]
    for unit in units:
        if period * unit in (DAY, WEEK):
            return Phase((local_times - start) / unit, period)
        if yearly_phase := _compute_yearly_phase(
            (local_times - start) / unit, period, unit, origin
        ):
            return yearly_phase
    return None
