"""The next-generation matrix, its dominant eigenvalue, and the mean's dynamics."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import override

import numpy as np
from scipy.sparse import linalg

from countmodels._utils._typing import Array
from countmodels.models.endemic_epidemic._weights import NetworkWeights
from countmodels.process._dynamics import LinearDynamics

# Up to this many series, all the eigenvalues are quicker to find than the largest.
_MAX_DENSE_SERIES = 60
_EIGENVALUE_TOLERANCE = 1e-9
_MAX_ARNOLDI_ITERATIONS = 300
# A burn-in is the minimum plus this many relaxation times, whose decay rate has a lower bound.
_MIN_BURN_IN = 300
_MAX_BURN_IN = 20_000
_RELAXATION_TIME_COUNT = 10
_MIN_DECAY_RATE = 1e-3


def build_next_generation_matrix(
    own_rates: Array, neighbor_rates: Array, weights: NetworkWeights
) -> Array:
    """Return the expected cases in each row's series per case in each column's series."""
    return np.diag(own_rates) + neighbor_rates[:, None] * weights.to_dense().T


def _compute_dominant_eigenvalue(
    own_rates: Array, neighbor_rates: Array, weights: NetworkWeights
) -> float:
    if not neighbor_rates.any():
        return float(own_rates.max())
    if len(own_rates) > _MAX_DENSE_SERIES:
        inflow_matrix = weights.matrix.T
        size = len(own_rates)
        operator = linalg.LinearOperator(
            (size, size),
            lambda x: own_rates * x.ravel() + neighbor_rates * (inflow_matrix @ x.ravel()),
            dtype=float,
        )
        with suppress(linalg.ArpackError):
            eigenpairs = linalg.eigs(
                operator,
                1,
                which="LR",
                v0=np.ones(size),
                tol=_EIGENVALUE_TOLERANCE,
                maxiter=_MAX_ARNOLDI_ITERATIONS,
            )
            return float(eigenpairs[0][0].real)
    return float(
        np.abs(
            np.linalg.eigvals(build_next_generation_matrix(own_rates, neighbor_rates, weights))
        ).max()
    )


def compute_reproduction_numbers(
    own_rates: Array, neighbor_rates: Array, weights: NetworkWeights
) -> Array:
    """Return one number per period from (periods, series) rates, caching repeated rates."""
    cache: dict[bytes, float] = {}
    keys = [
        own_row.tobytes() + neighbor_row.tobytes()
        for own_row, neighbor_row in zip(own_rates, neighbor_rates, strict=True)
    ]
    for row, key in enumerate(keys):
        if key not in cache:
            cache[key] = _compute_dominant_eigenvalue(own_rates[row], neighbor_rates[row], weights)
    return np.array([cache[key] for key in keys])


def is_supercritical(own_rates: Array, neighbor_rates: Array, weights: NetworkWeights) -> bool:
    """Return whether the reproduction number is at least 1. The largest column sum bounds it."""
    return bool(
        (own_rates + weights.matrix @ neighbor_rates).max() >= 1
        and _compute_dominant_eigenvalue(own_rates, neighbor_rates, weights) >= 1
    )


@dataclass(frozen=True)
class NetworkDynamics(LinearDynamics):
    """Its persistence is the reproduction number, which the memories spread over time."""

    own_rates: Array = field(kw_only=True)
    neighbor_rates: Array = field(kw_only=True)
    weights: NetworkWeights = field(kw_only=True)
    memory: float = field(kw_only=True)

    @classmethod
    def from_rates(
        cls,
        own_rates: Array,
        neighbor_rates: Array,
        weights: NetworkWeights,
        memories: tuple[float, float],
    ) -> NetworkDynamics:
        """Multiplying through by both memories' filters leaves two lags of each kind."""
        own_memory, neighbor_memory = memories
        zeros = np.zeros(len(own_rates))
        own_matrix = np.diag((1 - own_memory) * own_rates)
        neighbor_matrix = build_next_generation_matrix(
            zeros, (1 - neighbor_memory) * neighbor_rates, weights
        )
        obs = {1: own_matrix + neighbor_matrix}
        mean = {}
        if own_memory or neighbor_memory:
            obs[2] = -neighbor_memory * own_matrix - own_memory * neighbor_matrix
            mean = {
                1: np.diag(zeros + own_memory + neighbor_memory),
                2: np.diag(zeros - own_memory * neighbor_memory),
            }
        return cls(
            len(own_rates),
            obs,
            mean,
            True,
            own_rates=own_rates,
            neighbor_rates=neighbor_rates,
            weights=weights,
            memory=max(memories),
        )

    @cached_property
    @override
    def persistence(self) -> float:
        return _compute_dominant_eigenvalue(self.own_rates, self.neighbor_rates, self.weights)

    @cached_property
    @override
    def is_stationary(self) -> bool:
        return not is_supercritical(self.own_rates, self.neighbor_rates, self.weights)

    @property
    @override
    def burn_in(self) -> int:
        decay_rate = max((1 - self.persistence) * (1 - self.memory), _MIN_DECAY_RATE)
        return int(min(_MIN_BURN_IN + _RELAXATION_TIME_COUNT / decay_rate, _MAX_BURN_IN))
