"""Coefficients of a panel's formula that its intercepts or time effects absorb.

In `group * post`, the series' intercepts absorb `group`, and time effects absorb `post`. Unit
trends beside time effects need one normalization. Such coefficients are fixed at zero. Any other
collinear term remains an error, since its effect is what the user asked for.
"""

import re
from collections.abc import Container, Sequence

import numpy as np

from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._design import Design
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.process._fit import Fit
from countmodels.process._protocols import Process
from countmodels.process._sample import Sample

# A column is absorbed if less than this proportion of its variation, or of its size, remains.
_COLLINEARITY_TOLERANCE = 1e-10
_CONSTANT_TOLERANCE = 1e-24
_MAX_LISTED_NAMES = 6


def compute_deviations(sample: Sample, columns: Sequence[int], by_series: bool = True) -> Array:
    """Return the `columns` of the design less their means, or zeros outside the likelihood.

    The shape is (periods, 1 or series, columns). A column that does not vary is exactly zero.
    """
    panel = sample.panel
    if panel.has_data:
        exog = panel.covariates.exog[:, :, columns]
        mask = sample.likelihood_mask
    else:
        exog = panel.design.evaluate(panel.records)[:, :, columns]
        mask = np.arange(len(exog))[:, None] >= sample.hold_back
    if exog.shape[1] == 1:
        mask = np.asarray(mask.any(axis=1, keepdims=True))
    mask = np.broadcast_to(mask, exog.shape[:2])[..., None]
    axes = (0,) if by_series else (0, 1)
    means = exog.sum(axes, keepdims=True, where=mask) / np.maximum(mask.sum(axes, keepdims=True), 1)
    deviations = np.where(mask, exog - means, 0)
    return deviations * ((deviations**2).mean(axes) > _CONSTANT_TOLERANCE * means**2)


def _find_dependent_columns(matrix: Array) -> Array:
    """Mask the columns of `matrix` that are linear combinations of earlier ones."""
    gram = matrix.T @ matrix
    thresholds = _COLLINEARITY_TOLERANCE * gram.diagonal()
    factor = np.zeros(gram.shape)
    for k in range(len(gram)):
        column = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        if column[0] > thresholds[k]:
            factor[k:, k] = column / np.sqrt(column[0])
    return factor.diagonal() == 0


def find_component_columns(design: Design) -> set[int]:
    """Return the columns of the terms that are part of an interaction."""
    return {
        column
        for term, columns in design.terms.items()
        if any(term != other and f":{term}:" in f":{other}:" for other in design.terms)
        for column in columns
    }


def find_absorbed_columns(
    sample: Sample,
    columns: Sequence[int],
    by_series: bool = True,
    varying_columns: Container[int] = (),
) -> list[int]:
    """Return those of the design's `columns` that are redundant, and may be fixed at zero.

    With `by_series`, each series has an intercept. Each of `varying_columns` has several
    coefficients, so its being returned means that one of them is redundant.
    """
    design = sample.panel.design
    if design.formula is None and not sample.panel.has_data:
        return []
    # Of a collinear set, the last column in this order is fixed, if its kind allows that.
    time_effects, expansions, interactions, components, others = range(5)
    kinds = {}
    component_columns = find_component_columns(design)
    for term, term_columns in design.terms.items():
        is_interaction = design.formula and ":" in re.sub(r"'[^']*'|\"[^\"]*\"", "", term)
        for column in term_columns:
            if column in varying_columns or (is_interaction and len(term_columns) > 1):
                kinds[column] = expansions
            elif len(term_columns) > 1:
                kinds[column] = time_effects
            elif column in component_columns:
                kinds[column] = components
            else:
                kinds[column] = interactions if is_interaction else others
    if not (component_columns or expansions in kinds.values()):
        return []
    order = sorted(columns, key=kinds.__getitem__)
    deviations = compute_deviations(sample, order, by_series)
    deviations = deviations.reshape(deviations.shape[0] * deviations.shape[1], len(order))
    dependent_mask = _find_dependent_columns(deviations)
    # Varying columns that are collinear among themselves are so in every series, not just once.
    varying_mask = np.array([k in varying_columns and k not in component_columns for k in order])
    if varying_mask.any():
        dependent_mask[varying_mask] &= ~_find_dependent_columns(deviations[:, varying_mask])
    masks = zip(order, dependent_mask, deviations.any(axis=0), strict=True)
    return [
        column
        for column, is_dependent, has_variation in masks
        if (has_variation and is_dependent and kinds[column] in (expansions, components))
        or (not has_variation and column in component_columns)
    ]


def fix_absorbed_params(
    space: ParameterSpace, indices: Sequence[int], fixed_names: Container[str]
) -> ParameterSpace:
    """Fix the parameters at `indices` at zero, except those that the user fixed by name."""
    return space.fix_params([k for k in indices if space.names[k] not in fixed_names], 0)


def describe_absorbed_params(fit: Fit[Process]) -> list[str]:
    """Return a note that names the coefficients that were fixed as absorbed, if there are any."""
    space = fit.process.space
    mask = space.select(Role.COVARIATE) & space.free_mask & ~fit.space.free_mask
    names = [name for name in np.array(space.names)[mask] if name not in fit.refit_options.fixed]
    note = (
        f"The intercepts or other terms absorb {format_names(names, _MAX_LISTED_NAMES)}, so that "
        "is fixed at 0."
    )
    return [note] if names else []
