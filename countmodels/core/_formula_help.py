"""The model-specific signature and docstring of each `from_formula`, for `help()`."""

import inspect
import re
from annotationlib import Format
from collections.abc import Callable
from types import FunctionType

from countmodels.data._options import DATA_OPTION_DOCS

# A parameter's line, with the indented lines that describe it.
_ENTRY_PATTERN = re.compile(r"^(\S[^:\n]*)(?: : .*)?\n(?:    .*\n)*", re.M)
_PARAMETERS_PATTERN = re.compile(r"(?<=^Parameters\n----------\n)(?:.+\n)+", re.M)
# The formula and its data replace these parameters.
_ARRAY_PARAMETERS = ("endog", "exog")


def _get_parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return the parameters without evaluating annotations, which may name the decorated class."""
    return list(inspect.signature(function, annotation_format=Format.STRING).parameters.values())


def _build_signature(base_function: FunctionType, model: type) -> inspect.Signature:
    common_parameters = _get_parameters(base_function)[:-1]
    model_parameters = [
        option.replace(kind=option.KEYWORD_ONLY)
        for option in _get_parameters(model)
        if option.name not in _ARRAY_PARAMETERS
    ]
    parameters = [*common_parameters[:-1], *model_parameters, common_parameters[-1]]
    return inspect.Signature(
        [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    )


def _build_docstring(base_function: FunctionType, model: type) -> str:
    base_doc, model_doc = (
        inspect.cleandoc(source.__doc__ or "") + "\n" for source in (base_function, model)
    )
    matches = _PARAMETERS_PATTERN.search(base_doc), _PARAMETERS_PATTERN.search(model_doc)
    if not (matches[0] and matches[1]):
        return base_doc
    *leading_entries, eval_env_entry, _ = (
        entry[0] for entry in _ENTRY_PATTERN.finditer(matches[0][0])
    )
    options = [
        entry[0]
        for entry in _ENTRY_PATTERN.finditer(matches[1][0])
        if entry[1] not in _ARRAY_PARAMETERS
    ]
    return (
        model_doc[: matches[1].start()]
        + "".join([*leading_entries, *options, eval_env_entry])
        + f"\nReturns\n-------\n{model.__name__}\n    The model. Its `fit` gives the results.\n"
        + model_doc[matches[1].end() :]
    )


def _complete_docstring(model: type) -> str:
    """Return `model`'s docstring with the shared entry for each data option that it omits."""
    doc = inspect.cleandoc(model.__doc__ or "") + "\n"
    section = _PARAMETERS_PATTERN.search(doc)
    if section is None:
        return doc
    entries = {
        name: entry[0]
        for entry in _ENTRY_PATTERN.finditer(DATA_OPTION_DOCS + section[0])
        for name in entry[1].split(", ")
    }
    ordered_entries = dict.fromkeys(
        entries.get(option.name, "") for option in _get_parameters(model)
    )
    return doc[: section.start()] + "".join(ordered_entries) + doc[section.end() :]


def with_formula_help[ClassT: type](model: ClassT) -> ClassT:
    """Complete `model`'s docstring, and give it a copy of `from_formula` with its own options.

    A wrapper in place of the copy would add a frame to `eval_env`.
    """
    model.__doc__ = _complete_docstring(model)
    base_function = inspect.getattr_static(model, "from_formula").__func__
    function_copy = FunctionType(
        base_function.__code__, base_function.__globals__, closure=base_function.__closure__
    )
    function_copy.__defaults__ = base_function.__defaults__
    function_copy.__kwdefaults__ = base_function.__kwdefaults__
    function_copy.__annotate__ = base_function.__annotate__
    function_copy.__module__ = model.__module__
    function_copy.__qualname__ = f"{model.__name__}.from_formula"
    function_copy.__doc__ = _build_docstring(base_function, model)
    signature = _build_signature(base_function, model)
    function_copy.__signature__ = signature  # type: ignore[attr-defined]
    model.from_formula = classmethod(function_copy)  # type: ignore[attr-defined]
    return model
