// Loops that visit every sample for every frequency, and the update of a greedy search.
#pragma once

#include "../exact_fit.cuh"
#include "parallel.hpp"
#include "simd.hpp"

namespace schurcast {

// Sample-frequency pairs in one task: enough to pay for starting a thread.
constexpr Index TASK_PAIRS = 1 << 16;

inline Index items_per_task(Index pairs_per_item) {
  return std::max<Index>(1, TASK_PAIRS / std::max<Index>(1, pairs_per_item));
}

// scores, frequencies: (series, count). A NaN frequency scores 0.
inline void exact_scores(const Batch& batch, Index series_count, const double* frequencies,
                         Index count, int terms, bool amplitude, double* scores, int threads) {
  const Index mean_length = batch.samples / std::max<Index>(1, series_count);
  const Index piece = items_per_task(mean_length);
  run_ranges(series_count * count, piece, threads, [&](Index first, Index stop) {
    std::vector<double> work;
    for (Index i = first; i < stop; ++i) {
      scores[i] = 0;
      if (frequencies[i] != frequencies[i]) continue;
      const Series series = batch.series(i / count);
      work.resize(2 * terms * series.length);
      scores[i] =
          reported(exact_fit(Lanes{}, series, frequencies[i], terms, work.data()), amplitude);
    }
  });
}

// A stretch of samples, padded with zeros to whole vectors, that stays in the first-level cache.
struct SampleBlock {
  static constexpr Index VECTORS = 64;

  Index count;  // of vectors
  Vector time[VECTORS];
  Complex<Vector> waves[VECTORS];

  SampleBlock(const double* all_time, Index first, Index length)
      : count(std::min(VECTORS, (length - first + LANES - 1) / LANES)) {
    for (Index i = 0; i < count; ++i) time[i] = Lanes::load(all_time, first + i * LANES, length);
  }

  void tune(double frequency) {
    fill_phasors(waves, count, [&](Index i) { return frequency * time[i]; });
  }

  Complex<double> sum(const Vector* values) const {
    Complex<Vector> even{}, odd{};
    const auto term = [&](Index i) {
      return Complex<Vector>{waves[i].re * values[i], waves[i].im * values[i]};
    };
    for (Index i = 0; i + 1 < count; i += 2) even = even + term(i), odd = odd + term(i + 1);
    if (count % 2) even = even + term(count - 1);
    return {Lanes::sum(even.re + odd.re), Lanes::sum(even.im + odd.im)};
  }
};

// sums (row_count, count) = sum(weight * rows * exp(2 pi i f t))
inline void direct_sums(const double* time, const double* weight, Index length, const double* rows,
                        Index row_count, const double* frequencies, Index count,
                        Complex<double>* sums, int threads) {
  const Index share = std::max(items_per_task(length), (count + threads - 1) / threads);
  run_ranges(count, share, threads, [&](Index first, Index stop) {
    std::vector<Complex<double>> totals(row_count * (stop - first), {0.0, 0.0});
    const Scratch<Vector> scratch(row_count * SampleBlock::VECTORS);
    const auto values = [&](Index row) { return scratch.data() + row * SampleBlock::VECTORS; };
    for (Index start = 0; start < length; start += SampleBlock::VECTORS * LANES) {
      SampleBlock stretch(time, start, length);
      for (Index r = 0; r < row_count; ++r) {
        for (Index i = 0, at = start; i < stretch.count; ++i, at += LANES) {
          values(r)[i] =
              Lanes::load(weight, at, length) * Lanes::load(rows + r * length, at, length);
        }
      }
      Complex<double>* total = totals.data();
      for (Index f = first; f < stop; ++f) {
        stretch.tune(frequencies[f]);
        for (Index r = 0; r < row_count; ++r, ++total) *total = *total + stretch.sum(values(r));
      }
    }
    for (size_t i = 0; i < totals.size(); ++i) {
      sums[i % row_count * count + first + i / row_count] = totals[i];
    }
  });
}

// values (Rows, length) = sum over f of re cos(2 pi f t) + im sin(2 pi f t)
template <int Rows>
void synthesize(const double* time, Index length, const double* frequencies,
                const Complex<double>* coefficients, Index count, double* values, int threads) {
  constexpr Index SAMPLES = SampleBlock::VECTORS * LANES;
  const Index piece = SAMPLES * items_per_task(SAMPLES * count);
  run_ranges(length, piece, threads, [&](Index first, Index stop) {
    for (Index start = first; start < stop; start += SAMPLES) {
      SampleBlock stretch(time, start, length);
      Vector totals[Rows][SampleBlock::VECTORS] = {};
      for (Index f = 0; f < count; ++f) {
        stretch.tune(frequencies[f]);
        for (int r = 0; r < Rows; ++r) {
          const Complex<double> own = coefficients[r * count + f];
          for (Index i = 0; i < stretch.count; ++i) {
            totals[r][i] += stretch.waves[i].re * own.re + stretch.waves[i].im * own.im;
          }
        }
      }
      for (int r = 0; r < Rows; ++r) {
        for (Index i = 0; i < stretch.count; ++i) {
          Lanes::store(values + r * length, start + i * LANES, length, totals[r][i]);
        }
      }
    }
  });
}

SC_INLINE Complex<Vector> load_complex(const Complex<double>* source, Index at, Index length) {
  Complex<Vector> value{};
  SC_UNROLL
  for (int i = 0; i < LANES; ++i) {
    const Complex<double>& item = source[std::min(at + i, length - 1)];
    set_lane(value.re, i, item.re);
    set_lane(value.im, i, item.im);
  }
  return value;
}

// state (5, bins): the fields of Running. sums (columns, bins). powers (bins,).
inline void update_and_score(double* state, Index bins, const Complex<double>* sums,
                             const double* projections, Index columns, double scale, double* powers,
                             int threads) {
  run_ranges(bins, TASK_PAIRS / 2, threads, [&](Index first, Index stop) {
    for (Index i = first; i < stop; i += LANES) {
      const auto field = [&](int row) { return Lanes::load(state + row * bins, i, bins); };
      Running<Vector> running{field(0), field(1), field(2), {field(3), field(4)}};
      for (Index c = 0; c < columns; ++c) {
        running.add_column(load_complex(sums + c * bins, i, bins), projections[c]);
      }
      const Vector fields[] = {running.cos_cos, running.cos_sin, running.sin_sin,
                               running.residual.re, running.residual.im};
      SC_UNROLL
      for (int row = 0; row < 5; ++row) Lanes::store(state + row * bins, i, bins, fields[row]);
      Lanes::store(powers, i, bins, running.power(scale));
    }
  });
}

}  // namespace schurcast
