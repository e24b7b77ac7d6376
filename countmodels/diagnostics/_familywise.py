"""Family-wise error rate control for the statistics of many dependent series."""

from dataclasses import dataclass

import numpy as np

from countmodels._utils._typing import Array
from countmodels.diagnostics._outcomes import (
    compute_bootstrap_critical_value,
    compute_bootstrap_pvalue,
)

# A series with fewer observations than this is neither tested nor monitored.
MIN_OBSERVATIONS = 10
MIN_REPLICATIONS = 19
# The mean of fewer excesses than this is too noisy a scale.
_MIN_TAIL_SIZE = 20
_MIN_RELATIVE_SCALE = 0.02
_MIN_SCALE = 1e-12


def _compute_tail_scale(mean: Array, start: Array) -> Array:
    """Return the mean excess over `start`, bounded away from zero where replicates tie."""
    return np.maximum(mean - start, _MIN_RELATIVE_SCALE * start + _MIN_SCALE)


@dataclass(frozen=True)
class FamilyWiseTest:
    """A single-step test of the largest statistic, after each is put on the scale of its tail.

    The statistic of a sparse series has a long tail, and would otherwise use up all of alpha.
    A tail begins at `start`, and has a mean excess of `scale`. `max_scores` has each replicate's
    greatest score.
    """

    start: Array
    scale: Array
    max_scores: Array

    @classmethod
    def from_replicates(cls, replicates: Array) -> FamilyWiseTest:
        """Fit to `replicates`, shape (replicates, series).

        The tail is the top fifth, or a larger fraction if there are few replicates.
        """
        descending = -np.sort(-replicates, axis=0)
        replicate_count = len(replicates)
        tail_size = max(replicate_count // 5, min(replicate_count // 2, _MIN_TAIL_SIZE), 1)
        start, next_start = descending[np.minimum([tail_size, tail_size + 1], len(descending) - 1)]
        scale = _compute_tail_scale(descending[:tail_size].mean(axis=0), start)
        # Like the data, a replicate must be scored on a tail estimated without it.
        leave_one_out_scale = _compute_tail_scale(
            (descending[: tail_size + 1].sum(axis=0) - replicates) / tail_size, next_start
        )
        in_tail = replicates >= start
        scores = np.where(
            in_tail, (replicates - next_start) / leave_one_out_scale, (replicates - start) / scale
        )
        return cls(start, scale, scores.max(axis=1))

    def compute_scores(self, statistics: Array) -> Array:
        return (statistics - self.start) / self.scale

    def compute_pvalues(self, statistics: Array) -> Array:
        """Return p-values adjusted for the number of series."""
        return compute_bootstrap_pvalue(self.compute_scores(statistics), self.max_scores[:, None])

    def compute_critical_values(self, alpha: float) -> Array:
        score = compute_bootstrap_critical_value(self.max_scores, alpha)
        return np.maximum(self.start + self.scale * score, _MIN_SCALE)
