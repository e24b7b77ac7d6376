"""Counts of successes in a known number of trials."""

import numpy as np

from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family


class BoundedFamily(Family):
    """`logits` preserve the precision that a mean loses near zero or near `trials`."""

    is_bounded = True
    is_quadratic = False
    trials: Array

    def __init__(
        self,
        mean: Array,
        *shapes: Array | float,
        trials: Array | float,
        logits: Array | None = None,
    ) -> None:
        if np.isinf(trials).any():
            raise TypeError("trials must be finite for a bounded family.")
        super().__init__(mean, *shapes)
        self.trials = np.broadcast_to(trials, np.shape(mean))
        self._logits = logits

    def __getitem__(self, rows: slice | Array) -> BoundedFamily:
        logits = None if self._logits is None else self._logits[rows]
        return type(self)(self.mean[rows], *self.shapes, trials=self.trials[rows], logits=logits)

    @property
    def success_probability(self) -> Array:
        return np.minimum(self.mean / np.maximum(self.trials, 1), 1)

    @property
    def var(self) -> Array:
        return self.scale * self.mean * (1 - self.success_probability)

    def logpmf(self, k: Array) -> Array:
        logits = () if self._logits is None else (self._logits,)
        shape, shapes, rows = self._build_kernel_inputs(k, self.mean, self.trials, *logits)
        return self.kernel().tabulate_logpmf(shapes, *rows).reshape(shape)
