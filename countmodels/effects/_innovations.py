"""The innovations of several series, on the scale on which their dynamics are linear."""

import math
from functools import cached_property
from typing import Protocol, cast, runtime_checkable

import numpy as np
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.estimation._parameter_space import Role
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasBaseline, validate_dynamics
from countmodels.process._recursion import RecursiveSample

_LINK_SCALES = frozendict(log="log(1 + count)", logit="empirical logit")
COUNT_SCALE = "count"
# The expected feedback is an average over stratified quantiles: at least this many in each period,
# and in each series.
_MIN_PERIOD_QUANTILES = 8
_MIN_SERIES_QUANTILES = 4000
# The step in the predictor of the central difference of the expected feedback.
_PREDICTOR_STEP = 0.2
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# The degrees-of-freedom correction removes at most this fraction of a series' periods.
_MAX_DF_FRACTION = 0.5


class _HasPseudocount(Protocol):
    pseudocount: Array


class _MultiplicativeSample(Protocol):
    recursion: _HasPseudocount


@runtime_checkable
class _HasPenalty(Protocol):
    penalized_mask: Array


def get_penalized_mask(process: CountProcess) -> Array:
    """Return the mask of the parameters that a penalty acts on."""
    if isinstance(process, _HasPenalty):
        return process.penalized_mask
    return np.zeros(len(process.space), bool)


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Return the ratio, and 0 where `denominator` is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


class Innovations:
    """The one-step errors of `fit`, in units of `scale`. The counts are read on first use.

    Under the log and logit links the recursion reads the feedback z, such as log(1 + count), whose
    expectation is not the predictor. An innovation is z less its conditional expectation.
    """

    def __init__(self, fit: Fit[CountProcess]) -> None:
        self._fit = fit
        sample = fit.process.sample
        if validate_dynamics(fit.process).build_dynamics(fit.params).exact or isinstance(
            fit.process, HasBaseline
        ):
            self.scale = COUNT_SCALE
        elif isinstance(sample, RecursiveSample) and sample.link.name in _LINK_SCALES:
            self.scale = _LINK_SCALES[sample.link.name]
        else:
            raise InputError(
                "Spillover tables require linear dynamics, but this model's responses depend on "
                "the current counts. Use impulse_responses(), which simulates them from the mean "
                "counts, or fit a model without a threshold."
            )

    @cached_property
    def _expected_feedback(self) -> tuple[Array, Array]:
        """E[z | past], shape (periods, series), and its mean derivative in the predictor."""
        sample = cast(RecursiveSample, self._fit.process.sample)
        link = sample.link
        observed_mask = sample.likelihood_mask
        distribution = cast(Family, self._fit.process.build_distribution(self._fit.params))
        offset = np.where(observed_mask, sample.panel.covariates.offset, 0)
        predictor = link.predictor(np.where(observed_mask, distribution.mean, 0.5), offset)
        period_count = len(predictor)
        quantile_count = max(_MIN_PERIOD_QUANTILES, _MIN_SERIES_QUANTILES // period_count)
        # Each period has its own point in a stratum, so the discretization errors average out.
        stratum_positions = (np.arange(1, period_count + 1) * _GOLDEN_RATIO % 1)[:, None]
        expectations = np.zeros((2, *predictor.shape))
        for expectation, step in zip(
            expectations, (-_PREDICTOR_STEP, _PREDICTOR_STEP), strict=True
        ):
            shifted_distribution = type(distribution)(
                link.mean(predictor + step, offset),
                *distribution.shapes,
                trials=np.where(observed_mask, distribution.trials, 1),
            )
            for stratum in range(quantile_count):
                scores = special.ndtri((stratum + stratum_positions) / quantile_count)
                quantiles = shifted_distribution.quantile_from_normal_score(scores)
                expectation += link.feedback(quantiles, offset) / quantile_count
        derivatives = (expectations[1] - expectations[0]) / (2 * _PREDICTOR_STEP)
        return expectations.mean(axis=0), self._average_periods(derivatives)

    def _average_periods(self, values: Array) -> Array:
        observed_mask = self._fit.process.sample.likelihood_mask
        return divide_or_zero(values.sum(axis=0, where=observed_mask), observed_mask.sum(axis=0))

    @property
    def feedback_derivatives(self) -> Array:
        """The change in each series' expected feedback per unit of its predictor."""
        if self.scale == COUNT_SCALE:
            return np.ones(self._fit.panel.layout.size)
        return self._expected_feedback[1]

    @property
    def mean_counts(self) -> Array:
        return self._average_periods(self._fit.process.sample.counts)

    def _compute_errors(self) -> Array:
        process = self._fit.process
        params = self._fit.params
        sample = process.sample
        if self.scale != COUNT_SCALE:
            return cast(RecursiveSample, sample).z - self._expected_feedback[0]
        errors = sample.counts - process.build_distribution(params).mean
        if not isinstance(process, HasBaseline):
            return errors
        # Convert each error to the one that has its effect on the level, at the average baseline.
        pseudocount = cast(_MultiplicativeSample, sample).recursion.pseudocount
        covariates = sample.panel.covariates
        baseline = np.exp(process.compute_log_baseline(params, covariates))
        average = np.exp(process.compute_log_baseline(params, covariates.average_periods()))
        return errors * divide_or_zero(average + pseudocount, baseline + pseudocount)

    @cached_property
    def _centered_errors(self) -> tuple[Array, Array]:
        """The errors and the mask of the observed ones, for the periods in the likelihood.

        Errors are 0 where they are missing, and in a series whose counts never vary.
        """
        fit = self._fit
        sample = fit.process.sample
        observed_mask = sample.likelihood_mask
        errors = self._compute_errors()
        errors = errors - self._average_periods(errors)
        varying_mask = np.any(sample.counts != self.mean_counts, axis=0, where=observed_mask)
        estimated_mask = fit.space.free_mask & ~fit.space.select(Role.SHAPE, Role.COPULA)
        estimated_mask &= (fit.params != 0) & (fit.options is not None)
        # As in a VAR, the variance has one degree of freedom less for each coefficient of a series.
        df_fraction = min(estimated_mask.sum() / observed_mask.sum(), _MAX_DF_FRACTION)
        errors = np.where(observed_mask & varying_mask, errors, 0) / np.sqrt(1 - df_fraction)
        period_mask = observed_mask.any(axis=1)
        return errors[period_mask], observed_mask[period_mask]

    def _compute_weighted_cov(self, weights: Array) -> Array:
        """Return a covariance for each row of `weights`, from each pair's observed periods."""
        errors, observed_mask = self._centered_errors
        products = (errors.T * weights[:, None]) @ errors
        if observed_mask.all():
            return divide_or_zero(products, weights.sum(axis=1)[:, None, None])
        pair_weights = (observed_mask.T * weights[:, None]) @ observed_mask.astype(float)
        return divide_or_zero(products, pair_weights)

    @cached_property
    def cov(self) -> Array:
        """The sample covariance, which holds the dependence whatever the model's copula."""
        return self._compute_weighted_cov(np.ones((1, len(self._centered_errors[0]))))[0]

    @property
    def block_indices(self) -> Array:
        """Each period's block, of an even number. They allow for serially correlated variances."""
        period_count = len(self._centered_errors[0])
        block_count = 2 * math.ceil(period_count ** (2 / 3) / 2)
        return np.arange(period_count) * block_count // period_count

    def compute_subsample_cov(self, block_masks: Array) -> Array:
        """Return the covariance of the blocks that each row of `block_masks` selects."""
        return self._compute_weighted_cov(block_masks[:, self.block_indices].astype(float))
