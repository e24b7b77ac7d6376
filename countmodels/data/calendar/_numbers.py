"""Numbers that encode dates: 20200325, 202003, decimal years, serial numbers and Unix times."""

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.data.calendar._clock import DAY, SECOND, as_timestamps
from countmodels.data.calendar._context import (
    NotDatesError,
    ParseContext,
    build_periods,
    to_epoch_days,
)
from countmodels.data.calendar._frequency import compute_regularity

# The serial number of 1970-01-01.
_SERIAL_EPOCH = 25_569
# 1980 and 2100 in Unix time.
_MIN_UNIX_SECONDS = 315_532_800
_MAX_UNIX_SECONDS = 4_102_444_800
_MIN_UNIX_TIMES = 3
# The serial numbers of 1900-03-01, after Excel's nonexistent leap day, and of 2099-12-31.
_MIN_SERIAL = 61
_MAX_SERIAL = 73_050
_MIN_SERIAL_MONTHS = 4
# The ranges in which numbers may be years, days, and weeks or months.
_MIN_YEAR = 1500
_MAX_YEAR = 2200
_MIN_YYYYMMDD = 1800_01_01
_MAX_YYYYMMDD = 2200_12_31
_MIN_YYYYWW = 1800_01
_MAX_YYYYWW = 2200_53
# Each decimal format's periods per year, scale, shift and tolerance. The fraction of the year times
# the scale, plus the shift, must be within the tolerance of a period's number.
_DECIMAL_FORMATS = (
    (4, 4, 1, 0.03),
    (12, 12, 1, 0.1),
    (4, 4, 0.5, 0.03),
    (12, 12, 0.5, 0.1),
    (4, 10, 0, 1e-6),
    (12, 100, 0, 1e-6),
)
_DAY_TOLERANCE = 0.2
_MIN_DECIMAL_REGULARITY = 0.5


def are_plausible_years(values: Array | pd.Index) -> bool:
    return bool(values.min() >= _MIN_YEAR and values.max() <= _MAX_YEAR)


def _may_be_serial(values: Array | pd.Index) -> bool:
    """Return whether `values` are serials of 1970 to 2099. Smaller ones may be R's or SAS's."""
    return bool(values.min() >= _SERIAL_EPOCH and values.max() <= _MAX_SERIAL)


def get_serial_date_hint(labels: pd.Index) -> str:
    if labels.dtype.kind != "i" or not _may_be_serial(labels):
        return ""
    return (
        " If these are Excel's serial numbers, convert them with pandas.to_datetime(..., unit='D', "
        "origin='1899-12-30')."
    )


def _parse_serial_dates(values: Array) -> pd.DatetimeIndex:
    return as_timestamps(np.round((values - _SERIAL_EPOCH) * (DAY // SECOND)).astype(int) * SECOND)


def _are_serial_months(values: Array) -> bool:
    """Return whether `values`, as serial numbers, are all month starts or all month ends."""
    if len(values) < _MIN_SERIAL_MONTHS or values.min() < _MIN_SERIAL or values.max() > _MAX_SERIAL:
        return False
    if np.diff(np.sort(values)).min() < 28:
        return False
    dates = _parse_serial_dates(values)
    return bool(dates.is_month_start.all() or dates.is_month_end.all())


def _parse_unix_times(values: Array, context: ParseContext) -> pd.DatetimeIndex | None:
    """Return the instants of whole minutes since 1970, in any of the usual units; else None."""
    if len(values) < _MIN_UNIX_TIMES and context.like is None:
        return None
    for per_second in (1, 10**3, 10**6, 10**9):
        seconds = values // per_second
        is_plausible = seconds.min() >= _MIN_UNIX_SECONDS and seconds.max() < _MAX_UNIX_SECONDS
        if is_plausible and not ((values - values[0]) % (60 * per_second)).any():
            return as_timestamps(seconds * SECOND)
    return None


def _parse_integer_labels(values: Array, context: ParseContext) -> pd.Index:
    min_value = values.min()
    max_value = values.max()
    integer_index = pd.Index(values, dtype=np.int64)
    if context.like is not None and context.like.dtype.kind == "i":
        return integer_index
    if (instants := _parse_unix_times(values, context)) is not None:
        return instants
    if min_value >= _MIN_YYYYMMDD and max_value <= _MAX_YYYYMMDD:
        days, valid_mask = to_epoch_days(values // 10_000, values // 100 % 100, values % 100)
        return as_timestamps(days * DAY) if valid_mask.all() else integer_index
    years, numbers = np.divmod(values, 100)
    if (
        min_value >= _MIN_YYYYWW
        and max_value <= _MAX_YYYYWW
        and 1 <= numbers.min() <= numbers.max() <= 53
    ):
        if numbers.max() > 12 or context.expects_weeks:
            return context.build_weeks(years, numbers)
        return build_periods(years, numbers, 12)
    is_serial = _are_serial_months(values) or (context.like is not None and _may_be_serial(values))
    return _parse_serial_dates(values) if is_serial else integer_index


def _parse_decimal_years(values: Array) -> list[pd.Index]:
    """Return the valid parses: quarter or month starts or middles, 2020.03, 2020.1, or days."""
    years = np.floor(values).astype(np.int64)
    candidates = []
    for per_year, scale, shift, tolerance in _DECIMAL_FORMATS:
        exact = (values - years) * scale + shift
        numbers = np.round(exact)
        if ((np.abs(exact - numbers) < tolerance) & (numbers >= 1) & (numbers <= per_year)).all():
            candidates.append(build_periods(years, numbers, per_year))
    ones = np.ones_like(years)
    year_starts, next_year_starts = (
        to_epoch_days(year_values, ones, ones)[0] for year_values in (years, years + 1)
    )
    days = year_starts + (values - years) * (next_year_starts - year_starts)
    if np.abs(days - np.round(days)).max() < _DAY_TOLERANCE:
        candidates.append(as_timestamps(np.round(days).astype(np.int64) * DAY))
    return candidates


def _parse_fractional_labels(values: Array, context: ParseContext) -> pd.Index:
    if _may_be_serial(values):
        return _parse_serial_dates(values)
    if are_plausible_years(values):
        unit = getattr(context.like, "freqstr", None)
        for labels in _parse_decimal_years(values):
            has_same_frequency = (
                not isinstance(context.like, pd.PeriodIndex) or labels.freqstr == unit
            )
            if (
                has_same_frequency
                and labels.is_unique
                and compute_regularity(labels) > _MIN_DECIMAL_REGULARITY
            ):
                return labels
    raise context.build_parse_error(values[(values % 1 != 0).argmax()].item(), NotDatesError)


def parse_numeric_labels(values: Array, context: ParseContext) -> pd.Index:
    """Parse distinct `values` as dates if they encode dates, and else as plain integers."""
    overflow_mask = ~(np.abs(values.astype(float)) < 2.0**62)
    if overflow_mask.any():
        raise context.build_parse_error(values[overflow_mask].tolist()[0], NotDatesError)
    if (values % 1 != 0).any():
        return _parse_fractional_labels(values.astype(float), context)
    return _parse_integer_labels(values.astype(np.int64), context)
