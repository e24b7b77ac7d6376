"""The priors of the variance parameters, which are scaled to the series."""

import numpy as np
from scipy import special

from countmodels._utils._typing import Array
from countmodels.models.structural._likelihood import StructuralLikelihood

# Each parameter's prior is normal in its log. These are its median, as a multiple of the series'
# irregular standard deviation, and the standard deviation of its log.
_IRREGULAR_PRIORS = {
    "level.sd": (0.03, 1.3),
    "slope.sd": (0.0002, 1.6),
    "momentum.sd": (0.2, 1.2),
    "transient.sd": (0.4, 1.25),
    "slow_transient.sd": (0.15, 1.0),
    "trading_day.sd": (0.15, 1.5),
    "seasonal.drift": (0.02, 1.25),
    "noise.sd": (0.45, 1.25),
}
# Those medians are for daily data. These are multiplied by the period's days to the given power.
# Periods without dates count as a week, and none as more than a quarter.
_PERIOD_EXPONENTS = {"level.sd": 0.4, "slope.sd": 0.9, "seasonal.drift": 0.2}
_UNDATED_PERIOD_DAYS = 7
_MAX_PERIOD_DAYS = 91
# Where a covariate resembles a trend, its interval depends on these priors. The counts can hardly
# tell a random walk from a transient, so the random walk gets more weight. The irregular standard
# deviation, which for small counts is mostly sampling noise, is capped.
_CONFOUNDED_PRIORS = {
    "level.sd": (0.22, 0.9),
    "slope.sd": (0.0002, 2.0),
    "momentum.sd": (0.02, 2.0),
    "transient.sd": (0.15, 1.75),
    "slow_transient.sd": (0.01, 2.0),
}
_MAX_CONFOUNDED_STD = 0.3
DEPENDENCE_PARAMETERS = (*_CONFOUNDED_PRIORS, "transient.ar")
# The same for the seasons' sizes, as multiples of the series' total standard deviation.
_SEASON_PRIORS = {"seasonal.sd": (1.0, 1.5), "annual.sd": (0.3, 1.25), "year_end.sd": (0.5, 1.0)}
# In a shorter sample an annual cycle could stand in for a trend, so it is held near the irregular
# standard deviation, and lower for periods under a day, whose irregular part is larger.
_MIN_ANNUAL_DAYS = 330
_SHORT_SAMPLE_PRIORS = {"annual.sd": (0.6, 0.6), "year_end.sd": (1.0, 1.0)}
# The mean and standard deviation of the logit of the transient's autocorrelation.
_AUTOCORRELATION_PRIOR = (0.5, 1.25)
# The upper quartile of the size of a standard normal variable.
_NORMAL_UPPER_QUARTILE = 1.15
# A series is a growth curve if the medians of its first and last fifths differ by this much on the
# predictor's scale, and it has this correlation with time. Without the priors below, the seasons or
# a transient would explain the growth, and forecast its reversal.
_MIN_GROWTH = 2
_MIN_GROWTH_CORRELATION = 0.85
_MIN_GROWTH_PERIODS = 10
_GROWTH_PRIORS = {"slope.sd": (0.05, 2.0), "slow_transient.sd": (0.05, 1.0)}
_GROWTH_AUTOCORRELATION_PRIOR = (7, 1.0)


def transform_counts(likelihood: StructuralLikelihood) -> tuple[Array, Array]:
    """Return the counts on the predictor's scale, without the offset, and their variances."""
    counts = likelihood.sample.panel.approximate_counts[:, 0]
    trials = likelihood.inputs.observations[:, 2]
    predictors = np.log(counts + 0.5) - likelihood.inputs.offset
    if likelihood.equation.has_trials:
        predictors -= np.log(trials - counts + 0.5)
    return predictors, 1 / (counts + 1) + 1 / (trials - counts + 1)


def fit_growth_curve(likelihood: StructuralLikelihood) -> Array | None:
    """Return a cubic in time on the predictor's scale, if the series rises or falls throughout."""
    predictors, _ = transform_counts(likelihood)
    rows = np.flatnonzero(np.isfinite(predictors))
    if not likelihood.equation.has_drift or len(rows) < _MIN_GROWTH_PERIODS:
        return None
    first, *_, last = np.array_split(values := predictors[rows], 5)
    if (
        abs(np.median(last) - np.median(first)) < _MIN_GROWTH
        or abs(np.corrcoef(rows, values)[0, 1]) < _MIN_GROWTH_CORRELATION
    ):
        return None
    return np.polynomial.Polynomial.fit(rows, values, 3)(np.arange(len(predictors)))


def _estimate_scales(likelihood: StructuralLikelihood, trend: Array | float) -> tuple[float, float]:
    """Return robust standard deviations of the irregular part of the series, and of all of it.

    Both are about `trend`.
    """
    predictors, variances = transform_counts(likelihood)
    predictors -= trend
    min_std = np.sqrt(np.nanmedian(variances))
    days = likelihood.equation.period_days
    lags = {1, round(7 / days), round(1 / days), 12 * (days > 28)} if days else {1}
    stds = []
    for lag in lags - {0}:
        differences = np.abs(predictors[lag:] - predictors[:-lag])
        if (valid_mask := ~np.isnan(differences)).sum() >= max(lag / 2, 3):
            quartile = np.quantile(differences[valid_mask], 0.75)
            stds.append(quartile / _NORMAL_UPPER_QUARTILE / np.sqrt(2))
    # Zeros may be closures, which are not part of the seasons.
    positive_mask = likelihood.inputs.observations[:, 1] > 0
    low, high = np.quantile(predictors[positive_mask] if positive_mask.any() else 0, [0.1, 0.9])
    irregular_std = max(min(stds, default=0), min_std)
    return irregular_std, max((high - low) / (2 * special.ndtri(0.9)), irregular_std)


def build_variance_priors(
    likelihood: StructuralLikelihood, is_confounded: bool
) -> tuple[dict[str, tuple[float, float]], float]:
    """Return the mean and standard deviation of each parameter's log or logit, and the series'
    irregular standard deviation.
    """
    curve = None if is_confounded else fit_growth_curve(likelihood)
    irregular_std, total_std = _estimate_scales(likelihood, 0 if curve is None else curve)
    period_days = likelihood.equation.period_days
    days = min(period_days or _UNDATED_PERIOD_DAYS, _MAX_PERIOD_DAYS)
    irregular_priors = {
        name: (ratio * days ** _PERIOD_EXPONENTS.get(name, 0), log_std)
        for name, (ratio, log_std) in _IRREGULAR_PRIORS.items()
    }
    tables = [(irregular_priors, irregular_std), (_SEASON_PRIORS, total_std)]
    if (period_days or 0) * len(likelihood.inputs.offset) < _MIN_ANNUAL_DAYS:
        tables.append((_SHORT_SAMPLE_PRIORS, irregular_std * min(days, 1) ** 0.75))
    if is_confounded:
        tables.append((_CONFOUNDED_PRIORS, min(irregular_std, _MAX_CONFOUNDED_STD)))
    autocorrelation_prior = _AUTOCORRELATION_PRIOR
    if curve is not None:
        tables.append((_GROWTH_PRIORS, irregular_std))
        if likelihood.equation.structure.momentum:
            autocorrelation_prior = _GROWTH_AUTOCORRELATION_PRIOR
    priors = {
        name: (np.log(ratio * std), log_std)
        for table, std in tables
        for name, (ratio, log_std) in table.items()
    }
    return priors | {"transient.ar": autocorrelation_prior}, irregular_std
