"""Labelled inference on the estimates, for every results class."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels.core._specification import get_fit
from countmodels.data._design import FormulaDesign
from countmodels.process._estimates import Estimates
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, Process

# SciPy's F distribution takes no infinite degrees of freedom.
_MAX_DF = 10**9


def label_params(fit: Estimates, values: Array) -> pd.Series:
    return pd.Series(values.copy(), fit.space.index, copy=False)


def compute_contrast_covariance(matrix: Array, left: Array, right: Array) -> Array:
    """Return `left @ matrix @ right.T`, with NaN only for contrasts of undefined variances."""
    undefined_mask = np.isnan(matrix.diagonal())
    result = left @ np.nan_to_num(matrix) @ right.T
    result[(left[:, undefined_mask] != 0).any(axis=1)] = np.nan
    result[:, (right[:, undefined_mask] != 0).any(axis=1)] = np.nan
    return result


def select_covariance(
    matrix: Array,
    names: pd.Index,
    r_matrix: Data,
    column: Data,
    other: Data,
    scale: float | None,
    cov_p: Data,
) -> pd.DataFrame | Array | float:
    """Apply the arguments of statsmodels' `cov_params` to the covariance `matrix`."""
    if column is not None and (r_matrix is not None or other is not None):
        raise InputError("column cannot be combined with r_matrix or other. Pass only one.")
    if other is not None and r_matrix is None:
        raise InputError("other needs r_matrix, the contrasts on the left of the covariance.")
    if cov_p is not None:
        matrix = np.asarray(cov_p, float)
    elif scale is not None:
        matrix = scale * matrix
    if r_matrix is not None:
        left = np.atleast_2d(np.asarray(r_matrix))
        right = left if other is None else np.atleast_2d(np.asarray(other))
        return compute_contrast_covariance(matrix, left, right)
    table = pd.DataFrame(matrix, names, names, copy=True)
    if column is None:
        return table
    return (table.iloc if np.asarray(column).dtype.kind == "i" else table.loc)[column, column]


def compute_wald_intervals(fit: Estimates, alpha: float) -> pd.DataFrame:
    half_width = fit.compute_critical_values(alpha) * fit.bse
    return pd.DataFrame({0: fit.params - half_width, 1: fit.params + half_width}, fit.space.index)


class Contrasts(LikelihoodModelResults):
    """statsmodels' tests of restrictions, on the plain arrays that they need."""

    def __init__(self, model: GenericLikelihoodModel, fit: Estimates) -> None:
        super().__init__(model, fit.params, fit.cov)
        self.df_resid = fit.df_resid
        self.use_t = fit.use_t
        self._fit = fit
        self.df_resid_inference = min(fit.get_df(), _MAX_DF)

    def cov_params(self, r_matrix: Array, cov_p: Data = None) -> Array:
        """Return the contrasts' covariance, and set the degrees of freedom of their test."""
        df = self._fit.get_df(np.flatnonzero(np.any(r_matrix, axis=0)))
        self.df_resid_inference = min(df, _MAX_DF)
        matrix = self.normalized_cov_params if cov_p is None else np.asarray(cov_p)
        return compute_contrast_covariance(matrix, r_matrix, r_matrix)

    def wald_test(
        self, r_matrix: Data, cov_p: Data, invcov: Data, *arguments: object
    ) -> ContrastResults:
        try:
            return super().wald_test(r_matrix, cov_p, invcov, *arguments)
        except ValueError as error:
            if "asymptotically" not in str(error):
                raise
            raise InputError(
                "The restrictions involve a parameter without a standard error. Remove it from "
                "r_matrix."
            ) from None

    def test_terms(self, constraints: Sequence[tuple[str, Data]]) -> WaldTestResults:
        """Test each of `constraints`. A term without a standard error gives NaN."""
        rows = []
        denominator_dfs = []
        for _, matrix in constraints:
            try:
                test = self.wald_test(matrix, None, None, None, None, True)
                df = test.df_num if self.use_t else test.df_denom
                rows.append((float(test.statistic), float(test.pvalue), int(df)))
            except InputError:
                rows.append((np.nan, np.nan, len(matrix)))
            denominator_dfs.append(self.df_resid_inference)
        names = [name for name, _ in constraints]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint"])
        if self.use_t:
            return WaldTestResults(None, "F", None, table=table.assign(df_denom=denominator_dfs))
        return WaldTestResults(None, "chi2", None, table=table)


def _build_level_contrasts(fit: Fit[Process], term: str) -> tuple[list[str], Array]:
    """Return the levels of a categorical `term`, and each level's contrast row."""
    design = fit.panel.design
    columns = fit.panel.get_covariate_indices("term_name", term)
    name = next((name for name, indices in design.terms.items() if indices == columns), "")
    coding = (
        design.get_contrast_coding(name) if isinstance(design, FormulaDesign) and name else None
    )
    if coding is None:
        raise InputError(f"term_name must be a categorical term of a formula, got {term!r}.")
    process = cast(CountProcess, fit.process)
    has_effects = hasattr(process, "get_covariate_indices")
    param_indices = [process.get_covariate_indices(k) for k in columns] if has_effects else [[]]
    if any(len(indices) != 1 for indices in param_indices):
        raise InputError(
            f"term_name must have one coefficient per level, but {term!r} does not in this model. "
            "Use t_test()."
        )
    rows = np.zeros((len(coding[0]), len(fit.params)))
    rows[:, np.concatenate(param_indices)] = coding[1]
    return list(map(str, coding[0])), rows


def run_pairwise_tests(
    results: LikelihoodModelResults,
    term: str,
    method: str | Sequence[str],
    alpha: float,
    labels: Sequence[str] | None,
) -> MultiCompResult:
    levels, rows = _build_level_contrasts(get_fit(results), term)
    if labels is not None and len(labels) != len(levels):
        raise InputError(
            f"factor_labels must have one label for each of the {len(levels)} levels, got "
            f"{len(labels)}."
        )
    levels = levels if labels is None else list(labels)
    first, second = np.triu_indices(len(rows), 1)
    names = [f"{levels[k]}-{levels[j]}" for j, k in zip(first, second, strict=True)]
    contrasts = rows[second] - rows[first]
    table = t_test_multi(results, contrasts, method, alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=rows[:, rows.any(axis=0)],
    )
