"""The backtest of a count model. A fold is one fit, and its forecasts until the next fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched
from typing import NamedTuple, override

import numpy as np
import pandas as pd
from scipy import special

from countmodels._utils._exceptions import InputError, WorkflowWarning, collect_warnings, warn
from countmodels._utils._parallel import draw_seed, parallel_map
from countmodels._utils._typing import Array, Options
from countmodels.core._backtest_runner import (
    BacktestOptions,
    BacktestRunner,
    BacktestTables,
)
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._specification import (
    Specification,
    get_fit,
    get_specification,
    mark_automatic,
)
from countmodels.data._design import Design
from countmodels.data._panel import Panel
from countmodels.data._records import InputSchema, Records
from countmodels.data.calendar._axis import TimeAxis
from countmodels.diagnostics._calibration import compute_ranked_probability_score
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.forecast._backtest_columns import BACKTEST_COLUMNS
from countmodels.forecast._predict import resolve_path_count
from countmodels.process._protocols import CountProcess, with_counts
from countmodels.workflow._attempts import (
    Attempt,
    report_attempts,
    run_attempt,
    validate_fit_options,
)

# Each path costs a rectangle probability or a convolution, so fewer serve for mixing than drawing.
_MAX_MIXTURE_PATHS = 2000
# Below this, the log of a tabulated or mixed probability is rounding error.
_MIN_LOG_PROBABILITY = -30
# The column beside "observed" in the table of a series with censored counts.
OBSERVED_UPPER_COLUMN = "observed_upper"
_OBSERVED_COLUMN = BACKTEST_COLUMNS.index("observed")
_MEAN_COLUMN = BACKTEST_COLUMNS.index("mean")
_LOG_COLUMN = BACKTEST_COLUMNS.index("log")
_RANKED_PROBABILITY_COLUMN = BACKTEST_COLUMNS.index("ranked_probability")
_JOINT_LOG_COLUMN = BACKTEST_COLUMNS.index("joint_log")


@dataclass(frozen=True)
class ModelBuilder:
    """How to build a model on any records. It holds no data, so a worker receives only its own."""

    model_class: Callable[..., CountModel[CountResults]]
    options: Options
    schema: InputSchema
    fit_design: Callable[[Records], Design]
    automatic_names: tuple[str, ...]

    @classmethod
    def from_specification(
        cls, specification: Specification[CountProcess], training: Records
    ) -> ModelBuilder:
        """The `training` records alone resolve an automatic family or copula, for every fit."""
        panel = specification.process.sample.panel
        options = specification.reset_options
        names = specification.automatic.names
        builder = cls(
            specification.model_class, options, panel.schema, panel.design.get_factory(), names
        )
        if not (unresolved := dict.fromkeys(set(names) - {"link"})):
            return builder
        try:
            model = replace(builder, options=options | unresolved).build_model(training)
        except InputError:
            # The first fit reports the cause.
            return builder
        resolved = get_specification(model).options
        return replace(builder, options=options | {name: resolved[name] for name in unresolved})

    def build_model(self, records: Records) -> CountModel[CountResults]:
        panel = Panel(records, self.fit_design(records), self.schema)
        model = self.model_class(panel, **self.options)
        mark_automatic(model, self.automatic_names)
        return model


class FoldOutcome(NamedTuple):
    """Each origin's table has shape (steps, series, columns). `errors` maps origins to messages."""

    params: dict[str, float]
    tables: list[Array]
    errors: dict[int, str]


@dataclass(frozen=True)
class Fold:
    """`records` are the training and then the test periods, from `start_index` of the sample."""

    builder: ModelBuilder
    records: Records
    start_index: int
    origins: range
    horizon: int
    alpha: float
    repetitions: int | None
    seed: int
    fit_options: Options

    def fit_model(self, warm_start: dict[str, float] | None) -> CountResults:
        model = self.builder.build_model(self.records[: self.origins[0]])
        if warm_start is not None and list(warm_start) == model.param_names:
            options: Options = self.fit_options | {"start_params": warm_start}
            try:
                with collect_warnings():
                    results = model.fit(**options)
            except InputError:
                results = None
            if results is not None and results.converged:
                for message in get_fit(results).notes:
                    warn(message, WorkflowWarning)
                return results
        return model.fit(**self.fit_options)

    def run(self, warm_start: dict[str, float] | None) -> FoldOutcome:
        results = self.fit_model(warm_start)
        fit = get_fit(results)
        full_model = get_specification(results.model).clone_with_data(
            fit.panel.with_records(self.records)
        )
        process: CountProcess = get_specification(full_model).process
        tables = []
        errors = {}
        for origin in self.origins:
            observed = process.sample.panel.counts[origin : origin + self.horizon]
            tables.append(np.full((*observed.shape, len(BACKTEST_COLUMNS)), np.nan))
            tables[-1][..., _OBSERVED_COLUMN] = observed
            try:
                self._fill_forecast_table(process, fit.params, origin, tables[-1])
            except InputError as error:
                errors[self.start_index + origin] = str(error)
        params = dict(zip(fit.space.names, fit.params.tolist(), strict=True))
        return FoldOutcome(params, tables, errors)

    def _fill_forecast_table(
        self, full_process: CountProcess, params: Array, origin: int, table: Array
    ) -> None:
        """Fill `table` as far as the model allows; some fits have means but no distribution."""
        observed = table[..., _OBSERVED_COLUMN].copy()
        panel = full_process.sample.panel
        # The forecasting process never holds a count from the origin on.
        past_counts = np.where(np.arange(len(panel.time))[:, None] < origin, panel.counts, np.nan)
        process = with_counts(full_process, past_counts)
        covariates = panel.covariates[origin : origin + len(table)]
        simulator = process.build_simulator(
            params, process.compute_state(params, origin), covariates
        )
        rng = np.random.default_rng([self.seed, self.start_index + origin])
        paths = resolve_path_count(self.repetitions, self.horizon * panel.layout.size)
        predictive = simulator.predict(paths, draw_seed(rng))
        table[..., _MEAN_COLUMN] = predictive.mean
        marginal = predictive.distribution
        probabilities = {"median": 0.5, "lower": self.alpha / 2, "upper": 1 - self.alpha / 2}
        for name, probability in probabilities.items():
            table[..., BACKTEST_COLUMNS.index(name)] = marginal.quantile(probability)
        table[..., _RANKED_PROBABILITY_COLUMN] = compute_ranked_probability_score(
            marginal, observed
        )
        logpmfs = marginal.logpmf(np.nan_to_num(observed))
        imprecise_mask = marginal.is_empirical | (logpmfs < _MIN_LOG_PROBABILITY)
        imprecise_mask[0] = False
        joint_logpmfs = np.zeros(len(table))
        if panel.layout.modes or imprecise_mask.any():
            distributions = [process.build_distribution(params)[origin : origin + 1]]
            if np.isnan(distributions[0].mean).any():
                # Only the simulator has the imputed value for a series that has ended.
                distributions = [next(iter(simulator.iter_path_distributions(1, rng)))]
            if len(table) > 1:
                distributions += list(
                    simulator.iter_path_distributions(min(paths, _MAX_MIXTURE_PATHS), rng)
                )[1:]
            mixture_logpmfs, joint_logpmfs = _compute_mixture_logpmf(
                process, params, distributions, observed
            )
            logpmfs = np.where(imprecise_mask, mixture_logpmfs, logpmfs)
        if panel.upper is not None:
            upper = panel.upper[origin : origin + len(table)]
            if (censored_mask := upper > observed).any():
                bounds = (np.where(censored_mask, bound, 0) for bound in (observed, upper))
                logpmfs = np.where(
                    censored_mask,
                    np.maximum(marginal.interval_logprob(*bounds), _MIN_LOG_PROBABILITY),
                    logpmfs,
                )
                table[censored_mask, _RANKED_PROBABILITY_COLUMN] = np.nan
        table[..., _LOG_COLUMN] = np.where(np.isnan(observed), np.nan, -logpmfs)
        table[..., _JOINT_LOG_COLUMN] = np.where(
            np.isnan(observed), np.nan, -joint_logpmfs[:, None]
        )


def _compute_mixture_logpmf(
    process: CountProcess,
    params: Array,
    distributions: list[ConditionalDistribution],
    observed: Array,
) -> tuple[Array, Array]:
    """Return the marginal and joint log-probabilities, averaged over the simulated paths."""
    averages = []
    for distribution, counts in zip(distributions, observed, strict=True):
        repeated = np.tile(counts, (len(distribution.mean), 1))
        logpmfs = np.column_stack(
            [
                distribution.logpmf(np.nan_to_num(repeated)),
                process.joint_logpmf(params, distribution, repeated),
            ]
        )
        with np.errstate(divide="ignore"):
            averages.append(special.logsumexp(logpmfs, axis=0) - np.log(len(logpmfs)))
    table = np.array(averages)
    return table[:, :-1], table[:, -1]


def _run_fold(warm_start: dict[str, float] | None, fold: Fold) -> Attempt[FoldOutcome]:
    return run_attempt(fold.run, warm_start)


def _assemble_tables(
    panel: Panel, folds: list[Fold], attempts: list[Attempt[FoldOutcome]]
) -> BacktestTables:
    time = panel.time.index
    layout = panel.layout
    steps: list[int] = []
    targets: list[int] = []
    errors: dict[int, str] = {}
    values = []
    fits = {}
    for fold, outcome in zip(folds, attempts, strict=True):
        origins = [fold.start_index + origin for origin in fold.origins]
        if outcome.error is not None:
            errors |= dict.fromkeys(origins, outcome.error)
            continue
        params, tables, fold_errors = outcome.value
        fits[origins[0] - 1] = {**params, "warnings": outcome.warnings}
        errors |= fold_errors
        for origin, table in zip(origins, tables, strict=True):
            steps += range(1, len(table) + 1)
            targets += range(origin, origin + len(table))
            values.append(table)
    order = np.lexsort([targets, steps])
    periods, horizons = (
        np.repeat(np.array(column)[order], layout.size) for column in (targets, steps)
    )
    series_labels = layout.columns[np.tile(np.arange(layout.size), len(order))]
    levels = [
        horizons,
        time[periods],
        *(series_labels.get_level_values(mode) for mode in layout.modes),
    ]
    index = pd.MultiIndex.from_arrays(levels, names=["horizon", time.name or "time", *layout.modes])
    table = pd.DataFrame(
        np.concatenate(values)[order].reshape(len(index), -1), index, BACKTEST_COLUMNS
    )
    if panel.upper is not None:
        table.insert(1, OBSERVED_UPPER_COLUMN, panel.upper[periods, 0])
    failures = pd.DataFrame(
        {"error": list(errors.values())}, time[[row - 1 for row in errors]].rename("origin")
    )
    fit_table = pd.DataFrame(list(fits.values()), time[list(fits)].rename("origin"))
    forecasts = table if layout.modes else table.drop(columns="joint_log")
    return BacktestTables(forecasts, fit_table, failures, layout)


class ProcessBacktestRunner(BacktestRunner):
    """Runs the first fold, and then the others in parallel, starting from its estimates."""

    def __init__(self, specification: Specification[CountProcess]) -> None:
        self._specification = specification
        self._panel = specification.process.sample.panel

    @property
    @override
    def time(self) -> TimeAxis:
        return self._panel.time

    @property
    @override
    def series_count(self) -> int:
        return self._panel.layout.size

    @property
    @override
    def hold_back(self) -> int:
        return self._specification.process.sample.hold_back

    def _build_folds(self, origins: range, options: BacktestOptions) -> list[Fold]:
        fit_options = validate_fit_options(self._specification.model_class, options.fit_options)
        # Each origin would only list this error among its failures.
        resolve_path_count(options.repetitions, options.horizon * self.series_count)
        seed = draw_seed(options.rng)

        def get_window_start(origin: int) -> int:
            return 0 if options.window is None else origin - options.window

        records = self._panel.records
        training = records[get_window_start(origins[0]) : origins[0]]
        builder = ModelBuilder.from_specification(self._specification, training)
        folds = []
        for fold_origins in batched(origins, options.refit_interval, strict=False):
            start_index = get_window_start(fold_origins[0])
            stop_index = fold_origins[-1] + 1
            records_stop = fold_origins[-1] + options.horizon + self._panel.design.max_lead
            folds.append(
                Fold(
                    builder=builder,
                    records=records[start_index:records_stop],
                    start_index=start_index,
                    origins=range(
                        fold_origins[0] - start_index, stop_index - start_index, origins.step
                    ),
                    horizon=options.horizon,
                    alpha=options.alpha,
                    repetitions=options.repetitions,
                    seed=seed,
                    fit_options=fit_options,
                )
            )
        return folds

    @override
    def run_folds(self, origins: range, options: BacktestOptions) -> BacktestTables:
        folds = self._build_folds(origins, options)
        attempts = [_run_fold(None, folds[0])]
        warm_start = attempts[0].value.params if attempts[0].error is None else None
        attempts += parallel_map(partial(_run_fold, warm_start), folds[1:], *options.workers)
        report_attempts(attempts, "fits", "fits")
        errors = [
            message
            for attempt in attempts
            if attempt.error is None
            for message in attempt.value.errors.values()
        ]
        if errors:
            warn(
                f"{len(errors):,} origins lack forecasts or scores; see .failures. {errors[0]}",
                WorkflowWarning,
            )
        return _assemble_tables(self._panel, folds, attempts)
