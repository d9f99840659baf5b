/* `reduction.py`: keep a zonotope's columns few, so that a plan's cost is linear in its length. */
#include "tube.h"

/* What has left the columns, and is yet to join the ellipsoid. */
typedef struct {
    int ne, blocks;
    vec *metric;    /* 1 / radius², for each entry of e, and zero past them */
    Columns pieces; /* each piece d */
    double *lengths;
} Leavings;

static Leavings new_leavings(const Expansion *expansion, const vec *radii, int most,
                             Arena *arena) {
    const int blocks = expansion->e_blocks;
    Leavings leavings = {
        .ne = expansion->ne,
        .blocks = blocks,
        .metric = NEW(arena, vec, blocks),
        .pieces = {NEW(arena, vec, most * blocks), 0, blocks},
        .lengths = NEW(arena, double, most),
    };
    FOR(b, blocks) leavings.metric[b] = 1 / ((radii[b] + ROUNDING) * (radii[b] + ROUNDING));
    for (int i = expansion->ne; i < blocks * LANES; i++) ((double *)leavings.metric)[i] = 0;
    return leavings;
}

static inline double product(const Leavings *leavings, const vec *first, const vec *second) {
    vec sum = ZERO;
    FOR(b, leavings->blocks) sum += leavings->metric[b] * first[b] * second[b];
    return total(sum);
}

/* The last column takes the place of the one that goes. */
static void remove_column(Zonotope *set, Ledger *ledger, int place, int blocks) {
    const int last = --set->columns.count;
    if (ledger->origin[last] >= 0) ledger->place[ledger->origin[last]] = place;
    if (ledger->origin[place] >= 0) ledger->place[ledger->origin[place]] = -1;
    ledger->origin[place] = ledger->origin[last];
    FOR(b, blocks) column(set->columns, place)[b] = column(set->columns, last)[b];
}

/* Q becomes (Σ w) (Q / w_Q + Σ d d' / w_d), which holds the sum for any positive weights w. */
static void absorb(const Leavings *leavings, Columns ellipsoid, Arena scratch) {
    const int count = leavings->pieces.count, blocks = leavings->blocks, ne = leavings->ne;
    if (!count) return;
    double square = 0;
    FOR(i, ne) square += ((double *)leavings->metric)[i] * entries(ellipsoid, i)[i];
    const double own_weight = sqrt(fabs(square)) + ROUNDING;
    double weights = own_weight;
    const Columns weighted = zero_columns(&scratch, ne, blocks_for(count));
    const Columns scatter = {NEW(&scratch, vec, ne * blocks), ne, blocks};
    FOR(j, count) {
        const double weight = leavings->lengths[j] + ROUNDING, inverse = 1 / weight;
        weights += weight;
        FOR(i, ne) entries(weighted, i)[j] = entries(leavings->pieces, j)[i] * inverse;
    }
    transform(leavings->pieces, blocks, weighted, scatter);
    const double inverse = 1 / own_weight;
    FOR(i, ne)
        FOR(b, blocks)
            column(ellipsoid, i)[b] =
                weights * (inverse * column(ellipsoid, i)[b] + column(scatter, i)[b]);
}

/* Give up the columns from `first` on that are no longer than `longest`. */
static void drop(Leavings *leavings, Zonotope *set, Ledger *ledger, int first, double longest) {
    for (int place = set->columns.count - 1; place >= first; place--) {
        const vec *own = column(set->columns, place);
        const double square = product(leavings, own, own);
        if (!(square <= longest * longest)) continue;
        FOR(b, leavings->blocks) column(leavings->pieces, leavings->pieces.count)[b] = own[b];
        leavings->lengths[leavings->pieces.count++] = sqrt(square);
        remove_column(set, ledger, place, leavings->blocks);
    }
}

/* Write a column as a g0 + b g2 + d. If d is short, lengthen g0 and g2 and keep only d. */
static void merge(Leavings *leavings, Zonotope *set, Ledger *ledger, int origin, int gap) {
    const int place = ledger->place[origin];
    const int before = ledger->place[origin - gap], after = ledger->place[origin + gap];
    if (place < 0 || before < 0 || after < 0) return;
    const vec *own = column(set->columns, place);
    vec *first = column(set->columns, before), *second = column(set->columns, after);
    double *sizes = ledger->sizes + origin;
    const double half = sizes[0] / 2;
    const double a = copysign(half / sizes[-gap], product(leavings, own, first));
    const double b = copysign(half / sizes[gap], product(leavings, own, second));
    vec *piece = column(leavings->pieces, leavings->pieces.count);
    FOR(i, leavings->blocks) piece[i] = own[i] - a * first[i] - b * second[i];
    const double rest = sqrt(product(leavings, piece, piece));
    if (!(rest <= MERGE_REST)) return;

    leavings->lengths[leavings->pieces.count++] = rest;
    sizes[-gap] += half;
    sizes[gap] += half;
    FOR(i, leavings->blocks) {
        first[i] *= 1 + fabs(a);
        second[i] *= 1 + fabs(b);
    }
    remove_column(set, ledger, place, leavings->blocks);
}

/* Thin out the columns at a stage. The last step's are the last, and `radii` are those of e. */
void reduce(const Expansion *expansion, Zonotope *set, Ledger *ledger, int stage, const vec *radii,
            Arena scratch) {
    if (stage == 0) return;
    const int sources = ledger->sources;
    Leavings leavings = new_leavings(expansion, radii, set->columns.count, &scratch);
    drop(&leavings, set, ledger, set->columns.count - sources, SHORT_COLUMN);
    for (int age = MERGE_AGE; age <= MERGE_TRIES * MERGE_AGE; age += MERGE_AGE)
        for (int gap = 1; (age + 1) * gap < stage; gap *= 2) {
            /* A step is due if its number is an odd multiple of the gap, and it is old enough. */
            const int due = stage - 1 - age * gap;
            if (due % (2 * gap) != gap) continue;
            FOR(j, sources) merge(&leavings, set, ledger, due * sources + j, gap * sources);
        }
    absorb(&leavings, set->ellipsoid, scratch);
}

/* Leave only the longer columns, for the tail. */
void drop_short(const Expansion *expansion, Zonotope *set, Ledger *ledger, const vec *radii,
                Arena scratch) {
    Leavings leavings = new_leavings(expansion, radii, set->columns.count, &scratch);
    drop(&leavings, set, ledger, expansion->constants, SHORT_FOR_TAIL);
    absorb(&leavings, set->ellipsoid, scratch);
}
