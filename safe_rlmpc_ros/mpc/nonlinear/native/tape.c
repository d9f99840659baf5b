/* Evaluates the equations. Each instruction runs for a plan's every stage before the next one is
 * read, so this is about as quick as generated code, and no model has to wait for a compiler.
 */
#include "model.h"

#define WIDTH (64 / LANES)

// clang-format off
#define ABSOLUTE(a) _Generic(a, double: fabs, default: magnitude)(a)

/* What C does alike to numbers and to vectors, and what is done lane by lane. */
#define ARITHMETIC(X)                                                                             \
    X(ADD, a + b) X(SUB, a - b) X(MUL, a * b) X(DIV, a / b) X(NEG, -a) X(TWICE, a + a)            \
    X(SQ, a * a) X(INV, 1 / a) X(ASSIGN, a) X(FABS, ABSOLUTE(a))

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
#define NAME(name, result) " OP_" #name
enum { OP_INPUT, OP_OUTPUT, OP_CONST, ARITHMETIC(CODE) FUNCTIONS(CODE) };

/* CasADi's names for the operations, in the order of their codes. */
EXPORT const char *operations = "OP_INPUT OP_OUTPUT OP_CONST" ARITHMETIC(NAME) FUNCTIONS(NAME);

#define FOR_EACH_INSTRUCTION(at, tape)                                                            \
    for (const int32_t *at = tape->code, *end = at + 4 * tape->length; at < end; at += 4)

#define AT_ONE_POINT(name, result)                                                                \
    case OP_##name: {                                                                             \
        const double a = slots[at[2]], b = slots[at[3]];                                          \
        slots[at[1]] = ((void)b, result);                                                         \
        break;                                                                                    \
    }

/* A rollout has one point at a time, for which whole vectors would only be slower. */
static void run_one(const Tape *tape, const vec *in, vec *out, double *slots) {
    FOR_EACH_INSTRUCTION(at, tape) switch (at[0]) {
    case OP_INPUT: slots[at[1]] = in[at[2]][0]; break;
    case OP_OUTPUT: out[at[1]] = each(slots[at[2]]); break;
    case OP_CONST: slots[at[1]] = tape->constants[at[2]]; break;
    ARITHMETIC(AT_ONE_POINT)
    FUNCTIONS(AT_ONE_POINT)
    }
}

#define BY_VECTOR(name, result)                                                                   \
    case OP_##name:                                                                               \
        FOR(w, width) {                                                                           \
            const vec a = slots[first + w], b = slots[second + w];                                \
            slots[target + w] = ((void)b, result);                                                \
        }                                                                                         \
        break;
#define BY_LANE(name, result)                                                                     \
    case OP_##name:                                                                               \
        FOR(k, points) {                                                                          \
            const double a = lanes[first * LANES + k], b = lanes[second * LANES + k];             \
            lanes[target * LANES + k] = ((void)b, result);                                        \
        }                                                                                         \
        for (int k = points; k < width * LANES; k++)                                              \
            lanes[target * LANES + k] = lanes[target * LANES + points - 1];                       \
        break;

static void run_many(const Tape *tape, int points, const vec *in, vec *out, vec *slots) {
    const int width = blocks_for(points), inputs = tape->inputs, outputs = tape->outputs;
    double *lanes = (double *)slots;
    FOR_EACH_INSTRUCTION(at, tape) {
        const ptrdiff_t target = at[1] * width, first = at[2] * width, second = at[3] * width;
        switch (at[0]) {
        case OP_INPUT: FOR(w, width) slots[target + w] = in[w * inputs + at[2]]; break;
        case OP_OUTPUT: FOR(w, width) out[w * outputs + at[1]] = slots[first + w]; break;
        case OP_CONST: FOR(w, width) slots[target + w] = each(tape->constants[at[2]]); break;
        ARITHMETIC(BY_VECTOR)
        FUNCTIONS(BY_LANE)
        }
    }
}
// clang-format on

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
