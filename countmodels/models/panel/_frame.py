"""The user's frame, whose columns label results and clusters after the sample is read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import get_column, has_column
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._sources import align_rows
from countmodels.data._subset import read_subset_mask
from countmodels.models.panel._table import PanelTable

# A column is tested on this many rows before it is tested on all of them.
_SCREENED_ROW_COUNT = 200


def _fill_frame_rows(table: PanelTable) -> Array:
    frame_rows = table.frame_rows
    if not (added_mask := frame_rows < 0).any():
        return frame_rows
    entity_rows = np.zeros(table.index.entity_count, int)
    entity_rows[table.index.entity_codes[~added_mask]] = frame_rows[~added_mask]
    return np.where(added_mask, entity_rows[table.index.entity_codes], frame_rows)


def _is_grouping(values: Data, entity_codes: Array) -> bool:
    """Return whether `values` are text or integers that never change within an entity."""
    try:
        codes, labels = pd.factorize(values)
    except TypeError:
        return False
    if codes.min() < 0 or np.diff(codes)[np.diff(entity_codes) == 0].any():
        return False
    if labels.dtype.kind == "f":
        return bool((labels == np.round(labels)).all())
    return labels.dtype.kind in "iu" or all(
        isinstance(label, str | int) or (isinstance(label, float) and label.is_integer())
        for label in labels
    )


@dataclass(frozen=True)
class PanelFrame:
    """A copy-on-write `frame`, of which `subset_mask` marks the rows that were read."""

    frame: pd.DataFrame
    subset_mask: Array | None = None

    @classmethod
    def from_subset(cls, frame: pd.DataFrame, subset: Data) -> PanelFrame:
        """`subset` is a boolean mask or index labels, as in statsmodels."""
        subset_mask = None if subset is None else read_subset_mask(subset, frame)
        return cls(frame.copy(deep=False), subset_mask)

    @cached_property
    def selected_frame(self) -> pd.DataFrame:
        return self.frame if self.subset_mask is None else self.frame[self.subset_mask]

    def _select_values(self, values: Data, name: str) -> pd.Index:
        """Return `values` for each row of `selected_frame`."""
        frame = self.selected_frame
        if isinstance(values, str):
            if not has_column(frame, values):
                raise InputError(
                    f"{name} is {values!r}, which is not a column. The columns are "
                    f"{format_names(frame.columns)}."
                )
            return get_column(frame, values)
        values = to_pandas(values)
        if np.ndim(values) != 1:
            raise InputError(f"{name} must name a column, or have a value for each row.")
        if len(values) == len(self.frame):
            values = pd.Index(align_rows(values, self.frame.index, name), tupleize_cols=False)
            return values if self.subset_mask is None else values[self.subset_mask]
        if len(values) != len(frame):
            raise InputError(
                f"{name} has {len(values):,} values, but the data has {len(frame):,} rows. Pass "
                "one for each row, or the name of a column."
            )
        return pd.Index(align_rows(values, frame.index, name), tupleize_cols=False)

    def read_column(self, values: Data, name: str, table: PanelTable) -> pd.Index:
        """Return a column's name, or a value for each row of the frame, by row of `table`.

        A row that `fill_value` added has the value of another row of its entity.
        """
        return self._select_values(values, name)[_fill_frame_rows(table)]

    def find_entity_groups(self, table: PanelTable) -> dict[str, pd.Index]:
        """Return the columns of labels that group the entities, with a label for each entity."""
        frame = self.selected_frame
        index = table.index
        frame_rows = _fill_frame_rows(table)
        first_rows = frame_rows[np.minimum(index.starts[:-1], len(index) - 1)]
        head = frame.iloc[frame_rows[:_SCREENED_ROW_COUNT]]
        levels = {name: head.index.get_level_values(name) for name in head.index.names if name}
        candidates = levels | dict(zip(head.columns, head.to_numpy(object).T, strict=True))
        entity_name = table.entities.name
        duplicate_names = frame.columns[frame.columns.duplicated()]
        groups = {}
        for name, head_values in candidates.items():
            if not isinstance(name, str) or name == entity_name or name in duplicate_names:
                continue
            if _is_grouping(head_values, index.entity_codes[:_SCREENED_ROW_COUNT]):
                values = get_column(frame, name)
                if _is_grouping(values[frame_rows], index.entity_codes):
                    groups[name] = values[first_rows]
        return groups

    def to_series(self, values: Array, frame_rows: Array, name: str) -> pd.Series:
        """Return `values`, which belong to `frame_rows`, by row of the frame; NaN for the rest."""
        index = self.selected_frame.index
        # The last element takes the rows that `fill_value` added.
        result = np.full(len(index) + 1, np.nan)
        result[frame_rows] = values
        return pd.Series(result[:-1], index, name=name, copy=False)
