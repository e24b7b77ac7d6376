import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import countmodels as cm
from countmodels._cext.ingarch import simd

# For tests that deliberately fit a distribution with less variance than the data.
overdispersed = pytest.mark.filterwarnings("ignore:The counts are overdispersed")
far_forecasts = pytest.mark.filterwarnings("ignore::countmodels.ForecastWarning")


@contextmanager
def ignore_package_warnings():
    """Ignore `CountModelsWarning`. Any other warning is still an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        yield


@contextmanager
def capture_warning_categories():
    """Yield a list that holds the categories of the recorded warnings after the block exits."""
    categories = []
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", cm.CountModelsWarning)
        yield categories
    categories += [record.category for record in records]


def build_daily_table(counts, **columns):
    """Return a daily frame that starts on a Monday, with `counts` in column y."""
    return pd.DataFrame({"y": counts, **columns}, pd.date_range("2021-03-01", periods=len(counts)))


def differentiate_numerically(function, point, step=1e-5):
    """Fourth-order central differences, with the parameter along the last axis."""
    point = np.asarray(point, dtype=float)
    columns = []
    for offset in np.eye(len(point)) * step:
        single_step = np.subtract(function(point + offset), function(point - offset))
        double_step = np.subtract(function(point + 2 * offset), function(point - 2 * offset))
        columns.append((8 * single_step - double_step) / (12 * step))
    return np.stack(columns, axis=-1)


def counts(length=120, seed=0):
    """Return an autocorrelated count series, simulated without the package."""
    rng = np.random.default_rng(seed)
    mean = 6.0
    series = []
    for _ in range(length):
        series.append(rng.poisson(mean))
        mean = 1.5 + 0.5 * series[-1] + 0.25 * mean
    return np.array(series)


@contextmanager
def raises_input_error(*fragments):
    """Expect an InputError whose message contains each of the literal `fragments`."""
    with pytest.raises(cm.InputError) as raised:
        yield
    for fragment in fragments:
        assert fragment in str(raised.value)


def call_with_simd_build(name, function):
    """Return `function()`, evaluated with the SIMD kernel build `name`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simd, "chosen", simd.BUILDS[name])
        return function()
