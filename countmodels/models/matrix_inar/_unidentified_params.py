"""Parameters that a constant, short or absent series leaves unidentified, and their warnings."""

import numpy as np

from countmodels._utils._exceptions import IdentificationWarning, SmallSampleWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.matrix_inar._likelihood import MatrixLikelihood
from countmodels.models.matrix_inar._sample import MatrixSample
from countmodels.process._checks import build_no_events_warning
from countmodels.process._identification import PRIOR_EVENT_COUNT
from countmodels.process._protocols import FitWarning

_DROPPED_PROPORTION_THRESHOLD = 0.1


def fix_unidentified_params(likelihood: MatrixLikelihood, space: ParameterSpace) -> ParameterSpace:
    """Return `space` with unidentified parameters fixed at zero, or intercepts just above it."""
    sample = likelihood.sample
    structure = likelihood.structure
    if sample.informative_mask.all():
        return space
    fixed_mask = np.r_[
        structure.find_unlinked_params(sample.informative_mask),
        likelihood.innovations.find_series_params(~sample.informative_mask),
    ]
    series_count = structure.layout.size
    values = np.zeros(len(space))
    fixed_mask[:series_count] = sample.no_events_mask
    values[:series_count] = PRIOR_EVENT_COUNT / sample.nobs
    return space.fix_params(fixed_mask & space.free_mask, values[fixed_mask & space.free_mask])


def _format_series_names(sample: MatrixSample, mask: Array) -> str:
    return format_names(np.array(sample.panel.layout.series_names)[mask], 4)


def check_unidentified_series(sample: MatrixSample, has_shared_effects: bool) -> list[FitWarning]:
    warning_list = []
    has_terms = sample.likelihood_mask.any(axis=0)
    if (all_zero_mask := sample.no_events_mask & has_terms).any():
        hint = (
            " It also biases the effects on its row and column towards zero. If it can have no "
            "events, make its counts NaN and pass missing='skip'."
        )
        warning_list.append(
            build_no_events_warning(
                sample.panel.layout, all_zero_mask, hint if has_shared_effects else ""
            )
        )
    if (uninformative_mask := ~sample.informative_mask & ~all_zero_mask).any():
        message = (
            f"The counts of {_format_series_names(sample, uninformative_mask)} are too few or "
            "constant. The lag coefficients and shapes of such a series are fixed at 0, without "
            "standard errors, and its forecasts are unreliable."
        )
        warning_list.append(FitWarning(IdentificationWarning, message))
    return warning_list


def check_absent_series(sample: MatrixSample) -> list[FitWarning]:
    dropped_proportions = sample.dropped_proportions
    has_terms = sample.likelihood_mask.any(axis=0)
    absent = np.asarray(sample.absent_mask.any(axis=0))
    if sample.has_imputed_values and (absent & has_terms).any():
        message = (
            f"{_format_series_names(sample, absent & has_terms)} is absent for so long that its "
            "lagged counts are imputed by the average of its nearest counts. That slightly biases "
            "the lag coefficients. TensorINGARCH needs no such imputation."
        )
    elif (
        not sample.has_imputed_values
        and dropped_proportions[~absent].max(initial=0) > _DROPPED_PROPORTION_THRESHOLD
    ):
        message = (
            f"While {_format_series_names(sample, absent)} is absent, the series that depend on it "
            f"add no likelihood terms, and so lose up to {dropped_proportions[~absent].max():.0%} "
            "of their counts. TensorINGARCH uses them."
        )
    else:
        return []
    return [FitWarning(SmallSampleWarning, message)]
