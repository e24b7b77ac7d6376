"""Fits a whole table, in chunks of series whose sizes never depend on `n_jobs`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, override

import numpy as np
from scipy import special

from countmodels._utils._parallel import ParallelOptions, limit_blas_threads
from countmodels._utils._typing import Array
from countmodels.data.long_table._design import SeriesChunk
from countmodels.data.long_table._read import validate_any_series_left
from countmodels.data.long_table._table import (
    SeriesTable,
    build_failure_table,
    concatenate_failures,
)
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.pooled._cov_options import CovarianceEstimator, CovarianceOptions
from countmodels.models.pooled._distributions import (
    compute_distribution_posterior,
    compute_distribution_prior,
    compute_full_loglikes,
)
from countmodels.models.pooled._filter import FilteredBlock, SeasonIndices, advance_block, fit_block
from countmodels.models.pooled._sample import PooledSample
from countmodels.models.pooled._state import PooledPrior, States
from countmodels.models.pooled._weights import compute_posterior
from countmodels.process._estimates import Estimates

# The element count of the subsample from which the prior is estimated.
_PRIOR_SAMPLE_ELEMENTS = 1_000_000
_MAX_PRIOR_SERIES = 3000


@dataclass(eq=False)
class PooledFit(Estimates):
    """`means` are the one-step ones, as (series, periods)."""

    sample: PooledSample
    prior: PooledPrior
    states: States
    means: Array
    use_t: bool = False

    @property
    def table(self) -> SeriesTable:
        return self.sample.table

    @property
    @override
    def space(self) -> ParameterSpace:
        return self.sample.space

    @cached_property
    def nobs(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.means)))

    @property
    @override
    def df_resid(self) -> int:
        return self.nobs - len(self.params)

    @property
    @override
    def params(self) -> Array:
        return np.r_[self.prior.effects.mean, self.prior.distribution_weights]

    @cached_property
    @override
    def cov(self) -> Array:
        """The covariance of `params`; NaN for the prior weights and unidentified coefficients."""
        matrix = np.full((len(self.params),) * 2, np.nan)
        if self.prior.covariance:
            identified = np.ix_(*[np.flatnonzero(self.prior.effects.identified)] * 2)
            matrix[identified] = self.prior.covariance.matrix[identified]
        return matrix

    @property
    @override
    def param_df(self) -> Array | None:
        covariance = self.prior.covariance
        if covariance is None or covariance.df is None:
            return None
        df = np.where(self.prior.effects.identified, covariance.df, np.nan)
        return np.r_[df, np.full(len(self.prior.distribution_weights), np.nan)]

    def compute_smoother_weights(self, series: slice | Array = slice(None)) -> Array:
        return compute_posterior(
            self.states[series].compute_smoother_loglikes(), self.prior.smoothers
        )

    def compute_distribution_weights(self, series: slice | Array = slice(None)) -> Array:
        return compute_distribution_posterior(
            self.states.distribution_loglikes[series], self.prior.distribution_weights
        )

    def select_series(self, series: Array) -> PooledFit:
        sample = replace(self.sample, table=self.table.select_series(series))
        return PooledFit(sample, self.prior, self.states[series], self.means[series])

    @cached_property
    def loglikes(self) -> Array:
        """Each series' log-likelihood given its one-step means, marginal over distributions."""
        series_loglikes = np.empty(len(self.table))
        prior = compute_distribution_prior(self.prior.distribution_weights)
        for chunk in self.sample.split_into_chunks(
            np.arange(len(series_loglikes)), self.means.shape[1]
        ):
            counts = np.ascontiguousarray(self.table.counts[chunk])
            dispersion = self.states[chunk].dispersion_index
            loglikes = compute_full_loglikes(counts, self.means[chunk].astype(float), dispersion)
            series_loglikes[chunk] = special.logsumexp(loglikes, axis=1, b=prior)
        return series_loglikes


class _FitBuilder:
    """Collects the results of the chunks as they finish."""

    def __init__(self, sample: PooledSample, template: States) -> None:
        self.sample = sample
        self.states = template.allocate(len(sample.table))
        self.means = np.full(sample.table.counts.shape, np.nan, np.float32)
        self.errors: dict[int, str] = {}

    def add_chunk(self, series: Array, filtered: FilteredBlock) -> None:
        self.states[series] = filtered.states
        self.means[series, -filtered.means.shape[-1] :] = filtered.means
        self.errors |= {int(series[k]): message for k, message in filtered.errors.items()}

    def build_fit(
        self, prior: PooledPrior, stage: str, retained_indices: Array | None = None
    ) -> PooledFit:
        """Build the fit. Series with errors are excluded, unless they are in `retained_indices`."""
        labels = self.sample.table.labels
        for k in np.flatnonzero(self.states.get_running_sum("seen") == 0).tolist():
            self.errors.setdefault(k, "The series has no observed count with positive exposure.")
        failures = concatenate_failures(
            self.sample.failures, build_failure_table(labels, self.errors, stage)
        )
        fit = PooledFit(replace(self.sample, failures=failures), prior, self.states, self.means)
        failed_indices = np.setdiff1d(
            list(self.errors), [] if retained_indices is None else retained_indices
        )
        validate_any_series_left(len(labels) - len(failed_indices), failures)
        return (
            fit.select_series(np.setdiff1d(np.arange(len(labels)), failed_indices))
            if len(failed_indices)
            else fit
        )


def _fit_chunk(
    season_indices: SeasonIndices, prior: PooledPrior, block: SeriesChunk
) -> FilteredBlock:
    return fit_block(block, season_indices, prior)[0]


def _fit_chunks(
    builder: _FitBuilder, series: Array, prior: PooledPrior, workers: ParallelOptions
) -> None:
    sample = builder.sample
    chunks = sample.split_into_chunks(series, len(sample.table.time))
    task = partial(_fit_chunk, sample.build_season_indices(), prior)
    for chunk, filtered in zip(
        chunks, workers.iter_results(task, chunks, sample.build_filter_chunk), strict=True
    ):
        builder.add_chunk(chunk, filtered)


def _drop_left_out_factors(prior: PooledPrior) -> PooledPrior:
    """Drop the panel's leave-one-cycle-out factors, which apply only to the fitted periods."""
    profiles = [
        [profile.without_left_out_factors() for profile in cycle_profiles]
        for cycle_profiles in prior.profiles
    ]
    return prior._replace(profiles=profiles)


def estimate_pooled(
    sample: PooledSample,
    workers: ParallelOptions,
    fixed_params: Array | None = None,
    cov_options: CovarianceOptions | None = None,
) -> PooledFit:
    """Estimate the prior from evenly spaced series, or fix it at `fixed_params`, and fit all.

    Without `cov_options` the coefficients have no covariance.
    """
    series_count, period_count = sample.table.counts.shape
    subsample_size = min(
        sample.count_series_per_chunk(_PRIOR_SAMPLE_ELEMENTS, period_count, _MAX_PRIOR_SERIES),
        series_count,
    )
    subsample = np.arange(subsample_size) * series_count // subsample_size
    covariate_count = len(sample.design.names)
    fixed_effects = None if fixed_params is None else fixed_params[:covariate_count]
    with limit_blas_threads():
        filtered, prior = fit_block(
            sample.build_filter_chunk(subsample),
            sample.build_season_indices(),
            None,
            fixed_effects,
            CovarianceEstimator(sample, subsample, cov_options) if cov_options else None,
        )
    prior = (
        prior
        if fixed_params is None
        else prior._replace(distribution_weights=fixed_params[covariate_count:])
    )
    builder = _FitBuilder(sample, filtered.states)
    builder.add_chunk(subsample, filtered)
    _fit_chunks(builder, np.setdiff1d(np.arange(series_count), subsample), prior, workers)
    return builder.build_fit(_drop_left_out_factors(prior), "fit")


def refilter(fit: PooledFit, sample: PooledSample, workers: ParallelOptions) -> PooledFit:
    """Fit every series of `sample`, whose past may differ from that of `fit`, under its prior."""
    builder = _FitBuilder(sample, fit.states)
    _fit_chunks(builder, np.arange(len(sample.table)), fit.prior, workers)
    return builder.build_fit(fit.prior, "fit")


class _Continuation(NamedTuple):
    block: SeriesChunk
    start_indices: Array
    states: States


def _advance_chunk(
    season_indices: SeasonIndices, start_index: int, prior: PooledPrior, continuation: _Continuation
) -> FilteredBlock:
    return advance_block(
        continuation.block,
        season_indices,
        start_index,
        continuation.start_indices,
        continuation.states,
        prior,
    )


def _advance_chunks(
    fit: PooledFit,
    sample: PooledSample,
    chunks: list[Array],
    indices: Array,
    workers: ParallelOptions,
) -> Iterator[FilteredBlock]:
    season_indices = sample.build_season_indices()
    fitted_length = len(fit.table.time)
    start_index = max(fitted_length - 2 * season_indices.lookahead - sample.design.max_lag, 0)

    def build_continuation(chunk: Array) -> _Continuation:
        states = fit.states[indices[chunk]]
        return _Continuation(
            sample.build_filter_chunk(chunk, start_index), states.start_index - start_index, states
        )

    task = partial(
        _advance_chunk, season_indices[start_index:], fitted_length - start_index, fit.prior
    )
    return workers.iter_results(task, chunks, build_continuation)


def update_fit(fit: PooledFit, sample: PooledSample, workers: ParallelOptions) -> PooledFit:
    """Update `fit` under its prior to `sample`, which extends it. Refit new and short series."""
    indices = fit.table.labels.get_indexer(sample.table.labels)
    fitted_length = len(fit.table.time)
    builder = _FitBuilder(sample, fit.states)
    existing_indices = np.flatnonzero(indices >= 0)
    # The states have skipped the last counts if those lacked their leads.
    frozen_mask = (indices >= 0) & fit.states.is_frozen[indices] & (not sample.design.max_lead)
    builder.means[existing_indices, :fitted_length] = fit.means[indices[existing_indices]]
    _fit_chunks(builder, np.flatnonzero(~frozen_mask), fit.prior, workers)
    # A short series whose new rows are invalid keeps its previous state.
    frozen_mask[np.intersect1d(existing_indices, list(builder.errors)).astype(int)] = True
    builder.means[np.flatnonzero(frozen_mask), :fitted_length] = fit.means[indices[frozen_mask]]
    period_count = (
        len(sample.table.time) - fitted_length + 2 * sample.build_season_indices().lookahead
    )
    chunks = sample.split_into_chunks(np.flatnonzero(frozen_mask), period_count)
    for chunk, filtered in zip(
        chunks, _advance_chunks(fit, sample, chunks, indices, workers), strict=True
    ):
        builder.add_chunk(chunk, filtered)
    return builder.build_fit(fit.prior, "append", existing_indices)
