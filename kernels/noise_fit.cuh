// The search for the likeliest noise model. The likelihood is large and fills a GPU thread's
// registers, so it is called from one place: the searches only say which trials they want next.
#pragma once

#include "noise.cuh"

namespace schurcast {

SC_DEVICE NoiseModel likelier(const NoiseModel& a, const NoiseModel& b) {
  return b.deviance < a.deviance ? b : a;
}

// From the best of a few starts, BFGS steps within the bounds, until two in a row gain little.
class Descent {
 public:
  enum Start { AS_GIVEN, ANY_JITTER, NEW_POWER_LAW, NEW_SMOOTH };

  NoiseModel model;
  double start_deviance;

  // It stays at its start unless that has a deviance below `worth`.
  SC_DEVICE void begin(const NoisySeries& series, const NoiseModel& from, Start start,
                       double worth) {
    model = from;
    if (start == NEW_SMOOTH) model.terms |= HAS_SMOOTH;
    if (start == NEW_POWER_LAW) {
      model.terms |= HAS_POWER_LAW;
      model.x[POWER_LAW + 2] = FIRST_SLOPE / SLOPE_UNIT;
    }
    start_ = start;
    worth_ = worth;
    shortest_ = series.shortest;
    jitters_ = series.jitters;
    phase_ = STARTS;
    steps_ = small_gains_ = count_ = 0;
    for (int p = 0; p < JITTER + jitters_; ++p) {
      const int term = p < SMOOTH ? HAS_POWER_LAW : HAS_SMOOTH;
      if (p >= JITTER || model.terms & term) active_[count_++] = p;
    }
  }

  // The number of trials that it wants next; 0 at its end.
  SC_DEVICE int trials() const {
    if (phase_ == DONE) return 0;
    if (phase_ == GRADIENT) return steps_ ? count_ : 2 * count_;
    if (phase_ == LINE) return LENGTHS;
    if (start_ == AS_GIVEN) return 1;
    return start_ == ANY_JITTER ? (jitters_ ? SIZES : 1) : SIZES * TIME_SCALES;
  }

  SC_DEVICE NoiseModel trial(int k) const {
    NoiseModel result = model;
    double* x = result.x;
    if (phase_ == GRADIENT) {
      x[active_[k % count_]] += k < count_ ? NUDGE : -NUDGE;
    } else if (phase_ == LINE) {
      const double length = k == 0 ? 1 : k == 1 ? 0.35 : k == 2 ? 0.1 : 2.2;
      for (int a = 0; a < count_; ++a) {
        x[active_[a]] = bounded(active_[a], x[active_[a]] + length * step_[a]);
      }
    } else if (start_ == ANY_JITTER) {
      const double jitter = k == 0 ? LEAST_LOG_JITTER : k == 1 ? -2 : k == 2 ? 1 : 5;
      for (int b = 0; b < jitters_; ++b) x[JITTER + b] = jitter;
    } else if (start_ != AS_GIVEN) {
      const int p = start_ == NEW_SMOOTH ? SMOOTH : POWER_LAW;
      // Beside a far stronger term, a new one may have to replace the white noise.
      const bool is_second = model.terms == (HAS_POWER_LAW | HAS_SMOOTH);
      const double base = is_second ? larger(0.0, x[SMOOTH - p] - STRONG) : 0.0;
      x[p] = base + (k % SIZES == SIZES - 1 ? STRONG : STRENGTH_STEP * (k % SIZES - 1));
      x[p + 1] =
          shortest_ + (log(LONGEST_TIME_SCALE) - shortest_) * (k / SIZES + 0.5) / TIME_SCALES;
    }
    return result;
  }

  // `results`: the trials' deviances, and MAX_TRIALS further on their chi-squares.
  SC_DEVICE void take(const double* results) {
    if (phase_ == GRADIENT) {
      choose_step(results);
      phase_ = LINE;
      return;
    }
    int best = 0;
    for (int k = 1; k < trials(); ++k) best = results[k] < results[best] ? k : best;
    NoiseModel next = trial(best);
    next.deviance = results[best];
    next.chi_square = results[MAX_TRIALS + best];
    if (phase_ == STARTS) {
      model = next;
      start_deviance = next.deviance;
      phase_ = count_ && next.deviance < worth_ ? GRADIENT : DONE;
    } else if (next.deviance < model.deviance) {
      for (int a = 0; a < count_; ++a) step_[a] = next.x[active_[a]] - model.x[active_[a]];
      small_gains_ = model.deviance - next.deviance < SMALL_GAIN ? small_gains_ + 1 : 0;
      model = next;
      phase_ = ++steps_ < MAX_STEPS && small_gains_ < 2 ? GRADIENT : DONE;
    } else {
      phase_ = DONE;
    }
  }

 private:
  enum Phase { STARTS, GRADIENT, LINE, DONE };

  // A term starts from the strengths exp(-2.5, 0, 2.5, 6) at time scales across their range. These
  // and the steps' limits were chosen by hand; the tests compare the result with SciPy's.
  static constexpr int SIZES = 4, TIME_SCALES = 5;
  static constexpr double STRENGTH_STEP = 2.5, STRONG = 6, FIRST_SLOPE = 0.5;
  static constexpr int LENGTHS = 4, MAX_STEPS = 40;
  static constexpr double NUDGE = 1e-3, LONGEST_STEP = 2, SMALL_GAIN = 0.03, LEAST_CURVATURE = 0.2;

  Start start_;
  Phase phase_;
  int jitters_, steps_, small_gains_;
  double worth_, shortest_;
  int count_, active_[PARAMETERS];          // the parameters that move
  double inverse_[PARAMETERS][PARAMETERS];  // of the Hessian
  double gradient_[PARAMETERS], bias_[PARAMETERS], step_[PARAMETERS];

  SC_DEVICE double bounded(int parameter, double x) const {
    const auto within = [&](double low, double high) { return larger(low, smaller(x, high)); };
    if (parameter >= JITTER) return within(LEAST_LOG_JITTER, MOST_LOG_JITTER);
    if (parameter % SMOOTH == 0) return within(LEAST_LOG_STRENGTH, MOST_LOG_STRENGTH);
    if (parameter % SMOOTH == 1) return within(shortest_, log(LONGEST_TIME_SCALE));
    return within(LEAST_SLOPE / SLOPE_UNIT, MOST_SLOPE / SLOPE_UNIT);
  }

  SC_DEVICE void choose_step(const double* results) {
    // The first differences are central. They give the curvatures, which start the Hessian and
    // correct the bias of later, forward differences.
    double change[PARAMETERS];
    for (int a = 0; a < count_; ++a) {
      const double forward = (results[a] - model.deviance) / NUDGE;
      if (steps_ == 0) {
        bias_[a] = (forward - (model.deviance - results[count_ + a]) / NUDGE) / 2;
        for (int b = 0; b < count_; ++b) inverse_[a][b] = 0;
        inverse_[a][a] = 1 / fmax(fabs(2 * bias_[a] / NUDGE), LEAST_CURVATURE);
        gradient_[a] = 0;
      }
      change[a] = forward - bias_[a] - gradient_[a];
      gradient_[a] = forward - bias_[a];
    }
    if (steps_) update_inverse(change);

    // A parameter that presses against its bound stays there.
    bool is_held[PARAMETERS];
    for (int a = 0; a < count_; ++a) {
      const double x = model.x[active_[a]];
      is_held[a] = bounded(active_[a], x - NUDGE * gradient_[a]) == x;
    }
    double longest = LONGEST_STEP;
    for (int a = 0; a < count_; ++a) {
      step_[a] = 0;
      for (int b = 0; b < count_; ++b) {
        if (!is_held[a] && !is_held[b]) step_[a] -= inverse_[a][b] * gradient_[b];
      }
      longest = larger(longest, fabs(step_[a]));
    }
    for (int a = 0; a < count_; ++a) step_[a] *= LONGEST_STEP / longest;
  }

  // The BFGS formula, for the last step and the change of the gradient over it.
  SC_DEVICE void update_inverse(const double* change) {
    double mapped[PARAMETERS], curvature = 0, length = 0;
    for (int a = 0; a < count_; ++a) {
      mapped[a] = 0;
      for (int b = 0; b < count_; ++b) mapped[a] += inverse_[a][b] * change[b];
      curvature += step_[a] * change[a];
      length += mapped[a] * change[a];
    }
    if (!(curvature > 1e-9)) return;
    for (int a = 0; a < count_; ++a) {
      for (int b = 0; b < count_; ++b) {
        const double along = (1 + length / curvature) * step_[a] * step_[b];
        inverse_[a][b] += (along - mapped[a] * step_[b] - step_[a] * mapped[b]) / curvature;
      }
    }
  }
};

// Runs a descent to its end. `results` holds 2 MAX_TRIALS doubles that the team shares.
SC_DEVICE void descend(Descent& descent, const NoisySeries& series, TrialMemory memory,
                       double* results) {
  while (const int count = descent.trials()) {
    Warp::sync();
    for (Index first = Trials::first(); first < count; first += Trials::step()) {
      NoiseModel trials[TRIALS_PER_VALUE];
      for (int lane = 0; lane < TRIALS_PER_VALUE; ++lane) {
        trials[lane] = descent.trial(smaller(int(first) + lane, count - 1));
      }
      const Deviances result = priced(series, trials, memory);
      Trials::store(results, first, count, result.with);
      Trials::store(results + MAX_TRIALS, first, count, result.chi_square);
    }
    Warp::sync();
    descent.take(results);
  }
}

// The search from scratch: white noise, either term, and both if one of them pays its price.
class FreshSearch {
 public:
  enum Stage { WHITE, MODERATE_JITTERS, WITH_POWER_LAW, WITH_SMOOTH, WITH_BOTH, STAGES };

  // Begins the stage's descent, unless it is needless.
  SC_DEVICE bool begin(int stage, const NoisySeries& series, Descent& descent) const {
    constexpr double WORTH_A_DESCENT = 1;  // a first term's gain at its start, before its price
    if (stage == WHITE) {
      descent.begin(series, {}, Descent::ANY_JITTER, ALWAYS);
    } else if (stage == MODERATE_JITTERS) {
      descent.begin(series, with_moderate_jitters(series.jitters), Descent::AS_GIVEN, -ALWAYS);
    } else if (stage != WITH_BOTH) {
      const NoiseModel& from = found_[MODERATE_JITTERS];
      const auto start = stage == WITH_SMOOTH ? Descent::NEW_SMOOTH : Descent::NEW_POWER_LAW;
      descent.begin(series, from, start, from.deviance + TERM_PRICE - WORTH_A_DESCENT);
    } else {
      const NoiseModel one = likelier(found_[WITH_POWER_LAW], found_[WITH_SMOOTH]);
      if (one.deviance >= found_[WHITE].deviance) return false;
      const auto start = one.terms == HAS_SMOOTH ? Descent::NEW_POWER_LAW : Descent::NEW_SMOOTH;
      descent.begin(series, one, start, one.deviance + TERM_PRICE);
    }
    return true;
  }

  SC_DEVICE void keep(int stage, const NoiseModel& model) { found_[stage] = model; }

  static constexpr double ALWAYS = 1e300;  // a deviance that every model is below

 private:
  NoiseModel found_[STAGES];

  // White noise alone takes red noise for a huge jitter, where the deviance is too flat to leave.
  // The bands keep their ratios.
  SC_DEVICE NoiseModel with_moderate_jitters(int jitters) const {
    constexpr double LOW = 0.05, HIGH = 3;
    NoiseModel model = found_[WHITE];
    double least = model.x[JITTER];
    for (int b = 1; b < jitters; ++b) least = smaller(least, model.x[JITTER + b]);
    const double excess = larger(1.0, (1 + exp(least)) / (1 + HIGH));
    for (int b = 0; b < jitters; ++b) {
      model.x[JITTER + b] = log(fmax((1 + exp(model.x[JITTER + b])) / excess - 1, LOW));
    }
    return model;
  }
};

}  // namespace schurcast
