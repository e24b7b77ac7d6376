"""Holiday calendars: the codes of the `holidays` package, and tables of dates and names."""

import copy
import datetime
import difflib
import numbers
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pandas as pd
lazy import holidays
lazy from holidays.registry import COUNTRIES

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._frame_conversion import to_pandas
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._labels import parse_times

# A code such as "DE-BY", or sorted pairs of an ISO date and a name.
type HolidayCalendar = str | tuple[tuple[str, str], ...]

MAX_WINDOW_DAYS = 366
_DEFAULT_NAME = "holiday"
_LANGUAGE = "en_US"
# The years that are read from a `HolidayBase`, and searched for a holiday's name.
_YEARS = range(1900, 2101)
_EPOCH_ORDINAL = datetime.date(1970, 1, 1).toordinal()
_DATE_COLUMNS = ("ds", "date", "day")
_NAME_COLUMNS = ("holiday", "name", "event")
_WINDOW_COLUMNS = ("lower_window", "upper_window")
# The attributes of a `HolidayBase` with templates such as "%s (observed)", the longest first.
_LABEL_ATTRIBUTES = (
    "observed_estimated_label",
    "observed_label_before",
    "observed_label",
    "estimated_label",
)
_SUBSTITUTE_SUFFIX = re.compile(r" \((observed|estimated|substituted from)\b[^()]*\)")
_WINDOW_SUFFIX = re.compile(r" \([+-]\d+\)$")


def _find_near_matches(text: str, values_by_alias: Mapping[str, str]) -> list[str]:
    """Return the values whose aliases resemble or contain `text`, ignoring case."""
    values = {alias.casefold(): value for alias, value in values_by_alias.items()}
    text = text.casefold()
    aliases = [alias for alias in values if len(text) > 3 and text in alias]
    aliases = sorted(aliases, key=len)[:3] + difflib.get_close_matches(text, values)
    return list(dict.fromkeys(values[alias] for alias in aliases))


def _parse_country(text: str, full_text: str) -> str:
    descriptions: dict[str, str] = {}
    for name, (_, code, *aliases) in COUNTRIES.items():
        if text.upper() in (code, *aliases):
            return code
        country_name = name.replace("_", " ").title()
        descriptions |= dict.fromkeys((country_name, code, *aliases), f"{code!r} ({country_name})")
    matches = _find_near_matches(full_text, descriptions) or _find_near_matches(text, descriptions)
    hint = f" Near matches: {', '.join(matches)}." if matches else ""
    raise InputError(
        f"The holiday calendar {full_text!r} is not a known country code.{hint} Pass an ISO 3166 "
        "code such as 'US' or 'DE-BY', or a table of dates and names."
    )


@lru_cache(maxsize=256)
def _parse_code(text: str) -> str:
    country_text, *subdivision_texts = re.split("[-_]", text.strip(), maxsplit=1)
    country = _parse_country(country_text, text)
    if not subdivision_texts:
        return country
    entity = holidays.country_holidays(country, language=_LANGUAGE)
    subdivisions = dict(entity.subdivisions_aliases) | {code: code for code in entity.subdivisions}
    codes = {alias: f"{country}-{code}" for alias, code in subdivisions.items()}
    for alias, code in codes.items():
        if alias.casefold() == subdivision_texts[0].casefold():
            return code
    if matches := _find_near_matches(subdivision_texts[0], codes):
        hint = f"Near matches: {format_names(matches)}."
    else:
        hint = f"Choose from {format_names([country, *sorted(set(codes.values()))])}."
    raise InputError(f"The holiday calendar {text!r} has an unknown subdivision. {hint}")


def _list_entity_holidays(entity: holidays.HolidayBase) -> set[tuple[datetime.date, str]]:
    """Return the populated holidays of `entity`. A substitute day takes its holiday's name."""
    patterns = [
        re.compile(re.escape(operand.tr(template)).replace("%s", "(.+)"))
        for operand in getattr(entity, "holidays", [entity])
        for attribute in _LABEL_ATTRIBUTES
        if "%s" in (template := getattr(operand, attribute, ""))
    ]

    def remove_labels(name: str) -> str:
        for pattern in patterns:
            if match := pattern.fullmatch(name):
                name = match[1]
        return _SUBSTITUTE_SUFFIX.sub("", name)

    return {(date, remove_labels(name)) for date in list(entity) for name in entity.get_list(date)}


def _copy_without_dates(entity: holidays.HolidayBase, in_english: bool) -> holidays.HolidayBase:
    """Return an empty copy of `entity`. `in_english` applies only if it has no `language`."""
    empty = copy.deepcopy(entity)
    for operand in (empty, *getattr(empty, "holidays", ())):
        operand.clear()
        operand.years = set()
        if in_english and operand.language is None and not isinstance(operand, holidays.HolidaySum):
            # Unlike an assignment, this loads the translation.
            operand.__setstate__({"language": _LANGUAGE})
    return empty


def _populate_years(entity: holidays.HolidayBase, years: Iterable[int]) -> holidays.HolidayBase:
    entity.expand = True
    for year in years:
        entity.get(datetime.date(year, 1, 1))
    return entity


def _read_entity(entity: holidays.HolidayBase) -> list[tuple[datetime.date, str]]:
    """Return the holidays of a user's `entity`, with its additions and removals, unmodified."""
    years = set(entity.years)
    english = _populate_years(
        _copy_without_dates(entity, True), sorted({*years, *(_YEARS if entity.expand else ())})
    )
    unedited = _populate_years(_copy_without_dates(entity, False), sorted(years))
    for date in {*entity, *unedited}:
        name = dict.get(entity, date)
        if name != dict.get(unedited, date):
            dict.pop(english, date, None)
            if name is not None:
                english[date] = name
    return list(_list_entity_holidays(english))


def _parse_date(value: Data) -> datetime.date | None:
    """Return the local date of a date object or of ISO text; None for any other `value`."""
    if isinstance(value, np.datetime64) or (isinstance(value, pd.Period) and value.freqstr == "D"):
        value = str(value)
    if isinstance(value, str) and "W" not in value:
        with suppress(ValueError):
            value = datetime.datetime.fromisoformat(value.strip())
    if isinstance(value, datetime.date) and value is not pd.NaT:
        return datetime.date(value.year, value.month, value.day)
    return None


def _parse_dates(values: list[Data]) -> list[datetime.date]:
    """Parse `values`. Those that are not in ISO format must share one format."""
    dates = [_parse_date(value) for value in values]
    other_values = [value for value, date in zip(values, dates, strict=True) if date is None]
    if not other_values:
        return [date for date in dates if date is not None]
    invalid_values = [value for value in other_values if pd.isna(value) is True] or other_values
    if invalid_values is other_values:
        labels = parse_times(other_values, ParseContext("holidays"))
        if isinstance(labels, pd.DatetimeIndex) or getattr(labels, "freqstr", None) == "D":
            other_dates = (datetime.date(label.year, label.month, label.day) for label in labels)
            return [date or next(other_dates) for date in dates]
    raise InputError(
        f"The holiday calendar contains {format_names(invalid_values[:1])}, which is not a date. "
        "Write each date in full, as in '2024-12-25'."
    )


def _find_column(frame: pd.DataFrame, names: tuple[str, ...]) -> Data:
    columns = {str(column).casefold(): column for column in frame.columns}
    return next((columns[name] for name in names if name in columns), None)


def _has_dates(values: pd.Series | pd.Index) -> bool:
    return any(_parse_date(value) is not None for value in values)


def _parse_window(frame: pd.DataFrame, column: str, sign: int) -> list[int]:
    if column not in frame:
        return [0] * len(frame)
    values = [0 if pd.isna(value) else value for value in frame[column].tolist()]
    for value in values:
        if not isinstance(value, numbers.Real) or sign * value not in range(MAX_WINDOW_DAYS + 1):
            raise InputError(
                f"{column} must be an integer between 0 and {sign * MAX_WINDOW_DAYS}, got "
                f"{value!r}."
            )
    return [int(value) for value in values]


def _parse_name(name: Data) -> str:
    return _DEFAULT_NAME if pd.isna(name) is True else str(name)


def _read_frame(frame: pd.DataFrame) -> list[tuple[datetime.date, str]]:
    """Return the holidays of `frame`. A day in a window is named as in "Easter (-1)"."""
    columns = [column for column in frame.columns if column not in _WINDOW_COLUMNS]
    if (date_column := _find_column(frame, _DATE_COLUMNS)) is None:
        date_columns = [column for column in columns if _has_dates(frame[column])]
        if len(date_columns) > 1 or not (date_columns or _has_dates(frame.index)):
            raise InputError(
                "The holiday table must have one column of dates, got the columns "
                f"{format_names(frame.columns)}. Name that column 'date'."
            )
        date_column = date_columns[0] if date_columns else None
    other_columns = [column for column in columns if column != date_column]
    if (name_column := _find_column(frame, _NAME_COLUMNS)) is None and other_columns:
        if len(other_columns) > 1:
            raise InputError(
                "The holiday table must have one column of names, got the columns "
                f"{format_names(other_columns)}. Name that column 'name'."
            )
        name_column = other_columns[0]
    rows = zip(
        _parse_dates(list(frame.index if date_column is None else frame[date_column])),
        [_DEFAULT_NAME] * len(frame) if name_column is None else frame[name_column].tolist(),
        _parse_window(frame, "lower_window", -1),
        _parse_window(frame, "upper_window", 1),
        strict=True,
    )
    return [
        (
            date + datetime.timedelta(offset),
            _parse_name(name) + (f" ({offset:+})" if offset else ""),
        )
        for date, name, lower, upper in rows
        for offset in range(lower, upper + 1)
    ]


def _read_table(table: Data) -> list[tuple[datetime.date, str]]:
    # No `HolidayBase` exists before its package is imported.
    if "holidays" in sys.modules and isinstance(table, holidays.HolidayBase):
        return _read_entity(table)
    if not isinstance(table, Mapping | list | tuple | np.ndarray):
        table = to_pandas(table, None)
    if isinstance(table, pd.DataFrame):
        return _read_frame(table)
    if isinstance(table, pd.Series):
        is_date_list = not _has_dates(table.index) and (
            table.index.dtype.kind == "i" or _has_dates(table)
        )
        items = list(table if is_date_list else table.items())
    elif isinstance(table, Mapping):
        items = list(table.items())
    elif isinstance(table, Iterable) and getattr(table, "ndim", None) != 0:
        items = list(table)
    else:
        raise InputError(
            "The holiday calendar must be a country code such as 'US', a table of dates and names "
            f"or a list of dates, got {table!r}."
        )
    pairs = [
        item if isinstance(item, tuple | list | np.ndarray) and len(item) == 2 else (item, None)
        for item in items
    ]
    dates = _parse_dates([date for date, _ in pairs])
    return [(date, _parse_name(name)) for date, (_, name) in zip(dates, pairs, strict=True)]


def parse_holidays(value: Data) -> HolidayCalendar:
    """Return the canonical form of a country code, or of a table of dates and names."""
    if isinstance(value, str):
        return _parse_code(value)
    return tuple(sorted({(date.isoformat(), name) for date, name in _read_table(value)}))


@lru_cache(maxsize=4096)
def _list_year_holidays(code: str, year: int) -> tuple[tuple[int, str], ...]:
    country, _, subdivision = code.partition("-")
    entity = holidays.country_holidays(
        country, subdiv=subdivision or None, years=year, expand=False, language=_LANGUAGE
    )
    return tuple(
        (date.toordinal() - _EPOCH_ORDINAL, name)
        for date, name in sorted(_list_entity_holidays(entity))
    )


def _get_year(day: int) -> int:
    ordinal = min(max(int(day) + _EPOCH_ORDINAL, 1), datetime.date.max.toordinal())
    return datetime.date.fromordinal(ordinal).year


def list_holidays(
    calendar: HolidayCalendar, first_day: int, last_day: int
) -> tuple[Array, list[str]]:
    """Return the sorted holidays from `first_day` to `last_day` inclusive, and a name for each.

    Days count from 1970-01-01. A date with two holidays appears twice.
    """
    if isinstance(calendar, str):
        code = _parse_code(calendar)
        years = range(_get_year(first_day), _get_year(last_day) + 1)
        pairs = [pair for year in years for pair in _list_year_holidays(code, year)]
        days = np.array([day for day, _ in pairs], np.int64)
        names = [name for _, name in pairs]
    else:
        days = np.array([date for date, _ in calendar], "datetime64[D]").astype(np.int64)
        names = [name for _, name in calendar]
    indices = np.flatnonzero((days >= first_day) & (days <= last_day))
    return days[indices], [names[index] for index in indices]


@lru_cache(maxsize=64)
def _list_all_names(calendar: HolidayCalendar) -> frozenset[str]:
    if not isinstance(calendar, str):
        return frozenset(name for _, name in calendar)
    return frozenset(name for year in _YEARS for _, name in _list_year_holidays(calendar, year))


def select_holidays(
    calendar: HolidayCalendar, first_day: int, last_day: int, names: Data = None
) -> Array:
    """Return the days of the holidays in `names`, with their windows; of all holidays for None."""
    days, day_names = list_holidays(calendar, first_day, last_day)
    if names is None:
        return days
    selected_names = list(names) if isinstance(names, list | tuple | set) else [names]
    if not selected_names or not all(isinstance(name, str) for name in selected_names):
        raise InputError(f"names must be a holiday's name or a list of names, got {names!r}.")
    for name in selected_names:
        if name not in day_names and name not in (all_names := _list_all_names(calendar)):
            matches = _find_near_matches(name, {known: known for known in sorted(all_names)})
            hint = "Near matches:" if matches else "Choose from"
            raise InputError(
                f"names contains {name!r}, which is not in the holiday calendar. {hint} "
                f"{format_names(matches or sorted(set(day_names) or all_names))}."
            )
    selected_mask = [
        name in selected_names or _WINDOW_SUFFIX.sub("", name) in selected_names
        for name in day_names
    ]
    return days[np.array(selected_mask, bool)]
