"""The event study of a policy that entities adopt in different periods."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Data, Scope
from countmodels._utils._validation import (
    format_names,
    is_integer,
    validate_integer,
    validate_probability,
)
from countmodels.data._read import get_caller_scope
from countmodels.diagnostics._outcomes import HypothesisTest, compute_bootstrap_pvalue
from countmodels.models.panel._sample import read_panel_sample
from countmodels.models.panel.policy._adoption import Adoption, read_adoption, read_cluster_codes
from countmodels.models.panel.policy._baseline import describe_absorbed_terms, fit_baseline
from countmodels.models.panel.policy._contrasts import ImputationSample
from countmodels.models.panel.policy._event_study_results import EventStudy
from countmodels.models.panel.policy._ratios import RatioEstimates
from countmodels.models.panel.policy._wide_panel import WidePanel

# By default, event times are grouped so that `by_event_time` has about this many rows at most.
_MAX_EVENT_TIMES = 250
_MAXIMUM_DRAW_COUNT = 9_999
_MAX_LISTED_ENTITIES = 5


class _Cells(NamedTuple):
    """`masks` is (labels, cohorts, periods). It selects the rows of each ratio."""

    labels: Array
    masks: Array


def _validate_window(window: object) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    if not (
        isinstance(window, tuple | list)
        and len(window) == 2
        and all(map(is_integer, window))
        and window[0] <= 0 <= window[1]
    ):
        raise InputError(
            "window must be the first and the last event time, as integers with first <= 0 <= "
            f"last such as (-5, 10), got {window!r}."
        )
    return window[0], window[1]


def _find_lead_rows(sample: ImputationSample) -> Array:
    """Return the mask of the untreated rows of treated entities that the other rows can predict."""
    untreated_mask = sample.untreated_mask
    cohort_mask = np.zeros((sample.cohort_codes.max() + 1, untreated_mask.shape[1]), bool)
    np.logical_or.at(cohort_mask, sample.cohort_codes, untreated_mask)
    entity_mask = sample.treated_mask.any(axis=1) & (untreated_mask.sum(axis=1) > 1)
    return untreated_mask & entity_mask[:, None] & (cohort_mask.sum(axis=0) > 1)


def _build_event_time_cells(
    event_times: Array, row_event_times: Array, window: tuple[float, float], bin_width: int | None
) -> tuple[_Cells, int]:
    """Return the cells of each event time in `window` that has a row, and the bin width."""
    values = np.unique(row_event_times)
    values = values[(window[0] <= values) & (values <= window[1])]
    if bin_width is None:
        bin_width = max(math.ceil(len(values) / _MAX_EVENT_TIMES), 1)
    labels = np.unique(values // bin_width * bin_width)
    masks = event_times // bin_width * bin_width == labels[:, None, None]
    return _Cells(labels, masks & np.isin(event_times, values)), bin_width


def _simulate_maxima(correlation: Array) -> Array:
    """Draw the largest absolute value of normal variables. The fixed seed makes it repeatable."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    # The symmetric root is continuous in `correlation`, unlike the eigenvectors.
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    draws = np.random.default_rng(0).standard_normal((len(root), _MAXIMUM_DRAW_COUNT), np.float32)
    return np.abs(root.astype(np.float32) @ draws).max(axis=0, initial=0).astype(float)


def _test_leads(leads: pd.DataFrame, correlation: Array) -> HypothesisTest | None:
    """Return the sup-t test of the rows of `leads`, or None if none has a p-value."""
    valid_mask = leads["pvalue"].notna().to_numpy()
    if not valid_mask.any():
        return None
    statistic = float(-special.ndtri(max(leads["pvalue"].min(), np.finfo(float).tiny) / 2))
    maxima = _simulate_maxima(correlation[np.ix_(valid_mask, valid_mask)])
    return HypothesisTest(
        "Test of parallel pre-trends",
        "before adoption, the rates of the treated entities and of the others change in proportion",
        statistic,
        float(compute_bootstrap_pvalue(statistic, maxima)),
        replicates=maxima,
        table=leads.loc[valid_mask, ["ratio", "lower", "upper", "pvalue"]],
        notes=[
            "The statistic is the largest absolute normal score of these ratios, and the "
            "replicates are draws of it under the null hypothesis. 'second half' pools the later "
            "half of each cohort's periods before adoption, and detects a gradual trend."
        ],
    )


def _describe_sample(panel: WidePanel, adoption: Adoption, sample: ImputationSample) -> list[str]:
    """Return a note on each kind of row that is left out or needs interpretation."""

    def describe_entities(entity_mask: Array) -> str:
        labels = map(format_label, panel.entities[entity_mask])
        return format_names(labels, _MAX_LISTED_ENTITIES)

    notes = []
    adopted_mask = panel.observed_mask & (np.arange(len(panel.time)) >= adoption.periods[:, None])
    always_treated_mask = adopted_mask.any(axis=1) & ~sample.baseline.fit_mask.any(axis=1)
    if always_treated_mask.any():
        notes.append(
            "Entities without an untreated row are left out: "
            f"{describe_entities(always_treated_mask)}."
        )
    if row_count := (adopted_mask & ~sample.treated_mask)[~always_treated_mask].sum():
        notes.append(
            f"{row_count:,} treated rows are left out, since no untreated entity is available for "
            "comparison in their periods."
        )
    if row_count := (adoption.unknown_mask & panel.observed_mask).sum():
        notes.append(f"{row_count:,} rows are left out, since their treatment is missing.")
    if adoption.fractional_count:
        notes.append(
            f"{adoption.fractional_count:,} rows have a treatment between 0 and 1, and count as "
            "treated."
        )
    if (zero_mask := panel.observed_mask.any(axis=1) & ~panel.counts.any(axis=1)).any():
        notes.append(
            f"Entities whose counts are all 0 carry no information: {describe_entities(zero_mask)}."
        )
    return notes + describe_absorbed_terms(panel, sample.baseline)


def _build_sample(panel: WidePanel, adoption: Adoption, cluster_codes: Array) -> ImputationSample:
    adopted_mask = np.arange(len(panel.time)) >= adoption.periods[:, None]
    untreated_mask = panel.observed_mask & ~adopted_mask & ~adoption.unknown_mask
    baseline = fit_baseline(panel, untreated_mask)
    treated_mask = adopted_mask & baseline.identified_mask
    untreated_mask = untreated_mask & baseline.identified_mask
    if not baseline.means[treated_mask].any():
        raise InputError(
            "No treated row can be compared with untreated ones. A treated entity needs a "
            "positive count before its adoption, and some entity must be untreated in a later "
            "period. If all entities adopt at once, use a time series model with step()."
        )
    return ImputationSample(
        panel.counts * (treated_mask | untreated_mask),
        treated_mask,
        untreated_mask,
        np.unique(adoption.periods, return_inverse=True)[1],
        cluster_codes,
        baseline,
    )


def _tabulate_ratios(
    sample: ImputationSample, masks: Array, row_mask: Array, estimates: RatioEstimates, alpha: float
) -> pd.DataFrame:
    entity_counts = [(mask[sample.cohort_codes] & row_mask).any(axis=1).sum() for mask in masks]
    return pd.DataFrame(estimates.to_columns(alpha) | {"entities": entity_counts})


def _tabulate_rows(panel: WidePanel, adoption: Adoption, sample: ImputationSample) -> pd.DataFrame:
    entity_codes, period_codes = np.nonzero(sample.treated_mask)
    entities = panel.entities[entity_codes]
    levels = [entities.get_level_values(level) for level in range(entities.nlevels)]
    return pd.DataFrame(
        {
            "event_time": period_codes - adoption.periods[entity_codes],
            "observed": sample.counts[sample.treated_mask],
            "expected": sample.baseline.means[sample.treated_mask],
        },
        pd.MultiIndex.from_arrays([*levels, panel.periods[period_codes]]),
    )


def fit_event_study(
    formula: str,
    data: Data,
    *,
    entity: Data,
    time: Data,
    treatment: Data,
    exposure: Data = None,
    offset: Data = None,
    cluster: Data = None,
    window: tuple[int, int] | None = None,
    bin_width: int | None = None,
    alpha: float = 0.05,
    missing: str | None = None,
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> EventStudy:
    """Estimate the effect of a policy that entities adopt in different periods.

    A Poisson regression with entity and period effects is fitted to the untreated rows, and
    imputes the counts that the treated rows would have had. Each effect is a ratio of observed to
    imputed totals, so effects may differ between entities and over time. Intervals allow for
    serial correlation, and hold with as few as one treated entity.

    Parameters
    ----------
    formula : str
        The counts and any covariates, such as ``"deaths ~ 1"``. It omits the treatment, and its
        covariates must be ones that the treatment does not change.
    data : DataFrame
        One row for each entity and period. Rows may be absent.
    entity, time : str or list of str
        The columns that label the entities and the periods.
    treatment : str or array_like
        0, False or "no" before an entity's adoption, and 1, True or "yes" from then on. A
        fraction, as in the year of adoption, counts as treated.
    exposure, offset : str or array_like, optional
        A factor of the mean, such as the population; and a term of the log mean.
    cluster : str or array_like, optional
        Groups of entities whose errors may be correlated. By default each entity is a cluster.
    window : (int, int), optional
        The first and last event times of `by_event_time`, its simultaneous band and the
        pre-trend test; by default all. It does not affect `att`.
    bin_width : int, optional
        The number of event times in each row of `by_event_time`, which has the label of the
        first. By default 1, unless there are over 250 event times.
    alpha : float
        Intervals have the level 1 - `alpha`.
    missing : {"skip", "raise"}, optional
        What to do with rows that have missing values. By default they are dropped with a warning.
    fill_value : int, optional
        The count of each absent row, for tables that omit zeros.
    consecutive : bool
        Whether to treat the distinct values of `time` as consecutive periods.
    week_system : str, optional
        The numbering of weeks, if `time` has week numbers.
    eval_env : int or mapping
        Where the formula finds names that are not columns, as in patsy.

    Returns
    -------
    EventStudy
        The rate ratios and events avoided: overall, by event time and by cohort.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> states = pd.MultiIndex.from_product([range(30), range(2000, 2016)], names=["state", "year"])
    >>> states = states.to_frame(index=False).eval("law = year >= 2004 + state")
    >>> states["deaths"] = np.random.default_rng(0).poisson(500 * 0.8 ** states["law"])
    >>> study = cm.fit_event_study("deaths ~ 1", states, entity="state", time="year",
    ...                            treatment="law")
    >>> print(f"{study.att['ratio']:.1f}")
    0.8
    """
    alpha = validate_probability("alpha", alpha)
    limits = _validate_window(window)
    if bin_width is not None:
        bin_width = validate_integer("bin_width", bin_width, 1)
    rows = read_panel_sample(
        formula,
        data,
        get_caller_scope(eval_env),
        entity=entity,
        time=time,
        exposure=exposure,
        offset=offset,
        missing=missing,
        fill_value=fill_value,
        consecutive=consecutive,
        week_system=week_system,
        requires_calendar=False,
    )
    panel = WidePanel.from_sample(rows)
    adoption = read_adoption(rows, treatment)
    sample = _build_sample(panel, adoption, read_cluster_codes(rows, cluster))

    cohort_periods = np.unique(adoption.periods)
    event_times = np.arange(len(panel.time)) - cohort_periods[:, None]
    row_mask = sample.treated_mask | _find_lead_rows(sample)
    event_cells, bin_width = _build_event_time_cells(
        event_times, event_times[sample.cohort_codes][row_mask], limits, bin_width
    )
    cohorts = np.unique(sample.cohort_codes[sample.treated_mask.any(axis=1)])
    cohort_masks = (cohorts[:, None] == np.arange(len(cohort_periods)))[:, :, None]
    first_leads = np.maximum(-(cohort_periods[:, None] // 2), limits[0])
    second_half_mask = (first_leads <= event_times) & (event_times < 0)
    masks = np.concatenate(
        [event_cells.masks, [second_half_mask, event_times >= 0], cohort_masks & (event_times >= 0)]
    )
    estimates, correlation = sample.estimate_ratios(masks, row_mask)
    table = _tabulate_ratios(sample, masks, row_mask, estimates, alpha)

    event_count = len(event_cells.labels)
    lead_indices = np.r_[np.flatnonzero(event_cells.labels < 0), event_count]
    leads = table.iloc[lead_indices].set_axis(
        [*event_cells.labels[lead_indices[:-1]], "second half"]
    )
    # A lead without an estimate has no other untreated row to be predicted from.
    indices = np.flatnonzero((event_cells.labels >= 0) | (estimates.expected[:event_count] > 0))
    maxima = _simulate_maxima(correlation[np.ix_(indices, indices)])
    band_alpha = min(2 * special.ndtr(-np.quantile(maxima, 1 - alpha)), alpha)
    band = estimates.select(indices).compute_limits(band_alpha).ratio
    by_event_time = table.iloc[indices].set_axis(
        pd.Index(event_cells.labels[indices], name="event_time")
    )
    by_event_time.insert(4, "band_lower", band[0])
    by_event_time.insert(5, "band_upper", band[1])

    used_mask = sample.treated_mask | sample.untreated_mask
    notes = _describe_sample(panel, adoption, sample)
    if bin_width > 1:
        notes.append(f"Each event time stands for {bin_width} periods, of which it is the first.")
    never_treated_mask = (adoption.periods == len(panel.time)) & used_mask.any(axis=1)
    fields = {
        "Dep. Variable": panel.name,
        "No. Observations": f"{used_mask.sum():,}",
        "Treated observations": f"{sample.treated_mask.sum():,}",
        "Sample": f"{panel.time.describe_row(0)} to {panel.time.describe_row(-1)}",
        "Treated entities": f"{sample.treated_mask.any(axis=1).sum():,}",
        "Never treated": f"{never_treated_mask.sum():,}",
        "Clusters": f"{len(np.unique(sample.cluster_codes[used_mask.any(axis=1)])):,}",
        "Effective df": f"{estimates.df[event_count + 1]:.1f}",
    }
    return EventStudy(
        total=table.iloc[event_count + 1].rename("total"),
        by_event_time=by_event_time,
        by_cohort=table.iloc[event_count + 2 :].set_axis(
            panel.periods[cohort_periods[cohorts]].rename("cohort")
        ),
        by_row=_tabulate_rows(panel, adoption, sample),
        params=pd.Series(
            sample.baseline.coefficients, np.array(panel.exog_names)[sample.baseline.column_mask]
        ),
        nobs=int(used_mask.sum()),
        alpha=alpha,
        pretrend_test=_test_leads(leads, correlation[np.ix_(lead_indices, lead_indices)]),
        summary_fields=fields,
        notes=notes,
    )
