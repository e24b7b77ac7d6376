"""Fitting the mixture of two Poisson distributions, and warning if it is not identified.

Its likelihood has a local maximum for each partition of the counts between the components, and is
flat in one shape wherever the other is zero.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from countmodels._utils._exceptions import IdentificationWarning, SpecificationWarning
from countmodels._utils._typing import Array
from countmodels.distributions.families._negbin import NegativeBinomial
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._covariance import get_submatrix, invert_positive_definite
from countmodels.estimation._estimator import SearchFunction
from countmodels.estimation._maximize import FitOptions, Solution, maximize_newton
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._equation import DIVERGENCE_THRESHOLD
from countmodels.models.ingarch._likelihood import INGARCHLikelihood
from countmodels.models.ingarch._multistart import MIN_MULTISTART_MAXITER
from countmodels.process._protocols import FitWarning

# Starting weights of the lower component. 0 and 1 leave a single count in one component.
_START_WEIGHTS = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])
_MAX_ROUNDS = 4
# A smaller increase in log-likelihood counts as the same local maximum.
_LOGLIKE_TOLERANCE = 1e-6
# Under a single Poisson distribution, the likelihood ratio statistic rarely exceeds this.
_MIN_LIKELIHOOD_RATIO = 6
# The log-likelihood difference at which the negative binomial family is clearly better.
_MAX_NEGBIN_ADVANTAGE = 10
_START_GAP_RANGE = (1e-4, 0.95)
# The expected number of observations that the upper component must account for.
_MIN_UPPER_COMPONENT_COUNT = 0.5
# The weight is identified if it lies this many standard errors from both 0 and 1.
_MIN_WEIGHT_Z = 2
# The stopping rules of the comparison fits.
_NEGBIN_MAXITER = 50
_NEGBIN_TOLERANCE = 1e-2
_POISSON_MAXITER = 200


def _restrict_to_poisson(likelihood: INGARCHLikelihood, space: ParameterSpace) -> ParameterSpace:
    """Return `space` with each free shape fixed at zero."""
    shapes = likelihood.equation.shapes
    return space.fix_params(shapes, space.lower[shapes])


def _iter_split_starts(likelihood: INGARCHLikelihood, params: Array) -> Iterator[Array]:
    """Yield starts that assign the counts furthest below their means to the lower component."""
    likelihood_mask = likelihood.sample.likelihood_mask
    coefficient_count = likelihood.equation.shapes.start
    counts = likelihood.sample.counts[likelihood_mask]
    means = np.maximum(likelihood.distribution(params).mean[likelihood_mask], 1e-100)
    order = np.argsort((counts - means) / np.sqrt(means), kind="stable")
    observed = counts[order].cumsum()
    expected = means[order].cumsum()
    split_sizes = np.clip(np.round(_START_WEIGHTS * len(order)), 1, len(order) - 1)
    for size in np.unique(split_sizes).astype(int):
        low = observed[size - 1] / expected[size - 1]
        high = (observed[-1] - observed[size - 1]) / max(expected[-1] - expected[size - 1], 1e-100)
        gap = np.clip(1 - low / max(high, 1e-100), *_START_GAP_RANGE)
        yield np.r_[params[:coefficient_count], size / len(order), gap]
    if zero_count := (counts == 0).sum():
        yield np.r_[params[:coefficient_count], zero_count / len(order) / 2, 1]


def has_higher_counts(likelihood: INGARCHLikelihood, params: Array) -> bool:
    """Return whether the upper component accounts for at least half an observation.

    Otherwise it only lifts the mean above the data, which a search can use to evade the bounds.
    """
    weight, gap = params[-2:]
    distribution = likelihood.distribution(params)
    sample = likelihood.sample
    upper_component = Poisson(distribution.mean / (1 - weight * gap))
    log_ratios = (
        upper_component.logpmf(sample.counts)[sample.likelihood_mask]
        - distribution.logpmf(sample.counts)[sample.likelihood_mask]
    )
    return bool((1 - weight) * np.exp(log_ratios).sum() >= _MIN_UPPER_COMPONENT_COUNT)


def _find_divergent_terms(
    likelihood: INGARCHLikelihood, params: Array, space: ParameterSpace
) -> list[int]:
    """Return the free terms that separate zeros, and so would make the others diverge."""
    equation = likelihood.equation
    exog = likelihood.sample.panel.covariates.exog[:, 0]
    is_large = np.abs(params[equation.exog]) * np.ptp(exog, axis=0) > DIVERGENCE_THRESHOLD
    divergent_mask = is_large & space.free_mask[equation.exog] & equation.link.allows_negative
    return (equation.exog.start + np.flatnonzero(divergent_mask)).tolist()


def fit_mixture(
    likelihood: INGARCHLikelihood,
    maximize_over_lags: SearchFunction,
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    """Alternate between searching over the splits and `maximize_over_lags`.

    `start` is only one more candidate, since no step improves on the Poisson boundary.
    """
    shapes = likelihood.equation.shapes
    best = maximize_over_lags(space, start)
    if options.maxiter < MIN_MULTISTART_MAXITER or not space.free_mask[shapes].any():
        return best
    objective = likelihood.build_solver_objective()
    poisson = maximize_over_lags(_restrict_to_poisson(likelihood, space), None)
    if not np.isfinite(poisson.value):
        return best

    def select_better(best: Solution, candidate: Solution) -> Solution:
        if not candidate.is_better_than(best):
            return best
        is_valid = not space.free_mask[shapes.start] or has_higher_counts(
            likelihood, candidate.params
        )
        return candidate if is_valid else best

    def improve_from(best: Solution, starts: Iterable[Array]) -> Solution:
        for point in starts:
            best = select_better(
                best, maximize_newton(objective, space, space.make_feasible(point), options.maxiter)
            )
        return best

    best = improve_from(
        select_better(poisson, best), _iter_split_starts(likelihood, poisson.params)
    )
    for _ in range(_MAX_ROUNDS):
        previous_value = best.value
        fixed_space = space.fix_params(shapes, best.params[shapes])
        best = improve_from(best, [maximize_over_lags(fixed_space, None).params])
        best = improve_from(best, _iter_split_starts(likelihood, best.params))
        if best.value < previous_value + _LOGLIKE_TOLERANCE:
            break
    if not best.converged and (terms := _find_divergent_terms(likelihood, poisson.params, space)):
        finite_space = space.fix_params(terms, poisson.params[terms])
        if (
            solution := fit_mixture(likelihood, maximize_over_lags, options, finite_space, None)
        ).converged:
            return solution
    return best if best.value > poisson.value + _LOGLIKE_TOLERANCE else poisson


def _is_weight_identified(
    likelihood: INGARCHLikelihood, params: Array, space: ParameterSpace
) -> bool:
    """Return whether the weight lies `_MIN_WEIGHT_Z` standard errors from both 0 and 1."""
    weight_index = likelihood.equation.shapes.start
    if not space.free_mask[weight_index]:
        return True
    interior_mask = space.free_mask & ~space.get_boundary_mask(params)
    # Lags and terms without a standard error are covered by other warnings.
    information = -likelihood.hessian(params)
    for free_mask in (interior_mask, interior_mask & (np.arange(len(params)) >= weight_index)):
        if (
            free_mask[weight_index]
            and (cov := invert_positive_definite(get_submatrix(information, free_mask))) is not None
        ):
            variance = cov.diagonal()[free_mask[:weight_index].sum()]
            return bool(
                _MIN_WEIGHT_Z**2 * variance
                < min(params[weight_index], 1 - params[weight_index]) ** 2
            )
    return False


def _compute_negbin_advantage(
    likelihood: INGARCHLikelihood, params: Array, space: ParameterSpace
) -> float:
    """Return the log-likelihood increase of a negative binomial fit started at `params`."""
    coefficient_count = likelihood.equation.shapes.start
    negbin_space = space.get_leading_subspace(coefficient_count + 1).fix_params(
        [coefficient_count], 0
    )
    negbin_space.upper[coefficient_count] = np.inf
    start = np.append(params[:coefficient_count], likelihood.distribution(params).excess)
    solution = maximize_newton(
        likelihood.build_solver_objective(NegativeBinomial),
        negbin_space,
        start,
        _NEGBIN_MAXITER,
        _NEGBIN_TOLERANCE,
    )
    return solution.value - likelihood.loglike(params)


def check_mixture(
    likelihood: INGARCHLikelihood, params: Array, space: ParameterSpace
) -> list[FitWarning]:
    shapes = likelihood.equation.shapes
    if not space.free_mask[shapes].any():
        return []
    if (
        negbin_advantage := _compute_negbin_advantage(likelihood, params, space)
    ) > _MAX_NEGBIN_ADVANTAGE:
        message = (
            "family='poisson_mixture' is misspecified: the negative binomial log-likelihood is "
            f"higher by {negbin_advantage:,.0f}, with one parameter fewer. Use family='negbin'."
        )
        return [FitWarning(SpecificationWarning, message)]
    poisson_space = _restrict_to_poisson(likelihood, space)
    poisson = maximize_newton(
        likelihood.build_solver_objective(),
        poisson_space,
        poisson_space.make_feasible(params),
        _POISSON_MAXITER,
    )
    if not params[shapes].all():
        reason = (
            "the fit is a single Poisson distribution, so they are reported as 0. Use "
            "family='poisson'"
        )
    elif 2 * (likelihood.loglike(params) - poisson.value) < _MIN_LIKELIHOOD_RATIO:
        reason = (
            "a single Poisson distribution fits about as well, so their estimates and standard "
            "errors are unreliable. Use family='poisson'"
        )
    elif not _is_weight_identified(likelihood, params, space):
        reason = (
            "the two components overlap, or one has very few counts, so their standard errors are "
            "unreliable. Use family='negbin', or pulse() terms for outliers"
        )
    else:
        return []
    message = f"mixture.weight and mixture.gap are not identified: {reason}."
    return [FitWarning(IdentificationWarning, message)]
