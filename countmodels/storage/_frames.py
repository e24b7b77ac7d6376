"""pandas' indexes and frames as plain state. Every key here is part of the storage format."""

import datetime
import re
import zoneinfo
from contextlib import suppress

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, StorageWarning, warn
from countmodels._utils._typing import Data
from countmodels.data.calendar._clock import find_time_zone
from countmodels.storage._archive import Saved

# An unnamed time zone is matched at this many instants, up to this long after the index ends.
_PROBE_COUNT = 400
_PROBE_HORIZON = pd.Timedelta(days=730)


def _is_zone(name: object) -> bool:
    try:
        zoneinfo.ZoneInfo(str(name))
    except KeyError, ValueError, OSError:
        return False
    return True


def _serialize_zone(index: pd.DatetimeIndex) -> str | float:
    """Return a zone's name or fixed offset in seconds. An unnamed zone is matched by offsets."""
    zone = index.tz
    file_name = str(getattr(zone, "_filename", "")).split("zoneinfo/")[-1]
    for name in (getattr(zone, "key", None), getattr(zone, "zone", None), file_name):
        if name and _is_zone(name):
            return name
    start = index.min() if len(index) else pd.Timestamp("2020", tz=zone)
    end = (index.max() if len(index) else start) + _PROBE_HORIZON
    probes = index.append(
        pd.date_range(start.tz_convert("UTC"), end.tz_convert("UTC"), _PROBE_COUNT).tz_convert(zone)
    )
    instants = probes.as_unit("us").asi8
    matching_zone = find_time_zone(instants, probes.tz_localize(None).as_unit("us").asi8 - instants)
    if matching_zone is None:
        raise InputError(f"Cannot save the time zone {zone!r}. Use one of zoneinfo's.")
    if isinstance(matching_zone, datetime.timezone):
        return matching_zone.utcoffset(None).total_seconds() or "UTC"
    return str(matching_zone)


def _deserialize_zone(saved: str | float) -> str | datetime.timezone:
    """Parse a saved zone. Format 1 saved `str(zone)`, which is not always a zone's name."""
    if isinstance(saved, str) and (match := re.fullmatch(r"tzoffset\(.*, (-?[\d.]+)\)", saved)):
        saved = float(match[1])
    if not isinstance(saved, str):
        return datetime.timezone(datetime.timedelta(seconds=saved))
    if _is_zone(saved) or re.fullmatch(r"UTC[+-]\d\d:\d\d", saved):
        return saved
    if fixed := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", saved):
        return _deserialize_zone(60.0 * int(fixed[1]))
    if saved != "tzutc()":
        warn(f"The time zone {saved!r} was not saved, so the times are in UTC.", StorageWarning)
    return "UTC"


def serialize_index(index: pd.Index) -> Saved:
    if isinstance(index, pd.MultiIndex):
        levels = [serialize_index(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"kind": "levels", "levels": levels}
    state: Saved = {"name": index.name}
    if isinstance(index, pd.PeriodIndex):
        return state | {"kind": "period", "labels": index.asi8, "freq": index.freq}
    if isinstance(index, pd.DatetimeIndex):
        labels = index.tz_convert(None) if index.tz else index
        zone = _serialize_zone(index) if index.tz else None
        dates = {"labels": labels.to_numpy(), "freq": index.freq, "zone": zone}
        return state | {"kind": "datetime"} | dates
    if isinstance(index, pd.CategoricalIndex):
        codes = {"codes": index.codes, "ordered": index.ordered}
        return (
            state | {"kind": "categories", "categories": serialize_index(index.categories)} | codes
        )
    if isinstance(index.dtype, np.dtype):
        return state | {"kind": "plain", "labels": index.to_numpy()}
    labels = index.to_numpy(dtype=object, na_value=None)
    return state | {"kind": "extension", "labels": labels, "dtype": str(index.dtype)}


def deserialize_index(state: Saved) -> pd.Index:
    kind = state["kind"]
    labels: Data = state.get("labels")
    if kind == "levels":
        return pd.MultiIndex.from_arrays(list(map(deserialize_index, state["levels"])))
    if kind == "period":
        labels = pd.arrays.PeriodArray(labels, pd.PeriodDtype(state["freq"]))
    elif kind == "categories":
        categories = deserialize_index(state["categories"])
        labels = pd.Categorical.from_codes(state["codes"], categories, state["ordered"])
    elif kind == "extension":
        # Other versions of pandas may lack the type, and then hold the values as objects.
        with suppress(TypeError, ValueError, NotImplementedError, ImportError):
            labels = pd.array(labels, state["dtype"])
    elif kind == "datetime":
        labels = pd.DatetimeIndex(labels)
        if state["zone"] is not None:
            labels = labels.tz_localize("UTC").tz_convert(_deserialize_zone(state["zone"]))
        # The meaning of a day across a clock change differs between versions of pandas.
        with suppress(ValueError):
            labels = pd.DatetimeIndex(labels, freq=state["freq"])
        return labels.rename(state["name"])
    return pd.Index(labels, labels.dtype, name=state["name"], tupleize_cols=False)


def serialize_frame(frame: pd.DataFrame) -> Saved:
    values = [
        serialize_index(pd.Index(column.array, column.dtype, tupleize_cols=False))
        for _, column in frame.items()
    ]
    axes = {"index": serialize_index(frame.index), "columns": serialize_index(frame.columns)}
    return axes | {"values": values}


def deserialize_frame(state: Saved) -> pd.DataFrame:
    index = deserialize_index(state["index"])
    columns = map(deserialize_index, state["values"])
    values = {k: pd.Series(column.array, dtype=column.dtype) for k, column in enumerate(columns)}
    frame = pd.DataFrame(values, pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(deserialize_index(state["columns"]), axis=1)
