// Types and elementary functions that compile under NVRTC and any C++17 compiler.
// `V` is `double` or `float` on the device, and a SIMD vector of them on the host.
#pragma once

#if defined(__CUDACC__)
#define SC_INLINE __host__ __device__ __forceinline__
#define SC_UNROLL _Pragma("unroll")
#define SC_NO_UNROLL _Pragma("unroll 1")
#elif defined(__GNUC__)
#define SC_INLINE inline __attribute__((always_inline))
#define SC_UNROLL _Pragma("GCC unroll 16")
#define SC_NO_UNROLL
#else
#define SC_INLINE inline
#define SC_UNROLL
#define SC_NO_UNROLL
#endif

#ifndef __CUDACC_RTC__
#include <math.h>
#endif

#include "constants.cuh"

namespace schurcast {

using Index = long long;

constexpr double TWO_PI = 6.283185307179586476925286766559;
constexpr double EPSILON = 2.220446049250313e-16;

// The type of one lane.
template <class V>
struct ScalarOf {
  using Type = double;
};
template <>
struct ScalarOf<float> {
  using Type = float;
};
template <class V>
using Scalar = typename ScalarOf<V>::Type;

template <class V>
constexpr bool IS_SINGLE = sizeof(Scalar<V>) == 4;

template <class V>
struct alignas(2 * sizeof(V)) Complex {
  V re, im;
};

template <class V>
SC_INLINE Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}

template <class V>
SC_INLINE Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.re - b.re, a.im - b.im};
}

template <class V, class U>
SC_INLINE Complex<V> operator*(Complex<V> a, Complex<U> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

SC_INLINE Complex<float> operator*(Complex<float> a, Complex<float> b) {
  return {fmaf(a.re, b.re, a.im * -b.im), fmaf(a.re, b.im, a.im * b.re)};
}

template <class V>
SC_INLINE Complex<V> operator*(Complex<V> a, Scalar<V> b) {
  return {a.re * b, a.im * b};
}

template <class V>
SC_INLINE V splat(double value) {
  return Scalar<V>(value) - V{};
}

template <class V>
SC_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

template <class V>
SC_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

// Adding 1.5 * 2^52 pushes the fraction out of the mantissa. Valid below 2^51; for float, 2^22.
template <class V>
SC_INLINE V nearest_integer(V x) {
  constexpr Scalar<V> SHIFT = IS_SINGLE<V> ? 12582912.0 : 6755399441055744.0;
  return (x + SHIFT) - SHIFT;
}

// The signed distance to the nearest whole turn, in [-1/2, 1/2].
template <class V>
SC_INLINE V wrap_turns(V turns) {
  return turns - nearest_integer(turns);
}

// The fundamental is wrapped before it is multiplied, so all harmonics share one rounding error.
// A Schur complement subtracts them from each other and would magnify separate errors.
template <class V>
SC_INLINE V harmonic_turns(V turns, int harmonic) {
  return wrap_turns(turns) * double(harmonic);
}

template <int Order>
constexpr double INVERSE_FACTORIAL = INVERSE_FACTORIAL<Order - 1> / Order;
template <>
constexpr double INVERSE_FACTORIAL<0> = 1.0;

// sum over n = Order, Order + 2, ... <= 21 (13 for float) of square^((n - Order) / 2) / n!
template <int Order, class V>
SC_INLINE V taylor_tail(V square) {
  constexpr Scalar<V> COEFFICIENT = INVERSE_FACTORIAL<Order>;
  if constexpr (Order >= (IS_SINGLE<V> ? 12 : 20)) {
    return splat<V>(COEFFICIENT);
  } else {
    return COEFFICIENT + square * taylor_tail<Order + 2>(square);
  }
}

// exp(2 pi i turns) to rounding error, without a branch or a table.
template <class V>
SC_INLINE Complex<V> phasor(V turns) {
  const V wrapped = wrap_turns(turns);
  const V half_turns = nearest_integer(wrapped + wrapped);
  const V angle = (wrapped - Scalar<V>(0.5) * half_turns) * Scalar<V>(TWO_PI);
  const V sign = Scalar<V>(1) - Scalar<V>(2) * half_turns * half_turns;
  const V square = angle * (Scalar<V>(0) - angle);
  return {sign * taylor_tail<0>(square), sign * angle * taylor_tail<1>(square)};
}

}  // namespace schurcast
