"""Conversion of the user's arrays or frame to input rows."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import as_names, get_column, has_column, is_name
from countmodels.data._formula import Formula, get_bare_name
from countmodels.data._frame_conversion import convert_covariates, to_pandas
from countmodels.data._layout import Layout, get_sorted_levels
from countmodels.data._options import DataOptions
from countmodels.data._records import (
    CENSORED,
    RESERVED_KEYS,
    InputRows,
    InputSchema,
    get_index_dates,
    get_option_name,
)
from countmodels.data._time_columns import (
    MAX_TIME_COLUMNS,
    check_row_order,
    get_time_labels,
    has_time_columns,
    validate_time_orientation,
)
from countmodels.data._values import as_array, as_numbers, is_missing, validate_distinct_levels
from countmodels.data.calendar._labels import find_missing_labels


def align_rows(values: Data, index: pd.Index | None, name: str) -> Data:
    """Match labelled values to the counts by label, never silently by position."""
    if index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if values.index.equals(index) or len(values) != len(index):
        return values
    if index.is_unique and values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise InputError(
        f"The index of {name} differs from that of the counts. Give both the same index, or pass "
        f"{name} as an array to match rows by position."
    )


def as_period_array(values: Data, name: str, length: int | None, layout: Layout | None) -> Array:
    """Return `values` as (rows, 1) if all series share them, else as (rows, series)."""
    if isinstance(values, pd.DataFrame) and layout is not None and values.shape[1] > 1:
        values = align_series_columns(values, layout, name)
    array = as_array(values)
    if array.ndim == 0:
        return np.full((length or 1, 1), array)
    if length is not None and len(array) != length:
        raise InputError(f"{name} has {len(array)} rows, but the counts have {length}.")
    shapes = [(), (1,)] + ([layout.shape, (layout.size,)] if layout else [])
    if array.shape[1:] not in shapes:
        raise InputError(
            f"{name} has shape {array.shape}. Pass one value per period"
            + (f", or {layout.shape} per period." if layout and layout.modes else ".")
        )
    return array.reshape(len(array), math.prod(array.shape[1:]))


def align_series_columns(frame: pd.DataFrame, layout: Layout, name: str) -> pd.DataFrame:
    """Return the columns of `frame` in the order of the model's series."""
    if set(frame.columns.names) == set(layout.modes) and len(layout.modes) > 1:
        frame = frame.reorder_levels(list(layout.modes), axis=1)
    positions = frame.columns.get_indexer(layout.columns) if frame.columns.is_unique else [-1]
    if min(positions) < 0 or frame.shape[1] != layout.size:
        raise InputError(f"{name} must have one column per series: {format_names(layout.columns)}.")
    return frame.iloc[:, positions]


def read_exog_columns(exog: Data, length: int | None, layout: Layout | None) -> dict[str, Array]:
    """Return covariates by name, from a frame, a mapping, or an array with covariates last."""
    if exog is None:
        return {}
    if isinstance(exog, pd.Series):
        exog = {"x1" if exog.name is None else exog.name: exog}
    elif isinstance(exog, pd.DataFrame):
        if not exog.columns.is_unique:
            duplicate_name = exog.columns[exog.columns.duplicated()][0]
            raise InputError(
                f"exog has several columns named {duplicate_name!r}. Rename or drop all but one."
            )
        if (values := exog.to_numpy()).dtype.kind == "f":
            # A Series for each column would cost more than a small fit.
            exog = dict(zip(exog.columns.tolist(), values.T, strict=True))
    elif not isinstance(exog, Mapping):
        array = as_array(exog)
        is_one_per_series = (
            layout is not None and array.ndim > 2 and array.shape[1:] == layout.shape
        )
        array = array[..., None] if array.ndim <= 1 or is_one_per_series else array
        exog = {f"x{k + 1}": array[..., k] for k in range(array.shape[-1])}
    return {
        str(name): as_period_array(values, f"exog {name!r}", length, layout)
        for name, values in exog.items()
    }


def read_reserved_columns(
    inputs: Mapping[str, Data],
    frame: pd.DataFrame | None,
    index: pd.Index | None,
    length: int | None,
    layout: Layout | None,
) -> dict[str, Array]:
    """Return the reserved columns, each given as an array or as names of columns in `frame`."""
    columns = {}
    for key, values in inputs.items():
        name = get_option_name(key)
        if is_name(values):
            if not isinstance(frame, pd.DataFrame):
                raise InputError(
                    f"{name}={values!r} names a column, but the data is not a DataFrame. Pass the "
                    "values instead."
                )
            values = np.column_stack(
                [as_array(get_column(frame, column_name)) for column_name in as_names(values)]
            )
        if values is not None:
            columns[key] = as_period_array(
                align_rows(to_pandas(values, None, index), index, name), name, length, layout
            )
    return columns


def _read_wide_responses(
    frame: pd.DataFrame, schema: InputSchema
) -> tuple[dict[str, Array], Layout]:
    columns = frame.columns
    if not columns.is_unique:
        duplicate_name = columns[columns.duplicated()][0]
        raise InputError(
            f"There are duplicate columns {duplicate_name!r}. Aggregate or rename them."
        )
    if isinstance(columns, pd.MultiIndex):
        modes = tuple(str(name or f"mode{k + 1}") for k, name in enumerate(columns.names))
        keys = [columns.get_level_values(k) for k in range(columns.nlevels)]
        layout = Layout("count", modes, tuple(map(get_sorted_levels, keys, modes, strict=False)))
        series_indices = layout.get_series_indices(keys)
    elif len(columns) == 1:
        layout = Layout(str(columns[0]))
        series_indices = np.zeros(1, int)
    else:
        validate_distinct_levels(columns.tolist(), "the columns")
        layout = Layout("count", (str(columns.name or "series"),), (tuple(columns.tolist()),))
        series_indices = np.arange(len(columns))
    column_by_series = {
        series_index: column_index for column_index, series_index in enumerate(series_indices)
    }
    responses = {}
    for series_index, name in enumerate(layout.series_names):
        if series_index in column_by_series:
            responses[name] = as_array(frame.iloc[:, column_by_series[series_index]])
        elif schema.fill_value is None and schema.missing == "raise":
            raise InputError(
                f"There is no column for series {name}. Pass fill_value=0 if it is all zeros."
            )
        else:
            fill_value = np.nan if schema.fill_value is None else schema.fill_value
            responses[name] = np.full(len(frame), fill_value)
    return responses, layout


def _read_array_responses(endog: Data, schema: InputSchema) -> tuple[dict[str, Array], Layout]:
    array = as_array(endog)
    if array.ndim == 0:
        raise InputError(f"The counts must be a sequence with one row per period, got {endog!r}.")
    if array.shape[1:] in ((), (1,)):
        name = getattr(endog, "name", None)
        layout = Layout("y" if name is None else str(name))
        return {layout.name: array.reshape(-1)}, layout
    order = array.ndim - 1
    modes = schema.modes or (("series",) if order == 1 else [f"mode{k + 1}" for k in range(order)])
    if len(modes) != order or 0 in array.shape[1:]:
        raise InputError(f"An array of shape {array.shape} needs {order} non-empty modes.")
    layout = Layout("count", tuple(modes), tuple(tuple(range(n)) for n in array.shape[1:]))
    flat = array.reshape(len(array), layout.size)
    return dict(zip(layout.series_names, flat.T, strict=True)), layout


def _attach_time_labels(
    rows: InputRows,
    time: Data,
    frame: pd.DataFrame | None,
    index: pd.Index | None,
    schema: InputSchema,
) -> InputRows:
    if time is None:
        dates = get_index_dates(index)
        if dates is None and rows.keys:
            raise InputError("A long table needs time=, the column that contains its dates.")
        if dates is None and isinstance(frame, pd.DataFrame):
            check_row_order(frame, rows.responses, schema.consecutive)
        rows.labels = index
        rows.dated = dates is not None
    elif np.ndim(time) == 0 or has_time_columns(frame, time):
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"time={time!r} names a column, but the data is not a DataFrame. Pass the dates "
                "instead."
            )
        rows.labels = get_time_labels(frame, time)
        rows.dated = True
    else:
        time = align_rows(to_pandas(time, None, index), index, "time")
        is_multicolumn = isinstance(time, pd.DataFrame)
        rows.labels = get_time_labels(time, list(time)) if is_multicolumn else _as_time_index(time)
        rows.dated = True
        if len(rows.labels) != rows.length:
            if is_name(time) and frame is not None and len(time) <= MAX_TIME_COLUMNS:
                get_column(frame, time[0])
            raise InputError(
                f"time has {len(rows.labels)} rows, but the counts have {rows.length}."
            )
    arrays = [*rows.responses.values(), *rows.columns.values()]
    empty_mask = is_missing(arrays[0])
    if empty_mask.any():
        for values in arrays[1:]:
            empty_mask &= is_missing(values).reshape(rows.length, -1).all(axis=1)
        if rows.dated and time is not None:
            empty_mask &= find_missing_labels(rows.labels)
        elif isinstance(frame, pd.DataFrame):
            empty_mask[empty_mask] = is_missing(frame[empty_mask].to_numpy(dtype=object)).all(
                axis=1
            )
        rows.empty_mask = empty_mask
    return rows


def _as_time_index(values: Data) -> pd.Index:
    try:
        return values if isinstance(values, pd.MultiIndex) else pd.Index(values)
    except TypeError, ValueError:
        raise InputError("time must name columns, or contain one date for each row.") from None


def read_array_rows(
    endog: Data,
    exog: Data,
    schema: InputSchema,
    time: Data,
    reserved_inputs: Mapping[str, Data],
) -> InputRows:
    index = endog.index if isinstance(endog, pd.Series | pd.DataFrame) else None
    modes = tuple(map(str, endog.columns.names)) if isinstance(endog, pd.DataFrame) else ()
    exog = align_rows(convert_covariates(exog, modes, index), index, "exog")
    if isinstance(endog, pd.Series) and isinstance(time, str) and time in endog.index.names:
        time = endog.index.get_level_values(time)
    referenced_names = [
        name
        for value in (time, *reserved_inputs.values())
        if is_name(value)
        for name in as_names(value)
    ]
    frames = [table for table in (endog, exog) if isinstance(table, pd.DataFrame)]

    def find_source_frame(value: Data) -> Data:
        names = as_names(value) if is_name(value) else []
        return next((f for f in frames if names and has_column(f, names[0])), (frames or [None])[0])

    keys: dict[str, Data] = {}
    layout: Layout | None
    if not isinstance(endog, pd.DataFrame):
        responses, layout = _read_array_responses(endog, schema)
    elif schema.modes and not isinstance(endog.columns, pd.MultiIndex):
        keys = {mode: get_column(endog, mode) for mode in schema.modes}
        count_columns = [name for name in endog.columns if name not in (*referenced_names, *keys)]
        if len(count_columns) != 1:
            raise InputError(
                "A long table needs one column of counts, but has "
                f"{format_names(count_columns) or 'none'}. Select the columns, or name the counts "
                "in a formula."
            )
        responses = {str(count_columns[0]): as_array(endog[count_columns[0]])}
        layout = None
    else:
        counts = endog.loc[:, ~endog.columns.isin(referenced_names)] if referenced_names else endog
        if counts.shape[1] == 0:
            raise InputError("The frame has no column of counts.")
        if time is None and counts.shape[1] > 1 and get_index_dates(index) is None:
            validate_time_orientation(counts)
        responses, layout = _read_wide_responses(counts, schema)
    length = len(next(iter(responses.values())))
    if referenced_names and isinstance(exog, pd.DataFrame):
        exog = exog.loc[:, ~exog.columns.isin(referenced_names)]
    columns = read_exog_columns(exog, length, layout)
    for key, value in reserved_inputs.items():
        columns |= read_reserved_columns(
            {key: value}, find_source_frame(value), index, length, layout
        )
    rows = InputRows(responses, columns, length, layout=layout, keys=keys)
    return _attach_time_labels(rows, time, find_source_frame(time), index, schema)


def evaluate_response(
    code: str, frame: pd.DataFrame, formula: Formula, namespace: Mapping[str, object]
) -> Data:
    name = get_bare_name(code)
    if name is not None:
        return get_column(frame, name)
    # Text is converted first, or I(a + b) would join "1" and "2".
    numbers = {
        use.name: as_numbers(
            as_array(get_column(frame, use.name)), use.name, lambda row: f"row {row}"
        )
        for use in formula.response_uses
        if not use.called and has_column(frame, use.name)
    }
    environment = patsy.EvalEnvironment([numbers, namespace, vars(patsy.builtins)])
    return pd.Series(np.asarray(environment.eval(code)), name=code)


def read_frame_rows(
    formula: Formula,
    frame: pd.DataFrame,
    namespace: Mapping[str, object],
    schema: InputSchema,
    time: Data,
    reserved_inputs: Mapping[str, Data],
) -> InputRows:
    lhs_columns = [evaluate_response(code, frame, formula, namespace) for code in formula.responses]
    keys = {mode: get_column(frame, mode) for mode in schema.modes}
    layout: Layout | None
    if len(lhs_columns) == 1:
        responses = {lhs_columns[0].name: as_array(lhs_columns[0])}
        layout = None if keys else Layout(lhs_columns[0].name)
    elif not keys:
        responses, layout = _read_wide_responses(
            pd.concat(map(pd.Series, lhs_columns), axis=1), schema
        )
    else:
        raise InputError(
            f"With modes=, the formula must have one column of counts, got {len(lhs_columns)}. "
            "Write 'count ~ ...'."
        )
    time_name = time if np.ndim(time) == 0 and time is not None else frame.index.name
    time_name = time_name if time is not None or get_index_dates(frame.index) is not None else None
    columns = {
        name: as_array(get_column(frame, name))[:, None]
        for name in formula.variables
        if has_column(frame, name) and name not in keys and name != time_name
    }
    columns |= read_reserved_columns(reserved_inputs, frame, frame.index, len(frame), layout)
    rows = InputRows(responses, columns, len(frame), layout=layout, keys=keys)
    return _attach_time_labels(rows, time, frame, frame.index, schema)


def build_input_schema(
    options: DataOptions, is_continuous: bool, *frames: Data
) -> tuple[InputSchema, dict[str, Data]]:
    """Split `options` into the persistent schema and this data's reserved inputs."""
    reserved_inputs = {key: getattr(options, get_option_name(key)) for key in RESERVED_KEYS}
    is_flag = isinstance(reserved_inputs[CENSORED], bool | np.bool_)
    parses_intervals = is_flag and bool(reserved_inputs.pop(CENSORED))
    time = options.time
    modes = options.modes
    has_names = any(has_time_columns(frame, time) for frame in frames)
    schema = InputSchema(
        time if time is None or np.ndim(time) == 0 else tuple(time) if has_names else None,
        () if modes is None else tuple(as_names(modes)),
        options.missing,
        options.fill_value,
        options.consecutive,
        continuous=is_continuous,
        week_system=options.week_system,
        parses_intervals=parses_intervals,
    )
    if len(set(schema.modes)) < len(schema.modes):
        raise InputError(f"modes={modes!r} repeats a column. Name each once.")
    sources = {key: as_names(value) for key, value in reserved_inputs.items() if is_name(value)}
    reserved_inputs = {key: value for key, value in reserved_inputs.items() if value is not None}
    return replace(schema, sources=sources) if sources else schema, reserved_inputs
