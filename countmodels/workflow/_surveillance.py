"""Running an outbreak detector through a sample, with periodic refits."""

from typing import NamedTuple

import numpy as np

from countmodels._utils._exceptions import InputError, SpecificationWarning, WorkflowWarning, warn
from countmodels._utils._typing import Array
from countmodels.core._specification import Specification, get_specification
from countmodels.estimation._maximize import FitOptions
from countmodels.monitoring._baseline import BaselineFit
from countmodels.monitoring._episodes import (
    CLASSIFICATION_PROBABILITY,
    ClassifiedFit,
    evaluate_new_periods,
    fit_and_classify,
)
from countmodels.monitoring._false_discovery_rate import compute_fdr_thresholds
from countmodels.process._protocols import CountProcess

# By default a fit is reused until its sample could grow by this proportion.
_REFIT_GROWTH = 0.1
# An outbreak has become the new baseline once it fills this proportion of the last year.
_LEVEL_SHIFT_PROPORTION = 0.8


class DetectorSettings(NamedTuple):
    """The validated arguments of `detect_outbreaks`. `start` is a row index."""

    start: int
    alpha: float
    fdr: float | None
    min_count: int
    window: int
    refit_every: int | None
    periods_per_year: int
    estimator: str
    fixed: dict[str, float]


class DetectorProgress(NamedTuple):
    """The state that the fit before row `origin` inherits from earlier fits.

    `outbreak_mask` covers the rows before `origin`, unless this is the first fit. `level_starts`
    holds the row at which each series' present level began.
    """

    origin: int
    outbreak_mask: Array | None
    level_starts: Array


class OutbreakDetector:
    def __init__(
        self, specification: Specification[CountProcess], settings: DetectorSettings
    ) -> None:
        self._specification = specification
        self._settings = settings
        self._panel = specification.process.sample.panel
        self._options = FitOptions(settings.estimator, fixed=settings.fixed)
        self._warnings: dict[type[Warning], str] = {}

    def _build_process(
        self, window_start: int, stop: int, **inferred_options: object
    ) -> CountProcess:
        panel = self._panel.slice_periods(window_start, stop)
        return get_specification(
            self._specification.clone_with_reset_options(panel, **inferred_options)
        ).process

    def _build_dropped_mask(self, level_starts: Array, window_start: int, origin: int) -> Array:
        return np.arange(window_start, origin)[:, None] < level_starts

    def _fit_window(
        self, process: CountProcess, window_start: int, progress: DetectorProgress
    ) -> tuple[ClassifiedFit, Array]:
        """Return the fit, and `level_starts` moved to the start of any persistent outbreak."""
        origin, previous_mask, level_starts = progress
        periods_per_year = self._settings.periods_per_year
        previous_mask = None if previous_mask is None else previous_mask[window_start:]
        classified_fit = fit_and_classify(
            process,
            self._options,
            previous_mask,
            self._build_dropped_mask(level_starts, window_start, origin),
        )
        observed_mask = ~np.isnan(process.sample.counts[-periods_per_year:])
        outbreak_counts = classified_fit.outbreak_mask[-periods_per_year:].sum(axis=0)
        level_shift_mask = (
            outbreak_counts > _LEVEL_SHIFT_PROPORTION * observed_mask.sum(axis=0)
        ) & (outbreak_counts > periods_per_year / 2)
        if not level_shift_mask.any() or origin - window_start <= periods_per_year:
            return classified_fit, level_starts
        level_starts = np.where(level_shift_mask, origin - periods_per_year, level_starts)
        outbreak_mask = classified_fit.outbreak_mask & ~level_shift_mask
        return fit_and_classify(
            process,
            self._options,
            outbreak_mask,
            self._build_dropped_mask(level_starts, window_start, origin),
        ), level_starts

    def _record_warnings(self, classified_fit: ClassifiedFit, origin: int) -> None:
        solution = classified_fit.solution
        period_text = f"before {self._panel.time.describe_row(origin)}"
        if solution is None and classified_fit.baseline_fit.has_events:
            message = (
                f"The non-outbreak counts {period_text} cannot be fitted, so a constant rate is "
                "used."
            )
            self._warnings.setdefault(WorkflowWarning, f"{message} Use a smaller model.")
        elif solution is not None and not solution.converged:
            message = f"The fit to the counts {period_text} did not converge. Use a smaller model."
            self._warnings.setdefault(WorkflowWarning, message)

    def _check_first_fit(self, process: CountProcess) -> None:
        """Raise on an invalid model, and warn of overdispersion, which causes false alarms."""
        baseline_fit = BaselineFit(
            process, self._options, np.zeros(process.sample.counts.shape, bool)
        )
        try:
            solution = baseline_fit.solve(None)
        except InputError as error:
            raise InputError(
                f"The periods before {self._panel.time.describe_row(self._settings.start)} cannot "
                f"be fitted. {error}"
            ) from None
        for _, message in (
            baseline_fit.process.list_warnings(solution.params, baseline_fit.space)
            if solution
            else ()
        ):
            if "overdispersed" in message:
                self._warnings[SpecificationWarning] = message

    def run(self, progress: DetectorProgress) -> tuple[Array, DetectorProgress]:
        """Return the means, thresholds and p-values from the origin on, shape (3, periods, series).

        Also return the progress of the last fit, which an update repeats.
        """
        settings = self._settings
        period_count = len(self._panel.time)
        tables = []
        while True:
            origin = progress.origin
            window_start = max(origin - settings.window, 0)
            process = self._build_process(window_start, origin)
            if progress.outbreak_mask is None:
                self._check_first_fit(process)
            classified_fit, level_starts = self._fit_window(process, window_start, progress)
            self._record_warnings(classified_fit, origin)
            refit_interval = settings.refit_every or max(
                int(_REFIT_GROWTH * (origin - window_start)), 1
            )
            stop = min(origin + refit_interval, period_count)
            full_process = self._build_process(window_start, stop, **process.get_inferred_options())
            predictive, pvalues, outbreak_probabilities = evaluate_new_periods(
                full_process,
                classified_fit,
                self._build_dropped_mask(level_starts, window_start, origin),
            )
            alphas = (
                settings.alpha
                if settings.fdr is None
                else compute_fdr_thresholds(pvalues, settings.fdr)
            )
            thresholds = np.maximum(predictive.compute_threshold(alphas), settings.min_count - 1)
            tables.append([predictive.distribution.mean, thresholds, pvalues])
            if stop == period_count:
                break
            padding = np.zeros((window_start, len(level_starts)), bool)
            progress = DetectorProgress(
                stop,
                np.vstack(
                    [
                        padding,
                        classified_fit.outbreak_mask,
                        outbreak_probabilities > CLASSIFICATION_PROBABILITY,
                    ]
                ),
                level_starts,
            )
        for category, message in self._warnings.items():
            warn(message, category)
        return np.concatenate(tables, axis=1), progress
