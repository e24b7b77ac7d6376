"""Per-series statistics and the summary report of a pooled fit."""

import numpy as np
import pandas as pd

from countmodels._utils._report import Report, Table, format_label, format_number
from countmodels._utils._validation import format_names
from countmodels.effects._spline_effects import list_column_effects
from countmodels.models.pooled._fit import PooledFit
from countmodels.models.pooled._grid import SMOOTHERS

# A larger log rate ratio would overflow.
_MAX_LOG_RATIO = 700
# A series is counted as having a trend or transients above this posterior probability.
_MIN_POSTERIOR_PROBABILITY = 0.5
# A series is counted as underdispersed below this index of dispersion.
_UNDERDISPERSION_THRESHOLD = 0.8


def compute_series_statistics(fit: PooledFit) -> pd.DataFrame:
    states = fit.states
    weights = fit.compute_smoother_weights()
    smoothing, trend_smoothing, _, _, transient_weight, *_ = SMOOTHERS

    def average_state(row: int) -> np.ndarray:
        return np.einsum("ik,ik->i", weights, states.smoothers[:, row])

    # The factors are relative to their own mean, which puts these in counts.
    mean_factor = states.get_running_sum("factors") / states.get_running_sum("seen")
    columns = {
        "first": fit.table.time.index[
            (~np.isnan(fit.table.counts)).argmax(axis=1).clip(states.start_index)
        ],
        "nobs": states.get_running_sum("seen").astype(int),
        "mean": states.get_running_sum("counts") / states.get_running_sum("seen"),
        "level": mean_factor * average_state(0),
        "trend": mean_factor * average_state(1),
        "smoothing": weights @ smoothing,
        "dispersion": states.dispersion,
        "p_trend": weights @ (trend_smoothing > 0),
        "p_transient": weights @ (transient_weight > 0),
        "changes": states.get_running_sum("restarts").astype(int),
    }
    return pd.DataFrame(columns, fit.table.labels)


def build_pooled_summary(
    fit: PooledFit,
    formula: str | None,
    statistics: pd.DataFrame,
    ratios: pd.DataFrame,
    alpha: float,
) -> Report:
    table = fit.table
    sample = fit.sample
    summary_fields = [
        ("Dep. Variable", table.name),
        ("Series", f"{len(table):,}"),
        ("Failed", f"{len(sample.failed_series):,}"),
        ("No. Counts", f"{statistics['nobs'].sum():,}"),
        ("Sample", table.time.describe_row(0)),
        ("to", table.time.describe_row(-1)),
        ("By", format_label(tuple(sample.schema.modes)) or "none"),
        ("Cycles", ", ".join(cycle.name for cycle in sample.cycles) or "none"),
    ]
    tables = [Table.from_fields("PooledLevel Results", summary_fields)]
    notes = [f"Formula: {formula}"] if formula else []
    if len(ratios):
        limit_labels = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        log_ratios = np.column_stack(
            [
                fit.states.coefficients[:, effect.columns] @ effect.weights
                for effect in list_column_effects(sample.design)
            ]
        )
        series_ratios = np.exp(log_ratios.clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO))
        percentiles = {f"series {k}%": np.percentile(series_ratios, k, axis=0) for k in (10, 90)}
        ratio_table = (
            ratios.rename(columns=limit_labels)
            .assign(**percentiles)
            .where(ratios["ratio"].notna(), axis=0)
        )
        tables.append(
            Table.from_frame(ratio_table, "Rate ratios: of a typical series, and their range")
        )
        notes.append("Effects come from changes within each series, around its local level.")
        notes += fit.prior.covariance.notes if fit.prior.covariance else []
        if not fit.prior.effects.identified.all():
            notes.append(
                "Collinear with the level and seasons, and so not identified: "
                f"{format_names(ratios.index[ratios['ratio'].isna()], 6)}."
            )
    selected_statistics = statistics[["mean", "level", "trend", "smoothing", "dispersion"]]
    quantile_table = selected_statistics.quantile([0, 0.1, 0.5, 0.9, 1]).T
    quantile_table.columns = ["min", "10%", "median", "90%", "max"]
    tables.append(Table.from_frame(quantile_table, "Quantiles over the series"))
    category_masks = {
        "Likely to have a trend": statistics["p_trend"] > _MIN_POSTERIOR_PROBABILITY,
        "With transient errors": statistics["p_transient"] > _MIN_POSTERIOR_PROBABILITY,
        "Underdispersed": statistics["dispersion"] < _UNDERDISPERSION_THRESHOLD,
        "With a level shift": statistics["changes"] > 0,
        "Started late": statistics["first"] > table.time.index[sample.design.max_lag],
        "Never above zero": statistics["mean"] == 0,
    }
    percentages = [
        (name, f"{format_number(100 * mask.mean(), 1) if mask.any() else 0}%")
        for name, mask in category_masks.items()
    ]
    tables.append(Table.from_fields("Proportions of the series", percentages))
    notes.append("Dispersion is variance over mean. See .statistics for each series.")
    if len(sample.failures):
        notes.append(f"{len(sample.failures):,} series had errors; see .failures.")
    return Report(tables, notes)
