/* `step.py`: how a departure from a cell's path grows in one step. */
#include "tube.h"

/* A `Step`'s terms for LANES stages at once, one row or column of ne entries after the other. */
typedef struct {
    vec *to_z;          /* takes e to δz, [nz] */
    vec *rows;          /* A, and the rows of u and of g, [limited] */
    vec *sources;       /* [constants + noises + n] */
    vec *crossed;       /* the terms δp × e and then z_i × e, as rows on z', [n][factors][own] */
    mask *is_watched;   /* whether each of those is large enough to get a row, [n][factors] */
    vec *hessian_sizes; /* [pairs][ny] */
} Terms;

/* Turn a row on z' into a row on e. */
static void close_loop(const Expansion *expansion, const vec *slope, const vec *to_z, vec *row) {
    const Model *model = expansion->model;
    const int ne = expansion->ne;
    FOR(i, ne) {
        const int entry = i - expansion->estimated;
        vec sum = entry >= 0 && entry < model->own ? slope[entry] : ZERO;
        for (int j = model->nx; j < model->own; j++) sum += slope[j] * to_z[j * ne + i];
        row[i] = sum;
    }
}

static void fill_rows(const Expansion *expansion, const Stages *stages, int block, Terms *terms,
                      Arena scratch) {
    const Model *model = expansion->model;
    const int n = model->n, m = model->m, nx = model->nx, nv = model->nv;
    const int ne = expansion->ne, estimated = expansion->estimated;
    vec *gains = NEW(&scratch, vec, m * nx), *to_z = terms->to_z;
    to_lanes(expansion, block, expansion->gains, m * nx, m * nx, gains);
    FOR(i, nx) {
        /* The feedback sees the estimate, if there is one, in the place of s. */
        const int seen = i < estimated ? i : estimated + i;
        to_z[i * ne + estimated + i] = each(1);
        FOR(j, m) to_z[(nx + j) * ne + seen] = gains[j * nx + i];
    }
    vec *row = terms->rows + estimated * ne;
    FOR(i, n) close_loop(expansion, stages->slope + i * nv, to_z, row + i * ne);
    /* The pending inputs move up by one sample. */
    COPY(row + n * ne, to_z + (n + m) * ne, (nx - n) * ne);
    COPY(row + nx * ne, to_z + nx * ne, m * ne);
    row += model->nz * ne;
    FOR(i, model->ng) close_loop(expansion, stages->slope + (n + i) * nv, to_z, row + i * ne);
}

/* Fill in the columns' entries for s, and the first allowance. */
static void fill_sources(const Expansion *expansion, const double *spread, Stages *stages,
                         Terms *terms) {
    const Model *model = expansion->model;
    const int n = model->n, ne = expansion->ne, fixed = expansion->constants + expansion->noises;
    vec *of_s = terms->sources + expansion->estimated;
    FOR(i, model->ny) stages->allowance[i] = i < n ? ZERO : each(LIMIT_ALLOWANCE);
    int persistent = 0, fresh = expansion->constants;
    FOR(j, model->nd + model->np) {
        const int is_fresh = j < model->nd || model->changes[j - model->nd];
        vec *push = of_s + (is_fresh ? fresh++ : persistent++) * ne;
        FOR(i, n) {
            push[i] = stages->slope[i * model->nv + model->own + j] * spread[j];
            if (j < model->nd) stages->allowance[i] += magnitude(push[i]);
        }
    }
    FOR(i, n) {
        stages->allowance[i] = ALLOWANCE * (expansion->noise[i] + stages->allowance[i]) + ROUNDING;
        of_s[(fixed - n + i) * ne + i] = each(1);
        COPY(of_s + (fixed + i) * ne, stages->rotation + i * n, n);
    }
}

/* Fill in the entries of δŝ+ = Φ δẑ + Λ δs+ + N ν. */
static void add_estimate(const Expansion *expansion, int block, Terms *terms, Arena scratch) {
    const Feedback *feedback = expansion->feedback;
    const int n = expansion->model->n, nz = expansion->model->nz, ne = expansion->ne;
    const int sensors = feedback->sensors, fixed = expansion->constants + expansion->noises;
    vec *prediction = NEW(&scratch, vec, n * nz), *correction = NEW(&scratch, vec, n * n);
    vec *noise = NEW(&scratch, vec, n * sensors);
    to_lanes(expansion, block, feedback->prediction, n * nz, n * nz, prediction);
    to_lanes(expansion, block, feedback->correction, n * n, n * n, correction);
    to_lanes(expansion, block, feedback->noise, n * sensors, n * sensors, noise);
    FOR(i, n) {
        FOR(c, ne) {
            vec sum = c < n ? prediction[i * nz + c] : ZERO;
            for (int j = n; j < nz; j++) sum += prediction[i * nz + j] * terms->to_z[j * ne + c];
            FOR(j, n) sum += correction[i * n + j] * terms->rows[(n + j) * ne + c];
            terms->rows[i * ne + c] = sum;
        }
        FOR(c, fixed + n) {
            vec *source = terms->sources + c * ne, sum = ZERO;
            FOR(j, n) sum += correction[i * n + j] * source[n + j];
            source[i] = sum;
        }
        FOR(j, sensors) terms->sources[(fixed - n - sensors + j) * ne + i] = noise[i * sensors + j];
    }
}

/* Return the factor whose row may take the term in the entries i <= j of v, or -1 if none may. */
static int factor_in(const Expansion *expansion, int i, int j) {
    const Model *model = expansion->model;
    const int first_unknown = model->own + model->nd;
    if (i < model->own && j >= first_unknown) return j - first_unknown;
    if (j < model->own && expansion->factors > model->np) return model->np + i;
    return -1;
}

/* Fill in the second-order terms along the axes. */
static void size_hessians(const Expansion *expansion, const double *spread, const Stages *stages,
                          Terms *terms) {
    const Model *model = expansion->model;
    const int n = model->n, ny = model->ny, np = model->np, own = model->own;
    const int factors = expansion->factors;
    FOR(q, model->pairs) {
        const int i = model->pair[2 * q], j = model->pair[2 * q + 1];
        const vec *curvature = stages->curvature + q * ny;
        vec *restrict sizes = terms->hessian_sizes + q * ny;
        FOR(o, ny) sizes[o] = o < n ? ZERO : curvature[o];
        FOR(r, n) {
            const vec entry = curvature[r];
            if (!any((mask)(entry != ZERO))) continue;
            FOR(o, n) sizes[o] += stages->rotation[o * n + r] * entry;
        }
        const double share = expansion->margin * (i == j ? 0.5 : 1);
        const int factor = factor_in(expansion, i, j);
        if (factor >= np)
            FOR(o, n) terms->crossed[(o * factors + factor) * own + j] = sizes[o] * share;
        else if (factor >= 0)
            FOR(o, n)
                terms->crossed[(o * factors + factor) * own + i] =
                    sizes[o] * (share * spread[j - own]);
        FOR(o, ny) sizes[o] = magnitude(sizes[o]) * share;
    }

    /* A term that gets a row of its own does not count among the pairs. */
    FOR(r, n * factors) {
        vec size = ZERO;
        FOR(i, own) size += magnitude(terms->crossed[r * own + i]);
        const double least = r % factors < np ? SMALL_CROSSING : SMALL_PRODUCT;
        terms->is_watched[r] = (mask)(size > each(least));
    }
    FOR(q, model->pairs) {
        const int factor = factor_in(expansion, model->pair[2 * q], model->pair[2 * q + 1]);
        if (factor < 0) continue;
        vec *sizes = terms->hessian_sizes + q * ny;
        FOR(o, n) sizes[o] = where(terms->is_watched[o * factors + factor], ZERO, sizes[o]);
    }
}

/* Return one lane of a table with `size` entries in each of its `count` columns. */
static Columns lane_of(const vec *table, int count, int size, int lane, Arena *arena) {
    const int blocks = blocks_for(size);
    const Columns columns = {NEW(arena, vec, count * blocks), count, blocks};
    FOR(j, count) {
        column(columns, j)[blocks - 1] = ZERO;
        FOR(i, size) entries(columns, j)[i] = table[j * size + i][lane];
    }
    return columns;
}

/* Return one lane's step. `crossed` has its rows on e. */
static Step step_of(const Expansion *expansion, const Terms *terms, const vec *crossed, int lane,
                    Arena *arena) {
    const Model *model = expansion->model;
    const int n = model->n, np = model->np, ne = expansion->ne, limited = expansion->limited;
    const int sources = expansion->constants + expansion->noises + n;
    const int factors = expansion->factors;
    Step step = {.rows = limited, .axis_of = NEW(arena, int, n * factors)};
    step.factor_of = NEW(arena, int, n * factors);
    FOR(r, n * factors) step.rows += terms->is_watched[r][lane] != 0;
    step.blocks = blocks_for(step.rows);
    step.matrix = zero_columns(arena, ne, step.blocks);
    FOR(r, limited)
        FOR(i, ne) entries(step.matrix, i)[r] = terms->rows[r * ne + i][lane];
    int row = limited;
    FOR(r, n * factors) {
        if (!terms->is_watched[r][lane]) continue;
        FOR(i, ne) entries(step.matrix, i)[row] = crossed[r * ne + i][lane];
        step.factor_of[row - limited] = r % factors - np;
        step.axis_of[row++ - limited] = r / factors;
    }
    step.sources = lane_of(terms->sources, sources, ne, lane, arena);
    step.hessian_sizes = lane_of(terms->hessian_sizes, model->pairs, model->ny, lane, arena);
    step.radii = (double *)NEW(arena, vec, step.blocks);
    FOR(side, 2) step.reach[side] = (double *)NEW(arena, vec, step.blocks);
    step.remainder = (double *)NEW(arena, vec, blocks_for(model->ny));
    return step;
}

/* Fill in the steps of a cell that has been expanded. */
void fill_steps(const Expansion *expansion, const vec *rotations, Cell *cell, Arena *arena) {
    const Model *model = expansion->model;
    const int n = model->n, ne = expansion->ne, crossings = n * expansion->factors;
    Terms terms = {
        .to_z = ZEROS(arena, vec, model->nz * ne),
        .rows = NEW(arena, vec, expansion->limited * ne),
        .sources = ZEROS(arena, vec, (expansion->constants + expansion->noises + n) * ne),
        .crossed = ZEROS(arena, vec, crossings * model->own),
        .is_watched = NEW(arena, mask, crossings),
        .hessian_sizes = NEW(arena, vec, model->pairs * model->ny),
    };
    vec *crossed = NEW(arena, vec, crossings * ne);
    cell->steps = NEW(arena, Step, expansion->stages);
    FOR(b, expansion->blocks) {
        Stages *stages = &cell->stages[b];
        stages->rotation = rotations + b * n * n;
        stages->allowance = NEW(arena, vec, model->ny);
        stages->extra = ZEROS(arena, vec, model->ny);
        fill_rows(expansion, stages, b, &terms, *arena);
        fill_sources(expansion, cell->spread, stages, &terms);
        if (expansion->feedback) add_estimate(expansion, b, &terms, *arena);
        size_hessians(expansion, cell->spread, stages, &terms);
        FOR(r, crossings)
            if (any(terms.is_watched[r]))
                close_loop(expansion, terms.crossed + r * model->own, terms.to_z, crossed + r * ne);
        FOR(lane, lesser(LANES, expansion->stages - b * LANES))
            cell->steps[b * LANES + lane] = step_of(expansion, &terms, crossed, lane, arena);
    }
}

/* Write how far the path would move in one step if this stage were held, [ne]. */
void drift_at(const Expansion *expansion, const Cell *cell, int stage, double *drift) {
    const Model *model = expansion->model;
    const Feedback *feedback = expansion->feedback;
    const int n = model->n, nz = model->nz, lane = stage % LANES;
    const double *z = cell->path + stage * nz;
    const vec *y = cell->stages[stage / LANES].y;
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

/* Return how many times this column of G counts. Those of W hold the allowance too. */
double size_of_noise(const Expansion *expansion, const Cell *cell, int stage, int source) {
    const int i = source - (expansion->noises - expansion->model->n);
    if (i < 0) return 1;
    return expansion->noise[i] + cell->stages[stage / LANES].allowance[i][stage % LANES];
}

/* Fill in a step's `remainder` from its `radii`. */
void bound_remainder(const Expansion *expansion, const Cell *cell, int stage) {
    const Model *model = expansion->model;
    const Step *step = &cell->steps[stage];
    double half_widths[model->nv], products[model->pairs + 1];
    COPY(half_widths, step->radii + expansion->estimated, model->own);
    COPY(half_widths + model->own, cell->spread, model->nv - model->own);
    FOR(q, model->pairs)
        products[q] = half_widths[model->pair[2 * q]] * half_widths[model->pair[2 * q + 1]];
    FOR(b, step->hessian_sizes.stride) {
        vec sum = ZERO;
        FOR(q, model->pairs) sum += products[q] * column(step->hessian_sizes, q)[b];
        ((vec *)step->remainder)[b] = sum;
    }
    FOR(o, model->ny) step->remainder[o] += cell->stages[stage / LANES].extra[o][stage % LANES];
    FOR(r, step->rows - expansion->limited) {
        const double factor = step->factor_of[r] < 0 ? 1 : half_widths[step->factor_of[r]];
        step->remainder[step->axis_of[r]] += factor * step->radii[expansion->limited + r];
    }
}
