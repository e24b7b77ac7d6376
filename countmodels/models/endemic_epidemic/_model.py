"""Endemic-epidemic models of counts on a spatial graph or a network."""

import numbers

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Options
from countmodels._utils._validation import (
    format_names,
    validate_bool,
    validate_choice,
    validate_integer,
)
from countmodels.copula._structures import COPULAS
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._design import DesignComponent, FormulaDesign
from countmodels.data._formula import (
    ComponentFormulas,
    Formula,
    get_bare_name,
    part_terms,
    select_nonempty_formulas,
)
from countmodels.data._graphs import read_graphs, serialize_graphs
from countmodels.data._options import DataOptions
from countmodels.data._panel import Panel
from countmodels.data._read import read_arrays
from countmodels.models.endemic_epidemic._means import NetworkSample
from countmodels.models.endemic_epidemic._parameters import NetworkStructure
from countmodels.models.endemic_epidemic._process import NetworkProcess
from countmodels.models.endemic_epidemic._results import EndemicEpidemicResults
from countmodels.models.endemic_epidemic._weights import DECAYS, Network
from countmodels.process._protocols import CountProcess
from countmodels.process._sample import copy_with

DEFAULT_DISPERSION_SD = 0.5
_DISPERSION_SD_RANGE = (0.001, np.inf)
_VARIANCE_POWER_RANGE = (1, 3)


def _parse_array_component(panel: Panel, name: str, text: str) -> DesignComponent:
    """Without a formula there is nothing to evaluate terms with, so they must be columns."""
    terms = part_terms(name, text)
    exog_names = panel.design.names
    columns = [
        get_bare_name(term.factors[0].code) if len(term.factors) == 1 else None
        for term in terms
        if term.factors
    ]
    if not set(columns) <= set(exog_names):
        raise InputError(
            f"With arrays, {name}= must be a sum of columns of exog "
            f"({format_names(exog_names) or 'none'}), got {text!r}. Use from_formula() or "
            "cmf.endemic_epidemic()."
        )
    return DesignComponent(
        len(columns) < len(terms), [exog_names.index(str(column)) for column in columns], []
    )


def _build_components(
    panel: Panel, formulas: ComponentFormulas
) -> tuple[Panel, dict[str, DesignComponent]]:
    design = panel.design
    if not isinstance(design, FormulaDesign):
        endemic = DesignComponent(True, list(range(len(design.names))), [])
        return panel, {"endemic": endemic} | {
            name: _parse_array_component(panel, name, text) for name, text in formulas
        }
    if any(formula not in design.formula.parts for formula in formulas):
        return _build_components(
            panel.with_formula(Formula(design.formula.text, formulas)), formulas
        )
    endemic = DesignComponent(True, list(range(design.main_size)), [])
    return panel, {"endemic": endemic} | {name: design.parts[name] for name, _ in formulas}


def _validate_range(option: str, value: object, low: float, high: float) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low <= float(value) <= high
    ):
        raise InputError(
            f"{option} must be None or a number from {low:g} to {high:g}, got {value!r}."
        )
    return float(value)


@with_formula_help
class EndemicEpidemic(CountModel[EndemicEpidemicResults]):
    """A transmission model: an endemic rate plus a unit's own and its neighbours' past counts.

    For unit i in period t, with exposure ``e`` and weights ``w`` from each source j::

        mean[t,i] = L[t,i] * (e[t,i] exp(x'beta) + exp(u'alpha) A[t,i]
                              + exp(v'gamma) sum_j w[j,i] Z[t,j])
        variance = mean + dispersion[i] * mean**variance_power

    ``A`` and ``Z`` are the last counts or, with memory, geometric averages of all past ones. The
    level ``L`` is the unit's recent ratio of observed to expected counts, shrunk towards 1. The
    likelihood is conditional on the first period.

    Parameters
    ----------
    endog : array or DataFrame
        Several series, as in `TensorINGARCH`.
    exog : array, DataFrame or mapping, optional
        The covariates x of the background.
    weights : matrix, edge list, graph or mapping, optional
        The adjacency, matched by label: a square frame with sources as rows; a table or list of
        pairs, with an optional weight; a pair ``(matrix, labels)``, dense or sparse; or a networkx
        or libpysal graph. With several modes, a mapping gives each its own, as in
        ``{"district": borders, "age": contacts}``. Without weights, units are unlinked.
    own, neighbors : str or None
        Formulas for u and v, such as ``"~ fourier(52.18, 1)"``. None omits the component. With
        arrays they can only name columns of `exog`.
    decay : {"power_law", "first_order"}
        A unit at path length o has the weight ``o**-decay``; or only direct neighbours have any.
    memory : bool
        Include all past counts, with estimated geometric weights.
    unit_effects : {"adaptive", "fixed", "none"}
        Estimate the level L; or give each unit its own background intercept; or neither.
    family : {"negbin", "poisson"}
        The distribution of a count given its mean.
    variance_power : float, optional
        By default it is estimated. 2 is the usual negative binomial distribution.
    dispersion : {"unit", "common"}
        One for each unit, or one for all.
    copula : {"independent", "equicorrelation", "tensor_equicorrelation", "tensor", "unstructured"}
        As in `TensorINGARCH`, with the same default. "equicorrelation" suits any size.
    normalize : bool
        Scale the weights so that each source's weights sum to 1.
    dispersion_sd : float, optional
        The units' log dispersions are shrunk together by a normal prior with this standard
        deviation. The default is 0.5, or no shrinkage (``np.inf``) with ``unit_effects="fixed"``.
    offset : str or array, optional
        Added to the log of the background.
    exposure : str or array, optional
        A multiplier of the background, such as a population.

    Notes
    -----
    With ``memory=False``, ``variance_power=2`` and no adaptive level, this is the model of R's
    `hhh4`. With first-order weights as well, it is a linear network autoregression.

    In `simulate` and `simulate_from` the levels follow the simulated counts, and may explode. The
    results' own simulations take them as fitted, and forecasts keep them constant.

    Examples
    --------
    >>> weekly, borders = cm.datasets.load_outbreak(), cm.datasets.load_outbreak_borders()
    >>> options = {"time": "week", "modes": ["district"], "exposure": "population"}
    >>> results = cmf.endemic_epidemic("cases ~ 1", weekly, weights=borders, **options).fit()
    >>> results.decomposition().sum().round(-1)
    observed     10200.0
    endemic       2410.0
    own           4970.0
    neighbors     2750.0
    dtype: float64
    """

    _formula_options = ("own", "neighbors")

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        weights: Data = None,
        own: str | None = "~ 1",
        neighbors: str | None = "~ 1",
        decay: str = "power_law",
        memory: bool = True,
        unit_effects: str = "adaptive",
        family: str = "negbin",
        variance_power: float | None = None,
        dispersion: str = "unit",
        copula: str | None = None,
        normalize: bool = True,
        dispersion_sd: float | None = None,
        time: Data = None,
        modes: Data = None,
        offset: Data = None,
        exposure: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        self.family = validate_choice("family", family, ("negbin", "poisson"))
        options: Options = {
            "own": own,
            "neighbors": neighbors,
            "decay": validate_choice("decay", decay, DECAYS),
            "memory": validate_bool("memory", memory),
            "unit_effects": validate_choice(
                "unit_effects", unit_effects, ("adaptive", "fixed", "none")
            ),
            "family": family,
            "variance_power": variance_power,
            "dispersion": validate_choice("dispersion", dispersion, ("unit", "common")),
            "copula": copula,
            "normalize": validate_bool("normalize", normalize),
            "dispersion_sd": dispersion_sd,
            "hold_back": validate_integer("hold_back", hold_back),
        }
        power = (
            None
            if variance_power is None
            else _validate_range("variance_power", variance_power, *_VARIANCE_POWER_RANGE)
        )
        default_sd = np.inf if unit_effects == "fixed" else DEFAULT_DISPERSION_SD
        sd = (
            default_sd
            if dispersion_sd is None
            else _validate_range("dispersion_sd", dispersion_sd, *_DISPERSION_SD_RANGE)
        )
        if weights is None and any(term.factors for term in part_terms("neighbors", neighbors)):
            raise InputError(
                f"neighbors={neighbors!r} requires weights=, the adjacency of the series."
            )
        data_options = DataOptions(
            time=time,
            modes=modes,
            offset=offset,
            exposure=exposure,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        if not panel.layout.modes:
            raise InputError(
                "EndemicEpidemic needs several series: write 'a + b ~ ...' or pass modes=. For one "
                "series use INGARCH."
            )
        graphs = [] if weights is None else read_graphs(weights, panel.layout)
        options["weights"] = serialize_graphs(graphs) if graphs else None
        options = self._resolve_defaults(panel, options)
        self.copula = copula = validate_choice("copula", options["copula"], COPULAS)
        formulas = select_nonempty_formulas(
            {"own": own, "neighbors": neighbors if graphs else None}
        )
        panel, components = _build_components(panel, formulas)
        network = Network(
            graphs if "neighbors" in components else [], panel.layout, decay, normalize
        )
        dispersion_kind, power = (dispersion, power) if family == "negbin" else (None, 2)
        structure = NetworkStructure(
            components, memory, network.has_decay, unit_effects, dispersion_kind, power, sd
        )
        process = NetworkProcess(NetworkSample(panel, hold_back), network, structure, copula)
        super().__init__(process, options, EndemicEpidemicResults)

    @staticmethod
    def _get_generating_process(process: CountProcess) -> CountProcess:
        return copy_with(process, updates_levels=True)
