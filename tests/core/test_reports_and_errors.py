"""Reports state what was computed, and error messages give a usable hint."""

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts, ignore_package_warnings

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")

STATIC = {"obs_lags": 0, "mean_lags": 0}


def build_frame():
    rng = default_rng(0)
    law = 1.0 * (np.arange(150) >= 90)
    exog = rng.normal(5, 1, 150)
    return build_daily_table(
        rng.poisson(np.exp(4 - 0.06 * law * exog + 0.05 * exog)), law=law, x=exog
    )


def build_panel(unit_count, period_count):
    index = pd.MultiIndex.from_product(
        [pd.date_range("2022-01-03", periods=period_count), range(unit_count)],
        names=["day", "unit"],
    )
    return pd.DataFrame({"y": default_rng(0).poisson(4, len(index))}, index).reset_index()


def build_ring(unit_count):
    return pd.DataFrame({"a": range(unit_count), "b": np.roll(range(unit_count), 1)})


def get_text(report):
    return " ".join(str(report).split())


def test_latex_header_is_in_tabular_of_coefficients():
    latex = cmf.ingarch("y ~ law", build_frame()).fit().summary().as_latex()
    assert r"\end{tabular}" not in latex[latex.index("std err") : latex.index("Intercept")]


def test_summary2_escapes_labels():
    report = cm.INGARCH(pd.Series(counts(), name="<i>a{&")).fit().summary2()
    assert "&lt;i&gt;a{&amp;" in report.as_html()
    assert r"a\{\&" in report.as_latex()


def test_matrix_summary_does_not_call_elementwise_lags_spillovers():
    results = cm.MatrixINAR(default_rng(0).poisson(4, (80, 2, 2))).fit()
    assert "In a square one" not in get_text(results.summary())


def test_predict_on_training_frame_returns_fitted_values():
    frame = build_frame()
    results = cmf.ingarch("y ~ law", frame).fit()
    pd.testing.assert_series_equal(results.predict(frame), results.fittedvalues, check_names=False)


def test_static_counterfactual_does_not_claim_serial_dependence():
    results = cmf.ingarch("y ~ law", build_frame(), **STATIC).fit(cov_type="nonrobust")
    assert "allow for serial" not in get_text(results.counterfactual("law").summary())


def test_marginal_effects_include_interactions():
    frame = build_frame()
    results = cmf.ingarch("y ~ law * x", frame, family="poisson", **STATIC).fit()
    intercept, law, slope, interaction = results.params[["Intercept", "law", "x", "law:x"]]
    without_distribution = np.exp(intercept + slope * frame["x"])
    expected_distribution = (without_distribution * np.expm1(law + interaction * frame["x"])).mean()
    expected_slope = (results.fittedvalues * (slope + interaction * frame["law"])).mean()
    actual = results.get_margeff(dummy=True).margeff
    assert_allclose(actual[["law", "x"]], [expected_distribution, expected_slope], rtol=1e-4)


def test_duplicate_times_suggest_modes():
    with pytest.raises(cm.InputError, match="modes="):
        cmf.ingarch("y ~ 1", build_panel(3, 20), time="day")


def test_unique_group_keys_raise():
    with pytest.raises(cm.InputError, match="'index'"):
        cm.auto_fit("y ~ 1", build_panel(3, 60).reset_index(), time="day", by="index")


def test_backticks_quote_column_name():
    frame = {"east wing": counts(), "rain mm": np.linspace(0, 1, 120)}
    actual = cmf.ingarch("`east wing` ~ `rain mm`", frame).fit()
    assert actual.llf == cmf.ingarch("Q('east wing') ~ Q('rain mm')", frame).fit().llf


def test_pooled_quantiles_enforce_table_limit():
    forecast = cm.auto_fit("y ~ 1", build_panel(30, 40), time="day", by="unit").get_forecast(30)
    with pytest.raises(cm.InputError, match="limit"):
        forecast.quantile(np.linspace(0.1, 0.9, 500_000))


def test_backtest_enforces_simulation_limit():
    with pytest.raises(cm.InputError, match="limit"):
        cm.backtest(cm.INGARCH(counts()), -2, 5, repetitions=10**9)


def test_weights_ignore_saved_index_and_name_text_column():
    def build(weights):
        frame = build_panel(4, 40)
        return cmf.endemic_epidemic("y ~ 1", frame, time="day", modes=["unit"], weights=weights)

    ring = build_ring(4)
    assert build(ring.reset_index(names="Unnamed: 0")).fit().llf == build(ring).fit().llf
    with pytest.raises(cm.InputError, match="'comment'"):
        build(ring.assign(comment="river"))


def test_auto_fit_series_limit_suggests_by():
    with pytest.raises(cm.InputError, match="by="):
        cm.auto_fit("y ~ 1", build_panel(3000, 20), time="day", modes=["unit"])


def test_auto_fit_graph_limit_suggests_endemic_epidemic():
    with pytest.raises(cm.InputError, match=r"endemic_epidemic|EndemicEpidemic"):
        cm.auto_fit(
            "y ~ 1", build_panel(8000, 12), time="day", modes=["unit"], weights=build_ring(8000)
        )


def test_summary_explains_only_cmp_shape():
    note = "A shape of 1 is the Poisson"
    covariate = pd.Series(np.cos(np.arange(120)), name="shape")
    with ignore_package_warnings():
        cmp_summary = cm.INGARCH(counts(), family="cmp").fit().summary()
        covariate_summary = cm.INGARCH(counts(), covariate).fit().summary()
        thinning_model = cm.INAR(counts(), thinning="random_negbin", shape="profile")
        thinning_summary = thinning_model.fit().summary()
    assert note in str(cmp_summary)
    assert note not in str(covariate_summary)
    assert note not in str(thinning_summary)
