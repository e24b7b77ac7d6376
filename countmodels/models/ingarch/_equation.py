"""The parameters of an INGARCH model of one series."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, cast

import numpy as np
from numpy.random import Generator

from countmodels._cext.families import mixtures
from countmodels._cext.ingarch import simd
from countmodels._utils._typing import Array, Data
from countmodels.distributions._predictive import MixtureComponents, Paths
from countmodels.distributions.families._family import Family
from countmodels.distributions.links._link import Link
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
    validate_parameter_count,
)
from countmodels.models.ingarch._recursion import LinkRecursion, Recursion
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._missing_values import Periods
from countmodels.process._protocols import State
from countmodels.process._recursion import PathGenerator, RecursiveSample

# A term that moves the log of the mean by this much has no finite estimate.
DIVERGENCE_THRESHOLD = 15
# The SIMD kernel stores every lag of several hundred paths at once.
_MAX_SIMD_LAG = 2000


class FirstOrderRecursion(NamedTuple):
    """A recursion as `mixtures.propagate` takes it. `start` is the first nu, without its lags."""

    is_log: bool
    start: float
    scales: Array
    shifts: Array
    bases: Array
    carries: Array
    gains: Array


@lru_cache(maxsize=64)
def _build_cached_space(
    link: Link,
    family: type[Family],
    covariates: tuple[str, ...],
    obs_lags: tuple[int, ...],
    mean_lags: tuple[int, ...],
    stationary: bool,
    bounded_sum: bool,
) -> ParameterSpace:
    """Build the parameter space, cached so that fits of many groups or origins share it."""
    min_coefficient = link.min_coefficient
    shape_bounds = family.shape_upper_bounds
    lag_bound = 1 - STATIONARITY_MARGIN if stationary else np.inf
    # A single mean-lag coefficient above 1 makes the filter diverge, even without stationarity.
    mean_lag_bound = min(lag_bound, 1) if len(mean_lags) == 1 else lag_bound
    space = ParameterSpace.from_blocks(
        ParameterBlock(Role.INTERCEPT, ["Intercept"], link.min_intercept),
        ParameterBlock(Role.COVARIATE, covariates, min_coefficient),
        ParameterBlock(
            Role.OBS_LAG,
            [f"obs.L{lag}" for lag in obs_lags],
            max(min_coefficient, -lag_bound),
            lag_bound,
        ),
        ParameterBlock(
            Role.MEAN_LAG,
            [f"mean.L{lag}" for lag in mean_lags],
            max(min_coefficient, -mean_lag_bound),
            mean_lag_bound,
        ),
        ParameterBlock(Role.SHAPE, list(shape_bounds), 0, list(shape_bounds.values())),
    )
    lags = slice(1 + len(covariates), len(space) - len(shape_bounds))
    if obs_lags + mean_lags and bounded_sum:
        signs = (1, -1) if stationary and link.allows_negative else (1,)
        space = space.with_sum_below_one(lags, *signs)
    for values in space.arrays:
        values.flags.writeable = False
    return space


class INGARCHEquation:
    """The parameter layout: the intercept, `exog`, `obs`, `mean`, and the family's `shapes`.

    `external` marks the covariates that do not feed back. `mean_recursion` defaults to the
    `LinkRecursion` of the sample's link.
    """

    def __init__(
        self,
        sample: RecursiveSample,
        family: type[Family],
        obs_lags: tuple[int, ...],
        mean_lags: tuple[int, ...],
        external: Sequence[bool],
        stationary: bool,
        mean_recursion: Recursion | None = None,
    ) -> None:
        self.mean_recursion = mean_recursion or LinkRecursion(sample.link)
        self.link = sample.link
        self.family = family
        self.external = np.array(external, bool)
        self.obs_lags = obs_lags
        self.mean_lags = mean_lags
        self.max_lag = max(obs_lags + mean_lags, default=0)
        self.exog = slice(1, 1 + len(external))
        self.obs = slice(self.exog.stop, self.exog.stop + len(obs_lags))
        self.mean = slice(self.obs.stop, self.obs.stop + len(mean_lags))
        self.lags = slice(self.obs.start, self.mean.stop)
        self.shapes = slice(self.mean.stop, None)
        validate_parameter_count(self.mean.stop)
        self.kernel = self.mean_recursion.build_dynamics_kernel(obs_lags, mean_lags, external)
        self.space = self._space(sample, stationary)

    def _space(self, sample: RecursiveSample, stationary: bool) -> ParameterSpace:
        names = tuple(sample.panel.design.names)
        lags = (self.obs_lags, self.mean_lags)
        bounded_sum = stationary or sample.initialization == "stationary"
        return _build_cached_space(
            cast(Hashable, self.link), self.family, names, *lags, stationary, bounded_sum
        )

    def distribution_at(
        self, params: Array, means: Array, trials: Array | float = np.inf
    ) -> Family:
        return self.family(means, *params[self.shapes], trials=trials)

    def dynamics(self, params: Array) -> LinearDynamics:
        obs = dict(zip(self.obs_lags, params[self.obs, None, None], strict=True))
        mean = dict(zip(self.mean_lags, params[self.mean, None, None], strict=True))
        return LinearDynamics(1, obs, mean, exact=self.mean_recursion.is_linear)

    def compute_forecast_variance(
        self, params: Array, means: Array, baseline: Array | float = 1.0, pseudocount: float = 0.0
    ) -> Array:
        """Return the variance if the mean is `baseline` times a moving average of innovations.

        Each innovation is an uncorrelated one-step error divided by `baseline + pseudocount`.
        """
        weights = self.dynamics(params).compute_impulse_responses(len(means))[:, 0, 0] ** 2
        distribution = self.distribution_at(params, means)
        baseline = baseline + np.zeros(len(means))
        scale = distribution.scale
        overdispersion = distribution.excess
        denominators = np.maximum(baseline + pseudocount, 1e-150) ** 2
        conditional_var, mean_var, innovation_var = np.zeros((3, len(means)))
        for step, expected in enumerate(means[:, 0]):
            mean_var[step] = innovation_var[:step] @ weights[step:0:-1] * baseline[step] ** 2
            conditional_var[step] = scale * expected + overdispersion * (
                expected**2 + mean_var[step]
            )
            innovation_var[step] = conditional_var[step] / denominators[step]
        return (conditional_var + mean_var)[:, None]

    def recursion(self, params: Array, variance: Callable[[Array], Array] | None) -> PathGenerator:
        """Build the path generator at `params`. `variance` is given if the recursion is linear."""

        def run_kernel(
            simulate: Callable[..., tuple[Array, Array]],
            state: State,
            periods: Periods,
            paths: int,
            rng: Generator | None,
        ) -> Paths:
            known_counts = None if periods.known is None else periods.known[:, 0]
            counts, means = simulate(
                params,
                self.family.kernel(),
                state["z"],
                state["nu"],
                periods.exog[:, 0],
                periods.offset[:, 0],
                known_counts,
                paths,
                rng,
            )
            return Paths(counts[..., None], means[..., None])

        build_distribution = partial(self.distribution_at, params)
        family = self.family
        exact_variance = variance if family.is_quadratic else None
        return PathGenerator(
            partial(run_kernel, self.kernel.simulate),
            build_distribution,
            self.drivers,
            variance is not None,
            exact_variance,
            family.is_bounded,
            partial(run_kernel, self._simulate_many),
            partial(self._propagate, params),
        )

    def _build_first_order(
        self, params: Array, obs: float, mean: float, periods: Periods
    ) -> FirstOrderRecursion:
        """Build the recursion in which `obs` and `mean` are the coefficients of lag 1."""
        exog = periods.exog[:, 0]
        effects = params[self.exog]
        offset = periods.offset[:, 0]
        internal_predictor = params[0] + exog @ (effects * ~self.external)
        external_predictor = exog @ (effects * self.external)
        # Where the exposure is zero, z is the predictor itself.
        has_exposure = offset > -np.inf
        bases = np.append(internal_predictor[1:], 0) + obs * np.where(
            has_exposure, -offset, external_predictor
        )
        return FirstOrderRecursion(
            not self.link.is_linear,
            internal_predictor[0],
            np.exp(offset),
            external_predictor,
            bases,
            np.where(has_exposure, mean, obs + mean),
            obs * has_exposure,
        )

    def _propagate(self, params: Array, state: State, periods: Periods) -> MixtureComponents | None:
        family = self.family
        if self.max_lag != 1 or family.is_bounded or not family.is_quadratic:
            return None
        obs = params[self.obs].sum()
        mean = params[self.mean].sum()
        with np.errstate(over="ignore"):
            is_log, start, *steps = self._build_first_order(params, obs, mean, periods)
        first_nu = start + obs * state["z"][0] + mean * state["nu"][0]
        components = mixtures.propagate(
            family.kernel(), params[self.shapes], is_log, first_nu, *steps
        )
        return components and MixtureComponents(components[0][..., None], components[1])

    def _simulate_many(self, *arguments: Data) -> tuple[Array, Array]:
        if simd.chosen is None or self.max_lag > _MAX_SIMD_LAG:
            return self.kernel.simulate(*arguments)
        return simd.chosen.simulate(self.kernel, *arguments)

    @property
    def terms(self) -> list[tuple[int, int, int]]:
        """Each lag, and whether its coefficient multiplies z and nu."""
        return [(lag, 1, 0) for lag in self.obs_lags] + [(lag, 0, 1) for lag in self.mean_lags]

    @property
    def drivers(self) -> tuple[int, ...]:
        """The lags at which a count enters the recursion."""
        return self.obs_lags
