import numpy as np
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import counts, raises_input_error


def compute_linear_mean(previous_count, params):
    return params[0] + params[1] * previous_count


@pytest.mark.parametrize("cov_type", ["robust", "nonrobust", "fisher", "opg"])
def test_linear_mean_matches_inarch(cov_type):
    actual = cm.NonlinearINARCH(counts(), mean=compute_linear_mean, start_params=[1, 0.1]).fit(
        cov_type=cov_type
    )
    expected = cm.INGARCH(counts(), mean_lags=0, hold_back=1).fit(cov_type=cov_type)
    assert_allclose([*actual.params, *actual.bse], [*expected.params, *expected.bse], rtol=1e-5)
    assert actual.persistence == pytest.approx(expected.persistence, abs=1e-4)
    assert_allclose(actual.forecast(3), expected.forecast(3), rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*running total")
def test_fit_respects_bounds_and_warns_on_explosive_mean():
    options = {"mean": compute_linear_mean, "start_params": {"a": 1, "b": 0.1}}
    results = cm.NonlinearINARCH(counts(), bounds={"b": (None, 0.2)}, **options).fit()
    assert (results.params["b"], results.on_boundary["b"]) == (0.2, True)
    with pytest.warns(cm.NonStationaryWarning):
        cm.NonlinearINARCH(np.round(1.2 ** np.arange(40)), **options).fit()


def test_load_requires_namespace_for_unimportable_function(tmp_path):
    results = cm.NonlinearINARCH(
        counts(), mean=lambda y, p: compute_linear_mean(y, p), start_params=[1, 0]
    ).fit()
    with pytest.warns(cm.StorageWarning):
        results.save(tmp_path / "fit")
    with raises_input_error("namespace={'mean'"):
        cm.load(tmp_path / "fit")
    assert (
        cm.load(tmp_path / "fit", {"mean": compute_linear_mean})
        .forecast(2)
        .equals(results.forecast(2))
    )


def test_nonlinear_inarch_rejects_invalid_input():
    y = counts()
    with pytest.raises(cm.InputError, match="mean="):
        cm.NonlinearINARCH(y)
    with pytest.raises(cm.InputError, match="no covariates"):
        cm.NonlinearINARCH(y, y, mean=compute_linear_mean, start_params=[1, 0])
    with raises_input_error("negative", "count of"):
        cm.NonlinearINARCH(y, mean=compute_linear_mean, start_params=[1, -1]).fit()
    with pytest.raises(cm.InputError, match="each count"):
        cm.NonlinearINARCH(y, mean=lambda y, p: p, start_params=[1, 1]).fit()
    with pytest.raises(cm.InputError, match="'c'"):
        cm.NonlinearINARCH(y, mean=compute_linear_mean, start_params=[1, 0], bounds={"c": (0, 1)})
