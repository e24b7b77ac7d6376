"""Missing counts in a recursion. The likelihood imputes them, but forecasts simulate them.

A state after a missing count also has a lead-in: the state before it, and the periods since.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmodels._utils._exceptions import TimeIndexWarning, warn
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates, Panel
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._observed import ObservedCounts
from countmodels.process._dynamics import LinearDynamics, compute_spectral_radius
from countmodels.process._protocols import State
from countmodels.process._sample import Sample

# A missing count with less weight than this in the next means adds under 0.1% to their variance.
_MIN_WEIGHT = 0.02
# The limits on the size of a lead-in. The minimum number of periods takes precedence.
_MAX_LEAD_IN_COUNTS = 400
_MIN_LEAD_IN_PERIODS = 20


class Periods(NamedTuple):
    """The inputs of a recursion. Counts are simulated where `known` is None or NaN."""

    exog: Array
    offset: Array
    known: Array | None = None

    @classmethod
    def from_covariates(cls, covariates: Covariates) -> Periods:
        """Return periods to simulate. A missing exposure is taken as zero."""
        offset = np.where(np.isnan(covariates.offset), -np.inf, covariates.offset)
        return cls(covariates.exog, offset)

    @classmethod
    def from_panel(cls, panel: Panel, rows: slice) -> Periods:
        """Return `rows` of `panel`. A missing exposure is replaced by the typical one."""
        covariates = panel.covariates[rows]
        offset = covariates.offset
        if np.isnan(offset).any():
            offset = np.where(np.isnan(offset), panel.covariates.average_periods().offset, offset)
        return cls(covariates.exog, offset, np.ascontiguousarray(panel.counts[rows]))

    def concatenate(self, other: Periods) -> Periods:
        segments = self, other
        width = max(segment.exog.shape[1] for segment in segments)
        exog = [np.broadcast_to(x, (len(x), width, x.shape[2])) for x, _, _ in segments]
        counts = [np.full(offset.shape, np.nan) if y is None else y for _, offset, y in segments]
        return Periods(*map(np.concatenate, (exog, [self.offset, other.offset], counts)))


def get_missing_mask(panel: Panel, rows: slice = slice(None)) -> Array:
    """Return the mask of missing counts, shape (periods, series), excluding zero exposure."""
    return np.isnan(panel.counts[rows]) & (panel.covariates.offset[rows] != -np.inf)


def impute_censored(panel: Panel, get_distribution: Callable[[], ConditionalDistribution]) -> Panel:
    """Replace censored counts by their expectations, for simulation of past periods."""
    if panel.upper is None:
        return panel
    return panel.with_exact_counts(
        ObservedCounts(panel.counts, panel.upper).impute_censored(get_distribution())
    )


def _find_first_influential_row(missing_mask: Array, dynamics: LinearDynamics) -> int:
    """Return the first missing row that affects future means, or else the row count."""
    obs, mean = (
        {lag: compute_spectral_radius(np.abs(matrix)) for lag, matrix in terms.items()}
        for terms in (dynamics.obs, dynamics.mean)
    )
    first_row = len(missing_mask)
    max_lag = max([*obs, *mean], default=0)
    weights = np.append(np.zeros(len(missing_mask)), np.ones(max_lag))
    for row in reversed(range(len(missing_mask))):
        if weights[row + 1 : row + 1 + max_lag].sum() < _MIN_WEIGHT:
            break
        weights[row] = sum(value * weights[row + lag] for lag, value in mean.items())
        if missing_mask[row]:
            count_weight = sum(value * weights[row + lag] for lag, value in obs.items())
            weights[row] += count_weight
            first_row = row if count_weight >= _MIN_WEIGHT else first_row
        weights[row] = min(weights[row], 1)
    return first_row


def compute_state_with_lead_in(
    sample: Sample,
    dynamics: Callable[[], LinearDynamics],
    get_state: Callable[[int], State],
    row: int,
    get_distribution: Callable[[], ConditionalDistribution] | None = None,
) -> State:
    """Return the state before `row`, with a lead-in if a missing count affects it.

    `get_state` returns the state before a row, with missing counts imputed. Censored counts need
    `get_distribution`.
    """
    panel = sample.panel
    earliest_row = max(
        row - max(_MAX_LEAD_IN_COUNTS // panel.layout.size, _MIN_LEAD_IN_PERIODS),
        panel.design.max_lag,
    )
    missing_mask = np.asarray(get_missing_mask(panel, slice(earliest_row, row)).any(axis=1))
    start = (
        earliest_row + _find_first_influential_row(missing_mask, dynamics())
        if missing_mask.any()
        else row
    )
    if start == row:
        return get_state(row)
    panel = panel if get_distribution is None else impute_censored(panel, get_distribution)
    lead_in = get_state(start) | Periods.from_panel(panel, slice(start, row))._asdict()
    return get_state(row) | {f"lead_{name}": np.array(values) for name, values in lead_in.items()}


def with_lead_in(state: State, periods: Periods) -> tuple[State, Periods]:
    """Return the starting state and `periods`, preceded by any lead-in of `state`."""
    if "lead_known" not in state:
        return state, periods
    lead_in = Periods(state["lead_exog"], state["lead_offset"], state["lead_known"])
    return {"z": state["lead_z"], "nu": state["lead_nu"]}, lead_in.concatenate(periods)


def warn_missing_counts(panel: Panel, start_row: int = 0) -> None:
    """Warn that `auto_fit` skips missing counts, although it was not asked to."""
    missing_mask = get_missing_mask(panel)
    missing_mask[:start_row] = False
    # A count that lacks only its leads or lags is not missing from the data.
    missing_mask &= np.isnan(panel.recorded_counts)
    if missing_mask.any():
        warn(
            f"There is no count at {panel.records.describe_location(missing_mask)}, so such "
            "periods are skipped. Pass missing='skip' to auto_fit to confirm this, or "
            "fill_value=0 if absent dates had zero counts.",
            TimeIndexWarning,
        )
