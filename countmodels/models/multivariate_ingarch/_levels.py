"""The multiplicative recursion for many series: each mean is a baseline m times a level l.

    r[t] = (y[t] + k l[t]) / (m[t] + k)
    l[t] = 1 + sum B_i (r[t-i] - 1) + sum A_j (l[t-j] - 1)

It is the linear recursion, with z = r - 1 and nu = l - 1. The exogenous predictor is log(m),
less any offset.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import override

import numpy as np

from countmodels._cext.multivariate_ingarch import recursion as kernel
from countmodels._utils._typing import Array
from countmodels.distributions.links._link import Link
from countmodels.models.multivariate_ingarch._equation import EffectTerm, VectorEquation
from countmodels.models.multivariate_ingarch._filtered import (
    FilterInputs,
    FilterPass,
    JacobianOptions,
)
from countmodels.models.multivariate_ingarch._jacobian import CompactJacobian

# A search may pass through lags that sum to a little over 1, where a level could be negative.
_MIN_LEVEL = 1e-12


class LevelFilterPass(FilterPass):
    """The link's predictor is log(m l)."""

    _z_exogenous_derivative: Array

    def __init__(
        self,
        equation: VectorEquation,
        raw: Array,
        data: FilterInputs,
        jacobian_options: JacobianOptions,
        pseudocounts: Array,
    ) -> None:
        self._pseudocounts = pseudocounts
        super().__init__(equation, raw, data, jacobian_options)
        self._level = np.maximum(1 + self.nu[self._max_lag :], _MIN_LEVEL)
        self._z_exogenous_derivative = (self._nu_weight - 1) * (1 + self.z[self._max_lag :])

    @override
    def _initialize_recursion(self, exogenous_predictor: Array) -> tuple[Array, Array]:
        data = self._data
        z = np.zeros(self.nu.shape)
        self.nu[:] = 0
        self.baseline = np.exp(exogenous_predictor + data.offset)
        denominator = self.baseline + self._pseudocounts
        observed_mask = (data.missing == 0) & (denominator > 0)
        np.divide(
            data.z[self._max_lag :] - self.baseline,
            denominator,
            z[self._max_lag :],
            where=observed_mask,
        )
        return z, np.divide(
            self._pseudocounts, denominator, np.ones(denominator.shape), where=observed_mask
        )

    @override
    def compute_means(self, link: Link) -> Array:
        return self.baseline * self._level

    @property
    @override
    def predictor_inputs(self) -> dict[EffectTerm, Array]:
        return self.exogenous_inputs

    @cached_property
    def _inverse_level(self) -> Array:
        """The derivative of log(l) in nu."""
        return (self._level > _MIN_LEVEL) / self._level

    def _build_exogenous_jacobian(self, rows: slice) -> CompactJacobian:
        gather, columns = self._source_indices[0]
        return CompactJacobian(
            self._build_source_table(rows)[:, gather], columns, self._column_count
        )

    @override
    def _iter_jacobian_terms(
        self, workspace_size: int = 0
    ) -> Iterator[tuple[slice, CompactJacobian, Array]]:
        for rows, jacobian in self._iter_jacobians(workspace_size):
            yield rows, jacobian, self._inverse_level[rows]
            yield rows, self._build_exogenous_jacobian(rows), np.ones((1, 1))

    def _backpropagate(self, derivatives: Array) -> tuple[Array, Array]:
        """Return the adjoints of each nu and each z."""
        nu_adjoint = derivatives * self._inverse_level
        z_adjoint = np.empty(derivatives.shape)
        transposes = self._equation.build_operators(self._raw, "transpose")
        kernel.run_backward(*transposes, self._nu_weight, nu_adjoint, z_adjoint)
        return nu_adjoint, z_adjoint

    @override
    def _compute_adjoints(self, derivatives: Array) -> tuple[Array, Array]:
        nu_adjoint, z_adjoint = self._backpropagate(derivatives)
        return nu_adjoint, derivatives + z_adjoint * self._z_exogenous_derivative

    @override
    def information(
        self, weights: Array, derivatives: Array | None = None, cross: Sequence[Array] = ()
    ) -> tuple[Array, Array]:
        total = np.zeros((self._column_count, self._column_count))
        by_series = np.zeros((len(cross), self._equation.series_count, self._column_count))
        inverse_level = self._inverse_level
        nu_weight = self._nu_weight
        z_derivative = self._z_exogenous_derivative
        # The weights of the Jacobian products: nu by nu, mixed, and exogenous by exogenous.
        nu_nu_weights = weights * inverse_level**2
        mixed_weights = weights * inverse_level
        exogenous_weights = weights
        if derivatives is not None:
            nu_adjoint, z_adjoint = self._backpropagate(derivatives)
            nu_nu_weights = (weights + derivatives) * inverse_level**2
            mixed_weights = mixed_weights + z_adjoint * nu_weight * (1 - nu_weight)
            exogenous_weights = weights + z_adjoint * z_derivative * (1 - 2 * nu_weight)
            self._subtract_curvature(total, nu_adjoint, derivatives + z_adjoint * z_derivative)
        for rows, nu_jacobian in self._iter_jacobians():
            exogenous_jacobian = self._build_exogenous_jacobian(rows)
            mixed_block = exogenous_jacobian.compute_weighted_product(
                mixed_weights[rows], nu_jacobian
            )
            total += nu_jacobian.compute_weighted_product(
                nu_nu_weights[rows], nu_jacobian
            ) + exogenous_jacobian.compute_weighted_product(
                exogenous_weights[rows], exogenous_jacobian
            )
            total += mixed_block + mixed_block.T
            for sums, cross_weights in zip(by_series, cross, strict=True):
                sums += nu_jacobian.sum_by_series(
                    (cross_weights * inverse_level)[rows]
                ) + exogenous_jacobian.sum_by_series(cross_weights[rows])
            if derivatives is not None:
                self._subtract_feedback(total, rows, nu_adjoint, nu_jacobian, nu_weight, True)
                self._subtract_feedback(
                    total, rows, nu_adjoint, exogenous_jacobian, z_derivative, False
                )
        return total[:-1, :-1], by_series.reshape(-1, self._column_count)[:, :-1]


class RowSumConstraint:
    """Each series' lag coefficients may sum to at most 1, so that no level can be negative."""

    def __init__(self, equation: VectorEquation) -> None:
        self._terms = equation.lag_terms
        self._ones = np.ones((1, equation.series_count))

    def compute_row_sums(self, raw: Array) -> Array:
        return sum((term.apply(raw, self._ones) for term in self._terms), 0 * self._ones)[0]

    def compute_violations(self, raw: Array) -> Array:
        return self.compute_row_sums(raw) - 1

    def gradient(self, raw: Array, weights: Array) -> Array:
        total = np.zeros(len(raw))
        for term in self._terms:
            total[term.span] = term.gradient(raw, self._ones, weights[None])
        return total

    def hessian(self, raw: Array, weights: Array, penalty_weights: Array) -> Array:
        total = np.zeros((len(raw), len(raw)))
        jacobian = np.zeros((len(weights), len(raw)))
        for term in self._terms:
            span = term.span
            jacobian[:, span] = term.compute_row_sum_jacobian(raw)
            total[span, span] = term.effect.curvature(raw[span], self._ones, weights[None])
        return (
            total
            + jacobian[penalty_weights > 0].T
            * penalty_weights[penalty_weights > 0]
            @ jacobian[penalty_weights > 0]
        )

    def rescale_to_limit(self, raw: Array, free_mask: Array) -> Array:
        """Scale down the free coefficients until no row sum exceeds 1, if possible."""
        scaled_mask = np.zeros(len(raw), bool)
        for term in self._terms:
            # Any factor's scale is its product's.
            free_factors = [k for k in term.factors if (free_mask | (raw == 0))[k].all()]
            scaled_mask[(free_factors or term.factors or [term.span])[-1]] = True
        scaled_mask &= free_mask
        fixed_sums = self.compute_row_sums(np.where(scaled_mask, 0, raw))
        scaled_sums = self.compute_row_sums(raw) - fixed_sums
        scale = np.clip((1 - fixed_sums[scaled_sums > 0]) / scaled_sums[scaled_sums > 0], 0, 1).min(
            initial=1
        )
        return np.where(scaled_mask, scale * raw, raw)
