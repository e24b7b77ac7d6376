"""The calendar days that each period covers."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from countmodels._utils._typing import Array
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._clock import DAY, to_local_microseconds
from countmodels.data.calendar._cycles import YEAR
from countmodels.data.calendar._frequency import generate_labels

_MIN_MONTH_DAYS = 28


def _to_days(labels: pd.Index) -> Array:
    return to_local_microseconds(labels) // DAY


def _compute_month_bounds(days: Array, month_count: int, is_end: bool) -> tuple[Array, Array]:
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    first_months = months - (month_count - 1 if is_end else 0)
    bounds = np.array([first_months, first_months + month_count], "datetime64[M]")
    starts, stops = bounds.astype("datetime64[D]").astype(np.int64)
    return starts, stops


def _compute_unequal_lengths(time: TimeAxis, days: Array, is_end: bool) -> Array:
    """Return the days since each label's predecessor if `is_end`, else until its successor."""
    if not is_end:
        return np.diff(days, append=_to_days(time.generate_future_labels(1)))
    if time.cycle_length is not None:
        lengths = np.diff(days)
        return np.r_[lengths[time.cycle_length - 1], lengths]
    previous_label = generate_labels(time.index[0], time.step, 2, None, -1)[1:]
    return np.diff(days, prepend=_to_days(previous_label))


def compute_day_bounds(time: TimeAxis, origin: TimeAxis) -> tuple[Array, Array]:
    """Return each period's first local day, and the day after its last, counted from 1970.

    `origin` is the fitted axis, which sets the frequency. As in `season()`, a timestamp stands for
    the calendar week or month that contains it.
    """
    days = _to_days(time.index)
    period_days = origin.period_days or 1
    step = origin.step
    if period_days <= 1 or origin.working_week is not None:
        return days, days + 1
    if isinstance(time.index, pd.PeriodIndex):
        next_periods = pd.arrays.PeriodArray(time.index.asi8 + step, time.index.dtype)
        return days, _to_days(pd.Index(next_periods))
    is_end = type(step).__name__.endswith("End")
    is_fixed = isinstance(step, offsets.Day | offsets.Tick | offsets.Week)
    is_weekly = period_days % 7 == 0 and (is_fixed or isinstance(step, offsets.FY5253Quarter))
    if period_days >= _MIN_MONTH_DAYS and not is_fixed and not is_weekly:
        return _compute_month_bounds(days, round(period_days * 12 * DAY / YEAR), is_end)
    offsets_in_week = np.zeros_like(days)
    if is_weekly:
        # 1970 began on a Thursday.
        offsets_in_week = (days + (4 if origin.week_system == "mmwr" else 3)) % 7
        is_end = bool(offsets_in_week[0] == 6) or not is_fixed
    if is_fixed and origin.cycle_length is None:
        lengths = np.full(len(days), round(period_days))
    else:
        lengths = _compute_unequal_lengths(time, days, is_end)
    starts = days + 1 - lengths if is_end else days - offsets_in_week
    return starts, starts + lengths
