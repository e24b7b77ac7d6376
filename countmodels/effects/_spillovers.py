"""Impulse responses, generalized variance decompositions and connectedness, with intervals.

The methods are those of Pesaran and Shin (1998) and Diebold and Yilmaz (2012).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_bool, validate_integer
from countmodels.data._layout import Layout
from countmodels.effects._dynamics_draws import DrawOptions, DynamicsDraws, IntervalEstimate
from countmodels.effects._innovations import COUNT_SCALE, divide_or_zero, get_penalized_mask
from countmodels.effects._spillover_tables import (
    Connectedness,
    ImpulseResponses,
    SpilloverMetadata,
    VarianceDecomposition,
)
from countmodels.process._fit import Fit
from countmodels.process._protocols import HasBaseline, MultivariateProcess

_AGGREGATION_NOTE = "For each level of {}, its series' rows are averaged and their columns summed."
_PENALTY_NOTE = (
    "The intervals are conditional on the penalty's selection and strength, and ignore its "
    "shrinkage, so their coverage is below the nominal level."
)


def _group_series(layout: Layout, mode: str | None) -> tuple[Layout, Array | None]:
    """Return the layout of the levels of `mode`, and their (levels, series) indicator matrix.

    The matrix is None if each level is one series.
    """
    if mode is None:
        return layout, None
    axis = layout.get_axis(mode)
    groups = layout.drop_axes(tuple(k for k in range(len(layout.modes)) if k != axis))
    if len(layout.modes) == 1:
        return groups, None
    level_indices = np.unravel_index(np.arange(layout.size), layout.shape)[axis]
    return groups, np.eye(groups.size)[:, level_indices]


def _build_metadata(
    fit: Fit[MultivariateProcess], draws: DynamicsDraws, groups: Layout, notes: list[str]
) -> SpilloverMetadata:
    notes = list(notes)
    if isinstance(fit.process, HasBaseline):
        notes.append("Counts are at the baseline of the average covariates and offset.")
    if draws.lacks_standard_errors:
        notes.append("The fit has no standard errors, so there are no intervals.")
    elif fit.options is None:
        notes.append("The parameters were given, so the intervals treat them as known.")
    elif get_penalized_mask(fit.process).any():
        notes.append(_PENALTY_NOTE)
    return SpilloverMetadata(
        groups, draws.innovations.scale, draws.alpha, draws.replications, tuple(notes)
    )


def _build_aggregation(draws: DynamicsDraws, indicators: Array) -> tuple[Array, Array]:
    """Return the weights of the levels' totals, and the (series, levels) unit impulses.

    A count is divided among a level's series in proportion to their means. On a link's scale, each
    series has a unit impulse, and those proportions weight the responses.
    """
    mean_counts = indicators * draws.innovations.mean_counts
    mean_counts = np.where(mean_counts.any(axis=1, keepdims=True), mean_counts, indicators)
    proportions = mean_counts / mean_counts.sum(axis=1, keepdims=True)
    if draws.innovations.scale == COUNT_SCALE:
        return indicators, proportions.T
    return proportions, indicators.T


def estimate_impulse_responses(
    fit: Fit[MultivariateProcess],
    steps: int,
    mode: str | None,
    cumulative: bool,
    generalized: bool,
    options: DrawOptions,
) -> ImpulseResponses:
    cumulative = validate_bool("cumulative", cumulative)
    generalized = validate_bool("generalized", generalized)
    groups, indicators = _group_series(fit.panel.layout, mode)
    draws = DynamicsDraws(fit, validate_integer("steps", steps), options)
    aggregation = None if indicators is None else _build_aggregation(draws, indicators)

    def compute_responses(responses: Array, cov: Array) -> Array:
        if aggregation is not None:
            weights, unit_impulses = aggregation
            responses = weights @ responses
            if generalized:
                cov = cov @ weights.T
                variances = np.einsum("gs,dsg->dg", weights, cov)
            else:
                responses = responses @ unit_impulses
        elif generalized:
            variances = cov.diagonal(axis1=1, axis2=2)
        if generalized:
            impulses = divide_or_zero(cov, np.sqrt(np.maximum(variances, 0))[:, None])
            responses = responses @ impulses[:, None]
        return responses.cumsum(axis=1) if cumulative else responses

    values = draws.compute_interval(
        draws.evaluate(compute_responses, generalized),
        draws.iter_values(compute_responses, generalized),
    )
    if draws.has_nonnegative_responses and not generalized:
        values = values.clip(0, np.inf)
    notes = [] if indicators is None else [f"Each level of {mode} is the total of its series."]
    return ImpulseResponses(
        values, _build_metadata(fit, draws, groups, notes), cumulative, generalized
    )


def _compute_contributions(responses: Array, cov: Array, step_span: slice) -> Array:
    """Return the generalized decomposition at the steps in `step_span`, before normalization.

    Entry (i, j) is the fraction of the forecast error variance of series i that the innovations
    of series j explain. The shape is (draws, steps, series, series).
    """
    products = responses @ cov[:, None]
    error_variances = np.einsum("dhij,dhij->dhi", products, responses).cumsum(axis=1)[:, step_span]
    np.square(products, out=products)
    for step in range(1, products.shape[1]):
        products[:, step] += products[:, step - 1]
    contributions = products[:, step_span]
    contributions *= divide_or_zero(np.ones(1), cov.diagonal(axis1=1, axis2=2))[:, None, None]
    contributions *= divide_or_zero(np.ones(1), error_variances)[..., None]
    # A series that never varies receives no spillover.
    diagonal = np.arange(cov.shape[1])
    contributions[..., diagonal, diagonal] += error_variances <= 0
    return contributions


def _normalize_rows(contributions: Array, indicators: Array | None) -> Array:
    """Return percentages. By mode, a level's rows are averaged and its columns are summed."""
    percentages = contributions * (100 / contributions.sum(axis=-1, keepdims=True))
    if indicators is None:
        return percentages
    return indicators / indicators.sum(axis=1, keepdims=True) @ percentages @ indicators.T


def _project_onto_simplex(percentages: Array) -> Array:
    """Return the nearest rows that are non-negative and sum to 100."""
    descending = -np.sort(-percentages)
    thresholds = (descending.cumsum(axis=-1) - 100) / np.arange(1, percentages.shape[-1] + 1)
    return np.maximum(percentages - thresholds.max(axis=-1, keepdims=True), 0)


def _estimate_percentages(
    fit: Fit[MultivariateProcess],
    steps: int,
    mode: str | None,
    bias_correction: bool,
    options: DrawOptions,
    step_span: slice,
    summarize: Callable[[Array], Array],
) -> tuple[IntervalEstimate, SpilloverMetadata]:
    """Return `summarize` of the decomposition at the steps in `step_span`, and its metadata.

    The contributions are squares, so sampling error inflates them. The draws estimate that bias,
    which is in the estimate once and in each draw twice.
    """
    bias_correction = validate_bool("bias_correction", bias_correction)
    groups, indicators = _group_series(fit.panel.layout, mode)
    if groups.size < 2:
        subject = "series" if mode is None else f"levels of {mode!r}"
        raise InputError(f"A variance decomposition needs at least 2 {subject}, got 1.")
    draws = DynamicsDraws(fit, validate_integer("steps", steps, 1) - 1, options)
    statistic = partial(_compute_contributions, step_span=step_span)
    contributions = draws.evaluate(statistic, True)
    bias = np.zeros(contributions.shape)
    if bias_correction:
        total = sum(values.sum(axis=0) for values in draws.iter_values(statistic, True))
        bias = total / draws.replications - contributions
    estimate = _project_onto_simplex(_normalize_rows(contributions - bias, indicators))
    values = draws.compute_interval(
        summarize(estimate),
        (
            summarize(_normalize_rows(values - 2 * bias, indicators))
            for values in draws.iter_values(statistic, True)
        ),
    )
    notes = [] if indicators is None else [_AGGREGATION_NOTE.format(mode)]
    if bias_correction:
        notes.append("Estimates and intervals are corrected for small-sample bias.")
    return values, _build_metadata(fit, draws, groups, notes)


def estimate_variance_decomposition(
    fit: Fit[MultivariateProcess],
    steps: int,
    mode: str | None,
    bias_correction: bool,
    options: DrawOptions,
) -> VarianceDecomposition:
    values, metadata = _estimate_percentages(
        fit, steps, mode, bias_correction, options, slice(None), np.asarray
    )
    return VarianceDecomposition(values.clip(0, 100), metadata)


def _append_directional_rows(percentages: Array) -> Array:
    """Return the table of the one step in `percentages`, then rows of to, from, net and total."""
    table = percentages[..., 0, :, :]
    own = table.diagonal(axis1=-2, axis2=-1)
    transmitted = table.sum(axis=-2) - own
    received = 100 - own
    total = np.broadcast_to(received.mean(axis=-1, keepdims=True), own.shape)
    directional_rows = np.stack([transmitted, received, transmitted - received, total], axis=-2)
    return np.concatenate([table, directional_rows], axis=-2)


def estimate_connectedness(
    fit: Fit[MultivariateProcess],
    steps: int,
    mode: str | None,
    bias_correction: bool,
    options: DrawOptions,
) -> Connectedness:
    values, metadata = _estimate_percentages(
        fit, steps, mode, bias_correction, options, slice(-1, None), _append_directional_rows
    )
    directional = {
        "to": values[-4].clip(0, np.inf),
        "from": values[-3].clip(0, 100),
        "net": values[-2],
    }
    total = values[-1, :1].clip(0, 100)
    return Connectedness(values[:-4].clip(0, 100), metadata, int(steps), directional, total)
