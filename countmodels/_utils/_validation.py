"""Validation of the options that users pass."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TypeGuard

import numpy as np

from countmodels._utils._exceptions import InputError, UnknownOptionError
from countmodels._utils._typing import Lags

MAX_LAG = 100_000
# The maximum number of elements in one table or simulation: 400 MB of float64.
MAX_ELEMENTS = 50_000_000
_MAX_CHUNK_ELEMENTS = 4_000_000


def format_names(names: Iterable[object], max_count: int = 30) -> str:
    quoted = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    suffix = f" and {len(quoted) - max_count} more" if len(quoted) > max_count else ""
    return ", ".join(quoted[:max_count]) + suffix


def validate_choice(option: str, value: object, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise InputError(f"{option}={value!r} is not valid. Choose from {format_names(valid)}.")
    return value


def validate_bool(option: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be True or False, got {value!r}.")
    return bool(value)


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def validate_integer(option: str, value: object, minimum: int = 0) -> int:
    if not is_integer(value) or value < minimum:
        raise InputError(f"{option} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def validate_probability(option: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{option} must be strictly between 0 and 1, got {value!r}.")
    return float(value)


def validate_significance_level(alpha: object, replications: object) -> float:
    """Validate that `alpha` is attainable by a bootstrap with this many `replications`."""
    level = validate_probability("alpha", alpha)
    if (validate_integer("replications", replications, 1) + 1) * level < 1 - 1e-9:
        raise InputError(
            f"alpha={level:g} requires at least {1 / level - 1:.0f} replications, got "
            f"{replications}."
        )
    return level


def parse_lags(option: str, lags: Lags) -> tuple[int, ...]:
    """Return sorted lags. An integer p means lags 1 to p, as in AutoReg; a list names them."""
    if lags is None:
        return ()
    lag_values: Iterable[object]
    if isinstance(lags, Iterable):
        lag_values = lags
    else:
        lag_values = range(1, min(validate_integer(option, lags), MAX_LAG + 1) + 1)
    sorted_lags = tuple(sorted(validate_integer(f"Each of {option}", lag, 1) for lag in lag_values))
    if sorted_lags and sorted_lags[-1] > MAX_LAG:
        max_lag = sorted_lags[-1] if isinstance(lags, Iterable) else lags
        raise InputError(
            f"{option} must be at most {MAX_LAG:,}, got {max_lag:,}. Use shorter lags."
        )
    if len(set(sorted_lags)) < len(sorted_lags):
        raise InputError(f"{option}={lags!r} repeats a lag. List each lag once.")
    return sorted_lags


def validate_element_count(element_count: float, subject: str, hint: str) -> None:
    if element_count > MAX_ELEMENTS:
        raise InputError(
            f"{subject} would have {element_count:,.0f} elements, which exceeds the limit of "
            f"{MAX_ELEMENTS:,}. {hint}"
        )


def iter_chunks(row_count: int, row_size: int) -> Iterator[slice]:
    """Yield slices of rows that each have at most `_MAX_CHUNK_ELEMENTS` elements, or one row."""
    chunk_size = max(_MAX_CHUNK_ELEMENTS // max(row_size, 1), 1)
    return (
        slice(start, min(start + chunk_size, row_count))
        for start in range(0, row_count, chunk_size)
    )


@functools.cache
def get_parameter_names(function: Callable[..., object]) -> tuple[str, ...]:
    """Return the parameter names. `inspect.signature` would resolve lazily imported annotations."""
    code = inspect.unwrap(function).__code__
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return tuple(name for name in names if name not in ("self", "cls"))


def validate_option_names(names: Iterable[str], valid: Collection[str]) -> None:
    for name in names:
        if name not in valid:
            raise UnknownOptionError(f"Unknown option {name!r}. Choose from {format_names(valid)}.")
