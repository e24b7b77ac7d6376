"""The filter against a particle filter and, at very large counts, against a Kalman filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import countmodels as cm
from countmodels.core._specification import get_specification
from countmodels.models.structural import _equation
from countmodels.models.structural._smoothing import smooth_components
from countmodels.models.structural._window import InterpolatingSimulator

# statsmodels' state space code calls numpy.require in a deprecated form.
pytestmark = pytest.mark.filterwarnings("ignore:Passing several requirements:DeprecationWarning")

PERIOD_COUNT = 80
ROWS = np.arange(PERIOD_COUNT)
VALUES = {
    "drift": 0.002,
    "level.sd": 0.03,
    "slope.sd": 0.001,
    "transient.sd": 0.08,
    "transient.ar": 0.6,
    "slow_transient.sd": 0.03,
    "noise.sd": 0.1,
}
# The states are the level, the slope, the transient and the slow transient.
TRANSITION = np.diag(
    [1, _equation._SLOPE_DAMPING, VALUES["transient.ar"], _equation._SLOW_AUTOCORRELATION]
)
TRANSITION[0, 1] = 1
LOADING = np.array([1.0, 0, 1, 1])
STATE_STDS = np.array(
    [VALUES[f"{name}.sd"] for name in ("level", "slope", "transient", "slow_transient")]
)
INITIAL_STDS = np.r_[0, STATE_STDS[1:] / np.sqrt(1 - TRANSITION.diagonal()[1:] ** 2)]
HUGE_INTERCEPT = np.log(1e9)
WINDOW = slice(40, 52)


def draw_predictors(intercept, rng):
    state = INITIAL_STDS * rng.standard_normal(4)
    predictors = intercept + VALUES["drift"] * ROWS + rng.normal(0, VALUES["noise.sd"], len(ROWS))
    for row in ROWS:
        predictors[row] += LOADING @ state
        state = TRANSITION @ state + STATE_STDS * rng.standard_normal(4)
    return predictors


def build_params(model, intercept):
    return np.array([(VALUES | {"Intercept": intercept})[name] for name in model.param_names])


def compute_count_probabilities(low, high, trials, predictors):
    if trials:
        coefficient = special.gammaln([trials + 1, low + 1, trials - low + 1]) @ [1, -1, -1]
        return np.exp(coefficient + low * predictors - trials * np.log1p(np.exp(predictors)))
    means = np.exp(predictors)
    if high == np.inf:
        return special.pdtrc(low - 1, means)
    if high > low:
        return special.pdtr(high, means) - (special.pdtr(low - 1, means) if low else 0)
    return np.exp(low * predictors - means - special.gammaln(low + 1))


def run_particle_filter(limits, trials, intercept, mixtures, scales, particle_count, rng):
    """Return the log-likelihood. `mixtures` has the noise's weights, means and variances."""
    states = INITIAL_STDS[:, None] * rng.standard_normal((4, particle_count))
    loglike = 0
    for row, (low, high) in enumerate(limits):
        if not np.isnan(low):
            predictors = intercept + VALUES["drift"] * row + LOADING @ states
            noise = rng.standard_normal(particle_count)
            weights = np.zeros(particle_count)
            for weight, mean, variance in mixtures[row]:
                if mean == -np.inf:
                    weights += weight * (low == 0)
                elif weight:
                    noisy_predictors = predictors + mean + np.sqrt(variance) * noise
                    weights += weight * compute_count_probabilities(
                        low, high, trials, noisy_predictors
                    )
            loglike += np.log(weights.mean())
            edges = np.floor(weights.cumsum() / weights.mean() + rng.random())
            states = states.repeat(np.diff(edges, prepend=0).astype(int), axis=1)
        innovations = STATE_STDS[:, None] * rng.standard_normal(states.shape)
        states = TRANSITION @ states + np.sqrt(scales[row]) * innovations
    return loglike


def compare_loglikes(mean, variant, robust, particle_count=600, replicate_count=8):
    """Return the model's log-likelihood, the particle filter's, and its standard error."""
    rng = np.random.default_rng(0)
    trials = int(4 * mean + 2) if variant == "trials" else None
    intercept = special.logit(mean / trials) if trials else np.log(mean)
    predictors = draw_predictors(intercept, rng)
    if robust:
        predictors[[25, 60]] += [0.9, -0.7]
    low = (
        rng.binomial(trials, special.expit(predictors))
        if trials
        else rng.poisson(np.exp(predictors))
    )
    low = low.astype(float)
    high = low.copy()
    options = {"trials": trials}
    if variant == "missing":
        low[[7, 8, 9, 30, 55]] = high[[7, 8, 9, 30, 55]] = np.nan
        options = {"missing": "skip"}
    elif variant == "censored":
        lower_limit, upper_limit = np.quantile(low, [0.15, 0.85], method="higher")
        upper_limit = max(upper_limit, lower_limit + 2)
        high = np.where(low >= upper_limit, np.inf, np.maximum(low, lower_limit))
        low = np.where(low <= lower_limit, 0, np.minimum(low, upper_limit))
        options = {"censored": np.where(high > low, high, np.nan)}
    model = cm.UnobservedComponents(low, robust=robust, **options)
    params = build_params(model, intercept)
    mixtures = np.tile([1, 0, VALUES["noise.sd"] ** 2], (PERIOD_COUNT, 1, 1))
    scales = np.ones(PERIOD_COUNT)
    if robust:
        process = get_specification(model).process
        equation = process.equation
        kernel = equation.build_filter(
            params, process.build_likelihood().inputs, equation.build_prior_state(params)
        )
        mixtures, raw_records, _, _ = kernel.record_periods(_equation.NO_SELECTIONS)
        records = _equation.PeriodRecords(*raw_records.T)
        assert_allclose(mixtures[:, :, 0].sum(axis=1), 1)
        mixtures[:, :, 1] -= mixtures[:, :1, 1].copy()
        mixtures[:, :, 2] -= records.dense_variance[:, None]
        scales = records.scale
    limits = np.column_stack([low, high])
    replicates = [
        run_particle_filter(limits, trials, intercept, mixtures, scales, particle_count, rng)
        for _ in range(replicate_count)
    ]
    expected = special.logsumexp(replicates, b=1 / replicate_count)
    return model.loglike(params), expected, stats.sem(replicates)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("variant", ["plain", "trials", "censored", "missing"])
@pytest.mark.parametrize("mean", [0.5, 5, 200])
def test_loglike_matches_particle_filter(mean, variant, robust):
    actual, expected, standard_error = compare_loglikes(mean, variant, robust)
    assert actual == pytest.approx(expected, abs=1e-3 * abs(expected) + 3 * standard_error)


@pytest.fixture(scope="module")
def gaussian_limit():
    """Return counts near 1e9 with a missing window, their model, and the Kalman smoother."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(draw_predictors(HUGE_INTERCEPT, rng))).astype(float)
    counts[WINDOW] = np.nan
    reference = MLEModel(np.log(counts) - HUGE_INTERCEPT - VALUES["drift"] * ROWS, k_states=4)
    reference["design"] = LOADING[None]
    reference["obs_cov"] = [[VALUES["noise.sd"] ** 2]]
    reference["transition"] = TRANSITION
    reference["selection"] = np.eye(4)
    reference["state_cov"] = np.diag(STATE_STDS**2)
    reference.initialize_known(np.zeros(4), np.diag(INITIAL_STDS**2))
    model = cm.UnobservedComponents(counts, robust=False, missing="skip")
    return counts, model, reference.ssm.smooth()


def test_filter_matches_kalman_filter(gaussian_limit):
    counts, model, reference = gaussian_limit
    params = build_params(model, HUGE_INTERCEPT)
    expected = np.nan_to_num(reference.llf_obs - np.log(counts))
    assert_allclose(model.loglikeobs(params), expected, atol=1e-4)
    log_medians = HUGE_INTERCEPT + VALUES["drift"] * ROWS + reference.forecasts[0]
    expected = np.exp(log_medians + reference.forecasts_error_cov[0, 0] / 2)
    assert_allclose(model.filter(params).fittedvalues, expected, 1e-6)


@pytest.mark.parametrize(("column", "selection"), [(0, [1, 0, 0, 0]), (2, [0, 0, 1, 1])])
def test_smoother_matches_kalman_smoother(gaussian_limit, column, selection):
    _, model, reference = gaussian_limit
    likelihood = get_specification(model).process.build_likelihood()
    actual = smooth_components(likelihood, build_params(model, HUGE_INTERCEPT))
    baseline = selection[0] * (HUGE_INTERCEPT + VALUES["drift"] * ROWS)
    variances = np.einsum("i,ijt,j", selection, reference.smoothed_state_cov, selection)
    assert_allclose(
        actual.means[:, column] - baseline, selection @ reference.smoothed_state, atol=1e-6
    )
    assert_allclose(actual.variances[:, column], variances, 1e-5, 1e-12)


def test_window_interpolation_matches_kalman_smoother(gaussian_limit):
    _, model, reference = gaussian_limit
    params = build_params(model, HUGE_INTERCEPT)
    process = get_specification(model).process
    simulator = InterpolatingSimulator(
        process.equation,
        params,
        process.compute_state(params, WINDOW.start),
        process.sample.panel.covariates[WINDOW],
        later_inputs=process._build_inputs(
            slice(WINDOW.stop, None), process.build_likelihood().centre
        ),
    )
    means = (HUGE_INTERCEPT + VALUES["drift"] * ROWS + LOADING @ reference.smoothed_state)[WINDOW]
    variances = np.einsum("i,ijt,j", LOADING, reference.smoothed_state_cov, LOADING)[WINDOW]
    variances += VALUES["noise.sd"] ** 2
    assert_allclose(simulator.components[:, 0, 1], means, rtol=0, atol=1e-6)
    assert_allclose(simulator.components[:, 0, 2], variances, 1e-5)

    path_count = 20_000
    log_paths = np.log(simulator.simulate(path_count, np.random.default_rng(0))[..., 0])
    assert (np.abs(log_paths.mean(axis=0) - means) < 4 * np.sqrt(variances / path_count)).all()
    assert_allclose(log_paths.var(axis=0), variances, 4 * np.sqrt(2 / path_count))
    autocovariances = np.einsum("i,ijt,j", LOADING, reference.smoothed_state_autocov, LOADING)
    assert_allclose(
        np.cov(log_paths.T).diagonal(1),
        autocovariances[WINDOW][:-1],
        atol=4 * variances.max() * np.sqrt(2 / path_count),
    )
