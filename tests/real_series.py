"""The real series on which the families, GLARMA and the latent model have reference fits."""

import numpy as np

import reference

_COUNTS = {
    "polio": "us_polio",
    "asthma": "asthma_campbelltown",
    "wcb_cuts": "wcb_cuts",
    "earthquakes": "earthquakes",
    "gold": "gold_particles",
}


def _load_norovirus(name):
    table = reference.table("data/berlin_norovirus.csv")
    if name == "norovirus_districts_65":
        old = table.query("age_group == '65+'")
        weeks = old.groupby(old.groupby("district").cumcount())["count"]
        return weeks.agg(lambda counts: (counts > 0).sum()).to_frame().assign(trials=12)
    district, ages = ("zehl", "65+") if "zehl" in name else ("lich", "00-04")
    return table[(table["district"] == district) & (table["age_group"] == ages)]


def _load_table(name):
    if name in _COUNTS:
        return reference.table(f"data/{_COUNTS[name]}.csv")
    if name.startswith("norovirus"):
        return _load_norovirus(name)
    if name.startswith("robbery"):
        table = reference.table("data/robbery_convictions.csv")
        court = name.split("_")[1]
        return table.assign(count=table[f"{court}_convictions"], trials=table[f"{court}_cases"])
    table = reference.table("data/nrw_weekly_infections.csv").rename(columns={"measles": "count"})
    return table.tail(260) if name == "measles_late" else table


def arguments(fit):
    """Return the `endog`, `exog` and `trials` of a reference fit."""
    name = fit["series"]
    if values := reference.families()["series"][name].get("values"):
        return {"endog": np.array(values)}
    table = _load_table(name).reset_index(drop=True)
    t = np.arange(1, len(table) + 1) - (73 if name == "polio" else 0)
    table["trend"] = t / 1000
    for period in (6, 12, 52, 365):
        table[f"cos{period}"] = np.cos(2 * np.pi * t / period)
        table[f"sin{period}"] = np.sin(2 * np.pi * t / period)
    columns = [name for name in fit["params"] if name in table]
    inputs = {"endog": table["count"].to_numpy(), "exog": table[columns] if columns else None}
    return inputs | ({"trials": table["trials"].to_numpy()} if "binomial" in fit["family"] else {})


def fits(model):
    """Return the reference fits of `model`, keyed by test ID."""
    reference_fits = reference.families()[model]["fits"]
    return {f"{k}-{fit['series']}-{fit['family']}": fit for k, fit in enumerate(reference_fits)}
