"""Parameters laid out as labelled matrices, for summaries, tests and heat maps."""

import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmodels._utils._report import SUMMARY_WIDTH, Table, format_label, format_number
from countmodels._utils._typing import Array
from countmodels.data._layout import Layout

# A larger matrix is summarised by its quantiles.
_MAX_ROWS = 16
_MAX_COLUMNS = 12
_MIN_LABEL_WIDTH = 20
_MAX_HEADER_LENGTH = 8
_MAX_DECIMALS = 8


def _split_label(label: str) -> tuple[str, str]:
    """Split a long `label` over the row of estimates and the row of standard errors."""
    first_line = textwrap.wrap(label, max(_MIN_LABEL_WIDTH, len(label) // 2 + 3))[:1] or [""]
    return first_line[0], label[len(first_line[0]) :].rstrip()


@dataclass(frozen=True)
class ParameterTable:
    """A matrix of parameter indices `positions`, in which -1 denotes the constant `fixed`.

    In a `square` table, each entry is the effect of its column on its row.
    """

    title: str
    param_indices: Array
    rows: pd.Index
    columns: pd.Index
    is_square: bool = False
    fixed: float = 1.0

    def to_frame(self, params: Array) -> pd.DataFrame:
        return pd.DataFrame(
            np.append(params, self.fixed)[self.param_indices], self.rows, self.columns
        )

    @property
    def is_large(self) -> bool:
        return len(self.rows) > _MAX_ROWS or len(self.columns) > _MAX_COLUMNS

    def format_quantiles(self, params: Array) -> list[str]:
        values = params[self.param_indices[self.param_indices >= 0]]
        return [str(len(values)), *map(format_number, np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))]

    def build_summary_tables(
        self, params: Array, standard_errors: Array, markers: Array
    ) -> list[Table]:
        """Format estimates above standard errors, split into tables that fit `SUMMARY_WIDTH`."""
        stubs = list(map(format_label, self.rows))
        headers = list(map(format_label, self.columns))
        if self.is_square and max(map(len, headers)) > _MAX_HEADER_LENGTH:
            headers = [f"({k})" for k in range(1, len(headers) + 1)]
            stubs = [f"{header} {stub}" for header, stub in zip(headers, stubs, strict=True)]
        param_indices = self.param_indices[self.param_indices >= 0]
        magnitudes = np.fmax(standard_errors[param_indices], np.abs(params[param_indices]) / 100)
        median_magnitude = np.median(magnitudes[magnitudes > 0]) if (magnitudes > 0).any() else 0.01
        digits = int(np.clip(1 - np.floor(np.log10(median_magnitude)), 1, _MAX_DECIMALS))

        def format_cell(k: int) -> tuple[str, str]:
            if k < 0:
                return f"{self.fixed:g} ", ""
            error_text = (
                "" if np.isnan(standard_errors[k]) else f"({standard_errors[k]:.{digits}f})"
            )
            return f"{params[k]:.{digits}f}{markers[k]}", error_text

        rows = [
            row for line in self.param_indices for row in zip(*map(format_cell, line), strict=True)
        ]
        stubs = [text for stub in stubs for text in _split_label(stub)]
        widths = [max(map(len, column)) + 1 for column in zip(headers, *rows, strict=True)]
        available_width = SUMMARY_WIDTH - max(map(len, stubs))
        tables = []
        start = 0
        while start < len(headers):
            stop = start + max(int((np.cumsum(widths[start:]) <= available_width).sum()), 1)
            title = self.title + (", continued" if start else "")
            tables.append(
                Table(stubs, [row[start:stop] for row in rows], headers[start:stop], title)
            )
            start = stop
        return tables


def build_series_table(title: str, positions: Array, layout: Layout) -> ParameterTable:
    """Return a table of one parameter per series, with the last mode as columns."""
    columns = layout.get_mode_index(len(layout.modes) - 1)
    if len(layout.modes) == 1:
        return ParameterTable(title, positions[:, None], columns, pd.Index(["coef"]))
    rows = layout.columns.droplevel(-1)[:: len(columns)]
    return ParameterTable(title, positions.reshape(-1, len(columns)), rows, columns)


def merge_column_tables(tables: Sequence[ParameterTable]) -> list[ParameterTable]:
    """Merge adjacent single-column tables with equal rows into the rows of one table."""

    def get_group_key(table: ParameterTable) -> object:
        is_column = table.columns.equals(pd.Index(["coef"])) and len(table.rows) <= _MAX_COLUMNS
        return tuple(table.rows) if is_column else id(table)

    merged_tables = []
    for _, adjacent_tables in itertools.groupby(tables, get_group_key):
        group = list(adjacent_tables)
        for start in range(0, len(group), _MAX_ROWS):
            chunk = group[start : start + _MAX_ROWS]
            positions = np.hstack([member.param_indices for member in chunk]).T
            titles = [member.title for member in chunk]
            title = f"By {chunk[0].rows.name}"
            merged = ParameterTable(title, positions, pd.Index(titles), chunk[0].rows)
            merged_tables.append(merged if len(group) > 1 else chunk[0])
    return merged_tables


def normalize_kronecker_factors(
    values: Array, perturbations: Array, products: Sequence[Sequence[Array]]
) -> tuple[Array, Array]:
    """Rescale Kronecker factors so that each but the last has 1 as its largest entry.

    Each product lists its factors' indices. `perturbations` (last axis) are transformed to first
    order.
    """
    values = values.copy()
    perturbations = perturbations.copy()
    for *leading_factors, last_factor in products:
        for factor in leading_factors:
            largest_index = factor[np.abs(values[factor]).argmax()]
            scale = values[largest_index]
            relative_change = perturbations[..., [largest_index]] / values[largest_index]
            perturbations[..., factor] = (
                perturbations[..., factor] - relative_change * values[factor]
            ) / scale
            perturbations[..., last_factor] = (
                perturbations[..., last_factor] + relative_change * values[last_factor]
            ) * scale
            perturbations[..., largest_index] = 0
            values[factor] /= scale
            values[last_factor] *= scale
    return values, perturbations
