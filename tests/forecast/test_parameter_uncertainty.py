"""Diverging parameter draws, in the paths and in the distribution of a forecast."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from countmodels.core._specification import get_fit
from countmodels.process._fit import ParameterDraw
from helpers import counts


@pytest.mark.parametrize("model_class", [cm.INGARCH, cm.INAR])
@pytest.mark.parametrize(("intercept", "diverges"), [(100, False), (1e6, True), (1e30, True)])
def test_diverging_draw_is_replaced_in_paths_and_distribution(model_class, intercept, diverges):
    results = model_class(counts(), link="identity").fit()
    fit = get_fit(results)
    drawn_params = np.r_[intercept, fit.params[1:]]
    vars(fit)["last_draws"] = [
        ParameterDraw(params, fit.last_state) for params in (fit.params, drawn_params)
    ]
    forecast = results.get_forecast(3, repetitions=200, parameter_uncertainty=True)
    expected = 1 if diverges else 0.5
    assert_allclose((forecast.paths <= 50).mean(axis=1), expected, atol=1e-3)
    with nullcontext() if diverges else pytest.warns(cm.ForecastWarning, match="far above"):
        assert_allclose(forecast.cdf(50), expected, atol=1e-3)
