"""The two-way fixed-effects Poisson fit to the untreated rows, and its predictions for all rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from countmodels._utils._exceptions import ConvergenceWarning, InputError, warn
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.models.panel._absorbed import AbsorbedFit, compute_gram, fit_absorbed
from countmodels.models.panel._index import EffectsProjection, PanelIndex
from countmodels.models.panel.policy._wide_panel import WidePanel


def _build_index(row_mask: Array) -> PanelIndex:
    entity_codes, period_codes = np.array(np.nonzero(row_mask), np.int32)
    return PanelIndex(entity_codes, period_codes, *row_mask.shape)


def _find_identified_rows(counts: Array, fit_mask: Array) -> tuple[Array, Array]:
    """Return the masks of the rows whose predicted mean is positive and finite, and of those at 0.

    A mean is positive and finite if its entity and period are strongly connected in the graph with
    an edge from entity to period for each fitted row, and one back for each positive count. It is 0
    if the fitted counts of either its entity or its period are all 0.
    """
    positive_mask = fit_mask & (counts > 0)
    graph = sparse.block_array(
        [[None, sparse.csr_array(fit_mask)], [sparse.csr_array(positive_mask.T), None]]
    )
    components = sparse.csgraph.connected_components(graph, connection="strong")[1]
    connected_mask = components[: len(counts), None] == components[len(counts) :]
    positive_entities = connected_mask.any(axis=1)
    positive_periods = connected_mask.any(axis=0)
    zero_entities = ~positive_mask.any(axis=1) & (fit_mask & positive_periods).any(axis=1)
    zero_periods = ~positive_mask.any(axis=0) & fit_mask[positive_entities].any(axis=0)
    zero_mask = np.outer(zero_entities, positive_periods | zero_periods)
    return connected_mask, zero_mask | np.outer(positive_entities, zero_periods)


@dataclass(frozen=True)
class Baseline:
    """Arrays of shape (entities, periods). `means` is 0 outside `identified_mask`.

    `exog` has the covariates whose `coefficients` are estimated, in the last axis.
    """

    means: Array
    identified_mask: Array
    fit_mask: Array
    exog: Array
    coefficients: Array
    column_mask: Array

    @cached_property
    def _projection(self) -> EffectsProjection:
        index = _build_index(np.ones_like(self.fit_mask))
        return EffectsProjection(index, (self.means * self.fit_mask).ravel(), True, False)

    @cached_property
    def _within(self) -> Array:
        """The covariates of every row, less the effects that the fitted rows give them."""
        within = self.exog.reshape(self.means.size, -1).copy(order="F")
        for column in within.T:
            self._projection.residualize(column)
        return within

    def compute_influence(self, selected_means: Array) -> Array:
        """Return the derivative of each sum of `selected_means` in the count of each fitted row.

        Both arrays are (sums, entities, periods).
        """
        gradients = selected_means.reshape(len(selected_means), -1)
        influence = np.zeros_like(gradients)
        for row, gradient in zip(influence, gradients, strict=True):
            self._projection.add_effects(row, self._projection.solve(gradient, gradient.sum()))
        if len(self.coefficients):
            information = compute_gram(self._within, (self.means * self.fit_mask).ravel())
            influence += (
                self._within @ np.linalg.solve(information, (gradients @ self._within).T)
            ).T
        return influence.reshape(selected_means.shape) * self.fit_mask


def _fit_rows(panel: WidePanel, counts: Array, row_mask: Array) -> AbsorbedFit:
    return fit_absorbed(
        counts[row_mask], panel.exog[row_mask], panel.offsets[row_mask], _build_index(row_mask)
    )


def _validate_covariates(panel: WidePanel, column_mask: Array, row_mask: Array) -> None:
    """Reject a covariate outside `column_mask` that the predictions for `row_mask` depend on."""
    if column_mask.all():
        return
    unidentified_mask = (
        _fit_rows(panel, np.ones(row_mask.shape), row_mask).column_mask & ~column_mask
    )
    if unidentified_mask.any():
        names = format_names(np.array(panel.exog_names)[unidentified_mask])
        raise InputError(
            f"The untreated rows do not identify the coefficient of {names}, which varies only "
            "among the treated rows. The formula describes the counts without the treatment: "
            "remove the treatment and its interactions from it."
        )


def fit_baseline(panel: WidePanel, untreated_mask: Array) -> Baseline:
    """Fit the rows in `untreated_mask`, and predict every observed row that they identify."""
    positive_mask, zero_mask = _find_identified_rows(panel.counts, untreated_mask)
    positive_mask &= panel.observed_mask
    fit_mask = untreated_mask & positive_mask
    if not fit_mask.any():
        raise InputError(
            f"{panel.name!r} is 0 in every untreated row, so no ratio can be estimated. Check "
            "the counts."
        )
    fit = _fit_rows(panel, panel.counts, fit_mask)
    if not fit.converged:
        warn(
            f"The fit to the untreated rows did not converge in {fit.iteration_count} iterations. "
            "Remove covariates that are nearly collinear.",
            ConvergenceWarning,
        )
    # A covariate may separate zeros, whose means are then 0.
    positive_mask[fit_mask] = fit.row_mask
    zero_mask[fit_mask] = ~fit.row_mask
    _validate_covariates(panel, fit.column_mask, positive_mask)
    exog = panel.exog[:, :, fit.column_mask]
    log_means = panel.offsets + exog @ fit.params
    log_means += fit.effects.intercepts[:, None] + fit.effects.periods
    means = np.exp(log_means, out=np.zeros_like(log_means), where=positive_mask)
    identified_mask = (positive_mask | zero_mask) & panel.observed_mask
    return Baseline(means, identified_mask, untreated_mask, exog, fit.params, fit.column_mask)


def describe_absorbed_terms(panel: WidePanel, baseline: Baseline) -> list[str]:
    """Return a note that names the covariates without a coefficient, if there are any."""
    names = np.array(panel.exog_names)[~baseline.column_mask]
    if len(names) == 0:
        return []
    return [f"The entity and period effects, or other terms, absorb {format_names(names, 5)}."]
