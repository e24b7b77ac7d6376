"""Tests of whole terms: likelihood-ratio tests between fits, and Wald tests within one."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import stats

from countmodels._utils._exceptions import InputError, SpecificationWarning, warn
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._panel import Panel
from countmodels.distributions.families import FAMILIES
from countmodels.estimation._parameter_space import LAG_ROLES, Role
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess

_NESTED_FAMILIES = {("zinb", "negbin"), ("zinb", "zip"), ("poisson_mixture", "zip")}
_SPAN_TOLERANCE = 1e-6
_NEGATIVE_STATISTIC_TOLERANCE = 1e-4
_ZERO_STATISTIC_TOLERANCE = 1e-8


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def _get_free_names(fit: Fit[CountProcess]) -> set[str]:
    return set(np.array(fit.space.names)[fit.space.free_mask].tolist())


def _has_spanning_covariates(full: Panel, restricted: Panel) -> bool:
    """Return whether the covariates of `full` span those of `restricted`."""
    width = max(full.covariates.exog.shape[1], restricted.covariates.exog.shape[1])
    full_exog, restricted_exog = (
        np.broadcast_to(x - x.mean(axis=0), (len(x), width, x.shape[2])).reshape(len(x) * width, -1)
        for x in (full.covariates.exog, restricted.covariates.exog)
    )
    residuals = restricted_exog - full_exog @ np.linalg.lstsq(full_exog, restricted_exog)[0]
    return bool(
        (
            np.abs(residuals).max(axis=0) <= _SPAN_TOLERANCE * np.abs(restricted_exog).max(axis=0)
        ).all()
    )


def _is_nested_family(full: str | None, restricted: str | None) -> bool:
    """Compare family titles. A family with no shape is nested in all with the same support."""
    names = {family.title: name for name, family in FAMILIES.items()}
    if full not in names or restricted not in names or full == restricted:
        return True
    if not FAMILIES[names[restricted]].shape_upper_bounds:
        return True
    return (names[full], names[restricted]) in _NESTED_FAMILIES


def _has_implied_restrictions(full: Fit[CountProcess], restricted: Fit[CountProcess]) -> bool:
    """Return whether the estimates of `restricted`, 0 if absent, meet those of `full`."""
    params = dict(zip(restricted.space.names, restricted.params, strict=True))
    return all(
        np.isclose(sum(c * params.get(name, 0) for name, c in row.coefficients.items()), row.value)
        for row in full.refit_options.restrictions
    )


def _validate_nested(full: Fit[CountProcess], restricted: Fit[CountProcess]) -> None:
    full_bounds, restricted_bounds = (
        [fit.process.sample.counts, fit.process.sample.observed.upper_limits]
        for fit in (full, restricted)
    )
    if not np.array_equal(full_bounds, restricted_bounds, equal_nan=True):
        raise InputError(
            "The two likelihoods are not based on the same counts. Fit both to the same data, "
            "with the same hold_back."
        )
    if restricted.df_model >= full.df_model:
        raise InputError(
            f"The restricted model must have fewer parameters than this one ({full.df_model}), "
            f"got {restricted.df_model}. Swap the two."
        )
    descriptions = [fit.process.describe_options() for fit in (full, restricted)]
    links = {
        (description.get("Link"), description.get("Residuals")) for description in descriptions
    }
    process = restricted.process
    lags = _get_free_names(restricted).intersection(restricted.space.get_names(*LAG_ROLES))
    has_extra_lag = not full.panel.layout.modes and not lags <= _get_free_names(full)
    same_kind = type(full.process) is type(process) and len(links) == 1
    same_kind &= _is_nested_family(descriptions[0].get("Family"), descriptions[1].get("Family"))
    same_kind &= _has_implied_restrictions(full, restricted)
    if has_extra_lag or not same_kind or not _has_spanning_covariates(full.panel, restricted.panel):
        raise InputError(
            "The restricted model is not nested in this one: its class, family, link, lags, "
            "covariates or constraints differ. Use countmodels.compare()."
        )


def _compute_pvalue(
    statistic: float, full: Fit[CountProcess], restricted: Fit[CountProcess]
) -> float:
    """Return the tail probability of the likelihood ratio `statistic`.

    An estimated dispersion is biased low by the terms of the mean, as a variance is in a linear
    model, where ``statistic = n log(1 + df F / df_resid)`` exactly. That F distribution is used.
    """
    df = full.df_model - restricted.df_model
    names = np.array(full.space.names)
    interior_shape_mask = restricted.space.select(Role.SHAPE) & ~restricted.on_boundary
    dispersion_names = {
        name
        for name in compress(restricted.space.names, interior_shape_mask)
        if name.partition("[")[0] in ("dispersion", "shape")
    }
    dispersion_count = int((np.isin(names, list(dispersion_names)) & full.space.free_mask).sum())
    observation_count = int(full.process.sample.likelihood_mask.sum())
    df_resid = observation_count - full.df_model + dispersion_count
    if not dispersion_count or df_resid <= 0:
        return float(stats.chi2.sf(statistic, df))
    return float(stats.f.sf(np.expm1(statistic / observation_count) * df_resid / df, df, df_resid))


def _has_only_added_covariates(
    full: Fit[CountProcess], restricted: Fit[CountProcess], added_indices: list[int]
) -> bool:
    covariates = range(len(full.panel.design.names))
    indices = {index for k in covariates for index in full.process.get_covariate_indices(k)}
    is_subset = set(restricted.space.names) <= set(full.space.names) - {
        full.space.names[k] for k in added_indices
    }
    return (
        is_subset
        and len(added_indices) == full.df_model - restricted.df_model
        and set(added_indices) <= indices
        and bool(np.isfinite(full.bse[added_indices]).all())
    )


def _test_added_params(full: Fit[CountProcess], indices: list[int]) -> LikelihoodRatio:
    """Return the Wald test that the parameters at `indices` are zero."""
    values = full.params[indices]
    statistic = float(values @ np.linalg.solve(full.cov[np.ix_(indices, indices)], values))
    return LikelihoodRatio(statistic, float(stats.chi2.sf(statistic, len(indices))), len(indices))


def run_likelihood_ratio_test(
    full: Fit[CountProcess], restricted: Fit[CountProcess]
) -> LikelihoodRatio:
    _validate_nested(full, restricted)
    statistic = 2 * (full.llf - restricted.llf)
    df = full.df_model - restricted.df_model
    added_indices = [
        full.space.names.index(name)
        for name in sorted(_get_free_names(full) - _get_free_names(restricted))
    ]
    if full.solution.separation is not None:
        # The penalty lowers the likelihood below its supremum, which the restricted fit may reach.
        statistic = max(statistic, 0)
    for fit in (full, restricted):
        estimator = fit.options.estimator if fit.options else "ml"
        if "Penalty" in fit.process.describe_options():
            raise InputError("A penalised fit has no likelihood-ratio test. Use backtest().")
        has_copula = fit.space.select(Role.COPULA).any()
        ignores_dependence = (estimator == "two_stage" and has_copula) or (
            estimator == "qml" and fit.panel.layout.modes
        )
        if ignores_dependence and _has_only_added_covariates(full, restricted, added_indices):
            # Only the sandwich covariance is then valid.
            return _test_added_params(full, added_indices)
        if estimator != "ml" and (estimator != "two_stage" or has_copula):
            warn(
                f"estimator={estimator!r} does not maximise the likelihood, so this test is only "
                "approximate. Use wald_test_terms() or test_causality().",
                SpecificationWarning,
            )
            break
    else:
        if statistic < -_NEGATIVE_STATISTIC_TOLERANCE:
            raise InputError(
                f"The restricted model fits better (statistic {statistic:.4g}), so it is not "
                "nested in this one, or this fit is not at its global maximum."
            )
    pvalue = _compute_pvalue(statistic, full, restricted)
    if (
        df == len(added_indices) == 1
        and full.one_sided_mask[added_indices[0]]
        and statistic > _ZERO_STATISTIC_TOLERANCE
    ):
        name = full.space.names[added_indices[0]]
        space = restricted.space
        # Without its shape, the Conway-Maxwell-Poisson family has a shape of 1, and not 0.
        value = restricted.params[space.names.index(name)] if name in space.names else None
        is_cmp_shape = name == "shape" and full.space.roles[added_indices[0]] is Role.SHAPE
        if value == 0 or (value is None and not is_cmp_shape):
            pvalue /= 2
    return LikelihoodRatio(statistic, pvalue, df)


def build_term_constraints(
    fit: Fit[CountProcess], skip_single: bool, combine_terms: Sequence[str]
) -> list[tuple[str, Array]]:
    """Return a constraint matrix for each formula term, and for each parameter outside one."""
    names = fit.space.names
    param_terms = list(fit.space.names)
    for term, columns in fit.panel.design.terms.items():
        for column in columns:
            for index in fit.process.get_covariate_indices(column):
                param_terms[index] = term
    groups: dict[str, list[int]] = {}
    for index, group_name in enumerate(param_terms):
        groups.setdefault(group_name, []).append(index)
    selected_groups = [
        (name, indices) for name, indices in groups.items() if len(indices) > 1 or not skip_single
    ]
    for substring in combine_terms:
        selected_groups.append(
            (substring, [k for k, name in enumerate(names) if substring in name])
        )
        if not selected_groups[-1][1]:
            raise InputError(
                f"No term contains {substring!r}. The model has {format_names(groups)}."
            )
    free_groups = [
        (name, [k for k in indices if fit.space.free_mask[k]]) for name, indices in selected_groups
    ]
    return [
        (name, np.equal.outer(indices, range(len(names))).astype(float))
        for name, indices in free_groups
        if indices
    ]
