"""Error-prone fits return the correct value or emit a warning that names the cause."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, capture_warning_categories

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")

LOG_NEGBIN = {"link": "log", "family": "negbin"}
MIDPOINT_STEP = "step('2021-05-10')"
UNIVARIATE = [cmf.ingarch, cmf.inar]
MULTIVARIATE = [cmf.tensor_ingarch, cmf.bivariate_ingarch, cmf.bivariate_inar]


def draw_negbin(rng, means, size):
    return rng.poisson(means * rng.gamma(size, 1 / size, np.shape(means)))


def get_poisson_option(build):
    is_thinning = build in (cmf.inar, cmf.bivariate_inar, cmf.matrix_inar)
    return {"innovation" if is_thinning else "family": "poisson"}


def fit_simulated(build, terms, means, size=1e9, **options):
    rng = default_rng(1)
    frame = build_daily_table(draw_negbin(rng, means, size), z=draw_negbin(rng, means, size))
    if build == cmf.matrix_inar:
        options["structure"] = "full"
    return build(f"{'y' if build in UNIVARIATE else 'y + z'} ~ {terms}", frame, **options).fit()


def estimate_event_rate(event, run_count, category=None):
    """Return the proportion of seeds for which `event` occurs without a `category` warning."""
    event_count = 0
    for seed in range(run_count):
        with capture_warning_categories() as categories:
            occurred = event(default_rng([12, seed]))
        event_count += bool(occurred) and category not in categories
    return event_count / run_count


@pytest.mark.parametrize("build", [*UNIVARIATE, *MULTIVARIATE, cmf.matrix_inar])
@pytest.mark.parametrize(
    ("terms", "means"),
    [
        (MIDPOINT_STEP, np.repeat([12.0, 8], 70)),
        ("season(7)", np.tile([9.0, 9, 9, 9, 9, 4, 4], 20)),
        ("season(7)", np.tile([9.0, 9, 0, 9, 9, 9, 9], 20)),
    ],
    ids=["law", "weekend", "closed"],
)
def test_identity_link_warns_on_negative_effect(build, terms, means):
    with pytest.warns(cm.SpecificationWarning, match="negative effect"):
        results = fit_simulated(build, terms, means, link="identity")
    assert "negative effect" in str(results.summary()).replace("\n ", "")


@pytest.mark.slow
def test_null_effect_rarely_triggers_negative_effect_warning():
    def has_warning(rng):
        y = cm.INGARCH.simulate_from([2, 0.4, 0.3], 140, rng=rng).to_numpy()
        return "negative effect" in str(
            cmf.ingarch(f"y ~ {MIDPOINT_STEP}", build_daily_table(y)).fit().summary()
        )

    assert estimate_event_rate(has_warning, 100) <= 0.04


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [LOG_NEGBIN, LOG_NEGBIN | {"link": "identity"}], ids=["log", "identity"]
)
def test_spurious_mean_lag_or_step_rarely_lacks_warning(options):
    def fit(rng):
        return cmf.ingarch(
            f"y ~ {MIDPOINT_STEP}",
            build_daily_table(draw_negbin(rng, np.full(140, 12), 4)),
            **options,
        ).fit()

    assert (
        estimate_event_rate(
            lambda rng: fit(rng).params["mean.L1"] > 0.8, 80, cm.IdentificationWarning
        )
        < 0.05
    )
    assert (
        estimate_event_rate(
            lambda rng: fit(rng).pvalues[MIDPOINT_STEP] < 0.05, 80, cm.IdentificationWarning
        )
        < 0.1
    )


def test_spurious_mean_effect_rarely_lacks_warning():
    def is_spurious(rng):
        results = cm.TensorINGARCH(
            rng.poisson(9, (120, 2)), link="log", obs_effects="scalar", mean_effects="scalar"
        ).fit()
        return results.mean_effects > 0.8

    assert estimate_event_rate(is_spurious, 20) > 0.2
    assert estimate_event_rate(is_spurious, 20, cm.IdentificationWarning) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("link", ["identity", "log"])
def test_well_specified_fits_rarely_warn(link):
    def has_warning(rng):
        y = cm.INGARCH.simulate_from([0.6, 0.35, 0.4], 150, link=link, rng=rng)
        with capture_warning_categories() as categories:
            cm.INGARCH(y, link=link).fit().get_forecast(5, repetitions=1000).summary_frame()
        return categories

    assert estimate_event_rate(has_warning, 100) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("periods", [36, 60, 120])
def test_joint_seasonal_test_controls_size(periods):
    def is_rejected(rng, cov_type=None):
        y = cm.INGARCH.simulate_from([1.2, 0.3], periods, link="log", mean_lags=0, rng=rng)
        model = cmf.ingarch("y ~ season(12)", {"y": y}, link="log", mean_lags=0)
        return model.fit(cov_type=cov_type).test_causality().pvalue < 0.05

    assert estimate_event_rate(is_rejected, 120) < 0.1
    assert estimate_event_rate(lambda rng: is_rejected(rng, "robust"), 40) > 0.15


@pytest.mark.slow
def test_granger_test_controls_size_with_many_effects():
    def is_rejected(rng):
        return (
            cm.TensorINGARCH(rng.poisson(6, (60, 4)), link="log")
            .fit()
            .test_causality(mode="series")
            .pvalue
            < 0.05
        )

    assert estimate_event_rate(is_rejected, 50) <= 0.1


def test_long_horizon_quantile_is_accurate_with_heavy_tail():
    results = cm.INGARCH([4, 9, 3, 6], family="negbin", mean_lags=0).filter([0.6, 0.93, 1.2])
    paths = results.simulate(40, anchor="end", repetitions=100_000, rng=1).iloc[-1]
    actual = [results.get_forecast(40, rng=seed).quantile(0.95).iloc[-1] for seed in range(6)]
    assert_allclose(actual, paths.quantile(0.95), rtol=0.15)


def test_imprecise_simulated_moments_warn():
    model = cm.INGARCH([4, 9, 3, 6], mean_lags=0, **LOG_NEGBIN)
    heavy_tailed = model.filter([0.3, 0.97, 0.5])
    for moment in (lambda: heavy_tailed.stationary_mean, heavy_tailed.acf):
        with pytest.warns(cm.SimulationWarning, match="imprecise"):
            moment()
    with capture_warning_categories() as categories:
        model.filter([0.5, 0.6, 0.3]).acf()
    assert not categories


def test_simulated_total_mode_matches_exact_mode():
    model = cm.TensorINGARCH(
        np.full((5, 3), 400), family="negbin", obs_effects="none", mean_effects="none"
    )
    results = model.filter([400] * 3 + [0.2] * 3)
    modes = [results.get_forecast(rng=seed).total().mode.item() for seed in range(8)]
    assert_allclose(modes, 1200 * 14 / 15, atol=0.2 * np.sqrt(1200 + 1200**2 / 15))


@pytest.mark.parametrize(
    ("link", "truth"),
    [("identity", [3, 0.85]), ("log", [0.4, 0.85]), ("multiplicative", [3, 0.85])],
)
def test_prediction_interval_coverage_after_missing_values(link, truth):
    options = {"link": link, "mean_lags": 0}
    y = cm.INGARCH.simulate_from(truth, 2400, rng=1, **options).to_numpy()
    masked_counts = np.where(np.arange(2400) % 8 > 3, np.nan, y)
    results = cm.INGARCH(masked_counts, missing="skip", **options).filter(truth)
    intervals = results.get_prediction(repetitions=500).conf_int()[8::8]
    assert 0.92 < np.mean((intervals["lower"] <= y[8::8]) & (y[8::8] <= intervals["upper"])) < 0.99
    actual = cm.INGARCH(masked_counts[:800], missing="skip", **options).filter(truth).get_forecast()
    expected = (
        cm.INGARCH(masked_counts[:796], missing="skip", **options).filter(truth).get_forecast(5)
    )
    assert actual.se_mean.item() == pytest.approx(expected.se_mean.iloc[-1], rel=0.04)


def test_many_missing_counts_warn_only_under_log_link():
    rng = default_rng(2)
    y = cm.INGARCH.simulate_from([0.3, 0.6], 1500, link="multiplicative", mean_lags=0, rng=rng)
    many_missing = y.mask(rng.random(1500) < 0.3)
    one_missing = y.mask(y.index == 700)
    with pytest.warns(cm.SpecificationWarning, match="missing counts bias"):
        cm.INGARCH(many_missing, link="log", mean_lags=0, missing="skip").fit()
    with capture_warning_categories() as categories:
        cm.INGARCH(one_missing, link="log", mean_lags=0, missing="skip").fit()
        results = cm.auto_fit("y ~ 1", {"y": many_missing}, missing="skip", obs_lags=1, mean_lags=0)
    assert not categories
    assert results.params["obs.L1"] == pytest.approx(0.6, abs=0.1)


def test_small_exposure_warns_under_log_link():
    y = np.append(cm.INGARCH.simulate_from([1.5, 0.5], 150, link="log", mean_lags=0, rng=0), 0)
    with pytest.warns(cm.SpecificationWarning, match="exposure at row 150"):
        cm.INGARCH(y, exposure=np.append(np.ones(150), 1e-3), link="log").fit()


@pytest.mark.parametrize("build", [*UNIVARIATE, *MULTIVARIATE, cmf.matrix_inar])
def test_overdispersion_warns_and_poisson_counts_do_not(build):
    with pytest.warns(cm.SpecificationWarning, match="overdispersed"):
        fit_simulated(build, "1", np.full(200, 8.0), 4, **get_poisson_option(build))
    assert "overdispersed" not in str(fit_simulated(build, "1", np.full(200, 8.0)).summary())


def test_gof_detects_overdispersion_in_large_seasonal_counts():
    y = draw_negbin(default_rng(0), 60 * np.exp(2 * np.cos(np.arange(140) * 2 * np.pi / 7)), 25)
    results = cmf.ingarch(
        "y ~ fourier(7, 1)", build_daily_table(y), link="log", mean_lags=0, family="poisson"
    ).fit()
    test = results.test_gof(99, rng=0)
    assert test.pvalue <= 0.02
    assert test.statistic == pytest.approx(results.test_gof(1, weight=3 * y.mean()).statistic)


def test_monitor_defaults_to_pairs_bootstrap_only_in_long_samples():
    y = cm.INAR.simulate_from([1, 0.7], 600, rng=0)

    def compute_critical_value(periods, method=None):
        return (
            cm.INAR(y[:periods])
            .fit()
            .monitor(20, method=method, replications=39, rng=0)
            .critical_value
        )

    assert compute_critical_value(50) == compute_critical_value(50, "parametric")
    assert compute_critical_value(600) == compute_critical_value(600, "pairs")
    with pytest.warns(cm.SmallSampleWarning, match="false alarms"):
        compute_critical_value(50, "pairs")


def test_bootstrap_intervals_correct_for_bias_and_warn_in_short_series():
    y = cm.INGARCH.simulate_from([1, 0.8], 40, mean_lags=0, rng=0)
    with pytest.warns(cm.SmallSampleWarning, match="only 40 periods"):
        bootstrap = cm.INGARCH(y, mean_lags=0).fit().bootstrap(999, rng=0)
    draws = bootstrap.params["obs.L1"]
    shift = 2 * stats.norm.ppf((draws < bootstrap.estimates["obs.L1"]).mean())
    expected = draws.quantile(stats.norm.cdf(shift + stats.norm.ppf([0.1, 0.9])))
    assert_allclose(bootstrap.conf_int(0.2).loc["obs.L1"], expected, atol=0.01)
    assert_allclose(bootstrap.conf_int(0.2, "percentile").loc["obs.L1"], draws.quantile([0.1, 0.9]))


def test_extreme_forecast_warns_unless_explained_by_exposure():
    y = default_rng(0).poisson(9000 / (1 + np.exp(-0.35 * (np.arange(45) - 30))))
    results = cm.INGARCH(y, **LOG_NEGBIN).fit()
    for call in (lambda: results.forecast(40), lambda: results.get_forecast(40).median):
        with pytest.warns(cm.ForecastWarning, match="far above the largest count"):
            call()
    rates = cm.INGARCH(y[-9:], exposure=np.ones(9), obs_lags=0, mean_lags=0, **LOG_NEGBIN).fit()
    with capture_warning_categories() as categories:
        rates.forecast(1, exposure=50)
    assert not categories


@pytest.mark.parametrize("build", [*UNIVARIATE, *MULTIVARIATE])
def test_leading_zeros_warn_without_step_term(build):
    means = np.repeat([0.0, 6], 70)
    with pytest.warns(cm.SpecificationWarning, match="only zeros before 2021-05-10"):
        fit_simulated(build, "1", means)
    assert "only zeros before" not in str(fit_simulated(build, MIDPOINT_STEP, means).summary())


@pytest.mark.parametrize(
    "fit", [partial(cm.auto_fit, family="poisson"), lambda *data: cmf.inar(*data).fit()]
)
def test_cumulative_counts_warn(fit):
    with pytest.warns(cm.SpecificationWarning, match="running total"):
        fit("y ~ 1", build_daily_table(default_rng(0).poisson(3, 30).cumsum()))


def test_auto_fit_rejects_cumulative_counts():
    with pytest.raises(cm.InputError, match="running total"):
        cm.auto_fit("y ~ 1", build_daily_table(default_rng(0).poisson(3, 30).cumsum()))


def test_poisson_fit_warns_on_excess_zeros():
    rng = default_rng(0)
    with pytest.warns(cm.SpecificationWarning, match="too many zeros"):
        cm.INGARCH((rng.random(80) < 0.2) * rng.poisson(7, 80), link="log", family="poisson").fit()


@pytest.mark.parametrize("closed", [0, 3, 6])
def test_log_link_converges_with_all_zero_weekday(closed):
    means = np.where(np.arange(7) == closed, 0, 15 + 2 * np.arange(7))
    for seed in range(8):
        frame = build_daily_table(draw_negbin(default_rng(seed), np.tile(means, 40), 12))
        results = cmf.ingarch("y ~ season(7)", frame, **LOG_NEGBIN).fit()
        assert results.converged
        assert_allclose(results.forecast(7), means, rtol=0.3, atol=0.01)


def test_nonstationarity_warning_reports_stability_at_small_counts():
    options = {"link": "log", "obs_effects": "scalar", "mean_effects": "none"}
    rng = default_rng(0)
    y = np.zeros((1500, 3))
    for t in range(1, 1500):
        y[t] = rng.poisson(np.exp(-2.5 + 1.3 * np.log1p(y[t - 1])))
    with pytest.warns(cm.NonStationaryWarning, match="stable at these small counts"):
        cm.TensorINGARCH(y, **options).fit()


def test_summary_scales_factors_by_largest_entry():
    options = {"link": "log", "mean_effects": "none", "family": "poisson", "copula": "independent"}
    truth = [1, 1, 1, 1, 2, 1, 20, 0.025, 0.005, 0.002, 0.02]
    y = cm.TensorINGARCH.simulate_from(truth, 400, series=(2, 2), rng=0, **options).to_numpy()
    ill_scaled, permuted = (
        cm.TensorINGARCH(values, **options).fit(cov_type="robust")
        for values in (y.reshape(-1, 2, 2), y.reshape(-1, 2, 2)[:, ::-1])
    )
    assert ill_scaled.params.abs().max() > 5
    standard_errors = [float(k) for k in re.findall(r"\((\d\.\d+)\)", str(ill_scaled.summary()))]
    assert_allclose(sorted(standard_errors), np.sort(permuted.bse), atol=0.006)
    plotted_values = [float(text.get_text()) for text in ill_scaled.plot_effects().axes[0].texts]
    assert_allclose(
        plotted_values[::-1],
        next(iter(permuted.obs_effects.values())).to_numpy().ravel(),
        atol=0.006,
    )


def test_small_persistent_effects_identify_multivariate_mean_lag():
    flights = cm.datasets.load_flights()
    late = flights.groupby(["date", "airport"], observed=True)["late"].sum().unstack()[:-1]
    with capture_warning_categories() as categories:
        results = cm.TensorINGARCH(late, family="negbin", copula="independent").fit()
    assert results.params["mean.L1"] > 0.8
    assert results.llf - results.llnull > 100
    assert cm.IdentificationWarning not in categories


@pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")
def test_auto_fit_continues_arithmetic_sequence():
    results = cm.auto_fit("y ~ 1", build_daily_table(np.arange(40)))
    assert results.forecast(1).iloc[0] == pytest.approx(40, rel=0.15)
