"""Dates that lie far from all the others, as a mistyped year does."""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels.data.calendar._clock import DAY, to_local_microseconds
from countmodels.data.calendar._labels import describe

# At most this many dates, and this proportion of all, can be outlying at either end.
_MAX_OUTLIER_COUNT = 3
_MAX_OUTLIER_PROPORTION = 0.1
# Their distance from the rest must exceed this multiple of every other spacing.
_MIN_SPACING_RATIO = 10
_YEAR = 365.2425 * DAY
# A date moved by whole years may miss a period by a day, or by more if the periods are long.
_MAX_SHORT_PERIOD = 3 * DAY
_LONG_PERIOD_TOLERANCE = 1.5 * DAY
# A spacing above this multiple of the median contains an absent period.
_MIN_ABSENCE_RATIO = 1.5


def _is_wrong_year(time: int, other_times: np.ndarray) -> bool:
    """Return whether `time`, moved by whole years, completes or extends `other_times`."""
    step = np.median(np.diff(other_times))
    tolerance = _LONG_PERIOD_TOLERANCE if step > _MAX_SHORT_PERIOD else DAY
    absence_starts = other_times[:-1][np.diff(other_times) > _MIN_ABSENCE_RATIO * step]
    absent_times = np.r_[other_times[0] - step, absence_starts + step, other_times[-1] + step]
    remainders = (time - absent_times + _YEAR / 2) % _YEAR - _YEAR / 2
    return bool(
        ((np.abs(remainders) <= tolerance) & (np.abs(time - absent_times) > _YEAR / 2)).any()
    )


def validate_no_outlying_dates(labels: pd.Index, name: str, first_new_index: int = 0) -> None:
    """Raise InputError if a few of the sorted, distinct `labels` are isolated at either end.

    Isolated means beyond an exceptional spacing that is half the other dates' span, or that a
    wrong year explains. Labels before index `first_new_index` were accepted earlier.
    """
    max_count = min(_MAX_OUTLIER_COUNT, int(_MAX_OUTLIER_PROPORTION * len(labels)))
    if not max_count:
        return
    has_dates = labels.dtype.kind != "i"
    times = to_local_microseconds(labels) if has_dates else labels.to_numpy()
    spacings = np.diff(times)
    max_inner_spacing = spacings[max_count:-max_count].max()
    for index in np.flatnonzero(spacings > _MIN_SPACING_RATIO * max_inner_spacing).tolist():
        is_late = index >= max_count
        outlier_index = index + 1 if is_late else index
        other_times = times[: index + 1] if is_late else times[index + 1 :]
        if outlier_index < first_new_index:
            continue
        if spacings[index] > np.ptp(other_times) / 2 or (
            has_dates and _is_wrong_year(times[outlier_index], other_times)
        ):
            nearest = labels[index if is_late else index + 1]
            raise InputError(
                f"{name!r} contains {describe(labels[outlier_index])}, far from the other dates, "
                f"which {'end' if is_late else 'start'} at {describe(nearest)}. Correct that date. "
                "If it is valid, add rows for the periods in between."
            )
