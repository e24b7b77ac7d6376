"""Each entity's period of adoption and its cluster, from columns of a long table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_label
from countmodels._utils._typing import Array, Data
from countmodels.data._values import as_array, is_missing
from countmodels.models.panel._sample import PanelSample

_TREATMENT_WORDS = dict.fromkeys(["no", "n", "false", "f", "off", "untreated"], 0.0)
_TREATMENT_WORDS |= dict.fromkeys(["yes", "y", "true", "t", "on", "treated"], 1.0)


class Adoption(NamedTuple):
    """`periods` has each entity's first treated period, or the number of periods if it has none.

    `unknown_mask`, of shape (entities, periods), marks the rows whose treatment is missing and is
    not implied by another row. `fractional_count` is the number of partly treated rows.
    """

    periods: Array
    unknown_mask: Array
    fractional_count: int


def _parse_treatment_value(value: object) -> float:
    """Return the treated proportion of a row, or infinity if `value` is not a number."""
    if isinstance(value, str) and (word := value.strip().casefold()) in _TREATMENT_WORDS:
        return _TREATMENT_WORDS[word]
    try:
        return float(value)  # type: ignore[arg-type]
    except TypeError, ValueError:
        return np.inf


def _read_treatment(sample: PanelSample, treatment: Data) -> Array:
    """Return the treated proportion of each row of `sample.table`, which is NaN if unknown."""
    table = sample.table
    values = as_array(sample.frame.read_column(treatment, "treatment", table))
    codes, levels = pd.factorize(values)
    parsed_levels = np.array([*map(_parse_treatment_value, pd.Index(levels)), np.nan])
    proportions = np.where(
        is_missing(values) | (table.frame_rows < 0), np.nan, parsed_levels[codes]
    )
    if (invalid_mask := (proportions < 0) | (proportions > 1)).any():
        row = int(invalid_mask.argmax())
        raise InputError(
            f"treatment is {pd.Index(values)[[row]].tolist()[0]!r} at {table.describe_row(row)}, "
            "but must be 0 or 1, False or True, 'no' or 'yes', or the treated proportion of the "
            "period. For a column of adoption periods, pass data[time] >= data[adoption]."
        )
    return proportions


def read_adoption(sample: PanelSample, treatment: Data) -> Adoption:
    """Read `treatment`, which must stay on from each entity's first treated period."""
    table = sample.table
    index = table.index
    proportions = _read_treatment(sample, treatment)
    treated_mask = index.to_wide(proportions) > 0
    if not treated_mask.any():
        raise InputError(
            "treatment has no variation: no row is treated. It must be 1 or True from each "
            "treated entity's first treated period."
        )
    periods = np.where(treated_mask.any(axis=1), treated_mask.argmax(axis=1), index.period_count)
    adopted_mask = index.period_codes >= periods[index.entity_codes]
    if (reversed_mask := adopted_mask & (proportions == 0)).any():
        raise InputError(
            f"treatment switches off at {table.describe_row(int(reversed_mask.argmax()))}, but an "
            "event study requires it to stay on after adoption. Drop the rows from each repeal "
            "on, or set them to 1 to estimate the effect of having adopted. PanelPoisson accepts "
            "a treatment that switches off."
        )
    if adopted_mask.all():
        raise InputError(
            "treatment has no variation: every row is treated. It must be 0 or False before each "
            "entity's adoption."
        )
    # A row before an untreated row is untreated too.
    untreated_mask = index.to_wide(proportions) == 0
    implied_mask = np.logical_or.accumulate(untreated_mask[:, ::-1], axis=1)[:, ::-1]
    unknown_mask = ~adopted_mask & ~implied_mask[index.entity_codes, index.period_codes]
    added_mask = table.frame_rows < 0
    unknown_mask &= ~added_mask | (periods[index.entity_codes] < index.period_count)
    if (invalid_mask := unknown_mask & added_mask).any():
        raise InputError(
            f"The absent row at {table.describe_row(int(invalid_mask.argmax()))} is filled with a "
            "count, but its treatment is unknown. Add that row, or pass missing='skip'."
        )
    fractional_count = int(((proportions > 0) & (proportions < 1)).sum())
    return Adoption(periods, index.to_wide(unknown_mask, False), fractional_count)


def read_cluster_codes(sample: PanelSample, cluster: Data) -> Array:
    """Return each entity's cluster, numbered from 0. By default each entity is its own."""
    table = sample.table
    if cluster is None:
        return np.arange(len(table.entities))
    values = as_array(sample.frame.read_column(cluster, "cluster", table))
    if (missing_mask := is_missing(values)).any():
        raise InputError(
            f"cluster is missing at {table.describe_row(int(missing_mask.argmax()))}. Every row "
            "must have a cluster."
        )
    row_codes, labels = pd.factorize(values)
    codes = np.zeros(len(table.entities), int)
    codes[table.index.entity_codes] = row_codes
    if (varying_mask := codes[table.index.entity_codes] != row_codes).any():
        entity = table.entities[table.index.entity_codes[varying_mask.argmax()]]
        raise InputError(
            f"cluster varies within entity {format_label(entity)}. Each entity must lie in one "
            "cluster, as a county does in a state."
        )
    if len(labels) < 2:
        raise InputError(
            "cluster has a single value, but at least 2 clusters are required. Omit it to "
            "cluster by entity."
        )
    # The order of the rows must not affect the numbering.
    return np.asarray(pd.factorize(codes)[0])
