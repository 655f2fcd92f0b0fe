// Trigonometric sums: spreading for the FFT, direct sums, and their adjoint.
// Samplings lie end to end:
// offsets (samplings + 1,), time and weight (samples,), rows (.., samples).
#include "block.cuh"
#include "spreading.cuh"

using namespace schurcast;

// The first index in [0, length) whose key is not below the target.
template <class Keys>
__device__ inline Index lower_bound(Keys key, Index length, Index target) {
  Index first = 0;
  while (first < length) {
    const Index middle = (first + length) / 2;
    if (key(middle) < target) {
      first = middle + 1;
    } else {
      length = middle;
    }
  }
  return first;
}

// A sample's place on the mesh unrolled over all its turns, so that cells ascend with time.
struct Place {
  Index cell;
  double fraction;

  __device__ Place(double turns, int harmonic, Index mesh) {
    const double x = harmonic_turns(turns, harmonic) * double(mesh), below = floor(x);
    cell = Index(nearest_integer(turns)) * harmonic * mesh + Index(below);
    fraction = x - below;
  }
};

// cells (blocks, row_count, mesh). A thread owns a cell and gathers the samples that reach it:
// there are no atomics, and the order of each sum is fixed.
SC_KERNEL spread(const Index* offsets, const double* time, const double* weight, const double* rows,
                 Index samples, Index row_count, const Index* sampling, const double* centre,
                 const double* df, Index blocks, Index harmonic, Index mesh,
                 const double* polynomial, Complex<double>* cells) {
  __shared__ double coefficients[SPREAD_COEFFICIENTS * SPREAD_WIDTH];
  __shared__ int starts[BLOCK];
  __shared__ double fractions[BLOCK];
  __shared__ Complex<double> values[ROWS][BLOCK];
  const int own = threadIdx.x;
  for (int i = own; i < SPREAD_COEFFICIENTS * SPREAD_WIDTH; i += BLOCK) {
    coefficients[i] = polynomial[i];
  }
  const Index tiles = (mesh + BLOCK - 1) / BLOCK, groups = (row_count + ROWS - 1) / ROWS;
  for (Index task = blockIdx.x; task < blocks * groups * tiles; task += gridDim.x) {
    const Index block = task / (groups * tiles), first_row = task / tiles % groups * ROWS;
    const Index first_cell = task % tiles * BLOCK, first = offsets[sampling[block]];
    const Index length = offsets[sampling[block] + 1] - first;
    const auto place = [&](Index i) { return Place(df[block] * time[first + i], harmonic, mesh); };
    const auto start = [&](Index i) { return place(i).cell - SPREAD_BEFORE; };
    Complex<double> total[ROWS] = {};

    // `origin` is the tile's first cell on one turn of the mesh. Turns without samples are skipped.
    Index origin = first_cell + (start(0) / mesh - 2) * mesh;
    for (;; origin += mesh) {
      const Index begin = lower_bound(start, length, origin - SPREAD_WIDTH + 1);
      if (begin == length) break;
      const Index end = lower_bound(start, length, origin + BLOCK);
      if (begin == end) origin += (start(begin) - origin - BLOCK) / mesh * mesh;
      for (Index base = begin; base < end; base += BLOCK) {
        const int count = int(smaller<Index>(BLOCK, end - base));
        __syncthreads();
        if (own < count) {
          const Index at = first + base + own;
          const Place sample = place(base + own);
          starts[own] = int(sample.cell - SPREAD_BEFORE - origin);
          fractions[own] = sample.fraction;
          const auto shift =
              phasor(harmonic_turns(centre[block] * time[at], harmonic)) * weight[at];
          SC_UNROLL
          for (int r = 0; r < ROWS; ++r) {
            const bool exists = first_row + r < row_count;
            values[r][own] = shift * (exists ? rows[(first_row + r) * samples + at] : 0.0);
          }
        }
        __syncthreads();
        int i = int(lower_bound([&](Index j) { return starts[j]; }, count, own - SPREAD_WIDTH + 1));
        for (; i < count && starts[i] <= own; ++i) {
          const double* column = coefficients + (own - starts[i]);
          const double window =
              spread_weight([&](int power) { return column[power * SPREAD_WIDTH]; }, fractions[i]);
          SC_UNROLL
          for (int r = 0; r < ROWS; ++r) total[r] = total[r] + values[r][i] * window;
        }
      }
    }
    SC_UNROLL
    for (int r = 0; r < ROWS; ++r) {
      if (first_row + r < row_count && first_cell + own < mesh) {
        const Index row = block * row_count + first_row + r;
        cells[row * mesh + first_cell + own] = total[r] * (own % 2 ? -1.0 : 1.0);
      }
    }
  }
}

// frequency (samplings, count); sums (samplings, row_count, count). A warp takes a frequency, and
// the warps of a block share each tile of samples.
SC_KERNEL direct_sums(const Index* offsets, const double* time, const double* weight,
                      const double* rows, Index samples, Index row_count, const double* frequency,
                      Index samplings, Index count, Index harmonic, Complex<double>* sums) {
  __shared__ double times[BLOCK];
  __shared__ double values[ROWS][BLOCK];
  const int own = threadIdx.x, lane = own % WARP;
  const Index runs = (count + WARPS - 1) / WARPS, groups = (row_count + ROWS - 1) / ROWS;
  for (Index task = blockIdx.x; task < samplings * groups * runs; task += gridDim.x) {
    const Index sampling = task / (groups * runs), first_row = task / runs % groups * ROWS;
    const Index bin = task % runs * WARPS + own / WARP, stop = offsets[sampling + 1];
    const double tone = bin < count ? frequency[sampling * count + bin] : 0.0;
    Complex<double> total[ROWS] = {};
    for (Index base = offsets[sampling]; base < stop; base += BLOCK) {
      const Index at = base + own;
      if (at < stop) {
        times[own] = time[at];
        SC_UNROLL
        for (int r = 0; r < ROWS; ++r) {
          const bool exists = first_row + r < row_count;
          values[r][own] = exists ? weight[at] * rows[(first_row + r) * samples + at] : 0.0;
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
        sums[(sampling * row_count + first_row + r) * count + bin] = sum;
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
