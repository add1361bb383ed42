/* The types and functions that let a kernel work on several cells at once, each in one lane of the processor's vectors. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#if defined(__AVX512DQ__)
#define LANES 8
#define EACH_LANE(value) (lanes){value(0), value(1), value(2), value(3), value(4), value(5), value(6), value(7)}
#define MVEC(arguments, name) _ZGVeN8##arguments##_##name
#elif defined(__AVX2__)
#define LANES 4
#define EACH_LANE(value) (lanes){value(0), value(1), value(2), value(3)}
#define MVEC(arguments, name) _ZGVdN4##arguments##_##name
#else
#define LANES 2
#define EACH_LANE(value) (lanes){value(0), value(1)}
#endif
/* One copy of a helper serves all its calls, because a copy for each would take most of the compiler's time. */
#define SHARED static __attribute__((noinline, noclone, unused, optimize("O2")))

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef __typeof__((lanes){0} < (lanes){0}) truths;

#define ALL(x) ((x) - (lanes){0}) /* a number goes into every lane */
#define BY_LANE(name, value, ...)                      \
  INLINE lanes lanes_##name(__VA_ARGS__) {             \
    lanes out;                                         \
    for (int l = 0; l < LANES; l++) out[l] = value;    \
    return out;                                        \
  }
#define UNARY(name) BY_LANE(name, name(x[l]), lanes x)
#define BINARY(name) BY_LANE(name, name(x[l], y[l]), lanes x, lanes y)

/* glibc has had these for whole vectors since 2.22, right to 4 units in the last place. */
#if defined(MVEC) && defined(__GLIBC__) && __GLIBC__ * 100 + __GLIBC_MINOR__ >= 222
#define FAST_UNARY(name)                               \
  lanes MVEC(v, name)(lanes) __attribute__((const));   \
  INLINE lanes lanes_##name(lanes x) { return MVEC(v, name)(x); }
lanes MVEC(vv, pow)(lanes, lanes) __attribute__((const));
#define lanes_pow MVEC(vv, pow)
#else
#define FAST_UNARY UNARY
BINARY(pow)
#endif
FAST_UNARY(exp) FAST_UNARY(log) FAST_UNARY(sin) FAST_UNARY(cos)
UNARY(sqrt) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan) UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(erf)
BINARY(atan2)

INLINE lanes choose(truths which, lanes yes, lanes no) { return (lanes)((which & (truths)yes) | (~which & (truths)no)); }
INLINE lanes lanes_fmin(lanes x, lanes y) { return choose((x < y) | (y != y), x, y); }
INLINE lanes lanes_fmax(lanes x, lanes y) { return choose((x > y) | (y != y), x, y); }
INLINE lanes lanes_fabs(lanes x) { return (lanes)((truths)x & INT64_MAX); }
INLINE lanes lanes_square(lanes x) { return x * x; }

/* The input of the geometry or of a coefficient. Without a dofmap, its values stand cell by cell. */
typedef struct {
  const double *values;
  const int32_t *dofmap;
} input_t;

/* Copies `count` values from one place for each lane. Filling the lanes one by one would stall on memory. */
INLINE void transpose(lanes *restrict into, const double *const *places, const int64_t count) {
#define VALUE(l) places[l][i]
  for (int64_t i = 0; i < count; i++) into[i] = EACH_LANE(VALUE);
#undef VALUE
}

SHARED void gather(lanes *restrict into, const input_t *from, const int64_t *cells, int64_t dofs, int64_t block) {
  const double *places[LANES];
  if (!from->dofmap) {
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++) places[l] = from->values + cells[l] * dofs * block;
    transpose(into, places, dofs * block);
    return;
  }
  for (int64_t i = 0; i < dofs; i++) {
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++) places[l] = from->values + from->dofmap[cells[l] * dofs + i] * block;
    transpose(into + i * block, places, block);
  }
}

/* An entity is a cell, or with stride 2 a cell and its facet. A batch shares its facet, which picks the kernel's tables;
   lanes that are left over repeat its last cell. */
INLINE int next_batch(int64_t *cells, int *facet, const int32_t *entities, int64_t stride, int64_t left) {
  int used = left < LANES ? left : LANES;
  *facet = stride == 2 ? entities[1] : 0;
  for (int l = 1; stride == 2 && l < used; l++)
    if (entities[2 * l + 1] != *facet) used = l;
  for (int l = 0; l < LANES; l++) cells[l] = entities[stride * (l < used ? l : used - 1)];
  return used;
}

typedef void (*batch_t)(lanes *, lanes *, const input_t *, const int64_t *, const int *, const double *);

/* An entity's result is added to the row of its cell (by_cell), or overwrites the next row. */
SHARED void run(batch_t batch, int64_t size, int64_t length, int64_t count, const int32_t *entities,
                int64_t stride, const input_t *inputs, const double *constants, double *out, int64_t by_cell) {
  lanes *const result = aligned_alloc(sizeof(lanes), sizeof(lanes) * (size + length));
  int64_t cells[LANES];
  for (int64_t first = 0, used; first < count; first += used) {
    int facet;
    used = next_batch(cells, &facet, entities + first * stride, stride, count - first);
    memset(result, 0, sizeof(lanes) * size);
    batch(result, result + size, inputs, cells, &facet, constants);
    for (int l = 0; l < used; l++)
      if (by_cell)
        for (int64_t i = 0; i < size; i++) out[cells[l] * size + i] += result[i][l];
      else
        for (int64_t i = 0; i < size; i++) out[(first + l) * size + i] = result[i][l];
  }
  free(result);
}
