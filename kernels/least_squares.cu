// The fit of sinusoids of known frequency, with a warp to a series. Where series share their times
// and weights, the design is factorised once. spectral/known/least_squares.py has the NumPy form.
#include "exact_fit.cuh"
#include "series_constants.cuh"
#include "series_loops.cuh"

using namespace schurcast;

namespace {

using WarpLanes = Warp::Lanes;

// All that a series' design matrix depends on.
struct Design {
  const double *time, *frequency;
  const double* factor;  // (diagonals, samples): [d, i] is the weight of sample i - d in row i
  const Index* band;
  Index length;
};

// out = W values, where no diagonals stand for the identity.
SC_DEVICE void whiten(const Design& design, Index diagonals, Index samples, const double* values,
                      double* out) {
  Warp::sync();
  for (const Index i : shared_range(0, design.length)) {
    out[i] = diagonals ? design.factor[i] * values[i] : values[i];
  }
  for (Index d = 1; d < diagonals; ++d) {
    const double* weight = design.factor + d * samples;
    for (const Index i : shared_range(0, design.length)) {
      if (i >= d) out[i] += weight[i] * values[i - d];
    }
  }
  Warp::sync();
}

// Gram-Schmidt against `count` rows of the basis, a second time if the first cancelled digits. Adds
// what it takes off to shares[k], and returns the squared length that is left.
SC_DEVICE double take_off(const double* basis, Index count, Index length, double* column,
                          double squared, double* shares) {
  for (int pass = 0; pass < 2; ++pass) {
    for (Index k = 0; k < count; ++k) {
      const double share = dot(WarpLanes{}, basis + k * length, column, length);
      combine(WarpLanes{}, column, 1.0, basis + k * length, -share, length);
      if (Warp::rank() == 0) shares[k] = share + (pass ? shares[k] : 0.0);
    }
    const double before = squared;
    squared = dot(WarpLanes{}, column, column, length);
    if (squared > before / 4) break;
  }
  return squared;
}

}  // namespace

// The columns: 1, `degree` powers of the time over half the span, an offset for each of the `bands`
// but the first, and the cosine and sine of each of the `waves` in frequency (series, waves).
// With W X = Q R, the results are inverse (series, columns, columns), the transpose of R^-1, with
// zeros for a column that adds less than `tolerance` of its length; and
// table (series, 2 * columns + 5): Q' W y, the squared length of each column of W X, the residual's
// squared length, its product with itself one sample later, the offset and size that y lost, and
// the far points' part of that length. Scratch: (columns + 3) * the longest series' length +
// columns.
SC_KERNEL fit_waves(Index first, Index stop, const Index* offsets, Index samples,
                    const double* time, const double* value, const double* factor, Index diagonals,
                    const Index* band, Index bands, Index degree, const double* frequency,
                    Index waves, double tolerance, double* inverse, double* table, double* scratch,
                    Index stride) {
  const Index given = degree + larger<Index>(bands, 1), columns = given + 2 * waves;
  const Index width = 2 * columns + 5;
  double* shares = scratch + Warp::number() * stride;
  Design known{nullptr, nullptr, nullptr, nullptr, -1};
  Index known_series = 0;
  for (const Index s : Warp::items(first, stop)) {
    const Index start = offsets[s], length = offsets[s + 1] - start;
    const Design design{time + start, frequency + s * waves, diagonals ? factor + start : nullptr,
                        bands ? band + start : nullptr, length};
    double* plain = shares + columns;  // (2, length), before the weights
    double* basis = plain + 2 * length;
    double* inverted = inverse + s * columns * columns;
    double* row = table + s * width;

    bool is_known = length == known.length && are_equal(design.time, known.time, length) &&
                    are_equal(design.frequency, known.frequency, waves) &&
                    (!bands || are_equal(design.band, known.band, length));
    for (Index d = 0; d < diagonals && is_known; ++d) {
      is_known = are_equal(design.factor + d * samples, known.factor + d * samples, length);
    }
    Warp::sync();
    if (is_known) {
      const double* earlier = inverse + known_series * columns * columns;
      for (const Index i : shared_range(0, columns * columns)) inverted[i] = earlier[i];
      for (const Index c : shared_range(columns, 2 * columns)) {
        row[c] = table[known_series * width + c];
      }
    } else {
      known = design;
      known_series = s;
    }

    const double reach = (design.time[length - 1] - design.time[0]) / 2;
    double mean_squared = 0;
    for (Index c = 0; c < columns && !is_known; ++c) {
      const bool is_sine = c >= given && (c - given) % 2;
      if (c < given) {
        for (const Index i : shared_range(0, length)) {
          double entry = c <= degree ? 1.0 : design.band[i] == c - degree;
          for (Index k = 0; k < c && c <= degree; ++k) entry *= design.time[i] / reach;
          plain[i] = entry;
        }
      } else if (!is_sine) {
        const double cycles = design.frequency[(c - given) / 2];
        for (Index i = WarpLanes::first(); i < length; i += WarpLanes::step()) {
          const auto wave = phasor(cycles * WarpLanes::load(design.time, i, length));
          WarpLanes::store(plain, i, length, wave.re);
          WarpLanes::store(plain + length, i, length, wave.im);
        }
      }
      double* column = basis + c * length;
      whiten(design, diagonals, samples, plain + is_sine * length, column);
      const double whole = dot(WarpLanes{}, column, column, length);
      if (c == 0) mean_squared = whole;
      const double left = sqrt(take_off(basis, c, length, column, whole, shares));
      // A wave that vanishes at every sample is measured against the mean's column.
      const double floor = tolerance * sqrt(c < given ? whole : larger(whole, mean_squared));
      const double scale = left > floor ? 1 / left : 0.0;
      combine(WarpLanes{}, column, scale, column, 0.0, length);
      Warp::sync();
      // q_c = scale (x_c - sum of shares[k] q_k), which is row c of the transposed inverse.
      for (const Index j : shared_range(0, columns)) {
        double entry = j == c;
        for (Index k = j; k < c; ++k) entry -= shares[k] * inverted[k * columns + j];
        inverted[c * columns + j] = scale * entry;
      }
      if (Warp::rank() == 0) row[columns + c] = whole;
      Warp::sync();
    }

    // Taking off a sample's own value is exact, so a tiny signal survives on a huge offset.
    const double* y = value + start;
    const double offset = y[length / 2];
    for (const Index i : shared_range(0, length)) plain[i] = y[i] - offset;
    double size = lane_highest(length, [&](Index i) {
      const auto centred = WarpLanes::load(plain, i, length);
      return larger(centred, -centred);
    });
    if (size < 1 / LARGEST_DOUBLE) size = 1;
    combine(WarpLanes{}, plain, 1 / size, plain, 0.0, length);
    double* residual = basis + columns * length;
    whiten(design, diagonals, samples, plain, residual);
    const double whole = dot(WarpLanes{}, residual, residual, length);
    const double squared = take_off(basis, columns, length, residual, whole, row);
    Warp::sync();
    const double lagged = dot(WarpLanes{}, residual, residual + 1, length - 1);
    const double far_part = lane_sum(length, [&, least = FAR_SQUARE * squared / length](Index i) {
      const auto entry = WarpLanes::load(residual, i, length);
      return entry * entry > least ? entry * entry : WarpLanes::Value{};
    });
    if (Warp::rank() != 0) continue;
    row[2 * columns] = squared;
    row[2 * columns + 1] = lagged;
    row[2 * columns + 2] = offset;
    row[2 * columns + 3] = size;
    row[2 * columns + 4] = far_part;
  }
}
