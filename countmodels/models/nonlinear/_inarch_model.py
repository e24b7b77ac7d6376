"""A Poisson autoregression with a user-defined mean function."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Params
from countmodels._utils._validation import validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.nonlinear._inarch_process import NonlinearINARCHProcess
from countmodels.process._lagged import LaggedSample

Bounds = Mapping[str, tuple[float | None, float | None]]


class UserParameters(NamedTuple):
    """The parameters of a user's function. The last two fields are the saved options."""

    space: ParameterSpace
    default_start: Array
    start_params: dict[str, float]
    bounds: dict[str, tuple[float | None, ...]]


def parse_user_parameters(start_params: Params, bounds: Bounds | None) -> UserParameters:
    start: Data = start_params
    if not isinstance(start, Mapping | pd.Series):
        start = {f"theta{k}": value for k, value in enumerate(np.ravel(start), 1)}
    start = {str(name): value for name, value in start.items()}
    if not start:
        raise InputError("start_params must give a value for each of the function's parameters.")
    bounds_by_name = {name: tuple(pair) for name, pair in (bounds or {}).items()}
    bound_array = np.array([bounds_by_name.get(name, (None, None)) for name in start], float).T
    space = ParameterSpace.from_blocks(
        ParameterBlock(
            Role.OTHER,
            list(start),
            *np.where(np.isnan(bound_array), [[-np.inf], [np.inf]], bound_array),
        )
    )
    space.reject_unknown(bounds_by_name)
    return UserParameters(
        space, space.validate_params(space.to_vector(start)), start, bounds_by_name
    )


@with_formula_help
class NonlinearINARCH(CountModel[CountResults]):
    """A Poisson count with a mean function of your own.

    It is any function of the last count::

        E y[t] = mean(y[t-1], params)

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : None
        The model has no covariates, so its formula is ``"y ~ 1"``.
    mean : callable
        It takes an array of last counts and an array of parameters, and returns the positive
        means. Its derivatives are taken by differences. A saved file refers to it by name.
    start_params : mapping or sequence
        Where the fit starts. A mapping names the parameters; otherwise they are theta1, theta2...
    bounds : mapping, optional
        Pairs (lower, upper) by name, in which None is no bound.

    Notes
    -----
    This is model (3.23) of Hudecová (2024). `persistence` is the mean over the last count when that
    is very large, and the process is stationary if it is below 1.

    Examples
    --------
    >>> def root(last, params):
    ...     return params[0] + params[1] * last**0.5
    >>> options = {"mean": root, "start_params": {"base": 1, "gain": 1}}
    >>> counts = cm.NonlinearINARCH.simulate_from([2, 1.5], 2000, rng=0, **options)
    >>> cm.NonlinearINARCH(counts, **options).fit().params.round(1)
    base    2.0
    gain    1.5
    dtype: float64
    """

    obs_lags: tuple[int, ...] = (1,)
    link = "identity"

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        mean: Callable[[Array, Array], Array] | None = None,
        start_params: Params | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        time: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        hold_back = validate_integer("hold_back", hold_back)
        if not callable(mean) or start_params is None or len(start_params) == 0:
            raise InputError(
                "NonlinearINARCH needs mean=, a function of the last counts and the parameters, "
                "and start_params=."
            )
        data_options = DataOptions(
            time=time,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        panel.validate_univariate("NonlinearINARCH")
        if panel.design.names:
            raise InputError("NonlinearINARCH has no covariates. Write 'y ~ 1', or use INGARCH.")
        self.mean = mean
        space, default_start, start, bounds_by_name = parse_user_parameters(start_params, bounds)
        options = {
            "mean": mean,
            "start_params": start,
            "bounds": bounds_by_name,
            "hold_back": hold_back,
        }
        process = NonlinearINARCHProcess(LaggedSample(panel, hold_back), space, mean, default_start)
        super().__init__(process, options, CountResults)
