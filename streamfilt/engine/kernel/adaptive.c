/* The adaptive highpass: a detector that runs once a step, and a filter that follows it. */
#include "adaptive.h"

#define TARGET
#include "vector.h"

#define TILE_FRAMES 128
#define STEPS_BETWEEN_FLUSHES 32
#define FLUSH_BELOW 1e-100 /* Its square stays a normal number until the next flush. */
#define SILENCE 1e-30      /* a power */
#define DAMPING 1.4142135623730951 /* Butterworth */

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static float as_float(double value) { return (float)(value < FLT_MAX ? value : FLT_MAX); }

/* The detector */

/* Splits a step's samples into bands, adds up their power, and extends the channel's past. */
static void split_bands(const Tuning *tuning, Channel *channel, double *power) {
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
    /* The small constants keep the logarithms finite, and the cutoff at rest in silence. */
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
        split_bands(tuning, channel, power);
        correlate(channels, channel);
    }
    score(tuning, channels, power, scores);
    double odds = scores[BURST] + scores[WIND] * scores[REACH] / (scores[WIND] + scores[REACH]);
    /* From 0 to 1. Below small odds it is negative, so that the filter rests exactly. */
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

/* The audio path. It handles two channels at once, and the frames of at most one step. A channel
 * that is left over is paired with itself. */

typedef struct {
    Channel *channel[2];
    size_t column[2];
    size_t frames;
    Half samples[TILE_FRAMES];
} Tile;

#define GATHER(tile, field) pair((tile)->channel[0]->field, (tile)->channel[1]->field)
#define SCATTER(tile, field, value) \
    ((tile)->channel[0]->field = LANE(value, 0), (tile)->channel[1]->field = LANE(value, 1))

INLINE Half both(double value) { return pair(value, value); }
INLINE Half plus(Half a, Half b) { return BOTH(a, +, b); }
INLINE Half minus(Half a, Half b) { return BOTH(a, -, b); }
INLINE Half times(Half a, Half b) { return BOTH(a, *, b); }
INLINE Half over(Half a, Half b) { return BOTH(a, /, b); }

static size_t read_tile(const AdaptiveRun *run, Tile *tile, size_t done) {
    size_t nonfinite[2] = {0};
    for (size_t n = 0; n < tile->frames; n++) {
        double x[2];
        EACH(k, 2) {
            size_t i = (done + n) * run->channel_count + tile->column[k];
            x[k] = run->in_format == FLOAT32 ? ((const float *)run->in)[i]
                                             : ((const double *)run->in)[i];
            if (!(fabs(x[k]) <= FLT_MAX)) x[k] = 0, nonfinite[k]++;
        }
        tile->samples[n] = pair(x[0], x[1]);
    }
    return nonfinite[0] + (tile->column[1] != tile->column[0] ? nonfinite[1] : 0);
}

static void write_tile(const AdaptiveRun *run, const Tile *tile, size_t done) {
    for (size_t n = 0; n < tile->frames; n++)
        EACH(k, 2) {
            size_t i = (done + n) * run->channel_count + tile->column[k];
            double y = LANE(tile->samples[n], k);
            if (run->out_format == FLOAT32) ((float *)run->out)[i] = (float)y;
            else ((double *)run->out)[i] = y;
        }
}

/* Averages under a triangle two periods wide. Its double zeros lie on the multiples of the new
 * rate, which are the frequencies that would alias into the low bands. */
static void decimate(const Tile *tile, size_t phase, size_t period) {
    Half sum = GATHER(tile, sum), ramp = GATHER(tile, ramp), length = both((double)period);
    size_t slot = phase / period, left = period - phase % period;
    for (size_t n = 0; n < tile->frames; n++) {
        ramp = plus(ramp, sum);
        sum = plus(sum, tile->samples[n]);
        if (--left) continue;
        Half average = over(plus(GATHER(tile, last_ramp), ramp), times(length, length));
        Half rising = minus(times(length, sum), ramp);
        SCATTER(tile, decimated[slot], average);
        SCATTER(tile, last_ramp, rising);
        sum = ramp = both(0);
        left = period;
        slot++;
    }
    SCATTER(tile, sum, sum);
    SCATTER(tile, ramp, ramp);
}

static void delay(const AdaptiveRun *run, Tile *tile, size_t at) {
    double *first = run->delay + tile->column[0] * run->latency;
    double *second = run->delay + tile->column[1] * run->latency;
    for (size_t n = 0; n < tile->frames; n++) {
        Half newest = tile->samples[n];
        tile->samples[n] = pair(first[at], second[at]);
        first[at] = LANE(newest, 0);
        second[at] = LANE(newest, 1);
        if (++at == run->latency) at = 0;
    }
}

/* One frame of a state-variable filter with trapezoidal integrators, which stays stable however
 * fast its coefficient g moves. It is arranged so that few operations wait for the last frame.
 * `band` and `low` receive twice the bandpass and the lowpass output. */
INLINE void integrate(Half *state, Half g, Half x, Half *band, Half *low) {
    Half a = over(both(2), plus(both(1), times(g, plus(g, both(DAMPING))))), b = times(g, a);
    Half rest = minus(x, state[1]);
    Half first = plus(times(minus(a, both(1)), state[0]), times(b, rest));
    Half second = plus(plus(state[1], times(b, state[0])), times(times(g, b), rest));
    *band = plus(state[0], first);
    *low = plus(state[1], second);
    state[0] = first;
    state[1] = second;
}

/* Each lane (see `AdaptiveDesign`) is the input less some of the bandpass, of the lowpass, and of
 * the lowpass applied twice. A channel that is not filtered has none of them. */
static const double MIXES[][3] = {
    {0, 0, 0}, {DAMPING / 2, 0.5, 0}, {DAMPING, 0, 0}, {DAMPING, 0, 0.5}};

INLINE void filter(const AdaptiveRun *run, Tile *tile, int lanes) {
    const double *mixes[2];
    Half mix[3], gains[3], state[2][2], band, low, target = GATHER(tile, target);
    Half rate = both(run->tuning->glide), keep = minus(both(1), rate);
    EACH(k, 2)
        mixes[k] = MIXES[tile->channel[k]->resting_hz ? 1 + tile->column[k] / run->heard : 0];
    EACH(i, 3) mix[i] = pair(mixes[0][i], mixes[1][i]), gains[i] = GATHER(tile, gains[i]);
    EACH(i, 2) EACH(j, 2) state[i][j] = GATHER(tile, integrators[i][j]);
    for (size_t n = 0; n < tile->frames; n++) {
        /* Three smoothings round off the coefficient's steps, which would be heard as a buzz. */
        Half g = target, x = tile->samples[n];
        EACH(i, 3) g = gains[i] = plus(times(keep, gains[i]), times(rate, g));
        integrate(state[0], g, x, &band, &low);
        x = minus(x, plus(times(mix[0], band), times(mix[1], low)));
        if (lanes) {
            integrate(state[1], g, times(both(0.5), low), &band, &low);
            x = minus(x, times(mix[2], low));
        }
        tile->samples[n] = x;
    }
    EACH(i, 3) SCATTER(tile, gains[i], gains[i]);
    EACH(i, 2) EACH(j, 2) SCATTER(tile, integrators[i][j], state[i][j]);
}

static size_t run_tiles(const AdaptiveRun *run, size_t done, size_t frames, size_t phase) {
    size_t at = run->latency ? (size_t)((run->position + done) % run->latency) : 0, nonfinite = 0;
    Tile tile;
    tile.frames = frames;
    for (size_t c = 0; c < run->channel_count; c += 2) {
        EACH(k, 2) {
            tile.column[k] = smaller(c + (size_t)k, run->channel_count - 1);
            tile.channel[k] = &run->channels[tile.column[k]];
        }
        nonfinite += read_tile(run, &tile, done);
        if (c < run->heard) decimate(&tile, phase, run->decimation);
        if (run->latency) delay(run, &tile, at);
        if (run->lanes) filter(run, &tile, 1);
        else filter(run, &tile, 0);
        if (run->out) write_tile(run, &tile, done);
    }
    return nonfinite;
}

static size_t run_steps(const AdaptiveRun *run) {
    size_t step = run->decimation * SAMPLES_PER_STEP, group = run->linked ? run->heard : 1;
    size_t phase = (size_t)(run->position % step), nonfinite = 0;
    uint64_t steps = run->position / step;
    float *trace = run->trace;
    for (size_t done = 0, frames; done < run->frames; done += frames) {
        frames = smaller(smaller(step - phase, run->frames - done), TILE_FRAMES);
        nonfinite += run_tiles(run, done, frames, phase);
        if ((phase += frames) < step) continue;
        phase = 0;
        for (size_t c = 0; c < run->heard; c += group) {
            steer(run->tuning, run->channels + c, group, trace);
            if (trace) trace += group * TRACE_FIELDS;
        }
        for (size_t c = run->heard; c < run->channel_count; c++)
            run->channels[c].target = run->channels[c - run->heard].target;
        if (++steps % STEPS_BETWEEN_FLUSHES == 0)
            for (size_t c = 0; c < run->channel_count; c++) flush(&run->channels[c]);
    }
    return nonfinite;
}

#if HAVE_X86_PATHS && defined(__GNUC__)
/* The same code with wider vectors. Without fused multiply-add, it gives the same bits. */
COMPILED_FOR("avx2") __attribute__((flatten)) static size_t run_with_avx2(const AdaptiveRun *run) {
    return run_steps(run);
}

size_t adaptive_run(const AdaptiveRun *run) {
    return __builtin_cpu_supports("avx2") ? run_with_avx2(run) : run_steps(run);
}
#else
size_t adaptive_run(const AdaptiveRun *run) { return run_steps(run); }
#endif
