"""Logit and probit autoregression."""

from functools import cached_property, partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._cext.optimizers import regression as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions.links import LINKS
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.binary._bernoulli import BINARY_LINKS, Bernoulli
from countmodels.models.binary._shared import (
    NO_MARGINAL_TEST_MESSAGE,
    build_binary_space,
    check_binary_separation,
    compute_information,
)
from countmodels.process._dynamics import BoundedDynamics, LinearDynamics
from countmodels.process._lagged import LaggedSample, MarkovProcess
from countmodels.process._protocols import FitWarning, Simulator, State
from countmodels.process._regression import (
    RegressionData,
    RegressionLikelihood,
    RegressionProcess,
)
from countmodels.process._simulators import LagSimulator, get_lagged_counts

# Forecasts track the joint distribution of up to this many values, and otherwise simulate.
_MAX_EXACT_LAG = 16


class _BinaryLikelihood(RegressionLikelihood):
    process: BinaryProcess

    @override
    def information(self, params: Array) -> Array:
        process = self.process
        return compute_information(
            process.build_distribution(params),
            process.compute_mean_jacobian(params),
            process.sample,
        )


class BinaryProcess(MarkovProcess, RegressionProcess):
    def __init__(self, sample: LaggedSample, link: str) -> None:
        panel = sample.panel
        self.sample = sample
        self._link_name = link
        self._link = BINARY_LINKS[link]
        self._obs = slice(1 + len(panel.design.names), None)
        self.space = build_binary_space(sample)

    def _build_regressors(self) -> Array:
        exog = self.sample.panel.covariates.exog[:, 0]
        previous = self.sample.lagged_counts[:, 0]
        return np.column_stack([np.ones(len(exog)), exog, previous])

    @cached_property
    def _regression(self) -> RegressionData:
        periods = np.flatnonzero(self.sample.likelihood_mask)
        columns = [(0, column) for column in self._build_regressors()[periods].T]
        counts = self.sample.counts[periods]
        offset = self.sample.panel.covariates.offset[periods, 0]
        # The term takes the predictor as it is, and applies the binary link itself.
        link = LINKS["identity"]
        return RegressionData.from_periods(
            slice(None), periods, counts, columns, link, [False], {0: offset}
        )

    @override
    def build_regressions(self, params: Array) -> list[RegressionData]:
        return [self._regression]

    @override
    def build_term(self, params: Array) -> kernel.Term:
        return self._link.term()

    @override
    def iter_start_params(self, data: RegressionData) -> list[Array]:
        return [np.append(-data.offset.mean(), np.zeros(len(self.space) - 1))]

    @override
    def build_likelihood(self) -> RegressionLikelihood:
        return _BinaryLikelihood(self)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        likelihood = self.build_likelihood()

        def search(space: ParameterSpace, start: Array | None) -> Solution:
            params = np.zeros(len(space)) if start is None else start
            return likelihood.maximize(options, space, params, start is not None)

        return MaximumLikelihood(likelihood, search)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        data = self._regression
        terms = data.objective(self.build_term(params)).rows(params, False)
        return check_binary_separation(terms, data.regressors, data.data, space)

    @override
    def describe_options(self) -> dict[str, str]:
        return {"Link": self._link_name, "Obs. Lags": format_lags(self.sample.lags)}

    def _compute_exogenous_predictor(self, params: Array, covariates: Covariates) -> Array:
        return params[0] + covariates.exog @ params[1 : self._obs.start] + covariates.offset

    @override
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> Bernoulli:
        return self._link.build_distribution(
            self._compute_exogenous_predictor(params, covariates) + previous @ params[self._obs]
        )

    @override
    def build_transition_distribution(self, params: Array, counts: Array) -> None:
        raise InputError(NO_MARGINAL_TEST_MESSAGE)

    def compute_mean_jacobian(self, params: Array) -> Array:
        regressors = self._build_regressors()
        offset = self.sample.panel.covariates.offset
        return regressors * self._link.density(regressors @ params[:, None] + offset)

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        past = self.sample.get_validated_history(state, len(covariates))
        exogenous_predictor = self._compute_exogenous_predictor(params, covariates)
        draw = partial(self._draw_paths, params, past, exogenous_predictor)
        exact = partial(self._forecast_probabilities, params, past, exogenous_predictor)
        distribution = partial(self.build_lagged_distribution, params)
        return LagSimulator(draw, distribution, self.sample.lags, past, covariates, exact)

    def _draw_paths(
        self, params: Array, past: Array, exogenous_predictor: Array, paths: int, rng: Generator
    ) -> Array:
        validate_element_count(
            paths * (len(past) + len(exogenous_predictor)), "That simulation", "Use fewer steps."
        )
        noisy_predictors = (
            self._link.draw(rng, size=(paths, len(exogenous_predictor))) + exogenous_predictor.T
        )
        counts = np.hstack([np.tile(past.T, (paths, 1)), np.empty(noisy_predictors.shape)])
        lags = np.array(self.sample.lags, np.intp)
        kernel.simulate_binary(lags, params[self._obs], noisy_predictors, counts)
        return counts[:, len(past) :, None]

    def _forecast_probabilities(
        self, params: Array, past: Array, exogenous_predictor: Array
    ) -> Bernoulli | None:
        """Return exact probabilities, from the joint distribution of the lagged future values."""
        steps = len(exogenous_predictor)
        lags = self.sample.lags
        max_lag = max((lag for lag in lags if lag < steps), default=1)
        if max_lag > _MAX_EXACT_LAG:
            return None
        observed_effects = (
            get_lagged_counts(np.vstack([past, np.zeros((steps, 1))]), lags, steps)
            @ params[self._obs]
        )
        # Bit i of a state is the value i + 1 periods back, or zero if that lies in the sample.
        states = np.arange(2**max_lag)
        shifts = np.minimum(lags, max_lag + 1).astype(int) - 1
        effects = (states[:, None] >> shifts & 1) @ params[self._obs]
        weights = np.where(states == 0, 1.0, 0.0)
        probabilities = np.empty((2, steps, 1))
        for step, predictor in enumerate(observed_effects + exogenous_predictor):
            distribution = self._link.build_distribution(predictor + effects)
            joint = weights * np.array([distribution.zero_probability, distribution.mean])
            probabilities[:, step, 0] = joint.sum(axis=1)
            weights = joint.T.reshape(2, -1).sum(axis=0)
        return Bernoulli(probabilities[1], probabilities[0])

    @override
    def get_steady_state(self, value: Array) -> State:
        return self.sample.get_steady_state(np.zeros_like(value))

    def build_dynamics(self, params: Array) -> LinearDynamics:
        obs = dict(zip(self.sample.lags, params[self._obs, None, None], strict=True))
        return BoundedDynamics(1, obs, {}, exact=False)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return self._compute_exogenous_predictor(params, covariates[:1])[0]
