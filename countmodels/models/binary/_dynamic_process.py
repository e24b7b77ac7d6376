"""Logit and probit autoregression with lags of the predictor."""

from functools import cached_property, partial
from typing import override

import numpy as np
from scipy import special

from countmodels._cext.binary import recursion as kernel
from countmodels._utils._exceptions import IdentificationWarning, InputError, NonStationaryWarning
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.estimation._estimator import Estimator, Likelihood, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.binary._bernoulli import BINARY_LINKS, Bernoulli
from countmodels.models.binary._process import BinaryProcess
from countmodels.models.binary._shared import (
    NO_MARGINAL_TEST_MESSAGE,
    build_binary_space,
    check_binary_separation,
    compute_information,
)
from countmodels.models.binary._simulator import BinaryForecaster
from countmodels.models.ingarch._search import MeanLagScan
from countmodels.process._dynamics import BoundedDynamics, LinearDynamics
from countmodels.process._lagged import LaggedSample
from countmodels.process._missing_values import Periods
from countmodels.process._protocols import CountProcess, FitWarning, Simulator, State
from countmodels.process._recursion import START_LENGTHS

# The p-value above which past values and covariates have no clear effect.
_SIGNIFICANCE_LEVEL = 0.01


class _DynamicLikelihood(Likelihood):
    def __init__(self, process: DynamicBinaryProcess) -> None:
        self.process = process
        self.space = process.space

    @override
    def loglikeobs(self, params: Array) -> Array:
        return self.process.build_objective().terms(params)[0]

    @override
    def score_obs(self, params: Array) -> Array:
        objective = self.process.build_objective()
        return objective.terms(params)[1][:, None] * objective.jacobian(params)

    @override
    def hessian(self, params: Array) -> Array:
        return -self.process.build_objective().score_and_information(params)[1]

    @override
    def information(self, params: Array) -> Array:
        process = self.process
        return compute_information(
            process.build_distribution(params),
            process.compute_mean_jacobian(params),
            process.sample,
        )


class DynamicBinaryProcess(CountProcess):
    """Its likelihood has the same periods as that of the model without mean lags.

    The state is the last "counts" and "nu", oldest first. Without "nu", a long run of zeros came
    before those counts.
    """

    sample: LaggedSample

    def __init__(self, sample: LaggedSample, link: str, mean_lags: tuple[int, ...]) -> None:
        self.sample = sample
        self._link_name = link
        self._link = BINARY_LINKS[link]
        self.space = build_binary_space(sample, mean_lags)
        self._mean_lags = mean_lags
        obs_start = 1 + len(sample.panel.design.names)
        self._obs = slice(obs_start, obs_start + len(sample.lags))
        self._mean = slice(self._obs.stop, len(self.space))

    @cached_property
    def _offset(self) -> Array:
        return Periods.from_panel(self.sample.panel, slice(None)).offset[:, 0]

    def _estimate_level(self, rows: Array) -> tuple[float, float]:
        """Return the proportion of ones, shrunk away from 0 and 1, and the nu that gives it."""
        proportion = (self.sample.panel.counts[rows].sum() + 0.5) / (len(rows) + 1)
        return proportion, self._link.quantile(proportion) - self._offset[rows].sum() / max(
            len(rows), 1
        )

    def build_objective(self) -> kernel.Likelihood:
        """Build a new kernel. Each has a workspace, so callers cannot share one."""
        sample = self.sample
        panel = self.sample.panel
        initial_rows = np.flatnonzero(~np.isnan(panel.counts))[: START_LENGTHS["backcast"]]
        return kernel.Likelihood(
            self._link.term(),
            np.array(sample.lags, np.intp),
            np.array(self._mean_lags, np.intp),
            sample.counts[:, 0],
            sample.history[:, 0],
            panel.covariates.exog[:, 0],
            self._offset,
            panel.design.max_lag,
            *self._estimate_level(initial_rows),
        )

    @override
    def build_likelihood(self) -> Likelihood:
        return _DynamicLikelihood(self)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        return MaximumLikelihood(self.build_likelihood(), partial(self._search_maximum, options))

    def _search_maximum(
        self, options: FitOptions, space: ParameterSpace, start: Array | None
    ) -> Solution:
        if start is not None:
            return maximize(self.build_objective(), space, start, options)
        proportion, level = self._estimate_level(np.flatnonzero(self.sample.likelihood_mask))
        scan = MeanLagScan(space, self._obs, self._mean, level, proportion, [])
        return scan.run(self.build_objective(), options)

    @override
    def validate_params(self, params: Array) -> None:
        if not self.build_dynamics(params).is_stationary:
            self.space.validate_params(params)

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        periods = len(self.sample.counts)
        # The checks read only the number of free parameters and the covariates' indices.
        BinaryProcess(sample, self._link_name).validate_identified(space)
        validate_element_count(periods * len(space), "The Jacobian", "Use fewer terms.")
        if (max_lag := max(self._mean_lags)) >= periods:
            raise InputError(
                f"The largest of mean_lags must be below the {periods} observations, got "
                f"{max_lag}. Use shorter lags or a longer series."
            )
        if space.free_mask[self._mean].any() and self._mean.start == 1:
            raise InputError(
                "With no obs_lags and no covariates the predictor is constant, so the mean lags' "
                "coefficients are not identified. Pass mean_lags=0."
            )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        objective = self.build_objective()
        likelihood_mask = self.sample.likelihood_mask[:, 0]
        # With the mean lags fixed, nu is linear in the other parameters.
        warning_list = check_binary_separation(
            objective.terms(params)[0][likelihood_mask],
            objective.jacobian(params)[likelihood_mask],
            self.sample.counts[likelihood_mask],
            space.fix_params(self._mean, params[self._mean]),
        )
        return (
            warning_list
            or self._check_identification(params, space)
            or self._check_stationarity(params, space)
        )

    def _check_identification(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        """Warn if no input affects nu, since any mean lag then fits and estimates are extreme."""
        input_slice = slice(1, self._mean.start)
        if (
            not space.free_mask[self._mean].any()
            or params[input_slice][~space.free_mask[input_slice]].any()
        ):
            return []
        constant_solution = self._search_maximum(
            FitOptions("ml"), space.fix_params(slice(1, None), 0), None
        )
        ratio = 2 * (self.build_objective().loglike(params) - constant_solution.value)
        if ratio > special.chdtri(space.free_mask[1:].sum(), _SIGNIFICANCE_LEVEL):
            return []
        message = (
            f"{' + '.join(space.names[self._mean])} ({params[self._mean].sum():.2f}) is not "
            "identified, since past values and covariates have no significant effect. It may be "
            "spurious, and it can make the other standard errors far too small. Use mean_lags=0."
        )
        return [FitWarning(IdentificationWarning, message)]

    def _check_stationarity(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        if self.build_dynamics(params).is_stationary and not space.get_boundary_mask(params).any():
            return []
        message = (
            "The mean lags are on or outside the boundary of the stationary region, so standard "
            "errors and long forecasts are unreliable. Consider a trend, step or seasonal term, "
            "or fewer mean lags."
        )
        return [FitWarning(NonStationaryWarning, message)]

    @override
    def describe_options(self) -> dict[str, str]:
        lags = {
            "Obs. Lags": format_lags(self.sample.lags),
            "Mean Lags": format_lags(self._mean_lags),
        }
        return {"Link": self._link_name} | lags

    def _compute_predictors(self, params: Array) -> Array:
        """Return the predictors with the offset, or NaN where a required lag is missing."""
        sample = self.sample
        nu = self.build_objective().predictors(params)[-len(sample.counts) :, None]
        missing_mask = np.isnan(sample.lagged_counts).any(axis=2)
        return np.where(missing_mask, np.nan, nu + sample.panel.covariates.offset)

    @override
    def build_distribution(self, params: Array) -> Bernoulli:
        return self._link.build_distribution(self._compute_predictors(params))

    def build_transition_distribution(self, params: Array, counts: Array) -> None:
        raise InputError(NO_MARGINAL_TEST_MESSAGE)

    def compute_mean_jacobian(self, params: Array) -> Array:
        return self.build_objective().jacobian(params) * self._link.density(
            self._compute_predictors(params)
        )

    def _compute_past_predictors(self, params: Array, row: int) -> Array:
        nu = self.build_objective().predictors(params)
        end = len(nu) - len(self.sample.counts) + row
        return nu[end - max(self._mean_lags, default=0) : end].copy()

    @override
    def compute_state(self, params: Array, row: int) -> State:
        return self.sample.state(row) | {"nu": self._compute_past_predictors(params, row)}

    @override
    def get_initial_state(self, params: Array) -> State:
        return self.sample.get_initial_state() | {
            "nu": self._compute_past_predictors(params, self.sample.hold_back)
        }

    def get_steady_state(self, value: Array) -> State:
        return self.sample.get_steady_state(np.zeros_like(value))

    def _compute_exogenous_predictor(self, params: Array, covariates: Covariates) -> Array:
        return params[0] + covariates.exog[:, 0] @ params[1 : self._obs.start]

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        dynamics = self.build_dynamics(params)
        exogenous_predictor = self._compute_exogenous_predictor(params, covariates)
        counts = self.sample.get_validated_history(state, len(exogenous_predictor))[:, 0]
        nu = state.get("nu")
        if nu is None:
            nu = np.full(
                max(self._mean_lags), exogenous_predictor[0] / (1 - params[self._mean].sum())
            )
        for terms, past in ((dynamics.obs, counts), (dynamics.mean, nu)):
            for lag, coefficient in terms.items():
                exogenous_predictor[:lag] += (
                    coefficient.item() * past[-lag:][: len(exogenous_predictor)]
                )
        offset = Periods.from_covariates(covariates).offset[:, 0]
        return BinaryForecaster(self._link, dynamics, exogenous_predictor, offset).build_simulator()

    def build_dynamics(self, params: Array) -> LinearDynamics:
        obs = dict(zip(self.sample.lags, params[self._obs, None, None], strict=True))
        mean = dict(zip(self._mean_lags, params[self._mean, None, None], strict=True))
        return BoundedDynamics(1, obs, mean, exact=False)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return self._compute_exogenous_predictor(params, covariates[:1])
