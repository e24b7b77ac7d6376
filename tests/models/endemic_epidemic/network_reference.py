"""A NumPy reference implementation of the endemic-epidemic model, and small test graphs."""

import numpy as np
import pandas as pd
from scipy import stats

UNITS = list("abcdef")
# A path graph that ends in a triangle, and the isolated node f.
EDGES = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("c", "e")]
DATA_OPTIONS = {"time": "week", "modes": ["unit"], "exposure": "people"}
HHH4_OPTIONS = {
    "memory": False,
    "unit_effects": "none",
    "variance_power": 2,
    "dispersion": "common",
}


def build_adjacency():
    matrix = pd.DataFrame(0.0, UNITS, UNITS)
    for source, target in EDGES:
        matrix.loc[source, target] = matrix.loc[target, source] = 1
    return matrix


def compute_path_lengths(matrix):
    matrix, path_lengths = np.asarray(matrix) > 0, np.full(np.shape(matrix), np.inf)
    for power in range(len(matrix), -1, -1):
        path_lengths[np.linalg.matrix_power(matrix.astype(float), power) > 0] = power
    return path_lengths


def normalize_rows(raw_weights):
    raw_weights = raw_weights * (1 - np.eye(len(raw_weights)))
    return raw_weights / np.maximum(raw_weights.sum(axis=1, keepdims=True), 1e-300)


def compute_power_law_weights(matrix, decay):
    return normalize_rows(np.maximum(compute_path_lengths(matrix), 1) ** -decay)


def compute_components(y, endemic_rates, own_rates, neighbor_rates, w, memories=(0, 0), level=None):
    """Return the mean components, shape (3, periods - 1, series). A missing count is imputed by its
    mean.
    """
    a = y[0]
    z = y[0]
    observed_sum = 0
    expected_sum = 0
    components = []
    for t in range(1, len(y)):
        terms = np.array([endemic_rates[t], own_rates[t] * a, neighbor_rates[t] * (z @ w)])
        components.append(
            terms * ((level[0] + observed_sum) / (level[0] + expected_sum) if level else 1)
        )
        observed_mask = ~np.isnan(y[t])
        filled = np.where(observed_mask, y[t], components[-1].sum(axis=0))
        a, z = ((1 - k) * filled + k * past for k, past in zip(memories, (a, z), strict=True))
        if level:
            observed_sum = level[1] * (observed_sum + np.where(observed_mask, y[t], 0))
            expected_sum = level[1] * (expected_sum + np.where(observed_mask, terms.sum(axis=0), 0))
    return np.stack(components, axis=1)


def compute_logpmf(y, mean, dispersion, power):
    size = mean ** (2 - power) / dispersion
    return stats.nbinom.logpmf(y, size, size / (size + mean))


def simulate_weekly_table(periods=150, seed=0, scale=1.0):
    """Return a long table, simulated without the package."""
    rng = np.random.default_rng(seed)
    w = compute_power_law_weights(build_adjacency(), 1.5)
    population = np.array([1, 2, 1.5, 3, 0.7, 1.2])
    x = rng.normal(size=(periods, 6))
    y = np.ones((periods, 6))
    level = np.exp([0.4, -0.3, 0, 0.3, -0.4, 0])
    a = y[0]
    for t in range(1, periods):
        a = 0.6 * y[t - 1] + 0.4 * a
        endemic_mean = scale * population * np.exp(0.3 * x[t] + 0.6 * np.sin(2 * np.pi * t / 52))
        y[t] = rng.poisson(rng.gamma(4, level * (endemic_mean + 0.3 * a + 0.3 * a @ w) / 4))
    weeks = pd.date_range("2020-01-06", periods=periods, freq="7D")
    rows = pd.MultiIndex.from_product([weeks, UNITS], names=["week", "unit"])
    columns = {"cases": y.ravel(), "x": x.ravel(), "people": np.tile(population, periods)}
    return pd.DataFrame(columns, rows).reset_index()


def to_wide(data, name):
    return data.pivot(index="week", columns="unit", values=name).to_numpy()
