"""Spillover tables, against plain NumPy, statsmodels' VAR and simulations of shocked paths."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.tsa.api import VAR

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import ignore_package_warnings
from spillover_fits import (
    MEAN_COEFFICIENT,
    OBS_MATRIX,
    fit_matrix,
    fit_tensor,
    fit_vector,
    simulate_vector_counts,
)

INDEPENDENT_POISSON = {"family": "poisson", "copula": "independent"}
FEW_DRAWS = {"replications": 40}
METHODS = ["get_impulse_responses", "get_variance_decomposition", "get_connectedness"]


def to_array(frame):
    """Reshape a frame by step and series to (steps, series, series)."""
    return frame.to_numpy().reshape(-1, frame.shape[1], frame.shape[1])


def compute_reference_responses(obs, mean, steps):
    powers = [np.linalg.matrix_power(obs + mean, step) @ obs for step in range(steps)]
    return np.array([np.eye(len(obs)), *powers])


def compute_reference_cov(results, coefficient_count):
    residuals = results.resid.to_numpy()
    return np.cov(residuals.T, ddof=0) / (1 - coefficient_count / residuals.size)


def compute_reference_table(responses, cov):
    """Return the normalized generalized decomposition, in percent, one entry at a time."""
    table = np.zeros(cov.shape)
    for row, column in np.ndindex(cov.shape):
        explained = sum((matrix[row] @ cov[:, column]) ** 2 for matrix in responses)
        total = sum(matrix[row] @ cov @ matrix[row] for matrix in responses)
        table[row, column] = explained / cov[column, column] / total
    return 100 * table / table.sum(axis=1, keepdims=True)


@cache
def get_vector_reference():
    results = fit_vector()
    mean = results.mean_effects * np.eye(3)
    responses = compute_reference_responses(results.obs_effects.to_numpy(), mean, 6)
    coefficient_count = np.count_nonzero(results.params.filter(regex="^(Intercept|obs|mean)"))
    return responses, compute_reference_cov(results, coefficient_count)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("generalized", [False, True])
def test_impulse_responses_match_matrix_powers(cumulative, generalized):
    expected, cov = get_vector_reference()
    if generalized:
        expected = expected @ cov / np.sqrt(cov.diagonal())
    actual = fit_vector().get_impulse_responses(
        6, cumulative=cumulative, generalized=generalized, **FEW_DRAWS
    )
    assert_allclose(to_array(actual.estimates), expected.cumsum(0) if cumulative else expected)


@pytest.mark.parametrize("fit", [fit_vector, fit_tensor, fit_matrix])
def test_impulse_responses_equal_frame_without_intervals(fit):
    actual = fit().get_impulse_responses(4, **FEW_DRAWS).estimates
    pd.testing.assert_frame_equal(actual, fit().impulse_responses(4))


def test_uncorrected_decomposition_matches_formula():
    responses, cov = get_vector_reference()
    expected = [compute_reference_table(responses[:step], cov) for step in range(1, 6)]
    actual = fit_vector().get_variance_decomposition(5, bias_correction=False, **FEW_DRAWS)
    assert_allclose(to_array(actual.estimates), expected)
    assert actual.estimates.index.unique("step").tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("bias_correction", [False, True])
def test_connectedness_sums_last_step_of_decomposition(bias_correction):
    options = {"bias_correction": bias_correction, **FEW_DRAWS}
    table = fit_vector().get_variance_decomposition(5, **options).estimates.loc[5].to_numpy()
    spillovers = table - np.diag(table.diagonal())
    transmitted = spillovers.sum(axis=0)
    received = spillovers.sum(axis=1)
    expected = np.block(
        [
            [table, received[:, None]],
            [transmitted, spillovers.sum() / 3],
            [transmitted - received, np.nan],
        ]
    )
    actual = fit_vector().get_connectedness(5, **options)
    assert_allclose(actual.table, expected)
    assert_allclose(table.sum(axis=1), 100)
    assert_allclose(actual.directional["net"], transmitted - received)
    assert actual.total["lower"] < actual.total["estimate"] < actual.total["upper"]


def test_least_squares_matrix_inar_matches_statsmodels_var():
    counts = simulate_vector_counts(600).to_numpy()
    options = {"structure": "full", "innovation": "poisson", "copula": "independent"}
    with ignore_package_warnings():
        results = cm.MatrixINAR(counts, obs_lags=2, **options).fit(estimator="iclse")
    reference = VAR(counts).fit(2)
    irf = reference.irf(5)
    cumulative = results.get_impulse_responses(5, cumulative=True, **FEW_DRAWS)
    assert_allclose(to_array(cumulative.estimates), irf.cum_effects, atol=1e-6)
    # The generalized and Cholesky impulses coincide for the first series.
    generalized = results.get_impulse_responses(5, generalized=True, **FEW_DRAWS)
    assert_allclose(to_array(generalized.estimates)[..., 0], irf.orth_irfs[..., 0], atol=1e-6)
    decomposition = results.get_variance_decomposition(5, bias_correction=False, **FEW_DRAWS)
    expected = compute_reference_table(irf.irfs[:5], reference.sigma_u)
    assert_allclose(decomposition.estimates.loc[5], expected, atol=1e-5)
    # statsmodels' delta method, applied to this fit's heteroskedasticity-robust covariance.
    names = [f"obs.L{lag + 1}[{row},{column}]" for lag, column, row in np.ndindex(2, 3, 3)]
    cov = results.cov_params().loc[names, names].to_numpy()
    expected_errors = np.sqrt(np.diag(irf.G[1] @ cov @ irf.G[1].T)).reshape(3, 3).T
    plain = results.get_impulse_responses(2, replications=4000)
    assert_allclose(to_array(plain.upper - plain.lower)[2] / 3.92, expected_errors, rtol=0.08)


def test_first_response_interval_matches_wald_interval():
    with ignore_package_warnings():
        results = cm.TensorINGARCH(simulate_vector_counts(600), link="log").fit()
    responses = results.get_impulse_responses(1, alpha=0.1, replications=20_000)
    estimates = responses.estimates.loc[1].to_numpy().ravel()
    coefficients = results.params.filter(like="obs.")
    # Each row is scaled by the derivative of its expected feedback.
    expected = results.conf_int(0.1).loc[coefficients.index].T * (estimates / coefficients)
    actual = [frame.loc[1].to_numpy().ravel() for frame in (responses.lower, responses.upper)]
    assert_allclose(actual, expected, atol=0.004)


def test_generalized_impact_interval_reflects_covariance_uncertainty():
    counts = np.random.default_rng(0).poisson(400, (3000, 2))
    model = cm.TensorINGARCH(counts, link="identity", mean_lags=0, **INDEPENDENT_POISSON)
    frame = model.filter([400, 400, 0, 0, 0, 0]).get_impulse_responses(0, generalized=True)
    # For normal errors, the standard errors of a standard deviation and of a regression on one.
    expected = 20 / np.sqrt(3000 * (1 + np.eye(2)))
    assert_allclose((frame.upper - frame.lower) / 3.92, expected, rtol=0.2)


def simulate_shocked_paths(compute_mean, draw_feedback, start, impulse, steps):
    """Return the mean change in the feedback after `impulse`, with common random numbers."""
    path_count = 40_000
    rng = np.random.default_rng(0)
    predictor = np.tile(start, (path_count, 1))
    for _ in range(15):
        feedback = draw_feedback(predictor, rng.random(predictor.shape))
        previous_predictor = predictor
        predictor = compute_mean(feedback, predictor)
    predictors = [predictor, compute_mean(feedback + impulse, previous_predictor)]
    changes = []
    for _ in range(steps):
        uniforms = rng.random(predictor.shape)
        feedbacks = [draw_feedback(values, uniforms) for values in predictors]
        changes.append((feedbacks[1] - feedbacks[0]).mean(axis=0))
        predictors = list(map(compute_mean, feedbacks, predictors, strict=True))
    return np.array(changes)


def draw_poisson(means, uniforms):
    counts = np.zeros(means.shape)
    probabilities = np.exp(-means)
    remainders = uniforms - probabilities
    for count in range(1, 30):
        counts += remainders > 0
        probabilities = probabilities * means / count
        remainders -= probabilities
    return counts


def draw_binomial_logit(predictor, uniforms, trials=4):
    probability = special.expit(predictor)
    cdf = sum(uniforms > special.bdtr(count, trials, probability) for count in range(trials))
    return np.log((cdf + 0.5) / (trials - cdf + 0.5))


FEEDBACK_SAMPLERS = {
    "identity": draw_poisson,
    "log": lambda predictor, uniforms: np.log1p(draw_poisson(np.exp(predictor), uniforms)),
    "logit": draw_binomial_logit,
}


@pytest.mark.parametrize(("link", "intercept"), [("identity", 1), ("log", -0.3), ("logit", -0.3)])
def test_impulse_responses_match_shocked_paths_at_small_counts(link, intercept):
    params = [*[intercept] * 3, *OBS_MATRIX.ravel(), MEAN_COEFFICIENT]
    options = {"link": link, "obs_effects": "full", "mean_effects": "scalar"} | INDEPENDENT_POISSON
    if link == "logit":
        options |= {"family": "binomial", "trials": 4}
    counts = cm.TensorINGARCH.simulate_from(params, 3000, series=(3,), rng=0, **options)
    results = cm.TensorINGARCH(counts, **options).filter(params)
    impulse_size = 0.4
    expected = simulate_shocked_paths(
        lambda feedback, predictor: (
            intercept + feedback @ OBS_MATRIX.T + MEAN_COEFFICIENT * predictor
        ),
        FEEDBACK_SAMPLERS[link],
        np.ones(3),
        [impulse_size, 0, 0],
        3,
    )
    actual = to_array(results.get_impulse_responses(3, **FEW_DRAWS).estimates)[1:, :, 0]
    assert_allclose(actual, expected / impulse_size, atol=0.012)


def test_multiplicative_responses_equal_forecast_change():
    counts = simulate_vector_counts(600) * [1, 3, 10]
    with ignore_package_warnings():
        results = cm.TensorINGARCH(counts, link="multiplicative", **INDEPENDENT_POISSON).fit()
    forecasts = [
        results.append(counts.iloc[-1].to_numpy()[None] + [0, impulse, 0]).forecast(
            4, parameter_uncertainty=False
        )
        for impulse in (0, 1)
    ]
    actual = to_array(results.get_impulse_responses(4, **FEW_DRAWS).estimates)[1:, :, 1]
    assert_allclose(actual, forecasts[1] - forecasts[0], atol=1e-9)


def test_multiplicative_impulse_is_at_average_baseline():
    rng = np.random.default_rng(0)
    exposure = np.exp(np.linspace(-1.5, 1.5, 4000))[:, None] * [1, 1]
    counts = rng.poisson(1000 * exposure * rng.gamma(4, 1 / 4, exposure.shape))
    options = {"link": "multiplicative", "mean_lags": 0, "pseudocount": 1} | INDEPENDENT_POISSON
    results = cm.TensorINGARCH(counts, exposure=exposure, **options).filter(
        [np.log(1000)] * 2 + [0] * 4
    )
    actual = results.get_impulse_responses(0, generalized=True, **FEW_DRAWS).estimates
    assert_allclose(np.diag(actual), 500, rtol=0.05)


@pytest.mark.parametrize(("mode", "axis"), [("row", 0), ("column", 1)])
def test_impulse_responses_by_mode_are_those_of_totals(mode, axis):
    results = fit_tensor()
    cells = to_array(results.impulse_responses(3))
    level_indices = np.indices((2, 3))[axis].ravel()
    totals = (level_indices == np.unique(level_indices)[:, None]).astype(float)
    mean_counts = totals * (results.resid + results.fittedvalues).mean().to_numpy()
    plain = results.get_impulse_responses(3, mode=mode, **FEW_DRAWS).estimates
    assert plain.index.names == ["step", mode]
    assert_allclose(to_array(plain), totals @ cells @ (mean_counts.T / mean_counts.sum(axis=1)))
    impacts = to_array(results.get_impulse_responses(0, generalized=True, **FEW_DRAWS).estimates)[0]
    cov = impacts * impacts.diagonal()
    expected = totals @ cells @ cov @ totals.T / np.sqrt(np.diag(totals @ cov @ totals.T))
    actual = results.get_impulse_responses(3, mode=mode, generalized=True, **FEW_DRAWS)
    assert_allclose(to_array(actual.estimates), expected)


def test_log_responses_by_mode_average_the_cells():
    results = fit_tensor("log")
    cells = results.get_impulse_responses(1, **FEW_DRAWS).estimates.loc[1]
    weights = (results.resid + results.fittedvalues).mean()["south"]
    expected = np.average(cells.loc["south", "north"].sum(axis=1), weights=weights)
    actual = results.get_impulse_responses(1, mode="row", **FEW_DRAWS)
    assert actual.estimates.loc[(1, "south"), "north"] == pytest.approx(expected)
    assert actual.scale == "log(1 + count)"


def test_connectedness_by_mode_aggregates_cells():
    options = {"bias_correction": False, **FEW_DRAWS}
    cells = fit_tensor().get_connectedness(**options).estimates
    expected = cells.groupby("column").mean().T.groupby("column").sum().T
    actual = fit_tensor().get_connectedness(mode="column", **options).estimates
    pd.testing.assert_frame_equal(actual, expected)


def test_bias_correction_removes_connectedness_of_independent_series():
    counts = np.random.default_rng(0).poisson(8, (120, 30))
    options = {"obs_effects": "scalar", "mean_lags": 0, "link": "log"} | INDEPENDENT_POISSON
    results = cm.TensorINGARCH(counts, **options).fit()
    uncorrected = results.get_connectedness(3, bias_correction=False, **FEW_DRAWS)
    corrected = results.get_connectedness(3, replications=200)
    assert uncorrected.total["estimate"] > 17
    assert corrected.total["estimate"] < 5
    assert corrected.total["lower"] == 0
    assert corrected.estimates.min(axis=None) >= 0
    assert_allclose(corrected.estimates.sum(axis=1), 100)


def test_intervals_include_zero_for_absent_indirect_effects():
    counts = cm.TensorINGARCH.simulate_from(
        [*[4] * 12, 0.5], 300, series=(12,), rng=0, obs_effects="scalar", mean_lags=0
    )
    options = {"link": "identity", "mean_lags": 0} | INDEPENDENT_POISSON
    responses = cm.TensorINGARCH(counts, **options).fit().get_impulse_responses(4, cumulative=True)
    cross_limits = to_array(responses.lower)[-1][~np.eye(12, dtype=bool)]
    assert cross_limits.min() == 0
    assert (cross_limits > 0).mean() < 0.08


def test_intervals_do_not_depend_on_kronecker_normalization():
    """The first level has a weak own effect, which normalizes its factor in one order."""
    options = {"link": "log", "mean_lags": 0} | INDEPENDENT_POISSON
    params = [*[1.2] * 4, 1, 2, 12, 0.04, 0.01, 0.01, 0.03]
    counts = cm.TensorINGARCH.simulate_from(params, 300, series=(2, 2), rng=0, **options)
    counts = counts.to_numpy().reshape(-1, 2, 2)
    with ignore_package_warnings():
        actual, expected = (
            to_array(cm.TensorINGARCH(values, **options).fit().get_impulse_responses(2).upper)
            for values in (counts, counts[:, ::-1])
        )
    order = [2, 3, 0, 1]
    assert_allclose(actual, expected[:, order][:, :, order], atol=0.025)


def test_draws_are_not_explosive():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.linspace([1000, 2000], [2000, 4000], 60))
    options = {"link": "identity", "obs_effects": "diagonal", "mean_lags": 0} | INDEPENDENT_POISSON
    with ignore_package_warnings():
        results = cm.TensorINGARCH(counts, **options).fit()
    upper = to_array(results.get_impulse_responses(60).upper)
    assert results.persistence == pytest.approx(1, abs=0.005)
    assert upper[1].max() > 1.02
    assert upper[60].max() <= upper[1].max() * max(results.persistence, 1) ** 59 + 1e-9


def test_draws_are_seeded():
    first, second, reseeded = (
        fit_tensor().get_connectedness(**FEW_DRAWS, **options).upper
        for options in ({}, {}, {"rng": 1})
    )
    assert first.equals(second)
    assert not first.equals(reseeded)


def test_chunked_draws_give_same_intervals(monkeypatch):
    expected = fit_tensor().get_variance_decomposition(3, replications=200).summary_frame()
    monkeypatch.setattr("countmodels._utils._validation._MAX_CHUNK_ELEMENTS", 9000)
    actual = fit_tensor().get_variance_decomposition(3, replications=200).summary_frame()
    pd.testing.assert_frame_equal(actual, expected)


def test_missing_counts_use_pairwise_covariance():
    counts = simulate_vector_counts(600).astype(float)
    counts.iloc[:300, 0] = np.nan
    model = cm.TensorINGARCH(counts, link="identity", obs_effects="full", missing="skip")
    results = model.filter(fit_vector().params)
    impacts = results.get_impulse_responses(0, generalized=True, **FEW_DRAWS).estimates.to_numpy()
    assert_allclose(impacts * impacts.diagonal(), results.resid.cov(ddof=0), rtol=0.02)


@pytest.mark.parametrize("link", ["identity", "log", "multiplicative"])
def test_all_zero_series_has_no_connectedness(link):
    counts = simulate_vector_counts(600).assign(a=0)
    with ignore_package_warnings():
        results = cm.TensorINGARCH(counts, link=link, **INDEPENDENT_POISSON).fit()
        actual = results.get_connectedness(**FEW_DRAWS)
    assert np.isfinite(actual.summary_frame()).all(axis=None)
    assert_allclose(actual.directional.loc["a", ["to", "from"]], 0, atol=1e-6)


def test_bivariate_inar_connectedness_comes_from_common_shock():
    params = [3, 2, 0.5, 0.3, 1]
    counts = cm.BivariateINAR.simulate_from(params, 5000, series=2, rng=0, innovation="poisson")
    results = cm.BivariateINAR(counts, innovation="poisson").filter(params)
    variances = [3 + 0.25 * 3 / 0.5, 2 + 0.21 * 2 / 0.7]
    squared_correlation = 1 / np.prod(variances)
    total = results.get_connectedness(replications=200).total
    assert total["lower"] < 100 * squared_correlation / (1 + squared_correlation) < total["upper"]
    assert total["upper"] - total["lower"] < 3.5


def test_endemic_epidemic_has_intervals():
    options = {"time": "week", "modes": ["district"], "exposure": "population"}
    weights = cm.datasets.load_outbreak_borders()
    model = cmf.endemic_epidemic(
        "cases ~ 1", cm.datasets.load_outbreak(), weights=weights, **options
    )
    results = model.fit()
    actual = results.get_impulse_responses(3, **FEW_DRAWS)
    pd.testing.assert_frame_equal(actual.estimates, results.impulse_responses(3))
    assert (np.diag(actual.lower.loc[1]) < np.diag(actual.upper.loc[1])).all()


def test_lasso_zeros_stay_fixed_and_are_noted():
    options = {"link": "log", "mean_lags": 0, "penalty": "lasso", "strength": 0.3}
    options |= {"obs_effects": "full"}
    results = cm.TensorINGARCH(simulate_vector_counts(600), **options, **INDEPENDENT_POISSON).fit()
    responses = results.get_impulse_responses(1)
    zero_mask = results.obs_effects.to_numpy() == 0
    assert zero_mask.any()
    assert_array_equal(to_array(responses.upper - responses.lower)[1] == 0, zero_mask)
    assert "conditional on the penalty's" in str(responses.summary())


def test_plain_responses_survive_remove_data():
    results = pickle.loads(pickle.dumps(fit_vector()))
    expected = results.get_impulse_responses(**FEW_DRAWS).upper
    results.remove_data()
    pd.testing.assert_frame_equal(results.get_impulse_responses(**FEW_DRAWS).upper, expected)
    with pytest.raises(cm.InputError, match="remove_data"):
        results.get_connectedness()


@pytest.mark.parametrize("method", METHODS)
def test_tables_pickle(method):
    expected = getattr(fit_tensor(), method)(3, **FEW_DRAWS)
    actual = pickle.loads(pickle.dumps(expected))
    pd.testing.assert_frame_equal(actual.summary_frame(), expected.summary_frame())
    assert str(actual.summary()) == str(expected.summary())


def test_summary_frame_labels_pairs():
    responses = fit_tensor().get_impulse_responses(2, **FEW_DRAWS)
    actual = responses.summary_frame().loc[2, "south", "x", "north", "y"]
    frames = (responses.estimates, responses.lower, responses.upper)
    assert actual.tolist() == [frame.loc[(2, "south", "x"), ("north", "y")] for frame in frames]


def test_summary_shows_selected_pair():
    responses = fit_tensor().get_impulse_responses(2, **FEW_DRAWS)
    estimate, lower, upper = responses.summary_frame().loc[1, "south", "x", "north", "x"]
    lines = str(responses.summary(("north", "x"), ("south", "x"))).splitlines()
    index = next(index for index, line in enumerate(lines) if line.startswith("south,x"))
    assert float(lines[index].split()[1]) == pytest.approx(estimate, abs=1e-3)
    limits = lines[index + 1].split("[")[1].split("]")[0].split(",")
    assert list(map(float, limits)) == pytest.approx([lower, upper], abs=1e-3)
    assert "The 25 largest of 30 spillovers" in str(responses.summary())


@pytest.mark.parametrize("method", METHODS)
def test_summary_escapes_labels(method):
    counts = simulate_vector_counts(600).set_axis(["<b>", "50% & $x_1$", "=from"], axis=1)
    results = cm.TensorINGARCH(counts, link="identity", **INDEPENDENT_POISSON).fit()
    summary = getattr(results, method)(**FEW_DRAWS).summary()
    assert "<b>" not in summary.as_html()
    assert "&lt;b&gt;" in summary.as_html()
    assert r"50\% \& \$x\_1\$" in summary.as_latex()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("get_impulse_responses", {"steps": -1}, "steps"),
        ("get_connectedness", {"steps": 0}, "steps"),
        ("get_connectedness", {"mode": "region"}, "no mode 'region'"),
        ("get_connectedness", {"bias_correction": "no"}, "bias_correction"),
        ("get_variance_decomposition", {"alpha": 95}, "alpha"),
        ("get_impulse_responses", {"replications": 10}, "replications.*40"),
        ("get_impulse_responses", {"generalized": "yes"}, "generalized"),
        ("get_impulse_responses", {"steps": 10**8}, "fewer steps"),
    ],
)
def test_invalid_options_raise(method, options, message):
    with pytest.raises(cm.InputError, match=message):
        getattr(fit_tensor(), method)(**options)


def test_threshold_model_raises():
    with ignore_package_warnings():
        results = cm.ThresholdINAR(simulate_vector_counts(600)[["a", "b"]][:150]).fit()
    with pytest.raises(cm.InputError, match="linear dynamics"):
        results.get_connectedness()


def test_explosive_responses_raise():
    model = cm.TensorINGARCH(np.ones((9, 2)), link="identity", mean_lags=0, **INDEPENDENT_POISSON)
    with pytest.raises(cm.InputError, match="explosive"):
        model.filter([1, 1, 9, 0, 0, 9]).get_impulse_responses(400)


def test_cell_causality_of_full_effects_tests_one_coefficient():
    results = fit_tensor("log", "full")
    actual = results.test_causality(("south", "x"), ("north", "y"))
    assert actual.pvalue == pytest.approx(results.pvalues["obs.L1[south,x;north,y]"])
    assert results.test_causality("south,x", "north,y").pvalue == actual.pvalue
    assert results.test_causality(causing=("north", "y")).df == 5
    assert results.test_causality("south", [("north", "x"), ("north", "y")]).df == 6


def test_cell_causality_of_kronecker_effects_tests_product():
    results = fit_tensor("log")
    names = ["obs.row[south,north]", "obs.column[x,y]"]
    values = results.params[names].to_numpy()
    variance = values[::-1] @ results.cov_params().loc[names, names] @ values[::-1]
    actual = results.test_causality(("south", "x"), ("north", "y"))
    assert actual.pvalue == pytest.approx(stats.chi2.sf(values.prod() ** 2 / variance, 1))


def test_cell_causality_of_several_kronecker_pairs_uses_bonferroni():
    results = fit_tensor("log")
    pvalues = [results.test_causality(("south", level), ("north", "y")).pvalue for level in "xyz"]
    actual = results.test_causality("south", ("north", "y"))
    assert_allclose(actual.table["pvalue"], pvalues)
    assert actual.pvalue == pytest.approx(3 * min(pvalues))


def test_cell_causality_of_additive_effects_tests_shared_coefficient():
    results = fit_matrix()
    actual = results.test_causality(("south", "x"), ("south", "y"))
    assert actual.statistic == results.test_causality("x", "y").statistic
    with pytest.raises(cm.InputError, match="no free effects"):
        results.test_causality(("south", "x"), ("north", "y"))


@pytest.mark.parametrize(
    ("caused", "causing", "message"),
    [
        (("north", "x"), ("north", "x"), "no free effects"),
        (("north", "x"), ("north", "w"), "causing must name a series"),
        (("north", "x"), ("y", "south"), "causing must name a series"),
        (("north", "x"), [], "at least one"),
    ],
)
def test_invalid_cells_raise(caused, causing, message):
    with pytest.raises(cm.InputError, match=message):
        fit_tensor().test_causality(caused, causing)


def test_tuple_of_levels_still_names_levels():
    actual = fit_tensor().test_causality(("x", "y"), "z")
    assert actual.statistic == fit_tensor().test_causality(["x", "y"], "z").statistic


def test_cell_causality_rejects_penalized_effects():
    model = fit_tensor().model
    options = {"link": "log", "mean_lags": 0, "penalty": "ridge", "strength": 0.1}
    results = cm.TensorINGARCH(model.endog.reshape(-1, 2, 3), **options).fit()
    with pytest.raises(cm.InputError, match="penalty"):
        results.test_causality((0, 0), (1, 0))
