/* Cell-wise elimination for hybridised systems. A cell has n unknowns; the first m of them each meet one trace,
   `entries[i]`, with the sign `signs[i]`. */
#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
/* Loops of a known length unroll; these are the cells of the lowest order, without and with the flux of a wellbore. */
#define BY_SIZE(function, ...)                          \
  if (n == 4 && m == 3) function(4, 3, __VA_ARGS__);      \
  else if (n == 5 && m == 4) function(5, 4, __VA_ARGS__); \
  else if (n == 7 && m == 6) function(7, 6, __VA_ARGS__); \
  else if (n == 5 && m == 3) function(5, 3, __VA_ARGS__); \
  else if (n == 6 && m == 4) function(6, 4, __VA_ARGS__); \
  else if (n == 8 && m == 6) function(8, 6, __VA_ARGS__); \
  else function(n, m, __VA_ARGS__)

INLINE void invert_all(const int64_t n, const int64_t m, int64_t count, int64_t symmetric, double *restrict a) {
  /* Gauss-Jordan. The fluxes come first and their block is definite, so no pivots need choosing. */
  for (int64_t c = 0; c < count; c++, a += n * n) {
    for (int64_t i = 1; i < symmetric; i++)
      for (int64_t j = 0; j < i; j++) a[i * n + j] = a[j * n + i];
    for (int64_t k = 0; k < n; k++) {
      const double pivot = 1 / a[k * n + k];
      a[k * n + k] = 1;
      for (int64_t j = 0; j < n; j++) a[k * n + j] *= pivot;
      for (int64_t i = 0; i < n; i++) {
        if (i == k) continue;
        const double factor = a[i * n + k];
        a[i * n + k] = 0;
        for (int64_t j = 0; j < n; j++) a[i * n + j] -= factor * a[k * n + j];
      }
    }
  }
}

/* The block of the first `symmetric` unknowns is made exactly so. In a very flat cell, the inverse would magnify the
   round-off between its mirrored entries beyond the conductance along the cell. */
void invert(int64_t n, int64_t m, int64_t count, int64_t symmetric, double *matrices) {
  /* With m = 0 they are the flows of a cell with a water table. */
  if (m == 0 && n == 6) invert_all(6, 0, count, symmetric, matrices);
  else if (m == 0 && n == 7) invert_all(7, 0, count, symmetric, matrices);
  else if (m == 0 && n == 8) invert_all(8, 0, count, symmetric, matrices);
  else if (m == 0 && n == 9) invert_all(9, 0, count, symmetric, matrices);
  else BY_SIZE(invert_all, count, symmetric, matrices);
}

INLINE void schur_all(const int64_t n, const int64_t m, int64_t count, const int8_t *restrict signs,
                      const double *inverse, double *restrict out) {
  for (int64_t c = 0; c < count; c++, signs += m, inverse += n * n)
    for (int64_t i = 0; i < m; i++)
      for (int64_t j = 0; j < m; j++) *out++ = signs[i] * signs[j] * inverse[i * n + j];
}

/* Writes each cell's share of the Schur complement for the traces. */
void schur(int64_t n, int64_t m, int64_t count, const int8_t *signs, const double *inverse, double *out) {
  BY_SIZE(schur_all, count, signs, inverse, out);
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

INLINE void eliminate_all(const int64_t n, const int64_t m, int64_t count, const int8_t *signs, const int32_t *entries,
                          const double *inverse, const double *residual, double *right) {
  for (int64_t c = 0; c < count; c++, signs += m, entries += m, inverse += n * n, residual += n)
    for (int64_t i = 0; i < m; i++) {
      double sum = 0;
      for (int64_t j = 0; j < n; j++) sum += inverse[i * n + j] * residual[j];
      right[entries[i]] += signs[i] * sum;
    }
}

/* Adds the cells' residuals to the right-hand side of the system for the traces. */
void eliminate(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, const double *inverse,
               const double *residual, double *right) {
  BY_SIZE(eliminate_all, count, signs, entries, inverse, residual, right);
}

INLINE void recover_all(const int64_t n, const int64_t m, int64_t count, const int8_t *signs, const int32_t *entries,
                        const double *inverse, const double *residual, const double *traces, double *update) {
  double left[n];
  for (int64_t c = 0; c < count; c++, signs += m, entries += m, inverse += n * n, residual += n) {
    for (int64_t j = 0; j < n; j++) left[j] = residual[j] - (j < m ? signs[j] * traces[entries[j]] : 0);
    for (int64_t i = 0; i < n; i++) {
      double sum = 0;
      for (int64_t j = 0; j < n; j++) sum += inverse[i * n + j] * left[j];
      *update++ = sum;
    }
  }
}

/* Writes the cells' updates, given those of the traces. */
void recover(int64_t n, int64_t m, int64_t count, const int8_t *signs, const int32_t *entries, const double *inverse,
             const double *residual, const double *traces, double *update) {
  BY_SIZE(recover_all, count, signs, entries, inverse, residual, traces, update);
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
