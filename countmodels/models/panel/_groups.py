"""The clusters of a fit: those that the user names, or the level at which a covariate varies."""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Data
from countmodels.data._values import as_array, is_missing
from countmodels.models.panel._cluster import Clusters
from countmodels.models.panel._index import PanelIndex
from countmodels.models.panel._sample import PanelSample

# A column that only describes the treatment, such as the year of adoption, has few levels, about
# one for each path of the covariates, and usually a large group of controls.
_MIN_GROUP_COUNT = 5
_MIN_GROUPS_PER_PATH = 2
_MIN_UNCONDITIONAL_GROUP_COUNT = 20
_MAX_GROUP_PROPORTION = 1 / 3


def build_entity_clusters(sample: PanelSample, row_mask: Array) -> Clusters:
    name = format_label(sample.schema.modes)
    return Clusters.from_codes(name, sample.index.entity_codes[row_mask])


def read_clusters(sample: PanelSample, row_mask: Array, values: Data, option: str) -> Clusters:
    """Read a column's name, or a label for each row of the frame, for the rows of `row_mask`."""
    name = values if isinstance(values, str) else getattr(values, "name", None) or "group"
    if isinstance(values, str) and (values,) == sample.schema.modes:
        return build_entity_clusters(sample, row_mask)
    if isinstance(values, str) and values == sample.schema.time:
        return Clusters.from_codes(name, sample.index.period_codes[row_mask])
    codes, labels = pd.factorize(sample.read_column(values, option)[row_mask], sort=True)
    missing_mask = np.append(is_missing(as_array(labels)), True)[codes]
    if missing_mask.any():
        row = np.arange(len(sample.table))[sample.rows][row_mask][missing_mask.argmax()]
        raise InputError(
            f"{option} is missing at {sample.table.describe_row(row)}. Give every row a label, or "
            "drop those rows."
        )
    return Clusters.from_codes(str(name), codes)


def read_groupings(sample: PanelSample, row_mask: Array, groups: Data) -> list[Clusters]:
    """Read ``cov_kwds["groups"]``: one grouping, or a pair of them."""
    option = "cov_kwds['groups']"
    if isinstance(groups, pd.DataFrame):
        groupings = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groupings = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) < len(sample.counts):
        is_list = all(isinstance(item, str) or np.ndim(item) for item in groups)
        groupings = list(groups) if is_list else [groups]
    else:
        groupings = [groups]
    if len(groupings) not in (1, 2):
        raise InputError(f"{option} must have one or two groupings, got {len(groupings)}.")
    return [read_clusters(sample, row_mask, values, option) for values in groupings]


def _is_assignment_level(clusters: Clusters, index: PanelIndex, exog: Array) -> bool:
    """Return whether some columns of `exog` vary between `clusters` but never within one."""
    entity_counts = np.bincount(clusters.codes[np.diff(index.entity_codes, prepend=-1) > 0])
    if (
        clusters.count < _MIN_GROUP_COUNT
        or not 1 < entity_counts.max() <= _MAX_GROUP_PROPORTION * entity_counts.sum()
    ):
        return False

    def is_constant_within(values: Array, codes: Array) -> bool:
        representatives = np.empty(codes.max() + 1)
        representatives[codes] = values
        return bool((representatives[codes] == values).all())

    cells, _ = pd.factorize(clusters.codes * np.int64(index.period_count) + index.period_codes)
    columns = [
        column
        for column in exog.T
        if is_constant_within(column, cells) and not is_constant_within(column, index.period_codes)
    ]
    if not columns or clusters.count >= _MIN_UNCONDITIONAL_GROUP_COUNT:
        return bool(columns)
    paths = np.zeros((clusters.count, index.period_count, len(columns)))
    paths[clusters.codes, index.period_codes] = np.column_stack(columns)
    return clusters.count >= _MIN_GROUPS_PER_PATH * len(np.unique(paths, axis=0))


def _find_assignment_clusters(sample: PanelSample, row_mask: Array, exog: Array) -> Clusters | None:
    """Return the coarsest groups of entities that share a column of `exog` in every period.

    A law that a state passes for all its counties is one experiment, and not one for each county
    (Abadie, Athey, Imbens and Wooldridge 2023). `exog` has the rows of the sample.
    """
    candidates = []
    for name, labels in sample.entity_groups.items():
        codes = pd.factorize(labels)[0][sample.index.entity_codes]
        if np.ptp(codes[row_mask]) and _is_assignment_level(
            Clusters.from_codes(name, codes), sample.index, exog
        ):
            candidates.append(Clusters.from_codes(name, codes[row_mask]))
    return min(candidates, key=lambda clusters: clusters.count, default=None)


def select_default_clusters(
    sample: PanelSample, row_mask: Array, columns: Array
) -> tuple[Clusters, list[str]]:
    """Return the clusters for the design's `columns`, with a note unless they are the entities."""
    if len(columns) and sample.entity_groups:
        clusters = _find_assignment_clusters(sample, row_mask, sample.exog[:, columns])
        if clusters is not None:
            return clusters, [
                f"The clusters are {clusters.name!r}, whose entities share a covariate in every "
                "period. Pass cov_kwds={'groups': ...} to choose others."
            ]
    return build_entity_clusters(sample, row_mask), []
