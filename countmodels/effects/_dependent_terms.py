"""Columns of the design that move with a covariate: its interactions and transformations."""

from dataclasses import replace

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data._design import FormulaDesign
from countmodels.data._formula import get_bare_name
from countmodels.data._panel import Panel
from countmodels.data._variable_terms import list_spline_factors
from countmodels.effects._spline_effects import (
    ColumnEffect,
    differentiate_basis,
    list_reported_effects,
)

_RELATIVE_STEP = 1e-6
_MIN_RELATIVE_JUMP = 1e-3


def find_interactions(panel: Panel, covariate: int) -> dict[int, list[int]]:
    """Return the factor columns of each interaction column that has the term of `covariate`."""
    names = panel.design.names
    siblings = next(columns for columns in panel.design.terms.values() if covariate in columns)
    interactions = {}
    for index, name in enumerate(names):
        factors = [
            k
            for k, factor_name in enumerate(names)
            if k != index and f":{factor_name}:" in f":{name}:"
        ]
        simple_factors = [
            k
            for k in factors
            if not any(j != k and f":{names[j]}:" in f":{names[k]}:" for j in factors)
        ]
        is_complete = sum(len(names[k]) + 1 for k in simple_factors) == len(name) + 1
        if is_complete and not set(siblings).isdisjoint(simple_factors):
            interactions[index] = simple_factors
    return interactions


def list_marginal_effects(panel: Panel) -> list[ColumnEffect]:
    """Return the plain columns, and each spline with all the columns of its interactions."""
    effects = list_reported_effects(panel.design)
    splines = [spline for spline in list_spline_factors(panel.design) if spline.variable]
    spline_effects = []
    for code, variable, _ in splines:
        columns = [
            k for effect in effects if f":{code}:" in f":{effect.name}:" for k in effect.columns
        ]
        if columns:
            spline_effects.append(ColumnEffect(code, sorted(columns), [], variable))
    plain_effects = [effect for effect in effects if effect.variable is None]
    return sorted(plain_effects + spline_effects, key=lambda effect: effect.columns[0])


def differentiate_spline_columns(
    panel: Panel, effect: ColumnEffect, at: str, is_proportional: bool
) -> tuple[Array, Array]:
    """Return the columns of a spline's `effect`, and their derivatives in its variable.

    Both are (periods, 1 or series, columns). The variable is constant unless `at` is "overall".
    """
    name = str(effect.variable)
    values = panel.records.columns[name].astype(float)
    if at != "overall":
        center = {"mean": values.mean(axis=0), "median": np.median(values, axis=0), "zero": 0}[at]
        values = np.zeros_like(values) + center

    def evaluate_columns(column: Array) -> Array:
        records = replace(panel.records, columns=panel.records.columns | {name: column})
        return panel.design.evaluate(records)[:, :, effect.columns]

    return evaluate_columns(values), differentiate_basis(evaluate_columns, values, is_proportional)


def compute_column_derivatives(panel: Panel, covariate: int) -> Array | None:
    """Return the design's derivatives, (periods, 1 or series, columns), in a numeric variable.

    The result is None unless `covariate` is a bare variable that another term also reads.
    """
    design = panel.design
    if not isinstance(design, FormulaDesign):
        return None
    term = next(term for term, columns in design.terms.items() if covariate in columns)
    name = get_bare_name(term) if term in design.formula.factors else None
    values = panel.records.columns.get(str(name))
    if (
        values is None
        or values.dtype.kind not in "if"
        or design.input_lags[str(name)] != [0]
        or design.formula.is_in_factor(str(name))
    ):
        return None
    step = _RELATIVE_STEP * (float(np.std(values)) or 1)
    shifted_records = replace(
        panel.records, columns=panel.records.columns | {str(name): values + step}
    )
    derivatives = (design.evaluate(shifted_records) - panel.covariates.exog) / step
    derivatives[:, :, covariate] = 0
    # A jump, as in I(x > 0), has no derivative.
    derivatives[
        np.abs(derivatives) * step > _MIN_RELATIVE_JUMP * np.ptp(panel.covariates.exog, axis=(0, 1))
    ] = 0
    return derivatives if derivatives.any() else None
