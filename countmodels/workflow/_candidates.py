"""The models that `auto_fit` tries, each fitted once and scored by one criterion."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from countmodels._utils._exceptions import InputError, SeparationWarning
from countmodels._utils._report import format_lags
from countmodels._utils._typing import Array, Options
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_specification
from countmodels.data._panel import Panel
from countmodels.distributions.families import FAMILIES
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.models.binary._model import BinaryAR
from countmodels.models.inar._model import INAR
from countmodels.models.ingarch._model import INGARCH
from countmodels.models.multivariate_ingarch._tensor_model import TensorINGARCH
from countmodels.process._protocols import CountProcess, validate_dynamics
from countmodels.workflow._terms import CandidateTerm

# A search that needs more iterations than this has more parameters than its counts identify.
_MAX_ITERATIONS = 40
_NEAR_UNIT_ROOT_PERSISTENCE = 0.99
# The families whose shapes mean the same, and are zero in those that lack them.
_NESTED_FAMILIES = {"poisson", "negbin", "zip", "zinb"}
# The starting sum of the coefficients of each role, after the lags change.
_START_LAG_SUMS = frozendict({Role.OBS_LAG: 0.25, Role.MEAN_LAG: 0.55})


@dataclass(frozen=True)
class MultivariateStructure:
    """What several series share. `seasons` pairs added terms with their `exog_effects`."""

    obs_effects: str = "scalar"
    mean_effects: str = "scalar"
    seasons: tuple[tuple[str, str], ...] = ()
    copula: str = "independent"


@dataclass(frozen=True)
class Candidate:
    """`terms` are those added to the user's. `family` is an INAR's innovation."""

    family: str
    obs_lags: tuple[int, ...] = ()
    mean_lags: tuple[int, ...] = ()
    terms: tuple[str, ...] = ()
    model_class: type[CountModel[CountResults]] = INGARCH
    structure: MultivariateStructure = MultivariateStructure()

    @property
    def _multivariate_options(self) -> Options:
        """The options that only multivariate models have."""
        if self.model_class is not TensorINGARCH:
            return {}
        structure = self.structure
        seasons = {term: scope for term, scope in structure.seasons if term in self.terms}
        effects = {"obs_effects": structure.obs_effects, "mean_effects": structure.mean_effects}
        return effects | {"exog_effects": seasons or "common", "copula": structure.copula}

    @property
    def table_fields(self) -> dict[str, object]:
        """The candidate's fields in the selection table."""
        return {
            "model": self.model_class.__name__,
            "terms": " + ".join(self.terms),
            "family": self.family,
            "obs_lags": format_lags(self.obs_lags),
            "mean_lags": format_lags(self.mean_lags),
        } | {name: str(value) for name, value in self._multivariate_options.items()}

    @property
    def options(self) -> Options:
        if self.model_class is BinaryAR:
            return {"obs_lags": self.obs_lags}
        if self.model_class is INAR:
            return {"link": "log", "innovation": self.family, "obs_lags": self.obs_lags}
        lags = {"obs_lags": self.obs_lags, "mean_lags": self.mean_lags}
        link = "logit" if FAMILIES[self.family].is_bounded else "multiplicative"
        return {"link": link, "family": self.family} | lags | self._multivariate_options


class CandidateFit(NamedTuple):
    """`llf` covers the same periods for every candidate."""

    process: CountProcess
    params: dict[str, float]
    llf: float
    criterion: float
    converged: bool

    @property
    def estimates(self) -> Array:
        return np.array(list(self.params.values()))


def compute_hqic_penalty(param_count: int, nobs: int) -> float:
    """Return the Hannan-Quinn penalty, at least Akaike's, with the small-sample correction."""
    per_parameter = 2 * max(np.log(np.log(max(nobs, 3))), 1)
    return (
        per_parameter * param_count * nobs / (nobs - param_count - 1)
        if param_count < nobs - 1
        else np.inf
    )


class CandidateEvaluator:
    """Fits and caches candidates.

    Univariate ones are built from columns, since a formula costs more than their fit.
    """

    def __init__(self, panel: Panel, hold_back: int) -> None:
        self.panel = panel
        self.hold_back = max(hold_back, panel.design.max_lag)
        self.outcomes: dict[Candidate, CandidateFit] = {}
        self._columns: dict[str, Array] = {}
        self._panels: dict[tuple[str, ...], Panel] = {}

    def register_term(self, term: CandidateTerm) -> str:
        self._columns[term.text] = term.columns
        return term.text

    def _get_panel(self, terms: tuple[str, ...]) -> Panel:
        if terms not in self._panels and terms and self.panel.layout.modes:
            self._panels[terms] = self.panel.with_time_term(" + ".join(terms))
        elif terms not in self._panels:
            columns = {
                f"{term}[{k}]": column
                for term in terms
                for k, column in enumerate(self._columns[term].T)
            }
            self._panels[terms] = self.panel.with_columns(columns)
        return self._panels[terms]

    def fit(self, candidate: Candidate, reference: Candidate | None = None) -> CandidateFit:
        """Fit `candidate` from the estimates of `reference`. Raise InputError if unidentified."""
        build: Callable[..., CountModel[CountResults]] = candidate.model_class
        model = build(
            self._get_panel(candidate.terms), hold_back=self.hold_back, **candidate.options
        )
        process = cast(CountProcess, get_specification(model).process)
        is_multivariate = candidate.model_class is TensorINGARCH
        fit_options = (
            FitOptions("two_stage", maxiter=_MAX_ITERATIONS)
            if is_multivariate
            else FitOptions("ml")
        )
        estimator = process.build_estimator(fit_options)
        space = estimator.get_search_space() if is_multivariate else process.space
        process.validate_identified(space)
        start = self._build_start_params(candidate, reference, space)
        solution = estimator.estimate(space, start)
        if not solution.converged and start is not None:
            cold_solution = estimator.estimate(space, None)
            solution = cold_solution if cold_solution.is_better_than(solution) else solution
        llf = solution.value
        nobs = int(process.sample.likelihood_mask.sum())
        if candidate.model_class in (INAR, BinaryAR) and reference is not None:
            llf = llf + self._compute_initial_loglike(reference, process)
            nobs = self.outcomes[reference].process.sample.nobs
        criterion = compute_hqic_penalty(len(space), nobs) - 2 * llf
        params = dict(zip(space.names, solution.params, strict=True))
        self.outcomes[candidate] = CandidateFit(process, params, llf, criterion, solution.converged)
        return self.outcomes[candidate]

    def _compute_initial_loglike(self, reference: Candidate, process: CountProcess) -> float:
        """Return the log-likelihood under `reference` of the counts that `process` holds back."""
        outcome = self.outcomes[reference]
        loglikes = outcome.process.build_likelihood().loglikeobs(outcome.estimates)
        return float(loglikes[~process.sample.likelihood_mask[:, 0]].sum())

    def _build_start_params(
        self, candidate: Candidate, reference: Candidate | None, space: ParameterSpace
    ) -> Array | None:
        if reference is None or candidate.model_class in (INAR, BinaryAR):
            return None
        reference_params = self.outcomes[reference].params
        if candidate.model_class is TensorINGARCH:
            marginal_structure = replace(candidate.structure, copula=reference.structure.copula)
            if replace(candidate, structure=marginal_structure) != reference:
                return None
        if candidate.terms != reference.terms:
            return None
        start = np.array([reference_params.get(name, 0.0) for name in space.names])
        if (
            candidate.family != reference.family
            and not {candidate.family, reference.family} <= _NESTED_FAMILIES
        ):
            counts = self.panel.approximate_counts[~np.isnan(self.panel.counts)]
            shapes = FAMILIES[candidate.family].estimate_start_shapes(counts, counts.mean())
            start[len(start) - len(shapes) :] = shapes
        if (candidate.obs_lags, candidate.mean_lags) != (reference.obs_lags, reference.mean_lags):
            if self.panel.has_trials:
                # Under the logit link the intercept must move with the lags.
                return None
            for role, total in _START_LAG_SUMS.items():
                lag_mask = space.select(role)
                start[lag_mask] = total / max(lag_mask.sum(), 1)
        return space.make_feasible(start)

    def evaluate_criterion(self, candidate: Candidate, reference: Candidate) -> float:
        """Return the criterion of `candidate`, or infinity if it cannot be fitted."""
        try:
            outcome = self.outcomes.get(candidate) or self.fit(candidate, reference)
        except InputError:
            return np.inf
        return outcome.criterion if outcome.converged else np.inf

    def select_best(
        self,
        current: Candidate,
        candidates: Iterable[Candidate],
        max_consecutive_failures: int | None = None,
    ) -> Candidate:
        """Return the best candidate, stopping after `max_consecutive_failures` worse ones."""
        failure_count = 0
        for candidate in candidates:
            if self.evaluate_criterion(candidate, current) < self.evaluate_criterion(
                current, current
            ):
                current = candidate
                failure_count = 0
            elif (failure_count := failure_count + 1) == max_consecutive_failures:
                break
        return current

    def is_underdispersed(self, candidate: Candidate) -> bool:
        """Return whether the conditional variance is below Poisson's by a standard error."""
        outcome = self.outcomes[candidate]
        sample = outcome.process.sample
        means = outcome.process.build_distribution(outcome.estimates).mean[sample.likelihood_mask]
        counts = sample.approximate_counts[sample.likelihood_mask]
        return bool(((counts - means) ** 2 - counts).sum() < -np.sqrt(2 * means @ means))

    def has_near_unit_root(self, candidate: Candidate) -> bool:
        """Return whether the persistence of `candidate` is close to 1."""
        outcome = self.outcomes[candidate]
        dynamics = validate_dynamics(outcome.process).build_dynamics(outcome.estimates)
        return dynamics.persistence > _NEAR_UNIT_ROOT_PERSISTENCE

    def is_separated(self, candidate: Candidate) -> bool:
        """Return whether an estimate of `candidate` is not finite."""
        outcome = self.outcomes[candidate]
        warning_list = outcome.process.list_warnings(outcome.estimates, outcome.process.space)
        return any(warning.category is SeparationWarning for warning in warning_list)

    def build_table(self, selected: Candidate | None) -> dict[str, list[object]]:
        """Return the selection table as columns, sorted by criterion."""
        rows = [
            candidate.table_fields
            | {
                "parameters": len(outcome.params),
                "llf": float(outcome.llf),
                "hqic": float(outcome.criterion),
                "converged": bool(outcome.converged),
                "chosen": candidate == selected,
            }
            for candidate, outcome in sorted(
                self.outcomes.items(), key=lambda item: item[1].criterion
            )
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}
