/* Processes a block one tile at a time: decode, check, write the history, filter, encode. */
#include <stdlib.h>

#include "kernel.h"

#define MIN_TILE_FRAMES 32 /* With fewer, loading a section into registers dominates. */
#define TILES_BETWEEN_FLUSHES 8
#define LARGE_BLOCK_SAMPLES 16384 /* From this size the history is written past the cache. */
#define FLUSH_BELOW 1e-150 /* Even its square is a normal number. */

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static size_t frames_per_vector(Form form) { return form == MONO ? 4 : form == STEREO ? 2 : 1; }

/* The row of a [channels][depth] table that a lane of a section takes; -1 for an idle lane. */
static ptrdiff_t table_row(const Cascade *cascade, size_t section, size_t lane) {
    size_t channel = section / cascade->depth * LANES + lane;
    if (frames_per_vector(cascade->form) > 1) channel %= cascade->channels;
    if (channel >= cascade->channels) return -1;
    return (ptrdiff_t)(channel * cascade->depth + section % cascade->depth);
}

int cascade_init(Cascade *cascade, const Path *path, const double *table, size_t channels,
                 size_t depth, int literal) {
    cascade->path = path;
    cascade->form = literal ? LITERAL : channels == 1 ? MONO : channels == 2 ? STEREO : DIRECT;
    cascade->channels = channels;
    cascade->depth = depth;
    cascade->groups = (channels + LANES - 1) / LANES;
    cascade->tile_frames = TILE_SAMPLES / channels / 16 * 16;
    if (cascade->tile_frames < MIN_TILE_FRAMES) cascade->tile_frames = MIN_TILE_FRAMES;

    size_t tile_samples = cascade->tile_frames * channels, count = cascade->groups * depth;
    size_t tile_bytes = tile_samples * sizeof(double);
    char *memory = calloc(CACHE_LINE + 2 * tile_bytes + count * sizeof(Section), 1);
    if (!(cascade->memory = memory)) return 0;
    cascade->tile = (double *)(memory + CACHE_LINE - (uintptr_t)memory % CACHE_LINE);
    cascade->reversed = cascade->tile + tile_samples;
    cascade->sections = (Section *)(cascade->reversed + tile_samples);

    for (size_t i = 0; i < count; i++)
        for (size_t lane = 0; lane < LANES; lane++) {
            ptrdiff_t row = table_row(cascade, i, lane);
            for (int k = 0; row >= 0 && k < COEFFICIENTS; k++)
                cascade->sections[i].coefficient[k][lane] = table[row * COEFFICIENTS + k];
        }
    return 1;
}

void cascade_free(Cascade *cascade) { free(cascade->memory); }

void cascade_set_state(Cascade *cascade, const double *values) {
    for (size_t i = 0; i < cascade->groups * cascade->depth; i++)
        for (size_t lane = 0; lane < LANES; lane++) {
            ptrdiff_t row = table_row(cascade, i, lane);
            for (int k = 0; row >= 0 && k < STATES; k++)
                cascade->sections[i].state[k][lane] = values[row * STATES + k];
        }
}

/* Runs a pass on a last vector of which only `used` lanes are samples. The padding comes
 * later in time and cannot affect them, so the state only has to be shifted back by its length. */
static void filter_remainder(const Path *path, Pass pass, size_t used) {
    double vector[LANES] = {0}, timeline[2][STATES][2 * LANES], *out = pass.out;
    for (int i = 0; i < pass.count; i++)
        for (int k = 0; k < STATES; k++)
            memcpy(timeline[i][k], pass.sections[i].state[k], sizeof vector);
    memcpy(vector, pass.in, used * sizeof *vector);
    pass.in = pass.out = vector;
    pass.vectors = 1;
    path->filter(&pass);
    memcpy(out, vector, used * sizeof *vector);
    for (int i = 0; i < pass.count; i++)
        for (int k = 0; k < STATES; k++) {
            memcpy(timeline[i][k] + LANES, pass.sections[i].state[k], sizeof vector);
            memcpy(pass.sections[i].state[k], timeline[i][k] + used, sizeof vector);
        }
}

static void filter_tile(Cascade *cascade, const double *in, double *out, size_t frames,
                        Upcoming *upcoming) {
    size_t step = frames_per_vector(cascade->form), channels = cascade->channels;
    size_t remainder = frames % step * channels;
    Pass pass = {.form = cascade->form, .vectors = frames / step, .stride = step * channels};
    int wide = cascade->form == DIRECT && cascade->path->filter_wide;
    if (!cascade->depth && in != out) memcpy(out, in, frames * channels * sizeof *out);
    for (size_t done = 0; done < cascade->depth; done += 2) {
        pass.count = (int)smaller(2, cascade->depth - done);
        pass.upcoming = done ? NULL : upcoming;
        const double *from = done ? cascade->tile : in;
        double *to = done + 2 < cascade->depth ? cascade->tile : out;
        for (size_t first = 0; first < channels; first += (size_t)pass.width) {
            pass.width = (int)smaller(wide ? 2 * LANES : LANES, channels - first);
            pass.sections = cascade->sections + first / LANES * cascade->depth + done;
            pass.in = from + first;
            pass.out = to + first;
            if (pass.width <= LANES) cascade->path->filter(&pass);
            else cascade->path->filter_wide(&pass, pass.sections + cascade->depth);
        }
        if (remainder) {
            pass.in += pass.vectors * pass.stride;
            pass.out += pass.vectors * pass.stride;
            filter_remainder(cascade->path, pass, remainder);
        }
    }
}

/* Zeroes a decaying state before it becomes subnormal, which is slow and can cycle forever,
 * and clears an overflow. Each lane is an independent recurrence and is checked separately. */
static void flush_state(Cascade *cascade) {
    for (size_t i = 0; i < cascade->groups * cascade->depth; i++) {
        double(*state)[LANES] = cascade->sections[i].state;
        for (int lane = 0; lane < LANES; lane++) {
            double size = fabs(state[Y1][lane]) + fabs(state[Y2][lane]);
            if (!(size >= FLUSH_BELOW && size <= DBL_MAX)) state[Y1][lane] = state[Y2][lane] = 0;
        }
    }
}

static size_t zero_nonfinite(const double *in, double *out, size_t count) {
    size_t found = 0;
    for (size_t i = 0; i < count; i++) {
        int finite = fabs(in[i]) <= FLT_MAX;
        out[i] = finite ? in[i] : 0;
        found += !finite;
    }
    return found;
}

/* Limits samples to what PCM can hold, and counts those that would have rounded past it. */
static size_t clip(Format format, double *samples, size_t count, double peak) {
    double step = 1.0 / (double)(1ull << (8 * sample_bytes(format) - 1)), top = 1 - step;
    size_t clipped = 0;
    for (size_t i = 0; peak > top && i < count; i++) {
        double x = samples[i];
        clipped += (x >= top + step / 2) | (x < -1 - step / 2);
        samples[i] = x > top ? top : x < -1 ? -1 : x;
    }
    return clipped;
}

static int is_large(const Cascade *cascade, const Run *run) {
    return run->frames * cascade->channels >= LARGE_BLOCK_SAMPLES;
}

/* Writes a tile to the history if there is one, and returns whether it is certainly finite. */
static int check_and_store(const Cascade *cascade, const Run *run, const double *samples,
                           size_t done, size_t frames) {
    size_t channels = cascade->channels;
    int overwritten = run->frames - done - frames >= run->history_frames;
    if (!run->history || overwritten)
        return run->in_format < FLOAT32 || cascade->path->all_finite(samples, frames * channels);
    int finite = 1;
    for (size_t at = (run->history_start + done) % run->history_frames; frames; at = 0) {
        size_t part = smaller(frames, run->history_frames - at);
        finite &= cascade->path->store_history(samples, run->history + at * channels,
                                               part * channels, is_large(cascade, run));
        samples += part * channels;
        frames -= part;
    }
    return finite;
}

static int holds_doubles(Format format, const void *memory) {
    return format == FLOAT64 && (uintptr_t)memory % sizeof(double) == 0;
}

/* Returns a tile's input as finite doubles in time order. Copies only where that is needed. */
static const double *read_tile(Cascade *cascade, Run *run, const char *source, size_t done,
                               size_t frames) {
    const Path *path = cascade->path;
    size_t count = frames * cascade->channels;
    double *tile = cascade->tile;
    const double *in = holds_doubles(run->in_format, source) ? (const double *)source : tile;
    if (in == tile) path->decode(run->in_format, source, tile, count);
    if (run->backward) {
        path->reverse(in, cascade->reversed, frames, cascade->channels);
        in = cascade->reversed;
    }
    if (!check_and_store(cascade, run, in, done, frames)) {
        run->nonfinite += zero_nonfinite(in, tile, count);
        in = tile;
        check_and_store(cascade, run, in, done, frames);
    }
    if (run->metered) {
        Level level = path->measure(in, count);
        merge_level(&run->before, level.peak, level.energy);
    }
    return in;
}

/* The incoming cascades go first, because `out` may be `in`. */
static void filter_and_mix(Cascade *cascade, const Run *run, const double *in, double *out,
                           size_t done, size_t frames, Upcoming *upcoming) {
    const Fade *fades = run->fades;
    for (size_t i = 0; i < run->fade_count; i++)
        filter_tile(fades[i].cascade, in, fades[i].cascade->tile, frames, NULL);
    filter_tile(cascade, in, out, frames, upcoming);
    for (size_t i = 0; i < run->fade_count; i++) {
        const double *from = i == 0 || fades[i].overtakes ? NULL : fades[i - 1].cascade->tile;
        cascade->path->blend(out, from, fades[i].cascade->tile, frames, cascade->channels,
                             fades[i].elapsed + (double)done, fades[i].length);
    }
}

/* Applies gain and dither, then measures and clips. */
static void finish_tile(const Path *path, Run *run, double *samples, size_t first, size_t count) {
    if (run->gain != 1 || run->dither)
        path->scale(samples, count, run->gain, run->dither, run->dither_index + (uint32_t)first);
    Level level = path->measure(samples, count);
    merge_level(&run->after, level.peak, level.energy);
    if (run->out_format < FLOAT32)
        run->clipped += clip(run->out_format, samples, count, level.peak);
}

static void run_tile(Cascade *cascade, Run *run, size_t done, size_t frames) {
    size_t first = (run->backward ? run->frames - done - frames : done) * cascade->channels;
    size_t count = frames * cascade->channels;
    size_t in_bytes = sample_bytes(run->in_format), out_bytes = sample_bytes(run->out_format);
    const char *source = run->in + first * in_bytes;
    char *target = run->out ? run->out + first * out_bytes : NULL;
    int direct = target && holds_doubles(run->out_format, target);
    double *out = direct ? (double *)target : cascade->tile;

    size_t next = run->backward ? 0 - count : count; /* wraps around to a negative offset */
    Upcoming upcoming = {
        {(uintptr_t)source + next * in_bytes, (uintptr_t)target + next * out_bytes},
        {in_bytes, out_bytes},
    };
    int prefetches = target && done + frames < run->frames;

    const double *in = read_tile(cascade, run, source, done, frames);
    filter_and_mix(cascade, run, in, run->backward ? cascade->reversed : out, done, frames,
                   prefetches ? &upcoming : NULL);
    if (run->backward) cascade->path->reverse(cascade->reversed, out, frames, cascade->channels);
    if (run->metered || run->out_format < FLOAT32) /* The peak decides whether PCM is clipped. */
        finish_tile(cascade->path, run, out, first, count);
    if (target && !direct) cascade->path->encode(run->out_format, out, target, count);
}

void cascade_run(Cascade *cascade, Run *run) {
    for (size_t done = 0, tiles = 1; done < run->frames; done += cascade->tile_frames, tiles++) {
        run_tile(cascade, run, done, smaller(cascade->tile_frames, run->frames - done));
        if (tiles % TILES_BETWEEN_FLUSHES && done + cascade->tile_frames < run->frames) continue;
        flush_state(cascade);
        for (size_t i = 0; i < run->fade_count; i++) flush_state(run->fades[i].cascade);
    }
    if (run->history && is_large(cascade, run)) cascade->path->finish_history();
}
