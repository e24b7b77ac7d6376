"""Draws of the moving-average matrices and the innovation covariance, and their intervals."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import draw_seed
from countmodels._utils._typing import Array, Seed
from countmodels._utils._validation import (
    iter_chunks,
    validate_element_count,
    validate_integer,
    validate_probability,
)
from countmodels.effects._innovations import Innovations
from countmodels.effects._long_run import build_response_dynamics, compute_ma_matrices
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.estimation._parameter_space import LAG_ROLES, Role
from countmodels.process._draws import remove_divergent_directions
from countmodels.process._fit import Fit
from countmodels.process._protocols import MultivariateProcess
from countmodels.process._tables import ParameterTable, normalize_kronecker_factors

# By default the draws have about this many responses in all, within the limits on their number.
_RESPONSE_BUDGET = 50_000_000
_MIN_REPLICATIONS = 200
_MAX_REPLICATIONS = 1000
# The minimum relative magnitude of the entry that normalizes a Kronecker factor.
_MIN_LEADING_ENTRY = 1e-9
_SQUARING_COUNT = 12
# Draws are kept stable unless the estimate's radius exceeds this, as in a growing epidemic.
_MAX_STABLE_RADIUS = 1.01

# A function of moving-average matrices and innovation covariances, with draws on the first axis.
type Statistic = Callable[[Array, Array], Array]


class DrawOptions(NamedTuple):
    alpha: float
    replications: int | None
    rng: Seed


@dataclass(frozen=True)
class IntervalEstimate:
    estimate: Array
    lower: Array
    upper: Array

    def __getitem__(self, key: object) -> IntervalEstimate:
        return IntervalEstimate(self.estimate[key], self.lower[key], self.upper[key])  # type: ignore[call-overload]

    def clip(self, minimum: float, maximum: float) -> IntervalEstimate:
        return IntervalEstimate(*np.clip([self.estimate, self.lower, self.upper], minimum, maximum))

    def stack(self) -> Array:
        """Return the estimate and the limits along a new last axis."""
        return np.stack([self.estimate, self.lower, self.upper], axis=-1)


def _perturb_kronecker_product(
    fit: Fit[MultivariateProcess], tables: list[ParameterTable], errors: Array
) -> tuple[Array, Array]:
    """Return the parameter indices of one product's factors, and their values after `errors`.

    The errors are added with each factor scaled by its largest entry. A ratio to a small leading
    entry is far from normal.
    """
    indices = np.concatenate([table.param_indices.ravel() for table in tables])
    sizes = [table.param_indices.size for table in tables]
    *leading_factors, last_factor = np.split(np.arange(len(indices)), np.cumsum(sizes)[:-1])
    values, changes = normalize_kronecker_factors(
        np.append(fit.params, 1)[indices],
        np.where(indices >= 0, errors[:, indices], 0),
        [[*leading_factors, last_factor]],
    )
    draws = values + changes
    for factor in leading_factors:
        leading_entries = draws[:, factor[:1]]
        leading_entries[np.abs(leading_entries) < _MIN_LEADING_ENTRY] = _MIN_LEADING_ENTRY
        draws[:, factor] /= leading_entries
        draws[:, factor[0]] = 1
        draws[:, last_factor] *= leading_entries
    return indices[indices >= 0], draws[:, indices >= 0]


def _compute_excess_radius(matrices: Array) -> Array:
    """Return the spectral radius of each of `matrices`, or 1 if that is larger.

    Gelfand's formula, by repeated squaring, stops for a matrix once a power has a norm below 1.
    """
    log_radius = np.zeros(len(matrices))
    active_indices = np.arange(len(matrices))
    for squaring in range(_SQUARING_COUNT):
        norms = np.maximum(np.abs(matrices).sum(axis=2).max(axis=1), np.finfo(float).tiny)
        log_radius[active_indices] += np.log(norms) / 2**squaring
        active_mask = log_radius[active_indices] > 0
        active_indices = active_indices[active_mask]
        matrices = matrices[active_mask] / norms[active_mask, None, None]
        matrices = matrices @ matrices
    return np.exp(np.maximum(log_radius, 0))


class DynamicsDraws:
    """The dynamics of `fit` at steps 0 to `steps`, at its estimates and at antithetic draws.

    Parameters are drawn from their asymptotic normal distribution, and the innovation covariance
    from random halves of the blocks of periods. Each pass over the draws gives the same values.
    """

    def __init__(self, fit: Fit[MultivariateProcess], steps: int, options: DrawOptions) -> None:
        self._fit = fit
        self._steps = steps
        self.innovations = Innovations(fit)
        self.alpha = validate_probability("alpha", options.alpha)
        self._response_count = (steps + 1) * fit.panel.layout.size**2
        min_replications = math.ceil(2 / self.alpha - 1e-9)
        if options.replications is None:
            affordable_count = _RESPONSE_BUDGET // self._response_count
            replications = min(max(affordable_count, _MIN_REPLICATIONS), _MAX_REPLICATIONS)
            replications = max(replications, min_replications)
        else:
            replications = validate_integer("replications", options.replications, min_replications)
        self.replications = replications + replications % 2
        self._tail_count = int((self.replications + 1) * self.alpha / 2)
        validate_element_count(
            self._response_count * self._tail_count,
            "The table of drawn responses",
            "Use fewer steps or replications, or impulse_responses(), which has no intervals.",
        )
        self._seed = draw_seed(options.rng)

    @cached_property
    def _uncertain_mask(self) -> Array:
        """The parameters that are drawn. Those that were given to `filter` are known."""
        fit = self._fit
        if fit.options is None:
            return np.zeros(len(fit.params), bool)
        return ~fit.space.select(Role.SHAPE, Role.COPULA) & (fit.bse > 0)

    @property
    def lacks_standard_errors(self) -> bool:
        return self._fit.options is not None and bool(np.isnan(self._fit.bse).all())

    @property
    def has_nonnegative_responses(self) -> bool:
        """Whether the bounds of the lag coefficients exclude negative plain responses."""
        return bool(self._fit.one_sided_mask[self._fit.space.select(*LAG_ROLES)].all())

    @cached_property
    def _param_draws(self) -> Array:
        fit = self._fit
        mask = self._uncertain_mask
        root = np.zeros((len(mask), mask.sum()))
        if mask.any():
            root[mask] = compute_matrix_root(fit.cov[np.ix_(mask, mask)])
        if mask.any() and fit.panel.has_data:
            root = remove_divergent_directions(fit.process, fit.params, root)
        if fit.use_t and mask.any():
            lag_indices = np.flatnonzero(mask & fit.space.select(*LAG_ROLES))
            root *= fit.compute_critical_value(self.alpha, lag_indices) / -special.ndtri(
                self.alpha / 2
            )
        rng = np.random.default_rng([self._seed, 0])
        errors = rng.standard_normal((self.replications // 2, root.shape[1])) @ root.T
        errors = np.vstack([errors, -errors])
        draws = fit.params + errors
        for tables in fit.process.get_kronecker_products():
            indices, values = _perturb_kronecker_product(fit, tables, errors)
            draws[:, indices] = values
        # A bound of 0 on the effects between series applies to the intervals, not to the draws.
        # Clipped draws would have a positive sum wherever many indirect paths are truly 0.
        unclipped_mask = fit.space.select(Role.OBS_LAG)
        for table in fit.process.build_spillover_tables():
            unclipped_mask[table.param_indices[table.param_indices >= 0]] = True
        lower = np.where(unclipped_mask & fit.space.free_mask, -np.inf, fit.space.lower)
        return np.clip(draws, lower, fit.space.upper)

    def _build_lag_matrices(self, param_draws: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        """Return the obs and the combined matrices by lag, each (draws, series, series)."""
        dynamics = [build_response_dynamics(self._fit.process, params) for params in param_draws]
        derivatives = self.innovations.feedback_derivatives
        lags = sorted({lag for draw in dynamics for lag in (*draw.obs, *draw.mean)})
        obs = {lag: np.array([draw.get_obs_matrix(lag) for draw in dynamics]) for lag in lags}
        combined = {
            lag: obs[lag] * derivatives + [draw.get_mean_matrix(lag) for draw in dynamics]
            for lag in lags
        }
        return obs, combined

    @cached_property
    def _estimated_radius(self) -> float:
        _, combined = self._build_lag_matrices(self._fit.params[None])
        return (
            float(_compute_excess_radius(np.sum([*combined.values()], axis=0))[0])
            if combined
            else 1.0
        )

    def _compute_ma_matrices(self, param_draws: Array) -> Array:
        """Return the responses to unit innovations, shape (draws, steps + 1, series, series)."""
        obs, combined = self._build_lag_matrices(param_draws)
        if combined and self._estimated_radius < _MAX_STABLE_RADIUS:
            # An explosive draw is scaled to a unit root, which leaves the first responses intact.
            radius = (
                _compute_excess_radius(np.sum([*combined.values()], axis=0))
                / self._estimated_radius
            )
            shrinkage = 1 / np.maximum(radius, 1)[:, None, None]
            combined = {lag: matrices * shrinkage for lag, matrices in combined.items()}
        size = self._fit.panel.layout.size
        responses = compute_ma_matrices(obs, combined, (len(param_draws), size, size), self._steps)
        responses[:, 1:] *= self.innovations.feedback_derivatives[:, None]
        return responses

    def evaluate(self, statistic: Statistic, needs_cov: bool) -> Array:
        """Return `statistic` at the estimates."""
        cov = self.innovations.cov[None] if needs_cov else np.empty(0)
        with np.errstate(over="ignore", invalid="ignore"):
            values = statistic(self._compute_ma_matrices(self._fit.params[None]), cov)[0]
        if not np.isfinite(values).all():
            raise InputError(
                "The fitted dynamics are explosive, and their responses overflow. Use fewer steps."
            )
        return values

    def iter_values(self, statistic: Statistic, needs_cov: bool) -> Iterator[Array]:
        """Yield `statistic` for chunks of the draws, which are along the first axis."""
        element_count = self._response_count
        if needs_cov:
            block_indices = self.innovations.block_indices
            rng = np.random.default_rng([self._seed, 1])
            # A random subsample size would add a common error to every squared covariance.
            half_mask = np.arange(block_indices[-1] + 1) % 2 == 0
            block_masks = rng.permuted(np.tile(half_mask, (self.replications // 2, 1)), axis=1)
            block_masks = np.vstack([block_masks, ~block_masks])
            element_count += len(block_indices) * self._fit.panel.layout.size
        for chunk in iter_chunks(self.replications, element_count):
            cov = (
                self.innovations.compute_subsample_cov(block_masks[chunk])
                if needs_cov
                else np.empty(0)
            )
            with np.errstate(over="ignore", invalid="ignore"):
                values = statistic(self._compute_ma_matrices(self._param_draws[chunk]), cov)
            yield values

    def compute_interval(self, estimate: Array, chunks: Iterator[Array]) -> IntervalEstimate:
        """Return the percentile interval of the draws in `chunks`, widened to hold `estimate`.

        Only the two tails of the draws are kept in memory.
        """
        if self.lacks_standard_errors:
            return IntervalEstimate(estimate, *np.full((2, *estimate.shape), np.nan))
        tail_count = self._tail_count
        tails = np.empty((*estimate.shape, 0))
        for values in chunks:
            tails = np.concatenate([tails, np.moveaxis(values, 0, -1)], axis=-1)
            tails.sort()
            if tails.shape[-1] > 2 * tail_count:
                tails = tails[..., np.r_[:tail_count, -tail_count:0]]
        return IntervalEstimate(
            estimate,
            np.minimum(tails[..., tail_count - 1], estimate),
            np.maximum(tails[..., -tail_count], estimate),
        )
