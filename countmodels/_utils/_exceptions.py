"""The package's errors and warnings."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from statsmodels.tools import sm_exceptions

# `cached_property` puts frames of functools between ours. A prefix must be shorter than a path.
_INTERNAL_PATH_PREFIXES = (str(Path(__file__).parents[1]) + os.sep, functools.__file__[:-1])


class InputError(ValueError):
    """The data or an option cannot be used. The message gives the correction.

    It is a ValueError. The call that raises it changes nothing.

    Examples
    --------
    >>> try:
    ...     cm.INGARCH([3, -1, 4])
    ... except cm.InputError as error:
    ...     print(error)
    'y' is -1 at row 1, but counts must be integers from 0 to 2**53. Correct the value,
    or set it to NaN and pass missing='skip'. For rates, model the counts and pass
    exposure=.
    """


class UnknownOptionError(InputError, TypeError):
    """A misspelt keyword. It is also the TypeError that Python itself would raise."""


class CountModelsWarning(sm_exceptions.ModelWarning):
    """The base of every warning from countmodels.

    Each message gives a correction. Those about a fit are repeated in its summary.
    """


class ConvergenceWarning(CountModelsWarning, sm_exceptions.ConvergenceWarning):
    """The optimiser stopped before it reached a maximum.

    Do not report the estimates. Try fewer lags, `start_params`, or a larger `maxiter`.
    """


class NonStationaryWarning(CountModelsWarning):
    """The estimates are outside the stationary region, or on its boundary.

    Long-run moments are then undefined. Look for a trend or a step that the formula lacks.
    """


class SeparationWarning(CountModelsWarning):
    """The likelihood increases monotonically as a coefficient tends to infinity.

    A term selects only zeros, or only ones. Its sign is identified, but not its magnitude.
    """


class BoundaryWarning(CountModelsWarning):
    """An estimate is on the boundary of the parameter space.

    Its standard error and p-value may mislead. Try the more general model that the message names.
    """


class InvalidLawWarning(CountModelsWarning):
    """The estimates do not define a probability distribution, so they cannot be simulated.

    The means are valid. For intervals and tests, fit by maximum likelihood within valid bounds.
    """


class CovarianceWarning(CountModelsWarning):
    """Some standard errors are undefined or unreliable.

    It is issued when the standard errors are first used. The summary lists those affected.
    """


class SpecificationWarning(CountModelsWarning):
    """The model appears to be misspecified, so its inference and forecasts may mislead.

    The usual cause is a Poisson family for overdispersed counts. Try ``family="negbin"``.
    """


class IdentificationWarning(CountModelsWarning):
    """A lag is weakly identified, so its estimate and the other standard errors are unreliable.

    Drop the lag, or the other term that the message names.
    """


class SmallSampleWarning(CountModelsWarning):
    """The series is too short for a method to keep its nominal size or coverage.

    Use fewer parameters, or more data.
    """


class ForecastWarning(CountModelsWarning):
    """A forecast lies far above every count in the sample.

    Check the future covariates, and any trend that is extrapolated.
    """


class SimulationWarning(CountModelsWarning):
    """A value comes from a simulation whose tail is too heavy for it to be precise.

    Under ``link="multiplicative"`` such values are exact.
    """


class ResamplingWarning(CountModelsWarning):
    """Some bootstrap replicates failed and were excluded.

    The outcome's `failures` counts them. If they are many, simplify the model.
    """


class TimeIndexWarning(CountModelsWarning):
    """The rows may not be consecutive periods.

    Name the dates with `time`, and say what absent ones mean with `missing` or `fill_value`.
    """


class WorkflowWarning(CountModelsWarning):
    """Among many fits, some failed or gave warnings, or their samples had to be trimmed.

    The outcome's `failures` lists those that failed, and why.
    """


class TiesWarning(CountModelsWarning):
    """A series repeats its values too often for methods that assume continuous data.

    For counts, use the copulas of `TensorINGARCH`.
    """


class StorageWarning(CountModelsWarning):
    """A saved file refers to functions that the loading program must supply.

    Pass the functions that the message names to `load`, as its `namespace`.
    """


_COLLECTED_WARNINGS: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather our warnings as text. Unlike `warnings.catch_warnings`, this is safe in threads."""
    messages: list[str] = []
    token = _COLLECTED_WARNINGS.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED_WARNINGS.reset(token)


def format_error(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that is attributed to the first caller outside the package."""
    if (messages := _COLLECTED_WARNINGS.get()) is not None:
        messages.append(f"{category.__name__}: {message}")
        return
    warnings.warn(message, category, skip_file_prefixes=_INTERNAL_PATH_PREFIXES)
