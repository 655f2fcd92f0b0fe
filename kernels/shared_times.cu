// The peaks of series that share their times, weights and model, and so their Schur complements.
// spectral/shared/peaks.py describes the steps, and spectral/shared/mesh.py makes the tables.
#include "climbing.cuh"
#include "exact_fit.cuh"
#include "peaks.cuh"
#include "screen.cuh"
#include "series_loops.cuh"

using namespace schurcast;

namespace {

constexpr int TAPS = 8;   // of the interpolation from the mesh
constexpr int RUN = 128;  // bins that the screen takes at a time
// The Taylor series' terms: of a residual's sum, and of the window's, which run to twice the angle.
// Up to this angle in radians at the ends of a series, their remainders are below 1e-10 and 1e-12.
constexpr int MOMENTS = 12;
constexpr int WINDOW_MOMENTS = 18;
constexpr double LARGEST_ANGLE = 0.75;

// The screen gives each series a lane: of a SIMD vector on the CPU, and a thread on a GPU.
#ifdef SCHURCAST_MODULE
using Tile = Singles;
constexpr int TILE = SINGLE_LANES;
#else
using Tile = float;
constexpr int TILE = 1;
SC_INLINE void set_lane(float& tile, int, float value) { tile = value; }
SC_INLINE float lane(float tile, int) { return tile; }
SC_INLINE bool any_above(float tile, float level) { return tile > level; }
#endif

// Inserts a bin among a series' survivors, which are sorted by their ceilings. Returns the power
// that `top` of them are sure to have.
SC_DEVICE float admit(Survivor* list, Index keep, Index top, Survivor found) {
  Index place = keep - 1;
  if (found.ceiling > list[place].ceiling) {
    for (; place > 0 && list[place - 1].ceiling < found.ceiling; --place) {
      list[place] = list[place - 1];
    }
    list[place] = found;
  }
  float level = 2;
  for (Index k = 0, sure = 0; k < keep; ++k) {
    if (list[k].assured <= 0) continue;
    level = smaller(level, list[k].assured);
    if (++sure == top) return level;
  }
  return 0;
}

// The sum over k of moments[k] (i angle)^k, where the moments hold the factorials.
template <int Count>
SC_INLINE Complex<double> taylor(const Complex<double>* moments, double angle) {
  // Even and odd terms are two short chains in -angle^2.
  Complex<double> even = moments[Count - 2], odd = moments[Count - 1];
  const double square = -angle * angle;
  SC_UNROLL
  for (int k = Count - 4; k >= 0; k -= 2) {
    even = even * square + moments[k];
    odd = odd * square + moments[k + 1];
  }
  return {even.re - angle * odd.im, even.im + angle * odd.re};
}

// moments[k] = the sum of w r exp(2 pi i f t) (t / reach)^k / k!. work: (2, length).
SC_DEVICE void expand(const Series& series, double frequency, double reach, double* work,
                      Complex<double>* moments) {
  using Lanes = Warp::Lanes;
  using V = Lanes::Value;
  constexpr int GROUP = 4;  // of moments in one pass, whose sums stay in registers
  const Index length = series.length;
  for (Index i = Lanes::first(); i < length; i += Lanes::step()) {
    const auto wave = phasor(frequency * Lanes::load(series.time, i, length));
    const V value = Lanes::load(series.basis, i, length) * Lanes::load(series.residual, i, length);
    Lanes::store(work, i, length, wave.re * value);
    Lanes::store(work + length, i, length, wave.im * value);
  }
  const double inverse = 1 / reach;
  double factorial = 1;
  SC_UNROLL
  for (int first = 0; first < MOMENTS; first += GROUP) {
    V real[GROUP] = {}, imaginary[GROUP] = {};
    for (Index i = Lanes::first(); i < length; i += Lanes::step()) {
      const V place = Lanes::load(series.time, i, length) * inverse;
      const V re = Lanes::load(work, i, length), im = Lanes::load(work + length, i, length);
      const V square = place * place, fourth = square * square;
      V power = first == 0 ? splat<V>(1.0) : first == GROUP ? fourth : fourth * fourth;
      SC_UNROLL
      for (int k = 0; k < GROUP; ++k, power *= place) {
        real[k] += re * power;
        imaginary[k] += im * power;
      }
    }
    SC_UNROLL
    for (int k = 0; k < GROUP; ++k) {
      moments[first + k] = {Lanes::sum(real[k]) / factorial, Lanes::sum(imaginary[k]) / factorial};
      factorial *= first + k + 1;
    }
  }
}

struct Summit {
  double frequency, power, curvature;
};

}  // namespace

// Screens the grid from each series' sums on the mesh, (series, width). Point m of the mesh is
// column source[m] of those, conjugated if that is negative: -1 - column. Bin b is interpolated
// from the TAPS points before stops[b], with the first TAPS of its row of `table`. The row goes on
// with the complement's inverse Cholesky factor (three numbers) and the power's error. A bin with
// direct[b] >= 0 takes its two orthonormal sums from that column of `exact`, (series, count).
// survivors (series, keep, 3), zeroed, become Survivors.
SC_KERNEL screen_shared(Index first, Index stop, Index series, const Complex<float>* sums,
                        Index width, const Index* source, const Index* stops, const float* table,
                        const Index* direct, const Complex<float>* exact, Index count, Index bins,
                        double share, Index top, Index keep, float* survivors) {
  for (const Index item : Thread::items(first, stop)) {
    // An item is a series, and the first of each tile does it all.
    if (item % TILE) continue;
    const auto row_of = [&](int k) { return smaller(item + k, series - 1); };
    // Each stage is a plain loop over a run of bins, which keeps it in registers on the CPU.
    Tile re[RUN + TAPS], im[RUN + TAPS], power[RUN + 2];
    float error[RUN + 2];
    Tile level{};
    // The first two powers are the last of the run before; outside the grid there is none.
    power[0] = power[1] = Tile{};
    error[0] = error[1] = 0;
    for (Index start = 0, length = 0; start < bins; start += length) {
      const Index base = stops[start] - TAPS;
      length = smaller<Index>(RUN - 1, bins - start);
      while (stops[start + length - 1] - base > RUN + TAPS) --length;
      for (Index m = 0; m < stops[start + length - 1] - base; ++m) {
        const Index column = source[base + m];
        const Complex<float>* point = sums + (column < 0 ? -1 - column : column);
        const float sign = column < 0 ? -1.0f : 1.0f;
        SC_UNROLL
        for (int k = 0; k < TILE; ++k) {
          reinterpret_cast<float*>(re + m)[k] = point[row_of(k) * width].re;
          reinterpret_cast<float*>(im + m)[k] = point[row_of(k) * width].im * sign;
        }
      }
      for (Index b = 0; b < length; ++b) {
        const float* row = table + (start + b) * (TAPS + 4);
        const Index tap = stops[start + b] - TAPS - base;
        Tile x = re[tap] * row[0], y = im[tap] * row[0];
        SC_UNROLL
        for (int k = 1; k < TAPS; ++k) {
          x += re[tap + k] * row[k];
          y += im[tap + k] * row[k];
        }
        y = x * row[TAPS + 1] + y * row[TAPS + 2];
        x *= row[TAPS];
        power[b + 2] = x * x + y * y;
        error[b + 2] = row[TAPS + 3];
      }
      for (Index b = 0; b < length; ++b) {
        for (int k = 0; direct[start + b] >= 0 && k < TILE; ++k) {
          const Complex<float> sum = exact[row_of(k) * count + direct[start + b]];
          set_lane(power[b + 2], k, sum.re * sum.re + sum.im * sum.im);
        }
      }
      power[length + 2] = Tile{};
      error[length + 2] = 0;
      // A run's last bin waits for its neighbour in the next, unless the grid ends.
      for (Index b = start ? 1 : 2; b <= length + (start + length == bins); ++b) {
        const Tile beside = larger(power[b - 1] - error[b - 1], power[b + 1] - error[b + 1]);
        const Tile margin = power[b] + error[b] - larger(beside, level);
        if (!any_above(margin, 0.0f)) continue;
        for (int k = 0; k < TILE && item + k < series; ++k) {
          if (!(lane(margin, k) > 0)) continue;
          const float upper = lane(power[b], k) + error[b], lower = upper - 2 * error[b];
          const float rival =
              larger(lane(power[b - 1], k) + error[b - 1], lane(power[b + 1], k) + error[b + 1]);
          const Survivor found{upper / float(share), lower > rival ? lower : 0.0f,
                               int(start + b - 2)};
          Survivor* list = reinterpret_cast<Survivor*>(survivors) + (item + k) * keep;
          set_lane(level, k, float(share) * admit(list, keep, top, found));
        }
      }
      for (int b = 0; b < 2; ++b) {
        power[b] = power[length + b];
        error[b] = error[length + b];
      }
    }
  }
}

// Confirms and refines the survivors in float64, by the rule of refine_peaks. window (points,
// columns + 1, WINDOW_MOMENTS): the moments at fmin + k * spacing of the window at twice the
// frequency, and of each column of the model. maxima (series, top, 3), zeroed, are as those of
// screened_maxima. Scratch: twice the series' length.
SC_KERNEL refine_shared(Index first, Index stop, const Index* offsets, const double* time,
                        const double* rows, Index samples, Index columns, double fmin, double df,
                        Index bins, const Complex<double>* window, Index points, double spacing,
                        const float* survivors, Index keep, Index top, double* maxima,
                        double* scratch, Index stride) {
  const Batch batch{offsets, time, rows, samples, int(columns)};
  double* work = scratch + Warp::number() * stride;
  const auto at = [&](Index bin) { return fmin + larger<Index>(0, smaller(bin, bins - 1)) * df; };
  for (const Index s : Warp::items(first, stop)) {
    const Series series = batch.series(s);
    const double span = series.time[series.length - 1] - series.time[0];
    Complex<double> moments[MOMENTS] = {};
    Index point = -1;
    const auto score = [&](double frequency) {
      const auto angle_from = [&](Index k) {
        return TWO_PI / 2 * span * (frequency - (fmin + k * spacing));
      };
      if (point < 0 || fabs(angle_from(point)) > LARGEST_ANGLE) {
        point = larger<Index>(0, smaller(Index((frequency - fmin) / spacing + 0.5), points - 1));
        expand(series, fmin + point * spacing, span / 2, work, moments);
      }
      const double angle = angle_from(point);
      const Complex<double>* known = window + point * (columns + 1) * WINDOW_MOMENTS;
      const Complex<double> doubled = taylor<WINDOW_MOMENTS>(known, 2 * angle);
      // The 2x2 complement of the cosine and the sine, as in Complement.
      Running<double> sums{(1 + doubled.re) / 2, doubled.im / 2, (1 - doubled.re) / 2,
                           taylor<MOMENTS>(moments, angle)};
      for (Index c = 1; c <= columns; ++c) {
        sums.add_column(taylor<WINDOW_MOMENTS>(known + c * WINDOW_MOMENTS, angle), 0.0);
      }
      const double power = fabs(angle) > LARGEST_ANGLE ? ILL_CONDITIONED : sums.power(1.0);
      return power >= 0 ? power : exact_fit(Warp::Lanes{}, series, frequency, 1, work).power;
    };

    Summit* best = reinterpret_cast<Summit*>(maxima) + s * top;
    const Survivor* list = reinterpret_cast<const Survivor*>(survivors) + s * keep;
    Index k = 0;
    for (; k < keep && list[k].ceiling > best[top - 1].power; ++k) {
      const Index bin = list[k].bin;
      Summit summit{at(bin), 0.0, 0.0};
      double beside[2] = {OUTSIDE, OUTSIDE};
      point = -1;
      // One loop takes the bin and, if it is no sure peak, its neighbours.
      for (int side = 0; side < (list[k].assured > 0 ? 1 : 3); ++side) {
        const Index other = bin + (side ? 2 * side - 3 : 0);
        if (other < 0 || other >= bins) continue;
        const double power = score(at(other));
        if (side == 0) summit.power = power;
        if (side == 1) beside[0] = power;
        if (side == 2) beside[1] = power;
      }
      if (!is_peak(beside[0], summit.power, beside[1])) continue;
      double step = df;
      for (int parabola = 0; parabola < PARABOLAS;) {
        const bool is_coarse = step * span > COARSE_STEP;
        if (is_coarse) step /= 2;
        climb_stage(score, summit, at(bin - 1), at(bin + 1), step, is_coarse ? -1 : parabola);
        if (!is_coarse) step /= ZOOM;
        parabola += !is_coarse;
      }
      Warp::sync();
      if (Warp::rank() == 0 && summit.power > best[top - 1].power) {
        Index place = top - 1;
        for (; place > 0 && best[place - 1].power < summit.power; --place) {
          best[place] = best[place - 1];
        }
        best[place] = summit;
      }
      Warp::sync();
    }
    // Where even the last survivor could win, so could a bin that found no room.
    Warp::sync();
    if (k == keep && Warp::rank() == 0) best[0].power = ILL_CONDITIONED;
  }
}
