"""Inference on a copula from ranks (Hudecová, 2024, chapter 4)."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from countmodels._cext.copula.ranks import count_below
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.copula._continuous import CopulaFamily

# The trimmed estimator drops ranks within factor * n^exponent of 0 or 1.
_TRIM_FACTOR = 0.25
_TRIM_EXPONENT = -1 / 1.9
# Finite-difference steps: in u, relative to u (1 - u), and in the parameters.
_CENTRAL_RANK_STEP = 1e-5
_FORWARD_RANK_STEP = 1e-4
_PARAMETER_STEP = 1e-5


def compute_pseudo_observations(values: Array) -> Array:
    return stats.rankdata(values, axis=0) / (len(values) + 1)


def evaluate_empirical_copula(sample: Array, points: Array) -> Array:
    """Return the proportion of `sample` at or below each of `points`."""
    order = np.ascontiguousarray(np.argsort(sample.T, axis=1))
    series = zip(sample.T, order, points.T, strict=True)
    ranks = np.array(
        [np.searchsorted(column[rows], limits, "right") for column, rows, limits in series]
    )
    proportions = np.empty(len(points))
    for rows in iter_chunks(len(points), len(sample) // 16):
        proportions[rows] = count_below(order, np.ascontiguousarray(ranks[:, rows])) / len(sample)
    return proportions


def compute_cramer_von_mises(u: Array, expected: Array) -> float:
    return float(((evaluate_empirical_copula(u, u) - expected) ** 2).sum())


def compute_kendall_taus(u: Array) -> Array:
    return np.array([stats.kendalltau(a, b).statistic for a, b in combinations(u.T, 2)])


def find_untrimmed_rows(u: Array) -> Array:
    """Return a mask of the rows that the trimmed estimator of section 4.5.3 keeps."""
    return (np.abs(u - 0.5) <= 0.5 - _TRIM_FACTOR * len(u) ** _TRIM_EXPONENT).all(axis=1)


@dataclass(frozen=True)
class PseudoLikelihood:
    family: CopulaFamily
    u: Array

    def loglike(self, params: Array) -> float:
        is_feasible = self.family.is_feasible(params)
        return float(self.family.logpdf(self.u, params).sum()) if is_feasible else -np.inf

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        scores, observed, _ = self.family.compute_scores_and_information(self.u, params)
        return scores.sum(axis=0), observed

    def expected_information(self, params: Array) -> Array:
        return self.family.compute_scores_and_information(self.u, params)[2]


def _sum_at_or_above(u: Array, values: Array) -> Array:
    order = np.argsort(u)
    totals = values[order][::-1].cumsum(axis=0)[::-1]
    return totals[np.searchsorted(u[order], u)]


def compute_likelihood_influence(
    family: CopulaFamily, u: Array, params: Array, selected_mask: Array
) -> tuple[Array, Array]:
    """Return each row's score with the rank correction (4.25), and the information.

    Under the model, the integral of a score's derivative in u is minus that of the score times the
    log-density's derivative. Two series use that form and the outer product, as R's copula package
    does. With more series their noise inflates the standard errors, so derivatives are used.
    """
    is_pair = family.size == 2
    relative_step = _CENTRAL_RANK_STEP if is_pair else _FORWARD_RANK_STEP
    all_scores = family.scores(u, params)
    scores = np.where(selected_mask[:, None], all_scores, 0)
    corrected = scores.copy()
    for series, column in enumerate(u.T):
        step = np.zeros(u.shape)
        step[:, series] = relative_step * column * (1 - column)
        if is_pair:
            logpdf_difference = family.logpdf(u + step, params) - family.logpdf(u - step, params)
            score_differences = -scores * logpdf_difference[:, None] / 2
        else:
            score_differences = np.where(
                selected_mask[:, None], family.scores(u + step, params) - all_scores, 0
            )
        corrected += _sum_at_or_above(column, score_differences / step[:, [series]]) / len(u)
    information = (
        scores.T @ scores
        if is_pair
        else family.compute_scores_and_information(u[selected_mask], params)[1]
    )
    return corrected - corrected.mean(axis=0), information


def compute_tau_influence(family: CopulaFamily, u: Array, params: Array) -> Array:
    """Return each row's influence on the estimates from Kendall's tau (Corollary 4.2).

    It holds for any true copula.
    """
    pairs = map(np.column_stack, combinations(u.T, 2))
    terms = np.column_stack(
        [8 * evaluate_empirical_copula(v, v) - 4 * v.sum(axis=1) for v in pairs]
    )
    if family.tau_param_count == 1:
        terms = terms.mean(axis=1, keepdims=True)
    tau_difference = family.tau(params + _PARAMETER_STEP) - family.tau(params - _PARAMETER_STEP)
    tau_derivatives = tau_difference / (2 * _PARAMETER_STEP)
    return (terms - terms.mean(axis=0)) / tau_derivatives / len(u)


def append_likelihood_influence(
    family: CopulaFamily, u: Array, params: Array, other_influence: Array
) -> Array:
    """Append to `other_influence` the influence on the last parameter, an ML estimate."""
    scores, information = compute_likelihood_influence(family, u, params, np.ones(len(u), bool))
    last_influence = (scores[:, -1] - other_influence @ information[:-1, -1]) / information[-1, -1]
    return np.column_stack([other_influence, last_influence])
