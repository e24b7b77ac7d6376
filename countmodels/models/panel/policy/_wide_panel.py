"""A panel's sample as (entities, periods) arrays."""

from dataclasses import dataclass

import pandas as pd

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data.calendar._axis import TimeAxis
from countmodels.models.panel._sample import PanelSample


@dataclass(frozen=True)
class WidePanel:
    """Arrays that are 0 outside `observed_mask`. `exog` has the covariates in a third axis."""

    name: str
    entities: pd.Index
    time: TimeAxis
    periods: pd.Index
    observed_mask: Array
    counts: Array
    offsets: Array
    exog: Array
    exog_names: list[str]

    @classmethod
    def from_sample(cls, sample: PanelSample) -> WidePanel:
        index = sample.index
        table = sample.table
        validate_element_count(
            index.entity_count * index.period_count * (1 + len(sample.names)),
            "The table of entities by periods by terms",
            "Aggregate the periods or the entities, or use fewer terms.",
        )
        return cls(
            table.name,
            table.entities,
            table.time,
            table.period_labels,
            index.to_wide(sample.counts, -1) >= 0,
            index.to_wide(sample.counts, 0),
            index.to_wide(sample.offset, 0),
            index.to_wide(sample.exog, 0),
            sample.names,
        )
