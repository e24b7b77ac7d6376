"""The estimates of a pooled fit: the panel's prior, and the state of each series."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from countmodels._cext.pooled.profiles import compute_drift_loglikes
from countmodels._cext.pooled.smoothing import RUNNING, compute_forecast_inputs
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import Covariance
from countmodels.models.pooled._distributions import DispersionIndex
from countmodels.models.pooled._effects import SeriesEffects, SharedEffects
from countmodels.models.pooled._grid import SMOOTHERS
from countmodels.models.pooled._seasons import SharedProfile

# The losses are not a true likelihood, so the smoothers' final posterior is tempered.
_TEMPERING_EXPONENT = 0.6


class PooledPrior(NamedTuple):
    """`profiles` has a list for each cycle. The next three are weights on the grids.

    `covariance` is that of the mean coefficients, unless there are none or it was not requested.
    """

    effects: SharedEffects
    profiles: list[list[SharedProfile]]
    smoothers: Array
    drifts: Array
    distribution_weights: Array
    outlier_factor: float
    covariance: Covariance | None


@dataclass(frozen=True)
class States:
    """The first axis of each array is the series."""

    # Fixed by the fit: the first period used, and the mean of the exposure.
    start_index: Array
    exposure: Array
    coefficients: Array
    coefficient_variance: Array
    centre: Array
    # The factors of all the cycles' seasons, concatenated.
    profiles: Array
    dispersion: Array
    reference_mean: Array
    # Whether there were enough counts to freeze the fields above.
    is_frozen: Array
    # Updated by each count. The kernels describe these.
    max_rate: Array
    drifts: Array
    drift_states: Array
    drift_running_sums: Array
    smoothers: Array
    running_sums: Array
    distribution_loglikes: Array
    # The drifts, with the latest counts too, averaged over their posterior.
    drift: Array

    @property
    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(self.start_index)

    def __getitem__(self, series: slice | Array) -> States:
        return States(**{name: values[series] for name, values in self.arrays.items()})

    def __setitem__(self, series: slice | Array, other: States) -> None:
        for name, values in self.arrays.items():
            values[series] = getattr(other, name)

    def allocate(self, length: int) -> States:
        return States(
            **{k: np.zeros((length, *v.shape[1:]), v.dtype) for k, v in self.arrays.items()}
        )

    def copy(self) -> States:
        return States(**{name: values.copy() for name, values in self.arrays.items()})

    @property
    def effects(self) -> SeriesEffects:
        return SeriesEffects(self.coefficients, self.coefficient_variance, self.centre)

    @property
    def dispersion_index(self) -> DispersionIndex:
        return DispersionIndex(self.dispersion, self.reference_mean)

    def get_running_sum(self, name: str) -> Array:
        """Return a view of one of the smoothers' running sums."""
        return self.running_sums[:, RUNNING.index(name)]

    def compute_smoother_loglikes(self) -> Array:
        return (
            _TEMPERING_EXPONENT
            * compute_forecast_inputs(SMOOTHERS, self.smoothers, self.running_sums)[0]
        )

    def compute_drift_loglikes(self) -> Array:
        return compute_drift_loglikes(self.drift_states, self.drift_running_sums)
