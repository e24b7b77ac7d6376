"""Loading saved results, monitors and workflow outcomes."""

from collections.abc import Mapping
from typing import cast

from countmodels._utils._validation import validate_bool
from countmodels.core._count_results import CountResults
from countmodels.core._load import deserialize_results
from countmodels.core._monitor import Monitor
from countmodels.models.copula_charn._results import CopulaCHARNResults
from countmodels.models.panel._results import PanelPoissonResults, read_panel_results
from countmodels.models.pooled._results import PooledLevelResults, read_pooled
from countmodels.storage._archive import read_archive
from countmodels.storage._files import PathLike
from countmodels.storage._format import LoadOptions, migrate_state
from countmodels.workflow._backtest import Backtest, read_backtest
from countmodels.workflow._many import ManyResults, read_many
from countmodels.workflow._outbreaks import Outbreaks, read_outbreaks
from countmodels.workflow._select import Selection, read_selection

type _Loaded = (
    CountResults
    | CopulaCHARNResults
    | PanelPoissonResults
    | PooledLevelResults
    | Monitor
    | Backtest
    | Outbreaks
    | Selection
    | ManyResults[CountResults]
)
_WORKFLOW_READERS = {
    "Backtest": read_backtest,
    "ManyResults": read_many,
    "Outbreaks": read_outbreaks,
    "PanelPoisson": read_panel_results,
    "PooledLevel": read_pooled,
    "Selection": read_selection,
}


def load(
    path: PathLike, namespace: Mapping[str, object] | None = None, *, trusted: bool = False
) -> _Loaded:
    """Open what `save` wrote: results, a monitor, or the outcome of a workflow.

    Parameters
    ----------
    path : str, path or binary file
        The file.
    namespace : mapping, optional
        Functions and modules that the file may call: a formula's by their names in it, and the
        function of a nonlinear model as "mean".
    trusted : bool
        Import any module that the file names, and evaluate any formula. By default a formula may
        hold only columns, literals, arithmetic, our terms, patsy's terms and the ufuncs of NumPy
        and SciPy.

    Returns
    -------
    results, Monitor or outcome
        An object of the class that was saved.

    Warnings
    --------
    With ``trusted=True`` a file can run any code, as a pickle can.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> results = cm.INGARCH(late, family="negbin").fit()
    >>> results.save("flights.fit")
    >>> cm.load("flights.fit").forecast(2).round(1)
    date
    2014-01-01    127.4
    2014-01-02    126.7
    Freq: D, Name: late, dtype: float64
    """
    options = LoadOptions(namespace or {}, validate_bool("trusted", trusted))
    state = migrate_state(read_archive(path, trusted))
    return cast(
        _Loaded,
        _WORKFLOW_READERS.get(state.get("workflow", ""), deserialize_results)(state, options),
    )
