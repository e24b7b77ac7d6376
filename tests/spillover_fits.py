"""Cached fits of several series, for the tests of spillover tables and their plots."""

from functools import cache

import numpy as np
import pandas as pd

import countmodels as cm
from helpers import ignore_package_warnings

OBS_MATRIX = np.array([[0.3, 0.05, 0.1], [0.2, 0.25, 0.05], [0.05, 0.15, 0.2]])
MEAN_COEFFICIENT = 0.25
VECTOR_OPTIONS = {"link": "identity", "obs_effects": "full", "mean_effects": "scalar"}
VECTOR_OPTIONS |= {"family": "poisson", "copula": "equicorrelation"}
TENSOR_OPTIONS = {"family": "poisson", "copula": "independent", "mean_lags": 0}


def simulate_vector_counts(length):
    params = [2, 1, 3, *OBS_MATRIX.ravel(), MEAN_COEFFICIENT, 0.4]
    counts = cm.TensorINGARCH.simulate_from(params, length, series=(3,), rng=0, **VECTOR_OPTIONS)
    return counts.set_axis(["a", "b", "c"], axis=1)


def simulate_tensor_counts():
    row_factor = [0.2, 0.4, 0.9]
    params = [2, 4, 3, 1, 2, 5, *row_factor, *OBS_MATRIX.ravel()]
    counts = cm.TensorINGARCH.simulate_from(params, 400, series=(2, 3), rng=0, **TENSOR_OPTIONS)
    columns = pd.MultiIndex.from_product([["north", "south"], list("xyz")], names=["row", "column"])
    return counts.set_axis(columns, axis=1)


@cache
def fit_vector():
    return cm.TensorINGARCH(simulate_vector_counts(600), **VECTOR_OPTIONS).fit()


@cache
def fit_tensor(link="identity", obs_effects="kronecker"):
    counts = simulate_tensor_counts()
    return cm.TensorINGARCH(counts, link=link, obs_effects=obs_effects, **TENSOR_OPTIONS).fit()


@cache
def fit_matrix():
    with ignore_package_warnings():
        return cm.MatrixINAR(simulate_tensor_counts()).fit()
