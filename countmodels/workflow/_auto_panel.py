"""The part of `auto_fit` for short, wide panels, which get a `PanelPoisson`.

With few periods, lags beside the series' intercepts have Nickell's bias, and dispersions and
dynamics cannot be estimated for each series.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Options
from countmodels.data._panel import Panel
from countmodels.estimation._parameter_space import MAX_PARAMETERS
from countmodels.models.panel._model import PanelPoisson
from countmodels.models.panel._results import PanelPoissonResults
from countmodels.process._absorbed_terms import find_component_columns

_MAX_PERIODS = 30
_MIN_SERIES = 20
# A lag is kept if it is this many standard errors above zero, and below one.
_MIN_LAG_SCORE = 2


class PanelSelection(NamedTuple):
    """The selected fit, its model `options`, and the columns of the selection table."""

    results: PanelPoissonResults
    options: Options
    table: dict[str, list[object]]


def is_short_and_wide(panel: Panel) -> bool:
    """Return whether `PanelPoisson` applies. Very many series without covariates need by=."""
    if 2 * panel.layout.size > MAX_PARAMETERS and not panel.design.names:
        return False
    period_count = len(panel.time)
    return period_count <= _MAX_PERIODS and panel.layout.size >= max(period_count, _MIN_SERIES)


def allows_time_effects(panel: Panel) -> bool:
    """Return whether time effects leave every term but `post` of `group * post`, and their own."""
    exog = panel.covariates.exog[panel.design.max_lag :]
    is_shared = (exog == exog[:, :1]).all(axis=(0, 1))
    shared_exog = exog[:, 0, is_shared]
    if len(exog) > 2 and np.linalg.matrix_rank(shared_exog - shared_exog[0]) == len(exog) - 1:
        return True
    return set(np.flatnonzero(is_shared)) <= find_component_columns(panel.design)


def _has_clear_lag(model: PanelPoisson) -> bool:
    with collect_warnings() as messages:
        results = model.fit()
        margin = _MIN_LAG_SCORE * results.bse["obs.L1"]
    return not messages and bool(margin < results.params["obs.L1"] < 1 - margin)


def select_panel_model(
    build: Callable[..., PanelPoisson], panel: Panel, obs_lags: tuple[int, ...] | None
) -> PanelSelection:
    """Fit the model of `build(**options)`, with `obs_lags` if they are given.

    Otherwise only a formula without covariates may gain a lag: clustered errors already allow for
    serial correlation, and a lag would make the covariates' effects far less precise.
    """
    options: Options = {} if allows_time_effects(panel) else {"time_effects": False}
    lag_sets = [obs_lags or ()]
    selected_lags = lag_sets[0]
    if obs_lags is None and not panel.design.names:
        try:
            selected_lags = (1,) if _has_clear_lag(build(obs_lags=1, **options)) else ()
            lag_sets.append((1,))
        except InputError:
            pass
    options |= {"obs_lags": selected_lags} if selected_lags else {}
    lag_sets.sort(key=lambda lags: lags != selected_lags)
    table: dict[str, list[object]] = {
        "model": [PanelPoisson.__name__] * len(lag_sets),
        "time_effects": [options.get("time_effects", True)] * len(lag_sets),
        "obs_lags": [format_lags(lags) for lags in lag_sets],
        "chosen": [lags == selected_lags for lags in lag_sets],
    }
    return PanelSelection(build(**options).fit(), options, table)
