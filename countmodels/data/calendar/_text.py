"""Parsing of text labels. The first sets the format, and the sequence resolves ambiguity."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from countmodels.data.calendar._clock import DAY, as_timestamps, to_local_microseconds
from countmodels.data.calendar._context import (
    NotDatesError,
    ParseContext,
    build_periods,
    parse_integers,
)
from countmodels.data.calendar._months import parse_month_name
from countmodels.data.calendar._numbers import parse_numeric_labels
from countmodels.data.calendar._timestamps import parse_timestamps

_TextColumn = tuple[str, ...]
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2013\u2212", "-") | {"\ufeff": ""})


def _parse_numbers(
    texts: list[str], context: ParseContext, integer_part: _TextColumn, fraction: _TextColumn
) -> pd.Index:
    if any(fraction):
        values = np.array([float(text.replace(",", ".")) for text in texts])
    else:
        values = parse_integers(integer_part)
    codes, distinct = pd.factorize(values)
    return parse_numeric_labels(distinct, context)[codes]


def _parse_months(
    texts: list[str], context: ParseContext, years: _TextColumn, months: _TextColumn
) -> pd.Index:
    numbers = parse_integers(months)
    context.validate_labels((numbers >= 1) & (numbers <= 12) & (parse_integers(years) >= 1), texts)
    return build_periods(parse_integers(years), numbers, 12)


def _parse_weeks(
    texts: list[str], context: ParseContext, years: _TextColumn, weeks: _TextColumn
) -> pd.Index:
    return context.build_weeks(parse_integers(years), parse_integers(weeks))


def _parse_months_or_weeks(
    texts: list[str], context: ParseContext, years: _TextColumn, numbers: _TextColumn
) -> pd.Index:
    """Parse months or weeks. A lone 13 among months is a typo, so weeks must continue past 12."""
    numbers_above_12 = set(parse_integers(numbers).tolist()) - set(range(13))
    may_be_years = len(texts) > 2 if context.like is None else context.like.dtype.kind == "i"
    if may_be_years and (parse_integers(numbers) == (parse_integers(years) + 1) % 100).all():
        # Financial years, such as 2019-20.
        return pd.Index(parse_integers(years))
    is_weekly = (
        len(numbers_above_12) > 1
        or (numbers_above_12 and len(texts) <= 13)
        or context.expects_weeks
    )
    return (_parse_weeks if is_weekly else _parse_months)(texts, context, years, numbers)


def _parse_week_days(texts: list[str], context: ParseContext, *columns: _TextColumn) -> pd.Index:
    start_dates = to_local_microseconds(_parse_weeks(texts, context, *columns[:2]))
    return as_timestamps(start_dates + (parse_integers(columns[2]) - 1) * DAY)


def _parse_quarters(
    texts: list[str], context: ParseContext, years: _TextColumn, quarters: _TextColumn
) -> pd.Index:
    context.validate_labels(parse_integers(years) >= 1, texts)
    return build_periods(parse_integers(years), parse_integers(quarters), 4)


def _parse_fiscal_quarters(
    texts: list[str],
    context: ParseContext,
    first_years: _TextColumn,
    last_years: _TextColumn,
    quarters: _TextColumn,
) -> pd.Index:
    """Read labels such as "2019/20 Q1" as the quarters of years that end in March."""
    years = parse_integers(first_years) + 1
    context.validate_labels(parse_integers(last_years) % 100 == years % 100, texts)
    return pd.PeriodIndex.from_fields(year=years, quarter=parse_integers(quarters), freq="Q-MAR")


def _parse_fiscal_quarters_year_last(
    texts: list[str],
    context: ParseContext,
    quarters: _TextColumn,
    first_years: _TextColumn,
    last_years: _TextColumn,
) -> pd.Index:
    return _parse_fiscal_quarters(texts, context, first_years, last_years, quarters)


def _is_sorted(values: pd.Index) -> bool:
    return values.is_monotonic_increasing or values.is_monotonic_decreasing


def _parse_named_months(
    texts: list[str], context: ParseContext, years: _TextColumn, names: _TextColumn
) -> pd.Index:
    months = np.array(list(map(parse_month_name, names)))
    context.validate_labels(months > 0, texts)
    labels = build_periods(context.expand_years(years), months, 12)
    numbers = parse_integers(years)
    if context.like is None and 1 <= numbers.min() <= numbers.max() <= 31 and len(texts) > 1:
        # From row to row, days change within a month, and months within a year.
        varies_by_day = np.mean(months[1:] == months[:-1]) > 0.5
        varies_by_day |= min(map(len, years)) == 1
        if varies_by_day or (
            not _is_sorted(labels) and _is_sorted(pd.Index(months * 32 + numbers))
        ):
            raise NotDatesError(
                f"In {context.name!r}, the number in {texts[0]!r} could be a day or a year. Write "
                "the years in full."
            )
    return labels


def _parse_date_ranges(
    texts: list[str], context: ParseContext, start_texts: _TextColumn, end_texts: _TextColumn
) -> pd.Index:
    """Parse weeks as pandas writes them. Other date ranges are labelled by their first days."""
    start_dates, end_dates = (
        parse_timestamps(list(column), context) for column in (start_texts, end_texts)
    )
    if ((end_dates - start_dates).days == 6).all() and end_dates.day_of_week.nunique() == 1:
        return end_dates.to_period(pd.offsets.Week(weekday=end_dates[0].day_of_week))
    return start_dates


_WORD = r"([^\W\d_]{3,12})\.?"
_WEEK = r"(?:W|KW|wk|week) ?"
_FISCAL_YEAR = r"(?:FY ?)?(\d{4})[/-](\d{4}|\d\d)"
# Each format's pattern, its parser, and whether the year is its last group.
_PATTERNS: list[tuple[str, Callable[..., pd.Index], bool]] = [
    (r"(\d\d?)[-/.](\d{4})", _parse_months, True),
    (r"(-?\d{1,18})([.,]\d+)?", _parse_numbers, False),
    (r"(\d{4})[-/](\d\d?)", _parse_months_or_weeks, False),
    (r"(\d{4})[ -]?M(\d\d?)", _parse_months, False),
    (rf"(\d{{4}})[ /-]?{_WEEK}(\d\d?)", _parse_weeks, False),
    (rf"{_WEEK}(\d\d?)[ ,/-]+(\d{{4}})", _parse_weeks, True),
    (r"(\d{4})-W(\d\d)-([1-7])", _parse_week_days, False),
    (r"(?:FY ?)?(\d{4})[ /:-]?Q([1-4])", _parse_quarters, False),
    (r"Q([1-4])[ /-]?(?:FY ?)?(\d{4})", _parse_quarters, True),
    (rf"{_FISCAL_YEAR}[ ,/:-]*Q([1-4])", _parse_fiscal_quarters, False),
    (rf"Q([1-4])[ ,/:-]+{_FISCAL_YEAR}", _parse_fiscal_quarters_year_last, False),
    (rf"{_WORD}(?:[ ,/'-]*| de )(\d{{4}}|\d\d?)", _parse_named_months, True),
    (rf"(\d{{4}}|\d\d?)[ /-]?{_WORD}", _parse_named_months, False),
    (r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)", _parse_date_ranges, False),
]
_FORMATS = [
    (re.compile(pattern, re.IGNORECASE), parse, is_year_last)
    for pattern, parse, is_year_last in _PATTERNS
]


def normalize_text(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
        # pandas parses only ASCII digits.
        text = re.sub(r"[^\D0-9]", lambda match: str(int(match[0])), text)
    return text.strip()


def parse_text_labels(labels: list[str], context: ParseContext) -> pd.Index:
    texts = list(map(normalize_text, labels))
    for pattern, parse, is_year_last in _FORMATS:
        match = pattern.fullmatch(texts[0])
        if match and (
            parse is not _parse_named_months or any(map(parse_month_name, match.groups()))
        ):
            columns = context.match_groups(texts, pattern)
            return parse(texts, context, *(columns[::-1] if is_year_last else columns))
    return parse_timestamps(texts, context)
