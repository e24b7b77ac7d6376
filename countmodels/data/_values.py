"""Conversion of single columns of any dtype to counts or covariates."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, RowFormatter

MAX_COUNT = 2.0**53

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_THOUSANDS_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_ONE_LIMIT = re.compile(r"(<=?|≤|>=?|≥)\s*(\d+)|(\d+)\s*\+")
_TWO_LIMITS = re.compile(r"(\d+)\s*(?:-|\u2013|to)\s*(\d+)")
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,\s']*\d[\d.,]*\s*%?")


def as_array(raw: Data) -> Array:
    """Return a NumPy array: float where numbers are missing, object for text and categories."""
    if isinstance(raw, pd.Series | pd.Index) and not isinstance(raw.dtype, np.dtype):
        if isinstance(raw.dtype, pd.DatetimeTZDtype):
            return pd.DatetimeIndex(raw).tz_localize(None).to_numpy()
        if pd.api.types.is_numeric_dtype(raw.dtype) or raw.dtype.kind == "b":
            kind = raw.dtype.kind
            exact_dtype = {"b": bool, "i": np.int64, "u": np.int64}.get(kind)
            if exact_dtype is not None and not raw.hasnans:
                return raw.to_numpy(dtype=exact_dtype)
            return raw.to_numpy(dtype=float, na_value=np.nan)
        return raw.to_numpy(dtype=object)
    if isinstance(raw, np.ma.MaskedArray):
        return np.ma.filled(raw.astype(float), np.nan)
    try:
        values = np.asarray(raw)
    except ValueError:
        raise InputError(
            "The rows differ in length. Every period must have the same shape."
        ) from None
    return np.asarray(raw, dtype=object) if values.dtype.kind in "US" else values


def is_missing(values: Array) -> Array:
    if values.dtype.kind != "O":
        return pd.isna(values)
    spaces = [isinstance(value, str) and not value.strip() for value in values.flat]
    return pd.isna(values) | np.array(spaces, dtype=bool).reshape(values.shape)


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def parse_interval(value: object) -> tuple[float, float] | None:
    """Return the minimum and maximum count that text such as "<5", "10+" or "1-4" allows."""
    text = value.strip() if isinstance(value, str) else ""
    if match := _TWO_LIMITS.fullmatch(text):
        return float(match[1]), float(match[2])
    if not (match := _ONE_LIMIT.fullmatch(text)):
        return None
    limit = float(match[2] or match[3])
    if match[1] in ("<", "<=", "≤"):
        return 0, limit - (match[1] == "<")
    return limit + (match[1] == ">"), np.inf


def as_numbers(
    values: Array, name: str, describe_row: RowFormatter, *, counts: bool = False
) -> Array:
    """Return a float copy. Missing values become NaN; other text must be a plain number."""
    if values.dtype.kind in "biuf":
        return values.astype(float)
    result = np.full(values.shape, np.nan)
    for index in zip(*np.nonzero(~is_missing(values)), strict=True):
        value = values[index]
        text = value.strip() if isinstance(value, str) else ""
        # As a count, "1.000" may be one or a thousand.
        is_plain_number = _NUMBER.fullmatch(text) and not (
            counts and _THOUSANDS_GROUPED.fullmatch(text)
        )
        if not (is_plain_number or (values.dtype.kind == "O" and _is_real(value))):
            hint = "Remove separators and symbols, or use NaN if the value is unknown."
            if counts and parse_interval(value):
                hint += (
                    " A univariate model, such as INGARCH, parses it as an interval with "
                    "censored=True."
                )
            raise InputError(
                f"{name!r} contains {value!r} at {describe_row(index[0])}, which is not a plain "
                "number. " + hint
            )
        result[index] = float(value)
    return result


def as_counts(values: Array, name: str, describe_row: RowFormatter) -> Array:
    counts = as_numbers(values, name, describe_row, counts=True)
    invalid_mask = (counts < 0) | (counts > MAX_COUNT) | (counts > np.floor(counts))
    if invalid_mask.any():
        row = int(invalid_mask.argmax())
        raise InputError(
            f"{name!r} is {counts[row]:.15g} at {describe_row(row)}, but counts must be integers "
            "from 0 to 2**53. Correct the value, or set it to NaN and pass missing='skip'. For "
            "rates, model the counts and pass exposure=."
        )
    return counts


def as_reals(values: Array, name: str, describe_row: RowFormatter) -> Array:
    reals = as_numbers(values, name, describe_row)
    if np.isinf(reals).any():
        raise InputError(
            f"{name!r} is infinite at {describe_row(int(np.isinf(reals).argmax()))}. Correct the "
            "value, or set it to NaN and pass missing='skip'."
        )
    return reals


def as_covariate(values: Array) -> Array:
    """Return a copy as bool, int64, float64, dates or objects, so that formulas cannot overflow."""
    kind = values.dtype.kind
    if kind in "iu":
        return values.astype(np.int64)
    if kind != "O":
        return values.astype(float) if kind == "f" else values.copy()
    missing_mask = is_missing(values)
    observed_values = values[~missing_mask]
    if not all(_is_real(value) for value in observed_values):
        return np.where(missing_mask, np.array(None), values)
    if not missing_mask.any():
        inferred_array = np.array(values.tolist())
        if inferred_array.dtype.kind in "bi":
            return inferred_array
    return np.where(missing_mask, np.nan, values).astype(float)


def validate_not_numeric_text(values: Array, name: str, describe_row: RowFormatter) -> None:
    """Reject numbers that a decimal comma or a stray word would turn into dummy variables."""
    levels = [str(level).strip() for level in pd.unique(values.ravel())]
    numeric_count = sum(bool(_NUMBER_LIKE.fullmatch(level)) for level in levels)
    if 2 * numeric_count <= len(levels) or all(level.isdigit() for level in levels):
        return
    texts = [str(value).strip() for value in values.flat]
    invalid_index = next((i for i, text in enumerate(texts) if not _NUMBER.fullmatch(text)), 0)
    raise InputError(
        f"{name!r} is text that looks like numbers: {values.flat[invalid_index]!r} at "
        f"{describe_row(invalid_index // values.shape[1])}. Convert it to numbers, or write "
        f"C({name}) to treat it as categories."
    )


def validate_distinct_levels(levels: Iterable[object], name: str) -> None:
    level_by_key: dict[str, object] = {}
    for level in levels:
        key = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
        first_level = level_by_key.setdefault(key, level)
        if first_level is not level:
            raise InputError(
                f"{name!r} has the levels {first_level!r} and {level!r}, which differ only in "
                "case, type, spaces or encoding. Clean the labels, and aggregate duplicates."
            )
