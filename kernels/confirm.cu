// The screen's survivors on a GPU, in float64. A thread block takes a series, and a warp a
// survivor.
#include "confirm.cuh"
#include "survivors.cuh"
#include "teams.cuh"

using namespace schurcast;

// The Scorer of confirm.cuh.
template <int Terms>
struct Warps {
  Series series;
  int terms;
  Candidate* candidates;
  double* work;  // this warp's

  __device__ double power_at(double frequency) const {
    const auto wave = [&](Index i) { return phasor(frequency * series.time[i]); };
    const double power = summed_power<Terms>(Warp::Lanes{}, series, wave, terms);
    return power >= 0 ? power : exact_fit(Warp::Lanes{}, series, frequency, terms, work).power;
  }

  template <class Step>
  __device__ void each(int count, Step step) {
    for (int i = Warp::number_in_block(); i < count; i += WARPS) {
      Candidate candidate = candidates[i];
      step(candidate, [&](double frequency) { return power_at(frequency); });
      Warp::sync();
      if (Warp::rank() == 0) candidates[i] = candidate;
    }
    __syncthreads();
  }

  __device__ int rank_of(int i, int count) const {
    int rank = 0;
    for (int j = 0; j < count; ++j) rank += outranks(candidates[j], candidates[i]);
    return rank;
  }

  __device__ double highest(int count, int rank) const {
    double power = 0;
    for (int i = threadIdx.x; i < count; i += BLOCK) {
      if (candidates[i].power > 0 && rank_of(i, count) == rank) power = candidates[i].power;
    }
    return block_sum(power);
  }
};

// first_runs (series + 1,): each one's rows of `survivors` and `counts`. work (blocks, WARPS,
// work_stride). maxima (series, top, 3), zeroed: as in cpu/survey.hpp.
template <int Terms>
__device__ inline void confirm_all(const Batch& batch, const Slice* slices, Index series,
                                   const Index* first_runs, const Survivor* survivors,
                                   const int* counts, int terms, int top, double* work,
                                   Index work_stride, double* maxima) {
  __shared__ SurvivorList list;
  __shared__ Candidate candidates[MAX_SURVIVORS];
  for (Index s = blockIdx.x; s < series; s += gridDim.x) {
    Warps<Terms> scorer{batch.series(s), terms, candidates, work + Warp::number() * work_stride};
    list.clear();
    bool has_room = true;
    for (Index run = first_runs[s]; has_room && run < first_runs[s + 1]; ++run) {
      for (int i = threadIdx.x; i < counts[run]; i += BLOCK) {
        const Survivor survivor = survivors[run * MAX_SURVIVORS + i];
        if (survivor.ceiling > list.assured) list.add(survivor);
      }
      has_room = list.prune(top) && counts[run] >= 0;
    }
    double* target = maxima + 3 * s * top;
    if (!has_room) {
      if (threadIdx.x == 0) target[1] = ILL_CONDITIONED;
      continue;
    }
    const int count = list.count;
    for (int i = threadIdx.x; i < count; i += BLOCK) {
      candidates[i] = {0.0, 0.0, 0.0, list.items[i].bin, list.items[i].assured > 0};
    }
    __syncthreads();
    confirm(scorer, count, slices[s], peak_width(scorer.series, terms), top);
    for (int i = threadIdx.x; i < count; i += BLOCK) {
      const int rank = candidates[i].power > 0 ? scorer.rank_of(i, count) : top;
      if (rank >= top) continue;
      target[3 * rank] = candidates[i].frequency;
      target[3 * rank + 1] = candidates[i].power;
      target[3 * rank + 2] = candidates[i].curvature;
    }
  }
}

// Up to four harmonics the sums stay in registers; confirm_0 takes any number.
#define SC_CONFIRM_KERNEL(Terms)                                                              \
  SC_KERNEL confirm_##Terms(const Index* offsets, const double* time, const double* rows,     \
                            Index samples, Index columns, const double* slices, Index series, \
                            const Index* first_runs, const int* survivors, const int* counts, \
                            Index terms, Index top, double* work, Index work_stride,          \
                            double* maxima) {                                                 \
    confirm_all<Terms>({offsets, time, rows, samples, int(columns)},                          \
                       reinterpret_cast<const Slice*>(slices), series, first_runs,            \
                       reinterpret_cast<const Survivor*>(survivors), counts,                  \
                       Terms ? Terms : terms, top, work, work_stride, maxima);                \
  }
SC_CONFIRM_KERNEL(0)
SC_CONFIRM_KERNEL(1)
SC_CONFIRM_KERNEL(2)
SC_CONFIRM_KERNEL(3)
SC_CONFIRM_KERNEL(4)
