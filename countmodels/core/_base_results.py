"""The estimates, Wald tests and storage that the results of every model have."""

from collections.abc import Callable
from typing import Self, cast

import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import Summary
from statsmodels.stats.contrast import ContrastResults

from countmodels._utils._report import Report
from countmodels._utils._typing import Data
from countmodels._utils._validation import validate_bool, validate_probability
from countmodels.core._inference import (
    Contrasts,
    compute_wald_intervals,
    label_params,
    select_covariance,
)
from countmodels.core._summary import (
    ParameterLabels,
    SummaryOptions,
    build_frame_report,
    relabel_report,
)
from countmodels.process._estimates import Estimates
from countmodels.storage._archive import Saved, read_archive, write_archive
from countmodels.storage._files import PathLike


class BaseResults(LikelihoodModelResults):
    """The base of `LikelihoodResults` and `PooledLevelResults`.

    A subclass sets `model` and `_fit`, and defines `nobs`, `_build_summary`, `_serialize` and
    `_deserialize`.
    """

    scale = 1.0
    model: GenericLikelihoodModel
    _fit: Estimates

    def _serialize(self, remove_data: bool) -> Saved:
        """Return the state that `save` writes."""
        raise NotImplementedError

    @classmethod
    def _deserialize(cls, state: Saved) -> object:
        """Build the results from the `state` of an untrusted file."""
        raise NotImplementedError

    def _build_summary(self, alpha: float) -> Report:
        """Return the summary. Its first table has fields, of which the first is the response."""
        raise NotImplementedError

    def _count_observations(self) -> int:
        """Return the N of a regression table: the number of counts in the likelihood."""
        return int(self.nobs)

    def _build_contrasts(self) -> Contrasts:
        return Contrasts(self.model, self._fit)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals of the parameters use Student's t with `df_resid`."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit.use_t = validate_bool("use_t", value)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return label_params(self._fit, self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN for a parameter that has none, such as a fixed one."""
        return label_params(self._fit, self._fit.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return label_params(self._fit, self._fit.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values: two-sided, except for parameters that cannot be negative."""
        return label_params(self._fit, self._fit.pvalues)

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom."""
        return self._fit.df_resid

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, equal to `cov_params()`."""
        return self.cov_params()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals. They are not cut off at a parameter's bounds.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.conf_int().round(2)
                       0      1
        Intercept  -3.57  10.68
        obs.L1      0.01   0.28
        mean.L1     0.62   1.02
        dispersion  0.20   0.28
        """
        return compute_wald_intervals(self._fit, alpha)

    def cov_params(
        self,
        r_matrix: Data = None,
        column: Data = None,
        other: Data = None,
        *,
        scale: float | None = None,
        cov_p: Data = None,
    ) -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        r_matrix : array, optional
            A row for each contrast whose covariance is returned instead.
        column : label, int or list, optional
            Only these parameters.
        other : array, optional
            With `r_matrix`, a second set of contrasts, for the covariance between the two.
        scale : float, optional
            A factor for the fit's covariance.
        cov_p : array, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        DataFrame or ndarray
            An array for contrasts.
        """
        matrix = self._fit.cov
        return select_covariance(matrix, self.params.index, r_matrix, column, other, scale, cov_p)

    def t_test(
        self, r_matrix: Data, cov_p: Data = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one by one, on both sides.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The restrictions, such as ``"obs.L1 + mean.L1 = 0.9"``.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use Student's t; by default as the results do.

        Returns
        -------
        ContrastResults
            As in statsmodels.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.t_test("obs.L1 + mean.L1 = 0.9").effect.round(2)
        array([0.97])
        """
        return self._build_contrasts().t_test(r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Data,
        cov_p: Data = None,
        invcov: Data = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions together.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The restrictions, such as ``"obs.L1 = 0, mean.L1 = 0"``.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        invcov : array, optional
            The inverse of the restrictions' covariance, to use as it is.
        use_f : bool, optional
            Use the F distribution in place of chi-squared; by default if `use_t` is set.
        df_constraints : int, optional
            The degrees of freedom; by default the rank of the restrictions.
        scalar : bool
            Give the statistic as a number, not an array.

        Returns
        -------
        ContrastResults
            As in statsmodels.
        """
        contrasts = self._build_contrasts()
        return contrasts.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: ParameterLabels | None = None,
    ) -> Report:
        """The estimates, with notes and warnings. It renders as text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.
        title : str, optional
            A heading in place of the default one.
        yname : str, optional
            A name for the response.
        xname : list or dict, optional
            A label for each of `params`, or a mapping from some of their names to labels.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.

        Examples
        --------
        >>> print(cm.INGARCH([3, 5, 4, 7, 2, 4, 6, 3], obs_lags=0, mean_lags=0).fit().summary())
                                       INGARCH Results
        ==============================================================================
        Dep. Variable:                    y   No. Observations:                      8
        Family:                     Poisson   Log-Likelihood:                  -15.329
        Link:                      identity   AIC:                              32.659
        Obs. Lags:                     none   BIC:                              32.738
        Mean Lags:                     none   Persistence:                      0.0000
        Estimator:                       ml   Covariance Type:                adjusted
        Sample:                      0 to 7   Converged:                          True
        ==============================================================================
                          coef     std err         z     p-value     [0.025     0.975]
        ------------------------------------------------------------------------------
        Intercept       4.2500      0.6464     6.575       0.000      2.983      5.517
        ==============================================================================
        """
        options = SummaryOptions(validate_probability("alpha", alpha), title, yname, xname)
        return relabel_report(self._build_summary(options.alpha), self._fit, options)

    def summary2(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        float_format: str = "%.4f",
        *,
        yname: str | None = None,
        xname: ParameterLabels | None = None,
    ) -> Summary:
        """The summary as frames: one of fields, and one of all the parameters.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.
        title : str, optional
            A heading in place of the default one.
        float_format : str
            How numbers are written.
        yname : str, optional
            A name for the response.
        xname : list or dict, optional
            A label for each of `params`, or a mapping from some of their names to labels.

        Returns
        -------
        Summary
            An instance from `statsmodels.iolib.summary2`.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> cm.INGARCH(late, family="negbin").fit().summary2().tables[1].shape
        (4, 6)
        """
        options = SummaryOptions(validate_probability("alpha", alpha), title, yname, xname)
        report = self._build_summary(options.alpha)
        return build_frame_report(report, self._fit, options, float_format)

    @property
    def default_model_infos(self) -> dict[str, Callable[[object], str]]:
        """The rows that statsmodels' `summary_col` adds without `info_dict`: the count N."""
        return {"N": lambda _: str(self._count_observations())}

    def save(self, path: PathLike, remove_data: bool = False) -> None:
        """Write a file that `countmodels.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            The file.
        remove_data : bool
            Omit the data from the file. These results keep it. `PooledLevel` does not support this.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.save("flights.fit")
        >>> cm.load("flights.fit").llf == results.llf
        True
        """
        write_archive(path, self._serialize(remove_data))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open saved results, as `countmodels.load` does.

        Parameters
        ----------
        path : str, path or binary file
            The file.

        Returns
        -------
        results
            The saved results.
        """
        return cast(Self, cls._deserialize(read_archive(path)))
