/* Evaluates the equations. Each instruction runs for a plan's every stage before the next one is
 * read, so this is about as quick as generated code, and no model has to wait for a compiler.
 */
#include "model.h"

#define WIDTH (64 / LANES)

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
enum { OP_MULTIPLY_ADD, OP_DIV, OP_NEG, OP_FABS, OP_INPUT, OP_OUTPUT, OP_CONST, FUNCTIONS(CODE) };
EXPORT const char *operations = "MULTIPLY_ADD DIV NEG FABS INPUT OUTPUT CONST" FUNCTIONS(NAME);

static double apply(int operation, double a, double b) {
#define CASE(name, result) case OP_##name: return result;
    switch (operation) { FUNCTIONS(CASE) default: return NAN; }
}
// clang-format on

static const double SIGNS[] = {1, -1};

/* A rollout has one point at a time, for which whole vectors would only be slower. */
static void run_one(const Tape *tape, const vec *in, vec *out, double *slots) {
    for (const Instruction *at = tape->code, *end = at + tape->length; at < end; at++) {
        double *result = slots + at->result, *a = slots + at->a, *b = slots + at->b;
        if (at->operation == OP_MULTIPLY_ADD) {
            const double c = SIGNS[at->detail] * slots[at->c];
            *result = *a * *b + c;
            continue;
        }
        switch (at->operation) {
        case OP_DIV: *result = *a / *b; break;
        case OP_NEG: *result = -*a; break;
        case OP_FABS: *result = fabs(*a); break;
        case OP_INPUT: *result = in[at->detail][0]; break;
        case OP_OUTPUT: out[at->detail] = each(*a); break;
        case OP_CONST: *result = tape->constants[at->detail]; break;
        default: *result = apply(at->operation, *a, *b);
        }
    }
}

/* As fmin, which passes over a NaN. */
static inline vec least_number(vec a, vec b) { return where((mask)(a < b) | (mask)(b != b), a, b); }

static void run_many(const Tape *tape, int points, const vec *in, vec *out, vec *slots) {
    const int width = blocks_for(points), inputs = tape->inputs, outputs = tape->outputs;
    for (const Instruction *at = tape->code, *end = at + tape->length; at < end; at++) {
        const Instruction now = *at;
        vec *result = slots + now.result * width;
        const vec *a = slots + now.a * width, *b = slots + now.b * width,
                  *c = slots + now.c * width;
        if (now.operation == OP_MULTIPLY_ADD) {
            const int64_t sign = now.detail * INT64_MIN;
            FOR(w, width) result[w] = a[w] * b[w] + (vec)((mask)c[w] ^ sign);
            continue;
        }
        double *lanes = (double *)result;
        switch (now.operation) {
            // clang-format off
        case OP_DIV: FOR(w, width) result[w] = a[w] / b[w]; break;
        case OP_NEG: FOR(w, width) result[w] = -a[w]; break;
        case OP_FABS: FOR(w, width) result[w] = magnitude(a[w]); break;
        case OP_FMIN: FOR(w, width) result[w] = least_number(a[w], b[w]); break;
        case OP_FMAX: FOR(w, width) result[w] = -least_number(-a[w], -b[w]); break;
        case OP_INPUT: FOR(w, width) result[w] = in[w * inputs + now.detail]; break;
        case OP_OUTPUT: FOR(w, width) out[w * outputs + now.detail] = a[w]; break;
        case OP_CONST: FOR(w, width) result[w] = each(tape->constants[now.detail]); break;
        // clang-format on
        default:
            FOR(k, points) lanes[k] = apply(now.operation, ((double *)a)[k], ((double *)b)[k]);
            for (int k = points; k < width * LANES; k++) lanes[k] = lanes[points - 1];
        }
    }
}

void run(const Tape *tape, int points, const vec *in, vec *out, Arena scratch) {
    vec *slots = NEW(&scratch, vec, tape->slots * WIDTH);
    for (; points > 0; points -= WIDTH * LANES) {
        if (points == 1) run_one(tape, in, out, (double *)slots);
        else run_many(tape, lesser(points, WIDTH * LANES), in, out, slots);
        in += WIDTH * tape->inputs, out += WIDTH * tape->outputs;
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
