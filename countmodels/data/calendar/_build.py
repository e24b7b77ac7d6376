"""Construction of a time axis from the user's labels."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Label
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._clock import DAY, HOUR
from countmodels.data.calendar._components import infer_year_start
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._frequency import Frequency, build_period_grid, infer_frequency
from countmodels.data.calendar._labels import describe, parse_times
from countmodels.data.calendar._numbers import get_serial_date_hint
from countmodels.data.calendar._outliers import validate_no_outlying_dates
from countmodels.data.calendar._weeks import get_week_53_hint

_MAX_CACHED_LABELS = 10_000
# Daylight saving transitions occur on Sundays, by this local hour.
_LAST_TRANSITION_HOUR = 3


class SpacingOptions(NamedTuple):
    """Prior information on the periods. `has_fill_value` is True if absent ones get a count."""

    consecutive: bool = False
    has_fill_value: bool = False
    step: Frequency | None = None
    # By default it is inferred from the row order.
    year_start: int | None = None


def get_axis_name(raw_labels: pd.Index) -> Label:
    return raw_labels.name if raw_labels.nlevels == 1 else "_".join(map(str, raw_labels.names))


def _are_week_numbers(raw_labels: pd.Index, labels: pd.Index) -> bool:
    is_weekly = isinstance(labels, pd.PeriodIndex) and labels.freqstr in ("W-SUN", "W-SAT")
    # A weekly period, and its text, give the first day and the last.
    return is_weekly and not re.search(r"\d\d-\d\d/\d{4}-", str(raw_labels[0]))


def infer_week_system(raw_labels: pd.Index, labels: pd.Index) -> str | None:
    """Return the week system of the labels, if later labels would be misparsed without it."""
    if not _are_week_numbers(raw_labels, labels):
        return None
    if labels.freqstr == "W-SAT":
        return "mmwr"
    return "iso" if re.fullmatch(r"\s*\d{4}[-/]\d+\s*", str(raw_labels[0])) else None


def read_axis(
    raw_labels: pd.Index, spacing: SpacingOptions, week_system: str | None
) -> tuple[TimeAxis, Array]:
    """Return the axis that the labels lie on, absent periods included, and each label's row."""
    name = get_axis_name(raw_labels)
    categories = ()
    year_start = spacing.year_start or infer_year_start(raw_labels, week_system)
    try:
        labels = parse_times(
            raw_labels, ParseContext(str(name or "time"), None, week_system, year_start)
        )
    except InputError:
        if (
            not (isinstance(raw_labels, pd.CategoricalIndex) and raw_labels.ordered)
            or raw_labels.hasnans
        ):
            raise
        labels = pd.Index(raw_labels.codes, dtype=np.int64)
        categories = tuple(raw_labels.categories.tolist())
    if len(labels) > _MAX_CACHED_LABELS:
        axis, rows = _build_axis(labels.rename(name), spacing)
    else:
        axis, rows = _build_axis_cached(_IndexCacheKey(labels.rename(name)), spacing)
    week_system = week_system or infer_week_system(raw_labels, labels)
    axis = replace(
        axis,
        index=axis.index.view(),
        week_system=week_system,
        categories=categories,
        year_start=year_start,
    )
    return axis, rows.copy()


class _IndexCacheKey:
    """An index as a cache key, since the series of one table mostly share their dates."""

    def __init__(self, index: pd.Index) -> None:
        numbers = index.asi8 if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else index
        kind = str(index.dtype), getattr(index, "freq", None), index.name
        self.index = index
        self._key = (*kind, np.asarray(numbers).tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _IndexCacheKey) and self._key == other._key


def _build_axis(labels: pd.Index, spacing: SpacingOptions) -> tuple[TimeAxis, Array]:
    unique_labels = labels.unique().sort_values()
    name = labels.name or "time"
    step = spacing.step
    validate_no_outlying_dates(unique_labels, str(name))
    if isinstance(labels, pd.DatetimeIndex) and labels.freq is not None and labels.freq.n > 0:
        step = labels.freq if step is None else step
    if step is None:
        step = infer_frequency(unique_labels, spacing.consecutive, spacing.has_fill_value)
    if spacing.consecutive:
        return TimeAxis(unique_labels, step, regular=False), unique_labels.get_indexer(labels)
    grid = build_period_grid(unique_labels, step)
    if grid is None:
        raise InputError(
            f"{name!r} runs from {describe(unique_labels[0])} to {describe(unique_labels[-1])} in "
            f"steps of {step}, and nearly all those periods are absent. Check for a mistyped date, "
            "or pass consecutive=True to treat the rows as consecutive periods."
        )
    if not grid.is_unique:
        grid = grid.unique()
    rows = grid.get_indexer(labels)
    if (rows < 0).any():
        raise InputError(
            f"{name!r} is unevenly spaced at {describe(labels[rows < 0].min())}. Correct the date, "
            "or pass consecutive=True to treat the rows as consecutive periods."
            + get_serial_date_hint(labels)
        )
    return TimeAxis(grid, step), rows


@lru_cache(maxsize=64)
def _build_axis_cached(key: _IndexCacheKey, spacing: SpacingOptions) -> tuple[TimeAxis, Array]:
    return _build_axis(key.index, spacing)


def get_period_hint(time: TimeAxis, row: int) -> str:
    """Return a hint at another cause of an absent or duplicate period at `row`."""
    label = time.index[row]
    is_night = (
        isinstance(label, pd.Timestamp) and label.tz is None and label.hour <= _LAST_TRANSITION_HOUR
    )
    if is_night and label.day_of_week == 6 and (time.period_days or 1) * DAY <= HOUR:
        return " If that is a daylight saving transition, set the time zone with tz_localize()."
    return get_serial_date_hint(time.index)


def get_absent_week_53_hint(raw_labels: pd.Index, time: TimeAxis, absent_mask: Array) -> str:
    """Return a hint if week numbers parsed as ISO weeks lack a week that only ISO has."""
    is_iso = _are_week_numbers(raw_labels, time.index) and time.index.freqstr == "W-SUN"
    return get_week_53_hint(time.index, absent_mask) if is_iso else ""
