"""`subset=` for a long table: a range of periods, for some of the series."""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._typing import Data
from countmodels.data._columns import get_column
from countmodels.data._subset import read_subset_mask
from countmodels.data._time_columns import get_time_labels
from countmodels.data.calendar._build import SpacingOptions, read_axis
from countmodels.data.calendar._labels import find_missing_labels
from countmodels.data.long_table._frames import LongFrame


def select_subset(long_data: LongFrame, subset: Data, week_system: str | None) -> LongFrame:
    """Return the rows in `subset`.

    It may not exclude a row within the selected periods and series, which would pass for a zero or
    for the end of a series.
    """
    frame = long_data.frame
    mask = read_subset_mask(subset, frame)
    labels = get_time_labels(frame, long_data.time)
    candidate_mask = ~find_missing_labels(labels)
    if long_data.by:
        keys = pd.MultiIndex.from_arrays([get_column(frame, name) for name in long_data.by])
        candidate_mask &= keys.isin(keys[mask].unique())
    selected_mask = mask[candidate_mask]
    if selected_mask.any() and not selected_mask.all():
        with collect_warnings():
            spacing = SpacingOptions(consecutive=True)
            time, periods = read_axis(labels[candidate_mask], spacing, week_system)
        excluded = periods[~selected_mask]
        selected = periods[selected_mask]
        interior = excluded[(excluded >= selected.min()) & (excluded <= selected.max())]
        if len(interior):
            raise InputError(
                f"subset excludes a row at {time.describe_row(int(np.min(interior)))}, within the "
                "periods and series that it selects. Select whole series and one range of "
                "periods, or set those counts to NaN and pass missing='skip'."
            )
    return long_data._replace(frame=frame[mask])
