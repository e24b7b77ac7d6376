"""Later periods added to a fitted panel, with the coefficients held at their estimates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Options
from countmodels.data._columns import as_frame, has_column
from countmodels.data._sources import evaluate_response
from countmodels.data._values import as_array, as_counts
from countmodels.data.long_table._row_indexer import get_time_columns
from countmodels.models.panel._absorbed import compute_within_design, fit_absorbed
from countmodels.models.panel._arrays import convert_arrays
from countmodels.models.panel._fit import PanelFit, StaticDetails
from countmodels.models.panel._frame import PanelFrame
from countmodels.models.panel._new_rows import attach_sizes, read_frame_rows
from countmodels.models.panel._sample import PanelSample, build_panel_sample, report_missing_values
from countmodels.models.panel._table import validate_no_duplicates


def to_reusable_keywords(sample: PanelSample, cov_kwds: Data) -> Options | None:
    """Return `cov_kwds` with columns by name, or None if they have arrays for these rows."""
    known_names = {*sample.schema.modes, *get_time_columns(sample.schema)}

    def convert(value: Data) -> Data:
        if isinstance(value, pd.Series) and (
            value.name in known_names or value.name in sample.entity_groups
        ):
            return value.name
        if isinstance(value, list | tuple) and len(value) <= 2:
            items = list(map(convert, value))
            return None if None in items else items
        return value if isinstance(value, str | int | float | np.number) else None

    keywords = cov_kwds if isinstance(cov_kwds, Mapping) else {}
    converted = {name: convert(value) for name, value in keywords.items() if value is not None}
    return None if None in converted.values() else converted


def _build_frame(sample: PanelSample, endog: Data, exog: Data, sizes: Options) -> pd.DataFrame:
    frame = as_frame(endog)
    if not all(has_column(frame, name) for name in sample.schema.modes):
        if sample.table.name != "count" or np.ndim(endog) != 2:
            raise InputError(
                "endog must be a long frame with the model's entity, time, count and covariate "
                "columns, or a wide table if the model was built from one."
            )
        return convert_arrays(endog, exog, None, None, sizes, len(sample.table.time)).frame
    if exog is not None:
        raise InputError("exog must be None for a long frame. Put the covariates in endog.")
    return attach_sizes(sample, frame, **sizes)


def append_rows(
    sample: PanelSample, endog: Data, exog: Data, sizes: Options, refits_design: bool
) -> PanelSample:
    """Return `sample` with later rows of its entities. `sizes` has `offset` and `exposure`."""
    frame = _build_frame(sample, endog, exog, sizes)
    rows = read_frame_rows(sample, frame)
    time = sample.table.time
    if (past_mask := rows.index.period_codes < len(time)).any():
        raise InputError(
            f"endog has a row at {rows.describe_row(int(past_mask.argmax()))}, but the model's "
            f"data ends at {time.describe_row(-1)}. Pass only later periods."
        )
    formula, namespace, _ = inputs = sample.formula_inputs
    response = evaluate_response(formula.responses[0], frame, formula, namespace)
    old_frame = sample.frame.selected_frame
    rows = replace(
        rows,
        counts=as_counts(as_array(response), rows.name, rows.describe_row),
        frame_rows=len(old_frame) + rows.frame_rows,
    )
    report_missing_values(rows, sample.schema.missing)
    table, _ = sample.table.concatenate(rows)
    validate_no_duplicates(table, sample.schema)
    return build_panel_sample(
        table,
        sample.schema,
        inputs,
        PanelFrame(pd.concat([old_frame, frame])),
        None if refits_design else sample.design,
    )


def _extend_static(fit: PanelFit, details: StaticDetails, sample: PanelSample) -> PanelFit:
    exog = sample.exog[:, fit.columns]
    absorbed = fit_absorbed(
        sample.counts,
        exog[:, :0],
        sample.offset + exog @ fit.coefficients,
        sample.index,
        time_effects=fit.options.time_effects,
        entity_trends=fit.options.entity_trends,
    )
    free_exog = exog[absorbed.row_mask] @ details.basis
    absorbed = replace(
        absorbed,
        params=details.absorbed.params,
        column_mask=np.ones(free_exog.shape[1], bool),
        within=compute_within_design(free_exog, absorbed.means, absorbed.projection),
    )
    return replace(
        fit,
        sample=sample,
        effects=absorbed.effects,
        means=absorbed.expand_means(),
        row_mask=absorbed.row_mask,
        covariance=replace(fit.covariance, inference=None),
        details=StaticDetails(absorbed, details.basis),
    )


def _extend_feedback(fit: PanelFit, sample: PanelSample) -> PanelFit:
    """The entity effects stay, and each new time effect fits its period's total."""
    index = sample.index
    feedback = np.zeros(len(index))
    table = sample.table
    for lag, coefficient in zip(fit.options.obs_lags, fit.lag_coefficients, strict=True):
        sources = table.index.find_lagged_rows(lag)[sample.rows]
        feedback += coefficient * np.append(table.counts, np.nan)[sources]
    intercepts = fit.effects.intercepts[index.entity_codes]
    rates = np.exp(fit.compute_log_rates(sample.exog, sample.offset, intercepts))
    period_effects = np.zeros(index.period_count)
    if fit.options.time_effects:
        complete_mask = ~np.isnan(rates + feedback)
        arrivals, expected = (
            index.sum_by_period(np.where(complete_mask, values, 0))
            for values in (sample.counts - feedback, rates)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            period_effects = np.log(np.maximum(arrivals, 0) / expected)
    period_effects[: len(fit.effects.periods)] = fit.effects.periods
    means = np.maximum(feedback + rates * np.exp(period_effects[index.period_codes]), 0)
    effects = fit.effects._replace(periods=period_effects)
    return replace(fit, sample=sample, effects=effects, means=means, row_mask=~np.isnan(means))


def extend_fit(fit: PanelFit, sample: PanelSample) -> PanelFit:
    """Return `fit` on the longer `sample`, with the same parameters and covariance."""
    if isinstance(fit.details, StaticDetails):
        return _extend_static(fit, fit.details, sample)
    return _extend_feedback(fit, sample)
