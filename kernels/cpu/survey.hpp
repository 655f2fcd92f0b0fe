// The best peaks of many series: screened in float32, and then confirmed in float64.
#pragma once

#include <optional>

#include "halfway.hpp"
#include "tables.hpp"

namespace schurcast {

struct SurveyJob {
  Batch batch;
  ScreenPlan direct_plan, table_plan;
  const Slice* slices;  // (series,)
  Index series;
  int terms, top;
  double most_leakage;  // of a series that is screened from tables: see typical_leakage

  bool uses_tables(Index index) const {
    const Series one = batch.series(index);
    return tables_can_serve(one, slices[index].df, terms) &&
           typical_leakage(one, terms) <= most_leakage;
  }
};

// The Scorer of confirm.cuh.
class OneThread {
 public:
  std::vector<Candidate> candidates;

  OneThread(const Series& series, int terms)
      : series_(series),
        terms_(terms),
        vectors_((series.length + LANES - 1) / LANES),
        waves_(vectors_ + CHAINS),
        work_(2 * terms * series.length) {}

  template <class Step>
  void each(int, Step step) {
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
      return powers[slot] = power_at(f);
    };
    for (Candidate& candidate : candidates) step(candidate, score);
  }

  double highest(int count, int rank) {
    const auto is_before = [](const Candidate& a, const Candidate& b) { return outranks(a, b); };
    std::partial_sort(candidates.begin(), candidates.begin() + std::min(count, rank + 1),
                      candidates.end(), is_before);
    return rank < count ? candidates[rank].power : 0.0;
  }

 private:
  double power_at(double frequency) {
    Complex<Vector>* waves = waves_.data();
    fill_phasors(waves, vectors_, [&](Index i) {
      return frequency * Lanes::load(series_.time, i * LANES, series_.length);
    });
    const auto wave = [&](Index sample) {
      // Part by part: a compiler may copy a whole one through the stack in halves.
      return Complex<Vector>{waves[size_t(sample) / LANES].re, waves[size_t(sample) / LANES].im};
    };
    const double power = with_terms(terms_, [&](auto terms) {
      return summed_power<decltype(terms)::value>(Lanes{}, series_, wave, terms_);
    });
    return power >= 0 ? power : exact_fit(Lanes{}, series_, frequency, terms_, work_.data()).power;
  }

  const Series series_;
  const int terms_;
  const Index vectors_;
  Scratch<Complex<Vector>> waves_;
  Scratch<double> work_;
};

// maxima (top, 3) of one series, from the survivors of all its runs.
inline void confirm_series(const SurveyJob& job, Index index, Survivors& all, double* maxima) {
  const Series series = job.batch.series(index);
  const Slice slice = job.slices[index];
  const double width = peak_width(series, job.terms);
  std::vector<Survivor> survivors = all.prune();
  if (SINGLE_LANES > 1 && slice.df > COARSE_STEP * width) {
    HalfwayScreen(series, job.terms).thin_out(survivors, slice, job.top);
  }
  OneThread scorer(series, job.terms);
  for (const Survivor& survivor : survivors) {
    scorer.candidates.push_back({0.0, 0.0, 0.0, survivor.bin, survivor.assured > 0});
  }
  const int count = int(scorer.candidates.size());
  confirm(scorer, count, slice, width, job.top);
  scorer.highest(count, job.top - 1);
  for (int rank = 0; rank < job.top; ++rank, maxima += 3) {
    const Candidate best = rank < count ? scorer.candidates[rank] : Candidate{};
    maxima[0] = best.frequency;
    maxima[1] = all.has_overflowed() ? ILL_CONDITIONED : best.power;
    maxima[2] = best.curvature;
  }
}

// maxima (series, top, 3): frequency, power and curvature; the power is 0 for none, and
// ILL_CONDITIONED for a series with too many survivors.
inline void screen_and_confirm(const SurveyJob& job, double* maxima, int threads) {
  struct Task {
    Run run;
    bool uses_tables;
    Survivors survivors;
  };
  // The direct screen's runs are whole tiles, and short enough to share one series among threads.
  // The tables' runs are long, since harmonics share only the cells within one.
  const Index tile = SINGLE_LANES * (job.direct_plan.block - 2);
  const Index direct_length = tile * std::max<Index>(1, (1 << 17) / tile);
  const Index table_length = LONGEST_RUN / (1 + job.batch.columns / 4);  // bounds the memory
  std::vector<Task> tasks;
  std::vector<size_t> first_tasks;
  for (Index s = 0; s < job.series; ++s) {
    const Slice slice = job.slices[s];
    const bool uses_tables = job.uses_tables(s);
    const Index length = uses_tables ? table_length : direct_length;
    first_tasks.push_back(tasks.size());
    for (Index first = Index(slice.first); first < Index(slice.stop); first += length) {
      const Run run{job.batch.series(s), slice, first, std::min(first + length, Index(slice.stop))};
      tasks.push_back({run, uses_tables, Survivors(job.top)});
    }
  }
  first_tasks.push_back(tasks.size());
  run_workers(Index(tasks.size()), threads, [&] {
    return [&, direct = std::optional<DirectScreen>(),
            tables = std::optional<TableScreen>()](Index number) mutable {
      Task& task = tasks[number];
      if (task.uses_tables) {
        if (!tables) tables.emplace(job.table_plan, job.terms, job.batch.columns);
        tables->screen(task.run, task.survivors);
      } else {
        if (!direct) direct.emplace(job.direct_plan, job.terms, job.batch.columns);
        direct->screen(task.run, task.survivors);
      }
    };
  });
  run_tasks(job.series, threads, [&](Index s) {
    Survivors all(job.top);
    for (size_t k = first_tasks[s]; k < first_tasks[s + 1]; ++k) all.add_all(tasks[k].survivors);
    confirm_series(job, s, all, maxima + 3 * s * job.top);
  });
}

// bounds (bins, 3) of a batch of one series, for the tests of the screens' error.
inline void screen_bounds(const SurveyJob& job, float* bounds) {
  const Run run{job.batch.series(0), *job.slices, 0, Index(job.slices->bins)};
  if (job.uses_tables(0)) {
    TableScreen(job.table_plan, job.terms, job.batch.columns).list_bounds(run, bounds);
  } else {
    DirectScreen(job.direct_plan, job.terms, job.batch.columns).list_bounds(run, bounds);
  }
}

}  // namespace schurcast
