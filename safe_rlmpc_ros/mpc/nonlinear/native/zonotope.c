/* `zonotope.py`: carry a zonotope from the measured state to a plan's last stage. */
#include "matrix.h"
#include "tube.h"

static void add_to(Columns *columns, int nx, int place, const double *column, double factor) {
    FOR(i, nx) columns->blocks[place / LANES * nx + i][place % LANES] += factor * column[i];
}

/* Add each watched row's |row · column| to `sums`. If the plant `moves`, apply A too. */
static void watch(const Expansion *expansion, const Step *step, Columns columns, int moves,
                  vec *restrict sums, vec *restrict images) {
    /* The first nx rows are the identity. */
    const int nx = expansion->model->nx, others = expansion->rows - nx;
    FOR(b, blocks_for(columns.count)) {
        vec *block = columns.blocks + b * nx;
        project(others + nx, nx, step->rows + nx * nx, block, images);
        FOR(i, nx) {
            sums[i] += magnitude(block[i]);
            block[i] = moves ? images[others + i] : block[i];
        }
        FOR(r, others) sums[nx + r] += magnitude(images[r]);
    }
}

/* Fill in a cell's bounds, and say whether they hold for all time. From the stage `still_from`
 * on the plant stands still, unless that is negative and the last stage is held.
 */
int carry(const Expansion *expansion, Cell *cell, int still_from, Arena scratch) {
    const Model *model = expansion->model;
    const int n = model->n, nx = model->nx, rows = expansion->rows, last = expansion->stages - 1;
    const int moving = still_from < 0 ? last : still_from;
    const int most = moving * (expansion->noises + n);
    Columns persistent = {ZEROS(&scratch, vec, blocks_for(expansion->constants) * nx),
                          expansion->constants};
    Columns fresh = {ZEROS(&scratch, vec, blocks_for(most) * nx), 0};
    vec *sums = NEW(&scratch, vec, rows), *images = NEW(&scratch, vec, rows);
    Step step = new_step(expansion, &scratch);

    FOR(k, expansion->stages) {
        double *radii = cell->radii + k * rows, *remainder = cell->remainder + k * model->ny;
        step_at(expansion, cell, k, &step);
        CLEAR(sums, rows);
        watch(expansion, &step, persistent, k < moving, sums, images);
        watch(expansion, &step, fresh, k < moving, sums, images);
        FOR(r, rows) radii[r] = total(sums[r]);
        FOR(side, 2) COPY(cell->reach + (2 * k + side) * rows, radii, rows);
        bound_remainder(model, &step, radii, remainder);
        cell->is_bounded[k] = 1;
        if (k == moving)
            FOR(i, nx)
                if (!(radii[i] < DIVERGED)) return 0;
        if (k >= moving) continue;
        FOR(j, expansion->constants) add_to(&persistent, nx, j, step.persistent + j * nx, 1);
        FOR(j, expansion->noises) add_to(&fresh, nx, fresh.count++, step.fresh + j * nx, 1);
        FOR(j, n) add_to(&fresh, nx, fresh.count++, step.axes + j * nx, remainder[j]);
    }
    if (still_from >= 0) return 1;
    return bound_tail(expansion, cell, last, &step, persistent, fresh, scratch) &&
           cell->is_bounded[last];
}
