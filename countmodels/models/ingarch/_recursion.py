"""The two forms of the INGARCH recursion, which `link=` selects for one series or for many."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, cast, override

import numpy as np

from countmodels._cext.families.family import Family as FamilyKernel
from countmodels._cext.ingarch import multiplicative, simd
from countmodels._cext.ingarch import recursion as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Options
from countmodels.distributions.links import LINKS, LOGIT
from countmodels.distributions.links._link import Link
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._recursion import RecursiveSample

# The default pseudocount, as a fraction of the average count.
PSEUDOCOUNT_FRACTION = 0.05


class KernelArguments(NamedTuple):
    """The arguments of a likelihood kernel for one uncensored series, in the kernel's order."""

    dynamics: kernel.Dynamics
    family: FamilyKernel
    counts: Array
    z: Array
    exog: Array
    offset: Array
    presample: float
    first: int
    hold_back: int


class Recursion(Protocol):
    """How past counts and past means determine the conditional mean."""

    # The value of `link=` that selects this recursion.
    name: str
    # The link through which the intercept, the covariates and the offset act on the mean.
    link: Link
    # Whether forecast moments follow linear recursions.
    is_linear: bool
    # Whether a covariate can affect later periods through the mean lags.
    has_covariate_feedback: bool
    min_lag_coefficient: float

    @property
    @abstractmethod
    def pseudocount(self) -> Array | None:
        """Each series' pseudocount, or None if the recursion has none."""

    @abstractmethod
    def select_series(self, series_index: int) -> Recursion:
        """Return the recursion of one series."""

    @abstractmethod
    def get_inputs(self, sample: RecursiveSample) -> Array:
        """Return the counts on the scale on which kernels read them, shape (periods, series)."""

    @abstractmethod
    def get_presample(self, sample: RecursiveSample) -> float:
        """Return the value at which the kernel of a univariate `sample` starts."""

    @abstractmethod
    def compute_start_intercept(
        self, mean_predictor: Array, mean_input: Array, obs_sum: float, mean_sum: float
    ) -> Array:
        """Return the intercepts that give `mean_predictor`, at these sums of lag coefficients."""

    @abstractmethod
    def build_dynamics_kernel(
        self, obs_lags: Sequence[int], mean_lags: Sequence[int], external: Sequence[bool]
    ) -> kernel.Dynamics:
        """Build the kernel that holds the lags of one series, and simulates it."""

    @abstractmethod
    def build_scalar_kernel(self, arguments: KernelArguments) -> kernel.Likelihood:
        """Build the likelihood kernel that also returns each period's values."""

    @abstractmethod
    def build_solver_kernel(self, arguments: KernelArguments) -> kernel.SeriesLikelihood:
        """Build the fastest likelihood kernel, which may return only sums over the periods."""


class LinkRecursion(Recursion):
    """The mean is the inverse `link` of a predictor that is linear in past z and nu."""

    has_covariate_feedback = True

    def __init__(self, link: Link) -> None:
        self.name = link.name
        self.link = link
        self.is_linear = link.is_linear
        self.min_lag_coefficient = link.min_coefficient

    @property
    @override
    def pseudocount(self) -> None:
        return None

    @override
    def select_series(self, series_index: int) -> LinkRecursion:
        return self

    @override
    def get_inputs(self, sample: RecursiveSample) -> Array:
        return sample.z

    @override
    def get_presample(self, sample: RecursiveSample) -> float:
        return float(sample.presample[0])

    @override
    def compute_start_intercept(
        self, mean_predictor: Array, mean_input: Array, obs_sum: float, mean_sum: float
    ) -> Array:
        return mean_predictor * (1 - mean_sum) - mean_input * obs_sum

    @override
    def build_dynamics_kernel(
        self, obs_lags: Sequence[int], mean_lags: Sequence[int], external: Sequence[bool]
    ) -> kernel.Dynamics:
        return kernel.Dynamics(obs_lags, mean_lags, external, self.link.kernel)

    @override
    def build_scalar_kernel(self, arguments: KernelArguments) -> kernel.Likelihood:
        return kernel.Likelihood(*arguments)

    @override
    def build_solver_kernel(self, arguments: KernelArguments) -> kernel.SeriesLikelihood:
        # A NaN presample selects the stationary start, which the SIMD kernels do not support.
        if simd.chosen is None or math.isnan(arguments.presample):
            return self.build_scalar_kernel(arguments)
        return simd.chosen.Likelihood(*arguments)


class MultiplicativeRecursion(Recursion):
    """The mean is a log-linear baseline times a level, which starts at 1 and averages 1."""

    name = "multiplicative"
    link = LINKS["log"]
    is_linear = True
    has_covariate_feedback = False
    min_lag_coefficient = 0.0

    def __init__(self, pseudocount: Array | float) -> None:
        self._pseudocount = np.array(pseudocount, float, ndmin=1)

    @property
    @override
    def pseudocount(self) -> Array:
        return self._pseudocount

    @override
    def select_series(self, series_index: int) -> MultiplicativeRecursion:
        return MultiplicativeRecursion(self.pseudocount[series_index])

    @override
    def get_inputs(self, sample: RecursiveSample) -> Array:
        return sample.panel.counts

    @override
    def get_presample(self, sample: RecursiveSample) -> float:
        return 1.0

    @override
    def compute_start_intercept(
        self, mean_predictor: Array, mean_input: Array, obs_sum: float, mean_sum: float
    ) -> Array:
        return mean_predictor

    @override
    def build_dynamics_kernel(
        self, obs_lags: Sequence[int], mean_lags: Sequence[int], external: Sequence[bool]
    ) -> kernel.Dynamics:
        return multiplicative.Dynamics(obs_lags, mean_lags, len(external), self.pseudocount.item())

    @override
    def build_scalar_kernel(self, arguments: KernelArguments) -> kernel.Likelihood:
        return multiplicative.Likelihood(
            cast(multiplicative.Dynamics, arguments.dynamics),
            arguments.family,
            arguments.counts,
            arguments.exog,
            arguments.offset,
            arguments.first,
            arguments.hold_back,
        )

    @override
    def build_solver_kernel(self, arguments: KernelArguments) -> kernel.SeriesLikelihood:
        if simd.chosen is None:
            return self.build_scalar_kernel(arguments)
        # The compiled bootstrap passes the z and presample of the link, which do not apply.
        return simd.chosen.Likelihood(*arguments._replace(z=arguments.counts, presample=1.0))

    def to_count_dynamics(self, dynamics: LinearDynamics, baseline: Array) -> LinearDynamics:
        """Convert the `dynamics` of the levels to those of the counts, at each series' `baseline`.

        The pseudocount's part of each obs lag moves to the mean lag.
        """
        count_weights = baseline / (baseline + self.pseudocount)
        identity = np.eye(len(baseline))
        baseline_ratios = np.divide(baseline[:, None], baseline, identity, where=identity == 0)
        obs = {
            lag: baseline_ratios * matrix * count_weights for lag, matrix in dynamics.obs.items()
        }
        mean = {
            lag: baseline_ratios * total - obs.get(lag, 0)
            for lag, total in dynamics.combined_matrices.items()
        }
        return replace(dynamics, obs=obs, mean=mean)


# The values of `link=` for a family without trials.
UNBOUNDED_LINKS = (*LINKS, MultiplicativeRecursion.name)


def get_link_options(link: str | None, pseudocount: Data) -> Options:
    """Return the options that select a recursion. A `pseudocount` implies the default `link`."""
    if pseudocount is None:
        return {"link": link}
    return {"link": link or MultiplicativeRecursion.name, "pseudocount": pseudocount}


def select_regression_link(initialization: str, has_obs_lags: bool, has_mean_lags: bool) -> str:
    """Return the default `link` with covariates. A level starts at 1, and only counts drive it."""
    needs_log_link = initialization == "first" or (has_mean_lags and not has_obs_lags)
    return "log" if needs_log_link else MultiplicativeRecursion.name


def parse_recursion(
    options: Options, parse_pseudocount: Callable[[Data], Array | float]
) -> Recursion:
    """Map a model's resolved `options` to its recursion.

    `parse_pseudocount` validates the option `pseudocount`, and returns the default for None.
    """
    link = options["link"]
    pseudocount = options.get("pseudocount")
    if link != MultiplicativeRecursion.name:
        if pseudocount is not None:
            raise InputError(f"pseudocount requires link='multiplicative', got link={link!r}.")
        return LinkRecursion(LINKS.get(link, LOGIT))
    if options["initialization"] == "first":
        raise InputError(
            "link='multiplicative' starts each level at 1, so it does not support "
            "initialization='first'. Omit initialization."
        )
    return MultiplicativeRecursion(parse_pseudocount(pseudocount))
