"""The endemic-epidemic process."""

from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.copula._latent import LatentIntervals
from countmodels.data._panel import Covariates
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.families._family import Family
from countmodels.estimation._estimator import Estimator, Likelihood
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.endemic_epidemic import _checks as checks
from countmodels.models.endemic_epidemic._dependence import StructuredDependence, build_dependence
from countmodels.models.endemic_epidemic._equation import NetworkEquation
from countmodels.models.endemic_epidemic._estimator import NetworkEstimator
from countmodels.models.endemic_epidemic._growth import NetworkDynamics
from countmodels.models.endemic_epidemic._likelihood import CountDerivatives
from countmodels.models.endemic_epidemic._means import NetworkSample
from countmodels.models.endemic_epidemic._parameters import NetworkParameters, NetworkStructure
from countmodels.models.endemic_epidemic._simulator import (
    build_network_simulator,
    compute_levels,
    compute_state_before,
)
from countmodels.models.endemic_epidemic._weights import Network
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._panel_covariance import add_panel_cov_type
from countmodels.process._protocols import (
    FitWarning,
    MultivariateProcess,
    Simulator,
    State,
    compute_independent_logpmf,
)
from countmodels.process._specification_checks import check_specification
from countmodels.process._tables import ParameterTable, build_series_table

# The log of a rate that adds nothing to any mean.
_NEGLIGIBLE_LOG_RATE = -100


class NetworkProcess(MultivariateProcess):
    """Simulations and dynamics take the adaptive levels from the sample.

    Levels that follow simulated counts have positive feedback, and on real panels vanish or
    diverge. They are updated only if `updates_levels`, which generates data at given parameters.
    """

    warm_refits = True
    scales_lag_rates = True
    updates_levels = False
    sample: NetworkSample

    def __init__(
        self, sample: NetworkSample, network: Network, structure: NetworkStructure, copula: str
    ) -> None:
        self.sample = sample
        self.network = network
        self.copula = copula
        self.dependence = build_dependence(copula, sample.panel.layout)
        block = self.dependence.block if self.dependence else ParameterBlock(Role.COPULA, [])
        self.parameters = NetworkParameters(sample.panel, structure, block)
        self.space = self.parameters.space
        self.estimators = ("two_stage",) if self.dependence else ("ml",)

    @cached_property
    def equation(self) -> NetworkEquation:
        return NetworkEquation(self.sample, self.network, self.parameters, self.dependence)

    @override
    def build_likelihood(self) -> Likelihood:
        return _NetworkLikelihood(self)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        return NetworkEstimator(self.equation, options)

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return add_panel_cov_type(("adjusted", "robust", "nonrobust"), self.sample.panel)

    @override
    def validate_params(self, params: Array) -> None:
        self.space.validate_params(params)
        if self.dependence and not self.dependence.is_valid(params[self.parameters.copula]):
            raise InputError(
                "The copula's correlation matrix is not positive definite. Use smaller "
                "correlations."
            )

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        checks.validate_identified(self.equation, space, self.copula)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        means = self.equation.build_means(params)
        family_hint = "Use family='negbin'."
        distribution = self.equation.build_distribution_from_means(
            params, self.sample.pad_rows(means.values, 1)
        )
        warning_list = checks.check_network_fit(self.equation, params, space, means)
        return warning_list + check_specification(
            self, params, space, distribution.__getitem__, family_hint, False
        )

    @override
    def describe_options(self) -> dict[str, str]:
        structure = self.parameters.structure
        layout = self.sample.panel.layout
        family = "Negative binomial" if structure.dispersion else "Poisson"
        weights = "power law" if self.network.has_decay else "first order"
        summary_fields = {"Shape": " x ".join(map(str, layout.shape)), "Family": family}
        summary_fields["Weights"] = weights if "neighbors" in structure.components else "none"
        if "neighbors" in structure.components and self.network.isolated_mask.any():
            summary_fields["Islands"] = str(self.network.isolated_mask.sum())
        if structure.dispersion and structure.power:
            summary_fields["Variance Power"] = f"{structure.power:g}"
        return summary_fields | {"Unit Effects": structure.unit_effects, "Copula": self.copula}

    @override
    def build_tables(self) -> list[ParameterTable]:
        parameters = self.parameters
        layout = self.sample.panel.layout
        indices_by_name = {
            "endemic.Intercept": parameters.regressions[0].intercepts,
            "dispersion": parameters.dispersions,
        }
        tables = [
            build_series_table(name, indices, layout)
            for name, indices in indices_by_name.items()
            if len(indices) > 1
        ]
        if isinstance(self.dependence, StructuredDependence):
            copula_indices = np.append(parameters.copula, -1)
            for title, labels, param_indices in self.dependence.structure.matrices:
                tables.append(
                    ParameterTable(title, copula_indices[param_indices], labels, labels, True)
                )
        return tables

    @override
    def get_covariate_indices(self, covariate: int) -> list[int]:
        regressions = [
            regression
            for regression in self.parameters.regressions
            if covariate in regression.columns
        ]
        return [
            int(regression.coefficient_indices[regression.columns.index(covariate)])
            for regression in regressions
        ]

    @override
    def fix_lag_params(self, space: ParameterSpace) -> ParameterSpace:
        """Keep the adaptive levels' parameters free, since they replace unit intercepts."""
        values = np.full(len(space), np.nan)
        for regression in self.parameters.regressions[1:]:
            values[regression.coefficient_indices] = (
                0 if len(regression.intercepts) else _NEGLIGIBLE_LOG_RATE
            )
            values[regression.intercepts] = _NEGLIGIBLE_LOG_RATE
            values[self.parameters.get_dynamics_indices(regression.name)] = 0
        fixed_mask = ~np.isnan(values) & space.free_mask
        return space.fix_params(fixed_mask, values[fixed_mask])

    @override
    def build_distribution(self, params: Array) -> Family:
        return self.equation.build_distribution(params)

    @override
    def copula_corr(self, params: Array) -> Array:
        if self.dependence is None:
            return np.eye(self.sample.panel.layout.size)
        return self.dependence.build_corr(params[self.parameters.copula])

    @override
    def joint_logpmf(
        self, params: Array, distribution: ConditionalDistribution, counts: Array
    ) -> Array:
        terms = compute_independent_logpmf(distribution, counts)
        copula_params = params[self.parameters.copula]
        if self.dependence is None or not np.isfinite(terms).all():
            return terms
        if not self.dependence.is_valid(copula_params):
            return terms - np.inf
        return terms + self.dependence.compute_log_dependence(
            LatentIntervals(distribution, counts), copula_params
        )

    @override
    def compute_state(self, params: Array, row: int) -> State:
        return compute_state_before(self.equation, params, row)

    def _compute_latest_levels(self, params: Array) -> Array | float:
        if self.updates_levels or self.parameters.structure.unit_effects != "adaptive":
            return 1.0
        memory = self.equation.build_means(params).compute_state(len(self.sample.panel.time))
        return compute_levels(memory, self.parameters.build_kernel_dynamics(params))

    @override
    def get_initial_state(self, params: Array) -> State:
        means = self.equation.build_means(params)
        sample = self.sample
        state = {"memory": means.compute_state(sample.hold_back)}
        if self.updates_levels:
            return state | {"adapts": np.ones(1)}
        fitted_levels = means.compute_components()[3, sample.hold_back - sample.start_row :]
        return state | {
            "levels": np.vstack(
                [fitted_levels, self._compute_latest_levels(params) + 0 * fitted_levels[0]]
            )
        }

    @override
    def get_replicate_state(self, params: Array) -> State:
        """One level for each unit, or a test of change would find the change in its replicates."""
        state = self.get_initial_state(params)
        return state | {"levels": np.exp(np.log(state["levels"]).mean(axis=0, keepdims=True))}

    def get_steady_state(self, value: Array) -> State:
        return {"steady": value}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        if (value := state.get("steady")) is not None:
            memory = np.array(
                [
                    value,
                    self.equation.build_weights(params).compute_inflow(value),
                    0 * value,
                    0 * value,
                ]
            )
            levels = self._compute_latest_levels(params) + np.zeros((1, len(value)))
            state = {"memory": memory, "adapts" if self.updates_levels else "levels": levels}
        return build_network_simulator(self.equation, params, state, covariates)

    def _get_memory_coefficients(self, params: Array) -> tuple[float, float]:
        dynamics = self.parameters.build_kernel_dynamics(params)
        return dynamics["own_memory"], dynamics["neighbors_memory"]

    def build_dynamics(self, params: Array) -> LinearDynamics:
        """Return the linear dynamics at the average rates and the latest levels."""
        _, own_rates, neighbor_rates = self.equation.compute_average_rates(
            params
        ) * self._compute_latest_levels(params)
        return NetworkDynamics.from_rates(
            own_rates,
            neighbor_rates,
            self.equation.build_weights(params),
            self._get_memory_coefficients(params),
        )

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return self.compute_dynamics_intercept(
            params, self.parameters.compute_rates(params, covariates[:1])[0, 0]
        )

    def compute_dynamics_intercept(self, params: Array, background: Array) -> Array:
        """Return the intercept of `dynamics` for `background`."""
        own_memory, neighbor_memory = self._get_memory_coefficients(params)
        return (
            (1 - own_memory)
            * (1 - neighbor_memory)
            * background
            * self._compute_latest_levels(params)
        )


class _NetworkLikelihood(Likelihood):
    """The log-likelihood without the prior on the dispersions."""

    def __init__(self, process: NetworkProcess) -> None:
        self._process = process
        self.space = process.space

    @override
    def loglikeobs(self, params: Array) -> Array:
        process = self._process
        return process.joint_logpmf(
            params, process.build_distribution(params), process.sample.counts
        )

    @override
    def score_obs(self, params: Array) -> Array:
        process = self._process
        process.validate_params(params)
        likelihood = process.equation.build_marginal_likelihood(self.space.free_mask)
        point = likelihood.coordinates.to_point(params)
        derivatives = likelihood.compute_derivatives(point)
        copula_scores = np.empty((len(likelihood.counts), 0))
        if process.dependence is not None:
            copula_params = params[process.parameters.copula]
            dependence_derivatives, copula_scores = process.equation.compute_dependence_derivatives(
                process.equation.build_latent_model(params), copula_params
            )
            derivatives = CountDerivatives(*np.add(derivatives, dependence_derivatives))
        scores = likelihood.coordinates.to_param_scores(
            likelihood.evaluate_point(point).params,
            likelihood.compute_period_scores(point, derivatives),
        )
        return process.sample.pad_rows(np.hstack([scores, copula_scores]))
