"""Forecasts of a panel: the regression's rates, times shared and entity factors with mean 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count, validate_integer
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._seasons import find_season_cycles
from countmodels.distributions._predictive import PathMixturePredictive, Paths
from countmodels.distributions.families._negbin import NegativeBinomial
from countmodels.forecast._forecast import Forecast, Recipe
from countmodels.models.panel._deviations import (
    DeviationModel,
    DeviationStates,
    estimate_deviation_model,
    filter_deviations,
    forecast_deviations,
)
from countmodels.models.panel._fit import PanelFit, StaticDetails
from countmodels.models.panel._new_rows import FutureRows
from countmodels.models.panel._sample import evaluate_design, find_predictable_rows

_DEFAULT_PATH_COUNT = 2000
_MIN_PATH_COUNT = 100
_PATH_ELEMENT_BUDGET = 10_000_000
# The linear filter may not scale a mean below this.
_MIN_ENTITY_FACTOR = 0.05
# A drift needs this many changes in the time effects.
_MIN_DRIFT_CHANGES = 4
# These caps keep a path's mean within the range of NumPy's Poisson sampler.
_MAX_LOG_VARIANCE = 4
_MAX_MEAN = 1e15
_MIN_MEAN = 1e-12


class _TimeEffectsForecast(NamedTuple):
    """A random walk's `means`, whose `elapsed` periods run from the last estimated effect."""

    means: Array
    elapsed: Array
    step_variance: float = 0
    drift_variance: float = 0
    df: int = 0

    def draw_errors(self, path_count: int, rng: np.random.Generator) -> Array:
        """Return log factors, (paths, steps), whose exponentials have mean 1."""
        if not self.df:
            return np.zeros((path_count, len(self.means)))
        # The variance is itself estimated. A scaled chi-squared has no tail that overflows.
        scale = rng.chisquare(self.df, (path_count, 1)) / max(self.df - 2, self.df / 2)
        increments = rng.normal(size=(path_count, len(self.means)))
        increments *= np.sqrt(self.step_variance * np.diff(self.elapsed, prepend=0))
        drifts = rng.normal(0, np.sqrt(self.drift_variance), (path_count, 1))
        variances = self.step_variance * self.elapsed + self.drift_variance * self.elapsed**2
        shrinkage = np.sqrt(_MAX_LOG_VARIANCE / np.maximum(scale * variances, _MAX_LOG_VARIANCE))
        errors = (increments.cumsum(axis=1) + drifts * self.elapsed) * np.sqrt(scale) * shrinkage
        return np.asarray(errors - scale * variances * shrinkage**2 / 2)


def _estimate_seasonal_effects(effects: Array, time: TimeAxis) -> tuple[Array, int]:
    """Return the seasonal part of `effects` on the longer axis `time`, and its parameter count.

    It is zero unless it lowers the variance of the changes, after its degrees of freedom.
    """
    periods = np.flatnonzero(np.isfinite(effects))
    cycles = [k for k in find_season_cycles(time, [], True) if 2 * k.periods <= len(periods)]
    if not cycles:
        return np.zeros(len(time)), 0
    seasons = cycles[0].compute_season_indices(time)
    dummies = np.equal.outer(seasons, np.unique(seasons[periods])).astype(float)
    changes = np.diff(effects[periods])
    design = np.diff(dummies[periods], axis=0)
    coefficients, _, rank, _ = np.linalg.lstsq(design, changes - changes.mean())
    residual_variance = np.var(changes - design @ coefficients) / (1 - rank / len(changes))
    if residual_variance * (1 + rank / len(changes)) >= np.var(changes):
        return np.zeros(len(time)), 0
    return dummies @ coefficients, int(rank)


def _forecast_time_effects(effects: Array, time: TimeAxis, step_count: int) -> _TimeEffectsForecast:
    """Continue `effects` as a random walk with seasons and a drift that is shrunk towards 0."""
    periods = np.flatnonzero(np.isfinite(effects))
    future_periods = len(effects) + np.arange(step_count)
    elapsed = future_periods - periods[-1]
    seasonal, season_count = _estimate_seasonal_effects(effects, time)
    levels = effects[periods] - seasonal[periods]
    means = levels[-1] + seasonal[future_periods]
    gaps = np.diff(periods)
    if not (changes := np.diff(levels)).any():
        return _TimeEffectsForecast(means, elapsed)
    has_drift = len(changes) >= _MIN_DRIFT_CHANGES
    drift = has_drift * changes.sum() / gaps.sum()
    df = max(len(changes) - has_drift - season_count, 1)
    step_variance = ((changes - drift * gaps) ** 2 / gaps).sum() / df
    drift_variance = has_drift * step_variance / gaps.sum()
    weight = max(1 - drift_variance / drift**2, 0) if drift else 0
    step_variance *= 1 + season_count / len(changes)
    return _TimeEffectsForecast(
        means + weight * drift * elapsed, elapsed, step_variance, drift_variance, df
    )


def _draw_normal(covariances: Array, path_count: int, rng: np.random.Generator) -> Array:
    """Return draws, (paths, entities, size), for `covariances`, (entities, size, size)."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    draws = rng.normal(size=(path_count, *eigenvalues.shape)) * np.sqrt(np.maximum(eigenvalues, 0))
    return np.asarray((eigenvectors @ draws.transpose(1, 2, 0)).transpose(2, 0, 1))


class ForecastSimulator:
    """Arrays are (steps, entities). They are NaN where an entity lacks an effect or a covariate."""

    def __init__(self, fit: PanelFit, future: FutureRows) -> None:
        self._fit = fit
        self._step_count = future.step_count
        sample = fit.sample
        table = future.table
        period_count = len(sample.table.time)
        steps = table.index.period_codes - period_count
        row_mask = (steps >= 0) & (steps < future.step_count)
        rows = np.flatnonzero(row_mask & find_predictable_rows(table, sample.formula_inputs))
        if not len(rows):
            raise InputError("No entity has every covariate and lag in the periods to forecast.")
        exog, offset = evaluate_design(sample.design, table, rows)
        index = table.index.select_rows(rows)
        self._time_effects = _forecast_time_effects(
            fit.effects.periods, table.time, self._step_count
        )
        effects = fit.effects._replace(periods=np.r_[fit.effects.periods, self._time_effects.means])
        log_effects = effects.evaluate(index.entity_codes, index.period_codes)
        shape = future.step_count, index.entity_count
        self._rates = np.full(shape, np.nan)
        self._rates[steps[rows], index.entity_codes] = np.minimum(
            np.exp(fit.compute_log_rates(exog, offset, log_effects)), _MAX_MEAN
        )
        # The error in a coefficient acts on the change in its covariate since the last row.
        last_rows = np.maximum(sample.index.starts[1:] - 1, 0)[index.entity_codes]
        self._exog_changes = np.zeros((*shape, len(fit.columns)))
        self._exog_changes[steps[rows], index.entity_codes] = (exog - sample.exog[last_rows])[
            :, fit.columns
        ]

    @cached_property
    def _deviations(self) -> tuple[DeviationModel, DeviationStates]:
        details = self._fit.details
        if isinstance(details, StaticDetails):
            model = estimate_deviation_model(details.absorbed)
            return model, filter_deviations(details.absorbed, model)
        shapes = details.entity_factor_shapes
        covariances = np.zeros((len(shapes), 3, 3))
        covariances[:, 0, 0] = 1 / np.where(shapes > 0, shapes, np.inf)
        model = DeviationModel(1, details.dispersion, 0, 0)
        return model, DeviationStates(np.zeros((len(shapes), 3)), covariances)

    @cached_property
    def _recent_counts(self) -> tuple[Array, Array]:
        """The counts of the last periods, (lags, entities), and each entity's mean count."""
        table = self._fit.sample.table
        index = table.index
        observed_mask = ~np.isnan(table.counts)
        row_counts = np.maximum(index.sum_by_entity(observed_mask), 1)
        means = index.sum_by_entity(np.nan_to_num(table.counts)) / row_counts
        counts = index.to_wide(table.counts).T[-max(self._fit.options.obs_lags) :]
        return np.where(np.isnan(counts), means, counts), means

    @cached_property
    def _dispersions(self) -> Array:
        """Each entity's negative binomial dispersion, given its factors."""
        model, _ = self._deviations
        rates = np.maximum(np.nan_to_num(self._rates).mean(axis=0), _MIN_MEAN)
        return np.asarray((model.poisson_scale - 1) / rates + model.noise_variance)

    def compute_means(self) -> Array:
        model, states = self._deviations
        deviations, _, _ = forecast_deviations(states, model, self._step_count)
        means = self._rates * np.maximum(1 + deviations, _MIN_ENTITY_FACTOR)
        if not (lags := np.array(self._fit.options.obs_lags)).size:
            return np.asarray(means)
        history = np.vstack([self._recent_counts[0], means])
        for step in range(lags.max(), len(history)):
            feedback = self._fit.lag_coefficients @ history[step - lags]
            history[step] = np.maximum(history[step] + feedback, 0)
        return history[lags.max() :]

    def _draw_entity_factors(
        self, entities: Array, path_count: int, rng: np.random.Generator
    ) -> Array:
        """Return lognormal factors with the filter's means, variances and correlations."""
        model, all_states = self._deviations
        states = DeviationStates(all_states.means[entities], all_states.covariances[entities])
        deviations, variances, loadings = forecast_deviations(states, model, self._step_count)
        errors = loadings @ _draw_normal(states.covariances, path_count, rng).swapaxes(1, 2)
        ar_errors = np.zeros((path_count, len(entities)))
        for step in range(self._step_count if model.ar_variance else 0):
            ar_errors *= model.ar_coefficient
            ar_errors += rng.normal(0, np.sqrt(model.innovation_variance), ar_errors.shape)
            errors[:, step] += ar_errors
        factors = np.maximum(1 + deviations, _MIN_ENTITY_FACTOR)
        log_variances = np.minimum(np.log1p(variances / factors**2), _MAX_LOG_VARIANCE)
        errors *= np.sqrt(log_variances / np.where(variances > 0, variances, np.inf))
        return np.asarray(factors * np.exp(errors - log_variances / 2))

    def _draw_counts(self, means: Array, entities: Array, rng: np.random.Generator) -> Array:
        dispersions = np.maximum(self._dispersions[entities], _MIN_MEAN)
        rates = rng.gamma(1 / dispersions, means * dispersions)
        return rng.poisson(np.minimum(rates, _MAX_MEAN)).astype(float)

    def _simulate(self, entities: Array, path_count: int, seed: int) -> Paths:
        """Return paths for `entities`, whose means must be finite."""
        validate_element_count(
            path_count * self._step_count * len(entities),
            "The paths",
            "Lower repetitions or steps.",
        )
        fit = self._fit
        rng = np.random.default_rng(seed)
        cov = np.nan_to_num(fit.cov)
        param_errors = rng.normal(size=(path_count, len(cov))) @ fit.cov_root.T
        changes = self._exog_changes[:, entities]
        size = len(fit.columns)
        variances = np.vecdot(changes @ cov[:size, :size], changes)
        shrinkage = np.sqrt(_MAX_LOG_VARIANCE / np.maximum(variances, _MAX_LOG_VARIANCE))
        log_factors = shrinkage * np.tensordot(param_errors[:, :size], changes, (1, 2))
        log_factors -= variances * shrinkage**2 / 2
        log_factors += self._time_effects.draw_errors(path_count, rng)[..., None]
        means = self._draw_entity_factors(entities, path_count, rng)
        means *= self._rates[:, entities] * np.exp(log_factors)
        if not (lags := fit.options.obs_lags):
            return Paths(self._draw_counts(means, entities, rng), means)
        recent_counts, entity_means = (values[..., entities] for values in self._recent_counts)
        history = list(recent_counts)
        lag_errors = param_errors[:, -len(lags) :].T[..., None]
        for step_means in means.swapaxes(0, 1):
            for lag, coefficient, errors in zip(
                lags, fit.lag_coefficients, lag_errors, strict=True
            ):
                # An error in a lag coefficient leaves the entity's stationary mean unchanged.
                step_means += coefficient * history[-lag] + errors * (history[-lag] - entity_means)
            np.clip(step_means, 0, _MAX_MEAN, out=step_means)
            history.append(self._draw_counts(step_means, entities, rng))
        return Paths(np.stack(history[max(lags) :], axis=1), means)

    def build_distribution(
        self, repetitions: int | None, seed: int
    ) -> tuple[PathMixturePredictive, Array]:
        """Return the distribution of the entities with a mean at every step, and their codes."""
        means = self.compute_means()
        entities = np.flatnonzero(~np.isnan(means).any(axis=0))
        if not len(entities):
            raise InputError("No entity has every covariate and lag in the periods to forecast.")
        if repetitions is None:
            budget = _PATH_ELEMENT_BUDGET // (len(entities) * self._step_count)
            repetitions = max(min(budget, _DEFAULT_PATH_COUNT), _MIN_PATH_COUNT)
        path_count = validate_integer("repetitions", repetitions, 1)
        distribution = PathMixturePredictive(
            lambda: self._simulate(entities, path_count, seed),
            lambda means: NegativeBinomial(means, self._dispersions[entities]),
            known_steps=0,
            exact_mean=lambda: means[:, entities],
        )
        return distribution, entities


def build_panel_forecast(
    fit: PanelFit, future: FutureRows, repetitions: int | None, seed: int, recipe: Recipe
) -> Forecast:
    table = fit.sample.table
    distribution, entities = ForecastSimulator(fit, future).build_distribution(repetitions, seed)
    layout = table.build_layout(entities)
    history = layout.label_time_series(
        table.index.to_wide(table.counts)[entities].T, table.time.index
    )
    index = future.table.time.index[len(table.time) :][: future.step_count]
    return Forecast(distribution, index, layout, history, recipe)
