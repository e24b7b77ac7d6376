"""Equality constraints on parameters, parsed from statsmodels' syntax."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names

# In the elimination, a coefficient below this fraction of its row's largest is zero.
_ZERO_TOLERANCE = 1e-12


class LinearRestriction(NamedTuple):
    """The sum of two or more parameters, by name, times their `coefficients` equals `value`."""

    coefficients: dict[str, float]
    value: float

    def describe(self) -> str:
        terms = [
            f"{'-' if coefficient < 0 else '+'} "
            f"{'' if abs(coefficient) == 1 else f'{abs(coefficient):g} * '}{name}"
            for name, coefficient in self.coefficients.items()
        ]
        return f"{' '.join(terms).removeprefix('+ ')} = {self.value + 0:g}"


@dataclass(frozen=True)
class Constraints:
    """Values of single parameters, and linearly independent `restrictions` on the others."""

    fixed: dict[str, float]
    restrictions: tuple[LinearRestriction, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.fixed or self.restrictions)

    @property
    def names(self) -> set[str]:
        return set(self.fixed).union(*(row.coefficients for row in self.restrictions))


def to_restriction_arrays(
    restrictions: Sequence[LinearRestriction], names: Sequence[str]
) -> tuple[Array, Array]:
    """Return R and q in ``R @ params = q``."""
    matrix = [[row.coefficients.get(name, 0.0) for name in names] for row in restrictions]
    return np.reshape(matrix, (-1, len(names))), np.array([row.value for row in restrictions])


def _reduce_rows(augmented: Array) -> Array:
    """Return the nonzero rows of [R, q] after Gauss-Jordan elimination."""
    rows = augmented.copy()
    for index, row in enumerate(rows):
        if not row[:-1].any():
            if row[-1]:
                raise InputError("The constraints contradict each other. Remove one of them.")
            continue
        pivot = np.abs(row[:-1]).argmax()
        row /= row[pivot]
        other_mask = np.arange(len(rows)) != index
        update = np.outer(rows[other_mask, pivot], row)
        difference = rows[other_mask] - update
        rows[other_mask] = np.where(
            np.abs(difference) > _ZERO_TOLERANCE * np.abs(update), difference, 0
        )
    return rows[rows.any(axis=1)]


def parse_constraints(constraints: Data, names: Sequence[str]) -> Constraints:
    """Parse values by name, a string or a list of them, a matrix R, or a tuple (R, q)."""
    if isinstance(constraints, Constraints):
        return constraints
    if isinstance(constraints, Mapping | pd.Series):
        return Constraints(dict(constraints))
    if isinstance(constraints, list | tuple) and all(isinstance(k, str) for k in constraints):
        if not constraints:
            return Constraints({})
        constraints = list(constraints)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraints)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise InputError(
            "constraints must be linear equations such as 'x1 = x2', a tuple (R, q) in which R has "
            f"{len(names)} columns, or values by name. The parameters are {format_names(names)}. "
            f"{error}"
        ) from None
    augmented = np.hstack([parsed.coefs, parsed.constants])
    if not np.isfinite(augmented).all():
        raise InputError(f"constraints must have finite numbers, got {constraints!r}.")
    fixed: dict[str, float] = {}
    restrictions = []
    for row in _reduce_rows(augmented):
        coefficients = {names[k]: float(row[k]) for k in np.flatnonzero(row[:-1]).tolist()}
        if len(coefficients) == 1:
            fixed |= dict.fromkeys(coefficients, float(row[-1]) + 0.0)
        else:
            restrictions.append(LinearRestriction(coefficients, float(row[-1])))
    return Constraints(fixed, tuple(restrictions))
