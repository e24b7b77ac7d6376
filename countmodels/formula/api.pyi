# What editors show. A test holds each signature to its class's constructor.

from collections.abc import Callable, Mapping, Sequence

from countmodels._utils._typing import Array, Data, Label, Lags, Params, Scope
from countmodels.models.arma._glarma_model import GLARMA
from countmodels.models.arma._latent_model import LatentARMA
from countmodels.models.binary._model import BinaryAR
from countmodels.models.copula_charn._model import CopulaCHARN
from countmodels.models.endemic_epidemic._model import EndemicEpidemic
from countmodels.models.inar._bivariate_model import BivariateINAR
from countmodels.models.inar._inarma_model import INARMA
from countmodels.models.inar._model import INAR
from countmodels.models.inar._threshold_model import ThresholdINAR
from countmodels.models.ingarch._model import INGARCH
from countmodels.models.matrix_inar._model import MatrixINAR
from countmodels.models.multivariate_ingarch._bivariate_model import BivariateINGARCH
from countmodels.models.multivariate_ingarch._tensor_model import TensorINGARCH
from countmodels.models.nonlinear._function import MeanFunction
from countmodels.models.nonlinear._inarch_model import Bounds, NonlinearINARCH
from countmodels.models.nonlinear._model import NonlinearINGARCH
from countmodels.models.pooled._model import PooledLevel

__all__ = [
    "binary_ar",
    "bivariate_inar",
    "bivariate_ingarch",
    "copula_charn",
    "endemic_epidemic",
    "glarma",
    "inar",
    "inarma",
    "ingarch",
    "latent_arma",
    "matrix_inar",
    "nonlinear_inarch",
    "nonlinear_ingarch",
    "pooled_level",
    "tensor_ingarch",
    "threshold_inar",
]

def binary_ar(
    formula: str,
    data: Data,
    *,
    obs_lags: Lags = 1,
    link: str = "logit",
    time: Data = None,
    offset: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    mean_lags: Lags = 0,
    eval_env: Scope = 0,
) -> BinaryAR:
    """A series of zeros and ones."""

def bivariate_inar(
    formula: str,
    data: Data,
    *,
    thinning: str = "binomial",
    shape: float | str = 5,
    innovation: str | None = None,
    link: str | None = None,
    time: Data = None,
    modes: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> BivariateINAR:
    """Two INAR(1) series whose innovations are dependent."""

def bivariate_ingarch(
    formula: str,
    data: Data,
    *,
    joint: str | None = None,
    obs_effects: str | Mapping[int, str] = "full",
    mean_effects: str | Mapping[int, str] = "diagonal",
    exog_effects: str | Mapping[str, str] = "cell",
    delta_bounds: str = "valid",
    link: str | None = None,
    initialization: str = "backcast",
    time: Data = None,
    modes: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    obs_lags: Lags = 1,
    mean_lags: Lags = 1,
    family: str | None = None,
    pseudocount: Data = None,
    eval_env: Scope = 0,
) -> BivariateINGARCH:
    """Two Poisson counts that drive each other, and may be correlated either way."""

def copula_charn(
    formula: str,
    data: Data,
    *,
    copula: str = "gaussian",
    margins: str = "local_polynomial",
    obs_lags: Lags = 1,
    cross_lags: bool = False,
    degree: int = 1,
    bandwidth: Data = None,
    trim: float | None = None,
    location: Sequence[str] | None = None,
    scale: Sequence[str] | None = None,
    time: Data = None,
    modes: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    consecutive: bool = False,
    week_system: str | None = None,
    ma_lags: Lags = 0,
    garch_order: tuple[int, int] = (1, 1),
    margin_params: Data = None,
    eval_env: Scope = 0,
) -> CopulaCHARN:
    """Continuous series whose standardised innovations are tied by a copula."""

def endemic_epidemic(
    formula: str,
    data: Data,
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
    eval_env: Scope = 0,
) -> EndemicEpidemic:
    """Counts that spread: a background, plus shares of a unit's own past and its neighbours'."""

def glarma(
    formula: str,
    data: Data,
    *,
    ar_lags: Lags = 0,
    ma_lags: Lags = 1,
    residuals: str = "pearson",
    family: str | None = None,
    time: Data = None,
    offset: Data = None,
    exposure: Data = None,
    trials: Data = None,
    censored: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> GLARMA:
    """A regression whose predictor gains an ARMA filter of its own past residuals."""

def inar(
    formula: str,
    data: Data,
    *,
    obs_lags: Lags = 1,
    thinning: str = "binomial",
    shape: float | str = 5,
    innovation: str | None = None,
    max_innovation: int | None = None,
    link: str | None = None,
    time: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> INAR:
    """A count made of what survives from past counts, and of new arrivals."""

def inarma(
    formula: str,
    data: Data,
    *,
    obs_lags: Lags = 1,
    ma_lags: Lags = 1,
    time: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> INARMA:
    """A count made of new arrivals, and of what survives from past counts and past arrivals."""

def ingarch(
    formula: str,
    data: Data,
    *,
    obs_lags: Lags = 1,
    mean_lags: Lags = 1,
    link: str | None = None,
    family: str | None = None,
    external: str | Sequence[str] = (),
    initialization: str = "backcast",
    enforce_stationarity: bool = True,
    time: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    pseudocount: float | None = None,
    week_system: str | None = None,
    trials: Data = None,
    censored: Data = None,
    eval_env: Scope = 0,
) -> INGARCH:
    """A count whose conditional mean follows past counts, past means and covariates."""

def latent_arma(
    formula: str,
    data: Data,
    *,
    order: Sequence[int] = (1, 0),
    family: str | None = None,
    draws: int = 1000,
    time: Data = None,
    offset: Data = None,
    exposure: Data = None,
    trials: Data = None,
    censored: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> LatentARMA:
    """A count regression whose periods are tied by a Gaussian ARMA copula."""

def matrix_inar(
    formula: str,
    data: Data,
    *,
    structure: str = "additive",
    time: Data = None,
    modes: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    obs_lags: Lags = 1,
    innovation: str | None = None,
    copula: str | None = None,
    link: str | None = None,
    eval_env: Scope = 0,
) -> MatrixINAR:
    """A matrix of counts, each fed by its own column, its own row and its own past."""

def nonlinear_inarch(
    formula: str,
    data: Data,
    *,
    mean: Callable[[Array, Array], Array] | None = None,
    start_params: Params | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    time: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> NonlinearINARCH:
    """A Poisson count with a mean function of your own."""

def nonlinear_ingarch(
    formula: str,
    data: Data,
    *,
    mean: str | MeanFunction = "threshold",
    obs_lags: Lags = 1,
    mean_lags: Lags = 1,
    family: str | None = None,
    threshold: float | None = None,
    delay: int = 1,
    start_params: Params | None = None,
    bounds: Bounds | None = None,
    center: Sequence[float] | None = None,
    time: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> NonlinearINGARCH:
    """A count whose conditional mean is a nonlinear function of past counts and means."""

def pooled_level(
    formula: str,
    data: Data,
    *,
    by: Data = None,
    time: Data = None,
    exposure: Data = None,
    offset: Data = None,
    seasonal: bool = True,
    missing: str | None = None,
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> PooledLevel:
    """Many unrelated series of any lengths, each smoothed in the ways that suit it."""

def tensor_ingarch(
    formula: str,
    data: Data,
    *,
    link: str | None = None,
    family: str | None = None,
    obs_effects: str | Mapping[int, str] = "kronecker",
    mean_effects: str | Mapping[int, str] = "scalar",
    exog_effects: str | Mapping[str, str] = "common",
    copula: str | None = None,
    initialization: str = "backcast",
    time: Data = None,
    modes: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    obs_lags: Lags = 1,
    mean_lags: Lags = 1,
    pseudocount: Data = None,
    penalty: str | None = None,
    strength: float | Sequence[float] | None = None,
    l1_ratio: float | None = None,
    relax: bool = False,
    trials: Data = None,
    eval_env: Scope = 0,
) -> TensorINGARCH:
    """A vector, matrix or tensor of counts, with spillovers and a Gaussian copula."""

def threshold_inar(
    formula: str,
    data: Data,
    *,
    threshold_variable: Label = "max",
    threshold: float | None = None,
    thinning: str = "binomial",
    shape: float | str = 5,
    time: Data = None,
    modes: Data = None,
    offset: Data = None,
    exposure: Data = None,
    hold_back: int = 0,
    missing: str = "raise",
    fill_value: int | None = None,
    consecutive: bool = False,
    week_system: str | None = None,
    eval_env: Scope = 0,
) -> ThresholdINAR:
    """Series whose thinning coefficients switch when a past count passes a threshold."""
