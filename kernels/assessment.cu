// From the maxima of a grid to finished peaks. spectral/core/refinement.py and assessment.py have
// the NumPy forms.
#include "climbing.cuh"
#include "relations.cuh"
#include "screen.cuh"
#include "significance.cuh"

using namespace schurcast;

namespace {

struct Maximum {
  double frequency, power, curvature;
};

// Climbs from `start` to the top of a peak within [low, high]. score(f) is the exact power.
template <class Power>
SC_DEVICE Maximum climb(Power score, Maximum start, double low, double high, double step,
                        double width) {
  Maximum best = start;
  // On a grid too coarse for a parabola, first halve the step until it is fine enough.
  for (int parabola = 0; parabola < PARABOLAS;) {
    const bool is_coarse = step > COARSE_STEP * width;
    if (is_coarse) step /= 2;
    climb_stage(score, best, low, high, step, is_coarse ? -1 : parabola);
    if (!is_coarse) step /= ZOOM;
    parabola += !is_coarse;
  }
  return best;
}

// One series' part of the table of assess_peaks. The first member of the warp writes to it.
struct Peaks {
  double *frequency, *power, *curvature;
  Index capacity, count;

  SC_INLINE Maximum at(Index rank) const { return {frequency[rank], power[rank], curvature[rank]}; }

  SC_INLINE void put(Index rank, Maximum maximum) {
    frequency[rank] = maximum.frequency;
    power[rank] = maximum.power;
    curvature[rank] = maximum.curvature;
  }
};

// A peak's entry in the table's last row: RELATION in spectral/core/aliases.py.
struct Record {
  float lag;
  signed char kind, other;
  bool at_edge, is_trend;
};
static_assert(sizeof(Record) == sizeof(double));

// The rows of `ranges` in assess_peaks.
struct Range {
  double fmin, last_bin, fmax, lattice, coverage, dof, effective_span;

  SC_INLINE bool is_at_edge(double frequency) const {
    return frequency <= fmin + EDGE_MARGIN * fmax || frequency >= fmax - EDGE_MARGIN * fmax;
  }
};

// Searches between the grid's last bin and fmax. A peak that stopped at that bin gives way.
template <class Power>
SC_DEVICE void search_the_end(Power score, const Range& range, double width, Peaks& peaks) {
  const double rest = range.fmax - range.last_bin;
  if (rest <= EDGE_MARGIN * range.fmax) return;
  const double middle = range.last_bin + rest / 2;
  const Maximum start{middle, score(middle), 0.0};
  const double to_beat = peaks.count == peaks.capacity ? peaks.power[peaks.count - 1] : 0.0;
  if (start.power <= least_share(rest, width) * to_beat) return;
  const double step = larger(rest / 2, END_STEP * width);
  const Maximum found = climb(score, start, range.last_bin, range.fmax, step, width);

  Index rank = 0;
  while (rank < peaks.count && peaks.frequency[rank] < range.last_bin - SAME_PEAK * width) ++rank;
  rank = smaller(rank, peaks.capacity - 1);
  if (found.frequency <= range.last_bin) return;
  if (rank < peaks.count && found.power <= peaks.power[rank]) return;
  peaks.count = larger(peaks.count, rank + 1);
  Warp::sync();
  if (Warp::rank() == 0) {
    for (; rank > 0 && peaks.power[rank - 1] < found.power; --rank) {
      peaks.put(rank, peaks.at(rank - 1));
    }
    peaks.put(rank, found);
  }
  Warp::sync();
}

// On a lattice of rate r, the frequencies k r - f and k r + f fit alike, and rounding would rank
// them. Each peak moves to the slowest such alias in the range that no better peak has taken.
template <class Power>
SC_DEVICE void prefer_slow_aliases(Power score, const Range& range, double width, Peaks& peaks) {
  const double rate = range.lattice, same = SAME_PEAK * width;
  if (!(range.fmax > rate / 2 + same) || range.fmin < 0) return;
  for (Index rank = 0; rank < peaks.count; ++rank) {
    const double peak = peaks.frequency[rank], height = peaks.power[rank];
    const double folded = rate * fabs(wrap_turns(peak / rate));
    const auto is_free = [&](double alias) {
      for (Index better = 0; better < rank; ++better) {
        if (fabs(peaks.frequency[better] - alias) < same) return false;
      }
      return alias >= range.fmin;
    };
    // The n-th Nyquist zone holds one alias.
    double alias = 0;
    for (Index zone = Index(2 * range.fmin / rate);; ++zone) {
      alias = double((zone + 1) / 2) * rate + (zone % 2 ? -folded : folded);
      if (is_free(alias)) break;
    }
    // A peak that the edge cut short is no maximum, and nor are its aliases.
    if (fabs(alias - peak) < same || alias > range.fmax || range.is_at_edge(peak)) continue;
    if (fabs(score(alias) - height) > TIED_POWER * height) continue;
    Warp::sync();
    if (Warp::rank() == 0) peaks.frequency[rank] = alias;
    Warp::sync();
  }
}

}  // namespace

// around (3, candidates): the bins before, at and after each candidate, `count` to a series, with
// NaN for none. heights (candidates,): at those bins, best first. maxima (3, candidates): the
// frequency, power and curvature, or `none` for one that cannot be among the `top` best.
// Scratch: 2 * terms * the longest series' length.
SC_KERNEL refine_peaks(Index first, Index stop, const Index* offsets, const double* time,
                       const double* rows, Index samples, Index columns, Index terms, Index top,
                       Index candidates, Index count, const double* around, const double* heights,
                       const double* width, double none, double* maxima, double* scratch,
                       Index stride) {
  const Batch batch{offsets, time, rows, samples, int(columns)};
  for (const Index k : Block::items(first, stop)) {
    const Index s = k / count;
    const Series series = batch.series(s);
    const auto score = [&, work = scratch + Block::number() * stride](double frequency) {
      return exact_fit(Block::Lanes{}, series, frequency, int(terms), work).power;
    };
    const double low = around[k], bin = around[candidates + k], high = around[2 * candidates + k];
    const double step = larger(bin - low, high - bin);
    Maximum found{none, none, none};
    if (heights[k] > 0 &&
        heights[k] >= least_share(step, width[s]) * heights[s * count + top - 1]) {
      found = climb(score, {bin, score(bin), 0.0}, low, high, step, width[s]);
    }
    if (Block::rank() != 0) continue;
    maxima[k] = found.frequency;
    maxima[candidates + k] = found.power;
    maxima[2 * candidates + k] = found.curvature;
  }
}

// ranges (the fields of Range, series). table (7, series, top) comes with each maximum's
// frequency, power and curvature, best first, and no power for none. It gains the rows of
// `Assessment`. Scratch: max(2 * terms + 1, 2 * min(top, PARENTS + 1)) * the longest series'
// length.
SC_KERNEL assess_peaks(Index first, Index stop, const Index* offsets, const double* time,
                       const double* rows, Index samples, Index columns, Index terms, Index top,
                       Index total, const double* ranges, double harmonic_factor, double none,
                       double* table, double* scratch, Index stride) {
  enum Row { FREQUENCY, POWER, CURVATURE, DOF, ERROR_BAR, ALARM, RECORD };
  const Batch batch{offsets, time, rows, samples, int(columns)};
  double* work = scratch + Warp::number() * stride;
  for (const Index s : Warp::items(first, stop)) {
    const Series series = batch.series(s);
    const auto row = [&](Row which) { return table + (which * total + s) * top; };
    const auto field = [&](int which) { return ranges[which * total + s]; };
    const auto score = [&](double frequency) {
      return exact_fit(Warp::Lanes{}, series, frequency, int(terms), work).power;
    };
    const Range range{field(0), field(1), field(2), field(3), field(4), field(5), field(6)};
    const double span = series.time[series.length - 1] - series.time[0];
    Record* records = reinterpret_cast<Record*>(row(RECORD));
    Peaks peaks{row(FREQUENCY), row(POWER), row(CURVATURE), top, 0};
    while (peaks.count < top && peaks.power[peaks.count] > 0) ++peaks.count;
    Warp::sync();
    search_the_end(score, range, 1 / (terms * span), peaks);
    prefer_slow_aliases(score, range, 1 / (terms * span), peaks);

    const double bandwidth = range.fmax - range.fmin;
    const double trials = bandwidth * range.effective_span * harmonic_factor;
    double inflation = variance_inflation(series, series.residual, nullptr, 0);
    const auto alarm = [&](double power) {
      return false_alarm(power, effective_dof(range.dof, inflation, int(terms)), trials,
                         int(terms));
    };
    // A signal looks like understated errors until it has been fitted.
    if (inflation > 1 && peaks.count > 0 && alarm(peaks.power[0]) < ESTABLISHED) {
      inflation =
          smaller(inflation, inflation_without(series, peaks.frequency[0], int(terms), work));
    }
    if (Warp::rank() == 0) row(DOF)[0] = effective_dof(range.dof, inflation, int(terms));

    Warp::sync();
    for (const Index rank : shared_range(peaks.count, top)) {
      row(FREQUENCY)[rank] = row(POWER)[rank] = row(ERROR_BAR)[rank] = row(ALARM)[rank] = none;
    }
    for (const Index rank : shared_range(0, peaks.count)) {
      const Maximum peak = peaks.at(rank);
      // The chi-square rises by the noise variance at one standard error from its minimum.
      const double variance = (1 - peak.power) * inflation / larger(range.dof - 2 * terms - 1, 1.0);
      const double error =
          smaller(sqrt(2 * variance / larger(peak.curvature, 1e-300)), larger(bandwidth, 1 / span));
      const double chance = alarm(peak.power);
      const double slack =
          smaller(LEAST_CYCLE_SLACK + CYCLE_SIGMAS * error * range.coverage, CYCLE_SLACK);
      row(ERROR_BAR)[rank] = error;
      row(ALARM)[rank] = chance;
      records[rank].at_edge = range.is_at_edge(peak.frequency);
      records[rank].is_trend =
          rank == 0 && chance <= SIGNIFICANT && fabs(peak.frequency) * range.coverage + slack < 1;
    }
    relate_peaks(series, peaks.frequency, peaks.power, peaks.count, int(terms), work,
                 [&](Index rank, Relation relation) {
                   if (Warp::rank() != 0) return;
                   records[rank].kind = relation.kind;
                   records[rank].other = (signed char)relation.other;
                   records[rank].lag = float(relation.lag);
                 });
  }
}
