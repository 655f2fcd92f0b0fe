// The SIMD vector that the shared arithmetic runs on. Its width follows the compiler's target.
#pragma once

#include <cstring>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../portable.cuh"

namespace schurcast {

#if defined(__GNUC__)
#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX2__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef unsigned Bits __attribute__((vector_size(4 * LANES)));
SC_INLINE Bits lane_numbers() {
  Bits numbers{};
  for (int i = 0; i < LANES; ++i) numbers[i] = i;
  return numbers;
}
// Of values below 2^31.
SC_INLINE Vector to_vector(Bits bits) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  return _mm256_cvtepi32_pd(__m128i(bits));  // GCC would convert each half on its own
#else
  typedef int Signed __attribute__((vector_size(4 * LANES)));
  return __builtin_convertvector(Signed(bits), Vector);
#endif
}
SC_INLINE double lane(const Vector& vector, int index) { return vector[index]; }
SC_INLINE void set_lane(Vector& vector, int index, double value) { vector[index] = value; }
SC_INLINE bool any_above(Vector vector, double level) {
#if defined(__AVX512F__)
  return _mm512_cmp_pd_mask(vector, _mm512_set1_pd(level), _CMP_GT_OQ) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_pd(Vector(vector > level)) != 0;
#else
  const auto above = vector > level;
  return (above[0] | above[1]) != 0;
#endif
}

constexpr int SINGLE_LANES = 2 * LANES;
typedef float Singles __attribute__((vector_size(8 * LANES)));
template <>
struct ScalarOf<Singles> {
  using Type = float;
};
SC_INLINE float lane(const Singles& vector, int index) { return vector[index]; }
SC_INLINE void set_lane(Singles& vector, int index, float value) { vector[index] = value; }
SC_INLINE bool any_above(Singles vector, float level) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(vector, _mm512_set1_ps(level), _CMP_GT_OQ) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_ps(Singles(vector > level)) != 0;
#else
  const auto above = vector > level;
  return (above[0] | above[1] | above[2] | above[3]) != 0;
#endif
}

typedef int Integers __attribute__((vector_size(8 * LANES)));
SC_INLINE void set_lane(Integers& vector, int index, int value) { vector[index] = value; }
SC_INLINE int lane(const Integers& vector, int index) { return vector[index]; }
SC_INLINE Singles to_singles(Integers vector) { return __builtin_convertvector(vector, Singles); }
#else
using Integers = int;
SC_INLINE void set_lane(Integers& vector, int, int value) { vector = value; }
SC_INLINE int lane(Integers vector, int) { return vector; }
SC_INLINE float to_singles(Integers vector) { return float(vector); }
constexpr int LANES = 1, SINGLE_LANES = 1;
using Singles = float;
SC_INLINE void set_lane(Singles& vector, int, float value) { vector = value; }
using Vector = double;
using Bits = unsigned;
SC_INLINE Bits lane_numbers() { return 0; }
SC_INLINE Vector to_vector(Bits bits) { return bits; }
SC_INLINE double lane(Vector vector, int) { return vector; }
SC_INLINE void set_lane(Vector& vector, int, double value) { vector = value; }
SC_INLINE bool any_above(Vector vector, double level) { return vector > level; }
#endif

template <class T>
SC_INLINE void prefetch([[maybe_unused]] const T* item) {
#if defined(__GNUC__)
  for (size_t byte = 0; byte < sizeof(T); byte += 64) {
    __builtin_prefetch(reinterpret_cast<const char*>(item) + byte);
  }
#endif
}

SC_INLINE Vector load(const double* source) {
  Vector vector;
  std::memcpy(&vector, source, sizeof vector);
  return vector;
}

SC_INLINE Singles load(const float* source) {
  Singles vector;
  std::memcpy(&vector, source, sizeof vector);
  return vector;
}

SC_INLINE void store(float* target, Singles vector) { std::memcpy(target, &vector, sizeof vector); }

// source[places[i]] in each lane i, for places below SINGLE_LANES: a permutation, not a gather.
SC_INLINE Singles pick(const float* source, Integers places) {
#if defined(__GNUC__) && defined(__AVX512F__)
  return _mm512_permutexvar_ps(__m512i(places), load(source));
#elif defined(__GNUC__) && defined(__AVX2__)
  return _mm256_permutevar8x32_ps(load(source), __m256i(places));
#else
  Singles picked{};
  SC_UNROLL
  for (int i = 0; i < SINGLE_LANES; ++i) set_lane(picked, i, source[lane(places, i)]);
  return picked;
#endif
}

// At least the square root, and at most 0.1% more. x86 estimates a reciprocal root to 1.5 / 2^12,
// in a fraction of the time of an exact one.
SC_INLINE Singles root_from_above(Singles vector) {
  [[maybe_unused]] constexpr float ALLOWANCE = 1.0005f;
  vector += 1e-30f;  // so that 0 does not give 0 * infinity
#if defined(__GNUC__) && defined(__AVX512F__)
  return vector * ALLOWANCE * _mm512_rsqrt14_ps(vector);
#elif defined(__GNUC__) && defined(__AVX2__)
  return vector * ALLOWANCE * _mm256_rsqrt_ps(vector);
#elif defined(__GNUC__) && defined(__SSE2__)
  return vector * ALLOWANCE * _mm_rsqrt_ps(vector);
#else
  for (int i = 0; i < SINGLE_LANES; ++i) set_lane(vector, i, sqrtf(float(lane(vector, i))));
  return vector;
#endif
}

// target[i * stride + j] = lane i of vectors[j], for four vectors.
SC_INLINE void store_transposed(const Singles* vectors, float* target, Index stride) {
#if defined(__GNUC__) && defined(__SSE2__)
  SC_UNROLL
  for (int first = 0; first < SINGLE_LANES; first += 4) {
    __m128 rows[4];
    SC_UNROLL
    for (int j = 0; j < 4; ++j) {
      const Singles vector = vectors[j];
      rows[j] = __m128{vector[first], vector[first + 1], vector[first + 2], vector[first + 3]};
    }
    _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]);
    SC_UNROLL
    for (int i = 0; i < 4; ++i) _mm_storeu_ps(target + (first + i) * stride, rows[i]);
  }
#else
  for (int i = 0; i < SINGLE_LANES; ++i) {
    for (int j = 0; j < 4; ++j) target[i * stride + j] = float(lane(vectors[j], i));
  }
#endif
}

// Several vectors in lockstep. A polynomial is one long chain of dependent operations, and the
// processor is kept busy only if a few chains are interleaved.
constexpr int CHAINS = 4;

struct Chains {
  Vector part[CHAINS];
};

SC_INLINE Vector chain(const Chains& value, int index) { return value.part[index]; }
SC_INLINE double chain(double value, int) { return value; }

template <class A, class B>
using IfChains = std::enable_if_t<std::is_same_v<A, Chains> || std::is_same_v<B, Chains>, Chains>;

#define SC_CHAINS_OPERATOR(op)                                                    \
  template <class A, class B>                                                     \
  SC_INLINE IfChains<A, B> operator op(const A& a, const B& b) {                  \
    Chains result;                                                                \
    SC_UNROLL                                                                     \
    for (int i = 0; i < CHAINS; ++i) result.part[i] = chain(a, i) op chain(b, i); \
    return result;                                                                \
  }
SC_CHAINS_OPERATOR(+)
SC_CHAINS_OPERATOR(-)
SC_CHAINS_OPERATOR(*)
#undef SC_CHAINS_OPERATOR

// waves[i] = phasor(turns(i)) for i < count, rounded up to a multiple of CHAINS.
template <class Turns>
SC_INLINE void fill_phasors(Complex<Vector>* waves, Index count, Turns turns) {
  for (Index i = 0; i < count; i += CHAINS) {
    Chains argument;
    SC_UNROLL
    for (int c = 0; c < CHAINS; ++c) argument.part[c] = turns(i + c < count ? i + c : i);
    const Complex<Chains> wave = phasor(argument);
    SC_UNROLL
    for (int c = 0; c < CHAINS; ++c) waves[i + c] = {wave.re.part[c], wave.im.part[c]};
  }
}

// The Team of exact_fit.cuh: one sample a lane, and zeros past the end.
struct Lanes {
  using Value = Vector;

  static SC_INLINE Index first() { return 0; }
  static SC_INLINE Index step() { return LANES; }

  static SC_INLINE Vector load(const double* source, Index at, Index length) {
    if (at + LANES <= length) return schurcast::load(source + at);
    Vector tail{};
    SC_UNROLL
    for (int i = 0; i < LANES; ++i) set_lane(tail, i, at + i < length ? source[at + i] : 0.0);
    return tail;
  }

  static SC_INLINE void store(double* target, Index at, Index length, Vector value) {
    if (at + LANES <= length) {
      std::memcpy(target + at, &value, sizeof value);
      return;
    }
    SC_UNROLL
    for (int i = 0; i < LANES; ++i) {
      if (at + i < length) target[at + i] = lane(value, i);
    }
  }

  static SC_INLINE double sum(Vector vector) {
    double total = 0;
    for (int i = 0; i < LANES; ++i) total += lane(vector, i);
    return total;
  }
};

}  // namespace schurcast
