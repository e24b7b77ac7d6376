"""The counts of many series, as their recursion reads them."""

from functools import cached_property, partial
from typing import override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Options
from countmodels.data._panel import Panel
from countmodels.estimation._moments import compute_column_means
from countmodels.models.ingarch._recursion import PSEUDOCOUNT_FRACTION, Recursion, parse_recursion
from countmodels.models.multivariate_ingarch._filtered import FilterInputs
from countmodels.process._recursion import START_LENGTHS, RecursiveSample
from countmodels.process._sample import Sample


def compute_default_pseudocounts(sample: Sample) -> Array:
    """Return a fraction of each series' mean count.

    An all-zero series gets a positive value, so that it does not shift the other levels.
    """
    average = np.nan_to_num(compute_column_means(sample.counts))
    return PSEUDOCOUNT_FRACTION * np.where(average > 0, average, float(average.any()))


def _parse_pseudocounts(sample: Sample, pseudocount: Data) -> Array:
    if pseudocount is None:
        return compute_default_pseudocounts(sample)
    values = np.asarray(pseudocount)
    series_count = sample.panel.layout.size
    is_valid = values.dtype.kind in "iuf" and ((values >= 0) & (values < np.inf)).all()
    if not is_valid or values.size not in (1, series_count):
        raise InputError(
            f"pseudocount must be a finite number of at least 0, or {series_count} of them, got "
            f"{pseudocount!r}."
        )
    return values.ravel() + np.zeros(series_count)


class VectorSample(RecursiveSample):
    """The recursion runs over the rows from `first` on, since those before lack covariates.

    It reads `max_lag` rows back.
    """

    # The series whose counts feed the recursion, but add no term to `observations`.
    excluded_mask: Array | None = None

    def __init__(
        self, panel: Panel, hold_back: int, recursion: Recursion, initialization: str, max_lag: int
    ) -> None:
        super().__init__(panel, hold_back, recursion.link, initialization)
        self.recursion = recursion
        self.max_lag = max_lag

    @property
    def first(self) -> int:
        return self.panel.design.max_lag

    @cached_property
    @override
    def presample(self) -> Array:
        """The mean of each series' first values of z, or zero if it is never observed."""
        observed_mask = ~np.isnan(self.z)
        initial_mask = observed_mask & (
            observed_mask.cumsum(axis=0) <= START_LENGTHS[self.initialization]
        )
        return self.z.sum(axis=0, where=initial_mask) / np.maximum(initial_mask.sum(axis=0), 1)

    @cached_property
    def observations(self) -> FilterInputs:
        """The filter's inputs."""
        rows = slice(self.first, None)
        covariates = self.panel.covariates
        z = self.recursion.get_inputs(self)
        presample_z = np.vstack([np.tile(self.presample, (self.max_lag, 1)), z[: self.first]])
        presample_z = np.where(np.isnan(presample_z), self.presample, presample_z)[-self.max_lag :]
        missing_mask = np.isnan(z[rows])
        counts = self.counts[rows]
        if self.excluded_mask is not None:
            counts = np.where(self.excluded_mask, np.nan, counts)
        return FilterInputs(
            counts,
            covariates.exog[rows],
            covariates.offset[rows],
            np.vstack([presample_z, np.where(missing_mask, 0, z[rows])]),
            missing_mask.astype(float),
            self.presample,
        )

    def pad_leading_rows(self, values: Array, fill: float = 0) -> Array:
        """Prepend `fill` for the rows before the recursion starts."""
        if not self.first:
            return values
        return np.concatenate([np.full((self.first, *values.shape[1:]), fill), values])


def build_vector_sample(panel: Panel, options: Options, max_lag: int) -> VectorSample:
    """Build the sample for a model's resolved `options`, and record any pseudocounts in them."""
    hold_back = options["hold_back"]
    recursion = parse_recursion(options, partial(_parse_pseudocounts, Sample(panel, hold_back)))
    if recursion.pseudocount is not None:
        options["pseudocount"] = recursion.pseudocount
    return VectorSample(panel, hold_back, recursion, options["initialization"], max_lag)
