"""The tables of a backtest of many series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import override

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, WorkflowWarning, warn
from countmodels._utils._parallel import draw_seed
from countmodels._utils._typing import Array
from countmodels.core._backtest_runner import BacktestOptions, BacktestRunner, BacktestTables
from countmodels.data._layout import Layout
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.long_table._read import validate_any_series_left
from countmodels.data.long_table._table import build_failure_table, build_long_index
from countmodels.forecast._backtest_columns import BACKTEST_COLUMNS
from countmodels.models.pooled._fit import PooledFit, estimate_pooled, update_fit
from countmodels.models.pooled._paths import PooledPaths, select_quantiles
from countmodels.models.pooled._sample import PooledSample
from countmodels.models.pooled._simulator import PathBatch, PooledSimulator, resolve_path_count

# This bounds the log score of a count that no path makes probable.
_MIN_PROBABILITY = 1e-300


def _compute_scores(alpha: float, batch: PathBatch, observed: Array | None) -> Array:
    assert observed is not None
    sorted_paths = np.sort(batch.paths)
    path_count = batch.paths.shape[-1]
    half_mean_difference = (
        sorted_paths @ (2 * np.arange(path_count) + 1 - path_count) / path_count**2
    )
    ranked_probability_scores = (
        np.abs(sorted_paths - observed[..., None]).mean(axis=2) - half_mean_difference
    )
    log_scores = np.where(
        np.isnan(observed), np.nan, -np.log(np.maximum(batch.probabilities, _MIN_PROBABILITY))
    )
    quantile_values = select_quantiles(sorted_paths, np.array([0.5, alpha / 2, 1 - alpha / 2]))
    return np.dstack(
        [observed, batch.means, quantile_values, log_scores, ranked_probability_scores]
    )


def _slice_sample(sample: PooledSample, periods: slice) -> PooledSample:
    """Return the sample over `periods`, with only the series that have a count in them."""
    table = sample.table.select_series(periods=periods)
    has_counts = ~np.isnan(table.counts).all(axis=1)
    if not has_counts.any():
        raise InputError(
            f"No series has a count by {table.time.describe_row(-1)}. Use a later start."
        )
    table = table if has_counts.all() else table.select_series(np.flatnonzero(has_counts))
    return replace(sample, table=table, failures=sample.failures.iloc[:0])


class PooledBacktestRunner(BacktestRunner):
    """Runs the folds in sequence. `refit_design` infers the design from a training sample."""

    def __init__(
        self, sample: PooledSample, refit_design: Callable[[PooledSample], PooledSample]
    ) -> None:
        self._sample = sample
        self._refit_design = refit_design

    @property
    @override
    def time(self) -> TimeAxis:
        return self._sample.table.time

    @property
    @override
    def series_count(self) -> int:
        return len(self._sample.table)

    @property
    @override
    def hold_back(self) -> int:
        return self._sample.design.max_lag

    def _build_layout(self) -> Layout:
        table = self._sample.table
        levels = tuple(tuple(table.labels.unique(k).tolist()) for k in range(table.labels.nlevels))
        return Layout(table.name, tuple(table.labels.names), levels)

    def _forecast_at_origin(
        self, fit: PooledFit, origin: int, options: BacktestOptions, path_count: int, seed: int
    ) -> tuple[pd.DataFrame, int]:
        """Return the forecasts, and the number of series that have started but have no forecast."""
        full_table = self._sample.table
        periods = slice(origin, origin + options.horizon + fit.sample.design.max_lead)
        future = full_table.select_series(full_table.labels.get_indexer(fit.table.labels), periods)
        origin_seed = draw_seed(np.random.default_rng([seed, origin]))
        simulator = PooledSimulator(fit, future, {}, path_count, origin_seed, options.horizon)
        future = simulator.future
        paths = PooledPaths(simulator, options.workers)
        validate_any_series_left(
            len(paths.series), build_failure_table(future.labels, simulator.errors, "")
        )
        scores = paths.summarise(
            partial(_compute_scores, options.alpha), future.counts[paths.series], None, 0
        )
        index = build_long_index(future.time.index, future.labels[paths.series])
        table = pd.DataFrame(
            scores.swapaxes(0, 1).reshape(len(index), -1), index, BACKTEST_COLUMNS[:-1]
        )
        horizons = np.arange(1, len(future.time) + 1).repeat(len(paths.series))
        table = table.set_index(pd.Index(horizons, name="horizon"), append=True)
        failed_count = len(fit.sample.failed_series) + len(simulator.errors)
        return table.reorder_levels([index.nlevels, *range(index.nlevels)]), failed_count

    @override
    def run_folds(self, origins: range, options: BacktestOptions) -> BacktestTables:
        if options.fit_options:
            raise InputError(
                f"fit_options must be None for a PooledLevel, got {options.fit_options!r}. Pass "
                "n_jobs and progress to backtest()."
            )
        path_count = resolve_path_count(options.repetitions, options.horizon * self.series_count)
        seed = draw_seed(options.rng)
        tables = []
        fits = {}
        errors = {}
        for origin_number, origin in enumerate(origins):
            if origin_number % options.refit_interval == 0:
                start_index = 0 if options.window is None else origin - options.window
                sample = self._refit_design(_slice_sample(self._sample, slice(start_index, origin)))
                fit = estimate_pooled(sample, options.workers)
                params = dict(zip(fit.space.names, fit.params, strict=True))
                fits[origin - 1] = params | {"warnings": ""}
            else:
                extended_table = _slice_sample(self._sample, slice(start_index, origin)).table
                fit = update_fit(fit, replace(sample, table=extended_table), options.workers)
            table, failed_count = self._forecast_at_origin(fit, origin, options, path_count, seed)
            tables.append(table)
            if failed_count:
                errors[origin - 1] = (
                    f"{failed_count:,} series have no forecast, since their terms are invalid."
                )
        if errors:
            first_error = next(iter(errors.values()))
            warn(f"At {len(errors):,} origins, as .failures lists: {first_error}", WorkflowWarning)
        forecasts = pd.concat(tables)
        time = self.time.index.rename("origin")
        return BacktestTables(
            forecasts.iloc[np.argsort(forecasts.index.get_level_values(0), kind="stable")],
            pd.DataFrame(list(fits.values()), time[list(fits)]),
            pd.DataFrame({"error": list(errors.values())}, time[list(errors)]),
            self._build_layout(),
        )
