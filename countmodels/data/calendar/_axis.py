"""The time axis: one label per period, and the rule that continues the labels."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import format_names, is_integer
from countmodels.data.calendar._clock import DAY, to_local_microseconds
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._frequency import Frequency, find_cycle, generate_labels
from countmodels.data.calendar._labels import describe, parse_times
from countmodels.data.calendar._weeks import get_week_numbers
from countmodels.data.calendar._working import WorkingWeek, build_business_week, find_working_week

MAX_PERIODS_AWAY = 1_000_000
# A date is taken as mistyped if it is more sample lengths, and more periods, ahead than these.
_MAX_HORIZON_RATIO = 10
_MIN_HORIZON_LIMIT = 1000
_INITIAL_LABEL_COUNT = 16
# The numbers of future periods from which the open periods and the period length are inferred.
_WORKING_WEEK_SAMPLE_SIZE = 400
_PERIOD_LENGTH_SAMPLE_SIZE = 7


@dataclass(frozen=True)
class TimeAxis:
    """The period labels and their frequency.

    `dated` is False when the labels only number the rows. `regular` is False under
    ``consecutive=True``; `step` is then the modal spacing. Time that was given as ordered
    `categories` is labelled by its category codes.
    """

    index: pd.Index
    step: Frequency = 1
    dated: bool = True
    regular: bool = True
    week_system: str | None = None
    categories: tuple[Label, ...] = ()
    # The month or week in which the user's column of years changes.
    year_start: int = 1

    @classmethod
    def from_row_numbers(cls, index: pd.Index) -> TimeAxis:
        return cls(index, index.step if isinstance(index, pd.RangeIndex) else 1, dated=False)

    def __len__(self) -> int:
        return len(self.index)

    def describe_row(self, row: int) -> str:
        return self.format_label(self.index[row])

    def format_label(self, label: Data) -> str:
        if self.categories and 0 <= label < len(self.categories):
            return str(self.categories[label])
        if self.week_system and isinstance(label, pd.Period):
            years, weeks = get_week_numbers(pd.Index([label]), self.week_system)
            return f"{years[0]}-W{weeks[0]:02d}" if label.freqstr[0] == "W" else str(label)
        return describe(label) if self.dated else f"row {label}"

    def generate_future_labels(self, steps: int) -> pd.Index:
        try:
            if (cycle := self._day_cycle) is not None:
                days = np.resize(cycle, steps).cumsum().astype("timedelta64[D]")
                return (self.index[-1] + pd.TimedeltaIndex(days)).rename(self.index.name)
            return generate_labels(self.index[-1], self.step, steps + 1, self.index.name)[1:]
        except ValueError, OverflowError:
            raise InputError(
                f"{steps:,} periods after {self.describe_row(-1)} exceeds the last date that "
                "pandas can represent. Use fewer steps."
            ) from None

    @cached_property
    def _day_cycle(self) -> Array | None:
        """The lengths in days of the next periods, if they repeat as in a 4-4-5 retail calendar."""
        is_in_days = isinstance(self.step, offsets.Day) and isinstance(self.index, pd.DatetimeIndex)
        if self.regular or not is_in_days or self.index.tz is not None:
            return None
        return find_cycle(np.diff(to_local_microseconds(self.index)) // DAY)

    @property
    def cycle_length(self) -> int | None:
        """The number of periods after which unequal period lengths repeat, if they do."""
        return None if self._day_cycle is None else len(self._day_cycle)

    def count_steps_to(self, when: Data) -> int:
        """Return the number of periods from the end to the date `when`, which must be plausible."""
        steps = self.resolve_row(when) + 1 - len(self)
        if steps > max(_MAX_HORIZON_RATIO * len(self), _MIN_HORIZON_LIMIT):
            raise InputError(
                f"{when} is {steps:,} periods after the data, which end at "
                f"{self.describe_row(-1)}. Correct that date, or pass steps={steps}."
            )
        return steps

    def has_same_start(self, other: TimeAxis) -> bool:
        is_compatible = (
            self.index.dtype == other.index.dtype and self.categories == other.categories
        )
        return bool(is_compatible and self.index[0] == other.index[0])

    def append_labels(self, labels: pd.Index) -> TimeAxis:
        return replace(self, index=self.index.append(labels).rename(self.index.name))

    def parse_labels(self, labels: Data, name: str) -> pd.Index:
        """Parse `labels` as labels of this axis."""
        if not self.categories:
            return parse_times(
                labels, ParseContext(name, self.index, self.week_system, self.year_start)
            )
        labels = pd.Index(labels)
        categories = list(self.categories)
        extended_categories = list(getattr(labels, "categories", []))
        categories = (
            extended_categories
            if extended_categories[: len(categories)] == categories
            else categories
        )
        indices = pd.Index(categories, dtype=object).get_indexer(labels.astype(object))
        if (indices < 0).any():
            raise InputError(
                f"{name!r} contains {format_names(labels[indices < 0][:1])}, which is not among "
                "the ordered categories of time. Append it to the categories."
            )
        return pd.Index(indices, dtype=np.int64)

    def _generate_labels_to(self, label: Data, direction: int) -> pd.Index:
        """Return labels from one end of the axis outwards, at least as far as `label`."""
        end = self.index[-1 if direction > 0 else 0]
        count = _INITIAL_LABEL_COUNT
        while count <= 2 * MAX_PERIODS_AWAY:
            try:
                labels = generate_labels(end, self.step, count, self.index.name, direction)
            except ValueError, OverflowError:
                break
            if labels[-1] >= label if direction > 0 else labels[-1] <= label:
                return labels
            count *= 2
        raise InputError(
            f"{describe(label)} is too far from the data: it must be within {MAX_PERIODS_AWAY:,} "
            "periods. Check that date."
        )

    def _parse_label(self, when: Data) -> Data:
        if not isinstance(when, Hashable):
            raise InputError(
                f"Expected a date or a number of periods, got {type(when).__name__}. Pass future "
                "values as exog=, or as a frame."
            )
        if self.categories and is_integer(when):
            return when
        if self.index.dtype.kind != "i" and re.fullmatch(r"[12]\d{3}", str(when)):
            when = f"{when}-01-01"
        elif isinstance(when, str) and re.fullmatch(r"\d{4}[-/](0?[1-9]|1[0-2])", when.strip()):
            if self.week_system:
                raise InputError(
                    f"{when!r} could be a week or a month. Write it as 2020-W03 or 2020-03-01."
                )
            when = re.sub("[-/]", "M", when) if self.index.dtype.kind != "i" else when
        return self.parse_labels([when], "the date")[0]

    def find_position(self, when: Data) -> int:
        """Return the row of the first period at or after `when`; it may lie beyond either end."""
        label = self._parse_label(when)
        if label > self.index[-1]:
            return len(self) - 1 + int((self._generate_labels_to(label, 1) < label).sum())
        if label < self.index[0]:
            return 1 - int((self._generate_labels_to(label, -1) >= label).sum())
        return int((self.index < label).sum())

    def resolve_row(self, when: Data) -> int:
        """Return the row of `when`. An integer is a position, unless it can only be a year."""
        if not is_integer(when):
            return self.find_position(when)
        if self.dated and self.index.dtype.kind == "i" and when >= self.index[0] > len(self):
            return self.find_position(when)
        return int(when) + (len(self) if when < 0 else 0)

    def locate_after_end(self, labels: pd.Index, name: str) -> tuple[Array, pd.Index]:
        """Return the rows of `labels`, counted from the axis' end, and the periods spanned."""
        if self.regular:
            grid = self._generate_labels_to(labels.max(), 1)[1:]
            grid = grid[grid <= labels.max()]
        else:
            grid = labels.unique().sort_values()
        rows = grid.get_indexer(labels)
        if (rows < 0).any():
            raise InputError(
                f"{name!r} contains {self.format_label(labels[int(rows.argmin())])}, which is not "
                "on the model's calendar: the next period is "
                f"{self.format_label(self.generate_future_labels(1)[0])}. Correct the date."
            )
        return rows, grid

    @property
    def has_dates(self) -> bool:
        return isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex)

    @cached_property
    def working_week(self) -> WorkingWeek | None:
        """The pattern of open periods, if any, including pandas' business days and hours."""
        if isinstance(self.step, WorkingWeek):
            return self.step
        if not isinstance(self.step, offsets.BusinessDay | offsets.BusinessHour) or self.step.n > 1:
            return None
        if type(self.step) is offsets.BusinessDay:
            return build_business_week(int(to_local_microseconds(self.index[:1])[0] % DAY))
        return find_working_week(
            to_local_microseconds(self.generate_future_labels(_WORKING_WEEK_SAMPLE_SIZE)),
            allow_exceptions=True,
        )

    @cached_property
    def weekdays(self) -> Array:
        """ISO weekdays, from 1 for Monday. 1970 began on a Thursday."""
        return (to_local_microseconds(self.index) // DAY + 3) % 7 + 1

    @cached_property
    def period_days(self) -> float | None:
        """The usual length of a period, if the labels are dates."""
        if not self.has_dates:
            return None
        if isinstance(self.step, WorkingWeek):
            return self.step.spacing / DAY
        if isinstance(self.step, offsets.Day) and isinstance(self.index, pd.DatetimeIndex):
            return float(self.step.n)
        return float(
            np.median(
                np.diff(
                    to_local_microseconds(
                        self.index[-1:].append(
                            self.generate_future_labels(_PERIOD_LENGTH_SAMPLE_SIZE)
                        )
                    )
                )
            )
            / DAY
        )
