/* `zonotope.py`: carry a zonotope from a plan's first stage to its last. */
#include "tube.h"

/* Return e at the first stage, with room for `most` columns. */
static Zonotope first_set(const Expansion *expansion, int most, Arena *arena) {
    const int stride = expansion->most_blocks;
    Zonotope set = {
        .columns = {NEW(arena, vec, most * stride), expansion->constants, stride},
        .ellipsoid = zero_columns(arena, expansion->ne, expansion->e_blocks),
    };
    CLEAR(set.columns.data, expansion->constants * stride);
    return set;
}

/* Append the columns of the set in which s starts. */
static void add_start(const Expansion *expansion, Columns *columns) {
    const Feedback *feedback = expansion->feedback;
    FOR(j, feedback->columns) {
        CLEAR(column(*columns, columns->count), columns->stride);
        double *of_s = entries(*columns, columns->count++) + expansion->estimated;
        FOR(i, expansion->model->n) of_s[i] = feedback->start[i * feedback->columns + j];
    }
}

/* Write the radius of each entry of e. */
static void measure(const Expansion *expansion, Zonotope set, vec *radii) {
    CLEAR(radii, expansion->e_blocks);
    FOR(i, expansion->ne) ((double *)radii)[i] = fabs(entries(set.ellipsoid, i)[i]);
    FOR(b, expansion->e_blocks) radii[b] = root(radii[b]);
    add_magnitudes(set.columns, expansion->e_blocks, radii);
}

/* Fill in the radii of a step's rows, given those of e. Write its matrix times the set. */
static void watch(const Expansion *expansion, Step *step, Zonotope set, const vec *radii,
                  Zonotope images) {
    transform(step->matrix, step->blocks, set.columns, images.columns);
    transform(step->matrix, step->blocks, set.ellipsoid, images.ellipsoid);
    /* The vectors that have only rows of A are passed over. */
    const int first = expansion->ne / LANES;
    const Columns others = {images.columns.data + first, set.columns.count, images.columns.stride};
    CLEAR(step->radii, step->blocks * LANES);
    add_magnitudes(others, step->blocks - first, (vec *)step->radii + first);
    add_ellipsoid(step->matrix, images.ellipsoid, step->blocks, (vec *)step->radii);
    COPY(step->radii, (const double *)radii, expansion->ne);
    FOR(side, 2) COPY(step->reach[side], step->radii, step->rows);
}

/* Make Q into A Q A', from the `product` A Q. */
static void move_ellipsoid(const Expansion *expansion, const Step *step, Columns product,
                           Columns ellipsoid, Arena scratch) {
    const int ne = expansion->ne;
    const Columns transposed = {NEW(&scratch, vec, ne * ellipsoid.stride), ne, ellipsoid.stride};
    FOR(j, ne)
        FOR(i, ne) entries(transposed, j)[i] = entries(product, i)[j];
    transform(step->matrix, expansion->e_blocks, transposed, ellipsoid);
}

/* Add a stage's new errors to the columns. */
static void disturb(const Expansion *expansion, const Cell *cell, int stage, Columns *columns,
                    Ledger *ledger) {
    const Step *step = &cell->steps[stage];
    const int constants = expansion->constants, noises = expansion->noises;
    /* δp is the same at each step, so its effects add up in the same columns. */
    FOR(j, constants)
        FOR(b, expansion->e_blocks) column(*columns, j)[b] += column(step->sources, j)[b];
    FOR(j, ledger->sources) {
        const int place = columns->count++, origin = stage * ledger->sources + j;
        const double size =
            j < noises ? size_of_noise(expansion, cell, stage, j) : step->remainder[j - noises];
        const vec *source = column(step->sources, constants + j);
        FOR(b, expansion->e_blocks) column(*columns, place)[b] = size * source[b];
        ledger->place[origin] = place;
        ledger->origin[place] = origin;
        ledger->sizes[origin] = size;
    }
}

/* Fill in a cell's bounds, and say whether they hold for all time. From the stage `still_from`
 * on the plant stands still, unless that is negative and the last stage is held.
 */
int carry(const Expansion *expansion, Cell *cell, int still_from, Arena scratch) {
    const int last = expansion->stages - 1, moving = still_from < 0 ? last : still_from;
    const int sources = expansion->noises + expansion->model->n;
    const int at_first = expansion->feedback ? expansion->feedback->columns : 0;
    const int most = expansion->constants + at_first + moving * sources;
    Zonotope set = first_set(expansion, most, &scratch);
    Zonotope images = first_set(expansion, most, &scratch);
    images.ellipsoid = zero_columns(&scratch, expansion->ne, expansion->most_blocks);
    if (expansion->feedback) add_start(expansion, &set.columns);
    Ledger ledger = {
        .sources = sources,
        .place = NEW(&scratch, int, most),
        .origin = NEW(&scratch, int, most),
        .sizes = NEW(&scratch, double, most),
    };
    FOR(j, set.columns.count) ledger.origin[j] = -1;
    vec *radii = NEW(&scratch, vec, expansion->e_blocks);

    FOR(k, expansion->stages) {
        Step *step = &cell->steps[k];
        if (k <= moving) {
            measure(expansion, set, radii);
            FOR(i, expansion->ne)
                if (!(((double *)radii)[i] < DIVERGED)) return 0;
            reduce(expansion, &set, &ledger, k, radii, scratch);
        }
        if (k == last && still_from < 0) {
            drop_short(expansion, &set, &ledger, radii, scratch);
            bound_tail(expansion, cell, last, set, 1, scratch);
            return step->is_bounded;
        }
        watch(expansion, step, set, radii, images);
        bound_remainder(expansion, cell, k);
        step->is_bounded = 1;
        if (k >= moving) continue;

        move_ellipsoid(expansion, step, images.ellipsoid, set.ellipsoid, scratch);
        vec *spare = set.columns.data;
        set.columns.data = images.columns.data;
        images.columns.data = spare;
        disturb(expansion, cell, k, &set.columns, &ledger);
    }
    return 1;
}

/* Bound the tail of each stage on its own, from e = 0, with ρ counted `headroom` times. */
void hold_each(const Expansion *expansion, Cell *cell, double headroom, Arena scratch) {
    const Zonotope start = first_set(expansion, expansion->constants, &scratch);
    FOR(k, expansion->stages)
        if (!cell->steps[k].is_settled) bound_tail(expansion, cell, k, start, headroom, scratch);
}
