"""Ratios of observed to imputed totals, with a moderated cluster-robust covariance.

To first order, a log ratio is a weighted sum of the rows' relative errors. A block is the entities
of one cohort in one cluster. Each block has a working variance from a `ShockModel`, and a squared
score, whose expectation under that model is known. Their ratio rescales the working variance, with
a weight that grows with its Satterthwaite degrees of freedom. So many similar clusters give the
cluster-robust variance, and one treated cluster gives the variance that the untreated rows imply.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.models.panel.policy._baseline import Baseline
from countmodels.models.panel.policy._ratios import RatioEstimates
from countmodels.models.panel.policy._shocks import ShockModel, divide_or_zero

# The degrees of freedom of the working variance, in a panel with unlimited clusters.
_MAX_PRIOR_DF = 20
# The number of comparison blocks at which they have half the weight in its scale.
_CORRECTION_PRIOR_DF = 3
_MIN_SHOCK_SHARE = 0.5
# A block whose proportion of a variance is smaller than this is rounding error.
_MIN_VARIANCE_PROPORTION = 1e-12
_MAX_LEVERAGE = 1 - 1e-6


def _build_summation(codes: Array) -> sparse.csr_array:
    """Return the (groups, elements) matrix that sums the elements with the same code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _sum_groups(summation: sparse.csr_array, values: Array) -> Array:
    """Sum the second axis of (contrasts, elements, ...) by group."""
    contrast_count, element_count, *trailing_shape = values.shape
    sums = summation @ values.swapaxes(0, 1).reshape(element_count, -1)
    return np.asarray(sums).reshape(-1, contrast_count, *trailing_shape).swapaxes(0, 1)


class _BlockScores(NamedTuple):
    """Arrays of shape (contrasts, blocks).

    `scores` are centered within cohorts, each block taking its `shares` of the cohort's sum.
    """

    scores: Array
    variances: Array
    poisson_variances: Array
    shares: Array
    focal_mask: Array


@dataclass(frozen=True)
class ImputationSample:
    """Arrays of shape (entities, periods), and each entity's cohort and cluster code from 0.

    `counts` is 0 outside `treated_mask` and `untreated_mask`.
    """

    counts: Array
    treated_mask: Array
    untreated_mask: Array
    cohort_codes: Array
    cluster_codes: Array
    baseline: Baseline

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """The (cohort, cluster) codes of each block, and the block of each entity."""
        return np.unique(
            np.stack([self.cohort_codes, self.cluster_codes]), axis=1, return_inverse=True
        )

    @cached_property
    def _block_by_entity(self) -> sparse.csr_array:
        return _build_summation(self._blocks[1])

    @cached_property
    def _cohort_by_block(self) -> sparse.csr_array:
        return _build_summation(self._blocks[0][0])

    @cached_property
    def _cluster_by_block(self) -> sparse.csr_array:
        return _build_summation(self._blocks[0][1])

    @cached_property
    def _means(self) -> Array:
        return self.baseline.means * (self.treated_mask | self.untreated_mask)

    @cached_property
    def _cohort_residuals(self) -> Array:
        """The residuals when each cohort has its own ratio in each period."""
        summation = _build_summation(self.cohort_codes)
        ratios = divide_or_zero(summation @ self.counts, summation @ self._means)
        return self.counts - ratios[self.cohort_codes] * self._means

    @cached_property
    def _shock_model(self) -> ShockModel:
        means = self._means * self.untreated_mask
        return ShockModel.from_residuals(
            self._block_by_entity @ ((self.counts - means) * (means > 0)),
            self._block_by_entity @ means,
            is_centered=True,
            group_codes=np.sign(self._block_by_entity @ self.treated_mask.sum(axis=1)).astype(int),
        )

    def _sum_cohorts(self, values: Array) -> Array:
        """Return, for each block of (contrasts, blocks), the sum over its cohort."""
        return _sum_groups(self._cohort_by_block, values)[:, self._blocks[0][0]]

    def _moderate_variance(self, blocks: _BlockScores) -> tuple[Array, Array]:
        """Return the variance and the degrees of freedom of each contrast."""
        scores, variances, poisson_variances, shares, focal_mask = blocks
        total_variances = variances.sum(axis=1, keepdims=True)
        # Within a cohort, the scores' covariance is diag(variances) + shares x' + x shares'.
        x = self._sum_cohorts(variances) * shares / 2 - variances
        score_variances = variances + 2 * shares * x
        has_variance = variances > _MIN_VARIANCE_PROPORTION * total_variances
        informative_mask = (shares < _MAX_LEVERAGE) & (self._sum_cohorts(1.0 * has_variance) > 0)
        corrections = informative_mask * np.where(
            has_variance, divide_or_zero(variances, score_variances), 1
        )

        cluster_count = np.count_nonzero(self._cluster_by_block @ self._block_sizes)
        max_df = max(int(cluster_count) - 1, 1)
        # The Poisson part of the working variance is known, which raises its degrees of freedom.
        shock_shares = 1 - divide_or_zero(poisson_variances.sum(axis=1), total_variances[:, 0])
        df_factors = 1 / np.maximum(shock_shares, _MIN_SHOCK_SHARE) ** 2
        prior_df = 1 / (1 / _MAX_PRIOR_DF + 1 / max_df)
        # The comparison blocks correct the working variance of each contrast.
        comparison_mask = informative_mask & has_variance & ~focal_mask
        ratio_sums = (comparison_mask * divide_or_zero(scores**2, score_variances)).sum(axis=1)
        correction_df = _CORRECTION_PRIOR_DF * df_factors
        prior_scale = (ratio_sums + correction_df) / (comparison_mask.sum(axis=1) + correction_df)

        parts = []
        # A scale below 1 transfers only in part, since the focal blocks may vary more.
        focal_scale = np.maximum(prior_scale, np.sqrt(prior_scale))
        for group_mask, group_scale in [(focal_mask, focal_scale), (~focal_mask, prior_scale)]:
            factors = corrections * group_mask
            cluster_scores = _sum_groups(self._cluster_by_block, np.sqrt(factors) * scores)
            cluster_variances = _sum_groups(self._cluster_by_block, variances * (factors > 0))
            expectation = cluster_variances.sum(axis=1)
            share_squares, x_squares, products = (
                _sum_groups(self._cohort_by_block, factors * values)
                for values in (shares**2, x**2, shares * x)
            )
            half_variance = (factors**2 * variances * (variances + 4 * shares * x)).sum(axis=1)
            half_variance += 2 * (share_squares * x_squares + products**2).sum(axis=1)
            df = divide_or_zero(
                expectation**2, np.maximum(half_variance, (cluster_variances**2).sum(axis=1))
            )
            robust_scale = divide_or_zero((cluster_scores**2).sum(axis=1), expectation)
            working_variance = (variances * group_mask).sum(axis=1)
            # Blocks that are alone in their cohorts have no score.
            df *= divide_or_zero(expectation, working_variance)
            scale = (df * robust_scale + prior_df * group_scale) / (df + prior_df)
            parts.append((scale * working_variance, df + prior_df * df_factors))
        part_variances, part_df = np.swapaxes(parts, 0, 1)
        variance = part_variances.sum(axis=0)
        df = divide_or_zero(variance**2, (part_variances**2 / part_df).sum(axis=0))
        return variance, np.clip(df, prior_df, df_factors * max_df)

    @cached_property
    def _block_sizes(self) -> Array:
        return np.asarray(self._block_by_entity @ self._means.sum(axis=1))

    def _estimate_chunk(self, selections: Array) -> tuple[RatioEstimates, Array]:
        """Return the estimates, and the weights as (contrasts, cohorts, periods)."""
        means = self._means
        observed = (selections * self.counts).sum(axis=(1, 2))
        selected_means = selections * means
        fitted = selected_means.sum(axis=(1, 2))
        influence = self.baseline.compute_influence(selected_means)
        # For untreated rows, this is one Newton step of the regression that adds their indicator.
        leverage = divide_or_zero((influence * selected_means).sum(axis=(1, 2)), fitted)
        complement = np.where(leverage < _MAX_LEVERAGE, 1 - leverage, 0)
        expected = divide_or_zero(np.maximum(fitted - leverage * observed, 0), complement)
        row_weights = (selections - influence) * divide_or_zero(1, fitted * complement)[
            :, None, None
        ]
        ratios = np.where(fitted > 0, divide_or_zero(np.maximum(observed, 1), fitted), 1)
        row_ratios = np.where(selections & self.treated_mask, ratios[:, None, None], 1)

        weights = _sum_groups(self._block_by_entity, row_weights * means)
        block_means = _sum_groups(self._block_by_entity, row_ratios * means)
        entity_scores = (row_weights * self._cohort_residuals / row_ratios).sum(axis=2)
        magnitudes = np.abs(weights).sum(axis=2)
        selected_rows = _sum_groups(self._block_by_entity, 1.0 * selections.any(axis=2))
        focal_clusters = _sum_groups(self._cluster_by_block, selected_rows) > 0
        blocks = _BlockScores(
            _sum_groups(self._block_by_entity, entity_scores),
            self._shock_model.compute_variances(weights, block_means),
            divide_or_zero(weights**2, block_means).sum(axis=2),
            divide_or_zero(magnitudes, self._sum_cohorts(magnitudes)),
            focal_clusters[:, self._blocks[0][1]],
        )
        estimates = RatioEstimates(observed, expected, *self._moderate_variance(blocks))
        return estimates, _sum_groups(self._cohort_by_block, weights)

    def estimate_ratios(self, cells: Array, row_mask: Array) -> tuple[RatioEstimates, Array]:
        """Return the estimates and their correlation matrix.

        Each ratio is that of the rows in `row_mask` which its mask in `cells`, of shape (ratios,
        cohorts, periods), selects. Those rows are either all treated or all untreated.
        """
        estimates, weights = zip(
            *(
                self._estimate_chunk(cells[chunk][:, self.cohort_codes] & row_mask)
                for chunk in iter_chunks(len(cells), 8 * self.counts.size)
            ),
            strict=True,
        )
        shares = self._cohort_by_block.toarray() * self._block_sizes
        shares = divide_or_zero(shares, shares.sum(axis=1, keepdims=True))
        correlation = self._shock_model.pool_series(shares).compute_correlation(
            np.concatenate(weights), self._cohort_by_block @ (self._block_by_entity @ self._means)
        )
        return RatioEstimates(*map(np.concatenate, zip(*estimates, strict=True))), correlation
