"""The counts that a likelihood uses."""

from functools import cached_property

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Labelled
from countmodels.data._panel import Panel
from countmodels.distributions._observed import ObservedCounts


def copy_with[T](source: T, **attributes: object) -> T:
    """Return a shallow copy of `source` with new `attributes` and no cached properties."""
    clone = object.__new__(type(source))
    for name, value in (vars(source) | attributes).items():
        if not isinstance(getattr(type(source), name, None), cached_property):
            setattr(clone, name, value)
    return clone


class Sample:
    """A panel, and the mask of the counts that contribute to the likelihood."""

    def __init__(self, panel: Panel, hold_back: int) -> None:
        self.panel = panel
        self.hold_back = max(hold_back, panel.design.max_lag)
        if self.hold_back >= len(panel.time):
            raise InputError(
                f"The model holds back {self.hold_back} rows for its lags, but there are only "
                f"{len(panel.time)} observations. Use shorter lags or a longer series."
            )

    @cached_property
    def counts(self) -> Array:
        """The counts, shape (periods, series), with NaN where one is not in the likelihood."""
        counts = self.panel.counts
        if self.hold_back:
            counts = counts.copy()
            counts[: self.hold_back] = np.nan
        return counts

    @cached_property
    def observed(self) -> ObservedCounts:
        """`counts`, with the upper limits of the censored observations."""
        return ObservedCounts(self.counts, self.panel.upper)

    @property
    def approximate_counts(self) -> Array:
        """`counts` with censored values imputed, for starting values and pattern checks."""
        if self.panel.upper is None:
            return self.counts
        return np.where(self.likelihood_mask, self.panel.approximate_counts, np.nan)

    @cached_property
    def likelihood_mask(self) -> Array:
        likelihood_mask = ~np.isnan(self.counts)
        likelihood_mask.flags.writeable = False
        return likelihood_mask

    @cached_property
    def nobs(self) -> int:
        return int(self.likelihood_mask.any(axis=1).sum())

    def compute_mean_offset(self) -> Array:
        """Return each series' log mean exposure over the periods in the likelihood."""
        if not self.panel.has_offset:
            return np.zeros(self.panel.layout.size)
        likelihood_mask = self.likelihood_mask
        log_total_exposure = np.logaddexp.reduce(
            np.where(likelihood_mask, self.panel.covariates.offset, -np.inf)
        )
        return np.nan_to_num(log_total_exposure, neginf=0) - np.log(
            np.maximum(likelihood_mask.sum(axis=0), 1)
        )

    def label_periods(self, values: Array) -> Labelled:
        """Label values for the periods that are not held back."""
        return self.panel.layout.label_time_series(values, self.panel.time.index[self.hold_back :])
