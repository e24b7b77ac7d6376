"""Further starting values, from which a search looks for a higher local maximum."""

from collections.abc import Mapping, Sequence

import numpy as np

from countmodels._cext.ingarch.multistart import MultiStart
from countmodels._cext.optimizers import solver as kernel
from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace

# With a smaller `maxiter`, a search stops at its first local maximum.
MIN_MULTISTART_MAXITER = 10


def build_multistart(
    space: ParameterSpace,
    maxiter: int,
    starts: Sequence[Array],
    lags: slice,
    grids: Mapping[int, Array] | None = None,
    obs_lag_count: int = 0,
) -> MultiStart:
    """Build a multistart search. `grids` holds the points of a profile along each lag.

    The profile may be skipped if the first `obs_lag_count` lags have a clear effect.
    """
    grids = grids or {}
    empty_grid = np.empty((0, len(space)))
    return MultiStart(
        *space.arrays,
        maxiter,
        np.reshape(starts, (-1, len(space))),
        np.concatenate([empty_grid, *grids.values()]),
        np.array(list(grids), np.intp),
        np.cumsum([len(grid) for grid in grids.values()], dtype=np.intp),
        lags.start,
        obs_lag_count,
        lags.stop,
    )


def improve_solution(
    solution: Solution, objective: kernel.Objective, multistart: MultiStart
) -> Solution:
    solution_fields = solution.params, solution.value, solution.converged, solution.iterations
    return Solution(*multistart.find_global_maximum(objective, *solution_fields))
