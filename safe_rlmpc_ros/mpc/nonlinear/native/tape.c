/* Evaluates the equations. Each instruction runs for a plan's every stage before the next one is
 * read, so this is about as quick as generated code, and no model has to wait for a compiler.
 */
#include "model.h"

#define WIDTH (64 / LANES)

// clang-format off
#define ON_VECTORS(X)                                                                             \
    X(ADD, a + b) X(SUB, a - b) X(MUL, a * b) X(DIV, a / b) X(NEG, -a) X(TWICE, a + a)            \
    X(SQ, a * a) X(INV, 1 / a) X(SQRT, root(a)) X(FABS, magnitude(a)) X(ASSIGN, a)                \
    X(FMAX, where((mask)(a > b) | (mask)(b != b), a, b))                                          \
    X(FMIN, where((mask)(a < b) | (mask)(b != b), a, b))

#define ON_NUMBERS(X)                                                                             \
    X(SIN, sin(a)) X(COS, cos(a)) X(TAN, tan(a)) X(ASIN, asin(a)) X(ACOS, acos(a))                \
    X(ATAN, atan(a)) X(ATAN2, atan2(a, b)) X(SINH, sinh(a)) X(COSH, cosh(a)) X(TANH, tanh(a))     \
    X(ASINH, asinh(a)) X(ACOSH, acosh(a)) X(ATANH, atanh(a)) X(EXP, exp(a)) X(EXPM1, expm1(a))    \
    X(LOG, log(a)) X(LOG1P, log1p(a)) X(POW, pow(a, b)) X(CONSTPOW, pow(a, b)) X(ERF, erf(a))     \
    X(HYPOT, hypot(a, b)) X(FLOOR, floor(a)) X(CEIL, ceil(a)) X(FMOD, fmod(a, b))                 \
    X(REMAINDER, remainder(a, b)) X(COPYSIGN, copysign(a, b))                                     \
    X(SIGN, a < 0 ? -1 : a > 0 ? 1 : a) X(IF_ELSE_ZERO, a != 0 ? b : 0) X(NOT, a == 0)            \
    X(LT, a < b) X(LE, a <= b) X(EQ, a == b) X(NE, a != b)                                        \
    X(AND, a != 0 && b != 0) X(OR, a != 0 || b != 0)
// clang-format on

#define CODE(name, result) OP_##name,
#define NAME(name, result) " OP_" #name
enum { OP_INPUT, OP_OUTPUT, OP_CONST, ON_VECTORS(CODE) ON_NUMBERS(CODE) };

/* CasADi's names for the operations, in the order of their codes. */
EXPORT const char *operations = "OP_INPUT OP_OUTPUT OP_CONST" ON_VECTORS(NAME)
ON_NUMBERS(NAME);

#define VECTOR_CASE(name, result)                                                                  \
    case OP_##name:                                                                                \
        FOR(w, width) {                                                                            \
            vec a = slots[first + w], b = slots[second + w];                                       \
            slots[target + w] = ((void)b, result);                                                 \
        }                                                                                          \
        break;

#define NUMBER_CASE(name, result)                                                                  \
    case OP_##name:                                                                                \
        if (points == 1) {                                                                         \
            double a = slots[first][0], b = slots[second][0];                                      \
            slots[target] = each(((void)b, result));                                               \
            break;                                                                                 \
        }                                                                                          \
        FOR(k, points) {                                                                           \
            double a = numbers[first * LANES + k], b = numbers[second * LANES + k];                \
            numbers[target * LANES + k] = ((void)b, result);                                       \
        }                                                                                          \
        for (int k = points; k < width * LANES; k++)                                               \
            numbers[target * LANES + k] = numbers[target * LANES + points - 1];                    \
        break;

static inline __attribute__((always_inline)) void interpret(const Tape *tape, int points, int width,
                                                            const vec *in, vec *out, vec *slots) {
    double *numbers = (double *)slots;
    const int inputs = tape->inputs, outputs = tape->outputs;
    for (const int32_t *at = tape->code, *end = at + 4 * tape->length; at < end; at += 4) {
        ptrdiff_t target = at[1] * width, first = at[2] * width, second = at[3] * width;
        switch (at[0]) {
        case OP_INPUT:
            FOR(w, width) slots[target + w] = in[w * inputs + at[2]];
            break;
        case OP_OUTPUT:
            FOR(w, width) out[w * outputs + at[1]] = slots[first + w];
            break;
        case OP_CONST:
            FOR(w, width) slots[target + w] = each(tape->constants[at[2]]);
            break;
            ON_VECTORS(VECTOR_CASE)
            ON_NUMBERS(NUMBER_CASE)
        }
    }
}

void run(const Tape *tape, int points, const vec *in, vec *out, Arena scratch) {
    vec *slots = NEW(&scratch, vec, tape->slots * WIDTH);
    for (; points > 0; points -= WIDTH * LANES) {
        int now = lesser(points, WIDTH * LANES), width = blocks_for(now);
        if (now == 1) interpret(tape, 1, 1, in, out, slots);
        else if (width == 1) interpret(tape, now, 1, in, out, slots);
        else interpret(tape, now, width, in, out, slots);
        in += width * tape->inputs, out += width * tape->outputs;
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
