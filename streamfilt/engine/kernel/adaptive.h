/* The adaptive highpass. `adaptive/design.py` explains the method and holds its constants, and
 * `adaptive/reference.py` is the same algorithm in Python.
 *
 * Python owns all the memory. Tuning and Channel hold nothing but doubles, and
 * `adaptive/design.py` declares each of them again as a NumPy record with the same fields. */
#ifndef STREAMFILT_ADAPTIVE_H
#define STREAMFILT_ADAPTIVE_H

#include "kernel.h"

#define SAMPLES_PER_STEP 4 /* of the detector's input, which runs at about 4 kHz */
#define BAND_SECTIONS 3
#define SHORTEST_LAG 7 /* at about 2 kHz */
#define LAGS 30
#define PAST (SHORTEST_LAG + LAGS + 1)
#define PITCH_BANDS 2 /* the first two bands */

enum { LOW, VOICE, THUMP, SUB, BANDS };
enum { FLOOR = BANDS, PEAK, ENVELOPES };
enum { LOW_APERIODICITY = FLOOR + 1, VOICE_APERIODICITY, CONSTANT, FEATURES };
enum { BURST, WIND, REACH, SCORES };
/* A row of the trace: the cutoff, the scores, and the powers that the envelopes follow. */
enum { TRACE_SCORES = 1, TRACE_POWERS = 1 + SCORES, TRACE_FIELDS = TRACE_POWERS + ENVELOPES };

typedef struct {
    double sections[BAND_SECTIONS][5][BANDS];
    double decay[PITCH_BANDS];
    double attack[ENVELOPES], release[ENVELOPES];
    double weights[SCORES][FEATURES];
    double radians_per_hz, glide;
} Tuning;

typedef struct {
    double resting_hz, log_range, cutoff_hz;
    double target, gains[3]; /* tan(pi cutoff / rate), before and after each smoothing */
    double integrators[2][2];
    double sum, ramp, last_ramp;
    double decimated[SAMPLES_PER_STEP];
    double sections[BAND_SECTIONS][2][BANDS];
    double past[PAST][PITCH_BANDS]; /* newest first */
    /* Channels that share a detector keep the rest in the first of them. */
    double energy[PAST][PITCH_BANDS], correlation[LAGS][PITCH_BANDS];
    double envelopes[ENVELOPES];
} Channel;

typedef struct {
    const Tuning *tuning;
    Channel *channels;
    size_t channel_count;
    size_t heard;  /* the channels that the detector hears: all, or a third with `lanes` */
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
