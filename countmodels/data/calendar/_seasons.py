"""The seasonal cycles of a calendar, and each period's season index in them."""

from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._clock import DAY, WEEK, to_local_microseconds
from countmodels.data.calendar._cycles import YEAR, get_day_of_year

# A season must recur to distinguish a cycle from a shock.
_MIN_CYCLES = 1.5
_MAX_SUBMONTHLY_DAYS = 28.5


class SeasonCycle(NamedTuple):
    """A day, week or year, or a number of "periods". It lasts `periods`, in `size` seasons."""

    kind: str
    size: int
    periods: int

    @property
    def name(self) -> str:
        return f"{self.periods} periods" if self.kind == "periods" else self.kind

    def compute_season_indices(self, time: TimeAxis) -> Array:
        labels = time.index
        if self.kind == "periods":
            return np.arange(len(time)) % self.size
        if self.kind != "year":
            length = DAY if self.kind == "day" else WEEK
            # 1970 began on a Thursday, and weeks begin on Mondays.
            return (to_local_microseconds(labels) + 3 * DAY) % length // (length // self.size)
        if self.size <= 12:
            return (np.asarray(labels.month, np.intp) - 1) * self.size // 12
        return (get_day_of_year(labels, 365).astype(np.intp) - 1) * self.size // 365


def _list_calendar_cycles(time: TimeAxis, days: float) -> list[SeasonCycle]:
    if days > _MAX_SUBMONTHLY_DAYS:
        size = 12 / round(days * 12 * DAY / YEAR)
        return [SeasonCycle("year", int(size), int(size))] if size in (2, 3, 4, 6, 12) else []
    working_week = time.working_week
    step = max(round(days * DAY), 1)
    periods_per_week = WEEK / step if working_week is None else len(working_week.slots)
    periods_per_year = round(periods_per_week * YEAR / WEEK)
    if days > 1:
        return [SeasonCycle("year", periods_per_year, periods_per_year)]
    if DAY % step:
        return []
    week = SeasonCycle("week", WEEK // step, round(periods_per_week))
    if len(time) < _MIN_CYCLES * week.periods and days < 1:
        periods_per_day = (
            DAY // step if working_week is None else int(working_week.periods_per_day.max())
        )
        return [SeasonCycle("day", DAY // step, periods_per_day)]
    return [week, SeasonCycle("year", 365, periods_per_year)]


def find_season_cycles(time: TimeAxis, periods: list[int], by_calendar: bool) -> list[SeasonCycle]:
    """Return the calendar's cycles, the main one first, and then those of any other `periods`."""
    days = time.period_days
    cycles = _list_calendar_cycles(time, days) if days and by_calendar else []
    calendar_lengths = {length for cycle in cycles for length in (cycle.size, cycle.periods)}
    calendar_lengths |= {round(1 / days), 7} if cycles and days and days <= 1 else set()
    cycles += [SeasonCycle("periods", k, k) for k in sorted(set(periods) - calendar_lengths)]
    return [cycle for cycle in cycles if _MIN_CYCLES * cycle.periods <= len(time)]
