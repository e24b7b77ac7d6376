"""`subset=` selects rows as statsmodels does, and never joins periods."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf

STATIC = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
DYNAMIC = STATIC | {"obs_lags": 1, "time": "month"}
LAGGED_FORMULA = "y ~ lag(x, 1) + trend()"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=120)
    size = rng.uniform(5, 10, 120)
    months = pd.date_range("2000-01-01", periods=120, freq="MS")
    y = rng.poisson(size * np.exp(0.3 * x))
    return pd.DataFrame({"month": months, "year": months.year, "x": x, "size": size, "y": y})


def assert_same_model(actual, expected):
    assert actual.param_names == expected.param_names
    assert_allclose(actual.endog, expected.endog)
    assert_allclose(actual.exog, expected.exog)
    params = np.full(len(expected.param_names), 0.01)
    assert actual.predict(params).index.equals(expected.predict(params).index)
    assert actual.loglike(params) == pytest.approx(expected.loglike(params))


@pytest.mark.parametrize(
    "build_subset",
    [
        lambda mask: mask,
        lambda mask: mask[::-1],
        lambda mask: mask.to_numpy(),
        lambda mask: mask.tolist(),
        lambda mask: mask.astype("boolean").where(mask),
        lambda mask: pl.Series(mask.to_numpy()),
        lambda mask: mask.index[mask],
        lambda mask: set(mask.index[mask]),
        lambda _: range(24, 96),
        lambda _: slice(24, 95),
        lambda mask: lambda _: mask,
    ],
)
def test_subset_forms_match_statsmodels(frame, build_subset):
    mask = frame["year"].between(2002, 2007)
    expected = smf.glm("y ~ center(x)", frame, subset=mask, family=sm.families.Poisson()).fit()
    actual = cmf.ingarch("y ~ center(x)", frame[["x", "y"]], build_subset(mask), **STATIC).fit()
    assert actual.nobs == 72
    assert_allclose(actual.params, expected.params, rtol=1e-6)


def test_contiguous_subset_equals_filtered_data_with_array_options(frame):
    """The excluded rows hold values that would be errors, and the rows are not in order."""
    shuffled = frame.sample(frac=1, random_state=0)
    mask = shuffled["year"] > 2001
    shuffled = shuffled.assign(y=shuffled["y"].where(mask, -1), x=shuffled["x"].where(mask))
    arrays = {"exposure": shuffled["size"].to_numpy(), "time": shuffled["month"].to_numpy()}
    actual = cmf.ingarch(LAGGED_FORMULA, shuffled, subset=mask, **DYNAMIC | arrays)
    selected_arrays = {name: values[mask] for name, values in arrays.items()}
    assert_same_model(
        actual, cmf.ingarch(LAGGED_FORMULA, shuffled[mask], **DYNAMIC | selected_arrays)
    )


@pytest.mark.parametrize("options", [{}, {"fill_value": 0}, {"consecutive": True}], ids=str)
@pytest.mark.parametrize("condition", ["year != 2004", "index % 2 == 0 or index == 119"])
def test_interior_gap_is_missing_counts(frame, condition, options):
    mask = frame.eval(condition)
    masked_frame = frame.assign(y=frame["y"].where(mask))
    expected = cmf.ingarch(LAGGED_FORMULA, masked_frame, missing="skip", **DYNAMIC)
    assert_same_model(cmf.ingarch(LAGGED_FORMULA, frame, mask, **DYNAMIC | options), expected)


def test_evenly_spaced_subset_keeps_frequency(frame):
    results = cmf.ingarch("y ~ 1", frame, frame.index % 2 == 1, time="month", **STATIC).fit()
    assert results.nobs == 60
    assert results.forecast(1).index[0] == pd.Timestamp("2010-01-01")


def test_gap_does_not_hide_other_missing_counts(frame):
    damaged = frame.assign(y=frame["y"].mask(frame.index == 5))
    with pytest.raises(cm.InputError, match=r"missing \(NaN\) at 2000-06"):
        cmf.ingarch("y ~ x", damaged, frame["year"] != 2004, **DYNAMIC)


def test_undated_gap_requires_a_choice(frame):
    undated = frame[["x", "y"]]
    mask = (frame["year"] != 2004).to_numpy()
    with pytest.raises(cm.InputError, match="subset excludes row 48"):
        cmf.ingarch("y ~ x", undated, mask, **STATIC)
    assert len(cmf.ingarch("y ~ x", undated, mask, missing="skip", **STATIC).endog) == 120
    assert len(cmf.ingarch("y ~ x", undated, mask, consecutive=True, **STATIC).endog) == 108


@pytest.fixture(scope="module")
def long_frame(frame):
    frames = [frame.assign(unit=unit, y=frame["y"] + k) for k, unit in enumerate("abc")]
    return pd.concat(frames).sample(frac=1, random_state=0).reset_index(drop=True)


def test_subset_selects_one_series_of_long_table(frame, long_frame):
    actual = cmf.ingarch(LAGGED_FORMULA, long_frame, long_frame["unit"] == "a", **DYNAMIC)
    assert_same_model(actual, cmf.ingarch(LAGGED_FORMULA, frame, **DYNAMIC))
    with pytest.raises(cm.InputError, match="selects no row at 2004-01"):
        cmf.ingarch("y ~ x", long_frame, long_frame.eval("unit == 'a' and year != 2004"), **DYNAMIC)


def test_panel_subset_drops_series_and_masks_cells(long_frame):
    options = DYNAMIC | {"modes": ["unit"], "copula": "independent"}
    mask = long_frame.eval("unit != 'c' and year > 2000 and (unit != 'b' or year != 2004)")
    filtered = long_frame.assign(y=long_frame["y"].where(mask)).query("unit != 'c' and year > 2000")
    expected = cmf.tensor_ingarch("y ~ x", filtered, missing="skip", **options)
    assert_same_model(cmf.tensor_ingarch("y ~ x", long_frame, mask, **options), expected)


@pytest.mark.parametrize("is_filtered", [False, True])
def test_cluster_groups_align_with_subset(frame, is_filtered):
    shuffled = frame.sample(frac=1, random_state=0)
    mask = shuffled.eval("year > 2000 and year != 2004")
    years = shuffled["year"].to_numpy()
    glm = smf.glm("y ~ x", shuffled, subset=mask, family=sm.families.Poisson())
    expected = glm.fit(cov_type="cluster", cov_kwds={"groups": years[mask]})
    actual = cmf.ingarch("y ~ x", shuffled, mask, time="month", **STATIC).fit(
        cov_type="cluster", cov_kwds={"groups": years[mask] if is_filtered else years}
    )
    assert_allclose(actual.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (np.zeros(120, bool), "selects no rows"),
        ([], "selects no rows"),
        (np.ones(7, bool), "7 values, but the data has 120 rows"),
        ([5, 500], "labels of the data's index"),
        (np.arange(120) % 2, "not 1 and 0"),
        ("year > 2000", "boolean mask"),
        (np.ones((120, 2), bool), "boolean mask"),
    ],
)
def test_invalid_subset_raises(frame, subset, message):
    with pytest.raises(cm.InputError, match=message):
        cmf.ingarch("y ~ x", frame, subset, **DYNAMIC)
