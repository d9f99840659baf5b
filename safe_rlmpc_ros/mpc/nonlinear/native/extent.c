/* `extent.py`: where (z, g) can be at each stage, over all cells. */
#include "tube.h"

/* `Propagation`. */
typedef struct {
    int still_from;      /* negative if the last stage is held */
    double headroom;     /* zero along a plan */
    const double *signs; /* the corners to sample, or null for a proof */
    int is_guided;       /* whether the first two cells only choose the axes */
} Propagation;

/* Fill in a cell's bounds. Returns 0 if they are of no use. */
static int propagate(const Expansion *expansion, Cell *cell, Propagation how, Arena scratch) {
    if (how.headroom == 0) return carry(expansion, cell, how.still_from, scratch);
    hold_each(expansion, cell, how.headroom, scratch);
    return 1;
}

/* Cells need much the same room, so starting with another's spares some tries. */
static void share_room(const Expansion *expansion, const Cell *other, Cell *cell, Propagation how) {
    FOR(b, expansion->blocks) {
        const Stages *known = &other->stages[b], *own = &cell->stages[b];
        FOR(o, expansion->model->ny) {
            if (how.signs) own->extra[o] = known->extra[o];
            else own->allowance[o] = greatest(own->allowance[o], known->allowance[o]);
        }
    }
}

/* Propagate, with an allowance that provably holds the terms of higher order. */
static int proved(const Expansion *expansion, Cell *cell, Propagation how, Arena scratch) {
    for (int tries = 1; tries <= PROOF_TRIES; tries++) {
        if (!propagate(expansion, cell, how, scratch)) return 0;
        if (has_room(expansion, cell, tries < PROOF_TRIES, how.headroom != 0, scratch)) return 1;
    }
    return how.headroom != 0;
}

/* Propagate, with a margin that holds at some corners of each stage. */
static int sampled(const Expansion *expansion, Cell *cell, Propagation how, Arena scratch) {
    FOR(tries, WIDENINGS) {
        if (!propagate(expansion, cell, how, scratch)) return 0;
        if (!widen(expansion, cell, how.signs, scratch)) return 1;
    }
    return how.headroom != 0;
}

/* Widen each stage's box so that it holds this cell's tube too. */
static void include(const Expansion *expansion, const Cell *cell, double *extent,
                    int32_t *is_bounded) {
    const Model *model = expansion->model;
    const int nz = model->nz, width = nz + model->ng;
    FOR(k, expansion->stages) {
        const Stages *stages = &cell->stages[k / LANES];
        const Step *step = &cell->steps[k];
        double *most = extent + k * width, *least = most + expansion->stages * width;
        FOR(i, width) {
            const int o = model->n + i - nz, row = expansion->estimated + i;
            double value = i < nz ? cell->path[k * nz + i] : stages->y[o][k % LANES];
            double second_order = i < nz ? 0 : step->remainder[o] + stages->allowance[o][k % LANES];
            most[i] = greater(most[i], value + step->reach[0][row] + second_order);
            least[i] = -greater(-least[i], step->reach[1][row] + second_order - value);
        }
        is_bounded[k] &= step->is_bounded;
    }
}

/* Include one cell after the other, so that each stays in the cache and a failure ends it early. */
static int include_all(const Expansion *expansion, Propagation how, double *extent,
                       int32_t *is_bounded, Arena arena) {
    const int first = how.is_guided ? 2 : 0, last = expansion->count - 1;
    Cell guides[2], ends[2];
    FOR(c, first)
        if (!expand(expansion, c, &guides[c], &arena)) return FAILED;
    if (!expand(expansion, first, &ends[0], &arena)) return FAILED;
    if (last > first && !expand(expansion, last, &ends[1], &arena)) return FAILED;
    /* Without guides, the first cell and the last choose the axes for all. */
    const vec *rotations = principal_axes(expansion, last ? 2 : 1, first ? guides : ends, &arena);
    FOR(turn, expansion->count - first) {
        /* Those two are the likeliest to fail, so they come first. */
        const int c = turn == 0 ? first : turn == 1 ? last : first + turn - 1;
        Arena scratch = arena;
        Cell inner, *cell = c == first ? &ends[0] : c == last ? &ends[1] : &inner;
        if (cell == &inner && !expand(expansion, c, cell, &scratch)) return FAILED;
        fill_steps(expansion, rotations, cell, &scratch);
        if (cell != &inner) arena = scratch; /* The others need its room. */
        if (turn > 0 && how.headroom == 0) share_room(expansion, &ends[turn > 1], cell, how);
        const int is_found = how.signs ? sampled(expansion, cell, how, scratch)
                                       : proved(expansion, cell, how, scratch);
        if (!is_found) return FAILED;
        include(expansion, cell, extent, is_bounded);
    }
    return DONE;
}

/* `paths` is [count][stages][nz], and the result is [2][stages][nz + ng]. */
EXPORT int extent(void *memory, size_t size, const Model *model, int count, int stages,
                  const double *centres, const double *half_widths, const double *noise,
                  const double *paths, const double *gains, const double *signs, int still_from,
                  double headroom, int by_sampling, int is_guided, const Feedback *feedback,
                  double *result, int32_t *is_bounded) {
    OPEN_ARENA(arena, memory, size);
    const int estimated = feedback ? model->n : 0, sensors = feedback ? feedback->sensors : 0;
    const int limited = estimated + model->nz + model->ng;
    int constants = 0;
    FOR(j, model->np) constants += !model->changes[j];
    const int factors = model->np + (feedback ? model->own : 0);
    const Expansion expansion = {
        .model = model,
        .feedback = feedback,
        .stages = stages,
        .blocks = blocks_for(stages),
        .count = count,
        .estimated = estimated,
        .ne = estimated + model->nx,
        .e_blocks = blocks_for(estimated + model->nx),
        .limited = limited,
        .factors = factors,
        .most_blocks = blocks_for(limited + model->n * factors),
        .constants = constants,
        .noises = model->nd + model->np - constants + sensors + model->n,
        .paths = paths,
        .centres = centres,
        .half_widths = half_widths,
        .gains = gains,
        .noise = noise,
        .margin = by_sampling ? MARGIN : 1,
    };
    const int values = stages * (model->nz + model->ng);
    FOR(i, values) {
        result[i] = -INFINITY;
        result[values + i] = INFINITY;
    }
    FOR(k, stages) is_bounded[k] = 1;
    const Propagation how = {still_from, headroom, by_sampling ? signs : NULL, is_guided};
    return include_all(&expansion, how, result, is_bounded, arena);
}
