"""Filters a chunk of series: the factors, then the smoothers, then the distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countmodels._cext.pooled.profiles import compute_local_means, filter_seasons
from countmodels._cext.pooled.smoothing import RUNNING, smooth
from countmodels._utils._typing import Array
from countmodels.data.calendar._seasons import SeasonCycle
from countmodels.data.long_table._design import SeriesChunk
from countmodels.estimation._covariance import Covariance
from countmodels.models.pooled import _distributions as distributions
from countmodels.models.pooled._effects import estimate_series_effects, estimate_shared_effects
from countmodels.models.pooled._grid import DRIFTS, SMOOTHERS
from countmodels.models.pooled._moments import MeanEquations
from countmodels.models.pooled._outliers import clip_outliers, estimate_outlier_factor
from countmodels.models.pooled._seasons import (
    SeasonalCycles,
    SharedProfile,
    estimate_seasonal_factors,
)
from countmodels.models.pooled._state import PooledPrior, States
from countmodels.models.pooled._weights import compute_posterior, estimate_prior

# With fewer counts, or none above zero, a series is refitted when more arrive.
_MIN_COUNTS_TO_FREEZE = 30
# Leading zeros are excluded if their probability is below this.
_MIN_LEADING_ZEROS_PROBABILITY = 0.01
# The initial dispersion uses local means over this window, and corrects for their variance.
_DISPERSION_WINDOW = 5
_DISPERSION_CORRECTION = _DISPERSION_WINDOW / (_DISPERSION_WINDOW - 1)
# The number of counts in the initial mean, and the minimum weight of the initial sums in periods.
_EARLY_PERIODS = 12
_PRIOR_PERIODS = 3
# The pseudo-count that keeps a series' mean positive.
_MEAN_PSEUDO_COUNT = 0.5
# The smallest effect by which a count is divided, to give its rate.
_MIN_RATE_EFFECT = 0.2
# The sizes of the kernels' state arrays.
_SMOOTHER_STATE_SIZE = 6
_DRIFT_STATE_SIZE = 2
_DRIFT_SUM_COUNT = 5


@dataclass(frozen=True)
class SeasonIndices:
    """The cycles, and each one's season indices over some periods. The first cycle may drift."""

    cycles: list[SeasonCycle]
    indices: list[Array]

    def __getitem__(self, periods: slice) -> SeasonIndices:
        return SeasonIndices(self.cycles, [indices[periods] for indices in self.indices])

    @property
    def lookahead(self) -> int:
        """The look-ahead, in periods, of a centred level."""
        return self.cycles[0].periods // 2 if self.cycles else 0

    def compute_factors(self, states: States, period_count: int) -> Array:
        """Return the product of the cycles' factors, shape (series, periods)."""
        factors = np.ones((len(states), period_count))
        start_index = 0
        for cycle, indices in zip(self.cycles, self.indices, strict=True):
            factors *= states.profiles[:, start_index + indices]
            start_index += cycle.size
        return factors


class FilteredBlock(NamedTuple):
    """`means` are the one-step ones, in single precision since there are so many."""

    states: States
    means: Array
    errors: dict[int, str]


def _find_start_indices(counts: Array) -> Array:
    """Return each series' start index, which excludes improbable leading zeros.

    Their probability is computed at the later proportion of zeros. `detect_leading_zeros` requires
    far stronger evidence, since it adds a term to a published model.
    """
    observed_mask = ~np.isnan(counts)
    positive_mask = counts > 0
    first_positive = positive_mask.argmax(axis=1)
    leading_count = (observed_mask & (np.arange(counts.shape[1]) < first_positive[:, None])).sum(
        axis=1
    )
    later_count = observed_mask.sum(axis=1) - leading_count - 1
    later_zero_count = later_count - (positive_mask.sum(axis=1) - 1)
    zero_probability = (later_zero_count + 1) / np.maximum(later_count + 2, 1)
    is_improbable = zero_probability**leading_count < _MIN_LEADING_ZEROS_PROBABILITY
    return np.where(is_improbable, first_positive, 0)


def _initialize_states(counts: Array, baseline: Array, season_count: int) -> dict[str, Array]:
    """Return the initial dynamic states. The initial dispersion comes from short windows."""
    series_count = len(counts)
    drift_count = DRIFTS.shape[1]
    observed_mask = baseline > 0
    smoothed_means = baseline * compute_local_means(counts, baseline, _DISPERSION_WINDOW, False)
    dispersion_index = (
        _DISPERSION_CORRECTION * ((counts - smoothed_means) ** 2).sum(axis=1) + 1
    ) / (smoothed_means.sum(axis=1) + 1)
    overall_mean = (counts.sum(axis=1) + _MEAN_PSEUDO_COUNT) / np.maximum(
        observed_mask.sum(axis=1), 1
    )
    early_mask = observed_mask & (np.cumsum(observed_mask, axis=1) <= _EARLY_PERIODS)
    early_mean = ((counts * early_mask).sum(axis=1) + _MEAN_PSEUDO_COUNT) / np.maximum(
        early_mask.sum(axis=1), 1
    )
    weight = _PRIOR_PERIODS * np.maximum(1, dispersion_index / overall_mean) * early_mean
    dispersion_index = np.where(
        dispersion_index > 1,
        1 + (dispersion_index - 1) * np.sqrt(early_mean / overall_mean),
        dispersion_index,
    )
    sums = {
        "squares": weight * dispersion_index,
        "means": weight,
        "mean_squares": weight * early_mean,
    }
    running = np.zeros((series_count, len(RUNNING)))
    drift_running = np.zeros((series_count, _DRIFT_SUM_COUNT))
    running[:, [RUNNING.index(name) for name in sums]] = np.column_stack(list(sums.values()))
    drift_running[:, 0] = sums["squares"]
    drift_running[:, 1] = sums["means"]
    smoothers = np.zeros((series_count, _SMOOTHER_STATE_SIZE, SMOOTHERS.shape[1]))
    drift_states = np.zeros((series_count, _DRIFT_STATE_SIZE, drift_count))
    smoothers[:, -1] = SMOOTHERS[-1]
    drift_states[:, -1] = DRIFTS[-1]
    return {
        "max_rate": np.ones(series_count),
        "drifts": np.zeros((series_count, season_count, drift_count + 1)),
        "drift_states": drift_states,
        "drift_running_sums": drift_running,
        "smoothers": smoothers,
        "running_sums": running,
        "distribution_loglikes": distributions.allocate_loglikes(series_count),
        "drift": np.zeros((series_count, season_count)),
    }


class _FilterPass:
    """Updates the drifts and smoothers from `start_index` on. Earlier periods only give levels."""

    def __init__(
        self, counts: Array, effects: Array, seasons: Array, season_indices: SeasonIndices
    ) -> None:
        self.counts = counts
        self.effects = effects
        self.seasons = seasons
        self.season_indices = season_indices
        self.filled_counts = np.nan_to_num(counts)

    def _update_drifts(
        self, states: States, periods: slice, start_index: int, padding: int
    ) -> Array:
        arrays = self.filled_counts, self.levels, self.seasons
        counts, levels, seasons = (
            np.pad(array[:, periods], [(0, 0), (0, padding)]) for array in arrays
        )
        season_indices = np.pad(self.season_indices.indices[0][periods], (0, padding)).astype(
            np.intp
        )
        dynamic_states = states.drifts, states.drift_states, states.drift_running_sums
        return filter_seasons(
            counts,
            levels,
            seasons,
            season_indices,
            start_index,
            self.season_indices.lookahead,
            DRIFTS,
            *dynamic_states,
        )

    def run(self, states: States, baseline: Array, start_index: int) -> Array:
        """Return the one-step means. `baseline` is the mean divided by the level."""
        seasons = self.seasons[:, start_index:]
        if self.season_indices.cycles:
            levels = compute_local_means(
                self.filled_counts, baseline, self.season_indices.cycles[0].periods, False
            )
            self.levels = self.effects * levels * (baseline > 0)
            seasons = self._update_drifts(states, slice(None), start_index, 0)
        counts = np.ascontiguousarray(self.counts[:, start_index:])
        effects = self.effects[:, start_index:]
        # An effect that explains a large count also allows a large forecast.
        rates = self.filled_counts[:, start_index:] / np.where(
            effects > 0, np.maximum(effects, _MIN_RATE_EFFECT), 1
        )
        np.maximum(states.max_rate, rates.max(axis=1), out=states.max_rate)
        return smooth(counts, effects * seasons, SMOOTHERS, states.smoothers, states.running_sums)

    def finalize_drift(self, states: States, prior: Array) -> None:
        """Set the current drift. The last levels are provisional, so they update only a copy."""
        if self.season_indices.cycles:
            provisional_states = states.copy()
            length = min(self.season_indices.lookahead, self.counts.shape[1])
            self._update_drifts(
                provisional_states, slice(-length, None), length, self.season_indices.lookahead
            )
            weights = compute_posterior(provisional_states.compute_drift_loglikes(), prior)
            states.drift[:] = np.einsum("ijk,ik->ij", provisional_states.drifts[..., :-1], weights)


def _estimate_profiles(
    counts: Array, baseline: Array, seasonal_cycles: list[SeasonalCycles], prior: PooledPrior | None
) -> tuple[Array, Array, list[list[SharedProfile]]]:
    """Return all cycles' factors, each period's leave-one-out product, and the shared profiles.

    `baseline` is multiplied in place by the full-sample factors.
    """
    profiles = [np.empty((len(counts), 0))]
    seasons = np.ones(counts.shape)
    shared_profiles = []
    for k, cycles in enumerate(seasonal_cycles):
        factors, cycle_profiles = estimate_seasonal_factors(
            counts, baseline, cycles, prior.profiles[k] if prior else None
        )
        baseline *= factors.full_sample[:, cycles.season_indices]
        seasons *= factors.left_out.reshape(len(counts), -1)[:, cycles.flat_indices]
        profiles.append(factors.full_sample)
        shared_profiles.append(cycle_profiles)
    return np.hstack(profiles), seasons, shared_profiles


def fit_block(
    block: SeriesChunk,
    season_indices: SeasonIndices,
    prior: PooledPrior | None,
    fixed_effects: Array | None = None,
    estimate_covariance: Callable[[MeanEquations], Covariance] | None = None,
) -> tuple[FilteredBlock, PooledPrior]:
    """Fit `block`. If `prior` is None, estimate it from these series, given any `fixed_effects`."""
    start = _find_start_indices(np.where(block.sizes > 0, block.counts, np.nan))
    counts = np.where(np.arange(block.counts.shape[1]) < start[:, None], np.nan, block.counts)
    outlier_inputs = counts, block.sizes, block.exog
    outlier_factor = prior.outlier_factor if prior else estimate_outlier_factor(*outlier_inputs)
    clipped_counts = clip_outliers(*outlier_inputs, outlier_factor)
    observed_mask = ~np.isnan(counts) & (block.sizes > 0)
    filled_counts = np.nan_to_num(clipped_counts)
    observation_counts = observed_mask.sum(axis=1)
    exposure = np.where(
        observation_counts,
        (block.sizes * observed_mask).sum(axis=1) / np.maximum(observation_counts, 1),
        1,
    )
    exposures = block.sizes / exposure[:, None]
    seasonal_cycles = [
        SeasonalCycles(cycle, indices)
        for cycle, indices in zip(season_indices.cycles, season_indices.indices, strict=True)
    ]
    regression_inputs = (
        filled_counts,
        exposures * observed_mask,
        block.exog,
        seasonal_cycles[0] if seasonal_cycles else None,
    )
    shared_effects, covariance = (
        (prior.effects, prior.covariance)
        if prior
        else estimate_shared_effects(*regression_inputs, estimate_covariance)
    )
    shared_effects = (
        shared_effects if fixed_effects is None else shared_effects._replace(mean=fixed_effects)
    )
    individual_effects = estimate_series_effects(*regression_inputs, shared_effects)
    effects = exposures * individual_effects.compute_factors(block.exog)
    baseline = effects * observed_mask
    profiles, seasons, shared_profiles = _estimate_profiles(
        filled_counts, baseline, seasonal_cycles, prior
    )
    states = States(
        start,
        exposure,
        *individual_effects,
        profiles,
        np.ones(len(counts)),
        np.ones(len(counts)),
        is_frozen=(observation_counts >= _MIN_COUNTS_TO_FREEZE) & filled_counts.any(axis=1),
        **_initialize_states(
            filled_counts, baseline, season_indices.cycles[0].size if season_indices.cycles else 0
        ),
    )
    filter_pass = _FilterPass(clipped_counts, effects, seasons, season_indices)
    means = filter_pass.run(states, baseline, 0)
    overall_mean = (filled_counts.sum(axis=1) + _MEAN_PSEUDO_COUNT) / np.maximum(
        observation_counts, 1
    )
    states.dispersion[:], states.reference_mean[:] = distributions.estimate_initial_dispersion(
        clipped_counts, means, overall_mean
    )
    distributions.add_loglikes(
        clipped_counts,
        means,
        states.dispersion_index,
        states.distribution_loglikes,
        distributions.BATCH_SIZE,
    )
    prior = prior or PooledPrior(
        shared_effects,
        shared_profiles,
        estimate_prior(states.compute_smoother_loglikes(), SMOOTHERS[-1]),
        estimate_prior(states.compute_drift_loglikes(), DRIFTS[-1]),
        distributions.estimate_marginal_weights(states.distribution_loglikes),
        outlier_factor,
        covariance,
    )
    filter_pass.finalize_drift(states, prior.drifts)
    return FilteredBlock(states, means.astype(np.float32), block.errors), prior


def advance_block(
    block: SeriesChunk,
    season_indices: SeasonIndices,
    start_index: int,
    series_starts: Array,
    states: States,
    prior: PooledPrior,
) -> FilteredBlock:
    """Filter the periods from `start_index` on. `series_starts` has each series' first column."""
    states = states.copy()
    counts = np.where(
        np.arange(block.counts.shape[1]) < series_starts[:, None], np.nan, block.counts
    )
    effects = block.sizes / states.exposure[:, None] * states.effects.compute_factors(block.exog)
    seasons = season_indices.compute_factors(states, counts.shape[1])
    previous_max = states.max_rate * effects.max(axis=1).clip(1)
    clipped_counts = clip_outliers(
        counts, block.sizes, block.exog, prior.outlier_factor, previous_max
    )
    filter_pass = _FilterPass(clipped_counts, effects, seasons, season_indices)
    means = filter_pass.run(states, effects * seasons * ~np.isnan(counts), start_index)
    distributions.add_loglikes(
        filter_pass.counts[:, start_index:].copy(),
        means,
        states.dispersion_index,
        states.distribution_loglikes,
        1,
    )
    filter_pass.finalize_drift(states, prior.drifts)
    return FilteredBlock(states, means.astype(np.float32), block.errors)
