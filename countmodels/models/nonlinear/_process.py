"""The nonlinear INGARCH process of one series."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import override

import numpy as np
from numpy.random import Generator
from scipy import fft, signal, special

from countmodels._cext.nonlinear import recursion as kernel
from countmodels._utils._exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InputError,
    SimulationWarning,
    SpecificationWarning,
    warn,
)
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array, Options
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import Paths
from countmodels.distributions.families._family import Family
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.nonlinear import _search as search
from countmodels.models.nonlinear._function import FunctionMean
from countmodels.models.nonlinear._likelihood import (
    INVALID_MEAN_HINT,
    NonlinearEquation,
    NonlinearLikelihood,
)
from countmodels.models.nonlinear._means import BuiltInMean, NonlinearMean, ThresholdMean
from countmodels.models.nonlinear._mixture import check_mixture, maximize_over_shapes
from countmodels.models.nonlinear._sample import NonlinearSample, average_covariates
from countmodels.process import _identification as identification
from countmodels.process._checks import check_separation, check_stationarity
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._missing_values import Periods, compute_state_with_lead_in
from countmodels.process._protocols import CountProcess, FitWarning, Simulator, State
from countmodels.process._recursion import PathGenerator, build_recursive_simulator
from countmodels.process._specification_checks import check_specification

# No coefficient bounds the decay of a missing count's effect, so this slow rate is assumed.
_ASSUMED_MEAN_LAG_SUM = 0.95
# The sample size for moments. Small counts may be far more persistent than large ones.
_STATIONARY_SAMPLE_SIZE = 1_000_000
_MIN_BURN_IN = 1000
_MAX_STATES = 500
# In simulations this corresponds to a bias of up to half a standard error.
_MAX_IMPUTATION_EFFECT = 0.1
_MIN_PATHS = 10
# A simulated mean with a larger relative standard error gives a warning.
_MAX_RELATIVE_ERROR = 0.02
# Impulse responses simulate about this many counts, with a limit on the paths from each state.
_RESPONSE_SAMPLE_SIZE = 5 * _STATIONARY_SAMPLE_SIZE
_MAX_RESPONSE_PATHS = 1000


class NonlinearINGARCHProcess(CountProcess):
    """The base class for all nonlinear means.

    The state holds the last periods, oldest first. "nu" is their levels, and "z" has two rows:
    their counts over the baseline, and the counts themselves.
    """

    sample: NonlinearSample
    mean: NonlinearMean

    def __init__(self, sample: NonlinearSample, mean: NonlinearMean, family: type[Family]) -> None:
        self.sample = sample
        self.mean = mean
        self.equation = NonlinearEquation(mean, family, sample.panel.design.names)
        self.space = self.equation.space

    @override
    def build_likelihood(self) -> NonlinearLikelihood:
        return NonlinearLikelihood(self.equation, self.sample)

    @override
    def get_inferred_options(self) -> Options:
        panel = self.sample.panel
        center = self.sample.center
        return {"center": center} if panel.has_data and center == average_covariates(panel) else {}

    @override
    def validate_params(self, params: Array) -> None:
        mean_slice = self.equation.mean_params
        self.mean.validate(params[mean_slice])
        remaining_space = self.space.get_trailing_subspace(mean_slice.stop)
        ParameterSpace.from_bounds(
            remaining_space.names, remaining_space.lower, remaining_space.upper
        ).validate_params(params[mean_slice.stop :])

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        panel = self.sample.panel
        periods = len(panel.time)
        identification.validate_sample_size(
            int(space.free_mask.sum()), sample.nobs, self.mean.max_lag, periods
        )
        validate_element_count(4 * periods * len(space), "The Jacobian", "Use fewer terms.")
        identification.validate_variation(sample.counts, panel.layout.series_names, True)
        exog, names = identification.select_free_covariates(
            panel, space, self.get_covariate_indices
        )
        identification.validate_full_rank(exog[sample.likelihood_mask[:, 0], 0], names)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        sample = self.sample
        distribution = self.build_distribution(params)
        warning_list = check_stationarity(
            self.build_dynamics(params), space, space.get_active_constraint_mask(params)
        )
        zero_mask = (sample.counts == 0) & bool(sample.panel.design.names)
        warning_list += check_separation(sample.link, sample, zero_mask, lambda: distribution.mean)
        warning_list += check_mixture(
            self.build_likelihood(), params, space
        ) + self._check_imputation_bias(params)
        suggested_family = "zinb" if "inflation" in space.names else "negbin"
        hint = f"Use family={suggested_family!r}."
        return warning_list + check_specification(
            self, params, space, distribution.__getitem__, hint
        )

    def _check_imputation_bias(self, params: Array) -> list[FitWarning]:
        """Warn of bias, which in standard errors grows with the weight of imputed values."""
        sample = self.sample
        lags = self.mean.mean_lags
        if not (lags and sample.imputed_mask.any()):
            return []
        lag_polynomial = np.eye(1, max(lags) + 1)[0]
        lag_polynomial[list(lags)] = [
            -abs(k.item()) for k in self.build_dynamics(params).mean.values()
        ]
        imputation_weights = signal.lfilter([1], lag_polynomial, sample.imputed_mask[:, 0] * 1.0)[
            sample.likelihood_mask[:, 0]
        ]
        if np.sum(np.fmin(imputation_weights, 1) ** 2) < _MAX_IMPUTATION_EFFECT * np.sqrt(
            sample.nobs
        ):
            return []
        message = (
            "mean_lags propagates the imputed values of missing counts to many later periods, "
            "which biases the lag coefficients. Use obs_lags instead, or INGARCH."
        )
        return [FitWarning(SpecificationWarning, message)]

    @override
    def describe_options(self) -> dict[str, str]:
        return {
            "Family": self.equation.family.title,
            "Mean": self.mean.name,
            "Obs. Lags": format_lags(self.mean.obs_lags),
            "Mean Lags": format_lags(self.mean.mean_lags),
        }

    def _fit_linear(self, space: ParameterSpace, static: bool = False) -> Solution:
        """Fit the linear model; if `static`, without lags or covariates."""
        linear, linear_space = search.build_linear_model(self.build_likelihood(), space)
        if static:
            linear_space = linear_space.fix_params(slice(1, linear.equation.exog.stop), 0)
        maximize_over_lags = partial(search.fit_linear, linear)
        return maximize_over_shapes(
            linear, maximize_over_lags, FitOptions("ml"), linear_space, None
        )

    def compute_null_loglike(self) -> float:
        return self._fit_linear(self.space, static=True).value

    @override
    def build_distribution(self, params: Array) -> Family:
        return self.build_likelihood().distribution(params)

    def build_transition_distribution(self, params: Array, counts: Array) -> Family | None:
        if self.mean.max_lag > 1 or self.mean.mean_lags or self.sample.center:
            return None
        known_counts = np.append(np.nan_to_num(counts), 0)
        periods = Periods(
            np.empty((len(known_counts), 1, 0)),
            np.zeros((len(known_counts), 1)),
            known_counts[:, None],
        )
        state = self.get_steady_state(known_counts)
        means = self._simulate_paths(params, state, periods, 1, None).means[0, 1:]
        return self.equation.distribution_at(params, np.where(np.isnan(counts), np.nan, means))

    def _compute_baseline(self, params: Array, exog: Array, offset: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(exog @ params[self.equation.exog] + offset)

    def compute_mean_jacobian(self, params: Array) -> Array:
        jacobian = self.build_likelihood().compute_mean_jacobian(params)
        baseline = self._compute_baseline(params, *self.sample.design)
        return np.column_stack([self.mean.compute_level_derivative(jacobian, baseline), jacobian])

    def compute_states(self, params: Array, rows: Array) -> list[State]:
        """Return the state just before each of `rows`, with missing counts imputed."""
        max_lag = self.mean.max_lag
        _, z, level = self.build_likelihood().paths(params)
        counts = np.array([z, self.sample.get_switches(max_lag)])
        spans = (slice(row, row + max_lag) for row in rows)
        return [{"z": counts[:, span].copy(), "nu": level[span].copy()} for span in spans]

    @override
    def compute_state(self, params: Array, row: int) -> State:
        mean = self.mean
        one = np.ones((1, 1))
        mean_lag_coefficients = {
            lag: _ASSUMED_MEAN_LAG_SUM / len(mean.mean_lags) * one for lag in mean.mean_lags
        }
        assumed_dynamics = LinearDynamics(
            1, dict.fromkeys((*mean.obs_lags, mean.delay), one), mean_lag_coefficients, False
        )
        return compute_state_with_lead_in(
            self.sample,
            lambda: assumed_dynamics,
            lambda row: self.compute_states(params, np.array([row]))[0],
            row,
        )

    def get_steady_state(self, value: Array) -> State:
        past = np.full(self.mean.max_lag, value[0])
        return {"z": np.array([past, past]), "nu": past}

    def _simulate_paths(
        self, params: Array, state: State, periods: Periods, paths: int, rng: Generator | None
    ) -> Paths:
        equation = self.equation
        z, switches = state["z"]
        validate_element_count(4 * paths * len(z), "That simulation", "Use fewer repetitions.")
        baseline = self._compute_baseline(params, *self.sample.center_covariates(periods))
        known_counts = (
            np.full(len(baseline), np.nan) if periods.known is None else periods.known[:, 0]
        )
        kernel_params = np.delete(params, equation.exog)
        past = np.array([z, state["nu"], switches])
        with self.mean.open_kernel() as mean:
            simulation = kernel.Simulation(
                mean, equation.family.kernel(), kernel_params, self.mean.delay, past, paths
            )
            try:
                counts, means = simulation.run(baseline, known_counts, rng)
            except ValueError:
                raise InputError(
                    f"The mean is negative or undefined on a simulated path. {INVALID_MEAN_HINT}"
                ) from None
        return Paths(counts.T[:, :, None], means.T[:, :, None])

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        """Build a simulator with no plug-in mean, which would be inaccurate near a threshold."""
        build_distribution = partial(self.equation.distribution_at, params)
        path_generator = PathGenerator(
            partial(self._simulate_paths, params), build_distribution, (1,), is_linear=False
        )
        simulator = build_recursive_simulator(self.sample, path_generator, state, covariates)
        return replace(simulator, plug_in_mean=None)

    def build_dynamics(self, params: Array) -> LinearDynamics:
        """Return the dynamics at very large counts, which determine stationarity."""
        mean = self.mean
        coefficients = mean.compute_asymptotic_coefficients(params[self.equation.mean_params])[
            :, None, None
        ]
        obs = dict(zip(mean.obs_lags, coefficients, strict=False))
        mean_coefficients = dict(zip(mean.mean_lags, coefficients[len(obs) :], strict=True))
        return LinearDynamics(1, obs, mean_coefficients, exact=False)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return np.array([self.mean.get_burn_in_level(params[self.equation.mean_params])])

    def simulate_stationary(self, params: Array, min_periods: int = 0) -> Array:
        """Simulate stationary counts, shape (paths, periods), at the covariates' averages.

        It uses many short paths, since a mean written in Python can take them all at once.
        """
        dynamics = self.build_dynamics(params)
        typical = self.sample.panel.covariates.average_periods()
        burn_in = max(dynamics.burn_in, _MIN_BURN_IN)
        periods = max(min_periods, 2 * burn_in)
        state = self.get_steady_state(
            dynamics.compute_fixed_point(self.compute_level(params, typical))
        )
        simulator = self.build_simulator(
            params, state, typical.repeat_first_period(burn_in + periods)
        )
        paths = max(_STATIONARY_SAMPLE_SIZE // periods, _MIN_PATHS)
        counts = simulator.simulate(paths, np.random.default_rng(0))[:, burn_in:, 0]
        if counts.mean(axis=1).std() > _MAX_RELATIVE_ERROR * np.sqrt(paths) * counts.mean():
            warn(
                "The simulated moments are imprecise, because the process is very persistent or "
                "heavy-tailed.",
                SimulationWarning,
            )
        return counts

    def compute_autocorrelations(self, params: Array, nlags: int) -> Array:
        counts = self.simulate_stationary(params, 2 * nlags)
        periods = counts.shape[1]
        power = np.abs(fft.rfft(counts - counts.mean(), 2 * periods)) ** 2
        covariances = fft.irfft(power.mean(axis=0))[: nlags + 1] / (periods - np.arange(nlags + 1))
        return covariances[:, None] / max(covariances[0], 1e-300)

    def simulate_responses(self, params: Array, steps: int) -> Array:
        """Return the state-dependent responses to one more count, averaged over the sample."""
        next_rows = np.flatnonzero(self.sample.likelihood_mask) + 1
        rows = next_rows[
            np.linspace(0, len(next_rows) - 1, min(len(next_rows), _MAX_STATES)).astype(int)
        ]
        typical = self.sample.panel.covariates.average_periods()
        impulse = np.zeros((2, self.mean.max_lag))
        impulse[:, -1] = (
            1 / self._compute_baseline(params, *self.sample.center_covariates(typical))[0],
            1,
        )
        paths = int(
            np.clip(_RESPONSE_SAMPLE_SIZE // (len(rows) * steps), _MIN_PATHS, _MAX_RESPONSE_PATHS)
        )
        changes = []
        for seed, state in enumerate(self.compute_states(params, rows)):
            base_mean, shocked_mean = (
                self.build_simulator(params, start, typical.repeat_first_period(steps))
                .predict(paths, seed)
                .mean
                for start in (state, state | {"z": state["z"] + impulse})
            )
            changes.append(shocked_mean - base_mean)
        return np.mean(changes, axis=0)


class FunctionMeanProcess(NonlinearINGARCHProcess):
    """A process with a user-defined mean function."""

    warm_refits = True
    mean: FunctionMean

    def probe_function(self, params: Array) -> Array:
        return self.mean.evaluate_probes(params[self.equation.mean_params])

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        likelihood = self.build_likelihood()

        def maximize_from_start(space: ParameterSpace, start: Array | None) -> Solution:
            if start is None:
                start = space.make_feasible(
                    np.r_[
                        self.mean.default_start, search.build_covariate_and_shape_starts(likelihood)
                    ]
                )
            # This raises a specific error for an invalid start; the likelihood is just zero.
            self.build_distribution(start)
            with likelihood.open_objective() as objective:
                return search.maximize_locally(objective, space, start, options)

        find_maximum = partial(maximize_over_shapes, likelihood, maximize_from_start, options)
        return MaximumLikelihood(likelihood, find_maximum, self.equation.shapes.start)

    @override
    def validate_params(self, params: Array) -> None:
        super().validate_params(params)
        if self.sample.panel.has_data and (self.sample.counts > 0).any():
            self.build_distribution(params)


@dataclass(frozen=True)
class _ThresholdEstimator(MaximumLikelihood):
    """The likelihood is a step function of the threshold, which has no standard error."""

    threshold_index: int = field(kw_only=True)

    @override
    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return space.fix_params(
            [self.threshold_index], params[self.threshold_index]
        ).get_boundary_mask(params)

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        fixed_space = space.fix_params([self.threshold_index], params[self.threshold_index])
        covariance = super().compute_covariance(params, fixed_space, cov_type, counts)
        note = (
            "Standard errors treat the threshold as known; bootstrap() allows for its estimation."
        )
        return (
            replace(covariance, notes=[*covariance.notes, note])
            if space.free_mask[self.threshold_index]
            else covariance
        )


class BuiltInMeanProcess(NonlinearINGARCHProcess):
    """`threshold` is given only to a threshold mean, and is then fixed."""

    mean: BuiltInMean

    def __init__(
        self,
        sample: NonlinearSample,
        mean: BuiltInMean,
        family: type[Family],
        threshold: float | None,
    ) -> None:
        if threshold is not None:
            mean.space = mean.space.fix_by_name({"threshold": threshold})
        super().__init__(sample, mean, family)
        self._nonlinear_index = len(mean.space) - 1

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        likelihood = self.build_likelihood()
        first_shape = self.equation.shapes.start
        maximize_over_mean = partial(search.find_global_maximum, likelihood, self.mean, options)

        def find_maximum(space: ParameterSpace, start: Array | None) -> Solution:
            search_space = search.restrict_to_candidates(likelihood, self.mean, space)
            return maximize_over_shapes(
                likelihood, maximize_over_mean, options, search_space, start
            )

        if isinstance(self.mean, ThresholdMean):
            return _ThresholdEstimator(
                likelihood, find_maximum, first_shape, threshold_index=self._nonlinear_index
            )
        return MaximumLikelihood(likelihood, find_maximum, first_shape)

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        super().validate_identified(space)
        if isinstance(self.mean, ThresholdMean) and not space.free_mask[self._nonlinear_index]:
            threshold = space.lower[self._nonlinear_index]
            switches = self.build_likelihood().switches
            high_mask = switches[self.sample.likelihood_mask[:, 0]] > threshold
            param_counts = space.free_mask[: self._nonlinear_index].reshape(2, -1).sum(axis=1)
            for regime, regime_mask, param_count in zip(
                ("low", "high"), (~high_mask, high_mask), param_counts, strict=True
            ):
                if param_count and regime_mask.sum() <= param_count:
                    raise InputError(
                        f"threshold={threshold:g} leaves {regime_mask.sum()} periods in the "
                        f"{regime} regime, for {param_count} parameters. Use another threshold, or "
                        "None to estimate it."
                    )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = super().list_warnings(params, space)
        if not space.free_mask[self._nonlinear_index]:
            return warning_list
        mean = self.mean
        likelihood = self.build_likelihood()
        name = space.names[self._nonlinear_index]
        if space.free_mask[: self._nonlinear_index].all() and not self._is_nonlinearity_significant(
            params, space
        ):
            message = (
                f"The fit is not significantly better than with a linear mean, so {name!r} is not "
                "identified. The nonlinearity may be spurious, and the standard errors too small. "
                "Use INGARCH."
            )
            return [FitWarning(IdentificationWarning, message), *warning_list]
        candidates = search.get_candidates(likelihood, mean)
        if (
            len(candidates) > 2
            and params[self._nonlinear_index] in candidates[[0, -1]]
            and params[self._nonlinear_index]
        ):
            message = (
                f"{name!r} is at the end of the range that was searched, {candidates[0]:.4g} to "
                f"{candidates[-1]:.4g}. Try other values with fit_constrained(), or another mean=."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    def _is_nonlinearity_significant(self, params: Array, space: ParameterSpace) -> bool:
        """Test against a linear mean by the likelihood ratio, corrected for overdispersion."""
        likelihood = self.build_likelihood()
        distribution = self.build_distribution(params)
        likelihood_mask = self.sample.likelihood_mask
        linear = self._fit_linear(space)
        dispersion = (
            (self.sample.counts - distribution.mean)[likelihood_mask] ** 2
        ).sum() / distribution.var[likelihood_mask].sum()
        ratio = 2 * (likelihood.loglike(params) - linear.value) / max(dispersion, 1)
        df = max(len(params) - len(linear.params), 1)
        return bool(special.chdtrc(df, max(ratio, 0)) < self.mean.linearity_pvalue_threshold)

    @override
    def describe_options(self) -> dict[str, str]:
        return super().describe_options() | {"Delay": str(self.mean.delay)}
