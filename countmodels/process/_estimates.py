"""The interface of a fit, as Wald inference uses it."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_probability
from countmodels.estimation._parameter_space import ParameterSpace

# The parameters that a statistic involves, as indices or a mask; None is all of them.
type ParamIndices = Sequence[int] | Array | None


class Estimates(Protocol):
    """Estimates with a covariance. Arrays are in the order of `space.names`."""

    # Whether tests and intervals use Student's t with `get_df()`, in place of the normal.
    use_t: bool

    @property
    @abstractmethod
    def space(self) -> ParameterSpace: ...

    @property
    @abstractmethod
    def params(self) -> Array: ...

    @property
    @abstractmethod
    def cov(self) -> Array:
        """The covariance matrix, with NaN for a parameter that has no standard error."""

    @property
    @abstractmethod
    def df_resid(self) -> int: ...

    @property
    def param_df(self) -> Array | None:
        """Each parameter's degrees of freedom, if the covariance has its own."""
        return None

    def get_df(self, indices: ParamIndices = None) -> float:
        """Return the fewest degrees of freedom among the parameters at `indices`."""
        if (df := self.param_df) is None:
            return self.df_resid
        selected_df = df if indices is None else df[np.asarray(indices)] if len(indices) else df
        selected_df = selected_df[~np.isnan(selected_df)]
        return float(selected_df.min()) if len(selected_df) else self.df_resid

    @property
    def one_sided_mask(self) -> Array:
        """The mask of the parameters that cannot be negative, whose tests are one-sided."""
        return self.space.lower == 0

    @cached_property
    def bse(self) -> Array:
        return np.sqrt(np.maximum(self.cov.diagonal(), 0))

    @property
    def tvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        one_sided_pvalues = self.compute_one_sided_pvalues(self.tvalues, self.param_df)
        return np.where(self.one_sided_mask, one_sided_pvalues, 2 * one_sided_pvalues)

    def compute_one_sided_pvalues(self, statistics: Array, df: Array | None = None) -> Array:
        """Return the one-sided p-value of each z or t statistic. `df` defaults to `get_df()`."""
        if self.use_t:
            return special.stdtr(self.get_df() if df is None else df, -np.abs(statistics))
        return special.ndtr(-np.abs(statistics))

    def compute_critical_value(self, alpha: float, indices: ParamIndices = None) -> float:
        """Return the two-sided critical value of a function of the parameters at `indices`."""
        tail_probability = validate_probability("alpha", alpha) / 2
        if self.use_t:
            return -float(special.stdtrit(self.get_df(indices), tail_probability))
        return -float(special.ndtri(tail_probability))

    def compute_critical_values(self, alpha: float) -> Array:
        """Return each parameter's two-sided critical value at the significance level `alpha`."""
        if self.use_t and self.param_df is not None:
            return -special.stdtrit(self.param_df, validate_probability("alpha", alpha) / 2)
        return np.full(len(self.params), self.compute_critical_value(alpha))
