/* Types shared by the kernel's parts.
 *
 *   module.c    the Python binding: checks every buffer, releases the GIL
 *   cascade.c   processes a block in tiles that fit the L1 cache
 *   sections.h  the filter loops, with their mathematics
 *   wide.h      the direct form on the eight lanes of AVX-512
 *   samples.h   the loops that decode, check, blend, dither and encode samples
 *   vector.h    four doubles, in AVX2 or in plain C
 *   path_*.c    those loops, compiled once for each instruction set
 *   adaptive*   the adaptive highpass and its binding
 */
#ifndef STREAMFILT_KERNEL_H
#define STREAMFILT_KERNEL_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define HAVE_X86_PATHS 1
#else
#define HAVE_X86_PATHS 0
#endif

/* Function attributes for an instruction set. MSVC accepts any intrinsic without being told. */
#if defined(__GNUC__) || defined(__clang__)
#define COMPILED_FOR(features) __attribute__((target(features)))
#else
#define COMPILED_FOR(features)
#endif

#define LANES 4
#define CACHE_LINE 64
#define TILE_SAMPLES 1024

/* A section's numerator B(z), its denominator A(z), and A's look-ahead forms (sections.h). */
enum { B0, B1, B2, A1, A2, P1, P2, Q1, Q2, COEFFICIENTS };

/* The last vectors of a section's input X, intermediate signals U and V, and output Y. */
enum { X1, X2, U1, V1, Y1, Y2, STATES };

typedef struct {
    double coefficient[COEFFICIENTS][LANES];
    double state[STATES][LANES];
} Section;

/* What the four lanes of a vector hold, and which recurrence runs on them. */
typedef enum {
    MONO,    /* four frames of one channel */
    STEREO,  /* two frames of two channels */
    DIRECT,  /* one frame of up to four channels */
    LITERAL, /* the same, with every operation in the order of scipy.signal.sosfilt */
} Form;

/* The input and output of the next tile. The filter loops leave the memory bus idle, so they
 * prefetch it. The addresses are integers because they run past the ends of the buffers, which is
 * harmless for a prefetch. */
enum { STREAMS = 2 };
typedef struct {
    uintptr_t address[STREAMS];
    size_t sample_bytes[STREAMS];
} Upcoming;

/* One or two sections, run over up to four neighbouring channels of interleaved samples. */
typedef struct {
    Form form;
    int width; /* lanes in use */
    int count; /* sections */
    Section *sections;
    const double *in;
    double *out;
    size_t vectors;
    size_t stride; /* samples from one vector to the next */
    Upcoming *upcoming; /* or NULL; advanced by the number of samples filtered */
} Pass;

/* In the machine's byte order. `_kernel.FORMATS` lists them in this order. */
typedef enum { PCM16, PCM24, PCM32, FLOAT32, FLOAT64, FORMATS } Format;

static inline size_t sample_bytes(Format format) {
    static const unsigned char bytes[FORMATS] = {2, 3, 4, 4, 8};
    return bytes[format];
}

typedef struct {
    double peak, energy;
} Level;

static inline void merge_level(Level *level, double peak, double energy) {
    if (peak > level->peak) level->peak = peak;
    level->energy += energy;
}

/* The loops for one instruction set. */
typedef struct {
    const char *name;
    void (*filter)(const Pass *pass);
    /* NULL, or the direct form for up to eight channels; `high` is for channels 5 to 8. */
    void (*filter_wide)(const Pass *pass, Section *high);
    void (*decode)(Format format, const char *bytes, double *samples, size_t count);
    void (*encode)(Format format, const double *samples, char *bytes, size_t count);
    int (*all_finite)(const double *samples, size_t count);
    Level (*measure)(const double *samples, size_t count);
    int (*store_history)(const double *samples, float *ring, size_t count, int past_cache);
    void (*finish_history)(void);
    void (*reverse)(const double *in, double *out, size_t frames, size_t channels);
    void (*blend)(double *mix, const double *from, const double *to, size_t frames,
                  size_t channels, double elapsed, double length);
    void (*scale)(double *samples, size_t count, double gain, double dither, uint32_t index);
} Path;

extern const Path path_portable, path_avx2, path_avx512;

typedef struct {
    const Path *path;
    Form form;
    size_t channels;
    size_t depth;      /* sections per channel */
    size_t groups;     /* sets of four channels */
    Section *sections; /* [groups][depth] */
    double *tile, *reversed; /* `reversed` is a second tile, for running backward */
    size_t tile_frames;
    void *memory;
} Cascade;

/* A cascade that is being faded in; `layers.py` explains how fades combine. */
typedef struct {
    Cascade *cascade;       /* with the same channel count */
    double elapsed, length; /* in frames, at the start of the block */
    int overtakes;          /* fade from the mix so far, not from the previous cascade */
} Fade;

/* The arguments and results of one call. `in` and `out` are the same memory or do not overlap. */
typedef struct {
    const char *in;
    char *out; /* NULL to discard the output */
    Format in_format, out_format;
    size_t frames;
    int backward;   /* the last frame in memory comes first in time */
    float *history; /* a ring that receives the input, or NULL */
    size_t history_frames, history_start;
    Fade *fades;
    size_t fade_count;
    /* Only `transcode` uses the rest, except for `nonfinite` and a `gain` of 1. */
    int metered;
    double gain;
    double dither;         /* the largest magnitude of the noise; 0 for none */
    uint32_t dither_index; /* the first sample's position in the stream */
    Level before, after;
    size_t clipped, nonfinite;
} Run;

/* `table` is [channels][depth][COEFFICIENTS]. Returns 0 if allocation fails. */
int cascade_init(Cascade *cascade, const Path *path, const double *table, size_t channels,
                 size_t depth, int literal);
void cascade_free(Cascade *cascade);
/* `values` is [channels][depth][STATES]: each signal's past, taken as constant. */
void cascade_set_state(Cascade *cascade, const double *values);
void cascade_run(Cascade *cascade, Run *run);

#endif
