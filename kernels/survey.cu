// The best peaks of many series. A thread block takes a series and a run of bins, and spreads,
// transforms, bounds and selects in shared memory. Only survivors reach global memory.
#include "block.cuh"
#include "butterfly.cuh"
#include "confirm.cuh"

using namespace schurcast;

// What does not depend on the run. No harmonic's samples may go round the mesh, so that their cells
// ascend. With H = 2 terms:
// first_cells (H, samples), counted from the mesh's middle; weights (H, samples, SCREEN_WIDTH),
// each at its cell's number modulo the width;
// strengths (columns + 1, samples); first_samples (series, H, mesh + 1): how many samples start
// before each cell.
SC_KERNEL place_for_screen(const Index* offsets, const double* time, const double* rows,
                           Index samples, Index columns, const double* slices, Index series,
                           Index terms, Index mesh, const float* polynomial, int* first_cells,
                           float* weights, float* strengths, int* first_samples) {
  for (Index task = blockIdx.x; task < series * 2 * terms; task += gridDim.x) {
    const Index s = task / (2 * terms), h = task % (2 * terms), first = offsets[s];
    const int length = int(offsets[s + 1] - first);
    const double df = reinterpret_cast<const Slice*>(slices)[s].df;
    int* cells = first_cells + h * samples + first;
    for (int i = threadIdx.x; i < length; i += BLOCK) {
      const Footprint footprint(df * time[first + i], int(h) + 1, mesh);
      cells[i] = int(footprint.first_cell + mesh / 2);
      float* own = weights + (h * samples + first + i) * SCREEN_WIDTH;
      for (int j = 0; j < SCREEN_WIDTH; ++j)
        own[(cells[i] + j) % SCREEN_WIDTH] = footprint.weight(polynomial, j);
      for (Index c = 0; h == 0 && c <= columns; ++c) {
        strengths[c * samples + first + i] = float(rows[first + i] * rows[c * samples + first + i]);
      }
    }
    __syncthreads();
    for (int cell = threadIdx.x; cell <= mesh; cell += BLOCK) {
      first_samples[task * (mesh + 1) + cell] =
          int(lower_bound([&](Index i) { return cells[i]; }, length, cell));
    }
  }
}

constexpr int LARGEST_BLOCK = LARGEST_SHARED_MESH * 5 / 8;

// The survivors of a thread block. Their order varies, but which of them are kept does not.
struct SurvivorList {
  Survivor items[MAX_SURVIVORS];
  int count;
  float assured;  // a power that `top` peaks surely reach

  __device__ void clear() {
    __syncthreads();
    if (threadIdx.x == 0) count = 0, assured = 0;
    __syncthreads();
  }

  __device__ void add(Survivor survivor) {
    const int slot = atomicAdd(&count, 1);
    if (slot < MAX_SURVIVORS) items[slot] = survivor;
  }

  // Raises `assured` and drops what falls behind it. False if the list has overflowed.
  __device__ bool prune(int top) {
    constexpr int PER_THREAD = (MAX_SURVIVORS + BLOCK - 1) / BLOCK;
    __syncthreads();
    const int total = count;
    __syncthreads();
    if (total > MAX_SURVIVORS) return false;
    Survivor mine[PER_THREAD];
    SC_UNROLL
    for (int k = 0; k < PER_THREAD; ++k) {
      const int slot = k * BLOCK + threadIdx.x;
      mine[k] = slot < total ? items[slot] : Survivor{0.0f, 0.0f, 0};
      if (mine[k].assured == 0) continue;
      int rank = 0;
      for (int j = 0; j < total; ++j) {
        rank +=
            items[j].assured > mine[k].assured || (items[j].assured == mine[k].assured && j < slot);
      }
      if (rank == top - 1) assured = mine[k].assured;
    }
    if (threadIdx.x == 0) count = 0;
    __syncthreads();
    SC_UNROLL
    for (int k = 0; k < PER_THREAD; ++k) {
      if (mine[k].ceiling > assured) add(mine[k]);
    }
    __syncthreads();
    return true;
  }
};

// `rows` meshes of Mesh cells, one after another. twiddles are as in cpu/fft.hpp.
template <int Mesh, int Length = Mesh>
__device__ inline void block_fft(Complex<float>* cells, int rows, const Complex<float>* twiddles) {
  if constexpr (Length > 4) {
    constexpr int QUARTER = Length / 4;
    for (int i = threadIdx.x; i < rows * (Mesh / 4); i += BLOCK) {
      const int j = i & (QUARTER - 1);
      radix4<true>(cells + 4 * (i - j) + j, QUARTER, twiddles + Length + 3 * j);
    }
    __syncthreads();
    block_fft<Mesh, QUARTER>(cells, rows, twiddles);
  } else {
    for (int i = Length * threadIdx.x; i < rows * Mesh; i += Length * BLOCK) {
      Length == 4 ? radix4<false>(cells + i, 1, twiddles) : radix2(cells + i);
    }
    __syncthreads();
  }
}

template <int Mesh = LARGEST_SHARED_MESH>
__device__ inline void fft_of_size(int mesh, Complex<float>* cells, int rows,
                                   const Complex<float>* twiddles) {
  if (mesh == Mesh) return block_fft<Mesh>(cells, rows, twiddles);
  if constexpr (Mesh > 64) fft_of_size<Mesh / 2>(mesh, cells, rows, twiddles);
}

// One harmonic of one series, from the arrays of place_for_screen.
struct Placed {
  const double* time;
  const int* first_cells;
  const float* weights;
  const int* first_samples;
  const float* strengths;
  Index stride;  // of the strengths' rows
  int length;
};

// Spreads this column and the next Count - 1. The samples are shifted to the block's centre a part
// at a time. Then a thread owns a cell and gathers those that reach it, so there are no atomics.
template <int Count, class Row>
__device__ inline void spread_columns(const Placed& placed, double centre, int harmonic, int column,
                                      int mesh, Complex<float>* staged, Row row) {
  for (int first = 0; first < placed.length; first += LARGEST_BLOCK / Count) {
    const int stop = smaller(first + LARGEST_BLOCK / Count, placed.length);
    for (int i = first + threadIdx.x; i < stop; i += BLOCK) {
      const Complex<float> shift =
          phasor(float(wrap_turns(centre * placed.time[i])) * float(harmonic));
      SC_UNROLL
      for (int c = 0; c < Count; ++c) {
        staged[(i - first) * Count + c] =
            shift * placed.strengths[(column + c) * placed.stride + i];
      }
    }
    __syncthreads();
    const int last_cell = placed.first_cells[stop - 1] + SCREEN_WIDTH;
    for (int cell = placed.first_cells[first] + threadIdx.x; cell < last_cell; cell += BLOCK) {
      const int begin = larger(placed.first_samples[cell + 1 - SCREEN_WIDTH], first);
      const int count = smaller(placed.first_samples[cell + 1], stop) - begin;
      const float* weight = placed.weights + begin * SCREEN_WIDTH + (cell & (SCREEN_WIDTH - 1));
      const Complex<float>* value = staged + (begin - first) * Count;
      Complex<float> total[Count];
      SC_UNROLL
      for (int c = 0; c < Count; ++c) total[c] = row(column + c)[cell ^ (mesh / 2)];
      for (int i = 0; i < count; ++i, weight += SCREEN_WIDTH, value += Count) {
        SC_UNROLL
        for (int c = 0; c < Count; ++c) {
          total[c] = {fmaf(value[c].re, *weight, total[c].re),
                      fmaf(value[c].im, *weight, total[c].im)};
        }
      }
      SC_UNROLL
      for (int c = 0; c < Count; ++c) row(column + c)[cell ^ (mesh / 2)] = total[c];
    }
    __syncthreads();
  }
}

// runs (run_count, 3): a series, and the bins [first, stop). cells_used, bins_used and correction
// are as in Plan. survivors (run_count, MAX_SURVIVORS); counts (run_count,), -1 for too many.
template <int Terms>
__device__ inline void screen_runs(const Index* offsets, const double* time, Index samples,
                                   int columns, const Slice* slices, const Index* runs,
                                   Index run_count, int terms, int top, int mesh,
                                   const int* first_cells, const float* weights,
                                   const float* strengths, const int* first_samples,
                                   const Complex<float>* twiddles, const int* cells_used,
                                   const int* bins_used, const float* correction,
                                   Survivor* survivors, int* counts) {
  __shared__ Complex<float> cells[SHARED_CELLS];
  __shared__ Complex<float>
      staged[LARGEST_BLOCK];  // the shifted samples, and then the bins' bounds
  __shared__ SurvivorList list;
  const int rows = (columns + 2) * terms, block = mesh * 5 / 8;
  const Tolerance tolerance(terms, columns);
  for (Index run = blockIdx.x; run < run_count; run += gridDim.x) {
    const Index s = runs[3 * run], stop = runs[3 * run + 2], start = offsets[s];
    const int length = int(offsets[s + 1] - start);
    const Slice slice = slices[s];
    const Index bins = Index(slice.bins), origin = Index(slice.first);
    const Headroom headroom(slice.df, 1 / (terms * (time[start + length - 1] - time[start])));
    list.clear();
    bool has_room = true;
    int pruned = 0;
    for (Index first_bin = runs[3 * run + 1] - 1; has_room && first_bin + 1 < stop;
         first_bin += block - 2) {
      const double centre = slice.fmin + double(first_bin + block / 2) * slice.df;
      for (int i = threadIdx.x; i < rows * mesh; i += BLOCK) cells[i] = {0.0f, 0.0f};
      for (int h = 1; h <= 2 * terms; ++h) {
        const Index at = (h - 1) * samples + start;
        const Placed placed{time + start,
                            first_cells + at,
                            weights + at * SCREEN_WIDTH,
                            first_samples + (s * 2 * terms + h - 1) * (mesh + 1),
                            strengths + start,
                            samples,
                            length};
        const auto row = [&](int column) { return cells + sum_row(column, h, terms) * mesh; };
        const int own_columns = h <= terms ? columns + 1 : 1;
        for (int c = 0; c + 1 < own_columns; c += 2)
          spread_columns<2>(placed, centre, h, c, mesh, staged, row);
        if (own_columns % 2)
          spread_columns<1>(placed, centre, h, own_columns - 1, mesh, staged, row);
      }
      fft_of_size(mesh, cells, rows, twiddles);

      const int low = first_bin < 0, high = int(smaller<Index>(bins - first_bin, block));
      for (int j = threadIdx.x; j < block; j += BLOCK) {
        const Complex<float>* cell = cells + cells_used[j];
        const float factor = correction[j];
        const auto sums = [&](int row) { return cell[row * mesh] * factor; };
        const Bounds<float> own = bound_candidate<Terms, float>(sums, terms, columns, tolerance);
        const int k = bins_used[j];
        staged[k] = k >= low && k < high ? Complex<float>{own.lower, own.upper} : Complex<float>{};
      }
      __syncthreads();
      const auto at = [&](int k) { return Bounds<float>{staged[k].re, staged[k].im}; };
      const float level = headroom.share * list.assured;
      for (int k = 1 + threadIdx.x; k < int(smaller<Index>(stop - first_bin, block - 1));
           k += BLOCK) {
        if (staged[k].im > level && may_be_peak(at(k - 1), at(k), at(k + 1))) {
          const float ceiling = headroom.ceiling(at(k));
          if (ceiling > list.assured)
            list.add(
                {ceiling, assured_power(at(k - 1), at(k), at(k + 1)), int(first_bin + k - origin)});
        }
      }
      __syncthreads();
      if (list.count > pruned + 48 || first_bin + block - 1 >= stop) {
        has_room = list.prune(top);
        pruned = list.count;
      }
    }
    for (int i = threadIdx.x; has_room && i < pruned; i += BLOCK)
      survivors[run * MAX_SURVIVORS + i] = list.items[i];
    if (threadIdx.x == 0) counts[run] = has_room ? pruned : -1;
  }
}

// Up to four harmonics a candidate's complement stays in registers; screen_0 takes any number.
#define SC_SCREEN_KERNEL(Terms)                                                                 \
  SC_KERNEL screen_##Terms(                                                                     \
      const Index* offsets, const double* time, Index samples, Index columns,                   \
      const double* slices, const Index* runs, Index run_count, Index terms, Index top,         \
      Index mesh, const int* first_cells, const float* weights, const float* strengths,         \
      const int* first_samples, const Complex<float>* twiddles, const int* cells_used,          \
      const int* bins_used, const float* correction, int* survivors, int* counts) {             \
    screen_runs<Terms>(offsets, time, samples, columns, reinterpret_cast<const Slice*>(slices), \
                       runs, run_count, Terms ? Terms : terms, top, mesh, first_cells, weights, \
                       strengths, first_samples, twiddles, cells_used, bins_used, correction,   \
                       reinterpret_cast<Survivor*>(survivors), counts);                         \
  }
SC_SCREEN_KERNEL(0)
SC_SCREEN_KERNEL(1)
SC_SCREEN_KERNEL(2)
SC_SCREEN_KERNEL(3)
SC_SCREEN_KERNEL(4)

// The Team of exact_fit.cuh: one warp.
struct Warp {
  using Value = double;

  __device__ Index first() const { return threadIdx.x % WARP; }
  __device__ Index step() const { return WARP; }
  __device__ double load(const double* source, Index at, Index) const { return source[at]; }
  __device__ void store(double* target, Index at, Index, double value) const { target[at] = value; }
  __device__ double sum(double value) const { return warp_sum(value); }
};

// The Crew of confirm.cuh.
struct Warps {
  Series series;
  int terms;
  Candidate* candidates;
  double* work;  // this warp's

  template <class Step>
  __device__ void each(int count, Step step) {
    for (int i = threadIdx.x / WARP; i < count; i += WARPS) {
      Candidate own = candidates[i];
      step(own, [&](double frequency) {
        return exact_fit(Warp{}, series, frequency, terms, work).power;
      });
      __syncwarp();
      if (threadIdx.x % WARP == 0) candidates[i] = own;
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

// A thread block confirms a series. first_runs (series + 1,); work (blocks, WARPS, work_stride).
// maxima (series, top, 3), zeroed: as in cpu/survey.hpp.
SC_KERNEL confirm_survivors(const Index* offsets, const double* time, const double* rows,
                            Index samples, Index columns, const double* slices, Index series,
                            const Index* first_runs, const int* survivors, const int* counts,
                            Index terms, Index top, double* work, Index work_stride,
                            double* maxima) {
  __shared__ SurvivorList list;
  __shared__ Candidate candidates[MAX_SURVIVORS];
  const Batch batch{offsets, time, rows, samples, int(columns)};
  for (Index s = blockIdx.x; s < series; s += gridDim.x) {
    Warps crew{batch.series(s), int(terms), candidates,
               work + (blockIdx.x * WARPS + threadIdx.x / WARP) * work_stride};
    const Slice slice = reinterpret_cast<const Slice*>(slices)[s];
    const double width = peak_width(crew.series, int(terms));
    list.clear();
    bool has_room = true;
    for (Index run = first_runs[s]; has_room && run < first_runs[s + 1]; ++run) {
      const Survivor* own = reinterpret_cast<const Survivor*>(survivors) + run * MAX_SURVIVORS;
      for (int i = threadIdx.x; i < counts[run]; i += BLOCK) {
        if (own[i].ceiling > list.assured) list.add(own[i]);
      }
      has_room = list.prune(int(top)) && counts[run] >= 0;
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
    confirm(crew, count, slice, width, int(top));
    for (int i = threadIdx.x; i < count; i += BLOCK) {
      const int rank = candidates[i].power > 0 ? crew.rank_of(i, count) : int(top);
      if (rank >= top) continue;
      target[3 * rank] = candidates[i].frequency;
      target[3 * rank + 1] = candidates[i].power;
      target[3 * rank + 2] = candidates[i].curvature;
    }
  }
}
