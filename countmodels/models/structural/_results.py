"""Results of the unobserved components model."""

from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._report import Table
from countmodels._utils._typing import Array, Label
from countmodels.core import _summary as summary
from countmodels.core._specification import get_fit
from countmodels.data._read import NewData
from countmodels.effects._components import build_component_table
from countmodels.effects._scenarios import build_covariate_index
from countmodels.effects._spline_effects import merge_spline_ratios
from countmodels.models.ingarch._results import InterventionMixin
from countmodels.models.structural._plots import plot_smoothed_components
from countmodels.models.structural._process import StructuralProcess
from countmodels.models.structural._smoothing import (
    COMPONENT_NAMES,
    FLAG_PROBABILITY,
    SmoothedComponents,
    smooth_components,
    smooth_with_uncertainty,
)
from countmodels.process._fit import Fit


class UnobservedComponentsResults(InterventionMixin):
    """A fitted `UnobservedComponents`.

    It has all that `CountResults` has, `detect_interventions`, the smoothed components and the
    flagged outliers. `persistence`, `obs_effects`, `mean_effects` and `impulse_responses` describe
    the steady-state filter, on the predictor's scale.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> results = cmf.unobserved_components("scheduled ~ 1", days, time="date").fit()
    >>> "2013-11-28" in results.outliers.index
    True
    """

    _fit: Fit[StructuralProcess]

    def _build_tables(self, alpha: float) -> list[Table]:
        """A variance parameter's posterior is skewed, so it has no Wald test or interval."""
        equation = self._fit.process.equation
        variances = pd.DataFrame({"estimate": self.params, "std err": self.bse})
        return [
            summary.build_coefficient_table(self._fit, alpha, equation.coefficients),
            Table.from_frame(variances.iloc[equation.variances], "Variance parameters"),
        ]

    def _get_summary_fields_and_warnings(self) -> tuple[dict[str, str], list[str]]:
        return {}, []

    def _build_notes(self, alpha: float) -> list[str]:
        equation = self._fit.process.equation
        windows = self._fit.params[equation.windows].reshape(-1, 2)
        time = self._fit.panel.time
        notes = [
            f"The effect of {term} builds up from {time.describe_row(onset - int(lead))} and is "
            f"complete from {time.describe_row(min(onset + int(length), len(time) - 1))}. Its "
            "coefficient is the long-run effect."
            for term, onset, (lead, length) in zip(
                equation.transitions.terms, equation.transitions.onsets, windows, strict=True
            )
            if lead or length
        ]
        return notes + super()._build_notes(alpha)

    def _apply_new_data(self, append: bool, refit: bool, new_data: NewData) -> Self:
        results = super()._apply_new_data(append, refit, new_data)
        if append and not refit:
            fit = get_fit(results)
            fit.last_state = fit.process.continue_state(
                fit.params, self._fit.last_state, len(fit.panel.time)
            )
        return results

    def _get_intervention_baseline(self) -> Self:
        """Refit without outliers and level shifts, which are what the search is for."""
        return cast(Self, self._refit_with_options({"robust": False}))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals. Those of the variance parameters are rough, and end at their bounds.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper limits, by parameter.
        """
        space = self._fit.process.space
        return super().conf_int(alpha).clip(space.lower, space.upper, axis=0)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which a unit increase in a covariate multiplies the mean count.

        It is the exponential of the coefficient, and for a gradual step the long-run ratio. With
        trials it is the ratio of the probabilities at the average of the other terms.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            `ratio`, `lower` and `upper`, by covariate.
        """
        panel = self._fit.panel
        if panel.has_trials or not panel.design.names:
            return super().rate_ratios(alpha)
        rows = slice(1, 1 + len(panel.design.names))
        log_ratios = np.column_stack([self._fit.params, self.conf_int(alpha)])[rows]
        with np.errstate(over="ignore"):
            ratios = np.exp(log_ratios)
        table = pd.DataFrame(ratios, build_covariate_index(panel), ["ratio", "lower", "upper"])
        return merge_spline_ratios(table, panel.design, self._fit, alpha)

    @cached_property
    def _smoothed(self) -> SmoothedComponents:
        return smooth_components(self._fit.process.build_likelihood(), self._fit.params)

    def _to_counts(self, predictors: Array) -> Array:
        offset = self._fit.panel.covariates.offset
        return self._fit.process.link.mean(predictors[:, None], offset)[:, 0]

    @cached_property
    def _smoothed_means(self) -> Array:
        open_probabilities = 1 - self._smoothed.records.closure_probability
        return open_probabilities * self._to_counts(self._smoothed.means.sum(axis=1))

    def get_smoothed_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Split the counts into components, each estimated from the whole sample.

        The level is a count, or a rate per unit of exposure, or with trials the odds. The other
        components are factors of it. The bands allow for the uncertainty of the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the probability of the bands.

        Returns
        -------
        DataFrame
            By period: `observed`; `mean`, without the noise and outliers; `level`, `season`,
            `transient` and `covariates`, each with `_lower` and `_upper`; and `calendar`.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> results = cm.auto_fit("scheduled ~ 1", days, time="date")
        >>> results.get_smoothed_components().columns[:5].tolist()
        ['observed', 'mean', 'level', 'level_lower', 'level_upper']
        """
        fit = self._fit
        smoothed = smooth_with_uncertainty(fit.process.build_likelihood(), fit.params, fit.cov)
        margins = fit.compute_critical_value(alpha) * np.sqrt(smoothed.variances)
        columns = {"observed": fit.panel.approximate_counts[:, 0], "mean": self._smoothed_means}
        for name, means, margin in zip(COMPONENT_NAMES, smoothed.means.T, margins.T, strict=True):
            columns[name] = np.exp(means)
            if name != "calendar":
                columns[f"{name}_lower"] = np.exp(means - margin)
                columns[f"{name}_upper"] = np.exp(means + margin)
        return pd.DataFrame(columns, fit.panel.time.index)

    @property
    def outliers(self) -> pd.DataFrame:
        """The counts that are probably outliers, with their `observed` and `expected` values.

        `probability` is given the earlier counts. A run that proved to be a level shift is left
        out, as is a recurrence of an event that the model had learned.
        """
        panel = self._fit.panel
        probabilities = self._smoothed.records.outlier_probability
        columns = {
            "observed": panel.approximate_counts[:, 0],
            "expected": self._smoothed_means,
            "probability": probabilities,
        }
        return pd.DataFrame(columns, panel.time.index)[probabilities > FLAG_PROBABILITY]

    def components(self, series: Label = None) -> pd.DataFrame:
        """Split each one-step mean into a baseline, times a season, times a level.

        The baseline is the mean given the covariates and exposure alone. The season is the smoothed
        seasonal and calendar factor, and the level is the rest.

        Parameters
        ----------
        series : label, optional
            The name of the series, which may be omitted.

        Returns
        -------
        DataFrame
            `observed`, `mean`, `baseline`, `season` and `level`, by period.

        See Also
        --------
        get_smoothed_components : Every component, with bands.
        """
        fit = self._fit
        fit.panel.layout.get_series_index_or_first(series)
        level, season, _, covariates, calendar = self._smoothed.means.T
        predictors = level.mean() + covariates
        baseline = self._to_counts(predictors)
        with np.errstate(invalid="ignore"):
            factors = self._to_counts(predictors + season + calendar) / baseline
        rows = slice(fit.process.sample.hold_back, None)
        return build_component_table(
            fit.panel.time.index[rows],
            fit.panel.approximate_counts[rows, 0],
            self.fittedvalues.to_numpy(),
            baseline[rows],
            factors[rows],
            False,
        )

    def plot_components(
        self, series: Label = None, figsize: tuple[float, float] = (8, 7)
    ) -> Figure:
        """Plot the counts and their outliers, above the smoothed components with 95% bands.

        Parameters
        ----------
        series : label, optional
            The name of the series, which may be omitted.
        figsize : (float, float)
            The width and height, in inches.

        Returns
        -------
        Figure
            A panel for the counts, and one for each component that varies.
        """
        _, name = self._get_series_index_and_name(series)
        panel = self._fit.panel
        level_label = "Odds" if panel.has_trials else "Rate" if panel.has_offset else "Count"
        return plot_smoothed_components(
            self.get_smoothed_components(), self.outliers["observed"], name, level_label, figsize
        )
