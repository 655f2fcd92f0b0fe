// The steps of an FFT in place, with a positive exponent and its output in bit-reversed order.
#pragma once

#include "portable.cuh"

namespace schurcast {

// `w` holds w^j, w^2j and w^3j for this butterfly's j and w = exp(2 pi i / (4 quarter)).
template <bool Twiddled, class V, class Count>
SC_INLINE void radix4(Complex<V>* x, Count quarter, const Complex<Scalar<V>>* w) {
  using Cell = Complex<V>;
  const Cell even_sum = x[0] + x[2 * quarter], even_difference = x[0] - x[2 * quarter];
  const Cell odd_sum = x[quarter] + x[3 * quarter], odd_difference = x[quarter] - x[3 * quarter];
  const Cell one{even_difference.re - odd_difference.im, even_difference.im + odd_difference.re};
  const Cell three{even_difference.re + odd_difference.im, even_difference.im - odd_difference.re};
  const Cell two = even_sum - odd_sum;
  // Part by part: a compiler may copy a whole cell through the stack in halves.
  const auto store = [](Cell& target, const Cell& value) {
    target.re = value.re, target.im = value.im;
  };
  store(x[0], even_sum + odd_sum);
  if constexpr (Twiddled) {
    store(x[quarter], two * w[1]), store(x[2 * quarter], one * w[0]),
        store(x[3 * quarter], three * w[2]);
  } else {
    store(x[quarter], two), store(x[2 * quarter], one), store(x[3 * quarter], three);
  }
}

template <class V>
SC_INLINE void radix2(Complex<V>* x) {
  const Complex<V> sum = x[0] + x[1], difference = x[0] - x[1];
  x[0].re = sum.re, x[0].im = sum.im;
  x[1].re = difference.re, x[1].im = difference.im;
}

}  // namespace schurcast
