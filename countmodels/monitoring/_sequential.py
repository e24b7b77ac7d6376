"""A detector with the critical value that limits its false alarm probability to alpha."""

import numbers
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countmodels._utils._exceptions import InputError, SmallSampleWarning, warn
from countmodels._utils._parallel import ResamplingOptions, run_replicates
from countmodels._utils._typing import Array
from countmodels._utils._validation import (
    validate_choice,
    validate_element_count,
    validate_integer,
    validate_significance_level,
)
from countmodels.diagnostics._bootstrap import run_randomized_bootstrap
from countmodels.diagnostics._familywise import MIN_REPLICATIONS, FamilyWiseTest
from countmodels.diagnostics._linearized import FiniteDifferencePlan
from countmodels.diagnostics._outcomes import compute_bootstrap_critical_value
from countmodels.diagnostics._pgf import build_quadrature, validate_pgf_weight
from countmodels.estimation._maximize import FitOptions
from countmodels.monitoring._detectors import (
    ConditionalDetector,
    Detector,
    DetectorSums,
    MarginalDetector,
    MonitorReplicate,
)
from countmodels.monitoring._open_ended import check_long_run, extrapolate_sums
from countmodels.monitoring._residuals import ResidualDetector
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasBinomialThinning

# The pairs bootstrap has the nominal size once training periods * (1 - coefficient) reach this.
_MIN_PAIRS_EFFECTIVE_SIZE = 100
# The default weight is this multiple of the mean count.
_DEFAULT_WEIGHT_FACTOR = 3
# The quadrature resolves counts up to this multiple of the largest training count.
_MAX_COUNT_FACTOR = 10


class Totals(NamedTuple):
    """Sums over the training and the later periods, cached so that an update is incremental."""

    training_sums: DetectorSums
    monitoring_sums: DetectorSums


@dataclass(frozen=True)
class SequentialTest:
    """A detector and its critical value, calibrated on the first `training` rows of a process."""

    params: Array
    detector: ConditionalDetector | MarginalDetector | ResidualDetector
    training_length: int
    critical_value: float
    alpha: float
    open_ended: bool

    def compute_totals(self, process: CountProcess, stop: int) -> Totals:
        process = process.as_monitored(self.training_length)
        summands = self.detector.compute_summands(process, self.params, slice(stop))
        training_sums = summands.select_periods(slice(self.training_length))
        monitoring_sums = summands.select_periods(slice(self.training_length, None))
        return Totals(training_sums.compute_total(), monitoring_sums.compute_total())

    def advance(
        self, process: CountProcess, previous_totals: Totals, rows: slice
    ) -> tuple[Array, Totals]:
        """Return the detector path over `rows`, with time as the first axis, and the new totals."""
        process = process.as_monitored(self.training_length)
        monitoring_sums = previous_totals.monitoring_sums.add_sums(
            self.detector.compute_summands(process, self.params, rows).compute_running_totals()
        )
        totals = Totals(
            previous_totals.training_sums,
            monitoring_sums.select_periods(slice(-1, None)).compute_total(),
        )
        return self.detector.compute_path(previous_totals.training_sums, monitoring_sums).T, totals


class MonitorOptions(NamedTuple):
    """The arguments of `monitor`."""

    gamma: float
    alpha: float
    method: str | None
    weight: float | None
    open_ended: bool


def _compute_max_detector(
    detector: Detector, replicate: MonitorReplicate, open_ended: bool, rng: Generator
) -> Array:
    """Return the maximum absolute value of each series' detector path."""
    training_sums = replicate.summands.select_periods(
        slice(replicate.training_length)
    ).compute_total()
    monitoring_sums = replicate.summands.select_periods(slice(replicate.training_length, None))
    paths = [detector.compute_path(training_sums, monitoring_sums.compute_running_totals())]
    if open_ended:
        paths.append(
            detector.compute_path(
                training_sums, extrapolate_sums(monitoring_sums, replicate.compute_drift(), rng)
            )
        )
    return np.abs(np.concatenate(paths, axis=-1)).max(axis=-1)


def _get_pairs_coefficient(fit: Fit[CountProcess], method: str | None) -> float | None:
    if method in ("parametric", "refit"):
        return None
    coefficient = None
    if isinstance(fit.process, HasBinomialThinning):
        coefficient = fit.process.estimate_thinning_probability(fit.params, fit.options)
    if coefficient is None and method == "pairs":
        raise InputError("method='pairs' needs a binomial INAR(1) without covariates.")
    if coefficient is None or fit.nobs * (1 - coefficient) >= _MIN_PAIRS_EFFECTIVE_SIZE:
        return coefficient
    if method is None:
        return None
    warn(
        f"With {fit.nobs} training periods as persistent as these, method='pairs' gives too many "
        "false alarms. Use the default.",
        SmallSampleWarning,
    )
    return coefficient


def _calibrate_univariate(
    fit: Fit[CountProcess],
    extended_process: CountProcess,
    options: MonitorOptions,
    resampling: ResamplingOptions,
) -> tuple[ConditionalDetector | MarginalDetector, float]:
    counts = fit.panel.approximate_counts
    period_count = len(extended_process.sample.panel.time)
    coefficient = _get_pairs_coefficient(fit, options.method)
    training_length = len(counts)
    weight = (
        _DEFAULT_WEIGHT_FACTOR * np.nanmean(counts)
        if options.weight is None
        else validate_pgf_weight(options.weight)
    )
    nodes, weights = build_quadrature(_MAX_COUNT_FACTOR * np.nanmax(counts), weight)
    validate_element_count(4 * len(nodes) * period_count, "A monitor", "Use fewer periods.")
    if coefficient is not None:
        marginal = MarginalDetector(nodes, weights, options.gamma, coefficient)
        resample = marginal.build_pairs_bootstrap(counts[:, 0], period_count - training_length)
        draws, _ = run_replicates(
            lambda rng: _compute_max_detector(marginal, resample(rng), options.open_ended, rng),
            resampling,
        )
        return marginal, compute_bootstrap_critical_value(draws, options.alpha)
    detector = ConditionalDetector(
        nodes, weights, options.gamma, extended_process.sample.hold_back > 0
    )

    def compute_statistic(process: CountProcess, params: Array, rng: Generator) -> Array:
        process = process.as_monitored(training_length)
        summands = detector.compute_summands(process, params, slice(None))
        monitoring_rows = slice(training_length, None)

        def compute_drift() -> Array:
            # At the parameters that drew the counts, the residuals have mean zero.
            noise = detector.compute_summands(process, fit.params, monitoring_rows)
            return (summands.select_periods(monitoring_rows).values - noise.values).mean(axis=1)

        return _compute_max_detector(
            detector,
            MonitorReplicate(summands, training_length, compute_drift),
            options.open_ended,
            rng,
        )

    draws, _ = run_randomized_bootstrap(
        fit, compute_statistic, fit.options, resampling, extended_process
    )
    return detector, compute_bootstrap_critical_value(draws, options.alpha)


def _get_refit_options(fit: Fit[CountProcess], method: str | None) -> FitOptions | None:
    """Return the options that refit a replicate, or None if a scoring step suffices."""
    # A scoring step would not keep linear restrictions.
    is_refit = method == "refit" or bool(fit.refit_options.restrictions)
    return fit.options and fit.process.get_replicate_options(fit.options, is_refit)


def _calibrate_multivariate(
    fit: Fit[CountProcess],
    extended_process: CountProcess,
    options: MonitorOptions,
    resampling: ResamplingOptions,
) -> ResidualDetector:
    """Return the detector, with limits scaled so that its critical value is 1."""
    if options.method == "pairs" or options.weight is not None:
        raise InputError(
            "weight and method='pairs' apply only to a monitor of one series. Omit them."
        )
    validate_integer("replications", resampling.replications, MIN_REPLICATIONS)
    detector = ResidualDetector.from_sample(fit.process.sample, options.gamma)
    training_length = len(fit.panel.time)
    refit_options = _get_refit_options(fit, options.method)
    differences = FiniteDifferencePlan.from_fit(fit) if fit.options and not refit_options else None
    pass_count = 0 if differences is None else len(differences.perturbations)
    validate_element_count(
        (4 + pass_count) * extended_process.sample.counts.size, "A monitor", "Use fewer periods."
    )

    def compute_statistic(process: CountProcess, params: Array, rng: Generator) -> Array:
        replicate = detector.build_replicate(
            process, params, fit.params, differences, training_length, rng
        )
        return _compute_max_detector(detector, replicate, options.open_ended, rng)[
            detector.monitored_mask
        ]

    draws, _ = run_randomized_bootstrap(
        fit, compute_statistic, refit_options, resampling, extended_process
    )
    if (len(draws) + 1) * options.alpha < 1 - 1e-9:
        raise InputError(
            f"Only {len(draws)} replicates succeeded, too few for alpha={options.alpha:g}. "
            "Increase replications."
        )
    limits = np.full(len(detector.critical_values), np.nan)
    limits[detector.monitored_mask] = FamilyWiseTest.from_replicates(draws).compute_critical_values(
        options.alpha
    )
    return replace(detector, critical_values=limits)


def calibrate_monitor(
    fit: Fit[CountProcess],
    extended_process: CountProcess,
    options: MonitorOptions,
    resampling: ResamplingOptions,
) -> SequentialTest:
    """Bootstrap the critical value of a detector.

    `extended_process` spans the sample and the horizon; or, without one, twice the sample.
    """
    alpha = validate_significance_level(options.alpha, resampling.replications)
    gamma = options.gamma
    if not isinstance(gamma, numbers.Real) or not 0 <= float(gamma) < 0.5:
        raise InputError(f"gamma must be at least 0 and below 0.5, got {gamma!r}.")
    if options.method is not None:
        validate_choice("method", options.method, ("pairs", "parametric", "refit"))
    options = options._replace(gamma=float(gamma), alpha=alpha)
    training_length = len(fit.panel.time)
    if options.open_ended:
        check_long_run(extended_process, fit.params, training_length)
    if fit.panel.layout.modes:
        residual_detector = _calibrate_multivariate(fit, extended_process, options, resampling)
        return SequentialTest(
            fit.params, residual_detector, training_length, 1.0, alpha, options.open_ended
        )
    detector, critical_value = _calibrate_univariate(fit, extended_process, options, resampling)
    return SequentialTest(
        fit.params, detector, training_length, critical_value, alpha, options.open_ended
    )
