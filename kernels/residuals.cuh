// The noise of a fit in find_periods, from the residual of its shape: which process, how strong and
// how slow, and which samples are outliers.
#pragma once

#include "folding.cuh"

namespace schurcast::folding {

// The search for the noise. Each round tries white noise, and for each process a stencil of 3 x 3
// around its best so far.
constexpr int STENCIL = 9;
constexpr int TRIALS = PROCESSES * STENCIL + 1;
constexpr double LEAST_LOG_ODDS = -4;
constexpr double MOST_LOG_ODDS = 14;
constexpr double LONGEST_TIME = 3;  // in spans
// An oscillator that forgets its phase within a cycle has no period.
constexpr double LEAST_COHERENCE = 1;
// An outlier lies this many standard deviations out, where the density becomes a power law:
// z^(-2 TAIL), which is the tail of Student's t with two degrees of freedom.
constexpr double OUTLIER = 3;
constexpr double TAIL = 1.5;
constexpr int SCALE_ROUNDS = 4;

struct Trial {
  int process;
  double log_odds, log_time;

  // `reach`: the stencil's step, as a share of each parameter's range.
  SC_INLINE Trial(const Visits& visits, const Fit& fit, int number, double reach)
      : process(number < PROCESSES * STENCIL ? 1 + number / STENCIL : WHITE) {
    const int kind = larger(process - 1, 0);
    double shortest = 0.5 * visits.row.short_gap;
    if (process == OSCILLATOR && fit.frequency > 0) {
      shortest = larger(shortest, LEAST_COHERENCE / fit.frequency);
    }
    const double low = log(shortest);
    const double high = log(LONGEST_TIME);
    // The centre comes first, so that it wins a tie.
    const int across = (number % 3 + 1) % 3 - 1;
    const int down = (number % STENCIL / 3 + 1) % 3 - 1;
    log_odds = clipped(fit.log_odds[kind] + across * reach * (MOST_LOG_ODDS - LEAST_LOG_ODDS),
                       LEAST_LOG_ODDS, MOST_LOG_ODDS);
    log_time = clipped(fit.log_time[kind] + down * reach * (high - low), low, high);
  }
};

// ln|C| + N ln chi2 of the residual, for the trials from `first` on, one in each lane.
// turns (N,): exp(2 pi i f gap); white (N,).
SC_DEVICE Value trial_deviance(const Visits& visits, const Fit& fit, int first, double reach,
                               const Complex<double>* turns, const double* white,
                               const double* residual) {
  const auto each = [&](auto number) {
    return from_lanes([&](int lane) { return number(Trial(visits, fit, first + lane, reach)); });
  };
  const Value is_matern = each([](Trial trial) { return double(trial.process == MATERN); });
  const Value turning = each([](Trial trial) { return double(trial.process == OSCILLATOR); });
  const Value white_share =
      each([](Trial trial) { return trial.process == WHITE ? 1 : 1 / (1 + exp(trial.log_odds)); });
  const Value rate = each([](Trial trial) { return exp(-trial.log_time); });
  const auto damping = [&](int lane) { return damping_of(lane_of(rate, lane), fit.frequency); };
  const Transition<Value> transition{is_matern, from_lanes(damping), from_lanes([&](int lane) {
                                       return sqrt(1 + damping(lane) * damping(lane));
                                     })};
  PairFilter<Value> filter({{1.0 - white_share}, {rate}, {}});
  LogSum<Value> log_determinant;
  Value state[2] = {};
  Value chi2 = splat<Value>(1e-300);
  for (Index i = 0; i < visits.length; ++i) {
    const Complex<Value> turn{1.0 + turning * (turns[i].re - 1), turning * turns[i].im};
    transition.set(filter, visits.gap(i), turn);
    log_determinant.add(filter.observe(white_share * white[i]));
    const Value innovation = filter.innovation(state, splat<Value>(residual[i]));
    chi2 += innovation * innovation * filter.precision;
  }
  return log_determinant.total() + double(visits.length) * logarithm(chi2);
}

// What other samples predict of the process at a sample, and the variance of that.
struct Prediction {
  double mean, variance;
};

// From the samples on one side of each.
SC_DEVICE void fill_predictions(const Visits& visits, const Fit& fit, const double* inflation,
                                const double* residual, bool is_backward, Prediction* predictions) {
  NoiseFilter noise(fit);
  double state[2] = {};
  for (Index step = 0; step < visits.length; ++step) {
    const Index i = is_backward ? visits.length - 1 - step : step;
    const double white = visits.white(i, fit.jitter) * inflation[i];
    const double variance = noise.observe(step ? visits.gap(i + is_backward) : 0.0, white);
    predictions[i] = {residual[i] - noise.filter.innovation(state, residual[i]),
                      larger(variance - noise.white_share * white, 0.0) + LEAST_MISFIT};
  }
}

// Gives each outlier a white variance that brings it in, and the fit its scale. The residual
// becomes what the other samples do not predict, weighted: about C^-1 times itself, which is what
// the scan under this noise transforms.
SC_DEVICE void weigh_outliers(const Visits& visits, Fit& fit, double* inflation, double* residual,
                              Prediction* forward) {
  const Index length = visits.length;
  Prediction* backward = forward + length;
  for (int side = Warp::rank(); side < 2; side += Warp::SIZE) {
    fill_predictions(visits, fit, inflation, residual, side, forward + side * length);
  }
  Warp::sync();
  const double white_share = NoiseFilter(fit).white_share;
  const auto white = [&](Index i) { return white_share * visits.white(i, fit.jitter); };
  // Both sides' precisions add, less that of the prior, which each has counted.
  const auto from_both = [&](Index i) {
    const double variance = 1 / (1 / forward[i].variance + 1 / backward[i].variance -
                                 1 / (1 - white_share + LEAST_MISFIT));
    const double mean =
        forward[i].mean / forward[i].variance + backward[i].mean / backward[i].variance;
    return Prediction{mean * variance, variance};
  };
  const auto squared_score = [&](Index i, Prediction prediction) {
    const double miss = residual[i] - prediction.mean;
    return miss * miss / (prediction.variance + white(i));
  };
  // The scale, by EM steps under the heavy tails.
  double variance = 1e300;
  for (int round = 0; round < SCALE_ROUNDS; ++round) {
    double total = 0;
    for (Index i = Warp::rank(); i < length; i += Warp::SIZE) {
      const double square = squared_score(i, forward[i]);
      total += square > OUTLIER * OUTLIER * variance ? 2 * TAIL * variance : square;
    }
    variance = larger(fit.overfit * Warp::sum(total) / length, LEAST_MISFIT);
  }

  double log_tails = 0;
  double plain_weight = 0;
  double weight = 0;
  for (Index i = Warp::rank(); i < length; i += Warp::SIZE) {
    const Prediction others = from_both(i);
    const double square = squared_score(i, others) / variance;
    double widening = 1;
    if (square > OUTLIER * OUTLIER) {
      // The normal density at the widened variance, times this prior, is the power law.
      widening = square / (2 * TAIL);
      log_tails += 0.5 * log(widening) + TAIL - 0.5 * OUTLIER * OUTLIER -
                   TAIL * log(square / (OUTLIER * OUTLIER));
    }
    inflation[i] = 1 + (widening - 1) * (1 + others.variance / white(i));
    // An outlier may be an eclipse, so the scan sees it at the limit.
    const double precision = 1 / (others.variance + white(i));
    residual[i] = (residual[i] - others.mean) * precision * OUTLIER / larger(sqrt(square), OUTLIER);
    weight += precision;
    plain_weight += white_share / white(i);
  }
  log_tails = Warp::sum(log_tails);
  const double to_data_units = Warp::sum(plain_weight) / Warp::sum(weight);
  for (Index i = Warp::rank(); i < length; i += Warp::SIZE) residual[i] *= to_data_units;
  Warp::sync();
  if (Warp::rank() == 0) {
    fit.log_tails = log_tails;
    fit.scale = sqrt(variance);
  }
}

}  // namespace schurcast::folding
