"""An ARMA mean with a GARCH variance, for one continuous series.

arch has no ARMA mean and allows no missing values. So it fits the Hannan-Rissanen regression, in
which a long autoregression's residuals replace past errors, with its GARCH variance. Newton steps
from there maximise the joint quasi-likelihood, which is arch's own without MA terms or missing
values. The likelihood often has several local maxima, so the estimates depend on this start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np
from scipy import linalg

from countmodels._cext.copula_charn.garch import ArmaGarch
from countmodels._utils._exceptions import ConvergenceWarning, InputError, NonStationaryWarning
from countmodels._utils._typing import Array
from countmodels.data._panel import Panel
from countmodels.estimation._covariance import (
    embed_submatrix,
    get_submatrix,
    invert_positive_definite,
)
from countmodels.estimation._maximize import SCIPY_WARNINGS_LOCK, Solution, maximize_newton
from countmodels.estimation._parameter_space import (
    ParameterBlock,
    ParameterSpace,
    Role,
    validate_parameter_count,
)
from countmodels.models.copula_charn._margins import MarginalModel, MomentPredictor
from countmodels.process._protocols import FitWarning

_MAX_ITERATIONS = 200
# The rounding error by which a saved estimate may differ from its bound.
_ROUNDING_TOLERANCE = 1e-12
# The lower bound of omega, for a series with unit variance.
_MIN_OMEGA = 1e-10
# A mean fits exactly if the residuals' relative standard deviation is at most this.
_EXACT_FIT_TOLERANCE = 1e-9
# The backcast of the variance, as in arch: the number of residuals and the decay of their weights.
_BACKCAST_LENGTH = 75
_BACKCAST_DECAY = 0.94
# The long autoregression's lags beyond the MA order, and its minimum observations per lag.
_LONG_AR_EXTRA_LAGS = 10
_LONG_AR_PERIODS_PER_LAG = 4
# Estimates are not at a maximum if a refit raises the log-likelihood by more than this.
_LOGLIKE_TOLERANCE = 1e-3
# The 5% Dickey-Fuller critical value of n (1 - root), and the smallest root that gives a warning.
_UNIT_ROOT_CRITICAL_VALUE = 14
_MIN_NEAR_UNIT_ROOT = 0.9
_MAX_INVERTIBLE_ROOT = 1 - 1e-6


@dataclass(frozen=True)
class GarchOrder:
    """`p` past squared errors and `q` past variances drive the variance."""

    obs_lags: tuple[int, ...]
    ma_lags: tuple[int, ...]
    p: int
    q: int

    @override
    def __str__(self) -> str:
        def to_text(lags: tuple[int, ...]) -> str:
            if len(lags) == max(lags, default=0):
                return str(len(lags))
            return f"[{','.join(map(str, lags))}]"

        return f"ARMA({to_text(self.obs_lags)},{to_text(self.ma_lags)})-GARCH({self.p},{self.q})"

    def space(self, panel: Panel, cross_lags: bool) -> ParameterSpace:
        """Return the parameter space of each series of `panel`, scaled to unit variance."""
        sources = [f"[{name}]" for name in panel.layout.series_names] if cross_lags else [""]
        validate_parameter_count(len(panel.design.names) + len(self.obs_lags) * len(sources))
        ar_names = [f"obs.L{lag}{source}" for lag in self.obs_lags for source in sources]
        variance_names = [f"alpha.L{k + 1}" for k in range(self.p)]
        variance_names += [f"beta.L{k + 1}" for k in range(self.q)]
        ma_bound = 1 if len(self.ma_lags) == 1 else np.inf
        space = ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"]),
            ParameterBlock(Role.COVARIATE, panel.design.names),
            ParameterBlock(Role.ARMA_LAG, ar_names),
            ParameterBlock(
                Role.ARMA_LAG, [f"ma.L{lag}" for lag in self.ma_lags], -ma_bound, ma_bound
            ),
            ParameterBlock(Role.SHAPE, ["omega"], _MIN_OMEGA),
            ParameterBlock(Role.SHAPE, variance_names, 0),
        )
        return space.with_sum_below_one(slice(-len(variance_names), None), 1)


def _build_lag_matrix(values: Array, lags: tuple[int, ...]) -> Array:
    """Return the lagged `values`, shape (periods, lags), with zero where missing."""
    max_lag = max(lags, default=0)
    padded = np.r_[np.zeros(max_lag), np.nan_to_num(values)]
    return padded[max_lag + np.arange(len(values))[:, None] - np.array(lags, int)]


def _fit_least_squares(y: Array, x: Array) -> tuple[Array, Array]:
    """Return the coefficients and residuals. `y` may have missing values."""
    observed_mask = ~np.isnan(y)
    coefficients = np.linalg.lstsq(x[observed_mask], y[observed_mask])[0]
    return coefficients, y - x @ coefficients


def _fit_with_arch(y: Array, x: Array, order: GarchOrder) -> Array:
    with SCIPY_WARNINGS_LOCK, np.errstate(all="ignore"):
        try:
            from arch.univariate import GARCH, LS
        except ImportError as error:
            raise ImportError(
                "margins='arma_garch' needs the arch package. Install countmodels with its 'arch' "
                "extra, or run: pip install arch"
            ) from error
        model = LS(y, x, constant=False, volatility=GARCH(order.p, 0, order.q), rescale=False)
        return np.array(model.fit(disp="off", show_warning=False).params)


def _compute_max_root_modulus(lags: tuple[int, ...], coefficients: Array) -> float:
    polynomial = np.zeros(max(lags, default=0) + 1)
    polynomial[[0, *lags]] = 1, *-coefficients
    return float(np.abs(np.roots(polynomial)).max(initial=0))


class GarchMargin(MarginalModel):
    """`x` and `y` cover consecutive periods, and may have NaN. `rows` are the complete periods.

    `params` are in the units of the data, and are estimated unless given. Inside, the regressors
    and the least-squares residuals have unit variance, so that no result depends on those units.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        rows: Array,
        order: GarchOrder,
        space: ParameterSpace,
        params: Array | None,
    ) -> None:
        self._rows = rows
        self._order = order
        self._space = space
        observed_mask = ~np.isnan(np.column_stack([x, y])).any(axis=1)
        self._observed_mask = observed_mask
        self._x_mean = x[observed_mask].mean(axis=0)
        self._x_std = x[observed_mask].std(axis=0)
        self._x = np.nan_to_num(self._build_design(x))
        self._y_mean = y[observed_mask].mean()
        centred = np.where(observed_mask, y - self._y_mean, np.nan)
        self._residual_std = np.nanstd(_fit_least_squares(centred, self._x)[1])
        if not self._residual_std > _EXACT_FIT_TOLERANCE * np.nanstd(centred):
            raise InputError(
                "The ARMA mean fits a series exactly, so its residuals have no ranks. Exclude that "
                "series from endog."
            )
        self._y = centred / self._residual_std
        if params is None:
            self._params = self._estimate()
        else:
            self._params = np.linalg.solve(
                self._build_unscaling_matrix(), params - self._build_param_offset()
            )
        self.params = self._build_unscaling_matrix() @ self._params + self._build_param_offset()
        if not np.isfinite(self._build_sample_objective().loglike(self._params)):
            raise InputError(
                "The ARMA residuals explode at margin_params. Use smaller MA coefficients."
            )

    def _build_design(self, x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), (x - self._x_mean) / self._x_std])

    def _build_unscaling_matrix(self) -> Array:
        mean_block = np.diag(np.r_[1, 1 / self._x_std])
        mean_block[0, 1:] = -self._x_mean / self._x_std
        order = self._order
        other_scales = np.r_[
            np.ones(len(order.ma_lags)), self._residual_std**2, np.ones(order.p + order.q)
        ]
        return linalg.block_diag(self._residual_std * mean_block, np.diag(other_scales))

    def _build_param_offset(self) -> Array:
        return np.r_[self._y_mean, np.zeros(len(self._space) - 1)]

    def _build_objective(self, y: Array, x: Array) -> ArmaGarch:
        """The variance starts as in arch: an exponential average of the first squared residuals."""
        initial_residuals = _fit_least_squares(y, x)[1][~np.isnan(y)][:_BACKCAST_LENGTH]
        weights = _BACKCAST_DECAY ** np.arange(len(initial_residuals))
        backcast = float(np.average(initial_residuals**2, weights=weights))
        order = self._order
        return ArmaGarch(y, np.ascontiguousarray(x), order.ma_lags, order.p, order.q, backcast)

    def _build_sample_objective(self) -> ArmaGarch:
        return self._build_objective(self._y, self._x)

    def _estimate(self) -> Array:
        y = self._y
        x = self._x
        observed_mask = self._observed_mask
        lags = self._order.ma_lags
        coefficients, residuals = _fit_least_squares(y, x)
        long_ar_order = min(
            max(lags, default=0) + _LONG_AR_EXTRA_LAGS,
            int(observed_mask.sum()) // _LONG_AR_PERIODS_PER_LAG,
        )
        long_ar_lags = tuple(range(1, long_ar_order + 1))
        residuals = _fit_least_squares(
            y, np.hstack([x, _build_lag_matrix(residuals, long_ar_lags)])
        )[1]
        start = _fit_with_arch(
            y[observed_mask],
            np.hstack([x, _build_lag_matrix(residuals, lags)])[observed_mask],
            self._order,
        )
        starts = [start]
        if lags:
            # AR and MA terms that nearly cancel give several maxima, so try no MA term as well.
            variance_params = start[x.shape[1] + len(lags) :]
            starts.append(np.r_[coefficients, np.zeros(len(lags)), variance_params])
        default_solution, *candidates = (
            self._maximize(self._build_sample_objective(), start_params) for start_params in starts
        )
        return next(
            (candidate for candidate in candidates if candidate.is_better_than(default_solution)),
            default_solution,
        ).params

    def _maximize(self, objective: ArmaGarch, start: Array) -> Solution:
        return maximize_newton(
            objective, self._space, self._space.make_feasible(start), _MAX_ITERATIONS
        )

    @property
    def has_volatility_clustering(self) -> bool:
        """Whether any ARCH coefficient is positive."""
        alphas = self._params[-self._order.p - self._order.q :][: self._order.p]
        return bool((alphas > _ROUNDING_TOLERANCE).any())

    @cached_property
    def bse(self) -> Array:
        """Bollerslev-Wooldridge robust standard errors; NaN for an estimate on a bound."""
        space = self._space
        params = self._params
        objective = self._build_sample_objective()
        interior_mask = (params > space.lower + _ROUNDING_TOLERANCE) & (params < space.upper)
        if not self.has_volatility_clustering:
            # The GARCH coefficients are then not identified separately from omega.
            interior_mask[-1 - self._order.p - self._order.q :] = False
        bread = invert_positive_definite(
            get_submatrix(objective.score_and_information(params)[1], interior_mask)
        )
        if bread is None:
            return np.full(len(params), np.nan)
        influence = objective.score_obs(params)[:, interior_mask] @ bread
        influence = influence @ get_submatrix(self._build_unscaling_matrix(), interior_mask).T
        return np.sqrt(embed_submatrix(influence.T @ influence, interior_mask).diagonal())

    def warnings(self, name: str, own_lag_indices: Array) -> list[FitWarning]:
        """`own_lag_indices` locate the series' own AR coefficients in `params`."""
        order = self._order
        warning_list = []
        ma = self.params[self._x.shape[1] :][: len(order.ma_lags)]
        objective = self._build_sample_objective()
        refit = self._maximize(objective, self._params)
        if (
            not refit.converged
            or refit.value > objective.loglike(self._params) + _LOGLIKE_TOLERANCE
        ):
            message = (
                f"The marginal model of {name!r} is not at a maximum of its likelihood. Use fewer "
                "lags, or omit margin_params."
            )
            warning_list.append(FitWarning(ConvergenceWarning, message))
        max_stationary_root = max(1 - _UNIT_ROOT_CRITICAL_VALUE / len(self._y), _MIN_NEAR_UNIT_ROOT)
        if (
            _compute_max_root_modulus(order.obs_lags, self.params[own_lag_indices])
            > max_stationary_root
        ):
            message = (
                f"The mean of {name!r} may have a unit root, so long-horizon forecasts are "
                "unreliable. Model its differences or returns, add a trend, or drop AR and MA "
                "terms that cancel."
            )
            warning_list.append(FitWarning(NonStationaryWarning, message))
        if _compute_max_root_modulus(order.ma_lags, -ma) > _MAX_INVERTIBLE_ROOT:
            message = (
                f"The moving average of {name!r} is not invertible, so its residuals are "
                "unreliable. Use fewer ma_lags, or a lower order of differencing."
            )
            warning_list.append(FitWarning(NonStationaryWarning, message))
        if (
            self.has_volatility_clustering
            and self._space.get_active_constraint_mask(self._params).any()
        ):
            message = (
                f"The ARCH and GARCH coefficients of {name!r} sum to 1, so its unconditional "
                "variance is infinite and forecast intervals widen without bound. Check for a "
                "structural break or an outlier."
            )
            warning_list.append(FitWarning(NonStationaryWarning, message))
        return warning_list

    @override
    def predict_in_sample(self, x: Array) -> tuple[Array, Array]:
        errors, variances = self._build_sample_objective().filter(self._params)
        means = self._y_mean + self._residual_std * (self._y - errors)
        return means[self._rows], self._residual_std * np.sqrt(variances[self._rows])

    @override
    def innovations(self, residuals: Array) -> Array:
        """Standardise `residuals`, since the variance recursion assumes mean 0 and variance 1."""
        return (residuals - residuals.mean()) / residuals.std()

    @override
    def build_moment_predictor(self, innovations: Array) -> MomentPredictor:
        draws = np.ascontiguousarray(innovations)
        ma_terms, scales = self._build_sample_objective().simulate(
            self._params, draws, len(self._y)
        )

        def compute_moments(step: int, x: Array) -> tuple[Array, Array]:
            means = self._build_design(x) @ self._params[: self._x.shape[1]] + ma_terms[:, step]
            return self._y_mean + self._residual_std * means, self._residual_std * scales[:, step]

        return compute_moments

    @override
    def build_refitter(
        self, x: Array, fitted: Array, max_cached_elements: int
    ) -> Callable[[Array], Array]:
        """Recompute the errors and their variances, omitting missing periods."""
        design = self._build_design(x)
        params = self._params
        regression = design @ params[: design.shape[1]]

        def compute_residuals(innovations: Array) -> Array:
            ma_terms, scales = self._build_sample_objective().simulate(
                params, innovations[None], 0
            )[:, 0]
            objective = self._build_objective(regression + ma_terms + scales * innovations, design)
            # A search that stalls on a flat ridge still gives residuals, as in the first fit.
            solution = self._maximize(objective, params)
            if not np.isfinite(solution.value):
                raise InputError("The ARMA residuals of a refitted marginal model overflowed.")
            errors, variances = objective.filter(solution.params)
            return errors / np.sqrt(variances)

        return compute_residuals
