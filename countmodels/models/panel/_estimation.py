"""Estimation of a panel model, with the reports of the terms and rows that it drops."""

from dataclasses import replace

import numpy as np
import patsy
from scipy import linalg

from countmodels._utils._exceptions import (
    ConvergenceWarning,
    CovarianceWarning,
    IdentificationWarning,
    InputError,
    SeparationWarning,
    warn,
)
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names
from countmodels.data.long_table._row_indexer import get_time_columns
from countmodels.estimation._constraints import parse_constraints, to_restriction_arrays
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.panel._absorbed import AbsorbedFit, find_identified_columns, fit_absorbed
from countmodels.models.panel._covariance import (
    DEFAULT_COV_TYPE,
    CovarianceRequest,
    PanelCovariance,
    compute_panel_covariance,
)
from countmodels.models.panel._feedback_gmm import fit_feedback_gmm
from countmodels.models.panel._feedback_presample import fit_feedback_presample
from countmodels.models.panel._feedback_sample import FeedbackFit, FeedbackSample
from countmodels.models.panel._fit import FeedbackDetails, PanelFit, PanelOptions, StaticDetails
from countmodels.models.panel._groups import (
    build_entity_clusters,
    read_groupings,
    select_default_clusters,
)
from countmodels.models.panel._index import FixedEffects
from countmodels.models.panel._sample import PanelSample

# An entry of the constraints' null space below this is rounding error.
_BASIS_TOLERANCE = 1e-12


def _report(message: str, category: type[Warning]) -> str:
    """Issue a warning, and return it as a note for the summary."""
    warn(message, category)
    return f"Warning: {message}"


def _list_main_effects(sample: PanelSample) -> list[str]:
    """Return the terms of one factor, except dummies of the keys and parts of interactions."""
    design = sample.design
    terms = design.info.terms[1:] if design.formula.factors else []
    interacted = {factor for term in terms if len(term.factors) > 1 for factor in term.factors}
    key_names = {*sample.schema.modes, *get_time_columns(sample.schema)}

    def is_key_dummy(factor: patsy.EvalFactor) -> bool:
        variables = design.formula.get_term_variables([patsy.Term([factor])])
        is_categorical = design.info.factor_infos[factor].type == "categorical"
        return is_categorical and variables <= key_names and len(design.terms[factor.code]) > 1

    return [
        term.name()
        for term in terms
        if len(term.factors) == 1
        if term.factors[0] not in interacted and not is_key_dummy(term.factors[0])
    ]


def _validate_variation(sample: PanelSample, options: PanelOptions) -> None:
    entity_codes = sample.index.entity_codes
    if entity_codes[0] == entity_codes[-1] and options.time_effects:
        raise InputError(
            f"{format_names(sample.schema.modes)} has a single entity, and so a single cluster, "
            "whose counts the time effects would fit exactly. Fit one series with auto_fit()."
        )
    for term in _list_main_effects(sample):
        columns = [sample.exog[:, k] for k in sample.design.terms[term]]
        if all(column.min() == column.max() for column in columns):
            raise InputError(
                f"{term!r} has no variation: it is constant in all {len(sample.counts):,} rows, so "
                "its effect cannot be estimated. Check how it was coded, or remove it."
            )


def _describe_absorption(sample: PanelSample, column: int, options: PanelOptions) -> str:
    values = sample.exog[:, column]
    index = sample.index
    if not np.diff(values)[np.diff(index.entity_codes) == 0].any():
        return "It has no variation within any entity, so the entity effects absorb it."
    period_values = np.empty(index.period_count)
    period_values[index.period_codes] = values
    if options.time_effects and (period_values[index.period_codes] == values).all():
        return (
            "It has no variation between the entities of a period, so the time effects absorb it. "
            "Add untreated entities, or pass time_effects=False."
        )
    return "It is collinear with the fixed effects and the terms before it."


def _report_absorbed_columns(
    sample: PanelSample, options: PanelOptions, identified_mask: Array
) -> list[str]:
    """Note the dropped columns. A whole main effect warns, or raises if nothing else is left."""
    if identified_mask.all():
        return []
    terms = sample.design.terms
    lost_terms = [
        term for term in _list_main_effects(sample) if not identified_mask[terms[term]].any()
    ]
    interactions = [term for term in sample.design.info.terms if len(term.factors) > 1]
    if not identified_mask.any() and not lost_terms:
        lost_terms = [term.name() for term in interactions if terms[term.name()]]
    names = format_names(np.array(sample.names)[~identified_mask], 6)
    notes = [f"Dropped, since the fixed effects or other terms absorb them: {names}."]
    for term in lost_terms:
        cause = _describe_absorption(sample, terms[term][0], options)
        message = f"The effect of {term!r} cannot be estimated. {cause}"
        if not identified_mask.any():
            raise InputError(message)
        notes.append(_report(message, IdentificationWarning))
    return notes


def _report_dropped_columns(
    sample: PanelSample, options: PanelOptions, fit: AbsorbedFit
) -> list[str]:
    identified_mask = fit.column_mask
    if not fit.column_mask.all() and not fit.row_mask.all():
        identified_mask = fit.column_mask | find_identified_columns(
            sample.exog, sample.index, options.time_effects, options.entity_trends
        )
    notes = _report_absorbed_columns(sample, options, identified_mask)
    if (separated_mask := identified_mask & ~fit.column_mask).any():
        names = format_names(np.array(sample.names)[separated_mask], 6)
        message = (
            f"{names} varies only in rows whose counts are all zero, so it has no finite estimate. "
            "It is dropped with those rows. Merge it with another level, or add data."
        )
        notes.append(_report(message, SeparationWarning))
    return notes


def _parse_constraints(constraints: Data, names: list[str]) -> tuple[Array, Array]:
    """Return a `basis` and an `origin` such that ``origin + basis @ free`` meets `constraints`."""
    parsed = parse_constraints(constraints, names)
    space = ParameterSpace.from_blocks(ParameterBlock(Role.COVARIATE, names))
    fixed_space = space.fix_by_name(parsed.fixed)
    fixed_mask = ~fixed_space.free_mask
    matrix, values = to_restriction_arrays(parsed.restrictions, names)
    origin = np.where(fixed_mask, fixed_space.lower, np.linalg.lstsq(matrix, values)[0])
    # The parameters that no constraint involves keep their own axes.
    involved_mask = matrix.any(axis=0)
    null_space = linalg.null_space(matrix[:, involved_mask])
    null_space[np.abs(null_space) < _BASIS_TOLERANCE] = 0
    axes = np.eye(len(names))
    return np.hstack(
        [axes[:, ~involved_mask & ~fixed_mask], axes[:, involved_mask] @ null_space]
    ), origin


def _fit_static(
    sample: PanelSample,
    options: PanelOptions,
    request: CovarianceRequest,
    maxiter: int,
    constraints: Data,
) -> PanelFit:
    def fit_design(exog: Array, offset: Array) -> AbsorbedFit:
        return fit_absorbed(
            sample.counts,
            exog,
            offset,
            sample.index,
            time_effects=options.time_effects,
            entity_trends=options.entity_trends,
            maxiter=maxiter,
        )

    absorbed = fit_design(sample.exog, sample.offset)
    notes = _report_dropped_columns(sample, options, absorbed)
    columns = np.flatnonzero(absorbed.column_mask)
    names = [sample.names[k] for k in columns]
    basis = np.eye(len(names))
    origin = np.zeros(len(names))
    if constraints is not None:
        basis, origin = _parse_constraints(constraints, names)
        exog = sample.exog[:, columns]
        absorbed = fit_design(exog @ basis, sample.offset + exog @ origin)
        basis = basis[:, absorbed.column_mask]
    if not absorbed.converged:
        message = (
            f"The fit did not converge in maxiter={maxiter} iterations. Raise maxiter, or look for "
            "extreme values of a covariate."
        )
        notes.append(_report(message, ConvergenceWarning))
    free_names = np.array([names[k] for k in np.abs(basis).argmax(axis=0)] if basis.size else [])
    covariance = compute_panel_covariance(sample, absorbed, request, free_names, columns)
    return PanelFit(
        sample=sample,
        options=options,
        names=tuple(names),
        estimates=origin + basis @ absorbed.params,
        columns=columns,
        effects=absorbed.effects,
        means=absorbed.expand_means(),
        row_mask=absorbed.row_mask,
        covariance=covariance,
        details=StaticDetails(absorbed, basis),
        converged=absorbed.converged,
        use_t=covariance.covariance.use_t,
        notes=notes,
    )


def _build_feedback_sample(
    sample: PanelSample, options: PanelOptions, columns: Array, row_clusters: Array
) -> FeedbackSample:
    """The pre-sample has every row with a count, since its covariates are not used."""
    table = sample.table
    exog = np.zeros((len(table), len(columns)))
    exog[sample.rows] = sample.exog[:, columns]
    offset = np.zeros(len(table))
    offset[sample.rows] = sample.offset
    row_mask = (table.index.period_codes < options.presample) & ~np.isnan(table.counts)
    row_mask[sample.rows] = True
    entity_clusters = np.zeros(table.index.entity_count, int)
    entity_clusters[sample.index.entity_codes] = row_clusters
    index = table.index.select_rows(row_mask)
    return FeedbackSample.from_rows(
        table.counts[row_mask],
        exog[row_mask],
        index.entity_codes,
        index.period_codes,
        lags=options.obs_lags,
        exog_names=[sample.names[k] for k in columns],
        offset=offset[row_mask],
        cluster_codes=entity_clusters[index.entity_codes],
    )


def _convert_factors(sample: PanelSample, fit: FeedbackFit) -> tuple[FixedEffects, Array]:
    """Return the log effects and the factors' shapes, for every entity and period of `sample`."""

    def pad(values: Array, length: int) -> Array:
        return np.pad(values, (0, length - len(values)), constant_values=np.nan)

    index = sample.index
    with np.errstate(divide="ignore"):
        intercepts = np.log(pad(fit.entity_factors, index.entity_count))
        period_effects = np.log(pad(fit.time_factors, index.period_count))
    level = period_effects[np.isfinite(period_effects)][0]
    effects = FixedEffects(intercepts + level, np.zeros(index.entity_count), period_effects - level)
    return effects, pad(fit.entity_factor_shapes, index.entity_count)


def _fit_feedback(
    sample: PanelSample, options: PanelOptions, request: CovarianceRequest
) -> PanelFit:
    if request.cov_type not in (DEFAULT_COV_TYPE, "cluster"):
        raise InputError(
            f"cov_type={request.cov_type!r} is not available with obs_lags or presample. Use the "
            "default, or 'cluster'."
        )
    index = sample.index
    row_mask = np.ones(len(index), bool)
    identified_mask = np.ones(len(sample.names), bool)
    if not options.presample:
        identified_mask = find_identified_columns(sample.exog, index, options.time_effects, False)
    notes = _report_absorbed_columns(sample, options, identified_mask)
    columns = np.flatnonzero(identified_mask)
    is_default = request.cov_type == DEFAULT_COV_TYPE
    cluster_notes: list[str] = []
    if request.groups is not None:
        clusters, *others = read_groupings(sample, row_mask, request.groups)
        if others or not clusters.is_nesting(index.entity_codes):
            raise InputError(
                "With obs_lags or presample, cov_kwds['groups'] must be one grouping that is "
                "constant within each entity."
            )
    elif is_default:
        clusters, cluster_notes = select_default_clusters(sample, row_mask, columns)
    else:
        clusters = build_entity_clusters(sample, row_mask)
    feedback_sample = _build_feedback_sample(sample, options, columns, clusters.codes)
    keywords = {"time_effects": options.time_effects, "jackknife": is_default}
    if options.presample:
        fit = fit_feedback_presample(feedback_sample, options.presample, **keywords)
    else:
        fit = fit_feedback_gmm(feedback_sample, predetermined=options.predetermined, **keywords)
    notes += [_report(message, category) for message, category in fit.warnings]
    correction = ", with a leave-one-cluster-out correction" if is_default else ""
    covariance = Covariance(
        fit.cov * (request.options.scaling_factor or 1),
        [f"Standard errors are clustered by {clusters.name}{correction}.", *cluster_notes],
        df=fit.df,
        use_t=True,
    )
    effects, shapes = _convert_factors(sample, fit)
    if not options.time_effects:
        effects = effects._replace(periods=np.zeros(index.period_count))
    means = fit.fitted_means[index.period_codes, index.entity_codes]
    return PanelFit(
        sample=sample,
        options=options,
        names=fit.names,
        estimates=fit.params,
        columns=columns,
        effects=effects,
        means=means,
        row_mask=~np.isnan(means),
        covariance=PanelCovariance(
            request.cov_type, covariance, {clusters.name: fit.cluster_count}
        ),
        details=FeedbackDetails(
            shapes,
            fit.dispersion,
            fit.instrument_count,
            fit.hansen_statistic,
            fit.hansen_df,
            fit.hansen_pvalue,
            fit.first_stage_f,
        ),
        converged=fit.converged,
        use_t=True,
        notes=notes,
    )


def fit_panel(
    sample: PanelSample,
    options: PanelOptions,
    request: CovarianceRequest,
    maxiter: int = 200,
    constraints: Data = None,
) -> PanelFit:
    """Fit the model, issue its warnings, and keep them as notes."""
    _validate_variation(sample, options)
    if options.is_static:
        fit = _fit_static(sample, options, request, maxiter, constraints)
    elif constraints is None:
        fit = _fit_feedback(sample, options, request)
    else:
        raise InputError(
            "Parameters cannot be fixed with obs_lags or presample. Test them with wald_test()."
        )
    warnings = fit.covariance.covariance.warnings
    return replace(fit, notes=fit.notes + [_report(k, CovarianceWarning) for k in warnings])
