"""The estimation sample of a panel, and its construction from a formula and a long frame."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, warn
from countmodels._utils._typing import Array, Data, Label, Labels
from countmodels._utils._validation import format_names, validate_choice
from countmodels.data._columns import as_frame, as_names, get_column, has_column, is_name
from countmodels.data._formula import Formula, get_bare_name, parse_formula
from countmodels.data._omitted_zeros import (
    build_unknown_covariate_error,
    find_series_with_omitted_zeros,
)
from countmodels.data._read import build_formula_namespace
from countmodels.data._records import EXPOSURE, OFFSET, InputSchema, get_option_name
from countmodels.data._sources import align_rows, evaluate_response
from countmodels.data._terms import TIME_TERMS
from countmodels.data._values import validate_not_numeric_text
from countmodels.data.long_table._frames import build_long_frame
from countmodels.data.long_table._row_indexer import get_time_columns
from countmodels.models.panel._design import (
    PanelDesign,
    PanelRecords,
    build_records,
    find_complete_rows,
)
from countmodels.models.panel._frame import PanelFrame
from countmodels.models.panel._index import PanelIndex
from countmodels.models.panel._table import PanelTable, fill_absent_rows, read_panel_table


class FormulaInputs(NamedTuple):
    """A formula, the caller's variables that it uses, and the levels of its categorical inputs."""

    formula: Formula
    namespace: dict[str, object]
    categories: dict[str, list[Label]]


@dataclass(frozen=True)
class PanelSample:
    """The `rows` of `table` that have a count, every covariate and a positive exposure.

    `exog` is (rows, columns) without a constant, and `offset` includes the log exposure.
    """

    table: PanelTable
    schema: InputSchema
    design: PanelDesign
    frame: PanelFrame
    rows: Array | slice
    exog: Array
    offset: Array

    @cached_property
    def index(self) -> PanelIndex:
        index = self.table.index
        return index if isinstance(self.rows, slice) else index.select_rows(self.rows)

    @cached_property
    def counts(self) -> Array:
        return self.table.counts[self.rows]

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def frame_rows(self) -> Array:
        """Each row's position in the user's frame, or -1 if `fill_value` added it."""
        return self.table.frame_rows[self.rows]

    @cached_property
    def entity_groups(self) -> dict[str, pd.Index]:
        """The frame's columns that group the entities, with a label for each entity."""
        return self.frame.find_entity_groups(self.table)

    @property
    def formula_inputs(self) -> FormulaInputs:
        design = self.design
        return FormulaInputs(design.formula, design.namespace, design.declared_categories)

    def find_term_columns(self, terms: Labels) -> list[int]:
        """Return the columns that `terms` name directly or by term, and their interactions."""

        def normalize_name(name: object) -> str:
            return "".join(str(name).split()).replace('"', "'")

        names = list(map(normalize_name, self.names))
        columns_by_name = {name: [column] for column, name in enumerate(names)}
        columns_by_name |= {normalize_name(k): columns for k, columns in self.design.terms.items()}
        selected_columns = []
        for term in terms if isinstance(terms, list | tuple) else [terms]:
            if normalize_name(term) not in columns_by_name:
                raise InputError(
                    f"terms names {term!r}, which is not a covariate. The model has "
                    f"{format_names(self.design.terms) or 'none'}."
                )
            selected_columns += columns_by_name[normalize_name(term)]
        return [
            column
            for column, name in enumerate(names)
            if any(f":{names[k]}:" in f":{name}:" for k in selected_columns)
        ]

    def read_column(self, values: Data, name: str) -> pd.Index:
        """Return a column's name, or a value for each row of the frame, by row of the sample."""
        return self.frame.read_column(values, name, self.table)[self.rows]


def _get_input_lags(inputs: FormulaInputs, table: PanelTable) -> dict[str, list[int]]:
    """Return the lags at which each column of `table` is read."""
    name_lags = inputs.formula.get_covariate_lags(inputs.namespace)
    return {
        name: sorted({lag for variable, lag in name_lags if variable == name} or {0})
        for name in table.columns
    }


def _build_design_records(
    table: PanelTable, rows: Array | slice, inputs: FormulaInputs
) -> PanelRecords:
    names = [name for name in inputs.formula.variables if name in table.columns]
    has_lags = any(lag for _, lag in inputs.formula.get_covariate_lags(inputs.namespace))
    return build_records(table, rows, names, has_lags)


def find_predictable_rows(table: PanelTable, inputs: FormulaInputs) -> Array:
    """Return a mask of the rows that have every covariate, lag, offset and exposure."""
    return find_complete_rows(table, _get_input_lags(inputs, table))


def evaluate_design(
    design: PanelDesign, table: PanelTable, rows: Array | slice
) -> tuple[Array, Array]:
    """Return the design and the offset of the predictable `rows` of any `table`."""
    inputs = FormulaInputs(design.formula, design.namespace, design.declared_categories)
    return _evaluate_records(design, _build_design_records(table, rows, inputs), rows)


def _evaluate_records(
    design: PanelDesign, records: PanelRecords, rows: Array | slice
) -> tuple[Array, Array]:
    table = records.table

    def validate_rows(valid_mask: Array, problem: str, hint: str) -> None:
        if not valid_mask.all():
            row = np.arange(len(table))[rows][valid_mask.argmin()]
            raise InputError(f"{problem} at {table.describe_row(row)}. {hint}")

    exog = design.evaluate_rows(records)
    hint = "Correct the value or its transformation, or set it to NaN to drop the row."
    for name, values in zip(design.names, exog.T, strict=True):
        validate_rows(np.isfinite(values), f"The term {name!r} is not finite", hint)
    offset = np.zeros(len(exog))
    if (formula_offset := design.evaluate_offset(records)) is not None:
        offset += formula_offset[records.output_rows, 0]
        validate_rows(np.isfinite(offset), "The offset is not finite", hint)
    if OFFSET in table.columns:
        offset += table.columns[OFFSET][rows]
    if EXPOSURE in table.columns:
        exposure = table.columns[EXPOSURE][rows]
        validate_rows(exposure >= 0, "The exposure is negative", "Correct the value.")
        with np.errstate(divide="ignore"):
            offset += np.log(exposure)
    return exog, offset


def build_panel_sample(
    table: PanelTable,
    schema: InputSchema,
    inputs: FormulaInputs,
    frame: PanelFrame,
    design: PanelDesign | None = None,
) -> PanelSample:
    """Select the usable rows of `table`. Without a `design`, fit its levels and knots to them."""
    row_mask = find_predictable_rows(table, inputs) & ~np.isnan(table.counts)
    if EXPOSURE in table.columns:
        unexposed_mask = table.columns[EXPOSURE] == 0
        if (invalid_mask := unexposed_mask & (table.counts > 0)).any():
            raise InputError(
                "The count is positive where the exposure is 0, at "
                f"{table.describe_row(int(invalid_mask.argmax()))}. Correct either value."
            )
        row_mask &= ~unexposed_mask
    if not row_mask.any():
        raise InputError(
            "No row has a count together with every covariate and lag. Check the missing values, "
            "or use shorter lags and leads."
        )
    rows = slice(None) if row_mask.all() else np.flatnonzero(row_mask)
    records = _build_design_records(table, rows, inputs)
    design = design or PanelDesign(*inputs, records)
    return PanelSample(
        table, schema, design, frame, rows, *_evaluate_records(design, records, rows)
    )


def report_missing_values(table: PanelTable, missing: str) -> None:
    for name, values in ({table.name: table.counts} | table.columns).items():
        if missing == "skip" or not (missing_mask := pd.isna(values)).any():
            continue
        message = (
            f"{get_option_name(name)!r} is missing in {missing_mask.sum():,} of {len(table):,} "
            f"rows, such as at {table.describe_row(int(missing_mask.argmax()))}."
        )
        if missing == "raise" or missing_mask.all():
            raise InputError(f"{message} Fill it in, or pass missing='skip' to drop those rows.")
        warn(
            f"{message} Rows with missing values are dropped. Pass missing='skip' to confirm this.",
            TimeIndexWarning,
        )
        missing = "skip"


def _restore_omitted_zeros(table: PanelTable) -> PanelTable:
    """Add the absent rows as zeros, if the table has small counts but no zero."""
    index = table.index
    if len(table) == index.entity_count * index.period_count or (table.counts == 0).any():
        return table
    if not (omitted_mask := find_series_with_omitted_zeros(index.to_wide(table.counts))).any():
        return table
    try:
        filled_table = fill_absent_rows(table, 0, omitted_mask)
    except InputError as error:
        raise build_unknown_covariate_error(error) from None
    warn(
        "The table has small counts but no zero, so its absent rows are treated as zeros. Pass "
        "fill_value=0 to confirm this, or missing='skip' if they are unknown.",
        TimeIndexWarning,
    )
    return filled_table


def resolve_key_columns(frame: pd.DataFrame, entity: Data, time: Data) -> tuple[Data, Data]:
    """Return `entity` and `time`. A two-level index supplies both, in that order."""
    if entity is None and frame.index.nlevels == 2 and all(frame.index.names):
        entity = next(name for name in frame.index.names if not is_name(time) or name != time)
    if not is_name(entity):
        raise InputError(
            f"entity must name the column, or the columns, that label the entities, got {entity!r}."
            f" The columns are {format_names(frame.columns)}."
        )
    entity_names = as_names(entity)
    time_levels = [name for name in frame.index.names if name and name not in entity_names]
    time = time_levels[0] if time is None and len(time_levels) == 1 else time
    if len(set(entity_names)) < len(entity_names) or (
        is_name(time) and not set(as_names(time)).isdisjoint(entity_names)
    ):
        raise InputError(f"entity={entity!r} and time={time!r} repeat a column. Name each once.")
    return entity, time


def _move_row_variables(frame: pd.DataFrame, namespace: dict[str, object]) -> pd.DataFrame:
    """Return `frame` with the variables that have a value per row, which leave `namespace`."""
    for name, value in list(namespace.items()):
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(frame),):
            value = align_rows(namespace.pop(name), frame.index, name)
            frame = frame.assign(**{name: getattr(value, "array", value)})
        elif isinstance(value, np.ndarray | list | dict | set):
            namespace[name] = copy.deepcopy(value)
        elif isinstance(value, pd.DataFrame):
            raise InputError(
                f"The formula refers to the DataFrame {name!r}, whose rows cannot be sorted with "
                "the data. Put its columns in the data and name them directly."
            )
    return frame


def _parse_panel_formula(text: str) -> Formula:
    formula = parse_formula(text)
    if len(formula.responses) > 1:
        raise InputError(
            f"The formula must have one column of counts, got {len(formula.responses)}. Write "
            "'count ~ ...'."
        )
    if "|" in text and any("|" in code and "(" not in code for code in formula.factors):
        raise InputError(
            f"{text!r} lists effects after '|'. Pass those columns as entity= and time=, and write "
            "any further effect as a term, such as C(region):C(year)."
        )
    responses = {use.name for use in formula.response_uses if not use.called}
    if repeated_names := responses.intersection(formula.variables):
        raise InputError(
            f"{format_names(repeated_names)} is on both sides of the formula. Use obs_lags= for "
            "past counts: as covariates beside entity effects, their coefficients are biased."
        )
    return formula


def _remove_absorbed_dummies(formula: Formula, keys: list[Data], frame: pd.DataFrame) -> Formula:
    """Remove the main effects that are dummies of the columns `keys`, such as C(year)."""
    codes = {f"C({key})" for key in keys}
    for key in keys:
        if isinstance(key, str) and key in formula.factors and has_column(frame, key):
            codes |= {key} if get_column(frame.iloc[:1], key).dtype.kind == "O" else set()
    names = [term.name() for term in formula.terms if term.name() in codes]
    return parse_formula(" - ".join([formula.text, *names]))


def _describe_selected_row(table: PanelTable, rows: Array, row: int) -> str:
    return table.describe_row(rows[row])


def _read_categories(
    frame: pd.DataFrame, table: PanelTable, formula: Formula, inputs: list[str]
) -> dict[str, list[Label]]:
    """Return the declared levels of categorical inputs, and the sorted ones of text."""
    categories = {}
    for name in inputs:
        values = table.columns[name]
        if isinstance(dtype := get_column(frame.iloc[:1], name).dtype, pd.CategoricalDtype):
            categories[name] = dtype.categories.tolist()
        elif values.dtype.kind == "O" and name in map(get_bare_name, formula.factors):
            rows = np.flatnonzero(~pd.isna(values))
            describe_row = partial(_describe_selected_row, table, rows)
            validate_not_numeric_text(values[rows, None], name, describe_row)
            # patsy reads categories far faster than text.
            categories[name] = sorted(pd.unique(values[rows]), key=str)
    return categories


def read_panel_sample(
    formula: str,
    data: Data,
    scope: Mapping[str, object],
    *,
    entity: Data,
    time: Data,
    exposure: Data = None,
    offset: Data = None,
    subset: Data = None,
    missing: str | None = None,
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    requires_calendar: bool = True,
    absorbs_entity: bool = False,
    absorbs_time: bool = False,
) -> PanelSample:
    """Read the long frame `data`. `scope` has the variables of the formula that are not columns.

    Unless `requires_calendar`, a formula without time terms accepts any labels as periods. With
    `absorbs_entity` or `absorbs_time`, the formula's dummies of that column are left out.
    """
    parsed_formula = _parse_panel_formula(formula)
    frame = as_frame(data, time)
    entity, time = resolve_key_columns(frame, entity, time)
    long_data = build_long_frame(frame, time, entity, {OFFSET: offset, EXPOSURE: exposure})
    if missing is not None:
        validate_choice("missing", missing, ("raise", "skip", "drop"))
    schema = InputSchema(
        long_data.time,
        tuple(long_data.by),
        {None: "warn", "raise": "raise"}.get(missing, "skip"),
        fill_value,
        consecutive,
        {key: [name] for key, name in long_data.sizes.items()},
        week_system=week_system,
        is_many=True,
    )
    absorbed_keys = [*schema.modes * absorbs_entity, *get_time_columns(schema) * absorbs_time]
    parsed_formula = _remove_absorbed_dummies(parsed_formula, absorbed_keys, long_data.frame)
    namespace = build_formula_namespace(parsed_formula, long_data.frame, scope)
    source = PanelFrame.from_subset(_move_row_variables(long_data.frame, namespace), subset)
    frame = source.selected_frame
    inputs = [
        name for name in parsed_formula.variables if has_column(frame, name) and name != schema.time
    ]
    response = evaluate_response(parsed_formula.responses[0], frame, parsed_formula, namespace)
    requires_calendar |= fill_value is not None or any(
        use.called and use.name in (*TIME_TERMS, "crossbasis") for use in parsed_formula.uses
    )
    table = read_panel_table(frame, response, inputs, schema, requires_calendar)
    if fill_value is not None:
        table = fill_absent_rows(table, fill_value, np.ones(len(table.entities), bool))
    elif missing is None:
        table = _restore_omitted_zeros(table)
    report_missing_values(table, schema.missing)
    categories = _read_categories(frame, table, parsed_formula, inputs)
    return build_panel_sample(
        table, schema, FormulaInputs(parsed_formula, namespace, categories), source
    )
