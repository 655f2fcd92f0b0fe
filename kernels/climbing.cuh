// From a bin of a grid to the top of its peak. refine_scored in spectral/core/refinement.py is the
// NumPy form.
#pragma once

#include "portable.cuh"
#include "series_constants.cuh"

namespace schurcast {

// One stage of the climb of `best`, which has a frequency, a power and a curvature, within
// [low, high]. score(f) is the exact power. A `parabola` of -1 only tries a step to either side,
// for a grid too coarse for a parabola.
template <class Maximum, class Power>
SC_INLINE void climb_stage(Power score, Maximum& best, double low, double high, double step,
                           int parabola) {
  double centre = best.frequency, before = 0, after = 0;
  // One loop takes all the points, so that the fit is compiled once.
  SC_NO_UNROLL
  for (int point = 0, walked = 0; point < (parabola < 0 ? 2 : 3); ++point) {
    double shift = 2 * point - 1;
    if (point == 2) {
      const double bend = larger(2 * best.power - before - after, 1e-300);
      // The first step is too wide for the curvature, and the last leaves it too few digits.
      if (parabola == 1) best.curvature = bend / larger(step * step, 1e-290);
      // The parabola's vertex, in steps, and no further than one.
      shift = larger(-bend, smaller((after - before) / 2, bend)) / bend;
    }
    const bool may_move = parabola < 0 || point == 2;
    const double where = centre + step * shift;
    const double tried = may_move ? larger(low, smaller(where, high)) : where;
    const double power = score(tried);
    if (point == 0) before = power;
    if (point == 1) after = power;
    if (!may_move || power <= best.power) continue;
    best.frequency = tried;
    best.power = power;
    // A skewed peak misleads a wide parabola, and its top may still be some steps away.
    if (point == 2 && fabs(shift) == 1 && ++walked < ZOOM) {
      centre = tried;
      point = -1;
    }
  }
}

}  // namespace schurcast
