"""What the tensor and bivariate INGARCH processes share: the equation for the means."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, override

import numpy as np
from numpy.random import Generator

from countmodels._cext.multivariate_ingarch import recursion as kernel
from countmodels._utils._exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    NonStationaryWarning,
)
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import Paths
from countmodels.distributions.families._family import Family
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.multivariate_ingarch import _identification as identification
from countmodels.models.multivariate_ingarch._equation import MAX_DECAY_RATE, VectorEquation
from countmodels.models.multivariate_ingarch._filtered import JacobianOptions
from countmodels.models.multivariate_ingarch._margins import EXACT_JACOBIAN, MarginalLikelihood
from countmodels.models.multivariate_ingarch._sample import VectorSample
from countmodels.process._checks import (
    build_no_events_warning,
    check_saturation,
    check_separation,
    check_stationarity,
)
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._family_validation import get_overdispersion_hint
from countmodels.process._feedback import check_log_feedback, check_mean_lag_identification
from countmodels.process._identification import (
    PRIOR_EVENT_COUNT,
    validate_multiple_trials,
    validate_sample_size,
)
from countmodels.process._missing_values import Periods, compute_state_with_lead_in
from countmodels.process._panel_covariance import add_panel_cov_type
from countmodels.process._protocols import FitWarning, MultivariateProcess, Simulator, State
from countmodels.process._recursion import PathGenerator, build_recursive_simulator
from countmodels.process._specification_checks import check_specification
from countmodels.process._tables import ParameterTable

# A Kronecker factor whose largest entry exceeds its leading one by this ratio is badly scaled.
_MAX_LEADING_ENTRY_RATIO = 1e3
_MAX_LISTED_NAMES = 6


class JointDraws(NamedTuple):
    """A joint distribution's name, parameter and count buffer (normal scores or zeros)."""

    name: str
    value: float
    counts: Array


class VectorProcess(MultivariateProcess):
    """Parameters are the equation's, then the family's `shapes`, then the `dependence`.

    The state is the last periods' "z" and "nu", oldest first and flattened.
    """

    warm_refits = True
    marginal_likelihood_class: ClassVar[type[MarginalLikelihood]] = MarginalLikelihood
    sample: VectorSample

    def __init__(
        self,
        sample: VectorSample,
        equation: VectorEquation,
        family: type[Family],
        dependence: ParameterBlock,
    ) -> None:
        self.sample = sample
        self.equation = equation
        self.family = family
        self.link = sample.link
        series_names = sample.panel.layout.series_names
        shapes = [
            f"{name}[{series_name}]"
            for name in family.shape_upper_bounds
            for series_name in series_names
        ]
        self.shapes = slice(len(equation.names), len(equation.names) + len(shapes))
        raw_bounds = equation.compute_bounds(sample.recursion, family)
        self.space = ParameterSpace.from_blocks(
            *equation.build_blocks(raw_bounds),
            ParameterBlock(Role.SHAPE, shapes, *raw_bounds[:, equation.size :]),
            dependence,
        )

    @property
    def has_conservative_causality_test(self) -> bool:
        """Whether zero restrictions use the chi-squared Wald test, which ignores the bounds."""
        return self.equation.max_lag == 1

    @property
    def penalized_mask(self) -> Array:
        """The mask of the parameters that a penalty acts on."""
        return np.zeros(len(self.space), bool)

    @abstractmethod
    def compute_stability_conditions(self, dynamics: LinearDynamics) -> dict[str, float]:
        """Return the quantities in the model's sufficient stability conditions."""

    @abstractmethod
    def get_dependence_mask(self, series: Array) -> Array:
        """Mask the dependence parameters that need at least one series in the mask `series`."""

    def build_marginal_likelihood(
        self, jacobian_options: JacobianOptions = EXACT_JACOBIAN
    ) -> MarginalLikelihood:
        return self.marginal_likelihood_class(
            self.equation, self.family, self.sample, jacobian_options
        )

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return add_panel_cov_type(super().get_cov_types(), self.sample.panel)

    @cached_property
    def absorbed_indices(self) -> list[int]:
        """The indices of the redundant coefficients, which a fit fixes at zero."""
        return identification.find_absorbed_params(self.equation, self.sample)

    def to_raw_space(self, space: ParameterSpace) -> ParameterSpace:
        equation = self.equation
        lower = equation.to_raw(space.lower)
        bounds = equation.compute_bounds(self.sample.recursion, self.family)
        lower[equation.leading_indices] = bounds[0, equation.leading_indices]
        names = np.insert(
            np.array(space.names, object), equation.leading_insertion_indices, "a leading entry"
        )
        return ParameterSpace.from_bounds(tuple(names), lower, equation.to_raw(space.upper, np.inf))

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        covariates = range(len(self.equation.covariates))
        validate_sample_size(
            int(space.free_mask.sum()),
            int(sample.likelihood_mask.sum()),
            sample.max_lag,
            sample.nobs,
        )
        validate_multiple_trials(sample, bool(space.free_mask[self.shapes].any()))
        free_mask = [space.free_mask[self.get_covariate_indices(k)].all() for k in covariates]
        identification.validate_identified(self.equation, sample, np.array(free_mask, bool))

    def fix_unidentified_params(self, space: ParameterSpace) -> ParameterSpace:
        """Return `space`, fixing the parameters that all-zero or short series do not identify."""
        sample = self.sample
        equation = self.equation
        all_zero_mask = identification.find_all_zero_series(sample)
        values = np.zeros(len(space))
        equation_mask = equation.drop_leading_entries(
            identification.find_unidentified_values(equation, sample)
        )
        shape_mask = np.tile(all_zero_mask, len(self.family.shape_upper_bounds))
        fixed_mask = np.r_[equation_mask, shape_mask, self.get_dependence_mask(all_zero_mask)]
        rate = PRIOR_EVENT_COUNT / np.maximum(sample.likelihood_mask.sum(axis=0), sample.nobs / 2)
        intercept_span = equation.intercept.span
        fixed_mask[intercept_span] = all_zero_mask
        values[intercept_span] = self.link.predictor(rate, sample.compute_mean_offset())
        return space.fix_params(fixed_mask & space.free_mask, values[fixed_mask & space.free_mask])

    @override
    def perturb_params(self, params: Array, change: Array) -> Array:
        perturbed_params = self.equation.perturb_params(params, change)
        if (zero_mask := self.all_zero_mask).any():
            predictor = self._compute_mean_exogenous_predictor(params)
            shift = predictor - self._compute_mean_exogenous_predictor(perturbed_params)
            perturbed_params[self.equation.intercept.span][zero_mask] += shift[zero_mask]
        return perturbed_params

    @cached_property
    def all_zero_mask(self) -> Array:
        """The series without events, if the link lets an intercept absorb all their counts."""
        return identification.find_all_zero_series(self.sample) & self.link.allows_negative

    def _compute_mean_exogenous_predictor(self, params: Array) -> Array:
        """Return each series' intercept plus its covariates' average effect over its periods."""
        predictor = self.equation.compute_exogenous_predictor(
            self.equation.to_raw(params), self.sample.panel.covariates.exog
        )
        likelihood_mask = self.sample.likelihood_mask
        return (predictor * likelihood_mask).sum(axis=0) / np.maximum(
            likelihood_mask.sum(axis=0), 1
        )

    def center_zero_intercepts(self, params: Array, space: ParameterSpace) -> Array:
        """Return `params` with each all-zero series' mean exogenous predictor at its bound."""
        span = self.equation.intercept.span
        params = params.copy()
        zero_mask = self.all_zero_mask
        params[span][zero_mask] += (
            space.lower[span] - self._compute_mean_exogenous_predictor(params)
        )[zero_mask]
        return params

    @override
    def get_covariate_indices(self, covariate: int) -> list[int]:
        positions = self.equation.get_param_indices(self.equation.covariates[covariate])
        return positions[positions >= 0].tolist()

    def _check_feedback(
        self, params: Array, space: ParameterSpace, distribution: Family, zero_mask: Array
    ) -> list[FitWarning]:
        """Return feedback warnings. `zero_mask` selects the zeros to check for separation."""
        sample = self.sample
        equation = self.equation
        dynamics = self.build_dynamics(params)
        means = distribution.mean[sample.hold_back :] if self.link.name == "log" else None
        warning_list = check_stationarity(dynamics, space, None, means)
        if equation.obs and equation.to_raw(space.free_mask, False)[equation.mean_span].any():
            obs_param_count = sum(len(term.effect.names) for term in equation.obs)
            warning_list += check_mean_lag_identification(
                sample, dynamics, distribution, obs_param_count
            )
        warning_list += check_separation(self.link, sample, zero_mask, lambda: distribution.mean)
        return warning_list + check_log_feedback(sample, dynamics, distribution)

    def _check_unidentified_params(
        self, space: ParameterSpace, all_zero_mask: Array
    ) -> list[FitWarning]:
        warning_list = (
            [build_no_events_warning(self.sample.panel.layout, all_zero_mask)]
            if all_zero_mask.any()
            else []
        )
        fixed_mask = space.free_mask & ~self.fix_unidentified_params(space).free_mask
        for term in self.equation.terms:
            positions = self.equation.get_param_indices(term)
            value_indices = np.r_[
                term.effect.columns[all_zero_mask],
                term.effect.get_transpose_order()[term.effect.columns[all_zero_mask]],
            ]
            fixed_mask[positions[value_indices][positions[value_indices] >= 0]] = False
        if fixed_mask[: self.shapes.start].any():
            names = np.array(space.names)[: self.shapes.start][fixed_mask[: self.shapes.start]]
            message = (
                f"{format_names(names, _MAX_LISTED_NAMES)} cannot be estimated from the periods in "
                "which its series is observed or varies, so it is fixed at 0. Use effects that "
                "the series share."
            )
            warning_list.append(FitWarning(IdentificationWarning, message))
        return warning_list

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        sample = self.sample
        equation = self.equation
        distribution = self.build_distribution(params)
        all_zero_mask = identification.find_all_zero_series(sample)
        family_hint = get_overdispersion_hint(self.family).replace("Use", "Use TensorINGARCH with")
        warning_list = self._check_feedback(
            params, space, distribution, (sample.counts == 0) & ~all_zero_mask
        )
        warning_list += check_saturation(sample, distribution)
        warning_list += check_specification(
            self, params, self.fix_unidentified_params(space), distribution.__getitem__, family_hint
        )
        warning_list += self._check_unidentified_params(space, all_zero_mask)
        if small_entry_names := equation.find_small_leading_entries(
            params, _MAX_LEADING_ENTRY_RATIO
        ):
            message = (
                f"{format_names(small_entry_names)} is near zero, but condition I normalizes its "
                "Kronecker factor by it. The fit is valid, but the factors are badly scaled. Put "
                "another level first."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        if equation.compute_decay_rate(equation.to_raw(params)) > MAX_DECAY_RATE:
            message = (
                "The mean effects have reached a spectral radius of 1, so the effect of the "
                "initial values on the fitted means does not decay. Use simpler mean_effects."
            )
            warning_list.append(FitWarning(NonStationaryWarning, message))
        return warning_list

    def _describe_equation(self) -> dict[str, str]:
        summary_fields = {"Link": self.sample.recursion.name}
        for name, terms in (("Obs.", self.equation.obs), ("Mean", self.equation.mean)):
            summary_fields[f"{name} Effects"] = (
                ", ".join(dict.fromkeys(k.kind for k in terms)) or "none"
            )
            if terms and self.equation.max_lag > 1:
                summary_fields[f"{name} Lags"] = format_lags(tuple(term.lag for term in terms))
        return summary_fields

    def _build_distribution(
        self, params: Array, means: Array, trials: Array | float = np.inf
    ) -> Family:
        shapes = params[self.shapes].reshape(-1, self.equation.series_count)
        return self.family(means, *shapes, trials=trials)

    @override
    def build_distribution(self, params: Array) -> Family:
        _, distribution = self.build_marginal_likelihood().evaluate(self.equation.to_raw(params))
        return self._build_distribution(
            params, self.sample.pad_leading_rows(distribution.mean, 1), self.sample.panel.trials
        )

    @override
    def compute_state(self, params: Array, row: int) -> State:
        filter_pass, _ = self.build_marginal_likelihood().evaluate(self.equation.to_raw(params))

        def get_state_before(row: int) -> State:
            rows = slice(row - self.sample.first, row - self.sample.first + self.equation.max_lag)
            return {"z": filter_pass.z[rows].flatten(), "nu": filter_pass.nu[rows].flatten()}

        return compute_state_with_lead_in(
            self.sample, partial(self.build_dynamics, params), get_state_before, row
        )

    def get_steady_state(self, value: Array) -> State:
        past = np.tile(value, self.equation.max_lag)
        return {"z": past, "nu": past}

    def build_joint_draws(
        self, params: Array, shape: tuple[int, ...], rng: Generator | None
    ) -> JointDraws:
        corr = self.copula_corr(params)
        if rng is None or np.count_nonzero(corr) == len(corr):
            return JointDraws("independent", 0.0, np.zeros(shape))
        scores = rng.standard_normal(shape).reshape(-1, len(corr)) @ np.linalg.cholesky(corr).T
        return JointDraws("gaussian", 0.0, scores.reshape(shape))

    def _simulate_paths(
        self,
        params: Array,
        state: State,
        periods: Periods,
        paths: int,
        rng: Generator | None,
    ) -> Paths:
        equation = self.equation
        raw = self.equation.to_raw(params)
        joint = self.build_joint_draws(params, (paths, *periods.offset.shape), rng)
        shapes = np.ascontiguousarray(params[self.shapes].reshape(-1, equation.series_count).T)
        means = kernel.simulate(
            *equation.build_operators(raw),
            self.link.kernel,
            equation.compute_exogenous_predictor(raw, periods.exog),
            periods.offset,
            state["z"],
            state["nu"],
            joint.name,
            joint.value,
            self.family.kernel(),
            shapes,
            joint.counts,
            rng,
            periods.known,
            self.sample.recursion.pseudocount,
        )
        return Paths(joint.counts, means)

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        run = partial(self._simulate_paths, params)
        build_distribution = partial(self._build_distribution, params)
        lags = [term.lag for term in self.equation.obs] or [1]
        is_linear = self.sample.recursion.is_linear
        path_generator = PathGenerator(
            run, build_distribution, lags, is_linear, has_trials=self.family.is_bounded
        )
        return build_recursive_simulator(self.sample, path_generator, state, covariates)

    def build_dynamics(self, params: Array) -> LinearDynamics:
        equation = self.equation
        raw = self.equation.to_raw(params)
        obs, mean = (
            {k.lag: k.matrix(raw) for k in terms} for terms in (equation.obs, equation.mean)
        )
        obs = obs or {1: np.zeros((equation.series_count,) * 2)}
        return LinearDynamics(equation.series_count, obs, mean, self.sample.recursion.is_linear)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return self.equation.compute_exogenous_predictor(
            self.equation.to_raw(params), covariates.exog[:1]
        )[0]

    @override
    def build_tables(self) -> list[ParameterTable]:
        return [table for term in self.equation.terms for table in self.equation.build_tables(term)]

    @override
    def get_kronecker_products(self) -> list[list[ParameterTable]]:
        return [
            self.equation.build_tables(term)
            for term in self.equation.terms
            if len(term.factors) > 1
        ]

    @override
    def build_spillover_tables(self) -> list[ParameterTable]:
        tables = [
            table for term in self.equation.lag_terms for table in self.equation.build_tables(term)
        ]
        return [table for table in tables if table.is_square]
