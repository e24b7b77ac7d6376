"""Type aliases used across the package."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

type Array = NDArray[Any]
type Params = Mapping[str, float] | Sequence[float] | Array
type Lags = int | Sequence[int] | None
type Seed = int | np.random.Generator | np.random.SeedSequence | None
# Anything that NumPy or pandas can read as counts, covariates or dates.
type Data = Any
# A series, a level of a mode, or a period.
type Label = Hashable
type Labels = Label | Sequence[Label]
# A Series for one series, and a DataFrame for several.
type Labelled = pd.Series | pd.DataFrame
# A model's keyword options, as its constructor takes them.
type Options = dict[str, Any]
# Names a row in an error message: "row 3" or "2020-03".
type RowFormatter = Callable[[int], str]
# Where a formula finds the names that are not columns.
type Scope = int | Mapping[str, object] | patsy.EvalEnvironment
