"""Validation and warnings that several kinds of process share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from countmodels._utils._exceptions import (
    BoundaryWarning,
    InputError,
    NonStationaryWarning,
    SeparationWarning,
)
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._layout import Layout
from countmodels.data._panel import Covariates, Panel
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.links._link import Link
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._protocols import FitWarning
from countmodels.process._sample import Sample

REGRESSION_LINK_HINT = "The default gives link='multiplicative', or link='log' in a thinning model."
OVERFLOW_MESSAGE = (
    "Simulated counts overflow the limit of 1e15: the process explodes, or a covariate is far out "
    "of range. Use fewer steps, stationary parameters or other covariates."
)
_MAX_SIMULATED_MEAN = 1e15
# Local stability is tested only if the mean derivative of log(1 + y) in log(y) is below this.
_MAX_LOCAL_DERIVATIVE = 0.8
_VANISHING_THRESHOLD = 1e-8
# A count is saturated if its mean is this near its trials, or its log-probability near zero.
_SATURATION_TOLERANCE = 1e-5
_SATURATION_LOG_TOLERANCE = 1e-6


def validate_no_overflow(means: Array) -> None:
    if (means > _MAX_SIMULATED_MEAN).any():
        raise InputError(OVERFLOW_MESSAGE)


@contextmanager
def translate_overflow_error() -> Iterator[None]:
    try:
        yield
    except OverflowError:
        raise InputError(OVERFLOW_MESSAGE) from None


def validate_offset(link: Link, panel: Panel) -> None:
    if panel.has_offset and not link.takes_offset:
        raise InputError(
            "An offset or exposure scales the mean, so it needs link='multiplicative', or in a "
            "thinning model link='log'. Those are the defaults."
        )


def validate_covariate_signs(
    link: Link, panel: Panel, covariates: Covariates, hint: str = REGRESSION_LINK_HINT
) -> None:
    exog = covariates.exog
    if not link.allows_negative and exog.size and exog.min() < 0:
        row, series_index, column = np.unravel_index((exog < 0).argmax(), exog.shape)
        raise InputError(
            f"The covariate {panel.design.names[column]!r} is negative "
            f"({exog[row, series_index, column]:g}) at "
            f"{panel.time.format_label(covariates.index[row])}, which could make the mean "
            f"negative under the {link.name} link. {hint}"
        )


def _is_locally_stable(dynamics: LinearDynamics, means: Array) -> bool:
    """Test stationarity of the linearization, as log(1 + y) responds little at small means."""
    derivatives = np.nanmean(means / (1 + means), axis=0)
    obs = {lag: matrix * derivatives for lag, matrix in dynamics.obs.items()}
    return (
        bool(derivatives.mean() < _MAX_LOCAL_DERIVATIVE)
        and replace(dynamics, obs=obs).is_stationary
    )


def check_stationarity(
    dynamics: LinearDynamics,
    space: ParameterSpace,
    boundary_mask: Array | None = None,
    means: Array | None = None,
) -> list[FitWarning]:
    """Warn of non-stationarity. Pass the fitted `means` only if the feedback is log(1 + y)."""
    is_stationary = dynamics.is_stationary
    if not is_stationary and means is not None and _is_locally_stable(dynamics, means):
        message = (
            "The estimates are locally stable at these small counts, but would not be stationary "
            f"at much larger ones (persistence {dynamics.persistence:.4f}). Forecasts from counts "
            "in the sample's range are reliable."
        )
    elif not is_stationary:
        message = (
            f"The estimates are not stationary (persistence {dynamics.persistence:.4f}), so "
            "standard errors and long-horizon forecasts are unreliable. Consider a trend, step "
            "or seasonal term."
        )
    elif boundary_mask is not None and boundary_mask.any():
        message = (
            f"The estimates of {format_names(np.array(space.names)[boundary_mask], 6)} are on the "
            "boundary of the stationary region, so standard errors and long-horizon forecasts "
            "are unreliable. Consider a trend, step or seasonal term, or fewer lags."
        )
    else:
        return []
    return [FitWarning(NonStationaryWarning, message)]


def get_vanishing_mask(
    sample: Sample, means: Array, relative_threshold: float = _VANISHING_THRESHOLD
) -> Array:
    """Return a mask of the `means` that are negligible relative to the average count."""
    return means < relative_threshold * np.fmin(sample.counts[sample.likelihood_mask].mean(), 1)


def check_separation(
    link: Link,
    sample: Sample,
    suspect_mask: Array,
    means: Callable[[], Array],
    relative_threshold: float = _VANISHING_THRESHOLD,
) -> list[FitWarning]:
    """Warn if a mean under `link` vanishes anywhere in `suspect_mask`."""
    if not (link.allows_negative and suspect_mask.any()):
        return []
    vanishing_mask = suspect_mask & get_vanishing_mask(sample, means(), relative_threshold)
    if not vanishing_mask.any():
        return []
    message = (
        f"The fitted mean vanishes at {sample.panel.records.describe_location(vanishing_mask)}: a "
        "term selects only periods with no new counts, so its estimate is not finite and its "
        "standard error is invalid. Forecasts for such periods are zero. If that is wrong, "
        "remove the term."
    )
    return [FitWarning(SeparationWarning, message)]


def check_saturation(sample: Sample, distribution: ConditionalDistribution) -> list[FitWarning]:
    """Warn if a term selects only counts at their trials, or one-sided censoring intervals."""
    panel = sample.panel
    observed = sample.observed
    has_terms = panel.design.names or panel.layout.modes
    if not (has_terms and (panel.has_trials or observed.is_censored)):
        return []
    if not (
        observed.is_censored
        or (distribution.mean > (1 - _SATURATION_TOLERANCE) * distribution.trials).any()
    ):
        return []
    with np.errstate(invalid="ignore"):
        saturated_mask = (observed.logpmf(distribution) > -_SATURATION_LOG_TOLERANCE) & (
            observed.upper_limits > 0
        )
    for series in np.flatnonzero(saturated_mask.any(axis=0)):
        exog = panel.covariates.exog
        likelihood_mask = sample.likelihood_mask[:, series]
        design = np.column_stack([np.ones(len(exog)), exog[:, series % exog.shape[1]]])[
            likelihood_mask
        ]
        design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
        unsaturated_design = design[~saturated_mask[likelihood_mask, series]]
        if not len(unsaturated_design) or np.linalg.matrix_rank(
            unsaturated_design
        ) < np.linalg.matrix_rank(design):
            subject = (
                "censored counts" if observed.is_censored else "counts that equal their trials"
            )
            message = (
                f"A term selects only {subject}, as at "
                f"{panel.records.describe_location(saturated_mask)}, so its estimate is not "
                "finite and its standard error is invalid. Remove it, or merge levels."
            )
            return [FitWarning(SeparationWarning, message)]
    return []


def build_no_events_warning(layout: Layout, series_mask: Array, suffix: str = "") -> FitWarning:
    """Return the warning for the all-zero series in `series_mask`, ending with `suffix`."""
    names = format_names(np.array(layout.series_names)[series_mask], 6)
    message = (
        f"There is no positive count in {names}. The parameters of such a series are fixed at a "
        f"mean near zero, and have no standard errors.{suffix}"
    )
    return FitWarning(BoundaryWarning, message)
