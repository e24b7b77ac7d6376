"""Results of the two regressions with ARMA dependence."""

from functools import cached_property

import pandas as pd

from countmodels._utils._typing import Array
from countmodels.core._count_results import CountResults, to_lag_series
from countmodels.models.arma._glarma_process import GLARMAProcess
from countmodels.models.arma._latent_process import LatentProcess
from countmodels.process._fit import Fit


class ARMAResults(CountResults):
    _fit: Fit[GLARMAProcess | LatentProcess]

    @property
    def arparams(self) -> pd.Series:
        """The AR coefficients, by lag. Their sum is the `persistence`.

        Examples
        --------
        >>> cm.LatentARMA([2, 4, 3]).filter([1, 0.5]).arparams.to_dict()
        {1: 0.5}
        """
        return to_lag_series(self._fit.process.get_arma_coefficients(self._fit.params)[0], "ar")

    @property
    def maparams(self) -> pd.Series:
        """The MA coefficients, by lag.

        Examples
        --------
        >>> cm.GLARMA([2, 4, 3], ma_lags=[2]).filter([1, 0.2]).maparams.to_dict()
        {2: 0.2}
        """
        return to_lag_series(self._fit.process.get_arma_coefficients(self._fit.params)[1], "ma")

    @property
    def obs_effects(self) -> pd.Series:
        """Empty, since no past count enters the model directly. See `arparams`."""
        return to_lag_series({}, "obs")

    @property
    def mean_effects(self) -> pd.Series:
        """Empty, since no past mean enters the model directly. See `maparams`."""
        return to_lag_series({}, "mean")


class GLARMAResults(ARMAResults):
    """A fitted `GLARMA`. Its `impulse_responses` are those of the predictor to one residual.

    Examples
    --------
    >>> results = cm.GLARMA([2, 4, 3], ar_lags=1, ma_lags=0).filter([1, 0.2])
    >>> results.impulse_responses(2).round(2).tolist()
    [1.0, 0.2, 0.04]
    """


class LatentARMAResults(ARMAResults):
    """A fitted `LatentARMA`. Its `impulse_responses` are those of the latent process.

    Examples
    --------
    >>> results = cm.LatentARMA([2, 4, 3]).filter([0, -0.5])
    >>> float(results.stationary_mean), bool(results.acf(1)[1] < 0)
    (1.0, True)
    """

    @cached_property
    def _stationary_mean(self) -> Array:
        fit = self._fit
        return fit.process.compute_marginal_mean(
            fit.params, fit.panel.covariates.average_periods()
        )[0]
