"""Regressors, starting values and the profile likelihood of a thinning model."""

from collections.abc import Callable, Iterator
from typing import override

import numpy as np
from scipy import optimize

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Solution
from countmodels.models.inar._equation import SHAPE_RANGE, ThinningEquation
from countmodels.process._lagged import LaggedSample
from countmodels.process._regression import RegressionLikelihood
from countmodels.process._sample import Sample

_SHAPE_STEP = 1e-4
# The tolerance of the profile search in the log shape.
_LOG_SHAPE_TOLERANCE = 1e-4
# The first start is the least-squares coefficient, clipped to this range.
_MIN_START_COEFFICIENT = 0.05
_MAX_START_COEFFICIENT = 0.9
_MIN_SUM_OF_SQUARES = 1e-9
# Each of these is another start, if it differs from the first by more than the distance.
_ALTERNATIVE_STARTS = (0.03, 0.75)
_MIN_START_DISTANCE = 0.1
# Lower bounds on the starting innovation mean: relative to the mean count, and absolute.
_MIN_START_MEAN_PROPORTION = 0.1
_MIN_START_MEAN = 1e-3


def build_mean_columns(
    sample: Sample, periods: Array, series: int, input_index: int
) -> list[tuple[int, Array | float]]:
    """Return the regressors of one series' innovation mean, the kernel's input `input_index`."""
    exog = sample.panel.covariates.exog
    return [
        (input_index, 1.0),
        *((input_index, x) for x in exog[periods, series % exog.shape[1]].T),
    ]


def get_offsets(
    sample: Sample, periods: Array, series_by_input: dict[int, int]
) -> dict[int, Array]:
    """Return the offset of each kernel input in `series_by_input`."""
    if not sample.panel.has_offset:
        return {}
    return {
        k: sample.panel.covariates.offset[periods, series] for k, series in series_by_input.items()
    }


def iter_start_coefficient_sums(sample: LaggedSample, series: int) -> Iterator[float]:
    """Yield several starts: thinning or innovation may explain dispersion, giving two maxima."""
    likelihood_mask = sample.likelihood_mask[:, series]
    counts = sample.counts[likelihood_mask, series]
    lagged_counts = sample.lagged_counts[likelihood_mask, series].sum(axis=1)
    lagged_counts = (lagged_counts - lagged_counts.mean()) / max(len(sample.lags), 1)
    coefficient = counts @ lagged_counts / max(lagged_counts @ lagged_counts, _MIN_SUM_OF_SQUARES)
    coefficient = min(max(coefficient, _MIN_START_COEFFICIENT), _MAX_START_COEFFICIENT)
    yield coefficient
    yield from (
        alternative
        for alternative in _ALTERNATIVE_STARTS
        if sample.lags and abs(alternative - coefficient) > _MIN_START_DISTANCE
    )


def compute_start_mean_and_intercept(
    equation: ThinningEquation, sample: Sample, series: int, coefficient_sum: float
) -> tuple[float, float]:
    """Return the innovation mean and intercept that match the data at `coefficient_sum`."""
    counts = sample.counts[sample.likelihood_mask[:, series], series]
    mean_count = counts.sum() / max(len(counts), 1)
    extra_units = equation.operator_class.extra_unit_count
    mean = max(
        mean_count - coefficient_sum * (mean_count + extra_units),
        _MIN_START_MEAN_PROPORTION * mean_count,
        _MIN_START_MEAN,
    )
    return mean, float(
        equation.link.predictor(np.asarray(mean), sample.compute_mean_offset()[series])
    )


class ProfiledLikelihood(RegressionLikelihood):
    """Differentiates numerically in the last parameter, the shape, which the kernels do not."""

    def _differentiate_in_shape(self, function: Callable[[Array], Array], params: Array) -> Array:
        step = np.append(np.zeros(len(params) - 1), _SHAPE_STEP * params[-1])
        return (function(params + step) - function(params - step)) / (2 * step[-1])

    @override
    def score_obs(self, params: Array) -> Array:
        scores = super().score_obs(params)
        scores[:, -1] = self._differentiate_in_shape(self.loglikeobs, params)
        return scores

    @override
    def hessian(self, params: Array) -> Array:
        hessian = super().hessian(params)
        hessian[-1] = hessian[:, -1] = self._differentiate_in_shape(self.score, params)
        return hessian


def profile_shape(maximize_from: Callable[[Array], Solution], best: Solution) -> Solution:
    """Maximize the profile likelihood over the shape, starting from the solution `best`."""

    def compute_loss(log_shape: float) -> float:
        nonlocal best
        shape = np.clip(np.round(np.exp(log_shape), 12), *SHAPE_RANGE)
        solution = maximize_from(np.append(best.params[:-1], shape))
        best = solution if solution.value > best.value else best
        return -solution.value

    log_bounds = np.log(SHAPE_RANGE)
    optimize.minimize_scalar(
        compute_loss, bounds=log_bounds, method="bounded", options={"xatol": _LOG_SHAPE_TOLERANCE}
    )
    for bound in log_bounds:
        compute_loss(bound)
    return best
