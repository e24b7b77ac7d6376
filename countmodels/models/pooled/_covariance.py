"""Covariances of the panel's mean coefficients.

The default clusters the scores by series, and adds the covariance between series. That part comes
from the scores' sums over the series at each Fourier frequency, which are uncorrelated under
stationary shocks, so it needs no bandwidth.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from countmodels._utils._typing import Array
from countmodels.models.pooled._moments import MeanEquations

# Residuals are relative to their mean, or to this proportion of the series' mean if that is larger.
_MIN_RELATIVE_MEAN = 0.25
_MAX_LEVERAGE = 0.9
# The largest leverage by which the covariance between series is corrected for its missing diagonal.
_MAX_PAIR_LEVERAGE = 0.5
_TINY = 1e-300


def _take_positive_part(matrix: Array, scales: Array) -> Array:
    """Set the negative eigenvalues of `matrix` to zero, with its variables in units of `scales`."""
    outer_scales = np.outer(scales, scales)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / outer_scales)
    positive_part: Array = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
    return positive_part * outer_scales


def _compute_cross_gram(values: Array) -> tuple[Array, Array]:
    """Return the products of `values` between different series, and the sums over the series."""
    sums = values.sum(axis=0)
    return sums @ sums.T - (values @ values.swapaxes(1, 2)).sum(axis=0), sums


def _sum_pairs(values: Array) -> Array:
    """Add each frequency's real and imaginary parts, which are adjacent in the last axis."""
    sums: Array = values[..., ::2] + values[..., 1::2]
    return sums


class MeanInfluence:
    """Each count's influence on the mean coefficients, and the covariances that follow from it."""

    def __init__(self, equations: MeanEquations) -> None:
        self.equations = equations
        self.linearization = linearization = equations.linearization
        mean, self.shocks = equations.solve()
        # The residuals include each series' deviation from the mean coefficients.
        deviations = (linearization.coefficients - mean)[:, None]
        self.errors = linearization.errors + (deviations @ linearization.weighted_columns)[:, 0]
        inverse = np.linalg.inv(equations.jacobian)
        self.within_transform = inverse @ equations.projection
        self.has_period_effects = equations.has_period_effects
        # The derivative of the estimates in each count's weighted residual.
        self.derivatives = (inverse @ equations.shrinkage) @ linearization.columns
        if self.has_period_effects:
            period_means = self.within_transform @ equations.shock_loadings
            period_means /= equations.period_weights
            self.derivatives -= equations.series_weights[:, None, None] * period_means

    @cached_property
    def _within_derivatives(self) -> Array:
        """The part of `derivatives` that comes from the equations with period effects."""
        derivatives: Array = self.within_transform @ self.equations.jacobian @ self.derivatives
        return derivatives

    @cached_property
    def values(self) -> Array:
        """The influences, of shape (series, covariates, periods)."""
        values: Array = self.derivatives * self.errors[:, None]
        if self.has_period_effects:
            values -= self._within_derivatives * (self.linearization.weights * self.shocks)[:, None]
        return values

    @cached_property
    def series_covariances(self) -> Array:
        """Each series' part of the covariance if its counts are uncorrelated given its effects."""
        weighted = self.derivatives * self.linearization.weights[:, None]
        jacobians = weighted @ self.linearization.columns.swapaxes(1, 2)
        covariances: Array = weighted @ self.derivatives.swapaxes(1, 2)
        covariances += (jacobians * self.equations.variance) @ jacobians.swapaxes(1, 2)
        return covariances

    @cached_property
    def _shock_derivatives(self) -> tuple[Array, Array]:
        """The estimates' derivatives in each period's shock, and how far the series' parts agree.

        The agreement is 1 for a covariate that all series share, and 0 under period effects.
        """
        derivatives = self.derivatives * self.linearization.weights[:, None]
        sums = derivatives.sum(axis=0)
        bounds = np.abs(derivatives, out=derivatives).sum(axis=0)
        return sums, np.vecdot(sums, sums) / np.maximum(np.vecdot(bounds, bounds), _TINY)

    def _compute_frequency_scores(self) -> Array:
        """Return the scores by series, covariate and frequency, with real and imaginary parts.

        Their squares sum to the mean square of the estimate's error over circular shifts of the
        residuals against the covariates.
        """
        means = self.linearization.means
        weights = self.linearization.weights
        observed_counts = np.maximum((weights > 0).sum(axis=1, keepdims=True), 1)
        series_means = means.sum(axis=1, keepdims=True) / observed_counts
        scales = np.maximum(means, _MIN_RELATIVE_MEAN * series_means) * weights
        scales /= np.maximum(means, _TINY)
        reciprocals = 1 / np.where(scales > 0, scales * np.sqrt(observed_counts / 2), np.inf)
        length = fft.next_fast_len(means.shape[1], real=True)

        def transform_products(derivatives: Array, errors: Array) -> Array:
            spectrum: Array = fft.rfft((derivatives * scales[:, None]).astype(np.float32), length)
            spectrum *= fft.rfft((errors * reciprocals).astype(np.float32), length).conj()[:, None]
            return spectrum

        # Single precision is ample, once the derivatives are in units of the standard errors.
        units = self.standard_errors[:, None]
        scores = transform_products(self.derivatives / units, self.errors)
        if self.has_period_effects:
            scores -= transform_products(self._within_derivatives / units, weights * self.shocks)
        # The jackknife's correction for the part of a shared shock that the estimates absorb.
        loadings, agreements = self._shock_derivatives
        columns = fft.rfft(self.equations.period_columns, length)
        leverages = (fft.rfft(loadings, length).conj() * columns).real.sum(axis=0) / length
        factors = units / (1 - np.outer(agreements, leverages).clip(0, _MAX_LEVERAGE))
        # The other frequencies each stand for a conjugate pair.
        factors[:, [0] if length % 2 else [0, -1]] /= np.sqrt(2)
        real_scores: Array = scores.view(np.float32) * factors.repeat(2, axis=1) / np.sqrt(length)
        return real_scores

    @cached_property
    def standard_errors(self) -> Array:
        """The model-based standard errors, with 1 for a covariate that has no variation."""
        variances = self.series_covariances.sum(axis=0).diagonal()
        return np.sqrt(np.where(variances > 0, variances, 1))

    def _compute_between_covariance(self) -> tuple[Array, Array]:
        """Return the covariance that is due to correlated series, and its degrees of freedom."""
        scores = self._compute_frequency_scores()
        spectral, frequency_sums = _compute_cross_gram(scores)
        spectral = _take_positive_part(spectral, self.standard_errors)
        # Products within a period also allow for shocks that are larger when a covariate acts.
        contemporaneous, _ = _compute_cross_gram(self.values)
        covariance = spectral + _take_positive_part(
            contemporaneous - spectral, self.standard_errors
        )
        # After period effects the estimate is often only noise, so it is shrunk towards zero.
        own_ordinates = _sum_pairs(np.einsum("ijk,ijk->jk", scores, scores))
        noises = (1 - self._shock_derivatives[1]) * np.vecdot(own_ordinates, own_ordinates)
        signals = covariance.diagonal() ** 2
        scales = np.sqrt(signals / np.maximum(signals + noises.clip(0), _TINY))
        # A periodogram ordinate has 2 degrees of freedom, and a mean square of twice its mean's.
        ordinates = _sum_pairs(frequency_sums**2)
        proportions = ordinates / np.maximum(ordinates.sum(axis=1, keepdims=True), _TINY)
        df = 4 / np.maximum((proportions**2).sum(axis=1), 1 / ordinates.shape[1]) - 2
        return covariance * np.outer(scales, scales), df

    def compute_robust_covariance(self) -> tuple[Array, Array]:
        """Return the default covariance, and its Satterthwaite degrees of freedom."""
        leverages = np.einsum("ijj->ij", self.series_covariances) / self.standard_errors**2
        # The reciprocal of the effective number of series.
        concentrations = np.clip((leverages**2).sum(axis=0), _TINY, 1)
        # A few series say little about their own variance, so the model's takes over.
        model_based = self.series_covariances.sum(axis=0) * np.outer(concentrations, concentrations)
        cluster_scales = np.sqrt((1 - concentrations**2) / (1 - leverages.clip(max=_MAX_LEVERAGE)))
        series_sums = self.values.sum(axis=2) * cluster_scales
        clustered = series_sums.T @ series_sums
        between, between_df = self._compute_between_covariance()
        pair_scales = 1 / np.sqrt(1 - concentrations.clip(max=_MAX_PAIR_LEVERAGE))
        between *= np.outer(pair_scales, pair_scales)

        covariance = clustered + model_based + between
        variances = np.maximum(covariance.diagonal(), _TINY)
        series_df = np.maximum(1 / concentrations - 1, 1)
        reciprocal_df = (clustered.diagonal() / variances) ** 2 / series_df
        reciprocal_df += (between.diagonal() / variances) ** 2 / between_df
        return covariance, 1 / np.maximum(reciprocal_df, 1 / self.errors.size)
