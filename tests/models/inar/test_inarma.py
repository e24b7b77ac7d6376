"""INARMA against a dense Markov chain, the reference optima, INAR and its moments."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from helpers import counts, differentiate_numerically, overdispersed, raises_input_error

SUPPORT_SIZE = 60
PARAMS = st.tuples(st.floats(0.2, 2), st.floats(0, 0.6), st.floats(0, 1))
COUNTS_WITH_MISSING = st.lists(st.integers(0, 7) | st.just(np.nan), min_size=1, max_size=4)
SERIES = st.tuples(COUNTS_WITH_MISSING, COUNTS_WITH_MISSING).map(
    lambda ends: np.r_[ends[0], 2.0, ends[1]]
)


def build_transition(params):
    """Return a function that advances the joint PMF, indexed (count, innovation), by one step."""
    (rate, obs, ma) = params
    k = np.arange(SUPPORT_SIZE)
    obs_thinning, ma_thinning = (stats.binom.pmf(k, k[:, None], np.round(p, 15)) for p in (obs, ma))
    innovation_pmf = stats.poisson.pmf(k, rate)
    survivor_counts = k[:, None] - k

    def advance_pmf(joint):
        survivor_pmf = np.bincount(
            (k[:, None] + k).ravel(), (obs_thinning.T @ joint @ ma_thinning).ravel()
        )
        return survivor_pmf[survivor_counts] * (survivor_counts >= 0) * innovation_pmf

    return advance_pmf


def compute_reference_pmfs(y, params):
    """Return each count's conditional PMF. The stationary distribution is found by iteration."""
    advance_pmf = build_transition(params)
    joint = np.eye(SUPPORT_SIZE * SUPPORT_SIZE, 1).reshape(SUPPORT_SIZE, SUPPORT_SIZE)
    pmfs = []
    for _ in range(70):
        joint = advance_pmf(joint)
    for count in y:
        pmfs.append(joint.sum(axis=1))
        if not np.isnan(count):
            joint = joint * (np.arange(SUPPORT_SIZE) == count)[:, None]
        joint = advance_pmf(joint / joint.sum())
    return np.array(pmfs)


@given(SERIES, PARAMS)
def test_loglike_and_forecast_match_dense_markov_chain(y, params):
    model = cm.INARMA(y, missing="skip")
    pmfs = compute_reference_pmfs([*y, *[np.nan] * 3], params)
    terms = [0 if np.isnan(k) else np.log(pmfs[t, int(k)]) for t, k in enumerate(y)]
    assert_allclose(model.loglikeobs(params)[1:], terms[1:], atol=1e-8)
    assert model.loglike(params) == pytest.approx(sum(terms[1:]), abs=1e-8)
    results = model.filter(params)
    assert_allclose(results.get_forecast(3).pmf(range(20)), pmfs[-3:, :20], atol=1e-9)
    assert_allclose(results.forecast(3), pmfs[-3:] @ np.arange(SUPPORT_SIZE), atol=1e-8)


@given(SERIES, st.tuples(st.floats(0.2, 2), st.floats(0.05, 0.9), st.floats(0.05, 0.95)))
def test_derivatives_with_missing_values(y, params):
    model = cm.INARMA(y, missing="skip")
    assert_allclose(
        model.score_obs(params), differentiate_numerically(model.loglikeobs, params), atol=1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), 1e-4, 1e-4
    )


@overdispersed
@pytest.mark.parametrize(
    "case",
    reference.cases(lambda: {k["series"]: k for k in reference.families()["inarma"]["fits"]}),
)
def test_fit_matches_reference_optima(case):
    source = reference.families()["series"][case["series"]]
    results = cmf.inarma(f"{source['y']} ~ 1", reference.table(source["file"])[[source["y"]]]).fit(
        cov_type="nonrobust"
    )
    assert results.llf == pytest.approx(case["llf"], abs=1e-5)
    assert results.params.to_dict() == pytest.approx(case["params"], abs=1e-4)
    if not results.on_boundary.any():
        assert results.bse.to_dict() == pytest.approx(case["bse"], rel=0.005)
    off_optimum = case["away_from_optimum"]
    model = results.model
    assert model.loglike(off_optimum["params"]) == pytest.approx(off_optimum["llf"], abs=1e-5)
    assert model.fit_constrained({"ma.L1": 0}).llf == pytest.approx(case["inar1_llf"], abs=1e-5)


def test_append_accepts_any_count_at_unit_ma_coefficient():
    y = cm.INARMA.simulate_from([1, 0, 1], 300, rng=0)
    results = cm.INARMA(y).fit()
    assert results.on_boundary["ma.L1"]
    new_counts = pd.Series([0, 5, 0], range(300, 303), name="y")
    assert -200 < results.append(new_counts).llf - results.llf < 5 * np.log(1e-6)
    assert len(results.monitor(10, replications=19, rng=0).update(new_counts).path) == 3


def test_zero_ma_coefficient_matches_inar():
    actual = cm.INARMA(counts()).fit_constrained({"ma.L1": 0})
    inar = cm.INAR(counts()).fit()
    assert_allclose([*actual.params[:2], *actual.bse[:2]], [*inar.params, *inar.bse], rtol=1e-4)
    assert_allclose(*(k.get_forecast(4).pmf(range(15)) for k in (actual, inar)), atol=1e-6)
    assert cm.INARMA(counts()).fit().llnull == pytest.approx(inar.llnull)


def test_moments_match_dense_markov_chain():
    params = (1.5, 0.5, 0.7)
    k = np.arange(SUPPORT_SIZE)
    results = cm.INARMA([2, 3]).filter(params)
    (stationary_pmf,) = compute_reference_pmfs([np.nan], params)
    mean = stationary_pmf @ k
    variance = stationary_pmf @ k**2 - (stationary_pmf @ k) ** 2
    assert_allclose([results.stationary_mean, results.stationary_cov], [mean, variance])
    conditional_means = np.array(
        [
            compute_reference_pmfs([initial_count, np.nan, np.nan], params)[1:] @ k
            for initial_count in k[:30]
        ]
    )
    assert_allclose(
        results.acf(2)[1:],
        ((stationary_pmf * k)[:30] @ conditional_means - mean**2) / variance,
        atol=1e-6,
    )


def test_higher_order_simulation_matches_model_equation():
    rng = np.random.default_rng(0)
    path_count = 20_000
    innovations = rng.poisson(1.5, (70, path_count))
    y = innovations.copy()
    for t in range(4, len(y)):
        y[t] += rng.binomial(y[t - 1], 0.3) + rng.binomial(y[t - 3], 0.2)
        y[t] += rng.binomial(innovations[t - 2], 0.6) + rng.binomial(innovations[t - 4], 0.9)
    actual = cm.INARMA.simulate_from(
        [1.5, 0.3, 0.2, 0.6, 0.9], 6, obs_lags=[1, 3], ma_lags=[2, 4], repetitions=path_count, rng=1
    ).to_numpy()
    # Each tolerance is about four standard errors of the difference.
    assert_allclose(actual.mean(axis=1), 1.5 * 2.5 / 0.5, atol=0.09)
    assert_allclose(np.cov(actual), np.cov(y[-6:]), atol=0.5)
    assert stats.ks_2samp(actual[0], y[-1]).pvalue > 0.001


def test_loglike_does_not_underflow_on_outlier():
    y = [1, 900, 400]
    (rate, obs) = (1, 0.5)
    k = np.arange(401)
    second_terms = stats.poisson.logpmf([900, 899], rate) + np.log(0.5)
    third_terms = stats.binom.logpmf(k, 900, obs) + stats.poisson.logpmf(400 - k, rate)
    expected = np.logaddexp.reduce(second_terms) + np.logaddexp.reduce(third_terms)
    assert cm.INARMA(y).loglike([rate, obs, 0]) == pytest.approx(expected)


def test_forecast_after_missing_values_round_trips(tmp_path):
    results = cm.INARMA([*counts(), np.nan, np.nan], missing="skip").filter([2, 0.5, 0.4])
    results.save(tmp_path / "fit", remove_data=True)
    for restored in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert restored.get_forecast(2).pmf(range(9)).equals(results.get_forecast(2).pmf(range(9)))


def test_inarma_warns_or_raises_on_invalid_input():
    y = counts()
    with pytest.warns(cm.SpecificationWarning, match="overdispersed"):
        cm.INARMA(np.random.default_rng(0).negative_binomial(1, 0.2, 100)).fit()
    with pytest.raises(cm.InputError, match="simulate_from"):
        cm.INARMA(y, obs_lags=2).fit()
    with pytest.raises(cm.InputError, match="simulate_from"):
        cm.INARMA(y, ma_lags=[2]).filter([1, 0.5, 0.5])
    with pytest.raises(cm.InputError, match="no covariates"):
        cmf.inarma("y ~ x", pd.DataFrame({"y": y, "x": y[::-1]}))
    with raises_input_error("row 120", "1,000"):
        cm.INARMA([*y, 1001]).fit()
    with raises_input_error("ma.L1"):
        cm.INARMA(y).filter([1, 0.5, 1.1])
    with pytest.raises(cm.InputError, match="above 0"):
        cm.INARMA(y).filter([0, 0.5, 0.5])
    with pytest.raises(cm.InputError, match="impossible"):
        cm.INARMA([0, 5, 0]).filter([1, 0, 1]).forecast()
    with pytest.raises(cm.InputError, match="explodes"):
        cm.INARMA.simulate_from([2, 0.9, 0.9, 0.5], 5000, obs_lags=2)
