"""The correlations of the counts, compared with those of series simulated from the fit.

The simulations have the sample's length, covariates, missing values and censoring. Unlike the
stationary autocorrelations, they therefore share its seasonality and small-sample bias.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tsa.stattools import levinson_durbin

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import make_generator
from countmodels._utils._typing import Array, Seed
from countmodels._utils._validation import iter_chunks, validate_integer, validate_probability
from countmodels.estimation._moments import compute_column_means, compute_sample_autocorrelations
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, with_counts
from countmodels.process._simulators import build_sample_simulator

# A large panel gets fewer simulations, so that about this many counts are drawn.
_TARGET_DRAW_COUNT = 10_000_000
_MIN_SIMULATIONS = 99
_MAX_SIMULATIONS = 499
_MAX_LAGS = 1000
_DEFAULT_ACF_LAGS = 30
_DEFAULT_CCF_LAGS = 15


def _compute_acf(series_index: int, lags: int, counts: Array) -> Array:
    return compute_sample_autocorrelations(counts[:, [series_index]], lags)[0][:, 0]


def _compute_pacf(series_index: int, lags: int, counts: Array) -> Array:
    return levinson_durbin(np.r_[1, _compute_acf(series_index, lags, counts)], lags, isacov=True)[
        2
    ][1:]


def _compute_ccf(series_indices: list[int], lags: int, counts: Array) -> Array:
    """Return, at lag k, the correlation of the first series with the second k periods earlier."""
    target, source = np.nan_to_num(
        counts[:, series_indices] - compute_column_means(counts[:, series_indices])
    ).T
    scale = np.sqrt((target @ target) * (source @ source)) or np.inf
    return np.correlate(np.pad(target, lags), source) / scale


def _resolve_lag_count(fit: Fit[CountProcess], lags: int | None, default: int) -> int:
    max_lags = min(len(fit.panel.time) - fit.process.sample.hold_back - 1, _MAX_LAGS)
    lags = (
        max(min(default, fit.nobs // 4), 1) if lags is None else validate_integer("lags", lags, 1)
    )
    if lags > max_lags:
        raise InputError(f"lags must be at most {max_lags}, got {lags}.")
    return lags


def _compare_with_simulations(
    fit: Fit[CountProcess],
    correlate: Callable[[Array], Array],
    lags: range,
    alpha: float,
    rng: Seed,
) -> pd.DataFrame:
    process = fit.process
    params = fit.params
    random_generator = make_generator(rng)
    tail = validate_probability("alpha", alpha) / 2
    counts = process.sample.approximate_counts
    state = process.get_replicate_state(params)
    simulate = build_sample_simulator(process, params, state, fit.panel.covariates)
    simulated = [
        correlate(with_counts(process, path).sample.approximate_counts)
        for chunk in iter_chunks(
            int(np.clip(_TARGET_DRAW_COUNT / counts.size, _MIN_SIMULATIONS, _MAX_SIMULATIONS)),
            counts.size,
        )
        for path in simulate(chunk.stop - chunk.start, random_generator)
    ]
    lower, upper = np.quantile(simulated, [tail, 1 - tail], axis=0)
    columns = {"observed": correlate(counts), "model": np.mean(simulated, axis=0)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, pd.Index(lags, name="lag"))


def compare_acf(
    fit: Fit[CountProcess],
    series_index: int,
    lags: int | None,
    alpha: float,
    rng: Seed,
    is_partial: bool,
) -> pd.DataFrame:
    lags = _resolve_lag_count(fit, lags, _DEFAULT_ACF_LAGS)
    correlate = partial(_compute_pacf if is_partial else _compute_acf, series_index, lags)
    return _compare_with_simulations(fit, correlate, range(1, lags + 1), alpha, rng)


def compare_ccf(
    fit: Fit[CountProcess], series_indices: list[int], lags: int | None, alpha: float, rng: Seed
) -> pd.DataFrame:
    lags = _resolve_lag_count(fit, lags, _DEFAULT_CCF_LAGS)
    return _compare_with_simulations(
        fit, partial(_compute_ccf, series_indices, lags), range(-lags, lags + 1), alpha, rng
    )
