/* The Python binding of the adaptive highpass; `_kernel.pyi` documents it. As in module.c, every
 * count that reaches the loops is derived from, or checked against, a buffer's own length. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "adaptive.h"

/* Taking the GIL back can cost a whole switch interval, far more than a small block's work. */
#define SAMPLES_WORTH_RELEASING_THE_GIL 16384
#define MAX_DECIMATION (1 << 20)

enum { TUNING, CHANNELS, DELAY, BLOCK, OUT, TRACE, BUFFERS };

static int view_of(PyObject *object, Py_buffer *view, int flags) {
    if (PyObject_GetBuffer(object, view, flags | PyBUF_C_CONTIGUOUS) == 0) return 1;
    PyErr_Clear();
    return 0;
}

/* Views records of doubles, and returns their number; 0 if they do not fit. */
static size_t view_records(PyObject *object, Py_buffer *view, size_t size) {
    if (!view_of(object, view, PyBUF_WRITABLE) || (uintptr_t)view->buf % sizeof(double)) return 0;
    return (size_t)view->len % size ? 0 : (size_t)view->len / size;
}

/* Views aligned native floats, and returns their format; else FORMATS. */
static Format view_samples(PyObject *object, Py_buffer *view, int flags) {
    if (!view_of(object, view, flags | PyBUF_FORMAT) || !view->format) return FORMATS;
    Format format = !strcmp(view->format, "f") ? FLOAT32 : FLOAT64;
    if (format == FLOAT64 && strcmp(view->format, "d")) return FORMATS;
    return (uintptr_t)view->buf % sample_bytes(format) ? FORMATS : format;
}

static size_t sample_count(const Py_buffer *view) { return (size_t)(view->len / view->itemsize); }

static int add_state(AdaptiveRun *run, PyObject **objects, Py_buffer *views) {
    if (view_records(objects[TUNING], &views[TUNING], sizeof(Tuning)) != 1) return 0;
    run->channel_count = view_records(objects[CHANNELS], &views[CHANNELS], sizeof(Channel));
    if (!run->channel_count || (run->lanes && run->channel_count % 3)) return 0;
    run->heard = run->channel_count / (run->lanes ? 3 : 1);
    run->latency =
        view_records(objects[DELAY], &views[DELAY], run->channel_count * sizeof(double));
    run->tuning = views[TUNING].buf;
    run->channels = views[CHANNELS].buf;
    run->delay = views[DELAY].buf;
    return 1;
}

static int add_samples(AdaptiveRun *run, PyObject **objects, Py_buffer *views) {
    Py_buffer *in = &views[BLOCK], *out = &views[OUT];
    run->in_format = view_samples(objects[BLOCK], in, 0);
    if (run->in_format == FORMATS || in->ndim < 1 || in->ndim > 2) return 0;
    run->in = in->buf;
    run->frames = (size_t)in->shape[0];
    if (sample_count(in) != run->frames * run->channel_count) return 0;
    if (objects[OUT] == Py_None) return 1;
    run->out_format = view_samples(objects[OUT], out, PyBUF_WRITABLE);
    if (run->out_format == FORMATS || sample_count(out) != sample_count(in)) return 0;
    run->out = out->buf;
    uintptr_t first = (uintptr_t)in->buf, second = (uintptr_t)out->buf;
    return (first == second && in->len == out->len) || first >= second + (size_t)out->len ||
           second >= first + (size_t)in->len;
}

static int add_trace(AdaptiveRun *run, PyObject *object, Py_buffer *view) {
    if (object == Py_None) return 1;
    size_t step = run->decimation * SAMPLES_PER_STEP;
    size_t steps = ((size_t)(run->position % step) + run->frames) / step;
    if (view_samples(object, view, PyBUF_WRITABLE) != FLOAT32) return 0;
    run->trace = view->buf;
    return sample_count(view) == steps * run->heard * TRACE_FIELDS;
}

static PyObject *adapt(PyObject *module, PyObject *args) {
    PyObject *objects[BUFFERS];
    Py_buffer views[BUFFERS] = {{0}};
    AdaptiveRun run = {0};
    Py_ssize_t decimation;
    unsigned long long position;
    (void)module;
    if (!PyArg_ParseTuple(args, "OOOnppKOOO", &objects[TUNING], &objects[CHANNELS],
                          &objects[DELAY], &decimation, &run.linked, &run.lanes, &position,
                          &objects[BLOCK], &objects[OUT], &objects[TRACE]))
        return NULL;
    run.decimation = (size_t)decimation;
    run.position = position;
    int fits = decimation > 0 && decimation <= MAX_DECIMATION && add_state(&run, objects, views) &&
               add_samples(&run, objects, views) && add_trace(&run, objects[TRACE], &views[TRACE]);
    size_t nonfinite = 0;
    if (fits && run.frames * run.channel_count < SAMPLES_WORTH_RELEASING_THE_GIL) {
        nonfinite = adaptive_run(&run);
    } else if (fits) {
        Py_BEGIN_ALLOW_THREADS
        nonfinite = adaptive_run(&run);
        Py_END_ALLOW_THREADS
    }
    for (int i = 0; i < BUFFERS; i++) PyBuffer_Release(&views[i]);
    return PyLong_FromSsize_t(fits ? (Py_ssize_t)nonfinite : -1);
}

PyMethodDef adaptive_functions[] = {{"adapt", adapt, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
