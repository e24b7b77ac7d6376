"""Thinning with two regimes, and innovation means that respond to the last counts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import override

import numpy as np

from countmodels._utils._exceptions import BoundaryWarning, InputError
from countmodels._utils._typing import Array, Label
from countmodels.data._panel import Covariates
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
)
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._innovations import Innovation, NegativeBinomialInnovation
from countmodels.models.inar._likelihood import (
    build_mean_columns,
    compute_start_mean_and_intercept,
    get_offsets,
    iter_start_coefficient_sums,
)
from countmodels.models.inar._process import ThinningProcess
from countmodels.models.inar._thinned_distribution import ThinnedDistribution
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._lagged import LaggedSample, get_missing_lag_mask
from countmodels.process._protocols import FitWarning, MultivariateProcess, Simulator, State
from countmodels.process._regression import RegressionData
from countmodels.process._simulators import LagSimulator
from countmodels.process._tables import ParameterTable, build_series_table

# An estimated threshold leaves at least this proportion of the periods in each regime.
_MIN_REGIME_PROPORTION = 0.15
_MAX_CANDIDATES = 50
_NO_THEORY_NOTE = (
    "No theory establishes this model's stationarity or standard errors; they are validated by "
    "simulation. Standard errors treat the threshold as known; bootstrap() includes its "
    "uncertainty."
)
_START_DISPERSION = 0.3


def is_any_lag_missing(sample: LaggedSample) -> Array:
    return np.asarray(get_missing_lag_mask(sample).any(axis=1, keepdims=True))


@dataclass(frozen=True)
class _ThresholdEstimator(MaximumLikelihood):
    """The likelihood is a step function of the threshold: it has no bound or standard error."""

    threshold_index: int = field(kw_only=True)

    @override
    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return space.get_boundary_mask(params) & (np.arange(len(space)) != self.threshold_index)

    @override
    def get_estimable_mask(self, space: ParameterSpace, on_boundary: Array) -> Array:
        return super().get_estimable_mask(space, on_boundary) & (
            np.arange(len(space)) != self.threshold_index
        )

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        covariance = super().compute_covariance(params, space, cov_type, counts)
        return replace(covariance, notes=[*covariance.notes, _NO_THEORY_NOTE])


class ThresholdProcess(ThinningProcess, MultivariateProcess):
    """The state's "caps" are the running maxima of the counts, at which feedback is clipped."""

    def __init__(
        self,
        sample: LaggedSample,
        equation: ThinningEquation,
        variable: Label,
        threshold: float | None,
    ) -> None:
        layout = equation.layout
        size = equation.layout.size
        self._variable = variable
        self._threshold_series = None if variable == "max" else layout.get_series_index(variable)
        equation = replace(equation, feedback_term_count=size, regime_count=2)
        feedback = equation.build_block(Role.OBS_LAG, ["feedback"] * size)
        if layout.modes:
            feedback = ParameterBlock(
                Role.OBS_LAG,
                [f"feedback[{layout.format_pair_name(j, k)}]" for k, j in np.ndindex(size, size)],
            )
        space = equation.build_space(
            sample.panel.design.names,
            feedback,
            equation.build_block(
                Role.OBS_LAG, ["obs.L1.low", "obs.L1.high"], 0, 1 - STATIONARITY_MARGIN
            ),
            equation.build_block(Role.SHAPE, ["dispersion"], 0),
            ParameterBlock(
                Role.OTHER,
                ["threshold"],
                *((0, np.inf) if threshold is None else (threshold, threshold)),
            ),
        )
        self._threshold_index = equation.thinning_slice.stop + size
        super().__init__(sample, equation, space, has_quadratic_cost=False)

    def _get_feedback_matrix(self, params: Array) -> Array:
        equation = self.equation
        return equation.get_terms(params, equation.mean_term_count, equation.feedback_term_count).T

    @override
    def build_innovation(self, params: Array) -> Innovation:
        return NegativeBinomialInnovation(
            params[self.equation.thinning_slice.stop : self._threshold_index, None]
        )

    def _compute_threshold_variable(self, previous: Array) -> Array:
        last_counts = previous[:, :, 0]
        return (
            last_counts.max(axis=1)
            if self._threshold_series is None
            else last_counts[:, self._threshold_series]
        )

    def _compute_regimes(self, params: Array, previous: Array) -> Array:
        return np.where(
            self._compute_threshold_variable(previous) > params[self._threshold_index], 1, 0
        )

    @override
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> ThinnedDistribution:
        coefficients = self.equation.get_coefficients(params)[
            self._compute_regimes(params, previous)
        ]
        with np.errstate(over="ignore", invalid="ignore"):
            scale = np.exp(previous[:, :, 0] @ self._get_feedback_matrix(params).T)
            means = self.equation.compute_innovation_means(params, covariates) * scale
        return self._build_thinned_distribution(
            params, previous, coefficients, means, covariates.offset
        )

    @override
    def build_regressions(self, params: Array) -> list[RegressionData]:
        """Return one regression per series, with the inputs coefficient, mean and dispersion."""
        sample = self.sample
        link = self.equation.link
        regressions = []
        for series, counts in enumerate(sample.counts.T):
            periods = np.flatnonzero(~np.isnan(counts))
            previous = sample.lagged_counts[periods]
            is_high_regime = self._compute_regimes(params, previous).astype(float)
            columns = build_mean_columns(sample, periods, series, 1)
            columns += [
                *((1, x) for x in previous[:, :, 0].T),
                (0, 1 - is_high_regime),
                (0, is_high_regime),
                (2, 1.0),
            ]
            data = np.column_stack([counts[periods], previous[:, series]])
            span = slice(series, self._threshold_index, self.equation.layout.size)
            offset = get_offsets(sample, periods, {1: series})
            link_mask = [False, True, False]
            regressions.append(
                RegressionData.from_periods(span, periods, data, columns, link, link_mask, offset)
            )
        return regressions

    @override
    def iter_start_params(self, data: RegressionData) -> Iterator[Array]:
        equation = self.equation
        series = data.span.start
        effects = np.zeros(equation.mean_term_count + equation.feedback_term_count - 1)
        for coefficient in iter_start_coefficient_sums(self.sample, series):
            _, intercept = compute_start_mean_and_intercept(
                equation, self.sample, series, coefficient
            )
            yield np.array([intercept, *effects, coefficient, coefficient, _START_DISPERSION])

    def _compute_sample_threshold_values(self) -> Array:
        return self._compute_threshold_variable(
            self.sample.lagged_counts[self.sample.likelihood_mask.any(axis=1)]
        )

    def _find_threshold_candidates(self) -> Array:
        values, frequencies = np.unique(self._compute_sample_threshold_values(), return_counts=True)
        low_proportions = frequencies.cumsum() / frequencies.sum()
        values = values[
            (low_proportions >= _MIN_REGIME_PROPORTION)
            & (low_proportions <= 1 - _MIN_REGIME_PROPORTION)
        ]
        if len(values) == 0:
            raise InputError(
                f"No threshold leaves {_MIN_REGIME_PROPORTION:.0%} of the periods in each regime. "
                "Pass threshold=, or use a model with one regime."
            )
        return values

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        super().validate_identified(space)
        if (
            not space.free_mask[self._threshold_index]
            and space.free_mask[self.equation.thinning_slice].all()
        ):
            threshold = space.lower[self._threshold_index]
            is_high_regime = self._compute_sample_threshold_values() > threshold
            if is_high_regime.all() or not is_high_regime.any():
                raise InputError(
                    f"threshold={threshold:g} puts every period in one regime. Use another, or "
                    "None to estimate it."
                )

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        search = partial(self._search_maximum, partial(self._maximize_over_thresholds, options))
        first_shape = self.equation.thinning_slice.stop
        return _ThresholdEstimator(
            self.build_likelihood(), search, first_shape, threshold_index=self._threshold_index
        )

    def _maximize_over_thresholds(
        self, options: FitOptions, space: ParameterSpace, params: Array, is_warm_start: bool
    ) -> Solution:
        maximize = partial(self.build_likelihood().maximize, options, space)
        if not space.free_mask[self._threshold_index]:
            return maximize(params, is_warm_start)
        solutions: dict[float, Solution] = {}
        candidates = self._find_threshold_candidates()
        while True:
            # Coarse-to-fine grid search over the candidates.
            stride = math.ceil(len(candidates) / _MAX_CANDIDATES)
            for threshold in candidates[::stride]:
                start = params.copy()
                start[self._threshold_index] = threshold
                solutions[threshold] = solutions.get(threshold) or maximize(start, is_warm_start)
            best_threshold = max(solutions, key=lambda threshold: solutions[threshold].value)
            if stride == 1:
                return solutions[best_threshold]
            best_index = np.searchsorted(candidates, best_threshold)
            candidates = candidates[max(best_index - stride, 0) : best_index + stride + 1]

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = super().list_warnings(params, space)
        if space.free_mask[self._threshold_index]:
            candidates = self._find_threshold_candidates()
            if len(candidates) > 2 and params[self._threshold_index] in candidates[[0, -1]]:
                message = (
                    "The threshold is at the end of the range that was searched, so there may be "
                    "only one regime. Compare the fit with that of a model without a threshold."
                )
                warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    @override
    def describe_options(self) -> dict[str, str]:
        return self.equation.describe() | {"Threshold Variable": str(self._variable)}

    def _compute_feedback_caps(self, row: int | None = None) -> Array:
        return np.fmax.reduce(self.sample.history[:row], initial=0)

    @override
    def compute_state(self, params: Array, row: int) -> State:
        return self.sample.state(row) | {"caps": self._compute_feedback_caps(row)}

    @override
    def get_initial_state(self, params: Array) -> State:
        return self.sample.get_initial_state() | {"caps": self._compute_feedback_caps()}

    @override
    def get_steady_state(self, value: Array) -> State:
        caps = self._compute_feedback_caps()
        return self.sample.get_steady_state(value) | {"caps": caps if caps.any() else caps + np.inf}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        past = self.sample.get_validated_history(state, len(covariates))
        innovation = self.build_innovation(params)
        draw = partial(
            self.equation.draw_paths,
            params,
            past,
            covariates,
            innovation=innovation.name,
            shapes=innovation.shapes,
            feedback=np.ascontiguousarray(self._get_feedback_matrix(params)),
            caps=state["caps"],
            switch_series=-1 if self._threshold_series is None else self._threshold_series,
            threshold=params[self._threshold_index],
        )
        conditional_distribution = partial(self.build_lagged_distribution, params)
        return LagSimulator(draw, conditional_distribution, self.sample.lags, past, covariates)

    @override
    def build_dynamics(self, params: Array) -> LinearDynamics:
        """Use each series' larger coefficient: with bounded feedback, it determines stability."""
        max_coefficients = self.equation.get_coefficients(params).max(axis=(0, 2))
        return LinearDynamics(
            len(max_coefficients), {1: np.diag(max_coefficients)}, {}, exact=False
        )

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        means = self.equation.compute_innovation_means(params, covariates[:1])[0]
        return means * (1 - self.build_dynamics(params).coefficient_sum.diagonal())

    @override
    def build_spillover_tables(self) -> list[ParameterTable]:
        labels = self.equation.layout.columns
        indices = self._get_feedback_matrix(np.arange(len(self.space)))
        return [ParameterTable("feedback", indices, labels, labels, is_square=True)]

    @override
    def build_tables(self) -> list[ParameterTable]:
        low, high = self.equation.get_coefficients(np.arange(len(self.space)))[:, :, 0]
        layout = self.equation.layout
        regimes = (
            build_series_table("obs.L1.low", low, layout),
            build_series_table("obs.L1.high", high, layout),
        )
        return [*self.build_spillover_tables(), *regimes]
