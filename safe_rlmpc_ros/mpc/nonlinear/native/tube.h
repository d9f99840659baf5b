/* What the parts of the verifier share. Each mirrors the Python module of its name. */
#pragma once

#include "columns.h"
#include "model.h"

/* `OutputFeedback`, with the same shapes. */
typedef struct {
    int sensors, columns;
    const double *prediction, *correction, *noise;
    const double *start, *points, *estimates;
} Feedback;

/* The equations at LANES stages of one cell's path. */
typedef struct {
    const vec *v, *y, *slope, *curvature;
    const vec *rotation; /* U', [n][n], which all cells share */
    vec *allowance;      /* [ny] */
    vec *extra;          /* what sampling has added to ρ, [ny] */
} Stages;

/* The terms of e+ = A e + F_p δp + G ξ + U diag(ρ) ξ' at one stage, and the bounds there.
 *
 * The rows that are watched are the entries of e, of u and of g, and then the terms δp × e and
 * z_i × e.
 */
typedef struct {
    int rows, blocks;      /* how many are watched here, and the vectors that they fill */
    int *axis_of;          /* for each of those terms, the entry of ρ that it adds to */
    int *factor_of;        /* and its i, which is negative for a δp */
    Columns matrix;        /* the watched rows, but with A in the place of those of e */
    Columns sources;       /* F_p, G with W at a half-width of one, and U */
    Columns hessian_sizes; /* for each pair, the size of its term along each axis and in each g */
    double *radii;         /* [rows] */
    double *reach[2];      /* upwards and downwards, each [rows] */
    double *remainder;     /* ρ at those radii, and the same for g, [ny] */
    int is_bounded;
    int is_settled; /* whether the last try gave it no more room */
} Step;

typedef struct {
    int index;
    const double *path;   /* [stages][nz] */
    const double *spread; /* the half-widths of (d, p) */
    Stages *stages;       /* one for every LANES stages */
    Step *steps;          /* one for each stage */
} Cell;

/* What all cells have in common. */
typedef struct {
    const Model *model;
    const Feedback *feedback; /* null if the state is measured */
    int stages, blocks, count;
    int estimated, ne, e_blocks; /* the sizes of δŝ and of e = (δŝ, δx), and the vectors in e */
    int limited, most_blocks;    /* the rows before any δp × e, and the vectors that all can fill */
    int factors;                 /* how many δp and z_i may have rows */
    int constants, noises;       /* how many columns F_p and G have. W's are the last n of G */
    const double *paths, *centres, *half_widths, *gains, *noise;
    double margin; /* how many times the second-order terms count */
} Expansion;

/* Every held δp + fresh ξ + r, where r is within the ellipsoid sqrt(c Q c') along each row c. */
typedef struct {
    Columns columns;   /* those for δp come first */
    Columns ellipsoid; /* Q */
} Zonotope;

/* Where each column came from, so that the reduction can find its neighbours in time. */
typedef struct {
    int sources; /* how many columns a step adds */
    int *place;  /* of each step's each column, or -1 if it is gone. [steps][sources] */
    int *origin; /* for each column, its index into `place`, or -1 if no step added it */
    double *sizes; /* how many times each step's each column counts, [steps][sources] */
} Ledger;

/* Time after a held stage goes in spans of doubling length, and the last span has no end. */
typedef struct {
    int spans, has_decayed;
    Columns base;   /* each row's reach without ρ, upwards and downwards, [spans][2] */
    Columns gain;   /* what each entry of ρ adds to it, and then G's part in it, [spans][n + 1] */
    Columns beyond; /* |rows A^T| */
} Sums;

/* Put the first `count` entries of each stage's row of a table into lanes. */
static inline void to_lanes(const Expansion *expansion, int block, const double *table, int stride,
                            int count, vec *out) {
    FOR(lane, LANES) {
        const double *row = table + lesser(block * LANES + lane, expansion->stages - 1) * stride;
        FOR(i, count) out[i][lane] = row[i];
    }
}

/* expansion.c */
int expand(const Expansion *expansion, int index, Cell *cell, Arena *arena);
vec *principal_axes(const Expansion *expansion, int count, const Cell *cells, Arena *arena);

/* step.c */
void fill_steps(const Expansion *expansion, const vec *rotations, Cell *cell, Arena *arena);
void drift_at(const Expansion *expansion, const Cell *cell, int stage, double *drift);
double size_of_noise(const Expansion *expansion, const Cell *cell, int stage, int source);
void bound_remainder(const Expansion *expansion, const Cell *cell, int stage);

/* reduction.c */
void reduce(const Expansion *expansion, Zonotope *set, Ledger *ledger, int stage, const vec *radii,
            Arena scratch);
void drop_short(const Expansion *expansion, Zonotope *set, Ledger *ledger, const vec *radii,
                Arena scratch);

/* zonotope.c */
int carry(const Expansion *expansion, Cell *cell, int still_from, Arena scratch);
void hold_each(const Expansion *expansion, Cell *cell, double headroom, Arena scratch);

/* responses.c */
Sums sum_responses(const Expansion *expansion, const Cell *cell, int stage, Zonotope start,
                   Arena *arena);

/* tail.c */
void bound_tail(const Expansion *expansion, Cell *cell, int stage, Zonotope start, double headroom,
                Arena scratch);

/* higher_order.c */
int has_room(const Expansion *expansion, Cell *cell, int may_raise, int each_alone, Arena scratch);
int widen(const Expansion *expansion, Cell *cell, const double *signs, Arena scratch);
