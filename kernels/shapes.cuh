// Proposing and judging periods: sums of a spectrum over harmonics, and the fit of a periodic shape
// under Gaussian priors on its harmonics.
#pragma once

#include "exact_fit.cuh"

namespace schurcast {

// What the odd harmonics add to the sum over `order` harmonics whose highest lies at this bin. The
// even ones are the sum over order / 2 at the same bin. order = 2^shift.
SC_INLINE float odd_harmonics(const float* power, Index bin, int shift) {
  float total = 0;
  for (Index k = 1; k < (1 << shift); k += 2) total += power[(bin * k + (1 << shift) / 2) >> shift];
  return total;
}

// sums[m - 1] = sum(weight * values * exp(2 pi i m f t)) for m = 1 .. count.
template <class V>
SC_INLINE void harmonic_sums(const Series& series, const double* values, V frequency, int count,
                             Complex<V>* sums) {
  constexpr int TOGETHER = 4;  // independent chains of products
  for (int m = 0; m < count; ++m) sums[m] = {V{}, V{}};
  for (Index first = 0; first < series.length; first += TOGETHER) {
    Complex<V> wave[TOGETHER], term[TOGETHER];
    SC_UNROLL
    for (int j = 0; j < TOGETHER; ++j) {
      const Index i = smaller(first + j, series.length - 1);
      wave[j] = phasor(frequency * series.time[i]);
      term[j] = wave[j] * (first + j < series.length ? series.basis[i] * values[i] : 0.0);
    }
    for (int m = 0; m < count; ++m) {
      const Complex<V> total = (term[0] + term[1]) + (term[2] + term[3]);
      sums[m].re += total.re, sums[m].im += total.im;
      SC_UNROLL
      for (int j = 0; j < TOGETHER; ++j) term[j] = term[j] * wave[j];
    }
  }
}

// ridges (priors, terms): 1 / each harmonic's prior variance, and 0 from where a prior has no more.
// With the complement S, the residual's sums b and the ridges R, use(prior, power, determinant)
// gets b' (S + R)^-1 b, and det(S + R) / prod(1/2 + R).
template <class V, class Use>
SC_INLINE void fit_shapes(const Series& series, V frequency, const double* ridges, int priors,
                          int terms, Use use) {
  Complement<0, V, MAX_SHAPE_TERMS> complement;
  Complex<V> sums[2 * MAX_SHAPE_TERMS];
  const auto sum = [&](int harmonic) { return sums[harmonic - 1]; };
  complement.run_time_terms = terms;
  for (int c = 0; c <= series.columns; ++c) {
    harmonic_sums(series, series.basis + c * series.stride, frequency, c ? terms : 2 * terms, sums);
    if (c == 0) complement.start(sum);
    c < series.columns ? complement.project_out(sum) : complement.set_right(sum);
  }
  // Row by row, L D L' with `scaled` = the row of L D.
  V lower[MAX_SHAPE_TERMS * (2 * MAX_SHAPE_TERMS + 1)];
  V scaled[2 * MAX_SHAPE_TERMS], inverse[2 * MAX_SHAPE_TERMS], solved[2 * MAX_SHAPE_TERMS];
  for (int prior = 0; prior < priors; ++prior, ridges += terms) {
    V power{}, determinant = splat<V>(1.0);
    for (int i = 0; i < 2 * terms && ridges[i / 2] > 0; ++i) {
      V pivot = complement.matrix[packed(i, i)] + ridges[i / 2], right = complement.right[i];
      for (int j = 0; j < i; ++j) {
        const V* row = lower + packed(j, 0);
        V even = complement.matrix[packed(i, j)], odd{};
        for (int k = 0; k + 1 < j; k += 2)
          even -= scaled[k] * row[k], odd -= scaled[k + 1] * row[k + 1];
        scaled[j] = j % 2 ? even + odd - scaled[j - 1] * row[j - 1] : even + odd;
        const V factor = lower[packed(i, j)] = scaled[j] * inverse[j];
        pivot -= factor * scaled[j];
        right -= factor * solved[j];
      }
      inverse[i] = 1.0 / pivot, solved[i] = right;
      power += right * right * inverse[i];
      determinant *= pivot / (0.5 + ridges[i / 2]);
    }
    use(prior, power, determinant);
  }
}

}  // namespace schurcast
