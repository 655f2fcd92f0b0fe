// The score of one candidate frequency from its trigonometric sums. docs/mathematics.md derives it.
// With sum(w^2) = 1 and residuals of unit length, a drop in chi-square is a power.
#pragma once

#include "portable.cuh"

namespace schurcast {

template <class V>
struct Score {
  V power;              // ILL_CONDITIONED, or in [0, 1]
  V squared_amplitude;  // of the fundamental
};

SC_INLINE constexpr int packed(int row, int column) { return row * (row + 1) / 2 + column; }

// The normal equations of cos(x), sin(x), cos(2x), ... after the model has been projected out.
// Terms is the number of harmonics, or 0 for a number known only at run time.
template <int Terms, class V, int MostTerms = MAX_TERMS>
struct Complement {
  static constexpr int CAPACITY = 2 * (Terms ? Terms : MostTerms);

  V matrix[CAPACITY * (CAPACITY + 1) / 2];  // the lower triangle
  V right[CAPACITY];
  int run_time_terms;

  SC_INLINE int terms() const { return Terms ? Terms : run_time_terms; }

  // Product-to-sum formulas over window(m) = sum(w^2 exp(i m x)), m >= 1.
  template <class Window>
  SC_INLINE void start(Window window) {
    const int count = terms();
    SC_UNROLL
    for (int a = 0; a < count; ++a) {
      SC_UNROLL
      for (int b = 0; b <= a; ++b) {
        const Complex<V> sum = window(a + b + 2) * 0.5;
        const Complex<V> difference = a == b ? Complex<V>{splat<V>(0.5), V{}} : window(a - b) * 0.5;
        matrix[packed(2 * a, 2 * b)] = difference.re + sum.re;
        matrix[packed(2 * a + 1, 2 * b + 1)] = difference.re - sum.re;
        matrix[packed(2 * a + 1, 2 * b)] = sum.im + difference.im;
        if (b < a) matrix[packed(2 * a, 2 * b + 1)] = sum.im - difference.im;
      }
    }
  }

  // right = the column's inner products with the candidate's cosines and sines.
  template <class Column>
  SC_INLINE void set_right(Column column) {
    const int count = terms();
    SC_UNROLL
    for (int a = 0; a < count; ++a) {
      const Complex<V> sum = column(a + 1);
      right[2 * a] = sum.re;
      right[2 * a + 1] = sum.im;
    }
  }

  // matrix -= z z' for an orthonormal model column with inner products z.
  template <class Column>
  SC_INLINE void project_out(Column column) {
    set_right(column);
    const int size = 2 * terms();
    SC_UNROLL
    for (int i = 0; i < size; ++i) {
      SC_UNROLL
      for (int j = 0; j <= i; ++j) matrix[packed(i, j)] -= right[i] * right[j];
    }
  }

  // From the sums of harmonic h: window(h) up to 2 terms, model(column, h) for the columns after
  // the mean, and residual(h).
  template <class Window, class Model, class Residual>
  SC_INLINE void fill(Window window, Model model, Residual residual, int terms, int columns) {
    run_time_terms = terms;
    start(window);
    project_out(window);
    for (int column = 1; column < columns; ++column) {
      project_out([&](int h) { return model(column, h); });
    }
    set_right(residual);
  }

  struct Solution {
    V power, least_pivot, squared_coefficients;
  };

  // matrix = L D L'; power = right' matrix^-1 right. Leaves the coefficients in `right`.
  SC_INLINE Solution eliminate() {
    const int size = 2 * terms();
    V power{}, least_pivot = splat<V>(1.0);
    SC_UNROLL
    for (int j = 0; j < size; ++j) {
      const V pivot = matrix[packed(j, j)];
      least_pivot = smaller(least_pivot, pivot);
      const V inverse = Scalar<V>(1) / larger(pivot, splat<V>(SMALLEST_PIVOT));
      SC_UNROLL
      for (int i = size - 1; i > j; --i) {
        const V factor = matrix[packed(i, j)] * inverse;
        SC_UNROLL
        for (int k = j + 1; k <= i; ++k) matrix[packed(i, k)] -= factor * matrix[packed(k, j)];
        right[i] -= factor * right[j];
        matrix[packed(i, j)] = factor;
      }
      power += right[j] * right[j] * inverse;
      right[j] *= inverse;
    }
    // Back substitution: coefficients = L'^-1 D^-1 L^-1 right.
    V squared_coefficients{};
    SC_UNROLL
    for (int j = size - 1; j >= 0; --j) {
      SC_UNROLL
      for (int i = j + 1; i < size; ++i) right[j] -= matrix[packed(i, j)] * right[i];
      squared_coefficients += right[j] * right[j];
    }
    return {power, least_pivot, squared_coefficients};
  }

  SC_INLINE Score<V> solve() {
    auto [power, least_pivot, squared_coefficients] = eliminate();
    const V unsure = splat<V>(ILL_CONDITIONED);
    power = power < LARGEST_POWER ? power : unsure;
    power = least_pivot > SMALLEST_PIVOT ? power : unsure;
    power = squared_coefficients < LARGEST_SQUARED_COEFFICIENTS ? power : unsure;
    return {power, right[0] * right[0] + right[1] * right[1]};
  }
};

// Where a sum lies among a candidate's rows. Column 0 is the mean, whose sums are the window and
// run to 2 * terms harmonics; further model columns and then the residual have `terms` each.
SC_INLINE constexpr int sum_row(int column, int harmonic, int terms) {
  return (column ? (column + 1) * terms : 0) + harmonic - 1;
}

// sums(row) gives the candidate's sum in that row.
template <int Terms, class V, class Sums>
SC_INLINE void fill_complement(Complement<Terms, V>& complement, Sums sums, int terms,
                               int columns) {
  const auto sum = [&](int column, int h) { return sums(sum_row(column, h, complement.terms())); };
  complement.fill([&](int h) { return sums(h - 1); }, sum, [&](int h) { return sum(columns, h); },
                  terms, columns);
}

template <int Terms, class V, class Sums>
SC_INLINE Score<V> score_candidate(Sums sums, int terms, int columns) {
  Complement<Terms, V> complement;
  fill_complement(complement, sums, terms, columns);
  return complement.solve();
}

// One candidate of a greedy search: its 2x2 complement, and its inner products with the residual.
template <class V>
struct Running {
  V cos_cos, cos_sin, sin_sin;
  Complex<V> residual;

  // A new orthonormal column q with sums z, which takes `projection` = q . r out of the residual.
  SC_INLINE void add_column(Complex<V> z, double projection) {
    cos_cos -= z.re * z.re;
    cos_sin -= z.re * z.im;
    sin_sin -= z.im * z.im;
    residual = residual - z * projection;
  }

  // `scale` is 1 / |r|.
  SC_INLINE V power(double scale) const {
    Complement<1, V> complement{
        {cos_cos, cos_sin, sin_sin}, {residual.re * scale, residual.im * scale}, 1};
    return complement.solve().power;
  }
};

}  // namespace schurcast
