"""From the user's options to the equation for many series."""

from collections.abc import Container, Mapping, Sequence

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data
from countmodels._utils._validation import validate_choice
from countmodels.data._layout import Layout
from countmodels.data._panel import Panel
from countmodels.estimation._parameter_space import MAX_PARAMETERS
from countmodels.models.multivariate_ingarch._effects import (
    BY_MODE_PREFIX,
    EFFECTS,
    count_effect_values,
)
from countmodels.models.multivariate_ingarch._equation import VectorEquation

EXOG_EFFECTS = {"common": "scalar", "cell": "diagonal", "kronecker": "kronecker", "full": "full"}
# A penalised fit stores no Hessian.
MAX_PENALIZED_PARAMETERS = 50_000


def _get_mode_kinds(layout: Layout, reserved: Container[str]) -> dict[str, str]:
    """Map each mode's name to the kind of effect that it selects."""
    has_several_modes = len(layout.modes) > 1
    return {
        k: BY_MODE_PREFIX + k if has_several_modes else "diagonal"
        for k in layout.modes
        if k not in reserved
    }


def parse_lag_effects(
    name: str, effects: Data, lags: tuple[int, ...], valid: Sequence[str], layout: Layout
) -> dict[int, str]:
    """Map each lag to its kind of effect. `name` is "obs" or "mean".

    `effects` is a structure or a mode, or a mapping with one for each lag.
    """
    option = f"{name}_effects"
    kinds = {kind: kind for kind in valid} | _get_mode_kinds(layout, EFFECTS)
    if not isinstance(effects, Mapping):
        effects = dict.fromkeys(lags, validate_choice(option, effects, kinds))
    if set(effects) != set(lags):
        raise InputError(
            f"{option} must have a structure for each of {name}_lags={list(lags)}, got the keys "
            f"{list(effects)}."
        )
    kinds_by_lag = {lag: kinds[validate_choice(option, effects[lag], kinds)] for lag in lags}
    return {lag: kind for lag, kind in kinds_by_lag.items() if kind != "none"}


def parse_exog_effects(panel: Panel, effects: Data, valid: Sequence[str]) -> list[tuple[str, str]]:
    """Pair each covariate with its kind of effect. `valid[0]` is the default.

    `effects` is a structure, a mode or a mapping by term.
    """
    kinds_by_name = {name: EXOG_EFFECTS[name] for name in valid} | _get_mode_kinds(
        panel.layout, EXOG_EFFECTS
    )
    by_term = effects if isinstance(effects, Mapping) else {}

    def parse_kind(value: Data) -> str:
        return kinds_by_name[validate_choice("exog_effects", value, kinds_by_name)]

    kinds = [parse_kind(valid[0] if effects is by_term else effects)] * len(panel.design.names)
    for term, value in by_term.items():
        for column in panel.get_covariate_indices("exog_effects", [term]):
            kinds[column] = parse_kind(value)
    return list(zip(panel.design.names, kinds, strict=True))


def build_equation(
    panel: Panel,
    exog: Sequence[tuple[str, str]],
    obs: Mapping[int, str],
    mean: Mapping[int, str],
    other_param_count: int,
    is_penalized: bool = False,
) -> VectorEquation:
    """Build the equation, if it and `other_param_count` further parameters are within limits."""
    layout = panel.layout
    max_param_count = MAX_PENALIZED_PARAMETERS if is_penalized else MAX_PARAMETERS
    kinds = ["diagonal", *(kind for _, kind in exog), *obs.values(), *mean.values()]
    param_count = other_param_count + sum(count_effect_values(kind, layout) for kind in kinds)
    if param_count > max_param_count or 2 * layout.size > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {param_count:,} parameters and {layout.size:,} series, but the "
            f"limits are {max_param_count:,} parameters and {MAX_PARAMETERS // 2:,} series. Use "
            f"simpler effects, a simpler copula, {'' if is_penalized else 'a penalty, '}or fewer "
            "series in TensorINGARCH. For unrelated series, use auto_fit(by=)."
        )
    return VectorEquation(layout, exog, obs, mean)
