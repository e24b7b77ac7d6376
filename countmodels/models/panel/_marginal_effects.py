"""Average marginal effects of a panel's covariates, through every term that reads them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Label
from countmodels._utils._validation import validate_bool, validate_choice
from countmodels.effects._marginal_effects import MarginalEffects
from countmodels.models.panel._fit import PanelFit
from countmodels.models.panel._sample import PanelSample, evaluate_design

# The step of a numerical derivative, relative to the covariate or to its standard deviation.
_RELATIVE_STEP = 1e-7


class _Change(NamedTuple):
    """The design at two values of a covariate, which are `increment` apart."""

    name: str
    before: Array
    after: Array
    increment: float = 1


def _list_level_changes(name: str, values: Array, levels: list[Label]) -> list[_Change]:
    """Return the changes from the first level, with values in place of the design."""
    reference = np.full_like(values, levels[0])
    return [_Change(f"{name}[T.{k}]", reference, np.full_like(values, k)) for k in levels[1:]]


def _build_numeric_change(name: str, values: Array, is_proportional: bool, dummy: bool) -> _Change:
    """Return a change with the variable's values in place of the design."""
    if dummy and np.isin(values[~np.isnan(values)], (0, 1)).all():
        return _Change(name, np.zeros(len(values)), np.ones(len(values)))
    if is_proportional:
        return _Change(name, values, values * (1 + _RELATIVE_STEP), _RELATIVE_STEP)
    step = _RELATIVE_STEP * (float(np.nanstd(values)) or 1)
    return _Change(name, values, values + step, step)


def _iter_variable_changes(
    sample: PanelSample, is_proportional: bool, dummy: bool
) -> Iterator[_Change]:
    design = sample.design
    table = sample.table

    def evaluate(name: str, values: Array) -> Array:
        changed_table = replace(table, columns=table.columns | {name: values})
        return evaluate_design(design, changed_table, sample.rows)[0]

    for name in design.inputs:
        values = table.columns[name]
        if name in sample.schema.modes:
            continue
        if (
            values.dtype.kind not in "if"
            or name in design.categories
            or design.formula.is_in_factor(name)
        ):
            levels = (
                design.categories.get(name) or np.unique(design.reference.columns[name]).tolist()
            )
            changes = _list_level_changes(name, values, levels)
        else:
            changes = [_build_numeric_change(name, values, is_proportional, dummy)]
        for change in changes:
            yield change._replace(
                before=evaluate(name, change.before), after=evaluate(name, change.after)
            )


def _list_changes(fit: PanelFit, is_proportional: bool, dummy: bool) -> list[_Change]:
    """A column counts as a covariate itself if no variable with an identified effect moves it."""
    sample = fit.sample
    dropped_mask = ~np.isin(np.arange(len(sample.names)), fit.columns)
    remaining_mask = ~dropped_mask
    changes = []
    for change in _iter_variable_changes(sample, is_proportional, dummy):
        moved_mask = (change.before != change.after).any(axis=0)
        if moved_mask.any() and not moved_mask[dropped_mask].any():
            changes.append(change)
            remaining_mask &= ~moved_mask
    for column in np.flatnonzero(remaining_mask):
        change = _build_numeric_change(
            sample.names[column], sample.exog[:, column], is_proportional, dummy
        )
        before = sample.exog.copy()
        after = sample.exog.copy()
        before[:, column] = change.before
        after[:, column] = change.after
        changes.append(change._replace(before=before, after=after))
    return changes


def compute_marginal_effects(fit: PanelFit, at: str, method: str, dummy: bool) -> MarginalEffects:
    """The fitted means are held fixed as the coefficients vary, since the effects adjust."""
    validate_choice("at", at, ("overall",))
    validate_choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
    is_proportional = method.endswith("ex")
    if validate_bool("dummy", dummy) and is_proportional:
        raise InputError(
            f"dummy=True cannot be used with method={method!r}: a dummy has no proportional "
            "change. Use method='dydx' or 'eydx'."
        )
    changes = _list_changes(fit, is_proportional, dummy)
    cells = np.ix_(fit.row_mask, fit.columns)
    exog = fit.sample.exog[cells]
    effects = np.zeros(len(changes))
    gradients = np.zeros((len(changes), len(fit.names)))
    for k, change in enumerate(changes):
        for sign, scenario in ((-1, change.before), (1, change.after)):
            shifts = scenario[cells] - exog
            values = shifts @ fit.coefficients
            weights = np.ones(len(values))
            if method.startswith("dy"):
                weights = fit.means[fit.row_mask] * np.exp(values)
                values = fit.means[fit.row_mask] * np.expm1(values)
            scale = sign / (len(values) * change.increment)
            effects[k] += scale * values.sum()
            gradients[k, : len(fit.columns)] += scale * (weights @ shifts)
    errors = fit.cov_root.T @ gradients.T
    errors[:, gradients[:, np.isnan(fit.bse) & fit.space.free_mask].any(axis=1)] = np.nan
    index = pd.Index([change.name for change in changes], name="covariate")
    return MarginalEffects(
        pd.Series(effects, index),
        pd.Series(np.linalg.norm(errors, axis=0), index),
        {"at": at, "method": method, "dummy": dummy},
        errors,
        np.array([fit.compute_df(row[None]) for row in gradients]) if fit.use_t else None,
    )
