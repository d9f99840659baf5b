/* `Dynamics.rollout`: follow u = ū + K (x - x̄), with one lane for each path. */
#include "model.h"

/* Each argument has a row for each path, or one for all if its stride is zero. `bounds` holds the
 * inputs' upper limits and then their lower ones, `load` is added to each next s, and `paths` is
 * [count][stages][nz].
 */
EXPORT int rollout(void *memory, size_t size, const Model *model, int count, int stages,
                   const double *x, int x_stride, const double *points, int points_stride,
                   const double *gains, int gains_stride, const double *p, int p_stride,
                   const double *bounds, const double *load, double *paths) {
    OPEN_ARENA(arena, memory, size);
    const int n = model->n, m = model->m, nx = model->nx, nz = model->nz, own = model->own;
    const int nv = model->nv, ny = model->ny, blocks = blocks_for(count);
    vec *v = ZEROS(&arena, vec, blocks * nv), *y = NEW(&arena, vec, blocks * ny);
    FOR(path, count)
        FOR(i, model->np)
            v[path / LANES * nv + own + model->nd + i][path % LANES] = p[path * p_stride + i];

    FOR(k, stages) {
        FOR(path, count) {
            const int block = path / LANES, lane = path % LANES;
            const double *point = points + (size_t)path * points_stride + k * nz;
            const double *gain = gains + (size_t)path * gains_stride + k * m * nx;
            double *z = paths + ((size_t)path * stages + k) * nz;
            FOR(i, nx)
                z[i] = k == 0  ? x[path * x_stride + i]
                       : i < n ? y[block * ny + i][lane] + load[i]
                               : z[i + m - nz];
            FOR(j, m) {
                double feedback = 0;
                FOR(i, nx) feedback += gain[j * nx + i] * (z[i] - point[i]);
                z[nx + j] = fmax(fmin(point[nx + j] + feedback, bounds[j]), bounds[m + j]);
            }
            FOR(i, own) v[block * nv + i][lane] = z[i];
        }
        if (k + 1 < stages) run(&model->value, count, v, y, arena);
    }
    return DONE;
}
