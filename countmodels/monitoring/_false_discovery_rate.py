"""The false discovery rate among the series of one period."""

import numpy as np

from countmodels._utils._typing import Array


def compute_fdr_thresholds(pvalues: Array, rate: float) -> Array:
    """Return the Benjamini-Hochberg p-value threshold of each period, shape (periods, 1)."""
    test_counts = (~np.isnan(pvalues)).sum(axis=1, keepdims=True)
    ranks = np.arange(pvalues.shape[1]) + 1
    base_thresholds = rate / np.maximum(test_counts, 1)
    rejected_mask = np.sort(pvalues, axis=1) <= base_thresholds * ranks
    return base_thresholds * np.maximum((rejected_mask * ranks).max(axis=1, keepdims=True), 1)
