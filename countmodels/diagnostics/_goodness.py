"""Bootstrap tests that the counts follow the fitted process."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_choice
from countmodels.diagnostics._bootstrap import run_parametric_bootstrap
from countmodels.diagnostics._covariates import CovariateStatistics
from countmodels.diagnostics._dependence import (
    combine_statistics,
    compute_dependence_statistic,
    sum_scaled_statistics,
)
from countmodels.diagnostics._outcomes import (
    HypothesisTest,
    build_bootstrap_test,
    compute_bootstrap_pvalue,
)
from countmodels.diagnostics._pgf import (
    build_quadrature,
    compute_joint_pgf_statistic,
    compute_pgf_statistics,
    validate_pgf_weight,
)
from countmodels.distributions._observed import ObservedCounts
from countmodels.estimation._moments import compute_column_means
from countmodels.process._fit import Fit
from countmodels.process._protocols import (
    CountProcess,
    HasFirstOrderTransition,
    HasJointLaplace,
    MultivariateProcess,
)

# The default weight is this multiple of the mean if the means and their coefficient of variation
# exceed these thresholds, and otherwise zero.
_DEFAULT_WEIGHT_FACTOR = 3
_MIN_WEIGHTED_MEAN = 10
_MIN_WEIGHTED_VARIATION = 0.4


def compute_series_statistics(process: CountProcess, params: Array, weight: float) -> Array:
    return compute_pgf_statistics(
        process.build_distribution(params), process.sample.observed, weight
    )


def _compute_marginal_statistics(process: CountProcess, params: Array, weight: float) -> Array:
    counts = process.sample.panel.counts
    distribution = (
        process.build_transition_distribution(params, counts)
        if isinstance(process, HasFirstOrderTransition)
        else None
    )
    if distribution is None:
        raise InputError(
            "statistic='marginal' requires a first-order model of one series, without mean lags, "
            "covariates, an offset, trials or censoring. Use the default statistic."
        )
    return compute_pgf_statistics(distribution, ObservedCounts(counts), weight)


def compute_joint_statistics(process: MultivariateProcess, params: Array, weight: float) -> Array:
    """Return the joint or dependence statistic, followed by each series' statistic."""
    distribution = process.build_distribution(params)
    counts = process.sample.counts
    if isinstance(process, HasJointLaplace):
        joint = compute_joint_pgf_statistic(
            process.sum_joint_laplace_transform, params, distribution.mean, counts, weight
        )
    else:
        joint = compute_dependence_statistic(distribution, counts, process.copula_corr(params))
    return np.append(joint, compute_pgf_statistics(distribution, ObservedCounts(counts), weight))


def _choose_default_weight(fit: Fit[CountProcess]) -> float:
    means = np.where(
        fit.process.sample.likelihood_mask, fit.process.build_distribution(fit.params).mean, np.nan
    )
    average = compute_column_means(means)
    variation = np.sqrt(compute_column_means((means - average) ** 2)) / np.maximum(average, 1e-300)
    median_mean = float(np.nanmedian(average))
    needs_weight = (
        median_mean > _MIN_WEIGHTED_MEAN and np.nanmedian(variation) > _MIN_WEIGHTED_VARIATION
    )
    return _DEFAULT_WEIGHT_FACTOR * median_mean if needs_weight else 0.0


def _test_with_covariates(
    fit: Fit[CountProcess], weight: float | None, resampling: ResamplingOptions
) -> HypothesisTest:
    sample = fit.process.sample
    layout = fit.panel.layout
    compute_statistics = CovariateStatistics(
        sample, None if weight is None else validate_pgf_weight(weight)
    )
    observed = compute_statistics(fit.process, fit.params)
    draws, failures = run_parametric_bootstrap(fit, compute_statistics, fit.options, resampling)
    title = "Goodness-of-fit test with covariates"
    null = "at every value of the covariates, the counts follow the fitted model"
    if not layout.modes:
        return build_bootstrap_test(title, null, observed[0], draws[:, 0], failures)
    overall = sum_scaled_statistics(np.vstack([observed, draws]))
    columns = {"statistic": observed, "pvalue": compute_bootstrap_pvalue(observed, draws)}
    note = (
        "The overall statistic is the sum of the series' statistics, each divided by its "
        "bootstrap mean. The p-values in the table are not adjusted for the number of series."
    )
    test = build_bootstrap_test(title, null, overall[0], overall[1:], failures)
    return replace(test, table=pd.DataFrame(columns, layout.series_names), notes=[note])


def run_goodness_of_fit_test[ProcessT: CountProcess](
    fit: Fit[ProcessT],
    conditional: Callable[[ProcessT, Array, float], Array],
    statistic: str,
    weight: float | None,
    resampling: ResamplingOptions,
) -> HypothesisTest:
    """Run a bootstrap goodness-of-fit test. `conditional` computes the default statistic.

    If it returns several values, they are reported in a table and combined.
    """
    if (
        validate_choice("statistic", statistic, ("conditional", "marginal", "covariates"))
        == "covariates"
    ):
        return _test_with_covariates(fit, weight, resampling)
    is_marginal = statistic == "marginal"
    statistic_function = _compute_marginal_statistics if is_marginal else conditional
    resolved_weight = _choose_default_weight(fit) if weight is None else validate_pgf_weight(weight)
    notes = (
        [f"The means are large and highly variable, so the weight is {resolved_weight:.4g}."]
        if resolved_weight and weight is None
        else []
    )

    def compute_statistics(process: ProcessT, params: Array) -> Array:
        return statistic_function(process, params, resolved_weight)

    observed = compute_statistics(fit.process, fit.params)
    # Twice the largest count leaves room for those of the replicates.
    pgf_rule = (
        None
        if is_marginal
        else build_quadrature(2 * np.nanmax(fit.process.sample.counts), resolved_weight)
    )
    draws, failures = run_parametric_bootstrap(
        fit, compute_statistics, fit.options, resampling, pgf_rule=pgf_rule
    )
    title = "Goodness-of-fit test"
    null = "the counts follow the fitted model"
    test = replace(
        build_bootstrap_test(title, null, observed[0], draws[:, 0], failures), notes=notes
    )
    if len(observed) == 1:
        return test
    has_joint_pgf = isinstance(fit.process, HasJointLaplace)
    row_labels = ["joint" if has_joint_pgf else "dependence", *fit.panel.layout.series_names]
    table = pd.DataFrame(
        {"statistic": observed, "pvalue": compute_bootstrap_pvalue(observed, draws)}, row_labels
    )
    if has_joint_pgf:
        return replace(test, table=table)
    note = (
        "The overall statistic is minus the log of the smaller of two p-values: that of the "
        "dependence, and that of the sum of the series' scaled statistics."
    )
    overall = combine_statistics(np.vstack([observed, draws]))
    test = build_bootstrap_test(title, null, overall[0], overall[1:], failures)
    return replace(test, table=table, notes=[note, *notes])
