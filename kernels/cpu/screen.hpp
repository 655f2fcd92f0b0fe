// The float32 screen that transforms every harmonic at every bin, one tile at a time in the cache,
// and what it shares with the screen from tables.
#pragma once

#include "../confirm.cuh"
#include "fft.hpp"
#include "parallel.hpp"

namespace schurcast {

// As Plan, in float32.
struct ScreenPlan {
  Index size, block;
  const float* polynomial;  // (SCREEN_COEFFICIENTS + 1, SCREEN_WIDTH): the window, then the gain
  const Complex<float>* twiddles;
  const int* cells;
  const int* bins;
  const float* correction;

  Index mesh_stride() const { return size + SCREEN_WIDTH + 1; }
};

// A spectrum with more, such as that of one outlier, is left to the float64 scan.
constexpr size_t MOST_SURVIVORS = 16384;

// The survivors of a run of bins, and the power below which nothing can matter any more.
class Survivors {
 public:
  explicit Survivors(int top) : assured_(top, 0.0f) {}

  float level() const { return assured_.back(); }
  bool has_overflowed() const { return has_overflowed_; }

  void add(Survivor survivor) {
    if (survivor.assured > assured_.back()) {
      assured_.back() = survivor.assured;
      for (size_t k = assured_.size() - 1; k > 0 && assured_[k] > assured_[k - 1]; --k)
        std::swap(assured_[k], assured_[k - 1]);
    }
    if (survivor.ceiling > level()) list_.push_back(survivor);
    if (list_.size() >= 2 * MOST_SURVIVORS) prune();
  }

  // Adds the bin, which is counted from its slice's first, if it may be a peak that matters.
  void consider(Bounds<float> before, Bounds<float> bin, Bounds<float> after, Headroom headroom,
                Index number) {
    if (bin.upper <= headroom.share * level() || !may_be_peak(before, bin, after)) return;
    add({headroom.ceiling(bin), assured_power(before, bin, after), int(number)});
  }

  // ceiling(survivor) is another bound on its maximum.
  template <class Ceiling>
  void lower_ceilings(Ceiling ceiling) {
    prune();
    for (Survivor& survivor : list_) {
      survivor.ceiling = smaller(survivor.ceiling, ceiling(survivor));
    }
  }

  void add_all(Survivors& other) {
    has_overflowed_ |= other.has_overflowed_;
    for (const Survivor& survivor : other.prune()) add(survivor);
  }

  const std::vector<Survivor>& prune() {
    const auto is_low = [&](const Survivor& survivor) { return survivor.ceiling <= level(); };
    list_.erase(std::remove_if(list_.begin(), list_.end(), is_low), list_.end());
    has_overflowed_ |= list_.size() > MOST_SURVIVORS;
    if (has_overflowed_) list_.clear();
    return list_;
  }

 private:
  std::vector<Survivor> list_;
  std::vector<float> assured_;  // the highest, descending
  bool has_overflowed_ = false;
};

// The bins [first, stop) of a series' slice.
struct Run {
  Series series;
  Slice slice;
  Index first, stop;
};

// The cells that a sample reaches on the mesh, and the window's weights there.
struct Place {
  float weights[SCREEN_WIDTH];
  int cell;

  static SC_INLINE Place of(const ScreenPlan& plan, double turns, int harmonic) {
    const Footprint footprint(turns, harmonic, plan.size);
    Place place;
    place.cell = int(footprint.first_cell & (plan.size - 1));
    for (int j = 0; j < SCREEN_WIDTH; ++j) place.weights[j] = footprint.weight(plan.polynomial, j);
    return place;
  }
};

// The phase of a time at each lane's frequency, reduced in float64.
SC_INLINE Singles reduced_turns(const double* frequencies, double time) {
  float reduced[SINGLE_LANES];
  for (int j = 0; j < SINGLE_LANES; ++j) reduced[j] = float(wrap_turns(frequencies[j] * time));
  return load(reduced);
}

// A band's offset is zero at the samples of the bands before it, which are skipped.
SC_INLINE void spread(Complex<Singles>* mesh, const Complex<Singles>* shifts, const Place* places,
                      const float* strengths, Index count) {
  for (Index i = 0; i < count; ++i) {
    if (std::fabs(strengths[i]) < 1e-14f) continue;
    const Complex<Singles> value = shifts[i] * strengths[i];
    const Place place = places[i];
    Complex<Singles>* cells = mesh + place.cell;
    SC_UNROLL
    for (int j = 0; j < SCREEN_WIDTH; ++j) {
      cells[j].re += value.re * place.weights[j];
      cells[j].im += value.im * place.weights[j];
    }
  }
}

// Folds the cells past the mesh's end onto its start.
inline void fold_mesh(const ScreenPlan& plan, Complex<Singles>* mesh) {
  for (int j = 0; j < SCREEN_WIDTH; ++j) mesh[j] = mesh[j] + mesh[plan.size + j];
}

// Calls task(std::integral_constant): the number of harmonics, or 0 for more than four.
template <class Task>
SC_INLINE auto with_terms(int terms, Task task) {
  switch (terms) {
    case 1: return task(std::integral_constant<int, 1>{});
    case 2: return task(std::integral_constant<int, 2>{});
    case 3: return task(std::integral_constant<int, 3>{});
    case 4: return task(std::integral_constant<int, 4>{});
    default: return task(std::integral_constant<int, 0>{});
  }
}

// A tile is SINGLE_LANES neighbouring blocks of bins, which overlap by one on each side.
class DirectScreen {
 public:
  DirectScreen(const ScreenPlan& plan, int terms, int columns)
      : plan_(plan),
        terms_(terms),
        columns_(columns),
        meshes_((columns + 2) * terms * plan.mesh_stride()),
        bounds_(plan.block) {}

  void screen(const Run& run, Survivors& survivors) {
    const Headroom headroom(run.slice.df, peak_width(run.series, terms_));
    const Index step = plan_.block - 2;
    each_tile(run, [&](Index first_bin, const Bounds<Singles>* bounds) {
      for (Index k = 1; k <= step; ++k) {
        if (!any_above(bounds[k].upper, headroom.share * survivors.level())) continue;
        for (int i = 0; i < SINGLE_LANES; ++i) {
          const auto at = [&](Index j) { return lane(bounds[j], i); };
          const Index bin = first_bin + i * step + k;
          if (bin >= run.stop) break;
          survivors.consider(at(k - 1), at(k), at(k + 1), headroom, bin - Index(run.slice.first));
        }
      }
      return !survivors.has_overflowed();
    });
  }

  // bounds (bins, 3) of a run from bin 0: the lower bound, and the upper one twice.
  void list_bounds(const Run& run, float* bounds) {
    const Index step = plan_.block - 2;
    each_tile(run, [&](Index first_bin, const Bounds<Singles>* tile) {
      for (Index j = 0; j < SINGLE_LANES * step && first_bin + 1 + j < run.stop; ++j) {
        const Bounds<float> bin = lane(tile[1 + j % step], int(j / step));
        float* target = bounds + 3 * (first_bin + 1 + j);
        target[0] = bin.lower;
        target[1] = target[2] = bin.upper;
      }
      return true;
    });
  }

  static SC_INLINE Bounds<float> lane(const Bounds<Singles>& bounds, int i) {
    return {float(schurcast::lane(bounds.lower, i)), float(schurcast::lane(bounds.upper, i))};
  }

 private:
  // Calls use(first_bin, bounds) for each tile of the run, until it returns false.
  template <class Use>
  void each_tile(const Run& run, Use use) {
    const Index step = plan_.block - 2;
    if (run.series.time != placed_) place_samples(run.series, run.slice.df);
    placed_ = run.series.time;
    for (Index bin = run.first - 1; bin + 1 < run.stop; bin += SINGLE_LANES * step) {
      transform(run.series, run.slice, bin);
      with_terms(terms_, [&](auto terms) { bound_bins<decltype(terms)::value>(); });
      // The bins just outside the grid count as 0, so that its ends can be peaks.
      for (int i = 0; i < SINGLE_LANES; ++i) {
        for (Index k : {-1 - bin - i * step, Index(run.slice.bins) - bin - i * step}) {
          if (k < 0 || k >= plan_.block) continue;
          set_lane(bounds_.data()[k].lower, i, 0.0f);
          set_lane(bounds_.data()[k].upper, i, 0.0f);
        }
      }
      if (!use(bin, bounds_.data())) return;
    }
  }

  // The cells and the window's weights are the same for every tile.
  void place_samples(const Series& series, double df) {
    places_.resize(2 * terms_ * series.length);
    strengths_.resize((columns_ + 1) * series.length);
    turns_ = Scratch<Singles>(series.length);
    for (Index i = 0; i < series.length; ++i) {
      for (int h = 1; h <= 2 * terms_; ++h) {
        places_[(h - 1) * series.length + i] = Place::of(plan_, wrap_turns(df * series.time[i]), h);
      }
      for (int c = 0; c <= columns_; ++c) {
        strengths_[c * series.length + i] = float(series.strength(c, i));
      }
    }
  }

  // Each lane's samples are shifted to the centre of its block of bins, spread and transformed.
  void transform(const Series& series, const Slice& slice, Index first_bin) {
    double centres[SINGLE_LANES];
    for (int j = 0; j < SINGLE_LANES; ++j) {
      const Index bin = first_bin + j * (plan_.block - 2) + plan_.block / 2;
      centres[j] = slice.fmin + double(bin) * slice.df;
    }
    for (Index i = 0; i < series.length; ++i) {
      turns_.data()[i] = reduced_turns(centres, series.time[i]);
    }
    for (int h = 1; h <= 2 * terms_; ++h) {
      const int rows = h <= terms_ ? columns_ + 1 : 1;
      const auto mesh = [&](int c) {
        return meshes_.data() + sum_row(c, h, terms_) * plan_.mesh_stride();
      };
      for (int c = 0; c < rows; ++c) {
        std::memset(mesh(c), 0, plan_.mesh_stride() * sizeof(Complex<Singles>));
      }
      constexpr Index RUN = 64;
      for (Index first = 0; first < series.length; first += RUN) {
        const Index count = std::min(RUN, series.length - first);
        Complex<Singles> shifts[RUN];
        for (Index i = 0; i < count; ++i) {
          const Complex<Singles> shift = phasor(turns_.data()[first + i] * float(h));
          shifts[i].re = shift.re;
          shifts[i].im = shift.im;
        }
        for (int c = 0; c < rows; ++c) {
          spread(mesh(c), shifts, &places_[(h - 1) * series.length + first],
                 &strengths_[c * series.length + first], count);
        }
      }
      for (int c = 0; c < rows; ++c) {
        fold_mesh(plan_, mesh(c));
        fft(mesh(c), plan_.size, plan_.twiddles);
      }
    }
  }

  template <int Terms>
  void bound_bins() {
    const ScreenPlan plan = plan_;
    const Index stride = plan.mesh_stride();
    const int terms = terms_, columns = columns_;
    const Tolerance tolerance(terms, columns);
    const Complex<Singles>* meshes = meshes_.data();
    Bounds<Singles>* bounds = bounds_.data();
    for (Index j = 0; j < plan.block; ++j) {
      const Complex<Singles>* cell = meshes + plan.cells[j];
      const float correction = plan.correction[j];
      const auto sums = [&](int row) { return cell[row * stride] * correction; };
      const Bounds<Singles> bin = bound_candidate<Terms, Singles>(sums, terms, columns, tolerance);
      bounds[plan.bins[j]].lower = bin.lower;
      bounds[plan.bins[j]].upper = bin.upper;
    }
  }

  const ScreenPlan plan_;
  const int terms_, columns_;
  Scratch<Complex<Singles>> meshes_;
  Scratch<Bounds<Singles>> bounds_;
  Scratch<Singles> turns_{0};
  std::vector<Place> places_;       // (2 terms, samples)
  std::vector<float> strengths_;    // (columns + 1, samples)
  const double* placed_ = nullptr;  // the times of the series that they are for
};

}  // namespace schurcast
