/* `output_feedback.py`: follow a plan that acts on an estimate, with one lane for each path. */
#include "model.h"

/* `paths` is [count][stages][nz], and `estimates` is [count][stages][n]. */
EXPORT int rollout_estimated(void *memory, size_t size, const Model *model, int count, int stages,
                             const double *x, const double *estimate, const double *points,
                             const double *gains, const double *prediction,
                             const double *correction, const double *p, double *paths,
                             double *estimates) {
    OPEN_ARENA(arena, memory, size);
    const int n = model->n, m = model->m, nx = model->nx, nz = model->nz, own = model->own;
    const int nv = model->nv, ny = model->ny, blocks = blocks_for(count);
    vec *v = ZEROS(&arena, vec, blocks * nv), *y = NEW(&arena, vec, blocks * ny);
    vec *zs = NEW(&arena, vec, blocks * nz), *beliefs = NEW(&arena, vec, blocks * n);
    vec *offsets = NEW(&arena, vec, blocks * nz); /* ẑ - z̄ */
    FOR(place, blocks * LANES) {
        const int b = place / LANES, lane = place % LANES, path = lesser(place, count - 1);
        FOR(i, model->np) v[b * nv + own + model->nd + i][lane] = p[path * model->np + i];
        FOR(i, nx) zs[b * nz + i][lane] = x[i];
        FOR(i, n) beliefs[b * n + i][lane] = estimate[i];
    }

    FOR(k, stages) {
        const double *point = points + k * nz, *gain = gains + k * m * nx;
        FOR(b, blocks) {
            vec *z = zs + b * nz, *offset = offsets + b * nz;
            FOR(i, nx) offset[i] = (i < n ? beliefs[b * n + i] : z[i]) - point[i];
            FOR(j, m) {
                offset[nx + j] = ZERO;
                FOR(i, nx) offset[nx + j] += gain[j * nx + i] * offset[i];
                z[nx + j] = point[nx + j] + offset[nx + j];
            }
            COPY(v + b * nv, z, own);
        }
        FOR(path, count) {
            const int b = path / LANES, lane = path % LANES;
            const size_t row = (size_t)path * stages + k;
            FOR(i, nz) paths[row * nz + i] = zs[b * nz + i][lane];
            FOR(i, n) estimates[row * n + i] = beliefs[b * n + i][lane];
        }
        if (k + 1 == stages) break;

        run(&model->value, count, v, y, arena);
        const double *planned = point + nz;
        FOR(b, blocks) {
            vec *z = zs + b * nz;
            FOR(i, nx) z[i] = i < n ? y[b * ny + i] : z[i + m];
            FOR(i, n) {
                vec belief = each(planned[i]);
                FOR(j, nz) belief += prediction[(k * n + i) * nz + j] * offsets[b * nz + j];
                FOR(j, n) belief += correction[(k * n + i) * n + j] * (z[j] - planned[j]);
                beliefs[b * n + i] = belief;
            }
        }
    }
    return DONE;
}
