"""Studies of `fit_event_study` and `fit_synthetic_control`."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import countmodels as cm
from study import Study, read_reference, run_trials, tabulate_percentages

KEY_COLUMNS = {"entity": "entity", "time": "period"}
BURN_IN = 50
TRUE_RATIO = 0.8
# The pre-trend, as the total fall in the treated entities' log rate over the sample.
PRETREND = 0.5
PLACEBO_RATIO = 0.8


class Design(NamedTuple):
    """A simulated panel. `size_std` is the standard deviation of the entities' log sizes."""

    shocks: str
    treated_count: int
    entity_count: int = 40
    period_count: int = 20
    mean: float = 200
    size_std: float = 0.5
    absent_proportion: float = 0
    # The treated entities' multiple of the shocks' standard deviation, and their added loading.
    treated_scale: float = 1
    treated_loading: float = 0
    post_count: int = 6


EVENT_DESIGNS = {
    "no shocks": Design("none", 20),
    "AR(1)": Design("AR(1)", 20),
    "random walk": Design("random walk", 20),
    "factors": Design("factors", 20),
    "unequal sizes": Design("AR(1)", 20, size_std=1.5),
    "1 treated": Design("AR(1)", 1),
    "3 treated, unequal sizes": Design("random walk", 3, size_std=1.5),
    "noisier treated": Design("AR(1)", 10, treated_scale=2),
    "10 entities": Design("AR(1)", 5, entity_count=10),
    "all treated, 15% absent": Design("AR(1)", 40, absent_proportion=0.15),
    "mean 0.5": Design("AR(1)", 20, mean=0.5),
}
CONTROL_DESIGNS = {
    "no shocks": Design("none", 1, 21, 30),
    "AR(1)": Design("AR(1)", 1, 21, 30),
    "random walk": Design("random walk", 1, 21, 30),
    "factors": Design("factors", 1, 21, 30),
    "factors, extreme loadings": Design("factors", 1, 21, 30, treated_loading=2),
    "3 treated": Design("factors", 3, 23, 30),
    "4 donors": Design("AR(1)", 1, 5, 30),
    "5 earlier periods": Design("factors", 1, 21, 11),
    "100 earlier periods": Design("factors", 1, 11, 112, post_count=12),
    "unequal sizes, 15% absent": Design("AR(1)", 1, 21, 30, size_std=1.5, absent_proportion=0.15),
    "mean 2": Design("factors", 1, 21, 30, mean=2),
}


def simulate_autoregression(rng, coefficient, std, series_count, period_count):
    innovations = rng.normal(0, std, (series_count, BURN_IN + period_count))
    values = signal.lfilter([1], [1, -coefficient], innovations)
    return values[:, BURN_IN:] - (coefficient == 1) * values[:, [BURN_IN]]


def simulate_untreated_means(design, rng):
    """Return (entities, periods) means. The treated entities are first."""
    shape = (design.entity_count, design.period_count)
    coefficient, std = {
        "none": (0, 0),
        "AR(1)": (0.8, 0.06),
        "random walk": (1, 0.04),
        "factors": (0.5, 0.03),
    }[design.shocks]
    shocks = simulate_autoregression(rng, coefficient, std, *shape)
    shocks[: design.treated_count] *= design.treated_scale
    if design.shocks == "factors":
        loadings = rng.normal(0, 1, (design.entity_count, 2))
        loadings[: design.treated_count] += design.treated_loading
        factors = [simulate_autoregression(rng, value, 0.04, 1, shape[1])[0] for value in (1, 0.8)]
        shocks += loadings @ factors
    log_sizes = rng.normal(0, design.size_std, (design.entity_count, 1))
    common_shocks = simulate_autoregression(rng, 1, 0.05, 1, design.period_count)
    return design.mean * np.exp(log_sizes + common_shocks + shocks)


def build_frame(design, rng, means, **columns):
    entities, periods = np.indices(means.shape)
    columns |= {"entity": entities, "period": periods, "y": rng.poisson(means)}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame[rng.random(len(frame)) >= design.absent_proportion]


def is_covered(table, value, prefix=""):
    return (table[f"{prefix}lower"] <= value) & (value <= table[f"{prefix}upper"])


def run_event_trial(design, rng):
    untreated_means = simulate_untreated_means(design, rng)
    period_count = design.period_count
    adoption = np.full((design.entity_count, 1), 2 * period_count)
    adoption[: design.treated_count, 0] = rng.integers(5, period_count - 2, design.treated_count)
    event_times = np.arange(period_count) - adoption
    # The effect grows for five periods, and is larger for early adopters.
    growth = np.clip((event_times + 1) / 5, 0, 1) * (1.5 - adoption / period_count)
    means = untreated_means * TRUE_RATIO**growth
    frame = build_frame(design, rng, means, law=event_times >= 0)
    study = cm.fit_event_study("y ~ 1", frame, treatment="law", **KEY_COLUMNS)

    rows = tuple(study.by_row.index.to_frame().to_numpy().T)
    totals = pd.DataFrame({"treated": means[rows], "untreated": untreated_means[rows]})
    by_event_time = totals.groupby(study.by_row["event_time"].to_numpy()).sum()
    ratios = by_event_time["treated"] / by_event_time["untreated"]
    ratios = ratios.reindex(study.by_event_time.index, fill_value=1)
    treated_total, untreated_total = totals.sum()
    return {
        "coverage, overall": is_covered(study.att, treated_total / untreated_total),
        "coverage, avoided": is_covered(study.events_avoided, untreated_total - treated_total),
        "coverage, event times": is_covered(study.by_event_time, ratios).mean(),
        "coverage, band": is_covered(study.by_event_time, ratios, "band_").all(),
        "power": study.att["pvalue"] < 0.05,
        "pre-trend size": study.test_pretrends().pvalue <= 0.05,
    }


def run_pretrend_trial(design, rng):
    means = simulate_untreated_means(design, rng)
    periods = np.arange(design.period_count)
    means[: design.treated_count] *= np.exp(-PRETREND * periods / design.period_count)
    adoption = np.full((design.entity_count, 1), design.period_count)
    adoption[: design.treated_count, 0] = rng.integers(5, len(periods) - 2, design.treated_count)
    frame = build_frame(design, rng, means, law=periods >= adoption)
    options = {"treatment": "law", "window": (-len(periods), 0)}
    study = cm.fit_event_study("y ~ 1", frame, **options, **KEY_COLUMNS)
    return {"pre-trend power": study.test_pretrends().pvalue <= 0.05}


def event_study_coverage(runs=250, n_jobs=-1):
    return tabulate_percentages(
        {
            name: run_trials(partial(run_event_trial, design), runs, seed, n_jobs)
            + run_trials(partial(run_pretrend_trial, design), runs // 5, 100 + seed, n_jobs)
            for seed, (name, design) in enumerate(EVENT_DESIGNS.items())
        }
    )


def run_control_trial(design, rng):
    untreated_means = simulate_untreated_means(design, rng)
    start = design.period_count - design.post_count
    means = untreated_means.copy()
    means[: design.treated_count, start:] *= TRUE_RATIO
    frame = build_frame(design, rng, means)
    treated = list(range(design.treated_count))
    control = cm.fit_synthetic_control("y ~ 1", frame, treated=treated, start=start, **KEY_COLUMNS)
    by_period = control.by_period.dropna()
    periods = by_period.index.get_level_values(0)
    entities = by_period.index.get_level_values(1) if len(treated) > 1 else 0
    untreated_means = untreated_means[entities, periods]
    avoided = (1 - TRUE_RATIO) * untreated_means.sum()
    return {
        "coverage, ratio": is_covered(control.att, TRUE_RATIO),
        "coverage, avoided": is_covered(control.events_avoided, avoided),
        "coverage, periods": is_covered(
            by_period, rng.poisson(untreated_means), "expected_"
        ).mean(),
        "power": control.att["pvalue"] < 0.05,
    }


def synthetic_control_coverage(runs=200, n_jobs=-1):
    return tabulate_percentages(
        {
            name: run_trials(partial(run_control_trial, design), runs, 200 + seed, n_jobs)
            for seed, (name, design) in enumerate(CONTROL_DESIGNS.items())
        }
    )


def read_real_panel(name):
    columns = {
        "guns": ["state", "year", "murders", "pop"],
        "castle": ["sid", "year", "homicides", "popwt"],
    }[name]
    frame = read_reference(f"data/panels/{name}.csv.gz")[columns]
    frame = frame.set_axis(["entity", "period", "y", "population"], axis=1)
    return frame.assign(entity=pd.factorize(frame["entity"])[0])


def thin_counts(frame, row_mask, rng):
    return frame.assign(y=rng.binomial(frame["y"], np.where(row_mask, PLACEBO_RATIO, 1)))


def draw_adoption_periods(frame, entity_count, rng):
    periods = np.unique(frame["period"])
    return rng.choice(periods[len(periods) // 4 : -(len(periods) // 5)], entity_count)


def run_placebo_law_trial(frame, treated_count, has_effect, rng):
    adoption = np.full(frame["entity"].nunique(), np.inf)
    treated = rng.choice(len(adoption), treated_count, replace=False)
    adoption[treated] = draw_adoption_periods(frame, treated_count, rng)
    law = frame["period"] >= adoption[frame["entity"]]
    frame = thin_counts(frame, law & has_effect, rng)
    options = {"treatment": law, "exposure": "population", "window": (0, 0) if has_effect else None}
    study = cm.fit_event_study("y ~ 1", frame, **options, **KEY_COLUMNS)
    if has_effect:
        return {"power": study.att["pvalue"] < 0.05}
    return {
        "size": study.att["pvalue"] < 0.05,
        "pre-trend size": study.test_pretrends().pvalue <= 0.05,
    }


def event_study_placebos(runs=500, n_jobs=-1):
    outcomes = {}
    for name in ("guns", "castle"):
        frame = read_real_panel(name)
        for treated_count in (25, 5, 1):
            trial = partial(run_placebo_law_trial, frame, treated_count)
            outcomes[name, treated_count] = run_trials(
                partial(trial, False), runs, 300 + treated_count, n_jobs
            ) + run_trials(partial(trial, True), runs // 5, 400 + treated_count, n_jobs)
    return tabulate_percentages(outcomes)


def run_placebo_control_trial(frame, has_effect, rng):
    entities = rng.choice(frame["entity"].nunique(), 26, replace=False)
    start = int(draw_adoption_periods(frame, 1, rng)[0])
    frame = frame[frame["entity"].isin(entities)]
    treated_mask = (frame["entity"] == entities[0]) & (frame["period"] >= start)
    frame = thin_counts(frame, treated_mask & has_effect, rng)
    options = {"treated": entities[0], "start": start, "exposure": "population"}
    control = cm.fit_synthetic_control("y ~ 1", frame, **options, **KEY_COLUMNS)
    return {"power" if has_effect else "size": control.att["pvalue"] < 0.05}


def synthetic_control_placebos(runs=500, n_jobs=-1):
    outcomes = {}
    for name in ("guns", "castle"):
        trial = partial(run_placebo_control_trial, read_real_panel(name))
        outcomes[name] = run_trials(partial(trial, False), runs, 500, n_jobs) + run_trials(
            partial(trial, True), runs // 5, 501, n_jobs
        )
    return tabulate_percentages(outcomes)


STUDIES = [
    Study(event_study_coverage, ["design"]),
    Study(event_study_placebos, ["panel", "treated states"]),
    Study(synthetic_control_coverage, ["design"]),
    Study(synthetic_control_placebos, ["panel"]),
]
