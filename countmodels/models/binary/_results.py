"""Results of the binary autoregression."""

from typing import cast

import numpy as np

from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._typing import Array
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_fit
from countmodels.diagnostics._goodness import run_goodness_of_fit_test
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._nested import LikelihoodRatio, run_likelihood_ratio_test
from countmodels.estimation._moments import compute_sample_autocorrelations
from countmodels.models.binary._dynamic_process import DynamicBinaryProcess
from countmodels.models.binary._process import BinaryProcess
from countmodels.process._fit import Fit

# The statistic has autocorrelations up to this many lags beyond the model's largest.
_EXTRA_LAG_COUNT = 5


def compute_binary_statistics(process: BinaryProcess, params: Array, weight: float) -> Array:
    """Compute the goodness-of-fit statistic that `BinaryARResults` describes."""
    distribution = process.build_distribution(params)
    likelihood_mask = process.sample.likelihood_mask
    residuals = process.sample.counts - distribution.mean
    observation_count = int(likelihood_mask.sum())
    _, group_indices, group_sizes = np.unique(
        distribution.mean[likelihood_mask], return_inverse=True, return_counts=True
    )
    cumulative_residuals = np.bincount(group_indices, residuals[likelihood_mask]).cumsum()
    cramer_von_mises = (
        6
        * (group_sizes @ cumulative_residuals**2)
        / observation_count
        / max(distribution.var[likelihood_mask].sum(), 1e-300)
    )
    lags = min(process.sample.max_lag + _EXTRA_LAG_COUNT, len(residuals) - 1)
    return cramer_von_mises + observation_count * (
        compute_sample_autocorrelations(residuals, lags)[0] ** 2
    ).mean(axis=0)


class BinaryARResults(CountResults):
    """A fitted `BinaryAR`.

    A Bernoulli distribution has no shape beyond its mean, and the fit makes the residuals sum to
    zero. So `test_gof` cannot use generating functions, and ignores `weight`. Its statistic is the
    sum of two terms, each near 1 or less under the model: the Cramér-von Mises distance of the
    cumulative residuals in the order of their fitted probabilities, and their mean squared
    autocorrelation.

    Examples
    --------
    >>> recessions = cm.datasets.load_recessions().set_index("quarter")["recession"]
    >>> cm.BinaryAR(recessions).fit().forecast(4).round(2).tolist()
    [0.07, 0.12, 0.16, 0.19]
    """

    _fit: Fit[BinaryProcess]

    def compare_lr_test(self, restricted: CountResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a special case, such as a fit without mean lags.

        Parameters
        ----------
        restricted : results
            The fit of the special case.

        Returns
        -------
        LikelihoodRatio
            The `statistic`, `pvalue` and `df`.

        Examples
        --------
        >>> y = cm.BinaryAR.simulate_from([-0.4, 0.8, 0.7], 500, mean_lags=1, rng=0)
        >>> cm.BinaryAR(y, mean_lags=1).fit().compare_lr_test(cm.BinaryAR(y).fit()).df
        1
        """
        has_no_mean_lags = (
            isinstance(restricted, BinaryARResults) and not restricted.model.mean_lags
        )
        if has_no_mean_lags and self.model.mean_lags:
            fit = cast(Fit[BinaryProcess], get_fit(restricted))
            dynamic_process = DynamicBinaryProcess(fit.process.sample, restricted.model.link, ())
            return run_likelihood_ratio_test(self._fit, fit.apply_to_process(dynamic_process))
        return super().compare_lr_test(restricted)

    def _test_goodness_of_fit(
        self, statistic: str, weight: float | None, resampling_options: ResamplingOptions
    ) -> HypothesisTest:
        return run_goodness_of_fit_test(
            self._fit, compute_binary_statistics, statistic, weight, resampling_options
        )
