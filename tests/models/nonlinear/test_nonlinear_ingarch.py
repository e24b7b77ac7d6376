"""NonlinearINGARCH against a reference recursion, and against the models that it nests."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
import nonlinear_studies
from helpers import (
    capture_warning_categories,
    counts,
    differentiate_numerically,
    ignore_package_warnings,
    raises_input_error,
)

Model = cm.NonlinearINGARCH
TRUTHS = nonlinear_studies.TRUE_PARAMS


def compute_threshold_level(params, obs, means, switch):
    low, high = np.split(params[:-1], 2)
    return (low if switch <= params[-1] else high) @ np.r_[1, obs, means]


def compute_exponential_level(params, obs, means, switch):
    low, high, mean_coefficients = np.split(params[1:-1], [len(obs), 2 * len(obs)])
    weight = np.exp(-((switch / params[-1]) ** 2))
    return params[0] + (weight * low + (1 - weight) * high) @ obs + mean_coefficients @ means


def compute_power_decay_level(params, obs, means, switch):
    return params[0] / (1 + switch) ** params[-1] + params[1:-1] @ np.r_[obs, means]


def compute_saturating_mean(obs, means, params):
    return params[0] + params[1] * np.log1p(obs[0] * obs[-1]) + params[2] * np.sqrt(sum(means))


def compute_linear_mean(obs, means, params):
    return params[0] + params[1] * obs[0] + params[2] * means[0]


LEVEL_FUNCTIONS = {
    "threshold": compute_threshold_level,
    "exponential": compute_exponential_level,
    "power_decay": compute_power_decay_level,
    compute_saturating_mean: lambda params, obs, means, switch: compute_saturating_mean(
        obs, means, params
    ),
}
# Each family's shape parameters, and its PMF at those values.
DISTRIBUTIONS = {
    "poisson": ([], stats.poisson.pmf),
    "negbin": ([0.25], lambda y, m: stats.nbinom.pmf(y, 4, 4 / (4 + m))),
    "zip": ([0.2], lambda y, m: 0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, m / 0.8)),
    "zinb": (
        [0.25, 0.2],
        lambda y, m: 0.2 * (y == 0) + 0.8 * stats.nbinom.pmf(y, 4, 4 / (4 + m / 0.8)),
    ),
    "poisson_mixture": (
        [0.4, 0.5],
        lambda y, m: 0.4 * stats.poisson.pmf(y, m / 1.6) + 0.6 * stats.poisson.pmf(y, m / 0.8),
    ),
}


def compute_reference_means(compute_level, params, y, baseline, obs_lags, mean_lags, delay):
    """Return the conditional means. The first ten counts must be observed, and initialize the
    recursion.
    """
    z, levels = ([np.mean(y[:10] / baseline[:10])] * 5 for _ in range(2))
    filled_counts = [y[:10].mean()] * 5
    for count, scale in zip(y, baseline, strict=True):
        obs = [z[-k] for k in obs_lags]
        means = [levels[-k] for k in mean_lags]
        levels.append(compute_level(params, np.array(obs), np.array(means), filled_counts[-delay]))
        z.append(levels[-1] if np.isnan(count) else count / scale)
        filled_counts.append(filled_counts[-1] if np.isnan(count) else count)
    return baseline * levels[5:]


@pytest.mark.parametrize("mean", LEVEL_FUNCTIONS)
@given(
    obs_lags=st.sampled_from([[1], [1, 3], [2]]),
    mean_lags=st.sampled_from([[], [1], [2, 4]]),
    delay=st.integers(1, 3),
    family=st.sampled_from(list(DISTRIBUTIONS)),
    missing_indices=st.lists(st.integers(10, 29), max_size=3),
    seed=st.integers(0, 999),
)
def test_loglikeobs_matches_reference_recursion(
    mean, obs_lags, mean_lags, delay, family, missing_indices, seed
):
    rng = np.random.default_rng(seed)
    y = counts(30, seed) * 1.0
    (shapes, pmf) = DISTRIBUTIONS[family]
    y[missing_indices] = np.nan
    x = rng.normal(size=30)
    offset = rng.uniform(size=30)
    mean_options = {"start_params": [1, 1, 1]} if callable(mean) else {"delay": delay}
    model = Model(
        y,
        x,
        mean=mean,
        obs_lags=obs_lags,
        mean_lags=mean_lags,
        family=family,
        offset=offset,
        center=[0.1, 0.4],
        missing="skip",
        **mean_options,
    )
    theta = rng.uniform(0.05, 0.24, len(model.param_names) - 1 - len(shapes))
    theta[[0, -1]] = 2, {"threshold": 5.55, "exponential": 5}.get(mean, 0.7)
    params = np.r_[theta, -0.3, shapes]
    baseline = np.exp(-0.3 * (x - 0.1) + offset - 0.4)
    means = compute_reference_means(
        LEVEL_FUNCTIONS[mean], theta, y, baseline, obs_lags, mean_lags, delay
    )
    terms = np.log(pmf(y, means))
    steps = [0, *mean_lags]
    for lag in [0, *map(sum, product(obs_lags if callable(mean) else [delay], steps, steps))]:
        terms[[t + lag for t in missing_indices if t + lag < 30]] = 0
    assert_allclose(model.loglikeobs(params), terms, atol=1e-10)
    assert model.loglike(params) == pytest.approx(terms.sum())
    direction = rng.normal(size=len(params))
    expected_derivative = differentiate_numerically(
        lambda step: model.loglikeobs(params + step * direction), [0]
    )[:, 0]
    assert_allclose(model.score_obs(params) @ direction, expected_derivative, atol=1e-5)


@pytest.mark.parametrize("cov_type", ["adjusted", "nonrobust", "fisher"])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_linear_mean_matches_ingarch(family, cov_type):
    y = cm.INGARCH.simulate_from([1.5, 0.5, 0.25, 0.05], 200, family="negbin", rng=0)
    expected = cm.INGARCH(y, family=family).fit(cov_type=cov_type)
    decay = Model(y, mean="power_decay", family=family)
    for actual in (
        decay.fit_constrained({"exponent": 0}, cov_type=cov_type),
        Model(y, mean=compute_linear_mean, start_params=[1, 0.1, 0.1], family=family).fit(
            cov_type=cov_type
        ),
    ):
        table = pd.DataFrame([actual.params, actual.bse]).drop(columns="exponent", errors="ignore")
        assert_allclose(table, [expected.params, expected.bse], rtol=1e-4)
        assert_allclose([actual.llf, actual.llnull], [expected.llf, expected.llnull])
        assert actual.persistence == pytest.approx(expected.persistence, abs=1e-4)


def test_simulated_moments_and_effects_match_exact_for_linear_mean():
    actual = Model(counts(), mean="power_decay").filter([1.5, 0.5, 0.25, 0])
    expected = cm.INGARCH(counts()).filter([1.5, 0.5, 0.25])
    assert actual.stationary_mean == pytest.approx(expected.stationary_mean, rel=0.005)
    assert_allclose(actual.acf(4), expected.acf(4), atol=0.01)
    assert_allclose(actual.impulse_responses(4), expected.impulse_responses(4), atol=0.01)
    x = np.resize([-1.0, 1], 120)
    ratios = Model(counts(), x, mean="power_decay").fit_constrained({"exponent": 0}).rate_ratios()
    assert ratios["ratio"].item() == pytest.approx(ratios["immediate"].item(), rel=0.005)


def test_single_lag_matches_nonlinear_inarch():
    def compute_sqrt_mean(previous_count, params):
        return params[0] + params[1] * np.sqrt(previous_count)

    options = {"start_params": [1, 1], "bounds": {"theta1": (0.01, None)}, "hold_back": 1}
    expected = cm.NonlinearINARCH(counts(), mean=compute_sqrt_mean, **options).fit()
    actual = Model(
        counts(), mean=lambda obs, _, p: compute_sqrt_mean(obs[0], p), mean_lags=0, **options
    ).fit()
    assert_allclose(
        [*actual.params, *actual.bse, actual.llf],
        [*expected.params, *expected.bse, expected.llf],
        rtol=1e-4,
    )
    tests = [k.test_gof(19, statistic="marginal", rng=0).statistic for k in (actual, expected)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-3)


@pytest.mark.parametrize("mean", TRUTHS)
def test_two_step_forecast_marginalizes_first_step(mean):
    y = counts(30) * 1.0
    x = np.sin(np.arange(32))
    params = np.array(TRUTHS[mean], float)
    results = Model(y, x[:30], mean=mean, center=[0]).filter([*params, 0.5])
    future_means = np.array(
        [
            compute_reference_means(
                LEVEL_FUNCTIONS[mean], params, np.r_[y, k, 0], np.exp(0.5 * x), [1], [1], 1
            )[-2:]
            for k in range(40)
        ]
    )
    first_pmf = stats.poisson.pmf(range(40), future_means[0, 0])
    second_pmf = first_pmf @ stats.poisson.pmf(range(15), future_means[:, 1:])
    actual = results.get_forecast(2, x[30:]).pmf(range(15)).to_numpy()
    assert_allclose(actual[0], first_pmf[:15])
    assert_allclose(actual[1], second_pmf, atol=0.005)


def test_threshold_search_matches_exhaustive_search():
    y = Model.simulate_from(
        [200, 0.9, 600, 0.2, 1000, 0.05], 200, mean_lags=0, family="negbin", rng=0
    )
    options = {"mean_lags": 0, "family": "negbin"}
    results = Model(y, **options).fit()
    values = np.unique(y)[40:-40]
    profile = [Model(y, threshold=k, **options).fit().llf for k in values]
    assert len(values) > 50
    assert results.llf == pytest.approx(max(profile), abs=1e-6)
    assert np.isnan(results.bse["threshold"])


def test_mixture_fit_matches_ingarch():
    options = {"family": "poisson_mixture"}
    y = cm.INGARCH.simulate_from([6, 0.4, 0.3, 0.05, 0.8], 300, rng=0, **options)
    expected = cm.INGARCH(y, **options).fit()
    actual = Model(y, mean="power_decay", **options).fit_constrained({"exponent": 0})
    assert_allclose(actual.params.drop("exponent"), expected.params, rtol=1e-4)
    assert actual.llnull == pytest.approx(expected.llnull)
    with pytest.warns(cm.IdentificationWarning, match="mixture.weight"):
        Model(Model.simulate_from(TRUTHS["threshold"], 300, rng=0), **options).fit()


@pytest.mark.parametrize("mean", TRUTHS)
def test_linearity_warning_is_emitted_only_for_linear_series(mean):
    with pytest.warns(cm.IdentificationWarning, match="linear mean"):
        Model(counts(300), mean=mean).fit()
    with capture_warning_categories() as categories:
        Model(Model.simulate_from(TRUTHS[mean], 500, mean=mean, rng=0), mean=mean).fit()
    assert not categories


def test_append_and_load_preserve_center(tmp_path):
    data = pd.DataFrame({"y": counts(), "x": np.arange(120) / 100})
    with ignore_package_warnings():
        results = cmf.nonlinear_ingarch("y ~ x", data[:100], mean="exponential").fit()
    extended = results.append(data[100:])
    assert_allclose(extended.fittedvalues[:100], results.fittedvalues)
    extended.save(tmp_path / "fit", remove_data=True)
    for restored in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(extended))):
        assert restored.model.center == pytest.approx([0.495])
        assert restored.forecast(2, data[:2]).equals(extended.forecast(2, data[:2]))


def build_model_with_missing_values(truth, mean, periods):
    y = Model.simulate_from(truth, periods, mean=mean, rng=0)
    observed_mask = np.random.default_rng(1).uniform(size=periods) > 0.1
    return Model(y.where(observed_mask), mean=mean, missing="skip")


@pytest.mark.parametrize("mean", TRUTHS)
def test_missing_values_do_not_bias_mean_coefficient(mean):
    results = build_model_with_missing_values(TRUTHS[mean], mean, 10_000).fit()
    assert ((results.params - TRUTHS[mean]) / results.bse).abs().max() < 3


def test_missing_values_warn_at_large_mean_coefficient():
    with pytest.warns(cm.SpecificationWarning, match="imputed values of missing counts"):
        build_model_with_missing_values([1, 0.6, 0.6, 0.5, 0.1, 0.6, 6], "threshold", 3000).fit()


def test_load_warns_on_different_mean_function(tmp_path):
    results = Model(
        counts(), mean=lambda *args: compute_linear_mean(*args), start_params=[1, 0.1, 0.1]
    ).fit()
    with pytest.warns(cm.StorageWarning):
        results.save(tmp_path / "fit")
    assert (
        cm.load(tmp_path / "fit", {"mean": compute_linear_mean})
        .forecast(2)
        .equals(results.forecast(2))
    )
    with pytest.warns(cm.StorageWarning, match="other values"):
        cm.load(tmp_path / "fit", {"mean": compute_saturating_mean})


def test_mean_function_exception_propagates():
    def compute_mean_or_raise(obs, means, params):
        if params[1] > 0.2:
            raise KeyError("too steep")
        return compute_linear_mean(obs, means, params)

    with pytest.raises(KeyError, match="too steep"):
        Model(counts(), mean=compute_mean_or_raise, start_params=[1, 0.1, 0.1]).fit()


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ({"mean": "cubic"}, "power_decay"),
        ({"obs_lags": 0}, "past counts"),
        ({"delay": 0}, "delay"),
        ({"threshold": -1}, "at least 0"),
        ({"threshold": 100}, "0 periods in the high regime"),
        ({"mean": "exponential", "threshold": 3}, "threshold requires"),
        ({"start_params": [1]}, "fit(start_params=)"),
        ({"center": [1]}, "center"),
        ({"mean": compute_linear_mean}, "start_params"),
        ({"mean": compute_linear_mean, "start_params": []}, "start_params"),
        ({"mean": compute_linear_mean, "start_params": 1.0}, "(obs, means, params)"),
        (
            {"mean": compute_linear_mean, "start_params": [-9, 0, 0]},
            "negative or not finite at row 0",
        ),
        ({"mean": lambda last, params: last, "start_params": [1]}, "(obs, means, params)"),
        (
            {"mean": lambda obs, means, p: p[0] * obs.sum(), "start_params": [1]},
            "depends on other periods",
        ),
    ],
)
def test_nonlinear_ingarch_rejects_invalid_options(options, expected_message):
    with raises_input_error(expected_message):
        Model(counts(), **options).fit()


def test_undefined_operations_raise():
    y = Model.simulate_from(TRUTHS["threshold"], 300, rng=0)
    with pytest.raises(cm.InputError, match="chi-squared"):
        Model(y).fit().compare_lr_test(Model(y, threshold=6).fit())
    decreasing_results = Model(
        np.resize([1, 2], 20), mean=compute_linear_mean, start_params=[1, 0, 0]
    ).filter([3, -1, 0])
    with raises_input_error("negative", "bounds="):
        decreasing_results.forecast(5)
    with pytest.raises(cm.InputError, match="explodes"):
        Model.simulate_from([2, 0.9, 0.9, 1], 5000, mean="power_decay")


def test_fit_reaches_multistart_optimum():
    assert nonlinear_studies.nonlinear_and_inarma_optimum(1, 1).min(axis=None) == 100
