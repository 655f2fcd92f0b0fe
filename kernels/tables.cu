// The screen's tables (tables.cuh) on a GPU. A thread block spreads and transforms one tile of
// cells in shared memory. backend/cuda_screen.py lays the tiles out.
#define SC_RESIDENT_BLOCKS 8
#include "block.cuh"
#include "butterfly.cuh"
#include "exact_fit.cuh"
#include "tables.cuh"

using namespace schurcast;

constexpr int TILE = SHARED_MESH * 5 / 8;
// The samples reach only the cells from -QUARTER to QUARTER, which are counted from the first.
constexpr int QUARTER = SHARED_MESH / 4;
constexpr int STAGED = 512;  // samples at a time

// What does not depend on the tile. spacing (series,); first_cells (samples,), ascending in a
// series; weights (samples, SCREEN_WIDTH), each at its cell's number modulo the width; strengths
// (columns + 1, samples); first_samples (series, 2 QUARTER + 1): how many start before each cell.
SC_KERNEL place_for_tables(const Index* offsets, const double* time, const double* rows,
                           Index samples, Index columns, const double* spacing, Index count,
                           const float* polynomial, int* first_cells, float* weights,
                           float* strengths, int* first_samples) {
  const Batch batch{offsets, time, rows, samples, int(columns)};
  for (Index s = blockIdx.x; s < count; s += gridDim.x) {
    const Series series = batch.series(s);
    int* cells = first_cells + offsets[s];
    for (int i = threadIdx.x; i < series.length; i += BLOCK) {
      const Index at = offsets[s] + i;
      const double turns = spacing[s] * (series.time[i] - series.middle());
      const Footprint footprint(turns, 1, SHARED_MESH);
      cells[i] = int(footprint.first_cell) + QUARTER;
      for (int j = 0; j < SCREEN_WIDTH; ++j) {
        weights[at * SCREEN_WIDTH + (cells[i] + j) % SCREEN_WIDTH] =
            footprint.weight(polynomial, j);
      }
      const float gain = table_gain(polynomial, turns);
      for (int c = 0; c <= columns; ++c) {
        strengths[c * samples + at] = gain * float(series.strength(c, i));
      }
    }
    __syncthreads();
    for (int cell = threadIdx.x; cell <= 2 * QUARTER; cell += BLOCK) {
      first_samples[s * (2 * QUARTER + 1) + cell] =
          int(lower_bound([&](Index i) { return cells[i]; }, series.length, cell));
    }
  }
}

// Where a cell lies in shared memory. Sixteen threads at a time reach 8-byte cells, and do so in
// one step if their slots differ modulo 16. Mixing the high bits into the low ones ensures that in
// every pass and in the bit-reversed output. Note that slot(a ^ b) = slot(a) ^ slot(b).
SC_INLINE constexpr int slot(int cell) { return cell ^ ((cell >> 4 & 3) * 5) ^ (cell >> 6); }

// Whether sixteen cells that differ in these four bits fall into different banks.
SC_INLINE constexpr bool is_conflict_free(int a, int b, int c, int d) {
  int banks = 0;
  for (int i = 0; i < 16; ++i) {
    banks |= 1 << slot((i & 1) << a | (i >> 1 & 1) << b | (i >> 2 & 1) << c | (i >> 3) << d) % 16;
  }
  return banks == 0xffff;
}
static_assert(SHARED_MESH == 1024 && BLOCK == 128, "the slots and the passes are for these sizes");
static_assert(is_conflict_free(0, 1, 2, 3), "passes of length 64 and more");
static_assert(is_conflict_free(0, 1, 4, 5), "the pass of length 16");
static_assert(is_conflict_free(2, 3, 4, 5), "the pass of length 4");
static_assert(is_conflict_free(6, 7, 8, 9), "the output");

// Butterfly `number` of the pass of this length, on x. The results go to the mesh.
template <int Length>
__device__ inline void butterfly(Complex<float>* mesh, int number, Complex<float>* x, bool is_first,
                                 const Complex<float>* twiddles) {
  constexpr int STEP = Length / 4;
  const int j = number & (STEP - 1), first = slot(4 * (number - j) + j);
  SC_UNROLL
  for (int m = 0; m < 4 && !is_first; ++m) x[m] = mesh[first ^ slot(m * STEP)];
  radix4<(Length > 4)>(x, 1, twiddles + Length + 3 * j);
  SC_UNROLL
  for (int m = 0; m < 4; ++m) mesh[first ^ slot(m * STEP)] = x[m];
}

// The passes of an FFT from this length down. twiddles are as in cpu/fft.hpp.
template <int Length>
__device__ inline void later_passes(Complex<float>* mesh, const Complex<float>* twiddles) {
  __syncthreads();
  if constexpr (Length >= 4) {
    SC_UNROLL
    for (int k = 0; k < QUARTER / BLOCK; ++k) {
      Complex<float> x[4];
      butterfly<Length>(mesh, k * BLOCK + threadIdx.x, x, false, twiddles);
    }
    later_passes<Length / 4>(mesh, twiddles);
  }
}

// One row of one series, from the arrays of place_for_tables.
struct Placed {
  const double* time;
  const float* weights;
  const float* strengths;
  const int* first_samples;
  int length;
};

// The samples are shifted to the tile's centre a part at a time. Then a thread gathers those that
// reach its cells k BLOCK + threadIdx.x, so there are no atomics.
constexpr int CELLS_PER_THREAD = 2 * QUARTER / BLOCK;
__device__ inline void gather(const Placed& placed, double centre, Complex<float>* totals) {
  __shared__ Complex<float> staged[STAGED];
  const double middle = 0.5 * (placed.time[0] + placed.time[placed.length - 1]);
  for (int first = 0; first < placed.length; first += STAGED) {
    const int stop = smaller(first + STAGED, placed.length);
    for (int i = first + threadIdx.x; i < stop; i += BLOCK) {
      const float turns = float(wrap_turns(centre * (placed.time[i] - middle)));
      staged[i - first] = phasor(turns) * placed.strengths[i];
    }
    __syncthreads();
    SC_UNROLL
    for (int k = 0; k < CELLS_PER_THREAD; ++k) {
      const int cell = k * BLOCK + threadIdx.x;
      const int begin = larger(placed.first_samples[larger(cell + 1 - SCREEN_WIDTH, 0)], first);
      const int count = smaller(placed.first_samples[cell + 1], stop) - begin;
      const float* weight = placed.weights + begin * SCREEN_WIDTH + cell % SCREEN_WIDTH;
      SC_NO_UNROLL
      for (int i = 0; i < count; ++i, weight += SCREEN_WIDTH) {
        const Complex<float> value = staged[begin - first + i];
        totals[k] = {fmaf(value.re, *weight, totals[k].re), fmaf(value.im, *weight, totals[k].im)};
      }
    }
    __syncthreads();
  }
}

// Neighbouring tiles of one series' tables.
struct Stretch {
  Index series;
  Index first_cell;  // counted from frequency 0
  Index window;      // where the first cell is stored
  Index first_row;   // from a cell of the window to that of the next row, or 0 for no other rows
  Index between_rows;
};

// stretches (count, 5); first_tiles (count + 1,), their tiles' running number. outputs and
// correction (TILE,): each bin's cell of the FFT, and its factor.
SC_KERNEL fill_tables(const Index* offsets, const double* time, Index samples, Index columns,
                      const double* spacing, const Index* stretches, const Index* first_tiles,
                      Index count, const float* weights, const float* strengths,
                      const int* first_samples, const Complex<float>* twiddles, const int* outputs,
                      const float* correction, Complex<float>* tables) {
  __shared__ Complex<float> mesh[SHARED_MESH];
  // A block takes neighbouring tiles, so it searches for its stretch only once.
  const Index share = (first_tiles[count] + gridDim.x - 1) / gridDim.x, begin = blockIdx.x * share;
  Index which = lower_bound([&](Index i) { return first_tiles[i + 1]; }, count, begin + 1);
  for (Index tile = begin; tile < smaller(begin + share, first_tiles[count]); ++tile) {
    while (first_tiles[which + 1] <= tile) ++which;
    const Stretch& stretch = reinterpret_cast<const Stretch*>(stretches)[which];
    const Index s = stretch.series, start = offsets[s], cell = (tile - first_tiles[which]) * TILE;
    const double centre = double(stretch.first_cell + cell + TILE / 2) * spacing[s];
    Complex<float>* target = tables + stretch.window + cell;
    for (int c = 0; c <= (stretch.first_row ? columns : 0); ++c) {
      const Placed placed{time + start, weights + start * SCREEN_WIDTH,
                          strengths + c * samples + start, first_samples + s * (2 * QUARTER + 1),
                          int(offsets[s + 1] - start)};
      Complex<float> totals[CELLS_PER_THREAD] = {};
      gather(placed, centre, totals);
      // The first pass needs no shared memory: its inputs are the thread's own cells, and zeros.
      SC_UNROLL
      for (int k = 0; k < CELLS_PER_THREAD / 2; ++k) {
        Complex<float> x[4] = {totals[k + CELLS_PER_THREAD / 2], {}, {}, totals[k]};
        butterfly<SHARED_MESH>(mesh, k * BLOCK + threadIdx.x, x, true, twiddles);
      }
      later_passes<SHARED_MESH / 4>(mesh, twiddles);
      SC_UNROLL
      for (int k = 0; k < TILE / BLOCK; ++k) {
        const int bin = k * BLOCK + threadIdx.x;
        target[bin] = mesh[slot(outputs[bin])] * correction[bin];
      }
      target += c ? stretch.between_rows : stretch.first_row;
    }
  }
}
