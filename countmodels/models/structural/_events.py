"""The keys under which an outlier or a closure may recur, such as a date or a weekday.

Saved fits hold the keys by position: a change here needs a new storage format.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter

from countmodels._utils._typing import Array
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._clock import DAY, HOUR, to_local_microseconds
from countmodels.data.calendar._cycles import get_day_of_year
from countmodels.data.calendar._holidays import HolidayCalendar, list_holidays
from countmodels.data.calendar._period_days import compute_day_bounds
from countmodels.models.structural._seasons import get_seasons, get_weekdays

# The prior probabilities that an outlier recurs at the next occurrence of a key.
_SEASON_RECURRENCE = 0.03
_DAY_OF_MONTH_RECURRENCE = 0.02
_DATE_RECURRENCE = 0.35
_WEEKDAY_OF_MONTH_RECURRENCE = 0.2
_EASTER_RECURRENCE = 0.5
_HOLIDAY_RECURRENCE = 0.7
_ANY_HOLIDAY_RECURRENCE = 0.7
_RELIABILITY = 0.95
# This is low, so that a holiday's own effect takes over once it is known.
_ANY_HOLIDAY_RELIABILITY = 0.6
# Carnival, Holy Week, Ascension, Pentecost and Corpus Christi, in days from Easter Sunday.
_EASTER_OFFSETS = (-48, -47, -3, -2, -1, 0, 1, 39, 49, 50, 60)
# Days are counted from the month's end within this many of it.
_MONTH_END_DAYS = 3
_MAX_SUBMONTHLY_DAYS = 28.5
# Further names share the keys of earlier ones.
_MAX_HOLIDAY_NAMES = 64
# The prior of a holiday's effect, and of an adjacent day's.
_HOLIDAY_PRIOR = (0.35, 0.06)
_ADJACENT_DAY_PRIOR = (0.2, 0.03)


class EventKeys(NamedTuple):
    """Each period's key, from 0 to `size` - 1, or negative if it has none."""

    indices: Array
    size: int
    recurrence: float
    # The probability and the variance of an effect before any count is seen.
    prior: tuple[float, float] = (0, 0)
    # The probability that a real event shows at one of its occurrences.
    reliability: float = _RELIABILITY


def _count_days_from_easter(index: pd.Index, local_times: Array) -> Array:
    years, year_indices = np.unique(np.asarray(index.year), return_inverse=True)
    sundays = np.array([easter(year) for year in years.tolist()], "datetime64[D]")
    return local_times // DAY - sundays.astype(np.int64)[year_indices]


def _list_daily_keys(index: pd.Index, local_times: Array) -> list[EventKeys]:
    days = np.asarray(index.day) - 1
    days_left = np.asarray(index.days_in_month) - 1 - days
    month_weekdays = (np.asarray(index.month) - 1) * 7 + get_weekdays(local_times)
    easter_days = _count_days_from_easter(index, local_times)
    return [
        EventKeys(days, 31, _DAY_OF_MONTH_RECURRENCE),
        EventKeys(
            np.where(days_left < _MONTH_END_DAYS, days_left, -1),
            _MONTH_END_DAYS,
            _DAY_OF_MONTH_RECURRENCE,
        ),
        EventKeys(get_day_of_year(index, 366) - 1, 366, _DATE_RECURRENCE),
        EventKeys(month_weekdays * 5 + days // 7, 12 * 7 * 5, _WEEKDAY_OF_MONTH_RECURRENCE),
        EventKeys(np.where(days_left < 7, month_weekdays, -1), 84, _WEEKDAY_OF_MONTH_RECURRENCE),
        EventKeys(
            pd.Index(_EASTER_OFFSETS).get_indexer(easter_days),
            len(_EASTER_OFFSETS),
            _EASTER_RECURRENCE,
        ),
    ]


def _split_by_hour(keys: EventKeys, local_times: Array) -> EventKeys:
    """Give each hour of a day's key its own, since a holiday changes the daily profile."""
    hours = local_times % DAY // HOUR
    return keys._replace(indices=keys.indices * 24 + hours, size=keys.size * 24)


def list_event_keys(index: pd.Index, period_days: float) -> list[EventKeys]:
    """Return the keys of the dates in `index`. The first is the season of the shortest cycle."""
    seasons = get_seasons(index, period_days)
    if period_days > _MAX_SUBMONTHLY_DAYS:
        return [EventKeys(*seasons, _DATE_RECURRENCE)]
    local_times = to_local_microseconds(index)
    if period_days > 1:
        easter_weeks = (_count_days_from_easter(index, local_times) + 7) // 7
        return [
            EventKeys(*seasons, _DATE_RECURRENCE),
            EventKeys(np.where(easter_weeks < 3, easter_weeks, -1), 3, _DATE_RECURRENCE),
        ]
    season = EventKeys(*seasons, _SEASON_RECURRENCE)
    if period_days == 1:
        return [season, *_list_daily_keys(index, local_times)]
    dates = EventKeys(get_day_of_year(index, 366) - 1, 366, _DATE_RECURRENCE)
    return [season, _split_by_hour(dates, local_times)]


def list_holiday_keys(
    index: pd.Index, sample_time: TimeAxis, calendar: HolidayCalendar
) -> list[EventKeys]:
    """Return keys for each holiday's name, for any holiday, and for the days before and after.

    Names are numbered as they first occur from the start of `sample_time`.
    """
    starts, stops = compute_day_bounds(replace(sample_time, index=index), sample_time)
    first_day = compute_day_bounds(replace(sample_time, index=sample_time.index[:1]), sample_time)[
        0
    ]
    days, names = list_holidays(calendar, min(first_day[0], starts.min()) - 1, stops.max())
    codes = np.append(pd.factorize(np.array(names, object))[0] % _MAX_HOLIDAY_NAMES, -1)

    def find_names(shift: int) -> Array:
        positions = days.searchsorted(starts - shift)
        return np.where(positions < days.searchsorted(stops - shift), codes[positions], -1)

    name_indices = find_names(0)
    key_sets = [
        EventKeys(name_indices, _MAX_HOLIDAY_NAMES, _HOLIDAY_RECURRENCE, _HOLIDAY_PRIOR),
        EventKeys(
            np.minimum(name_indices, 0),
            1,
            _ANY_HOLIDAY_RECURRENCE,
            reliability=_ANY_HOLIDAY_RELIABILITY,
        ),
    ]
    period_days = sample_time.period_days or 1
    if period_days <= 1:
        key_sets += [
            EventKeys(
                np.where(name_indices < 0, find_names(shift), -1),
                _MAX_HOLIDAY_NAMES,
                _HOLIDAY_RECURRENCE,
                _ADJACENT_DAY_PRIOR,
            )
            for shift in (-1, 1)
        ]
    if period_days < 1:
        return [_split_by_hour(keys, to_local_microseconds(index)) for keys in key_sets]
    return key_sets
