"""The parameter space, dynamics and checks of binary models, with or without mean lags."""

import numpy as np
from scipy import optimize

from countmodels._utils._exceptions import InputError, SeparationWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.distributions._distribution import Distribution
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
    validate_parameter_count,
)
from countmodels.process._lagged import LaggedSample
from countmodels.process._protocols import FitWarning

NO_MARGINAL_TEST_MESSAGE = (
    "statistic='marginal' has no power for a binary fit, which always matches the marginal "
    "distribution. Use the default statistic."
)
# Separation is tested only if some period's log-probability is at least this.
_PERFECT_PREDICTION_LOGPROB = -1e-5
# The linear program's objective and solution are zero within this tolerance.
_SEPARATION_TOLERANCE = 1e-6


def build_binary_space(sample: LaggedSample, mean_lags: tuple[int, ...] = ()) -> ParameterSpace:
    """Build the space of intercept, covariates and lags. Raise InputError for a count above 1."""
    panel = sample.panel
    validate_parameter_count(1 + len(panel.design.names) + len(sample.lags) + len(mean_lags))
    mean_lag_block = ParameterBlock(
        Role.MEAN_LAG,
        [f"mean.L{lag}" for lag in mean_lags],
        STATIONARITY_MARGIN - 1,
        1 - STATIONARITY_MARGIN,
    )
    space = ParameterSpace.from_blocks(
        ParameterBlock(Role.INTERCEPT, ["Intercept"]),
        ParameterBlock(Role.COVARIATE, panel.design.names),
        ParameterBlock(Role.OBS_LAG, [f"obs.L{lag}" for lag in sample.lags]),
        mean_lag_block,
    )
    if panel.has_data and (nonbinary_mask := panel.counts > 1).any():
        raise InputError(
            f"{panel.layout.name!r} is {panel.counts[nonbinary_mask][0]:g} at "
            f"{panel.records.describe_location(nonbinary_mask)}, but a binary series must contain "
            "only 0 and 1. Recode it, or use a count model."
        )
    return (
        space.with_sum_below_one(space.select(Role.MEAN_LAG), 1, -1)
        if len(mean_lags) > 1
        else space
    )


def compute_information(
    distribution: Distribution, mean_jacobian: Array, sample: LaggedSample
) -> Array:
    """Return the conditional Fisher information, which needs no simulation."""
    likelihood_mask = sample.likelihood_mask[:, 0]
    scaled_jacobian = mean_jacobian[likelihood_mask] / np.sqrt(
        np.maximum(distribution.var[likelihood_mask], 1e-300)
    )
    return scaled_jacobian.T @ scaled_jacobian


def check_binary_separation(
    terms: Array, regressors: Array, values: Array, space: ParameterSpace
) -> list[FitWarning]:
    """Warn if the likelihood, with these `terms`, increases indefinitely in some direction."""
    if not space.free_mask.any() or terms.max() < _PERFECT_PREDICTION_LOGPROB:
        return []
    signed_regressors = (regressors * (2 * values - 1))[:, space.free_mask]
    signed_regressors = signed_regressors / np.maximum(
        np.abs(signed_regressors).max(axis=0), 1e-300
    )
    solution = optimize.linprog(
        -signed_regressors.sum(axis=0),
        -signed_regressors,
        np.zeros(len(signed_regressors)),
        bounds=(-1, 1),
    )
    if not solution.success or solution.fun > -_SEPARATION_TOLERANCE:
        return []
    names = np.array(space.names)[space.free_mask][
        np.abs(solution.x) > _SEPARATION_TOLERANCE
    ].tolist()
    message = (
        f"There is separation: {format_names(names, 6)} predict some periods perfectly, so their "
        "estimates are not finite and their standard errors are invalid. Use fewer lags or "
        "covariates."
    )
    return [FitWarning(SeparationWarning, message)]
