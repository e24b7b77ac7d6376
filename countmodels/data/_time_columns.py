"""Detection of a frame's time columns: those that `time=` names, and any that it omits."""

import re
from collections.abc import Container

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, collect_warnings, warn
from countmodels._utils._typing import Data
from countmodels.data._columns import get_column, has_column, is_name
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._frequency import compute_regularity
from countmodels.data.calendar._labels import describe, parse_times
from countmodels.data.calendar._numbers import are_plausible_years

_TIME_NAME = re.compile(
    r"(^|[\W_])(date|time|year|month|week|day|period|quarter)s?$", re.IGNORECASE
)
_ISO_START = re.compile(r"\d{4}-(\d\d|W\d\d)($|-\d\d)|\d{4}Q\d$")
# Rows at the end that may be a total or a note.
_MAX_FOOTER_ROWS = 3
_MIN_DATE_COLUMNS = 4
_MIN_DISTINCT_DATES = 3
# A longer list of strings in time= contains labels, not column names.
MAX_TIME_COLUMNS = 6
# The range of lengths of text that may be a date.
_MIN_LABEL_LENGTH = 4
_MAX_LABEL_LENGTH = 40


def has_time_columns(frame: Data, time: Data) -> bool:
    """Return whether `time` names columns of `frame`. A list may instead hold the dates."""
    if time is None or not isinstance(frame, pd.DataFrame):
        return False
    if is_name(time) and not isinstance(time, str):
        return any(has_column(frame, name) for name in time[:MAX_TIME_COLUMNS])
    return np.ndim(time) == 0 and has_column(frame, time)


def get_time_labels(frame: pd.DataFrame, time: Data) -> pd.Index:
    """Return the column `time`, or a MultiIndex of several columns."""
    if np.ndim(time) == 0:
        return get_column(frame, time)
    columns = [get_column(frame, name) for name in time]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns, names=list(time))


def _is_date_dtype(dtype: Data) -> bool:
    return dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)


def _try_parse_dates(values: pd.Index) -> tuple[pd.Index, int] | None:
    """Return the dates or years, and the number of trailing rows that are not dates."""
    for footer_length in range(min(_MAX_FOOTER_ROWS + 1, len(values) - 2)):
        try:
            with collect_warnings():
                labels = parse_times(values[: len(values) - footer_length], ParseContext(""))
        except InputError:
            continue
        is_years = labels.dtype.kind == "i" and are_plausible_years(labels)
        is_time = labels.dtype.kind != "i" or (is_years and _TIME_NAME.search(str(values.name)))
        return (labels, footer_length) if is_time else None
    return None


def _is_ordered_iso(values: pd.Index) -> bool:
    """Return whether `values` is increasing ISO text, which sorts by date without parsing."""
    endpoints = [value for value in (values[0], values[-1]) if isinstance(value, str)]
    if (
        len(endpoints) < 2
        or pd.api.types.infer_dtype(values) != "string"
        or not all(map(_ISO_START.match, endpoints))
    ):
        return False
    return not values.hasnans and bool((values.array[1:] > values.array[:-1]).all())


def _describe_order_conflict(values: pd.Index) -> str | None:
    """Describe how the dates conflict with row order: "" if they agree, None if uninformative."""
    if _is_ordered_iso(values):
        return ""
    if values.dtype.kind == "O":
        values = values[~values.isin(["", " "])]
    if (parsed_dates := _try_parse_dates(values.dropna())) is None or parsed_dates[
        0
    ].nunique() < _MIN_DISTINCT_DATES:
        return None
    labels, footer_length = parsed_dates
    if footer_length:
        return f"ends in {values[-footer_length]!r}, which is not a date"
    if not labels.is_monotonic_increasing:
        return "is not in order"
    if labels.is_unique:
        return ""
    if labels.dtype.kind == "i":
        # Years repeat in any monthly table.
        return None
    return f"repeats {describe(labels[labels.duplicated()][0])}"


def _may_be_time(frame: pd.DataFrame, column_index: int, name: object, dtype: Data) -> bool:
    if _is_date_dtype(dtype):
        return True
    if dtype.kind != "O":
        return dtype.kind in "iuf" and bool(_TIME_NAME.search(str(name)))
    if not pd.api.types.is_scalar(frame.iat[0, column_index]):
        return False
    first_text = str(frame.iat[0, column_index])
    return _MIN_LABEL_LENGTH <= len(first_text) <= _MAX_LABEL_LENGTH and any(
        map(str.isdigit, first_text)
    )


def check_row_order(
    frame: pd.DataFrame, response_names: Container[object], consecutive: bool
) -> None:
    """Warn or raise if a column of dates contradicts the row order of `frame`, without time=."""
    columns = enumerate(zip(frame.columns, frame.dtypes.tolist(), strict=True))
    candidates = [
        pd.Index(frame.iloc[:, column_index])
        for column_index, (name, dtype) in (columns if len(frame) else ())
        if name not in response_names and _may_be_time(frame, column_index, name, dtype)
    ]
    date_columns = [values.dropna() for values in candidates if _is_date_dtype(values.dtype)]
    if date_columns and not any(values.is_monotonic_increasing for values in date_columns):
        name = date_columns[0].name
        raise InputError(
            f"The rows are not in the order of the dates in {name!r}. Pass time={name!r}."
        )
    if consecutive or any(
        values.is_monotonic_increasing and values.is_unique for values in date_columns
    ):
        return
    conflicts = []
    for values in candidates:
        if (conflict := _describe_order_conflict(values)) == "":
            return
        conflicts += [(values.name, conflict)] if conflict else []
    for name, conflict in conflicts[:1]:
        warn(
            f"The column {name!r} {conflict}, but without time= the rows are treated as "
            f"consecutive periods. Pass time={name!r}, with modes= for a table of several series; "
            "or consecutive=True if the row order is correct.",
            TimeIndexWarning,
        )


def validate_time_orientation(table: pd.DataFrame) -> None:
    """Raise InputError if the columns of a wide, undated `table` are consecutive periods."""
    labels = table.columns
    if (
        labels.nlevels > 1
        or len(labels) < _MIN_DATE_COLUMNS
        or (parsed_dates := _try_parse_dates(labels.rename("year"))) is None
    ):
        return
    dates = parsed_dates[0]
    # Years also label series, such as cohorts, unless names label the rows.
    is_ambiguous = dates.dtype.kind == "i" and table.index.dtype.kind in "iu"
    if not is_ambiguous and dates.is_unique and compute_regularity(dates) == 1:
        raise InputError(
            f"The columns are periods, from {describe(dates.min())} to {describe(dates.max())}, "
            "but each row must be a period and each column a series. Transpose the table with .T, "
            "or pass time= if the columns are series."
        )
