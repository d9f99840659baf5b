/* `expansion.py`: the equations to second order along each cell's path, and the axes U. */
#include "matrix.h"
#include "tube.h"

/* Evaluate the equations along the path of the cell with this index. Say whether all is finite. */
int expand(const Expansion *expansion, int index, Cell *cell, Arena *arena) {
    const Model *model = expansion->model;
    const int nv = model->nv, ny = model->ny, nd = model->nd, np = model->np;
    const int outputs = model->expansion.outputs;
    double *spread = NEW(arena, double, nd + np);
    FOR(j, nd + np) spread[j] = j < nd ? 1 : expansion->half_widths[index * np + j - nd];
    *cell = (Cell){
        .index = index,
        .path = expansion->paths + (size_t)index * expansion->stages * model->nz,
        .spread = spread,
        .stages = NEW(arena, Stages, expansion->blocks),
    };
    vec *v = ZEROS(arena, vec, expansion->blocks * nv);
    vec *results = NEW(arena, vec, expansion->blocks * outputs);
    FOR(b, expansion->blocks) {
        to_lanes(expansion, b, cell->path, model->nz, model->own, v + b * nv);
        FOR(j, np) v[b * nv + model->own + nd + j] = each(expansion->centres[index * np + j]);
        const vec *y = results + b * outputs;
        cell->stages[b] =
            (Stages){.v = v + b * nv, .y = y, .slope = y + ny, .curvature = y + ny + ny * nv};
    }
    run(&model->expansion, expansion->stages, v, results, *arena);
    vec sum = ZERO;
    add_magnitudes((Columns){results, expansion->blocks * outputs, 1}, 1, &sum);
    return isfinite(total(sum));
}

static void add_outer(int n, const vec *terms, int stride, double weight, vec *scatter) {
    FOR(i, n) {
        if (!any((mask)(terms[i * stride] != ZERO))) continue;
        const vec weighted = weight * terms[i * stride];
        FOR(j, i + 1) scatter[i * n + j] += weighted * terms[j * stride];
    }
}

/* Return U' for each block of stages: the principal axes of some cells' second-order terms. Any
 * orthonormal basis would be sound.
 */
vec *principal_axes(const Expansion *expansion, int count, const Cell *cells, Arena *arena) {
    const Model *model = expansion->model;
    const int n = model->n, own = model->own;
    vec *rotations = NEW(arena, vec, expansion->blocks * n * n);
    Arena scratch = *arena;
    double *squares = ZEROS(&scratch, double, model->nv);
    vec *scatter = NEW(&scratch, vec, n * n);
    FOR(c, count)
        FOR(i, model->nv) {
            double radius = i < own ? TYPICAL_RADIUS : cells[c].spread[i - own];
            if (expansion->feedback && i >= own + model->nd) radius *= UNKNOWNS_SHARE;
            squares[i] = greater(squares[i], radius * radius);
        }
    FOR(b, expansion->blocks) {
        CLEAR(scatter, n * n);
        FOR(c, count) {
            const Stages *stages = &cells[c].stages[b];
            FOR(q, model->pairs) {
                const int i = model->pair[2 * q], j = model->pair[2 * q + 1];
                const double weight = (i == j ? 1 : 2) * squares[i] * squares[j];
                add_outer(n, stages->curvature + q * model->ny, 1, weight, scatter);
            }
            for (int i = n; i < model->nv; i++)
                add_outer(n, stages->slope + i, model->nv, FORCE_SHARE * FORCE_SHARE * squares[i],
                          scatter);
        }
        FOR(i, n)
            FOR(j, i) scatter[j * n + i] = scatter[i * n + j];
        eigenvectors(n, scatter, rotations + b * n * n);
    }
    return rotations;
}
