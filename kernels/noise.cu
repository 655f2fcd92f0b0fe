// Fitting correlated noise, and asking whether it could have made a peak of a white scan.
#include "exact_fit.cuh"
#include "noise_fit.cuh"
#include "series_loops.cuh"
#include "significance.cuh"

using namespace schurcast;

namespace schurcast {

// A stored model: its terms, its parameters, its deviance and its chi-square.
constexpr int RECORD = PARAMETERS + 3;

// A series of a scan, with the harmonics of one frequency as the tested columns.
struct PeakSamples {
  Series series;
  double frequency;
  int harmonics;
  double per_span;

  SC_DEVICE double gap(Index i) const {
    return i ? (series.time[i] - series.time[i - 1]) * per_span : 0.0;
  }
  SC_DEVICE Trial white(Index i) const {
    constexpr double LARGEST = 1e18;  // see LogSum
    return splat<Trial>(smaller(1 / (series.length * series.basis[i] * series.basis[i]), LARGEST));
  }
  template <class Use>
  SC_DEVICE void each_column(Index i, Use use) const {
    const double unweighted = 1 / larger(series.basis[i], 1e-100);
    const Complex<double> fundamental = phasor(frequency * series.time[i]);
    Complex<double> wave = fundamental;
    for (int c = 0; c < series.columns; ++c) use(series.basis[c * series.stride + i] * unweighted);
    for (int h = 0; h < harmonics; ++h, wave = wave * fundamental) {
      use(wave.re);
      use(wave.im);
    }
    use(series.residual[i] * unweighted);
  }
};

// Whether neighbouring residuals agree more than those of white noise do.
SC_DEVICE bool is_correlated(const Series& series, double dof) {
  const double limit = CLIPPED_SIGMAS / sqrt(double(series.length));
  using Lanes = Warp::Lanes;
  const auto clipped = [&](Index i, Index lag) {
    const auto value = Lanes::load(series.residual + lag, i, series.length - lag);
    return larger(splat<Lanes::Value>(-limit), smaller(value, splat<Lanes::Value>(limit)));
  };
  const double squares =
      lane_sum(series.length, [&](Index i) { return clipped(i, 0) * clipped(i, 0); });
  const double products =
      lane_sum(series.length - 1, [&](Index i) { return clipped(i, 0) * clipped(i, 1); });
  // Each column of the model lowers the correlation by 1 / dof.
  const double correlation = products / (squares + 1e-300);
  return (correlation + (series.length - dof) / dof) * sqrt(dof) > CORRELATED_SIGMAS;
}

// Whether a sinusoid is the only cause of that correlation, and far above any red noise that could
// hide in what it leaves. That spares a strong line in white noise all trials.
SC_DEVICE bool leaves_white_noise(const Series& series, double frequency, double dof) {
  using Lanes = Warp::Lanes;
  using V = Lanes::Value;
  const Index pairs = series.length - 1;
  // The products of the weighted cosine and sine and the residual, at the lags 0 and 1, over pairs.
  V sums[2][6] = {};
  for (Index i = Lanes::first(); i < pairs; i += Lanes::step()) {
    V at[2][3];
    SC_UNROLL
    for (int lag = 0; lag < 2; ++lag) {
      const auto wave = phasor(frequency * Lanes::load(series.time + lag, i, pairs));
      const V weight = Lanes::load(series.basis + lag, i, pairs);
      at[lag][0] = wave.re * weight;
      at[lag][1] = wave.im * weight;
      at[lag][2] = Lanes::load(series.residual + lag, i, pairs);
    }
    SC_UNROLL
    for (int a = 0; a < 3; ++a) {
      SC_UNROLL
      for (int b = 0; b <= a; ++b) {
        sums[0][packed(a, b)] += at[0][a] * at[0][b];
        sums[1][packed(a, b)] += 0.5 * (at[0][a] * at[1][b] + at[1][a] * at[0][b]);
      }
    }
  }
  double totals[2][6];
  SC_UNROLL
  for (int k = 0; k < 12; ++k) totals[k / 6][k % 6] = Lanes::sum(sums[k / 6][k % 6]);
  const auto [cc, cs, ss, rc, rs, rr] = totals[0];
  const double determinant = cc * ss - cs * cs;
  if (determinant < SMALLEST_PIVOT) return false;
  const double a = (ss * rc - cs * rs) / determinant, b = (cc * rs - cs * rc) / determinant;
  // Of r - a cos - b sin with itself.
  const auto product = [&](const double* m) {
    return a * a * m[0] + 2 * a * b * m[1] + b * b * m[2] - 2 * (a * m[3] + b * m[4]) + m[5];
  };
  const double left = larger(product(totals[0]), EPSILON);
  const double correlation = product(totals[1]) / left + (series.length - dof) / dof;
  const double unseen = CORRELATED_SIGMAS / sqrt(dof);
  const double gain = dof / 2 * log(larger(rr, EPSILON) / left);
  // Red noise falls with the frequency. So it is highest at the peak if its share of the variance,
  // about the correlation, is spread evenly over the bins below.
  const double cycles = fabs(frequency) * (series.time[pairs] - series.time[0]);
  const double level = 1 + (larger(correlation, 0.0) + unseen) * (2 + series.length / cycles);
  return correlation <= unseen && gain > larger(CLEAR_GAIN, CLEAR_GAIN_OVER_RED * level);
}

// Tries a term at two strengths and several time scales. `results` gets the priced deviances
// without the peak, and MAX_TRIALS further on those with it.
template <int Exponentials, int Materns>
SC_DEVICE void try_term(const PeakSamples& samples, Shape shape, TrialMemory memory, double weak,
                        double strong, double* results) {
  constexpr int COUNT = Exponentials + Materns ? 2 * CHECKED_TIME_SCALES : 1;
  constexpr double PRICE = TERM_PRICE * (Exponentials + Materns);
  for (Index first = Trials::first(); first < COUNT; first += Trials::step()) {
    Process<Trial, Exponentials, Materns, 0> process{};
    for (int lane = 0; lane < TRIALS_PER_VALUE; ++lane) {
      const int k = (first + lane) % COUNT;
      const double shortness = double(k / 2) / (CHECKED_TIME_SCALES - 1);
      const double rate = exp(shortness * log(2.0 * shape.length));
      const double gaps = Exponentials ? larger(shape.length / rate, 1.0) : 1.0;
      set_trial(process.variance[0], lane, gaps * exp(k % 2 ? strong : weak));
      set_trial(process.rate[0], lane, rate);
    }
    const Deviances result = deviances(process, samples, shape, memory);
    Trials::store(results, first, COUNT, result.without + PRICE);
    Trials::store(results + MAX_TRIALS, first, COUNT, result.with + PRICE);
  }
}

}  // namespace schurcast

// rows (columns, samples), as in Shape. dof, jitters, shortest: (series,), and no dof to skip one.
// starts (series, count, RECORD) are continued, and get their deviances. With `searches`, models
// are tried from scratch too. fits (series, RECORD).
SC_KERNEL fit_noise(Index first, Index stop, const Index* offsets, const double* gaps,
                    const double* stated, const double* share, const Index* band,
                    const double* rows, Index samples, Index model_columns, Index columns,
                    const double* dof, const Index* jitters, const double* shortest, double* starts,
                    Index count, Index searches, double* fits, double* scratch, Index stride) {
  SC_SHARED double results[Warp::PER_BLOCK][2 * MAX_TRIALS];
  for (const Index s : Warp::items(first, stop)) {
    if (!(dof[s] > 0)) continue;
    const Index at = offsets[s];
    const Shape shape{offsets[s + 1] - at, int(model_columns), int(columns), dof[s]};
    const NoisySeries series{gaps + at, stated + at, share + at,      band + at,  rows + at,
                             samples,   shape,       int(jitters[s]), shortest[s]};
    const TrialMemory memory(scratch + Warp::number() * stride);
    const int fresh_stages = searches ? FreshSearch::STAGES : 0;
    FreshSearch search;
    Descent descent;
    NoiseModel best{0, {}, FreshSearch::ALWAYS, 0};
    for (int stage = 0; stage < fresh_stages + count; ++stage) {
      const Index record = (s * count + stage - fresh_stages) * RECORD;
      if (stage >= fresh_stages) {
        NoiseModel start{int(starts[record]), {}, 0, 0};
        for (int p = 0; p < PARAMETERS; ++p) start.x[p] = starts[record + 1 + p];
        // A fresh search has already descended among the white models.
        const double worth = start.terms || !searches ? FreshSearch::ALWAYS : -FreshSearch::ALWAYS;
        descent.begin(series, start, Descent::AS_GIVEN, worth);
      } else if (!search.begin(stage, series, descent)) {
        continue;
      }
      descend(descent, series, memory, results[Warp::number_in_block()]);
      best = likelier(best, descent.model);
      if (stage < fresh_stages) {
        search.keep(stage, descent.model);
      } else if (Warp::rank() == 0) {
        starts[record + RECORD - 2] = descent.start_deviance;
      }
    }
    if (Warp::rank() != 0) continue;
    double* record = fits + s * RECORD;
    record[0] = best.terms;
    for (int p = 0; p < PARAMETERS; ++p) record[1 + p] = best.x[p];
    record[RECORD - 2] = best.deviance;
    record[RECORD - 1] = best.chi_square;
  }
}

// frequency, dof, tested_dof, trials: (series,), with a NaN frequency to skip one. chance
// (series,): the peak's false alarm from its gain in ln(likelihood) with the best of a few noise
// models for either hypothesis; `none` where the residuals look white or the peak is cleared.
SC_KERNEL check_white_peaks(Index first, Index stop, const Index* offsets, const double* time,
                            const double* rows, Index samples, Index columns,
                            const double* frequency, Index harmonics, const double* dof,
                            const double* tested_dof, const double* trials, double harmonic_factor,
                            double doubt_power, double none, double* chance, double* scratch,
                            Index stride) {
  constexpr int EACH = 2 * CHECKED_TIME_SCALES;
  SC_SHARED double shared[Warp::PER_BLOCK][2 * MAX_TRIALS];
  double* without = shared[Warp::number_in_block()];
  const double* with = without + MAX_TRIALS;
  const Batch batch{offsets, time, rows, samples, int(columns)};
  for (const Index s : Warp::items(first, stop)) {
    const Series series = batch.series(s);
    if (Warp::rank() == 0) chance[s] = none;
    if (frequency[s] != frequency[s] || !is_correlated(series, dof[s])) continue;
    if (leaves_white_noise(series, frequency[s], dof[s])) continue;
    const double span = series.time[series.length - 1] - series.time[0];
    const PeakSamples peak{series, frequency[s], int(harmonics), 1 / span};
    const Shape shape{series.length, int(columns), int(columns + 2 * harmonics + 1), dof[s]};
    const TrialMemory memory(scratch + Warp::number() * stride);
    try_term<1, 0>(peak, shape, memory, WEAK_EXPONENTIAL, STRONG_EXPONENTIAL, without);
    try_term<0, 1>(peak, shape, memory, WEAK_MATERN, STRONG_MATERN, without + EACH);
    try_term<0, 0>(peak, shape, memory, 0, 0, without + 2 * EACH);
    Warp::sync();
    if (Warp::rank() == 0) {
      int best_without = 0, best_with = 0;
      for (int k = 1; k <= 2 * EACH; ++k) {
        if (without[k] < without[best_without]) best_without = k;
        if (with[k] < with[best_with]) best_with = k;
      }
      const double gain = (without[best_without] - with[best_with]) / 2;
      const double fixed_gain = (without[best_with] - with[best_with]) / 2;
      const double white_power = 1 - exp((with[2 * EACH] - without[2 * EACH]) / dof[s]);
      const bool is_white = best_with == 2 * EACH;
      const bool is_clean = white_power > (is_white ? CLEAN_POWER : NOISELESS_POWER) &&
                            fabs(frequency[s]) * span > WHOLE_CYCLE;
      if (!is_clean && !(is_white && gain > CLEAR_GAIN)) {
        // As peak_false_alarm in spectral/correlated/fitting.py.
        const double least = larger(gain, 1e-9);
        const double power = -expm1(-2 * least / larger(dof[s], 1.0));
        const double in_white =
            false_alarm(power, tested_dof[s], trials[s] * harmonic_factor, int(harmonics));
        chance[s] = smaller(in_white * pow(larger(fixed_gain / least, 1.0), doubt_power), 1.0);
      }
    }
    Warp::sync();
  }
}
