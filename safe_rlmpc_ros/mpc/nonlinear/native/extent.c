/* `extent.py`: where (z, g) can be at each stage, over all cells. */
#include "tube.h"

/* How bounds follow from the steps: along a plan, or by holding each stage on its own. */
typedef struct {
    int still_from;  /* negative if the last stage is held */
    double headroom; /* zero along a plan */
} Propagation;

/* Fill in a cell's bounds. Returns 0 if they are of no use. */
static int propagate(const Expansion *expansion, Cell *cell, Propagation how, Arena scratch) {
    if (how.headroom == 0) return carry(expansion, cell, how.still_from, scratch);
    Step step = new_step(expansion, &scratch);
    FOR(k, expansion->stages) {
        step_at(expansion, cell, k, &step);
        FOR(i, expansion->model->n * expansion->ne) step.axes[i] *= how.headroom;
        bound_tail(expansion, cell, k, &step, (Columns){0}, (Columns){0}, scratch);
    }
    return 1;
}

/* Cells need much the same room, so starting with the first one's spares the others some tries. */
static void share_allowance(const Expansion *expansion, Cell *cell) {
    FOR(b, expansion->blocks)
        FOR(o, expansion->model->ny)
            cell->steps[b].allowance[o] =
                greatest(cell->steps[b].allowance[o], expansion->cells[0].steps[b].allowance[o]);
}

/* Propagate, with an allowance that provably holds the terms of higher order. */
static int proved(const Expansion *expansion, Cell *cell, Propagation how, Arena scratch) {
    if (how.headroom == 0) share_allowance(expansion, cell);
    for (int tries = 1; tries <= PROOF_TRIES; tries++) {
        if (!propagate(expansion, cell, how, scratch)) return 0;
        if (has_room(expansion, cell, tries < PROOF_TRIES, scratch)) return 1;
    }
    return how.headroom != 0;
}

/* Propagate, with a margin that holds at some corners of each stage. */
static int sampled(const Expansion *expansion, Cell *cell, Propagation how, const double *signs,
                   Arena scratch) {
    FOR(tries, WIDENINGS) {
        if (!propagate(expansion, cell, how, scratch)) return 0;
        if (!widen(expansion, cell, signs, scratch)) break;
    }
    return 1;
}

/* Widen each stage's box so that it holds this cell's tube too. */
static void include(const Expansion *expansion, const Cell *cell, double *extent,
                    int32_t *is_bounded) {
    const Model *model = expansion->model;
    const int nz = model->nz, width = nz + model->ng, rows = expansion->rows;
    FOR(k, expansion->stages) {
        const Steps *steps = &cell->steps[k / LANES];
        const double *reach = cell->reach + 2 * k * rows + expansion->estimated;
        double *most = extent + k * width, *least = most + expansion->stages * width;
        FOR(i, width) {
            const int o = model->n + i - nz;
            double value = i < nz ? cell->path[k * nz + i] : steps->y[o][k % LANES];
            double second_order =
                i < nz ? 0 : cell->remainder[k * model->ny + o] + steps->allowance[o][k % LANES];
            most[i] = greater(most[i], value + reach[i] + second_order);
            least[i] = -greater(-least[i], reach[rows + i] + second_order - value);
        }
        is_bounded[k] &= cell->is_bounded[k];
    }
}

/* `paths` is [count][stages][nz], and the result is [2][stages][nz + ng]. */
EXPORT int extent(void *memory, size_t size, const Model *model, int count, int stages,
                  const double *centres, const double *half_widths, const double *noise,
                  const double *paths, const double *gains, const double *signs, int still_from,
                  double headroom, int by_sampling, const Feedback *feedback, double *result,
                  int32_t *is_bounded) {
    OPEN_ARENA(arena, memory, size);
    const int nd = model->nd, np = model->np, entries = stages * (model->nz + model->ng);
    int constants = 0;
    FOR(j, np) constants += !model->changes[j];
    const int estimated = feedback ? model->n : 0;
    Expansion expansion = {
        .model = model,
        .stages = stages,
        .blocks = blocks_for(stages),
        .count = count,
        .rows = estimated + model->nz + model->ng + model->n * np,
        .constants = constants,
        .noises = nd + np - constants + model->n + (feedback ? feedback->sensors : 0),
        .estimated = estimated,
        .ne = estimated + model->nx,
        .feedback = feedback,
        .noise = noise,
        .margin = by_sampling ? MARGIN : 1,
        .cells = NEW(&arena, Cell, count),
    };
    FOR(c, count) {
        double *spread = NEW(&arena, double, nd + np);
        FOR(j, nd + np) spread[j] = j < nd ? 1 : half_widths[c * np + j - nd];
        expansion.cells[c] = (Cell){
            .index = c,
            .path = paths + (size_t)c * stages * model->nz,
            .spread = spread,
            .radii = NEW(&arena, double, stages *expansion.rows),
            .reach = NEW(&arena, double, stages * 2 * expansion.rows),
            .remainder = NEW(&arena, double, stages * model->ny),
            .is_bounded = NEW(&arena, int, stages),
        };
    }
    if (!expand(&expansion, centres, gains, &arena)) return FAILED;
    const Propagation how = {still_from, headroom};
    FOR(c, count) {
        Cell *cell = &expansion.cells[c];
        const int is_found = by_sampling ? sampled(&expansion, cell, how, signs, arena)
                                         : proved(&expansion, cell, how, arena);
        if (!is_found) return FAILED;
    }

    FOR(i, entries) {
        result[i] = -INFINITY;
        result[entries + i] = INFINITY;
    }
    FOR(k, stages) is_bounded[k] = 1;
    FOR(c, count) include(&expansion, &expansion.cells[c], result, is_bounded);
    return DONE;
}
