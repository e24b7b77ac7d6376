"""The covariances of a vector autoregression whose `effects` are (lags, series, series)."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count

# The cost is cubic in the number of states.
_MAX_STATES = 2500


def compute_forecast_variances(
    effects: Array, lags: tuple[int, ...], steps: int, error_covariances: Iterable[Array]
) -> Array:
    """Return the variances, (steps, series), from each period's one-step error covariance."""
    active_lags = [(lag, matrix) for lag, matrix in zip(lags, effects, strict=True) if lag < steps]
    series_count = effects.shape[1]
    max_lag = max((lag for lag, _ in active_lags), default=1)
    validate_element_count(
        (max_lag * series_count) ** 2, "The forecasts' covariance", "Use fewer steps."
    )
    # A ring buffer of the covariances of the last `max_lag` periods.
    recent = np.zeros((max_lag, series_count, max_lag, series_count))
    variances = []
    for step, error_covariance in enumerate(error_covariances):
        cross_covariances = np.zeros((series_count, max_lag, series_count))
        covariance = error_covariance.copy()
        for lag, matrix in active_lags:
            cross_covariances += np.tensordot(matrix, recent[(step - lag) % max_lag], 1)
        for lag, matrix in active_lags:
            covariance += cross_covariances[:, (step - lag) % max_lag] @ matrix.T
        cross_covariances[:, step % max_lag] = covariance
        recent[step % max_lag] = cross_covariances
        recent[:, :, step % max_lag] = cross_covariances.transpose(1, 2, 0)
        variances.append(covariance.diagonal())
    return np.array(variances)


def compute_autocovariances(
    effects: Array, lags: tuple[int, ...], error_covariance: Array
) -> list[Array]:
    """Return the stationary Cov(X[t], X[t - k]) for each k below the longest lag."""
    series_count = len(error_covariance)
    state_count = lags[-1] * len(error_covariance)
    if state_count > _MAX_STATES:
        raise InputError(
            "Stationary covariances require the series count times the largest lag to be at most "
            f"{_MAX_STATES:,}, got {state_count:,}. Estimate them from a long simulate()."
        )
    companion = np.eye(state_count, k=-series_count)
    for lag, matrix in zip(lags, effects, strict=True):
        companion[:series_count, (lag - 1) * series_count : lag * series_count] = matrix
    state_covariance = linalg.solve_discrete_lyapunov(
        companion, np.pad(error_covariance, (0, state_count - series_count))
    )
    return np.hsplit(state_covariance[:series_count], lags[-1])


def compute_autocorrelations(
    effects: Array, lags: tuple[int, ...], error_covariance: Array, nlags: int
) -> Array:
    """Return the autocorrelations, (nlags + 1, series), by the Yule-Walker equations."""
    recent = compute_autocovariances(effects, lags, error_covariance)
    diagonals = [matrix.diagonal() for matrix in recent]
    while len(diagonals) <= nlags:
        next_autocovariance = np.hstack(list(effects)) @ np.vstack([recent[-lag] for lag in lags])
        recent = [*recent[1:], next_autocovariance]
        diagonals.append(next_autocovariance.diagonal().copy())
    return np.array(diagonals[: nlags + 1]) / diagonals[0]
