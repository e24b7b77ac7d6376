"""Conditional least squares and Yule-Walker estimates of linear thinning models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, override

import numpy as np
import pandas as pd
from scipy import linalg

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions.links._link import Link
from countmodels.estimation._covariance import (
    Covariance,
    compute_sandwich_adjustment,
    embed_submatrix,
    invert_information,
)
from countmodels.estimation._estimator import Estimator, NewtonStep
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._moments import compute_sample_autocorrelations
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.estimation._sandwich import SandwichParts
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._thinned_distribution import ThinnedDistribution
from countmodels.process._lagged import LaggedSample
from countmodels.process._regression import RegressionProcess

# The finite-difference step, relative to each parameter's scale.
_RELATIVE_STEP = 1e-5
_MIN_STEP_SCALE = 0.01
# The pseudoinverse of the equations' Jacobian ignores relative singular values below this.
_SINGULAR_VALUE_CUTOFF = 1e-13
_MIN_VARIANCE = 1e-12
_MIN_INFORMATION = 1e-12
_MIN_INNOVATION_MEAN = 1e-8
_LEAST_SQUARES_TOLERANCE = 1e-11


@dataclass(frozen=True)
class SecondMoments:
    """For each period: squared residuals less the survivors' variance, and the residuals' product.

    `means` are those of the innovations.
    """

    excess_squares: Array
    product: Array
    means: Array


class MomentProcess(RegressionProcess, Protocol):
    """A process whose leading parameters define the mean. At most one shape follows them."""

    sample: LaggedSample
    equation: ThinningEquation

    @override
    def build_distribution(self, params: Array) -> ThinnedDistribution: ...

    def compute_moment_conditions(self, params: Array, moments: SecondMoments) -> Array:
        """Return a value for each period whose expectation is zero at the true shape."""

    def estimate_moment_shape(self, mean_params: Array, moments: SecondMoments) -> float:
        """Return the shape at which the moment conditions sum to zero."""


def compute_mean_jacobian(link: Link, distribution: ThinnedDistribution, exog: Array) -> Array:
    """Return the derivatives of each series' mean, shape (periods, series, terms)."""
    link_derivative = link.mean_derivative(distribution.means)[:, :, None]
    return np.concatenate(
        [
            link_derivative,
            link_derivative * exog,
            distribution.previous + distribution.thinning.extra_unit_count,
        ],
        axis=2,
    )


def invert_equation_jacobian(
    equations: Callable[[Array], Array], point: Array, step_scales: Array
) -> Array:
    """Return minus the inverse Jacobian of the sums of the (periods, equations) values.

    `step_scales` scale the finite-difference steps.
    """
    jacobian = np.column_stack(
        [
            (equations(point + step) - equations(point - step)).sum(axis=0)
            for step in np.diag(_RELATIVE_STEP * step_scales)
        ]
    )
    row_scales = np.maximum(np.abs(jacobian).max(axis=1), 1e-300)
    inverse = np.linalg.pinv(jacobian / row_scales[:, None], _SINGULAR_VALUE_CUTOFF) / row_scales
    return -2 * _RELATIVE_STEP * step_scales[:, None] * inverse


class _Linearization(NamedTuple):
    """The mean's `bread`, and the stacked equations of the parameters in `estimated_mask`."""

    bread: Covariance
    estimated_mask: Array
    inverse_jacobian: Array
    equations: Array

    @property
    def influence(self) -> Array:
        return self.equations @ self.inverse_jacobian.T


class LeastSquares:
    """The objective: minus half the sum of squared residuals, weighted by inverse variances."""

    def __init__(self, process: MomentProcess) -> None:
        self._process = process
        self._equation = process.equation
        sample = process.sample
        self._likelihood_mask = sample.likelihood_mask.all(axis=1)
        self.size = self._equation.thinning_slice.stop
        self._counts = sample.counts[self._likelihood_mask]
        self._exog = sample.panel.covariates.exog[self._likelihood_mask]
        self.scale = 1 / np.maximum(self._counts.var(axis=0), _MIN_VARIANCE)
        self._shape_params = process.space.make_feasible(np.zeros(len(process.space)))[self.size :]
        if not self._equation.mean_term_count or self._equation.is_profiled:
            raise InputError(
                "innovation='nonparametric' and shape='profile' require estimator='ml'."
            )

    def compute_residuals(self, mean_params: Array) -> tuple[Array, ThinnedDistribution]:
        """Return the residuals and the conditional distribution."""
        distribution = self._process.build_distribution(np.append(mean_params, self._shape_params))[
            np.asarray(self._likelihood_mask)
        ]
        return self._counts - distribution.mean, distribution

    def loglike(self, params: Array) -> float:
        with np.errstate(all="ignore"):
            objective = -0.5 * (self.compute_residuals(params)[0] ** 2).sum(axis=0) @ self.scale
        return float(objective) if np.isfinite(objective) else -np.inf

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        residuals, distribution = self.compute_residuals(params)
        jacobian = compute_mean_jacobian(self._equation.link, distribution, self._exog)
        score = np.einsum("ts,tsk,s->ks", residuals, jacobian, self.scale).ravel()
        information = np.zeros((self.size, self.size))
        series_count = len(self.scale)
        for j, series_jacobian in enumerate(jacobian.swapaxes(0, 1)):
            information[j::series_count, j::series_count] = (
                self.scale[j] * series_jacobian.T @ series_jacobian
            )
        return score, information

    def expected_information(self, params: Array) -> Array:
        return self.score_and_information(params)[1]

    @property
    def period_mask(self) -> Array:
        """The mask of the periods that have a row of residuals."""
        return np.asarray(self._likelihood_mask)

    def invert_information(self, mean_params: Array, space: ParameterSpace) -> Covariance:
        information = self.expected_information(mean_params)
        return invert_information(
            information,
            lambda: information,
            space.names[: self.size],
            space.free_mask[: self.size],
            mean_params == 0,
        )

    def maximize(self, options: FitOptions, space: ParameterSpace, start: Array | None) -> Solution:
        if start is None:
            (data,) = self._process.build_regressions(self._shape_params)
            start = next(iter(self._process.iter_start_params(data)))
        leading_space = space.get_leading_subspace(self.size)
        mean_space = ParameterSpace.from_bounds(
            leading_space.names, leading_space.lower, leading_space.upper
        )
        optimizer = partial(maximize_projected_newton, tolerance=_LEAST_SQUARES_TOLERANCE)
        return maximize(
            self, mean_space, mean_space.make_feasible(start[: self.size]), options, optimizer
        )

    def compute_second_moments(self, mean_params: Array) -> SecondMoments:
        residuals, distribution = self.compute_residuals(mean_params)
        survivor_variance = distribution.thinning.compute_variance(
            self._equation.get_coefficients(mean_params), distribution.previous
        )
        excess_squares = residuals**2 - survivor_variance.sum(axis=2)
        return SecondMoments(excess_squares, residuals.prod(axis=1), distribution.means)

    def compute_normal_equations(self, mean_params: Array) -> Array:
        residuals, distribution = self.compute_residuals(mean_params)
        jacobian = compute_mean_jacobian(self._equation.link, distribution, self._exog)
        return (jacobian * residuals[:, :, None]).swapaxes(1, 2).reshape(len(jacobian), -1)

    def compute_step_scales(self, mean_params: Array) -> Array:
        return 1 / np.sqrt(
            np.maximum(self.expected_information(mean_params).diagonal(), _MIN_INFORMATION)
        )


@dataclass(frozen=True)
class MomentEstimator(Estimator):
    process: MomentProcess
    options: FitOptions

    @override
    def get_search_space(self) -> ParameterSpace:
        return self.process.space

    def _estimate_yule_walker(self, least_squares: LeastSquares, space: ParameterSpace) -> Solution:
        sample = self.process.sample
        equation = self.process.equation
        if (
            equation.mean_term_count > 1
            or sample.panel.has_offset
            or not space.free_mask[: least_squares.size].all()
        ):
            raise InputError(
                "Yule-Walker estimates need a model without covariates, an offset or fixed "
                "coefficients. Use estimator='cls' or 'ml'."
            )
        counts = sample.history[sample.hold_back - sample.max_lag :]
        lags = np.array(sample.lags, int)
        observation_counts = (~np.isnan(counts)).sum(axis=0)
        acf = np.ones((sample.max_lag + 1, counts.shape[1]))
        mean_params = np.zeros(least_squares.size)
        if len(lags):
            values, pair_counts = compute_sample_autocorrelations(counts, sample.max_lag)
            acf[1:] = values * observation_counts / np.maximum(pair_counts, 1)
        coefficients = [
            linalg.lstsq(series_acf[np.abs(lags - lags[:, None])], series_acf[lags])[0]
            for series_acf in acf.T
        ]
        mean_params[equation.thinning_slice] = np.transpose(coefficients).ravel().clip(0, 1)
        residuals, distribution = least_squares.compute_residuals(mean_params)
        innovation_means = np.maximum(
            (residuals + distribution.means).mean(axis=0), _MIN_INNOVATION_MEAN
        )
        mean_params[: len(innovation_means)] = equation.link.predictor(
            innovation_means, np.zeros(1)
        )
        return Solution(mean_params, least_squares.loglike(mean_params), True, 0)

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        process = self.process
        least_squares = LeastSquares(self.process)
        is_yule_walker = self.options.estimator == "yw"
        solution = (
            self._estimate_yule_walker(least_squares, space)
            if is_yule_walker
            else least_squares.maximize(self.options, space, start)
        )
        if len(space) == least_squares.size:
            return solution
        moments = least_squares.compute_second_moments(solution.params)
        history = process.sample.history
        if is_yule_walker and history.shape[1] == 2:
            covariance = np.nanmean((history - np.nanmean(history, axis=0)).prod(axis=1))
            innovation_proportion = 1 - solution.params[process.equation.thinning_slice].prod()
            moments = replace(
                moments, product=np.full(len(moments.means), innovation_proportion * covariance)
            )
        shape = process.estimate_moment_shape(solution.params, moments)
        shape = np.clip(shape, space.lower[-1], space.upper[-1])
        return replace(solution, params=np.append(solution.params, shape))

    def _linearize(
        self, least_squares: LeastSquares, params: Array, space: ParameterSpace
    ) -> _Linearization:
        """Both estimators have the asymptotic distribution of the stacked normal equations."""
        size = least_squares.size
        mean_params = params[:size]
        bread = least_squares.invert_information(mean_params, space)
        interior_mask = space.free_mask & ~space.get_boundary_mask(params)
        estimated_mask = np.append(~np.isnan(bread.matrix.diagonal()), interior_mask[size:])

        def evaluate_equations(point: Array) -> Array:
            values = params.copy()
            values[estimated_mask] = point
            columns = [least_squares.compute_normal_equations(values[:size])]
            if len(values) > size:
                moments = least_squares.compute_second_moments(values[:size])
                columns.append(self.process.compute_moment_conditions(values, moments))
            return np.column_stack(columns)[:, estimated_mask]

        step_scales = np.append(
            least_squares.compute_step_scales(mean_params),
            np.maximum(params[size:], _MIN_STEP_SCALE),
        )[estimated_mask]
        point = params[estimated_mask]
        inverse_jacobian = invert_equation_jacobian(evaluate_equations, point, step_scales)
        return _Linearization(bread, estimated_mask, inverse_jacobian, evaluate_equations(point))

    def compute_inverse_jacobian(self, params: Array, space: ParameterSpace) -> Array:
        least_squares = LeastSquares(self.process)
        linearization = self._linearize(least_squares, params, space)
        matrix = embed_submatrix(linearization.inverse_jacobian, linearization.estimated_mask)
        return matrix / np.resize(least_squares.scale, len(params))

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        least_squares = LeastSquares(self.process)
        linearization = self._linearize(least_squares, params, space)
        parts = SandwichParts.from_influence(
            linearization.influence, least_squares.period_mask, linearization.estimated_mask
        )
        return replace(parts, warnings=linearization.bread.warnings)

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        least_squares = LeastSquares(self.process)
        mean_params = params[: least_squares.size]
        padding = (0, len(params) - least_squares.size)
        bread = least_squares.invert_information(mean_params, space).matrix
        return NewtonStep.from_score(
            np.pad(least_squares.score_and_information(mean_params)[0], padding),
            np.pad(bread, padding, constant_values=np.nan),
        )

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        least_squares = LeastSquares(self.process)
        size = least_squares.size
        mean_params = params[:size]
        linearization = self._linearize(least_squares, params, space)
        bread = linearization.bread
        influence = linearization.influence
        note = "Standard errors use the moment equations' sandwich estimator for any cov_type."
        matrix = embed_submatrix(influence.T @ influence, linearization.estimated_mask)
        if cov_type == "adjusted":
            scores = least_squares.compute_normal_equations(mean_params) * np.resize(
                least_squares.scale, size
            )
            adjustment = compute_sandwich_adjustment(
                bread.matrix, scores.T @ scores, counts, len(least_squares.scale)
            )
            matrix[:size, :size] += adjustment @ adjustment.T
        return Covariance(matrix, [note], bread.warnings)


def estimate_variance_components(process: MomentProcess) -> pd.DataFrame:
    """Return two-step estimates and standard errors (Fan and Wang's Theorems 3.2 and 3.3).

    They are each lag's coefficient variance and the innovation's variance, term by term, and then
    a pair's innovation covariance.
    """
    least_squares = LeastSquares(process)
    equation = process.equation
    mean_params = least_squares.maximize(FitOptions("cls"), process.space, None).params
    series_count = equation.layout.size

    def build_regression(values: Array) -> tuple[Array, Array, Array]:
        residuals, distribution = least_squares.compute_residuals(values)
        units = distribution.previous + distribution.thinning.extra_unit_count
        unit_variances = (
            distribution.thinning.compute_unit_variance(equation.get_coefficients(values)) * units
        )
        design = np.dstack(
            [distribution.thinning.compute_coefficient_weight(units), np.ones_like(residuals)]
        )
        return design, residuals**2 - unit_variances.sum(axis=2), residuals.prod(axis=1)

    design, target, product = build_regression(mean_params)
    variance_params = np.array(
        [linalg.lstsq(design[:, j], target[:, j])[0] for j in range(series_count)]
    ).T
    estimates = np.append(variance_params, [product.mean()] if series_count == 2 else [])

    def evaluate_equations(point: Array) -> Array:
        point_mean_params = point[: least_squares.size]
        point_variance_params = point[least_squares.size :]
        design, target, product = build_regression(point_mean_params)
        target_residuals = target - (
            design * point_variance_params[: variance_params.size].reshape(variance_params.shape).T
        ).sum(axis=2)
        normal_terms = (
            (design * target_residuals[:, :, None])
            .swapaxes(1, 2)
            .reshape(len(target_residuals), -1)
        )
        covariance_terms = [product - point_variance_params[-1]] if series_count == 2 else []
        return np.column_stack(
            [
                least_squares.compute_normal_equations(point_mean_params),
                normal_terms,
                *covariance_terms,
            ]
        )

    step_scales = np.append(
        least_squares.compute_step_scales(mean_params),
        np.maximum(np.abs(estimates), _MIN_STEP_SCALE),
    )
    point = np.append(mean_params, estimates)
    inverse_jacobian = invert_equation_jacobian(evaluate_equations, point, step_scales)
    influence = evaluate_equations(point) @ inverse_jacobian.T
    standard_errors = np.linalg.norm(influence[:, least_squares.size :], axis=0)
    terms = [*(f"variance of obs.L{lag}" for lag in equation.lags), "variance of innovation"]
    names = [*equation.build_block(Role.OTHER, terms).names, "covariance"]
    return pd.DataFrame(
        {"estimate": estimates, "std err": standard_errors}, names[: len(standard_errors)]
    )
