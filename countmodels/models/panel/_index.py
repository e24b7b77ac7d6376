"""The entity and period of each row of a panel, and the projection on their effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from countmodels._cext.panel import effects as kernel
from countmodels._utils._typing import Array

# The squared error of a projection, relative to the weighted sum of squares of its input.
_PROJECTION_TOLERANCE = 1e-22


@dataclass(frozen=True)
class PanelIndex:
    """The int32 codes of rows that are sorted by entity, and then by period.

    Period codes count calendar periods, so a gap skips a code. An entity or period may lack rows.
    """

    entity_codes: Array
    period_codes: Array
    entity_count: int
    period_count: int

    def __len__(self) -> int:
        return len(self.entity_codes)

    @cached_property
    def starts(self) -> Array:
        """The first row of each entity, and then the number of rows."""
        entities = np.arange(self.entity_count + 1, dtype=np.int32)
        return self.entity_codes.searchsorted(entities).astype(np.int64, copy=False)

    @property
    def flat_indices(self) -> Array:
        """Each row's index in a flattened (entities, periods) array. They are increasing."""
        return self.entity_codes * np.int64(self.period_count) + self.period_codes

    def select_rows(self, rows: Array | slice) -> PanelIndex:
        return replace(
            self, entity_codes=self.entity_codes[rows], period_codes=self.period_codes[rows]
        )

    def sum_by_entity(self, values: Array | None = None) -> Array:
        return np.bincount(self.entity_codes, values, self.entity_count)

    def sum_by_period(self, values: Array | None = None) -> Array:
        return np.bincount(self.period_codes, values, self.period_count)

    def to_wide(self, values: Array, fill_value: float = np.nan) -> Array:
        """Scatter `values`, (rows, ...), to (entities, periods, ...)."""
        shape = (self.entity_count, self.period_count, *values.shape[1:])
        wide = np.full(shape, fill_value, np.result_type(values, fill_value))
        wide[self.entity_codes, self.period_codes] = values
        return wide

    def find_lagged_rows(self, lag: int) -> Array:
        """Return the row of the same entity `lag` periods earlier, or -1. A lead is negative."""
        flat_indices = self.flat_indices
        rows = np.minimum(flat_indices.searchsorted(flat_indices - lag), len(self) - 1)
        is_match = (self.entity_codes[rows] == self.entity_codes) & (
            self.period_codes[rows] == self.period_codes - lag
        )
        return np.where(is_match, rows, -1)


class FixedEffects(NamedTuple):
    """The effect on entity i in period t is ``intercepts[i] + slopes[i] * t + periods[t]``."""

    intercepts: Array
    slopes: Array
    periods: Array

    def evaluate(self, entity_codes: Array, period_codes: Array) -> Array:
        trends = self.slopes[entity_codes] * period_codes
        return self.intercepts[entity_codes] + trends + self.periods[period_codes]


class EffectsProjection:
    """Weighted least squares on the absorbed effects, at a cost that is linear in the rows."""

    def __init__(
        self, index: PanelIndex, weights: Array, time_effects: bool, entity_trends: bool
    ) -> None:
        self._index = index
        self._weights = weights
        self._solver = kernel.EffectsSolver(
            weights,
            index.starts,
            index.period_codes,
            index.period_count,
            time_effects,
            entity_trends,
        )

    def solve(self, weighted_values: Array, sum_of_squares: float) -> FixedEffects:
        """Return the coefficients of values that are given times the weights.

        `sum_of_squares`, the values' typical weighted sum of squares, scales the tolerance.
        """
        tolerance = _PROJECTION_TOLERANCE * sum_of_squares
        return FixedEffects(*self._solver.solve(weighted_values, tolerance))

    def add_effects(self, values: Array, effects: FixedEffects, scale: float = 1) -> None:
        """Add `scale` times each row's effect to the contiguous `values`, in place."""
        kernel.add_effects(values, scale, self._index.starts, self._index.period_codes, *effects)

    def residualize(self, values: Array) -> FixedEffects:
        """Replace the contiguous `values` by their residuals, and return the coefficients."""
        weighted_values = self._weights * values
        effects = self.solve(weighted_values, weighted_values @ values)
        self.add_effects(values, effects, -1)
        return effects
