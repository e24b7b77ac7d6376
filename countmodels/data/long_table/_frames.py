"""Wide tables and arrays as long frames, and the options that say how a frame is read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data
from countmodels._utils._validation import format_names
from countmodels.data._columns import as_frame, as_names, get_column, has_column, is_name
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._records import get_index_dates
from countmodels.data._sources import align_rows
from countmodels.data._time_columns import validate_time_orientation
from countmodels.data._values import as_array


class LongFrame(NamedTuple):
    """`sizes` maps OFFSET and EXPOSURE to their columns."""

    frame: pd.DataFrame
    time: Data
    by: list[str]
    sizes: dict[str, str]


def build_long_frame(
    data: Data, time: Data, by: Data, offset_inputs: Mapping[str, Data]
) -> LongFrame:
    """Return `data` with its dates, and any offset or exposure given as values, in columns."""
    frame = as_frame(data, time)
    names = [] if by is None else by
    if (names != [] and not is_name(names)) or len(set(as_names(names))) < len(as_names(names)):
        raise InputError(f"by must name the columns that label the series, each once, got {by!r}.")
    if time is None:
        levels = [name for name in frame.index.names if name not in as_names(names)]
        dates = frame.index.get_level_values(levels[0]) if len(levels) == 1 else None
        if dates is None or get_index_dates(dates.unique()) is None:
            raise InputError("A long table needs time=, the column that contains its dates.")
        time = levels[0] or "time"
        frame = frame if levels[0] else frame.assign(time=dates)
    elif not is_name(time) and np.ndim(time):
        raise InputError("time must name the column, or the columns, that contain the dates.")
    sources: dict[str, str] = {}
    for key, value in offset_inputs.items():
        if value is not None and not isinstance(value, str):
            name = key.strip("<>")
            value = to_pandas(value, None, frame.index)
            if np.ndim(value) and np.shape(value) != (len(frame),):
                raise InputError(
                    f"{name} must name a column, or contain one value for each row, got shape "
                    f"{np.shape(value)} for {len(frame)} rows."
                )
            value = align_rows(value, frame.index, name)
            name = name if name not in frame else key
            frame = frame.assign(**{name: getattr(value, "array", value)})
            value = name
        sources |= {} if value is None else {key: value}
    return LongFrame(frame, time if np.ndim(time) == 0 else tuple(time), as_names(names), sources)


def _flatten_values(values: Data, wide: pd.DataFrame, name: str) -> Data:
    """Flatten `values`, given per period or per period and series, in long row order."""
    values = align_rows(to_pandas(values), wide.index, name)
    if isinstance(values, pd.DataFrame):
        if not wide.columns.isin(values.columns).all():
            raise InputError(
                f"{name} must have one column per series: {format_names(wide.columns, 6)}."
            )
        values = values[wide.columns]
    array = as_array(values)
    if array.shape not in ((), wide.shape[:1], wide.shape):
        raise InputError(f"{name} has shape {array.shape}, but the counts have {wide.shape}.")
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, wide.shape).ravel()


def _melt_wide_table(
    endog: Data, exog: Data, time: Data, offset_inputs: Mapping[str, Data], first_period: int
) -> LongFrame:
    if np.ndim(endog) not in (1, 2):
        raise InputError(
            "The counts must have a row for each period, and a column for each series, got "
            f"{np.ndim(endog)} dimensions."
        )
    wide = pd.DataFrame(endog)
    if is_name(time):
        wide = wide.set_index([get_column(wide, name) for name in as_names(time)])
        wide = wide.drop(columns=as_names(time), errors="ignore")
        exog = exog.set_axis(wide.index) if isinstance(exog, pd.Series | pd.DataFrame) else exog
    dates = (
        wide.index
        if is_name(time)
        else get_index_dates(wide.index)
        if time is None
        else pd.Index(time)
    )
    if dates is None:
        validate_time_orientation(wide)
        dates = pd.RangeIndex(first_period, first_period + len(wide))
    if len(dates) != len(wide):
        raise InputError(f"time has {len(dates)} rows, but the counts have {len(wide)}.")
    times = [name or "time" for name in dates.names]
    labels = wide.columns
    by = [
        name or ("series" if labels.nlevels == 1 else f"mode{k + 1}")
        for k, name in enumerate(labels.names)
    ]
    columns = {name: dates.get_level_values(k).repeat(len(labels)) for k, name in enumerate(times)}
    series_indices = np.tile(np.arange(len(labels), dtype=np.int32), len(wide))
    columns |= {name: labels.get_level_values(k)[series_indices] for k, name in enumerate(by)}
    columns["count"] = _flatten_values(wide, wide, "endog")
    if exog is not None and not isinstance(exog, Mapping | pd.DataFrame):
        exog = pd.DataFrame(exog, None if isinstance(exog, pd.Series) else wide.index)
        exog = exog.rename(columns=lambda k: k if isinstance(k, str) else f"x{k + 1}")
    for name, values in ({} if exog is None else exog).items():
        columns[str(name)] = _flatten_values(values, wide, f"exog {name!r}")
    flat_inputs = {
        key: _flatten_values(raw_values, wide, key.strip("<>"))
        for key, raw_values in offset_inputs.items()
        if raw_values is not None
    }
    return build_long_frame(
        pd.DataFrame(columns, copy=False), times[0] if len(times) == 1 else times, by, flat_inputs
    )


def arrays_to_long_frame(
    endog: Data,
    exog: Data,
    time: Data,
    by: Data,
    offset_inputs: Mapping[str, Data],
    first_period: int = 0,
) -> tuple[LongFrame, str]:
    """Return a long frame and its formula. Undated periods are numbered from `first_period`."""
    endog = to_pandas(endog, time)
    exog = to_pandas(exog)
    if by is None:
        long_data = _melt_wide_table(endog, exog, time, offset_inputs, first_period)
        name = "count"
    else:
        long_data = build_long_frame(endog, time, by, offset_inputs)
    labels = {*long_data.by, *long_data.sizes.values(), *np.atleast_1d(long_data.time).tolist()}
    value_columns = [name for name in long_data.frame.columns if name not in labels]
    if by is not None:
        if len(value_columns) != 1:
            raise InputError(
                "A long table needs one column of counts, but has "
                f"{format_names(value_columns) or 'none'}. Select the columns, or name the counts "
                "in a formula."
            )
        exog_frame = align_rows(pd.DataFrame(exog), long_data.frame.index, "exog")
        if exog is not None and len(exog_frame) != len(long_data.frame):
            raise InputError(
                f"exog has {len(exog_frame)} rows, but the counts have {len(long_data.frame)}."
            )
        new_columns = {
            str(k): v.array for k, v in exog_frame.items() if not has_column(long_data.frame, k)
        }
        long_data = long_data._replace(frame=long_data.frame.assign(**new_columns))
        value_columns = [*value_columns, *new_columns]
    name, *covariates = (k if str(k).isidentifier() else f"Q({k!r})" for k in value_columns)
    return long_data, f"{name} ~ {' + '.join(covariates) or 1}"
