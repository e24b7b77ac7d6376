"""Goodness-of-fit statistics from probability generating functions (Hudecová, 2024, 3.3)."""

import numbers
from collections.abc import Callable

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._observed import ObservedCounts

_NODE_SPACING = 0.35
# Nodes span from where u^(1 + weight) is exp(-30) down to 1 / (1000 * the largest count).
_MAX_EXPONENT = 30
_NODE_RANGE_FACTOR = 1e3
_JOINT_NODE_SPACING = 0.6


def validate_pgf_weight(weight: float) -> float:
    if not isinstance(weight, numbers.Real) or not 0 <= weight < np.inf:
        raise InputError(f"weight must be a finite number of at least 0, got {weight!r}.")
    return float(weight)


def build_quadrature(
    max_count: float, weight: float, spacing: float = _NODE_SPACING
) -> tuple[Array, Array]:
    """Return nodes s = -log(u) and weights for integrating against u^weight over (0, 1).

    A count y acts near s = 1 / y, so trapezoids in log(s) serve every size of count alike.
    """
    max_node = _MAX_EXPONENT / (1 + weight)
    nodes = max_node * np.exp(
        -np.arange(0, np.log(max_node * _NODE_RANGE_FACTOR * (1 + max_count + weight)), spacing)
    )
    return nodes, spacing * nodes * np.exp(-(1 + weight) * nodes)


def compute_series_weights(nodes: Array, powers: Array) -> Array:
    """Return the weights of `nodes` for each series' power of u, shape (nodes, series)."""
    return _NODE_SPACING * nodes[:, None] * np.exp(-np.outer(nodes, 1 + powers))


def compute_pgf_statistics(
    distribution: ConditionalDistribution, observed: ObservedCounts, weight: float
) -> Array:
    """Return, for each series, T times the integral of mean(u^y - E u^Y)^2 u^weight."""
    counts = observed.counts
    observed_mask = ~np.isnan(observed.counts)
    nodes, weights = build_quadrature(max(np.nanmax(counts), np.nanmax(distribution.mean)), weight)
    sums = observed.sum_laplace_residuals(distribution, nodes)
    return weights @ sums**2 / np.maximum(observed_mask.sum(axis=0), 1)


def compute_joint_pgf_statistic(
    joint_laplace: Callable[[Array, Array, Array], Array],
    params: Array,
    means: Array,
    counts: Array,
    weight: float,
) -> float:
    """Return a pair's PGF statistic, over the unit square and the periods with both observed.

    `joint_laplace(params, rows, nodes)` sums E exp(-s Y1 - t Y2) over the rows, on a grid.
    """
    complete_mask = ~np.isnan(counts.sum(axis=1))
    nodes, weights = build_quadrature(
        max(np.nanmax(counts), np.nanmax(means)), weight, _JOINT_NODE_SPACING
    )
    first_terms, second_terms = np.exp(-counts[complete_mask].T[:, :, None] * nodes)
    residual_sums = first_terms.T @ second_terms - joint_laplace(params, complete_mask, nodes)
    return float(weights @ residual_sums**2 @ weights / max(complete_mask.sum(), 1))
