"""Pooled results: tables, totals, updates, backtests, plots and storage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.core._specification import get_fit
from countmodels.models.pooled import _distributions, _fit, _paths, _sample
from countmodels.models.pooled._grid import DISTRIBUTION_GRID
from sales import build_sales_table, fit, simulate_promotion_sales, split_sales, to_wide_array

FORMULA = "sold ~ promotion + shelf"
BY = ["shop", "item"]
SALES = simulate_promotion_sales().assign(
    shop=lambda x: np.array(list("abc"))[x["item"] % 3], item=lambda x: x["item"] // 3
)
PAST, FUTURE = split_sales(SALES, 7)


@pytest.fixture(scope="module")
def results():
    return fit(PAST, FORMULA, by=BY)


@pytest.fixture(scope="module")
def forecast(results):
    return results.get_forecast(7, FUTURE)


def test_tables_have_one_row_per_period_and_series(forecast):
    index = FUTURE.set_index(["day", *BY]).sort_index().index
    table = forecast.quantile([0.05, 0.5, 0.95])
    assert table.index.equals(index) and table.index.names == index.names
    assert list(table) == [0.05, 0.5, 0.95] and (table.dtypes == np.int64).all()
    assert_series_equal(forecast.quantile(0.5), table[0.5])
    assert_array_equal(forecast.summary_frame(0.1)[["lower", "median", "upper"]], table)


def test_summaries_match_paths(forecast):
    for view in (forecast, forecast.cumulative(), forecast.total("item"), forecast.total()):
        paths = view.paths.to_numpy()
        expected = np.quantile(paths, [0.025, 0.5, 0.9], axis=1, method="inverted_cdf").T
        assert_array_equal(view.quantile([0.025, 0.5, 0.9]), expected)
        assert_allclose(
            view.cdf([3, 20.5]), np.column_stack([(paths <= k).mean(axis=1) for k in (3, 20)])
        )
        assert_allclose(view.se_mean, paths.std(axis=1), rtol=0.01)
        z_scores = (view.predicted_mean - paths.mean(axis=1)) / (view.se_mean / np.sqrt(1000))
        assert z_scores.abs().max() < 4


def test_totals_and_cumulative_sums_are_coherent(forecast):
    paths = forecast.paths
    means = forecast.predicted_mean
    assert_frame_equal(forecast.total("item").paths, paths.groupby(["day", "shop"]).sum())
    assert_array_equal(forecast.total().paths, paths.groupby("day").sum())
    assert_array_equal(forecast.total("shop").total().paths, forecast.total().paths)
    assert_frame_equal(forecast.cumulative().paths, paths.groupby(BY).cumsum())
    assert_allclose(forecast.total("shop").predicted_mean, means.groupby(["day", "item"]).sum())
    assert_frame_equal(
        forecast.total("item").cumulative().paths, forecast.cumulative().total("item").paths
    )
    regions = forecast.total("item", by=pd.Series({"a": "N", "b": "S", "c": "N"}, name="region"))
    assert_array_equal(
        regions.paths.xs("S", level="region"), paths.xs("b", level="shop").groupby("day").sum()
    )


def test_cdf_aligns_per_series_thresholds(forecast):
    demand = forecast.cumulative()
    stock = demand.quantile(0.8)
    assert demand.cdf(stock[::-1]).between(0.8, 0.95).all()
    final_stock = stock.xs(FUTURE["day"].max())
    assert_allclose(demand.cdf(final_stock[::-1])[-12:], demand.cdf(stock)[-12:])
    assert_series_equal(demand.cdf(final_stock.swaplevel()), demand.cdf(final_stock))
    with pytest.raises(cm.InputError, match="a number for each series"):
        demand.cdf(final_stock[1:])


def test_shared_shocks_increase_total_variance():
    rng = np.random.default_rng(0)
    for shock in (0, 0.2):
        counts = rng.poisson(20 * np.exp(rng.normal(0, shock, (300, 1))), (300, 100))
        total = fit(build_sales_table(counts)).get_forecast(1).total()
        assert total.se_mean.item() == pytest.approx(counts.sum(axis=1).std(), rel=0.25)


def compute_forecast_summaries(results):
    forecast = results.get_forecast(7, FUTURE)
    views = (
        forecast,
        forecast.cumulative(),
        forecast.total("item"),
        forecast.total("shop"),
        forecast.total(),
    )
    return [view.summary_frame().assign(cdf=view.cdf(view.median)) for view in views]


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("series_in_task", [1, 5])
def test_forecast_is_independent_of_task_size_and_threads(
    results, monkeypatch, series_in_task, n_jobs
):
    expected = compute_forecast_summaries(results)
    monkeypatch.setattr(_paths, "_MAX_CACHED_DRAWS", 0)
    monkeypatch.setattr(_paths, "_DRAWS_PER_TASK", 7000 * series_in_task)
    for actual_table, expected_table in zip(
        compute_forecast_summaries(fit(PAST, FORMULA, by=BY, n_jobs=n_jobs)), expected, strict=True
    ):
        assert_frame_equal(actual_table, expected_table, rtol=1e-10)


def test_fit_outside_prior_sample_is_independent_of_chunking(monkeypatch, capsys):
    monkeypatch.setattr(_fit, "_MAX_PRIOR_SERIES", 4)
    duplicated = pd.concat([PAST, PAST.assign(shop=PAST["shop"] + "2")])
    expected = fit(duplicated, FORMULA, by=BY).statistics
    assert_frame_equal(expected.loc["a"], expected.loc["a2"], rtol=1e-9)
    monkeypatch.setattr(_sample, "_MAX_CHUNK_SERIES", 3)
    assert_frame_equal(
        fit(duplicated, FORMULA, by=BY, n_jobs=2, progress=True).statistics, expected, rtol=1e-9
    )
    assert "0/7" in capsys.readouterr().err


def test_forecast_respects_horizon_seed_and_repetitions(results, forecast):
    assert_frame_equal(results.get_forecast("2021-03-10", FUTURE).paths, forecast.paths[:36])
    assert not results.get_forecast(7, FUTURE, rng=1).paths.equals(forecast.paths)
    assert results.get_forecast(1, FUTURE, repetitions=33).paths.shape == (12, 33)
    with pytest.warns(cm.SimulationWarning, match="1,000 paths are too few"):
        forecast.quantile(0.9999)


def test_loglike_matches_mixture_of_distributions(results):
    assert isinstance(results.model, GenericLikelihoodModel)
    assert results.model.loglike(results.params) == pytest.approx(results.llf)
    assert results.model.loglike(results.params + np.eye(len(results.params))[1]) < results.llf - 50
    pooled_fit = get_fit(results)
    counts = pooled_fit.table.counts[0, 1:]
    means = pooled_fit.means[0, 1:].astype(float)

    def compute_pmf(multiple, halves):
        index = pooled_fit.states.dispersion[0] * multiple
        if index < 1:
            katz_params = means, np.full(len(means), index)
            return _distributions._compute_katz_cdf(
                counts, *katz_params
            ) - _distributions._compute_katz_cdf(counts - 1, *katz_params)
        overdispersion = (index - 1) * (means / pooled_fit.states.reference_mean[0]) ** (halves / 2)
        return stats.nbinom.pmf(counts, means / overdispersion, 1 / (1 + overdispersion))

    component_loglikes = [
        np.log((1 - w) * compute_pmf(a, k) + w * compute_pmf(b, k) + 1e-300).sum()
        for a, b, w, k in DISTRIBUTION_GRID.table.T
    ]
    expected = special.logsumexp(
        component_loglikes,
        b=_distributions.compute_distribution_prior(pooled_fit.prior.distribution_weights),
    )
    assert results.model.loglikeobs(results.params)[0] == pytest.approx(expected)


def test_summary_and_tables_match_data(results):
    text = str(results.summary())
    assert f"{results.rate_ratios().loc['promotion[T.True]', 'ratio']:.4f}" in text
    assert "shop,item" in text and "week" in text
    assert_allclose(results.seasonal_factors().mean(), np.r_[[1] * 5, 1.5, 1.5] * 7 / 8, atol=0.1)
    sold = PAST.set_index(["day", *BY])["sold"].sort_index()
    assert_allclose((results.fittedvalues + results.resid)[12:], sold[12:], atol=1e-9)
    assert_allclose(results.statistics["mean"], sold.groupby(BY).mean())
    assert results.nobs == len(PAST) - 12
    assert "<table" in results._repr_html_() + results.get_forecast(1, FUTURE)._repr_html_()


class TestAppend:
    def test_append_keeps_params_and_updates_states(self, results):
        before = results.forecast(7, FUTURE)
        updated = results.append(FUTURE.assign(sold=FUTURE["sold"] * 0))
        assert_series_equal(updated.params, results.params)
        assert_frame_equal(updated.coefficients, results.coefficients)
        assert updated.forecast(1, {"promotion": [False], "shelf": ["low"]}).max() < 0.3
        assert_series_equal(results.forecast(7, FUTURE), before)

    def test_appended_means_approximate_earlier_forecasts(self, results):
        means = results.append(FUTURE).fittedvalues
        assert_series_equal(means[: len(PAST)], results.fittedvalues)
        # Fitted means weight the smoothers by the base prior, and forecasts by the pooled prior.
        deviations = means[len(PAST) :][:12] - results.forecast(1, FUTURE)
        assert (deviations.abs() < results.get_forecast(1, FUTURE).se_mean / 4).all()

    def test_incremental_append_matches_batch_append(self, results):
        daily = results
        for _, rows in FUTURE.groupby("day"):
            daily = daily.append(rows)
        assert_frame_equal(daily.statistics, results.append(FUTURE).statistics, rtol=1e-8)

    def test_append_with_refit_matches_full_fit(self, results):
        expected = fit(SALES, FORMULA, by=BY)
        assert_frame_equal(results.append(FUTURE, refit=True).statistics, expected.statistics)

    def test_append_adds_new_series_and_activates_all_zero_series(self):
        counts = np.random.default_rng(0).poisson(20, (60, 4))
        counts[:55, 1] = 0
        past, future = split_sales(build_sales_table(counts), 5)
        updated = fit(past[past["item"] != 0]).append(future)
        assert_allclose(updated.forecast(1), counts[-5:].mean(axis=0), atol=2 * np.sqrt(20 / 5))
        assert updated.statistics["nobs"].tolist() == [5, 5, 60, 60]

    def test_append_skips_series_with_invalid_row(self, results):
        for column, value in (("sold", -1), ("shelf", "floor")):
            invalid_rows = FUTURE.assign(**{column: [value, *FUTURE[column][1:]]})
            with pytest.warns(cm.WorkflowWarning, match="1 of 12 series had errors"):
                updated = results.append(invalid_rows)
            assert updated.failures["stage"].to_dict() == {("a", 0): "append"}
            assert updated.statistics["nobs"].tolist() == [63] + [70] * 11

    @pytest.mark.parametrize("stray", ["2031-03-08", "2021-03-08 12:00"])
    def test_off_calendar_date_does_not_affect_other_series(self, results, stray):
        invalid_rows = FUTURE.assign(day=[pd.Timestamp(stray), *FUTURE["day"][1:]])
        with pytest.warns(cm.WorkflowWarning, match="not on the calendar"):
            updated = results.append(invalid_rows)
        assert_frame_equal(updated.statistics[1:], results.append(FUTURE).statistics[1:])

    def test_append_fills_absent_rows_and_series(self):
        past, future = split_sales(
            build_sales_table(np.random.default_rng(0).poisson(0.7, (60, 8)), size=np.arange(1, 9)),
            4,
        )
        future = future.assign(sold=future["sold"] * (future["item"] != 2))
        results = fit(past, fill_value=0, exposure="size")
        assert_frame_equal(
            results.append(future[future["sold"] > 0]).statistics, results.append(future).statistics
        )

    def test_append_rejects_past_dates_and_unknown_labels(self, results):
        with pytest.raises(cm.InputError, match="data ends at 2021-03-07"):
            results.append(SALES)
        with pytest.raises(cm.InputError, match="None of the new rows' series"):
            results.append(FUTURE.assign(item=FUTURE["item"].astype(str)))


class TestBacktest:
    @pytest.fixture(scope="class")
    @staticmethod
    def model():
        return cmf.pooled_level(FORMULA, SALES, time="day", by=BY)

    def test_backtest_scores_match_training_fit_forecast(self, model, forecast):
        table = cm.backtest(model, -7, 7, stride=7, repetitions=20_000).forecasts.droplevel(0)
        paths = forecast.paths.to_numpy()
        observed = table["observed"].to_numpy()[:, None]
        assert_array_equal(table["observed"], FUTURE.set_index(["day", *BY])["sold"].sort_index())
        assert_allclose(table["mean"], forecast.predicted_mean, rtol=0.02)
        assert_allclose(np.exp(-table["log"]), (paths == observed).mean(axis=1), atol=0.035)
        squared_errors = [
            ((paths <= k).mean(axis=1) - (observed[:, 0] <= k)) ** 2 for k in range(80)
        ]
        assert_allclose(table["ranked_probability"], np.sum(squared_errors, axis=0), rtol=0.1)

    @pytest.mark.parametrize("refit_every", [1, None])
    def test_backtest_has_no_lookahead(self, model, refit_every):
        perturbed_sales = SALES.assign(sold=SALES["sold"] + 50 * (SALES["day"] > "2021-03-12"))
        models = model, cmf.pooled_level(FORMULA, perturbed_sales, time="day", by=BY)
        original, perturbed = (
            cm.backtest(candidate, -4, 2, refit_every).forecasts["mean"] for candidate in models
        )
        is_early = original.index.get_level_values("day") <= "2021-03-13"
        assert_series_equal(original[is_early], perturbed[is_early])
        assert (perturbed.loc[1].loc["2021-03-14"] != original.loc[1].loc["2021-03-14"]).all()

    def test_backtest_rejects_fit_options(self, model):
        with pytest.raises(cm.InputError, match="fit_options must be None"):
            cm.backtest(model, -4, fit_options={"n_jobs": 2})

    def test_backtest_supports_summary_plot_and_save(self, tmp_path):
        ragged = SALES[(SALES["item"] > 0) | (SALES["day"] > "2021-03-12")]
        test = cm.backtest(
            cmf.pooled_level(FORMULA, ragged, time="day", by=BY), -4, 2, 2, window=30
        )
        assert test.summary("series")["n"].sort_index().tolist() == [1, 7, 7, 7] * 3
        assert len(test.fits) == 2
        (_, observed, *_) = sorted(
            test.plot(series=("b", 2)).axes[0].lines, key=lambda k: k.get_label()
        )
        assert len(observed.get_ydata()) == 4
        test.save(tmp_path / "test")
        assert_frame_equal(cm.load(tmp_path / "test").summary(), test.summary())


def test_backtest_stride_subsamples_origins():
    model = cm.INGARCH(
        cm.INGARCH.simulate_from([2, 0.5], 80, mean_lags=0, rng=0).to_numpy(), mean_lags=0
    )
    all_origins, strided = (cm.backtest(model, 60, 2, stride=k).forecasts for k in (1, 5))
    assert strided.index.tolist() == [(h, t + h - 1) for h in (1, 2) for t in (60, 65, 70, 75)]
    assert_frame_equal(strided, all_origins.loc[strided.index], rtol=1e-5)
    assert len(cm.backtest(model, 60, 2, 2, stride=5).fits) == 2


def test_plots_show_selected_series(results, forecast):
    ax = forecast.plot(series=("b", 2), history=10).axes[0]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["Mean"], forecast.predicted_mean.xs(("b", 2), level=BY))
    assert_allclose(lines["Observed"], PAST.query("shop == 'b' and item == 2")["sold"][-10:])
    total = {k.get_label(): k.get_ydata() for k in forecast.total().plot(history=3).axes[0].lines}
    assert_allclose(total["Observed"], PAST.groupby("day")["sold"].sum()[-3:])
    assert len(forecast.cumulative().plot().axes) == 9
    assert results.plot_diagnostics([("c", 1)]).axes[0].get_title() == "c,1"
    assert results.test_gof().plot().axes[0].get_xlabel() == "P-value"
    with pytest.raises(cm.InputError, match="There is no series 'z'"):
        forecast.plot(series="z")


def doubled(x):
    return 2 * x


def test_loaded_and_unpickled_results_match_original(tmp_path):
    results = fit(PAST, "sold ~ doubled(center(price)) + shelf", by=BY, eval_env=1)
    results.save(tmp_path / "fit")
    expected = results.append(FUTURE[:36]).get_forecast(2, FUTURE)
    with pytest.raises(cm.InputError, match="trusted=True"):
        cm.PooledLevelResults.load(tmp_path / "fit")
    for loaded in (cm.load(tmp_path / "fit", trusted=True), pickle.loads(pickle.dumps(results))):
        assert str(loaded.summary()) == str(results.summary())
        assert_frame_equal(loaded.append(FUTURE[:36]).get_forecast(2, FUTURE).paths, expected.paths)
    total = expected.total("item").cumulative()
    assert_frame_equal(pickle.loads(pickle.dumps(total)).paths, total.paths)
    with pytest.warns(cm.StorageWarning, match="'doubled' gives other values"):
        cm.load(tmp_path / "fit", {"doubled": lambda x: 3 * x})


def test_save_rejects_remove_data_without_writing(results, tmp_path):
    with pytest.raises(NotImplementedError, match="remove_data"):
        results.save(tmp_path / "fit", remove_data=True)
    assert not list(tmp_path.iterdir())


def test_load_rejects_results_of_other_class(results, tmp_path):
    results.save(tmp_path / "pooled")
    cm.INGARCH([3, 5, 4, 7, 2, 4, 6, 3], obs_lags=0, mean_lags=0).fit().save(tmp_path / "single")
    with pytest.raises(cm.InputError, match="contains a PooledLevel"):
        cm.CountResults.load(tmp_path / "pooled")
    with pytest.raises(cm.InputError, match="does not contain PooledLevel"):
        cm.PooledLevelResults.load(tmp_path / "single")


def test_results_do_not_alias_input_frames():
    past = PAST.copy()
    future = FUTURE.copy()
    results = fit(past, "sold ~ price", by=BY)
    expected = results.forecast(7, FUTURE)
    forecast = results.get_forecast(7, future)
    past.loc[:, "sold"] = 0
    past.loc[:, "price"] = 9.0
    future.loc[:, "price"] = 9.0
    means = forecast.predicted_mean
    means.iloc[0] = -1
    assert_series_equal(forecast.predicted_mean, expected)
    assert_array_equal(to_wide_array(results.forecast(7, FUTURE)), to_wide_array(expected))
