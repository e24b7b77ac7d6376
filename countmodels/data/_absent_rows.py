"""Covariates of the rows that an unbalanced panel lacks. Arrays are (periods, series)."""

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array


def impute_absent_rows(column: Array, counts: Array) -> Array:
    """Carry each series' last value of `column` into the periods that lack it and a count."""
    if column.shape[1] == 1 or not (absent_mask := pd.isna(column) & np.isnan(counts)).any():
        return column
    source_rows = np.where(absent_mask, 0, np.arange(len(column))[:, None])
    return np.take_along_axis(column, np.maximum.accumulate(source_rows), 0)


def find_carried_entries(column: Array, counts: Array) -> Array:
    """Mask the entries that `impute_absent_rows` may have filled, if the next value differs."""
    missing_mask = np.isnan(counts)
    if column.shape[1] == 1 or not missing_mask.any():
        return np.zeros(counts.shape, bool)
    rows = np.arange(len(column))[:, None]
    next_rows = np.minimum.accumulate(np.where(missing_mask, len(column) - 1, rows)[::-1])[::-1]
    previous_values = column[np.maximum(rows[:, 0] - 1, 0)]
    next_values = np.take_along_axis(column, next_rows, 0)
    return missing_mask & (column == previous_values) & (column != next_values)
