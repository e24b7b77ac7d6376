"""Years that do not start in January: fiscal, school and surveillance years."""

import re

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, warn
from countmodels._utils._typing import Array

_FISCAL_NAME = re.compile(r"fisc|financ|(^|[\W_])fy|school|academ|season|tax|budget", re.IGNORECASE)


def _find_consistent_starts(years: Array, numbers: Array, per_year: int) -> list[int]:
    """Return each first month or week under which the rows of every year are in time order."""
    order = np.argsort(years, kind="stable")
    same_year_mask = np.diff(years[order]) == 0
    return [
        start
        for start in np.unique(np.append(numbers, 1)).tolist()
        if (np.diff((numbers[order] - start) % per_year)[same_year_mask] > 0).all()
    ]


def find_year_start(year_name: str, years: Array, numbers: Array, per_year: int) -> int:
    """Return the month (`per_year` 12) or week (53) in which the year changes, from the row order.

    Raise InputError if `year_name` names a fiscal year whose first month the order does not show.
    """
    years, numbers = pd.DataFrame({0: years, 1: numbers}).drop_duplicates().to_numpy().T
    is_fiscal = bool(_FISCAL_NAME.search(year_name))
    starts = _find_consistent_starts(years, numbers, per_year)
    if not starts:
        starts = _find_consistent_starts(years[::-1], numbers[::-1], per_year)
    if len(starts) == 1 and starts != [1] and (is_fiscal or np.ptp(years) > 0):
        first_year = get_calendar_years(years.min(), starts[0], starts[0], per_year)
        warn(
            f"{year_name!r} changes in {'month' if per_year == 12 else 'week'} {starts[0]}, so "
            f"{years.min()} is parsed as the year that starts in {first_year}. If it starts in "
            "another year, the order is correct but the dates are shifted by a year: pass a column "
            "of dates.",
            TimeIndexWarning,
        )
        return starts[0]
    if is_fiscal and per_year == 12:
        raise InputError(
            f"{year_name!r} looks like a fiscal year, and the order of the rows does not determine "
            "the month in which it starts. Sort the rows by time, or pass a column of dates. If it "
            "starts in January, rename it 'year'."
        )
    return 1


def get_calendar_years(years: Array, numbers: Array | int, start: int, per_year: int) -> Array:
    """Convert fiscal `years` to calendar years.

    A year is named after the calendar year that holds most of it, or from July after the later one.
    """
    if start == 1:
        return years
    return years + (np.asarray(numbers) < start) - int(start > per_year // 2)
