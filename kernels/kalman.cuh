// The Kalman filter of white noise plus a stationary process. It whitens any number of columns, and
// gives ln|C| of their covariance C, in one pass over ascending times, which may repeat.
// backend/kalman.py is the same in NumPy.
//
//   Kalman<V, 0, 1, 0> filter(process);  V state[2] = {};  LogSum<V> log_determinant;
//   for each sample:  filter.set_gap(t[i] - t[i - 1]);                 // any gap at the first
//                     log_determinant.add(filter.observe(white[i]));
//                     e = filter.innovation(state, y[i]);              // for each column
//                     chi2 += e * e * filter.precision;
#pragma once

#include "portable.cuh"

namespace schurcast {

// exp(-x) for x >= 0, to an absolute error of a few roundings, without a branch or a table.
template <class V>
SC_INLINE V decay(V x) {
  constexpr int HALVINGS = 7;
  constexpr double NEGLIGIBLE = 40;  // exp(-40) is below the rounding of 1
  const V small = smaller(x, splat<V>(NEGLIGIBLE)) * (-1.0 / (1 << HALVINGS));
  // e = exp(small) - 1. Its series is rough only where the doublings leave nothing of the result.
  V series = splat<V>(1.0 / 362880);
  SC_UNROLL
  for (int order = 8, factorial = 40320; order > 0; factorial /= order--) {
    series = series * small + 1.0 / factorial;
  }
  V e = series * small;
  // (1 + e)^2 - 1 doubles the argument, and keeps the digits of a small e.
  SC_UNROLL
  for (int i = 0; i < HALVINGS; ++i) e = e * (2.0 + e);
  return 1.0 + e;
}

// The natural logarithm of each lane.
template <class V>
SC_INLINE V logarithm(V x) {
  if constexpr (sizeof(V) == sizeof(double)) {
    return log(x);
  } else {
    for (int i = 0; i < int(sizeof(V) / sizeof(double)); ++i) x[i] = log(x[i]);
    return x;
  }
}

// The sum of the logarithms of values from 1e-19 to 1e19, with one logarithm for 16 of them.
template <class V>
struct LogSum {
  V sum{};
  V product = splat<V>(1.0);
  int count = 0;

  SC_INLINE void add(V value) {
    product *= value;
    if (++count % 16 == 0) {
      sum = total();
      product = splat<V>(1.0);
    }
  }
  SC_INLINE V total() const { return sum + logarithm(product); }
};

// A sum of terms, in this order. With x = rate |lag|, their covariances are `variance` times
//   exponential  exp(-x)                        one state
//   Matern-3/2   (1 + x) exp(-x)                two: the value, and its slope over the rate
//   oscillator   exp(-x) cos(2 pi frequency lag)  two: a phasor that turns and wanders
template <class V, int Exponentials, int Materns, int Oscillators>
struct Process {
  static constexpr int TERMS = Exponentials + Materns + Oscillators;

  V variance[TERMS ? TERMS : 1];
  V rate[TERMS ? TERMS : 1];
  V frequency[Oscillators ? Oscillators : 1];
};

template <class V, int Exponentials, int Materns, int Oscillators>
struct Kalman {
  using Terms = Process<V, Exponentials, Materns, Oscillators>;
  static constexpr int PAIRS = Materns + Oscillators;
  static constexpr int STATES = Exponentials + 2 * PAIRS;
  static constexpr int SIZE = STATES ? STATES : 1;

  Terms process;
  // The transition F over the present gap: a factor for each exponential, and a 2x2 block a pair.
  V factor[Exponentials ? Exponentials : 1];
  V block[PAIRS ? PAIRS : 1][2][2];
  // The lower triangle of the stationary covariance less the filter's. This difference only decays
  // over a gap, so the recursion needs no process noise.
  V explained[SIZE][SIZE] = {};
  V gain[SIZE];
  V precision;  // 1 / the variance of the present sample's innovation

  SC_INLINE explicit Kalman(const Terms& terms) : process(terms) {}

  // A sample is the sum of each term's first state.
  static SC_INLINE constexpr int first_state(int term) {
    return term < Exponentials ? term : 2 * term - Exponentials;
  }

  // `gap` is a double or a V. It holds until the next call, so even times need only one.
  template <class Gap>
  SC_INLINE void set_gap(Gap gap) {
    SC_UNROLL
    for (int k = 0; k < Exponentials; ++k) factor[k] = decay(process.rate[k] * gap);
    SC_UNROLL
    for (int k = 0; k < PAIRS; ++k) {
      const V x = process.rate[Exponentials + k] * gap;
      const V size = decay(x);
      if (k < Materns) {
        // exp(-x) [1 + x, x; -x, 1 - x]. Far out, `size` is only rounding, which x must not
        // magnify.
        const V slope = size * smaller(x, splat<V>(40.0));
        block[k][0][0] = size + slope;
        block[k][0][1] = slope;
        block[k][1][0] = -slope;
        block[k][1][1] = size - slope;
      } else {
        const Complex<V> turn = phasor(process.frequency[k - Materns] * gap);
        block[k][0][0] = block[k][1][1] = size * turn.re;
        block[k][0][1] = size * turn.im;
        block[k][1][0] = -size * turn.im;
      }
    }
  }

  // state = F state, or F' state.
  template <bool Transposed = false>
  SC_INLINE void advance(V* state) const {
    SC_UNROLL
    for (int k = 0; k < Exponentials; ++k) state[k] *= factor[k];
    SC_UNROLL
    for (int k = 0; k < PAIRS; ++k) {
      V* pair = state + Exponentials + 2 * k;
      const V first = pair[0];
      pair[0] = block[k][0][0] * first + block[k][Transposed][!Transposed] * pair[1];
      pair[1] = block[k][!Transposed][Transposed] * first + block[k][1][1] * pair[1];
    }
  }

  // Moves on to a sample with this white variance. Returns the variance of its innovation.
  SC_INLINE V observe(V white) {
    // moved = F explained F'
    V half[SIZE][SIZE];
    V moved[SIZE][SIZE];
    SC_UNROLL
    for (int i = 0; i < STATES; ++i) {
      SC_UNROLL
      for (int j = 0; j < STATES; ++j) half[i][j] = i < j ? explained[j][i] : explained[i][j];
      advance(half[i]);
    }
    SC_UNROLL
    for (int i = 0; i < STATES; ++i) {
      SC_UNROLL
      for (int j = 0; j < STATES; ++j) moved[i][j] = half[j][i];
      advance(moved[i]);
    }
    // The covariance of each state with the sample, given the earlier samples.
    V cross[SIZE] = {};
    V predicted{};
    SC_UNROLL
    for (int term = 0; term < Terms::TERMS; ++term) {
      const int j = first_state(term);
      cross[j] += process.variance[term];
      SC_UNROLL
      for (int i = 0; i < STATES; ++i) cross[i] -= i < j ? moved[j][i] : moved[i][j];
    }
    SC_UNROLL
    for (int term = 0; term < Terms::TERMS; ++term) predicted += cross[first_state(term)];
    const V variance = white + larger(predicted, V{});
    precision = 1.0 / variance;
    SC_UNROLL
    for (int i = 0; i < STATES; ++i) {
      gain[i] = cross[i] * precision;
      SC_UNROLL
      for (int j = 0; j <= i; ++j) explained[i][j] = moved[i][j] + gain[i] * cross[j];
    }
    return variance;
  }

  // What a column's earlier values do not predict of this one. Its `state` starts at zero.
  // Innovations times sqrt(precision) are the whitened column.
  SC_INLINE V innovation(V* state, V value) const {
    advance(state);
    SC_UNROLL
    for (int term = 0; term < Terms::TERMS; ++term) value -= state[first_state(term)];
    SC_UNROLL
    for (int i = 0; i < STATES; ++i) state[i] += gain[i] * value;
    return value;
  }
};

}  // namespace schurcast
