"""Which series a panel holds, and how results about them are labelled."""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label, Labelled
from countmodels._utils._validation import format_names
from countmodels.data._values import validate_distinct_levels


@dataclass(frozen=True)
class Layout:
    """The series of a tensor, in row-major order. One series has no modes.

    The data listed the levels of the `resorted` modes in another order. That is not saved.
    """

    name: str
    modes: tuple[str, ...] = ()
    levels: tuple[tuple[Label, ...], ...] = ()
    resorted: tuple[str, ...] = field(default=(), compare=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.levels)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def columns(self) -> pd.Index:
        if len(self.modes) > 1:
            return pd.MultiIndex.from_product(self.levels, names=self.modes)
        return self.get_mode_index(0) if self.modes else pd.Index([self.name])

    @cached_property
    def series_names(self) -> list[str]:
        if not self.modes:
            return [self.name]
        return [",".join(map(str, cell)) for cell in itertools.product(*self.levels)]

    def format_pair_name(self, row: int, column: int) -> str:
        names = self.series_names
        return f"{names[row]}{';' if len(self.modes) > 1 else ','}{names[column]}"

    def drop_axes(self, axes: tuple[int, ...]) -> Layout:
        remaining_axes = [axis for axis in range(len(self.modes)) if axis not in axes]
        modes = tuple(self.modes[k] for k in remaining_axes)
        levels = tuple(self.levels[k] for k in remaining_axes)
        return Layout(self.name if remaining_axes else "total", modes, levels)

    def get_series_index(self, label: Label) -> int:
        label_lists: list[list[Label]] = [self.columns.tolist(), [*self.series_names]]
        for labels in label_lists:
            if label in labels:
                return labels.index(label)
        raise InputError(f"There is no series {label!r}. Choose from {format_names(self.columns)}.")

    def get_series_index_or_first(self, label: Label) -> int:
        return 0 if label is None else self.get_series_index(label)

    def get_mode_index(self, axis: int) -> pd.Index:
        return pd.Index(self.levels[axis], name=self.modes[axis])

    def get_axis(self, mode: Data) -> int:
        if mode not in self.modes:
            raise InputError(f"There is no mode {mode!r}. Choose from {format_names(self.modes)}.")
        return self.modes.index(mode)

    def get_series_indices(self, keys: list[pd.Index]) -> Array:
        """Return the series index of each row, from one array of labels per mode."""
        codes = []
        for mode, levels, labels in zip(self.modes, self.levels, keys, strict=True):
            labels = np.asarray(labels, dtype=object)
            codes.append(pd.Index(levels, dtype=object).get_indexer(labels))
            if (codes[-1] < 0).any():
                row = int(codes[-1].argmin())
                raise InputError(
                    f"{mode!r} is {labels[row]!r} at row {row}, a level that is not in the fitted "
                    f"data. Use one of {format_names(levels)}."
                )
        return np.ravel_multi_index(codes, self.shape)  # type: ignore[return-value]

    def label_time_series(self, values: Array, index: pd.Index) -> Labelled:
        """Label a (periods, series) array: a Series for one series, else a DataFrame."""
        if not self.modes:
            return pd.Series(values[:, 0], index, name=self.name, copy=True)
        return pd.DataFrame(values, index, self.columns, copy=True)

    def label_by_series(self, values: Array, name: str) -> pd.Series | float:
        return pd.Series(values, self.columns, name=name) if self.modes else float(values[0])

    def build_long_index(self, index: pd.Index) -> pd.Index:
        """Return an index with one row per period and series."""
        if not self.modes:
            return index
        return pd.MultiIndex.from_product([index, *self.levels], names=[index.name, *self.modes])


def build_long_layout(name: str, keys: dict[str, pd.Index]) -> Layout:
    """Return the layout of a long table, from its row labels in each mode."""
    observed_levels = {mode: _get_observed_levels(labels, mode) for mode, labels in keys.items()}
    levels = {mode: _sort_levels(observed_levels[mode], labels) for mode, labels in keys.items()}
    resorted = tuple(mode for mode in keys if list(levels[mode]) != observed_levels[mode])
    return Layout(name, tuple(keys), tuple(levels.values()), resorted)


def get_sorted_levels(labels: Data, name: str) -> tuple[Label, ...]:
    """Return the observed levels: in a categorical's order, else sorted."""
    return _sort_levels(_get_observed_levels(labels, name), labels)


def _get_observed_levels(labels: Data, name: str) -> list[Label]:
    missing_mask = np.asarray(pd.isna(labels))
    if missing_mask.any():
        raise InputError(
            f"{name!r} is missing at row {missing_mask.argmax()}. Every row must have a label: "
            "fill it in, or drop the row."
        )
    observed_levels = pd.Series(labels).unique().tolist()
    validate_distinct_levels(observed_levels, name)
    return observed_levels


def _sort_levels(observed_levels: list[Label], labels: Data) -> tuple[Label, ...]:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return tuple(
            level for level in labels.dtype.categories.tolist() if level in observed_levels
        )
    return tuple(sorted(observed_levels, key=lambda level: (isinstance(level, str), level)))
