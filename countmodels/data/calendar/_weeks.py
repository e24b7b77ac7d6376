"""Numbered weeks. In both systems, a week belongs to the year of its fourth day."""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data.calendar._clock import DAY, as_timestamps, to_local_microseconds

# ISO weeks end on Sundays, and those of the CDC's MMWR on Saturdays.
WEEK_SYSTEMS = {"iso": "W-SUN", "mmwr": "W-SAT"}
# Weeks start on these days of January 1970, counted from 0.
_FIRST_DAY = {"iso": 4, "mmwr": 3}


def _floor_to_week(days: Array, system: str) -> Array:
    return days - (days - _FIRST_DAY[system]) % 7


def _get_year_and_week(starts: Array) -> tuple[Array, Array]:
    fourth_days = (starts + 3).astype("datetime64[D]")
    years = fourth_days.astype("datetime64[Y]")
    return years.astype(np.int64) + 1970, (fourth_days - years).astype(np.int64) // 7 + 1


def get_week_numbers(labels: pd.Index, system: str | None = None) -> tuple[Array, Array]:
    """Return the year and week of each label. Weekly periods need no `system`."""
    days = to_local_microseconds(labels) // DAY
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr.startswith("W"):
        return _get_year_and_week(days)
    return _get_year_and_week(_floor_to_week(days, system or "iso"))


def _compute_week_starts(years: Array, weeks: Array, system: str) -> tuple[Array, Array]:
    """Return the first day of each week, and whether its year has such a week."""
    new_year = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
    starts = _floor_to_week(new_year + 3, system) + 7 * (weeks - 1)
    return starts, _get_year_and_week(starts)[0] == years


def build_weekly_periods(
    years: Array, weeks: Array, system: str | None, name: str
) -> pd.PeriodIndex:
    """Return weekly periods. With no `system` they are ISO, unless a week 53 is MMWR-only."""
    for candidate in [system] if system else WEEK_SYSTEMS:
        starts, valid_mask = _compute_week_starts(years, weeks, candidate)
        if valid_mask.all():
            return as_timestamps(starts * DAY).to_period(WEEK_SYSTEMS[candidate])
    row = int(_compute_week_starts(years, weeks, system or "iso")[1].argmin())
    raise InputError(
        f"{name!r} contains week {weeks[row]} of {years[row]}, which does not exist in the "
        f"{(system or 'iso').upper()} system. Pass week_system='mmwr' for the CDC's weeks and "
        "'iso' for ISO's. For other numberings, pass each week's first day."
    )


def get_week_53_hint(periods: pd.Index, absent_mask: Array) -> str:
    """Return a hint if an absent ISO week may instead show that these are MMWR weeks."""
    years, weeks = get_week_numbers(periods)
    iso_only_mask = ~_compute_week_starts(years, weeks, "mmwr")[1]
    if not iso_only_mask.any() or not absent_mask[iso_only_mask].all():
        return ""
    return (
        f"{years[iso_only_mask][0]} has a week 53 in ISO's numbering, but none in the CDC's. Pass "
        "week_system='mmwr' if these are MMWR weeks, and otherwise week_system='iso'."
    )
