"""The unobserved components model as a process."""

import copy
from collections.abc import Callable
from functools import cache, cached_property
from itertools import compress
from typing import override

import numpy as np
from scipy import special

from countmodels._utils._exceptions import SeparationWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._panel import Covariates, offset_to_trials
from countmodels.distributions._predictive import PredictiveDistribution
from countmodels.distributions.links import LINKS, LOGIT, Link
from countmodels.estimation._covariance import compute_matrix_root, compute_restricted_part
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.structural._coefficient_prior import CoefficientPrior
from countmodels.models.structural._distribution import NormalPredictorMixture
from countmodels.models.structural._dynamics import (
    SteadyStateDynamics,
    build_steady_state_dynamics,
)
from countmodels.models.structural._equation import (
    DYNAMIC_SIZE,
    NO_SELECTIONS,
    FilterInputs,
    StructuralEquation,
)
from countmodels.models.structural._estimator import StructuralEstimator
from countmodels.models.structural._likelihood import StructuralLikelihood
from countmodels.models.structural._simulator import StructuralSimulator
from countmodels.models.structural._smoothing import smooth_predictor
from countmodels.models.structural._variance_prior import transform_counts
from countmodels.models.structural._window import (
    InterpolatingSimulator,
    WindowPredictive,
    draw_posterior_params,
)
from countmodels.process import _identification as identification
from countmodels.process._protocols import CountProcess, FitWarning, State
from countmodels.process._sample import Sample, copy_with
from countmodels.process._specification_checks import check_running_total

# The kernel's components that are an outlier or a run of outliers.
_OUTLIER_COMPONENTS = [1, 2, 6]


class StructuralProcess(CountProcess):
    estimators: tuple[str, ...] = ("map",)
    warm_refits = True
    # The counts from this row on do not update the state.
    _frozen_row: int | None = None

    def __init__(self, sample: Sample, equation: StructuralEquation) -> None:
        self.sample = sample
        self.equation = equation
        self.space = equation.space
        self.link: Link = LOGIT if equation.has_trials else LINKS["log"]

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return "averaged", "nonrobust"

    @cached_property
    def _likelihood(self) -> StructuralLikelihood:
        return StructuralLikelihood(self.equation, self.sample)

    @override
    def build_likelihood(self) -> StructuralLikelihood:
        return self._likelihood

    @override
    def build_estimator(self, options: FitOptions) -> StructuralEstimator:
        return StructuralEstimator(self._likelihood, options)

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        # The other parameters have proper priors.
        coefficient_count = int(space.free_mask[: 1 + len(self.sample.panel.design.names)].sum())
        sample = self.sample
        identification.validate_sample_size(coefficient_count, sample.nobs, 0, len(sample.counts))
        identification.validate_regression(sample, space, self.get_covariate_indices, False)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = check_running_total(self.sample)
        names = list(compress(self.sample.panel.design.names, self._likelihood.separation_signs))
        if names:
            message = (
                f"{format_names(names)} selects only periods with a count of zero, so its maximum "
                "likelihood estimate is not finite. The estimate rests on its prior: report the "
                "interval's limit, not the ratio."
            )
            warning_list.append(FitWarning(SeparationWarning, message))
        return warning_list

    @override
    def describe_options(self) -> dict[str, str]:
        family = "Binomial-logit-normal" if self.equation.has_trials else "Poisson-lognormal"
        return {"Family": family, "Link": self.link.name}

    @override
    def fix_lag_params(self, space: ParameterSpace) -> ParameterSpace:
        """Fix nothing. The priors keep the dynamics stable where they explain nothing."""
        return space

    def _record_periods(self, params: Array) -> tuple[Array, Array]:
        """Return the one-step mixtures, and their means' derivatives in the coefficients."""
        inputs = self._likelihood.inputs
        if self._frozen_row is not None:
            observations = inputs.observations.copy()
            observations[self._frozen_row :, :2] = np.nan
            inputs = inputs._replace(observations=observations)
        state = self.equation.build_prior_state(params)
        components, _, derivatives, _ = self.equation.build_filter(
            params, inputs, state
        ).record_periods(NO_SELECTIONS)
        return components, derivatives

    @override
    def build_distribution(self, params: Array) -> NormalPredictorMixture:
        trials = self._likelihood.inputs.observations[:, 2]
        return NormalPredictorMixture(self._record_periods(params)[0], trials)

    @override
    def build_baseline_distribution(self, params: Array) -> NormalPredictorMixture:
        """Omit the outliers, since an outbreak is one."""
        components = self._record_periods(params)[0]
        components[:, _OUTLIER_COMPONENTS, 0] = 0
        components[:, :, 0] /= components[:, :, 0].sum(axis=1, keepdims=True)
        return NormalPredictorMixture(components, self._likelihood.inputs.observations[:, 2])

    @override
    def as_monitored(self, training_length: int) -> StructuralProcess:
        """Forecast from the training periods alone, since the level would follow a change."""
        return copy_with(self, _frozen_row=training_length)

    def compute_mean_jacobian(self, params: Array) -> Array:
        """The first column shifts the one-step predictor, since the level absorbs the intercept."""
        components, derivatives = self._record_periods(params)
        distribution = NormalPredictorMixture(
            components, self._likelihood.inputs.observations[:, 2]
        )
        rates = self.link.mean_derivative(distribution.mean, distribution.trials)
        return rates * np.column_stack([np.ones(len(rates)), derivatives[:, 1:]])

    def _build_inputs(self, rows: slice, centre: Array) -> FilterInputs:
        """Return the inputs of `rows`, at a cost that does not depend on the earlier periods."""
        if rows.start == 0:
            return self._likelihood.inputs.select_first(rows.stop)
        panel = self.sample.panel
        upper = panel.counts if panel.upper is None else panel.upper
        limits = panel.counts[rows], upper[rows]
        return self.equation.build_inputs(panel.covariates[rows], rows.start, centre, limits)

    def continue_state(self, params: Array, state: State, stop: int) -> State:
        """Return `state`, filtered through the sample's further periods before row `stop`."""
        state = copy.deepcopy(state)
        if (start := int(state["row"][0])) < stop:
            inputs = self._build_inputs(slice(start, stop), state["centre"])
            kernel = self.equation.build_filter(params, inputs, state)
            state["information"] += kernel.compute_likelihood()[2]
        return state | {"row": np.array([float(stop)])}

    def _build_prior_state(self, params: Array) -> State:
        prior = CoefficientPrior(self._likelihood)
        _, precision = prior.evaluate(params[self.equation.coefficients])
        return self.equation.build_prior_state(params) | {
            "row": np.zeros(1),
            "centre": self._likelihood.centre.copy(),
            "information": np.diag(precision),
        }

    @override
    def compute_state(self, params: Array, row: int) -> State:
        return self.continue_state(params, self._build_prior_state(params), row)

    @override
    def get_initial_state(self, params: Array) -> State:
        """Start at the initial level, with the seasons and events that the whole sample shows."""
        state = self.compute_state(params, self.sample.hold_back)
        final_state = self.compute_state(params, len(self.sample.counts))
        state["mean"][DYNAMIC_SIZE:] = final_state["mean"][DYNAMIC_SIZE:]
        state["cov"][DYNAMIC_SIZE:] = state["cov"][:, DYNAMIC_SIZE:] = 0
        state["memory"][1:5] = final_state["memory"][1:5]
        return state | {name: final_state[name] for name in ("profiles", "events")}

    @override
    def build_simulator(
        self, params: Array, state: State, covariates: Covariates
    ) -> StructuralSimulator:
        state = state or self._build_prior_state(params)
        return StructuralSimulator(self.equation, params, state, covariates)

    def build_uncertain_simulator(
        self, params: Array, space: ParameterSpace, state: State, covariates: Covariates
    ) -> StructuralSimulator:
        free_mask = space.free_mask[self.equation.coefficients]
        information = state["information"][np.ix_(free_mask, free_mask)]
        cov = np.linalg.inv(information)
        if space.equality_matrix is not None:
            # The information is that of the centred coefficients.
            rows = space.equality_matrix[:, self.equation.coefficients].copy()
            rows[:, 1 : 1 + len(state["centre"])] -= rows[:, :1] * state["centre"]
            cov -= compute_restricted_part(cov, rows[:, free_mask])
        root = np.zeros((len(free_mask), len(information)))
        root[free_mask] = compute_matrix_root(cov)
        return StructuralSimulator(self.equation, params, state, covariates, root)

    def predict_window(
        self,
        params: Array,
        space: ParameterSpace,
        start: int,
        covariates: Covariates,
        path_count: int,
        seed: int,
    ) -> PredictiveDistribution:
        panel = self.sample.panel
        later_rows = slice(start + len(covariates), None)
        later_inputs = None
        if len(panel.time) > later_rows.start:
            later_inputs = self._build_inputs(later_rows, self._likelihood.centre)
        simulators = [
            InterpolatingSimulator(
                self.equation, draw, self.compute_state(draw, start), covariates, None, later_inputs
            )
            for draw in draw_posterior_params(self._likelihood, params, space)
        ]
        return WindowPredictive(simulators, path_count, seed)

    def build_scenario_means(self, estimates: Array) -> Callable[[Array, Covariates], Array]:
        equation = self.equation
        actual = self.sample.panel.covariates
        design = self._likelihood.inputs.design
        columns = slice(1, 1 + actual.exog.shape[2])
        exog = equation.transitions.apply(estimates[equation.windows], design, 0)[:, columns]

        @cache
        def smooth_at(*coefficients: float) -> Array:
            return smooth_predictor(
                self._likelihood, np.r_[coefficients, estimates[len(coefficients) :]]
            )

        predictors = smooth_at(*estimates[equation.coefficients])
        # Scenarios other than the sample's periods have its average level and seasons.
        residual_predictors = predictors - (exog - design[:, columns].mean(0)) @ estimates[columns]
        average = special.logsumexp(residual_predictors, b=1 / len(predictors))
        if equation.has_trials:
            average = special.logit(special.expit(residual_predictors).mean())

        def compute_means(params: Array, covariates: Covariates) -> Array:
            rows = slice(len(actual) - len(covariates), None)
            values = covariates.exog[:, 0]
            if covariates.index.equals(actual.index[rows]):
                # A gradual step keeps its transition unless the scenario changes it.
                changed_mask = (values != design[rows, columns]).any(axis=0)
                shifted = (
                    smooth_at(*params[equation.coefficients])[rows]
                    + (values - exog[rows]) * changed_mask @ params[columns]
                )
            else:
                shifted = average + (values - design[:, columns].mean(axis=0)) @ params[columns]
            if equation.has_trials:
                return offset_to_trials(covariates.offset) * special.expit(shifted)[:, None]
            return np.exp(shifted[:, None] + covariates.offset)

        return compute_means

    def build_dynamics(self, params: Array) -> SteadyStateDynamics:
        count_variance = 0.0
        if self.sample.panel.has_data:
            count_variance = np.nanmedian(transform_counts(self._likelihood)[1])
        return build_steady_state_dynamics(self.equation, params, count_variance)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return np.zeros(1)

    def get_steady_state(self, value: Array) -> State:
        return {}
