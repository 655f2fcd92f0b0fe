// Whitening under a known covariance: exactly by the Kalman filter, and by a banded factor W, with
// W' W in place of C^-1. factor[d, i] is the weight of sample i - d in whitened sample i.
#include "exact_fit.cuh"
#include "kalman.cuh"
#include "noise_constants.cuh"
#include "teams.cuh"

using namespace schurcast;

namespace schurcast {

// `numbers` (3, terms): the variances, the rates and the frequencies.
template <int Oscillators>
SC_DEVICE auto filter_of(const double* numbers) {
  constexpr int STORED = POWER_LAW_TERMS + 2;
  using Filter = Kalman<double, POWER_LAW_TERMS, 1, Oscillators>;
  typename Filter::Terms process;
  for (int k = 0; k < Filter::Terms::TERMS; ++k) {
    process.variance[k] = numbers[k];
    process.rate[k] = numbers[STORED + k];
  }
  process.frequency[0] = numbers[3 * STORED - 1];
  return Filter(process);
}
constexpr int PROCESS_NUMBERS = 3 * (POWER_LAW_TERMS + 2);

struct BandedFactor {
  const double* weights;  // (memory + 1, stride)
  Index memory, stride;

  // target[low, high) = W source, or W' source. A member keeps to the same samples throughout.
  template <class Team>
  SC_DEVICE void apply(const double* source, Index length, bool is_transposed, Index low,
                       Index high, double* target) const {
    const Index start = low + Team::rank();
    for (Index i = start; i < high; i += Team::SIZE) target[i] = weights[i] * source[i];
    for (Index d = 1; d <= memory; ++d) {
      const double* row = weights + d * stride;
      if (is_transposed) {
        const Index stop = smaller(high, length - d);
        for (Index i = start; i < stop; i += Team::SIZE) target[i] += row[i + d] * source[i + d];
      } else {
        const Index skipped = (larger(d - start, Index(0)) + Team::SIZE - 1) / Team::SIZE;
        for (Index i = start + skipped * Team::SIZE; i < high; i += Team::SIZE) {
          target[i] += row[i] * source[i - d];
        }
      }
    }
  }
};

// The team with which exact_fit whitens a candidate's columns, where it would weight them.
struct WhiteningLanes : Warp::Lanes {
  BandedFactor factor;
  double* plain;  // (2, length)
};

SC_DEVICE void fill_pair(const WhiteningLanes& team, const Series& series, double frequency,
                         int harmonic, double* pair) {
  const Index length = series.length;
  Warp::sync();
  for (Index i = team.first(); i < length; i += team.step()) {
    const auto turns = harmonic_turns(frequency * team.load(series.time, i, length), harmonic);
    const auto half = phasor(0.5 * turns);
    team.store(team.plain, i, length, -2.0 * half.im * half.im);  // cos - 1
    team.store(team.plain + length, i, length, 2.0 * half.im * half.re);
  }
  Warp::sync();
  for (Index row = 0; row < 2; ++row) {
    team.factor.apply<Warp>(team.plain + row * length, length, false, 0, length,
                            pair + row * length);
  }
}

// The sums of a grid under Q = W' W, with e_a = exp(2 pi i a f t). Each has `bins` in its last
// axis.
struct GridSums {
  const Complex<double>* columns;  // (terms, count + 1): e_a . Q row, with the residual last
  const Complex<double>* plus;     // (a >= b, packed): e_a . Q e_b
  const Complex<double>* minus;    // the same with conj(e_b)
  Index bins;
  int terms, count;
};

// The score of the bins from `bin` on, one for each lane.
template <int Terms, class V>
SC_DEVICE Score<V> score_sums(const GridSums& sums, Index bin) {
  const auto load = [&](const Complex<double>* rows, int row) {
    Complex<V> value;
    for (Index lane = 0; lane < Index(sizeof(V) / sizeof(double)); ++lane) {
      const Complex<double> sum = rows[row * sums.bins + smaller(bin + lane, sums.bins - 1)];
      reinterpret_cast<double*>(&value.re)[lane] = sum.re;
      reinterpret_cast<double*>(&value.im)[lane] = sum.im;
    }
    return value;
  };
  Complement<Terms, V> complement;
  complement.run_time_terms = sums.terms;
  // Product-to-sum formulas, as in Complement::start.
  for (int a = 0; a < complement.terms(); ++a) {
    for (int b = 0; b <= a; ++b) {
      const Complex<V> plus = load(sums.plus, packed(a, b)) * 0.5;
      const Complex<V> minus = load(sums.minus, packed(a, b)) * 0.5;
      complement.matrix[packed(2 * a, 2 * b)] = minus.re + plus.re;
      complement.matrix[packed(2 * a + 1, 2 * b + 1)] = minus.re - plus.re;
      complement.matrix[packed(2 * a + 1, 2 * b)] = plus.im + minus.im;
      if (b < a) complement.matrix[packed(2 * a, 2 * b + 1)] = plus.im - minus.im;
    }
  }
  for (int c = 0; c <= sums.count; ++c) {
    const auto column = [&](int a) { return load(sums.columns, (a - 1) * (sums.count + 1) + c); };
    c < sums.count ? complement.project_out(column) : complement.set_right(column);
  }
  return complement.solve();
}

}  // namespace schurcast

// An item is one row of one series. processes (series, 3, terms): four exponentials, a Matern-3/2
// term and an oscillator. Whitens rows (count, samples) in place, and gives the innovations'
// variances.
SC_KERNEL kalman_whiten(Index first, Index stop, const Index* offsets, const double* time,
                        const double* white, const double* processes, Index samples, Index count,
                        double* rows, double* variances) {
  for (const Index item : Thread::items(first, stop)) {
    const Index s = item / count;
    double* row = rows + item % count * samples;
    auto filter = filter_of<1>(processes + s * PROCESS_NUMBERS);
    double state[decltype(filter)::STATES] = {};
    for (Index i = offsets[s]; i < offsets[s + 1]; ++i) {
      filter.set_gap(i > offsets[s] ? time[i] - time[i - 1] : 0.0);
      const double variance = filter.observe(white[i]);
      row[i] = filter.innovation(state, row[i]) / sqrt(variance);
      if (item % count == 0) variances[i] = variance;
    }
  }
}

// An item is a sample, which is conditioned on the memory[series] samples before it (Vecchia 1988).
// A negative memory skips a series. Oscillators are left out.
SC_KERNEL condition_on_neighbours(Index first, Index stop, const Index* offsets, const Index* owner,
                                  const double* time, const double* white, const double* processes,
                                  const Index* memory, Index samples, double* factor,
                                  double* scratch, Index stride) {
  double* gains = scratch + Thread::number() * stride;
  for (const Index i : Thread::items(first, stop)) {
    const Index s = owner[i];
    if (memory[s] < 0) continue;
    auto filter = filter_of<0>(processes + s * PROCESS_NUMBERS);
    using Filter = decltype(filter);
    constexpr int STATES = Filter::STATES;
    const Index oldest = larger(offsets[s], i - memory[s]);
    for (Index j = oldest; j <= i; ++j) {
      filter.set_gap(j > oldest ? time[j] - time[j - 1] : 0.0);
      filter.observe(white[j]);
      for (int k = 0; k < STATES; ++k) gains[(i - j) * STATES + k] = filter.gain[k];
    }
    // Backwards, `adjoint` is the whitened sample's derivative by the state after sample j.
    double adjoint[STATES] = {};
    double weight = factor[i] = sqrt(filter.precision);
    for (Index j = i - 1; j >= oldest; --j) {
      SC_UNROLL
      for (int term = 0; term < Filter::Terms::TERMS; ++term) {
        adjoint[Filter::first_state(term)] -= weight;
      }
      filter.set_gap(time[j + 1] - time[j]);
      filter.template advance<true>(adjoint);
      weight = 0;
      SC_UNROLL
      for (int k = 0; k < STATES; ++k) weight += adjoint[k] * gains[(i - j) * STATES + k];
      factor[(i - j) * samples + i] = weight;
    }
  }
}

// An item is `piece` samples of one of the rows. The factor is zero across the series' borders.
SC_KERNEL apply_factor(Index first, Index stop, const double* factor, Index memory,
                       const double* rows, Index samples, Index piece, Index is_transposed,
                       double* results) {
  const Index pieces = (samples + piece - 1) / piece;
  for (const Index item : Block::items(first, stop)) {
    const Index row = item / pieces * samples, low = item % pieces * piece;
    BandedFactor{factor, memory, samples}.apply<Block>(
        rows + row, samples, is_transposed, low, smaller(low + piece, samples), results + row);
  }
}

// As exact_scores, for a batch whose rows are whitened. frequency, scores: (series, count).
SC_KERNEL whitened_scores(Index first, Index stop, const Index* offsets, const double* time,
                          const double* rows, Index samples, Index columns, const double* factor,
                          const Index* memory, const double* frequency, Index count, Index terms,
                          Index amplitude, double* scores, double* scratch, Index stride) {
  const Batch batch{offsets, time, rows, samples, int(columns)};
  double* work = scratch + Warp::number() * stride;
  for (const Index item : Warp::items(first, stop)) {
    if (frequency[item] != frequency[item]) continue;
    const Index s = item / count;
    const Series series = batch.series(s);
    const WhiteningLanes team{
        {}, {factor + offsets[s], memory[s], samples}, work + 2 * terms * series.length};
    const Score<double> score = exact_fit(team, series, frequency[item], int(terms), work);
    if (Warp::rank() == 0) scores[item] = reported(score, amplitude);
  }
}

// An item is `piece` bins. The arrays are those of GridSums. scores (bins,): the power, or the
// squared amplitude, or ILL_CONDITIONED.
SC_KERNEL score_whitened_sums(Index first, Index stop, const Complex<double>* columns,
                              const Complex<double>* plus, const Complex<double>* minus, Index bins,
                              Index terms, Index count, Index piece, Index amplitude,
                              double* scores) {
  using Bins = Block::Lanes;
  using V = Bins::Value;
  const GridSums sums{columns, plus, minus, bins, int(terms), int(count)};
  for (const Index item : Block::items(first, stop)) {
    const Index end = smaller((item + 1) * piece, bins);
    for (Index bin = item * piece + Bins::first(); bin < end; bin += Bins::step()) {
      const Score<V> score = terms == 1 ? score_sums<1, V>(sums, bin) : score_sums<0, V>(sums, bin);
      const V size = score.power < 0 ? score.power : score.squared_amplitude;
      Bins::store(scores, bin, end, amplitude ? size : score.power);
    }
  }
}
