"""Interval-censored counts."""

import re
from dataclasses import dataclass

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, RowFormatter
from countmodels.data._values import MAX_COUNT, as_counts, as_numbers, parse_interval

_LESS_THAN_PATTERN = re.compile(r"\s*(<|≤)")


def _parse_text_limits(
    values: Array, name: str, describe_row: RowFormatter, publishes_zeros: bool
) -> tuple[Array, Array]:
    """Return the values with each interval replaced by its lower limit, and the upper limits.

    A label such as "<5" excludes zero if zeros are published as such, and no count from 1 to 4 is.
    """
    lower = values.copy()
    upper = np.full(len(values), np.nan)
    below_mask = np.zeros(len(values), bool)
    for row, value in enumerate(values if values.dtype.kind == "O" else ()):
        if (limits := parse_interval(value)) is not None:
            lower[row], upper[row] = limits
            if limits[0] > limits[1]:
                raise InputError(
                    f"{name!r} contains {value!r} at {describe_row(row)}, an empty censoring "
                    "interval. Write the lower limit first."
                )
            below_mask[row] = bool(_LESS_THAN_PATTERN.match(value)) and limits[1] > 0
    if below_mask.any():
        exact_counts = as_numbers(lower, name, describe_row, counts=True)[np.isnan(upper)]
        has_small_counts = ((exact_counts > 0) & (exact_counts <= upper[below_mask].min())).any()
        if publishes_zeros or ((exact_counts == 0).any() and not has_small_counts):
            lower[below_mask] = 1
    return lower, upper


def _parse_upper_limits(raw_limits: Array, describe_row: RowFormatter) -> Array:
    if raw_limits.dtype.kind == "b" or any(
        isinstance(k, bool | np.bool_) for k in raw_limits[:, 0].tolist()
    ):
        raise InputError(
            "censored= must contain each count's upper limit, got Boolean flags. For "
            "right-censored counts, pass np.where(flag, np.inf, np.nan)."
        )
    values = raw_limits[:, 0]
    if values.dtype.kind == "O":
        is_unbounded = np.array(
            [str(value).strip().lower() in ("inf", "infinity") for value in values]
        )
        values = np.where(is_unbounded, np.inf, values)
    upper = as_numbers(values, "censored", describe_row, counts=True)
    if (invalid_mask := (upper > np.floor(upper)) | ((upper > MAX_COUNT) & (upper < np.inf))).any():
        row = int(invalid_mask.argmax())
        raise InputError(
            f"The upper limit in censored= is {upper[row]:.15g} at {describe_row(row)}. It must be "
            "an integer, inf for no limit, or NaN for an exact count."
        )
    return upper


def read_censoring_limits(
    values: Array,
    raw_limits: Array | None,
    name: str,
    describe_row: RowFormatter,
    reads_text: bool,
    publishes_zeros: bool,
) -> tuple[Array, Array]:
    """Return lower and upper limits (NaN for an exact count). A missing lower limit is zero."""
    upper = np.full(len(values), np.nan)
    if reads_text:
        values, upper = _parse_text_limits(values, name, describe_row, publishes_zeros)
    lower = as_counts(values, name, describe_row)
    if raw_limits is not None:
        explicit_upper = _parse_upper_limits(raw_limits, describe_row)
        upper = np.where(np.isnan(explicit_upper), upper, explicit_upper)
    lower[np.isnan(lower) & np.isfinite(upper)] = 0
    if (reversed_mask := upper < lower).any():
        row = int(reversed_mask.argmax())
        raise InputError(
            f"{name!r} is {lower[row]:.15g} at {describe_row(row)}, above its upper limit of "
            f"{upper[row]:.15g}. The count is the lower limit of its interval, and must not exceed "
            "censored=. Correct one of them."
        )
    return lower, np.where(upper > lower, upper, np.nan)


@dataclass(frozen=True)
class Censoring:
    """The censoring mechanism inferred from a series, for censoring its replicates.

    An interval that contains no exact count, such as "<5", is one of the `rules` and applies in
    every period. Any other applies only in its own period. Arrays are (periods, 1), and `upper` is
    NaN for an exact count.
    """

    lower: Array
    upper: Array
    rules: Array

    @classmethod
    def from_bounds(cls, lower: Array, upper: Array) -> Censoring:
        censored_mask = upper > lower
        intervals = np.unique(np.column_stack([lower[censored_mask], upper[censored_mask]]), axis=0)
        exact_counts = np.sort(lower[~censored_mask & ~np.isnan(lower)])
        contained_counts = exact_counts.searchsorted(
            intervals[:, 1], "right"
        ) - exact_counts.searchsorted(intervals[:, 0])
        return cls(lower, upper, intervals[contained_counts == 0])

    def __getitem__(self, rows: slice) -> Censoring:
        return Censoring(self.lower[rows], self.upper[rows], self.rules)

    def censor_by_rules(self, counts: Array) -> tuple[Array, Array]:
        """Return the limits that `rules` give for `counts`, in any period."""
        lower = counts.copy()
        upper = np.full(counts.shape, np.nan)
        for low, high in self.rules:
            interval_mask = (counts >= low) & (counts <= high)
            lower[interval_mask] = low
            upper[interval_mask] = high
        return lower, upper

    def censor_counts(self, counts: Array) -> tuple[Array, Array]:
        """Return the limits for one count per period, from `rules` and each period's interval."""
        lower, upper = self.censor_by_rules(counts)
        interval_mask = (counts >= self.lower) & (counts <= self.upper)
        return np.where(interval_mask, self.lower, lower), np.where(
            interval_mask, self.upper, upper
        )
