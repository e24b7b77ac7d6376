"""Builds the process of one series for either recursion."""

from collections.abc import Container

from countmodels._utils._exceptions import InputError
from countmodels.distributions.families._family import Family
from countmodels.models.ingarch._equation import INGARCHEquation
from countmodels.models.ingarch._multiplicative_equation import MultiplicativeEquation
from countmodels.models.ingarch._multiplicative_process import MultiplicativeProcess
from countmodels.models.ingarch._process import INGARCHProcess, RecursiveProcess
from countmodels.models.ingarch._recursion import MultiplicativeRecursion, Recursion
from countmodels.process._recursion import RecursiveSample


def build_univariate_process(
    sample: RecursiveSample,
    recursion: Recursion,
    family: type[Family],
    obs_lags: tuple[int, ...],
    mean_lags: tuple[int, ...],
    external_names: Container[str] = (),
    enforce_stationarity: bool = True,
) -> RecursiveProcess:
    """Build the process for `recursion`. `sample` must have the recursion's link."""
    if isinstance(recursion, MultiplicativeRecursion):
        if not enforce_stationarity:
            raise InputError(
                "link='multiplicative' constrains the lag coefficients to sum to at most 1, so it "
                "does not support enforce_stationarity=False. Omit enforce_stationarity."
            )
        return MultiplicativeProcess(
            sample, MultiplicativeEquation(sample, family, obs_lags, mean_lags, recursion)
        )
    if sample.panel.is_censored and sample.initialization == "stationary":
        raise InputError(
            "initialization='stationary' does not support censored counts. Use "
            "initialization='backcast' or 'first'."
        )
    external_mask = [name in external_names for name in sample.panel.design.names]
    equation = INGARCHEquation(
        sample, family, obs_lags, mean_lags, external_mask, enforce_stationarity, recursion
    )
    return INGARCHProcess(sample, equation)
