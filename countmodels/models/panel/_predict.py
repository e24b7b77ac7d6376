"""The means of the rows of a new frame."""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels.data._columns import as_frame
from countmodels.models.panel._fit import PanelFit
from countmodels.models.panel._forecast import ForecastSimulator
from countmodels.models.panel._new_rows import FutureRows, attach_sizes, read_frame_rows
from countmodels.models.panel._sample import evaluate_design, find_predictable_rows
from countmodels.models.panel._table import PanelTable, validate_no_duplicates


def _predict_sample_periods(fit: PanelFit, table: PanelTable, rows: Array) -> Array:
    """Return the means of `rows` of `table`, given the sample's own lagged counts."""
    sample = fit.sample
    index = table.index.select_rows(rows)
    log_effects = fit.effects.evaluate(index.entity_codes, index.period_codes)
    means = np.exp(fit.compute_log_rates(*evaluate_design(sample.design, table, rows), log_effects))
    if not fit.options.obs_lags:
        return np.asarray(means)
    counts = sample.table.index.to_wide(sample.table.counts)
    for lag, coefficient in zip(fit.options.obs_lags, fit.lag_coefficients, strict=True):
        lagged_counts = counts[index.entity_codes, np.maximum(index.period_codes - lag, 0)]
        means += coefficient * np.where(index.period_codes >= lag, lagged_counts, np.nan)
    return np.maximum(means, 0)


def predict_frame(fit: PanelFit, exog: Data, offset: Data, exposure: Data) -> pd.Series:
    """A lag of a covariate comes from the frame if that has the row, and else from the sample."""
    sample = fit.sample
    if np.ndim(exog) == 0 and not hasattr(exog, "keys") and not hasattr(exog, "columns"):
        raise InputError(
            f"exog must be a frame with the entity, the period and the covariates, got {exog!r}. "
            "For the next periods, use forecast()."
        )
    frame = attach_sizes(sample, as_frame(exog), offset, exposure)
    table = read_frame_rows(sample, frame)
    period_count = len(sample.table.time)
    rows = np.arange(len(table))
    if sample.design.max_lag or sample.design.max_lead or len(table.time) > period_count:
        table, rows = sample.table.concatenate(table)
        validate_no_duplicates(table, sample.schema)
    index = table.index.select_rows(rows)
    means = np.full(len(rows), np.nan)
    predictable_mask = find_predictable_rows(table, sample.formula_inputs)[rows]
    if (past_mask := predictable_mask & (index.period_codes < period_count)).any():
        means[past_mask] = _predict_sample_periods(fit, table, rows[past_mask])
    if (future_mask := predictable_mask & ~past_mask).any():
        step_count = int(index.period_codes[future_mask].max()) + 1 - period_count
        simulator = ForecastSimulator(fit, FutureRows(table, step_count))
        means[future_mask] = simulator.compute_means()[
            index.period_codes[future_mask] - period_count, index.entity_codes[future_mask]
        ]
    return pd.Series(means, frame.index, name=table.name)
