"""Resampling the copula of continuous series (Hudecová, 2024, chapter 4)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions, run_replicates
from countmodels._utils._typing import Array
from countmodels.copula import _ranks as ranks
from countmodels.diagnostics._outcomes import HypothesisTest, build_bootstrap_test
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._restricted import apply_restrictions
from countmodels.models.copula_charn._process import CHARNProcess, RankEstimator
from countmodels.process._fit import Fit

# A rejection at this level gets a note about the error in the marginal models.
_NOTE_SIGNIFICANCE_LEVEL = 0.05


def bootstrap_copula(
    fit: Fit[CHARNProcess],
    compute_statistic: Callable[[Array, Array], Array | float],
    options: FitOptions | None,
    resampling_options: ResamplingOptions,
    refit_margins: bool,
) -> tuple[Array, int]:
    """Apply `compute_statistic` to the ranks and estimates of samples from the fitted copula.

    Algorithm 5 uses the samples directly. But residuals include the marginal estimation error,
    which weakens strong tail dependence. `refit_margins` reproduces that effect.
    """
    sample = fit.process.sample
    family = fit.process.family
    params = fit.params
    space = fit.space
    sample_size = len(sample.complete[0] if refit_margins else sample.u)
    to_residuals = sample.build_residual_refitter() if refit_margins else np.asarray

    def replicate(rng: Generator) -> Array | float | str:
        try:
            u = ranks.compute_pseudo_observations(
                to_residuals(family.sample(sample_size, params, rng))
            )
        except InputError as error:
            return str(error)
        if options is None:
            return compute_statistic(u, params)
        estimator = RankEstimator(
            space,
            family,
            lambda: u,
            lambda: np.ones(len(u), bool),
            replace(options, method="newton"),
        )
        solution = apply_restrictions(estimator, options).estimate(space, params)
        return (
            compute_statistic(u, solution.params)
            if solution.converged
            else "The refit did not converge."
        )

    return run_replicates(replicate, resampling_options)


def run_copula_gof_test(
    fit: Fit[CHARNProcess], refit_margins: bool, resampling_options: ResamplingOptions
) -> HypothesisTest:
    process = fit.process
    family = fit.process.family

    def compute_statistic(u: Array, params: Array) -> float:
        return ranks.compute_cramer_von_mises(u, family.cdf(u, params))

    test = build_bootstrap_test(
        "Copula goodness-of-fit test",
        f"the innovations have a {process.copula} copula",
        compute_statistic(process.sample.u, fit.params),
        *bootstrap_copula(fit, compute_statistic, fit.options, resampling_options, refit_margins),
    )
    if (
        process.sample.options.kind == "none"
        or refit_margins
        or test.pvalue > _NOTE_SIGNIFICANCE_LEVEL
    ):
        return test
    note = (
        "Estimation error in the marginal models makes this test liberal. Confirm with "
        "refit_margins=True."
    )
    return replace(test, notes=[note])


def run_independence_test(u: Array, resampling_options: ResamplingOptions) -> HypothesisTest:
    def compute_distance(points: Array) -> float:
        return ranks.compute_cramer_von_mises(points, points.prod(axis=1))

    return build_bootstrap_test(
        "Independence test",
        "the series are independent, given their past and the covariates",
        compute_distance(u),
        *run_replicates(lambda rng: compute_distance(rng.permuted(u, axis=0)), resampling_options),
    )
