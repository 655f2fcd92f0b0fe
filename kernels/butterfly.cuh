// The steps of an FFT in place, with a positive exponent and its output in bit-reversed order.
#pragma once

#include "portable.cuh"

namespace schurcast {

// Part by part: a compiler may copy a whole cell through the stack in halves.
template <class V>
SC_INLINE void put(Complex<V>& target, const Complex<V>& value) {
  target.re = value.re;
  target.im = value.im;
}

// `w` holds w^j, w^2j and w^3j for this butterfly's j and w = exp(2 pi i / (4 quarter)).
template <bool Twiddled, class V, class Count>
SC_INLINE void radix4(Complex<V>* x, Count quarter, const Complex<Scalar<V>>* w) {
  using Cell = Complex<V>;
  const Cell even_sum = x[0] + x[2 * quarter], even_difference = x[0] - x[2 * quarter];
  const Cell odd_sum = x[quarter] + x[3 * quarter], odd_difference = x[quarter] - x[3 * quarter];
  const Cell one{even_difference.re - odd_difference.im, even_difference.im + odd_difference.re};
  const Cell three{even_difference.re + odd_difference.im, even_difference.im - odd_difference.re};
  const Cell two = even_sum - odd_sum;
  put(x[0], even_sum + odd_sum);
  if constexpr (Twiddled) {
    put(x[quarter], two * w[1]);
    put(x[2 * quarter], one * w[0]);
    put(x[3 * quarter], three * w[2]);
  } else {
    put(x[quarter], two);
    put(x[2 * quarter], one);
    put(x[3 * quarter], three);
  }
}

// The same where the two middle inputs are zero. They are not read.
template <class V, class Count>
SC_INLINE void radix4_of_ends(Complex<V>* x, Count quarter, const Complex<Scalar<V>>* w) {
  const V first_re = x[0].re, first_im = x[0].im;
  const V last_re = x[3 * quarter].re, last_im = x[3 * quarter].im;
  put(x[0], {first_re + last_re, first_im + last_im});
  put(x[quarter], Complex<V>{first_re - last_re, first_im - last_im} * w[1]);
  put(x[2 * quarter], Complex<V>{first_re + last_im, first_im - last_re} * w[0]);
  put(x[3 * quarter], Complex<V>{first_re - last_im, first_im + last_re} * w[2]);
}

template <class V>
SC_INLINE void radix2(Complex<V>* x) {
  const Complex<V> sum = x[0] + x[1], difference = x[0] - x[1];
  put(x[0], sum);
  put(x[1], difference);
}

}  // namespace schurcast
