"""The base class of the families."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from countmodels._cext.families import family as compiled
from countmodels._cext.families.censoring import DistributionTable
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution

# Starting shapes use the marginal overdispersion, reduced because the dynamics explain some of it:
# by this factor, or by raising the dispersion index to this power.
START_OVERDISPERSION_FACTOR = 0.5
START_DISPERSION_POWER = 0.7
MIN_START_SHAPE = 0.01


class Family(ConditionalDistribution):
    """A distribution parameterized by its mean and shapes, each a scalar or one per series.

    The kernel gives log-probabilities, their derivatives and draws. Everything else is a sum over
    counts, which a family overrides where it has a closed form.
    """

    title: ClassVar[str]
    kernel: ClassVar[type[compiled.Family]]
    # Each shape's name and its upper bound. The lower bound is zero.
    shape_upper_bounds: ClassVar[dict[str, float]] = {}
    # Whether it counts successes in `trials`.
    is_bounded: ClassVar[bool] = False
    # Whether `scale` and `excess` give the variance at every mean.
    is_quadratic: ClassVar[bool] = True
    # Whether the kernel has `sum_laplace_residuals`.
    has_transform: ClassVar[bool] = False
    # Whether Poisson QML estimates of the mean can be combined with a moment estimate of `excess`.
    supports_qml: ClassVar[bool] = False

    def __init__(self, mean: Array, *shapes: Array | float, trials: Array | float = np.inf) -> None:
        self.mean = mean
        self.shapes = [np.asarray(shape, dtype=float) for shape in shapes]

    def __getitem__(self, rows: slice | Array) -> Family:
        return type(self)(self.mean[rows], *self.shapes)

    @staticmethod
    @abstractmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Return the starting values of the shapes."""

    @property
    def scale(self) -> Array | float:
        """c in variance = c * mean + d * mean^2."""
        return 1.0

    @property
    def excess(self) -> Array | float:
        """d in variance = c * mean + d * mean^2."""
        return 0.0

    @staticmethod
    def shape_from_overdispersion(overdispersion: float) -> float:
        """Return the shape with this `overdispersion`, which moment estimators need."""
        raise InputError(
            "The variance does not determine this family's shapes. Use estimator='ml'."
        )

    def overdispersion_derivative(self) -> Array | float:
        """Return d(overdispersion) / d(shape), where `shape_from_overdispersion` is defined."""
        raise NotImplementedError

    @property
    def var(self) -> Array:
        return self.scale * self.mean + self.excess * self.mean**2

    def shape_table(self, series_count: int) -> Array:
        """(series, shapes), as kernels take them."""
        table = np.empty((series_count, len(self.shapes)))
        for column, shape in enumerate(self.shapes):
            table[:, column] = shape
        return table

    def _build_kernel_inputs(
        self, *values: Array | float
    ) -> tuple[tuple[int, ...], Array, list[Array]]:
        """Return the broadcast shape, the shape table, and `values` as (rows, series)."""
        arrays = np.broadcast_arrays(self.mean, *values)[1:]
        series_count = max((shape.size for shape in self.shapes), default=1)
        rows = [np.ascontiguousarray(array, float).reshape(-1, series_count) for array in arrays]
        return arrays[0].shape, self.shape_table(series_count), rows

    def _build_kernel_distributions(
        self, *values: Array | float
    ) -> tuple[tuple[int, ...], DistributionTable, list[Array]]:
        shape, shapes, (means, trials, *rows) = self._build_kernel_inputs(
            self.mean, self.trials, *values
        )
        return shape, DistributionTable(self.kernel(), shapes, means, trials), rows

    def _reduce_interval(self, low: Array | float, high: Array | float, statistic: str) -> Array:
        shape, distributions, (low, high) = self._build_kernel_distributions(
            np.ceil(low), np.floor(high)
        )
        return distributions.compute_interval_statistic(low, high, statistic).reshape(shape)

    def logpmf(self, k: Array) -> Array:
        shape, shapes, rows = self._build_kernel_inputs(k, self.mean)
        return self.kernel().tabulate_logpmf(shapes, *rows).reshape(shape)

    def interval_logprob(self, low: Array | float, high: Array | float) -> Array:
        return np.minimum(self._reduce_interval(low, high, "log_mass"), 0)

    def truncated_mean(self, low: Array | float, high: Array | float) -> Array:
        return self._reduce_interval(low, high, "mean")

    def truncated_laplace_transform(
        self, low: Array | float, high: Array | float, nodes: Array
    ) -> Array:
        shape, distributions, (low, high) = self._build_kernel_distributions(low, high)
        return distributions.laplace_transform(
            low, high, np.ascontiguousarray(nodes, float)
        ).reshape(-1, *shape)

    def _sum_tail(self, k: Array, upper: bool) -> Array:
        k = np.floor(k)
        if np.ndim(k) <= np.ndim(self.mean) or not (len(k) > 1 and (k[1:] >= k[:-1]).all()):
            return np.exp(
                self.interval_logprob(k + 1, np.inf) if upper else self.interval_logprob(0, k)
            )
        shape, distributions, (first_counts,) = self._build_kernel_distributions(k[0])
        table = np.ascontiguousarray(np.broadcast_to(k, (len(k), *shape)), float)
        return distributions.compute_tails(table.reshape(-1, *first_counts.shape), upper).reshape(
            table.shape
        )

    def cdf(self, k: Array) -> Array:
        return self._sum_tail(k, upper=False)

    def sf(self, k: Array) -> Array:
        return self._sum_tail(k, upper=True)

    def quantile_from_normal_score(self, scores: Array) -> Array:
        """Return the quantiles at the normal `scores`; -1 where they overflow."""
        shape, distributions, (scores,) = self._build_kernel_distributions(scores)
        return distributions.quantiles(scores).reshape(shape)

    def sum_laplace_residuals(self, counts: Array, nodes: Array) -> Array:
        shapes = self.shape_table(counts.shape[1])
        if self.has_transform:
            means = np.asfortranarray(self.mean)
            return self.kernel().tabulate_laplace_residuals(
                shapes, np.asfortranarray(counts), means, nodes
            )
        means = np.ascontiguousarray(np.where(np.isnan(counts), np.nan, self.mean))
        distributions = DistributionTable(
            self.kernel(), shapes, means, np.full(means.shape, self.trials, float)
        )
        observed = [np.nansum(np.exp(-node * counts), axis=0) for node in nodes]
        return observed - distributions.sum_laplace_transforms(nodes)

    @cached_property
    def _pair_statistics(self) -> Array:
        shape, distributions, _ = self._build_kernel_distributions()
        return distributions.spreads().reshape(2, *shape)

    def sum_squared_pmf(self) -> Array:
        return self._pair_statistics[0]

    def gini_mean_difference(self) -> Array:
        return self._pair_statistics[1]

    def log_cdf_rate(self, k: Array) -> Array:
        """Return log(-d cdf(k) / d mean), which a copula needs."""
        is_above = k >= self.mean
        low = np.where(is_above, k + 1, 0)
        high = np.where(is_above, np.inf, k)
        log_tail = self.interval_logprob(low, high)
        derivative = self._reduce_interval(low, high, "log_mass_slope")
        with np.errstate(divide="ignore", invalid="ignore"):
            log_rate = log_tail + np.log(
                np.abs(derivative) / (self.mean * (1 - self.mean / self.trials))
            )
        return np.where(log_tail == -np.inf, log_tail, log_rate)


def compute_dispersion_index(counts: Array, mean: float) -> float:
    """Return the variance of `counts` divided by `mean`."""
    return float(counts.var()) / mean
