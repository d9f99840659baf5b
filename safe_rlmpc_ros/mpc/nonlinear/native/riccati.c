/* `plan.riccati_gains`: the LQR's feedback at each stage, with the last stage lasting for ever. */
#include "riccati.h"

#include "matrix.h"

static void symmetrise(int size, double *a) {
    FOR(i, size)
        FOR(j, i) a[i * size + j] = a[j * size + i] = (a[i * size + j] + a[j * size + i]) / 2;
}

/* The structure-preserving doubling algorithm. P comes in as the weight on the state. */
static int by_doubling(int nx, int nz, const double *transition, const double *weights, double *P,
                       Arena scratch) {
    const int square = nx * nx;
    double *A = NEW(&scratch, double, square), *G = ZEROS(&scratch, double, square);
    double *both = NEW(&scratch, double, 2 * square), *closed = NEW(&scratch, double, square);
    double *first = NEW(&scratch, double, square), *second = NEW(&scratch, double, square);
    FOR(i, nx)
        FOR(j, nx) {
            A[i * nx + j] = transition[i * nz + j];
            for (int u = nx; u < nz; u++)
                G[i * nx + j] += transition[i * nz + u] * transition[j * nz + u] / weights[u];
        }
    FOR(round, 30) {
        /* both = (I + G P)^-1 [A G] */
        multiply(nx, nx, nx, G, P, first);
        FOR(i, nx) {
            first[i * nx + i] += 1;
            COPY(both + 2 * i * nx, A + i * nx, nx);
            COPY(both + (2 * i + 1) * nx, G + i * nx, nx);
        }
        if (!solve(nx, 2 * nx, first, both)) return 0;
        FOR(i, nx) {
            COPY(closed + i * nx, both + 2 * i * nx, nx);
            COPY(second + i * nx, both + (2 * i + 1) * nx, nx);
        }
        multiply(nx, nx, nx, A, second, first);
        FOR(i, nx)
            FOR(j, nx)
                FOR(r, nx) G[i * nx + j] += first[i * nx + r] * A[j * nx + r];
        multiply(nx, nx, nx, P, closed, first);
        multiply_transposed(nx, nx, nx, A, first, second);
        FOR(i, square) P[i] += second[i];
        multiply(nx, nx, nx, A, closed, first);
        COPY(A, first, square);
        double size = 0;
        FOR(i, square) size += A[i] * A[i];
        if (!(size > 1e-18)) break;
    }
    symmetrise(nx, P);
    return 1;
}

int riccati_gains(const Model *model, const double *transitions, const double *weights, int stopped,
                  double *gains, Arena scratch) {
    const int m = model->m, nx = model->nx, nz = model->nz, stages = model->stages;
    double *P = ZEROS(&scratch, double, nx *nx), *onward = NEW(&scratch, double, nx *nz);
    double *cost = NEW(&scratch, double, nz *nz), *on_inputs = NEW(&scratch, double, m *m);
    FOR(i, nx) P[i * nx + i] = weights[i];
    const double *last = transitions + (stages - 1) * nx * nz;
    if (!stopped && !by_doubling(nx, nz, last, weights, P, scratch)) return 0;
    CLEAR(gains, stages * m * nx);
    for (int k = stages - stopped - 1; k >= 0; k--) {
        const double *transition = transitions + k * nx * nz;
        double *gain = gains + k * m * nx;
        multiply(nx, nx, nz, P, transition, onward);
        multiply_transposed(nz, nx, nz, transition, onward, cost);
        symmetrise(nz, cost);
        FOR(i, nz) cost[i * nz + i] += weights[i];
        FOR(j, m) {
            COPY(on_inputs + j * m, cost + (nx + j) * nz + nx, m);
            FOR(i, nx) gain[j * nx + i] = -cost[(nx + j) * nz + i];
        }
        if (!solve(m, nx, on_inputs, gain)) return 0;
        FOR(r, nx)
            FOR(c, nx) {
                double sum = cost[r * nz + c];
                FOR(j, m) sum += cost[r * nz + nx + j] * gain[j * nx + c];
                P[r * nx + c] = sum;
            }
    }
    return 1;
}
