// What a sampling can tell apart, with a warp to a series. spectral/core/cadence.py explains it,
// and has the NumPy form.
#pragma once

#include "series_constants.cuh"
#include "series_loops.cuh"

namespace schurcast {

// As `Cadence` there, with 0 for a rate that the sampling does not have.
struct Cadence {
  double highest, wanted, rate, lattice, visit_rate, coverage;
};

// Between distinct visits, ascending.
struct Gaps {
  const double* values;
  Index count;

  template <class Term>
  SC_DEVICE double sum(Term term) const {
    double total = 0;
    for (const Index i : shared_range(0, count)) total += term(values[i]);
    return Warp::sum(total);
  }
};

SC_INLINE double whole_steps(double ratio) { return larger(nearest_integer(ratio), 1.0); }
SC_INLINE bool is_whole(double ratio) { return fabs(ratio - whole_steps(ratio)) < EXACT_GAP; }

// The first index below `length` at which the test fails, or `length`. It stops early.
template <class Test>
SC_DEVICE Index first_failure(Index length, Test test) {
  constexpr Index STRETCH = 4 * WARP;
  for (Index base = 0; base < length; base += STRETCH) {
    Index failure = length;
    for (const Index i : shared_range(base, smaller(base + STRETCH, length))) {
      if (test(i)) continue;
      failure = i;
      break;
    }
    failure = Warp::lowest(failure);
    if (failure < length) return failure;
  }
  return length;
}

SC_DEVICE Index first_misfit(const Gaps& gaps, double step) {
  const double rate = 1 / step;
  return first_failure(gaps.count, [&](Index i) { return is_whole(gaps.values[i] * rate); });
}

// The rate of the lattice that the gaps fit, from all of them, since one gap has few digits.
SC_DEVICE double lattice_rate(const Gaps& gaps, double step) {
  return gaps.sum([&](double gap) { return whole_steps(gap / step); }) /
         gaps.sum([](double gap) { return gap; });
}

// The greatest common divisor of the gaps, as a rate: a gap that does not fit divides the step.
SC_DEVICE double finer_lattice(const Gaps& gaps) {
  for (int parts = 1;;) {
    const double step = gaps.values[0] / parts;
    const Index misfit = first_misfit(gaps, step);
    if (misfit == gaps.count) return lattice_rate(gaps, step);
    const double ratio = gaps.values[misfit] / step;
    const int most = FINEST_LATTICE / parts;
    const Index factor =
        first_failure(most + 1, [&](Index k) { return k < 2 || !is_whole(ratio * double(k)); });
    if (factor > most) return 0;
    parts *= int(factor);
  }
}

// The first strong peak of the pairs' window, mean(cos(2 pi f gap)), or 0.
SC_DEVICE double visit_rate(const Gaps& gaps, double* window) {
  using Lanes = Warp::Lanes;
  constexpr int BINS = WINDOW_STEPS * WINDOW_STEPS;
  const double shortest = WITHIN_VISIT * gaps.sum([](double gap) { return gap; }) / gaps.count;
  const Index within = Index(gaps.sum([&](double gap) { return double(gap < shortest); }));
  const Index usable = larger<Index>(Index(USABLE_GAPS * (gaps.count - within)), 1);
  const Index count = smaller<Index>(usable, WINDOW_PAIRS);
  const double step = WINDOW_STEP / gaps.values[within + usable - 1];

  double* column = window + BINS;
  for (const Index k : shared_range(0, BINS)) window[k] = 0;
  for (const Index k : shared_range(0, WINDOW_STEPS)) column[k] = double(k);
  for (Index pair = 1; pair <= count; ++pair) {
    // Down each column of the window, cos(x + d) = 2 cos(d) cos(x) - cos(x - d).
    const double turns = step * gaps.values[within + pair * usable / count - 1];
    const Complex<double> back = phasor(-WINDOW_STEPS * turns);
    for (Index k = Lanes::first(); k < WINDOW_STEPS; k += Lanes::step()) {
      const auto wave = phasor(turns * Lanes::load(column, k, WINDOW_STEPS));
      auto cosine = wave.re;
      auto previous = wave.re * back.re - wave.im * back.im;
      for (Index at = k; at < BINS; at += WINDOW_STEPS) {
        Lanes::store(window, at, BINS, Lanes::load(window, at, BINS) + cosine);
        const auto next = 2 * back.re * cosine - previous;
        previous = cosine;
        cosine = next;
      }
    }
  }
  Warp::sync();

  const Index past_zero = first_failure(BINS, [&](Index k) { return window[k] > 0; });
  double height = 0;
  for (const Index k : shared_range(past_zero, BINS)) height = larger(height, window[k]);
  height = Warp::highest(height);
  const double chance = count * smaller(WINDOW_SIGMAS / sqrt(2.0 * count), SURE_WINDOW);
  if (height < chance) return 0;
  const double level = larger(STRONG_SHARE * height, chance);
  return step * first_failure(BINS, [&](Index k) { return k < past_zero || window[k] < level; });
}

// Sets the rate of even or nearly even gaps. Returns the pairs' window there: 1 if they all fit.
SC_DEVICE double find_rate(const Gaps& gaps, Cadence& cadence) {
  const double close = gaps.values[gaps.count / GAPS_PER_CLOSE_GAP];
  const double median = gaps.values[gaps.count / 2];
  for (int attempt = 0; attempt < 3; ++attempt) {
    const double step = attempt == 0 ? median : attempt == 1 ? close : gaps.values[0];
    if (first_misfit(gaps, step) == gaps.count) {
      cadence.rate = cadence.lattice = lattice_rate(gaps, step);
      return 1;
    }
    if (close <= NEAR_SHARE * step || median >= (1 + NEAR_GAP) * step) continue;
    const auto is_single = [&](double gap) { return double(fabs(gap / step - 1) < NEAR_GAP); };
    const double singles = gaps.sum(is_single);
    if (singles < NEAR_SHARE * gaps.count) continue;
    const double rate = singles / gaps.sum([&](double gap) { return gap * is_single(gap); });
    const auto is_one = [&](double gap) { return double(whole_steps(gap / step) == 1); };
    cadence.rate = rate;
    return gaps.sum([&](double gap) { return is_one(gap) * phasor(gap * rate).re; }) /
           gaps.sum(is_one);
  }
  return 0;
}

SC_DEVICE Cadence find_cadence(const double* time, Index length, bool with_range, double* work) {
  const double span = time[length - 1] - time[0];
  const double bound = larger(MAX_CYCLES, MAX_CYCLES_PER_SAMPLE * length) / span;

  // Even times without a gap need no sorting.
  const double even_rate = (length - 1) / span;
  const auto is_even = [&](Index i) {
    return fabs((time[i] - time[0]) * even_rate - double(i)) < EXACT_GAP / 4;
  };
  if (first_failure(length, is_even) == length) {
    return {even_rate / 2, even_rate / 2, even_rate, even_rate, even_rate, length / even_rate};
  }

  const auto gap = [&](Index i) { return time[i + 1] - time[i]; };
  const double one_visit = span / larger(MOST_STEPS, MOST_STEPS_PER_SAMPLE * length);
  Index count = keep_where(work, length - 1, gap, [&](Index i) { return gap(i) > one_visit; });
  if (GAPS_PER_CLOSE_GAP * count < length - 1) {
    count = keep_where(work, length - 1, gap, [&](Index i) { return gap(i) > 0; });
  }
  sort(work, count);
  const Gaps gaps{work, count};

  Cadence cadence{};
  cadence.coverage = span + span / count;
  const double window = find_rate(gaps, cadence);
  const bool is_uneven = cadence.rate == 0;
  if (cadence.lattice == 0) cadence.lattice = finer_lattice(gaps);
  // Gaps that each fit may still add up to a drift, as barycentric times do.
  const auto is_on_lattice = [&](Index i) {
    return fabs(wrap_turns((time[i] - time[0]) * cadence.lattice)) < EXACT_TIME;
  };
  if (cadence.lattice > 0 && first_failure(length, is_on_lattice) < length) cadence.lattice = 0;
  if (is_uneven) cadence.rate = cadence.lattice;
  if (!with_range) return cadence;

  cadence.visit_rate = is_uneven ? visit_rate(gaps, work + count) : cadence.rate;
  // Uneven times resolve far more than their mean spacing does, even without close pairs.
  double wanted = larger(0.5 / work[count / GAPS_PER_CLOSE_GAP], CYCLES_PER_SAMPLE * length / span);
  wanted = larger(wanted, CYCLES_PER_VISIT * cadence.visit_rate);
  if (!is_uneven && length > DENSE_SERIES) wanted = cadence.rate;
  if (window >= EVEN_WINDOW) wanted = cadence.rate / 2;
  cadence.wanted = cadence.lattice > 0 ? smaller(wanted, cadence.lattice / 2) : wanted;
  cadence.highest = smaller(cadence.wanted, bound);
  return cadence;
}

}  // namespace schurcast
