"""Results for several series: matrices, and tests of how the series interact."""

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._report import Table
from countmodels._utils._typing import Array, Label, Labels, Seed
from countmodels.core import _summary as summary
from countmodels.core._count_results import CountResults
from countmodels.core._kronecker_scaling import RescaledParameters
from countmodels.diagnostics._correlations import compare_ccf
from countmodels.diagnostics._goodness import compute_joint_statistics, run_goodness_of_fit_test
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects import _spillovers as spillovers
from countmodels.effects._causality import build_spillover_restriction, has_cell_labels
from countmodels.effects._cell_causality import run_cell_causality_test
from countmodels.effects._dynamics_draws import DrawOptions
from countmodels.effects._spillover_tables import (
    Connectedness,
    ImpulseResponses,
    VarianceDecomposition,
)
from countmodels.graphics._checks import plot_correlations
from countmodels.graphics._heat import plot_matrices
from countmodels.process._fit import Fit
from countmodels.process._protocols import MultivariateProcess


class MultivariateResults(CountResults):
    """A fitted model of several series. Values over time have one column for each.

    Examples
    --------
    >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
    >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
    >>> results.forecast(2).round()
    airport      EWR   JFK   LGA
    date
    2014-01-01  32.0  42.0  23.0
    2014-01-02  34.0  43.0  24.0
    """

    _fit: Fit[MultivariateProcess]

    def _label_matrix(self, values: Array) -> pd.DataFrame:
        labels = self._fit.panel.layout.columns
        return pd.DataFrame(values, labels, labels, copy=True)

    def _label_matrices(self, terms: dict[int, Array]) -> pd.DataFrame | dict[int, pd.DataFrame]:
        if terms.keys() - {1}:
            return {lag: self._label_matrix(values) for lag, values in terms.items()}
        return self._label_matrix(terms.get(1, np.zeros((self._dynamics.size,) * 2)))

    @property
    def obs_effects(self) -> pd.DataFrame | dict[int, pd.DataFrame]:
        """The effect of each column's last count on each row's mean; with other lags, by lag."""
        return self._label_matrices(self._dynamics.obs)

    @property
    def mean_effects(self) -> pd.DataFrame | dict[int, pd.DataFrame]:
        """The effect of each column's last mean on each row's mean; with other lags, by lag."""
        return self._label_matrices(self._dynamics.mean)

    def _build_tables(self, alpha: float) -> list[Table]:
        return summary.build_matrix_tables(self._fit, alpha)

    def _build_notes(self, alpha: float) -> list[str]:
        return summary.build_notes(self._fit) + summary.build_matrix_notes(self._fit, alpha)

    def _test_goodness_of_fit(
        self, statistic: str, weight: float | None, resampling_options: ResamplingOptions
    ) -> HypothesisTest:
        return run_goodness_of_fit_test(
            self._fit, compute_joint_statistics, statistic, weight, resampling_options
        )

    def test_causality(
        self, caused: Labels = None, causing: Labels = None, *, mode: str | None = None
    ) -> HypothesisTest:
        """Test that the past of some series does not help to predict others, after Granger.

        The effects at all lags are tested together, by Wald's test. A `TensorINGARCH` with
        Kronecker effects and longer lags or the multiplicative link gets a score test instead,
        between levels. Between cells, a Kronecker effect is tested as a product of the factors'
        entries, with a Bonferroni correction if there are several pairs.

        Parameters
        ----------
        caused, causing : label or list of labels, optional
            Levels of one mode, series of a wide frame, or cells such as ``("JFK", "evening")``; by
            default all of them. An effect on itself is never tested. `causing` alone may instead
            name covariates.
        mode : str, optional
            The mode of the levels. Needed only if the labels do not determine it.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.

        Examples
        --------
        >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
        >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
        >>> print(f"{results.test_causality(caused='JFK', causing='LGA').pvalue:.2f}")
        0.80
        """
        if mode is None and has_cell_labels(self._fit, caused, causing):
            return run_cell_causality_test(self._fit, caused, causing, self._test_zeros)
        return self._test_zeros(build_spillover_restriction(self._fit, caused, causing, mode))

    def get_impulse_responses(
        self,
        steps: int = 10,
        *,
        cumulative: bool = False,
        generalized: bool = False,
        mode: str | None = None,
        alpha: float = 0.05,
        replications: int | None = None,
        rng: Seed = 0,
    ) -> ImpulseResponses:
        """The effect of an innovation in one series on every series, with confidence intervals.

        Impulses and responses are counts; under the multiplicative link, at the baseline of the
        average covariates. Under the log link they are changes in log(1 + count), and under the
        logit link in the empirical logit. The recursion is then linearized over the sample.

        Parameters
        ----------
        steps : int
            The responses are 0 to `steps` periods after the impulse.
        cumulative : bool
            Sum the responses from step 0.
        generalized : bool
            Use impulses of one standard deviation, with the other series' innovations at their
            expected values given the impulse (Pesaran and Shin 1998). By default an impulse is one
            unit, in one series alone.
        mode : str, optional
            Give the responses between the totals of this mode's levels.
        alpha : float
            The intervals are pointwise, with the level 1 - `alpha`.
        replications : int, optional
            The number of draws of the parameters and the innovation covariance; by default 1,000,
            or at least 200 for a large model.
        rng : int or Generator, optional
            The seed of the draws.

        Returns
        -------
        ImpulseResponses
            Its `estimates`, `lower`, `upper`, `summary()` and `plot()`.

        Examples
        --------
        >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
        >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
        >>> results.get_impulse_responses(5, generalized=True).estimates.loc[1].round(2)
        airport   EWR   JFK   LGA
        airport
        EWR      0.23  0.20  0.20
        JFK      0.24  0.27  0.21
        LGA      0.19  0.19  0.22
        """
        options = DrawOptions(alpha, replications, rng)
        return spillovers.estimate_impulse_responses(
            self._fit, steps, mode, cumulative, generalized, options
        )

    def get_variance_decomposition(
        self,
        steps: int = 10,
        *,
        mode: str | None = None,
        bias_correction: bool = True,
        alpha: float = 0.05,
        replications: int | None = None,
        rng: Seed = 0,
    ) -> VarianceDecomposition:
        """The percentage of each series' forecast error variance that is due to each series.

        The decomposition is generalized (Pesaran and Shin 1998), so the order of the series does
        not matter. Each row is normalized to sum to 100.

        Parameters
        ----------
        steps : int
            The forecast horizons are 1 to `steps`.
        mode : str, optional
            Aggregate to this mode's levels: their rows are averaged, and their columns summed.
        bias_correction : bool
            Subtract the small-sample bias, which the draws estimate. Without that, sampling error
            counts as spillover, by about 100 * (series - 1) / periods points in each row.
        alpha, replications, rng : optional
            As in `get_impulse_responses`.

        Returns
        -------
        VarianceDecomposition
            Its `estimates`, `lower`, `upper`, `summary()` and `plot()`.

        Examples
        --------
        >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
        >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
        >>> results.get_variance_decomposition(5).estimates.loc[5, "JFK"].round().tolist()
        [29.0, 47.0, 24.0]
        """
        options = DrawOptions(alpha, replications, rng)
        return spillovers.estimate_variance_decomposition(
            self._fit, steps, mode, bias_correction, options
        )

    def get_connectedness(
        self,
        steps: int = 10,
        *,
        mode: str | None = None,
        bias_correction: bool = True,
        alpha: float = 0.05,
        replications: int | None = None,
        rng: Seed = 0,
    ) -> Connectedness:
        """The connectedness table of Diebold and Yilmaz (2012), with confidence intervals.

        It is the last step of `get_variance_decomposition`, with the sums of its rows and columns.

        Parameters
        ----------
        steps : int
            The forecast horizon.
        mode, bias_correction, alpha, replications, rng : optional
            As in `get_variance_decomposition`.

        Returns
        -------
        Connectedness
            Its `table`, `total`, `directional`, `summary()` and `plot()`.

        Examples
        --------
        >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
        >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
        >>> results.get_connectedness(10).table.round()
              EWR   JFK   LGA  from
        EWR  47.0  28.0  26.0  53.0
        JFK  29.0  47.0  24.0  53.0
        LGA  26.0  24.0  49.0  51.0
        to   55.0  52.0  50.0  52.0
        net   2.0  -1.0  -1.0   NaN
        """
        options = DrawOptions(alpha, replications, rng)
        return spillovers.estimate_connectedness(self._fit, steps, mode, bias_correction, options)

    def plot_effects(self) -> Figure:
        """Plot the spillovers as heat maps: the effect of each column's past on each row.

        Kronecker factors are scaled as in the summary. Own effects, on the diagonal, are grey, so
        that they do not set the colour scale.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
        >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
        >>> figure = results.plot_effects()
        """
        rescaled_params = RescaledParameters(self._fit)
        matrices = self._fit.process.build_spillover_tables()
        frames = {
            table.title: rescaled_params.remap_table(table).to_frame(rescaled_params.values)
            for table in matrices
        }
        if not frames:
            obs = self._dynamics.obs or {1: self._dynamics.get_obs_matrix(lag=1)}
            frames = {f"obs.L{lag}": self._label_matrix(values) for lag, values in obs.items()}
        return plot_matrices(frames, True)

    def plot_ccf(
        self,
        first: Label = None,
        second: Label = None,
        lags: int | None = None,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        rng: Seed = 0,
    ) -> Figure:
        """Plot the cross-correlations of two series against those that the model gives.

        At lag k it is the correlation of `first` with `second` k periods earlier. A value outside
        the model's range indicates an omitted spillover from `second` at a positive lag, and an
        omitted copula at lag 0.

        Parameters
        ----------
        first, second : label, optional
            The two series; by default the first two.
        lags : int, optional
            The longest lag in each direction; by default 15, or a quarter of a short series.
        ax, alpha, rng : optional
            As in `plot_acf`.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
        >>> model = cm.TensorINGARCH(late, link="log", family="negbin", copula="equicorrelation")
        >>> figure = model.fit().plot_ccf("JFK", "LGA")
        """
        layout = self._fit.panel.layout
        if layout.size < 2:
            raise InputError(
                f"plot_ccf needs at least two series, got {layout.size}. Use plot_acf()."
            )
        requested_indices = [
            None if label is None else layout.get_series_index(label) for label in (first, second)
        ]
        unused_indices = (index for index in range(layout.size) if index not in requested_indices)
        series_indices = [
            next(unused_indices) if index is None else index for index in requested_indices
        ]
        table = compare_ccf(self._fit, series_indices, lags, alpha, rng)
        first_name, second_name = (layout.series_names[index] for index in series_indices)
        title = f"Correlation of {first_name} with earlier {second_name}"
        return plot_correlations(table, title, 1 - alpha, ax)
