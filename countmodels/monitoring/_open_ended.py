"""Monitoring without a horizon: the periods beyond any simulation, and covariates that drift."""

import numpy as np

from countmodels._utils._exceptions import (
    InputError,
    NonStationaryWarning,
    SpecificationWarning,
    warn,
)
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._panel import Panel
from countmodels.monitoring._detectors import DetectorSums
from countmodels.process._protocols import CountProcess, HasDynamics

# A detector varies on the scale t / (T + t), which runs from 1/2 to 1 after T periods. These are
# the further times, in units of T, at which it is drawn: densest where alarms are likeliest.
_EXTRAPOLATION_TIMES = 2 / np.linspace(1, 0, 500, endpoint=False)[1:] ** 2 - 2
_MIN_DRIFT_PERIODS = 40
# A mean may leave the prior range by this fraction of that range, plus rounding error.
_DRIFT_TOLERANCE = 0.01
_ROUNDING_TOLERANCE = 1e-9


def extrapolate_sums(
    monitoring_sums: DetectorSums, expected: Array, rng: np.random.Generator
) -> DetectorSums:
    """Extend the running totals of `monitoring_sums` to infinity, as a Brownian motion.

    It drifts by `expected` in each period, and has the covariance of the given values.
    """
    period_count = monitoring_sums.values.shape[-1]
    centred = (
        monitoring_sums.values - monitoring_sums.values.mean(axis=-1, keepdims=True)
    ).reshape(-1, period_count)
    root = np.asarray(np.linalg.qr(centred.T, "r")).T
    increments = rng.standard_normal((root.shape[1], len(_EXTRAPOLATION_TIMES))) * np.sqrt(
        np.diff(_EXTRAPOLATION_TIMES, prepend=0)
    )
    noise = (root @ increments.cumsum(axis=1)).reshape(*expected.shape, -1)
    total = monitoring_sums.compute_total()
    return total.add_sums(
        DetectorSums(
            noise + expected[..., None] * period_count * _EXTRAPOLATION_TIMES,
            total.observation_counts * _EXTRAPOLATION_TIMES,
        )
    )


def _format_drifting_covariates(panel: Panel, training_length: int) -> str:
    """Name the covariates whose mean in the last half of monitoring is out of the prior range."""
    exog = panel.covariates.exog
    middle = (training_length + len(exog)) // 2
    low = exog[:middle].min(axis=0)
    high = exog[:middle].max(axis=0)
    mean = exog[middle:].mean(axis=0)
    drift_mask = np.maximum(low - mean, mean - high) > _DRIFT_TOLERANCE * (
        high - low
    ) + _ROUNDING_TOLERANCE * np.abs(mean)
    return format_names(np.array(panel.design.names)[drift_mask.any(axis=0)], 4)


def check_long_run(extended_process: CountProcess, params: Array, training_length: int) -> None:
    """Raise InputError if a covariate is unbounded, and warn if the process is not stationary."""
    if names := _format_drifting_covariates(extended_process.sample.panel, training_length):
        raise InputError(
            f"horizon=None cannot be used with {names}, which is unbounded: any estimation error "
            "in its coefficient would eventually raise a false alarm. Pass a horizon."
        )
    if (
        isinstance(extended_process, HasDynamics)
        and not extended_process.build_dynamics(params).is_stationary
    ):
        warn(
            "The fit is not stationary, so with horizon=None the false alarm probability may "
            "exceed alpha, and detection will be slow. Pass a horizon, or fit a less persistent "
            "model.",
            NonStationaryWarning,
        )


def warn_of_drift(panel: Panel, training_length: int) -> None:
    if len(panel.time) - training_length >= _MIN_DRIFT_PERIODS and (
        names := _format_drifting_covariates(panel, training_length)
    ):
        warn(
            f"{names} has moved outside the range of its earlier values, so the probability of a "
            "false alarm exceeds alpha. Refit, and pass a horizon and exog= to the new monitor.",
            SpecificationWarning,
        )
