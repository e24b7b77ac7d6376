"""Conditional means and volatilities of one continuous series."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations_with_replacement
from typing import override

import numpy as np
from scipy.spatial.distance import cdist

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks

# Multiples of the rate n^(-1 / (4 + d)) among which cross-validation chooses a bandwidth.
_BANDWIDTH_MULTIPLIERS = 0.6 * 1.6 ** np.arange(7)
_MAX_VALIDATION_POINTS = 500
# Grid points per bandwidth, where simulated paths interpolate a smooth of one variable.
_GRID_DENSITY = 20
# A smoothed scale is at least this proportion of the local average, and at least the minimum.
_MIN_SCALE_PROPORTION = 0.5
_MIN_SCALE = 1e-12
# The ridge penalty on the non-constant terms keeps the fit at an isolated point nonsingular.
_RIDGE_PENALTY = 1e-9
_MIN_LOG_KERNEL_WEIGHT = -200
# Array elements for each pair of a point and a period: while smoothing, and when cached.
_WORKSPACE_PER_WEIGHT = 40
_CACHED_ELEMENTS_PER_WEIGHT = 4
_MIN_COARSE_CENTRES = 100
# The iteration limit and tolerances of `LocationScale`.
_MAX_ITERATIONS = 500
_LOG_SCALE_TOLERANCE = 1e-7
_DEVIANCE_TOLERANCE = 1e-12

# From a step ahead and each path's covariates, to its mean and standard deviation.
MomentPredictor = Callable[[int, Array], tuple[Array, Array]]


class MarginalModel:
    """A constant mean and variance; also the base of the others. `x` is (periods, covariates)."""

    def __init__(self, mean: float, scale: float) -> None:
        self._mean = mean
        self._scale = scale

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation at `x`."""
        return np.full(len(x), self._mean), np.full(len(x), self._scale)

    def get_support_mask(self, x: Array) -> Array:
        """Mask the rows of `x` where the estimates are reliable: the weights of section 4.2.1."""
        return np.ones(len(x), bool)

    def predict_in_sample(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation in the complete periods."""
        return self.predict(x)

    def innovations(self, residuals: Array) -> Array:
        """Return the values from which simulations draw."""
        return residuals

    def build_moment_predictor(self, innovations: Array) -> MomentPredictor:
        """Return the moment predictor for future paths with (paths, steps) `innovations`."""
        return lambda step, x: self.predict(x)

    def build_refitter(
        self, x: Array, fitted: Array, max_cached_elements: int
    ) -> Callable[[Array], Array]:
        """Return a function from innovations to a refit's residuals, up to location and scale.

        `fitted` holds the means and standard deviations at `x`. The function may store
        `max_cached_elements` numbers.
        """
        return lambda innovations: innovations


def _smooth_mean(operators: Iterable[tuple[Array, Array]], values: Array) -> Array:
    return np.concatenate([polynomial @ values for polynomial, _ in operators])


def _clip_to_positive(polynomial: Array, average: Array) -> Array:
    """Clip the local `polynomial`, which can be negative, relative to the local `average`."""
    return np.maximum(polynomial, np.maximum(_MIN_SCALE_PROPORTION * average, _MIN_SCALE))


def _smooth_scale(operators: Iterable[tuple[Array, Array]], absolute_residuals: Array) -> Array:
    return np.concatenate(
        [
            _clip_to_positive(polynomial @ absolute_residuals, average @ absolute_residuals)
            for polynomial, average in operators
        ]
    )


def _sample_farthest_points(points: Array, count: int) -> tuple[Array, Array]:
    """Return `count` points by farthest-point sampling, and each point's nearest among them."""
    selected_indices = [0]
    distances = np.full(len(points), np.inf)
    nearest = np.zeros(len(points), int)
    for k in range(count):
        new_distances = ((points - points[selected_indices[k]]) ** 2).sum(axis=1)
        nearest[new_distances < distances] = k
        distances = np.minimum(distances, new_distances)
        selected_indices.append(int(distances.argmax()))
    return points[selected_indices[:count]], nearest


class LocalPolynomial(MarginalModel):
    """Equation (4.6) with a Gaussian kernel, for the series and then for its absolute residuals.

    The thesis takes the variance as a difference of two smooths, which is often negative and
    depends on the series' level. Absolute residuals are also more robust under heavy tails.

    `bandwidths` are for those two, in standard deviations of the covariates.
    """

    def __init__(
        self, x: Array, y: Array, degree: int, trim: float, bandwidths: Array | None
    ) -> None:
        self._x_mean = x.mean(axis=0)
        self._x_std = x.std(axis=0)
        self._trim_bounds = (
            np.quantile(x, trim, axis=0, method="lower"),
            np.quantile(x, 1 - trim, axis=0, method="higher"),
        )
        self._x = (x - self._x_mean) / self._x_std
        self._y_mean = y.mean()
        self._y_std = y.std()
        self._monomials = [
            list(columns)
            for order in range(degree + 1)
            for columns in combinations_with_replacement(range(x.shape[1]), order)
        ]
        self._y = (y - self._y_mean) / self._y_std
        support_rows = np.flatnonzero(self.get_support_mask(x))
        self._validation_rows = support_rows[:: -(-len(support_rows) // _MAX_VALIDATION_POINTS)]
        mean_bandwidth = (
            self._select_bandwidth(self._y, False) if bandwidths is None else bandwidths[0]
        )
        self._absolute_residuals = np.abs(
            self._y - _smooth_mean(self._iter_smoothers(self._x, mean_bandwidth), self._y)
        )
        scale_bandwidth = (
            self._select_bandwidth(self._absolute_residuals, True)
            if bandwidths is None
            else bandwidths[1]
        )
        self.bandwidths = np.array([mean_bandwidth, scale_bandwidth])
        rows = self._validation_rows
        ratios = self._absolute_residuals[rows] / self._predict_scale(
            self._x[rows], scale_bandwidth
        )
        self._std_factor = max(np.sqrt(np.mean(ratios**2)), 1)

    @override
    def get_support_mask(self, x: Array) -> Array:
        return np.all((x >= self._trim_bounds[0]) & (x <= self._trim_bounds[1]), axis=1)

    def _build_basis(self, x: Array) -> Array:
        return np.column_stack([x[:, columns].prod(axis=1) for columns in self._monomials])

    def _iter_kernel_weights(
        self, points: Array, bandwidth: float, excluded_rows: Array | None = None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """For blocks of points: their rows, the kernel's weights and the weighted Gram matrices."""
        basis = self._build_basis(self._x)
        size = len(self._monomials)
        products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        ridge = np.diag([0] + [_RIDGE_PENALTY] * (size - 1))
        for rows in iter_chunks(len(points), _WORKSPACE_PER_WEIGHT * len(basis)):
            log_weights = cdist(points[rows], self._x, "sqeuclidean")
            if excluded_rows is not None:
                log_weights[np.arange(len(log_weights)), excluded_rows[rows]] = np.inf
            log_weights -= log_weights.min(axis=1, keepdims=True)
            log_weights *= -0.5 / bandwidth**2
            np.maximum(log_weights, _MIN_LOG_KERNEL_WEIGHT, out=log_weights)
            weights = np.exp(log_weights, out=log_weights)
            weights /= weights.sum(axis=1, keepdims=True)
            yield rows, weights, (weights @ products).reshape(-1, size, size) + ridge

    def _iter_smoothers(
        self, points: Array, bandwidth: float, excluded_rows: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """For blocks of points, the weights of the local polynomial and of the local average."""
        basis = self._build_basis(self._x)
        for rows, weights, gram in self._iter_kernel_weights(points, bandwidth, excluded_rows):
            coefficients = np.linalg.solve(gram, self._build_basis(points[rows])[:, :, None])[
                :, :, 0
            ]
            yield weights * (coefficients @ basis.T), weights

    def _predict_scale(
        self, points: Array, bandwidth: float, excluded_rows: Array | None = None
    ) -> Array:
        return _smooth_scale(
            self._iter_smoothers(points, bandwidth, excluded_rows), self._absolute_residuals
        )

    @override
    def build_refitter(
        self, x: Array, fitted: Array, max_cached_elements: int
    ) -> Callable[[Array], Array]:
        """Return a refitter that keeps the selected bandwidths."""
        elements_per_point = _CACHED_ELEMENTS_PER_WEIGHT * len(x)
        if elements_per_point * len(x) > max_cached_elements:
            centre_count = max(max_cached_elements // elements_per_point, _MIN_COARSE_CENTRES)
            return self._build_coarse_refitter(fitted, centre_count)
        mean_smoothers, scale_smoothers = (
            list(self._iter_smoothers(self._x, bandwidth)) for bandwidth in self.bandwidths
        )

        def compute_residuals(innovations: Array) -> Array:
            y = fitted[0] + fitted[1] * innovations
            errors = y - _smooth_mean(mean_smoothers, y)
            return errors / _smooth_scale(scale_smoothers, np.abs(errors))

        return compute_residuals

    def _build_coarse_refitter(self, fitted: Array, centre_count: int) -> Callable[[Array], Array]:
        """For a long series: each period takes the nearest of `centre_count` local polynomials."""
        centres, nearest = _sample_farthest_points(self._x, centre_count)
        basis = self._build_basis(self._x)
        mean_kernels, scale_kernels = (
            [np.concatenate(blocks) for blocks in list(zip(*kernels, strict=True))[1:]]
            for kernels in (
                self._iter_kernel_weights(centres, bandwidth) for bandwidth in self.bandwidths
            )
        )

        def smooth(values: Array, weights: Array, gram: Array) -> tuple[Array, Array]:
            moments = weights @ (basis * values[:, None])
            coefficients = np.linalg.solve(gram, moments[:, :, None])[nearest, :, 0]
            return (basis * coefficients).sum(axis=1), moments[nearest, 0]

        def compute_residuals(innovations: Array) -> Array:
            y = fitted[0] + fitted[1] * innovations
            errors = y - smooth(y, *mean_kernels)[0]
            return errors / _clip_to_positive(*smooth(np.abs(errors), *scale_kernels))

        return compute_residuals

    def _select_bandwidth(self, values: Array, is_scale: bool) -> float:
        """Select by leave-one-out: squared error for the mean, Laplace deviance for the scale."""
        rows = self._validation_rows

        def compute_loss(bandwidth: float) -> float:
            if not is_scale:
                errors = values[rows] - _smooth_mean(
                    self._iter_smoothers(self._x[rows], bandwidth, rows), values
                )
                return float(errors @ errors)
            scales = self._predict_scale(self._x[rows], bandwidth, rows)
            return float((values[rows] / scales + np.log(scales)).sum())

        return min(
            _BANDWIDTH_MULTIPLIERS * len(values) ** (-1 / (4 + self._x.shape[1])), key=compute_loss
        )

    @override
    def predict(self, x: Array) -> tuple[Array, Array]:
        points = (np.clip(x, *self._trim_bounds) - self._x_mean) / self._x_std
        mean = self._y_mean + self._y_std * _smooth_mean(
            self._iter_smoothers(points, self.bandwidths[0]), self._y
        )
        return mean, self._y_std * self._std_factor * self._predict_scale(
            points, self.bandwidths[1]
        )

    @override
    def build_moment_predictor(self, innovations: Array) -> MomentPredictor:
        return lambda step, x: self._predict_paths(np.clip(x, *self._trim_bounds))

    def _predict_paths(self, x: Array) -> tuple[Array, Array]:
        """Paths that differ in only one variable, as with one lag, are interpolated on a grid."""
        widths = np.ptp(x, axis=0) / self._x_std
        count = 1 + np.ceil(_GRID_DENSITY * widths.max() / self.bandwidths.min())
        if np.count_nonzero(widths) > 1 or count >= len(x):
            return self.predict(x)
        grid = np.linspace(x.min(axis=0), x.max(axis=0), int(count))
        k = widths.argmax()
        mean, scale = (np.interp(x[:, k], grid[:, k], values) for values in self.predict(grid))
        return mean, scale


class LocationScale(MarginalModel):
    """A linear mean and a log-linear standard deviation, by Gaussian quasi-likelihood.

    The last `lag_count` covariates are lags. The scale uses their absolute deviations.
    """

    def __init__(
        self, x: Array, y: Array, lag_count: int, location: list[int], scale: list[int]
    ) -> None:
        self._x_mean = x.mean(axis=0)
        self._x_std = x.std(axis=0)
        self._lag_count = lag_count
        lag_columns = list(range(x.shape[1] - lag_count, x.shape[1]))
        self._lag_bounds = np.full((2, x.shape[1]), [[-np.inf], [np.inf]])
        self._lag_bounds[:, lag_columns] = (
            x[:, lag_columns].min(axis=0),
            x[:, lag_columns].max(axis=0),
        )
        self._terms = (location, scale)
        self._columns = (location + lag_columns, scale + lag_columns)
        location_design, scale_design = self._build_designs(x)
        self._log_scale = np.append(np.log(y.std()), np.zeros(scale_design.shape[1] - 1))
        for _ in range(_MAX_ITERATIONS):
            weights = np.exp(-scale_design @ self._log_scale)
            self._location = np.linalg.lstsq(location_design * weights[:, None], y * weights)[0]
            squares = ((y - location_design @ self._location) * weights) ** 2
            step = np.linalg.lstsq(scale_design, (squares - 1) / 2)[0]
            max_change = np.abs(scale_design @ step).max()
            if max_change < _LOG_SCALE_TOLERANCE:
                return
            # The deviance is convex in the scale's coefficients, so halving must improve it.
            step /= max(max_change, 1)
            while (
                squares * np.expm1(-2 * scale_design @ step) + 2 * scale_design @ step
            ).sum() > _DEVIANCE_TOLERANCE:
                step /= 2
            self._log_scale += step
        raise InputError(
            "The volatility model does not converge: a term may be nonzero only in periods that "
            "the mean fits exactly. Use fewer terms in scale=."
        )

    def _build_designs(self, x: Array) -> list[Array]:
        scaled = (x - self._x_mean) / self._x_std
        folded = np.where(
            np.arange(x.shape[1]) < x.shape[1] - self._lag_count, scaled, np.abs(scaled)
        )
        pairs = zip((scaled, folded), self._columns, strict=True)
        return [np.column_stack([np.ones(len(x)), values[:, columns]]) for values, columns in pairs]

    @override
    def predict(self, x: Array) -> tuple[Array, Array]:
        location_design, scale_design = self._build_designs(x)
        return location_design @ self._location, np.exp(scale_design @ self._log_scale)

    @override
    def build_moment_predictor(self, innovations: Array) -> MomentPredictor:
        """A scale that is exponential in the past would let some paths explode.

        So after the first step, its past values are clipped to the range of the data.
        """

        def compute_moments(step: int, x: Array) -> tuple[Array, Array]:
            mean = self._build_designs(x)[0] @ self._location
            return mean, self.predict(np.clip(x, *self._lag_bounds) if step else x)[1]

        return compute_moments

    @override
    def build_refitter(
        self, x: Array, fitted: Array, max_cached_elements: int
    ) -> Callable[[Array], Array]:
        def compute_residuals(innovations: Array) -> Array:
            y = fitted[0] + fitted[1] * innovations
            mean, scale = LocationScale(x, y, self._lag_count, *self._terms).predict(x)
            return (y - mean) / scale

        return compute_residuals
