"""`cov_type` and `cov_kwds` of a pooled fit, and the covariance that they select."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Options
from countmodels._utils._validation import format_names, validate_choice
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._sandwich import (
    STATSMODELS_COV_TYPES,
    Grouping,
    SandwichOptions,
    SandwichParts,
    compute_sandwich_covariance,
)
from countmodels.models.pooled._covariance import MeanInfluence
from countmodels.models.pooled._moments import MeanEquations
from countmodels.models.pooled._sample import PooledSample
from countmodels.process._cov_kwds import normalize_cov_name, read_sandwich_keywords

_OWN_COV_TYPES = ("robust", "nonrobust")
_SERIES_NAME = "series"
_ROBUST_NOTE = "Intervals allow for serial correlation, and for shocks that series share."
_NONROBUST_NOTE = "Intervals assume that counts are uncorrelated, given each series' effects."


def _get_time_name(sample: PooledSample) -> str:
    name = sample.table.time.index.name
    return name if isinstance(name, str) else "time"


def _read_group_name(sample: PooledSample, values: Data, option: str) -> str:
    """Return the name of the axis that `values`, a name or a column of the data, stands for."""
    labels = sample.table.labels
    time_names = [_get_time_name(sample)]
    names = time_names if option == "time" else [*labels.names, *time_names, _SERIES_NAME]
    name = values.name if isinstance(values, pd.Series) else values
    is_valid = isinstance(name, str) and name in names
    if is_valid and isinstance(values, pd.Series):
        # A transformed column keeps its name, but has fewer labels.
        axis = labels.unique(name) if name in labels.names else sample.table.time.index
        is_valid = name in time_names or values.nunique() >= len(axis)
    if not is_valid:
        raise InputError(
            f"cov_kwds[{option!r}] of a PooledLevel must be one of {format_names(names)}, or that "
            "column of the data unchanged. To cluster by another column, add it to by=."
        )
    return str(name)


class CovarianceOptions(NamedTuple):
    """`cov_kwds` has only plain values, with the names of the groups, so it can be saved."""

    cov_type: str = _OWN_COV_TYPES[0]
    cov_kwds: Options | None = None

    def to_fit_options(self) -> Options:
        """Return the arguments of `fit` that repeat these options."""
        keywords = dict(self.cov_kwds or {})
        if isinstance(weights := keywords.get("kernel"), np.ndarray):
            keywords["kernel"] = lambda _: weights
        return {"cov_type": self.cov_type, "cov_kwds": keywords}


def read_covariance_options(
    sample: PooledSample, cov_type: Data, cov_kwds: Data
) -> CovarianceOptions:
    cov_type = normalize_cov_name(_OWN_COV_TYPES, cov_type)
    validate_choice("cov_type", cov_type, (*_OWN_COV_TYPES, *STATSMODELS_COV_TYPES))
    options, keywords = read_sandwich_keywords(cov_type, cov_kwds, len(sample.table.time))
    if "time" in keywords:
        _read_group_name(sample, keywords.pop("time"), "time")
    if keywords.pop("weights_func", None) or "kernel" in keywords:
        keywords |= {"kernel": options.kernel, "maxlags": options.maxlags}
    if cov_type in ("cluster", "hac-panel"):
        groups = keywords.get("groups", _SERIES_NAME)
        if isinstance(groups, pd.DataFrame):
            groups = [column for _, column in groups.items()]
        items = groups if isinstance(groups, list | tuple) else [groups]
        keywords["groups"] = [_read_group_name(sample, item, "groups") for item in items]
        if not 1 <= len(items) <= (max_count := 2 if cov_type == "cluster" else 1):
            raise InputError(
                f"cov_kwds['groups'] has {len(items)} groupings, but cov_type={cov_type!r} takes "
                f"at least 1 and at most {max_count}."
            )
    return CovarianceOptions(cov_type, keywords)


@dataclass(frozen=True)
class CovarianceEstimator:
    """Computes the covariance of `options` from the equations of the `series` of `sample`."""

    sample: PooledSample
    series: Array
    options: CovarianceOptions

    def _build_grouping(self, name: str) -> Grouping:
        labels = self.sample.table.labels
        if name in labels.names:
            codes = pd.factorize(labels.get_level_values(name)[self.series])[0][None]
        elif name == _SERIES_NAME:
            codes = np.arange(len(self.series))[None]
        else:
            codes = np.arange(len(self.sample.table.time))[:, None]
        return Grouping(name, codes, [])

    def _build_sandwich_options(self) -> SandwichOptions:
        options, keywords = read_sandwich_keywords(
            **self.options.to_fit_options(), period_count=len(self.sample.table.time)
        )
        return replace(options, groups=tuple(map(self._build_grouping, keywords.get("groups", ()))))

    def __call__(self, equations: MeanEquations) -> Covariance:
        names = self.sample.design.names
        count = len(names)
        influence = MeanInfluence(equations)
        if self.options.cov_type == "robust":
            matrix, df = influence.compute_robust_covariance()
            return Covariance(matrix[:count, :count], [_ROBUST_NOTE], df=df[:count], use_t=True)
        if self.options.cov_type == "nonrobust":
            matrix = influence.series_covariances.sum(axis=0)
            return Covariance(matrix[:count, :count], [_NONROBUST_NOTE])
        scores = influence.values[:, :count].transpose(2, 0, 1).reshape(-1, count)
        return compute_sandwich_covariance(
            SandwichParts(scores, np.eye(count)),
            self._build_sandwich_options(),
            equations.linearization.weights.T > 0,
            names,
        )
