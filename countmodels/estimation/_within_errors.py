"""The covariance of weighted sums of a panel's errors, after each period's mean is removed.

A model of the series' serial correlation is reliable with few series, or few treated ones. Where
the residuals show that it understates a variance, a clustered estimate takes over.
"""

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

# Lags that filter a shared shock leave the other errors with less power at low frequencies.
_NEGATIVE_AMPLITUDES = (-0.9, -0.75, -0.5, -0.25)
# The log-likelihood is evaluated on sums over bands of frequencies and groups of series.
_BAND_GROWTH = 1.3
_MAX_SIZE_GROUPS = 8
# The white noise has the model's variance, with this prior weight.
_SCALE_PRIOR_DF = 1
# Series may be correlated only in their persistent shocks, and so at the lowest frequencies.
_LOW_BAND_DIVISOR = 4
_MIN_LOW_BAND = 8
_MIN_DF = 1e-9


def _build_indicators(labels: Array) -> Array:
    """Return a 0/1 matrix with a row for each distinct label, and a column for each entry."""
    return (np.unique(labels)[:, None] == labels).astype(float)


class _SerialModel:
    """Each series is white noise plus an AR(1) process, whose amplitude may grow with its size.

    `squares` and `df` are (frequencies, series): the residuals' squared cosine coefficients, and
    their degrees of freedom. `variances` has that shape, and is the posterior mean.
    """

    def __init__(self, squares: Array, df: Array, sizes: Array) -> None:
        period_count = len(squares)
        band_labels = np.floor(np.log(np.arange(1, period_count)) / np.log(_BAND_GROWTH))
        # The means are left out: the intercepts usually absorb them.
        self._bands = np.pad(_build_indicators(band_labels), [(0, 0), (1, 0)])
        log_sizes = np.log(sizes / sizes.mean())
        group_labels = np.round(
            (_MAX_SIZE_GROUPS - 1) * (log_sizes - log_sizes.min()) / max(np.ptp(log_sizes), 1)
        )
        self._groups = _build_indicators(group_labels).T
        grid = build_spectrum_grid(period_count, _NEGATIVE_AMPLITUDES)
        shapes = grid.shapes @ self._bands.T / self._bands.sum(axis=1)
        excess = (grid.amplitudes[:, None] * shapes)[:, :, None]
        group_sizes = np.exp(log_sizes) @ self._groups / self._groups.sum(axis=0)
        spectra = 1 + np.concatenate(
            [excess * np.ones_like(group_sizes), np.where(excess > 0, excess * group_sizes, excess)]
        )
        square_sums = self._sum_cells(squares)
        df_sums = self._sum_cells(df)
        total_df = df_sums.sum()
        scaled_squares = (square_sums / spectra).sum(axis=(1, 2))
        log_posterior = (
            np.tile(grid.log_prior, 2)
            - (df_sums * np.log(spectra)).sum(axis=(1, 2)) / 2
            + compute_log_scale_evidence(scaled_squares, total_df, _SCALE_PRIOR_DF)
        )
        self._weights = special.softmax(log_posterior)
        scales = (_SCALE_PRIOR_DF + scaled_squares) / (_SCALE_PRIOR_DF + total_df)
        self._spectra = spectra * scales[:, None, None]
        self._scale_inflation = compute_t_inflation(_SCALE_PRIOR_DF + total_df)
        cell_variances = np.tensordot(self._weights, self._spectra, 1)
        # Many series can show a spectrum that is outside the grid, such as that of trends.
        band_df = np.maximum(df_sums.sum(axis=1), _MIN_DF)
        band_ratios = (square_sums / cell_variances).sum(axis=1) / band_df
        cell_variances *= shrink_variance_ratio(band_ratios, band_df)[:, None]
        self.variances = self._bands.T @ cell_variances @ self._groups.T
        self.variances[0] = np.maximum(self.variances[1], squares[0].mean())

    def _sum_cells(self, values: Array) -> Array:
        return self._bands @ values @ self._groups

    def compute_uncertainty_factors(self, squared_weights: Array) -> Array:
        """Return the factor by which the unknown spectrum raises the variance of each sum."""
        cell_weights = self._sum_cells(squared_weights).reshape(len(squared_weights), -1)
        variances = self._spectra.reshape(len(self._weights), -1) @ cell_weights.T + 1e-300
        equivalent_variances = compute_equivalent_variances(self._weights, variances)
        return self._scale_inflation * equivalent_variances / (self._weights @ variances)


def _compute_cluster_ratios(weights: Array, residuals: Array, variances: Array) -> Array:
    """Return the variance clustered by series over its expectation under the model, shrunk."""
    series_variances = (weights**2 * variances).sum(axis=1)
    leverages = (weights**2).sum(axis=1)
    leverages /= leverages.sum(axis=1, keepdims=True) + 1e-300
    expected = series_variances * (1 - 2 * leverages) + leverages**2 * series_variances.sum(
        axis=1, keepdims=True
    )
    totals = expected.sum(axis=1) + 1e-150
    ratios = ((weights * residuals).sum(axis=1) ** 2).sum(axis=1) / totals
    df = np.maximum(totals**2 / ((expected**2).sum(axis=1) + 1e-300) - 1, 1)
    shrunk_ratios = np.maximum(shrink_variance_ratio(ratios, df), 1)
    # Student's t applies to the part of the variance that rests on the clusters alone.
    return 1 + (shrunk_ratios - 1) * compute_t_inflation(df)


def _compute_cross_section_ratios(
    weights: Array, residuals: Array, variances: Array, df: Array, band: slice
) -> Array:
    """Return the design effect of correlated series, as in panel-corrected errors, shrunk.

    The correlations are estimated at the frequencies in `band`, and apply to those alone.
    """
    stds = np.sqrt(variances)
    whitened = (residuals / stds)[band]
    root = np.linalg.qr(whitened, mode="r")
    colored = weights * stds
    band_variances = (colored[:, band] ** 2).sum(axis=(1, 2)) + 1e-300
    scale = (whitened**2).sum() / max(df[band].sum(), _MIN_DF) * len(whitened) + 1e-300
    sums = np.array([((matrix[band] @ root.T) ** 2).sum() for matrix in colored])
    ratios = shrink_variance_ratio(sums / band_variances / scale, len(whitened))
    return 1 + (ratios - 1) * band_variances / ((colored**2).sum(axis=(1, 2)) + 1e-300)


def compute_within_covariance(
    residuals: Array, design: Array, contrasts: Array, information: Array
) -> tuple[Array, Array, Array]:
    """Return the covariance of the scores `design * errors`, and factors for their `contrasts`.

    `design` is (columns, periods, series) with orthonormal columns, and `residuals` are orthogonal
    to it. `information` is each count's weight. A contrast's variance must be multiplied by its
    factor. The third value is the spectrum of the errors' weighted mean, were they independent.
    """
    observed_proportions = (information > 0).mean(axis=0)
    shares = information / information.sum(axis=1, keepdims=True)
    residuals = fft.dct(residuals, axis=0, norm="ortho")
    design = fft.dct(design, axis=1, norm="ortho")
    df = np.maximum(observed_proportions - shares.mean(axis=0) - (design**2).sum(axis=0), 0)
    model = _SerialModel(residuals**2, df, information.mean(axis=0) / observed_proportions)
    variances = model.variances
    flat_design = design.reshape(len(design), variances.size)
    covariance = (flat_design * variances.ravel()) @ flat_design.T
    weights = np.tensordot(contrasts, design, 1)
    factors = _compute_cluster_ratios(weights, residuals, variances)
    for stop in {len(df), min(max(len(df) // _LOW_BAND_DIVISOR, _MIN_LOW_BAND), len(df))}:
        ratios = _compute_cross_section_ratios(weights, residuals, variances, df, slice(1, stop))
        factors = np.maximum(factors, ratios)
    factors *= model.compute_uncertainty_factors(weights**2)
    spectrum = variances @ shares.mean(axis=0)
    spectrum[0] = spectrum[1]
    return covariance, factors, spectrum
