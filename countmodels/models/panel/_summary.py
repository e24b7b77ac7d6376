"""The summary of a fitted panel model."""

from dataclasses import replace

import numpy as np

from countmodels._utils._report import Report, Table, format_label
from countmodels._utils._validation import format_names
from countmodels.core._summary import build_coefficient_table
from countmodels.data.long_table._row_indexer import get_time_columns
from countmodels.models.panel._fit import FeedbackDetails, PanelFit

# The column of the coefficient table after which the degrees of freedom go.
_STATISTIC_COLUMN = 3
_MAX_LISTED_LABELS = 4


def list_absorbed_effects(fit: PanelFit) -> list[str]:
    schema = fit.sample.schema
    options = fit.options
    entity = format_label(schema.modes)
    return [
        *([] if options.presample else [entity]),
        *([format_label(tuple(get_time_columns(schema)))] if options.time_effects else []),
        *([f"{entity} trends"] if options.entity_trends else []),
    ]


def _describe_estimator(fit: PanelFit) -> str:
    if fit.options.presample:
        return "pre-sample mean"
    return "two-step GMM" if fit.options.obs_lags else "Poisson QML"


def _list_fit_fields(fit: PanelFit) -> list[tuple[str, object]]:
    details = fit.details
    if not isinstance(details, FeedbackDetails):
        parameter_count = fit.nobs - fit.df_resid
        return [
            ("Log-Likelihood", f"{fit.llf:.3f}"),
            ("AIC", f"{2 * (parameter_count - fit.llf):.3f}"),
        ]
    fields = [
        ("Instruments", details.instrument_count or np.nan, "d"),
        ("First-stage F", details.first_stage_f, ".1f"),
        ("Hansen p-value", details.hansen_pvalue, ".3f"),
    ]
    return [(name, format(value, spec)) for name, value, spec in fields if not np.isnan(value)]


def _build_header(fit: PanelFit) -> Table:
    table = fit.sample.table
    index = fit.sample.index.select_rows(fit.row_mask)
    periods = np.flatnonzero(index.sum_by_period())
    cluster_counts = ", ".join(map(str, fit.covariance.cluster_counts.values()))
    fields = [
        ("Dep. Variable", table.name),
        ("Estimator", _describe_estimator(fit)),
        ("Fixed Effects", ", ".join(list_absorbed_effects(fit)) or "none"),
        ("Sample", " to ".join(map(table.time.describe_row, periods[[0, -1]]))),
        ("Covariance Type", fit.covariance.cov_type),
        ("Converged", fit.converged),
        ("No. Observations", fit.nobs),
        ("No. Entities", np.count_nonzero(np.diff(index.starts))),
        ("No. Periods", len(periods)),
        *([("No. Clusters", cluster_counts)] if cluster_counts else []),
        *_list_fit_fields(fit),
    ]
    return Table.from_fields("PanelPoisson Results", fields)


def _build_coefficients(fit: PanelFit, alpha: float) -> Table:
    table = build_coefficient_table(fit, alpha)
    if not fit.use_t or fit.param_df is None or table.headers is None:
        return table
    cells = [
        "" if np.isnan(error) else f"{df:.1f}"
        for df, error in zip(fit.param_df, fit.bse, strict=True)
    ]
    headers, *rows = (
        [*row[:_STATISTIC_COLUMN], cell, *row[_STATISTIC_COLUMN:]]
        for row, cell in zip([table.headers, *table.rows], ["df", *cells], strict=True)
    )
    return replace(table, rows=rows, headers=headers)


def _describe_dropped_rows(fit: PanelFit) -> list[str]:
    sample = fit.sample
    table = sample.table
    notes = []
    if unusable_count := len(table) - len(sample.counts):
        notes.append(
            f"Dropped {unusable_count:,} rows that lack a count, a covariate or one of its lags, "
            "or have no exposure."
        )
    if not fit.options.is_static:
        return notes
    zero_masks = np.isneginf(fit.effects.intercepts), np.isneginf(fit.effects.periods)
    for mask, labels, noun in zip(
        zero_masks, (table.entities, table.period_labels), ("entities", "periods"), strict=True
    ):
        if mask.any():
            names = format_names(map(format_label, labels[mask]), _MAX_LISTED_LABELS)
            notes.append(f"Dropped {mask.sum():,} {noun} whose counts are all zero: {names}.")
    index = sample.index.select_rows(~fit.row_mask)
    other_mask = ~zero_masks[0][index.entity_codes] & ~zero_masks[1][index.period_codes]
    if other_mask.any():
        notes.append(
            f"Dropped {other_mask.sum():,} separated rows: zeros that the model fits exactly."
        )
    return notes


def build_panel_summary(fit: PanelFit, alpha: float) -> Report:
    tables = [_build_header(fit), *([_build_coefficients(fit, alpha)] if fit.names else [])]
    notes = [*fit.covariance.covariance.notes, *_describe_dropped_rows(fit), *fit.notes]
    if fit.options.obs_lags:
        notes.append("A covariate's coefficient is the log of its long-run rate ratio.")
    if (record := fit.selection_record) is not None:
        notes.append(
            f"auto_fit chose this model (see .selection). To repeat the fit:\n{record.call}"
        )
    return Report(tables, notes)
