// The least-squares fit of one candidate by explicit orthogonalisation: slow, and always stable.
#pragma once

#include "schur.cuh"

namespace schurcast {

// One series of a batch. Row 0 of `basis` is the weights, which are also the mean's column.
struct Series {
  const double* time;      // (length,), ascending
  const double* basis;     // (columns, stride), orthonormal
  const double* residual;  // (length,), of unit length and orthogonal to the basis
  Index length, stride;
  int columns;

  SC_INLINE double span() const { return time[length - 1] - time[0]; }
  SC_INLINE double middle() const { return 0.5 * (time[0] + time[length - 1]); }
  // A sample's summand in the sums of a column, or of the residual for column `columns`.
  SC_INLINE double strength(int column, Index sample) const {
    return basis[sample] * basis[column * stride + sample];
  }
};

// Series lie end to end.
struct Batch {
  const Index* offsets;  // (series + 1,)
  const double* time;    // (samples,)
  const double* rows;    // (columns + 1, samples): the basis, then the residual
  Index samples;
  int columns;

  SC_INLINE Series series(Index index) const {
    const Index first = offsets[index];
    return {
        time + first, rows + first, rows + columns * samples + first, offsets[index + 1] - first,
        samples,      columns};
  }
};

// A Team shares a loop over samples: SIMD lanes on the host, a block or a warp on the device.
// It gives first() and step(), load() and store() that stop at the length, and sum().
template <class Team>
SC_INLINE double dot(const Team& team, const double* a, const double* b, Index length) {
  typename Team::Value total{};
  for (Index i = team.first(); i < length; i += team.step()) {
    total += team.load(a, i, length) * team.load(b, i, length);
  }
  return team.sum(total);
}

// target = keep * target + add * other
template <class Team>
SC_INLINE void combine(const Team& team, double* target, double keep, const double* other,
                       double add, Index length) {
  for (Index i = team.first(); i < length; i += team.step()) {
    team.store(target, i, length,
               keep * team.load(target, i, length) + add * team.load(other, i, length));
  }
}

// Writes w (cos - 1) and w sin. The mean is in the model, and cos - 1 keeps its digits near zero.
template <class Team>
SC_INLINE void fill_pair(const Team& team, const Series& series, double frequency, int harmonic,
                         double* pair) {
  const Index length = series.length;
  for (Index i = team.first(); i < length; i += team.step()) {
    const auto turns = harmonic_turns(frequency * team.load(series.time, i, length), harmonic);
    const auto half = phasor(0.5 * turns);
    const auto twice_sine = 2.0 * half.im * team.load(series.basis, i, length);
    team.store(pair, i, length, -twice_sine * half.im);
    team.store(pair + length, i, length, twice_sine * half.re);
  }
}

// `work` holds (2 * terms, length). The fundamental comes last, so that its two coefficients
// follow from the last 2x2 corner of the triangular factor.
template <class Team>
SC_INLINE Score<double> exact_fit(const Team& team, const Series& series, double frequency,
                                  int terms, double* work) {
  const Index length = series.length;
  const double reach = larger(fabs(series.time[0]), fabs(series.time[length - 1]));
  double power = 0, cos_norm = 0, cos_part = 0, overlap = 0, sin_norm = 0, sin_part = 0;
  for (int j = 0; j < 2 * terms; ++j) {
    const int harmonic = terms - j / 2;
    double* column = work + j * length;
    if (j % 2 == 0) fill_pair(team, series, frequency, harmonic, column);
    double squared = dot(team, column, column, length);
    // What the rounding of the column and of its phases could leave behind is no direction.
    const double noise =
        1e-13 * sqrt(squared) + 8 * EPSILON * TWO_PI * harmonic * fabs(frequency) * reach;
    overlap = 0;
    // Gram-Schmidt, and a second time if the first left under a tenth of the column.
    for (int pass = 0; pass < 2; ++pass) {
      for (int k = 0; k < series.columns + j; ++k) {
        const double* earlier = k < series.columns ? series.basis + k * series.stride
                                                   : work + (k - series.columns) * length;
        const double share = dot(team, earlier, column, length);
        combine(team, column, 1.0, earlier, -share, length);
        if (k == series.columns + j - 1) overlap += share;
      }
      const double before = squared;
      squared = dot(team, column, column, length);
      if (squared > 0.01 * before) break;
    }
    const double norm = sqrt(squared) > noise ? sqrt(squared) : 0.0;
    combine(team, column, norm > 0 ? 1 / norm : 0.0, column, 0.0, length);
    // After the last column, these are the fundamental's cosine and sine.
    cos_norm = sin_norm;
    cos_part = sin_part;
    sin_norm = norm;
    sin_part = dot(team, column, series.residual, length);
    power += sin_part * sin_part;
  }
  double squared_amplitude = 0;
  if (sin_norm > 0) {
    const double sine = sin_part / sin_norm;
    const double cosine = cos_norm > 0 ? (cos_part - overlap * sine) / cos_norm : 0.0;
    squared_amplitude = sine * sine + cosine * cosine;
  } else if (cos_norm > 0) {
    // The two columns are parallel: take the smallest amplitude that fits.
    squared_amplitude = cos_part * cos_part / (cos_norm * cos_norm + overlap * overlap);
  }
  return {smaller(power, 1.0), squared_amplitude};
}

// What a scan reports for a candidate.
SC_INLINE double reported(Score<double> score, bool amplitude) {
  return amplitude && score.power >= 0 ? sqrt(score.squared_amplitude) : score.power;
}

}  // namespace schurcast
