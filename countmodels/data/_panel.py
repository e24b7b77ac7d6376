"""The validated panel that every model is built on."""

import copy
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names, validate_element_count
from countmodels.data._absent_rows import find_carried_entries
from countmodels.data._censoring import Censoring
from countmodels.data._design import ArrayDesign, Design, FormulaDesign
from countmodels.data._formula import Formula, parse_formula
from countmodels.data._future import FutureInputs, get_constant_row, read_future
from countmodels.data._records import (
    CENSORED,
    EXPOSURE,
    OFFSET,
    OFFSET_KEYS,
    RESERVED_KEYS,
    TRIALS,
    InputSchema,
    Records,
    get_option_name,
)
from countmodels.data._values import as_numbers

_FORMULA_OFFSET_KEY = "offset()"
# More trials than this cannot be recovered exactly from their log.
_MAX_TRIALS = 1e12
# The relative change in a past covariate that rounding may explain.
_PAST_CHANGE_TOLERANCE = 1e-9
_CONSTRAINT_DESCRIPTIONS = {
    EXPOSURE: "finite and non-negative",
    TRIALS: "an integer from 0 to 1e12",
}


def offset_to_trials(offset: Array) -> Array:
    return np.rint(np.exp(offset))


@dataclass(frozen=True)
class Covariates:
    """The exogenous inputs of some periods.

    `exog` is (periods, 1 or series, covariates). `offset` is (periods, series), includes the log
    exposure, and is -inf at zero exposure. For a count of successes it is the log of the trials.
    """

    exog: Array
    offset: Array
    index: pd.Index

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: slice) -> Covariates:
        return Covariates(self.exog[rows], self.offset[rows], self.index[rows])

    def repeat_first_period(self, periods: int) -> Covariates:
        """Return the first period, repeated `periods` times."""
        rows = np.zeros(periods, int)
        return Covariates(self.exog[rows], self.offset[rows], self.index[rows])

    def average_periods(self) -> Covariates:
        """Return one period with the mean covariates and offset."""
        finite_mask = np.isfinite(self.offset)
        offset = self.offset.sum(axis=0, where=finite_mask) / np.maximum(finite_mask.sum(axis=0), 1)
        return Covariates(self.exog.mean(axis=0)[None], offset[None], self.index[:1])

    def concatenate(self, future: Covariates) -> Covariates:
        width = max(self.exog.shape[1], future.exog.shape[1])
        exog = [np.broadcast_to(d.exog, (len(d), width, d.exog.shape[2])) for d in (self, future)]
        offset = np.concatenate([self.offset, future.offset])
        return Covariates(np.concatenate(exog), offset, self.index.append(future.index))


def _compute_offset(records: Records, formula_offset: Array | None) -> Array:
    """Return the total offset. An offset() of minus infinity is the log of a zero exposure."""
    total = np.zeros((len(records.time), records.layout.size))
    offset_inputs = {key: records.columns[key] for key in OFFSET_KEYS if key in records.columns}
    for key, raw_values in (
        offset_inputs | ({} if formula_offset is None else {_FORMULA_OFFSET_KEY: formula_offset})
    ).items():
        name = "number of trials" if key == TRIALS else get_option_name(key)
        values = as_numbers(
            raw_values, get_option_name(key), records.time.describe_row, counts=key == TRIALS
        )
        invalid_mask = ~np.isfinite(values) | ((values < 0) & (key in _CONSTRAINT_DESCRIPTIONS))
        if key == TRIALS:
            invalid_mask |= (values > np.floor(values)) | (values > _MAX_TRIALS)
        if key == _FORMULA_OFFSET_KEY:
            invalid_mask &= values != -np.inf
        if records.counts is not None and np.isnan(values).any():
            # A period with no count needs no exposure.
            invalid_mask = invalid_mask & ~(np.isnan(values) & np.isnan(records.counts))
        if invalid_mask.any():
            raise InputError(
                f"The {name} is {np.broadcast_to(values, invalid_mask.shape)[invalid_mask][0]:g} "
                f"at {records.describe_location(invalid_mask)}. It must be "
                f"{_CONSTRAINT_DESCRIPTIONS.get(key, 'finite')}. Correct the value."
            )
        with np.errstate(divide="ignore"):
            total += np.log(values) if key in _CONSTRAINT_DESCRIPTIONS else values
    return total


def _validate_trials(records: Records, design: Design, offset: Array) -> None:
    if OFFSET in records.columns or EXPOSURE in records.columns or design.has_offset:
        raise InputError(
            "trials= cannot be combined with an offset or exposure. Remove the offset or exposure."
        )
    counts = cast(Array, records.counts)
    trials = offset_to_trials(offset)
    if (excess_mask := counts > trials).any():
        raise InputError(
            f"{records.layout.name!r} is {counts[excess_mask][0]:.15g} at "
            f"{records.describe_location(excess_mask)}, more than its "
            f"{trials[excess_mask][0]:.15g} trials. Correct the count or the trials."
        )


def _evaluate_exog(records: Records, design: Design) -> Array:
    exog = design.evaluate(records)
    if exog.size and not np.isfinite(exog).all():
        invalid_mask = ~np.isfinite(exog)
        column = int(invalid_mask.any(axis=(0, 1)).argmax())
        raise InputError(
            f"The covariate {design.names[column]!r} is "
            f"{exog[..., column][invalid_mask[..., column]][0]} at "
            f"{records.describe_location(invalid_mask[..., column])}. Covariates must be finite. "
            "Correct the value; to lag a column, write lag(x, 1)."
        )
    return exog


def _mask_carried_lags(records: Records, design: Design, counts: Array) -> Array:
    """Return `counts`, with NaN where a lag or a lead reads the covariate of an absent row."""
    for name, lags in design.input_lags.items() if isinstance(design, FormulaDesign) else ():
        if any(lags):
            rows, series = find_carried_entries(
                records.columns[name], cast(Array, records.counts)
            ).nonzero()
            counts = counts.copy() if len(rows) else counts
            for lag in lags if len(rows) else ():
                inside_mask = (rows + lag >= 0) & (rows + lag < len(counts))
                counts[rows[inside_mask] + lag, series[inside_mask]] = np.nan
    return counts


class Panel:
    """Counts as (periods, series) with NaN for missing values, and their covariates.

    A censored count is its lower limit. `upper` has every upper limit, or None without censoring.
    """

    def __init__(self, records: Records, design: Design, schema: InputSchema) -> None:
        self.records = records
        self.design = design
        self.schema = schema
        self.time = records.time
        self.layout = records.layout
        self.has_trials = TRIALS in records.columns
        self.is_censored = CENSORED in records.columns
        self.has_offset = design.has_offset or not records.columns.keys().isdisjoint(OFFSET_KEYS)
        self._counts = records.counts
        self._covariates = None
        self.upper: Array | None = None
        self._censoring: Censoring | None = None
        if records.counts is None:
            return
        offset = _compute_offset(records, design.evaluate_offset(records))
        self._covariates = Covariates(_evaluate_exog(records, design), offset, self.time.index)
        if self.has_trials:
            _validate_trials(records, design, offset)
        if EXPOSURE in records.columns or design.has_offset or self.has_trials:
            zero_exposure_mask = offset == -np.inf
            invalid_mask = zero_exposure_mask & (records.counts > 0)
            if invalid_mask.any():
                raise InputError(
                    f"{self.layout.name!r} is positive at "
                    f"{records.describe_location(invalid_mask)}, where the exposure is zero. "
                    "Correct the count or the exposure."
                )
            self._counts = np.where(zero_exposure_mask, np.nan, records.counts)
        self._counts = _mask_carried_lags(
            records, design, design.mask_unknown_lags(records, self.counts)
        )
        if self.is_censored:
            self._censoring = Censoring.from_bounds(self.counts, records.columns[CENSORED])
            self.upper = self._compute_upper_limits()

    def _compute_upper_limits(self) -> Array | None:
        if not self.is_censored:
            return None
        upper = np.minimum(self.records.columns[CENSORED], self.trials)
        censored_mask = upper > self.counts
        return np.where(censored_mask, upper, self.counts) if censored_mask.any() else None

    @property
    def has_data(self) -> bool:
        return self._counts is not None

    def _validate_has_data[T](self, value: T | None) -> T:
        if value is None:
            raise InputError(
                "This operation requires the data, which remove_data() dropped. Refit the model."
            )
        return value

    @property
    def counts(self) -> Array:
        return self._validate_has_data(self._counts)

    @property
    def recorded_counts(self) -> Array:
        """The counts as given, with the zeros at zero exposure."""
        return self._validate_has_data(self.records.counts)

    @property
    def approximate_counts(self) -> Array:
        """The counts, with each censoring interval's midpoint, or its lower limit if unbounded."""
        if self.upper is None:
            return self.counts
        return np.where(self.upper < np.inf, (self.counts + self.upper) / 2, self.counts)

    @property
    def trials(self) -> Array | float:
        return offset_to_trials(self.covariates.offset) if self.has_trials else np.inf

    @property
    def covariates(self) -> Covariates:
        return self._validate_has_data(self._covariates)

    def validate_univariate(self, model: str) -> None:
        if self.layout.modes:
            raise InputError(
                f"{model} takes one series, got {self.layout.size}. Select one series."
            )

    def with_counts(self, counts: Array) -> Panel:
        """Return a copy with simulated `counts`, missing and censored as the real ones are."""
        panel: Panel = copy.copy(self)
        counts = np.where(np.isnan(self.counts), np.nan, counts)
        columns = self.records.columns
        if self._censoring is not None:
            counts, upper = self._censoring.censor_counts(counts)
            columns = columns | {CENSORED: upper}
        panel._counts = counts
        panel.records = replace(self.records, counts=counts, columns=columns)
        panel.upper = panel._compute_upper_limits()
        return panel

    def with_exact_counts(self, counts: Array) -> Panel:
        """Return a copy in which `counts` replace the censoring intervals."""
        panel: Panel = copy.copy(self)
        panel._counts = counts
        panel.upper = None
        panel._censoring = None
        panel.records = replace(self.records, counts=np.fmax(counts, self.recorded_counts))
        return panel

    def slice_periods(self, start: int, stop: int) -> Panel:
        """Return the periods from `start` to `stop`, without re-evaluating their covariates."""
        panel: Panel = copy.copy(self)
        panel.records = self.records[start:stop]
        panel._counts = self.counts[start:stop]
        panel.time = panel.records.time
        panel._covariates = self.covariates[start:stop]
        panel._censoring = self._censoring and self._censoring[start:stop]
        panel.upper = panel._compute_upper_limits()
        return panel

    def with_missing_options(self, missing: str | None, fill_value: int | None) -> Panel:
        """Return a copy with other missing-value options for new data. None keeps an option."""
        panel: Panel = copy.copy(self)
        if missing is not None:
            panel.schema = replace(panel.schema, missing=missing, fill_value=None)
        if fill_value is not None:
            panel.schema = replace(panel.schema, fill_value=fill_value)
        return panel

    def drop_data(self) -> Panel:
        """Keep only what continues into the future: the columns that a formula reads.

        Two rows of another column are enough to show that it never changed.
        """
        retained_names = self.design.inputs if self.design.formula else []
        columns = {
            name: values
            if name in retained_names
            else values[: 0 if get_constant_row(name, self.records.columns) is None else 2].copy()
            for name, values in self.records.columns.items()
        }
        return Panel(replace(self.records, counts=None, columns=columns), self.design, self.schema)

    def validate_past_unchanged(self, exog: Array, rows: int | None = None) -> None:
        """Reject terms such as I(x - x.mean()), whose past changes when rows are added."""
        past = self.covariates.exog if self.has_data else self.design.evaluate(self.records)
        # The last periods lacked their leads.
        past = past[: len(past) - self.design.max_lead][:rows]
        if (exog[: len(past)] == past).all():
            return
        changed_mask = ~np.isclose(exog[: len(past)], past, rtol=_PAST_CHANGE_TOLERANCE).all(
            axis=(0, 1)
        )
        if changed_mask.any():
            raise InputError(
                f"The past values of {self.design.names[int(changed_mask.argmax())]!r} change when "
                "rows are added, so the term cannot be extended to new periods. Use center(), "
                "standardize() or trend(), or compute the column before fitting."
            )

    def build_future_covariates(self, steps: int, future_inputs: FutureInputs) -> Covariates:
        validate_element_count(
            steps * self.layout.size * (1 + len(self.design.names)),
            "The requested horizon",
            "Use fewer steps.",
        )
        future = read_future(self.records, self.design, self.schema, steps, future_inputs)
        design = self.design
        index = future.time.index
        if design.formula is None or not (design.names or design.has_offset):
            return Covariates(_evaluate_exog(future, design), _compute_offset(future, None), index)
        # Past and future are evaluated together, so that lags and trends continue.
        inputs = {name: self.records.columns[name] for name in design.inputs}
        combined_records = replace(self.records, columns=inputs).concatenate(future)
        values = _evaluate_exog(combined_records, design)
        formula_offset = design.evaluate_offset(combined_records)
        self.validate_past_unchanged(values)
        rows = slice(len(self.time), len(self.time) + steps)
        total = _compute_offset(
            future[:steps], None if formula_offset is None else formula_offset[rows]
        )
        return Covariates(values[rows].copy(), total, index[:steps])

    def with_records(self, records: Records, unchanged: int | None = None) -> Panel:
        """Return a panel of `records`. The design must keep its values in the shared rows."""
        panel = Panel(records, self.design, self.schema)
        self.validate_past_unchanged(panel.covariates.exog, unchanged)
        return panel

    def with_formula(self, formula: Formula) -> Panel:
        """Return a panel of these records under `formula`, which reads no other column."""
        design = cast(FormulaDesign, self.design)
        fitted_state = design.namespace, design.declared_categories, design.reference
        return Panel(
            self.records, FormulaDesign(formula, *fitted_state, design.by_calendar), self.schema
        )

    def with_time_term(self, term: str) -> Panel:
        """Return the panel with one more covariate, the formula `term` of the time."""
        design = self.design
        records = self.records
        if isinstance(design, FormulaDesign):
            text = f"{design.formula.text} + {term}".replace("~ 1 + ", "~ ")
            return self.with_formula(parse_formula(text, design.formula.parts))
        term_design = FormulaDesign(
            parse_formula(f"Q({self.layout.name!r}) ~ {term}"), {}, {}, records
        )
        if not design.inputs:
            return Panel(records, term_design, self.schema)
        records = replace(
            records, columns=records.columns | {term: term_design.evaluate(records)[:, 0]}
        )
        return Panel(records, ArrayDesign([*design.inputs, term], design.constant), self.schema)

    def with_columns(self, columns: dict[str, Array]) -> Panel:
        """Return a univariate panel with more covariates, all numeric and with no formula."""
        if not columns:
            return self
        values = dict(zip(self.design.names, self.covariates.exog[:, 0].T, strict=True)) | columns
        reserved_columns = {k: v for k, v in self.records.columns.items() if k in RESERVED_KEYS}
        if self.design.has_offset:
            reserved_columns.pop(OFFSET, None)
            reserved_columns[EXPOSURE] = np.exp(self.covariates.offset)
        records = replace(
            self.records, columns={k: v[:, None] for k, v in values.items()} | reserved_columns
        )
        return Panel(records, ArrayDesign(list(values), None), self.schema)

    def _repeat_past_records(self, steps: int) -> Records:
        """Repeat the past columns and missing values, each of several series over its span."""
        rows = np.arange(steps) % len(self.time)
        source_rows = rows[:, None]
        missing_mask = np.isnan(self.recorded_counts)
        if self.layout.modes:
            observed_mask = ~np.isnan(self.counts)
            start = observed_mask.argmax(axis=0)
            stop = len(observed_mask) - observed_mask[::-1].argmax(axis=0)
            source_rows = start + np.arange(steps)[:, None] % (stop - start)
        columns = {
            name: np.take_along_axis(values, source_rows, 0)
            if values.shape[1] > 1
            else values[rows]
            for name, values in self.records.columns.items()
            if name != CENSORED
        }
        future_missing_mask = np.take_along_axis(missing_mask, source_rows, 0)
        for values in columns.values():
            # A column that the series share may be missing where none of them had a count.
            if values.shape[1] == 1:
                future_missing_mask |= pd.isna(values) & missing_mask[rows]
        time = replace(self.time, index=self.time.generate_future_labels(steps))
        return Records(np.where(future_missing_mask, np.nan, 0), columns, time, self.layout)

    def extend_periods(self, steps: int, future_inputs: FutureInputs) -> Panel:
        """Append `steps` periods of zero counts. Without future columns, the past ones repeat."""
        element_count = steps * (2 * self.layout.size + len(self.design.names))
        validate_element_count(element_count, "The requested horizon", "Use fewer periods.")
        past = replace(self.records, counts=self.recorded_counts)
        if future_inputs.is_empty:
            future = self._repeat_past_records(steps)
        else:
            future = read_future(past, self.design, self.schema, steps, future_inputs)
            future = replace(future, counts=np.zeros((steps, self.layout.size)))
        if self._censoring is not None:
            # Exact zeros would hide a rule such as "<5".
            counts, upper = self._censoring.censor_by_rules(cast(Array, future.counts))
            future = replace(future, counts=counts, columns=future.columns | {CENSORED: upper})
        return self.with_records(past.concatenate(future))

    def get_covariate_indices(self, option: str, selected_names: Data) -> list[int]:
        """Return the indices of columns named directly or by term, ignoring spaces and quotes."""

        def normalize_name(name: object) -> str:
            return "".join(str(name).split()).replace('"', "'")

        names = self.design.names
        columns_by_name = {normalize_name(name): [column] for column, name in enumerate(names)}
        columns_by_name |= {
            normalize_name(term): columns for term, columns in self.design.terms.items()
        }
        indices: set[int] = set()
        for name in [selected_names] if isinstance(selected_names, str) else selected_names:
            if normalize_name(name) not in columns_by_name:
                raise InputError(
                    f"{option} names {name!r}, which is not a covariate. The model has "
                    f"{format_names(self.design.terms) or 'none'}."
                )
            indices.update(columns_by_name[normalize_name(name)])
        return sorted(indices)
