/* `linearisation.py`: the effect of each change of the feedforward on each stage of a plan. */
#include "matrix.h"
#include "riccati.h"

typedef struct {
    double *y;           /* [stages][ny] */
    double *transitions; /* the slope of the next x in z, [stages][nx][nz] */
    double *limits;      /* the slope of g in z, [stages][ng][nz] */
} Tangent;

static Tangent tangent_along(const Model *model, const double *points, const double *p,
                             Arena *arena) {
    const int n = model->n, nx = model->nx, nz = model->nz, nv = model->nv, ny = model->ny;
    const int stages = model->stages, blocks = blocks_for(stages), outputs = model->tangent.outputs;
    Tangent tangent = {NEW(arena, double, stages *ny), ZEROS(arena, double, stages * nx * nz),
                       ZEROS(arena, double, stages * model->ng * nz)};
    Arena scratch = *arena;
    vec *v = ZEROS(&scratch, vec, blocks * nv), *results = NEW(&scratch, vec, blocks * outputs);
    FOR(k, blocks * LANES) {
        vec *block = v + k / LANES * nv;
        FOR(i, model->own) block[i][k % LANES] = points[lesser(k, stages - 1) * nz + i];
        FOR(i, model->np) block[model->own + model->nd + i][k % LANES] = p[i];
    }
    run(&model->tangent, stages, v, results, scratch);
    FOR(k, stages) {
        const vec *y = results + k / LANES * outputs, *slope = y + ny;
        double *transition = tangent.transitions + k * nx * nz;
        FOR(o, ny) {
            double *row =
                o < n ? transition + o * nz : tangent.limits + (k * model->ng + o - n) * nz;
            tangent.y[k * ny + o] = y[o][k % LANES];
            FOR(i, model->own) row[i] = slope[o * nv + i][k % LANES];
        }
        for (int i = n; i < nx; i++) transition[i * nz + i + model->m] = 1;
    }
    return tangent;
}

/* Write [steady, to_rest], [nz][m + 1]: how the last input, and the drift, move the point at which
 * the held stage settles. Returns 0 if it does not settle at one.
 */
static int settle(const Model *model, const Tangent *tangent, const double *points,
                  const double *gains, const double *load, double *moves, Arena scratch) {
    const int n = model->n, m = model->m, nx = model->nx, nz = model->nz, last = model->stages - 1;
    const double *transition = tangent->transitions + last * nx * nz, *z = points + last * nz;
    const double *gain = gains + last * m * nx;
    double *rest = NEW(&scratch, double, nx *nx);
    FOR(r, nx) {
        FOR(c, nx) {
            rest[r * nx + c] = (r == c) - transition[r * nz + c];
            FOR(j, m) rest[r * nx + c] -= transition[r * nz + nx + j] * gain[j * nx + c];
        }
        COPY(moves + r * (m + 1), transition + r * nz + nx, m);
        const double next = r < n ? tangent->y[last * model->ny + r] + load[r] : z[r + m];
        moves[r * (m + 1) + m] = next - z[r];
    }
    if (!solve(nx, m + 1, rest, moves)) return 0;
    multiply(m, nx, m + 1, gain, moves, moves + nx * (m + 1));
    FOR(j, m) moves[(nx + j) * (m + 1) + j] += 1;
    return 1;
}

/* Store one stage's rows, which are [blocks][rows], and the greatest entry of each. */
static void store(int rows, int columns, const vec *now, double *effects, double *sizes) {
    FOR(r, rows) {
        vec most = ZERO;
        FOR(b, blocks_for(columns)) {
            const vec *entries = now + b * rows + r;
            double *place = effects + r * columns + b * LANES;
            if ((b + 1) * LANES <= columns) COPY(place, entries, LANES);
            else
                FOR(lane, columns % LANES) place[lane] = (*entries)[lane];
            most = greatest(most, magnitude(*entries));
        }
        sizes[r] = 0;
        FOR(lane, LANES) sizes[r] = greater(sizes[r], most[lane]);
    }
}

EXPORT int linearise(void *memory, size_t size, const Model *model, const double *points,
                     const double *p, const double *middle, const double *weights,
                     const double *load, int fixed, int stopped, int is_open_loop, double *gains,
                     double *values, double *effects, double *sizes, double *steady) {
    OPEN_ARENA(arena, memory, size);
    const int m = model->m, nx = model->nx, nz = model->nz, ng = model->ng, stages = model->stages;
    const int rows = nz + ng, columns = (stages - stopped - fixed) * m;
    const int blocks = blocks_for(columns);
    const Tangent tangent = tangent_along(model, points, p, &arena);
    const Tangent central = tangent_along(model, points, middle, &arena);
    if (!riccati_gains(model, central.transitions, weights, stopped, gains, arena)) return FAILED;
    if (is_open_loop) CLEAR(gains + fixed * m * nx, m * nx);
    double *moves = ZEROS(&arena, double, nz *(m + 1));
    if (!stopped && !settle(model, &tangent, points, gains, load, moves, arena)) return FAILED;

    vec *now = ZEROS(&arena, vec, blocks * rows), *next = NEW(&arena, vec, nx);
    FOR(k, stages + 1) {
        const int stage = lesser(k, stages - 1), first = (stage - fixed) * m;
        const double *limits = tangent.limits + stage * ng * nz;
        if (k < stages) {
            /* Later changes have no effect yet. */
            FOR(b, lesser(blocks, blocks_for(first + m))) {
                vec *z = now + b * rows;
                if (k) project(nx, nz, tangent.transitions + (k - 1) * nx * nz, z, next);
                if (k) COPY(z, next, nx);
                project(m, nx, gains + k * m * nx, z, z + nx);
            }
            if (0 <= first && first < columns)
                FOR(j, m) now[(first + j) / LANES * rows + nx + j][(first + j) % LANES] += 1;
        } else if (!stopped) {
            CLEAR(now, blocks * rows);
            FOR(j, m)
                FOR(i, nz)
                    now[(first + j) / LANES * rows + i][(first + j) % LANES] =
                        moves[i * (m + 1) + j];
        }
        if (ng)
            FOR(b, blocks) project(ng, nz, limits, now + b * rows, now + b * rows + nz);
        store(rows, columns, now, effects + (size_t)k * rows * columns, sizes + k * rows);

        double *value = values + k * rows;
        COPY(value, points + stage * nz, nz);
        COPY(value + nz, tangent.y + stage * model->ny + model->n, ng);
        if (k == stages)
            FOR(i, nz) {
                value[i] += moves[i * (m + 1) + m];
                FOR(r, ng) value[nz + r] += limits[r * nz + i] * moves[i * (m + 1) + m];
            }
    }
    FOR(i, nz) COPY(steady + i * m, moves + i * (m + 1), m);
    double sum = 0;
    FOR(i, (stages + 1) * rows) sum += values[i] + sizes[i];
    return isfinite(sum) ? DONE : FAILED;
}
