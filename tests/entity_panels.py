"""Simulated panels of entities, and their fits by statsmodels with a dummy for each effect."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import countmodels.formula.api as cmf

KEYS = {"entity": "unit", "time": "year", "exposure": "size"}


def simulate_panel(entity_count=12, period_count=8, seed=0, absent_proportion=0.15, shock_std=0.2):
    """Return shuffled rows. Every other unit adopts `law`, whose rate ratio is exp(-0.3)."""
    rng = np.random.default_rng(seed)
    units, periods = np.indices((entity_count, period_count)).reshape(2, -1)
    starts = rng.integers(2, max(period_count - 1, 3), entity_count)
    frame = pd.DataFrame(
        {
            "unit": units,
            "year": 2000 + periods,
            "law": ((units % 2 == 0) & (periods >= starts[units])).astype(int),
            "x": rng.normal(size=len(units)),
            "size": rng.uniform(10, 60, entity_count)[units],
        }
    )
    log_rates = 0.2 * frame["x"] - 0.3 * frame["law"] + rng.normal(0, 0.1, period_count)[periods]
    shocks = rng.normal(0, shock_std, len(units))
    frame["y"] = rng.poisson(frame["size"] * np.exp(log_rates + shocks))
    return frame.sample(frac=1 - absent_proportion, random_state=seed)


def build_model(frame, terms="law + x", **options):
    return cmf.panel_poisson(f"y ~ {terms}", frame, **KEYS | options)


def fit_dummy_glm(frame, terms="law + x", effects="C(unit) + C(year)", **fit_options):
    model = smf.glm(
        f"y ~ {terms} + {effects}", frame, family=sm.families.Poisson(), exposure=frame["size"]
    )
    return model.fit(**fit_options)


def simulate_feedback_panel(entity_count=200, period_count=8, seed=0):
    """Return a panel whose lag coefficient is 0.5, and whose coefficient of `x` is 0.3."""
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.normal(1.5, 0.7, entity_count))
    x = rng.normal(size=(period_count + 20, entity_count))
    counts = [rng.poisson(2 * sizes)]
    for values in x:
        counts.append(rng.poisson(0.5 * counts[-1] + sizes * np.exp(0.3 * values)))
    periods, units = np.indices((period_count, entity_count)).reshape(2, -1)
    columns = {"y": np.ravel(counts[-period_count:]), "x": x[-period_count:].ravel()}
    return pd.DataFrame({"unit": units, "year": 2000 + periods, "size": 1.0} | columns)
