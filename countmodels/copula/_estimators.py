"""Three estimators of a Gaussian copula, given each count's latent interval.

Each solves an estimating equation, and gives its derivative in the marginal distributions, so that
standard errors can allow for their estimation.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels.copula._latent import LatentIntervals
from countmodels.copula._rectangle import is_definite
from countmodels.copula._structures import CorrelationStructure

# Sampling errors cancel across periods, so estimation needs few points in each.
_ESTIMATION_POINT_COUNT = 256
_MAX_FINITE_DIFFERENCE_PARAMS = 15
_FINITE_DIFFERENCE_STEP = 1e-5
# Thresholds on the mean variance within the latent intervals. Narrower intervals need no sampling,
# and no finite-difference information, respectively.
_MIN_VARIANCE_FOR_SAMPLING = 1e-3
_MIN_VARIANCE_FOR_FINITE_DIFFERENCES = 0.05
# Each period's numerical error is at most this times the square of that variance.
_SLACK_FACTOR = 1e-2
# Correlations shrink by this factor until their matrix is positive definite.
_SHRINKAGE_FACTOR = 0.98
_MIN_SUM_OF_SQUARES = 1e-300


class _LikelihoodTerms(NamedTuple):
    """Log-likelihood terms, gradients and negative Hessians (possibly shared) of some periods."""

    rows: Array | slice
    loglikes: Array
    gradient: Array
    neg_hessian: Array


class CopulaEstimator(ABC):
    def __init__(self, intervals: LatentIntervals, structure: CorrelationStructure) -> None:
        self.intervals = intervals
        self.structure = structure

    @abstractmethod
    def equations(self, params: Array) -> tuple[Array, Array]:
        """Return each period's term (periods, k), and the negative derivative of their sum."""

    @abstractmethod
    def response(self, params: Array, rows: slice) -> Array:
        """Return the derivative of each period's term in each latent value, (rows, series, k)."""

    def shift(self, limit_derivatives: Array) -> Array:
        """Return the derivative of each latent value, given those of its interval's limits."""
        return self.intervals.compute_midpoint_shift(limit_derivatives)


class AdjustedEstimator(CopulaEstimator):
    """The correlations of the midpoint scores, averaged over entries that share a parameter."""

    def __init__(self, intervals: LatentIntervals, structure: CorrelationStructure) -> None:
        super().__init__(intervals, structure)
        self._scores = intervals.midpoints
        observed_mask = intervals.observed_mask.astype(float)
        # Entry (i, j) sums series i's squares over the periods in which j is observed too.
        squares = np.maximum((self._scores**2).T @ observed_mask, _MIN_SUM_OF_SQUARES)
        self._corr = self._scores.T @ self._scores / np.sqrt(squares) / np.sqrt(squares.T)
        param_indices = structure.param_indices
        weights = 1 / np.bincount(param_indices[param_indices >= 0])[param_indices]
        self._products = structure.arrange_by_param(weights / np.sqrt(squares) / np.sqrt(squares.T))
        self._squares = structure.arrange_by_param(weights * self._corr / squares)

    def estimate(self) -> Array:
        params = np.clip(
            self.structure.average(self._corr), self.structure.lower, self.structure.upper
        )
        # Pairs with different missing values need not give a positive definite matrix.
        while not is_definite(self.structure.matrix(params)):
            params = params * _SHRINKAGE_FACTOR
        return params

    def response(self, params: Array, rows: slice) -> Array:
        scores = self._scores[rows]
        observed_mask = self.intervals.observed_mask[rows]
        shape = (*scores.shape, len(params))
        squares = (self._squares @ observed_mask.T.astype(float)).T.reshape(shape)
        return 2 * ((self._products @ scores.T).T.reshape(shape) - scores[..., None] * squares)

    def equations(self, params: Array) -> tuple[Array, Array]:
        # The terms are quadratic in the scores.
        terms = [
            np.einsum("ti,tik->tk", self._scores[rows], self.response(params, rows)) / 2
            for rows in self.intervals.iter_row_chunks(len(params))
        ]
        return np.concatenate(terms), np.eye(len(params))


class CopulaLikelihood(CopulaEstimator):
    """The joint log-likelihood minus the marginal ones, for `maximize_projected_newton`."""

    # The largest decrease in the objective that numerical error alone may cause.
    slack = 0.0
    _cached_params: Array | None = None

    @abstractmethod
    def _iter_terms(self, corr: Array, rows: slice) -> Iterator[_LikelihoodTerms]: ...

    def _iter_all_terms(self, params: Array) -> Iterator[_LikelihoodTerms]:
        corr = self.structure.matrix(params)
        for rows in self.intervals.iter_row_chunks():
            yield from self._iter_terms(corr, rows)

    def _evaluate(self, params: Array, with_curvature: bool = True) -> tuple[float, Array, Array]:
        value = 0.0
        curvature = np.zeros((2, len(params), len(params)))
        scores = np.zeros((len(self.intervals.observed_mask), len(params)))
        for rows, loglikes, gradient, neg_hessian in self._iter_all_terms(params):
            value += loglikes.sum()
            scores[rows] = self.structure.scores(params, gradient, neg_hessian)
            if with_curvature:
                curvature += self.structure.curvature(params, gradient, neg_hessian)
        return value, scores, curvature

    def _evaluate_cached(self, params: Array) -> tuple[float, Array, Array]:
        if self._cached_params is None or not np.array_equal(params, self._cached_params):
            self._cached_result = self._evaluate(params)
            self._cached_params = params.copy()
        return self._cached_result

    def loglike(self, params: Array) -> float:
        return (
            self._evaluate_cached(params)[0]
            if is_definite(self.structure.matrix(params))
            else -np.inf
        )

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        _, scores, curvature = self._evaluate_cached(params)
        return scores.sum(axis=0), curvature[0]

    def expected_information(self, params: Array) -> Array:
        return self._evaluate_cached(params)[2][1]

    def equations(self, params: Array) -> tuple[Array, Array]:
        return self._evaluate_cached(params)[1], self.score_and_information(params)[1]

    def response(self, params: Array, rows: slice) -> Array:
        derivatives = self.structure.compute_sparse_derivatives(params)
        observed_mask = self.intervals.observed_mask
        row_indices = np.arange(len(observed_mask))
        result = np.empty((*observed_mask[rows].shape, len(params)))
        for term_rows, _, gradient, neg_hessian in self._iter_terms(
            self.structure.matrix(params), rows
        ):
            gradient_changes = (derivatives @ gradient.T).T.reshape(*gradient.shape, len(params))
            result[row_indices[term_rows] - row_indices[rows][0]] = neg_hessian @ gradient_changes
        return result


class MidpointLikelihood(CopulaLikelihood):
    """The copula's density at the middle of each rectangle."""

    def _iter_terms(self, corr: Array, rows: slice) -> Iterator[_LikelihoodTerms]:
        observed_mask = self.intervals.observed_mask[rows]
        patterns = observed_mask[:1]
        labels = np.zeros(len(observed_mask), np.intp)
        if not observed_mask.all():
            patterns, labels = np.unique(observed_mask, axis=0, return_inverse=True)
        for label, pattern in enumerate(patterns):
            term_rows = rows.start + np.flatnonzero(labels.ravel() == label)
            observed_block = np.ix_(pattern, pattern)
            neg_hessian = np.zeros_like(corr)
            neg_hessian[observed_block] = np.linalg.inv(corr[observed_block])
            scores = self.intervals.midpoints[term_rows]
            gradient = scores @ neg_hessian
            loglikes = (scores * (scores - gradient)).sum(axis=1) - np.linalg.slogdet(
                corr[observed_block]
            )[1]
            yield _LikelihoodTerms(term_rows, loglikes / 2, gradient, neg_hessian[None])

    def _iter_all_terms(self, params: Array) -> Iterator[_LikelihoodTerms]:
        return self._iter_terms(self.structure.matrix(params), slice(0, None))


class ExactLikelihood(CopulaLikelihood):
    """The rectangles' probabilities. `plan` selects the rows that use quasi-Monte Carlo."""

    def __init__(self, intervals: LatentIntervals, structure: CorrelationStructure) -> None:
        super().__init__(intervals, structure)
        self._sampled_mask = np.zeros(len(intervals.observed_mask), np.uint8)
        self._mean_interval_variance = intervals.moments[2][intervals.observed_mask].mean()
        self.slack = _SLACK_FACTOR * self._mean_interval_variance**2 * len(self._sampled_mask)
        self._cached_rectangles: tuple[Array, range, tuple[Array, Array, Array, Array]] | None = (
            None
        )

    def _evaluate_without_sampling(
        self, corr: Array, rows: slice
    ) -> tuple[Array, Array, Array, Array]:
        """Cache the last result, since `plan`, the score and `response` all need it."""
        row_range = range(len(self._sampled_mask))[rows]
        cached = self._cached_rectangles
        if cached is None or cached[1] != row_range or not np.array_equal(cached[0], corr):
            result = self.intervals.evaluate_rectangles(corr, rows, with_derivatives=True, points=0)
            cached = (corr, row_range, result)
            self._cached_rectangles = cached
        return cached[2]

    def plan(self, params: Array) -> bool:
        """Fix each row's method, so that the score is smooth. True if any row is sampled."""
        if self._mean_interval_variance > _MIN_VARIANCE_FOR_SAMPLING:
            corr = self.structure.matrix(params)
            chunks = self.intervals.iter_row_chunks()
            self._sampled_mask = np.concatenate(
                [self._evaluate_without_sampling(corr, rows)[3] for rows in chunks]
            )
        if self._sampled_mask.any():
            self._cached_params = None
        return bool(self._sampled_mask.any())

    def _iter_terms(self, corr: Array, rows: slice) -> Iterator[_LikelihoodTerms]:
        if self._sampled_mask[rows].any():
            options = {
                "with_derivatives": True,
                "points": _ESTIMATION_POINT_COUNT,
                "sampled": self._sampled_mask[rows],
            }
            yield _LikelihoodTerms(
                rows, *self.intervals.evaluate_rectangles(corr, rows, **options)[:3]
            )
        else:
            yield _LikelihoodTerms(rows, *self._evaluate_without_sampling(corr, rows)[:3])

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        score, information = super().score_and_information(params)
        if (
            self._mean_interval_variance < _MIN_VARIANCE_FOR_FINITE_DIFFERENCES
            or len(params) > _MAX_FINITE_DIFFERENCE_PARAMS
        ):
            return score, information
        # With wide intervals the sites depend on the correlations, so use finite differences.
        columns = []
        for index, value in enumerate(params):
            step = -_FINITE_DIFFERENCE_STEP if value > 0 else _FINITE_DIFFERENCE_STEP
            perturbed_scores = self._evaluate(params + step * np.eye(len(params))[index], False)[1]
            columns.append((score - perturbed_scores.sum(axis=0)) / step)
        return score, (np.array(columns) + np.array(columns).T) / 2

    def shift(self, limit_derivatives: Array) -> Array:
        return self.intervals.compute_site_shift(limit_derivatives)


ESTIMATORS: dict[str, type[CopulaEstimator]] = {
    "exact": ExactLikelihood,
    "midpoint": MidpointLikelihood,
    "adjusted": AdjustedEstimator,
}
