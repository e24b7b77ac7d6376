"""The order in which `auto_fit` makes its choices."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from countmodels._utils._typing import Options
from countmodels.models.binary._model import BinaryAR
from countmodels.models.inar._model import INAR
from countmodels.models.ingarch._model import INGARCH
from countmodels.models.multivariate_ingarch._effects import count_effect_values
from countmodels.models.multivariate_ingarch._tensor_model import TensorINGARCH
from countmodels.workflow._candidates import Candidate, CandidateEvaluator
from countmodels.workflow._terms import Cycle, build_late_start_term

# The improvement in the criterion at which a Markov model replaces the multiplicative one, whose
# effects are easier to interpret and whose standard errors allow for lag selection. A variance
# proportional to the mean needs it too: if wrongly chosen, it is far too small when counts surge.
_MIN_CRITERION_IMPROVEMENT = 10
# Thinning is slow for larger counts, and adds little to them.
_MAX_THINNED_COUNT = 100
# Above these sizes a candidate for several series is slow: the coefficients of a lag's spillovers,
# those of a term or a copula, and the series that a copula joins.
_MAX_SPILLOVERS = 200
_MAX_COEFFICIENTS = 1000
_MAX_COPULA_SERIES = 200
_MAX_SEASONAL_LAG = 168
_MIN_SEASONAL_LAG_CYCLES = 4
# Fourier orders are tried until this many in a row fail to improve the criterion.
_MAX_FOURIER_FAILURES = 2

_LagSets = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class StepwiseSearch:
    """A greedy search, one option at a time. Options that are not None are fixed by the user.

    `user_function_names` are the formula's user-defined functions, which may shadow built-in terms.
    """

    evaluator: CandidateEvaluator
    cycles: list[Cycle]
    adds_seasons: bool
    user_function_names: Container[str]
    family: str | None
    obs_lags: tuple[int, ...] | None
    mean_lags: tuple[int, ...] | None

    def run(self) -> Candidate:
        best = self._fit_initial_candidate()
        return (
            self._search_multivariate(best)
            if self.evaluator.panel.layout.modes
            else self._search_univariate(best)
        )

    def _search_univariate(self, best: Candidate) -> Candidate:
        if (
            "step" not in self.user_function_names
            and (start := build_late_start_term(self.evaluator.panel)) is not None
        ):
            best = self.evaluator.select_best(
                best, [replace(best, terms=(self.evaluator.register_term(start),))]
            )
        best = self._try_underdispersed_family(self._select_lags(best, [((1,), ()), ((1,), (1,))]))
        for cycle in self.cycles if self.adds_seasons else []:
            best = self._select_season(best, cycle)
        best = self._select_family(self._select_lags(best, self._list_lag_sets()))
        return self._try_markov_models(self._select_lags(best, self._list_lag_sets()[:3]))

    def _search_multivariate(self, best: Candidate) -> Candidate:
        best = self._select_lags(best, [((1,), ()), ((1,), (1,))])
        for cycle in self.cycles if self.adds_seasons else []:
            candidates = [
                self._select_season(best, cycle, scope)
                for scope in self._list_scopes("common", "cell")
            ]
            best = self.evaluator.select_best(best, candidates)
        best = self._select_lags(self._select_series_dynamics(best), self._list_lag_sets())
        return self._select_copula(self._select_family(self._select_spillovers(best)))

    def _list_scopes(self, common_scope: str, series_scope: str) -> list[str]:
        """List the scopes of an effect: common, per level of a mode, and per series."""
        modes = self.evaluator.panel.layout.modes
        return [common_scope, *(modes if len(modes) > 1 else ()), series_scope]

    def _select_structure(self, best: Candidate, changes: Iterable[Options]) -> Candidate:
        candidates = (
            replace(best, structure=replace(best.structure, **change)) for change in changes
        )
        return self.evaluator.select_best(best, list(candidates))

    def _select_series_dynamics(self, best: Candidate) -> Candidate:
        scopes = self._list_scopes("scalar", "diagonal")[1:] if best.obs_lags else []
        joint_changes = [
            {"obs_effects": scope, "mean_effects": scope} for scope in scopes if best.mean_lags
        ]
        return self._select_structure(
            best, [{"obs_effects": scope} for scope in scopes] + joint_changes
        )

    def _select_spillovers(self, best: Candidate) -> Candidate:
        size = count_effect_values("kronecker", self.evaluator.panel.layout) * len(best.obs_lags)
        return self._select_structure(
            best, [{"obs_effects": "kronecker"}] if 1 < size <= _MAX_SPILLOVERS else []
        )

    def _select_copula(self, best: Candidate) -> Candidate:
        layout = self.evaluator.panel.layout
        names = ["equicorrelation", *(["tensor_equicorrelation"] if len(layout.modes) > 1 else [])]
        if 1 < sum(size * (size - 1) // 2 for size in layout.shape) <= _MAX_SPILLOVERS:
            names.append("tensor")
        return self._select_structure(
            best, [{"copula": name} for name in names if 1 < layout.size <= _MAX_COPULA_SERIES]
        )

    @property
    def _default_families(self) -> list[str]:
        has_trials = self.evaluator.panel.has_trials
        return ["binomial", "betabinomial"] if has_trials else ["poisson", "negbin"]

    def _fit_initial_candidate(self) -> Candidate:
        """Fit the simplest model. If the data cannot identify it, the error propagates."""
        obs_lags = self.obs_lags if self.obs_lags is not None else (1,) if self.mean_lags else ()
        model_class = TensorINGARCH if self.evaluator.panel.layout.modes else INGARCH
        base_family, overdispersed_family = self._default_families
        initial = Candidate(
            self.family or base_family, obs_lags, self.mean_lags or (), model_class=model_class
        )
        self.evaluator.fit(initial)
        overdispersed = replace(initial, family=self.family or overdispersed_family)
        return (
            overdispersed
            if self.evaluator.evaluate_criterion(overdispersed, initial) < np.inf
            else initial
        )

    def _list_lag_sets(self) -> list[_LagSets]:
        lag_sets: list[_LagSets] = [
            ((), ()),
            ((1,), ()),
            ((1,), (1,)),
            ((1, 2), ()),
            ((1, 2), (1,)),
        ]
        for cycle in self.cycles:
            lag = round(cycle.period)
            if (
                2
                < lag
                <= min(len(self.evaluator.panel.time) / _MIN_SEASONAL_LAG_CYCLES, _MAX_SEASONAL_LAG)
            ):
                lag_sets += [((1, lag), ()), ((1, lag), (1,)), ((1, lag), (lag,))]
        return lag_sets

    def _select_lags(self, best: Candidate, lag_sets: list[_LagSets]) -> Candidate:
        candidates = [
            replace(
                best,
                obs_lags=obs_lags if self.obs_lags is None else self.obs_lags,
                mean_lags=mean_lags if self.mean_lags is None else self.mean_lags,
            )
            for obs_lags, mean_lags in lag_sets
        ]
        return self.evaluator.select_best(best, candidates)

    def _select_season(self, best: Candidate, cycle: Cycle, scope: str = "common") -> Candidate:
        """Select a term for `cycle`. Seasonal dummies replace any shorter cycle within it."""
        evaluator = self.evaluator
        time = self.evaluator.panel.time
        shorter_cycles = [k for k in self.cycles if k.period < cycle.period]
        shorter_terms = (
            {term.text for k in shorter_cycles for term in k.iter_terms(time)}
            if cycle.has_levels
            else set()
        )
        other_terms = tuple(term for term in best.terms if term not in shorter_terms)
        layout = evaluator.panel.layout
        fourier_candidates = list[Candidate]()
        dummy_candidates = list[Candidate]()
        group_counts = dict(zip(layout.modes, layout.shape, strict=False)) | {"cell": layout.size}
        for k, term in enumerate(cycle.iter_terms(time)):
            if term.columns.shape[1] * group_counts.get(scope, 1) > _MAX_COEFFICIENTS:
                break
            base_terms, candidates = (
                (best.terms, fourier_candidates)
                if k < len(cycle.orders)
                else (other_terms, dummy_candidates)
            )
            scoped_seasons = () if scope == "common" else ((term.text, scope),)
            structure = replace(best.structure, seasons=best.structure.seasons + scoped_seasons)
            candidates.append(
                replace(
                    best, terms=(*base_terms, evaluator.register_term(term)), structure=structure
                )
            )
        return evaluator.select_best(
            evaluator.select_best(
                best, fourier_candidates, max_consecutive_failures=_MAX_FOURIER_FAILURES
            ),
            dummy_candidates,
        )

    def _select_family(self, best: Candidate) -> Candidate:
        if self.family is not None:
            return best
        evaluator = self.evaluator
        names = self._default_families
        if best.model_class is INGARCH and not evaluator.panel.has_trials:
            names += ["zip", "zinb"] if (evaluator.panel.counts == 0).any() else []
        best = evaluator.select_best(best, [replace(best, family=name) for name in names])
        if best.family not in ("negbin", "zip", "zinb"):
            return self._try_underdispersed_family(best)
        if evaluator.has_near_unit_root(best):
            # The next two would set the baseline by a trend's low start, and forecast a return.
            return best
        candidates = [replace(best, family=name) for name in ("negbin1", "genpoisson")]
        return self._select_if_clearly_better(best, candidates)

    def _try_underdispersed_family(self, best: Candidate) -> Candidate:
        """Try the Conway-Maxwell-Poisson family, which is slow, only for underdispersed counts."""
        evaluator = self.evaluator
        panel = self.evaluator.panel
        if self.family or panel.has_trials or np.nanmax(panel.counts) <= 1:
            return best
        return evaluator.select_best(
            best, [replace(best, family="cmp")] if evaluator.is_underdispersed(best) else []
        )

    def _select_if_clearly_better(self, best: Candidate, candidates: list[Candidate]) -> Candidate:
        criterion = partial(self.evaluator.evaluate_criterion, reference=best)
        challenger = min(candidates, key=criterion)
        return (
            challenger
            if criterion(best) - criterion(challenger) > _MIN_CRITERION_IMPROVEMENT
            else best
        )

    def _try_markov_models(self, best: Candidate) -> Candidate:
        """Try `INAR` or `BinaryAR`, for counts of which many survive into the next period."""
        evaluator = self.evaluator
        panel = self.evaluator.panel
        has_user_choices = (self.family, self.obs_lags, self.mean_lags) != (None, None, None)
        is_plain = not (panel.has_offset or panel.is_censored or np.isnan(panel.counts).any())
        if has_user_choices or not (is_plain and best.obs_lags):
            return best
        if panel.counts.max() == 1:
            candidates = [Candidate("bernoulli", (1,), (), best.terms, BinaryAR)]
        elif panel.counts.max() <= _MAX_THINNED_COUNT and best.family in ("poisson", "cmp"):
            candidates = [
                Candidate("poisson", lags, (), best.terms, INAR) for lags in ((1,), (1, 2))
            ]
        else:
            return best
        challenger = self._select_if_clearly_better(best, candidates)
        return best if challenger is best or evaluator.is_separated(challenger) else challenger
