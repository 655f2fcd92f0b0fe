// The likelihood of correlated noise, and its fit. spectral/correlated/likelihood.py is the same in
// NumPy, and docs/noise.md states the model. Times are in units of the series' span.
//
// A warp takes a series. Each of its lanes, or each SIMD lane, tries another noise model.
#pragma once

#include "kalman.cuh"
#include "noise_constants.cuh"
#include "schur.cuh"
#include "teams.cuh"

#if defined(__CUDACC__)
#define SC_NEVER_INLINE __device__ __noinline__
#else
#define SC_NEVER_INLINE
#endif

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

class NoiseFit {
 public:
  // `results` holds 2 MAX_TRIALS doubles that the team shares.
  SC_DEVICE NoiseFit(const NoisySeries& series, TrialMemory memory, double* results)
      : series_(series), memory_(memory), results_(results) {}

  SC_DEVICE NoiseModel evaluated(NoiseModel model) const {
    return best_of(model, 1, [](int, double*) {});
  }

  // The best of white noise, of either term, and of both if one of them pays its price.
  SC_DEVICE NoiseModel from_scratch(bool may_be_red) const {
    constexpr double JITTERS[] = {LEAST_LOG_JITTER, -2, 1, 5};
    NoiseModel white = best_of({}, series_.jitters ? 4 : 1, [&](int k, double* x) {
      for (int b = 0; b < series_.jitters; ++b) x[JITTER + b] = JITTERS[k];
    });
    white = descended(white);
    if (!may_be_red) return white;
    const NoiseModel start = with_moderate_jitters(white);
    const NoiseModel power_law = with_term(start, HAS_POWER_LAW);
    const NoiseModel smooth = with_term(start, HAS_SMOOTH);
    const NoiseModel one = better(power_law, smooth);
    if (one.deviance >= white.deviance) return white;
    return better(one, with_term(one, (HAS_POWER_LAW | HAS_SMOOTH) ^ one.terms));
  }

  // BFGS steps within the bounds, until they gain little twice in a row.
  SC_DEVICE NoiseModel descended(NoiseModel model) const {
    constexpr int MAX_STEPS = 40;
    constexpr double NUDGE = 1e-3, LONGEST_STEP = 2, SMALL_GAIN = 0.03, LEAST_CURVATURE = 0.2;
    constexpr double LENGTHS[] = {1, 0.35, 0.1, 2.2};
    int active[PARAMETERS], count = 0;
    for (int p = 0; p < JITTER + series_.jitters; ++p) {
      if (p >= JITTER || model.terms & (p < SMOOTH ? HAS_POWER_LAW : HAS_SMOOTH))
        active[count++] = p;
    }
    if (count == 0) return model;

    double inverse[PARAMETERS][PARAMETERS] = {};  // of the Hessian
    double gradient[PARAMETERS], change[PARAMETERS], step[PARAMETERS], bias[PARAMETERS];
    for (int round = 0, small_gains = 0; round < MAX_STEPS && small_gains < 2; ++round) {
      // The first differences are central. They give the curvatures, which later correct the bias
      // of forward ones.
      run(model, round ? count : 2 * count,
          [&](int k, double* x) { x[active[k % count]] += k < count ? NUDGE : -NUDGE; });
      for (int a = 0; a < count; ++a) {
        const double forward = (results_[a] - model.deviance) / NUDGE;
        if (round == 0) {
          bias[a] = (forward - (model.deviance - results_[count + a]) / NUDGE) / 2;
          inverse[a][a] = 1 / larger(fabs(2 * bias[a] / NUDGE), LEAST_CURVATURE);
          gradient[a] = 0;
        }
        change[a] = forward - bias[a] - gradient[a];
        gradient[a] = forward - bias[a];
      }
      if (round) update(inverse, step, change, count);

      // A parameter that presses against its bound stays there.
      bool is_held[PARAMETERS];
      for (int a = 0; a < count; ++a) {
        const double x = model.x[active[a]];
        is_held[a] = bounded(active[a], x - NUDGE * gradient[a]) == x;
      }
      double longest = LONGEST_STEP;
      for (int a = 0; a < count; ++a) {
        step[a] = 0;
        for (int b = 0; b < count; ++b) {
          if (!is_held[a] && !is_held[b]) step[a] -= inverse[a][b] * gradient[b];
        }
        longest = larger(longest, fabs(step[a]));
      }
      const NoiseModel next = best_of(model, 4, [&](int k, double* x) {
        const double length = LENGTHS[k] * LONGEST_STEP / longest;
        for (int a = 0; a < count; ++a) {
          x[active[a]] = bounded(active[a], x[active[a]] + length * step[a]);
        }
      });
      if (!(next.deviance < model.deviance)) break;
      for (int a = 0; a < count; ++a) step[a] = next.x[active[a]] - model.x[active[a]];
      small_gains = model.deviance - next.deviance < SMALL_GAIN ? small_gains + 1 : 0;
      model = next;
    }
    return model;
  }

  static SC_DEVICE NoiseModel better(const NoiseModel& a, const NoiseModel& b) {
    return b.deviance < a.deviance ? b : a;
  }

 private:
  const NoisySeries& series_;
  TrialMemory memory_;
  double* results_;

  SC_DEVICE double bounded(int parameter, double x) const {
    const auto within = [&](double low, double high) { return larger(low, smaller(x, high)); };
    if (parameter >= JITTER) return within(LEAST_LOG_JITTER, MOST_LOG_JITTER);
    if (parameter % SMOOTH == 0) return within(LEAST_LOG_STRENGTH, MOST_LOG_STRENGTH);
    if (parameter % SMOOTH == 1) return within(series_.shortest, log(LONGEST_TIME_SCALE));
    return within(LEAST_SLOPE / SLOPE_UNIT, MOST_SLOPE / SLOPE_UNIT);
  }

  // White noise alone takes red noise for a huge jitter, where the deviance is too flat to leave.
  SC_DEVICE NoiseModel with_moderate_jitters(NoiseModel model) const {
    constexpr double LOW = 0.05, HIGH = 3;
    if (series_.jitters == 0) return model;
    double least = model.x[JITTER];
    for (int b = 1; b < series_.jitters; ++b) least = smaller(least, model.x[JITTER + b]);
    const double excess = larger(1.0, (1 + exp(least)) / (1 + HIGH));
    for (int b = 0; b < series_.jitters; ++b) {
      model.x[JITTER + b] = log(larger((1 + exp(model.x[JITTER + b])) / excess - 1, LOW));
    }
    return evaluated(model);
  }

  // Starts a term from the best of four strengths and five time scales.
  SC_DEVICE NoiseModel with_term(NoiseModel model, int term) const {
    constexpr double STRENGTHS[] = {-2.5, 0, 2.5, 6};
    constexpr double WORTH_A_DESCENT = 1;  // the start's gain, before its price
    const int p = term == HAS_SMOOTH ? SMOOTH : POWER_LAW;
    const double before = model.deviance;
    const double range = log(LONGEST_TIME_SCALE) - series_.shortest;
    // A second term starts beside the first, and either may then replace the white noise.
    const double base = model.terms ? larger(0.0, model.x[SMOOTH - p] - STRENGTHS[3]) : 0.0;
    const bool is_first = model.terms == 0;
    model.terms |= term;
    if (term == HAS_POWER_LAW) model.x[POWER_LAW + 2] = 0.5 / SLOPE_UNIT;
    model = best_of(model, 20, [&](int k, double* x) {
      x[p] = base + STRENGTHS[k % 4];
      x[p + 1] = series_.shortest + range * (k / 4 + 0.5) / 5;
    });
    const double needed = is_first ? WORTH_A_DESCENT : 0.0;
    return before - (model.deviance - TERM_PRICE) > needed ? descended(model) : model;
  }

  static SC_DEVICE void update(double (*inverse)[PARAMETERS], const double* step,
                               const double* change, int count) {
    double mapped[PARAMETERS], curvature = 0, length = 0;
    for (int a = 0; a < count; ++a) {
      mapped[a] = 0;
      for (int b = 0; b < count; ++b) mapped[a] += inverse[a][b] * change[b];
      curvature += step[a] * change[a];
      length += mapped[a] * change[a];
    }
    if (!(curvature > 1e-9)) return;
    for (int a = 0; a < count; ++a) {
      for (int b = 0; b < count; ++b) {
        const double along = (1 + length / curvature) * step[a] * step[b];
        inverse[a][b] += (along - mapped[a] * step[b] - step[a] * mapped[b]) / curvature;
      }
    }
  }

  // vary(k, x) turns the model's parameters into those of trial k.
  template <class Vary>
  SC_DEVICE NoiseModel best_of(NoiseModel model, int count, Vary vary) const {
    run(model, count, vary);
    int best = 0;
    for (int k = 1; k < count; ++k) best = results_[k] < results_[best] ? k : best;
    vary(best, model.x);
    model.deviance = results_[best];
    model.chi_square = results_[MAX_TRIALS + best];
    return model;
  }

  template <class Vary>
  SC_DEVICE void run(const NoiseModel& model, int count, Vary vary) const {
    Warp::sync();
    for (Index first = Trials::first(); first < count; first += Trials::step()) {
      NoiseModel trials[TRIALS_PER_VALUE];
      for (int lane = 0; lane < TRIALS_PER_VALUE; ++lane) {
        trials[lane] = model;
        vary(smaller(int(first) + lane, count - 1), trials[lane].x);
      }
      const Deviances result = priced(trials);
      Trials::store(results_, first, count, result.with);
      Trials::store(results_ + MAX_TRIALS, first, count, result.chi_square);
    }
    Warp::sync();
  }

  // Called from many places, and large.
  SC_NEVER_INLINE Deviances priced(const NoiseModel* trials) const {
    constexpr int RUNGS = POWER_LAW_TERMS;
    const int terms = trials[0].terms;
    JitteredSamples samples{series_, {}, {}};
    Process<Trial, RUNGS, 1, 0> both{};
    Trial price{};
    for (int lane = 0; lane < TRIALS_PER_VALUE; ++lane) {
      const double* x = trials[lane].x;
      // The time scales fall geometrically to the shortest, and the variances as their power.
      const double fall = (series_.shortest - x[POWER_LAW + 1]) / (RUNGS - 1);
      const double slope = x[POWER_LAW + 2] * SLOPE_UNIT;
      for (int k = 0; k < RUNGS && terms & HAS_POWER_LAW; ++k) {
        set_trial(both.variance[k], lane, exp(x[POWER_LAW] + k * fall * slope));
        set_trial(both.rate[k], lane, exp(-x[POWER_LAW + 1] - k * fall));
      }
      set_trial(both.variance[RUNGS], lane, exp(x[SMOOTH]));
      set_trial(both.rate[RUNGS], lane, exp(-x[SMOOTH + 1]));

      // A weak prior draws the bands' ln(1 + jitter) towards their mean.
      double sum = 0, squares = 0;
      for (int b = 0; b < series_.jitters; ++b) {
        const double level = log(1 + exp(x[JITTER + b]));
        sum += level;
        squares += level * level;
      }
      const double mean = sum / larger(series_.jitters, 1);
      set_trial(samples.scale, lane, exp(-mean));
      for (int b = 0; b < series_.jitters; ++b) {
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
      result = deviances(power_law, samples, series_.shape, memory_);
    } else if (terms == HAS_SMOOTH) {
      const Process<Trial, 0, 1, 0> smooth{{both.variance[RUNGS]}, {both.rate[RUNGS]}, {}};
      result = deviances(smooth, samples, series_.shape, memory_);
    } else if (terms) {
      result = deviances(both, samples, series_.shape, memory_);
    } else {
      result = deviances(Process<Trial, 0, 0, 0>{}, samples, series_.shape, memory_);
    }
    result.with += price;
    return result;
  }
};

}  // namespace schurcast
