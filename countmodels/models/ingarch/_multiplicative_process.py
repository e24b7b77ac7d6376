"""The multiplicative process of one series."""

from functools import partial
from typing import override

import numpy as np

from countmodels._utils._exceptions import NonStationaryWarning
from countmodels._utils._typing import Array, Options
from countmodels.data._panel import Covariates
from countmodels.estimation._estimator import Estimator, MaximumLikelihood
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._multiplicative_averaging import AveragingEstimator
from countmodels.models.ingarch._multiplicative_equation import (
    MultiplicativeEquation,
    MultiplicativeLikelihood,
    compute_default_pseudocount,
)
from countmodels.models.ingarch._multiplicative_search import (
    build_starts,
    find_global_maximum,
    reset_unidentified_mean_lags,
)
from countmodels.models.ingarch._multistart import build_multistart
from countmodels.models.ingarch._process import RecursiveProcess
from countmodels.models.ingarch._quasi import QuasiLikelihood
from countmodels.models.ingarch._recursion import PSEUDOCOUNT_FRACTION, MultiplicativeRecursion
from countmodels.models.ingarch._replicates import build_replicator
from countmodels.process._checks import get_vanishing_mask
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._protocols import FitWarning, Replicator, Simulator, State
from countmodels.process._recursion import build_recursive_simulator

# The threshold of `get_vanishing_mask` at which a zero mean is due to the baseline, not the level.
_VANISHING_BASELINE_THRESHOLD = 1e-4


class MultiplicativeProcess(RecursiveProcess):
    """The state's "z" is each count's estimate of the level, and its "nu" is the level."""

    equation: MultiplicativeEquation

    @override
    def build_likelihood(self) -> MultiplicativeLikelihood:
        return MultiplicativeLikelihood(self.equation, self.sample)

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        likelihood = self.build_likelihood()
        if not self._uses_maximum_likelihood(options):
            return AveragingEstimator(
                QuasiLikelihood(likelihood, options, find_global_maximum), likelihood
            )
        search = partial(find_global_maximum, likelihood, self.equation.family, options)
        base_estimator = MaximumLikelihood(likelihood, search, self.equation.shapes.start)
        return AveragingEstimator(base_estimator, likelihood)

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        base_types = super().get_cov_types()
        return ("averaged", *base_types) if self.equation.max_lag else (*base_types, "averaged")

    @override
    def get_inferred_options(self) -> Options:
        panel = self.sample.panel
        pseudocount = self.equation.pseudocount
        is_inferred = panel.has_data and pseudocount == compute_default_pseudocount(self.sample)
        return {"pseudocount": pseudocount} if is_inferred else {}

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        sample = self.sample
        distribution = self.build_distribution(params)
        zero_mean_mask = get_vanishing_mask(sample, distribution.mean) & (sample.counts == 0)
        if not zero_mean_mask.any():
            return self._check_distribution(params, space, distribution, distribution.mean)
        baseline = np.exp(self.compute_log_baseline(params, sample.panel.covariates))
        warning_list = self._check_distribution(
            params, space, distribution, np.where(zero_mean_mask, baseline, distribution.mean)
        )
        zero_baseline_mask = get_vanishing_mask(sample, baseline, _VANISHING_BASELINE_THRESHOLD)
        if (zero_level_mask := zero_mean_mask & ~zero_baseline_mask).any():
            message = (
                "The level decays to zero at "
                f"{sample.panel.records.describe_location(zero_level_mask)}: the counts are zero "
                "from there, and so are their forecasts. The standard errors of the lag "
                "coefficients are invalid. If the series was suspended, mark those counts as "
                "missing and pass missing='skip'."
            )
            warning_list.append(FitWarning(NonStationaryWarning, message))
        return warning_list

    def build_compiled_replicator(
        self, params: Array, options: FitOptions, space: ParameterSpace, nodes: Array
    ) -> Replicator | None:
        if options.restrictions or not self._uses_maximum_likelihood(options):
            return None
        # The estimates replace the start that is nearest to them.
        lags = self.equation.lags
        starts = build_starts(self.equation, space, params)
        nearest, *other_starts = sorted(
            starts, key=lambda start: np.abs(start - params)[lags].sum()
        )
        first_start = params if params[lags].all() else nearest
        search = first_start, build_multistart(space, options.maxiter, other_starts, lags)
        postprocess = partial(reset_unidentified_mean_lags, self.equation, space)
        return build_replicator(
            self.build_likelihood(),
            params,
            self.get_replicate_state(params),
            nodes,
            search,
            postprocess,
        )

    def compute_log_baseline(self, params: Array, covariates: Covariates) -> Array:
        return self.equation.log_baseline(params, covariates)

    def compute_log_ratios(self, params: Array, covariate: int) -> tuple[Array, Array]:
        return params[self.get_covariate_indices(covariate)], np.ones((1, 1))

    def _compute_baseline(self, params: Array, covariates: Covariates) -> Array:
        """Return the baseline, which is zero where the exposure is missing."""
        return np.nan_to_num(np.exp(self.compute_log_baseline(params, covariates)))

    def build_count_dynamics(self, params: Array) -> LinearDynamics:
        typical_baseline = self._compute_baseline(
            params, self.sample.panel.covariates.average_periods()
        )[0]
        return self.equation.mean_recursion.to_count_dynamics(
            self.build_dynamics(params), typical_baseline
        )

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        slack = 1 - params[self.equation.lags].sum()
        return slack * self._compute_baseline(params, covariates[:1])[0]

    def get_steady_state(self, value: Array) -> State:
        past = np.ones(self.equation.max_lag)
        return {"z": past, "nu": past}

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        equation = self.equation
        if not equation.pseudocount and self.get_inferred_options():
            # With no counts, as in `simulate_from`, the mean baseline replaces their average.
            mean_baseline = self._compute_baseline(params, self.sample.panel.covariates).mean()
            lags = (equation.obs_lags, equation.mean_lags)
            recursion = MultiplicativeRecursion(PSEUDOCOUNT_FRACTION * mean_baseline)
            equation = MultiplicativeEquation(self.sample, equation.family, *lags, recursion)

        def compute_variance(means: Array) -> Array:
            baseline = self._compute_baseline(params, covariates)[:, 0]
            return equation.compute_forecast_variance(params, means, baseline, equation.pseudocount)

        return build_recursive_simulator(
            self.sample, equation.recursion(params, compute_variance), state, covariates
        )
