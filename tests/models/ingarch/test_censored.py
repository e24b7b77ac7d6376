"""Interval-censored counts, against direct summation in NumPy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import (
    build_daily_table,
    counts,
    differentiate_numerically,
    ignore_package_warnings,
    raises_input_error,
)

SUPPORT = np.arange(400.0)
MODELS = {
    "identity": (cm.INGARCH, [2, 0.4, 0.3, 0.1], {"family": "negbin"}),
    "log": (cm.INGARCH, [0.5, 0.4, 0.3, 0.2], {"family": "genpoisson", "link": "log"}),
    "multiplicative": (
        cm.INGARCH,
        [1.8, 0.4, 0.3, 1.3],
        {"family": "cmp", "link": "multiplicative"},
    ),
    "logit": (cm.INGARCH, [-0.4, 0.4, 0.3, 0.05], {"family": "betabinomial", "trials": 30}),
    "glarma": (cm.GLARMA, [1.8, 0.1, 0.1, 0.2], {"family": "genpoisson", "ar_lags": 1}),
    "latent": (cm.LatentARMA, [1.8, 0.5, 0.5], {"family": "negbin1"}),
}
parametrize_models = pytest.mark.parametrize(
    ("model_class", "params", "options"), MODELS.values(), ids=MODELS
)


def to_censoring_bounds(y):
    """Return the lower and upper bounds of `y` censored as "<5" and "10+"."""
    lower = np.where(y < 5, 0, np.minimum(y, 10))
    return lower, np.where(y < 5, 4, np.where(y >= 10, np.inf, np.nan))


def to_censored_strings(y):
    return np.array(["<5" if k < 5 else "10+" if k >= 10 else str(k) for k in y], object)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_censored_count_contributes_interval_probability_and_truncated_mean(link):
    lower, upper = to_censoring_bounds(counts(60))
    lower[0], upper[0] = 6, np.nan
    is_log = link == "log"
    expected = 0
    intercept, feedback = (0.5, np.log1p) if is_log else (2, np.positive)
    z = nu = feedback(6.0)
    for low, high in zip(lower, np.fmax(lower, upper), strict=True):
        nu = intercept + 0.4 * z + 0.3 * nu
        interval_support = SUPPORT[(low <= SUPPORT) & (high >= SUPPORT)]
        probabilities = stats.nbinom.pmf(
            interval_support, 10, 10 / (10 + (np.exp(nu) if is_log else nu))
        )
        expected = expected + np.log(probabilities.sum())
        z = probabilities @ feedback(interval_support) / probabilities.sum()
    model = cm.INGARCH(lower, censored=upper, link=link, family="negbin", initialization="first")
    params = [intercept, 0.4, 0.3, 0.1]
    assert_allclose([model.loglike(params), model.loglikeobs(params).sum()], expected, rtol=1e-11)


@parametrize_models
def test_derivatives_match_finite_differences(model_class, params, options):
    y = to_censored_strings(counts(80))
    y[40] = None
    model = model_class(y, censored=True, missing="skip", **options)
    params = np.array(params)
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), rtol=1e-4, atol=1e-5
    )
    assert_allclose(
        model.score_obs(params), differentiate_numerically(model.loglikeobs, params), atol=1e-4
    )
    if model_class is not cm.LatentARMA:
        assert_allclose(
            model.hessian(params), differentiate_numerically(model.score, params), 1e-6, 1e-6
        )


@parametrize_models
def test_degenerate_intervals_match_uncensored_loglike(model_class, params, options):
    y = counts(80)
    censored_model = model_class(y, censored=y, **options)
    uncensored_model = model_class(y, **options)
    assert censored_model.loglike(params) == pytest.approx(
        uncensored_model.loglike(params), rel=1e-12
    )


@pytest.mark.slow
@parametrize_models
def test_censored_fit_supports_results_api(model_class, params, options, tmp_path):
    y = model_class.simulate_from(params, 260, rng=0, **options).to_numpy()
    data = build_daily_table(to_censored_strings(y))
    with ignore_package_warnings():
        model = model_class.from_formula("y ~ 1", data[:250], censored=True, **options)
        results = model.fit()
        assert (np.abs(results.params - params) < 3.5 * results.bse).all()
        assert f"{(~data['y'][:250].str.isdigit()).sum()} censored" in str(results.summary())
        assert results.test_gof(39, rng=0).pvalue > 1 / 40
        assert abs(results.resid_pearson.mean()) < 0.2
        assert np.abs(results.pit(5) - 1).max() < 0.35
        assert len(results.monitor(10, replications=19, rng=0).update(data[250:]).path) == 10
        full_model = model_class.from_formula("y ~ 1", data, censored=True, **options)
        scores = cm.backtest(full_model, 257).forecasts["log"]
        assert scores.iloc[0] == pytest.approx(-full_model.loglikeobs(results.params)[257], abs=0.2)
    results.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit").append(data[250:])
    assert_frame_equal(
        loaded.get_forecast(2).summary_frame(),
        results.append(data[250:]).get_forecast(2).summary_frame(),
    )
    assert loaded.llf == pytest.approx(full_model.loglike(results.params), abs=0.1)


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [("<5", 0, 4), ("<=5", 0, 5), ("≤ 5", 0, 5), ("10+", 10, np.inf), (">10", 11, np.inf),
     (">=10", 10, np.inf), ("1-4", 1, 4), (" 7 ", 7, 7)],
)  # fmt: skip
def test_string_is_parsed_as_interval(text, low, high):
    model = cm.INGARCH(["6", text], censored=True, obs_lags=0, mean_lags=0)
    probability = stats.poisson.cdf(high, 6) - stats.poisson.cdf(low - 1, 6)
    assert model.loglikeobs([6])[1] == pytest.approx(np.log(probability), rel=1e-12)


@given(st.floats(-3, 8), st.floats(0, 3), st.floats(0, 2))
def test_partition_probabilities_sum_to_one(power, cut, width):
    mean = 10**power
    cut_1 = np.floor(cut * mean)
    cut_2 = np.floor((cut + width) * mean) + 1
    model = cm.INGARCH(
        [0, cut_1 + 1, cut_2 + 1], censored=[cut_1, cut_2, np.inf], obs_lags=0, mean_lags=0,
        family="negbin",
    )  # fmt: skip
    assert np.exp(model.loglikeobs([mean, 0.3])).sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("function", [cmf.ingarch, cmf.glarma, cmf.latent_arma, cm.auto_fit])
@pytest.mark.parametrize(
    ("count", "upper", "censored", "expected_message"),
    [
        ("<5", np.nan, None, "censored=True"),
        ("9-3", np.nan, True, "lower limit first"),
        ("<0", np.nan, True, "empty censoring interval"),
        ("few", np.nan, True, "'few'"),
        (9, 3, "upper", "above its upper limit"),
        (3, 4.5, "upper", "must be an integer"),
    ],
)
def test_invalid_interval_error_names_row(function, count, upper, censored, expected_message):
    data = build_daily_table(counts().astype(object), upper=np.nan)
    data.loc["2021-03-05"] = count, upper
    with raises_input_error("2021-03-05", expected_message):
        function("y ~ 1", data, censored=censored)


def test_censoring_rejects_unsupported_input():
    y = to_censored_strings(counts())
    with pytest.raises(cm.InputError, match="got Boolean flags"):
        cm.INGARCH(counts(), censored=counts() > 9)
    with pytest.raises(cm.InputError, match="in common"):
        cm.INGARCH(["<5"] * 50, censored=True).fit()
    with pytest.raises(cm.InputError, match="another family"):
        cm.INGARCH(y, censored=True, family="poisson_mixture")
    with pytest.raises(cm.InputError, match="'ml'"):
        cm.INGARCH(y, censored=True).fit(estimator="qml")
    with pytest.raises(cm.InputError, match="censored"):
        cm.impact(cm.INGARCH(y, censored=True), 100)


def test_censored_range_excludes_zero_beside_exact_zeros():
    actual, expected = (
        cm.INGARCH(["0", text, "7", "0", "9"], censored=True).loglike([2, 0.2, 0.2])
        for text in ("<5", "1-4")
    )
    assert actual == expected


def test_compare_rejects_different_censoring():
    y = counts()
    lower, upper = to_censoring_bounds(y)
    with ignore_package_warnings():
        fits = {"ranges": cm.INGARCH(lower, censored=upper).fit(), "exact": cm.INGARCH(lower).fit()}
    with raises_input_error():
        cm.compare(fits)


def test_auto_fit_recovers_an_effect_that_substitution_would_shrink():
    x = np.random.default_rng(0).normal(size=600)
    y = cm.INGARCH.simulate_from(
        [1.8, 0.4, 0.3, 0.3], 600, exog=x, link="multiplicative", pseudocount=0.3, rng=0
    )
    data = pd.DataFrame(
        {"y": to_censored_strings(y), "floor": np.clip(y.to_numpy(), 4, 10), "x": x}
    )
    censored_fit = cm.auto_fit("y ~ x", data, censored=True)
    clipped = cm.auto_fit("floor ~ x", data)
    assert (
        abs(censored_fit.params["x"] - 0.4) < 3 * censored_fit.bse["x"] < 0.4 - clipped.params["x"]
    )
