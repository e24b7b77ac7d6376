"""The covariance of an absorbed fit, as `cov_type` and `cov_kwds` select it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names, validate_choice
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._sandwich import (
    HAC_COV_TYPES,
    STATSMODELS_COV_TYPES,
    Grouping,
    SandwichOptions,
    SandwichParts,
    compute_sandwich_covariance,
)
from countmodels.models.panel._absorbed import AbsorbedFit
from countmodels.models.panel._bias_reduced import BiasReducedCovariance
from countmodels.models.panel._cluster import (
    Clusters,
    compute_cluster_covariance,
    compute_hc_covariance,
    invert_information,
)
from countmodels.models.panel._groups import (
    build_entity_clusters,
    read_clusters,
    read_groupings,
    select_default_clusters,
)
from countmodels.models.panel._sample import PanelSample
from countmodels.models.panel._shared_shocks import (
    MIN_SHARED_SHOCK_PERIODS,
    add_shared_shock_variance,
)
from countmodels.process._cov_kwds import normalize_cov_name, read_sandwich_keywords

DEFAULT_COV_TYPE = "adjusted"
_OWN_COV_TYPES = (DEFAULT_COV_TYPE, "nonrobust", "robust")
# A clustered variance below this fraction of the model-based one is rounding error.
_MIN_VARIANCE_RATIO = 1e-10


class CovarianceRequest(NamedTuple):
    """A valid `cov_type` with its `options`. `groups` and `time` are as the user gave them."""

    cov_type: str
    options: SandwichOptions
    groups: Data = None
    time: Data = None


def read_covariance_request(cov_type: Data, cov_kwds: Data, period_count: int) -> CovarianceRequest:
    name = normalize_cov_name(_OWN_COV_TYPES, cov_type)
    validate_choice("cov_type", name, (*_OWN_COV_TYPES, *STATSMODELS_COV_TYPES))
    if name == DEFAULT_COV_TYPE and isinstance(cov_kwds, Mapping):
        if unknown_names := [key for key in cov_kwds if key != "groups"]:
            raise InputError(
                f"cov_kwds has {format_names(unknown_names)}, but the default cov_type takes only "
                "'groups'. Pass cov_type='cluster', 'hac-panel' or 'hac-groupsum' with it."
            )
        return CovarianceRequest(name, SandwichOptions("cluster"), cov_kwds.get("groups"))
    options, keywords = read_sandwich_keywords(name, cov_kwds, period_count)
    return CovarianceRequest(name, options, keywords.get("groups"), keywords.get("time"))


class AdjustedInference:
    """The degrees of freedom of any contrast under the default covariance `matrix`."""

    def __init__(self, fit: AbsorbedFit, clusters: Clusters, matrix: Array | None = None) -> None:
        self.clusters = clusters
        self._fit = fit
        self._matrix = matrix

    @cached_property
    def clustered(self) -> BiasReducedCovariance:
        return BiasReducedCovariance(self._fit, self.clusters)

    @property
    def has_shared_shocks(self) -> bool:
        period_count = int(np.count_nonzero(self._fit.index.sum_by_period()))
        return not self._fit.time_effects and period_count >= MIN_SHARED_SHOCK_PERIODS

    @cached_property
    def matrix(self) -> Array:
        if self._matrix is not None:
            return self._matrix
        if self.has_shared_shocks:
            return add_shared_shock_variance(self._fit, self.clustered.matrix)
        return self.clustered.matrix

    def compute_df(self, contrasts: Array) -> float:
        """The variance that shared shocks add is already calibrated to the normal distribution."""
        df = self.clustered.compute_df(contrasts)
        if not self.has_shared_shocks:
            return df
        total, clustered = contrasts @ [self.matrix, self.clustered.matrix] @ contrasts.T
        proportion = np.trace(np.linalg.pinv(total) @ clustered) / np.linalg.matrix_rank(total)
        return float(max(min(df / max(proportion**2, 1e-12), self._fit.df_resid), df))


@dataclass(frozen=True)
class PanelCovariance:
    """`cluster_counts` is by the name of each grouping. Only the default has `inference`."""

    cov_type: str
    covariance: Covariance
    cluster_counts: dict[str, int]
    inference: AdjustedInference | None = None


def _compute_adjusted(
    fit: AbsorbedFit, clusters: Clusters, names: Array, notes: list[str]
) -> PanelCovariance:
    inference = AdjustedInference(fit, clusters)
    notes = [
        f"Standard errors are clustered by {clusters.name}, with a bias correction (CR2) and "
        "effective degrees of freedom.",
        *notes,
    ]
    warnings = []
    if inference.has_shared_shocks:
        notes.append("They allow for serially correlated shocks that the entities share.")
    elif not fit.time_effects:
        notes.append(
            f"With fewer than {MIN_SHARED_SHOCK_PERIODS} periods and no time effects, they assume "
            "that no shock is shared by the entities."
        )
    if (imputed_mask := inference.clustered.imputed_mask).any():
        notes.append(
            f"One cluster identifies {format_names(names[imputed_mask], 6)}, so its variance comes "
            "from the other clusters, which are assumed to have similar shocks."
        )
    if (unsupported_mask := inference.clustered.unsupported_mask).any():
        warnings.append(
            f"The residuals of no cluster inform the variance of "
            f"{format_names(names[unsupported_mask], 6)}, so its standard error assumes serially "
            "independent counts. Add untreated entities, or cluster at a finer level."
        )
    df = np.array([inference.compute_df(row[None]) for row in np.eye(len(names))])
    covariance = Covariance(inference.matrix, notes, warnings, df, use_t=True)
    return PanelCovariance(DEFAULT_COV_TYPE, covariance, {clusters.name: clusters.count}, inference)


def _compute_clustered(
    fit: AbsorbedFit, groupings: list[Clusters], options: SandwichOptions, names: Array
) -> PanelCovariance:
    matrix = compute_cluster_covariance(fit, groupings, bool(options.use_correction))
    counts = {f"{k.name}": k.count for k in groupings}
    if len(counts) < len(groupings):
        counts = {f"{k.name} {number}": k.count for number, k in enumerate(groupings, 1)}
    warnings = []
    invalid_mask = matrix.diagonal() < _MIN_VARIANCE_RATIO * invert_information(fit).diagonal()
    if invalid_mask.any():
        matrix[invalid_mask] = matrix[:, invalid_mask] = np.nan
        warnings.append(
            f"The clustered variance of {format_names(names[invalid_mask], 6)} is not positive, so "
            "it has no standard error. Use the default cov_type, with one grouping."
        )
    df = np.full(len(names), min(counts.values()) - 1.0) if options.df_correction else None
    notes = [f"Standard errors are clustered by {' and '.join(counts)}."]
    return PanelCovariance("cluster", Covariance(matrix, notes, warnings, df, True), counts)


def _compute_hac(
    sample: PanelSample, fit: AbsorbedFit, request: CovarianceRequest, names: Array
) -> PanelCovariance:
    """A plain "HAC" is Driscoll and Kraay's, since the rows of a panel are no one time series."""
    time_codes = fit.index.period_codes
    if request.time is not None:
        time_codes = read_clusters(sample, fit.row_mask, request.time, "cov_kwds['time']").codes
    groupings = []
    if request.cov_type == "hac-panel":
        groupings = _read_requested_groupings(sample, fit, request)
        if len(groupings) > 1:
            raise InputError("cov_kwds['groups'] has two groupings, but 'hac-panel' takes one.")
    options = replace(
        request.options,
        groups=tuple(Grouping(k.name, k.codes[:, None], []) for k in groupings),
        time=Grouping(None, time_codes[:, None], []),
        scaling_factor=None,
    )
    parts = SandwichParts(fit.within * fit.resid[:, None], invert_information(fit))
    row_mask = np.ones((len(fit.counts), 1), bool)
    # The absorbed effects count as parameters in the small-sample factors.
    effect_count = len(fit.counts) - fit.df_resid - len(names)
    covariance = compute_sandwich_covariance(parts, options, row_mask, list(names), -effect_count)
    return PanelCovariance(request.cov_type, covariance, {k.name: k.count for k in groupings})


def _read_requested_groupings(
    sample: PanelSample, fit: AbsorbedFit, request: CovarianceRequest
) -> list[Clusters]:
    if request.groups is None:
        return [build_entity_clusters(sample, fit.row_mask)]
    return read_groupings(sample, fit.row_mask, request.groups)


def _compute_unclustered(fit: AbsorbedFit, cov_type: str) -> PanelCovariance:
    if cov_type == "nonrobust":
        note = "Standard errors assume independent Poisson counts."
        return PanelCovariance(cov_type, Covariance(invert_information(fit), [note]), {})
    note = (
        "Standard errors are robust to heteroscedasticity (HC0), but assume independent rows. As "
        "in statsmodels' likelihood models, HC1 to HC3 equal HC0."
    )
    return PanelCovariance(cov_type, Covariance(compute_hc_covariance(fit), [note]), {})


def _compute_unscaled(
    sample: PanelSample, fit: AbsorbedFit, request: CovarianceRequest, names: Array, columns: Array
) -> PanelCovariance:
    if request.cov_type in HAC_COV_TYPES:
        return _compute_hac(sample, fit, request, names)
    if request.cov_type == "cluster":
        groupings = _read_requested_groupings(sample, fit, request)
        return _compute_clustered(fit, groupings, request.options, names)
    if request.cov_type != DEFAULT_COV_TYPE:
        return _compute_unclustered(fit, request.cov_type)
    if request.groups is None:
        clusters, notes = select_default_clusters(sample, fit.row_mask, columns)
        return _compute_adjusted(fit, clusters, names, notes)
    groupings = read_groupings(sample, fit.row_mask, request.groups)
    if len(groupings) == 1 and groupings[0].is_nesting(fit.index.entity_codes):
        return _compute_adjusted(fit, groupings[0], names, [])
    return _compute_clustered(
        fit, groupings, SandwichOptions("cluster", use_correction=True), names
    )


def compute_panel_covariance(
    sample: PanelSample, fit: AbsorbedFit, request: CovarianceRequest, names: Array, columns: Array
) -> PanelCovariance:
    """Return the covariance of `fit.params`, whose `names` stand for the design's `columns`."""
    if not len(names):
        return PanelCovariance(request.cov_type, Covariance(np.empty((0, 0))), {})
    if fit.df_resid < 1 and request.cov_type != "nonrobust":
        raise InputError(
            f"The {len(fit.counts):,} rows leave no residual degrees of freedom after the terms "
            "and the effects, so standard errors cannot be estimated. Add entities or periods, or "
            "pass cov_type='nonrobust'."
        )
    result = _compute_unscaled(sample, fit, request, names, columns)
    if (factor := request.options.scaling_factor) is None:
        return result
    covariance = replace(result.covariance, matrix=factor * result.covariance.matrix)
    return replace(result, covariance=covariance)
