"""Studies of rectangle probabilities, and of the tensor model's estimators."""

from functools import partial, reduce

import numpy as np
import pandas as pd
from scipy import special, stats

import countmodels as cm
from countmodels.copula import rectangle_logprob
from study import (
    Study,
    build_paper_model,
    estimate_rejection_rate,
    run_trials,
    select_columns,
)


def build_tensor_correlation(sizes, correlations):
    factors = [(1 - r) * np.eye(n) + r for n, r in zip(sizes, correlations, strict=True)]
    return reduce(np.kron, factors)


def simulate_poisson_rectangles(corr, mean, rectangle_count, rng):
    latent = rng.multivariate_normal(np.zeros(len(corr)), corr, rectangle_count, method="cholesky")
    counts = stats.poisson.ppf(special.ndtr(latent), mean)
    return special.ndtri(stats.poisson.cdf([counts - 1, counts], mean))


def compute_genz_logprob(lower, upper, corr, log2_points):
    """Apply Genz's method in NumPy, with every interval reflected into the lower tail."""
    sign = np.where(lower > -upper, -1, 1)
    lower, upper = np.sort([sign * lower, sign * upper], axis=0)
    order = np.argsort(special.ndtr(upper) - special.ndtr(lower))
    cholesky_factor = np.linalg.cholesky((corr * np.outer(sign, sign))[np.ix_(order, order)])
    points = stats.qmc.Sobol(len(corr), seed=0).random_base2(log2_points).T
    noise = np.zeros_like(points)
    log_weights = 0
    for i, limits in enumerate(np.c_[lower, upper][order]):
        low, high = special.ndtr(
            (limits[:, None] - cholesky_factor[i, :i] @ noise[:i]) / cholesky_factor[i, i]
        )
        noise[i] = special.ndtri(np.clip(low + points[i] * (high - low), 1e-300, 1 - 1e-16))
        log_weights += np.log(np.maximum(high - low, 1e-300))
    return special.logsumexp(log_weights) - log2_points * np.log(2)


def compute_factor_logprob(lower, upper, sizes, r, log2_points=14):
    """Integrate over a two-way tensor's factors, where Genz's method has too high a variance.

    Each value is a row effect, a column effect and noise. Given the row effects the columns are
    independent integrals, and the row effects are integrated by adaptive importance sampling.
    """
    row_distribution = stats.multivariate_normal(
        cov=r[1] * build_tensor_correlation(sizes[:1], r[:1])
    )
    grid = np.arange(-8, 8, 0.2)
    noise_std = np.sqrt((1 - r[0]) * (1 - r[1]))
    sign = np.where(lower > -upper, -1, 1).reshape(*sizes, 1)

    def log_integrand(effects):
        centres = effects[:, :, None, None] + np.sqrt(r[0] * (1 - r[1])) * grid
        cdf_bounds = [
            special.ndtr(sign * (bound.reshape(*sizes, 1) - centres) / noise_std)
            for bound in (lower, upper)
        ]
        column_integrals = (
            np.abs(cdf_bounds[1] - cdf_bounds[0]).prod(axis=1) @ stats.norm.pdf(grid) * 0.2
        )
        return np.log(np.maximum(column_integrals, 1e-300)).sum(axis=1) + row_distribution.logpdf(
            effects
        )

    interior_points = np.where(np.isinf(lower), upper - 0.3, (lower + upper) / 2).reshape(sizes)
    mean = interior_points.mean(axis=1)
    cov = row_distribution.cov / 2
    for power in (12, 12, 12, log2_points):
        uniform_points = stats.qmc.Sobol(sizes[0], seed=power).random_base2(power)
        points = stats.t.ppf(uniform_points, 6)
        cholesky_factor = np.linalg.cholesky(cov)
        effects = mean + points @ cholesky_factor.T
        log_weights = np.concatenate([log_integrand(chunk) for chunk in np.split(effects, 16)])
        log_weights += np.log(cholesky_factor.diagonal()).sum() - stats.t.logpdf(points, 6).sum(
            axis=1
        )
        weights = special.softmax(log_weights)
        mean = weights @ effects
        cov = np.cov(effects.T, aweights=weights, ddof=0) + 1e-3 * row_distribution.cov
    return special.logsumexp(log_weights) - log2_points * np.log(2)


def compute_rectangle_error(sizes, r, mean, rng):
    corr = build_tensor_correlation(sizes, r)
    lower, upper = (limits[0] for limits in simulate_poisson_rectangles(corr, mean, 1, rng))
    if len(corr) > 4 and max(r) > 0.5:
        return rectangle_logprob(lower, upper, corr) - compute_factor_logprob(
            lower, upper, sizes, r
        )
    return rectangle_logprob(lower, upper, corr) - compute_genz_logprob(lower, upper, corr, 19)


def rectangle_accuracy(runs=20, n_jobs=-1):
    designs = [
        ([4], [0.9], 0.3),
        ([2, 2], [0.9, 0.9], 0.3),
        ([5, 5], [0.3, 0.5], 2),
        ([5, 5], [0.3, 0.5], 0.3),
        ([5, 5], [0.9, 0.9], 0.3),
    ]
    rows = {}
    for sizes, r, mean in designs:
        errors = run_trials(partial(compute_rectangle_error, sizes, r, mean), runs, 4, n_jobs)
        rows[f"modes {sizes}, r {r}, mean {mean}"] = np.sqrt(np.mean(np.square(errors)))
    return pd.DataFrame({"RMSE of log P": rows})


def run_sparse_copula_trial(copula, rng):
    """Estimate r = 0.5 with each copula likelihood, from four series with mean 0.3."""
    options = {"obs_effects": "scalar", "mean_effects": "none", "copula": copula}
    truth = [0.21] * 4 + [0.3] + [0.5] * (1 + (copula != "equicorrelation"))
    counts = cm.TensorINGARCH.simulate_from(truth, 500, series=(2, 2), rng=rng, **options)
    model = build_paper_model(cm.TensorINGARCH, counts, **options)
    exact = model.fit()
    approximate_estimates = [
        model.fit(copula_likelihood=method).params.iloc[-1] for method in ("midpoint", "adjusted")
    ]
    low, high = exact.conf_int().iloc[-1]
    return [exact.params.iloc[-1], *approximate_estimates, low < 0.5 < high]


def copula_bias(runs=400, n_jobs=-1):
    rows = {}
    for copula in ("equicorrelation", "tensor_equicorrelation"):
        *estimates, covered = np.array(
            run_trials(partial(run_sparse_copula_trial, copula), runs, 5, n_jobs)
        ).T
        rows[copula] = {"coverage, exact": 100 * covered.mean()}
        for method, values in zip(("exact", "midpoint", "adjusted"), estimates, strict=True):
            rows[copula][f"bias, {method}"] = values.mean() - 0.5
            rows[copula][f"bias, {method} s.e."] = stats.sem(values)
    return pd.DataFrame.from_dict(rows, "index")


def build_3x3_params(family):
    mode1_effects = [[1, 0.2, -0.1], [0.1, 0.9, 0.2], [-0.2, 0.1, 1.1]]
    mode2_effects = [[0.35, 0.05, -0.05], [0.1, 0.3, 0.05], [-0.05, 0.1, 0.4]]
    effects = [*np.ravel(mode1_effects)[1:], *np.ravel(mode2_effects), 0.25]
    return [*np.linspace(0.3, 0.7, 9), *effects, *[0.1] * 9 * (family == "negbin"), 0.3, 0.5]


def run_interval_trial(family, rng):
    options = {"link": "log", "family": family, "copula": "tensor_equicorrelation"}
    truth = build_3x3_params(family)
    counts = cm.TensorINGARCH.simulate_from(truth, 1000, series=(3, 3), rng=rng, **options)
    intervals = build_paper_model(cm.TensorINGARCH, counts, **options).fit().conf_int()
    return (intervals[0] < truth) & (truth < intervals[1])


def tensor_interval_coverage(runs=1000, n_jobs=-1):
    rows = {}
    for family in ("poisson", "negbin"):
        covered = (
            100
            * pd.DataFrame(run_trials(partial(run_interval_trial, family), runs, 6, n_jobs)).mean()
        )
        for kind, coverages in covered.groupby(covered.index.str.extract(r"(\w+)")[0].to_numpy()):
            rows[family, kind] = {
                "minimum coverage": coverages.min(),
                "mean coverage": coverages.mean(),
                "maximum coverage": coverages.max(),
            }
    return pd.DataFrame.from_dict(rows, "index").assign(runs=runs)


def run_tensor_gof_trial(fitted_copula, rng):
    options = {"obs_effects": "scalar", "mean_effects": "none"}
    counts = cm.TensorINGARCH.simulate_from(
        [3, 4, 5, 6, 0.4, 0.4, 0],
        100,
        series=(2, 2),
        rng=rng,
        copula="tensor_equicorrelation",
        **options,
    )
    results = build_paper_model(cm.TensorINGARCH, counts, copula=fitted_copula, **options).fit(
        copula_likelihood="adjusted"
    )
    return results.test_gof(39, rng=rng)


def tensor_gof(runs=200, n_jobs=-1):
    designs = {"size": "tensor_equicorrelation", "power, misspecified copula": "equicorrelation"}
    rows = [
        estimate_rejection_rate(partial(run_tensor_gof_trial, c), runs, 7, n_jobs)
        for c in designs.values()
    ]
    return pd.DataFrame(rows, list(designs))


STUDIES = [
    Study(rectangle_accuracy, ["design"]),
    Study(
        copula_bias,
        ["copula"],
        select_columns(
            "bias, exact", "bias, exact s.e.", "bias, midpoint", "bias, adjusted", "coverage, exact"
        ),
    ),
    Study(tensor_interval_coverage, ["family", "parameters"]),
    Study(tensor_gof, ["measure"]),
]
