import pandas as pd
from numpy.testing import assert_array_equal

import countmodels as cm
import reference


def test_flights_panel_is_complete():
    flights = cm.datasets.load_flights()
    keys = ["date", "airport", "carrier", "part"]
    assert flights[keys].nunique().tolist() == [365, 3, 4, 3]
    assert len(flights) == len(flights.drop_duplicates(keys)) == 365 * 36
    assert flights.notna().all(axis=None)
    assert flights["late"].between(0, flights["scheduled"]).all()


def test_scheduled_flights_match_published_totals():
    totals = cm.datasets.load_flights().groupby("carrier")["scheduled"].sum()
    assert totals.tolist() == [32_729, 48_110, 54_635, 58_665]
    assert cm.datasets.load_flights_daily()["scheduled"].sum() == totals.sum()


def test_recessions_match_fred_series():
    fred = reference.table("data/us_recession_quarterly.csv")["recession"]
    assert_array_equal(cm.datasets.load_recessions()["recession"][: len(fred)], fred)


def test_groceries_have_every_item_on_every_open_day():
    sales = cm.datasets.load_groceries()
    table = sales.pivot(index="date", columns="item", values="sold")
    assert table.shape == (364, 200)
    assert table.min(axis=None) == 0
    assert pd.date_range("2017", "2017-12-31").difference(table.index).tolist() == [
        pd.Timestamp("2017-12-25")
    ]
    # A mailer runs from Monday to Sunday.
    weeks = sales.groupby([sales["date"].dt.to_period("W"), "item"])["featured"]
    assert weeks.nunique().max() == 1


def test_semmelweis_lacks_one_month():
    clinic = cm.datasets.load_semmelweis()
    absent = pd.period_range("1841-01", "1849-03", freq="M").difference(clinic["month"])
    assert absent.astype(str).tolist() == ["1841-12"]
    assert clinic["deaths"].between(0, clinic["births"]).all()


def test_outbreak_locations_match_docstring():
    largest = cm.datasets.load_outbreak().query("cases >= 40").drop_duplicates("district")
    assert len(largest) == 4
    text = " ".join(cm.datasets.load_outbreak.__doc__.split())
    assert all(f"in {row.district} on {row.week:%Y-%m-%d}" in text for row in largest.itertuples())
    assert len(cm.datasets.load_outbreak_borders()) == 5 * 5 + 4 * 6
