"""The user's future covariates, offset, exposure and trials, as raw columns for later periods."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import as_frame, get_column, get_name_aliases, has_column, is_name
from countmodels.data._design import ArrayDesign, Design
from countmodels.data._frame_conversion import convert_covariates, to_pandas
from countmodels.data._records import (
    OFFSET_KEYS,
    TRIALS,
    InputSchema,
    Records,
    describe_option,
    get_index_dates,
    get_option_name,
    scatter_rows,
    validate_no_duplicates,
)
from countmodels.data._sources import (
    as_period_array,
    read_exog_columns,
    read_reserved_columns,
)
from countmodels.data._time_columns import get_time_labels, has_time_columns
from countmodels.data._values import as_array, as_covariate
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._build import get_axis_name
from countmodels.data.calendar._labels import find_missing_labels


class FutureInputs(NamedTuple):
    """The inputs for future periods. The fields after `exog` are in `OFFSET_KEYS` order."""

    exog: Data = None
    offset: Data = None
    exposure: Data = None
    trials: Data = None

    @property
    def is_empty(self) -> bool:
        return all(value is None for value in self)


def _read_dates(
    frame: pd.DataFrame, past: TimeAxis, schema: InputSchema
) -> tuple[Array, pd.Index, str] | None:
    """Return the indices of the rows that have dates, those dates, and their name."""
    time = past.index.name if schema.time is None else schema.time
    # One of several columns of time may be there only as a covariate.
    has_all_columns = not isinstance(time, tuple) or all(has_column(frame, name) for name in time)
    has_time = has_all_columns and has_time_columns(frame, time)
    raw_labels = get_time_labels(frame, time) if has_time else get_index_dates(frame.index)
    if raw_labels is None or not past.dated:
        return None
    dated_rows = np.flatnonzero(~find_missing_labels(raw_labels))
    name = str(get_axis_name(raw_labels) or "time")
    return (
        dated_rows,
        past.parse_labels(raw_labels[dated_rows], name)
        if len(dated_rows)
        else raw_labels[dated_rows],
        name,
    )


def count_future_periods(frame: pd.DataFrame, past: Records, schema: InputSchema) -> int:
    """Return the number of periods after the sample that `frame` spans."""
    if (date_info := _read_dates(frame, past.time, schema)) is None:
        is_long = past.layout.modes and all(has_column(frame, mode) for mode in past.layout.modes)
        return len(frame) // past.layout.size if is_long else len(frame)
    _, labels, name = date_info
    if not len(labels) or not (labels > past.time.index[-1]).all():
        raise InputError(
            "A frame passed as the first argument must contain only periods after "
            f"{past.time.describe_row(-1)}. Use apply() for other data, or pass the steps or dates "
            "first and the frame as exog=."
        )
    return len(past.time.locate_after_end(labels, name)[1])


class _FutureRowIndexer:
    """Maps the rows of one future table to period and series indices."""

    def __init__(self, table: Data, past: Records, schema: InputSchema, steps: int) -> None:
        self.layout = past.layout
        self.time = replace(past.time, index=past.time.generate_future_labels(steps))
        self.row_selection: slice | Array = slice(steps)
        self.periods: Array | None = None
        self.series_indices: Array | None = None
        if not isinstance(table, pd.Series | pd.DataFrame) or len(table) == 0:
            return
        frame = as_frame(table)
        periods = self._find_periods(frame, past.time, schema)
        if self.layout.modes and all(has_column(frame, mode) for mode in self.layout.modes):
            series_indices = self.layout.get_series_indices(
                [get_column(frame, mode) for mode in self.layout.modes]
            )
            if periods is None:
                periods = pd.Series(series_indices).groupby(series_indices).cumcount().to_numpy()
            self.series_indices = series_indices
        if periods is not None:
            self.row_selection = (periods >= 0) & (periods < steps)
            self.periods = periods[self.row_selection]
            self.series_indices = (
                None if self.series_indices is None else self.series_indices[self.row_selection]
            )
            validate_no_duplicates(self.periods, self.series_indices, self.time, self.layout)

    def _find_periods(
        self, frame: pd.DataFrame, past: TimeAxis, schema: InputSchema
    ) -> Array | None:
        """Return each row's period, negative in the past; None if the rows have no dates."""
        if (date_info := _read_dates(frame, past, schema)) is None:
            return None
        periods = np.full(len(frame), -1)
        dated_rows, labels, name = date_info
        if len(dated_rows) and (future_mask := labels > past.index[-1]).any():
            periods[dated_rows[future_mask]], grid = past.locate_after_end(
                labels[future_mask], name
            )
            index = past.append_labels(grid).generate_future_labels(len(self.time))
            self.time = replace(self.time, index=grid.append(index)[: len(self.time)])
        return periods

    def scatter_values(self, values: Array) -> Array:
        """Return one row per period, with missing values where the table has none."""
        values = as_covariate(values[self.row_selection])
        periods = np.arange(len(values)) if self.periods is None else self.periods
        return scatter_rows(
            values, periods, self.series_indices, (len(self.time), self.layout.size)
        )


def name_positional_columns(columns: dict[str, Array], design: Design) -> dict[str, Array]:
    """Give unnamed covariates the design's names, with or without its constant column."""
    choices = [design.inputs, design.names] if isinstance(design, ArrayDesign) else [design.inputs]
    for names in choices:
        if len(names) == len(columns):
            return dict(zip(names, columns.values(), strict=True))
    raise InputError(
        f"exog has {len(columns)} columns, but the model needs {len(choices[-1])}: "
        f"{format_names(choices[-1]) or 'none'}."
    )


def _read_covariates(exog: Data, past: Records, design: Design, steps: int) -> dict[str, Array]:
    if isinstance(exog, pd.DataFrame):
        names = {str(spelling): name for spelling, name in get_name_aliases(exog).items()}
        present_names = [name for name in design.inputs if name in names]
        return {name: as_array(get_column(exog, names[name]))[:, None] for name in present_names}
    if isinstance(exog, Mapping):
        mapped_names = [name for name in design.inputs if name in exog]
        return {
            name: as_period_array(
                exog[name], name, None if np.ndim(exog[name]) else steps, past.layout
            )
            for name in mapped_names
        }
    if exog is None:
        return {}
    if np.ndim(exog) == 1 and steps == 1 and len(design.covariate_lags) > 1:
        exog = np.asarray(exog)[None]
    return name_positional_columns(read_exog_columns(exog, None, past.layout), design)


def read_future(
    past: Records, design: Design, schema: InputSchema, steps: int, inputs: FutureInputs
) -> Records:
    """Read the next `steps` periods, and any later ones that the design's leads reach.

    Dated rows are matched by date, and others by position.
    """
    required_rows = {name: steps - lag for name, lag in design.covariate_lags.items()}
    required_rows |= {key: steps for key in OFFSET_KEYS if key in past.columns}
    steps += design.max_lead
    exog = convert_covariates(inputs.exog, past.layout.modes, None)
    if isinstance(exog, Mapping) and all(np.ndim(values) == 1 for values in exog.values()):
        exog = as_frame(exog)
    elif isinstance(exog, pd.Series) and exog.name in design.inputs:
        exog = exog.to_frame()
    indexer = _FutureRowIndexer(exog, past, schema, steps)
    columns = {
        name: indexer.scatter_values(v)
        for name, v in _read_covariates(exog, past, design, steps).items()
    }
    for key, value in zip(OFFSET_KEYS, map(to_pandas, inputs[1:]), strict=True):
        if key not in past.columns:
            if value is not None:
                raise InputError(f"The model was built without {describe_option(key)}.")
            continue
        names = schema.sources.get(key, [None])
        if value is None and isinstance(exog, pd.DataFrame) and has_column(exog, names[0]):
            value = names
        if value is not None:
            value_indexer = (
                indexer if is_name(value) else _FutureRowIndexer(value, past, schema, steps)
            )
            length = steps if np.ndim(value) == 0 and not is_name(value) else None
            columns[key] = value_indexer.scatter_values(
                read_reserved_columns({key: value}, exog, None, length, past.layout)[key]
            )
    future = Records(None, columns, indexer.time, past.layout)
    for name, row_count in required_rows.items():
        if (
            name not in columns
            and (constant_row := get_constant_row(name, past.columns)) is not None
        ):
            columns[name] = np.tile(constant_row, (steps, 1))
        columns[name] = _complete_column(future, name, max(row_count, 0), past, schema)
    if isinstance(design, ArrayDesign) and design.constant and design.constant[0] not in columns:
        columns[design.constant[0]] = np.full((steps, 1), design.constant[1])
    return future


def get_time_invariant_row(values: Array) -> Array | None:
    """Return the row of a per-series column that is constant in time, such as a population."""
    is_time_invariant = values.shape[1] > 1 and len(values) > 1 and (values == values[0]).all()
    return values[0] if is_time_invariant else None


def get_constant_row(name: str, columns: Mapping[str, Array]) -> Array | None:
    """Return the row of a time-invariant per-series column or of constant trials, else None."""
    values = columns.get(name, np.empty((0, 1)))
    if name != TRIALS:
        return get_time_invariant_row(values)
    return values[0] if len(values) > 1 and (values == values[0]).all() else None


def _complete_column(
    future: Records, name: str, row_count: int, past: Records, schema: InputSchema
) -> Array:
    """Require the first `row_count` periods. Lags leave later ones unused, so they are padded."""
    steps = len(future.time)
    if row_count == 0:
        return np.repeat(past.columns[name][-1:], steps, axis=0)
    values = future.columns.get(name, np.full((steps, 1), np.nan))
    missing_mask = pd.isna(values[:row_count])
    if missing_mask.any():
        option = get_option_name(name) if name in OFFSET_KEYS else None
        source = f" ({format_names(schema.sources[name])})" if name in schema.sources else ""
        description = f"the {option}{source}" if option else repr(name)
        option_hint = "exog=" if option is None else f"{option}=" + (" or exog=" if source else "")
        raise InputError(
            f"Future values of {description} are required for {row_count} periods, "
            f"{future.time.describe_row(0)} to {future.time.describe_row(row_count - 1)}, but "
            f"there is none for {future.describe_location(missing_mask)}. Pass those rows in "
            f"{option_hint}."
        )
    return as_covariate(values[np.minimum(np.arange(steps), row_count - 1)])
