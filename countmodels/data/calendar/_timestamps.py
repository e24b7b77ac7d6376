"""Parsing of text that names a day, with or without a time of day and an offset from UTC.

Patterns locate the fields, and `pandas.to_datetime` converts and validates them with an explicit
format. Its format inference is unsafe here: `dayfirst=True` is only a preference that can change
from row to row, it also swaps 2020-03-04, and "GMT+1" is parsed as UTC-1.
"""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, warn
from countmodels._utils._typing import Array
from countmodels.data.calendar._clock import (
    DAY,
    HOUR,
    as_timestamps,
    find_time_zone,
    to_local_microseconds,
)
from countmodels.data.calendar._context import NotDatesError, ParseContext, parse_integers
from countmodels.data.calendar._frequency import compute_regularity
from countmodels.data.calendar._months import parse_month_name

# Dates are unevenly spaced if they fill less than the first proportion of their calendar's periods,
# and evenly spaced from the second.
_MAX_UNEVEN_REGULARITY = 0.5
_MIN_EVEN_REGULARITY = 0.75

_YEAR_FIRST_FORMAT = "%Y %m %d"
_DAY_FIRST_FORMAT = "%d %m %Y"
_MONTH_FIRST_FORMAT = "%m %d %Y"

_ISO = re.compile(r"(?!0000)\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:[0-5]\d)?)?")
_WEEKDAY = r"(?:[^\W\d]+[., ]+)?"
_YEAR_FIRST = re.compile(
    _WEEKDAY
    + r"(?=\d{8}|\d{4}\D+\d+\D+\d)(\d{4})(?:[/.\-年] ?)?(\d\d?)(?:[/.\-月] ?)?(\d\d?)[.日]?"
)
_YEAR_LAST = re.compile(_WEEKDAY + r"(\d\d?)[/.-] ?(\d\d?)[/.-] ?(\d{4}|\d\d)\.?")

_CLOCK = r"\d\d?:\d\d?(?::\d\d?(?:[.,]\d+)?)?"
_CLOCK_WITHOUT_COLON = re.compile(r"(\d\d?)[h.]?(\d\d)?(\d\d)?")
_TIME_SUFFIX = (
    r"(?:\s*(?P<meridiem>[AaPp])\.?[Mm]\b\.?)?(?:\s*(?P<zone>Z|[A-Z]{3,5})\b)?"
    r"(?:\s*(?P<sign>[+-])(?P<offset>\d\d?:?(?:\d\d)?)\b)?"
)
_TIME = re.compile(rf"(?P<clock>{_CLOCK}|\d\d?[h.]?(?:\d\d){{0,2}}){_TIME_SUFFIX}")
_NUMERIC_DATE_AND_TIME = re.compile(r"(\d+[/.-]\d+[/.-]\d+|\d{8})(?:[ T](\d.*))?")
# Anywhere but after a numeric date, a time of day needs a colon, AM or PM.
_EMBEDDED_TIME = re.compile(rf"(?<![\d+])(?:{_CLOCK}|\b\d\d?(?=\s*[AaPp]\.?[Mm]\b)){_TIME_SUFFIX}")


def _split_date_and_time(text: str) -> tuple[str, ...]:
    """Return the text of the date, and that of the time of day, which may be empty."""
    if match := _NUMERIC_DATE_AND_TIME.fullmatch(text):
        return match.groups("")
    if not (match := _EMBEDDED_TIME.search(text)):
        return text, ""
    prefix = re.sub(r"(?<=\d)[T:_]$", "", text[: match.start()]).rstrip(" ,")
    return f"{prefix} {text[match.end() :]}".strip(), match[0]


def _parse_clocks(clocks: Sequence[str]) -> Array:
    """Return 24-hour `clocks` as microseconds after midnight, or NaN where they are invalid."""
    texts = []
    for clock in clocks:
        if match := _CLOCK_WITHOUT_COLON.fullmatch(clock):
            clock = ":".join(match.groups("00"))
        # pandas rejects 24:00, the end of the day.
        is_day_end = clock.startswith("24:") and not clock[2:].strip(":0.,")
        texts.append("1970-01-02" if is_day_end else f"1970-01-01T{clock.replace(',', '.')}")
    parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return np.where(parsed.isna(), np.nan, parsed.round("us").as_unit("us").asi8)


def parse_times_of_day(texts: Sequence[str]) -> tuple[Array, Array]:
    """Return each text's time of day (NaN if invalid) and UTC offset (NaN if absent).

    Both are in microseconds.
    """
    matches = map(_TIME.fullmatch, texts)
    rows = [match.groups("") if match else ("?", "", "", "", "") for match in matches]
    clocks, meridiems, zones, signs, offset_texts = np.array(rows, object).T
    times = _parse_clocks(clocks)
    twelve_hour_times = np.where(times < 13 * HOUR, times % (12 * HOUR), np.nan)
    twelve_hour_times += 12 * HOUR * np.isin(meridiems, ("P", "p"))
    times = np.where(meridiems == "", times, twelve_hour_times)

    codes, unique_offsets = pd.factorize(offset_texts)
    magnitudes = _parse_clocks([text or "0" for text in unique_offsets])[codes]
    times[~(magnitudes < DAY)] = np.nan
    has_offset = (signs != "") | np.isin(zones, ("Z", "UTC", "GMT"))
    return times, np.where(has_offset, np.where(signs == "-", -magnitudes, magnitudes), np.nan)


def _split_named_month_date(text: str) -> tuple[str, str, str] | None:
    """Return the day, the month number and the year of a date whose month is a word."""
    months = list(filter(None, map(parse_month_name, re.findall(r"[^\W\d_]+", text))))
    numbers = re.findall(r"\d+", text)
    if not months or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    # A weekday may look like a month, as "mar." does in French, and comes first.
    return (day, str(months[-1]), year) if len(day) <= 2 and len(year) in (2, 4) else None


def _split_date_fields(
    texts: list[str], context: ParseContext
) -> tuple[list[tuple[str, ...]], list[str]]:
    """Return the three columns of fields, and the formats that the first text allows."""
    if _YEAR_FIRST.fullmatch(texts[0]):
        return context.match_groups(texts, _YEAR_FIRST), [_YEAR_FIRST_FORMAT]
    if _YEAR_LAST.fullmatch(texts[0]):
        return context.match_groups(texts, _YEAR_LAST), [_DAY_FIRST_FORMAT, _MONTH_FIRST_FORMAT]
    if not _split_named_month_date(texts[0]):
        raise context.build_parse_error(texts[0], NotDatesError)
    rows = list(map(_split_named_month_date, texts))
    context.validate_labels(np.array(list(map(bool, rows))), texts)
    return list(zip(*filter(None, rows), strict=True)), [_DAY_FIRST_FORMAT]


def _parse_date_fields(
    fields: list[tuple[str, ...]], date_format: str, context: ParseContext
) -> pd.DatetimeIndex:
    """Return the dates under `date_format`, with NaT for those that do not exist."""
    year_index = date_format.split().index("%Y")
    # pandas' %y would split a series between 1968 and 1969.
    years = context.expand_years(fields[year_index])
    columns: list[Sequence[str]] = [*fields]
    columns[year_index] = [f"{year:04d}" for year in years.tolist()]
    texts = list(map(" ".join, zip(*columns, strict=True)))
    return pd.to_datetime(texts, format=date_format, errors="coerce").where(years >= 1)


def _build_invalid_date_error(
    candidates: list[pd.DatetimeIndex], texts: list[str], name: str
) -> InputError:
    """Return the error for `texts` of which each of the `candidates` fails to parse some."""
    invalid_masks = np.array([dates.isna() for dates in candidates])
    if (nonexistent_mask := invalid_masks.all(axis=0)).any():
        return InputError(
            f"{name!r} contains {texts[nonexistent_mask.argmax()]!r}, which is not a valid date: "
            "its day, month or year is out of range. Correct it, or convert the column with "
            "pandas.to_datetime(..., format=...)."
        )
    month_first_index, day_first_index = invalid_masks.argmax(axis=1)
    return InputError(
        f"{name!r} mixes day-first dates, such as {texts[day_first_index]!r}, and month-first "
        f"dates, such as {texts[month_first_index]!r}. Write all dates in one format."
    )


def _compute_joint_regularity(local_times: Array, context: ParseContext) -> float:
    """Return the regularity of `local_times`, together with the model's periods if any."""
    labels = as_timestamps(local_times)
    reference = context.like
    if not isinstance(reference, pd.DatetimeIndex | pd.PeriodIndex):
        return compute_regularity(labels)
    return compute_regularity(as_timestamps(to_local_microseconds(reference)).append(labels))


def _resolve_day_month_order(
    candidates: list[Array], texts: list[str], context: ParseContext
) -> Array:
    """Return the day-first or month-first candidate, if only one spaces the dates evenly."""
    if len(candidates) == 1 or (candidates[0] == candidates[1]).all():
        return candidates[0]
    regularities = [_compute_joint_regularity(local_times, context) for local_times in candidates]
    best = int(np.argmax(regularities))
    reference = context.like
    if min(regularities) < _MAX_UNEVEN_REGULARITY and max(regularities) >= _MIN_EVEN_REGULARITY:
        return candidates[best]
    # On a daily calendar any date fits, but only one candidate continues it with no missing period.
    is_later = (
        isinstance(reference, pd.DatetimeIndex)
        and candidates[best].min() > to_local_microseconds(reference)[-1]
    )
    if is_later and min(regularities) < max(regularities) == 1:
        return candidates[best]
    text = texts[int((candidates[0] != candidates[1]).argmax())]
    raise InputError(
        f"In {context.name!r}, the day-month order is ambiguous: {text!r} is valid in both orders, "
        "and the spacing of the dates does not determine one. Write dates year first, or convert "
        "them with pandas.to_datetime(..., dayfirst=True or False)."
    )


def apply_utc_offsets(
    local_times: Array, offsets: Array, context: ParseContext
) -> pd.DatetimeIndex:
    """Apply UTC `offsets`. Whole days need no zone; other times get one that keeps local time."""
    days, time_of_day = np.divmod(local_times, DAY)
    is_day = time_of_day == 0
    if len(set(offsets)) > 1 and len(np.unique(days)) == len(days):
        # Where the clocks skip midnight, a day starts at one o'clock.
        is_day |= (time_of_day == HOUR) & (offsets == offsets.max()) & (is_day.mean() > 0.5)
    if is_day.all() and getattr(context.like, "tz", None) is None:
        return as_timestamps(days * DAY)
    utc = as_timestamps(local_times - offsets).tz_localize("UTC")
    if isinstance(context.like, pd.DatetimeIndex) and (zone := context.like.tz) is not None:
        fixed_offset = zone.utcoffset(None)
        if fixed_offset and not set(offsets) <= {
            0,
            fixed_offset // datetime.timedelta(microseconds=1),
        }:
            warn(
                f"{context.name!r} has a different UTC offset from the model's data, and is "
                "converted to the model's offset. To follow a daylight saving transition, refit "
                "the model to all rows.",
                TimeIndexWarning,
            )
        return utc
    if (zone := find_time_zone(local_times - offsets, offsets)) is None:
        warn(
            f"No time zone matches the UTC offsets in {context.name!r}, so its times are converted "
            "to UTC. Convert the column to the intended time zone.",
            TimeIndexWarning,
        )
    return utc.tz_convert(zone or "UTC")


def _try_parse_iso(texts: list[str]) -> pd.DatetimeIndex | None:
    """Parse `texts` in one call if all are valid ISO text with no offset; else return None."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return None if parsed.hasnans else parsed


def _parse_local_times(
    date_texts: Sequence[str], times_of_day: Array, texts: list[str], context: ParseContext
) -> Array:
    """Return microseconds since 1970, in the one order of fields that the spacing supports."""
    codes, unique_dates = pd.factorize(np.array(date_texts, object))
    unique_texts = unique_dates.tolist()
    fields, date_formats = _split_date_fields(unique_texts, context)
    parses = [_parse_date_fields(fields, date_format, context) for date_format in date_formats]
    candidates = [
        to_local_microseconds(dates)[codes] + times_of_day for dates in parses if not dates.hasnans
    ]
    # A leading two-digit year, as in 22/03/25, is tried only if the usual orders fail.
    if (
        set(map(len, fields[0] + fields[2])) == {2}
        and not (dates := _parse_date_fields(fields, _YEAR_FIRST_FORMAT, context)).hasnans
        and all(
            _compute_joint_regularity(times, context) < _MAX_UNEVEN_REGULARITY
            for times in candidates
        )
    ):
        year_first = to_local_microseconds(dates)[codes] + times_of_day
        is_even = _compute_joint_regularity(year_first, context) >= _MIN_EVEN_REGULARITY
        if is_even and candidates and context.like is not None:
            raise InputError(
                f"In {context.name!r}, {texts[0]!r} is ambiguous: it fits the model's calendar "
                "only if its first number is the year. Write years with four digits."
            )
        # One invalid date, such as 31/02/20, is no evidence that the year comes first.
        day_mask = np.isin(parse_integers(fields[0]), range(1, 32))
        if is_even or 2 * day_mask.sum() < len(day_mask):
            return year_first
    if not candidates:
        raise _build_invalid_date_error(parses, unique_texts, context.name)
    return _resolve_day_month_order(candidates, texts, context)


def parse_timestamps(texts: list[str], context: ParseContext) -> pd.DatetimeIndex:
    """Parse `texts`, whose dates must all have the format of the first."""
    if (parsed := _try_parse_iso(texts)) is not None:
        return parsed
    date_texts, time_texts = zip(*map(_split_date_and_time, texts), strict=True)
    codes, unique_times = pd.factorize(np.array(time_texts, object))
    times, offsets = (
        values[codes] for values in parse_times_of_day([text or "0" for text in unique_times])
    )
    if (invalid_mask := np.isnan(times)).any():
        raise (NotDatesError if invalid_mask[0] else InputError)(
            f"{context.name!r} contains {texts[invalid_mask.argmax()]!r}, whose time of day or UTC "
            "offset is not valid. Write it as 14:30, 2:30 PM or 14:30:00+01:00."
        )
    local_times = _parse_local_times(date_texts, times.astype(np.int64), texts, context)
    has_offset = ~np.isnan(offsets)
    if not has_offset.any():
        return as_timestamps(local_times)
    if not has_offset.all():
        raise InputError(
            f"{context.name!r} mixes times with a UTC offset, such as "
            f"{texts[has_offset.argmax()]!r}, and without one, such as "
            f"{texts[has_offset.argmin()]!r}. Give an offset for all times, or for none."
        )
    if texts[0].endswith(("UTC", "GMT")) and not offsets.any():
        return as_timestamps(local_times).tz_localize("UTC")
    return apply_utc_offsets(local_times, offsets.astype(np.int64), context)
