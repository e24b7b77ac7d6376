"""The Gaussian and Student copulas, with a correlation for each pair of series."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.stats import qmc
from statsmodels.stats.correlation_tools import corr_clipped

from countmodels._utils._typing import Array
from countmodels.copula._continuous import CopulaFamily
from countmodels.copula._ranks import evaluate_empirical_copula
from countmodels.copula._rectangle import is_definite, rectangle_logprob
from countmodels.copula._structures import Unstructured
from countmodels.data._layout import Layout

_MIN_DF = 1.0
_INITIAL_DF = 8.0
_MAX_DF = 100.0
# The relative finite-difference step in the degrees of freedom.
_DF_STEP = 1e-3
# The minimum eigenvalue of a correlation matrix that is repaired after inverting Kendall's tau.
_MIN_EIGENVALUE = 1e-3
# Replaces a quantile of 0 in Owen's formula.
_NEAR_ZERO = 1e-100
_MAX_INTEGRATION_LIMIT = 18
_SOBOL_POINTS = 2**14
# The normal scores at which chi-square quantiles are interpolated. They span the Sobol points.
_SCORE_GRID = np.linspace(-4.1, 4.1, 200)
_NODES, _WEIGHTS = special.roots_sh_legendre(32)


def _compute_bivariate_cdf(
    u: Array, z: Array, corr: float, owens_t: Callable[[Array, Array], Array]
) -> Array:
    """Return the cdf by Owen's formula, which is far cheaper than a rectangle probability.

    The formula has a removable singularity at zero. `z` holds the quantiles of `u`, and `owens_t`
    is Owen's T function for their distribution.
    """
    z = np.where(z == 0, _NEAR_ZERO, z)
    ratios = (z[:, ::-1] / z - corr) / np.sqrt(1 - corr**2)
    sign_correction = np.where(z[:, 0] * z[:, 1] < 0, 0.5, 0)
    return (u / 2 - owens_t(z, ratios)).sum(axis=1) - sign_correction


class Gaussian(CopulaFamily):
    lower = -Unstructured.upper
    upper = Unstructured.upper

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.size)
        self.structure = Unstructured(layout)
        self.names = ("copula.r",) if self.size == 2 else tuple(self.structure.names)
        self.tau_param_count = len(self.names)

    def is_feasible(self, params: Array) -> bool:
        return is_definite(self.structure.matrix(params))

    def _compute_gradient_and_precision(self, u: Array, params: Array) -> tuple[Array, Array]:
        precision = np.linalg.inv(self.structure.matrix(params))
        return special.ndtri(u) @ precision, precision[None]

    def logpdf(self, u: Array, params: Array) -> Array:
        z = special.ndtri(u)
        corr = self.structure.matrix(params)
        quadratic_form = np.einsum("ti,ti->t", z @ (np.linalg.inv(corr) - np.eye(self.size)), z)
        return -(quadratic_form + np.linalg.slogdet(corr)[1]) / 2

    def scores(self, u: Array, params: Array) -> Array:
        return self.structure.scores(params, *self._compute_gradient_and_precision(u, params))

    def compute_scores_and_information(self, u: Array, params: Array) -> tuple[Array, Array, Array]:
        gradient, precision = self._compute_gradient_and_precision(u, params)
        observed, expected = self.structure.curvature(params, gradient, precision)
        return self.structure.scores(params, gradient, precision), observed, expected

    def cdf(self, u: Array, params: Array) -> Array:
        z = special.ndtri(u)
        if self.size == 2:
            return _compute_bivariate_cdf(u, z, params[0], special.owens_t)
        return np.exp(rectangle_logprob(z - np.inf, z, self.structure.matrix(params)))

    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array:
        cholesky_factor = np.linalg.cholesky(self.structure.matrix(params))
        return special.ndtr(rng.standard_normal((count, self.size)) @ cholesky_factor.T)

    def tau(self, params: Array) -> Array:
        return 2 / np.pi * np.arcsin(params)

    def from_tau(self, tau: Array) -> Array:
        params = np.sin(np.pi / 2 * tau)
        if self.size == 2 or self.is_feasible(params):
            return params
        repaired_corr = corr_clipped(self.structure.matrix(params), _MIN_EIGENVALUE)
        return repaired_corr[np.triu_indices(self.size, 1)]


def _compute_student_quantiles(u: Array, df: float) -> Array:
    """Return t quantiles, computed once per distinct `u`: all series have the same ranks."""
    probabilities, inverse_indices = np.unique(u.ravel(), return_inverse=True)
    return special.stdtrit(df, probabilities)[inverse_indices].reshape(u.shape)


def _compute_student_owens_t(df: float, z: Array, ratios: Array) -> Array:
    """Return Owen's T for the t distribution. Substituting sinh(s) smooths the integrand."""
    upper_limits = np.clip(np.arcsinh(ratios), -_MAX_INTEGRATION_LIMIT, _MAX_INTEGRATION_LIMIT)
    cosh_nodes = np.cosh(upper_limits[..., None] * _NODES)
    tail_probability = (1 + (z[..., None] * cosh_nodes) ** 2 / df) ** (-df / 2)
    return upper_limits * (tail_probability / cosh_nodes @ _WEIGHTS) / (2 * np.pi)


class Student(CopulaFamily):
    """Its parameters are the Gaussian's, and then the degrees of freedom."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.size)
        gaussian = Gaussian(layout)
        self._gaussian = gaussian
        self._structure = gaussian.structure
        self.tau_param_count = gaussian.tau_param_count
        self.names = (*gaussian.names, "copula.df")
        self.lower = np.append(np.full(self.tau_param_count, gaussian.lower), _MIN_DF)
        self.upper = np.append(np.full(self.tau_param_count, gaussian.upper), _MAX_DF)

    def is_feasible(self, params: Array) -> bool:
        return self._gaussian.is_feasible(params[:-1])

    def _compute_logpdf_and_gradient(
        self, u: Array, params: Array, df_step: float = 0
    ) -> tuple[Array, Array]:
        """Return the log-density at df + `df_step`, and the gradient for `structure.scores`."""
        df = params[-1] + df_step
        corr = self._structure.matrix(params[:-1])
        size = self.size
        z = _compute_student_quantiles(u, df)
        gradient = z @ np.linalg.inv(corr)
        distance = np.einsum("ti,ti->t", gradient, z)
        log_gammas = special.gammaln(np.array([df + size, df, df + 1]) / 2)
        log_gamma_terms = log_gammas @ [1, size - 1, -size]
        joint_terms = np.linalg.slogdet(corr)[1] + (df + size) * np.log1p(distance / df)
        marginal_terms = (df + 1) * np.log1p(z**2 / df).sum(axis=1)
        weights = np.sqrt((df + size) / (df + distance))
        return log_gamma_terms + (marginal_terms - joint_terms) / 2, gradient * weights[:, None]

    def logpdf(self, u: Array, params: Array) -> Array:
        return self._compute_logpdf_and_gradient(u, params)[0]

    def scores(self, u: Array, params: Array) -> Array:
        corr = params[:-1]
        df_step = _DF_STEP * params[-1]
        (lower_logpdf, _), (_, gradient), (upper_logpdf, _) = (
            self._compute_logpdf_and_gradient(u, params, step) for step in (-df_step, 0, df_step)
        )
        precision = np.linalg.inv(self._structure.matrix(corr))[None]
        corr_scores = self._structure.scores(corr, gradient, precision)
        return np.column_stack([corr_scores, (upper_logpdf - lower_logpdf) / (2 * df_step)])

    def compute_scores_and_information(self, u: Array, params: Array) -> tuple[Array, Array, Array]:
        """Use exact derivatives in the correlations, and finite differences in df."""
        structure = self._structure
        corr = params[:-1]
        df = params[-1]
        df_step = _DF_STEP * params[-1]
        precision = np.linalg.inv(structure.matrix(corr))[None]
        logpdfs, gradients = zip(
            *(
                self._compute_logpdf_and_gradient(u, params, step)
                for step in (-df_step, 0, df_step)
            ),
            strict=True,
        )
        lower_scores, corr_scores, upper_scores = (
            structure.scores(corr, gradient, precision) for gradient in gradients
        )
        df_scores = (logpdfs[2] - logpdfs[0]) / (2 * df_step)
        products = structure.scores(corr, gradients[1], 0 * precision)
        observed, psd_information = np.zeros((2, len(params), len(params)))
        observed[:-1, :-1], psd_information[:-1, :-1] = structure.curvature(
            corr, gradients[1], precision
        )
        observed[:-1, :-1] -= 2 / (df + self.size) * products.T @ products
        observed[-1, :-1] = observed[:-1, -1] = (lower_scores - upper_scores).sum(axis=0) / (
            2 * df_step
        )
        observed[-1, -1] = (2 * logpdfs[1] - logpdfs[0] - logpdfs[2]).sum() / df_step**2
        psd_information[-1, -1] = df_scores @ df_scores
        return np.column_stack([corr_scores, df_scores]), observed, psd_information

    @cached_property
    def _sobol_scores(self) -> Array:
        points = qmc.Sobol(self.size + 1, scramble=False).random(_SOBOL_POINTS)
        return special.ndtri(points + 0.5 / _SOBOL_POINTS)

    def cdf(self, u: Array, params: Array) -> Array:
        """Above two series, use the proportion of a fixed Sobol sample, accurate to 0.002."""
        df = params[-1]
        z = _compute_student_quantiles(u, params[-1])
        if self.size == 2:
            return _compute_bivariate_cdf(u, z, params[0], partial(_compute_student_owens_t, df))
        scores = self._sobol_scores
        grid_divisors = special.chdtri(df, special.ndtr(_SCORE_GRID)) / df
        divisors = np.interp(scores[:, :1], _SCORE_GRID, grid_divisors)
        cholesky_factor = np.linalg.cholesky(self._structure.matrix(params[:-1]))
        return evaluate_empirical_copula(scores[:, 1:] @ cholesky_factor.T / np.sqrt(divisors), z)

    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array:
        df = params[-1]
        cholesky_factor = np.linalg.cholesky(self._structure.matrix(params[:-1]))
        normal = rng.standard_normal((count, self.size)) @ cholesky_factor.T
        return special.stdtr(df, normal / np.sqrt(rng.chisquare(df, (count, 1)) / df))

    def tau(self, params: Array) -> Array:
        return self._gaussian.tau(params[:-1])

    def from_tau(self, tau: Array) -> Array:
        return np.append(self._gaussian.from_tau(tau), _INITIAL_DF)
