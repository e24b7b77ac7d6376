"""Benchmark tasks. Each yields rows of (description, measured value, target)."""

import time
import timeit
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import countmodels as cm
import countmodels.formula.api as cmf
import demand
import peers
import real_series
import statsforecast_peer
import workflows
from countmodels.core._specification import get_specification
from network_studies import simulate_lattice
from outbreak_studies import MODELS as DETECTORS
from outbreak_studies import run_farrington
from panel_regression import panel_poisson_counties, panel_poisson_scale
from paper_studies import THEFT_MODELS, THEFT_OPTIONS, load_theft, run_theft_backtest
from rows import compare_with_peer, format_glm_units
from spatial_panels import SPATIAL_PANELS
from state_space import state_space
from study import NotRunError, build_paper_model, get_reference_path, read_reference
from tensor_studies import simulate_sparse_spillovers
from timing import (
    fit_baseline_glm,
    measure_glm_units,
    measure_peak_megabytes,
    measure_seconds,
    measure_time_ratio,
)

LOG_THEFT_OPTIONS = THEFT_OPTIONS | {"link": "log"}


def simulate_series(length):
    return cm.INGARCH.simulate_from([2, 0.4, 0.3], length, rng=0).to_numpy()


def build_fit_workload(model_class, data, estimator=None, **options):
    return lambda: build_paper_model(model_class, data, **options).fit(estimator=estimator).bse


def ingarch():
    short, medium, long = (
        build_fit_workload(cm.INGARCH, simulate_series(n)) for n in (10**3, 10**5, 10**6)
    )
    yield (
        "Poisson INGARCH(1,1), T = 1,000: construct, fit, errors",
        format_glm_units(measure_glm_units(short)),
        "0.2 G",
    )
    yield "The same at T = 1,000,000", format_glm_units(measure_glm_units(long)), "400 G"
    yield "… memory above the data", f"{measure_peak_megabytes(long):.0f} MB", "200 MB"
    yield "… over T = 100,000", f"{measure_time_ratio(long, medium):.1f} times", "12"


def likelihood_pass():
    counts = simulate_series(10**5).astype(float)
    params = np.array([2, 0.4, 0.3])
    likelihood = get_specification(cm.INGARCH(counts)).process.build_likelihood()
    vector, scalar = (
        partial(k.loglike, params)
        for k in (likelihood.build_solver_objective(), likelihood.objective())
    )
    yield (
        "One Poisson likelihood pass, per observation",
        f"{measure_seconds(vector, 1) * 1e4:.1f} ns",
        "",
    )
    yield "… over the scalar kernel", f"{measure_time_ratio(vector, scalar):.2f} times", "0.35"
    yield "… a bare C loop", f"{peers.time_c_loop(counts) * 1e4:.1f} ns", ""


def ecoli():
    counts = read_reference("reference/inputs/ecoli.csv")["y"].to_numpy()
    workload = build_fit_workload(cm.INGARCH, counts, mean_lags=0, family="negbin", hold_back=1)
    yield "Negative binomial INARCH(1) on ecoli", format_glm_units(measure_glm_units(workload)), ""
    yield compare_with_peer(
        "hhh4", partial(peers.time_hhh4, counts), measure_seconds(workload, 1), "15"
    )


def automatic_fit():
    days = pd.date_range("2021-01-01", periods=1096)
    rng = np.random.default_rng(0)
    base_counts = cm.INGARCH.simulate_from([6, 0.3, 0.4], len(days), rng=rng).to_numpy()
    seasons = np.exp(0.3 * np.sin(2 * np.pi * days.day_of_year / 365.25) - 0.4 * (days.weekday > 4))
    data = pd.DataFrame({"y": rng.poisson(base_counts * seasons)}, days)
    workload = measure_glm_units(lambda: cm.auto_fit("y ~ step('2023-01-01')", data).bse)
    yield "auto_fit, 3 years of days, with a step and its SE", format_glm_units(workload), ""


def reading():
    days = pd.date_range("2020-01-01", periods=1167)
    frame = pd.DataFrame({"y": simulate_series(1000), "x": np.linspace(0, 1, 1000)})
    labels = {
        "Reading a frame of 1,000 days into a model": days[:1000].to_numpy(),
        "… a six-day week, as text with the day first": days[days.weekday < 6][:1000].strftime(
            "%d/%m/%Y"
        ),
    }
    for name, dates in labels.items():
        yield (
            name,
            format_glm_units(
                measure_glm_units(partial(cmf.ingarch, "y ~ x", frame.assign(t=dates), time="t"))
            ),
            "",
        )


def run_goodness_of_fit_test():
    results = cm.INGARCH(simulate_series(1000)).fit()
    workload = partial(results.test_gof, 999, rng=0, progress=False)
    yield (
        "test_gof of a Poisson INGARCH(1,1), 999 refits, T = 1,000",
        format_glm_units(measure_glm_units(workload)),
        "300 G",
    )


def rectangles():
    results = build_paper_model(
        cmf.tensor_ingarch,
        "count ~ 1",
        load_theft("2022-12"),
        copula="tensor_equicorrelation",
        **LOG_THEFT_OPTIONS,
    ).fit()
    means = results.fittedvalues.to_numpy()
    corr = results.copula_corr.to_numpy()
    count_bounds = results.model.endog.reshape(means.shape) - np.array([1, 0])[:, None, None]
    cdf_values = stats.poisson.cdf(count_bounds, means)
    sf_values = stats.poisson.sf(count_bounds, means)
    lower, upper = np.where(cdf_values < 0.5, special.ndtri(cdf_values), -special.ndtri(sf_values))
    library_seconds = measure_seconds(
        partial(cm.copula.rectangle_logprob, lower, upper, corr), 1
    ) / len(means)
    yield (
        "One rectangle of the theft fit, 25 series",
        format_glm_units(library_seconds / measure_seconds(fit_baseline_glm, 0.5)),
        "",
    )
    for name, peer, target in (
        ("SciPy", peers.time_scipy_rectangle, "2,000"),
        ("pmvnorm", peers.time_pmvnorm, ""),
    ):
        yield compare_with_peer(
            name, partial(peer, lower[100], upper[100], corr), library_seconds, target
        )


def theft_fits():
    data = load_theft("2022-12")
    for copula, name, target in (
        ("tensor_equicorrelation", "Theft fit with exact tensor copula and errors", "200 G"),
        ("unstructured", "The same with 300 unstructured correlations", "600 G"),
    ):
        yield (
            name,
            format_glm_units(
                measure_glm_units(
                    build_fit_workload(cm.TensorINGARCH, data, copula=copula, **LOG_THEFT_OPTIONS)
                )
            ),
            target,
        )
    options = {"obs_lags": [1, 12], "family": "negbin", "copula": "tensor_equicorrelation"}
    cost = measure_glm_units(
        build_fit_workload(cm.TensorINGARCH, data, **options, **LOG_THEFT_OPTIONS)
    )
    yield (
        "Theft fit with lags 1 and 12, negbin margins and that tensor copula",
        format_glm_units(cost),
        "200 G",
    )


def family_fits():
    """Time each family on 1,000 counts simulated from it, under the log or logit link."""
    for family, shapes, trials, target in (
        ("negbin1", [1], None, "5"),
        ("genpoisson", [0.4], None, "5"),
        ("cmp", [0.4], None, "20"),
        ("binomial", [], 40, "5"),
        ("betabinomial", [0.05], 40, "5"),
    ):
        options = {"family": family} | ({"trials": trials} if trials else {"link": "log"})
        truth = [-0.1 if trials else 0.6, 0.4, 0.3, *shapes]
        y = cm.INGARCH.simulate_from(truth, 1000, rng=0, **options).to_numpy()
        negbin_fit = build_fit_workload(cm.INGARCH, y, family="negbin", link="log")
        cost = measure_time_ratio(build_fit_workload(cm.INGARCH, y, **options), negbin_fit, 2)
        yield f"INGARCH(1,1) with {family}, over negbin", f"{cost:.1f} times", target


def arma_regressions():
    """Compare with glarma and gcmr, using times from another machine if they are not installed."""
    get_reference_path("reference/families.json")
    for model_class, kind, peer in (
        (cm.GLARMA, "glarma", "glarma"),
        (cm.LatentARMA, "latent_gaussian", "gcmr"),
    ):
        for fit in real_series.fits(kind).values():
            data = real_series.arguments(fit)
            options = {
                k: fit[k]
                for k in ("family", "residuals", "ar_lags", "ma_lags", "order")
                if k in fit
            }
            try:
                peer_seconds = getattr(peers, peer)(**data, **options)
                source = peer
            except NotRunError:
                peer_seconds = fit["peer_cpu_seconds"]
                source = f"{peer}, as recorded"
            workload = build_fit_workload(model_class, data.pop("endog"), **data, **options)
            library_seconds = measure_seconds(workload, 2)
            lags = fit.get("order") or fit["residuals"]
            name = f"{model_class.__name__} on {fit['series']}, {fit['family']}, {lags}"
            yield (
                f"{source} ({peer_seconds:.3g} s) over {name} ({library_seconds * 1e3:.1f} ms)",
                f"{peer_seconds / library_seconds:.0f} times",
                "100",
            )


def long_latent():
    for order, truth in (((1, 0), [1.5, 0.6]), ((1, 1), [1.5, 0.6, 0.3])):
        y = cm.LatentARMA.simulate_from(truth, 10**5, order=order, rng=0).to_numpy()
        short, long = (
            build_fit_workload(cm.LatentARMA, y[:n], order=order) for n in (10**4, 10**5)
        )
        yield (
            f"LatentARMA{order}, T = 10,000, with errors",
            format_glm_units(measure_glm_units(short)),
            "",
        )
        yield "… T = 100,000 over that", f"{measure_time_ratio(long, short, 60):.1f} times", "12"
    yield "… memory at T = 100,000", f"{measure_peak_megabytes(long):.0f} MB", ""


def lasso_path():
    counts, truth = simulate_sparse_spillovers(50, 200, np.random.default_rng(0))
    model = partial(cm.TensorINGARCH, counts, link="log", penalty="lasso")
    start = time.process_time()
    results = model().fit()
    cpu_seconds = time.process_time() - start
    spillovers = results.penalty_path.spillovers.columns
    nonzero_mask = pd.Series(truth, results.params.index)[spillovers] != 0
    selected_mask = results.params[spillovers] != 0
    name = "Lasso path of 20 strengths, 50 x 50 tensor, T = 200, with its validation"
    yield (
        name,
        f"{format_glm_units(cpu_seconds / measure_seconds(fit_baseline_glm, 0.5))} "
        f"({cpu_seconds:.0f} s)",
        "60 s",
    )
    yield (
        "… memory above the data",
        f"{measure_peak_megabytes(lambda: model().fit()):.0f} MB",
        "1,000 MB",
    )
    true_positives = (selected_mask & nonzero_mask).sum()
    false_positives = (selected_mask & ~nonzero_mask).sum()
    selection_summary = (
        f"{true_positives} of {nonzero_mask.sum()}; {false_positives} of {(~nonzero_mask).sum():,}"
    )
    yield "… planted spillovers kept; others kept", selection_summary, ""


def large_tensor():
    rng = np.random.default_rng(0)
    mode1_effects, mode2_effects = np.eye(20).ravel() + rng.uniform(-0.03, 0.03, (2, 400))
    params = [*rng.uniform(0.4, 0.8, 400), *mode1_effects[1:], *(0.4 * mode2_effects), 0.3]
    counts = cm.TensorINGARCH.simulate_from(params, 2000, series=(20, 20), link="log", rng=0)
    workload, double_length_workload = (
        build_fit_workload(cm.TensorINGARCH, counts[:n], link="log") for n in (1000, 2000)
    )
    cost = measure_glm_units(workload)
    yield "20 x 20 tensor, T = 1,000, stage one with errors", format_glm_units(cost), "10,000 G"
    yield "… memory above the data", f"{measure_peak_megabytes(workload):.0f} MB", "1,000 MB"
    yield (
        "… T = 2,000 over that",
        f"{measure_time_ratio(double_length_workload, workload):.1f} times",
        "2",
    )


def inar():
    small, large = (cm.INAR.simulate_from([0.4 * m, 0.6], 200, rng=0) for m in (1000, 10_000))
    growth = measure_time_ratio(
        build_fit_workload(cm.INAR, large), build_fit_workload(cm.INAR, small)
    )
    yield "INAR(1) at counts near 10,000, over 1,000", f"{growth:.1f} times", "10"
    large_counts = cm.BivariateINAR.simulate_from([200, 200, 0.5, 0.5, 50], 200, series=2, rng=0)
    yield (
        "Bivariate INAR at counts near 400",
        format_glm_units(measure_glm_units(build_fit_workload(cm.BivariateINAR, large_counts))),
        "",
    )
    polio = read_reference("data/us_polio.csv")["count"].to_numpy()
    yield (
        "Poisson INAR(1) on polio",
        format_glm_units(measure_glm_units(build_fit_workload(cm.INAR, polio))),
        "0.7 G",
    )
    pair = read_reference("data/nsw_bellingen_postcodes.csv").iloc[:, 1:].to_numpy()
    workload = build_fit_workload(
        cm.BivariateINAR, pair, thinning="random_negbin", innovation="negbin"
    )
    yield (
        "Random-coefficient bivariate INAR on Bellingen",
        format_glm_units(measure_glm_units(workload)),
        "10 G",
    )


def matrix_inar():
    params = np.repeat([1, 0.02, 0.03, 0.25], [96, 132, 56, 96])
    counts = cm.MatrixINAR.simulate_from(params, 10**5, series=(12, 8), rng=0)
    short, long = (build_fit_workload(cm.MatrixINAR, counts[:n], "iclse") for n in (1000, 10**5))
    yield (
        "Additive matrix INAR by ICLSE, 12 x 8, T = 1,000, with errors",
        format_glm_units(measure_glm_units(short)),
        "50 G",
    )
    memory_ratio = 1e6 * measure_peak_megabytes(long) / counts.to_numpy().nbytes
    yield "… memory at T = 100,000, over the data's", f"{memory_ratio:.1f} times", "5"


def copula_test():
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 500)
    for copula, name in (
        ("gaussian", "Copula test_gof, n = 500, 200 refits: Gaussian"),
        ("gumbel", "… Gumbel"),
    ):
        results = cm.CopulaCHARN(data, copula=copula, margins="none").fit()
        workload = partial(results.test_gof, 200, rng=0, progress=False)
        yield name, format_glm_units(measure_glm_units(workload)), "500 G"
    yield compare_with_peer(
        "rcopula, Gumbel", partial(peers.time_rcopula_gof, data, 200), measure_seconds(workload, 1)
    )


def theft_backtests():
    def run_workload():
        for link in ("identity", "log"):
            for options in THEFT_MODELS.values():
                run_theft_backtest(link, options)

    yield (
        "Theft backtests of 14 models, 15 monthly refits each",
        format_glm_units(measure_glm_units(run_workload)),
        "20,000 G",
    )


def simulate_sparse_sales(series_count):
    """Simulate weekly series with 70% zeros; one is all zeros and one has a negative count."""
    options = {"obs_lags": [1, 2, 52], "repetitions": series_count, "rng": 0}
    sold = (
        cm.INGARCH.simulate_from([0.15, 0.15, 0.1, 0.15, 0.2], 260, **options).to_numpy().T.copy()
    )
    sold[3], sold[5, 100] = 0, -1
    weeks = pd.date_range("2019-01-07", periods=260, freq="7D")
    rows = pd.MultiIndex.from_product([range(series_count), weeks], names=["item", "week"])
    return pd.DataFrame({"sold": sold.ravel()}, rows).reset_index()


def many_series():
    def run_workload(data):
        options = {"obs_lags": [1, 2, 52], "n_jobs": 2, "progress": False}
        fits = cm.fit_many(cm.INGARCH, "sold ~ 1", data, "item", "week", **options)
        fits.forecast(8)
        assert fits.failures.index.tolist() == [3, 5]

    small, large = (
        partial(run_workload, simulate_sparse_sales(series_count))
        for series_count in (1000, 10_000)
    )
    cost = measure_glm_units(large)
    yield (
        "fit_many and forecast, 10,000 sparse series, two threads",
        format_glm_units(cost),
        "20,000 G",
    )
    yield "… time over 1,000 series", f"{measure_time_ratio(large, small, 70):.1f} times", "10"
    yield (
        "… memory over 1,000 series",
        f"{measure_peak_megabytes(large) / measure_peak_megabytes(small):.1f} times",
        "10",
    )


def network_fits():
    for name in ("influenza", "chicago", "norovirus"):
        panel = SPATIAL_PANELS[name]()
        training = panel.head()

        def workload(panel=panel, training=training):
            return panel.model(training).fit()

        yield (
            f"EndemicEpidemic on {name}: read, construct, fit",
            format_glm_units(measure_glm_units(workload)),
            "",
        )
        yield (
            "… with errors",
            format_glm_units(measure_glm_units(lambda workload=workload: workload().bse)),
            "",
        )
        yield compare_with_peer(
            "the best hhh4",
            partial(peers.time_best_hhh4, name, panel),
            measure_seconds(workload, 2),
            "50",
        )


def large_network():
    data, build, _ = simulate_lattice(50, 60, 520, np.random.default_rng(0), decay="first_order")
    for name, options in {"": {}, " and a copula": {"copula": "equicorrelation"}}.items():
        start = time.process_time()
        str(build(data, **options).fit().summary())
        cpu_seconds = time.process_time() - start
        yield (
            f"3,000 units x 520 weeks, with summary{name}",
            f"{cpu_seconds:.1f} s",
            "" if name else "30 s",
        )
    yield (
        "… memory above the data, without the copula",
        f"{measure_peak_megabytes(lambda: build(data).fit().bse):.0f} MB",
        "1 GB",
    )


def outbreaks():
    data = read_reference("data/nrw_weekly_infections.csv")
    for name, options in DETECTORS.items():
        model = partial(
            cmf.ingarch, "ehec ~ fourier(52.18, 1)", data, time="time", family="negbin", **options
        )

        def run_workload(model=model):
            return cm.detect_outbreaks(model(), "2007-W01")

        yield (
            f"detect_outbreaks on 333 weeks of EHEC, {name}",
            format_glm_units(measure_glm_units(run_workload)),
            "",
        )
        yield compare_with_peer(
            "farringtonFlexible",
            lambda: run_farrington([data["ehec"]], 313)[1],
            measure_seconds(run_workload, 1),
            "20",
        )


def forecast_pooled_quantiles(formula, past, future, steps, paths=None):
    results = cm.auto_fit(formula, past, time="time", by="item")
    return results.get_forecast(steps, future, repetitions=paths).quantile(
        demand.QUANTILE_PROBABILITIES
    )


def pooled_panels():
    """Measure the CPU time to fit a long table and forecast seven quantiles."""
    totals = np.zeros(2)
    for name, build in demand.REFERENCE.items():
        if (case := build()).covariates:
            continue
        formula, past, _ = case.tables()
        workload = partial(forecast_pooled_quantiles, formula, past, None, case.horizon)
        library_seconds = np.median(
            timeit.repeat(workload, timer=time.process_time, number=1, repeat=5)
        )
        try:
            peer_seconds = statsforecast_peer.run_statsforecast("AutoETS", case)[1]
        except NotRunError:
            yield (
                f"auto_fit(by=) and quantiles, {name}",
                format_glm_units(library_seconds / measure_seconds(fit_baseline_glm, 0.5)),
                "",
            )
            continue
        totals += peer_seconds, library_seconds
        yield (
            f"AutoETS ({peer_seconds:.1f} s) over auto_fit(by=), {name}",
            f"{peer_seconds / library_seconds:.0f} times",
            "30",
        )
    if totals.all():
        yield "… all five panels", f"{totals[0] / totals[1]:.0f} times", "30"


def simulate_retail_sales(series_count, days=1900, steps=28):
    """Simulate daily sales with weekly and yearly seasonality, and `steps` days of future
    promotions.
    """
    rng = np.random.default_rng(0)
    t = np.arange(days)
    sold = np.empty((series_count, days), np.int64)
    promoted = np.empty((series_count, days), bool)
    seasons = 0.3 * np.sin(2 * np.pi * t / 7) + 0.2 * np.sin(2 * np.pi * t / 365.25)
    for rows in (slice(start, start + 100) for start in range(0, series_count, 100)):
        promoted[rows] = rng.random((100, days)) < 0.1
        means = np.exp(rng.normal(0, 1.5, (100, 1)) + seasons + 0.5 * promoted[rows])
        sold[rows] = rng.poisson(means * rng.gamma(3, 1 / 3, means.shape))
    dates = pd.date_range("2015-01-01", periods=days + steps).to_numpy()

    def build_long_table(dates, **columns):
        labels = {
            "time": np.tile(dates, series_count),
            "item": np.arange(series_count).repeat(len(dates)),
        }
        return pd.DataFrame(labels | {k: v.ravel() for k, v in columns.items()}, copy=False)

    future_covariates = build_long_table(
        dates[days:], promoted=rng.random((series_count, steps)) < 0.1
    )
    return build_long_table(dates[:days], sold=sold, promoted=promoted), future_covariates


def pooled_scale():
    cpu_seconds = {}
    for series_count in (3000, 30_000):
        # The larger panel's default number of paths.
        workload = partial(
            forecast_pooled_quantiles,
            "sold ~ promoted",
            *simulate_retail_sales(series_count),
            28,
            500,
        )
        cpu_seconds[series_count] = timeit.timeit(workload, timer=time.process_time, number=1)
    yield (
        "auto_fit(by=), 30,000 series x 1,900 days, and 28-day quantiles",
        f"{cpu_seconds[series_count]:.0f} s",
        "120 s",
    )
    yield "… over 3,000 series", f"{cpu_seconds[series_count] / cpu_seconds[3000]:.1f} times", "11"
    yield "… memory above the data", f"{measure_peak_megabytes(workload):,.0f} MB", "2 GB"


TASKS = [
    workflows.workflow_peers, workflows.workflows, workflows.threads,
    ingarch, likelihood_pass, ecoli, automatic_fit, reading, run_goodness_of_fit_test, rectangles,
    theft_fits, family_fits, arma_regressions, long_latent, lasso_path, large_tensor, inar,
    matrix_inar, copula_test, theft_backtests, many_series, network_fits, large_network, outbreaks,
    pooled_panels, pooled_scale, state_space, panel_poisson_counties, panel_poisson_scale,
]  # fmt: skip
