"""Size and power of the tests of `PanelPoisson`, on real and simulated panels."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import countmodels.formula.api as cmf
from study import Study, read_reference, run_trials, tabulate_percentages

# The rate ratio of the law in each power column.
RATE_RATIO = 0.85


class RealPanel(NamedTuple):
    """The columns of a panel's counts, entities and exposure."""

    response: str
    entity: str
    exposure: str

    def build_model(self, terms, data, **options):
        keys = {"entity": self.entity, "time": "year", "exposure": self.exposure}
        return cmf.panel_poisson(f"{self.response} ~ {terms}", data, **keys, **options)


REAL_PANELS = {
    "guns": RealPanel("murders", "state", "pop"),
    "castle": RealPanel("homicides", "sid", "popwt"),
    "county_murders": RealPanel("murders", "countyid", "popul"),
}
# Each design has its panel, the column of the units that pass a law, and how many do; None is half.
PLACEBO_DESIGNS = {
    ("guns", "half of 51 states"): ("guns", "state", None),
    ("guns", "5 states"): ("guns", "state", 5),
    ("guns", "1 state"): ("guns", "state", 1),
    ("castle", "half of 50 states"): ("castle", "sid", None),
    ("county", "half of 2,197 counties"): ("county_murders", "countyid", None),
    ("county", "half of 46 states"): ("county_murders", "statefips", None),
}


@cache
def read_panel(name):
    return read_reference(f"data/panels/{name}.csv.gz")


def draw_law(units, periods, treated_count, rng):
    """Treat random `units` from a random period in the middle three fifths of `periods` on."""
    codes, labels = pd.factorize(units)
    margin = max((np.ptp(periods) + 1) // 5, 1)
    treated = rng.choice(len(labels), treated_count or len(labels) // 2, replace=False)
    starts = np.full(len(labels), np.inf)
    starts[treated] = rng.integers(periods.min() + margin, periods.max() - margin + 1, len(treated))
    return (periods >= starts[codes]).astype(int)


def run_law_tests(build_model, data, response, rng):
    """Test the placebo `law`, and then a real one that thins the treated counts."""
    model = build_model(data)
    thinned = rng.binomial(data[response], RATE_RATIO ** data["law"].to_numpy())
    return {
        "size": model.fit().pvalues["law"] < 0.05,
        "power": build_model(data.assign(**{response: thinned})).fit().pvalues["law"] < 0.05,
        "cluster sandwich": model.fit(cov_type="cluster").pvalues["law"] < 0.05,
    }


def run_placebo_trial(name, unit, treated_count, rng):
    panel = REAL_PANELS[name]
    data = read_panel(name)
    data = data.assign(law=draw_law(data[unit], data["year"].to_numpy(), treated_count, rng))
    return run_law_tests(partial(panel.build_model, "law"), data, panel.response, rng)


def panel_placebo_laws(runs=500, n_jobs=-1):
    return tabulate_percentages(
        {
            label: run_trials(partial(run_placebo_trial, *design), runs, seed, n_jobs)
            for seed, (label, design) in enumerate(PLACEBO_DESIGNS.items())
        }
    )


class SimulatedPanel(NamedTuple):
    """Log means are normal around `log_mean`, plus AR(1) shocks of each entity and of all."""

    entity_count: int = 40
    treated_count: int = 20
    period_count: int = 20
    log_mean: float = 5
    size_std: float = 1
    entity_shock_std: float = 0.1
    shared_shock_std: float = 0.1
    absent_proportion: float = 0
    time_effects: bool = True

    def simulate(self, rng):
        shape = self.period_count, self.entity_count
        shocks = rng.normal(size=(shape[0], shape[1] + 1))
        for period in range(1, shape[0]):
            shocks[period] = 0.8 * shocks[period - 1] + 0.6 * shocks[period]
        log_means = (
            rng.normal(self.log_mean, self.size_std, shape[1])
            + self.entity_shock_std * shocks[:, 1:]
            + self.shared_shock_std * shocks[:, :1]
        )
        periods, entities = np.indices(shape).reshape(2, -1)
        law = draw_law(entities, periods, self.treated_count, rng)
        if self.treated_count == self.entity_count:
            law = (periods >= shape[0] // 2).astype(int)
        counts = rng.poisson(np.exp(log_means)).ravel()
        data = pd.DataFrame({"unit": entities, "year": 2000 + periods, "y": counts, "law": law})
        return data[rng.random(len(data)) >= self.absent_proportion]

    def build_model(self, data, terms="law"):
        return cmf.panel_poisson(
            f"y ~ {terms}", data, entity="unit", time="year", time_effects=self.time_effects
        )

    def run_trial(self, rng):
        return run_law_tests(self.build_model, self.simulate(rng), "y", rng)


SIMULATED_DESIGNS = {
    "3 of 6 entities treated": SimulatedPanel(6, 3),
    "2 of 40 treated": SimulatedPanel(40, 2),
    "1 of 40 treated": SimulatedPanel(40, 1),
    "very unequal sizes": SimulatedPanel(size_std=2),
    "small counts, 30% of rows absent": SimulatedPanel(log_mean=1, absent_proportion=0.3),
    "no time effects, one law for all": SimulatedPanel(40, 40, 30, time_effects=False),
    "the same, no shared shock": SimulatedPanel(40, 40, 30, shared_shock_std=0, time_effects=False),
    "no time effects, staggered law": SimulatedPanel(time_effects=False),
}


def panel_few_clusters(runs=300, n_jobs=-1):
    return tabulate_percentages(
        {
            label: run_trials(design.run_trial, runs, seed, n_jobs)
            for seed, (label, design) in enumerate(SIMULATED_DESIGNS.items())
        }
    )


def run_joint_trial(name, rng):
    """Test a law's coefficients at lags 0 to 2 together."""
    panel = REAL_PANELS[name]
    data = read_panel(name)
    data = data.assign(law=draw_law(data[panel.entity], data["year"].to_numpy(), None, rng))
    thinned = rng.binomial(data[panel.response], RATE_RATIO ** data["law"].to_numpy())

    def is_rejected(frame):
        results = panel.build_model("lag(law, [0, 1, 2])", frame).fit()
        return results.wald_test(np.eye(len(results.params))).pvalue < 0.05

    return {
        "size": is_rejected(data),
        "power": is_rejected(data.assign(**{panel.response: thinned})),
    }


def run_diagnostic_trial(test_name, design, rng):
    """The null has independent Poisson counts, and the alternative has the design's shocks."""

    def is_rejected(panel):
        results = panel.build_model(panel.simulate(rng)).fit(cov_type="nonrobust")
        return getattr(results, test_name)().pvalue < 0.05

    return {"size": is_rejected(design._replace(entity_shock_std=0)), "power": is_rejected(design)}


def panel_tests(runs=200, n_jobs=-1):
    short_panel = SimulatedPanel(200, 100, 5, log_mean=1, entity_shock_std=0.4)
    trials = {
        "joint Wald, guns": partial(run_joint_trial, "guns"),
        "joint Wald, castle": partial(run_joint_trial, "castle"),
        "serial correlation": partial(run_diagnostic_trial, "test_serial_correlation", short_panel),
        "Pearson": partial(run_diagnostic_trial, "test_gof", short_panel),
    }
    return tabulate_percentages(
        {
            label: run_trials(trial, runs, seed, n_jobs)
            for seed, (label, trial) in enumerate(trials.items())
        }
    )


STUDIES = [
    Study(panel_placebo_laws, ["panel", "treated"]),
    Study(panel_few_clusters, ["design"]),
    Study(panel_tests, ["test"]),
]
