import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import countmodels as cm
import reference
from helpers import differentiate_numerically, ignore_package_warnings, raises_input_error
from thinning_studies import draw_additive_params

STRUCTURES = ["additive", "additive_i", "additive_ii", "bilinear", "full", "diagonal"]
parametrize_structures = pytest.mark.parametrize("structure", STRUCTURES)


def simulate_counts(length=400, shape=(3, 2)):
    truth = draw_additive_params(shape, np.random.default_rng(0))
    counts = cm.MatrixINAR.simulate_from(truth, length, series=shape, rng=0)
    return counts.to_numpy().reshape(length, *shape)


def fit_least_squares(counts, estimator="iclse", **options):
    with ignore_package_warnings():
        return cm.MatrixINAR(counts, **options).fit(estimator=estimator, cov_type="robust")


def run_reference_iclse(counts):
    """Return A, B, C and D from Cui, Hu and Guo's alternating least-squares updates."""
    x = counts[:-1].astype(float)
    y = counts[1:]
    m, n = y.shape[1:]
    a = np.zeros((m, m))
    b = np.zeros((n, n))
    c = np.zeros((m, n))
    d = np.zeros((m, n))

    def update_matrix(matrix, regressors, targets):
        for i in range(len(matrix)):
            off_diagonal_mask = np.arange(len(matrix)) != i
            design = (
                regressors[:, off_diagonal_mask].swapaxes(1, 2).reshape(-1, off_diagonal_mask.sum())
            )
            matrix[i, off_diagonal_mask] = np.linalg.lstsq(design, targets[:, i].ravel())[0]

    for _ in range(20_000):
        previous_params = np.concatenate([a, b, c, d], axis=None)
        update_matrix(a, x, y - x @ b.T - c * x - d)
        update_matrix(b, x.swapaxes(1, 2), (y - a @ x - c * x - d).swapaxes(1, 2))
        c = ((y - a @ x - x @ b.T - d) * x).sum(axis=0) / (x * x).sum(axis=0)
        d = (y - a @ x - x @ b.T - c * x).mean(axis=0)
        if np.abs(np.concatenate([a, b, c, d], axis=None) - previous_params).max() < 1e-9:
            return {"A": a, "B": b, "C": c, "D": d}
    raise AssertionError("the iteration did not converge")


def test_stationary_moments_match_example_4_1():
    model = cm.MatrixINAR(np.ones((3, 2, 2)))
    results = model.filter([1] * 4 + [0.5, 0, 0, 0.5] + [0.5] * 4)
    by_column = [0, 2, 1, 3]
    gamma = [[6.81, 0.89, 3.56, 1.48], [0.89, 2.67, 0.59, 0.89], [3.56, 0.59, 23.60, 3.56],
             [1.48, 0.89, 3.56, 6.81]]  # fmt: skip
    assert_allclose(results.stationary_mean.iloc[by_column], [4, 2, 10, 4])
    assert_allclose(results.stationary_cov.iloc[by_column, by_column], gamma, atol=0.006)
    assert_allclose(results.decompose_mean().iloc[1], [2, 2, 5, 1])
    results.plot_decomposition().canvas.draw()


def test_theft_ssr_matches_reference():
    data = reference.table("data/nsw_theft_sydney_regions.csv").query("time <= '2022-12'")
    results = fit_least_squares(data, time="time", modes=["offence", "region"])
    expected = reference.independent()["matrix_inar"]["additive_least_squares_ssr"]
    assert results.ssr == pytest.approx(expected, rel=1e-9)
    assert (results.resid**2).sum().sum() == pytest.approx(expected, rel=1e-9)


def test_iclse_matches_reference_iteration():
    counts = simulate_counts(120)
    actual = fit_least_squares(counts).matrices
    for name, matrix in run_reference_iclse(counts).items():
        assert_allclose(actual[name], matrix, atol=1e-6)


@parametrize_structures
def test_means_and_derivatives_match_reference(structure):
    counts = simulate_counts(30)
    x = np.linspace(0, 1, 30)
    model = cm.MatrixINAR(counts, x, structure=structure)
    results = model.filter(np.random.default_rng(0).uniform(0.05, 0.2, len(model.param_names)))
    params = results.params.to_numpy()
    lagged_counts = counts[:-1]
    matrices = {name: frame.to_numpy() for name, frame in results.matrices.items()}
    expected = (
        matrices["D"]
        + results.params["x1"] * x[1:, None, None]
        + matrices.get("C", 0) * lagged_counts
    )
    if structure == "bilinear":
        expected += matrices["A"] @ lagged_counts @ matrices["B"].T
    elif structure == "full":
        expected += (lagged_counts.reshape(29, -1) @ matrices["Phi"].T).reshape(lagged_counts.shape)
    elif structure != "diagonal":
        expected += matrices["A"] @ lagged_counts + lagged_counts @ matrices["B"].T
    assert_allclose(results.fittedvalues, expected.reshape(29, -1))
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), rtol=1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), rtol=1e-5, atol=1e-4
    )


def test_additive_3x3_has_30_params_and_nests_submodels():
    counts = simulate_counts(300, (3, 3))
    fits = {name: cm.MatrixINAR(counts, structure=name).fit() for name in STRUCTURES}
    assert fits["additive"].df_model == 30
    submodel_llf = max(fits[name].llf for name in ("additive_i", "additive_ii", "diagonal"))
    assert submodel_llf < fits["additive"].llf < fits["full"].llf > fits["bilinear"].llf
    assert min(fit.params.min() for fit in fits.values()) == 0


@pytest.mark.parametrize("estimator", ["iclse", "proj"])
def test_unrestricted_least_squares_matches_ols_with_hc0(estimator):
    counts = simulate_counts().reshape(400, -1)
    results = fit_least_squares(counts, estimator, structure="full")
    ols = sm.OLS(counts[1:, 0], sm.add_constant(counts[:-1])).fit(cov_type="HC0")
    param_indices = [0, *range(6, 12)]
    assert_allclose(results.params.iloc[param_indices], ols.params, atol=1e-9)
    assert_allclose(results.bse.iloc[param_indices], ols.bse, rtol=1e-7)
    assert_allclose(results.pvalues.iloc[param_indices], ols.pvalues, rtol=1e-5)


def test_projection_averages_unrestricted_coefficients():
    counts = simulate_counts()
    full = fit_least_squares(counts, structure="full")
    phi = full.obs_effects.to_numpy().reshape(3, 2, 3, 2)
    additive = fit_least_squares(counts, "proj")
    assert additive.matrices["A"].iloc[0, 2] == pytest.approx(np.trace(phi[0, :, 2]) / 2)
    contrast = 0.5 * full.params.index.isin(["obs.L1[0,0;2,0]", "obs.L1[0,1;2,1]"])
    assert additive.bse.iloc[7] == pytest.approx(full.cov_params(contrast).item() ** 0.5)
    u, s, v = np.linalg.svd(phi.transpose(0, 2, 1, 3).reshape(9, 4))
    nearest = s[0] * np.kron(u[:, 0].reshape(3, 3), v[0].reshape(2, 2))
    assert_allclose(
        fit_least_squares(counts, "proj", structure="bilinear").obs_effects, nearest, atol=1e-6
    )


def test_bilinear_fit_converges_with_zero_leading_entry():
    truth = [2] * 4 + [1, 1e6, 1e6, 1e6, 3e-7, 1e-7, 1e-7, 3e-7]
    counts = cm.MatrixINAR.simulate_from(truth, 300, series=(2, 2), structure="bilinear", rng=0)
    with ignore_package_warnings():
        results = cm.MatrixINAR(counts, structure="bilinear").fit()
    assert results.converged
    assert results.llf > results.model.loglike(truth)


def test_row_and_column_tests_detect_only_true_effects():
    truth = [2] * 4 + [0.3, 0.2, 0, 0] + [0.3] * 4
    results = fit_least_squares(cm.MatrixINAR.simulate_from(truth, 1000, series=(2, 2), rng=0))
    assert results.test_row_effects().pvalue < 1e-6 < 0.001 < results.test_column_effects().pvalue
    assert results.test_row_effects().df == 2


def test_negative_coefficients_allow_only_mean_forecasts():
    counts = simulate_counts(40)
    with pytest.warns(cm.InvalidLawWarning, match="negative"):
        results = cm.MatrixINAR(counts).fit(estimator="iclse")
    expected = results.obs_effects @ counts[-1].ravel() + results.params[:6].to_numpy()
    assert_allclose(results.forecast(3).iloc[0], expected)
    assert "cannot be simulated" in " ".join(str(results.summary()).split())
    for action in (results.simulate, results.test_gof, results.get_forecast(3).conf_int):
        with raises_input_error("negative", "estimator='ml'"):
            action()


@pytest.mark.slow
def test_least_squares_peak_memory_is_below_five_times_data():
    counts = simulate_counts(20_000, (12, 8))
    tracemalloc.start()
    bse = fit_least_squares(counts, innovation="poisson", copula="independent").bse
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 5 * counts.nbytes
    assert bse.max() < 1


def test_matrix_inar_rejects_invalid_input():
    with pytest.raises(cm.InputError, match="rows and columns"):
        cm.MatrixINAR(np.ones((9, 4)))
    with pytest.raises(cm.InputError, match="at most"):
        cm.MatrixINAR(np.ones((9, 10, 10)), structure="full")
    with pytest.raises(cm.InputError, match="'iclse'"):
        fit_least_squares(simulate_counts(7, (6, 4)), "proj")
