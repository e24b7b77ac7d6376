"""Warnings that the innovations cannot explain the variation in the data."""

import numpy as np

from countmodels._utils._exceptions import BoundaryWarning, SpecificationWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.models.matrix_inar._innovations import MatrixInnovations
from countmodels.models.matrix_inar._later_stages import MIN_EIGENVALUE
from countmodels.process._protocols import FitWarning

# A warning needs this ratio to the expected value, and this many standard errors from it.
_MIN_VARIANCE_RATIO = 1.5
_MIN_Z_SCORE = 3.3
_TAIL_PROBABILITY = 0.025
# The coverage test runs once per series, so it needs a larger z-score.
_MIN_COVERAGE_Z_SCORE = _MIN_Z_SCORE + 1
_MIN_EXCEEDANCE_RATIO = 2


def check_marginal_coverage(
    distribution: ConditionalDistribution, counts: Array, series_names: list[str]
) -> list[FitWarning]:
    """Warn of undercoverage. No dispersion explains a count far below the survivors' mean."""
    observed_mask = ~np.isnan(counts)
    outside_mask = (distribution.cdf(counts) < _TAIL_PROBABILITY) | (
        distribution.sf(counts - 1) < _TAIL_PROBABILITY
    )
    exceedance_counts = outside_mask.sum(axis=0)
    expected = 2 * _TAIL_PROBABILITY * observed_mask.sum(axis=0)
    flagged_mask = (exceedance_counts > _MIN_EXCEEDANCE_RATIO * expected) & (
        exceedance_counts - expected > _MIN_COVERAGE_Z_SCORE * np.sqrt(expected)
    )
    if not flagged_mask.any():
        return []
    coverage = 1 - exceedance_counts[flagged_mask].sum() / observed_mask[:, flagged_mask].sum()
    message = (
        f"The counts of {format_names(np.array(series_names)[flagged_mask], 3)} vary more than the "
        f"innovations can explain: their 95% intervals have {coverage:.0%} coverage. Use "
        "TensorINGARCH with family='negbin', whose variance grows with the conditional mean."
    )
    return [FitWarning(SpecificationWarning, message)]


def check_total_variance(
    distribution: ConditionalDistribution, counts: Array, corr: Array, hint: str
) -> list[FitWarning]:
    """`corr` is the correlation matrix that the model expects of the Pearson residuals."""
    observed_mask = ~np.isnan(counts)
    residuals = np.nan_to_num((counts - distribution.mean) / np.sqrt(distribution.var))
    # Scaled, so that only the dependence is tested.
    residuals *= np.sqrt(observed_mask.sum(axis=0) / np.maximum((residuals**2).sum(axis=0), 1e-300))
    squares = residuals.sum(axis=1) ** 2
    expected = ((observed_mask @ corr) * observed_mask).sum(axis=1)
    ratio = squares.sum() / max(expected.sum(), 1e-300)
    differences = squares - expected
    if ratio < _MIN_VARIANCE_RATIO or differences.sum() < _MIN_Z_SCORE * np.sqrt(
        2 * expected @ expected
    ):
        return []
    message = (
        f"The series are correlated: the variance of their total is {ratio:.1f} times the model's, "
        f"so its forecast intervals are too narrow. {hint}"
    )
    return [FitWarning(SpecificationWarning, message)]


def check_singular_copula(innovations: MatrixInnovations, params: Array) -> list[FitWarning]:
    if np.linalg.eigvalsh(innovations.build_corr(params))[0] > 2 * MIN_EIGENVALUE:
        return []
    message = (
        "The copula's correlation matrix is nearly singular, so its standard errors are "
        "unreliable. The innovations are too small a component of the counts to identify it, or "
        "to explain their correlation. Use a simpler copula, or TensorINGARCH, whose copula "
        "applies to the counts."
    )
    return [FitWarning(BoundaryWarning, message)]
