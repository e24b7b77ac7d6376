"""Identification checks for many series, and the parameters that a fit must fix."""

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import select_identified
from countmodels.models.multivariate_ingarch._equation import EffectTerm, VectorEquation
from countmodels.models.multivariate_ingarch._sample import VectorSample
from countmodels.process import _identification as identification
from countmodels.process._absorbed_terms import compute_deviations, find_absorbed_columns


def find_all_zero_series(sample: VectorSample) -> Array:
    return ~np.asarray((sample.counts > 0).any(axis=0))


def _group_series(terms: list[EffectTerm], series_count: int) -> list[Array]:
    """Group the series that share all the coefficients of the diagonal `terms`."""
    value_indices = np.hstack(
        [np.zeros((series_count, 1)), *(term.effect.columns for term in terms)]
    )
    labels = np.unique(value_indices, axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def _group_terms_by_kind(terms: list[EffectTerm]) -> list[list[int]]:
    kinds = dict.fromkeys(term.kind for term in terms if not term.factors)
    return [[k for k, term in enumerate(terms) if term.kind == kind] for kind in kinds]


def validate_identified(equation: VectorEquation, sample: VectorSample, free_mask: Array) -> None:
    """Validate identification. `free_mask` selects covariates with no fixed coefficient."""
    layout = sample.panel.layout
    likelihood_mask = sample.likelihood_mask
    panel = sample.panel
    has_covariate_feedback = sample.recursion.has_covariate_feedback and len(free_mask) > 0
    if equation.mean and not equation.obs and not has_covariate_feedback:
        raise InputError(
            "mean_effects is not identified without obs_effects or a covariate that feeds back. "
            "Pass mean_effects='none'."
        )
    identification.validate_variation(sample.counts, layout.series_names, bool(equation.obs), True)
    if not free_mask.any():
        return
    terms = [equation.covariates[k] for k in np.flatnonzero(free_mask)]
    exog = panel.covariates.exog[:, :, free_mask]
    names = np.array(panel.design.names)[free_mask].tolist()
    for term, name, values in zip(terms, names, equation.broadcast_covariates(exog), strict=True):
        if term.factors:
            identification.validate_rank_along_modes(values.reshape(-1, *term.effect.dims), name)
    # A partially observed series has its unidentified coefficients fixed instead.
    period_mask = np.broadcast_to(
        np.asarray(likelihood_mask.any(axis=1, keepdims=True)), likelihood_mask.shape
    )
    for columns in _group_terms_by_kind(terms) if exog.shape[1] > 1 else []:
        for group in _group_series([terms[columns[0]]], layout.size):
            coefficient_names = [
                terms[k].effect.names[terms[k].effect.columns[group[0], 0]] for k in columns
            ]
            values = exog[:, group][:, :, columns]
            if likelihood_mask[:, group].all(axis=1).sum() == sample.nobs:
                identification.validate_pooled_rank(
                    values, coefficient_names, period_mask[:, group]
                )
    identification.validate_pooled_rank(exog, names, likelihood_mask)


def find_absorbed_params(equation: VectorEquation, sample: VectorSample) -> list[int]:
    """Return the indices of the coefficients that the intercepts or other terms absorb.

    They include a series' own coefficient of a covariate that varies only in other series.
    """
    terms = {k: term for k, term in enumerate(equation.covariates) if not term.factors}
    varying_columns = [k for k, term in terms.items() if term.kind != "scalar"]
    design = sample.panel.design
    param_indices = {k: equation.get_param_indices(term) for k, term in terms.items()}
    indices = [
        index
        for column in design.mode_only_columns
        for index in equation.get_param_indices(equation.covariates[column]).tolist()
        if index >= 0
    ]
    if not (design.formula or sample.panel.has_data):
        return indices
    absorbed_columns = find_absorbed_columns(sample, list(terms), True, varying_columns)
    columns = sorted({*absorbed_columns, *varying_columns})
    if not columns:
        return indices
    variation_masks: Array = np.asarray(compute_deviations(sample, columns).any(axis=0)).T
    for column, series_mask in zip(columns, variation_masks, strict=True):
        value_indices = terms[column].effect.columns[:, 0]
        varying_indices = value_indices[np.broadcast_to(series_mask, len(value_indices))]
        is_absorbed = column in absorbed_columns
        if is_absorbed or len(varying_indices):
            free_indices = np.unique(varying_indices)[int(is_absorbed) :]
            indices += np.delete(param_indices[column], free_indices).tolist()
    return indices


def _find_collinear_coefficients(equation: VectorEquation, sample: VectorSample) -> Array:
    """Mask the raw coefficients that are collinear over their group's observed periods."""
    unidentified_mask = np.zeros(equation.size, bool)
    likelihood_mask = sample.likelihood_mask
    exog = sample.panel.covariates.exog
    is_partial = likelihood_mask.sum(axis=0) < sample.nobs
    for columns in _group_terms_by_kind(equation.covariates) if is_partial.any() else []:
        terms = [equation.covariates[k] for k in columns]
        for group in (
            _group_series(terms[:1], equation.series_count) if terms[0].kind != "scalar" else []
        ):
            if not is_partial[group].any():
                continue
            series_exog = [
                exog[likelihood_mask[:, k], k % exog.shape[1]][:, columns] for k in group
            ]
            centered_exog = [x - x[0] - (x - x[0]).mean(axis=0) for x in series_exog if len(x)]
            gram = sum((x.T @ x for x in centered_exog), np.zeros((len(terms),) * 2))
            for term, is_identified in zip(
                terms, select_identified(gram, np.ones(len(terms), bool)), strict=True
            ):
                unidentified_mask[
                    term.span.start + term.effect.columns[group[0], 0]
                ] = not is_identified
    return unidentified_mask


def find_unidentified_values(equation: VectorEquation, sample: VectorSample) -> Array:
    """Mask the unidentified raw values, other than the intercepts.

    They act only on series without events, carry only the past of series that never vary, or
    belong to terms that do not vary while their series are observed.
    """
    unidentified_mask = _find_collinear_coefficients(equation, sample)
    has_events = ~find_all_zero_series(sample)
    varying_mask = np.fmax.reduce(sample.counts) > np.fmin.reduce(sample.counts)
    for term in equation.terms[1:] if not varying_mask.all() else []:
        effect = term.effect
        values = np.arange(len(term.effect.names))
        identified_mask = np.isin(values, effect.columns[has_events])
        if term.lag:
            identified_mask &= np.isin(
                values, effect.get_transpose_order()[effect.columns[varying_mask]]
            )
        unidentified_mask[term.span] |= ~identified_mask
    return unidentified_mask
