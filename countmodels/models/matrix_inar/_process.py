"""The matrix INAR process: Poisson thinnings of past counts, plus an innovation."""

from functools import cached_property, partial
from typing import override

import numpy as np

from countmodels._utils._exceptions import BoundaryWarning, InputError, InvalidLawWarning
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.data._panel import Covariates, Panel
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.links import LINKS
from countmodels.distributions.links._link import MIN_POSITIVE_INTERCEPT
from countmodels.estimation._estimator import Estimator
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.inar._thinned_distribution import MAX_COUNT, USE_INGARCH_HINT
from countmodels.models.matrix_inar import _covariances as covariances
from countmodels.models.matrix_inar import _specification_checks as checks
from countmodels.models.matrix_inar._estimator import MatrixEstimator
from countmodels.models.matrix_inar._innovations import USE_ML_HINT, MatrixInnovations
from countmodels.models.matrix_inar._later_stages import CorrelationStage
from countmodels.models.matrix_inar._likelihood import MatrixLikelihood
from countmodels.models.matrix_inar._sample import MatrixSample
from countmodels.models.matrix_inar._simulator import InnovationSimulator, MatrixForecaster
from countmodels.models.matrix_inar._structures import MatrixStructure
from countmodels.models.matrix_inar._unidentified_params import (
    check_absent_series,
    check_unidentified_series,
    fix_unidentified_params,
)
from countmodels.process import _identification as identification
from countmodels.process._checks import check_stationarity, validate_covariate_signs
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._lagged import MarkovProcess
from countmodels.process._panel_covariance import add_panel_cov_type
from countmodels.process._protocols import (
    FitWarning,
    MultivariateProcess,
    Simulator,
    State,
    compute_independent_logpmf,
)
from countmodels.process._simulators import MeanSimulator
from countmodels.process._specification_checks import check_specification
from countmodels.process._tables import ParameterTable

_OVERDISPERSION_HINT = "Use innovation='negbin', or TensorINGARCH with family='negbin'."
# A larger entry of A means that its leading entry, fixed at 1, is near zero on a natural scale.
_MAX_FACTOR_ENTRY = 1e3


class MatrixProcess(MarkovProcess, MultivariateProcess):
    estimators: tuple[str, ...] = ("ml", "iclse", "proj")
    fast_estimator = "iclse"
    warm_refits = True
    sample: MatrixSample

    def __init__(
        self,
        panel: Panel,
        hold_back: int,
        structure: MatrixStructure,
        innovations: MatrixInnovations,
    ) -> None:
        self.structure = structure
        self.innovations = innovations
        names = structure.names
        series_count = panel.layout.size
        self.sample = MatrixSample(panel, hold_back, structure)
        self._link = LINKS["log" if structure.has_log_link else "identity"]
        if structure.has_log_link:
            # Least squares needs a mean that is linear in the covariates' coefficients.
            self.estimators = ("ml",)
        lag_start_index = series_count + structure.covariate_count
        blocks = (
            ParameterBlock(Role.INTERCEPT, names[:series_count], MIN_POSITIVE_INTERCEPT),
            ParameterBlock(
                Role.COVARIATE, names[series_count:lag_start_index], self._link.min_coefficient
            ),
            ParameterBlock(Role.OBS_LAG, names[lag_start_index:], 0),
            *innovations.build_parameter_blocks(),
        )
        leading_indices = [a_indices[0] for a_indices, _ in structure.get_factor_indices()]
        self.space = ParameterSpace.from_blocks(*blocks).fix_params(leading_indices, 1)
        if not panel.has_data:
            return
        validate_covariate_signs(self._link, panel, panel.covariates)
        if innovations.is_negbin and np.nanmax(panel.counts, initial=0) > MAX_COUNT:
            raise InputError(
                f"innovation='negbin' requires counts up to {MAX_COUNT:,}, got "
                f"{np.nanmax(panel.counts):,.0f}. {USE_INGARCH_HINT}"
            )

    @cached_property
    def _likelihood(self) -> MatrixLikelihood:
        return MatrixLikelihood(self.sample, self.structure, self.innovations, self.space)

    @override
    def build_likelihood(self) -> MatrixLikelihood:
        return self._likelihood

    @property
    def is_composite(self) -> bool:
        """Whether the likelihood omits the dependence between the series."""
        return self.innovations.structure is not None

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        return MatrixEstimator(self._likelihood, options)

    @override
    def get_cov_types(self) -> tuple[str, ...]:
        return add_panel_cov_type(super().get_cov_types(), self.sample.panel)

    @override
    def validate_params(self, params: Array) -> None:
        """Allow the negative coefficients of least squares: such a fit still forecasts means."""
        self.space.get_trailing_subspace(self.structure.size).validate_params(
            params[self.structure.size :]
        )
        self.innovations.validate(params)

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        panel = self.sample.panel
        likelihood_mask = self.sample.likelihood_mask
        identification.validate_sample_size(
            space.free_mask.sum(), likelihood_mask.sum(), sample.max_lag, len(likelihood_mask)
        )
        identification.validate_variation(sample.counts, panel.layout.series_names, True, True)
        exog, names = identification.select_free_covariates(
            panel, space, self.get_covariate_indices
        )
        if names:
            identification.validate_pooled_rank(exog, names, likelihood_mask)
        if self.innovations.copula == "unstructured" and sample.nobs <= panel.layout.size:
            raise InputError(
                f"An unstructured copula needs more periods than the {panel.layout.size} series, "
                f"but there are {sample.nobs}. Use copula='tensor_equicorrelation'."
            )

    def _validate_nonnegative(self, params: Array) -> None:
        structure = self.structure
        negative_mask = (params < 0)[: structure.size] & (self.space.lower[: structure.size] >= 0)
        for a_indices, b_indices in structure.get_factor_indices():
            if (np.outer(params[a_indices], params[b_indices]) >= 0).all():
                negative_mask[a_indices] = negative_mask[b_indices] = False
        if negative_mask.any():
            names = format_names(np.array(structure.names)[negative_mask], 3)
            raise InputError(
                f"Some coefficients are negative ({names}), but thinning requires non-negative "
                f"coefficients, so this fit forecasts means and cannot be simulated. {USE_ML_HINT}"
            )

    def _check_innovations(self, params: Array) -> list[FitWarning]:
        start_index = self.sample.hold_back
        innovations = self.innovations
        distribution = self.build_distribution(params)[start_index:]
        counts = np.where(self.sample.informative_mask, self.sample.counts[start_index:], np.nan)
        warning_list = []
        if innovations.is_negbin:
            warning_list += checks.check_marginal_coverage(
                distribution, counts, self.sample.panel.layout.series_names
            )
        hint = "Use TensorINGARCH, whose copula applies to the counts, not the innovations."
        if innovations.structure is None:
            hint = "Add a copula, such as copula='tensor_equicorrelation'."
        return warning_list + (
            checks.check_singular_copula(innovations, params)
            or checks.check_total_variance(distribution, counts, self.copula_corr(params), hint)
        )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = check_stationarity(self.build_dynamics(params), space)
        warning_list += check_unidentified_series(self.sample, self.structure.has_factors)
        warning_list += check_absent_series(self.sample)
        space = fix_unidentified_params(self._likelihood, space)
        try:
            self._validate_nonnegative(params)
        except InputError as error:
            warning_list.append(FitWarning(InvalidLawWarning, str(error)))
        else:
            warning_list += check_specification(
                self,
                params,
                space,
                partial(self._compute_row_distribution, params),
                _OVERDISPERSION_HINT,
            )
            if not self.innovations.is_independent_poisson:
                warning_list += self._check_innovations(params)
        for a_indices, _ in self.structure.get_factor_indices():
            if np.abs(params[a_indices]).max() > _MAX_FACTOR_ENTRY:
                message = (
                    f"{space.names[a_indices[0]]!r} is fixed at 1 to normalize A, but is near zero "
                    "relative to A's other entries. The fitted means are valid, but A and B are "
                    "poorly scaled. Put another level first."
                )
                warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    @override
    def describe_options(self) -> dict[str, str]:
        structure = self.structure
        innovations = self.innovations
        summary_fields = {
            "Structure": structure.name,
            "Series": " x ".join(map(str, structure.layout.shape)),
        }
        if structure.has_log_link:
            summary_fields["Link"] = "log"
        if structure.lags != (1,):
            summary_fields["Obs. Lags"] = format_lags(structure.lags)
        if not innovations.is_independent_poisson:
            summary_fields |= {"Innovation": innovations.name, "Copula": innovations.copula}
        return summary_fields

    def _compute_row_distribution(self, params: Array, rows: slice) -> ConditionalDistribution:
        return self.build_lagged_distribution(
            params, self.sample.lagged_counts[rows], self.sample.panel.covariates[rows]
        )

    @override
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> ConditionalDistribution:
        structure = self.structure
        lagged = previous.swapaxes(1, 2)
        lagged = lagged.reshape(len(previous), len(structure.lags) * structure.layout.size)
        survivors = np.nan_to_num(lagged) @ structure.build_matrix(params).T
        if np.isnan(lagged).any():
            survivors[structure.find_dependent_series(np.isnan(previous).max(axis=2))] = np.nan
        return self.innovations.build_distribution(
            params, survivors, structure.compute_innovation_means(params, covariates.exog)
        )

    @override
    def joint_logpmf(
        self, params: Array, distribution: ConditionalDistribution, counts: Array
    ) -> Array:
        """Return NaN with a copula, where the joint PMF is an integral over all the innovations."""
        if self.is_composite:
            return np.full(len(counts), np.nan)
        return compute_independent_logpmf(distribution, counts)

    @override
    def copula_corr(self, params: Array) -> Array:
        """Return the counts' conditional correlation: the copula's, weakened by thinning."""
        innovations = self.innovations
        if innovations.structure is None:
            return innovations.build_corr(params)
        stage = CorrelationStage(self._likelihood, params, innovations.structure)
        return stage.compute_implied_corr(params[innovations.dependence])

    @override
    def compute_state(self, params: Array, row: int) -> State:
        sample = self.sample
        structure = self.structure
        state = sample.state(row)
        if not (np.isnan(state["counts"]).any() and sample.absent_mask.any()):
            return state
        innovation_means = structure.compute_innovation_means(
            params, sample.panel.covariates.exog[:row]
        )
        return {
            "counts": sample.compute_last_counts(
                row, structure.build_matrix(params), innovation_means
            )
        }

    @override
    def get_initial_state(self, params: Array) -> State:
        self._validate_nonnegative(params)
        return self.sample.get_initial_state()

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        validate_covariate_signs(self._link, self.sample.panel, covariates)
        structure = self.structure
        lags = self.structure.lags
        past = partial(self.sample.get_validated_history, state, len(covariates))
        forecaster = MatrixForecaster(
            structure.build_effects(params),
            lags,
            self.innovations,
            params,
            structure.compute_innovation_means(params, covariates.exog),
            past,
            partial(self._validate_nonnegative, params),
        )
        if not self.innovations.is_negbin:
            distribution_from_mean = partial(
                self.innovations.build_distribution, params, innovation_means=np.zeros(1)
            )
            return MeanSimulator(
                forecaster.draw,
                distribution_from_mean,
                lags[0],
                forecaster.compute_mean,
                forecaster.compute_var,
            )
        return InnovationSimulator(
            lambda paths, rng: forecaster.draw(paths, rng).counts,
            partial(self.build_lagged_distribution, params),
            lags,
            past(),
            covariates,
            exact_mean=forecaster.compute_mean,
            forecaster=forecaster,
        )

    def build_dynamics(self, params: Array) -> LinearDynamics:
        obs = dict(zip(self.structure.lags, self.structure.build_effects(params), strict=True))
        return LinearDynamics(self.structure.layout.size, obs, {}, exact=True)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return self.structure.compute_innovation_means(params, covariates.exog[:1])[0]

    def compute_innovation_cov(self, params: Array) -> Array:
        innovation_means = self.compute_level(
            params, self.sample.panel.covariates.average_periods()
        )
        if (innovation_means < 0).any():
            raise InputError(
                f"An innovation's mean is negative, so it has no variance. {USE_ML_HINT}"
            )
        return np.diag(innovation_means) + self.innovations.compute_excess_covariance(
            params, innovation_means
        )

    def _build_autoregression(self, params: Array) -> tuple[Array, tuple[int, ...], Array]:
        """Return the effects, their lags, and the stationary covariance of the one-step errors."""
        dynamics = self.build_dynamics(params)
        dynamics.validate_stationary("stationary covariance")
        innovation_means = self.compute_level(
            params, self.sample.panel.covariates.average_periods()
        )
        if ((mean := dynamics.compute_fixed_point(innovation_means)) < 0).any():
            raise InputError("A stationary mean is negative, so there is no covariance.")
        error_covariance = np.diag(mean) + self.innovations.compute_excess_covariance(
            params, innovation_means
        )
        return self.structure.build_effects(params), self.structure.lags, error_covariance

    def compute_stationary_cov(self, params: Array) -> Array:
        return covariances.compute_autocovariances(*self._build_autoregression(params))[0]

    def compute_autocorrelations(self, params: Array, nlags: int) -> Array:
        return covariances.compute_autocorrelations(*self._build_autoregression(params), nlags)

    def _get_lag_tables(self) -> list[ParameterTable]:
        return [
            table for lag_tables in self.structure.tables.values() for table in lag_tables.values()
        ]

    @override
    def build_tables(self) -> list[ParameterTable]:
        return [
            self.structure.intercepts,
            *self._get_lag_tables(),
            *self.innovations.build_tables(),
        ]

    @override
    def get_kronecker_products(self) -> list[list[ParameterTable]]:
        tables = self.structure.tables.values() if self.structure.is_bilinear else []
        return [[lag_tables["A"], lag_tables["B"]] for lag_tables in tables]

    @override
    def build_spillover_tables(self) -> list[ParameterTable]:
        return [table for table in self._get_lag_tables() if table.is_square]
