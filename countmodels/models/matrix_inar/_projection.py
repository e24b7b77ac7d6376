"""The projection estimator: unrestricted least squares, projected onto the structured means."""

from collections.abc import Callable, Iterator

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import invert_positive_definite
from countmodels.models.matrix_inar._criteria import Criterion
from countmodels.models.matrix_inar._structures import MatrixStructure, PeriodBlock

# About the variance of a coefficient, which puts the distance on the scale of a likelihood.
_VARIANCE = 1e-4


class UnrestrictedFit:
    """Regresses each series on all lags, a constant and the covariates, in complete periods."""

    def __init__(
        self, structure: MatrixStructure, blocks: Callable[[], Iterator[PeriodBlock]]
    ) -> None:
        self._structure = structure
        self._blocks = blocks
        series_count = structure.layout.size
        self._lagged_count = series_count * len(structure.lags)
        gram = np.zeros((self._lagged_count + 1 + structure.covariate_count,) * 2)
        moments = np.zeros((len(gram), series_count))
        for regressors, counts in self._iter_complete_periods():
            gram += regressors.T @ regressors
            moments += regressors.T @ counts
        gram_inverse = invert_positive_definite(gram)
        if gram_inverse is None:
            raise InputError(
                f"estimator='proj' starts from {len(gram)} unrestricted coefficients per series, "
                "which the sample does not identify. Use estimator='iclse' or 'ml'."
            )
        self._inverse = gram_inverse
        self._coefficients = gram_inverse @ moments
        # Distance between coefficients is a sum of squares on rows of the identity matrix.
        identity_block = self._as_block(np.eye(len(gram)), self._coefficients)
        self.distance = Criterion(structure, lambda: iter([identity_block]), _VARIANCE)

    def _iter_complete_periods(self) -> Iterator[tuple[Array, Array]]:
        """Yield regressors and counts, zeroing incomplete periods to preserve row indices."""
        for block in self._blocks():
            if block.exog.shape[1] > 1 and block.exog.size:
                raise InputError(
                    "estimator='proj' requires covariates that all series share. Use "
                    "estimator='iclse'."
                )
            complete_mask = ~np.isnan(block.counts).any(axis=1, keepdims=True)
            regressors = np.column_stack([block.previous, block.constant, block.exog[:, 0]])
            yield np.where(complete_mask, regressors, 0), np.where(complete_mask, block.counts, 0)

    def _as_block(self, regressors: Array, counts: Array) -> PeriodBlock:
        previous, constant, exog = np.hsplit(
            regressors, [self._lagged_count, self._lagged_count + 1]
        )
        return PeriodBlock(counts, previous, constant[:, 0], exog[:, None])

    def iter_scores(self, params: Array) -> Iterator[Array]:
        """Yield each period's influence on the gradient of `distance`."""
        for regressors, counts in self._iter_complete_periods():
            residuals = counts - regressors @ self._coefficients
            block = self._as_block(regressors @ self._inverse, counts)
            yield self.distance.compute_block_scores(params, block, residuals / _VARIANCE)
