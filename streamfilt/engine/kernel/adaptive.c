/* The adaptive highpass: a detector that runs once a step, and a filter that follows it. */
#include "adaptive.h"

#define TILE_FRAMES 128
#define STEPS_BETWEEN_FLUSHES 32
#define FLUSH_BELOW 1e-100 /* Its square stays a normal number until the next flush. */
#define SILENCE 1e-30      /* a power */
#define DAMPING 1.4142135623730951 /* Butterworth */

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static float as_float(double value) { return (float)(value < FLT_MAX ? value : FLT_MAX); }

/* The detector */

/* Splits a step's samples into bands, adds up their power, and extends the channel's past. */
static void split(const Tuning *tuning, Channel *channel, double *power) {
    double x[SAMPLES_PER_STEP][BANDS];
    for (int n = 0; n < SAMPLES_PER_STEP; n++)
        for (int b = 0; b < BANDS; b++) x[n][b] = channel->decimated[n];
    for (int s = 0; s < BAND_SECTIONS; s++)
        for (int b = 0; b < BANDS; b++) {
            const double(*c)[BANDS] = tuning->sections[s];
            double first = channel->sections[s][0][b], second = channel->sections[s][1][b];
            for (int n = 0; n < SAMPLES_PER_STEP; n++) {
                double y = c[B0][b] * x[n][b] + first;
                first = second + c[B1][b] * x[n][b] - c[A1][b] * y;
                second = c[B2][b] * x[n][b] - c[A2][b] * y;
                x[n][b] = y;
            }
            channel->sections[s][0][b] = first;
            channel->sections[s][1][b] = second;
        }
    for (int n = 0; n < SAMPLES_PER_STEP; n++)
        for (int b = 0; b < BANDS; b++) power[b] += x[n][b] * x[n][b] / SAMPLES_PER_STEP;
    memmove(channel->past[2], channel->past[0], (PAST - 2) * sizeof *channel->past);
    memcpy(channel->past[0], x[3], sizeof *channel->past);
    memcpy(channel->past[1], x[1], sizeof *channel->past);
}

/* Adds the products of a channel's two newest samples with earlier ones to the running sums. */
static void correlate(Channel *detector, const Channel *channel) {
    double x[PAST][PITCH_BANDS]; /* A copy, so the compiler knows that the sums are elsewhere. */
    memcpy(x, channel->past, sizeof x);
    for (int n = 0; n < 2; n++)
        for (int b = 0; b < PITCH_BANDS; b++)
            detector->energy[n][b] += x[n][b] * x[n][b] + x[n + 1][b] * x[n + 1][b];
    for (int i = 0, lag = SHORTEST_LAG; i < LAGS; i++, lag++)
        for (int b = 0; b < PITCH_BANDS; b++)
            detector->correlation[i][b] += x[0][b] * x[lag][b] + x[1][b] * x[lag + 1][b];
}

/* Moves the running sums one step into the past. */
static void age(Channel *detector, const double *decay) {
    memmove(detector->energy[2], detector->energy[0], (PAST - 2) * sizeof *detector->energy);
    double factors[PITCH_BANDS] = {decay[LOW], decay[VOICE]};
    for (int n = 0; n < 2; n++)
        for (int b = 0; b < PITCH_BANDS; b++) detector->energy[n][b] *= factors[b];
    for (int i = 0; i < LAGS; i++)
        for (int b = 0; b < PITCH_BANDS; b++) detector->correlation[i][b] *= factors[b];
}

/* The least normalised difference over the lags: 0 for a periodic signal, about 1 for noise. */
static void find_aperiodicity(const Channel *detector, double *aperiodicity) {
    double similarity[LAGS][PITCH_BANDS];
    for (int i = 0; i < LAGS; i++)
        for (int b = 0; b < PITCH_BANDS; b++)
            similarity[i][b] =
                detector->correlation[i][b] /
                (detector->energy[0][b] + detector->energy[SHORTEST_LAG + i][b] + SILENCE);
    for (int b = 0; b < PITCH_BANDS; b++) {
        double best = 0;
        for (int i = 0; i < LAGS; i++) best = similarity[i][b] > best ? similarity[i][b] : best;
        aperiodicity[b] = 1 - 2 * best;
    }
}

/* Follows the envelopes, and scores the step. */
static void score(const Tuning *tuning, Channel *detector, double *power, double *scores) {
    double *envelopes = detector->envelopes, aperiodicity[PITCH_BANDS], features[FEATURES];
    find_aperiodicity(detector, aperiodicity);
    double a = aperiodicity[LOW] + 0.003;
    power[FLOOR] = power[LOW] * a * a * sqrt(a);
    power[PEAK] = power[VOICE] + 0.3 * power[LOW];
    for (int i = 0; i < ENVELOPES; i++) {
        double rise = power[i] - envelopes[i];
        envelopes[i] += rise * (rise > 0 ? tuning->attack : tuning->release)[i];
    }
    double scale = 1 / (envelopes[PEAK] + SILENCE);
    for (int i = 0; i < PEAK; i++)
        features[i] = log(envelopes[i] * scale + (i == VOICE ? 1e-5 : 1e-12));
    features[LOW_APERIODICITY] = log(a);
    features[VOICE_APERIODICITY] = aperiodicity[VOICE];
    features[CONSTANT] = 1;
    for (int s = 0; s < SCORES; s++) {
        double sum = 0;
        for (int i = 0; i < FEATURES; i++) sum += tuning->weights[s][i] * features[i];
        scores[s] = exp(sum);
    }
}

/* Sets the next step's cutoff for channels that share a detector. */
static void steer(const Tuning *tuning, Channel *channels, size_t count, float *trace) {
    double power[ENVELOPES] = {0}, scores[SCORES];
    age(channels, tuning->decay);
    for (Channel *channel = channels; channel < channels + count; channel++) {
        if (!channel->resting_hz) continue;
        split(tuning, channel, power);
        correlate(channels, channel);
    }
    score(tuning, channels, power, scores);
    double odds = scores[BURST] + scores[WIND] * scores[REACH] / (scores[WIND] + scores[REACH]);
    double height = (odds - 0.02) / (odds + 1);
    for (Channel *channel = channels; channel < channels + count; channel++) {
        double cutoff_hz = channel->resting_hz;
        if (height > 0) cutoff_hz *= exp(height * channel->log_range);
        if (cutoff_hz != channel->cutoff_hz)
            channel->target = tan(tuning->radians_per_hz * cutoff_hz);
        channel->cutoff_hz = cutoff_hz;
        if (!trace) continue;
        trace[0] = (float)cutoff_hz;
        for (int i = 0; i < SCORES; i++) trace[TRACE_SCORES + i] = as_float(scores[i]);
        for (int i = 0; i < ENVELOPES; i++) trace[TRACE_POWERS + i] = as_float(power[i]);
        trace += TRACE_FIELDS;
    }
}

/* Zeroes decaying state before it becomes subnormal, which is slow. */
static void flush(Channel *channel) {
    double values[sizeof *channel / sizeof(double)];
    memcpy(values, channel, sizeof values);
    for (size_t i = 0; i < sizeof values / sizeof *values; i++)
        values[i] = fabs(values[i]) < FLUSH_BELOW ? 0 : values[i];
    memcpy(channel, values, sizeof values);
}

/* The audio path. Each function handles one channel's samples, within one step. */

static size_t read_tile(const AdaptiveRun *run, size_t first, double *tile, size_t frames) {
    size_t nonfinite = 0;
    for (size_t n = 0, i = first; n < frames; n++, i += run->channel_count) {
        double x = run->in_format == FLOAT32 ? ((const float *)run->in)[i]
                                             : ((const double *)run->in)[i];
        int finite = fabs(x) <= FLT_MAX;
        tile[n] = finite ? x : 0;
        nonfinite += !finite;
    }
    return nonfinite;
}

static void write_tile(const AdaptiveRun *run, size_t first, const double *tile, size_t frames) {
    for (size_t n = 0, i = first; n < frames; n++, i += run->channel_count) {
        if (run->out_format == FLOAT32) ((float *)run->out)[i] = (float)tile[n];
        else ((double *)run->out)[i] = tile[n];
    }
}

/* Averages under a triangle two periods wide. Its double zeros lie on the multiples of the new
 * rate, which are the frequencies that would alias into the low bands. */
static void decimate(Channel *channel, const double *tile, size_t frames, size_t phase,
                     size_t period) {
    double sum = channel->sum, ramp = channel->ramp, length = (double)period;
    size_t slot = phase / period, left = period - phase % period;
    for (size_t n = 0; n < frames; n++) {
        ramp += sum;
        sum += tile[n];
        if (--left) continue;
        channel->decimated[slot++] = (channel->last_ramp + ramp) / (length * length);
        channel->last_ramp = length * sum - ramp;
        sum = ramp = 0;
        left = period;
    }
    channel->sum = sum;
    channel->ramp = ramp;
}

static void delay(double *restrict ring, size_t length, size_t at, double *restrict tile,
                  size_t frames) {
    for (size_t done = 0; done < frames; at = 0)
        for (size_t end = smaller(length, at + frames - done); at < end; at++, done++) {
            double oldest = ring[at];
            ring[at] = tile[done];
            tile[done] = oldest;
        }
}

/* Smooths the steps of the filter's coefficient, whose corners would be heard as a buzz. */
static void glide(Channel *channel, double rate, double *gains, size_t frames) {
    double keep = 1 - rate, pull = rate * channel->target;
    double first = channel->gains[0], second = channel->gains[1], third = channel->gains[2];
    for (size_t n = 0; n < frames; n++) {
        first = keep * first + pull;
        second = keep * second + rate * first;
        gains[n] = third = keep * third + rate * second;
    }
    channel->gains[0] = first;
    channel->gains[1] = second;
    channel->gains[2] = third;
}

/* A state-variable filter with trapezoidal integrators, which stays stable however fast its
 * coefficient moves. Gives the bandpass and lowpass outputs; `low` may be the tile. */
static void split_at_cutoff(double *integrators, const double *gains, const double *tile,
                            double *band, double *low, size_t frames) {
    double first = integrators[0], second = integrators[1];
    for (size_t n = 0; n < frames; n++) {
        /* Arranged so that few operations wait for the previous frame. */
        double g = gains[n], a = 2 / (1 + g * (g + DAMPING)), b = g * a, rest = tile[n] - second;
        double next_first = (a - 1) * first + b * rest;
        double next_second = second + b * first + g * b * rest;
        band[n] = (first + next_first) / 2;
        low[n] = (second + next_second) / 2;
        first = next_first;
        second = next_second;
    }
    integrators[0] = first;
    integrators[1] = second;
}

/* Lane 0 is the highpass; `AdaptiveDesign` describes the others. */
static void filter(Channel *channel, size_t lane, const double *gains, double *tile,
                   size_t frames) {
    double band[TILE_FRAMES], low[TILE_FRAMES];
    split_at_cutoff(channel->integrators[0], gains, tile, band, low, frames);
    for (size_t n = 0; n < frames; n++) tile[n] -= DAMPING * band[n] + (lane ? DAMPING * band[n] : low[n]);
    if (lane < 2) return;
    split_at_cutoff(channel->integrators[1], gains, low, band, low, frames);
    for (size_t n = 0; n < frames; n++) tile[n] -= low[n];
}

static size_t run_tile(const AdaptiveRun *run, size_t done, size_t frames, size_t phase) {
    double tile[TILE_FRAMES], gains[TILE_FRAMES];
    size_t at = run->latency ? (size_t)((run->position + done) % run->latency) : 0, nonfinite = 0;
    for (size_t c = 0; c < run->channel_count; c++) {
        Channel *channel = &run->channels[c];
        nonfinite += read_tile(run, done * run->channel_count + c, tile, frames);
        if (c < run->heard) decimate(channel, tile, frames, phase, run->decimation);
        else channel->target = run->channels[c - run->heard].target;
        if (run->latency) delay(run->delay + c * run->latency, run->latency, at, tile, frames);
        if (channel->resting_hz) {
            glide(channel, run->tuning->glide, gains, frames);
            filter(channel, c / run->heard, gains, tile, frames);
        }
        if (run->out) write_tile(run, done * run->channel_count + c, tile, frames);
    }
    return nonfinite;
}

size_t adaptive_run(const AdaptiveRun *run) {
    size_t step = run->decimation * SAMPLES_PER_STEP, group = run->linked ? run->heard : 1;
    size_t phase = (size_t)(run->position % step), nonfinite = 0;
    uint64_t steps = run->position / step;
    float *trace = run->trace;
    for (size_t done = 0, frames; done < run->frames; done += frames) {
        frames = smaller(smaller(step - phase, run->frames - done), TILE_FRAMES);
        nonfinite += run_tile(run, done, frames, phase);
        if ((phase += frames) < step) continue;
        phase = 0;
        for (size_t c = 0; c < run->heard; c += group) {
            steer(run->tuning, run->channels + c, group, trace);
            if (trace) trace += group * TRACE_FIELDS;
        }
        if (++steps % STEPS_BETWEEN_FLUSHES == 0)
            for (size_t c = 0; c < run->channel_count; c++) flush(&run->channels[c]);
    }
    return nonfinite;
}
