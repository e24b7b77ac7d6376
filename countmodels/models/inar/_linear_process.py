"""Thinning with a linear mean, and so with exact moments and forecasts."""

from functools import partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions
from countmodels.models.inar._exact_forecast import ExactForecast
from countmodels.models.inar._moments import MomentEstimator, MomentProcess
from countmodels.models.inar._process import ThinningProcess
from countmodels.models.inar._thinned_distribution import ThinnedDistribution
from countmodels.process._checks import validate_covariate_signs
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._protocols import Simulator, State
from countmodels.process._simulators import LagSimulator


class LinearThinningProcess(ThinningProcess, MomentProcess):
    estimators = ("ml", "cls", "yw")
    innovation_name: str

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        if options.estimator != "ml":
            return MomentEstimator(self, options)
        likelihood = self.build_likelihood()
        search = partial(self._search_maximum, partial(likelihood.maximize, options))
        return MaximumLikelihood(likelihood, search, self.equation.thinning_slice.stop)

    @override
    def describe_options(self) -> dict[str, str]:
        return self.equation.describe() | {
            "Innovation": self.innovation_name,
            "Link": self.equation.link.name,
            "Obs. Lags": format_lags(self.sample.lags),
        }

    def get_coefficients(self, params: Array) -> Array:
        """Return the thinning coefficients, shape (series, lags)."""
        return self.equation.get_coefficients(params)[0]

    @override
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> ThinnedDistribution:
        means = self.equation.compute_innovation_means(params, covariates)
        coefficients = self.get_coefficients(params)
        return self._build_thinned_distribution(
            params, previous, coefficients, means, covariates.offset
        )

    def evaluate_innovation_pgf(self, params: Array, means: Array, points: Array) -> Array:
        """Return the joint PGF of one period's innovations, with an axis of `points` per series."""
        return self.build_innovation(params).evaluate_pgf(means, points)

    def _draw_paths(
        self, params: Array, past: Array, covariates: Covariates, paths: int, rng: Generator
    ) -> Array:
        innovation = self.build_innovation(params)
        return self.equation.draw_paths(
            params,
            past,
            covariates,
            paths,
            rng,
            innovation=innovation.name,
            shapes=innovation.shapes,
        )

    def build_exact_forecast(
        self, params: Array, state: State, covariates: Covariates
    ) -> ExactForecast:
        equation = self.equation
        validate_covariate_signs(equation.link, self.sample.panel, covariates)
        return ExactForecast(
            equation.build_operator(params),
            self.build_innovation(params),
            equation.lags,
            self.get_coefficients(params),
            self.sample.get_validated_history(state, len(covariates)),
            equation.compute_innovation_means(params, covariates),
            covariates.offset == -np.inf,
        )

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        forecast = self.build_exact_forecast(params, state, covariates)
        draw = partial(self._draw_paths, params, forecast.past, covariates)
        conditional_distribution = partial(self.build_lagged_distribution, params)
        return LagSimulator(
            draw,
            conditional_distribution,
            forecast.lags,
            forecast.past,
            covariates,
            forecast.compute_distribution,
            forecast.compute_mean,
        )

    @override
    def build_dynamics(self, params: Array) -> LinearDynamics:
        terms = zip(self.sample.lags, self.get_coefficients(params).T, strict=True)
        obs = {lag: np.diag(values) for lag, values in terms}
        return LinearDynamics(self.equation.layout.size, obs, {}, exact=True)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        extra_unit_mean = self.equation.build_operator(
            params
        ).extra_unit_count * self.get_coefficients(params).sum(axis=1)
        return self.equation.compute_innovation_means(params, covariates[:1])[0] + extra_unit_mean

    def compute_autocorrelations(self, params: Array, nlags: int) -> Array:
        return self.build_dynamics(params).compute_autocorrelations(nlags)

    def compute_typical_innovation_means(self, params: Array) -> Array:
        """Return the innovation means, with covariates at their averages."""
        return self.equation.compute_innovation_means(
            params, self.sample.panel.covariates.average_periods()
        )[0]

    def compute_stationary_variances(self, params: Array) -> Array:
        """Return each series' variance; infinite if its random coefficient varies too much."""
        dynamics = self.build_dynamics(params)
        a = self.get_coefficients(params)
        dynamics.validate_stationary("stationary variance")
        mean = dynamics.compute_fixed_point(
            self.compute_level(params, self.sample.panel.covariates.average_periods())
        )
        thinning = self.equation.build_operator(params)
        conditional_variance = thinning.compute_variance(a, mean[:, None]).sum(axis=1)
        conditional_variance += self.build_innovation(params).compute_variance(
            self.compute_typical_innovation_means(params)
        )
        acf = self.compute_autocorrelations(params, self.sample.max_lag)[list(self.sample.lags)].T
        denominator = 1 - (a * acf + thinning.compute_coefficient_variance(a)).sum(axis=1)
        return np.where(
            denominator > 0, conditional_variance / np.maximum(denominator, 1e-300), np.inf
        )
