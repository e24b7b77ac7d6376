"""The `groups` and `time` of `cov_kwds`, as a label for each period and series."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._input_source import SourcedRecords
from countmodels.data._panel import Panel
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._labels import parse_times
from countmodels.estimation._sandwich import Grouping

_SERIES_NAME = "series"


def _factorize(values: Data, option: str) -> tuple[Array, list[str]]:
    """Return codes, which are -1 for a missing label and in time order for "time", and levels."""
    codes, levels = pd.factorize(pd.Series(values), sort=option == "time")
    if option == "time" and levels.inferred_type == "string":
        order = parse_times(levels, ParseContext("cov_kwds['time']")).argsort()
        codes = np.append(order.argsort(), -1)[codes]
        levels = levels[order]
    return codes, list(map(str, levels))


def _build_grouping(name: str | None, codes: Array, levels: list[str]) -> Grouping:
    """Return the grouping with one row of `codes`, or one column, if the others repeat it."""
    for axis in (0, 1) if codes.shape[1] > 1 else ():
        shared_codes = codes.max(axis=axis, keepdims=True)
        # The rows that `append` read say nothing about earlier periods.
        is_complete = axis == 1 or (codes >= 0).any(axis=1).all()
        if is_complete and ((codes == shared_codes) | (codes < 0)).all():
            return Grouping(name, shared_codes, levels)
    return Grouping(name, codes, levels)


def _read_table(table: Array, name: str | None, option: str) -> Grouping:
    codes, levels = _factorize(table.ravel(), option)
    return _build_grouping(name, codes.reshape(table.shape), levels)


def build_series_grouping(panel: Panel) -> Grouping:
    layout = panel.layout
    name = layout.modes[0] if len(layout.modes) == 1 else _SERIES_NAME
    return Grouping(name, np.arange(layout.size)[None], layout.series_names)


def split_at_time_resets(time: Grouping) -> Grouping:
    """Start a group wherever `time` decreases, as statsmodels does for a stacked panel."""
    labelled_mask = time.codes[:, 0] >= 0
    codes = np.full_like(time.codes, -1)
    codes[labelled_mask, 0] = np.cumsum(np.diff(time.codes[labelled_mask, 0], prepend=0) < 0)
    return Grouping(None, codes, list(map(str, range(codes.max() + 1))))


def _read_axis(panel: Panel, name: str) -> Grouping | None:
    """Return the grouping by a mode, or by period, if `name` is the name of one."""
    layout = panel.layout
    if name in layout.modes:
        axis = layout.get_axis(name)
        codes = np.unravel_index(np.arange(layout.size), layout.shape)[axis]
        return Grouping(name, codes[None], list(map(str, layout.levels[axis])))
    if name in (panel.schema.time, panel.time.index.name):
        return Grouping(name, np.arange(len(panel.time))[:, None], list(map(str, panel.time.index)))
    return build_series_grouping(panel) if name == _SERIES_NAME and layout.modes else None


def _read_rows(records: SourcedRecords, values: Data, name: str | None, option: str) -> Grouping:
    positions = records.source.align(values, f"cov_kwds[{option!r}]")
    codes, levels = _factorize(values, option)
    return _build_grouping(name, records.scatter_codes(np.append(codes, -1)[positions]), levels)


def _read_name(panel: Panel, name: str, option: str) -> Grouping | None:
    records = panel.records
    if name in panel.layout.modes or name in (panel.schema.time, panel.time.index.name):
        return _read_axis(panel, name)
    if name in records.columns and name in panel.design.inputs:
        return _read_table(records.columns[name], name, option)
    if isinstance(records, SourcedRecords):
        column = records.source.find_column(name)
        if column is not None:
            return _read_rows(records, column, name, option)
    return _read_axis(panel, name)


def _is_table(panel: Panel, values: Data) -> bool:
    """Return whether `values` has a column for each series, unlike a pair of groupings."""
    layout = panel.layout
    if isinstance(values, pd.DataFrame):
        return values.shape[1] == layout.size and set(values.columns) == set(layout.columns)
    shapes = [(len(panel.time), *shape) for shape in (layout.shape, (layout.size,))]
    return isinstance(values, np.ndarray) and layout.size > 2 and values.shape in shapes


def _has_labels(index: pd.Index, labels: pd.Index) -> bool:
    """Return whether `index` has all `labels`, and is not merely a longer run of row numbers."""
    if not index.is_unique or index.nlevels != labels.nlevels or not labels.isin(index).all():
        return False
    is_named = index.name is not None and index.name == labels.name
    return index.dtype.kind not in "iu" or is_named or len(index) == len(labels)


def _read_labels(panel: Panel, values: pd.Series | pd.Index, option: str) -> Grouping:
    """Read one-dimensional `values`: by the user's row, by series, or by period."""
    layout = panel.layout
    records = panel.records if isinstance(panel.records, SourcedRecords) else None
    name = None
    if isinstance(values, pd.Series):
        name = values.name if isinstance(values.name, str) else None
        if records is None or not records.source.is_indexed_like(values):
            if layout.modes and _has_labels(values.index, layout.columns):
                return _read_table(values.reindex(layout.columns).to_numpy()[None], name, option)
            if panel.time.dated and _has_labels(values.index, panel.time.index):
                table = values.reindex(panel.time.index).to_numpy()[:, None]
                return _read_table(table, name, option)
    if records is None:
        raise InputError(
            f"cov_kwds[{option!r}] cannot be matched to the original rows, which a loaded model "
            "does not keep. Pass the name of a mode or of a column in the formula, or a Series "
            "indexed by date or by series."
        )
    is_wide = bool(layout.modes) and not records.source.rows.keys
    is_per_series = is_wide and layout.size == len(values) != records.source.row_count
    if is_per_series and isinstance(values, pd.Index):
        return _read_table(values.to_numpy()[None], name, option)
    return _read_rows(records, values, name, option)


def read_grouping(panel: Panel, values: Data, option: str) -> Grouping:
    """Read `cov_kwds[option]`: a name, or labels by row, series, or period and series."""
    if isinstance(values, str):
        if grouping := _read_name(panel, values, option):
            return grouping
        names = [*panel.layout.modes, *panel.design.inputs]
        raise InputError(
            f"cov_kwds[{option!r}] names {values!r}, which is not a mode or a column that the "
            f"model holds. Pass the labels{f', or one of {format_names(names)}' if names else ''}."
        )
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if _is_table(panel, values):
        if isinstance(values, pd.DataFrame):
            values = values.reindex(index=panel.time.index, columns=panel.layout.columns)
        return _read_table(np.asarray(values).reshape(len(panel.time), -1), None, option)
    if np.ndim(values) != 1:
        raise InputError(
            f"cov_kwds[{option!r}] must be a name or have one label for each row, got shape "
            f"{np.shape(values)}."
        )
    has_index = isinstance(values, pd.Series | pd.Index)
    return _read_labels(panel, values if has_index else pd.Index(values), option)


def _is_grouping(panel: Panel, item: Data) -> bool:
    """Return whether `item` of a list is a whole grouping, and not the label of one row."""
    if isinstance(item, str):
        return _read_name(panel, item, "groups") is not None
    return bool(np.ndim(item)) and len(item) > 2


def read_groupings(panel: Panel, values: Data) -> tuple[Grouping, ...]:
    """Read `cov_kwds["groups"]`, which may be a sequence or the columns of several groupings."""
    if not isinstance(values, str | Mapping | list | tuple):
        converted = to_pandas(values, None)
        is_unlabelled = isinstance(converted, pd.Series) and converted is not values
        values = pd.Index(converted) if is_unlabelled else converted
    items = [values]
    if isinstance(values, list | tuple):
        if len(values) <= 2 or all(_is_grouping(panel, item) for item in values):
            items = list(values)
        elif np.ndim(values[0]):
            items = list(np.array(values, object).T)
    elif np.ndim(values) == 2 and not _is_table(panel, values):
        is_frame = isinstance(values, pd.DataFrame)
        items = [column for _, column in values.items()] if is_frame else list(values.T)
    if not 1 <= len(items) <= 2:
        raise InputError(f"cov_kwds['groups'] must have one or two groupings, got {len(items)}.")
    return tuple(read_grouping(panel, item, "groups") for item in items)


def _to_label_table(grouping: Grouping, panel: Panel) -> pd.DataFrame:
    """Return the labels by period and series, with None where there is none."""
    codes = np.broadcast_to(grouping.codes, (len(panel.time), panel.layout.size))
    labels = np.array([*grouping.levels, None], object)[codes]
    return pd.DataFrame(labels, panel.time.index, panel.layout.columns, object)


def describe_grouping(grouping: Grouping, panel: Panel) -> str | pd.DataFrame:
    """Return a value from which `read_grouping` gives `grouping` on any part of `panel`."""
    axis = grouping.name and _read_axis(panel, grouping.name)
    if axis and axis.codes.shape == grouping.codes.shape:
        pairs = np.unique(np.c_[axis.codes.ravel(), grouping.codes.ravel()], axis=0)
        if len(pairs) == len(axis.levels) == len(grouping.levels):
            return str(grouping.name)
    codes = np.broadcast_to(grouping.codes, (len(panel.time), panel.layout.size))
    table = pd.DataFrame(codes, panel.time.index, panel.layout.columns)
    return table.where(table >= 0)


def transfer_grouping(grouping: Grouping, source: Panel, target: Panel, option: str) -> Grouping:
    """Return the labels of `target`: from its data, else those of the same period or series."""
    name = describe_grouping(grouping, source)
    if isinstance(name, str) and (axis := _read_axis(target, name)):
        return axis
    is_by_series = len(grouping.codes) == 1 and source.layout.columns.equals(target.layout.columns)
    table = _to_label_table(grouping, target if is_by_series else source).reindex(
        index=target.time.index, columns=target.layout.columns
    )
    if named_grouping := grouping.name and _read_name(target, grouping.name, option):
        table = _to_label_table(named_grouping, target).combine_first(table)
    labels = table.to_numpy().ravel()
    # The earlier levels come first, which keeps "time" in order.
    codes, levels = _factorize(np.append(np.array(grouping.levels, object), labels), "groups")
    return _build_grouping(grouping.name, codes[-len(labels) :].reshape(table.shape), levels)


def validate_grouping(grouping: Grouping, panel: Panel, mask: Array, option: str) -> None:
    """Require a label for each count in `mask`, shape (periods, series)."""
    if (missing_mask := mask & (grouping.codes < 0)).any():
        location = panel.records.describe_location(missing_mask)
        raise InputError(
            f"cov_kwds[{option!r}] has no label at {location}. Give every count a label. To refit "
            "on new data, name a mode or a column that the new data has."
        )
