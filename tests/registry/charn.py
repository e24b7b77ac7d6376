"""Continuous-series cases. They have no count distribution, so they have separate shared tests."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import countmodels.formula.api as cmf


@dataclass
class ContinuousCase:
    series: str
    options: dict = field(default_factory=dict)
    terms: str = "1"

    @cached_property
    def data(self):
        """Daily AR(1)-GARCH(1, 1) series with a covariate, and dependence in both tails."""
        rng = np.random.default_rng(0)
        series_count = len(self.series)
        noise = rng.normal(size=(300, series_count)) + rng.normal(size=(300, 1))
        noise /= np.sqrt(rng.chisquare(5, (300, 1)) / 1.5)
        x = rng.normal(size=300)
        values = [np.zeros(series_count)]
        error = 0
        variance = 1
        for covariate, innovation in zip(x, noise, strict=True):
            variance = 0.2 + 0.25 * error**2 + 0.55 * variance
            error = np.sqrt(variance) * innovation
            values.append(1 + 0.5 * values[-1] + 0.3 * covariate + error)
        days = pd.date_range("2024-01-01", periods=300)
        return pd.DataFrame(values[1:], days, list(self.series)).assign(x=x)

    def model(self, data=None):
        formula = f"{' + '.join(self.series)} ~ {self.terms}"
        return cmf.copula_charn(formula, self.data if data is None else data, **self.options)

    @cached_property
    def results(self):
        return self.model().fit()

    def future(self, steps):
        return None if self.terms == "1" else {"x": np.linspace(-1, 1, steps)}


GARCH = {"margins": "arma_garch"}
CONTINUOUS_CASES = {
    "charn-smooth": ContinuousCase("ab"),
    "charn-smooth-clayton": ContinuousCase("abc", {"copula": "clayton"}, "x"),
    "charn-parametric-frank": ContinuousCase(
        "abcd", {"copula": "frank", "margins": "parametric", "obs_lags": [1, 3]}, "x"
    ),
    "charn-garch-student": ContinuousCase("abc", GARCH | {"copula": "student", "ma_lags": 1}, "x"),
    "charn-garch-gumbel": ContinuousCase("abc", GARCH | {"copula": "gumbel", "cross_lags": True}),
}

every_continuous_case = pytest.mark.parametrize(
    "case", CONTINUOUS_CASES.values(), ids=CONTINUOUS_CASES
)
