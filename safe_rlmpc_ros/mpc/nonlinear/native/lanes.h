/* Vectors of independent numbers, and the scratch memory that holds them.
 *
 * A `vec` holds one number for each of LANES stages, cells or columns. So the sizes of the problem
 * stay run-time values, and one library serves every plant.
 */
#pragma once

#include <math.h>
#include <setjmp.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

#define EXPORT __attribute__((visibility("default")))
#define FOR(i, count) for (int i = 0; i < (count); i++)
#define ZERO ((vec){0})

/* How many vectors hold so many numbers. */
static inline int blocks_for(int count) { return (count + LANES - 1) / LANES; }
static inline int lesser(int a, int b) { return a < b ? a : b; }

static inline vec each(double value) { return value - ZERO; }
static inline vec where(mask chosen, vec a, vec b) {
    return (vec)((chosen & (mask)a) | (~chosen & (mask)b));
}
static inline vec magnitude(vec a) { return (vec)((mask)a & INT64_MAX); }

/* Unlike fmax, these keep a NaN, so that it fails the check that follows. */
static inline vec greatest(vec a, vec b) { return where((mask)(a > b) | (mask)(a != a), a, b); }
static inline double greater(double a, double b) { return a > b || a != a ? a : b; }

static inline vec root(vec a) {
    FOR(lane, LANES) a[lane] = sqrt(a[lane]);
    return a;
}
static inline double total(vec a) {
    double sum = 0;
    FOR(lane, LANES) sum += a[lane];
    return sum;
}
static inline int any(mask a) {
    int64_t found = 0;
    FOR(lane, LANES) found |= a[lane];
    return found != 0;
}

/* The caller's memory. A copy of an arena gives back all that is taken from it. */
typedef struct {
    char *next, *end;
    jmp_buf *exhausted;
} Arena;

enum { NEEDS_MEMORY = -1, FAILED, DONE };

/* Begin an exported function, which returns NEEDS_MEMORY as soon as `size` bytes will not do. */
#define OPEN_ARENA(arena, memory, size)                                                            \
    jmp_buf exhausted;                                                                             \
    if (setjmp(exhausted)) return NEEDS_MEMORY;                                                    \
    Arena arena = {(char *)(memory) + (-(uintptr_t)(memory) & 63), (char *)(memory) + (size),      \
                   &exhausted}

static inline void *take(Arena *arena, size_t bytes) {
    char *start = arena->next;
    bytes = (bytes + 63) & ~(size_t)63;
    if (bytes > (size_t)(arena->end - start)) longjmp(*arena->exhausted, 1);
    arena->next += bytes;
    return start;
}

#define NEW(arena, type, count) ((type *)take(arena, sizeof(type) * (size_t)(count)))
#define CLEAR(array, count) memset(array, 0, sizeof(*(array)) * (size_t)(count))
#define COPY(to, from, count) memcpy(to, from, sizeof(*(to)) * (size_t)(count))
#define ZEROS(arena, type, count)                                                                  \
    ((type *)memset(NEW(arena, type, count), 0, sizeof(type) * (size_t)(count)))
