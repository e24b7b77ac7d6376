"""The copula of the residuals of continuous series, estimated from their ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import override

import numpy as np

from countmodels._utils._exceptions import BoundaryWarning, InputError, TiesWarning
from countmodels._utils._typing import Array, Options
from countmodels._utils._validation import format_names
from countmodels.copula import _ranks as ranks
from countmodels.copula._continuous import CopulaFamily
from countmodels.copula._elliptical import Student
from countmodels.estimation._covariance import (
    Covariance,
    embed_submatrix,
    get_submatrix,
    invert_positive_definite,
)
from countmodels.estimation._estimator import Estimator, Likelihood, NewtonStep
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.estimation._sandwich import SandwichParts
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.copula_charn._margins import LocalPolynomial
from countmodels.models.copula_charn._residuals import ResidualSample
from countmodels.process import _identification as identification
from countmodels.process._protocols import FitWarning, Process

# A marginal model fits exactly if its relative volatility is at most this.
_EXACT_FIT_TOLERANCE = 2e-6
# A series has too many ties if the proportion of distinct values is below the first limit, or if
# one value's frequency exceeds both of the others.
_MIN_DISTINCT_PROPORTION = 0.5
_MAX_TIED_PROPORTION = 0.1
_MAX_TIED_COUNT = 2
_MAX_LISTED_SERIES = 6


class CHARNProcess(Process, Likelihood):
    estimators = ("pml", "tau", "trimmed_pml")
    sample: ResidualSample

    def __init__(self, sample: ResidualSample, copula: str, family: CopulaFamily) -> None:
        self.sample = sample
        self.copula = copula
        self.family = family
        self.space = ParameterSpace.from_blocks(
            ParameterBlock(Role.COPULA, family.names, family.lower, family.upper)
        )

    @override
    def build_likelihood(self) -> Likelihood:
        return self

    def _evaluate_by_period(
        self, function: Callable[[Array, Array], Array], params: Array
    ) -> Array:
        self.validate_params(params)
        values = function(self.sample.u, params)
        terms = np.zeros((len(self.sample.counts), *values.shape[1:]))
        terms[self.sample.weighted] = values
        return terms

    @override
    def loglikeobs(self, params: Array) -> Array:
        """The copula's log-density at each period's ranks; zero where the period has no weight."""
        return self._evaluate_by_period(self.family.logpdf, params)

    @override
    def score_obs(self, params: Array) -> Array:
        return self._evaluate_by_period(self.family.scores, params)

    @override
    def build_estimator(self, options: FitOptions) -> RankEstimator:
        return RankEstimator(
            self.space,
            self.family,
            lambda: self.sample.u,
            lambda: ~np.isnan(self.sample.counts[:, 0]),
            options,
        )

    @override
    def validate_params(self, params: Array) -> None:
        if not self.family.is_feasible(self.space.validate_params(params)):
            raise InputError("The correlations do not form a positive definite matrix.")

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        panel = self.sample.panel
        identification.validate_sample_size(
            len(space) + self.family.size, len(sample.u), 0, len(panel.time)
        )
        _, scales = sample.fitted[:, sample.weighted]
        exact_fit_mask = ~(
            scales.mean(axis=0) > _EXACT_FIT_TOLERANCE * np.nanstd(panel.counts, axis=0)
        )
        if sample.options.kind != "none" and exact_fit_mask.any():
            names = format_names(np.array(panel.layout.series_names)[exact_fit_mask])
            raise InputError(
                f"The marginal model fits {names} exactly, so the residuals have no ranks. Exclude "
                "such series from endog."
            )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        panel = self.sample.panel
        warning_list = []
        values = panel.counts[self.sample.weighted]
        value_counts = [np.unique(series, return_counts=True)[1] for series in values.T]
        has_ties = [
            len(frequencies) < _MIN_DISTINCT_PROPORTION * len(values)
            or frequencies.max() > max(_MAX_TIED_PROPORTION * len(values), _MAX_TIED_COUNT)
            for frequencies in value_counts
        ]
        if any(has_ties):
            tied_names = compress(panel.layout.series_names, has_ties)
            message = (
                f"{format_names(tied_names, _MAX_LISTED_SERIES)} has so many tied values that "
                "rank-based estimates are biased. For counts, use the copulas of TensorINGARCH "
                "or BivariateINGARCH."
            )
            warning_list.append(FitWarning(TiesWarning, message))
        for series, margin in enumerate(self.sample.garch_margins):
            warning_list += margin.warnings(
                panel.layout.series_names[series], self.sample.get_own_lag_indices(series)
            )
        on_boundary = space.get_boundary_mask(params)
        if isinstance(self.family, Student) and on_boundary[-1]:
            on_boundary[-1] = False
            message = (
                "copula.df is on its upper bound: the tails are no more dependent than a Gaussian "
                "copula's. Use copula='gaussian'."
                if params[-1] == space.upper[-1]
                else "copula.df is on its lower bound: the residuals have strong tail dependence. "
                "Model their volatility, for example with margins='arma_garch'."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        if on_boundary.any():
            message = (
                f"The {self.copula} copula is on its bound: the sample dependence is outside its "
                "range. Check for a duplicated series, or use a family that allows negative "
                "dependence."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    @override
    def describe_options(self) -> dict[str, str]:
        options = self.sample.options
        return {"Copula": self.copula, "Margins": str(options.garch or options.kind)}

    @override
    def get_inferred_options(self) -> Options:
        """Return the fitted marginal settings, so that loading need not estimate them again."""
        if not (self.sample.panel.has_data and "margins" in vars(self.sample)):
            return {}
        if self.sample.options.garch:
            return {
                "margin_params": np.column_stack(
                    [margin.params for margin in self.sample.garch_margins]
                )
            }
        bandwidths = [
            margin.bandwidths
            for margin in self.sample.margins
            if isinstance(margin, LocalPolynomial)
        ]
        return {"bandwidth": np.array(bandwidths) if bandwidths else None}


@dataclass(frozen=True)
class RankEstimator(Estimator):
    """`u` gives the pseudo-observations, and `period_mask` the periods that have them."""

    space: ParameterSpace
    family: CopulaFamily
    u: Callable[[], Array]
    period_mask: Callable[[], Array]
    options: FitOptions

    @override
    def get_search_space(self) -> ParameterSpace:
        return self.space

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        u = self.u()
        family = self.family
        estimator = self.options.estimator
        if start is None or estimator == "tau":
            start = space.make_feasible(family.from_tau(ranks.compute_kendall_taus(u)))
        selected_u = u[ranks.find_untrimmed_rows(u)] if estimator == "trimmed_pml" else u
        objective = ranks.PseudoLikelihood(family, selected_u)
        if estimator == "tau":
            if family.tau_param_count == len(start):
                return Solution(start, objective.loglike(start), True, 0)
            # Tau does not identify Student's degrees of freedom, so the likelihood sets them.
            space = space.fix_params(slice(family.tau_param_count), start[: family.tau_param_count])
        elif not family.is_feasible(start):
            start = space.make_feasible(np.zeros_like(start))
        return maximize(objective, space, start, self.options, maximize_projected_newton)

    def _compute_bread_and_scores(
        self, params: Array, interior_mask: Array
    ) -> tuple[Array | None, Array]:
        """Return the inverse information, if there is one, and the scores of the ranks."""
        u = self.u()
        selected_mask = ranks.find_untrimmed_rows(u) | (self.options.estimator == "pml")
        scores, information = ranks.compute_likelihood_influence(
            self.family, u, params, selected_mask
        )
        bread = invert_positive_definite(get_submatrix(information, interior_mask))
        if bread is None and self.family.size > 2:
            # Away from a maximum the observed information may be indefinite.
            information = self.family.compute_scores_and_information(u[selected_mask], params)[2]
            bread = invert_positive_definite(get_submatrix(information, interior_mask))
        return bread, scores[:, interior_mask]

    def _compute_influence(self, params: Array, interior_mask: Array) -> Array | None:
        """Return each period's influence on the parameters in `interior_mask`, if it exists."""
        u = self.u()
        if not interior_mask.any():
            return np.empty((len(u), 0))
        if self.options.estimator != "tau":
            bread, scores = self._compute_bread_and_scores(params, interior_mask)
            return None if bread is None else scores @ bread
        influence = ranks.compute_tau_influence(self.family, u, params)
        if self.family.tau_param_count < len(params):
            influence = ranks.append_likelihood_influence(
                self.family, u, params, influence * interior_mask[:-1]
            )
        return influence[:, interior_mask]

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        interior_mask = space.free_mask & ~space.get_boundary_mask(params)
        influence = self._compute_influence(params, interior_mask)
        warnings = []
        if influence is None:
            warnings = ["There are too few periods for standard errors. Use fewer series."]
            interior_mask[:] = False
            influence = np.empty((len(self.u()), 0))
        parts = SandwichParts.from_influence(influence, self.period_mask(), interior_mask)
        notes = ["Standard errors account for the use of ranks, for every cov_type."]
        return replace(parts, notes=notes, warnings=warnings)

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        parts = self.compute_sandwich_parts(params, space, by_series=False)
        valid_mask = parts.bread.sum(axis=1) > 0
        matrix = embed_submatrix(parts.scores.T @ parts.scores, valid_mask)
        return Covariance(matrix, parts.notes, parts.warnings)

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        if self.options.estimator == "tau":
            raise InputError(
                "estimator='tau' maximizes no objective, so it takes no constraint on several "
                "parameters. Use estimator='pml'."
            )
        u = self.u()
        selected_u = u[ranks.find_untrimmed_rows(u) | (self.options.estimator == "pml")]
        scores = self.family.scores(selected_u, params)
        bread = self._compute_bread_and_scores(params, space.free_mask)[0]
        if bread is None:
            bread = np.linalg.pinv(get_submatrix(scores.T @ scores, space.free_mask))
        return NewtonStep.from_score(scores.sum(axis=0), embed_submatrix(bread, space.free_mask))
