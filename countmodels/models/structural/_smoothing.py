"""The components of the predictor, given the whole sample."""

from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.models.structural._equation import (
    DYNAMIC_SIZE,
    LEVEL,
    TRANSIENT,
    PeriodRecords,
)
from countmodels.models.structural._likelihood import StructuralLikelihood

COMPONENT_NAMES = ("level", "season", "transient", "covariates", "calendar")
_DIFFERENCE_STEP = 0.01
# The level has each covariate at its mean, or at zero if it is zero this often, as a step is.
_MIN_ZERO_PROPORTION = 0.05
# The probability above which a count is an outlier, or a closure.
FLAG_PROBABILITY = 0.5


class SmoothedComponents(NamedTuple):
    """`means` and `variances` are (periods, components), in the order of `COMPONENT_NAMES`."""

    means: Array
    variances: Array
    records: PeriodRecords


def _backdate_shifts(records: PeriodRecords, level: Array) -> PeriodRecords:
    """Move each level shift in `level` back to the start of the run of outliers that showed it."""
    probabilities = records.outlier_probability.copy()
    shifts = np.zeros(len(level))
    for row in np.flatnonzero(records.level_shift).tolist():
        start = row
        while start >= 0 and records.outlier_probability[start] > FLAG_PROBABILITY:
            start -= 1
        if start < row:
            level[start + 1 : row + 1] = level[min(row + 1, len(level) - 1)] + (
                records.level_shift[row] if row + 1 == len(level) else 0
            )
            probabilities[start + 1 : row + 1] = 0
            shifts[start + 1] += records.level_shift[row]
    return records._replace(outlier_probability=probabilities, level_shift=shifts)


def smooth_components(likelihood: StructuralLikelihood, params: Array) -> SmoothedComponents:
    """Smooth at known `params`. The level includes the intercept and the drift."""
    equation = likelihood.equation
    inputs = likelihood.inputs
    selections = np.zeros((3, equation.state_size))
    selections[0, LEVEL] = selections[1, DYNAMIC_SIZE:] = 1
    selections[2, TRANSIENT:DYNAMIC_SIZE] = 1
    kernel = equation.build_filter(params, inputs, equation.build_prior_state(params))
    _, raw_records, _, moments = kernel.record_periods(selections)
    records = _backdate_shifts(PeriodRecords(*raw_records.T), moments[:, 0, 0])
    design = equation.transitions.apply(params[equation.windows], inputs.design, 0)
    columns = slice(1, 1 + len(likelihood.centre))
    exog = inputs.design[:, columns]
    origins = np.where((exog == 0).mean(axis=0) > _MIN_ZERO_PROPORTION, 0, exog.mean(axis=0))
    covariate_effects = (design[:, columns] - origins) @ params[columns]
    means = np.column_stack([moments[:, :, 0], covariate_effects, records.calendar_effect])
    means[:, 1] += records.profile_effect
    means[:, 0] += design @ params[equation.coefficients] - covariate_effects
    variances = np.pad(np.maximum(moments[:, :, 1], 0), [(0, 0), (0, 2)])
    return SmoothedComponents(means, variances, records)


def smooth_with_uncertainty(
    likelihood: StructuralLikelihood, params: Array, cov: Array
) -> SmoothedComponents:
    """Add the variance from the coefficients' covariance, by the delta method."""
    smoothed = smooth_components(likelihood, params)
    coefficients = likelihood.equation.coefficients
    variances = smoothed.variances
    for axis in compute_matrix_root(cov[coefficients, coefficients]).T:
        shifted_params = params.copy()
        shifted_params[coefficients] += _DIFFERENCE_STEP * axis
        change = smooth_components(likelihood, shifted_params).means - smoothed.means
        variances = variances + (change / _DIFFERENCE_STEP) ** 2
    return smoothed._replace(variances=variances)


def smooth_predictor(likelihood: StructuralLikelihood, params: Array) -> Array:
    """Return the log of each period's mean rate, or its logit, without outliers or the offset."""
    smoothed = smooth_components(likelihood, params)
    predictors = smoothed.means.sum(axis=1)
    if likelihood.equation.has_trials:
        return predictors
    noise_stds = smoothed.records.irregular_loading * params[likelihood.equation.variances][-1]
    return predictors + smoothed.records.scale * noise_stds**2 / 2
