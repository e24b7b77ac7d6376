"""Simulation studies of each named model called with default options on overdispersed counts."""

from functools import partial

import numpy as np
import pandas as pd

import countmodels.formula.api as cmf
from study import (
    Study,
    run_trials,
    select_columns,
    tabulate_percentages,
)

PERIOD_COUNT = 120
TRUE_RATIO = 0.7
NEGBIN_SIZE = 5
# Each model's number of series.
SERIES_COUNTS = {
    "ingarch": 1,
    "nonlinear_ingarch": 1,
    "glarma": 1,
    "latent_arma": 1,
    "inar": 1,
    "bivariate_ingarch": 2,
    "bivariate_inar": 2,
    "threshold_inar": 1,
    "tensor_ingarch": 4,
    "matrix_inar": 4,
    "endemic_epidemic": 4,
}
# These cost ten times as much as the others in a study, so they get a fifth of its runs.
SLOW_COVERAGE = ("nonlinear_ingarch", "threshold_inar")
SLOW_SIZES = ("latent_arma", "threshold_inar")
# The weight of the last count in the level, for each design.
DEPENDENCE = {"independent": 0.0, "autocorrelated": 0.3}


def simulate_panel(rng, series_count, obs_weight, shared_size=None, period_count=PERIOD_COUNT):
    """Return a long frame, the next period's covariate, and 2,000 draws of its counts.

    Counts are negative binomial around a baseline of 10 to 30, which a binary covariate multiplies
    by `TRUE_RATIO`. `shared_size` is the size of a gamma shock that all series share.
    """
    covariate = rng.integers(0, 2, period_count + 1)
    baselines = np.linspace(30, 10, series_count) * TRUE_RATIO ** covariate[:, None]

    def draw_counts(means):
        if shared_size is not None:
            means = means * rng.gamma(shared_size, 1 / shared_size, (*means.shape[:-1], 1))
        return rng.poisson(means * rng.gamma(NEGBIN_SIZE, 1 / NEGBIN_SIZE, means.shape))

    counts = np.empty((period_count, series_count), int)
    levels = np.ones(series_count)
    for period, baseline in enumerate(baselines[:-1]):
        counts[period] = draw_counts(baseline * levels)
        levels = 1 - obs_weight + obs_weight * counts[period] / baseline
    units = np.tile(np.arange(series_count), period_count)
    frame = pd.DataFrame(
        {
            "period": np.arange(period_count).repeat(series_count),
            "unit": units,
            "row": units % 2,
            "column": units // 2,
            "x": covariate[:-1].repeat(series_count),
            "y": counts.ravel(),
        }
    )
    return frame, covariate[-1], draw_counts(np.tile(baselines[-1] * levels, (2000, 1)))


def fit_default(name, frame):
    """Fit the model `name`, with only the options that describe the data."""
    series_count = frame["unit"].nunique()
    options = {"time": "period"}
    if series_count > 1:
        options["modes"] = ["row", "column"] if name == "matrix_inar" else ["unit"]
    if name == "endemic_epidemic":
        options["weights"] = [(unit, (unit + 1) % series_count) for unit in range(series_count)]
    return getattr(cmf, name)("y ~ x", frame, **options).fit()


def compute_coverage(forecast, draws):
    lower, upper = forecast.conf_int().to_numpy().T
    return np.mean((lower <= draws) & (draws <= upper))


def run_coverage_trial(name, obs_weight, rng):
    frame, next_covariate, draws = simulate_panel(rng, SERIES_COUNTS[name], obs_weight)
    results = fit_default(name, frame)
    if name == "matrix_inar":
        # Its series are ordered by row, and then by column.
        draws = draws[:, [0, 2, 1, 3]]
    ratios = results.rate_ratios()
    is_covered = (ratios["lower"] <= TRUE_RATIO) & (ratios["upper"] >= TRUE_RATIO)
    forecast = results.get_forecast(1, {"x": [next_covariate]})
    return ratios["ratio"].median(), is_covered.mean(), compute_coverage(forecast, draws)


def default_coverage(runs=200, n_jobs=-1, names=SERIES_COUNTS):
    coverages = {}
    median_ratios = []
    for name in names:
        run_count = max(runs // 5, 1) if name in SLOW_COVERAGE else runs
        for design, obs_weight in DEPENDENCE.items():
            outcomes = pd.DataFrame(
                run_trials(partial(run_coverage_trial, name, obs_weight), run_count, 1, n_jobs),
                columns=["ratio", "coverage, rate ratio", "coverage, forecast"],
            )
            median_ratios.append(outcomes.pop("ratio").median())
            coverages[name, design] = outcomes
    return tabulate_percentages(coverages).assign(**{"median ratio": median_ratios})


def run_total_trial(name, rng):
    frame, next_covariate, draws = simulate_panel(rng, 10, 0.3, shared_size=10)
    forecast = fit_default(name, frame).get_forecast(1, {"x": [next_covariate]}).total()
    return {"coverage": compute_coverage(forecast, draws.sum(axis=1, keepdims=True))}


def default_totals(
    runs=100, n_jobs=-1, names=("tensor_ingarch", "endemic_epidemic", "matrix_inar")
):
    return tabulate_percentages(
        {name: run_trials(partial(run_total_trial, name), runs, 2, n_jobs) for name in names}
    )


def run_size_trial(name, rng):
    series_count = SERIES_COUNTS[name]
    frame, *_ = simulate_panel(rng, series_count, 0.3, period_count=PERIOD_COUNT + 24)
    is_training = frame["period"] < PERIOD_COUNT
    results = fit_default(name, frame[is_training])
    monitored_frame = frame[~is_training]
    monitor = results.monitor(24, exog=monitored_frame, replications=19, rng=rng).update(
        monitored_frame
    )
    return {
        "size, test_change": results.test_change(19, rng=rng).pvalue <= 0.05,
        "false alarms, monitor": monitor.alarm,
    }


def default_sizes(runs=250, n_jobs=-1, names=SERIES_COUNTS):
    outcomes = {}
    for name in names:
        run_count = max(runs // 5, 1) if name in SLOW_SIZES else runs
        outcomes[name] = run_trials(partial(run_size_trial, name), run_count, 3, n_jobs)
    return tabulate_percentages(outcomes)


STUDIES = [
    Study(
        default_coverage,
        ["model", "design"],
        select_columns("coverage, rate ratio", "coverage, forecast"),
    ),
    Study(default_totals, ["model"]),
    Study(default_sizes, ["model"]),
]
