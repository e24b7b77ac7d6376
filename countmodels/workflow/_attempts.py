"""Tasks that may fail or warn individually, without stopping the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from countmodels._utils._exceptions import (
    InputError,
    WorkflowWarning,
    collect_warnings,
    format_error,
    warn,
)
from countmodels._utils._typing import Options
from countmodels._utils._validation import get_parameter_names, validate_option_names
from countmodels.core._base_model import ProcessModel
from countmodels.core._count_model import CountModel
from countmodels.core._specification import Specification, get_specification
from countmodels.process._protocols import CountProcess


@dataclass(frozen=True)
class Attempt[T]:
    """The result of one task. `value` is None if there is an `error`."""

    value: T
    error: str | None
    warnings: str


def run_attempt[T](function: Callable[..., T], *arguments: object) -> Attempt[T]:
    with collect_warnings() as messages:
        try:
            return Attempt(function(*arguments), None, " ".join(dict.fromkeys(messages)))
        except Exception as error:
            return Attempt(cast(T, None), format_error(error), " ".join(messages))


def report_attempts(
    attempts: Sequence[Attempt[object]], noun: str, warnings_in: str | None = None
) -> None:
    """Warn once of the failure count, and of the warning count if `warnings_in` names a table."""
    errors = [outcome.error for outcome in attempts if outcome.error is not None]
    if errors and len(errors) == len(attempts):
        raise InputError(f"All {len(errors):,} {noun} failed. First error: {errors[0]}")
    warning_messages = [
        outcome.warnings for outcome in attempts if outcome.warnings and warnings_in
    ]
    for messages, verb, table in (
        (errors, "failed", "failures"),
        (warning_messages, "gave warnings", warnings_in),
    ):
        if messages:
            count_text = f"{len(messages):,} of {len(attempts):,} {noun}"
            warn(f"{count_text} {verb}; see .{table}. The first: {messages[0]}", WorkflowWarning)


def get_count_specification(model: object, function: str) -> Specification[CountProcess]:
    if not isinstance(model, CountModel):
        raise InputError(
            f"{function} requires a count model, such as cmf.ingarch(...) before fit(), got "
            f"{type(model).__name__}. For results, pass results.model."
        )
    return cast(Specification[CountProcess], get_specification(model))


def validate_fit_options(
    model_class: type[ProcessModel[object]], options: Mapping[str, object] | None
) -> Options:
    validate_option_names(options or {}, get_parameter_names(model_class.fit))
    return dict(options or {})
