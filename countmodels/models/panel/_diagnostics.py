"""Tests of a fitted panel model's variance, serial correlation and moment conditions."""

import numpy as np
import pandas as pd
from scipy import stats

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_integer
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.models.panel._absorbed import AbsorbedFit
from countmodels.models.panel._feedback_sample import divide_or_zero, estimate_dispersion
from countmodels.models.panel._fit import FeedbackDetails, PanelFit, StaticDetails

# The products of residuals are summed within an entity in blocks of this many periods.
_BLOCK_LENGTH = 20


def compute_pearson_residuals(fit: PanelFit) -> Array:
    return divide_or_zero(fit.sample.counts - fit.means, np.sqrt(np.maximum(fit.means, 0)))


def _run_hansen_test(details: FeedbackDetails) -> HypothesisTest:
    if np.isnan(details.hansen_pvalue):
        raise InputError(
            "Hansen's test needs a GMM fit with more instruments than parameters, and more "
            "clusters than instruments. A pre-sample fit has no test."
        )
    return HypothesisTest(
        "Hansen's test",
        "the instruments are uncorrelated with the quasi-differenced errors",
        details.hansen_statistic,
        details.hansen_pvalue,
        details.hansen_df,
    )


def _run_pearson_test(fit: AbsorbedFit) -> HypothesisTest:
    """Given an entity's total, its counts are multinomial: Haldane (1937) has that variance."""
    index = fit.index
    if fit.df_resid < 1:
        raise InputError("The model fits every row exactly, so there is nothing to test.")
    statistic = float((fit.resid**2 / fit.means).sum())
    row_counts = np.diff(index.starts)
    excess = index.sum_by_entity(1 / fit.means) - divide_or_zero(
        row_counts**2 + 2.0 * row_counts - 2, index.sum_by_entity(fit.means)
    )
    # A chi-squared with the statistic's mean and variance.
    scale = max(1 + excess.sum() / (2 * fit.df_resid), 1 / fit.df_resid)
    return HypothesisTest(
        "Pearson's test",
        "the counts are independent and Poisson, with the model's means",
        statistic,
        float(stats.chi2.sf(statistic / scale, fit.df_resid / scale)),
        fit.df_resid,
        notes=[
            f"The variance is {statistic / fit.df_resid:.3g} times the mean. Clustered standard "
            "errors are valid whether or not the counts are Poisson."
        ],
    )


def run_gof_test(fit: PanelFit) -> HypothesisTest:
    if isinstance(fit.details, StaticDetails):
        return _run_pearson_test(fit.details.absorbed)
    return _run_hansen_test(fit.details)


class ResidualProducts:
    """Products of an entity's Pearson residuals, less the covariance that its effects induce."""

    def __init__(self, fit: AbsorbedFit) -> None:
        index = fit.index
        entities = index.entity_codes
        self._index = index
        self._residuals = fit.resid / np.sqrt(fit.means)
        totals = index.sum_by_entity(fit.means)
        # Each column is one of an orthonormal basis of an entity's own effects.
        bases = [np.sqrt(fit.means / totals[entities])]
        if fit.entity_trends:
            centers = divide_or_zero(index.sum_by_entity(fit.means * index.period_codes), totals)
            trend = (index.period_codes - centers[entities]) * np.sqrt(fit.means)
            bases.append(divide_or_zero(trend, np.sqrt(index.sum_by_entity(trend**2))[entities]))
        self._bases = np.column_stack(bases)
        row_counts = np.diff(index.starts)
        entity_df = np.maximum(row_counts - len(bases), 0)
        self._variances = divide_or_zero(index.sum_by_entity(self._residuals**2), entity_df)[
            entities
        ]
        # Weights keep the largest entities from dominating. With one residual degree of freedom,
        # the products are constant.
        dispersion = estimate_dispersion(fit.resid, fit.means)
        weights = (entity_df > 1) / (1 + dispersion * divide_or_zero(totals, row_counts))
        self._weights = weights[entities]

    def compute(self, lag: int) -> tuple[Array, float]:
        """Return each row's weighted product with the row `lag` before, and the autocorrelation."""
        sources = self._index.find_lagged_rows(lag)
        weights = self._weights * (sources >= 0)
        products = self._residuals * self._residuals[sources]
        products += self._variances * np.vecdot(self._bases, self._bases[sources])
        total_variance = weights @ self._variances
        return weights * products, weights @ products / total_variance if total_variance else np.nan


def run_serial_correlation_test(fit: PanelFit, lags: int) -> HypothesisTest:
    lag_count = validate_integer("lags", lags, 1)
    if not isinstance(fit.details, StaticDetails):
        raise InputError(
            "test_serial_correlation() needs a static model. With obs_lags, test_gof() gives "
            "Hansen's test, which detects omitted lags."
        )
    index = fit.details.absorbed.index
    message = (
        f"lags={lag_count} needs entities with at least {lag_count + 2} consecutive periods, and "
        "one more with entity trends. Use fewer lags."
    )
    if lag_count + 2 + fit.options.entity_trends > np.diff(index.starts).max():
        raise InputError(message)
    products = ResidualProducts(fit.details.absorbed)
    block_length = max(_BLOCK_LENGTH, 2 * lag_count)
    is_start = np.diff(index.entity_codes, prepend=-1) != 0
    blocks = (
        np.cumsum(is_start | (np.diff(index.period_codes // block_length, prepend=-1) != 0)) - 1
    )
    moments = np.empty((blocks[-1] + 1, lag_count))
    correlations = np.empty(lag_count)
    for k in range(lag_count):
        values, correlations[k] = products.compute(k + 1)
        moments[:, k] = np.bincount(blocks, values)
    if np.isnan(correlations).any():
        raise InputError(message)
    # The score statistic is the explained sum of squares of a regression of ones on the moments.
    coefficients, _, rank, _ = np.linalg.lstsq(moments, np.ones(len(moments)))
    statistic = float(moments.sum(axis=0) @ coefficients)
    return HypothesisTest(
        "Serial correlation test",
        "given the fixed effects, the errors of an entity are serially uncorrelated",
        statistic,
        float(stats.chi2.sf(statistic, rank)),
        int(rank),
        table=pd.DataFrame(
            {"autocorrelation": correlations}, pd.RangeIndex(1, lag_count + 1, name="lag")
        ),
    )
