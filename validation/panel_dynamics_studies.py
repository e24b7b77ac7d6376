"""Coverage of the lag in short panels, and of `PooledLevel`'s effects under shared shocks."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import countmodels.formula.api as cmf
from study import Study, read_reference, run_trials, tabulate_percentages

BURN_IN_PERIODS = 50
FEEDBACK_LOG_RATIO = 0.2
POOLED_LOG_RATIO = 0.1
PLACEBO_SERIES_COUNT = 40
FEEDBACK_DESIGNS = {
    "Poisson": {},
    "overdispersed": {"dispersion": 0.3},
    "mean 0.5": {"mean": 0.5},
    "mean 300": {"mean": 300},
    "covariate, shocks, gaps": {"dispersion": 0.1, "has_covariate": True, "absent": 0.1},
    "lag 0.8": {"lag": 0.8},
}
COVARIATE_KINDS = ("common step", "common promotions", "staggered treatment", "own promotions")
DISTURBANCE_KINDS = ("none", "shared AR(0.8)", "shared trend", "unit AR(0.9)")


def draw_ar1(rng, shape, persistence, std):
    """Draw stationary AR(1) series along the first axis."""
    innovations = rng.normal(0, std * np.sqrt(1 - persistence**2), shape)
    innovations[0] /= np.sqrt(1 - persistence**2)
    return signal.lfilter([1], [1, -persistence], innovations, axis=0)


def build_long_frame(counts, times, **covariates):
    """Return a long frame from arrays that broadcast to the shape (periods, series) of `counts`."""
    period_count, series_count = counts.shape
    columns = {"y": counts} | covariates
    return pd.DataFrame(
        {"time": times.repeat(series_count), "unit": np.tile(np.arange(series_count), period_count)}
        | {name: np.broadcast_to(values, counts.shape).ravel() for name, values in columns.items()}
    )


def run_feedback_trial(
    period_count, rng, lag=0.5, mean=9, dispersion=0, has_covariate=False, absent=0
):
    """Simulate 200 entities, of which the median has `mean`, and fit one lag by default."""
    shape = (BURN_IN_PERIODS + period_count, 200)
    effects = rng.normal(0, 0.7, shape[1])
    log_rates = np.log(mean * (1 - lag)) + effects + np.zeros(shape)
    covariate = draw_ar1(rng, shape, 0.5, 0.6) + 0.3 * effects
    if has_covariate:
        log_rates += FEEDBACK_LOG_RATIO * covariate + rng.normal(0, 0.2, (shape[0], 1))
    counts = np.zeros(shape)
    for period, rates in enumerate(np.exp(log_rates)):
        factors = rng.gamma(1 / dispersion, dispersion, shape[1]) if dispersion else 1
        counts[period] = rng.poisson((lag * counts[period - 1] + rates) * factors)
    data = build_long_frame(
        counts[BURN_IN_PERIODS:], 2000 + np.arange(period_count), x=covariate[BURN_IN_PERIODS:]
    )
    data = data[rng.random(len(data)) >= absent]
    formula = "y ~ x" if has_covariate else "y ~ 1"
    results = cmf.panel_poisson(formula, data, entity="unit", time="time", obs_lags=1).fit()
    intervals = results.conf_int()
    lower, upper = intervals.loc["obs.L1"]
    outcome = {
        "coverage": lower <= lag <= upper,
        "power": lower > 0,
        "bias": results.params["obs.L1"] - lag,
        "size, Hansen": results.test_gof().pvalue <= 0.05,
    }
    if has_covariate:
        lower, upper = intervals.loc["x"]
        outcome["coverage, covariate"] = lower <= FEEDBACK_LOG_RATIO <= upper
        outcome["power, covariate"] = lower > 0
    return outcome


def feedback_lags(runs=200, n_jobs=-1):
    return tabulate_percentages(
        {
            (name, period_count): run_trials(
                partial(run_feedback_trial, period_count, **design), runs, 1, n_jobs
            )
            for name, design in FEEDBACK_DESIGNS.items()
            for period_count in (5, 8, 15)
        }
    )


def draw_covariate(rng, kind, period_count, series_count):
    """Draw a covariate of one `kind`, which broadcasts to (periods, series)."""
    periods = np.arange(period_count)[:, None]
    if kind == "common step":
        return 1.0 * (periods >= rng.integers(period_count // 3, 3 * period_count // 4))
    if kind == "staggered treatment":
        starts = rng.integers(period_count // 3, 2 * period_count // 3, series_count)
        return 1.0 * (periods >= starts) * (rng.permutation(series_count) % 2)
    shape = (period_count // 7 + 1, 1 if kind == "common promotions" else series_count)
    return 1.0 * (rng.random(shape) < 0.3).repeat(7, axis=0)[:period_count]


def fit_pooled_effect(counts, times, covariate):
    """Return the ratio and its 95% interval."""
    data = build_long_frame(counts, times, x=covariate)
    model = cmf.pooled_level("y ~ x", data, time="time", by="unit", missing="skip")
    return model.fit().rate_ratios().loc["x"]


def draw_disturbances(rng, kind, period_count, series_count):
    """Draw the disturbances of one `kind` to the log means."""
    progress = np.linspace(-0.5, 0.5, period_count)[:, None]
    if kind == "shared AR(0.8)":
        return draw_ar1(rng, (period_count, 1), 0.8, 0.2)
    if kind == "shared trend":
        return 0.6 * progress
    if kind == "unit AR(0.9)":
        return draw_ar1(rng, (period_count, series_count), 0.9, 0.2)
    return 0 * progress


def run_pooled_trial(covariate_kind, disturbance_kind, rng, series_count=40):
    is_monthly = "promotions" not in covariate_kind
    period_count = 72 if is_monthly else 210
    times = pd.date_range("2018-01-01", periods=period_count, freq="MS" if is_monthly else "D")
    covariate = draw_covariate(rng, covariate_kind, period_count, series_count)
    log_means = rng.normal(2.5, 0.6, series_count) + POOLED_LOG_RATIO * covariate
    log_means = log_means + draw_disturbances(rng, disturbance_kind, period_count, series_count)
    ratio, lower, upper = fit_pooled_effect(rng.poisson(np.exp(log_means)), times, covariate)
    return {
        "coverage": lower <= np.exp(POOLED_LOG_RATIO) <= upper,
        "power": lower > 1,
        "bias": np.log(ratio) - POOLED_LOG_RATIO,
    }


def pooled_effects(runs=200, n_jobs=-1):
    return tabulate_percentages(
        {
            (covariate, disturbance): run_trials(
                partial(run_pooled_trial, covariate, disturbance), runs, 2, n_jobs
            )
            for covariate in COVARIATE_KINDS
            for disturbance in DISTURBANCE_KINDS
        }
    )


def run_placebo_trial(table, covariate_kind, rng):
    """Give a random covariate to random series of the wide `table`, in a random window."""
    period_count = min(len(table), 210)
    start = rng.integers(len(table) - period_count + 1)
    window = table.iloc[start : start + period_count]
    counts = window.to_numpy()[:, rng.permutation(table.shape[1])[:PLACEBO_SERIES_COUNT]]
    covariate = draw_covariate(rng, covariate_kind, *counts.shape)
    ratio, lower, upper = fit_pooled_effect(counts, window.index, covariate)
    return {"size": not lower <= 1 <= upper, "bias": np.log(ratio)}


def pooled_placebos(runs=100, n_jobs=-1):
    outcomes = {}
    for name in ("hospital", "pasta"):
        table = read_reference(f"data/demand/{name}.csv")
        table = table.set_index(pd.to_datetime(table.pop("time"))).dropna(axis=1)
        for kind in COVARIATE_KINDS:
            trial = partial(run_placebo_trial, table, kind)
            outcomes[name, kind] = run_trials(trial, runs, 3, n_jobs)
    return tabulate_percentages(outcomes)


STUDIES = [
    Study(feedback_lags, ["design", "periods"]),
    Study(pooled_effects, ["covariate", "disturbance"]),
    Study(pooled_placebos, ["panel", "covariate"]),
]
