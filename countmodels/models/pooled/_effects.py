"""Each series' covariate effects, shrunk towards the panel's.

They are quasi-Poisson estimates, with a local level and the main cycle's seasons profiled out.
The panel's estimate also controls for a shared linear trend and, where it can, for period effects.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countmodels._cext.pooled.profiles import profile_regression
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import Covariance
from countmodels.models.pooled._moments import (
    Linearization,
    MeanEquations,
    find_common_directions,
    sum_gram,
)
from countmodels.models.pooled._seasons import SeasonalCycles

_MAX_ITERATIONS = 12
_EM_ITERATIONS = 8
_TOLERANCE = 0.003
# Prior standard deviations of a typical change's effect: for the panel, and between series.
_PANEL_SD = 3.0
_SERIES_SD = 0.3
_MAX_LOG_FACTOR = 30
# A cycle is profiled out if the sample spans this many, unless it is a year of too many seasons.
_MIN_PROFILED_CYCLES = 4
_MAX_PROFILED_YEAR_SEASONS = 12
# The local level's window: in periods without a cycle; otherwise in cycles, with a minimum.
_LEVEL_WINDOW = 15
_SEASONAL_WINDOW_CYCLES = 4
_MIN_SEASONAL_WINDOW = 25
_SEASON_PSEUDO_COUNT = 0.1
_SHOCK_PSEUDO_COUNT = 1
_SHOCK_ITERATIONS = 3
_TINY = 1e-300
# The dispersion's prior degrees of freedom, and its lower bound.
_DISPERSION_PRIOR_DF = 2
_MIN_DISPERSION = 0.01
# A coefficient is identified if its posterior variance is below this proportion of its prior's.
_MAX_IDENTIFIED_VARIANCE_RATIO = 0.5
# The variance between series of the shared trend's coefficient, which is nominally zero.
_TREND_VARIANCE = 1e-10
# The shared trend is left out if the covariates leave less than this proportion of its variance.
_MIN_TREND_PROPORTION = 1e-6


class SharedEffects(NamedTuple):
    """The mean and variance of the series' coefficients.

    `identified` marks the covariates that vary beyond the level and the main cycle.
    `trend_slope` is the shared trend's growth in log mean per period.
    """

    mean: Array
    variance: Array
    identified: Array
    trend_slope: float = 0


class SeriesEffects(NamedTuple):
    """Arrays of shape (series, covariates). The covariates are centred at `centre`."""

    coefficients: Array
    variance: Array
    centre: Array

    def compute_factors(self, exog: Array) -> Array:
        """Return the multiplicative effects of `exog`, shape (series, covariates, periods)."""
        log_factors = np.einsum("ik,ikt->it", self.coefficients, exog - self.centre[..., None])
        return np.exp(np.clip(log_factors, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))

    def compute_relative_variances(self, exog: Array) -> Array:
        """Return the relative variance of the factors."""
        log_variances = np.einsum("ik,ikt->it", self.variance, (exog - self.centre[..., None]) ** 2)
        return np.expm1(np.minimum(log_variances, 1))


class _BatchedRegression:
    """Newton's method for every series at once."""

    def __init__(
        self, counts: Array, exposures: Array, exog: Array, cycles: SeasonalCycles | None
    ) -> None:
        self.counts = np.ascontiguousarray(counts)
        self.exposures = exposures
        self.exog, self.centre = _center_covariates(exog, exposures > 0)
        self.coefficients = np.zeros(exog.shape[:2])
        self.max_abs_exog = np.abs(self.exog).max(axis=2)
        # The weeks of a year are too many to profile out, so a short window follows them.
        is_cyclic = (
            cycles
            and cycles.shape[0] >= _MIN_PROFILED_CYCLES
            and (cycles.cycle.kind != "year" or cycles.shape[1] <= _MAX_PROFILED_YEAR_SEASONS)
        )
        self.window = _LEVEL_WINDOW
        self.season_count = 0
        self.season_indices = np.zeros(counts.shape[1], np.intp)
        if cycles and is_cyclic:
            self.window = max(
                _MIN_SEASONAL_WINDOW, _SEASONAL_WINDOW_CYCLES * cycles.cycle.periods + 1
            )
            self.season_count = cycles.shape[1]
            self.season_indices[:] = cycles.season_indices
        self.seasons = np.ones((len(counts), max(self.season_count, 1)))

    def retain_series(self, series: Array) -> None:
        for name in ("counts", "exposures", "seasons", "exog", "coefficients", "max_abs_exog"):
            setattr(self, name, getattr(self, name)[series])

    def _compute_baseline(self, coefficients: Array) -> Array:
        baseline: Array = np.einsum("ik,ikt->it", coefficients, self.exog)
        np.exp(baseline.clip(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR, out=baseline), out=baseline)
        baseline *= self.exposures
        return baseline

    def _profile(self, baseline: Array, exog: Array) -> tuple[Array, Array]:
        """Update the seasons, and return the means and the residualized `exog`."""
        return profile_regression(
            self.counts,
            baseline,
            exog,
            self.window,
            self.season_indices,
            self.seasons,
            _SEASON_PSEUDO_COUNT,
        )

    def equalize_shocks(self, linearization: Linearization) -> Linearization:
        """Adjust the residuals so that a shared shock has the same relative part in every series.

        Each series' level and seasons absorb slightly different parts of it, which period effects
        would miss. So the means are refitted with the shocks as an exposure.
        """
        means = linearization.means
        precisions = linearization.weights.sum(axis=1) / np.maximum(means.sum(axis=1), _TINY)
        baseline = self._compute_baseline(linearization.coefficients)
        totals = precisions @ self.counts + _SHOCK_PSEUDO_COUNT
        refitted = means
        for _ in range(_SHOCK_ITERATIONS):
            baseline *= totals / (precisions @ refitted + _SHOCK_PSEUDO_COUNT)
            refitted, _ = self._profile(baseline, np.empty((len(means), 0, means.shape[1])))
        ratios = precisions @ refitted / np.maximum(precisions @ means, _TINY)
        changes = precisions[:, None] * (means * ratios - refitted)
        score_changes = (linearization.columns @ changes[..., None])[..., 0]
        return replace(
            linearization,
            errors=linearization.errors + changes,
            natural_params=linearization.natural_params + score_changes,
        )

    def linearize(self) -> Linearization:
        means, columns = self._profile(self._compute_baseline(self.coefficients), self.exog)
        errors = self.counts - means
        observation_counts = np.count_nonzero(means > 0, axis=1)
        model_df = self.exog.shape[1] + observation_counts / self.window + self.season_count
        # The mean-weighted dispersion, with a prior worth one Poisson count.
        dispersion = (np.vecdot(errors, errors) + 1) / (means.sum(axis=1) + 1)
        dispersion *= (observation_counts + _DISPERSION_PRIOR_DF) / (
            np.maximum(observation_counts - model_df, 0) + _DISPERSION_PRIOR_DF
        )
        precision = 1 / np.maximum(dispersion, _MIN_DISPERSION)[:, None]
        weights = means * precision
        errors *= precision
        weighted_columns = columns * weights[:, None]
        information = weighted_columns @ columns.swapaxes(1, 2)
        natural_params = columns @ errors[..., None] + information @ self.coefficients[..., None]
        return Linearization(
            coefficients=self.coefficients,
            columns=columns,
            weighted_columns=weighted_columns,
            means=means,
            weights=weights,
            errors=errors,
            information=information,
            natural_params=natural_params[..., 0],
        )

    def take_step(
        self,
        linearization: Linearization,
        mean: Array,
        variance: Array,
        shocks: Array | None = None,
    ) -> Array:
        """Step towards the posterior modes. Return the full step's largest change in log mean."""
        self.covariance = np.linalg.inv(linearization.information + np.diag(1 / variance))
        natural_params = linearization.subtract_shocks(shocks) + mean / variance
        changes = np.einsum("ijk,ik->ij", self.covariance, natural_params) - self.coefficients
        max_change = (np.abs(changes) * self.max_abs_exog).max(axis=1)
        self.coefficients = self.coefficients + changes / np.maximum(max_change, 1)[:, None]
        return max_change


def _estimate_prior(
    information: Array, natural_params: Array, variance: Array, scales: Array, random_count: int
) -> tuple[Array, Array, Array]:
    """Return the generalised least squares mean, the EM variance, and the mean's covariance.

    Only the first `random_count` variances are updated.
    """
    for _ in range(_EM_ITERATIONS):
        inverse = np.linalg.inv(information + np.diag(1 / variance))
        shrinkage = inverse / variance[:, None]
        precision = (shrinkage @ information).sum(axis=0) + np.diag((scales / _PANEL_SD) ** 2)
        covariance = np.linalg.inv(precision)
        mean = covariance @ np.einsum("ijk,ik->j", shrinkage, natural_params)
        deviations = np.einsum("ijk,ik->ij", inverse, natural_params - information @ mean)
        # Weighting each series by the reliability of its own estimate accelerates EM.
        effective_count = (1 - np.einsum("ijj->ij", shrinkage)).sum(axis=0)
        updated = ((deviations**2).sum(axis=0) + (_SERIES_SD / scales) ** 2) / (effective_count + 1)
        variance = np.r_[updated[:random_count], variance[random_count:]]
    return mean, variance, covariance


def _compute_mean_ranges(exog: Array) -> Array:
    """Return each covariate's mean range within the series where it varies."""
    ranges = np.ptp(exog, axis=2)
    return np.where(ranges.any(axis=0), ranges.sum(0) / np.maximum((ranges > 0).sum(0), 1), 1)


def _center_covariates(exog: Array, observed_mask: Array) -> tuple[Array, Array]:
    """Return `exog` centred within each series, and the means. A constant becomes exactly 0."""
    first_values = np.take_along_axis(exog, observed_mask.argmax(axis=1)[:, None, None], 2)
    exog = np.subtract(exog, first_values, order="C")
    exog *= observed_mask[:, None]
    centre = (
        exog.sum(axis=2, keepdims=True) / np.maximum(observed_mask.sum(axis=1), 1)[:, None, None]
    )
    exog -= centre
    exog *= observed_mask[:, None]
    return exog, (first_values + centre)[..., 0]


def _append_trend(exog: Array, observed_mask: Array) -> Array:
    """Return `exog` with a last covariate that rises from 0 to 1, unless the others span it."""
    trend = np.linspace(0, 1, exog.shape[2])
    extended = np.concatenate([exog, np.broadcast_to(trend, (len(exog), 1, len(trend)))], axis=1)
    centered, _ = _center_covariates(extended, observed_mask)
    gram = sum_gram(centered, centered)
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram /= np.outer(norms, norms)
    explained = gram[-1, :-1] @ np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1])[0]
    return extended if gram[-1, -1] - explained > _MIN_TREND_PROPORTION else exog


def estimate_shared_effects(
    counts: Array,
    exposures: Array,
    exog: Array,
    cycles: SeasonalCycles | None,
    estimate_covariance: Callable[[MeanEquations], Covariance] | None,
) -> tuple[SharedEffects, Covariance | None]:
    """Return the effects and their mean's covariance, from equations that may end with the trend's.

    `exog` is (series, covariates, periods), and `exposures` is 0 where a count is missing.
    """
    if not (covariate_count := exog.shape[1]):
        return SharedEffects(np.zeros(0), np.zeros(0), np.zeros(0, bool)), None
    observed_mask = exposures > 0
    regression = _BatchedRegression(counts, exposures, _append_trend(exog, observed_mask), cycles)
    scales = _compute_mean_ranges(regression.exog)
    variance = (_SERIES_SD / scales) ** 2
    variance[covariate_count:] = _TREND_VARIANCE
    prior_precision = (scales / _PANEL_SD) ** 2
    common_directions = shocks = None
    for _ in range(_MAX_ITERATIONS):
        linearization = regression.linearize()
        if common_directions is None:
            common_directions = find_common_directions(
                regression.exog, observed_mask, linearization.columns, linearization.weights
            )
        mean, variance, covariance = _estimate_prior(
            linearization.information,
            linearization.subtract_shocks(shocks),
            variance,
            scales,
            covariate_count,
        )
        equations = MeanEquations(linearization, variance, prior_precision, common_directions)
        if equations.has_period_effects:
            mean, shocks = equations.solve()
        changes = regression.take_step(linearization, mean, variance, shocks)
        if np.mean(changes**2) < _TOLERANCE**2:
            break
    if equations.has_period_effects:
        equations = replace(equations, linearization=regression.equalize_shocks(linearization))
        mean, _ = equations.solve()
    identified = np.diag(covariance) * prior_precision < _MAX_IDENTIFIED_VARIANCE_RATIO
    effects = SharedEffects(
        mean=mean[:covariate_count],
        variance=variance[:covariate_count],
        identified=identified[:covariate_count],
        trend_slope=float(mean[covariate_count:].sum() / max(exog.shape[2] - 1, 1)),
    )
    return effects, estimate_covariance(equations) if estimate_covariance else None


def estimate_series_effects(
    counts: Array,
    exposures: Array,
    exog: Array,
    cycles: SeasonalCycles | None,
    prior: SharedEffects,
) -> SeriesEffects:
    """Return the posterior modes. Each series converges independently of the others.

    They have no period effects, which would absorb substitution that forecasts need.
    """
    if not exog.shape[1]:
        return SeriesEffects(*np.zeros((3, len(counts), 0)))
    trend = prior.trend_slope * (np.arange(counts.shape[1]) - counts.shape[1] / 2)
    exposures = exposures * np.exp(trend.clip(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))
    regression = _BatchedRegression(counts, exposures, exog, cycles)
    variance = np.empty(exog.shape[:2])
    regression.coefficients += prior.mean
    coefficients = regression.coefficients.copy()
    active_indices = np.arange(len(counts))
    for _ in range(_MAX_ITERATIONS):
        linearization = regression.linearize()
        changes = regression.take_step(linearization, prior.mean, prior.variance)
        unconverged_mask = changes > _TOLERANCE
        coefficients[active_indices] = regression.coefficients
        variance[active_indices] = np.einsum("ijj->ij", regression.covariance)
        if not len(active_indices := active_indices[unconverged_mask]):
            break
        regression.retain_series(unconverged_mask)
    return SeriesEffects(coefficients, variance, regression.centre)
