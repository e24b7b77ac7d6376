"""Mapping of a long table's rows to (series, periods) arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import get_column
from countmodels.data._records import InputSchema
from countmodels.data._values import (
    MAX_COUNT,
    as_array,
    as_counts,
    as_covariate,
    as_numbers,
    is_missing,
    validate_distinct_levels,
)
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._build import SpacingOptions
from countmodels.data.calendar._components import infer_year_start
from countmodels.data.calendar._labels import describe
from countmodels.data.long_table._rows import (
    Factorization,
    assign_appended_periods,
    assign_periods,
    count_rows_per_label,
    factorize_columns,
    has_missing_level,
    iter_frame_chunks,
)
from countmodels.data.long_table._table import Column

# 8 GB of counts.
_MAX_ELEMENT_COUNT = 1_000_000_000
_LEVEL_SAMPLE_SIZE = 200


def get_time_columns(schema: InputSchema) -> list[Data]:
    return list(schema.time) if isinstance(schema.time, tuple) else [schema.time]


@dataclass
class RowIndexer:
    """The series and period of each row of a frame, as a series code and a date code.

    `periods` gives each date's index in `time`, or -1. `errors` has each series' first error.
    """

    frame: pd.DataFrame
    series: Factorization
    dates: Array
    periods: Array
    time: TimeAxis
    errors: dict[int, str]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.series.labels), len(self.time)

    def scatter_values(
        self, read: Callable[[slice, pd.DataFrame], Data], fill_value: Data
    ) -> Array:
        """Scatter the rows' values to (series, periods), in the type of `fill_value`."""
        size = self.shape[0] * self.shape[1]
        # Rows that have no period go to an extra element.
        result = np.full(size + 1, fill_value)
        for rows, chunk in iter_frame_chunks(self.frame):
            periods = self.periods[self.dates[rows]]
            flat_indices = self.series.codes[rows] * np.int64(self.shape[1]) + periods
            flat_indices[periods < 0] = size
            result[flat_indices] = read(rows, chunk)
        return result[:size].reshape(self.shape)

    def find_present_entries(self) -> Array:
        """Return a mask of the entries that have a row. A series with duplicate rows fails."""
        present_mask = self.scatter_values(lambda rows, chunk: np.True_, False)
        expected_counts = np.zeros(self.shape[0], int)
        for rows, _ in iter_frame_chunks(self.frame):
            series_codes = self.series.codes[rows][(self.periods >= 0)[self.dates[rows]]]
            expected_counts += np.bincount(series_codes, minlength=self.shape[0])
        if (expected_counts > present_mask.sum(axis=1)).any():
            last_rows = self.scatter_values(
                lambda rows, chunk: np.arange(rows.start, rows.stop), -1
            )
            for rows, _ in iter_frame_chunks(self.frame):
                series = self.series.codes[rows]
                periods = self.periods[self.dates[rows]]
                duplicate_mask = (periods >= 0) & (
                    last_rows[series, periods] != np.arange(rows.start, rows.stop)
                )
                first_duplicates = np.flatnonzero(duplicate_mask)[
                    np.unique(series[duplicate_mask], return_index=True)[1]
                ]
                for row in first_duplicates:
                    self.errors.setdefault(
                        int(series[row]),
                        f"There are duplicate rows at {self.time.describe_row(periods[row])}. "
                        "Aggregate them, or add the column that distinguishes them to by=.",
                    )
        return present_mask

    def to_floats(self, rows: slice, values: Array, name: str, is_count: bool) -> Array:
        """Convert `values` to floats. A series with an invalid value fails, and has NaN there."""
        if values.dtype.kind in "biuf":
            floats = values.astype(float, copy=False)
        else:
            codes, distinct = pd.factorize(values)
            floats = np.append([_parse_number(label, is_count) for label in distinct], np.nan)[
                codes
            ]
        invalid_mask = np.isinf(floats)
        if is_count:
            invalid_mask |= (floats < 0) | (floats > MAX_COUNT)
            invalid_mask |= values.dtype.kind not in "biu" and floats > np.floor(floats)
        if not invalid_mask.any():
            return floats
        series = self.series.codes[rows]
        for row in np.flatnonzero(invalid_mask)[
            np.unique(series[invalid_mask], return_index=True)[1]
        ]:
            value = values[row : row + 1].tolist()[0]
            period = self.periods[self.dates[rows][row]]
            kind = "an integer from 0 to 2**53" if is_count else "a finite plain number"
            self.errors.setdefault(
                int(series[row]),
                f"{name!r} is {value!r} at {self.time.describe_row(period)}, which is not {kind}. "
                "Correct the value, or set it to NaN.",
            )
        return np.where(invalid_mask, np.nan, floats)

    def read_column(self, name: str, is_number: bool | None) -> tuple[Column, Array]:
        """Return the covariate `name`, and the mask of its observed values.

        Text is an error if `is_number`, which None infers from whether most values are numbers.
        """
        dtype = get_column(self.frame.iloc[:1], name).dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "biu":
            values = self.scatter_values(lambda rows, chunk: get_column(chunk, name), dtype.type(0))
            return Column(values), self.scatter_values(lambda rows, chunk: np.True_, False)
        if dtype.kind == "f" or is_number:

            def read(rows: slice, chunk: pd.DataFrame) -> Array:
                return self.to_floats(rows, as_array(get_column(chunk, name)), name, False)

            values = self.scatter_values(read, np.float32("nan") if dtype == np.float32 else np.nan)
            return Column(values), ~np.isnan(values)
        codes, labels = factorize_columns(self.frame, [name])
        missing_mask = is_missing(as_array(labels))
        if is_number is None and _are_mostly_numbers(labels[~missing_mask]):
            return self.read_column(name, True)
        levels = as_covariate(as_array(labels[~missing_mask]))
        size = int((~missing_mask).sum())
        level_indices = np.where(missing_mask, size, np.cumsum(~missing_mask) - 1)
        missing_code = np.min_scalar_type(size).type(size)
        values = self.scatter_values(lambda rows, chunk: level_indices[codes[rows]], missing_code)
        return Column(values, levels), values < size


def _parse_number(value: object, is_count: bool) -> float:
    """Parse `value`, or return infinity if it is not a plain number."""
    try:
        convert = as_counts if is_count else as_numbers
        return float(convert(np.array([value], object), "", str)[0])
    except InputError:
        return np.inf


def _are_mostly_numbers(levels: pd.Index) -> bool:
    """Return whether most `levels` are numeric text. All-digit levels may be category codes."""
    sample = levels[:: len(levels) // _LEVEL_SAMPLE_SIZE + 1]
    texts = [level for level in sample if isinstance(level, str)]
    if isinstance(levels, pd.CategoricalIndex) or all(str(k).isdigit() for k in levels):
        return False
    return 2 * sum(np.isfinite(_parse_number(text, False)) for text in texts) > len(sample)


def build_row_indexer(
    frame: pd.DataFrame, schema: InputSchema, after: TimeAxis | None
) -> RowIndexer:
    if not len(frame):
        raise InputError("There are no counts: the data is empty. Pass at least one row.")
    single_series = Factorization(np.zeros(len(frame), np.int32), pd.Index([0], name="series"))
    series = factorize_columns(frame, schema.modes) if schema.modes else single_series
    for k, name in enumerate(schema.modes):
        observed_levels = series.labels.get_level_values(k).unique()
        if observed_levels.dtype.kind == "O":
            validate_distinct_levels(
                observed_levels[~has_missing_level(observed_levels)].tolist(), name
            )
    times = factorize_columns(frame, get_time_columns(schema))
    if after is None:
        year_start = 1
        if times.labels.nlevels > 1:
            year_start = infer_year_start(times.labels[pd.unique(times.codes)], schema.week_system)
        spacing = SpacingOptions(
            schema.consecutive, schema.fill_value is not None, None, year_start
        )
        time, periods = assign_periods(times, spacing, schema.week_system)
    else:
        time, periods = assign_appended_periods(times, after)
    if len(series.labels) * len(time) > _MAX_ELEMENT_COUNT:
        raise InputError(
            f"{len(series.labels):,} series of {len(time):,} periods exceed the limit of "
            f"{_MAX_ELEMENT_COUNT:,} counts. Check time= and by=, or fit the series in batches."
        )
    if after is None and len(time) > 1 and len(series.labels) == len(frame):
        raise InputError(
            f"Every row has its own label in by={format_names(schema.modes)}, so each series would "
            "have one count. Name the columns that label the series, not a row identifier."
        )
    errors = {}
    if (missing_mask := has_missing_level(series.labels)).any():
        sizes = count_rows_per_label(series)
        for k in np.flatnonzero(missing_mask).tolist():
            errors[k] = (
                f"These {sizes[k]} rows have a missing series label. Fill it in, or drop those "
                "rows."
            )
    if (periods < 0).any():
        for row in np.flatnonzero((periods < 0)[times.codes]):
            errors.setdefault(
                int(series.codes[row]),
                f"Its date {describe(times.labels[times.codes[row]])!r} is missing, or not on the "
                "calendar of the other series. Correct the date.",
            )
    return RowIndexer(frame, series, times.codes, periods, time, errors)
