"""`cov_type="panel"`: covariates' standard errors under serially correlated and shared shocks.

Any model of several series is linearized in its covariates, by differences of its conditional
distributions. The covariance of the other parameters is the "adjusted" sandwich.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._panel import Panel
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.estimation._covariance import Covariance, compute_matrix_root
from countmodels.estimation._error_components import LinearPanel, compute_error_covariance
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.process._sample import Sample

PANEL_COV_TYPE = "panel"
PANEL_NOTE = (
    "The covariates' standard errors allow for serially correlated shocks to each series, and for "
    "shocks and trends that the series share."
)
# The limits of the linearized design: its columns, and its elements.
_MAX_COEFFICIENTS = 400
_MAX_DESIGN_SIZE = 2e7
# Finite-difference steps: in the intercepts, and in standard errors of the covariates.
_INTERCEPT_STEP = 1e-3
_COVARIATE_STEP = 1e-3
# A smaller change in a log mean is too small to give the derivative of a log-probability.
_MIN_LOG_MEAN_CHANGE = 1e-9
_MIN_CURVATURE_RATIO = 0.1
_RANK_TOLERANCE = 1e-11
_TREND_TOLERANCE = 1e-3


def add_panel_cov_type(cov_types: tuple[str, ...], panel: Panel) -> tuple[str, ...]:
    """Add "panel" to `cov_types`, as the default of a model with covariates."""
    return (PANEL_COV_TYPE, *cov_types) if panel.design.names else (*cov_types, PANEL_COV_TYPE)


def spans_linear_trend(panel: Panel) -> bool:
    """Return whether the covariates of the first series span a linear trend."""
    exog = panel.covariates.exog[panel.design.max_lag :, 0]
    exog = exog - exog.mean(axis=0)
    exog /= np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    times = np.arange(len(exog)) - (len(exog) - 1) / 2
    residuals = times - exog @ np.linalg.lstsq(exog, times)[0]
    return bool(residuals @ residuals <= _TREND_TOLERANCE * (times @ times))


def _select_coefficients(names: Array, covariate_mask: Array, count_size: int) -> Array:
    """Mask as many of the terms in `covariate_mask` as the limits allow, the smallest first."""
    max_count = min(_MAX_COEFFICIENTS, max(_MAX_DESIGN_SIZE // count_size, 1))
    terms = [name.partition("[")[0] for name in names[covariate_mask]]
    _, term_indices, sizes = np.unique(terms, return_inverse=True, return_counts=True)
    order = np.argsort(sizes, kind="stable")
    selected_mask = covariate_mask.copy()
    selected_mask[covariate_mask] = np.isin(
        term_indices, order[np.cumsum(sizes[order]) <= max_count]
    )
    return selected_mask


def _solve_covariance(matrix: Array, right_side: Array) -> Array:
    """Solve with a covariance `matrix` that may be singular or badly scaled."""
    stds = np.sqrt(matrix.diagonal())[:, None]
    correlations = matrix / stds / stds.T + _RANK_TOLERANCE * np.eye(len(matrix))
    return np.linalg.solve(correlations, right_side / stds) / stds


@dataclass(frozen=True)
class PanelLinearization:
    """A model at `params`. `build_distribution` maps parameters to every count's distribution.

    With `uses_observed_information`, the errors widen where that is less than the expected one.
    """

    sample: Sample
    build_distribution: Callable[[Array], ConditionalDistribution]
    params: Array
    space: ParameterSpace
    uses_observed_information: bool = False

    def _compute_scores(
        self, distribution: ConditionalDistribution, mask: Array, intercept_mask: Array
    ) -> tuple[Array, Array, Array]:
        """Return each count's score and information in its log mean, and the intercepts' effect."""
        counts = np.where(mask, self.sample.counts, 0)
        means = np.where(mask, distribution.mean, 1)
        information = np.where(mask, means**2 / distribution.var, 0)
        is_positive = self.space.lower >= 0
        step = _INTERCEPT_STEP * intercept_mask * np.where(is_positive, self.params, 1)
        ends = [self.build_distribution(self.params + sign * step) for sign in (-1, 1)]
        low, high = (np.where(mask, np.log(end.mean / means), 0) for end in ends)
        base_logpmf = distribution.logpmf(counts)
        low_logpmf, high_logpmf = (
            np.where(mask, end.logpmf(counts) - base_logpmf, 0) for end in ends
        )
        changes = (high - low) / 2
        scores = np.where(
            np.abs(changes) > _MIN_LOG_MEAN_CHANGE,
            (high_logpmf - low_logpmf) / (2 * changes),
            information * (counts / means - 1),
        )
        # Outside the exponential families, the likelihood has more information than its moments.
        curvatures = (scores * (high + low) - high_logpmf - low_logpmf).sum(axis=0)
        expected_curvatures = (information * changes**2).sum(axis=0)
        ratios = np.nan_to_num(curvatures / expected_curvatures, nan=1, posinf=1)
        return scores, information * np.maximum(ratios, _MIN_CURVATURE_RATIO), changes

    def _linearize(self, directions: Array, intercept_mask: Array) -> LinearPanel:
        """Return the regression whose columns are the responses to the rows of `directions`."""
        distribution = self.build_distribution(self.params)
        counts = self.sample.counts
        means = distribution.mean
        # A series without events has no information on coefficients that it shares.
        mask = self.sample.likelihood_mask & (counts > 0).any(axis=0)
        mask &= (means > 0) & (distribution.var > 0)
        scores, information, intercept = self._compute_scores(distribution, mask, intercept_mask)
        periods = np.flatnonzero(mask.any(axis=1))
        cells: tuple[Array, Array] = (periods[:, None], np.flatnonzero(mask.any(axis=0)))
        roots = np.sqrt(information[cells])

        def standardize(values: Array) -> Array:
            return np.where(mask[cells], values[cells] * roots, 0)

        design = [
            standardize(self.build_distribution(self.params + step).mean / means - 1)
            for step in _COVARIATE_STEP * directions
        ]
        return LinearPanel(
            standardize(scores / information),
            np.array(design) / _COVARIATE_STEP,
            standardize(intercept) if intercept_mask.any() else roots,
            information[cells],
            periods.astype(float),
        )

    def compute_covariance(self, adjusted: Covariance, inverse_information: Array) -> Covariance:
        """Replace the covariates' part of `adjusted`, given the lags and shapes.

        `inverse_information` may omit trailing parameters that do not affect the means.
        """
        space = self.space
        bread = np.nan_to_num(
            np.pad(inverse_information, (0, len(space) - len(inverse_information)))
        )
        valid_mask = (bread.diagonal() > 0) & ~np.isnan(adjusted.matrix.diagonal())
        covariate_mask = valid_mask & space.select(Role.COVARIATE)
        names = np.array(space.names)
        selected_mask = _select_coefficients(names, covariate_mask, self.sample.counts.size)
        notes = [PANEL_NOTE] if selected_mask.any() else []
        if (omitted_mask := covariate_mask & ~selected_mask).any():
            notes.append(
                f"The terms of {format_names(names[omitted_mask], 3)} have too many coefficients "
                "for cov_type='panel', so their standard errors assume uncorrelated periods."
            )
        if not selected_mask.any() or self.sample.nobs < 2:
            return replace(adjusted, notes=adjusted.notes + notes)
        # `contrasts` give the coefficients' error if the lags and shapes were known.
        nuisance_mask = valid_mask & ~space.select(Role.INTERCEPT, Role.COVARIATE)
        contrasts = (np.flatnonzero(selected_mask)[:, None] == np.arange(len(space))).astype(float)
        contrasts[:, nuisance_mask] = -_solve_covariance(
            bread[np.ix_(nuisance_mask, nuisance_mask)], bread[np.ix_(nuisance_mask, selected_mask)]
        ).T
        conditional = contrasts @ bread * (valid_mask & ~nuisance_mask)
        # `loadings` give the intercepts' response to that error.
        loadings = _solve_covariance(conditional[:, selected_mask], conditional)
        root = compute_matrix_root(conditional[:, selected_mask])
        try:
            with np.errstate(all="ignore"):
                panel = self._linearize(
                    root.T @ loadings, valid_mask & space.select(Role.INTERCEPT)
                )
        except InputError:
            # Least squares gave a negative mean, at which the counts have no distribution.
            return adjusted
        if self.uses_observed_information:
            # The observed information of the design's columns is the identity.
            ratios, axes = np.linalg.eigh(
                np.tensordot(panel.design, panel.design, ((1, 2), (1, 2)))
            )
            root = root @ axes * np.sqrt(np.maximum(ratios, 1)) @ axes.T
        is_on_bound = bool(space.get_boundary_mask(self.params)[selected_mask].any())
        target = compute_error_covariance(
            panel, root, not spans_linear_trend(self.sample.panel), is_on_bound
        )
        matrix = np.nan_to_num(adjusted.matrix)
        cross = contrasts @ matrix
        half = loadings.T @ ((target + cross @ contrasts.T) @ loadings / 2 - cross)
        return replace(
            adjusted, matrix=adjusted.matrix + half + half.T, notes=adjusted.notes + notes
        )
