"""A panel's sample and fit as plain state. Every key is part of the storage format."""

from functools import partial

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.data._formula import parse_formula
from countmodels.estimation._covariance import Covariance
from countmodels.models.panel._absorbed import AbsorbedFit, compute_within_design
from countmodels.models.panel._cluster import Clusters
from countmodels.models.panel._covariance import AdjustedInference, PanelCovariance
from countmodels.models.panel._fit import FeedbackDetails, PanelFit, PanelOptions, StaticDetails
from countmodels.models.panel._frame import PanelFrame
from countmodels.models.panel._index import EffectsProjection, FixedEffects, PanelIndex
from countmodels.models.panel._sample import FormulaInputs, PanelSample, build_panel_sample
from countmodels.models.panel._table import PanelTable
from countmodels.process._fit import SelectionRecord
from countmodels.storage._archive import Saved
from countmodels.storage._frames import deserialize_index, serialize_index
from countmodels.storage._panel import (
    deserialize_input_schema,
    deserialize_time,
    serialize_input_schema,
    serialize_time,
)


def serialize_sample(sample: PanelSample) -> Saved:
    """The design is saved as its inputs, under the keys that the check of untrusted files reads."""
    table = sample.table
    formula, namespace, categories = sample.formula_inputs
    return {
        "name": table.name,
        "entities": serialize_index(table.entities),
        "entity_codes": table.index.entity_codes,
        "period_codes": table.index.period_codes,
        "counts": table.counts,
        "frame_rows": table.frame_rows,
        "frame_index": serialize_index(sample.frame.selected_frame.index),
        "groups": {name: serialize_index(k) for name, k in sample.entity_groups.items()},
        "rules": serialize_input_schema(sample.schema),
        "design": {
            "kind": "formula",
            "formula": formula.text,
            "parts": (),
            "namespace": namespace,
            "categories": categories,
            "columns": table.columns,
            "time": serialize_time(table.time),
            "period_count": len(sample.design.reference.table.time),
        },
    }


def _deserialize_index(state: Saved, entity_count: int, period_count: int) -> PanelIndex:
    """Check the codes, since the kernels index arrays with them."""
    entity_codes, period_codes = (
        np.array(state[key], np.int32) for key in ("entity_codes", "period_codes")
    )
    np.ravel_multi_index((entity_codes, period_codes), (entity_count, period_count))
    index = PanelIndex(entity_codes, period_codes, entity_count, period_count)
    is_aligned = entity_codes.shape == period_codes.shape == (len(state["counts"]),)
    if not is_aligned or (np.diff(index.flat_indices) <= 0).any():
        raise ValueError("The saved rows of the panel are not sorted by entity and period.")
    return index


def deserialize_sample(state: Saved) -> PanelSample:
    """Of the frame's other columns, only those that group the entities are restored."""
    design = state["design"]
    entities = deserialize_index(state["entities"])
    time = deserialize_time(design["time"])
    index = _deserialize_index(state, len(entities), len(time))
    table = PanelTable(
        state["name"],
        index,
        entities,
        time,
        state["counts"],
        design["columns"],
        state["frame_rows"],
    )
    frame_index = deserialize_index(state["frame_index"])
    row_entities = np.zeros(len(frame_index) + 1, int)
    row_entities[table.frame_rows] = index.entity_codes
    groups = {
        name: deserialize_index(labels)[row_entities[:-1]]
        for name, labels in state["groups"].items()
    }
    build_sample = partial(
        build_panel_sample,
        schema=deserialize_input_schema(state["rules"], is_many=True),
        inputs=FormulaInputs(
            parse_formula(design["formula"]), design["namespace"], design["categories"]
        ),
        frame=PanelFrame(pd.DataFrame(groups, frame_index)),
    )
    if design["period_count"] == len(time):
        return build_sample(table)
    # The later periods were appended to a fitted design.
    return build_sample(
        table, design=build_sample(table.select_periods(0, design["period_count"])).design
    )


def serialize_panel_fit(fit: PanelFit) -> Saved:
    covariance = fit.covariance.covariance
    inference = fit.covariance.inference
    details = fit.details
    state: Saved = {
        "names": fit.names,
        "params": fit.params,
        "columns": fit.columns,
        "effects": tuple(fit.effects),
        "means": fit.means,
        "row_mask": fit.row_mask,
        "converged": fit.converged,
        "use_t": fit.use_t,
        "notes": fit.notes,
        "choice": fit.selection_record and tuple(fit.selection_record),
        "cov_kwds": fit.cov_kwds,
        "cov_type": fit.covariance.cov_type,
        "covariance": (covariance.matrix, covariance.notes, covariance.df, covariance.use_t),
        "cluster_counts": fit.covariance.cluster_counts,
        "clusters": inference and (inference.clusters.name, inference.clusters.codes),
    }
    if isinstance(details, FeedbackDetails):
        return state | {"feedback": tuple(details)}
    absorbed = details.absorbed
    return state | {"static": (details.basis, absorbed.params, absorbed.iteration_count)}


def _deserialize_static(sample: PanelSample, options: PanelOptions, state: Saved) -> StaticDetails:
    basis, free_params, iteration_count = state["static"]
    row_mask: Array = state["row_mask"]
    index = sample.index.select_rows(row_mask)
    means = state["means"][row_mask]
    projection = EffectsProjection(index, means, options.time_effects, options.entity_trends)
    exog = sample.exog[row_mask][:, state["columns"]] @ basis
    absorbed = AbsorbedFit(
        params=free_params,
        effects=FixedEffects(*state["effects"]),
        row_mask=row_mask,
        column_mask=np.ones(len(free_params), bool),
        index=index,
        counts=sample.counts[row_mask],
        means=means,
        within=compute_within_design(exog, means, projection),
        time_effects=options.time_effects,
        entity_trends=options.entity_trends,
        iteration_count=iteration_count,
        converged=state["converged"],
    )
    return StaticDetails(absorbed, basis)


def deserialize_panel_fit(sample: PanelSample, options: PanelOptions, state: Saved) -> PanelFit:
    matrix, notes, df, use_t = state["covariance"]
    details: StaticDetails | FeedbackDetails
    inference = None
    if "feedback" in state:
        details = FeedbackDetails(*state["feedback"])
    else:
        details = _deserialize_static(sample, options, state)
        if state["clusters"] is not None:
            clusters = Clusters.from_codes(*state["clusters"])
            inference = AdjustedInference(details.absorbed, clusters, matrix)
    covariance = Covariance(matrix, notes, [], df, use_t)
    return PanelFit(
        sample=sample,
        options=options,
        names=tuple(state["names"]),
        estimates=state["params"],
        columns=state["columns"],
        effects=FixedEffects(*state["effects"]),
        means=state["means"],
        row_mask=state["row_mask"],
        covariance=PanelCovariance(
            state["cov_type"], covariance, state["cluster_counts"], inference
        ),
        details=details,
        converged=state["converged"],
        use_t=state["use_t"],
        notes=state["notes"],
        cov_kwds=state["cov_kwds"],
        selection_record=state["choice"] and SelectionRecord(*state["choice"]),
    )
