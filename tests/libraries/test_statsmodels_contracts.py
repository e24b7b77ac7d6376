"""Members that statsmodels defines for every model and every results class."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
from countmodels.core._specification import get_fit
from registry import CASES, every_case
from registry.charn import CONTINUOUS_CASES
from sales import fit, simulate_promotion_sales, split_sales

PAST, FUTURE = split_sales(simulate_promotion_sales(), 7)


@pytest.fixture(params=["count", "continuous", "pooled"])
def results(request):
    if request.param == "pooled":
        return fit(PAST, "sold ~ promotion + price")
    return (
        CASES["ingarch"].results()
        if request.param == "count"
        else CONTINUOUS_CASES["charn-smooth-clayton"].results
    )


def test_cov_params_accepts_statsmodels_arguments(results):
    matrix = results.cov_params().to_numpy()
    index = np.flatnonzero(np.isfinite(results.bse))[0]
    variance = results.bse.iloc[index] ** 2
    contrast = 3 * np.eye(len(matrix))[[index]]
    assert_allclose(results.cov_params(column=index), variance)
    assert_allclose(results.cov_params(column=results.params.index[index]), variance)
    assert_allclose(results.cov_params(r_matrix=contrast), [[9 * variance]])
    assert_allclose(results.cov_params(r_matrix=contrast, other=-contrast), [[-9 * variance]])
    assert_allclose(results.cov_params(scale=2), 2 * matrix)
    assert_allclose(results.cov_params(r_matrix=contrast, cov_p=np.eye(len(matrix))), [[9]])
    with pytest.raises(cm.InputError, match="column cannot be combined"):
        results.cov_params(r_matrix=contrast, column=0)
    with pytest.raises(cm.InputError, match="other needs r_matrix"):
        results.cov_params(other=contrast)


def test_pooled_use_t_applies_to_all_inference():
    results = fit(PAST, "sold ~ price")
    results.use_t = True
    distribution = stats.t(get_fit(results).param_df[0])
    expected_pvalue = 2 * distribution.sf(abs(results.tvalues["price"]))
    assert results.pvalues["price"] == pytest.approx(expected_pvalue, rel=1e-10)
    assert results.t_test("price = 0").pvalue == pytest.approx(expected_pvalue, rel=1e-10)
    half_width = results.conf_int().loc["price", 1] - results.params["price"]
    assert half_width == pytest.approx(distribution.isf(0.025) * results.bse["price"], rel=1e-10)
    assert pickle.loads(pickle.dumps(results)).use_t
    assert results.append(FUTURE).use_t


@every_case
def test_model_degrees_of_freedom_add_up_to_observations(case):
    model = case.model(60)
    # Only a fit knows which parameters a penalty sets to zero.
    fixed_count = 0 if "penalty" in case.options else case.fixed
    assert model.df_model == len(case.params) - fixed_count
    assert model.df_model + model.df_resid == model.nobs * model.endog[0].size


def test_pooled_model_degrees_of_freedom_add_up_to_observations():
    model = fit(PAST, "sold ~ price").model
    assert model.df_model + model.df_resid == len(PAST)
