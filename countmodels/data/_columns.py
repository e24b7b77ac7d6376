"""Frames, and their columns by name."""

import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Label
from countmodels._utils._validation import format_names
from countmodels.data._frame_conversion import to_pandas


def is_name(value: Data) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and bool(value) and all(isinstance(v, str) for v in value)
    )


def as_names(value: Data) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


def as_frame(data: Data, time: Data = None) -> pd.DataFrame:
    data = to_pandas(data, time)
    if isinstance(data, pd.Series):
        return data.to_frame()
    try:
        if isinstance(data, Mapping) and data and all(map(is_scalar, data.values())):
            return pd.DataFrame([data])
        return data if isinstance(data, pd.DataFrame) else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must be a DataFrame or a mapping of columns: {error}") from None


def get_name_aliases(frame: pd.DataFrame) -> dict[Label, Label]:
    """Map each name, and its NFKC form (which Python uses in a formula), to that name."""
    names = [name for name in (*frame.index.names, *frame.columns.tolist()) if name is not None]
    non_ascii_names = [name for name in names if isinstance(name, str) and not name.isascii()]
    return {unicodedata.normalize("NFKC", k): k for k in non_ascii_names} | {k: k for k in names}


def has_column(frame: pd.DataFrame, name: Label) -> bool:
    if name in frame.columns or (name is not None and name in frame.index.names):
        return True
    return isinstance(name, str) and name in get_name_aliases(frame)


def get_column(frame: pd.DataFrame, name: Label) -> pd.Index:
    """Return the column or index level `name` of `frame`."""
    if name not in frame.columns:
        if not has_column(frame, name):
            raise InputError(
                f"There is no column {name!r}. The columns are {format_names(frame.columns)}."
            )
        name = get_name_aliases(frame)[name]
        if name not in frame.columns:
            return frame.index.get_level_values(name)
    values = frame[name]
    if values.ndim > 1:
        raise InputError(
            f"The data has several columns named {name!r}. Rename or drop all but one."
        )
    return pd.Index(values.astype(float) if values.dtype == np.float16 else values)
