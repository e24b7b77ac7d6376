"""Spline terms that extend beyond the fitted range, and the cross-basis of a distributed lag."""

import ast
import inspect
from collections.abc import Callable, Container
from functools import partial

import numpy as np
import patsy
from scipy.interpolate import CubicSpline

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import validate_element_count, validate_integer

# The name under which a formula's data holds its number of rows per period.
WIDTH_NAME = "_rows_per_period"
_DEFAULT_DF = 4
_MAX_DF = 100
# A lag basis with a larger condition number has its knots equally spaced instead.
_MAX_CONDITION_NUMBER = 1e3


def _as_float_vector(values: Data, term_name: str) -> Array:
    try:
        vector = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The first argument of {term_name}() must be numeric: {error}.") from None
    if vector.ndim == 0 or vector.size != len(vector):
        raise InputError(
            f"The first argument of {term_name}() must be one column, got shape {vector.shape}."
        )
    if not np.isfinite(vector).all():
        raise InputError(
            f"The first argument of {term_name}() must be finite, got "
            f"{vector[~np.isfinite(vector)][0]}. Correct the value or its transformation."
        )
    return vector.ravel()


class _PatsySpline:
    """A spline of patsy's. With `_is_clipped`, it is constant beyond its boundary knots."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._spline = getattr(patsy, name).__patsy_stateful_transform__()

    def memorize_chunk(
        self, x: Data, *args: Data, _is_clipped: bool = False, **options: Data
    ) -> None:
        values = _as_float_vector(x, self._name)
        self._spline.memorize_chunk(values, *args, **options)
        arguments = inspect.signature(self._spline.transform).bind(x, *args, **options).arguments
        lower = arguments.get("lower_bound")
        upper = arguments.get("upper_bound")
        self._bounds = (
            values.min() if lower is None else lower,
            values.max() if upper is None else upper,
        )

    def memorize_finish(self) -> None:
        try:
            self._spline.memorize_finish()
        except ValueError as error:
            raise InputError(f"Cannot build the basis of {self._name}(): {error}") from None

    def transform(self, x: Data, *args: Data, _is_clipped: bool = False, **options: Data) -> Array:
        values = _as_float_vector(x, self._name)
        values = np.clip(values, *self._bounds) if _is_clipped else values
        return np.asarray(self._spline.transform(values, *args, **options))


def evaluate_natural_spline(values: Array, knots: Array) -> Array:
    """Return the cardinal natural cubic splines, (values, knots), which are linear outside."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    clipped = np.clip(values, knots[0], knots[-1])
    return np.asarray(spline(clipped) + (values - clipped)[:, None] * spline(clipped, 1))


def build_lag_basis(max_lag: int, lag_df: int) -> Array:
    """Return natural splines of the lag, (`max_lag` + 1, `lag_df`), that include a constant.

    The interior knots are equally spaced in the log of the lag, as by dlnm's `logknots`.
    """
    if lag_df == 1:
        return np.ones((max_lag + 1, 1))
    lags = np.arange(max_lag + 1.0)
    log_knots = np.linspace(-1, np.log(max_lag), lag_df)[1:-1]
    basis = evaluate_natural_spline(lags, np.r_[0, np.exp(log_knots), max_lag])
    if np.linalg.cond(basis) < _MAX_CONDITION_NUMBER:
        return basis
    return evaluate_natural_spline(lags, np.linspace(0, max_lag, lag_df))


def _select_exposure_knots(values: Array, df: int | None, knots: Data) -> Array:
    """Return the extremes of `values`, around the interior `knots` or `df` - 1 quantiles."""
    distinct_values = np.unique(values)
    if knots is None:
        df = validate_integer("df in crossbasis()", _DEFAULT_DF if df is None else df, 1)
        if df >= min(len(distinct_values), _MAX_DF):
            raise InputError(
                f"df in crossbasis() must be below {_MAX_DF} and below the number of distinct "
                f"values of its covariate, {len(distinct_values)}, got {df}. df=1 is linear."
            )
        probabilities = np.linspace(0, 1, df + 1)
        quantiles = np.quantile(values, probabilities)
        has_ties = (np.diff(quantiles) == 0).any()
        return np.asarray(np.quantile(distinct_values, probabilities) if has_ties else quantiles)
    all_knots = np.r_[distinct_values[0], np.sort(np.array(knots, float), None), values.max()]
    if not (np.diff(all_knots) > 0).all():
        raise InputError(
            f"knots in crossbasis() must be distinct and strictly between {all_knots[0]:g} and "
            f"{all_knots[-1]:g}, the range of its covariate, got {knots!r}."
        )
    if df not in (None, len(all_knots) - 1):
        raise InputError(
            f"knots={knots!r} in crossbasis() imply df={len(all_knots) - 1}, got df={df!r}. "
            "Omit df."
        )
    return np.asarray(all_knots)


class _CrossBasis:
    """The tensor product of natural splines in a covariate and in its lag (Gasparrini 2010).

    The covariate's basis is centred. Its lag's basis varies fastest in the columns.
    """

    def memorize_chunk(
        self,
        x: Data,
        max_lag: int,
        df: int | None = None,
        lag_df: int | None = None,
        *,
        knots: Data = None,
        _width: int,
    ) -> None:
        values = _as_float_vector(x, "crossbasis")
        if max_lag >= len(values) // _width:
            raise InputError(
                f"max_lag in crossbasis() must be below the {len(values) // _width} periods of "
                f"the data, got {max_lag}."
            )
        lag_df = min(_DEFAULT_DF, max_lag + 1) if lag_df is None else lag_df
        if validate_integer("lag_df in crossbasis()", lag_df, 1) > max_lag + 1:
            raise InputError(
                f"lag_df in crossbasis() must be at most max_lag + 1 = {max_lag + 1}, got {lag_df}."
            )
        self._knots = _select_exposure_knots(values, df, knots)
        self._means = evaluate_natural_spline(values, self._knots).mean(axis=0)
        self._lag_basis = build_lag_basis(max_lag, lag_df)

    def memorize_finish(self) -> None:
        """Do nothing, since the data come in one chunk."""

    def transform(self, x: Data, *args: Data, _width: int, **options: Data) -> Array:
        values = _as_float_vector(x, "crossbasis")
        lag_count, lag_df = self._lag_basis.shape
        element_count = len(values) * len(self._knots) * lag_df
        validate_element_count(element_count, "crossbasis()", "Lower df or lag_df.")
        basis = (evaluate_natural_spline(values, self._knots) - self._means)[:, 1:]
        by_period = basis.reshape(len(values) // _width, -1)
        # As in lag(), the first periods repeat row 0 and are outside the likelihood.
        padded = np.pad(by_period, ((lag_count - 1, 0), (0, 0)), mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, lag_count, axis=0)
        return np.asarray(windows @ self._lag_basis[::-1]).reshape(len(values), -1)


SPLINE_TERMS: dict[str, Callable[..., Array]] = {
    name: patsy.stateful_transform(partial(_PatsySpline, name)) for name in ("bs", "cr", "cc")
} | {"crossbasis": patsy.stateful_transform(_CrossBasis)}


def add_spline_options(
    expression: ast.expr, spline_names: Container[str], is_centered: bool
) -> str:
    """Return the code of `expression`, which is modified, with its splines' implicit options.

    With `is_centered`, an outermost cr() or cc() that has no constraints is centred.
    """
    for call in ast.walk(expression):
        if not isinstance(call, ast.Call) or getattr(call.func, "id", "") not in spline_names:
            continue
        name = ast.unparse(call.func)
        is_of_time = any(
            isinstance(node, ast.Call) and getattr(node.func, "id", None) == "trend"
            for node in ast.walk(call)
        )
        has_constraints = len(call.args) > 5 or "constraints" in (k.arg for k in call.keywords)
        if name == "crossbasis":
            call.keywords.append(ast.keyword("_width", ast.Name(WIDTH_NAME)))
        elif name == "bs" or (name == "cr" and is_of_time):
            call.keywords.append(ast.keyword("_is_clipped", ast.Constant(True)))
        if name in ("cr", "cc") and is_centered and call is expression and not has_constraints:
            call.keywords.append(ast.keyword("constraints", ast.Constant("center")))
    return ast.unparse(expression)
