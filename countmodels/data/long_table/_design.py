"""A formula's covariates for a chunk of series."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Label
from countmodels._utils._validation import iter_chunks
from countmodels.data._design import FormulaDesign
from countmodels.data._formula import Formula, parse_formula
from countmodels.data._records import EXPOSURE, OFFSET
from countmodels.data.long_table._table import Column, SeriesTable

# If more series than this in one chunk fail, the error is raised for the whole table.
_MAX_FAILURES = 50
_MAX_LEVELS = 200
# The number of evenly spaced series to which the design is fitted, besides those with extremes.
_REFERENCE_SERIES_COUNT = 8


def split_season_terms(formula: Formula) -> tuple[Formula, list[int]]:
    """Return `formula` less its plain season() terms, and their periods, for shrunk profiles."""
    matches = [re.fullmatch(r"season\((\d+)\)", term.name()) for term in formula.terms]
    seasons = [match for match in matches if match and int(match[1]) > 1]
    text = " - ".join([formula.text, *(match[0] for match in seasons)])
    return parse_formula(text), [int(match[1]) for match in seasons]


def _find_representative_series(name: str, column: Column, has_levels: bool) -> list[int]:
    """Return indices of series that together have the extremes and every level of `column`."""
    values = column.values
    first_series_by_level = dict[object, int]()
    for rows in iter_chunks(*values.shape) if has_levels else ():
        unique_values = pd.Series(values[rows].ravel()).drop_duplicates()
        first_series_by_level = (
            dict(
                zip(unique_values, rows.start + unique_values.index // values.shape[1], strict=True)
            )
            | first_series_by_level
        )
        if len(first_series_by_level) > _MAX_LEVELS:
            raise InputError(
                f"{name!r} must have at most {_MAX_LEVELS} levels, got at least "
                f"{len(first_series_by_level)}. Group them, or remove the term: each series has "
                "its own level and effects already."
            )
    return [
        int(values.min(axis=1).argmin()),
        int(values.max(axis=1).argmax()),
        *first_series_by_level.values(),
    ]


def fit_design(
    table: SeriesTable,
    formula: Formula,
    namespace: dict[str, object],
    categories: dict[str, list[Label]],
) -> FormulaDesign:
    """Fit levels, knots and centres to a few series that have every level and extreme."""
    inputs = [name for name in table.columns if name not in (OFFSET, EXPOSURE)]
    reference_series = (
        np.linspace(0, len(table) - 1, _REFERENCE_SERIES_COUNT if inputs else 1)
        .astype(int)
        .tolist()
    )
    for name in inputs:
        column = table.columns[name]
        is_text = column.levels is not None and column.levels.dtype.kind == "O"
        reference_series += _find_representative_series(
            name, column, is_text or name in categories or formula.is_in_factor(name)
        )
    reference = table.select_series(np.unique(reference_series)).to_records(inputs)
    # patsy reads categories far faster than text.
    text_names = [name for name in inputs if reference.columns[name].dtype.kind == "O"]
    sorted_levels = {
        name: sorted(pd.unique(reference.columns[name].ravel()), key=str) for name in text_names
    }
    return FormulaDesign(formula, namespace, sorted_levels | categories, reference)


def find_unidentified_columns(design: FormulaDesign, identified_mask: Array) -> list[str]:
    """Return the unidentified columns, except those of terms within an identified interaction."""
    if identified_mask.all():
        return []
    terms = {term: design.terms[term.name()] for term in design.info.terms[1:]}
    interactions = [
        {*k.factors} for k in terms if len(k.factors) > 1 and identified_mask[terms[k]].any()
    ]
    candidate_columns = [
        columns
        for term, columns in terms.items()
        if not any({*term.factors} <= k for k in interactions)
    ]
    return [
        design.names[k] for columns in candidate_columns for k in columns if not identified_mask[k]
    ]


class SeriesChunk(NamedTuple):
    """The numeric data of a chunk of series: `exog` is (series, covariates, periods).

    `sizes` are the exposures times the exponentials of the offsets.
    """

    counts: Array
    sizes: Array
    exog: Array
    errors: dict[int, str]


def _evaluate_with_bisection(
    table: SeriesTable, design: FormulaDesign, chunk: SeriesChunk, rows: slice
) -> None:
    """Evaluate the design into `chunk`, bisecting `rows` on an error to find the failed series."""
    try:
        records = table.select_series(rows).to_records(design.inputs)
        exog = design.evaluate(records)
        offset = design.evaluate_offset(records)
    except InputError as error:
        if rows.stop - rows.start == 1:
            chunk.errors[rows.start] = str(error)
        elif len(chunk.errors) > _MAX_FAILURES:
            raise
        else:
            middle = (rows.start + rows.stop) // 2
            _evaluate_with_bisection(table, design, chunk, slice(rows.start, middle))
            _evaluate_with_bisection(table, design, chunk, slice(middle, rows.stop))
        return
    chunk.exog[rows] = exog.transpose(1, 2, 0)
    if offset is not None:
        chunk.sizes[rows] *= np.exp(offset.T)


def evaluate_chunk(
    table: SeriesTable, design: FormulaDesign, required_mask: Array | None = None
) -> SeriesChunk:
    """Evaluate `design` on `table`. Failed series get NaN counts.

    Covariates must be valid in `required_mask`, which defaults to the observed counts.
    """
    counts = np.array(table.counts, order="C")
    shape = table.counts.shape
    counts[:, : design.max_lag] = np.nan
    counts[:, max(shape[1] - design.max_lead, 0) :] = np.nan
    required_mask = ~np.isnan(counts) if required_mask is None else required_mask
    chunk = SeriesChunk(
        counts, np.ones(shape), np.zeros((shape[0], len(design.names), shape[1])), {}
    )
    if not design.formula.factors and not table.columns:
        return chunk
    with np.errstate(over="ignore", invalid="ignore"):
        if EXPOSURE in table.columns:
            chunk.sizes[:] = table.columns[EXPOSURE].values
        if OFFSET in table.columns:
            chunk.sizes[:] *= np.exp(table.columns[OFFSET].values.astype(float))
        if design.formula.factors:
            _evaluate_with_bisection(table, design, chunk, slice(0, shape[0]))
    error_masks = {
        "A term of the formula is not finite": ~np.isfinite(chunk.exog).all(axis=1),
        "The exposure or offset is negative or too large": ~np.isfinite(chunk.sizes)
        | (chunk.sizes < 0),
        "The count is positive where the exposure is 0": (chunk.sizes == 0) & (counts > 0),
    }
    for message, error_mask in error_masks.items():
        for k in np.flatnonzero((error_mask := error_mask & required_mask).any(axis=1)).tolist():
            chunk.errors.setdefault(
                k, f"{message} at {table.time.describe_row(error_mask[k].argmax())}."
            )
    counts[list(chunk.errors)] = np.nan
    chunk.sizes[list(chunk.errors)] = 0
    chunk.exog[list(chunk.errors)] = 0
    for values in (chunk.sizes, chunk.exog):
        values[~np.isfinite(values)] = 0
    return chunk
