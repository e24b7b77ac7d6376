"""The impact of an event, against the counts that the other periods predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import draw_seed
from countmodels._utils._typing import Array, Data, Label, Seed
from countmodels._utils._validation import validate_probability
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._leads import append_lead_records
from countmodels.core._specification import get_fit
from countmodels.data._panel import Covariates
from countmodels.data._records import CENSORED, Records
from countmodels.data.calendar._axis import TimeAxis
from countmodels.distributions._predictive import PredictiveDistribution
from countmodels.effects._impact import Comparison, Findings, Impact, append_grand_total
from countmodels.estimation._constraints import Constraints
from countmodels.forecast._predict import Simulation, predict_from_origin, resolve_path_count
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasLatentLevel
from countmodels.workflow._attempts import get_count_specification, validate_fit_options
from countmodels.workflow._folds import ModelBuilder


def _is_pair(value: object) -> bool:
    """Return whether `value` is a tuple or list of two scalar labels."""
    return (
        isinstance(value, tuple | list)
        and len(value) == 2
        and all(label is not None and np.ndim(np.array(label, object)) == 0 for label in value)
    )


def _build_exclusion_mask(exclude: Label, time: TimeAxis, start: int) -> Array:
    """Return the mask of the `start` training periods that the pairs in `exclude` cover."""
    pairs: Data = [exclude] if _is_pair(exclude) else exclude
    if not isinstance(pairs, tuple | list) or not all(map(_is_pair, pairs)):
        raise InputError(
            "exclude must be True, a (first, last) pair of dates or a list of such pairs, got "
            f"{exclude!r}."
        )
    excluded_mask = np.zeros(start, bool)
    for pair in pairs:
        try:
            first_row, last_row = map(time.resolve_row, pair)
        except InputError as error:
            raise InputError(f"exclude has an invalid date in {pair!r}. {error}") from None
        if not 0 <= first_row <= last_row < start:
            raise InputError(
                "Each (first, last) pair of exclude must lie in order within the periods before "
                f"when, {time.describe_row(0)} to {time.describe_row(start - 1)}, got {pair!r}."
            )
        excluded_mask[first_row : last_row + 1] = True
    return excluded_mask


def _mask_counts(records: Records, excluded_mask: Array) -> Records:
    """Return `records` with missing counts, and no censoring limits, in `excluded_mask`."""
    assert records.counts is not None
    columns = dict(records.columns)
    if CENSORED in columns:
        columns[CENSORED] = np.where(excluded_mask[:, None], np.nan, columns[CENSORED])
    counts = np.where(excluded_mask[:, None], np.nan, records.counts)
    return replace(records, counts=counts, columns=columns)


def _predict_window(
    fit: Fit[CountProcess], start: int, covariates: Covariates, simulation: Simulation
) -> PredictiveDistribution:
    if not isinstance(fit.process, HasLatentLevel):
        return predict_from_origin(fit, start, covariates, simulation)
    path_count = resolve_path_count(simulation.repetitions, len(covariates))
    return fit.process.predict_window(
        fit.params, fit.space, start, covariates, path_count, draw_seed(simulation.rng)
    )


def _predict_excluded_window(
    fit: Fit[CountProcess], rows: slice, simulation: Simulation
) -> tuple[PredictiveDistribution, str]:
    """Predict `rows`, which are missing in `fit`. Also return the method, for the summary."""
    panel = fit.panel
    covariates = panel.covariates[rows]
    periods = f"{rows.start:,} periods before and the {len(panel.time) - rows.stop:,} after"
    if isinstance(fit.process, HasLatentLevel):
        interpolation = _predict_window(fit, rows.start, covariates, simulation)
        return interpolation, f"interpolated from the {periods}"
    if rows.start < (hold_back := fit.process.sample.hold_back):
        raise InputError(
            f"when must be {panel.time.describe_row(hold_back)} or later, since the model "
            f"conditions on its first {hold_back:,} periods, got "
            f"{panel.time.describe_row(rows.start)}."
        )
    return (
        predict_from_origin(fit, rows.start, covariates, simulation),
        f"forecast from the start of the window, with parameters estimated from the {periods}",
    )


def impact(
    model: CountModel[CountResults] | CountResults,
    when: Label,
    *,
    end: Label = None,
    exclude: bool | tuple[Label, Label] | Sequence[tuple[Label, Label]] | None = None,
    alpha: float = 0.05,
    repetitions: int | None = None,
    rng: Seed = 0,
    fit_options: Mapping[str, object] | None = None,
) -> Impact:
    """Compare the counts from `when` on with a forecast from a fit to the periods before.

    Nothing is assumed about the shape of the effect. Intervals come from simulated paths, and
    allow for serial dependence and for parameter uncertainty.

    Parameters
    ----------
    model : count model, or its results
        Built on all the periods, with no term for the event. Its covariates must be ones that the
        event did not change.
    when : date or int
        The first period that may be affected.
    end : date or int, optional
        The last period to compare; by default the last there is.
    exclude : (first, last), list of such pairs, or True, optional
        Periods before `when` whose counts the fit treats as missing, such as an earlier epidemic.
        Both ends are included. True, which requires `end`, instead fits the whole sample without
        the counts from `when` to `end`. A model with a latent level then interpolates that window
        from both sides, and any other forecasts it from its start.
    alpha : float
        Intervals have the level 1 - `alpha`.
    repetitions : int, optional
        The number of simulated paths.
    rng : int or Generator, optional
        The seed of the simulation.
    fit_options : mapping, optional
        Keywords for `fit`. Results supply their estimator, constraints and `cov_type`.

    Returns
    -------
    Impact
        The differences by period and in total, with their intervals.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> model = cmf.ingarch("late ~ visibility", days, time="date", exposure="scheduled",
    ...                     link="multiplicative", family="negbin")
    >>> cm.impact(model, "2013-12-01").total[["observed", "expected"]].round(-2)
    observed    4300.0
    expected    3300.0
    Name: total, dtype: float64
    """
    alpha = validate_probability("alpha", alpha)
    constraints = Constraints({})
    if isinstance(model, CountResults):
        refit_options = get_fit(model).refit_options
        inherited_options: dict[str, object] = {
            "estimator": refit_options.estimator,
            "cov_type": model.cov_type,
            **refit_options.extra,
        }
        if "cov_type" not in (fit_options or {}):
            inherited_options["cov_kwds"] = get_fit(model).cov_kwds
        model = model.model
        constraints = refit_options.constraints
        fit_options = inherited_options | dict(fit_options or {})
    specification = get_count_specification(model, "impact")
    options = validate_fit_options(specification.model_class, fit_options)
    panel = specification.process.sample.panel
    start = panel.time.resolve_row(when)
    stop = len(panel.time) if end is None else panel.time.resolve_row(end) + 1
    if not 0 < start < stop <= len(panel.time):
        raise InputError(
            f"when and end must lie in order from {panel.time.describe_row(1)} to "
            f"{panel.time.describe_row(-1)}, got when={when!r} and end={end!r}."
        )
    is_flag = exclude is None or isinstance(exclude, bool | np.bool_)
    excludes_window = is_flag and bool(exclude)
    if excludes_window:
        if end is None:
            raise InputError(
                "exclude=True requires end, got end=None. Pass the last period of the window."
            )
        excluded_mask = np.zeros(len(panel.time), bool)
        excluded_mask[start:stop] = True
        training_description = "The whole sample"
    else:
        excluded_mask = _build_exclusion_mask([] if is_flag else exclude, panel.time, start)
        training_description = f"The periods before {panel.time.describe_row(start)}"
    training = panel.records[: len(excluded_mask)]
    schema = panel.schema
    if excluded_count := int(excluded_mask.sum()):
        training = _mask_counts(training, excluded_mask)
        schema = replace(schema, missing="skip")
        training_description += f", without the {excluded_count:,} periods in exclude,"
    try:
        builder = replace(ModelBuilder.from_specification(specification, training), schema=schema)
        training_model = builder.build_model(training)
        fit = get_fit(training_model.fit_constrained(constraints, **options))
    except InputError as error:
        raise InputError(f"{training_description} cannot be fitted. {error}") from None
    simulation = Simulation(repetitions, rng, True)
    if excludes_window:
        forecast, method = _predict_excluded_window(fit, slice(start, stop), simulation)
    else:
        records = panel.records[: stop + panel.design.max_lead]
        covariates = fit.panel.with_records(records).covariates[start:stop]
        _, fit = append_lead_records(training_model, fit, records[start:])
        forecast = _predict_window(fit, start, covariates, simulation)
        method = f"forecast from the {start:,} periods before"
        if excluded_count:
            method += f", with {excluded_count:,} of them excluded as missing"
    counts = panel.counts[start:stop]
    tail_probabilities = [alpha / 2, 1 - alpha / 2]
    observed_mask = ~np.isnan(counts)
    if not observed_mask.any():
        raise InputError(f"There is no count from {panel.time.describe_row(start)} on to compare.")
    if panel.upper is not None and (panel.upper[start:stop] > counts).any():
        raise InputError(
            f"Some counts from {panel.time.describe_row(start)} on are censored, so their total "
            "is not known. Add a term for the event, such as step(), and use counterfactual()."
        )
    observed, expected, paths = (
        append_grand_total(values.sum(axis=-2, where=observed_mask))
        for values in (counts, forecast.mean, forecast.paths)
    )
    bounds = np.quantile(paths, tail_probabilities, axis=0, method="inverted_cdf")
    findings = Findings(
        f"Impact from {panel.time.describe_row(start)}",
        f"Expected counts are {method}. Intervals allow for serial dependence and for parameter "
        "uncertainty.",
        alpha,
        np.arange(start, stop),
        forecast.mean,
        np.array([forecast.distribution.quantile(tail) for tail in tail_probabilities]),
        Comparison.from_expected_limits(observed, expected, bounds),
    )
    return Impact(panel, findings)
