// From the screen's survivors to the highest maxima, in float64. It follows the rule of
// refine_maxima in spectral/core/refinement.py, so that both give the same peaks.
#pragma once

#include "exact_fit.cuh"
#include "peaks.cuh"
#include "screen.cuh"

namespace schurcast {

SC_INLINE double peak_width(const Series& series, int terms) {
  return 1 / (terms * (series.time[series.length - 1] - series.time[0]));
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
  const auto climb = [&](Candidate& own, double where, auto score) {
    where = larger(at(own.bin - 1), smaller(where, at(own.bin + 1)));
    const double power = score(where);
    if (power > own.power) own.frequency = where, own.power = power;
  };
  crew.each(count, [&](Candidate& own, auto score) {
    own.frequency = at(own.bin);
    own.power = score(own.frequency);
    if (own.is_sure) return;
    const double before = slice.first + own.bin > 0 ? score(at(own.bin - 1)) : OUTSIDE;
    const double after = slice.first + own.bin + 1 < slice.bins ? score(at(own.bin + 1)) : OUTSIDE;
    if (!is_peak(before, own.power, after)) own.power = 0;
  });

  double step = slice.bins > 1 ? slice.df : 0.0;
  for (int stage = 0; stage < 3;) {
    const double least = least_share(step, width) * crew.highest(count, top - 1);
    const bool is_coarse = step > COARSE_STEP * width;
    crew.each(count, [&](Candidate& own, auto score) {
      if (own.power < least) own.power = 0;
      if (own.power == 0) return;
      const double centre = own.frequency;
      if (is_coarse) {
        for (int side = -1; side <= 1; side += 2) climb(own, centre + side * step / 2, score);
        return;
      }
      double beside[2];
      for (int side = 0; side < 2; ++side) beside[side] = score(centre + (2 * side - 1) * step);
      const double bend = larger(2 * own.power - beside[0] - beside[1], 1e-300);
      if (stage == 1) own.curvature = bend / larger(step * step, 1e-290);
      const double shift = larger(-bend, smaller(0.5 * (beside[1] - beside[0]), bend)) / bend;
      climb(own, centre + step * shift, score);
    });
    step /= is_coarse ? 2 : 8;
    stage += !is_coarse;
  }
}

SC_INLINE bool outranks(const Candidate& a, const Candidate& b) {
  return outranks(Peak{a.power, a.bin}, Peak{b.power, b.bin});
}

}  // namespace schurcast
