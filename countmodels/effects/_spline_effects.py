"""One effect for each spline or cross-basis, whose single columns have no interpretation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data._design import Design, FormulaDesign
from countmodels.data._variable_terms import SplineFactor, evaluate_spline, list_spline_factors
from countmodels.process._estimates import Estimates
from countmodels.process._protocols import CountProcess

_RELATIVE_STEP = 1e-6
# A mean derivative is taken over at most about this many rows.
_MAX_ROWS = 200_000


@runtime_checkable
class HasContrastDF(Protocol):
    """Estimates whose degrees of freedom depend on the contrasts, (rows, parameters)."""

    def compute_df(self, contrasts: Array) -> float: ...


class ColumnEffect(NamedTuple):
    """A unit increase moves the design's `columns` by `weights`. It is measured over `increment`.

    A column that is not part of a spline has no `variable`, and a weight of 1.
    """

    name: str
    columns: list[int]
    weights: list[float]
    variable: str | None = None
    increment: float = 1.0


def get_param_indices(process: CountProcess, effect: ColumnEffect) -> list[int]:
    return [index for column in effect.columns for index in process.get_covariate_indices(column)]


def differentiate_basis(
    evaluate: Callable[[Array], Array], values: Array, is_proportional: bool = False
) -> Array:
    """Return the derivative of `evaluate(values)` in a shift of all the `values`, or of their logs.

    At a boundary beyond which a basis is constant, it is the derivative from inside.
    """
    step = _RELATIVE_STEP * (1 if is_proportional else float(np.ptp(values)) or 1)
    shift = step * values if is_proportional else step
    # A transformation such as a square root may be undefined below the smallest value.
    lower_values = np.maximum(values - shift, values.min())
    basis = evaluate(values)
    forward = (evaluate(values + shift) - basis) / step
    backward = (basis - evaluate(lower_values)) / step
    return np.where(np.abs(forward) > 0, forward, backward)


def _compute_mean_derivatives(design: FormulaDesign, spline: SplineFactor, values: Array) -> Array:
    values = values[:: -(-len(values) // _MAX_ROWS)]
    derivatives = differentiate_basis(lambda x: evaluate_spline(design, spline, x), values)
    return np.asarray(derivatives.mean(axis=0))


def _split_basis_index(name: str, code: str) -> tuple[str, int] | None:
    """Return the column `name` without the index of the factor `code`, and that index."""
    prefix, separator, suffix = f":{name}".partition(f":{code}")
    if not separator or suffix[:1] not in ("", ":", "["):
        return None
    index, _, suffix = suffix[1:].partition("]") if suffix[:1] == "[" else ("0", "", suffix)
    return f"{prefix}{separator}{suffix}"[1:], int(index)


def list_column_effects(design: Design) -> list[ColumnEffect]:
    """Return each column's effect, but one for the columns of a spline: its mean derivative.

    A spline of time, or of several columns, is a control and has no effect.
    """
    effects = [ColumnEffect(name, [k], [1.0]) for k, name in enumerate(design.names)]
    for spline in list_spline_factors(design):
        design = cast(FormulaDesign, design)
        if spline.variable is not None:
            values = design.reference.columns[spline.variable].ravel().astype(float)
            derivatives = _compute_mean_derivatives(design, spline, values)
            increment = min(float(np.ptp(values)), 1.0)
        merged_effects: dict[str, ColumnEffect] = {}
        for effect in effects:
            if (match := _split_basis_index(effect.name, spline.code)) is None:
                merged_effects[effect.name] = effect
            elif spline.variable is not None:
                name, index = match
                merged = merged_effects.setdefault(
                    name, ColumnEffect(name, [], [], spline.variable, increment)
                )
                merged.columns.extend(effect.columns)
                merged.weights.extend(weight * derivatives[index] for weight in effect.weights)
        effects = list(merged_effects.values())
    return effects


def list_reported_effects(design: Design) -> list[ColumnEffect]:
    """Return `list_column_effects`, and raise InputError if only controls are left."""
    if not (effects := list_column_effects(design)) and design.names:
        raise InputError(
            "The model's only terms are splines of time, which have no single effect. Use "
            "counterfactual(), or add a covariate."
        )
    return effects


def _compute_critical_values(
    estimates: Estimates, indices: Sequence[int], contrasts: Array, alpha: float
) -> Array | float:
    if not (estimates.use_t and isinstance(estimates, HasContrastDF)):
        return estimates.compute_critical_value(alpha, indices)
    rows = np.zeros((*contrasts.shape[:-1], len(estimates.params)))
    rows[..., indices] = contrasts
    df = np.apply_along_axis(lambda row: float(estimates.compute_df(row[None])), -1, rows)
    return -special.stdtrit(df, alpha / 2)


def compute_linear_ratios(
    estimates: Estimates, indices: Sequence[int], contrasts: Array, alpha: float
) -> Array:
    """Return the exponentials of `contrasts`, (..., `indices`), of parameters, with Wald limits.

    The last axis of the result has the ratio, and its lower and upper limits.
    """
    cov = estimates.cov[np.ix_(indices, indices)]
    fixed_mask = ~estimates.space.free_mask[indices]
    cov = np.where(fixed_mask | fixed_mask[:, None], 0, cov)
    standard_errors = np.sqrt(np.maximum((contrasts @ cov * contrasts).sum(axis=-1), 0))
    half_widths = _compute_critical_values(estimates, indices, contrasts, alpha) * standard_errors
    log_ratios = contrasts @ estimates.params[indices]
    with np.errstate(over="ignore"):
        return np.exp(log_ratios[..., None] + half_widths[..., None] * np.array([0, -1, 1]))


def merge_spline_ratios(
    ratios: pd.DataFrame,
    design: Design,
    estimates: Estimates,
    alpha: float,
    param_indices: pd.Series | None = None,
) -> pd.DataFrame:
    """Return `ratios`, indexed by column name, with one row in place of each spline's columns.

    Each ratio is the exponential of the parameter of that name, or at its `param_indices`.
    """
    if not list_spline_factors(design):
        return ratios
    if param_indices is None:
        param_indices = pd.Series(range(len(estimates.params)), estimates.space.index)
    rows = {}
    for effect in list_column_effects(design):
        names = [design.names[column] for column in effect.columns]
        if effect.variable is None and effect.name in ratios.index:
            rows[effect.name] = ratios.loc[effect.name].to_numpy()
        elif set(names) <= set(ratios.index):
            indices = param_indices[names].tolist()
            weights = np.array(effect.weights)
            rows[effect.name] = compute_linear_ratios(estimates, indices, weights, alpha)
    index = pd.Index(list(rows), name=ratios.index.name)
    return pd.DataFrame(list(rows.values()), index, ratios.columns, float)
