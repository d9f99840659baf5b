#include "matrix.h"

#define MAX_SWEEPS 12

static inline __attribute__((always_inline)) void project_inline(int rows, int size,
                                                                 const double *matrix,
                                                                 const vec *restrict in,
                                                                 vec *restrict out) {
    FOR(r, rows) {
        vec sum = ZERO;
#pragma GCC unroll 16
        FOR(i, size) sum += matrix[r * size + i] * in[i];
        out[r] = sum;
    }
}

void project(int rows, int size, const double *matrix, const vec *in, vec *out) {
/* With its size known, the sum is unrolled and `in` stays in registers. */
#define UNROLLED(n)                                                                                \
    case n: project_inline(rows, n, matrix, in, out); break;
    // clang-format off
    switch (size) {
        UNROLLED(2) UNROLLED(3) UNROLLED(4) UNROLLED(5) UNROLLED(6) UNROLLED(7) UNROLLED(8)
        UNROLLED(9) UNROLLED(10) UNROLLED(11) UNROLLED(12) UNROLLED(13) UNROLLED(14)
        default: project_inline(rows, size, matrix, in, out);
    }
    // clang-format on
}

void multiply(int rows, int inner, int columns, const double *a, const double *b, double *out) {
    FOR(r, rows)
        FOR(c, columns) {
            double sum = 0;
            FOR(i, inner) sum += a[r * inner + i] * b[i * columns + c];
            out[r * columns + c] = sum;
        }
}

void multiply_transposed(int rows, int inner, int columns, const double *a, const double *b,
                         double *out) {
    FOR(r, rows)
        FOR(c, columns) {
            double sum = 0;
            FOR(i, inner) sum += a[i * rows + r] * b[i * columns + c];
            out[r * columns + c] = sum;
        }
}

static void swap_rows(int columns, double *matrix, int first, int second) {
    FOR(c, columns) {
        double kept = matrix[first * columns + c];
        matrix[first * columns + c] = matrix[second * columns + c];
        matrix[second * columns + c] = kept;
    }
}

/* Gauss-Jordan elimination with partial pivoting. */
int solve(int size, int columns, double *a, double *b) {
    FOR(i, size) {
        int pivot = i;
        for (int r = i + 1; r < size; r++)
            if (fabs(a[r * size + i]) > fabs(a[pivot * size + i])) pivot = r;
        if (!(fabs(a[pivot * size + i]) > 0)) return 0;
        swap_rows(size, a, i, pivot);
        swap_rows(columns, b, i, pivot);
        double inverse = 1 / a[i * size + i];
        for (int c = i; c < size; c++) a[i * size + c] *= inverse;
        FOR(c, columns) b[i * columns + c] *= inverse;
        FOR(r, size)
            if (r != i) {
                double factor = a[r * size + i];
                for (int c = i; c < size; c++) a[r * size + c] -= factor * a[i * size + c];
                FOR(c, columns) b[r * columns + c] -= factor * b[i * columns + c];
            }
    }
    return 1;
}

static void rotate(int size, int stride, vec *first, vec *second, vec cosine, vec sine) {
    FOR(i, size) {
        vec a = first[i * stride], b = second[i * stride];
        first[i * stride] = cosine * a - sine * b;
        second[i * stride] = sine * a + cosine * b;
    }
}

static void exchange(mask chosen, vec *first, vec *second) {
    const vec kept = *first;
    *first = where(chosen, *second, kept);
    *second = where(chosen, kept, *second);
}

static void sort_by_eigenvalue(int size, vec *a, vec *vectors) {
    FOR(p, size)
        for (int q = p + 1; q < size; q++) {
            const mask is_reversed = (mask)(a[q * size + q] < a[p * size + p]);
            if (!any(is_reversed)) continue;
            exchange(is_reversed, a + p * size + p, a + q * size + q);
            FOR(i, size) exchange(is_reversed, vectors + p * size + i, vectors + q * size + i);
        }
}

/* Jacobi's method. The rows are orthonormal whether or not it has converged. */
void eigenvectors(int size, vec *a, vec *vectors) {
    vec trace = ZERO;
    FOR(i, size) trace += a[i * size + i];
    FOR(i, size)
        FOR(j, size) {
            vectors[i * size + j] = each(i == j);
            a[i * size + j] /= trace + 1e-300;
        }
    for (int sweep = 0, has_turned = 1; has_turned && sweep < MAX_SWEEPS; sweep++) {
        has_turned = 0;
        FOR(q, size)
            FOR(p, q) {
                mask turns = (mask)(magnitude(a[p * size + q]) > 1e-16);
                if (!any(turns)) continue;
                vec gap = a[q * size + q] - a[p * size + p], twice = 2 * a[p * size + q];
                vec length = magnitude(gap) + root(gap * gap + twice * twice);
                vec tangent = where(turns, where((mask)(gap < 0), -twice, twice) / length, ZERO);
                vec cosine = 1 / root(1 + tangent * tangent), sine = tangent * cosine;
                rotate(size, 1, a + p * size, a + q * size, cosine, sine);
                rotate(size, size, a + p, a + q, cosine, sine);
                rotate(size, 1, vectors + p * size, vectors + q * size, cosine, sine);
                has_turned = 1;
            }
    }
    sort_by_eigenvalue(size, a, vectors);
}
