"""Quasi-differences of the linear feedback model, and their instruments.

With ``v[t] = y[t] - sum(rho[k] y[t-k])`` and ``mu[t] = exp(x[t]'beta + gamma[t] + offset[t])``, the
forward quasi-difference is ``v[t] - mu[t] * sum(w[s] v[s]) / sum(w[s] mu[s])``, with sums over an
entity's rows s > t. It has no entity effect, and has mean zero given the counts before t. The
weights w are 1 for strictly exogenous covariates, and ``1 / exp(x[s]'beta + offset[s])`` for
predetermined ones. A gap costs only the rows whose lags it removes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels.models.panel._feedback_sample import (
    FeedbackSample,
    divide_or_zero,
    shift_periods,
)

# The bound on a log rate, relative to the entity's mean, during the search.
_MAX_LOG_RATE = 100
# The panel's mean has at most the weight of this many periods in an entity's past mean.
_MAX_PRIOR_PERIODS = 10


class Residuals(NamedTuple):
    """The quasi-differences at one parameter vector, with the time effects concentrated out.

    `jacobian` is (periods, entities, params), and `time_factors` are ``exp(gamma)``. `rates` are
    mu without them, `entity_ratios` the ratio of the forward sums, and `denominators` its divisor.
    """

    values: Array
    jacobian: Array
    time_factors: Array
    rates: Array
    entity_ratios: Array
    denominators: Array


def sum_later(grid: Array) -> Array:
    """Return, for each period, the sum of `grid` over the later periods."""
    return shift_periods(np.cumsum(grid[::-1], axis=0), 1)[::-1]


def sum_earlier(grid: Array) -> Array:
    """Return, for each period, the sum of `grid` over the earlier periods."""
    return shift_periods(np.cumsum(grid, axis=0), 1)


def select_rows(sample: FeedbackSample, time_effects: bool) -> Array:
    """Return the mask of the rows that enter a quasi-difference."""
    row_mask = sample.complete_mask & sample.counts.any(axis=0)
    if time_effects:
        row_mask &= (sample.counts * row_mask).any(axis=1, keepdims=True)
        has_earlier = sum_earlier(row_mask) > 0
        has_later = np.zeros(row_mask.shape[1], bool)
        for period in reversed(range(len(row_mask))):
            # No equation determines the time effect of a period whose entities all end in it.
            if not has_later[row_mask[period]].any() and (has_earlier[period] & has_later).any():
                row_mask[period] = False
            has_later |= row_mask[period]
    return row_mask & (row_mask.sum(axis=0) > 1)


class QuasiDifferences:
    """The forward quasi-differences of a sample. Parameters are the covariates, then the lags."""

    def __init__(self, sample: FeedbackSample, time_effects: bool, predetermined: bool) -> None:
        self.sample = sample
        self.time_effects = time_effects
        self.predetermined = predetermined
        self.row_mask = select_rows(sample, time_effects)
        later_counts = sum_later(self.row_mask) * self.row_mask
        self.equation_mask = later_counts > 0
        # The reciprocal of each quasi-difference's variance, relative to that of one row.
        self.precisions = later_counts / (later_counts + 1)
        self.exog = self._center_entities(sample.exog)
        self._offset = self._center_entities(sample.offset[..., None])[..., 0]

    def _center_entities(self, values: Array) -> Array:
        mask = self.row_mask[..., None]
        means = divide_or_zero((values * mask).sum(axis=0), mask.sum(axis=0))
        centered: Array = (values - means) * mask
        return centered

    def _compute_forward_weights(self, rates: Array) -> Array:
        return divide_or_zero(self.row_mask, rates) if self.predetermined else self.row_mask

    def evaluate(self, params: Array, weights: Array) -> Residuals:
        """Return the residuals. Each time effect sets its period's sum under `weights` to zero."""
        sample = self.sample
        period_count, entity_count, covariate_count = self.exog.shape
        log_rates = self.exog @ params[:covariate_count] + self._offset
        rates = np.exp(log_rates.clip(-_MAX_LOG_RATE, _MAX_LOG_RATE)) * self.row_mask
        arrivals = sample.counts - sample.lagged_counts @ params[covariate_count:]
        forward_weights = self._compute_forward_weights(rates)
        residuals = Residuals(
            values=np.zeros_like(rates),
            jacobian=np.zeros((period_count, entity_count, len(params))),
            time_factors=np.ones(period_count),
            rates=rates,
            entity_ratios=np.zeros_like(rates),
            denominators=np.zeros_like(rates),
        )
        # A name that ends in `_jacobian` is (entities, params).
        numerator = np.zeros(entity_count)
        denominator = np.zeros(entity_count)
        numerator_jacobian, denominator_jacobian, arrival_jacobian, log_rate_jacobian = np.zeros(
            (4, entity_count, len(params))
        )
        for period in np.flatnonzero(self.row_mask.any(axis=1))[::-1]:
            log_rate_jacobian[:, :covariate_count] = self.exog[period]
            arrival_jacobian[:, covariate_count:] = -sample.lagged_counts[period]
            equation_mask = self.equation_mask[period]
            reciprocal = divide_or_zero(equation_mask, denominator)
            ratio = numerator * reciprocal
            predicted = rates[period] * ratio
            predicted_jacobian = predicted[:, None] * log_rate_jacobian + (
                rates[period] * reciprocal
            )[:, None] * (numerator_jacobian - ratio[:, None] * denominator_jacobian)

            factor = 1.0
            factor_gradient = np.zeros(len(params))
            if self.time_effects and (predicted_total := weights[period] @ predicted) != 0:
                factor = weights[period] @ arrivals[period] / predicted_total
                factor_gradient = weights[period] @ (arrival_jacobian - factor * predicted_jacobian)
                factor_gradient /= predicted_total
            residuals.values[period] = equation_mask * arrivals[period] - factor * predicted
            residuals.jacobian[period] = (
                equation_mask[:, None] * arrival_jacobian
                - factor * predicted_jacobian
                - predicted[:, None] * factor_gradient
            )
            residuals.time_factors[period] = factor
            residuals.entity_ratios[period] = ratio
            residuals.denominators[period] = denominator

            weighted_arrivals = forward_weights[period] * arrivals[period]
            weighted_rates = forward_weights[period] * rates[period]
            numerator += weighted_arrivals
            denominator += factor * weighted_rates
            numerator_jacobian += forward_weights[period][:, None] * arrival_jacobian
            denominator_jacobian += weighted_rates[:, None] * factor_gradient
            if self.predetermined:
                numerator_jacobian -= weighted_arrivals[:, None] * log_rate_jacobian
            else:
                denominator_jacobian += factor * weighted_rates[:, None] * log_rate_jacobian
        return residuals

    def partial_time_effects(
        self, instruments: Array, weights: Array, residuals: Residuals
    ) -> Array:
        """Return `instruments` less the multiples of `weights` that orthogonalize their moments.

        The moments are unchanged, but have no derivative in the time effects. Their variance over
        the entities therefore includes the error in those effects.
        """
        if not self.time_effects:
            return instruments
        predicted = residuals.rates * residuals.entity_ratios
        weighted_rates = self._compute_forward_weights(residuals.rates) * residuals.rates
        loadings = divide_or_zero(
            predicted * residuals.time_factors[:, None], residuals.denominators
        )
        partialled = instruments.copy()
        earlier_sums = np.zeros(instruments.shape[1:])
        for period in range(len(instruments)):
            derivative = (
                predicted[period] @ instruments[period] - weighted_rates[period] @ earlier_sums
            )
            multiples = divide_or_zero(derivative, predicted[period] @ weights[period])
            partialled[period] -= weights[period][:, None] * multiples
            earlier_sums += loadings[period][:, None] * partialled[period]
        return partialled


@dataclass(frozen=True)
class InstrumentBuilder:
    """Collapsed instruments, each divided by a working variance that depends only on the past.

    `past_means` estimates each entity's mean from its earlier counts, and the working variance is
    ``past_means * (1 + dispersion * past_means)``. Without that weighting the largest entities
    dominate the moments, which makes the estimates imprecise and their intervals too narrow.
    """

    differences: QuasiDifferences
    past_means: Array
    dispersion: float

    @property
    def weights(self) -> Array:
        """The instrument of the time effects, which is a factor of every other instrument."""
        weights: Array = self.differences.precisions / (1 + self.dispersion * self.past_means)
        return weights

    @property
    def variances(self) -> Array:
        return divide_or_zero(self.past_means, self.weights)

    def build_covariate_instruments(self) -> Array:
        """Return one instrument for each covariate, of shape (periods, entities, covariates)."""
        differences = self.differences
        if differences.predetermined:
            deviations = self._subtract_past_mean(differences.sample.exog, 0)
        else:
            deviations = self._subtract_later_mean(differences.exog)
        instruments: Array = deviations * self.weights[..., None]
        return instruments

    def build_lag_instruments(self, coefficients: Array, extra_lag_count: int) -> Array:
        """Return the instruments of the lags, given the covariates' pilot `coefficients`.

        They are the lagged counts' deviations from the entity's past mean, that mean's log, and
        the first lag of the covariates' linear predictor.
        """
        differences = self.differences
        sample = differences.sample
        extra_lags = max(sample.lags) + 1 + np.arange(extra_lag_count)
        relative_counts = [
            self._subtract_past_mean(sample.counts[..., None], lag) / self.past_means[..., None]
            for lag in (*sample.lags, *extra_lags)
        ]
        weights = self.weights
        log_means = np.log(self.past_means)
        log_means -= divide_or_zero((weights * log_means).sum(axis=1), weights.sum(axis=1))[:, None]
        # The cross-section says less about an entity's mean as its own history grows.
        levels = divide_or_zero(log_means, sum_earlier(sample.observed_mask))
        columns = [*relative_counts, levels[..., None]]
        if len(coefficients):
            predictor = (sample.exog @ coefficients)[..., None]
            if differences.predetermined:
                columns.append(self._subtract_past_mean(predictor, sample.lags[0]))
            else:
                columns.append(self._subtract_later_mean(shift_periods(predictor, sample.lags[0])))
        instruments: Array = np.concatenate(columns, axis=2) * weights[..., None]
        return instruments

    def _subtract_past_mean(self, values: Array, lag: int) -> Array:
        mask = self.differences.sample.observed_mask[..., None]
        past_counts = sum_earlier(mask)
        deviations = shift_periods(values, lag) - divide_or_zero(sum_earlier(values), past_counts)
        masked: Array = deviations * shift_periods(mask, lag) * (past_counts > 0)
        return masked

    def _subtract_later_mean(self, values: Array) -> Array:
        mask = self.differences.row_mask[..., None]
        deviations: Array = values - divide_or_zero(sum_later(values * mask), sum_later(mask))
        return deviations


def compute_past_means(sample: FeedbackSample, row_mask: Array) -> Array:
    """Return each entity's mean over its earlier periods, shrunk towards the panel's mean."""
    entity_mask = row_mask.any(axis=0)
    counts = sample.counts[:, entity_mask]
    observed_mask = sample.observed_mask[:, entity_mask]
    entity_means = counts.mean(axis=0, where=observed_mask)
    within_variance = counts.var(axis=0, ddof=1, where=observed_mask).mean()
    between_variance = max(entity_means.var(), within_variance / _MAX_PRIOR_PERIODS, 1e-300)
    prior_periods = max(within_variance / between_variance, 1e-8)
    past_means: Array = (sum_earlier(sample.counts) + prior_periods * entity_means.mean()) / (
        sum_earlier(sample.observed_mask) + prior_periods
    )
    return past_means
