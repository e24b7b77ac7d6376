"""Builders of small dated tables and models for the calendar tests."""

import numpy as np
import pandas as pd

import countmodels.formula.api as cmf


def build_table(labels, mean=8):
    return pd.DataFrame({"when": labels, "n": np.random.default_rng(5).poisson(mean, len(labels))})


def build_model(data, terms="1", **options):
    defaults = {"time": "when", "link": "multiplicative", "mean_lags": 0}
    return cmf.ingarch(f"n ~ {terms}", data, **(defaults | options))


def filter_fixed_params(model):
    """Return results at fixed parameters, for tests that check only the labels."""
    return model.filter(np.r_[2, np.zeros(len(model.param_names) - 2), 0.3])


def get_forecast_starts(model, steps=1):
    labels = filter_fixed_params(model).forecast(steps).index
    return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
