// What counts as a peak, and how peaks rank.
#pragma once

#include "portable.cuh"

namespace schurcast {

// The power of a bin outside the grid, so that either end of the grid can be a peak.
constexpr double OUTSIDE = 0.0;

struct Peak {
  double power;  // 0 for none
  Index bin;     // -1 for none
};

SC_INLINE bool is_peak(double before, double power, double after) {
  return power > before && power >= after;
}

// A total order, so that the choice does not depend on who looks first.
SC_INLINE bool outranks(Peak a, Peak b) {
  return a.power > b.power || (a.power == b.power && a.bin < b.bin);
}

}  // namespace schurcast
