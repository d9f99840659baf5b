/* `higher_order.py`: how much room the terms above second order need in a tube. */
#include "tube.h"

/* The half-widths of v. */
static void box_of(const Expansion *expansion, const Cell *cell, int block, vec *box) {
    const int own = expansion->model->own;
    FOR(lane, LANES) {
        const Step *step = &cell->steps[lesser(block * LANES + lane, expansion->stages - 1)];
        FOR(i, own) box[i][lane] = step->radii[expansion->estimated + i];
    }
    FOR(i, expansion->model->nv - own) box[own + i] = each(cell->spread[i]);
}

/* Say whether the rigorous bound fits the allowance at every bounded stage. A stage at which it
 * does not is no longer bounded. If there is one, and it `may_raise`, the next try gets more room:
 * at all stages, unless they are held `each_alone`.
 */
int has_room(const Expansion *expansion, Cell *cell, int may_raise, int each_alone, Arena scratch) {
    const Tape *enclosure = &expansion->model->enclosure;
    const int nv = expansion->model->nv, ny = expansion->model->ny;
    vec *arguments = NEW(&scratch, vec, expansion->blocks * 2 * nv);
    vec *results = NEW(&scratch, vec, expansion->blocks * enclosure->outputs);
    FOR(b, expansion->blocks) {
        COPY(arguments + 2 * b * nv, cell->stages[b].v, nv);
        box_of(expansion, cell, b, arguments + (2 * b + 1) * nv);
    }
    run(enclosure, expansion->stages, arguments, results, scratch);

    int fits = 1;
    FOR(k, expansion->stages) {
        const int block = k / LANES, lane = k % LANES, is_bounded = cell->steps[k].is_bounded;
        vec *needed = results + block * enclosure->outputs;
        int lacks_room = 0;
        FOR(o, ny) lacks_room |= !(needed[o][lane] <= cell->stages[block].allowance[o][lane]);
        lacks_room &= is_bounded;
        if (!is_bounded || (each_alone && !lacks_room))
            FOR(o, ny) needed[o][lane] = 0;
        cell->steps[k].is_bounded &= !lacks_room;
        cell->steps[k].is_settled = !lacks_room;
        fits &= !lacks_room;
    }
    if (fits || !may_raise) return fits;
    FOR(b, expansion->blocks)
        FOR(o, ny) {
            const vec wanted = PROOF_WIDENING * results[b * enclosure->outputs + o];
            const vec capped = where((mask)(wanted < each(DIVERGED)), wanted, each(DIVERGED));
            cell->stages[b].allowance[o] = greatest(cell->stages[b].allowance[o], capped);
        }
    return 0;
}

/* Raise `worst` to what the expansion misses of the `values` at v + move and v - move. */
static void compare(const Model *model, const Stages *stages, const vec *move, const vec *values,
                    vec *worst, Arena scratch) {
    const int n = model->n, nv = model->nv, ny = model->ny;
    vec *even = NEW(&scratch, vec, ny), *odd = ZEROS(&scratch, vec, ny),
        *rest = NEW(&scratch, vec, ny);
    COPY(even, stages->y, ny);
    FOR(o, ny)
        FOR(i, nv) odd[o] += stages->slope[o * nv + i] * move[i];
    FOR(q, model->pairs) {
        const int i = model->pair[2 * q], j = model->pair[2 * q + 1];
        const vec size = move[i] * move[j] * (i == j ? 0.5 : 1);
        FOR(o, ny) even[o] += stages->curvature[q * ny + o] * size;
    }
    FOR(side, 2) {
        FOR(o, ny) rest[o] = values[side * ny + o] - even[o] - (side ? -odd[o] : odd[o]);
        FOR(o, ny) {
            vec turned = o < n ? ZERO : rest[o];
            if (o < n)
                FOR(i, n) turned += stages->rotation[o * n + i] * rest[i];
            worst[o] = greatest(worst[o], magnitude(turned));
        }
    }
}

/* Write by how much the equations at some corners of the tube exceed the room for them. */
static void shortfall(const Expansion *expansion, const Cell *cell, int block, const double *signs,
                      vec *lacking, Arena scratch) {
    const Model *model = expansion->model;
    const Stages *stages = &cell->stages[block];
    const int n = model->n, nv = model->nv, ny = model->ny, pairs = CORNERS / 2;
    vec *box = NEW(&scratch, vec, nv), *moves = NEW(&scratch, vec, pairs * nv);
    vec *corners = NEW(&scratch, vec, CORNERS * nv), *values = NEW(&scratch, vec, CORNERS * ny);
    vec *worst = ZEROS(&scratch, vec, ny), *remainder = NEW(&scratch, vec, ny);
    box_of(expansion, cell, block, box);
    to_lanes(expansion, block, signs, CORNERS * nv, pairs * nv, moves);
    FOR(lane, LANES) {
        const Step *step = &cell->steps[lesser(block * LANES + lane, expansion->stages - 1)];
        FOR(o, ny) remainder[o][lane] = step->remainder[o];
    }
    FOR(c, pairs)
        FOR(i, nv) {
            moves[c * nv + i] *= box[i];
            corners[2 * c * nv + i] = stages->v[i] + moves[c * nv + i];
            corners[(2 * c + 1) * nv + i] = stages->v[i] - moves[c * nv + i];
        }
    run(&model->value, CORNERS * LANES, corners, values, scratch);
    FOR(c, pairs) compare(model, stages, moves + c * nv, values + 2 * c * ny, worst, scratch);

    FOR(o, ny) {
        vec room = (remainder[o] - stages->extra[o]) * (1 - 1 / MARGIN) + stages->extra[o];
        lacking[o] = greatest(SAMPLING_FACTOR * worst[o] - room, ZERO);
    }
    mask is_allowed = ~(mask){0};
    FOR(i, ny) {
        vec boxed = i < n ? ZERO : lacking[i];
        if (i < n)
            FOR(o, n) boxed += magnitude(stages->rotation[o * n + i]) * lacking[o];
        is_allowed &= (mask)(boxed <= stages->allowance[i]);
    }
    FOR(o, ny) lacking[o] = where(is_allowed, ZERO, lacking[o]);
}

/* Say whether sampling finds a lack of room. Such a stage is no longer bounded, and gets more room
 * for the next try. `signs` is [stages][CORNERS][nv], and its second half negates the first.
 */
int widen(const Expansion *expansion, Cell *cell, const double *signs, Arena scratch) {
    const int ny = expansion->model->ny;
    vec *lacking = NEW(&scratch, vec, ny);
    int is_widened = 0;
    FOR(b, expansion->blocks) {
        shortfall(expansion, cell, b, signs, lacking, scratch);
        FOR(lane, lesser(LANES, expansion->stages - b * LANES)) {
            Step *step = &cell->steps[b * LANES + lane];
            step->is_settled = 1;
            if (!step->is_bounded) continue;
            FOR(o, ny) {
                const double lack = lacking[o][lane];
                cell->stages[b].extra[o][lane] += WIDENING * (isfinite(lack) ? lack : DIVERGED);
                step->is_settled &= lack == 0;
            }
            step->is_bounded = step->is_settled;
            is_widened |= !step->is_settled;
        }
    }
    return is_widened;
}
