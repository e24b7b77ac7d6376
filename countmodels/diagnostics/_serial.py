"""Serial correlation in residuals that may have missing values."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_integer
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.estimation._moments import compute_sample_autocorrelations

_DEFAULT_LAGS = 10


def run_ljung_box_test(
    residuals: Array, lags: int | None, fitted_lags: int, names: pd.Index
) -> HypothesisTest:
    """Run a Ljung-Box test that, unlike statsmodels', counts the observed pairs at each lag."""
    if lags is None:
        lags = max(min(_DEFAULT_LAGS, len(residuals) // 5), fitted_lags + 1)
    if validate_integer("lags", lags, fitted_lags + 1) >= len(residuals):
        raise InputError(f"lags must be below the number of periods, {len(residuals)}, got {lags}.")
    correlations, pair_counts = compute_sample_autocorrelations(residuals, lags)
    nobs = (~np.isnan(residuals)).sum(axis=0)
    statistics = nobs * (nobs + 2) * (correlations**2 / np.maximum(pair_counts, 1)).sum(axis=0)
    df = lags - fitted_lags
    pvalues = stats.chi2.sf(statistics, df)
    test = HypothesisTest(
        "Ljung-Box test",
        f"the Pearson residuals are uncorrelated at lags 1 to {lags}",
        float(statistics.max()),
        float(min(pvalues.min() * len(names), 1)),
        df=df,
    )
    if len(names) == 1:
        return test
    note = "The overall test uses the largest statistic, with a Bonferroni correction."
    table = pd.DataFrame({"statistic": statistics, "pvalue": pvalues}, names)
    return replace(test, table=table, notes=[note])
