"""The likelihood of a model with no covariates and no lags."""

from dataclasses import replace

import numpy as np

from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import Role
from countmodels.process._protocols import CountProcess


def compute_null_loglike(process: CountProcess, options: FitOptions) -> float:
    """Return the null log-likelihood, keeping the family, offset and cross-series dependence."""
    sample = process.sample
    names = process.space.names
    if process.space.select(Role.OTHER).all():
        # The user's own function of the last count need not include a constant one.
        counts = sample.counts[sample.likelihood_mask][:, None]
        return float(Poisson(np.full(counts.shape, counts.mean())).logpmf(counts).sum())
    columns = range(len(sample.panel.design.names))
    covariate_param_names = [
        names[index] for column in columns for index in process.get_covariate_indices(column)
    ]
    estimator_name = "ml" if "ml" in process.estimators else process.estimators[0]
    estimator = process.build_estimator(replace(FitOptions(estimator_name), extra=options.extra))
    space = process.fix_lag_params(estimator.get_search_space())
    space = space.fix_params(np.isin(names, covariate_param_names) & space.free_mask, 0)
    return process.build_likelihood().loglike(estimator.estimate(space, None).params)
