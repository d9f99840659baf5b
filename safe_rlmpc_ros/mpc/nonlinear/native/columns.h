/* Matrices that are stored column by column, with each column in whole vectors. */
#pragma once

#include "lanes.h"

/* Column j begins at `data + j * stride`. Lanes past a column's last entry may hold anything. */
typedef struct {
    vec *data;
    int count, stride;
} Columns;

static inline vec *column(Columns columns, int j) { return columns.data + j * columns.stride; }
static inline double *entries(Columns columns, int j) { return (double *)column(columns, j); }

/* The `count` columns from `first` on. */
static inline Columns some(Columns columns, int first, int count) {
    return (Columns){column(columns, first), count, columns.stride};
}

static inline Columns zero_columns(Arena *arena, int count, int stride) {
    return (Columns){ZEROS(arena, vec, count * stride), count, stride};
}

/* Write the first `blocks` vectors of each column of the product. `out` must not overlap `in`. */
void transform(Columns matrix, int blocks, Columns in, Columns out);

/* Add the magnitudes of that product's columns to `sums`, which is [blocks]. */
void add_transformed(Columns matrix, int blocks, Columns in, vec *sums);

/* Add the magnitudes of all columns to `sums`, which is [blocks]. */
void add_magnitudes(Columns columns, int blocks, vec *sums);

/* Add sqrt(c Q c') to `sums` for each row c of `rows`. `product` is rows Q. */
void add_ellipsoid(Columns rows, Columns product, int blocks, vec *sums);
