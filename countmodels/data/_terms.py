"""Formula terms that are functions of time, and so continue into the future."""

import numbers
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import (
    MAX_LAG,
    is_integer,
    validate_element_count,
    validate_integer,
)
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._cycles import compute_phase, get_calendar_season, get_index_in_year
from countmodels.data.calendar._holidays import MAX_WINDOW_DAYS, parse_holidays, select_holidays
from countmodels.data.calendar._period_days import compute_day_bounds

TIME_TERMS = ("trend", "season", "fourier", "step", "ramp", "pulse", "holiday", "lag")


@lru_cache(maxsize=64)
def _build_season_dtype(level_mask: bytes, first_level: int) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(first_level + np.frombuffer(level_mask, bool).nonzero()[0])


def parse_term_lags(lags: Data) -> tuple[int, ...]:
    """Return the lags of a lag() term, whose argument is one integer or a sequence of them."""
    is_sequence = isinstance(lags, list | tuple | range) or np.ndim(lags) == 1
    # The slice keeps a huge range from being listed. What remains of it exceeds MAX_LAG.
    values = tuple(lags[: 2 * MAX_LAG + 2]) if is_sequence else (lags,)
    if not values or not all(is_integer(lag) and abs(lag) <= MAX_LAG for lag in values):
        raise InputError(
            f"The lag in lag() must be an integer from -{MAX_LAG:,} to {MAX_LAG:,}, or a list or "
            f"range of such integers, got {lags!r}."
        )
    if len(set(values)) < len(values):
        raise InputError(f"lag() repeats a lag in {lags!r}. List each lag once.")
    return tuple(map(int, values))


class TimeTerms:
    """The terms for a table with `width` rows per period, counted from the start of `origin`.

    Fits saved in storage format 1 have `by_calendar=False`: their seasons count rows.
    """

    def __init__(self, time: TimeAxis, origin: TimeAxis, width: int, by_calendar: bool) -> None:
        self._time = time
        self._origin = origin
        self._width = width
        self._by_calendar = by_calendar and time.has_dates and origin.has_dates
        self._rows = np.arange(len(time)).repeat(width)
        is_shifted = (
            origin is not time and origin.dated and time.dated and not time.has_same_start(origin)
        )
        self._shift = origin.find_position(time.index[0]) if is_shifted else 0
        self._elapsed = self._rows + self._shift

    def get_terms_by_name(self) -> dict[str, Callable[..., object]]:
        return {name: getattr(self, name) for name in TIME_TERMS}

    def trend(self) -> Array:
        return self._elapsed + 1.0

    def _compute_levels(self, time: TimeAxis, shift: int, period: int) -> tuple[Array, int]:
        """Return each period's level, and the lowest possible level."""
        calendar_levels = get_calendar_season(time, period, self._by_calendar)
        if calendar_levels is not None:
            return calendar_levels, 0 if period == 24 else 1
        indices = np.arange(len(time)) + shift
        if self._by_calendar:
            if (year_indices := get_index_in_year(time, self._origin, period)) is not None:
                indices = year_indices
            elif (cycle_phase := compute_phase(time, self._origin, period)) is not None:
                indices = np.round(cycle_phase.elapsed).astype(np.int64)
        return indices % period + 1, 1

    def season(self, period: int) -> pd.Categorical:
        """Return each period's season. Unobserved levels are dropped if the others recur."""
        period = validate_integer("The period of season()", period, 2)
        validate_element_count(period, f"season({period})", "Use a shorter period.")
        values, first_level = self._compute_levels(self._time, self._shift, period)
        level_mask = np.ones(period, bool)
        if self._by_calendar:
            fitted_values = (
                values
                if self._time is self._origin
                else self._compute_levels(self._origin, 0, period)[0]
            )
            observed_mask = np.bincount(fitted_values - first_level, minlength=period) > 0
            level_mask = (
                observed_mask if 2 <= observed_mask.sum() <= len(self._origin) / 2 else level_mask
            )
        if (unseen_mask := ~level_mask[values - first_level]).any():
            raise InputError(
                f"season({period}) has no level for "
                f"{self._time.describe_row(int(unseen_mask.argmax()))}, because that season is "
                "not in the fitted data. Drop that period, or use fourier()."
            )
        codes = (level_mask.cumsum() - 1)[values - first_level].repeat(self._width)
        return pd.Categorical.from_codes(
            codes, dtype=_build_season_dtype(level_mask.tobytes(), first_level)
        )

    def fourier(self, period: float, order: int) -> Array:
        order = validate_integer("The order of fourier()", order, 1)
        if not isinstance(period, numbers.Real) or not 2 * order <= period < np.inf:
            raise InputError(f"fourier({period}, {order}) needs a period of at least {2 * order}.")
        validate_element_count(
            2 * order * len(self._rows), f"fourier({period}, {order})", "Lower the order."
        )
        elapsed = self._elapsed
        cycle_length = period
        if (
            self._by_calendar
            and (cycle_phase := compute_phase(self._time, self._origin, period)) is not None
        ):
            elapsed = cycle_phase.elapsed[self._rows]
            cycle_length = cycle_phase.period
        angles = np.outer(elapsed, np.arange(1, order + 1) * 2 * np.pi / cycle_length)
        harmonics = np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(angles), -1)
        # At the highest frequency the sine is zero in every period.
        return np.delete(harmonics, -2, axis=1) if 2 * order == period else harmonics

    def step(self, when: Data) -> Array:
        return (self._rows >= self._time.find_position(when)).astype(float)

    def ramp(self, when: Data) -> Array:
        """Return 0 before `when`, and then 1, 2, 3 and so on: a change in slope."""
        return np.maximum(self._rows - self._time.find_position(when) + 1.0, 0)

    def pulse(self, when: Data, decay: float = 0) -> Array:
        if not 0 <= decay <= 1:
            raise InputError(f"The decay of pulse() must be between 0 and 1, got {decay!r}.")
        elapsed = self._rows - self._time.find_position(when)
        return np.where(elapsed >= 0, float(decay) ** np.maximum(elapsed, 0), 0.0)

    def holiday(self, calendar: Data, before: int = 0, after: int = 0, names: Data = None) -> Array:
        """Return the number of days in each period that are holidays or in their windows."""
        for option, value in (("before", before), ("after", after)):
            if validate_integer(f"{option} in holiday()", value) > MAX_WINDOW_DAYS:
                raise InputError(
                    f"{option} in holiday() must be at most {MAX_WINDOW_DAYS} days, got {value}."
                )
        if not (self._time.has_dates and self._origin.has_dates):
            raise InputError(
                "holiday() requires dates, but the periods have labels such as "
                f"{self._time.describe_row(0)!r}. Pass a column of dates as time=, or use a "
                "DatetimeIndex or PeriodIndex."
            )
        starts, stops = compute_day_bounds(self._time, self._origin)
        days = select_holidays(
            parse_holidays(calendar), starts.min() - after, stops.max() - 1 + before, names
        )
        window_days = np.unique(days[:, None] + np.arange(-int(before), int(after) + 1))
        day_counts = window_days.searchsorted(stops) - window_days.searchsorted(starts)
        return day_counts[self._rows].astype(float)

    def lag(self, x: Data, k: Data = 1) -> Data:
        """Return `x` lagged by `k` within each series, with a column for each of several lags.

        A negative lag is a lead. Periods that lack the value are outside the likelihood, and
        repeat the first or the last row.
        """
        lags = parse_term_lags(k)
        validate_element_count(len(self._rows) * len(lags), "lag()", "Use fewer lags.")
        periods = np.clip(self._rows[:, None] - lags, 0, len(self._time) - 1)
        sources = periods * self._width + (np.arange(len(periods)) % self._width)[:, None]
        if len(lags) == 1:
            source = sources[:, 0]
            return x.iloc[source].reset_index(drop=True) if hasattr(x, "iloc") else x[source]
        if np.ndim(x) != 1 or x.dtype.kind not in "biuf":
            raise InputError(
                f"lag() with the lags {k!r} requires one numeric or boolean column. Write one "
                "lag() for each lag of a categorical, or use crossbasis() for lagged splines."
            )
        return np.asarray(x, float)[sources]


def build_fourier_labels(column_count: int) -> list[str]:
    order = (column_count + 1) // 2
    labels = [
        f"{function_name}{k}" for k in range(1, order + 1) for function_name in ("sin", "cos")
    ]
    return labels if column_count % 2 == 0 else labels[:-2] + labels[-1:]
