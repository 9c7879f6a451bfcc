/* Types for both relay.c and relay.py. cffi reads this file, so it can have no directives. */

/* The leading fields of libpipewire's structs. */
typedef struct { uint32_t offset, size; int32_t stride; } Chunk;
typedef struct {
    uint32_t type, flags; int64_t fd; uint32_t map_offset, capacity; char *bytes; Chunk *chunk;
} Plane;
typedef struct { uint32_t meta_count, plane_count; void *metas; Plane *planes; } Planes;
typedef struct { Planes *content; void *user; uint64_t size, requested; } Buffer;
typedef struct {
    int64_t now; uint32_t tick_num, tick_denom; uint64_t ticks; int64_t delay;
    uint64_t queued, buffered; uint32_t queued_buffers, free_buffers;
} Time;

/* One stream. libpipewire passes this to its process callback. */
typedef struct {
    struct Relay *relay;
    void *stream;
    size_t channels;
    size_t unplayed; /* the number of frames that wait for this output, at the end of the ring */
    void (*in_python)(void *);
} Port;

typedef struct Relay {
    int state;
    Buffer *(*dequeue)(void *);
    int (*queue)(void *, Buffer *);
    int (*trigger)(void *);
    int (*get_time)(void *, Time *, size_t);
    Port ports[3]; /* the input, and then the outputs */
    size_t output_count;
    uint32_t sample_rate;
    uint64_t next_tick; /* of the graph's clock */

    void *cascade;
    size_t *picks; /* for each of the cascade's channels, the input's channel */
    size_t channels;
    float *history, *input, *output; /* rings: the processor's, and the two in shared memory */
    size_t history_frames, ring_frames;
    int64_t *frames, *block_size, *busy_ns, *dropouts, *nonfinite, *progress;
} Relay;

/* The process callbacks of the input and of an output. Each takes a Port. */
void relay_capture(void *);
void relay_play(void *);

/* Any thread may call these. After relay_stop, the cascade and the counters are Python's again. */
void relay_start(Relay *);
void relay_stop(Relay *);
