"""Weeks with closed days or hours, and how they are recognised in the dates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array, Data
from countmodels.data.calendar._clock import (
    DAY,
    HOUR,
    WEEK,
    as_timestamps,
    localize_all_instants,
    localize_times,
    to_local_microseconds,
)

_MONDAY = 4 * DAY
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
# Above this absence rate in the open periods, the rows are sparse and show no pattern.
_MAX_ABSENCE_RATE = 0.2
# A period is closed if random absences would empty any period with a probability below this.
_CLOSURE_SIGNIFICANCE = 0.02
_MIN_DAYS = 3
# A period can be classified as seldom open only if it is possible in this many weeks.
_MIN_WEEKS_FOR_RARITY = 4


@dataclass(frozen=True)
class WorkingWeek:
    """The `slots` are when the open periods start, in microseconds after Monday began."""

    slots: tuple[int, ...]

    def __str__(self) -> str:
        days = ", ".join(_WEEKDAYS[day] for day in np.flatnonzero(self.periods_per_day))
        return days if self.is_daily else f"{len(self.slots)} periods a week, on {days}"

    @property
    def periods_per_day(self) -> Array:
        return np.bincount(np.array(self.slots) // DAY, minlength=7)

    @property
    def is_daily(self) -> bool:
        return len({slot % DAY for slot in self.slots}) == 1

    @property
    def spacing(self) -> int:
        """The length of a period."""
        return DAY if self.is_daily else int(np.diff(self.slots).min())

    def to_ordinals(self, local_times: Array) -> Array:
        """Number the open periods consecutively. A closed time takes the next one's number."""
        weeks, week_offsets = np.divmod(local_times - _MONDAY, WEEK)
        return weeks * len(self.slots) + np.searchsorted(self.slots, week_offsets)

    def generate_labels(self, start: Data, count: int, direction: int) -> pd.Index:
        """Return `start`, and then the open periods after it or before it."""
        start_label = pd.Index([start])
        size = len(self.slots)
        # Daylight saving transitions add and remove periods, so both ends are padded.
        offsets = np.arange(-size, count + count // 100 + size)
        ordinals = np.sort(
            self.to_ordinals(to_local_microseconds(start_label)) + direction * offsets
        )
        weeks, slots = np.divmod(ordinals, size)
        labels = as_timestamps(_MONDAY + weeks * WEEK + np.array(self.slots)[slots])
        if isinstance(start, pd.Period):
            labels = labels.to_period(start.freq)
        elif start.tz is not None:
            labels = (localize_all_instants if self.spacing <= HOUR else localize_times)(
                labels, start.tz
            )
        labels = labels[labels > start] if direction > 0 else labels[labels < start][::-1]
        return start_label.append(labels[: count - 1].astype(start_label.dtype))


def build_business_week(time_of_day: int) -> WorkingWeek:
    return WorkingWeek(tuple(day * DAY + time_of_day for day in range(5)))


def _count_slot_occurrences(local_times: Array) -> tuple[Array, Array, Array] | None:
    """Return, by weekday and time of day, the slot and its observed and possible week counts.

    Weeks with no row at all are left out, since they say nothing of the pattern.
    """
    weeks, week_offsets = np.divmod(local_times - _MONDAY, WEEK)
    weeks = np.unique(weeks)
    times_of_day, column = np.unique(week_offsets % DAY, return_inverse=True)
    if len(weeks) * len(times_of_day) > 2 * len(local_times):
        return None
    slots = DAY * np.arange(7)[:, None] + times_of_day
    observed_counts = np.bincount(
        week_offsets // DAY * len(times_of_day) + column, minlength=slots.size
    )
    possible_counts = (
        len(weeks) - (slots < week_offsets[0]).astype(int) - (slots > week_offsets[-1])
    )
    return slots, observed_counts.reshape(slots.shape), np.maximum(possible_counts, 0)


def _estimate_absence_rate(
    observed_counts: Array, possible_counts: Array, open_mask: Array
) -> float:
    return float((possible_counts - observed_counts)[open_mask].sum() + 0.5) / float(
        possible_counts[open_mask].sum() + 1
    )


def find_working_week(local_times: Array, allow_exceptions: bool) -> WorkingWeek | None:
    """Return the pattern if some periods are always absent and the rest nearly always present.

    With `allow_exceptions`, a period that is seldom open counts as closed.
    """
    local_times = np.unique(local_times)
    slot_counts = (
        _count_slot_occurrences(local_times)
        if len(np.unique(local_times // DAY)) >= _MIN_DAYS
        else None
    )
    if slot_counts is None:
        return None
    slots, observed_counts, possible_counts = slot_counts
    rare_mask = (
        (2 * observed_counts <= possible_counts)
        & (possible_counts >= _MIN_WEEKS_FOR_RARITY)
        & (observed_counts > 0)
    )
    rare_mask[:, observed_counts.sum(axis=0) == 1] = True
    if rare_mask.any() and not allow_exceptions:
        return None
    occurrence_mask = (observed_counts > 0) & ~rare_mask
    absence_rate = _estimate_absence_rate(observed_counts, possible_counts, occurrence_mask)
    weeks = possible_counts.max(axis=1)
    closed_days = ~occurrence_mask.any(axis=1) & (7 * absence_rate**weeks < _CLOSURE_SIGNIFICANCE)
    if not occurrence_mask[5:].any() and weeks[5:].all():
        closed_days[5:] = True
    open_mask = occurrence_mask | (
        slots.size * absence_rate**possible_counts >= _CLOSURE_SIGNIFICANCE
    )
    open_mask &= ~closed_days[:, None] & occurrence_mask.any(axis=0)
    open_slots = slots[open_mask]
    if (
        len(open_slots) < 2
        or _estimate_absence_rate(observed_counts, possible_counts, open_mask) > _MAX_ABSENCE_RATE
    ):
        return None
    is_evenly_spaced = len(set(np.diff(open_slots, append=open_slots[0] + WEEK))) == 1
    return None if is_evenly_spaced else WorkingWeek(tuple(open_slots.tolist()))
