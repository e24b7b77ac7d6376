"""Cumulative absolute errors, against direct sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countmodels as cm

COUNTS = cm.MatrixINAR.simulate_from([2] * 6 + [0.1] * 14, 120, series=(2, 3), rng=0)
MODELS = {name: cm.MatrixINAR(COUNTS, structure=name) for name in ("additive", "diagonal")}


def fit_models():
    return {name: model.fit() for name, model in MODELS.items()}


def test_fit_curves_equal_cumulative_absolute_residuals():
    errors = cm.cumulative_errors(fit_models())
    absolute_residuals = {name: results.resid.abs() for name, results in fit_models().items()}
    for name, residuals in absolute_residuals.items():
        assert_allclose(errors.curves()[name], residuals.sum(axis=1).cumsum())
        assert_allclose(errors.curves("series")[name], residuals.cumsum().to_numpy().ravel())
        assert_allclose(errors.summary("mode2")[name], residuals.sum().groupby("mode2").sum())
    expected_difference = (
        (absolute_residuals["additive"] - absolute_residuals["diagonal"]).sum(axis=1).cumsum()
    )
    assert_allclose(errors.curves(baseline="diagonal")["additive"], expected_difference)


def test_backtest_curves_equal_cumulative_forecast_errors():
    backtests = {k: cm.backtest(model, 110, 2, refit_every=None) for k, model in MODELS.items()}
    fit = cm.MatrixINAR(COUNTS[:110]).fit()
    means = [fit.apply(COUNTS[:origin]).forecast(2).iloc[1] for origin in range(110, 119)]
    expected = np.abs(COUNTS[111:].to_numpy() - means).sum(axis=1).cumsum()
    assert_allclose(cm.cumulative_errors(backtests, horizon=2).curves()["additive"], expected)


def test_curves_use_only_common_periods():
    longer = {"seasonal": cm.MatrixINAR(COUNTS, structure="diagonal", obs_lags=[1, 12]).fit()}
    with pytest.warns(cm.WorkflowWarning):
        curves = cm.cumulative_errors(fit_models() | longer).curves()
    assert list(curves.index) == list(range(12, 120))


def test_plot_has_axes_per_series_and_line_per_model():
    errors = cm.cumulative_errors(fit_models())
    axes = errors.plot(by="series").axes
    assert [len(ax.lines) for ax in axes] == [2] * 6
    assert_allclose(
        axes[4].lines[1].get_ydata(), fit_models()["diagonal"].resid[1, 1].abs().cumsum()
    )


def test_label_fits_single_row_figure():
    figure = cm.cumulative_errors(fit_models()).plot(by="mode2", baseline="diagonal")
    figure.draw_without_rendering()
    assert figure.texts[0].get_window_extent().height < figure.bbox.height


def test_invalid_cumulative_errors_arguments_raise():
    errors = cm.cumulative_errors(fit_models())
    with pytest.raises(cm.InputError, match="'additive'"):
        errors.curves(baseline="full")
    with pytest.raises(cm.InputError, match="not both"):
        errors.plot(by="mode1", series=(0, 0))
    with pytest.raises(cm.InputError, match="backtests"):
        cm.cumulative_errors(fit_models(), horizon=2)
    mismatched = cm.MatrixINAR(COUNTS + 1).fit()
    with pytest.raises(cm.InputError, match="count"):
        cm.cumulative_errors(fit_models() | {"other": mismatched})
