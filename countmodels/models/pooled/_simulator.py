"""Path simulation. A series' paths do not depend on which other series are drawn with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countmodels._cext.pooled.distributions import simulate
from countmodels._cext.pooled.smoothing import compute_forecast_inputs
from countmodels._utils._exceptions import ForecastWarning, warn
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names, validate_element_count, validate_integer
from countmodels.data.long_table._design import evaluate_chunk
from countmodels.data.long_table._table import SeriesTable, find_ended_series
from countmodels.models.pooled._fit import PooledFit
from countmodels.models.pooled._grid import DISTRIBUTION_GRID, DRIFTS, SMOOTHERS, apply_drift
from countmodels.models.pooled._shocks import (
    compute_normal_scores,
    draw_period_weights,
    estimate_shocks,
)
from countmodels.models.pooled._weights import compute_posterior

# Rates are capped at this multiple of the largest observed, though covariates may multiply it.
_MAX_GROWTH_FACTOR = 4
_EXTRAPOLATION_FACTOR = 10
_MAX_MISSING_PERIODS = 30
# Any series may shift level: the probability per period, and the standard deviation of the log.
_LEVEL_SHIFT_PRIOR = 0.006, 0.25
_DRAWS_PER_CHUNK = 500_000
# The default number of paths, and that for a forecast of more than `_MAX_SMALL_ROW_COUNT` rows.
_DEFAULT_PATH_COUNT = 1000
_LARGE_TABLE_PATH_COUNT = 500
_MAX_SMALL_ROW_COUNT = 200_000
# The proportion by which the need for confirmation reduces a drift's rate.
_CONFIRMATION_DISCOUNT = 0.6


class SimulationInputs(NamedTuple):
    """The kernel's inputs for some series."""

    factors: Array
    origins: Array
    states: Array
    weights: Array
    distribution_weights: Array
    seeds: Array
    observed: Array
    loadings: Array


class PathBatch(NamedTuple):
    """`paths` is (series, steps, paths). `probabilities` are those of the observed counts."""

    paths: Array
    means: Array
    probabilities: Array


class SimulationPlan(NamedTuple):
    """The inputs shared by all series' paths. It is small enough to send with every task."""

    previous: Array
    common: Array
    persistence: float
    paths: int
    seed: int

    def draw(self, inputs: SimulationInputs) -> Iterator[PathBatch]:
        """Yield the paths in chunks of series."""
        rng = np.random.default_rng([self.seed, 1])
        steps = len(self.previous)
        order = rng.permutation(self.paths).astype(np.intp)
        weights = draw_period_weights(
            self.common, self.persistence, steps, -(-self.paths // 2), rng
        )
        chunk_size = max(_DRAWS_PER_CHUNK // (steps * self.paths), 1)
        distribution_table = DISTRIBUTION_GRID.table
        # Dask may deliver an array at an unaligned address, which the kernel must not read.
        previous, *tables = (
            np.require(array, requirements="A") for array in (self.previous, *inputs)
        )
        for start_index in range(0, len(inputs.seeds), chunk_size):
            chunk_inputs = SimulationInputs(
                *(values[start_index : start_index + chunk_size] for values in tables)
            )
            paths = compute_normal_scores(chunk_inputs.loadings, weights, self.paths)
            outputs = simulate(
                paths,
                chunk_inputs.factors,
                previous,
                chunk_inputs.origins,
                chunk_inputs.states,
                SMOOTHERS,
                chunk_inputs.weights,
                distribution_table,
                chunk_inputs.distribution_weights,
                order,
                chunk_inputs.seeds,
                chunk_inputs.observed,
            )
            yield PathBatch(paths, *outputs)


def resolve_path_count(repetitions: int | None, row_count: int) -> int:
    if repetitions is None:
        return _DEFAULT_PATH_COUNT if row_count <= _MAX_SMALL_ROW_COUNT else _LARGE_TABLE_PATH_COUNT
    return validate_integer("repetitions", repetitions, 2)


def _find_previous_steps(season_indices: Array) -> Array:
    """Return for each step the previous step with the same season index, or -1."""
    previous_steps = np.empty(len(season_indices), np.intp)
    last_step_by_season = dict[int, int]()
    for step, season_index in enumerate(season_indices.tolist()):
        previous_steps[step] = last_step_by_season.get(season_index, -1)
        last_step_by_season[season_index] = step
    return previous_steps


class PooledSimulator:
    """Simulates the first `steps` periods of `table`. Later ones supply the formula's leads.

    `errors` names the series that lack a covariate there, or whose terms are invalid.
    """

    def __init__(
        self,
        fit: PooledFit,
        table: SeriesTable,
        errors: dict[int, str],
        paths: int,
        seed: int,
        steps: int,
    ) -> None:
        self.fit = fit
        self.future = future = table.select_series(periods=slice(steps))
        self.errors = dict(errors)
        steps = len(future.time)
        past = fit.table
        max_lag = fit.sample.design.max_lag
        shocks = estimate_shocks(fit, np.random.default_rng([seed, 0]))
        hint = "Use fewer steps or repetitions."
        validate_element_count(len(shocks.common) * steps * paths / 4, "Such a forecast", hint)
        self._season_indices = fit.sample.build_season_indices(
            past.time.append_labels(future.time.index)
        )[-steps:]
        previous = _find_previous_steps(
            self._season_indices.indices[0] if self._season_indices.cycles else np.arange(steps)
        )
        self.plan = SimulationPlan(previous, shocks.common, shocks.persistence, paths, seed)
        self._loadings = shocks.loadings
        self._seeds = np.random.default_rng([seed, 2]).integers(2**64, size=len(past), dtype="u8")
        self._factors = np.empty((len(past), steps, 3))
        for chunk in fit.sample.split_into_chunks(np.arange(len(past)), steps + max_lag):
            rows = table.select_series(chunk)
            if max_lag:
                rows = past.select_series(chunk, slice(-max_lag, None)).concatenate(rows)
            self._set_factors(chunk, rows, slice(max_lag, max_lag + steps))
            if fit.sample.schema.missing == "warn":
                self._factors[chunk[find_ended_series(past.select_series(chunk))], :, 0] = 0

    def _set_factors(self, chunk: Array, table: SeriesTable, periods: slice) -> None:
        steps = len(self.future.time)
        states = self.fit.states[chunk]
        future_mask = np.zeros(len(table.time), bool)
        future_mask[periods] = True
        missing_counts = np.full(table.counts.shape, np.nan)
        masked_table = SeriesTable(
            table.name, table.labels, table.time, missing_counts, table.columns
        )
        block = evaluate_chunk(masked_table, self.fit.sample.design, future_mask)
        self.errors = {int(chunk[k]): message for k, message in block.errors.items()} | self.errors
        exposures = block.sizes[:, periods] / states.exposure[:, None]
        exog = block.exog[..., periods]
        seasons = self._season_indices.compute_factors(states, steps)
        if self._season_indices.cycles:
            seasons = apply_drift(seasons, states.drift[:, self._season_indices.indices[0]])
        effects = exposures * states.effects.compute_factors(exog)
        effects[self.fit.sample.find_closed_periods(chunk, self.future.time.index)] = 0
        self._factors[chunk] = np.stack(
            [effects, seasons, states.effects.compute_relative_variances(exog)], axis=2
        )

    def warn_of_extrapolation(self) -> None:
        """Warn if covariates or exposures scale a series' current level far above its counts."""
        states = self.fit.states
        table = self.fit.table
        if not self.future.columns and not self.fit.sample.design.formula.factors:
            return
        levels = np.einsum("ik,ik->i", self.fit.compute_smoother_weights(), states.smoothers[:, 0])
        max_means = levels * (self._factors[..., 0] * self._factors[..., 1]).max(axis=1)
        max_means[list(self.errors)] = 0
        max_counts = np.fmax.reduce(table.counts, axis=1).clip(1)
        is_high = max_means > _EXTRAPOLATION_FACTOR * max_counts
        if is_high.any():
            warn(
                f"The forecasts of {format_names(table.labels[is_high], 4)} are over "
                f"{_EXTRAPOLATION_FACTOR} times their largest counts. Check the covariates in "
                "exog.",
                ForecastWarning,
            )

    def origins(self, series: Array) -> SimulationInputs:
        states = self.fit.states[series]
        prior = self.fit.prior
        observation_counts = states.get_running_sum("seen")
        drift = compute_posterior(states.compute_drift_loglikes(), prior.drifts) @ (
            DRIFTS[0] * (1 - _CONFIRMATION_DISCOUNT * DRIFTS[1])
        )
        columns = [
            states.dispersion * (1 + 1 / observation_counts),
            states.reference_mean,
            compute_forecast_inputs(SMOOTHERS, states.smoothers, states.running_sums)[1],
            _MAX_GROWTH_FACTOR * states.max_rate,
            states.get_running_sum("factors") / observation_counts,
            observation_counts,
            np.minimum(states.get_running_sum("gap"), _MAX_MISSING_PERIODS),
            drift,
            *np.outer(_LEVEL_SHIFT_PRIOR, np.ones(len(observation_counts))),
        ]
        return SimulationInputs(
            self._factors[series],
            np.column_stack(columns),
            np.ascontiguousarray(states.smoothers[:, :4]),
            self.fit.compute_smoother_weights(series),
            self.fit.compute_distribution_weights(series),
            self._seeds[series],
            np.ascontiguousarray(self.future.counts[series]),
            self._loadings[series],
        )
