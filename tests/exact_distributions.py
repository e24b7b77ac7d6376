"""Each family's log-probability from its definition, in high-precision arithmetic."""

import mpmath as mp

mp.mp.dps = 60


def poisson(k, mean):
    return k * mp.log(mean) - mean - mp.loggamma(k + 1)


def negbin(k, mean, dispersion):
    if not dispersion:
        return poisson(k, mean)
    size = 1 / dispersion
    log_coefficient = mp.loggamma(k + size) - mp.loggamma(size) - mp.loggamma(k + 1)
    return log_coefficient + k * mp.log(mean / (mean + size)) - size * mp.log1p(mean / size)


def negbin1(k, mean, dispersion):
    return negbin(k, mean, dispersion / mean)


def genpoisson(k, mean, dispersion):
    rate = (mean + dispersion * k) / (1 + dispersion)
    return poisson(k, rate) + mp.log(mean / (mean + dispersion * k))


def zinb(k, mean, dispersion, inflation):
    count = mp.exp(negbin(k, mean / (1 - inflation), dispersion))
    return mp.log(inflation * (k == 0) + (1 - inflation) * count)


def poisson_mixture(k, mean, weight, gap):
    high = mean / (1 - weight * gap)
    low = mp.exp(poisson(k, high * (1 - gap))) if gap < 1 else k == 0
    return mp.log(weight * low + (1 - weight) * mp.exp(poisson(k, high)))


def cmp(k, mean, shape):
    """Return the Conway-Maxwell-Poisson log-probability, for `mean` up to about 10."""
    counts = range(int(60 * (mean + 1)))
    factorials = [mp.factorial(j) ** -shape for j in counts]

    def sum_moment(log_rate, power):
        return mp.fsum(j**power * mp.exp(j * log_rate) * factorials[j] for j in counts)

    def log_mean_ratio(log_rate):
        return mp.log(sum_moment(log_rate, 1) / sum_moment(log_rate, 0) / mean)

    bracket = mp.log(mean / (1 + mean)) - 1, shape * mp.log(mean + 2) + 1
    log_rate = mp.findroot(log_mean_ratio, bracket, solver="anderson", tol=1e-30, maxsteps=200)
    return k * log_rate - shape * mp.loggamma(k + 1) - mp.log(sum_moment(log_rate, 0))


def binomial(k, mean, trials):
    probability = mean / trials
    return (
        mp.log(mp.binomial(trials, k))
        + k * mp.log(probability)
        + (trials - k) * mp.log1p(-probability)
    )


def betabinomial(k, mean, dispersion, trials):
    if not dispersion:
        return binomial(k, mean, trials)
    a, b = (proportion * (1 / dispersion - 1) for proportion in (mean / trials, 1 - mean / trials))
    return mp.log(mp.binomial(trials, k) * mp.beta(k + a, trials - k + b) / mp.beta(a, b))


def logpmf(family, k, mean, *rest):
    """Return the log-probability of `k`. `rest` holds the shape parameters, then any trials."""
    if family == "zip":
        family = "zinb"
        rest = (0, *rest)
    return float(globals()[family](*map(mp.mpf, (k, mean, *rest))))
