/* The adaptive highpass. `adaptive_reference.py` is the same algorithm in Python.
 *
 * Python owns all the memory. These structures hold nothing but doubles, and `adaptive_design.py`
 * declares each of them again as a NumPy record with the same fields. */
#ifndef STREAMFILT_ADAPTIVE_H
#define STREAMFILT_ADAPTIVE_H

#include "kernel.h"

#define SAMPLES_PER_STEP 4 /* of the detector's input, which runs at about 4 kHz */
#define BANDS 4
#define BAND_SECTIONS 3
#define SHORTEST_LAG 7
#define LAGS 26
#define PAST (SHORTEST_LAG + LAGS)

enum { SUB, LOW, VOICE };
enum { TRACE_CUTOFF, TRACE_NOISE, TRACE_VOICE, TRACE_LOW, TRACE_FIELDS };

typedef struct {
    double sections[BAND_SECTIONS][5][BANDS];
    double radians_per_hz, max_cutoff_hz, glide;
    double sub_rate, window_rate, noise_rate, attack_rate, release_rate, memory_rate;
    double threshold;
} Tuning;

typedef struct {
    double resting_hz, cutoff_hz;
    double target, halfway, gain; /* tan(pi cutoff / rate), before and after each smoothing */
    double integrators[4];
    double sum, ramp, last_ramp;
    double decimated[SAMPLES_PER_STEP];
    double sections[BAND_SECTIONS][2][BANDS];
    double past[PAST], difference[LAGS];
    double sub, low, window, voice, memory, noise;
} Channel;

typedef struct {
    const Tuning *tuning;
    Channel *channels;
    size_t channel_count, heard; /* with `lanes`, only the first third is heard */
    double *delay; /* [channel_count][latency] */
    size_t latency, decimation;
    int linked, lanes;
    uint64_t position;
    const void *in;
    void *out; /* or NULL */
    Format in_format, out_format;
    size_t frames;
    float *trace; /* [steps][heard][TRACE_FIELDS], or NULL */
} AdaptiveRun;

/* Returns the number of samples that were not finite. */
size_t adaptive_run(const AdaptiveRun *run);

#endif
