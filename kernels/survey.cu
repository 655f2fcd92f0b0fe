// The float32 screen on a GPU. A thread block takes a run of bins, and each thread interpolates and
// bounds a bin from the tables of tables.cu. Only survivors reach global memory.
#define SC_RESIDENT_BLOCKS 4
#include "survivors.cuh"
#include "tables.cuh"

using namespace schurcast;

constexpr int TILE = 4 * BLOCK;  // bins between two selections; tiles overlap by one on each side

// A part of a series' slice that has its own tables. Its bins are counted from the one before it.
struct Part {
  Index series;
  Index first;                    // in the grid
  Index first_row, between_rows;  // as in Stretch
};

// What a block needs of its run throughout. It lies in shared memory, to spare registers.
struct RunState {
  int first_row, between_rows;
  int origin;     // the part's bin 0, counted from its slice's first
  int low, high;  // other bins count as 0: those past the grid's ends, and those not needed
  int stop;
};

// The place of one harmonic of a bin: see bound_from_tables.
struct Location {
  const Complex<float>* window;
  int first_row, between_rows;
  float z;

  __device__ Complex<float> read(int column, int tap) const {
    return window[(column ? first_row + Index(column - 1) * between_rows : 0) + tap];
  }
};

// runs (run_count, 3): a part, and its bins [first, stop). tracks (parts, 2 terms), whose cells are
// those of `tables`. survivors (run_count, MAX_SURVIVORS); counts (run_count,), -1 for too many.
template <int Terms>
__device__ inline void screen_runs(const Slice* slices, const double* spans, const Part* parts,
                                   const Track* tracks, const Index* runs, Index run_count,
                                   int columns, int terms, int top, const Complex<float>* tables,
                                   Survivor* survivors, int* counts) {
  constexpr int FRACTION_BITS = 24;
  constexpr int ADDED_BEFORE_PRUNING = 48;
  __shared__ Complex<float> bounds[TILE];  // lower and upper, which one access moves together
  __shared__ SurvivorList list;
  __shared__ RunState state;
  __shared__ Track run_tracks[2 * (Terms ? Terms : MAX_TERMS)];
  const Tolerance tolerance(terms, columns);
  for (Index run = blockIdx.x; run < run_count; run += gridDim.x) {
    const Part part = parts[runs[3 * run]];
    const Slice slice = slices[part.series];
    const Headroom headroom(slice.df, 1 / (terms * spans[part.series]));
    __syncthreads();
    if (threadIdx.x == 0) {
      state.first_row = int(part.first_row);
      state.between_rows = int(part.between_rows);
      state.origin = int(part.first - 1 - Index(slice.first));
      state.stop = int(runs[3 * run + 2]);
      state.low = part.first == 0;
      state.high = int(smaller<Index>(Index(slice.bins) - (part.first - 1), state.stop + 1));
    }
    if (threadIdx.x < 2 * terms)
      run_tracks[threadIdx.x] = tracks[runs[3 * run] * 2 * terms + threadIdx.x];
    list.clear();
    bool has_room = true;
    int pruned = 0;
    for (int first = int(runs[3 * run + 1]) - 1; has_room && first + 1 < state.stop;
         first += TILE - 2) {
      SC_NO_UNROLL
      for (int k = threadIdx.x; k < TILE; k += BLOCK) {
        const auto locate = [&](int h) {
          // Memory is read anew: kept in registers, the tracks would spill.
          if (Terms > 1) asm volatile("" ::: "memory");
          const Track& track = run_tracks[h - 1];
          const Track::Fixed position = track.at(first + k);
          const float fraction = float(Track::fraction<FRACTION_BITS>(position));
          return Location{tables + (track.first_cell + Track::cell(position) - TAPS_BEFORE),
                          state.first_row, state.between_rows,
                          fraction * (2.0f / (1 << FRACTION_BITS)) - 1};
        };
        Bounds<float> bin{};
        if (first + k >= state.low && first + k < state.high) {
          bin = bound_from_tables<Terms, float>(locate, terms, columns, tolerance);
        }
        bounds[k] = {bin.lower, bin.upper};
      }
      __syncthreads();
      const auto at = [&](int k) { return Bounds<float>{bounds[k].re, bounds[k].im}; };
      const float level = headroom.share * list.assured;
      for (int k = 1 + threadIdx.x; k < smaller(state.stop - first, TILE - 1); k += BLOCK) {
        if (at(k).upper <= level || !may_be_peak(at(k - 1), at(k), at(k + 1))) continue;
        const float assured = assured_power(at(k - 1), at(k), at(k + 1));
        list.add({headroom.ceiling(at(k)), assured, state.origin + first + k});
      }
      __syncthreads();
      if (list.count > pruned + ADDED_BEFORE_PRUNING || first + TILE - 1 >= state.stop) {
        has_room = list.prune(top);
        pruned = list.count;
      }
    }
    for (int i = threadIdx.x; has_room && i < pruned; i += BLOCK) {
      survivors[run * MAX_SURVIVORS + i] = list.items[i];
    }
    if (threadIdx.x == 0) counts[run] = has_room ? pruned : -1;
  }
}

// Up to four harmonics a candidate's complement stays in registers; screen_0 takes any number.
#define SC_SCREEN_KERNEL(Terms)                                                                    \
  SC_KERNEL screen_##Terms(const double* slices, const double* spans, const Index* parts,          \
                           const Index* tracks, const Index* runs, Index run_count, Index columns, \
                           Index terms, Index top, const Complex<float>* tables, int* survivors,   \
                           int* counts) {                                                          \
    screen_runs<Terms>(                                                                            \
        reinterpret_cast<const Slice*>(slices), spans, reinterpret_cast<const Part*>(parts),       \
        reinterpret_cast<const Track*>(tracks), runs, run_count, columns, Terms ? Terms : terms,   \
        top, tables, reinterpret_cast<Survivor*>(survivors), counts);                              \
  }
SC_SCREEN_KERNEL(0)
SC_SCREEN_KERNEL(1)
SC_SCREEN_KERNEL(2)
SC_SCREEN_KERNEL(3)
SC_SCREEN_KERNEL(4)
