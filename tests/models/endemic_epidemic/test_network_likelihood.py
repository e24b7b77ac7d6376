"""The endemic-epidemic likelihood, its derivatives and its maximum."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_reference import (
    DATA_OPTIONS,
    EDGES,
    HHH4_OPTIONS,
    build_adjacency,
    compute_components,
    compute_logpmf,
    compute_power_law_weights,
    simulate_weekly_table,
    to_wide,
)
from numpy.testing import assert_allclose
from scipy import optimize

import countmodels as cm
import countmodels.formula.api as cmf
import reference
import spatial_panels
from countmodels._cext.endemic_epidemic import factor_copula as factor
from countmodels._cext.endemic_epidemic import varying_negbin as varying
from countmodels.core._specification import get_fit
from helpers import (
    capture_warning_categories,
    differentiate_numerically,
    ignore_package_warnings,
    overdispersed,
    raises_input_error,
)

COMPONENT_OPTIONS = {"own": "~ x", "neighbors": "~ np.log(people)", "weights": EDGES}
DISPERSIONS = [0.2, 0.5, 0.3, 0.1, 0.4, 0.25]
PARAMS = [0.1, 0.3, -1.2, 0.2, -1.4, 0.5, 0.4, 0.2, 1.7, 1.8, 0.9, *DISPERSIONS, 1.6]


def with_missing_values(data):
    missing_mask = (np.random.default_rng(1).random(len(data)) < 0.15) & (data.index >= 6)
    return data.assign(cases=data["cases"].mask(missing_mask | data.index.isin(range(60, 78))))


def build_model(data, formula="cases ~ x", **options):
    return cmf.endemic_epidemic(
        formula, data, **DATA_OPTIONS | COMPONENT_OPTIONS | {"missing": "skip"} | options
    )


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(0, 0.95), min_size=5, max_size=5), st.booleans(), st.sampled_from([1, 300])
)
def test_loglike_and_components_match_reference(unit_values, has_missing_values, scale):
    data = simulate_weekly_table(30, scale=scale)
    data = with_missing_values(data) if has_missing_values else data
    (y, x, population) = (to_wide(data, k) for k in ("cases", "x", "people"))
    params = np.array(PARAMS)
    params[6:11] = unit_values * np.array([1, 1, 5, 6, 0.5]) + np.array([0, 0, 0.01, -2, 0.5])
    rates = (
        population * np.exp(0.1 + 0.3 * x),
        np.exp(-1.2 + 0.2 * x),
        np.exp(-1.4) * population**0.5,
    )
    components = compute_components(
        y,
        *rates,
        compute_power_law_weights(build_adjacency(), params[8]),
        params[6:8],
        (np.exp(params[9]), params[10]),
    )
    terms = compute_logpmf(y[1:], components.sum(axis=0), np.array(DISPERSIONS), 1.6)
    results = build_model(data).filter(params)
    assert_allclose(results.model.loglikeobs(params)[1:], np.nansum(terms, axis=1), rtol=1e-9)
    table = results.decomposition()
    assert_allclose(table[["endemic", "own", "neighbors"]].T, components.reshape(3, -1), rtol=1e-11)
    assert_allclose(table["observed"], y[1:].ravel())


@pytest.mark.parametrize("has_missing_values", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"unit_effects": "fixed", "decay": "first_order"},
        {"unit_effects": "fixed", "dispersion_sd": 0.4, "normalize": False},
        {"family": "poisson", "own": "~ 0 + C(unit)", "copula": "equicorrelation"},
        {"dispersion": "common", "own": None, "copula": "equicorrelation", "hold_back": 4},
        {"neighbors": "~ lag(x, 2) + offset(np.log(people))", "variance_power": 1},
    ],
    ids=str,
)
def test_score_matches_finite_differences_and_is_zero_at_estimates(options, has_missing_values):
    network_model = build_model(
        with_missing_values(simulate_weekly_table(60))
        if has_missing_values
        else simulate_weekly_table(60),
        **options,
    )
    with ignore_package_warnings():
        results = network_model.fit(cov_type="nonrobust")
    assert results.converged
    space = get_fit(results).space
    point = np.clip(
        results.params, np.maximum(space.lower + 0.05, -3), np.minimum(space.upper - 0.05, 9)
    )
    point = np.where(space.free_mask, point, space.lower)
    expected = differentiate_numerically(network_model.loglikeobs, point)
    assert_allclose(
        network_model.score_obs(point)[:, space.free_mask], expected[:, space.free_mask], atol=2e-6
    )
    if "copula" not in options:
        interior_mask = (
            ~results.on_boundary
            & space.free_mask
            & ~results.params.index.str.contains("dispersion")
        )
        score = np.where(interior_mask, network_model.score(results.params), 0)
        # Twice the predicted increase of a Newton step.
        assert score @ results.cov_params().fillna(0) @ score < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.5, 0.1])
def test_fit_maximizes_penalized_likelihood(sd):
    network_model = build_model(
        simulate_weekly_table(300),
        dispersion_sd=sd,
        unit_effects="none",
        memory=False,
        decay="first_order",
    )
    results = network_model.fit(cov_type="nonrobust")
    dispersion_mask = results.params.index.str.startswith("dispersion")

    def compute_objective(point):
        penalty = ((point[dispersion_mask] - point[dispersion_mask].mean()) ** 2).sum() / (
            2 * sd**2
        )
        return network_model.loglike(np.where(dispersion_mask, np.exp(point), point)) - penalty

    point = np.log(
        results.params.to_numpy(), out=results.params.to_numpy(copy=True), where=dispersion_mask
    )
    solution = optimize.minimize(lambda x: -compute_objective(x), point + 0.02)
    assert compute_objective(point) >= -solution.fun - 1e-6
    assert_allclose(point, solution.x, atol=2e-3)
    hessian = differentiate_numerically(
        lambda x: differentiate_numerically(compute_objective, x, 1e-3), point, 1e-3
    )
    scale = np.where(dispersion_mask, results.params, 1)
    expected = np.linalg.inv(-hessian) * np.outer(scale, scale)
    assert_allclose(results.cov_params(), expected, rtol=5e-3, atol=2e-6)
    assert results.llf == network_model.loglike(results.params)


def test_robust_covariance_equals_two_stage_sandwich():
    network_model = build_model(
        simulate_weekly_table(300), **HHH4_OPTIONS | {"copula": "equicorrelation"}
    )
    independent_model = build_model(simulate_weekly_table(300), **HHH4_OPTIONS)
    params = np.r_[independent_model.fit().params, 0.2]
    counts = network_model.simulate(params, rng=0).to_numpy().ravel()
    network_model, independent_model = (
        build_model(simulate_weekly_table(300).assign(cases=counts), **HHH4_OPTIONS, copula=copula)
        for copula in ("equicorrelation", "independent")
    )
    results = network_model.fit(cov_type="robust")

    def evaluate_equations(point):
        return np.c_[independent_model.score_obs(point[:-1]), network_model.score_obs(point)[:, -1]]

    scores = evaluate_equations(results.params.to_numpy())
    bread = np.linalg.inv(
        differentiate_numerically(lambda x: evaluate_equations(x).sum(axis=0), results.params, 1e-4)
    )
    assert_allclose(results.cov_params(), bread @ scores.T @ scores @ bread.T, rtol=3e-3, atol=2e-6)
    assert np.abs(scores.sum(axis=0) * results.bse).max() < 2e-3


@pytest.mark.parametrize("dispersion", [1e-12, 1e-4, 0.3, 40, 1e9])
@pytest.mark.parametrize("count", [0, 1, 2, 23, 24, 25, 400, 10**9])
def test_negbin_terms_match_high_precision_reference(count, dispersion):
    mean = 0.9 * count + 0.7

    def compute_exact_logpmf(log_dispersion):
        size = mpmath.exp(-log_dispersion)
        log_binomial = (
            mpmath.loggamma(size + count) - mpmath.loggamma(size) - mpmath.loggamma(count + 1)
        )
        return log_binomial - size * mpmath.log1p(mean / size) - count * mpmath.log1p(size / mean)

    with mpmath.workdps(60):
        point = mpmath.log(dispersion)
        expected_logpmf = float(compute_exact_logpmf(point))
        expected_derivative = float(mpmath.diff(compute_exact_logpmf, point))
    actual = varying.compute_terms(*np.array([[count], [mean], [np.log(mean)], [dispersion]]))[:, 0]
    assert actual[0] == pytest.approx(expected_logpmf, rel=1e-9)
    assert actual[1] == pytest.approx(expected_derivative, rel=1e-5, abs=1e-9 * (1 + count / 100))


@pytest.mark.parametrize("r", [0, 0.05, 0.4, 0.9])
@pytest.mark.parametrize("size", [2, 150])
def test_factor_copula_matches_rectangle_logprob(r, size):
    centres = np.random.default_rng(0).normal(size=(4, size))
    lower = centres - [[0.01], [1], [np.inf], [np.inf]]
    upper = centres + np.c_[[0, 0, 1, 4]]
    expected = cm.copula.rectangle_logprob(lower, upper, np.where(np.eye(size), 1, r))
    assert_allclose(
        factor.evaluate_rectangles(lower, upper, r, False)[0], expected, rtol=1e-8, atol=2e-5
    )


def test_equicorrelation_loglike_and_score_match_unstructured():
    data = to_wide(simulate_weekly_table(40), "cases")[:, :3]
    equicorrelated, unstructured = (
        cm.EndemicEpidemic(data, copula=copula, **HHH4_OPTIONS)
        for copula in ("equicorrelation", "unstructured")
    )
    equicorrelated_params = [0.5, -1, 0.3, 0.2]
    unstructured_params = [0.5, -1, 0.3, 0.2, 0.2, 0.2]
    assert equicorrelated.loglike(equicorrelated_params) == pytest.approx(
        unstructured.loglike(unstructured_params), rel=1e-8
    )
    score = unstructured.score(unstructured_params)
    assert_allclose(
        equicorrelated.score(equicorrelated_params), [*score[:3], score[3:].sum()], rtol=1e-4
    )
    results = unstructured.fit()
    assert results.llf >= equicorrelated.fit().llf
    assert results.bse.notna().all()
    assert_allclose(results.copula_corr.iloc[0, 1], results.params["copula[0,1]"])


def build_hhh4_model(case):
    """Build the model with the reference's covariates, whose seasonal terms use the row index."""
    name = next(k for k in ("measles", "influenza", "chicago", "berlin") if k in case["data"])
    panel = spatial_panels.SPATIAL_PANELS["norovirus" if name == "berlin" else name]()
    data = panel.data
    unit = panel.modes[0]
    if name == "berlin":
        data = data.groupby(["time", unit], as_index=False)[["count", "share"]].sum()
    years = pd.factorize(data["time"])[0] / case["period"]
    fourier_terms = {
        f"{f.__name__}{k}": f(2 * np.pi * k * years) for f in (np.sin, np.cos) for k in (1, 2)
    }
    data = data.assign(trend=years, log_pop=np.log(data["share"]), **fourier_terms)
    data["log_susceptible"] = np.log(1 - data.get("vaccinated_once", 0))
    names = list(case["params"])
    formulas = {}
    for component in ("endemic", "own", "neighbors"):
        terms = [k.partition(".")[2] for k in names if k.startswith(f"{component}.")]
        start = f"0 + {unit}" if component != "endemic" and "unit[" in str(terms) else "1"
        covariates = [k for k in terms if k != "Intercept" and "[" not in k]
        formulas[component] = "~ " + " + ".join([start, *covariates]) if terms else None
    weights = case.get("weights", "")
    options = HHH4_OPTIONS | {
        "weights": panel.borders if weights else None,
        "decay": weights.removesuffix("_raw") or "first_order",
        "copula": "independent",
        "normalize": not weights.endswith("raw"),
        "family": "poisson" if "Poisson" in case["variance"] else "negbin",
        "dispersion": "unit" if "psi[i]" in case["variance"] else "common",
        "unit_effects": "fixed" if "endemic.unit" in case["mean"] else "none",
    }
    data_options = panel.reading | {"modes": [unit]}
    formula = f"count {formulas.pop('endemic')}"
    return cmf.endemic_epidemic(formula, data, **data_options, **formulas, **options)


@overdispersed
@pytest.mark.parametrize(
    "case", reference.cases(lambda: spatial_panels.read_network_reference()["hhh4"]["fits"])
)
def test_fit_matches_hhh4(case):
    results = build_hhh4_model(case).fit(cov_type="nonrobust")
    name_replacements = {
        "^d$": "decay",
        "psi": "dispersion",
        "c.unit": "c.Intercept",
        r"(?<!c\.)unit": "district",
    }
    names = pd.Series(list(case["params"])).replace(name_replacements, regex=True).tolist()
    assert sorted(names) == sorted(results.params.index)
    assert results.llf == pytest.approx(case["llf"], abs=1e-3)
    assert_allclose(results.params[names], list(case["params"].values()), rtol=0.01)
    assert_allclose(results.bse[names], list(case["bse"].values()), rtol=0.01)
    assert_allclose(
        results.fittedvalues.iloc[-1, :3], list(case["last_fitted"].values()), rtol=0.01
    )
    assert results.fittedvalues.size == case["nobs"]


def test_fit_is_invariant_to_covariate_location_and_scale():
    data = simulate_weekly_table()
    original, rescaled = (
        build_model(d, **HHH4_OPTIONS).fit() for d in (data, data.assign(x=2e6 + 1e3 * data["x"]))
    )
    assert rescaled.llf == pytest.approx(original.llf, abs=1e-6)
    for name in ("endemic.x", "own.x"):
        assert_allclose(
            1e3 * rescaled.conf_int().loc[name], original.conf_int().loc[name], rtol=1e-3
        )


def test_fit_constrained_optimizes_only_free_params():
    network_model = build_model(simulate_weekly_table(), copula="independent")
    fixed_params = {"own.Intercept": -1.0, "dispersion[b]": 0.3, "decay": 2.0}
    results = network_model.fit_constrained(fixed_params)
    assert results.params[list(fixed_params)].to_dict() == fixed_params
    assert results.bse[list(fixed_params)].isna().all()
    assert abs(network_model.score(results.params)[network_model.param_names.index("own.x")]) < 0.02


@pytest.mark.parametrize("dispersion", ["common", "unit"])
def test_fit_converges_from_degenerate_start(dispersion):
    network_model = build_model(
        simulate_weekly_table(), **HHH4_OPTIONS | {"dispersion": dispersion}
    )
    results = network_model.fit()
    start = results.params.mask(results.params.index.str.startswith("dispersion"), 0)
    start["neighbors.Intercept"] = -40
    assert network_model.fit(start).llf == pytest.approx(results.llf, abs=0.01)


def test_all_zero_unit_reaches_boundary_only_with_fixed_effects():
    data = simulate_weekly_table()
    data.loc[data["unit"].isin(["a", "f"]), "cases"] = 0
    results = build_model(data).fit()
    assert results.converged
    assert results.bse.filter(like="dispersion").notna().all()
    assert 0 < results.forecast(1, {"x": 0})["f"].item() < 0.05
    with pytest.warns(cm.BoundaryWarning, match="background of 'a', 'f'"):
        fixed = build_model(data, unit_effects="fixed").fit()
    assert fixed.converged
    assert fixed.on_boundary["endemic.Intercept[f]"]
    assert np.isnan(fixed.bse["endemic.Intercept[a]"])
    assert fixed.bse[["endemic.x", "endemic.Intercept[b]"]].notna().all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("mean", [0.05, 3, 1e6])
def test_fit_to_poisson_noise_recovers_mean(mean, seed):
    counts = np.random.default_rng(seed).poisson(mean, (120, 6))
    with capture_warning_categories() as categories:
        results = cm.EndemicEpidemic(counts, weights=build_adjacency().to_numpy()).fit()
        forecast = results.get_forecast(3, parameter_uncertainty=True, repetitions=200)
        str(results.summary())
    assert results.converged
    assert set(categories) <= {cm.BoundaryWarning, cm.CovarianceWarning}
    assert_allclose(forecast.predicted_mean.mean(axis=None), mean, atol=0.5 * mean**0.5)


def test_fit_warnings_name_cause():
    data = simulate_weekly_table()
    with pytest.warns(cm.SpecificationWarning, match="overdispersed"):
        build_model(data, family="poisson").fit()
    closed_mask = data["week"] > "2022-06"
    with pytest.warns(cm.SeparationWarning, match="shut.* selects only zeros"):
        build_model(
            data.assign(cases=data["cases"] * ~closed_mask, shut=closed_mask),
            "cases ~ shut",
            **HHH4_OPTIONS,
        ).fit()
    growing = np.random.default_rng(0).poisson(np.outer(1.1 ** np.arange(60), [3, 5]))
    with pytest.warns(cm.CountModelsWarning) as warning_list:
        cm.EndemicEpidemic(growing, **HHH4_OPTIONS).fit()
    assert cm.NonStationaryWarning in [warning.category for warning in warning_list]


def test_endemic_epidemic_rejects_invalid_input():
    data = simulate_weekly_table(30)
    with pytest.raises(cm.InputError, match="own must be None or a formula"):
        build_model(data, own="cases ~ 1")
    with pytest.raises(cm.InputError, match="rain"):
        build_model(data, own="~ rain")
    with pytest.raises(cm.InputError, match="both sides"):
        build_model(data, own="~ cases")
    with raises_input_error("own.I(2 * x)", "collinear"):
        build_model(data, own="~ x + I(2 * x)").fit()
    with raises_input_error("endemic.people"):
        build_model(data, "cases ~ people", unit_effects="fixed").fit()
    with pytest.raises(cm.InputError, match="requires weights="):
        build_model(data, weights=None)
    with pytest.raises(cm.InputError, match="from 1 to 3"):
        build_model(data, variance_power=0)
    with pytest.raises(cm.InputError, match="dispersion_sd"):
        build_model(data, dispersion_sd=0)
    with pytest.raises(cm.InputError, match="'first_order'"):
        build_model(data, decay="far")
    with pytest.raises(cm.InputError, match="no positive count"):
        build_model(data.assign(cases=0)).fit()
    with pytest.raises(cm.InputError, match="'nonrobust'"):
        build_model(data).fit(cov_type="fisher")
    with pytest.raises(cm.InputError, match="several series"):
        cm.EndemicEpidemic(data["cases"])
    with pytest.raises(cm.InputError, match="from_formula"):
        cm.EndemicEpidemic(to_wide(data, "cases"), own="~ trend()")
    with pytest.raises(cm.InputError, match="too large"):
        cm.EndemicEpidemic(np.ones((9, 99)), copula="unstructured")


def test_array_fit_matches_formula_fit():
    data = simulate_weekly_table()
    options = {
        "own": "~ x",
        "weights": build_adjacency().to_numpy(),
        "exposure": to_wide(data, "people"),
    }
    results = cm.EndemicEpidemic(to_wide(data, "cases"), {"x": to_wide(data, "x")}, **options).fit()
    assert results.llf == pytest.approx(build_model(data, neighbors="~ 1").fit().llf, abs=1e-8)
