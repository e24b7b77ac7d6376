"""Construction of a panel from arrays, a formula, or new data for an existing model."""

import copy
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data
from countmodels._utils._validation import format_names, validate_integer
from countmodels.data._columns import as_frame, get_column, get_name_aliases, has_column
from countmodels.data._design import ArrayDesign, FormulaDesign
from countmodels.data._formula import ComponentFormulas, Formula, parse_formula
from countmodels.data._frame_conversion import convert_covariates, to_pandas
from countmodels.data._future import get_constant_row, name_positional_columns
from countmodels.data._input_source import (
    InputSource,
    SourcedRecords,
    attach_source,
    collect_tables,
    detach_source,
)
from countmodels.data._options import DataOptions
from countmodels.data._panel import Panel
from countmodels.data._records import (
    CENSORED,
    EXPOSURE,
    OFFSET,
    RESERVED_KEYS,
    TRIALS,
    InputRows,
    assemble_records,
    describe_option,
    get_option_name,
)
from countmodels.data._sources import (
    align_rows,
    build_input_schema,
    read_array_rows,
    read_frame_rows,
)
from countmodels.data._subset import assemble_subset_records, read_subset_mask, select_rows
from countmodels.data._time_columns import has_time_columns
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._frequency import Frequency


class NewData(NamedTuple):
    """The inputs for new periods. The fields after `exog` are in `RESERVED_KEYS` order."""

    endog: Data
    exog: Data = None
    offset: Data = None
    exposure: Data = None
    trials: Data = None
    censored: Data = None


def read_arrays(
    endog: Data, exog: Data, options: DataOptions, is_continuous: bool = False
) -> Panel:
    if isinstance(endog, Panel):
        return endog
    endog = to_pandas(endog, options.time)
    schema, reserved_inputs = build_input_schema(options, is_continuous, endog, exog)
    rows = read_array_rows(endog, exog, schema, options.time, reserved_inputs)
    records = assemble_records(rows, schema)
    source = InputSource(rows, collect_tables(endog, exog))
    return Panel(attach_source(records, source), ArrayDesign.from_records(records), schema)


def get_caller_scope(eval_env: Data = 0) -> Mapping[str, object]:
    """Return the namespace of `eval_env`, counting frames from the public function's caller."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if validate_integer("eval_env", eval_env, -1) == -1:
        return {}
    try:
        caller = sys._getframe(eval_env + 2)  # noqa: SLF001 - documented; inspect is slow
    except ValueError:
        raise InputError(
            f"eval_env={eval_env} exceeds the depth of the call stack. Pass a smaller value, or a "
            "mapping."
        ) from None
    return ChainMap(caller.f_locals, caller.f_globals)


def build_formula_namespace(
    formula: Formula, frame: pd.DataFrame, scope: Mapping[str, object]
) -> dict[str, object]:
    """Return the names in `scope` that `formula` needs. An undefined one is a missing column."""
    columns = get_name_aliases(frame)
    namespace = formula.capture_namespace(scope, columns)
    if not any(word in formula.text for word in ("lambda", " for ")):
        for name in formula.find_undefined_names({*columns, *namespace}):
            get_column(frame, name)
    return namespace


def read_formula(
    text: str,
    data: Data,
    scope: Mapping[str, object],
    options: DataOptions,
    *,
    parts: ComponentFormulas = (),
    is_continuous: bool = False,
    step: Frequency | None = None,
    subset: Data = None,
) -> Panel:
    formula = parse_formula(text, parts)
    frame = as_frame(data, options.time)
    schema, reserved_inputs = build_input_schema(options, is_continuous, frame)
    columns = get_name_aliases(frame)
    namespace = build_formula_namespace(formula, frame, scope)
    for use in formula.response_uses:
        if not use.called and use.name in columns and use.name in formula.variables:
            raise InputError(
                f"{use.name!r} is on both sides of the formula. Use obs_lags= for past counts, so "
                "that forecasts and simulations feed them back."
            )
    # A variable with one value per row is data: it is sorted with the rows and has a future.
    for name, value in list(namespace.items()):
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(frame),):
            value = align_rows(namespace.pop(name), frame.index, name)
            frame = frame.assign(**{name: getattr(value, "array", value)})
        elif isinstance(value, np.ndarray | list | dict | set):
            namespace[name] = copy.deepcopy(value)
        elif isinstance(value, pd.DataFrame):
            raise InputError(
                f"The formula refers to the DataFrame {name!r}, whose rows cannot be sorted or "
                "extended with the data. Put its columns in the data and name them directly."
            )
    rows = read_frame_rows(formula, frame, namespace, schema, options.time, reserved_inputs)
    rows = replace(rows, step=step)
    source = InputSource(rows, collect_tables(frame))
    if subset is None:
        records = assemble_records(rows, schema)
    else:
        subset_mask = read_subset_mask(subset, frame)
        rows, row_numbers = select_rows(rows, subset_mask, schema)
        records = assemble_subset_records(rows, ~subset_mask[row_numbers], schema)
        source = InputSource(rows, source.tables, row_numbers, subset_mask)
    categories = {
        name: dtype.categories.tolist()
        for name in formula.variables
        if name in records.columns and rows.columns[name].dtype.kind == "O"
        if isinstance(dtype := get_column(frame, name).dtype, pd.CategoricalDtype)
    }
    design = FormulaDesign(formula, namespace, categories, records)
    return Panel(attach_source(records, source), design, schema)


def _is_row_of(panel: Panel, values: pd.Series) -> bool:
    """Return whether `values` is one row of a frame, and so is labelled by its columns."""
    formula = panel.design.formula
    names = [use.name for use in formula.response_uses if not use.called] if formula else []
    return values.index.dtype.kind == "O" and any(
        name in values.index for name in (*names, *panel.layout.series_names, *panel.layout.columns)
    )


def _wrap_single_row(panel: Panel, endog: Data) -> Data:
    if isinstance(endog, pd.Series) and _is_row_of(panel, endog):
        is_dated = isinstance(endog.name, pd.Timestamp | pd.Period)
        return pd.DataFrame([endog.tolist()], [endog.name] if is_dated else None, endog.index)
    if isinstance(endog, Mapping):
        return as_frame(endog)
    return [endog] if np.isscalar(endog) else endog


def _as_rows(panel: Panel, endog: Data, exog: Data) -> tuple[Data, Data]:
    """Return `endog` and `exog` as rows. One period may be a number, a Series or a mapping."""
    is_number = np.isscalar(endog)
    inputs = panel.design.inputs
    endog = _wrap_single_row(panel, to_pandas(endog, panel.schema.time))
    index = endog.index if isinstance(endog, pd.Series | pd.DataFrame) else None
    exog = convert_covariates(exog, panel.layout.modes, index)
    if isinstance(exog, pd.Series) and not set(inputs).isdisjoint(exog.index):
        exog = exog.to_dict()
    elif is_number and np.ndim(exog) == 1 and len(inputs) > 1:
        exog = [exog]
    return endog, exog


def _resolve_reserved_inputs(
    panel: Panel, new_data: NewData, frames: list[pd.DataFrame]
) -> dict[str, Data]:
    """Return the reserved inputs, given or named as before. Constant trials may be omitted."""
    reserved_inputs: dict[str, Data] = {}
    for key, value in zip(RESERVED_KEYS, new_data[2:], strict=True):
        names = panel.schema.sources.get(key, [None])
        is_flag = isinstance(value, bool | np.bool_)
        if key not in panel.records.columns:
            if value is not None and value is not False:
                raise InputError(
                    f"The model was built without {describe_option(key)}, so new data cannot have "
                    f"it. Omit {get_option_name(key)}=."
                )
        elif key == CENSORED and is_flag:
            if value and not panel.schema.parses_intervals:
                raise InputError(
                    "censored=True requires a model that was built with censored=True. Pass the "
                    "upper limits instead."
                )
            reserved_inputs[key] = np.nan
        elif value is not None:
            reserved_inputs[key] = value
        elif any(has_column(frame, names[0]) for frame in frames):
            reserved_inputs[key] = names
        elif key == CENSORED and panel.schema.parses_intervals:
            continue
        elif key != TRIALS or get_constant_row(key, panel.records.columns) is None:
            raise InputError(
                f"The model has {describe_option(key)}, so new data needs "
                f"{'one' if key in (OFFSET, EXPOSURE) else 'it'} too: pass {get_option_name(key)}="
                + (", or censored=False if the counts are exact." if key == CENSORED else ".")
            )
    return reserved_inputs


def _read_new_rows(panel: Panel, new_data: NewData) -> InputRows:
    design = panel.design
    schema = panel.schema
    endog, exog = _as_rows(panel, new_data.endog, new_data.exog)
    frames = [value for value in (endog, exog) if isinstance(value, pd.DataFrame)]
    time = schema.time if any(has_time_columns(frame, schema.time) for frame in frames) else None
    reserved_inputs = _resolve_reserved_inputs(panel, new_data, frames)
    if isinstance(design, FormulaDesign) and isinstance(endog, pd.DataFrame):
        if exog is not None:
            raise InputError(
                "exog must be None for a formula model when the new data is a frame. Pass one "
                "frame with both the counts and the covariates."
            )
        rows = read_frame_rows(
            design.formula, endog, design.namespace, schema, time, reserved_inputs
        )
    else:
        rows = read_array_rows(endog, exog, schema, time, reserved_inputs)
    covariates = {k: v for k, v in rows.columns.items() if k not in RESERVED_KEYS}
    has_names = (
        isinstance(exog, pd.DataFrame | Mapping) or getattr(exog, "name", None) in design.inputs
    )
    if exog is not None and not has_names:
        covariates = name_positional_columns(covariates, design)
    if isinstance(design, ArrayDesign) and design.constant is not None:
        covariates.setdefault(design.constant[0], np.full((rows.length, 1), design.constant[1]))
    missing_names = [name for name in design.inputs if name not in covariates]
    if missing_names:
        raise InputError(
            f"The new data lacks {format_names(missing_names)}. Include every covariate of the "
            "model."
        )
    rows.columns = {name: covariates[name] for name in design.inputs} | {
        key: rows.columns[key] for key in reserved_inputs
    }
    rows = _reorder_series(rows, panel, isinstance(endog, pd.DataFrame))
    if (
        TRIALS not in reserved_inputs
        and (constant_row := get_constant_row(TRIALS, panel.records.columns)) is not None
    ):
        series_indices = (
            panel.layout.get_series_indices(list(rows.keys.values())) if rows.keys else None
        )
        tiled_trials = np.tile(constant_row, (rows.length, 1))
        rows.columns[TRIALS] = (
            tiled_trials
            if series_indices is None
            else constant_row[series_indices % len(constant_row), None]
        )
    return rows


def _reorder_series(rows: InputRows, panel: Panel, is_labelled: bool) -> InputRows:
    layout = panel.layout
    if rows.layout is None:
        return rows
    names = list(rows.responses)
    if is_labelled and layout.modes and sorted(names) == sorted(layout.series_names):
        order = [names.index(name) for name in layout.series_names]
        rows.responses = {name: rows.responses[name] for name in layout.series_names}
        rows.columns = {k: v[:, order] if v.shape[1] > 1 else v for k, v in rows.columns.items()}
    elif rows.layout.shape not in (layout.shape, (layout.size,)) or (is_labelled and layout.modes):
        raise InputError(
            f"The new data has the series {format_names(names)}, but the model needs "
            f"{format_names(layout.series_names)}."
        )
    return rows


def read_new_records(panel: Panel, after: TimeAxis | None, new_data: NewData) -> SourcedRecords:
    """Read new rows with the options of `panel`. With `after`, they must continue that axis."""
    rows = _read_new_rows(panel, new_data)
    schema = replace(panel.schema, week_system=panel.time.week_system)
    if schema.parses_intervals and panel.has_data:
        zero_mask = panel.counts == 0
        exact_mask = np.isnan(panel.records.columns[CENSORED])
        schema = replace(
            schema, publishes_zeros=bool(zero_mask.any() and exact_mask[zero_mask].all())
        )
    ended_mask = np.isnan(panel.counts[len(after) - 1]) if after and panel.has_data else None
    records = assemble_records(rows, schema, panel.layout, after, ended_mask)
    return attach_source(records, InputSource(rows, collect_tables(*new_data[:2])))


def read_new_panel(panel: Panel, new_data: NewData, *, append: bool, relearn: bool) -> Panel:
    """Return a panel in which new data, read with the same options, extends or replaces the old."""
    records = read_new_records(panel, panel.time if append else None, new_data)
    if append:
        past_records = replace(panel.records, counts=panel.recorded_counts)
        records = attach_source(past_records.concatenate(records), records.source)
    if append and not relearn:
        return panel.with_records(records)
    design = panel.design.get_factory()(detach_source(records)) if relearn else panel.design
    return Panel(records, design, panel.schema)
