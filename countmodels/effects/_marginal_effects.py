"""Marginal effects: the change in expected counts per period, with its feedback."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import Report, Table
from countmodels._utils._typing import Array
from countmodels._utils._validation import (
    validate_bool,
    validate_choice,
    validate_element_count,
    validate_probability,
)
from countmodels.data._panel import Covariates
from countmodels.effects._dependent_terms import (
    compute_column_derivatives,
    differentiate_spline_columns,
    find_interactions,
    list_marginal_effects,
)
from countmodels.effects._scenarios import (
    Scenarios,
    build_covariate_index,
    build_dummy_scenarios,
    build_effect_scenarios,
    log_ratio,
    warn_of_no_long_run,
    with_values,
)
from countmodels.effects._spline_effects import ColumnEffect, get_param_indices
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess

_METHOD_HEADERS = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}
# Relative finite-difference steps. A simulated mean needs one that is large relative to its noise.
_SIMULATED_INCREMENT = 0.3
_SMOOTH_INCREMENT = 1e-5


@dataclass(frozen=True, repr=False, eq=False)
class MarginalEffects:
    """The outcome of `get_margeff`, with the members of statsmodels' own.

    Attributes
    ----------
    margeff : Series
        One effect for each covariate, and for each series if there are several.
    margeff_se : Series
        Their delta-method standard errors.
    margeff_options : dict
        The values of `at`, `method` and `dummy`.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> formula = "late ~ visibility + season(7)"
    >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
    >>> results.get_margeff().margeff.loc[["visibility"]].round(1)
    covariate
    visibility   -17.7
    dtype: float64
    """

    margeff: pd.Series
    margeff_se: pd.Series
    margeff_options: dict[str, object]
    _changes: Array
    # Each effect's degrees of freedom, if the fit uses Student's t.
    _df: Array | None = None

    def __repr__(self) -> str:
        return f"<MarginalEffects: {len(self.margeff)} effects>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def margeff_cov(self) -> pd.DataFrame:
        """The covariance of the effects."""
        index = self.margeff.index
        validate_element_count(len(index) ** 2, "margeff_cov", "Use margeff_se.")
        return pd.DataFrame(self._changes.T @ self._changes, index, index)

    @property
    def tvalues(self) -> pd.Series:
        """The effects divided by their standard errors."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the effects."""
        if self._df is not None:
            return 2 * special.stdtr(self._df, -self.tvalues.abs())
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return delta-method intervals for the effects.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            The lower and upper limits, with a row for each effect.
        """
        level = 1 - validate_probability("alpha", alpha) / 2
        quantile = special.ndtri(level) if self._df is None else special.stdtrit(self._df, level)
        half_width = quantile * self.margeff_se
        return pd.DataFrame({0: self.margeff - half_width, 1: self.margeff + half_width})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects, standard errors, tests and intervals, as statsmodels does.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            A row for each effect.
        """
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        effect = _METHOD_HEADERS[str(self.margeff_options["method"])]
        return pd.concat(columns, axis=1).set_axis([effect, *names], axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return the table of `summary_frame`, titled with its options.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        frame = self.summary_frame(alpha)
        names = [
            frame.columns[0],
            "std err",
            "z" if self._df is None else "t",
            "p-value",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        title = f"Marginal effects (at {self.margeff_options['at']})"
        note = (
            "Each effect is the change per period after a permanent change in the covariate, "
            "including feedback."
        )
        return Report([Table.from_frame(frame.set_axis(names, axis=1), title)], [note])


def _select_covariates(fit: Fit[CountProcess], covariates: Covariates, at: str) -> Covariates:
    """Return the covariates of the periods over which effects are averaged."""
    likelihood_mask = fit.process.sample.likelihood_mask.any(axis=1)
    sample = Covariates(
        covariates.exog[likelihood_mask],
        covariates.offset[likelihood_mask],
        covariates.index[likelihood_mask],
    )
    if at == "overall":
        return sample
    typical = sample.average_periods()
    if at == "median":
        return replace(typical, exog=np.median(sample.exog, axis=0)[None])
    return typical if at == "mean" else replace(typical, exog=0 * typical.exog)


def _select_periods(scenarios: Scenarios, covariates: Covariates, at: str) -> Covariates:
    """Return the periods of `at`, after a burn-in at the first of them."""
    burn_in = scenarios.burn_in or 1
    selected = _select_covariates(scenarios.fit, covariates, at)
    return selected.repeat_first_period(burn_in).concatenate(
        selected if len(selected) > 1 else selected.repeat_first_period(burn_in)
    )


def _build_spline_scenarios(
    scenarios: Scenarios, at: str, effect: ColumnEffect, method: str
) -> tuple[Covariates, Covariates, float]:
    """Return the covariates before and after an increment in a spline's variable, and its size."""
    panel = scenarios.fit.panel
    is_proportional = method.endswith("ex")
    values, derivatives = (
        _select_periods(
            scenarios, replace(panel.covariates, exog=exog), at if at == "overall" else "mean"
        ).exog
        for exog in differentiate_spline_columns(panel, effect, at, is_proportional)
    )
    increment = _SIMULATED_INCREMENT if scenarios.is_simulated else _SMOOTH_INCREMENT
    if not is_proportional:
        increment *= float(np.std(panel.records.columns[str(effect.variable)]))
    base = with_values(_select_periods(scenarios, panel.covariates, at), effect.columns, values)
    return base, with_values(base, effect.columns, values + increment * derivatives), increment


def _build_column_scenarios(
    scenarios: Scenarios, at: str, covariate: int, method: str, dummy: bool
) -> tuple[Covariates, Covariates, float]:
    """Return the covariates before and after an increment in one column, and its size."""
    panel = scenarios.fit.panel
    base = original = _select_periods(scenarios, panel.covariates, at)
    if dummy and (pair := build_dummy_scenarios(panel, base, covariate)):
        base, changed = pair
        increment = 1.0
    else:
        values = base.exog[:, :, [covariate]]
        increment = _SIMULATED_INCREMENT if scenarios.is_simulated else _SMOOTH_INCREMENT
        if method.endswith("ex"):
            changed = with_values(base, [covariate], values * (1 + increment))
        else:
            increment *= float(np.std(panel.covariates.exog[:, :, covariate])) or 1
            changed = with_values(base, [covariate], values + increment)
    if (derivatives := compute_column_derivatives(panel, covariate)) is not None:
        derivative_covariates = replace(panel.covariates, exog=derivatives)
        derivatives = _select_periods(scenarios, derivative_covariates, at).exog
    interactions = find_interactions(panel, covariate)

    def update_dependent_columns(scenario: Covariates) -> Covariates:
        exog = scenario.exog.copy()
        if derivatives is not None:
            exog += derivatives * (scenario.exog - original.exog)[:, :, [covariate]]
        for column, factors in interactions.items():
            exog[:, :, column] = scenario.exog[:, :, factors].prod(axis=2)
        return replace(scenario, exog=exog)

    return update_dependent_columns(base), update_dependent_columns(changed), increment


def _compute_effect(
    scenarios: Scenarios, at: str, effect: ColumnEffect, method: str, dummy: bool
) -> tuple[Array, Array]:
    burn_in = scenarios.burn_in or 1
    base, changed, increment = (
        _build_column_scenarios(scenarios, at, effect.columns[0], method, dummy)
        if effect.variable is None
        else _build_spline_scenarios(scenarios, at, effect, method)
    )
    exposed_mask = np.isfinite(base.offset[burn_in:])

    def compute_contrast(base_means: Array, changed_means: Array) -> Array:
        change = (
            log_ratio(changed_means, base_means)
            if method.startswith("ey")
            else changed_means - base_means
        )
        return (
            change[burn_in:].sum(axis=0, where=exposed_mask)
            / np.maximum(exposed_mask.sum(axis=0), 1)
            / increment
        )

    def evaluate_effect(params: Array) -> Array:
        return compute_contrast(
            scenarios.compute_smooth_means(params, base),
            scenarios.compute_smooth_means(params, changed),
        )

    value, changes = scenarios.linearize(evaluate_effect)
    scale = (
        scenarios.compute_calibration_factor(base, changed, compute_contrast)
        if scenarios.burn_in
        else np.nan
    )
    has_standard_error = all(map(scenarios.has_standard_error, effect.columns))
    return scale * value, changes * (scale if has_standard_error else np.nan)


def marginal_effects(fit: Fit[CountProcess], at: str, method: str, dummy: bool) -> MarginalEffects:
    validate_choice("at", at, ("overall", "mean", "median", "zero"))
    validate_choice("method", method, _METHOD_HEADERS)
    if validate_bool("dummy", dummy) and method.endswith("ex"):
        raise InputError(
            f"dummy=True cannot be used with method={method!r}: a dummy has no proportional "
            "change. Use method='dydx' or 'eydx'."
        )
    scenarios = build_effect_scenarios(fit)
    if scenarios.burn_in is None:
        warn_of_no_long_run()
    effects = list_marginal_effects(fit.panel)
    estimates = [_compute_effect(scenarios, at, effect, method, dummy) for effect in effects]
    values, changes = map(np.hstack, zip(*estimates, strict=True))
    index = build_covariate_index(fit.panel, [effect.name for effect in effects])
    standard_errors = np.linalg.norm(changes, axis=0)
    options: dict[str, object] = {"at": at, "method": method, "dummy": dummy}
    df = np.repeat(
        [fit.get_df(get_param_indices(fit.process, effect)) for effect in effects],
        fit.panel.layout.size,
    )
    return MarginalEffects(
        pd.Series(values, index),
        pd.Series(standard_errors, index),
        options,
        changes,
        df if fit.use_t else None,
    )
