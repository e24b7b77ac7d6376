"""A bank of exponential smoothers for each of many series, weighted by their one-step errors."""

import numpy as np

from libc.math cimport exp, fabs, isnan, log, sqrt
from libc.string cimport memcpy

from countmodels._cext.numerics.clones cimport cloned
from countmodels._cext.pooled.katz cimport dispersion_index, fast_max, fast_min
from countmodels._cext.pooled.robust cimport (
    clip_error, compute_error_limit, approximate_log_ratio, huber_loss,
)

cdef enum:
    BANK_SIZE = 64

# Discount factors per period of the losses, of the running dispersion, and of a restart's credit.
cdef double LOSS_DISCOUNT = 0.999, DISPERSION_DISCOUNT = 0.985, CREDIT_DISCOUNT = 0.9
# Page's CUSUM adds each standardised error, capped, less the allowance. So it needs three periods.
cdef double CAP = 3.5, ALLOWANCE = 1, THRESHOLD = 6.5
# The cap and threshold for a run of zeros, in log-probabilities.
cdef double ZERO_CAP = 2.5, ZERO_THRESHOLD = 7
cdef double MAX_CREDIT = 8


cdef struct Bank:
    # The rows of the grid.
    double smoothing[BANK_SIZE]
    double trend_gain[BANK_SIZE]
    double early_trend_gain[BANK_SIZE]
    double damping[BANK_SIZE]
    double surge[BANK_SIZE]
    double decay[BANK_SIZE]
    double guarded[BANK_SIZE]
    double prior[BANK_SIZE]
    # The rows of a series' states. `evidence` is the discounted sum of the factors.
    double level[BANK_SIZE]
    double trend[BANK_SIZE]
    double transient[BANK_SIZE]
    double evidence[BANK_SIZE]
    double loss[BANK_SIZE]
    double weight[BANK_SIZE]
    # Each one's forecast of the current period's rate, and their weighted sum.
    double rate[BANK_SIZE]
    double mixed


cdef struct CusumRun:
    # Errors of one sign. The rate and the dispersion are those from before it.
    double cusum
    double length
    double rate
    double index
    double squares
    double counts
    double factors


cdef struct RunningStatistics:
    double seen
    double counts
    double factors
    # Missing periods since the last count.
    double gap
    # Discounted sums that give the dispersion, and the mean at which it holds.
    double squares
    double means
    double mean_squares
    # The discounted number of losses, and their clipped sum.
    double scored
    double spread
    # The factors, and the log-probability, of the zeros since the last positive count.
    double idle
    double silence
    double restarts
    double credit
    CusumRun up
    CusumRun down


RUNNING = ("seen", "counts", "factors", "gap", "squares", "means", "mean_squares", "scored",
           "spread", "idle", "silence", "restarts", "credit")
RUNNING += tuple([f"{side}_{name}" for side in ("up", "down")
                  for name in ("cusum", "length", "rate", "index", "squares", "counts", "factors")])


cdef inline double compute_min_rate(const RunningStatistics* running) noexcept nogil:
    """A run of zeros never proves that the rate is zero."""
    cdef double usual = (running.counts + 0.5) / (running.factors + 1)
    return 1 / (running.idle / 0.3 + 1 / fast_min(0.2 * usual, 0.3))


cdef cloned compute_log_weights(const double* loss, const double* guarded,
                                const RunningStatistics* running,
                                double* out) noexcept nogil:
    cdef double min_loss = loss[0], max_log_weight = -1e300, credit = fast_min(running.credit,
                                                                               MAX_CREDIT)
    cdef int k
    for k in range(BANK_SIZE):
        min_loss = fast_min(min_loss, loss[k])
    for k in range(BANK_SIZE):
        out[k] = credit * guarded[k] - approximate_log_ratio(loss[k] - min_loss, running.scored,
                                                             running.spread)
    for k in range(BANK_SIZE):
        max_log_weight = fast_max(max_log_weight, out[k])
    for k in range(BANK_SIZE):
        out[k] -= max_log_weight


cdef void update_weights(Bank* bank, const RunningStatistics* running) noexcept nogil:
    cdef double total = 0
    cdef int k
    compute_log_weights(bank.loss, bank.guarded, running, bank.weight)
    for k in range(BANK_SIZE):
        bank.weight[k] = bank.prior[k] * exp(bank.weight[k]) if bank.weight[k] > -12 else 0
        total += bank.weight[k]
    for k in range(BANK_SIZE):
        bank.weight[k] /= total


cdef cloned predict(Bank* bank, double min_rate) noexcept nogil:
    """Set each rate, and their weighted sum. In eight parts, that is vectorised too."""
    cdef double sums[8]
    cdef int k, j
    for k in range(BANK_SIZE):
        bank.rate[k] = fast_max(bank.level[k] + bank.trend[k] + bank.transient[k], min_rate)
    for j in range(8):
        sums[j] = 0
    for k in range(BANK_SIZE // 8):
        for j in range(8):
            sums[j] += bank.weight[8 * k + j] * bank.rate[8 * k + j]
    for j in range(4):
        sums[j] += sums[j + 4]
    bank.mixed = (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef cloned update(Bank* bank, const RunningStatistics* running, double count, double factor,
                   double limit,
                   double precision) noexcept nogil:
    cdef double typical = running.factors / running.seen, early = 1 / (running.seen + 3)
    cdef double surge = 2 / (factor + fast_max(factor, typical)), discount = LOSS_DISCOUNT
    cdef double error, change, initial_gain
    cdef int k
    for k in range(BANK_SIZE):
        error = count - factor * bank.rate[k]
        bank.loss[k] = discount * bank.loss[k] + precision * huber_loss(error, limit)
        error = count - factor * (bank.level[k] + bank.trend[k] + bank.transient[k])
        error += bank.guarded[k] * (clip_error(error, limit) - error)
        # Early in a series the trend's gain is high, as in a least-squares line.
        initial_gain = early * bank.early_trend_gain[k]
        bank.evidence[k] = factor + bank.evidence[k] * (1 - fast_max(bank.smoothing[k], 1.5
                                                                     * initial_gain))
        # A count with a seasonal factor near zero has little information about the level.
        change = error / fast_max(bank.evidence[k], 0.5 * typical)
        bank.level[k] = fast_max(bank.level[k] + bank.trend[k] + change, 0)
        bank.trend[k] = bank.damping[k] * fast_max(
            bank.trend[k] + fast_max(bank.trend_gain[k], initial_gain) * change, -bank.level[k])
        bank.transient[k] = bank.decay[k] * (
            bank.transient[k] + bank.surge[k] * surge * (error - factor * change))


cdef void set_levels(Bank* bank, double counts, double factors, bint reset_all) noexcept nogil:
    cdef int k
    for k in range(BANK_SIZE):
        if reset_all or bank.guarded[k]:
            bank.level[k] = counts / factors
            bank.evidence[k] = factors
            bank.trend[k] = bank.transient[k] = 0


cdef void restart(Bank* bank, RunningStatistics* running, double counts, double factors,
                  double squares) noexcept nogil:
    """Reset the guarded smoothers, and credit part of `squares` for their detection delay."""
    set_levels(bank, counts, factors, False)
    running.restarts += 1
    running.credit = fast_max(running.credit, 0.25 * squares / running.restarts)
    running.up.cusum = running.down.cusum = 0


cdef inline bint update_cusum(CusumRun* run, double sign, double count, double factor, double rate,
                              double index) noexcept nogil:
    cdef double mean = factor * rate, score, weight
    if run.cusum == 0:
        if sign * (count - mean) <= 0:
            return False
        run[0] = CusumRun(0, 0, rate, index, 0, 0, 0)
    # Near the deviance residual, without a logarithm.
    score = 3 * (count - mean) / sqrt(run.index * (2 * count + 5 * mean + 2 * sqrt(count * mean)))
    run.squares += fast_min(score * score, 30)
    score = fast_min(sign * score, CAP)
    run.cusum = fast_max(run.cusum + score - ALLOWANCE, 0)
    # A run's mild errors may be from before the change.
    weight = fast_max(score / CAP, 0) ** 2
    run.length += 1
    run.counts += weight * count
    run.factors += weight * factor
    return run.cusum > THRESHOLD and run.factors > 0.5


cdef inline void restart_from_run(Bank* bank, RunningStatistics* running,
                                  CusumRun* run) noexcept nogil:
    """Only a sudden, large change earns credit: a trend also makes runs of errors."""
    cdef double ratio = run.counts / (run.factors * run.rate)
    cdef bint is_jump = run.length <= 5 and (ratio > 1.8 or ratio < 1 / 1.8)
    restart(bank, running, run.counts, run.factors, run.squares if is_jump else 0)


cdef void detect_change(Bank* bank, RunningStatistics* running, double count, double factor,
                        double rate,
                        double index) noexcept nogil:
    """Restart the guarded smoothers after a stop or a jump."""
    cdef double squares
    if count > 0:
        running.idle = running.silence = 0
    else:
        running.idle += factor
    if count == 0 and running.silence >= 0:
        running.silence += fast_min(
            factor * rate * (log(index) / (index - 1) if fabs(index - 1) > 1e-6 else 1), ZERO_CAP)
        if running.silence > ZERO_THRESHOLD:
            squares = running.down.squares if running.down.cusum > 0 else 0
            restart(bank, running, 0, running.idle, fast_max(2 * running.silence, squares))
            running.silence = -1
            return
    if update_cusum(&running.up, 1, count, factor, rate, index):
        restart_from_run(bank, running, &running.up)
    elif update_cusum(&running.down, -1, count, factor, rate, index):
        restart_from_run(bank, running, &running.down)


cdef void discount_missing(Bank* bank, double missing_count) noexcept nogil:
    cdef int k
    for k in range(BANK_SIZE):
        bank.evidence[k] /= 1 + bank.smoothing[k] * missing_count
        bank.transient[k] /= 1 + (1 - bank.decay[k]) * missing_count


cdef double observe(Bank* bank, RunningStatistics* running, double count,
                    double factor) noexcept nogil:
    """Update the bank with `count`. Return its forecast mean, or 0 if there was none yet."""
    predict(bank, compute_min_rate(running))
    cdef double rate = bank.mixed, mean = factor * rate
    cdef double index, limit, discount
    running.counts += count
    running.factors += factor
    running.seen += 1
    if running.seen == 1 or running.factors < 0.5:
        set_levels(bank, running.counts, running.factors, True)
        return 0
    index = dispersion_index(fast_max(running.squares / running.means, 1e-3),
                             sqrt(mean * running.means / running.mean_squares))
    limit = compute_error_limit(3, mean, index)
    update(bank, running, count, factor, limit, 1 / (index * mean))
    running.scored = LOSS_DISCOUNT * running.scored + 1
    running.spread *= LOSS_DISCOUNT
    running.spread += clip_error(count - mean, limit) ** 2 / (index * mean)
    # Sparse counts say less about the dispersion, so it is forgotten more slowly.
    discount = 1 - (1 - DISPERSION_DISCOUNT) * fast_min(1, mean / index)
    running.squares = discount * running.squares + clip_error(count - mean, 1.2 * limit) ** 2
    running.means = discount * running.means + mean
    running.mean_squares = discount * running.mean_squares + mean * mean
    running.credit *= CREDIT_DISCOUNT if fabs(count - mean) <= limit else 0
    detect_change(bank, running, count, factor, rate, index)
    # The weights move slowly, except early on and after a restart.
    if running.seen < 24 or running.credit > 2 or <long long> running.seen % 6 == 0:
        update_weights(bank, running)
    return mean


cdef check_shapes(const double[:, ::1] grid, const double[:, :, ::1] states,
                  const double[:, ::1] running):
    if (grid.shape[0] != 8 or grid.shape[1] != BANK_SIZE or states.shape[1] != 6
            or states.shape[2] != BANK_SIZE or running.shape[1] != len(RUNNING)):
        raise ValueError("The arrays do not hold a bank of smoothers.")


def smooth(const double[:, ::1] counts, const double[:, ::1] factors, const double[:, ::1] grid,
           double[:, :, ::1] states, double[:, ::1] running):
    """One-step means as (series, periods), NaN where there is none. Updates the states."""
    check_shapes(grid, states, running)
    result = np.full((counts.shape[0], counts.shape[1]), np.nan)
    cdef double[:, ::1] means = result
    cdef Bank bank
    cdef char* bank_state = <char*> &bank + 8 * BANK_SIZE * sizeof(double)
    cdef RunningStatistics* sums
    cdef double mean
    cdef Py_ssize_t i, t
    with nogil:
        memcpy(&bank, &grid[0, 0], 8 * BANK_SIZE * sizeof(double))
        for i in range(counts.shape[0]):
            sums = <RunningStatistics*> &running[i, 0]
            memcpy(bank_state, &states[i, 0, 0], 6 * BANK_SIZE * sizeof(double))
            for t in range(counts.shape[1]):
                if isnan(counts[i, t]):
                    sums.gap += sums.seen > 0
                elif factors[i, t] > 0:
                    if sums.gap:
                        discount_missing(&bank, sums.gap)
                        sums.gap = 0
                    mean = observe(&bank, sums, counts[i, t], factors[i, t])
                    if mean > 0:
                        means[i, t] = mean
            memcpy(&states[i, 0, 0], bank_state, 6 * BANK_SIZE * sizeof(double))
    return result


def compute_forecast_inputs(const double[:, ::1] grid, const double[:, :, ::1] states,
                            const double[:, ::1] running):
    """The smoothers' relative log-likelihoods as (series, smoothers), and each minimum rate."""
    check_shapes(grid, states, running)
    result = np.empty((states.shape[0], BANK_SIZE)), np.empty(states.shape[0])
    cdef double[:, ::1] loglikes = result[0]
    cdef double[::1] min_rates = result[1]
    cdef Py_ssize_t i
    for i in range(states.shape[0]):
        compute_log_weights(&states[i, 4, 0], &grid[6, 0],
                            <const RunningStatistics*> &running[i, 0], &loglikes[i, 0])
        min_rates[i] = compute_min_rate(<const RunningStatistics*> &running[i, 0])
    return result
