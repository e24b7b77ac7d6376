import numpy as np
import pytest
import statsmodels.api as sm
import thinning_reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import solve_toeplitz

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from helpers import (
    counts,
    differentiate_numerically,
    far_forecasts,
    ignore_package_warnings,
    overdispersed,
    raises_input_error,
)

parametrize_thinnings = pytest.mark.parametrize("thinning", thinning_reference.THINNINGS)
SHAPES = {"poisson": [], "geometric": [], "negbin": [0.6], "zip": [0.3]}


def load_polio():
    return reference.table("data/us_polio.csv")["count"]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("key", "innovation"),
    [("poi", "poisson"), ("geo", "geometric"), ("nb", "negbin"), ("semipar", "nonparametric")],
)
@overdispersed
def test_fit_matches_spinar(order, key, innovation):
    expected = reference.peers()["spINAR 0.2.0"]["fits"][f"polio_inar{order}_{key}"]
    results = cm.INAR(load_polio(), obs_lags=order, innovation=innovation).fit()
    assert results.converged
    if key == "semipar":
        assert expected["llf"] - 1e-9 <= results.llf < expected["llf"] + 0.5
    else:
        assert results.llf == pytest.approx(expected["llf"], abs=1e-5)
        assert results.params["obs.L1"] == pytest.approx(expected["params"]["alpha1"], abs=1e-3)


def test_marginal_statistic_matches_reference():
    case = reference.independent()["pgf_marginal_statistic"]["cases"][0]
    test = cm.INAR(load_polio()).filter(case["params"]).test_gof(1, statistic="marginal", rng=0)
    assert test.statistic == pytest.approx(case["statistic"], rel=1e-7)


@far_forecasts
@given(
    st.sampled_from(thinning_reference.THINNINGS),
    st.sampled_from(list(SHAPES)),
    st.lists(st.sampled_from([0, 0.01, 0.3, 0.45]), min_size=0, max_size=3),
    st.floats(0.05, 8),
    st.lists(st.integers(0, 25), min_size=4, max_size=4),
)
def test_transitions_match_direct_summation(thinning, innovation, coefficients, mean, y):
    order = len(coefficients)
    shape = SHAPES[innovation]
    model = cm.INAR(y, obs_lags=order, thinning=thinning, innovation=innovation)
    params = [mean, *coefficients, *shape]
    lags = y[-2::-1][:order]
    expected = thinning_reference.compute_transition_probability(
        thinning, innovation, y[-1], lags, coefficients, mean, *shape
    )
    assert model.loglikeobs(params)[-1] == pytest.approx(np.log(expected), abs=1e-9)
    table = model.filter(params).get_prediction(3).pmf([y[-1]])
    assert table.iloc[0, 0] == pytest.approx(expected, abs=1e-12)


@parametrize_thinnings
@pytest.mark.parametrize("innovation", SHAPES)
def test_derivatives_with_covariates_and_exposure(thinning, innovation):
    x = np.linspace(-1, 1, 40)
    options = {"obs_lags": [1, 3], "thinning": thinning, "innovation": innovation, "link": "log"}
    model = cm.INAR(counts(40), x, exposure=2 + x, **options)
    params = [0.3, 0.4, 0.3, 0.2, *SHAPES[innovation]]
    assert_allclose(
        model.score_obs(params), differentiate_numerically(model.loglikeobs, params), atol=1e-7
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), atol=1e-5
    )


def test_score_at_bound_equals_one_sided_derivative():
    model = cm.INAR(counts(60), innovation="negbin")
    params = np.array([5.0, 0, 0])
    expected = [
        (model.loglike(params + 1e-8 * e) - model.loglike(params)) / 1e-8 for e in np.eye(3)
    ]
    assert_allclose(model.score(params), expected, rtol=1e-4)


def test_fit_without_lags_matches_poisson_regression():
    y = counts()
    x = np.linspace(0, 1, 120)
    actual = cm.INAR(y, x, obs_lags=0, link="log", innovation="poisson").fit(cov_type="nonrobust")
    expected = sm.Poisson(y, sm.add_constant(x)).fit(disp=False)
    assert_allclose(
        [*actual.params, *actual.bse, actual.llf], [*expected.params, *expected.bse, expected.llf]
    )


@overdispersed
def test_least_squares_and_yule_walker_equal_statsmodels():
    y = counts(400)
    ols = sm.OLS(y[2:], np.c_[np.ones(398), y[1:-1], y[:-2]]).fit(cov_type="HC0")
    model = cm.INAR(y, obs_lags=2, innovation="poisson")
    assert_allclose(model.fit(estimator="cls").params, ols.params, rtol=1e-7)
    assert_allclose(model.fit(estimator="cls", cov_type="robust").bse, ols.bse, rtol=1e-5)
    expected = solve_toeplitz((acf := sm.tsa.acovf(y, adjusted=True, nlag=2))[:2], acf[1:])
    assert_allclose(model.fit(estimator="yw").params[1:], expected)
    with pytest.raises(cm.InputError, match="'cls'"):
        cm.INAR(y, y % 3).fit(estimator="yw")
    with pytest.raises(cm.InputError, match="'ml'"):
        cm.INAR(y, innovation="nonparametric").fit(estimator="cls")


@parametrize_thinnings
@pytest.mark.parametrize(("estimator", "innovation"), [("cls", "negbin"), ("yw", "zip")])
def test_moment_estimators_recover_true_params(thinning, estimator, innovation):
    options = {"thinning": thinning, "shape": 20, "innovation": innovation}
    truth = [3, 0.3, 0.3]
    y = cm.INAR.simulate_from(truth, 20_000, rng=0, **options)
    results = cm.INAR(y, **options).fit(estimator=estimator)
    assert np.abs((results.params - truth) / results.bse).max() < 4
    assert results.bse.max() < 0.1


@parametrize_thinnings
@pytest.mark.parametrize("lags", [[1], [1, 3]])
def test_exact_forecasts_agree_with_simulated_paths(thinning, lags):
    x = np.linspace(0, 2, 50)
    path_count = 100_000
    model = cm.INAR(counts(40), x[:40], obs_lags=lags, thinning=thinning, innovation="negbin")
    results = model.filter([1, 0.5, *[0.4, 0.2][: len(lags)], 0.3])
    forecast = results.get_forecast(10, x[40:], repetitions=path_count)
    simulated = results.simulate(
        10, anchor="end", exog=x[40:], repetitions=path_count, rng=1
    ).to_numpy()
    empirical_cdf = (simulated[:, :, None] <= np.arange(30)).mean(axis=1)
    assert_allclose(forecast.pmf(range(30)).cumsum(axis=1), empirical_cdf, atol=0.007)
    assert_allclose(forecast.predicted_mean, simulated.mean(axis=1), rtol=0.012)
    assert_allclose(forecast.var_pred_mean, simulated.var(axis=1), rtol=0.15)
    assert forecast.truncated_mass < 1e-8


def test_poisson_inar_matches_closed_form_distributions():
    results = cm.INAR([3, 1, 9]).filter([2, 0.6])
    k = np.arange(30)
    five_step_pmf = np.convolve(
        stats.binom.pmf(k, 9, 0.6**5), stats.poisson.pmf(k, 5 * (1 - 0.6**5))
    )[:30]
    assert_allclose(results.get_forecast(5).pmf(k).iloc[-1], five_step_pmf, atol=1e-14)
    assert_allclose(results.forecast_distribution(5).pmf[:30], five_step_pmf, atol=1e-12)
    assert_allclose(results.stationary_distribution().pmf[:30], stats.poisson.pmf(k, 5), atol=1e-10)
    assert results.stationary_cov == pytest.approx(5)


def test_ranked_probability_score_matches_pmf_sum():
    results = cm.INAR(counts(30), thinning="random_negbin").filter([2, 0.4])
    pmf = results.get_prediction().pmf().to_numpy()
    y = counts(30)[1:, None]
    expected = ((pmf.cumsum(axis=1) - (np.arange(pmf.shape[1]) >= y)) ** 2).sum(axis=1)
    assert_allclose(results.scores(average=False)["ranked_probability"], expected, atol=1e-6)


def test_shape_maximizes_profile_likelihood():
    y = cm.INAR.simulate_from([2, 0.4], 3000, thinning="random_negbin", shape=6, rng=0)
    results = cm.INAR(y, thinning="random_negbin", shape="profile").fit()
    grid = [cm.INAR(y, thinning="random_negbin", shape=s).fit().llf for s in (3, 5, 6, 7, 9, 20)]
    assert max(grid) <= results.llf < max(grid) + 0.3
    assert abs(results.params["shape"] - 6) < 4 * results.bse["shape"] < 6


def test_fit_supports_counts_near_ten_thousand():
    y = cm.INAR.simulate_from([4000, 0.6], 100, rng=0).to_numpy()
    results = cm.INAR(y).fit()
    assert np.abs((results.params - [4000, 0.6]) / results.bse).max() < 4
    k = np.arange(y[1] + 1)
    terms = stats.binom.logpmf(k, y[0], 0.01) + stats.poisson.logpmf(y[1] - k, 10)
    assert results.model.loglikeobs([10, 0.01])[1] == pytest.approx(special.logsumexp(terms))
    frame = results.get_forecast(3).summary_frame()
    assert_allclose(frame["upper"] - frame["lower"], 3.92 * frame["std"], atol=2)


def test_constructor_rejects_oversized_support():
    with raises_input_error("row 120", "100,000", "INGARCH"):
        cm.INAR(np.r_[counts(), 10**7])
    with raises_input_error("1,000", "INGARCH"):
        cm.INAR(np.r_[counts(), 1001], obs_lags=2)
    with pytest.raises(cm.InputError, match="max_innovation"):
        cm.INAR(np.r_[counts(), 201], innovation="nonparametric")


def test_missing_counts_drop_adjacent_transitions():
    y = counts(60).astype(float)
    complete_loglikeobs = cm.INAR(y).loglikeobs([3, 0.5])
    y[[1, 20, 59]] = np.nan
    results = cm.INAR(y, missing="skip", hold_back=2).filter([3, 0.5])
    assert results.llf == pytest.approx(np.delete(complete_loglikeobs, [1, 2, 20, 21, 59]).sum())
    assert np.isfinite(results.scores()).all()
    assert results.test_gof(9, rng=0).failures == 0
    incomplete_results = cm.INAR(np.r_[counts(30), np.nan, 4], obs_lags=2, missing="skip").filter(
        [3, 0.3, 0.2]
    )
    with raises_input_error("missing", "INGARCH"):
        incomplete_results.forecast()


def test_zero_exposure_period_has_no_counts_or_survivors():
    y = counts(60)
    exposure = np.ones(60)
    y[30] = exposure[30] = 0
    results = cm.INAR(y, exposure=exposure, link="log").filter([1, 0.5])
    assert results.nobs == 58
    assert results.fittedvalues[31] == pytest.approx(np.e)
    assert_allclose(results.forecast(3, exposure=[1, 0, 2])[1:], [0, 2 * np.e])
    assert results.get_forecast(3, exposure=[1, 0, 2]).conf_int().iloc[1].tolist() == [0, 0]


def test_refit_extends_inferred_support():
    with ignore_package_warnings():
        results = cm.INAR(counts(80), innovation="nonparametric").fit()
        assert results.append([30, 5]).params.equals(results.params)
        assert results.append([30, 5], refit=True).params.index[-1] == "innovation[30]"


@pytest.mark.slow
@parametrize_thinnings
@pytest.mark.parametrize("innovation", [*SHAPES, "nonparametric"])
@pytest.mark.parametrize(
    "y",
    [[0] * 30 + [1] + [0] * 19, [0, 5] * 20, [2, 0, 3, 1, 4, 2, 2, 5, 3, 1, 0, 2],
     np.r_[counts(30), [0] * 200, counts(30)]],
    ids=["one event", "seesaw", "twelve", "run of zeros"],
)  # fmt: skip
def test_fit_converges_on_degenerate_series(thinning, innovation, y):
    with ignore_package_warnings():
        results = cm.INAR(y, thinning=thinning, innovation=innovation).fit()
        assert np.isfinite(results.bse).all() or results.on_boundary.any()
    assert results.converged
    assert np.isfinite(results.get_forecast(2).summary_frame()).all(axis=None)
    assert np.isfinite(results.scores()).all()


@pytest.mark.filterwarnings("ignore:.*running total")
def test_inar_warns_or_raises_on_invalid_input():
    y = counts()
    with pytest.raises(cm.InputError, match="7 in every period"):
        cm.INAR([7] * 50).fit()
    with pytest.raises(cm.InputError, match="no positive count"):
        cm.INAR([0] * 50).fit()
    with pytest.raises(cm.InputError, match="'binomial'"):
        cm.INAR(y, thinning="binom")
    with pytest.raises(cm.InputError, match="random_negbin"):
        cm.INAR(y, shape="profile")
    with pytest.raises(cm.InputError, match="above 1"):
        cm.INAR(y, shape=1)
    with pytest.raises(cm.InputError, match="link='log'"):
        cm.INAR(y, -y, link="identity")
    with pytest.raises(cm.InputError, match="link='log'"):
        cm.INAR(y, exposure=y + 1, link="identity")
    with raises_input_error("obs.L1"):
        cm.INAR(y).filter([1, 1.2])
    with pytest.raises(cm.InputError, match="shorter lags"):
        cm.INAR(y[:5], obs_lags=5)
    with pytest.raises(cm.InputError, match="collinear"):
        cmf.inar("y ~ x + I(2 * x)", {"y": y, "x": y % 5}).fit()
    with pytest.warns(cm.NonStationaryWarning):
        cm.INAR(3 * np.arange(60)).fit()
    with pytest.warns(cm.SeparationWarning):
        cm.INAR(np.r_[y, [0] * 9], np.arange(129) >= 120, link="log").fit()


def test_dispersion_is_zero_for_underdispersed_innovations():
    y = counts(300) // 3 + 6
    results = cm.INAR(y, innovation="negbin").fit()
    assert results.params["dispersion"] == 0
    assert results.llf == pytest.approx(cm.INAR(y).fit().llf)
    assert np.isfinite(results.bse[:2]).all()


def test_cov_types_agree_under_correct_specification():
    model = cm.INAR(cm.INAR.simulate_from([2, 0.5], 5000, rng=0))
    standard_errors = [
        model.fit(cov_type=cov_type).bse for cov_type in ("robust", "nonrobust", "fisher", "opg")
    ]
    assert_allclose(standard_errors, [standard_errors[0]] * 4, rtol=0.07)


def test_forecast_raises_on_overflow():
    y = counts()
    with pytest.raises(cm.InputError, match="explodes"):
        cm.INAR(y, thinning="poisson").filter([1, 1.5]).forecast(2000)
    log_link_results = cm.INAR(y, y % 2, link="log").filter([1, 1, 0.5])
    for future in ([1000, 1], [1, 1000]):
        with pytest.raises(cm.InputError, match="out of range"):
            (lambda x=future: log_link_results.get_forecast(2, x).conf_int())()
    matrix = cm.MatrixINAR(np.c_[y, y], structure="diagonal").filter([1, 1, 2, 2])
    with pytest.raises(cm.InputError, match="explodes"):
        matrix.forecast(2000)
