"""Series that start late or end early, in a ragged panel. Arrays are (periods, series)."""

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array

# A shorter absence at either end is more likely an error, and is an ordinary missing value.
_MIN_ABSENCE = 3


def find_periods_outside_spans(counts: Array, ended_mask: Array | None = None) -> Array:
    """Return a mask of the periods before each series' first count and after its last.

    The series in `ended_mask` ended earlier, and may be absent for any number of periods.
    """
    observed_mask = ~np.isnan(counts)
    leading_mask = ~np.logical_or.accumulate(observed_mask)
    trailing_mask = ~np.logical_or.accumulate(observed_mask[::-1])[::-1]
    outside_mask = leading_mask & (leading_mask.sum(axis=0) >= _MIN_ABSENCE)
    outside_mask |= trailing_mask & (trailing_mask.sum(axis=0) >= _MIN_ABSENCE)
    outside_mask &= observed_mask.any(axis=0)
    if ended_mask is not None:
        outside_mask |= leading_mask & ended_mask
    return outside_mask & observed_mask.any(axis=1, keepdims=True)


def find_imputed_entries(column: Array, counts: Array) -> Array:
    """Return a mask of the entries of `column` that `impute_outside_spans` may have filled.

    They lie before or after a series' span, and all repeat its nearest value.
    """
    missing_mask = np.isnan(counts)
    imputed_mask = np.zeros(counts.shape, bool)
    if column.shape[1] == 1 or not missing_mask.any() or (column == column[0]).all():
        return imputed_mask
    for order in (slice(None), slice(None, None, -1)):
        outside_mask = np.logical_and.accumulate(missing_mask[order])
        nearest = np.take_along_axis(column[order], outside_mask.argmin(axis=0)[None], 0)
        is_repeated = (column[order] == nearest).all(axis=0, where=outside_mask)
        imputed_mask[order] |= outside_mask & is_repeated
    return imputed_mask


def impute_outside_spans(column: Array, counts: Array) -> Array:
    """Impute a covariate outside each series' span with that series' nearest value.

    A series with no count takes another's values. No term of the likelihood uses imputed values.
    """
    if column.shape[1] == 1 or not (missing_mask := pd.isna(column)).any():
        return column
    observed_mask = ~np.isnan(counts)
    rows = np.arange(len(counts))[:, None]
    first_index = observed_mask.argmax(axis=0)
    last_index = len(counts) - 1 - observed_mask[::-1].argmax(axis=0)
    nearest = np.take_along_axis(column, np.clip(rows, first_index, last_index), 0)
    column = np.where(missing_mask, nearest, column)
    fallback = np.take_along_axis(column, observed_mask.argmax(axis=1)[:, None], 1)
    return np.where(missing_mask & ~observed_mask.any(axis=0), fallback, column)
