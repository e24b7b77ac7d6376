"""Results of INAR models of one series and of a pair."""

from abc import ABCMeta

import pandas as pd

from countmodels._utils._typing import Data
from countmodels.core._count_results import CountResults
from countmodels.core._multivariate_results import MultivariateResults
from countmodels.data._future import FutureInputs
from countmodels.models.inar._bivariate_process import BivariateINARProcess
from countmodels.models.inar._joint_forecast import (
    CountDistribution,
    compute_forecast_distribution,
    compute_stationary_distribution,
)
from countmodels.models.inar._linear_process import LinearThinningProcess
from countmodels.models.inar._moments import estimate_variance_components
from countmodels.process._fit import Fit


class INARResults(CountResults, metaclass=ABCMeta):
    """A fitted `INAR`.

    Examples
    --------
    >>> counts = cm.INAR.simulate_from({"Intercept": 1, "obs.L1": 0.5}, 500, rng=0)
    >>> results = cm.INAR(counts).fit()
    >>> print(f"{results.stationary_mean:.1f} {results.stationary_cov:.1f}")
    2.0 2.0
    """

    _fit: Fit[LinearThinningProcess]

    @property
    def stationary_cov(self) -> float:
        """The stationary variance, with covariates at their averages. It may be infinite."""
        return float(self._fit.process.compute_stationary_variances(self._fit.params)[0])

    def variance_components(self) -> pd.DataFrame:
        """Return distribution-free, two-step least-squares estimates of the variances.

        The rows are the variances of each thinning coefficient and each innovation, and a pair's
        innovation covariance. A coefficient variance well above zero points to random thinning.
        The standard errors account for the first step (Fan and Wang's Theorems 3.2 and 3.3).

        Returns
        -------
        DataFrame
            Each estimate with its standard error.
        """
        return estimate_variance_components(self._fit.process)

    def forecast_distribution(
        self,
        step: int = 1,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        tolerance: float = 1e-6,
    ) -> CountDistribution:
        """Return the exact joint distribution `step` periods ahead, for a first-order model.

        Parameters
        ----------
        step : int
            How many periods ahead.
        exog : DataFrame, mapping or array, optional
            Future covariates, as in `get_forecast`.
        offset : array or number, optional
            Its future values, unless `exog` holds them.
        exposure : array or number, optional
            Its future values, unless `exog` holds them.
        tolerance : float
            The table grows until its truncated mass is below this, or it reaches its size limit.

        Returns
        -------
        CountDistribution
            The table of probabilities.

        Examples
        --------
        >>> counts = cm.INAR.simulate_from({"Intercept": 1, "obs.L1": 0.5}, 500, rng=0)
        >>> results = cm.INAR(counts).fit()
        >>> results.forecast_distribution(2).pmf.head(3).round(2).tolist()
        [0.17, 0.31, 0.27]
        """
        return compute_forecast_distribution(
            self._fit, step, FutureInputs(exog, offset, exposure), tolerance
        )

    def stationary_distribution(self, tolerance: float = 1e-6) -> CountDistribution:
        """Return a first-order model's exact stationary distribution, at average covariates.

        Parameters
        ----------
        tolerance : float
            The table grows until its truncated mass is below this, or it reaches its size limit.

        Returns
        -------
        CountDistribution
            The table of probabilities.
        """
        return compute_stationary_distribution(self._fit, self._stationary_mean, tolerance)


class BivariateINARResults(MultivariateResults, INARResults):
    """A fitted `BivariateINAR`. It has the members of both its base classes.

    Examples
    --------
    >>> counts = cm.BivariateINAR.simulate_from([2, 3, 0.4, 0.6, 1], 1000, series=["a", "b"], rng=0)
    >>> cm.BivariateINAR(counts).fit().stationary_cov.round(1).to_numpy().tolist()
    [[3.3, 1.5], [1.5, 7.3]]
    """

    _fit: Fit[BivariateINARProcess]

    @property
    def stationary_cov(self) -> pd.DataFrame:  # type: ignore[override]
        """The stationary covariance matrix (Fan and Wang's Proposition 2.4)."""
        return self._label_matrix(self._fit.process.compute_stationary_cov(self._fit.params))
