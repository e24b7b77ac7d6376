"""Fixed dates on which a daily series is closed, such as a shop's 25 December.

Closures are derived from the counts whenever they are needed, so they have no saved state.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.data.long_table._design import SeriesChunk

# A date's index is its zero-based day of a leap year.
_DATE_COUNT = 366
_MONTH_START_INDICES = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_WEEKDAY_COUNT = 7
# A closure needs this many years in which a zero has less than this probability.
_MIN_CLOSED_YEARS = 2
_MAX_ZERO_PROBABILITY = 0.05
# The limit on the joint probability of a date's zeros: under 0.02 false closures per series.
_MAX_JOINT_PROBABILITY = 5e-5
# A weekday's proportion of zeros is shrunk to that of the open weekdays, with this many periods.
_WEEKDAY_PRIOR_PERIODS = 50
_MAX_OPEN_ZERO_PROPORTION = 0.5
_ZERO_PSEUDO_COUNT = 0.5
# The number of periods on each side of a closure that give the local level.
_LEVEL_WINDOW = 7


def compute_date_indices(labels: pd.Index) -> Array:
    """Return the index of each label's month and day, from 0 to 365."""
    return np.asarray(_MONTH_START_INDICES[np.asarray(labels.month) - 1] + labels.day - 1)


class DailyCalendar(NamedTuple):
    """Each period's date index and weekday. `periods` is (years, dates), and -1 where absent."""

    date_indices: Array
    weekdays: Array
    periods: Array

    @classmethod
    def from_labels(cls, labels: pd.Index) -> DailyCalendar:
        date_indices = compute_date_indices(labels)
        year_indices = np.asarray(labels.year - labels.year[0])
        periods = np.full((year_indices[-1] + 1, _DATE_COUNT), -1)
        periods[year_indices, date_indices] = np.arange(len(labels))
        return cls(date_indices, np.asarray(labels.day_of_week), periods)

    def count_years(self, mask: Array) -> Array:
        """Sum `mask`, (series, periods), over the years, giving (series, dates)."""
        return np.asarray((mask[:, self.periods] & (self.periods >= 0)).sum(axis=1, dtype=np.int16))

    def count_weekdays(self, mask: Array) -> Array:
        """Sum `mask`, (series, periods), by weekday, giving (series, weekdays)."""
        indicators = np.eye(_WEEKDAY_COUNT, dtype=np.float32)[self.weekdays]
        return np.asarray(mask.astype(np.float32) @ indicators, float)


def _estimate_zero_proportions(
    zero_mask: Array, reference_mask: Array, calendar: DailyCalendar
) -> Array:
    """Return the proportion of zeros in `reference_mask`, shape (series, weekdays)."""
    zero_counts = calendar.count_weekdays(zero_mask & reference_mask)
    period_counts = calendar.count_weekdays(reference_mask)
    is_open = zero_counts < _MAX_OPEN_ZERO_PROPORTION * period_counts
    open_proportion = ((zero_counts * is_open).sum(axis=1) + _ZERO_PSEUDO_COUNT) / (
        (period_counts * is_open).sum(axis=1) + 2 * _ZERO_PSEUDO_COUNT
    )
    return np.asarray(
        (zero_counts + _WEEKDAY_PRIOR_PERIODS * open_proportion[:, None])
        / (period_counts + _WEEKDAY_PRIOR_PERIODS)
    )


def _estimate_local_levels(
    counts: Array, reference_mask: Array, series: Array, periods: Array
) -> Array:
    """Return the lower of the mean counts just before and just after each (series, period).

    The means use the nearest periods in `reference_mask`. A side that has none is ignored.
    """
    period_count = counts.shape[1]
    reference_indices = np.flatnonzero(reference_mask)
    positions = reference_indices.searchsorted(series * period_count + periods)
    window = positions[:, None, None] + np.arange(-_LEVEL_WINDOW, _LEVEL_WINDOW).reshape(2, -1)
    rows, columns = np.divmod(reference_indices.take(window, mode="clip"), period_count)
    is_valid = (window >= 0) & (window < len(reference_indices)) & (rows == series[:, None, None])
    with np.errstate(invalid="ignore"):
        means = counts[rows, columns].sum(axis=2, where=is_valid) / is_valid.sum(axis=2)
    return np.asarray(np.fmin(means[:, 0], means[:, 1]))


def _is_improbable(probabilities: Array) -> Array:
    """Test each date's zeros, given their `probabilities` of shape (dates, years)."""
    year_counts = (probabilities < _MAX_ZERO_PROBABILITY).sum(axis=1)
    return np.asarray(
        (year_counts >= _MIN_CLOSED_YEARS) & (probabilities.prod(axis=1) < _MAX_JOINT_PROBABILITY)
    )


def find_candidate_series(counts: Array, series: Array, periods: Array) -> Array:
    """Return the mask of `series` with a date that is zero in all its years, and at least two.

    `periods` is (years, dates), and -1 where absent. Only those columns of `counts` are read.
    """
    values = np.where(periods >= 0, counts[series[:, None, None], periods], np.nan)
    is_candidate = ((values == 0).sum(axis=1) >= _MIN_CLOSED_YEARS) & ~(values > 0).any(axis=1)
    return np.asarray(is_candidate.any(axis=1))


def _remove_explained_closures(closures: Array, block: SeriesChunk, date_indices: Array) -> None:
    """Clear, in place, the closures at which a covariate leaves its otherwise constant value.

    Such a covariate is a closure indicator, and only these zeros identify its coefficient.
    """
    for index in np.flatnonzero(closures.any(axis=1)):
        observed_mask = ~np.isnan(block.counts[index])
        closed_mask = closures[index, date_indices] & observed_mask
        open_exog = block.exog[index][:, observed_mask & ~closed_mask]
        is_constant = (open_exog == open_exog[:, :1]).all(axis=1)
        is_different = block.exog[index][is_constant] != open_exog[is_constant, :1]
        closures[index, date_indices[closed_mask & is_different.any(axis=0)]] = False


def find_closures(block: SeriesChunk, calendar: DailyCalendar) -> Array:
    """Return the mask of closed dates, shape (series, dates). `block` has all the periods.

    A date is closed if its count is zero in every observed year, and those zeros are improbable.
    A zero's probability is the larger of the Poisson one at the local level, and the proportion of
    zeros on that weekday's other dates, which covers intermittent counts and weekly closing days.
    """
    counts = block.counts
    closures = np.zeros((len(counts), _DATE_COUNT), bool)
    zero_mask = (counts == 0) & (block.sizes > 0)
    if not zero_mask.any():
        return closures
    positive_mask = counts > 0
    is_candidate = (calendar.count_years(zero_mask) >= _MIN_CLOSED_YEARS) & (
        calendar.count_years(positive_mask) == 0
    )
    # Zeros before a series' first positive count say nothing about its later ones.
    first_indices = positive_mask.argmax(axis=1).astype(np.int32)
    zero_mask &= np.arange(counts.shape[1], dtype=np.int32) > first_indices[:, None]
    reference_mask = (positive_mask | zero_mask) & ~is_candidate[:, calendar.date_indices]
    proportions = _estimate_zero_proportions(zero_mask, reference_mask, calendar)
    is_candidate &= (proportions.min(axis=1) < _MAX_ZERO_PROBABILITY)[:, None]
    series, dates = np.nonzero(is_candidate)
    periods = calendar.periods.T[dates]
    is_zero = zero_mask[series[:, None], periods] & (periods >= 0)
    probabilities = np.where(is_zero, proportions[series[:, None], calendar.weekdays[periods]], 1)
    # The local level can only raise a probability, so the other candidates do not need it.
    rows, years = np.nonzero(is_zero & _is_improbable(probabilities)[:, None])
    if not len(rows):
        return closures
    levels = _estimate_local_levels(counts, reference_mask, series[rows], periods[rows, years])
    probabilities[rows, years] = np.maximum(probabilities[rows, years], np.exp(-levels))
    closures[series, dates] = _is_improbable(probabilities)
    if block.exog.shape[1]:
        _remove_explained_closures(closures, block, calendar.date_indices)
    return closures
