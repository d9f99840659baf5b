/* `expansion.py`: how a departure from each cell's path grows in one step, to second order. */
#include "matrix.h"
#include "tube.h"

/* Evaluate the equations along a cell's path, and say whether all is finite. */
static int evaluate_along(const Expansion *expansion, Cell *cell, const double *centre,
                          Arena *arena) {
    const Model *model = expansion->model;
    const int nv = model->nv, ny = model->ny, outputs = model->expansion.outputs;
    vec *v = ZEROS(arena, vec, expansion->blocks * nv);
    vec *results = NEW(arena, vec, expansion->blocks * outputs), sum = ZERO;
    cell->steps = NEW(arena, Steps, expansion->blocks);
    FOR(b, expansion->blocks) {
        FOR(lane, LANES) {
            const double *z =
                cell->path + lesser(b * LANES + lane, expansion->stages - 1) * model->nz;
            FOR(i, model->own) v[b * nv + i][lane] = z[i];
        }
        FOR(i, model->np) v[b * nv + model->own + model->nd + i] = each(centre[i]);
        const vec *y = results + b * outputs;
        cell->steps[b] =
            (Steps){.v = v + b * nv, .y = y, .slope = y + ny, .curvature = y + ny + ny * nv};
    }
    run(&model->expansion, expansion->stages, v, results, *arena);
    FOR(i, expansion->blocks * outputs) sum += results[i];
    return isfinite(total(sum));
}

static void add_outer(int n, const vec *terms, int stride, double weight, vec *scatter) {
    FOR(i, n) {
        vec weighted = weight * terms[i * stride];
        FOR(j, i + 1) scatter[i * n + j] += weighted * terms[j * stride];
    }
}

/* The principal axes of all cells' second-order terms. Any orthonormal basis would be sound. */
static void principal_axes(const Expansion *expansion, int block, vec *rotation, Arena scratch) {
    const Model *model = expansion->model;
    const int n = model->n, own = model->own;
    double *squares = ZEROS(&scratch, double, model->nv);
    vec *scatter = ZEROS(&scratch, vec, n * n);
    FOR(c, expansion->count)
        FOR(i, model->nv) {
            double radius = i < own ? TYPICAL_RADIUS : expansion->cells[c].spread[i - own];
            squares[i] = greater(squares[i], radius * radius);
        }
    FOR(c, expansion->count) {
        const Steps *steps = &expansion->cells[c].steps[block];
        FOR(q, model->pairs) {
            const int i = model->pair[2 * q], j = model->pair[2 * q + 1];
            double weight = (i == j ? 1 : 2) * squares[i] * squares[j];
            add_outer(n, steps->curvature + q * model->ny, 1, weight, scatter);
        }
        for (int i = n; i < model->nv; i++)
            add_outer(n, steps->slope + i, model->nv, FORCE_SHARE * FORCE_SHARE * squares[i],
                      scatter);
    }
    FOR(i, n)
        FOR(j, i) scatter[j * n + i] = scatter[i * n + j];
    eigenvectors(n, scatter, rotation);
}

/* Turn a row on z' into a row on e. `feedback` takes e to δz, and is [nz][ne]. */
static void close_loop(const Expansion *expansion, const vec *slope, const vec *feedback, vec *row) {
    const Model *model = expansion->model;
    const int ne = expansion->ne;
    FOR(i, ne) {
        const int entry = i - expansion->estimated;
        row[i] = entry >= 0 && entry < model->own ? slope[entry] : ZERO;
        for (int j = model->nx; j < model->own; j++) row[i] += slope[j] * feedback[j * ne + i];
    }
}

/* Fill in `hessian_sizes`, and the terms δp × e, which are linear in e, [n][np][own]. */
static void size_hessians(const Expansion *expansion, const double *spread, Steps *steps,
                          vec *crossed) {
    const Model *model = expansion->model;
    const int n = model->n, ny = model->ny, own = model->own, first_unknown = own + model->nd;
    FOR(q, model->pairs) {
        const int i = model->pair[2 * q], j = model->pair[2 * q + 1];
        const int is_crossed = i < own && j >= first_unknown;
        const vec *curvature = steps->curvature + q * ny;
        FOR(o, ny) {
            vec turned = o < n ? ZERO : curvature[o];
            if (o < n)
                FOR(r, n) turned += steps->rotation[o * n + r] * curvature[r];
            turned *= expansion->margin;
            if (is_crossed && o < n)
                crossed[(o * model->np + j - first_unknown) * own + i] = turned * spread[j - own];
            steps->hessian_sizes[q * ny + o] =
                is_crossed ? ZERO : magnitude(turned) * (i == j ? 0.5 : 1);
        }
    }
}

static void complete(const Expansion *expansion, const double *spread, const vec *feedback,
                     Steps *steps, Arena *arena) {
    const Model *model = expansion->model;
    const int n = model->n, nx = model->nx, nz = model->nz, nv = model->nv, own = model->own;
    const int estimated = expansion->estimated, ne = expansion->ne;
    steps->allowance = NEW(arena, vec, model->ny);
    steps->pushes = NEW(arena, vec, (nv - own) * n);
    steps->rows = NEW(arena, vec, (expansion->rows + ne) * ne);
    steps->hessian_sizes = NEW(arena, vec, model->pairs * model->ny);
    steps->extra = ZEROS(arena, vec, model->ny);

    FOR(j, nv - own)
        FOR(i, n) steps->pushes[j * n + i] = steps->slope[i * nv + own + j] * spread[j];
    FOR(i, n) {
        vec disturbed = ZERO;
        FOR(j, model->nd) disturbed += magnitude(steps->pushes[j * n + i]);
        steps->allowance[i] = ALLOWANCE * (expansion->noise[i] + disturbed) + ROUNDING;
    }
    FOR(i, model->ng) steps->allowance[n + i] = each(LIMIT_ALLOWANCE);

    Arena scratch = *arena;
    vec *crossed = ZEROS(&scratch, vec, n * model->np * own), *row = steps->rows;
    size_hessians(expansion, spread, steps, crossed);
    CLEAR(row, estimated * ne);
    FOR(i, estimated) row[i * ne + i] = each(1);
    row += estimated * ne;
    COPY(row, feedback, nz * ne);
    row += nz * ne;
    FOR(i, model->ng) close_loop(expansion, steps->slope + (n + i) * nv, feedback, row + i * ne);
    row += model->ng * ne;
    FOR(i, n * model->np) close_loop(expansion, crossed + i * own, feedback, row + i * ne);
    /* `step_at` fills in the estimate's rows of A. */
    row += n * model->np * ne;
    CLEAR(row, estimated * ne);
    row += estimated * ne;
    FOR(i, n) close_loop(expansion, steps->slope + i * nv, feedback, row + i * ne);
    row += n * ne;
    /* The pending inputs move up by one sample. */
    COPY(row, feedback + (n + model->m) * ne, (nx - n) * ne);
}

/* Fill in each cell's steps, and say whether the equations are finite along every path. */
int expand(Expansion *expansion, const double *centres, const double *gains, Arena *arena) {
    const Model *model = expansion->model;
    const int nx = model->nx, ne = expansion->ne, estimated = expansion->estimated;
    const int entries = model->m * nx;
    FOR(c, expansion->count)
        if (!evaluate_along(expansion, &expansion->cells[c], centres + c * model->np, arena))
            return 0;

    vec *feedback = ZEROS(arena, vec, model->nz * ne);
    FOR(i, nx) feedback[i * ne + estimated + i] = each(1);
    FOR(b, expansion->blocks) {
        FOR(lane, LANES) {
            const double *gain = gains + lesser(b * LANES + lane, expansion->stages - 1) * entries;
            /* The feedback sees the estimate, if there is one, in the place of s. */
            FOR(j, model->m)
                FOR(i, nx) {
                    const int seen = i < estimated ? i : estimated + i;
                    feedback[(nx + j) * ne + seen][lane] = gain[j * nx + i];
                }
        }
        vec *rotation = NEW(arena, vec, model->n * model->n);
        principal_axes(expansion, b, rotation, *arena);
        FOR(c, expansion->count) {
            Cell *cell = &expansion->cells[c];
            cell->steps[b].rotation = rotation;
            complete(expansion, cell->spread, feedback, &cell->steps[b], arena);
        }
    }
    return 1;
}

Step new_step(const Expansion *expansion, Arena *arena) {
    const Model *model = expansion->model;
    const int ne = expansion->ne;
    Step step = {
        .rows = NEW(arena, double, (expansion->rows + ne) * ne),
        .persistent =
            ZEROS(arena, double, (expansion->constants + expansion->noises + model->n) * ne),
        .hessian_sizes = NEW(arena, double, model->pairs * model->ny),
        .extra = NEW(arena, double, model->ny),
    };
    step.closed = step.rows + expansion->rows * ne;
    step.fresh = step.persistent + expansion->constants * ne;
    step.axes = step.fresh + expansion->noises * ne;
    return step;
}

/* Fill in the rows of δŝ+ = Φ δẑ + Λ δs+ + N ν. */
static void add_estimate(const Expansion *expansion, int stage, Step *step) {
    const Feedback *feedback = expansion->feedback;
    const int n = expansion->model->n, nz = expansion->model->nz, ne = expansion->ne;
    const double *prediction = feedback->prediction + stage * n * nz;
    const double *correction = feedback->correction + stage * n * n;
    multiply(n, n, ne, correction, step->closed + n * ne, step->closed);
    FOR(i, n)
        FOR(j, nz) {
            const double *believed = step->rows + (j < n ? j : n + j) * ne;
            FOR(c, ne) step->closed[i * ne + c] += prediction[i * nz + j] * believed[c];
        }
    FOR(j, expansion->constants + expansion->noises + n) {
        double *column = step->persistent + j * ne;
        multiply(n, n, 1, correction, column + n, column);
    }
    double *sensed = step->axes - feedback->sensors * ne;
    FOR(j, feedback->sensors)
        FOR(i, n) sensed[j * ne + i] = feedback->noise[(stage * n + i) * feedback->sensors + j];
}

void step_at(const Expansion *expansion, const Cell *cell, int stage, Step *step) {
    const Model *model = expansion->model;
    const Steps *steps = &cell->steps[stage / LANES];
    const int n = model->n, ne = expansion->ne, first = expansion->estimated, lane = stage % LANES;
    FOR(i, (expansion->rows + ne) * ne) step->rows[i] = steps->rows[i][lane];
    FOR(i, model->pairs * model->ny) step->hessian_sizes[i] = steps->hessian_sizes[i][lane];
    FOR(i, model->ny) step->extra[i] = steps->extra[i][lane];
    FOR(j, n)
        FOR(i, n) step->axes[j * ne + first + i] = steps->rotation[j * n + i][lane];
    step->spread = cell->spread;

    double *persistent = step->persistent + first, *fresh = step->fresh + first;
    FOR(j, model->nd + model->np) {
        double **column = j < model->nd || model->changes[j - model->nd] ? &fresh : &persistent;
        FOR(i, n) (*column)[i] = steps->pushes[j * n + i][lane];
        *column += ne;
    }
    FOR(i, n) fresh[i * ne + i] = expansion->noise[i] + steps->allowance[i][lane];
    if (expansion->feedback) add_estimate(expansion, stage, step);
}

/* Write how far the path would move in one step if this stage were held, [ne]. */
void drift_at(const Expansion *expansion, const Cell *cell, int stage, double *drift) {
    const Model *model = expansion->model;
    const Feedback *feedback = expansion->feedback;
    const int n = model->n, nz = model->nz, lane = stage % LANES;
    const double *z = cell->path + stage * nz;
    const vec *y = cell->steps[stage / LANES].y;
    FOR(i, model->nx)
        drift[expansion->estimated + i] = (i < n ? y[i][lane] : z[i + model->m]) - z[i];
    if (!feedback) return;
    const double *point = feedback->points + stage * nz;
    const double *estimate = feedback->estimates + (cell->index * expansion->stages + stage) * n;
    FOR(i, n) {
        const double *prediction = feedback->prediction + (stage * n + i) * nz;
        const double *correction = feedback->correction + (stage * n + i) * n;
        drift[i] = point[i] - estimate[i];
        FOR(j, nz) drift[i] += prediction[j] * ((j < n ? estimate[j] : z[j]) - point[j]);
        FOR(j, n) drift[i] += correction[j] * (y[j][lane] - point[j]);
    }
}

/* ρ, and then the same bound for each g, from the radii of the watched rows. */
void bound_remainder(const Expansion *expansion, const Step *step, const double *radii,
                     double *remainder) {
    const Model *model = expansion->model;
    radii += expansion->estimated;
    const int ny = model->ny, own = model->own;
    const double *crossed = radii + model->nz + model->ng;
    COPY(remainder, step->extra, ny);
    FOR(o, model->n)
        FOR(j, model->np) remainder[o] += crossed[o * model->np + j];
    FOR(q, model->pairs) {
        const int i = model->pair[2 * q], j = model->pair[2 * q + 1];
        double size = (i < own ? radii[i] : step->spread[i - own]) *
                      (j < own ? radii[j] : step->spread[j - own]);
        FOR(o, ny) remainder[o] += step->hessian_sizes[q * ny + o] * size;
    }
}
