"""Studies of the effects and forecasts that `auto_fit` gives for one series."""

import itertools
import json
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from scipy import signal

import countmodels as cm
from study import Study, get_reference_path, read_reference, run_trials

PROCESSES = ("independent", "AR(1)", "linear trend", "random walk")
DESIGNS = tuple(itertools.product(PROCESSES, (36, 120, 500), (0.5, 5, 200)))
NEGBIN_SIZE = 50
QUANTILE_LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
# Each term's effect on the log mean, from its smallest to its largest value.
TRUE_EFFECT = -0.3


def simulate_log_level(rng, process, period_count):
    """Return the log level, which is zero in mid-sample on average."""
    if process == "AR(1)":
        innovations = rng.normal(0, 0.15, period_count + 50)
        return signal.lfilter([1], [1, -0.7], innovations)[50:]
    if process == "linear trend":
        return np.linspace(0.3, -0.3, period_count)
    if process == "random walk":
        walk = rng.normal(0, 0.03, period_count).cumsum()
        return walk - walk.mean()
    return np.zeros(period_count)


def run_effect_trial(process, period_count, mean, rng):
    months = pd.period_range("1980-01", periods=period_count, freq="M")
    rows = np.arange(period_count)
    middle = period_count // 2
    log_level = np.log(mean) + simulate_log_level(rng, process, period_count)
    frame = pd.DataFrame({"month": months, "x": rows / middle + rng.normal(0, 0.2, period_count)})
    columns = {
        "step": (f"step('{months[middle]}')", 1.0 * (rows >= middle)),
        "ramp": (f"ramp('{months[middle]}')", np.maximum(rows - middle + 1.0, 0)),
        "covariate": ("x", frame["x"].to_numpy()),
    }

    def fit(term, log_means):
        noise = rng.gamma(NEGBIN_SIZE, 1 / NEGBIN_SIZE, period_count)
        data = frame.assign(y=rng.poisson(np.exp(log_means) * noise))
        return cm.auto_fit(f"y ~ {term}", data, time="month")

    outcomes = {}
    for name, (term, values) in columns.items():
        coefficient = TRUE_EFFECT / np.ptp(values)
        effect = coefficient * (values - values.mean())
        _, lower, upper = np.log(fit(term, log_level + effect).rate_ratios().loc[term].iloc[:3])
        outcomes[f"coverage, {name}"] = 100.0 * (lower <= coefficient <= upper)
        if name == "step" and process == "independent":
            design = np.column_stack([np.ones(period_count), values, rows])
            weights = 1 / (1 / (mean * np.exp(effect)) + 1 / NEGBIN_SIZE)
            variance = np.linalg.inv(design.T * weights @ design)[1, 1]
            outcomes["relative standard error"] = (upper - lower) / 3.92 / np.sqrt(variance)
    total = cm.impact(fit("1", log_level), months[-min(12, period_count // 4)], repetitions=2000)
    outcomes["coverage, impact"] = 100.0 * (
        total.total["difference_lower"] <= 0 <= total.total["difference_upper"]
    )
    return outcomes


def trend_effects(runs=500, n_jobs=-1, designs=DESIGNS):
    """Return the coverage of 95% intervals, and a step's median standard error over that of a
    regression with a linear trend.
    """
    rows = {}
    for design in designs:
        outcomes = pd.DataFrame(run_trials(partial(run_effect_trial, *design), runs, 30, n_jobs))
        rows[design] = outcomes.filter(like="coverage").mean()
        rows[design]["relative standard error"] = outcomes.median().get(
            "relative standard error", np.nan
        )
    return pd.DataFrame(rows).T


def iter_real_series():
    """Yield each source's name and counts."""

    def read_long(name, keys):
        table = read_reference(f"data/{name}")
        return [group.set_index("time")["count"] for _, group in table.groupby(keys)]

    def read_wide(name, columns=slice(None)):
        table = read_reference(f"data/{name}").set_index("time").select_dtypes("number")
        return [table[column] for column in table.columns[columns]]

    yield "thefts", read_long("nsw_theft_sydney_regions.csv", ["offence", "region"])
    yield (
        "other monthly",
        [
            *read_wide("nsw_bellingen_postcodes.csv"),
            *read_wide("us_polio.csv"),
            *read_wide("wcb_cuts.csv"),
            *read_wide("demand/hospital.csv", slice(None, None, 50)),
        ],
    )
    yield (
        "weekly infections",
        [
            *read_wide("nrw_weekly_infections.csv"),
            *read_wide("demand/flu.csv.gz", slice(None, None, 10)),
        ],
    )
    yield (
        "daily",
        [
            *read_wide("asthma_campbelltown.csv", slice(1)),
            *read_wide("demand/wiki.csv.gz", slice(None, None, 8)),
        ],
    )
    single_series = read_reference("data/single_series.csv.gz").groupby("id")
    yield "forecast benchmark", [group.set_index("time")["y"] for _, group in single_series]


def is_placebo_significant(counts, row):
    data = pd.DataFrame({"time": counts.index, "y": counts.to_numpy()})
    term = f"step({counts.index[row]!r})"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        ratio = cm.auto_fit(f"y ~ {term}", data, time="time").rate_ratios().loc[term]
    return not ratio["lower"] <= 1 <= ratio["upper"]


def placebo_steps(runs=8, n_jobs=-1):
    """Return the percentage of steps at `runs` random dates in each series that are significant."""
    rng = np.random.default_rng(31)
    outcomes = {
        source: joblib.Parallel(n_jobs)(
            joblib.delayed(is_placebo_significant)(counts, row)
            for counts in series
            for row in (len(counts) * rng.uniform(0.2, 0.8, runs)).astype(int)
        )
        for source, series in iter_real_series()
    }
    outcomes["all"] = list(itertools.chain(*outcomes.values()))
    return pd.DataFrame(
        [{"steps": len(flags), "significant": 100 * np.mean(flags)} for flags in outcomes.values()],
        list(outcomes),
    )


def score_forecast(counts, origin, horizon):
    """Return the scaled pinball loss, and the coverage of randomized central intervals."""
    training = counts[:origin]
    data = training.reset_index()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        forecast = cm.auto_fit("y ~ 1", data, time="time", missing="skip").get_forecast(horizon)
    actual = counts.reindex(forecast.predicted_mean.index).to_numpy()
    rows = np.flatnonzero(~np.isnan(actual))
    errors = (actual[:, None] - forecast.quantile(QUANTILE_LEVELS).to_numpy())[rows]
    levels = np.array(QUANTILE_LEVELS)
    loss = np.maximum(levels * errors, (levels - 1) * errors).mean() / training.diff().abs().mean()
    below, at_most = (
        np.array(
            [forecast.cdf(k).iloc[row] if (k := actual[row] - shift) >= 0 else 0 for row in rows]
        )
        for shift in (1, 0)
    )
    pit = below + np.random.default_rng(0).random(len(rows)) * (at_most - below)
    return {"loss": loss} | {
        f"in {level}% interval": 100 * np.mean(np.abs(pit - 0.5) < level / 200)
        for level in (50, 80, 95)
    }


def single_series_forecasts(n_jobs=-1):
    """Score the reference series at their recorded origins, against Chronos-2's recorded loss."""
    peers = json.loads(get_reference_path("reference/forecast_peers.json").read_text())
    table = read_reference("data/single_series.csv.gz")
    rows = {}
    for name, peer in peers["single_series"].items():
        counts = (
            table[table["id"] == name].astype({"time": "datetime64[us]"}).set_index("time")["y"]
        )
        scores = joblib.Parallel(n_jobs)(
            joblib.delayed(score_forecast)(counts, origin, peer["horizon"])
            for origin in peer["origins"]
        )
        rows[name] = pd.DataFrame(scores).mean()
        rows[name]["loss"] /= peer["chronos2"]["loss"]
    scores = pd.DataFrame(rows).T
    scores.loc["all"] = scores.mean().to_dict() | {"loss": np.exp(np.log(scores["loss"]).mean())}
    return scores.rename(columns={"loss": "loss over Chronos-2's"})


STUDIES = [
    Study(single_series_forecasts, ["series"]),
    Study(trend_effects, ["process", "periods", "mean"]),
    Study(placebo_steps, ["series"]),
]
