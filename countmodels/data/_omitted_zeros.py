"""Tables that have rows only for positive counts."""

import numpy as np

from countmodels._utils._exceptions import InputError, TimeIndexWarning, warn
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks

# A table without zeros omits them if it should have had this many: the probability is then 5%.
_MIN_EXPECTED_ZEROS = 3
# A series whose counts all exceed this, in most of its periods, has missing values and not zeros.
_MAX_SMALL_COUNT = 3
_MAX_MISSING_PROPORTION = 0.5


def find_series_with_omitted_zeros(counts: Array) -> Array:
    """Return a mask of the series whose missing counts are zeros. `counts` is (series, periods).

    The evidence is Chao's lower bound on the number of zeros in any Poisson mixture, from the
    numbers of ones and twos.
    """
    omitted_mask = np.zeros(len(counts), bool)
    one_count = 0
    two_count = 0
    for rows in iter_chunks(*counts.shape):
        block = counts[rows]
        if (block == 0).any():
            return np.zeros(len(counts), bool)
        one_count += int((block == 1).sum())
        two_count += int((block == 2).sum())
        missing_proportion = np.isnan(block).mean(axis=1)
        is_sparse = (block <= _MAX_SMALL_COUNT).any(axis=1) | (
            missing_proportion > _MAX_MISSING_PROPORTION
        )
        omitted_mask[rows] = is_sparse & (missing_proportion > 0) & (missing_proportion < 1)
    expected_zeros = one_count * (one_count - 1) / (2 * (two_count + 1))
    return omitted_mask & (expected_zeros >= _MIN_EXPECTED_ZEROS)


def restore_omitted_zeros(filled_counts: Array, omitted_mask: Array) -> None:
    """Keep the zeros of `filled_counts`, (series, periods), only in the series of `omitted_mask`.

    It was read with ``fill_value=0`` from a table without zeros. If no row was absent, as in a
    pivot table, the missing counts are the zeros.
    """
    if not (filled_counts == 0).any():
        filled_counts[np.isnan(filled_counts)] = 0
    filled_counts[(filled_counts == 0) & ~omitted_mask[:, None]] = np.nan
    warn(
        "The table has small counts but no zero, so its missing counts are treated as zeros. Pass "
        "fill_value=0 to confirm this, or missing='skip' if they are unknown.",
        TimeIndexWarning,
    )


def build_unknown_covariate_error(cause: InputError) -> InputError:
    return InputError(
        "The table has small counts but no zero, so its absent rows seem to be zeros. Add those "
        "rows with their covariates and exposure, or pass missing='skip' if the counts are "
        f"unknown. Filling them with zeros failed: {cause}"
    )
