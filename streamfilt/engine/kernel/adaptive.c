/* The adaptive highpass: a detector that runs once a step, and a filter that follows it. */
#include "adaptive.h"

#define SILENCE 1e-30
#define FLUSH_BELOW 1e-100

static void smooth(double *value, double target, double rate) { *value += rate * (target - *value); }

static void measure(const Tuning *tuning, Channel *channel) {
    double power[BANDS] = {0};
    for (int n = 0; n < SAMPLES_PER_STEP; n++) {
        double x[BANDS];
        for (int b = 0; b < BANDS; b++) x[b] = channel->decimated[n];
        for (int s = 0; s < BAND_SECTIONS; s++) {
            const double(*c)[BANDS] = tuning->sections[s];
            double(*z)[BANDS] = channel->sections[s];
            for (int b = 0; b < BANDS; b++) {
                double y = c[B0][b] * x[b] + z[0][b];
                z[0][b] = c[B1][b] * x[b] - c[A1][b] * y + z[1][b];
                z[1][b] = c[B2][b] * x[b] - c[A2][b] * y;
                x[b] = y;
            }
        }
        for (int b = 0; b < BANDS; b++) power[b] += x[b] * x[b] / SAMPLES_PER_STEP;
        if (n % 2 == 0) continue;
        memmove(channel->past + 1, channel->past, (PAST - 1) * sizeof(double));
        channel->past[0] = x[LOW];
        for (int lag = 0; lag < LAGS; lag++) {
            double change = x[LOW] - channel->past[SHORTEST_LAG + lag];
            smooth(&channel->difference[lag], change * change, tuning->window_rate);
        }
        smooth(&channel->window, x[LOW] * x[LOW], tuning->window_rate);
    }
    smooth(&channel->sub, power[SUB], tuning->sub_rate);
    smooth(&channel->low, power[LOW], tuning->sub_rate);
    smooth(&channel->voice, power[VOICE],
           power[VOICE] > channel->voice ? tuning->attack_rate : tuning->release_rate);
    smooth(&channel->memory, power[VOICE],
           power[VOICE] > channel->memory ? tuning->attack_rate : tuning->memory_rate);
    double least = 2 * channel->window;
    for (int lag = 0; lag < LAGS; lag++)
        if (channel->difference[lag] < least) least = channel->difference[lag];
    double aperiodic = channel->low * pow(least / (2 * channel->window + SILENCE), 2.5);
    smooth(&channel->noise, sqrt(channel->sub * aperiodic), tuning->noise_rate);
}

static void flush(Channel *channel) {
    double *values = (double *)channel;
    for (size_t i = 0; i < sizeof *channel / sizeof *values; i++)
        if (fabs(values[i]) < FLUSH_BELOW) values[i] = 0;
}

static void steer(const AdaptiveRun *run, size_t first, size_t count, float *trace) {
    const Tuning *tuning = run->tuning;
    Channel *channels = run->channels + first;
    double noise = 0, voice = SILENCE;
    for (size_t c = 0; c < count; c++) {
        if (!channels[c].resting_hz) continue;
        measure(tuning, &channels[c]);
        noise += channels[c].noise;
        voice += channels[c].voice + 0.015 * channels[c].memory;
    }
    double wanted = 100 * pow(noise / voice / tuning->threshold, 0.375);
    if (wanted > tuning->max_cutoff_hz) wanted = tuning->max_cutoff_hz;
    for (size_t c = 0; c < count; c++) {
        Channel *channel = &channels[c];
        if (channel->resting_hz) {
            channel->cutoff_hz = wanted > channel->resting_hz ? wanted : channel->resting_hz;
            channel->target = tan(tuning->radians_per_hz * channel->cutoff_hz);
        }
        if (!trace) continue;
        float *row = trace + (first + c) * TRACE_FIELDS;
        row[TRACE_CUTOFF] = (float)channel->cutoff_hz;
        row[TRACE_NOISE] = (float)channel->noise;
        row[TRACE_VOICE] = (float)channel->voice;
        row[TRACE_LOW] = (float)channel->low;
    }
}

static size_t filter(const AdaptiveRun *run, size_t c, size_t done, size_t frames) {
    Channel *channel = &run->channels[c];
    size_t lane = c / run->heard, nonfinite = 0, decimation = run->decimation;
    size_t phase = (size_t)((run->position + done) % (decimation * SAMPLES_PER_STEP));
    size_t slot = phase / decimation, left = decimation - phase % decimation;
    size_t at = run->latency ? (size_t)((run->position + done) % run->latency) : 0;
    double *delay = run->delay + c * run->latency, *s = channel->integrators;
    for (size_t i = done * run->channel_count + c; frames--; i += run->channel_count) {
        double x = run->in_format == FLOAT32 ? ((const float *)run->in)[i]
                                             : ((const double *)run->in)[i];
        if (!(fabs(x) <= FLT_MAX)) x = 0, nonfinite++;
        channel->ramp += channel->sum;
        channel->sum += x;
        if (!--left) {
            double n = (double)decimation, rising = n * channel->sum - channel->ramp;
            channel->decimated[slot++] = (channel->last_ramp + channel->ramp) / (n * n);
            channel->last_ramp = rising;
            channel->sum = channel->ramp = 0;
            left = decimation;
        }
        if (run->latency) {
            double oldest = delay[at];
            delay[at] = x;
            x = oldest;
            if (++at == run->latency) at = 0;
        }
        smooth(&channel->halfway, channel->target, run->tuning->glide);
        smooth(&channel->gain, channel->halfway, run->tuning->glide);
        double g = channel->gain, y = x;
        double lowpass = x, allpass = x;
        for (int k = 0; channel->resting_hz && k <= (lane == 2); k++) {
            double damping = sqrt(2), *z = s + 2 * k;
            double high = (lowpass - (damping + g) * z[0] - z[1]) / (1 + g * (damping + g));
            double band = g * high + z[0];
            lowpass = g * band + z[1];
            z[0] = g * high + band;
            z[1] = g * band + lowpass;
            if (!k) allpass = x - 2 * damping * band;
            y = lane == 0 ? high : lane == 1 ? allpass : allpass - lowpass;
        }
        if (!run->out) continue;
        if (run->out_format == FLOAT32) ((float *)run->out)[i] = (float)y;
        else ((double *)run->out)[i] = y;
    }
    return nonfinite;
}

size_t adaptive_run(const AdaptiveRun *run) {
    size_t step = run->decimation * SAMPLES_PER_STEP, nonfinite = 0;
    size_t group = run->linked ? run->heard : 1;
    float *trace = run->trace;
    for (size_t done = 0; done < run->frames;) {
        size_t frames = step - (size_t)((run->position + done) % step);
        int completes = frames <= run->frames - done;
        if (!completes) frames = run->frames - done;
        for (size_t c = 0; c < run->channel_count; c++) nonfinite += filter(run, c, done, frames);
        done += frames;
        if (!completes) break;
        for (size_t c = 0; c < run->heard; c += group) steer(run, c, group, trace);
        for (size_t c = run->heard; c < run->channel_count; c++)
            run->channels[c].target = run->channels[c - run->heard].target;
        if (trace) trace += run->heard * TRACE_FIELDS;
        if ((run->position + done) / step % 32 == 0)
            for (size_t c = 0; c < run->channel_count; c++) flush(&run->channels[c]);
    }
    return nonfinite;
}
