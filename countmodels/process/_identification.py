"""Checks, before a fit, that the data identify the parameters."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._layout import Layout
from countmodels.data._panel import Panel
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.process._sample import Sample

# A series with no events is expected to have this many in all: Jeffreys' posterior mean.
PRIOR_EVENT_COUNT = 0.5
_MAX_GRAM_TEST_ELEMENTS = 1e6
_MIN_GRAM_PIVOT = 1e-3
_CONSTANT_TOLERANCE = 1e-12
_COLLINEARITY_TOLERANCE = 1e-7
# A collinearity error names the covariates whose weights exceed this.
_MIN_COLLINEAR_WEIGHT = 1e-6


def validate_sample_size(n_params: int, n_counts: int, longest_lag: int, periods: int) -> None:
    if longest_lag >= periods:
        raise InputError(
            f"Lag {longest_lag} requires more than {longest_lag} observations, got {periods}. Use "
            "shorter lags or a longer series."
        )
    if n_params >= n_counts:
        raise InputError(
            f"The model has {n_params} parameters but only {n_counts} observations to estimate "
            "them from. Use fewer lags or covariates, or a longer series."
        )


def validate_variation(
    counts: Array, names: Sequence[str], has_lags: bool, shared: bool = False
) -> None:
    """Validate that each series has a positive count and, if `has_lags`, is not constant.

    `counts` is (periods, series), with NaN where a count is not in the likelihood. If effects are
    `shared`, only one series must vary, since a series cannot be removed from a tensor.
    """
    if shared:
        widest_index = int(np.nan_to_num(np.fmax.reduce(counts) - np.fmin.reduce(counts)).argmax())
        counts = counts[:, [widest_index]]
        names = [names[widest_index]]
    max_counts = np.fmax.reduce(counts, axis=0)
    min_counts = np.fmin.reduce(counts, axis=0)
    for series in (~(max_counts > (min_counts if has_lags else 0))).nonzero()[0].tolist():
        name = names[series]
        if not max_counts[series] > 0:
            raise InputError(
                f"{name!r} has no positive count, so no model of its mean can be estimated. "
                "Remove it, or aggregate it with other series."
            )
        raise InputError(
            f"{name!r} is {max_counts[series]:g} in every period, so its dynamics cannot be "
            "estimated. Use a model without lags."
        )


def validate_regression(
    sample: Sample,
    space: ParameterSpace,
    get_param_indices: Callable[[int], list[int]],
    has_lags: bool,
) -> None:
    """Validate one series. `get_param_indices` locates a covariate's coefficients."""
    panel = sample.panel
    likelihood_mask = sample.likelihood_mask
    name = panel.layout.name
    counts = sample.counts[likelihood_mask]
    upper_limits = sample.observed.upper_limits[likelihood_mask]
    trials = np.asarray(panel.trials)[likelihood_mask] if panel.has_trials else np.inf
    if sample.observed.is_censored and counts.max() <= upper_limits.min():
        raise InputError(
            f"The censoring intervals of {name!r} all have a count in common, so they do not "
            "identify a model."
        )
    if len(counts) and (upper_limits >= trials).all():
        raise InputError(f"{name!r} equals its trials in every period, so no model can be fitted.")
    # Equal counts out of unequal trials are unequal proportions.
    has_varying_trials = panel.has_trials and len(counts) and np.ptp(trials) > 0
    validate_variation(
        sample.approximate_counts, panel.layout.series_names, has_lags and not has_varying_trials
    )
    free_shape_names = compress(space.names, (space.select(Role.SHAPE) & space.free_mask).tolist())
    validate_multiple_trials(sample, "dispersion" in free_shape_names)
    if panel.design.names:
        exog, names = select_free_covariates(panel, space, get_param_indices)
        validate_full_rank(
            exog[:, 0] if likelihood_mask.all() else exog[likelihood_mask[:, 0], 0], names
        )


def validate_multiple_trials(sample: Sample, has_dispersion: bool) -> None:
    panel = sample.panel
    if (
        has_dispersion
        and panel.has_trials
        and not (sample.likelihood_mask & (panel.trials > 1)).any()
    ):
        raise InputError(
            "The dispersion is not identified with single trials (trials=1). Use family='binomial'."
        )


def select_free_covariates(
    panel: Panel, space: ParameterSpace, get_param_indices: Callable[[int], list[int]]
) -> tuple[Array, list[str]]:
    """Return the values and names of the covariates whose coefficients are all free."""
    names = panel.design.names
    free_mask = space.free_mask.tolist()
    free_columns = [k for k in range(len(names)) if all(free_mask[j] for j in get_param_indices(k))]
    exog = panel.covariates.exog
    return exog if len(free_columns) == len(names) else exog[:, :, free_columns], [
        names[k] for k in free_columns
    ]


def _is_well_conditioned(exog: Array) -> bool:
    """Test the Gram matrix, which is faster than a QR factorization but half as precise."""
    if exog.size > _MAX_GRAM_TEST_ELEMENTS or not len(exog):
        return False
    with np.errstate(all="ignore"):
        sums = np.ones(len(exog)) @ exog
        products = exog.T @ exog
        norms = np.sqrt(products.diagonal())
        moments = (products - sums * sums[:, None] / len(exog)) / (norms * norms[:, None])
    factor, failed = lapack.dpotrf(moments)
    return not failed and bool(factor.diagonal().min() > _MIN_GRAM_PIVOT)


def validate_full_rank(exog: Array, names: Sequence[str]) -> None:
    """Validate that `exog`, shape (rows, covariates), and an intercept are not collinear."""
    if exog.shape[1] == 0:
        return
    if _is_well_conditioned(exog):
        return
    centred = exog - exog.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    for column in np.flatnonzero(
        norms <= _CONSTANT_TOLERANCE * np.linalg.norm(exog, axis=0)
    ).tolist():
        raise InputError(
            f"The covariate {names[column]!r} is constant in the fitted periods, and so collinear "
            "with the intercept. Remove it."
        )
    r_factor = np.asarray(np.linalg.qr(centred / norms, mode="r"))
    for column in np.flatnonzero(np.abs(r_factor.diagonal()) < _COLLINEARITY_TOLERANCE).tolist():
        weights = np.linalg.solve(r_factor[:column, :column], r_factor[:column, column])
        collinear_names = [
            names[k] for k in np.flatnonzero(np.abs(weights) > _MIN_COLLINEAR_WEIGHT).tolist()
        ]
        raise InputError(
            f"The covariate {names[column]!r} is collinear with {format_names(collinear_names)} "
            "and the intercept. Remove one of them."
        )


def validate_rank_by_series(
    exog: Array, names: Sequence[str], likelihood_mask: Array, layout: Layout
) -> None:
    """Validate series-specific covariates. `likelihood_mask` is (periods, series)."""
    for series, (row_mask, series_name) in enumerate(
        zip(likelihood_mask.T, layout.series_names, strict=True)
    ):
        if row_mask.any():
            labels = [f"{name}[{series_name}]" if layout.modes else name for name in names]
            validate_full_rank(exog[row_mask, series % exog.shape[1]], labels)


def validate_pooled_rank(exog: Array, names: Sequence[str], likelihood_mask: Array) -> None:
    """Validate covariates with a common coefficient and an intercept per series."""
    if exog.shape[1] == 1:
        validate_full_rank(exog[likelihood_mask.any(axis=1), 0], names)
        return
    series_designs = [
        exog[row_mask, series]
        for series, row_mask in enumerate(likelihood_mask.T)
        if row_mask.any()
    ]
    validate_full_rank(
        np.vstack([x - x[0] - (x - x[0]).mean(axis=0) for x in series_designs]), names
    )


def validate_rank_along_modes(values: Array, name: str) -> None:
    """Validate that `values`, (periods, n1, ..., nN), have full rank along each mode."""
    centred = values - values.mean(axis=0)
    for axis, size in enumerate(values.shape[1:], 1):
        fibres = np.moveaxis(centred, axis, 0).reshape(size, -1)
        if np.linalg.matrix_rank(fibres @ fibres.T, hermitian=True) < size:
            raise InputError(
                f"The covariate {name!r} is collinear across series, so its effects on other "
                "series are not identified. Use exog_effects='common' or 'cell'."
            )
