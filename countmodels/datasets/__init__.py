"""Small data sets for the examples: public-domain ones, and one simulation."""

from importlib import resources as _resources

import pandas as _pd

__all__ = [
    "load_flights",
    "load_flights_daily",
    "load_groceries",
    "load_outbreak",
    "load_outbreak_borders",
    "load_recessions",
    "load_semmelweis",
]


def _read_csv(name: str) -> _pd.DataFrame:
    with _resources.as_file(_resources.files(__name__) / name) as path:
        return _pd.read_csv(path)


def _load_weather() -> _pd.DataFrame:
    return _read_csv("weather.csv").astype({"date": "datetime64[ns]"})


def load_flights() -> _pd.DataFrame:
    """Late departures from New York in 2013, by day, airport, carrier and part of the day.

    Returns
    -------
    DataFrame
        A long table of 365 days x 3 airports x 4 carriers x 3 parts, with these columns:

        - `date`; `airport` (EWR, JFK, LGA); `carrier` (American, Delta, JetBlue, United); `part`
          (morning before 12:00, afternoon before 17:00, evening; by scheduled time).
        - `late`: flights that left more than 15 minutes late. Cancelled flights are not counted.
        - `scheduled`: flights scheduled, cancelled ones included. It is 0 in a few rows.
        - `precip` (inches), `wind` (mean, mph), `visibility` (mean, miles), `temp` (mean,
          Fahrenheit): the day's weather, averaged over the three airports. The source has none
          for 31 December, which repeats the day before.

    Notes
    -----
    Aggregated from the `flights` and `weather` tables of Hadley Wickham's nycflights13 (CC0),
    which come from the US Bureau of Transportation Statistics and Iowa Environmental Mesonet.

    Examples
    --------
    >>> cm.datasets.load_flights().shape
    (13140, 10)
    """
    flights = _read_csv("flights.csv.gz").astype({"date": "datetime64[ns]"})
    flights["part"] = _pd.Categorical(flights["part"], ["morning", "afternoon", "evening"])
    return flights.merge(_load_weather(), on="date")


def load_flights_daily() -> _pd.DataFrame:
    """The daily totals of `load_flights`.

    Returns
    -------
    DataFrame
        365 rows of `date`, `late`, `scheduled` and the weather.

    Examples
    --------
    >>> cm.datasets.load_flights_daily().head(2)
            date  late  scheduled  precip    wind  visibility    temp
    0 2013-01-01    81        534     0.0  14.692       9.986  36.996
    1 2013-01-02    85        578     0.0  12.994      10.000  28.702
    """
    totals = load_flights().groupby("date", as_index=False)[["late", "scheduled"]].sum()
    return totals.merge(_load_weather(), on="date")


def load_recessions() -> _pd.DataFrame:
    """Whether the United States was in recession, by quarter from 1855 to 2019.

    Returns
    -------
    DataFrame
        `quarter`, and `recession`: 1 from the quarter after a peak to that of the trough.

    Notes
    -----
    Built from the business cycle dates of the National Bureau of Economic Research, which are
    public facts, as tabulated in Steven V. Miller's stevedata.

    Examples
    --------
    >>> cm.datasets.load_recessions().tail(2)
        quarter  recession
    658  2019Q3          0
    659  2019Q4          0
    """
    table = _read_csv("recessions.csv")
    return table.assign(quarter=_pd.PeriodIndex(table["quarter"], freq="Q"))


def load_semmelweis() -> _pd.DataFrame:
    """The monthly deaths of mothers at Vienna's first maternity clinic, from 1841 to 1849.

    Ignaz Semmelweis had its staff wash their hands in chlorine from the middle of May 1847.

    Returns
    -------
    DataFrame
        `month`, `births` and `deaths`. December 1841 has no row.

    Notes
    -----
    The figures are from Semmelweis's book of 1861, which is in the public domain. They follow a
    widely copied transcription, and have not been compared with the book.

    Examples
    --------
    >>> cm.datasets.load_semmelweis().head(2)
         month  births  deaths
    0  1841-01     254      37
    1  1841-02     239      18
    """
    table = _read_csv("semmelweis.csv")
    return table.assign(month=_pd.PeriodIndex(table["month"], freq="M"))


def load_groceries() -> _pd.DataFrame:
    """A year's daily purchases of 200 grocery items, by 2,469 households at one retailer.

    Returns
    -------
    DataFrame
        A long table with these columns:

        - `date`, in 2017. Christmas Day has no rows.
        - `department` and `item`. An item is named by its type, and its rank within that.
        - `sold`: the units bought.
        - `featured`: 1 if that week's mailer showed the item for most stores, and otherwise 0.

    Notes
    -----
    The most often bought items in 84.51°'s Complete Journey study, aggregated from Brad Boehmke
    and Steven M. Mortimer's completejourney (CC0).

    Examples
    --------
    >>> cm.datasets.load_groceries().head(2)
            date department       item  sold  featured
    0 2017-01-01    produce  bananas 1    34         0
    1 2017-01-02    produce  bananas 1    50         0
    """
    return _read_csv("groceries.csv.gz").astype({"date": "datetime64[ns]"})


def load_outbreak() -> _pd.DataFrame:
    """Five simulated years of a disease, by week, in 30 districts on a grid.

    Returns
    -------
    DataFrame
        A long table of `week` (its Monday), `district`, `cases` and `population`. A district's
        letter, A to E, is its row, and its number, 1 to 6, is its column.

    Notes
    -----
    The districts are fictitious. Cases arise at a low rate, and each causes 0.42 more in summer and
    0.82 in winter, a third of them in other districts. Four events infect many at once: in A5 on
    2020-02-17, in D2 on 2021-04-05, in E6 on 2022-04-18 and in C3 on 2023-10-30.

    Examples
    --------
    >>> cm.datasets.load_outbreak().head(2)
            week district  cases  population
    0 2019-01-07       A1      1      105000
    1 2019-01-07       A2      0       92000
    """
    return _read_csv("outbreak.csv.gz").astype({"week": "datetime64[ns]"})


def load_outbreak_borders() -> _pd.DataFrame:
    """The pairs of districts in `load_outbreak` that share a border.

    Returns
    -------
    DataFrame
        `district` and `neighbor`, with each pair once. It is valid as `weights`.

    Examples
    --------
    >>> cm.datasets.load_outbreak_borders().head(2)
      district neighbor
    0       A1       A2
    1       A1       B1
    """
    return _read_csv("outbreak_borders.csv")
