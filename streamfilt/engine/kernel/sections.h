/* The filter loops. A section is Y = X B(z) / A(z), with A(z) = 1 + a1/z + a2/z^2.
 *
 * Each output waits on the one before it, so one or two channels cannot fill a vector as they
 * stand. Multiplying above and below by A(-z) cancels the denominator's odd powers:
 *
 *     A(z) A(-z) = P(z^2)    and once more    P(z^2) P(-z^2) = Q(z^4)
 *
 *     U = X B(z)        Y = U / A(z)                  waits on the frames 1 and 2 back: DIRECT
 *     V = U A(-z)       Y = V / P(z^2)                                    2 and 4 back: STEREO
 *                       Y = V P(-z^2) / Q(z^4)                            4 and 8 back: MONO
 *
 * In every form those frames sit in the same lane of the last two vectors. This is scattered
 * look-ahead. Every frame goes through the same operations whichever lane it falls in, so the
 * output has the same bits however the input is cut into blocks.
 */

typedef struct {
    Vector c[COEFFICIENTS];
    Vector x1, x2, u1, v1, y1, y2;
} Registers;

INLINE void fetch(Registers *r, const Section *section) {
    for (int i = 0; i < COEFFICIENTS; i++) r->c[i] = load(section->coefficient[i], LANES);
    r->x1 = load(section->state[X1], LANES);
    r->x2 = load(section->state[X2], LANES);
    r->u1 = load(section->state[U1], LANES);
    r->v1 = load(section->state[V1], LANES);
    r->y1 = load(section->state[Y1], LANES);
    r->y2 = load(section->state[Y2], LANES);
}

INLINE void put_back(const Registers *r, Section *section) {
    store(section->state[X1], r->x1, LANES);
    store(section->state[X2], r->x2, LANES);
    store(section->state[U1], r->u1, LANES);
    store(section->state[V1], r->v1, LANES);
    store(section->state[Y1], r->y1, LANES);
    store(section->state[Y2], r->y2, LANES);
}

/* Transposed direct form II, unfused, so it rounds as sosfilt does. y1 and y2 hold its state. */
INLINE Vector literal_step(Registers *r, Vector x) {
    Vector y = add(mul(r->c[B0], x), r->y1);
    r->y1 = add(sub(mul(r->c[B1], x), mul(r->c[A1], y)), r->y2);
    r->y2 = sub(mul(r->c[B2], x), mul(r->c[A2], y));
    return y;
}

INLINE Vector numerator(const Registers *r, Vector now, Vector back1, Vector back2) {
    return add_product(add_product(mul(r->c[B0], now), r->c[B1], back1), r->c[B2], back2);
}

/* Multiplies by 1 - c1/z + c2/z^2, a denominator with z turned into -z. */
INLINE Vector mirrored(const Vector *c, Vector now, Vector back1, Vector back2) {
    return sub_product(add_product(now, c[1], back2), c[0], back1);
}

/* Divides by a denominator. The last output comes in last: it alone is waited for. */
INLINE Vector feedback(Registers *r, const Vector *c, Vector now) {
    Vector y = sub_product(sub_product(now, c[1], r->y2), c[0], r->y1);
    r->y2 = r->y1;
    return r->y1 = y;
}

INLINE Vector step(Form form, Registers *r, Vector x) {
    if (form == LITERAL) return literal_step(r, x);
    Vector x1 = r->x1, u1 = r->u1, v1 = r->v1;
    r->x1 = x;
    if (form == DIRECT) {
        Vector u = numerator(r, x, x1, r->x2);
        r->x2 = x1;
        return feedback(r, r->c + A1, u);
    }
    if (form == STEREO) {
        Vector u = r->u1 = numerator(r, x, delay2(x1, x), x1);
        return feedback(r, r->c + P1, mirrored(r->c + A1, u, delay2(u1, u), u1));
    }
    Vector u = r->u1 = numerator(r, x, delay1(x1, x), delay2(x1, x));
    Vector v = r->v1 = mirrored(r->c + A1, u, delay1(u1, u), delay2(u1, u));
    return feedback(r, r->c + Q1, mirrored(r->c + P1, v, delay2(v1, v), v1));
}

/* Two sections share a loop, so that one has work to do while the other waits on its feedback. */
INLINE void filter_as(Form form, int width, const Pass *pass) {
    const double *in = pass->in;
    double *out = pass->out;
    size_t stride = pass->stride, end = pass->vectors * stride;
    Registers first, second;
    fetch(&first, pass->sections);
    if (pass->count == 1) {
        for (size_t i = 0; i < end; i += stride)
            store(out + i, step(form, &first, load(in + i, width)), width);
    } else {
        fetch(&second, pass->sections + 1);
        for (size_t i = 0; i < end; i += stride)
            store(out + i, step(form, &second, step(form, &first, load(in + i, width))), width);
        put_back(&second, pass->sections + 1);
    }
    put_back(&first, pass->sections);
}

/* Every call names constants, so each case compiles to a loop without branches. */
INLINE void filter_channels(Form form, const Pass *pass) {
    if (pass->width == 1) filter_as(form, 1, pass);
    else if (pass->width == 2) filter_as(form, 2, pass);
    else if (pass->width == 3) filter_as(form, 3, pass);
    else filter_as(form, LANES, pass);
}

static TARGET void filter(const Pass *pass) {
    if (pass->form == MONO) filter_as(MONO, LANES, pass);
    else if (pass->form == STEREO) filter_as(STEREO, LANES, pass);
    else if (pass->form == DIRECT) filter_channels(DIRECT, pass);
    else filter_channels(LITERAL, pass);
}
