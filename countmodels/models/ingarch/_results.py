"""Results of INGARCH for one series, and the interventions found in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError, WorkflowWarning, collect_warnings, warn
from countmodels._utils._parallel import ResamplingOptions, make_generator
from countmodels._utils._report import Report, Table
from countmodels._utils._typing import Seed
from countmodels._utils._validation import validate_integer, validate_significance_level
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_fit, get_specification
from countmodels.data.calendar._labels import describe
from countmodels.estimation._parameter_space import Role
from countmodels.graphics._paths import plot_marks
from countmodels.models.ingarch._interventions import (
    InterventionCandidate,
    InterventionProcess,
    find_strongest_candidate,
)
from countmodels.process._fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class Interventions:
    """What `detect_interventions` found.

    Attributes
    ----------
    table : DataFrame
        One row per intervention, in order of detection. `size` is its coefficient in `results`.
    results : CountResults
        The model, refitted with all of them.
    next_pvalue : float
        The p-value of the strongest remaining candidate.

    Examples
    --------
    >>> counts = cm.INGARCH.simulate_from([3, 0.3], 200, mean_lags=0, rng=0)
    >>> counts[120] = 25
    >>> results = cm.INGARCH(counts, mean_lags=0, family="negbin").fit()
    >>> results.detect_interventions(replications=99, rng=0).terms
    ['pulse(120)']
    """

    table: pd.DataFrame
    results: CountResults
    next_pvalue: float

    def __repr__(self) -> str:
        return f"<Interventions: {' + '.join(self.terms) or 'none'}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __len__(self) -> int:
        return len(self.table)

    @property
    def terms(self) -> list[str]:
        """The terms to add to the formula."""
        return self.table["term"].tolist()

    def summary(self) -> Report:
        """The interventions found, and the p-value of the strongest candidate left.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        note = f"The strongest candidate left has p = {self.next_pvalue:.3g}."
        table = self.table.set_index("term")[["kind", "size", "statistic", "pvalue"]]
        if table.empty:
            return Report([Table.from_fields("Interventions", [("Found", "none")], 1)], [note])
        return Report([Table.from_frame(table, "Interventions")], [note])

    def plot(self, ax: Axes | None = None) -> Figure:
        """The counts and the refitted means, with each intervention marked.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        results = self.results
        sample = get_fit(self.results).process.sample
        markers = [(t, f"{kind}, {describe(t)}") for t, kind in self.table[["time", "kind"]].values]
        counts = sample.label_periods(sample.counts[sample.hold_back :])
        return plot_marks(counts, results.fittedvalues, markers, ax)


class InterventionMixin(CountResults):
    """A base of the results that have `detect_interventions`."""

    _fit: Fit[InterventionProcess]

    def _get_intervention_baseline(self) -> Self:
        """Return the results to which the detected terms are added."""
        return self

    def detect_interventions(
        self,
        decays: Sequence[float] = (0, 0.8, 1),
        alpha: float = 0.05,
        *,
        most: int = 10,
        replications: int = 499,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Interventions:
        """Find spikes, decaying shifts and level shifts at unknown dates, one after another.

        Each round takes the largest score statistic of each kind, and tests all kinds jointly by
        a parametric bootstrap. The strongest is added to the model if its p-value is at most
        `alpha`. Under the identity link only increases are detected, since coefficients cannot
        be negative.

        Parameters
        ----------
        decays : list of float
            0 is a spike, 1 a level shift, and a value between them a decaying shift.
        alpha : float
            The probability of detecting an intervention in a series that has none.
        most : int
            The maximum number of interventions.
        replications : int
            The number of bootstrap replicates in each round.
        rng : int or Generator, optional
            The seed. The result does not depend on `n_jobs`.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.

        Returns
        -------
        Interventions
            The detected interventions, and the model refitted with them.

        Examples
        --------
        >>> counts = cm.INGARCH.simulate_from([3, 0.3], 200, mean_lags=0, rng=0)
        >>> counts[120] = 25
        >>> results = cm.INGARCH(counts, mean_lags=0, family="negbin").fit()
        >>> results.detect_interventions(replications=99, rng=0).table[["time", "kind"]]
           time   kind
        0   120  spike
        """
        decay_rates = np.array(decays, float).ravel()
        alpha = validate_significance_level(alpha, replications)
        if not (len(decay_rates) and ((decay_rates >= 0) & (decay_rates <= 1)).all()):
            raise InputError(f"decays must be one or more numbers between 0 and 1, got {decays!r}.")
        if self._fit.options is None:
            raise InputError(
                "detect_interventions refits the model, so it requires results from fit(), not "
                "filter()."
            )
        results = self._get_intervention_baseline()
        resampling_options = ResamplingOptions(replications, make_generator(rng), n_jobs, progress)
        detected: list[InterventionCandidate] = []
        messages: list[str] = []
        while True:
            fit = get_fit(results)
            candidate = find_strongest_candidate(fit, decay_rates, resampling_options)
            if candidate.pvalue > alpha or len(detected) == validate_integer("most", most, 1):
                break
            panel = fit.panel.with_time_term(candidate.term)
            with collect_warnings() as refit_messages:
                results = self._refit_model(get_specification(results.model).clone_with_data(panel))
            messages = refit_messages
            detected.append(candidate)
        if candidate.pvalue <= alpha:
            messages.append(
                f"Stopped at most={most} with a significant candidate remaining. Increase most, or "
                "use family='negbin' if the counts are overdispersed."
            )
        for message in messages:
            warn(f"With the interventions: {message}", WorkflowWarning)
        table = pd.DataFrame(detected, columns=InterventionCandidate._fields)
        indices = [fit.panel.get_covariate_indices("term", term)[0] for term in table["term"]]
        table.insert(3, "size", fit.params[fit.space.select(Role.COVARIATE)][indices])
        return Interventions(table, results, candidate.pvalue)


class INGARCHResults(InterventionMixin):
    """A fitted `INGARCH`.

    It has all that `CountResults` has, and `detect_interventions`.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> results = cm.INGARCH(late, family="negbin").fit()
    >>> print(f"{results.persistence:.2f} {results.stationary_mean:.0f}")
    0.97 107
    """
