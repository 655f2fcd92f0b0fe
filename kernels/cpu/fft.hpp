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

// A small transform, unrolled. The first butterfly of each pass has no twiddles.
template <int Size, class V>
SC_INLINE void leaf_fft(Complex<V>* x, const Complex<Scalar<V>>* twiddles) {
  if constexpr (Size == 2) {
    radix2(x);
  } else if constexpr (Size > 2) {
    radix4<false>(x, Size / 4, twiddles);
    SC_UNROLL
    for (int j = 1; j < Size / 4; ++j) radix4<true>(x + j, Size / 4, twiddles + Size + 3 * j);
    SC_UNROLL
    for (int i = 0; i < 4; ++i) leaf_fft<Size / 4>(x + i * (Size / 4), twiddles);
  }
}

// Depth first, so that each quarter is finished while it is in the cache. size >= 16.
template <class V>
void fft(Complex<V>* x, Index size, const Complex<Scalar<V>>* twiddles) {
  if (size == 16) return leaf_fft<16>(x, twiddles);
  if (size == 32) return leaf_fft<32>(x, twiddles);
  for (Index j = 0; j < size / 4; ++j) radix4<true>(x + j, size / 4, twiddles + size + 3 * j);
  for (int i = 0; i < 4; ++i) fft(x + i * (size / 4), size / 4, twiddles);
}

}  // namespace schurcast
