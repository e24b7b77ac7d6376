"""A user's `weights`, checked and matched by label to the modes of a panel."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from countmodels._utils._exceptions import InputError, SpecificationWarning, warn
from countmodels._utils._typing import Array, Data, Label, Options
from countmodels._utils._validation import format_names
from countmodels.data._edge_list import EdgeList, normalize_label, read_edge_list
from countmodels.data._layout import Layout

# The key under which a model's options hold its graphs. It is part of the storage format.
_GRAPHS_KEY = "<graphs>"


class Graph(NamedTuple):
    """Edges from rows to columns, between the levels of one mode or, with no `axis`, all series."""

    axis: int | None
    adjacency: sparse.csr_array


def _get_levels(layout: Layout, axis: int | None) -> Sequence[Label]:
    return layout.columns.tolist() if axis is None else layout.levels[axis]


def _find_level_indices(labels: list[Label], levels: Sequence[Label]) -> Array:
    """Return each label's index, or -1. A file may have changed its type or lost leading zeros."""
    exact_indices = {level: index for index, level in enumerate(levels)}
    normalized_indices = {normalize_label(level): index for index, level in enumerate(levels)}
    normalized_indices = normalized_indices if len(normalized_indices) == len(levels) else {}
    return np.array(
        [exact_indices.get(k, normalized_indices.get(normalize_label(k), -1)) for k in labels], int
    )


def _infer_axis(edge_list: EdgeList, layout: Layout) -> int | None:
    if len(layout.modes) == 1:
        return 0

    def measure_mismatch(axis: int | None) -> tuple[int, int]:
        levels = _get_levels(layout, axis)
        unknown_count = (
            0
            if edge_list.labels is None
            else (_find_level_indices(edge_list.labels, levels) < 0).sum()
        )
        return int(unknown_count), abs(len(levels) - edge_list.size)

    best, runner_up, *_ = sorted([*range(len(layout.modes)), None], key=measure_mismatch)
    if runner_up is not None and measure_mismatch(best) == measure_mismatch(runner_up):
        raise InputError(
            f"weights matches several of the modes {format_names(layout.modes)} equally well. Name "
            f"the mode, as in weights={{{layout.modes[0]!r}: ...}}."
        )
    return best


def _match_labels(edge_list: EdgeList, layout: Layout, axis: int | None) -> Array:
    """Return the index among the levels of each label of `edge_list`."""
    levels = _get_levels(layout, axis)
    modes = layout.modes if axis is None else [layout.modes[axis]]
    name = format_names(modes)
    if edge_list.labels is None:
        if edge_list.size != len(levels):
            raise InputError(
                f"weights has {edge_list.size} rows, but {name} has {len(levels)} levels. Pass one "
                "row and one column per level."
            )
        if set(modes) & set(layout.resorted):
            warn(
                f"weights has no labels, so its rows are assigned to {format_names(levels, 4)}, "
                "which is not the order of the data. Pass weights=(matrix, labels).",
                SpecificationWarning,
            )
        return np.arange(edge_list.size)
    level_indices = _find_level_indices(edge_list.labels, levels)
    if unknown_labels := [
        k for k, index in zip(edge_list.labels, level_indices, strict=True) if index < 0
    ]:
        raise InputError(
            f"weights contains {format_names(unknown_labels, 6)}, unknown in {name}, whose levels "
            f"are {format_names(levels, 6)}. Correct those labels, or drop them from weights."
        )
    occurrences = np.bincount(level_indices, minlength=len(levels))
    if edge_list.complete and (occurrences != 1).any():
        invalid_levels = [levels[k] for k in np.flatnonzero(occurrences != 1).tolist()]
        raise InputError(
            f"{format_names(invalid_levels, 6)} of {name} is "
            f"{'repeated in' if occurrences.max() > 1 else 'missing from'} the weights. Include "
            "each unit once; an isolated unit has no edges, or a row of zeros."
        )
    return level_indices


def _symmetrize_edges(edges: pd.DataFrame, levels: Sequence[Label]) -> pd.DataFrame:
    """Add the reverse edges, unless some pair has a different weight in each direction."""
    edges = edges.drop_duplicates()
    endpoint_columns = ["source", "target"]
    if (duplicates := edges[edges.duplicated(endpoint_columns)]).size:
        pair = format_names(levels[k] for k in duplicates[endpoint_columns].iloc[0])
        raise InputError(f"weights lists the pair {pair} twice, with different values. Keep one.")
    reverse_edges = edges.rename(columns={"source": "target", "target": "source"})
    symmetric_edges = pd.concat([edges, reverse_edges]).drop_duplicates()
    return edges if symmetric_edges.duplicated(endpoint_columns).any() else symmetric_edges


def _warn_if_path_lengths(matrix: sparse.csr_array) -> None:
    """Warn if `matrix` holds path lengths, as in R's surveillance, instead of weights."""
    if matrix.nnz < matrix.shape[0] or matrix.max() < 2 or (matrix.data % 1).any():
        return
    path_lengths = csgraph.shortest_path(matrix == 1, unweighted=True, indices=0)
    first_row = matrix[[0]].toarray()[0]
    if first_row.max() > 1 and np.array_equal(
        path_lengths[first_row > 0], first_row[first_row > 0]
    ):
        warn(
            "weights appears to contain neighbourhood orders (path lengths), but a larger weight "
            "means a stronger edge. Pass weights == 1, from which the orders are computed.",
            SpecificationWarning,
        )


def _build_graph(edge_list: EdgeList, layout: Layout, axis: int | None) -> Graph:
    level_indices = _match_labels(edge_list, layout, axis)
    levels = _get_levels(layout, axis)
    sources = level_indices[edge_list.sources]
    targets = level_indices[edge_list.targets]
    # The inverse of a distance is infinite on the diagonal.
    values = np.where((sources == targets) & ~np.isfinite(edge_list.values), 0, edge_list.values)
    for k in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1].tolist():
        raise InputError(
            f"The weight from {levels[sources[k]]!r} to {levels[targets[k]]!r} is {values[k]:g}. "
            "Weights must be finite and non-negative; zero means no edge."
        )
    if not edge_list.complete:
        edges = pd.DataFrame({"source": sources, "target": targets, "value": values})
        sources, targets, values = (
            k.to_numpy() for _, k in _symmetrize_edges(edges, levels).items()
        )
    matrix = sparse.csr_array((values, (sources, targets)), (len(levels),) * 2)
    matrix.eliminate_zeros()
    _warn_if_path_lengths(matrix)
    return Graph(axis, matrix)


def read_graphs(weights: Data, layout: Layout) -> list[Graph]:
    if isinstance(weights, Mapping) and _GRAPHS_KEY in weights:
        return [_deserialize_graph(graph_spec, layout) for graph_spec in weights[_GRAPHS_KEY]]
    if isinstance(weights, Mapping) and any(key in layout.modes for key in weights):
        return [
            _build_graph(read_edge_list(graph_spec), layout, layout.get_axis(k))
            for k, graph_spec in weights.items()
        ]
    edge_list = read_edge_list(weights)
    return [_build_graph(edge_list, layout, _infer_axis(edge_list, layout))]


def _deserialize_graph(state: Options, layout: Layout) -> Graph:
    size = len(_get_levels(layout, state["axis"]))
    coordinates = (state["sources"], state["targets"])
    return Graph(state["axis"], sparse.csr_array((state["values"], coordinates), (size, size)))


def serialize_graphs(graphs: list[Graph]) -> Options:
    """Return plain state that `read_graphs` takes as `weights`, for the same layout."""
    states = []
    for axis, adjacency in graphs:
        entries = adjacency.tocoo()
        sources, targets = (indices.astype(np.int64) for indices in (entries.row, entries.col))
        states.append(
            {"axis": axis, "sources": sources, "targets": targets, "values": entries.data}
        )
    return {_GRAPHS_KEY: states}
