"""One pass of the equation for many series over the data, and the derivatives along it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmodels._cext.multivariate_ingarch import recursion as kernel
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.distributions.links._link import Link
from countmodels.estimation._count_scores import build_count_scores
from countmodels.models.multivariate_ingarch._equation import EffectTerm, VectorEquation
from countmodels.models.multivariate_ingarch._jacobian import CompactJacobian


class FilterInputs(NamedTuple):
    """The inputs of a filter pass. `z` begins with presample rows, in which nu is `start`.

    It is zero where the count is missing, and `missing` is then 1.
    """

    counts: Array
    exog: Array
    offset: Array
    z: Array
    missing: Array
    start: Array

    def head(self, row_count: int) -> FilterInputs:
        presample_length = len(self.z) - len(self.counts)
        counts, exog, offset, z, missing, start = self
        return FilterInputs(
            counts[:row_count],
            exog[:row_count],
            offset[:row_count],
            z[: presample_length + row_count],
            missing[:row_count],
            start,
        )


class JacobianOptions(NamedTuple):
    """Jacobians have a column for each raw value in `selected_mask`; by default all.

    Above `max_multiplications`, they ignore the effect of each z on other series.
    """

    selected_mask: Array | None = None
    max_multiplications: float = np.inf


class FilterPass:
    """`z` and `nu` begin with the rows before the sample; other arrays have a row per period.

    `derivatives` and `weights` are with respect to the link's predictor. If each series feeds back
    only into itself, its Jacobian has few columns and is stored in that compact form.
    """

    # The derivative of each z in its exogenous predictor, if that acts through z.
    _z_exogenous_derivative: Array | None = None

    def __init__(
        self,
        equation: VectorEquation,
        raw: Array,
        data: FilterInputs,
        jacobian_options: JacobianOptions,
    ) -> None:
        self._equation = equation
        self._raw = raw
        self._data = data
        self._jacobian_options = jacobian_options
        self._max_lag = equation.max_lag
        self._cached_jacobians = list[CompactJacobian]()
        self.nu = np.empty(data.z.shape)
        self.z, self._nu_weight = self._initialize_recursion(
            equation.compute_exogenous_predictor(raw, data.exog)
        )
        kernel.run_forward(*equation.build_operators(raw), self._nu_weight, self.z, self.nu)

    def _initialize_recursion(self, exogenous_predictor: Array) -> tuple[Array, Array]:
        """Write the exogenous part of nu. Return the exogenous part of z, and nu's weight in z."""
        self.nu[: self._max_lag] = self._data.start
        self.nu[self._max_lag :] = exogenous_predictor
        return self._data.z.copy(), self._data.missing

    def compute_means(self, link: Link) -> Array:
        return link.mean(self.nu[self._max_lag :], self._data.offset)

    @cached_property
    def lag_inputs(self) -> dict[EffectTerm, Array]:
        equation = self._equation
        max_lag = self._max_lag
        histories = (equation.obs, self.z), (equation.mean, self.nu)
        return {k: history[max_lag - k.lag : -k.lag] for terms, history in histories for k in terms}

    @cached_property
    def exogenous_inputs(self) -> dict[EffectTerm, Array]:
        equation = self._equation
        ones = np.broadcast_to(1.0, self._nu_weight.shape)
        inputs = [ones, *equation.broadcast_covariates(self._data.exog)]
        return dict(zip(equation.exogenous_terms, inputs, strict=True))

    @property
    def predictor_inputs(self) -> dict[EffectTerm, Array]:
        """The inputs of the terms in the same linear predictor as the intercept, which is first."""
        return self.exogenous_inputs | self.lag_inputs

    @cached_property
    def _column_indices(self) -> Array:
        """Each raw value's Jacobian column. Unselected values share an extra last one."""
        selected_mask = self._jacobian_options.selected_mask
        if selected_mask is None:
            return np.arange(self._equation.size + 1)
        return np.append(
            np.where(selected_mask, np.cumsum(selected_mask) - 1, selected_mask.sum()),
            selected_mask.sum(),
        )

    @property
    def _column_count(self) -> int:
        return int(self._column_indices[-1]) + 1

    @cached_property
    def _has_z_derivative(self) -> bool:
        return self._z_exogenous_derivative is not None or bool(self._nu_weight.any())

    @cached_property
    def is_exact(self) -> bool:
        has_spillovers = self._has_z_derivative and any(term.factors for term in self._equation.obs)
        return self._is_coupled or not has_spillovers

    @cached_property
    def _is_coupled(self) -> bool:
        equation = self._equation
        is_within_budget = (
            self._nu_weight.size * self._column_count**2
            < self._jacobian_options.max_multiplications
        )
        is_coupled_by_z = (
            self._has_z_derivative
            and is_within_budget
            and any(term.factors for term in equation.obs)
        )
        return is_coupled_by_z or any(term.factors for term in equation.mean)

    @cached_property
    def _source_indices(self) -> list[tuple[Array, Array]]:
        """Source-table indices and Jacobian columns by series: exogenous terms, then lags."""
        start = 0
        index_pairs = []
        n = self._equation.series_count
        for terms in (self._equation.exogenous_terms, self._equation.lag_terms):
            gather = [np.empty((n, 0), np.intp)]
            columns = [np.empty((n, 0), np.intp)]
            for term in terms:
                gather.append(term.effect.gather + start)
                columns.append(self._column_indices[term.effect.columns + term.span.start])
                start += n * max(len(term.factors), 1)
            pair = np.hstack(gather), np.hstack(columns)
            if (unselected_mask := pair[1] == self._column_count - 1).any():
                order = np.argsort(unselected_mask, kind="stable")[
                    :, : (~unselected_mask).sum(axis=1).max()
                ]
                pair = np.take_along_axis(pair[0], order, 1), np.take_along_axis(pair[1], order, 1)
            index_pairs.append(pair)
        return index_pairs

    def _build_source_table(self, rows: slice) -> Array:
        inputs = (self.exogenous_inputs | self.lag_inputs).items()
        sources = [term.effect.compute_sources(self._raw[term.span], x[rows]) for term, x in inputs]
        return np.ascontiguousarray(np.hstack(sources))

    def _iter_jacobians(self, workspace_size: int = 0) -> Iterator[tuple[slice, CompactJacobian]]:
        """Yield row chunks with the Jacobian of nu, allowing `workspace_size` values per count."""
        length, n = self._nu_weight.shape
        size = self._column_count
        gather, columns = map(np.hstack, zip(*self._source_indices, strict=True))
        width = size if self._is_coupled else columns.shape[1]
        row_chunks = list(iter_chunks(length, n * max(workspace_size, width)))
        if len(row_chunks) == 1 and self._cached_jacobians:
            yield row_chunks[0], self._cached_jacobians[0]
            return
        operators = self._equation.build_operators(
            self._raw, "itself" if self._is_coupled else "diagonal"
        )
        column_indices = columns if self._is_coupled else np.tile(np.arange(width), (n, 1))
        exogenous_count = (
            0 if self._z_exogenous_derivative is None else self._source_indices[0][0].shape[1]
        )
        recursion = kernel.Sensitivities(*operators, gather, column_indices, exogenous_count, width)
        z_derivative = (
            self._nu_weight
            if self._z_exogenous_derivative is None
            else self._z_exogenous_derivative
        )
        for rows in row_chunks:
            values = recursion.advance(
                self._build_source_table(rows), self._nu_weight[rows], z_derivative[rows]
            )
            jacobian = CompactJacobian(values, None if self._is_coupled else columns, size)
            self._cached_jacobians = [jacobian] if len(row_chunks) == 1 else []
            yield rows, jacobian

    def _iter_jacobian_terms(
        self, workspace_size: int = 0
    ) -> Iterator[tuple[slice, CompactJacobian, Array]]:
        """Yield Jacobians and factors whose products sum to the predictor's Jacobian."""
        for rows, jacobian in self._iter_jacobians(workspace_size):
            yield rows, jacobian, np.ones((1, 1))

    def jacobian(self) -> Array:
        """Return the dense Jacobian, shape (periods, series, raw values), for small models."""
        result = np.zeros((*self._nu_weight.shape, self._column_count))
        series_indices = np.arange(self._equation.series_count)[:, None]
        for rows, jacobian, factor in self._iter_jacobian_terms():
            columns = (
                np.arange(self._column_count) if jacobian.columns is None else jacobian.columns
            )
            result[rows, series_indices, columns] += jacobian.values * factor[..., None]
        return result[..., :-1]

    def _compute_adjoints(self, derivatives: Array) -> tuple[Array, Array]:
        """Backpropagate each period's `derivatives` to nu and the exogenous predictor."""
        adjoint = derivatives.copy()
        transposes = self._equation.build_operators(self._raw, "transpose")
        kernel.run_backward(*transposes, self._nu_weight, adjoint, None)
        return adjoint, adjoint

    def gradient(self, derivatives: Array) -> Array:
        nu_adjoint, exogenous_adjoint = self._compute_adjoints(derivatives)
        raw = self._raw
        lag_gradients = [
            term.gradient(raw, inputs, nu_adjoint) for term, inputs in self.lag_inputs.items()
        ]
        exogenous_gradient = self._equation.compute_exogenous_gradient(
            raw, self._data.exog, exogenous_adjoint
        )
        return np.concatenate([exogenous_gradient, *lag_gradients])

    def compute_period_gradients(self, derivatives: Array) -> Array:
        """Return each period's gradient, shape (periods, raw values)."""
        total = np.zeros((len(derivatives), self._column_count))
        for rows, jacobian, factor in self._iter_jacobian_terms():
            total[rows] += jacobian.sum_by_period(derivatives[rows] * factor)
        return total[:, :-1]

    def compute_count_gradients(self, derivatives: Array) -> sparse.csr_array:
        """Return each count's gradient, shape (periods * series, raw values)."""
        chunks: dict[int, sparse.csr_array] = {}
        for rows, jacobian, factor in self._iter_jacobian_terms():
            columns = np.arange(jacobian.size) if jacobian.columns is None else jacobian.columns
            values = jacobian.values * (derivatives[rows] * factor)[..., None]
            gradients = build_count_scores(values, columns, jacobian.size - 1)
            chunks[rows.start] = gradients + chunks.get(rows.start, 0)
        return sparse.vstack(list(chunks.values()), "csr")

    def compute_vector_jacobian_product(
        self, get_derivatives: Callable[[slice], Array], workspace_size: int
    ) -> Array:
        """Return the (width, raw values) gradients for derivatives of shape (rows, series, width).

        `get_derivatives` needs `workspace_size` values per count, and is called once per chunk.
        """
        total = np.zeros(1)
        cached_rows = slice(0)
        derivatives = np.empty(0)
        for rows, jacobian, factor in self._iter_jacobian_terms(workspace_size):
            if rows != cached_rows:
                cached_rows = rows
                derivatives = get_derivatives(rows)
            total = total + jacobian.pull_back(derivatives * factor[..., None])
        return total[:, :-1]

    def information(
        self, weights: Array, derivatives: Array | None = None, cross: Sequence[Array] = ()
    ) -> tuple[Array, Array]:
        """Return J' diag(weights) J, less the predictor's curvature if `derivatives` are given.

        Also return each series' Jacobian summed over periods, weighted by each array in `cross`.
        """
        total = np.zeros((self._column_count, self._column_count))
        by_series = np.zeros((len(cross), self._equation.series_count, self._column_count))
        adjoints = None if derivatives is None else self._compute_adjoints(derivatives)
        for rows, jacobian in self._iter_jacobians():
            total += jacobian.compute_weighted_product(weights[rows], jacobian)
            for sums, cross_weights in zip(by_series, cross, strict=True):
                sums += jacobian.sum_by_series(cross_weights[rows])
            if adjoints is not None:
                self._subtract_feedback(total, rows, adjoints[0], jacobian, self._nu_weight, True)
        if adjoints is not None:
            self._subtract_curvature(total, *adjoints)
        return total[:-1, :-1], by_series.reshape(-1, self._column_count)[:, :-1]

    def _subtract_curvature(
        self, total: Array, nu_adjoint: Array, exogenous_adjoint: Array
    ) -> None:
        """Subtract the Hessian of each Kronecker product from `total`."""
        for inputs, adjoint in (
            (self.exogenous_inputs, exogenous_adjoint),
            (self.lag_inputs, nu_adjoint),
        ):
            for term, values in inputs.items():
                span = term.span
                total[span, span] -= term.effect.curvature(self._raw[span], values, adjoint)

    def _subtract_feedback(
        self,
        total: Array,
        rows: slice,
        adjoint: Array,
        jacobian: CompactJacobian,
        z_weight: Array,
        is_nu: bool,
    ) -> None:
        """Subtract the mixed second derivatives in a lag's coefficient and in its input.

        `jacobian * z_weight` is a term of the Jacobian of z. If `is_nu`, `jacobian` is that of nu.
        """
        equation = self._equation
        for term in (equation.mean if is_nu else []) + (
            equation.obs if self._has_z_derivative else []
        ):
            future_adjoint = adjoint[term.lag :][rows]
            if not len(future_adjoint) or (term.factors and not self._is_coupled):
                continue
            effect = term.effect
            order = term.effect.get_transpose_order()
            reverse = effect.compute_sources(self._raw[term.span][order], future_adjoint)[
                :, effect.gather
            ]
            if term in equation.obs:
                reverse = reverse * z_weight[rows][: len(future_adjoint), :, None]
            block = jacobian.scatter_blocks(
                jacobian.contract_periods(reverse), order[effect.columns], len(order)
            )
            total[term.span] -= block
            total[:, term.span] -= block.T
