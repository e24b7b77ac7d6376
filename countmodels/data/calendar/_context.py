"""State and helpers shared by the parsers of time labels."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data.calendar._weeks import build_weekly_periods

# Two-digit years are put in the century that ends the series by this year.
_LATEST_YEAR = 2049
# In new data, they end at most this many years after the model's data.
_MAX_YEARS_AHEAD = 20


class NotDatesError(InputError):
    """The labels are in no supported date format."""


@dataclass(frozen=True)
class ParseContext:
    """The labels' `name`, and the periods of any model that they must be `like`."""

    name: str
    like: pd.Index | None = None
    week_system: str | None = None
    # The month or week in which a column of years changes.
    year_start: int = 1

    def build_parse_error(self, label: object, kind: type[InputError] = InputError) -> InputError:
        return kind(
            f"{self.name!r} contains {label!r}, which is not a valid date in the format of the "
            "first label. Dates must share one supported format (such as 2020-03-25, 2020-03, "
            "2020Q1, 2020-W09). Correct it, or convert the column with pandas.to_datetime(..., "
            "format=...)."
        )

    def match_groups(self, texts: list[str], pattern: re.Pattern[str]) -> list[tuple[str, ...]]:
        """Return, for each group of `pattern`, its match in each of `texts`."""
        matched_groups = []
        for text in texts:
            if (match := pattern.fullmatch(text)) is None:
                raise self.build_parse_error(text)
            matched_groups.append(match.groups())
        return list(zip(*matched_groups, strict=True))

    def validate_labels(self, valid_mask: Array, labels: list[str] | Array) -> None:
        if not valid_mask.all():
            raise self.build_parse_error(np.asarray(labels, object)[int(valid_mask.argmin())])

    @property
    def expects_weeks(self) -> bool:
        is_weekly = isinstance(self.like, pd.PeriodIndex) and self.like.freqstr.startswith("W")
        return is_weekly or self.week_system is not None

    def build_weeks(self, years: Array, weeks: Array) -> pd.PeriodIndex:
        system = self.week_system or (None if self.like is None else "iso")
        return build_weekly_periods(years, weeks, system, self.name)

    def expand_years(self, digits: tuple[str, ...] | list[str]) -> Array:
        """Return full years. Two-digit ones get the centuries that minimise their range."""
        years = parse_integers(digits)
        is_short = np.array([len(text) <= 2 for text in digits])
        if not is_short.any():
            return years
        if isinstance(self.like, pd.DatetimeIndex | pd.PeriodIndex):
            latest = self.like[-1].year + _MAX_YEARS_AHEAD
        else:
            distinct = np.unique(years % 100)
            last_year = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
            latest = _LATEST_YEAR - (_LATEST_YEAR - last_year) % 100
        return np.where(is_short, latest - (latest - years) % 100, years)


def parse_integers(digits: tuple[str, ...] | list[str]) -> Array:
    return np.array(list(map(int, digits)), dtype=np.int64)


def build_periods(years: Array, numbers: Array, per_year: int) -> pd.PeriodIndex:
    """Return months or quarters, from `years` and `numbers` that start at 1."""
    ordinals = ((years - 1970) * per_year + numbers - 1).astype(np.int64)
    return pd.Index(pd.arrays.PeriodArray(ordinals, pd.PeriodDtype("M" if per_year == 12 else "Q")))


def to_epoch_days(years: Array, months: Array, days: Array) -> tuple[Array, Array]:
    """Return the days since 1970, and whether each date exists."""
    month = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = month.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    exists = (years >= 1) & (months >= 1) & (months <= 12) & (dates.astype(month.dtype) == month)
    return dates.astype(np.int64), exists
