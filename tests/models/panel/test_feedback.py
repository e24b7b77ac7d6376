"""The linear feedback model's estimators, on arrays and through `PanelPoisson`."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.models.panel import _feedback_gmm
from countmodels.models.panel._feedback_gmm import fit_feedback_gmm
from countmodels.models.panel._feedback_moments import QuasiDifferences
from countmodels.models.panel._feedback_presample import fit_feedback_presample
from countmodels.models.panel._feedback_sample import FeedbackSample
from study import NotRunError, get_reference_path

BURN_IN_PERIODS = 30


def simulate_sample(
    rng, period_count=8, entity_count=200, lags=None, absent=0, dispersion=0, feedback=0
):
    """Return a sample whose covariate has the coefficient 0.5. `lags` maps lags to coefficients.

    `feedback` is the response of the covariate to the previous count's relative error.
    """
    lags = {1: 0.5} if lags is None else lags
    shape = (BURN_IN_PERIODS + period_count, entity_count)
    effects = rng.normal(1.5, 0.7, entity_count)
    time_effects = rng.normal(0, 0.15, shape[0])
    offset = rng.normal(0, 0.2, shape)
    covariate = rng.normal(0.2 * effects, 0.5, shape)
    counts = np.zeros(shape)
    errors = np.zeros(entity_count)
    for t in range(shape[0]):
        covariate[t] += 0.5 * covariate[t - 1] * (t > 0) + feedback * np.tanh(errors)
        means = np.exp(effects + 0.5 * covariate[t] + time_effects[t] + offset[t])
        means += sum(coefficient * counts[t - lag] for lag, coefficient in lags.items())
        factors = rng.gamma(1 / dispersion, dispersion, entity_count) if dispersion else 1
        counts[t] = rng.poisson(means * factors)
        errors = counts[t] / means - 1
    periods, entities = np.nonzero(rng.random((period_count, entity_count)) >= absent)
    rows = (periods + BURN_IN_PERIODS, entities)
    return FeedbackSample.from_rows(
        counts[rows],
        covariate[rows][:, None],
        entities,
        periods,
        lags=list(lags),
        exog_names=["x"],
        offset=offset[rows],
    )


def drop_covariate(sample):
    return replace(sample, exog=sample.exog[..., :0], exog_names=())


def compute_reference_residuals(sample, params, time_factors, predetermined):
    """Return the forward quasi-differences of a sample with one covariate and one lag."""
    residuals = np.zeros(sample.counts.shape)
    for i, (counts, observed) in enumerate(
        zip(sample.counts.T, sample.observed_mask.T, strict=True)
    ):
        rows = [t for t in range(1, len(counts)) if observed[t] and observed[t - 1]]
        arrivals = np.array([counts[t] - params[1] * counts[t - 1] for t in rows])
        rates = np.exp(params[0] * sample.exog[rows, i, 0] + sample.offset[rows, i])
        weights = 1 / rates if predetermined else np.ones(len(rows))
        rates = rates * time_factors[rows]
        for k, t in enumerate(rows[:-1]):
            ratio = (weights * arrivals)[k + 1 :].sum() / (weights * rates)[k + 1 :].sum()
            residuals[t, i] = arrivals[k] - rates[k] * ratio
    return residuals


@pytest.mark.parametrize("predetermined", [False, True])
@pytest.mark.parametrize("time_effects", [False, True])
def test_quasi_differences_match_reference_and_numerical_derivatives(time_effects, predetermined):
    rng = np.random.default_rng(0)
    sample = simulate_sample(rng, entity_count=30, absent=0.15)
    differences = QuasiDifferences(sample, time_effects, predetermined)
    weights = rng.uniform(0.5, 1, sample.counts.shape) * differences.equation_mask
    params = np.array([0.4, 0.3])
    actual = differences.evaluate(params, weights)
    expected = compute_reference_residuals(sample, params, actual.time_factors, predetermined)
    assert_allclose(actual.values, expected, atol=1e-10)
    jacobian = approx_fprime(
        params, lambda values: differences.evaluate(values, weights).values.ravel(), centered=True
    )
    assert_allclose(actual.jacobian.reshape(-1, 2), jacobian, atol=1e-6)
    if time_effects:
        assert_allclose((weights * expected).sum(axis=1), 0, atol=1e-9)
        instruments = rng.normal(size=(*weights.shape, 1))
        partialled = differences.partial_time_effects(instruments, weights, actual)[..., 0]

        def compute_moment(factors):
            residuals = compute_reference_residuals(sample, params, factors, predetermined)
            return (partialled * residuals).sum()

        gradient = approx_fprime(actual.time_factors, compute_moment, centered=True)
        assert_allclose(gradient, 0, atol=1e-5)


def test_two_step_gmm_matches_direct_minimization_with_numerical_windmeijer_correction():
    sample = drop_covariate(simulate_sample(np.random.default_rng(1), dispersion=0.2))
    options = {"time_effects": False, "jackknife": False}
    first = fit_feedback_gmm(sample, two_step=False, **options)
    actual = fit_feedback_gmm(sample, **options)
    system, variances, _ = _feedback_gmm._build_system(QuasiDifferences(sample, False, False), 1)
    instruments = system.instruments

    def compute_moments(lag):
        values = system.differences.evaluate(np.array([lag]), system.weights).values
        return np.einsum("til,ti->il", instruments, values)

    jacobian = (compute_moments(1.0) - compute_moments(0.0)).sum(axis=0)

    def compute_sensitivity(cov):
        weighted = np.linalg.solve(cov, jacobian)
        return -weighted / (weighted @ jacobian)

    def estimate_second_step(lag):
        moments = compute_moments(lag)
        return compute_sensitivity(moments.T @ moments) @ compute_moments(0.0).sum(axis=0)

    first_sensitivity = compute_sensitivity(
        np.einsum("til,ti,tim->lm", instruments, variances, instruments)
    )
    first_lag = first_sensitivity @ compute_moments(0.0).sum(axis=0)
    lag = estimate_second_step(first_lag)
    assert_allclose([*first.params, *actual.params], [first_lag, lag], rtol=1e-5)
    first_moments = compute_moments(first_lag)
    cov = first_moments.T @ first_moments
    derivative = (estimate_second_step(first_lag + 1e-5) - lag) / 1e-5
    influences = compute_moments(lag) @ compute_sensitivity(cov)
    influences += derivative * first_moments @ first_sensitivity
    assert_allclose(actual.cov[0, 0], influences @ influences * 200 / 199, rtol=1e-4)
    totals = compute_moments(lag).sum(axis=0)
    assert_allclose(actual.hansen_statistic, totals @ np.linalg.solve(cov, totals), rtol=1e-4)
    assert_allclose(actual.hansen_pvalue, stats.chi2.sf(actual.hansen_statistic, 2))


def test_gmm_recovers_two_lags_and_means_in_unbalanced_panel():
    sample = simulate_sample(np.random.default_rng(2), 10, 3000, {1: 0.4, 3: 0.2}, absent=0.1)
    fit = fit_feedback_gmm(sample)
    assert fit.names == ("x", "obs.L1", "obs.L3")
    assert not fit.warnings
    standard_errors = np.sqrt(fit.cov.diagonal())
    assert (np.abs(fit.params - [0.5, 0.4, 0.2]) < 3 * standard_errors).all()
    assert (standard_errors < [0.07, 0.03, 0.03]).all()
    rates = np.exp(sample.exog @ fit.params[:1] + sample.offset)
    rates *= np.outer(fit.time_factors, fit.entity_factors)
    expected = np.where(sample.complete_mask, sample.lagged_counts @ fit.params[1:] + rates, np.nan)
    assert_allclose(fit.fitted_means, expected)
    assert_allclose(np.nanmean(expected), sample.counts[sample.complete_mask].mean(), rtol=0.005)
    assert fit.dispersion < 0.01


def test_gmm_intervals_cover_in_five_periods():
    rng = np.random.default_rng(3)
    fits = [fit_feedback_gmm(simulate_sample(rng, 5, dispersion=0.2)) for _ in range(80)]
    scores = np.array([(fit.params - 0.5) / np.sqrt(fit.cov.diagonal()) for fit in fits])
    assert ((np.abs(scores) < stats.t.ppf(0.975, [fit.df for fit in fits])).mean(0) > 0.86).all()
    assert (scores.std(axis=0) > 0.7).all()


def test_predetermined_option_removes_bias_from_feedback_to_covariate():
    sample = simulate_sample(np.random.default_rng(4), 6, 6000, dispersion=0.3, feedback=1)
    strict = fit_feedback_gmm(sample)
    predetermined = fit_feedback_gmm(sample, predetermined=True)
    assert abs(strict.params[0] - 0.5) > 5 * strict.cov[0, 0] ** 0.5
    assert (abs(predetermined.params - 0.5) < 3 * predetermined.cov.diagonal() ** 0.5).all()


def test_hansen_test_rejects_omitted_lag():
    sample = simulate_sample(np.random.default_rng(5), 10, 1000, {1: 0.3, 2: 0.4})
    assert fit_feedback_gmm(replace(sample, lags=(1,))).hansen_pvalue < 1e-4


def test_gmm_is_invariant_to_covariate_units_and_all_zero_entities():
    sample = simulate_sample(np.random.default_rng(6))
    expected = fit_feedback_gmm(sample)
    extended = FeedbackSample(
        counts=np.c_[sample.counts, 0 * sample.counts],
        exog=np.tile(1e4 * sample.exog + 1e5, (1, 2, 1)),
        offset=np.tile(sample.offset, 2),
        observed_mask=np.tile(sample.observed_mask, 2),
        lags=(1,),
        exog_names=("x",),
        cluster_codes=np.arange(400),
    )
    actual = fit_feedback_gmm(extended)
    units = np.array([1e4, 1])
    assert_allclose(actual.params * units, expected.params, rtol=1e-5)
    assert_allclose(actual.cov * np.outer(units, units), expected.cov, rtol=1e-4)
    assert not actual.entity_factors[200:].any()


def test_gmm_reports_weak_instruments_for_random_walks():
    rng = np.random.default_rng(7)
    base = drop_covariate(simulate_sample(rng, 5, 100))
    walks = 1000.0 + rng.integers(-10, 11, (20, 5, 100)).cumsum(axis=1)
    fits = [fit_feedback_gmm(replace(base, counts=walk, offset=0 * base.offset)) for walk in walks]
    categories = [category for fit in fits for _, category in fit.warnings]
    assert categories.count(cm.IdentificationWarning) > 10


def test_gmm_rejects_unidentified_samples():
    sample = simulate_sample(np.random.default_rng(8), 5, 20)
    first_period_dummy = np.zeros_like(sample.exog)
    first_period_dummy[0, :10] = 1
    period_covariate = np.zeros_like(sample.exog) + np.arange(5)[:, None, None] ** 2
    for changes, message in [
        ({"lags": (4,)}, "at least 6 consecutive periods"),
        ({"cluster_codes": np.arange(20) % 2}, "at least 3 clusters"),
        ({"exog": first_period_dummy}, "'x' cannot be estimated"),
        ({"exog": period_covariate, "offset": 0 * sample.offset}, "'x' cannot be estimated"),
    ]:
        with pytest.raises(cm.InputError, match=message):
            fit_feedback_gmm(replace(sample, **changes))


def build_presample_design(sample):
    """Return the design of the periods from the fourth on, after a pre-sample of three."""
    period_count, entity_count = sample.counts[3:].shape
    means = sample.counts[:3].mean(axis=0)
    terms = np.tile(np.c_[np.log(np.where(means > 0, means, 1)), means == 0], (period_count, 1))
    return np.c_[sample.exog[3:].ravel(), terms, np.eye(period_count).repeat(entity_count, axis=0)]


@pytest.fixture
def presample_sample():
    sample = simulate_sample(np.random.default_rng(9), entity_count=60)
    sample.counts[:3, :5] = 0
    return sample


def test_static_presample_estimator_matches_clustered_glm(presample_sample):
    sample = replace(presample_sample, lags=())
    actual = fit_feedback_presample(sample, 3, jackknife=False)
    expected = sm.GLM(
        sample.counts[3:].ravel(),
        build_presample_design(sample),
        sm.families.Poisson(),
        offset=sample.offset[3:].ravel(),
    ).fit(
        cov_type="cluster",
        cov_kwds={"groups": np.tile(np.arange(60), 5), "use_correction": False},
    )
    assert actual.names == ("x", "log_presample", "presample_zero")
    assert_allclose(actual.params, expected.params[:3], rtol=1e-7)
    assert_allclose(actual.cov, expected.cov_params()[:3, :3] * 60 / 59, rtol=1e-5)
    rates = np.exp(sample.exog @ actual.params[:1] + sample.offset)
    rates *= np.outer(actual.time_factors, actual.entity_factors)
    assert_allclose(rates[3:].ravel(), expected.fittedvalues, rtol=1e-6)


def test_dynamic_presample_estimator_solves_quasi_score(presample_sample):
    sample = presample_sample
    design = build_presample_design(sample)
    lagged_counts = sample.counts[2:-1].ravel()

    def compute_score(params):
        rates = np.exp(design @ params[1:] + sample.offset[3:].ravel())
        errors = sample.counts[3:].ravel() / (params[0] * lagged_counts + rates) - 1
        return errors @ np.c_[lagged_counts, design * rates[:, None]]

    expected = optimize.root(compute_score, np.r_[0.5, 0.5, 0.5, np.ones(6)], method="lm").x
    assert_allclose(fit_feedback_presample(sample, 3).params, expected[[1, 2, 3, 0]], rtol=1e-5)


def test_presample_estimator_rejects_presample_of_all_periods(presample_sample):
    with pytest.raises(cm.InputError, match="shorter pre-sample"):
        fit_feedback_presample(presample_sample, 8)


def test_patents_match_presample_reference_and_have_positive_lag():
    try:
        patents = pd.read_csv(get_reference_path("data/panels/patents.csv.gz"))
    except NotRunError as error:
        pytest.skip(str(error))
    references = json.loads(get_reference_path("reference/panels.json").read_text())
    expected = references["patents_presample_mean"]

    def fit_patents(cov_type=None, **options):
        formula = "patent ~ rdexp + spil"
        model = cmf.panel_poisson(formula, patents, entity="fi", time="year", **options)
        return model.fit(cov_type=cov_type)

    actual = fit_patents("cluster", presample=3)
    assert actual.params.to_dict() == pytest.approx(expected["coef"], abs=1e-6)
    # The reference also has the factor (n - 1) / (n - k), for 4 terms and 6 years.
    factor = np.sqrt(1085 / 1076)
    assert (factor * actual.bse).to_dict() == pytest.approx(expected["se_cluster"], rel=1e-4)
    assert fit_patents(obs_lags=1).conf_int().loc["obs.L1"].min() > 0
