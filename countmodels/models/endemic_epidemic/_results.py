"""Results of the endemic-epidemic model."""

from functools import cached_property

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Label
from countmodels._utils._validation import validate_bool
from countmodels.core._count_results import CountResults
from countmodels.core._multivariate_results import MultivariateResults
from countmodels.core._specification import get_fit
from countmodels.effects._nested import LikelihoodRatio
from countmodels.effects._spline_effects import merge_spline_ratios
from countmodels.graphics._canvas import validate_panel_count
from countmodels.graphics._heat import plot_matrices
from countmodels.models.endemic_epidemic._checks import validate_nested
from countmodels.models.endemic_epidemic._growth import compute_reproduction_numbers
from countmodels.models.endemic_epidemic._parameters import COMPONENTS
from countmodels.models.endemic_epidemic._plots import plot_stacked_components
from countmodels.models.endemic_epidemic._process import NetworkProcess
from countmodels.process._absorbed_terms import describe_absorbed_params
from countmodels.process._fit import Fit


class EndemicEpidemicResults(MultivariateResults):
    """A fitted `EndemicEpidemic`.

    `persistence`, `stationary_mean`, `obs_effects` and `impulse_responses` hold the three rates at
    their averages and the levels at their latest. `persistence` is then the reproduction number.

    Examples
    --------
    >>> weekly, borders = cm.datasets.load_outbreak(), cm.datasets.load_outbreak_borders()
    >>> options = {"time": "week", "modes": ["district"], "exposure": "population"}
    >>> results = cmf.endemic_epidemic("cases ~ 1", weekly, weights=borders, **options).fit()
    >>> print(f"{results.persistence:.2f}")
    0.76
    """

    _fit: Fit[NetworkProcess]

    @cached_property
    def _stationary_mean(self) -> Array:
        process = self._fit.process
        params = self._fit.params
        self._dynamics.validate_stationary("stationary mean")
        background = process.equation.compute_average_rates(params)[0]
        return self._dynamics.compute_fixed_point(
            process.compute_dynamics_intercept(params, background)
        )

    def _compute_components(self) -> Array:
        sample = self._fit.process.sample
        components = self._fit.process.equation.build_means(self._fit.params).compute_components()
        return components[:, sample.hold_back - sample.start_row :]

    def decomposition(self, observed: bool = False) -> pd.DataFrame:
        """Each count's background, own and neighbours' components, by period and series.

        Parameters
        ----------
        observed : bool
            Decompose the observed count. By default the components add up to `fittedvalues`.

        Returns
        -------
        DataFrame
            `observed`, `endemic`, `own` and `neighbors`.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> results = cm.EndemicEpidemic(late, weights=[("EWR", "LGA"), ("LGA", "JFK")]).fit()
        >>> results.decomposition().groupby("airport").sum().shape
        (3, 4)
        """
        panel = self._fit.panel
        hold_back = self._fit.process.sample.hold_back
        components = self._compute_components()[:3]
        counts = panel.recorded_counts[hold_back:]
        if validate_bool("observed", observed):
            components = components * counts / np.maximum(components.sum(axis=0), 1e-300)
        columns = {
            name: values.ravel()
            for name, values in zip(("observed", *COMPONENTS), (counts, *components), strict=True)
        }
        return pd.DataFrame(columns, panel.layout.build_long_index(panel.time.index[hold_back:]))

    def plot_decomposition(
        self, series: Label | list[Label] = None, ax: Axes | None = None
    ) -> Figure:
        """The counts, over the three components of their means stacked.

        Parameters
        ----------
        series : label or list of labels, optional
            A panel for each. By default there is one, of the totals over all series.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> results = cm.EndemicEpidemic(late, weights=[("EWR", "LGA"), ("LGA", "JFK")]).fit()
        >>> len(results.plot_decomposition(["JFK", "LGA"]).axes)
        2
        """
        layout = self._fit.panel.layout
        table = self.decomposition()
        index = table.index.unique(0)
        labels = series if isinstance(series, list) else [series]
        validate_panel_count(len(labels), ax)
        values = table.to_numpy().reshape(len(index), layout.size, -1)
        if series is None:
            # A missing count takes its mean out of the total too.
            observed_mask = ~np.isnan(values[:, :, :1])
            totals = np.where(
                observed_mask.any(axis=1), values.sum(axis=1, where=observed_mask), np.nan
            )
            values_by_title = {"All series": totals}
        else:
            values_by_title = {
                layout.series_names[k]: values[:, k] for k in map(layout.get_series_index, labels)
            }
        frames = {
            name: pd.DataFrame(panel_values, index, table.columns)
            for name, panel_values in values_by_title.items()
        }
        return plot_stacked_components(frames, layout.name, ax)

    @property
    def levels(self) -> pd.DataFrame:
        """The factor L of each mean, by period and series; 1 unless the unit effects adapt.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> cm.EndemicEpidemic(late).fit().levels.iloc[0].tolist()
        [1.0, 1.0, 1.0]
        """
        return self._fit.process.sample.label_periods(self._compute_components()[3])

    def reproduction_number(self, levels: bool = False) -> pd.Series:
        """For each period, the factor by which cases would multiply from generation to generation.

        It is the dominant eigenvalue of the matrix of own and neighbours' rates. Below 1, it is
        about the proportion of cases that earlier ones explain.

        Parameters
        ----------
        levels : bool
            Include each unit's adaptive level. The number then follows the highest levels.

        Returns
        -------
        Series
            The numbers, by period.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> results = cm.EndemicEpidemic(late, weights=[("EWR", "LGA"), ("LGA", "JFK")]).fit()
        >>> bool(results.reproduction_number().max() < 1)
        True
        """
        fit = self._fit
        sample = self._fit.process.sample
        means = fit.process.equation.build_means(fit.params)
        rates = means.rates[1:, sample.hold_back - sample.start_row :]
        own_rates, neighbor_rates = (
            rates * self._compute_components()[3] if validate_bool("levels", levels) else rates
        )
        numbers = compute_reproduction_numbers(own_rates, neighbor_rates, means.weights)
        index = fit.panel.time.index
        return pd.Series(numbers, index[sample.hold_back :], name="reproduction_number")

    @property
    def weights(self) -> pd.DataFrame:
        """The fitted weights: the proportion of each row's transmission that goes to each column.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> results = cm.EndemicEpidemic(late, weights=[("EWR", "LGA"), ("LGA", "JFK")]).fit()
        >>> results.weights.loc["LGA"].tolist()
        [0.5, 0.5, 0.0]
        """
        return self._label_matrix(
            self._fit.process.equation.build_weights(self._fit.params).to_dense()
        )

    @property
    def copula_corr(self) -> pd.DataFrame:
        """The Gaussian copula's correlation matrix, or the identity under independence."""
        return self._label_matrix(self._fit.process.copula_corr(self._fit.params))

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which a unit increase in each covariate multiplies its component's rate.

        For the effect on the counts, including transmission, use `counterfactual`.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `ratio`, `lower` and `upper`, by part and covariate.

        Examples
        --------
        >>> flights = cm.datasets.load_flights()
        >>> late = flights.pivot_table("late", "date", "airport", "sum", observed=True)
        >>> model = cmf.endemic_epidemic("EWR + JFK + LGA ~ step('2013-09-01')", late)
        >>> model.fit().rate_ratios().index.tolist()
        [('endemic', "step('2013-09-01')")]
        """
        fit = self._fit
        names = self._fit.panel.design.names
        param_indices = {
            (regression.name, names[column]): param_index
            for regression in fit.process.parameters.regressions
            for column, param_index in zip(
                regression.columns, regression.coefficient_indices, strict=True
            )
            if fit.process.space.free_mask[param_index]
        }
        if not param_indices:
            raise InputError("The model has no covariates, so it has no rate ratios. Add a term.")
        log_ratios = np.c_[fit.params, self.conf_int(alpha)][list(param_indices.values())]
        index = pd.MultiIndex.from_tuples(param_indices, names=["part", "covariate"])
        with np.errstate(over="ignore"):
            ratios = pd.DataFrame(np.exp(log_ratios), index, ["ratio", "lower", "upper"])
        indices = pd.Series(list(param_indices.values()), index)
        tables = {
            part: merge_spline_ratios(table.loc[part], fit.panel.design, fit, alpha, indices[part])
            for part, table in ratios.groupby("part", sort=False)
        }
        return pd.concat(tables, names=["part"])

    def compare_lr_test(self, restricted: CountResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a special case.

        Both fits need the same graph, and to shrink the same dispersions.

        Parameters
        ----------
        restricted : results
            The fit of the special case.

        Returns
        -------
        LikelihoodRatio
            The `statistic`, `pvalue` and `df`.
        """
        if isinstance(restricted, EndemicEpidemicResults):
            restricted_process = get_fit(restricted).process
            validate_nested(self._fit.process.equation, restricted_process.equation)
        return super().compare_lr_test(restricted)

    def plot_effects(self) -> Figure:
        """A heat map of the fitted `weights`, with the sources as columns.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        return plot_matrices({"Weights": self.weights.T}, True)

    def _get_summary_fields_and_warnings(self) -> tuple[dict[str, str], list[str]]:
        """The persistence depends on the covariates, and the fit has warned of any growth."""
        return {}, []

    def _build_notes(self, alpha: float) -> list[str]:
        process = self._fit.process
        notes = super()._build_notes(alpha) + describe_absorbed_params(self._fit)
        sd = process.parameters.structure.dispersion_sd
        notes.append(
            "The three components' coefficients are log rates: see rate_ratios() and "
            "decomposition()."
        )
        if len(process.parameters.dispersions) > 1 and sd < np.inf:
            notes.append(
                f"A prior with sd {sd:g} shrinks the log dispersions together. The log-likelihood "
                "excludes it, and AIC and BIC count each dispersion as a full parameter."
            )
        if process.parameters.structure.unit_effects == "adaptive" and self._fit.panel.design.names:
            notes.append(
                "Adaptive levels absorb persistent differences between units. A covariate that "
                "varies only across units then reallocates cases between the components: for its "
                "effect on the counts, use unit_effects='none'."
            )
        # `auto_fit` has tried the copula, and found no need of it.
        if process.dependence is None and not self._fit.selection_record:
            notes.append("Intervals for totals may be too narrow without copula='equicorrelation'.")
        return notes
