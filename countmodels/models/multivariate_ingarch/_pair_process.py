"""Two Poisson INGARCH series with a joint distribution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._cext.multivariate_ingarch import recursion as kernel
from countmodels._utils._exceptions import BoundaryWarning, InputError, InvalidLawWarning
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._predictive import Paths
from countmodels.distributions.families._poisson import Poisson
from countmodels.distributions.links import LINKS
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._estimator import Estimator, Likelihood, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.multivariate_ingarch._equation import VectorEquation
from countmodels.models.multivariate_ingarch._filtered import JacobianOptions
from countmodels.models.multivariate_ingarch._first_stage import fit_margins
from countmodels.models.multivariate_ingarch._joint import (
    LOG_BOUND_TOLERANCE,
    MAX_LOG_BOUND,
    GaussianPair,
    JointLikelihood,
    maximize_with_dependence_bound,
)
from countmodels.models.multivariate_ingarch._margins import APPROXIMATE_JACOBIAN, EXACT_JACOBIAN
from countmodels.models.multivariate_ingarch._pair_distributions import (
    CommonShockPair,
    IndependentPair,
    MultiplicativePair,
)
from countmodels.models.multivariate_ingarch._process import JointDraws, VectorProcess
from countmodels.models.multivariate_ingarch._sample import VectorSample
from countmodels.process._absorbed_terms import fix_absorbed_params
from countmodels.process._dynamics import LinearDynamics, compute_spectral_radius
from countmodels.process._missing_values import Periods
from countmodels.process._panel_covariance import PANEL_COV_TYPE, PanelLinearization
from countmodels.process._protocols import FitWarning, State, compute_independent_logpmf

PAIRS: dict[str, IndependentPair] = {
    "multiplicative": MultiplicativePair(),
    "common_shock": CommonShockPair(),
    "gaussian": GaussianPair(),
    "independent": IndependentPair(),
}
COPULA_HINT = "joint='gaussian' allows any correlation, at any mean."
# The expected information of the dependence is an average over this many simulated pairs.
_INFORMATION_DRAWS = 100_000
# With longer lags, the minimum after a low start is sought over this multiple of the maximum lag.
_TRANSIENT_LAG_MULTIPLE = 100
# The relative amount by which the dependence may exceed its bound through rounding.
_BOUND_TOLERANCE = 1e-9
# The iterations of Newton's method before the search switches to SLSQP.
_NEWTON_MAXITER = 25
# Above this median mean, `delta` has almost no effect on the likelihood.
_MAX_MULTIPLICATIVE_MEAN = 15


class PairProcess(VectorProcess):
    """The dependence is bounded so that every reachable joint distribution is valid.

    With `observed_bounds`, it is kept within the papers' bounds at the fitted means alone.
    """

    def __init__(
        self, sample: VectorSample, equation: VectorEquation, joint: str, observed_bounds: bool
    ) -> None:
        self.joint = joint
        self.pair = PAIRS[joint]
        self._observed_bounds = observed_bounds
        max_correlation = GaussianPair.structure.upper
        bounds = {
            "multiplicative": (-np.inf if observed_bounds else -1, np.inf),
            "common_shock": (0, np.inf),
        }.get(joint, (-max_correlation, max_correlation))
        names = [self.pair.parameter] if self.pair.parameter else []
        role = Role.COPULA if joint == "gaussian" else Role.OTHER
        super().__init__(sample, equation, Poisson, ParameterBlock(role, names, *bounds))

    def with_dependence(self, params: Array) -> Array:
        """Return `params`, with a dependence of zero appended if the model has none."""
        return params if self.pair.parameter else np.append(params, 0)

    def build_objective(
        self, jacobian_options: JacobianOptions = EXACT_JACOBIAN
    ) -> JointLikelihood:
        return JointLikelihood(self.build_marginal_likelihood(jacobian_options), self.pair)

    @override
    def build_likelihood(self) -> Likelihood:
        return _PairLikelihood(self)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        search = partial(self._search, options)
        return _PairEstimator(
            self.build_likelihood(),
            search,
            self.shapes.stop,
            find_boundary_mask=self._find_boundary_mask,
            process=self,
            options=options,
        )

    @override
    def joint_logpmf(
        self, params: Array, distribution: ConditionalDistribution, counts: Array
    ) -> Array:
        terms = compute_independent_logpmf(distribution, counts)
        complete_mask = ~np.isnan(counts.sum(axis=1))
        if complete_mask.any() and np.isfinite(terms).all():
            value = self.with_dependence(params)[-1]
            terms[complete_mask] += self.pair.compute_log_dependence(
                counts[complete_mask], distribution.mean[complete_mask], value
            )[0]
        return terms

    def sum_joint_laplace_transform(self, params: Array, rows: Array, nodes: Array) -> Array:
        return self.pair.laplace_transform(
            self.build_distribution(params).mean[rows], params[-1], nodes
        )

    def _compute_min_means(self, params: Array, start: Array | None = None) -> Array:
        """Return values whose minimum is the smallest reachable mean, from `start` if given.

        Means fall fastest when counts and covariates are zero. They then tend to (I - A)^-1 d,
        but may first fall lower after a low start.
        """
        if self.link.allows_negative:
            return np.zeros(1)
        equation = self.equation
        intercepts = params[equation.intercept.span]
        decay = sum((term.matrix(params) for term in equation.mean), np.zeros((2, 2)))
        if compute_spectral_radius(decay) >= 1:
            return np.resize(intercepts, 2 if start is None else 6)
        limit_means = np.linalg.solve(np.eye(2) - decay, intercepts)
        if start is None:
            return limit_means
        if equation.max_lag > 1:
            means = np.vstack(
                [
                    np.tile(start, (equation.max_lag, 1)),
                    np.tile(intercepts, (_TRANSIENT_LAG_MULTIPLE * equation.max_lag, 1)),
                ]
            )
            counts = np.zeros(means.shape)
            transient_means = means[equation.max_lag :]
            counts[: equation.max_lag] = start
            kernel.run_forward(
                *equation.build_operators(params), np.zeros(transient_means.shape), counts, means
            )
            return np.r_[limit_means, transient_means[0], transient_means.min(axis=0)]
        first_means = intercepts + self.build_dynamics(params).coefficient_sum @ start
        coupled_bounds = (intercepts + decay[[0, 1], [1, 0]] * first_means[::-1]) / (
            1 - decay.diagonal()
        )
        return np.r_[limit_means, first_means, coupled_bounds]

    def _compute_log_bounds(self, objective: JointLikelihood, params: Array) -> Array:
        if self._observed_bounds:
            return self.pair.compute_observed_log_bound(objective.compute_means(params))
        start = np.minimum(
            self.sample.presample, self.sample.observations.z[: self.equation.max_lag].min(axis=0)
        )
        return self.pair.compute_log_bound(self._compute_min_means(params, start))

    def _is_valid(self, params: Array) -> bool:
        upper_bound = np.exp(
            min(self.pair.compute_log_bound(self._compute_min_means(params)).min(), MAX_LOG_BOUND)
        )
        return not self.pair.parameter or bool(
            -1 <= params[-1] <= upper_bound * (1 + _BOUND_TOLERANCE)
        )

    def _format_invalid_message(self, params: Array) -> str:
        return (
            f"{self.pair.parameter} = {params[-1]:.4g} gives negative probabilities at means that "
            "the process can reach"
        )

    @override
    def validate_params(self, params: Array) -> None:
        self.space.validate_params(params)
        if not (self._observed_bounds or self._is_valid(params)):
            raise InputError(
                f"{self._format_invalid_message(params)}. Use a smaller value. {COPULA_HINT}"
            )

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        super().validate_identified(space)
        if self.pair.parameter and not self.sample.likelihood_mask.all(axis=1).any():
            raise InputError(
                f"joint={self.joint!r} is not identified, because the series are never observed "
                "together. Use joint='independent'."
            )

    @override
    def get_dependence_mask(self, series: Array) -> Array:
        return np.full(len(self.space) - self.shapes.stop, series.any())

    def _search(self, options: FitOptions, space: ParameterSpace, start: Array | None) -> Solution:
        space = self.fix_unidentified_params(space)
        start = None if start is None else space.make_feasible(start)
        if not self.pair.parameter:
            return fit_margins(self, options, space, start)
        if start is None:
            start = space.make_feasible(
                np.append(fit_margins(self, options, space, None).params, 0)
            )
        objective = self.build_objective(APPROXIMATE_JACOBIAN)
        if self.joint == "gaussian":
            return maximize(objective, space, start, options, maximize_projected_newton)
        # Most fits lie inside the bound, where Newton's method is enough.
        newton_options = replace(options, maxiter=min(options.maxiter, _NEWTON_MAXITER))
        solution = maximize(objective, space, start, newton_options, maximize_projected_newton)
        if (
            solution.converged
            and np.isfinite(solution.value)
            and not self._is_at_dependence_bound(objective, solution.params)
        ):
            return solution
        compute_log_bounds = partial(self._compute_log_bounds, objective)
        return maximize_with_dependence_bound(
            objective, space, solution.params, compute_log_bounds, options.maxiter
        )

    def _is_at_dependence_bound(self, objective: JointLikelihood, params: Array) -> bool:
        log_magnitude = np.log(max(abs(params[-1]), 1e-300))
        return bool(
            self.pair.parameter
            and log_magnitude
            > self._compute_log_bounds(objective, params).min() - LOG_BOUND_TOLERANCE
        )

    def _find_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        boundary_mask = space.get_boundary_mask(params)
        boundary_mask[-1] |= space.free_mask[-1] and self._is_at_dependence_bound(
            self.build_objective(), params
        )
        return boundary_mask

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = super().list_warnings(params, space)
        name = self.pair.parameter
        estimable_space = self.fix_unidentified_params(space)
        if not self._is_valid(params):
            cause = self._format_invalid_message(params)
            message = f"{cause}, so the model cannot be simulated. {COPULA_HINT}"
            warning_list.append(FitWarning(InvalidLawWarning, message))
        elif name and self._find_boundary_mask(params, estimable_space)[-1]:
            hint = "Check for a duplicated series." if self.joint == "gaussian" else COPULA_HINT
            message = (
                f"{name} is on its bound: joint={self.joint!r} cannot attain the correlation in "
                f"the data. {hint}"
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        elif self.joint == "multiplicative" and estimable_space.free_mask[-1]:
            means = self.build_objective().compute_means(params)
            if np.median(means, axis=0).max() > _MAX_MULTIPLICATIVE_MEAN:
                message = (
                    "delta is weakly identified: it has almost no effect at means above "
                    f"{_MAX_MULTIPLICATIVE_MEAN}. {COPULA_HINT}"
                )
                warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    @override
    def copula_corr(self, params: Array) -> Array:
        if self.joint not in ("gaussian", "independent"):
            raise InputError(f"joint={self.joint!r} has no copula. Use joint='gaussian'.")
        return GaussianPair.structure.matrix(self.with_dependence(params)[-1:])

    @override
    def build_joint_draws(
        self, params: Array, shape: tuple[int, ...], rng: Generator | None
    ) -> JointDraws:
        if self.joint in ("gaussian", "independent"):
            return super().build_joint_draws(params, shape, rng)
        if rng is not None and not self._is_valid(params):
            raise InputError(
                f"{self._format_invalid_message(params)}, so the model cannot be simulated. Use "
                f"delta_bounds='valid'. {COPULA_HINT}"
            )
        return JointDraws(self.joint, params[-1], np.zeros(shape))

    @override
    def _simulate_paths(
        self,
        params: Array,
        state: State,
        periods: Periods,
        paths: int,
        rng: Generator | None,
    ) -> Paths:
        try:
            return super()._simulate_paths(params, state, periods, paths, rng)
        except FloatingPointError:
            raise InputError(
                f"{self._format_invalid_message(params)} from the low initial state of this data. "
                "Refit the model to this data."
            ) from None

    @override
    def compute_stability_conditions(self, dynamics: LinearDynamics) -> dict[str, float]:
        """Evaluate Theorem 1 of Cui and Zhu, minimized over the norms p = 1, 2 and infinity.

        The norms of several lags are summed.
        """
        matrix_groups = dynamics.mean.values(), dynamics.obs.values()
        norms = {
            p: [sum(np.linalg.norm(m, p) for m in matrices) for matrices in matrix_groups]
            for p in (1, 2, np.inf)
        }
        return {
            "least p-norm of A": float(min(a for a, _ in norms.values())),
            "least |A| + 2^(1 - 1/p) |B|": float(
                min(a + 2 ** (1 - 1 / p) * b for p, (a, b) in norms.items())
            ),
        }

    @override
    def describe_options(self) -> dict[str, str]:
        return {"Joint Distribution": self.joint} | self._describe_equation()


@dataclass(frozen=True)
class _PairEstimator(MaximumLikelihood):
    """Maximum likelihood where the dependence's bound varies with the other parameters."""

    find_boundary_mask: Callable[[Array, ParameterSpace], Array] = field(kw_only=True)
    process: PairProcess = field(kw_only=True)
    options: FitOptions = field(kw_only=True)

    @override
    def get_search_space(self) -> ParameterSpace:
        process = self.process
        return fix_absorbed_params(process.space, process.absorbed_indices, self.options.fixed)

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        if cov_type != PANEL_COV_TYPE:
            return super().compute_covariance(params, space, cov_type, counts)
        adjusted, nonrobust = self.compute_adjusted_and_nonrobust(params, space, counts)
        process = self.process
        linearization = PanelLinearization(
            process.sample, process.build_distribution, params, space
        )
        return linearization.compute_covariance(adjusted, nonrobust.matrix)

    @override
    def get_estimable_mask(self, space: ParameterSpace, on_boundary: Array) -> Array:
        return super().get_estimable_mask(self.process.fix_unidentified_params(space), on_boundary)

    @override
    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return self.find_boundary_mask(params, space)


class _PairLikelihood(Likelihood):
    def __init__(self, process: PairProcess) -> None:
        self._process = process
        self.space = process.space
        self._param_span = slice(len(process.space))

    @override
    def loglikeobs(self, params: Array) -> Array:
        process = self._process
        return process.joint_logpmf(
            params, process.build_distribution(params), process.sample.counts
        )

    @override
    def score_obs(self, params: Array) -> Array:
        scores = self._process.build_objective().score_obs(self._process.with_dependence(params))
        return self._process.sample.pad_leading_rows(scores[:, self._param_span])

    @override
    def hessian(self, params: Array) -> Array:
        values = self._process.with_dependence(params)
        _, information = self._process.build_objective().score_and_information(values)
        return -information[self._param_span, self._param_span]

    @override
    def fallback_information(self, params: Array) -> Array:
        information = self._process.build_objective().expected_information(
            self._process.with_dependence(params)
        )
        return information[self._param_span, self._param_span]

    @override
    def information(self, params: Array) -> Array:
        """The conditional Fisher information, with the dependence term from seeded draws."""
        process = self._process
        values = process.with_dependence(params)
        objective = process.build_objective()
        means = objective.compute_means(values)
        rng = np.random.default_rng(0)
        path_count = 1 + _INFORMATION_DRAWS // len(means)
        joint = process.build_joint_draws(values, (path_count, *means.shape), rng)
        no_lags = kernel.LagMatrices(2, [])
        zeros = np.zeros(2)
        kernel.simulate(
            no_lags,
            no_lags,
            LINKS["identity"].kernel,
            means,
            np.zeros_like(means),
            zeros,
            zeros,
            joint.name,
            joint.value,
            Poisson.kernel(),
            np.empty((2, 0)),
            joint.counts,
            rng,
        )
        counts = joint.counts.reshape(-1, 2)
        tiled_means = np.tile(means, (path_count, 1))
        marginal_derivatives = (counts - tiled_means) * (
            process.link.mean_derivative(tiled_means) / tiled_means
        )
        marginal_scores = np.c_[marginal_derivatives, np.zeros(len(counts))]
        joint_scores = marginal_scores + objective.compute_derivatives(
            counts, tiled_means, values[-1]
        )
        joint_products = joint_scores[:, :, None] * joint_scores[:, None]
        products = joint_products - marginal_scores[:, :, None] ** 2 * np.eye(3)
        total = objective.information(values, products.reshape(path_count, -1, 3, 3).mean(axis=0))
        return total[self._param_span, self._param_span]
