"""Studies of intervention detection, of the simpler tests, and of intervals across models."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import countmodels as cm
from study import (
    Study,
    build_paper_model,
    compute_rate,
    estimate_rejection_rate,
    run_trials,
)


def run_intervention_trial(spike, rng):
    counts = cm.INGARCH.simulate_from([2, 0.4, 0.3], 150, rng=rng).to_numpy().copy()
    counts[75] += spike
    return (
        len(
            build_paper_model(cm.INGARCH, counts)
            .fit()
            .detect_interventions(most=1, replications=59, rng=rng)
        )
        > 0
    )


def interventions(runs=1000, n_jobs=-1):
    designs = {"size": (0, runs), "power, spike of 15": (15, max(runs // 5, 4))}
    rows = [
        compute_rate(run_trials(partial(run_intervention_trial, k), n, 19, n_jobs))
        for k, n in designs.values()
    ]
    return pd.DataFrame(rows, list(designs))


def run_serial_correlation_trial(effect, rng):
    counts = cm.INGARCH.simulate_from([2, 0.3, effect], 300, obs_lags=[1, 3], mean_lags=0, rng=rng)
    return build_paper_model(cm.INGARCH, counts, mean_lags=0).fit().test_serial_correlation()


def run_causality_trial(effect, rng):
    options = {"link": "log", "mean_effects": "none"}
    truth = [1, 1, 0.4, effect, 0, 0.4]
    counts = cm.TensorINGARCH.simulate_from(truth, 300, series=2, rng=rng, **options)
    return build_paper_model(cm.TensorINGARCH, counts, **options).fit().test_causality(0, 1)


def run_row_effects_trial(effect, rng):
    truth = [2] * 4 + [effect / 2, effect / 2, 0.1, 0.1] + [0.3] * 4
    counts = cm.MatrixINAR.simulate_from(truth, 300, series=(2, 2), rng=rng)
    return build_paper_model(cm.MatrixINAR, counts).fit(estimator="iclse").test_row_effects()


def run_comparison_trial(effect, rng):
    """Compare two one-covariate models, whose true coefficients differ by `effect`."""
    x = rng.normal(size=(260, 2))
    counts = rng.poisson(np.exp(1.5 + x @ [0.2, 0.2 + effect]))
    options = {"obs_lags": 0, "mean_lags": 0, "link": "log"}
    backtests = [
        cm.backtest(
            build_paper_model(cm.INGARCH, counts, covariate, **options), 220, refit_every=None
        )
        for covariate in x.T
    ]
    return cm.diebold_mariano(*backtests, "absolute")


def simpler_tests(runs=500, n_jobs=-1):
    trials = {
        "test_serial_correlation": run_serial_correlation_trial,
        "test_causality": run_causality_trial,
        "test_row_effects": run_row_effects_trial,
        "diebold_mariano": run_comparison_trial,
    }
    rows = {}
    for name, trial in trials.items():
        rows[name, "size"] = estimate_rejection_rate(partial(trial, 0), runs, 20, n_jobs)
        rows[name, "power"] = estimate_rejection_rate(
            partial(trial, 0.25), max(runs // 5, 4), 20, n_jobs
        )
    return pd.DataFrame.from_dict(rows, "index")


RANDOM_THINNING_OPTIONS = {"thinning": "random_negbin", "shape": 8, "innovation": "negbin"}
MODELS = {
    "INGARCH, negbin": (cm.INGARCH, [2, 0.4, 0.3, 0.2], None, {"family": "negbin"}),
    "INAR": (cm.INAR, [2, 0.5], None, {}),
    "BivariateINAR, random": (cm.BivariateINAR, [1, 2, 0.3, 0.3, 0.5], 2, RANDOM_THINNING_OPTIONS),
    "BivariateINGARCH": (
        cm.BivariateINGARCH,
        [1, 1, 0.3, 0.2, 0.2, 0.3, -0.4],
        2,
        {"joint": "gaussian", "mean_effects": "none"},
    ),
    "BinaryAR": (cm.BinaryAR, [-1, 1.5], None, {}),
}


def run_interval_trial(model_class, truth, series, options, rng):
    counts = model_class.simulate_from(truth, 503, series=series, rng=rng, **options)
    results = build_paper_model(model_class, counts[:500], **options).fit()
    low, high = (
        results.get_forecast(3, repetitions=1000, parameter_uncertainty=False)
        .conf_int()
        .to_numpy()
        .T
    )
    future = counts[500:].to_numpy().ravel()
    covered = np.abs(results.params - truth) < 1.96 * results.bse
    return covered.mean(), np.mean((low <= future) & (future <= high))


def interval_coverage(runs=400, n_jobs=-1):
    rows = {}
    for name, design in MODELS.items():
        coverages = 100 * np.array(
            run_trials(partial(run_interval_trial, *design), runs, 21, n_jobs)
        )
        rows[name] = np.column_stack([coverages.mean(axis=0), stats.sem(coverages)]).ravel()
    columns = [
        f"coverage, {target}{suffix}"
        for target in ("parameters", "forecasts")
        for suffix in ("", " s.e.")
    ]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).assign(runs=runs)


STUDIES = [
    Study(interventions, ["measure"]),
    Study(simpler_tests, ["test", "measure"]),
    Study(interval_coverage, ["model"]),
]
