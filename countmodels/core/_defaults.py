"""Resolve the options `link`, `family`, `innovation` and `copula` where the user left them None."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._typing import Options
from countmodels.data._panel import Panel
from countmodels.distributions.families import FAMILIES
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._moments import compute_column_means
from countmodels.process._protocols import CountProcess
from countmodels.process._sample import Sample
from countmodels.process._score_tests import compute_dependence_score, compute_dispersion_score

# A score above this many standard errors selects the negative binomial family, or the copula.
_CRITICAL_SCORE = 2.0
# Dynamics and covariates only reduce the variance, so a marginal score below this needs no fit.
_MAX_EQUIDISPERSED_SCORE = 1.0
# The standard errors of a smaller panel's copula would rest on too few periods.
_MIN_COPULA_PERIODS = 5
# With more counts than this, the pilot fit uses the process's `fast_estimator`.
_MAX_LIKELIHOOD_PILOT_SIZE = 20_000

type ProcessBuilder = Callable[[Options], CountProcess]


class Resolution(NamedTuple):
    """The resolved `options`, the `automatic_names` among them, and a pilot fit with them."""

    options: Options
    automatic_names: tuple[str, ...]
    solution: Solution | None


def _select_pilot_estimator(process: CountProcess) -> str:
    is_large = process.sample.counts.size > _MAX_LIKELIHOOD_PILOT_SIZE
    name = process.fast_estimator
    return name if is_large and name and name in process.estimators else process.estimators[0]


def _fit_pilot(process: CountProcess) -> Solution:
    estimator = process.build_estimator(FitOptions(_select_pilot_estimator(process)))
    space = estimator.get_search_space()
    process.validate_identified(space)
    solution = estimator.estimate(space, None)
    if not np.isfinite(solution.value):
        raise InputError("The likelihood is zero at the starting values.")
    return solution


def _is_identified(build_process: ProcessBuilder, options: Options) -> bool:
    try:
        process = build_process(options)
        process.validate_identified(
            process.build_estimator(FitOptions(process.estimators[0])).get_search_space()
        )
    except InputError:
        return False
    return True


def _compute_marginal_score(sample: Sample) -> float:
    """Return the dispersion score of a model with a constant rate in each series."""
    panel = sample.panel
    exposure = np.where(
        sample.likelihood_mask,
        np.exp(panel.covariates.offset - sample.compute_mean_offset()),
        np.nan,
    )
    means = exposure * compute_column_means(sample.approximate_counts)
    variances = means * (1 - means / np.maximum(panel.trials, 1))
    return compute_dispersion_score(sample, means, variances, panel.layout.size)


def _select_from_pilot(
    build_process: ProcessBuilder, process: CountProcess, options: Options, alternatives: Options
) -> tuple[Options, Solution | None]:
    """Return the `alternatives` that a fit of `process` calls for, and that fit's solution."""
    solution = _fit_pilot(process)
    distribution = process.build_distribution(solution.params)
    moments = distribution.mean, distribution.var
    selected = {}
    for name, value in alternatives.items():
        if name == "copula":
            score = compute_dependence_score(process.sample, *moments)
            # Each shared term, such as a time effect, makes the residuals negatively correlated.
            term_count = len(process.sample.panel.design.names)
            score = max(score, -score - term_count / np.sqrt(2 * process.sample.nobs))
        elif process.sample.panel.upper is None:
            score = compute_dispersion_score(process.sample, *moments, len(solution.params))
        else:
            # A censored count has no residual, so take the root of the likelihood ratio.
            loglike_increase = (
                _fit_pilot(build_process(options | {name: value})).value - solution.value
            )
            score = np.sqrt(2 * max(loglike_increase, 0))
        if score > _CRITICAL_SCORE:
            selected[name] = value
    is_reusable = _select_pilot_estimator(process) == process.estimators[0]
    return selected, solution if is_reusable else None


def resolve_defaults(
    build_process: ProcessBuilder, panel: Panel, options: Options, regression_link: str
) -> Resolution:
    """Replace each None among the link, the family or innovation, and the copula of `options`.

    The link is `regression_link` for a model with covariates or an offset, and otherwise the
    identity. A pilot fit of independent, equidispersed series decides the other options.
    """
    names = ("link", "family", "innovation", "copula")
    automatic_names = [name for name in names if options.get(name, "") is None]
    if not automatic_names:
        return Resolution(options, (), None)
    options = dict(options)
    alternatives = {}
    for name in {"family", "innovation"}.intersection(automatic_names):
        options[name] = "binomial" if panel.has_trials else "poisson"
        alternatives[name] = "betabinomial" if panel.has_trials else "negbin"
    if "link" in automatic_names:
        family = FAMILIES.get(str(options.get("family")))
        if family is not None and family.is_bounded:
            options["link"] = "logit"
            automatic_names.remove("link")
        else:
            is_regression = panel.design.names or panel.has_offset
            options["link"] = regression_link if is_regression else "identity"
    if "copula" in automatic_names:
        options["copula"] = "independent"
    if not (alternatives or "copula" in automatic_names):
        return Resolution(options, tuple(automatic_names), None)

    # An invalid option raises here, and not in a pilot fit whose errors are ignored.
    process = build_process(options)
    sample = process.sample
    if (
        alternatives
        and panel.upper is None
        and _compute_marginal_score(sample) < _MAX_EQUIDISPERSED_SCORE
    ):
        alternatives.clear()
    has_variation = np.nansum(sample.counts) > 0 and sample.nobs >= _MIN_COPULA_PERIODS
    if "copula" in automatic_names and has_variation:
        alternatives["copula"] = "equicorrelation"
    selected = cast(Options, {})
    solution = None
    with collect_warnings():
        try:
            if alternatives:
                selected, solution = _select_from_pilot(
                    build_process, process, options, alternatives
                )
        except InputError:
            # `fit` reports the cause.
            pass
        for name, value in selected.items():
            if _is_identified(build_process, options | {name: value}):
                options[name] = value
                solution = None
    return Resolution(options, tuple(automatic_names), solution)
