"""Lags, shared effects and the tensor copula, for INGARCH models of several series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.copula import rectangle_logprob
from helpers import differentiate_numerically, ignore_package_warnings, raises_input_error

B1 = np.array([[0.2, 0.1], [0.05, 0.25]])
B3 = np.array([[0.1, 0.0], [0.2, 0.1]])
LAGGED = {"obs_lags": [1, 3], "mean_lags": [2], "obs_effects": "full", "mean_effects": "scalar"}
TRUTH = [1, 1.5, *B1.ravel(), *B3.ravel(), 0.2]
PAIR_MODELS = [(cm.TensorINGARCH, {}), (cm.BivariateINGARCH, {"joint": "independent"})]
parametrize_pair_models = pytest.mark.parametrize(("model_class", "model_options"), PAIR_MODELS)


def simulate_pair(length=1500):
    return cm.TensorINGARCH.simulate_from(TRUTH, length, series=["a", "b"], rng=0, **LAGGED)


@parametrize_pair_models
def test_stationarity_matches_companion_matrix(model_class, model_options):
    results = model_class(simulate_pair(50), **LAGGED, **model_options).filter(TRUTH)
    companion = np.vstack([np.hstack([B1, 0.2 * np.eye(2), B3]), np.eye(4, 6)])
    total = B1 + B3 + 0.2 * np.eye(2)
    assert results.is_stationary == (np.abs(np.linalg.eigvals(companion)).max() < 1)
    assert results.persistence == pytest.approx(np.abs(np.linalg.eigvals(total)).max())
    assert_allclose(results.stationary_mean, np.linalg.solve(np.eye(2) - total, [1, 1.5]))
    assert_allclose(simulate_pair(100_000).mean(), results.stationary_mean, rtol=0.02)


def test_explosive_lags_summing_to_zero_are_nonstationary():
    options = {"link": "log", "obs_lags": 2, "mean_lags": 0, "obs_effects": "scalar"}
    with ignore_package_warnings():
        results = cm.TensorINGARCH(simulate_pair(50), **options).filter([1, 1, 1.2, -1.2])
    assert not results.is_stationary


@parametrize_pair_models
def test_impulse_responses_equal_forecast_change(model_class, model_options):
    counts = simulate_pair(50)
    results = model_class(counts, **LAGGED, **model_options).filter(TRUTH)
    responses = results.impulse_responses(7)
    for name in counts:
        perturbed_counts = counts.copy()
        perturbed_counts.loc[perturbed_counts.index[-1], name] += 1
        forecast_change = results.apply(perturbed_counts).forecast(7) - results.forecast(7)
        for step in range(1, 8):
            assert_allclose(responses.loc[step][name], forecast_change.iloc[step - 1], atol=1e-12)


@parametrize_pair_models
def test_causality_test_includes_every_lag(model_class, model_options):
    results = model_class(simulate_pair(), link="log", **LAGGED, **model_options).fit()
    test = results.test_causality("b", "a")
    names = ["obs.L1[b,a]", "obs.L3[b,a]"]
    values = results.params[names]
    covariance = results.cov_params().loc[names, names]
    assert test.statistic == pytest.approx(values @ np.linalg.solve(covariance, values))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert test.pvalue < 1e-6


@pytest.mark.parametrize("link", ["log", "identity"])
def test_kronecker_score_test_matches_reference(link):
    options = {"link": link, "obs_lags": [1, 3], "mean_lags": 0}
    truth = [1] * 4 + [0.2, 0, 1, 0.2, 0.1, 0.1, 0.2] + [0, 0, 1, 0.15, 0.1, 0.1, 0.15]
    counts = cm.TensorINGARCH.simulate_from(truth, 500, series=(2, 2), rng=0, **options)
    model = cm.TensorINGARCH(counts, **options)
    names = pd.Index(model.param_names)
    tested_mask = names.str.endswith("mode1[0,1]")
    null = model.fit_constrained(dict.fromkeys(names[tested_mask], 0))
    means = null.fittedvalues.to_numpy()

    def compute_means(params):
        """Return the means at the null estimates plus `params`, just inside the bounds."""
        return model.filter(null.params + params + 3e-7).fittedvalues.to_numpy()

    mean_jacobian = differentiate_numerically(compute_means, np.zeros(len(names)), 1e-7)
    scores = np.einsum("ti,tik->tk", counts.to_numpy() / means - 1, mean_jacobian)
    information = np.einsum("tij,tik->jk", mean_jacobian / means[..., None], mean_jacobian)
    explained = np.linalg.solve(
        information[~tested_mask][:, ~tested_mask], information[~tested_mask][:, tested_mask]
    )
    efficient = scores[:, tested_mask] - scores[:, ~tested_mask] @ explained
    total = efficient.sum(axis=0)
    variance = efficient.T @ efficient * 2000 / (2000 - len(names))
    expected = total @ np.linalg.solve(variance, total)
    results = model.fit()
    test = results.test_causality(0, 1, mode="mode1")
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-3), 2)
    results.remove_data()
    assert "Wald" in str(results.test_causality(0, 1, mode="mode1").summary())


def simulate_monthly_table(length=180):
    """Return two offences with opposite seasonality in three regions, simulated without the
    package.
    """
    months = pd.period_range("2000-01", periods=length, freq="M")
    levels = [months, ["x", "y"], ["p", "q", "r"]]
    data = pd.MultiIndex.from_product(levels, names=["month", "offence", "region"]).to_frame(False)
    harmonic = np.cos(2 * np.pi * data["month"].dt.month / 12) * np.where(
        data["offence"] == "x", 1, -1
    )
    rng = np.random.default_rng(0)
    shock = rng.gamma(10, 0.1, length).repeat(6) * rng.gamma(20, 0.05, len(data))
    return data.assign(n=rng.poisson(30 * np.exp(0.5 * harmonic) * shock))


LONG = {"time": "month", "modes": ["offence", "region"]}


@pytest.mark.parametrize("link", ["log", "multiplicative"])
@pytest.mark.parametrize(
    ("scope", "groups"), [("offence", ["offence"]), ("cell", ["offence", "region"])]
)
def test_poisson_seasonal_effects_without_lags_equal_mean_ratios(link, scope, groups):
    data = simulate_monthly_table()
    options = {"link": link, "family": "poisson", "obs_lags": 0, "mean_lags": 0} | LONG
    with ignore_package_warnings():
        results = cmf.tensor_ingarch("n ~ season(12)", data, exog_effects=scope, **options).fit()
    totals = data.groupby([data["month"].dt.month, *groups])["n"].sum()
    expected = np.log(totals.loc[7] / totals.loc[1])
    assert_allclose(results.exog_effects["season(12)[T.7]"], expected, atol=1e-4)


@pytest.mark.parametrize("link", ["identity", "log", "multiplicative"])
def test_diagonal_effects_match_univariate_fits(link):
    counts = simulate_pair(400)
    options = {"link": link, "obs_lags": [1, 3], "mean_lags": [2]}
    with ignore_package_warnings():
        diagonal_options = {"obs_effects": "diagonal", "mean_effects": "diagonal"}
        joint = cm.TensorINGARCH(counts, **diagonal_options, **options).fit()
        univariate_llfs = [cm.INGARCH(counts[name], **options).fit().llf for name in counts]
    assert joint.llf == pytest.approx(sum(univariate_llfs), abs=1e-3)


def test_auto_fit_selects_shared_effects_and_prints_reproducible_call():
    data = simulate_monthly_table()
    results = cm.auto_fit("n ~ 1", data, **LONG)
    chosen = results.selection.query("chosen").iloc[0]
    assert chosen["exog_effects"] == "{'fourier(12, 1)': 'offence'}"
    assert (chosen["family"], chosen["copula"]) == ("negbin", "equicorrelation")
    call = str(results.summary()).split("To repeat the fit:")[1]
    refitted = eval(" ".join(call.split()), {"cmf": cmf, "data": data})
    assert_allclose(refitted.params, results.params)


def test_tensor_copula_equals_kronecker_product():
    first_corr = np.array([[1, 0.4], [0.4, 1]])
    second_corr = np.array([[1, 0.3, -0.25], [0.3, 1, 0.1], [-0.25, 0.1, 1]])
    means = np.arange(2.0, 8)
    options = {"obs_lags": 0, "mean_lags": 0, "copula": "tensor"}
    truth = [*means, 0.4, 0.3, -0.25, 0.1]
    counts = cm.TensorINGARCH.simulate_from(truth, 1500, series=(2, 3), rng=0, **options)
    model = cm.TensorINGARCH(counts, **options)
    corr = np.kron(first_corr, second_corr)
    assert_allclose(model.filter(truth).copula_corr, corr)
    lower, upper = (stats.norm.ppf(stats.poisson.cdf(counts - k, means)) for k in (1, 0))
    assert model.loglike(truth) == pytest.approx(rectangle_logprob(lower, upper, corr).sum())
    results = model.fit()
    assert (np.abs(results.params - truth) < 3.5 * results.bse).all()


def test_single_mode_tensor_copula_matches_unstructured():
    counts = (
        simulate_monthly_table()
        .query("offence == 'x'")
        .pivot(index="month", columns="region", values="n")
    )
    options = {"family": "negbin", "obs_effects": "scalar", "mean_lags": 0}
    fits = [cm.TensorINGARCH(counts, copula=k, **options).fit() for k in ("tensor", "unstructured")]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-5)


def test_tensor_ingarch_rejects_invalid_input():
    counts = simulate_pair(50)
    with pytest.raises(cm.InputError, match="each of"):
        cm.TensorINGARCH(counts, obs_lags=2, obs_effects={1: "full"})
    with pytest.raises(cm.InputError, match="Lag 60"):
        cm.TensorINGARCH(counts, obs_lags=[60]).fit()
    with pytest.raises(cm.InputError, match="multiplicative"):
        cm.TensorINGARCH(counts, link="log", pseudocount=1)
    with pytest.raises(cm.InputError, match="2 of"):
        cm.TensorINGARCH(counts, link="multiplicative", pseudocount=[1] * 3)
    model = cm.TensorINGARCH(counts, link="multiplicative", obs_effects="diagonal")
    with raises_input_error("'b'", "1.2"):
        model.filter([1, 1, 0.2, 0.7, 0.5])
