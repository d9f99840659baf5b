/* Evaluates the equations. Each instruction runs for a plan's every stage before the next one is
 * read, so this is about as quick as generated code, and no model has to wait for a compiler.
 */
#include "model.h"

/* An instruction runs for at most so many vectors, so that its slots stay in the nearest cache. */
#define WIDTH 8

// clang-format off
/* What is done lane by lane, under CasADi's names. */
#define FUNCTIONS(X)                                                                              \
    X(SQRT, sqrt(a)) X(FMIN, fmin(a, b)) X(FMAX, fmax(a, b))                                      \
    X(SIN, sin(a)) X(COS, cos(a)) X(TAN, tan(a)) X(ASIN, asin(a)) X(ACOS, acos(a))                \
    X(ATAN, atan(a)) X(ATAN2, atan2(a, b)) X(SINH, sinh(a)) X(COSH, cosh(a)) X(TANH, tanh(a))     \
    X(ASINH, asinh(a)) X(ACOSH, acosh(a)) X(ATANH, atanh(a)) X(EXP, exp(a)) X(EXPM1, expm1(a))    \
    X(LOG, log(a)) X(LOG1P, log1p(a)) X(POW, pow(a, b)) X(CONSTPOW, pow(a, b)) X(ERF, erf(a))     \
    X(HYPOT, hypot(a, b)) X(FLOOR, floor(a)) X(CEIL, ceil(a)) X(FMOD, fmod(a, b))                 \
    X(REMAINDER, remainder(a, b)) X(COPYSIGN, copysign(a, b))                                     \
    X(SIGN, a < 0 ? -1 : a > 0 ? 1 : a) X(IF_ELSE_ZERO, a != 0 ? b : 0) X(NOT, a == 0)            \
    X(LT, a < b) X(LE, a <= b) X(EQ, a == b) X(NE, a != b)                                        \
    X(AND, a != 0 && b != 0) X(OR, a != 0 || b != 0)

#define CODE(name, result) OP_##name,
#define NAME(name, result) " " #name
enum { OP_MULTIPLY_ADD, OP_DIV, OP_FABS, OP_INPUT, OP_OUTPUT, OP_CONST, FUNCTIONS(CODE) };
EXPORT const char *operations = "MULTIPLY_ADD DIV FABS INPUT OUTPUT CONST" FUNCTIONS(NAME);

static double apply(int operation, double a, double b) {
#define CASE(name, result) case OP_##name: return result;
    switch (operation) { FUNCTIONS(CASE) default: return NAN; }
}
// clang-format on

/* A rollout has one point at a time, for which whole vectors would only be slower. */
static void run_one(const Tape *tape, const vec *in, vec *out, double *slots) {
    for (const Instruction *at = tape->code, *end = at + tape->length; at < end; at++) {
        if (at->operation == OP_MULTIPLY_ADD) {
            slots[at->result] = at->j * slots[at->a] * slots[at->b] + at->k * slots[at->c];
            continue;
        }
        switch (at->operation) {
        case OP_DIV: slots[at->result] = slots[at->a] / slots[at->b]; break;
        case OP_FABS: slots[at->result] = fabs(slots[at->a]); break;
        case OP_INPUT: slots[at->result] = in[at->a][0]; break;
        case OP_OUTPUT: out[at->result] = each(at->j * slots[at->a]); break;
        case OP_CONST: slots[at->result] = at->j; break;
        default: slots[at->result] = apply(at->operation, slots[at->a], slots[at->b]);
        }
    }
}

/* As fmin and fmax, which pass over a NaN. */
static inline vec least_number(vec a, vec b) { return where((mask)(a < b) | (mask)(b != b), a, b); }
static inline vec most_number(vec a, vec b) { return where((mask)(a > b) | (mask)(b != b), a, b); }

static inline vec truth(mask holds) { return (vec)(holds & (mask)each(1)); }
static inline vec gated(vec condition, vec a) { return where((mask)(condition != ZERO), a, ZERO); }

/* Apply a function lane by lane. The lanes past the last point repeat it. */
static void run_lanes(int operation, int points, const double *a, const double *b, double *result) {
    FOR(k, points) result[k] = apply(operation, a[k], b[k]);
    for (int k = points; k % LANES; k++) result[k] = result[points - 1];
}

#define EACH_VECTOR _Pragma("GCC unroll 8") FOR(w, width)
#define SLOT(index) (slots + (index) * width)

static inline __attribute__((always_inline)) void run_many(const Tape *tape, int width, int points,
                                                           const vec *in, vec *out, vec *slots) {
    const int inputs = tape->inputs, outputs = tape->outputs;
    for (const Instruction *at = tape->code, *end = at + tape->length; at < end; at++) {
        const Instruction now = *at;
        vec *result = SLOT(now.result);
        const vec *a = SLOT(now.a), *b = SLOT(now.b), *c = SLOT(now.c);
        if (now.operation == OP_MULTIPLY_ADD) {
            EACH_VECTOR result[w] = now.j * a[w] * b[w] + now.k * c[w];
            continue;
        }
        switch (now.operation) {
            // clang-format off
        case OP_DIV: FOR(w, width) result[w] = a[w] / b[w]; break;
        case OP_FABS: EACH_VECTOR result[w] = magnitude(a[w]); break;
        case OP_FMIN: EACH_VECTOR result[w] = least_number(a[w], b[w]); break;
        case OP_FMAX: EACH_VECTOR result[w] = most_number(a[w], b[w]); break;
        case OP_LT: FOR(w, width) result[w] = truth((mask)(a[w] < b[w])); break;
        case OP_NOT: FOR(w, width) result[w] = truth((mask)(a[w] == ZERO)); break;
        case OP_IF_ELSE_ZERO: FOR(w, width) result[w] = gated(a[w], b[w]); break;
        case OP_INPUT: FOR(w, width) result[w] = in[w * inputs + now.a]; break;
        case OP_OUTPUT: EACH_VECTOR out[w * outputs + now.result] = now.j * a[w]; break;
        case OP_CONST: FOR(w, width) result[w] = each(now.j); break;
        default: run_lanes(now.operation, points, (double *)a, (double *)b, (double *)result);
            // clang-format on
        }
    }
}

void run(const Tape *tape, int points, const vec *in, vec *out, Arena scratch) {
    vec *slots = NEW(&scratch, vec, tape->slots * WIDTH);
    if (points == 1) {
        run_one(tape, in, out, (double *)slots);
        return;
    }
    for (int passes = (blocks_for(points) + WIDTH - 1) / WIDTH; passes > 0; passes--) {
        const int width = (blocks_for(points) + passes - 1) / passes;
        const int now = lesser(points, width * LANES);
/* With the width known, each instruction's loop is unrolled. */
#define WITH(n)                                                                                    \
    case n: run_many(tape, n, now, in, out, slots); break;
        // clang-format off
        switch (width) { WITH(1) WITH(2) WITH(3) WITH(4) WITH(5) WITH(6) WITH(7) WITH(8) }
        // clang-format on
        points -= now;
        in += width * tape->inputs;
        out += width * tape->outputs;
    }
}

/* The same for plain arrays: `in` is [points][inputs], and `out` is [points][outputs]. */
EXPORT int evaluate(void *memory, size_t size, const Tape *tape, int points, const double *in,
                    double *out) {
    OPEN_ARENA(arena, memory, size);
    const int inputs = tape->inputs, outputs = tape->outputs;
    vec *arguments = NEW(&arena, vec, WIDTH * inputs), *results = NEW(&arena, vec, WIDTH * outputs);
    for (int done = 0; done < points; done += WIDTH * LANES) {
        int now = lesser(points - done, WIDTH * LANES);
        FOR(k, blocks_for(now) * LANES) {
            const double *row = in + (size_t)(done + lesser(k, now - 1)) * inputs;
            FOR(i, inputs) arguments[k / LANES * inputs + i][k % LANES] = row[i];
        }
        run(tape, now, arguments, results, arena);
        FOR(k, now) {
            double *row = out + (size_t)(done + k) * outputs;
            FOR(i, outputs) row[i] = results[k / LANES * outputs + i][k % LANES];
        }
    }
    return DONE;
}
