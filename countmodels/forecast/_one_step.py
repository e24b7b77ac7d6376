"""In-sample one-step predictions, which are wider after a missing value."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise, starmap
from typing import cast

import numpy as np

from countmodels._utils._parallel import draw_seed
from countmodels._utils._typing import Array, Seed
from countmodels._utils._validation import validate_element_count, validate_integer
from countmodels.distributions._distribution import Distribution
from countmodels.distributions._predictive import PredictiveDistribution
from countmodels.process._missing_values import Periods, get_missing_mask, impute_censored
from countmodels.process._protocols import CountProcess
from countmodels.process._recursion import RecursiveSample, RecursiveSimulator

# Periods are simulated in chunks of about this many counts, with this many paths by default.
_CHUNK_SIZE = 500
_DEFAULT_PATH_COUNT = 2000
_MIN_CHUNK_PERIODS = 10


class _ImputedPrediction(PredictiveDistribution):
    """A prediction after missing values. Its paths only impute them, and are not kept."""

    def __init__(self, predict: Callable[[], PredictiveDistribution]) -> None:
        self._predict = predict

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        return self._predict().distribution

    @cached_property
    def mean(self) -> Array:
        return self._predict().mean


def predict_one_step(
    process: CountProcess, params: Array, start: int, stop: int, repetitions: int | None, rng: Seed
) -> list[PredictiveDistribution]:
    """Return predictions for consecutive chunks of the rows from `start` to `stop`."""
    distribution = process.build_distribution(params)
    sample = process.sample
    panel = process.sample.panel
    missing_rows = np.flatnonzero(get_missing_mask(panel, slice(stop - 1)).any(axis=1))
    if not (isinstance(sample, RecursiveSample) and len(missing_rows)):
        return [PredictiveDistribution(distribution[start:stop])]
    path_count = (
        _DEFAULT_PATH_COUNT
        if repetitions is None
        else validate_integer("repetitions", repetitions, 1)
    )
    validate_element_count(path_count * _CHUNK_SIZE, "The simulation", "Use fewer repetitions.")
    seed = draw_seed(rng)
    first_simulated = max(start, missing_rows[0] + 1)
    chunk_periods = max(_CHUNK_SIZE // panel.layout.size, _MIN_CHUNK_PERIODS)
    edges = sorted({start, *range(first_simulated, stop, chunk_periods), stop})
    predictions = []
    panel = impute_censored(panel, lambda: distribution)
    for rows in starmap(slice, pairwise(edges)):
        state = process.compute_state(params, rows.start)
        simulator = cast(
            RecursiveSimulator, process.build_simulator(params, state, panel.covariates[rows])
        )
        if (
            simulator.known_steps
            and not get_missing_mask(panel, slice(rows.start, rows.stop - 1)).any()
        ):
            predictions.append(PredictiveDistribution(distribution[rows]))
        else:
            conditional_simulator = simulator.with_periods(Periods.from_panel(panel, rows))
            predictions.append(
                _ImputedPrediction(partial(conditional_simulator.predict, path_count, seed))
            )
    return predictions
