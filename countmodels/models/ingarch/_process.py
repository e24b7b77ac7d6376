"""The INGARCH process of one series."""

from functools import partial
from typing import override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.distributions.links import Link
from countmodels.estimation._covariance import COV_TYPES
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._equation import INGARCHEquation
from countmodels.models.ingarch._likelihood import INGARCHLikelihood
from countmodels.models.ingarch._mixture import check_mixture
from countmodels.models.ingarch._multistart import build_multistart
from countmodels.models.ingarch._quasi import QuasiLikelihood
from countmodels.models.ingarch._replicates import build_replicator
from countmodels.models.ingarch._search import build_mean_lag_scan, find_global_maximum
from countmodels.process import _identification as identification
from countmodels.process._checks import (
    check_saturation,
    check_separation,
    check_stationarity,
)
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._family_validation import get_overdispersion_hint
from countmodels.process._feedback import check_log_feedback, check_mean_lag_identification
from countmodels.process._missing_values import compute_state_with_lead_in
from countmodels.process._protocols import CountProcess, FitWarning, Replicator, Simulator, State
from countmodels.process._recursion import RecursiveSample, build_recursive_simulator
from countmodels.process._specification_checks import check_specification


class RecursiveProcess(CountProcess):
    """The base class for all links. The state is the last "z" and "nu", oldest first."""

    sample: RecursiveSample

    def __init__(self, sample: RecursiveSample, equation: INGARCHEquation) -> None:
        self.sample = sample
        self.equation = equation
        self.space = equation.space
        # Poisson QML supports neither censoring nor a family whose variance it cannot scale.
        has_quasi = equation.family.supports_qml and not sample.panel.is_censored
        self.estimators = ("ml", "qml") if has_quasi else ("ml",)

    @property
    @override
    def is_log_linear_regression(self) -> bool:
        return self.sample.link.allows_negative

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return tuple(k for k in COV_TYPES if k != "fisher" or not self.sample.panel.is_censored)

    @override
    def build_likelihood(self) -> INGARCHLikelihood:
        return INGARCHLikelihood(self.equation, self.sample)

    def _uses_maximum_likelihood(self, options: FitOptions) -> bool:
        return options.estimator == "ml" or not self.equation.family.shape_upper_bounds

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        equation = self.equation
        panel = self.sample.panel
        free_mask = space.free_mask
        identification.validate_sample_size(
            int(free_mask.sum()), sample.nobs, equation.max_lag, len(panel.time)
        )
        validate_element_count(len(panel.time) * len(space), "The Jacobian", "Use fewer terms.")
        has_free_lags = bool(free_mask[equation.lags].any())
        identification.validate_regression(sample, space, self.get_covariate_indices, has_free_lags)
        if free_mask[equation.mean].any() and not equation.drivers and equation.external.all():
            raise InputError(
                f"mean_lags={list(equation.mean_lags)} is not identified without obs_lags or a "
                "covariate that is not external. Pass mean_lags=0."
            )

    @override
    def describe_options(self) -> dict[str, str]:
        return {
            "Family": self.equation.family.title,
            "Link": self.equation.mean_recursion.name,
            "Obs. Lags": format_lags(self.equation.obs_lags),
            "Mean Lags": format_lags(self.equation.mean_lags),
        }

    @property
    def link(self) -> Link:
        return self.equation.link

    @override
    def build_distribution(self, params: Array) -> Family:
        return self.build_likelihood().distribution(params)

    def compute_mean_jacobian(self, params: Array) -> Array:
        jacobian = self.build_likelihood().objective().jacobian(params)
        if self.equation.link.is_linear:
            return jacobian
        distribution = self.build_distribution(params)
        return jacobian * self.equation.link.mean_derivative(distribution.mean, distribution.trials)

    @override
    def compute_state(self, params: Array, row: int) -> State:
        _, z, nu = self.build_likelihood().objective().paths(params)

        def get_state_before(row: int) -> State:
            rows = slice(row, row + self.equation.max_lag)
            return {"z": z[rows].copy(), "nu": nu[rows].copy()}

        dynamics = partial(self.build_dynamics, params)
        distribution = partial(self.build_distribution, params)
        return compute_state_with_lead_in(
            self.sample, dynamics, get_state_before, row, distribution
        )

    def build_dynamics(self, params: Array) -> LinearDynamics:
        return self.equation.dynamics(params)

    def _check_distribution(
        self, params: Array, space: ParameterSpace, distribution: Family, link_mean: Array
    ) -> list[FitWarning]:
        """Return warnings about `distribution`. `link_mean` is the link's part of the mean."""
        sample = self.sample
        family = self.equation.family
        warning_list = check_separation(sample.link, sample, sample.counts == 0, lambda: link_mean)
        warning_list = warning_list or check_saturation(sample, distribution)
        if family is PoissonMixture:
            warning_list += check_mixture(self.build_likelihood(), params, space)
        return warning_list + check_specification(
            self, params, space, distribution.__getitem__, get_overdispersion_hint(family)
        )


class INGARCHProcess(RecursiveProcess):
    """The mean is a link's function of a linear predictor."""

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        likelihood = self.build_likelihood()
        if not self._uses_maximum_likelihood(options):
            return QuasiLikelihood(likelihood, options, find_global_maximum)
        search = partial(find_global_maximum, likelihood, self.equation.family, options)
        return MaximumLikelihood(likelihood, search, self.equation.shapes.start)

    @override
    def validate_params(self, params: Array) -> None:
        space = self.space
        equation = self.equation
        lower = np.where(space.lower >= 0, 0, -np.inf)
        upper = space.upper.copy()
        lower[0] = -np.inf if equation.link.allows_negative else 1e-300
        upper[: equation.shapes.start] = np.inf
        space.as_box(lower, upper).validate_params(params)
        if (
            self.sample.initialization == "stationary"
            and self.build_dynamics(params).persistence >= 1
        ):
            raise InputError(
                "initialization='stationary' requires lag coefficients that sum to less than 1, "
                f"got a persistence of {self.build_dynamics(params).persistence:.6g}. Use "
                "initialization='backcast' or 'first'."
            )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        boundary_mask = space.get_active_constraint_mask(params)
        for k in range(self.equation.lags.start, self.equation.lags.stop):
            low = space.lower[k]
            high = space.upper[k]
            boundary_mask[k] |= low < high and params[k] != 0 and not low < params[k] < high
        sample = self.sample
        dynamics = self.build_dynamics(params)
        distribution = self.build_distribution(params)
        warning_list = []
        if space.free_mask[self.equation.mean].any():
            likelihood_ratio = partial(
                self._compute_lag_likelihood_ratio, params, space, distribution
            )
            warning_list = check_mean_lag_identification(
                sample, dynamics, distribution, len(dynamics.obs), likelihood_ratio
            )
        means = distribution.mean if sample.link.name == "log" else None
        warning_list = warning_list or check_stationarity(dynamics, space, boundary_mask, means)
        warning_list += check_log_feedback(sample, dynamics, distribution)
        return warning_list + self._check_distribution(
            params, space, distribution, distribution.mean
        )

    def _compute_lag_likelihood_ratio(
        self, params: Array, space: ParameterSpace, distribution: Family
    ) -> float:
        """Return the likelihood ratio against a static regression, corrected for overdispersion."""
        likelihood = self.build_likelihood()
        static_space = space.fix_params(self.equation.lags, 0)
        static_solution = self.build_estimator(FitOptions("ml")).estimate(static_space, None)
        likelihood_mask = self.sample.likelihood_mask
        residuals = (self.sample.observed.impute_censored(distribution) - distribution.mean)[
            likelihood_mask
        ]
        dispersion = (residuals**2).sum() / distribution.var[likelihood_mask].sum()
        return 2 * (likelihood.loglike(params) - static_solution.value) / max(dispersion, 1)

    def build_transition_distribution(self, params: Array, counts: Array) -> Family | None:
        equation = self.equation
        panel = self.sample.panel
        is_first_order = equation.obs_lags == (1,) and not equation.mean_lags
        if not is_first_order or panel.design.names or panel.has_offset or panel.is_censored:
            return None
        link = equation.link
        offset = panel.covariates.offset
        predictor = params[0] + params[1] * link.feedback(counts, offset)
        return equation.distribution_at(params, link.mean(predictor, offset))

    def get_steady_state(self, value: Array) -> State:
        past = np.full(self.equation.max_lag, value[0])
        return {"z": past, "nu": past}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        equation = self.equation
        variance = (
            partial(equation.compute_forecast_variance, params) if equation.link.is_linear else None
        )
        return build_recursive_simulator(
            self.sample, equation.recursion(params, variance), state, covariates
        )

    def build_compiled_replicator(
        self, params: Array, options: FitOptions, space: ParameterSpace, nodes: Array
    ) -> Replicator | None:
        if options.restrictions or not self._uses_maximum_likelihood(options):
            return None
        likelihood = self.build_likelihood()
        if space.free_mask[self.equation.mean].any():
            multistart = build_mean_lag_scan(
                likelihood, self.equation.family, space
            ).build_multistart(options.maxiter)
        else:
            multistart = build_multistart(space, options.maxiter, [], self.equation.lags)
        return build_replicator(
            likelihood, params, self.get_replicate_state(params), nodes, (params, multistart)
        )

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        equation = self.equation
        effects = params[equation.exog] * covariates.exog[0, 0]
        external_correction = params[equation.mean].sum() * effects[equation.external].sum()
        return np.array([params[0] + effects.sum() - external_correction])
