"""The families against high-precision arithmetic and direct sums."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import countmodels as cm
import exact_distributions
import reference
from countmodels.distributions.families import FAMILIES
from countmodels.distributions.links import LINKS
from helpers import differentiate_numerically


def build_magnitude_strategy(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


def build_shape_strategy(family):
    values = {
        "dispersion": build_magnitude_strategy(-12, -0.01 if family == "betabinomial" else 0.5)
    }
    values |= {"inflation": st.floats(0.01, 0.9), "shape": build_magnitude_strategy(-3, 1)}
    values |= {
        "mixture.weight": st.floats(0.01, 0.9),
        "mixture.gap": build_magnitude_strategy(-6, 0),
    }
    return st.tuples(*(st.just(0.0) | values[name] for name in FAMILIES[family].shape_upper_bounds))


def build_trials_strategy(family, mean):
    """Return a strategy for the `trials` keyword argument, empty for an unbounded family."""
    if not FAMILIES[family].is_bounded:
        return st.just({})
    return st.floats(1.001, 100).map(lambda times: {"trials": np.ceil(times * mean)})


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "cmp"])
@given(
    data=st.data(),
    mean=build_magnitude_strategy(-4, 9),
    ratio=st.floats(0, 3) | st.floats(0.999, 1.001),
)
def test_logpmf_matches_high_precision(family, data, mean, ratio):
    shape = data.draw(build_shape_strategy(family))
    trials_option = data.draw(build_trials_strategy(family, mean))
    k = min([round(ratio * (mean + 1)), *trials_option.values()])
    actual = FAMILIES[family](np.array([[mean]]), *shape, **trials_option).logpmf(k).item()
    expected = exact_distributions.logpmf(family, k, mean, *shape, *trials_option.values())
    assert actual == pytest.approx(expected, rel=1e-10, abs=1e-10)


@settings(max_examples=10)
@given(
    shape=build_shape_strategy("cmp"), mean=build_magnitude_strategy(-4, 0.7), k=st.integers(0, 30)
)
def test_cmp_logpmf_matches_high_precision(shape, mean, k):
    actual = FAMILIES["cmp"](np.array([[mean]]), *shape).logpmf(k).item()
    assert actual == pytest.approx(exact_distributions.logpmf("cmp", k, mean, *shape), rel=1e-10)


def load_extreme_cases():
    tables = {k: v for k, v in reference.families()["logpmf"].items() if k in FAMILIES}
    return {
        f"{family}-{k}": (family, dict(zip(table["columns"], row, strict=True)))
        for family, table in tables.items()
        for k, row in enumerate(table["rows"])
    }


@pytest.mark.parametrize("extreme", reference.cases(load_extreme_cases))
def test_extreme_logpmf_matches_reference(extreme):
    family, row = extreme
    intercept = row["logit_p"] if "trials" in row else np.log(row["mean"])
    options = {"trials": row["trials"]} if "trials" in row else {"link": "log"}
    model = cm.INGARCH([row["y"]], obs_lags=0, mean_lags=0, family=family, **options)
    params = [intercept, *(row[name] for name in FAMILIES[family].shape_upper_bounds)]
    assert_allclose([model.loglike(params), *model.loglikeobs(params)], row["logpmf"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@given(
    data=st.data(),
    mean=build_magnitude_strategy(-2, 2),
    k=st.integers(0, 150),
    q=st.floats(0.01, 0.99),
)
def test_distribution_methods_match_direct_sums(family, data, mean, k, q):
    trials_option = data.draw(build_trials_strategy(family, mean))
    distribution = FAMILIES[family](
        np.array([[mean]]), *data.draw(build_shape_strategy(family)), **trials_option
    )
    support = np.arange(20_000)
    pmf = distribution.pmf(support[:, None, None]).ravel()
    cdf = pmf.cumsum()
    point = np.array([[k]])
    pairs = [
        (1, pmf.sum()),
        (mean, pmf @ support),
        (distribution.var, pmf @ (support - mean) ** 2),
        (distribution.cdf(point), cdf[k]),
        (distribution.sf(point), pmf[k + 1 :].sum()),
        (np.exp(distribution.interval_logprob(k // 2, k)), pmf[k // 2 : k + 1].sum()),
        (distribution.laplace_transform(0.3), pmf @ np.exp(-0.3 * support)),
        (distribution.sum_squared_pmf(), pmf @ pmf),
        (distribution.mean_absolute_deviation(point), pmf @ np.abs(support - k)),
        (distribution.gini_mean_difference(), 2 * cdf[:-1] @ pmf[:0:-1].cumsum()[::-1]),
        (distribution.quantile(q), np.searchsorted(cdf, q)),
        (distribution.pmf(distribution.mode()), pmf.max()),
    ]
    for actual, expected in pairs:
        assert_allclose(actual, expected, rtol=1e-8, atol=1e-290)


@pytest.mark.parametrize("tiny", [5e-324, 1e-313, 1e-40])
def test_vanishing_dispersion_equals_poisson(tiny):
    counts = np.array([[0.0], [3], [70]])
    means = np.full((3, 1), 2.6)
    nodes = np.array([1e-9, 1])
    distribution = FAMILIES["negbin"](means, tiny)
    poisson = FAMILIES["poisson"](means)
    assert_allclose(distribution.logpmf(counts), poisson.logpmf(counts), rtol=1e-12)
    assert_allclose(
        distribution.sum_laplace_residuals(counts, nodes),
        poisson.sum_laplace_residuals(counts, nodes),
    )
    for model_class, params, option in [
        (cm.INGARCH, [2, 0.3, 0.3], "family"),
        (cm.INAR, [2, 0.3], "innovation"),
    ]:
        expected = model_class.simulate_from(params, 50, rng=0)
        draws = model_class.simulate_from([*params, tiny], 50, rng=0, **{option: "negbin"})
        assert draws.equals(expected)
        assert model_class(draws, **{option: "negbin"}).loglike([*params, tiny]) == pytest.approx(
            model_class(draws).loglike(params), rel=1e-12
        )


@pytest.mark.parametrize("mean", [1e14, 1e200, np.inf])
def test_dispersion_information_has_gamma_limit_at_large_means(mean):
    dispersion = 0.5
    ones = np.ones((1, 1))
    table = FAMILIES["negbin"].kernel().tabulate_derivatives
    actual = table(LINKS["log"].kernel, dispersion * ones, ones, mean * ones, True, True)[-1]
    expected = (mp.psi(1, 1 / dispersion) - dispersion) / dispersion**4
    assert_allclose(actual, float(expected), rtol=1e-6)


@pytest.mark.parametrize(("mean", "k"), [(40, 150), (3, 400), (2000, 10)])
def test_normal_scores_are_accurate_in_tails(mean, k):
    score = FAMILIES["poisson"](np.array([[mean]], float)).normal_scores(np.array([[k]]), 1)[0]
    tail = mp.gammainc(k + 1, *((0, mean) if k > mean else (mean, mp.inf)), regularized=True)
    assert float(mp.log(mp.ncdf(-abs(score.item())))) == pytest.approx(
        float(mp.log(tail)), abs=1e-3
    )
    assert np.sign(score) == np.sign(k - mean)


@pytest.mark.parametrize("family", [each for each in FAMILIES.values() if each.has_transform])
@given(st.floats(-25, 12), st.floats(0, 12), st.floats(0, 0.9))
def test_binned_laplace_sums_match_direct_sums(family, centre, spread, shape):
    rng = np.random.default_rng(0)
    nodes = np.geomspace(1e-9, 30, 25)
    means = np.exp(centre + spread * rng.uniform(-1, 1, (60, 2)))
    counts = np.where(rng.uniform(size=means.shape) < 0.1, np.nan, rng.poisson(means))
    distribution = family(means, *[shape] * len(family.shape_upper_bounds))
    expected = distribution.laplace_residuals(counts, nodes).sum(axis=1)
    assert_allclose(distribution.sum_laplace_residuals(counts, nodes), expected, atol=1e-11)


SHAPES = {
    "negbin1": [1.5], "genpoisson": [0.6], "cmp": [2.5], "binomial": [], "betabinomial": [0.2],
}  # fmt: skip


def build_static_model(family, counts, **options):
    options |= {"trials": 400} if FAMILIES[family].is_bounded else {"link": "log"}
    return cm.INGARCH(counts, obs_lags=0, mean_lags=0, family=family, **options)


@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.parametrize("level", [-1, 2.5])
def test_draws_match_distribution(family, level):
    params = [level, *SHAPES[family]]
    support = np.arange(401)
    model = build_static_model(family, support)
    draws = model.filter(params).simulate(repetitions=100, rng=0).to_numpy().ravel()
    cdf_differences = np.bincount(draws, minlength=401).cumsum()[:401] / len(draws)
    cdf_differences -= np.exp(model.loglikeobs(params)).cumsum()
    # Kolmogorov's 0.1% point.
    assert np.abs(cdf_differences).max() < 1.95 / np.sqrt(len(draws))


@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.parametrize("level", [-1, 2.5])
def test_expected_information_equals_sum_over_counts(family, level):
    params = np.array([level, *SHAPES[family]])
    model = build_static_model(family, np.arange(401))
    scores = differentiate_numerically(model.loglikeobs, params)
    expected = scores.T * np.exp(model.loglikeobs(params)) @ scores
    assert_allclose(model.information(params) / 401, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("family", ["cmp", "binomial", "betabinomial"])
def test_laplace_residual_sums_match_direct_sums(family):
    rng = np.random.default_rng(0)
    nodes = np.geomspace(1e-9, 30, 25)
    means = rng.uniform(0.01, 30, (60, 2))
    counts = np.where(rng.uniform(size=means.shape) < 0.1, np.nan, rng.binomial(40, means / 40))
    distribution = FAMILIES[family](
        means, *SHAPES[family], trials=40 if "binomial" in family else np.inf
    )
    support = np.arange(200.0)
    transform = np.tensordot(
        np.exp(-np.outer(nodes, support)), distribution.pmf(support[:, None, None]), 1
    )
    expected = np.nansum(np.exp(-nodes[:, None, None] * counts) - transform, axis=1)
    assert_allclose(distribution.sum_laplace_residuals(counts, nodes), expected, atol=1e-11)
