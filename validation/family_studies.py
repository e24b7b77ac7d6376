"""Simulation studies of the Poisson mixture, and of binary series with mean lags."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
from countmodels.core._specification import get_specification
from countmodels.estimation._maximize import maximize_newton
from countmodels.models.ingarch._mixture import has_higher_counts
from study import (
    Study,
    build_paper_model,
    compute_rate,
    estimate_rejection_rate,
    run_trials,
    select_columns,
    summarize_range,
    summarize_size_and_power,
)

MIXTURE_OPTIONS = {"family": "poisson_mixture"}
PROBIT_OPTIONS = {"link": "probit", "mean_lags": 1}
DYNAMIC_PROBIT_PARAMS = [-0.5, 0.9, 0.5]


def fit_and_detect_warning(model):
    """Fit `model`; return the results and whether it issued an `IdentificationWarning`."""
    with warnings.catch_warnings(record=True) as warning_list:
        warnings.simplefilter("always")
        results = model.fit()
    return results, any(warning.category is cm.IdentificationWarning for warning in warning_list)


def run_recovery_trial(model_class, truth, options, periods, rng, covariate=False, missing=0):
    x = rng.normal(size=periods) if covariate else None
    y = model_class.simulate_from(truth, periods, exog=x, rng=rng, **options)
    y = y.where(rng.uniform(size=periods) >= missing)
    results, warned = fit_and_detect_warning(
        build_paper_model(model_class, y, x, missing="skip", **options)
    )
    lower, upper = results.conf_int().to_numpy().T
    covered = (lower <= truth) & (truth <= upper)
    return pd.DataFrame({"estimate": results.params, "covered": covered, "warned": warned})


def tabulate_recovery(designs, runs, seed, n_jobs):
    tables = {}
    for name, trial in designs.items():
        groups = pd.concat(run_trials(trial, runs, seed, n_jobs)).groupby(level=0, sort=False)
        percentages = 100 * groups[["covered", "warned"]].mean()
        columns = {"true": np.array(trial.args[1], float), "median": groups["estimate"].median()}
        tables[name] = pd.DataFrame(columns).join(percentages)
    return pd.concat(tables)


def summarize_recovery(table):
    """Return each design's range of coverage. A threshold has no interval, and is excluded."""
    coverages = table["covered"].drop("threshold", level=1, errors="ignore")
    groups = coverages.groupby(level=0, sort=False)
    return pd.DataFrame(
        {
            "minimum coverage": groups.min(),
            "parameter at the minimum": groups.idxmin().str[1],
            "maximum coverage": groups.max(),
        }
    )


def mixture_recovery(runs=1000, n_jobs=-1):
    def build_trial(truth, **options):
        return partial(run_recovery_trial, cm.INGARCH, truth, MIXTURE_OPTIONS | options, 500)

    designs = {
        "identity": build_trial([3, 0.4, 0.3, 0.6, 0.6]),
        "log": build_trial([0.9, 0.4, 0.3, 0.25, 0.5], link="log"),
        "multiplicative": build_trial(
            [2, 0.3, 0.3, 0.85, 0.7], link="multiplicative", pseudocount=0.4
        ),
        "overlapping": build_trial([0.9, 0.4, 0.3, 0.5, 0.5]),
    }
    return tabulate_recovery(designs, runs, 1, n_jobs)


def compute_loglike_deficit(results, starts):
    """Return the best log-likelihood of Newton's method from `starts`, minus `results.llf`."""
    process = get_specification(results.model).process
    is_binary = isinstance(results.model, cm.BinaryAR)
    space = process.space
    objective = process.build_objective() if is_binary else process.build_likelihood().objective()
    solutions = [
        maximize_newton(objective, space, space.make_feasible(np.array(k)), 200) for k in starts
    ]
    if not is_binary:
        solutions = [
            k for k in solutions if has_higher_counts(process.build_likelihood(), k.params)
        ]
    return max(solution.value for solution in solutions) - results.llf


def run_mixture_optimum_trial(family, rng):
    """Compare a fit with 60 random starts, for means 0.5 to 1,000 and 50 to 500 periods."""
    mean = 10 ** rng.uniform(-0.3, 3)
    periods = int(50 * 10 ** rng.uniform())
    obs, mean_coefficient = rng.dirichlet([1, 1, 1])[:2] * 0.9
    shapes = {"poisson": [], "negbin": [10 ** rng.uniform(-2, -0.3)]}
    truth = [
        mean * (1 - obs - mean_coefficient),
        obs,
        mean_coefficient,
        *shapes.get(family, rng.uniform(0.05, 0.9, 2)),
    ]
    y = cm.INGARCH.simulate_from(truth, periods, family=family, rng=rng)
    link = str(rng.choice(["identity", "log", "multiplicative"]))
    results = build_paper_model(cm.INGARCH, y, link=link, **MIXTURE_OPTIONS).fit()
    starts = []
    for obs, mean_coefficient, slack in rng.dirichlet([1, 1, 1], 60):
        intercepts = {
            "identity": y.mean() * slack,
            "log": np.log(y.mean()) * (1 - mean_coefficient) - obs * np.log1p(y).mean(),
            "multiplicative": np.log(y.mean()),
        }
        starts.append([intercepts[link], obs, mean_coefficient, *rng.uniform(size=2)])
    deficit = compute_loglike_deficit(results, starts)
    return deficit <= 1e-3, deficit <= 1, results.converged


def tabulate_optimum_rates(trials, runs, seed, n_jobs):
    rows = {k: 100 * np.mean(run_trials(trial, runs, seed, n_jobs), axis=0) for k, trial in trials}
    return pd.DataFrame(rows, ["within 0.001", "within 1", "converged"]).T


def mixture_optimum(runs=100, n_jobs=-1):
    families = ["poisson_mixture", "negbin", "poisson"]
    trials = [(f"{k} counts", partial(run_mixture_optimum_trial, k)) for k in families]
    return tabulate_optimum_rates(trials, runs, 2, n_jobs)


def run_degenerate_mixture_trial(mean, rng):
    y = cm.INGARCH.simulate_from([0.3 * mean, 0.4, 0.3], 200, rng=rng)
    results, warned = fit_and_detect_warning(build_paper_model(cm.INGARCH, y, **MIXTURE_OPTIONS))
    test = results.compare_lr_test(build_paper_model(cm.INGARCH, y).fit())
    return not results.params.iloc[-2:].any(), warned, test.pvalue <= 0.05


def mixture_of_poisson_counts(runs=500, n_jobs=-1):
    rows = {
        f"mean {mean}": 100
        * np.mean(run_trials(partial(run_degenerate_mixture_trial, mean), runs, 3, n_jobs), 0)
        for mean in (2, 50)
    }
    return pd.DataFrame(rows, ["reduces to Poisson", "warned", "size, compare_lr_test"]).T


def run_mixture_gof_trial(truth, family, rng):
    y = cm.INGARCH.simulate_from(truth, 200, family=family, rng=rng)
    return build_paper_model(cm.INGARCH, y, **MIXTURE_OPTIONS).fit().test_gof(19, rng=rng)


def mixture_gof(runs=600, n_jobs=-1):
    size_trial = partial(run_mixture_gof_trial, [3, 0.4, 0.3, 0.6, 0.6], "poisson_mixture")
    power_trial = partial(run_mixture_gof_trial, [3, 0.4, 0.3, 0.4], "negbin")
    rows = [
        estimate_rejection_rate(size_trial, runs, 4, n_jobs),
        estimate_rejection_rate(power_trial, max(runs // 4, 1), 4, n_jobs),
    ]
    return pd.DataFrame(rows, ["size", "power"])


def dynamic_binary_recovery(runs=1000, n_jobs=-1):
    def build_trial(truth, link, **trial_options):
        options = {"link": link, "mean_lags": 1}
        return partial(run_recovery_trial, cm.BinaryAR, truth, options, 1000, **trial_options)

    with_covariate = [-0.4, 0.4, 0.8, 0.6]
    designs = {
        "probit": build_trial(DYNAMIC_PROBIT_PARAMS, "probit"),
        "logit, persistent": build_trial([-0.4, 0.7, 0.8], "logit"),
        "probit, negative": build_trial([-1.8, 2.9, -0.25], "probit"),
        "logit, covariate": build_trial(with_covariate, "logit", covariate=True),
        "probit, 10% missing": build_trial(with_covariate, "probit", covariate=True, missing=0.1),
    }
    return tabulate_recovery(designs, runs, 5, n_jobs)


def run_binary_optimum_trial(rng):
    obs = rng.uniform(-1, 1.5)
    mean_coefficient = rng.uniform(-0.8, 0.9)
    periods = rng.integers(100, 1000)
    options = {"link": str(rng.choice(["logit", "probit"])), "mean_lags": 1}
    y = cm.BinaryAR.simulate_from([-obs / 2, obs, mean_coefficient], periods, rng=rng, **options)
    if y.iloc[1:].nunique() == 1:
        return run_binary_optimum_trial(rng)
    results = cm.BinaryAR(y, **options).fit()
    deficit = compute_loglike_deficit(
        results, [[-k / 2, k, m] for k, m in rng.uniform(-1, 1, (40, 2))]
    )
    return deficit <= 1e-3, deficit <= 1, results.converged


def dynamic_binary_optimum(runs=300, n_jobs=-1):
    return tabulate_optimum_rates([("BinaryAR", run_binary_optimum_trial)], runs, 6, n_jobs)


def simulate_binary_series(rng, shift=0.0, periods=400, start=200):
    """Simulate a binary series whose intercept increases by `shift` at period `start`."""
    truth = [DYNAMIC_PROBIT_PARAMS[0], shift, *DYNAMIC_PROBIT_PARAMS[1:]]
    step = 1.0 * (np.arange(periods) >= start)
    return cm.BinaryAR.simulate_from(truth, periods, exog=step, rng=rng, **PROBIT_OPTIONS)


def run_binary_gof_trial(fifth_lag, rng):
    truth = [
        DYNAMIC_PROBIT_PARAMS[0] - fifth_lag / 2,
        DYNAMIC_PROBIT_PARAMS[1],
        fifth_lag,
        DYNAMIC_PROBIT_PARAMS[2],
    ]
    y = cm.BinaryAR.simulate_from(truth, 400, obs_lags=[1, 5], rng=rng, **PROBIT_OPTIONS)
    return cm.BinaryAR(y, **PROBIT_OPTIONS).fit().test_gof(19, rng=rng).pvalue <= 0.05


def run_change_trial(shift, rng):
    results = cm.BinaryAR(simulate_binary_series(rng, shift), **PROBIT_OPTIONS).fit()
    return results.test_change(19, rng=rng).pvalue <= 0.05


def run_monitor_trial(shift, rng):
    y = simulate_binary_series(rng, shift, 600, 400)
    monitor = cm.BinaryAR(y[:400], **PROBIT_OPTIONS).fit().monitor(200, replications=19, rng=rng)
    return monitor.update(y[400:]).alarm


def run_mean_lag_trial(mean_coefficient, rng):
    y = cm.BinaryAR.simulate_from(
        [*DYNAMIC_PROBIT_PARAMS[:2], mean_coefficient], 400, rng=rng, **PROBIT_OPTIONS
    )
    restricted = cm.BinaryAR(y, link="probit").fit()
    return cm.BinaryAR(y, **PROBIT_OPTIONS).fit().compare_lr_test(restricted).pvalue <= 0.05


def run_identification_trial(obs, rng):
    y = cm.BinaryAR.simulate_from([-obs / 2, obs, 0.5], 400, rng=rng, **PROBIT_OPTIONS)
    return fit_and_detect_warning(cm.BinaryAR(y, **PROBIT_OPTIONS))[1]


def dynamic_binary_tests(runs=600, n_jobs=-1):
    designs = {
        "test_gof": (run_binary_gof_trial, -0.8),
        "test_change": (run_change_trial, 0.4),
        "monitor": (run_monitor_trial, 0.4),
        "compare_lr_test": (run_mean_lag_trial, 0.5),
        "IdentificationWarning": (run_identification_trial, 0.9),
    }
    rows = {}
    for name, (trial, effect) in designs.items():
        rows[name, "size"] = compute_rate(run_trials(partial(trial, 0.0), runs, 7, n_jobs))
        rows[name, "power"] = compute_rate(
            run_trials(partial(trial, effect), max(runs // 5, 1), 7, n_jobs)
        )
    return pd.DataFrame.from_dict(rows, "index")


def summarize_binary_tests(table):
    return summarize_size_and_power(table).drop("IdentificationWarning")


STUDIES = [
    Study(mixture_recovery, ["design"], summarize_recovery),
    Study(mixture_optimum, ["data"], select_columns("within 0.001")),
    Study(mixture_of_poisson_counts, ["over the means"], summarize_range),
    Study(mixture_gof, ["measure"], select_columns("percent", "runs")),
    Study(dynamic_binary_recovery, ["design"], summarize_recovery),
    Study(dynamic_binary_optimum, ["model"], select_columns("within 0.001", "converged")),
    Study(dynamic_binary_tests, ["procedure"], summarize_binary_tests),
]
