"""Arrays, Series and wide tables as a long frame with a formula."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Options
from countmodels.data._columns import is_name
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._records import EXPOSURE, OFFSET, get_option_name
from countmodels.data._sources import align_rows
from countmodels.data.long_table._frames import arrays_to_long_frame
from countmodels.models.panel._sample import resolve_key_columns


class FormulaData(NamedTuple):
    """`options` name the columns of `frame` that are the entity, time, offset and exposure."""

    formula: str
    frame: pd.DataFrame
    options: Options


def attach_key_columns(
    frame: pd.DataFrame, entity: Data, time: Data
) -> tuple[pd.DataFrame, Options]:
    """Return `frame` with a column for `entity` and for `time`, if they are given as values."""
    keys = {"entity": entity, "time": time}
    for option, values in keys.items():
        if values is None or is_name(values) or not np.ndim(values := to_pandas(values)):
            continue
        if np.shape(values) != (len(frame),):
            raise InputError(
                f"{option} must name a column, or have one label for each of the {len(frame):,} "
                f"rows, got shape {np.shape(values)}."
            )
        values = align_rows(values, frame.index, option)
        name = getattr(values, "name", None)
        name = name if isinstance(name, str) else option
        if not (isinstance(values, pd.Series) and name in frame and frame[name].equals(values)):
            name = f"<{name}>" if name in frame or name in frame.index.names else name
            frame = frame.assign(**{name: getattr(values, "array", values)})
        keys[option] = name
    return frame, keys


def _read_covariates(exog: Data, index: pd.Index) -> pd.DataFrame:
    """Name unnamed columns x1, x2 and so on, and drop statsmodels' constant."""
    exog = to_pandas(exog)
    frame = pd.DataFrame(exog)
    if len(frame) != len(index):
        raise InputError(f"exog has {len(frame):,} rows, but the counts have {len(index):,}.")
    if not isinstance(exog, pd.Series | pd.DataFrame):
        frame = frame.set_axis(index)
    is_constant = [
        (name in ("const", "Intercept") or not isinstance(name, str)) and (values == 1).all()
        for name, values in frame.items()
    ]
    frame = frame.loc[:, ~np.array(is_constant, bool)] if frame.shape[1] > 1 else frame
    names = [k if isinstance(k, str) else f"x{number}" for number, k in enumerate(frame, 1)]
    return frame.set_axis(names, axis=1)


def convert_arrays(
    endog: Data, exog: Data, entity: Data, time: Data, sizes: Options, first_period: int = 0
) -> FormulaData:
    """Convert the constructor's inputs. `sizes` has the options `offset` and `exposure`."""
    endog = to_pandas(endog, time if is_name(time) else None)
    offset_inputs = {key: sizes[get_option_name(key)] for key in (OFFSET, EXPOSURE)}
    has_long_index = getattr(getattr(endog, "index", None), "nlevels", 1) == 2
    is_wide = (
        entity is None and np.ndim(endog) == 2 and not (has_long_index and endog.shape[1] == 1)
    )
    if not is_wide:
        if not isinstance(endog, Mapping | pd.DataFrame):
            if np.ndim(endog) != 1:
                raise InputError(
                    "With entity=, endog must have one count for each row, got shape "
                    f"{np.shape(endog)}. Omit entity= for a table with a column for each entity."
                )
            endog = pd.Series(endog)
            endog = endog.to_frame(endog.name if isinstance(endog.name, str) else "y")
        endog, keys = attach_key_columns(pd.DataFrame(endog), entity, time)
        entity, time = resolve_key_columns(endog, **keys)
        exog = None if exog is None else _read_covariates(exog, endog.index)
    long_data, formula = arrays_to_long_frame(
        endog, exog, time, entity, offset_inputs, first_period
    )
    frame = long_data.frame
    if is_wide:
        frame = frame.set_index([*np.atleast_1d(long_data.time).tolist(), *long_data.by])
    options = {get_option_name(key): long_data.sizes.get(key) for key in offset_inputs}
    return FormulaData(formula, frame, options | {"entity": long_data.by, "time": long_data.time})
