/* PipeWire's process callbacks for a filter that is not changing; see relay.py. */
#define _POSIX_C_SOURCE 200809L
#include <time.h>

#include "../../../engine/kernel/kernel.h"
#pragma GCC visibility push(default)
#include "relay.h"
#pragma GCC visibility pop

enum { STOPPED, STARTED, IN_A_BLOCK };

static int change_state(Relay *relay, int from, int to) {
    return __atomic_compare_exchange_n(&relay->state, &from, to, 0, __ATOMIC_ACQ_REL,
                                       __ATOMIC_ACQUIRE);
}

void relay_start(Relay *relay) { change_state(relay, STOPPED, STARTED); }

void relay_stop(Relay *relay) {
    /* Sleep, because yielding would never let a thread of a lower priority finish its block. */
    while (!change_state(relay, STARTED, STOPPED) && !change_state(relay, STOPPED, STOPPED))
        nanosleep(&(struct timespec){.tv_nsec = 20000}, NULL);
}

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

/* Does what Callback._filter does. */
static void filter(Relay *relay, const float *source, size_t frames) {
    size_t channels = relay->channels, stride = relay->ports[0].channels;
    while (frames) {
        uint64_t position = (uint64_t)*relay->frames;
        size_t start = position % relay->ring_frames;
        size_t count = smaller(frames, relay->ring_frames - start);
        float *in = relay->input + start * channels;
        for (size_t frame = 0; frame < count; frame++, source += stride)
            for (size_t c = 0; c < channels; c++) in[frame * channels + c] = source[relay->picks[c]];
        Run run = {.in = (char *)in, .out = (char *)(relay->output + start * channels),
                   .in_format = FLOAT32, .out_format = FLOAT32, .frames = count, .gain = 1,
                   .history = relay->history, .history_frames = relay->history_frames,
                   .history_start = position % relay->history_frames};
        cascade_run(relay->cascade, &run);
        *relay->nonfinite += (int64_t)run.nonfinite;
        __atomic_store_n(relay->frames, (int64_t)(position + count), __ATOMIC_RELEASE);
        frames -= count;
    }
}

/* Python deals with a graph at another rate, and with an output that has not taken its block. */
static int is_ordinary(Relay *relay, const Time *time) {
    for (size_t i = 1; i <= relay->output_count; i++)
        if (relay->ports[i].unplayed) return 0;
    return time->tick_denom == (uint64_t)relay->sample_rate * time->tick_num;
}

/* Returns whether the block size is still the one that Python saw. */
static int take_blocks(Relay *relay, uint64_t tick) {
    Port *input = &relay->ports[0];
    int same_size = 1;
    for (Buffer *buffer; (buffer = relay->dequeue(input->stream));) {
        const Plane *plane = buffer->content->planes;
        size_t bytes = smaller(plane->chunk->size, plane->capacity - plane->chunk->offset);
        size_t frames = smaller(bytes / (input->channels * sizeof(float)), relay->ring_frames);
        if (frames) {
            int64_t start_ns = now_ns();
            *relay->dropouts += tick > relay->next_tick + frames / 2;
            relay->next_tick = tick + frames;
            same_size &= *relay->block_size == (int64_t)frames;
            *relay->block_size = (int64_t)frames;
            filter(relay, (const float *)(plane->bytes + plane->chunk->offset), frames);
            for (size_t i = 1; i <= relay->output_count; i++) relay->ports[i].unplayed = frames;
            *relay->progress += 1;
            *relay->busy_ns += now_ns() - start_ns;
        }
        relay->queue(input->stream, buffer);
    }
    return same_size;
}

void relay_capture(void *data) {
    Port *input = data;
    Relay *relay = input->relay;
    if (change_state(relay, STARTED, IN_A_BLOCK)) {
        Time time = {0};
        relay->get_time(input->stream, &time, sizeof time);
        if (is_ordinary(relay, &time)) {
            int same_size = take_blocks(relay, time.ticks);
            for (size_t i = 1; i <= relay->output_count; i++) relay->trigger(relay->ports[i].stream);
            change_state(relay, IN_A_BLOCK, same_size ? STARTED : STOPPED);
            return;
        }
        change_state(relay, IN_A_BLOCK, STOPPED);
    }
    for (size_t i = 1; i <= relay->output_count; i++) relay->ports[i].unplayed = 0;
    input->in_python(data);
}

static float clip(float sample) { return sample < 1 ? (sample > -1 ? sample : -1) : 1; }

/* Does what OutputWriter.write does after its fade. */
static void write_frame(const float *from, size_t channels, float *to, size_t to_channels) {
    if (channels == to_channels) {
        for (size_t c = 0; c < channels; c++) to[c] = clip(from[c]);
        return;
    }
    float sum = from[0];
    for (size_t c = 1; c < channels; c++) sum += from[c];
    for (size_t c = 0; c < to_channels; c++) to[c] = clip(sum / (float)channels);
}

void relay_play(void *data) {
    Port *port = data;
    Relay *relay = port->relay;
    if (!port->unplayed) {
        port->in_python(data);
        return;
    }
    Buffer *buffer = relay->dequeue(port->stream);
    if (!buffer) return;
    Plane *plane = buffer->content->planes;
    size_t frame_bytes = port->channels * sizeof(float);
    size_t frames = smaller(port->unplayed, plane->capacity / frame_bytes);
    size_t at = ((uint64_t)*relay->frames - port->unplayed) % relay->ring_frames;
    float *target = (float *)plane->bytes;
    for (size_t frame = 0; frame < frames; frame++, target += port->channels) {
        write_frame(relay->output + at * relay->channels, relay->channels, target, port->channels);
        if (++at == relay->ring_frames) at = 0;
    }
    port->unplayed = 0;
    *plane->chunk = (Chunk){0, (uint32_t)(frames * frame_bytes), (int32_t)frame_bytes};
    relay->queue(port->stream, buffer);
}
