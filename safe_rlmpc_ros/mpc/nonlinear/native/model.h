/* A problem's equations and sizes. `dynamics.py` defines the symbols, and `model.py` fills these.
 */
#pragma once

#include "lanes.h"

/* Writes the slot `result`, or the output with that index. An input's index is `a`. The factors are
 * those of j a b + k c, and j is also a constant's value or an output's factor.
 */
typedef struct {
    int32_t operation, result, a, b, c, unused;
    double j, k;
} Instruction;

/* A function, as `tape.py` translates it. */
typedef struct {
    int length, slots, inputs, outputs;
    const Instruction *code;
} Tape;

typedef struct {
    int n, m, nx, nz, own, nd, np, ng, stages;
    int nv, ny; /* the sizes of v and y */
    /* The (i, j), with i <= j, at which any entry of y has a second derivative in v. */
    int pairs;
    const int32_t *pair;
    const int32_t *changes; /* for each unknown */
    Tape value;             /* v to y */
    Tape tangent;           /* v to y and its Jacobian */
    Tape expansion;         /* v to those and the second derivatives, [pairs][ny] */
    Tape enclosure;         /* v and its radii to the fields of `Enclosure`, [4][ny] */
} Model;

/* Evaluate at `points` points. `in` is [blocks][inputs], and `out` is [blocks][outputs]. */
void run(const Tape *tape, int points, const vec *in, vec *out, Arena scratch);
