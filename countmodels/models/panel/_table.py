"""The raw columns of a panel, with one row for each observed entity and period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Data, Label, RowFormatter
from countmodels._utils._validation import format_names
from countmodels.data._columns import get_column
from countmodels.data._layout import Layout
from countmodels.data._records import InputSchema, get_option_name
from countmodels.data._values import (
    as_array,
    as_counts,
    as_covariate,
    as_reals,
    is_missing,
    validate_distinct_levels,
)
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._build import SpacingOptions, get_axis_name, read_axis
from countmodels.data.calendar._components import infer_year_start
from countmodels.data.calendar._context import NotDatesError
from countmodels.data.calendar._labels import find_missing_labels
from countmodels.data.long_table._row_indexer import get_time_columns
from countmodels.data.long_table._rows import Factorization, factorize_columns, has_missing_level
from countmodels.models.panel._index import PanelIndex

# A panel with more cells per row than this is sorted by comparison.
_MAX_CELLS_PER_ROW = 4


@dataclass(frozen=True)
class PanelTable:
    """Rows in the order of `index`. `counts` and `columns` are NaN or None where missing.

    `frame_rows` has each row's position in the user's frame, or -1 if `fill_value` added it.
    """

    name: str
    index: PanelIndex
    entities: pd.Index
    time: TimeAxis
    counts: Array
    columns: dict[str, Array]
    frame_rows: Array

    def __len__(self) -> int:
        return len(self.index)

    def describe_row(self, row: int) -> str:
        entity = format_label(self.entities[self.index.entity_codes[row]])
        return f"{self.time.describe_row(self.index.period_codes[row])} in entity {entity}"

    def select_rows(self, rows: Array | slice) -> PanelTable:
        return replace(
            self,
            index=self.index.select_rows(rows),
            counts=self.counts[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            frame_rows=self.frame_rows[rows],
        )

    def select_periods(self, start: int, stop: int) -> PanelTable:
        periods = self.index.period_codes
        table = self.select_rows(np.flatnonzero((periods >= start) & (periods < stop)))
        time = replace(self.time, index=self.time.index[start:stop])
        period_codes = table.index.period_codes - np.int32(start)
        index = replace(table.index, period_codes=period_codes, period_count=len(time))
        return replace(table, index=index, time=time)

    def concatenate(self, other: PanelTable) -> tuple[PanelTable, Array]:
        """Add the rows of `other`, in any order, whose time axis may be longer.

        They replace the rows of the same cells. Return the table, and where each added row is.
        """
        index = replace(self.index, period_count=other.index.period_count)
        kept_rows = np.flatnonzero(~np.isin(index.flat_indices, other.index.flat_indices))

        def join(values: Array, other_values: Array) -> Array:
            return np.concatenate([values[kept_rows], other_values])

        joined_index = replace(
            index,
            entity_codes=join(index.entity_codes, other.index.entity_codes),
            period_codes=join(index.period_codes, other.index.period_codes),
        )
        joined = replace(
            other,
            index=joined_index,
            counts=join(self.counts, other.counts),
            columns={k: join(values, other.columns[k]) for k, values in self.columns.items()},
            frame_rows=join(self.frame_rows, other.frame_rows),
        )
        order = joined_index.flat_indices.argsort(kind="stable")
        return joined.select_rows(order), order.argsort()[len(kept_rows) :]

    def build_layout(self, entity_codes: Array) -> Layout:
        """Label these entities. Several columns are modes only if every combination occurs."""
        labels = self.entities[entity_codes]
        levels = tuple(tuple(labels.unique(k).tolist()) for k in range(labels.nlevels))
        layout = Layout(self.name, tuple(labels.names), levels)
        if labels.nlevels == 1 or (layout.size == len(labels) and layout.columns.equals(labels)):
            return layout
        return Layout(self.name, (format_label(layout.modes),), (tuple(map(format_label, labels)),))

    @property
    def period_labels(self) -> pd.Index:
        """The label of each period code, which is the user's own for categorical time."""
        index = self.time.index
        return (
            pd.Index(self.time.categories, name=index.name)[index]
            if self.time.categories
            else index
        )


def read_entities(frame: pd.DataFrame, names: tuple[str, ...]) -> Factorization:
    """Return each row's entity, with the code -1 for a missing label."""
    codes, labels = factorize_columns(frame, names)
    if (missing_mask := has_missing_level(labels)).any():
        codes = np.where(missing_mask, -1, np.cumsum(~missing_mask) - 1).astype(np.int32)[codes]
        labels = labels[~missing_mask]
    for level, name in enumerate(names):
        if (values := labels.get_level_values(level)).dtype.kind == "O":
            validate_distinct_levels(values.unique().tolist(), name)
    return Factorization(codes, labels)


def _read_unspaced_axis(labels: pd.Index, schema: InputSchema) -> tuple[TimeAxis, Array]:
    """Return one period for each of the distinct `labels`, which need not be dates."""
    try:
        return read_axis(labels, SpacingOptions(consecutive=True), schema.week_system)
    except NotDatesError:
        index = pd.Index(np.arange(len(labels)), name=get_axis_name(labels))
        return TimeAxis(index, regular=False, categories=tuple(labels.tolist())), index.to_numpy()


def _read_periods(
    frame: pd.DataFrame, schema: InputSchema, requires_calendar: bool
) -> tuple[TimeAxis, Array]:
    """Return the time axis and each row's period, which is -1 for a missing label."""
    codes, labels = factorize_columns(frame, get_time_columns(schema))
    valid_mask = ~find_missing_labels(labels)
    if not valid_mask.any():
        raise InputError(
            f"{get_axis_name(labels)!r} is missing in every row. Every row must have a period."
        )
    year_start = 1
    if labels.nlevels > 1:
        year_start = infer_year_start(labels[pd.unique(codes)], schema.week_system)
    spacing = SpacingOptions(schema.consecutive, schema.fill_value is not None, None, year_start)
    periods = np.full(len(labels), -1, np.int32)
    try:
        time, periods[valid_mask] = read_axis(labels[valid_mask], spacing, schema.week_system)
    except InputError:
        if requires_calendar:
            raise
        time, periods[valid_mask] = _read_unspaced_axis(labels[valid_mask], schema)
    return time, periods[codes]


def read_columns(
    frame: pd.DataFrame,
    inputs: list[str],
    sources: Mapping[str, list[Label]],
    rows: Array | slice,
    describe_row: RowFormatter,
) -> dict[str, Array]:
    """Return `rows` of the covariates `inputs`, and of the offset and exposure in `sources`."""
    columns = {name: as_covariate(as_array(get_column(frame, name))[rows]) for name in inputs}
    for key, (source,) in sources.items():
        values = as_array(get_column(frame, source))[rows]
        columns[key] = as_reals(values, get_option_name(key), describe_row)
    return columns


def _sort_rows(
    index: PanelIndex, keyed_mask: Array, frame_rows: Array
) -> tuple[PanelIndex, Array | slice]:
    """Return the sorted index of the rows in `keyed_mask`, and their selection from the frame."""
    flat_indices = index.flat_indices
    if keyed_mask.all() and (flat_indices[1:] >= flat_indices[:-1]).all():
        return index, slice(None)
    cell_count = index.entity_count * index.period_count
    rows = frame_rows[keyed_mask]
    flat_indices = flat_indices[keyed_mask]
    if cell_count <= _MAX_CELLS_PER_ROW * len(rows):
        # A counting sort, which is complete unless there are duplicates.
        cells = np.full(cell_count, -1, rows.dtype)
        cells[flat_indices] = rows
        if len(sorted_rows := cells[cells >= 0]) == len(rows):
            return index.select_rows(sorted_rows), sorted_rows
    sorted_rows = rows[flat_indices.argsort()]
    return index.select_rows(sorted_rows), sorted_rows


def validate_no_duplicates(table: PanelTable, schema: InputSchema) -> None:
    index = table.index
    duplicate_mask = (np.diff(index.period_codes) == 0) & (np.diff(index.entity_codes) == 0)
    if duplicate_mask.any():
        key_names = format_names([*schema.modes, *get_time_columns(schema)])
        raise InputError(
            f"There are duplicate rows for {key_names}: {duplicate_mask.sum():,} in all, such as "
            f"at {table.describe_row(int(duplicate_mask.argmax()))}. Drop or aggregate them, or "
            "add the column that distinguishes them to entity=."
        )


def read_panel_table(
    frame: pd.DataFrame,
    response: Data,
    inputs: list[str],
    schema: InputSchema,
    requires_calendar: bool,
) -> PanelTable:
    """Read `frame`, whose entities are labelled by `schema.modes`. `response` has its counts.

    Unless `requires_calendar`, the periods may be unevenly spaced, or any labels.
    """
    if not len(frame):
        raise InputError("There are no counts: the data is empty. Pass at least one row.")
    entity_codes, entities = read_entities(frame, schema.modes)
    time, period_codes = _read_periods(frame, schema, requires_calendar)
    counts = as_array(response)
    keyed_mask = (entity_codes >= 0) & (period_codes >= 0)
    if not keyed_mask.all():
        # A row without a count is padding.
        unkeyed_mask = ~keyed_mask & ~is_missing(counts)
        if not keyed_mask.any() or (unkeyed_mask.any() and schema.missing != "skip"):
            row = int(unkeyed_mask.argmax())
            names = schema.modes if entity_codes[row] < 0 else get_time_columns(schema)
            raise InputError(
                f"{format_names(names)} is missing at row {frame.index[row]}. Every row must have "
                "an entity and a period. Fill it in, or pass missing='skip' to drop such rows."
            )
    frame_rows = np.arange(len(frame), dtype=np.min_scalar_type(-len(frame)))
    unsorted_index = PanelIndex(entity_codes, period_codes, len(entities), len(time))
    index, rows = _sort_rows(unsorted_index, keyed_mask, frame_rows)
    name = str(response.name)
    table = PanelTable(name, index, entities, time, counts[rows], {}, frame_rows[rows])
    validate_no_duplicates(table, schema)
    return replace(
        table,
        counts=as_counts(table.counts, name, table.describe_row),
        columns=read_columns(frame, inputs, schema.sources, rows, table.describe_row),
    )


def _find_implied_rows(values: Array, codes: Array, new_codes: Array) -> Array | None:
    """Return a row with each of `new_codes`, if `values` depend only on `codes`."""
    rows = np.full(max(codes.max(), new_codes.max()) + 1, -1)
    rows[codes] = np.arange(len(codes))
    is_implied = (values == values[rows[codes]]).all() and (rows[new_codes] >= 0).all()
    return rows[new_codes] if is_implied and len(codes) > (rows >= 0).sum() else None


def fill_absent_rows(table: PanelTable, count: int, entity_mask: Array) -> PanelTable:
    """Add each absent period of the entities in `entity_mask`, with `count`.

    Each column must depend only on the entity, or only on the period.
    """
    old_index = table.index
    old_rows = old_index.to_wide(np.arange(len(table)), -1)
    entity_codes, period_codes = np.nonzero((old_rows >= 0) | entity_mask[:, None])
    rows = old_rows[entity_codes, period_codes]
    added_mask = rows < 0
    if not added_mask.any():
        return table
    index = replace(
        old_index,
        entity_codes=entity_codes.astype(np.int32),
        period_codes=period_codes.astype(np.int32),
    )
    filled_table = replace(table.select_rows(rows), index=index)
    filled_table.counts[added_mask] = count
    filled_table.frame_rows[added_mask] = -1
    for name, values in table.columns.items():
        sources = _find_implied_rows(values, old_index.entity_codes, entity_codes[added_mask])
        if sources is None:
            sources = _find_implied_rows(values, old_index.period_codes, period_codes[added_mask])
        if sources is None:
            raise InputError(
                f"fill_value adds a count at {filled_table.describe_row(int(added_mask.argmax()))}"
                f", where {get_option_name(name)!r} is unknown. Add those rows with their "
                "covariates."
            )
        filled_table.columns[name][added_mask] = values[sources]
    return filled_table
