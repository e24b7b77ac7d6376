"""Long tables of sales for the tests of PooledLevel."""

import numpy as np
import pandas as pd

import countmodels as cm


def build_sales_table(counts, frequency="D", **covariates):
    """Return a long table from `counts` of shape (periods, series)."""
    periods, series = np.shape(counts)
    days = pd.date_range("2021-01-04", periods=periods, freq=frequency)
    columns = {
        name: np.broadcast_to(x, (periods, series)).ravel() for name, x in covariates.items()
    }
    labels = {"day": days.repeat(series), "item": np.tile(np.arange(series), periods)}
    return pd.DataFrame(labels | {"sold": np.ravel(counts)} | columns)


def fit(sales, formula="sold ~ 1", **options):
    return cm.auto_fit(formula, sales, **{"time": "day", "by": "item"} | options)


def to_wide_array(values):
    return values.unstack().to_numpy()


def simulate_promotion_sales(periods=70, series=12, seed=0):
    rng = np.random.default_rng(seed)
    promotion = rng.random((periods, series)) < 0.2
    price = rng.uniform(1, 2, promotion.shape)
    shelf = rng.choice(["low", "top"], promotion.shape)
    weekend = 1 + 0.5 * (np.arange(periods)[:, None] % 7 > 4)
    counts = rng.poisson(4 * weekend * (1 + promotion))
    return build_sales_table(counts, promotion=promotion, price=price, shelf=shelf)


def split_sales(sales, periods):
    is_past = sales["day"] < sales["day"].unique()[-periods]
    return sales[is_past], sales[~is_past]
