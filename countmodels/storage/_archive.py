"""Plain state to and from a file: a zip of one JSON document and NumPy arrays."""

import datetime
import decimal
import importlib
import io
import json
import lzma
import math
import os
import types
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import compress
from typing import Any, BinaryIO, cast

import numpy as np
import pandas as pd
from dateutil.relativedelta import weekday
from scipy import special

from countmodels._utils._exceptions import InputError, StorageWarning, warn
from countmodels.storage._files import PathLike, open_atomic
from countmodels.storage._trust import SAFE_MODULES, get_safe_attribute

# Plain values, arrays, and lists and mappings of those.
Saved = dict[str, Any]
_MANIFEST = "state.json"
# What zipfile, its decompressors, json and our decoder raise for a damaged or foreign file.
_DECODING_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
_WEEKDAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

# Values stored as text: their type, and how the text is read back.
_TEXT_ENCODED_TYPES: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


def _import_attribute(module: str, name: str) -> Any:
    return reduce(getattr, name.split("."), importlib.import_module(module))


def _get_function_reference(function: Any) -> list[str]:
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", "")
    # SciPy's ufuncs have no __module__.
    is_special = getattr(special, name, None) is function
    module = "scipy.special" if is_special else getattr(function, "__module__", None) or "numpy"
    try:
        is_importable = module != "__main__" and _import_attribute(module, name) is function
    except ImportError, AttributeError:
        is_importable = False
    if not is_importable:
        warn(
            f"The model calls {name or function!r}, which cannot be imported and is not saved. "
            "To load the file, pass it as load(path, namespace={name: function}).",
            StorageWarning,
        )
    return [module, name]


def _get_offset_options(offset: pd.offsets.BaseOffset) -> dict[str, Any]:
    """Return the keywords that rebuild `offset`. Its `calendar` overrides weekmask and holidays."""
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        options["weekmask"] = " ".join(compress(_WEEKDAY_NAMES, calendar.weekmask))
        options["holidays"] = tuple(calendar.holidays)
    return options | ({"normalize": True} if offset.normalize else {})


def _encode(value: Any, arrays: list[Any]) -> Any:
    """Encode `value` for JSON. Anything but a scalar or a list becomes {kind: content}."""

    def encode_items(items: Any) -> list[Any]:
        return [_encode(item, arrays) for item in items]

    if isinstance(value, np.datetime64):
        return {"datetime64": str(value)}
    if isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return encode_items(value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return {"objects": [list(value.shape), encode_items(value.flat)]}
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, Mapping):
        return {"dict": [encode_items(pair) for pair in value.items()]}
    if isinstance(value, tuple | range | set):
        return {"set" if isinstance(value, set) else "tuple": encode_items(value)}
    for kind, (value_type, _) in _TEXT_ENCODED_TYPES.items():
        if isinstance(value, value_type):
            return {kind: str(value)}
    if isinstance(value, pd.Series):
        return {"series": encode_items([value.to_numpy(), value.index.tolist()])}
    if isinstance(value, pd.Index):
        return encode_items(value.tolist())
    if isinstance(value, pd.Period):
        return {"period": encode_items([value.ordinal, value.freq])}
    if isinstance(value, pd.Interval):
        return {"interval": encode_items([value.left, value.right, value.closed])}
    if isinstance(value, pd.offsets.BaseOffset):
        # By class, since pandas renames its frequency codes.
        return {"offset": encode_items([type(value).__name__, value.n, _get_offset_options(value)])}
    if isinstance(value, weekday):
        return {"weekday": [value.weekday, value.n]}
    if isinstance(value, types.ModuleType):
        return {"module": value.__name__}
    if callable(value):
        return {"function": _get_function_reference(value)}
    raise InputError(
        f"Cannot save {value!r}, a {type(value).__name__}. Use only numbers, strings and dates in "
        "labels and formulas."
    )


@dataclass(frozen=True)
class UnresolvedReference:
    """A saved module or function, by its dotted `path`, that cannot or may not be imported."""

    path: str


def _resolve_reference(module: str, name: str | None, trusted: bool) -> Any:
    """Return a module, or its function `name`. An untrusted file imports nothing."""
    if trusted:
        with suppress(ImportError, AttributeError):
            return (
                importlib.import_module(module) if name is None else _import_attribute(module, name)
            )
    elif module in SAFE_MODULES:
        if name is None:
            return SAFE_MODULES[module]
        if isinstance(function := get_safe_attribute(SAFE_MODULES[module], name), np.ufunc):
            return function
    return UnresolvedReference(module if name is None else f"{module}.{name}")


def _build_offset(class_name: str, multiple: int, options: Mapping[str, Any]) -> Any:
    offset_class = getattr(pd.offsets, class_name)
    if not issubclass(offset_class, pd.offsets.BaseOffset):
        raise ValueError(f"{class_name!r} is not a date offset")
    return offset_class(multiple, **options)


def _decode(value: Any, get_array: Callable[[int], Any], trusted: bool) -> Any:
    if isinstance(value, list):
        return [_decode(item, get_array, trusted) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = _decode(content, get_array, trusted)
    if kind == "array":
        return get_array(content)
    if kind in _TEXT_ENCODED_TYPES:
        return _TEXT_ENCODED_TYPES[kind][1](content)
    if kind in ("module", "function"):
        module, name = (content, None) if kind == "module" else content
        return _resolve_reference(module, name, trusted)
    builders: dict[str, Callable[[Any], Any]] = {
        "dict": dict,
        "float": float,
        "weekday": lambda parts: weekday(*parts),
        "tuple": tuple,
        "set": set,
        "datetime64": np.datetime64,
        "objects": lambda parts: np.fromiter(parts[1], object).reshape(parts[0]),
        "series": lambda parts: pd.Series(*parts),
        "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
        "interval": lambda parts: pd.Interval(*parts),
        "offset": lambda parts: _build_offset(*parts),
    }
    return builders[kind](content)


def write_archive(path: PathLike, state: Mapping[str, Any]) -> None:
    arrays: list[Any] = []
    encoded = _encode(state, arrays)
    try:
        _decode(encoded, arrays.__getitem__, False)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The state cannot be deserialized ({error}), so it was not saved. Use only numbers, "
            "strings and dates in labels and formulas."
        ) from None
    manifest = json.dumps(encoded, allow_nan=False)
    with open_atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_MANIFEST, manifest)
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, index: int) -> Any:
    with archive.open(f"{index}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def read_archive(path: PathLike, trusted: bool = False) -> Saved:
    """Return the saved state. Unless the file is `trusted`, it imports no module."""
    if isinstance(path, io.TextIOBase):
        raise InputError(
            "path must be a path or a file that is open for reading bytes, got a text file. Open "
            "it in mode 'rb'."
        )
    with ExitStack() as stack:
        # An error in opening the file is left as it is. A later OSError comes from a bad offset.
        is_path = isinstance(path, str | os.PathLike)
        stream = (
            stack.enter_context(open(cast(str, path), "rb")) if is_path else cast(BinaryIO, path)
        )
        try:
            with zipfile.ZipFile(
                stream if stream.seekable() else io.BytesIO(stream.read())
            ) as file:
                state = _decode(
                    json.loads(file.read(_MANIFEST)), partial(_read_array, file), trusted
                )
            if not (isinstance(state, dict) and isinstance(state.get("format"), int)):
                raise ValueError("it has no format number")
        except _DECODING_ERRORS as error:
            name = repr(str(path)) if is_path else "The file"
            raise InputError(
                f"{name} is damaged, was written by a newer release, or did not come from save() "
                f"({error})."
            ) from None
    return state
