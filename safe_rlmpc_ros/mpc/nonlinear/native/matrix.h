/* Small dense matrices, stored row by row. */
#pragma once

#include "lanes.h"

/* out[r] = sum of matrix[r][i] in[i]: the same matrix for each lane. */
void project(int rows, int size, const double *matrix, const vec *in, vec *out);

/* out = a b, or a' b, with `inner` terms in each sum. */
void multiply(int rows, int inner, int columns, const double *a, const double *b, double *out);
void multiply_transposed(int rows, int inner, int columns, const double *a, const double *b,
                         double *out);

/* Replace b by the solution of a x = b. This overwrites a, and returns 0 if it is singular. */
int solve(int size, int columns, double *a, double *b);

/* Orthonormal eigenvectors of each lane's symmetric a, as rows, by rising eigenvalue. This
 * overwrites a.
 */
void eigenvectors(int size, vec *a, vec *vectors);
