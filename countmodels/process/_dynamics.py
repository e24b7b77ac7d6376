"""The linear recursion of a model's mean, and its stationarity and moments."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from statsmodels.tsa.arima_process import arma_acf, arma_impulse_response

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array

# Beyond this many rows, only the largest eigenvalues are sought.
_MAX_DENSE_SIZE = 500
_ARPACK_OPTIONS = frozendict(k=3, ncv=60, tol=1e-8, maxiter=200)
# Repeated squaring stops once the norm leaves this range.
_MAX_SQUARINGS = 14
_VANISHING_NORM = 0.5
_DIVERGENT_NORM = 1e3
_MIN_BURN_IN = 100
_MAX_BURN_IN = 20_000
_BURN_IN_TIME_CONSTANTS = 10
_MIN_DECAY_RATE = 1e-3
_MIN_BOUNDED_BURN_IN = 2000


def compute_spectral_radius(matrix: Array | sparse.sparray) -> float:
    if (size := matrix.shape[0]) > _MAX_DENSE_SIZE:
        start = np.random.default_rng(0).uniform(size=size)
        with suppress(linalg.ArpackError):
            eigenvalues = linalg.eigs(matrix, v0=start, **_ARPACK_OPTIONS)[0]
            return float(np.abs(eigenvalues).max())
        if not abs(matrix).sum():
            return 0.0
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return float(np.abs(np.linalg.eigvals(dense)).max())


def _build_companion(matrices: dict[int, Array]) -> Array:
    max_lag = max(matrices)
    series_count = len(next(iter(matrices.values())))
    companion = np.eye(max_lag * series_count, k=-series_count)
    for lag, matrix in matrices.items():
        companion[:series_count, (lag - 1) * series_count : lag * series_count] = matrix
    return companion


def compute_companion_radius(matrices: dict[int, Array]) -> float:
    """Return the largest inverse root of I - sum of matrices[lag] L^lag."""
    max_lag = max(matrices)
    series_count = len(next(iter(matrices.values())))
    if max_lag * series_count > _MAX_DENSE_SIZE and series_count > 1:
        coefficient_rows = sparse.hstack(
            [
                sparse.csr_array(matrices.get(k + 1, (series_count, series_count)))
                for k in range(max_lag)
            ]
        )
        return compute_spectral_radius(
            sparse.vstack(
                [
                    coefficient_rows,
                    sparse.eye((max_lag - 1) * series_count, max_lag * series_count),
                ],
                "csr",
            )
        )
    return float(np.abs(np.linalg.eigvals(_build_companion(matrices))).max())


def _has_vanishing_powers(matrix: Array) -> bool:
    """Return True only if the spectral radius is below 1, without computing eigenvalues."""
    for _ in range(_MAX_SQUARINGS):
        matrix = matrix @ matrix
        if not _VANISHING_NORM < (norm := np.abs(matrix).sum(axis=1).max()) < _DIVERGENT_NORM:
            break
    return bool(norm <= _VANISHING_NORM)


@dataclass(frozen=True)
class LinearDynamics:
    """nu[t] = level + sum of obs[i] z[t - i] + sum of mean[j] nu[t - j].

    The coefficients are (series, series) matrices, keyed by lag. With `exact`, z is the count
    and nu its conditional mean; otherwise both are on the link's scale.
    """

    size: int
    obs: dict[int, Array]
    mean: dict[int, Array]
    exact: bool

    @property
    def param_count(self) -> int:
        """The degrees of freedom that a test of serial correlation loses."""
        return len(self.obs) + len(self.mean)

    @property
    def combined_matrices(self) -> dict[int, Array]:
        lags = sorted({*self.obs, *self.mean})
        return {lag: self.get_obs_matrix(lag) + self.get_mean_matrix(lag) for lag in lags}

    @property
    def coefficient_sum(self) -> Array:
        return sum(self.combined_matrices.values(), np.zeros((self.size, self.size)))

    @cached_property
    def persistence(self) -> float:
        return (
            float(self.coefficient_sum[0, 0])
            if self.size == 1
            else compute_spectral_radius(self.coefficient_sum)
        )

    @cached_property
    def is_stationary(self) -> bool:
        """Whether every root of the autoregressive polynomial lies outside the unit circle."""
        terms = [*self.obs.values(), *self.mean.values()]
        if not terms or np.abs(np.concatenate(terms, axis=1)).sum(axis=1).max() < 1:
            return True
        combined = self.combined_matrices
        if all((matrix >= 0).all() for matrix in combined.values()):
            return self.persistence < 1
        if max(combined) * self.size <= _MAX_DENSE_SIZE and _has_vanishing_powers(
            _build_companion(combined)
        ):
            return True
        return compute_companion_radius(combined) < 1

    def compute_impulse_responses(self, steps: int) -> Array:
        """Return one series' response of z to a unit innovation, shape (steps + 1, 1, 1)."""
        return arma_impulse_response(*self._build_arma_polynomials(), steps + 1)[:, None, None]

    def get_obs_matrix(self, lag: int) -> Array:
        return self.obs[lag] if lag in self.obs else np.zeros((self.size, self.size))

    def get_mean_matrix(self, lag: int) -> Array:
        return self.mean[lag] if lag in self.mean else np.zeros((self.size, self.size))

    def validate_stationary(self, quantity: str) -> None:
        if not self.is_stationary:
            raise InputError(f"The process is not stationary, so it has no {quantity}.")

    def _build_arma_polynomials(self) -> tuple[Array, Array]:
        """Return the AR and MA polynomials of the dynamics of one series."""
        ar, ma = np.zeros((2, max(self.combined_matrices, default=0) + 1))
        for polynomial, terms in ((ar, self.combined_matrices), (ma, self.mean)):
            polynomial[0] = 1
            polynomial[list(terms)] = [-matrix.item() for matrix in terms.values()]
        return ar, ma

    def compute_autocorrelations(self, nlags: int) -> Array:
        """Return the autocorrelations, shape (nlags + 1, 1), for exact univariate dynamics."""
        return arma_acf(*self._build_arma_polynomials(), nlags + 1)[:, None]

    def compute_fixed_point(self, level: Array) -> Array:
        return np.linalg.solve(np.eye(self.size) - self.coefficient_sum, level)

    @property
    def burn_in(self) -> int:
        """The number of periods after which a start near the fixed point has no effect."""
        max_lag = max(self.combined_matrices, default=1)
        decay_rate = max(1 - abs(self.persistence), _MIN_DECAY_RATE)
        return int(min(_MIN_BURN_IN + _BURN_IN_TIME_CONSTANTS * max_lag / decay_rate, _MAX_BURN_IN))


class BoundedDynamics(LinearDynamics):
    """Past counts enter through a bounded function, so only mean lags affect stationarity."""

    @property
    def _mean_lag_dynamics(self) -> LinearDynamics:
        return LinearDynamics(1, {}, self.mean, exact=False)

    @property
    @override
    def is_stationary(self) -> bool:
        return self._mean_lag_dynamics.is_stationary

    @property
    @override
    def burn_in(self) -> int:
        return max(self._mean_lag_dynamics.burn_in, _MIN_BOUNDED_BURN_IN)

    @override
    def compute_fixed_point(self, level: Array) -> Array:
        return np.zeros_like(level)
