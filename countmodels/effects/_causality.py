"""Wald tests that covariates, or the past of other series, have no effect."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from countmodels._utils._exceptions import IdentificationWarning, InputError, collect_warnings
from countmodels._utils._typing import Array, Data, Label, Labels
from countmodels._utils._validation import format_names
from countmodels.data._layout import Layout
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.estimation._covariance import compute_matrix_root, invert_positive_definite
from countmodels.estimation._parameter_space import Role
from countmodels.process._fit import Fit, fit_process
from countmodels.process._protocols import CountProcess, MultivariateProcess

_MIN_WALD_EVENTS = 5
# The cost of the chi-bar-squared weights grows with the cube of the number of coefficients.
_MAX_CHI_BAR_PARAMS = 300
_MAX_DRAWS = 2000
_DRAW_COST_BUDGET = 5e8
# Tests under any other covariance are plain Wald tests.
_DEFAULT_COV_TYPES = ("adjusted", "averaged", "panel")
_RANK_TOLERANCE = 1e-12
_MAX_LISTED_SERIES = 12


class Restriction(NamedTuple):
    """The parameters that are zero under the `null` hypothesis."""

    param_indices: list[int]
    null: str


def build_covariate_restriction(
    fit: Fit[CountProcess], caused: Labels, causing: Labels
) -> Restriction:
    panel = fit.panel
    if caused not in (None, panel.layout.name):
        raise InputError(
            f"caused must be the modelled series {panel.layout.name!r}, got {caused!r}. Pass "
            "covariates as causing=."
        )
    if not panel.design.names:
        raise InputError("A model of one series needs covariates for a test of causality.")
    terms = panel.design.terms if causing is None else causing
    columns = panel.get_covariate_indices("causing", terms)
    indices = [p for k in columns for p in fit.process.get_covariate_indices(k)]
    names = format_names(panel.design.names[k] for k in columns)
    return Restriction(indices, f"{names} have no effect")


def _find_mode(layout: Layout, labels: list[Label], mode: str | None) -> str:
    modes = layout.modes if mode is None else [layout.modes[layout.get_axis(mode)]]
    matches = [m for m in modes if all(k in layout.levels[layout.get_axis(m)] for k in labels)]
    if len(matches) > 1:
        raise InputError(
            f"The levels match several modes: pass mode= as one of {format_names(matches)}."
        )
    if not matches:
        levels = "; ".join(f"{m}: {format_names(layout.levels[layout.get_axis(m)])}" for m in modes)
        raise InputError(f"{format_names(labels)} must be levels of one mode. They are {levels}.")
    return matches[0]


def _as_list(labels: Data) -> list[Label] | None:
    if labels is None:
        return None
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def _match_cell(layout: Layout, label: Label) -> int | None:
    """Return the index of the series that `label` names by a level of each mode, if any."""
    if isinstance(label, str) and not any(label in levels for levels in layout.levels):
        return layout.series_names.index(label) if label in layout.series_names else None
    if not isinstance(label, tuple) or len(label) != len(layout.modes):
        return None
    if not all(level in levels for level, levels in zip(label, layout.levels, strict=True)):
        return None
    return layout.columns.tolist().index(label if len(label) > 1 else label[0])


def _as_label_list(layout: Layout, labels: Data) -> list[Label]:
    """Return `labels` as a list. A tuple is one label, unless it is only levels of one mode."""
    if isinstance(labels, tuple) and _match_cell(layout, labels) is None:
        is_sequence = any(all(label in levels for label in labels) for levels in layout.levels)
    else:
        is_sequence = pd.api.types.is_list_like(labels) and not isinstance(labels, tuple)
    return list(labels) if is_sequence else [labels]


def _names_covariates(fit: Fit[MultivariateProcess], caused: Labels, causing: Labels) -> bool:
    design = fit.panel.design
    sources = _as_list(causing)
    covariates = [*design.terms, *design.names]
    return caused is None and bool(sources) and all(k in covariates for k in sources or [])


def has_cell_labels(fit: Fit[MultivariateProcess], caused: Labels, causing: Labels) -> bool:
    """Return whether either argument names a single series of a layout with several modes."""
    layout = fit.panel.layout
    labels = [*_as_label_list(layout, caused), *_as_label_list(layout, causing)]
    return (
        len(layout.modes) > 1
        and any(
            isinstance(label, tuple) or _match_cell(layout, label) is not None for label in labels
        )
        and not _names_covariates(fit, caused, causing)
    )


def select_series(layout: Layout, option: str, labels: Labels) -> Array:
    """Return the indices of the series that `labels` name. A level names all of its series."""
    indices: list[int] = []
    for label in _as_label_list(layout, labels):
        axes = [axis for axis, levels in enumerate(layout.levels) if label in levels]
        if (cell_index := _match_cell(layout, label)) is not None:
            indices.append(cell_index)
        elif len(axes) == 1:
            level_indices = np.unravel_index(np.arange(layout.size), layout.shape)[axes[0]]
            indices += np.flatnonzero(level_indices == layout.levels[axes[0]].index(label)).tolist()
        else:
            raise InputError(
                f"{option} must name a series or a level of exactly one mode, got {label!r}. The "
                f"series are {format_names(layout.columns, _MAX_LISTED_SERIES)}."
            )
    if not indices:
        raise InputError(f"{option} must name at least one series, got {labels!r}.")
    return np.array(list(dict.fromkeys(indices)))


def build_spillover_restriction(
    fit: Fit[MultivariateProcess], caused: Labels, causing: Labels, mode: str | None
) -> Restriction:
    targets = _as_list(caused)
    sources = _as_list(causing)
    if mode is None and _names_covariates(fit, caused, causing):
        return build_covariate_restriction(fit, None, causing)
    mode = _find_mode(fit.panel.layout, [*(targets or []), *(sources or [])], mode)
    indices: list[int] = []
    for matrix in fit.process.build_spillover_tables():
        if mode in matrix.rows.names:
            levels = matrix.rows.get_level_values(mode)
            rows, columns = (levels.isin(levels if k is None else k) for k in (targets, sources))
            codes = pd.factorize(levels)[0]
            spillover_mask = np.outer(rows, columns) & (codes[:, None] != codes)
            indices += matrix.param_indices[spillover_mask].tolist()
    indices = [k for k in dict.fromkeys(indices) if k >= 0 and fit.space.free_mask[k]]
    if not indices:
        raise InputError(
            f"The model has no free effects between those levels of {mode!r}. Name different "
            "levels, or fit a model with effects across series."
        )
    target = "another level" if targets is None else format_names(targets)
    source = "no level helps" if sources is None else f"{format_names(sources)} does not help"
    return Restriction(indices, f"in {mode}, {source} to predict {target}")


def compute_chi_bar_squared_sf(statistic: float, precision: Array) -> float:
    """Return the chi-bar-squared p-value, for nonnegative estimates with true values of zero.

    The statistic has a degree of freedom for each estimate that is off its bound. The mixture
    weights come from seeded draws.
    """
    scale = np.sqrt(precision.diagonal())
    size = len(precision)
    root = np.linalg.cholesky(precision / scale / scale[:, None]).T
    draw_count = int(min(_DRAW_COST_BUDGET / size**3, _MAX_DRAWS))
    noise = np.random.default_rng(0).standard_normal((draw_count, size))
    df = np.array([np.count_nonzero(optimize.nnls(root, draw)[0]) for draw in noise])
    tail_probabilities = stats.chi2.sf(statistic, np.maximum(df, 1))
    return float(np.where(df > 0, tail_probabilities, statistic <= 0).mean())


def wald_test(
    fit: Fit[CountProcess], restriction: Restriction, covariance: Array, chi_bar: bool = False
) -> HypothesisTest:
    """Run a Wald test, given the `covariance` of the restricted parameters.

    With `chi_bar`, the null distribution accounts for their lower bounds.
    """
    indices, null = restriction
    precision = invert_positive_definite(covariance)
    if precision is None or not indices:
        names = [fit.space.names[index] for index in indices]
        raise InputError(
            f"The coefficients to test ({format_names(names, 6) or 'none'}) have no positive "
            "definite covariance. See the notes in the summary, or try cov_type='fisher'."
        )
    df_denom = fit.get_df(indices) if fit.use_t else np.inf
    return run_wald_test(
        null, fit.params[indices], precision, fit.one_sided_mask[indices], chi_bar, df_denom
    )


def run_wald_test(
    null: str,
    estimates: Array,
    precision: Array,
    one_sided_mask: Array,
    chi_bar: bool,
    df_denom: float = np.inf,
) -> HypothesisTest:
    """Test that `estimates` are zero. Those of `one_sided_mask` cannot be negative."""
    df = len(estimates)
    statistic = float(estimates @ precision @ estimates)
    pvalue = float(
        stats.f.sf(statistic / df, df, df_denom)
        if df_denom < np.inf
        else stats.chi2.sf(statistic, df)
    )
    notes = []
    if one_sided_mask.all() and df == 1:
        pvalue = pvalue / 2
        notes = ["The test is one-sided."]
    elif one_sided_mask.all() and chi_bar and df <= _MAX_CHI_BAR_PARAMS:
        pvalue = compute_chi_bar_squared_sf(statistic, precision)
        notes = [
            "The coefficients cannot be negative, so the null distribution is chi-bar-squared."
        ]
    elif one_sided_mask.any():
        notes = ["The coefficients cannot be negative, so the test is conservative."]
    return HypothesisTest("Wald test", null, statistic, pvalue, df, notes=notes)


def run_factor_test(
    fit: Fit[CountProcess], restriction: Restriction, products: list[tuple[Array, Array]]
) -> HypothesisTest:
    """Run a Wald test in two-factor Kronecker `products`, normalized by their first entry.

    A weak lag determines that entry poorly, which would inflate every standard error and hide real
    effects. So the largest entry that is not tested is fixed instead.
    """
    params = fit.params
    lower = fit.space.lower.copy()
    upper = fit.space.upper.copy()
    indices = list(restriction.param_indices)
    notes = []
    for first_factor, second_factor in products:
        if not params[second_factor].any():
            indices = [k for k in indices if k not in first_factor]
            lower[first_factor] = upper[first_factor] = params[first_factor]
        elif fit.space.free_mask[first_factor[1:]].all():
            untested = np.setdiff1d(first_factor, restriction.param_indices)
            reference_index = untested[np.abs(params[untested]).argmax()]
            lower[first_factor[0]] = lower[second_factor[0]]
            upper[first_factor[0]] = np.inf
            lower[reference_index] = upper[reference_index] = params[reference_index]
    if not indices:
        note = "Every effect is estimated at zero."
        return HypothesisTest("Wald test", restriction.null, 0.0, 1.0, 0, notes=[note])
    if len(indices) < len(restriction.param_indices):
        notes = ["A lag whose effects are all estimated at zero is excluded."]
    if fit.panel.has_data and fit.nobs == fit.process.sample.nobs:
        space = replace(fit.space, lower=lower, upper=upper)
        matrix = fit.compute_covariance(params, space).matrix
    else:
        matrix = fit.cov
    reduced_restriction = Restriction(indices, restriction.null)
    test = wald_test(fit, reduced_restriction, matrix[np.ix_(indices, indices)], chi_bar=True)
    return replace(test, notes=[*test.notes, *notes])


def _is_sparse(fit: Fit[CountProcess], indices: list[int]) -> bool:
    """Return whether a level of a joint test has too few events for a Wald statistic."""
    if not fit.process.is_log_linear_regression or fit.cov_type not in _DEFAULT_COV_TYPES:
        return False
    exog = fit.panel.covariates.exog[:, 0, np.array(indices) - 1]
    events = np.nan_to_num(fit.process.sample.counts[:, 0]) @ (exog != 0)
    return (
        len(indices) > 1
        and not fit.refit_options.restrictions
        and bool(fit.space.free_mask[indices].all())
        and events.min() < _MIN_WALD_EVENTS
    )


def _test_scaled_likelihood_ratio(
    fit: Fit[CountProcess], restriction: Restriction
) -> HypothesisTest:
    """Run the Rao-Scott test, scaled by the mean ratio of the fit's to model-based variances."""
    indices = restriction.param_indices
    estimator = fit.process.build_estimator(fit.refit_options)
    block = np.ix_(indices, indices)
    other_params = slice(1 + len(fit.panel.design.names), None)
    model_cov = estimator.compute_covariance(fit.params, fit.space, "nonrobust", fit.nobs).matrix[
        block
    ]
    whitening = np.linalg.pinv(compute_matrix_root(model_cov), _RANK_TOLERANCE)
    scale = np.trace(whitening @ np.nan_to_num(fit.cov[block]) @ whitening.T) / np.trace(
        whitening @ np.nan_to_num(model_cov) @ whitening.T
    )
    space = fit.space.fix_params(indices, 0).fix_params(other_params, fit.params[other_params])
    restricted = estimator.estimate(space, None)
    statistic = (
        max(2 * (fit.llf - fit.process.build_likelihood().loglike(restricted.params)), 0) / scale
    )
    pvalue = float(stats.chi2.sf(statistic, len(indices)))
    note = "Some level has too few events for a Wald test."
    return HypothesisTest(
        "Scaled likelihood-ratio test",
        restriction.null,
        statistic,
        pvalue,
        len(indices),
        notes=[note],
    )


def run_zero_restriction_test(fit: Fit[CountProcess], restriction: Restriction) -> HypothesisTest:
    if (
        restriction.param_indices
        and fit.options
        and fit.panel.has_data
        and _is_sparse(fit, restriction.param_indices)
    ):
        return _test_scaled_likelihood_ratio(fit, restriction)
    return wald_test(
        fit, restriction, fit.cov[np.ix_(restriction.param_indices, restriction.param_indices)]
    )


def _refit_without_unidentified_mean_lags[ProcessT: CountProcess](
    fit: Fit[ProcessT],
) -> Fit[ProcessT] | None:
    """Return a fit with the mean lags fixed at zero, if they are unidentified."""
    if not (
        fit.notes and fit.options and fit.panel.has_data and fit.cov_type in _DEFAULT_COV_TYPES
    ):
        return None
    categories = [warning.category for warning in fit.process.list_warnings(fit.params, fit.space)]
    fixed_params = dict.fromkeys(fit.space.get_names(Role.MEAN_LAG), 0.0)
    if IdentificationWarning not in categories or not fixed_params or fit.options.restrictions:
        return None
    with collect_warnings():
        return fit_process(
            fit.process, replace(fit.options, fixed=fit.options.fixed | fixed_params), fit.cov_type
        )


def run_causality_test[ProcessT: CountProcess](
    fit: Fit[ProcessT],
    restriction: Restriction,
    test: Callable[[Fit[ProcessT], Restriction], HypothesisTest],
) -> HypothesisTest:
    """Run `test` without unidentified mean lags, which overfit and inflate other effects."""
    reduced_fit = _refit_without_unidentified_mean_lags(fit)
    indices = [
        k for k in restriction.param_indices if reduced_fit and reduced_fit.space.free_mask[k]
    ]
    if reduced_fit is None or not indices:
        return test(fit, restriction)
    outcome = test(reduced_fit, Restriction(indices, restriction.null))
    note = "The mean lags are not identified, so the test comes from a fit without them."
    return replace(outcome, notes=[*outcome.notes, note])
