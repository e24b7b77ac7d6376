"""The weights with which donors predict one entity's log rate.

With ``z[j, t]`` the log deviation of donor j from the donors' two-way fit ``trend``, the target's
mean is ``trend[t] * exp(intercept + weights @ z[:, t])``, and the weights sum to 1. They maximize
the Poisson likelihood of the periods before the intervention, less a quadratic penalty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._typing import Array
from countmodels.models.panel.policy._shocks import divide_or_zero, solve_nonnegative

WEIGHT_TYPES = ("nonnegative", "ridge")
_STRENGTHS = (0.01, 0.1, 1.0, 10.0)
_DEFAULT_STRENGTH = 1.0
# Weights are fitted to this many donors at most: those whose paths are nearest to the target's.
MAX_CANDIDATES = 100
_MAX_VALIDATION_DONORS = 15
_MIN_VALIDATION_PERIODS = 4
# Ridge weights are selected if their validation error is less than this proportion.
_RIDGE_ERROR_RATIO = 0.7
# The treated entities' weight in the selection of the penalty.
_TARGET_WEIGHT = 0.25
_MAX_ITERATIONS = 20
_WEIGHT_TOLERANCE = 1e-3
_MIN_SHOCK_VARIANCE = 1e-8


class WeightOptions(NamedTuple):
    weight_type: str
    strength: float


class Prediction(NamedTuple):
    """One weight for each entity, and the target's expected count in each period."""

    weights: Array
    means: Array


def _solve_weights(
    errors: Array, period_weights: Array, penalties: Array, weight_type: str
) -> Array:
    """Minimize the penalized mean square of ``weights @ errors``, with weights that sum to 1."""
    centered = errors - (errors @ period_weights)[:, None]
    gram = (centered * period_weights) @ centered.T + np.diag(penalties)
    # The objective is homogeneous, so a multiple of the solution has the constraint as linear term.
    ones = np.ones(len(gram))
    weights = (
        np.linalg.solve(gram, ones) if weight_type == "ridge" else solve_nonnegative(gram, ones)
    )
    return weights / weights.sum()


@dataclass(frozen=True)
class DonorPool:
    """Arrays of shape (entities, periods), with the treated entities among them.

    `trends` are the means of the two-way fit, and are 0 where a count is missing.
    """

    counts: Array
    trends: Array
    donor_indices: Array
    start: int

    @cached_property
    def sizes(self) -> Array:
        """Each entity's mean count before `start`."""
        trends = self.trends[:, : self.start]
        return divide_or_zero(trends.sum(axis=1), (trends > 0).sum(axis=1))

    @cached_property
    def _deviations(self) -> Array:
        """The log deviations from `trends`, interpolated where a count is missing.

        The pseudocount admits zeros, and the last term removes the bias of the log.
        """
        trends = self.trends
        deviations = np.log1p(self.counts) - np.log1p(trends) + trends / (2 * (trends + 1) ** 2)
        periods = np.arange(trends.shape[1])
        for index in np.flatnonzero((trends == 0).any(axis=1)):
            observed_mask = trends[index] > 0
            deviations[index] = np.interp(
                periods, periods[observed_mask], deviations[index, observed_mask]
            )
        return deviations

    @cached_property
    def _noise_variances(self) -> Array:
        """Each entity's Poisson variance on the log scale, plus the typical shock variance."""
        differences = np.diff(self._deviations[:, : self.start], axis=1)
        excess = (differences**2).mean(axis=1) / 2 - self.sizes / (self.sizes + 1) ** 2
        shock_variance = np.quantile(excess, 0.5, weights=self.sizes, method="inverted_cdf")
        return 1 / self.sizes + max(shock_variance, _MIN_SHOCK_VARIANCE)

    def list_similar_donors(self, targets: Array, max_count: int) -> Array:
        """Return the indices of the donors nearest in size to `targets` that can be predicted."""
        has_counts = (self.counts * self.trends)[self.donor_indices, : self.start].any(axis=1)
        donors = self.donor_indices[has_counts]
        log_sizes = np.log(self.sizes)
        distances = np.abs(log_sizes[donors, None] - log_sizes[targets]).min(axis=1)
        return np.sort(donors[np.argsort(distances, kind="stable")[:max_count]])

    def _list_candidates(self, target: int, stop: int) -> Array:
        candidates = self.donor_indices[self.donor_indices != target]
        if len(candidates) <= MAX_CANDIDATES:
            return candidates
        differences = self._deviations[candidates, :stop] - self._deviations[target, :stop]
        distances = differences.var(axis=1) + self._noise_variances[candidates]
        return candidates[np.argsort(distances, kind="stable")[:MAX_CANDIDATES]]

    def predict(self, target: int, options: WeightOptions) -> Prediction:
        """Fit the periods before `start` by iteratively reweighted least squares."""
        candidates = self._list_candidates(target, self.start)
        periods = np.flatnonzero(self.trends[target, : self.start])
        counts = self.counts[target, periods]
        total = max(counts.sum(), 1)
        trends = self.trends[target, periods]
        deviations = self._deviations[candidates][:, periods]
        penalties = options.strength * self._noise_variances[candidates]

        def evaluate_weights(weights: Array) -> tuple[Array, float]:
            means = trends * np.exp(weights @ deviations)
            means *= total / means.sum()
            deviance = 2 * special.kl_div(counts, means).sum() / total
            return means, deviance + penalties @ weights**2

        errors = deviations - self._deviations[target, periods]
        weights = _solve_weights(errors, trends / trends.sum(), penalties, options.weight_type)
        means, objective = evaluate_weights(weights)
        for _ in range(_MAX_ITERATIONS):
            errors = deviations - (weights @ deviations + counts / means)
            step = _solve_weights(errors, means / means.sum(), penalties, options.weight_type)
            step -= weights
            while np.abs(step).max() > _WEIGHT_TOLERANCE:
                new_means, new_objective = evaluate_weights(weights + step)
                if new_objective < objective:
                    break
                step /= 2
            else:
                break
            weights = weights + step
            means = new_means
            objective = new_objective
        all_weights = np.zeros(len(self.counts))
        all_weights[candidates] = weights
        all_means = self.trends[target] * np.exp(weights @ self._deviations[candidates])
        # The total includes periods in which every donor has a count of 0.
        all_means *= self.counts[target, : self.start].sum() / all_means[periods].sum()
        return Prediction(all_weights, all_means)

    def _compute_validation_errors(self, target: int, grid: list[WeightOptions]) -> Array:
        """Return each option's mean squared error in the last third of the target's periods."""
        periods = np.flatnonzero(self.trends[target, : self.start])
        if len(periods) < _MIN_VALIDATION_PERIODS:
            return np.ones(len(grid))
        training, validation = np.split(periods, [len(periods) - len(periods) // 3])
        candidates = self._list_candidates(target, validation[0])
        errors = self._deviations[candidates] - self._deviations[target]
        training_weights, validation_weights = (
            self.trends[target, part] / self.trends[target, part].sum()
            for part in (training, validation)
        )
        errors -= (errors[:, training] @ training_weights)[:, None]
        noise_variances = self._noise_variances[candidates]
        weights = [
            _solve_weights(errors[:, training], training_weights, strength * noise_variances, name)
            for name, strength in grid
        ]
        return (weights @ errors[:, validation]) ** 2 @ validation_weights + _MIN_SHOCK_VARIANCE

    def select_options(self, targets: Array, weight_type: str | None) -> WeightOptions:
        """Select the penalty, and `weight_type` if it is None, from the periods before `start`.

        The penalty is the best for `targets` and for similar donors. Ridge weights are selected
        only if they predict `targets` much better, as when those lie outside the donors' range.
        """
        if self.start < _MIN_VALIDATION_PERIODS or len(self.donor_indices) == 1:
            return WeightOptions(weight_type or WEIGHT_TYPES[0], _DEFAULT_STRENGTH)

        def compute_log_errors(indices: Array, grid: list[WeightOptions]) -> Array:
            errors = [self._compute_validation_errors(index, grid) for index in indices]
            return np.log(errors).mean(axis=0)

        if weight_type is None:
            grid = [WeightOptions(name, value) for name in WEIGHT_TYPES for value in _STRENGTHS]
            nonnegative, ridge = compute_log_errors(targets, grid).reshape(2, -1).min(axis=1)
            weight_type = WEIGHT_TYPES[int(ridge - nonnegative < np.log(_RIDGE_ERROR_RATIO))]
        grid = [WeightOptions(weight_type, strength) for strength in _STRENGTHS]
        errors = _TARGET_WEIGHT * compute_log_errors(targets, grid)
        if len(donors := self.list_similar_donors(targets, _MAX_VALIDATION_DONORS)):
            errors += (1 - _TARGET_WEIGHT) * compute_log_errors(donors, grid)
        return grid[int(errors.argmin())]
