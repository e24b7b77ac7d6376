"""Time in several columns, such as a year and a week, or a date and an hour."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data.calendar._clock import (
    DAY,
    HOUR,
    as_timestamps,
    localize_times,
    to_local_microseconds,
)
from countmodels.data.calendar._context import ParseContext, build_periods, to_epoch_days
from countmodels.data.calendar._fiscal import find_year_start, get_calendar_years
from countmodels.data.calendar._months import parse_month_name
from countmodels.data.calendar._text import normalize_text
from countmodels.data.calendar._timestamps import parse_times_of_day

# A column has the first role whose pattern is in its name: "week_of_year" is a week.
_ROLE_PATTERNS = {
    "minute": r"^min",
    "hour": r"hour|^hr$|stunde|heure|hora",
    "date": r"date|datum|fecha",
    "day": r"day|^doy$|^tag$|jour|^dia$",
    "week": r"week(?!.?year)|^wk|^kw$|woche|semaine|semana",
    "month": r"month|^mon?$|monat|mois|^mes$",
    "quarter": r"quart|^qtr|^q$|trimestre",
    "year": r"year|^yr$|^fy$|jahr|ann[eé]e|^a[nñ]o$",
}
_MAX_VALUES = {"quarter": 4, "month": 12, "week": 53, "day": 366, "year": 9999}
_NUMBER_PATTERN = re.compile(r"(?:[QWM]|KW|week ?)?(\d{1,4})(?:\.0*)?", re.IGNORECASE)
_MIN_FULL_YEAR = 1000


def _parse_number(value: object) -> int:
    """Parse 3, "03", "Q3", "W03" or "March"; return -1 for anything else."""
    text = normalize_text(str(value))
    return (
        int(match[1])
        if (match := _NUMBER_PATTERN.fullmatch(text))
        else parse_month_name(text) or -1
    )


def _parse_hours(column: pd.Index) -> Array:
    """Return hours, durations or times of day as microseconds; -1 for anything else."""
    codes, unique_values = pd.factorize(column)
    texts = [normalize_text(str(value)) for value in unique_values]
    times, offsets = parse_times_of_day(texts)
    times = np.where(np.isnan(times) | ~np.isnan(offsets), -1, times).astype(np.int64)
    for index, (value, text) in enumerate(zip(unique_values, texts, strict=True)):
        if isinstance(value, pd.Timedelta):
            times[index] = value // pd.Timedelta(microseconds=1)
        elif match := _NUMBER_PATTERN.fullmatch(text):
            times[index] = int(match[1]) * HOUR
        elif ":" not in text and not text.rstrip(".").endswith(("M", "m")):
            # Alone, 14.25 could be decimal hours or hours and minutes.
            times[index] = -1
    return times[codes]


def _parse_numbers(column: pd.Index) -> Array:
    codes, unique_values = pd.factorize(column)
    return np.array(list(map(_parse_number, unique_values)), np.int64)[codes]


def _infer_role(
    column: pd.Index, columns_by_role: dict[str, pd.Index], context: ParseContext
) -> str | None:
    """Infer a role from values. A quarter, month or week column must reach its maximum."""
    numbers = _parse_numbers(column)
    if "date" in columns_by_role or "day" in columns_by_role:
        return "minute" if "hour" in columns_by_role else "hour"
    if "year" not in columns_by_role:
        return "year" if numbers.min() >= _MIN_FULL_YEAR else "date"
    if "month" in columns_by_role:
        return "day"
    if parse_month_name(str(column[0])):
        return "month"
    if context.expects_weeks:
        return "week"
    if isinstance(context.like, pd.PeriodIndex):
        return {"M": "month", "Q": "quarter"}.get(context.like.freqstr[0])
    return {4: "quarter", 12: "month", 52: "week", 53: "week"}.get(numbers.max())


def _assign_roles(components: pd.MultiIndex, context: ParseContext) -> dict[str, pd.Index]:
    """Return the columns by role, or an empty dict if any column has no unique role."""
    columns_by_role: dict[str, pd.Index] = {}
    unassigned_columns = []
    for column in map(components.get_level_values, range(components.nlevels)):
        name = str(column.name).casefold()
        role = next(
            (role for role, pattern in _ROLE_PATTERNS.items() if re.search(pattern, name)), None
        )
        if role == "day" and _parse_number(column[0]) < 0:
            role = "date"
        if role is None or role in columns_by_role:
            unassigned_columns.append(column)
        else:
            columns_by_role[role] = column
    for column in unassigned_columns:
        role = _infer_role(column, columns_by_role, context)
        if role is None or role in columns_by_role:
            return {}
        columns_by_role[role] = column
    return columns_by_role


def _validate_range(column: pd.Index, values: Array, low: int, high: int) -> Array:
    """Return `values`, which were parsed from `column`, if all are from `low` to `high`."""
    if (invalid_mask := (values < low) | (values > high)).any():
        raise InputError(
            f"{column.name!r} is {format_names(column[invalid_mask][:1])} at row "
            f"{int(invalid_mask.argmax())}, which is not a valid value for that date component. "
            "Correct it."
        )
    return values


def _parse_in_range(column: pd.Index, low: int, high: int) -> Array:
    return _validate_range(column, _parse_numbers(column), low, high)


def _build_dates(numbers: dict[str, Array], context: ParseContext) -> pd.Index | None:
    years = numbers.get("year")
    subyear_roles = set(numbers) - {"year"}
    if years is None:
        return None
    years = context.expand_years(list(map(str, years))) if years.max() < 100 else years
    if subyear_roles == {"week"}:
        return context.build_weeks(years, numbers["week"])
    if subyear_roles in ({"month"}, {"quarter"}):
        return build_periods(years, numbers[min(subyear_roles)], _MAX_VALUES[min(subyear_roles)])
    if subyear_roles not in ({"day"}, {"month", "day"}):
        return None
    days, valid_mask = to_epoch_days(
        years, numbers.get("month", np.ones_like(years)), numbers["day"]
    )
    dates = as_timestamps(days * DAY)
    valid_mask = valid_mask if "month" in subyear_roles else dates.year == years
    if not valid_mask.all():
        raise InputError(
            f"{context.name!r} is not a valid date at row {valid_mask.argmin()}: the day is out of "
            "range. Correct it."
        )
    return dates


def _read_numbers(columns: dict[str, pd.Index]) -> dict[str, Array]:
    return {
        role: _parse_in_range(columns[role], 0 if role == "year" else 1, maximum)
        for role, maximum in _MAX_VALUES.items()
        if role in columns
    }


def _get_subyear_role(columns: dict[str, pd.Index]) -> str | None:
    return next((role for role in ("month", "week") if {"year", role} <= columns.keys()), None)


def infer_year_start(labels: pd.Index, week_system: str | None) -> int:
    """Return the month or week in which the year column of `labels` changes; 1 if there is none."""
    if labels.nlevels == 1 or not len(labels := labels.unique().dropna()):
        return 1
    columns = _assign_roles(labels, ParseContext("time", None, week_system))
    if (role := _get_subyear_role(columns)) is None:
        return 1
    years, numbers = (_parse_numbers(columns[name]) for name in ("year", role))
    valid_mask = (years >= 0) & (numbers >= 1) & (numbers <= _MAX_VALUES[role])
    if not valid_mask.any():
        return 1
    return find_year_start(
        str(columns["year"].name), years[valid_mask], numbers[valid_mask], _MAX_VALUES[role]
    )


def parse_time_components(
    components: pd.MultiIndex,
    context: ParseContext,
    parse: Callable[[pd.Index, ParseContext], pd.Index],
) -> pd.Index:
    """Combine columns into labels. Roles come from names, or else from order and values."""
    columns = _assign_roles(components, context)
    numbers = _read_numbers(columns)
    if role := _get_subyear_role(columns):
        numbers["year"] = get_calendar_years(
            numbers["year"], numbers[role], context.year_start, _MAX_VALUES[role]
        )
    if "date" in columns and not numbers:
        dates = parse(columns["date"], ParseContext(str(columns["date"].name)))
    else:
        dates = None if "date" in columns else _build_dates(numbers, context)
    if dates is not None and not {"hour", "minute"} & set(columns):
        return dates
    if dates is None or "hour" not in columns or dates.dtype.kind == "i":
        raise InputError(
            f"Cannot infer which date components the columns {format_names(components.names)} "
            "contain. Name them year and quarter, month, week or day; or year, month and day; or "
            "date. Columns named hour and minute are optional."
        )
    local_times = to_local_microseconds(dates) + _validate_range(
        columns["hour"], _parse_hours(columns["hour"]), 0, DAY
    )
    if "minute" in columns:
        local_times += _parse_in_range(columns["minute"], 0, 59) * (HOUR // 60)
    return localize_times(as_timestamps(local_times), getattr(dates, "tz", None))
