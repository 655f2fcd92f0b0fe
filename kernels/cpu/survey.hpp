// The best peaks of many series: screened in float32, one tile at a time in the cache, then
// confirmed.
#pragma once

#include "../confirm.cuh"
#include "fft.hpp"
#include "halfway.hpp"
#include "parallel.hpp"

namespace schurcast {

// As Plan, in float32.
struct ScreenPlan {
  Index size, block;
  const float* polynomial;
  const Complex<float>* twiddles;
  const int* cells;
  const int* bins;
  const float* correction;

  Index mesh_stride() const { return size + SCREEN_WIDTH + 1; }
};

struct SurveyJob {
  Batch batch;
  ScreenPlan plan;
  const Slice* slices;  // (series,)
  Index series;
  int terms, top;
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

  void add_all(Survivors& other) {
    has_overflowed_ |= other.has_overflowed_;
    for (const Survivor& survivor : other.prune()) add(survivor);
  }

  const std::vector<Survivor>& prune() {
    const auto is_low = [&](const Survivor& own) { return own.ceiling <= level(); };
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

// A tile is SINGLE_LANES neighbouring blocks of bins, which overlap by one on each side.
class Screener {
 public:
  explicit Screener(const SurveyJob& job)
      : job_(job),
        meshes_((job.batch.columns + 2) * job.terms * job.plan.mesh_stride()),
        bounds_(job.plan.block) {}

  // Calls use(first_bin, bounds) for each tile of [first, stop), until it returns false.
  template <class Use>
  void screen(Index index, Index first, Index stop, Use use) {
    const Series series = job_.batch.series(index);
    const Slice slice = job_.slices[index];
    const Index step = job_.plan.block - 2;
    if (index != placed_) place_samples(series, slice.df);
    placed_ = index;
    for (Index bin = first - 1; bin + 1 < stop; bin += SINGLE_LANES * step) {
      transform(series, slice, bin);
      bound_tile();
      for (int i = 0; i < SINGLE_LANES; ++i) {
        for (Index k : {-1 - bin - i * step, Index(slice.bins) - bin - i * step}) {
          if (k < 0 || k >= job_.plan.block) continue;
          set_lane(bounds_.data()[k].lower, i, 0.0f);
          set_lane(bounds_.data()[k].upper, i, 0.0f);
        }
      }
      if (!use(bin, bounds_.data())) return;
    }
  }

 private:
  struct Place {
    float weights[SCREEN_WIDTH];
    int cell;
  };

  // The cells and the window's weights are the same for every tile.
  void place_samples(const Series& series, double df) {
    places_.resize(2 * job_.terms * series.length);
    strengths_.resize((series.columns + 1) * series.length);
    turns_ = Scratch<Singles>(series.length);
    for (Index i = 0; i < series.length; ++i) {
      for (int h = 1; h <= 2 * job_.terms; ++h) {
        const Footprint footprint(wrap_turns(df * series.time[i]), h, job_.plan.size);
        Place& place = places_[(h - 1) * series.length + i];
        place.cell = int(footprint.first_cell & (job_.plan.size - 1));
        for (int j = 0; j < SCREEN_WIDTH; ++j)
          place.weights[j] = footprint.weight(job_.plan.polynomial, j);
      }
      for (int c = 0; c <= series.columns; ++c) {
        strengths_[c * series.length + i] =
            float(series.basis[i] * series.basis[c * series.stride + i]);
      }
    }
  }

  void transform(const Series& series, const Slice& slice, Index first_bin) {
    const ScreenPlan& plan = job_.plan;
    double centres[SINGLE_LANES];
    for (int j = 0; j < SINGLE_LANES; ++j) {
      centres[j] =
          slice.fmin + double(first_bin + j * (plan.block - 2) + plan.block / 2) * slice.df;
    }
    for (Index i = 0; i < series.length; ++i) {
      float turns[SINGLE_LANES];
      for (int j = 0; j < SINGLE_LANES; ++j)
        turns[j] = float(wrap_turns(centres[j] * series.time[i]));
      std::memcpy(turns_.data() + i, turns, sizeof turns);
    }
    for (int h = 1; h <= 2 * job_.terms; ++h) {
      const int columns = h <= job_.terms ? series.columns + 1 : 1;
      const auto mesh = [&](int c) {
        return meshes_.data() + sum_row(c, h, job_.terms) * plan.mesh_stride();
      };
      for (int c = 0; c < columns; ++c)
        std::memset(mesh(c), 0, plan.mesh_stride() * sizeof(Complex<Singles>));
      constexpr Index RUN = 64;
      for (Index first = 0; first < series.length; first += RUN) {
        const Index count = std::min(RUN, series.length - first);
        Complex<Singles> shifts[RUN];
        for (Index i = 0; i < count; ++i) {
          const Complex<Singles> shift = phasor(turns_.data()[first + i] * float(h));
          shifts[i].re = shift.re, shifts[i].im = shift.im;
        }
        for (int c = 0; c < columns; ++c) {
          spread(mesh(c), shifts, &places_[(h - 1) * series.length + first],
                 &strengths_[c * series.length + first], count);
        }
      }
      for (int c = 0; c < columns; ++c) {
        for (int j = 0; j < SCREEN_WIDTH; ++j) mesh(c)[j] = mesh(c)[j] + mesh(c)[plan.size + j];
        fft(mesh(c), plan.size, plan.twiddles);
      }
    }
  }

  // A band's offset is zero at the samples of the bands before it, which are skipped.
  static SC_INLINE void spread(Complex<Singles>* mesh, const Complex<Singles>* shifts,
                               const Place* places, const float* strengths, Index count) {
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

  void bound_tile() {
    switch (job_.terms) {
      case 1: return bound_bins<1>();
      case 2: return bound_bins<2>();
      case 3: return bound_bins<3>();
      case 4: return bound_bins<4>();
      default: return bound_bins<0>();
    }
  }

  template <int Terms>
  void bound_bins() {
    const ScreenPlan plan = job_.plan;
    const Index stride = plan.mesh_stride();
    const int terms = job_.terms, columns = job_.batch.columns;
    const Tolerance tolerance(terms, columns);
    const Complex<Singles>* meshes = meshes_.data();
    Bounds<Singles>* bounds = bounds_.data();
    for (Index j = 0; j < plan.block; ++j) {
      const Complex<Singles>* cell = meshes + plan.cells[j];
      const float correction = plan.correction[j];
      const auto sums = [&](int row) { return cell[row * stride] * correction; };
      const Bounds<Singles> own = bound_candidate<Terms, Singles>(sums, terms, columns, tolerance);
      bounds[plan.bins[j]].lower = own.lower, bounds[plan.bins[j]].upper = own.upper;
    }
  }

  const SurveyJob& job_;
  Scratch<Complex<Singles>> meshes_;
  Scratch<Bounds<Singles>> bounds_;
  Scratch<Singles> turns_{0};
  std::vector<Place> places_;     // (2 terms, samples)
  std::vector<float> strengths_;  // (columns + 1, samples)
  Index placed_ = -1;
};

// The Crew of confirm.cuh.
struct OneThread {
  Series series;
  int terms;
  std::vector<Candidate> candidates;
  std::vector<double> work;

  template <class Step>
  void each(int, Step step) {
    work.resize(2 * terms * series.length);
    // Bins without a bound come in runs, and each asks for its neighbours' scores too.
    constexpr int KEPT = 4;
    double frequencies[KEPT], powers[KEPT];
    int scored = 0;
    const auto score = [&](double f) {
      for (int k = 0; k < std::min(scored, KEPT); ++k) {
        if (frequencies[k] == f) return powers[k];
      }
      const int slot = scored++ % KEPT;
      frequencies[slot] = f;
      return powers[slot] = exact_fit(Lanes{}, series, f, terms, work.data()).power;
    };
    for (Candidate& own : candidates) step(own, score);
  }

  double highest(int count, int rank) {
    const auto is_before = [](const Candidate& a, const Candidate& b) { return outranks(a, b); };
    std::partial_sort(candidates.begin(), candidates.begin() + std::min(count, rank + 1),
                      candidates.end(), is_before);
    return rank < count ? candidates[rank].power : 0.0;
  }
};

// maxima (series, top, 3): frequency, power and curvature; the power is 0 for none, and
// ILL_CONDITIONED for a series with too many survivors.
inline void screen_and_confirm(const SurveyJob& job, double* maxima, int threads) {
  struct Run {
    Index series, first, stop;
    Survivors survivors;
  };
  const Index step = job.plan.block - 2, tile = SINGLE_LANES * step;
  const Index length = tile * std::max<Index>(1, (1 << 17) / tile);
  std::vector<Run> runs;
  std::vector<size_t> first_runs;
  for (Index s = 0; s < job.series; ++s) {
    const Slice slice = job.slices[s];
    first_runs.push_back(runs.size());
    for (Index first = Index(slice.first); first < Index(slice.stop); first += length) {
      runs.push_back({s, first, std::min(first + length, Index(slice.stop)), Survivors(job.top)});
    }
  }
  run_workers(Index(runs.size()), threads, [&] {
    return [&, screener = Screener(job)](Index task) mutable {
      Run& run = runs[task];
      const Headroom headroom(job.slices[run.series].df,
                              peak_width(job.batch.series(run.series), job.terms));
      const Index origin = Index(job.slices[run.series].first);
      screener.screen(
          run.series, run.first, run.stop, [&](Index first_bin, const Bounds<Singles>* bounds) {
            for (Index k = 1; k <= step; ++k) {
              if (!any_above(bounds[k].upper, headroom.share * run.survivors.level())) continue;
              for (int i = 0; i < SINGLE_LANES; ++i) {
                const auto at = [&](Index j) {
                  return Bounds<float>{float(lane(bounds[j].lower, i)),
                                       float(lane(bounds[j].upper, i))};
                };
                const Index bin = first_bin + i * step + k;
                if (bin >= run.stop || at(k).upper <= headroom.share * run.survivors.level() ||
                    !may_be_peak(at(k - 1), at(k), at(k + 1)))
                  continue;
                run.survivors.add({headroom.ceiling(at(k)),
                                   assured_power(at(k - 1), at(k), at(k + 1)), int(bin - origin)});
              }
            }
            return !run.survivors.has_overflowed();
          });
    };
  });
  run_tasks(job.series, threads, [&](Index s) {
    Survivors& all = runs[first_runs[s]].survivors;
    for (size_t r = first_runs[s] + 1; r < runs.size() && runs[r].series == s; ++r)
      all.add_all(runs[r].survivors);
    OneThread crew{job.batch.series(s), job.terms, {}, {}};
    std::vector<Survivor> survivors = all.prune();
    if (SINGLE_LANES > 1 && job.slices[s].df > COARSE_STEP * peak_width(crew.series, job.terms))
      HalfwayScreen(crew.series, job.terms).thin_out(survivors, job.slices[s], job.top);
    for (const Survivor& own : survivors)
      crew.candidates.push_back({0.0, 0.0, 0.0, own.bin, own.assured > 0});
    const int count = int(crew.candidates.size());
    confirm(crew, count, job.slices[s], peak_width(crew.series, job.terms), job.top);
    crew.highest(count, job.top - 1);
    for (int rank = 0; rank < job.top; ++rank) {
      const Candidate own = rank < count ? crew.candidates[rank] : Candidate{};
      double* target = maxima + 3 * (s * job.top + rank);
      target[0] = own.frequency, target[2] = own.curvature;
      target[1] = all.has_overflowed() ? ILL_CONDITIONED : own.power;
    }
  });
}

// bounds (bins, 2) of a batch of one series, for the tests of the error bound.
inline void screen_bounds(const SurveyJob& job, float* bounds) {
  const Index step = job.plan.block - 2, bins = Index(job.slices->bins);
  Screener(job).screen(0, 0, bins, [&](Index first_bin, const Bounds<Singles>* tile) {
    for (Index j = 0; j < SINGLE_LANES * step && first_bin + 1 + j < bins; ++j) {
      bounds[2 * (first_bin + 1 + j)] = float(lane(tile[1 + j % step].lower, int(j / step)));
      bounds[2 * (first_bin + 1 + j) + 1] = float(lane(tile[1 + j % step].upper, int(j / step)));
    }
    return true;
  });
}

}  // namespace schurcast
