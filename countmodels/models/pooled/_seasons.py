"""Seasonal factors, from coarse to fine. Each resolution is shrunk towards the panel's.

Totals have the shape (series, cycles, seasons). In-sample factors leave their own cycle out, so
that a count never helps to predict itself.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from countmodels._cext.pooled.profiles import compute_local_means
from countmodels._utils._typing import Array
from countmodels.data.calendar._seasons import SeasonCycle
from countmodels.models.pooled._weights import compute_posterior, estimate_prior

# The proportion of a profile's variance that is signal.
_SIGNAL_PROPORTIONS = np.array([0, 0.2, 0.4, 0.6, 0.75, 0.85, 0.93, 0.97, 0.99, 0.998, 0.9999])
_BASE_PRIOR = np.r_[0.4, np.full(10, 0.06)]
_EPSILON = 1e-12
# Smaller sums of neighbouring seasons are rounding errors.
_ROUNDING_TOLERANCE = 1e-9
# The ratio of a triangular kernel's effective number of seasons to its width.
_EFFECTIVE_WIDTH_RATIO = 1.5
# A year of more seasons than each key is also pooled by kernels of these widths.
_YEAR_KERNEL_WIDTHS = frozendict({100: (30, 7), 26: (7, 3)})
_MIN_SUM_OF_SQUARES = 0.01
# A season is noisy if its dispersion is above this multiple of its series'.
_NOISY_DISPERSION_RATIO = 3
_MIN_EXCESS_SIGNAL_TO_NOISE = 0.05
_MIN_DENOMINATOR_DF = 0.1
_MIN_SIGNAL_PROPORTION = 1e-6
_MAX_NOISE_ODDS = 1e6
_MIN_PSEUDO_COUNT = 0.3
# Outlying cycles are dropped from samples that span this many cycles.
_MIN_OUTLIER_CYCLES = 3
_MAX_OUTLIER_CYCLES = 12
# An outlier has this proportion of its season's sum of squares, and this many standard deviations.
_OUTLIER_PROPORTION = 0.8
_OUTLIER_SCORE = 4
_MIN_REMAINING_PROPORTION = 0.01
# The squared coefficient of variation that limits a large series' weight in the panel's factors.
_PANEL_OVERDISPERSION = 0.005
_LOADING_VARIANCE_GRID = np.geomspace(0.01, 1, 9)
_MAX_LOADING = 2


class Resolution(NamedTuple):
    """`pool` sums related seasons, leaving `df_proportion` of the degrees of freedom."""

    pool: Callable[[Array], Array]
    df_proportion: float


def _sum_neighbours(width: int, values: Array) -> Array:
    """Convolve `values` with a circular triangular kernel."""
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, width, mode="wrap")
    return np.where(values > _ROUNDING_TOLERANCE, _EFFECTIVE_WIDTH_RATIO * width * values, 0)


def _build_group_resolution(groups: Array) -> Resolution:
    size = len(groups)
    membership = sparse.csr_array((np.ones(size), (groups, np.arange(size))))

    def pool(values: Array) -> Array:
        return (membership @ values.reshape(-1, size).T).T[:, groups].reshape(values.shape)

    return Resolution(pool, len(np.unique(groups)) / size)


def build_resolutions(cycle: SeasonCycle) -> list[Resolution]:
    coarse: list[Resolution] = []
    if cycle.kind == "week" and cycle.size > 7:
        day, time_of_day = np.divmod(np.arange(cycle.size), cycle.size // 7)
        hour = time_of_day * 24 // (cycle.size // 7)
        groups = [hour, day, hour + 24 * (day > 4), *([time_of_day] if cycle.size > 168 else [])]
        coarse = list(map(_build_group_resolution, groups))
    elif cycle.kind == "year":
        widths = next(
            (widths for size, widths in _YEAR_KERNEL_WIDTHS.items() if cycle.size > size), ()
        )
        coarse = [
            Resolution(partial(_sum_neighbours, width), 1 / (_EFFECTIVE_WIDTH_RATIO * width))
            for width in widths
        ]
    return [*coarse, Resolution(lambda values: values, 1)]


class SeasonalCycles:
    """Maps a sample's periods to (cycles, seasons). The last period ends a cycle."""

    def __init__(self, cycle: SeasonCycle, season_indices: Array) -> None:
        rotated = (season_indices - season_indices[-1] - 1) % cycle.size
        cycle_indices = np.r_[0, np.cumsum(np.diff(rotated) < 0)]
        self.cycle = cycle
        self.season_indices = season_indices
        self.shape = (cycle_indices[-1] + 1, cycle.size)
        self.flat_indices = cycle_indices * cycle.size + season_indices
        self._starts = np.flatnonzero(np.r_[True, np.diff(self.flat_indices) != 0])

    def compute_totals(self, values: Array) -> Array:
        totals = np.zeros((len(values), self.shape[0] * self.shape[1]))
        if len(self._starts) < len(self.flat_indices):
            values = np.add.reduceat(values, self._starts, axis=1)
        totals[:, self.flat_indices[self._starts]] = values
        return totals.reshape(len(values), *self.shape)


class SeasonalFactors(NamedTuple):
    """Full-sample factors, (series, seasons); leave-one-cycle-out, (series, cycles, seasons)."""

    full_sample: Array
    left_out: Array

    def multiply(self, other: SeasonalFactors) -> SeasonalFactors:
        return SeasonalFactors(self.full_sample * other.full_sample, self.left_out * other.left_out)


class SharedProfile(NamedTuple):
    """One resolution's prior: the panel's factors, the variance of the series' loadings on them,
    and the weights on the proportion of signal in the remainder.
    """

    factors: SeasonalFactors
    loading_variance: float
    signal: Array

    def without_left_out_factors(self) -> SharedProfile:
        return self._replace(
            factors=SeasonalFactors(self.factors.full_sample, self.factors.full_sample[:, None])
        )


class _SeasonalTotals:
    """Observed and expected totals at one resolution."""

    def __init__(self, observed: Array, expected: Array, resolution: Resolution) -> None:
        self.pool, self.df_proportion = resolution
        self.expected = expected
        self.totals = expected.sum(axis=1)
        self.cycle_observed = self.pool(observed)
        self.observed = self.cycle_observed.sum(axis=1)
        self.season_count = (self.totals > 0).sum(axis=1)
        self.residual_df = (expected > 0).sum(axis=(1, 2)) - self.season_count

    def compute_squares(self, target: Array) -> Array:
        """Return Pearson's sum of squares between the cycles of each season."""
        cycle_expected = self.pool(self.expected * target[:, None])
        ratio = self.observed / (cycle_expected.sum(axis=1) + _EPSILON)
        squares = (self.cycle_observed - cycle_expected * ratio[:, None]) ** 2 / (
            cycle_expected + _EPSILON
        )
        return squares.sum(axis=1) * (self.totals > 0)

    def estimate_dispersion(self, squares: Array) -> Array:
        return (squares.sum(axis=1) + _MIN_SUM_OF_SQUARES) / np.maximum(self.residual_df, 1)

    def _compute_outlier_pseudo_counts(self, expected: Array, squares: Array) -> Array:
        """Return pseudo-counts for seasons whose cycles disagree, as after a moving holiday."""
        season_dispersion = squares / np.maximum((self.expected > 0).sum(axis=1) - 1, 1)
        signal_to_noise = (self.observed - expected) ** 2 / (
            expected * season_dispersion + _EPSILON
        )
        is_noisy = (
            season_dispersion > _NOISY_DISPERSION_RATIO * self.estimate_dispersion(squares)[:, None]
        )
        return is_noisy * expected / np.maximum(signal_to_noise - 1, _MIN_EXCESS_SIGNAL_TO_NOISE)

    def _compute_f_ratio(self, target: Array, dispersion: Array) -> Array:
        """Return the ratio of the variance between seasons to that within them.

        A spike also raises its own expected count, and would look seasonal. So the ratio is capped
        by the estimate from cross-products of different cycles' residuals.
        """
        cycle_expected = self.pool(self.expected * target[:, None])
        expected = cycle_expected.sum(axis=1) + _EPSILON
        residuals = self.cycle_observed - cycle_expected
        pearson_terms = (self.observed - expected) ** 2 / expected * (self.totals > 0)
        squares = np.einsum("ibj,ibj->ij", residuals, residuals) / expected * (self.totals > 0)
        same_cycle_term = (
            pearson_terms * np.einsum("ibj,ibj->ij", cycle_expected, cycle_expected) / expected**2
        ).sum(axis=1)
        between = pearson_terms.sum(axis=1)
        cross_cycle_ratio = (between - same_cycle_term + _EPSILON) / np.maximum(
            squares.sum(axis=1) - same_cycle_term, _EPSILON
        )
        return np.minimum(
            between / np.maximum(self.season_count - 1, 1) / dispersion, cross_cycle_ratio.clip(0)
        )

    def compute_signal_loglikes(self, target: Array, dispersion: Array) -> Array:
        numerator_df = (
            np.maximum(self.season_count - 1, 0) * self.df_proportion * (self.residual_df > 0)
        )[:, None]
        denominator_df = np.maximum(self.residual_df * self.df_proportion, _MIN_DENOMINATOR_DF)[
            :, None
        ]
        scaled = (
            numerator_df
            / denominator_df
            * self._compute_f_ratio(target, dispersion)[:, None]
            * (1 - _SIGNAL_PROPORTIONS)
        )
        return numerator_df / 2 * np.log1p(-_SIGNAL_PROPORTIONS) - (
            numerator_df + denominator_df
        ) / 2 * np.log1p(scaled)

    def shrink_factors(
        self, target: SeasonalFactors, signal: Array, squares: Array
    ) -> SeasonalFactors:
        """Return observed over expected totals, with pseudo-counts that grow with the noise."""
        expected = self.pool(self.totals * target.full_sample)
        mean_expected = (expected * (self.totals > 0)).sum(axis=1) / np.maximum(
            self.season_count, 1
        )
        odds = np.where(
            self.residual_df > 0,
            (1 - signal) / np.maximum(signal, _MIN_SIGNAL_PROPORTION),
            _MAX_NOISE_ODDS,
        )
        # Between the rules for Poisson noise and for noise in proportion to the mean.
        pseudo_counts = odds[:, None] * np.sqrt(mean_expected[:, None] * expected)
        pseudo_counts = np.maximum(
            pseudo_counts, _MIN_PSEUDO_COUNT * np.minimum(target.full_sample, 1)
        )
        if self.df_proportion == 1:
            pseudo_counts = np.maximum(
                pseudo_counts, self._compute_outlier_pseudo_counts(expected, squares)
            )
        left_out_expected = self.pool((self.totals[:, None] - self.expected) * target.left_out)
        return SeasonalFactors(
            (self.observed + pseudo_counts) / (expected + pseudo_counts),
            (np.maximum(self.observed[:, None] - self.cycle_observed, 0) + pseudo_counts[:, None])
            / (np.maximum(left_out_expected, 0) + pseudo_counts[:, None]),
        )

    def compute_loading_score(
        self, target: Array, shared: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        """Return the score and information of a loading on the shared factors, at 1."""
        expected = self.pool(self.totals * target)
        pattern = shared - 1
        scale = self.df_proportion / dispersion
        residuals = self.observed - expected * shared
        weights = 2 * pattern / (1 + shared)
        return scale * (weights * residuals).sum(axis=1), scale * (
            weights * pattern * expected
        ).sum(1)


def _drop_outliers(observed: Array, expected: Array) -> None:
    """Zero, in place, a season's cycle that is far from its other cycles while those agree."""
    table = _SeasonalTotals(observed, expected, Resolution(lambda values: values, 1))
    squares = table.compute_squares(np.ones((1, observed.shape[2])))
    ratio = table.observed / (table.totals + _EPSILON)
    remaining_proportion = np.maximum(
        1 - expected / (table.totals + _EPSILON)[:, None], _MIN_REMAINING_PROPORTION
    )
    # Each cycle's contribution to its season's sum of squares.
    contributions = (observed - expected * ratio[:, None]) ** 2 / (
        expected * remaining_proportion + _EPSILON
    )
    thresholds = np.maximum(
        _OUTLIER_PROPORTION * squares,
        _OUTLIER_SCORE**2 * table.estimate_dispersion(squares)[:, None] * np.maximum(ratio, 1),
    )
    thresholds[(expected > 0).sum(axis=1) < _MIN_OUTLIER_CYCLES] = np.inf
    is_outlier = contributions > thresholds[:, None]
    observed[is_outlier] = expected[is_outlier] = 0


def _build_unit_factors(shape: tuple[int, ...]) -> SeasonalFactors:
    return SeasonalFactors(np.ones((shape[0], shape[2])), np.ones(shape))


def _estimate_panel_factors(
    observed: Array, expected: Array, cycle: SeasonCycle
) -> list[SeasonalFactors]:
    """Return each resolution's factors, weighted so that no large or noisy series dominates."""
    resolution_list = build_resolutions(cycle)
    target = _build_unit_factors((1, *observed.shape[1:]))
    finest = _SeasonalTotals(observed, expected, resolution_list[-1])
    dispersion = finest.estimate_dispersion(finest.compute_squares(target.full_sample))
    mean_expected = expected.sum(axis=(1, 2)) / np.maximum((expected > 0).sum(axis=(1, 2)), 1)
    weights = 1 / (np.maximum(dispersion, 1) + _PANEL_OVERDISPERSION * mean_expected)
    weights /= weights.mean()
    sums = [np.tensordot(weights, totals, 1)[None] for totals in (observed, expected)]
    factors = []
    for resolution in resolution_list:
        table = _SeasonalTotals(sums[0], sums[1], resolution)
        squares = table.compute_squares(target.full_sample)
        loglikes = table.compute_signal_loglikes(
            target.full_sample, table.estimate_dispersion(squares)
        )
        factors.append(
            table.shrink_factors(
                target, compute_posterior(loglikes, _BASE_PRIOR) @ _SIGNAL_PROPORTIONS, squares
            )
        )
        target = target.multiply(factors[-1])
    return factors


def _apply_loadings(shared: Array, loadings: Array) -> Array:
    loadings = loadings.reshape(-1, *[1] * (shared.ndim - 1))
    return np.maximum(1 + loadings * (shared - 1), np.minimum(shared, 1) ** 2)


def _estimate_loading_variance(score: Array, information: Array) -> float:
    """Return the maximum likelihood estimate on a grid."""
    grid = _LOADING_VARIANCE_GRID[:, None]
    loglikes = grid * score**2 / (1 + grid * information) - np.log1p(grid * information)
    return float(grid[loglikes.sum(axis=1).argmax(), 0])


def estimate_seasonal_factors(
    counts: Array, baseline: Array, cycles: SeasonalCycles, prior: list[SharedProfile] | None
) -> tuple[SeasonalFactors, list[SharedProfile]]:
    """Estimate the factors given the `baseline` means, which are 0 where a count is missing.

    If `prior` is None, it is estimated from these series.
    """
    cycle = cycles.cycle
    # In a shorter series the cycle is confounded with the level.
    observed_mask = baseline > 0
    spans = (
        len(cycles.season_indices)
        - observed_mask.argmax(axis=1)
        - observed_mask[:, ::-1].argmax(axis=1)
    )
    has_full_cycle = (spans >= cycle.periods)[:, None, None]
    observed = cycles.compute_totals(counts) * has_full_cycle
    expected = (
        cycles.compute_totals(baseline * compute_local_means(counts, baseline, cycle.periods, True))
        * has_full_cycle
    )
    if _MIN_OUTLIER_CYCLES <= cycles.shape[0] <= _MAX_OUTLIER_CYCLES:
        _drop_outliers(observed, expected)
    panel_factors = (
        _estimate_panel_factors(observed, expected, cycle)
        if prior is None
        else [profile.factors for profile in prior]
    )
    target = _build_unit_factors(observed.shape)
    profiles = []
    for k, (resolution, shared) in enumerate(
        zip(build_resolutions(cycle), panel_factors, strict=True)
    ):
        table = _SeasonalTotals(observed, expected, resolution)
        dispersion = table.estimate_dispersion(
            squares := table.compute_squares(target.full_sample * shared.full_sample)
        )
        score, information = table.compute_loading_score(
            target.full_sample, shared.full_sample, dispersion
        )
        variance = (
            prior[k].loading_variance if prior else _estimate_loading_variance(score, information)
        )
        loadings = np.clip(1 + score / (information + 1 / variance), 0, _MAX_LOADING)
        target = target.multiply(
            SeasonalFactors(*(_apply_loadings(factors, loadings) for factors in shared))
        )
        loglikes = table.compute_signal_loglikes(target.full_sample, dispersion)
        signal = prior[k].signal if prior else estimate_prior(loglikes, _BASE_PRIOR)
        target = target.multiply(
            table.shrink_factors(
                target, compute_posterior(loglikes, signal) @ _SIGNAL_PROPORTIONS, squares
            )
        )
        profiles.append(SharedProfile(shared, variance, signal))
    return target, profiles
