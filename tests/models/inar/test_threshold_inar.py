from itertools import pairwise

import numpy as np
import pytest
import thinning_reference
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import counts, far_forecasts, ignore_package_warnings

TRUTH = [1, 0.8, -0.02, 0.02, 0.01, -0.03, 0.7, 0.1, 0.15, 0.6, 0.2, 0.3, 5]


@pytest.mark.parametrize("threshold_variable", ["max", 1])
def test_loglike_matches_direct_summation(threshold_variable):
    y = np.c_[counts(20), counts(20, 1)]
    model = cm.ThresholdINAR(y, thinning="random_negbin", threshold_variable=threshold_variable)
    params = dict(zip(model.param_names, TRUTH, strict=True))
    expected = 0
    for previous, current in pairwise(y):
        regime = (
            "high"
            if (previous.max() if threshold_variable == "max" else previous[1]) > 5
            else "low"
        )
        for j in range(2):
            feedback = sum(params[f"feedback[{j},{k}]"] * previous[k] for k in range(2))
            mean = np.exp(params[f"Intercept[{j}]"] + feedback)
            a = params[f"obs.L1.{regime}[{j}]"]
            transition_args = [current[j], [previous[j]], [a], mean, params[f"dispersion[{j}]"]]
            expected += np.log(
                thinning_reference.compute_transition_probability(
                    "random_negbin", "negbin", *transition_args
                )
            )
    assert model.loglike(params) == pytest.approx(expected)


def test_fit_recovers_threshold():
    results = cm.ThresholdINAR(cm.ThresholdINAR.simulate_from(TRUTH, 1500, series=2, rng=0)).fit()
    assert results.params["threshold"] == 5
    assert np.abs((results.params - TRUTH) / results.bse).max() < 4
    assert np.isnan(results.bse["threshold"])
    assert "No theory" in str(results.summary())


def test_equal_regimes_without_feedback_match_inar():
    y = counts()
    actual = cm.ThresholdINAR(y, threshold=6).filter([1, 0, 0.5, 0.5, 0.2, 6])
    expected = cm.INAR(y, innovation="negbin", link="log").filter([1, 0.5, 0.2])
    assert actual.llf == pytest.approx(expected.llf)
    assert_allclose(actual.forecast(4), expected.forecast(4), rtol=0.02)
    assert_allclose(actual.impulse_responses(3), expected.impulse_responses(3), atol=0.04)


@far_forecasts
def test_positive_feedback_is_capped_at_observed_maximum():
    y = counts()
    results = cm.ThresholdINAR(y, threshold=6).filter([0, 0.3, 0, 0, 0, 6])
    extended = results.append([y.max()])
    assert extended.forecast(5).iloc[-1] == pytest.approx(np.exp(0.3 * y.max()), rel=0.01)
    with pytest.raises(cm.InputError, match="explodes"):
        cm.ThresholdINAR.simulate_from([2, 0.3, 0, 0, 0, 6], 50, rng=0)


def test_threshold_search_refines_grid():
    y = cm.ThresholdINAR.simulate_from([4.5, 0, 0.7, 0.4, 0.3, 200], 150, rng=0)
    with ignore_package_warnings():
        assert abs(cm.ThresholdINAR(y).fit().params["threshold"] - 200) < 10


def test_threshold_inar_rejects_invalid_input():
    with pytest.raises(cm.InputError, match="one regime"):
        cm.ThresholdINAR(counts(), threshold=99).fit()
    with pytest.raises(cm.InputError, match="threshold="):
        cm.ThresholdINAR([0] * 30 + [1] + [0] * 19).fit()
    with pytest.raises(cm.InputError, match="at least 0"):
        cm.ThresholdINAR(counts(), threshold=-1)
    with pytest.raises(cm.InputError, match="no series 'b'"):
        cm.ThresholdINAR(counts(), threshold_variable="b")
