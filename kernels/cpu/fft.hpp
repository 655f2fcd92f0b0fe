// One FFT a SIMD lane. A library FFT would cost two transpositions, and a reordering that the
// score does not need.
#pragma once

#include "../butterfly.cuh"
#include "simd.hpp"

namespace schurcast {

using Cell = Complex<Vector>;
using Twiddle = Complex<double>;

// `twiddles` holds, from index `length` on, w^j, w^2j, w^3j for j < length / 4 and
// w = exp(2 pi i / length), for every power of two up to the size.
template <bool Twiddled, class V>
SC_INLINE void radix4_pass(Complex<V>* x, Index length, const Complex<Scalar<V>>* twiddles) {
  for (Index j = 0; j < length / 4; ++j) {
    radix4<Twiddled>(x + j, length / 4, twiddles + length + 3 * j);
  }
}

// Depth first, so that each quarter is finished while it is in the cache. size >= 16.
template <class V>
void fft(Complex<V>* x, Index size, const Complex<Scalar<V>>* twiddles) {
  if (size == 16) {
    radix4_pass<true>(x, 16, twiddles);
    for (int i = 0; i < 16; i += 4) radix4_pass<false>(x + i, 4, twiddles);
  } else if (size == 32) {
    radix4_pass<true>(x, 32, twiddles);
    for (Complex<V>* part = x; part < x + 32; part += 8) {
      radix4_pass<true>(part, 8, twiddles);
      for (int i = 0; i < 8; i += 2) radix2(part + i);
    }
  } else {
    radix4_pass<true>(x, size, twiddles);
    for (int i = 0; i < 4; ++i) fft(x + i * (size / 4), size / 4, twiddles);
  }
}

}  // namespace schurcast
