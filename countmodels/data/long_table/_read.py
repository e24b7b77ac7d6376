"""Reading of a long table as a `SeriesTable`. An invalid row fails only its own series."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, WorkflowWarning, warn
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names, iter_chunks
from countmodels.data._columns import has_column
from countmodels.data._formula import Formula
from countmodels.data._records import EXPOSURE, OFFSET, InputSchema
from countmodels.data._sources import evaluate_response
from countmodels.data._values import (
    as_array,
)
from countmodels.data.long_table._row_indexer import RowIndexer, build_row_indexer
from countmodels.data.long_table._rows import (
    has_missing_level,
)
from countmodels.data.long_table._table import Column, SeriesTable, build_failure_table


def _fill_implied_values(column: Column, observed_mask: Array) -> Array:
    """Fill `column` in place if it depends only on series or on period; return its new mask."""
    for axis in (1, 0):
        first_indices = np.expand_dims(observed_mask.argmax(axis=axis), axis)
        values = np.take_along_axis(column.values, first_indices, axis)
        if ((column.values == values) | ~observed_mask).all() and (
            observed_mask.sum(axis=axis) > 1
        ).any():
            column.values[:] = values
            return np.broadcast_to(observed_mask.any(axis=axis, keepdims=True), observed_mask.shape)
    return observed_mask


def _find_started_periods(present_mask: Array) -> Array:
    return np.logical_or.accumulate(present_mask, axis=1)


def _describe_location(indexer: RowIndexer, mask: Array) -> str:
    series, period = np.unravel_index(mask.argmax(), mask.shape)
    name = format_label(indexer.series.labels[series])
    return f"{indexer.time.describe_row(int(period))} in series {name}"


def report_missing_counts(
    table: SeriesTable, missing: str, has_started: Array | bool = False
) -> None:
    """Warn or raise for missing counts. Leading ones are ignored unless `has_started`."""
    count = 0
    location = ""
    for rows in iter_chunks(len(table), len(table.time)) if missing != "skip" else ():
        missing_mask = np.isnan(table.counts[rows])
        reported_mask = missing_mask & (
            _find_started_periods(~missing_mask)
            | np.broadcast_to(has_started, len(table))[rows, None]
        )
        if reported_mask.any() and not count:
            series, period = np.unravel_index(reported_mask.argmax(), reported_mask.shape)
            name = format_label(table.labels[rows][series])
            location = f"{table.time.describe_row(int(period))} in series {name}"
        count += int(reported_mask.any(axis=1).sum())
    if not count:
        return
    message = f"{count:,} series have periods with no count, such as {location}."
    hint = "Pass fill_value=0 if absent rows had no events, or missing='skip' if they are unknown."
    if missing == "raise":
        raise InputError(f"{message} {hint}")
    warn(
        f"{message} Those periods are skipped, and all series are forecast from "
        f"{table.time.describe_row(-1)}, as zero if they ended long before. {hint}",
        TimeIndexWarning,
    )


class TableReadResult(NamedTuple):
    """The valid series, and a table of the failed ones."""

    table: SeriesTable
    failures: pd.DataFrame


def get_column_sources(inputs: list[str], schema: InputSchema) -> dict[str, str]:
    """Map each column of a `SeriesTable` to its source column in the frame."""
    return {name: name for name in inputs} | {
        key: names[0] for key, names in schema.sources.items()
    }


def _is_number(key: str, formula: Formula, past: SeriesTable | None) -> bool | None:
    if key in (OFFSET, EXPOSURE) or past is not None:
        return past is None or past.columns[key].is_number
    return False if formula.is_in_factor(key) else None


def read_table(
    frame: pd.DataFrame,
    formula: Formula,
    namespace: Mapping[str, object],
    inputs: list[str],
    schema: InputSchema,
    past: SeriesTable | None = None,
) -> TableReadResult:
    """Read `frame`, whose series are labelled by `schema.modes`. It may continue `past`."""
    after = None if past is None else past.time
    sources = get_column_sources(inputs, schema)
    if missing_names := [name for name in sources.values() if not has_column(frame, name)]:
        raise InputError(
            f"There is no column {missing_names[0]!r}. The columns are "
            f"{format_names(frame.columns)}."
        )
    indexer = build_row_indexer(frame, schema, after)
    code = formula.responses[0]
    name = str(evaluate_response(code, frame.iloc[:1], formula, namespace).name)

    def read_counts(rows: slice, chunk: pd.DataFrame) -> Array:
        values = as_array(evaluate_response(code, chunk, formula, namespace))
        return indexer.to_floats(rows, values, name, True)

    counts = indexer.scatter_values(read_counts, np.nan)
    present_mask = indexer.find_present_entries()
    is_filled = schema.fill_value is not None and not present_mask.all()
    if is_filled:
        counts[~present_mask] = schema.fill_value
    columns = {}
    for key, source in sources.items():
        column, observed_mask = indexer.read_column(source, _is_number(key, formula, past))
        if not observed_mask.any():
            raise InputError(
                f"{source!r} is missing in every row. Fill it in, or remove it from the model."
            )
        if is_filled:
            observed_mask = _fill_implied_values(column, observed_mask)
            unfillable_mask = (
                ~observed_mask
                & ~present_mask
                & (_find_started_periods(present_mask) | (after is not None))
            )
            unfillable_mask[list(indexer.errors)] = False
            if unfillable_mask.any():
                raise InputError(
                    f"fill_value adds a count at {_describe_location(indexer, unfillable_mask)}, "
                    f"where {source!r} is unknown. Add those rows with their covariates."
                )
        skipped_mask = ~observed_mask & present_mask & ~np.isnan(counts)
        skipped_mask[list(indexer.errors)] = False
        if skipped_mask.any() and schema.missing != "skip":
            warn(
                f"{source!r} is missing for {skipped_mask.sum():,} counts, such as at "
                f"{_describe_location(indexer, skipped_mask)}, so those counts are skipped. Impute "
                "it, or pass missing='skip' to confirm this.",
                TimeIndexWarning,
            )
        counts[~observed_mask] = np.nan
        columns[key] = column.impute_missing(observed_mask)
    errors = indexer.errors
    labels = indexer.series.labels
    table = SeriesTable(name, labels, indexer.time, counts, columns)
    if after is None:
        for k in np.flatnonzero(np.isnan(counts).all(axis=1)).tolist():
            errors.setdefault(k, "The series has no period with both a count and all covariates.")
    # A wholly empty row is padding.
    padding = [
        k for k in errors if has_missing_level(labels[k : k + 1])[0] and not present_mask[k].any()
    ]
    series_errors = {k: message for k, message in errors.items() if k not in padding}
    failures = build_failure_table(labels, series_errors, "read" if after is None else "append")
    valid_series = np.setdiff1d(np.arange(len(labels)), list(errors))
    validate_any_series_left(len(valid_series), failures)
    return TableReadResult(table.select_series(valid_series) if errors else table, failures)


def _describe_first_failure(failures: pd.DataFrame) -> str:
    return f"The first is {format_label(failures.index[0])}: {failures['error'].iloc[0]}"


def report_failures(failures: pd.DataFrame, total: int, description: str) -> None:
    if len(failures):
        count_text = f"{len(failures):,} of {total:,} series"
        warn(
            f"{count_text} {description}; see .failures. {_describe_first_failure(failures)}",
            WorkflowWarning,
        )


def validate_any_series_left(valid_count: int, failures: pd.DataFrame) -> None:
    if not valid_count:
        raise InputError(
            f"All {len(failures):,} series failed. {_describe_first_failure(failures)}"
            if len(failures)
            else "There are no counts."
        )
