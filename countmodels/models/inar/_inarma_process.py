"""The Poisson INARMA process: of order (1, 1) for its likelihood, and any order for simulation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._cext.inar import inarma as kernel
from countmodels._cext.optimizers.differences import FiniteDifferenceObjective
from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import PredictiveDistribution, SimulatedPredictive
from countmodels.distributions.links._link import MIN_POSITIVE_INTERCEPT
from countmodels.estimation._covariance import COV_TYPES
from countmodels.estimation._differences import compute_numerical_hessian
from countmodels.estimation._estimator import Estimator, Likelihood, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
)
from countmodels.models.inar._inarma_distribution import INARMADistribution
from countmodels.models.inar._thinned_distribution import MAX_CONVOLVED_COUNT, USE_INGARCH_HINT
from countmodels.process import _identification as identification
from countmodels.process._checks import check_stationarity, translate_overflow_error
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._protocols import CountProcess, FitWarning, Simulator, State
from countmodels.process._sample import Sample
from countmodels.process._specification_checks import check_specification

# The two coefficients are partly interchangeable, so the optimizer uses several starts.
_STARTS = ((0.5, 0.1), (0.1, 0.6), (0.05, 0.05), (0.75, 0.8))
_UNDERFLOW_MESSAGE = (
    "A count is impossible at these parameters, or has a probability below 1e-290. Check the data "
    "for an outlier, or use INGARCH with family='negbin'."
)


def _build_distribution(rate: float, tables: Array, hermites: Array) -> INARMADistribution:
    """Build the distribution of each period's carry-over plus an innovation."""
    means, pairs = hermites.T
    return INARMADistribution(tables, rate + np.maximum(means - 2 * pairs, 0), pairs)


@dataclass(frozen=True)
class INARMASimulator(Simulator):
    params: Array
    obs_lags: tuple[int, ...]
    ma_lags: tuple[int, ...]
    state: State
    steps: int

    @override
    def simulate(self, paths: int, rng: Generator) -> Array:
        validate_element_count(paths * self.steps, "That simulation", "Use fewer steps.")
        table = self.state["table"]
        mean, pairs = self.state["hermite"]
        carries = rng.choice(len(table), paths, p=table / table.sum()).astype(float)
        carries += rng.poisson(max(mean - 2 * pairs, 0), paths) + 2 * rng.poisson(pairs, paths)
        lags = np.array(self.obs_lags + self.ma_lags, np.intp)
        obs_lag_count = len(self.obs_lags)
        with translate_overflow_error():
            return kernel.simulate(self.params, lags, obs_lag_count, carries, self.steps, rng)[
                :, :, None
            ]

    def _compute_exact_distribution(self) -> INARMADistribution:
        """Compute the forecast by filtering the future periods as missing counts."""
        table = self.state["table"]
        validate_element_count(self.steps * len(table), "That forecast", "Use fewer steps.")
        future_filter = kernel.Filter(np.full(self.steps - 1, np.nan), 0, len(table))
        return _build_distribution(
            self.params[0], *future_filter.carries(self.params, table, self.state["hermite"])
        )

    @override
    def iter_path_distributions(self, paths: int, rng: Generator) -> Iterator[INARMADistribution]:
        """Yield each step's distribution, which is already the exact mixture over all paths."""
        distribution = self._compute_exact_distribution()
        return (distribution[np.full(paths, step)] for step in range(self.steps))

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        draw = partial(self.simulate, paths, np.random.default_rng(seed))
        return SimulatedPredictive(
            draw, self._compute_exact_distribution(), self.steps, lambda: None, None
        )


class INARMAProcess(CountProcess, Likelihood):
    """The state is the next carry-over's distribution: "table", and "hermite" mean and pairs."""

    warm_refits = True

    def __init__(self, sample: Sample, obs_lags: tuple[int, ...], ma_lags: tuple[int, ...]) -> None:
        self.sample = sample
        self.obs_lags = obs_lags
        self.ma_lags = ma_lags
        self._obs = slice(1, 1 + len(obs_lags))
        self._ma = slice(1 + len(obs_lags), None)
        self.space = ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"], MIN_POSITIVE_INTERCEPT),
            ParameterBlock(
                Role.OBS_LAG, [f"obs.L{lag}" for lag in obs_lags], 0, 1 - STATIONARITY_MARGIN
            ),
            # At 1, a later count below the last innovation would be impossible.
            ParameterBlock(
                Role.ARMA_LAG, [f"ma.L{lag}" for lag in ma_lags], 0, 1 - STATIONARITY_MARGIN
            ),
        )

    def _build_filter(self, row_count: int | None = None) -> kernel.Filter:
        """Build a new filter for each use, because it has a mutable workspace."""
        if not self.obs_lags == self.ma_lags == (1,):
            raise InputError(
                "Fitting or filtering INARMA requires obs_lags=1 and ma_lags=1, got "
                f"obs_lags={list(self.obs_lags)} and ma_lags={list(self.ma_lags)}. Other orders "
                "support only simulate_from(). Use INAR for more obs_lags, or fix a coefficient "
                "at 0 with fit_constrained()."
            )
        panel = self.sample.panel
        if (over_limit_mask := panel.counts > MAX_CONVOLVED_COUNT).any():
            raise InputError(
                f"The count at {panel.records.describe_location(over_limit_mask)} exceeds "
                f"INARMA's limit of {MAX_CONVOLVED_COUNT:,}. {USE_INGARCH_HINT}"
            )
        return kernel.Filter(
            np.ascontiguousarray(panel.counts[:row_count, 0]), self.sample.hold_back
        )

    def _evaluate_by_period(self, params: Array) -> tuple[Array, Array]:
        objective = self._build_filter()
        try:
            return objective.by_period(params)
        except ValueError:
            raise InputError(_UNDERFLOW_MESSAGE) from None

    def _compute_carries(self, params: Array, row_count: int) -> tuple[Array, Array]:
        """Return the carry-overs into each of the first `row_count` rows and out of the last."""
        objective = self._build_filter(row_count)
        max_count = np.nanmax(self.sample.panel.counts, initial=0)
        validate_element_count(
            2 * row_count * max_count, "The table of carried counts", USE_INGARCH_HINT
        )
        try:
            return objective.carries(params)
        except ValueError:
            raise InputError(_UNDERFLOW_MESSAGE) from None

    @override
    def build_likelihood(self) -> Likelihood:
        return self

    @override
    def loglike(self, params: Array) -> float:
        return self._build_filter().loglike(params)

    def compute_null_loglike(self) -> float:
        return self.loglike(np.array([np.nanmean(self.sample.counts), 0, 0]))

    @override
    def loglikeobs(self, params: Array) -> Array:
        return self._evaluate_by_period(params)[0][:, 0]

    @override
    def score_obs(self, params: Array) -> Array:
        return self._evaluate_by_period(params)[0][:, 1:]

    @override
    def hessian(self, params: Array) -> Array:
        self._evaluate_by_period(params)
        return compute_numerical_hessian(self._build_filter(), params, self.space)

    def compute_mean_jacobian(self, params: Array) -> Array:
        return self._evaluate_by_period(params)[1][:, 1:]

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return tuple(name for name in COV_TYPES if name != "fisher")

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        return MaximumLikelihood(self, partial(self._search_maximum, options))

    def _iter_start_params(self, space: ParameterSpace) -> Iterator[Array]:
        """Yield starting values whose stationary mean equals the sample mean."""
        for coefficients in _STARTS:
            _, obs, ma = space.make_feasible(np.array([1.0, *coefficients]))
            rate = np.nanmean(self.sample.counts) * (1 - obs) / (1 + ma)
            yield space.make_feasible(np.array([rate, obs, ma]))

    def _search_maximum(
        self, options: FitOptions, space: ParameterSpace, start: Array | None
    ) -> Solution:
        objective = FiniteDifferenceObjective(self._build_filter(), space.lower, space.upper)
        starts = self._iter_start_params(space) if start is None else [start]
        best, *candidates = (maximize(objective, space, point, options) for point in starts)
        for candidate in candidates:
            best = candidate if candidate.is_better_than(best) else best
        if not np.isfinite(best.value):
            raise InputError(_UNDERFLOW_MESSAGE)
        return best

    @override
    def validate_params(self, params: Array) -> None:
        upper = np.r_[self.space.upper[: self._ma.start], np.ones(len(self.ma_lags))]
        self.space.as_box(0 * params, upper).validate_params(params)
        if params[0] == 0:
            raise InputError("Intercept is the innovation mean and must be above 0, got 0.")

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        self._build_filter()
        super().validate_identified(space)
        names = self.sample.panel.layout.series_names
        identification.validate_variation(
            self.sample.counts, names, bool(space.free_mask[1:].any())
        )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        boundary_mask = space.free_mask & (params == 1 - STATIONARITY_MARGIN)
        boundary_mask[self._ma] = False
        warning_list = check_stationarity(self.build_dynamics(params), space, boundary_mask)
        overdispersion_hint = "Use INAR with innovation='negbin', or INGARCH with family='negbin'."
        return warning_list + check_specification(
            self, params, space, self.build_distribution(params).__getitem__, overdispersion_hint
        )

    @override
    def describe_options(self) -> dict[str, str]:
        return {
            "Thinning": "binomial",
            "Innovation": "poisson",
            "Obs. Lags": format_lags(self.obs_lags),
            "MA Lags": format_lags(self.ma_lags),
        }

    @override
    def build_distribution(self, params: Array) -> INARMADistribution:
        return _build_distribution(
            params[0], *self._compute_carries(params, len(self.sample.counts) - 1)
        )

    @override
    def compute_state(self, params: Array, row: int) -> State:
        tables, hermites = self._compute_carries(params, row)
        return {"table": np.trim_zeros(tables[-1], "b").copy(), "hermite": hermites[-1].copy()}

    def get_steady_state(self, value: Array) -> State:
        return {"table": np.ones(1), "hermite": np.array([value[0], 0.0])}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        return INARMASimulator(params, self.obs_lags, self.ma_lags, state, len(covariates))

    def build_dynamics(self, params: Array) -> LinearDynamics:
        """Return the ARMA dynamics whose impulse responses are those to one innovation."""
        obs = dict(zip(self.obs_lags, params[self._obs, None, None], strict=True))
        ma = dict(zip(self.ma_lags, params[self._ma, None, None], strict=True))
        combined = {lag: np.add(obs.get(lag, 0), ma.get(lag, 0)) for lag in sorted(obs | ma)}
        return LinearDynamics(1, combined, {lag: -value for lag, value in ma.items()}, exact=True)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return params[:1] * (1 + params[self._ma].sum())

    def compute_stationary_variance(self, params: Array) -> float:
        rate, obs, ma = params
        return float(rate * (1 + ma) / (1 - obs) + 2 * rate * obs * ma / (1 - obs**2))

    def compute_autocorrelations(self, params: Array, nlags: int) -> Array:
        rate, obs, ma = params
        lag_one_acf = obs + ma * rate / self.compute_stationary_variance(params)
        return np.append(1, lag_one_acf * obs ** np.arange(nlags))[:, None]
