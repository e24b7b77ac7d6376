"""Conversion of the supported graph formats to one labelled edge list."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import format_names
from countmodels.data._frame_conversion import to_pandas

_DISTANCE_NAME = r"^(?!.*inv).*(distance|km$|miles)"
_FORMATS_HINT = (
    "Pass a square frame with the same labels on both axes, a table of pairs with an optional "
    "third column of weights, a pair (matrix, labels), or a networkx or libpysal graph."
)
# A narrow frame with more rows per column than this is a table of edges.
_MAX_MATRIX_ASPECT_RATIO = 3


class EdgeList(NamedTuple):
    """`sources` and `targets` are indices into `labels`, which is None for an unlabelled matrix.

    A table of edges is not `complete`, since it may omit isolated nodes.
    """

    labels: list[Label] | None
    size: int
    sources: Array
    targets: Array
    values: Array
    complete: bool = True


def normalize_label(label: object) -> object:
    """Return a form that survives a file round trip: 3401, 3401.0 and '03401' are equal."""
    if isinstance(label, tuple):
        return ",".join(str(normalize_label(part)) for part in label)
    text = str(label).strip()
    digits = text.removesuffix(".0")
    return str(int(digits)) if digits.isascii() and digits.isdigit() else text


def _as_weights(values: Data) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except TypeError, ValueError:
        raise InputError(f"weights must be numeric. {_FORMATS_HINT}") from None


def _from_matrix(matrix: Data, labels: Iterable[Label] | None) -> EdgeList:
    matrix = matrix if sparse.issparse(matrix) else _as_weights(matrix)
    names = None if labels is None else list(labels)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"A matrix of weights must be square, got shape {matrix.shape}. {_FORMATS_HINT}"
        )
    if names is not None and len(names) != matrix.shape[0]:
        raise InputError(
            f"weights has {matrix.shape[0]} rows, but {len(names)} labels. Pass one label per row."
        )
    entries = sparse.coo_array(matrix)
    return EdgeList(names, matrix.shape[0], entries.row, entries.col, _as_weights(entries.data))


def _factorize_labels(*columns: Iterable[Label]) -> tuple[list[Label], list[Array]]:
    """Return the distinct labels, and each column's indices into them."""
    label_indices: dict[Label, int] = {}
    indices = [
        np.array([label_indices.setdefault(k, len(label_indices)) for k in column], int)
        for column in columns
    ]
    return list(label_indices), indices


def _from_triples(nodes: Iterable[Label], triples: list[tuple[Label, Label, Data]]) -> EdgeList:
    sources, targets, values = zip(*triples, strict=True) if triples else ((), (), ())
    labels, (_, source_indices, target_indices) = _factorize_labels(nodes, sources, targets)
    return EdgeList(labels, len(labels), source_indices, target_indices, _as_weights(values))


def _from_edge_table(table: pd.DataFrame) -> EdgeList:
    """Read a table of edges. A row with a missing endpoint names an isolated node."""
    if table.shape[1] > 2 and str(table.columns[0]) in ("Unnamed: 0", "index", ""):
        # The index that to_csv() or reset_index() adds.
        table = table.iloc[:, 1:]
    if table.shape[1] == 3 and pd.to_numeric(table.iloc[:, 2], errors="coerce").isna().all():
        raise InputError(
            f"The third column of weights, {table.columns[2]!r}, is not numeric. Keep the two "
            "columns of units, and any column of weights after them."
        )
    if table.shape[1] not in (2, 3):
        raise InputError(
            "A table of pairs in weights must have 2 or 3 columns, got "
            f"{format_names(table.columns, 6)}. {_FORMATS_HINT}"
        )
    if table.shape[1] == 3 and re.search(_DISTANCE_NAME, str(table.columns[2]), re.I):
        raise InputError(
            f"The column {table.columns[2]!r} of weights looks like a distance, but a larger "
            "weight means a stronger edge. Drop it, or pass its inverse under another name."
        )
    endpoints = table.iloc[:, :2]
    edge_mask = table.iloc[:, :2].notna().all(axis=1).to_numpy()
    isolated_nodes = [
        label for label in endpoints[~edge_mask].to_numpy(object).ravel() if not pd.isna(label)
    ]
    values = table.iloc[edge_mask, 2] if table.shape[1] == 3 else np.ones(edge_mask.sum())
    labels, (_, sources, targets) = _factorize_labels(
        isolated_nodes, *endpoints[edge_mask].to_numpy(object).T
    )
    return EdgeList(labels, len(labels), sources, targets, _as_weights(values), complete=False)


def _from_frame(frame: pd.DataFrame) -> EdgeList:
    def normalize_labels(labels: Iterable[object]) -> list[object]:
        return list(map(normalize_label, labels))

    # A spreadsheet leaves blank rows, and blank columns without a name.
    is_unnamed = np.array([str(name).startswith("Unnamed") for name in frame], bool)
    frame = frame.loc[:, ~(is_unnamed & frame.isna().all().to_numpy())]
    if isinstance(frame.index, pd.RangeIndex) and (empty_mask := frame.isna().all(axis=1)).any():
        frame = frame[~empty_mask].reset_index(drop=True)
    for column_index in (0, -1) if frame.shape[1] == len(frame) + 1 else ():
        if {*normalize_labels(frame.iloc[:, column_index])} == {
            *normalize_labels(frame.columns.delete(column_index))
        }:
            frame = frame.set_index(frame.columns[column_index])
            break
    if len(frame) > _MAX_MATRIX_ASPECT_RATIO * frame.shape[1] and frame.shape[1] <= 3:
        return _from_edge_table(frame)
    rows = normalize_labels(frame.index)
    columns = normalize_labels(frame.columns)
    if len(rows) == len(columns) and set(rows) == set(columns):
        if list(frame.index) != list(frame.columns):
            frame = frame.iloc[:, list(map(columns.index, rows))]
        return _from_matrix(frame, frame.index)
    if frame.shape[1] <= 3 and not (frame.shape == (3, 3) and np.isin(frame, (0, 1)).all()):
        return _from_edge_table(frame)
    if isinstance(frame.index, pd.RangeIndex):
        return (
            _from_matrix(frame, frame.columns)
            if len(rows) == len(columns)
            else _from_edge_table(frame)
        )
    unmatched_labels = [k for k in rows if k not in columns] + [k for k in columns if k not in rows]
    raise InputError(
        "The row and column labels of weights differ in "
        f"{format_names(unmatched_labels, 6) or 'number'}. {_FORMATS_HINT}"
    )


def _from_mapping(neighbours: Mapping[Label, Data]) -> EdgeList:
    """Read a mapping from each source to its targets, or to their weights by target."""
    try:
        triples = [
            (source, target, targets[target] if isinstance(targets, Mapping) else 1)
            for source, targets in neighbours.items()
            for target in ([targets] if isinstance(targets, str) else targets)
        ]
    except TypeError:
        raise InputError(
            f"A mapping in weights must map each unit to its neighbours. {_FORMATS_HINT}"
        ) from None
    return _from_triples(neighbours, triples)


def _from_networkx(graph: Data) -> EdgeList:
    triples = list(graph.edges(data="weight", default=1))
    reverse_edges = (
        [] if graph.is_directed() else [(b, a, value) for a, b, value in triples if a != b]
    )
    return _from_triples(graph.nodes, triples + reverse_edges)


def _from_sequence(rows: Data) -> EdgeList:
    if isinstance(rows, tuple) and len(rows) == 2 and len(getattr(rows[0], "shape", ())) == 2:
        return _from_matrix(*rows)
    rows = np.asarray(rows) if isinstance(rows, np.ndarray) else list(rows)
    if len(rows) == 0 or not all(isinstance(k, tuple | list | np.ndarray) for k in rows):
        raise InputError(
            f"weights must be a nonempty sequence of pairs or of matrix rows. {_FORMATS_HINT}"
        )
    are_pairs = isinstance(rows[0], tuple) or isinstance(rows[0][0], str)
    if len(rows[0]) > 3 or (len(rows[0]) == len(rows) and not are_pairs):
        return _from_matrix(rows, None)
    return _from_edge_table(pd.DataFrame(list(map(tuple, rows)), dtype=object))


def read_edge_list(weights: Data) -> EdgeList:
    """Read `weights`. Other libraries' graphs are duck-typed, so that none is imported."""
    if sparse.issparse(weights):
        return _from_matrix(weights, None)
    if hasattr(weights, "is_directed") and hasattr(weights, "nodes"):
        return _from_networkx(weights)
    if hasattr(type(weights), "unique_ids") or hasattr(type(weights), "id_order"):
        # libpysal's Graph or W.
        labels = weights.unique_ids if hasattr(weights, "unique_ids") else weights.id_order
        return _from_matrix(weights.sparse, labels)
    if isinstance(weights, Mapping):
        return _from_mapping(weights)
    if getattr(weights, "dims", None) is not None and len(weights.dims) == 2:
        weights = weights.to_pandas()
    table = to_pandas(weights)
    if isinstance(table, pd.Series) and table.index.nlevels == 2:
        table = table.rename("<weight>").reset_index()
    if isinstance(table, pd.DataFrame):
        return _from_frame(table)
    if isinstance(table, str) or not isinstance(table, Iterable):
        raise InputError(f"weights cannot be a {type(weights).__name__}. {_FORMATS_HINT}")
    return _from_sequence(table)
