"""Each thinning operator and innovation class, against reference PMFs and the kernel's names."""

import numpy as np
import pytest
import thinning_reference
from numpy.testing import assert_allclose

from countmodels._cext.inar import thinning as kernel
from countmodels.models.inar._exact_forecast import build_thinning_matrix
from countmodels.models.inar._innovations import BIVARIATE_INNOVATIONS, INNOVATIONS
from countmodels.models.inar._operators import THINNING_OPERATORS

SUPPORT = np.arange(400)


def assert_matches_moments(pmf, mean, variance):
    assert_allclose(pmf @ SUPPORT, mean)
    assert_allclose(pmf @ (SUPPORT - mean) ** 2, variance)


def test_every_kernel_operator_has_class():
    assert list(THINNING_OPERATORS) == list(kernel.THINNINGS)


@pytest.mark.parametrize("name", THINNING_OPERATORS)
def test_operator_matches_reference_pmf(name):
    operator = THINNING_OPERATORS[name](12)
    coefficient = 0.4
    count = 3
    unit_count = count + operator.extra_unit_count
    pmf = thinning_reference.compute_thinning_pmf(name, coefficient, count, SUPPORT, 12)
    variance = operator.compute_variance(coefficient, count)
    assert_matches_moments(pmf, coefficient * unit_count, variance)
    assert_allclose(build_thinning_matrix(operator, coefficient, 10)[count], pmf[:10], atol=1e-12)
    if not operator.has_random_coefficient:
        actual = operator.evaluate_unit_pgf(coefficient, 0.7) ** unit_count
        assert_allclose(actual, pmf @ 0.7**SUPPORT)


@pytest.mark.parametrize("name", INNOVATIONS)
def test_innovation_matches_reference_pmf(name):
    innovation_class = INNOVATIONS[name]
    if innovation_class.is_parametric:
        shapes = [0.3] * len(innovation_class.shape_family.shape_upper_bounds)
        pmf = thinning_reference.compute_innovation_pmf(name, SUPPORT, 1.4, *shapes)
    else:
        shapes = [0.1, 0.2, 0.3]
        pmf = np.pad([0.4, *shapes], (0, len(SUPPORT) - 4))
    innovation = innovation_class(np.array([shapes]))
    assert_matches_moments(pmf, 1.4, innovation.compute_variance(1.4))
    assert_allclose(innovation.evaluate_pgf(1.4, 0.7), pmf @ 0.7**SUPPORT)


@pytest.mark.parametrize("name", BIVARIATE_INNOVATIONS)
def test_bivariate_innovation_matches_reference_pmf(name):
    innovation = BIVARIATE_INNOVATIONS[name](0.3)
    means = np.array([1.0, 2.0])
    counts = np.arange(50)
    pmf = thinning_reference.compute_bivariate_innovation_pmf(
        name, counts[:, None], counts, means, 0.3
    )
    assert_allclose(innovation.compute_covariance(means), counts @ pmf @ counts - means.prod())
    actual = innovation.evaluate_pgf(means[None], np.array([0.7]), np.array([0.4]))
    assert_allclose(actual, 0.7**counts @ pmf @ 0.4**counts)
    expected_variances = np.array([pmf.sum(axis=1), pmf.sum(axis=0)]) @ counts**2 - means**2
    assert_allclose(innovation.build_marginals().compute_variance(means), expected_variances)
