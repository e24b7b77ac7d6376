"""Summaries with users' labels, null-model statistics, and regression tables."""

import re

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import ignore_package_warnings
from registry import CASES

STATIC_OPTIONS = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
PANEL_OPTIONS = {"time": "year", "modes": ["unit"], "copula": "independent"}
AWKWARD_FORMULA = "n_cases ~ Q('a_b & 5% #1 {β} ^~') + I(x**2) + C(kind) + lag(x, [-1, 1])"


def simulate_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=120), "a_b & 5% #1 {β} ^~": rng.normal(size=120)})
    return frame.assign(
        n_cases=rng.poisson(np.exp(2 + 0.1 * frame["x"])),
        kind=["A", "São_Paulo", '[R&D] "$"'] * 40,
        unit=frame.index // 12,
        year=2000 + frame.index % 12,
    )


FRAME = simulate_frame()
FITS = {case.model_class.__name__: case.results for case in CASES.values()} | {
    "CopulaCHARN": lambda: cmf.copula_charn("x + n_cases ~ 1", FRAME, margins="none").fit(),
    "UnobservedComponents": lambda: cmf.unobserved_components("n_cases ~ x", FRAME).fit(),
    "PanelPoisson": lambda: fit_panel(),
    "PooledLevel": lambda: cmf.pooled_level("n_cases ~ x", FRAME, time="year", by="unit").fit(),
}


def fit_static(formula="n_cases ~ x + kind"):
    return cmf.ingarch(formula, FRAME.drop(columns="year"), **STATIC_OPTIONS).fit(
        cov_type="nonrobust"
    )


def fit_tensor(frame=FRAME):
    options = STATIC_OPTIONS | PANEL_OPTIONS
    return cmf.tensor_ingarch("n_cases ~ x", frame, missing="skip", **options).fit()


def fit_panel():
    return cmf.panel_poisson("n_cases ~ x", FRAME, entity="unit", time="year").fit()


def test_every_model_is_listed():
    assert set(FITS) == {getattr(cmf, name).__self__.__name__ for name in cmf.__all__}


@pytest.mark.parametrize("fit_model", FITS.values(), ids=FITS)
def test_results_take_labels_and_fill_tables(fit_model):
    with ignore_package_warnings():
        results = fit_model()
        labels = [f"label{k}." for k in range(len(results.params))]
        options = {"yname": "deaths", "xname": labels, "title": "Table 1", "alpha": 0.1}
        reports = [results.summary(**options), results.summary2(**options)]
        tables = [
            summary_col([results]).tables[0],
            maketables.ETable([results], coef_fmt="b:.4f").df,
            maketables.ETable(cm.to_maketables([results]), coef_fmt="b:.4f").df,
        ]
    for report in reports:
        text = report.as_text()
        assert re.search(r"Table 1\s+=+\s+Dep\. Variable:\s+deaths", text)
        assert all(label in text for label in [*labels, "[0.05"])
    for table in tables:
        cells = table.iloc[:, 0].tolist()
        assert all(f"{value:.4f}" in cells for value in results.params if 1e-3 < abs(value) < 1e3)


def test_summary_takes_positional_alpha_and_partial_labels():
    results = fit_static()
    assert str(results.summary(0.1, "A")) == str(results.summary(title="A", alpha=0.1))
    text = str(results.summary(xname={"x": "Rainfall"}))
    assert re.search(rf"Rainfall\s+{results.params['x']:.4f}", text)
    assert "Intercept" in text
    assert "x" in results.params


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xname": ["a"]}, "list of 4 labels"),
        ({"xname": "abcd"}, "list of 4 labels"),
        ({"xname": {"z": "a"}}, "renames 'z'"),
        ({"alpha": "deaths"}, "alpha must be"),
    ],
)
def test_invalid_summary_options_are_rejected(options, message):
    with pytest.raises(cm.InputError, match=message):
        fit_static().summary(**options)


def test_panel_tables_report_row_count():
    results = fit_tensor(FRAME.assign(n_cases=FRAME["n_cases"].mask(FRAME.index == 5)))
    assert summary_col([results]).tables[0].loc["N"].item() == "119"
    assert "119" in maketables.ETable(cm.to_maketables([results])).df.iloc[:, 0].tolist()
    text = str(results.summary())
    assert re.search(r"No\. Observations:\s+119\b", text)
    assert re.search(r"No\. Periods:\s+12\b", text)
    results.remove_data()
    assert re.search(r"No\. Observations:\s+119\b", str(results.summary()))


def test_null_statistics_match_statsmodels():
    actual = fit_static()
    expected = smf.poisson("n_cases ~ x + kind", FRAME).fit(disp=False)
    for name in ("llnull", "llr", "llr_pvalue", "prsquared"):
        assert getattr(actual, name) == pytest.approx(getattr(expected, name), rel=1e-4)


def test_panel_null_model_keeps_intercepts():
    full, null = (
        smf.poisson(f"n_cases ~ {terms}", FRAME).fit(disp=False)
        for terms in ("x + C(unit)", "C(unit)")
    )
    results = fit_tensor()
    assert results.df_null == 10
    assert results.llr == pytest.approx(2 * (full.llf - null.llf))


def test_null_model_has_no_lags():
    options = STATIC_OPTIONS | {"obs_lags": 2, "consecutive": True}
    results = cmf.ingarch("n_cases ~ x", FRAME, **options).fit()
    expected = results.compare_lr_test(fit_static("n_cases ~ 1"))
    assert_allclose([results.llr, results.llr_pvalue], expected[:2], rtol=1e-6)


def test_llr_pvalue_requires_nested_null_model():
    model = fit_static("n_cases ~ x + I(x ** 2)").model
    assert np.isnan(fit_static("n_cases ~ 1").llr_pvalue)
    assert np.isnan(model.fit_constrained({"x": 0.1}).llr_pvalue)
    actual = model.fit_constrained({"I(x ** 2)": 0}).llr_pvalue
    assert actual == pytest.approx(fit_static("n_cases ~ x").llr_pvalue, rel=1e-4)


def test_latex_has_no_unescaped_symbols():
    results = fit_static(AWKWARD_FORMULA)
    reference = smf.poisson("n_cases ~ C(kind)", FRAME).fit(disp=False)
    table = maketables.ETable(cm.to_maketables([results, reference], latex=True))
    documents = [
        results.summary().as_latex(),
        results.summary2().as_latex(),
        table.make(type="tex"),
        cm.summary_col([results, reference], stars=True).as_latex(),
    ]
    for latex in documents:
        assert not re.search(r"(?<!\\)[_%#^~β]", latex)
        assert r"a\_b \& 5\% \#1 \{\ensuremath{\beta}\}" in latex
        assert r"R\&D" in latex
    shared_row = table.df.loc[("coef", r"kind=São\_Paulo")]
    assert all(shared_row)


def test_summary_col_has_statsmodels_text():
    fits = [fit_static(), fit_tensor()]
    assert str(cm.summary_col(fits, stars=True)) == str(summary_col(fits, stars=True))


def test_maketables_marks_absorbed_effects():
    table = maketables.ETable(cm.to_maketables([fit_panel(), fit_static()])).df
    assert table.loc["fe"].to_numpy().tolist() == [["x", "-"], ["x", "-"]]
    assert set(table.loc["fe"].index) == {"unit", "year"}


def test_maketables_columns_have_statistics():
    results = fit_static()
    (column,) = cm.to_maketables([results])
    assert_allclose(column.__maketables_coef_table__[["ci90l", "ci90u"]], results.conf_int(0.1))
    table = maketables.ETable([column], model_stats=["pseudo_r2", "se_type", "rmse"]).df
    assert table.loc["stats"].iloc[:, 0].tolist() == [f"{results.prsquared:.3f}", "nonrobust", "-"]
    with pytest.raises(cm.InputError, match="fitted results"):
        cm.to_maketables([results.model])
