"""A sample of many series, and its fit, as plain state. Every key is part of the storage format."""

import numpy as np

from countmodels.data._design import FormulaDesign
from countmodels.data.calendar._seasons import SeasonCycle
from countmodels.data.long_table._table import Column, SeriesTable
from countmodels.estimation._covariance import Covariance
from countmodels.models.pooled._effects import SharedEffects
from countmodels.models.pooled._fit import PooledFit
from countmodels.models.pooled._sample import PooledSample
from countmodels.models.pooled._seasons import SeasonalFactors, SharedProfile
from countmodels.models.pooled._state import PooledPrior, States
from countmodels.storage._archive import Saved
from countmodels.storage._frames import (
    deserialize_frame,
    deserialize_index,
    serialize_frame,
    serialize_index,
)
from countmodels.storage._panel import (
    deserialize_design,
    deserialize_input_schema,
    deserialize_layout,
    deserialize_time,
    serialize_design,
    serialize_input_schema,
    serialize_layout,
    serialize_time,
)

# The attribute of `States` under each saved key.
_STATE_ATTRIBUTES = frozendict(
    {
        "start": "start_index",
        "exposure": "exposure",
        "coefficients": "coefficients",
        "coefficient_variance": "coefficient_variance",
        "centre": "centre",
        "profiles": "profiles",
        "dispersion": "dispersion",
        "size": "reference_mean",
        "settled": "is_frozen",
        "largest": "max_rate",
        "drifts": "drifts",
        "drift_states": "drift_states",
        "drift_running": "drift_running_sums",
        "smoothers": "smoothers",
        "running": "running_sums",
        "law_loglikes": "distribution_loglikes",
        "drift": "drift",
    }
)


def serialize_sample(sample: PooledSample) -> Saved:
    table = sample.table
    return {
        "name": table.name,
        "labels": serialize_index(table.labels),
        "time": serialize_time(table.time),
        "counts": table.counts,
        "columns": {name: (column.values, column.levels) for name, column in table.columns.items()},
        "rules": serialize_input_schema(sample.schema),
        "design": serialize_design(sample.design),
        "design_layout": serialize_layout(sample.design.reference.layout),
        "cycles": [(cycle.kind, cycle.size, cycle.periods) for cycle in sample.cycles],
        "failures": serialize_frame(sample.failures),
    }


def deserialize_sample(state: Saved) -> PooledSample:
    columns = {name: Column(*fields) for name, fields in state["columns"].items()}
    labels = deserialize_index(state["labels"])
    time = deserialize_time(state["time"])
    design = deserialize_design(state["design"], deserialize_layout(state["design_layout"]))
    assert isinstance(design, FormulaDesign)
    return PooledSample(
        SeriesTable(state["name"], labels, time, state["counts"], columns),
        design,
        deserialize_input_schema(state["rules"], is_many=True),
        [SeasonCycle(*fields) for fields in state["cycles"]],
        deserialize_frame(state["failures"]),
    )


def serialize_pooled_fit(fit: PooledFit) -> Saved:
    prior = fit.prior
    effects = fit.prior.effects
    covariance = prior.covariance or Covariance(np.full((len(effects.mean),) * 2, np.nan))
    return {
        "effects": (effects.mean, effects.variance, covariance.matrix, effects.identified),
        "trend_slope": effects.trend_slope,
        "covariance_notes": covariance.notes,
        "covariance_df": covariance.df,
        "profiles": [
            [
                (profile.factors.full_sample, profile.loading_variance, profile.signal)
                for profile in cycle_profiles
            ]
            for cycle_profiles in prior.profiles
        ],
        "weights": (prior.smoothers, prior.drifts, prior.distribution_weights),
        "outlier_factor": prior.outlier_factor,
        "states": {key: getattr(fit.states, name) for key, name in _STATE_ATTRIBUTES.items()},
        "means": fit.means,
    }


def deserialize_pooled_fit(sample: PooledSample, state: Saved) -> PooledFit:
    profiles = [
        [
            SharedProfile(SeasonalFactors(factors, factors[:, None]), *fields)
            for factors, *fields in cycle_profiles
        ]
        for cycle_profiles in state["profiles"]
    ]
    smoothers, drifts, distribution_weights = state["weights"]
    mean, variance, matrix, identified = state["effects"]
    # Format 10 and earlier have no trend, notes or degrees of freedom.
    notes = list(state.get("covariance_notes", ()))
    prior = PooledPrior(
        effects=SharedEffects(mean, variance, identified, state.get("trend_slope", 0)),
        profiles=profiles,
        smoothers=smoothers,
        drifts=drifts,
        distribution_weights=distribution_weights,
        outlier_factor=state["outlier_factor"],
        covariance=Covariance(matrix, notes, df=state.get("covariance_df")),
    )
    states = States(**{name: state["states"][key] for key, name in _STATE_ATTRIBUTES.items()})
    return PooledFit(sample, prior, states, state["means"])
