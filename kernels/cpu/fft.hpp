// One FFT a SIMD lane, in place, with a positive exponent and its output in bit-reversed order.
// A library FFT would cost two transpositions, and a reordering that the score does not need.
#pragma once

#include "simd.hpp"

namespace schurcast {

using Cell = Complex<Vector>;
using Twiddle = Complex<double>;

// `twiddles` holds, from index `length` on, w^j, w^2j, w^3j for j < length / 4 and
// w = exp(2 pi i / length), for every power of two up to the size.
template <bool Twiddled>
SC_INLINE void radix4_pass(Cell* x, Index length, const Twiddle* twiddles) {
  const Index quarter = length / 4;
  const Twiddle* w = twiddles + length;
  for (Index j = 0; j < quarter; ++j, ++x, w += 3) {
    const Cell even_sum = x[0] + x[2 * quarter], even_difference = x[0] - x[2 * quarter];
    const Cell odd_sum = x[quarter] + x[3 * quarter], odd_difference = x[quarter] - x[3 * quarter];
    const Cell turned{-odd_difference.im, odd_difference.re};
    const Cell one = even_difference + turned, two = even_sum - odd_sum;
    const Cell three = even_difference - turned;
    x[0] = even_sum + odd_sum;
    x[quarter] = Twiddled ? two * w[1] : two;
    x[2 * quarter] = Twiddled ? one * w[0] : one;
    x[3 * quarter] = Twiddled ? three * w[2] : three;
  }
}

// Depth first, so that each quarter is finished while it is in the cache. size >= 16.
inline void fft(Cell* x, Index size, const Twiddle* twiddles) {
  if (size == 16) {
    radix4_pass<true>(x, 16, twiddles);
    for (int i = 0; i < 16; i += 4) radix4_pass<false>(x + i, 4, twiddles);
  } else if (size == 32) {
    radix4_pass<true>(x, 32, twiddles);
    for (Cell* part = x; part < x + 32; part += 8) {
      radix4_pass<true>(part, 8, twiddles);
      for (int i = 0; i < 8; i += 2) {
        const Cell sum = part[i] + part[i + 1], difference = part[i] - part[i + 1];
        part[i] = sum;
        part[i + 1] = difference;
      }
    }
  } else {
    radix4_pass<true>(x, size, twiddles);
    for (int i = 0; i < 4; ++i) fft(x + i * (size / 4), size / 4, twiddles);
  }
}

}  // namespace schurcast
