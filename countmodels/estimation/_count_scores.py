"""Each count's score as a sparse matrix, for models in which a series has few of the parameters."""

import numpy as np
from scipy import sparse

from countmodels._utils._typing import Array


def build_count_scores(values: Array, columns: Array, column_count: int) -> sparse.csr_array:
    """Return a row for each period and series, from `values` of shape (periods, series, terms).

    `columns`, shape (series, terms), is each term's column. One outside the matrix is dropped.
    """
    columns = np.broadcast_to(columns, values.shape).reshape(-1, values.shape[2])
    values = values.reshape(columns.shape)
    mask = (columns >= 0) & (columns < column_count) & (values != 0)
    entries = values[mask], (mask.nonzero()[0], columns[mask])
    return sparse.csr_array(entries, (len(values), column_count))


def prepend_zero_rows(scores: sparse.csr_array, row_count: int) -> sparse.csr_array:
    return sparse.vstack([sparse.csr_array((row_count, scores.shape[1])), scores], "csr")
