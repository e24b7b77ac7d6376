"""The multiplicative process of many series."""

from typing import cast, override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Options
from countmodels.data._panel import Covariates
from countmodels.distributions.families._family import Family
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._recursion import PSEUDOCOUNT_FRACTION, MultiplicativeRecursion
from countmodels.models.multivariate_ingarch._equation import VectorEquation
from countmodels.models.multivariate_ingarch._levels import RowSumConstraint
from countmodels.models.multivariate_ingarch._margins import MultiplicativeMarginalLikelihood
from countmodels.models.multivariate_ingarch._penalty import Penalty
from countmodels.models.multivariate_ingarch._sample import (
    VectorSample,
    compute_default_pseudocounts,
)
from countmodels.models.multivariate_ingarch._tensor_process import TensorProcess
from countmodels.process._checks import check_separation
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._protocols import FitWarning, Simulator, State
from countmodels.process._sample import copy_with

_ROW_SUM_TOLERANCE = 1e-9


class MultiplicativeTensorProcess(TensorProcess):
    """The state's "z" is each count's estimate of its level, and "nu" the level, both less 1."""

    marginal_likelihood_class = MultiplicativeMarginalLikelihood

    @property
    def _recursion(self) -> MultiplicativeRecursion:
        return cast(MultiplicativeRecursion, self.sample.recursion)

    @property
    @override
    def has_conservative_causality_test(self) -> bool:
        return False

    def _compute_row_sums(self, params: Array) -> Array:
        return RowSumConstraint(self.equation).compute_row_sums(self.equation.to_raw(params))

    @override
    def validate_params(self, params: Array) -> None:
        super().validate_params(params)
        if (sums := self._compute_row_sums(params)).max() > 1 + _ROW_SUM_TOLERANCE:
            raise InputError(
                f"The lag coefficients of {self.sample.panel.layout.series_names[sums.argmax()]!r} "
                f"sum to {sums.max():.6g}, so its level could be negative. Under "
                "link='multiplicative' each series' sum cannot exceed 1."
            )

    @override
    def perturb_params(self, params: Array, change: Array) -> Array:
        """Perturb `params`, then rescale them to satisfy the often active row-sum constraint."""
        perturbed_raw = self.equation.to_raw(
            self.space.make_feasible(super().perturb_params(params, change))
        )
        free_mask = self.equation.to_raw(change != 0, False)
        return self.equation.drop_leading_entries(
            RowSumConstraint(self.equation).rescale_to_limit(perturbed_raw, free_mask)
        )

    @override
    def get_inferred_options(self) -> Options:
        sample = self.sample
        values = self._recursion.pseudocount
        is_inferred = sample.panel.has_data and np.array_equal(
            values, compute_default_pseudocounts(sample)
        )
        return {"pseudocount": values} if is_inferred else {}

    @override
    def _check_feedback(
        self, params: Array, space: ParameterSpace, distribution: Family, zero_mask: Array
    ) -> list[FitWarning]:
        """Check separation only: a level tolerates unit roots, missing values and low exposure."""
        self.validate_params(params)
        baseline = np.exp(self.compute_log_baseline(params, self.sample.panel.covariates))
        return check_separation(self.link, self.sample, zero_mask, lambda: baseline)

    def compute_log_baseline(self, params: Array, covariates: Covariates) -> Array:
        return (
            self.equation.compute_exogenous_predictor(self.equation.to_raw(params), covariates.exog)
            + covariates.offset
        )

    def compute_log_ratios(self, params: Array, covariate: int) -> tuple[Array, Array]:
        equation = self.equation
        raw = self.equation.to_raw(params)
        term = equation.covariates[covariate]
        ones = np.ones((1, equation.series_count))
        jacobian = term.compute_row_sum_jacobian(raw)[:, equation.get_param_indices(term) >= 0]
        return term.apply(raw, ones)[0], jacobian

    def build_count_dynamics(self, params: Array) -> LinearDynamics:
        typical_covariates = self.sample.panel.covariates.average_periods()
        typical_baseline = np.exp(self.compute_log_baseline(params, typical_covariates))[0]
        return self._recursion.to_count_dynamics(self.build_dynamics(params), typical_baseline)

    @override
    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        baseline = np.nan_to_num(np.exp(self.compute_log_baseline(params, covariates[:1])))[0]
        return baseline - self.build_dynamics(params).coefficient_sum @ baseline

    @override
    def get_steady_state(self, value: Array) -> State:
        return super().get_steady_state(np.zeros(len(value)))

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        process = self
        if not self._recursion.pseudocount.any() and self.get_inferred_options():
            # With no counts, as in `simulate_from`, the mean baseline replaces their average.
            baseline = np.exp(self.compute_log_baseline(params, self.sample.panel.covariates))
            average = np.nan_to_num(baseline).mean(axis=0)
            recursion = MultiplicativeRecursion(PSEUDOCOUNT_FRACTION * average)
            sample = copy_with(self.sample, recursion=recursion)
            process = copy_with(self, sample=sample)
        return TensorProcess.build_simulator(process, params, state, covariates)


def build_tensor_process(
    sample: VectorSample,
    equation: VectorEquation,
    family: type[Family],
    copula: str,
    penalty: Penalty | None = None,
) -> TensorProcess:
    """Build the process for the recursion of `sample`."""
    if isinstance(sample.recursion, MultiplicativeRecursion):
        return MultiplicativeTensorProcess(sample, equation, family, copula, penalty)
    return TensorProcess(sample, equation, family, copula, penalty)
