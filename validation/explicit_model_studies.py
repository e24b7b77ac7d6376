"""Studies of the size of tests and the coverage of intervals for explicitly specified models."""

import itertools
import warnings

import numpy as np
import pandas as pd

import countmodels as cm
import countmodels.formula.api as cmf
from study import (
    Study,
    build_paper_model,
    run_trials,
    select_columns,
)


def simulate_counts(baseline, kind, rng):
    """Simulate counts with mean `baseline`, independently of the package."""
    if kind == "independent":
        return rng.poisson(baseline)
    if kind == "overdispersed":
        return rng.negative_binomial(5, 5 / (5 + baseline))
    counts = []
    level = 1.0
    for mean in np.r_[np.full(50, baseline[0]), baseline]:
        counts.append(rng.poisson(mean * level))
        level = 0.4 + 0.3 * counts[-1] / mean + 0.3 * level
    return np.array(counts[50:])


def to_monthly_frame(counts):
    return pd.DataFrame({"y": counts}, pd.period_range("1980-01", periods=len(counts), freq="M"))


def call_and_detect_warning(function):
    """Return the result of `function()`, and whether it issued a warning."""
    with warnings.catch_warnings(record=True) as warning_list:
        warnings.simplefilter("always")
        return function(), bool(warning_list)


def tabulate_event_rates(trial, designs, runs, seed, n_jobs):
    """Tabulate, for each design, the percentage of runs with each event of `trial`."""
    rows = {}
    for design in designs:
        outcomes = run_trials(lambda rng, design=design: trial(rng, *design), runs, seed, n_jobs)
        rows[design], seed = 100 * pd.DataFrame(outcomes).astype(float).mean(), seed + 1
    return pd.DataFrame(rows).T


def run_joint_test_trial(rng, design):
    """Run a joint test under the null hypothesis, at T = 60."""
    kind, family = ("overdispersed", "negbin") if "negbin" in design else ("INGARCH", "poisson")
    kind = "independent" if "independent" in design else kind
    counts = np.column_stack([simulate_counts(np.full(60, 8), kind, rng) for _ in range(4)])
    options = {"link": "log", "family": family}
    frame = to_monthly_frame(counts[:, 0])
    if "negbin" in design or "independent" in design:
        options |= {"mean_lags": 0} if design.startswith("months") else {"mean_effects": "none"}

    def run_test():
        if design.startswith("months, INAR"):
            return (
                build_paper_model(cmf.inar, "y ~ season(12)", frame, link="log")
                .fit()
                .test_causality()
            )
        if design.startswith("months"):
            return (
                build_paper_model(cmf.ingarch, "y ~ season(12)", frame, **options)
                .fit()
                .test_causality()
            )
        if design == "Granger, MatrixINAR":
            return (
                build_paper_model(cm.MatrixINAR, counts.reshape(-1, 2, 2)).fit().test_row_effects()
            )
        return (
            build_paper_model(cm.TensorINGARCH, counts, **options)
            .fit()
            .test_causality(mode="series")
        )

    outcome, warned = call_and_detect_warning(run_test)
    return {"size": outcome.pvalue < 0.05, "warned": warned}


def joint_tests(runs=500, n_jobs=-1):
    kinds = ("INGARCH", "independent", "negbin")
    names = [f"{test}, {kind}" for test in ("months", "Granger") for kind in kinds]
    designs = [(name,) for name in [*names, "months, INAR", "Granger, MatrixINAR"]]
    return tabulate_event_rates(run_joint_test_trial, designs, runs, 1500, n_jobs)


def run_false_alarm_trial(rng, coefficient, training):
    counts = cm.INAR.simulate_from([1, coefficient], 3 * training, rng=rng).to_numpy()

    def build_monitor():
        results = build_paper_model(cm.INAR, counts[:training]).fit()
        return results.monitor(2 * training, 0.25, replications=39, rng=rng)

    monitor, warned = call_and_detect_warning(build_monitor)
    return {"false alarms": monitor.update(counts[training:]).alarm, "warned": warned}


def default_monitors(runs=1000, n_jobs=-1):
    designs = list(itertools.product((0.3, 0.8), (40, 150, 600)))
    return tabulate_event_rates(run_false_alarm_trial, designs, runs, 1600, n_jobs)


def run_missing_values_trial(rng, link, missing_count):
    truth = [0.4 if link == "log" else 3, 0.8]
    options = {"link": link, "mean_lags": 0}
    counts = cm.INGARCH.simulate_from(truth, 201, rng=rng, **options).to_numpy(float)
    observed_counts = np.r_[counts[: 200 - missing_count], np.full(missing_count, np.nan)]
    results, warned = call_and_detect_warning(
        build_paper_model(cm.INGARCH, observed_counts, missing="skip", **options).fit
    )
    lower, upper = (
        results.get_forecast(repetitions=2000, parameter_uncertainty=False).conf_int().iloc[0]
    )
    return {"coverage": lower <= counts[-1] <= upper, "warned": warned}


def missing_value_intervals(runs=1000, n_jobs=-1):
    designs = list(itertools.product(("identity", "log", "multiplicative"), (1, 5)))
    return tabulate_event_rates(run_missing_values_trial, designs, runs, 1700, n_jobs)


def run_bootstrap_trial(rng, design, periods):
    truth = {"weak": [2, 0.3], "strong": [1, 0.8], "with a mean lag": [1, 0.3, 0.6]}[design]
    options = {"mean_lags": len(truth) - 2}
    counts = cm.INGARCH.simulate_from(truth, periods, rng=rng, **options)
    results, fit_warned = call_and_detect_warning(
        build_paper_model(cm.INGARCH, counts, **options).fit
    )
    bootstrap, warned = call_and_detect_warning(lambda: results.bootstrap(199, rng=rng))
    intervals = bootstrap.conf_int()
    covered = (intervals[0] <= truth) & (truth <= intervals[1])
    return {
        **covered.add_prefix("coverage, "),
        "bootstrap warned": warned,
        "fit warned": fit_warned,
    }


def bootstrap_intervals(runs=500, n_jobs=-1):
    designs = list(itertools.product(("weak", "strong", "with a mean lag"), (50, 100, 200, 500)))
    return tabulate_event_rates(run_bootstrap_trial, designs, runs, 1800, n_jobs)


STUDIES = [
    Study(joint_tests, ["design"]),
    Study(default_monitors, ["coefficient", "training periods"], select_columns("false alarms")),
    Study(missing_value_intervals, ["link", "missing values"], select_columns("coverage")),
    Study(
        bootstrap_intervals,
        ["design", "T"],
        select_columns(
            "coverage, Intercept",
            "coverage, obs.L1",
            "coverage, mean.L1",
            "bootstrap warned",
            "fit warned",
        ),
    ),
]
