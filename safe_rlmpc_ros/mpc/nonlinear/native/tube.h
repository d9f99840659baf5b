/* What the parts of the verifier share. Each mirrors the Python module of its name. */
#pragma once

#include "model.h"

/* `OutputFeedback`, with the same shapes. */
typedef struct {
    int sensors, columns;
    const double *prediction, *correction, *noise;
    const double *start, *points, *estimates;
} Feedback;

/* The terms of e+ = A e + F_p δp + G ξ + U diag(ρ) ξ' at LANES stages of one cell. */
typedef struct {
    const vec *v, *y, *slope, *curvature;
    const vec *rotation; /* U', [n][n], which all cells share */
    vec *allowance;  /* [ny] */
    vec *pushes;     /* of each disturbance and unknown at its half-width, [nd + np][n] */
    vec *rows;       /* what is watched of e, [rows][ne], and then A, [ne][ne] */
    vec *hessian_sizes; /* the size of each second-order term along each axis, [pairs][ny] */
    vec *extra;      /* what sampling has added to ρ, [ny] */
} Steps;

typedef struct {
    int index;
    const double *path;   /* [stages][nz] */
    const double *spread; /* the half-widths of (d, p) */
    Steps *steps;         /* one for every LANES stages */
    double *radii;        /* [stages][rows] */
    double *reach;        /* upwards and downwards, [stages][2][rows] */
    double *remainder;    /* ρ at those radii, and the same for g, [stages][ny] */
    int *is_bounded;      /* [stages] */
} Cell;

typedef struct {
    const Model *model;
    int stages, blocks, count;
    int rows, constants, noises; /* how many watched rows, columns of F_p, and columns of G */
    int estimated, ne;           /* the sizes of δŝ and of e = (δŝ, δx) */
    const Feedback *feedback;    /* null if the state is measured */
    const double *noise;         /* [n] */
    double margin;               /* how many times the second-order terms count */
    Cell *cells;
} Expansion;

/* The terms at one stage. Columns are stored as rows, each of ne entries. */
typedef struct {
    double *rows, *closed;             /* one after the other */
    double *persistent, *fresh, *axes; /* likewise */
    double *hessian_sizes, *extra;
    const double *spread;
} Step;

/* Columns, LANES of them to a block of ne vectors. */
typedef struct {
    vec *blocks;
    int count;
} Columns;

/* expansion.c */
int expand(Expansion *expansion, const double *centres, const double *gains, Arena *arena);
Step new_step(const Expansion *expansion, Arena *arena);
void step_at(const Expansion *expansion, const Cell *cell, int stage, Step *step);
void drift_at(const Expansion *expansion, const Cell *cell, int stage, double *drift);
void bound_remainder(const Expansion *expansion, const Step *step, const double *radii,
                     double *remainder);

/* zonotope.c */
int carry(const Expansion *expansion, Cell *cell, int still_from, Arena scratch);

/* tail.c */
int bound_tail(const Expansion *expansion, Cell *cell, int stage, const Step *step,
               Columns persistent, Columns fresh, Arena scratch);

/* higher_order.c */
int has_room(const Expansion *expansion, Cell *cell, int may_raise, Arena scratch);
int widen(const Expansion *expansion, Cell *cell, const double *signs, Arena scratch);
