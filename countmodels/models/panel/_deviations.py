"""The persistent deviations of entities from their fitted means, which forecasts continue.

A count over its fitted mean is a constant, plus any linear trend, plus an AR(1) process, plus
noise. The variances come from the variogram, which the entity effects do not bias. A Kalman filter
then gives each entity's state, with the columns level, slope and AR(1) term.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from countmodels._utils._typing import Array
from countmodels.models.panel._absorbed import AbsorbedFit

_AR_COEFFICIENTS = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
_VARIOGRAM_LAGS = (1, 2, 3, 4, 6, 8, 12, 24)
_MAX_PAIRS_PER_LAG = 20_000
_REWEIGHTING_STEPS = 3
# The prior variances of the level and of the slope per period, which are nearly diffuse.
_LEVEL_PRIOR_VARIANCE = 1e3
_SLOPE_PRIOR_VARIANCE = 1.0


class DeviationModel(NamedTuple):
    """The noise in a ratio has the variance ``poisson_scale / mean + noise_variance``."""

    poisson_scale: float
    noise_variance: float
    ar_coefficient: float
    ar_variance: float

    @property
    def transition(self) -> Array:
        return np.array([[1, 1, 0], [0, 1, 0], [0, 0, self.ar_coefficient]])

    @property
    def innovation_variance(self) -> float:
        return self.ar_variance * (1 - self.ar_coefficient**2)


class DeviationStates(NamedTuple):
    """The `means`, (entities, 3), and `covariances`, (entities, 3, 3), in the last period."""

    means: Array
    covariances: Array


def _build_variogram_rows(fit: AbsorbedFit) -> tuple[Array, Array, Array]:
    """Return half the squared change in the ratio, its Poisson variance and its lag, by pair."""
    ratios = fit.counts / fit.means
    blocks = []
    for lag in _VARIOGRAM_LAGS:
        sources = fit.index.find_lagged_rows(lag)
        rows = np.flatnonzero(sources >= 0)
        rows = rows[:: len(rows) // _MAX_PAIRS_PER_LAG + 1]
        sources = sources[rows]
        poisson_variances = (1 / fit.means[rows] + 1 / fit.means[sources]) / 2
        semivariances = (ratios[rows] - ratios[sources]) ** 2 / 2
        blocks.append(np.array([semivariances, poisson_variances, np.full(len(rows), lag)]))
    semivariances, poisson_variances, lags = np.hstack(blocks)
    return semivariances, poisson_variances, lags


def estimate_deviation_model(fit: AbsorbedFit) -> DeviationModel:
    """Fit the variogram by reweighted least squares. The noise is at least Poisson."""
    semivariances, poisson_variances, lags = _build_variogram_rows(fit)
    best_model = DeviationModel(1, 0, 0, 0)
    if not len(lags):
        return best_model
    # The time effects and trends take their share of the residuals' variation.
    level_count = np.count_nonzero(np.diff(fit.index.starts))
    semivariances = semivariances * (len(fit.counts) - level_count) / max(fit.df_resid, 1)
    excess = semivariances - poisson_variances
    expected = poisson_variances + np.median(semivariances)
    for _ in range(_REWEIGHTING_STEPS):
        best_loss = np.inf
        weights = 1 / expected
        for coefficient in _AR_COEFFICIENTS:
            columns = np.array([poisson_variances, np.ones(len(lags)), 1 - coefficient**lags])
            values, loss = optimize.nnls((columns * weights).T, excess * weights)
            if loss < best_loss:
                best_loss = loss
                best_model = DeviationModel(1 + values[0], values[1], coefficient, values[2])
                expected = poisson_variances + values @ columns
    return best_model


def filter_deviations(fit: AbsorbedFit, model: DeviationModel) -> DeviationStates:
    """Return each entity's state in the last period of the time axis."""
    index = fit.index
    means = np.zeros((index.entity_count, 3))
    prior_variances = [
        _LEVEL_PRIOR_VARIANCE,
        _SLOPE_PRIOR_VARIANCE * fit.entity_trends,
        model.ar_variance,
    ]
    covariances = np.tile(np.diag(prior_variances), (index.entity_count, 1, 1))
    deviations = fit.counts / fit.means - 1
    noise_variances = model.poisson_scale / fit.means + model.noise_variance
    order = index.period_codes.argsort(kind="stable")
    transition = model.transition
    for period, rows in enumerate(np.split(order, index.sum_by_period().cumsum()[:-1])):
        if period:
            means = means @ transition.T
            covariances = transition @ covariances @ transition.T
            covariances[:, 2, 2] += model.innovation_variance
        entities = index.entity_codes[rows]
        loadings = covariances[entities, 0] + covariances[entities, 2]
        gains = loadings / (loadings[:, 0] + loadings[:, 2] + noise_variances[rows])[:, None]
        errors = deviations[rows] - means[entities, 0] - means[entities, 2]
        means[entities] += gains * errors[:, None]
        covariances[entities] -= gains[:, :, None] * loadings[:, None]
    return DeviationStates(means, covariances)


def forecast_deviations(
    states: DeviationStates, model: DeviationModel, step_count: int
) -> tuple[Array, Array, Array]:
    """Return the deviations' means and variances, (steps, entities), and the states' loadings."""
    steps = np.arange(1, step_count + 1)
    loadings = np.column_stack([np.ones(step_count), steps, model.ar_coefficient**steps])
    variances = np.einsum("si,eij,sj->se", loadings, states.covariances, loadings, optimize=True)
    variances += model.ar_variance * (1 - loadings[:, 2:] ** 2)
    return loadings @ states.means.T, variances, loadings
