"""Parsing of time labels to a pandas index, and their formatting as text."""

import datetime
import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import is_integer
from countmodels.data._values import is_missing
from countmodels.data.calendar._clock import localize_times, to_local_microseconds
from countmodels.data.calendar._components import parse_time_components
from countmodels.data.calendar._context import NotDatesError, ParseContext
from countmodels.data.calendar._numbers import get_serial_date_hint, parse_numeric_labels
from countmodels.data.calendar._text import parse_text_labels
from countmodels.data.calendar._timestamps import apply_utc_offsets


def describe(label: Data) -> str:
    if isinstance(label, pd.Timestamp) and str(label)[11:19] == "00:00:00":
        return str(label)[:10]
    if isinstance(label, pd.Period) and label.freqstr == "W-SUN":
        year, week, _ = label.start_time.isocalendar()
        return f"{year}-W{week:02d}"
    return str(label)


def format_label_literal(label: Data) -> str:
    """Return `label` as it is written in a formula."""
    return str(label) if is_integer(label) else repr(describe(label))


def find_missing_labels(labels: pd.Index) -> Array:
    """Return a mask of the `labels` that are missing in every level."""
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    return np.all([is_missing(np.asarray(level, dtype=object)) for level in levels], axis=0)


def _parse_datetimes(items: list[Data], context: ParseContext) -> pd.DatetimeIndex:
    zones = [getattr(item, "tzinfo", None) for item in items]
    if all(zone is zones[0] or zone == zones[0] for zone in zones):
        return pd.DatetimeIndex(items)
    context.validate_labels(
        np.array([(zone is None) == (zones[0] is None) for zone in zones]), items
    )
    local_times = to_local_microseconds(
        pd.DatetimeIndex([item.replace(tzinfo=None) for item in items])
    )
    offsets = [item.utcoffset() // datetime.timedelta(microseconds=1) for item in items]
    return apply_utc_offsets(local_times, np.array(offsets), context)


def _parse_unique_values(values: pd.Index, context: ParseContext) -> pd.Index:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return parse_numeric_labels(values.to_numpy(), context)
    items = values.tolist()
    if all(isinstance(item, str) for item in items):
        return parse_text_labels(items, context)
    if all(isinstance(item, pd.Period) for item in items):
        context.validate_labels(np.array([item.freq == items[0].freq for item in items]), items)
        return pd.PeriodIndex(items)
    if all(isinstance(item, datetime.date | np.datetime64) for item in items):
        return _parse_datetimes(items, context)
    for item in items:
        if not isinstance(item, numbers.Real | Decimal) or isinstance(item, bool):
            raise context.build_parse_error(item, NotDatesError)
    are_integers = all(is_integer(item) and abs(item) < 2**62 for item in items)
    return parse_numeric_labels(np.array(items, np.int64 if are_integers else float), context)


def _parse_index(index: pd.Index, context: ParseContext) -> pd.Index:
    for level in range(index.nlevels):
        if (level_values := index.get_level_values(level)).hasnans:
            name = context.name if index.nlevels == 1 else level_values.name
            raise InputError(
                f"{name!r} is missing at row {int(level_values.isna().argmax())}. Every row must "
                "have a date: fill it in, or drop the row."
            )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        labels = parse_time_components(index, context, _parse_index)
    elif len(index) and getattr(index[0], "tzinfo", None) is not None:
        # Python takes the two instants of a repeated hour as equal, so none may be merged.
        labels = _parse_unique_values(index, context)
    else:
        try:
            codes, distinct = pd.factorize(index)
        except TypeError:
            raise context.build_parse_error(index[0], NotDatesError) from None
        labels = _parse_unique_values(pd.Index(distinct), context)[codes]
    return labels.as_unit("us") if isinstance(labels, pd.DatetimeIndex) else labels


def parse_times(values: Data, context: ParseContext) -> pd.Index:
    """Parse `values` as integers, periods or timestamps, of the type of `context.like`."""
    try:
        labels = _parse_index(values if isinstance(values, pd.Index) else pd.Index(values), context)
        return (
            labels if context.like is None else _convert_labels(labels, context.name, context.like)
        )
    except (OverflowError, pd.errors.OutOfBoundsDatetime) as error:
        raise InputError(f"{context.name!r} contains a date out of range ({error}).") from None


def _convert_labels(index: pd.Index, name: str, reference: pd.Index) -> pd.Index:
    if index.dtype.kind == "i" and reference.dtype.kind == "i":
        return index
    if index.dtype.kind == "i" or reference.dtype.kind == "i":
        raise InputError(
            f"{name!r} contains {describe(index[0])!r}, but the model's periods have the format "
            f"{str(reference[-1])!r}. Use that format." + get_serial_date_hint(reference)
        )
    if isinstance(reference, pd.PeriodIndex):
        if isinstance(index, pd.PeriodIndex):
            return (
                index if index.freq == reference.freq else index.asfreq(reference.freq, how="start")
            )
        return index.tz_localize(None).to_period(reference.freq)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.tz is not None and reference.tz is not None:
        return index.tz_convert(reference.tz)
    return index.tz_localize(None) if reference.tz is None else localize_times(index, reference.tz)
