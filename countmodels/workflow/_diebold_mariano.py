"""The Diebold-Mariano test of equal predictive accuracy."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._validation import validate_choice
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.graphics._workflow import plot_running_total
from countmodels.workflow._backtest import (
    Backtest,
    compute_losses,
    select_horizon,
    select_shared_forecasts,
)


@dataclass(frozen=True, repr=False, eq=False)
class ForecastComparison(HypothesisTest):
    """The outcome of `diebold_mariano`. A negative statistic favours the first backtest.

    Attributes
    ----------
    differences : Series
        The first backtest's loss minus the second's in each period, averaged over the series.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily()["late"]
    >>> tests = [cm.backtest(cm.INGARCH(late, obs_lags=p, family="negbin"), -60) for p in (1, 2)]
    >>> print(f"{cm.diebold_mariano(*tests, loss='log').pvalue:.2f}")
    0.16
    """

    differences: pd.Series = field(kw_only=True)

    def _get_extra_summary_fields(self) -> list[tuple[str, str]]:
        return [("Mean difference", f"{self.differences.mean():.5g}")]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the running total of the differences.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        return plot_running_total(self.differences, f"{self.title}: p = {self.pvalue:.3g}", ax)


def diebold_mariano(
    first: Backtest, second: Backtest, loss: str = "squared", horizon: int = 1
) -> ForecastComparison:
    """Test that two backtests have the same expected loss, against a two-sided alternative.

    It is the test of Diebold and Mariano (1995), with the small-sample correction and t
    distribution of Harvey, Leybourne and Newbold (1997). It tends to be conservative between nested
    models.

    Parameters
    ----------
    first, second : Backtest
        Of the same series.
    loss : {"squared", "absolute", "log", "ranked_probability", "joint_log"}
        The loss function.
    horizon : int
        How many periods ahead the forecasts were made.

    Returns
    -------
    ForecastComparison
        The test. A negative statistic favours the first. If the losses are equal in every period,
        the statistic is 0 and the p-value is 1.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily()["late"]
    >>> tests = [cm.backtest(cm.INGARCH(late, obs_lags=p, family="negbin"), -60) for p in (1, 2)]
    >>> print(f"{cm.diebold_mariano(*tests, loss='log').pvalue:.2f}")
    0.16
    """
    if not (isinstance(first, Backtest) and isinstance(second, Backtest)):
        raise InputError(
            "first and second must be outcomes of backtest(), got "
            f"{type(first).__name__} and {type(second).__name__}."
        )
    if first is second:
        raise InputError(
            "first and second are the same object. Pass two backtests whose loss difference varies."
        )
    first_losses, second_losses = (
        compute_losses(select_horizon(table, horizon))
        for table in select_shared_forecasts([first, second])
    )
    validate_choice("loss", loss, first_losses.columns.drop("coverage"))
    loss_differences = first_losses[loss] - second_losses[loss]
    if not np.isfinite(loss_differences).all():
        raise InputError(f"Some {loss} losses are missing or infinite. Use another loss.")
    differences = loss_differences.groupby(level=0).mean()
    centred = differences.to_numpy() - differences.mean()
    n = len(differences)
    if n <= 2 * horizon:
        raise InputError(
            f"horizon={horizon} requires more than {2 * horizon} shared periods, got {n}."
        )
    is_tie = not differences.any()
    # `centred` is not tested: rounding in the mean can leave it nonzero for a constant difference.
    if not is_tie and differences.min() == differences.max():
        raise InputError(
            f"The {loss} losses differ by {differences.iloc[0]:g} in every period, but the test "
            "requires a difference that varies."
        )
    autocovariances = np.array([centred[k:] @ centred[: n - k] for k in range(horizon)]) / n
    variance = 2 * autocovariances.sum() - autocovariances[0]
    notes = []
    if is_tie:
        variance = np.inf
        notes = ["The two backtests have the same loss in every period."]
    elif variance <= 0:
        variance = 2 * autocovariances @ (1 - np.arange(horizon) / horizon) - autocovariances[0]
        notes = ["The usual variance was not positive, so Bartlett's weights were used."]
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = float(differences.mean() * np.sqrt(n * correction / variance))
    return ForecastComparison(
        "Diebold-Mariano test",
        f"both have the same expected {loss} loss, {horizon} ahead",
        statistic,
        float(2 * stats.t.sf(abs(statistic), n - 1)),
        df=n - 1,
        notes=notes,
        differences=differences,
    )
