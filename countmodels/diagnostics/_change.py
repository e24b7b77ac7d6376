"""Score tests for a change in level at an unknown time (Hudecová, 2024, chapter 2)."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._report import Table
from countmodels._utils._typing import Array, Label
from countmodels._utils._validation import validate_choice
from countmodels.data.calendar._labels import describe
from countmodels.diagnostics._bootstrap import run_parametric_bootstrap
from countmodels.diagnostics._outcomes import (
    HypothesisTest,
    build_series_table,
    compute_bootstrap_critical_value,
    compute_bootstrap_pvalue,
)
from countmodels.graphics._paths import plot_path, plot_paths
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasMeanJacobian

CHANGE_STATISTICS = ("T", "U", "W")
CHANGE_METHODS = ("bootstrap", "asymptotic", "refit")
CONSTANT_INTERCEPT_NULL = "the intercept is the same in all periods"
_RANK_TOLERANCE = 1e-9
_MIN_RELATIVE_VARIANCE = 1e-10
# The significance level of `critical_value` and `changed`.
CHANGE_ALPHA = 0.05
_MIN_PERIODS = 10


def compute_orthonormal_basis(jacobian: Array) -> Array:
    """Return an orthonormal basis of the columns of `jacobian`, whatever their scales and rank."""
    norms = np.linalg.norm(jacobian, axis=0)
    vectors, singular_values, _ = np.linalg.svd(jacobian / np.where(norms > 0, norms, 1), False)
    return vectors[:, singular_values > _RANK_TOLERANCE]


def compute_unadjusted_variance(
    statistic: str, partial_information: Array, total_information: Array, k: Array, n: Array | int
) -> Array:
    """Return the variance of U or W after `k` of `n` observations.

    Both information arguments are sums of squared derivatives of the mean in the level.
    """
    return (
        partial_information * (total_information - partial_information) / total_information
        if statistic == "U"
        else total_information * k * (n - k) / n**2
    )


def compute_change_path(residuals: Array, jacobian: Array, statistic: str) -> Array:
    """Return the statistic for a change after each period but the last; NaN if unidentified.

    `residuals` and the mean's `jacobian` are divided by the standard deviation. Projecting out
    `jacobian` allows for estimation by any consistent method, including on a bound.
    """
    level_derivatives = jacobian[:, 0]
    basis = compute_orthonormal_basis(jacobian)
    n = len(residuals)
    sums = np.cumsum(level_derivatives * (residuals - basis @ (basis.T @ residuals)))[:-1]
    cumulative_information = np.cumsum(level_derivatives**2)
    partial_information = cumulative_information[:-1]
    total_information = cumulative_information[-1]
    k = np.arange(1, n)
    if statistic == "T":
        variance = partial_information - (
            np.cumsum(level_derivatives[:, None] * basis, axis=0)[:-1] ** 2
        ).sum(axis=1)
    else:
        variance = compute_unadjusted_variance(
            statistic, partial_information, total_information, k, n
        )
    return np.abs(sums) / np.sqrt(
        np.where(variance > _MIN_RELATIVE_VARIANCE * total_information, variance, np.nan)
    )


def _compute_gumbel_scaling(nobs: int) -> tuple[float, float]:
    loglog = np.log(np.log(nobs))
    scale = np.sqrt(2 * loglog)
    return scale + (np.log(loglog) - np.log(np.pi)) / (2 * scale), scale


def compute_gumbel_pvalue(statistic: float, nobs: int) -> float:
    """Return the asymptotic p-value of Theorem 2.1."""
    centre, scale = _compute_gumbel_scaling(nobs)
    return float(-np.expm1(-2 * np.exp(-scale * (statistic - centre))))


def compute_gumbel_critical_value(alpha: float, nobs: int) -> float:
    centre, scale = _compute_gumbel_scaling(nobs)
    return float(centre - np.log(-np.log1p(-alpha) / 2) / scale)


@dataclass(frozen=True, repr=False, eq=False)
class ChangeTest(HypothesisTest):
    """The outcome of `test_change`. It adds these attributes to `HypothesisTest`.

    For several series, `statistic`, `path`, `change_point` and `critical_value` are those of the
    series with the strongest evidence. `table` has a row for each series, with its `statistic`,
    `critical_value`, `pvalue`, `change_point` and `direction`. All p-values and critical values
    allow for the number of series.

    Attributes
    ----------
    path : Series
        The statistic for a change after each period.
    paths : DataFrame
        The statistic by period, with a column for each series.
    change_point : label
        The period that maximizes the path: the last one before the change.
    critical_value : float
        At the 5% level, by the same method as `pvalue`.
    asymptotic_pvalue : float
        From the Gumbel limit, which is conservative in samples of usual size.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> results = cm.INGARCH(late, family="negbin").fit()
    >>> change = results.test_change(199, rng=0)
    >>> print(change.change_point.date(), change.pvalue < 0.05)
    2013-12-04 False
    """

    path: pd.Series = field(kw_only=True)
    paths: pd.DataFrame = field(kw_only=True)
    critical_value: float = field(kw_only=True)
    asymptotic_pvalue: float = field(kw_only=True)

    @property
    def change_point(self) -> Label:
        """The period that maximizes the path: the last one before the change."""
        return self.path.idxmax()

    @property
    def changed(self) -> list[Label]:
        """The series that changed, at the 5% level, with the strongest evidence first.

        Examples
        --------
        >>> import numpy as np, pandas as pd, countmodels as cm
        >>> means = np.repeat([[5, 5], [5, 9]], 60, axis=0)
        >>> counts = pd.DataFrame(np.random.default_rng(0).poisson(means), columns=["a", "b"])
        >>> results = cm.TensorINGARCH(counts, obs_effects="none", mean_effects="none").fit()
        >>> results.test_change(99, rng=0).changed
        ['b']
        """
        if self.table is None:
            return list(self.paths.columns) if self.pvalue <= CHANGE_ALPHA else []
        sorted_table = self.table.iloc[
            np.argsort(-self._compute_evidence_strength(self.table), kind="stable")
        ]
        return list(sorted_table.index[sorted_table["pvalue"] <= CHANGE_ALPHA])

    def _compute_evidence_strength(self, table: pd.DataFrame) -> Array:
        """Return a sort key by p-value. Ties go first to the series of `path`."""
        ratio = (table["statistic"] / table["critical_value"]).to_numpy()
        is_strongest = table["statistic"].to_numpy() == self.statistic
        return 1e-9 * np.where(is_strongest, 1, ratio / (1 + ratio)) - table["pvalue"].to_numpy()

    def _get_extra_summary_fields(self) -> list[tuple[str, str]]:
        fields = [
            ("Last period before", describe(self.change_point)),
            ("Asymptotic p-value", f"{self.asymptotic_pvalue:.4g}"),
        ]
        if self.table is None:
            return fields
        tested_count = self.table["pvalue"].count()
        return [
            *fields,
            ("Series tested", str(tested_count)),
            ("Changed, at 5%", str(len(self.changed))),
        ]

    def _build_tables(self) -> list[Table]:
        if self.table is None:
            return []
        return [
            build_series_table(
                self.table, self._compute_evidence_strength(self.table), "change_point"
            )
        ]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the path of the statistic, with its 5% critical value and its maximum.

        Several series are each divided by their critical value; those that changed are named.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        title = f"{self.title}: p = {self.pvalue:.3g}"
        if self.table is not None:
            change_points = {name: self.table["change_point"][name] for name in self.changed}
            return plot_paths(
                self.paths / self.table["critical_value"], [1], change_points, title, ax
            )
        marker = self.change_point, f"Peak: {describe(self.change_point)}"
        return plot_path(self.path, self.critical_value, marker, title, ax)


def compute_standardized_residuals(
    process: CountProcess, params: Array
) -> tuple[Array, Array, Array]:
    """Return the likelihood's row indices, Pearson residuals and standardized mean Jacobian."""
    jacobian = cast(HasMeanJacobian, process).compute_mean_jacobian(params)
    distribution = process.build_distribution(params)
    sample = process.sample
    row_indices = np.flatnonzero(sample.likelihood_mask)
    std = np.sqrt(np.maximum(distribution.var[row_indices], 1e-300))
    residuals = sample.observed.impute_censored(distribution) - distribution.mean
    return row_indices, (residuals[row_indices] / std)[:, 0], jacobian[row_indices] / std


def change_test(
    fit: Fit[CountProcess], statistic: str, method: str, resampling: ResamplingOptions
) -> ChangeTest:
    validate_choice("statistic", statistic, CHANGE_STATISTICS)
    row_indices, residuals, mean_jacobian = compute_standardized_residuals(fit.process, fit.params)
    path = compute_change_path(residuals, mean_jacobian, statistic)
    if len(row_indices) < _MIN_PERIODS or np.isnan(path).all():
        raise InputError(
            f"test_change requires at least {_MIN_PERIODS} periods, and more periods than the "
            f"mean has parameters, got {len(row_indices)}."
        )

    def compute_statistic(process: CountProcess, params: Array) -> Array:
        _, residuals, jacobian = compute_standardized_residuals(process, params)
        return np.fmax.reduce(compute_change_path(residuals, jacobian, statistic), initial=0)

    observed = float(np.nanmax(path))
    draws = None
    failures = 0
    pvalue = asymptotic_pvalue = compute_gumbel_pvalue(observed, len(row_indices))
    critical_value = compute_gumbel_critical_value(CHANGE_ALPHA, len(row_indices))
    if validate_choice("method", method, CHANGE_METHODS) != "asymptotic":
        draws, failures = run_parametric_bootstrap(fit, compute_statistic, fit.options, resampling)
        pvalue = float(compute_bootstrap_pvalue(observed, draws))
        critical_value = compute_bootstrap_critical_value(draws, CHANGE_ALPHA)
    index = fit.panel.time.index[row_indices[:-1]]
    return ChangeTest(
        f"Change-point test ({statistic})",
        CONSTANT_INTERCEPT_NULL,
        observed,
        pvalue,
        replicates=draws,
        failures=failures,
        path=pd.Series(path, index, name=statistic),
        paths=pd.DataFrame(path[:, None], index, fit.panel.layout.columns, copy=True),
        critical_value=critical_value,
        asymptotic_pvalue=asymptotic_pvalue,
    )
