/* `zonotope.py`: carry a zonotope from a plan's first stage to its last. */
#include "matrix.h"
#include "tube.h"

static void add_to(Columns *columns, int ne, int place, const double *column, double factor) {
    FOR(i, ne) columns->blocks[place / LANES * ne + i][place % LANES] += factor * column[i];
}

/* Add each watched row's |row · column| to `sums`. If the plant `moves`, apply A too. */
static void watch(const Expansion *expansion, const Step *step, Columns columns, int moves,
                  vec *restrict sums, vec *restrict images) {
    /* The first ne rows are the identity. */
    const int ne = expansion->ne, others = expansion->rows - ne;
    FOR(b, blocks_for(columns.count)) {
        vec *block = columns.blocks + b * ne;
        project(others + ne, ne, step->rows + ne * ne, block, images);
        FOR(i, ne) {
            sums[i] += magnitude(block[i]);
            block[i] = moves ? images[others + i] : block[i];
        }
        FOR(r, others) sums[ne + r] += magnitude(images[r]);
    }
}

/* Append the columns of the set in which s starts. */
static void start_with(const Expansion *expansion, Columns *columns) {
    const Feedback *feedback = expansion->feedback;
    FOR(j, feedback->columns) {
        vec *of_s = columns->blocks + j / LANES * expansion->ne + expansion->estimated;
        FOR(i, expansion->model->n) of_s[i][j % LANES] = feedback->start[i * feedback->columns + j];
    }
    columns->count = feedback->columns;
}

/* Fill in a cell's bounds, and say whether they hold for all time. From the stage `still_from`
 * on the plant stands still, unless that is negative and the last stage is held.
 */
int carry(const Expansion *expansion, Cell *cell, int still_from, Arena scratch) {
    const Model *model = expansion->model;
    const int n = model->n, ne = expansion->ne, rows = expansion->rows, last = expansion->stages - 1;
    const int moving = still_from < 0 ? last : still_from;
    const Feedback *feedback = expansion->feedback;
    const int most = moving * (expansion->noises + n) + (feedback ? feedback->columns : 0);
    Columns persistent = {ZEROS(&scratch, vec, blocks_for(expansion->constants) * ne),
                          expansion->constants};
    Columns fresh = {ZEROS(&scratch, vec, blocks_for(most) * ne), 0};
    vec *sums = NEW(&scratch, vec, rows), *images = NEW(&scratch, vec, rows);
    Step step = new_step(expansion, &scratch);
    if (feedback) start_with(expansion, &fresh);

    FOR(k, expansion->stages) {
        double *radii = cell->radii + k * rows, *remainder = cell->remainder + k * model->ny;
        step_at(expansion, cell, k, &step);
        CLEAR(sums, rows);
        watch(expansion, &step, persistent, k < moving, sums, images);
        watch(expansion, &step, fresh, k < moving, sums, images);
        FOR(r, rows) radii[r] = total(sums[r]);
        FOR(side, 2) COPY(cell->reach + (2 * k + side) * rows, radii, rows);
        bound_remainder(expansion, &step, radii, remainder);
        cell->is_bounded[k] = 1;
        if (k == moving)
            FOR(i, ne)
                if (!(radii[i] < DIVERGED)) return 0;
        if (k >= moving) continue;
        FOR(j, expansion->constants) add_to(&persistent, ne, j, step.persistent + j * ne, 1);
        FOR(j, expansion->noises) add_to(&fresh, ne, fresh.count++, step.fresh + j * ne, 1);
        FOR(j, n) add_to(&fresh, ne, fresh.count++, step.axes + j * ne, remainder[j]);
    }
    if (still_from >= 0) return 1;
    return bound_tail(expansion, cell, last, &step, persistent, fresh, scratch) &&
           cell->is_bounded[last];
}
