"""Future covariates and exposure, for many series."""

from dataclasses import replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import as_frame, has_column
from countmodels.data._records import InputSchema, get_index_dates
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.long_table._read import get_column_sources, validate_any_series_left
from countmodels.data.long_table._row_indexer import RowIndexer, get_time_columns
from countmodels.data.long_table._rows import (
    Factorization,
    assign_future_periods,
    factorize_columns,
)
from countmodels.data.long_table._table import Column, SeriesTable, build_failure_table


def _build_future_indexer(
    frame: pd.DataFrame, past: TimeAxis, schema: InputSchema, by: list[str], steps: int
) -> RowIndexer:
    """Build the row indexer. Undated rows are the next periods of their series, in order."""
    single_series = Factorization(np.zeros(len(frame), np.int32), pd.Index([0]))
    series = factorize_columns(frame, by) if by else single_series
    names = get_time_columns(schema)
    if (
        not all(has_column(frame, name) for name in names)
        and get_index_dates(frame.index) is not None
    ):
        frame = frame.rename_axis("<time>")
        names = ["<time>"]
    index = past.generate_future_labels(steps)
    if all(has_column(frame, name) for name in names):
        times = factorize_columns(frame, names)
        dates = times.codes
        future_labels, periods = assign_future_periods(times.labels, past)
        index = future_labels.append(
            past.append_labels(future_labels).generate_future_labels(steps)
        )[:steps].rename(past.index.name)
    else:
        dates = pd.Series(series.codes).groupby(series.codes).cumcount().to_numpy()
        periods = np.arange(dates.max() + 1)
    periods = np.where(periods < steps, periods, -1)
    return RowIndexer(frame, series, dates, periods, replace(past, index=index), {})


def _match_series(labels: pd.Index, table_labels: pd.Index, by: list[str]) -> Array:
    """Return each series' index in `table_labels`, which may have only the levels `by`."""
    if not by:
        return np.zeros(len(labels), int)
    return table_labels.get_indexer(
        labels.droplevel([name for name in labels.names if name not in by])
    )


def read_future(
    past: SeriesTable,
    covariate_lags: dict[str, int],
    schema: InputSchema,
    steps: int,
    exog: Data,
    max_lead: int = 0,
) -> tuple[SeriesTable, dict[int, str]]:
    """Return the next `steps` periods, and the errors of series that lack values for them.

    `covariate_lags` has each covariate's minimum lag. A time-invariant one may be omitted. The
    table also has the `max_lead` later periods that leads reach.
    """
    forecast_steps = steps
    steps += max_lead
    frame = pd.DataFrame() if exog is None else as_frame(exog)
    by = [name for name in schema.modes if has_column(frame, name)]
    time = replace(past.time, index=past.time.generate_future_labels(steps))
    columns = {}
    errors: dict[int, str] = {}
    if len(frame):
        indexer = _build_future_indexer(frame, past.time, schema, by, steps)
        time = indexer.time
        series_indices = _match_series(past.labels, indexer.series.labels, by)
        indexer.find_present_entries()
    for key, source in get_column_sources(list(covariate_lags), schema).items():
        past_column = past.columns[key]
        required_count = forecast_steps - covariate_lags.get(key, 0)
        is_given = len(frame) > 0 and has_column(frame, source) and key not in schema.modes
        if required_count <= 0 or (
            not is_given and (past_column.values == past_column.values[:, :1]).all()
        ):
            columns[key] = Column(
                past_column.values[:, -1:].repeat(steps, axis=1), past_column.levels
            )
            continue
        message = (
            f"Future values of {source!r} are required for {time.describe_row(0)} to "
            f"{time.describe_row(required_count - 1)}"
        )
        if not is_given:
            labels = format_names([*get_time_columns(schema), *schema.modes])
            raise InputError(f"{message}. Pass exog=, a frame with that column and {labels}.")
        new_column, observed_mask = indexer.read_column(source, past_column.is_number)
        if new_column.values.dtype == bool and past_column.is_number:
            new_column = Column(new_column.values.view(np.uint8))
        new_column = new_column.select_series(series_indices)
        observed_mask = observed_mask[series_indices] & (series_indices >= 0)[:, None]
        for k in np.flatnonzero(~observed_mask[:, :required_count].all(axis=1)).tolist():
            errors.setdefault(
                k,
                f"{message}, but exog has none for {time.describe_row(observed_mask[k].argmin())}.",
            )
        columns[key] = new_column.impute_missing(observed_mask)
    if len(frame) and past.columns:
        errors |= {
            k: indexer.errors[series_index]
            for k, series_index in enumerate(series_indices)
            if series_index in indexer.errors
        }
    validate_any_series_left(
        len(past) - len(errors), build_failure_table(past.labels, errors, "forecast")
    )
    counts = np.full((len(past), steps), np.nan)
    return SeriesTable(past.name, past.labels, time, counts, columns), errors
