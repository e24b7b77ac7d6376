"""The residuals, scores and components of a fitted count model."""

from functools import cached_property

import pandas as pd

from countmodels._utils._typing import Label, Labelled, Seed
from countmodels.core._likelihood_results import LikelihoodResults
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.diagnostics._residuals import Residuals
from countmodels.effects._components import compute_components
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess


class DiagnosticsMixin(LikelihoodResults):
    """A base of `CountResults`."""

    _fit: Fit[CountProcess]

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._fit)

    @property
    def fittedvalues(self) -> Labelled:
        """Each period's mean given the past."""
        return self._fit.process.sample.label_periods(self._residuals.distribution.mean)

    @property
    def resid(self) -> Labelled:
        """The counts minus their means; NaN where the count is missing.

        Here and in `resid_pearson`, a censored count is its expectation within its interval.
        """
        return self._fit.process.sample.label_periods(self._residuals.raw)

    @property
    def resid_pearson(self) -> Labelled:
        """The residuals over their conditional standard deviations."""
        return self._fit.process.sample.label_periods(self._residuals.pearson)

    def resid_quantile(self, rng: Seed = None) -> Labelled:
        """Randomised quantile residuals, which are standard normal under the model.

        Parameters
        ----------
        rng : int or Generator, optional
            The seed of the randomisation.

        Returns
        -------
        Series or DataFrame
            The residuals, by period.
        """
        return self._fit.process.sample.label_periods(self._residuals.draw_quantile_residuals(rng))

    def pit(self, bins: int = 10) -> Labelled:
        """The non-randomised histogram of the probability integral transform, as densities.

        They are near 1 for a calibrated model. A U shape means that the distribution is too narrow.

        Parameters
        ----------
        bins : int
            The number of equal bins.

        Returns
        -------
        Series or DataFrame
            The densities, by bin.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.pit(5).round(1).tolist()
        [1.0, 1.2, 1.1, 0.7, 1.0]
        """
        return self._residuals.compute_pit(bins)

    def marginal_calibration(self) -> Labelled:
        """The average predictive cdf less the empirical cdf.

        Returns
        -------
        Series or DataFrame
            The differences, by count. They are near 0 for a calibrated model.
        """
        return self._residuals.compute_calibration()

    def scores(self, average: bool = True) -> Labelled:
        """The log, quadratic, spherical, ranked probability and Dawid-Sebastiani scores.

        They assess the one-step distributions; lower is better. Several series also have
        `joint_log`, the score of a whole period, which is repeated in each of its rows. If any
        count is censored, only the log score is proper, and the others are NaN.

        Parameters
        ----------
        average : bool
            Give their means. Otherwise there is a row for each period and series.

        Returns
        -------
        Series or DataFrame
            The scores, by name.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.scores().round(2)
        log                    5.23
        quadratic             -0.01
        spherical             -0.08
        ranked_probability    28.89
        dawid_sebastiani       9.01
        dtype: float64
        """
        table = self._residuals.compute_scores()
        return table.mean() if average else table

    def test_serial_correlation(self, lags: int | None = None) -> HypothesisTest:
        """The Ljung-Box test of the Pearson residuals, less one degree of freedom per lag term.

        Parameters
        ----------
        lags : int, optional
            The number of lags; by default it follows the length of the series.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> formula = "late ~ visibility + season(7)"
        >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
        >>> print(f"{results.test_serial_correlation(14).pvalue:.2f}")
        0.77
        """
        return self._residuals.run_ljung_box_test(lags)

    def components(self, series: Label = None) -> pd.DataFrame:
        """Split each one-step mean into a baseline, times a season, times a level.

        The baseline is the mean given the covariates and exposure alone, with the `season` and
        `fourier` terms at their averages. The season is the factor that those terms add, and the
        level is the factor that past counts add. Under the multiplicative link these are the
        model's own parts. Otherwise the first two include their feedback.

        Parameters
        ----------
        series : label, optional
            Of several, the one to split; by default the first.

        Returns
        -------
        DataFrame
            `observed`, `mean`, `baseline`, `season` and `level`, by period.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> results = cmf.ingarch("late ~ season(7)", days, time="date").fit()
        >>> results.components().tail(2).round(2)
                    observed    mean  baseline  season  level
        date
        2013-12-30     106.0  156.93    100.63    1.10   1.42
        2013-12-31      82.0  115.69    100.63    0.89   1.29
        """
        return compute_components(
            self._fit, self._fit.panel.layout.get_series_index_or_first(series)
        )
