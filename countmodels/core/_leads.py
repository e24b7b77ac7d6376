"""Fits whose formula has leads, completed with covariates from after the sample.

The last periods of such a sample lack their leads, and so their counts are masked. Later
covariates restore those counts, so that a forecast is conditional on all of them.
"""

from dataclasses import replace

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels.core._specification import HasSpecification, get_specification
from countmodels.data._future import FutureInputs, read_future
from countmodels.data._records import CENSORED, Records
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess

type ModelFit = tuple[HasSpecification[CountProcess], Fit[CountProcess]]


def append_lead_records(
    model: HasSpecification[CountProcess], fit: Fit[CountProcess], later_records: Records
) -> ModelFit:
    """Return `model` and `fit` with the periods of `later_records` that the leads reach."""
    panel = fit.panel
    if not (max_lead := panel.design.max_lead):
        return model, fit
    lead_records = later_records[:max_lead]
    missing_values = np.full((len(lead_records.time), panel.layout.size), np.nan)
    lead_records = replace(
        lead_records,
        counts=missing_values,
        columns=lead_records.columns | {CENSORED: missing_values},
    )
    records = replace(panel.records, counts=panel.recorded_counts).concatenate(lead_records)
    extended_model = get_specification(model).clone_with_data(panel.with_records(records))
    return extended_model, fit.apply_to_process(get_specification(extended_model).process)


def complete_leads(
    model: HasSpecification[CountProcess], fit: Fit[CountProcess], future: FutureInputs, steps: int
) -> ModelFit:
    """Return `model` and `fit` for a forecast of `steps` periods after the sample, if any."""
    panel = fit.panel
    if steps <= 0 or not panel.design.max_lead:
        return model, fit
    future_records = read_future(panel.records, panel.design, panel.schema, steps, future)
    return append_lead_records(model, fit, future_records)


def validate_no_leads(fit: Fit[CountProcess], operation: str) -> None:
    if fit.panel.design.max_lead:
        raise InputError(
            f"{operation} cannot use a formula with a negative lag, since the latest period lacks "
            "its lead. Add the shifted covariate to the data as a column."
        )
