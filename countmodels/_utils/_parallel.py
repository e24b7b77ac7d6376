"""The one parallel layer: seeded replicates on joblib, with progress."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from itertools import batched
from typing import NamedTuple, cast

import joblib
import numpy as np
from joblib.parallel import SequentialBackend
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from countmodels._utils._exceptions import InputError, ResamplingWarning, warn
from countmodels._utils._typing import Array, Seed
from countmodels._utils._validation import is_integer, validate_integer

_MIN_BATCH_COUNT = 32
_MAX_BATCH_SIZE = 64
_MAX_REPLICATIONS = 5_000_000
_PROGRESS_DELAY_SECONDS = 2


def make_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except TypeError, ValueError:
        raise InputError(f"rng must be a seed, a NumPy Generator or None, got {rng!r}.") from None


def draw_seed(rng: Seed) -> int:
    """Draw a seed now, so that later use of the caller's generator has no effect."""
    return int(make_generator(rng).integers(2**63))


@dataclass
class _Job[Item, Outcome]:
    """Threads share `cancelled`, so an interrupted batch ends after its current item."""

    function: Callable[[Sequence[Item]], Iterator[Outcome]]
    cancelled: bool = False

    def run(self, batch: Sequence[Item]) -> list[Outcome]:
        outcomes = self.function(batch)
        return [next(outcomes) for _ in batch if not self.cancelled]


@cache
def _get_blas_controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_BLAS_LIMIT_LOCK = threading.Lock()


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit BLAS to one thread, process-wide. Of overlapping calls, only the first acts."""
    if not _BLAS_LIMIT_LOCK.acquire(blocking=False):
        yield
        return
    try:
        with _get_blas_controller().limit(limits=1):
            yield
    finally:
        _BLAS_LIMIT_LOCK.release()


class _ProgressBar(tqdm):
    """tqdm's own lock fixes multiprocessing's start method, and its monitor outlives the bar."""

    monitor_interval = 0


_ProgressBar.set_lock(threading.RLock())


def _run_batches[Item, Outcome](
    job: _Job[Item, Outcome], batches: Iterator[Sequence[Item]], n_jobs: int
) -> Iterator[list[Outcome]]:
    """Run `batches`. Threads replace "multiprocessing", which cannot stream or send closures."""
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    uses_threads = getattr(backend, "uses_threads", False)
    if isinstance(backend, SequentialBackend) or (n_jobs == 1 and uses_threads):
        # Even an idle pool of joblib's fixes multiprocessing's start method.
        return map(job.run, batches)
    backend_options = {} if backend.supports_return_generator else {"backend": "threading"}
    pool = joblib.Parallel(
        n_jobs, prefer="threads", return_as="generator", batch_size=1, **backend_options
    )
    return pool(joblib.delayed(job.run)(batch) for batch in batches)


def _stream_results[Item, Outcome](
    function: Callable[[Sequence[Item]], Iterator[Outcome]],
    batches: Iterator[Sequence[Item]],
    total: int,
    n_jobs: int,
    progress: bool | None,
) -> Iterator[Outcome]:
    if not is_integer(n_jobs) or n_jobs == 0:
        raise InputError(f"n_jobs must be a positive integer, or -1 for all cores, got {n_jobs!r}.")
    job = _Job(function)
    is_disabled = None if progress is None else not progress
    with (
        nullcontext() if n_jobs == 1 else limit_blas_threads(),
        _ProgressBar(
            total=total,
            disable=is_disabled,
            delay=0 if progress else _PROGRESS_DELAY_SECONDS,
            leave=False,
        ) as bar,
    ):
        try:
            for batch_results in _run_batches(job, batches, n_jobs):
                bar.update(len(batch_results))
                yield from batch_results
        finally:
            job.cancelled = True


def parallel_map[Item, Outcome](
    function: Callable[[Item], Outcome], items: Sequence[Item], n_jobs: int, progress: bool | None
) -> list[Outcome]:
    """Map `function` over `items`, in order. Long interactive work shows a progress bar.

    Other backends send `function` with every batch, so data belongs in the items.
    """
    return _map_in_batches(partial(map, function), items, n_jobs, progress)


def _map_in_batches[Item, Outcome](
    function: Callable[[Sequence[Item]], Iterator[Outcome]],
    items: Sequence[Item],
    n_jobs: int,
    progress: bool | None,
) -> list[Outcome]:
    batch_size = max(min(math.ceil(len(items) / _MIN_BATCH_COUNT), _MAX_BATCH_SIZE), 1)
    batches = batched(items, batch_size, strict=False)
    return list(_stream_results(function, batches, len(items), n_jobs, progress))


class ParallelOptions(NamedTuple):
    """Options for running large tasks in parallel."""

    n_jobs: int = 1
    progress: bool | None = None

    def iter_results[Key, Item, Outcome](
        self,
        function: Callable[[Item], Outcome],
        keys: Sequence[Key],
        prepare: Callable[[Key], Item],
    ) -> Iterator[Outcome]:
        """Map `function` lazily, preparing only the items that are in progress.

        Their matrix products are small, so BLAS keeps to one thread even with one job.
        """
        batches = ([prepare(key)] for key in keys)
        with limit_blas_threads():
            yield from _stream_results(partial(map, function), batches, len(keys), *self)


@dataclass(frozen=True)
class _PrecomputedSeed(ISeedSequence):
    """A precomputed state. Hashing a seed holds the GIL for 10% of a compiled replicate's time."""

    state: Array

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> Array:
        return self.state.view(dtype)[:n_words]


def _map_seeded[Outcome](
    function: Callable[[Sequence[np.random.Generator]], Iterator[Outcome]],
    count: int,
    rng: Seed,
    n_jobs: int,
    progress: bool | None,
) -> list[Outcome]:
    """Give each replicate its own random stream, so that results do not depend on `n_jobs`."""
    if count > _MAX_REPLICATIONS:
        raise InputError(f"replications must be at most {_MAX_REPLICATIONS:,}, got {count:,}.")
    seed_states = make_generator(rng).integers(2**64, size=(count, 4), dtype=np.uint64)

    def run_batch(batch: Sequence[Array]) -> Iterator[Outcome]:
        seeds = (cast(np.random.SeedSequence, _PrecomputedSeed(seed_state)) for seed_state in batch)
        return function([np.random.Generator(np.random.PCG64(seed)) for seed in seeds])

    return _map_in_batches(run_batch, list(seed_states), n_jobs, progress)


class ResamplingOptions(NamedTuple):
    """Options for running a bootstrap."""

    replications: int
    rng: Seed
    n_jobs: int
    progress: bool | None


def run_replicates(
    replicate: Callable[[np.random.Generator], Array | float | str],
    resampling_options: ResamplingOptions,
) -> tuple[Array, int]:
    """Return the results and the failure count. A failed `replicate` returns a message."""
    return run_replicate_batches(partial(map, replicate), resampling_options)


def run_replicate_batches(
    replicates: Callable[[Sequence[np.random.Generator]], Iterator[Array | float | str]],
    resampling_options: ResamplingOptions,
) -> tuple[Array, int]:
    """Return the results and the failure count. `replicates` takes a batch of generators."""
    count = validate_integer("replications", resampling_options.replications, 1)
    outcomes = _map_seeded(
        replicates,
        count,
        resampling_options.rng,
        resampling_options.n_jobs,
        resampling_options.progress,
    )
    successes = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    reason = next((f"First error: {text}" for text in outcomes if isinstance(text, str)), "")
    if not successes:
        raise InputError(f"All {count} replicates failed.{reason}")
    if len(successes) < count:
        message = (
            f"{count - len(successes)} of {count} replicates failed and were excluded.{reason}"
        )
        warn(message, ResamplingWarning)
    return np.array(successes), count - len(successes)
