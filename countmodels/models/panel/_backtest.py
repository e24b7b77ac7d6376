"""The tables of a backtest of a panel model."""

from typing import override

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, WorkflowWarning, collect_warnings, warn
from countmodels._utils._parallel import draw_seed
from countmodels._utils._typing import Array, Options
from countmodels._utils._validation import validate_option_names
from countmodels.core._backtest_runner import BacktestOptions, BacktestRunner, BacktestTables
from countmodels.data.calendar._axis import TimeAxis
from countmodels.diagnostics._calibration import compute_ranked_probability_score
from countmodels.forecast._backtest_columns import BACKTEST_COLUMNS
from countmodels.models.panel._covariance import read_covariance_request
from countmodels.models.panel._estimation import fit_panel
from countmodels.models.panel._fit import PanelFit, PanelOptions
from countmodels.models.panel._forecast import ForecastSimulator
from countmodels.models.panel._new_rows import FutureRows
from countmodels.models.panel._sample import PanelSample, build_panel_sample


class PanelBacktestRunner(BacktestRunner):
    """Runs the folds in sequence. Between refits, a static model estimates only its effects."""

    def __init__(self, sample: PanelSample, options: PanelOptions) -> None:
        self._sample = sample
        self._options = options

    @property
    @override
    def time(self) -> TimeAxis:
        return self._sample.table.time

    @property
    @override
    def series_count(self) -> int:
        return len(self._sample.table.entities)

    @property
    @override
    def hold_back(self) -> int:
        options = self._options
        return max(
            self._sample.design.max_lag + max(options.obs_lags, default=0), options.presample
        )

    def _score_forecast(
        self, fit: PanelFit, future: FutureRows, options: BacktestOptions, seed: int
    ) -> Array:
        """Return the backtest's columns, (steps, entities, columns), NaN without a forecast."""
        table = future.table
        simulator = ForecastSimulator(fit, future)
        predictive, entities = simulator.build_distribution(options.repetitions, seed)
        counts = table.index.to_wide(table.counts)[entities, len(fit.sample.table.time) :]
        observed = counts.T[: future.step_count]
        marginal = predictive.distribution
        columns = [
            observed,
            predictive.mean,
            *map(marginal.quantile, (0.5, options.alpha / 2, 1 - options.alpha / 2)),
            np.where(np.isnan(observed), np.nan, -marginal.logpmf(np.nan_to_num(observed))),
            compute_ranked_probability_score(marginal, observed),
        ]
        scores = np.full((future.step_count, self.series_count, len(columns)), np.nan)
        scores[:, entities] = np.dstack(columns)
        return scores

    @override
    def run_folds(self, origins: range, options: BacktestOptions) -> BacktestTables:
        if options.refit_interval > 1 and not self._options.is_static:
            raise InputError("refit_every must be 1 for a PanelPoisson with obs_lags or presample.")
        sample = self._sample
        table = sample.table
        fit_options = options.fit_options or {}
        validate_option_names(fit_options, ("cov_type", "cov_kwds"))
        request = read_covariance_request(
            fit_options.get("cov_type"), fit_options.get("cov_kwds"), len(table.time)
        )
        layout = table.build_layout(np.arange(self.series_count))
        seed = draw_seed(options.rng)
        max_lead = sample.design.max_lead
        tables = []
        fits: dict[int, Options] = {}
        errors = {}
        params: dict[str, float] = {}
        for origin_number, origin in enumerate(origins):
            start = 0 if options.window is None else origin - options.window
            step_count = min(options.horizon, len(table.time) - origin)
            future = FutureRows(
                table.select_periods(start, origin + step_count + max_lead), step_count
            )
            is_refit = origin_number % options.refit_interval == 0 or not fits
            try:
                with collect_warnings() as messages:
                    training = build_panel_sample(
                        table.select_periods(start, origin),
                        sample.schema,
                        sample.formula_inputs,
                        sample.frame,
                    )
                    constraints = None if is_refit else params or None
                    fit = fit_panel(training, self._options, request, constraints=constraints)
                    origin_seed = draw_seed(np.random.default_rng([seed, origin]))
                    scores = self._score_forecast(fit, future, options, origin_seed)
            except InputError as error:
                errors[origin - 1] = str(error)
                continue
            if is_refit:
                params = dict(zip(fit.names, fit.params, strict=True))
                fits[origin - 1] = params | {"warnings": " ".join(messages)}
            index = layout.build_long_index(table.time.index[origin : origin + step_count])
            horizons = pd.Index(np.arange(1, step_count + 1).repeat(layout.size), name="horizon")
            frame = pd.DataFrame(scores.reshape(len(index), -1), index, BACKTEST_COLUMNS[:-1])
            frame = frame.set_index(horizons, append=True).dropna(subset="mean")
            tables.append(frame.reorder_levels([index.nlevels, *range(index.nlevels)]))
        if errors:
            message = f"{len(errors):,} origins failed. The first: {next(iter(errors.values()))}"
            if not tables:
                raise InputError(message)
            warn(f"{message} See .failures.", WorkflowWarning)
        forecasts = pd.concat(tables)
        time = table.time.index.rename("origin")
        return BacktestTables(
            forecasts.iloc[np.argsort(forecasts.index.get_level_values(0), kind="stable")],
            pd.DataFrame(list(fits.values()), time[list(fits)]),
            pd.DataFrame({"error": list(errors.values())}, time[list(errors)]),
            layout,
        )
