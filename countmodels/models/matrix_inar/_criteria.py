"""The likelihoods and the sum of squares of a matrix INAR, accumulated over blocks of periods."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from scipy import sparse, special

from countmodels._utils._typing import Array
from countmodels.estimation._count_scores import build_count_scores
from countmodels.models.matrix_inar._delaporte import Delaporte
from countmodels.models.matrix_inar._structures import MatrixStructure, PeriodBlock

_FISHER_DRAW_COUNT = 20
# Keeps the gamma shape finite at a dispersion of zero.
_MIN_DISPERSION = 1e-30


class _DerivativeAccumulator:
    """Sums each series' derivatives by parameter. `param_indices` is as in `MatrixStructure`."""

    def __init__(self, param_indices: Array, size: int) -> None:
        self._indices = np.where(param_indices < 0, size, param_indices)
        self._size = size + 1
        entries = (
            np.ones(param_indices.size),
            (self._indices.ravel(), np.arange(param_indices.size)),
        )
        self._summation_matrix = sparse.csr_array(entries, (size + 1, param_indices.size))

    def allocate_buffers(self) -> tuple[Array, Array]:
        """Return a zero score and a zero information over each series' terms."""
        shape = self._indices.shape
        return np.zeros(shape), np.zeros((*shape, shape[1]))

    def sum_vectors(self, values: Array) -> Array:
        """Sum `values` from shape (series, terms, ...) to (parameters, ...)."""
        return (self._summation_matrix @ values.reshape(-1, *values.shape[2:]))[:-1]

    def to_count_scores(self, values: Array) -> sparse.csr_array:
        """Scatter `values`, shape (series, terms, periods), to a row per period and series."""
        return build_count_scores(values.transpose(2, 0, 1), self._indices, self._size - 1)

    def sum_matrices(self, blocks: Array) -> Array:
        indices = self._indices
        size = self._size
        pairs = (indices[:, :, None] * size + indices[:, None]).ravel()
        return np.bincount(pairs, blocks.ravel(), size**2).reshape(size, size)[:-1, :-1]


class Criterion:
    """The Poisson log-likelihood without its constant; or, given a `variance`, a Gaussian one."""

    def __init__(
        self,
        structure: MatrixStructure,
        blocks: Callable[[], Iterator[PeriodBlock]],
        variance: float | None,
    ) -> None:
        self._structure = structure
        self._blocks = blocks
        self._variance = variance
        self._accumulator = _DerivativeAccumulator(structure.param_indices, structure.size)
        self._constant_information: Array | None = None

    def iter_means(self, params: Array) -> Iterator[tuple[PeriodBlock, Array]]:
        transposed = self._structure.build_matrix(params).T
        for block in self._blocks():
            innovation_means = self._structure.compute_innovation_means(
                params, block.exog, block.constant
            )
            yield block, block.previous @ transposed + innovation_means

    def loglike(self, params: Array) -> float:
        total = 0.0
        for block, means in self.iter_means(params):
            if self._variance is not None:
                total -= np.nansum((block.counts - means) ** 2) / (2 * self._variance)
                continue
            likelihood_mask = ~np.isnan(block.counts)
            if not means.min(where=likelihood_mask, initial=1) > 0:
                return -np.inf
            # Differences from the saturated fit avoid cancellation at large counts.
            total -= special.kl_div(block.counts, means).sum(where=likelihood_mask)
        return total

    def _compute_mean_derivatives(self, block: PeriodBlock, means: Array) -> tuple[Array, Array]:
        """Return the derivative of each term in its mean, and the inverse variances."""
        likelihood_mask = ~np.isnan(block.counts)
        variance = self._variance if self._variance else np.where(likelihood_mask, means, 1)
        precision = np.where(likelihood_mask, 1 / variance, 0)
        return np.where(likelihood_mask, block.counts - means, 0) * precision, precision

    def iter_scores(self, params: Array) -> Iterator[Array]:
        """Yield the scores of each block, shape (parameters, periods)."""
        for block, means in self.iter_means(params):
            yield self.compute_block_scores(
                params, block, self._compute_mean_derivatives(block, means)[0]
            )

    def iter_count_scores(self, params: Array) -> Iterator[sparse.csr_array]:
        """Yield the scores of each block, with a row for each period and series."""
        for block, means in self.iter_means(params):
            derivatives = self._compute_mean_derivatives(block, means)[0]
            design = self._structure.build_design(params, block)
            yield self._accumulator.to_count_scores(design * derivatives.T[:, None])

    def compute_block_scores(self, params: Array, block: PeriodBlock, derivatives: Array) -> Array:
        design = self._structure.build_design(params, block)
        design *= derivatives.T[:, None]
        return self._accumulator.sum_vectors(design)

    def _compute_derivatives(self, params: Array, is_observed: bool) -> tuple[Array, Array]:
        structure = self._structure
        accumulator = self._accumulator
        is_constant = self._variance is not None and not structure.is_bilinear
        information = self._constant_information if is_constant else None
        score, blocks = accumulator.allocate_buffers()
        cross_products: Array | float = 0.0
        for block, means in self.iter_means(params):
            derivatives, weights = self._compute_mean_derivatives(block, means)
            design = structure.build_design(params, block)
            score += (design @ derivatives.T[:, :, None])[:, :, 0]
            if information is not None:
                continue
            if is_observed and self._variance is None:
                weights = weights**2 * np.nan_to_num(block.counts)
            design *= np.sqrt(weights.T)[:, None]
            blocks += design @ design.swapaxes(1, 2)
            if is_observed and structure.is_bilinear:
                cross_products = cross_products + derivatives.T @ block.previous
        if information is None:
            information = accumulator.sum_matrices(blocks)
            self._constant_information = information if is_constant else None
        if is_observed and structure.is_bilinear:
            structure.subtract_curvature(information, np.asarray(cross_products))
        return accumulator.sum_vectors(score), information

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        return self._compute_derivatives(params, True)

    def expected_information(self, params: Array) -> Array:
        if self._constant_information is not None:
            return self._constant_information
        return self._compute_derivatives(params, False)[1]

    fisher_information = expected_information


class DelaporteCriterion:
    """The cells' log-likelihood under negative binomial innovations.

    Its parameters are the structure's, and then each cell's dispersion.
    """

    def __init__(
        self, structure: MatrixStructure, blocks: Callable[[], Iterator[PeriodBlock]]
    ) -> None:
        self._structure = structure
        self._blocks = blocks
        series_count = structure.layout.size
        param_indices = np.column_stack(
            [structure.param_indices, structure.size + np.arange(series_count)]
        )
        self._accumulator = _DerivativeAccumulator(param_indices, structure.size + series_count)
        # The terms that act through the survivors' mean, the innovation's mean and its dispersion.
        self._groups = (
            slice(structure.lag_term_count),
            slice(structure.lag_term_count, -1),
            slice(-1, None),
        )

    def _iter_distributions(self, params: Array) -> Iterator[tuple[PeriodBlock, Delaporte]]:
        structure = self._structure
        transposed = self._structure.build_matrix(params).T
        for block in self._blocks():
            innovation_means = structure.compute_innovation_means(
                params, block.exog, block.constant
            )
            yield (
                block,
                Delaporte(block.previous @ transposed, innovation_means, params[structure.size :]),
            )

    def _build_design(self, params: Array, block: PeriodBlock) -> Array:
        design = self._structure.build_design(params, block)
        return np.concatenate([design, np.ones_like(design[:, :1])], axis=1)

    def _compute_term_scores(self, design: Array, derivatives: Array) -> Array:
        """Return the scores, shape (series, terms, periods)."""
        group_scores = [
            design[:, group] * derivatives.T[k, :, None] for k, group in enumerate(self._groups)
        ]
        return np.concatenate(group_scores, axis=1)

    def loglike(self, params: Array) -> float:
        total = 0.0
        for block, distribution in self._iter_distributions(params):
            if distribution.survivors.min() < 0 or distribution.innovation_means.min() <= 0:
                return -np.inf
            total += distribution.logpmf(block.counts).sum(where=~np.isnan(block.counts))
        return total

    def _iter_term_scores(self, params: Array) -> Iterator[Array]:
        for block, distribution in self._iter_distributions(params):
            derivatives = distribution.compute_derivatives(block.counts)[0]
            yield self._compute_term_scores(self._build_design(params, block), derivatives)

    def iter_scores(self, params: Array) -> Iterator[Array]:
        """Yield the scores of each block, shape (parameters, periods)."""
        return map(self._accumulator.sum_vectors, self._iter_term_scores(params))

    def iter_count_scores(self, params: Array) -> Iterator[sparse.csr_array]:
        """Yield the scores of each block, with a row for each period and series."""
        return map(self._accumulator.to_count_scores, self._iter_term_scores(params))

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        score, blocks = self._accumulator.allocate_buffers()
        cross_products: Array | float = 0.0
        for block, distribution in self._iter_distributions(params):
            design = self._build_design(params, block)
            derivatives, weights = distribution.compute_derivatives(block.counts)
            score += self._compute_term_scores(design, derivatives).sum(axis=2)
            for k, group in enumerate(self._groups):
                blocks[:, group] += design[:, group] @ self._compute_term_scores(
                    design, weights[:, :, k]
                ).swapaxes(1, 2)
            if self._structure.is_bilinear:
                cross_products = cross_products + derivatives[..., 0].T @ block.previous
        information = self._accumulator.sum_matrices(blocks)
        if self._structure.is_bilinear:
            self._structure.subtract_curvature(information, np.asarray(cross_products))
        return self._accumulator.sum_vectors(score), information

    def _sum_outer_products(
        self, params: Array, get_counts: Callable[[PeriodBlock, Delaporte], Array]
    ) -> Array:
        _, blocks = self._accumulator.allocate_buffers()
        for block, distribution in self._iter_distributions(params):
            scores = self._compute_term_scores(
                self._build_design(params, block),
                distribution.compute_derivatives(get_counts(block, distribution))[0],
            )
            blocks += scores @ scores.swapaxes(1, 2)
        return self._accumulator.sum_matrices(blocks)

    def expected_information(self, params: Array) -> Array:
        """Estimate the information by the outer products of each observed count's score."""
        return self._sum_outer_products(params, lambda block, _: block.counts)

    def fisher_information(self, params: Array) -> Array:
        """Average the scores' outer products over seeded draws of each count given its past."""
        rng = np.random.default_rng(0)

        def draw_counts(block: PeriodBlock, distribution: Delaporte) -> Array:
            dispersion = np.maximum(distribution.dispersion, _MIN_DISPERSION)
            means = distribution.survivors + distribution.innovation_means * dispersion * rng.gamma(
                1 / dispersion
            )
            return np.where(np.isnan(block.counts), np.nan, rng.poisson(means))

        return (
            reduce(
                np.add,
                (self._sum_outer_products(params, draw_counts) for _ in range(_FISHER_DRAW_COUNT)),
            )
            / _FISHER_DRAW_COUNT
        )
