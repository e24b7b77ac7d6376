"""statsmodels' robust covariances (HC, HAC and clustered), from the scores of any estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import sparse
from statsmodels.stats.sandwich_covariance import kernel_dict
lazy from scipy import signal

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.estimation._covariance import Covariance, embed_submatrix
from countmodels.estimation._parameter_space import ParameterSpace

HC_COV_TYPES = ("HC0", "HC1", "HC2", "HC3")
HAC_COV_TYPES = ("HAC", "hac-panel", "hac-groupsum")
STATSMODELS_COV_TYPES = (*HC_COV_TYPES, *HAC_COV_TYPES, "cluster")
# The default bandwidth is this times the square root of the number of periods.
_BANDWIDTH_FACTOR = 1.3
# A variance below this fraction of the HC0 variance is rounding error.
_MIN_VARIANCE_RATIO = 1e-8

type Scores = Array | sparse.csr_array


@dataclass(frozen=True)
class SandwichParts:
    """An estimate's error is approximately `bread @ scores.sum(axis=0)`.

    `scores` has a row for each period, or for each period and series with the series varying
    fastest, and is zero where a count is not in the likelihood. `bread` is (parameters, columns of
    `scores`), with a row of NaN for a parameter that has no standard error.
    """

    scores: Scores
    bread: Array
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_inverse_information(cls, scores: Scores, inverse: Covariance) -> SandwichParts:
        bread = np.nan_to_num(inverse.matrix)
        bread[np.isnan(inverse.matrix.diagonal())] = np.nan
        return cls(scores, bread, inverse.notes, inverse.warnings)

    @classmethod
    def from_influence(
        cls, influence: Array, period_mask: Array, param_mask: Array
    ) -> SandwichParts:
        """Build from the `influence` of the periods and on the parameters in the two masks."""
        scores = np.zeros((len(period_mask), influence.shape[1]))
        scores[period_mask] = influence
        bread = np.eye(len(param_mask))[:, param_mask]
        return cls(scores, np.where(param_mask[:, None], bread, np.nan))


@runtime_checkable
class HasSandwichParts(Protocol):
    """An `Estimator` that supports `STATSMODELS_COV_TYPES`."""

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        """Return the scores by period or, if `by_series` and they exist, by period and series."""


class Grouping(NamedTuple):
    """A label for each count. `name` is the column or mode that it came from, if any.

    `codes` index `levels`, broadcast to (periods, series), and are -1 where there is no label.
    """

    name: str | None
    codes: Array
    levels: list[str]


@dataclass(frozen=True)
class SandwichOptions:
    """One of `STATSMODELS_COV_TYPES` with its validated `cov_kwds`.

    `kernel` is the name of a statsmodels kernel, or the weights of lags 0 to `maxlags`.
    """

    cov_type: str
    groups: tuple[Grouping, ...] = ()
    time: Grouping | None = None
    maxlags: int | None = None
    kernel: str | Array = "bartlett"
    use_correction: bool | str = False
    df_correction: bool = True
    scaling_factor: float | None = None

    @property
    def needs_series_scores(self) -> bool:
        """Whether the series of one period must be kept apart."""
        groupings = [*self.groups, *([self.time] if self.time else [])]
        return any(grouping.codes.shape[1] > 1 for grouping in groupings)

    @property
    def uses_series_scores(self) -> bool:
        return self.needs_series_scores or self.cov_type in HC_COV_TYPES


def sum_scores(scores: Scores, codes: Array) -> Scores:
    """Return the sum of the rows of `scores` for each of the `codes` 0, 1, and so on."""
    row_indices = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, row_indices))) @ scores


def _to_dense(matrix: Scores) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _compute_hac_meat(scores: Scores, groups: Array, times: Array, weights: Array) -> Array:
    """Sum the products of scores in the same group, weighted by their distance in `times`."""
    stride = times.max() + len(weights)
    keys, codes = np.unique(groups * stride + times, return_inverse=True)
    sums = sum_scores(scores, codes)
    half_weights = np.append(weights[0] / 2, weights[1:])
    if sparse.issparse(sums):
        lagged_keys = keys[:, None] - np.arange(len(weights))
        indices = np.searchsorted(keys, lagged_keys)
        rows, lags = np.nonzero(keys[indices] == lagged_keys)
        entries = half_weights[lags], (rows, indices[rows, lags])
        lagged_sums = sparse.csr_array(entries, (len(keys),) * 2) @ sums
    else:
        # Longer gaps are shortened to the kernel's length, which keeps them apart.
        rows = np.minimum(np.diff(keys, prepend=keys[0]), len(weights)).cumsum()
        padded_sums = np.zeros((rows[-1] + 1, sums.shape[1]))
        padded_sums[rows] = sums
        lagged_sums = signal.oaconvolve(padded_sums, half_weights[:, None], axes=0)[rows]
    half = _to_dense(sums.T @ lagged_sums)
    return half + half.T


class _Meat(NamedTuple):
    """A covariance of the summed scores, with the fields that it sets in a `Covariance`."""

    matrix: Array
    note: str
    df: float | None = None
    use_t: bool = False


class _ScoreRows:
    """The rows of the scores that are in the likelihood, and the meats that they give."""

    def __init__(
        self, scores: Scores, options: SandwichOptions, likelihood_mask: Array, param_count: int
    ) -> None:
        self.options = options
        self.series_count = int(likelihood_mask.any(axis=0).sum())
        self.observation_count = int(likelihood_mask.sum())
        self.df_resid = max(self.observation_count - param_count, 1)
        if scores.shape[0] != likelihood_mask.size:
            if options.needs_series_scores:
                raise InputError(
                    f"cov_type={options.cov_type!r} needs a score for each series with these "
                    "groups, but this model's likelihood is joint over the series of a period. "
                    "Use cov_type='HAC', or groups that depend only on the period."
                )
            likelihood_mask = likelihood_mask.any(axis=1, keepdims=True)
        self.mask = likelihood_mask
        self.scores = scores[np.flatnonzero(likelihood_mask)]

    def get_codes(self, grouping: Grouping) -> Array:
        return np.broadcast_to(grouping.codes, self.mask.shape)[self.mask].astype(np.int64)

    def compute_correction(self, kind: bool | str, group_count: int) -> float:
        """Return statsmodels' small-sample factor of the `kind` "hac" or "cluster", else 1."""
        if kind == "cluster":
            return group_count / (group_count - 1) * (self.observation_count - 1) / self.df_resid
        return self.observation_count / self.df_resid if kind == "hac" else 1

    def compute_hc(self) -> _Meat:
        note = "Standard errors are robust to heteroscedasticity (HC0)."
        if self.options.cov_type != "HC0":
            note += " As in statsmodels' likelihood models, HC1 to HC3 equal HC0."
        return _Meat(_to_dense(self.scores.T @ self.scores), note)

    def _compute_one_way(self, labels: Array) -> tuple[Array, int]:
        levels, codes = np.unique(labels, return_inverse=True)
        _validate_group_count(len(levels), "cov_kwds['groups']", "cluster")
        sums = sum_scores(self.scores, codes)
        kind = self.options.use_correction and "cluster"
        return self.compute_correction(kind, len(levels)) * _to_dense(sums.T @ sums), len(levels)

    def compute_cluster(self) -> _Meat:
        """Two groupings give the estimator of Cameron, Gelbach and Miller (2011)."""
        groups = self.options.groups
        codes = [self.get_codes(grouping) for grouping in groups]
        matrices, group_counts = zip(*map(self._compute_one_way, codes), strict=True)
        matrix = sum(matrices)
        if len(codes) == 2:
            matrix -= self._compute_one_way(codes[0] * (codes[1].max() + 1) + codes[1])[0]
        description = " and ".join(
            f"{grouping.name or 'group'} ({count} clusters)"
            for grouping, count in zip(groups, group_counts, strict=True)
        )
        df = min(group_counts) - 1 if self.options.df_correction else None
        return _Meat(np.asarray(matrix), f"Standard errors are clustered by {description}.", df)

    def _get_groups_and_times(self) -> tuple[Array, Array]:
        options = self.options
        periods, series = self.mask.nonzero()
        groups = self.get_codes(options.groups[0]) if options.groups else np.zeros_like(series)
        if options.time:
            return groups, self.get_codes(options.time)
        if options.groups and self.mask.shape[1] == 1:
            # The rows of a panel that was read as one series are consecutive within each group.
            all_groups = np.broadcast_to(options.groups[0].codes, self.mask.shape)[:, 0]
            order = all_groups.argsort(kind="stable")
            ranks = order.argsort() - np.searchsorted(all_groups[order], all_groups)
            return groups, ranks[periods]
        return groups, periods

    def compute_hac(self) -> _Meat:
        """Without `maxlags`, follow Lazarus, Lewis, Stock and Watson (2018).

        Their bandwidth is large, so it needs fixed-b inference. Matching the first two moments of
        that limit gives a scale factor and Student's t.
        """
        options = self.options
        groups, times = self._get_groups_and_times()
        period_count = len(np.unique(times))
        group_count = len(np.unique(groups))
        _validate_group_count(period_count, "The sample", "period")
        if options.groups:
            _validate_group_count(group_count, "cov_kwds['groups']", "group")
        maxlags = get_default_maxlags(period_count) if options.maxlags is None else options.maxlags
        kernel = options.kernel
        weights = kernel_dict[kernel](maxlags) if isinstance(kernel, str) else kernel
        weights = weights[: np.ptp(times) + 1]
        matrix = _compute_hac_meat(self.scores, groups, times, weights)
        matrix *= self.compute_correction(
            options.use_correction, group_count if options.groups else period_count
        )
        if options.groups:
            scope = f"within each of {group_count} groups"
        elif self.series_count > 1 or options.time:
            scope = "and to correlation within a period (Driscoll and Kraay)"
        else:
            scope = "(HAC)"
        note = (
            f"Standard errors are robust to heteroscedasticity and autocorrelation {scope}, with "
            f"maxlags={maxlags}."
        )
        if options.maxlags is None:
            pair_counts = period_count - np.arange(1, len(weights))
            matrix /= 1 - (period_count * weights[0] + 2 * pair_counts @ weights[1:]) / (
                period_count**2
            )
            df = group_count * period_count / (weights[0] ** 2 + 2 * weights[1:] @ weights[1:])
            return _Meat(matrix, f"{note} They have a fixed-b correction.", df, use_t=True)
        # statsmodels counts the series of a panel for both panel types.
        entity_count = group_count if options.groups else self.series_count
        if options.cov_type == "hac-groupsum" and entity_count == 1:
            entity_count = int(np.bincount(times).max())
        has_df = options.df_correction and options.cov_type != "HAC" and entity_count > 1
        return _Meat(matrix, note, entity_count - 1 if has_df else None)


def _validate_group_count(count: int, subject: str, unit: str) -> None:
    if count < 2:
        raise InputError(
            f"{subject} has {count} {unit} in the likelihood, but this cov_type needs at least 2, "
            "since the scores sum to zero at the estimates. Use other groups or another cov_type."
        )


def get_default_maxlags(period_count: int) -> int:
    return min(math.ceil(_BANDWIDTH_FACTOR * math.sqrt(period_count)), period_count // 2) - 1


def compute_sandwich_covariance(
    parts: SandwichParts,
    options: SandwichOptions,
    likelihood_mask: Array,
    names: Sequence[str],
    restriction_count: int = 0,
) -> Covariance:
    """Return the covariance that `options` define. `likelihood_mask` is (periods, series)."""
    valid_mask = ~np.isnan(parts.bread).any(axis=1) & bool(parts.bread.size)
    if not valid_mask.any():
        return Covariance(
            embed_submatrix(np.empty((0, 0)), valid_mask), parts.notes, parts.warnings
        )
    bread = parts.bread[valid_mask]
    rows = _ScoreRows(parts.scores, options, likelihood_mask, len(bread) - restriction_count)
    meat = hc_meat = rows.compute_hc()
    if options.cov_type == "cluster":
        meat = rows.compute_cluster()
    elif options.cov_type in HAC_COV_TYPES:
        meat = rows.compute_hac()
    block = bread @ meat.matrix @ bread.T
    block = (block + block.T) / 2
    hc_variances = (bread @ hc_meat.matrix * bread).sum(axis=1)
    invalid_mask = block.diagonal() < _MIN_VARIANCE_RATIO * hc_variances
    notes = [meat.note, *parts.notes]
    if invalid_mask.any():
        block[invalid_mask] = block[:, invalid_mask] = np.nan
        invalid_names = np.array(names)[valid_mask][invalid_mask]
        notes.append(
            f"The estimated variances of {format_names(invalid_names, 6)} are not positive, so "
            "they have no standard errors. A term that applies to one cluster has this result, and "
            "two-way clustering or a uniform kernel may."
        )
    return Covariance(
        embed_submatrix(block * (options.scaling_factor or 1), valid_mask),
        notes,
        parts.warnings,
        None if meat.df is None else np.full(len(names), float(meat.df)),
        meat.use_t,
    )
