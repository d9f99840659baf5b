/* `tail.py`: a bound on the tube for all time after a held stage, by a fixed point. */
#include "tube.h"

/* Write the reach, upwards and downwards, that follows if a step's radii hold for ever. */
static void reach_for(const Expansion *expansion, const Sums *sums, const Step *step,
                      double headroom, Columns reach) {
    const int n = expansion->model->n;
    FOR(b, step->blocks) {
        vec most[2] = {each(-INFINITY), each(-INFINITY)};
        FOR(span, sums->spans) {
            vec added = ZERO;
            FOR(j, n) added += step->remainder[j] * column(sums->gain, span * (n + 1) + j)[b];
            added *= headroom;
            if (span == sums->spans - 1)
                FOR(i, expansion->ne) added += step->radii[i] * column(sums->beyond, i)[b];
            FOR(side, 2)
                most[side] = greatest(most[side], column(sums->base, 2 * span + side)[b] + added);
        }
        FOR(side, 2) column(reach, side)[b] = most[side];
    }
}

/* Fill in the bounds at a stage that is held, from e within `start`. ρ counts `headroom` times. */
void bound_tail(const Expansion *expansion, Cell *cell, int stage, Zonotope start, double headroom,
                Arena scratch) {
    Step *step = &cell->steps[stage];
    const Sums sums = sum_responses(expansion, cell, stage, start, &scratch);
    const Columns reach = zero_columns(&scratch, 2, step->blocks);
    const double *up = entries(reach, 0), *down = entries(reach, 1);
    CLEAR(step->radii, step->rows);
    FOR(attempt, ROUNDS) {
        bound_remainder(expansion, cell, stage);
        reach_for(expansion, &sums, step, headroom, reach);
        int holds = sums.has_decayed, may_converge = sums.has_decayed;
        FOR(r, step->rows) {
            const double needed = greater(up[r], down[r]);
            holds &= needed <= step->radii[r];
            may_converge &= r >= expansion->ne || needed < DIVERGED;
        }
        /* Where the guess never holds, an early round tells best which rows are to blame. */
        if (holds || attempt <= HINT_ROUND)
            FOR(side, 2) COPY(step->reach[side], entries(reach, side), step->rows);
        step->is_bounded = holds;
        if (holds || !may_converge) break;
        FOR(r, step->rows) step->radii[r] = INFLATION * greater(up[r], down[r]) + ROUNDING;
    }
}
