// Candidate frequencies for find_periods: the peaks of a periodogram that is summed over harmonics,
// and a first, cheap evidence for each. spectral/folding/proposals.py calls these kernels.
#include "butterfly.cuh"
#include "folding.cuh"

using namespace schurcast;
using namespace schurcast::folding;

// A whole run of bins is unrolled. On a GPU some loops must not be, or registers would spill.
#if defined(__CUDACC__)
#define SC_UNROLL_RUN _Pragma("unroll")
#define SC_ROLLED _Pragma("unroll 1")
#elif defined(__GNUC__)
#define SC_UNROLL_RUN _Pragma("GCC unroll 32")
#define SC_ROLLED
#else
#define SC_UNROLL_RUN
#define SC_ROLLED
#endif

namespace {

// The CPU transforms several neighbouring blocks of frequencies at once, one in each lane.
#ifdef SCHURCAST_MODULE
using Single = Singles;
#else
using Single = float;
#endif
using MeshCell = Complex<Single>;
constexpr int SINGLES = sizeof(Single) / sizeof(float);

// Adds weighted[i] exp(2 pi i centre t[i]) to the four cells around each sample, with the weights
// of a cubic B-spline. Each member of the team fills its own run of cells, so none needs an atomic.
template <class Centre>
SC_DEVICE void spread_samples(const Visits& visits, const double* weighted, Centre centre, int mesh,
                              MeshCell* cells) {
  for (int cell = Block::rank(); cell < mesh; cell += Block::SIZE)
    cells[cell] = {Single{}, Single{}};
  Block::sync();
  const auto place = [&](Index i) { return (visits.time[i] + 0.5) * mesh / BINS_PER_PEAK + 1; };
  const int run = (mesh / BINS_PER_PEAK + 5) / Block::SIZE + 1;
  const int low = Block::rank() * run;
  // The first sample that reaches the run.
  Index i = 0;
  for (Index end = visits.length; i < end;) {
    const Index middle = (i + end) / 2;
    if (place(middle) + 3 < low) {
      i = middle + 1;
    } else {
      end = middle;
    }
  }
  for (; i < visits.length && place(i) < low + run; ++i) {
    const int first = int(place(i));
    const float x = float(place(i) - first);
    const float y = 1 - x;
    const float spline[4] = {y * y * y, 4 + 3 * x * x * (x - 2), 4 + 3 * y * y * (y - 2),
                             x * x * x};
    // The phase is wrapped in float64, which leaves float32 enough digits.
    const MeshCell term = phasor(
        from_lanes<Single>([&](int lane) { return wrap_turns(centre(lane) * visits.time[i]); }));
    SC_UNROLL
    for (int k = 0; k < 4; ++k) {
      if (first + k < low || first + k >= low + run) continue;
      const float weight = spline[k] * float(weighted[i] / 6);
      cells[first + k].re += term.re * weight;
      cells[first + k].im += term.im * weight;
    }
  }
  Block::sync();
}

// In place, with the output in bit-reversed order. `mesh` is a power of four.
SC_DEVICE void transform_mesh(MeshCell* cells, int mesh, const Complex<float>* twiddles) {
  for (int quarter = mesh / 4; quarter > 0; quarter /= 4) {
    for (int butterfly = Block::rank(); butterfly < mesh / 4; butterfly += Block::SIZE) {
      const int j = butterfly & (quarter - 1);
      radix4<true>(cells + 4 * (butterfly - j) + j, quarter, twiddles + 4 * quarter + 3 * j);
    }
    Block::sync();
  }
}

// power[k] = |sum(weighted exp(2 pi i t k / BINS_PER_PEAK))|^2, to about 2% of the highest. Only
// the central half of each transform is used, where the spline's aliases are that small.
SC_DEVICE void fill_periodogram(const Visits& visits, const double* weighted, int mesh,
                                const Complex<float>* twiddles, const int* places,
                                const float* correction, MeshCell* cells, float* power) {
  const Index bins = Index(visits.row.bins);
  const int block = mesh / 2;
  for (Index first = 0; first < bins; first += SINGLES * block) {
    const auto centre = [&](int lane) {
      return (double(first) + (lane + 0.5) * block) * (1.0 / BINS_PER_PEAK);
    };
    spread_samples(visits, weighted, centre, mesh, cells);
    transform_mesh(cells, mesh, twiddles);
    for (int k = Block::rank(); k < block; k += Block::SIZE) {
      const MeshCell& sum = cells[places[k]];
      const Single square = (sum.re * sum.re + sum.im * sum.im) * correction[k];
      SC_UNROLL
      for (int lane = 0; lane < SINGLES; ++lane) {
        power[first + lane * block + k] = float(lane_of(square, lane));
      }
    }
    Block::sync();
  }
}

// The sum over 2^Shift harmonics is indexed by the bin of the highest. Its even harmonics are the
// sum of the order before, at the same bin, so each order only adds the odd ones to `totals`.
constexpr int RUN_OF_BINS = 1 << (SUM_ORDERS - 1);

template <int Shift>
SC_INLINE void add_odd_harmonics(const float* power, Index run, float* totals) {
  constexpr int ORDER = 1 << Shift;
  SC_ROLLED
  for (int k = 1; k < larger(ORDER, 2); k += 2) {
    const float* base = power + run * (RUN_OF_BINS / ORDER) * k;
    SC_UNROLL_RUN
    for (int j = 0; j < RUN_OF_BINS; ++j) totals[j] += base[(j * k + ORDER / 2) >> Shift];
  }
}

// The highest peaks of one sum in one stretch, highest first.
struct Leaders {
  float height[PEAKS_PER_STRETCH];
  int bin[PEAKS_PER_STRETCH];

  SC_INLINE void insert(float new_height, int new_bin) {
    SC_UNROLL
    for (int rank = PEAKS_PER_STRETCH - 1; rank >= 0; --rank) {
      if (!(new_height > height[rank])) break;
      if (rank + 1 < PEAKS_PER_STRETCH) {
        height[rank + 1] = height[rank];
        bin[rank + 1] = bin[rank];
      }
      height[rank] = new_height;
      bin[rank] = new_bin;
    }
  }
};

// Offers each sum's leaders the bins in [low, high) of one run. Neighbouring bins belong to one
// peak, so only the highest of each block of about a cycle is offered.
template <int Shift = 0>
SC_INLINE void scan_run(const SeriesRow& row, const float* power, int run, int low, int high,
                        float* totals, Leaders* leaders) {
  add_odd_harmonics<Shift>(power, run, totals);
  int is_higher = 0;
  for (int j = 0; j < RUN_OF_BINS; ++j) {
    is_higher |= totals[j] > leaders[Shift].height[PEAKS_PER_STRETCH - 1];
  }
  constexpr double BINS_PER_CYCLE = BINS_PER_PEAK << Shift;
  const int first = larger(low, int(row.fmin * BINS_PER_CYCLE)) - run * RUN_OF_BINS;
  const int stop = int(smaller(double(high), row.fmax * BINS_PER_CYCLE + 2)) - run * RUN_OF_BINS;
  if (is_higher && stop > 0) {
    constexpr int BLOCK_BINS = Shift < 3 ? 4 << Shift : RUN_OF_BINS;
    for (int block = 0; block < RUN_OF_BINS; block += BLOCK_BINS) {
      float height = 0;
      int place = 0;
      for (int j = block; j < block + BLOCK_BINS; ++j) {
        if (totals[j] > height && j >= first && j < stop) {
          height = totals[j];
          place = j;
        }
      }
      leaders[Shift].insert(height, run * RUN_OF_BINS + place);
    }
  }
  if constexpr (Shift + 1 < SUM_ORDERS) {
    if (Shift + 1 < row.orders) scan_run<Shift + 1>(row, power, run, low, high, totals, leaders);
  }
}

constexpr int SCREEN_COLUMNS = 2 * SCREEN_HARMONICS;

// The series as the screen sees it: `basis` has a row for the whitened values without their
// offsets, of unit length, and then the whitened offsets, orthonormal.
struct Whitened {
  const Visits& visits;
  const Step* steps;
  const double* basis;
  bool is_white;
};

SC_DEVICE void fill_basis(const Visits& visits, const Step* steps, double* basis) {
  const Index length = visits.length;
  for (int row = Warp::rank(); row <= visits.offsets; row += Warp::SIZE) {
    double state[2] = {};
    for (Index i = 0; i < length; ++i) {
      const double value = row ? visits.offset(row - 1, i) : visits.value(i);
      basis[row * length + i] = steps[i].whiten(state, value);
    }
  }
  Warp::sync();
  const auto dot = [&](const double* a, const double* b) {
    double total = 0;
    for (Index i = Warp::rank(); i < length; i += Warp::SIZE) total += a[i] * b[i];
    return Warp::sum(total);
  };
  // Gram-Schmidt, with the values last. A column that adds nothing to the others becomes zero.
  for (int turn = 1; turn <= visits.offsets + 1; ++turn) {
    double* column = basis + turn % (visits.offsets + 1) * length;
    const double whole = dot(column, column);
    for (int earlier = 1; earlier < turn; ++earlier) {
      const double* other = basis + earlier * length;
      const double share = dot(column, other);
      for (Index i = Warp::rank(); i < length; i += Warp::SIZE) column[i] -= share * other[i];
    }
    const double left = dot(column, column);
    const double factor = left > LEAST_MISFIT * whole ? 1 / sqrt(left) : 0.0;
    for (Index i = Warp::rank(); i < length; i += Warp::SIZE) column[i] *= factor;
  }
  Warp::sync();
}

// The log Bayes factor of a few harmonics X against none, under the best of the priors. With the
// offsets projected out, S = X'X, b = X'y and prior precisions R, it is
// -ln|I + S / R| / 2 - (dof / 2) ln(1 - b' (S + R)^-1 b).
SC_DEVICE Value screen_evidence(const Whitened& series, Value frequency, const double* ridges,
                                int priors) {
  const Visits& visits = series.visits;
  const Index length = visits.length;
  Value gram[triangle(SCREEN_COLUMNS, 0)] = {};
  Value right[SCREEN_COLUMNS] = {};
  Value states[SCREEN_COLUMNS][2] = {};
  // Most series have one offset, whose products stay in registers.
  Value with_first[SCREEN_COLUMNS] = {};
  Value with_others[MAX_OFFSETS - 1][SCREEN_COLUMNS];
  for (int row = 0; row + 1 < visits.offsets; ++row) {
    for (int j = 0; j < SCREEN_COLUMNS; ++j) with_others[row][j] = Value{};
  }
  SC_ROLLED
  for (Index i = 0; i < length; ++i) {
    const Complex<Value> wave = phasor(frequency * visits.time[i]);
    Complex<Value> harmonic = wave;
    Value x[SCREEN_COLUMNS];
    SC_UNROLL
    for (int k = 0; k < SCREEN_HARMONICS; ++k) {
      x[2 * k] = harmonic.re;
      x[2 * k + 1] = harmonic.im;
      harmonic = harmonic * wave;
    }
    const Step& step = series.steps[i];
    if (series.is_white) {
      SC_UNROLL
      for (int j = 0; j < SCREEN_COLUMNS; ++j) x[j] *= step.root_precision;
    } else {
      SC_UNROLL
      for (int j = 0; j < SCREEN_COLUMNS; ++j) x[j] = step.whiten(states[j], x[j]);
    }
    SC_UNROLL
    for (int j = 0; j < SCREEN_COLUMNS; ++j) {
      right[j] += x[j] * series.basis[i];
      with_first[j] += x[j] * series.basis[length + i];
      SC_UNROLL
      for (int k = 0; k <= j; ++k) gram[triangle(j, k)] += x[j] * x[k];
    }
    SC_ROLLED
    for (int row = 0; row + 1 < visits.offsets; ++row) {
      const double offset = series.basis[(row + 2) * length + i];
      SC_UNROLL
      for (int j = 0; j < SCREEN_COLUMNS; ++j) with_others[row][j] += x[j] * offset;
    }
  }
  SC_ROLLED
  for (int row = 0; row < visits.offsets; ++row) {
    SC_UNROLL
    for (int j = 0; j < SCREEN_COLUMNS; ++j) {
      if (row) with_first[j] = with_others[row - 1][j];
      SC_UNROLL
      for (int k = 0; k <= j; ++k) gram[triangle(j, k)] -= with_first[j] * with_first[k];
    }
  }

  Value best = splat<Value>(-1e300);
  SC_ROLLED
  for (int prior = 0; prior < priors; ++prior) {
    // Symmetric elimination. The ridges are relative to the mean whitened power of a column, so
    // that they mean the same under any noise.
    Value matrix[triangle(SCREEN_COLUMNS, 0)];
    Value solved[SCREEN_COLUMNS];
    Value unit{};
    SC_UNROLL
    for (int j = 0; j < SCREEN_COLUMNS; ++j) {
      solved[j] = right[j];
      unit += gram[triangle(j, j)];
      SC_UNROLL
      for (int k = 0; k <= j; ++k) matrix[triangle(j, k)] = gram[triangle(j, k)];
    }
    unit = unit * (2.0 / SCREEN_COLUMNS / double(length)) + LEAST_MISFIT;
    Value misfit = splat<Value>(1.0);
    Value determinant = splat<Value>(1.0);
    SC_UNROLL
    for (int j = 0; j < SCREEN_COLUMNS; ++j) {
      const Value ridge = unit * ridges[prior * SCREEN_HARMONICS + j / 2];
      const Value pivot = larger(matrix[triangle(j, j)], Value{}) + ridge;
      const Value inverse = 1.0 / pivot;
      determinant *= ridge * inverse;
      misfit -= solved[j] * solved[j] * inverse;
      SC_UNROLL
      for (int k = j + 1; k < SCREEN_COLUMNS; ++k) {
        const Value factor = matrix[triangle(k, j)] * inverse;
        solved[k] -= factor * solved[j];
        SC_UNROLL
        for (int m = j + 1; m <= k; ++m) matrix[triangle(k, m)] -= factor * matrix[triangle(m, j)];
      }
    }
    const Value log_misfit = logarithm(larger(misfit, splat<Value>(LEAST_MISFIT)));
    best =
        larger(best, 0.5 * (logarithm(determinant) - double(length - visits.offsets) * log_misfit));
  }
  return best;
}

}  // namespace

// The best bin of each harmonic sum in each stretch of a series' periodogram. The stretches grow
// with the frequency, so that long periods compete only with each other.
//
// chosen: the series of each item; weighted (samples,); twiddles, places, correction: the tables
// of `mesh`. frequency, height (series, SUM_ORDERS, STRETCHES * PEAKS_PER_STRETCH): both are 0 for
// none, and the mean of the periodogram of noise is 1.
SC_KERNEL propose_peaks(Index first, Index stop, const Index* chosen, const double* table,
                        const double* samples, Index total, const double* weighted, Index mesh,
                        const Complex<float>* twiddles, const int* places, const float* correction,
                        double* frequency, double* height, double* scratch, Index stride) {
  MeshCell* cells = reinterpret_cast<MeshCell*>(scratch + Block::number() * stride);
  float* power = reinterpret_cast<float*>(cells + mesh);
  for (const Index item : Block::items(first, stop)) {
    const Visits visits(table, chosen[item], samples, total);
    const SeriesRow& row = visits.row;
    const double* values = weighted + Index(row.start);
    double squares = 0;
    for (Index i = Block::rank(); i < visits.length; i += Block::SIZE) {
      squares += values[i] * values[i];
    }
    squares = Block::sum(squares);
    fill_periodogram(visits, values, int(mesh), twiddles, places, correction, cells, power);

    const auto edge = [&](int stretch) {
      const double share = double(stretch) / STRETCHES;
      const double lowest = floor(row.fmin * BINS_PER_PEAK);
      return int(lowest + (row.bins - lowest) * share * share * share);
    };
    for (int stretch = Block::rank(); stretch < STRETCHES; stretch += Block::SIZE) {
      const int low = edge(stretch);
      const int high = edge(stretch + 1);
      Leaders leaders[SUM_ORDERS] = {};
      for (int run = low / RUN_OF_BINS; run * RUN_OF_BINS < high; ++run) {
        float totals[RUN_OF_BINS] = {};
        scan_run(row, power, run, low, high, totals, leaders);
      }
      SC_UNROLL
      for (int shift = 0; shift < SUM_ORDERS; ++shift) {
        const Index place = (chosen[item] * SUM_ORDERS + shift) * STRETCHES + stretch;
        SC_UNROLL
        for (int rank = 0; rank < PEAKS_PER_STRETCH; ++rank) {
          const double peak = double(leaders[shift].bin[rank]) / (BINS_PER_PEAK << shift);
          frequency[place * PEAKS_PER_STRETCH + rank] =
              leaders[shift].height[rank] > 0 ? smaller(larger(peak, row.fmin), row.fmax) : 0.0;
          height[place * PEAKS_PER_STRETCH + rank] =
              leaders[shift].height[rank] / (squares + 1e-300);
        }
      }
    }
    Block::sync();
  }
}

// Moves each candidate to the top of its peak, and scores it under the noise of its series' fit.
//
// An item is SCREEN_GROUP candidates of one series: groups (items,) holds series * count + the
// first. fits (series,) with their inflation (samples,); ridges (priors, SCREEN_HARMONICS).
// frequency (series, count), in place, with 0 for none; evidence (series, count).
SC_KERNEL screen_candidates(Index first, Index stop, const Index* groups, const double* table,
                            const double* samples, Index total, const double* fits,
                            const double* inflation, const double* ridges, Index priors,
                            double probe, Index count, double* frequency, double* evidence,
                            double* scratch, Index stride) {
  Step* steps = reinterpret_cast<Step*>(scratch + Warp::number() * stride);
  for (const Index item : Warp::items(first, stop)) {
    const Index series = groups[item] / count;
    const Visits visits(table, series, samples, total);
    const Fit& fit = reinterpret_cast<const Fit*>(fits)[series];
    double* basis = reinterpret_cast<double*>(steps + visits.length);
    fill_steps(visits, fit, inflation + Index(fit.start), steps);
    fill_basis(visits, steps, basis);
    const Whitened whitened{visits, steps, basis, fit.process == WHITE};
    const Value fmin = splat<Value>(visits.row.fmin);
    const Value fmax = splat<Value>(visits.row.fmax);

    double* places = frequency + groups[item];
    for (Index at = WarpLanes::first(); at < SCREEN_GROUP; at += WarpLanes::step()) {
      const Value start = WarpLanes::load(places, at, SCREEN_GROUP);
      bool is_wanted = false;
      for (int lane = 0; lane < WIDTH; ++lane) is_wanted |= lane_of(start, lane) > 0;
      if (!is_wanted) continue;
      // The start, a probe to either side, and then the top of the parabola through those three.
      Value best = splat<Value>(-1e300);
      Value best_place = start;
      Value slope{};
      Value bend{};
      SC_ROLLED
      for (int turn = 0; turn < 4; ++turn) {
        const double side = turn == 0 ? 0.0 : 2.0 * turn - 3.0;
        Value shift = splat<Value>(side);
        if (turn == 3) {
          shift = 0.5 * slope / larger(bend, splat<Value>(1e-9));
          shift = smaller(larger(shift, splat<Value>(-2.0)), splat<Value>(2.0));
        }
        const Value place = smaller(larger(start + probe * shift, fmin), fmax);
        const Value value = screen_evidence(whitened, place, ridges, int(priors));
        slope += side * value;
        bend += (turn == 0 ? 2.0 : -1.0) * value;
        best_place = value > best ? place : best_place;
        best = larger(value, best);
      }
      WarpLanes::store(places, at, SCREEN_GROUP, start > 0 ? best_place : start);
      WarpLanes::store(evidence + groups[item], at, SCREEN_GROUP, best);
    }
    Warp::sync();
  }
}
