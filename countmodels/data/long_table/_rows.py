"""The rows of a long table as codes: each one's series, period and levels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._typing import Array, Label
from countmodels._utils._validation import iter_chunks
from countmodels.data._columns import get_column
from countmodels.data._values import as_array, is_missing
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._build import SpacingOptions, get_axis_name, read_axis
from countmodels.data.calendar._labels import describe, find_missing_labels
from countmodels.data.calendar._outliers import validate_no_outlying_dates

# A date is rare if it has one row, or this proportion of the rows of the most frequent date, which
# must have `_MIN_RARITY_RATIO` times as many.
_MAX_RARE_ROW_PROPORTION = 0.02
_MIN_RARITY_RATIO = 4
# No date is treated as rare if the rare ones exceed both this number and this proportion.
_MAX_RARE_DATES = 3
_MAX_RARE_DATE_PROPORTION = 0.05
_MIN_TYPICAL_DATES = 4
# A rare date is an outlier beyond a margin of periods after the axis, or a multiple of it before.
_MIN_MARGIN = 10
_PERIODS_PER_MARGIN = 5
_LEADING_MARGIN_FACTOR = 10


class Factorization(NamedTuple):
    """Each row's index into the distinct `labels`, which may include a missing value."""

    codes: Array
    labels: pd.Index


def iter_frame_chunks(frame: pd.DataFrame) -> Iterator[tuple[slice, pd.DataFrame]]:
    return ((rows, frame.iloc[rows]) for rows in iter_chunks(len(frame), 2))


def _factorize_in_chunks(length: int, read: Callable[[slice], pd.Index]) -> Factorization:
    """Factorize in chunks, since pandas' own codes and copies would be several times the size."""
    codes = np.empty(length, np.int32)
    chunk_uniques = []
    for rows in iter_chunks(length, 2):
        values = read(rows)
        chunk_codes, distinct = pd.factorize(values)
        if (missing_mask := chunk_codes < 0).any():
            chunk_codes[missing_mask] = len(distinct)
            distinct = distinct.append(values[missing_mask][:1])
        codes[rows] = chunk_codes
        chunk_uniques.append(distinct)
    labels = chunk_uniques[0].append(chunk_uniques[1:]).unique()
    labels = labels[_argsort_labels(labels)]
    for rows, distinct in zip(iter_chunks(length, 2), chunk_uniques, strict=True):
        label_indices = np.where(
            distinct.isna(), labels.isna().argmax(), labels.get_indexer(distinct)
        )
        codes[rows] = label_indices[codes[rows]]
    return Factorization(codes, labels)


def _argsort_labels(labels: pd.Index) -> Array:
    try:
        return labels.argsort()
    except TypeError:
        return labels.astype(str).argsort()


def factorize_columns(frame: pd.DataFrame, names: Sequence[Label]) -> Factorization:
    """Factorize the columns `names` by their sorted values, or by their combinations."""
    factorization = _factorize_in_chunks(
        len(frame), lambda rows: get_column(frame.iloc[rows], names[-1])
    )
    last_level = Factorization(factorization.codes, factorization.labels.rename(names[-1]))
    if len(names) == 1:
        return last_level
    leading_levels = factorize_columns(frame, names[:-1])
    size = len(last_level.labels)

    def combine_codes(rows: slice) -> pd.Index:
        return pd.Index(leading_levels.codes[rows].astype(np.int64) * size + last_level.codes[rows])

    combined = _factorize_in_chunks(len(frame), combine_codes)
    outer, inner = np.divmod(combined.labels.to_numpy(), size)
    levels = [leading_levels.labels.get_level_values(k)[outer] for k in range(len(names) - 1)]
    return Factorization(
        combined.codes, pd.MultiIndex.from_arrays([*levels, last_level.labels[inner]], names=names)
    )


def has_missing_level(labels: pd.Index) -> Array:
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    return np.any([is_missing(as_array(level)) for level in levels], axis=0)


def count_rows_per_label(factorization: Factorization) -> Array:
    size = len(factorization.labels)
    row_chunks = iter_chunks(len(factorization.codes), 2)
    return np.sum(
        [np.bincount(factorization.codes[rows], minlength=size) for rows in row_chunks], axis=0
    )


def _find_rare_dates(times: Factorization) -> Array:
    """Return a mask of the dates that very few series have, if there are few such dates."""
    counts = count_rows_per_label(times)
    rare_mask = (counts <= max(1, _MAX_RARE_ROW_PROPORTION * counts.max())) & (
        _MIN_RARITY_RATIO * counts <= counts.max()
    )
    rare_mask &= ~find_missing_labels(times.labels)
    return rare_mask & (
        rare_mask.sum() <= max(_MAX_RARE_DATES, _MAX_RARE_DATE_PROPORTION * len(counts))
    )


def _find_outlying_dates(labels: pd.Index, rare_mask: Array, axis: TimeAxis) -> Array:
    """Return a mask of the rare labels that are not dates, or are off or far from `axis`."""
    outlier_mask = np.zeros(len(labels), bool)
    margin = _MIN_MARGIN + len(axis) // _PERIODS_PER_MARGIN + rare_mask.sum()
    grid = axis.append_labels(axis.generate_future_labels(margin)).index
    for k in np.flatnonzero(rare_mask):
        try:
            label = axis.parse_labels(labels[k : k + 1], "time")[0]
            row = axis.find_position(label)
        except InputError:
            outlier_mask[k] = True
            continue
        is_off_grid = row >= 0 and grid[row : row + 1] != label
        outlier_mask[k] = not -_LEADING_MARGIN_FACTOR * margin < row < len(axis) + margin or np.any(
            is_off_grid
        )
    return outlier_mask


def assign_periods(
    times: Factorization, spacing: SpacingOptions, week_system: str | None
) -> tuple[TimeAxis, Array]:
    """Return the axis and each label's period, which is -1 for a missing or outlying date."""
    labels = times.labels
    rare_mask = _find_rare_dates(times)
    valid_mask = ~find_missing_labels(labels)
    if not valid_mask.any():
        raise InputError(
            f"{get_axis_name(labels)!r} is missing in every row. Every row must have a date."
        )
    if rare_mask.any() and (valid_mask & ~rare_mask).sum() >= _MIN_TYPICAL_DATES:
        with collect_warnings():
            typical_axis = read_axis(labels[valid_mask & ~rare_mask], spacing, week_system)[0]
            valid_mask &= (
                ~_find_outlying_dates(labels, rare_mask, typical_axis)
                if typical_axis.regular
                else True
            )
    periods = np.full(len(labels), -1)
    axis, periods[valid_mask] = read_axis(labels[valid_mask], spacing, week_system)
    return axis, periods


def assign_future_periods(labels: pd.Index, past: TimeAxis) -> tuple[pd.Index, Array]:
    """Return the future periods that `labels` span, and each label's row there; -1 if earlier."""
    name = str(get_axis_name(labels))
    periods = np.full(len(labels), -1)
    dated_rows = np.flatnonzero(~find_missing_labels(labels))
    times = past.parse_labels(labels[dated_rows], name) if len(dated_rows) else past.index[:0]
    if not (future_mask := times > past.index[-1]).any():
        return past.index[:0], periods
    periods[dated_rows[future_mask]], index = past.locate_after_end(times[future_mask], name)
    return index, periods


def assign_appended_periods(times: Factorization, past: TimeAxis) -> tuple[TimeAxis, Array]:
    """Return the axis and each label's period, for rows that continue `past`."""
    labels = times.labels
    rare_mask = _find_rare_dates(times)
    valid_mask = ~find_missing_labels(labels)
    if (
        rare_mask.any()
        and past.regular
        and len(typical_labels := assign_future_periods(labels[~rare_mask], past)[0])
    ):
        valid_mask &= ~_find_outlying_dates(labels, rare_mask, replace(past, index=typical_labels))
    periods = np.full(len(labels), -1)
    index, periods[valid_mask] = assign_future_periods(labels[valid_mask], past)
    if (past_mask := valid_mask & (periods < 0)).any() or not len(index):
        raise InputError(
            f"{get_axis_name(labels)!r} contains {describe(labels[past_mask.argmax()])}, but the "
            f"model's data ends at {past.describe_row(-1)}. Pass only later periods."
        )
    new_dates = index[np.unique(periods[valid_mask])]
    validate_no_outlying_dates(past.index.append(new_dates), str(get_axis_name(labels)), len(past))
    return replace(past, index=index), periods
