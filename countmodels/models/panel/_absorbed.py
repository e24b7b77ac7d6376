"""Poisson quasi-likelihood with absorbed entity effects, time effects and entity trends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from countmodels._cext.panel import effects as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.models.panel._index import EffectsProjection, FixedEffects, PanelIndex

# A column is dropped if the effects, or the earlier columns, leave less of its sum of squares.
_COLLINEARITY_TOLERANCE = 1e-12
# The fit has converged when a Newton step changes no log mean by more than this.
_STEP_TOLERANCE = 1e-7
# A row is separated if a step lowers its log mean by this, while the others have converged.
_MIN_SEPARATED_STEP = 1e-3
_MAX_LOG_MEAN_INCREASE = 8
_MAX_HALVINGS = 30
# The relative rounding error of the log-likelihood.
_LOGLIKE_TOLERANCE = 1e-11


@dataclass(frozen=True)
class AbsorbedFit:
    """A fit of the rows in `row_mask` on the columns in `column_mask`. Arrays have only those.

    The other rows are zeros whose fitted mean is 0. `within` is the design, (rows, columns), minus
    its projection on the effects with the weights `means`. In `effects`, an entity or period has
    -inf if all its rows were dropped, and NaN if it had none. The first period's effect is 0; with
    trends, so is the last one's.
    """

    params: Array
    effects: FixedEffects
    row_mask: Array
    column_mask: Array
    index: PanelIndex
    counts: Array
    means: Array
    within: Array
    time_effects: bool
    entity_trends: bool
    iteration_count: int
    converged: bool

    @cached_property
    def resid(self) -> Array:
        return self.counts - self.means

    def expand_means(self) -> Array:
        """Return the means of all the rows that were given, with 0 for the dropped ones."""
        if len(self.means) == len(self.row_mask):
            return self.means
        means = np.zeros(len(self.row_mask))
        means[self.row_mask] = self.means
        return means

    @cached_property
    def information(self) -> Array:
        """The negative Hessian of the profile log-likelihood of `params`."""
        return compute_gram(self.within, self.means)

    @cached_property
    def projection(self) -> EffectsProjection:
        return EffectsProjection(self.index, self.means, self.time_effects, self.entity_trends)

    @cached_property
    def entity_effect_count(self) -> int:
        row_counts = np.diff(self.index.starts)
        return int(np.minimum(row_counts, 2 if self.entity_trends else 1).sum())

    @cached_property
    def time_effect_count(self) -> int:
        """The number of time effects that remain after the normalization."""
        if not self.time_effects:
            return 0
        return max(int(np.isfinite(self.effects.periods).sum()) - 1 - self.entity_trends, 0)

    @property
    def df_resid(self) -> int:
        effect_count = self.entity_effect_count + self.time_effect_count
        return len(self.counts) - len(self.params) - effect_count


def compute_gram(matrix: Array, weights: Array) -> Array:
    """Return ``matrix.T @ diag(weights) @ matrix``, without a copy of the whole matrix."""
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in iter_chunks(*matrix.shape):
        gram += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return gram


def _select_independent_columns(gram: Array, total_squares: Array) -> Array:
    """Select by a Cholesky factorization of `gram` that skips negligible pivots."""
    remainder = gram.copy()
    column_mask = np.zeros(len(gram), bool)
    for k in range(len(gram)):
        if remainder[k, k] > _COLLINEARITY_TOLERANCE * total_squares[k] > 0:
            column_mask[k] = True
            remainder[k:, k:] -= np.outer(remainder[k:, k], remainder[k, k:] / remainder[k, k])
    return column_mask


def _center_columns(
    exog: Array, weights: Array, rows: Array | slice = slice(None)
) -> tuple[Array, Array]:
    """Return the centred `rows` of `exog` in Fortran order, and the weighted sums of squares."""
    centered = np.empty((len(weights), exog.shape[1]), order="F")
    for column, values in zip(centered.T, exog.T, strict=True):
        column[:] = values[rows]
        # Subtracting a row first leaves a constant column exactly zero.
        column -= column[0]
    centered -= weights @ centered / weights.sum()
    return centered, np.einsum("i,ij,ij->j", weights, centered, centered)


def compute_within_design(exog: Array, weights: Array, projection: EffectsProjection) -> Array:
    """Return the residuals of the columns of `exog` from the `projection` with these `weights`."""
    within, _ = _center_columns(exog, weights)
    for column in within.T:
        projection.residualize(column)
    return within


def find_identified_columns(
    exog: Array, index: PanelIndex, time_effects: bool, entity_trends: bool
) -> Array:
    """Return a mask of the columns that are independent of the effects and of earlier columns."""
    weights = np.ones(len(exog))
    projection = EffectsProjection(index, weights, time_effects, entity_trends)
    within = compute_within_design(exog, weights, projection)
    return _select_independent_columns(within.T @ within, _center_columns(exog, weights)[1])


def _solve_normal_equations(gram: Array, score: Array) -> Array:
    scale = np.sqrt(gram.diagonal())
    scaled_gram = gram / np.outer(scale, scale)
    try:
        return np.linalg.solve(scaled_gram, score / scale) / scale
    except np.linalg.LinAlgError:
        return linalg.pinvh(scaled_gram) @ (score / scale) / scale


class _NewtonResult(NamedTuple):
    """`separated_mask` is None unless the search ended at a direction of recession."""

    iteration_count: int
    converged: bool
    separated_mask: Array | None = None


class _NewtonSolver:
    """Newton's method with step halving, on rows among which no entity or period is all zero."""

    _gram: Array

    def __init__(
        self,
        counts: Array,
        exog: Array,
        offset: Array,
        rows: Array | slice,
        index: PanelIndex,
        time_effects: bool,
        entity_trends: bool,
    ) -> None:
        """`counts` and `index` have only the `rows` of `exog` and `offset`."""
        self._counts = counts
        self._index = index
        self._effect_options = time_effects, entity_trends
        self._count_sum = counts.sum()
        self.log_means = offset[rows].astype(float)
        self.means = np.empty(len(counts))
        self._update_means()
        if time_effects:
            with np.errstate(divide="ignore", invalid="ignore"):
                log_ratios = np.log(index.sum_by_period(counts) / index.sum_by_period(self.means))
            self.log_means += np.nan_to_num(log_ratios, posinf=0)[index.period_codes]
            self._update_means()
        self.within, total_squares = _center_columns(exog, self.means, rows)
        self._project_design()
        self.column_mask = _select_independent_columns(self._gram, total_squares)
        if not self.column_mask.all():
            self.within = np.asfortranarray(self.within[:, self.column_mask])
            self._gram = self._gram[np.ix_(self.column_mask, self.column_mask)]
        self.params = np.zeros(self.within.shape[1])

    def _update_means(self) -> None:
        starts = self._index.starts
        self._loglike = kernel.profile_intercepts(self.log_means, self.means, self._counts, starts)

    def _project_design(self) -> None:
        """Project at the current weights. The last residuals differ from the design by effects."""
        self._projection = EffectsProjection(self._index, self.means, *self._effect_options)
        for column in self.within.T:
            self._projection.residualize(column)
        self._gram = compute_gram(self.within, self.means)

    def _compute_step(self) -> tuple[Array, Array]:
        """Return the Newton step of the coefficients, and that of the log means."""
        resid = self._counts - self.means
        params_step = _solve_normal_equations(self._gram, resid @ self.within)
        effects_step = self._projection.solve(resid, self._count_sum)
        log_mean_step = np.dot(self.within, params_step, out=resid)
        self._projection.add_effects(log_mean_step, effects_step)
        return params_step, log_mean_step

    def _take_step(self, params_step: Array, log_mean_step: Array) -> None:
        step_size = _MAX_LOG_MEAN_INCREASE / max(log_mean_step.max(), _MAX_LOG_MEAN_INCREASE)
        min_loglike = self._loglike - _LOGLIKE_TOLERANCE * (abs(self._loglike) + self._count_sum)
        log_mean_step *= step_size
        self.log_means += log_mean_step
        for _ in range(_MAX_HALVINGS):
            self._update_means()
            if self._loglike >= min_loglike:
                break
            step_size /= 2
            log_mean_step /= 2
            self.log_means -= log_mean_step
        self.params += step_size * params_step

    def _find_separated_rows(self, log_mean_step: Array) -> Array | None:
        """Return the rows that the step sends to zero, if it certifies separation.

        A certificate is zero at every positive count, and nowhere positive (Correia, Guimarães
        and Zylkin 2019). Under separation, Newton steps converge to one.
        """
        if log_mean_step.max() > _STEP_TOLERANCE:
            return None
        if log_mean_step[self._counts > 0].min() < -_STEP_TOLERANCE:
            return None
        separated_mask = log_mean_step < -_MIN_SEPARATED_STEP
        return separated_mask if separated_mask.any() else None

    def maximize(self, maxiter: int) -> _NewtonResult:
        for iteration in range(1, maxiter + 1):
            params_step, log_mean_step = self._compute_step()
            if max(log_mean_step.max(), -log_mean_step.min()) < _STEP_TOLERANCE:
                self._take_step(params_step, log_mean_step)
                return _NewtonResult(iteration, True)
            if (separated_mask := self._find_separated_rows(log_mean_step)) is not None:
                return _NewtonResult(iteration, False, separated_mask)
            self._take_step(params_step, log_mean_step)
            del log_mean_step
            self._project_design()
        return _NewtonResult(maxiter, False)


def _find_informative_rows(
    counts: Array, index: PanelIndex, time_effects: bool, entity_trends: bool
) -> Array:
    """Return a mask of the rows that no single entity or time effect separates."""
    positive_mask = counts > 0
    positive_counts = np.bincount(index.entity_codes[positive_mask], minlength=index.entity_count)
    row_mask = (positive_counts > 0)[index.entity_codes]
    if time_effects:
        row_mask &= (index.sum_by_period(counts) > 0)[index.period_codes]
    if entity_trends and row_mask.any():
        # A trend separates the zeros of an entity whose only positive count is at one end.
        rows = np.flatnonzero(row_mask)
        boundary_mask = np.diff(index.entity_codes[rows], prepend=-1, append=-1) != 0
        end_rows = rows[boundary_mask[:-1] | boundary_mask[1:]]
        separated_mask = np.zeros(index.entity_count, bool)
        separated_mask[index.entity_codes[end_rows[positive_mask[end_rows]]]] = True
        row_mask &= positive_mask | ~(separated_mask & (positive_counts == 1))[index.entity_codes]
    return row_mask


def _normalize_effects(
    effects: FixedEffects,
    index: PanelIndex,
    fitted_index: PanelIndex,
    time_effects: bool,
    entity_trends: bool,
) -> FixedEffects:
    """Apply the normalization of `AbsorbedFit.effects`, and mark the effects without rows."""
    intercepts, slopes, period_effects = effects
    if time_effects:
        fitted_mask = fitted_index.sum_by_period() > 0
        start, end = np.flatnonzero(fitted_mask)[[0, -1]]
        slope = entity_trends * (period_effects[end] - period_effects[start]) / max(end - start, 1)
        level = period_effects[start] - slope * start
        intercepts = intercepts + level
        slopes = slopes + slope
        period_effects = period_effects - level - slope * np.arange(index.period_count)
        if not fitted_mask.all():
            placeholders = np.where(index.sum_by_period() > 0, -np.inf, np.nan)
            period_effects = np.where(fitted_mask, period_effects, placeholders)
    placeholders = np.where(np.diff(index.starts) > 0, -np.inf, np.nan)
    intercepts = np.where(np.diff(fitted_index.starts) > 0, intercepts, placeholders)
    return FixedEffects(intercepts, slopes, period_effects)


def fit_absorbed(
    counts: Array,
    exog: Array,
    offset: Array,
    index: PanelIndex,
    *,
    time_effects: bool = True,
    entity_trends: bool = False,
    maxiter: int = 200,
) -> AbsorbedFit:
    """Fit ``E(counts) = exp(offset + exog @ params + effects)``, with `exog` (rows, columns).

    Separated rows are dropped. So is a column that is collinear with the effects and the columns
    before it. `exog` may have no columns.
    """
    counts = np.ascontiguousarray(counts, float)
    row_mask = _find_informative_rows(counts, index, time_effects, entity_trends)
    if not row_mask.any():
        raise InputError("Every count is zero, so no effect can be estimated. Check the counts.")
    iteration_count = 0
    while True:
        rows = slice(None) if row_mask.all() else row_mask
        fitted_index = index if row_mask.all() else index.select_rows(rows)
        fitted_counts = counts[rows]
        solver = _NewtonSolver(
            fitted_counts, exog, offset, rows, fitted_index, time_effects, entity_trends
        )
        result = solver.maximize(maxiter)
        iteration_count += result.iteration_count
        if result.separated_mask is None:
            break
        row_mask[np.flatnonzero(row_mask)[result.separated_mask]] = False
    effect_values = solver.log_means
    effect_values -= offset[rows]
    for column, coefficient in zip(np.flatnonzero(solver.column_mask), solver.params, strict=True):
        effect_values -= coefficient * exog[:, column][rows]
    # Unit weights keep the effects of rows with small means accurate.
    projection = EffectsProjection(
        fitted_index, np.ones(len(effect_values)), time_effects, entity_trends
    )
    effects = projection.solve(effect_values, effect_values @ effect_values)
    return AbsorbedFit(
        params=solver.params,
        effects=_normalize_effects(effects, index, fitted_index, time_effects, entity_trends),
        row_mask=row_mask,
        column_mask=solver.column_mask,
        index=fitted_index,
        counts=fitted_counts,
        means=solver.means,
        within=solver.within,
        time_effects=time_effects,
        entity_trends=entity_trends,
        iteration_count=iteration_count,
        converged=result.converged,
    )
