"""The interface between `backtest` and the code that refits and forecasts a model."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import pandas as pd

from countmodels._utils._parallel import ParallelOptions
from countmodels._utils._typing import Seed
from countmodels.data._layout import Layout
from countmodels.data.calendar._axis import TimeAxis


class BacktestOptions(NamedTuple):
    """The options of `backtest`. The runner validates `fit_options` and `repetitions`."""

    horizon: int
    # The number of origins that share one fit.
    refit_interval: int
    window: int | None
    alpha: float
    fit_options: Mapping[str, object] | None
    repetitions: int | None
    rng: Seed
    workers: ParallelOptions


class BacktestTables(NamedTuple):
    """The tables of a `Backtest`, and the layout of its series."""

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    failures: pd.DataFrame
    layout: Layout


class BacktestRunner(Protocol):
    """One model on its full sample, of training and test periods."""

    @property
    def time(self) -> TimeAxis: ...

    @property
    def series_count(self) -> int: ...

    @property
    def hold_back(self) -> int:
        """The number of leading periods that serve only as lags."""

    def run_folds(self, origins: range, options: BacktestOptions) -> BacktestTables:
        """Score the forecasts from each of `origins`, the index of a first forecast period."""


@runtime_checkable
class HasBacktestRunner(Protocol):
    """A model that has no process, and so runs its own folds."""

    def _build_backtest_runner(self) -> BacktestRunner: ...
