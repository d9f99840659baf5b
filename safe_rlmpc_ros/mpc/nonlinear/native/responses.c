/* `responses.py`: what acts on each row after a held stage, summed in strides up to a time T. */
#include "tube.h"

/* The held step, for each length of stride s = 2^level. */
typedef struct {
    int doublings, has_decayed;
    Columns powers[MAX_DOUBLINGS + 1]; /* A^s */
    Columns pushes[MAX_DOUBLINGS + 1]; /* what F_p and the drift add to e in s steps */
    Columns bend;                      /* (A - I)² */
    Columns turn;                      /* (A - I) times F_p and the drift */
    Columns errors;                    /* U, and then G */
} Held;

/* What is known of each row at one time t. */
typedef struct {
    Columns response; /* rows A^t */
    Columns rates;    /* what the step after t adds to the `sums` */
    Columns sums;     /* of the responses before t: to each axis of U, and then to all of G */
    Columns pushed;   /* what F_p and the drift have added before t */
    Columns reach;    /* upwards and downwards */
} Moment;

static int has_decayed(int ne, Columns power, Arena scratch) {
    vec *sums = ZEROS(&scratch, vec, power.stride);
    add_magnitudes(power, power.stride, sums);
    FOR(i, ne)
        if (!(((double *)sums)[i] <= DECAYED)) return 0;
    return 1;
}

static Columns product_of(Columns matrix, Columns columns, Arena *arena) {
    const int blocks = matrix.stride;
    const Columns product = {NEW(arena, vec, columns.count * blocks), columns.count, blocks};
    transform(matrix, blocks, columns, product);
    return product;
}

static Held held_step(const Expansion *expansion, const Cell *cell, int stage, Arena *arena) {
    const Step *step = &cell->steps[stage];
    const int ne = expansion->ne, blocks = expansion->e_blocks, n = expansion->model->n;
    const int constants = expansion->constants, noises = expansion->noises;
    Held held = {.errors = zero_columns(arena, n + noises, blocks)};
    COPY(held.errors.data, column(step->sources, constants + noises), n * blocks);
    FOR(j, noises) {
        const double size = size_of_noise(expansion, cell, stage, j);
        const vec *source = column(step->sources, constants + j);
        FOR(b, blocks) column(held.errors, n + j)[b] = size * source[b];
    }
    held.pushes[0] = zero_columns(arena, constants + 1, blocks);
    COPY(held.pushes[0].data, step->sources.data, constants * blocks);
    drift_at(expansion, cell, stage, entries(held.pushes[0], constants));

    held.powers[0] = zero_columns(arena, ne, blocks);
    const Columns change = zero_columns(arena, ne, blocks);
    FOR(j, ne) {
        COPY(entries(held.powers[0], j), entries(step->matrix, j), ne);
        COPY(entries(change, j), entries(step->matrix, j), ne);
        entries(change, j)[j] -= 1;
    }
    held.bend = product_of(change, change, arena);
    held.turn = product_of(change, held.pushes[0], arena);

    for (int level = 0;; level++) {
        const Columns power = held.powers[level], pushes = held.pushes[level];
        held.has_decayed = has_decayed(ne, power, *arena);
        held.doublings = held.has_decayed ? level : HINT_DOUBLINGS;
        if (held.has_decayed || level == MAX_DOUBLINGS) return held;
        held.powers[level + 1] = product_of(power, power, arena);
        held.pushes[level + 1] = product_of(power, pushes, arena);
        FOR(i, pushes.count * blocks) held.pushes[level + 1].data[i] += pushes.data[i];
    }
}

static Moment new_moment(const Expansion *expansion, int blocks, Arena *arena) {
    return (Moment){
        .response = zero_columns(arena, expansion->ne, blocks),
        .rates = zero_columns(arena, expansion->model->n + 1, blocks),
        .sums = zero_columns(arena, expansion->model->n + 1, blocks),
        .pushed = zero_columns(arena, expansion->constants + 1, blocks),
        .reach = zero_columns(arena, 2, blocks),
    };
}

static void fill_rates(const Held *held, Moment *now) {
    const int n = now->rates.count - 1, blocks = now->rates.stride;
    transform(now->response, blocks, some(held->errors, 0, n), now->rates);
    FOR(i, n * blocks) now->rates.data[i] = magnitude(now->rates.data[i]);
    CLEAR(column(now->rates, n), blocks);
    const Columns noises = some(held->errors, n, held->errors.count - n);
    add_transformed(now->response, blocks, noises, column(now->rates, n));
}

/* Fill in the reach, from the sums and from what is left of the `start`, if that is not null. */
static void fill_reach(const Zonotope *start, Moment *now, Arena scratch) {
    const int constants = now->pushed.count - 1, blocks = now->reach.stride;
    vec *spread = NEW(&scratch, vec, blocks);
    COPY(spread, column(now->sums, now->sums.count - 1), blocks);
    if (start) {
        const Columns held = some(start->columns, 0, constants);
        const Columns fresh = some(start->columns, constants, start->columns.count - constants);
        const Columns effects = product_of(now->response, held, &scratch);
        const Columns product = product_of(now->response, start->ellipsoid, &scratch);
        FOR(i, constants * blocks) effects.data[i] += now->pushed.data[i];
        add_magnitudes(effects, blocks, spread);
        add_transformed(now->response, blocks, fresh, spread);
        add_ellipsoid(now->response, product, blocks, spread);
    } else {
        add_magnitudes(some(now->pushed, 0, constants), blocks, spread);
    }
    FOR(b, blocks) {
        column(now->reach, 0)[b] = spread[b] + column(now->pushed, constants)[b];
        column(now->reach, 1)[b] = spread[b] - column(now->pushed, constants)[b];
    }
}

/* Write |rows A^t (A - I)²|, and a bound on the second differences of all that is not summed. */
static void fill_bends(const Held *held, const Moment *now, const vec *peak, Columns bends,
                       vec *curvature) {
    const int blocks = bends.stride;
    transform(now->response, blocks, held->bend, bends);
    CLEAR(curvature, blocks);
    FOR(i, bends.count)
        FOR(b, blocks) {
            column(bends, i)[b] = magnitude(column(bends, i)[b]);
            curvature[b] += column(bends, i)[b] * ((const double *)peak)[i];
        }
    add_transformed(now->response, blocks, held->turn, curvature);
}

/* Return the level of the longest stride from t that lands on a multiple of itself, and over which
 * no row bends by more than STRIDE_ERROR of its peak.
 */
static int stride_level(int t, int rows, const double *curvature, const double *peak) {
    int level = 0;
    for (int stride = 2; t && t % stride == 0; stride *= 2, level++)
        FOR(r, rows)
            if (!(curvature[r] * stride * stride / 8 <= STRIDE_ERROR * peak[r])) return level;
    return level;
}

/* Sum the responses to a held stage and to the set in which e starts. */
Sums sum_responses(const Expansion *expansion, const Cell *cell, int stage, Zonotope start,
                   Arena *arena) {
    const Step *step = &cell->steps[stage];
    const int n = expansion->model->n, ne = expansion->ne, blocks = step->blocks;
    const Held held = held_step(expansion, cell, stage, arena);
    const int spans = held.doublings + 2;
    Sums sums = {
        .spans = spans,
        .has_decayed = held.has_decayed,
        .base = zero_columns(arena, 2 * spans, blocks),
        .gain = zero_columns(arena, (n + 1) * spans, blocks),
    };
    FOR(i, 2 * spans * blocks) sums.base.data[i] = each(-INFINITY);
    Moment now = new_moment(expansion, blocks, arena), next = new_moment(expansion, blocks, arena);
    const Columns bends = zero_columns(arena, ne, blocks);
    const Columns slack = zero_columns(arena, n + 1, blocks);
    vec *peak = ZEROS(arena, vec, blocks), *curvature = ZEROS(arena, vec, blocks);

    COPY(now.response.data, step->matrix.data, ne * blocks);
    FOR(j, ne)
        FOR(i, ne) entries(now.response, j)[i] = i == j;
    fill_rates(&held, &now);
    fill_reach(&start, &now, *arena);
    for (int t = 0, span = 0; span <= held.doublings;) {
        int level = 0;
        if (t && t % 2 == 0) {
            fill_bends(&held, &now, peak, bends, curvature);
            level = stride_level(t, step->rows, (double *)curvature, (double *)peak);
        }
        const int stride = 1 << level;
        const double sag = level ? stride * stride / 8.0 : 0;
        /* The span that ends after one such stride has the sums that its bends act on. */
        if (level) transform(bends, blocks, some(sums.gain, level * (n + 1), n + 1), slack);

        transform(now.response, blocks, held.powers[level], next.response);
        transform(now.response, blocks, held.pushes[level], next.pushed);
        FOR(i, now.pushed.count * blocks) next.pushed.data[i] += now.pushed.data[i];
        fill_rates(&held, &next);
        FOR(i, (n + 1) * blocks)
            next.sums.data[i] = now.sums.data[i] + (stride + 1) / 2.0 * now.rates.data[i] +
                                (stride - 1) / 2.0 * next.rates.data[i] + sag * slack.data[i];
        fill_reach(&start, &next, *arena);

        FOR(b, blocks) {
            const vec slowing = greatest(column(now.rates, n)[b] - column(next.rates, n)[b], ZERO);
            const vec between = sag * (curvature[b] + column(slack, n)[b] + slowing / stride);
            FOR(side, 2) {
                const vec ends = greatest(column(now.reach, side)[b], column(next.reach, side)[b]);
                vec *base = column(sums.base, 2 * span + side) + b;
                *base = greatest(*base, ends + between);
                peak[b] = greatest(peak[b], *base);
            }
        }
        const Moment spare = now;
        now = next;
        next = spare;
        t += stride;
        if (t == 1 << span) {
            COPY(column(sums.gain, (n + 1) * span), now.sums.data, (n + 1) * blocks);
            span++;
        }
    }

    /* From T on, what e was T steps before counts through `beyond`, in the place of the start. */
    fill_reach(NULL, &now, *arena);
    COPY(column(sums.base, 2 * (spans - 1)), now.reach.data, 2 * blocks);
    COPY(column(sums.gain, (n + 1) * (spans - 1)), now.sums.data, (n + 1) * blocks);
    sums.beyond = now.response;
    FOR(i, ne * blocks) sums.beyond.data[i] = magnitude(sums.beyond.data[i]);
    return sums;
}
