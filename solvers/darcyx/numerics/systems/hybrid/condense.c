/* Cell-wise elimination for hybridised systems. A cell has n unknowns; the first m of them each meet one trace,
   `entries[i]`, with the sign `signs[i]`. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define INLINE static inline __attribute__((always_inline))
/* Loops of a known length unroll. These are the cells of the lowest order, without and with the flux of a wellbore. */
#define BY_SIZE(function, ...)                            \
  if (n == 4 && m == 3) function(4, 3, __VA_ARGS__);      \
  else if (n == 5 && m == 4) function(5, 4, __VA_ARGS__); \
  else if (n == 7 && m == 6) function(7, 6, __VA_ARGS__); \
  else if (n == 5 && m == 3) function(5, 3, __VA_ARGS__); \
  else if (n == 6 && m == 4) function(6, 4, __VA_ARGS__); \
  else if (n == 8 && m == 6) function(8, 6, __VA_ARGS__); \
  else function(n, m, __VA_ARGS__)

/* The matrices of this many cells are inverted together, each in one lane of the processor's vectors. */
#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES)));

/* Gauss-Jordan elimination in place. The fluxes come first and their block is definite, so no pivots need choosing. */
static void eliminate(const int64_t n, const int64_t width, lanes *restrict a) {
  for (int64_t k = 0; k < n; k++) {
    const lanes pivot = 1 / a[k * width + k];
    a[k * width + k] = (lanes){0} + 1;
    for (int64_t j = 0; j < width; j++) a[k * width + j] *= pivot;
    for (int64_t i = 0; i < n; i++) {
      if (i == k) continue;
      const lanes factor = a[i * width + k];
      a[i * width + k] = (lanes){0};
      for (int64_t j = 0; j < width; j++) a[i * width + j] -= factor * a[k * width + j];
    }
  }
}

/* Each cell's matrix is [A B], where A is square and B has `extra` columns. This writes A⁻¹ to `inverses`, which may be
   `matrices` itself if there is no B, and A⁻¹ B to `products` unless that is null.

   The block of the first `symmetric` unknowns is made exactly so. In a very flat cell, the inverse would magnify the
   round-off between its mirrored entries beyond the conductance along the cell. */
void invert(int64_t n, int64_t extra, int64_t count, int64_t symmetric, const double *matrices, double *inverses,
            double *products) {
  const int64_t width = n + extra, size = n * width;
  lanes *const a = aligned_alloc(sizeof(lanes), sizeof(lanes) * size);
  for (int64_t first = 0; first < count; first += LANES) {
    const int64_t used = count - first < LANES ? count - first : LANES;
    const double *of[LANES]; /* lanes that are left over repeat the first cell */
    for (int64_t l = 0; l < LANES; l++) of[l] = matrices + (first + (l < used ? l : 0)) * size;
    for (int64_t i = 0; i < size; i++)
      a[i] = (lanes){of[0][i], of[1][i], of[2][i], of[3][i], of[4][i], of[5][i], of[6][i], of[7][i]};
    for (int64_t i = 1; i < symmetric; i++)
      for (int64_t j = 0; j < i; j++) a[i * width + j] = a[j * width + i];
    eliminate(n, width, a);
    for (int64_t l = 0; l < used; l++)
      for (int64_t i = 0; i < n; i++) {
        for (int64_t j = 0; j < n; j++) *inverses++ = a[i * width + j][l];
        for (int64_t j = n; products && j < width; j++) *products++ = a[i * width + j][l];
      }
  }
  free(a);
}

/* Writes each cell's share of the Schur complement for the traces. */
void schur(int64_t n, int64_t m, int64_t count, const int8_t *signs, int64_t width, const double *responses,
           double *restrict out) {
  for (int64_t c = 0; c < count; c++, signs += m, responses += n * width)
    for (int64_t i = 0; i < m; i++)
      for (int64_t j = 0; j < m; j++) *out++ = signs[i] * signs[j] * responses[i * width + j];
}

INLINE void multiply_all(const int64_t n, const int64_t m, int64_t count, const int8_t *signs, const int32_t *entries,
                         const double *inverse, const int64_t transposed, const double *x, double *restrict y) {
  double own[m];
  for (int64_t c = 0; c < count; c++, signs += m, entries += m, inverse += n * n) {
    for (int64_t j = 0; j < m; j++) own[j] = signs[j] * x[entries[j]];
    for (int64_t i = 0; i < m; i++) {
      double sum = 0;
      for (int64_t j = 0; j < m; j++) sum += inverse[transposed ? j * n + i : i * n + j] * own[j];
      y[entries[i]] += signs[i] * sum;
    }
  }
}

/* Adds the product of those shares with x to y. */
void multiply(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, const double *inverse,
              int64_t transposed, const double *x, double *y) {
  if (transposed) multiply_all(n, m, count, signs, entries, inverse, 1, x, y);
  else BY_SIZE(multiply_all, count, signs, entries, inverse, 0, x, y);
}

/* Adds their diagonal to y. */
void diagonal(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, const double *inverse,
              double *y) {
  for (int64_t c = 0; c < count; c++, signs += m, entries += m, inverse += n * n)
    for (int64_t i = 0; i < m; i++) y[entries[i]] += signs[i] * signs[i] * inverse[i * n + i];
}

/* Adds the terms that join cells and traces to the residuals of both. */
void couple(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, const double *cells,
            const double *traces, double *cell_residual, double *trace_residual) {
  for (int64_t c = 0; c < count; c++, signs += m, entries += m)
    for (int64_t i = 0; i < m; i++) {
      cell_residual[c * n + i] += signs[i] * traces[entries[i]];
      trace_residual[entries[i]] -= signs[i] * cells[c * n + i];
    }
}

/* Four partial sums let the processor work on a long product without waiting for each addition. */
INLINE double dot(const int64_t n, const double *a, const double *b) {
  typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
  four sums = {0};
  int64_t j = 0;
  for (; j + 4 <= n; j += 4) sums += *(const four *)(a + j) * *(const four *)(b + j);
  double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
  for (int64_t left = 0; left < (n & 3); left++) sum += a[j + left] * b[j + left];
  return sum;
}

INLINE void solve_all(const int64_t n, const int64_t m, int64_t count, const int8_t *signs, const int32_t *entries,
                      const double *inverse, const double *residual, double *restrict update, double *restrict right) {
  for (int64_t c = 0; c < count; c++, signs += m, entries += m, inverse += n * n, residual += n, update += n) {
    for (int64_t i = 0; i < n; i++) update[i] = dot(n, inverse + i * n, residual);
    for (int64_t i = 0; i < m; i++) right[entries[i]] += signs[i] * update[i];
  }
}

/* Writes the cells' updates for unchanged traces, and adds their flows to the right-hand side for the traces. */
void solve_cells(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries,
                 const double *inverse, const double *residual, double *update, double *right) {
  BY_SIZE(solve_all, count, signs, entries, inverse, residual, update, right);
}

INLINE void recover_all(const int64_t n, const int64_t m, int64_t count, const int8_t *signs, const int32_t *entries,
                        int64_t width, const double *responses, const double *traces, double *restrict update) {
  double own[m];
  for (int64_t c = 0; c < count; c++, signs += m, entries += m) {
    for (int64_t j = 0; j < m; j++) own[j] = signs[j] * traces[entries[j]];
    for (int64_t i = 0; i < n; i++, responses += width) *update++ -= dot(m, responses, own);
  }
}

/* Completes the cells' updates with their responses to the updates of the traces. */
void recover(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, int64_t width,
             const double *responses, const double *traces, double *update) {
  BY_SIZE(recover_all, count, signs, entries, width, responses, traces, update);
}

INLINE void survey_all(const int64_t n, const int64_t m, int64_t count, const double *rows, double *restrict out) {
  double largest[n], sizes[n], sums[n];
  for (int64_t j = 0; j < n; j++) largest[j] = sizes[j] = sums[j] = 0;
  for (int64_t c = 0; c < count; c++, rows += n)
    for (int64_t j = 0; j < n; j++) {
      const double size = fabs(rows[j]);
      largest[j] = size > largest[j] ? size : largest[j];
      sizes[j] += size;
      sums[j] += rows[j];
    }
  for (int64_t j = 0; j < n; j++) out[j] = largest[j], out[n + j] = sizes[j], out[2 * n + j] = sums[j];
}

/* Finds, for each of the n columns, the largest absolute value, the sum of absolute values, and the sum. */
void column_statistics(int64_t n, int64_t m, int64_t count, const double *rows, double *out) {
  BY_SIZE(survey_all, count, rows, out);
}
