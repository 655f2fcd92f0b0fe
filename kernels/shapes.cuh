// The evidence for a periodic shape, under a mixture of Gaussian priors on its coefficients.
//
// Let X be the whitened columns, y the whitened values, and D the prior's standard deviations over
// the noise's scale. The scale is integrated out, which leaves
//   ln evidence = -(ln|C| + ln|M| + dof ln chi2) / 2,   M = I + D X'X D,
//   chi2 = y'y - |L^-1 D X'y|^2,   L L' = M.
// So each prior costs one small Cholesky factor, with y as its last row.
#pragma once

#include "folding.cuh"

namespace schurcast::folding {

constexpr int DIP_COLUMNS = 8;
constexpr int MAX_COLUMNS = 48;  // offsets, dips, frequency, harmonics and y, in whole vectors
constexpr double AMPLITUDE_STEP = 2.5;
constexpr int TEMPLATE_PHASES = 32;
constexpr double OFFSET_SPREAD = 1e4;  // as good as a flat prior

// The nonlinear parameters enter as the shape's derivatives, with these standard deviations. That
// integrates them out, and the fitted coefficients are a damped Gauss-Newton step.
constexpr double FREQUENCY_SPREAD = 0.25;  // cycles per span
constexpr double CENTRE_SPREAD = 0.33;     // of a dip's width
constexpr double WIDTH_SPREAD = 0.3;       // of its logarithm
constexpr double FLOOR_SPREAD = 0.2;
constexpr double DEPTH_SPREAD = 1.5;  // of the first dip's present depth

// Around this many cycles in the span, the shapes' shares pass from those of few to those of many.
constexpr double FEW_CYCLES = 50;

// One row of the table of shapes: see spectral/folding/shapes.py.
struct Shape {
  // Its prior as the shape of a whole period and of half of one, with few cycles and with many.
  double share[2][2];
  double dips;
  double least_floor, most_floor;      // of the dips that it describes
  double spread[MAX_HARMONICS];        // of each harmonic's cosine and sine, per amplitude
  double locked[LOCKED_HARMONICS][2];  // a template's mean, at any phase and of either sign
};

// Where each column lies. Harmonics descend, so that a template touches only the last rows of L.
struct Layout {
  int offsets, harmonics;
  int dips, frequency, values;

  SC_INLINE Layout(const Visits& visits, const Fit& fit)
      : offsets(visits.offsets), harmonics(fit.frequency > 0 ? int(visits.row.harmonics) : 0) {
    dips = offsets;
    frequency = dips + DIP_COLUMNS;
    values = harmonics ? frequency + 1 + 2 * harmonics : offsets;
  }

  // The cosine of harmonic k + 1. Its sine is next.
  SC_INLINE int cosine(int k) const { return values - 2 * k - 2; }
};

// Among the dips' columns: each one's depth, and the derivatives by its other three numbers.
constexpr int DIP_DEPTH = 0;
constexpr int DIP_CENTRE = 1;
constexpr int DIP_WIDTH = 2;
constexpr int DIP_FLOOR = 3;
constexpr int PER_DIP = 4;

// Calls put(column, value) for every column at sample i. `harmonics`: the fit's present cosine and
// sine coefficients, whose derivative is the frequency's column.
template <class Put>
SC_INLINE void design_row(const Visits& visits, const Layout& layout, const Fit& fit,
                          const double* harmonics, Index i, Put put) {
  for (int column = 0; column < layout.offsets; ++column) put(column, visits.offset(column, i));
  put(layout.values, visits.value(i));
  if (!layout.harmonics) return;

  const double turns = fit.frequency * visits.time[i];
  const Complex<double> wave = phasor(turns);
  Complex<double> harmonic = wave;
  double slope = 0;  // of the shape, per cycle
  for (int k = 0; k < layout.harmonics; ++k) {
    // Aliases would let half of a period, or any multiple of its frequency, draw the same curve.
    if (k > 0 && (k + 1) * (fit.frequency - FREQUENCY_SPREAD) > visits.row.nyquist)
      harmonic = {0, 0};
    put(layout.cosine(k), harmonic.re);
    put(layout.cosine(k) + 1, harmonic.im);
    slope +=
        TWO_PI * (k + 1) * (harmonics[2 * k + 1] * harmonic.re - harmonics[2 * k] * harmonic.im);
    harmonic = harmonic * wave;
  }

  // A dip is the trapezoid min(1, (1 - x) / (1 - floor)) for x = |distance| / width below 1.
  SC_UNROLL
  for (int dip = 0; dip < 2; ++dip) {
    const double distance = wrap_turns(turns - fit.dip_phase[dip]);
    double height = 0;
    double by_centre = 0;
    double by_width = 0;
    double by_floor = 0;
    if (fabs(distance) < fit.dip_width[dip]) {
      const double x = fabs(distance) / fit.dip_width[dip];
      height = smaller((1 - x) / (1 - fit.dip_floor[dip]), 1.0);
      const double steepness = height < 1 ? fit.dip_depth[dip] / (1 - fit.dip_floor[dip]) : 0.0;
      by_centre = distance < 0 ? -steepness : steepness;
      by_width = steepness * x;
      by_floor = steepness * height;
      if (dip < fit.dips) slope -= by_centre / fit.dip_width[dip];
    }
    const int first = layout.dips + dip * PER_DIP;
    put(first + DIP_DEPTH, height);
    put(first + DIP_CENTRE, by_centre);
    put(first + DIP_WIDTH, by_width);
    put(first + DIP_FLOOR, by_floor);
  }
  put(layout.frequency, slope * visits.time[i]);
}

constexpr int TILE_SAMPLES = 32;

// gram (MAX_COLUMNS, MAX_COLUMNS) gets the lower triangle of the whitened columns' products.
// tile (TILE_SAMPLES + 2, MAX_COLUMNS) is scratch; its last two rows are the filter's states.
SC_DEVICE void fill_gram(const Visits& visits, const Layout& layout, const Fit& fit,
                         const double* harmonics, const Step* steps, double* tile, double* gram) {
  constexpr int ROWS_TOGETHER = 8;  // that share each load of a vector of columns
  const int columns = layout.values + 1;
  double* states = tile + TILE_SAMPLES * MAX_COLUMNS;
  const auto load = [](const double* row, Index at) {
    return WarpLanes::load(row, at, MAX_COLUMNS);
  };
  for (int k = Warp::rank(); k < (TILE_SAMPLES + 2) * MAX_COLUMNS; k += Warp::SIZE) tile[k] = 0;
  for (int k = Warp::rank(); k < MAX_COLUMNS * MAX_COLUMNS; k += Warp::SIZE) gram[k] = 0;
  Warp::sync();
  for (Index first = 0; first < visits.length; first += TILE_SAMPLES) {
    const int count = int(smaller<Index>(TILE_SAMPLES, visits.length - first));
    for (int i = Warp::rank(); i < count; i += Warp::SIZE) {
      design_row(visits, layout, fit, harmonics, first + i,
                 [&](int column, double value) { tile[i * MAX_COLUMNS + column] = value; });
    }
    Warp::sync();
    for (Index at = WarpLanes::first(); at < columns; at += WarpLanes::step()) {
      Value state[2] = {load(states, at), load(states + MAX_COLUMNS, at)};
      for (int i = 0; i < count; ++i) {
        double* row = tile + i * MAX_COLUMNS;
        WarpLanes::store(row, at, MAX_COLUMNS, steps[first + i].whiten(state, load(row, at)));
      }
      WarpLanes::store(states, at, MAX_COLUMNS, state[0]);
      WarpLanes::store(states + MAX_COLUMNS, at, MAX_COLUMNS, state[1]);
    }
    Warp::sync();
    for (int top = 0; top < columns; top += ROWS_TOGETHER) {
      const int reach = smaller(top + ROWS_TOGETHER, columns);
      for (Index at = WarpLanes::first(); at < reach; at += WarpLanes::step()) {
        Value sums[ROWS_TOGETHER];
        SC_UNROLL
        for (int r = 0; r < ROWS_TOGETHER; ++r) sums[r] = load(gram + (top + r) * MAX_COLUMNS, at);
        for (int i = 0; i < count; ++i) {
          const double* row = tile + i * MAX_COLUMNS;
          const Value entries = load(row, at);
          SC_UNROLL
          for (int r = 0; r < ROWS_TOGETHER; ++r) sums[r] += entries * row[top + r];
        }
        SC_UNROLL
        for (int r = 0; r < ROWS_TOGETHER; ++r) {
          WarpLanes::store(gram + (top + r) * MAX_COLUMNS, at, MAX_COLUMNS, sums[r]);
        }
      }
    }
    Warp::sync();
  }
}

// A shape at one of its amplitudes.
struct Prior {
  const Shape& shape;
  double amplitude;

  // `amplitudes` are tried for each shape: the fit's own, or also a step to either side.
  SC_INLINE Prior(const Shape* shapes, int number, int amplitudes, const Fit& fit)
      : shape(shapes[number / amplitudes]), amplitude(fit.amplitude) {
    const int step = number % amplitudes - amplitudes / 2;
    if (step) amplitude *= step > 0 ? AMPLITUDE_STEP : 1 / AMPLITUDE_STEP;
  }

  // The standard deviation of a column's coefficient, over the noise's scale.
  SC_INLINE double spread(const Layout& layout, const Fit& fit, int column) const {
    if (column == layout.values) return 1;
    if (column < layout.offsets) return OFFSET_SPREAD;
    double size = FREQUENCY_SPREAD;
    if (column > layout.frequency) {
      size = amplitude * shape.spread[(layout.values - 1 - column) / 2];
    } else if (column < layout.frequency) {
      const int role = column - layout.dips;
      if (shape.dips < 1 + role / PER_DIP) return 0;
      size = role % PER_DIP == DIP_FLOOR    ? FLOOR_SPREAD
             : role % PER_DIP == DIP_WIDTH  ? WIDTH_SPREAD
             : role % PER_DIP == DIP_CENTRE ? CENTRE_SPREAD
                                            : DEPTH_SPREAD * fabs(fit.dip_depth[0]);
    }
    return size / fit.scale;
  }
};

// The factor L of one prior in each lane. On a GPU the threads' entries are interleaved.
struct Factor {
  static constexpr int ENTRIES = triangle(MAX_COLUMNS, 0) + 2 * MAX_COLUMNS;
  Value* memory;

  // The diagonal holds 1 / L[i][i], except in the last row, where it is chi2.
  SC_INLINE Value& lower(int i, int j) const { return memory[triangle(i, j) * Warp::SIZE]; }
  SC_INLINE Value& spread(int i) const { return lower(MAX_COLUMNS, i); }
  SC_INLINE Value& solved(int i) const { return lower(MAX_COLUMNS, MAX_COLUMNS + i); }

  // Needs the spreads. Returns ln|M|.
  SC_DEVICE Value factorise(const double* gram, int last) const {
    LogSum<Value> log_determinant;
    for (int j = 0; j <= last; ++j) {
      // The diagonal is raised by its rounding, which keeps M positive.
      const Value whole = (1 + LEAST_MISFIT) * spread(j) * spread(j) * gram[j * MAX_COLUMNS + j];
      Value pivot = whole;
      for (int k = 0; k < j; ++k) pivot -= lower(j, k) * lower(j, k);
      if (j == last) {
        lower(j, j) = larger(pivot, LEAST_MISFIT * whole + 1e-300);
        break;
      }
      const Value root = square_root(1.0 + larger(pivot, Value{}));
      log_determinant.add(root);
      const Value inverse = lower(j, j) = 1.0 / root;
      // Four rows at a time, whose sums do not wait for each other.
      for (int top = j + 1; top <= last; top += 4) {
        Value sums[4];
        const Value* rows[4];
        SC_UNROLL
        for (int r = 0; r < 4; ++r) {
          const int i = smaller(top + r, last);
          sums[r] = spread(i) * spread(j) * gram[i * MAX_COLUMNS + j];
          rows[r] = &lower(i, 0);
        }
        for (int k = 0; k < j; ++k) {
          SC_UNROLL
          for (int r = 0; r < 4; ++r) sums[r] -= rows[r][k * Warp::SIZE] * lower(j, k);
        }
        SC_UNROLL
        for (int r = 0; r < 4; ++r) lower(smaller(top + r, last), j) = sums[r] * inverse;
      }
    }
    return 2.0 * log_determinant.total();
  }

  // solved = L^-1 solved, for a vector that is zero before `first`. Returns its squared length.
  SC_DEVICE Value solve_from(int first, int last) const {
    Value square{};
    for (int i = first; i < last; ++i) {
      Value sum = solved(i);
      for (int k = first; k < i; ++k) sum -= lower(i, k) * solved(k);
      solved(i) = sum * lower(i, i);
      square += solved(i) * solved(i);
    }
    return square;
  }

  // solved = the coefficients in units of their spreads: L'^-1 times the last row.
  SC_DEVICE void solve_coefficients(int last) const {
    for (int i = last - 1; i >= 0; --i) {
      Value sum = lower(last, i);
      for (int k = i + 1; k < last; ++k) sum -= lower(k, i) * solved(k);
      solved(i) = sum * lower(i, i);
    }
  }

  static SC_INLINE Value square_root(Value x) {
    return from_lanes([&](int lane) { return sqrt(lane_of(x, lane)); });
  }
};

// What a template's mean m adds to the log evidence. Its multiple is standard normal, so it adds
// m m' to the prior's covariance. With g = m / D and h = L^-1 g, that multiplies |M| by
// u = 1 + g'g - h'h, and takes (h' L^-1 D X'y)^2 / u off chi2. The mean is over m's phases.
template <class ShapeOf>
SC_DEVICE Value template_gain(const Factor& factor, const Layout& layout, double dof,
                              ShapeOf shape_of) {
  const int last = layout.values;
  const int first = last - 2 * LOCKED_HARMONICS;
  Complex<Value> mean[LOCKED_HARMONICS];
  Value prior_square{};
  SC_UNROLL
  for (int k = 0; k < LOCKED_HARMONICS; ++k) {
    const auto part = [&](int which) {
      return from_lanes(
          [&](int lane) { return shape_of(lane).locked[k][which] / shape_of(lane).spread[k]; });
    };
    mean[k] = {part(0), part(1)};
    prior_square += mean[k].re * mean[k].re + mean[k].im * mean[k].im;
  }
  const Value chi2 = factor.lower(last, last);
  Value highest = splat<Value>(-1e300);
  Value total{};
  for (int phase = 0; phase < TEMPLATE_PHASES; ++phase) {
    const Complex<double> wave = phasor(double(phase) / TEMPLATE_PHASES);
    Complex<double> turn = wave;
    SC_UNROLL
    for (int k = 0; k < LOCKED_HARMONICS; ++k) {
      const Complex<Value> turned = mean[k] * turn;
      factor.solved(layout.cosine(k)) = turned.re;
      factor.solved(layout.cosine(k) + 1) = turned.im;
      turn = turn * wave;
    }
    const Value stretch = 1.0 + larger(prior_square - factor.solve_from(first, last), Value{});
    Value overlap{};
    for (int i = first; i < last; ++i) overlap += factor.solved(i) * factor.lower(last, i);
    const Value left =
        larger(1.0 - overlap * overlap / (stretch * chi2), splat<Value>(LEAST_MISFIT));
    const Value gain = -0.5 * (logarithm(stretch) + dof * logarithm(left));
    const Value raised = larger(gain, highest);
    total = total * decay(raised - highest) + decay(raised - gain);
    highest = raised;
  }
  return highest + logarithm(total * (1.0 / TEMPLATE_PHASES));
}

}  // namespace schurcast::folding
