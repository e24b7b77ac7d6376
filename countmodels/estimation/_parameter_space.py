"""A model's parameters: their names and their feasible region."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Params
from countmodels._utils._validation import format_names

# How far inside the stationary region an estimate is kept.
STATIONARITY_MARGIN = 1e-7
_MAX_COMPILED_PARAMETERS = 500
# The limit for matrix and tensor models.
MAX_PARAMETERS = 5000
_CONSTRAINT_TOLERANCE = 1e-12
# `make_feasible` uses this fraction of the slack; or, without slack, leaves this margin.
_SLACK_FRACTION = 0.9
_FEASIBILITY_MARGIN = 0.01


class Role(Enum):
    """What a parameter does. Shared code selects parameters by role, never by display name."""

    INTERCEPT = auto()
    COVARIATE = auto()
    OBS_LAG = auto()
    MEAN_LAG = auto()
    # An AR or MA coefficient of residuals, innovations or a latent process.
    ARMA_LAG = auto()
    # A parameter of the conditional distribution other than its mean, such as a dispersion.
    SHAPE = auto()
    COPULA = auto()
    OTHER = auto()


LAG_ROLES = (Role.OBS_LAG, Role.MEAN_LAG, Role.ARMA_LAG)


@dataclass(frozen=True)
class ParameterBlock:
    """Parameters with one `role`, and with one pair of bounds or a pair each."""

    role: Role
    names: Sequence[str]
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf


def validate_parameter_count(count: int) -> None:
    """Limit the parameter `count`, in which the compiled solver's cost is cubic."""
    if count > _MAX_COMPILED_PARAMETERS:
        raise InputError(
            f"The model would have at least {count:,} parameters, which exceeds the limit of "
            f"{_MAX_COMPILED_PARAMETERS}. Use fewer terms or series; [52] is one lag, and 52 is "
            "lags 1 to 52."
        )


@lru_cache(maxsize=256)
def _get_cached_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


@dataclass(frozen=True)
class ParameterSpace:
    """`lower <= x <= upper` and `constraint_matrix @ x <= constraint_upper`.

    Equal bounds fix a parameter. A restricted fit also keeps `equality_matrix @ x` constant: no
    solver reads that, but a covariance that explores other parameters must respect it.
    """

    names: tuple[str, ...]
    roles: tuple[Role, ...]
    lower: Array
    upper: Array
    constraint_matrix: Array
    constraint_upper: Array
    equality_matrix: Array | None = None

    @classmethod
    def from_blocks(cls, *blocks: ParameterBlock) -> ParameterSpace:
        names = tuple(name for block in blocks for name in block.names)
        if len(set(names)) < len(names):
            duplicate = next(name for name in names if names.count(name) > 1)
            raise InputError(f"Two parameters would be named {duplicate!r}. Rename that column.")
        lower = np.empty(len(names))
        upper = np.empty(len(names))
        start = 0
        for block in blocks:
            span = slice(start, start := start + len(block.names))
            lower[span] = block.lower
            upper[span] = block.upper
        roles = tuple(block.role for block in blocks for _ in block.names)
        return cls(names, roles, lower, upper, np.empty((0, len(names))), np.empty(0))

    @classmethod
    def from_bounds(cls, names: tuple[str, ...], lower: Array, upper: Array) -> ParameterSpace:
        """Build a box in a solver's own coordinates, which have no roles."""
        roles = (Role.OTHER,) * len(names)
        return cls(names, roles, lower, upper, np.empty((0, len(names))), np.empty(0))

    def as_box(self, lower: Array, upper: Array) -> ParameterSpace:
        """Return these parameters with other bounds and no linear constraints."""
        return replace(self.from_bounds(self.names, lower, upper), roles=self.roles)

    def select(self, *roles: Role) -> Array:
        """Return the mask of the parameters that have one of `roles`."""
        return np.array([role in roles for role in self.roles], bool)

    def get_names(self, *roles: Role) -> list[str]:
        """Return the names of the parameters that have one of `roles`."""
        return [name for name, role in zip(self.names, self.roles, strict=True) if role in roles]

    def with_sum_below_one(self, indices: slice | Array, *signs: float) -> ParameterSpace:
        constraint_matrix = np.zeros((len(signs), len(self.names)))
        constraint_matrix[:, indices] = np.array(signs)[:, None]
        return self.with_constraints(constraint_matrix, 1 - STATIONARITY_MARGIN)

    def with_constraints(self, constraint_matrix: Array, limit: float) -> ParameterSpace:
        constraint_upper = np.concatenate(
            [self.constraint_upper, np.full(len(constraint_matrix), limit)]
        )
        return ParameterSpace(
            self.names,
            self.roles,
            self.lower,
            self.upper,
            np.concatenate([self.constraint_matrix, constraint_matrix]),
            constraint_upper,
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def index(self) -> pd.Index:
        return _get_cached_index(self.names).view()

    @property
    def free_mask(self) -> Array:
        return self.lower < self.upper

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.constraint_matrix, self.constraint_upper

    def get_leading_subspace(self, count: int) -> ParameterSpace:
        return self.get_subspace(slice(count))

    def get_trailing_subspace(self, start: int) -> ParameterSpace:
        return self.get_subspace(slice(start, None))

    def get_subspace(self, span: slice) -> ParameterSpace:
        lower, upper, constraint_matrix = (
            np.ascontiguousarray(values[..., span])
            for values in (self.lower, self.upper, self.constraint_matrix)
        )
        return ParameterSpace(
            self.names[span],
            self.roles[span],
            lower,
            upper,
            constraint_matrix,
            self.constraint_upper,
        )

    def fix_params(self, indices: slice | Array | list[int], values: ArrayLike) -> ParameterSpace:
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[indices] = upper[indices] = values
        return ParameterSpace(
            self.names,
            self.roles,
            lower,
            upper,
            self.constraint_matrix,
            self.constraint_upper,
            self.equality_matrix,
        )

    def fix_by_name(self, fixed: Mapping[str, float]) -> ParameterSpace:
        if not fixed:
            return self
        self.reject_unknown(fixed)
        indices = [self.names.index(name) for name in fixed]
        values = self._to_finite_array(list(fixed.values()))
        for index, value in zip(indices, values, strict=True):
            self._validate_bounds(index, value)
        return self.fix_params(indices, values)

    def reject_unknown(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.names:
                raise InputError(f"There is no parameter {name!r}. Use {format_names(self.names)}.")

    @staticmethod
    def _to_finite_array(values: object) -> Array:
        try:
            array = np.array(values, dtype=float)
        except TypeError, ValueError:
            raise InputError(f"Parameters must be numbers, got {values!r}.") from None
        if not np.isfinite(array).all():
            raise InputError(f"Parameters must be finite, got {values!r}.")
        return array

    def to_vector(self, params: Params) -> Array:
        """Return a new array from values in order or by name. Fixed ones may be omitted."""
        if isinstance(params, pd.Series) and params.index.dtype.kind not in "iu":
            params = params.to_dict()
        if isinstance(params, Mapping):
            self.reject_unknown(params)
            fixed = {self.names[k]: self.lower[k] for k in np.flatnonzero(~self.free_mask)}
            params = {**params, **fixed}
            missing_names = [name for name in self.names if name not in params]
            if missing_names:
                raise InputError(
                    f"Parameter values are missing for {format_names(missing_names)}. Give each a "
                    "value."
                )
            params = [params[name] for name in self.names]
        array = self._to_finite_array(params)
        if array.shape != (len(self),):
            raise InputError(
                f"The model has {len(self)} parameters ({format_names(self.names)}), but "
                f"{array.size} values were given."
            )
        return np.where(self.free_mask, array, self.lower)

    def _validate_bounds(self, index: int, value: float) -> None:
        low = self.lower[index]
        high = self.upper[index]
        if not low <= value <= high:
            raise InputError(
                f"{self.names[index]} = {value:g} is out of bounds. It must lie between "
                f"{low:.8g} and {high:.8g}."
            )

    def validate_params(self, params: Array) -> Array:
        for index in ((params < self.lower) | (params > self.upper)).nonzero()[0].tolist():
            self._validate_bounds(index, params[index])
        for violated_index in (
            self.constraint_matrix @ params > self.constraint_upper + _CONSTRAINT_TOLERANCE
        ).nonzero()[0]:
            row = self.constraint_matrix[violated_index]
            limit = self.constraint_upper[violated_index]
            names = np.array(self.names)
            message = f"The sum of {format_names(names[row != 0])} cannot exceed 1"
            if limit == 0:
                message = (
                    f"{format_names(names[row > 0])} cannot exceed {format_names(names[row < 0])}"
                )
            elif limit < 1:
                message = (
                    f"The sum of {format_names(names[row != 0])} must be below 1 in absolute "
                    "value, or the process is not stationary"
                )
            raise InputError(f"{message}. Use smaller values.")
        return params

    def make_feasible(self, params: Array) -> Array:
        """Clip to the bounds, then shrink the free terms of any sum that is too large."""
        params = np.minimum(np.maximum(params, self.lower), self.upper)
        for row, limit in zip(self.constraint_matrix, self.constraint_upper, strict=True):
            if row @ params > limit:
                adjustable_mask = self.free_mask & (row != 0)
                slack = limit - row[~adjustable_mask] @ params[~adjustable_mask]
                if slack > 0:
                    params[adjustable_mask] *= (
                        _SLACK_FRACTION * slack / (row[adjustable_mask] @ params[adjustable_mask])
                    )
                elif adjustable_mask.any():
                    params[adjustable_mask] = (
                        row[adjustable_mask] * (slack - _FEASIBILITY_MARGIN) / adjustable_mask.sum()
                    )
                    params = np.clip(params, self.lower, self.upper)
        return params

    def get_active_constraint_mask(self, params: Array, stationarity_only: bool = False) -> Array:
        """Return the mask of the free parameters in an active linear constraint."""
        active_mask = (
            self.constraint_matrix @ params >= self.constraint_upper - _CONSTRAINT_TOLERANCE
        )
        if not np.count_nonzero(active_mask):
            return np.zeros(len(params), bool)
        if stationarity_only:
            active_mask &= self.constraint_upper == 1 - STATIONARITY_MARGIN
        return self.constraint_matrix[active_mask].any(axis=0) & self.free_mask

    def get_boundary_mask(self, params: Array) -> Array:
        return (
            (params <= self.lower)
            | (params >= self.upper)
            | self.get_active_constraint_mask(params)
        ) & self.free_mask
