// From the screen's survivors to the highest maxima, in float64. It follows the rule of
// refine_maxima in spectral/core/refinement.py, so that both give the same peaks.
#pragma once

#include "climbing.cuh"
#include "exact_fit.cuh"
#include "peaks.cuh"
#include "screen.cuh"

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
  bool is_sure;           // to be a peak of the grid
  bool is_spike = false;  // so that least_share says nothing of its top
};

// A Scorer shares the candidates of one series: one thread on the host, a block's warps on the
// device.
// - each(count, step) calls step(candidate, score) for each, where score(f) is the exact power;
// - highest(count, rank) gives the power of that rank from 0, or 0.
template <class Scorer>
SC_INLINE void confirm(Scorer& scorer, int count, const Slice& slice, double width, int top) {
  const auto at = [&](double bin) {
    return slice.fmin + larger(0.0, smaller(slice.first + bin, slice.bins - 1)) * slice.df;
  };
  // Each step takes its points in one loop, so that a GPU's compiler sees few copies of the fit.
  scorer.each(count, [&](Candidate& candidate, auto score) {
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
    const double least = least_share(step, width) * scorer.highest(count, top - 1);
    // On a grid too coarse for a parabola, first halve the step until it is fine enough.
    const bool is_coarse = step > COARSE_STEP * width;
    if (is_coarse) step /= 2;
    scorer.each(count, [&](Candidate& candidate, auto score) {
      if (candidate.power < least && !candidate.is_spike) candidate.power = 0;
      if (candidate.power == 0) return;
      // A stage starts with the points a step to either side.
      const double height = candidate.power;
      double beside = 0;
      int points = 0;
      const auto watched = [&](double frequency) {
        const double power = score(frequency);
        if (points++ < 2) beside += power;
        return power;
      };
      climb_stage(watched, candidate, at(candidate.bin - 1), at(candidate.bin + 1), step,
                  is_coarse ? -1 : parabola);
      candidate.is_spike |= is_spike(height, beside, step, width);
    });
    if (!is_coarse) step /= ZOOM;
    parabola += !is_coarse;
  }
}

SC_INLINE bool outranks(const Candidate& a, const Candidate& b) {
  return outranks(Peak{a.power, a.bin}, Peak{b.power, b.bin});
}

}  // namespace schurcast
