"""Statistics that compare a fit with its null model."""

import math

from scipy import stats

from countmodels.core._base_results import BaseResults


class NullModelMixin(BaseResults):
    """A base of results that have `llf` and `df_model`, and define `llnull` and `df_null`."""

    @property
    def llnull(self) -> float:
        """The log-likelihood of the null model."""
        raise NotImplementedError

    @property
    def df_null(self) -> int:
        """The number of free parameters in the null model, counted as in `df_model`."""
        raise NotImplementedError

    def _is_null_model_nested(self) -> bool:
        """Return whether the fit maximises a likelihood over a set that has the null model."""
        return True

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> round(cm.INGARCH(late, family="negbin").fit().prsquared, 2)
        0.03
        """
        return 1 - self.llf / self.llnull if -math.inf < self.llnull < 0 else math.nan

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the null model, ``2 * (llf - llnull)``.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> round(cm.INGARCH(late, family="negbin").fit().llr)
        106
        """
        return float(2 * (self.llf - self.llnull))

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, from chi-squared with ``df_model - df_null`` degrees of freedom.

        As in statsmodels, it assumes that the family is correct, and ignores `cov_type`. It is NaN
        for the null model itself, a penalised fit, or restrictions other than zeros.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> cm.INGARCH(late, family="negbin").fit().llr_pvalue < 0.001
        True
        """
        df = self.df_model - self.df_null
        if df <= 0 or not self._is_null_model_nested():
            return math.nan
        return float(stats.chi2.sf(self.llr, df))
