"""The plots of spillover tables draw the tables' values."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from spillover_fits import TENSOR_OPTIONS, fit_tensor, fit_vector

FEW_DRAWS = {"replications": 40}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def fit_large_tensor():
    levels = [[f"long $offence_{k}^$" for k in range(5)], list("abcde")]
    columns = pd.MultiIndex.from_product(levels, names=["offence", "region"])
    counts = pd.DataFrame(np.random.default_rng(0).poisson(5, (150, 25)), columns=columns)
    return cm.TensorINGARCH(counts, link="log", **TENSOR_OPTIONS).fit()


def test_response_grid_has_responses_in_rows():
    responses = fit_vector().get_impulse_responses(4, **FEW_DRAWS)
    axes = np.reshape(responses.plot().axes, (3, 3))
    assert (axes[0, 2].get_title(), axes[1, 0].get_ylabel()) == ("From c", "To b")
    expected = responses.summary_frame().xs(("b", "c"), level=["response", "impulse"])
    assert_allclose(axes[1, 2].lines[-1].get_ydata(), expected["estimate"])
    band = axes[1, 2].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [expected["lower"].min(), expected["upper"].max()])


def test_response_plot_selects_cells_and_levels():
    figure = fit_tensor().get_impulse_responses(**FEW_DRAWS).plot(("north", "x"), "south")
    assert [ax.get_title() for ax in figure.axes] == [f"To south, {level}" for level in "xyz"]


def test_large_response_plot_marks_intervals_that_exclude_zero():
    responses = fit_large_tensor().get_impulse_responses(3, generalized=True, **FEW_DRAWS)
    figure = responses.plot()
    figure.canvas.draw()
    ax = figure.axes[0]
    assert_allclose(ax.images[0].get_array().data, responses.estimates.loc[0])
    significant_mask = ((responses.lower > 0) | (responses.upper < 0)).loc[0].to_numpy()
    expected = np.argwhere(significant_mask & ~np.eye(25, dtype=bool))
    assert len(expected) > 0
    assert_allclose(ax.collections[0].get_offsets()[:, ::-1], expected)


@pytest.mark.parametrize(("fit", "response"), [(fit_vector, None), (fit_large_tensor, "a")])
def test_decomposition_bars_reach_100(fit, response):
    decomposition = fit().get_variance_decomposition(2, **FEW_DRAWS)
    heights = [bar.get_height() for bar in decomposition.plot(response).axes[0].patches]
    assert_allclose(np.reshape(heights, (-1, 2)).sum(axis=0), 100)
    assert heights[0] == pytest.approx(decomposition.estimates.iloc[0, 0])


def test_large_decomposition_plot_shows_last_step():
    decomposition = fit_large_tensor().get_variance_decomposition(3, **FEW_DRAWS)
    image = decomposition.plot().axes[1].images[0]
    assert_allclose(image.get_array().data, decomposition.estimates.loc[3])


@pytest.mark.parametrize("fit", [fit_vector, fit_large_tensor])
def test_connectedness_plot_shows_table_and_net(fit):
    connectedness = fit().get_connectedness(3, **FEW_DRAWS)
    table_ax, net_ax = connectedness.plot().axes[:2]
    assert_allclose(table_ax.images[0].get_array().data, connectedness.estimates)
    assert_allclose(net_ax.lines[-1].get_xdata(), connectedness.directional["net"])
    assert f"{connectedness.total['estimate']:.1f}%" in str(connectedness.summary()).replace(
        " [", "% ["
    )


def test_plot_rejects_unknown_series():
    with pytest.raises(cm.InputError, match="impulse must name a series"):
        fit_vector().get_impulse_responses(**FEW_DRAWS).plot("d")
