"""Grouping the levels of one mode into larger regions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data._layout import Layout, get_sorted_levels


def group_into_regions(
    layout: Layout, regions: Data, dropped: tuple[int, ...]
) -> tuple[Layout, Array]:
    """Return the layout of the totals, without the `dropped` axes, and each series' index in it."""
    remaining_axes = [axis for axis in range(len(layout.modes)) if axis not in dropped]
    if not isinstance(regions, Mapping | pd.Series) or not remaining_axes:
        raise InputError("by= must map the levels of a mode that is not summed over to regions.")
    region_by_level = {level: region for level, region in regions.items() if not pd.isna(region)}
    unmapped_levels = {
        axis: [k for k in layout.levels[axis] if k not in region_by_level]
        for axis in remaining_axes
    }
    axis = min(
        remaining_axes, key=lambda k: (len(unmapped_levels[k]) / layout.shape[k], -layout.shape[k])
    )
    if unmapped_levels[axis]:
        raise InputError(
            f"by= has no region for {format_names(unmapped_levels[axis], 6)} of "
            f"{layout.modes[axis]!r}. Map every level to a region."
        )
    name = str(getattr(regions, "name", None) or "region")
    region_labels = pd.Index([region_by_level[level] for level in layout.levels[axis]])
    modes = list(layout.modes)
    levels = list(layout.levels)
    modes[axis] = modes[axis] if name in modes else name
    levels[axis] = get_sorted_levels(region_labels, name)
    codes = np.indices(layout.shape).reshape(len(modes), -1)
    codes[axis] = pd.Index(levels[axis]).get_indexer(region_labels)[codes[axis]]
    result = Layout(layout.name, tuple(modes), tuple(levels)).drop_axes(dropped)
    return result, np.asarray(np.ravel_multi_index(tuple(codes[remaining_axes]), result.shape))
