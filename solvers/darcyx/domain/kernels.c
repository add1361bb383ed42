/* Runs a kernel that FFCx compiled over cells or their facets, and keeps each one's result. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef void (*kernel_t)(double *, const double *, const double *, const double *, const int *, const uint8_t *, void *);

typedef struct {
  const double *values;
  const int32_t *dofmap;
  int64_t dofs, block;
} gather_t;

static inline double *gather(double *into, const gather_t *from, int64_t cell) {
  const int32_t *dofs = from->dofmap + cell * from->dofs;
  if (from->block == 1)
    for (int64_t i = 0; i < from->dofs; i++) *into++ = from->values[dofs[i]];
  else
    for (int64_t i = 0; i < from->dofs; i++)
      for (int64_t k = 0; k < from->block; k++) *into++ = from->values[dofs[i] * from->block + k];
  return into;
}

/* inputs[0] is the geometry and the others are the coefficients. An entity is a cell, or with stride 2 a cell and
   its facet. Its result is added to the row of its cell (by_cell), or overwrites the next row. */
void tabulate(kernel_t kernel, int64_t count, const int32_t *entities, int64_t stride, const gather_t *inputs,
              int64_t input_count, const double *constants, double *out, int64_t size, int64_t by_cell) {
  int64_t length = 0;
  for (int64_t k = 0; k < input_count; k++) length += inputs[k].dofs * inputs[k].block;
  double *coordinates = malloc(sizeof(double) * length);
  const uint8_t unpermuted[2] = {0, 0};
  for (int64_t e = 0; e < count; e++) {
    const int64_t cell = entities[e * stride];
    const int facet = stride == 2 ? entities[2 * e + 1] : 0;
    double *coefficients = gather(coordinates, inputs, cell), *next = coefficients;
    for (int64_t k = 1; k < input_count; k++) next = gather(next, inputs + k, cell);
    double *row = out + size * (by_cell ? cell : e);
    if (!by_cell) memset(row, 0, sizeof(double) * size);
    kernel(row, coefficients, constants, coordinates, &facet, unpermuted, NULL);
  }
  free(coordinates);
}
