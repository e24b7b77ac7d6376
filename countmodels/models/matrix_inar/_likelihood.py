"""The likelihood of a matrix INAR: the product of its cells' probabilities, given the past.

With a copula that is a composite likelihood, since the joint one has no closed form.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks, validate_element_count
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._estimator import Likelihood
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.matrix_inar._criteria import Criterion, DelaporteCriterion
from countmodels.models.matrix_inar._delaporte import Delaporte
from countmodels.models.matrix_inar._innovations import MatrixInnovations
from countmodels.models.matrix_inar._sample import MatrixSample
from countmodels.models.matrix_inar._structures import MatrixStructure, PeriodBlock
from countmodels.process._absorbed_terms import find_absorbed_columns

# Blocks hold this many times fewer elements than a chunk, to stay in the processor's cache.
_BLOCK_SIZE_DIVISOR = 8
# The sum of squares is scaled by a variance of the largest count over this.
_VARIANCE_DIVISOR = 4


class MatrixLikelihood(Likelihood):
    def __init__(
        self,
        sample: MatrixSample,
        structure: MatrixStructure,
        innovations: MatrixInnovations,
        space: ParameterSpace,
    ) -> None:
        self.sample = sample
        self.structure = structure
        self.space = space
        self.innovations = innovations
        # The copula's parameters come after these, and do not enter the likelihood.
        self._size = innovations.shapes.stop

    @cached_property
    def absorbed_indices(self) -> list[int]:
        """The indices of the redundant coefficients, which a fit fixes at zero."""
        structure = self.structure
        columns = find_absorbed_columns(self.sample, range(structure.covariate_count))
        return [structure.layout.size + column for column in columns]

    def iter_blocks(self) -> Iterator[PeriodBlock]:
        sample = self.sample
        start_index = self.sample.hold_back
        counts = sample.counts[start_index:]
        exog = sample.panel.covariates.exog[start_index:]
        by_lag = [sample.history[start_index - lag : -lag] for lag in sample.lags]
        for rows in iter_chunks(
            len(counts), _BLOCK_SIZE_DIVISOR * self.structure.param_indices.size
        ):
            lagged = np.hstack([previous[rows] for previous in by_lag])
            lagged[np.isnan(lagged)] = 0
            yield PeriodBlock(counts[rows], lagged, np.ones(len(lagged)), exog[rows])

    def _iter_component_means(self, params: Array) -> Iterator[tuple[PeriodBlock, Array, Array]]:
        """Yield each block, with the means of its survivors and of its innovations."""
        transposed = self.structure.build_matrix(params).T
        for block in self.iter_blocks():
            innovation_means = self.structure.compute_innovation_means(
                params, block.exog, block.constant
            )
            yield block, block.previous @ transposed, innovation_means

    def compute_fitted_means(self, params: Array) -> tuple[Array, Array, Array]:
        """Return the counts after `hold_back`, their means, and their innovation means."""
        blocks = [
            (block.counts, survivors + innovation_means, innovation_means)
            for block, survivors, innovation_means in self._iter_component_means(params)
        ]
        counts, means, innovation_means = map(np.vstack, zip(*blocks, strict=True))
        return counts, means, innovation_means

    def build_distribution(self, params: Array) -> ConditionalDistribution:
        """Return every period's distribution, with a placeholder for those held back."""
        _, means, innovation_means = self.compute_fitted_means(params)
        padding = [(self.sample.hold_back, 0), (0, 0)]
        return self.innovations.build_distribution(
            params,
            np.pad(means - innovation_means, padding),
            np.pad(innovation_means, padding, constant_values=1),
        )

    def build_poisson_criterion(self) -> Criterion:
        return Criterion(self.structure, self.iter_blocks, None)

    def build_criterion(self) -> Criterion | DelaporteCriterion:
        if self.innovations.is_negbin:
            return DelaporteCriterion(self.structure, self.iter_blocks)
        return self.build_poisson_criterion()

    @cached_property
    def least_squares_criterion(self) -> Criterion:
        """Cached, so that standard errors reuse the cross-products. The variance is a scale."""
        variance = max(float(np.fmax.reduce(self.sample.counts, axis=None)) / _VARIANCE_DIVISOR, 1)
        return Criterion(self.structure, self.iter_blocks, variance)

    def compute_ssr(self, params: Array) -> float:
        block_means = self.build_poisson_criterion().iter_means(params)
        return float(sum(np.nansum((block.counts - means) ** 2) for block, means in block_means))

    def _compute_logpmf(
        self, params: Array, counts: Array, survivors: Array, innovation_means: Array
    ) -> Array:
        if not self.innovations.is_negbin:
            means = survivors + innovation_means
            return np.where(means < 0, -np.inf, Poisson(np.maximum(means, 0)).logpmf(counts))
        parameters = np.array(
            np.broadcast_arrays(
                survivors, innovation_means, self.innovations.get_dispersions(params)
            )
        )
        log_probabilities = Delaporte(*np.maximum(parameters, 0)).logpmf(counts)
        return np.where(parameters.min(axis=0) < 0, -np.inf, log_probabilities)

    @override
    def loglikeobs(self, params: Array) -> Array:
        """Return each period's term, which is -inf where a mean is negative."""
        terms = [np.zeros(self.sample.hold_back)]
        for block, survivors, innovation_means in self._iter_component_means(params):
            log_probabilities = self._compute_logpmf(
                params, block.counts, survivors, innovation_means
            )
            terms.append(log_probabilities.sum(axis=1, where=~np.isnan(block.counts)))
        return np.concatenate(terms)

    def _pad_copula_params(self, values: Array) -> Array:
        return np.pad(values, (0, len(self.space) - self._size))

    @override
    def score_obs(self, params: Array) -> Array:
        validate_element_count(len(self.sample.counts) * len(params), "The scores", "Use score().")
        scores = np.zeros((len(self.sample.counts), len(params)))
        blocks = list(self.build_criterion().iter_scores(params[: self._size]))
        scores[self.sample.hold_back :, : self._size] = np.hstack(blocks).T
        return np.where(self.space.free_mask, scores, 0)

    @override
    def score(self, params: Array) -> Array:
        score = self.build_criterion().score_and_information(params[: self._size])[0]
        return np.where(self.space.free_mask, self._pad_copula_params(score), 0)

    @override
    def hessian(self, params: Array) -> Array:
        if self.structure.has_log_link:
            # The criteria omit the link's second derivative, whose term has expectation zero.
            return np.nan_to_num(super().hessian(params))
        information = self.build_criterion().score_and_information(params[: self._size])[1]
        return np.where(
            np.outer(self.space.free_mask, self.space.free_mask),
            -self._pad_copula_params(information),
            0,
        )

    @override
    def information(self, params: Array) -> Array:
        return self._pad_copula_params(
            self.build_criterion().fisher_information(params[: self._size])
        )
