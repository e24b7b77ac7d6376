"""The data of a model of many series, and its construction from user input."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, collect_warnings, warn
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import as_frame, get_column, has_column
from countmodels.data._design import FormulaDesign
from countmodels.data._formula import parse_formula
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._omitted_zeros import (
    build_unknown_covariate_error,
    find_series_with_omitted_zeros,
    restore_omitted_zeros,
)
from countmodels.data._read import build_formula_namespace
from countmodels.data._records import InputSchema
from countmodels.data._time_columns import has_time_columns
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._numbers import get_serial_date_hint
from countmodels.data.calendar._seasons import SeasonCycle, find_season_cycles
from countmodels.data.long_table._design import (
    SeriesChunk,
    evaluate_chunk,
    fit_design,
    split_season_terms,
)
from countmodels.data.long_table._frames import arrays_to_long_frame, build_long_frame
from countmodels.data.long_table._read import read_table, report_missing_counts
from countmodels.data.long_table._table import SeriesTable, concatenate_failures
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.pooled._closures import (
    DailyCalendar,
    compute_date_indices,
    find_candidate_series,
    find_closures,
)
from countmodels.models.pooled._filter import SeasonIndices
from countmodels.models.pooled._grid import DISTRIBUTION_PARAM_NAMES

# The element count of a chunk of series that fits in the CPU cache.
_CHUNK_ELEMENTS = 150_000
_MAX_CHUNK_SERIES = 1000
_ARRAY_TYPES = np.ndarray | pd.Series | pd.DataFrame | list
# This many covariates take as much memory as the arrays of a series without any.
_COVARIATES_PER_SERIES = 3
# The kind and size of the weekly cycle of daily data.
_DAILY_WEEK = ("week", 7)


@dataclass(frozen=True)
class PooledSample:
    """`failures` lists the series whose rows were invalid."""

    table: SeriesTable
    design: FormulaDesign
    schema: InputSchema
    cycles: list[SeasonCycle]
    failures: pd.DataFrame

    @property
    def space(self) -> ParameterSpace:
        """The panel's mean coefficients, and then the prior weights of the distributions."""
        return ParameterSpace.from_blocks(
            ParameterBlock(Role.COVARIATE, self.design.names),
            ParameterBlock(Role.SHAPE, DISTRIBUTION_PARAM_NAMES, 0),
        )

    @property
    def failed_series(self) -> pd.Index:
        """The labels in `failures` that are not in the table."""
        failed = self.failures.index
        return failed[~failed.isin(self.table.labels)].unique() if len(failed) else failed

    def build_season_indices(self, time: TimeAxis | None = None) -> SeasonIndices:
        """Return the season indices of the table's periods, or of their extension `time`."""
        time = self.table.time if time is None else time
        return SeasonIndices(
            self.cycles, [cycle.compute_season_indices(time) for cycle in self.cycles]
        )

    def count_series_per_chunk(self, element_count: int, period_count: int, max_series: int) -> int:
        """Return how many series fill `element_count` elements, including their covariates."""
        return int(
            np.clip(
                element_count
                / (period_count * (1 + len(self.design.names) / _COVARIATES_PER_SERIES)),
                1,
                max_series,
            )
        )

    def split_into_chunks(self, series: Array, period_count: int) -> list[Array]:
        chunk_size = self.count_series_per_chunk(_CHUNK_ELEMENTS, period_count, _MAX_CHUNK_SERIES)
        return [
            series[start_index : start_index + chunk_size]
            for start_index in range(0, len(series), chunk_size)
        ]

    def build_chunk(self, series: Array, start_index: int = 0) -> SeriesChunk:
        return evaluate_chunk(
            self.table.select_series(series, slice(start_index, None)), self.design
        )

    @cached_property
    def _closure_calendar(self) -> DailyCalendar | None:
        """None unless the data are daily and seasonal, and some date recurs."""
        if not any((cycle.kind, cycle.size) == _DAILY_WEEK for cycle in self.cycles):
            return None
        calendar = DailyCalendar.from_labels(self.table.time.index)
        return calendar if np.bincount(calendar.date_indices).max() > 1 else None

    def find_closed_periods(self, series: Array, labels: pd.Index) -> Array:
        """Return the mask, (series, labels), of the past or future `labels` that are closures."""
        closed_mask = np.zeros((len(series), len(labels)), bool)
        if (calendar := self._closure_calendar) is None:
            return closed_mask
        date_indices = compute_date_indices(labels)
        periods = calendar.periods[:, np.unique(date_indices)]
        rows = np.flatnonzero(find_candidate_series(self.table.counts, series, periods))
        for chunk in self.split_into_chunks(rows, len(self.table.time)):
            closures = find_closures(self.build_chunk(series[chunk]), calendar)
            closed_mask[chunk] = closures[:, date_indices]
        return closed_mask

    def build_filter_chunk(self, series: Array, start_index: int = 0) -> SeriesChunk:
        """Return the chunk with zero exposure at closures, so that the filter skips their zeros."""
        block = self.build_chunk(series, start_index)
        if (calendar := self._closure_calendar) is None:
            return block
        if start_index:
            block.sizes[self.find_closed_periods(series, self.table.time.index[start_index:])] = 0
        elif (closures := find_closures(block, calendar)).any():
            block.sizes[closures[:, calendar.date_indices]] = 0
        return block

    def refit_design(self, periods: list[int], seasonal: bool) -> PooledSample:
        """Return a copy whose levels, centres and cycles are inferred from the current table."""
        old_design = self.design
        table = self.table
        design = fit_design(
            table, old_design.formula, old_design.namespace, old_design.declared_categories
        )
        cycles = find_season_cycles(table.time, periods, seasonal)
        return replace(self, design=design, cycles=cycles)

    def build_append_frame(
        self, endog: Data, exog: Data, offset_inputs: Mapping[str, Data], has_formula: bool
    ) -> pd.DataFrame:
        """Convert new data, in any accepted form, to a frame with the model's columns."""
        schema = self.schema
        by = list(self.schema.modes)
        endog = to_pandas(endog, schema.time)
        is_long = np.ndim(endog) != 1 and all(has_column(as_frame(endog), name) for name in by)
        time = schema.time if has_time_columns(as_frame(endog), schema.time) else None
        if has_formula and exog is not None:
            raise InputError(
                "exog must be None for a formula model. Pass the counts and the covariates in one "
                "frame, as endog."
            )
        if has_formula or (is_long and exog is None):
            long_data = build_long_frame(endog, time, by or None, offset_inputs)
        else:
            start_index = len(self.table.time)
            long_data = arrays_to_long_frame(
                endog, exog, time, by if is_long else None, offset_inputs, start_index
            )[0]
        if unknown_keys := long_data.sizes.keys() - schema.sources.keys():
            raise InputError(f"The model was built without an {unknown_keys.pop().strip('<>')}.")
        columns = {schema.sources[key][0]: name for key, name in long_data.sizes.items()}
        columns |= (
            {schema.time: long_data.time} if time is None and np.ndim(schema.time) == 0 else {}
        )
        columns |= dict(zip(by, long_data.by, strict=False))
        renamed = {k: get_column(long_data.frame, name) for k, name in columns.items() if k != name}
        return long_data.frame.assign(**renamed) if renamed else long_data.frame

    def with_rows(self, frame: pd.DataFrame) -> PooledSample:
        """Replace the table by that of a long `frame`, keeping the design and the cycles."""
        design = self.design
        table, failures = read_table(
            frame, design.formula, design.namespace, design.inputs, self.schema
        )
        return replace(self, table=table, failures=failures)

    def with_appended_rows(self, frame: pd.DataFrame) -> PooledSample:
        """Return a copy with the later rows of the long `frame` appended."""
        old_table = self.table
        design = self.design
        schema = self.schema
        new_table, failures = read_table(
            frame, design.formula, design.namespace, design.inputs, schema, old_table
        )
        new_labels = new_table.labels[~new_table.labels.isin(old_table.labels)]
        if len(new_labels) == len(new_table) and old_table.labels.isin(failures.index).sum() == 0:
            raise InputError(
                f"None of the new rows' series, such as {format_names(new_labels, 2)}, is among "
                f"the model's, such as {format_names(old_table.labels, 2)}. Use the same labels "
                "and dtype."
            )
        labels = (
            old_table.labels.append(new_labels).sort_values()
            if len(new_labels)
            else old_table.labels
        )
        absent_mask = ~labels.isin(new_table.labels) & ~labels.isin(failures.index)
        old_table = old_table.reindex(labels)
        new_table = new_table.reindex(labels)
        if schema.fill_value is not None and absent_mask.any():
            new_table.fill_absent_series(absent_mask, schema.fill_value, old_table)
        # A series that had ended, or that has just failed, is already reported.
        active_mask = ~np.isnan(old_table.counts[:, -1]) & ~labels.isin(failures.index)
        report_missing_counts(new_table, schema.missing, active_mask)
        failures = concatenate_failures(
            self.failures[self.failures.index.isin(self.failed_series)], failures
        )
        return replace(self, table=old_table.concatenate(new_table), failures=failures)


def read_sample(
    formula_text: str,
    frame: pd.DataFrame,
    scope: Mapping[str, object],
    schema: InputSchema,
    seasonal: bool,
) -> PooledSample:
    formula, periods = split_season_terms(parse_formula(formula_text))
    if len(formula.responses) > 1:
        raise InputError(
            f"The formula must have one column of counts, got {len(formula.responses)}. Write "
            "'count ~ ...'."
        )
    namespace = build_formula_namespace(formula, frame, scope)
    for name, value in namespace.items():
        if isinstance(value, _ARRAY_TYPES) and np.shape(value)[:1] == (len(frame),):
            raise InputError(
                f"The formula variable {name!r} must be a column of data. Add it to the table."
            )
        if isinstance(value, np.ndarray | list | dict | set):
            namespace[name] = copy.deepcopy(value)
    if overlapping_names := {use.name for use in formula.response_uses if not use.called} & {
        *formula.variables
    }:
        raise InputError(
            f"{format_names(overlapping_names)} is on both sides of the formula. Remove it "
            "from the right side: the model already uses past counts."
        )
    inputs = [name for name in formula.variables if has_column(frame, name) and name != schema.time]
    table, failures = read_table(frame, formula, namespace, inputs, schema)
    if schema.missing == "warn" and schema.fill_value is None:
        omitted_mask = find_series_with_omitted_zeros(table.counts)
        if omitted_mask.any():
            omitted_labels = table.labels[omitted_mask]
            schema = replace(schema, fill_value=0)
            try:
                with collect_warnings():
                    table, failures = read_table(frame, formula, namespace, inputs, schema)
            except InputError as error:
                raise build_unknown_covariate_error(error) from None
            restore_omitted_zeros(table.counts, table.labels.isin(omitted_labels))
    report_missing_counts(table, schema.missing)
    if seasonal and not periods and (hint := get_serial_date_hint(table.time.index)):
        warn(
            f"The time labels are integers, so no seasonal cycle is fitted.{hint}", TimeIndexWarning
        )
    categories = {
        name: dtype.categories.tolist()
        for name in inputs
        if isinstance(dtype := get_column(frame.iloc[:1], name).dtype, pd.CategoricalDtype)
    }
    design = fit_design(table, formula, namespace, categories)
    return PooledSample(
        table, design, schema, find_season_cycles(table.time, periods, seasonal), failures
    )
