/* `tail.py`: a bound on the tube for all time after a held stage, by a fixed point. */
#include "matrix.h"
#include "tube.h"

/* Return log2 T for the first T, a power of two, at which A^T has decayed, if there is one. */
static int doublings_for(int ne, const double *closed, int *has_decayed, Arena scratch) {
    double *now = NEW(&scratch, double, ne *ne), *next = NEW(&scratch, double, ne *ne);
    COPY(now, closed, ne * ne);
    for (int doublings = 0; doublings <= MAX_DOUBLINGS; doublings++) {
        double size = 0;
        FOR(i, ne) {
            double sum = 0;
            FOR(j, ne) sum += fabs(now[i * ne + j]);
            size = greater(size, sum);
        }
        *has_decayed = size <= DECAYED;
        if (*has_decayed) return doublings;
        multiply(ne, ne, ne, now, now, next);
        COPY(now, next, ne * ne);
    }
    return HINT_DOUBLINGS;
}

/* Write the length of each of the LANES columns of a block. */
static void measure(int ne, const vec *block, vec *length) {
    vec square = ZERO;
    FOR(i, ne) square += block[i] * block[i];
    *length = root(square);
}

/* E with E E' = (Σ w) Σ z z' / w, where the weights w are the columns' `lengths`. */
static int enclose(int ne, Columns columns, const vec *lengths, double *factor, Arena scratch) {
    vec *scatter = ZEROS(&scratch, vec, ne * ne), weights = ZERO;
    FOR(b, blocks_for(columns.count)) {
        const vec *block = columns.blocks + b * ne, inverse = 1 / (lengths[b] + ROUNDING);
        weights += lengths[b] + ROUNDING;
        FOR(i, ne)
            FOR(j, i + 1) scatter[i * ne + j] += block[i] * inverse * block[j];
    }
    FOR(i, ne)
        FOR(j, i + 1)
            factor[i * ne + j] =
                total(scatter[i * ne + j]) * total(weights) + (i == j) * REGULARISER;
    return cholesky(ne, factor);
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

static void write_column(int ne, Columns columns, int place, double *column) {
    FOR(i, ne) column[i] = columns.blocks[place / LANES * ne + i][place % LANES];
}

/* Write the KEPT_COLUMNS ne longest columns, and then those of an ellipsoid around the others,
 * which this overwrites. Returns 0 if there is no such ellipsoid.
 */
static int reduce(int ne, Columns columns, double *reduced, Arena scratch) {
    const int blocks = blocks_for(columns.count), kept = KEPT_COLUMNS * ne;
    double *sizes = NEW(&scratch, double, ne), *factor = ZEROS(&scratch, double, ne *ne);
    double *inverse = ZEROS(&scratch, double, ne *ne);
    vec *lengths = NEW(&scratch, vec, blocks), *image = NEW(&scratch, vec, ne);
    int *places = NEW(&scratch, int, kept);
    FOR(i, ne) {
        vec sum = ZERO;
        FOR(b, blocks) sum += magnitude(columns.blocks[b * ne + i]);
        sizes[i] = total(sum) + ROUNDING;
        FOR(b, blocks) columns.blocks[b * ne + i] *= 1 / sizes[i];
        inverse[i * ne + i] = 1;
    }
    FOR(b, blocks) measure(ne, columns.blocks + b * ne, lengths + b);
    if (!enclose(ne, columns, lengths, factor, scratch) || !solve(ne, ne, factor, inverse))
        return 0;
    FOR(b, blocks) {
        project(ne, ne, inverse, columns.blocks + b * ne, image);
        measure(ne, image, lengths + b);
    }
    find_longest(columns.count, (double *)lengths, kept, places);
    FOR(j, kept) {
        const int block = places[j] / LANES, lane = places[j] % LANES;
        write_column(ne, columns, places[j], reduced + j * ne);
        FOR(i, ne) columns.blocks[block * ne + i][lane] = 0;
        lengths[block][lane] = 0;
    }
    if (!enclose(ne, columns, lengths, factor, scratch)) return 0;
    FOR(j, ne)
        FOR(i, ne) reduced[(kept + j) * ne + i] = factor[i * ne + j];
    FOR(j, kept + ne)
        FOR(i, ne) reduced[j * ne + i] *= sizes[i];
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
    vec *beyond; /* |rows A^T|, [ne] */
} Sums;

/* Sum the responses up to T = 2^doublings. `response` comes in as the rows, [ne]. */
static Sums sum_responses(const Expansion *expansion, const Sources *sources, int doublings,
                          vec *response, Arena *arena) {
    const int n = expansion->model->n, ne = expansion->ne, steps = 1 << doublings;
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
            project(sources->count, ne, sources->columns, response, effects);
        } else {
            CLEAR(effects, sources->closed);
            COPY(effects + sources->closed, response, ne);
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
        FOR(i, ne) response[i] = effects[sources->closed + i];
        const int ends_span = t == steps || (t & (t + 1)) == 0;
        if (ends_span) {
            sums.base[2 * span] = up;
            sums.base[2 * span + 1] = down;
            COPY(sums.gain + span * n, second_order, n);
            span++;
            up = down = each(-INFINITY);
        }
    }
    FOR(i, ne) response[i] = magnitude(response[i]);
    return sums;
}

/* Fill in `sources`. Returns 0 if the plan's columns cannot be reduced. */
static int gather(const Expansion *expansion, const Cell *cell, int stage, const Step *step,
                  Columns persistent, Columns fresh, Sources *sources, Arena *arena) {
    const int n = expansion->model->n, ne = expansion->ne;
    const int is_reduced = fresh.count > KEPT_COLUMNS * ne;
    sources->ellipsoid = is_reduced ? KEPT_COLUMNS * ne : fresh.count;
    sources->held = sources->ellipsoid + is_reduced * ne;
    sources->unknown = sources->held + expansion->constants;
    sources->noise = sources->unknown + expansion->constants;
    sources->second_order = sources->noise + expansion->noises;
    sources->drift = sources->second_order + n;
    sources->closed = sources->drift + 1;
    sources->count = sources->closed + ne;
    double *columns = sources->columns = ZEROS(arena, double, sources->count *ne);

    FOR(j, persistent.count) write_column(ne, persistent, j, columns + (sources->held + j) * ne);
    COPY(columns + sources->unknown * ne, step->persistent,
         (sources->drift - sources->unknown) * ne);
    drift_at(expansion, cell, stage, columns + sources->drift * ne);
    FOR(j, ne)
        FOR(i, ne) columns[(sources->closed + j) * ne + i] = step->closed[i * ne + j];
    if (is_reduced) return reduce(ne, fresh, columns, *arena);
    FOR(j, fresh.count) write_column(ne, fresh, j, columns + j * ne);
    return 1;
}

/* Write the reach, [2][rows], that follows if the `radii` and their `remainder` hold for ever. */
static void reach_for(const Expansion *expansion, const Sums *sums, int spans, const double *radii,
                      const double *remainder, double *reach) {
    const int n = expansion->model->n, ne = expansion->ne, rows = expansion->rows;
    FOR(b, blocks_for(rows)) {
        vec most[2] = {each(-INFINITY), each(-INFINITY)};
        FOR(span, spans) {
            vec added = ZERO;
            FOR(j, n) added += remainder[j] * sums[b].gain[span * n + j];
            if (span == spans - 1)
                FOR(i, ne) added += radii[i] * sums[b].beyond[i];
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
    const int ne = expansion->ne, rows = expansion->rows;
    Sources sources;
    if (!gather(expansion, cell, stage, step, persistent, fresh, &sources, &scratch)) return 0;
    int has_decayed, doublings = doublings_for(ne, step->closed, &has_decayed, scratch);
    Sums *sums = NEW(&scratch, Sums, blocks_for(rows));
    FOR(b, blocks_for(rows)) {
        vec *response = NEW(&scratch, vec, ne);
        FOR(lane, LANES)
            FOR(i, ne) response[i][lane] = step->rows[lesser(b * LANES + lane, rows - 1) * ne + i];
        sums[b] = sum_responses(expansion, &sources, doublings, response, &scratch);
    }

    double *radii = cell->radii + stage * rows, *remainder = cell->remainder + stage * model->ny;
    double *reach = NEW(&scratch, double, 2 * rows);
    CLEAR(radii, rows);
    FOR(attempt, ROUNDS) {
        bound_remainder(expansion, step, radii, remainder);
        reach_for(expansion, sums, doublings + 2, radii, remainder, reach);
        int holds = has_decayed, may_converge = has_decayed;
        FOR(r, rows) {
            double needed = greater(reach[r], reach[rows + r]);
            holds &= needed <= radii[r];
            may_converge &= r >= ne || needed < DIVERGED;
        }
        /* Where the guess never holds, an early round tells best which rows are to blame. */
        if (holds || attempt <= HINT_ROUND) COPY(cell->reach + 2 * stage * rows, reach, 2 * rows);
        cell->is_bounded[stage] = holds;
        if (holds || !may_converge) break;
        FOR(r, rows) radii[r] = INFLATION * greater(reach[r], reach[rows + r]) + ROUNDING;
    }
    return 1;
}
