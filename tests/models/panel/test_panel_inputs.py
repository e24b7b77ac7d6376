"""The forms of data that `PanelPoisson` reads, and its errors."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from entity_panels import build_model, fit_dummy_glm, simulate_panel

FRAME = simulate_panel()
EXPECTED = build_model(FRAME).fit()
INDEXED = FRAME.set_index(["unit", "year"])
MODEL_BUILDERS = {
    "text": lambda: build_model(
        FRAME.assign(
            unit="u" + FRAME["unit"].astype(str), year=FRAME["year"].astype(str) + "-07-01"
        )
    ),
    "categories": lambda: build_model(FRAME.astype({"unit": "category", "year": "category"})),
    "booleans": lambda: build_model(FRAME.astype({"law": bool})),
    "nullable": lambda: build_model(FRAME.convert_dtypes()),
    "polars": lambda: build_model(pl.DataFrame({k: v.to_numpy() for k, v in FRAME.items()})),
    "named waves": lambda: build_model(FRAME.assign(year=[chr(k - 1900) for k in FRAME["year"]])),
    "two entity columns": lambda: build_model(
        FRAME.assign(a=FRAME["unit"] // 4, b=FRAME["unit"] % 4), entity=["a", "b"]
    ),
    "index": lambda: cmf.panel_poisson("y ~ law + x", INDEXED, exposure="size"),
    "offset": lambda: build_model(FRAME, exposure=None, offset=np.log(FRAME["size"])),
    "series": lambda: cm.PanelPoisson(
        INDEXED["y"], INDEXED[["law", "x"]], exposure=INDEXED["size"]
    ),
    "arrays": lambda: cm.PanelPoisson(
        FRAME["y"].to_numpy(),
        sm.add_constant(FRAME[["law", "x"]].to_numpy()),
        entity=FRAME["unit"].to_numpy(),
        time=FRAME["year"].to_numpy(),
        exposure=FRAME["size"].to_numpy(),
    ),
    "wide": lambda: cm.PanelPoisson(
        INDEXED["y"].unstack("unit"),
        {name: INDEXED[name].unstack("unit") for name in ("law", "x")},
        exposure=INDEXED["size"].unstack("unit"),
        missing="skip",
    ),
}


@pytest.mark.parametrize("name", MODEL_BUILDERS)
def test_form_of_data_does_not_change_fit(name):
    results = MODEL_BUILDERS[name]().fit()
    assert_allclose(results.params, EXPECTED.params)
    assert_allclose(results.pvalues, EXPECTED.pvalues, rtol=1e-6)


def test_lags_and_leads_stay_within_entity_and_respect_gaps():
    frame = FRAME.copy()
    for name, shift in (("previous", 1), ("following", -1)):
        cells = pd.MultiIndex.from_arrays([frame["unit"], frame["year"] - shift])
        frame[name] = INDEXED["x"].reindex(cells).to_numpy()
    frame.loc[frame.index[0], "y"] = np.nan
    complete = frame.dropna()
    expected = fit_dummy_glm(complete, "previous + following").params[["previous", "following"]]
    results = build_model(frame, "lag(x, [1, -1])", missing="skip").fit()
    assert results.params.index.tolist() == ["lag(x, 1)", "lag(x, -1)"]
    assert results.nobs == len(complete)
    assert_allclose(results.params, expected, atol=1e-8)


def test_time_terms_follow_calendar_across_absent_period():
    frame = FRAME[FRAME["year"] != 2002]
    actual = build_model(frame, "trend() + step(2005)", time_effects=False).fit().params
    expected = fit_dummy_glm(frame, "year + I(1.0 * (year >= 2005))", "C(unit)").params[-2:]
    assert_allclose(actual, expected, atol=1e-7)


def test_stateful_transform_uses_fitted_rows():
    actual = build_model(FRAME, "law + standardize(x)").fit().params.iloc[1]
    assert actual == pytest.approx(EXPECTED.params["x"] * FRAME["x"].std(ddof=0))


def test_missing_values_drop_rows_with_warning():
    frame = FRAME.assign(x=FRAME["x"].mask(np.arange(len(FRAME)) < 3))
    with pytest.warns(cm.TimeIndexWarning, match="'x' is missing in 3 of 82 rows"):
        results = build_model(frame).fit()
    assert_allclose(results.params, build_model(FRAME[3:]).fit().params)
    assert results.fittedvalues.isna().equals(frame["x"].isna().rename("y"))
    with pytest.raises(cm.InputError, match="missing='skip'"):
        build_model(frame, missing="raise")


def test_omitted_zeros_are_restored():
    frame = simulate_panel(60, absent_proportion=0)
    frame = frame.assign(y=np.random.default_rng(0).poisson(1.5, len(frame)), x=frame["year"] % 3)
    expected = build_model(frame, "x", time_effects=False).fit().params
    positive = frame[frame["y"] > 0]
    assert_allclose(
        build_model(positive, "x", time_effects=False, fill_value=0).fit().params, expected
    )
    with pytest.warns(cm.TimeIndexWarning, match="treated as zeros"):
        assert_allclose(build_model(positive, "x", time_effects=False).fit().params, expected)


def test_later_change_of_frame_does_not_change_results():
    frame = FRAME.copy()
    model = build_model(frame)
    frame.loc[:, ["x", "y", "unit"]] = 0
    assert_allclose(model.fit().bse, EXPECTED.bse)


@pytest.mark.parametrize(
    ("frame", "terms", "options", "message"),
    [
        (pd.concat([FRAME, FRAME[:1]]), "law", {}, "duplicate rows for 'unit', 'year'"),
        (FRAME[FRAME["unit"] == 0], "law", {}, "single cluster"),
        (FRAME[FRAME["unit"] == 0], "x", {"time_effects": False}, "single cluster"),
        (FRAME.assign(law=0), "law + x", {}, "'law' has no variation"),
        (FRAME.assign(law=FRAME["unit"] % 2), "law", {}, "no variation within any entity"),
        (FRAME, "step(2004)", {}, "time_effects=False"),
        (FRAME.assign(y=0), "law", {}, "Every count is zero"),
        (FRAME.assign(y=-1), "law", {}, "counts must be integers"),
        (FRAME.assign(size=0), "law", {}, "exposure is 0"),
        (FRAME.assign(size=-1), "law", {}, "exposure is negative"),
        (FRAME.assign(unit=FRAME["unit"].replace(2, np.nan)), "law", {}, "'unit' is missing"),
        (FRAME, "np.log(law)", {}, r"'np.log\(law\)' is not finite"),
        (FRAME, "lag(y)", {}, "obs_lags="),
        (FRAME, "law | unit + year", {}, "entity= and time="),
        (FRAME, "law", {"entity": None}, "entity must name"),
        (FRAME, "law", {"entity": "year"}, "repeat a column"),
        (FRAME, "law", {"obs_lags": 1, "entity_trends": True}, "cannot be combined"),
        (FRAME, "law", {"predetermined": True}, "requires obs_lags"),
        (FRAME[:0], "law", {}, "empty"),
    ],
)
def test_invalid_input_error_names_cause(frame, terms, options, message):
    with pytest.raises(cm.InputError, match=message):
        build_model(frame, terms, **options).fit()
