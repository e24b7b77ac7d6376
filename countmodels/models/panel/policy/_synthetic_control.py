"""The synthetic control of one or a few treated entities."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import special, stats

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Data, Label, Labels, Scope
from countmodels._utils._validation import format_names, validate_choice, validate_probability
from countmodels.data._layout import Layout
from countmodels.data._read import get_caller_scope
from countmodels.data.calendar._axis import TimeAxis
from countmodels.effects._impact import Comparison, Findings
from countmodels.models.panel._sample import read_panel_sample
from countmodels.models.panel.policy._baseline import describe_absorbed_terms, fit_baseline
from countmodels.models.panel.policy._donor_weights import WEIGHT_TYPES, DonorPool
from countmodels.models.panel.policy._placebos import PlaceboAnalysis, analyze_placebos
from countmodels.models.panel.policy._ratios import RatioEstimates
from countmodels.models.panel.policy._shocks import divide_or_zero
from countmodels.models.panel.policy._synthetic_control_results import SyntheticControl
from countmodels.models.panel.policy._wide_panel import WidePanel

_MIN_PRE_PERIODS = 2
# A donor must have a count in this proportion of the treated entities' periods, before and after.
_MIN_DONOR_COVERAGE = 0.5
_SCALING_ITERATIONS = 5
_MAX_LISTED_ENTITIES = 5
# The largest variance of a single period's log rate. Beyond it, the limits are unbounded in effect.
_MAX_PERIOD_VARIANCE = 5


class _TreatedCounts(NamedTuple):
    layout: Layout
    recorded_counts: Array
    time: TimeAxis


def _find_treated(panel: WidePanel, treated: Labels) -> Array:
    entities = panel.entities
    is_single = not is_list_like(treated) or (isinstance(treated, tuple) and entities.nlevels > 1)
    labels: list[Label] = [treated] if is_single else list(treated)  # type: ignore[arg-type,list-item]
    indices = {label: index for index, label in enumerate(entities)}
    for label in labels:
        if not pd.api.types.is_hashable(label) or label not in indices:
            raise InputError(
                f"treated has {format_names([label])}, which is not an entity. Choose from "
                f"{format_names(entities)}."
            )
    targets = np.unique([indices[label] for label in labels]).astype(int)
    if not 0 < len(targets) < len(entities):
        raise InputError(
            f"treated must name at least one of the {len(entities):,} entities, and leave at least "
            f"one as a donor, got {len(targets):,}."
        )
    return targets


def _find_start(panel: WidePanel, start: Label) -> int:
    time = panel.time
    try:
        row = (
            time.categories.index(start) if start in time.categories else time.find_position(start)
        )
    except InputError as error:
        raise InputError(f"start={start!r} is not a period. {error}") from None
    if not _MIN_PRE_PERIODS <= row < len(time):
        raise InputError(
            f"start must be a period with at least {_MIN_PRE_PERIODS} periods before it, in the "
            f"sample from {time.describe_row(0)} to {time.describe_row(-1)}, got {start!r}."
        )
    return row


def _validate_treated(panel: WidePanel, targets: Array, row_mask: Array, start: int) -> None:
    """`row_mask` marks the rows in periods in which a donor has a count."""
    label = panel.time.describe_row(start)
    for target in targets:
        entity = format_label(panel.entities[target])
        pre_counts = panel.counts[target, :start][row_mask[target, :start]]
        if len(pre_counts) < _MIN_PRE_PERIODS or not row_mask[target, start:].any():
            raise InputError(
                f"The treated entity {entity} must share at least {_MIN_PRE_PERIODS} periods with "
                f"the donors before {label}, and 1 from then on, got {len(pre_counts)} and "
                f"{row_mask[target, start:].sum()}. Add rows, or change start."
            )
        if not pre_counts.any():
            raise InputError(
                f"The counts of the treated entity {entity} are all 0 before {label}, so its rate "
                "ratio is undefined. Add earlier periods, or pool it with other treated entities."
            )


def _rescale_to_donors(counts: Array, means: Array, untreated_mask: Array, donors: Array) -> Array:
    """Return `means` with period effects that are fitted to the rows `donors` alone."""
    for _ in range(_SCALING_ITERATIONS):
        means = means * divide_or_zero(counts[donors].sum(axis=0), means[donors].sum(axis=0))
        totals = (np.stack([counts, means]) * untreated_mask).sum(axis=2, keepdims=True)
        means *= divide_or_zero(*totals)
    return means


def _select_donors(trends: Array, row_mask: Array, targets: Array, start: int) -> Array:
    """Return the mask of the untreated entities that have enough rows, and a positive count."""
    period_mask = row_mask[targets].any(axis=0)
    donor_mask = np.ones(len(trends), bool)
    donor_mask[targets] = False
    for periods in (slice(start), slice(start, None)):
        coverage = row_mask[:, periods][:, period_mask[periods]].mean(axis=1)
        donor_mask &= coverage >= _MIN_DONOR_COVERAGE
    return donor_mask & trends[:, :start].any(axis=1)


def _compute_band(analysis: PlaceboAnalysis, expected: Array, alpha: float) -> Array:
    """Return the limits of each count, from a negative binomial with the prediction variance."""
    t_inflation = special.stdtrit(analysis.total.df[0], alpha / 2) / special.ndtri(alpha / 2)
    variances = np.clip(analysis.period_variances.T * t_inflation**2, 1e-9, _MAX_PERIOD_VARIANCE)
    shape = 1 / np.expm1(variances)
    probabilities = np.array([alpha / 2, 1 - alpha / 2])[:, None, None]
    return stats.nbinom.ppf(probabilities, shape, shape / (shape + expected))


def _build_findings(
    analysis: PlaceboAnalysis, counts: _TreatedCounts, start: int, alpha: float, note: str
) -> Findings:
    treated = slice(counts.layout.size)
    estimates = RatioEstimates(
        *map(np.concatenate, zip(analysis.estimates.select(treated), analysis.total, strict=True))
    )
    limits = estimates.compute_limits(alpha)
    expected = np.where(np.isnan(counts.recorded_counts), np.nan, analysis.means[treated].T)[start:]
    return Findings(
        f"Synthetic control from {counts.time.describe_row(start)}",
        note,
        alpha,
        np.arange(start, len(counts.time)),
        expected,
        _compute_band(analysis, expected, alpha),
        Comparison(
            estimates.observed, estimates.expected, -limits.events_avoided[::-1], limits.ratio - 1
        ),
    )


def _build_layout(name: str, entities: pd.Index) -> Layout:
    if len(entities) == 1:
        return Layout(name)
    labels = map(format_label, entities) if entities.nlevels > 1 else entities
    return Layout(name, (format_label(tuple(entities.names)),), (tuple(labels),))


def fit_synthetic_control(
    formula: str,
    data: Data,
    *,
    entity: Data,
    time: Data,
    treated: Labels,
    start: Label,
    exposure: Data = None,
    offset: Data = None,
    weight_type: str | None = None,
    alpha: float = 0.05,
    missing: str | None = None,
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> SyntheticControl:
    """Compare one or a few treated entities with a weighted mean of the untreated ones.

    A treated entity's log rate is predicted by an intercept plus a weighted mean of the donors'.
    The weights maximize a penalized Poisson likelihood of the periods before `start`. Intervals
    come from the errors of the same method on placebo donors and on earlier periods, so they allow
    for serial correlation and for common factors.

    Parameters
    ----------
    formula : str
        The counts and any covariates that vary within entities, such as ``"deaths ~ 1"``. The
        covariates must be ones that the treatment does not change.
    data : DataFrame
        One row for each entity and period. Rows may be absent. Every entity outside `treated` is
        a donor, so leave out those with a similar policy.
    entity, time : str or list of str
        The columns that label the entities and the periods.
    treated : label or list of labels
        The treated entities. Each gets its own weights.
    start : label
        The first period that may be affected, as a value of `time`.
    exposure, offset : str or array_like, optional
        A factor of the mean, such as the population; and a term of the log mean.
    weight_type : {"nonnegative", "ridge"}, optional
        Both sum to 1. Ridge weights may be negative, and so can match an entity outside the
        donors' range. By default they are used only if they lower by 30% the mean squared error
        of a forecast of the last third of the periods before `start`.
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
    SyntheticControl
        An `Impact` that also has the rate ratio, the weights and the placebo distribution.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> states = pd.MultiIndex.from_product([range(20), range(2000, 2020)], names=["state", "year"])
    >>> states = states.to_frame(index=False).eval("law = state == 0 and year >= 2012")
    >>> states["deaths"] = np.random.default_rng(0).poisson(500 * 0.8 ** states["law"])
    >>> control = cm.fit_synthetic_control("deaths ~ 1", states, entity="state", time="year",
    ...                                    treated=0, start=2012)
    >>> print(f"{control.att['ratio']:.1f}")
    0.8
    """
    alpha = validate_probability("alpha", alpha)
    if weight_type is not None:
        validate_choice("weight_type", weight_type, WEIGHT_TYPES)
    sample = read_panel_sample(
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
    panel = WidePanel.from_sample(sample)
    targets = _find_treated(panel, treated)
    start_row = _find_start(panel, start)
    others = np.setdiff1d(np.arange(len(panel.entities)), targets)
    row_mask = panel.observed_mask & panel.observed_mask[others].any(axis=0)
    _validate_treated(panel, targets, row_mask, start_row)
    untreated_mask = row_mask.copy()
    untreated_mask[targets, start_row:] = False
    baseline = fit_baseline(panel, untreated_mask)
    counts = panel.counts * row_mask
    trends = _rescale_to_donors(counts, baseline.means * row_mask, untreated_mask, others)
    donor_mask = _select_donors(trends, row_mask, targets, start_row)
    if not (donor_mask.any() and trends[targets, start_row:].any(axis=1).all()):
        raise InputError(
            "There is no usable donor. Donors need rows in half of the periods both before and "
            f"from {panel.time.describe_row(start_row)}, and positive counts in both. Add "
            "untreated entities, or aggregate the periods."
        )

    order = np.r_[targets, np.flatnonzero(donor_mask)]
    treated_rows = np.arange(len(targets))
    pool = DonorPool(counts[order], trends[order], np.arange(len(targets), len(order)), start_row)
    options = pool.select_options(treated_rows, weight_type)
    analysis = analyze_placebos(pool, treated_rows, options)

    notes = describe_absorbed_terms(panel, baseline)
    if len(unused := others[~donor_mask[others]]):
        labels = format_names(map(format_label, panel.entities[unused]), _MAX_LISTED_ENTITIES)
        notes.append(f"Entities with too few rows, or with only zeros, get no weight: {labels}.")
    entities = panel.entities[order]
    analyzed_rows = order[analysis.indices]
    observed = np.where(row_mask, panel.counts, np.nan)[analyzed_rows].T
    treated_counts = _TreatedCounts(
        _build_layout(panel.name, entities[treated_rows]), observed[:, treated_rows], panel.time
    )
    method = (
        f"Expected counts are from {options.weight_type} weights on {donor_mask.sum():,} donors. "
        f"Intervals are from {len(analyzed_rows) - len(targets):,} placebo donors and the "
        f"{start_row:,} earlier periods, and allow for serial correlation."
    )
    analyzed_entities = panel.entities[analyzed_rows]
    estimates = analysis.estimates
    placebo_columns = {
        "ratio": estimates.ratio,
        "statistic": estimates.compute_statistics(),
        "observed": estimates.observed,
        "expected": estimates.expected,
    }
    return SyntheticControl(
        treated_counts,
        _build_findings(analysis, treated_counts, start_row, alpha, method),
        estimate=pd.DataFrame(analysis.total.to_columns(alpha)).iloc[0],
        total_statistic=float(analysis.total.compute_statistics()[0]),
        weights=pd.DataFrame(
            analysis.weights[treated_rows][:, pool.donor_indices].T,
            entities[pool.donor_indices],
            entities[treated_rows],
        ),
        weight_type=options.weight_type,
        placebos=pd.DataFrame(placebo_columns, analyzed_entities).iloc[len(targets) :],
        observed=pd.DataFrame(observed, panel.periods, analyzed_entities),
        expected=pd.DataFrame(
            np.where(np.isnan(observed), np.nan, analysis.means.T), panel.periods, analyzed_entities
        ),
        notes=notes,
    )
