"""Results of INARMA."""

from functools import cached_property

import pandas as pd

from countmodels.core._count_results import CountResults
from countmodels.models.inar._inarma_process import INARMAProcess
from countmodels.process._fit import Fit


class INARMAResults(CountResults):
    """A fitted `INARMA`. Its `impulse_responses` are responses to a unit innovation.

    Examples
    --------
    >>> results = cm.INARMA([2, 4, 3]).filter([1, 0.5, 0.3])
    >>> results.impulse_responses(2).round(2).tolist()
    [1.0, 0.8, 0.4]
    """

    _fit: Fit[INARMAProcess]

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of independent Poisson counts in the same periods."""
        return self._fit.process.compute_null_loglike()

    @property
    def stationary_cov(self) -> float:
        """The stationary variance. It exceeds the mean unless a coefficient is zero.

        Examples
        --------
        >>> round(cm.INARMA([2, 4, 3]).filter([1, 0.5, 0.3]).stationary_cov, 2)
        3.0
        """
        return self._fit.process.compute_stationary_variance(self._fit.params)

    @property
    def obs_effects(self) -> pd.Series:
        """The thinning coefficient of the last count."""
        return pd.Series(self._fit.params[1], pd.Index([1], name="lag"), name="obs")

    @property
    def mean_effects(self) -> pd.Series:
        """Empty, since no past mean enters the model."""
        return self.obs_effects.iloc[:0].rename("mean")
