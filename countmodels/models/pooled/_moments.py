"""The estimating equations of the panel's mean coefficients, with shocks common to a period.

A combination of covariates that differs between series is estimated with period effects, so no
shared shock or trend is credited to it. One that all series share cannot be, and is estimated from
its changes around the local level. Arrays are (series, covariates, periods), or lack an axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from countmodels._utils._typing import Array

# Period effects are used for a combination that keeps this proportion of its information.
_MIN_WITHIN_PROPORTION = 0.03
# The relative ridge that keeps a Gram matrix of collinear covariates positive definite.
_RIDGE = 1e-9


def sum_gram(left: Array, right: Array) -> Array:
    """Return the (covariates, covariates) products of two arrays over all series and periods."""
    gram: Array = (left @ right.swapaxes(1, 2)).sum(axis=0)
    return gram


def _compute_between_gram(period_sums: Array, period_weights: Array) -> Array:
    """Return the part of a Gram matrix that the periods' weighted means explain."""
    gram: Array = period_sums / np.where(period_weights > 0, period_weights, 1) @ period_sums.T
    return gram


def find_common_directions(
    exog: Array, observed_mask: Array, columns: Array, weights: Array
) -> Array:
    """Return a basis, in columns, of the combinations of covariates that get no period effects.

    The others differ between series both in the changes of `exog`, which are unaffected by series
    that start or end, and in `columns`, which are `exog` net of the level and seasons.
    """
    pair_mask = observed_mask[:, 1:] & observed_mask[:, :-1]
    changes = np.diff(exog, axis=2)
    changes *= pair_mask[:, None]
    total = sum_gram(changes, changes)
    within = total - _compute_between_gram(changes.sum(axis=0), pair_mask.sum(axis=0))
    total += np.diag(np.where(total.diagonal() > 0, _RIDGE * total.diagonal(), 1))
    proportions, directions = linalg.eigh(within, total)
    common_mask = proportions <= _MIN_WITHIN_PROPORTION
    if not common_mask.all():
        candidates = directions[:, ~common_mask]
        weighted_columns = columns * weights[:, None]
        information = candidates.T @ sum_gram(weighted_columns, columns) @ candidates
        between = _compute_between_gram(
            candidates.T @ weighted_columns.sum(axis=0), weights.sum(axis=0)
        )
        ridge = _RIDGE * (information.diagonal().max() or 1) * np.eye(len(information))
        proportions, rotation = linalg.eigh(information - between, information + ridge)
        directions[:, ~common_mask] = candidates @ rotation
        common_mask[~common_mask] = proportions <= _MIN_WITHIN_PROPORTION
    basis: Array = directions[:, common_mask]
    return basis


@dataclass(frozen=True)
class Linearization:
    """Each series' quasi-Poisson regression at its current `coefficients`.

    `columns` are the covariates net of the level and seasons. `weights` are the `means` over the
    dispersion, and `errors` the residuals over it. `natural_params` are the `information` times
    the series' own estimates.
    """

    coefficients: Array
    columns: Array
    weighted_columns: Array
    means: Array
    weights: Array
    errors: Array
    information: Array
    natural_params: Array

    def subtract_shocks(self, shocks: Array | None) -> Array:
        """Return the natural parameters net of the periods' relative `shocks`."""
        if shocks is None:
            return self.natural_params
        natural_params: Array = self.natural_params - self.weighted_columns @ shocks
        return natural_params


@dataclass(frozen=True)
class MeanEquations:
    """Generalised least squares for the mean coefficients, with period effects where possible.

    `variance` is that of the coefficients between series, and `prior_precision` that of the mean.
    The equations along `common_directions` have no period effects.
    """

    linearization: Linearization
    variance: Array
    prior_precision: Array
    common_directions: Array

    @property
    def has_period_effects(self) -> bool:
        return self.common_directions.shape[1] < len(self.variance)

    @cached_property
    def shrinkage(self) -> Array:
        """The (series, covariates, covariates) weights of each series' scores."""
        posterior_precision = self.linearization.information + np.diag(1 / self.variance)
        shrinkage: Array = np.linalg.inv(posterior_precision) / self.variance[:, None]
        return shrinkage

    @cached_property
    def series_weights(self) -> Array:
        """The series' weights in a period's mean, which are low if their own effects dominate."""
        weights: Array = np.einsum("ijj->ij", self.shrinkage).min(axis=1)
        return weights

    @cached_property
    def period_weights(self) -> Array:
        sums = self.series_weights @ self.linearization.weights
        return np.where(sums > 0, sums, 1)

    @cached_property
    def period_columns(self) -> Array:
        """The weighted means of the columns, of shape (covariates, periods)."""
        sums: Array = np.tensordot(self.series_weights, self.linearization.weighted_columns, 1)
        return sums / self.period_weights

    @cached_property
    def shock_loadings(self) -> Array:
        """The derivative of the equations, before period effects, in each period's shock."""
        columns = self.linearization.weighted_columns
        shrinkage = self.shrinkage.swapaxes(0, 1).reshape(len(self.variance), -1)
        loadings: Array = shrinkage @ columns.reshape(-1, columns.shape[2])
        return loadings

    @cached_property
    def precision(self) -> Array:
        """The precision of the mean without period effects."""
        precision: Array = (self.shrinkage @ self.linearization.information).sum(axis=0)
        return precision + np.diag(self.prior_precision)

    @cached_property
    def projection(self) -> Array:
        """The projection onto the equations that are uncorrelated with the common ones."""
        basis = self.common_directions
        loadings = self.precision @ basis
        return np.eye(len(basis)) - loadings @ np.linalg.solve(basis.T @ loadings, basis.T)

    @cached_property
    def jacobian(self) -> Array:
        between: Array = self.projection @ self.shock_loadings @ self.period_columns.T
        return self.precision - between

    def solve(self) -> tuple[Array, Array]:
        """Return the mean coefficients, and each period's relative shock given them."""
        linearization = self.linearization
        coefficients = self.series_weights[:, None] * linearization.coefficients
        responses = np.tensordot(coefficients, linearization.weighted_columns)
        responses = (responses + self.series_weights @ linearization.errors) / self.period_weights
        scores = np.einsum("ijk,ik->j", self.shrinkage, linearization.natural_params)
        scores -= self.projection @ self.shock_loadings @ responses
        mean = np.linalg.solve(self.jacobian, scores)
        return mean, responses - mean @ self.period_columns
