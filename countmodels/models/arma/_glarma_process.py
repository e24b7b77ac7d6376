"""GLARMA: a regression whose predictor gains an ARMA filter of past residuals.

It is an INGARCH recursion in which z is the residual and nu the filter, and no covariate feeds
back. The AR lags are stored as the obs lags, and the MA lags as the mean lags.
"""

from functools import partial
from typing import override

import numpy as np

from countmodels._cext.arma import glarma as kernel
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.data._panel import Covariates
from countmodels.distributions.families._family import Family
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution, maximize, maximize_newton
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
)
from countmodels.models.arma._lags import build_arma_dynamics, check_arma_cancellation
from countmodels.models.ingarch._equation import INGARCHEquation
from countmodels.models.ingarch._likelihood import INGARCHLikelihood
from countmodels.models.ingarch._process import RecursiveProcess
from countmodels.process._checks import check_stationarity
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._family_validation import compute_static_start, validate_shapes
from countmodels.process._protocols import FitWarning, Simulator, State
from countmodels.process._recursion import RecursiveSample, build_recursive_simulator

# The power of the variance that scales each kind of residual.
RESIDUAL_POWERS = {"pearson": 0.5, "score": 1.0}
# Where a lag is both AR and MA, searches also start from these AR values, cancelled by the MA.
_CANCELLING_AR_STARTS = (0.5, 0.9, -0.5)
_MIN_MULTISTART_ITERATIONS = 10
# The fit without lags is only a start or a null model, so it stops early.
_STATIC_MAX_ITERATIONS = 50
_STATIC_TOLERANCE = 0.5
# A marginal mean under the logit link averages over this many quantile groups of the filter.
_MAX_QUANTILES = 200
_ELEMENTS_PER_PERIOD = 1000


class GLARMAEquation(INGARCHEquation):
    def __init__(
        self,
        sample: RecursiveSample,
        family: type[Family],
        ar_lags: tuple[int, ...],
        ma_lags: tuple[int, ...],
        residuals: str,
    ) -> None:
        covariate_count = len(sample.panel.design.names)
        self.residuals = residuals
        super().__init__(sample, family, ar_lags, ma_lags, [True] * covariate_count, False)
        self.power = RESIDUAL_POWERS[residuals]
        self.kernel = kernel.Dynamics(
            ar_lags, ma_lags, covariate_count, self.link.kernel, self.power
        )
        if len(ar_lags) > 1:
            self.space = self.space.with_sum_below_one(self.obs, 1)

    @override
    def _space(self, sample: RecursiveSample, stationary: bool) -> ParameterSpace:
        ar_bound = 1 - STATIONARITY_MARGIN if len(self.obs_lags) == 1 else np.inf
        shape_bounds = self.family.shape_upper_bounds
        return ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"]),
            ParameterBlock(Role.COVARIATE, sample.panel.design.names),
            ParameterBlock(
                Role.ARMA_LAG, [f"ar.L{lag}" for lag in self.obs_lags], -ar_bound, ar_bound
            ),
            ParameterBlock(Role.ARMA_LAG, [f"ma.L{lag}" for lag in self.mean_lags]),
            ParameterBlock(Role.SHAPE, list(shape_bounds), 0, list(shape_bounds.values())),
        )

    def get_arma_coefficients(self, params: Array) -> tuple[dict[int, float], dict[int, float]]:
        ar = dict(zip(self.obs_lags, params[self.obs].tolist(), strict=True))
        return ar, dict(zip(self.mean_lags, params[self.mean].tolist(), strict=True))

    @override
    def dynamics(self, params: Array) -> LinearDynamics:
        return build_arma_dynamics(*self.get_arma_coefficients(params))

    @property
    @override
    def terms(self) -> list[tuple[int, int, int]]:
        return [(lag, 1, 1) for lag in self.obs_lags] + [(lag, 1, 0) for lag in self.mean_lags]

    @property
    @override
    def drivers(self) -> tuple[int, ...]:
        return self.obs_lags + self.mean_lags


class GLARMALikelihood(INGARCHLikelihood):
    equation: GLARMAEquation

    @override
    def objective(self, family: type[Family] | None = None) -> kernel.Likelihood:
        return kernel.Likelihood(self.equation.power, *self._build_external_args(family))

    build_solver_objective = objective


class GLARMAProcess(RecursiveProcess):
    equation: GLARMAEquation

    def __init__(self, sample: RecursiveSample, equation: GLARMAEquation) -> None:
        super().__init__(sample, equation)
        self.estimators = ("ml",)

    @override
    def build_likelihood(self) -> GLARMALikelihood:
        return GLARMALikelihood(self.equation, self.sample)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        search = partial(self._search_maximum, options)
        return MaximumLikelihood(self.build_likelihood(), search, self.equation.shapes.start)

    def _fit_static_regression(
        self, objective: kernel.Likelihood, space: ParameterSpace
    ) -> Solution:
        """Fit with the free lags fixed at zero, where no residual can overflow."""
        equation = self.equation
        start = np.zeros(len(space))
        start[0], start[equation.shapes] = compute_static_start(
            self.sample, equation.family, equation.link
        )
        static_space = self.fix_lag_params(space)
        return maximize_newton(
            objective,
            static_space,
            static_space.make_feasible(start),
            _STATIC_MAX_ITERATIONS,
            _STATIC_TOLERANCE,
        )

    def _search_maximum(
        self, options: FitOptions, space: ParameterSpace, start: Array | None
    ) -> Solution:
        equation = self.equation
        objective = self.build_likelihood().objective()
        if start is not None:
            return maximize(objective, space, start, options)
        static_params = self._fit_static_regression(objective, space).params
        best = maximize(objective, space, space.make_feasible(static_params), options)
        shared_lags = [lag for lag in equation.obs_lags if lag in equation.mean_lags]
        if not shared_lags or options.maxiter < _MIN_MULTISTART_ITERATIONS:
            return best
        ar_index = equation.obs.start + equation.obs_lags.index(shared_lags[0])
        ma_index = equation.mean.start + equation.mean_lags.index(shared_lags[0])
        for value in _CANCELLING_AR_STARTS:
            start = static_params.copy()
            start[ar_index] = value
            start[ma_index] = -value
            candidate = maximize_newton(
                objective, space, space.make_feasible(start), options.maxiter
            )
            best = candidate if candidate.is_better_than(best) else best
        return best

    @override
    def validate_params(self, params: Array) -> None:
        validate_shapes(self.space, params, self.equation.shapes)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        likelihood = self.build_likelihood()
        lags = self.equation.lags

        def compute_likelihood_ratio() -> float:
            static_solution = self._fit_static_regression(likelihood.objective(), space)
            return 2 * (likelihood.loglike(params) - static_solution.value)

        boundary_mask = space.get_active_constraint_mask(params)
        distribution = likelihood.distribution(params)
        boundary_mask[lags] |= space.get_boundary_mask(params)[lags]
        warning_list = (
            check_arma_cancellation(*self.get_arma_coefficients(params), compute_likelihood_ratio)
            if space.free_mask[lags].all()
            else []
        )
        if self.equation.obs_lags and not warning_list:
            warning_list = check_stationarity(self.build_dynamics(params), space, boundary_mask)
        return warning_list + self._check_distribution(
            params, space, distribution, distribution.mean
        )

    @override
    def describe_options(self) -> dict[str, str]:
        equation = self.equation
        return {
            "Family": equation.family.title,
            "Link": equation.link.name,
            "Residuals": equation.residuals,
            "AR Lags": format_lags(equation.obs_lags),
            "MA Lags": format_lags(equation.mean_lags),
        }

    def get_arma_coefficients(self, params: Array) -> tuple[dict[int, float], dict[int, float]]:
        return self.equation.get_arma_coefficients(params)

    def compute_marginal_mean(self, params: Array, covariates: Covariates) -> Array:
        """Return the mean, averaged over the filter's values in the sample."""
        equation = self.equation
        link = self.equation.link
        nu = self.build_likelihood().objective().paths(params)[2][equation.max_lag :]
        nu = nu[self.sample.likelihood_mask[:, 0]]
        eta = params[0] + covariates.exog @ params[equation.exog]
        if link.name == "log":
            return link.mean(eta, covariates.offset) * np.exp(nu).mean()
        groups = np.array_split(np.sort(nu), min(len(nu), _MAX_QUANTILES))
        values, group_sizes = np.array([(group.mean(), len(group)) for group in groups]).T
        chunk_means = (
            link.mean(eta[rows] + values, covariates.offset[rows])
            for rows in iter_chunks(len(eta), _ELEMENTS_PER_PERIOD)
        )
        return np.concatenate([means @ group_sizes for means in chunk_means])[:, None] / len(nu)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return np.zeros(1)

    def get_steady_state(self, value: Array) -> State:
        return {name: np.zeros(self.equation.max_lag) for name in ("z", "nu")}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        recursion = self.equation.recursion(params, None)._replace(run_many=None, propagate=None)
        return build_recursive_simulator(self.sample, recursion, state, covariates)
