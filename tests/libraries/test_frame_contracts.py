"""The containers of NumPy, pandas, polars, Dask, libpysal and matplotlib."""

import copy
import io
import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pytest
from libpysal.graph import Graph
from libpysal.weights import W
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from scipy import sparse

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts

DATA = build_daily_table(counts(80))
PATH_WEIGHTS = np.eye(4, k=1) + np.eye(4, k=-1)
PATH_NEIGHBORS = {0: [1], 1: [0, 2], 2: [1, 3], 3: [2]}


class DerivedW(W):
    pass


class DerivedGraph(Graph):
    pass


def save_and_load(value):
    buffer = io.BytesIO()
    value.save(buffer)
    return cm.load(io.BytesIO(buffer.getvalue()))


@pytest.mark.parametrize("date_format", ["%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y.%m.%d"])
def test_text_dates_emit_no_warning(date_format):
    model = cm.INGARCH(DATA["y"].to_numpy(), time=DATA.index.strftime(date_format), mean_lags=0)
    assert model.fit().forecast(1).index[0] == pd.Timestamp("2021-05-20")


@pytest.mark.parametrize(
    "weights",
    [
        sparse.csr_matrix(PATH_WEIGHTS).todense(),
        DerivedW(PATH_NEIGHBORS),
        DerivedGraph.from_dicts(PATH_NEIGHBORS),
    ],
    ids=["matrix", "W", "Graph"],
)
def test_weights_subclass_equals_array(weights):
    y = np.column_stack([counts(60, seed) for seed in range(4)])
    expected = cm.EndemicEpidemic(y, weights=PATH_WEIGHTS)
    params = np.full(len(expected.param_names), 0.2)
    assert cm.EndemicEpidemic(y, weights=weights).loglike(params) == expected.loglike(params)


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda table: pickle.loads(pickle.dumps(table)), save_and_load],
    ids=["copy", "deepcopy", "pickle", "save"],
)
def test_outbreaks_keep_edits(duplicate):
    outbreaks = cm.detect_outbreaks(cmf.ingarch("y ~ 1", DATA[:-2], mean_lags=0), -4)
    unedited = copy.deepcopy(outbreaks)
    outbreaks["comment"] = ["", "checked", "", "duplicate reports"]
    outbreaks.loc[outbreaks.index[1], "alarm"] = True
    actual = duplicate(outbreaks)
    assert_frame_equal(actual, outbreaks)
    actual.update(DATA[-2:])
    assert len(outbreaks) == 4
    assert_frame_equal(actual[:4], outbreaks[:4], check_freq=False)
    expected = unedited.update(DATA[-2:])[4:]
    assert_frame_equal(actual[4:].dropna(axis=1), expected, check_freq=False)


@pytest.mark.parametrize("offset_class", [pd.offsets.CustomBusinessDay, pd.offsets.CBMonthEnd])
def test_saved_offset_keeps_busdaycalendar(offset_class):
    calendar = np.busdaycalendar("0111011", ["2021-03-31", "2021-07-06", "2028-03-30"])
    index = pd.date_range("2021-03-02", periods=80, freq=offset_class(calendar=calendar))
    results = cm.INGARCH(DATA["y"].set_axis(index), mean_lags=0).fit()
    assert list(save_and_load(results).forecast(30).index) == list(results.forecast(30).index)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([{"id": 20210301}] * 80),
        pl.Series([[2021, 3]] * 80, dtype=pl.Array(pl.Int32, 2)),
        pl.Series([[2021], [3, 1]] * 40),
        pl.Series([7] * 80, dtype=pl.Int128),
        pl.Series([7] * 80, dtype=pl.UInt128),
    ],
    ids=lambda column: str(column.dtype),
)
def test_unused_polars_column_does_not_change_fit(column):
    data = pl.DataFrame({"y": pl.Series(counts(80), dtype=pl.Int128), "unused": column})
    expected = cm.INGARCH(counts(80), mean_lags=0).fit().llf
    assert cmf.ingarch("y ~ 1", data, mean_lags=0).fit().llf == expected


def test_dask_collections_keep_index():
    frame = dask.dataframe.from_pandas(DATA, npartitions=3)
    for model in (cmf.ingarch("y ~ 1", frame, mean_lags=0), cm.INGARCH(frame["y"], mean_lags=0)):
        assert list(model.fit().fittedvalues.index) == list(DATA.index)


def test_plots_on_subfigure_return_root_figure():
    results = cmf.ingarch("y ~ 1", DATA, mean_lags=0).fit()
    for plot in (results.get_forecast(3).plot, results.plot_acf, results.plot_rootogram):
        figure = Figure()
        assert plot(ax=figure.subfigures(2, 1)[1].subplots()) is figure
