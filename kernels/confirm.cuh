// From the screen's survivors to the highest maxima, in float64. It follows the rule of
// refine_maxima in spectral/core/refinement.py, so that both give the same peaks.
#pragma once

#include "exact_fit.cuh"
#include "peaks.cuh"
#include "screen.cuh"
#include "series_constants.cuh"

namespace schurcast {

SC_INLINE double peak_width(const Series& series, int terms) { return 1 / (terms * series.span()); }

// The power at one frequency, from one pass of float64 sums and their Schur complement; or
// ILL_CONDITIONED, where it takes an exact_fit. wave(i) is exp(2 pi i f t) at the team's samples
// from i on. Its powers are the harmonics, which so share one rounding error of the phase.
template <int Terms, class Team, class Wave>
SC_INLINE double summed_power(const Team& team, const Series& series, Wave wave,
                              int run_time_terms) {
  using V = typename Team::Value;
  constexpr int CAPACITY = Terms ? Terms : MAX_TERMS;
  const int terms = Terms ? Terms : run_time_terms;
  const Index length = series.length;
  const auto add = [](Complex<V>& sum, Complex<V> harmonic, V strength) {
    sum.re += harmonic.re * strength;
    sum.im += harmonic.im * strength;
  };
  const auto total = [&](Complex<V> sum) {
    return Complex<double>{team.sum(sum.re), team.sum(sum.im)};
  };
  Complex<V> window[2 * CAPACITY], sums[CAPACITY];
  SC_UNROLL
  for (int h = 0; h < terms; ++h) window[h] = window[terms + h] = sums[h] = Complex<V>{};
  for (Index i = team.first(); i < length; i += team.step()) {
    const V weight = team.load(series.basis, i, length);
    const V residual = weight * team.load(series.residual, i, length);
    const Complex<V> fundamental = wave(i);
    Complex<V> harmonic{fundamental.re, fundamental.im};
    SC_UNROLL
    for (int h = 0; h < 2 * terms; ++h) {
      add(window[h], harmonic, weight * weight);
      if (h < terms) add(sums[h], harmonic, residual);
      harmonic = harmonic * fundamental;
    }
  }
  Complex<double> window_totals[2 * CAPACITY], residual_totals[CAPACITY];
  SC_UNROLL
  for (int h = 0; h < 2 * terms; ++h) {
    window_totals[h] = total(window[h]);
    if (h < terms) residual_totals[h] = total(sums[h]);
  }
  // Each further column takes a pass of its own, when its first harmonic is asked for.
  const auto model = [&](int column, int harmonic_number) {
    if (harmonic_number == 1) {
      SC_UNROLL
      for (int h = 0; h < terms; ++h) sums[h] = Complex<V>{};
      for (Index i = team.first(); i < length; i += team.step()) {
        const V strength = team.load(series.basis, i, length) *
                           team.load(series.basis + column * series.stride, i, length);
        const Complex<V> fundamental = wave(i);
        Complex<V> harmonic{fundamental.re, fundamental.im};
        SC_UNROLL
        for (int h = 0; h < terms; ++h) {
          add(sums[h], harmonic, strength);
          harmonic = harmonic * fundamental;
        }
      }
    }
    return total(sums[harmonic_number - 1]);
  };
  Complement<Terms, double> complement;
  complement.fill([&](int h) { return window_totals[h - 1]; }, model,
                  [&](int h) { return residual_totals[h - 1]; }, terms, series.columns);
  return complement.solve().power;
}

struct Candidate {
  double frequency, power, curvature;  // the power is 0 once it is out of the running
  int bin;
  bool is_sure;  // to be a peak of the grid
};

// A Crew shares the candidates of one series: one thread on the host, a block's warps on the
// device.
// - each(count, step) calls step(candidate, score) for each, where score(f) is the exact power;
// - highest(count, rank) gives the power of that rank from 0, or 0.
template <class Crew>
SC_INLINE void confirm(Crew& crew, int count, const Slice& slice, double width, int top) {
  const auto at = [&](double bin) {
    return slice.fmin + larger(0.0, smaller(slice.first + bin, slice.bins - 1)) * slice.df;
  };
  // Each step takes its points in one loop, so that a GPU's compiler sees few copies of the fit.
  crew.each(count, [&](Candidate& candidate, auto score) {
    candidate.frequency = at(candidate.bin);
    double before = OUTSIDE, after = OUTSIDE;
    SC_NO_UNROLL
    for (int side = candidate.is_sure ? 0 : -1; side <= (candidate.is_sure ? 0 : 1); ++side) {
      const double bin = slice.first + candidate.bin + side;
      if (bin < 0 || bin >= slice.bins) continue;
      const double power = score(at(candidate.bin + side));
      if (side < 0) before = power;
      if (side == 0) candidate.power = power;
      if (side > 0) after = power;
    }
    if (!is_peak(before, candidate.power, after)) candidate.power = 0;
  });

  double step = slice.bins > 1 ? slice.df : 0.0;
  for (int parabola = 0; parabola < PARABOLAS;) {
    const double least = least_share(step, width) * crew.highest(count, top - 1);
    // On a grid too coarse for a parabola, first halve the step until it is fine enough.
    const bool is_coarse = step > COARSE_STEP * width;
    if (is_coarse) step /= 2;
    crew.each(count, [&](Candidate& candidate, auto score) {
      if (candidate.power < least) candidate.power = 0;
      if (candidate.power == 0) return;
      const double centre = candidate.frequency;
      double before = 0, after = 0;
      // A step to either side, and then the vertex of the parabola, no further than that.
      SC_NO_UNROLL
      for (int point = 0; point < (is_coarse ? 2 : 3); ++point) {
        double shift = 2 * point - 1;
        if (point == 2) {
          const double bend = larger(2 * candidate.power - before - after, 1e-300);
          // The first step is too wide for the curvature, and the last leaves it too few digits.
          if (parabola == 1) candidate.curvature = bend / larger(step * step, 1e-290);
          shift = larger(-bend, smaller(0.5 * (after - before), bend)) / bend;
        }
        const bool may_move = is_coarse || point == 2;
        double where = centre + step * shift;
        if (may_move) where = larger(at(candidate.bin - 1), smaller(where, at(candidate.bin + 1)));
        const double power = score(where);
        if (point == 0) before = power;
        if (point == 1) after = power;
        if (may_move && power > candidate.power) {
          candidate.frequency = where;
          candidate.power = power;
        }
      }
    });
    if (!is_coarse) step /= ZOOM;
    parabola += !is_coarse;
  }
}

SC_INLINE bool outranks(const Candidate& a, const Candidate& b) {
  return outranks(Peak{a.power, a.bin}, Peak{b.power, b.bin});
}

}  // namespace schurcast
