"""A model at known parameters."""

import inspect
from dataclasses import dataclass, field
from functools import cache

import pandas as pd

PAPER_OPTIONS = {
    "link": "identity",
    "family": "poisson",
    "innovation": "poisson",
    "copula": "independent",
    "joint": "multiplicative",
}


@dataclass(frozen=True, eq=False)
class Case:
    model_class: type
    params: list
    options: dict = field(default_factory=dict)
    series: object = None
    # Rectangle probabilities in three or more dimensions are approximate, and so are their
    # derivatives.
    score_error: float = 1e-5
    fixed: int = 0
    # Whether long-run moments are those given the levels at the end of the sample.
    keeps_levels: bool = False

    def __post_init__(self):
        """Name the papers' model, so that no option depends on the simulated counts."""
        option_names = inspect.signature(self.model_class).parameters
        for name, value in PAPER_OPTIONS.items():
            if name in option_names and option_names[name].default is None:
                self.options.setdefault(
                    name, "logit" if name == "link" and "trials" in self.options else value
                )

    def simulate(self, length, rng=0):
        counts = self.model_class.simulate_from(
            self.params, length, series=self.series, rng=rng, **self.options
        )
        months = pd.period_range("1990-01", periods=length, freq="M", name="month")
        return counts.set_axis(months)

    def model(self, length=300):
        return self.model_class(self.simulate(length), **self.options)

    def capped(self, counts):
        return counts.clip(upper=self.options.get("trials"))

    @cache  # noqa: B019 - the cases live as long as the tests
    def results(self):
        return self.model().fit()
