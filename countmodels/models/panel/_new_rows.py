"""Rows outside the fitted data: those of a frame to predict, and those of future periods."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, WorkflowWarning, warn
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import (
    format_names,
    is_integer,
    validate_element_count,
    validate_integer,
)
from countmodels.data._columns import as_frame, get_column, has_column
from countmodels.data._records import EXPOSURE, OFFSET, get_option_name
from countmodels.data._sources import align_rows
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._labels import describe
from countmodels.data.long_table._future import read_future
from countmodels.data.long_table._row_indexer import get_time_columns
from countmodels.data.long_table._rows import assign_future_periods, factorize_columns
from countmodels.data.long_table._table import Column, SeriesTable
from countmodels.models.panel._design import find_grid_sources
from countmodels.models.panel._index import PanelIndex
from countmodels.models.panel._sample import PanelSample
from countmodels.models.panel._table import PanelTable, read_columns


class FutureRows(NamedTuple):
    """A `table` that continues the sample's, and the number of its later periods to forecast."""

    table: PanelTable
    step_count: int


def attach_sizes(
    sample: PanelSample, frame: pd.DataFrame, offset: Data, exposure: Data
) -> pd.DataFrame:
    """Return `frame` with the model's columns for an `offset` and an `exposure` that are given."""
    for key, value in ((OFFSET, offset), (EXPOSURE, exposure)):
        option = get_option_name(key)
        if value is None:
            continue
        if key not in sample.schema.sources:
            raise InputError(f"The model was built without an {option}. Omit {option}=.")
        values = get_column(frame, value) if isinstance(value, str) else value
        if np.shape(values) not in ((), (len(frame),)):
            raise InputError(
                f"{option} must be a number, a column of exog, or a value for each of its "
                f"{len(frame):,} rows, got shape {np.shape(values)}."
            )
        values = align_rows(values, frame.index, option)
        frame = frame.assign(**{sample.schema.sources[key][0]: getattr(values, "array", values)})
    return frame


def _locate_periods(time: TimeAxis, labels: pd.Index) -> tuple[TimeAxis, Array]:
    """Return `time` extended to the latest of `labels`, and the period of each."""
    name = str(labels.name or "time")
    future_labels, future_periods = assign_future_periods(labels, time)
    periods = time.index.get_indexer(time.parse_labels(labels, name))
    periods = np.where(future_periods >= 0, len(time) + future_periods, periods)
    if (periods < 0).any():
        raise InputError(
            f"{name!r} contains {describe(labels[periods.argmin()])}, which is not a period of the "
            f"model. The first is {time.describe_row(0)}."
        )
    return time.append_labels(future_labels), periods


def read_frame_rows(sample: PanelSample, frame: pd.DataFrame) -> PanelTable:
    """Return the rows of `frame` in their own order, with the sample's codes and no counts."""
    table = sample.table
    schema = sample.schema
    if not len(frame):
        raise InputError("exog is empty. Pass at least one row.")
    entities = factorize_columns(frame, schema.modes)
    entity_codes = table.entities.get_indexer(entities.labels)
    if (entity_codes < 0).any():
        raise InputError(
            f"The entity {format_names(entities.labels[entity_codes < 0], 3)} is not in the fitted "
            f"data, so it has no effect. The model has {format_names(table.entities, 3)}."
        )
    times = factorize_columns(frame, get_time_columns(schema))
    time, periods = _locate_periods(table.time, times.labels)
    index = PanelIndex(
        entity_codes.astype(np.int32)[entities.codes],
        periods.astype(np.int32)[times.codes],
        len(table.entities),
        len(time),
    )
    counts = np.full(len(frame), np.nan)
    rows = PanelTable(table.name, index, table.entities, time, counts, {}, np.arange(len(frame)))
    inputs = [name for name in table.columns if name not in schema.sources]
    columns = read_columns(frame, inputs, schema.sources, slice(None), rows.describe_row)
    return replace(rows, columns=columns)


def _to_series_table(table: PanelTable) -> SeriesTable:
    """Return the columns on the (entities, periods) grid, with nearby values for absent rows."""
    shape = table.index.period_count, table.index.entity_count
    columns = {}
    for name, values in table.columns.items():
        codes, levels = (values, None) if values.dtype.kind in "bif" else pd.factorize(values)
        columns[name] = Column(codes[find_grid_sources(table, values)].reshape(shape).T, levels)
    return SeriesTable(table.name, table.entities, table.time, np.empty((shape[1], 0)), columns)


def _build_future_frame(sample: PanelSample, step_count: int, exog: Data, *sizes: Data) -> Data:
    if all(value is None for value in sizes):
        return exog
    if exog is not None:
        return attach_sizes(sample, as_frame(exog), *sizes)
    labelled = next((value for value in sizes if isinstance(value, pd.Series)), None)
    index = pd.RangeIndex(step_count) if labelled is None else labelled.index
    frame = attach_sizes(sample, pd.DataFrame(index=index), *sizes)
    is_by_entity = all(has_column(frame, name) for name in sample.schema.modes)
    # One value for each entity holds in every period.
    is_constant = is_by_entity and index.nlevels == len(sample.schema.modes)
    return pd.concat([frame] * step_count) if is_constant else frame


def read_future_rows(
    sample: PanelSample, steps: Label, exog: Data, offset: Data, exposure: Data
) -> FutureRows:
    """Return the sample's table with the next periods of each entity that `exog` provides for."""
    table = sample.table
    design = sample.design
    step_count = steps if is_integer(steps) else table.time.count_steps_to(steps)
    step_count = validate_integer("steps", step_count, 1)
    validate_element_count(step_count * len(table.entities), "The forecast", "Use fewer steps.")
    future, errors = read_future(
        _to_series_table(table),
        design.covariate_lags if design.inputs else {},
        sample.schema,
        step_count,
        _build_future_frame(sample, step_count, exog, offset, exposure),
        design.max_lead,
    )
    current_entities = table.index.entity_codes[table.index.period_codes == len(table.time) - 1]
    if failed_entities := [k for k in current_entities.tolist() if k in errors]:
        warn(
            f"{len(failed_entities):,} entities have no forecast. The first is "
            f"{format_label(table.entities[failed_entities[0]])}: {errors[failed_entities[0]]}",
            WorkflowWarning,
        )
    entity_mask = ~np.isin(np.arange(len(table.entities)), list(errors))
    entity_codes, steps_ahead = np.nonzero(np.outer(entity_mask, np.ones(len(future.time), bool)))
    time = table.time.append_labels(future.time.index)
    period_codes = (len(table.time) + steps_ahead).astype(np.int32)
    rows = PanelTable(
        table.name,
        PanelIndex(entity_codes.astype(np.int32), period_codes, len(entity_mask), len(time)),
        table.entities,
        time,
        np.full(len(entity_codes), np.nan),
        {name: column.decode()[entity_mask].ravel() for name, column in future.columns.items()},
        np.full(len(entity_codes), -1),
    )
    return FutureRows(table.concatenate(rows)[0], step_count)
