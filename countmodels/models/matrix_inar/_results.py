"""Results of the matrix INAR."""

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Labelled
from countmodels.core._count_results import CountResults
from countmodels.core._multivariate_results import MultivariateResults
from countmodels.core._specification import get_fit
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._causality import Restriction, run_factor_test, wald_test
from countmodels.effects._long_run import decompose_mean_by_source
from countmodels.effects._nested import LikelihoodRatio
from countmodels.models.matrix_inar._plots import plot_stacked_components
from countmodels.models.matrix_inar._process import MatrixProcess
from countmodels.process._absorbed_terms import describe_absorbed_params
from countmodels.process._fit import Fit

_COMPOSITE_LIKELIHOOD_NOTE = (
    "The log-likelihood is composite: it sums the marginal log-probabilities and omits the "
    "copula. It, AIC and BIC cannot select a copula or compare this fit with a joint likelihood."
)


class MatrixINARResults(MultivariateResults):
    """A fitted `MatrixINAR`. `obs_effects` is the matrix of effects between all the cells.

    Examples
    --------
    >>> truth = [2, 2, 2, 2] + [0.2, 0.1] * 2 + [0.3] * 4
    >>> counts = cm.MatrixINAR.simulate_from(truth, 1000, series=(2, 2), rng=0)
    >>> results = cm.MatrixINAR(counts).fit()
    >>> results.matrices["A"].round(1).to_numpy().tolist()
    [[0.0, 0.2], [0.1, 0.0]]
    """

    _fit: Fit[MatrixProcess]

    @property
    def matrices(self) -> dict[str, pd.DataFrame | dict[int, pd.DataFrame]]:
        """A, B, C and D with their labels, where the structure has them; "Phi" if it is full.

        With any lag but the first, each but D is a dict by lag, as in ``matrices["A"][12]``.
        """
        structure = self._fit.process.structure
        params = self._fit.params
        matrices = {"D": structure.intercepts.to_frame(params)}
        for letter in structure.tables[structure.lags[0]]:
            by_lag = {
                lag: lag_tables[letter].to_frame(params)
                for lag, lag_tables in structure.tables.items()
            }
            matrices[letter] = by_lag[1] if structure.lags == (1,) else by_lag
        return dict(sorted(matrices.items()))

    @property
    def copula_corr(self) -> pd.DataFrame:
        """The correlation matrix of the innovations' Gaussian copula, or the identity.

        Examples
        --------
        >>> options = {"structure": "diagonal", "copula": "equicorrelation"}
        >>> results = cm.MatrixINAR([[1, 2], [3, 4]], **options).filter([2, 2, 0.3, 0.3, 0.5])
        >>> results.copula_corr.to_numpy().tolist()
        [[1.0, 0.5], [0.5, 1.0]]
        """
        return self._label_matrix(self._fit.process.innovations.build_corr(self._fit.params))

    @property
    def innovation_cov(self) -> pd.DataFrame:
        """The covariance of one period's innovations, with covariates at their averages.

        Examples
        --------
        >>> model = cm.MatrixINAR([[1, 2], [3, 4]], structure="diagonal", innovation="negbin")
        >>> model.filter([2, 4, 0.3, 0.3, 0.5, 0.25]).innovation_cov.to_numpy().tolist()
        [[4.0, 0.0], [0.0, 8.0]]
        """
        return self._label_matrix(self._fit.process.compute_innovation_cov(self._fit.params))

    @property
    def ssr(self) -> float:
        """The sum of squared residuals."""
        return self._fit.process.build_likelihood().compute_ssr(self._fit.params)

    @property
    def stationary_cov(self) -> pd.DataFrame:
        """The stationary covariance of the series, with covariates at their averages."""
        return self._label_matrix(self._fit.process.compute_stationary_cov(self._fit.params))

    def _build_notes(self, alpha: float) -> list[str]:
        notes = super()._build_notes(alpha) + describe_absorbed_params(self._fit)
        return notes + ([_COMPOSITE_LIKELIHOOD_NOTE] if self._fit.process.is_composite else [])

    def scores(self, average: bool = True) -> Labelled:
        """The scores of `CountResults.scores`. With a copula `joint_log` is NaN.

        Parameters
        ----------
        average : bool
            Return their means. Otherwise there is a row for each period and series.

        Returns
        -------
        Series or DataFrame
            The scores, by name.
        """
        table = super().scores(average=False)
        if self._fit.process.is_composite:
            table["joint_log"] = np.nan
        return table.mean() if average else table

    def compare_lr_test(self, restricted: CountResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a special case, for fits without a copula.

        Parameters
        ----------
        restricted : results
            The fit of the special case.

        Returns
        -------
        LikelihoodRatio
            The `statistic`, `pvalue` and `df`.
        """
        processes = [
            get_fit(results).process
            for results in (self, restricted)
            if isinstance(results, CountResults)
        ]
        if any(
            isinstance(process, MatrixProcess) and process.is_composite for process in processes
        ):
            raise InputError(
                "With a copula, llf omits the dependence between the series, so the likelihood "
                "ratio has no chi-squared distribution. Use wald_test() or test_causality()."
            )
        return super().compare_lr_test(restricted)

    def _test_zeros(self, restriction: Restriction) -> HypothesisTest:
        fit = self._fit
        structure = self._fit.process.structure
        fixed_mask = (fit.params == 0) & np.isnan(fit.cov.diagonal())
        if estimated_indices := [
            index for index in restriction.param_indices if not fixed_mask[index]
        ]:
            restriction = Restriction(estimated_indices, restriction.null)
        if structure.is_bilinear and structure.lags != (1,):
            return run_factor_test(fit, restriction, structure.get_factor_indices())
        # The plain model of one lag keeps its released, conservative p-values.
        chi_bar = structure.lags != (1,) or not fit.process.innovations.is_independent_poisson
        block = np.ix_(restriction.param_indices, restriction.param_indices)
        return wald_test(fit, restriction, fit.cov[block], chi_bar)

    def _test_mode(self, axis: int) -> HypothesisTest:
        modes = self._fit.panel.layout.modes
        if len(modes) != 2:
            raise InputError("The series are not in rows and columns. Use test_causality().")
        return self.test_causality(mode=modes[axis])

    def test_row_effects(self) -> HypothesisTest:
        """A Wald test that no row affects another: that A is diagonal at every lag.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.
        """
        return self._test_mode(0)

    def test_column_effects(self) -> HypothesisTest:
        """A Wald test that no column affects another: that B is diagonal at every lag.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.
        """
        return self._test_mode(1)

    def decompose_mean(self) -> pd.DataFrame:
        """Each cell's stationary mean by its source, with covariates at their averages.

        The components are those from other rows (`row`), other columns (`column`), the cell's
        own past (`own`) and the innovation (`new`), over all lags. Where cells that share neither
        a row nor a column act on each other, that component is `other`.

        Returns
        -------
        DataFrame
            A row for each cell, and a column for each component.

        Examples
        --------
        >>> truth = [2, 2, 2, 2] + [0.2, 0.1] * 2 + [0.3] * 4
        >>> counts = cm.MatrixINAR.simulate_from(truth, 1000, series=(2, 2), rng=0)
        >>> results = cm.MatrixINAR(counts).fit()
        >>> results.decompose_mean().mean().round(1)
        row       0.7
        column    0.7
        own       1.4
        new       2.1
        dtype: float64
        """
        return decompose_mean_by_source(
            self._fit, self._fit.process.structure.name in ("bilinear", "full")
        )

    def plot_decomposition(self, shares: bool = True) -> Figure:
        """Plot the components of `decompose_mean` as stacked bars.

        Parameters
        ----------
        shares : bool
            Show proportions of each cell's mean, not counts.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        components = self.decompose_mean()
        modes = self._fit.panel.layout.modes
        names = {"row": f"row (other {modes[0]})", "column": f"column (other {modes[1]})"}
        plotted_values = components.div(components.sum(axis=1), axis=0) if shares else components
        label = "Share of the stationary mean" if shares else "Stationary mean"
        return plot_stacked_components(plotted_values.rename(columns=names), label)
