"""Counts that are zero throughout a term or a series, and zeros that a table omits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.random import default_rng
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")

STATIC = {"obs_lags": 0, "mean_lags": 0}
PANEL = {"time": "day", "modes": ["unit"]}


def build_panel(counts, **columns):
    days = pd.date_range("2022-01-03", periods=len(counts))
    index = pd.MultiIndex.from_product([days, range(counts.shape[1])], names=["day", "unit"])
    values = {name: np.ravel(table) for name, table in {"y": counts, **columns}.items()}
    return pd.DataFrame(values, index).reset_index()


def build_eliminated(mean, zero_count):
    counts = np.r_[default_rng(0).poisson(mean, 80), np.zeros(zero_count, int)]
    return build_daily_table(counts, ban=1.0 * (np.arange(len(counts)) >= 80))


def test_separated_estimate_equals_firths():
    frame = build_eliminated(3, 10)
    with pytest.warns(cm.SeparationWarning, match="penalized"):
        results = cmf.ingarch("y ~ ban", frame, family="poisson", **STATIC).fit()
    # Firth's method gives half an event to the ten periods.
    assert np.exp(results.params.sum()) == pytest.approx(0.5 / 10, rel=1e-3)


@pytest.mark.parametrize("name", ["ingarch", "glarma", "latent_arma", "inar"])
def test_rate_ratio_after_elimination_is_significant(name):
    results = getattr(cmf, name)("y ~ ban", build_eliminated(3, 12)).fit()
    assert results.rate_ratios().loc["ban", "upper"] < 0.5
    assert results.pvalues["ban"] < 0.05


def test_forecast_after_few_zeros_allows_positive_count():
    results = cmf.ingarch("y ~ ban", build_eliminated(0.5, 3)).fit()
    assert results.get_forecast(1, {"ban": [1]}).cdf(0).iloc[0] < 0.95


def test_forecast_of_closed_weekday_stays_zero():
    counts = default_rng(0).poisson(np.resize([9, 9, 9, 9, 9, 9, 0], 140))
    assert cmf.ingarch("y ~ season(7)", build_daily_table(counts)).fit().forecast(7).iloc[-1] < 1e-4


@pytest.mark.parametrize("link", ["log", "multiplicative"])
@pytest.mark.parametrize("origin", [0, 8])
def test_all_zero_series_leave_shared_slope_unchanged(link, origin):
    rng = default_rng(0)
    exog = rng.normal(size=(40, 8))
    counts = rng.poisson(np.exp(1 + 0.6 * exog))
    counts[:, :2] = 0
    frame = build_panel(counts, x=exog + origin)
    options = {"link": link, "family": "poisson", "copula": "independent"}
    actual = cmf.tensor_ingarch("y ~ x", frame, **PANEL, **STATIC, **options).fit()
    expected = sm.formula.poisson("y ~ x + C(unit)", frame[frame["unit"] > 1]).fit(disp=False)
    assert actual.params["x"] == pytest.approx(expected.params["x"], abs=1e-3)


@pytest.mark.parametrize("grouping", [{}, {"by": "unit"}, {"modes": ["unit"]}], ids=str)
def test_auto_fit_restores_omitted_zeros(grouping):
    counts = default_rng(0).poisson(0.6, (200, 3 if grouping else 1))
    counts[[0, -1]] = 1
    frame = build_panel(counts)
    expected = cm.auto_fit("y ~ 1", frame, time="day", **grouping).forecast(2)
    with pytest.warns(cm.TimeIndexWarning, match="treated as zeros"):
        actual = cm.auto_fit("y ~ 1", frame[frame["y"] > 0], time="day", **grouping).forecast(2)
    assert_allclose(actual, expected)


def test_auto_fit_keeps_missing_periods_among_large_counts():
    frame = build_panel(default_rng(0).poisson(40, (120, 1))).drop(range(10, 100, 3))
    assert cm.auto_fit("y ~ 1", frame, time="day").forecast(1).iloc[0] == pytest.approx(40, abs=3)


def test_censored_label_beside_exact_zeros_gives_unbiased_mean():
    counts = default_rng(0).poisson(2, 1000)
    labels = np.where((counts > 0) & (counts < 5), "<5", counts.astype(str))
    results = cm.INGARCH(labels, censored=True, **STATIC).fit()
    assert results.params["Intercept"] == pytest.approx(2, abs=0.15)


def test_pooled_ratio_of_one_large_promotion_is_not_truncated():
    rng = default_rng(0)
    promotion = np.arange(90)[:, None] == rng.integers(10, 80, 120)
    frame = build_panel(rng.poisson(np.where(promotion, 100, 4)), promotion=1.0 * promotion)
    results = cm.auto_fit("y ~ promotion", frame, time="day", by="unit")
    assert np.exp(results.params["promotion"]) == pytest.approx(25, rel=0.1)


def test_pooled_mean_includes_recurring_bulk_orders():
    rng = default_rng(0)
    counts = rng.poisson(2, (150, 60)) + 120 * (rng.random((150, 60)) < 0.015)
    results = cm.auto_fit("y ~ 1", build_panel(counts), time="day", by="unit")
    assert results.forecast(7).mean() == pytest.approx(counts.mean(), rel=0.15)


def test_pooled_total_excludes_ended_series():
    frame = build_panel(default_rng(0).poisson([300, 300, 20], (400, 3)))
    is_late = frame["day"] >= frame["day"].iloc[450]
    frame = frame[(frame["unit"] == 2) | ((frame["unit"] == 1) == is_late)]
    total = cm.auto_fit("y ~ 1", frame, time="day", by="unit").get_forecast(1).total()
    assert total.predicted_mean.iloc[0] == pytest.approx(320, rel=0.1)
