"""Penalised spillovers, against their optimality conditions and a known sparsity pattern."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import differentiate_numerically, ignore_package_warnings, raises_input_error
from tensor_studies import simulate_sparse_spillovers

LOG = {"link": "log", "mean_lags": 0}


@cache
def simulate_counts(size=3, periods=300):
    return simulate_sparse_spillovers(size, periods, np.random.default_rng(0))[0]


def to_dense_effects(results):
    effects = results.obs_effects
    return np.kron(*effects.values()) if isinstance(effects, dict) else effects.to_numpy()


@pytest.mark.parametrize("effects", ["kronecker", "full"])
@pytest.mark.parametrize(("penalty", "l1"), [("lasso", 1), ("ridge", 0), ("elastic_net", 0.5)])
@pytest.mark.parametrize("link", ["log", "identity"])
def test_fit_is_coordinatewise_maximum_of_penalized_objective(link, penalty, l1, effects):
    options = {"link": link, "mean_lags": 0, "obs_effects": effects}
    strength = 0.05
    data = simulate_counts(2)
    unpenalized_model = cm.TensorINGARCH(data, **options)
    with ignore_package_warnings():
        estimates = (
            cm.TensorINGARCH(data, penalty=penalty, strength=strength, **options).fit().params
        )

        def compute_objective(params):
            b = to_dense_effects(unpenalized_model.filter(params))[~np.eye(4, dtype=bool)]
            cost = l1 * np.abs(b).sum() + (1 - l1) * (b**2).sum() / 2
            return unpenalized_model.loglike(params) / len(data) - strength * cost

        perturbed = estimates.to_numpy() + 1e-3 * np.vstack(
            [np.eye(len(estimates)), -np.eye(len(estimates))]
        )
        perturbed_objectives = [
            compute_objective(k) for k in perturbed if link == "log" or k.min() >= 0
        ]
        assert max(perturbed_objectives) < compute_objective(estimates) + 1e-7


def test_ridge_solves_score_equations():
    options = LOG | {"obs_effects": "full"}
    estimates = (
        cm.TensorINGARCH(simulate_counts(2), penalty="ridge", strength=0.3, **options).fit().params
    )
    gradient = (
        differentiate_numerically(
            cm.TensorINGARCH(simulate_counts(2), **options).loglike, estimates
        )
        / 300
    )
    spillover_mask = np.r_[np.zeros(4), 1 - np.eye(4).ravel()]
    assert_allclose(gradient, 0.3 * spillover_mask * estimates, atol=2e-4)


def test_path_endpoints_match_unpenalized_and_diagonal_fits():
    options = LOG | {"obs_effects": "full"}
    unpenalized, fully_penalized = (
        cm.TensorINGARCH(simulate_counts(2), penalty="lasso", strength=k, **options).fit()
        for k in (0, 100)
    )
    diagonal = cm.TensorINGARCH(simulate_counts(2), obs_effects="diagonal", **LOG).fit()
    assert unpenalized.llf == pytest.approx(
        cm.TensorINGARCH(simulate_counts(2), **options).fit().llf, abs=1e-4
    )
    assert (fully_penalized.llf, fully_penalized.aic) == pytest.approx(
        (diagonal.llf, diagonal.aic), abs=1e-3
    )


def test_validation_scores_match_rolling_origin_fits():
    data = simulate_counts()
    strengths = [0.3, 0.03]
    path = cm.TensorINGARCH(data, penalty="lasso", strength=strengths, **LOG).fit().penalty_path
    for strength in strengths:
        loss = 0
        for origin, end in [(165, 210), (210, 255), (255, 300)]:
            training_fit = cm.TensorINGARCH(
                data[:origin], penalty="lasso", strength=strength, **LOG
            ).fit()
            loss += training_fit.llf - training_fit.append(data[origin:end]).llf
        assert path.table.loc[strength, "log_score"] == pytest.approx(loss / 135 / 9, abs=3e-4)
    assert path.strength == path.table["log_score"].idxmin()


@cache
def fit_relaxed_lasso():
    return cm.TensorINGARCH(simulate_counts(10, 200), link="log", penalty="lasso", relax=True).fit()


def test_lasso_recovers_sparsity_pattern():
    true_mask = np.zeros((10, 10), bool)
    true_mask[range(1, 10, 2), range(0, 9, 2)] = True
    for factor in fit_relaxed_lasso().obs_effects.values():
        selected_mask = (factor.to_numpy() != 0) & ~np.eye(10, dtype=bool)
        assert selected_mask[true_mask].all()
        assert selected_mask[~true_mask].mean() < 0.05
    table = fit_relaxed_lasso().penalty_path.table
    assert (len(table), table["spillovers"].iloc[0], table["chosen"].sum()) == (20, 0, 1)
    assert len(fit_relaxed_lasso().penalty_path.plot().axes) == 2


def test_post_selection_bse_is_flagged_as_conditional():
    results = fit_relaxed_lasso()
    assert results.bse[results.params == 0].isna().all()
    assert results.bse[results.params != 0].notna().all()
    assert "conditional on the selection" in " ".join(str(results.summary()).split())
    with pytest.raises(cm.InputError, match="without penalty="):
        results.test_causality(mode="mode1")


def test_path_round_trips_and_refit_keeps_strength(tmp_path):
    options = LOG | {"penalty": "lasso", "relax": False}
    results = cm.TensorINGARCH(simulate_counts()[:250], **options).fit()
    results.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    path = results.penalty_path
    assert loaded.penalty_path.table.equals(path.table)
    assert loaded.penalty_path.spillovers.equals(path.spillovers)
    expected = cm.TensorINGARCH(simulate_counts(), strength=path.strength, **options).fit()
    assert_allclose(
        loaded.append(simulate_counts()[250:], refit=True).params, expected.params, atol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ({"strength": 1}, "need penalty="),
        ({"penalty": "l1"}, "'lasso'"),
        ({"penalty": "lasso", "strength": -1}, "at least 0"),
        ({"penalty": "lasso", "strength": [np.nan]}, "at least 0"),
        ({"penalty": "lasso", "l1_ratio": 0.5}, "elastic_net"),
        ({"penalty": "ridge", "relax": True}, "does no selection"),
        ({"penalty": "ridge", "obs_effects": "diagonal"}, "no spillovers"),
        ({"penalty": "lasso"}, "20 periods"),
    ],
)
def test_invalid_penalty_options_raise(options, expected_message):
    with raises_input_error(expected_message):
        cm.TensorINGARCH(simulate_counts()[:15], **options).fit()
