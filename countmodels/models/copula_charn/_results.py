"""Results of the copula model of continuous series."""

from collections.abc import Sequence
from typing import override

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._report import Report, Table, format_number
from countmodels._utils._typing import Array, Data, Label, Seed
from countmodels._utils._validation import format_names, validate_bool, validate_integer
from countmodels.copula import _ranks as ranks
from countmodels.core import _summary as summary
from countmodels.core._likelihood_results import LikelihoodResults
from countmodels.diagnostics._bootstrap import build_bootstrap
from countmodels.diagnostics._outcomes import Bootstrap, HypothesisTest
from countmodels.diagnostics._serial import run_ljung_box_test
from countmodels.models.copula_charn._bootstrap import (
    bootstrap_copula,
    run_copula_gof_test,
    run_independence_test,
)
from countmodels.models.copula_charn._forecast import ContinuousForecast, build_continuous_forecast
from countmodels.models.copula_charn._plots import plot_ranks
from countmodels.models.copula_charn._process import CHARNProcess
from countmodels.models.copula_charn._residuals import ResidualSample
from countmodels.process._fit import Fit

# A probability that is a rank over the sample size, up to rounding, selects that rank.
_RANK_TOLERANCE = 1e-9


def _build_df_interval_notes(fit: Fit[CHARNProcess], alpha: float) -> list[str]:
    """The estimate of Student's degrees of freedom is skewed, and its inverse is nearer normal."""
    if fit.process.copula != "student" or not fit.bse[-1] > 0:
        return []
    df = fit.params[-1]
    relative_half_width = fit.compute_critical_value(alpha) * fit.bse[-1] / fit.params[-1]
    upper = (
        format_number(df / (1 - relative_half_width), 2)
        if relative_half_width < 1
        else "infinity, which is the Gaussian copula"
    )
    return [
        f"copula.df is skewed. A better {100 * (1 - alpha):g}% interval, from that of 1 / df, is "
        f"{format_number(df / (1 + relative_half_width), 2)} to {upper}."
    ]


def _build_no_clustering_notes(sample: ResidualSample) -> list[str]:
    pairs = zip(sample.panel.layout.series_names, sample.garch_margins, strict=True)
    names = [name for name, margin in pairs if not margin.has_volatility_clustering]
    if not names:
        return []
    return [
        f"All ARCH coefficients of series {format_names(names, 6)} are 0, so omega and the GARCH "
        "coefficients are not identified. Their standard errors are NaN."
    ]


class CopulaCHARNResults(LikelihoodResults):
    """A fitted `CopulaCHARN`. `nobs` counts the periods that have weight.

    Its estimates, their tests, its summary and its storage are as in `CountResults`.

    Examples
    --------
    >>> import numpy as np
    >>> values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300,
    ...                                                       method="cholesky")
    >>> results = cm.CopulaCHARN(values, margins="parametric").fit()
    >>> results.conf_int().round(2)
                 0    1
    copula.r  0.45  0.6
    """

    _fit: Fit[CHARNProcess]

    def wald_test_terms(self, *arguments: object, **options: object) -> None:
        """Raise NotImplementedError. Name the coefficients in `wald_test` or `t_test`.

        Parameters
        ----------
        *arguments, **options : optional
            They are ignored.
        """
        raise NotImplementedError("A copula model has no formula terms to test. Use wald_test().")

    @override
    def _build_summary(self, alpha: float) -> Report:
        fit = self._fit
        notes = summary.build_notes(self._fit)
        header = summary.build_header(fit, self._get_title(), {})
        tables = [header, summary.build_coefficient_table(fit, alpha)]
        if self._sample.options.garch and fit.panel.has_data:
            tables.append(self._build_margin_table())
            notes += _build_no_clustering_notes(self._sample)
        if self._sample.options.kind == "local_polynomial":
            notes.append("Smoothing can bias the estimates. bootstrap() corrects the intervals.")
        return Report(tables, notes + _build_df_interval_notes(fit, alpha))

    def _build_margin_table(self) -> Table:
        columns = {"coef": self.margin_params, "std err": self.margin_bse}
        series_names = self._fit.panel.layout.series_names
        names = columns["coef"].index
        frame = pd.DataFrame({name: np.ravel(values.T) for name, values in columns.items()})
        frame.index = [f"{series_name}: {name}" for series_name in series_names for name in names]
        frame["z"] = frame["coef"] / frame["std err"]
        return Table.from_frame(frame, "Margins, with robust standard errors")

    @property
    def _sample(self) -> ResidualSample:
        return self._fit.process.sample

    def _label_over_time(self, values: Array) -> pd.DataFrame:
        return self._sample.label_periods(values[self._sample.hold_back :])

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The conditional means."""
        return self._label_over_time(self._sample.fitted[0])

    @property
    def volatility(self) -> pd.DataFrame:
        """The conditional standard deviations."""
        return self._label_over_time(self._sample.fitted[1])

    @property
    def resid(self) -> pd.DataFrame:
        """The standardised residuals (4.5); NaN in periods that have no weight."""
        return self._label_over_time(self._sample.counts)

    @property
    def pseudo_observations(self) -> pd.DataFrame:
        """The residuals' ranks, over their number plus one."""
        panel = self._fit.panel
        return panel.layout.label_time_series(
            self._sample.u, panel.time.index[self._sample.weighted]
        )

    @property
    def bandwidths(self) -> pd.DataFrame:
        """The bandwidths of the local polynomials, in standard deviations of the covariates."""
        values = [getattr(margin, "bandwidths", [np.nan] * 2) for margin in self._sample.margins]
        return pd.DataFrame(values, self._fit.panel.layout.columns, ["mean", "volatility"])

    def _label_margin_params(self, values: list[Array]) -> pd.DataFrame:
        options = self._sample.options
        panel = self._fit.panel
        if options.garch is None:
            raise InputError(
                f"margin_params and margin_bse need margins='arma_garch', got {options.kind!r}."
            )
        names = options.garch.space(panel, options.cross_lags).index
        return pd.DataFrame(np.column_stack(values), names, panel.layout.columns)

    @property
    def margin_params(self) -> pd.DataFrame:
        """The estimates of ARMA-GARCH margins, with a column for each series.

        Examples
        --------
        >>> import numpy as np
        >>> values = np.random.default_rng(0).normal(size=(300, 2))
        >>> results = cm.CopulaCHARN(values, margins="arma_garch").fit()
        >>> list(results.margin_params.index)
        ['Intercept', 'obs.L1', 'omega', 'alpha.L1', 'beta.L1']
        """
        return self._label_margin_params([margin.params for margin in self._sample.garch_margins])

    @property
    def margin_bse(self) -> pd.DataFrame:
        """The standard errors of `margin_params`, robust to non-normality; NaN on a bound.

        Examples
        --------
        >>> import numpy as np
        >>> values = np.random.default_rng(0).normal(size=(300, 2))
        >>> results = cm.CopulaCHARN(values, margins="arma_garch").fit()
        >>> results.margin_bse.loc["obs.L1"].round(1).tolist()
        [0.1, 0.1]
        """
        return self._label_margin_params([margin.bse for margin in self._sample.garch_margins])

    @property
    def kendall_tau(self) -> pd.DataFrame:
        """Kendall's tau under the fitted copula."""
        labels = self._fit.panel.layout.columns
        values = self._fit.process.family.tau(self._fit.params)
        values = np.broadcast_to(values, len(labels) * (len(labels) - 1) // 2)
        return pd.DataFrame(squareform(values) + np.eye(len(labels)), labels, labels)

    def empirical_copula(self, points: Data) -> Array | float:
        """The nonparametric estimate of the copula, which is Hudecová's (4.8).

        Parameters
        ----------
        points : array_like
            One point of the unit cube, or a row for each.

        Returns
        -------
        float or ndarray
            A value for each point.
        """
        u = self._sample.u
        points = np.asarray(points, float)
        if points.shape[-1:] != u.shape[1:] or not ((points >= 0) & (points <= 1)).all():
            raise InputError(
                f"points must have {u.shape[1]} coordinates each, all between 0 and 1, got "
                f"{np.array2string(points, threshold=6)}."
            )
        order_indices = np.ceil(points.reshape(-1, u.shape[1]) * len(u) - _RANK_TOLERANCE).astype(
            int
        )
        sorted_u = np.vstack([np.zeros(u.shape[1]), np.sort(u, axis=0)])
        quantiles = np.take_along_axis(sorted_u, order_indices, 0)
        return ranks.evaluate_empirical_copula(u, quantiles).reshape(points.shape[:-1])[()]

    def test_gof(
        self,
        replications: int = 999,
        *,
        refit_margins: bool = True,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """The Cramér-von Mises test (4.18) of the copula's family, by a parametric bootstrap.

        Parameters
        ----------
        replications : int
            The number of bootstrap replicates.
        refit_margins : bool
            Rebuild the series at the same covariates in each replicate, and estimate the margins
            again at the same bandwidths. False is the faster Algorithm 5, which takes the residuals
            as the true innovations. That is asymptotically valid, but over-rejects where
            dependence is strong in a tail.
        rng : int or Generator, optional
            The seed. Results do not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.

        Examples
        --------
        >>> import numpy as np
        >>> values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300,
        ...                                                       method="cholesky")
        >>> results = cm.CopulaCHARN(values, margins="parametric").fit()
        >>> results.test_gof(99, rng=0).pvalue > 0.05
        True
        """
        resampling_options = ResamplingOptions(replications, rng, n_jobs, progress)
        return run_copula_gof_test(
            self._fit, validate_bool("refit_margins", refit_margins), resampling_options
        )

    def test_independence(
        self,
        replications: int = 999,
        *,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test the empirical copula against independence (Remark 4.2). It assumes no family.

        Parameters
        ----------
        replications : int
            The number of bootstrap replicates.
        rng : int or Generator, optional
            The seed. Results do not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.
        """
        return run_independence_test(
            self._sample.u, ResamplingOptions(replications, rng, n_jobs, progress)
        )

    def bootstrap(
        self,
        replications: int = 999,
        *,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        refit_margins: bool = False,
    ) -> Bootstrap:
        """Refit the model to samples from it.

        Parameters
        ----------
        replications : int
            The number of bootstrap replicates.
        rng : int or Generator, optional
            The seed. Results do not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.
        refit_margins : bool
            Estimate the margins again in each replicate. `bias` then includes what comes from them,
            but the intervals have no better coverage, and need many more replicates.

        Returns
        -------
        Bootstrap
            The replicates' estimates, with their standard errors and intervals.
        """
        fit = self._fit
        resampling_options = ResamplingOptions(replications, rng, n_jobs, progress)
        draws, failures = bootstrap_copula(
            fit,
            lambda _, params: params,
            fit.refit_options,
            resampling_options,
            validate_bool("refit_margins", refit_margins),
        )
        return build_bootstrap(fit, draws, failures)

    def test_serial_correlation(self, lags: int | None = None) -> HypothesisTest:
        """The Ljung-Box test of the standardised residuals.

        ARMA-GARCH margins cost it a degree of freedom for each AR and MA term.

        Parameters
        ----------
        lags : int, optional
            The number of lags; by default it follows the length of the series.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.
        """
        order = self._sample.options.garch
        arma_param_count = len(order.obs_lags) + len(order.ma_lags) if order else 0
        return run_ljung_box_test(
            self.resid.to_numpy(), lags, arma_param_count, self._fit.panel.layout.columns
        )

    def get_forecast(
        self, steps: int = 1, exog: Data = None, *, repetitions: int = 10_000, rng: Seed = 0
    ) -> ContinuousForecast:
        """The distribution of the next periods.

        The first is exact, given the estimates. The others come from `repetitions` simulated
        paths. A smoothed covariate beyond the trimmed range is clipped to that range.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, mapping or array, optional
            Their covariates.
        repetitions : int, optional
            The number of simulated paths.
        rng : int or Generator, optional
            The seed of the simulation.

        Returns
        -------
        ContinuousForecast
            Means, quantiles and joint paths.
        """
        return build_continuous_forecast(self._fit, steps, exog, repetitions, rng)

    def predict(self, exog: Data = None) -> pd.DataFrame:
        """The fitted means; or, given its covariates, those of the next period.

        Parameters
        ----------
        exog : DataFrame, mapping or array, optional
            The next period's covariates.

        Returns
        -------
        DataFrame
            A column for each series.
        """
        return self.fittedvalues if exog is None else self.forecast(1, exog)

    def forecast(self, steps: int = 1, exog: Data = None) -> pd.DataFrame:
        """The means of the next periods.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, mapping or array, optional
            Their covariates.

        Returns
        -------
        DataFrame
            A row for each period, and a column for each series.
        """
        if validate_integer("steps", steps, 1) == 1 or self._sample.options.garch:
            # These means are exact, and need no paths.
            return self.get_forecast(steps, exog, repetitions=1).predicted_mean
        return self.get_forecast(steps, exog).predicted_mean

    def plot_diagnostics(self, series: Sequence[Label] | None = None) -> Figure:
        """Two series with their fitted bands, their ranks, and a sample of the fitted copula.

        Parameters
        ----------
        series : pair of labels, optional
            By default the first two.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        layout = self._fit.panel.layout
        series_indices = (
            [0, 1] if series is None else [layout.get_series_index(label) for label in series]
        )
        if len(series_indices) != 2:
            raise InputError(f"series must be a pair of labels, not {series!r}.")
        u = self._sample.u
        sample = self._fit.process.family.sample(len(u), self._fit.params, np.random.default_rng(0))
        frames = self._label_over_time(self._fit.panel.counts), self.fittedvalues, self.volatility
        values, means, scales = (frame.iloc[:, series_indices] for frame in frames)
        return plot_ranks(
            values,
            means,
            scales,
            u[:, series_indices],
            sample[:, series_indices],
            self._fit.process.copula,
        )
