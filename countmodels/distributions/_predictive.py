"""Multi-period predictive distributions: exact where the model allows, otherwise simulated."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._exceptions import InputError, SimulationWarning, warn
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import (
    ConcatenatedDistribution,
    Distribution,
    Empirical,
    Mixture,
)
from countmodels.distributions._tabulated import TableCachedDistribution

# A forecast with many periods or series has fewer paths, and so needs fewer components.
_MAX_COMPONENTS = 96
_MIN_COMPONENTS = 20
_COMPONENT_BUDGET = 100_000
# The bin edges are equally spaced normal scores, up to this magnitude.
_MAX_BIN_SCORE = 4
# The maximum relative correction of the components towards the exact mean.
_MAX_SCALING = 0.02
# A simulated mean is imprecise if one path contributes this proportion of it.
_MAX_PATH_CONTRIBUTION = 0.1
_MIN_PATHS_FOR_PRECISION_CHECK = 1000
_UNIT_WEIGHT = np.ones(1)


class Paths(NamedTuple):
    """Simulated counts and their conditional means, each (paths, periods, series)."""

    counts: Array
    means: Array


class MixtureComponents(NamedTuple):
    """Conditional means as (components, periods, 1), and their weights in each period."""

    means: Array
    weights: Array


class PredictiveDistribution:
    """Unlabelled (periods, series) forecasts, computed lazily."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution

    @property
    def mean(self) -> Array:
        return self.distribution.mean

    @property
    def var(self) -> Array:
        return self.distribution.var

    @property
    def paths(self) -> Array:
        """(paths, periods, series)."""
        raise InputError(
            "One-step predictions within the sample have no joint paths. Use get_forecast(), or "
            "dynamic=True."
        )


class CheckedPredictive(PredictiveDistribution):
    """Calls `check` on the means once, on first access to them or to the distribution."""

    def __init__(self, source: PredictiveDistribution, check: Callable[[Array], None]) -> None:
        self._source = source
        self._check = check
        self._is_checked = False

    def _check_once(self, means: Array) -> None:
        if not self._is_checked:
            self._is_checked = True
            self._check(means)

    @property
    def mean(self) -> Array:
        self._check_once(self._source.mean)
        return self._source.mean

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        self._check_once(self._source.distribution.mean)
        return self._source.distribution

    @property
    def var(self) -> Array:
        return self._source.var

    @property
    def paths(self) -> Array:
        return self._source.paths


class ConcatenatedPredictive(PredictiveDistribution):
    def __init__(self, segments: Sequence[PredictiveDistribution]) -> None:
        self._segments = segments

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        return ConcatenatedDistribution([segment.distribution for segment in self._segments])

    @property
    def mean(self) -> Array:
        return np.concatenate([segment.mean for segment in self._segments])

    @property
    def var(self) -> Array:
        return np.concatenate([segment.var for segment in self._segments])


class SummedPredictive(PredictiveDistribution):
    """Totals over some axes of a tensor, with the empirical distribution of the paths."""

    def __init__(
        self, source: PredictiveDistribution, shape: tuple[int, ...], axes: tuple[int, ...]
    ) -> None:
        self._source = source
        self._shape = shape
        self._axes = axes

    def aggregate(self, values: Array) -> Array:
        leading_shape = values.shape[:-1]
        axes = tuple(len(leading_shape) + axis for axis in self._axes)
        return (
            values.reshape(*leading_shape, *self._shape).sum(axis=axes).reshape(*leading_shape, -1)
        )

    @property
    def mean(self) -> Array:
        return self.aggregate(self._source.mean)

    @property
    def paths(self) -> Array:
        return self.aggregate(self._source.paths)

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        return Empirical(self.paths)


class GroupedPredictive(SummedPredictive):
    """Totals over groups of series. `groups` holds consecutive group indices from 0."""

    def __init__(self, source: PredictiveDistribution, groups: Array) -> None:
        self._source = source
        self._order = np.argsort(groups, kind="stable")
        self._starts = np.unique(groups[self._order], return_index=True)[1]

    def aggregate(self, values: Array) -> Array:
        return np.add.reduceat(values[..., self._order], self._starts, axis=-1)


class CumulativePredictive(PredictiveDistribution):
    """Cumulative sums after the first `skip` periods, with their empirical distribution."""

    def __init__(self, source: PredictiveDistribution, skip: int) -> None:
        self._source = source
        self._skip = skip

    @property
    def mean(self) -> Array:
        return self._source.mean[self._skip :].cumsum(axis=0)

    @property
    def paths(self) -> Array:
        return self._source.paths[:, self._skip :].cumsum(axis=1)

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        return Empirical(self.paths)


def build_row_distribution[DistributionT: Distribution](
    family: Callable[..., DistributionT],
    trials: Array | None,
    means: Array,
    rows: slice = slice(None),
) -> DistributionT:
    """Build the distributions with these `means`, using the given `rows` of `trials`."""
    return family(means) if trials is None else family(means, trials=trials[rows])


class PathMixturePredictive(PredictiveDistribution):
    """The conditional distribution, averaged over the conditional means of simulated paths.

    This is smoother than the empirical distribution, and gives no count probability zero.

    Parameters
    ----------
    simulate : draws the paths.
    family : the conditional distribution for an array of means.
    known_steps : the number of leading periods whose conditional mean is not random.
    exact_mean, exact_var : closed forms, where the model has them.
    trials : the trials of each period, if `family` takes any.
    propagate : gives the conditional means and their weights without paths, if it can.
    """

    def __init__(
        self,
        simulate: Callable[[], Paths],
        family: Callable[..., Distribution],
        known_steps: int,
        exact_mean: Callable[[], Array] | None = None,
        exact_var: Callable[[], Array] | None = None,
        trials: Array | None = None,
        propagate: Callable[[], MixtureComponents | None] | None = None,
    ) -> None:
        self._simulate = simulate
        self._known_steps = known_steps
        self._propagate = propagate
        self._family = partial(build_row_distribution, family, trials)
        self._exact_mean = exact_mean
        self._exact_var = exact_var

    @cached_property
    def _simulated_paths(self) -> Paths:
        return self._simulate()

    @cached_property
    def _propagated_distribution(self) -> Distribution | None:
        if self._propagate is None or (propagated := self._propagate()) is None:
            return None
        components = self._family(propagated.means)
        return TableCachedDistribution(
            Mixture(components, propagated.weights), [(components, propagated.weights)]
        )

    @property
    def paths(self) -> Array:
        return self._simulated_paths.counts

    @cached_property
    def mean(self) -> Array:
        if self._exact_mean is not None:
            return self._exact_mean()
        if self._propagated_distribution is not None:
            return self._propagated_distribution.mean
        means = self._simulated_paths.means
        max_mean = means.max(axis=0)
        mean = np.where(max_mean == means.min(axis=0), max_mean, means.mean(axis=0))
        has_dominant_path = (max_mean > _MAX_PATH_CONTRIBUTION * len(means) * mean).any()
        if len(means) >= _MIN_PATHS_FOR_PRECISION_CHECK and has_dominant_path:
            warn(
                "The forecast's mean is imprecise: the predictive distribution has so heavy a tail "
                f"that one simulated path contributes over {_MAX_PATH_CONTRIBUTION:.0%} of it. Use "
                "the median and quantiles, or link='multiplicative'.",
                SimulationWarning,
            )
        return mean

    @cached_property
    def var(self) -> Array:
        if self._exact_var is not None:
            return self._exact_var()
        if self._propagated_distribution is not None:
            return self._propagated_distribution.var
        means = self._simulated_paths.means
        return self._family(means).var.mean(axis=0) + means.var(axis=0)

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        if self._propagated_distribution is not None:
            return self._propagated_distribution
        known_rows = slice(self._known_steps)
        random_rows = slice(self._known_steps, None)
        if self._exact_mean is None:
            known_distribution = self._family(
                self._simulated_paths.means[0, known_rows], known_rows
            )
            steps = self._simulated_paths.means.shape[1]
        else:
            known_distribution = self._family(self.mean[known_rows], known_rows)
            steps = len(self.mean)
        if steps <= self._known_steps:
            return TableCachedDistribution(known_distribution, [(known_distribution, _UNIT_WEIGHT)])
        means, weights = _bin_means(self._simulated_paths.means[:, random_rows])
        if self._exact_mean is not None:
            # Scaling to the exact mean removes most of the simulation error. A large discrepancy
            # is caused by a few paths in a heavy tail, so the scaling is clipped.
            simulated_mean = np.tensordot(weights, means, 1)
            scale = self.mean[random_rows] / np.where(simulated_mean > 0, simulated_mean, 1)
            means *= np.clip(scale, 1 - _MAX_SCALING, 1 + _MAX_SCALING)
        components = self._family(means, random_rows)
        mixture = Mixture(components, weights)
        if not self._known_steps:
            return TableCachedDistribution(mixture, [(components, weights)])
        return TableCachedDistribution(
            ConcatenatedDistribution([known_distribution, mixture]),
            [(known_distribution, _UNIT_WEIGHT), (components, weights)],
        )


def _bin_means(means: Array) -> tuple[Array, Array]:
    """Average the sorted `means` in bins that shrink towards the tails."""
    path_count = len(means)
    bin_count = np.clip(_COMPONENT_BUDGET // means[0].size, _MIN_COMPONENTS, _MAX_COMPONENTS)
    edges = special.ndtr(np.linspace(-_MAX_BIN_SCORE, _MAX_BIN_SCORE, bin_count + 1)[:-1])
    starts = np.unique(np.r_[0, (edges * path_count).astype(int)])
    bin_sizes = np.diff(starts, append=path_count)
    bin_sums = np.add.reduceat(np.sort(means, axis=0), starts)
    return bin_sums / bin_sizes[:, None, None], bin_sizes / path_count


class SimulatedPredictive(PredictiveDistribution):
    """Simulated paths, with the exact distribution if `exact` returns one.

    Otherwise the distribution is `leading_distribution`, and empirical after its periods.
    """

    def __init__(
        self,
        simulate: Callable[[], Array],
        leading_distribution: Distribution,
        steps: int,
        exact: Callable[[], Distribution | None],
        exact_mean: Callable[[], Array] | None,
    ) -> None:
        self._simulate = simulate
        self._leading_distribution = leading_distribution
        self._steps = steps
        self._exact = exact
        self._exact_mean = exact_mean

    @cached_property
    def paths(self) -> Array:
        return self._simulate()

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        known_steps = len(self._leading_distribution.mean)
        if known_steps == self._steps:
            return self._leading_distribution
        return self._exact() or ConcatenatedDistribution(
            [self._leading_distribution, Empirical(self.paths[:, known_steps:])]
        )

    @cached_property
    def mean(self) -> Array:
        return self.distribution.mean if self._exact_mean is None else self._exact_mean()
