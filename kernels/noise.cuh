// The likelihood of correlated noise. spectral/correlated/likelihood.py is the same in
// NumPy, and docs/noise.md states the model. Times are in units of the series' span.
//
// A warp takes a series. Each of its lanes, or each SIMD lane, tries another noise model.
#pragma once

#include "kalman.cuh"
#include "noise_constants.cuh"
#include "schur.cuh"
#include "teams.cuh"

namespace schurcast {

// A model's parameters: the logarithms of the power law's strength and longest time scale, its
// slope over SLOPE_UNIT, the logarithms of the smooth term's, and those of the bands' jitters.
enum Parameters { POWER_LAW = 0, SMOOTH = 3, JITTER = 5, PARAMETERS = JITTER + MAX_JITTERS };
enum TermFlags { HAS_POWER_LAW = 1, HAS_SMOOTH = 2 };

using Trials = Warp::Lanes;
using Trial = Trials::Value;
constexpr int TRIALS_PER_VALUE = sizeof(Trial) / sizeof(double);
constexpr int MAX_TRIALS = 32;  // in one round

SC_DEVICE void set_trial(Trial& value, int lane, double number) {
  reinterpret_cast<double*>(&value)[lane] = number;
}

// One member's part of its team's scratch memory.
struct TrialMemory {
  Trial* first;

  SC_DEVICE explicit TrialMemory(double* scratch) {
    const auto aligned = (reinterpret_cast<unsigned long long>(scratch) + 63) / 64 * 64;
    first = reinterpret_cast<Trial*>(aligned) + Warp::rank();
  }
  SC_DEVICE Trial& operator[](Index slot) const { return first[slot * Warp::SIZE]; }
};

// The columns are the model's, then the tested ones, then the data.
struct Shape {
  Index length;
  int model_columns, columns;
  double dof;  // the samples less the model's columns
};

// ln|C| + ln|X' C^-1 X| + dof ln(chi^2), where X is the model.
struct Deviances {
  Trial without;     // the tested columns
  Trial with;        // they enter only chi^2
  Trial chi_square;  // with them
};

// samples.gap(i); samples.white(i), a Trial; samples.each_column(i, use) calls use(value) in order.
// `memory` holds columns * (columns + 15) / 2 Trials.
template <int Exponentials, int Materns, class Samples>
SC_DEVICE Deviances deviances(const Process<Trial, Exponentials, Materns, 0>& process,
                              const Samples& samples, Shape shape, TrialMemory memory) {
  using Filter = Kalman<Trial, Exponentials, Materns, 0>;
  constexpr int STATES = Filter::STATES;
  const int columns = shape.columns;
  const Index innovations = columns * STATES, gram = innovations + columns;
  for (Index slot = 0; slot < gram + packed(columns, 0); ++slot) memory[slot] = Trial{};

  // gram = columns' C^-1 columns, from their innovations.
  Filter filter(process);
  LogSum<Trial> log_determinant;
  double last_gap = -1;
  for (Index i = 0; i < shape.length; ++i) {
    if (const double gap = samples.gap(i); fabs(gap - last_gap) > 1e-10 * gap) {
      filter.set_gap(gap);
      last_gap = gap;
    }
    log_determinant.add(filter.observe(samples.white(i)));
    int column = 0;
    Index cell = gram;
    samples.each_column(i, [&](double value) {
      Trial state[Filter::SIZE];
      SC_UNROLL
      for (int k = 0; k < STATES; ++k) state[k] = memory[column * STATES + k];
      const Trial innovation = filter.innovation(state, splat<Trial>(value));
      SC_UNROLL
      for (int k = 0; k < STATES; ++k) memory[column * STATES + k] = state[k];
      memory[innovations + column++] = innovation;
      const Trial weighted = innovation * filter.precision;
      for (int j = 0; j < column; ++j) memory[cell++] += weighted * memory[innovations + j];
    });
  }

  // Gaussian elimination. A column that adds no direction is passed over.
  constexpr double DEPENDENT = 1e-11;  // of its squared length
  const auto entry = [&](int row, int column) -> Trial& {
    return memory[gram + packed(row, column)];
  };
  for (int j = 0; j < columns; ++j) memory[innovations + j] = entry(j, j) * DEPENDENT + 1e-290;
  const int last = columns - 1;
  Trial without = entry(last, last);
  for (int j = 0; j < last; ++j) {
    const Trial floor = memory[innovations + j];
    const Trial pivot = entry(j, j) > floor ? entry(j, j) : splat<Trial>(1.0);
    const Trial inverse = entry(j, j) > floor ? 1.0 / pivot : Trial{};
    for (int row = j + 1; row < columns; ++row) {
      const Trial factor = entry(row, j) * inverse;
      for (int k = j + 1; k <= row; ++k) entry(row, k) -= factor * entry(k, j);
    }
    if (j >= shape.model_columns) continue;
    log_determinant.add(pivot);
    without = entry(last, last);
  }
  const Trial least = memory[innovations + last];
  const Trial with = larger(entry(last, last), least);
  const Trial determinants = log_determinant.total();
  return {determinants + shape.dof * logarithm(larger(without, least)),
          determinants + shape.dof * logarithm(with), with};
}

// A series whose noise is fitted. Sample i has the white variance stated[i] + jitter * share[i].
struct NoisySeries {
  const double* gaps;
  const double* stated;
  const double* share;
  const Index* band;
  const double* rows;  // (columns, stride)
  Index stride;
  Shape shape;
  int jitters;
  double shortest;  // the logarithm of the shortest time scale
};

struct JitteredSamples {
  const NoisySeries& series;
  Trial scale;                // 1 / the geometric mean of 1 + jitter
  Trial jitter[MAX_JITTERS];  // times that

  SC_DEVICE double gap(Index i) const { return series.gaps[i]; }
  SC_DEVICE Trial white(Index i) const {
    return series.stated[i] * scale + series.share[i] * jitter[series.band[i]];
  }
  template <class Use>
  SC_DEVICE void each_column(Index i, Use use) const {
    for (int c = 0; c < series.shape.columns; ++c) use(series.rows[c * series.stride + i]);
  }
};

struct NoiseModel {
  int terms;  // TermFlags
  double x[PARAMETERS];
  double deviance;  // with the prices
  double chi_square;
};

// The deviances of one trial for each lane, with their prices. All have the same terms.
SC_DEVICE Deviances priced(const NoisySeries& series, const NoiseModel* trials,
                           TrialMemory memory) {
  constexpr int RUNGS = POWER_LAW_TERMS;
  const int terms = trials[0].terms;
  JitteredSamples samples{series, {}, {}};
  Process<Trial, RUNGS, 1, 0> both{};
  Trial price{};
  for (int lane = 0; lane < TRIALS_PER_VALUE; ++lane) {
    const double* x = trials[lane].x;
    // The time scales fall geometrically to the shortest, and the variances as their power.
    const double fall = (series.shortest - x[POWER_LAW + 1]) / (RUNGS - 1);
    const double slope = x[POWER_LAW + 2] * SLOPE_UNIT;
    for (int k = 0; k < RUNGS && terms & HAS_POWER_LAW; ++k) {
      set_trial(both.variance[k], lane, exp(x[POWER_LAW] + k * fall * slope));
      set_trial(both.rate[k], lane, exp(-x[POWER_LAW + 1] - k * fall));
    }
    set_trial(both.variance[RUNGS], lane, exp(x[SMOOTH]));
    set_trial(both.rate[RUNGS], lane, exp(-x[SMOOTH + 1]));

    // A weak prior draws the bands' ln(1 + jitter) towards their mean.
    double sum = 0, squares = 0;
    for (int b = 0; b < series.jitters; ++b) {
      const double level = log(1 + exp(x[JITTER + b]));
      sum += level;
      squares += level * level;
    }
    const double mean = sum / larger(series.jitters, 1);
    set_trial(samples.scale, lane, exp(-mean));
    for (int b = 0; b < series.jitters; ++b) {
      set_trial(samples.jitter[b], lane, exp(x[JITTER + b] - mean));
    }
    set_trial(price, lane, TERM_PRICE * (terms % 2 + terms / 2) + (squares - sum * mean) / 4);
  }

  Deviances result;
  if (terms == HAS_POWER_LAW) {
    Process<Trial, RUNGS, 0, 0> power_law{};
    for (int k = 0; k < RUNGS; ++k) {
      power_law.variance[k] = both.variance[k];
      power_law.rate[k] = both.rate[k];
    }
    result = deviances(power_law, samples, series.shape, memory);
  } else if (terms == HAS_SMOOTH) {
    const Process<Trial, 0, 1, 0> smooth{{both.variance[RUNGS]}, {both.rate[RUNGS]}, {}};
    result = deviances(smooth, samples, series.shape, memory);
  } else if (terms) {
    result = deviances(both, samples, series.shape, memory);
  } else {
    result = deviances(Process<Trial, 0, 0, 0>{}, samples, series.shape, memory);
  }
  result.with += price;
  return result;
}

}  // namespace schurcast
