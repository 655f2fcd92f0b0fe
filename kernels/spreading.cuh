// Spreading of uneven samples onto an even mesh, the first step of a non-uniform FFT.
// backend/nufft.py fits the polynomials and gives the matching correction.
#pragma once

#include "portable.cuh"

namespace schurcast {

// The weight of one cell, or of one cell a lane. coefficient(0) is the highest power's.
template <class V, class Coefficient>
SC_INLINE V spread_weight(Coefficient coefficient, V fraction) {
  const V z = 2.0 * fraction - 1.0;
  V weight = coefficient(0);
  SC_UNROLL
  for (int power = 1; power < SPREAD_COEFFICIENTS; ++power) {
    weight = weight * z + coefficient(power);
  }
  return weight;
}

}  // namespace schurcast
