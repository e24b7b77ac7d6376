"""Assembly of rows in any order into counts and raw columns with one row per period."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, TimeIndexWarning, collect_warnings, warn
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import (
    format_names,
    validate_bool,
    validate_choice,
    validate_element_count,
    validate_integer,
)
from countmodels.data._absent_rows import impute_absent_rows
from countmodels.data._censoring import read_censoring_limits
from countmodels.data._layout import Layout, build_long_layout
from countmodels.data._spans import find_periods_outside_spans, impute_outside_spans
from countmodels.data._values import as_counts, as_covariate, as_reals
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._build import (
    SpacingOptions,
    get_absent_week_53_hint,
    get_axis_name,
    get_period_hint,
    read_axis,
)
from countmodels.data.calendar._context import NotDatesError, ParseContext
from countmodels.data.calendar._frequency import Frequency
from countmodels.data.calendar._labels import find_missing_labels, parse_times
from countmodels.data.calendar._numbers import are_plausible_years
from countmodels.data.calendar._outliers import validate_no_outlying_dates
from countmodels.data.calendar._weeks import WEEK_SYSTEMS

# Keys in `Records.columns` that cannot collide with a formula's variables.
OFFSET = "<offset>"
EXPOSURE = "<exposure>"
TRIALS = "<trials>"
OFFSET_KEYS = (OFFSET, EXPOSURE, TRIALS)
# The upper limit of each censored count, and NaN for the others.
CENSORED = "<censored>"
RESERVED_KEYS = (*OFFSET_KEYS, CENSORED)


def get_option_name(key: str) -> str:
    return key.strip("<>")


def describe_option(key: str) -> str:
    return f"an {get_option_name(key)}" if key in (OFFSET, EXPOSURE) else f"{get_option_name(key)}="


@dataclass(frozen=True)
class InputSchema:
    """How the user's data is read. New data for the same model is read the same way.

    `sources` maps each of `RESERVED_KEYS` that was given by name to its source columns.
    """

    time: Data = None
    modes: tuple[str, ...] = ()
    missing: str = "raise"
    fill_value: int | None = None
    consecutive: bool = False
    sources: dict[str, list[Data]] = field(default_factory=dict)
    continuous: bool = False
    week_system: str | None = None
    # For many unrelated series, `modes` are their labels' columns, and `missing` may be "warn".
    is_many: bool = False
    # Whether text such as "<5" is a censoring interval.
    parses_intervals: bool = False
    # Whether earlier data showed that "<5" excludes zero. It is not saved, since the data show it.
    publishes_zeros: bool = False

    def __post_init__(self) -> None:
        if self.week_system is not None:
            validate_choice("week_system", self.week_system, WEEK_SYSTEMS)
        validate_choice(
            "missing", self.missing, ("raise", "skip", *(["warn"] if self.is_many else []))
        )
        validate_bool("consecutive", self.consecutive)
        if self.fill_value is not None:
            validate_integer("fill_value", self.fill_value)


@dataclass
class InputRows:
    """The user's rows before any check. Each array has one row per row of input.

    Wide input has one response per series and a `layout`; long input has one response and
    `keys`, the labels of each mode. `labels` are dates if `dated`, else the frame's own index.
    Their `step` may be known from a larger table.
    """

    responses: dict[str, Array]
    columns: dict[str, Array]
    length: int
    labels: Data = None
    dated: bool = False
    layout: Layout | None = None
    keys: dict[str, pd.Index] = field(default_factory=dict)
    empty_mask: Array | None = None
    step: Frequency | None = None

    def take(self, selection: slice | Array) -> InputRows:
        return replace(
            self,
            responses={name: values[selection] for name, values in self.responses.items()},
            columns={name: values[selection] for name, values in self.columns.items()},
            length=len(np.arange(self.length)[selection]),
            labels=None if self.labels is None else self.labels[selection],
            keys={name: labels[selection] for name, labels in self.keys.items()},
        )


@dataclass(frozen=True)
class Records:
    """`counts` is (periods, series). A column is (periods, 1) if every series shares it."""

    counts: Array | None
    columns: dict[str, Array]
    time: TimeAxis
    layout: Layout

    def __getitem__(self, rows: slice) -> Records:
        return Records(
            None if self.counts is None else self.counts[rows],
            {name: values[rows] for name, values in self.columns.items()},
            replace(self.time, index=self.time.index[rows]),
            self.layout,
        )

    def concatenate(self, other: Records) -> Records:
        columns = {}
        for name, past in self.columns.items():
            appended = other.columns[name]
            if (
                past.dtype == bool
                and appended.dtype.kind in "if"
                and np.isin(appended, (0, 1)).all()
            ):
                appended = appended.astype(bool)
            if (past.dtype.kind in "bif") != (appended.dtype.kind in "bif"):
                past = past.astype(object)
                appended = appended.astype(object)
            width = max(past.shape[1], appended.shape[1])
            columns[name] = np.concatenate(
                [np.broadcast_to(block, (len(block), width)) for block in (past, appended)]
            )
        counts = None
        if self.counts is not None and other.counts is not None:
            counts = np.concatenate([self.counts, other.counts])
        return Records(counts, columns, self.time.append_labels(other.time.index), self.layout)

    def describe_location(self, mask: Array) -> str:
        """Describe the period and series of the first True in `mask`, (periods, 1 or series)."""
        row, series_index = np.unravel_index(mask.argmax(), mask.shape)
        series = f" in series {self.layout.series_names[series_index]}" if mask.shape[1] > 1 else ""
        return self.time.describe_row(int(row)) + series


def get_index_dates(index: pd.Index | None) -> pd.Index | None:
    """Return the dates in a frame's `index`, or None if it only labels rows."""
    if index is None or isinstance(index, pd.MultiIndex) or len(index) == 0:
        return None
    if index.dtype.kind in "iuf" and index.name is None:
        is_years = are_plausible_years(index) and index.is_unique
        if not is_years:
            return None
    try:
        with collect_warnings():
            parse_times(index.dropna(), ParseContext(index.name or "the index"))
    except NotDatesError:
        return None
    return index


def _drop_empty_rows(rows: InputRows, schema: InputSchema, is_continuation: bool) -> InputRows:
    """Drop wholly empty rows at the ends, and anywhere if they have no date."""
    empty_mask = rows.empty_mask
    if empty_mask is None or not empty_mask.any():
        return rows
    if empty_mask.all():
        return rows if is_continuation and schema.missing == "skip" else rows.take(slice(0))
    nonempty_rows = np.flatnonzero(~empty_mask)
    padding_mask = (np.arange(rows.length) < nonempty_rows[0]) | (
        np.arange(rows.length) > nonempty_rows[-1]
    )
    if rows.dated:
        undated_mask = find_missing_labels(rows.labels)
        return rows.take(
            ~(empty_mask & (undated_mask | (padding_mask & (schema.missing == "raise"))))
        )
    if schema.missing == "skip" and not rows.columns:
        return rows
    return rows.take(slice(nonempty_rows[0], nonempty_rows[-1] + 1))


def _build_row_number_axis(labels: pd.Index | None, length: int, schema: InputSchema) -> TimeAxis:
    if isinstance(labels, pd.RangeIndex) and labels.step > 0:
        return TimeAxis.from_row_numbers(labels)
    if labels is not None and labels.dtype.kind in "iu" and length > 1:
        differences = np.diff(labels.to_numpy(dtype=np.int64))
        if differences.min() == differences.max() > 0:
            return TimeAxis.from_row_numbers(
                pd.RangeIndex(labels[0], labels[-1] + 1, differences[0])
            )
        if differences.min() > 0:
            if not schema.consecutive:
                warn(
                    "The row numbers jump after "
                    f"{labels[int((differences > differences.min()).argmax())]}, which suggests "
                    "dropped rows, but the rows are treated as consecutive periods. Pass time= to "
                    "validate them, or consecutive=True to confirm this.",
                    TimeIndexWarning,
                )
            return TimeAxis.from_row_numbers(pd.Index(labels.to_numpy(dtype=np.int64)))
    return TimeAxis.from_row_numbers(pd.RangeIndex(length))


def _assign_periods(
    rows: InputRows, schema: InputSchema, after: TimeAxis | None
) -> tuple[TimeAxis, Array | None]:
    """Return the axis and each row's period; None if the rows are the periods, in order."""
    if after is not None and not (after.dated and rows.dated):
        return replace(after, index=after.generate_future_labels(rows.length)), None
    if not rows.dated:
        return _build_row_number_axis(rows.labels, rows.length, schema), None
    if after is None:
        spacing = SpacingOptions(schema.consecutive, schema.fill_value is not None, rows.step)
        return read_axis(rows.labels, spacing, schema.week_system)
    name = str(get_axis_name(rows.labels) or "time")
    labels = after.parse_labels(rows.labels, name)
    if labels.min() <= after.index[-1]:
        raise InputError(
            f"{name!r} contains {after.format_label(labels.min())}, but the model's data ends at "
            f"{after.describe_row(-1)}. Pass only later periods, or use apply() for other data."
        )
    validate_no_outlying_dates(after.index.append(labels.unique().sort_values()), name, len(after))
    periods, grid = after.locate_after_end(labels, name)
    return replace(after, index=grid), periods


def validate_no_duplicates(
    periods: Array, series_indices: Array | None, time: TimeAxis, layout: Layout
) -> None:
    flat_indices = periods if series_indices is None else periods * layout.size + series_indices
    if (flat_indices[1:] > flat_indices[:-1]).all():
        return
    duplicate_mask = pd.Index(flat_indices).duplicated()
    if duplicate_mask.any():
        row = int(duplicate_mask.argmax())
        series = (
            ""
            if series_indices is None
            else f" for series {layout.series_names[series_indices[row]]}"
        )
        raise InputError(
            f"{time.index.name or 'time'!r} has duplicate rows at "
            f"{time.describe_row(periods[row])}{series}. If they are from different series, name "
            "the columns that identify the series in modes= or by= of auto_fit, or in modes= of "
            "TensorINGARCH. Otherwise aggregate them, for instance with groupby(...).sum()."
            + get_period_hint(time, periods[row])
        )


def scatter_rows(
    values: Array, periods: Array, series_indices: Array | None, shape: tuple[int, int]
) -> Array:
    """Scatter rows to (periods, width). Absent entries are NaN, unless other rows imply them."""
    shape = (shape[0], values.shape[1]) if series_indices is None else shape
    indices = periods if series_indices is None else (periods, series_indices)
    row_values = values if series_indices is None else values[:, 0]
    if series_indices is not None:
        # A column that depends on the period alone, or on the series alone, has no missing values.
        for axis, groups in enumerate((periods, series_indices)):
            compact = np.empty(shape[axis], values.dtype)
            compact[groups] = row_values
            if len(np.unique(groups)) == shape[axis] and (compact[groups] == row_values).all():
                return compact[:, None] if axis == 0 else np.tile(compact, (shape[0], 1))
    if row_values.size == shape[0] * shape[1]:
        result = np.empty(shape, values.dtype)
    else:
        result = np.full(shape, np.nan, float if values.dtype.kind in "bif" else object)
    result[indices] = row_values
    return result


def _find_allowed_missing(counts: Array, schema: InputSchema, ended_mask: Array | None) -> Array:
    return find_periods_outside_spans(counts, ended_mask) & (not schema.continuous)


def _handle_missing_counts(
    records: Records, counts: Array, schema: InputSchema, ended_mask: Array | None
) -> Records:
    """Reject a missing count, unless it may be skipped or lies outside its series' span."""
    if not (missing_mask := np.isnan(counts)).any():
        return records
    layout = records.layout
    if schema.missing == "raise":
        if (
            invalid_mask := missing_mask & ~_find_allowed_missing(counts, schema, ended_mask)
        ).any():
            series = int(invalid_mask.any(axis=0).argmax())
            name = layout.name if schema.modes else layout.series_names[series]
            error_mask = invalid_mask if schema.modes else invalid_mask[:, [series]]
            raise InputError(
                f"{name!r} is missing (NaN) at {records.describe_location(error_mask)}. Pass "
                "missing='skip' to keep the period but exclude it from the likelihood, or impute "
                "the count."
            )
        if (
            partial_mask := missing_mask.any(axis=0) & (True if ended_mask is None else ~ended_mask)
        ).any():
            warn(
                f"The counts of {format_names(np.array(layout.series_names)[partial_mask], 4)} "
                "start late or end early, so the other periods are skipped. Pass missing='skip' "
                "to confirm this, or fill_value=0 if absent rows had no events.",
                TimeIndexWarning,
            )
    columns = {
        name: values
        if name in RESERVED_KEYS
        else impute_absent_rows(impute_outside_spans(values, counts), counts)
        for name, values in records.columns.items()
    }
    return replace(records, columns=columns)


def _fill_absent_rows(
    records: Records,
    present_mask: Array,
    schema: InputSchema,
    labels: pd.Index,
    ended_mask: Array | None,
) -> None:
    if present_mask.all() or records.counts is None:
        return
    absent_mask = np.asarray(~present_mask.any(axis=1, keepdims=True))
    hint = (
        ""
        if schema.week_system
        else get_absent_week_53_hint(labels, records.time, absent_mask[:, 0])
    )
    if hint and (schema.fill_value is not None or schema.missing == "skip"):
        warn(f"A week was added that may not exist. {hint}", TimeIndexWarning)
    if schema.fill_value is not None:
        records.counts[np.broadcast_to(~present_mask, records.counts.shape)] = schema.fill_value
    elif schema.missing == "raise":
        present_mask = present_mask | _find_allowed_missing(records.counts, schema, ended_mask)
        if present_mask.all():
            return
        if absent_mask.any():
            raise InputError(
                f"{records.time.index.name or 'time'!r} has a missing period: there is no row for "
                f"{records.describe_location(absent_mask)}. Pass missing='skip' if the count is "
                "unknown, fill_value=0 if it is zero, or consecutive=True if the rows are "
                "consecutive."
                + (f" {hint}" if hint else get_period_hint(records.time, int(absent_mask.argmax())))
            )
        raise InputError(
            f"{records.layout.name!r} has no row for {records.describe_location(~present_mask)}. "
            "Pass fill_value=0 if absent rows are zeros, or missing='skip' if they are unknown."
        )


def assemble_records(
    rows: InputRows,
    schema: InputSchema,
    layout: Layout | None = None,
    after: TimeAxis | None = None,
    ended_mask: Array | None = None,
) -> Records:
    """Check, sort and complete the rows.

    `layout` and `after` describe earlier data, and `ended_mask` the series that ended in it.
    """
    rows = _drop_empty_rows(rows, schema, after is not None)
    if rows.length == 0:
        raise InputError("There are no counts: the data is empty. Pass at least one row.")
    time, periods = _assign_periods(rows, schema, after)
    name = next(iter(rows.responses))
    layout = layout or rows.layout or build_long_layout(name, rows.keys)
    series_indices = layout.get_series_indices(list(rows.keys.values())) if rows.keys else None
    shape = (len(time), layout.size)
    validate_element_count(shape[0] * shape[1], "The table of counts", "Check time= and modes=.")

    def describe_row(row: int) -> str:
        series = (
            ""
            if series_indices is None
            else f" in series {layout.series_names[series_indices[row]]}"
        )
        return time.describe_row(row if periods is None else periods[row]) + series

    observed = np.empty((rows.length, len(rows.responses)))
    columns = {name: as_covariate(values) for name, values in rows.columns.items()}
    if schema.parses_intervals or CENSORED in columns:
        if layout.modes:
            raise InputError(
                f"censored= requires one series, got {layout.size}. Select one series."
            )
        values = rows.responses[name]
        raw_limits = rows.columns.get(CENSORED)
        observed[:, 0], upper = read_censoring_limits(
            values,
            raw_limits,
            name,
            describe_row,
            schema.parses_intervals,
            schema.publishes_zeros,
        )
        columns[CENSORED] = upper[:, None]
    else:
        for column, (name, values) in enumerate(rows.responses.items()):
            convert = as_reals if schema.continuous else as_counts
            observed[:, column] = convert(values, name, describe_row)
    if periods is None:
        return _handle_missing_counts(
            Records(observed, columns, time, layout), observed, schema, ended_mask
        )
    validate_no_duplicates(periods, series_indices, time, layout)
    counts = np.full(shape, np.nan)
    present = np.zeros((shape[0], 1) if series_indices is None else shape)
    indices = periods if series_indices is None else (periods, series_indices)
    counts[indices] = observed if series_indices is None else observed[:, 0]
    present[indices] = 1
    dtypes = {name: values.dtype for name, values in columns.items() if name not in RESERVED_KEYS}
    columns = {
        name: scatter_rows(values, periods, series_indices, shape)
        for name, values in columns.items()
    }
    trials = rows.columns.get(TRIALS)
    if trials is not None and trials.dtype.kind in "iuf" and (trials == trials[0, 0]).all():
        # Periods that have no row share the trials that all others have.
        columns[TRIALS] = np.full((shape[0], 1), trials[0, 0], float)
    records = Records(counts, columns, time, layout)
    _fill_absent_rows(records, present > 0, schema, rows.labels, ended_mask)
    records = _handle_missing_counts(records, counts, schema, ended_mask)
    for name, dtype in dtypes.items():
        # Once its absent rows are imputed, a column's terms get the names of a balanced panel.
        if dtype.kind in "bi" and not np.isnan(values := records.columns[name]).any():
            records.columns[name] = values.astype(dtype, copy=False)
    return records
