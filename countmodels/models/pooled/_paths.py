"""Summaries of many series' paths, which are simulated again if they are too many to cache."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmodels._utils._parallel import ParallelOptions, limit_blas_threads
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import RANK_TOLERANCE
from countmodels.models.pooled._simulator import (
    PathBatch,
    PooledSimulator,
    SimulationInputs,
    SimulationPlan,
)

_MAX_CACHED_DRAWS = 1_000_000
_DRAWS_PER_TASK = 8_000_000

# Maps (rows, steps, paths), and optional values for each row, to (rows, steps, columns).
PathSummary = Callable[[PathBatch, Array | None], Array]


def _accumulate_over_time(batch: PathBatch, cumsum_count: int) -> PathBatch:
    for _ in range(cumsum_count):
        batch = batch._replace(paths=batch.paths.cumsum(axis=1), means=batch.means.cumsum(axis=1))
    return batch


def _concatenate_batches(batches: list[PathBatch]) -> PathBatch:
    return (
        batches[0]
        if len(batches) == 1
        else PathBatch(*map(np.concatenate, zip(*batches, strict=True)))
    )


def _sum_by_group(batch: PathBatch, groups: Array) -> PathBatch:
    """Sum the rows of `batch` by `groups`, giving one row per distinct group, in sorted order."""
    indices = np.unique(groups, return_inverse=True)[1]
    membership = sparse.csr_array((np.ones(len(indices)), (indices, np.arange(len(indices)))))
    sums = [
        (membership @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
        for array in batch
    ]
    return PathBatch(*sums)


class _Task(NamedTuple):
    inputs: SimulationInputs
    values: Array | None


def _summarise_task(
    plan: SimulationPlan, cumsum_count: int, summary: PathSummary, task: _Task
) -> Array:
    summaries = []
    start_index = 0
    for batch in plan.draw(task.inputs):
        batch_values = (
            None
            if task.values is None
            else task.values[start_index : start_index + len(batch.means)]
        )
        summaries.append(summary(_accumulate_over_time(batch, cumsum_count), batch_values))
        start_index += len(batch.means)
    return np.concatenate(summaries)


def _sum_task_by_group(plan: SimulationPlan, task: _Task) -> PathBatch:
    assert task.values is not None
    return _sum_by_group(_concatenate_batches(list(plan.draw(task.inputs))), task.values)


class PooledPaths:
    """The paths of a simulator's series that have no errors. `series` has their indices."""

    def __init__(self, simulator: PooledSimulator, workers: ParallelOptions) -> None:
        self.simulator = simulator
        self._workers = workers
        self.series = np.setdiff1d(np.arange(len(simulator.future)), list(simulator.errors))
        self.draws_per_series = len(simulator.future.time) * simulator.plan.paths

    def select_series(self, selection: Array) -> PooledPaths:
        paths = PooledPaths(self.simulator, self._workers)
        paths.series = self.series[selection]
        return paths

    def _split_into_chunks(self, rows: Array) -> list[Array]:
        chunk_size = max(_DRAWS_PER_TASK // self.draws_per_series, 1)
        return [
            rows[start_index : start_index + chunk_size]
            for start_index in range(0, len(rows), chunk_size)
        ]

    def _build_task(self, values: Array | None, rows: Array) -> _Task:
        inputs = self.simulator.origins(self.series[rows])
        return _Task(inputs, None if values is None else values[rows])

    @cached_property
    def _cached_paths(self) -> PathBatch:
        with limit_blas_threads():
            return _concatenate_batches(
                list(self.simulator.plan.draw(self.simulator.origins(self.series)))
            )

    def _iter_group_totals(self, groups: Array) -> Iterator[PathBatch]:
        """Yield totals in group order, accumulating any group that spans several tasks."""
        chunks = self._split_into_chunks(np.argsort(groups, kind="stable"))
        task_function = partial(_sum_task_by_group, self.simulator.plan)
        partial_sums: list[Array] = []
        for k, batch in enumerate(
            self._workers.iter_results(task_function, chunks, partial(self._build_task, groups))
        ):
            for array, partial_sum in zip(batch, partial_sums, strict=False):
                array[0] += partial_sum
            group_continues = (
                k + 1 < len(chunks) and groups[chunks[k + 1][0]] == groups[chunks[k][-1]]
            )
            partial_sums = [array[-1].copy() for array in batch] if group_continues else []
            if len(batch.means) > group_continues:
                yield PathBatch(*(array[: len(array) - group_continues] for array in batch))

    def summarise(
        self, summary: PathSummary, values: Array | None, groups: Array | None, cumsum_count: int
    ) -> Array:
        """Apply `summary` to each series or group total, after `cumsum_count` sums over time."""
        if len(self.series) * self.draws_per_series <= _MAX_CACHED_DRAWS:
            batch = (
                self._cached_paths if groups is None else _sum_by_group(self._cached_paths, groups)
            )
            return summary(_accumulate_over_time(batch, cumsum_count), values)
        if groups is None:
            task_function = partial(_summarise_task, self.simulator.plan, cumsum_count, summary)
            chunks = self._split_into_chunks(np.arange(len(self.series)))
            return np.concatenate(
                list(
                    self._workers.iter_results(
                        task_function, chunks, partial(self._build_task, values)
                    )
                )
            )
        summaries = []
        start_index = 0
        for batch in self._iter_group_totals(groups):
            batch_values = (
                None if values is None else values[start_index : start_index + len(batch.means)]
            )
            summaries.append(summary(_accumulate_over_time(batch, cumsum_count), batch_values))
            start_index += len(batch.means)
        return np.concatenate(summaries)


def select_quantiles(sorted_paths: Array, probabilities: Array) -> Array:
    """Return the empirical quantiles of `sorted_paths` along the last axis."""
    ranks = np.ceil(probabilities * sorted_paths.shape[-1] - RANK_TOLERANCE).astype(int).clip(1)
    return sorted_paths[..., ranks - 1]
