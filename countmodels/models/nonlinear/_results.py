"""Results of INGARCH with a nonlinear mean."""

from functools import cached_property

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Labelled
from countmodels._utils._validation import validate_integer
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_fit, get_specification
from countmodels.effects._nested import LikelihoodRatio
from countmodels.models.nonlinear._process import NonlinearINGARCHProcess
from countmodels.process._fit import Fit


class NonlinearINGARCHResults(CountResults):
    """A fitted `NonlinearINGARCH`.

    `persistence`, `obs_effects` and `mean_effects` are evaluated at very large counts, which decide
    whether the process is stationary. Long-run moments and effects are simulated.

    Examples
    --------
    >>> model = cm.NonlinearINGARCH([2, 4, 3], mean_lags=0, threshold=3)
    >>> model.filter([1, 1.2, 2, 0.4, 3]).persistence
    0.4
    """

    _fit: Fit[NonlinearINGARCHProcess]

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of a constant mean, with the same family and any offset."""
        return self._fit.process.compute_null_loglike()

    @cached_property
    def _stationary_mean(self) -> Array:
        self._dynamics.validate_stationary("stationary mean")
        return np.array([self._fit.process.simulate_stationary(self._fit.params).mean()])

    def _build_notes(self, alpha: float) -> list[str]:
        notes = [*super()._build_notes(alpha), "Persistence is evaluated at very large counts."]
        if self._fit.process.sample.center:
            notes.append(
                "The level's parameters hold where the covariates and any offset are at "
                "model.center, by default their averages. Covariates act on the log of the mean."
            )
        return notes

    def impulse_responses(self, steps: int = 10) -> Labelled:
        """The effect of one more count on the expected counts 0 to `steps` periods later.

        It depends on the state of the process, so it is averaged over the periods of the sample.

        Parameters
        ----------
        steps : int
            The number of periods.

        Returns
        -------
        Series
            The responses, by step.

        Examples
        --------
        >>> model = cm.NonlinearINGARCH([7, 9, 8], mean_lags=0, threshold=3)
        >>> model.filter([1, 1.2, 2, 0.4, 3]).impulse_responses(1).round(2).tolist()
        [1.0, 0.4]
        """
        fit = self._fit
        responses = np.ones((validate_integer("steps", steps) + 1, 1))
        if steps:
            responses[1:] = fit.process.simulate_responses(fit.params, steps)
        return fit.panel.layout.label_time_series(responses, pd.RangeIndex(steps + 1, name="step"))

    def compare_lr_test(self, restricted: CountResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a special case with the same `mean` and `delay`.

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
        >>> counts = cm.NonlinearINGARCH.simulate_from([9, 0.5, 0.2, 1], 500, mean="power_decay",
        ...                                            rng=0)
        >>> model = cm.NonlinearINGARCH(counts, mean="power_decay")
        >>> model.fit().compare_lr_test(model.fit_constrained({"exponent": 0})).df
        1
        """
        if isinstance(restricted, NonlinearINGARCHResults):
            option_pair = [
                get_specification(results.model).options for results in (self, restricted)
            ]
            if any(option_pair[0][name] != option_pair[1][name] for name in ("mean", "delay")):
                raise InputError(
                    "The restricted model is not nested in this one: its mean or delay differs. "
                    "Use countmodels.compare()."
                )
            if option_pair[0]["mean"] == "threshold":
                _validate_same_threshold(self, restricted)
        return super().compare_lr_test(restricted)


def _validate_same_threshold(full: CountResults, restricted: CountResults) -> None:
    spaces = [get_fit(results).space for results in (full, restricted)]
    ranges = {(s.lower[(k := s.names.index("threshold"))], s.upper[k]) for s in spaces}
    if len(ranges) > 1:
        raise InputError(
            "The likelihood ratio for the threshold has no chi-squared distribution. Give both "
            "models the same threshold=, or use bootstrap() for its confidence interval."
        )
