"""The error of a panel regression's coefficients, under serially correlated and shared shocks.

The data split into each period's weighted mean (between) and the deviations from it (within).
Shared shocks affect only the means, which are one time series. Its spectrum and any omitted linear
trend are averaged over a grid, with the within estimates as prior information. The result is the
posterior distribution of the estimates' error, which includes any bias from the shocks.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from countmodels._utils._typing import Array
from countmodels.estimation._spectra import (
    build_spectrum_grid,
    compute_equivalent_variances,
    compute_log_scale_evidence,
    compute_t_inflation,
    shrink_variance_ratio,
)
from countmodels.estimation._within_errors import compute_within_covariance

_RANK_TOLERANCE = 1e-8
# A direction of the design is estimated from the within, or between, variation only if that has
# this proportion of its information.
_MIN_WITHIN_SHARE = 0.05
_MIN_BETWEEN_SHARE = 0.02
# The period means' variance is the within estimate's, with this prior weight: in the absence of a
# shared shock, and with one.
_NULL_SCALE_DF = 50
_SCALE_DF = 4
_SCALE_ITERATIONS = 2
# The prior variances of an omitted trend, relative to the lowest frequency's, and their weights.
_TREND_VARIANCES = np.array([1e-9, 40, 600])
_TREND_PROBABILITIES = np.array([0.78, 0.08, 0.14])
_MIN_POSTERIOR_WEIGHT = 1e-6


class LinearPanel(NamedTuple):
    """A weighted regression, `residuals = error @ design + noise`, linearized at its estimates.

    `design` is (columns, periods, series), with the intercepts partialled out. The other arrays are
    (periods, series). All are multiplied by the root of `information`, which is zero for a missing
    count. `intercept` is the response to a change in every intercept, and `times` is by period.
    """

    residuals: Array
    design: Array
    intercept: Array
    information: Array
    times: Array


class _Between(NamedTuple):
    """A regression of the period means, whose first two columns are the intercept and a trend."""

    response: Array
    design: Array
    df: float


class _Posterior(NamedTuple):
    """A mixture of normal distributions. Each array has a row for each component."""

    weights: Array
    means: Array
    covariances: Array


def _compute_between_posterior(
    between: _Between, base_spectrum: Array, precision: Array, has_trend: bool
) -> _Posterior:
    """Return the coefficients' posterior, given a centered prior with the matrix `precision`."""
    response = fft.dct(between.response, norm="ortho")
    design = fft.dct(between.design, axis=0, norm="ortho")
    grid = build_spectrum_grid(len(response))
    # Without residuals, as with time effects, inference is conditional on the shared shocks.
    point_count = len(grid.amplitudes) if between.df > 0.5 else 1
    trend_count = len(_TREND_VARIANCES) if has_trend and point_count > 1 else 1
    spectra = base_spectrum + base_spectrum[0] * (grid.amplitudes[:, None] * grid.shapes)
    spectra = spectra[:point_count]
    prior_df = np.where(grid.amplitudes[:point_count] > 0, _SCALE_DF, _NULL_SCALE_DF)
    gram = np.array([design.T / spectrum @ design for spectrum in spectra])
    scores = response / spectra @ design
    squares = (response**2 / spectra).sum(axis=1)
    # The trend's prior variance is proportional to the scale, like the spectrum.
    trend_variances = np.outer(_TREND_VARIANCES[:trend_count], spectra[:, 1])
    gram = np.repeat(gram[None], trend_count, axis=0)
    gram[..., 1, 1] += 1 / trend_variances
    precision = np.pad(precision, (2, 0))

    def solve(scales: Array) -> tuple[Array, Array]:
        covariances = np.linalg.inv(gram / scales[..., None, None] + precision)
        return np.matvec(covariances, scores / scales[..., None]), covariances

    scales = np.ones(trend_variances.shape)
    for _ in range(_SCALE_ITERATIONS):
        means, covariances = solve(scales)
        residual_squares = squares - np.vecdot(means, 2 * scores - np.matvec(gram, means))
        df = len(response) + 1 - (covariances * gram).sum(axis=(2, 3)) / scales
        scales = (prior_df + np.maximum(residual_squares, 0)) / (prior_df + df)
    means, covariances = solve(scales)
    log_posterior = (
        grid.log_prior[:point_count]
        + np.log(_TREND_PROBABILITIES[:trend_count, None])
        + compute_log_scale_evidence(scales * (prior_df + df) - prior_df, df, prior_df)
        + (
            np.linalg.slogdet(covariances)[1]
            - np.log(spectra).sum(axis=1)
            - np.log(trend_variances)
            - (len(response) + 1 - df) * np.log(scales)
            - np.vecdot(means, means @ precision)
        )
        / 2
    )
    weights = special.softmax(log_posterior)
    means, covariances = solve(scales * compute_t_inflation(prior_df + df))
    mask = weights > _MIN_POSTERIOR_WEIGHT
    return _Posterior(weights[mask], means[mask][:, 2:], covariances[mask][:, 2:, 2:])


def _compute_heteroscedasticity_ratios(between: _Between, weights: Array) -> Array:
    """Compare the period means' variance where each row of `weights` is large with its average."""
    basis = np.linalg.qr(between.design)[0]
    residuals = between.response - basis @ (basis.T @ between.response)
    df = 1 - (basis**2).sum(axis=1)
    if between.df < 2:
        return np.ones(len(weights))
    expected = weights**2 * df * (residuals @ residuals) / df.sum() + 1e-150
    ratios = weights**2 @ residuals**2 / expected.sum(axis=1)
    autocorrelation = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    ratio_df = expected.sum(axis=1) ** 2 / (expected**2).sum(axis=1)
    ratio_df *= (1 - autocorrelation**2) / (1 + autocorrelation**2)
    return np.maximum(shrink_variance_ratio(ratios, ratio_df), 1)


def _build_between(panel: LinearPanel, loadings: Array, response: Array, design: Array) -> _Between:
    intercept = (panel.intercept * loadings).sum(axis=1)
    intercept /= np.linalg.norm(intercept)
    trend = np.sqrt(panel.information.sum(axis=1)) * panel.times
    trend -= intercept * (intercept @ trend)
    trend /= np.linalg.norm(trend)
    df = len(response) - 1 - float((design**2).sum())
    return _Between(response, np.column_stack([intercept, trend, design.T]), df)


def compute_error_covariance(
    panel: LinearPanel, contrasts: Array, has_trend: bool, is_centered: bool
) -> Array:
    """Return a covariance of `contrasts @ error` whose normal 95% intervals have that probability.

    With `has_trend`, a shared linear trend may have been omitted. With `is_centered`, the estimates
    count as the weighted least-squares ones even if the residuals show a difference.
    """
    column_count, *shape = panel.design.shape
    flat_design = panel.design.reshape(column_count, -1)
    eigenvalues, eigenvectors = np.linalg.eigh(flat_design @ flat_design.T)
    rank_mask = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    basis = eigenvectors[:, rank_mask] / np.sqrt(eigenvalues[rank_mask])
    loadings = np.sqrt(panel.information / panel.information.sum(axis=1, keepdims=True))
    between_design = basis.T @ np.vecdot(panel.design, loadings)
    # In this basis, both parts of the design have orthogonal columns.
    between_shares, rotation = np.linalg.eigh(between_design @ between_design.T)
    basis = basis @ rotation
    between_design = rotation.T @ between_design
    contrasts = contrasts @ basis
    estimates = basis.T @ (flat_design @ panel.residuals.ravel())
    residuals = panel.residuals - ((basis @ estimates) @ flat_design).reshape(shape)
    between_residuals = np.vecdot(residuals, loadings)

    within_mask = between_shares < 1 - _MIN_WITHIN_SHARE
    norms = np.sqrt(1 - between_shares[within_mask])
    within_design = np.tensordot(basis[:, within_mask].T, panel.design, 1)
    within_design -= between_design[within_mask, :, None] * loadings
    within_design /= norms[:, None, None]
    residuals -= between_residuals[:, None] * loadings
    within_scores = np.tensordot(within_design, residuals, 2)
    residuals -= np.tensordot(within_scores, within_design, 1)
    within_contrasts = contrasts[:, within_mask] * norms
    score_covariance, factors, base_spectrum = compute_within_covariance(
        residuals, within_design, within_contrasts, panel.information
    )
    transform = np.linalg.pinv(contrasts)[within_mask] * np.sqrt(factors) @ within_contrasts
    transform /= norms[:, None] ** 2
    within_covariance = transform @ score_covariance @ transform.T
    within_estimates = np.zeros(len(estimates))
    within_estimates[within_mask] = within_scores / norms

    # The directions that the period means inform update the others through their covariance.
    between_mask = between_shares > _MIN_BETWEEN_SHARE
    shared_mask = between_mask[within_mask]
    shared_precision = np.linalg.pinv(within_covariance[np.ix_(shared_mask, shared_mask)])
    regression = within_covariance[:, shared_mask] @ shared_precision
    conditional_covariance = within_covariance - regression @ within_covariance[shared_mask]
    between_contrasts = contrasts[:, between_mask]
    between_contrasts[:, within_mask[between_mask]] = contrasts[:, within_mask] @ regression
    precision = np.zeros((between_mask.sum(),) * 2)
    precision[np.ix_(within_mask[between_mask], within_mask[between_mask])] = shared_precision
    between = _build_between(
        panel,
        loadings,
        between_residuals - within_estimates @ between_design,
        between_design[between_mask],
    )
    posterior = _compute_between_posterior(between, base_spectrum, precision, has_trend)

    means = posterior.means @ between_contrasts.T
    means += contrasts @ (within_estimates if is_centered else within_estimates + estimates)
    base = contrasts[:, within_mask] @ conditional_covariance @ contrasts[:, within_mask].T
    variances = np.vecdot(between_contrasts @ posterior.covariances, between_contrasts)
    pure_weights = contrasts[:, ~within_mask] @ between_design[~within_mask]
    pure_shares = (pure_weights**2).sum(axis=1) / (contrasts**2).sum(axis=1)
    variances *= 1 + pure_shares * (_compute_heteroscedasticity_ratios(between, pure_weights) - 1)
    targets = compute_equivalent_variances(posterior.weights, variances + base.diagonal(), means)
    mean_covariance = np.tensordot(posterior.weights, posterior.covariances, 1)
    moments = base + between_contrasts @ mean_covariance @ between_contrasts.T
    moments += means.T * posterior.weights @ means
    scale = np.sqrt(targets / moments.diagonal())
    return (moments + moments.T) / 2 * np.outer(scale, scale)
