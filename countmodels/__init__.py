"""Time series of counts for statsmodels.

The public interface is what this module, `countmodels.formula.api`, `countmodels.copula`,
`countmodels.datasets` and `countmodels.adapters.sktime` list in `__all__`. The rest is private.
"""

from countmodels._utils._exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    CountModelsWarning,
    CovarianceWarning,
    ForecastWarning,
    IdentificationWarning,
    InputError,
    InvalidLawWarning,
    NonStationaryWarning,
    ResamplingWarning,
    SeparationWarning,
    SimulationWarning,
    SmallSampleWarning,
    SpecificationWarning,
    StorageWarning,
    TiesWarning,
    TimeIndexWarning,
    WorkflowWarning,
)
from countmodels._utils._moved_modules import register_moved_modules as _register_moved_modules
from countmodels._version import __version__
lazy from countmodels import copula, datasets
lazy from countmodels.core._count_model import CountModel
lazy from countmodels.core._count_results import CountResults
lazy from countmodels.core._monitor import Monitor
lazy from countmodels.core._multivariate_results import MultivariateResults
lazy from countmodels.core._table_columns import summary_col, to_maketables
lazy from countmodels.diagnostics._change import ChangeTest
lazy from countmodels.diagnostics._outcomes import Bootstrap, HypothesisTest
lazy from countmodels.effects._exposure_response import ExposureResponse
lazy from countmodels.effects._impact import Impact
lazy from countmodels.effects._marginal_effects import MarginalEffects
lazy from countmodels.effects._spillover_tables import (
    Connectedness,
    ImpulseResponses,
    VarianceDecomposition,
)
lazy from countmodels.forecast._forecast import Forecast
lazy from countmodels.models.arma._glarma_model import GLARMA
lazy from countmodels.models.arma._latent_model import LatentARMA
lazy from countmodels.models.arma._results import GLARMAResults, LatentARMAResults
lazy from countmodels.models.binary._model import BinaryAR
lazy from countmodels.models.binary._results import BinaryARResults
lazy from countmodels.models.copula_charn._forecast import ContinuousForecast
lazy from countmodels.models.copula_charn._model import CopulaCHARN
lazy from countmodels.models.copula_charn._results import CopulaCHARNResults
lazy from countmodels.models.endemic_epidemic._model import EndemicEpidemic
lazy from countmodels.models.endemic_epidemic._results import EndemicEpidemicResults
lazy from countmodels.models.inar._bivariate_model import BivariateINAR
lazy from countmodels.models.inar._inarma_model import INARMA
lazy from countmodels.models.inar._inarma_results import INARMAResults
lazy from countmodels.models.inar._joint_forecast import CountDistribution
lazy from countmodels.models.inar._model import INAR
lazy from countmodels.models.inar._results import BivariateINARResults, INARResults
lazy from countmodels.models.inar._threshold_model import ThresholdINAR
lazy from countmodels.models.ingarch._model import INGARCH
lazy from countmodels.models.ingarch._results import INGARCHResults, Interventions
lazy from countmodels.models.matrix_inar._model import MatrixINAR
lazy from countmodels.models.matrix_inar._results import MatrixINARResults
lazy from countmodels.models.multivariate_ingarch._bivariate_model import BivariateINGARCH
lazy from countmodels.models.multivariate_ingarch._penalty_path import PenaltyPath
lazy from countmodels.models.multivariate_ingarch._results import VectorINGARCHResults
lazy from countmodels.models.multivariate_ingarch._tensor_model import TensorINGARCH
lazy from countmodels.models.nonlinear._inarch_model import NonlinearINARCH
lazy from countmodels.models.nonlinear._model import NonlinearINGARCH
lazy from countmodels.models.nonlinear._results import NonlinearINGARCHResults
lazy from countmodels.models.panel._model import PanelPoisson
lazy from countmodels.models.panel._results import PanelPoissonResults
lazy from countmodels.models.panel.policy._event_study import fit_event_study
lazy from countmodels.models.panel.policy._event_study_results import EventStudy
lazy from countmodels.models.panel.policy._synthetic_control import fit_synthetic_control
lazy from countmodels.models.panel.policy._synthetic_control_results import SyntheticControl
lazy from countmodels.models.pooled._forecast import PooledForecast
lazy from countmodels.models.pooled._model import PooledLevel
lazy from countmodels.models.pooled._results import PooledLevelResults
lazy from countmodels.models.structural._model import UnobservedComponents
lazy from countmodels.models.structural._results import UnobservedComponentsResults
lazy from countmodels.workflow._auto import auto_fit
lazy from countmodels.workflow._backtest import Backtest, backtest
lazy from countmodels.workflow._compare import compare
lazy from countmodels.workflow._cumulative import CumulativeErrors, cumulative_errors
lazy from countmodels.workflow._diebold_mariano import ForecastComparison, diebold_mariano
lazy from countmodels.workflow._impact import impact
lazy from countmodels.workflow._load import load
lazy from countmodels.workflow._many import ManyResults, fit_many
lazy from countmodels.workflow._outbreaks import Outbreaks, detect_outbreaks
lazy from countmodels.workflow._select import Selection, select_order

_register_moved_modules()

__all__ = [
    "GLARMA",
    "INAR",
    "INARMA",
    "INGARCH",
    "Backtest",
    "BinaryAR",
    "BinaryARResults",
    "BivariateINAR",
    "BivariateINARResults",
    "BivariateINGARCH",
    "Bootstrap",
    "BoundaryWarning",
    "ChangeTest",
    "Connectedness",
    "ContinuousForecast",
    "ConvergenceWarning",
    "CopulaCHARN",
    "CopulaCHARNResults",
    "CountDistribution",
    "CountModel",
    "CountModelsWarning",
    "CountResults",
    "CovarianceWarning",
    "CumulativeErrors",
    "EndemicEpidemic",
    "EndemicEpidemicResults",
    "EventStudy",
    "ExposureResponse",
    "Forecast",
    "ForecastComparison",
    "ForecastWarning",
    "GLARMAResults",
    "HypothesisTest",
    "INARMAResults",
    "INARResults",
    "INGARCHResults",
    "IdentificationWarning",
    "Impact",
    "ImpulseResponses",
    "InputError",
    "Interventions",
    "InvalidLawWarning",
    "LatentARMA",
    "LatentARMAResults",
    "ManyResults",
    "MarginalEffects",
    "MatrixINAR",
    "MatrixINARResults",
    "Monitor",
    "MultivariateResults",
    "NonStationaryWarning",
    "NonlinearINARCH",
    "NonlinearINGARCH",
    "NonlinearINGARCHResults",
    "Outbreaks",
    "PanelPoisson",
    "PanelPoissonResults",
    "PenaltyPath",
    "PooledForecast",
    "PooledLevel",
    "PooledLevelResults",
    "ResamplingWarning",
    "Selection",
    "SeparationWarning",
    "SimulationWarning",
    "SmallSampleWarning",
    "SpecificationWarning",
    "StorageWarning",
    "SyntheticControl",
    "TensorINGARCH",
    "ThresholdINAR",
    "TiesWarning",
    "TimeIndexWarning",
    "UnobservedComponents",
    "UnobservedComponentsResults",
    "VarianceDecomposition",
    "VectorINGARCHResults",
    "WorkflowWarning",
    "__version__",
    "auto_fit",
    "backtest",
    "compare",
    "copula",
    "cumulative_errors",
    "datasets",
    "detect_outbreaks",
    "diebold_mariano",
    "fit_event_study",
    "fit_many",
    "fit_synthetic_control",
    "impact",
    "load",
    "select_order",
    "summary_col",
    "to_maketables",
]
