/* The loops over cells that only a model with a water table needs. The names are those of condense.c.

   A cell's Jacobian has n rows. Its columns are the derivatives by the cell's flows, by its state, and then by the heads
   at the far ends of its `links`. */
#include <math.h>
#include <stdint.h>

/* Adds the damping to the Jacobians: a conductance in each link, and a term that acts like a storage in each cell.
   The columns of the far heads are turned into those of a rise in the direction of each link's flow. */
void prepare_jacobians(int64_t n, int64_t links, int64_t count, const double *conductances, const double *storage,
                       const double *depth_slopes, double *restrict jacobians) {
  const int64_t width = n + links, state = n - 1;
  for (int64_t c = 0; c < count; c++, conductances += links, jacobians += n * width) {
    double *const balance = jacobians + state * width;
    for (int64_t j = 0; j < state; j++) balance[j] = rint(balance[j]); /* so that round-off makes no water */
    balance[state] += storage[c] * depth_slopes[c];
    for (int64_t i = 0; i < n; i++) {
      double *const row = jacobians + i * width;
      for (int64_t j = 0; j < links; j++) {
        const double added = i < state ? row[j] * balance[j] * conductances[j] : 0;
        row[state] -= added * depth_slopes[c];
        row[n + j] = (row[n + j] + added) * balance[j];
      }
    }
  }
}

/* Writes the depth at the far end of each link to a facet, and the flow that the cells leave unbalanced at each trace.
   Where the sign is zero the head is given, and the depth stays as it is. */
void join_traces(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, int64_t links,
                 const double *bases, const double *cells, const double *traces, double *restrict depths,
                 double *restrict trace_residual) {
  for (int64_t c = 0; c < count; c++, signs += m, entries += m, cells += n, bases += links, depths += links)
    for (int64_t i = 0; i < m; i++) {
      if (signs[i]) depths[i] = traces[entries[i]] - bases[i];
      trace_residual[entries[i]] -= signs[i] * cells[i];
    }
}
