#include "columns.h"

/* A tile of the product stays in registers. This many fill them, and keep the processor busy. */
#define TILE_COLUMNS 4
#define TILE_BLOCKS 3
#define UNROLLED _Pragma("GCC unroll 4")

#define INLINED static inline __attribute__((always_inline))

/* Write the product to `out`, or add the magnitudes of its columns to the one column of `out`. */
INLINED void transform_tiles(Columns matrix, int blocks, Columns in, Columns out, int is_summed) {
    for (int first = 0; first < in.count; first += TILE_COLUMNS) {
        const double *factors[TILE_COLUMNS];
        vec tile[TILE_COLUMNS][TILE_BLOCKS];
        /* A tile that reaches past the end repeats the last column. */
        UNROLLED FOR(j, TILE_COLUMNS) {
            factors[j] = entries(in, lesser(first + j, in.count - 1));
            UNROLLED FOR(b, blocks) tile[j][b] = ZERO;
        }
        FOR(i, matrix.count) {
            const vec *terms = column(matrix, i);
            UNROLLED FOR(j, TILE_COLUMNS) {
                UNROLLED FOR(b, blocks) tile[j][b] += factors[j][i] * terms[b];
            }
        }
        if (is_summed) {
            UNROLLED FOR(b, blocks) {
                vec sum = magnitude(tile[0][b]);
                UNROLLED FOR(j, TILE_COLUMNS - 1)
                    if (first + j + 1 < in.count) sum += magnitude(tile[j + 1][b]);
                out.data[b] += sum;
            }
            continue;
        }
        UNROLLED FOR(j, TILE_COLUMNS) {
            vec *image = column(out, lesser(first + j, in.count - 1));
            UNROLLED FOR(b, blocks) image[b] = tile[j][b];
        }
    }
}

INLINED void transform_blocks(Columns matrix, int blocks, Columns in, Columns out, int is_summed) {
    while (blocks > 0) {
        /* Two and two are quicker than three and one. */
        const int now = blocks == 4 ? 2 : lesser(blocks, TILE_BLOCKS);
        if (now == 1) transform_tiles(matrix, 1, in, out, is_summed);
        else if (now == 2) transform_tiles(matrix, 2, in, out, is_summed);
        else transform_tiles(matrix, 3, in, out, is_summed);
        matrix.data += now;
        out.data += now;
        blocks -= now;
    }
}

void transform(Columns matrix, int blocks, Columns in, Columns out) {
    transform_blocks(matrix, blocks, in, out, 0);
}

void add_transformed(Columns matrix, int blocks, Columns in, vec *sums) {
    transform_blocks(matrix, blocks, in, (Columns){sums, 1, blocks}, 1);
}

void add_magnitudes(Columns columns, int blocks, vec *sums) {
    FOR(b, blocks) {
        /* Two sums, so that no addition waits for the one before. */
        vec even = sums[b], odd = ZERO;
        for (int j = 1; j < columns.count; j += 2) {
            even += magnitude(column(columns, j - 1)[b]);
            odd += magnitude(column(columns, j)[b]);
        }
        if (columns.count % 2) even += magnitude(column(columns, columns.count - 1)[b]);
        sums[b] = even + odd;
    }
}

void add_ellipsoid(Columns rows, Columns product, int blocks, vec *sums) {
    FOR(b, blocks) {
        vec square = ZERO;
        FOR(i, rows.count) square += column(rows, i)[b] * column(product, i)[b];
        sums[b] += root(magnitude(square));
    }
}
