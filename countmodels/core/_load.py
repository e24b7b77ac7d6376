"""Opening saved results and monitors."""

from countmodels._utils._exceptions import InputError
from countmodels.core._monitor import monitor_from_state
from countmodels.core._specification import results_from_state
from countmodels.storage._archive import Saved
from countmodels.storage._format import LoadOptions, migrate_state, resolve_references


def deserialize_results(state: Saved, options: LoadOptions) -> object:
    """Return the results or the monitor in a file's `state`."""
    if "workflow" in state:
        raise InputError(
            f"The file contains a {state['workflow']}, not the results of this class. Open it "
            "with countmodels.load()."
        )
    state = resolve_references(migrate_state(state), options)
    return monitor_from_state(state) if "monitor" in state else results_from_state(state)
