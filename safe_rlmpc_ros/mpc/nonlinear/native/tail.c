/* `tail.py`: a bound on the tube for all time after a held stage, by a fixed point. */
#include "matrix.h"
#include "tube.h"

/* Return log2 T for the first T, a power of two, at which A^T has decayed, if there is one. */
static int doublings_for(int nx, const double *closed, int *has_decayed, Arena scratch) {
    double *now = NEW(&scratch, double, nx *nx), *next = NEW(&scratch, double, nx *nx);
    COPY(now, closed, nx * nx);
    for (int doublings = 0; doublings <= MAX_DOUBLINGS; doublings++) {
        double size = 0;
        FOR(i, nx) {
            double sum = 0;
            FOR(j, nx) sum += fabs(now[i * nx + j]);
            size = greater(size, sum);
        }
        *has_decayed = size <= DECAYED;
        if (*has_decayed) return doublings;
        multiply(nx, nx, nx, now, now, next);
        COPY(now, next, nx * nx);
    }
    return HINT_DOUBLINGS;
}

/* Write the length of each of the LANES columns of a block. */
static void measure(int nx, const vec *block, vec *length) {
    vec square = ZERO;
    FOR(i, nx) square += block[i] * block[i];
    *length = root(square);
}

/* E with E E' = (Σ w) Σ z z' / w, where the weights w are the columns' `lengths`. */
static int enclose(int nx, Columns columns, const vec *lengths, double *factor, Arena scratch) {
    vec *scatter = ZEROS(&scratch, vec, nx * nx), weights = ZERO;
    FOR(b, blocks_for(columns.count)) {
        const vec *block = columns.blocks + b * nx, inverse = 1 / (lengths[b] + ROUNDING);
        weights += lengths[b] + ROUNDING;
        FOR(i, nx)
            FOR(j, i + 1) scatter[i * nx + j] += block[i] * inverse * block[j];
    }
    FOR(i, nx)
        FOR(j, i + 1)
            factor[i * nx + j] =
                total(scatter[i * nx + j]) * total(weights) + (i == j) * REGULARISER;
    return cholesky(nx, factor);
}

/* Write the places of the `count` greatest among `size` lengths. */
static void find_longest(int size, const double *lengths, int count, int *places) {
    FOR(j, size) {
        int at = lesser(j, count);
        for (; at > 0 && lengths[j] > lengths[places[at - 1]]; at--)
            if (at < count) places[at] = places[at - 1];
        if (at < count) places[at] = j;
    }
}

static void write_column(int nx, Columns columns, int place, double *column) {
    FOR(i, nx) column[i] = columns.blocks[place / LANES * nx + i][place % LANES];
}

/* Write the KEPT_COLUMNS nx longest columns, and then those of an ellipsoid around the others,
 * which this overwrites. Returns 0 if there is no such ellipsoid.
 */
static int reduce(int nx, Columns columns, double *reduced, Arena scratch) {
    const int blocks = blocks_for(columns.count), kept = KEPT_COLUMNS * nx;
    double *sizes = NEW(&scratch, double, nx), *factor = ZEROS(&scratch, double, nx *nx);
    double *inverse = ZEROS(&scratch, double, nx *nx);
    vec *lengths = NEW(&scratch, vec, blocks), *image = NEW(&scratch, vec, nx);
    int *places = NEW(&scratch, int, kept);
    FOR(i, nx) {
        vec sum = ZERO;
        FOR(b, blocks) sum += magnitude(columns.blocks[b * nx + i]);
        sizes[i] = total(sum) + ROUNDING;
        FOR(b, blocks) columns.blocks[b * nx + i] *= 1 / sizes[i];
        inverse[i * nx + i] = 1;
    }
    FOR(b, blocks) measure(nx, columns.blocks + b * nx, lengths + b);
    if (!enclose(nx, columns, lengths, factor, scratch) || !solve(nx, nx, factor, inverse))
        return 0;
    FOR(b, blocks) {
        project(nx, nx, inverse, columns.blocks + b * nx, image);
        measure(nx, image, lengths + b);
    }
    find_longest(columns.count, (double *)lengths, kept, places);
    FOR(j, kept) {
        const int block = places[j] / LANES, lane = places[j] % LANES;
        write_column(nx, columns, places[j], reduced + j * nx);
        FOR(i, nx) columns.blocks[block * nx + i][lane] = 0;
        lengths[block][lane] = 0;
    }
    if (!enclose(nx, columns, lengths, factor, scratch)) return 0;
    FOR(j, nx)
        FOR(i, nx) reduced[(kept + j) * nx + i] = factor[i * nx + j];
    FOR(j, kept + nx)
        FOR(i, nx) reduced[j * nx + i] *= sizes[i];
    return 1;
}

/* All that acts on e from the held stage on, as one list of columns. The list begins with the
 * plan's longest columns, and each member says where a further part begins.
 */
typedef struct {
    int ellipsoid;    /* around the plan's other columns */
    int held;         /* the plan's columns for δp */
    int unknown;      /* F_p */
    int noise;        /* G */
    int second_order; /* U */
    int drift;        /* x+ - x */
    int closed;       /* A */
    int count;        /* the end of the list */
    double *columns;
} Sources;

/* For LANES rows. Time goes in spans of doubling length, and the last span is all later time. */
typedef struct {
    vec *base;   /* the reach without second-order terms, [spans][2] */
    vec *gain;   /* what each entry of ρ adds to it, [spans][n] */
    vec *beyond; /* |rows A^T|, [nx] */
} Sums;

/* Sum the responses up to T = 2^doublings. `response` comes in as the rows, [nx]. */
static Sums sum_responses(const Model *model, const Sources *sources, int doublings, vec *response,
                          Arena *arena) {
    const int n = model->n, nx = model->nx, steps = 1 << doublings;
    const int constants = sources->unknown - sources->held;
    Sums sums = {NEW(arena, vec, 2 * (doublings + 2)), NEW(arena, vec, n * (doublings + 2)),
                 response};
    Arena scratch = *arena;
    vec *restrict effects = NEW(&scratch, vec, sources->count);
    vec *restrict unknown = ZEROS(&scratch, vec, constants);
    vec *restrict second_order = ZEROS(&scratch, vec, n);
    vec noise = ZERO, centre = ZERO, up = each(-INFINITY), down = up;
    for (int t = 0, span = 0; t <= steps; t++) {
        /* After T steps, what the plan left in e counts through `beyond` instead. */
        if (t < steps) {
            project(sources->count, nx, sources->columns, response, effects);
        } else {
            CLEAR(effects, sources->closed);
            COPY(effects + sources->closed, response, nx);
        }
        /* The reach at time t: of what the plan left in e, and of the sums before t. */
        vec spread = noise, square = ZERO;
        FOR(j, sources->ellipsoid) spread += magnitude(effects[j]);
        for (int j = sources->ellipsoid; j < sources->held; j++) square += effects[j] * effects[j];
        FOR(j, constants) spread += magnitude(unknown[j] + effects[sources->held + j]);
        spread += root(square);
        up = greatest(up, spread + centre);
        down = greatest(down, spread - centre);

        /* Add this step to the sums, and go on to the response rows A^(t + 1). */
        FOR(j, constants) unknown[j] += effects[sources->unknown + j];
        for (int j = sources->noise; j < sources->second_order; j++) noise += magnitude(effects[j]);
        FOR(j, n) second_order[j] += magnitude(effects[sources->second_order + j]);
        centre += effects[sources->drift];
        FOR(i, nx) response[i] = effects[sources->closed + i];
        const int ends_span = t == steps || (t & (t + 1)) == 0;
        if (ends_span) {
            sums.base[2 * span] = up;
            sums.base[2 * span + 1] = down;
            COPY(sums.gain + span * n, second_order, n);
            span++;
            up = down = each(-INFINITY);
        }
    }
    FOR(i, nx) response[i] = magnitude(response[i]);
    return sums;
}

/* Fill in `sources`. Returns 0 if the plan's columns cannot be reduced. */
static int gather(const Expansion *expansion, const Cell *cell, int stage, const Step *step,
                  Columns persistent, Columns fresh, Sources *sources, Arena *arena) {
    const Model *model = expansion->model;
    const int n = model->n, nx = model->nx, is_reduced = fresh.count > KEPT_COLUMNS * nx;
    sources->ellipsoid = is_reduced ? KEPT_COLUMNS * nx : fresh.count;
    sources->held = sources->ellipsoid + is_reduced * nx;
    sources->unknown = sources->held + expansion->constants;
    sources->noise = sources->unknown + expansion->constants;
    sources->second_order = sources->noise + expansion->noises;
    sources->drift = sources->second_order + n;
    sources->closed = sources->drift + 1;
    sources->count = sources->closed + nx;
    double *columns = sources->columns = ZEROS(arena, double, sources->count *nx);

    const double *z = cell->path + stage * model->nz;
    const vec *y = cell->steps[stage / LANES].y;
    FOR(j, persistent.count) write_column(nx, persistent, j, columns + (sources->held + j) * nx);
    COPY(columns + sources->unknown * nx, step->persistent,
         (sources->drift - sources->unknown) * nx);
    FOR(i, nx)
        columns[sources->drift * nx + i] = (i < n ? y[i][stage % LANES] : z[i + model->m]) - z[i];
    FOR(j, nx)
        FOR(i, nx) columns[(sources->closed + j) * nx + i] = step->closed[i * nx + j];
    if (is_reduced) return reduce(nx, fresh, columns, *arena);
    FOR(j, fresh.count) write_column(nx, fresh, j, columns + j * nx);
    return 1;
}

/* Write the reach, [2][rows], that follows if the `radii` and their `remainder` hold for ever. */
static void reach_for(const Expansion *expansion, const Sums *sums, int spans, const double *radii,
                      const double *remainder, double *reach) {
    const int n = expansion->model->n, nx = expansion->model->nx, rows = expansion->rows;
    FOR(b, blocks_for(rows)) {
        vec most[2] = {each(-INFINITY), each(-INFINITY)};
        FOR(span, spans) {
            vec added = ZERO;
            FOR(j, n) added += remainder[j] * sums[b].gain[span * n + j];
            if (span == spans - 1)
                FOR(i, nx) added += radii[i] * sums[b].beyond[i];
            FOR(side, 2) most[side] = greatest(most[side], sums[b].base[2 * span + side] + added);
        }
        FOR(side, 2)
            FOR(lane, lesser(LANES, rows - b * LANES))
                reach[side * rows + b * LANES + lane] = most[side][lane];
    }
}

/* Fill in a cell's bounds at a stage that is held, from e = persistent δp + fresh ξ. Returns 0 if
 * there is not even a hint at them.
 */
int bound_tail(const Expansion *expansion, Cell *cell, int stage, const Step *step,
               Columns persistent, Columns fresh, Arena scratch) {
    const Model *model = expansion->model;
    const int nx = model->nx, rows = expansion->rows;
    Sources sources;
    if (!gather(expansion, cell, stage, step, persistent, fresh, &sources, &scratch)) return 0;
    int has_decayed, doublings = doublings_for(nx, step->closed, &has_decayed, scratch);
    Sums *sums = NEW(&scratch, Sums, blocks_for(rows));
    FOR(b, blocks_for(rows)) {
        vec *response = NEW(&scratch, vec, nx);
        FOR(lane, LANES)
            FOR(i, nx) response[i][lane] = step->rows[lesser(b * LANES + lane, rows - 1) * nx + i];
        sums[b] = sum_responses(model, &sources, doublings, response, &scratch);
    }

    double *radii = cell->radii + stage * rows, *remainder = cell->remainder + stage * model->ny;
    double *reach = NEW(&scratch, double, 2 * rows);
    CLEAR(radii, rows);
    FOR(attempt, ROUNDS) {
        bound_remainder(model, step, radii, remainder);
        reach_for(expansion, sums, doublings + 2, radii, remainder, reach);
        int holds = has_decayed, may_converge = has_decayed;
        FOR(r, rows) {
            double needed = greater(reach[r], reach[rows + r]);
            holds &= needed <= radii[r];
            may_converge &= r >= nx || needed < DIVERGED;
        }
        /* Where the guess never holds, an early round tells best which rows are to blame. */
        if (holds || attempt <= HINT_ROUND) COPY(cell->reach + 2 * stage * rows, reach, 2 * rows);
        cell->is_bounded[stage] = holds;
        if (holds || !may_converge) break;
        FOR(r, rows) radii[r] = INFLATION * greater(reach[r], reach[rows + r]) + ROUNDING;
    }
    return 1;
}
