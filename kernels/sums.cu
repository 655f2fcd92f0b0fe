// Trigonometric sums: spreading for the FFT, direct sums, and their adjoint.
// Series lie end to end:
// offsets (series + 1,), time and weight (samples,), rows (.., samples).
#include "block.cuh"
#include "spreading.cuh"

using namespace schurcast;

// Each sample's first cell and its fraction of a cell, on the mesh unrolled over all its turns, so
// that cells ascend with time. They are the same for every block. df: (series,), NaN to skip one.
SC_KERNEL place_samples(const Index* offsets, const double* time, const double* df, Index series,
                        Index longest, Index harmonic, Index mesh, Index* first_cells,
                        double* fractions) {
  const Index tiles = (longest + BLOCK - 1) / BLOCK;
  for (Index task = blockIdx.x; task < series * tiles; task += gridDim.x) {
    const Index s = task / tiles, at = offsets[s] + task % tiles * BLOCK + threadIdx.x;
    if (at >= offsets[s + 1] || df[s] != df[s]) continue;
    const double turns = df[s] * time[at];
    const double x = harmonic_turns(turns, harmonic) * double(mesh), below = floor(x);
    first_cells[at] =
        Index(nearest_integer(turns)) * harmonic * mesh + Index(below) - SPREAD_BEFORE;
    fractions[at] = x - below;
  }
}

// cells (blocks, row_count, mesh). A thread owns a cell and gathers the samples that reach it:
// there are no atomics, and the order of each sum is fixed.
SC_KERNEL spread(const Index* offsets, const double* time, const double* weight, const double* rows,
                 Index samples, Index row_count, const Index* series, const double* centre,
                 const Index* first_cells, const double* fractions, Index blocks, Index harmonic,
                 Index mesh, const double* polynomial, Complex<double>* cells) {
  __shared__ int starts[BLOCK];
  __shared__ double windows[BLOCK * SPREAD_WIDTH];
  __shared__ Complex<double> values[ROWS][BLOCK];
  const int thread = threadIdx.x;
  const Index tiles = (mesh + BLOCK - 1) / BLOCK, groups = (row_count + ROWS - 1) / ROWS;
  for (Index task = blockIdx.x; task < blocks * groups * tiles; task += gridDim.x) {
    const Index block = task / (groups * tiles), first_row = task / tiles % groups * ROWS;
    const Index first_cell = task % tiles * BLOCK, first = offsets[series[block]];
    const Index length = offsets[series[block] + 1] - first;
    const int rows_here = int(smaller<Index>(ROWS, row_count - first_row));
    const auto start = [&](Index i) { return first_cells[first + i]; };
    Complex<double> total[ROWS] = {};

    // `origin` is the tile's first cell on one turn of the mesh. Turns without samples are skipped.
    Index origin = first_cell + (start(0) - first_cell - BLOCK) / mesh * mesh;
    for (; origin - SPREAD_WIDTH < start(length - 1); origin += mesh) {
      if (origin + BLOCK <= start(0)) continue;
      const Index begin = lower_bound(start, length, origin - SPREAD_WIDTH + 1);
      const Index end = lower_bound(start, length, origin + BLOCK);
      if (begin == end) origin += (start(begin) - origin - BLOCK) / mesh * mesh;
      for (Index base = begin; base < end; base += BLOCK) {
        const int count = int(smaller<Index>(BLOCK, end - base));
        __syncthreads();
        for (int i = thread; i < count * SPREAD_WIDTH; i += BLOCK) {
          const double* column = polynomial + thread % SPREAD_WIDTH;
          windows[i] = spread_weight([&](int power) { return column[power * SPREAD_WIDTH]; },
                                     fractions[first + base + i / SPREAD_WIDTH]);
        }
        if (thread < count) {
          const Index at = first + base + thread;
          starts[thread] = int(first_cells[at] - origin);
          const auto shift =
              phasor(harmonic_turns(centre[block] * time[at], harmonic)) * weight[at];
          for (int r = 0; r < rows_here; ++r)
            values[r][thread] = shift * rows[(first_row + r) * samples + at];
        }
        __syncthreads();
        const int low =
            int(lower_bound([&](Index j) { return starts[j]; }, count, thread - SPREAD_WIDTH + 1));
        SC_UNROLL
        for (int r = 0; r < ROWS; ++r) {
          for (int i = low; r < rows_here && i < count && starts[i] <= thread; ++i) {
            total[r] = total[r] + values[r][i] * windows[i * SPREAD_WIDTH + thread - starts[i]];
          }
        }
      }
    }
    SC_UNROLL
    for (int r = 0; r < ROWS; ++r) {
      if (r < rows_here && first_cell + thread < mesh) {
        const Complex<double> negated{-total[r].re, -total[r].im};
        cells[(block * row_count + first_row + r) * mesh + first_cell + thread] =
            thread % 2 ? negated : total[r];
      }
    }
  }
}

// frequency (series, count); sums (series, row_count, count). A warp takes a frequency, and
// the warps of a block share each tile of samples.
SC_KERNEL direct_sums(const Index* offsets, const double* time, const double* weight,
                      const double* rows, Index samples, Index row_count, const double* frequency,
                      Index series, Index count, Index harmonic, Complex<double>* sums) {
  __shared__ double times[BLOCK];
  __shared__ double values[ROWS][BLOCK];
  const int thread = threadIdx.x, lane = thread % WARP;
  const Index runs = (count + WARPS - 1) / WARPS, groups = (row_count + ROWS - 1) / ROWS;
  for (Index task = blockIdx.x; task < series * groups * runs; task += gridDim.x) {
    const Index s = task / (groups * runs), first_row = task / runs % groups * ROWS;
    const Index bin = task % runs * WARPS + thread / WARP, stop = offsets[s + 1];
    const double tone = bin < count ? frequency[s * count + bin] : 0.0;
    Complex<double> total[ROWS] = {};
    for (Index base = offsets[s]; base < stop; base += BLOCK) {
      const Index at = base + thread;
      if (at < stop) {
        times[thread] = time[at];
        SC_UNROLL
        for (int r = 0; r < ROWS; ++r) {
          const bool exists = first_row + r < row_count;
          values[r][thread] = exists ? weight[at] * rows[(first_row + r) * samples + at] : 0.0;
        }
      }
      __syncthreads();
      for (int i = lane; i < BLOCK && base + i < stop; i += WARP) {
        const auto wave = phasor(harmonic_turns(tone * times[i], harmonic));
        SC_UNROLL
        for (int r = 0; r < ROWS; ++r) total[r] = total[r] + wave * values[r][i];
      }
      __syncthreads();
    }
    SC_UNROLL
    for (int r = 0; r < ROWS; ++r) {
      const Complex<double> sum{warp_sum(total[r].re), warp_sum(total[r].im)};
      if (lane == 0 && bin < count && first_row + r < row_count) {
        sums[(s * row_count + first_row + r) * count + bin] = sum;
      }
    }
  }
}

// values (rows, samples) = sum over f of re cos(2 pi f t) + im sin(2 pi f t), for one or two rows
// of coefficients. All the threads of a warp read the same frequency, which is one broadcast.
SC_KERNEL synthesize(const double* time, Index samples, const double* frequency,
                     const Complex<double>* coefficients, Index count, Index rows, double* values) {
  const Complex<double>* last_row = coefficients + (rows - 1) * count;
  for (Index i = thread_in_grid(); i < samples; i += threads_in_grid()) {
    double first = 0, last = 0;
    for (Index f = 0; f < count; ++f) {
      const auto wave = phasor(frequency[f] * time[i]);
      first += wave.re * coefficients[f].re + wave.im * coefficients[f].im;
      last += wave.re * last_row[f].re + wave.im * last_row[f].im;
    }
    values[i] = first;
    if (rows > 1) values[samples + i] = last;
  }
}
