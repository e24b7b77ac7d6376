"""The conventional clustered sandwich of an absorbed fit, one-way or two-way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.models.panel._absorbed import AbsorbedFit, compute_gram


@dataclass(frozen=True, eq=False)
class Clusters:
    """A code from 0 to `count` - 1 for each row of a fit. Every code has a row."""

    name: str
    codes: Array
    count: int

    @classmethod
    def from_codes(cls, name: str, codes: Array) -> Clusters:
        """Renumber the non-negative integer `codes`, of which there must be two or more."""
        used_mask = np.zeros(codes.max() + 1, bool)
        used_mask[codes] = True
        count = int(used_mask.sum())
        if count < 2:
            raise InputError(
                f"There is a single cluster: {name!r} has one value in the fitted rows. Clustered "
                "standard errors need at least 2, since the scores sum to zero at the estimates. "
                "Cluster by another column, or fit one series with auto_fit()."
            )
        if count < len(used_mask):
            codes = (np.cumsum(used_mask, dtype=np.int32) - 1)[codes]
        return cls(name, codes, count)

    def is_nesting(self, codes: Array) -> bool:
        """Return whether the rows that share one of `codes` are always in one cluster."""
        if codes is self.codes:
            return True
        clusters = np.zeros(codes.max() + 1, self.codes.dtype)
        clusters[codes] = self.codes
        return bool((clusters[codes] == self.codes).all())

    def sum_columns(self, matrix: Array, weights: Array) -> Array:
        """Return the sums of the weighted rows of `matrix`, (clusters, columns)."""
        sums = np.zeros((self.count, matrix.shape[1]))
        for rows in iter_chunks(len(matrix), 2):
            for k, column in enumerate(matrix[rows].T):
                sums[:, k] += np.bincount(self.codes[rows], column * weights[rows], self.count)
        return sums


def invert_information(fit: AbsorbedFit) -> Array:
    scale = np.sqrt(np.outer(*[fit.information.diagonal()] * 2))
    return np.linalg.inv(fit.information / scale) / scale


def compute_hc_covariance(fit: AbsorbedFit) -> Array:
    bread = invert_information(fit)
    return bread @ compute_gram(fit.within, fit.resid**2) @ bread


def compute_cluster_correction(fit: AbsorbedFit, groupings: Sequence[Clusters]) -> float:
    """Return G / (G - 1) * (n - 1) / (n - K), as fixest does. G is the fewest clusters.

    K counts the coefficients, the entity trends, and the other effects that no cluster nests.
    """
    index = fit.index
    param_count = len(fit.params) + fit.entity_effect_count
    if any(clusters.is_nesting(index.entity_codes) for clusters in groupings):
        param_count -= int(np.count_nonzero(np.diff(index.starts))) - 1
    if not any(clusters.is_nesting(index.period_codes) for clusters in groupings):
        param_count += fit.time_effect_count
    cluster_count = min(clusters.count for clusters in groupings)
    row_factor = (len(index) - 1) / max(len(index) - param_count, 1)
    return cluster_count / (cluster_count - 1) * row_factor


def _compute_meat(fit: AbsorbedFit, clusters: Clusters) -> Array:
    scores = clusters.sum_columns(fit.within, fit.resid)
    return scores.T @ scores


def compute_cluster_covariance(
    fit: AbsorbedFit, groupings: Sequence[Clusters], use_correction: bool = True
) -> Array:
    """Two `groupings` give the estimator of Cameron, Gelbach and Miller (2011)."""
    meat = sum(_compute_meat(fit, clusters) for clusters in groupings)
    if len(groupings) == 2:
        first, second = groupings
        codes, pairs = pd.factorize(first.codes * np.int64(second.count) + second.codes)
        meat -= _compute_meat(fit, Clusters("pair", codes, len(pairs)))
    bread = invert_information(fit)
    correction = compute_cluster_correction(fit, groupings) if use_correction else 1
    return np.asarray(correction * bread @ meat @ bread)
