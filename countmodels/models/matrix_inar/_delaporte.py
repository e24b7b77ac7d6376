"""The Delaporte distribution: Poisson survivors plus a negative binomial innovation."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from countmodels._cext.matrix_inar import delaporte as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.families._negbin import NegativeBinomial
from countmodels.models.inar._thinned_distribution import MAX_COUNT, USE_INGARCH_HINT

# The cost of a probability is linear in its count.
_MAX_EVALUATED_COUNT = 100 * MAX_COUNT
# The support ends this many standard deviations, plus this many tail scales, above the mean.
_SUPPORT_STD_COUNT = 12
_SUPPORT_TAIL_SCALE_COUNT = 45


def _validate_count_limit(counts: Array) -> None:
    if (max_count := np.nanmax(counts, initial=0)) > _MAX_EVALUATED_COUNT:
        raise InputError(
            f"The distribution reaches counts of {max_count:,.0f}, above the limit of "
            f"{_MAX_EVALUATED_COUNT:,} for negative binomial innovations. {USE_INGARCH_HINT}"
        )


class Delaporte(ConditionalDistribution):
    """`survivors` is the Poisson mean, and `dispersion` is the innovation's."""

    _min_tail_probability = 1e-9

    def __init__(self, survivors: Array, innovation_means: Array, dispersion: Array) -> None:
        self.survivors, self.innovation_means, self.dispersion = np.broadcast_arrays(
            survivors, innovation_means, dispersion
        )
        self.mean = self.survivors + self.innovation_means

    def __getitem__(self, rows: slice | Array) -> Delaporte:
        return Delaporte(self.survivors[rows], self.innovation_means[rows], self.dispersion[rows])

    @property
    def var(self) -> Array:
        return self.mean + self.dispersion * self.innovation_means**2

    @cached_property
    def _parameter_table(self) -> Array:
        return np.stack([self.survivors, self.innovation_means, self.dispersion], axis=-1).reshape(
            -1, 3
        )

    @cached_property
    def _support_limit(self) -> Array:
        """A count beyond which the probability is negligible."""
        tail_scale = 1 + self.dispersion * self.innovation_means
        limit = (
            self.mean
            + _SUPPORT_STD_COUNT * np.sqrt(self.var)
            + _SUPPORT_TAIL_SCALE_COUNT * tail_scale
        )
        return np.ceil(limit)

    def _evaluate(self, function: Callable[[Array, Array], Array], k: Array) -> Array:
        """Evaluate `function` at `k`, with one recursion for each distribution."""
        k = np.floor(k) + np.zeros(self.mean.shape)
        _validate_count_limit(k)
        if k.size == 0:
            return k
        parameter_table = self._parameter_table
        shape = k.shape[k.ndim - self.mean.ndim :]
        if shape != self.mean.shape:
            parameter_table = np.broadcast_to(
                parameter_table.reshape(*self.mean.shape, 3), (*shape, 3)
            ).reshape(-1, 3)
        counts = np.ascontiguousarray(k.reshape(-1, len(parameter_table)).T)
        return function(np.ascontiguousarray(parameter_table), counts).T.reshape(k.shape)

    def logpmf(self, k: Array) -> Array:
        return self._evaluate(kernel.logpmf, k)

    def cdf(self, k: Array) -> Array:
        probabilities = self._evaluate(
            partial(kernel.cdf, summed=False), np.minimum(k, self._support_limit)
        )
        return np.where(k >= self._support_limit, 1.0, probabilities)

    def sf(self, k: Array) -> Array:
        return 1 - self.cdf(k)

    def laplace_transform(self, s: Array | float) -> Array:
        innovation = NegativeBinomial(self.innovation_means, self.dispersion)
        return np.exp(self.survivors * np.expm1(-s)) * innovation.laplace_transform(s)

    @cached_property
    def _pair_sums(self) -> Array:
        _validate_count_limit(self._support_limit)
        return kernel.compute_pair_sums(self._parameter_table).reshape(2, *self.mean.shape)

    def sum_squared_pmf(self) -> Array:
        return self._pair_sums[0]

    def gini_mean_difference(self) -> Array:
        return self._pair_sums[1]

    def mean_absolute_deviation(self, k: Array) -> Array:
        return self.mean - k + 2 * self._evaluate(partial(kernel.cdf, summed=True), k - 1)

    def compute_derivatives(self, counts: Array) -> tuple[Array, Array]:
        """Return the score and observed information in the two means and the dispersion."""
        _validate_count_limit(counts)
        score, information = kernel.compute_derivatives(self._parameter_table, counts.ravel())
        return score.reshape(*counts.shape, 3), information.reshape(*counts.shape, 3, 3)
