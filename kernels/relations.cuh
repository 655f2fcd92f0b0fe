// Which better peak explains a peak: as its alias, sidelobe or harmonic. spectral/core/aliases.py
// has the NumPy form.
#pragma once

#include "exact_fit.cuh"
#include "series_constants.cuh"
#include "series_loops.cuh"

namespace schurcast {

enum Kind { UNRELATED, HARMONIC, SUBHARMONIC, SIDELOBE, ALIAS, TREND_ALIAS, UNRESOLVED };

struct Relation {
  Kind kind;
  int other;    // the better peak's rank
  double lag;   // the distance from it, or from its mirror image
  double leak;  // the power that it explains

  SC_INLINE void offer(Relation offered) {
    if (offered.leak > leak) *this = offered;
  }
};

SC_INLINE bool is_harmonic(double frequency, double base, double span) {
  if (!(fabs(frequency) < (MAX_HARMONIC + 0.5) * fabs(base))) return false;
  const double order = nearest_integer(frequency / base);
  const double reach = smaller(HARMONIC_REACH, HARMONIC_SHARE * base * span);
  return order >= 2 && fabs(frequency - order * base) * span < reach;
}

SC_INLINE double modulus(double re, double im) { return sqrt(re * re + im * im); }

// Calls report(rank, relation) for each of the `count` peaks. The window W at the sum and at the
// difference of two frequencies comes from the products of their weighted waves.
// work: (2 * min(count, PARENTS + 1), length).
template <class Report>
SC_DEVICE void relate_peaks(const Series& series, const double* frequency, const double* power,
                            Index count, int terms, double* work, Report report) {
  using Lanes = Warp::Lanes;
  const Index length = series.length;
  const double span = series.time[length - 1] - series.time[0];
  const auto load = [&](const double* row, Index i) { return Lanes::load(row, i, length); };
  const double chance = sqrt(lane_sum(length, [&](Index i) {
    const auto share = load(series.basis, i) * load(series.basis, i);
    return share * share;
  }));
  const double strong = larger(STRONG_WINDOW, WINDOW_CHANCE * chance);

  for (Index rank = 0; rank < count; ++rank) {
    const int parents = int(smaller<Index>(rank, PARENTS));
    const double peak = frequency[rank];
    double* cosine = work + 2 * parents * length;
    double* sine = cosine + length;
    for (Index i = Lanes::first(); i < length; i += Lanes::step()) {
      const auto wave = phasor(peak * load(series.time, i));
      Lanes::store(cosine, i, length, wave.re * load(series.basis, i));
      Lanes::store(sine, i, length, wave.im * load(series.basis, i));
    }
    // A slow change is a line at zero. Any peak is a better explanation, so it has the least leak.
    Relation best{UNRELATED, 0, 0.0, 0.0};
    const double from_zero = modulus(dot(Lanes{}, series.basis, cosine, length),
                                     dot(Lanes{}, series.basis, sine, length));
    if (from_zero > larger(strong, TREND_WINDOW) && peak * span > TREND_CYCLES) {
      best.offer({TREND_ALIAS, 0, peak, 1e-9 * from_zero});
    }
    for (int other = 0; other < parents; ++other) {
      const double* parent = work + 2 * other * length;
      Lanes::Value products[4] = {};
      for (Index i = Lanes::first(); i < length; i += Lanes::step()) {
        products[0] += load(parent, i) * load(cosine, i);
        products[1] += load(parent + length, i) * load(sine, i);
        products[2] += load(parent, i) * load(sine, i);
        products[3] += load(parent + length, i) * load(cosine, i);
      }
      const double cos_cos = Lanes::sum(products[0]), sin_sin = Lanes::sum(products[1]);
      const double cos_sin = Lanes::sum(products[2]), sin_cos = Lanes::sum(products[3]);
      const double base = frequency[other], height = power[other];
      for (int sign = -1; sign <= 1; sign += 2) {
        const double window = modulus(cos_cos - sign * sin_sin, cos_sin + sign * sin_cos);
        const double lag = fabs(peak + sign * base), leak = window * window * height;
        const Kind kind = lag * span < 1                ? UNRESOLVED
                          : lag * span < SIDELOBE_REACH ? SIDELOBE
                                                        : ALIAS;
        if ((kind != ALIAS || window > strong) && LEAK_FACTOR * leak > power[rank]) {
          best.offer({kind, other, lag, leak});
        }
      }
      if (is_harmonic(peak, base, span)) best.offer({HARMONIC, other, 0.0, HARMONIC_LEAK * height});
      if (is_harmonic(base, peak, span)) {
        best.offer({SUBHARMONIC, other, 0.0, (terms == 1 ? SUBHARMONIC_LEAK : 1.0) * height});
      }
    }
    report(rank, best);
  }
}

}  // namespace schurcast
