"""Paths and forecasts of a binary series with mean lags."""

from dataclasses import dataclass, field
from functools import cache
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._cext.binary import recursion as kernel
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.distributions._predictive import Paths, PredictiveDistribution, SimulatedPredictive
from countmodels.models.binary._bernoulli import Bernoulli, BinaryLink
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._simulators import MeanSimulator

# All paths are enumerated for this many periods. Later probabilities are simulation averages.
_EXACT_STEPS = 16
# Effects need probabilities smooth in the parameters: paths merge if this many last values agree.
_MERGE_HISTORY_LENGTH = 6


@dataclass(frozen=True)
class BinaryForecaster:
    """`exogenous_predictor` is the component of each period's nu that is known at the origin."""

    link: BinaryLink
    dynamics: LinearDynamics
    exogenous_predictor: Array
    offset: Array

    def draw(self, paths: int, rng: Generator) -> Paths:
        validate_element_count(
            paths * len(self.exogenous_predictor), "That simulation", "Use fewer steps."
        )
        noise = self.link.draw(rng, size=(paths, len(self.exogenous_predictor))) + self.offset
        obs, mean = (
            (np.array(list(terms), np.intp), np.ravel(list(terms.values())))
            for terms in (self.dynamics.obs, self.dynamics.mean)
        )
        counts, nu = kernel.simulate(*obs, *mean, self.exogenous_predictor, noise)
        return Paths(counts[..., None], self.link.cdf(nu + self.offset)[..., None])

    def compute_probabilities(self, steps: int, history_length: int) -> Bernoulli:
        dynamics = self.dynamics
        lags = range(1, min(max(dynamics.combined_matrices, default=1), steps) + 1)
        obs, mean = (
            np.ravel([get_matrix(lag) for lag in lags])
            for get_matrix in (dynamics.get_obs_matrix, dynamics.get_mean_matrix)
        )
        exogenous_inputs = self.exogenous_predictor[:steps], self.offset[:steps]
        zero_probability, one_probability = kernel.forecast_probabilities(
            self.link.term(), obs, mean, *exogenous_inputs, history_length
        )
        return Bernoulli(one_probability[:, None], zero_probability[:, None])

    def build_simulator(self) -> MeanSimulator:
        def compute_smooth_mean() -> Array:
            return self.compute_probabilities(
                len(self.exogenous_predictor), _MERGE_HISTORY_LENGTH
            ).mean

        return _BinarySimulator(
            self.draw, _build_bernoulli, plug_in_mean=compute_smooth_mean, forecaster=self
        )


def _build_bernoulli(means: Array) -> Bernoulli:
    return Bernoulli(means, 1 - means)


@dataclass(frozen=True)
class _BinarySimulator(MeanSimulator):
    forecaster: BinaryForecaster = field(kw_only=True)

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        steps = len(self.forecaster.exogenous_predictor)
        exact_steps = min(steps, _EXACT_STEPS)
        exact_distribution = self.forecaster.compute_probabilities(exact_steps, exact_steps - 1)

        @cache
        def get_paths() -> Paths:
            return self.draw(paths, np.random.default_rng(seed))

        def build_full_distribution() -> Bernoulli:
            simulated_mean = get_paths().means[:, exact_steps:].mean(axis=0)
            return Bernoulli(
                np.r_[exact_distribution.mean, simulated_mean],
                np.r_[exact_distribution.zero_probability, 1 - simulated_mean],
            )

        return SimulatedPredictive(
            lambda: get_paths().counts, exact_distribution, steps, build_full_distribution, None
        )
