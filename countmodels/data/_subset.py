"""`subset=`: the selection of rows, without joining the periods on either side of a gap."""

from dataclasses import replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._records import CENSORED, InputRows, InputSchema, Records, assemble_records
from countmodels.data._sources import align_rows
from countmodels.data.calendar._build import SpacingOptions, read_axis
from countmodels.data.calendar._labels import find_missing_labels


def _read_label_mask(labels: Data, index: pd.Index) -> Array:
    try:
        positions = pd.Series(np.arange(len(index)), index).loc[labels].to_numpy()
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"subset must be a boolean mask or labels of the data's index. {error}"
        ) from None
    if index.is_unique and len(np.unique(positions)) < len(positions):
        repeated_labels = index[positions[pd.Index(positions).duplicated()]].unique()
        raise InputError(
            f"subset repeats the index labels {format_names(repeated_labels, 3)}. List each once; "
            "a mask must hold True and False, not 1 and 0."
        )
    return np.isin(np.arange(len(index)), positions)


def read_subset_mask(subset: Data, frame: pd.DataFrame) -> Array:
    """Return the mask of the rows of `frame` that ``frame.loc[subset]`` selects."""
    subset = to_pandas(subset(frame) if callable(subset) else subset, None, frame.index)
    if isinstance(subset, slice):
        mask = _read_label_mask(subset, frame.index)
    elif not pd.api.types.is_list_like(subset) or getattr(subset, "ndim", 1) != 1:
        raise InputError(
            "subset must be a boolean mask or a list of index labels, such as data['year'] > 2000, "
            f"got {subset if np.isscalar(subset) else type(subset).__name__!r}."
        )
    elif (
        pd.api.types.infer_dtype(
            values := list(subset) if isinstance(subset, set | range) else subset
        )
        == "boolean"
    ):
        if isinstance(values, pd.Series) and len(values) > len(frame) and values.index.is_unique:
            values = values[values.index.isin(frame.index)]
        if len(values) != len(frame):
            raise InputError(
                f"subset has {len(subset):,} values, but the data has {len(frame):,} rows."
            )
        values = pd.array(align_rows(values, frame.index, "subset"), "boolean")
        mask = values.to_numpy(bool, na_value=False)
    else:
        mask = _read_label_mask(list(values), frame.index)
    if not mask.any():
        raise InputError("subset selects no rows. Select at least one.")
    return mask


def _take_rows(rows: InputRows, row_numbers: Array) -> InputRows:
    empty_mask = None if rows.empty_mask is None else rows.empty_mask[row_numbers]
    return replace(rows.take(row_numbers), empty_mask=empty_mask)


def _find_undated_gaps(mask: Array, schema: InputSchema) -> Array:
    gap_mask = np.logical_or.accumulate(mask) & np.logical_or.accumulate(mask[::-1])[::-1] & ~mask
    if gap_mask.any() and schema.missing == "raise" and not schema.consecutive:
        raise InputError(
            f"subset excludes row {gap_mask.argmax()} between rows that it selects, and there are "
            "no dates. Pass time=, or missing='skip' to keep the excluded rows as periods without "
            "a count, or consecutive=True to treat the selected rows as consecutive periods."
        )
    return gap_mask & (schema.missing == "skip" or not schema.consecutive)


def _find_dated_gaps(rows: InputRows, mask: Array, schema: InputSchema) -> Array:
    """Return the mask of the excluded rows that lie within the selected periods and series."""
    candidate_mask = ~find_missing_labels(rows.labels)
    for labels in rows.keys.values():
        candidate_mask &= labels.isin(labels[mask].unique())
    gap_mask = np.zeros(len(mask), bool)
    selected_mask = mask[candidate_mask]
    if selected_mask.all() or not selected_mask.any():
        return gap_mask
    try:
        with collect_warnings():
            time, periods = read_axis(
                rows.labels[candidate_mask], SpacingOptions(consecutive=True), schema.week_system
            )
    except InputError:
        # The excluded rows may have invalid dates. A gap is then an absent period, and an error.
        if schema.fill_value is not None or schema.consecutive:
            raise
        return gap_mask
    cells = pd.MultiIndex.from_arrays([periods, *(k[candidate_mask] for k in rows.keys.values())])
    span_mask = (periods >= periods[selected_mask].min()) & (
        periods <= periods[selected_mask].max()
    )
    is_gap = span_mask & ~cells.isin(cells[selected_mask])
    if is_gap.any() and cells[span_mask].has_duplicates:
        raise InputError(
            f"subset selects no row at {time.describe_row(periods[is_gap].min())}, between periods "
            "that it selects. The data has several rows per period, so it is not known whether "
            "that row is excluded or absent. Pass the rows of the modelled series as data, and "
            "select the periods with subset."
        )
    gap_mask[candidate_mask] = is_gap
    return gap_mask


def select_rows(rows: InputRows, mask: Array, schema: InputSchema) -> tuple[InputRows, Array]:
    """Return the rows in `mask` and in its gaps, and their positions among `rows`."""
    gap_mask = (
        _find_dated_gaps(rows, mask, schema) if rows.dated else _find_undated_gaps(mask, schema)
    )
    row_numbers = np.flatnonzero(mask | gap_mask)
    return _take_rows(rows, row_numbers), row_numbers


def _replace_counts(rows: InputRows, gap_mask: Array, count: float) -> InputRows:
    """Return `rows` with the exact `count` in `gap_mask`."""

    def replace_values(values: Array, value: float) -> Array:
        values = values.astype(float if values.dtype.kind in "biuf" else object)
        values[gap_mask] = value
        return values

    columns = rows.columns.copy()
    if CENSORED in columns:
        columns[CENSORED] = replace_values(columns[CENSORED], np.nan)
    responses = {name: replace_values(values, count) for name, values in rows.responses.items()}
    return replace(rows, responses=responses, columns=columns)


def assemble_subset_records(rows: InputRows, gap_mask: Array, schema: InputSchema) -> Records:
    """Assemble `rows`. Those in `gap_mask` are periods with covariates and no count."""
    if not gap_mask.any():
        return assemble_records(rows, schema)
    masked_rows = _replace_counts(rows, gap_mask, np.nan)
    if schema.missing == "skip":
        return assemble_records(masked_rows, schema)
    # Any other missing count or absent row is still an error.
    assemble_records(_replace_counts(rows, gap_mask, 0), schema)
    with collect_warnings():
        return assemble_records(masked_rows, replace(schema, missing="skip"))
