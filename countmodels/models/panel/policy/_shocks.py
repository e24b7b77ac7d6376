"""A working covariance for the errors of a panel, from moving windows of untreated residuals.

The relative error ``count / mean - 1`` of a series is a sum of Poisson noise, white noise,
autoregressions, a random walk and a linear trend. The variance of each but the first is a
non-negative combination of powers of the series' mean count. The coefficients are fitted to the
Haar wavelet variances: the mean squared differences between adjacent windows of each width.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize

from countmodels._utils._typing import Array

_SIZE_POWERS = np.array([0, -0.5, -1])
_WIDTH_GROWTH_FACTOR = 1.5
_IRLS_ITERATIONS = 6
# The degrees of freedom of the prior that a series has the pooled variance.
_SCALE_PRIOR_DF = 6
_MIN_SCALE = 0.2
# The least multiple of the Poisson variance. It keeps the variance of noise-free data positive.
_MIN_DISPERSION = 0.01


def divide_or_zero(numerator: Array | float, denominator: Array | float) -> Array:
    """Return the quotient where `denominator` is positive, and 0 elsewhere."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))


def solve_nonnegative(gram: Array, target: Array) -> Array:
    """Minimize ``x @ gram @ x / 2 - target @ x`` over ``x >= 0``."""
    factor = np.linalg.cholesky(gram)
    transformed = linalg.solve_triangular(factor, target, lower=True, check_finite=False)
    return optimize.nnls(factor.T, transformed, maxiter=50 * len(target))[0]


def _build_variograms(period_count: int) -> Array:
    """Return each process's semivariogram, (processes, lags). White noise is first."""
    lags = np.arange(period_count + 1.0)
    correlation_times = np.geomspace(1.5, max(period_count / 5, 4), 3)
    return np.vstack([lags > 0, -np.expm1(-lags / correlation_times[:, None]), lags, lags**2])


def _compute_spectra(variograms: Array) -> Array:
    """Return the weights of a contrast's periodogram in its variance, by circulant embedding."""
    spectra = -fft.dct(variograms, type=1) / (variograms.shape[-1] - 1)
    spectra[..., 0] = 0
    spectra[..., -1] /= 2
    return spectra


def _transform_contrasts(weights: Array) -> Array:
    return fft.rfft(weights, 2 * weights.shape[-1])


def _compute_periodogram(weights: Array) -> Array:
    transform = _transform_contrasts(weights)
    return transform.real**2 + transform.imag**2


def _list_widths(max_width: int) -> Array:
    width_count = 1 + int(np.ceil(np.log(max_width) / np.log(_WIDTH_GROWTH_FACTOR)))
    return np.unique(np.geomspace(1, max_width, width_count).round().astype(int))


class _WaveletVariances(NamedTuple):
    """One row for each series and window width. `design @ coefficients` is the expectation."""

    series_indices: Array
    variances: Array
    design: Array
    df: Array


def _compute_wavelet_variances(
    residuals: Array, means: Array, size_factors: Array, spectra: Array, is_centered: bool
) -> _WaveletVariances:
    period_count = means.shape[1]
    observed_mask = means > 0
    first_periods = observed_mask.argmax(axis=1)[:, None]
    stop_periods = period_count - observed_mask[:, ::-1].argmax(axis=1)[:, None]
    summands = np.stack([residuals, means, means**2, observed_mask])
    cumulative = np.pad(summands.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
    max_span = int((stop_periods - first_periods)[observed_mask.any(axis=1)].max(initial=2))
    tables = []
    for width in _list_widths(max(max_span // 2, 1)):
        residual_sums, totals, square_sums, row_counts = (
            cumulative[..., width:] - cumulative[..., :-width]
        )
        starts = np.arange(period_count - 2 * width + 1)
        window_mask = (row_counts[:, :-width] > 0) & (row_counts[:, width:] > 0)
        window_mask &= (starts >= first_periods) & (starts + 2 * width <= stop_periods)
        inverse_totals = divide_or_zero(1, totals)
        errors = residual_sums * inverse_totals
        differences = errors[:, width:] - errors[:, :-width]
        white_variances = square_sums * inverse_totals**2
        poisson = inverse_totals[:, width:] + inverse_totals[:, :-width]
        white = white_variances[:, width:] + white_variances[:, :-width]
        # The variances of Poisson noise, of white noise and of the other processes.
        factors = np.broadcast_to(size_factors.T[:, :, None], (len(_SIZE_POWERS), *white.shape))
        terms = np.concatenate([poisson[None], factors * white, factors])
        if is_centered:
            window_mask &= window_mask.sum(axis=0) > 1
            shares = divide_or_zero(window_mask, poisson)
            shares = divide_or_zero(shares, shares.sum(axis=0))
            differences = differences - (shares * differences).sum(axis=0)
            terms = (1 - 2 * shares) * terms + (shares**2 * terms).sum(axis=1, keepdims=True)
        window_counts = window_mask.sum(axis=1)
        averaging = divide_or_zero(window_mask, window_counts[:, None])
        mean_terms = np.einsum("kst,st->sk", terms, averaging)
        haar = np.zeros(period_count)
        haar[: 2 * width] = np.repeat([-1, 1], width) / width
        direct_terms, persistent_terms = np.split(mean_terms, [1 + len(_SIZE_POWERS)], axis=1)
        design = np.hstack(
            [direct_terms, np.kron(spectra[1:] @ _compute_periodogram(haar), persistent_terms)]
        )
        # The second factor allows for the kurtosis of small counts.
        df = (1 + (window_counts - 1) / width) / (1 + (averaging * poisson).sum(axis=1) / 4)
        variances = (averaging * differences**2).sum(axis=1)
        indices = np.flatnonzero((window_counts > 0) & (design[:, 0] > 0))
        tables.append((indices, variances[indices], design[indices], df[indices]))
    return _WaveletVariances(*map(np.concatenate, zip(*tables, strict=True)))


def _estimate_scales(
    wavelets: _WaveletVariances, poisson_variances: Array, shock_variances: Array, codes: Array
) -> Array:
    """Return each series' multiple of `shock_variances`, which those with the same code share.

    It is one scoring step of a gamma regression from 1, with a conjugate prior.
    """
    fitted = poisson_variances + shock_variances
    shock_shares = shock_variances / fitted
    # Overlapping widths repeat about half of their information.
    weights = wavelets.df / 2 * shock_shares
    row_codes = codes[wavelets.series_indices]
    score, information = (
        np.bincount(row_codes, weights * values, codes.max() + 1)
        for values in (wavelets.variances / fitted - 1, shock_shares)
    )
    return np.maximum(1 + score / (_SCALE_PRIOR_DF + information), _MIN_SCALE)[codes]


def _fit_coefficients(wavelets: _WaveletVariances, group_codes: Array) -> tuple[Array, Array]:
    """Fit a gamma regression with the identity link and non-negative coefficients.

    Also return each series' group scale, which multiplies all columns but the Poisson one.
    """
    series_indices, variances, design, df = wavelets
    coefficients = np.zeros(design.shape[1])
    coefficients[0] = 1
    scales = np.ones(len(group_codes))
    if len(variances) == 0:
        return coefficients, scales
    fitted = design[:, 0] + np.median(variances)
    scaled_design = design.copy()
    for _ in range(_IRLS_ITERATIONS):
        weighted_design = scaled_design * (df / fitted**2)[:, None]
        gram = scaled_design.T @ weighted_design
        norms = np.sqrt(np.diag(gram))
        # The processes are collinear in a short panel, and the powers if all sizes are equal.
        gram = gram / np.outer(norms, norms) + 1e-8 * np.eye(len(norms))
        coefficients = solve_nonnegative(gram, variances @ weighted_design / norms) / norms
        coefficients[0] = max(coefficients[0], _MIN_DISPERSION)
        if group_codes.any():
            shock_variances = design[:, 1:] @ coefficients[1:]
            poisson_variances = design[:, 0] * coefficients[0]
            scales = _estimate_scales(wavelets, poisson_variances, shock_variances, group_codes)
            scaled_design[:, 1:] = design[:, 1:] * scales[series_indices, None]
        fitted = np.sqrt(fitted * (scaled_design @ coefficients))
    return coefficients, scales


@dataclass(frozen=True)
class ShockModel:
    """The variance of contrasts: weights on a series' relative errors that sum to zero.

    `dispersions` are each series' multiple of the Poisson variance. `spectra`, of shape (series,
    periods + 1), holds the other processes.
    """

    dispersions: Array
    spectra: Array

    @classmethod
    def from_residuals(
        cls,
        residuals: Array,
        means: Array,
        *,
        is_centered: bool,
        group_codes: Array | None = None,
        scale_period_count: int | None = None,
    ) -> ShockModel:
        """Fit to (series, periods) arrays, which are 0 where a row is absent or treated.

        `is_centered` says that `means` includes period effects estimated from these series. Each
        group in `group_codes`, and then each series, gets its own scale of the extra-Poisson
        variance. `scale_period_count` limits the periods from which the latter is estimated.
        """
        sizes = divide_or_zero(means.sum(axis=1), (means > 0).sum(axis=1))
        size_factors = np.where(sizes > 0, sizes, 1)[:, None] ** _SIZE_POWERS
        process_spectra = _compute_spectra(_build_variograms(means.shape[1]))
        settings = (size_factors, process_spectra, is_centered)
        wavelets = _compute_wavelet_variances(residuals, means, *settings)
        if group_codes is None:
            group_codes = np.zeros(len(means), int)
        coefficients, group_scales = _fit_coefficients(wavelets, group_codes)
        if scale_period_count is not None:
            period_mask = np.arange(means.shape[1]) < scale_period_count
            wavelets = _compute_wavelet_variances(
                residuals * period_mask, means * period_mask, *settings
            )
        poisson_dispersion = min(coefficients[0], 1)
        excess_dispersion = coefficients[0] - poisson_dispersion
        poisson_terms = wavelets.design[:, 0]
        shock_variances = wavelets.design[:, 1:] @ coefficients[1:]
        scales = _estimate_scales(
            wavelets,
            poisson_dispersion * poisson_terms,
            excess_dispersion * poisson_terms
            + group_scales[wavelets.series_indices] * shock_variances,
            np.arange(len(means)),
        )
        process_variances = size_factors @ coefficients[1:].reshape(-1, len(_SIZE_POWERS)).T
        return cls(
            poisson_dispersion + scales * excess_dispersion,
            (group_scales * scales)[:, None] * process_variances @ process_spectra,
        )

    def select_series(self, indices: Array | slice) -> ShockModel:
        return ShockModel(self.dispersions[indices], self.spectra[indices])

    def scale_series(self, factors: Array) -> ShockModel:
        return ShockModel(factors * self.dispersions, factors[:, None] * self.spectra)

    def pool_series(self, shares: Array) -> ShockModel:
        """Return the model of weighted means of the series. `shares` is (means, series)."""
        return ShockModel(shares @ self.dispersions, shares**2 @ self.spectra)

    def compute_variances(self, weights: Array, means: Array) -> Array:
        """Return the variance of each contrast. The arguments are (..., series, periods)."""
        poisson = divide_or_zero(weights**2, means).sum(axis=-1)
        shocks = (_compute_periodogram(weights) * self.spectra).sum(axis=-1)
        return self.dispersions * poisson + np.maximum(shocks, 0)

    def compute_correlation(self, weights: Array, means: Array) -> Array:
        """Return the correlation of sums over independent series of contrasts.

        `weights` is (contrasts, series, periods), and `means` is (series, periods).
        """
        poisson_variances = divide_or_zero(self.dispersions[:, None], means)
        covariance = np.zeros((len(weights), len(weights)))
        for series_weights, variances, spectrum in zip(
            weights.swapaxes(0, 1), poisson_variances, self.spectra, strict=True
        ):
            transform = _transform_contrasts(series_weights)
            covariance += (series_weights * variances) @ series_weights.T
            covariance += ((transform * spectrum) @ transform.conj().T).real
        inverse_std = divide_or_zero(1, np.sqrt(np.maximum(np.diag(covariance), 0)))
        return covariance * np.outer(inverse_std, inverse_std)
