"""Forecast distributions and simulated paths of the unobserved components model."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, override

import numpy as np
from numpy.random import Generator
from scipy import signal, special

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import PredictiveDistribution, SimulatedPredictive
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.models.structural._distribution import NormalPredictorMixture
from countmodels.models.structural._equation import (
    DYNAMIC_SIZE,
    LEVEL,
    NO_SELECTIONS,
    SLOPE,
    SLOW_TRANSIENT,
    TRANSIENT,
    FilterInputs,
    PeriodRecords,
    StructuralEquation,
)
from countmodels.process._checks import validate_no_overflow
from countmodels.process._protocols import Simulator, State

# The kernel's components that continue a run of zeros or of outliers.
_ZERO_RUN = 5
_SHIFT = 6
# Simulated means are capped at about 1e15, where float64 stops holding every integer.
_MAX_LOG_MEAN = 34.5


class Projection(NamedTuple):
    """The filter's output over periods without counts."""

    inputs: FilterInputs
    components: Array
    records: PeriodRecords
    derivatives: Array


@dataclass(frozen=True)
class StructuralSimulator(Simulator):
    """With `coefficient_root`, a root of their covariance, the coefficients are uncertain too."""

    equation: StructuralEquation
    params: Array
    state: State
    covariates: Covariates
    coefficient_root: Array | None = None

    @cached_property
    def _projection(self) -> Projection:
        state = self.state
        inputs = self.equation.build_inputs(self.covariates, int(state["row"][0]), state["centre"])
        components, records, derivatives, _ = self.equation.build_filter(
            self.params, inputs, copy.deepcopy(state)
        ).record_periods(NO_SELECTIONS)
        return Projection(inputs, components, PeriodRecords(*records.T), derivatives)

    @cached_property
    def components(self) -> Array:
        """Each period's mixture, as `NormalPredictorMixture` takes it."""
        _, components, _, derivatives = self._projection
        if self.coefficient_root is not None:
            components = components.copy()
            components[:, :, 2] += ((derivatives @ self.coefficient_root) ** 2).sum(axis=1)[:, None]
        return components

    @cached_property
    def distribution(self) -> NormalPredictorMixture:
        return NormalPredictorMixture(self.components, self._projection.inputs.observations[:, 2])

    def _draw_state_errors(self, path_count: int, rng: Generator) -> tuple[Array, Array]:
        """Draw the state minus its mean. Return its part of the predictor, as (paths, periods), and
        its value after the last period.
        """
        inputs, _, records, derivatives = self._projection
        transition, variances = self.equation.build_transition(self.params)
        root = compute_matrix_root(self.state["cov"])
        initial = rng.standard_normal((path_count, len(root))) @ root.T
        shape = path_count, len(inputs.offset) + 1
        innovation_scales = np.sqrt(np.r_[0, records.scale])
        final = initial.copy()

        def draw_state(index: int, decay: float, driver: Array | None = None) -> Array:
            innovations = np.zeros(shape)
            if variances[index]:
                rng.standard_normal(out=innovations)
                innovations *= np.sqrt(variances[index]) * innovation_scales
            innovations[:, 0] = initial[:, index]
            if driver is not None:
                innovations[:, 1:] += driver
            values = signal.lfilter([1], [1, -decay], innovations)
            final[:, index] = values[:, -1]
            return values[:, :-1]

        slopes = draw_state(SLOPE, transition[SLOPE, SLOPE])
        errors, transients, slow_transients = (
            draw_state(k, transition[k, k], slopes if transition[k, SLOPE] else None)
            for k in (LEVEL, TRANSIENT, SLOW_TRANSIENT)
        )
        errors += (transients + slow_transients) * records.irregular_loading
        static_mask = variances == 0
        static_mask[:DYNAMIC_SIZE] = False
        errors += initial[:, static_mask] @ inputs.loadings[:, static_mask].T
        for index in (DYNAMIC_SIZE + np.flatnonzero(variances[DYNAMIC_SIZE:])).tolist():
            errors += draw_state(index, 1) * inputs.loadings[:, index]
        if self.coefficient_root is not None:
            axes = (derivatives @ self.coefficient_root).T
            errors += rng.standard_normal((path_count, len(axes))) @ axes
        return errors, final

    def _draw_component_indices(self, path_count: int, rng: Generator) -> Array:
        """Draw each period's component. A run lasts while its probability exceeds a path's draw."""
        weights = self._projection.components[:, :, 0].copy()
        run_weights = weights[:, [_ZERO_RUN, _SHIFT]].T
        weights[:, [_ZERO_RUN, _SHIFT]] = 0
        thresholds = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
        uniforms = rng.random((path_count, len(weights)))
        indices = np.zeros(uniforms.shape, np.int8)
        for threshold in thresholds.T[:-1]:
            indices += uniforms >= threshold
        run_uniforms = rng.random((path_count, 1))
        indices[run_uniforms < run_weights[0]] = _ZERO_RUN
        indices[1 - run_uniforms < run_weights[1]] = _SHIFT
        return indices

    def _draw_predictors(self, path_count: int, rng: Generator) -> Array:
        inputs, components, records, _ = self._projection
        rows = np.arange(len(inputs.offset))
        validate_element_count(path_count * len(rows), "That simulation", "Use fewer steps.")
        indices = self._draw_component_indices(path_count, rng)
        stds = np.sqrt(np.maximum(components[:, :, 2] - records.dense_variance[:, None], 0))
        noise = stds[rows, indices] * rng.standard_normal(indices.shape)
        return components[rows, indices, 1] + noise + self._draw_state_errors(path_count, rng)[0]

    @override
    def simulate(self, paths: int, rng: Generator) -> Array:
        predictors = self._draw_predictors(paths, rng)
        trials = self._projection.inputs.observations[:, 2]
        unknown_mask = np.isnan(predictors)
        predictors[unknown_mask] = -np.inf
        if self.equation.has_trials:
            counts = rng.binomial(np.nan_to_num(trials).astype(np.int64), special.expit(predictors))
        else:
            counts = rng.poisson(np.exp(np.minimum(predictors, _MAX_LOG_MEAN)))
        return counts[..., None].astype(float)

    @override
    def iter_path_distributions(
        self, paths: int, rng: Generator
    ) -> Iterator[NormalPredictorMixture]:
        inputs, components, records, _ = self._projection
        for row, errors in enumerate(self._draw_state_errors(paths, rng)[0].T):
            shifted = np.tile(components[row], (paths, 1, 1))
            shifted[:, :, 1] += errors[:, None]
            shifted[:, :, 2] = np.maximum(shifted[:, :, 2] - records.dense_variance[row], 0)
            yield NormalPredictorMixture(shifted, np.full(paths, inputs.observations[row, 2]))

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        validate_no_overflow(np.nan_to_num(self.distribution.mean))
        draw = partial(self.simulate, paths, np.random.default_rng(seed))
        return SimulatedPredictive(
            draw, self.distribution, len(self.covariates), lambda: None, None
        )
