"""Simulation studies of NonlinearINGARCH and INARMA."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
from countmodels._cext.optimizers.differences import FiniteDifferenceObjective
from countmodels.core._specification import get_specification
from countmodels.estimation._maximize import maximize_newton
from countmodels.models.nonlinear._search import get_candidates
from family_studies import (
    fit_and_detect_warning,
    run_recovery_trial,
    summarize_recovery,
    tabulate_optimum_rates,
    tabulate_recovery,
)
from study import (
    Study,
    build_paper_model,
    compute_rate,
    run_trials,
    select_columns,
    summarize_size_and_power,
)

TRUE_PARAMS = {
    "threshold": [1, 0.9, 0.3, 1, 0.2, 0.3, 6],
    "exponential": [0.5, 3, 0.3, 0.2, 3],
    "power_decay": [5, 0.5, 0.2, 1.5],
}
INARMA_PARAMS = [1, 0.5, 0.5]


def compute_sqrt_mean(obs, means, params):
    return params[0] + params[1] * np.sqrt(obs[0]) + params[2] * means[0]


def run_nonlinear_trial(model_class, truth, *design, **trial_options):
    """Run a recovery trial. A threshold has no interval, so it is covered only if exact."""
    table = run_recovery_trial(model_class, truth, *design, **trial_options)
    table["covered"] |= (table.index == "threshold") & (table["estimate"] == truth)
    return table


def nonlinear_recovery(runs=400, n_jobs=-1):
    def build_trial(truth, trial_options=None, **options):
        return partial(
            run_nonlinear_trial, cm.NonlinearINGARCH, truth, options, 1000, **trial_options or {}
        )

    designs = {name: build_trial(truth, mean=name) for name, truth in TRUE_PARAMS.items()}
    designs["threshold, negbin, covariate, 10% missing"] = build_trial(
        [*TRUE_PARAMS["threshold"], -0.3, 0.1], {"covariate": True, "missing": 0.1}, family="negbin"
    )
    designs["exponential, zip, lags 1 and 4"] = build_trial(
        [1, 2, 0.3, 0.3, 0.2, 4, 0.2],
        mean="exponential",
        obs_lags=[1, 4],
        mean_lags=0,
        family="zip",
    )
    designs["power_decay, mixture"] = build_trial(
        [30, 0.5, 1, 0.6, 0.6], mean="power_decay", mean_lags=0, family="poisson_mixture"
    )
    designs["function"] = build_trial(
        [0.8, 1.5, 0.3], mean=compute_sqrt_mean, start_params=[1, 1, 0.1]
    )
    return tabulate_recovery(designs, runs, 1, n_jobs)


def inarma_recovery(runs=1000, n_jobs=-1):
    def build_trial(truth, periods, **trial_options):
        return partial(run_recovery_trial, cm.INARMA, truth, {}, periods, **trial_options)

    designs = {
        "T = 500": build_trial(INARMA_PARAMS, 500),
        "T = 200": build_trial(INARMA_PARAMS, 200),
        "T = 500, 10% missing": build_trial(INARMA_PARAMS, 500, missing=0.1),
        "T = 500, mostly moving average": build_trial([2, 0.2, 0.7], 500),
        "T = 2,000, mostly moving average": build_trial([2, 0.2, 0.7], 2000),
        "T = 500, persistent": build_trial([0.5, 0.8, 0.3], 500),
    }
    return tabulate_recovery(designs, runs, 2, n_jobs)


def run_nonlinear_optimum_trial(mean, is_linear, rng):
    """Compare a fit with 40 random starts, with the last parameter in the fit's search range."""
    periods = int(100 * 5 ** rng.uniform())
    if is_linear:
        y = cm.INGARCH.simulate_from([2, 0.4, 0.3], periods, rng=rng)
    else:
        y = cm.NonlinearINGARCH.simulate_from(TRUE_PARAMS[mean], periods, mean=mean, rng=rng)
    results = build_paper_model(cm.NonlinearINGARCH, y, mean=mean).fit()
    process = get_specification(results.model).process
    likelihood = process.build_likelihood()
    space = process.space
    loglikes = []
    grid = get_candidates(likelihood, process.mean)
    bounds = np.r_[space.lower[:-1], grid[0]], np.r_[space.upper[:-1], grid[-1]]
    space = replace(space, lower=bounds[0], upper=bounds[1])
    with likelihood.open_objective() as objective:
        for _ in range(40):
            start = np.append(rng.uniform(size=len(space) - 1), rng.choice(grid))
            start[process.mean.intercept_indices] *= y.mean()
            loglikes.append(
                maximize_newton(objective, space, space.make_feasible(start), 100, 1e-5).value
            )
    deficit = max(loglikes) - results.llf
    return deficit <= 1e-3, deficit <= 1, results.converged


def run_inarma_optimum_trial(rng):
    truth = [10 ** rng.uniform(-0.7, 0.5), rng.uniform(0, 0.8), rng.uniform()]
    y = cm.INARMA.simulate_from(truth, int(50 * 6 ** rng.uniform()), rng=rng)
    results = cm.INARMA(y).fit()
    process = get_specification(results.model).process
    space = process.space
    loglikes = []
    objective = FiniteDifferenceObjective(process._build_filter(), space.lower, space.upper)
    for obs, ma in rng.uniform(size=(20, 2)):
        start = np.array([y.mean() * (1 - obs) / (1 + ma), obs, ma])
        loglikes.append(maximize_newton(objective, space, start, 100).value)
    deficit = max(loglikes) - results.llf
    return deficit <= 1e-3, deficit <= 1, results.converged


def nonlinear_and_inarma_optimum(runs=200, n_jobs=-1):
    trials = [
        (f"{mean}, {kind} counts", partial(run_nonlinear_optimum_trial, mean, kind == "linear"))
        for mean in TRUE_PARAMS
        for kind in ("nonlinear", "linear")
    ]
    return tabulate_optimum_rates([*trials, ("INARMA", run_inarma_optimum_trial)], runs, 3, n_jobs)


def run_spurious_nonlinearity_trial(mean, marginal_mean, rng):
    y = cm.INGARCH.simulate_from([0.3 * marginal_mean, 0.4, 0.3], 300, rng=rng)
    return not fit_and_detect_warning(build_paper_model(cm.NonlinearINGARCH, y, mean=mean))[1]


def nonlinear_false_findings(runs=500, n_jobs=-1):
    """Tabulate how often a fit to linear counts issues no `IdentificationWarning`."""
    rows = {
        (mean, marginal_mean): compute_rate(
            run_trials(
                partial(run_spurious_nonlinearity_trial, mean, marginal_mean), runs, 4, n_jobs
            )
        )
        for mean in TRUE_PARAMS
        for marginal_mean in (3, 50)
    }
    return pd.DataFrame.from_dict(rows, "index")


def run_diagnostics_trial(model_class, truth, is_alternative, rng):
    """Run both tests and a monitor. The alternatives add overdispersion, or 1 to the mean."""
    y = model_class.simulate_from(truth, 450, rng=rng)
    noise = is_alternative * rng.negative_binomial(0.3, 0.2, 450)
    shift = is_alternative * rng.poisson(1, 450)
    results = build_paper_model(model_class, y[:300]).fit()
    overdispersed_results = build_paper_model(model_class, (y + noise)[:300]).fit()
    shifted_results = build_paper_model(model_class, (y + shift * (y.index >= 150))[:300]).fit()
    return (
        overdispersed_results.test_gof(19, rng=rng).pvalue <= 0.05,
        shifted_results.test_change(19, rng=rng).pvalue <= 0.05,
        results.monitor(150, replications=19, rng=rng).update((y + shift)[300:]).alarm,
    )


def run_ma_test_trial(ma, rng):
    model = cm.INARMA(cm.INARMA.simulate_from([*INARMA_PARAMS[:2], ma], 300, rng=rng))
    return model.fit().compare_lr_test(model.fit_constrained({"ma.L1": 0})).pvalue <= 0.05


def nonlinear_and_inarma_tests(runs=400, n_jobs=-1):
    rows = {}
    run_counts = {"level": runs, "power": max(runs // 5, 1)}
    designs = {
        "threshold": (cm.NonlinearINGARCH, TRUE_PARAMS["threshold"]),
        "INARMA": (cm.INARMA, INARMA_PARAMS),
    }
    for kind, run_count in run_counts.items():
        for name, design in designs.items():
            outcomes = run_trials(
                partial(run_diagnostics_trial, *design, kind == "power"), run_count, 5, n_jobs
            )
            tests = zip(("test_gof", "test_change", "monitor"), np.transpose(outcomes), strict=True)
            rows |= {(name, test, kind): compute_rate(events) for test, events in tests}
        rejected = run_trials(
            partial(run_ma_test_trial, 0.5 * (kind == "power")), 2 * run_count, 6, n_jobs
        )
        rows["INARMA", "compare_lr_test", kind] = compute_rate(rejected)
    return pd.DataFrame.from_dict(rows, "index").sort_index()


def summarize_diagnostics(table):
    return summarize_size_and_power(table.rename({"level": "size"}))


STUDIES = [
    Study(nonlinear_recovery, ["design"], summarize_recovery),
    Study(inarma_recovery, ["design"], summarize_recovery),
    Study(nonlinear_and_inarma_optimum, ["design"]),
    Study(
        nonlinear_false_findings,
        ["mean function", "marginal mean"],
        select_columns(("percent", "false positives")),
    ),
    Study(nonlinear_and_inarma_tests, ["model", "procedure"], summarize_diagnostics),
]
