"""Write the saved files of the current storage format, once. They are never rewritten."""

import importlib
import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.storage._format import FORMAT

TABLES = {"Backtest": "forecasts", "ManyResults": "params", "Selection": "table"}
TENSOR = {"time": "month", "modes": ["mode1", "mode2"]}
CLASSIC = {"memory": False, "unit_effects": "none", "family": "poisson"}
NEXT = {"x": [0.5]}
NEW_COUNTS = pd.DataFrame({"a": [4, 9], "x": [0.2, 0.7]})
NEW_PAIRS = pd.DataFrame({"a": [4, 9], "b": [6, 2]})


def root_mean(last, params):
    return params[0] + params[1] * last**0.5


def build_frames():
    months = pd.period_range("2015-01", periods=90, freq="M", name="month")
    pair = cm.BivariateINAR.simulate_from([2, 2, 0.5, 0.5, 1], 90, series=["a", "b"], rng=0)
    wide = pair.set_axis(months).assign(x=np.cos(np.arange(90)) ** 2)
    wide = wide.assign(high=wide["a"] > 3, u=wide["a"] + wide["x"], v=wide["b"] - wide["x"])
    cells = cm.MatrixINAR.simulate_from([2] * 4 + [0.2] * 8, 90, series=(2, 2), rng=0)
    long = (
        cells.set_axis(months.to_timestamp()).melt(value_name="n", ignore_index=False).reset_index()
    )
    return wide, long


def iter_base_models():
    wide, long = build_frames()
    yield cmf.ingarch(
        "a ~ center(x) + fourier(12, 1)", wide, link="log", family="negbin", mean_lags=0
    )
    yield cmf.tensor_ingarch(
        "n ~ 1", long, copula="tensor_equicorrelation", mean_effects="none", **TENSOR
    )
    yield cmf.bivariate_ingarch("a + b ~ x", wide, joint="gaussian", mean_effects="none")
    yield cm.NonlinearINARCH(wide["a"], mean=root_mean, start_params=[1, 1])
    yield cm.INAR(wide["a"].to_numpy(), obs_lags=2, innovation="nonparametric")
    yield cmf.bivariate_inar("a + b ~ 1", wide, thinning="random_negbin")
    yield cmf.threshold_inar("a + b ~ 1", wide, threshold=4)
    yield cmf.matrix_inar("n ~ 1", long, **TENSOR)
    yield cmf.binary_ar("high ~ np.sqrt(x)", wide, link="probit")
    yield cmf.copula_charn("u + v ~ 1", wide, copula="frank")
    yield cmf.nonlinear_ingarch("a ~ x", wide, mean="threshold", mean_lags=0, threshold=4)
    yield cmf.inarma("a ~ 1", wide)
    yield cmf.endemic_epidemic("n ~ 1", long, weights={"mode1": [(0, 1)]}, **CLASSIC, **TENSOR)


def get_plug_in_options(results):
    return {"parameter_uncertainty": False} if isinstance(results, cm.CountResults) else {}


def build_format2_objects():
    """Build format 2's additions: a working week in local time, numbered weeks, and workflows."""
    counts = cm.INGARCH.simulate_from([2, 0.4], 120, mean_lags=0, rng=0).to_numpy()
    frame = pd.DataFrame({"y": counts, "x": 1 + np.cos(np.arange(120)) ** 2})
    hours = pd.date_range("2021-03-15", periods=24 * 50, freq="h", tz="Europe/Berlin")
    hours = hours[hours.hour.isin([9, 10, 15]) & (hours.day_of_week < 6)][:120]
    weeks = frame.assign(year=2013 + np.arange(120) // 52, week=1 + np.arange(120) % 52)[:104]
    options = {"link": "log", "mean_lags": 0}
    terms = frame.assign(
        term=pd.Categorical.from_codes(range(120), [f"T{k}" for k in range(120)], True)
    )
    shops = frame.assign(shop=["a", "b"] * 60, day=np.arange(120) // 2)
    model = cmf.ingarch("y ~ season(24) + offset(np.log(x))", frame.set_axis(hours), **options)
    numbered = {"time": ["year", "week"], "week_system": "mmwr"}
    return {
        "WorkingWeek": model.fit(use_t=True),
        "NumberedWeeks": cm.auto_fit("y ~ fourier(52, 1)", weeks, **numbered),
        "Categories": cmf.ingarch("y ~ step('T60')", terms, time="term", **options).fit(),
        "Backtest": cm.backtest(model, -3),
        "Selection": cm.select_order(model, obs_lags=[1, 2]),
        "ManyResults": cm.fit_many(cm.INGARCH, "y ~ 1", shops, "shop", "day", **options),
    }


def build_format3_objects():
    """Build format 3's additions: multivariate lags, penalties and monitors, and new options."""
    (wide, long) = build_frames()
    mean = {"mean_lags": 0}
    ragged = long.assign(n=long["n"].mask(long.index >= 270, 0))[10:]
    lags = {"obs_lags": [1, 2], "obs_effects": {1: "mode1", 2: "scalar"}} | mean | TENSOR
    lags |= {"link": "multiplicative", "exog_effects": {"fourier(12, 1)": "mode2"}}
    innovations = {"structure": "diagonal", "innovation": "negbin", "copula": "equicorrelation"}
    models = {
        "TensorLags": cmf.tensor_ingarch("n ~ fourier(12, 1)", long, copula="tensor", **lags),
        "Lasso": cmf.tensor_ingarch("n ~ 1", long, link="log", penalty="lasso", **mean, **TENSOR),
        "Ragged": cmf.tensor_ingarch("n ~ 1", ragged, obs_effects="scalar", **mean, **TENSOR),
        "PairLags": cmf.bivariate_ingarch("a + b ~ 1", wide, joint="gaussian", obs_lags=2, **mean),
        "MatrixLags": cmf.matrix_inar("n ~ 1", long, obs_lags=2, **innovations, **TENSOR),
        "Mixture": cmf.ingarch("a ~ 1", wide.assign(a=wide["a"] + 9 * (wide["x"] > 0.8)),
                               family="poisson_mixture", **mean),
        "DynamicProbit": cmf.binary_ar("high ~ x", wide, link="probit", mean_lags=1),
        "Garch": cmf.copula_charn("u + v ~ 1", wide, copula="student", margins="arma_garch"),
    }  # fmt: skip
    saved = {name: model.fit() for name, model in models.items()}
    single = cmf.ingarch("a ~ x", wide, **mean).fit()
    return saved | {
        "AutoTensor": cm.auto_fit("n ~ 1", long, **TENSOR),
        "PairMonitor": saved["PairLags"].monitor(12, rng=0).update(NEW_PAIRS),
        "OpenEndedMonitor": single.monitor(None, rng=0).update(NEW_COUNTS),
    }


def build_format4_objects():
    """Build format 4's additions: component formulas, graphs, and outbreak detectors."""
    wide, long = build_frames()
    counts = cm.EndemicEpidemic.simulate_from(
        [0.5, -1.4, -1.2, 0.4, 0.3, 1.5, 3, 0.7, 0.3, 1.7], 90, series=list("abcd"), rng=0,
        weights=[("a", "b"), ("b", "c"), ("c", "d")], dispersion="common",
    )  # fmt: skip
    units = counts.set_axis(wide.index).assign(x=wide["x"])
    units.iloc[-2, 1] = np.nan
    spreading = cmf.endemic_epidemic(
        "a + b + c + d ~ 1", units, own="~ center(x)", missing="skip", copula="equicorrelation",
        weights=[("a", "b", 2), ("b", "c", 1), ("c", "d", 1)],
    )  # fmt: skip
    monitored_model = cmf.ingarch("a ~ x", wide, link="multiplicative", mean_lags=0)
    return {
        "Spreading": spreading.fit(),
        "AutoMap": cm.auto_fit("n ~ 1", long, weights={"mode2": [(0, 1)]}, **TENSOR),
        "Outbreaks": cm.detect_outbreaks(monitored_model, 70, 0.05),
    }


def build_format5_objects():
    """Build format 5's additions: a pooled fit with one invalid series, before and after an
    update.
    """
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-06", periods=90, name="day")
    index = pd.MultiIndex.from_product([["x", "y"], [1, 2, 3], days], names=["shop", "item", "day"])
    sales = pd.DataFrame({"x": rng.random(540), "shelf": rng.choice(["low", "top"], 540)}, index)
    sales = sales.assign(sold=rng.poisson(3 * np.exp(sales["x"])), size=2.0).reset_index()
    sales.loc[0, "sold"] = -1
    is_past = sales["day"] < days[80]
    options = {"time": "day", "by": ["shop", "item"], "exposure": "size"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.WorkflowWarning)
        results = cm.auto_fit("sold ~ np.sqrt(x) + shelf", sales[is_past], **options)
        return {"PooledLevel": results, "PooledUpdated": results.append(sales[~is_past][10:])}


def build_format6_objects():
    """Build format 6's additions: trials, censoring, more families, GLARMA and LatentARMA."""
    wide, long = build_frames()
    wide = wide.assign(text=wide["a"].map(lambda k: "<3" if k < 3 else str(k)))
    wide = wide.assign(upper=np.where(wide["a"] >= 8, np.inf, np.nan))
    bounded = {"family": "betabinomial", "trials": 40, "mean_lags": 0}
    models = {
        "GLARMA": cmf.glarma("a ~ x", wide, family="binomial", trials=20, ar_lags=1, ma_lags=0),
        "LatentARMA": cmf.latent_arma("a ~ x", wide, family="cmp"),
        "RangesAsText": cmf.ingarch("text ~ x", wide, link="log", mean_lags=0, censored=True),
        "UpperLimits": cmf.ingarch("a ~ 1", wide, family="negbin1", mean_lags=0, censored="upper"),
        "TensorTrials": cmf.tensor_ingarch(
            "n ~ 1", long, obs_effects="scalar", **bounded, **TENSOR
        ),
    }
    return {name: model.fit() for name, model in models.items()}


def build_format7_objects():
    """Build format 7's additions: automatic options, penalized fits, fiscal years, edited
    tables.
    """
    rng = np.random.default_rng(0)
    wide, long = build_frames()
    overdispersed = wide.assign(a=rng.negative_binomial(2, 0.2, len(wide)))
    eliminated = wide.assign(a=wide["a"].where(np.arange(len(wide)) < len(wide) - 8, 0))
    varying = long.assign(x=rng.random(len(long)))
    months = pd.period_range("2010-10", periods=len(wide), freq="M")
    fiscal = wide.assign(fy=months.year + (months.month > 9), month=months.month)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        models = {
            "Automatic": cmf.ingarch("a ~ x", overdispersed),
            "AutomaticPair": cmf.bivariate_ingarch("a + b ~ x", overdispersed, mean_lags=0),
            "MatrixLogLink": cmf.matrix_inar("n ~ x", varying, structure="diagonal", **TENSOR),
            "Separated": cmf.ingarch(f"a ~ step({str(wide.index[-8])!r})", eliminated, mean_lags=0),
            "FiscalYears": cmf.ingarch("a ~ 1", fiscal, time=["fy", "month"], mean_lags=0),
        }
        saved = {name: model.fit() for name, model in models.items()}
        outbreaks = cm.detect_outbreaks(cmf.ingarch("a ~ x", wide, mean_lags=0), -3)
    outbreaks["expected"] = outbreaks["expected"].round()
    return saved | {"OutbreaksEdited": outbreaks}


def build_format8_objects():
    """Build format 8's additions: unobserved components, gradual steps and holidays."""
    rng = np.random.default_rng(0)
    wide, _ = build_frames()
    days = pd.date_range("2019-01-01", "2020-12-24")
    level = np.interp(np.arange(len(days)), [500, 510], [200, 50]) * (days.day_of_year != 359)
    daily = pd.DataFrame({"a": rng.poisson(level), "x": rng.random(len(days))}, days)
    hours = pd.date_range("2020-01-01", periods=400, freq="h")
    hourly = pd.DataFrame({"a": rng.binomial(20, 0.3, 400), "x": rng.random(400)}, hours)
    models = {
        "UnobservedComponents": cmf.unobserved_components("a ~ x", wide),
        "GradualStep": cmf.unobserved_components(
            "a ~ x + step('2020-05-15')", daily, holidays="US"
        ),
        "HourlyTrials": cmf.unobserved_components("a ~ x", hourly, trials=20),
        "HolidayTerm": cmf.ingarch("a ~ x + holiday('US')", daily[:400], obs_lags=0, mean_lags=0),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        return {name: model.fit() for name, model in models.items()}


def build_format9_objects():
    """Build format 9's additions: momentum and seasonal variance."""
    rng = np.random.default_rng(0)
    means = 50 * np.exp(np.sin(2 * np.pi * np.arange(200) / 24))
    saved = {}
    for name, frequency in (("Momentum", "W"), ("SeasonalVariance", "h")):
        dates = pd.date_range("2020-01-05", periods=200, freq=frequency)
        data = pd.DataFrame({"a": rng.poisson(means), "x": rng.random(200)}, dates)
        saved[name] = cmf.unobserved_components("a ~ x", data).fit()
    return saved


def build_format11_objects():
    """Build format 11's additions: fixed-effects panels, constraints and `cov_kwds`."""
    rng = np.random.default_rng(0)
    wide, long = build_frames()
    index = pd.MultiIndex.from_product([range(30), range(2000, 2008)], names=["state", "year"])
    states = pd.DataFrame({"x": rng.random(240), "size": rng.uniform(5, 9, 240)}, index)
    states = states.assign(y=rng.poisson(states["size"] * np.exp(states["x"]))).reset_index()[1:]
    keys = {"entity": "state", "time": "year"}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(90) // 6}, "use_t": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        lagged = cmf.ingarch("a ~ lag(x, [0, 1])", wide, link="log", mean_lags=0)
        varying = long.assign(x=rng.random(len(long)))
        return {
            "PanelPoisson": cmf.panel_poisson("y ~ x", states, exposure="size", **keys).fit(),
            "PanelFeedback": cmf.panel_poisson("y ~ x", states, obs_lags=1, **keys).fit(),
            "Constrained": lagged.fit_constrained(([[0, 1, -1, 0]], [0]), **clustered),
            "CrossBasis": cmf.ingarch("a ~ crossbasis(x, 2, 2, 2)", wide, mean_lags=0).fit(),
            "PanelCovariance": cmf.tensor_ingarch("n ~ x", varying, mean_lags=0, **TENSOR).fit(),
        }


def describe_panel_results(saved):
    future = pd.DataFrame({"state": range(30), "year": 2008, "x": 0.5, "size": 7.0})
    forecast = saved.forecast(1, future)
    return {
        "label": list(map(str, np.atleast_1d(np.array(forecast.index[0], object)))),
        "names": list(saved.params.index),
        "values": [*saved.params, *saved.conf_int().to_numpy().ravel(), *np.ravel(forecast)],
    }


def load_recorded(path):
    """Open a recorded file. Only one that calls a function of this module needs trust."""
    with zipfile.ZipFile(path) as archive:
        return cm.load(path, trusted=b'["record", ' in archive.read("state.json"))


def describe_pooled_results(saved):
    """Return one-step outputs. Paths are excluded, because NumPy's generators may change."""
    future = saved.statistics.index.to_frame(index=False).assign(
        x=0.5, shelf="top", size=2.0, sold=4
    )
    with pytest.warns(cm.WorkflowWarning, match="1 of 6 series"):
        day = saved.resid.index[-1][0] + pd.Timedelta(days=1)
        updated = saved.append(future.assign(day=day))
    tables = saved.coefficients, saved.seasonal_factors(), updated.statistics.iloc[:, 1:]
    values = [*saved.params, *saved.bse.fillna(0), *np.hstack(tables).ravel()]
    return {
        "label": list(map(str, saved.forecast(1, future).index[0])),
        "names": [*saved.params.index, *saved.failures["error"]],
        "values": values,
    }


def describe_saved_object(saved):
    """Return the outputs that a loaded object must reproduce. None depends on a random stream."""
    if isinstance(saved, cm.Monitor):
        is_pair = saved.paths.shape[1] > 1
        path = saved.update(NEW_PAIRS if is_pair else NEW_COUNTS).path
        paths = saved.paths.to_numpy().ravel() if is_pair else []
        return {"label": str(path.index[-1]), "values": [saved.critical_value, *path, *paths]}
    if isinstance(saved, cm.PooledLevelResults):
        return describe_pooled_results(saved)
    if isinstance(saved, cm.PanelPoissonResults):
        return describe_panel_results(saved)
    if isinstance(saved, cm.Outbreaks):
        table = saved.update(NEW_COUNTS)
        values = table.to_numpy(float).ravel()
        return {"label": str(table.index[-1]), "names": list(table), "values": list(values)}
    if type(saved).__name__ in TABLES:
        table = getattr(saved, TABLES[type(saved).__name__])
        numbers = table.select_dtypes("number").to_numpy(float).ravel()
        return {
            "label": list(map(str, np.atleast_1d(np.array(table.index[-1], object)))),
            "names": list(table),
            "values": list(numbers),
        }
    forecast = saved.get_forecast(1, NEXT, **get_plug_in_options(saved)).summary_frame()
    values = [*saved.params, *saved.bse.fillna(0), saved.llf, *forecast.to_numpy().ravel()]
    if path := getattr(saved, "penalty_path", None):
        values += [*path.table.index, *path.table["log_score"], *path.spillovers.sum(axis=1)]
    return {
        "label": str(saved.forecast(1, NEXT).index[0]),
        "names": list(saved.params.index),
        "values": values,
    }


def pickle_with_model(saved):
    """Pickle `saved` together with its model, if any, which is pickled independently."""
    return pickle.dumps([saved, saved.model] if hasattr(saved, "model") else [saved], 4)


def record():
    output_directory = Path(__file__).parent / f"format{FORMAT}"
    expected = {}
    output_directory.mkdir()
    saved = {type(model).__name__: model.fit() for model in iter_base_models()}
    saved["Monitor"] = saved["INGARCH"].monitor(12, rng=0).update(NEW_COUNTS)
    saved |= (
        build_format2_objects()
        | build_format3_objects()
        | build_format4_objects()
        | build_format5_objects()
    )
    saved |= build_format6_objects() | build_format7_objects() | build_format8_objects()
    saved |= build_format9_objects() | build_format11_objects()
    for name, instance in saved.items():
        instance.save(output_directory / f"{name}.zip")
        if name not in TABLES:
            (output_directory / f"{name}.pickle").write_bytes(pickle_with_model(instance))
        expected[name] = describe_saved_object(instance)
    (output_directory / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    # Under its module's name, so that the saved files can refer to `root_mean`.
    importlib.import_module("record").record()
