"""Several fits as the columns of a regression table, for statsmodels and for maketables."""

from collections.abc import Sequence

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib import summary2

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import FrameReport, escape_latex
from countmodels._utils._typing import Data
from countmodels._utils._validation import validate_bool

# The attribute of results for each of maketables' statistics.
_STATISTIC_ATTRIBUTES = {
    "N": "nobs",
    "se_type": "cov_type",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "pseudo_r2": "prsquared",
    "ll": "llf",
}


class TableColumn:
    """One fit as a plug-in. With `params`, maketables would read it as statsmodels' results."""

    def __init__(self, results: LikelihoodModelResults, latex: bool) -> None:
        self._results = results
        self._latex = latex
        self.__maketables_depvar__ = self._escape(results.model.endog_names)
        self.__maketables_default_stat_keys__ = ["N", "ll"]
        effects = map(self._escape, getattr(results, "absorbed_effects", ()))
        self.__maketables_fixef_string__ = "+".join(effects) or None

    def _escape(self, label: object) -> str:
        if not self._latex:
            return str(label)
        # maketables finds a categorical's level by its brackets.
        return escape_latex(str(label)).replace("{[}", "[").replace("{]}", "]")

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        results = self._results
        columns = {
            "b": results.params,
            "se": results.bse,
            "t": results.tvalues,
            "p": results.pvalues,
        }
        for level in (95, 90):
            lower, upper = pd.DataFrame(results.conf_int(1 - level / 100)).to_numpy().T
            columns |= {f"ci{level}l": lower, f"ci{level}u": upper}
        return pd.DataFrame(columns).rename(self._escape)

    def __maketables_stat__(self, key: str) -> object:
        infos = getattr(self._results, "default_model_infos", {})
        if key == "N" and key in infos:
            return int(infos[key](self._results))
        value = getattr(self._results, _STATISTIC_ATTRIBUTES.get(key, key), None)
        if key == "N" and value is not None:
            return int(value)
        return self._escape(value) if isinstance(value, str) else value


def _list_results(results: Data) -> list[LikelihoodModelResults]:
    fits = list(results) if isinstance(results, Sequence) else [results]
    for fit in fits or [None]:
        if not all(hasattr(fit, name) for name in ("model", "params", "bse")):
            raise InputError(
                f"results must be a list of fitted results, got {type(fit).__name__}. Pass the "
                "return values of fit()."
            )
    return fits


def summary_col(results: Sequence[LikelihoodModelResults], **options: Data) -> summary2.Summary:
    r"""Tabulate fits as statsmodels' `summary_col` does, with every name escaped in LaTeX and HTML.

    statsmodels' own function accepts these results too, but its LaTeX fails on carets and Greek
    letters, and its HTML is not escaped.

    Parameters
    ----------
    results : list of results
        Fits of this package, or of statsmodels.
    **options
        The keywords of `statsmodels.iolib.summary2.summary_col`, such as `stars`.

    Returns
    -------
    Summary
        An instance from `statsmodels.iolib.summary2`.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily()["late"]
    >>> fits = [cm.INGARCH(late, family="negbin", mean_lags=k).fit() for k in (0, 1)]
    >>> r"m\textasciicircum{}2" in cm.summary_col(fits, model_names=["m", "m^2"]).as_latex()
    True
    """
    summary = summary2.summary_col(_list_results(results), **options)
    report = FrameReport()
    report.tables = summary.tables
    report.settings = summary.settings
    report.extra_txt = summary.extra_txt
    return report


def to_maketables(
    results: Sequence[LikelihoodModelResults], *, latex: bool = False
) -> list[TableColumn]:
    r"""Prepare fits for `maketables.ETable`, with panels' row counts and fixed effects.

    maketables also reads results directly, but it then takes the periods of a multivariate model
    as its number of observations, and never escapes names for LaTeX.

    Parameters
    ----------
    results : list of results
        Fits of this package, or of statsmodels' formula interface.
    latex : bool
        Escape the names for LaTeX. The keys of ETable's `labels` are then the escaped names.

    Returns
    -------
    list
        The first argument of `maketables.ETable`.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily().rename(columns={"late": "late_count"})
    >>> results = cmf.ingarch("late_count ~ visibility", days, time="date").fit()
    >>> (column,) = cm.to_maketables([results], latex=True)
    >>> print(column.__maketables_depvar__)
    late\_count
    """
    return [TableColumn(fit, validate_bool("latex", latex)) for fit in _list_results(results)]
