"""A model's specification, from which it is saved and rebuilt on other data."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Protocol

from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Options
from countmodels.data._input_source import detach_source
from countmodels.data._panel import Panel
from countmodels.estimation._parameter_space import LAG_ROLES, Role
from countmodels.process._protocols import Process
from countmodels.storage._archive import Saved
from countmodels.storage._estimates import deserialize_fit, serialize_count_fit, serialize_fit
from countmodels.storage._format import (
    migrate_state,
    pin_pickle_module,
    restore_panel,
    serialize_model,
    validate_model_class,
)
from countmodels.storage._functions import check_functions, compute_fingerprint


class HasSpecification[ProcessT: Process](Protocol):
    """A model, as the code that does not import its class sees it."""

    @property
    def _specification(self) -> Specification[ProcessT]: ...


class HasFit[FitT](Protocol):
    """Any class of results."""

    @property
    def _fit(self) -> FitT: ...


def get_specification[ProcessT: Process](
    model: HasSpecification[ProcessT],
) -> Specification[ProcessT]:
    return model._specification  # noqa: SLF001


def get_fit[FitT](results: HasFit[FitT]) -> FitT:
    return results._fit  # noqa: SLF001


# For each option that None can resolve: its value in the source papers, and then any other.
_AUTOMATIC_VALUES = {
    "link": ("identity",),
    "family": ("poisson", "negbin", "binomial", "betabinomial"),
    "innovation": ("poisson", "negbin"),
    "copula": ("independent", "equicorrelation"),
    "joint": ("multiplicative", "gaussian"),
}


@dataclass
class AutomaticOptions:
    """The `names` of the options that the user left as None, and whether a fit has used them."""

    names: tuple[str, ...] = ()
    is_fitted: bool = False


@dataclass(frozen=True)
class Specification[ProcessT: Process]:
    """`model_class(panel, **options)` builds the model, and `results_class(model, fit)` results."""

    model_class: type[GenericLikelihoodModel]
    results_class: type[LikelihoodModelResults]
    options: Options
    process: ProcessT
    automatic: AutomaticOptions

    @property
    def reset_options(self) -> Options:
        """The options for a fit to other data, without those inferred from this data."""
        inferred_options = self.process.get_inferred_options()
        return {name: value for name, value in self.options.items() if name not in inferred_options}

    def clone_with_data(self, panel: Panel) -> HasSpecification[ProcessT]:
        """Build this model on `panel`, with the same options."""
        return mark_automatic(self.model_class(panel, **self.options), self.automatic.names)

    def clone_for_refit(self, panel: Panel) -> HasSpecification[ProcessT]:
        """Build the model on `panel`, testing again for any absent overdispersion or dependence."""
        retested_names = self.automatic.names - self.get_changed_defaults().keys() - {"link"}
        model = self.clone_with_reset_options(panel, **dict.fromkeys(retested_names))
        return mark_automatic(model, self.automatic.names)

    def get_changed_defaults(self) -> Options:
        """Return the automatic options whose values differ from those of the source papers."""
        return {
            name: self.options[name]
            for name in self.automatic.names
            if self.options[name] != _AUTOMATIC_VALUES[name][0]
        }

    def iter_variants(self, prefers_published: bool) -> Iterator[HasSpecification[ProcessT] | None]:
        """Yield this model under each value of its automatic options, with None for itself.

        The resolved values come first, or with `prefers_published` those of the source papers.
        """
        choices = []
        for name in self.automatic.names:
            values = [*_AUTOMATIC_VALUES[name]]
            values.insert(int(prefers_published), self.options[name])
            choices.append([(name, value) for value in dict.fromkeys(values)])
        for changes in map(dict, product(*choices)):
            if changes.items() <= self.options.items():
                yield None
                continue
            with suppress(InputError):
                yield self.clone_with_reset_options(self.process.sample.panel, **changes)

    def clone_with_reset_options(
        self, panel: Panel, **changes: object
    ) -> HasSpecification[ProcessT]:
        """Build this model on `panel`, with inferred options reset and `changes` applied."""
        return self.model_class(panel, **self.reset_options | changes)

    def serialize(self) -> Saved:
        options = self.options | self.process.get_inferred_options()
        return serialize_model(self.model_class.__name__, options, self.process.sample.panel) | {
            "automatic": self.automatic.names
        }

    def serialize_with_fingerprint(self, params: Array) -> Saved:
        return self.serialize() | {
            "fingerprint": compute_fingerprint(self.process, self.options, params)
        }


def mark_automatic[ProcessT: Process](
    model: HasSpecification[ProcessT], names: tuple[str, ...]
) -> HasSpecification[ProcessT]:
    """Record that an earlier model resolved the options `names` of `model`, and return it."""
    automatic = get_specification(model).automatic
    automatic.names = names
    automatic.is_fitted = True
    return model


def align_automatic_options(
    full: Specification[Process], restricted: Specification[Process]
) -> tuple[Options, Options]:
    """Return the changes to each model's automatic options that nest `restricted` in `full`."""
    published_values = {name: values[0] for name, values in _AUTOMATIC_VALUES.items()}
    # An explicit Poisson family or independence is nested in whatever `full` resolved to.
    full_changes = {
        name: restricted.options[name]
        for name in set(full.automatic.names).difference(restricted.automatic.names)
        if name == "link" or restricted.options[name] != published_values[name]
    }
    restricted_changes = {name: full.options[name] for name in restricted.automatic.names}
    # With the same terms, the test is of an explicit family or copula against the papers' one.
    if _get_mean_names(full) == _get_mean_names(restricted):
        explicit_names = restricted_changes.keys() - {"link", *full.automatic.names}
        restricted_changes |= {name: published_values[name] for name in explicit_names}
    return full_changes, restricted_changes


def _get_mean_names(specification: Specification[Process]) -> list[str]:
    """Return the names of the parameters of the intercepts, covariates and lags."""
    return specification.process.space.get_names(Role.INTERCEPT, Role.COVARIATE, *LAG_ROLES)


# Every model class by its name, which is how saved state refers to it.
MODEL_REGISTRY: dict[str, Callable[..., HasSpecification[Process]]] = {}


def get_model_class(state: Saved) -> Callable[..., HasSpecification[Process]]:
    """Return the class that `state` names."""
    # Resolving a lazy export adds the class to `MODEL_REGISTRY`.
    getattr(sys.modules["countmodels"], state["class"], None)
    validate_model_class(state, MODEL_REGISTRY)
    return MODEL_REGISTRY[state["class"]]


@pin_pickle_module
def model_from_state(state: Saved) -> HasSpecification[Process]:
    state = migrate_state(state)
    model = get_model_class(state)(restore_panel(state), **state["options"])
    automatic = get_specification(model).automatic
    automatic.names = state["automatic"]
    automatic.is_fitted = "results" in state
    return model


@pin_pickle_module
def results_from_state(state: Saved) -> LikelihoodModelResults:
    model = model_from_state(state := migrate_state(state))
    saved = state["results"]
    check_functions(
        state, get_specification(model).process, saved["solution"]["params"], saved["llf"]
    )
    return _build_results(model, saved)


def build_results_state[ProcessT: Process](
    model: HasSpecification[ProcessT], saved_fit: Saved
) -> Saved:
    return get_specification(model).serialize_with_fingerprint(saved_fit["solution"]["params"]) | {
        "results": saved_fit
    }


def _serialize_results_fit(results: LikelihoodModelResults, remove_data: bool) -> Saved:
    fit = get_fit(results)
    if fit.panel.schema.continuous:
        return serialize_fit(fit)
    return serialize_count_fit(fit, remove_data)


def serialize_results(results: LikelihoodModelResults, remove_data: bool = False) -> Saved:
    """Return the saved state of the results of any `ProcessModel`."""
    saved_fit = _serialize_results_fit(results, remove_data)
    model = _clone_without_counts(results.model) if remove_data else results.model
    return build_results_state(model, saved_fit)


def _clone_without_counts(model: HasSpecification[Process]) -> HasSpecification[Process]:
    specification = get_specification(model)
    panel = specification.process.sample.panel.drop_data()
    return specification.clone_with_data(
        Panel(detach_source(panel.records), panel.design, panel.schema)
    )


def _build_results(model: HasSpecification[Process], saved_fit: Saved) -> LikelihoodModelResults:
    specification = get_specification(model)
    return specification.results_class(model, deserialize_fit(specification.process, saved_fit))


def build_results_without_data(results: LikelihoodModelResults) -> LikelihoodModelResults:
    saved_fit = _serialize_results_fit(results, remove_data=True)
    return _build_results(_clone_without_counts(results.model), saved_fit)
