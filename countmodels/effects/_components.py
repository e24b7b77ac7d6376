"""Each one-step mean as a baseline, times a season, times a level."""

import re

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.effects._scenarios import Scenarios, log_ratio, with_values
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasARMA, HasBaseline

_SEASONAL_TERM_PATTERN = re.compile(r"\b(season|fourier)\(")


def build_component_table(
    index: pd.Index, observed: Array, mean: Array, baseline: Array, season: Array, is_exact: bool
) -> pd.DataFrame:
    """Tabulate the factors. Unless `is_exact`, `baseline` is scaled so the level averages 1."""
    # The factors are undefined at zero exposure.
    baseline, season = np.where(baseline > 0, [baseline, season], np.nan)
    valid_mask = ~np.isnan(mean + baseline)
    if not is_exact and mean[valid_mask].sum() > 0:
        baseline = baseline * mean[valid_mask].sum() / (baseline * season)[valid_mask].sum()
    level = mean / np.where(valid_mask & (season > 0), baseline * season, np.nan)
    factors = {"baseline": baseline, "season": season, "level": level}
    return pd.DataFrame({"observed": observed, "mean": mean} | factors, index)


def compute_components(fit: Fit[CountProcess], series_index: int) -> pd.DataFrame:
    process = fit.process
    panel = fit.panel
    hold_back = fit.process.sample.hold_back
    scenarios = Scenarios(fit)
    actual = panel.covariates[hold_back:]
    seasonal_columns = [
        k for k, name in enumerate(panel.design.names) if _SEASONAL_TERM_PATTERN.search(name)
    ]
    deseasonalized = with_values(
        actual, seasonal_columns, actual.exog[:, :, seasonal_columns].mean(axis=0)
    )
    seasonal_mean, baseline = (
        scenarios.compute_smooth_means(fit.params, x)[:, series_index]
        for x in (actual, deseasonalized)
    )
    return build_component_table(
        panel.time.index[hold_back:],
        panel.approximate_counts[hold_back:, series_index],
        process.build_distribution(fit.params).mean[hold_back:, series_index],
        baseline,
        np.exp(log_ratio(seasonal_mean, baseline)),
        isinstance(process, HasBaseline | HasARMA),
    )
