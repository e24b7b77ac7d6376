"""The model search of `auto_fit` for counts on a graph."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Options
from countmodels.core._specification import get_specification
from countmodels.data._design import FormulaDesign
from countmodels.data._formula import Formula
from countmodels.data._panel import Panel
from countmodels.data._records import EXPOSURE
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.models.endemic_epidemic._model import DEFAULT_DISPERSION_SD, EndemicEpidemic
from countmodels.models.endemic_epidemic._process import NetworkProcess
from countmodels.workflow._candidates import compute_hqic_penalty
from countmodels.workflow._terms import list_calendar_cycles

# With more series than this a power law, which links every pair, is slow.
_MAX_POWER_LAW_SERIES = 1500
# The maximum number of series that may each get an intercept.
_MAX_FIXED_EFFECT_SERIES = 200
_MAX_LARGER_SEASONAL_TERMS = 3


@dataclass(frozen=True)
class NetworkCandidate:
    """The terms added to each component, and the model's other options."""

    endemic: tuple[str, ...] = ()
    own: tuple[str, ...] = ()
    neighbors: tuple[str, ...] = ()
    decay: str = "power_law"
    memory: bool = True
    unit_effects: str = "adaptive"
    family: str = "negbin"
    copula: str = "independent"

    @property
    def options(self) -> Options:
        formulas = {k: "~ " + (" + ".join(getattr(self, k)) or "1") for k in ("own", "neighbors")}
        other_options = {k: v for k, v in vars(self).items() if k != "endemic"}
        return other_options | formulas | {"dispersion_sd": DEFAULT_DISPERSION_SD}


class _NetworkCandidateFit(NamedTuple):
    """`parameters` counts the shrunk dispersions as one, since their prior is in `solution`."""

    model: EndemicEpidemic
    solution: Solution
    parameters: int
    criterion: float


def build_log_exposure_term(panel: Panel) -> str | None:
    """Return the receiving unit's log-exposure term, if one column gives unequal exposures."""
    names = panel.schema.sources.get(EXPOSURE, [])
    offset = panel.covariates.offset
    if len(names) != 1 or not isinstance(names[0], str) or not np.isfinite(offset).all():
        return None
    name = names[0] if names[0].isidentifier() else f"Q({names[0]!r})"
    return f"np.log({name})" if np.ptp(offset, axis=1).any() else None


class NetworkSearch:
    """A greedy search over `EndemicEpidemic` specifications.

    `exposure_panel` also has the exposure as a column, if there is a log-exposure term.
    """

    def __init__(self, panel: Panel, exposure_panel: Panel | None, shared_options: Options) -> None:
        self._panel = panel
        self._exposure_panel = exposure_panel
        self._shared_options = shared_options
        self._exposure_term = build_log_exposure_term(panel) if exposure_panel else None
        self._design = cast(FormulaDesign, panel.design)
        self.outcomes: dict[NetworkCandidate, _NetworkCandidateFit] = {}

    def _build_model(self, candidate: NetworkCandidate) -> EndemicEpidemic:
        panel = (
            self._exposure_panel
            if self._exposure_panel and self._exposure_term in candidate.neighbors
            else self._panel
        )
        formula = " + ".join([self._design.formula.text.strip(), *candidate.endemic])
        component_formulas = tuple((name, candidate.options[name]) for name in ("own", "neighbors"))
        panel = panel.with_formula(Formula(formula.replace("~ 1 + ", "~ "), component_formulas))
        model = EndemicEpidemic(panel, **self._shared_options, **candidate.options)
        # The weights are aligned, and any warning about them is issued, only once.
        self._shared_options = self._shared_options | {
            "weights": get_specification(model).options["weights"]
        }
        return model

    def _fit(self, candidate: NetworkCandidate) -> _NetworkCandidateFit:
        model = self._build_model(candidate)
        process = cast(NetworkProcess, get_specification(model).process)
        estimator = process.build_estimator(FitOptions(process.estimators[0]))
        space = estimator.get_search_space()
        process.validate_identified(space)
        solution = estimator.estimate(space, None)
        param_count = int(space.free_mask.sum()) - max(len(process.parameters.dispersions) - 1, 0)
        criterion = (
            compute_hqic_penalty(param_count, int(process.sample.likelihood_mask.sum()))
            - 2 * solution.value
        )
        self.outcomes[candidate] = _NetworkCandidateFit(model, solution, param_count, criterion)
        return self.outcomes[candidate]

    def _evaluate_criterion(self, candidate: NetworkCandidate) -> float:
        try:
            outcome = self.outcomes.get(candidate) or self._fit(candidate)
        except InputError:
            return np.inf
        return outcome.criterion if outcome.solution.converged else np.inf

    def _select_best(self, best: NetworkCandidate, changes: Iterable[Options]) -> NetworkCandidate:
        return min(
            [best, *(replace(best, **change) for change in changes)], key=self._evaluate_criterion
        )

    def _select_term_components(
        self, best: NetworkCandidate, term: str, components: list[str]
    ) -> NetworkCandidate:
        """Try `term` in all `components`, which compete for seasonality, and then in subsets."""
        in_all = {name: (*getattr(best, name), term) for name in components}
        in_all_but_one = [in_all | {name: getattr(best, name)} for name in components]
        return self._select_best(
            best, [in_all, *in_all_but_one, {components[0]: in_all[components[0]]}]
        )

    def _select_seasons(self, best: NetworkCandidate) -> NetworkCandidate:
        time = self._panel.time
        for cycle in list_calendar_cycles(time):
            simplest_term, *larger_terms = (term.text for term in cycle.iter_terms(time))
            best = self._select_term_components(
                best, simplest_term, ["endemic", "own", "neighbors"]
            )
            other_terms = tuple(term for term in best.endemic if term != simplest_term)
            best = self._select_best(
                best,
                [
                    {"endemic": (*other_terms, term)}
                    for term in larger_terms[:_MAX_LARGER_SEASONAL_TERMS]
                ],
            )
        return best

    def run(self, family: str | None, adds_seasons: bool, seasonal: bool) -> NetworkCandidate:
        """Return the best candidate.

        If `seasonal`, the user's seasonal terms are also tried in the other components.
        """
        decay = "power_law" if self._panel.layout.size <= _MAX_POWER_LAW_SERIES else "first_order"
        best = NetworkCandidate(decay=decay, family=family or "negbin")
        # If the data cannot identify the simplest model, the error propagates.
        self._fit(best)
        best = self._select_best(
            best, [{"neighbors": (self._exposure_term,)}] if self._exposure_term else []
        )
        if adds_seasons:
            best = self._select_seasons(best)
        for term in self._design.terms if seasonal else ():
            if term.startswith(("fourier(", "season(")) and ":" not in term:
                best = self._select_term_components(best, term, ["neighbors", "own"])
        simplifications = {"decay": "first_order", "memory": False, "unit_effects": "none"}
        for name, value in (simplifications | ({} if family else {"family": "poisson"})).items():
            best = self._select_best(best, [{name: value}])
        if self._panel.layout.size <= _MAX_FIXED_EFFECT_SERIES:
            fixed_effect_changes = [
                {"unit_effects": "fixed", "memory": memory} for memory in (True, False)
            ]
            best = self._select_best(best, fixed_effect_changes)
        return self._select_best(best, [{"copula": "equicorrelation"}])

    def build_table(self, selected: NetworkCandidate) -> dict[str, list[object]]:
        """Return the selection table as columns, sorted by criterion."""
        rows = [
            {"model": "EndemicEpidemic", "terms": " + ".join(candidate.endemic)}
            | candidate.options
            | {
                "parameters": outcome.parameters,
                "llf": outcome.model.loglike(outcome.solution.params),
                "hqic": float(outcome.criterion),
                "converged": bool(outcome.solution.converged),
                "chosen": candidate == selected,
            }
            for candidate, outcome in sorted(
                self.outcomes.items(), key=lambda item: item[1].criterion
            )
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}
