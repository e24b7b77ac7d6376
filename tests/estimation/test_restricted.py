"""`fit_constrained` under linear restrictions, against statsmodels and reparametrized models."""

import io
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import countmodels as cm
import countmodels.formula.api as cmf

STATIC = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
FORMULA = "y ~ a + b + c"
# The comparisons with a Poisson GLM use overdispersed counts.
pytestmark = pytest.mark.filterwarnings("ignore::countmodels.SpecificationWarning")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "c"])
    params = [0.8, 0.3, 0.2, -0.1, 0.3, 0.2, 0.1]
    options = {"link": "log", "family": "negbin"}
    names = ["Intercept", "a", "b", "c", "obs.L1", "mean.L1", "dispersion"]
    counts = cm.INGARCH.simulate_from(
        dict(zip(names, params, strict=True)), 300, exog=frame, rng=1, **options
    )
    return frame.assign(y=counts.to_numpy())


@pytest.mark.parametrize(
    "constraints",
    [
        "a = 0",
        "a = b",
        "a + b = 1",
        "2 * a - c = 0.5, b = 0.1",
        ["a = b", "b = c"],
        ("a = b", "a = 0"),
        "Intercept = 10 * a",
        (np.array([[0, 1, 1, 0], [0, 0, 1, -2]]), np.array([0.4, 0.1])),
        np.array([[0, 1, -1, 0]]),
    ],
    ids=str,
)
def test_fit_constrained_matches_statsmodels(frame, constraints):
    is_text = isinstance(constraints, tuple) and isinstance(constraints[0], str)
    glm = smf.glm(FORMULA, frame, family=sm.families.Poisson())
    expected = glm.fit_constrained(list(constraints) if is_text else constraints, tol=1e-13)
    actual = cmf.ingarch(FORMULA, frame, **STATIC).fit_constrained(
        constraints, cov_type="nonrobust"
    )
    assert actual.converged
    assert_allclose(actual.params, expected.params, atol=1e-7)
    assert_allclose(actual.cov_params().fillna(0), expected.cov_params(), rtol=1e-5, atol=1e-12)
    assert actual.df_resid == expected.df_resid
    assert_allclose([actual.llf, actual.aic], [expected.llf, expected.aic])


@pytest.mark.parametrize(
    "fit_options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) // 20}},
    ],
    ids=lambda options: options["cov_type"],
)
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_fit_constrained_robust_covariance_matches_statsmodels(frame, fit_options):
    glm = smf.glm(FORMULA, frame, family=sm.families.Poisson())
    expected = glm.fit_constrained("a + b = 1", **fit_options)
    actual = cmf.ingarch(FORMULA, frame, **STATIC).fit_constrained("a + b = 1", **fit_options)
    assert_allclose(actual.cov_params(), expected.cov_params(), rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "options", "fit_options"),
    [
        (cmf.ingarch, {"link": "log", "family": "negbin"}, {}),
        (cmf.ingarch, {"link": "log", "family": "negbin"}, {"estimator": "qml"}),
        (cmf.ingarch, {"link": "multiplicative", "family": "negbin"}, {}),
        (cmf.inar, {"link": "log", "innovation": "negbin"}, {}),
        (cmf.inar, {"link": "log", "innovation": "poisson"}, {"estimator": "cls"}),
        (cmf.glarma, {"family": "negbin"}, {}),
    ],
    ids=["log", "qml", "multiplicative", "inar", "cls", "glarma"],
)
def test_equal_coefficients_match_summed_covariate(frame, build, options, fit_options):
    fit_options = fit_options | {"cov_type": "robust"}
    expected = build("y ~ c + I(a + b)", frame, **options).fit(**fit_options)
    actual = build("y ~ c + a + b", frame, **options).fit_constrained("a = b", **fit_options)
    assert actual.params["a"] == pytest.approx(actual.params["b"], abs=1e-12)
    assert_allclose(actual.params.drop("b"), expected.params, rtol=1e-4)
    assert_allclose(actual.bse.drop("b"), expected.bse, rtol=1e-3)
    assert actual.df_model == expected.df_model


def test_structural_equal_coefficients_match_summed_covariate(frame):
    expected = cmf.unobserved_components("y ~ I(a + b)", frame).fit()
    actual = cmf.unobserved_components("y ~ a + b", frame).fit_constrained("a = b")
    standard_error = expected.bse["I(a + b)"]
    assert actual.converged
    assert_allclose(
        actual.params[["a", "b"]], expected.params["I(a + b)"], atol=0.1 * standard_error
    )
    assert_allclose(actual.bse[["a", "b"]], standard_error, rtol=0.1)


@pytest.mark.parametrize(
    "build",
    [partial(cmf.ingarch, family="negbin"), cmf.unobserved_components],
    ids=["ingarch", "structural"],
)
def test_averaged_covariance_conditions_on_false_restriction(build):
    """Under a = b, the omitted drift in a - b makes the level persistent and `law` uncertain."""
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 0.04, 150).cumsum()
    noise = rng.normal(0, 0.1, 150)
    data = pd.DataFrame({"a": noise + drift, "b": noise - drift, "law": np.arange(150) // 100})
    data["y"] = rng.poisson(np.exp(4 + data["a"] - data["b"]))
    expected = build("y ~ law + I(a + b)", data).fit()
    model = build("y ~ law + a + b", data)
    actual = model.fit_constrained("a = b")
    assert expected.bse["law"] > 2 * model.fit().bse["law"]
    assert_allclose(actual.bse[["law", "a"]], expected.bse[["law", "I(a + b)"]], rtol=0.1)
    future = {"law": [1], "a": [2], "b": [-2]}
    variances = [fit.get_forecast(1, exog=future).var_pred_mean for fit in (actual, expected)]
    assert_allclose(*variances, rtol=0.1)


@pytest.mark.parametrize("total", [0.2, 0.95])
def test_restriction_respects_bounds(total):
    """Lag 2 has no effect, so at a small total the maximum is on its bound."""
    counts = cm.INGARCH.simulate_from([2, 0.6], 300, mean_lags=0, rng=0)
    model = cm.INGARCH(counts, obs_lags=2, mean_lags=0, link="identity", family="poisson")
    expected = optimize.minimize(
        lambda x: -model.loglike([x[0], total - x[1], x[1]]),
        [2, total / 2],
        bounds=[(0.01, None), (0, total)],
        tol=1e-13,
    )
    actual = model.fit_constrained(f"obs.L1 + obs.L2 = {total}")
    assert actual.converged
    assert actual.llf == pytest.approx(-expected.fun, abs=1e-7)
    assert actual.on_boundary["obs.L2"] == (total == 0.2)


@pytest.mark.filterwarnings("ignore::countmodels.SmallSampleWarning")
def test_equal_correlations_match_equicorrelation_likelihood():
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 150)
    model = cm.CopulaCHARN(values, copula="gaussian")
    first, second, third = model.param_names
    actual = model.fit_constrained([f"{first} = {second}", f"{second} = {third}"])
    expected = optimize.minimize_scalar(lambda r: -model.loglike([r] * 3), bounds=(0, 0.9))
    assert_allclose(actual.params, expected.x, atol=1e-4)
    assert np.ptp(actual.bootstrap(3, rng=0).params.to_numpy(), axis=1).max() < 1e-10


def test_restriction_likelihood_ratio_test(frame):
    model = cmf.ingarch(FORMULA, frame, **STATIC)
    glm = smf.glm(FORMULA, frame, family=sm.families.Poisson())
    statistic = 2 * (glm.fit().llf - glm.fit_constrained("a = b, b = -c").llf)
    actual = model.fit().compare_lr_test(model.fit_constrained("a = b, b = -c"))
    assert_allclose(actual, [statistic, stats.chi2.sf(statistic, 2), 2], rtol=1e-6)


def test_restriction_survives_storage(frame):
    results = cmf.ingarch(FORMULA, frame, **STATIC).fit_constrained("a + 2 * b = 1")
    buffer = io.BytesIO()
    results.save(buffer)
    buffer.seek(0)
    for restored in (cm.load(buffer), pickle.loads(pickle.dumps(results))):
        assert restored.df_model == 3
        assert "0.5 * a + b = 0.5" in str(restored.summary())
        params = restored.apply(frame[:200], refit=True).params
        assert params["a"] + 2 * params["b"] == pytest.approx(1)
        assert params["a"] != pytest.approx(results.params["a"], abs=1e-4)


def test_redundant_constraints_count_once(frame):
    model = cmf.ingarch(FORMULA, frame, **STATIC)
    assert model.fit_constrained("a = b, b = c, a = c").df_model == 2


def test_constraint_selects_automatic_family():
    counts = np.random.default_rng(0).binomial(20, 0.3, 200)
    with warnings.catch_warnings(action="ignore"):
        results = cm.INGARCH(counts, mean_lags=0).fit_constrained("dispersion = 0.1")
    assert results.params["dispersion"] == 0.1


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("d = 0", "The parameters are 'Intercept', 'obs.L1'"),
        ("obs.L1 * mean.L1 = 0", "linear equations"),
        ("obs.L1 = 0, obs.L1 = 0.5", "contradict"),
        ("obs.L1 + mean.L1 = 1.5", "bounds or with stationarity"),
        ("obs.L1 + mean.L1 = -1", "bounds or with stationarity"),
        ("obs.L1 = -1", "out of bounds"),
        (([[1, 0]], [0]), "R has 3 columns"),
        (([[0, 1, np.nan]], [0]), "finite"),
        (None, "linear equations"),
    ],
)
def test_invalid_constraints_raise(frame, constraints, message):
    model = cm.INGARCH(frame["y"], link="identity", family="poisson")
    with pytest.raises(cm.InputError, match=message):
        model.fit_constrained(constraints)


@pytest.mark.filterwarnings("ignore::countmodels.SmallSampleWarning")
def test_bootstrap_keeps_restriction(frame):
    results = cmf.ingarch(FORMULA, frame, **STATIC).fit_constrained("a + b = 0.5")
    draws = results.bootstrap(10, rng=0).params
    assert_allclose(draws["a"] + draws["b"], 0.5)
    assert draws["a"].std() > 0


def test_likelihood_ratio_test_rejects_other_restriction(frame):
    model = cmf.ingarch(FORMULA, frame, **STATIC)
    with pytest.raises(cm.InputError, match="not nested"):
        model.fit_constrained("a = b").compare_lr_test(model.fit_constrained("a = 0, c = 0"))
