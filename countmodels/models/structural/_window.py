"""The counts of a window given the periods around it, under the whole posterior."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, override

import numpy as np
from numpy.random import Generator

from countmodels._utils._typing import Array
from countmodels.distributions._predictive import PredictiveDistribution
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.structural._distribution import NormalPredictorMixture
from countmodels.models.structural._equation import DYNAMIC_SIZE, FilterInputs
from countmodels.models.structural._likelihood import StructuralLikelihood
from countmodels.models.structural._posterior import Posterior, solve_coefficients
from countmodels.models.structural._sampling import draw_normal_scores, sample_posterior
from countmodels.models.structural._simulator import StructuralSimulator

_DRAW_COUNT = 32


def draw_posterior_params(
    likelihood: StructuralLikelihood, params: Array, space: ParameterSpace
) -> list[Array]:
    """Resample the importance draws systematically, and draw the coefficients given each."""
    posterior = Posterior(likelihood, space, is_for_effect=True)
    params, _ = solve_coefficients(posterior, params)
    weights, variance_draws, evaluations, _ = sample_posterior(posterior, params)
    pair_count = _DRAW_COUNT // 2
    indices = weights.cumsum().searchsorted((np.arange(pair_count) + 0.5) / pair_count)
    coefficients = likelihood.equation.coefficients
    scores = draw_normal_scores(pair_count, coefficients.stop, 0)
    draws = []
    for index, score in zip(indices, scores, strict=True):
        evaluation = evaluations[index]
        for sign in (-1, 1):
            draw = variance_draws[index].copy()
            draw[coefficients] += (
                evaluation.step + sign * compute_matrix_root(evaluation.cov) @ score
            )
            draws.append(draw)
    return draws


class _LaterEvidence(NamedTuple):
    """What the counts after a window say about the state at its end.

    That state has covariance `state_cov`, and `cross_cov` with each period's predictor. The counts
    have the `score` r and the `information` N in it.
    """

    state_cov: Array
    cross_cov: Array
    score: Array
    information: Array


@dataclass(frozen=True)
class InterpolatingSimulator(StructuralSimulator):
    """Conditions on the `later_inputs`, which follow the simulated periods, if there are any."""

    later_inputs: FilterInputs | None = None

    @cached_property
    def _evidence(self) -> _LaterEvidence | None:
        if self.later_inputs is None:
            return None
        state = copy.deepcopy(self.state)
        selections = np.zeros((1, self.equation.state_size))
        window_filter = self.equation.build_filter(self.params, self._projection.inputs, state)
        window_filter.record_periods(selections)
        state_cov = state["cov"].copy()
        later_filter = self.equation.build_filter(self.params, self.later_inputs, state)
        later_filter.record_periods(selections)
        transition, _ = self.equation.build_transition(self.params)
        cross_cov = window_filter.gains.copy()
        power = transition
        for row in cross_cov[::-1, :DYNAMIC_SIZE]:
            row[:] = power @ row
            power = transition @ power
        return _LaterEvidence(
            state_cov, cross_cov, later_filter.initial_score, later_filter.initial_information
        )

    @cached_property
    @override
    def components(self) -> Array:
        components = self._projection.components.copy()
        if self._evidence is not None:
            _, cross_cov, score, information = self._evidence
            components[:, :, 1] += (cross_cov @ score)[:, None]
            reduction = (cross_cov @ information * cross_cov).sum(axis=1)
            components[:, :, 2] = np.maximum(components[:, :, 2] - reduction[:, None], 0)
        return components

    @override
    def _draw_state_errors(self, path_count: int, rng: Generator) -> tuple[Array, Array]:
        """Correct an unconditional draw by the score that it would produce (Durbin and Koopman)."""
        errors, final = super()._draw_state_errors(path_count, rng)
        if self._evidence is not None:
            state_cov, cross_cov, score, information = self._evidence
            root = compute_matrix_root(information - information @ state_cov @ information)
            simulated_scores = final @ information + rng.standard_normal(final.shape) @ root.T
            errors += (score - simulated_scores) @ cross_cov.T
        return errors, final


class WindowPredictive(PredictiveDistribution):
    """An equally weighted mixture of the `simulators`."""

    def __init__(
        self, simulators: Sequence[StructuralSimulator], path_count: int, seed: int
    ) -> None:
        self._simulators = simulators
        self._path_count = path_count
        self._seed = seed
        components = np.hstack([simulator.components for simulator in simulators])
        components[:, :, 0] /= len(simulators)
        trials = np.ravel(simulators[0].distribution.trials)
        super().__init__(NormalPredictorMixture(components, trials))

    @cached_property
    @override
    def paths(self) -> Array:
        rng = np.random.default_rng(self._seed)
        chunks = np.array_split(np.arange(self._path_count), len(self._simulators))
        return np.concatenate(
            [
                simulator.simulate(len(chunk), rng)
                for simulator, chunk in zip(self._simulators, chunks, strict=True)
            ]
        )
