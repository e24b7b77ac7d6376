"""The variance that shared, serially correlated shocks add to a fit without time effects."""

import numpy as np
from scipy import linalg

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.estimation._error_components import LinearPanel, compute_error_covariance
from countmodels.models.panel._absorbed import AbsorbedFit

# With fewer periods, a shared shock cannot be told from a covariate.
MIN_SHARED_SHOCK_PERIODS = 4
# The design spans a linear trend if it leaves less than this proportion of its sum of squares.
_TREND_TOLERANCE = 1e-8
# More entities than this are summed in groups, since only the periods' totals matter.
_MAX_SERIES_COUNT = 2000


def _spans_trend(fit: AbsorbedFit) -> bool:
    trend = fit.index.period_codes.astype(float)
    total_squares = fit.means @ trend**2
    fit.projection.residualize(trend)
    score = (fit.means * trend) @ fit.within
    residual_squares = fit.means @ trend**2 - score @ np.linalg.solve(fit.information, score)
    return bool(residual_squares < _TREND_TOLERANCE * total_squares)


def _build_linear_panel(fit: AbsorbedFit, whitener: Array) -> LinearPanel:
    index = fit.index
    period_mask = index.sum_by_period() > 0
    series = (np.cumsum(np.diff(index.starts) > 0) - 1)[index.entity_codes] % _MAX_SERIES_COUNT
    shape = int(period_mask.sum()), int(series.max()) + 1
    validate_element_count(
        shape[0] * shape[1] * len(whitener), "The shared shocks' design", "Pass cov_type=."
    )
    cells = (np.cumsum(period_mask) - 1)[index.period_codes] * shape[1] + series

    def sum_cells(values: Array) -> Array:
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)

    information = sum_cells(fit.means)
    roots = np.sqrt(information)
    inverse_roots = 1 / np.where(roots > 0, roots, np.inf)
    design = [sum_cells(fit.within @ vector * fit.means) * inverse_roots for vector in whitener.T]
    times = np.flatnonzero(period_mask).astype(float)
    return LinearPanel(
        sum_cells(fit.resid) * inverse_roots, np.array(design), roots, information, times
    )


def add_shared_shock_variance(fit: AbsorbedFit, clustered: Array) -> Array:
    """Raise the covariance `clustered` to that under shared shocks, in every direction."""
    root = np.linalg.cholesky(fit.information)
    whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
    panel = _build_linear_panel(fit, whitener)
    shared = compute_error_covariance(panel, whitener, not _spans_trend(fit), False)
    excess, directions = np.linalg.eigh(root.T @ (shared - clustered) @ root)
    directions = whitener @ directions
    return np.asarray(clustered + (directions * np.maximum(excess, 0)) @ directions.T)
