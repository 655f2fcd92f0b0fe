// What the kernels of find_periods share: a series, the record of a fit, and the filter of its
// noise. spectral/folding/records.py mirrors the records, and docs/periods.md gives the model.
//
// Times are in spans of their series, from -1/2 to 1/2. So a frequency counts cycles per span.
#pragma once

#include "kalman.cuh"
#include "teams.cuh"

namespace schurcast::folding {

// backend/constants.py reads the constants of this file, as it does those of constants.cuh.
constexpr int MAX_OFFSETS = 6;        // as many as the bands of Rubin; further bands share the last
constexpr int MAX_HARMONICS = 16;     // of a shape; what is sharper is left to the dips
constexpr int LOCKED_HARMONICS = 8;   // of a template
constexpr int BINS_PER_PEAK = 3;      // of the periodogram, per cycle in the span
constexpr int SUM_ORDERS = 6;         // it is summed over 1, 2, 4, ... 32 harmonics
constexpr int STRETCHES = 128;        // of its bins, each of which proposes its best for each sum
constexpr int PEAKS_PER_STRETCH = 3;  // so that a yearly alias does not hide its neighbour
constexpr int SCREEN_HARMONICS = 4;   // the most whose products stay in a GPU thread's registers
constexpr int SCREEN_GROUP = 64;      // candidates that one team screens
// A share of a column's squared length, below which what a fit leaves of it is rounding.
constexpr double LEAST_MISFIT = 1e-11;

// The kinds of correlated noise.
constexpr int WHITE = 0;
constexpr int EXPONENTIAL = 1;
constexpr int MATERN = 2;
constexpr int OSCILLATOR = 3;
constexpr int PROCESSES = 3;

// One row of the table of series. Whole numbers are doubles too, so that a table is one array.
struct SeriesRow {
  double start, length;    // among the batch's samples
  double offsets;          // its columns of offsets
  double harmonics;        // of its shapes
  double orders;           // its harmonic sums
  double fmin, fmax;       // the range of the fundamental
  double usual;            // above which a fundamental is screened less readily
  double nyquist;          // of even times, above which a harmonic is its alias; else infinite
  double bins;             // of its periodogram
  double median_variance;  // of the stated ones
  double short_gap;        // the lower quartile of its gaps
};

// A candidate frequency with the noise and dips that go with it. "No period" has the frequency 0.
struct Fit {
  double series;
  double start;  // among the samples of all fits
  double scan;   // that proposed it: 0 for the white one, 1 for that under correlated noise
  double frequency, frequency_err;

  // The covariance is scale^2 [(1 - q) white + q process], where q / (1 - q) = exp(log_odds).
  double process;                                   // the kind in use
  double log_odds[PROCESSES], log_time[PROCESSES];  // the best so far for each kind
  double scale;
  double jitter;     // the white variance of a sample whose stated error is zero
  double overfit;    // the noise's variance over the residual's
  double log_tails;  // the log prior of the outliers' weights

  double amplitude;  // sqrt(2) times the shape's standard deviation
  double dips;       // in use: 0, 1 or 2
  double dip_phase[2], dip_depth[2];
  double dip_width[2];  // from the centre to the edge, in cycles
  double dip_floor[2];  // the share of that which is flat

  // The log evidence that the period is 1 / frequency, and that it is twice that.
  double log_single, log_double;
  double log_best;  // the highest evidence that a pilot shape has had so far
};

// A series' samples. `samples` has the rows time, value, stated variance, and then the offsets.
struct Visits {
  const SeriesRow& row;
  const double* time;
  Index stride;
  Index length;
  int offsets;

  SC_INLINE Visits(const double* table, Index series, const double* samples, Index total)
      : row(reinterpret_cast<const SeriesRow*>(table)[series]),
        time(samples + Index(row.start)),
        stride(total),
        length(Index(row.length)),
        offsets(int(row.offsets)) {}

  SC_INLINE double value(Index i) const { return time[stride + i]; }
  SC_INLINE double offset(int column, Index i) const { return time[(3 + column) * stride + i]; }
  SC_INLINE double gap(Index i) const { return i ? time[i] - time[i - 1] : 0.0; }

  // The white variance in units of the jitter. Stated errors that exceed the scatter count for
  // less, so only their ratios matter.
  SC_INLINE double white(Index i, double jitter) const {
    return 1.0 + time[2 * stride + i] / larger(jitter, row.median_variance);
  }
};

// A warp's lanes: its threads on a GPU, and those of one SIMD vector on the CPU.
using WarpLanes = Warp::Lanes;
using Value = WarpLanes::Value;
constexpr int WIDTH = sizeof(Value) / sizeof(double);

template <class V>
SC_INLINE double lane_of(const V& values, int lane) {
  if constexpr (sizeof(V) <= sizeof(double)) {
    return values;
  } else {
    return values[lane];
  }
}

// The vector of number(0), number(1), ...
template <class V = Value, class Number>
SC_INLINE V from_lanes(Number number) {
  if constexpr (sizeof(V) <= sizeof(double)) {
    return V(number(0));
  } else {
    V values{};
    for (int lane = 0; lane < int(sizeof(V) / sizeof(Scalar<V>)); ++lane) {
      values[lane] = Scalar<V>(number(lane));
    }
    return values;
  }
}

// Every process has two states, so one filter serves them all, a different one in each lane.
template <class V>
using PairFilter = Kalman<V, 0, 1, 0>;

// What turns the filter's Matern transition into that of each lane's process. With x = rate |lag|,
// w = 2 pi frequency and a = rate / w, the covariances are
//   exponential  exp(-x)
//   Matern       exp(-x) (1 + x)
//   oscillator   exp(-x) (cos(w lag) + a sin(w |lag|))
// The oscillator is a damped one that is driven at random. It is as smooth as the Matern term,
// which it becomes at w = 0, so precise data do not hold its roughness against a period.
template <class V>
struct Transition {
  V is_matern;
  V damping;    // a
  V stiffness;  // sqrt(1 + a^2)

  // `turn` is exp(i w gap) for an oscillator, and otherwise 1.
  SC_INLINE void set(PairFilter<V>& filter, double gap, Complex<V> turn) const {
    filter.set_gap(gap);
    V(&block)[2][2] = filter.block[0];
    const V slope = block[0][1] * is_matern;
    const V size = 0.5 * (block[0][0] + block[1][1]);
    const V sine = size * turn.im;
    block[0][0] = size * turn.re + (slope + damping * sine);
    block[0][1] = slope + stiffness * sine;
    block[1][0] = -block[0][1];
    block[1][1] = size * turn.re - (slope + damping * sine);
  }
};

SC_INLINE double damping_of(double rate, double frequency) {
  return frequency > 0 ? rate / (TWO_PI * frequency) : 0.0;
}

// The filter of a fit's present noise.
struct NoiseFilter {
  PairFilter<double> filter{{}};
  Transition<double> transition{};
  double white_share = 1;
  double frequency;

  SC_INLINE explicit NoiseFilter(const Fit& fit)
      : frequency(fit.process == OSCILLATOR ? fit.frequency : 0) {
    if (fit.process == WHITE) return;
    const int kind = int(fit.process) - 1;
    white_share = 1 / (1 + exp(fit.log_odds[kind]));
    filter.process.variance[0] = 1 - white_share;
    filter.process.rate[0] = exp(-fit.log_time[kind]);
    const double damping = damping_of(filter.process.rate[0], frequency);
    transition = {double(fit.process == MATERN), damping, sqrt(1 + damping * damping)};
  }

  // Returns the variance of the next sample's innovation.
  SC_INLINE double observe(double gap, double white) {
    transition.set(filter, gap, phasor(frequency * gap));
    return filter.observe(white_share * white);
  }
};

// What the filter does at one sample, kept so that any number of columns can follow it.
struct Step {
  double block[2][2];
  double gain[2];
  double root_precision;

  template <class V>
  SC_INLINE V whiten(V* state, V value) const {
    PairFilter<V> filter{{}};
    SC_UNROLL
    for (int i = 0; i < 2; ++i) {
      filter.block[0][i][0] = splat<V>(block[i][0]);
      filter.block[0][i][1] = splat<V>(block[i][1]);
      filter.gain[i] = splat<V>(gain[i]);
    }
    return filter.innovation(state, value) * root_precision;
  }
};
constexpr int STEP_DOUBLES = 7;

// Fills `steps` for a fit's noise, with each white variance times its `inflation`. Returns ln|C|.
SC_DEVICE double fill_steps(const Visits& visits, const Fit& fit, const double* inflation,
                            Step* steps) {
  LogSum<double> log_determinant;
  if (Warp::rank() == 0) {
    NoiseFilter noise(fit);
    const PairFilter<double>& filter = noise.filter;
    for (Index i = 0; i < visits.length; ++i) {
      log_determinant.add(noise.observe(visits.gap(i), visits.white(i, fit.jitter) * inflation[i]));
      const auto& block = filter.block[0];
      steps[i] = {{{block[0][0], block[0][1]}, {block[1][0], block[1][1]}},
                  {filter.gain[0], filter.gain[1]},
                  sqrt(filter.precision)};
    }
  }
  Warp::sync();
  return Warp::sum(log_determinant.total());
}

SC_INLINE double clipped(double x, double low, double high) {
  return smaller(larger(x, low), high);
}

// The place of entry (i, j), j <= i, in a lower triangle that is stored row by row.
SC_INLINE constexpr int triangle(int i, int j) { return i * (i + 1) / 2 + j; }

}  // namespace schurcast::folding
