"""The user's original rows, with which inputs that arrive after the data are aligned."""

from dataclasses import dataclass, field, fields
from typing import NamedTuple, override

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._typing import Array, Data, Label
from countmodels.data._columns import get_column, has_column
from countmodels.data._records import InputRows, Records
from countmodels.data._sources import align_rows
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._labels import find_missing_labels


class InputSource(NamedTuple):
    """The `rows` that were read, and the pandas `tables` that they came from.

    After `subset=`, `row_numbers` has the position of each of `rows` in those tables, and
    `subset_mask` marks the selected rows of the tables.
    """

    rows: InputRows
    tables: tuple[pd.DataFrame | pd.Series, ...]
    row_numbers: Array | None = None
    subset_mask: Array | None = None

    @property
    def row_count(self) -> int:
        return self.rows.length if self.subset_mask is None else len(self.subset_mask)

    def is_indexed_like(self, values: pd.Series) -> bool:
        """Return whether the index of `values` has the label of every selected row."""
        if not self.tables:
            return len(values) == self.row_count
        index = self.tables[0].index
        selected_index = index if self.subset_mask is None else index[self.subset_mask]
        if values.index.nlevels != index.nlevels or len(values) < len(selected_index):
            return False
        return bool(selected_index.isin(values.index).all())

    def find_column(self, name: Label) -> pd.Index | None:
        frames = (table for table in self.tables if isinstance(table, pd.DataFrame))
        return next((get_column(frame, name) for frame in frames if has_column(frame, name)), None)

    def align(self, values: Data, name: str) -> Array:
        """Return the position in `values` of each of `rows`, or -1.

        `values` has an element for each original row, or for each row of the subset.
        """
        mask = np.ones(self.row_count, bool)
        if self.subset_mask is not None and len(values) == self.subset_mask.sum():
            mask = self.subset_mask
        positions: Data = np.arange(len(values))
        if isinstance(values, pd.Series) and self.tables:
            index = self.tables[0].index[mask]
            positions = pd.Series(positions, values.index)
            if len(values) > len(index) and values.index.is_unique:
                positions = positions[values.index.isin(index)]
            positions = align_rows(positions, index, name)
        if len(positions) != mask.sum():
            raise InputError(
                f"{name} has {len(values):,} values, but the data has {self.row_count:,} rows. "
                "Pass one label for each row, or the name of a column."
            )
        aligned = np.full(self.row_count, -1)
        aligned[mask] = positions
        return aligned if self.row_numbers is None else aligned[self.row_numbers]


@dataclass(frozen=True)
class SourcedRecords(Records):
    """Records with the `source` of the last periods of `source_time`. Pickles do not keep it."""

    source: InputSource = field(compare=False, repr=False)
    source_time: TimeAxis = field(compare=False, repr=False)

    @override
    def __getitem__(self, rows: slice) -> SourcedRecords:
        return attach_source(super().__getitem__(rows), self.source, self.source_time)

    def __reduce__(self) -> tuple[object, ...]:
        return Records, _get_record_fields(self)

    def scatter_codes(self, codes: Array) -> Array:
        """Return `codes`, one for each of the source's rows, as (periods, 1 or series), else -1."""
        rows = self.source.rows
        time = self.source_time
        valid_mask = np.ones(rows.length, bool) if rows.empty_mask is None else ~rows.empty_mask
        if rows.dated and time.dated:
            valid_mask &= ~find_missing_labels(rows.labels)
            with collect_warnings():
                labels = time.parse_labels(rows.labels[valid_mask], "time")
            periods = time.index.get_indexer(labels)
        else:
            # Empty rows at the start are dropped whenever those at the end are.
            periods = np.flatnonzero(valid_mask)
            is_trimmed = rows.length > len(time)
            periods += len(time) - (periods[-1] + 1 if is_trimmed else rows.length)
        series: Array | int = 0
        if rows.keys:
            series = self.layout.get_series_indices([key[valid_mask] for key in rows.keys.values()])
        table = np.full((len(time), self.layout.size if rows.keys else 1), -1)
        table[periods, series] = codes[valid_mask]
        return table[time.index.get_indexer(self.time.index)]


def _get_record_fields(records: Records) -> tuple[Data, ...]:
    return tuple(getattr(records, record_field.name) for record_field in fields(Records))


def attach_source(
    records: Records, source: InputSource, time: TimeAxis | None = None
) -> SourcedRecords:
    values: tuple[Data, ...] = (*_get_record_fields(records), source, time or records.time)
    return SourcedRecords(*values)


def detach_source(records: Records) -> Records:
    return Records(*_get_record_fields(records))


def collect_tables(*inputs: Data) -> tuple[pd.DataFrame | pd.Series, ...]:
    """Return copy-on-write copies of the pandas objects among `inputs`."""
    return tuple(
        table.copy(deep=False) for table in inputs if isinstance(table, pd.DataFrame | pd.Series)
    )
