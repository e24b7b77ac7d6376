"""Correlation matrices as functions of a copula's parameters."""

import itertools
import math
from abc import ABC, abstractmethod
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data._layout import Layout

_MAX_CORRELATION = 1 - 1e-4


class CorrelationBlock(NamedTuple):
    """Correlations to show as a matrix. `owner` holds parameter indices, and -1 on its diagonal."""

    title: str
    labels: pd.Index
    param_indices: Array


def _build_pair_indices(size: int, start_index: int = 0) -> Array:
    rows, columns = np.triu_indices(size, 1)
    param_indices = np.full((size, size), -1)
    param_indices[rows, columns] = param_indices[columns, rows] = start_index + np.arange(len(rows))
    return param_indices


class CorrelationStructure(ABC):
    """`owner[i, j]` is the index of the parameter that equals entry (i, j), or -1."""

    names: list[str]
    lower: Array
    param_indices: Array
    upper = _MAX_CORRELATION
    matrices: tuple[CorrelationBlock, ...] = ()

    @abstractmethod
    def matrix(self, params: Array) -> Array: ...

    @abstractmethod
    def compute_sparse_derivatives(self, params: Array) -> sparse.csr_array:
        """Return the matrix's derivatives: row i * k + a holds row i of the a-th one."""

    @abstractmethod
    def scores(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        """Return the scores, (rows, k), from the derivatives of a rectangle or a density."""

    @abstractmethod
    def curvature(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        """Return the observed and expected information, summed over rows, with fixed sites.

        That is exact for a density, for narrow intervals and at independence.
        """

    def arrange_by_param(self, values: Array) -> sparse.csr_array:
        """Arrange the entries of `values`, (n, n), as `compute_sparse_derivatives` does."""
        rows, columns = np.nonzero(self.param_indices >= 0)
        n = len(self.param_indices)
        k = len(self.names)
        coordinates = rows * k + self.param_indices[rows, columns], columns
        return sparse.csr_array((values[rows, columns], coordinates), (n * k, n))

    def average(self, corr: Array) -> Array:
        parameter_mask = self.param_indices >= 0
        return np.bincount(self.param_indices[parameter_mask], corr[parameter_mask]) / np.bincount(
            self.param_indices[parameter_mask]
        )


class Exchangeable(CorrelationStructure):
    """The Kronecker product of matrices (1 - r) I + r 11', one for each of the `dims`."""

    def __init__(self, names: list[str], dims: list[int]) -> None:
        self.names = names
        self._dims = dims
        self.lower = -_MAX_CORRELATION / (np.array(dims) - 1)
        indicators = [self._build_kronecker(a, np.zeros(len(dims))) for a in range(len(dims))]
        self.param_indices = (
            np.tensordot(np.arange(1, len(dims) + 1), indicators, 1).astype(int) - 1
        )

    def _build_kronecker(self, differentiated: int | None, params: Array) -> Array:
        factors = [
            1 - np.eye(size) if a == differentiated else np.where(np.eye(size), 1, params[a])
            for a, size in enumerate(self._dims)
        ]
        return reduce(np.kron, factors)

    def matrix(self, params: Array) -> Array:
        return self._build_kronecker(None, params)

    def _compute_derivatives(self, params: Array) -> Array:
        return np.array([self._build_kronecker(a, params) for a in range(len(params))])

    def compute_sparse_derivatives(self, params: Array) -> sparse.csr_array:
        return sparse.csr_array(
            self._compute_derivatives(params).swapaxes(0, 1).reshape(-1, len(self.param_indices))
        )

    def scores(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        derivatives = self._compute_derivatives(params)
        traces = neg_hessian.reshape(len(neg_hessian), -1) @ derivatives.reshape(len(params), -1).T
        return ((gradient @ derivatives * gradient).sum(axis=2).T - traces) / 2

    def curvature(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        derivatives = self._compute_derivatives(params)
        repeats = len(gradient) / len(neg_hessian)
        gradient_changes = (gradient @ derivatives).transpose(1, 2, 0)
        squares = np.tensordot(gradient_changes, neg_hessian @ gradient_changes, ((0, 1), (0, 1)))
        products = (neg_hessian.reshape(-1, neg_hessian.shape[2]) @ derivatives).reshape(
            -1, *neg_hessian.shape
        )
        expected = repeats / 2 * np.einsum("atij,btji->ab", products, products)
        corr_gradient = (gradient.T @ gradient - repeats * neg_hessian.sum(axis=0)) / 2
        observed = squares - expected
        for a in range(len(params)):
            for b in range(a):
                # The matrix is linear in each parameter, so this difference is exact.
                cross = self._build_kronecker(a, params + np.eye(len(params))[b]) - derivatives[a]
                observed[a, b] = observed[b, a] = observed[a, b] - (corr_gradient * cross).sum()
        return np.array([observed, expected])


class Unstructured(CorrelationStructure):
    def __init__(self, layout: Layout) -> None:
        n = layout.size
        self._rows, self._columns = np.triu_indices(n, 1)
        self.names = [
            f"copula[{layout.format_pair_name(i, j)}]"
            for i, j in zip(self._rows.tolist(), self._columns.tolist(), strict=True)
        ]
        self.lower = np.full(len(self.names), -_MAX_CORRELATION)
        self.param_indices = _build_pair_indices(n)
        self.matrices = (CorrelationBlock("copula", layout.columns, self.param_indices),)

    def matrix(self, params: Array) -> Array:
        return np.append(params, 1)[self.param_indices]

    def compute_sparse_derivatives(self, params: Array) -> sparse.csr_array:
        return self.arrange_by_param(np.ones(self.param_indices.shape))

    def scores(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        i = self._rows
        j = self._columns
        return gradient[:, i] * gradient[:, j] - neg_hessian[:, i, j]

    def curvature(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        i, j = np.triu_indices(len(self.param_indices))
        entry_indices = np.zeros_like(self.param_indices)
        entry_indices[i, j] = entry_indices[j, i] = np.arange(len(i))
        hessian_entries = neg_hessian[:, i, j]
        squares = gradient[:, i] * gradient[:, j]
        if len(neg_hessian) < len(gradient):
            squares = squares.sum(axis=0, keepdims=True)
        a = entry_indices[self._rows]
        b = entry_indices[self._columns]

        def sum_pairings(products: Array) -> Array:
            direct_terms = products[a[:, self._rows], b[:, self._columns]]
            return direct_terms + products[a[:, self._columns], b[:, self._rows]]

        mixed = hessian_entries.T @ squares
        expected = sum_pairings(hessian_entries.T @ hessian_entries) * (
            len(gradient) / len(neg_hessian)
        )
        return np.array([sum_pairings(mixed + mixed.T) - expected, expected])


class Separable(CorrelationStructure):
    """The Kronecker product of one unstructured matrix for each mode.

    The derivative in entry (a, b) of one factor is a matrix that swaps those two levels, times the
    product of the other factors. So no sum needs a whole matrix for each parameter.
    """

    def __init__(self, layout: Layout) -> None:
        self.names = []
        self._dims = [size for size in layout.shape if size > 1]
        for axis, (mode, levels) in enumerate(zip(layout.modes, layout.levels, strict=True)):
            if len(levels) > 1:
                param_indices = _build_pair_indices(len(levels), len(self.names))
                self.matrices += (
                    CorrelationBlock(f"copula.{mode}", layout.get_mode_index(axis), param_indices),
                )
                self.names += [
                    f"copula.{mode}[{a},{b}]" for a, b in itertools.combinations(levels, 2)
                ]
        self.lower = np.full(len(self.names), -_MAX_CORRELATION)
        modes = range(len(self._dims))
        self._mode_param_indices = [self._expand_param_indices(k) for k in modes]
        identities = [np.eye(size, dtype=int) for size in self._dims]
        mode_factors = [
            [*identities[:k], self.matrices[k].param_indices + 1, *identities[k + 1 :]]
            for k in modes
        ]
        self.param_indices = (
            np.sum([reduce(np.kron, factors) for factors in mode_factors], axis=0) - 1
        )

    def _expand_param_indices(self, mode: int) -> Array:
        """Return the index of the parameter of `mode` in each entry of the full matrix, or -1."""
        level = np.indices(self._dims).reshape(len(self._dims), -1)[mode]
        return self.matrices[mode].param_indices[np.ix_(level, level)]

    def _build_kronecker(
        self, params: Array, skipped_modes: tuple[int, ...], fill_value: float = 1
    ) -> Array:
        """Return the Kronecker product, with `fill_value` off the diagonal of `skipped_modes`."""
        values = np.append(params, 1)
        factors = [
            np.where(param_indices < 0, 1, fill_value)
            if mode in skipped_modes
            else values[param_indices]
            for mode, (_, _, param_indices) in enumerate(self.matrices)
        ]
        return reduce(np.kron, factors)

    def matrix(self, params: Array) -> Array:
        return self._build_kronecker(params, ())

    def _compute_derivative_entries(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """Return the parameter index, row, column and value of each nonzero derivative."""
        entries = []
        for mode, param_indices in enumerate(self._mode_param_indices):
            coordinates = np.nonzero(param_indices >= 0)
            entries.append(
                (
                    param_indices[coordinates],
                    *coordinates,
                    self._build_kronecker(params, (mode,))[coordinates],
                )
            )
        entry_params, rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return entry_params, rows, columns, values

    def compute_sparse_derivatives(self, params: Array) -> sparse.csr_array:
        entry_params, rows, columns, values = self._compute_derivative_entries(params)
        n = len(self.param_indices)
        return sparse.csr_array(
            (values, (rows * len(params) + entry_params, columns)), (n * len(params), n)
        )

    def scores(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        entry_params, rows, columns, values = self._compute_derivative_entries(params)
        n = len(self.param_indices)
        derivatives = sparse.csr_array(
            (values, (entry_params, rows * n + columns)), (len(params), n * n)
        )
        corr_gradients = gradient[:, :, None] * gradient[:, None] - neg_hessian
        return (derivatives @ corr_gradients.reshape(len(gradient), -1).T).T / 2

    def _compute_traces(self, params: Array, neg_hessian: Array) -> Array:
        """Return sum over rows of trace(H D H E), for `neg_hessian` H and derivatives D and E."""
        dims = self._dims
        order = len(self._dims)
        shape = (len(neg_hessian), *dims, *dims)
        total = np.zeros((len(params),) * 2)
        partial_products = [
            (neg_hessian @ self._build_kronecker(params, (k,), 0)).reshape(shape)
            for k in range(order)
        ]
        swaps = [
            np.equal.outer(block.param_indices.ravel(), range(len(params))) * 1.0
            for block in self.matrices
        ]
        for mode_a, mode_b in itertools.combinations_with_replacement(range(order), 2):
            left = np.moveaxis(partial_products[mode_a], (1 + mode_b, 1 + order + mode_a), (0, 1))
            right = np.moveaxis(partial_products[mode_b], (1 + order + mode_b, 1 + mode_a), (0, 1))
            batch_shape = (
                len(neg_hessian),
                math.prod(dims) // dims[mode_a],
                math.prod(dims) // dims[mode_b],
            )
            right = (
                right.reshape(-1, *batch_shape)
                .swapaxes(2, 3)
                .reshape(dims[mode_a] * dims[mode_b], -1)
            )
            sums = (left.reshape(len(right), -1) @ right.T).reshape(
                2 * (dims[mode_b], dims[mode_a])
            )
            block = (
                swaps[mode_a].T
                @ sums.transpose(1, 3, 0, 2).reshape(dims[mode_a] ** 2, -1)
                @ swaps[mode_b]
            )
            total += block if mode_a == mode_b else block + block.T
        return total

    def curvature(self, params: Array, gradient: Array, neg_hessian: Array) -> Array:
        size = len(params)
        repeats = len(gradient) / len(neg_hessian)
        gradient_changes = (self.compute_sparse_derivatives(params) @ gradient.T).T.reshape(
            *gradient.shape, size
        )
        expected = repeats / 2 * self._compute_traces(params, neg_hessian)
        observed = (
            np.tensordot(gradient_changes, neg_hessian @ gradient_changes, ((0, 1), (0, 1)))
            - expected
        )
        corr_gradient = (gradient.T @ gradient - repeats * neg_hessian.sum(axis=0)) / 2
        for (mode_a, indices_a), (mode_b, indices_b) in itertools.combinations(
            enumerate(self._mode_param_indices), 2
        ):
            joint_mask = (indices_a >= 0) & (indices_b >= 0)
            terms = corr_gradient * self._build_kronecker(params, (mode_a, mode_b))
            cross = np.bincount(
                (indices_a * size + indices_b)[joint_mask], terms[joint_mask], size**2
            )
            observed -= cross.reshape(size, size) + cross.reshape(size, size).T
        return np.array([observed, expected])


COPULAS = ("independent", "equicorrelation", "tensor_equicorrelation", "tensor", "unstructured")


def build_correlation_structure(copula: str, layout: Layout) -> CorrelationStructure | None:
    if copula == "independent":
        return None
    if layout.size < 2:
        raise InputError(
            f"copula={copula!r} needs at least two series, got {layout.size}. Use "
            "copula='independent'."
        )
    if copula == "unstructured":
        return Unstructured(layout)
    if copula == "tensor":
        return Separable(layout)
    if copula == "equicorrelation":
        return Exchangeable(["copula.r"], [layout.size])
    modes = {mode: size for mode, size in zip(layout.modes, layout.shape, strict=True) if size > 1}
    return Exchangeable([f"copula.{mode}" for mode in modes], list(modes.values()))
