// A second screen for coarse grids, on which thousands of bins could hide a winning peak. It bounds
// the power halfway to each survivor's neighbours, by direct sums in float32 with one frequency per
// lane, and drops those that the first round of confirm.cuh would drop.
#pragma once

#include <functional>

#include "screen.hpp"

namespace schurcast {

class HalfwayScreen {
 public:
  HalfwayScreen(const Series& series, int terms)
      : series_(series),
        terms_(terms),
        rows_((series.columns + 2) * terms),
        sums_(2 * rows_),
        strengths_((series.columns + 1) * series.length) {
    for (Index i = 0; i < series.length; ++i) {
      for (int c = 0; c <= series.columns; ++c) {
        strengths_[i * (series.columns + 1) + c] = float(series.strength(c, i));
      }
    }
  }

  void thin_out(std::vector<Survivor>& survivors, const Slice& slice, int top) {
    const double width = peak_width(series_, terms_);
    const Headroom whole(slice.df, width), half(slice.df / 2, width);
    std::vector<float> assured;
    constexpr size_t PAIRS = SINGLE_LANES / 2;
    for (size_t first = 0; first < survivors.size(); first += PAIRS) {
      double frequency[SINGLE_LANES];
      for (size_t i = 0; i < SINGLE_LANES; ++i) {
        const int bin = survivors[std::min(first + i / 2, survivors.size() - 1)].bin;
        frequency[i] = slice.fmin + (slice.first + bin + (i % 2 ? 0.5 : -0.5)) * slice.df;
      }
      const Bounds<Singles> bounds = bounds_at(frequency);
      for (size_t k = 0; k < std::min(PAIRS, survivors.size() - first); ++k) {
        Survivor& survivor = survivors[first + k];
        const auto higher = [&](Singles values) {
          return float(std::max(lane(values, int(2 * k)), lane(values, int(2 * k + 1))));
        };
        const float height = survivor.ceiling * whole.share;
        const float beside = lane(bounds.lower, int(2 * k)) + lane(bounds.lower, int(2 * k + 1));
        if (!is_spike(height, beside, slice.df / 2, width)) {
          survivor.ceiling = std::max(height, higher(bounds.upper)) / half.share;
        } else {
          survivor.ceiling = 2.0f;  // only the confirmation can tell
        }
        // Beyond the grid's ends, and from too low a bin, the confirmation does not climb.
        const double bin = slice.first + survivor.bin;
        const float lower = higher(bounds.lower);
        const bool climbs =
            bin > 0 && bin + 1 < slice.bins && 0.999f * survivor.assured > whole.share * lower;
        assured.push_back(climbs ? std::max(lower, survivor.assured) : survivor.assured);
      }
    }
    assured.resize(std::max(assured.size(), size_t(top)), 0.0f);
    std::nth_element(assured.begin(), assured.begin() + top - 1, assured.end(), std::greater<>());
    const float level = assured[top - 1];
    const auto is_low = [&](const Survivor& survivor) { return survivor.ceiling <= level; };
    survivors.erase(std::remove_if(survivors.begin(), survivors.end(), is_low), survivors.end());
  }

 private:
  Bounds<Singles> bounds_at(const double* frequency) {
    Complex<Singles>*totals = sums_.data(), *parts = totals + rows_;
    std::memset(totals, 0, rows_ * sizeof(Complex<Singles>));
    // Summing in runs keeps the rounding of a long series within the screen's error.
    constexpr Index RUN = 64;
    for (Index first = 0; first < series_.length; first += RUN) {
      std::memset(parts, 0, rows_ * sizeof(Complex<Singles>));
      for (Index i = first; i < std::min(first + RUN, series_.length); ++i)
        add(i, frequency, parts);
      for (int row = 0; row < rows_; ++row) totals[row] = totals[row] + parts[row];
    }
    const auto sums = [&](int row) { return totals[row]; };
    return bound_candidate<0, Singles>(sums, terms_, series_.columns,
                                       Tolerance(terms_, series_.columns));
  }

  SC_INLINE void add(Index sample, const double* frequency, Complex<Singles>* sums) const {
    const Complex<Singles> step = phasor(reduced_turns(frequency, series_.time[sample]));
    Complex<Singles> wave = step;
    const float* strengths = &strengths_[sample * (series_.columns + 1)];
    for (int h = 1; h <= 2 * terms_; ++h) {
      for (int c = 0; c < (h <= terms_ ? series_.columns + 1 : 1); ++c) {
        Complex<Singles>& sum = sums[sum_row(c, h, terms_)];
        sum.re += wave.re * strengths[c], sum.im += wave.im * strengths[c];
      }
      const Singles re = wave.re * step.re - wave.im * step.im;
      wave.im = wave.re * step.im + wave.im * step.re, wave.re = re;
    }
  }

  const Series series_;
  const int terms_, rows_;
  Scratch<Complex<Singles>> sums_;  // the totals, then those of one run
  std::vector<float> strengths_;    // (samples, columns + 1)
};

}  // namespace schurcast
