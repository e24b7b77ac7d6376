"""Input tables: equivalent formats give equal results, and an error affects only its series."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels._utils import _validation
from countmodels.data.long_table import _rows
from sales import build_sales_table, fit, simulate_promotion_sales, split_sales

FORMULA = "sold ~ promotion + np.log(price) + shelf"
PAST, FUTURE = split_sales(simulate_promotion_sales(), 3)
TABLE_FORMATS = {
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "text dates": lambda x: x.assign(day=x["day"].dt.strftime("%d %b %Y")),
    "periods": lambda x: x.assign(day=x["day"].dt.to_period("D")),
    "a zone": lambda x: x.assign(day=x["day"].dt.tz_localize("Asia/Tokyo")),
    "an index": lambda x: x.set_index(["item", "day"]),
    "categories": lambda x: x.astype({"item": "category", "shelf": "category"}),
    "nullable": lambda x: x.convert_dtypes(),
    "small types": lambda x: x.astype({"sold": np.uint8, "item": np.int8, "promotion": np.int8}),
    "objects": lambda x: x.astype({"sold": str, "promotion": object, "price": object}),
    "text labels": lambda x: x.assign(item=x["item"].map("sku {:02}".format)),
    "a blank row": lambda x: x.reindex([*x.index, -1]),
    "polars": pl.from_pandas,
}


@pytest.fixture(scope="module")
def clean():
    return fit(PAST, FORMULA)


@pytest.mark.parametrize("form", TABLE_FORMATS)
def test_table_formats_give_equal_results(clean, form):
    convert = TABLE_FORMATS[form]
    results = fit(convert(PAST), FORMULA)
    assert_allclose(results.forecast(3, convert(FUTURE)), clean.forecast(3, FUTURE), rtol=1e-9)
    levels = (
        fitted.statistics["level"]
        for fitted in (results.append(convert(FUTURE)), clean.append(FUTURE))
    )
    assert_allclose(*levels, rtol=1e-9)


def test_fit_is_independent_of_chunk_size(monkeypatch):
    sales = PAST.sample(frac=1, random_state=0).assign(shop=lambda x: x["item"] % 2)
    expected = fit(sales, FORMULA, by=["shop", "item"]).statistics
    monkeypatch.setattr(
        _rows, "iter_chunks", lambda rows, size: _validation.iter_chunks(rows, 50_000)
    )
    assert_frame_equal(fit(sales, FORMULA, by=["shop", "item"]).statistics, expected)


def test_wide_tables_and_arrays_match_long_table():
    long_results = fit(PAST, "sold ~ price")
    counts = PAST.pivot(index="day", columns="item", values="sold")
    prices = PAST.pivot(index="day", columns="item", values="price")
    for model in (
        cm.PooledLevel(counts, {"price": prices.iloc[:, ::-1]}),
        cm.PooledLevel(counts.reset_index(), {"price": prices.to_numpy()}, time="day"),
        cm.PooledLevel(PAST[["day", "item", "sold"]], PAST[["price"]], time="day", by="item"),
    ):
        assert_allclose(model.fit().forecast(3, FUTURE), long_results.forecast(3, FUTURE))
    future_counts = FUTURE.pivot(index="day", columns="item", values="sold")
    assert_frame_equal(
        cm.PooledLevel(counts).fit().append(future_counts).statistics,
        fit(PAST).append(FUTURE).statistics,
    )
    array_results = cm.PooledLevel(counts.to_numpy()).fit().append(future_counts.to_numpy())
    assert array_results.forecast(1).index[0] == (70, 0)


def test_integer_periods_use_formula_season():
    numbered = PAST.assign(day=(PAST["day"] - PAST["day"].min()).dt.days)
    assert_allclose(fit(numbered, "sold ~ season(7)").forecast(9), fit(PAST).forecast(9))
    assert_series_equal(fit(PAST, "sold ~ season(7)").forecast(9), fit(PAST).forecast(9))
    with pytest.raises(cm.InputError, match="no cycle"):
        fit(PAST, seasonal=False).seasonal_factors()


def test_forecast_preserves_business_day_frequency():
    forecast = fit(PAST[PAST["day"].dt.day_of_week < 5]).forecast(10)
    assert set(forecast.index.get_level_values("day").day_of_week) == set(range(5))


def test_lag_term_matches_shifted_column():
    sales = simulate_promotion_sales()
    past, future = split_sales(sales.assign(before=sales.groupby("item")["price"].shift(2)), 3)
    lagged = fit(past, "sold ~ lag(price, 2)")
    shifted = fit(past, "sold ~ before", missing="skip")
    assert_allclose(lagged.forecast(3, future), shifted.forecast(3, future))
    assert_allclose(lagged.forecast(2), shifted.forecast(2, future))
    assert_allclose(*(fitted.append(future).statistics["level"] for fitted in (lagged, shifted)))


def test_factor_level_in_single_series_is_encoded():
    sales = simulate_promotion_sales(series=60)
    sales.loc[(sales["item"] == 31) & (sales.index % 7 == 0), "shelf"] = "aisle"
    assert len(fit(sales, "sold ~ shelf + bs(price, df=3)").rate_ratios()) == 3


def test_too_many_factor_levels_raise():
    with pytest.raises(cm.InputError, match="'price' must have at most 200 levels"):
        fit(PAST, "sold ~ C(price)")


def replace_value(rows, column, value, row=1):
    values = rows[column].tolist()
    values[row] = value
    return rows.assign(**{column: values})


@pytest.mark.parametrize(
    ("invalid_rows", "error"),
    [
        (replace_value(PAST, "sold", -1), "'sold' is -1 at 2021-01-04"),
        (replace_value(PAST, "sold", 2.5), "'sold' is 2.5 at 2021-01-04"),
        (replace_value(PAST, "sold", "n/a"), "'sold' is 'n/a' at 2021-01-04"),
        (replace_value(PAST, "price", np.inf), "'price' is inf"),
        (replace_value(PAST.astype({"price": str}), "price", "#DIV/0!"), "'price' is '#DIV/0!'"),
        (replace_value(PAST, "price", 0), "not finite at 2021-01-04"),
        (replace_value(PAST, "day", pd.NaT), "is missing, or not on the calendar"),
        (replace_value(PAST, "day", pd.Timestamp("2031-01-04")), "'2031-01-04' is missing, or not"),
        (replace_value(PAST, "day", pd.Timestamp("2021-01-04 12:00")), "not on the calendar"),
        (
            replace_value(TABLE_FORMATS["text dates"](PAST), "day", "soon"),
            "'soon' is missing, or not",
        ),
        (pd.concat([PAST, PAST[13:14]]), "duplicate rows at 2021-01-05"),
        (PAST.assign(sold=PAST["sold"].where(PAST["item"] != 1)), "no period with both a count"),
    ],
)
def test_invalid_series_does_not_affect_others(invalid_rows, error):
    with pytest.warns(cm.WorkflowWarning, match="1 of 12 series had errors"):
        results = fit(invalid_rows, FORMULA)
    assert results.failures.index.tolist() == [1]
    assert error in results.failures["error"].item()
    expected = fit(PAST[PAST["item"] != 1], FORMULA).forecast(3, FUTURE)
    assert_allclose(results.forecast(3, FUTURE), expected, rtol=0.03)
    with pytest.warns(cm.WorkflowWarning, match="totals exclude 1 series"):
        results.get_forecast(1, FUTURE).total()


@pytest.mark.parametrize(("value", "error"), [(-1, "negative"), (0, "exposure is 0")])
def test_invalid_exposure_fails_only_its_series(value, error):
    with pytest.warns(cm.WorkflowWarning, match=error):
        assert len(fit(replace_value(PAST, "price", value), exposure="price").statistics) == 11


def test_missing_label_warns():
    with pytest.warns(cm.WorkflowWarning, match="missing series label"):
        assert len(fit(replace_value(PAST, "item", None)).statistics) == 12


def test_absent_rows_are_skipped_or_zero_filled():
    sales = build_sales_table(
        np.random.default_rng(0).poisson(1, (60, 10)), wind=np.arange(60)[:, None] % 5
    )
    nonzero_rows = sales[sales["sold"] > 0]
    assert_series_equal(fit(nonzero_rows, fill_value=0).forecast(2), fit(sales).forecast(2))
    assert_allclose(
        fit(nonzero_rows, "sold ~ wind", fill_value=0).params, fit(sales, "sold ~ wind").params
    )
    with pytest.warns(cm.TimeIndexWarning, match="zero"):
        assert_series_equal(fit(nonzero_rows).forecast(2), fit(sales).forecast(2))
    assert fit(nonzero_rows, missing="skip").statistics["nobs"].sum() == len(nonzero_rows)
    with pytest.raises(cm.InputError, match="Pass fill_value=0"):
        fit(nonzero_rows, missing="raise")
    with pytest.raises(cm.InputError, match="'price' is unknown"):
        fit(PAST[PAST["sold"] > 1], "sold ~ price", fill_value=0)


def test_series_ending_early_has_wider_forecast():
    walk = 500 + np.random.default_rng(0).normal(0, 20, (80, 1)).cumsum(axis=0).round()
    counts = np.hstack(
        [np.vstack([walk, np.full((20, 1), np.nan)]), np.vstack([np.full((20, 1), np.nan), walk])]
    )
    with pytest.warns(cm.TimeIndexWarning, match="forecast from 2021-04-13"):
        ended, current = fit(build_sales_table(counts).dropna()).get_forecast(1).se_mean
    assert ended > 2 * current


def test_missing_covariate_skips_count():
    with pytest.warns(cm.TimeIndexWarning, match="'price' is missing for 1 counts"):
        results = fit(replace_value(PAST, "price", np.nan), FORMULA)
    assert_series_equal(results.params, fit(replace_value(PAST, "sold", np.nan), FORMULA).params)


def test_time_invariant_covariate_warns():
    with pytest.warns(cm.IdentificationWarning, match="'size' is nearly collinear"):
        results = fit(PAST.assign(size=PAST["item"] * 0.1), "sold ~ size + promotion")
    assert results.rate_ratios()["ratio"].isna().to_dict() == {
        "promotion[T.True]": False,
        "size": True,
    }
    # The covariate only removes a degree of freedom from each series' dispersion estimate.
    assert_allclose(
        results.forecast(3, FUTURE), fit(PAST, "sold ~ promotion").forecast(3, FUTURE), rtol=0.01
    )


def test_time_invariant_covariate_supports_interactions():
    sales = PAST.assign(is_fresh=PAST["item"] % 2 == 1)
    sales = sales.assign(sold=sales["sold"] * (1 + sales["promotion"] * sales["is_fresh"]))
    ratios = fit(sales, "sold ~ promotion * is_fresh").rate_ratios()["ratio"]
    assert_allclose(ratios, [2, np.nan, 2], rtol=0.15)


class TestFuture:
    def test_exog_is_aligned_by_labels_and_dates_or_position(self, clean):
        expected = clean.forecast(3, FUTURE)
        for exog in (
            simulate_promotion_sales()[::-1],
            FUTURE.drop(columns="day"),
            FUTURE.astype({"promotion": int}),
        ):
            assert_series_equal(clean.forecast(3, exog), expected)

    def test_exog_is_broadcast_across_series(self, clean):
        shared_exog = FUTURE[FUTURE["item"] == 0].drop(columns="item")
        per_series_exog = shared_exog.merge(pd.DataFrame({"item": range(12)}), how="cross")
        assert_series_equal(clean.forecast(3, shared_exog), clean.forecast(3, per_series_exog))

    def test_exog_accepts_booleans_for_numeric_column(self):
        results = fit(PAST.astype({"promotion": int}), "sold ~ promotion")
        assert_allclose(
            results.forecast(3, FUTURE), fit(PAST, "sold ~ promotion").forecast(3, FUTURE)
        )

    @pytest.mark.parametrize(
        "exog",
        [
            FUTURE[FUTURE["item"] != 1],
            replace_value(FUTURE, "price", np.nan),
            replace_value(FUTURE, "price", "dear"),
            replace_value(FUTURE, "price", -1),
            replace_value(FUTURE, "shelf", "floor"),
            pd.concat([FUTURE, FUTURE[1:2]]),
        ],
    )
    def test_invalid_exog_fails_only_its_series(self, clean, exog):
        with pytest.warns(cm.WorkflowWarning, match="1 of 12 series have no forecast"):
            forecast = clean.get_forecast(3, exog)
        assert forecast.failures.index.tolist() == [1]
        assert_array_equal(
            forecast.paths, clean.get_forecast(3, FUTURE).paths.drop(1, level="item")
        )

    def test_missing_future_exog_raises(self, clean):
        with pytest.raises(cm.InputError, match="Future values of 'promotion' are required"):
            clean.get_forecast(3)
        with pytest.raises(cm.InputError, match="exog has none for 2021-03-15"):
            clean.get_forecast(4, FUTURE)
        with pytest.raises(cm.InputError, match="exog has none for 2021-03-12"):
            clean.get_forecast(1, PAST)

    def test_extreme_exog_warns(self):
        results = fit(PAST.astype({"promotion": int}), "sold ~ promotion")
        with pytest.warns(cm.ForecastWarning, match="over 10 times"):
            results.forecast(1, {"promotion": [100]})
        with pytest.warns(cm.ForecastWarning, match="over 10 times"):
            results.get_forecast(1, {"promotion": [100]}).total().quantile(0.5)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"by": "sku"}, "no column 'sku'"),
        ({"by": ["item", "item"]}, "each once"),
        ({"time": None}, "needs time="),
        ({"family": "negbin"}, "omit 'family'"),
        ({"modes": ["item"]}, "omit 'modes'"),
        ({"missing": "warn"}, "not valid"),
        ({"exposure": [1, 2]}, "one value for each row"),
        ({"by": "shelf"}, "All 2 series failed"),
        ({"formula": "sold ~ lag(sold)"}, "both sides"),
        ({"formula": "sold + price ~ 1"}, "one column of counts"),
        ({"formula": "sold ~ colour"}, "no column 'colour'"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_pooled_level_rejects_invalid_options(options, error):
    with pytest.raises(cm.InputError, match=error):
        fit(PAST, **options)


def test_formula_api_rejects_unknown_option():
    with pytest.raises(cm.InputError, match="Unknown option 'link'"):
        cmf.pooled_level("sold ~ 1", PAST, time="day", by="item", link="log")
