"""The covariate effects of a fitted count model."""

from collections.abc import Sequence
from typing import override

import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from countmodels._utils._typing import Array, Data, Labels
from countmodels.core._exposure_mixin import ExposureMixin
from countmodels.core._likelihood_results import LikelihoodResults
from countmodels.data._design import Design
from countmodels.data._layout import Layout
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._causality import (
    Restriction,
    build_covariate_restriction,
    run_causality_test,
    run_zero_restriction_test,
)
from countmodels.effects._counterfactual import counterfactual
from countmodels.effects._exposure_scenarios import ExposureDesign, compute_dynamic_ratios
from countmodels.effects._impact import Impact
from countmodels.effects._marginal_effects import MarginalEffects, marginal_effects
from countmodels.effects._nested import (
    build_term_constraints,
)
from countmodels.effects._ratios import rate_ratios
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess


class EffectsMixin(LikelihoodResults, ExposureMixin):
    """A base of `CountResults`."""

    _fit: Fit[CountProcess]

    @override
    def _get_design(self) -> Design:
        return self._fit.panel.design

    @override
    def _compute_exposure_ratios(
        self, exposure: ExposureDesign, alpha: float
    ) -> tuple[Array, Layout]:
        return compute_dynamic_ratios(self._fit, exposure, alpha), self._fit.panel.layout

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which a permanent unit increase in a covariate multiplies the mean count.

        Under the multiplicative link it is the exponential of the coefficient. Otherwise it
        includes the feedback, with the other covariates at their averages. A spline or
        `crossbasis()` of a column has one row, averaged over the sample: see
        `get_exposure_response` for its curve. A spline of time has none.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `ratio`, `lower` and `upper` in the long run, by covariate, and by series if they
            differ; and `immediate`, the ratio in the first period, if that differs.

        Examples
        --------
        >>> clinic = cm.datasets.load_semmelweis()
        >>> options = {"time": "month", "exposure": "births", "missing": "skip"}
        >>> formula = "deaths ~ step('1847-06') + fourier(12, 1)"
        >>> results = cmf.ingarch(formula, clinic, **options).fit()
        >>> results.rate_ratios().head(1).round(2)
                         ratio  lower  upper
        covariate
        step('1847-06')   0.19   0.08   0.44
        """
        return rate_ratios(self._fit, alpha)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> MarginalEffects:
        """Each covariate's effect in counts per period, in the long run, including feedback.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the sample, or take it at these values of the covariates.
        method : {"dydx", "eyex", "dyex", "eydx"}
            An "e" in place of a "d" takes the change in the log of the count, or of the covariate.
        dummy : bool
            For covariates of zeros and ones, give the whole change from 0 to 1, not the derivative.

        Returns
        -------
        MarginalEffects
            The effects, with their standard errors and a summary.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> formula = "late ~ visibility + season(7)"
        >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
        >>> table = results.get_margeff().summary_frame()
        >>> table.loc[["visibility"], ["dy/dx", "Std. Err."]].round(1)
                    dy/dx  Std. Err.
        covariate
        visibility  -17.7        2.7
        """
        return marginal_effects(self._fit, at, method, dummy)

    def counterfactual(self, terms: Labels, alpha: float = 0.05) -> Impact:
        """The observed counts against those expected had some terms been zero throughout.

        Parameters
        ----------
        terms : str or list of str
            Terms of the formula, or covariates. Their interactions go with them.
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Impact
            The differences by period and in total, with their intervals.

        Examples
        --------
        >>> clinic = cm.datasets.load_semmelweis()
        >>> options = {"time": "month", "exposure": "births", "missing": "skip"}
        >>> formula = "deaths ~ step('1847-06') + fourier(12, 1)"
        >>> results = cmf.ingarch(formula, clinic, **options).fit()
        >>> total = results.counterfactual("step('1847-06')").total
        >>> total[["difference", "difference_lower", "difference_upper"]].round(-1)
        difference          -590.0
        difference_lower   -1430.0
        difference_upper    -230.0
        Name: total, dtype: float64
        """
        return counterfactual(self._fit, terms, alpha)

    def _test_zeros(self, restriction: Restriction) -> HypothesisTest:
        return run_causality_test(self._fit, restriction, run_zero_restriction_test)

    def test_causality(self, caused: Labels = None, causing: Labels = None) -> HypothesisTest:
        """A Wald test that covariates do not help to predict the counts.

        With lagged covariates this is Granger's test. In `INGARCH`, a joint test of levels with
        very few events takes a scaled likelihood ratio.

        Parameters
        ----------
        caused : label, optional
            It can only be the series itself.
        causing : str or list of str, optional
            Covariates or formula terms; by default all of them.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> results = cm.auto_fit("late ~ visibility", days, time="date", exposure="scheduled")
        >>> results.test_causality(causing="visibility").pvalue < 0.001
        True
        """
        return self._test_zeros(build_covariate_restriction(self._fit, caused, causing))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Data]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
    ) -> WaldTestResults:
        """A joint Wald test for each term of the formula, and one for each other parameter.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, matrix), optional
            More tests, each as in `wald_test`.
        combine_terms : list of str, optional
            For each, also test together all the parameters whose names contain it.
        scalar : bool
            Accepted for compatibility with statsmodels. Statistics are always scalars.

        Returns
        -------
        WaldTestResults
            Its `table` has a row for each test.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> results = cm.auto_fit("late ~ season(7)", days, time="date")
        >>> int(results.wald_test_terms().table.loc["season(7)", "df_constraint"])
        6
        """
        substrings = [combine_terms] if isinstance(combine_terms, str) else combine_terms or ()
        constraints = [
            *build_term_constraints(self._fit, skip_single, substrings),
            *(extra_constraints or ()),
        ]
        return self._build_contrasts().test_terms(constraints)
