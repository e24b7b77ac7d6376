"""Conversion of other libraries' tables and labelled arrays to pandas."""

import sys
from collections.abc import Mapping

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Label

_PASSTHROUGH_TYPES = (
    pd.DataFrame,
    pd.Series,
    pd.Index,
    np.ndarray,
    list,
    tuple,
    str,
    int,
    float,
    dict,
)


def _to_pandas_series(column: Data) -> pd.Series:
    """Convert through NumPy, since a library's own `to_pandas` may need pyarrow."""
    dtype = column.dtype
    name = column.name or None
    if dtype in (nw.Enum, nw.Categorical):
        values = pd.Series(column.to_list(), name=name)
        if dtype == nw.Enum:
            return values.astype(pd.CategoricalDtype(list(dtype.categories), True))
        if nw.is_ordered_categorical(column):
            return values.astype(pd.CategoricalDtype(column.cat.get_categories().to_list(), True))
        return values.astype("category")
    if dtype == nw.Datetime and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(utc, name=name).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        # NumPy has no one-dimensional array of these types.
        return pd.Series(column.to_list(), name=name, dtype=object)
    return pd.Series(column.to_numpy(), name=name)


def _from_narwhals(value: Data, index: pd.Index | None) -> Data:
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    if isinstance(wrapped, nw.DataFrame | nw.Series) and wrapped.implementation.is_pandas_like():
        # Unlike the columns of a narwhals frame, this keeps the index.
        return wrapped.to_pandas()
    if isinstance(wrapped, nw.DataFrame):
        value = pd.DataFrame({name: _to_pandas_series(wrapped[name]) for name in wrapped.columns})
    elif isinstance(wrapped, nw.Series):
        value = _to_pandas_series(wrapped)
    else:
        return value
    return value.set_axis(index) if index is not None and len(index) == len(value) else value


def _is_xarray(value: Data, kind: str) -> bool:
    return "xarray" in sys.modules and isinstance(value, getattr(sys.modules["xarray"], kind))


def _find_time_dimension(array: Data, time: Data) -> Label:
    """Return the dimension of `time`, or one that holds dates, or else the first."""
    if isinstance(time, str) and time in array.dims:
        return time
    if isinstance(time, str) and time in array.coords and array[time].ndim == 1:
        return array[time].dims[0]
    date_index_types = (pd.DatetimeIndex, pd.PeriodIndex)
    date_dims = [
        name for name in array.dims if isinstance(array.indexes.get(name), date_index_types)
    ]
    return (date_dims or [name for name in array.dims if name == "time"] or array.dims)[0]


def _from_data_array(array: Data, time: Data, index: pd.Index | None) -> Data:
    if array.ndim == 0:
        return array.item()
    time_dim = _find_time_dimension(array, time)
    array = array.transpose(time_dim, ...)
    if isinstance(time, str) and time in array.coords:
        index = pd.Index(array[time].to_numpy(), name=time)
    elif time_dim in array.indexes or index is None or len(index) != len(array):
        index = array.indexes.get(time_dim)
    if array.ndim == 1:
        return pd.Series(array.to_numpy(), index, name=array.name)
    levels = [array.get_index(name) for name in array.dims[1:]]
    if not all(level.is_unique for level in levels):
        raise InputError(
            "The DataArray has duplicate coordinates. Aggregate or rename those series."
        )
    # Categories keep the coordinates in their order.
    ordered = [pd.CategoricalIndex(level, level, name=level.name) for level in levels]
    columns = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(ordered)
    return pd.DataFrame(array.to_numpy().reshape(len(array), -1), index, columns)


def to_pandas(value: Data, time: Data = None, index: pd.Index | None = None) -> Data:
    """Convert `value` to pandas, or return other types unchanged. Unlabelled rows get `index`."""
    if value is None or isinstance(value, _PASSTHROUGH_TYPES):
        return value
    if _is_xarray(value, "DataArray"):
        return _from_data_array(value, time, index)
    if _is_xarray(value, "Dataset"):
        return value.to_dataframe()
    if hasattr(value, "__dask_graph__"):
        return to_pandas(value.compute(), time, index)
    return _from_narwhals(value, index)


def convert_covariates(exog: Data, modes: tuple[str, ...], index: pd.Index | None) -> Data:
    """Convert `exog`. A labelled array over the series is one covariate, not one per series."""
    if _is_xarray(exog, "Dataset") and modes:
        exog = dict(exog.data_vars)
    elif _is_xarray(exog, "DataArray") and set(modes) & set(exog.dims):
        exog = {exog.name or "x1": exog}
    if isinstance(exog, Mapping) and not _is_xarray(exog, "Dataset"):
        return {name: to_pandas(values, None, index) for name, values in exog.items()}
    return to_pandas(exog, None, index)
