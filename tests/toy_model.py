"""A complete model built on the protocols: Poisson counts with mean base + gain sqrt(last)."""

import numpy as np

from countmodels import CountModel, CountResults, InputError
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.distributions._predictive import Paths
from countmodels.distributions.families import FAMILIES
from countmodels.estimation._estimator import FisherScoring, Likelihood, MaximumLikelihood
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.process._protocols import CountProcess, compute_independent_logpmf
from countmodels.process._sample import Sample
from countmodels.process._simulators import MeanSimulator

Poisson = FAMILIES["poisson"]


def build_regressors(last):
    return np.stack([np.ones_like(last), np.sqrt(last)], axis=-1)


class RootLikelihood(Likelihood):
    def __init__(self, process):
        self.process = process
        self.space = process.space
        self.sample = process.sample

    def loglikeobs(self, params):
        return compute_independent_logpmf(
            self.process.build_distribution(params), self.sample.counts
        )

    def score_obs(self, params):
        mean_derivative = self.sample.counts / self.process.build_distribution(params).mean - 1
        return np.where(
            self.sample.likelihood_mask,
            mean_derivative * build_regressors(self.process.last[:, 0]),
            0,
        )

    def information(self, params):
        regressors = build_regressors(self.process.last[self.sample.likelihood_mask])
        return regressors.T @ (regressors / (regressors @ params)[:, None])


class RootProcess(CountProcess):
    def __init__(self, sample):
        self.sample = sample
        self.space = ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["base"], 1e-8),
            ParameterBlock(Role.OBS_LAG, ["gain"], 0),
        )

    @property
    def last(self):
        return np.vstack([np.nan, self.sample.panel.counts[:-1]])

    def build_likelihood(self):
        return RootLikelihood(self)

    def build_estimator(self, options):
        likelihood = self.build_likelihood()
        return MaximumLikelihood(likelihood, FisherScoring(likelihood, np.ones(2), options))

    def build_distribution(self, params):
        return Poisson(build_regressors(self.last) @ params)

    def compute_state(self, params, row):
        return {"last": self.sample.panel.counts[row - 1]}

    def build_simulator(self, params, state, covariates):
        def draw(paths, rng):
            counts, means = np.empty((2, paths, len(covariates), 1))
            last = state["last"]
            for step in range(len(covariates)):
                means[:, step] = build_regressors(last) @ params
                last = counts[:, step] = rng.poisson(means[:, step])
            return Paths(counts, means)

        return MeanSimulator(draw, Poisson)


class RootAR(CountModel[CountResults]):
    def __init__(self, endog, exog=None, *, time=None, hold_back=1, week_system=None):
        panel = read_arrays(endog, exog, DataOptions(time=time, week_system=week_system))
        panel.validate_univariate("RootAR")
        if panel.design.names:
            raise InputError(f"RootAR takes no covariates, got {panel.design.names}.")
        process = RootProcess(Sample(panel, max(hold_back, 1)))
        super().__init__(process, {"hold_back": hold_back}, CountResults)
