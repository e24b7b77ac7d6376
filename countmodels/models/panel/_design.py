"""Evaluation of a formula on the rows of a panel. Lags and leads stay within an entity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import override

import numpy as np
import pandas as pd
import patsy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import validate_element_count
from countmodels.data._design import FormulaDesign
from countmodels.data._formula import get_bare_name
from countmodels.data._layout import Layout
from countmodels.data._records import Records
from countmodels.data._splines import WIDTH_NAME
from countmodels.data._terms import TimeTerms
from countmodels.data._values import as_numbers
from countmodels.data.calendar._axis import TimeAxis
from countmodels.models.panel._table import PanelTable

# 8 GB of covariates.
_MAX_DESIGN_ELEMENTS = 1_000_000_000


@dataclass(frozen=True)
class PanelRecords(Records):
    """Rows of a `table` as one series, whose own `time` only numbers them.

    A formula with lags has a row for every period and entity, with `width` entities varying
    fastest; `output_rows` then selects the requested ones. Otherwise `width` is 0.
    """

    table: PanelTable
    table_rows: Array | slice
    period_codes: Array
    width: int
    output_rows: Array | slice

    @override
    def describe_location(self, mask: Array) -> str:
        return self.table.describe_row(np.arange(len(self.table))[self.table_rows][mask.argmax()])


def find_complete_rows(table: PanelTable, input_lags: dict[str, list[int]]) -> Array:
    """Return a mask of the rows for which each input is observed at each of its lags."""
    complete_mask = np.ones(len(table), bool)
    for name, lags in input_lags.items():
        observed_mask = ~pd.isna(table.columns[name])
        for lag in lags:
            if lag:
                sources = table.index.find_lagged_rows(lag)
                complete_mask &= (sources >= 0) & observed_mask[sources]
            else:
                complete_mask &= observed_mask
    return complete_mask


def find_grid_sources(table: PanelTable, values: Array) -> Array:
    """Return a row with an observed value for each period and entity: its own, or a nearby one."""
    rows = np.where(pd.isna(values), -1, np.arange(len(table)))
    sources = np.maximum.accumulate(table.index.to_wide(rows, -1), axis=1)
    first_sources = sources[np.arange(len(sources)), (sources >= 0).argmax(axis=1)]
    first_sources[first_sources < 0] = rows.max()
    return np.where(sources >= 0, sources, first_sources[:, None]).T.ravel()


def build_records(
    table: PanelTable, rows: Array | slice, inputs: list[str], has_lags: bool
) -> PanelRecords:
    """Return what a design needs for `rows` of `table`, which must be complete."""
    index = table.index
    layout = Layout(table.name)
    if not has_lags:
        period_codes = index.period_codes[rows]
        columns = {name: table.columns[name][rows, None] for name in inputs}
        time = TimeAxis.from_row_numbers(pd.RangeIndex(len(period_codes)))
        return PanelRecords(None, columns, time, layout, table, rows, period_codes, 0, slice(None))
    width = index.entity_count
    validate_element_count(
        width * index.period_count, "The grid of lags", "Add the lags to the data as columns."
    )
    columns = {
        name: table.columns[name][find_grid_sources(table, table.columns[name]), None]
        for name in inputs
    }
    period_codes = np.arange(index.period_count).repeat(width)
    return PanelRecords(
        None,
        columns,
        TimeAxis.from_row_numbers(pd.RangeIndex(len(period_codes))),
        layout,
        table,
        find_grid_sources(table, index.entity_codes),
        period_codes,
        width,
        index.period_codes[rows] * np.int64(width) + index.entity_codes[rows],
    )


def _broadcast_term(term: Callable[..., Data], period_codes: Array) -> Callable[..., Data]:
    return lambda *arguments, **options: term(*arguments, **options)[period_codes]


class PanelDesign(FormulaDesign):
    """A formula whose levels, knots and centres are fitted to `PanelRecords`."""

    reference: PanelRecords

    @override
    def _build_table(self, records: Records) -> tuple[dict[str, Data], int]:
        assert isinstance(records, PanelRecords)
        table, width = super()._build_table(records)
        time = records.table.time
        table[WIDTH_NAME] = records.width or 1
        terms = TimeTerms(time, self.reference.table.time, records.width or 1, self.by_calendar)
        for name, term in terms.get_terms_by_name().items():
            if not callable(table.get(name)) or (name == "lag" and not records.width):
                continue
            table[name] = term if records.width else _broadcast_term(term, records.period_codes)
        if time.index.name in self.formula.variables and time.index.name not in table:
            labels = records.table.period_labels[records.period_codes]
            table[time.index.name] = pd.Series(labels)
        return table, width

    def _get_numeric_input(self, term: patsy.Term) -> str | None:
        """Return the column that `term` is, if it is one numeric column as it stands."""
        name = get_bare_name(term.factors[0].code) if len(term.factors) == 1 else None
        is_numeric = name in self.inputs and self.reference.columns[name].dtype.kind in "if"
        return name if is_numeric and name not in self.categories else None

    def evaluate_rows(self, records: PanelRecords) -> Array:
        """Return the design, (requested rows, columns) in Fortran order."""
        row_count = len(records.period_codes[records.output_rows])
        if row_count * len(self.names) > _MAX_DESIGN_ELEMENTS:
            raise InputError(
                f"The design matrix would have {row_count:,} rows and {len(self.names):,} columns. "
                "Use fewer terms or levels. The entity and time effects need no term."
            )
        exog = np.empty((row_count, len(self.names)), order="F")
        other_terms = []
        for term in self.info.terms[1:] if self.names else ():
            if (name := self._get_numeric_input(term)) is None:
                other_terms.append(term)
            else:
                values = records.columns[name][records.output_rows, 0]
                if values.dtype.kind == "O":
                    values = as_numbers(values, name, lambda row: f"row {row}")
                exog[:, self.terms[term.name()][0]] = values
        if other_terms:
            (matrix,) = self._build_matrices(
                records, [self.info.subset([t.name() for t in other_terms])]
            )
            columns = [column for term in other_terms for column in self.terms[term.name()]]
            exog[:, columns] = matrix[records.output_rows, 0]
        return exog
