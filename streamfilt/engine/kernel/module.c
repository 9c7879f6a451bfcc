/* The Python binding; `_kernel.pyi` documents it. Every count that reaches the loops is
 * derived here from a buffer's own length, never from an argument. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

#if HAVE_X86_PATHS && defined(_MSC_VER)
#include <intrin.h>
#endif

#define MAX_CHANNELS 65535

/* Taking the GIL back can cost a whole switch interval, far more than a small block's work. */
#define WORK_WORTH_RELEASING_THE_GIL 16384

static const Path *paths[3]; /* those that this CPU supports, fastest first */
static int path_count;

static void find_paths(void) {
    path_count = 0;
#if HAVE_X86_PATHS
#ifdef _MSC_VER
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    unsigned long long saved = basic[2] & 1 << 27 ? _xgetbv(0) : 0; /* registers the OS keeps */
    int avx2 = (saved & 0x06) == 0x06 && basic[2] & 1 << 12 && extended[1] & 1 << 5;
    int avx512 = (saved & 0xE6) == 0xE6 && (extended[1] & 0xC0030000u) == 0xC0030000u;
#else
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                 __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
#endif
    if (avx2 && avx512) paths[path_count++] = &path_avx512;
    if (avx2) paths[path_count++] = &path_avx2;
#endif
    paths[path_count++] = &path_portable;
}

typedef struct {
    PyObject_HEAD
    Cascade cascade;
} CascadeObject;

static Cascade *cascade_of(PyObject *self) { return &((CascadeObject *)self)->cascade; }

static PyObject *value_error(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return NULL;
}

static Format format_of(const Py_buffer *view) {
    if (!view->format || !view->format[0] || view->format[1]) return FORMATS;
    switch (view->format[0]) {
    case 'f': return FLOAT32;
    case 'd': return FLOAT64;
    case 'h': return PCM16;
    case 'i':
    case 'l': return view->itemsize == 4 ? PCM32 : FORMATS; /* int32 is a long on Windows. */
    default: return FORMATS;
    }
}

/* Views a C-contiguous array of native samples, and returns their format; else FORMATS. The
 * caller releases a zero-initialized view either way. */
static Format view_samples(PyObject *object, Py_buffer *view, int flags) {
    if (PyObject_GetBuffer(object, view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) {
        PyErr_Clear();
        return FORMATS;
    }
    Format format = format_of(view);
    if (format == FORMATS || (uintptr_t)view->buf % sample_bytes(format)) return FORMATS;
    return format;
}

static int view_table(PyObject *object, Py_buffer *view, Py_ssize_t columns) {
    return view_samples(object, view, 0) == FLOAT64 && view->ndim == 3 && view->shape[2] == columns;
}

static int holds_frames(const Py_buffer *view, size_t channels) {
    return view->ndim == 2 ? (size_t)view->shape[1] == channels : view->ndim == 1 && channels == 1;
}

static int partly_overlap(const Py_buffer *a, const Py_buffer *b) {
    uintptr_t first = (uintptr_t)a->buf, second = (uintptr_t)b->buf;
    if (first == second && a->len == b->len) return 0;
    return first < second + (size_t)b->len && second < first + (size_t)a->len;
}

static void execute(Cascade *cascade, Run *run) {
    size_t sections = cascade->depth + 1;
    for (size_t i = 0; i < run->fade_count; i++) sections += run->fades[i].cascade->depth + 1;
    if (run->frames * cascade->channels * sections < WORK_WORTH_RELEASING_THE_GIL) {
        cascade_run(cascade, run);
    } else {
        Py_BEGIN_ALLOW_THREADS
        cascade_run(cascade, run);
        Py_END_ALLOW_THREADS
    }
}

static PyObject *cascade_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *table, *self = NULL;
    const char *name;
    const Path *path = NULL;
    int literal;
    Py_buffer view = {0};
    (void)keywords;
    if (!PyArg_ParseTuple(args, "Ops", &table, &literal, &name)) return NULL;
    for (int i = 0; i < path_count; i++)
        if (!strcmp(name, paths[i]->name)) path = paths[i];
    if (!path) return value_error("this CPU does not support that path");
    if (!view_table(table, &view, COEFFICIENTS) || !view.shape[0] || view.shape[0] > MAX_CHANNELS) {
        value_error("the table must be contiguous float64 of shape (channels, sections, 9)");
    } else if ((self = PyType_GenericAlloc(type, 0)) &&
               !cascade_init(cascade_of(self), path, view.buf, (size_t)view.shape[0],
                             (size_t)view.shape[1], literal)) {
        Py_CLEAR(self);
        PyErr_NoMemory();
    }
    PyBuffer_Release(&view);
    return self;
}

static void cascade_dealloc(PyObject *self) {
    PyObject *type = (PyObject *)Py_TYPE(self);
    cascade_free(cascade_of(self));
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *address(PyObject *self, PyObject *unused) {
    (void)unused;
    return PyLong_FromVoidPtr(cascade_of(self));
}

static PyObject *set_state(PyObject *self, PyObject *values) {
    Cascade *cascade = cascade_of(self);
    Py_buffer view = {0};
    int fits = view_table(values, &view, STATES) && (size_t)view.shape[0] == cascade->channels &&
               (size_t)view.shape[1] == cascade->depth;
    if (fits) cascade_set_state(cascade, view.buf);
    PyBuffer_Release(&view);
    if (!fits)
        return value_error("the state must be contiguous float64 of shape (channels, sections, 6)");
    Py_RETURN_NONE;
}

#define STATE_BYTES sizeof(((Section *)0)->state)

static size_t section_count(const Cascade *cascade) { return cascade->groups * cascade->depth; }

static PyObject *get_raw_state(PyObject *self, PyObject *unused) {
    Cascade *cascade = cascade_of(self);
    size_t count = section_count(cascade);
    PyObject *state = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(count * STATE_BYTES));
    (void)unused;
    for (size_t i = 0; state && i < count; i++)
        memcpy(PyBytes_AsString(state) + i * STATE_BYTES, cascade->sections[i].state, STATE_BYTES);
    return state;
}

static PyObject *set_raw_state(PyObject *self, PyObject *state) {
    Cascade *cascade = cascade_of(self);
    size_t count = section_count(cascade);
    if (!PyBytes_Check(state) || (size_t)PyBytes_Size(state) != count * STATE_BYTES)
        return value_error("the raw state must come from a cascade of the same size");
    for (size_t i = 0; i < count; i++)
        memcpy(cascade->sections[i].state, PyBytes_AsString(state) + i * STATE_BYTES, STATE_BYTES);
    Py_RETURN_NONE;
}

static int add_history(Run *run, size_t channels, PyObject *ring, Py_buffer *view,
                       unsigned long long position) {
    if (ring == Py_None) return 1;
    if (view_samples(ring, view, PyBUF_WRITABLE) != FLOAT32 || !holds_frames(view, channels) ||
        !view->shape[0])
        return 0;
    run->history = view->buf;
    run->history_frames = (size_t)view->shape[0];
    run->history_start = (size_t)(position % run->history_frames);
    return 1;
}

/* The caller frees `run->fades` either way. The tuple keeps the cascades alive. */
static int add_fades(Run *run, PyObject *self, PyObject *fades, unsigned long long position) {
    if (!PyTuple_Check(fades)) return 0;
    size_t count = (size_t)PyTuple_Size(fades);
    if (count && !(run->fades = PyMem_Malloc(count * sizeof(Fade)))) return 0;
    for (size_t i = 0; i < count; i++) {
        PyObject *incoming;
        unsigned long long start, length;
        int overtakes;
        if (!PyArg_ParseTuple(PyTuple_GetItem(fades, (Py_ssize_t)i), "O!KKp", Py_TYPE(self),
                              &incoming, &start, &length, &overtakes)) {
            PyErr_Clear();
            return 0;
        }
        if (incoming == self || cascade_of(incoming)->channels != cascade_of(self)->channels ||
            position < start || run->frames > length || position - start > length - run->frames)
            return 0;
        Fade fade = {cascade_of(incoming), (double)(position - start), (double)length, overtakes};
        run->fades[run->fade_count++] = fade;
    }
    return 1;
}

static int add_output(Run *run, PyObject *object, Py_buffer *out, const Py_buffer *in) {
    if (object == Py_None) return 1;
    if (view_samples(object, out, PyBUF_WRITABLE) != run->in_format) return 0;
    run->out = out->buf;
    return out->ndim == in->ndim && out->shape[0] == in->shape[0] && out->len == in->len &&
           !partly_overlap(in, out) && (in->ndim == 1 || out->shape[1] == in->shape[1]);
}

static PyObject *process(PyObject *self, PyObject *const *args, Py_ssize_t count) {
    Cascade *cascade = cascade_of(self);
    Py_buffer in = {0}, out = {0}, ring = {0};
    Run run = {.gain = 1};
    if (count < 4 || count > 6) return value_error("process takes four to six arguments");
    unsigned long long position = PyLong_AsUnsignedLongLong(args[3]);
    if (position == (unsigned long long)-1 && PyErr_Occurred()) return NULL;

    run.backward = count == 6 && args[5] == Py_True;
    run.in_format = run.out_format = view_samples(args[0], &in, 0);
    int fits = run.in_format != FORMATS && holds_frames(&in, cascade->channels);
    if (fits) {
        run.in = in.buf;
        run.frames = (size_t)in.shape[0];
    }
    fits = fits && add_output(&run, args[1], &out, &in) &&
           add_history(&run, cascade->channels, args[2], &ring, position) &&
           (count == 4 || add_fades(&run, self, args[4], position));
    if (fits) execute(cascade, &run);
    PyBuffer_Release(&in);
    PyBuffer_Release(&out);
    PyBuffer_Release(&ring);
    PyMem_Free(run.fades);
    return PyLong_FromSsize_t(fits ? (Py_ssize_t)run.nonfinite : -1);
}

static PyObject *transcode(PyObject *self, PyObject *args) {
    Cascade *cascade = cascade_of(self);
    Py_buffer in, out, ring = {0};
    PyObject *history = Py_None, *fades = NULL;
    unsigned long long position = 0, dither_index = 0;
    int from, to;
    Run run = {.metered = 1, .gain = 1};
    if (!PyArg_ParseTuple(args, "y*iw*i|ddKOKO", &in, &from, &out, &to, &run.gain, &run.dither,
                          &dither_index, &history, &position, &fades))
        return NULL;
    int fits = from >= 0 && from < FORMATS && to >= 0 && to < FORMATS;
    if (fits) {
        run.in = in.buf;
        run.out = out.buf;
        run.in_format = (Format)from;
        run.out_format = (Format)to;
        run.dither_index = (uint32_t)dither_index;
        size_t in_frame = cascade->channels * sample_bytes(run.in_format);
        size_t out_frame = cascade->channels * sample_bytes(run.out_format);
        run.frames = (size_t)in.len / in_frame;
        fits = (size_t)in.len % in_frame == 0 && (size_t)out.len / out_frame >= run.frames &&
               !partly_overlap(&in, &out) &&
               add_history(&run, cascade->channels, history, &ring, position) &&
               (!fades || add_fades(&run, self, fades, position));
    }
    if (fits) execute(cascade, &run);
    PyBuffer_Release(&in);
    PyBuffer_Release(&out);
    PyBuffer_Release(&ring);
    PyMem_Free(run.fades);
    if (!fits) return value_error("transcode needs known formats, whole frames, and room for them");
    double samples = run.frames ? (double)(run.frames * cascade->channels) : 1;
    return Py_BuildValue("ddddnn", run.before.peak, sqrt(run.before.energy / samples),
                         run.after.peak, sqrt(run.after.energy / samples), (Py_ssize_t)run.clipped,
                         (Py_ssize_t)run.nonfinite);
}

static PyMethodDef methods[] = {
    {"process", (PyCFunction)(void (*)(void))process, METH_FASTCALL, NULL},
    {"transcode", transcode, METH_VARARGS, NULL},
    {"address", address, METH_NOARGS, NULL},
    {"set_state", set_state, METH_O, NULL},
    {"get_raw_state", get_raw_state, METH_NOARGS, NULL},
    {"set_raw_state", set_raw_state, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)cascade_new},
    {Py_tp_dealloc, (void *)cascade_dealloc},
    {Py_tp_methods, methods},
    {0, NULL},
};

static PyType_Spec spec = {"streamfilt.engine._kernel.KernelCascade", sizeof(CascadeObject), 0,
                           Py_TPFLAGS_DEFAULT, slots};

extern PyMethodDef adaptive_functions[]; /* adaptive_binding.c */

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1,
                                 .m_methods = adaptive_functions};

/* Adds a new reference, which may be NULL after an error, to the module. */
static int add_owned(PyObject *module, const char *name, PyObject *value) {
    int added = PyModule_AddObjectRef(module, name, value) == 0;
    Py_XDECREF(value);
    return added;
}

static PyObject *path_names(void) {
    PyObject *names = PyTuple_New(path_count);
    for (int i = 0; names && i < path_count; i++) {
        PyObject *name = PyUnicode_FromString(paths[i]->name);
        if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
    }
    return names;
}

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    find_paths();
    if (module && add_owned(module, "KernelCascade", PyType_FromSpec(&spec)) &&
        add_owned(module, "PATHS", path_names()) &&
        add_owned(module, "FORMATS",
                Py_BuildValue("sssss", "pcm16", "pcm24", "pcm32", "float32", "float64")))
        return module;
    Py_XDECREF(module);
    return NULL;
}
