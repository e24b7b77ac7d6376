"""Patterns in the counts that no stationary model describes. Arrays are (periods, series)."""

import numpy as np

from countmodels._utils._typing import Array

_MIN_INCREASES = 9
_MIN_LEADING_ZEROS = 5
# Most series decrease within this many steps, which avoids a scan of the whole sample.
_SCREENING_STEPS = 19
_MIN_RUN_LENGTH_RATIO = 3
_MAX_RUN_PROBABILITY = 1e-5


def detect_running_totals(counts: Array) -> Array:
    """Return a mask of the series that increase often and never decrease."""
    if (counts[1 : _SCREENING_STEPS + 1] < counts[:-1][:_SCREENING_STEPS]).any(axis=0).all():
        return np.zeros(counts.shape[1], bool)
    running_max = np.fmax.accumulate(counts)
    has_decrease = np.asarray((counts < running_max).any(axis=0))
    return ~has_decrease & ((running_max[1:] > running_max[:-1]).sum(axis=0) >= _MIN_INCREASES)


def detect_leading_zeros(counts: Array) -> Array:
    """Return each series' first positive row if the zeros before it are improbable, else 0.

    The run must be too long for the later proportion of zeros, and three times any later run.
    """
    start_indices = (counts > 0).argmax(axis=0)
    start_indices[start_indices < _MIN_LEADING_ZEROS] = 0
    for series in start_indices.nonzero()[0]:
        leading_counts, later_counts = np.split(counts[:, series], [start_indices[series]])
        zero_count = (leading_counts == 0).sum()
        later_counts = later_counts[~np.isnan(later_counts)]
        longest_later_run = np.diff(np.flatnonzero(np.append(later_counts, 1))).max() - 1
        run_probability = (
            ((later_counts == 0).sum() + 1) / (len(later_counts) + 2)
        ) ** zero_count * counts.shape[1]
        if (
            zero_count < max(_MIN_LEADING_ZEROS, _MIN_RUN_LENGTH_RATIO * int(longest_later_run))
            or run_probability > _MAX_RUN_PROBABILITY
        ):
            start_indices[series] = 0
    return start_indices
