"""INAR for a matrix of series."""

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Lags, Options
from countmodels._utils._validation import parse_lags, validate_choice, validate_integer
from countmodels.copula._structures import COPULAS
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.models.matrix_inar._innovations import INNOVATIONS, MatrixInnovations
from countmodels.models.matrix_inar._process import MatrixProcess
from countmodels.models.matrix_inar._results import MatrixINARResults
from countmodels.models.matrix_inar._structures import STRUCTURES, MatrixStructure


@with_formula_help
class MatrixINAR(CountModel[MatrixINARResults]):
    """A matrix of counts, each depending on the past of its column, its row and itself.

    The conditional mean is::

        E X[t] = A X[t-1] + X[t-1] B' + C * X[t-1] + D + x[t]'eta

    A is ``obs.<first mode>``, B ``obs.<second mode>``, C ``obs.L1`` and D ``Intercept``. Any other
    lag has matrices of its own, such as ``obs.L12.<first mode>`` and ``obs.L12``. Thinnings are
    independent Poisson counts, and the innovations have the means ``D + x[t]'eta``.

    Parameters
    ----------
    endog : array or DataFrame
        An array (periods, rows, columns), a frame with two levels of columns, or a long frame.
    exog : array, DataFrame or mapping, optional
        Covariates of the innovation means, with one coefficient each.
    structure : {"additive", "additive_i", "additive_ii", "bilinear", "full", "diagonal"}
        "additive" is the paper's Model III, where A and B have zero diagonals. Models I and II
        have no C, and free the diagonal of B or of A. "bilinear" is ``A X B' + D``, with the
        first entry of A fixed at 1. "full" links every pair of series, and "diagonal" none; those
        two take series in any layout.
    missing : {"raise", "skip"}
        Under "skip", a missing count drops its own term and those that depend on it.
    obs_lags : int or list of int
        An integer p means lags 1 to p.
    innovation : {"poisson", "negbin"}
        A negative binomial innovation of mean d has the variance ``d + dispersion[cell] * d^2``.
        It is the default if the counts are overdispersed.
    copula : str, optional
        The Gaussian copula that joins one period's innovations, with the names and the default of
        `TensorINGARCH`.
    link : {"identity", "log"}, optional
        Under "log" the innovations' means are ``D * exp(x[t]'eta)``, so a covariate can lower
        them. It is the default with covariates, and needs ``estimator="ml"``.

    Notes
    -----
    ``fit(estimator=)`` is "ml" for maximum likelihood with non-negative coefficients, "iclse" for
    least squares, or "proj" for the projection of unrestricted least squares. The last two are
    those of Cui, Hu and Guo (2026), and may give negative coefficients. They take any
    dispersions from the residuals' variances. Every estimator then takes a copula from the
    residuals' covariances, and its standard errors account for the earlier stages.

    With a copula, `llf` sums the marginal log-probabilities, and so cannot compare copulas.

    Examples
    --------
    >>> truth = [2, 3, 4, 5] + [0.3] * 4 + [0.2] * 4 + [0.5] * 4 + [0.4]
    >>> options = {"structure": "diagonal", "obs_lags": [1, 12], "innovation": "negbin"}
    >>> options["copula"] = "equicorrelation"
    >>> counts = cm.MatrixINAR.simulate_from(truth, 2000, series=(2, 2), rng=0, **options)
    >>> float(cm.MatrixINAR(counts, **options).fit().params["copula.r"].round(1))
    0.4
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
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
    ) -> None:
        hold_back = validate_integer("hold_back", hold_back)
        self.structure = validate_choice("structure", structure, STRUCTURES)
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        if not self.obs_lags:
            raise InputError(
                f"obs_lags must have at least one lag, got {obs_lags!r}. For no lags, use "
                "TensorINGARCH with obs_effects='none' and mean_effects='none'."
            )
        data_options = DataOptions(
            time=time,
            modes=modes,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        layout = panel.layout
        if len(layout.modes) != 2 and (structure not in ("full", "diagonal") or not layout.modes):
            raise InputError(
                f"MatrixINAR needs series in rows and columns, but the data has "
                f"{len(layout.modes)} modes. Pass an array (periods, rows, columns), or two modes=."
            )
        options: Options = {
            "structure": structure,
            "hold_back": hold_back,
            "obs_lags": self.obs_lags,
            "innovation": innovation,
            "copula": copula,
            "link": link,
        }
        options = self._resolve_defaults(panel, options)
        self.innovation = validate_choice("innovation", options["innovation"], INNOVATIONS)
        self.copula = validate_choice("copula", options["copula"], COPULAS)
        self.link = validate_choice("link", options["link"], ("identity", "log"))
        covariates = panel.design.names
        mean_structure = MatrixStructure(
            structure, layout, covariates, self.obs_lags, self.link == "log"
        )
        innovations = MatrixInnovations(self.innovation, self.copula, layout, mean_structure.size)
        process = MatrixProcess(panel, hold_back, mean_structure, innovations)
        super().__init__(process, options, MatrixINARResults)
