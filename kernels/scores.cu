// From sums to scores to peaks. Neighbouring threads take neighbouring candidates.
#include "exact_fit.cuh"
#include "teams.cuh"

using namespace schurcast;

// sums (blocks, rows, bins), ordered by sum_row; scores (blocks, bins).
template <int Terms>
__device__ inline void score_all(const Complex<double>* sums, const Index* low, const Index* high,
                                 Index blocks, Index bins, int terms, int columns, bool amplitude,
                                 double* scores) {
  const Index rows = (columns + 2) * terms;
  for (Index i = thread_in_grid(); i < blocks * bins; i += threads_in_grid()) {
    const Index block = i / bins, bin = i % bins;
    double value = OUTSIDE;
    if (bin >= low[block] && bin < high[block]) {
      const Complex<double>* first_row = sums + block * rows * bins + bin;
      const auto sum = [&](int row) { return first_row[row * bins]; };
      value = reported(score_candidate<Terms, double>(sum, terms, columns), amplitude);
    }
    scores[i] = value;
  }
}

// Up to four harmonics a candidate's complement stays in registers; score_0 takes any number.
#define SC_SCORE_KERNEL(Terms)                                                                   \
  SC_KERNEL score_##Terms(const Complex<double>* sums, const Index* low, const Index* high,      \
                          Index blocks, Index bins, Index terms, Index columns, Index amplitude, \
                          double* scores) {                                                      \
    score_all<Terms>(sums, low, high, blocks, bins, terms, columns, amplitude, scores);          \
  }
SC_SCORE_KERNEL(0)
SC_SCORE_KERNEL(1)
SC_SCORE_KERNEL(2)
SC_SCORE_KERNEL(3)
SC_SCORE_KERNEL(4)

// Replaces each unsure score of (blocks, bins) by the exact fit, so that the host never
// has to look for them. A thread block inspects `span` <= BLOCK scores at a time.
// frequency (blocks, bins); work (thread blocks, work_stride).
SC_KERNEL refit(const Index* offsets, const double* time, const double* rows, Index samples,
                Index columns, const Index* series, const double* frequency, Index blocks,
                Index bins, Index terms, Index amplitude, Index span, double* work,
                Index work_stride, double* scores) {
  __shared__ bool unsure[BLOCK];
  const Batch batch{offsets, time, rows, samples, int(columns)};
  const Index total = blocks * bins;
  for (Index base = blockIdx.x * span; base < total; base += gridDim.x * span) {
    const bool mine =
        threadIdx.x < span && base + threadIdx.x < total && scores[base + threadIdx.x] < 0;
    unsure[threadIdx.x] = mine;
    if (!__syncthreads_or(mine)) continue;
    for (Index i = base; i < base + span; ++i) {
      if (!unsure[i - base]) continue;
      const Score<double> score = exact_fit(Block::Lanes{}, batch.series(series[i / bins]),
                                            frequency[i], terms, work + blockIdx.x * work_stride);
      if (threadIdx.x == 0) scores[i] = reported(score, amplitude);
    }
    __syncthreads();
  }
}

// power, places (blocks, keep): the best peaks of each row of scores at places [1, stop).
// Each thread holds the best of its own bins, and looks again only when that one has been taken.
SC_KERNEL select_peaks(const double* scores, const Index* stop, Index blocks, Index bins,
                       Index keep, double* power, Index* places) {
  for (Index row = blockIdx.x; row < blocks; row += gridDim.x) {
    const double* powers = scores + row * bins;
    const auto best_below = [&](Peak taken) {
      Peak best{0.0, -1};
      for (Index bin = 1 + threadIdx.x; bin < stop[row]; bin += BLOCK) {
        const Peak peak{powers[bin], bin};
        if (outranks(peak, best) && outranks(taken, peak) &&
            is_peak(powers[bin - 1], peak.power, powers[bin + 1])) {
          best = peak;
        }
      }
      return best;
    };
    Peak mine = best_below({2.0, -1});
    for (Index rank = 0; rank < keep; ++rank) {
      const Peak best = block_best(mine);
      if (threadIdx.x == 0) {
        power[row * keep + rank] = best.power;
        places[row * keep + rank] = best.bin;
      }
      if (best.bin >= 0 && best.bin == mine.bin) mine = best_below(best);
    }
  }
}

// The fused greedy step. state (5, bins): the fields of Running; sums (columns, bins).
SC_KERNEL update_and_score(double* state, Index bins, const Complex<double>* sums,
                           const double* projections, Index columns, double scale, double* power) {
  for (Index i = thread_in_grid(); i < bins; i += threads_in_grid()) {
    double* fields = state + i;
    Running<double> running{
        fields[0], fields[bins], fields[2 * bins], {fields[3 * bins], fields[4 * bins]}};
    for (Index c = 0; c < columns; ++c) running.add_column(sums[c * bins + i], projections[c]);
    fields[0] = running.cos_cos;
    fields[bins] = running.cos_sin;
    fields[2 * bins] = running.sin_sin;
    fields[3 * bins] = running.residual.re;
    fields[4 * bins] = running.residual.im;
    power[i] = running.power(scale);
  }
}
