"""The parameters of an endemic-epidemic model: their names, their bounds and their indices."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._design import DesignComponent
from countmodels.data._panel import Covariates, Panel
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role

if TYPE_CHECKING:
    from countmodels._cext.endemic_epidemic.recursion import _Dynamics

COMPONENTS = ("endemic", "own", "neighbors")
_COMPONENT_DYNAMICS = {
    "endemic": (),
    "own": ("memory.own",),
    "neighbors": ("memory.neighbors", "decay"),
}


class ScalarParameterSpec(NamedTuple):
    """A scalar parameter's bounds and start. `default` is its value in a model without it."""

    lower: float
    upper: float
    start: float
    default: float
    role: Role = Role.OTHER


# In the order in which the kernel numbers them, after the three components.
DYNAMICS = {
    "memory.own": ScalarParameterSpec(0, 0.98, 0.3, 0, Role.MEAN_LAG),
    "memory.neighbors": ScalarParameterSpec(0, 0.98, 0.3, 0, Role.MEAN_LAG),
    "decay": ScalarParameterSpec(0, 10, 2, 0),
    "level.log_shrinkage": ScalarParameterSpec(np.log(0.1), np.log(10_000), np.log(10), 0),
    "level.discount": ScalarParameterSpec(0.5, 0.9999, 0.98, 0),
}
POWER = ScalarParameterSpec(1, 2.5, 2, 2)


class NetworkStructure(NamedTuple):
    """`dispersion` is None for Poisson counts, and `power` is None if it is estimated.

    `dispersion_sd` is the std of the prior on the units' log dispersions, and may be infinite.
    """

    components: dict[str, DesignComponent]
    memory: bool
    has_decay: bool
    unit_effects: str
    dispersion: str | None
    power: float | None
    dispersion_sd: float


class RateRegression(NamedTuple):
    """One component's log rate. `intercepts` are parameter indices, and `columns` index exog."""

    name: str
    intercepts: Array
    coefficient_indices: Array
    columns: list[int]

    @property
    def row(self) -> int:
        return COMPONENTS.index(self.name)


class NetworkParameters:
    """The three regressions, the `dynamics`, the `dispersions`, any `power`, and the `copula`."""

    def __init__(self, panel: Panel, structure: NetworkStructure, copula: ParameterBlock) -> None:
        self.structure = structure
        self._series_count = panel.layout.size
        self._blocks: list[ParameterBlock] = []
        series_names = panel.layout.series_names
        self.regressions = [
            self._add_regression(panel, *item) for item in structure.components.items()
        ]
        dynamic_names = [f"memory.{name}" for name in structure.components if structure.memory]
        dynamic_names += ["decay"] if structure.has_decay else []
        dynamic_names += ["level.log_shrinkage", "level.discount"] * (
            structure.unit_effects == "adaptive"
        )
        self.dynamics = {
            name: int(self._add_block(spec.role, [name], spec.lower, spec.upper)[0])
            for name, spec in DYNAMICS.items()
            if name in dynamic_names
        }
        shapes = {
            "unit": [f"dispersion[{series_name}]" for series_name in series_names],
            "common": ["dispersion"],
        }
        self.dispersions = self._add_block(
            Role.SHAPE, shapes.get(structure.dispersion or "", []), 0, np.inf
        )
        self.power = self._add_block(
            Role.SHAPE, ["variance_power"] * (structure.power is None), *POWER[:2]
        )
        self.copula = self._add_block(Role.COPULA, list(copula.names), copula.lower, copula.upper)
        self.space = ParameterSpace.from_blocks(*self._blocks)
        validate_element_count(
            len(self.space) ** 2,
            "The covariance of the estimates",
            "Use cmf.endemic_epidemic(dispersion='common', unit_effects='adaptive'), or "
            "auto_fit(by=) if the series are unrelated.",
        )

    def _add_block(
        self, role: Role, names: list[str], lower: object = -np.inf, upper: object = np.inf
    ) -> Array:
        start_index = sum(len(block.names) for block in self._blocks)
        self._blocks.append(ParameterBlock(role, names, np.asarray(lower), np.asarray(upper)))
        return start_index + np.arange(len(names))

    def _add_regression(
        self, panel: Panel, name: str, component: DesignComponent
    ) -> RateRegression:
        names = [f"{name}.Intercept"] * component.has_intercept
        if name == "endemic" and self.structure.unit_effects == "fixed":
            names = [
                f"{name}.Intercept[{series_name}]" for series_name in panel.layout.series_names
            ]
        intercepts = self._add_block(Role.INTERCEPT, names)
        is_offset = np.isin(component.columns, component.offsets)
        names = [f"{name}.{panel.design.names[column]}" for column in component.columns]
        coefficient_indices = self._add_block(
            Role.COVARIATE, names, np.where(is_offset, 1, -np.inf), np.where(is_offset, 1, np.inf)
        )
        return RateRegression(name, intercepts, coefficient_indices, component.columns)

    def get_dynamics_indices(self, component: str) -> list[int]:
        """Return the indices of the memory and decay that act only through `component`."""
        names = _COMPONENT_DYNAMICS[component]
        return [self.dynamics[name] for name in names if name in self.dynamics]

    def get_value(self, params: Array, name: str) -> float:
        return float(
            params[self.dynamics[name]] if name in self.dynamics else DYNAMICS[name].default
        )

    def build_kernel_dynamics(self, params: Array) -> _Dynamics:
        return {
            "own_memory": self.get_value(params, "memory.own"),
            "neighbors_memory": self.get_value(params, "memory.neighbors"),
            "shrinkage": np.exp(self.get_value(params, "level.log_shrinkage")),
            "discount": self.get_value(params, "level.discount"),
            "adapts": self.structure.unit_effects == "adaptive",
        }

    def get_variance_params(self, params: Array) -> tuple[Array, float]:
        """Return each series' dispersion, and the variance power."""
        dispersions = params[self.dispersions] if len(self.dispersions) else 0
        power = self.structure.power or params[self.power[0]]
        return dispersions + np.zeros(self._series_count), float(power)

    def compute_rates(self, params: Array, covariates: Covariates) -> Array:
        """Return the endemic, own and neighbor rates, shape (3, periods, series)."""
        exog = covariates.exog
        offset = covariates.offset
        coefficients = np.zeros((3, exog.shape[2]))
        for regression in self.regressions:
            coefficients[regression.row, regression.columns] = params[
                regression.coefficient_indices
            ]
        linear_predictors = (
            coefficients @ exog.reshape(len(exog) * exog.shape[1], -1 if exog.size else 0).T
        )
        linear_predictors = linear_predictors.reshape(3, *exog.shape[:2])
        rates = np.zeros((3, *offset.shape))
        with np.errstate(over="ignore"):
            for regression in self.regressions:
                log_rates = linear_predictors[regression.row] + (
                    params[regression.intercepts] if len(regression.intercepts) else 0
                )
                rates[regression.row] = np.exp(log_rates if regression.row else log_rates + offset)
        # Nothing is counted at zero exposure.
        rates[:, offset == -np.inf] = 0
        return rates
