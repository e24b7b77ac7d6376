"""The functions that pickles call. Their names and this module's are part of the storage format."""

from countmodels.core._forecast_storage import forecast_from_state
from countmodels.core._monitor import monitor_from_state
from countmodels.core._specification import model_from_state, results_from_state
from countmodels.models.panel._results import panel_from_state
from countmodels.models.pooled._results import pooled_from_state
from countmodels.workflow._outbreaks import outbreaks_from_state

__all__ = [
    "forecast_from_state",
    "model_from_state",
    "monitor_from_state",
    "outbreaks_from_state",
    "panel_from_state",
    "pooled_from_state",
    "results_from_state",
]
