// The float32 screen: bounds on a candidate's power, and which bins must be confirmed in float64.
// docs/mathematics.md derives the bounds.
#pragma once

#include "schur.cuh"

namespace schurcast {

// A sample's first cell and its window, on a mesh that is not wrapped.
struct Footprint {
  Index first_cell;
  float z;

  SC_INLINE Footprint(double turns, int harmonic, Index mesh) {
    const double x = turns * double(harmonic * mesh), below = floor(x);
    first_cell = Index(below) - (SCREEN_WIDTH / 2 - 1);
    z = float(2 * (x - below) - 1);
  }

  // polynomial (SCREEN_COEFFICIENTS, SCREEN_WIDTH), highest power first.
  SC_INLINE float weight(const float* polynomial, int cell) const {
    float value = polynomial[cell];
    SC_UNROLL
    for (int power = 1; power < SCREEN_COEFFICIENTS; ++power) {
      value = value * z + polynomial[power * SCREEN_WIDTH + cell];
    }
    return value;
  }
};

template <class V>
struct Bounds {
  V lower, upper;
};

// The sums' error moves the complement by at most `matrix`, and the power by `power` through the
// residual's sums.
struct Tolerance {
  float matrix, power;

  SC_INLINE Tolerance(int terms, int columns)
      : matrix(float(SCREEN_ERROR) * terms * (2 + 2 * sqrtf(float(columns)))),
        power(float(SCREEN_ERROR * SCREEN_ERROR) * terms / matrix) {}
};

// A complement that is singular to within the tolerance bounds nothing, so its bin survives.
template <int Terms, class V>
SC_INLINE Bounds<V> bound_complement(Complement<Terms, V>& complement, Tolerance tolerance) {
  const int size = 2 * complement.terms();
  SC_UNROLL
  for (int j = 0; j < size; ++j) {
    complement.matrix[packed(j, j)] -= 2 * tolerance.matrix;
  }
  const auto solution = complement.eliminate();
  const V slack = tolerance.power + 4 * tolerance.matrix * solution.squared_coefficients;
  const V lower = solution.power - slack, upper = solution.power + tolerance.power;
  const V pivot = upper < 2.0f ? solution.least_pivot : V{};
  return {pivot > float(SMALLEST_PIVOT) ? lower : V{},
          pivot > float(SMALLEST_PIVOT) ? upper : splat<V>(2.0)};
}

template <int Terms, class V, class Sums>
SC_INLINE Bounds<V> bound_candidate(Sums sums, int terms, int columns, Tolerance tolerance) {
  Complement<Terms, V> complement;
  fill_complement(complement, sums, terms, columns);
  return bound_complement(complement, tolerance);
}

// A bin that may be a peak. `ceiling` is the most that its maximum can reach. `assured` is a power
// that it has if it surely is one, and otherwise 0.
struct Survivor {
  float ceiling, assured;
  int bin;  // from the first of its series' slice
};

SC_INLINE bool may_be_peak(Bounds<float> before, Bounds<float> bin, Bounds<float> after) {
  return bin.upper > before.lower && bin.upper >= after.lower;
}

SC_INLINE float assured_power(Bounds<float> before, Bounds<float> bin, Bounds<float> after) {
  return bin.lower > before.upper && bin.lower > after.upper ? bin.lower : 0.0f;
}

// How much of its height a maximum keeps at the nearest bin of a grid with this step.
SC_INLINE double least_share(double step, double width) {
  const double angle = TWO_PI / 4 * step / width;
  return SHARE_MARGIN * larger(1 - angle * angle, LEAST_SHARE);
}

// Whether a peak bends more than a band-limited one of its height can, as it may where the
// complement is nearly singular. `beside` is the sum of the powers a step to either side.
SC_INLINE bool is_spike(double height, double beside, double step, double width) {
  const double angle = TWO_PI * step / width;
  return 2 * height - beside > 0.5 * angle * angle * height;
}

// The most that a maximum can reach, from its nearest bin. The bins beside it give no tighter
// limit: with several harmonics or unequal weights, a peak can be far sharper than their parabola.
struct Headroom {
  float share;

  SC_INLINE Headroom(double step, double width) : share(float(0.9999 * least_share(step, width))) {}

  SC_INLINE float ceiling(Bounds<float> bin) const { return bin.upper / share; }
};

// The bins [first, stop) of the grid fmin + k df, k < bins.
struct Slice {
  double fmin, df, bins, first, stop;
};

}  // namespace schurcast
