"""Compare `detect_outbreaks` with R's `farringtonFlexible` on simulated weekly series."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
import countmodels.formula.api as cmf
from r_interface import run_r_script
from study import (
    Study,
    attach_standard_errors,
    read_reference,
    run_trials,
    tabulate_percentages,
)

WEEK_COUNT = 416
MONITORING_START = 312
# The mean, the growth in a year, the amplitudes of two harmonics, and the dispersion index.
SERIES_DESIGNS = list(
    itertools.product([0.5, 5, 50], [0, 0.12], [(0, 0), (0.5, 0), (0.5, 0.3)], [1.2, 3])
)
# The variance is linear in the mean, as Farrington's method assumes; quadratic; or linear, about a
# mean that an AR(1) moves by 30%.
NOISE_MODELS = ("quasi-Poisson", "negative binomial", "correlated")
FORMULA = "y ~ trend() + fourier(52, 2)"
MODELS = {
    "no lags": {"link": "log", "obs_lags": 0, "mean_lags": 0},
    "INGARCH(1,1)": {"link": "multiplicative"},
}
FARRINGTON_CONTROL = (
    "list(range = {first}:nrow(y), b = 5, w = 3, noPeriods = 10, pastWeeksNotIncluded = 26, "
    "weightsThreshold = 2.58, reweight = TRUE, trend = TRUE, pThresholdTrend = 1, alpha = 0.01, "
    "thresholdMethod = 'nbPlugin', limit54 = c(0, 4), glmWarnings = FALSE)"
)


def simulate_outbreaks(kind, noise, rng):
    """Return counts and each period's outbreak ID: 0 for none, -1 if it predates monitoring.

    An outbreak adds 2 to 10 standard deviations of cases, each after a log-normal delay.
    """
    (level, growth, amplitudes, dispersion_index) = kind
    years = np.arange(WEEK_COUNT) / 52
    season = sum(
        size * np.cos(2 * np.pi * (k * years + rng.random()))
        for k, size in enumerate(amplitudes, 1)
    )
    mean = level * np.exp(growth * (years - 6) + season)
    shocks = np.zeros(WEEK_COUNT)
    for t in range(1, WEEK_COUNT if noise == "correlated" else 0):
        shocks[t] = 0.8 * shocks[t - 1] + rng.normal(0, 0.18)
    sizes = (level + 0 * mean if noise == "negative binomial" else mean) / (dispersion_index - 1)
    counts = rng.poisson(rng.gamma(sizes, mean * np.exp(shocks) / sizes))
    outbreak_ids = np.zeros(WEEK_COUNT, int)
    onsets = [
        *rng.integers(52, MONITORING_START - 15, 4),
        *MONITORING_START + np.array([0, 52]) + rng.integers(0, 36, 2),
    ]
    for outbreak_id, onset in enumerate(onsets, -3):
        size = max(
            rng.poisson(
                rng.uniform(2, 10) * np.sqrt(mean[onset] + mean[onset] ** 2 / sizes[onset])
            ),
            1,
        )
        weeks = onset + np.minimum(rng.lognormal(0, 0.5, size), 12).astype(int)
        np.add.at(counts, weeks, 1)
        outbreak_ids[weeks.min() : weeks.max() + 1] = outbreak_id if outbreak_id > 0 else -1
    return counts, outbreak_ids[MONITORING_START:]


def _compute_alarm_rates(alarms, outbreak_ids):
    """Return false alarm and detection rates. Both arguments have shape (series, weeks)."""
    detected = [(alarms & (outbreak_ids == k)).any(axis=1) for k in (1, 2)]
    return {
        "false alarms": 100 * alarms[outbreak_ids == 0].mean(),
        "detected": 100 * np.mean(detected),
    }


def _compute_false_alarm_error(alarms, outbreak_ids):
    """Return the standard error of the false alarm rate, with each series as one cluster."""
    is_baseline = outbreak_ids == 0
    residuals = np.sum((alarms - alarms[is_baseline].mean()) * is_baseline, axis=1)
    return 100 * np.linalg.norm(residuals) / is_baseline.sum()


def _run_detector(counts, options, start=MONITORING_START):
    model = cmf.ingarch(FORMULA, pd.DataFrame({"y": counts}), family="negbin", **options)
    return cm.detect_outbreaks(model, start)


def run_farrington(counts, start_index):
    """Return alarms from `start_index` on, shape (series, weeks), and the elapsed seconds."""
    control = FARRINGTON_CONTROL.format(first=start_index + 1)
    script = f"""
        one <- function(counts) alarms(farringtonFlexible(sts(counts, frequency = 52), {control}))
        spent <- system.time(found <- apply(y, 2, one))[[3]]
        cat('\\n', spent, as.integer(found %in% TRUE))
    """
    elapsed, *alarms = run_r_script("surveillance", script, y=np.transpose(counts))
    return np.reshape(alarms, (len(counts), -1)) > 0, elapsed


def planted_outbreaks(
    runs=10, n_jobs=-1, noises=NOISE_MODELS, kinds=SERIES_DESIGNS, with_peer=True
):
    """Tabulate the false alarm rate per non-outbreak week, and the outbreak detection rate."""

    def run_trial(kind, noise, rng):
        counts, outbreak_ids = simulate_outbreaks(kind, noise, rng)
        detections = [_run_detector(counts, options) for options in MODELS.values()]
        return (
            counts,
            outbreak_ids,
            [k["alarm"] for k in detections],
            [k["pvalue"] for k in detections],
        )

    if with_peer:
        # Raise `NotRunError` before the simulations if R or the package is missing.
        run_r_script("surveillance", "cat(0)")
    rows = {}
    errors = {}
    for noise in noises:
        trials = [
            run_trials(partial(run_trial, k, noise), runs, 90 + j, n_jobs)
            for j, k in enumerate(kinds)
        ]
        counts, outbreak_ids, alarms, pvalues = map(
            np.array, zip(*itertools.chain(*trials), strict=True)
        )
        method_alarms = dict(zip(MODELS, alarms.swapaxes(0, 1), strict=True))
        if with_peer:
            method_alarms["farringtonFlexible"] = run_farrington(counts, MONITORING_START)[0]
        for name, alarm_mask in method_alarms.items():
            rows[noise, name] = _compute_alarm_rates(alarm_mask, outbreak_ids)
            errors[noise, name] = _compute_false_alarm_error(alarm_mask, outbreak_ids)
        for k, name in enumerate(MODELS if with_peer else ()):
            peer_rate = rows[noise, "farringtonFlexible"]["false alarms"] / 100
            pvalue_threshold = np.quantile(pvalues[:, k][outbreak_ids == 0], peer_rate)
            matched_rates = _compute_alarm_rates(pvalues[:, k] < pvalue_threshold, outbreak_ids)
            rows[noise, name]["detected at Farrington's rate"] = matched_rates["detected"]
    return attach_standard_errors(pd.DataFrame(rows).T, pd.DataFrame({"false alarms": errors}))


def short_histories(runs=300, n_jobs=-1):
    """Tabulate false alarm rates in the 26 weeks after a short training period."""

    def run_trial(mean, weeks, rng):
        means = mean * np.exp(0.5 * np.sin(2 * np.pi * np.arange(weeks + 26) / 52))
        data = pd.DataFrame({"y": rng.negative_binomial(5, 5 / (5 + means))})
        model = cmf.ingarch("y ~ fourier(52, 1)", data, family="negbin", **MODELS["no lags"])
        return {"false alarms": cm.detect_outbreaks(model, weeks)["alarm"].mean()}

    designs = itertools.product((0.3, 5, 200), (30, 52, 104, 260))
    return tabulate_percentages(
        {design: run_trials(partial(run_trial, *design), runs, 91, n_jobs) for design in designs}
    )


def false_discoveries(runs=30, n_jobs=-1, series=50):
    """Estimate false discovery rates when 10% of series triple for 4 weeks in every 13."""

    def run_trial(rng):
        means = rng.lognormal(2, 0.7, series)
        outbreak_mask = np.zeros((208, series), bool)
        for onset in range(156, 208, 13):
            outbreak_mask[onset : onset + 4, rng.choice(series, series // 10, replace=False)] = True
        counts = rng.negative_binomial(10, 10 / (10 + means * np.where(outbreak_mask, 3, 1)))
        model = cm.TensorINGARCH(
            counts, copula="independent", family="negbin", obs_lags=0, mean_lags=0, link="log"
        )
        rates = {}
        for name, options in {"alpha=0.01": {}, "fdr=0.05": {"fdr": 0.05}}.items():
            alarm = cm.detect_outbreaks(model, 156, **options)["alarm"].to_numpy().reshape(52, -1)
            false_proportions = (alarm & ~outbreak_mask[156:]).sum(axis=1) / np.maximum(
                alarm.sum(axis=1), 1
            )
            rates[name] = {
                "false discovery rate": false_proportions.mean(),
                "outbreak weeks detected": alarm[outbreak_mask[156:]].mean(),
            }
        return rates

    outcomes = run_trials(run_trial, runs, 92, n_jobs)
    return tabulate_percentages({name: [rates[name] for rates in outcomes] for name in outcomes[0]})


def detect_nrw_outbreaks(disease, **options):
    """Detect weekly outbreaks from 2007 on, with a negative binomial model and one harmonic."""
    data = read_reference("data/nrw_weekly_infections.csv")
    model = cmf.ingarch(
        f"{disease} ~ fourier(52.18, 1)", data, time="time", family="negbin", **options
    )
    return cm.detect_outbreaks(model, "2007-W01").set_axis(data["time"][data["time"] >= "2007"])


STUDIES = [
    Study(planted_outbreaks, ["noise", "method"]),
    Study(short_histories, ["mean", "training weeks"]),
    Study(false_discoveries, ["option"]),
]
