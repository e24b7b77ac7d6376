"""The equation for many series, nu[t] = d + Q x[t] + sum B_i z[t-i] + sum A_j nu[t-j].

`raw` vectors hold every entry of every effect, optionally followed by other parameters. The public
parameters are the raw ones scaled to condition I, less the leading entries that it fixes.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from countmodels._cext.multivariate_ingarch.recursion import LagMatrices
from countmodels._utils._typing import Array
from countmodels.data._layout import Layout
from countmodels.distributions.families._family import Family
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.ingarch._recursion import Recursion
from countmodels.models.multivariate_ingarch._effects import Effect, make_effect
from countmodels.process._dynamics import compute_companion_radius, compute_spectral_radius
from countmodels.process._tables import ParameterTable, normalize_kronecker_factors

# Condition I cannot express a leading entry of zero, so this is its minimum relative magnitude.
MIN_LEADING_ENTRY = 1e-7
MAX_DECAY_RATE = 0.999
# A contrast is rescaled by a diagonal entry that exceeds the leading entry by this factor.
_DOMINANT_ENTRY_RATIO = 2


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """One effect, at `span` among the raw values. Autoregressive terms have a `lag`."""

    kind: str
    role: Role
    effect: Effect
    span: slice
    lag: int = 0

    @property
    def factors(self) -> list[slice]:
        """The spans of its Kronecker factors, if it acts across series."""
        start = self.span.start
        return [slice(start + span.start, start + span.stop) for span in self.effect.spans]

    def matrix(self, raw: Array) -> Array:
        return self.effect.matrix(raw[self.span])

    def apply(self, raw: Array, inputs: Array) -> Array:
        return self.effect.apply(raw[self.span], inputs)

    def gradient(self, raw: Array, inputs: Array, adjoint: Array) -> Array:
        return self.effect.gradient(raw[self.span], inputs, adjoint)

    def compute_row_sum_jacobian(self, raw: Array) -> Array:
        """Return the Jacobian of the matrix's row sums, shape (series, values)."""
        effect = self.effect
        series = np.arange(len(self.effect.gather))[:, None]
        jacobian = np.zeros((len(series), len(effect.names)))
        sources = effect.compute_sources(raw[self.span], np.ones((1, len(series))))
        jacobian[series, effect.columns] = sources[0, effect.gather]
        return jacobian

    def build_operator(self, raw: Array, form: str) -> tuple[int, Array, tuple[int, ...]]:
        """Return the matrix "itself", its "transpose" or its "diagonal", in the kernel's format."""
        values = raw[self.span]
        effect = self.effect
        if form == "diagonal" or not effect.dims:
            return self.lag, effect.diagonal(values), ()
        return (
            self.lag,
            values[effect.get_transpose_order()] if form == "transpose" else values,
            effect.dims,
        )


class VectorEquation:
    """`exog` gives each covariate's kind of effect, and `obs` and `mean` that of each lag."""

    def __init__(
        self,
        layout: Layout,
        exog: Sequence[tuple[str, str]],
        obs: Mapping[int, str],
        mean: Mapping[int, str],
    ) -> None:
        self.terms: list[EffectTerm] = []
        self.size = 0
        self.series_count = layout.size
        self._layout = layout
        self.intercept = self._add_term("diagonal", Role.INTERCEPT, "Intercept")
        self.covariates = [self._add_term(kind, Role.COVARIATE, name) for name, kind in exog]
        self.exogenous_terms = list(self.terms)
        lag_start = self.size
        self.obs = [self._add_term(kind, Role.OBS_LAG, "obs", lag) for lag, kind in obs.items()]
        mean_start = self.size
        self.mean = [self._add_term(kind, Role.MEAN_LAG, "mean", lag) for lag, kind in mean.items()]
        self.lag_terms = self.obs + self.mean
        self.max_lag = max([1, *obs, *mean])
        self.lag_span = slice(lag_start, self.size)
        self.mean_span = slice(mean_start, self.size)
        self._factors = [term.factors for term in self.terms if term.factors]
        self.leading_indices = [span.start for factors in self._factors for span in factors[:-1]]
        self._raw_names = [name for term in self.terms for name in term.effect.names]
        self.names = [
            name for k, name in enumerate(self._raw_names) if k not in self.leading_indices
        ]
        self.leading_insertion_indices = np.array(self.leading_indices, int) - np.arange(
            len(self.leading_indices)
        )
        self._positions = self.to_raw(np.arange(len(self.names)), -1)

    def _add_term(self, kind: str, role: Role, name: str, lag: int = 0) -> EffectTerm:
        effect = make_effect(kind, f"{name}.L{lag}" if lag else name, self._layout)
        start = self.size
        self.size = self.size + len(effect.names)
        self.terms.append(EffectTerm(kind, role, effect, slice(start, self.size), lag))
        return self.terms[-1]

    def to_raw(self, params: Array, leading: float = 1.0) -> Array:
        return (
            np.insert(params, self.leading_insertion_indices, leading)
            if self.leading_indices
            else params
        )

    def drop_leading_entries(self, values: Array, axis: int = 0) -> Array:
        return np.delete(values, self.leading_indices, axis) if self.leading_indices else values

    def raw_to_params(self, raw: Array) -> Array:
        raw = raw.copy()
        for *other_spans, last_span in self._factors:
            for span in other_spans:
                floor = MIN_LEADING_ENTRY * (np.abs(raw[span]).max() or 1)
                leading_value = raw[span.start] if abs(raw[span.start]) > floor else floor
                raw[span] /= leading_value
                raw[last_span] *= leading_value
        return self.drop_leading_entries(raw)

    @staticmethod
    def get_fixed_nonzero_mask(space: ParameterSpace) -> Array:
        """Mask the values fixed at nonzero, which need the scale of condition I."""
        return ~space.free_mask & (space.lower != 0)

    def find_pivots(self, raw: Array, space: ParameterSpace) -> Array:
        """Mask one entry of each factor to fix: the largest, so that the solver never stalls.

        An effect with a fixed nonzero value keeps the scale of condition I.
        """
        pivot_mask = np.zeros(len(raw), bool)
        fixed_nonzero_mask = self.get_fixed_nonzero_mask(space)
        for factors in self._factors:
            is_scale_free = not fixed_nonzero_mask[factors[0].start : factors[-1].stop].any()
            for span in factors[:-1]:
                pivot_mask[span.start + (np.abs(raw[span]).argmax() if is_scale_free else 0)] = True
        return pivot_mask

    def to_param_changes(self, raw: Array, changes: Array, selected_mask: Array) -> Array:
        """Map small changes in the selected raw values, at condition I, to parameter changes.

        They lie along the last axis. Unselected values must be zero.
        """
        changes = changes.copy()
        values = raw[selected_mask]
        column_indices = np.append(0, np.cumsum(selected_mask))
        for factors in self._factors:
            *other_spans, last_span = (
                slice(column_indices[span.start], column_indices[span.stop]) for span in factors
            )
            for span in other_spans:
                leading_value = changes[..., span.start, None].copy()
                changes[..., span] -= leading_value * values[span]
                changes[..., last_span] += leading_value * values[last_span]
        return np.delete(changes, column_indices[self.leading_indices], -1)

    def perturb_params(self, params: Array, change: Array) -> Array:
        """Add `change` with each factor scaled by its largest entry, not its leading one."""
        products = [[np.arange(k.start, k.stop) for k in factors] for factors in self._factors]
        values, changes = normalize_kronecker_factors(
            self.to_raw(params), self.to_raw(change, 0), products
        )
        return self.raw_to_params(values + changes)

    def find_small_leading_entries(self, params: Array, ratio: float) -> list[str]:
        """Name the leading entries that another entry of their factor exceeds by `ratio`."""
        raw = self.to_raw(params)
        names = self._raw_names
        spans = [span for factors in self._factors for span in factors[:-1]]
        return [names[span.start] for span in spans if np.abs(raw[span]).max() > ratio]

    def build_rescaled_contrasts(self, params: Array, positions: list[int]) -> Array:
        """Return contrasts for `positions`, rescaling each factor by a dominant diagonal entry."""
        raw = self.to_raw(params)
        raw_indices = self.drop_leading_entries(np.arange(len(raw)))[positions]
        contrasts = (raw_indices[:, None] == np.arange(len(raw))).astype(float)
        for *other_spans, last_span in self._factors:
            for span in other_spans:
                diagonal = np.arange(span.start, span.stop, math.isqrt(span.stop - span.start) + 1)
                pivot_index = diagonal[np.abs(raw[diagonal]).argmax()]
                if abs(raw[pivot_index]) > _DOMINANT_ENTRY_RATIO and pivot_index not in raw_indices:
                    in_factor, in_last_factor = (
                        (s.start <= raw_indices) & (raw_indices < s.stop) for s in (span, last_span)
                    )
                    contrasts[:, pivot_index] += (
                        np.select([in_last_factor, in_factor], [1, -1])
                        * raw[raw_indices]
                        / raw[pivot_index]
                    )
        return self.drop_leading_entries(contrasts, 1)

    def build_operators(self, raw: Array, form: str = "itself") -> tuple[LagMatrices, LagMatrices]:
        """Return the lag operators of the past means and of the past counts."""
        mean, obs = (
            [term.build_operator(raw, form) for term in terms] for terms in (self.mean, self.obs)
        )
        return LagMatrices(self.series_count, mean), LagMatrices(self.series_count, obs)

    def compute_exogenous_predictor(self, raw: Array, exog: Array) -> Array:
        """Return the intercept plus the covariates' effects, shape (periods, series)."""
        total = np.tile(raw[self.intercept.span], (len(exog), 1))
        if self._has_shared_covariates(exog):
            return total + exog[:, 0] @ [k.effect.diagonal(raw[k.span]) for k in self.covariates]
        for term, inputs in zip(self.covariates, self.broadcast_covariates(exog), strict=True):
            total += term.apply(raw, inputs)
        return total

    def _has_shared_covariates(self, exog: Array) -> bool:
        """Return whether one matrix product applies all the covariates."""
        return exog.shape[1] == 1 < exog.shape[2] and not any(k.factors for k in self.covariates)

    def compute_exogenous_gradient(self, raw: Array, exog: Array, adjoint: Array) -> Array:
        """Return the gradient of sum(adjoint * exogenous predictor) in the non-lag values."""
        if self._has_shared_covariates(exog):
            pairs = zip(self.covariates, exog[:, 0].T @ adjoint, strict=True)
            gradients = [np.bincount(term.effect.columns[:, 0], sums) for term, sums in pairs]
        else:
            pairs = zip(self.covariates, self.broadcast_covariates(exog), strict=True)
            gradients = [term.gradient(raw, inputs, adjoint) for term, inputs in pairs]
        return np.concatenate([adjoint.sum(axis=0), *gradients])

    def broadcast_covariates(self, exog: Array) -> list[Array]:
        """Broadcast each covariate to (periods, series)."""
        return [np.broadcast_to(x, (len(x), self.series_count)) for x in exog.transpose(2, 0, 1)]

    def compute_decay_rate(self, raw: Array) -> float:
        """Return the filter's decay rate, or an upper bound if that is well below 1.

        Return 0 where the parameter bounds already ensure invertibility.
        """
        if len(self.mean) == 1:
            factors = [raw[span] for span in self.mean[0].factors]
            factor_matrices = [values.reshape(math.isqrt(len(values)), -1) for values in factors]
            return (
                math.prod(map(compute_spectral_radius, factor_matrices)) if factor_matrices else 0.0
            )
        ones = np.ones((1, self.series_count))
        bound = float(np.max(sum(term.apply(np.abs(raw), ones) for term in self.mean)))
        if bound < MAX_DECAY_RATE:
            return bound
        if any(term.factors for term in self.mean):
            matrices = {term.lag: term.matrix(raw) for term in self.mean}
            return compute_companion_radius(matrices) ** self.mean[-1].lag
        diagonals = np.unique([term.effect.diagonal(raw[term.span]) for term in self.mean], axis=1)
        lags = [term.lag for term in self.mean]
        series_lag_matrices = (
            dict(zip(lags, values[:, None, None], strict=True)) for values in diagonals.T
        )
        return max(map(compute_companion_radius, series_lag_matrices)) ** lags[-1]

    def compute_bounds(self, recursion: Recursion, family: type[Family]) -> Array:
        """Return the bounds of the raw values, followed by those of the family's shapes."""
        shape_upper = np.repeat(list(family.shape_upper_bounds.values()), self.series_count)
        lower = np.zeros(self.size + len(shape_upper))
        upper = np.r_[np.full(self.size, np.inf), shape_upper]
        lower[: self.size] = recursion.link.min_coefficient
        lower[self.intercept.span] = recursion.link.min_intercept
        lower[self.lag_span] = recursion.min_lag_coefficient
        for term in self.mean:
            if not term.factors:
                # Beyond 1 the filter diverges, even if the process is stationary.
                lower[term.span] = max(recursion.min_lag_coefficient, -1)
                upper[term.span] = 1
        return np.array([lower, upper])

    def build_blocks(self, raw_bounds: Array) -> list[ParameterBlock]:
        """Return a block for each term, without the leading entries that condition I fixes."""
        blocks = []
        for term in self.terms:
            param_mask = self.get_param_indices(term) >= 0
            names = list(itertools.compress(term.effect.names, param_mask))
            blocks.append(
                ParameterBlock(term.role, names, *raw_bounds[:, term.span][:, param_mask])
            )
        return blocks

    def get_param_indices(self, term: EffectTerm) -> Array:
        """Return the parameter indices of `term`, with -1 for the leading entries."""
        return self._positions[term.span]

    def build_tables(self, term: EffectTerm) -> list[ParameterTable]:
        return term.effect.build_tables(self.get_param_indices(term))
