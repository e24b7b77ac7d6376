"""Results of the INGARCH models of several series."""

import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels.core._inference import compute_contrast_covariance
from countmodels.core._multivariate_results import MultivariateResults
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._causality import Restriction, run_causality_test, wald_test
from countmodels.graphics._heat import plot_matrices
from countmodels.models.multivariate_ingarch._effects import BY_MODE_PREFIX
from countmodels.models.multivariate_ingarch._equation import EffectTerm
from countmodels.models.multivariate_ingarch._penalty_path import PenaltyPath, build_penalty_path
from countmodels.models.multivariate_ingarch._process import VectorProcess
from countmodels.models.multivariate_ingarch._score_test import run_score_test
from countmodels.process._absorbed_terms import describe_absorbed_params
from countmodels.process._fit import Fit

# An effect, labelled to suit its structure.
type _LabelledEffect = float | pd.Series | pd.DataFrame | dict[str, pd.DataFrame]


def _test_zero_restriction(fit: Fit[VectorProcess], restriction: Restriction) -> HypothesisTest:
    is_conservative = fit.process.has_conservative_causality_test
    if not is_conservative and (test := run_score_test(fit, restriction)):
        return test
    # An imprecise leading entry would inflate every standard error and mask real effects.
    contrasts = fit.process.equation.build_rescaled_contrasts(fit.params, restriction.param_indices)
    matrix = compute_contrast_covariance(fit.cov, contrasts, contrasts)
    return wald_test(fit, restriction, matrix, chi_bar=not is_conservative)


class VectorINGARCHResults(MultivariateResults):
    """A fitted `TensorINGARCH` or `BivariateINGARCH`.

    An effect is labelled to suit its structure: a number if it is scalar or absent, a Series if
    diagonal or by mode, a DataFrame if full, and a dict of DataFrames by mode if Kronecker. In a
    DataFrame, each entry is the effect of its column on its row.

    Examples
    --------
    >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
    >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
    >>> results.stability.iloc[:1].round(2)
    spectral radius of A + B    0.51
    dtype: float64
    """

    _fit: Fit[VectorProcess]

    def _label_effect(self, term: EffectTerm) -> _LabelledEffect:
        fit = self._fit
        equation = fit.process.equation
        layout = fit.panel.layout
        params = fit.params
        if term.factors:
            frames = [table.to_frame(params) for table in equation.build_tables(term)]
            if term.kind == "full":
                return frames[0]
            return dict(zip(layout.modes, frames, strict=True))
        values = params[equation.get_param_indices(term)]
        if term.kind == "scalar":
            return float(values[0])
        if term.kind == "diagonal":
            return pd.Series(values, layout.columns)
        return pd.Series(
            values, layout.get_mode_index(layout.get_axis(term.kind.removeprefix(BY_MODE_PREFIX)))
        )

    def _label_effects_by_lag(
        self, terms: list[EffectTerm]
    ) -> _LabelledEffect | dict[int, _LabelledEffect]:
        effects = {term.lag: self._label_effect(term) for term in terms}
        return effects.get(1, 0.0) if set(effects) <= {1} else effects

    @property
    def obs_effects(self) -> _LabelledEffect | dict[int, _LabelledEffect]:
        """The effects of past counts; a dict by lag, unless there is only lag 1."""
        return self._label_effects_by_lag(self._fit.process.equation.obs)

    @property
    def mean_effects(self) -> _LabelledEffect | dict[int, _LabelledEffect]:
        """The effects of past means; a dict by lag, unless there is only lag 1."""
        return self._label_effects_by_lag(self._fit.process.equation.mean)

    @property
    def exog_effects(self) -> dict[str, _LabelledEffect]:
        """The effects of each covariate."""
        names = self._fit.panel.design.names
        equation = self._fit.process.equation
        terms = zip(names, equation.covariates, strict=True)
        return {name: self._label_effect(term) for name, term in terms}

    @property
    def copula_corr(self) -> pd.DataFrame:
        """The Gaussian copula's correlation matrix, or the identity under independence."""
        return self._label_matrix(self._fit.process.copula_corr(self._fit.params))

    @property
    def stability(self) -> pd.Series:
        """The quantities in the model's stability conditions, each of which should be below 1.

        The first is `persistence`. The others are from conditions that are only sufficient. Each
        is summed over the lags.
        """
        conditions = self._fit.process.compute_stability_conditions(self._dynamics)
        return pd.Series({"spectral radius of A + B": self.persistence} | conditions)

    @property
    def penalty_path(self) -> PenaltyPath | None:
        """The fits at every strength, if rolling validation chose a penalty's strength."""
        fit = self._fit
        path = fit.solution.path
        return path and build_penalty_path(path, fit.space.index, fit.process.penalized_mask)

    def _test_zeros(self, restriction: Restriction) -> HypothesisTest:
        if self._fit.process.penalized_mask[restriction.param_indices].any():
            raise InputError(
                "The penalty has shrunk or selected these spillovers, so a Wald test would not "
                "have its nominal size. Test them in a fit without penalty=."
            )
        return run_causality_test(self._fit, restriction, _test_zero_restriction)

    def _build_notes(self, alpha: float) -> list[str]:
        values = "; ".join(f"{name} = {value:.3f}" for name, value in self.stability.items())
        note = f"Stability, for mean effects A and obs effects B: {values}."
        notes = [*super()._build_notes(alpha), *describe_absorbed_params(self._fit), note]
        if strength := self._fit.refit_options.extra.get("strength"):
            path_hint = " (see .penalty_path)" if self._fit.solution.path else ""
            notes.append(f"Rolling validation chose the strength {float(strength):g}{path_hint}.")
        return notes

    def plot_correlation(self) -> Figure:
        """A heat map of `copula_corr`.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        return plot_matrices({"Copula correlation": self.copula_corr}, False)
