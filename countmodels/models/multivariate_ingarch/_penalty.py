"""A penalty on spillovers: the entries of each lag's matrix that are off its diagonal."""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import validate_bool, validate_choice
from countmodels.models.multivariate_ingarch._equation import VectorEquation

_L1_RATIOS = {"ridge": 0.0, "lasso": 1.0, "elastic_net": 0.5}


def get_spillover_mask(equation: VectorEquation, length: int) -> Array:
    """Mask which of `length` raw values lie off the diagonal of a lag's factor."""
    mask = np.zeros(length, bool)
    for term in equation.lag_terms:
        for span, size in zip(term.factors, term.effect.dims, strict=True):
            mask[span] = ~np.eye(size, dtype=bool).ravel()
    return mask


def sum_off_diagonal(equation: VectorEquation, magnitudes: Array) -> tuple[float, Array]:
    """Return the off-diagonal sum of all lag matrices at `magnitudes`, and its gradient.

    A Kronecker product's sum is that of its factors multiplied, so their scales do not matter.
    """
    total = 0.0
    gradient = np.zeros(len(magnitudes))
    for term in equation.lag_terms:
        factors = list(zip(term.factors, term.effect.dims, strict=True))
        factor_sums = [magnitudes[span].sum() for span, _ in factors]
        factor_traces = [magnitudes[span][:: size + 1].sum() for span, size in factors]
        total += math.prod(factor_sums) - math.prod(factor_traces)
        for k, (span, size) in enumerate(factors):
            gradient[span] = math.prod(factor_sums[:k] + factor_sums[k + 1 :])
            gradient[span][:: size + 1] -= math.prod(factor_traces[:k] + factor_traces[k + 1 :])
    return total, gradient


@dataclass(frozen=True)
class ElasticNetCost:
    """`lasso` times the sum of absolute spillovers, and `ridge` times half that of squares."""

    equation: VectorEquation
    lasso: float = 0.0
    ridge: float = 0.0

    def evaluate(self, raw: Array) -> float:
        absolute, squared = (sum_off_diagonal(self.equation, k)[0] for k in (np.abs(raw), raw**2))
        return self.lasso * absolute + self.ridge * squared / 2

    def compute_l1_weights(self, raw: Array) -> Array:
        return self.lasso * sum_off_diagonal(self.equation, np.abs(raw))[1]

    def curvature(self, raw: Array) -> Array:
        """Return the ridge term's Hessian diagonal. Times `raw`, it is the gradient."""
        return self.ridge * sum_off_diagonal(self.equation, raw**2)[1]


@dataclass(frozen=True)
class Penalty:
    """`strengths` are in decreasing order, or empty if they are derived from the data."""

    name: str
    strengths: tuple[float, ...]
    l1_ratio: float
    relax: bool

    def build_cost(
        self, equation: VectorEquation, strength: float, period_count: int
    ) -> ElasticNetCost:
        weight = strength * period_count
        return ElasticNetCost(equation, weight * self.l1_ratio, weight * (1 - self.l1_ratio))


def parse_penalty(
    name: str | None, strength: Data, l1_ratio: float | None, relax: bool
) -> Penalty | None:
    if name is None:
        if strength is not None or l1_ratio is not None or validate_bool("relax", relax):
            raise InputError("strength, l1_ratio and relax need penalty=, such as 'lasso'.")
        return None
    ratio = _L1_RATIOS[validate_choice("penalty", name, _L1_RATIOS)]
    if l1_ratio is not None:
        if name != "elastic_net" or not isinstance(l1_ratio, numbers.Real) or not 0 < l1_ratio < 1:
            raise InputError(
                "l1_ratio requires penalty='elastic_net' and a value strictly between 0 and 1, "
                f"got penalty={name!r} and l1_ratio={l1_ratio!r}."
            )
        ratio = float(l1_ratio)
    if validate_bool("relax", relax) and not ratio:
        raise InputError(
            "relax=True refits the selected spillovers, but penalty='ridge' does no selection. "
            "Use penalty='lasso'."
        )
    if strength is None:
        return Penalty(name, (), ratio, bool(relax))
    values = np.ravel(strength)
    if (
        values.dtype.kind not in "iuf"
        or not len(values)
        or not ((values >= 0) & (values < np.inf)).all()
    ):
        raise InputError(f"strength must be one or more numbers of at least 0, got {strength!r}.")
    return Penalty(name, tuple(np.unique(values.astype(float))[::-1].tolist()), ratio, bool(relax))
