// False alarms in uncorrelated noise. spectral/core/significance.py explains them, and has the
// NumPy form.
#pragma once

#include "exact_fit.cuh"
#include "series_constants.cuh"
#include "series_loops.cuh"

namespace schurcast {

// Stirling's series at x + 8, less log(2 pi) / 2. The C library's lgamma writes to a global.
SC_INLINE double log_gamma(double x) {
  const double z = x + 8;
  const double series = (1.0 / 12 - (1.0 / 360 - 1 / (1260 * z * z)) / (z * z)) / z;
  double product = 1;
  for (int k = 0; k < 8; ++k) product *= x + k;
  return (z - 0.5) * log(z) - z + series - log(product);
}

// `trials`: bandwidth * sqrt(4 pi var(t)) * the harmonics' factor.
SC_INLINE double false_alarm(double power, double dof, double trials, int terms) {
  power = smaller(larger(power, 1e-300), 1 - EPSILON / 2);
  const double half_left = dof / 2 - terms, log_rest = log1p(-power);
  // The tail of Beta(terms, half_left) at one frequency.
  double term = exp(half_left * log_rest), single = term;
  for (int j = 1; j < terms; ++j) {
    term *= power * (half_left + j - 1) / j;
    single += term;
  }
  // Rice's expected number of upward crossings of this level.
  const double crossings = trials * exp(log_gamma(half_left + terms) - log_gamma(half_left + 0.5) +
                                        (terms - 0.5) * log(power) + (half_left - 0.5) * log_rest);
  return smaller(larger(single * exp(-crossings) - expm1(-crossings), 0.0), 1.0);
}

SC_INLINE double effective_dof(double dof, double inflation, int terms) {
  return larger(dof / inflation, smaller(dof, 2 * terms + 0.5));
}

// Of a residual that is also orthogonal to `count` further orthonormal columns, (count, length).
SC_DEVICE double variance_inflation(const Series& series, const double* residual,
                                    const double* columns, int count) {
  using Lanes = Warp::Lanes;
  constexpr double ROUNDING = 1e-26;  // of the chi-square, which a perfect fit leaves
  const Index length = series.length;
  Lanes::Value squares{}, weighted_squares{}, squared_shares{};
  for (Index i = Lanes::first(); i < length; i += Lanes::step()) {
    const auto square_of = [&](const double* row) {
      const auto value = Lanes::load(row, i, length);
      return value * value;
    };
    const auto share = square_of(series.basis);
    auto leverage = share;
    for (int c = 1; c < series.columns; ++c)
      leverage += square_of(series.basis + c * series.stride);
    for (int c = 0; c < count; ++c) leverage += square_of(columns + c * length);
    const auto square =
        square_of(residual) / (1.0 - smaller(leverage, splat<Lanes::Value>(MAX_LEVERAGE)));
    squares += square;
    weighted_squares += share * square;
    squared_shares += share * share;
  }
  const double total = Lanes::sum(squares);
  if (total < ROUNDING) return 1;
  const double inflation = length * Lanes::sum(weighted_squares) / total;
  const double scatter = sqrt(2 * larger(Lanes::sum(squared_shares) - 1.0 / length, 0.0) + 1e-12);
  return inflation > 1 + INFLATION_SIGMAS * scatter ? inflation : 1.0;
}

// The same once the harmonics of a frequency are fitted too. work: (2 * terms + 1, length).
SC_DEVICE double inflation_without(const Series& series, double frequency, int terms,
                                   double* work) {
  const Warp::Lanes lanes{};
  const Index length = series.length;
  exact_fit(lanes, series, frequency, terms, work);  // it leaves its orthonormal columns in work
  double* rest = work + 2 * terms * length;
  for (const Index i : shared_range(0, length)) rest[i] = series.residual[i];
  for (int c = 0; c < 2 * terms; ++c) {
    const double* column = work + c * length;
    combine(lanes, rest, 1.0, column, -dot(lanes, column, rest, length), length);
  }
  return variance_inflation(series, rest, work, 2 * terms);
}

}  // namespace schurcast
