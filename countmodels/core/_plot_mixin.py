"""The diagnostic plots of a fitted count model."""

lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Label, Seed
from countmodels.core._diagnostics_mixin import DiagnosticsMixin
from countmodels.diagnostics._correlations import compare_acf
from countmodels.graphics._checks import plot_correlations, plot_rootogram
from countmodels.graphics._components import plot_components


class PlotMixin(DiagnosticsMixin):
    """A base of `CountResults`."""

    def _get_series_index_and_name(self, label: Label) -> tuple[int, str]:
        """Return the index and name of the series `label`, by default the first."""
        layout = self._fit.panel.layout
        series_index = layout.get_series_index_or_first(label)
        return series_index, layout.series_names[series_index]

    def plot_diagnostics(
        self,
        series: Label = None,
        lags: int | None = None,
        figsize: tuple[float, float] = (11, 9),
        rng: Seed = 0,
    ) -> Figure:
        """The fit, residuals, their autocorrelation, the PIT, calibration and a normal plot.

        Parameters
        ----------
        series : label, optional
            Of several, the one to show; by default the first.
        lags : int, optional
            The number of lags of the residuals' autocorrelation; by default 30.
        figsize : (float, float)
            The width and height, in inches.
        rng : int or Generator
            The seed of the quantile residuals.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> results = cm.auto_fit("late ~ visibility", days, time="date", exposure="scheduled")
        >>> figure = results.plot_diagnostics()
        """
        return self._residuals.plot(series, lags, figsize, rng)

    def plot_acf(
        self,
        series: Label = None,
        lags: int | None = None,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        rng: Seed = 0,
    ) -> Figure:
        """Plot the counts' autocorrelations against those that the model gives.

        The model's are the mean and range over series simulated with the same length, covariates
        and missing values. Under a correct model, about `alpha` of the lags fall outside, or fewer.

        Parameters
        ----------
        series : label, optional
            Of several, the one to show; by default the first.
        lags : int, optional
            The longest lag; by default 30, or a quarter of a short series.
        ax : Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            The proportion of the simulations that the range leaves out at each lag.
        rng : int or Generator
            The seed of the simulations. The default is fixed, so the plot repeats.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> figure = cm.auto_fit("late ~ visibility", days, time="date").plot_acf(lags=21)
        """
        series_index, name = self._get_series_index_and_name(series)
        table = compare_acf(self._fit, series_index, lags, alpha, rng, is_partial=False)
        return plot_correlations(table, f"Autocorrelation of {name}", 1 - alpha, ax)

    def plot_pacf(
        self,
        series: Label = None,
        lags: int | None = None,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        rng: Seed = 0,
    ) -> Figure:
        """Plot the counts' partial autocorrelations against those that the model gives.

        A lag that lies far outside the model's range is one to add to `obs_lags`.

        Parameters
        ----------
        series, lags, ax, alpha, rng : optional
            As in `plot_acf`.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> figure = cm.auto_fit("late ~ visibility", days, time="date").plot_pacf(lags=21)
        """
        series_index, name = self._get_series_index_and_name(series)
        table = compare_acf(self._fit, series_index, lags, alpha, rng, is_partial=True)
        return plot_correlations(table, f"Partial autocorrelation of {name}", 1 - alpha, ax)

    def plot_rootogram(
        self, series: Label = None, bins: int = 30, ax: Axes | None = None
    ) -> Figure:
        """Plot each count's observed frequency against its expected frequency under the model.

        Each bar hangs from the root of its expected frequency. One that ends below zero is more
        frequent than expected. Bars that end beyond the dotted lines indicate a wrong `family`.

        Parameters
        ----------
        series : label, optional
            Of several, the one to show; by default all together.
        bins : int
            The maximum number of bars. Large counts share bars of equal width.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> figure = cm.auto_fit("late ~ visibility", days, time="date").plot_rootogram()
        """
        is_pooled = series is None and self._fit.panel.layout.size > 1
        name = "all series" if is_pooled else self._get_series_index_and_name(series)[1]
        return plot_rootogram(
            self._residuals.tabulate_frequencies(series, bins), f"Rootogram of {name}", ax
        )

    def plot_components(
        self, series: Label = None, figsize: tuple[float, float] = (8, 7)
    ) -> Figure:
        """Plot the counts and their means, above the baseline, season and level of `components`.

        Parameters
        ----------
        series : label, optional
            Of several, the one to show; by default the first.
        figsize : (float, float)
            The width and height, in inches.

        Returns
        -------
        Figure
            A new figure.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> figure = cm.auto_fit("late ~ visibility", days, time="date").plot_components()
        """
        return plot_components(
            self.components(series), self._get_series_index_and_name(series)[1], figsize
        )
