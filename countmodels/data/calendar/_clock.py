"""Local times of labels, and inference of a time zone from UTC offsets."""

import datetime
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array

# Local times are microseconds since 1970.
SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY

# Many zones share their rules. These names are tried first, since they are the most familiar.
_PREFERRED_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def to_local_microseconds(labels: pd.Index) -> Array:
    """Return the local start time of each period, in microseconds since 1970."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp().as_unit("us").asi8
    if labels.tz is None:
        return labels.as_unit("us").asi8
    local_times = labels.tz_localize(None).as_unit("us").asi8.copy()
    # Where the clocks skip midnight, a day starts at one o'clock.
    if len(one_oclock_rows := np.flatnonzero(local_times % DAY == HOUR)):
        previous_times = (
            (labels[one_oclock_rows] - pd.Timedelta(seconds=1)).tz_localize(None).as_unit("us").asi8
        )
        local_times[
            one_oclock_rows[previous_times // DAY < local_times[one_oclock_rows] // DAY]
        ] -= HOUR
    return local_times


def as_timestamps(times: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.astype("datetime64[us]"))


def localize_times(local_times: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Localize to `zone`: ambiguous times take the first instant, nonexistent ones the next."""
    return local_times.tz_localize(zone, np.ones(len(local_times), bool), "shift_forward")


def localize_all_instants(local_times: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """Localize to `zone`: ambiguous times give both instants, nonexistent ones none."""
    dst_times, standard_times = (
        local_times.tz_localize(zone, np.full(len(local_times), k), "NaT") for k in (True, False)
    )
    return dst_times.dropna().union(standard_times.dropna())


def _iter_zone_names() -> Iterator[str]:
    yield from _PREFERRED_ZONES
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def find_time_zone(instants: Array, offsets: Array) -> datetime.tzinfo | str | None:
    """Return a time zone that has the UTC `offsets` at `instants`, or None."""
    if (offsets == offsets[0]).all():
        fixed_offset = datetime.timedelta(microseconds=int(offsets[0]))
        return datetime.timezone(fixed_offset) if fixed_offset else datetime.UTC
    utc = as_timestamps(instants).tz_localize("UTC")
    probe_indices = [int(offsets.argmin()), int(offsets.argmax())]
    expected = [
        (utc[k].to_pydatetime(), datetime.timedelta(0, 0, int(offsets[k]))) for k in probe_indices
    ]
    for name in _iter_zone_names():
        try:
            zone = zoneinfo.ZoneInfo(name)
            if all(when.astimezone(zone).utcoffset() == offset for when, offset in expected):
                local_times = utc.tz_convert(name).tz_localize(None).asi8
                if (local_times - instants == offsets).all():
                    return name
        except KeyError:  # The system's list of zones can differ from that of pandas.
            continue
    return None
