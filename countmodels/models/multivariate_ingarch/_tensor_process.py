"""Many INGARCH series with a Gaussian copula."""

from dataclasses import dataclass, replace
from typing import override

import numpy as np

from countmodels._utils._exceptions import BoundaryWarning, InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_choice
from countmodels.copula._estimators import ESTIMATORS
from countmodels.copula._latent import LatentIntervals
from countmodels.copula._rectangle import is_definite
from countmodels.copula._structures import build_correlation_structure
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._covariance import Covariance, embed_submatrix
from countmodels.estimation._estimator import Estimator, Likelihood
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.estimation._sandwich import SandwichParts
from countmodels.models.multivariate_ingarch._equation import VectorEquation
from countmodels.models.multivariate_ingarch._filtered import JacobianOptions
from countmodels.models.multivariate_ingarch._first_stage import fit_margins
from countmodels.models.multivariate_ingarch._penalty import Penalty, get_spillover_mask
from countmodels.models.multivariate_ingarch._process import VectorProcess
from countmodels.models.multivariate_ingarch._quasi import QuasiLikelihood
from countmodels.models.multivariate_ingarch._sample import VectorSample
from countmodels.models.multivariate_ingarch._two_stage import (
    LatentIntervalModel,
    TwoStageSandwich,
    fit_copula,
)
from countmodels.process._absorbed_terms import fix_absorbed_params
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._panel_covariance import PANEL_COV_TYPE, PanelLinearization
from countmodels.process._protocols import FitWarning, compute_independent_logpmf
from countmodels.process._sample import copy_with
from countmodels.process._tables import ParameterTable, build_series_table

# After a penalty: the maximum number of standard errors, and the maximum cost of exact ones.
_MAX_COVARIANCE_PARAMS = 6000
_MAX_MULTIPLICATIONS = 2e11
_SHRINKAGE_NOTE = (
    "The penalty shrinks spillovers towards zero. Standard errors are conditional on its strength "
    "and ignore that bias, so confidence intervals for spillovers have less than nominal "
    "coverage."
)
_RELAXED_NOTE = "The selected spillovers were refitted without the penalty."
_SELECTION_NOTE = (
    "Standard errors are conditional on the selection, and are NaN for a spillover of zero. The "
    "p-values of the others are too small, since the same data selected them."
)
# A correlation matrix with a smaller eigenvalue is reported as nearly singular.
_MIN_CORRELATION_EIGENVALUE = 2e-4


class TensorProcess(VectorProcess):
    """`structure` is None if the series are independent."""

    estimators: tuple[str, ...] = ("two_stage",)

    def __init__(
        self,
        sample: VectorSample,
        equation: VectorEquation,
        family: type[Family],
        copula: str,
        penalty: Penalty | None,
    ) -> None:
        self.penalty = penalty
        self.copula = copula
        self.structure = build_correlation_structure(copula, sample.panel.layout)
        structure = self.structure
        block = (
            ParameterBlock(Role.COPULA, structure.names, structure.lower, structure.upper)
            if structure
            else ParameterBlock(Role.COPULA, [])
        )
        super().__init__(sample, equation, family, block)
        if family.supports_qml and family.shape_upper_bounds and penalty is None:
            self.estimators = ("two_stage", "qml")

    @override
    def build_likelihood(self) -> Likelihood:
        return _TensorLikelihood(self)

    @override
    def get_replicate_options(self, options: FitOptions, is_refit: bool) -> FitOptions | None:
        """A scoring step cannot replace a penalized fit, which shrinks and selects."""
        if not is_refit and self.penalty is None:
            return None
        # Residuals do not depend on the copula, so its fastest estimator is used.
        return replace(options, extra=options.extra | {"copula_likelihood": "adjusted"})

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        method = options.extra.get("copula_likelihood", "exact")
        estimator = _TwoStageEstimator(
            self, options, validate_choice("copula_likelihood", method, ESTIMATORS)
        )
        if options.estimator != "qml":
            return estimator
        poisson = type(self)(self.sample, self.equation, Poisson, "independent", None)
        return QuasiLikelihood(replace(estimator, process=poisson), estimator, self.shapes.start)

    @property
    @override
    def penalized_mask(self) -> Array:
        spillover_mask = get_spillover_mask(
            self.equation, len(self.space) + len(self.equation.leading_indices)
        )
        return self.equation.drop_leading_entries(spillover_mask) & (self.penalty is not None)

    @override
    def get_dependence_mask(self, series: Array) -> Array:
        if self.structure is None:
            return np.zeros(0, bool)
        remaining_indices = self.structure.param_indices[np.ix_(~series, ~series)]
        return ~np.isin(np.arange(len(self.structure.names)), remaining_indices)

    @override
    def copula_corr(self, params: Array) -> Array:
        if self.structure is None:
            return np.eye(self.equation.series_count)
        return self.structure.matrix(params[self.shapes.stop :])

    @override
    def validate_params(self, params: Array) -> None:
        self.validate_differentiable(params)

    def validate_differentiable(self, params: Array) -> None:
        """Raise `InputError` if the likelihood has no derivatives at `params`."""
        self.space.validate_params(params)
        if self.structure and not is_definite(self.copula_corr(params)):
            raise InputError(
                "The copula's correlation matrix is not positive definite. Use smaller "
                "correlations."
            )

    @override
    def joint_logpmf(
        self, params: Array, distribution: ConditionalDistribution, counts: Array
    ) -> Array:
        terms = compute_independent_logpmf(distribution, counts)
        if self.structure is None or not np.isfinite(terms).all():
            return terms
        corr = self.copula_corr(params)
        return terms + (
            LatentIntervals(distribution, counts).log_dependence(corr)
            if is_definite(corr)
            else -np.inf
        )

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        super().validate_identified(space.fix_params(self.penalized_mask, 0))
        layout = self.sample.panel.layout
        if self.copula == "tensor" and self.sample.nobs * layout.size <= max(layout.shape) ** 2:
            raise InputError(
                f"copula='tensor' cannot identify the correlations of {max(layout.shape)} levels "
                f"from {self.sample.nobs} periods. Use copula='tensor_equicorrelation'."
            )
        if self.copula == "unstructured" and self.sample.nobs <= self.equation.series_count:
            raise InputError(
                "copula='unstructured' requires more periods than the "
                f"{self.equation.series_count} series, got {self.sample.nobs}. Use "
                "copula='tensor_equicorrelation'."
            )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = super().list_warnings(params, space)
        if (
            self.structure
            and np.linalg.eigvalsh(self.copula_corr(params))[0] < _MIN_CORRELATION_EIGENVALUE
        ):
            message = (
                "The copula's correlation matrix is nearly singular, so some series are almost "
                "collinear. Check for a duplicated series or a total, or use a simpler copula."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    @override
    def compute_stability_conditions(self, dynamics: LinearDynamics) -> dict[str, float]:
        matrices = [*dynamics.mean.values(), *dynamics.obs.values()]
        max_row_sum = np.max(sum(np.abs(matrix).sum(axis=1) for matrix in matrices))
        return {"largest row sum of |A| + |B|": float(max_row_sum)}

    @override
    def build_tables(self) -> list[ParameterTable]:
        tables = super().build_tables()
        layout = self.sample.panel.layout
        positions = np.arange(len(self.space))
        shapes = zip(
            self.family.shape_upper_bounds,
            positions[self.shapes].reshape(-1, layout.size),
            strict=True,
        )
        tables += [
            build_series_table(name, shape_indices, layout) for name, shape_indices in shapes
        ]
        copula_indices = np.append(positions[self.shapes.stop :], -1)
        for title, labels, param_indices in self.structure.matrices if self.structure else []:
            tables.append(
                ParameterTable(title, copula_indices[param_indices], labels, labels, True)
            )
        return tables

    @override
    def describe_options(self) -> dict[str, str]:
        shape = " x ".join(map(str, self.sample.panel.layout.shape))
        summary_fields = {"Shape": shape, "Family": self.family.title}
        summary_fields |= self._describe_equation() | {"Copula": self.copula}
        if penalty := self.penalty:
            strength_text = f", {penalty.strengths[0]:g}" if len(penalty.strengths) == 1 else ""
            summary_fields["Penalty"] = (
                ("relaxed " if penalty.relax else "") + penalty.name + strength_text
            )
        return summary_fields


class _TensorLikelihood(Likelihood):
    def __init__(self, process: TensorProcess) -> None:
        self._process = process
        self.space = process.space

    @override
    def loglikeobs(self, params: Array) -> Array:
        process = self._process
        return process.joint_logpmf(
            params, process.build_distribution(params), process.sample.counts
        )

    @override
    def score_obs(self, params: Array) -> Array:
        process = self._process
        margins = self._process.build_marginal_likelihood()
        marginal_param_count = self._process.shapes.stop
        process.validate_differentiable(params)
        raw = process.equation.to_raw(params[:marginal_param_count])
        derivatives = margins.compute_derivatives(raw)
        copula_scores = np.empty((len(margins.counts), 0))
        if process.structure is not None:
            latent = LatentIntervalModel(margins.evaluate(raw)[1], margins.counts, margins.link)
            _, marginal_derivatives, copula_scores = latent.compute_derivatives(
                process.structure, params[marginal_param_count:]
            )
            derivatives[: len(marginal_derivatives)] += marginal_derivatives
        scores = process.equation.drop_leading_entries(
            margins.compute_period_scores(raw, derivatives), 1
        )
        return process.sample.pad_leading_rows(np.hstack([scores, copula_scores]))

    @override
    def hessian(self, params: Array) -> Array:
        process = self._process
        equation = self._process.equation
        if process.structure is not None:
            return super().hessian(params)
        process.validate_differentiable(params)
        _, information = process.build_marginal_likelihood().score_and_information(
            equation.to_raw(params)
        )
        return -equation.drop_leading_entries(equation.drop_leading_entries(information), 1)


@dataclass(frozen=True)
class _TwoStageEstimator(Estimator):
    """`method` names the copula's estimator."""

    process: TensorProcess
    options: FitOptions
    method: str

    @property
    def _penalty(self) -> Penalty | None:
        """The penalty, at the strength that an earlier fit chose, if any."""
        penalty = self.process.penalty
        selected_strength = self.options.extra.get("strength")
        return (
            replace(penalty, strengths=(float(selected_strength),))
            if penalty and selected_strength
            else penalty
        )

    @override
    def get_search_space(self) -> ParameterSpace:
        process = self.process
        return fix_absorbed_params(process.space, process.absorbed_indices, self.options.fixed)

    @property
    def _informative_process(self) -> TensorProcess:
        """The process without the terms of its all-zero series.

        Their intercepts diverge, so as in fixed-effects Poisson regression they carry no
        information on the shared parameters. With a finite intercept they would bias those to zero.
        """
        process = self.process
        if not process.all_zero_mask.any():
            return process
        return copy_with(
            process, sample=copy_with(process.sample, excluded_mask=process.all_zero_mask)
        )

    def _fit_first_stage(self, space: ParameterSpace, start: Array | None) -> Solution:
        process = self._informative_process
        if start is not None and process is not self.process:
            start = np.where(space.free_mask, start, space.lower)
        solution = fit_margins(process, self.options, space, start, self._penalty)
        intercept_names = np.array(space.names)[process.equation.intercept.span]
        is_fixed = not self.options.fixed.keys().isdisjoint(intercept_names[process.all_zero_mask])
        if process is self.process or is_fixed or not np.isfinite(solution.value):
            return solution
        params = process.center_zero_intercepts(solution.params, space)
        if any(term.factors for term in process.equation.lag_terms) and self._penalty is None:
            # Spillovers carry the means of those series to the others, which then need a refit.
            indices = np.flatnonzero(process.all_zero_mask)
            solution = fit_margins(
                process, self.options, space.fix_params(indices, params[indices]), params
            )
            params = process.center_zero_intercepts(solution.params, space)
        return replace(solution, params=params)

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        space = self.process.fix_unidentified_params(space)
        return self._fit_second_stage(space, self._fit_first_stage(space, start))

    def estimate_given_means(self, space: ParameterSpace) -> Solution:
        process = self._informative_process
        space = process.fix_unidentified_params(space)
        start = process.equation.raw_to_params(
            process.build_marginal_likelihood().build_start(0, 0)
        )
        return self._fit_second_stage(space, fit_margins(process, self.options, space, start))

    def _fit_second_stage(self, space: ParameterSpace, marginal_solution: Solution) -> Solution:
        process = self.process
        if process.structure is None or not np.isfinite(marginal_solution.value):
            return marginal_solution
        intervals = LatentIntervals(
            process.build_distribution(marginal_solution.params), process.sample.counts
        )
        copula_space = space.get_trailing_subspace(process.shapes.stop)
        copula_solution = fit_copula(
            intervals, process.structure, copula_space, self.method, self.options.maxiter
        )
        return Solution(
            np.append(marginal_solution.params, copula_solution.params),
            marginal_solution.value + copula_solution.value,
            marginal_solution.converged and copula_solution.converged,
            marginal_solution.iterations + copula_solution.iterations,
            marginal_solution.path,
        )

    @override
    def count_free_params(self, params: Array, space: ParameterSpace) -> int:
        return int((space.free_mask & ~(self.process.penalized_mask & (params == 0))).sum())

    def _build_sandwich(
        self, params: Array, space: ParameterSpace, cov_type: str
    ) -> tuple[TwoStageSandwich | None, list[str]]:
        """Return the sandwich, or None for a penalized model that is too large, and its notes."""
        process = self._informative_process
        penalty = self._penalty
        equation = self.process.equation
        raw = equation.to_raw(params)
        raw_space = process.to_raw_space(process.fix_unidentified_params(space))
        stage_args = raw, raw_space, process.structure, self.method, cov_type
        if penalty is None:
            return TwoStageSandwich(process.build_marginal_likelihood(), *stage_args), []
        selected_mask = ~get_spillover_mask(equation, len(raw)) | (raw != 0)
        if selected_mask.sum() > _MAX_COVARIANCE_PARAMS or len(raw) > 2 * _MAX_COVARIANCE_PARAMS:
            return None, ["A model this large has no standard errors."]
        strength = penalty.strengths[0] if len(penalty.strengths) == 1 and not penalty.relax else 0
        ridge = penalty.build_cost(equation, strength, process.sample.nobs).curvature(raw)
        margins = process.build_marginal_likelihood(
            JacobianOptions(selected_mask[: equation.size], _MAX_MULTIPLICATIONS)
        )
        notes = [_RELAXED_NOTE if penalty.relax else _SHRINKAGE_NOTE]
        notes += [_SELECTION_NOTE] if penalty.l1_ratio else []
        if not margins.evaluate(raw)[0].is_exact:
            notes.append(
                "For a model this large, standard errors ignore the effect of each series' level "
                "on the other series."
            )
        return TwoStageSandwich(margins, *stage_args, ridge), notes

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        sandwich, notes = self._build_sandwich(params, space, cov_type)
        if sandwich is None:
            return Covariance(embed_submatrix(np.empty((0, 0)), np.zeros(len(params), bool)), notes)
        covariance = sandwich.compute_covariance()
        if cov_type == PANEL_COV_TYPE:
            process = self.process
            linearization = PanelLinearization(
                process.sample, process.build_distribution, params, space
            )
            covariance = linearization.compute_covariance(
                covariance, sandwich.compute_inverse_information()
            )
        return replace(covariance, notes=notes + covariance.notes)

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        sandwich, notes = self._build_sandwich(params, space, "robust")
        if sandwich is None:
            raise InputError(f"{notes[0]} Use the default cov_type.")
        parts = sandwich.compute_parts(by_series)
        return replace(parts, notes=notes + parts.notes)
