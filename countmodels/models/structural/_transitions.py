"""Gradual steps: the effect of a formula's `step()` may build up over a window of periods."""

import re

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data._panel import Panel

_STEP_PATTERN = re.compile(r"step\([^()]*\)")
# The candidate numbers of periods before and after a step's date in which its effect is partial.
_LEADS = (1, 2, 4, 7, 14)
_LENGTHS = (1, 2, 3, 5, 7, 10, 14, 21, 30, 45)
# A longer window would take a drifting level for an effect. Each side lasts at most this many days,
# or the second number of periods if that is more.
_MAX_LEAD = (14, 2)
_MAX_LENGTH = (91, 7)
# A window leaves at least this many times its length on each side of the date.
_MIN_MARGIN_RATIO = 3
# In mid-window, the standard deviation of the departure from a straight line, per unit of effect.
_SHAPE_STD = 0.12


def compute_step_weights(rows: Array, onset: int, lead: float, length: float) -> Array:
    """Return the proportion of a step's long-run effect that applies in each of `rows`."""
    return np.clip((rows - onset + lead + 1) / (lead + length + 1), 0, 1)


class StepTransitions:
    """Each step has two parameters, its window's lead and length. Both are 0 if it is abrupt."""

    def __init__(self, panel: Panel) -> None:
        design = panel.design
        self.terms = [term for term in design.terms if _STEP_PATTERN.fullmatch(term)]
        self.columns = [design.terms[term][0] for term in self.terms]
        self.names = [f"{side}[{term}]" for term in self.terms for side in ("lead", "length")]
        self._period_days = panel.time.period_days or np.inf
        self.onsets: list[int] = []
        if self.terms:
            exog = panel.covariates.exog if panel.has_data else design.evaluate(panel.records)
            self.onsets = exog[:, 0, self.columns].argmax(axis=0).tolist()

    def apply(self, windows: Array, design: Array, first_row: int) -> Array:
        """Return `design`, whose first column is the intercept, with gradual steps."""
        design = design.copy()
        rows = np.arange(first_row, first_row + len(design))
        for column, onset, window in zip(
            self.columns, self.onsets, windows.reshape(-1, 2), strict=True
        ):
            if onset and window.any():
                design[:, 1 + column] = compute_step_weights(rows, onset, *window)
        return design

    def compute_shape_variance(self, design: Array, coefficients: Array) -> Array:
        """Return the variance that allows a transition in `design` to depart from a line."""
        columns = np.add(self.columns, 1)
        weights = design[:, columns]
        return 4 * weights * (1 - weights) @ (_SHAPE_STD * coefficients[columns]) ** 2

    def list_candidates(self, step_index: int, observed_mask: Array) -> tuple[Array, Array]:
        """Return the leads and lengths that leave enough counts before any other step."""
        onset = self.onsets[step_index]
        start = max([row for row in self.onsets if row < onset], default=0)
        stop = min([row for row in self.onsets if row > onset], default=len(observed_mask))

        def select(candidates: tuple[int, ...], limits: tuple[int, int], rows: slice) -> Array:
            limit = min(
                max(limits[0] / self._period_days, limits[1]),
                observed_mask[rows].sum() / _MIN_MARGIN_RATIO,
            )
            return np.array([value for value in candidates if value <= limit])

        return (
            select(_LEADS, _MAX_LEAD, slice(start, onset)),
            select(_LENGTHS, _MAX_LENGTH, slice(onset, stop)),
        )
