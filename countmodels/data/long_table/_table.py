"""Many series on one time axis. Arrays are (series, periods), so a chunk of series is a view."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Label
from countmodels._utils._validation import format_names, iter_chunks
from countmodels.data._layout import Layout
from countmodels.data._records import Records
from countmodels.data._values import as_covariate
from countmodels.data.calendar._axis import TimeAxis

SeriesSelector = slice | Array
# A series has ended after an absence of this many periods, days, and times its longest earlier one.
_MIN_ENDED_PERIODS = 8
_MIN_ENDED_DAYS = 91
_ENDED_ABSENCE_RATIO = 3


class Column(NamedTuple):
    """Numbers in their own type, or codes of `levels`."""

    values: Array
    levels: Array | None = None

    @property
    def is_number(self) -> bool:
        return self.levels is None and self.values.dtype != bool

    def decode(self) -> Array:
        return as_covariate(self.values) if self.levels is None else self.levels[self.values]

    def select_series(self, series: SeriesSelector, periods: slice = slice(None)) -> Column:
        return Column(self.values[series, periods], self.levels)

    def impute_missing(self, observed_mask: Array) -> Column:
        """Impute in place with the series' last observed value, else its first, else any."""
        if observed_mask.all() or not observed_mask.any():
            return self
        fallback = self.values.flat[observed_mask.argmax()]
        periods = np.arange(observed_mask.shape[1])
        for rows in iter_chunks(len(observed_mask), 2 * len(periods)):
            chunk_mask = observed_mask[rows]
            values = self.values[rows]
            source_periods = np.where(chunk_mask, periods, chunk_mask.argmax(axis=1)[:, None])
            values[:] = np.take_along_axis(values, np.maximum.accumulate(source_periods, axis=1), 1)
            values[~chunk_mask.any(axis=1)] = fallback
        return self

    def concatenate(self, other: Column) -> Column:
        if self.levels is None and other.levels is None:
            new_values = other.values
            is_boolean = self.values.dtype == bool and np.isin(new_values, (0, 1)).all()
            return Column(
                np.hstack([self.values, new_values.astype(bool) if is_boolean else new_values])
            )
        left = self._as_codes()
        right = other._as_codes()
        assert left.levels is not None and right.levels is not None
        all_levels = np.concatenate([left.levels.astype(object), right.levels.astype(object)])
        codes, levels = pd.factorize(all_levels)
        new_values = codes[len(left.levels) :].astype(np.min_scalar_type(len(levels)))[right.values]
        is_dates = left.levels.dtype.kind in "mM"
        levels = levels.astype(left.levels.dtype) if is_dates else as_covariate(levels)
        return Column(np.hstack([left.values, new_values]), levels)

    def _as_codes(self) -> Column:
        if self.levels is not None:
            return self
        codes, levels = pd.factorize(self.values.ravel())
        return Column(codes.reshape(self.values.shape), levels)


@dataclass(frozen=True)
class SeriesTable:
    """`counts` is NaN where it is missing. There the `columns` hold imputed values."""

    name: str
    labels: pd.Index
    time: TimeAxis
    counts: Array
    columns: dict[str, Column]

    def __len__(self) -> int:
        return len(self.labels)

    def select_series(
        self, series: SeriesSelector = slice(None), periods: slice = slice(None)
    ) -> SeriesTable:
        time = replace(self.time, index=self.time.index[periods])
        columns = {
            name: column.select_series(series, periods) for name, column in self.columns.items()
        }
        return SeriesTable(
            self.name, self.labels[series], time, self.counts[series, periods], columns
        )

    def concatenate(self, other: SeriesTable) -> SeriesTable:
        """Append `other`, which has the same series."""
        columns = {
            name: column.concatenate(other.columns[name]) for name, column in self.columns.items()
        }
        counts = np.hstack([self.counts, other.counts])
        time = self.time.append_labels(other.time.index)
        return SeriesTable(self.name, self.labels, time, counts, columns)

    def reindex(self, labels: pd.Index) -> SeriesTable:
        """Return the series `labels`. Those that the table lacks have no counts."""
        if labels.equals(self.labels):
            return self
        indices = self.labels.get_indexer(labels)
        table = self.select_series(indices)
        table.counts[indices < 0] = np.nan
        return replace(table, labels=labels)

    def fill_absent_series(self, series: Array, count: int, past: SeriesTable) -> None:
        """Give absent series a count throughout, if their covariates have never changed."""
        for name, column in past.columns.items():
            if (column.values[series] != column.values[series, :1]).any():
                raise InputError(
                    f"fill_value adds counts for series {format_label(self.labels[series][0])}, "
                    f"whose {name.strip('<>')!r} is unknown. Add its rows with their covariates."
                )
            joined = column.select_series(slice(None), slice(-1, None)).concatenate(
                self.columns[name]
            )
            joined.values[series] = joined.values[series, :1]
            self.columns[name] = joined.select_series(slice(None), slice(1, None))
        self.counts[series] = count

    def to_records(self, names: list[str]) -> Records:
        """Return the columns `names`, as a formula's design takes them."""
        layout = Layout(self.name, ("<series>",), (tuple(map(format_label, self.labels)),))
        columns = {name: self.columns[name].decode().T for name in names}
        return Records(None, columns, self.time, layout)

    def build_long_index(self) -> pd.Index:
        return build_long_index(self.time.index, self.labels)


def find_ended_series(table: SeriesTable) -> Array:
    """Return a mask of the series whose final absence is long, and far exceeds earlier ones."""
    observed_mask = ~np.isnan(table.counts)
    final_absence = observed_mask[:, ::-1].argmax(axis=1)
    min_absence = max(_MIN_ENDED_PERIODS, _MIN_ENDED_DAYS / (table.time.period_days or np.inf))
    ended_mask = final_absence >= min_absence
    for index in np.flatnonzero(ended_mask):
        longest_absence = np.diff(np.flatnonzero(observed_mask[index])).max(initial=1) - 1
        ended_mask[index] = final_absence[index] > _ENDED_ABSENCE_RATIO * longest_absence
    return ended_mask


def build_long_index(periods: pd.Index, labels: pd.Index | None) -> pd.Index:
    """Return an index with a row for each period and series. A grand total has no `labels`."""
    if labels is None:
        return periods
    labels = labels if isinstance(labels, pd.MultiIndex) else pd.MultiIndex.from_arrays([labels])
    codes = [np.arange(len(periods), dtype=np.int32).repeat(len(labels))]
    codes += [np.tile(level_codes, len(periods)) for level_codes in labels.codes]
    names = [periods.name or "time", *labels.names]
    return pd.MultiIndex([periods, *labels.levels], codes, names=names, verify_integrity=False)


def build_failure_table(labels: pd.Index, errors: dict[int, str], stage: str) -> pd.DataFrame:
    failed = sorted(errors)
    reasons = np.array([errors[k] for k in failed], object)
    return pd.DataFrame({"stage": stage, "error": reasons}, labels[np.array(failed, int)])


def concatenate_failures(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Concatenate two tables of failures. pandas warns of the dtypes of an empty one."""
    if len(first) and len(second):
        return pd.concat([first, second])
    return first if len(first) else second


def get_series_indices(
    labels: pd.Index, series: Label | list[Label], default_count: int
) -> list[int]:
    """Return the indices of one label or a list; by default, the first `default_count`."""
    if series is None:
        return list(range(min(len(labels), default_count)))
    index_by_label = {label: k for k, label in enumerate(labels)}
    requested = series if isinstance(series, list) else [series]
    if unknown_labels := [label for label in requested if label not in index_by_label]:
        raise InputError(
            f"There is no series {unknown_labels[0]!r}. Choose from {format_names(labels, 6)}."
        )
    return list(dict.fromkeys(index_by_label[label] for label in requested))
