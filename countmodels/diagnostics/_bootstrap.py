"""The parametric bootstrap of a count process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd
from numpy.random import Generator

from countmodels._utils._exceptions import InputError, SmallSampleWarning, warn
from countmodels._utils._parallel import ResamplingOptions, run_replicate_batches
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.diagnostics._outcomes import Bootstrap
from countmodels.estimation._maximize import FitOptions
from countmodels.process._checks import OVERFLOW_MESSAGE
from countmodels.process._fit import Fit, build_estimator
from countmodels.process._protocols import (
    CountProcess,
    HasCompiledReplicates,
    Process,
    Replicate,
    with_counts,
)
from countmodels.process._simulators import build_sample_simulator

# Intervals are unreliable below this many periods, if bias / standard error exceeds this ratio.
_SHORT_SERIES_LENGTH = 200
_MAX_RELATIVE_BIAS = 0.2


def run_parametric_bootstrap[ProcessT: CountProcess](
    fit: Fit[ProcessT],
    compute_statistic: Callable[[ProcessT, Array], Array],
    options: FitOptions | None,
    resampling: ResamplingOptions,
    extended_process: ProcessT | None = None,
    pgf_rule: tuple[Array, Array] | None = None,
) -> tuple[Array, int]:
    """Return the replicates' statistics and failure count. Refit unless `options` is None.

    `extended_process` is the process with more periods, which are simulated and evaluated but not
    fitted. `pgf_rule` holds the nodes and weights, if the statistic is one series' PGF statistic.
    """
    return run_randomized_bootstrap(
        fit,
        lambda process, params, _: compute_statistic(process, params),
        options,
        resampling,
        extended_process,
        pgf_rule,
    )


def run_randomized_bootstrap[ProcessT: CountProcess](
    fit: Fit[ProcessT],
    compute_statistic: Callable[[ProcessT, Array, Generator], Array],
    options: FitOptions | None,
    resampling: ResamplingOptions,
    extended_process: ProcessT | None = None,
    pgf_rule: tuple[Array, Array] | None = None,
) -> tuple[Array, int]:
    """Run `run_parametric_bootstrap` with a statistic that uses the replicate's generator."""
    process = fit.process
    params = fit.params
    space = fit.space
    nobs = fit.nobs
    evaluated_process = extended_process or process
    period_count = len(fit.panel.time)
    simulate = build_sample_simulator(
        process,
        params,
        process.get_replicate_state(params),
        evaluated_process.sample.panel.covariates,
    )
    options = options and replace(options, method="newton")
    nodes, weights = pgf_rule or (np.empty(0), np.empty(0))
    compiled = None
    if options and not extended_process and isinstance(process, HasCompiledReplicates):
        compiled = process.build_compiled_replicator(params, options, space, nodes)

    def run_replicate(replicate: Replicate | None, rng: Generator) -> Array | str:
        try:
            if replicate is None:
                replicate = Replicate(simulate(1, rng)[0])
            counts, estimates, pgf_residuals = replicate
            if pgf_residuals is not None:
                return weights @ pgf_residuals**2 / nobs
            if counts is None:
                return OVERFLOW_MESSAGE
            replicate_process = with_counts(process, counts[:period_count])
            if estimates is None and options is not None:
                replicate_process.validate_identified(space)
                start = params if replicate_process.warm_refits else None
                solution = build_estimator(replicate_process, options).estimate(space, start)
                if not solution.converged:
                    return "The refit did not converge."
                estimates = solution.params
            full_process = (
                with_counts(extended_process, counts) if extended_process else replicate_process
            )
            return compute_statistic(full_process, params if estimates is None else estimates, rng)
        except InputError as error:
            return str(error)
        except OverflowError:
            return OVERFLOW_MESSAGE

    def run_replicates(rngs: Sequence[Generator]) -> Iterator[Array | str]:
        return map(run_replicate, compiled(rngs) if compiled else repeat(None), rngs, strict=False)

    return run_replicate_batches(run_replicates, resampling)


def build_bootstrap(fit: Fit[Process], draws: Array, failures: int) -> Bootstrap:
    index = fit.space.index
    bias = np.abs(draws.mean(axis=0) - fit.params)
    # Part of an apparent bias is the noise of few replicates.
    biased_mask = fit.space.free_mask & (
        bias > (_MAX_RELATIVE_BIAS + 2 / np.sqrt(len(draws))) * draws.std(axis=0)
    )
    if fit.nobs < _SHORT_SERIES_LENGTH and biased_mask.any():
        warn(
            f"With only {fit.nobs} periods, the estimates of "
            f"{format_names(index[biased_mask], 4)} are biased, and bootstrap intervals may have "
            "less than their nominal coverage. Use fewer lags, or more data.",
            SmallSampleWarning,
        )
    estimates = pd.Series(fit.params, index, copy=True)
    return Bootstrap(estimates, pd.DataFrame(draws, columns=index), failures)
