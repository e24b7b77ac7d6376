"""The proportion of each series' counts that reaches each other series.

Each mode gives a pair of levels a path length and a strength. Over the modes, path lengths add and
strengths multiply. A mode without weights is a complete graph. A contact matrix has only strengths,
and adds 1 to every path length, so that groups in one district are the nearest.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from countmodels._cext.endemic_epidemic import recursion as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._graphs import Graph
from countmodels.data._layout import Layout

DECAYS = ("power_law", "first_order")


class _ModeGraph(NamedTuple):
    """The strengths of the pairs at path length 1, and of those at path length 0."""

    adjacency: sparse.csr_array
    self_weights: sparse.csr_array
    is_contact: bool

    @classmethod
    def from_edges(cls, edges: sparse.csr_array, has_other_modes: bool) -> _ModeGraph:
        is_adjacency = (edges.data == 1).all() and edges.nnz < edges.shape[0] ** 2
        if has_other_modes and edges.diagonal().all() and not is_adjacency:
            return cls(sparse.csr_array(edges.shape), edges, True)
        adjacency = _drop_diagonal(edges)
        degrees = np.diff(adjacency.indptr)
        mean_strengths = np.where(degrees > 0, adjacency.sum(axis=1) / np.maximum(degrees, 1), 1)
        return cls(adjacency, sparse.diags_array(mean_strengths, format="csr"), False)

    def compute_path_lengths_and_strengths(self) -> tuple[Array, Array]:
        """A pair without a link has the strength of its source's average link."""
        if self.is_contact:
            return np.zeros(self.self_weights.shape), self.self_weights.toarray()
        path_lengths = csgraph.shortest_path(self.adjacency, unweighted=True)
        return path_lengths, np.where(
            path_lengths == 1, self.adjacency.toarray(), self.self_weights.diagonal()[:, None]
        )


def _get_csr_indices(matrix: sparse.csr_array) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)


def _drop_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    off_diagonal = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    off_diagonal.eliminate_zeros()
    return off_diagonal


def _build_mode_graphs(graphs: list[Graph], layout: Layout) -> list[_ModeGraph]:
    graphs_by_axis = dict(graphs)
    if None in graphs_by_axis:
        return [_ModeGraph.from_edges(graphs_by_axis[None], False)]
    edge_matrices = [
        graphs_by_axis[axis] if axis in graphs_by_axis else sparse.csr_array(1 - np.eye(size))
        for axis, size in enumerate(layout.shape)
    ]
    return [_ModeGraph.from_edges(edges, len(edge_matrices) > 1) for edges in edge_matrices]


def _build_first_order_matrix(modes: list[_ModeGraph]) -> sparse.csr_array:
    self_weights = [mode.self_weights for mode in modes]
    terms = [
        [*self_weights[:k], mode.adjacency, *self_weights[k + 1 :]] for k, mode in enumerate(modes)
    ]
    if any(mode.is_contact for mode in modes):
        terms.append(self_weights)
    products = (reduce(lambda a, b: sparse.kron(a, b, "csr"), factors) for factors in terms)
    return _drop_diagonal(reduce(lambda a, b: a + b, products))


def _compute_log_path_lengths(modes: list[_ModeGraph], size: int) -> tuple[Array, Array]:
    """Return all log path lengths, and the strengths, which are zero for disconnected pairs."""
    validate_element_count(size**2, "A power law's weights", "Use decay='first_order'.")
    path_lengths: Array = np.full((1, 1), float(any(mode.is_contact for mode in modes)))
    strengths: Array = np.ones((1, 1))
    for mode_path_lengths, mode_strengths in (
        mode.compute_path_lengths_and_strengths() for mode in modes
    ):
        strengths = np.kron(strengths, mode_strengths)
        path_lengths = (path_lengths[:, None, :, None] + mode_path_lengths[:, None]).reshape(
            strengths.shape
        )
    np.fill_diagonal(path_lengths, np.inf)
    connected_mask = np.isfinite(path_lengths) & (strengths > 0)
    path_lengths[~connected_mask] = 1
    strengths[~connected_mask] = 0
    return np.log(path_lengths, out=path_lengths), strengths


class NetworkWeights(NamedTuple):
    """Rows are sources. `decay_derivatives` is None until `Network` computes it."""

    matrix: Array | sparse.csr_array
    decay_derivatives: Array | None = None

    def compute_inflow(self, counts: Array) -> Array:
        return np.ascontiguousarray(counts @ self.matrix)

    def to_dense(self) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        validate_element_count(
            self.matrix.shape[0] ** 2, "A table of all pairs", "Use fewer series."
        )
        return self.matrix.toarray()

    def build_kernel_weights(self) -> kernel.TransmissionWeights:
        matrix = self.matrix
        size = self.matrix.shape[0]
        if isinstance(matrix, np.ndarray):
            values = (
                matrix[None]
                if self.decay_derivatives is None
                else np.array([matrix, self.decay_derivatives])
            )
            return kernel.TransmissionWeights(
                size * np.arange(size + 1), None, values.reshape(len(values), -1)
            )
        return kernel.TransmissionWeights(*_get_csr_indices(matrix), matrix.data[None])


class Network:
    """`has_decay` is true only under a power law, and if some path length exceeds 1."""

    def __init__(self, graphs: list[Graph], layout: Layout, decay: str, normalize: bool) -> None:
        self._normalize = normalize
        self.has_decay = False
        if not graphs:
            self._adjacency = sparse.csr_array((layout.size, layout.size))
            return
        modes = _build_mode_graphs(graphs, layout)
        self._adjacency = _build_first_order_matrix(modes)
        if not self._adjacency.nnz:
            raise InputError(
                "weights must link at least two series, but has no edges. Correct or omit it."
            )
        if decay == "power_law":
            self._log_path_lengths, self._strengths = _compute_log_path_lengths(modes, layout.size)
            self.has_decay = bool(self._log_path_lengths.any())

    @property
    def isolated_mask(self) -> Array:
        return (self._adjacency.sum(axis=0) == 0) & (self._adjacency.sum(axis=1) == 0)

    def has_same_graph(self, other: Network) -> bool:
        return not (self.first_order.matrix != other.first_order.matrix).sum()

    @cached_property
    def first_order(self) -> NetworkWeights:
        totals = (
            self._adjacency.sum(axis=1) if self._normalize else np.ones(self._adjacency.shape[0])
        )
        scale = sparse.diags_array(1 / np.where(totals > 0, totals, 1))
        return NetworkWeights(sparse.csr_array(scale @ self._adjacency))

    def compute_weights(self, decay: float) -> NetworkWeights:
        if not self.has_decay:
            return self.first_order
        matrix = self._log_path_lengths * -decay
        np.exp(matrix, out=matrix)
        matrix *= self._strengths
        if self._normalize:
            totals = matrix.sum(axis=1, keepdims=True)
            matrix *= 1 / np.where(totals > 0, totals, 1)
        return NetworkWeights(matrix)

    def with_decay_derivatives(self, weights: NetworkWeights) -> NetworkWeights:
        if not self.has_decay or weights.decay_derivatives is not None:
            return weights
        average = np.einsum("ji,ji->j", weights.matrix, self._log_path_lengths) * self._normalize
        derivatives = average[:, None] - self._log_path_lengths
        derivatives *= weights.matrix
        return NetworkWeights(weights.matrix, derivatives)
