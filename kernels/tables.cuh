// Coarse tables of a series' sums, from which the screen interpolates those of every bin and
// harmonic. docs/mathematics.md derives them.
//
// A row's table holds T[j] = sum(strength * gain(t) * exp(2 pi i j spacing t)). The gain undoes the
// window's Fourier transform, so that the sum at frequency x * spacing is the sum over j of
// window(x - j) T[j].
#pragma once

#include "screen.cuh"

namespace schurcast {

// The frequency step of the tables of a series with this span of time.
SC_INLINE double table_spacing(double span) { return 1 / (CELLS_PER_PEAK * span); }

// `turns` is spacing * t, with t from the middle of the series. The last row of the screen's
// `polynomial` gives the gain as one in the square of t / (span / 2), highest power first.
SC_INLINE float table_gain(const float* polynomial, double turns) {
  const float* coefficients = polynomial + SCREEN_COEFFICIENTS * SCREEN_WIDTH;
  const float reach = float(turns) * float(2 * CELLS_PER_PEAK);
  float gain = coefficients[0];
  SC_UNROLL
  for (int power = 1; power < SCREEN_WIDTH; ++power) {
    gain = gain * (reach * reach) + coefficients[power];
  }
  return gain;
}

// The cells floor(x) - TAPS_BEFORE + (0 .. SCREEN_WIDTH - 1) give the sum at x.
constexpr int TAPS_BEFORE = SCREEN_WIDTH / 2 - 1;

// Where one harmonic of a run of bins lies in the tables, in fixed point: that spares a GPU the
// float64. Over LONGEST_RUN bins, the step's rounding adds up to 1e-7 of a cell.
struct Track {
  using Fixed = unsigned long long;
  static constexpr double ONE = double(Fixed(1) << TRACK_BITS);

  Index first_cell;
  Fixed start, step;  // from first_cell

  // The position of the run's first bin, and the step from bin to bin, in cells.
  static SC_INLINE Track from(double position, double step) {
    const double below = floor(position);
    return {Index(below), Fixed((position - below) * ONE), Fixed(step * ONE + 0.5)};
  }

  SC_INLINE Fixed at(int bin) const { return start + step * unsigned(bin); }
  static SC_INLINE int cell(Fixed position) { return int(position >> TRACK_BITS); }

  template <int Bits>
  static SC_INLINE int fraction(Fixed position) {
    return int(position >> (TRACK_BITS - Bits)) & ((1 << Bits) - 1);
  }
};

// The window at the cells around x, for z = 2 (x - floor(x)) - 1.
template <class V>
struct Taps {
  V weights[SCREEN_WIDTH];

  // The first half of the screen's window in backend/nufft.py, to which a test holds it. As
  // literals it takes none of a GPU's registers. Mirrored cells share its even and its odd part.
  SC_INLINE explicit Taps(V z) {
    constexpr float WINDOW[SCREEN_COEFFICIENTS][SCREEN_WIDTH / 2] = {
        {6.67175399e-08f, -2.82154446e-07f, 6.98303836e-07f, -1.07754715e-06f},
        {-1.05931690e-06f, 2.76005767e-06f, -3.72001318e-06f, 1.83309385e-06f},
        {2.89360582e-06f, 1.14969157e-06f, -2.18563091e-05f, 4.69476327e-05f},
        {1.42702238e-05f, -9.53682102e-05f, 1.85208613e-04f, -1.05585808e-04f},
        {-1.34700735e-04f, 3.37725913e-04f, 2.15226159e-04f, -1.38700753e-03f},
        {4.86877107e-04f, 7.38380593e-04f, -5.11457538e-03f, 3.89136537e-03f},
        {-9.97091527e-04f, -9.00512747e-03f, 8.70475452e-03f, 2.58730147e-02f},
        {1.20235689e-03f, 2.91304085e-02f, 5.60121201e-02f, -8.63456503e-02f},
        {-7.92807841e-04f, -4.42090631e-02f, -2.49885634e-01f, -2.28747636e-01f},
        {2.19599795e-04f, 2.69431006e-02f, 2.99502641e-01f, 8.78342271e-01f}};
    const V square = z * z;
    SC_UNROLL
    for (int cell = 0; cell < SCREEN_WIDTH / 2; ++cell) {
      V odd = WINDOW[0][cell] - V{};
      V even = WINDOW[1][cell] - V{};
      SC_UNROLL
      for (int power = 2; power < SCREEN_COEFFICIENTS; power += 2) {
        odd = odd * square + WINDOW[power][cell];
        even = even * square + WINDOW[power + 1][cell];
      }
      weights[cell] = even + z * odd;
      weights[SCREEN_WIDTH - 1 - cell] = even - z * odd;
    }
  }

  template <class Cells>
  SC_INLINE Complex<V> interpolate(Cells cells) const {
    Complex<V> sum{};
    SC_UNROLL
    for (int tap = 0; tap < SCREEN_WIDTH; ++tap) {
      const Complex<V> cell = cells(tap);
      sum.re += cell.re * weights[tap];
      sum.im += cell.im * weights[tap];
    }
    return sum;
  }
};

// The bounds of a bin. locate(harmonic) gives its place in the tables, which has `z` and
// read(column, tap); column 0 is the window, and column `columns` the residual.
template <int Terms, class V, class Locate>
SC_INLINE Bounds<V> bound_from_tables(Locate locate, int run_time_terms, int columns,
                                      Tolerance tolerance) {
  constexpr int CAPACITY = Terms ? Terms : MAX_TERMS;
  const int terms = Terms ? Terms : run_time_terms;
  Complex<V> window[2 * CAPACITY], residual[CAPACITY];
  SC_UNROLL
  for (int h = 1; h <= 2 * terms; ++h) {
    const auto place = locate(h);
    const Taps<V> taps(place.z);
    window[h - 1] = taps.interpolate([&](int tap) { return place.read(0, tap); });
    if (h > terms) continue;
    residual[h - 1] = taps.interpolate([&](int tap) { return place.read(columns, tap); });
  }
  const auto model = [&](int column, int h) {
    const auto place = locate(h);
    const Taps<V> taps(place.z);
    return taps.interpolate([&](int tap) { return place.read(column, tap); });
  };
  Complement<Terms, V> complement;
  complement.fill([&](int h) { return window[h - 1]; }, model,
                  [&](int h) { return residual[h - 1]; }, terms, columns);
  return bound_complement(complement, tolerance);
}

}  // namespace schurcast
