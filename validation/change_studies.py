"""Studies of multivariate change tests, open-ended monitors and covariate specification tests."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import countmodels as cm
from study import (
    Study,
    build_paper_model,
    compute_rate,
    run_trials,
    select_columns,
)

TRAINING_LENGTH = 200
# An open-ended monitor is followed until t / (T + t) is 0.98.
OPEN_ENDED_LENGTH = 49 * TRAINING_LENGTH


class Design(NamedTuple):
    """A change adds `shift` to the first intercept. Only the fit has the options in `fitted`.

    The first `late` periods of the second series are missing.
    """

    model_class: type
    series: object
    params: list
    options: dict
    shift: float
    fitted: dict | None = None
    late: int = 0

    def counts(self, before, after, changed, rng):
        initial_counts = self.model_class.simulate_from(
            self.params, before, series=self.series, rng=rng, **self.options
        )
        params = [self.params[0] + self.shift * changed, *self.params[1:]]
        results = build_paper_model(self.model_class, initial_counts, **self.options).filter(params)
        return pd.concat([initial_counts, results.simulate(after, anchor="end", rng=rng)])

    def fit(self, counts):
        if self.late:
            counts = counts.astype(float)
            counts.iloc[: self.late, 1] = np.nan
        return build_paper_model(
            self.model_class, counts, **self.options | (self.fitted or {})
        ).fit()


MULTIVARIATE_DESIGNS = {
    "TensorINGARCH": Design(
        cm.TensorINGARCH,
        (2, 3),
        [0.6, 0.5, 0.7, 0.4, 0.6, 0.5, 0.2, 0.1, 0.9]
        + [0.35, 0.05, 0, 0.05, 0.3, 0.05, 0, 0.05, 0.35, 0.25]
        + [0.1] * 6
        + [0.6, 0.5],
        {"link": "log", "family": "negbin", "copula": "tensor_equicorrelation"},
        0.35,
    ),
    "multiplicative": Design(
        cm.TensorINGARCH,
        (2, 2),
        [2, 1.5, 2.5, 1, 0.2, 0.1, 0.9, 0.25, 0.05, 0.05, 0.25, 0.1, 0.2] + [0.1] * 4,
        {
            "link": "multiplicative",
            "family": "negbin",
            "obs_lags": [1, 12],
            "obs_effects": {1: "kronecker", 12: "scalar"},
        },
        0.6,
    ),
    # Each series depends on the next one. The lasso shrinks that effect by about a third.
    "lasso": Design(
        cm.TensorINGARCH,
        list("abcdef"),
        [0.6] * 6 + list(0.3 * (np.eye(6) + np.roll(np.eye(6), 1, 1)).ravel()),
        {"link": "log", "obs_effects": "full", "mean_effects": "none"},
        0.35,
        {"penalty": "lasso", "strength": 0.1},
    ),
    "BivariateINGARCH": Design(
        cm.BivariateINGARCH,
        ["a", "b"],
        [2, 2, 0.35, 0.15, 0.15, 0.35, -0.5],
        {"joint": "gaussian", "mean_effects": "none"},
        1.5,
    ),
    "BivariateINAR": Design(cm.BivariateINAR, ["a", "b"], [2, 1.5, 0.4, 0.3, 1], {}, 1.5),
    "ThresholdINAR": Design(
        cm.ThresholdINAR,
        ["a", "b"],
        [1, 0.8, -0.02, -0.01, -0.03, -0.02, 0.6, 0.2, 0.2, 0.6, 0.3, 0.2, 4.5],
        {"threshold": 4.5},
        0.6,
    ),
    "MatrixINAR": Design(
        cm.MatrixINAR,
        (2, 2),
        [1, 2, 1.5, 1, 0.15, 0.1, 0.1, 0.15, 0.3, 0.2, 0.3, 0.25]
        + [0.03] * 4
        + [0.1] * 4
        + [0.4] * 4
        + [0.4],
        {"obs_lags": [1, 12], "innovation": "negbin", "copula": "equicorrelation"},
        2.5,
    ),
    # The second series starts late, the last may be all zeros, and the fit ignores a copula of 0.6.
    "ragged": Design(
        cm.TensorINGARCH,
        (2, 3),
        [3, 3, 15, 0.4, 0.1, 0.01, 0.3, 0.6],
        {"obs_effects": "scalar", "mean_effects": "none", "copula": "equicorrelation"},
        2,
        {"copula": "independent", "missing": "skip"},
        TRAINING_LENGTH // 2,
    ),
}


def run_multivariate_trial(name, changed, rng):
    """Return the series flagged by the change test, a 100-period monitor and an open-ended one."""
    design = MULTIVARIATE_DESIGNS[name]
    resampling_options = {"replications": 39 if changed else 19, "rng": rng}
    counts = design.counts(
        TRAINING_LENGTH + 20, 180 if changed else OPEN_ENDED_LENGTH - 20, changed, rng
    )
    results = design.fit(counts[:TRAINING_LENGTH])
    monitored_counts = counts[TRAINING_LENGTH:]
    change_test_results = design.fit(design.counts(100, 100, True, rng)) if changed else results
    outcomes = [
        change_test_results.test_change(**resampling_options),
        results.monitor(100, **resampling_options).update(monitored_counts[:100]),
        results.monitor(None, **resampling_options).update(monitored_counts),
    ]
    return [[label in outcome.changed for label in counts.columns] for outcome in outcomes]


def several_series_changes(runs=400, n_jobs=-1, names=tuple(MULTIVARIATE_DESIGNS)):
    rows = {}
    for name in names:
        null_outcomes, alternative_outcomes = (
            np.array(
                run_trials(partial(run_multivariate_trial, name, changed), run_count, 41, n_jobs)
            )
            for changed, run_count in ((False, runs), (True, max(runs // 10, 3)))
        )
        for k, call in enumerate(("test_change", "monitor(100)", "monitor(None)")):
            rows[name, call] = compute_rate(null_outcomes[:, k].any(axis=1)) | {
                "power": 100 * alternative_outcomes[:, k, 0].mean(),
                "other series flagged": 100 * alternative_outcomes[:, k, 1:].any(axis=1).mean(),
            }
    return pd.DataFrame.from_dict(rows, "index")


def simulate_seasonal_counts(length, shift, rng):
    """Simulate seasonal weekly counts with a covariate, and `shift` 20 weeks after training."""
    week = np.arange(length)
    x = rng.normal(size=length)
    exog = np.c_[np.sin(2 * np.pi * week / 52), x, week >= TRAINING_LENGTH + 20]
    options = {"link": "log", "family": "negbin", "mean_lags": 0}
    y = cm.INGARCH.simulate_from(
        [1, 0.4, 0.3, shift, 0.4, 0.2], length, exog=exog, rng=rng, **options
    )
    data = pd.DataFrame({"y": y, "x": x})
    return cm.INGARCH.from_formula(
        "y ~ fourier(52, 1) + x", data[:TRAINING_LENGTH], **options
    ), data


UNIVARIATE_DESIGNS = {
    "INAR": Design(cm.INAR, None, [2, 0.4], {}, 1),
    "INGARCH": Design(cm.INGARCH, None, [2, 0.4, 0.3], {}, 1.5),
}
OPEN_ENDED_DESIGNS = [
    ("INAR", "pairs", 0),
    ("INAR", "parametric", 0.25),
    ("INGARCH", "parametric", 0),
    ("seasonal negbin", "parametric", 0),
]


def run_open_ended_trial(name, method, gamma, changed, rng):
    monitored_length = TRAINING_LENGTH if changed else OPEN_ENDED_LENGTH
    if name in UNIVARIATE_DESIGNS:
        data = UNIVARIATE_DESIGNS[name].counts(
            TRAINING_LENGTH + 20, monitored_length - 20, changed, rng
        )
        results = UNIVARIATE_DESIGNS[name].fit(data[:TRAINING_LENGTH])
    else:
        model, data = simulate_seasonal_counts(
            TRAINING_LENGTH + monitored_length, 0.35 * changed, rng
        )
        results = model.fit()
    monitor = results.monitor(None, gamma, method=method, replications=19, rng=rng)
    return monitor.update(data[TRAINING_LENGTH:]).alarm


def open_ended_monitors(runs=400, n_jobs=-1, designs=tuple(OPEN_ENDED_DESIGNS)):
    rows = {}
    for design in designs:
        null_alarms, alternative_alarms = (
            run_trials(partial(run_open_ended_trial, *design, changed), run_count, 42, n_jobs)
            for changed, run_count in ((False, runs), (True, max(runs // 10, 3)))
        )
        rows[design] = compute_rate(null_alarms) | {"power": 100 * np.mean(alternative_alarms)}
    return pd.DataFrame.from_dict(rows, "index")


# The term of the predictor that a model linear in x omits.
OMITTED_TERMS = {
    "level": lambda x: 0 * x,
    "square": lambda x: 0.12 * (x**2 - 4 / 3),
    "sine": lambda x: 0.2 * np.sin(3 * x),
}
# Each model's class, options, series, and parameters, including those of x and the omitted term.
COVARIATE_DESIGNS = {
    "INGARCH": (cm.INGARCH, {"link": "log", "mean_lags": 0}, None, [1, 0.3, 1, 0.3]),
    "INAR": (cm.INAR, {"link": "log"}, None, [1.2, 0.3, 1, 0.3]),
    "TensorINGARCH": (
        cm.TensorINGARCH,
        {"link": "log", "obs_effects": "scalar", "mean_effects": "none"},
        ["a", "b", "c"],
        [1, 0.5, 0, 0.3, 1, 0.3],
    ),
}


def run_covariate_trial(name, omitted_term, rng):
    model_class, options, series, params = COVARIATE_DESIGNS[name]
    x = rng.uniform(-2, 2, TRAINING_LENGTH)
    exog = np.c_[x, OMITTED_TERMS[omitted_term](x)]
    counts = model_class.simulate_from(
        params, TRAINING_LENGTH, exog=exog, series=series, rng=rng, **options
    )
    results = build_paper_model(model_class, counts, x, **options).fit()
    rejects = results.test_gof(19, statistic="covariates", rng=rng).pvalue <= 0.05
    return rejects, np.nan if omitted_term == "level" else results.test_gof(
        19, rng=rng
    ).pvalue <= 0.05


def covariate_gof(runs=400, n_jobs=-1, names=tuple(COVARIATE_DESIGNS)):
    rows = {}
    for name in names:
        for omitted_term in OMITTED_TERMS:
            run_count = runs if omitted_term == "level" else max(runs // 10, 3)
            outcomes = np.array(
                run_trials(partial(run_covariate_trial, name, omitted_term), run_count, 43, n_jobs)
            )
            rows[name, omitted_term] = compute_rate(outcomes[:, 0]) | {
                "default statistic": 100 * outcomes[:, 1].mean()
            }
    return pd.DataFrame.from_dict(rows, "index")


def summarize_covariate_gof(table):
    null_term, *omitted_terms = OMITTED_TERMS
    columns = {"size": table["percent"].xs(null_term, level=1)}
    for term in omitted_terms:
        rates = table.xs(term, level=1)
        columns[f"power, {term}"] = rates["percent"]
        columns[f"power, {term}, default statistic"] = rates["default statistic"]
    return pd.DataFrame(columns)


STUDIES = [
    Study(
        several_series_changes,
        ["design", "procedure"],
        select_columns(("percent", "size"), "power", "other series flagged"),
    ),
    Study(
        open_ended_monitors,
        ["model", "method", "gamma"],
        select_columns(("percent", "false alarms"), "power"),
    ),
    Study(covariate_gof, ["model"], summarize_covariate_gof),
]
