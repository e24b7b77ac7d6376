"""Studies of the thinning models."""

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

ESTIMATORS = ("proj", "iclse", "ml")
THINNINGS = ["binomial", "poisson", "negbin", "modified_negbin", "random_negbin"]


def draw_additive_params(shape, rng):
    """Draw parameters of Model III, with a persistence near 0.7."""
    m, n = shape
    rows, columns = (rng.uniform(0, 0.45 / (k - 1), k * (k - 1)) for k in shape)
    return np.r_[rng.uniform(0.5, 1.5, m * n), rows, columns, rng.uniform(0.1, 0.4, m * n)]


def run_matrix_estimator_trial(shape, length, rng):
    truth = draw_additive_params(shape, np.random.default_rng(shape))
    model = build_paper_model(
        cm.MatrixINAR, cm.MatrixINAR.simulate_from(truth, length, series=shape, rng=rng)
    )
    fits = [model.fit(estimator=estimator) for estimator in ESTIMATORS]
    effects = model.filter(truth).obs_effects
    covered = [(np.abs(fit.params - truth) < 1.96 * fit.bse).mean() for fit in fits]
    return [np.linalg.norm(fit.obs_effects - effects) for fit in fits] + [100 * c for c in covered]


def matrix_estimators(runs=40, n_jobs=-1, shapes=((6, 4), (9, 6), (12, 8))):
    """The Frobenius error of the matrix of all effects, and the coverage of 95% intervals."""
    rows = {}
    for shape in shapes:
        for length in (300, 600, 1000):
            outcomes = np.array(
                run_trials(partial(run_matrix_estimator_trial, shape, length), runs, 8, n_jobs)
            )
            wins = 100 * (outcomes[:, 1] < outcomes[:, 0]).mean()
            rows["{} x {}".format(*shape), length] = [
                *outcomes.mean(axis=0),
                stats.sem(outcomes[:, 0]),
                wins,
            ]
    columns = [
        f"{measure}, {estimator}" for measure in ("error", "coverage") for estimator in ESTIMATORS
    ]
    columns += ["error, proj s.e.", "percent iclse below proj"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def compute_chi_squared_pvalue(probabilities, frequencies, paths):
    """Return the p-value, after pooling cells with an expected frequency below 20."""
    unpooled_mask = probabilities * paths >= 20
    columns = frequencies[unpooled_mask], probabilities[unpooled_mask] * paths
    return stats.chisquare(*([*cells, paths - cells.sum()] for cells in columns)).pvalue


def exact_forecasts(paths=1_000_000):
    """P-values of chi-squared tests of simulated paths against the exact distributions."""
    rows = {}
    for thinning in THINNINGS:
        univariate = build_paper_model(cm.INAR, [3, 9], thinning=thinning, innovation="zip").filter(
            [2, 0.5, 0.2]
        )
        bivariate = build_paper_model(
            cm.BivariateINAR, [[1, 1], [6, 10]], thinning=thinning, shape=8, innovation="negbin"
        )
        bivariate = bivariate.filter([2, 4, 0.4, 0.5, 0.5])
        draws = [
            fit.simulate(10, anchor="end", repetitions=paths, rng=9)
            .to_numpy()
            .reshape(10, -1, paths)
            for fit in (univariate, bivariate)
        ]
        edges = np.arange(31) - 0.5
        pmf = univariate.get_forecast(10, parameter_uncertainty=False).pmf(range(30)).to_numpy()
        for step in (1, 5, 10):
            joint = bivariate.forecast_distribution(step).pmf.to_numpy()[:30, :30]
            histograms = [np.histogramdd(d[step - 1].T, [edges] * d.shape[1])[0] for d in draws]
            rows[thinning, step] = {
                "INAR": compute_chi_squared_pvalue(pmf[step - 1], histograms[0], paths),
                "BivariateINAR": compute_chi_squared_pvalue(joint, histograms[1], paths),
            }
    return pd.DataFrame.from_dict(rows, "index")


def run_gof_trial(model_class, truth, true_options, fitted_options, rng):
    counts = model_class.simulate_from(truth, 200, rng=rng, **true_options)
    return build_paper_model(model_class, counts, **fitted_options).fit().test_gof(39, rng=rng)


def run_negative_dependence_trial(rng):
    options = {"joint": "gaussian", "obs_effects": "none", "mean_effects": "none"}
    innovations = cm.BivariateINGARCH.simulate_from([2, 2, -0.6], 250, series=2, rng=rng, **options)
    counts = innovations.to_numpy().copy()
    for t in range(1, len(counts)):
        counts[t] += rng.binomial(counts[t - 1], 0.3)
    return build_paper_model(cm.BivariateINAR, counts[50:]).fit().test_gof(39, rng=rng)


def thinning_gof(runs=500, n_jobs=-1):
    bivariate_options = {"series": 2}
    negbin = {"innovation": "negbin"}
    univariate_trial = partial(run_gof_trial, cm.INAR)
    bivariate_trial = partial(run_gof_trial, cm.BivariateINAR)
    size_trials = {
        "size, INAR": partial(univariate_trial, [2, 0.5], {}, {}),
        "size, BivariateINAR": partial(
            bivariate_trial, [1.5, 1, 0.4, 0.3, 0.5], bivariate_options, {}
        ),
    }
    power_trials = {
        "power, INAR, negbin innovations": partial(univariate_trial, [2, 0.5, 0.5], negbin, {}),
        "power, BivariateINAR, negbin innovations": partial(
            bivariate_trial, [1.5, 1, 0.4, 0.3, 0.7], bivariate_options | negbin, {}
        ),
        "power, BivariateINAR, negative dependence": run_negative_dependence_trial,
    }
    rows = {
        name: estimate_rejection_rate(trial, runs, 10, n_jobs)
        for name, trial in size_trials.items()
    }
    rows |= {
        name: estimate_rejection_rate(trial, max(runs // 5, 4), 10, n_jobs)
        for name, trial in power_trials.items()
    }
    return pd.DataFrame.from_dict(rows, "index")


def run_threshold_trial(length, rng):
    options = {"thinning": "random_negbin", "shape": 8}
    truth = [1, 0.8, -0.02, -0.01, -0.01, -0.03, 0.6, 0.1, 0.15, 0.5, 0.2, 0.3, 5]
    counts = cm.ThresholdINAR.simulate_from(truth, length, series=2, rng=rng, **options)
    results = build_paper_model(cm.ThresholdINAR, counts, **options).fit()
    covered = (np.abs(results.params - truth) < 1.96 * results.bse)[results.bse.notna()]
    return results.params["threshold"] == 5, covered.mean()


def threshold_recovery(runs=200, n_jobs=-1):
    rows = {}
    for length in (300, 1000):
        exact, covered = np.array(
            run_trials(partial(run_threshold_trial, length), runs, 11, n_jobs)
        ).T
        rows[length, "threshold recovered"] = compute_rate(exact)
        rows[length, "coverage"] = {
            "percent": 100 * covered.mean(),
            "s.e.": 100 * stats.sem(covered),
            "runs": runs,
        }
    return pd.DataFrame.from_dict(rows, "index")


STUDIES = [
    Study(matrix_estimators, ["shape", "T"]),
    Study(exact_forecasts, ["thinning", "step"]),
    Study(thinning_gof, ["measure"]),
    Study(threshold_recovery, ["T", "measure"]),
]
