import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from countmodels.core._specification import get_fit
from countmodels.models.ingarch._interventions import compute_score_statistics
from helpers import counts, ignore_package_warnings, raises_input_error
from registry import CASES, every_case


@every_case
def test_compare_single_model_uses_full_sample(case):
    results = case.results()
    row = cm.compare({"only": results}).loc["only"]
    assert_allclose(row[["llf", "aic", "bic"]], [results.llf, results.aic, results.bic])
    assert row["log"] == pytest.approx(results.scores()["log"])


def test_compare_trims_to_common_periods_and_warns():
    y = CASES["inar"].simulate(200)
    fits = {"ingarch": cm.INGARCH(y[:190]).fit(), "inar": cm.INAR(y, obs_lags=3).fit()}
    with pytest.warns(cm.WorkflowWarning, match="187 periods.*1990-04 to 2005-10"):
        table = cm.compare(fits)
    for name, fit in fits.items():
        assert table.loc[name, "llf"] == pytest.approx(
            fit.model.loglikeobs(fit.params)[3:190].sum()
        )
    assert_allclose(table["log"], -table["llf"] / 187)
    with raises_input_error("differ", "1990-04"):
        cm.compare({"a": fits["inar"], "b": cm.INAR(y + 1).fit()})
    with pytest.raises(cm.InputError, match="share no"):
        cm.compare({"a": fits["inar"], "b": cm.INAR(y.to_numpy()).fit()})
    with pytest.raises(cm.InputError, match="'b'"):
        cm.compare({"a": fits["inar"], "b": CASES["bivariate-inar"].results()})
    with pytest.raises(cm.InputError, match="mapping"):
        cm.compare(list(fits.values()))


def test_series_are_matched_by_name():
    data = CASES["bivariate-inar"].simulate(200)
    table = cm.compare({k: cm.BivariateINAR(data[list(k)]).fit() for k in ("ab", "ba")})
    assert_allclose(table.loc["ab"], table.loc["ba"], rtol=1e-6)


def test_selection_recovers_seasonal_lag_and_family():
    truth = {"obs_lags": [1, 12], "mean_lags": 0, "family": "negbin"}
    model = cm.INGARCH(cm.INGARCH.simulate_from([2, 0.3, 0.4, 0.3], 800, rng=0, **truth))
    selection = cm.select_order(
        model, max_lag=2, seasonal=12, family=["poisson", "negbin"], n_jobs=2
    )
    assert selection.options == {"obs_lags": (1, 12), "family": "negbin", "mean_lags": ()}
    assert len(selection.table) == 16
    assert selection.table["bic"].is_monotonic_increasing
    assert selection.table["bic"][0] == pytest.approx(selection.best.bic)
    selection.plot().canvas.draw()


def test_selection_holds_back_max_lag_and_lists_failures():
    model = cm.INAR(counts(), counts(seed=1) - 5, link="log")
    with pytest.warns(cm.WorkflowWarning, match="2 of 4 candidates failed"):
        selection = cm.select_order(model, "aic", obs_lags=[1, [1, 12]], link=["identity", "log"])
    assert selection.table["nobs"].tolist() == [108, 108]
    assert selection.failures["link"].tolist() == ["identity"] * 2
    with raises_input_error("'famly'", "'thinning'"):
        cm.select_order(model, famly=["a"])
    with pytest.raises(cm.InputError, match="list"):
        cm.select_order(model, link="log")


def test_selection_among_matrix_structures():
    selection = cm.select_order(
        CASES["matrix-inar"].model(1000), structure=["diagonal", "additive", "full"]
    )
    assert selection.options == {"structure": "additive"}


@pytest.mark.parametrize("link", ["identity", "log"])
def test_intervention_statistics_equal_score_tests(link):
    y = counts(80)
    y[50:] += 3
    results = cm.INGARCH(y, link=link).fit()
    actual = compute_score_statistics(
        get_fit(results).process, results.params.to_numpy(), np.array([0.7, 1])
    )
    for row, term in enumerate(["pulse(50, 0.7)", "step(50)"]):
        augmented = cmf.ingarch(f"y ~ {term}", {"y": y}, link=link)
        params = np.insert(results.params.to_numpy(), 1, 0)
        score = augmented.score(params)
        assert actual[row, 50] == pytest.approx(
            score @ np.linalg.solve(augmented.information(params), score), rel=1e-4
        )


@pytest.mark.parametrize("mean_lags", [[1], [13]])
def test_campy_outbreak_is_detected(mean_lags):
    y = reference.table("reference/inputs/campy.csv")["y"]
    with ignore_package_warnings():
        interventions = (
            cm.INGARCH(y, mean_lags=mean_lags).fit().detect_interventions(replications=99, rng=0)
        )
    assert 99 in interventions.table["time"].tolist()
    assert y[99] == 55


@pytest.mark.parametrize("form", ["weeks", "days", "array"])
def test_detected_terms_reproduce_refitted_model(form):
    y = counts(200)
    x = np.cos(np.arange(200)) ** 2
    y[60] += 40
    y[140:] += 9
    times = {
        "weeks": pd.period_range("2020-01-06", periods=200, freq="W"),
        "days": pd.date_range("2020-01-06", periods=200),
    }
    data = pd.DataFrame({"y": y, "x": x}, times.get(form))
    options = {"mean_lags": 0, "link": "log"}
    model = (
        cm.INGARCH(y, x, **options) if form == "array" else cmf.ingarch("y ~ x", data, **options)
    )
    with ignore_package_warnings():
        interventions = model.fit().detect_interventions([0, 1], replications=39, most=2, rng=0)
    assert dict(interventions.table[["kind", "time"]].values)["spike"] == data.index[60]
    assert (
        abs(
            data.index.get_loc(dict(interventions.table[["kind", "time"]].values)["level shift"])
            - 140
        )
        <= 2
    )
    refitted = cmf.ingarch(" + ".join(["y ~ x", *interventions.terms]), data, **options).fit()
    assert refitted.llf == pytest.approx(interventions.results.llf)
    assert_allclose(refitted.params[interventions.terms], interventions.table["size"], rtol=1e-5)
    assert interventions.terms[0] in str(interventions.summary())
    interventions.plot().canvas.draw()


def test_no_intervention_returns_original_results():
    results = cm.INGARCH(counts()).fit()
    interventions = results.detect_interventions(alpha=0.01, replications=99, rng=0)
    assert (interventions.terms, interventions.results) == ([], results)
    assert "none" in str(interventions.summary())
    with pytest.raises(cm.InputError, match="decays"):
        results.detect_interventions([2])
    with pytest.raises(cm.InputError, match="at least 19"):
        results.detect_interventions(replications=9)
