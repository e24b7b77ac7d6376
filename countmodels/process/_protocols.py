"""The interface of a process, as the higher layers use it.

`params` is always a float array in the order of `space.names`. A process subclasses `CountProcess`,
and must supply its abstract methods. It meets each `Has...` protocol by having that one's methods.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Options
from countmodels.data._panel import Covariates
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._predictive import PredictiveDistribution
from countmodels.estimation._covariance import COV_TYPES
from countmodels.estimation._estimator import Estimator, Likelihood
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import LAG_ROLES, ParameterSpace
from countmodels.process import _identification as identification
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._sample import Sample, copy_with
from countmodels.process._tables import ParameterTable

# The latest values, from which a process continues. Its keys and shapes are saved.
State = dict[str, Array]


class FitWarning(NamedTuple):
    category: type[Warning]
    message: str


class Simulator(Protocol):
    """A process at fixed parameters, from one state over some periods."""

    def simulate(self, paths: int, rng: Generator) -> Array:
        """Return simulated counts, shape (paths, periods, series)."""

    def iter_path_distributions(
        self, paths: int, rng: Generator
    ) -> Iterator[ConditionalDistribution]:
        """Yield each period's conditional distribution, with one row per simulated path."""

    def predict(self, paths: int, seed: int) -> PredictiveDistribution: ...


class Process(Protocol):
    """The interface for fitting. Only `sample` and cached properties depend on the counts."""

    sample: Sample
    space: ParameterSpace
    # The first is the default.
    estimators: tuple[str, ...] = ("ml",)
    # Whether bootstrap refits start from the estimates, as large models do to save time.
    warm_refits: ClassVar[bool] = False

    @abstractmethod
    def build_likelihood(self) -> Likelihood: ...

    @abstractmethod
    def build_estimator(self, options: FitOptions) -> Estimator:
        """Build the estimator without reading the counts, which saved results may lack."""

    def get_cov_types(self) -> tuple[str, ...]:
        """Return the supported covariance types, with the default first."""
        return COV_TYPES

    def validate_params(self, params: Array) -> None:
        """Raise InputError if `params` define no process. Stationarity is not required."""
        self.space.validate_params(params)

    def validate_identified(self, space: ParameterSpace) -> None:
        """Raise InputError if the data do not identify the free parameters of `space`."""
        sample = self.sample
        identification.validate_sample_size(
            int(space.free_mask.sum()), sample.nobs, 0, len(sample.counts)
        )

    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        """Return the warnings about the estimates `params`."""
        return []

    def describe_options(self) -> dict[str, str]:
        """Return the fields for the summary's header."""
        return {}

    def get_inferred_options(self) -> Options:
        """Return the options inferred from the data. They are saved, and reset for a refit."""
        return {}


class CountProcess(Process, Protocol):
    """The interface for forecasts, diagnostics, monitors and backtests."""

    # Whether covariates multiply the rates at which past counts act, as well as a baseline.
    scales_lag_rates: ClassVar[bool] = False
    # A faster estimator for the pilot fit of a large sample, if `estimators` has one.
    fast_estimator: ClassVar[str | None] = None

    @property
    def is_log_linear_regression(self) -> bool:
        """Whether covariate `k` has coefficient `k + 1`, in one series' log or logit predictor."""
        return False

    def get_replicate_options(self, options: FitOptions, is_refit: bool) -> FitOptions | None:
        """Return the options for a monitor's replicates, or None if a scoring step suffices."""
        return options if is_refit else None

    @abstractmethod
    def build_distribution(self, params: Array) -> ConditionalDistribution:
        """Return the conditional distribution of every period's counts given the past."""

    @abstractmethod
    def compute_state(self, params: Array, row: int) -> State:
        """Return the state just before `row` of the sample."""

    @abstractmethod
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator: ...

    def build_baseline_distribution(self, params: Array) -> ConditionalDistribution:
        """Return each period's conditional distribution in the absence of an outbreak."""
        return self.build_distribution(params)

    def as_monitored(self, training_length: int) -> CountProcess:
        """Return the process whose residuals a monitor sums after `training_length` periods."""
        return self

    def get_initial_state(self, params: Array) -> State:
        """Return the state from which a simulation of the sample starts."""
        return self.compute_state(params, self.sample.hold_back)

    def get_replicate_state(self, params: Array) -> State:
        """Return a replicate's initial state, without parts that track the sample's path."""
        return self.get_initial_state(params)

    def joint_logpmf(
        self, params: Array, distribution: ConditionalDistribution, counts: Array
    ) -> Array:
        """Return the joint log-probability of each row's non-missing `counts`."""
        return compute_independent_logpmf(distribution, counts)

    def perturb_params(self, params: Array, perturbation: Array) -> Array:
        """Apply `perturbation` to `params`, on a scale where the estimates are near normal."""
        return params + perturbation

    def fix_lag_params(self, space: ParameterSpace) -> ParameterSpace:
        """Return `space` with the lag parameters fixed so that the past has no effect."""
        return space.fix_params(space.select(*LAG_ROLES) & space.free_mask, 0)

    def get_covariate_indices(self, covariate: int) -> list[int]:
        """Return the parameter indices of the coefficients of `covariate`."""
        return [self.space.names.index(self.sample.panel.design.names[covariate])]


@runtime_checkable
class HasDynamics(Protocol):
    """Gives persistence, long-run moments, impulse responses and `simulate_from`."""

    def build_dynamics(self, params: Array) -> LinearDynamics: ...

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        """Return each series' intercept in `dynamics`, at the first row of `covariates`."""

    def get_steady_state(self, value: Array) -> State:
        """Return the state in which every series is constant at `value`, on the link scale."""


@runtime_checkable
class HasBaseline(Protocol):
    """The marginal mean is a log-linear baseline, so effects need no simulation."""

    def compute_log_baseline(self, params: Array, covariates: Covariates) -> Array: ...

    def compute_log_ratios(self, params: Array, covariate: int) -> tuple[Array, Array]:
        """Return each series' log rate ratio, and its Jacobian in the covariate's coefficients."""

    def build_count_dynamics(self, params: Array) -> LinearDynamics:
        """Return the dynamics on the scale of the counts, at the average baseline."""


@runtime_checkable
class HasARMA(Protocol):
    """A regression with an ARMA process. Covariates act immediately, without feedback."""

    def get_arma_coefficients(self, params: Array) -> tuple[dict[int, float], dict[int, float]]:
        """Return the AR and the MA coefficients, by lag."""

    def compute_marginal_mean(self, params: Array, covariates: Covariates) -> Array:
        """Return the mean given only the covariates."""


@runtime_checkable
class HasLatentLevel(Protocol):
    """A filter tracks a latent level, and allows for missing counts by itself."""

    def build_scenario_means(self, estimates: Array) -> Callable[[Array, Covariates], Array]:
        """Return the means as a function of parameters and covariates, at the smoothed level.

        The level is smoothed again for other parameters, and so offsets most of their change.
        """

    def build_uncertain_simulator(
        self, params: Array, space: ParameterSpace, state: State, covariates: Covariates
    ) -> Simulator:
        """Return a simulator that allows for the uncertainty of the coefficients."""

    def predict_window(
        self,
        params: Array,
        space: ParameterSpace,
        start: int,
        covariates: Covariates,
        path_count: int,
        seed: int,
    ) -> PredictiveDistribution:
        """Predict the periods of `covariates`, from row `start`, given the counts on both sides.

        It is a counterfactual: it allows for the uncertainty of every parameter, and shrinks none.
        """


@runtime_checkable
class HasAutocorrelations(Protocol):
    """Lets `acf` avoid simulation."""

    def compute_autocorrelations(self, params: Array, nlags: int) -> Array:
        """Return a stationary process's autocorrelations, shape (nlags + 1, series)."""


@runtime_checkable
class HasMeanJacobian(Protocol):
    """Gives `test_change`, for one series."""

    def compute_mean_jacobian(self, params: Array) -> Array:
        """Return the mean's Jacobian, shape (periods, terms), with the intercept first."""


@runtime_checkable
class HasFirstOrderTransition(Protocol):
    """Gives `test_gof(statistic="marginal")`."""

    def build_transition_distribution(
        self, params: Array, counts: Array
    ) -> ConditionalDistribution | None:
        """Return the distribution after each of `counts`, or None if it depends on more."""


@runtime_checkable
class HasBinomialThinning(Protocol):
    """Gives `monitor(method="pairs")`."""

    def estimate_thinning_probability(
        self, params: Array, options: FitOptions | None
    ) -> float | None:
        """Return a semiparametric estimate, or None unless this is a plain INAR(1)."""


class Replicate(NamedTuple):
    """Counts as (periods, series), or None if they overflowed.

    If they could also be refitted, the estimates and any values of `sum_laplace_residuals` follow.
    """

    counts: Array | None
    estimates: Array | None = None
    laplace_residual_sums: Array | None = None


# Yields a replicate for each generator.
Replicator = Callable[[Sequence[Generator]], Iterator[Replicate]]


@runtime_checkable
class HasCompiledReplicates(Protocol):
    """Speeds up every bootstrap."""

    def build_compiled_replicator(
        self, params: Array, options: FitOptions, space: ParameterSpace, nodes: Array
    ) -> Replicator | None: ...


class MultivariateProcess(CountProcess, Protocol):
    """The interface for `MultivariateResults`."""

    def build_tables(self) -> list[ParameterTable]:
        """Return the parameters that a summary shows as matrices."""
        return []

    def build_spillover_tables(self) -> list[ParameterTable]:
        """Return the square matrices of lagged effects between series."""
        return []

    def get_kronecker_products(self) -> list[list[ParameterTable]]:
        """Return each Kronecker product's factors, whose scales are not identified."""
        return []

    def copula_corr(self, params: Array) -> Array:
        return np.eye(self.sample.panel.layout.size)


@runtime_checkable
class HasUserFunction(Protocol):
    """Lets storage detect that the user's function has changed since a file was saved."""

    def probe_function(self, params: Array) -> Array:
        """Return the function's values at fixed inputs."""


@runtime_checkable
class HasJointLaplace(Protocol):
    """Lets `test_gof` test the joint distribution of a pair."""

    def sum_joint_laplace_transform(self, params: Array, rows: Array, nodes: Array) -> Array:
        """Return the sum over `rows` of E exp(-s Y1 - t Y2), for s and t in `nodes`."""


def with_counts[ProcessT: CountProcess](process: ProcessT, counts: Array) -> ProcessT:
    """Return a shallow copy of `process` with new `counts`, unvalidated, for resampling."""
    sample = copy_with(process.sample, panel=process.sample.panel.with_counts(counts))
    return copy_with(process, sample=sample)


def compute_independent_logpmf(distribution: ConditionalDistribution, counts: Array) -> Array:
    return distribution.logpmf(counts).sum(axis=1, where=~np.isnan(counts))


def validate_dynamics(process: CountProcess) -> HasDynamics:
    if not isinstance(process, HasDynamics):
        raise InputError(
            "Long-run moments, impulse responses and simulate_from require a model with linear "
            f"dynamics, and {type(process).__name__} does not implement HasDynamics."
        )
    return process
