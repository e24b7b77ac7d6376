"""The distribution of an INARMA count: a tabulated carry-over plus a Hermite count."""

from functools import cached_property

import numpy as np
from scipy import fft, special

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks, validate_element_count
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._tables import (
    TABLE_TAIL_TOLERANCE,
    TabulatedDistribution,
    compute_initial_width,
    find_unique_rows,
)
from countmodels.models.inar._thinned_distribution import USE_INGARCH_HINT

# The rounding error of the Hermite recursion, per unit of width * log(width).
_ROUNDING_ERROR = 2e-14


def compute_hermite_logpmf(singles: Array, pairs: Array, width: int) -> Array:
    """Return the log PMF, (rows, width), of N1 + 2 N2 for Poisson means `singles` and `pairs`."""
    unique_indices, inverse_indices = find_unique_rows(np.column_stack([singles, pairs]))
    log_probabilities = np.full((width + 1, len(unique_indices)), -np.inf)
    with np.errstate(divide="ignore"):
        log_singles = np.log(singles[unique_indices])
        log_twice_pairs = np.log(2 * pairs[unique_indices])
    log_probabilities[1] = -(singles + pairs)[unique_indices]
    for k in range(1, width):
        log_probabilities[k + 1] = np.logaddexp(
            log_singles + log_probabilities[k], log_twice_pairs + log_probabilities[k - 1]
        ) - np.log(k)
    return log_probabilities[1:].T[inverse_indices]


class INARMADistribution(TabulatedDistribution, ConditionalDistribution):
    """`carry_pmf` is (periods, counts). `singles` and `pairs` are Poisson means by period."""

    _min_tail_probability = 1e-9

    def __init__(self, carry_pmf: Array, singles: Array, pairs: Array) -> None:
        self.carry_pmf = carry_pmf
        self.singles = singles
        self.pairs = pairs
        self._units = np.arange(carry_pmf.shape[1])
        self._carry_mean = (carry_pmf * self._units).sum(axis=1)
        self.mean = (self._carry_mean + singles + 2 * pairs)[:, None]

    def __getitem__(self, rows: slice | Array) -> INARMADistribution:
        return INARMADistribution(self.carry_pmf[rows], self.singles[rows], self.pairs[rows])

    @property
    def var(self) -> Array:
        carry_variance = (self.carry_pmf * (self._units - self._carry_mean[:, None]) ** 2).sum(
            axis=1
        )
        return (carry_variance + self.singles + 4 * self.pairs)[:, None]

    def logpmf(self, k: Array) -> Array:
        """For one count per period, sum in log space, which is accurate in the tails."""
        if np.shape(k) != self.mean.shape:
            return super().logpmf(k)
        counts = np.nan_to_num(k).astype(np.intp)
        log_probabilities = np.empty(k.shape)
        width = int(counts.max(initial=0)) + 1
        for rows in iter_chunks(len(k), max(width, len(self._units))):
            hermite = compute_hermite_logpmf(self.singles[rows], self.pairs[rows], width)
            remainders = counts[rows] - self._units
            with np.errstate(divide="ignore"):
                terms = np.take_along_axis(hermite, np.maximum(remainders, 0), 1)
                terms += np.log(self.carry_pmf[rows] * (remainders >= 0))
                log_probabilities[rows, 0] = special.logsumexp(terms, axis=1)
        return np.where(np.isnan(k), np.nan, log_probabilities)

    @cached_property
    def _table(self) -> tuple[Array, Array]:  # type: ignore[override]
        periods = len(self.mean)
        width = compute_initial_width(self.mean, self.var)
        while True:
            validate_element_count(
                4 * periods * width, "The table of probabilities", USE_INGARCH_HINT
            )
            hermite = np.exp(compute_hermite_logpmf(self.singles, self.pairs, width))
            product = fft.rfft(hermite, 2 * width) * fft.rfft(self.carry_pmf[:, :width], 2 * width)
            table = np.maximum(fft.irfft(product)[:, :width], 0)
            # The rounding error of the log recursion grows with the counts.
            tolerance = TABLE_TAIL_TOLERANCE + _ROUNDING_ERROR * width * np.log(width)
            if 1 - table.sum(axis=1).min(initial=1) < tolerance:
                return table, np.arange(periods)[:, None]
            width *= 2

    def laplace_transform(self, s: Array | float) -> Array:
        carry_transform = self.carry_pmf @ np.exp(-s * self._units[:, None])
        rate = self.singles[:, None] * np.expm1(-s) + self.pairs[:, None] * np.expm1(-2 * s)
        return carry_transform * np.exp(rate)
