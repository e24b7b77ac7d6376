"""The non-outbreak baseline of a series, and the tail probabilities of its counts.

Outbreak counts are excluded from the fit and masked in the model's lags. A count is evaluated by
its normal score, whose variance is inflated for parameter uncertainty and for masked counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.process._identification import PRIOR_EVENT_COUNT
from countmodels.process._missing_values import get_missing_mask
from countmodels.process._protocols import CountProcess, HasDynamics, HasLatentLevel, with_counts
from countmodels.process._sample import copy_with

# Parameter uncertainty is measured over this many of the last periods, in this many directions.
_RECENT_PERIODS = 52
_MAX_DIRECTIONS = 16
_DIFFERENCE_STEP = 1e-3
# The maximum that it adds to a score's variance. More indicates an estimate that is not finite.
_MAX_ADDED_VARIANCE = 1.0
_MAX_RESPONSE_LAG = 52
_MIN_SQUARED_RESPONSE = 1e-3
# The bisection for a threshold starts this many standard deviations above the mean.
_INITIAL_BRACKET_SCORE = 4
_MAX_THRESHOLD = 2.0**52
# Parameter uncertainty is measured at this many standard deviations above the mean.
_HIGH_COUNT_SCORE = 2.5
_MAX_DF_PROPORTION = 0.5


class BaselinePredictive(NamedTuple):
    """Conditional distributions, with normal-score variances and each series' minimum rate."""

    distribution: ConditionalDistribution
    variance: Array
    min_rates: Array

    def select_rows(self, rows: slice) -> BaselinePredictive:
        return BaselinePredictive(self.distribution[rows], self.variance[rows], self.min_rates)

    def logsf(self, counts: Array) -> Array:
        """Return the log probability of exceeding `counts`."""
        with np.errstate(all="ignore"):
            scores = special.ndtri_exp(np.minimum(self.distribution.logsf(counts), 0))
            # The tail is at least that of a Poisson count at the minimum rate.
            floor = (
                (counts + 1) * np.log(self.min_rates) - special.gammaln(counts + 2) - self.min_rates
            )
            floor = np.where(counts >= self.distribution.trials, -np.inf, floor)
            return np.maximum(special.log_ndtr(scores / np.sqrt(self.variance)), floor)

    def compute_threshold(self, alphas: Array | float) -> Array:
        """Return the smallest count exceeded with probability at most `alphas`, or NaN."""
        mean = self.distribution.mean
        log_alphas = np.log(alphas)
        finite_mask = np.isfinite(mean + self.distribution.var)
        low = np.full(mean.shape, -1.0)
        high = np.where(
            finite_mask, np.ceil(mean + _INITIAL_BRACKET_SCORE * np.sqrt(self.distribution.var)), 0
        )
        while (
            too_low_mask := finite_mask & (self.logsf(high) > log_alphas) & (high < _MAX_THRESHOLD)
        ).any():
            low = np.where(too_low_mask, high, low)
            high = np.where(too_low_mask, 2 * high + 1, high)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            is_upper_bound = self.logsf(middle) <= log_alphas
            low = np.where(is_upper_bound, low, middle)
            high = np.where(is_upper_bound, middle, high)
        return np.where(finite_mask, high, np.nan)


def _compute_masked_distribution(
    process: CountProcess, params: Array, excluded_mask: Array
) -> ConditionalDistribution:
    counts = process.sample.panel.counts
    masked_counts = np.where(excluded_mask, np.nan, counts)
    with np.errstate(all="ignore"):
        distribution = with_counts(process, masked_counts).build_baseline_distribution(params)
        if (
            not excluded_mask.any()
            or not np.isnan(distribution.mean[process.sample.hold_back :]).any()
        ):
            return distribution
        # A Markov model has no distribution after a missing count, so impute the running mean.
        running_mean = np.nancumsum(masked_counts, axis=0) / np.maximum(
            (~np.isnan(masked_counts)).cumsum(axis=0), 1
        )
        return with_counts(
            process, np.where(excluded_mask, np.rint(running_mean), counts)
        ).build_baseline_distribution(params)


@dataclass(frozen=True)
class Baseline:
    """A fit to the non-outbreak counts. Without `params`, each series has a constant rate.

    The squared impulse responses, shape (lags, series), are the proportion of a period's variance
    that reaches each later one. They have no rows if past counts have no effect.
    """

    params: Array | None
    rates: Array
    min_rates: Array
    added_variance: Array
    squared_impulse_responses: Array

    @property
    def is_unstable(self) -> bool:
        return bool(np.median(self.added_variance) >= _MAX_ADDED_VARIANCE)

    def build_predictive(self, process: CountProcess, excluded_mask: Array) -> BaselinePredictive:
        if self.params is None:
            distribution: ConditionalDistribution = Poisson(
                np.tile(self.rates, (len(excluded_mask), 1))
            )
        else:
            distribution = _compute_masked_distribution(process, self.params, excluded_mask)
        variance = np.tile(1 + self.added_variance, (len(excluded_mask), 1))
        missing_mask = excluded_mask
        if len(self.squared_impulse_responses):
            missing_mask = excluded_mask | get_missing_mask(process.sample.panel)
        for lag, squared_response in enumerate(
            self.squared_impulse_responses[: len(excluded_mask)] if missing_mask.any() else (), 1
        ):
            variance[lag:] += squared_response * missing_mask[:-lag]
        return BaselinePredictive(distribution, variance, self.min_rates)


def _compute_squared_responses(process: CountProcess, params: Array) -> Array:
    """Return the squared impulse responses of each series to its own innovations."""
    series_count = process.sample.panel.layout.size
    if isinstance(process, HasLatentLevel) or not isinstance(process, HasDynamics):
        return np.zeros((1, series_count))
    if not (dynamics := process.build_dynamics(params)).obs:
        return np.zeros((0, series_count))
    combined_diagonals = {
        lag: matrix.diagonal() for lag, matrix in dynamics.combined_matrices.items()
    }
    responses = [np.ones(series_count)]
    for step in range(1, _MAX_RESPONSE_LAG + 1):
        ar_part = sum(
            coefficients * responses[step - lag]
            for lag, coefficients in combined_diagonals.items()
            if lag <= step
        )
        ma_part = (
            dynamics.mean[step].diagonal() if step in dynamics.mean else np.zeros(series_count)
        )
        responses.append(np.clip(ar_part - ma_part, -1, 1))
        if (
            step >= max(combined_diagonals)
            and np.abs(responses[-max(combined_diagonals) :]).max() ** 2 < _MIN_SQUARED_RESPONSE
        ):
            break
    return np.array(responses[1:]) ** 2


def _compute_added_variance(
    baseline_fit: BaselineFit, params: Array, excluded_mask: Array
) -> Array:
    """Return each series' variance of a high count's normal score due to parameter uncertainty."""
    process = baseline_fit.process
    space = baseline_fit.space
    cov_types = baseline_fit.process.get_cov_types()
    cov_type = "nonrobust" if "nonrobust" in cov_types else cov_types[0]
    observation_count = int(process.sample.likelihood_mask.sum())
    root = compute_matrix_root(
        baseline_fit.estimator.compute_covariance(params, space, cov_type, observation_count).matrix
    )
    root = root[:, root.any(axis=0)]
    if root.shape[1] > _MAX_DIRECTIONS:
        signs = np.random.default_rng(0).choice([-1, 1], (root.shape[1], _MAX_DIRECTIONS))
        root = root @ signs / np.sqrt(_MAX_DIRECTIONS)
    rows = slice(max(len(excluded_mask) - _RECENT_PERIODS, process.sample.hold_back), None)
    with np.errstate(all="ignore"):
        distribution = process.build_baseline_distribution(params)[rows]
        high_counts = np.floor(distribution.mean + _HIGH_COUNT_SCORE * np.sqrt(distribution.var))
        scores = special.ndtri_exp(distribution.logsf(high_counts))
        squares = np.zeros(high_counts.shape)
        for axis in root.T:
            perturbed_params = np.clip(
                process.perturb_params(params, _DIFFERENCE_STEP * axis), space.lower, space.upper
            )
            squares += (
                (
                    special.ndtri_exp(
                        process.build_baseline_distribution(perturbed_params)[rows].logsf(
                            high_counts
                        )
                    )
                    - scores
                )
                / _DIFFERENCE_STEP
            ) ** 2
    valid_mask = np.isfinite(squares) & ~excluded_mask[rows]
    return np.minimum(squares, _MAX_ADDED_VARIANCE).sum(axis=0, where=valid_mask) / np.maximum(
        valid_mask.sum(axis=0), 1
    )


class BaselineFit:
    """The model's estimator, on the counts outside `excluded_mask`.

    The coefficient of a covariate that is constant there, such as a future step, is fixed at zero.
    """

    def __init__(self, process: CountProcess, options: FitOptions, excluded_mask: Array) -> None:
        self._excluded_mask = excluded_mask
        panel = process.sample.panel
        self.process = with_counts(process, np.where(excluded_mask, np.nan, panel.counts))
        self.estimator = self.process.build_estimator(options)
        likelihood_mask = self.process.sample.likelihood_mask
        space: ParameterSpace = self.estimator.get_search_space().fix_by_name(options.fixed)
        exog = panel.covariates.exog[likelihood_mask.any(axis=1)]
        constant_columns = np.flatnonzero((exog == exog[:1, :1]).all(axis=(0, 1)))
        fixed_indices = [
            k for column in constant_columns.tolist() for k in process.get_covariate_indices(column)
        ]
        self.space = space.fix_params([k for k in fixed_indices if space.free_mask[k]], 0)
        self.has_events = bool(np.nansum(self.process.sample.counts) > 0)

    @property
    def lag_param_count(self) -> int:
        return int(
            self.space.free_mask.sum() - self.process.fix_lag_params(self.space).free_mask.sum()
        )

    def fix_lag_params(self) -> BaselineFit:
        return copy_with(self, space=self.process.fix_lag_params(self.space))

    def solve(self, start: Array | None) -> Solution | None:
        """Return the solution, or None without events. Raise InputError if unidentified."""
        if not self.has_events:
            return None
        space = self.space
        self.process.validate_identified(space)
        solution = self.estimator.estimate(
            space, None if start is None else space.make_feasible(start)
        )
        if start is not None and not solution.converged:
            return self.solve(None)
        if not np.isfinite(solution.value):
            raise InputError("The likelihood is zero at the starting values.")
        return solution

    def build_baseline(
        self, solution: Solution | None, run_length: Array | None = None
    ) -> Baseline:
        """Build the baseline. With `run_length`, it allows for parameter uncertainty."""
        counts = self.process.sample.counts
        likelihood_mask = self.process.sample.likelihood_mask
        observation_counts = np.maximum(likelihood_mask.sum(axis=0), 2)
        zeros = np.zeros(likelihood_mask.shape[1])
        min_rates = PRIOR_EVENT_COUNT / observation_counts
        if solution is None:
            return Baseline(
                None,
                np.nansum(counts, axis=0) / observation_counts + min_rates,
                min_rates,
                zeros,
                zeros[:0],
            )
        added_variance = zeros
        if run_length is not None:
            added_variance = np.minimum(
                run_length * _compute_added_variance(self, solution.params, self._excluded_mask),
                _MAX_ADDED_VARIANCE,
            )
            # Inflate the variance for new counts by the degrees of freedom that the fit used.
            df_proportion = np.minimum(
                run_length * self.space.free_mask.sum() / likelihood_mask.sum(), _MAX_DF_PROPORTION
            )
            added_variance = (1 + added_variance) / (1 - df_proportion) - 1
        return Baseline(
            solution.params,
            zeros,
            min_rates,
            added_variance,
            _compute_squared_responses(self.process, solution.params),
        )
