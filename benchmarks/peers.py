"""Time other software, in seconds. Each function raises NotRunError if it is not installed."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

from r_interface import run_r_script
from study import NotRunError
from timing import measure_seconds

C_LOOP_SOURCE = """
#include <math.h>
double pass(const double *y, long n, double d, double b, double a) {
    double mean = y[0], last = y[0], total = 0;
    for (long t = 0; t < n; t++) {
        mean = d + b * last + a * mean;
        total += (last = y[t]) * log(mean) - mean;
    }
    return total;
}
"""


def _time_r_call(package, setup, call, **tables):
    """Return the minimum time of `call`, over batches long enough for R's clock resolution."""
    timing_script = f"""
        timed <- function(runs) system.time(for (k in seq_len(runs)) {call})[[3]] / runs
        first <- max(timed(1), 0.005)
        batches <- replicate(min(floor(3 / first), 6), timed(ceiling(0.1 / first)))
        cat('\\n', if (length(batches)) min(batches) else first)
    """
    return run_r_script(package, f"{setup}\n{timing_script}", **tables).item()


def time_tsglm(counts, exog=None, operation="fit"):
    """Time a "fit" or "forecast". With `exog`, the model is negative binomial and log-linear."""
    options = "" if exog is None else ", xreg = x[seq_along(y), ], link = 'log', distr = 'nbinom'"
    fit = f"tsglm(y[, 1], list(past_obs = 1, past_mean = 1){options})"
    calls = {
        "fit": f"se({fit})",
        "forecast": "predict(fit, nrow(x) - length(y), newxreg = x[-seq_along(y), ])",
    }
    tables = {"y": counts} | ({} if exog is None else {"x": exog})
    return _time_r_call("tscount", f"fit <- {fit}", calls[operation], **tables)


def time_glm_nb(counts, exog):
    """Time a regression on `exog` and the log of the lagged count."""
    setup = "x <- cbind(x[seq_along(y), ], log1p(c(y[1], head(y, -1))))"
    return _time_r_call("MASS", setup, "vcov(glm.nb(y[, 1] ~ x))", y=counts, x=exog)


def time_hhh4_regression(counts, exog, operation="fit"):
    """Time hhh4 with `exog` in the endemic component, and one autoregressive lag."""
    setup = """
        n <- length(y); colnames(x) <- paste0('x', seq_len(ncol(x)))
        series <- sts(c(y, rep(NA, nrow(x) - n)))
        control <- list(
            ar = list(f = ~1), end = list(f = reformulate(colnames(x))), family = 'NegBin1',
            data = as.list(as.data.frame(x)), subset = 2:n)
        fit <- hhh4(series, control)
    """
    paths = "simulate(fit, 1000, y.start = y[n], subset = (n + 1):nrow(x))"
    calls = {
        "fit": "hhh4(series, control)",
        "forecast": f"apply({paths}, 1, quantile, c(0.025, 0.5, 0.975))",
        "backtest": "scores(oneStepAhead(fit, c(n - 30, n - 1), verbose = FALSE))",
    }
    return _time_r_call("surveillance", setup, calls[operation], y=counts, x=exog)


def time_ets(table, period, steps):
    """Time R's automatic exponential smoothing of each column of `table`, with intervals."""
    call = f"apply(y, 2, function(own) forecast(ets(ts(own, frequency = {period})), {steps}))"
    return _time_r_call("forecast", "", call, y=table)


def _format_lags(name, lags):
    return f", {name} = c({', '.join(map(str, lags))})" if lags else ""


def glarma(endog, exog, family, residuals, ar_lags, ma_lags, trials=None):
    kind = {"poisson": "Poi", "negbin": "NegBin", "binomial": "Bin"}[family]
    lags = _format_lags("phiLags", ar_lags) + _format_lags("thetaLags", ma_lags)
    options = f"type = '{kind}', method = 'NR', residuals = '{residuals.title()}'{lags}"
    counts = endog if trials is None else np.column_stack([endog, trials - endog])
    setup = "x <- cbind(1, x); colnames(x) <- paste0('x', seq_len(ncol(x)))"
    return _time_r_call("glarma", setup, f"glarma(drop(y), x, {options})", y=counts, x=exog)


def gcmr(endog, exog, family, order):
    model = f"marginal = {family}.marg(), cormat = arma.cormat{tuple(order)}"
    tables = {"y": endog} | ({} if exog is None else {"x": exog})
    return _time_r_call(
        "gcmr", "", f"gcmr(y[, 1] ~ {'1' if exog is None else 'x'}, {model})", **tables
    )


def time_hhh4(counts):
    control = "list(ar = list(f = ~1), end = list(f = ~1), family = 'NegBin1')"
    return _time_r_call("surveillance", "series <- sts(y)", f"hhh4(series, {control})", y=counts)


def time_best_hhh4(name, panel):
    """Time one fit of the best-forecasting specification for `panel`, with random intercepts."""
    training = panel.head()
    counts, population_fraction = (
        training.pivot(index="time", columns=panel.modes, values=k).sort_index(axis=1)
        for k in ("count", "share")
    )
    trend = f"I(t / {panel.period})"
    random_intercept = "~ -1 + ri(type = 'iid', corr = 'none')"

    def add_harmonics(formula, order=1):
        return f"addSeason2formula({formula}, S = {order}, period = {panel.period})"

    power_law_weights = "W_powerlaw(maxlag = max(orders), normalize = TRUE)"
    epidemic_components = (
        add_harmonics(random_intercept),
        add_harmonics(f"{random_intercept} + log(share)"),
        power_law_weights,
    )
    endemic, autoregressive, neighbors, weights = {
        "influenza": (add_harmonics(f"{random_intercept} + {trend}", 3), *epidemic_components),
        "chicago": (
            add_harmonics(f"{random_intercept} + {trend}"),
            "~ 1",
            "~ 1 + log(share)",
            "near / rowSums(near)",
        ),
        "norovirus": (add_harmonics(random_intercept), *epidemic_components),
    }[name]
    script = f"""
        orders <- nbOrder(near, maxlag = Inf)
        dimnames(orders) <- rep(list(colnames(y) <- paste0('u', seq_len(ncol(y)))), 2)
        series <- sts(y, frequency = {panel.period}, neighbourhood = orders)
        control <- list(
            end = list(f = {endemic}, offset = share), ar = list(f = {autoregressive}),
            ne = list(f = {neighbors}, weights = {weights}), family = 'NegBin1',
            data = list(t = seq_len(nrow(y)) - 1, share = share))
        spent <- system.time(fit <- hhh4(series, control))[[3]]
        stopifnot(fit$convergence)
        cat('\\n', spent)
    """
    return run_r_script(
        "surveillance", script, y=counts, share=population_fraction, near=panel.adjacency()
    ).item()


def time_pmvnorm(lower, upper, corr):
    call = "pmvnorm(lower[, 1], upper[, 1], corr = corr)"
    return _time_r_call("mvtnorm", "set.seed(1)", call, lower=lower, upper=upper, corr=corr)


def time_scipy_rectangle(lower, upper, corr):
    return measure_seconds(
        lambda: stats.multivariate_normal.cdf(upper, cov=corr, lower_limit=lower), 1
    )


def time_rcopula_gof(data, replications):
    try:
        import rcopula
    except ImportError:
        raise NotRunError("no rcopula") from None
    family = rcopula.GumbelCopula(2.0)
    return measure_seconds(
        lambda: rcopula.gof_test(family, data, n_rep=replications, random_state=0)
    )


def time_c_loop(counts):
    """Time the Poisson INGARCH(1,1) likelihood in C, without its constant or input checks."""
    if shutil.which("cc") is None:
        raise NotRunError("no C compiler")
    with tempfile.TemporaryDirectory() as directory:
        library = str(Path(directory, "loop.so"))
        command = ["cc", "-O3", "-shared", "-fPIC", "-xc", "-", "-lm", "-o", library]
        subprocess.run(command, input=C_LOOP_SOURCE, text=True, check=True)
        loop = ctypes.CDLL(library)["pass"]
    arguments = [ctypes.c_void_p(counts.ctypes.data), ctypes.c_long(len(counts))]
    return measure_seconds(lambda: loop(*arguments, *map(ctypes.c_double, (2, 0.4, 0.3))), 1)
