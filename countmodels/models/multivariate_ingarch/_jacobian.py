"""Derivatives of every series in the raw values, and the sums that likelihoods take over them."""

from dataclasses import dataclass

import numpy as np

from countmodels._utils._typing import Array


def scatter_add(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Array:
    """Sum (series, a, b) blocks into a matrix, by each series' row and column indices."""
    flat_indices = rows[:, :, None] * shape[1] + columns[:, None, :]
    return np.bincount(flat_indices.ravel(), blocks.ravel(), shape[0] * shape[1]).reshape(shape)


@dataclass(frozen=True)
class CompactJacobian:
    """`values` is (periods, series, m). For each series, `columns` says which m of `size`.

    It is None where every series has them all. Weights are (periods, series).
    """

    values: Array
    columns: Array | None
    size: int

    def scatter_blocks(self, blocks: Array, rows: Array, row_count: int) -> Array:
        """Sum (series, a, m) `blocks` at row indices `rows` into a (row_count, size) matrix."""
        all_columns = np.broadcast_to(np.arange(self.size), (len(blocks), self.size))
        columns = all_columns if self.columns is None else self.columns
        return scatter_add(blocks, rows, columns, (row_count, self.size))

    def contract_periods(self, inputs: Array) -> Array:
        """Contract with (periods, series, a) `inputs` over their periods, to (series, a, m)."""
        return inputs.transpose(1, 2, 0) @ self.values[: len(inputs)].swapaxes(0, 1)

    def sum_by_period(self, weights: Array) -> Array:
        if self.columns is None:
            return (weights[:, None] @ self.values)[:, 0]
        periods = np.broadcast_to(np.arange(len(weights)), weights.T.shape)
        terms = (self.values * weights[..., None]).swapaxes(0, 1)
        return self.scatter_blocks(terms, periods, len(weights))

    def sum_by_series(self, weights: Array) -> Array:
        series = np.arange(weights.shape[1])[:, None]
        return self.scatter_blocks(self.contract_periods(weights[..., None]), series, len(series))

    def pull_back(self, derivatives: Array) -> Array:
        """Return the (width, size) product with (periods, series, width) `derivatives`."""
        if self.columns is None:
            return np.tensordot(derivatives, self.values, ((0, 1), (0, 1)))
        _, series, width = derivatives.shape
        rows = np.broadcast_to(np.arange(width), (series, width))
        return self.scatter_blocks(self.contract_periods(derivatives), rows, width)

    def compute_weighted_product(self, weights: Array, other: CompactJacobian) -> Array:
        """Return J' diag(weights) K, where K is `other` and must be compact if J is not."""
        weighted = self.values * weights[..., None]
        if self.columns is None:
            return other.pull_back(weighted)
        return other.scatter_blocks(other.contract_periods(weighted), self.columns, self.size)
