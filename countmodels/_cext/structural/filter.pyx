"""The assumed-density filter of the unobserved components model, and its smoother.

The Gaussian state starts with `DYNAMIC_SIZE` elements that share a transition matrix. The others
are random walks. Profile effects and events have their own scalar states, independent of the rest.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fmax, fmin, isnan, log
from libc.string cimport memcpy

from countmodels._cext.numerics.dense cimport add_scaled, dot
from countmodels._cext.structural.matrices cimport (
    DYNAMIC_SIZE,
    add_outer_product,
    multiply_symmetric,
    transform_matrix,
    transform_vector,
)
from countmodels._cext.structural.observation cimport (
    Count,
    Marginal,
    integrate_count,
    integrate_interval,
    prepare_count,
)


cdef enum:
    LEVEL = 0
    TRANSIENT = 2
    SLOW_TRANSIENT = 3
    MAX_KEYS = 16
    # The components of a period's predictive mixture. One for each of its event keys follows.
    REGULAR = 0
    MODERATE_OUTLIER = 1
    EXTREME_OUTLIER = 2
    ZERO_OUTLIER = 3
    CLOSURE = 4
    ZERO_RUN = 5
    SHIFT = 6
    FIRST_EVENT = 7


cdef struct Settings:
    double noise_variance
    # What a moderate outlier adds to the variance, before the scale and the cap.
    double outlier_variance
    double extreme_variance
    double scale_gain
    double scale_decay
    double season_scale_gain
    # The number of periods over which the outliers' rates and mean are averaged.
    double outlier_memory
    # The number of consecutive outliers that make a level shift.
    double shift_length
    # The variance of one occurrence of an event or shift, relative to its squared mean.
    double event_variation
    # The probability that a shift belongs to the level, and not to the slow transient.
    double shift_permanence
    # The transients and the noise are divided by the seasonal factor to this power.
    double season_exponent


cdef struct Effect:
    # A hypothesis that a normal term is added to the predictor.
    double probability
    double mean
    double variance


cdef struct Event:
    Effect effect
    double closure_probability
    # The log of the factor in the noise variance, for the first key of a period.
    double log_scale


cdef struct Memory:
    double log_scale
    double moderate_rate
    double extreme_rate
    double zero_rate
    double moderate_mean
    Effect shift
    double shift_age
    double zero_run_probability
    double zero_run_age


cdef struct Component:
    double weight
    double mean
    double variance


cdef struct PeriodRecord:
    double dense_variance
    double scale
    double score
    double curvature
    double outlier_probability
    double profile_effect
    double calendar_effect
    double closure_probability
    double level_shift
    double irregular_loading


# A hypothesis with less probability is not a component.
cdef double MIN_PROBABILITY = 1e-3
cdef double MAX_CLOSURE_PROBABILITY = 1 - 1e-6
# Each zero that a closure explains multiplies the probability of its end by this factor.
cdef double CLOSURE_CONFIRMATION = 0.6
# The probability that an event or a new closure still exists at its next occurrence.
cdef double EVENT_PERSISTENCE = 0.99
# A less reliable key pools unlike events, so what it explains still starts other hypotheses.
cdef double MIN_SPECIFIC_RELIABILITY = 0.7
cdef double MIN_CONFIRMED_PROBABILITY = 0.98
# The upper bound of one period's contribution to a log scale, before the gain.
cdef double MAX_SCALE_SCORE = 6
cdef double MAX_LOG_SCALE = 6
# An extreme outlier's influence declines beyond this squared z-score.
cdef double MAX_SQUARED_SCORE = 16
# The lower bound of the outliers' rates.
cdef double MIN_RATE = 2e-4
# The bound on the seasonal effect that scales the transients and the noise.
cdef double MAX_SCALING_SEASON = 3


cdef inline double compute_survival(double age) noexcept nogil:
    """Return the probability that a run of `age` exceptional periods continues."""
    return age / (age + 2)


cdef inline void merge_effects(Effect* effect, Effect other) noexcept nogil:
    """Add the probability of `other` to `effect`, matching the first two moments."""
    cdef double total = effect.probability + other.probability, weight, difference
    if other.probability > 0:
        weight = other.probability / total
        difference = other.mean - effect.mean
        effect.variance += weight * (
            other.variance - effect.variance + (1 - weight) * difference * difference)
        effect.mean += weight * difference
        effect.probability = total


cdef inline Effect condition_effect(double probability, double mean, double variance,
                                    Marginal marginal) noexcept nogil:
    """Return the posterior of a normal term of the predictor."""
    return Effect(probability, mean + variance * marginal.score,
                  variance * fmax(1 - variance * marginal.information, 0))


cdef object copy_aligned(values):
    """Copy `values` to the start of a cache line, so that no vector load straddles two."""
    cdef double[::1] buffer = np.empty(values.size + 8)
    cdef Py_ssize_t start = -(<size_t> &buffer[0]) % 64 // sizeof(double)
    aligned = buffer.base[start:start + values.size].reshape(values.shape)
    aligned[...] = values
    return aligned


cdef class Filter:
    """Updates the arrays of `state` in place, over the periods of `inputs`."""

    cdef Settings settings
    cdef Memory* memory
    cdef Event* events
    cdef const double[:, ::1] observations, regressors, loadings, transition
    cdef const double[::1] offset, added_noise, state_variances
    # For each column of keys: the probabilities that an outlier recurs, and that an event shows.
    cdef const double[:, ::1] key_probabilities
    cdef const int[:, ::1] profile_indices, event_keys
    cdef double[::1] mean, gain, loading
    cdef double[:, ::1] cov, jacobian, profiles
    cdef Py_ssize_t size, key_count
    cdef object state
    # After smoothing: each period's covariance of the state with the predictor; and the score and
    # information of all the counts in the first period's state.
    cdef readonly object gains, initial_score, initial_information
    cdef Component[FIRST_EVENT + MAX_KEYS] components
    cdef Marginal[FIRST_EVENT + MAX_KEYS] marginals
    cdef double[FIRST_EVENT + MAX_KEYS] posteriors
    cdef double predicted_mean, predicted_variance, noise_variance
    cdef PeriodRecord record

    def __init__(self, inputs, offset, added_noise, transition, state_variances,
                 const double[::1] settings, state):
        cdef double[::1] memory = state["memory"]
        cdef double[:, ::1] events = state["events"]
        self.observations = inputs.observations
        self.regressors = inputs.regressors
        self.loadings = inputs.loadings
        self.profile_indices = inputs.profile_indices
        self.event_keys = inputs.event_keys
        self.key_probabilities = inputs.key_probabilities
        self.offset = offset
        self.added_noise = added_noise
        self.transition = transition
        self.state_variances = state_variances
        self.state = state
        self.mean = state["mean"]
        self.cov = state["cov"] = copy_aligned(state["cov"])
        self.jacobian = state["jacobian"]
        self.profiles = state["profiles"]
        self.size = self.mean.shape[0]
        self.key_count = self.event_keys.shape[1]
        if (
            self.key_count > MAX_KEYS
            or settings.nbytes != sizeof(Settings)
            or memory.nbytes != sizeof(Memory)
            or events.shape[1] * sizeof(double) != sizeof(Event)
            or not self.loadings.shape[1] == self.cov.shape[0] == self.size
            or self.size % DYNAMIC_SIZE
            or self.jacobian.shape[0] != self.regressors.shape[1]
        ):
            raise ValueError("The state does not match the model's components.")
        memcpy(&self.settings, &settings[0], sizeof(Settings))
        self.memory = <Memory*> &memory[0]
        self.events = <Event*> &events[0, 0]
        self.gain, self.loading = np.empty((2, self.size))

    cdef inline Event* get_event(self, Py_ssize_t t, Py_ssize_t j) noexcept nogil:
        return self.events + self.event_keys[t, j]

    cdef inline Component build_effect_component(self, Effect effect,
                                                 double weight) noexcept nogil:
        return Component(
            weight if weight > MIN_PROBABILITY else 0,
            self.predicted_mean + effect.mean,
            self.predicted_variance + self.noise_variance + effect.variance
            + self.settings.event_variation * effect.mean * effect.mean,
        )

    cdef inline double* load_period(self, Py_ssize_t t, double irregular_loading) noexcept nogil:
        """Set and return the period's loadings."""
        memcpy(&self.loading[0], &self.loadings[t, 0], self.size * sizeof(double))
        self.loading[TRANSIENT] = self.loading[SLOW_TRANSIENT] = irregular_loading
        return &self.loading[0]

    cdef inline double compute_irregular_loading(self, Py_ssize_t t,
                                                 double profile_effect) noexcept nogil:
        cdef double season
        if self.settings.season_exponent == 0:
            return 1
        season = profile_effect + dot(&self.loadings[t, 0] + DYNAMIC_SIZE,
                                      &self.mean[0] + DYNAMIC_SIZE, self.size - DYNAMIC_SIZE)
        return exp(-self.settings.season_exponent * fmax(fmin(season, MAX_SCALING_SEASON),
                                                         -MAX_SCALING_SEASON))

    cdef void predict(self, Py_ssize_t t) noexcept nogil:
        """Set the period's predictive mixture."""
        cdef const double* loading
        cdef Component* components = self.components
        cdef Memory* memory = self.memory
        cdef Py_ssize_t j, k
        cdef Event* event
        cdef double mean, variance, added_variance, open_probability = 1, total = 0, remainder
        cdef double irregular_scale
        mean = variance = 0
        for j in range(self.profile_indices.shape[1]):
            mean += self.profiles[self.profile_indices[t, j], 0]
            variance += self.profiles[self.profile_indices[t, j], 1]
        self.record = PeriodRecord(0, exp(memory.log_scale), 0, 0, 0, mean, 0, 0, 0,
                                   self.compute_irregular_loading(t, mean))
        loading = self.load_period(t, self.record.irregular_loading)
        multiply_symmetric(&self.cov[0, 0], loading, &self.gain[0], self.size)
        self.record.dense_variance = fmax(dot(loading, &self.gain[0], self.size), 0)
        mean += self.offset[t] + dot(loading, &self.mean[0], self.size)
        variance += self.record.dense_variance
        irregular_scale = self.record.scale * self.record.irregular_loading ** 2
        self.predicted_mean = mean
        self.predicted_variance = variance
        self.noise_variance = irregular_scale * self.settings.noise_variance
        if self.key_count:
            self.noise_variance *= exp(self.get_event(t, 0).log_scale)
        self.noise_variance += self.added_noise[t]
        components[SHIFT] = self.build_effect_component(
            memory.shift, memory.shift.probability * compute_survival(memory.shift_age))
        for j in range(self.key_count):
            event = self.get_event(t, j)
            open_probability *= 1 - event.closure_probability
            components[FIRST_EVENT + j] = self.build_effect_component(
                event.effect, event.effect.probability * self.key_probabilities[j, 1])
        # The effects exclude each other, so their odds are added.
        for k in range(SHIFT, FIRST_EVENT + self.key_count):
            components[k].weight /= 1 - components[k].weight
            total += components[k].weight
        components[ZERO_RUN] = Component(
            memory.zero_run_probability * compute_survival(memory.zero_run_age), -INFINITY, 0)
        remainder = 1 - components[ZERO_RUN].weight
        components[CLOSURE] = Component(
            remainder * fmin(1 - open_probability, MAX_CLOSURE_PROBABILITY), -INFINITY, 0)
        remainder = (remainder - components[CLOSURE].weight) / (1 + total)
        for k in range(SHIFT, FIRST_EVENT + self.key_count):
            components[k].weight *= remainder
        variance += self.noise_variance
        added_variance = irregular_scale * self.settings.outlier_variance
        added_variance /= 1 + added_variance
        components[REGULAR] = Component(
            remainder * (1 - memory.moderate_rate - memory.extreme_rate - memory.zero_rate),
            mean, variance)
        components[MODERATE_OUTLIER] = Component(
            remainder * memory.moderate_rate, mean + memory.moderate_mean,
            variance + added_variance)
        components[EXTREME_OUTLIER] = Component(
            remainder * memory.extreme_rate, mean,
            variance + added_variance + self.settings.extreme_variance)
        components[ZERO_OUTLIER] = Component(remainder * memory.zero_rate, -INFINITY, 0)

    cdef double weigh_components(self, Py_ssize_t t) noexcept nogil:
        """Set the components' posterior probabilities, and return the count's log-probability."""
        cdef double low = self.observations[t, 0], high = self.observations[t, 1]
        cdef double trials = self.observations[t, 2], log_scale = -INFINITY, total = 0
        cdef Count count = prepare_count(low, trials)
        cdef Py_ssize_t k, component_count = FIRST_EVENT + self.key_count
        cdef Component* component
        for k in range(component_count):
            component = self.components + k
            if component.weight == 0 or (low > 0 and component.mean == -INFINITY):
                self.marginals[k] = Marginal(-INFINITY, 0, 0)
            elif low == high and component.mean > -INFINITY:
                self.marginals[k] = integrate_count(&count, component.mean, component.variance)
            else:
                self.marginals[k] = integrate_interval(low, high, trials, component.mean,
                                                       component.variance)
            log_scale = fmax(log_scale, self.marginals[k].logprob)
        for k in range(component_count):
            self.posteriors[k] = 0
            if self.marginals[k].logprob > -INFINITY:
                self.posteriors[k] = self.components[k].weight * exp(
                    self.marginals[k].logprob - log_scale)
                total += self.posteriors[k]
        total = 1 / total
        for k in range(component_count):
            self.posteriors[k] *= total
        return log_scale - log(total)

    cdef void update_state(self, Py_ssize_t t, const double* regressor) noexcept nogil:
        """Match the mean and covariance of the mixture's posterior."""
        cdef double score = 0, curvature = 0, component_score, squared_score
        cdef double* profile
        cdef Py_ssize_t j, k
        for k in range(FIRST_EVENT + self.key_count):
            component_score = self.marginals[k].score
            if k == EXTREME_OUTLIER:
                squared_score = component_score * component_score * self.components[k].variance
                component_score *= MAX_SQUARED_SCORE / fmax(squared_score, MAX_SQUARED_SCORE)
            score += self.posteriors[k] * component_score
            curvature += self.posteriors[k] * (
                component_score * component_score - self.marginals[k].information)
        curvature -= score * score
        # An ambiguous count at most doubles the predictor's variance.
        curvature = fmin(curvature, 1 / fmax(self.predicted_variance, 1e-300))
        self.record.score = score
        self.record.curvature = curvature
        add_scaled(&self.mean[0], score, &self.gain[0], self.size)
        add_outer_product(&self.cov[0, 0], curvature, &self.gain[0], &self.gain[0], self.size,
                          self.size)
        add_outer_product(&self.jacobian[0, 0], curvature, regressor, &self.gain[0],
                          self.jacobian.shape[0], self.size)
        for j in range(self.profile_indices.shape[1]):
            profile = &self.profiles[self.profile_indices[t, j], 0]
            profile[0] += score * profile[1]
            profile[1] += curvature * profile[1] * profile[1] + self.record.scale * profile[2]

    cdef void update_scales(self, Py_ssize_t t) noexcept nogil:
        """Move the log scales along their scores, and average the outliers' rates and mean."""
        cdef double score = 0, noise_score = 0, excess
        cdef double weight = 1 / self.settings.outlier_memory
        cdef Memory* memory = self.memory
        cdef Event* season
        cdef Py_ssize_t k
        for k in range(REGULAR, EXTREME_OUTLIER):
            excess = self.posteriors[k] * (
                self.marginals[k].score ** 2 - self.marginals[k].information)
            score += excess * self.components[k].variance
            noise_score += excess * self.noise_variance
        memory.log_scale = fmin(
            memory.log_scale + self.settings.scale_gain * fmin(score, MAX_SCALE_SCORE),
            MAX_LOG_SCALE)
        if self.key_count:
            season = self.get_event(t, 0)
            season.log_scale = EVENT_PERSISTENCE * season.log_scale + (
                self.settings.season_scale_gain * fmin(noise_score, MAX_SCALE_SCORE))
        if weight == 0:
            return
        memory.moderate_rate += weight * (self.posteriors[MODERATE_OUTLIER] - memory.moderate_rate)
        memory.extreme_rate += weight * (self.posteriors[EXTREME_OUTLIER] - memory.extreme_rate)
        memory.zero_rate += weight * (self.posteriors[ZERO_OUTLIER] - memory.zero_rate)
        memory.moderate_rate = fmax(memory.moderate_rate, MIN_RATE)
        memory.extreme_rate = fmax(memory.extreme_rate, MIN_RATE)
        memory.zero_rate = fmax(memory.zero_rate, MIN_RATE)
        memory.moderate_mean += (
            fmin(weight / memory.moderate_rate, 1) * self.posteriors[MODERATE_OUTLIER]
            * self.condition_outlier(MODERATE_OUTLIER).mean
            - weight * memory.moderate_mean)

    cdef inline Effect condition_outlier(self, Py_ssize_t k) noexcept nogil:
        return condition_effect(
            self.posteriors[k], self.components[k].mean - self.predicted_mean,
            self.components[k].variance - self.components[REGULAR].variance, self.marginals[k])

    cdef void update_exceptions(self, Py_ssize_t t) noexcept nogil:
        """Update the hypotheses that an outlier or a zero continues, or recurs at an event key."""
        cdef Memory* memory = self.memory
        cdef double* posteriors = self.posteriors
        cdef Effect outlier = self.condition_outlier(MODERATE_OUTLIER), effect
        cdef double new_zero = posteriors[ZERO_OUTLIER] + posteriors[ZERO_RUN]
        cdef double zero_probability = new_zero + posteriors[CLOSURE], prior, closure_total = 0
        cdef double reliability, recurrence
        cdef Event* event
        cdef Py_ssize_t j, k
        merge_effects(&outlier, self.condition_outlier(EXTREME_OUTLIER))
        self.record.outlier_probability = outlier.probability + posteriors[SHIFT] + new_zero
        self.record.closure_probability = posteriors[CLOSURE]
        for j in range(self.key_count):
            if self.key_probabilities[j, 1] < MIN_SPECIFIC_RELIABILITY:
                merge_effects(&outlier, self.condition_outlier(FIRST_EVENT + j))
        # Only a clear outlier starts a hypothesis. A huge one, which may be a typing error, would
        # dominate the means of later periods, so its probability falls faster than its size grows.
        outlier.probability *= outlier.probability * exp(-2 * fmax(outlier.mean - 1, 0))
        for j in range(self.key_count):
            closure_total += (1 - closure_total) * self.get_event(t, j).closure_probability
        for j in range(self.key_count):
            if self.event_keys[t, j] == 0:
                continue
            k = FIRST_EVENT + j
            event = self.get_event(t, j)
            recurrence = self.key_probabilities[j, 0]
            reliability = self.key_probabilities[j, 1]
            prior = event.effect.probability
            effect = condition_effect(posteriors[k], event.effect.mean, event.effect.variance,
                                      self.marginals[k])
            self.record.calendar_effect += posteriors[k] * effect.mean
            # A zero hides the effect. In any other component it may have failed to show.
            event.effect.probability = prior * zero_probability + (
                1 - posteriors[k] - zero_probability
            ) * prior * (1 - reliability) / (1 - prior * reliability)
            merge_effects(&event.effect, effect)
            effect = outlier
            effect.probability *= recurrence * (1 - event.effect.probability)
            merge_effects(&event.effect, effect)
            event.effect.probability *= EVENT_PERSISTENCE
            prior = event.closure_probability
            event.closure_probability = (
                1 - fmin(1 - EVENT_PERSISTENCE, CLOSURE_CONFIRMATION * (1 - prior))
            ) * (
                new_zero * (prior + (1 - prior) * recurrence * new_zero)
                + posteriors[CLOSURE] * fmin(prior / fmax(closure_total, 1e-300), 1))
        memory.zero_run_age = 1 + memory.zero_run_age * posteriors[ZERO_RUN] / fmax(
            new_zero, 1e-300)
        memory.zero_run_probability = posteriors[ZERO_RUN] + posteriors[ZERO_OUTLIER] ** 2
        # A zero component says nothing of a shift, which then waits for the next count.
        effect = condition_effect(posteriors[SHIFT], memory.shift.mean, memory.shift.variance,
                                  self.marginals[SHIFT])
        memory.shift.probability *= zero_probability
        memory.shift_age = (
            memory.shift.probability * memory.shift_age
            + posteriors[SHIFT] * (memory.shift_age + 1) + outlier.probability)
        merge_effects(&memory.shift, effect)
        merge_effects(&memory.shift, outlier)
        memory.shift_age /= fmax(memory.shift.probability, 1e-300)

    cdef void skip_period(self) noexcept nogil:
        """Age the runs over a period that has no count."""
        cdef Memory* memory = self.memory
        if memory.shift_age < self.settings.shift_length:
            memory.shift.probability *= compute_survival(memory.shift_age)
            memory.shift_age += 1
        memory.zero_run_probability *= compute_survival(memory.zero_run_age)
        memory.zero_run_age += 1

    cdef void accept_shift(self) noexcept nogil:
        """Move a run of outliers that is long enough into the state."""
        cdef Effect* shift = &self.memory.shift
        cdef double proportion = fmin(self.memory.shift_age - self.settings.shift_length + 1, 1)
        cdef double probability = proportion * shift.probability
        cdef double permanence = self.settings.shift_permanence, variance
        if probability > 0:
            self.record.level_shift = probability * shift.mean
            self.mean[LEVEL] += permanence * self.record.level_shift
            self.mean[SLOW_TRANSIENT] += (1 - permanence) * self.record.level_shift
            self.cov[LEVEL, LEVEL] += probability * (shift.variance + shift.mean * shift.mean * (
                1 - probability + self.settings.event_variation))
            variance = permanence * (1 - permanence) * self.record.level_shift ** 2
            self.cov[LEVEL, LEVEL] += variance
            self.cov[SLOW_TRANSIENT, SLOW_TRANSIENT] += variance
            self.cov[LEVEL, SLOW_TRANSIENT] -= variance
            self.cov[SLOW_TRANSIENT, LEVEL] -= variance
            shift.probability -= probability
            shift.mean -= self.record.level_shift

    cdef void accept_season_effect(self, Py_ssize_t t) noexcept nogil:
        """Move a confirmed effect of the period's season into its profile, where it is certain."""
        cdef Effect* effect = &self.get_event(t, 0).effect
        cdef double* profile = &self.profiles[self.profile_indices[t, 0], 0]
        if effect.probability > MIN_CONFIRMED_PROBABILITY:
            profile[0] += effect.mean
            profile[1] += effect.variance
            effect.probability = 0

    cdef void advance(self) noexcept nogil:
        cdef const double* transition = &self.transition[0, 0]
        cdef Py_ssize_t j
        transform_vector(transition, &self.mean[0])
        transform_matrix(transition, &self.cov[0, 0], self.size)
        for j in range(self.jacobian.shape[0]):
            transform_vector(transition, &self.jacobian[j, 0])
        for j in range(self.size):
            self.cov[j, j] += self.record.scale * self.state_variances[j]
        self.memory.log_scale *= self.settings.scale_decay
        self.memory.shift.variance += (
            self.settings.event_variation * self.memory.shift.mean ** 2)

    cdef double filter_period(self, Py_ssize_t t, double* regressor) noexcept nogil:
        """Process one period after `predict`. Set `regressor` to its mean's derivatives."""
        cdef double loglike = 0
        cdef Py_ssize_t j
        for j in range(self.jacobian.shape[0]):
            regressor[j] = self.regressors[t, j] + dot(&self.jacobian[j, 0], &self.loading[0],
                                                       self.size)
        if isnan(self.observations[t, 0]):
            self.skip_period()
        else:
            loglike = self.weigh_components(t)
            self.update_state(t, regressor)
            self.update_exceptions(t)
            self.update_scales(t)
            self.accept_shift()
            if self.key_count and self.profile_indices.shape[1]:
                self.accept_season_effect(t)
        self.advance()
        return loglike

    def compute_likelihood(self):
        """Return each period's log-likelihood, and the coefficients' score and information."""
        cdef Py_ssize_t count = self.jacobian.shape[0], t, j
        cdef double[::1] loglikes = np.empty(self.offset.shape[0]), score = np.zeros(count)
        cdef double[::1] regressor = np.empty(count)
        cdef double[:, ::1] information = np.zeros((count, count))
        with nogil:
            for t in range(loglikes.shape[0]):
                self.predict(t)
                loglikes[t] = self.filter_period(t, &regressor[0])
                add_scaled(&score[0], self.record.score, &regressor[0], count)
                for j in range(count):
                    add_scaled(&information[j, 0], fmax(-self.record.curvature, 0) * regressor[j],
                               &regressor[0], count)
        return loglikes.base, score.base, information.base

    def record_periods(self, const double[:, ::1] selections):
        """Return the predictive mixtures, the `PeriodRecord`s and the derivatives of the means.

        Also return the smoothed mean and variance, as (periods, selections, 2), of the sum of the
        state's elements that each row of `selections` weights, times their loadings.
        """
        cdef Py_ssize_t period_count = self.offset.shape[0], count = selections.shape[0], t, i, j
        cdef Py_ssize_t n = self.size, component_count = FIRST_EVENT + self.key_count
        cdef double[:, :, ::1] components = np.empty((period_count, component_count, 3))
        cdef double[:, ::1] records = np.empty(
            (period_count, sizeof(PeriodRecord) // sizeof(double)))
        cdef double[:, ::1] regressors = np.empty((period_count, self.jacobian.shape[0]))
        cdef double[:, :, ::1] moments = np.empty((period_count, count, 2))
        cdef double[:, :, ::1] gains = np.empty((period_count if count else 0, count + 1, n))
        cdef double[::1] weights = np.empty(n)
        with nogil:
            for t in range(period_count):
                self.predict(t)
                memcpy(&components[t, 0, 0], self.components, component_count * sizeof(Component))
                for i in range(count):
                    for j in range(n):
                        weights[j] = selections[i, j] * self.loading[j]
                    multiply_symmetric(&self.cov[0, 0], &weights[0], &gains[t, i, 0], n)
                    moments[t, i, 0] = dot(&weights[0], &self.mean[0], n)
                    moments[t, i, 1] = dot(&weights[0], &gains[t, i, 0], n)
                if count:
                    memcpy(&gains[t, count, 0], &self.gain[0], n * sizeof(double))
                self.filter_period(t, &regressors[t, 0])
                memcpy(&records[t, 0], &self.record, sizeof(PeriodRecord))
        if count:
            self.smooth(gains, records, moments)
            self.gains = gains.base[:, count]
        return components.base, records.base, regressors.base, moments.base

    cdef void smooth(self, const double[:, :, ::1] gains, const double[:, ::1] records,
                     double[:, :, ::1] moments) except *:
        """Correct the predicted `moments` by de Jong's backward recursions for r and N."""
        cdef Py_ssize_t n = self.size, count = moments.shape[1], t, i
        cdef double[::1] r = np.zeros(n), product = np.empty(n)
        cdef double[:, ::1] N = np.zeros((n, n))
        cdef const double[:, ::1] transposed = np.transpose(self.transition).copy()
        cdef const PeriodRecord* record
        cdef const double* loading
        cdef const double* gain
        cdef double c
        self.initial_score = r.base
        self.initial_information = N.base
        with nogil:
            for t in range(moments.shape[0] - 1, -1, -1):
                record = <const PeriodRecord*> &records[t, 0]
                loading = self.load_period(t, record.irregular_loading)
                gain = &gains[t, count, 0]
                c = record.curvature
                transform_vector(&transposed[0, 0], &r[0])
                transform_matrix(&transposed[0, 0], &N[0, 0], n)
                add_scaled(&r[0], record.score + c * dot(gain, &r[0], n), loading, n)
                multiply_symmetric(&N[0, 0], gain, &product[0], n)
                add_outer_product(&N[0, 0], c * (c * dot(gain, &product[0], n) - 1), loading,
                                  loading, n, n)
                add_outer_product(&N[0, 0], c, loading, &product[0], n, n)
                add_outer_product(&N[0, 0], c, &product[0], loading, n, n)
                for i in range(count):
                    multiply_symmetric(&N[0, 0], &gains[t, i, 0], &product[0], n)
                    moments[t, i, 0] += dot(&gains[t, i, 0], &r[0], n)
                    moments[t, i, 1] -= dot(&gains[t, i, 0], &product[0], n)
