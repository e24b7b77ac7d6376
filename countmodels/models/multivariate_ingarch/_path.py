"""Penalised fits of the margins: along a path of strengths, with a choice by rolling validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Path, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.multivariate_ingarch._gradient_search import GradientSearch
from countmodels.models.multivariate_ingarch._margins import (
    APPROXIMATE_JACOBIAN,
    MarginalLikelihood,
)
from countmodels.models.multivariate_ingarch._penalty import (
    ElasticNetCost,
    Penalty,
    get_spillover_mask,
)

_STRENGTH_COUNT = 20
# The weakest lasso over the strongest; and a ridge's range, as a multiple of the information.
_MIN_LASSO_RATIO = 0.01
_RIDGE_RANGE = (300, 0.01)
# Each fit ends at one of these fractions of the periods, and forecasts those up to the next.
_ORIGIN_FRACTIONS = (0.55, 0.7, 0.85, 1)
_MIN_PERIODS = 20
# Tolerances in the log-likelihood: along the path, for each parameter; and at the end, in all.
_PATH_TOLERANCE_PER_PARAM = 1e-5
_FINAL_TOLERANCE = 1e-6
# The path's tolerance is that of a model with at least this many parameters.
_MIN_TOLERANCE_PARAM_COUNT = 100
# The fit without spillovers sets the grid of strengths, so its tolerance is smaller by this ratio.
_INITIAL_TOLERANCE_RATIO = 100
# The strongest lasso is this multiple of the smallest strength that removes every spillover.
_MAX_STRENGTH_FACTOR = 1.01
# Floors that keep the grid positive and finite.
_MIN_STRENGTH = 1e-6
_MIN_CURVATURE = 1e-6


class _WarmStartFitter:
    """Warm-started fits to the same periods. The initial `start` has no spillovers."""

    def __init__(
        self,
        margins: MarginalLikelihood,
        penalty: Penalty,
        space: ParameterSpace,
        start: Array,
        maxiter: int,
    ) -> None:
        self._margins = margins
        self._penalty = penalty
        self._space = space
        self._spillover_mask = get_spillover_mask(margins.equation, len(start))
        self._period_count = int(margins.likelihood_mask.any(axis=1).sum())
        self._search = GradientSearch(margins, space, start, maxiter)
        self.start = start
        self._path_tolerance = _PATH_TOLERANCE_PER_PARAM * max(
            len(start), _MIN_TOLERANCE_PARAM_COUNT
        )

    def _fit_active_set(self, raw: Array, tolerance: float) -> Solution:
        space = self._space.fix_params(self._spillover_mask & (raw == 0), 0)
        return self._search.maximize(space, raw, ElasticNetCost(self._margins.equation), tolerance)

    def fit_without_spillovers(self) -> None:
        """Fit all but the spillovers."""
        self.start = self._fit_active_set(
            self.start, self._path_tolerance / _INITIAL_TOLERANCE_RATIO
        ).params

    def build_strength_grid(self) -> tuple[float, ...]:
        """Return a 3-digit geometric grid, from a strength that removes (nearly) all spillovers."""
        raw = self.start
        free_mask = self._spillover_mask & self._space.free_mask
        unit_cost = self._penalty.build_cost(self._margins.equation, 1, self._period_count)
        if unit_cost.lasso:
            score = self._margins.score(raw)
            l1_weights = unit_cost.compute_l1_weights(raw)
            score_magnitude = np.where(self._space.lower < 0, np.abs(score), score)
            ratios = (
                score_magnitude[free_mask & (l1_weights > 0)]
                / l1_weights[free_mask & (l1_weights > 0)]
            )
            endpoints = (
                _MAX_STRENGTH_FACTOR
                * ratios.max(initial=_MIN_STRENGTH)
                * np.array([1, _MIN_LASSO_RATIO])
            )
        else:
            information = self._search.coordinates.information
            curvature = unit_cost.curvature(raw)
            endpoints = np.median(
                information[free_mask] / np.maximum(curvature[free_mask], _MIN_CURVATURE)
            ) * np.array(_RIDGE_RANGE)
        return tuple(
            float(f"{value:.3g}")
            for value in np.geomspace(endpoints[0], endpoints[1], _STRENGTH_COUNT)
        )

    def fit(self, strength: float, tolerance: float) -> Solution:
        cost = self._penalty.build_cost(self._margins.equation, strength, self._period_count)
        solution = self._search.maximize(self._space, self.start, cost, tolerance)
        self.start = solution.params
        if not self._penalty.relax:
            return solution
        relaxed_solution = self._fit_active_set(solution.params, tolerance)
        return replace(
            relaxed_solution, converged=solution.converged and relaxed_solution.converged
        )

    def iter_path(self, strengths: Sequence[float]) -> Iterator[Array]:
        return (self.fit(strength, self._path_tolerance).params for strength in strengths)


@dataclass(frozen=True)
class PenalizedSearch:
    margins: MarginalLikelihood
    penalty: Penalty
    space: ParameterSpace
    maxiter: int

    def _build_fitter(self, margins: MarginalLikelihood, start: Array) -> _WarmStartFitter:
        return _WarmStartFitter(margins, self.penalty, self.space, start, self.maxiter)

    def _truncate_likelihood(self, row_count: int) -> MarginalLikelihood:
        full_likelihood = self.margins
        return type(full_likelihood)(
            full_likelihood.equation,
            full_likelihood.family,
            full_likelihood.sample,
            APPROXIMATE_JACOBIAN,
            row_count,
        )

    def _compute_validation_scores(self, start: Array, strengths: Sequence[float]) -> Array:
        """Return the mean out-of-sample log score for each of `strengths`."""
        periods = np.flatnonzero(self.margins.likelihood_mask.any(axis=1))
        if len(periods) < _MIN_PERIODS:
            raise InputError(
                f"Selecting strength by rolling validation requires at least {_MIN_PERIODS} "
                f"periods, got {len(periods)}. Pass a single strength."
            )
        ends = [periods[round(fraction * len(periods)) - 1] + 1 for fraction in _ORIGIN_FRACTIONS]
        losses = np.zeros(len(strengths))
        validation_count = 0
        for origin, end in pairwise(ends):
            training_likelihood = self._truncate_likelihood(origin)
            extended_likelihood = self._truncate_likelihood(end)
            # A series with no events yet would test only its own intercept.
            validation_mask = extended_likelihood.likelihood_mask & (
                training_likelihood.counts > 0
            ).any(axis=0)
            validation_mask[:origin] = False
            for k, raw in enumerate(
                self._build_fitter(training_likelihood, start).iter_path(strengths)
            ):
                losses[k] -= (
                    extended_likelihood.evaluate(raw)[1]
                    .logpmf(extended_likelihood.counts)
                    .sum(where=validation_mask)
                )
            validation_count += int(validation_mask.sum())
        return np.where(np.isnan(losses), np.inf, losses) / max(validation_count, 1)

    def maximize(self, start: Array, strengths: Sequence[float]) -> Solution:
        """With several strengths or none, `start` must have no spillovers."""
        fitter = self._build_fitter(self.margins, start)
        if len(strengths) == 1:
            return fitter.fit(strengths[0], _FINAL_TOLERANCE)
        fitter.fit_without_spillovers()
        strengths = strengths or fitter.build_strength_grid()
        scores = self._compute_validation_scores(fitter.start, strengths)
        best_index = int(scores.argmin())
        path_params = []
        llf = []
        for k, strength in enumerate(strengths):
            if k == best_index:
                solution = fitter.fit(strength, _FINAL_TOLERANCE)
            path_params.append(
                solution.params if k == best_index else next(fitter.iter_path([strength]))
            )
            llf.append(self.margins.loglike(path_params[-1]))
        params = np.array([self.margins.equation.raw_to_params(raw) for raw in path_params])
        return replace(
            solution, path=Path(np.array(strengths), params, np.array(llf), scores, best_index)
        )
