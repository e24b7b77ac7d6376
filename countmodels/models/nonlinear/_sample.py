"""The data of a nonlinear recursion."""

from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates, Panel
from countmodels.distributions.links import LINKS
from countmodels.process._missing_values import Periods, get_missing_mask
from countmodels.process._recursion import START_LENGTHS, RecursiveSample


def average_covariates(panel: Panel) -> tuple[float, ...]:
    """Return each covariate's average, and then the offset's if there is one."""
    typical = panel.covariates.average_periods()
    offset = typical.offset[0].tolist() if panel.has_offset else []
    return (*typical.exog[0, 0].tolist(), *offset)


def _shift_mask(mask: Array, lags: tuple[int, ...]) -> Array:
    shifted_mask = np.zeros_like(mask)
    for lag in lags:
        shifted_mask[lag:] |= mask[:-lag]
    return shifted_mask


class NonlinearSample(RecursiveSample):
    """The baseline is 1 at `center`, which is laid out as `average_covariates`.

    The mean is not linear in the counts at `nonlinear_lags`, so those cannot be imputed: a period
    that needs a missing one adds no likelihood term. Its own count still feeds the recursion. Its
    level is only approximate, which would attenuate the effects of `mean_lags`, so periods within
    two steps through those lags add no term either.
    """

    def __init__(
        self,
        panel: Panel,
        hold_back: int,
        nonlinear_lags: tuple[int, ...],
        mean_lags: tuple[int, ...],
        center: tuple[float, ...],
    ) -> None:
        super().__init__(panel, hold_back, LINKS["log"], "backcast")
        self.nonlinear_lags = nonlinear_lags
        self.mean_lags = mean_lags
        self.center = center

    @property
    def imputed_mask(self) -> Array:
        """The periods whose mean is a nonlinear function of a missing count."""
        return _shift_mask(get_missing_mask(self.panel), self.nonlinear_lags)

    @cached_property
    @override
    def counts(self) -> Array:
        counts = self.panel.counts.copy()
        imputed_mask = self.imputed_mask
        counts[: self.hold_back] = np.nan
        propagated_mask = _shift_mask(imputed_mask, self.mean_lags)
        counts[imputed_mask | propagated_mask | _shift_mask(propagated_mask, self.mean_lags)] = (
            np.nan
        )
        return counts

    @cached_property
    def presample_row_count(self) -> int:
        """The number of rows whose average, positive if any count is, starts the recursion."""
        _ = self.presample  # Raises InputError if every count is missing.
        counts = self.panel.counts[:, 0]
        observed_indices = np.flatnonzero(~np.isnan(counts))[: START_LENGTHS[self.initialization]]
        return int(max(observed_indices[-1], np.argmax(counts > 0))) + 1

    def get_switches(self, max_lag: int) -> Array:
        """Return the last observed count in each period, with `max_lag` presample periods."""
        counts = self.panel.counts[:, 0]
        counts = np.append(np.full(max_lag, np.nanmean(counts[: self.presample_row_count])), counts)
        return counts[np.maximum.accumulate(np.where(np.isnan(counts), 0, np.arange(len(counts))))]

    def center_covariates(self, periods: Periods | Covariates) -> tuple[Array, Array]:
        """Return the centered covariates as (periods, covariates), and the offset."""
        covariate_count = periods.exog.shape[2]
        exog = np.ascontiguousarray(periods.exog[:, 0] - self.center[:covariate_count])
        return exog, periods.offset[:, 0] - sum(self.center[covariate_count:])

    @cached_property
    def design(self) -> tuple[Array, Array]:
        """The centered covariates and offset. Rows before a lagged covariate are at the center."""
        exog, offset = self.center_covariates(Periods.from_panel(self.panel, slice(None)))
        exog[: self.panel.design.max_lag] = 0
        return exog, offset
