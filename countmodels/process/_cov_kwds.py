"""Validation of `cov_type` and `cov_kwds` against a model and its data."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
from statsmodels.stats.sandwich_covariance import kernel_dict

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Options
from countmodels._utils._validation import (
    format_names,
    validate_bool,
    validate_choice,
    validate_integer,
)
from countmodels.data._panel import Panel
from countmodels.estimation._sandwich import (
    HAC_COV_TYPES,
    STATSMODELS_COV_TYPES,
    SandwichOptions,
    get_default_maxlags,
)
from countmodels.process._groupings import (
    build_series_grouping,
    describe_grouping,
    read_grouping,
    read_groupings,
    split_at_time_resets,
    transfer_grouping,
    validate_grouping,
)
from countmodels.process._protocols import Process
from countmodels.process._sample import Sample

_ALIASES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
_HAC_KEYWORDS = ("maxlags", "kernel", "weights_func", "use_correction")
_KEYWORDS = {
    "HAC": _HAC_KEYWORDS,
    "cluster": ("groups", "use_correction", "df_correction"),
    "hac-panel": ("groups", "time", *_HAC_KEYWORDS, "df_correction"),
    "hac-groupsum": ("time", *_HAC_KEYWORDS, "df_correction"),
}
_DEFAULT_CORRECTIONS: dict[str, bool | str] = {
    "cluster": True,
    "hac-panel": "hac",
    "hac-groupsum": "cluster",
}


def normalize_cov_name(own_types: tuple[str, ...], cov_type: Data) -> Data:
    """Return the standard spelling of `cov_type`, or the first of `own_types` for None."""
    if not isinstance(cov_type, str):
        return own_types[0] if cov_type is None else cov_type
    spellings = {name.lower(): name for name in (*own_types, *STATSMODELS_COV_TYPES)} | _ALIASES
    return spellings.get(cov_type.lower(), cov_type)


def select_cov_type(process: Process, cov_type: str | None) -> str:
    own_types = process.get_cov_types()
    valid_types = (*own_types, *STATSMODELS_COV_TYPES)
    return validate_choice("cov_type", normalize_cov_name(own_types, cov_type), valid_types)


def _validate_keywords(cov_type: str, cov_kwds: Data) -> Options:
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict, got {type(cov_kwds).__name__}.")
    keywords = {name: value for name, value in cov_kwds.items() if value is not None}
    if keywords and cov_type not in STATSMODELS_COV_TYPES:
        raise InputError(
            f"cov_type={cov_type!r} takes no cov_kwds, got {format_names(keywords)}. Pass "
            "cov_type='cluster', 'HAC', 'hac-panel' or 'hac-groupsum' with them."
        )
    valid_names = (*_KEYWORDS.get(cov_type, ()), "scaling_factor")
    if unknown_names := [name for name in keywords if name not in valid_names]:
        raise InputError(
            f"cov_kwds has {format_names(unknown_names)}, but cov_type={cov_type!r} takes only "
            f"{format_names(valid_names)}."
        )
    return keywords


def _read_correction(cov_type: str, keywords: Options) -> bool | str:
    value = keywords.get("use_correction", _DEFAULT_CORRECTIONS.get(cov_type, False))
    if isinstance(value, str) and cov_type in ("hac-panel", "hac-groupsum"):
        value = "cluster" if value in ("c", "clu") else value
        return validate_choice("cov_kwds['use_correction']", value, ("hac", "cluster"))
    is_used = validate_bool("cov_kwds['use_correction']", bool(value) if value in (0, 1) else value)
    return is_used and _DEFAULT_CORRECTIONS.get(cov_type, "hac")


def _read_kernel(keywords: Options, period_count: int) -> tuple[int | None, str | Array]:
    """Return `maxlags`, and the kernel's name or, for a function, its weights."""
    maxlags = keywords.get("maxlags")
    if maxlags is not None:
        maxlags = validate_integer("cov_kwds['maxlags']", maxlags)
        if maxlags > period_count:
            raise InputError(
                f"cov_kwds['maxlags'] is {maxlags}, but there are only {period_count} "
                "periods. Use fewer lags."
            )
    kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    if not callable(kernel):
        return maxlags, validate_choice("cov_kwds['kernel']", kernel, tuple(kernel_dict))
    if names := [name for name, function in kernel_dict.items() if function is kernel]:
        return maxlags, names[0]
    maxlags = max(get_default_maxlags(period_count), 0) if maxlags is None else maxlags
    weights = np.array(kernel(maxlags), float)
    if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
        raise InputError(
            f"cov_kwds['kernel'] must return {maxlags + 1} finite weights, for lags 0 to "
            f"{maxlags}, got {weights!r}."
        )
    return maxlags, weights


def _read_groupings(options: SandwichOptions, keywords: Options, sample: Sample) -> SandwichOptions:
    cov_type = options.cov_type
    is_panel = sample.panel.layout.size > 1
    time = read_grouping(sample.panel, keywords["time"], "time") if "time" in keywords else None
    if cov_type == "hac-groupsum":
        return replace(options, time=time)
    if "groups" in keywords:
        groups = read_groupings(sample.panel, keywords["groups"])
    elif is_panel:
        groups = (build_series_grouping(sample.panel),)
    elif time:
        groups = (split_at_time_resets(time),)
    else:
        raise InputError(
            f"cov_type={cov_type!r} needs cov_kwds={{'groups': ...}} for one series, since the "
            "default groups are the series of a panel. For serial correlation, use cov_type='HAC'."
        )
    if cov_type != "cluster" and len(groups) > 1:
        raise InputError(f"cov_kwds['groups'] has two groupings, but {cov_type!r} takes one.")
    return replace(options, groups=groups, time=time)


def read_sandwich_keywords(
    cov_type: str, cov_kwds: Data, period_count: int
) -> tuple[SandwichOptions, Options]:
    """Return the options without `groups` and `time`, and the keywords that were given."""
    keywords = _validate_keywords(cov_type, cov_kwds)
    factor = keywords.get("scaling_factor")
    if factor is not None and not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
        raise InputError(f"cov_kwds['scaling_factor'] must be a positive number, got {factor!r}.")
    options = SandwichOptions(
        cov_type,
        use_correction=_read_correction(cov_type, keywords),
        df_correction=validate_bool(
            "cov_kwds['df_correction']", keywords.get("df_correction", True)
        ),
        scaling_factor=None if factor is None else float(factor),
    )
    if cov_type in HAC_COV_TYPES:
        maxlags, kernel = _read_kernel(keywords, period_count)
        options = replace(options, maxlags=maxlags, kernel=kernel)
    return options, keywords


def read_sandwich_options(sample: Sample, cov_type: str, cov_kwds: Data) -> SandwichOptions | None:
    """Return the options of one of statsmodels' covariance types, or None for another type."""
    if cov_type not in STATSMODELS_COV_TYPES:
        _validate_keywords(cov_type, cov_kwds)
        return None
    options, keywords = read_sandwich_keywords(cov_type, cov_kwds, len(sample.counts))
    if cov_type in ("cluster", "hac-panel", "hac-groupsum"):
        return _read_groupings(options, keywords, sample)
    return options


def transfer_sandwich_options(
    options: SandwichOptions, source: Panel, target: Panel
) -> SandwichOptions:
    """Return `options`, which were read for `source`, with the labels of the counts of `target`."""
    return replace(
        options,
        groups=tuple(transfer_grouping(g, source, target, "groups") for g in options.groups),
        time=options.time and transfer_grouping(options.time, source, target, "time"),
    )


def validate_sandwich_labels(options: SandwichOptions, sample: Sample) -> None:
    for grouping in options.groups:
        validate_grouping(grouping, sample.panel, sample.likelihood_mask, "groups")
    if options.time:
        validate_grouping(options.time, sample.panel, sample.likelihood_mask, "time")


def to_cov_kwds(options: SandwichOptions | None, panel: Panel) -> Options:
    """Return the `cov_kwds` that repeat `options` on the same data, or on a part of it."""
    if options is None:
        return {}
    kernel = options.kernel
    groups = [describe_grouping(grouping, panel) for grouping in options.groups]
    keywords: Options = {
        "groups": groups[0] if len(groups) == 1 else groups or None,
        "time": options.time and describe_grouping(options.time, panel),
        "maxlags": options.maxlags,
        "kernel": kernel if isinstance(kernel, str) else lambda _: kernel,
        "use_correction": bool(options.use_correction)
        if options.cov_type == "HAC"
        else options.use_correction,
        "df_correction": options.df_correction,
        "scaling_factor": options.scaling_factor,
    }
    valid_names = (*_KEYWORDS.get(options.cov_type, ()), "scaling_factor")
    return {name: keywords[name] for name in valid_names if keywords.get(name) is not None}
