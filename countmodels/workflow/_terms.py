"""The formula terms that `auto_fit` may add: seasons from the calendar, and a late start."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data._panel import Panel
from countmodels.data._terms import TimeTerms
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._clock import HOUR
from countmodels.data.calendar._labels import format_label_literal
from countmodels.data.calendar._working import WorkingWeek
from countmodels.process._absorbed_terms import compute_deviations
from countmodels.process._panel_covariance import spans_linear_trend
from countmodels.process._patterns import detect_leading_zeros
from countmodels.process._sample import Sample

_DAYS_PER_YEAR = 365.25
_MIN_CYCLES = 2
# A cycle of at most this many periods may have a level for each.
_MAX_SEASON_LEVELS = 168
_FOURIER_ORDERS = (1, 2, 3, 4, 6, 8, 10)
_INTEGER_PERIOD_TOLERANCE = 1e-6
_CALENDAR_TERMS = ("season(", "fourier(", "holiday(")
# A covariate is slow if trends explain this share of its variance, and this multiple of chance.
_MIN_TREND_SHARE = 0.1
_MIN_TREND_RATIO = 3


class CandidateTerm(NamedTuple):
    """A formula term, and its columns as (periods, columns)."""

    text: str
    columns: Array


class Cycle(NamedTuple):
    """`orders` are the Fourier orders to try, before a level for each period if `has_levels`.

    Where some periods are closed, the levels are those of a `season` that is longer than `period`.
    """

    period: float
    orders: Sequence[int]
    has_levels: bool
    season: int | None = None

    def iter_terms(self, time: TimeAxis) -> Iterator[CandidateTerm]:
        """Yield the candidate terms, simplest first."""
        time_terms = TimeTerms(time, time, 1, True)
        for order in self.orders:
            yield CandidateTerm(
                f"fourier({self.period:g}, {order})", time_terms.fourier(self.period, order)
            )
        if self.has_levels:
            levels = time_terms.season(period := self.season or int(self.period))
            yield CandidateTerm(
                f"season({period})", np.eye(len(levels.categories))[levels.codes, 1:]
            )


def _build_cycle(period: float, max_order_count: int) -> Cycle:
    """Build a cycle. Seasonal dummies are tried only if `period` is an integer."""
    is_integer = abs(period - round(period)) < _INTEGER_PERIOD_TOLERANCE
    period = round(period) if is_integer else round(period, 2)
    orders = [order for order in _FOURIER_ORDERS[:max_order_count] if 2 * order + 2 < period]
    return Cycle(period, orders, is_integer and 2 <= period <= _MAX_SEASON_LEVELS)


def _list_working_cycles(week: WorkingWeek) -> list[Cycle]:
    periods_per_week = len(week.slots)
    day_lengths = week.periods_per_day[week.periods_per_day > 0]
    if week.is_daily:
        return [
            _build_cycle(periods_per_week, 0)._replace(season=7),
            _build_cycle(_DAYS_PER_YEAR * periods_per_week / 7, 7),
        ]
    daily_cycle = _build_cycle(int(day_lengths.max()), 0)
    longer_cycles = [
        _build_cycle(periods_per_week, 0),
        _build_cycle(_DAYS_PER_YEAR * periods_per_week / 7, 3),
    ]
    if week.spacing >= HOUR:
        return [daily_cycle._replace(season=24), *longer_cycles]
    return (
        [_build_cycle(daily_cycle.period, 7), *longer_cycles]
        if day_lengths.min() == day_lengths.max()
        else longer_cycles
    )


def list_calendar_cycles(time: TimeAxis) -> list[Cycle]:
    """List the daily, weekly and yearly cycles that `time` spans at least twice, in that order."""
    days = time.period_days
    if days is None:
        return []
    if time.cycle_length is not None:
        cycles = [_build_cycle(time.cycle_length, 0), _build_cycle(12, 3)]
    elif time.working_week is not None:
        cycles = _list_working_cycles(time.working_week)
    elif days < 1:
        cycles = [_build_cycle(1 / days, 7 if days < 1 / 24 else 0), _build_cycle(7 / days, 0)]
        cycles.append(_build_cycle(_DAYS_PER_YEAR / days, 3))
    elif days < 28:
        cycles = [_build_cycle(7 / days, 0), _build_cycle(_DAYS_PER_YEAR / days, 7)]
    else:
        cycles = [_build_cycle(12 / round(days * 12 / _DAYS_PER_YEAR), 3)]
    return [
        cycle
        for cycle in cycles
        if (cycle.orders or cycle.has_levels) and _MIN_CYCLES * cycle.period <= len(time)
    ]


def is_confounded_by_trend(panel: Panel) -> bool:
    """Return whether a trend that the series share would bias a coefficient of the formula."""
    columns = [
        column
        for term, term_columns in panel.design.terms.items()
        if not any(name in term for name in _CALENDAR_TERMS)
        for column in term_columns
    ]
    if not columns or spans_linear_trend(panel):
        return False
    deviations = compute_deviations(Sample(panel, 0), columns)
    times = np.arange(len(deviations)) - (len(deviations) - 1) / 2
    explained = (np.tensordot(times, deviations, 1) ** 2).sum(axis=0) / (times @ times)
    min_share = max(_MIN_TREND_SHARE, _MIN_TREND_RATIO / len(times))
    return bool((explained > min_share * (deviations**2).sum(axis=(0, 1))).any())


def build_late_start_term(panel: Panel) -> CandidateTerm | None:
    """Return an indicator term for the leading zeros, if the series seems to begin after them."""
    start = int(detect_leading_zeros(panel.approximate_counts)[0])
    if not start:
        return None
    leading_mask = np.arange(len(panel.time))[:, None] < start
    return CandidateTerm(
        f"I(1 - step({format_label_literal(panel.time.index[start])}))", leading_mask.astype(float)
    )
