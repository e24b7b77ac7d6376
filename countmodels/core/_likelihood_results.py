"""The estimates and tests that every likelihood fit has."""

from collections.abc import Sequence
from typing import override

import pandas as pd
from statsmodels.stats.contrast import MultiCompResult

from countmodels._utils._report import Report
from countmodels.core import _summary as summary
from countmodels.core._base_results import BaseResults
from countmodels.core._inference import (
    label_params,
    run_pairwise_tests,
)
from countmodels.core._load import deserialize_results
from countmodels.core._specification import (
    HasSpecification,
    build_results_without_data,
    results_from_state,
    serialize_results,
)
from countmodels.process._fit import Fit
from countmodels.process._protocols import Process
from countmodels.storage._archive import Saved
from countmodels.storage._format import LoadOptions, to_picklable


class LikelihoodResults(BaseResults):
    """The base of `CountResults` and `CopulaCHARNResults`."""

    cov_type: str
    _fit: Fit[Process]

    def __init__[ProcessT: Process](
        self, model: HasSpecification[ProcessT], fit: Fit[ProcessT]
    ) -> None:
        # The parent's constructor would demand a covariance, which we compute only on demand.
        self.model = model
        self.cov_type = fit.cov_type
        self._fit = fit

    def __repr__(self) -> str:
        status = "" if self.converged else ", not converged"
        return f"<Results of {repr(self.model).strip('<>')}; llf={self.llf:.3f}{status}>"

    def initialize(self, model: object, params: object, **kwargs: object) -> None:
        """Raise NotImplementedError, since results cannot be changed.

        Parameters
        ----------
        model, params, **kwargs : optional
            They are ignored. ``model.filter(params)`` gives the results at other parameters.
        """
        raise NotImplementedError("Results cannot be changed. Use model.fit() or model.filter().")

    @property
    def on_boundary(self) -> pd.Series:
        """For each parameter, whether it is on a bound or in a sum that is."""
        return label_params(self._fit, self._fit.on_boundary)

    @property
    def cov_kwds(self) -> dict[str, object]:
        """The keywords of `cov_type`, with their defaults, in a form that `fit` accepts."""
        return self._fit.cov_kwds

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom under `use_t`; the fewest, if the parameters differ in them."""
        return self._fit.get_df()

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self._fit.solution.converged

    @property
    def mle_retvals(self) -> dict[str, int]:
        """The optimiser's `converged` and `iterations`."""
        return {"converged": self.converged, "iterations": self._fit.solution.iterations}

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants."""
        return self._fit.llf

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood."""
        return self._fit.nobs

    @property
    def df_model(self) -> int:
        """The number of free parameters, all of which the information criteria count."""
        return self._fit.df_model

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 llf + 2 k`` for k free parameters."""
        return self._fit.aic

    @property
    def aicc(self) -> float:
        """AIC with the correction for small samples, ``2 k (k + 1) / (n - k - 1)``.

        Examples
        --------
        >>> results = cm.INGARCH([3, 5, 4, 7, 2, 4, 6, 3], obs_lags=0, mean_lags=0).fit()
        >>> round(results.aicc - results.aic, 2)
        0.67
        """
        return self._fit.aicc

    @property
    def bic(self) -> float:
        """The Bayesian criterion, ``-2 llf + k log(n)`` for k free parameters."""
        return self._fit.bic

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Test each pair of a categorical term's levels, as in statsmodels.

        Parameters
        ----------
        term_name : str
            The term, as the formula has it.
        method : str or list of str
            The correction for multiple tests, as statsmodels' `multipletests` names it.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            Its `result_frame` has a row for each pair.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> results = cm.auto_fit("late ~ season(7)", days, time="date")
        >>> len(results.t_test_pairwise("season(7)").result_frame)
        21
        """
        return run_pairwise_tests(self, term_name, method, alpha, factor_labels)

    def remove_data(self) -> None:
        """Drop the data. The summary and count forecasts still work; residuals and tests do not.

        The columns that a formula reads stay, since its terms continue from them.
        """
        self.__dict__ = build_results_without_data(self).__dict__

    @override
    def _serialize(self, remove_data: bool) -> Saved:
        return serialize_results(self, remove_data)

    @classmethod
    @override
    def _deserialize(cls, state: Saved) -> object:
        return deserialize_results(state, LoadOptions())

    def __reduce__(self) -> tuple[object, ...]:
        return results_from_state, (to_picklable(serialize_results(self)),)

    def _get_title(self) -> str:
        return f"{type(self.model).__name__} Results"

    @override
    def _build_summary(self, alpha: float) -> Report:
        header = summary.build_header(self._fit, self._get_title(), {})
        table = summary.build_coefficient_table(self._fit, alpha)
        return Report([header, table], summary.build_notes(self._fit))

    @override
    def _count_observations(self) -> int:
        return summary.count_observations(self._fit)
