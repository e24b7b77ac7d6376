"""The outcome classes of tests and bootstraps."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._report import Report, Table, format_number
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_choice, validate_probability
from countmodels.data.calendar._labels import describe
from countmodels.graphics import _canvas as canvas
from countmodels.graphics._checks import draw_replicates

_MAX_SUMMARY_SERIES = 30
DEFAULT_PLOTTED_PARAMS = 12


def _build_failure_notes(failures: int) -> list[str]:
    return [f"{failures} replicates failed and were excluded."] if failures else []


def build_series_table(table: pd.DataFrame, strength: Array, date_column: str) -> Table:
    """Build a summary table, strongest evidence first. `date_column` holds periods."""
    top_rows = table.iloc[np.argsort(-strength, kind="stable")[:_MAX_SUMMARY_SERIES]]
    dates = ["" if pd.isna(label) else describe(label) for label in top_rows[date_column]]
    title = (
        f"The first {len(top_rows)} of {len(table)} series" if len(top_rows) < len(table) else None
    )
    return Table.from_frame(top_rows.assign(**{date_column: dates}), title)


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    title, null : str
        The name of the test and its null hypothesis.
    statistic, pvalue : float
    df : int or None
        Degrees of freedom, if the p-value is from a chi-squared distribution.
    replicates : ndarray or None
        The bootstrap statistics, if the p-value is from a bootstrap.
    failures : int
        Replicates that could not be simulated or refitted, and were excluded.
    table : DataFrame or None
        For several series, the parts of the test.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> formula = "late ~ visibility + season(7)"
    >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
    >>> test = results.test_serial_correlation(14)
    >>> print(f"{test.statistic:.1f} on {test.df} degrees of freedom, p = {test.pvalue:.2f}")
    8.2 on 12 degrees of freedom, p = 0.77
    """

    title: str
    null: str
    statistic: float
    pvalue: float
    df: int | None = None
    replicates: Array | None = None
    failures: int = 0
    table: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<{self.title}: statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _get_extra_summary_fields(self) -> list[tuple[str, str]]:
        return []

    def _build_tables(self) -> list[Table]:
        return [] if self.table is None else [Table.from_frame(self.table)]

    def summary(self) -> Report:
        """Summarize the statistic and p-value, with the null hypothesis in words.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        fields = [("Statistic", f"{self.statistic:.5g}"), ("P-value", f"{self.pvalue:.4g}")]
        if self.df is not None:
            fields.append(("Degrees of freedom", str(self.df)))
        if self.replicates is not None:
            fields += [("Replicates", str(len(self.replicates))), ("Failed", str(self.failures))]
        tables = [
            Table.from_fields(self.title, fields + self._get_extra_summary_fields()),
            *self._build_tables(),
        ]
        notes = [
            f"Null hypothesis: {self.null}.",
            *self.notes,
            *_build_failure_notes(self.failures),
        ]
        return Report(tables, notes)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the statistic against its distribution under the null hypothesis.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        figure, ax = canvas.get_or_create_axes(ax, (7, 4))
        if self.replicates is not None:
            draw_replicates(ax, self.replicates, self.statistic, "Statistic")
        else:
            x = np.linspace(stats.chi2.ppf(0.01, self.df), stats.chi2.isf(1e-4, self.df), 200)
            label = f"Chi-squared({self.df})"
            ax.plot(x, stats.chi2.pdf(x, self.df), color=canvas.BLUE, label=label)
            ax.axvline(self.statistic, color=canvas.RED, label="Observed")
            ax.set(xlabel="Statistic", ylabel="Density")
        ax.set_title(canvas.format_label(f"{self.title}: p = {self.pvalue:.3g}"))
        ax.legend()
        return figure


def compute_bootstrap_pvalue(observed: Array | float, replicates: Array) -> Array:
    return (1 + (replicates >= observed).sum(axis=0)) / (1 + len(replicates))


def build_bootstrap_test(
    title: str, null: str, statistic: float, replicates: Array, failures: int
) -> HypothesisTest:
    if np.isnan(statistic):
        raise FloatingPointError(f"{title}: the statistic is NaN, so it has no p-value.")
    pvalue = float(compute_bootstrap_pvalue(statistic, replicates))
    return HypothesisTest(title, null, float(statistic), pvalue, None, replicates, failures)


def compute_bootstrap_critical_value(replicates: Array, alpha: float) -> float:
    """Return the value above which `compute_bootstrap_pvalue` is at most `alpha`, or infinity."""
    rank = int(alpha * (len(replicates) + 1) + 1e-9)
    return float(np.sort(replicates)[-rank]) if rank else np.inf


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """A parametric bootstrap of the estimates.

    Attributes
    ----------
    estimates : Series
        The parameters from which the series were simulated.
    params : DataFrame
        One row of estimates for each replicate.
    failures : int
        Replicates that could not be simulated or refitted, and were excluded.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> results = cm.INGARCH(late, family="negbin").fit()
    >>> results.bootstrap(199, rng=0).conf_int().loc[["obs.L1"]].round(1)
              0    1
    obs.L1  0.1  0.3
    """

    estimates: pd.Series
    params: pd.DataFrame
    failures: int

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.params)} replicates, {self.failures} failed>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the replicates' estimates."""
        return self.params.std()

    @property
    def bias(self) -> pd.Series:
        """The mean of the replicates' estimates, minus those of the fit."""
        return self.params.mean() - self.estimates

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates' estimates.

        Returns
        -------
        DataFrame
            A row and a column for each parameter.
        """
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "bc") -> pd.DataFrame:
        """Return bootstrap confidence intervals.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.
        method : {"bc", "percentile"}
            Efron's bias-corrected intervals, or plain percentiles. Lag coefficients are biased, and
            plain percentiles repeat that bias.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        tail = validate_probability("alpha", alpha) / 2
        draws = self.params.to_numpy()
        scores = np.tile(stats.norm.ppf([tail, 1 - tail]), (draws.shape[1], 1))
        if validate_choice("method", method, ("bc", "percentile")) == "bc":
            estimates = self.estimates.to_numpy()
            below_count = (draws < estimates).sum(axis=0) + (draws == estimates).sum(axis=0) / 2
            scores += 2 * stats.norm.ppf((below_count + 0.5) / (len(draws) + 1))[:, None]
        bounds = [
            np.quantile(values, probabilities, method="weibull" if method == "bc" else "linear")
            for values, probabilities in zip(draws.T, stats.norm.cdf(scores), strict=True)
        ]
        return pd.DataFrame(bounds, self.params.columns)

    def summary(self, alpha: float = 0.05) -> Report:
        """Summarize the estimates with their biases, standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        columns = [self.estimates, self.bias, self.bse, self.conf_int(alpha)]
        rows = [list(map(format_number, row)) for row in pd.concat(columns, axis=1).to_numpy()]
        headers = ["coef", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        title = f"Parametric bootstrap, {len(self.params)} replicates"
        table = Table(list(self.params.columns), rows, headers, title)
        return Report([table], _build_failure_notes(self.failures))

    def plot(self, names: list[str] | None = None) -> Figure:
        """Plot a histogram of each parameter's replicates, with its estimate.

        Parameters
        ----------
        names : list of str, optional
            The parameters; by default the first 12.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        selected_params = (
            self.params.iloc[:, :DEFAULT_PLOTTED_PARAMS] if names is None else self.params[names]
        )
        figure, axes = canvas.create_panels(selected_params.shape[1])
        for ax, name in zip(axes, selected_params.columns, strict=True):
            draw_replicates(ax, selected_params[name].to_numpy(), self.estimates[name], name)
        canvas.add_legend(figure, axes[0])
        return figure
