"""A count regression with a Gaussian ARMA copula: the process and its simulator."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import override

import numpy as np
from numpy.random import Generator
from scipy import signal, special

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import PredictiveDistribution, SimulatedPredictive
from countmodels.distributions.families._family import Family
from countmodels.estimation._covariance import COV_TYPES, compute_matrix_root
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.arma._lags import build_arma_dynamics, check_arma_cancellation
from countmodels.models.arma._latent_distribution import LatentDistribution, LatentScoreMixture
from countmodels.models.arma._latent_equation import LatentEquation
from countmodels.models.arma._latent_likelihood import LatentLikelihood
from countmodels.process import _checks as checks
from countmodels.process import _identification as identification
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._family_validation import get_overdispersion_hint, validate_shapes
from countmodels.process._missing_values import Periods
from countmodels.process._protocols import CountProcess, FitWarning, Simulator, State
from countmodels.process._sample import Sample
from countmodels.process._specification_checks import check_specification

_MIN_PATHS_FOR_TABLE = 100
# A cdf table is used if it has fewer entries than this per score.
_MAX_TABLE_ENTRIES_PER_SCORE = 10
_FINITE_DIFFERENCE_STEP = 1e-6
# Keeps the step finite for a covariate that is always zero.
_MIN_COVARIATE_SCALE = 1e-100


def _convert_scores_to_counts(marginal: Family, scores: Array) -> Array:
    """Map one period's `scores` to counts, shape (scores, 1). A cdf table replaces the searches."""
    low, high = marginal.quantile_from_normal_score(
        np.reshape([scores.min(), scores.max()], (2, 1, 1))
    ).ravel()
    if not 0 <= low <= high < low + _MAX_TABLE_ENTRIES_PER_SCORE * len(scores):
        return marginal.quantile_from_normal_score(scores[:, None, None])[:, 0]
    cdf = marginal.cdf(np.arange(low, high + 1)[:, None, None]).ravel()[:-1]
    return low + cdf.searchsorted(special.ndtr(scores))[:, None]


@dataclass(frozen=True)
class LatentSimulator(Simulator):
    equation: LatentEquation
    params: Array
    state: State
    marginal: Family

    @cached_property
    def _forecast_distribution(self) -> LatentDistribution:
        """The forecast distribution, from filtering through unbounded intervals."""
        limits = np.repeat([[-np.inf], [np.inf], [np.inf]], len(self.marginal.mean), axis=1)
        scores = self.equation.run_filter(
            self.params, self.state, limits, store_distributions=True
        )[1]
        return LatentDistribution(self.marginal, scores)

    def _simulate_latent(self, paths: int, rng: Generator) -> tuple[Array, Array]:
        """Return the latent values and their standardized innovations, each (paths, periods)."""
        validate_element_count(
            paths * len(self.marginal.mean), "That simulation", "Use fewer steps."
        )
        ar, loading, _ = self.equation.compute_matrices(self.params)
        state = self.equation.resolve_state(self.params, self.state)
        start = rng.choice(state["means"], paths, p=state["weights"])
        start += rng.standard_normal(start.shape) @ compute_matrix_root(state["cov"]).T
        noise = rng.standard_normal((paths, len(self.marginal.mean)))
        # The state already holds the first period's innovation.
        noise[:, 0] = 0
        return signal.lfilter(loading, [1, *-ar], noise, zi=start)[0], noise

    @override
    def simulate(self, paths: int, rng: Generator) -> Array:
        latent = self._simulate_latent(paths, rng)[0]
        if paths < _MIN_PATHS_FOR_TABLE:
            counts = self.marginal.quantile_from_normal_score(latent[..., None])
        else:
            periods = enumerate(latent.T)
            counts = np.stack(
                [_convert_scores_to_counts(self.marginal[t : t + 1], z) for t, z in periods], axis=1
            )
        checks.validate_no_overflow(np.where(counts < 0, np.inf, counts))
        return counts

    @override
    def iter_path_distributions(self, paths: int, rng: Generator) -> Iterator[LatentDistribution]:
        """Yield each period's distributions; after the first, conditional on the latent past."""
        latent, noise = self._simulate_latent(paths, rng)
        sd = self.equation.compute_matrices(self.params)[1][0]
        yield self._forecast_distribution[np.zeros(paths, int)]
        ones = np.ones((paths, 1, 1))
        for t, means in enumerate((latent - sd * noise).T[1:], 1):
            scores = LatentScoreMixture(ones, means[:, None, None], sd * ones)
            yield LatentDistribution(self.marginal[np.full(paths, t)], scores)

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        draw = partial(self.simulate, paths, np.random.default_rng(seed))
        return SimulatedPredictive(
            draw, self._forecast_distribution, len(self.marginal.mean), lambda: None, None
        )


class LatentProcess(CountProcess):
    """A count that is missing or held back leaves its latent value unconstrained."""

    warm_refits = True

    def __init__(self, sample: Sample, equation: LatentEquation, draws: int) -> None:
        self.sample = sample
        self.equation = equation
        self.space = equation.space
        self.draws = draws

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return tuple(kind for kind in COV_TYPES if kind != "fisher")

    @override
    def build_likelihood(self) -> LatentLikelihood:
        return LatentLikelihood(self.equation, self.sample, self.draws)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        likelihood = self.build_likelihood()
        search = partial(likelihood.search_maximum, options)
        return MaximumLikelihood(likelihood, search, self.equation.shapes.start)

    @override
    def validate_params(self, params: Array) -> None:
        validate_shapes(self.space, params, self.equation.shapes)
        self.equation.compute_matrices(params)

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        free_mask = space.free_mask
        periods = len(self.sample.counts)
        identification.validate_sample_size(
            int(free_mask.sum()), sample.nobs, max(self.equation.order), periods
        )
        validate_element_count(periods * len(space), "The scores", "Use fewer terms.")
        has_free_lags = bool(free_mask[self.equation.lags].any())
        identification.validate_regression(sample, space, self.get_covariate_indices, has_free_lags)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        equation = self.equation
        sample = self.sample
        likelihood = self.build_likelihood()

        def compute_likelihood_ratio() -> float:
            static_solution = likelihood.fit_independent(space)
            return 2 * (likelihood.build_objective().loglike(params) - static_solution.value)

        boundary_mask = np.zeros(len(params), bool)
        marginal = self._build_sample_marginal(params)
        boundary_mask[equation.ar] = space.get_boundary_mask(params)[equation.ar]
        is_free = space.free_mask[equation.lags].all()
        warning_list = (
            check_arma_cancellation(*self.get_arma_coefficients(params), compute_likelihood_ratio)
            if is_free
            else []
        )
        warning_list = warning_list or checks.check_stationarity(
            self.build_dynamics(params), space, boundary_mask
        )
        zero_mask = sample.counts == 0
        separation = checks.check_separation(
            equation.link, sample, zero_mask, lambda: marginal.mean
        )
        warning_list += separation or checks.check_saturation(sample, marginal)
        select_rows = self.build_distribution(params).__getitem__
        hint = get_overdispersion_hint(equation.family)
        return warning_list + check_specification(self, params, space, select_rows, hint)

    @override
    def describe_options(self) -> dict[str, str]:
        equation = self.equation
        order = "ARMA({}, {})".format(*equation.order)
        return {"Family": equation.family.title, "Link": equation.link.name, "Latent": order}

    def _build_sample_marginal(self, params: Array) -> Family:
        return self.equation.build_marginal(params, self.sample.panel.covariates)

    @override
    def build_distribution(self, params: Array) -> LatentDistribution:
        return self._build_filtered_distribution(
            params, self.build_likelihood().build_objective().limits(params)
        )

    def _build_filtered_distribution(self, params: Array, limits: Array) -> LatentDistribution:
        scores = self.equation.run_filter(params, {}, limits, store_distributions=True)[1]
        return LatentDistribution(self._build_sample_marginal(params), scores)

    @override
    def compute_state(self, params: Array, row: int) -> State:
        limits = self.build_likelihood().build_objective().limits(params)
        return self.equation.run_filter(params, {}, limits[:, :row])[2]

    @override
    def get_initial_state(self, params: Array) -> State:
        return {}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        covariates = replace(covariates, offset=Periods.from_covariates(covariates).offset)
        marginal = self.equation.build_marginal(params, covariates)
        checks.validate_no_overflow(marginal.mean)
        return LatentSimulator(self.equation, params, state, marginal)

    def compute_mean_jacobian(self, params: Array) -> Array:
        """Return the mean's Jacobian by finite differences, in all parameters but the shapes."""
        equation = self.equation
        limits = self.build_likelihood().build_objective().limits
        steps = np.where(params > 0, -_FINITE_DIFFERENCE_STEP, _FINITE_DIFFERENCE_STEP)
        steps[equation.exog] /= (
            np.abs(self.sample.panel.covariates.exog).max(axis=(0, 1)) + _MIN_COVARIATE_SCALE
        )
        perturbations = np.delete(np.diag(steps), equation.shapes, axis=0)
        distributions = (
            self._build_filtered_distribution(point, limits(point))
            for point in (params, *(params + perturbations))
        )
        return next(distributions).compute_mean_differences(distributions) / perturbations.sum(
            axis=1
        )

    def get_arma_coefficients(self, params: Array) -> tuple[dict[int, float], dict[int, float]]:
        ar = params[self.equation.ar].tolist()
        ma = params[self.equation.ma].tolist()
        return dict(enumerate(ar, 1)), dict(enumerate(ma, 1))

    def compute_marginal_mean(self, params: Array, covariates: Covariates) -> Array:
        return self.equation.build_marginal(params, covariates).mean

    def build_dynamics(self, params: Array) -> LinearDynamics:
        return build_arma_dynamics(*self.get_arma_coefficients(params))

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return np.zeros(1)

    def get_steady_state(self, value: Array) -> State:
        return {}
