"""Validation of a family against its link and data, for models that accept any family."""

from collections.abc import Sequence

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_choice
from countmodels.data._panel import Panel, offset_to_trials
from countmodels.distributions.families import FAMILIES
from countmodels.distributions.families._bounded import BoundedFamily
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.distributions.links import LINKS, LOGIT
from countmodels.distributions.links._link import Link
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.process._sample import Sample


def validate_link(family: str, link: str, unbounded_links: Sequence[str]) -> str:
    """Validate `link`: the logit for a family with trials, otherwise one of `unbounded_links`."""
    is_bounded = FAMILIES[family].is_bounded
    if (validate_choice("link", link, (*unbounded_links, LOGIT.name)) == LOGIT.name) == is_bounded:
        return link
    if is_bounded:
        raise InputError(
            f"Under link={link!r} the mean could exceed the trials, so family={family!r} requires "
            "link='logit'."
        )
    raise InputError(
        "link='logit' requires family='binomial' or 'betabinomial', with trials=, got "
        f"family={family!r}."
    )


def validate_family(family: type[Family], panel: Panel) -> None:
    if family.is_bounded and not panel.has_trials:
        raise InputError(
            f"A {family.title.lower()} count needs trials=: a number, a column or an array."
        )
    if panel.has_trials and not family.is_bounded:
        raise InputError(
            "trials= requires family='binomial' or 'betabinomial'. For counts that have no upper "
            "bound, pass exposure=."
        )
    if panel.is_censored and family is PoissonMixture:
        raise InputError(
            "A Poisson mixture cannot be fitted to censored counts. Use another family."
        )


def get_regression_link(family: type[Family], panel: Panel) -> Link:
    """Return the link of a model that has no `link` option."""
    validate_family(family, panel)
    return LOGIT if family.is_bounded else LINKS["log"]


def build_family(
    family: type[Family], means: Array, shapes: Array, offset: Array, eta: Array | None = None
) -> Family:
    """Build `family`. A bounded one takes trials from `offset`, and precise logits from `eta`."""
    if issubclass(family, BoundedFamily):
        return family(means, *shapes, trials=offset_to_trials(offset), logits=eta)
    return family(means, *shapes)


def compute_static_start(
    sample: Sample, family: type[Family], link: Link
) -> tuple[float, list[float]]:
    """Return the starting predictor and shapes for one i.i.d. series without covariates."""
    counts = sample.approximate_counts[sample.likelihood_mask]
    mean = counts.sum() / len(counts)
    return float(
        link.predictor(mean, sample.compute_mean_offset()[0])
    ), family.estimate_start_shapes(counts, mean)


def validate_shapes(space: ParameterSpace, params: Array, shapes: slice) -> None:
    lower = np.full(len(space), -np.inf)
    upper = np.full(len(space), np.inf)
    lower[shapes] = space.lower[shapes]
    upper[shapes] = space.upper[shapes]
    space.as_box(lower, upper).validate_params(params)


def get_overdispersion_hint(family: type[Family]) -> str:
    """Return a hint that names a family with more dispersion."""
    name = "zinb" if "inflation" in family.shape_upper_bounds else "negbin"
    return f"Use family={'betabinomial' if family.is_bounded else name!r}."
