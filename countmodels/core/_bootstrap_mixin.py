"""The parametric bootstrap of a fitted count model, and the tests and monitor that use it."""

from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._typing import Data, Seed
from countmodels.core._likelihood_results import LikelihoodResults
from countmodels.core._monitor import Monitor, start_monitor
from countmodels.data._future import FutureInputs
from countmodels.diagnostics._bootstrap import build_bootstrap, run_parametric_bootstrap
from countmodels.diagnostics._change import ChangeTest
from countmodels.diagnostics._goodness import compute_series_statistics, run_goodness_of_fit_test
from countmodels.diagnostics._outcomes import Bootstrap, HypothesisTest
from countmodels.diagnostics._series_change import run_series_change_test
from countmodels.monitoring._sequential import MonitorOptions
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess


class BootstrapMixin(LikelihoodResults):
    """A base of `CountResults`."""

    _fit: Fit[CountProcess]

    def bootstrap(
        self,
        replications: int = 999,
        *,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to simulated series with the same covariates, start and missing values.

        Parameters
        ----------
        replications : int
            The number of bootstrap replicates.
        rng : int or Generator, optional
            Results do not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal.

        Returns
        -------
        Bootstrap
            The replicates' estimates, with their standard errors and intervals.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.bootstrap(199, rng=0).bse.round(2)
        Intercept     2.61
        obs.L1        0.04
        mean.L1       0.05
        dispersion    0.02
        dtype: float64
        """
        fit = self._fit
        resampling_options = ResamplingOptions(replications, rng, n_jobs, progress)
        draws = run_parametric_bootstrap(
            fit, lambda _, params: params, fit.refit_options, resampling_options
        )
        return build_bootstrap(fit, *draws)

    def _test_goodness_of_fit(
        self, statistic: str, weight: float | None, resampling_options: ResamplingOptions
    ) -> HypothesisTest:
        return run_goodness_of_fit_test(
            self._fit, compute_series_statistics, statistic, weight, resampling_options
        )

    def test_gof(
        self,
        replications: int = 999,
        *,
        statistic: str = "conditional",
        weight: float | None = None,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test the model's conditional distribution by its probability generating function.

        With ``e[t](u) = u**y[t] - E(u**Y[t] | past)``, the statistic is T times the integral of
        ``mean(e[t](u))**2 * u**weight`` over (0, 1). The p-value is from a parametric bootstrap
        that refits each series, unless the parameters were given to `filter`. A small one means
        that the counts do not follow the model.

        Parameters
        ----------
        replications : int
            The number of bootstrap replicates.
        statistic : {"conditional", "marginal", "covariates"}
            "marginal" is equation (3.10) of Hudecová (2024), for first-order models of one
            series without covariates. The two differ by one end term. "covariates" is her
            Remark 3.1: it tests the distribution at every value of the covariates and the offset,
            and so detects a misspecified effect, which the average over time hides.
        weight : float, optional
            Larger values stress low moments, and smaller ones the proportion of small counts. The
            default is three times the average mean for "covariates", and also where the means are
            large and vary much. Otherwise it is 0.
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
        >>> days = cm.datasets.load_flights_daily()
        >>> formula = "late ~ visibility + season(7)"
        >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
        >>> results.test_gof(199, rng=0).pvalue > 0.05
        True
        """
        resampling_options = ResamplingOptions(replications, rng, n_jobs, progress)
        return self._test_goodness_of_fit(statistic, weight, resampling_options)

    def test_change(
        self,
        replications: int = 999,
        *,
        statistic: str = "T",
        method: str = "bootstrap",
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ChangeTest:
        """A score test that the intercept did not change at any time in the sample.

        Several series are each tested, at one overall level, and the outcome names those that
        changed.

        Parameters
        ----------
        replications : int
            The number of bootstrap replicates.
        statistic : {"T", "U", "W"}
            Each is the largest running sum of the intercept's score, over a standard deviation:
            the exact one, one that ignores the other terms, or one that takes the variance as
            constant (Hudecová, 2024, chapter 2).
        method : {"bootstrap", "asymptotic", "refit"}
            The source of the p-value: a parametric bootstrap, or the Gumbel limit. For several
            series, the bootstrap takes one scoring step in place of each refit; "refit" does not.
        rng : int or Generator, optional
            The seed. Results do not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.

        Returns
        -------
        ChangeTest
            A test that also has the statistic's `path` and the `change_point`.

        Examples
        --------
        >>> clinic = cm.datasets.load_semmelweis()
        >>> options = {"time": "month", "exposure": "births", "missing": "skip"}
        >>> formula = "deaths ~ step('1847-06') + fourier(12, 1)"
        >>> results = cmf.ingarch(formula, clinic, **options).fit()
        >>> results.test_change(199, rng=0).pvalue > 0.05
        True
        """
        resampling_options = ResamplingOptions(replications, rng, n_jobs, progress)
        return run_series_change_test(self._fit, statistic, method, resampling_options)

    def monitor(
        self,
        horizon: int | None,
        gamma: float = 0.0,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        weight: float | None = None,
        exog: Data = None,
        offset: Data = None,
        exposure: Data = None,
        replications: int = 999,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        trials: Data = None,
    ) -> Monitor:
        """Start to monitor the periods after the sample for a change (Hudecová, 2024, 3.4).

        Several series each have a detector, the running sum of their Pearson residuals, and the
        monitor names those that raise an alarm.

        Parameters
        ----------
        horizon : int or None
            The number of periods to monitor. None sets no limit, and needs a model without a trend.
        gamma : float
            From 0 to below 1/2. Larger values find early changes sooner, and late ones later.
        alpha : float
            The probability of a false alarm within the horizon, in any series.
        method : {"pairs", "parametric", "refit"}, optional
            "pairs" is detector (3.22) with Algorithm 3. It assumes no innovation distribution, and
            is the default for a binomial INAR(1) without covariates, unless the sample is too short
            for it. "parametric" is detector (3.25) with Algorithm 4, for every model of one series.
            For several, the bootstrap takes one scoring step in place of each refit; "refit" does
            not, nor does a fit with a penalty.
        weight : float, optional
            As in `test_gof`. The default, three times the average count, suits counts of any size
            and favours changes in level. Use 0 to favour changes in the proportion of small counts.
            It is for one series.
        exog, offset, exposure : optional
            Their expected values over the horizon, which serve only to set the critical value.
            By default those of the sample recur, and time terms continue. Without a horizon, give
            as many periods as the sample has.
        replications : int
            The number of bootstrap replicates.
        rng : int or Generator, optional
            The seed. Results do not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.
        trials : array or number, optional
            For a binomial family, as `exposure`.

        Returns
        -------
        Monitor
            Give it the new counts with `update`.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> monitor = cm.INGARCH(late[:300], family="negbin").fit().monitor(65, rng=0)
        >>> monitor.update(late[300:]).alarm
        False
        """
        options = MonitorOptions(gamma, alpha, method, weight, horizon is None)
        resampling_options = ResamplingOptions(replications, rng, n_jobs, progress)
        future = FutureInputs(exog, offset, exposure, trials)
        return start_monitor(self.model, self._fit, horizon, future, options, resampling_options)
