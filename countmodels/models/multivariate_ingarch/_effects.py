"""The matrices by which a vector of past counts, past means or covariates acts on every series.

An effect's `values` hold all its entries. Condition I sets the leading entry of each Kronecker
factor but the last to 1; those entries are not parameters.
"""

import itertools
from abc import ABC, abstractmethod
from functools import reduce
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data._layout import Layout
from countmodels.process._tables import ParameterTable, build_series_table

EFFECTS = ("none", "scalar", "diagonal", "kronecker", "full")
# With a mode's name after it, this kind has one value for each level of that mode.
BY_MODE_PREFIX = "by "


class Effect(ABC):
    """The direct derivative of series i in value `columns[i, j]` is `sources[:, gather[i, j]]`."""

    names: list[str]
    columns: Array
    gather: Array
    # The sizes of any Kronecker factors, and their spans among the values.
    dims: tuple[int, ...] = ()
    spans: tuple[slice, ...] = ()

    @abstractmethod
    def build_identity_values(self, scale: float) -> Array:
        """Return the values that make the effect `scale` times the identity."""

    @abstractmethod
    def matrix(self, values: Array) -> Array: ...

    @abstractmethod
    def diagonal(self, values: Array) -> Array: ...

    @abstractmethod
    def apply(self, values: Array, inputs: Array) -> Array: ...

    @abstractmethod
    def gradient(self, values: Array, inputs: Array, adjoint: Array) -> Array: ...

    @abstractmethod
    def build_tables(self, positions: Array) -> list[ParameterTable]:
        """Return tables of the values, whose parameter indices are `positions`."""

    def compute_sources(self, values: Array, inputs: Array) -> Array:
        return inputs

    def get_transpose_order(self) -> Array:
        """Return the permutation of the values that transposes the matrix."""
        return np.arange(len(self.names))

    def curvature(self, values: Array, inputs: Array, adjoint: Array) -> Array | float:
        """Return the Hessian of sum(adjoint * apply(values, inputs))."""
        return 0.0


class DiagonalEffect(Effect):
    """One value for all series, for each, or for each level of a mode."""

    def __init__(self, kind: str, name: str, layout: Layout) -> None:
        varying_modes = {"scalar": (), "diagonal": layout.modes}.get(
            kind, (kind.removeprefix(BY_MODE_PREFIX),)
        )
        shared_axes = tuple(
            axis for axis, mode in enumerate(layout.modes) if mode not in varying_modes
        )
        self._name = name
        self._groups = layout.drop_axes(shared_axes)
        self.names = (
            [f"{name}[{group}]" for group in self._groups.series_names] if varying_modes else [name]
        )
        value_indices = np.expand_dims(
            np.arange(len(self.names)).reshape(self._groups.shape), shared_axes
        )
        self.columns = np.broadcast_to(value_indices, layout.shape).reshape(-1, 1)
        self.gather = np.arange(layout.size)[:, None]

    @override
    def build_identity_values(self, scale: float) -> Array:
        return np.full(len(self.names), scale)

    @override
    def diagonal(self, values: Array) -> Array:
        return values[self.columns[:, 0]]

    @override
    def matrix(self, values: Array) -> Array:
        return np.diag(self.diagonal(values))

    @override
    def apply(self, values: Array, inputs: Array) -> Array:
        return inputs * self.diagonal(values)

    @override
    def gradient(self, values: Array, inputs: Array, adjoint: Array) -> Array:
        return np.bincount(self.columns[:, 0], np.einsum("ti,ti->i", inputs, adjoint))

    @override
    def build_tables(self, positions: Array) -> list[ParameterTable]:
        return (
            [build_series_table(self._name, positions, self._groups)] if self._groups.modes else []
        )


class KroneckerEffect(Effect):
    """One factor for each mode; or, if `full`, a single one over all the series."""

    def __init__(self, name: str, layout: Layout, full: bool) -> None:
        stem = name.removesuffix(".L1")
        if full:
            self._titles = [name]
            self._labels = [layout.columns]
            pairs = itertools.product(range(layout.size), repeat=2)
            self.names = [f"{name}[{layout.format_pair_name(i, j)}]" for i, j in pairs]
        else:
            self._titles = [f"{stem}.{mode}" for mode in layout.modes]
            self._labels = [layout.get_mode_index(axis) for axis in range(len(layout.modes))]
            self.names = [
                f"{title}[{row},{column}]"
                for title, levels in zip(self._titles, layout.levels, strict=True)
                for row, column in itertools.product(levels, repeat=2)
            ]
        self.dims = dims = tuple(map(len, self._labels))
        ends = np.cumsum([0, *np.square(dims)]).tolist()
        self.spans = tuple(itertools.starmap(slice, itertools.pairwise(ends)))
        series_indices = np.arange(layout.size)[:, None]
        gather = []
        columns = []
        for axis, size in enumerate(dims):
            stride = int(np.prod(dims[axis + 1 :]))
            level_indices = np.arange(size)
            level = series_indices // stride % size
            gather.append(axis * layout.size + series_indices + (level_indices - level) * stride)
            columns.append(ends[axis] + level * size + level_indices)
        self.gather = np.hstack(gather)
        self.columns = np.hstack(columns)

    def split_factors(self, values: Array) -> list[Array]:
        return [values[span].reshape(n, n) for span, n in zip(self.spans, self.dims, strict=True)]

    @override
    def build_identity_values(self, scale: float) -> Array:
        values = np.concatenate([np.eye(size).ravel() for size in self.dims])
        values[self.spans[-1]] *= scale
        return values

    @override
    def matrix(self, values: Array) -> Array:
        return reduce(np.kron, self.split_factors(values))

    @override
    def diagonal(self, values: Array) -> Array:
        return reduce(np.kron, [factor.diagonal() for factor in self.split_factors(values)])

    @override
    def get_transpose_order(self) -> Array:
        return np.concatenate([f.T.ravel() for f in self.split_factors(np.arange(len(self.names)))])

    def _apply_mode_products(
        self, values: Array, inputs: Array, skipped_axes: tuple[int, ...]
    ) -> Array:
        """Multiply `inputs` by the factor of each axis not in `skipped_axes`."""
        for axis, factor in enumerate(self.split_factors(values)):
            if axis not in skipped_axes and axis == len(self.dims) - 1:
                inputs = (inputs.reshape(-1, len(factor)) @ factor.T).reshape(inputs.shape)
            elif axis not in skipped_axes:
                inner_size = int(np.prod(self.dims[axis + 1 :]))
                inputs = (factor @ inputs.reshape(-1, len(factor), inner_size)).reshape(
                    inputs.shape
                )
        return inputs

    @override
    def apply(self, values: Array, inputs: Array) -> Array:
        return self._apply_mode_products(values, inputs, ())

    @override
    def compute_sources(self, values: Array, inputs: Array) -> Array:
        return np.hstack(
            [self._apply_mode_products(values, inputs, (a,)) for a in range(len(self.dims))]
        )

    def _contract(self, values: Array, inputs: Array, adjoint: Array, *kept_axes: int) -> Array:
        summed_axes = [0, *(1 + axis for axis in range(len(self.dims)) if axis not in kept_axes)]
        partial = self._apply_mode_products(values, inputs, kept_axes).reshape(-1, *self.dims)
        return np.tensordot(adjoint.reshape(-1, *self.dims), partial, (summed_axes, summed_axes))

    @override
    def gradient(self, values: Array, inputs: Array, adjoint: Array) -> Array:
        factor_gradients = [
            self._contract(values, inputs, adjoint, a).ravel() for a in range(len(self.dims))
        ]
        return np.concatenate(factor_gradients)

    @override
    def curvature(self, values: Array, inputs: Array, adjoint: Array) -> Array | float:
        if len(self.dims) == 1:
            return 0.0
        hessian = np.zeros((len(values), len(values)))
        for a, b in itertools.combinations(range(len(self.dims)), 2):
            block = self._contract(values, inputs, adjoint, a, b).swapaxes(1, 2)
            hessian[self.spans[a], self.spans[b]] = block.reshape(self.dims[a] ** 2, -1)
        return hessian + hessian.T

    @override
    def build_tables(self, positions: Array) -> list[ParameterTable]:
        labelled_factors = zip(
            self._titles, self.split_factors(positions), self._labels, strict=True
        )
        return [
            ParameterTable(title, table, labels, labels, True)
            for title, table, labels in labelled_factors
        ]


def count_effect_values(kind: str, layout: Layout) -> int:
    """Return the number of values of an effect, without building it."""
    if kind.startswith(BY_MODE_PREFIX):
        return layout.shape[layout.get_axis(kind.removeprefix(BY_MODE_PREFIX))]
    kronecker = sum(size**2 for size in layout.shape)
    return dict(zip(EFFECTS, (0, 1, layout.size, kronecker, layout.size**2), strict=True))[kind]


def make_effect(kind: str, name: str, layout: Layout) -> Effect:
    if kind in ("kronecker", "full"):
        return KroneckerEffect(name, layout, kind == "full")
    return DiagonalEffect(kind, name, layout)
