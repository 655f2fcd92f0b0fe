// The float32 screen from coarse tables (../tables.cuh). Most bins are pruned by a cheap ceiling on
// their power, and only the others are interpolated and bounded. Each SIMD lane takes a bin.
#pragma once

#include "../tables.cuh"
#include "screen.hpp"

namespace schurcast {

// The lanes' cells must lie within one vector of the first's, in every harmonic.
constexpr double LARGEST_TABLE_STEP = 0.99;

// The share of the complement's least eigenvalue that the ceiling typically gives away. The sums of
// the window and the model are about sqrt(sum w^4) at most frequencies.
inline double typical_leakage(const Series& series, int terms) {
  double fourth_powers = 0;
  for (Index i = 0; i < series.length; ++i) {
    fourth_powers += series.strength(0, i) * series.strength(0, i);
  }
  return (2 * terms - 1) * sqrt(fourth_powers) + 2 * terms * series.columns * fourth_powers;
}

inline bool tables_can_serve(const Series& series, double df, int terms) {
  return 2 * terms * df <= LARGEST_TABLE_STEP * table_spacing(series.span());
}

class TableScreen {
 public:
  TableScreen(const ScreenPlan& plan, int terms, int columns)
      : plan_(plan),
        terms_(terms),
        columns_(columns),
        mesh_(plan.mesh_stride()),
        outputs_(plan.block),
        rows_(columns + 1) {
    for (Index j = 0; j < plan.block; ++j) {
      outputs_[plan.bins[j]] = {plan.cells[j], plan.correction[j]};
    }
  }

  void screen(const Run& run, Survivors& survivors) {
    tabulate(run);
    with_terms(terms_, [&](auto terms) {
      walk<decltype(terms)::value>(run, survivors);
      survivors.lower_ceilings([&](const Survivor& survivor) {
        return ceiling_between_bins<decltype(terms)::value>(run, survivor);
      });
    });
  }

  // bounds (bins, 3) of a run from bin 0: the lower and upper bound, and the ceiling that prunes.
  void list_bounds(const Run& run, float* bounds) {
    tabulate(run);
    for (int first = 1; first <= run.stop; first += SINGLE_LANES) {
      const Bounds<Singles> group = bounds_at<0>(first);
      const Ratio ceiling = ceiling_at<0>(first);
      const Singles squared_sums = smaller(ceiling.squared_sums, squared_sums_at<0>(first));
      for (int i = 0; i < SINGLE_LANES && first + i <= run.stop; ++i) {
        const float eigenvalue = lane(ceiling.eigenvalue, i);
        float* target = bounds + 3 * (first + i - 1);
        target[0] = lane(group.lower, i);
        target[1] = lane(group.upper, i);
        target[2] = eigenvalue > 0 ? lane(squared_sums, i) / eigenvalue : 2.0f;
      }
    }
  }

 private:
  // Cells before and after a table, which whole vectors may read but no bin uses.
  static constexpr Index PADDING = 48;
  static constexpr Index LAG = 32;
  // Of a lane's position: with up to 16 lanes' cells, 31 bits.
  static constexpr int LANE_FRACTION_BITS = 27;

  // envelope[j] is at least the modulus of the sum anywhere from cell j to cell j + 1.
  struct Row {
    float *re, *im, *envelope;
  };

  struct Memory {
    Scratch<float> floats{0};
    Index capacity = 0;
  };

  // Fresh pages cost half as much as filling them, so a thread keeps up to 16 MB between calls.
  static constexpr Index MOST_KEPT = 4 << 20;
  static Memory& kept_memory() {
    static thread_local Memory memory;
    return memory;
  }

  struct Output {
    int cell;
    float correction;
  };

  // A harmonic of the bins from the one before the run on. first_cell counts the stored cells.
  struct Harmonic {
    Integers lane_steps;
    Track track;
  };

  // The place of a harmonic of SINGLE_LANES neighbouring bins.
  struct Location {
    const Row* rows;
    Index cell;      // the first bin's
    Integers cells;  // each bin's, from there
    Singles z;

    SC_INLINE Singles envelope(int column) const {
      return pick(rows[column].envelope + cell, cells);
    }
    SC_INLINE Complex<Singles> read(int column, int tap) const {
      const Index at = cell + tap - TAPS_BEFORE;
      return {pick(rows[column].re + at, cells), pick(rows[column].im + at, cells)};
    }
  };

  // The power is at most squared_sums / eigenvalue, if that is positive.
  struct Ratio {
    Singles squared_sums, eigenvalue;
  };

  void tabulate(const Run& run) {
    const double spacing = table_spacing(run.series.span());
    const Index residual_tiles = lay_out(run, spacing);
    const Index tile = SINGLE_LANES * plan_.block;
    const auto cells = [&](int c) { return tile * (c ? residual_tiles : Index(tiles_.size())); };
    allocate(cells);
    place_samples(run.series, spacing);
    for (Index number = 0; number < Index(tiles_.size()); ++number) {
      shift_samples(run.series, tiles_[number], spacing);
      for (int c = 0; c <= (number < residual_tiles ? columns_ : 0); ++c) {
        transform_row(&strengths_[c * run.series.length], run.series.length);
        store_tile(rows_[c], number * tile);
        // While the tile is in the cache, but for its last cells, which need the next one's.
        const Index stop = (number + 1) * tile;
        fill_envelope(rows_[c], std::max<Index>(0, number * tile - LAG),
                      stop == cells(c) ? stop : stop - LAG, margins_[c]);
      }
    }
  }

  // Lists the tiles that some harmonic reaches, each once, and returns how many of them the first
  // `terms` harmonics reach. Only the window needs the others.
  Index lay_out(const Run& run, double spacing) {
    const Index tile = SINGLE_LANES * plan_.block;
    const double lowest = run.slice.fmin + double(run.first - 1) * run.slice.df;
    Index residual_tiles = 0;
    tiles_.clear();
    for (int h = 1; h <= 2 * terms_; ++h) {
      const double step = h * run.slice.df / spacing;
      Track track = Track::from(h * lowest / spacing, step);
      const Index begin = track.first_cell - SCREEN_WIDTH;
      const Index end =
          track.first_cell + Track::cell(track.at(int(run.stop - run.first) + 1)) + SCREEN_WIDTH;
      if (tiles_.empty() || tiles_.back() + tile < begin) tiles_.push_back(begin);
      while (tiles_.back() + tile < end) tiles_.push_back(tiles_.back() + tile);
      track.first_cell += Index(tiles_.size() - 1) * tile - tiles_.back();
      harmonics_[h - 1].track = track;
      for (int i = 0; i < SINGLE_LANES; ++i) {
        set_lane(harmonics_[h - 1].lane_steps, i, int(i * step * (1 << LANE_FRACTION_BITS)));
      }
      if (h == terms_) residual_tiles = Index(tiles_.size());
    }
    return residual_tiles;
  }

  template <class Cells>
  void allocate(Cells cells) {
    Index needed = 0;
    for (int c = 0; c <= columns_; ++c) needed += 3 * (cells(c) + 2 * PADDING);
    Memory& memory = needed <= MOST_KEPT ? kept_memory() : memory_;
    if (needed > memory.capacity) {
      memory.capacity = needed + needed / 8;
      memory.floats = Scratch<float>(memory.capacity);
    }
    float* next = memory.floats.data();
    for (int c = 0; c <= columns_; ++c) {
      for (float** array : {&rows_[c].re, &rows_[c].im, &rows_[c].envelope}) {
        *array = std::fill_n(next, PADDING, 0.0f);
        next = std::fill_n(*array + cells(c), PADDING, 0.0f);
      }
    }
  }

  void place_samples(const Series& series, double spacing) {
    // The most by which the parabola through x = 0, 1/2 and 1 misses exp(i x), which is the largest
    // |x (x - 1/2) (x - 1)| / 3!; and how much that parabola can magnify its nodes' errors.
    constexpr float PARABOLA_ERROR = 0.00802f;
    constexpr float LEBESGUE_CONSTANT = 1.25f;
    places_.resize(series.length);
    strengths_.resize((columns_ + 1) * series.length);
    shifts_ = Scratch<Complex<Singles>>(series.length);
    margins_.assign(columns_ + 1, LEBESGUE_CONSTANT * float(SCREEN_ERROR));
    for (Index i = 0; i < series.length; ++i) {
      const double turns = spacing * (series.time[i] - series.middle());
      const float gain = table_gain(plan_.polynomial, turns);
      const float angle = float(TWO_PI * turns);
      places_[i] = Place::of(plan_, turns, 1);
      for (int c = 0; c <= columns_; ++c) {
        const float strength = float(series.strength(c, i));
        strengths_[c * series.length + i] = gain * strength;
        margins_[c] += PARABOLA_ERROR * std::fabs(strength * angle * angle * angle);
      }
    }
  }

  // To the centre of each lane's block of cells.
  void shift_samples(const Series& series, Index first_cell, double spacing) {
    double centres[SINGLE_LANES];
    for (int j = 0; j < SINGLE_LANES; ++j) {
      centres[j] = double(first_cell + j * plan_.block + plan_.block / 2) * spacing;
    }
    const double middle = series.middle();
    Complex<Singles>* shifts = shifts_.data();
    // Two loops, whose short chains of dependent operations overlap better than one long one.
    for (Index i = 0; i < series.length; ++i) {
      shifts[i].re = reduced_turns(centres, series.time[i] - middle);
    }
    for (Index i = 0; i < series.length; ++i) {
      const Complex<Singles> shift = phasor(shifts[i].re);
      shifts[i].re = shift.re;
      shifts[i].im = shift.im;
    }
  }

  // The samples reach only the first and the last quarter of the mesh, and EDGE cells beyond. So
  // the middle is neither cleared nor read by the FFT's first pass.
  void transform_row(const float* strengths, Index samples) {
    static_assert(CELLS_PER_PEAK >= 2, "the samples would reach the middle");
    constexpr Index EDGE = SCREEN_WIDTH;
    Complex<Singles>* mesh = mesh_.data();
    const Index quarter = plan_.size / 4;
    const auto clear = [&](Index first, Index stop) {
      std::memset(mesh + first, 0, (stop - first) * sizeof *mesh);
    };
    clear(0, quarter + EDGE);
    clear(2 * quarter - EDGE, 2 * quarter + EDGE);
    clear(3 * quarter - EDGE, plan_.mesh_stride());
    spread(mesh, shifts_.data(), places_.data(), strengths, samples);
    fold_mesh(plan_, mesh);
    const Complex<float>* twiddles = plan_.twiddles + plan_.size;
    for (Index j = 0; j < EDGE; ++j) {
      for (Index k : {j, quarter - 1 - j}) radix4<true>(mesh + k, quarter, twiddles + 3 * k);
    }
    for (Index j = EDGE; j < quarter - EDGE; ++j) {
      radix4_of_ends(mesh + j, quarter, twiddles + 3 * j);
    }
    for (int i = 0; i < 4; ++i) fft(mesh + i * quarter, quarter, plan_.twiddles);
  }

  // From the FFT's order, with a block in each lane, to that of the frequencies.
  void store_tile(Row row, Index first) const {
    const Complex<Singles>* mesh = mesh_.data();
    const Output* outputs = outputs_.data();
    const Index block = plan_.block;
    for (Index k = 0; k < block; k += 4) {
      Singles re[4], im[4];
      SC_UNROLL
      for (int j = 0; j < 4; ++j) {
        re[j] = mesh[outputs[k + j].cell].re * outputs[k + j].correction;
        im[j] = mesh[outputs[k + j].cell].im * outputs[k + j].correction;
      }
      store_transposed(re, row.re + first + k, block);
      store_transposed(im, row.im + first + k, block);
    }
  }

  // From cell j to j + 1, the sum is within `margin` of the parabola through its ends and middle.
  // That is the chord plus at most the middle's distance from the chord's.
  void fill_envelope(Row row, Index begin, Index end, float margin) const {
    constexpr int HALF = SCREEN_WIDTH / 2;
    const Taps<float> on_cell(-1.0f), midway(0.0f);
    // Both filters are symmetric: entry d is for the cells j - d and j + d, or j - d and j + 1 + d.
    float value[HALF + 1] = {}, bulge[HALF];
    for (int d = 0; d < HALF; ++d) value[d] = on_cell.weights[TAPS_BEFORE - d];
    for (int d = 0; d < HALF; ++d) {
      bulge[d] = midway.weights[TAPS_BEFORE - d] - 0.5f * (value[d] + value[d + 1]);
    }
    constexpr Index CHUNK = 512;
    alignas(64) float moduli[CHUNK + SINGLE_LANES], bulges[CHUNK + SINGLE_LANES];  // squared
    for (Index first = begin; first < end; first += CHUNK) {
      const Index count = std::min(CHUNK, end - first);
      for (Index j = 0; j <= count; j += SINGLE_LANES) {
        Singles squared_value{}, squared_bulge{};
        SC_UNROLL
        for (int part = 0; part < 2; ++part) {
          const float* at = (part ? row.im : row.re) + first + j;
          Singles at_cell = load(at) * value[0];
          Singles off_chord = (load(at) + load(at + 1)) * bulge[0];
          SC_UNROLL
          for (int d = 1; d < HALF; ++d) {
            at_cell += (load(at - d) + load(at + d)) * value[d];
            off_chord += (load(at - d) + load(at + 1 + d)) * bulge[d];
          }
          squared_value += at_cell * at_cell;
          squared_bulge += off_chord * off_chord;
        }
        store(moduli + j, squared_value);
        store(bulges + j, squared_bulge);
      }
      for (Index j = 0; j < count; j += SINGLE_LANES) {
        const Singles chord = larger(load(moduli + j), load(moduli + j + 1));
        store(row.envelope + first + j,
              root_from_above(chord) + root_from_above(load(bulges + j)) + margin);
      }
    }
  }

  SC_INLINE Location locate(const Track& track, Track::Fixed position, Integers lane_steps) const {
    const Integers lanes = lane_steps + Track::fraction<LANE_FRACTION_BITS>(position);
    const Singles fraction = to_singles(lanes & ((1 << LANE_FRACTION_BITS) - 1));
    return {rows_.data(), track.first_cell + Track::cell(position), lanes >> LANE_FRACTION_BITS,
            fraction * (2.0f / (1 << LANE_FRACTION_BITS)) - 1.0f};
  }

  SC_INLINE Location locate(int h, int bin) const {
    const Harmonic& harmonic = harmonics_[h - 1];
    return locate(harmonic.track, harmonic.track.at(bin), harmonic.lane_steps);
  }

  // Gershgorin's bound on the least eigenvalue of the harmonics' normal matrix, less what the
  // model's columns can take from it.
  template <int Terms>
  SC_INLINE Ratio ceiling_at(int bin) const {
    const int terms = Terms ? Terms : terms_;
    Singles partial[2 * (Terms ? Terms : MAX_TERMS) + 1];  // of the window's moduli, up to each
    Singles squared_sums{}, model{}, radius{};
    partial[0] = Singles{};
    SC_UNROLL
    for (int h = 1; h <= 2 * terms; ++h) {
      const Location location = locate(h, bin);
      const Singles window = location.envelope(0);
      partial[h] = partial[h - 1] + window;
      if (h > terms) continue;
      model += window * window;
      for (int c = 1; c < columns_; ++c) model += location.envelope(c) * location.envelope(c);
      squared_sums += location.envelope(columns_) * location.envelope(columns_);
    }
    // Harmonic a meets the harmonics 1 .. terms at their distances, and -1 .. -terms at a + 1 on.
    SC_UNROLL
    for (int a = 1; a <= terms; ++a) {
      const Singles row = partial[a - 1] + partial[terms - a] + partial[a + terms] - partial[a];
      radius = larger(radius, row);
    }
    return {squared_sums, 0.5f - 0.5f * radius - model};
  }

  // A tighter numerator for the ceiling, from the residual's sums themselves. Their error adds up
  // to at most error^2 (1 + 1 / slack) + slack |sum|^2 to each square, for any slack.
  template <int Terms>
  Singles squared_sums_at(int bin) const {
    constexpr float SLACK = 0.002f;
    constexpr float FLOOR = float(SCREEN_ERROR * SCREEN_ERROR) * (1 + 1 / SLACK);
    Singles total{};
    SC_UNROLL
    for (int h = 1; h <= (Terms ? Terms : terms_); ++h) {
      const Location location = locate(h, bin);
      const Taps<Singles> taps(location.z);
      const auto sum = taps.interpolate([&](int tap) { return location.read(columns_, tap); });
      total += (sum.re * sum.re + sum.im * sum.im) * (1 + SLACK) + FLOOR;
    }
    return total;
  }

  // The bounds at the frequencies bin + (part + lane) / 2^halvings.
  template <int Terms>
  Bounds<Singles> bounds_at(int bin, int part = 0, int halvings = 0) const {
    const auto place = [&](int h) {
      const Track& track = harmonics_[h - 1].track;
      const Track::Fixed position = track.at(bin) + (track.step * unsigned(part) >> halvings);
      return locate(track, position, harmonics_[h - 1].lane_steps >> halvings);
    };
    return bound_from_tables<Terms, Singles>(place, terms_, columns_, tolerance_);
  }

  // A peak's rise above its nearest bin is allowed for by the Headroom. Where the complement is
  // well-conditioned, a peak is concave near its top, so a finer grid needs only its share of that.
  template <int Terms>
  float ceiling_between_bins(const Run& run, const Survivor& survivor) const {
    constexpr int HALVINGS = 3, PARTS = 1 << HALVINGS;
    constexpr float LEAST_EIGENVALUE = 0.125f;  // a quarter of that of orthogonal columns
    const int bin = int(survivor.bin + Index(run.slice.first) - run.first) + 1;
    for (int neighbour = bin - 1; neighbour <= bin + 1; ++neighbour) {
      const Singles eigenvalue = ceiling_at<Terms>(neighbour).eigenvalue;
      if (lane(eigenvalue, 0) < LEAST_EIGENVALUE) return survivor.ceiling;
    }
    // From the bin before to the bin after, which a peak of the grid is at least as high as.
    float highest = 0;
    for (int part = 0; part < 2 * PARTS; part += SINGLE_LANES) {
      const Singles upper = bounds_at<Terms>(bin - 1, part, HALVINGS).upper;
      for (int i = 0; i < SINGLE_LANES; ++i) highest = larger(highest, float(lane(upper, i)));
    }
    const Headroom headroom(run.slice.df, peak_width(run.series, terms_));
    return highest / (1 - (1 - headroom.share) / PARTS);
  }

  // Moves `first` to the next group of bins that its ceiling does not prune, if there is one, and
  // gives the squared sums that would reach the level there. The loop writes no memory, so the
  // tracks stay in registers.
  template <int Terms>
  SC_INLINE bool skip_pruned(int& first, int last, float level, Singles& to_reach) const {
    for (; first <= last; first += SINGLE_LANES) {
      const Ratio ceiling = ceiling_at<Terms>(first);
      to_reach = level * ceiling.eigenvalue;
      if (any_above(ceiling.squared_sums - to_reach, 0.0f)) return true;
    }
    return false;
  }

  // Goes through the run and the bin on each side of it, which are numbered from 0.
  template <int Terms>
  void walk(const Run& run, Survivors& survivors) const {
    const Headroom headroom(run.slice.df, peak_width(run.series, terms_));
    const int last = int(run.stop - run.first) + 1;
    const Index origin = run.first - 1 - Index(run.slice.first);
    Bounds<float> before{}, latest{};
    // A bin is considered once the bounds of the next are known.
    const auto advance = [&](int bin, Bounds<float> next) {
      const Index in_grid = run.first - 1 + bin;
      if (in_grid < 0 || in_grid >= Index(run.slice.bins)) next = {};
      if (bin > 1 && bin <= last) {
        survivors.consider(before, latest, next, headroom, origin + bin - 1);
      }
      before = latest;
      latest = next;
    };
    float level = 0;
    bool is_open = false;  // whether the latest bin may matter
    for (int first = 0; first <= last; first += SINGLE_LANES) {
      Singles to_reach;
      if (is_open) {
        to_reach = level * ceiling_at<Terms>(first).eigenvalue;
      } else if (!skip_pruned<Terms>(first, last, level, to_reach)) {
        break;
      }
      if (any_above(squared_sums_at<Terms>(first) - to_reach, 0.0f)) {
        const Bounds<Singles> group = bounds_at<Terms>(first);
        if (any_above(group.upper, level)) {
          if (!is_open) latest = {0.0f, level};
          for (int i = 0; i < SINGLE_LANES; ++i) advance(first + i, DirectScreen::lane(group, i));
          if (survivors.has_overflowed()) return;
          level = headroom.share * survivors.level();
          is_open = true;
          continue;
        }
      }
      if (is_open) advance(first, {0.0f, level});
      is_open = false;
    }
  }

  const ScreenPlan plan_;
  const int terms_, columns_;
  const Tolerance tolerance_{terms_, columns_};
  Scratch<Complex<Singles>> mesh_;
  std::vector<Output> outputs_;  // (block,), in the order of the frequencies
  std::vector<Index> tiles_;     // the first cell of each, counted from frequency 0
  Harmonic harmonics_[2 * MAX_TERMS];
  std::vector<Row> rows_;  // the window, the model's other columns, and the residual
  Memory memory_;
  std::vector<Place> places_;
  std::vector<float> strengths_;  // (columns + 1, samples), with the gain
  std::vector<float> margins_;    // (columns + 1,)
  Scratch<Complex<Singles>> shifts_{0};
};

}  // namespace schurcast
