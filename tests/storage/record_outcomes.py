"""Record pickles of the outcomes that name their classes' modules and attributes.

Only new outcomes are added to `outcomes/`. A recorded file is never rewritten.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import countmodels as cm
import countmodels.formula.api as cmf

OUTPUT_DIRECTORY = Path(__file__).parent / "outcomes"
# The members that are read from each loaded outcome that has them.
MEMBER_NAMES = (
    "summary", "summary_frame", "conf_int", "table", "params", "failures", "errors", "statistic",
    "pvalue", "change_point", "as_latex", "truncated_mass", "strength", "att", "by_event_time",
    "placebos",
)  # fmt: skip


def build_outcomes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": rng.poisson(4, 60), "b": rng.poisson(3, 60), "x": 1.0 * (np.arange(60) > 40)},
        pd.period_range("2015-01", periods=60, freq="M", name="month"),
    )
    long_frame = frame.reset_index().melt("month", ["a", "b"], "item", "y")
    options = {"link": "multiplicative", "family": "poisson", "mean_lags": 0}
    model = cmf.ingarch("a ~ x", frame, **options)
    results = model.fit()
    pair = cm.TensorINGARCH(frame[["a", "b"]], obs_effects="full", **options).fit()
    lasso = cm.TensorINGARCH(frame[["a", "b"]], link="log", penalty="lasso", strength=[0.1, 1])
    charn = cm.CopulaCHARN(frame[["a", "b"]] + rng.random((60, 2)), margins="parametric").fit()
    pooled = cmf.pooled_level("y ~ 1", long_frame, time="month", by="item").fit()
    backtests = [cm.backtest(cm.INGARCH(frame["a"], obs_lags=lags), -8) for lags in (1, 2)]
    states = pd.MultiIndex.from_product([range(8), range(2000, 2012)], names=["state", "year"])
    states = states.to_frame(index=False).eval("law = year >= 2006 + 2 * state")
    states["y"] = np.random.default_rng(1).poisson(40, 96)
    keys = {"entity": "state", "time": "year"}
    resampling = {"replications": 19, "rng": 0}
    return {
        "Backtest": backtests[0],
        "PooledBacktest": cm.backtest(pooled.model, -3),
        "Selection": cm.select_order(model, obs_lags=[1, 2]),
        "ManyResults": cm.fit_many(cm.INGARCH, "y ~ 1", long_frame, "item", "month"),
        "ForecastComparison": cm.diebold_mariano(*backtests),
        "CumulativeErrors": cm.cumulative_errors(dict(zip("ab", backtests, strict=True))),
        "HypothesisTest": results.test_gof(**resampling),
        "WaldTest": pair.test_causality("a", "b"),
        "ChangeTest": results.test_change(**resampling),
        "SeriesChangeTest": pair.test_change(**resampling),
        "LikelihoodRatio": results.compare_lr_test(cmf.ingarch("a ~ 1", frame, **options).fit()),
        "Bootstrap": results.bootstrap(**resampling),
        "CountDistribution": cm.INAR(frame["a"]).fit().forecast_distribution(1),
        "Impact": results.counterfactual("x"),
        "MarginalEffects": results.get_margeff(),
        "Interventions": cm.INGARCH(frame["a"]).fit().detect_interventions(**resampling),
        "PenaltyPath": lasso.fit().penalty_path,
        "Summary": results.summary(),
        "Forecast": results.get_forecast(2, {"x": [1, 1]}),
        "ContinuousForecast": charn.get_forecast(2, repetitions=50, rng=0),
        "PooledForecast": pooled.get_forecast(2, repetitions=50),
        "PooledTotal": pooled.get_forecast(2, repetitions=50).total().cumulative(),
        "EventStudy": cm.fit_event_study("y ~ 1", states, treatment="law", **keys),
        "SyntheticControl": cm.fit_synthetic_control(
            "y ~ 1", states, treated=0, start=2006, **keys
        ),
        "ImpulseResponses": pair.get_impulse_responses(2),
        "VarianceDecomposition": pair.get_variance_decomposition(2),
        "Connectedness": pair.get_connectedness(2),
        "ExposureResponse": cmf.ingarch("a ~ crossbasis(b, 3, 2, 2)", frame, **options)
        .fit()
        .get_exposure_response("b"),
        "InputError": cm.InputError("text"),
    }


def describe_outcome(outcome):
    """Return the class name of `outcome`, and the numbers or the type of each of its members."""
    description = {"class": type(outcome).__name__}
    for name in MEMBER_NAMES:
        if (value := getattr(outcome, name, None)) is None:
            continue
        value = value() if callable(value) else value
        if isinstance(value, pd.Series | pd.DataFrame):
            numbers = pd.DataFrame(value).select_dtypes("number").to_numpy(float)
            description[name] = np.nan_to_num(numbers).ravel().tolist()
        else:
            description[name] = [value] if isinstance(value, float) else type(value).__name__
    return description


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CountModelsWarning)
    expected = json.loads((OUTPUT_DIRECTORY / "expected.json").read_text())
    for outcome_name, recorded in build_outcomes().items():
        if outcome_name in expected:
            continue
        (OUTPUT_DIRECTORY / f"{outcome_name}.pickle").write_bytes(pickle.dumps(recorded, 4))
        expected[outcome_name] = describe_outcome(recorded)
    (OUTPUT_DIRECTORY / "expected.json").write_text(json.dumps(expected) + "\n")
