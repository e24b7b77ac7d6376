"""Wald tests whose degrees of freedom are those of each contrast."""

from collections.abc import Sequence
from typing import override

import numpy as np
import patsy
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.stats.contrast import ContrastResults

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.core._inference import Contrasts
from countmodels.models.panel._fit import PanelFit


class PanelContrasts(Contrasts):
    """Under the default covariance, a joint test is that of Tipton and Pustejovsky (2015)."""

    _fit: PanelFit

    def __init__(self, model: GenericLikelihoodModel, fit: PanelFit) -> None:
        super().__init__(model, fit)
        # The contrasts of the current test, as statsmodels has parsed them.
        self._contrasts: Array | None = None

    @override
    def cov_params(self, r_matrix: Array, cov_p: Data = None) -> Array:
        self._contrasts = r_matrix if cov_p is None else None
        return super().cov_params(r_matrix, cov_p)

    @override
    def t_test(self, *arguments: Data) -> ContrastResults:
        test = super().t_test(*arguments)
        if test.distribution != "t" or self._contrasts is None:
            return test
        df = np.array([self._fit.compute_df(row[None]) for row in self._contrasts])
        return ContrastResults(
            effect=test.effect, t=test.tvalue, sd=test.sd, df_denom=df if len(df) > 1 else df[0]
        )

    @override
    def wald_test(
        self, r_matrix: Data, cov_p: Data, invcov: Data, *arguments: object
    ) -> ContrastResults:
        self._contrasts = None
        if cov_p is None and invcov is None:
            # statsmodels finds the rank on the raw scale, where a large covariate hides the others.
            parsed = patsy.DesignInfo(list(self._fit.names)).linear_constraint(r_matrix)
            variances = np.vecdot(parsed.coefs @ np.nan_to_num(self._fit.cov), parsed.coefs)
            scale = np.sqrt(np.where(variances > 0, variances, 1))[:, None]
            r_matrix = parsed.coefs / scale, parsed.constants / scale
        test = super().wald_test(r_matrix, cov_p, invcov, *arguments)
        if test.distribution != "F" or self._contrasts is None:
            return test
        df = self._fit.compute_df(self._contrasts)
        statistic = test.fvalue
        if self._fit.covariance.inference is not None:
            wishart_df = max(df, test.df_num)
            df = wishart_df - test.df_num + 1
            statistic = statistic * df / wishart_df
        self.df_resid_inference = df
        return ContrastResults(F=statistic, df_denom=df, df_num=test.df_num)


def build_term_constraints(
    fit: PanelFit, skip_single: bool, combine_terms: Sequence[str] | None
) -> list[tuple[str, Array]]:
    """Return a constraint matrix for each formula term, and for each parameter outside one."""
    design = fit.sample.design
    terms = {design.names[k]: term for term, columns in design.terms.items() for k in columns}
    param_terms = np.array([terms.get(name, name) for name in fit.names])
    masks = {term: param_terms == term for term in param_terms.tolist()}
    masks = {term: mask for term, mask in masks.items() if mask.sum() > 1 or not skip_single}
    for substring in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        masks[substring] = np.array([substring in name for name in fit.names], bool)
        if not masks[substring].any():
            raise InputError(
                f"No term contains {substring!r}. The model has {format_names(fit.names)}."
            )
    free_masks = {term: mask & fit.space.free_mask for term, mask in masks.items()}
    axes = np.eye(len(fit.names))
    return [(term, axes[mask]) for term, mask in free_masks.items() if mask.any()]
