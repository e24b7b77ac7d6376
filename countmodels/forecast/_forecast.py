"""The public, labelled forecast object."""

import copy
from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import override

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._report import format_frame_html
from countmodels._utils._typing import Array, Data, Label, Labelled
from countmodels._utils._validation import (
    validate_element_count,
    validate_integer,
)
from countmodels.data._layout import Layout
from countmodels.data._regions import group_into_regions
from countmodels.distributions._distribution import MAX_EXACT_COUNT
from countmodels.distributions._pmf_tables import fill_pmf_table, tabulate_pmf
from countmodels.distributions._predictive import (
    CumulativePredictive,
    GroupedPredictive,
    PredictiveDistribution,
    SummedPredictive,
)
from countmodels.forecast._base_forecast import LayoutForecast
from countmodels.graphics._fan import plot_fans

_PMF_TAIL_MASS = 1e-10
_MAX_HTML_ROWS = 200
# A forecast is plotted as binary if the probability of a count above 1 is below this.
_BINARY_TAIL_MASS = 1e-12
# Returns the function and arguments that rebuild a forecast, for `__reduce__`.
Recipe = Callable[[], tuple[object, ...]]


def _as_integers(values: Array) -> Array:
    return values if np.isnan(values).any() else values.astype(np.int64)


class Forecast(LayoutForecast[Labelled]):
    """The distribution of the counts in consecutive periods.

    It comes from `get_forecast` or `get_prediction`. Values are a Series for one series, and a
    DataFrame with one column per series for several.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> formula = "late ~ visibility + season(7)"
    >>> results = cmf.ingarch(formula, days[:-7], time="date", exposure="scheduled").fit()
    >>> forecast = results.get_forecast(3, exog=days)
    >>> forecast.predicted_mean.round()
    date
    2013-12-25     89.0
    2013-12-26    144.0
    2013-12-27    119.0
    Freq: D, Name: late, dtype: float64
    """

    def __init__(
        self,
        distribution: PredictiveDistribution,
        index: pd.Index,
        layout: Layout,
        history: Labelled | None,
        recipe: Recipe,
        skip: int = 0,
    ) -> None:
        self._recipe = recipe
        self._distribution = distribution
        self._layout = layout
        self._history = history
        # A dynamic prediction may start before the first requested period.
        self._skip = skip
        self._full_index = index
        self._index = index[skip:]

    def __reduce__(self) -> tuple[object, ...]:
        return self._recipe()

    def _repr_html_(self) -> str:
        if len(self._index) * self._layout.size > _MAX_HTML_ROWS:
            return format_frame_html(repr(self), self._build_table({"mean": self._compute_mean()}))
        return format_frame_html(repr(self), self.summary_frame())

    @override
    def _compute_mean(self) -> Array:
        return self._distribution.mean[self._skip :]

    @override
    def _compute_variance(self) -> Array:
        return self._distribution.var[self._skip :]

    @override
    def _compute_quantiles(self, probabilities: Sequence[float]) -> list[Array]:
        distribution = self._distribution.distribution
        return [_as_integers(distribution.quantile(q))[self._skip :] for q in probabilities]

    def _compute_mode(self) -> Array:
        return _as_integers(self._distribution.distribution.mode())[self._skip :]

    @override
    def _compute_cdf(self, thresholds: Array) -> Array:
        counts = np.floor(np.clip(thresholds, -1, MAX_EXACT_COUNT))
        counts = np.pad(counts, [(self._skip, 0), (0, 0)])
        probabilities = self._distribution.distribution.cdf(np.maximum(counts, 0))
        return np.where(counts < 0, 0, np.minimum(probabilities, 1))[self._skip :]

    @override
    def _compute_summary(self, tail_probabilities: tuple[float, float]) -> dict[str, Array]:
        columns = super()._compute_summary(tail_probabilities)
        interval = {name: columns.pop(name) for name in ("lower", "upper")}
        return columns | {"mode": self._compute_mode()} | interval

    @property
    def truncated_mass(self) -> float:
        """For a tabulated distribution, the maximum probability beyond the table."""
        return self._distribution.distribution.truncated_mass

    @property
    def mode(self) -> Labelled:
        """The most probable count."""
        return self._label_values(self._compute_mode(), "mode")

    def pmf(self, counts: Sequence[int] | None = None) -> pd.DataFrame:
        """The probability of each count.

        Parameters
        ----------
        counts : list of int, optional
            By default they run from 0 until less than 1e-10 of the probability is left.

        Returns
        -------
        DataFrame
            A row for each period and series, and a column for each count.

        Examples
        --------
        >>> counts = cm.INAR.simulate_from({"Intercept": 1, "obs.L1": 0.5}, 500, rng=0)
        >>> results = cm.INAR(counts).fit()
        >>> results.get_forecast(2).pmf(range(4)).round(2)
        count     0     1     2     3
        500    0.18  0.39  0.28  0.11
        501    0.17  0.31  0.27  0.15
        """
        distribution = self._distribution.distribution
        element_count = distribution.mean.size
        hint = "Pass fewer values as counts=, or use quantile()."
        if counts is None:
            width = int(np.nanmax(distribution.quantile(1 - _PMF_TAIL_MASS))) + 1
            validate_element_count(element_count * width, "The table of probabilities", hint)
            columns = np.arange(width)
            table = np.zeros((width, *distribution.mean.shape))
            fill_pmf_table(
                distribution, table, int(np.nanmin(distribution.quantile(_PMF_TAIL_MASS**2)))
            )
        else:
            validate_element_count(element_count * len(counts), "The table of probabilities", hint)
            columns = np.array([validate_integer("Each of counts", count) for count in counts])
            table = tabulate_pmf(distribution, columns)
        return pd.DataFrame(
            table[:, self._skip :].reshape(len(columns), -1).T,
            self._build_long_index(),
            pd.Index(columns, name="count"),
            copy=False,
        )

    @property
    @override
    def paths(self) -> pd.DataFrame:
        """Joint simulations, with one row per period and series and one column per path."""
        return label_paths(self._distribution.paths[:, self._skip :], self._index, self._layout)

    def _derive_recipe(self, method: str, *arguments: object, **options: object) -> Recipe:
        return lambda: (methodcaller(method, *arguments, **options), (self,))

    def total(self, over: str | Sequence[str] | None = None, *, by: Data = None) -> Forecast:
        """The forecast of the sums over the named modes; by default, over all the series.

        Its distribution comes from the joint `paths`, and so allows for dependence.

        Parameters
        ----------
        over : str or list of str, optional
            The modes to sum over.
        by : mapping or Series, optional
            The region of each level of one mode. There is then a total for each region, and the
            other modes stay unless `over` names them.

        Returns
        -------
        Forecast
            The forecast of the sums.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> forecast = cm.EndemicEpidemic(late, copula="equicorrelation").fit().get_forecast(2)
        >>> list(forecast.total(by={"EWR": "NJ", "JFK": "NY", "LGA": "NY"}).predicted_mean)
        ['NJ', 'NY']
        """
        layout = self._layout
        default_modes = layout.modes if by is None else ()
        modes = default_modes if over is None else [over] if isinstance(over, str) else over
        axes = tuple(sorted({layout.get_axis(mode) for mode in modes}))
        if not axes and by is None:
            return self
        if by is None:
            summed = SummedPredictive(self._distribution, layout.shape, axes)
            total_layout = layout.drop_axes(axes)
        else:
            total_layout, group_indices = group_into_regions(layout, by, axes)
            summed = GroupedPredictive(self._distribution, group_indices)
        history = self._history
        if history is not None:
            history = total_layout.label_time_series(
                summed.aggregate(history.to_numpy()), history.index
            )
        recipe = self._derive_recipe("total", over, by=copy.copy(by))
        return Forecast(summed, self._full_index, total_layout, history, recipe, self._skip)

    def cumulative(self) -> Forecast:
        """The forecast of the running totals, such as the demand over a lead time.

        Its distribution comes from the joint `paths`, and so allows for serial dependence.

        Returns
        -------
        Forecast
            Each period's value is the total up to and including it.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.get_forecast(7).cumulative().predicted_mean.tail(2).round()
        date
        2014-01-06    754.0
        2014-01-07    878.0
        Freq: D, Name: late, dtype: float64
        """
        if len(self._index) == 1:
            return self
        totals = CumulativePredictive(self._distribution, self._skip)
        return Forecast(totals, self._index, self._layout, None, self._derive_recipe("cumulative"))

    def plot(
        self,
        levels: Sequence[float] = (0.5, 0.8, 0.95),
        history: int | None = None,
        ax: Axes | None = None,
        series: Label | list[Label] = None,
    ) -> Figure:
        """Plot a fan chart of central intervals, after the last observed periods.

        For zeros and ones it shows the probability of a 1.

        Parameters
        ----------
        levels : list of float
            The coverage probabilities of the bands.
        history : int, optional
            How many observed periods to show; by default four times the forecast's, and at least
            40.
        ax : Axes, optional
            Where to draw; by default in a new figure.
        series : label or list of labels, optional
            The series to show, each in a panel; by default all.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> figure = results.get_forecast(14).plot(levels=[0.5, 0.9])
        """
        layout = self._layout
        hint = " Select fewer with series=, or plot a total()."
        series_indices = self._select_series(series, layout.size, ax, hint)
        bands = self._compute_bands(levels)
        observed = self._select_history(history)
        column_count = layout.shape[-1] if series is None and len(layout.shape) > 1 else None
        has_counts_above_one = observed is not None and (observed.to_numpy() > 1).any()
        is_binary = (
            not has_counts_above_one
            and self._compute_cdf(self._broadcast_thresholds(1)).min() > 1 - _BINARY_TAIL_MASS
        )
        return plot_fans(
            self.predicted_mean,
            None if is_binary else bands,
            observed,
            series_indices,
            column_count,
            ax,
        )


def label_paths(paths: Array, index: pd.Index, layout: Layout) -> pd.DataFrame:
    return pd.DataFrame(
        paths.reshape(len(paths), -1).T.astype(np.int64),
        layout.build_long_index(index),
        pd.RangeIndex(len(paths), name="path"),
    )
