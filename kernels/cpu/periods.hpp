// The loops of find_periods. Each SIMD lane judges one candidate frequency.
#pragma once

#include "../shapes.cuh"
#include "parallel.hpp"
#include "simd.hpp"

namespace schurcast {

template <int Shift = 1>
void add_harmonics(const float* power, Index bins, int shift, float* total) {
  if (shift == Shift) {
    for (Index i = 0; i < bins; ++i) total[i] += odd_harmonics(power, i, Shift);
  } else if constexpr ((1 << Shift) < MAX_SHAPE_TERMS) {
    add_harmonics<Shift + 1>(power, bins, shift, total);
  }
}

// The arguments are those of shape_fits in periods.cu.
inline void shape_fits(const Batch& batch, const double* frequency, Index series, Index count,
                       const double* ridges, int priors, int terms, double* fits, int threads) {
  const Index groups = (count + LANES - 1) / LANES;
  run_tasks(series * groups, threads, [&](Index task) {
    const Index s = task / groups, first = s * count + task % groups * LANES,
                stop = (s + 1) * count;
    const Vector own = Lanes::load(frequency, first, stop);
    if (!any_above(own, 0.0)) return;
    fit_shapes(batch.series(s), own, ridges + s * priors * terms, priors, terms,
               [&](int prior, Vector power, Vector determinant) {
                 for (int j = 0; j < LANES && first + j < stop; ++j) {
                   double* target = fits + 2 * ((first + j) * priors + prior);
                   target[0] = lane(power, j), target[1] = lane(determinant, j);
                 }
               });
  });
}

}  // namespace schurcast
